"""How the laws exercise the sketches of `sketches/learned`."""

import numpy as np
import pyarrow as pa

from beam_sketch.sketches.learned import FeatureCounts, Features, TopPairs, split_into_cells
from beam_sketch.sketches.shared import split_words
from tests.sketches.laws.case import Case
from tests.sketches.laws.streams import records, texts, top


def top_pairs(rng):
    pieces = (
        piece
        for _, piece in split_into_cells(split_words(pa.array(texts(rng), pa.large_string())), 1, 1)
    )
    return TopPairs(8).count_cell(pieces, 2)


def feature_counts(rng):
    return FeatureCounts(8).add(Features.from_texts(texts(rng)), rng.random(200) < 0.3)


def examples(rng, size):
    labels = rng.random(size) < 0.5
    noise = rng.integers(0, 200, (size, 2))
    return [
        (f"{'good' if label else 'bad'} n{a} n{b}", label)
        for label, (a, b) in zip(labels.tolist(), noise, strict=True)
    ]


def learnt_the_same(merged, whole, items, weights):
    assert merged.total == whole.total == len(items)
    assert set(merged.top(2)["feature"].to_pylist()) == {"good", "bad"}
    texts, labels = zip(*items, strict=True)
    assert np.mean(merged.predict(list(texts)) == labels) > 0.98


def phrases(rng, size):
    return [f"a{a} a{b} new york a{c} a{d}" for a, b, c, d in rng.integers(0, 5, (size, 4))]


def found_the_pair(merged, whole, items, weights):
    assert merged.total == whole.total == 5 * len(items)
    # One pair in five, of words that are one in six each.
    assert abs(merged.estimate([("new", "york")])[0] - np.log(36 / 5)) < 0.8


CASES = {
    "top_pairs": Case({"capacity": 8}, {"capacity": 9}, build=top_pairs, query=records),
    "feature_counts": Case({"capacity": 8}, {"seed": 1}, build=feature_counts, query=records),
    "weight_median": Case(
        {"width": 128, "capacity": 16},
        {"width": 64, "loss": "hinge", "active_set": False, "l2": 0.01, "seed": 1},
        examples,
        lambda rng, size: rng.integers(1, 3, size),
        learnt_the_same,
        top,
    ),
    "pmi": Case(
        {"budget": 4096, "capacity": 8, "reservoir": 512, "learning_rate": 0.1},
        {"span": 2, "negatives": 3, "seed": 1},
        phrases,
        None,
        found_the_pair,
        top,
    ),
}

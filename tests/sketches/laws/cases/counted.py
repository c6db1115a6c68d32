"""What the passes that count cases, features and pairs hold."""

import numpy as np
import pyarrow as pa

import beam_sketch as bs
from beam_sketch.core._sketch import list_results
from beam_sketch.core._weights import UNIT_WEIGHTS
from beam_sketch.sketches.learned import FeatureCounts, Features, TopPairs, split_into_cells
from beam_sketch.sketches.ordered import Events, WordCounts
from beam_sketch.sketches.shared import Bundle, Tally, split_words
from tests.sketches.laws.case import Case, skewed_keys

WORDS = {"order": 2, "letters": 3, "count": "occurrences", "adjacent": True}


def log(rng):
    columns = {name: rng.integers(1, 30, 300) for name in ("user", "t")}
    return pa.table({"event": skewed_keys(rng, 300), **columns})


def saved(result):
    (entry,) = result.sketches
    return entry.sketch


def funnel(rng):
    return saved(bs.funnel(log(rng), field="event", steps="key0,key1", within="user", time="t"))


def word_counts(rng):
    return saved(bs.patterns(log(rng), field="event", within="user", time="t", **WORDS))


def word_slices(rng):
    codes = rng.integers(0, 4, 300).astype(np.uint64)
    events = Events.from_hashes(rng.integers(0, 99, (1, 300)), codes, UNIT_WEIGHTS)
    return WordCounts(**WORDS).count_slice(2, [events], 3, has_cases=False)


def texts(rng):
    return [" ".join(skewed_keys(rng, 4)) for _ in range(200)]


def top_pairs(rng):
    pieces = (
        piece
        for _, piece in split_into_cells(split_words(pa.array(texts(rng), pa.large_string())), 1, 1)
    )
    return TopPairs(8).count_cell(pieces, 2)


def feature_counts(rng):
    return FeatureCounts(8).add(Features.from_texts(texts(rng)), rng.random(200) < 0.3)


def bundle(rng):
    return Bundle.from_parts(
        Tally.from_arrays(3, [rng.integers(0, 9, 5)]), bs.CountMin(8, 2).update(texts(rng))
    )


def records(sketch):
    return list_results(sketch).to_plain_records()


CASES = {
    "funnel_counts": Case({"steps": ["key0", "key1"]}, {"span": 5}, build=funnel, query=records),
    "word_counts": Case(WORDS, {"count": "cases"}, build=word_counts, query=records),
    "word_slices": Case(build=word_slices, query=lambda slices: slices.counts.tolist()),
    "top_pairs": Case({"capacity": 8}, {"capacity": 9}, build=top_pairs, query=records),
    "feature_counts": Case({"capacity": 8}, {"seed": 1}, build=feature_counts, query=records),
    "bundle": Case(build=bundle, query=lambda held: [p.parameters for p in held.parts]),
}

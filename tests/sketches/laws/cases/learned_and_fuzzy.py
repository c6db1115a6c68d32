from collections import Counter

import numpy as np

from tests.sketches.laws.case import Case

MESSAGES = [" ".join(f"m{number}w{place}" for place in range(12)) for number in range(40)]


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


def copies(rng, size):
    numbers = (rng.pareto(0.7, size) % len(MESSAGES)).astype(int)
    return [
        f"{MESSAGES[n]} extra{e}" for n, e in zip(numbers, rng.integers(0, 99, size), strict=True)
    ]


def clusters_bounded(merged, whole, items, weights):
    truth = Counter()
    for item, weight in zip(items, weights.tolist(), strict=True):
        truth[item.split()[0]] += weight
    rows = {row["representative"].split()[0]: row for row in merged.top().to_pylist()}
    assert merged.total == truth.total()
    assert len(rows) == len(merged.top())
    assert merged.max_error <= merged.total / 9
    for name, count in truth.items():
        row = rows.get(name, {"lower": 0, "upper": merged.max_error})
        assert row["lower"] <= count <= row["upper"]


def top(sketch):
    return sketch.top().to_pylist()


CASES = {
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
    "fuzzy_items": Case(
        {"capacity": 8},
        {"capacity": 9, "similarity": 0.9, "seed": 1},
        copies,
        agrees=clusters_bounded,
        query=top,
    ),
}

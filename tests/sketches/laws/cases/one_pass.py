"""The one-pass sketches of the main questions."""

import numpy as np

from tests.reference import ordered
from tests.reference.counting import count
from tests.sketches.laws.case import Case
from tests.sketches.laws.cases.main_job import WORDS, pairs


def events(rng, size):
    letters = [f"key{number}" for number in (rng.pareto(1.0, size) % 60).astype(int)]
    return list(zip(letters, rng.integers(-300, 300, size).tolist(), strict=True))


def events_of_cases(rng, size):
    return [
        (*event, case)
        for event, case in zip(events(rng, size), rng.integers(0, 200, size).tolist(), strict=True)
    ]


def words(sketch):
    return sketch.top(3).to_pylist(), [bound.tolist() for bound in sketch.bounds(WORDS)]


def pairs_are_bounded(merged, whole, items, weights):
    timed = [(time, letter, int(w)) for (letter, time), w in zip(items, weights, strict=True)]
    truth, asked = ordered.running(timed, 2), [*map(tuple, WORDS), ("key1",), ("key40", "key0")]
    lower, upper = merged.bounds(asked)
    assert (lower <= [truth[word] for word in asked]).all()
    assert (upper >= [truth[word] for word in asked]).all()
    assert upper[1] < 2 * lower[1]


def same_sample(merged, whole, items, weights):
    assert merged.total == whole.total == len(items)
    assert merged.estimate(WORDS).tolist() == whole.estimate(WORDS).tolist()


def shares_are_bounded(merged, whole, items, weights):
    truth = count(items, weights)
    rows = {tuple(row["values"]): row for row in merged.all_query("a,b").to_pylist()}
    assert {key for key, n in truth.items() if n >= 0.02 * merged.total} <= rows.keys()
    assert all(r["lower"] <= truth[key] / merged.total <= r["upper"] for key, r in rows.items())


def scores_are_near(merged, whole, items, weights):
    for ours, theirs in zip(merged.scores().to_pylist(), whole.scores().to_pylist(), strict=True):
        assert ours["rows"] == theirs["rows"] == np.sum(weights)
        assert ours["lower"] <= theirs["upper"] and theirs["lower"] <= ours["upper"]
        assert ours["measure"] != "l2" or ours["estimate"] == theirs["estimate"]


CASES = {
    "ordered_pairs": Case(
        {"spans": 80, "letters": 4},
        {"spans": 81, "letters": 5, "order": 1},
        items=events,
        agrees=pairs_are_bounded,
        query=words,
    ),
    "case_pairs": Case(
        {"spans": 150, "letters": 4},
        {"spans": 151, "seed": 1},
        items=events_of_cases,
        weights=None,
        agrees=same_sample,
        query=words,
    ),
    "heavy_subcubes": Case(
        {"fields": ["a", "b"], "gamma": 0.02, "search": 2, "capacity": 100},
        {"gamma": 0.2, "search": 1, "capacity": 101, "subcubes": ["a"]},
        items=pairs,
        agrees=shares_are_bounded,
        query=lambda sketch: sketch.search(2).to_pylist(),
    ),
    "dependence": Case(
        {"measure": "l1,l2,mi,nmi", "cells": 64, "width": 4, "depth": 2},
        {"cells": 65, "measure": "l1", "seed": 1},
        items=pairs,
        agrees=scores_are_near,
        query=lambda sketch: sketch.scores().to_pylist(),
    ),
}

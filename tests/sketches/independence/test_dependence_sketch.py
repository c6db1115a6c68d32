"""Storing the parts of a `DependenceSketch` before they merge changes none of its scores."""

import functools

import numpy as np
import pyarrow as pa
import pytest

import beam_sketch as bs
from tests.reference.dependence import of_large_table


def stored(sketch):
    return bs.from_bytes(sketch.to_bytes())


@pytest.mark.parametrize("seed", range(3))
def test_intervals_hold_where_the_counters_are_full_of_ties(seed):
    rng = np.random.default_rng(seed)
    x = np.arange(60_000) % 4001
    y = np.where(rng.random(len(x)) < 0.5, x % 1500, rng.integers(0, 12_000, len(x)))
    table = pa.table({"x": x, "y": y})
    empty = bs.DependenceSketch(measure="l1,mi,nmi", cells=4096, seed=seed)
    parts = [empty.copy().update(table.slice(start, 5000)) for start in range(0, len(x), 5000)]
    in_memory = functools.reduce(bs.Sketch.merge, parts, empty.copy())
    from_storage = functools.reduce(lambda one, other: stored(one).merge(stored(other)), parts)
    assert from_storage.scores() == in_memory.scores()
    truth = of_large_table(x, y)
    for row in from_storage.scores().to_pylist():
        assert row["lower"] <= truth[row["measure"]] <= row["upper"]

"""Every (epsilon, delta) guarantee, on skewed, flat, sorted and all-distinct streams."""

import numpy as np
import pytest
from scipy import stats

from beam_sketch import HyperLogLog
from beam_sketch.core._keys import Keys
from benchmarks.toolbox_bounds import STREAMS, TRIALS, run

# The chance that a sketch which just meets its guarantee fails one of these tests.
FALSE_ALARM = 1e-5


@pytest.mark.parametrize("seeds", [3, pytest.param(120, marks=pytest.mark.slow)])
@pytest.mark.parametrize("title", TRIALS)
def test_bounds_miss_no_more_often_than_promised(title, seeds):
    trial, chance = TRIALS[title]
    misses = [run(trial, name, seeds)[0] for name in STREAMS]
    assert max(misses) <= stats.binom.isf(FALSE_ALARM / (len(STREAMS) + 1), seeds, chance)
    assert sum(misses) <= stats.binom.isf(
        FALSE_ALARM / (len(STREAMS) + 1), len(STREAMS) * seeds, chance
    )


@pytest.mark.slow
@pytest.mark.parametrize("precision", [7, 8, 10])
@pytest.mark.parametrize("load", [0.3, 0.9, 1.1, 3, 40])
def test_distinct_counts_hold_99_times_in_100_with_few_registers(precision, load):
    count, seeds = int(load * 2**precision), 6000 if precision == 7 else 2000
    keys = Keys.from_column(np.arange(count))
    found = (HyperLogLog(precision, seed=seed).update(keys).distinct() for seed in range(seeds))
    misses = sum(not distinct.lower <= count <= distinct.upper for distinct in found)
    assert misses <= stats.binom.isf(1e-3, seeds, 0.01)

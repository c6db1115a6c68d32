"""Every (epsilon, delta) guarantee, over seeds, on Zipf, uniform and one-giant-key streams."""

import pytest
from scipy import stats

from benchmarks.toolbox_bounds import STREAMS, TRIALS, run

# The chance that a sketch which just meets its guarantee fails one of these tests.
FALSE_ALARM = 1e-5


@pytest.mark.parametrize("seeds", [3, pytest.param(120, marks=pytest.mark.slow)])
@pytest.mark.parametrize("title", TRIALS)
def test_bounds_miss_no_more_often_than_promised(title, seeds):
    trial, chance = TRIALS[title]
    misses = [run(trial, name, seeds)[0] for name in STREAMS]
    assert max(misses) <= stats.binom.isf(FALSE_ALARM / 4, seeds, chance)
    assert sum(misses) <= stats.binom.isf(FALSE_ALARM / 4, len(STREAMS) * seeds, chance)

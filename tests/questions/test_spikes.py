"""The bounds and the warnings of `spikes`."""

import numpy as np
import pyarrow as pa
import pytest

import beam_sketch as bs
from beam_sketch.core._results import Selection
from tests.support import zipf


def test_spikes_give_zero_only_for_none():
    rng = np.random.default_rng(0)
    days = [np.append(zipf(rng, 3000, 500, 0.5), [-1] * count) for count in (90, 6)]
    times = np.repeat([86_400, 2 * 86_400], list(map(len, days)))
    table = pa.table({"key": np.concatenate(days), "t": times})
    days_asked = {"time": "t", "time_format": "s", "window": "1d"}
    rows = bs.spikes(table, field="key", capacity=64, k=40, **days_asked).to_pylist()
    assert rows[0]["item"] == -1 and any(row["lower"] < row["upper"] for row in rows)
    for row in rows:
        assert row["change"] == row["after"] - row["before"]
        for side, day in zip(("before", "after"), days, strict=True):
            true = np.count_nonzero(day == row["item"])
            assert row[f"{side}_lower"] <= true <= row[f"{side}_upper"]
            assert row[side] or not true


@pytest.mark.parametrize("direction", ["up", "down", "both"])
def test_a_change_that_may_outrank_the_listed_one_is_warned_of(direction):
    """With two counters, a counts exactly 20, and b from 15 to 21."""
    busy = bs.FrequentItems(2).update(["a", "x", "b"], [20, 7, 6]).update(["b"], [15])
    sides = (busy, bs.FrequentItems(2))[:: 1 if direction == "down" else -1]
    listing = bs.Changes.between(*sides)._list_results(Selection(k=1, direction=direction))
    assert listing.columns["item"] == ["a"]
    assert "may have changed by up to 21" in listing.warnings[0]

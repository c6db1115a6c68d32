"""Values that lie exactly on an edge or a threshold."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

import beam_sketch as bs


@pytest.mark.parametrize(("low", "high", "scale"), [(-10, 10, 10), (7, 807, 100), (-333, 1, 1000)])
def test_a_round_value_is_in_the_bin_that_it_starts(low, high, scale):
    values = [float(f"{n / scale:.3f}") for n in range(low, high)]
    table = bs.Histogram(low / scale, high / scale, high - low).update(values).table()
    assert table["low"].to_pylist() == values and set(table["count"].to_pylist()) == {1}
    synopsis = bs.HaarSynopsis(low / scale, (low + 16) / scale, 16).update(values[:16])
    counts = [synopsis.count(a, b) for a, b in pairwise(values[:16])]
    assert {(round(count.lower, 9), round(count.upper, 9)) for count in counts} == {(1, 1)}


def test_buckets_of_equal_width_start_at_round_values():
    values = [tenth / 10 for tenth in range(-10, 11)]
    assert bs.Quantiles().update(values).equi_width(20).table()["low"].to_pylist() == values[:-1]


@pytest.mark.parametrize(
    "asked", [{}, {"by": "shop"}, {"deletions": True}, {"exact": True, "capacity": 5}], ids=str
)
def test_weights_that_add_up_to_a_threshold_reach_it(asked):
    rows = {"item": ["a", "a", "b"], "weight": [0.7, 0.1, 0.2], "shop": [1] * 3}
    assert 0.7 + 0.1 < 0.8
    rows["weight"][-1] += 1e-16
    assert [
        row["item"] for row in bs.top(rows, "item", weight="weight", threshold=0.8, **asked)
    ] == ["a"]
    assert len(bs.fuzzy(rows, "item", weight="weight", threshold=0.8)) == 1


@pytest.mark.parametrize("spelt", [lambda d: d, lambda d: d.astype(str), lambda d: d.date])
def test_bins_cut_times_as_they_cut_numbers(spelt):
    days = pd.date_range("2024-01-01", periods=100).repeat(5)
    rows = pd.DataFrame({"day": spelt(days), "n": np.arange(500) // 5, "late": days.month > 2})
    found = bs.explain(rows, label="late", fields="day", bins=2)
    assert {(row["feature"], row["count"]) for row in found} == {
        ("day=(-inf, 2024-02-20)", 250),
        ("day=[2024-02-20, inf)", 250),
    }
    by_time, by_number = (
        bs.independence(rows, [x, "late"], bins=4).to_pylist() for x in ("day", "n")
    )
    assert [r["estimate"] for r in by_time] == pytest.approx([r["estimate"] for r in by_number])

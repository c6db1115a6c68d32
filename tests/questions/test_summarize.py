"""The quantiles and buckets that `summarize` and its sketches give."""

import math
from itertools import pairwise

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


def test_small_groups_have_equi_depth_buckets():
    table = {"shop": [*"aaaabbbbcccc"], "n": [4, 3, 2, 1, 7, 7, 7, 9, 10, 20, 30, 40]}
    rows = bs.summarize(table, "Quantiles", "n", by="shop", query={"equi_depth": 2})
    assert [(row["shop"], row["low"], row["high"], row["count"]) for row in rows] == [
        *(("a", 1, 3, 2), ("a", 3, math.nextafter(4, math.inf), 2)),
        ("b", 7, math.nextafter(9, math.inf), 4),
        *(("c", 10, 30, 2), ("c", 30, math.nextafter(40, math.inf), 2)),
    ]


@pytest.mark.parametrize("ranks", [[0, 0.5, 1], [0.5, 1, 0]], ids=str)
def test_many_unranked_results_are_in_order_of_group_and_value(ranks):
    table = {"shop": [*"bbbaaa"], "n": [6, 5, 4, 3, 2, 1]}
    rows = bs.summarize(table, "Quantiles", "n", by="shop", query={"ranks": ranks})
    assert [row["estimate"] for row in rows] == [1, 2, 3, 4, 5, 6]


def test_the_least_and_the_greatest_number_stay_exact():
    sketch = bs.Quantiles(8).update(list(range(5000)))
    ends = [sketch.quantile(rank) for rank in (0, 1)]
    assert [(end.lower, end, end.upper) for end in ends] == [(0, 0, 0), (4999, 4999, 4999)]

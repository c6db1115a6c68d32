"""Answers that only an unusual option or input reaches, each worked out by hand."""

import math

import pyarrow as pa
import pytest

import beam_sketch as bs
from beam_sketch.core._results import Selection
from beam_sketch.plan import _results
from beam_sketch.sketches.subcubes._search import bound_dropped_count


def test_small_groups_have_equi_depth_buckets():
    table = {"shop": [*"aaaabbbbcccc"], "n": [4, 3, 2, 1, 7, 7, 7, 9, 10, 20, 30, 40]}
    rows = bs.summarize(table, "Quantiles", "n", by="shop", query={"equi_depth": 2})
    assert [(row["shop"], row["low"], row["high"], row["count"]) for row in rows] == [
        *(("a", 1, 3, 2), ("a", 3, math.nextafter(4, math.inf), 2)),
        ("b", 7, math.nextafter(9, math.inf), 4),
        *(("c", 10, 30, 2), ("c", 30, math.nextafter(40, math.inf), 2)),
    ]


@pytest.mark.parametrize("ranks", [[0, 0.5, 1], [0.5, 1, 0]], ids=str)
def test_many_unranked_results_are_in_order_of_group_and_value(ranks, monkeypatch):
    monkeypatch.setattr(_results, "_FEW_ROWS", 0)
    table = {"shop": [*"bbbaaa"], "n": [6, 5, 4, 3, 2, 1]}
    rows = bs.summarize(table, "Quantiles", "n", by="shop", query={"ranks": ranks})
    assert [row["estimate"] for row in rows] == [1, 2, 3, 4, 5, 6]


def test_a_missing_text_beside_one_that_is_not_utf8():
    texts = pa.array([b"a", None, b"\xff", "é".encode(), b"a"]).view(pa.string())
    result = bs.top(pa.table({"key": texts}), "key", error_handling={"output": "errors"})
    assert [(row["item"], row["estimate"]) for row in result] == [("a", 2), ("é", 1)]
    (error,) = result.errors
    assert "not UTF-8" in error["msg"]


def test_a_profile_of_plain_values():
    (row,) = bs.profile(iter([3, 1, 3]))
    assert (row["count"], row["distinct"]) == (3, 2)


@pytest.mark.parametrize("direction", ["up", "down", "both"])
def test_a_change_that_may_outrank_the_listed_one_is_warned_of(direction):
    """With two counters, a counts exactly 20, and b from 15 to 21."""
    busy = bs.FrequentItems(2).update(["a", "x", "b"], [20, 7, 6]).update(["b"], [15])
    sides = (busy, bs.FrequentItems(2))[:: 1 if direction == "down" else -1]
    listing = bs.Changes.between(*sides)._list_results(Selection(k=1, direction=direction))
    assert listing.columns["item"] == ["a"]
    assert "may have changed by up to 21" in listing.warnings[0]


def test_a_key_without_weight_takes_no_counter():
    sketch = bs.FrequentItems(2).update(["a", "b", "a"], [0, 1, 0])
    assert sketch.top()["item"].to_pylist() == ["b"]


def test_the_least_and_the_greatest_number_stay_exact():
    sketch = bs.Quantiles(8).update(list(range(5000)))
    ends = [sketch.quantile(rank) for rank in (0, 1)]
    assert [(end.lower, end, end.upper) for end in ends] == [(0, 0, 0), (4999, 4999, 4999)]


def test_the_error_of_a_field_with_gaps_is_scaled_to_all_rows():
    """An error of 4 in 14 rows is one of 5.7 in 20."""
    field = bs.FrequentItems(2).update(["a", "b", "c"], [5, 5, 4])
    assert bound_dropped_count([field, bs.FrequentItems(2).update(["a"] * 20)], 20) == 6

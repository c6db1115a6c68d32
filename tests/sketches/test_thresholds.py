"""A threshold lists whatever may reach it, so it is compared with upper bounds."""

import numpy as np
import pytest

import beam_sketch as bs
from beam_sketch.core._keys import Keys
from beam_sketch.core._results import Selection
from beam_sketch.sketches.frequent._grouped_items import GroupedItems
from tests.support import zipf

# With two counters c is dropped from the first part, so only 6 of its 10 rows in 20 are counted.
PARTS = ["aaaaabbbbbcccc", "cccccc"]


def test_an_item_that_was_dropped_once_is_listed_at_its_true_share():
    sketch = bs.FrequentItems(2).update(list(PARTS[0])).update(list(PARTS[1]))
    rows = sketch.top(threshold=0.5).to_pylist()
    assert rows == [{"item": "c", "estimate": 6, "lower": 6, "upper": 10}]
    assert not len(sketch.top(threshold=0.51))


def test_the_same_of_groups_in_columns():
    pieces = [
        GroupedItems.from_rows(
            2, Keys.from_column([0] * len(part)), Keys.from_column(list(part)), None
        )
        for part in PARTS
    ]
    found = GroupedItems.merge_all(pieces).list_results(Selection(threshold=0.5)).columns
    assert found["item"].values() == ["c"]
    assert (found["lower"].tolist(), found["upper"].tolist()) == ([6], [10])


def test_groups_in_columns_bound_the_items_that_are_asked_for():
    pieces = [
        GroupedItems.from_rows(
            2, Keys.from_column([0] * len(part)), Keys.from_column(list(part)), None
        )
        for part in PARTS
    ]
    asked = [*sorted(set("".join(PARTS))), "never seen"]
    found = GroupedItems.merge_all(pieces).list_results(Selection(items=lambda _: asked)).columns
    truth = ["".join(PARTS).count(item) for item in asked]
    assert (found["lower"] <= truth).all() and (truth <= found["upper"]).all()
    assert (found["lower"] < truth).any()


def test_the_same_of_subcubes():
    sketch = bs.HeavySubcubes(["value"], gamma=0.5, capacity=2)
    for part in PARTS:
        sketch.update([(letter,) for letter in part])
    rows = sketch.all_query("value").select(["values", "lower", "upper"]).to_pylist()
    assert rows == [{"values": ["c"], "lower": 0.3, "upper": 0.5}]


def test_a_value_too_unsure_to_list_is_refused_by_its_upper_bound():
    sketch = bs.HeavySubcubes(["value"], gamma=0.5, capacity=2)
    sketch.update([("a",), ("b",), ("c",)], [5, 5, 4]).update([("c",)], [3])
    with pytest.raises(bs.InputError, match=r"a share of up to 0\.41"):
        sketch._list_results(Selection(threshold=0.4))


@pytest.mark.parametrize(
    ("empty", "sign"),
    [
        (lambda: bs.NetFrequentItems(4), 1),
        (lambda: bs.NetFrequentItems(4), -1),
        (lambda: bs.SampledFrequentItems(sample_rate=0.5), 1),
        (lambda: bs.FuzzyItems(8), 1),
    ],
    ids=["net", "net below zero", "sampled", "fuzzy"],
)
def test_the_heaviest_is_listed_up_to_its_upper_bound(empty, sign):
    keys = [f"key{number}" for number in zipf(np.random.default_rng(0), 3000, 2000)]
    sketch = empty().update(keys, [sign] * len(keys))
    (row,) = sketch.top(1).to_pylist()
    most = max(row["upper"], -row["lower"])
    assert most > abs(row["estimate"]) + 1
    assert sketch.top(threshold=(most - 0.5) / abs(sketch.total)).to_pylist() == [row]
    assert not len(sketch.top(threshold=(most + 0.5) / abs(sketch.total)))


def test_a_small_groups_sampled_item_is_listed_up_to_its_upper_bound():
    table = {"key": ["a"] * 70 + ["b"] * 30, "shop": ["north"] * 100}
    asked = {"by": "shop", "sample_rate": 0.5, "presampled": True}
    _, row = bs.top(table, "key", **asked).to_pylist()
    assert row["estimate"] == 60 < row["upper"] - 1
    for step, items in ((-0.5, ["a", "b"]), (0.5, ["a"])):
        found = bs.top(table, "key", threshold=(row["upper"] + step) / 200, **asked)
        assert [own["item"] for own in found] == items


def test_a_word_is_listed_up_to_its_upper_bound():
    """With all letters in one bucket, nothing is sure of a word but its upper bound."""
    sketch = bs.HeavyPatterns(order=2, buckets=1, hashes=1, letters=2).update(list("aaaaabbbbb"))
    found = {"".join(row["word"]): row for row in sketch.heavy(0.4).to_pylist()}
    assert found["ab"]["lower"] < 4**2 < 5 * 5 <= found["ab"]["upper"]


def test_a_word_is_listed_up_to_the_upper_bounds_of_its_letters():
    """The 4,096 others push a out once, so 9,000 of its 9,001 are counted."""
    sketch = bs.HeavyPatterns(order=1, buckets=1, hashes=1, letters=2)
    sketch.update([*map(str, range(4096)), "a"], [2] * 4096 + [1]).update(["a"], [9000])
    found = sketch.heavy(9000.5 / (2 * 4096 + 9001))
    assert found["word"].to_pylist() == [["a"]]

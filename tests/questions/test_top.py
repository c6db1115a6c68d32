"""`top` at its limits: thresholds, weights of zero, bad text and unsure counts."""

import pyarrow as pa
import pytest

import beam_sketch as bs
from beam_sketch.core._results import Selection


@pytest.mark.parametrize("by", [None, "shop"])
def test_a_kept_item_that_may_outrank_the_listed_one_gets_a_warning(by):
    items = ["a"] * 1000 + ["b"] * 2 + [f"once {n}" for n in range(40_000)] + ["b"] * 999
    rows = {"item": items, "shop": [1] * len(items)}
    result = bs.top(rows, "item", k=1, capacity=64, by=by)
    assert result.to_pylist()[0]["item"] == "b" or "not listed may count" in str(result.warnings)
    sketch = (
        bs.FrequentItems(64)
        .update(items[:30_000])
        .merge(bs.FrequentItems(64).update(items[30_000:]))
    )
    assert sketch.top(1)["item"].to_pylist() == ["a"]
    assert "not listed may count" in sketch._list_results(Selection(k=1)).warnings[0]
    assert not bs.top({"item": ["a", "b", "a", "b"]}, "item", k=1).warnings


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


def test_a_missing_text_beside_one_that_is_not_utf8():
    texts = pa.array([b"a", None, b"\xff", "é".encode(), b"a"]).view(pa.string())
    result = bs.top(pa.table({"key": texts}), "key", error_handling={"output": "errors"})
    assert [(row["item"], row["estimate"]) for row in result] == [("a", 2), ("é", 1)]
    (error,) = result.errors
    assert "not UTF-8" in error["msg"]


def test_a_key_without_weight_takes_no_counter():
    sketch = bs.FrequentItems(2).update(["a", "b", "a"], [0, 1, 0])
    assert sketch.top()["item"].to_pylist() == ["b"]

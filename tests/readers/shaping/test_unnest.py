"""A row for each element of a list."""

import json

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import beam_sketch
from beam_sketch import InputError, ParameterError
from beam_sketch.io import ReadBatches
from beam_sketch.transforms import HeavyHitters
from tests.readers.reading import shrink, write
from tests.readers.shaping.test_where_and_derive import counts, shaped
from tests.support import run

RNG = np.random.default_rng(1)


def some(make):
    return None if RNG.random() < 0.1 else [make() for _ in range(RNG.integers(0, 4))]


def item():
    sku, price = str(RNG.choice(["a", "b", "2024-03-04"])), int(RNG.integers(1, 9))
    return {"sku": sku, "cost": {"price": price}, "tags": some(lambda: int(RNG.integers(0, 5)))}


ORDERS = [{"id": n, "items": some(item), "notes": some(lambda: "note")} for n in range(120)]
PAIRS = [(order, own) for order in ORDERS for own in order["items"] or ()]


def lines(folder, rows):
    return write(folder, "".join(f"{json.dumps(row)}\n" for row in rows), "data.jsonl")


@pytest.fixture(params=["jsonl", "parquet", "table"])
def orders(request, tmp_path, monkeypatch):
    shrink(monkeypatch, 4000, 8000)
    if request.param == "jsonl":
        return lines(tmp_path, ORDERS)
    if request.param == "table":
        return pa.Table.from_pylist([ORDERS[0], *ORDERS])[1:]
    pq.write_table(pa.Table.from_pylist(ORDERS), tmp_path / "data.parquet", row_group_size=50)
    return tmp_path / "data.parquet"


def test_elements_and_their_fields_in_order(orders):
    assert shaped(orders, "items.sku", unnest="items") == ([own["sku"] for _, own in PAIRS], [])
    assert shaped(orders, "id", unnest="ITEMS") == ([order["id"] for order, _ in PAIRS], [])
    asked = {"derive": "sum=id + items.cost.price", "where": "items.sku = 'a'"}
    sums = [order["id"] + own["cost"]["price"] for order, own in PAIRS if own["sku"] == "a"]
    assert shaped(orders, "sum", unnest="items", **asked) == (sums, [])


def test_a_list_within_a_list_and_one_beside_it(orders):
    tags = [tag for _, own in PAIRS for tag in own["tags"] or ()]
    assert shaped(orders, "items.tags", unnest=["items", "items.tags"]) == (tags, [])
    crossed = [own["sku"] for order, own in PAIRS for _ in order["notes"] or ()]
    assert shaped(orders, "items.sku", unnest=["items", "notes"]) == (crossed, [])


def test_a_question_of_all_columns_sees_the_fields(orders):
    found = beam_sketch.sample(orders, k=1000, unnest="items").to_pylist()
    assert sorted((r["id"], r["items.sku"], r["items.cost.price"]) for r in found) == sorted(
        (order["id"], own["sku"], own["cost"]["price"]) for order, own in PAIRS
    )


def test_a_wrong_field_is_refused(orders):
    with pytest.raises(ParameterError, match=r"did you mean 'items\.sku'"):
        beam_sketch.top(orders, "items.skus", unnest="items")


def test_json_values_keep_their_types_and_a_late_field_is_found(tmp_path):
    values = [7, "7", 7.5, True, None, 2**63, "null", [1], 7]
    path = lines(tmp_path, [{"a": [{"w": 1}]}] * 2100 + [{"a": [{"v": v} for v in values]}])
    found, errors = shaped(path, "a.v", unnest="a")
    assert list(map(str, found[2100:])) == list(map(str, values)) and not errors
    assert [type(value) for value in found[2100:2104]] == [int, str, float, bool]
    assert shaped(lines(tmp_path, [{"a": [1, "x"]}, {"a": [2]}]), "a", unnest="a")[0] == [1, "x", 2]


def test_rows_keep_their_place_in_messages(tmp_path):
    path = lines(tmp_path, [{"a": [1, 2]}, {"a": "text"}, {"a": 5}, {"a": [3, -4]}])
    values, errors = shaped(path, "a", unnest="a")
    assert values == [1, 2, 3, -4]
    assert sorted(error.partition(", ")[2] for error in errors) == [
        "line 2: unnest: column 'a': 'text' is not a list",
        "line 3: unnest: column 'a': '5' is not a list",
    ]
    with pytest.raises(InputError, match=r"row 2: .*the weight -4 is negative"):
        beam_sketch.top({"a": pa.array([[1, 2], [3, -4]])}, "a", weight="a", unnest="a")


def test_arrays_in_a_table_of_text(tmp_path):
    path = write(tmp_path, 'id,tags\n1,"[""x"",""y""]"\n2,\n3,"[""x""]"\n')
    assert counts(beam_sketch.top(path, "tags", unnest="tags")) == {"x": 2, "y": 1}


def test_a_derived_list_and_an_element_that_is_replaced(tmp_path):
    path = write(tmp_path, "t,text\n2024-03-04,To be\n2024-03-05,or not to be\n")
    derive = ["word=string_split(text, ' ')", "word=lower(word)", "day=t || ' 12:00'"]
    asked = {"derive": derive, "unnest": "word", "where": "word <> 'or'"}
    found = beam_sketch.top(path, "word", time="day", window="year", exact=True, **asked)
    assert counts(found) == {"to": 2, "be": 2, "not": 1}
    on_beam = run(lambda p: p | ReadBatches(path, **asked) | HeavyHitters("word", exact=True))
    assert counts(on_beam) == counts(found)


def test_elements_are_sampled_one_by_one_and_keep_their_order():
    data = {"list": pa.array([list(range(100 * n, 100 * n + 100)) for n in range(20)])}
    drawn = [row["list"] for row in beam_sketch.sample(data, k=100, unnest="list").to_pylist()]
    assert len(set(drawn)) == 100 and len({value // 100 for value in drawn}) > 10
    steps = {"id": [1, 2], "did": pa.array([["see", "buy"], ["buy", "see"]])}
    found = beam_sketch.funnel(steps, "did", steps=["see", "buy"], within="id", unnest="did")
    assert [row["cases"] for row in found.to_pylist()] == [2, 1]


def test_a_list_too_long_for_places_is_counted_but_not_sampled():
    data = {"list": pa.array([[1] * 140_000, [2]])}
    assert counts(beam_sketch.top(data, "list", unnest="list")) == {1: 140_000, 2: 1}
    with pytest.raises(InputError, match="16,384 elements a row"):
        beam_sketch.sample(data, unnest="list")

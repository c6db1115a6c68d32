"""Stored sketches are merged or refused, and never counted as keys."""

import base64

import pyarrow as pa
import pytest

import beam_sketch
from beam_sketch import FrequentItems, HyperLogLog, InputError, MergeError
from beam_sketch.engines._accumulating import SketchAggregator, create_accumulator
from beam_sketch.transforms import SketchCombineFn

STORED = [HyperLogLog().update(range(start, start + 30)).to_bytes() for start in (0, 20)]
AS_TEXT = [base64.b64encode(data).decode() for data in STORED]


def combine(elements, *arguments, **given):
    combiner = SketchCombineFn(*arguments, **given)
    accumulator = combiner.create_accumulator()
    for element in elements:
        accumulator = combiner.add_input(accumulator, element)
    return combiner.extract_output(accumulator)


@pytest.mark.parametrize("empty", [HyperLogLog(), None])
@pytest.mark.parametrize("values", [[None, *STORED], AS_TEXT], ids=["bytes", "text"])
def test_a_combiner_merges_them(empty, values):
    sketches = [
        combine(values, empty),
        combine([pa.array(values)], empty),
        combine([{"sketch": value} for value in values], empty, field="sketch"),
        combine([pa.table({"sketch": values})], empty, field="sketch"),
    ]
    assert [sketch.distinct() for sketch in sketches] == [50] * 4


def test_a_combiner_refuses_what_it_cannot_merge():
    with pytest.raises(MergeError, match="HyperLogLog into FrequentItems"):
        combine(STORED, FrequentItems())
    rows = [{"day": 1, "sketch": data} for data in STORED]
    for elements, given in [
        (rows, {"field": ["day", "sketch"]}),
        (rows, {"field": "sketch", "weight": "day"}),
        ([(1, data) for data in STORED], {}),
        ([pa.Table.from_pylist(rows)], {}),
    ]:
        with pytest.raises(InputError, match="stored sketches are no keys"):
            combine(elements, HyperLogLog(), **given)


def test_an_aggregate_that_may_not_fail_leaves_out_only_what_it_cannot_merge():
    causes = []
    folding = SketchAggregator("sketch_of", HyperLogLog(), on_unusable=causes.append)
    accumulator = create_accumulator()
    for data in [STORED[0], FrequentItems().to_bytes(), STORED[1][:-1], STORED[1]]:
        folding.add(accumulator, data)
    assert folding.extract_result(accumulator).distinct() == 50 and len(causes) == 2


@pytest.mark.parametrize(
    "ask",
    [
        lambda data: beam_sketch.summarize(data, "HyperLogLog", "sketch"),
        lambda data: beam_sketch.top(data, ["day", "sketch"]),
        lambda data: beam_sketch.top(data, "day", by="sketch"),
        lambda data: beam_sketch.independence(data, ["day", "sketch"]),
        lambda data: beam_sketch.subcubes(data, ["day", "sketch"]),
        lambda data: beam_sketch.fuzzy(data, "sketch"),
    ],
)
def test_a_question_refuses_them(ask, tmp_path):
    table = pa.table({"day": [1, 2], "sketch": STORED})
    (tmp_path / "a.csv").write_text("day,sketch\n" + "".join(f"1,{text}\n" for text in AS_TEXT))
    for data in (table, table.to_pylist(), tmp_path / "a.csv"):
        with pytest.raises(InputError, match="stored sketch, which is no key"):
            ask(data)


def test_other_columns_of_their_rows_can_be_counted():
    table = pa.table({"day": [1, 1], "sketch": STORED, "code": [b"BSKT", b"BSKT"]})
    assert [row["estimate"] for row in beam_sketch.top(table, ["day", "code"])] == [2]

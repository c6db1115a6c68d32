"""An item is counted in the type of the keys, also by a sketch that keeps none."""

import datetime as dt
import json
import uuid
from decimal import Decimal

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import beam_sketch as bs
from beam_sketch.io import SavedSketch, read_sketches, write_sketches
from beam_sketch.plan._query import QueriedItems

NOON = dt.datetime(2024, 1, 31, 12)
UUIDS = [uuid.UUID(int=2**100 + number) for number in range(2)]
# Two values, their type, and how a user types the first.
COLUMNS = {
    "integer": ([7, 8], None, "7"),
    "digits": (["7", "8"], None, "7"),
    "comma": (["a,b", "c"], None, "a,b"),
    "whole": ([7.0, 8.5], None, "7"),
    "double": ([0.1, 0.2], None, "0.1"),
    "narrow": ([0.1, 0.2], pa.float32(), "0.1"),
    "decimal": ([Decimal("1.10"), Decimal("2.25")], None, "1.1"),
    "boolean": ([True, False], None, "true"),
    "date": ([NOON.date(), dt.date(2024, 2, 1)], None, "2024-01-31"),
    "local": ([NOON, dt.datetime(2024, 2, 1)], None, "2024-01-31 12:00"),
    "instant": ([NOON, dt.datetime(2024, 2, 1)], pa.timestamp("us", "UTC"), "2024-01-31T12:00Z"),
    "nanos": ([5, 6], pa.timestamp("ns"), "1970-01-01T00:00:00.000000005"),
    "clock": ([dt.time(12, 30), dt.time(1)], None, "12:30:00"),
    "duration": ([dt.timedelta(1, 5), dt.timedelta(2)], None, "1 day, 0:00:05"),
    "bytes": ([b"\xff\x00", b"b"], None, "/wA="),
    "uuid": ([key.bytes for key in UUIDS], pa.binary(16), str(UUIDS[0])),
}
# The first value of each column is in 50 rows, of which 30 are of the shop in the north.
TABLE = pa.table(
    {name: pa.array([a] * 50 + [b] * 3, kind) for name, ((a, b), kind, _) in COLUMNS.items()}
    | {"shop": ["north"] * 30 + ["south"] * 20 + ["west"] * 3}
)
ITEMS = [(name, text) for name, (_, _, text) in COLUMNS.items()]
ITEMS += [("integer,shop,date", "7,north,2024-01-31"), ("digits,integer", "7,7")]


def counts(rows):
    return [(row["lower"], row["upper"]) for row in rows]


def forget_record(path):
    write_sketches(path, [entry._replace(counted={}) for entry in read_sketches(path)])


@pytest.mark.parametrize(("field", "text"), ITEMS)
def test_a_saved_sketch_counts_what_is_typed_with_or_without_a_record(cli, tmp_path, field, text):
    path, truth = tmp_path / "saved", 30 if "north" in text else 50
    bs.summarize(TABLE, "CountMin", field, save=path)
    (row,) = cli.rows("query", path, "--item", text)
    assert counts([row]) == [(truth, truth)]
    forget_record(path)
    for asked in (["--item", text], ["--json", "--item", json.dumps(row["item"])]):
        assert counts(cli.rows("query", path, *asked)) == [(truth, truth)]


@pytest.mark.parametrize("kind", ["CountMin", "CountSketch"])
@pytest.mark.parametrize("recorded", [True, False])
@pytest.mark.parametrize(("field", "text"), [("integer", "7"), ("narrow", "0.1")])
def test_groups_and_merged_files(cli, tmp_path, kind, recorded, field, text):
    for day in "ab":
        bs.summarize(TABLE, kind, field, by="shop", save=tmp_path / f"{day}.day")
        if not recorded:
            forget_record(tmp_path / f"{day}.day")
    assert cli("merge", tmp_path / "*.day", "--save", tmp_path / "both") == 0
    rows = cli.rows("query", tmp_path / "both", "--item", text, "--item", "99")
    assert [row["estimate"] for row in rows] == [60, 0, 40, 0, 0, 0]


@pytest.mark.parametrize("kind", [bs.CountMin, bs.CountSketch])
def test_bounds_hold_for_heavy_and_light_keys_of_a_full_table_without_a_record(cli, tmp_path, kind):
    sketch = kind(width=64, depth=5).update([*range(1000), *[7] * 499, *[8] * 20])
    write_sketches(tmp_path / "saved", [SavedSketch(sketch)])
    heavy, light = cli.rows("query", tmp_path / "saved", "--item", "7", "--item", "8")
    assert 0 < heavy["lower"] <= 500 <= heavy["upper"] and light["lower"] <= 21 <= light["upper"]


def test_what_cannot_be_told_is_refused(cli, tmp_path):
    path = tmp_path / "saved"
    write_sketches(path, [SavedSketch(bs.CountMin().update([7, 7, "7"]))])
    assert "--json" in cli.error("query", path, "--item", "7")
    write_sketches(path, [SavedSketch(bs.OrderSketch().update([1, 2]))])
    assert "--json" in cli.error("query", path, "--word", "1,2")
    assert cli.rows("query", path, "--json", "--word", "[1, 2]")[0]["estimate"] == 1
    bs.summarize(TABLE, "CountMin", "integer,shop", save=path)
    assert "the keys are numbers" in cli.error("query", path, "--item", "north,7")
    assert "2 parts" in cli.error("query", path, "--item", "7")


@pytest.mark.parametrize("kind", ["CountMin", "CountSketch", "FrequentItems", "NetFrequentItems"])
@pytest.mark.parametrize("by", [None, "shop"])
def test_the_items_of_summarize_are_read_likewise(kind, by):
    rows = TABLE.select(["integer", "digits", "shop"]).to_pylist()
    for data, field, item in [
        (TABLE, "date", "2024-01-31"),
        (TABLE, "narrow", 0.1),
        (TABLE, "boolean", "true"),
        (TABLE, "date,decimal", ["2024-01-31", 1.1]),
        (rows, "integer", "7"),
        (rows, "digits", 7),
    ]:
        result = bs.summarize(data, kind, field, query={"items": [item]}, by=by).to_pylist()
        assert [row["estimate"] for row in result] == ([30, 20, 0] if by else [50]), field


def test_the_command_reads_the_items_of_a_file(cli, tmp_path):
    pq.write_table(TABLE.select(["date"]), tmp_path / "days.parquet")
    asked = "summarize", tmp_path / "days.parquet", "--sketch", "CountMin", "--field", "date"
    assert counts(cli.rows(*asked, "--query", '{"items": ["2024-01-31"]}')) == [(50, 50)]
    assert "the keys are dates" in cli.error(*asked, "--query", '{"items": ["Monday"]}')


@pytest.mark.parametrize("kind", [bs.CountMin, bs.FrequentItems])
def test_a_value_from_sql_is_read_likewise(kind):
    for keys, item in [
        ([7, 7], "7"),
        (["7", "7"], 7),
        ([7, 7, "7"], 7),
        ([(7, "a")] * 2, ("7", "a")),
    ]:
        assert QueriedItems.parse([item], (), "value").count_only_item(kind().update(keys)) == [
            2,
            2,
            2,
        ]


@pytest.mark.parametrize(
    "data",
    [
        lambda: [{"id": "x"}] * 70_000 + [{"id": 7}] * 2,
        lambda: iter([pa.record_batch({"id": ["x"] * 70_000}), pa.record_batch({"id": [7, 7]})]),
    ],
    ids=["rows", "batches"],
)
def test_keys_of_a_type_that_comes_late_are_found(cli, tmp_path, data):
    bs.summarize(data(), "CountMin", "id", query={"items": ["x"]}, save=tmp_path / "saved")
    for item, count in (("7", 2), ("x", 70_000)):
        (row,) = cli.rows("query", tmp_path / "saved", "--item", item)
        assert row["lower"] <= count <= row["upper"]

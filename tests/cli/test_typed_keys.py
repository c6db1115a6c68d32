"""Keys that are not text: what is printed can be typed back in."""

import datetime as dt
import json
from decimal import Decimal

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from beam_sketch.io import read_sketches, write_sketches


@pytest.fixture
def typed(tmp_path):
    columns = {
        "k": ["a", "a", "b", "b"],
        "day": [dt.date(2024, 1, 1)] * 3 + [dt.date(2024, 1, 2)],
        "at": [dt.datetime(2024, 1, 1, 9, tzinfo=dt.UTC)] * 3
        + [dt.datetime.fromtimestamp(0, dt.UTC)],
        "narrow": pa.array([0.1, 0.1, 0.1, 2.5], pa.float32()),
        "price": [Decimal("1.10")] * 3 + [Decimal("2.25")],
        "odd": [1.0, float("nan"), float("inf"), 2.0],
    }
    pq.write_table(pa.table(columns), tmp_path / "typed.parquet")
    return tmp_path / "typed.parquet"


SPELT = [("day", "2024-01-01"), ("at", "2024-01-01 09:00"), ("narrow", "0.1"), ("price", "1.10")]


@pytest.mark.parametrize(("field", "text"), [*SPELT, ("day,price", "2024-01-01,1.1")])
def test_query_reads_items_as_typed_and_as_printed(cli, typed, tmp_path, field, text):
    top = cli.rows("top", typed, "--field", field, "--save", tmp_path / "saved")[0]
    for asked in (["--item", text], ["--json", "--item", json.dumps(top["item"])]):
        assert cli.rows("query", tmp_path / "saved", *asked)[0]["estimate"] == 3
    assert "keys" in cli.error("query", tmp_path / "saved", "--item", "nonsense")


@pytest.mark.parametrize(("label", "text"), SPELT)
def test_explain_finds_the_positive_label(cli, typed, label, text):
    rows = cli.rows("explain", typed, "--fields", "k", "--label", label, "--positive", text)
    weights = {row["feature"]: row["weight"] for row in rows}
    assert weights["k=a"] > weights["k=b"]


def test_a_placeholder_date_can_be_missing(cli, typed):
    rows = cli.rows("top", typed, "--field", "day", "--missing", "2024-01-01")
    assert [row["item"] for row in rows] == ["2024-01-02"]


def test_json_lines_are_strict_json(cli, typed):
    assert {row["odd"] for row in cli.rows("sample", typed, "--fields", "odd")} == {
        1,
        2,
        None,
        "Infinity",
    }


def test_text_and_numbers_are_not_merged_in_silence(cli, tmp_path):
    (tmp_path / "a.csv").write_text("zip,n\n7,1\n7,2\n")
    pq.write_table(pa.table({"zip": [7, 7, 7]}), tmp_path / "b.parquet")
    rows = cli.rows("top", tmp_path / "a.csv", tmp_path / "b.parquet", "--field", "zip")
    assert {row["item"]: row["estimate"] for row in rows} == {"7": 5}
    for name in ("a.csv", "b.parquet"):
        cli.rows("top", tmp_path / name, "--field", "zip", "--save", tmp_path / f"{name}.sketch")
    assert '7 and "7" differ' in cli.error(
        "merge", tmp_path / "*.sketch", "--save", tmp_path / "both"
    )
    unrecorded = [entry._replace(counted={}) for entry in read_sketches(tmp_path / "*.sketch")]
    write_sketches(tmp_path / "earlier", unrecorded)
    assert '7 and "7" differ' in cli.error(
        "merge", tmp_path / "earlier", "--save", tmp_path / "both"
    )

"""Saving, merging and querying sketches."""

import subprocess
import sys

import apache_beam as beam
import pyarrow as pa
import pytest

from beam_sketch import CountMin, FrequentItems, OrderSketch, from_bytes
from beam_sketch.io import ReadSketches, SavedSketch, read_sketches, write_sketches
from beam_sketch.transforms import SketchCombineFn
from tests.readers.reading import write
from tests.reference import ordered
from tests.reference.counting import count
from tests.support import run, write_parts

DAILY = ["--time", "time_hour", "--window", "1d"]


def test_days_roll_into_months_by_key(cli, few_flights, tmp_path):
    path, table = few_flights
    days, months = tmp_path / "days.sketch", tmp_path / "months.sketch"
    cli.rows("top", path, "--field", "dest", "--by", "origin", *DAILY, "--save", days)
    assert cli("merge", days, "--window", "month", "--save", months) == 0
    rows = cli.rows("query", months, "-k", 200)
    found = {(r["window_start"][:7], r["origin"], r["item"]): r["estimate"] for r in rows}
    assert found == count(zip(table.time_hour.str[:7], table.origin, table.dest, strict=True))
    assert {row["window_end"][7:] for row in rows} == {"-01T00:00:00Z"}
    year = months.with_name("year.sketch")
    assert cli("merge", months, "--save", year) == 0
    rows = cli.rows("query", year, "--item", "ATL", "--item", "nowhere")
    at_atlanta = count(table.origin[table.dest == "ATL"])
    assert {r["origin"]: r["upper"] for r in rows if r["item"] == "ATL"} == at_atlanta
    assert [row["upper"] for row in rows if row["item"] == "nowhere"] == [0, 0, 0]


@pytest.mark.parametrize("method", [[], ["--method", "sketch", "--buckets", 8]])
def test_ordered_sketches_merge_by_time_whatever_their_names(cli, few_flights, tmp_path, method):
    _, table = few_flights
    for name, half in (
        ("b", table[table.time_hour < "2013-07"]),
        ("a", table[table.time_hour >= "2013-07"]),
    ):
        half.to_csv(tmp_path / "half.csv", index=False)
        saving = ["--save", tmp_path / f"{name}.sketch", *method]
        cli.rows(
            "patterns", tmp_path / "half.csv", "--field", "origin", "--time", "time_hour", *saving
        )
    assert cli("merge", tmp_path / "*.sketch", "--save", tmp_path / "year") == 0
    truth = ordered.running(
        [(t, a, 1) for t, a in zip(table.time_hour, table.origin, strict=True)], 2
    )
    rows = cli.rows("query", tmp_path / "year", "--word", "JFK,LGA", "--word", "LGA,JFK")
    assert [row["estimate"] for row in rows] == [truth["JFK", "LGA"], truth["LGA", "JFK"]]
    (tmp_path / "a.sketch").rename(tmp_path / "again")
    assert "times overlap" in cli.error(
        "merge", tmp_path / "year", tmp_path / "again", "-o", tmp_path / "x"
    )


@pytest.mark.parametrize(
    ("command", "reason"),
    [
        (["patterns", "--field", "origin", "--within", "tailnum"], "a group may span both"),
        (["patterns", "--field", "dest", "--letters", 5], "each counted other letters"),
        (["subcubes", "--fields", "origin,dest"], "only its own heavy values"),
        (["independence", "--fields", "origin,dest"], "use the one-pass method"),
        (["top", "--field", "dest", "--every", "100d"], "count rows twice"),
    ],
)
def test_an_unsound_merge_says_why(cli, few_flights, tmp_path, command, reason):
    saved = tmp_path / "saved"
    cli.rows(*command, few_flights[0], "--time", "time_hour", "--window", "200d", "--save", saved)
    assert reason in cli.error("merge", saved, "--save", tmp_path / "merged")
    assert not (tmp_path / "merged").exists()


def test_sketches_of_other_columns_do_not_merge(cli, few_flights, tmp_path):
    for field in ("dest", "origin"):
        cli.rows("top", few_flights[0], "--field", field, "--save", tmp_path / field)
    assert "'origin'" in cli.error("merge", tmp_path, "--save", tmp_path / "merged")


def test_a_subcube_nobody_named_is_answered_without_beam(cli, few_flights, tmp_path):
    path, table = few_flights
    saved = str(tmp_path / "cubes")
    cli.rows(
        "subcubes", path, "--fields", "origin,month,carrier,dest", "--gamma", 0.02, "--save", saved
    )
    code = (
        "import sys; from beam_sketch.cli._main import run;"
        f"run(['query', {saved!r}, '--subcube', 'origin,month', '--format', 'csv']);"
        "print('apache_beam' in sys.modules)"
    )
    header, *rows, imported = subprocess.check_output(
        [sys.executable, "-c", code], text=True
    ).splitlines()
    assert (header, imported) == ("subcube,values,frequency,exact,model_fits", "False")
    assert len(rows) == 36 and all(row.endswith("false,true") for row in rows)
    sampled = cli.rows("query", saved, "--subcube", "carrier,dest")
    truth = count(zip(table.carrier, table.dest, strict=True))
    assert {tuple(row["values"]) for row in sampled} == {key for key, n in truth.items() if n >= 50}
    assert "does not answer --item" in cli.error("query", saved, "--item", "x")


def test_items_are_read_in_the_type_of_the_saved_keys(cli, tmp_path):
    glob = write_parts(tmp_path / "in", {"id": [7, 7, 8], "name": pa.array(["7", "a,b", "7"])}, 1)
    for field, item, expected in (("id", "7", 2), ("name", "7", 2), ("id,name", '7,"a,b"', 1)):
        cli.rows("top", glob, "--field", field, "--save", tmp_path / "saved")
        assert cli.rows("query", tmp_path / "saved", "--item", item)[0]["estimate"] == expected


def test_plain_sketches_in_files(cli, tmp_path):
    (tmp_path / "counts").write_bytes(CountMin().update([7, 7, "7"]).to_bytes())
    rows = cli.rows("query", tmp_path / "counts", "--json", "--item", "7", "--item", '"7"')
    assert [row["estimate"] for row in rows] == [2, 1]
    write_sketches(tmp_path / "order", [SavedSketch(OrderSketch().update(["a"]))] * 2)
    assert "tell their order" in cli.error("merge", tmp_path / "order", "--save", tmp_path / "x")


def test_saved_sketches_go_back_into_a_pipeline(tmp_path):
    entries = [SavedSketch(FrequentItems().update([n, 1]), {"shop": n % 2}) for n in range(4)]
    write_sketches(tmp_path / "saved", entries)
    assert [entry.by for entry in read_sketches(tmp_path)] == [entry.by for entry in entries]
    merged = run(
        lambda pipeline: (
            pipeline
            | ReadSketches(tmp_path / "saved")
            | beam.Map(lambda row: (row.shop, from_bytes(row.sketch)))
            | beam.CombinePerKey(SketchCombineFn())
        )
    )
    assert {shop: sketch.estimate([1]).item() for shop, sketch in merged} == {0: 2, 1: 3}


def test_local_days_merge_into_local_months(cli, tmp_path):
    path = write(tmp_path, "t,k\n2024-03-01 00:30,a\n2024-03-31 23:30,a\n2024-04-01 00:30,a\n")
    days, months, zone = tmp_path / "days", tmp_path / "months", ["--timezone", "Europe/Berlin"]
    cli.rows("top", path, "--field", "k", "--time", "t", "--window", "day", *zone, "--save", days)
    assert "--timezone" in cli.error("merge", days, "--window", "month", "--save", months)
    assert cli("merge", days, "--window", "month", *zone, "--save", months) == 0
    assert [(row["window_end"], row["estimate"]) for row in cli.rows("query", months)] == [
        ("2024-03-31T22:00:00Z", 2),
        ("2024-04-30T22:00:00Z", 1),
    ]

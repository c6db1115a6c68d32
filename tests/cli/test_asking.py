"""Filters, derived columns and awkward names, on the command line and in YAML."""

import collections
import json

import apache_beam as beam
import duckdb
import pandas as pd
import pytest

import beam_sketch
from beam_sketch import ParameterError
from beam_sketch.io import ReadBatches
from beam_sketch.transforms import HeavyHitters
from tests.readers.reading import write
from tests.support import apply, run

SALES = '"Revenue, USD","Cost, USD",city,self\n5,1,Lisbon,x\n5,2,Porto,x\n6,2,Porto,y\n'


def counted(rows):
    return {json.dumps(row["item"]): row["estimate"] for row in rows}


@pytest.mark.parametrize("engine", ["local", "beam"])
def test_all_three_with_bad_rows(cli, engine, tmp_path):
    path = write(
        tmp_path,
        '{"n": "7", "a": ["X", "y"]}\n{"n": "?", "a": ["x"]}\n{"n": 9, "a": ["x"]}\n',
        "a.jsonl",
    )
    asked = ["--unnest", "a", "--derive", "b=lower(a)", "--where", "n > 5", "--where", "b <> 'y'"]
    skipping = ["--on-error", "skip", "--bad-rows", tmp_path / "bad.jsonl", "--engine", engine]
    assert counted(cli.rows("top", path, "--field", "b", *asked, *skipping)) == {'"x"': 2}
    assert "a.jsonl, line 2: where" in json.loads((tmp_path / "bad.jsonl").read_text())["msg"]


def test_in_yaml(cli, tmp_path):
    path, out = (
        write(tmp_path, "d,t,n\nDec 31,23:00,1\nJan 1,10:00,2\nJan 1,11:00,30\n"),
        tmp_path / "o.jsonl",
    )
    config = f"""
pipeline:
  type: chain
  transforms:
    - type: ReadBatches
      config: {{path: {path}, where: n < 10, derive: {{twice: n * 2}}}}
    - type: HeavyHitters
      config: {{field: twice, time: [d, t], year: 2023, window: month, timezone: Asia/Tokyo}}
    - type: WriteResults
      config: {{path: {out}}}
"""
    assert cli("run", write(tmp_path, config, "job.yaml")) == 0, cli.err
    found = sorted((r["window_start"], r["item"]) for r in map(json.loads, out.open()))
    assert found == [("2023-11-30T15:00:00Z", 2), ("2023-12-31T15:00:00Z", 4)]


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


def test_pages_not_found_by_local_day(cli, tmp_path):
    lines = [
        f"192.0.2.1 - - [{7 + n % 6:02}/Mar/2024:{n % 23:02}:30:00 +0000] "
        f'"GET /p{n % 4}?q={n} HTTP/1.1" {(200, 404, 404, 500, 404)[n % 5]} 9\n'
        for n in range(300)
    ]
    path = write(tmp_path, "".join(lines), "access.log")
    found = cli.rows(
        *("top", path, "--where", "status = 404", "--derive", "page=split_part(path, '?', 1)"),
        *("--field", "page", "--time", "time", "--window", "day", "--timezone", "America/New_York"),
    )
    exact = duckdb.connect().execute(
        """SELECT strftime(timezone('America/New_York', strptime(column3 || column4,
               '[%d/%b/%Y:%H:%M:%S%z]')), '%Y-%m-%d'), regexp_extract(column5, '/p\\d'), count(*)
           FROM read_csv(?, delim=' ', header=false) WHERE column6 = 404 GROUP BY ALL""",
        [str(path)],
    )
    ours = [(row["window_start"][:10], row["item"], row["estimate"]) for row in found]
    assert sorted(ours) == sorted(exact.fetchall())


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        (["--field", "Revenue, USD"], {'"5"': 2, '"6"': 1}),
        (["--field", '"Revenue, USD"'], {'"5"': 2, '"6"': 1}),
        (["--field", "self", "--weight", "Cost, USD"], {'"x"': 3, '"y"': 2}),
        (["--field", "self,revenue,usd"], {'["x", "5"]': 2, '["y", "6"]': 1}),
        (
            ["--field", "Revenue, USD", "--field", "Cost, USD", "--where", "city = 'Porto'"],
            {'["5", "2"]': 1, '["6", "2"]': 1},
        ),
        (["--field", "a, b", "--column-names", '"a, b",c,d,e', "--header"], {'"5"': 2, '"6"': 1}),
    ],
)
def test_names_with_commas_in_options(cli, options, expected, tmp_path):
    assert counted(cli.rows("top", write(tmp_path, SALES), *options)) == expected


def test_names_with_commas_in_functions(tmp_path):
    path = write(tmp_path, SALES)
    frame = pd.read_csv(path, dtype=str)
    for data in (path, frame, frame.to_dict("records")):
        found = beam_sketch.top(data, "Revenue, USD", by="Cost, USD").to_pylist()
        assert sorted((r["Cost, USD"], r["item"]) for r in found) == [
            ("1", "5"),
            ("2", "5"),
            ("2", "6"),
        ]
    cubes = beam_sketch.subcubes(path, subcube="Revenue, USD,city", threshold=0.3).to_pylist()
    assert len(cubes) == 3
    dated = {"Date, local": ["2024-03-04"], "k": ["a"]}
    assert len(beam_sketch.top(dated, "k", time="Date, local", window="day").to_pylist()) == 1


def test_a_list_of_columns_that_all_exist_stays_a_list():
    found = beam_sketch.top({"a": [1], "b": [2], "a,b": [3]}, "a,b")
    assert counted(found.to_pylist()) == {"[1, 2]": 1}


def test_a_transform_says_how_to_name_one(tmp_path):
    path = write(tmp_path, SALES)
    with pytest.raises(ParameterError, match="in a list, or in double quotes"):
        beam.Pipeline("FnApiRunner") | ReadBatches(path) | HeavyHitters("Revenue, USD")
    found = run(lambda pipeline: pipeline | ReadBatches(path) | HeavyHitters('"Revenue, USD"'))
    assert counted(found) == {'"5"': 2, '"6"': 1}


def test_fields_named_as_python_and_pandas_name_things():
    names = ["self", "iloc", "keys", "count", "index"]
    row = collections.namedtuple("Row", names)(*"abcde")
    for rows in ([row], [row._asdict()]):
        assert counted(beam_sketch.top(rows, names).to_pylist()) == {json.dumps(list("abcde")): 1}
    assert counted(apply(HeavyHitters("iloc"), [beam.Row(iloc="a")])) == {'"a"': 1}


def test_mask_joins_numbers_after_a_dot(cli, tmp_path):
    lines = [f"wrote core.{1000 + n}" for n in range(30)] + ["disk is nearly full"] * 3
    path = write(tmp_path, "\n".join(["msg", *lines]))
    found = cli.rows("fuzzy", path, "--field", "msg", "-k", 2, "--mask")
    assert [(row["representative"][:10], row["estimate"]) for row in found] == [
        ("wrote core", 30),
        ("disk is ne", 3),
    ]

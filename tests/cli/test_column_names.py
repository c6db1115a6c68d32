"""A column may have any name, even that of a result, or one with a comma."""

import collections
import json

import apache_beam as beam
import pandas as pd
import pytest

import beam_sketch
from beam_sketch import ParameterError
from beam_sketch.io import ReadBatches
from beam_sketch.transforms import HeavyHitters
from tests.readers.reading import write
from tests.support import apply, run


def printed(cli, *arguments):
    assert cli(*arguments, "--format", "jsonl") == 0, cli.err
    return [json.loads(line) for line in cli.out.splitlines()]


@pytest.mark.parametrize("engine", [["--engine", "local"], ["--runner=FnApiRunner"]], ids=str)
def test_a_by_column_with_the_name_of_ours_gets_a_suffix(cli, tmp_path, engine):
    path, saved = tmp_path / "rows.csv", tmp_path / "rows.sketch"
    path.write_text("item,item_1,self,window_start,store\ntea,x,y,2024-01-01 10:30,a\n")
    by = ["--by", "item,item_1,self,window_start", "--time", "window_start", "--window", "1h"]
    expected = {
        "window_start": "2024-01-01T10:00:00Z",
        "window_end": "2024-01-01T11:00:00Z",
        "item_2": "tea",
        "item_1": "x",
        "self": "y",
        "window_start_1": "2024-01-01 10:30",
        "item": "a",
        "estimate": 1,
        "lower": 1,
        "upper": 1,
    }
    assert printed(cli, "top", path, "--field", "store", *by, "--save", saved, *engine) == [
        expected
    ]
    assert printed(cli, "query", saved) == [expected]


def test_a_sampled_column_with_the_name_of_ours_gets_a_suffix(cli, tmp_path):
    path = tmp_path / "rows.csv"
    path.write_text("window_end,at\nmine,2024-01-01 10:30\n")
    (row,) = printed(cli, "sample", path, "--time", "at", "--window", "1h")
    assert (row["window_end"], row["window_end_1"]) == ("2024-01-01T11:00:00Z", "mine")


SALES = '"Revenue, USD","Cost, USD",city,self\n5,1,Lisbon,x\n5,2,Porto,x\n6,2,Porto,y\n'


def counted(rows):
    return {json.dumps(row["item"]): row["estimate"] for row in rows}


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
        results = beam_sketch.top(data, "Revenue, USD", by="Cost, USD").to_pylist()
        assert sorted((r["Cost, USD"], r["item"]) for r in results) == [
            ("1", "5"),
            ("2", "5"),
            ("2", "6"),
        ]
    cubes = beam_sketch.subcubes(path, subcube="Revenue, USD,city", threshold=0.3).to_pylist()
    assert len(cubes) == 3
    dated = {"Date, local": ["2024-03-04"], "k": ["a"]}
    assert len(beam_sketch.top(dated, "k", time="Date, local", window="day").to_pylist()) == 1


def test_a_list_of_columns_that_all_exist_stays_a_list():
    results = beam_sketch.top({"a": [1], "b": [2], "a,b": [3]}, "a,b")
    assert counted(results.to_pylist()) == {"[1, 2]": 1}


def test_a_transform_says_how_to_name_one(tmp_path):
    path = write(tmp_path, SALES)
    with pytest.raises(ParameterError, match="in a list, or in double quotes"):
        beam.Pipeline("FnApiRunner") | ReadBatches(path) | HeavyHitters("Revenue, USD")
    results = run(lambda pipeline: pipeline | ReadBatches(path) | HeavyHitters('"Revenue, USD"'))
    assert counted(results) == {'"5"': 2, '"6"': 1}


def test_fields_named_as_python_and_pandas_name_things():
    names = ["self", "iloc", "keys", "count", "index"]
    row = collections.namedtuple("Row", names)(*"abcde")
    for rows in ([row], [row._asdict()]):
        assert counted(beam_sketch.top(rows, names).to_pylist()) == {json.dumps(list("abcde")): 1}
    assert counted(apply(HeavyHitters("iloc"), [beam.Row(iloc="a")])) == {'"a"': 1}

"""Every form of `data` gives the answer that its values mean."""

import datetime as dt
import json
import subprocess
import sys
from collections import Counter, namedtuple
from decimal import Decimal

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq
import pytest

import beam_sketch
from beam_sketch import InputError, ParameterError
from tests.reference import every_question as truth
from tests.reference.dependence import distances
from tests.support import write_parts

TABLE = pa.Table.from_pylist(truth.ROWS)
Row = namedtuple("Row", TABLE.column_names)


class OnlyAStream:
    def __init__(self, table):
        self._reader = table.to_reader(100)

    def __arrow_c_stream__(self, requested_schema=None):
        return self._reader.__arrow_c_stream__(requested_schema)


FORMS = {
    "glob": lambda folder: write_parts(folder, TABLE, 2),
    "folder": lambda folder: write_parts(folder, TABLE, 2) and folder,
    "paths": lambda folder: write_parts(folder, TABLE, 2) and folder.glob("*.parquet"),
    "pandas": lambda _: TABLE.to_pandas(),
    "pandas, categories": lambda _: TABLE.to_pandas(strings_to_categorical=True),
    "pandas, nullable": lambda _: TABLE.to_pandas().convert_dtypes(),
    "pandas, Arrow": lambda _: TABLE.to_pandas(types_mapper=pd.ArrowDtype),
    "pandas, index": lambda _: TABLE.to_pandas().set_index(["time", "shop"]),
    "pandas, chunks": lambda _: (TABLE.slice(at, 500).to_pandas() for at in range(0, 1800, 500)),
    "polars": lambda _: pl.from_arrow(TABLE),
    "polars, categories": lambda _: pl.from_arrow(TABLE).cast({"key": pl.Categorical}),
    "polars, lazy": lambda _: pl.from_arrow(TABLE).lazy(),
    "table": lambda _: TABLE,
    "batch": lambda _: TABLE.to_batches()[0],
    "batches": lambda _: TABLE.to_batches(7),
    "dataset": lambda folder: write_parts(folder, TABLE, 2) and ds.dataset(folder),
    "scanner": lambda _: ds.dataset(TABLE).scanner(),
    "reader": lambda _: TABLE.to_reader(100),
    "duckdb": lambda _: duckdb.connect().from_arrow(TABLE),
    "stream": lambda _: OnlyAStream(TABLE),
    "dicts": lambda _: truth.ROWS,
    "generator": lambda _: iter(truth.ROWS),
    "named tuples": lambda _: [Row(**row) for row in truth.ROWS],
    "columns": lambda _: TABLE.to_pydict(),
}


@pytest.mark.parametrize("form", FORMS)
def test_two_passes_by_group_and_window(form, tmp_path):
    name, scope = "patterns, within", "grouped, sliding"
    arguments = truth.CASES[name].arguments | truth.shared_arguments(scope)
    result = beam_sketch.patterns(FORMS[form](tmp_path), **arguments)
    truth.assert_right(name, result.to_pylist(), scope)


FLIGHTS = """
import json, sys
import pandas as pd, polars as pl
import beam_sketch

frame = pd.read_csv(sys.argv[1])
answers = []
for data in (frame, pl.from_pandas(frame), sys.argv[1]):
    reading = {"missing": ["NA"]} if isinstance(data, str) else {}
    results = [
        beam_sketch.top(data, "dest", k=3, **reading),
        beam_sketch.patterns(data, "origin", within="tailnum", time="time_hour", **reading),
        beam_sketch.subcubes(data, subcube="carrier,dest", gamma=0.02, **reading),
        beam_sketch.independence(data, "carrier,origin", **reading),
    ]
    answers.append([result.to_pylist() for result in results])
    assert all(str(r) and r._repr_html_() and len(r.to_pandas()) and r.sketches for r in results)
results[0].plot()
assert "apache_beam" not in sys.modules
print(json.dumps(answers))
"""


@pytest.mark.slow
def test_the_flights_from_pandas_polars_and_a_path_without_beam(flights_zip, flights):
    output = subprocess.check_output([sys.executable, "-c", FLIGHTS, flights_zip], text=True)
    pairs = Counter(zip(flights.carrier, flights.dest, strict=True))
    heavy = {pair: n / len(flights) for pair, n in pairs.items() if n >= 0.02 * len(flights)}
    scores = pytest.approx(distances(flights.carrier, flights.origin))
    planes = flights[flights.tailnum != "NA"][["tailnum", "origin", "time_hour"]]
    both = planes[planes.origin == "EWR"].merge(planes[planes.origin == "JFK"], on="tailnum")
    ewr_then_jfk = (both.time_hour_x < both.time_hour_y).sum()
    for top, patterns, subcubes, independence in json.loads(output):
        assert [(r["item"], r["estimate"]) for r in top] == Counter(flights.dest).most_common(3)
        origins = Counter(flights.origin[flights.tailnum != "NA"])
        words = {tuple(row["word"]): row["estimate"] for row in patterns}
        assert {word[0]: count for word, count in words.items() if len(word) == 1} == origins
        assert words["EWR", "JFK"] == ewr_then_jfk
        assert {tuple(row["values"]): row["frequency"] for row in subcubes} == heavy
        assert {row["measure"]: row["estimate"] for row in independence} == scores


def counts(data, field="k", **arguments):
    rows = beam_sketch.top(data, field, k=100, **arguments)
    return sorted((repr(row["item"]), row["estimate"]) for row in rows)


@pytest.mark.parametrize(
    "values",
    [
        ["a", b"a", "a", 7, "7", True],
        [2**60 + 1, 2**60, 0.5],
        [dt.date(2024, 1, 1), dt.datetime(2024, 1, 1)],
        [Decimal("1.5"), Decimal("0.1")],
        [2**70, 1],
    ],
    ids=str,
)
def test_objects_of_several_types_stay_apart(values):
    column = [*values, None, np.nan, pd.NA, pd.NaT]
    result = beam_sketch.top(pd.DataFrame({"k": pd.Series(column, dtype=object)}), "k")
    assert {row["item"]: row["estimate"] for row in result} == Counter(values)
    assert result.warnings == ["left out 4 rows with a missing value"]


def test_names_of_columns():
    frame = pd.DataFrame({0: ["a", "a"], "Price (€)": [1, 2], "unread": [object(), 1j]})
    assert counts(frame, "0", weight="price (€)") == [("'a'", 3)]
    nested = pa.table({"user": [{"id": 7, "name": "x"}, None, {"id": 7, "name": "y"}]})
    assert counts(nested, "user.id") == counts(nested.to_pylist(), "user.id") == [("7", 2)]
    odd = pa.table({'a "b"': [1, 1], "^c.*$": [2, 2], "cd": [3, 3]})
    for data in (duckdb.from_arrow(odd), pl.from_arrow(odd)):
        assert counts(data, ['a "b"', "^c.*$"]) == [("[1, 2]", 2)]
    assert counts(pd.Series(["a", "a"], name="k")) == counts(pl.Series("k", ["a", "a"]))


def test_a_frame_and_its_file_give_the_same_sample(tmp_path):
    pq.write_table(TABLE, tmp_path / "a.parquet")
    forms = (TABLE.to_pandas(), tmp_path / "a.parquet", pl.from_arrow(TABLE))
    first, *others = (beam_sketch.sample(data, 5, weight="amount").to_pylist() for data in forms)
    assert len(first) == 5 and all(row in truth.ROWS for row in first) and others == [first] * 2


def test_rows_without_times_are_in_the_order_given():
    for data in ([{"k": letter} for letter in "aab"], pd.DataFrame({"k": list("aab")}, [3, 2, 1])):
        words = {"".join(row["word"]): row["estimate"] for row in beam_sketch.patterns(data, "k")}
        assert words == {"a": 2, "b": 1, "ab": 2, "aa": 1}


def test_the_order_of_day_and_month_is_settled_before_a_stream_is_counted():
    days = pa.table({"t": ["02/03/2024"] * 200_000 + ["25/03/2024"], "k": ["a"] * 200_001})
    result = beam_sketch.top(days.to_reader(50_000), "k", time="t", window="1d")
    found = [(row["window_start"][:10], row["estimate"]) for row in result]
    assert found == [("2024-03-02", 200_000), ("2024-03-25", 1)]


def test_a_pair_of_inputs():
    late, on_time = (TABLE.filter(pa.compute.equal(TABLE["late"], flag)) for flag in (True, False))
    whole = beam_sketch.deltoids(TABLE, "key", stream="late").to_pylist()
    for pair in ((late.to_pandas(), on_time.to_reader()), (late.to_pylist(), on_time)):
        assert beam_sketch.deltoids(pair, "key").to_pylist() == whole
    assert max(whole, key=lambda row: row["log_ratio"])["item"] == "a"


@pytest.mark.parametrize(
    "data", [[], iter(()), TABLE.slice(0, 0), TABLE.slice(0, 0).to_pandas()], ids=type
)
def test_no_rows_give_no_results_but_their_columns(data):
    result = beam_sketch.top(data, "key", by="shop", time="time", window="1h", exact=True)
    names = ["window_start", "window_end", "shop", "item", "estimate", "lower", "upper"]
    assert result.to_arrow().column_names == list(result.to_pandas()) == names
    assert (result.to_pylist(), result.sketches, str(result)) == ([], [], "(no rows)")


@pytest.mark.parametrize(
    ("data", "arguments", "error", "named"),
    [
        (TABLE, {"field": "kye"}, ParameterError, "no column 'kye'; did you mean 'key'"),
        (TABLE, {"field": "key", "wieght": "x"}, ParameterError, "did you mean 'weight'"),
        (TABLE, {"field": "key", "delimter": ";"}, ParameterError, "did you mean 'delimiter'"),
        (TABLE, {"field": "key", "delimiter": ";"}, ParameterError, "delimiter applies to files"),
        (TABLE, {"field": "key", "window": "1h"}, ParameterError, "name the time column"),
        (7, {"field": "k"}, ParameterError, "data must be a path"),
        (None, {"field": "k"}, ParameterError, "data must be a path"),
        ([1, 2], {"field": "k"}, InputError, "expected rows"),
        ([{"k": 1}, {"j": 1}], {"field": "k"}, InputError, "no field 'k'"),
        ({"k": [1], "j": [1, 2]}, {"field": "k"}, InputError, "equally long"),
        (pd.DataFrame([[1, 2]], columns=["k", "k"]), {"field": "k"}, InputError, "two columns"),
        (pd.DataFrame({"k": [object()]}), {"field": "k"}, InputError, "column 'k' cannot be read"),
        (pl.DataFrame({"k": [object()]}), {"field": "k"}, InputError, "holds Python objects"),
        ("absent.csv", {"field": "k"}, InputError, "no file absent.csv"),
    ],
)
def test_a_mistake_is_named(data, arguments, error, named):
    with pytest.raises(error, match=named):
        beam_sketch.top(data, **arguments)

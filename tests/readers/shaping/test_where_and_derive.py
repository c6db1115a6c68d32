"""Rows chosen and columns derived in SQL, against the same done in plain Python."""

import datetime as dt
import json
import subprocess
import sys
from collections import Counter

import apache_beam as beam
import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest

import beam_sketch
from beam_sketch import InputError, ParameterError
from beam_sketch.io import ReadAllBatches, ReadBatches
from beam_sketch.readers._data import open_input
from beam_sketch.readers._input import BadRow
from beam_sketch.readers.shaping._expression import SqlError, run_select
from beam_sketch.transforms import HeavyHitters
from tests.readers.reading import shrink, write
from tests.support import ROOT, run

RNG = np.random.default_rng(0)
ROWS = [
    {"url": f"/p{page}?q={query}", "status": int(status), "size": int(size) or None}
    for page, query, status, size in zip(
        *RNG.integers(0, 5, (2, 400)),
        RNG.choice([99, 200, 404, 500, 1000], 400),
        RNG.integers(0, 4, 400),
        strict=True,
    )
]
ASKED = {"where": "status >= 404 AND size > 1", "derive": "page=split_part(url, '?', 1)"}
TRUTH = Counter(r["url"][:3] for r in ROWS if r["status"] >= 404 and (r["size"] or 0) > 1)


def counts(results):
    rows = results if isinstance(results, list) else results.to_pylist()
    return {row["item"]: row["estimate"] for row in rows}


def shaped(data, column, **asked):
    """A column's values in the order of the rows, and the messages about bad rows."""
    chunks = [
        c for part in open_input(data, columns=[column], **asked).iter_parts() for c in part()
    ]
    rows = [row for c in chunks if not isinstance(c, BadRow) for row in c.to_pylist()]
    rows.sort(key=lambda row: row["__position__"])
    return [row[column] for row in rows], [c.message for c in chunks if isinstance(c, BadRow)]


def value_of(sql, **columns):
    values, errors = shaped(columns, "found", derive={"found": sql})
    assert not errors
    return values


def stored(kind, folder):
    table, path = pa.Table.from_pylist(ROWS), folder / f"data.{kind}"
    if kind == "csv":
        pyarrow.csv.write_csv(table, path)
    elif kind == "parquet":
        pq.write_table(table, path, row_group_size=150)
    elif kind == "jsonl":
        # A status is now a number and now text.
        mixed = [r | {"status": str(r["status"])} if n % 7 else r for n, r in enumerate(ROWS)]
        path.write_text("".join(f"{json.dumps(row)}\n" for row in mixed))
    else:
        return {
            "pandas": lambda: pd.DataFrame(ROWS).astype({"url": object}),
            "polars": lambda: pl.DataFrame(ROWS).lazy(),
            "reader": lambda: table.to_reader(90),
            "duckdb": lambda: duckdb.connect().from_arrow(table),
        }[kind]()
    return path


@pytest.mark.parametrize(
    "kind", ["csv", "parquet", "jsonl", "pandas", "polars", "reader", "duckdb"]
)
def test_every_kind_of_data_in_two_passes(kind, tmp_path, monkeypatch):
    shrink(monkeypatch, 2000, 4000)
    assert counts(beam_sketch.top(stored(kind, tmp_path), "page", exact=True, **ASKED)) == TRUTH


def test_on_beam_with_a_second_reading_and_with_files_from_a_collection(tmp_path):
    path = str(stored("csv", tmp_path))

    def build(pipeline):
        named = pipeline | beam.Create([path]) | ReadAllBatches(columns=["page"], **ASKED)
        return {
            "read": pipeline | ReadBatches(path, **ASKED) | HeavyHitters("page", exact=True),
            "all": named | "Again" >> HeavyHitters("page"),
        }

    assert [counts(rows) for rows in run(build).values()] == [TRUTH, TRUTH]


def test_a_bad_row_keeps_its_line_on_either_side_of_the_condition(tmp_path):
    path = write(tmp_path, "k,n,w\na,1,x\n\nb,oops,1\nc,7,y\nd,8,2\n")
    with pytest.raises(InputError, match=r"line 4: where \(n > 5\): column 'n': 'oops' is not a"):
        beam_sketch.top(path, "k", where="n > 5")
    with pytest.raises(InputError, match="line 5: column 'w': 'y'"):
        beam_sketch.top(path, "k", weight="w", where="k > 'b'")
    skipping = {"weight": "w", "where": "n > 5", "error_handling": {"output": "bad"}}
    assert counts(beam_sketch.top(path, "k", **skipping)) == {"d": 2}


@pytest.mark.parametrize(
    ("sql", "expected"),
    [
        ("n > 100", [False, True, None, False]),
        ("100 < N", [False, True, None, False]),
        ("n = 9", [True, False, None, False]),
        ("n = '9'", [False, False, False, False]),
        ("n BETWEEN -1 AND 1e2", [True, False, None, True]),
        ("n NOT IN (9, 2.5)", [False, True, None, False]),
        ("n >= length(n) * 3", [True, True, None, False]),
        ("n IS NULL OR n LIKE '0%'", [True, False, True, False]),
        ("CASE n WHEN 9 THEN 'nine' END", ["nine", None, None, None]),
        ("coalesce(n, 0)", [9, 1200, 0, 2.5]),
        ("-n * 2", [-18, -2400, None, -5]),
        ("n // 2", [4.5, 600, None, 1.25]),
        ("round(n / 4, 1)", [2.3, 300, None, 0.6]),
        ("n.length()", [2, 5, 2, 3]),
        ("list_sum([x * 2 FOR x IN [1, 2] IF x < n + 0])", [6, 6, None, 6]),
    ],
)
def test_text_beside_a_number_is_read_by_our_rules(sql, expected):
    texts = ["09", "1,200", "NA", "2.5"]
    assert value_of(sql, n=texts) == expected
    assert value_of(sql, n=pa.array(texts * 5).dictionary_encode()) == expected * 5
    # Each row in a batch of its own is read as it is among the others.
    apart = pa.table({"n": pa.chunked_array([[text] * 20_000 for text in texts])})
    assert shaped(apart, "found", derive={"found": sql})[0][::20_000] == expected


@pytest.mark.parametrize("sign", ["=", "<>", "<", "<=", ">", ">="])
def test_simple_conditions_give_what_duckdb_gives(sign):
    table = pa.table(
        {
            "t": ["", "a", "B", "é", "z", None, "a ", "ab"],
            "i": pa.array([-128, 127, None, 0, 5, 5, 4, None], pa.int8()),
            "u": pa.array([2**64 - 1, 5, 0, 1, None, 6, 2**63, 5], pa.uint64()),
            "f": [float("nan"), 5.0, None, -0.0, 5.5, 4.0, float("inf"), 0.0],
        }
    )
    stored = duckdb.connect().from_arrow(table).project("t, i, u, nullif(f, 'NaN') AS f")
    plain = ["t ? 'a'", "t ? 'é'", "i ? 300", "i ? NULL", "i ? '5'", "u ? 5"]
    for condition in [*plain, "NOT (i ? 5 OR t ? 'a') AND t ? ''", "i ? -1 OR f ? 5"]:
        sql = condition.replace("?", sign)
        expected = [value for (value,) in stored.project(sql).fetchall()]
        assert shaped(table, "x", derive={"x": sql}) == (expected, []), sql


def test_large_integers_are_compared_exactly_and_never_rounded():
    ids = [str(2**53), str(2**53 + 1)]
    assert value_of(f"n = {2**53 + 1}", n=ids) == [False, True]
    assert value_of(f"n = {2**53 + 1}", n=[*ids, "0.5", "1e16"]) == [False, True, False, False]
    assert value_of("n % 2", n=ids) == [0, 1]
    assert value_of("n % 2", n=[*ids, "2.5"]) == [0, 1, 0.5]


def test_a_files_decimal_comma_and_missing_values(tmp_path):
    path = write(tmp_path, "k;n\na;1.500\nb;2,5\nc;?\n")
    assert shaped(path, "k", where="n > 2 AND n < 3 OR n IS NULL", missing=["?"]) == (
        ["b", "c"],
        [],
    )
    with pytest.raises(InputError, match="--decimal"):
        shaped(write(tmp_path, "k;n\na;1.500\n"), "k", where="n > 2")


def test_text_beside_a_date_is_read_as_a_time():
    times = ["17/May/2015:23:30:00 -0100", "9 May 2015", "-"]
    assert value_of("t >= DATE '2015-05-18'", t=times) == [True, False, None]
    assert value_of("t - INTERVAL 1 DAY", t=times)[1] == dt.datetime(2015, 5, 8)


def test_two_texts_of_some_numbers_are_not_put_in_order():
    with pytest.raises(ParameterError, match="as text"):
        beam_sketch.top({"a": ["9", "?"], "b": ["10", "x"]}, "a", where="a > b")
    assert not counts(beam_sketch.top({"a": ["9"], "b": ["10"]}, "a", where="a > b"))


def test_a_condition_guards_what_could_not_be_read():
    data = {"kind": ["size", "name", "size"], "value": ["7", "Ann", "3"]}
    assert shaped(data, "value", where="value > 5 AND kind = 'size'") == (["7"], [])
    assert shaped(data, "n", where="kind = 'size'", derive="n=value::INT") == ([7, 3], [])
    # Here a NULL would pass for an answer.
    values, (error,) = shaped(data, "n", derive="n=CASE WHEN value > 5 THEN 1 ELSE 0 END")
    assert values == [1, 0] and "row 2" in error


def test_rows_that_duckdb_fails_on_are_bad_and_the_others_stay():
    texts = [str(n) if n % 3 else f"x{n}" for n in range(1, 61)] + [None]
    values, errors = shaped({"t": texts}, "n", derive="n=t::INT")
    assert values == [n for n in range(1, 61) if n % 3] + [None]
    assert [error.split(":")[0] for error in errors] == [
        f"the data, row {n}" for n in range(3, 61, 3)
    ]
    assert "'x6'" in errors[1]


def test_derived_columns_follow_in_order_and_may_replace_others():
    data = {"a": [1, 2, 3], "b": [10, 20, 30]}
    derive = ["sum=a + b", "A=a * 100", '"x=y"=a + sum']
    assert shaped(data, "x=y", derive=derive, where=["a > 100", "b < 30 -- c"]) == ([222], [])
    found = beam_sketch.sample(data, k=5, derive=derive[:2], where="a = 200").to_pylist()
    assert [(row["A"], row["b"], row["sum"]) for row in found] == [(200, 20, 22)]


def test_any_column_can_be_named():
    data = {"Revenue, USD": [5], "self": ["x"], "user": [{"geo": {"city": "Porto"}}]}
    sql = """concat_ws(' ', "revenue, usd", self, user.geo.city, "user.geo.city")"""
    assert value_of(sql, **{**data, "user": pa.array(data["user"])}) == ["5 x Porto Porto"]


def test_a_field_that_is_null_throughout_a_batch(tmp_path):
    path = write(tmp_path, '{"k": "a", "x": null}\n', "a.jsonl")
    assert shaped(path, "k", where="x LIKE 'a%' OR x > 3 OR x IS NULL") == (["a"], [])
    assert shaped(path, "k", where="x") == ([], [])


def test_the_deepest_expression():
    assert value_of("n" + " + 1" * 63, n=["1"]) == [64]


@pytest.fixture
def lake(tmp_path):
    """The files of March cannot be opened."""
    for month in ("01", "02", "03", "10"):
        for country in ("ES", "PT"):
            content = b"PAR1\0" if month == "03" else f"k,n\n{country}{month},1\nother,2\n"
            write(tmp_path, content, f"month={month}/country={country}/part.csv")
    return tmp_path


def test_partitions_that_fail_the_condition_are_not_opened(lake):
    where = "month <> 3 AND n = 1 AND (country = 'PT' OR month > 9)"
    expected = dict.fromkeys(["PT01", "PT02", "ES10", "PT10"], 1)
    assert counts(beam_sketch.top(lake, "k", where=where)) == expected
    reader = ReadBatches(lake, where=where)
    assert counts(run(lambda p: p | reader | HeavyHitters("k", exact=True))) == expected
    assert not counts(beam_sketch.top(lake, "k", where="month > 12"))


@pytest.mark.parametrize(
    "asked",
    [
        {"where": "month = 1 OR n = 1"},
        {"where": "month = 1", "derive": "month=n"},
        {"where": "country > 5"},
    ],
)
def test_partitions_that_might_pass_are_opened(lake, asked):
    with pytest.raises(InputError, match="month=03"):
        beam_sketch.top(lake, "k", **asked)


def test_no_row_is_left():
    assert beam_sketch.top({"k": ["a"]}, "k", where="false").to_pylist() == []


def test_the_condition_changes_no_guess():
    data = {"t": ["Dec 31 10:00:00", "Jan 1 10:00:00"], "k": ["a", "b"]}
    found = beam_sketch.top(data, "k", time="t", year=2023, window="year", where="k = 'b'")
    assert found.to_pylist()[0]["window_start"] == "2024-01-01T00:00:00Z"


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ({"where": "stats > 1"}, "no column 'stats'; did you mean 'status'"),
        ({"where": "status >"}, "syntax error"),
        ({"where": "status"}, "must be true or false"),
        ({"where": " "}, "must be an SQL expression"),
        ({"where": "lowr(url) = 'a'"}, "lowr"),
        ({"where": "true LIMIT 1"}, "one expression"),
        ({"where": "true; SELECT 1"}, "one expression"),
        ({"where": "status > avg(status)"}, "one value for each row"),
        ({"where": "row_number() OVER () < 5"}, "window function"),
        ({"where": "status IN (SELECT 1)"}, "subquery"),
        ({"where": "random() < 0.5"}, "changes from one call"),
        ({"where": "current_date > DATE '2020-01-01'"}, "changes from one call"),
        ({"where": "(" * 5000 + "true" + ")" * 5000}, "where"),
        ({"where": "1 + " * 70 + "1 > 0"}, "more than 64 deep"),
        ({"derive": "url=max(url)"}, "one value for each row"),
        ({"derive": "url=unnest([1, 2])"}, "one value for each row"),
        ({"derive": "lower(url)"}, "NAME=SQL"),
        ({"unnest": "status"}, "column of lists"),
    ],
    ids=lambda value: str(value)[:40],
)
def test_refusals_are_one_line_and_come_first(asked, message, tmp_path):
    with pytest.raises(ParameterError, match=message) as caught:
        ReadBatches(stored("parquet", tmp_path), columns=["url"], **asked)
    assert "\n" not in str(caught.value) and len(str(caught.value)) < 500


def test_rows_that_are_dicts():
    for rows in (ROWS, iter(ROWS)):
        assert counts(beam_sketch.top(rows, "page", exact=True, **ASKED)) == TRUTH
    orders = [
        {"to": {"city": "Lima"}, "items": [{"sku": "x"}, {"sku": 7}]},
        {"items": [{"sku": "x"}]},
    ]
    assert counts(beam_sketch.top(orders, "items.sku", unnest="items")) == {"x": 2, 7: 1}
    assert shaped(orders, "to.city", where="len(items) > 1") == (["Lima"], [])
    with pytest.raises(ParameterError, match="did you mean 'items'"):
        beam_sketch.top(orders, "to.city", where="len(item) > 1")


def test_an_input_is_not_overwritten(tmp_path):
    path = stored("csv", tmp_path)
    with pytest.raises(ParameterError, match="is an input"):
        beam_sketch.top(path, "url", where="true", save=path)


def test_duckdb_has_no_files_and_no_extensions(tmp_path):
    batch, path = pa.record_batch({"a": [1]}), write(tmp_path, "secret")
    with pytest.raises(SqlError, match="disabled"):
        run_select(batch, f"(SELECT content FROM read_text('{path}'))")
    names = ["enable_external_access", "autoload_known_extensions", "autoinstall_known_extensions"]
    found = run_select(batch, *(f"current_setting('{n}')" for n in [*names, "lock_configuration"]))
    assert [column[0].as_py() for column in found] == [False, False, False, True]


def test_duckdb_is_not_imported_until_it_is_needed():
    code = "import sys, beam_sketch.readers._data; sys.exit('duckdb' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], cwd=ROOT).returncode == 0

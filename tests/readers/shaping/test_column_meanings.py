"""A column means one thing in every format and order, and in expressions as in questions."""

import csv
import datetime as dt
import json

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import beam_sketch
from beam_sketch import InputError, ParameterError
from beam_sketch.io import ReadBatches
from beam_sketch.readers import _in_memory
from beam_sketch.transforms import HeavyHitters
from tests.readers.reading import shrink, write
from tests.readers.shaping.test_where_and_derive import counts, shaped
from tests.support import run

BIG, COUNT = 2**60, 150
WHOLE = [
    "i",
    "j",
    "(i + j)",
    "(i * 2)",
    "(i // 3)",
    "(i % 4)",
    "abs(j)",
    "greatest(i, j)",
    "hour(t)",
]
WHOLE += ["coalesce(i, 0)", "(CASE WHEN b THEN i ELSE j END + 1)", "day(d)", "length(s)"]
WHOLE += ["date_diff('hour', t, u)", "(id % 7)", "(id - 1152921504606846976)"]
NUMBERS = [*WHOLE, "x", "(x * 2)", "(x // 2)", "(i / 4)", "round(x)", "least(x, i)", "(x + j)"]
TIMES = ["t", "u", "greatest(t, u)", "(t + INTERVAL 5 HOUR)", "date_trunc('day', u)", "t::DATE"]
TIMES += ["d", "(d + 1)"]
MOMENTS = [
    "DATE '2024-03-02'",
    "'2024-03-02'",
    "'2024-03-01 12:00:00'",
    "TIMESTAMP '2024-03-03 01:00'",
]
TEXTS = ["upper(s)", "concat('p', i + 0)", "concat('p', x + 0)", "strftime(t, '%H:%M')"]


def table_of(rng):
    def some(values):
        return [None if rng.random() < 0.1 else value for value in values]

    def times():
        minutes = rng.integers(4000, size=COUNT).tolist()
        return some(dt.datetime(2024, 3, 1) + dt.timedelta(minutes=m) for m in minutes)

    # One fraction, wherever the order of the rows puts it, decides what the others are.
    floats = [99.5, *map(float, rng.integers(-20, 20, COUNT - 1))]
    return pa.table(
        {
            "row": range(COUNT),
            "i": some(rng.integers(-20, 120, COUNT).tolist()),
            "j": rng.integers(-20, 120, COUNT),
            "x": floats,
            "id": BIG + rng.integers(3, size=COUNT),
            "b": rng.random(COUNT) < 0.5,
            "s": some(rng.choice(["a", "b c", "é"], COUNT).tolist()),
            "t": times(),
            "u": times(),
            "d": [dt.date(2024, 3, 1) + dt.timedelta(int(n)) for n in rng.integers(4, size=COUNT)],
        }
    )


def condition(rng, depth=1):
    sign, pick = rng.choice(["=", "<>", "<", ">="]), lambda among: str(rng.choice(among))
    if depth and rng.random() < 0.5:
        return f"({condition(rng, 0)} {pick(['AND', 'OR', 'AND NOT'])} {condition(rng, 0)})"
    return pick(
        [
            f"{pick(NUMBERS)} {sign} {pick([*NUMBERS, '7', '2.5'])}",
            f"{pick(NUMBERS)} BETWEEN 3 AND {pick(WHOLE)}",
            f"{pick(TIMES)} {sign} {pick([*TIMES, *MOMENTS[::3]])}",
            f"{pick(TIMES[:3])} {sign} {pick(MOMENTS)}",
            pick([f"id {sign} {BIG + 1}", "b", "i > '9'", "s IN ('a', 'é')", "i IS NULL"]),
        ]
    )


def spelt(value, spelling):
    if isinstance(value, dt.date):
        return value.strftime(spelling[: 8 if type(value) is dt.date else None])
    return int(value) if isinstance(value, float) and value.is_integer() else value


def formats(table, folder, rng):
    spelling = rng.choice(["%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M", "%d/%b/%Y:%H:%M:%S"])
    rows = [{name: spelt(own, spelling) for name, own in row.items()} for row in table.to_pylist()]
    with open(folder / "t.csv", "w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([rows[0], *(row.values() for row in rows)])
    (folder / "t.jsonl").write_text("".join(f"{json.dumps(row)}\n" for row in rows))
    pq.write_table(table, folder / "t.parquet", row_group_size=int(rng.integers(20, 200)))
    frame = table.to_pandas(types_mapper={pa.int64(): pd.Int64Dtype()}.get)
    files = {name: folder / f"t.{name}" for name in ("csv", "jsonl", "parquet")}
    return files | {"pandas": frame, "polars": pl.from_arrow(table), "dicts": table.to_pylist()}


@pytest.mark.parametrize(
    "seed",
    [
        0,
        *(pytest.param(n, marks=pytest.mark.slow) for n in (1, 2)),
        *(pytest.param(n, marks=pytest.mark.extra) for n in range(3, 9)),
    ],
)
def test_random_expressions_give_duckdbs_rows_from_every_format(seed, tmp_path, monkeypatch):
    rng = np.random.default_rng(seed)
    table = table_of(rng).take(rng.permutation(COUNT))
    if seed % 3 != 1:
        shrink(monkeypatch, 3000 + 2000 * (seed % 3), 3000)
        for module in (_in_memory, _in_memory):
            monkeypatch.setattr(module, "BATCH_ROWS", 40 + seed)
        monkeypatch.setattr(_in_memory, "_PYTHON_ROWS", 60)
    typed, given = duckdb.connect().from_arrow(table), formats(table, tmp_path, rng)
    for _ in range(10 if seed else 4):
        # A column that is only copied stays text, as a question would read it.
        computed = [own for own in [*NUMBERS, *TIMES, *TEXTS] if len(own) > 2]
        asked = {"where": condition(rng), "derive": {"made": str(rng.choice(computed))}}
        kept = typed.filter(asked["where"]).project(f"row, {asked['derive']['made']}").fetchall()
        for name, data in given.items():
            (rows, errors), (made, _) = (shaped(data, own, **asked) for own in ("row", "made"))
            assert (list(zip(map(int, rows), made, strict=True)), errors) == (kept, []), (
                name,
                asked,
            )


@pytest.mark.parametrize("zone", ["Asia/Tokyo", "+09:00", "+08:45"])
@pytest.mark.parametrize("kind", ["text", "zoned", "typed"])
def test_expressions_follow_the_timezone(zone, kind):
    walls = [dt.datetime(2024, 3, 1, 0, 30), dt.datetime(2024, 3, 1, 12)]
    offset = zone if ":" in zone else "+09:00"
    times = {
        "text": list(map(str, walls)),
        "zoned": [f"{t}{offset}" for t in walls],
        "typed": walls,
    }
    data, job = {"k": ["night", "noon"], "t": times[kind]}, {"time": "t", "timezone": zone}

    def kept(where):
        return list(counts(beam_sketch.top(data, "k", where=where, **job)))

    assert (
        kept("t >= TIMESTAMPTZ '2024-03-01 00:00:00+00'")
        == kept("t > '1 Mar 2024 03:00'")
        == ["noon"]
    )
    assert kept("t >= DATE '2024-03-01'") == ["night", "noon"]
    assert counts(beam_sketch.top(data, "h", derive="h=hour(t)", **job)) == {0: 1, 12: 1}


@pytest.mark.slow
def test_the_time_format_holds_in_conditions_on_every_engine(tmp_path, cli):
    path = write(tmp_path, "k,t,other\nmarch,03.01.2024,2024-01-01\nearly,01.05.2024,2024-01-01\n")
    where, told = "t >= '02.01.2024' AND year(other) = 2024", {"time_format": "month-first"}
    assert counts(beam_sketch.top(path, "k", time="t", where=where, **told)) == {"march": 1}
    batches = ReadBatches(path, where=where, **told)
    assert counts(run(lambda p: p | batches | HeavyHitters("k"))) == {"march": 1}
    flags = [
        "--field",
        "k",
        "--time",
        "t",
        "--time-format",
        "month-first",
        "--runner",
        "FnApiRunner",
    ]
    assert counts(cli.rows("top", path, *flags, "--where", where)) == {"march": 1}


def test_the_order_of_day_and_month_comes_from_all_rows(tmp_path, monkeypatch):
    shrink(monkeypatch, 2000, 4000)
    path = write(tmp_path, "k,t\n" + "early,02/03/2024\n" * 2000 + "late,13/03/2024\n")
    assert counts(beam_sketch.top(path, "k", where="month(t) = 3")) == {"early": 2000, "late": 1}


def test_what_is_no_time_is_unequal_to_one(tmp_path):
    data = {"t": ["2024-03-01", "1 Mar 2024", "2024-03-02", "unknown"]}
    assert shaped(data, "x", derive="x=t <> '2024-03-01'") == ([False, False, True, True], [])
    path = write(tmp_path, '{"t": "2/3/2024"}\n', "a.jsonl")
    assert shaped(path, "x", derive="x=upper(t)") == (["2/3/2024"], [])


def test_counts_since_1970_and_casts():
    data = {"ms": ["1709290800000", "NA"], "s": [1709290800, None], "t": ["1 Mar 2024 11:00", "?"]}
    assert shaped(data, "h", derive="h=hour(ms) + hour(s)") == ([22, None], [])
    assert shaped(data, "x", derive="x=ms >= '2024-03-01' AND s < DATE '2024-03-02'")[0] == [
        True,
        None,
    ]
    data = {"t": ["1 Mar 2024 11:00", "2 Mar 2024", "?"]}
    days = [dt.date(2024, 3, 1), dt.date(2024, 3, 2), None]
    assert shaped(data, "d", derive="d=TRY_CAST(t AS DATE)") == (days, [])


def test_skipped_partitions_still_tell_the_year(tmp_path):
    write(tmp_path, "k,t\nold,Dec 31 10:00:00\n", "part=1/a.csv")
    write(tmp_path, "k,t\nnew,Jan  1 10:00:00\n", "part=2/a.csv")
    job = {"time": "t", "year": 2023, "window": "day"}
    for where in ("part = 2", "t >= DATE '2024-01-01'", "part = 2 AND year(t) = 2024"):
        (row,) = beam_sketch.top(tmp_path, "k", where=where, **job)
        assert row["window_start"] == "2024-01-01T00:00:00Z"


def test_text_that_is_cut_from_other_text_has_its_own_decimal_mark(tmp_path):
    asked = {"derive": "s=regexp_extract(note, '[0-9.]+')", "weight": "s"}
    path = write(tmp_path, "k;cost;note\nx;1,5;took 1.250 s\ny;2,5;took 2.5 s\n")
    assert counts(beam_sketch.top(path, "k", **asked)) == {"x": 1.25, "y": 2.5}
    assert counts(beam_sketch.top(path, "k", where="s < 2 AND cost::DOUBLE < 2", **asked)) == {
        "x": 1.25
    }
    profile = beam_sketch.profile(path, "cost,s", derive=asked["derive"])
    assert [row["min"] for row in profile] == [1.5, 1.25]
    with pytest.raises(InputError, match="--decimal"):
        beam_sketch.top(write(tmp_path, "k;cost;note\nx;1,5;took 1.250 s\n"), "k", **asked)


def test_a_json_list_of_objects_is_a_list(tmp_path):
    lists = [[{"sku": "x"}, {"sku": "y"}], [], [{"sku": "x"}], "text", [1, 2, 3], None]
    path = write(tmp_path, "".join(f"{json.dumps({'items': own})}\n" for own in lists), "a.jsonl")
    assert shaped(path, "n", derive="n=len(items)") == ([2, 0, 1, 4, 3, None], [])


def test_other_json_text_stays_text_in_the_functions_of_lists(tmp_path):
    path = write(tmp_path, '{"s": "abc", "items": [{"n": 1}, {"n": 2}]}\n', "a.jsonl")
    sql = "upper(s[1:2]) || list_contains(['abc'], s) || len([s, s]) || items[2]"
    assert shaped(path, "x", derive={"x": sql}) == (['ABtrue2{"n":2}'], [])


def test_a_json_key_that_first_appears_late(tmp_path, monkeypatch):
    shrink(monkeypatch, 2000, 4000)
    late = [{"k": "b", "price": 25, "t": "1 Mar 2024"}, {"k": "c", "price": 2.5, "t": "2 Apr 2024"}]
    rows = [{"k": "a"}] * 3000 + [late[0]] * 300 + [late[1]]
    path = write(tmp_path, "".join(f"{json.dumps(row)}\n" for row in rows), "a.jsonl")
    found = beam_sketch.top(path, "band", derive="band=price // 10", where="t < '2024-04-01'")
    assert counts(found) == {2.5: 300}


AMOUNTS = {"shop": ["low", "nan", "high", "none"], "a": [1.5, float("nan"), 900.5, None]}


def amounts_as(form, folder):
    table = pa.table(AMOUNTS)
    if form == "csv":
        (folder / "a.csv").write_text("shop,a\nlow,1.5\nnan,NaN\nhigh,900.5\nnone,NA\n")
        return folder / "a.csv"
    if form == "jsonl":
        (folder / "a.jsonl").write_text("\n".join(map(json.dumps, table.to_pylist())))
        return folder / "a.jsonl"
    if form == "codes":
        return table.set_column(1, "a", table["a"].cast(pa.float32()).dictionary_encode())
    return table.to_pylist() if form == "rows" else table


@pytest.mark.parametrize("form", ["csv", "jsonl", "table", "codes", "rows"])
def test_nan_is_a_missing_value(form, tmp_path):
    data = amounts_as(form, tmp_path)
    wanted = {
        "a > 500": {"high"},
        "a != 1.5": {"high"},
        "NOT a < 500": {"high"},
        "a = a": {"low", "high"},
        "a IS NULL": {"nan", "none"},
        "isnan(a)": {"nan", "none"},
        "greatest(a, 2) = 2": {"low", "nan", "none"},
        "coalesce(a, 0) < 1": {"nan", "none"},
        "(a - 1.5) / (a - 1.5) > 0": {"high"},
        "2 * ((a - 1.5) / (a - 1.5)) + 1 IS NULL": {"low", "nan", "none"},
        "TRY_CAST(a AS DOUBLE) > 500": {"high"},
    }
    for where, shops in wanted.items():
        assert {row["item"] for row in beam_sketch.top(data, "shop", where=where)} == shops, where
    derived = beam_sketch.top(data, "shop", derive="r=(a - 1.5) / (a - 1.5)", where="r > 0")
    assert [row["item"] for row in derived] == ["high"]


def test_nan_in_a_list():
    table = pa.table({"k": ["x", "a", "b"], "v": [[0.0], [1.0, float("nan")], [900.0]]})[1:]
    assert [row["item"] for row in beam_sketch.top(table, "k", where="list_max(v) > 500")] == ["b"]
    table = pa.table({"k": ["a", "b"], "v": [[{"x": float("nan")}], [{"x": 900.0}]]})
    assert [row["item"] for row in beam_sketch.top(table, "k", where="v[1].x > 500")] == ["b"]


def test_one_odd_value_does_not_make_numbers_compare_as_text():
    data = {"k": ["a", "b", "c"], "x": ["9", "10", "many"], "y": ["10", "9", "1"]}
    for where in ("x > y", "x > '9'"):
        with pytest.raises(InputError, match="'many' is not a number"):
            beam_sketch.top(data, "k", where=where)
        skipping = beam_sketch.top(data, "k", where=where, error_handling={"output": "errors"})
        assert [row["item"] for row in skipping] == ["b"]


def test_amounts_are_not_put_in_order_as_text_unless_that_is_asked():
    data = {"k": ["a", "b"], "x": ["$9", "$10"], "y": ["$10", "$9"], "z": ["b", "a"]}
    with pytest.raises(ParameterError, match="as text"):
        beam_sketch.top(data, "k", where="x > y")
    for where in ("x || '' > y", "k < z"):
        result = beam_sketch.top(data, "k", where=where)
        assert [row["item"] for row in result] == ["a"] and not result.warnings

"""Results as ordinary tables: their updates, their keys, their event time and their files."""

import datetime as dt
from collections import Counter

import numpy as np
import pyarrow as pa
import pytest
from pyflink.common import RowKind
from pyflink.table.expressions import col

from beam_sketch import ParameterError, Quantiles, flink
from beam_sketch.core._hashing import hash_value
from beam_sketch.engines.flink._running_total import find_changes
from beam_sketch.io import SavedSketch, read_sketches, write_sketches
from tests.flink.tables import EVENT_TIME, rows_of, types_of
from tests.flink.test_suite import COLUMNS
from tests.reference import every_question as truth
from tests.reference.questions import iso


def test_a_running_total_changes_only_the_rows_that_differ(stream):
    (folder := stream.folder / "arriving").mkdir()
    stream.environment.execute_sql(
        "CREATE TABLE sales (shop INT, product STRING) WITH ('connector' = 'filesystem', "
        f"'format' = 'csv', 'path' = '{folder}', 'source.monitor-interval' = '200ms')"
    )

    def arrive(name, lines):
        (folder / ".part").write_text("".join(f"{line}\n" for line in lines))
        (folder / ".part").rename(folder / name)

    top = flink.top(stream.environment.from_path("sales"), "product", by="shop", k=1, shards=2)
    with top.select(col("shop"), col("item"), col("estimate")).execute().collect() as rows:

        def following(count):
            taken = [next(rows) for _ in range(count)]
            return [(str(row.get_row_kind()), *row) for row in taken]

        arrive("1", [f"{shop},tea" for shop in range(40)])
        assert sorted(following(40)) == [("+I", shop, "tea", 1) for shop in range(40)]
        arrive("2", ["0,tea"])
        assert following(2) == [("-U", 0, "tea", 1), ("+U", 0, "tea", 2)]
        arrive("3", ["0,jam"] * 3)
        assert following(2) == [("-D", 0, "tea", 2), ("+I", 0, "jam", 3)]


@pytest.mark.parametrize("key", [["a", "b"], [], None])
def test_changes_turn_one_table_into_the_other(key):
    rng = np.random.default_rng(0)
    schema = pa.schema({"a": pa.list_(pa.int64()), "b": pa.string(), "n": pa.float64()})

    def drawn():
        rows = [
            ([rng.choice([None, 1, 2])], rng.choice([None, "x"]), rng.choice([None, 0.5, np.inf]))
            for _ in range(rng.integers(8))
        ]
        if key is not None:
            rows = list({repr(row[: len(key)]): row for row in rows}.values())
        return pa.Table.from_pylist([dict(zip("abn", row, strict=True)) for row in rows], schema)

    for _ in range(200):
        old, new = drawn(), drawn()
        held, wanted = (Counter(map(repr, table.to_pylist())) for table in (old, new))
        rows, kinds = find_changes(old, new, key)
        assert len(rows) == ((held - wanted) + (wanted - held)).total()
        by_key = {repr([row[name] for name in key or ()]): row for row in old.to_pylist()}
        for row, kind in zip(rows.to_pylist(), map(RowKind, kinds), strict=True):
            name = repr([row[name] for name in key or ()])
            held[repr(row)] += 1 if kind in (RowKind.INSERT, RowKind.UPDATE_AFTER) else -1
            # A sink with a key never hears of the row before an update.
            if kind != RowKind.UPDATE_BEFORE:
                by_key[name] = None if kind == RowKind.DELETE else row
        assert held == wanted
        assert key is None or Counter(map(repr, filter(None, by_key.values()))) == wanted


KEYS = {
    "top": "item",
    "patterns": "word",
    "subcubes": "subcube, `values`",
    "independence": "x, y, measure",
    "funnel": "step",
    "profile": "field",
    "summarize, distinct": "measure",
}


def test_updating_results_go_into_sinks_that_have_their_key(stream):
    table, environment = stream.table(COLUMNS, []), stream.environment

    def plan(result, key):
        columns = ", ".join(f"`{name}` {kind}" for name, kind in types_of(result).items())
        environment.execute_sql("DROP TABLE IF EXISTS board")
        environment.execute_sql(
            f"CREATE TABLE board ({columns}, PRIMARY KEY ({key}) NOT ENFORCED) "
            "WITH ('connector' = 'blackhole')"
        )
        return environment.explain_sql(f"INSERT INTO board SELECT * FROM {result}")

    for name, key in KEYS.items():
        case = truth.CASES[name]
        asked = case.arguments | {"by": "shop", "time": "time", "sketches": True}
        outputs = getattr(flink, case.function)(table, **asked)
        assert "upsertMaterialize" not in plan(outputs["output"], f"shop, {key}")
    assert "upsertMaterialize" not in plan(outputs["sketches"], "shop")
    hourly = flink.top(table, "key", time="time", window="1h")
    assert "upsertMaterialize" not in plan(hourly, "window_start, item")
    with pytest.raises(Exception, match="upsert key that differs"):
        plan(flink.top(table, "key", by="shop"), "item")


def test_windows_feed_longer_ones_and_are_saved_whichever_table_is_read(session, tmp_path):
    flink.register(session.environment)
    rows = [{"key": "abc"[n % 7 % 3], "time": 86_400 * 29 + n * 997} for n in range(400)]
    table, sql = session.table(f"key STRING, {EVENT_TIME}", rows, 1), session.environment.sql_query
    timed = {"time": "time", "window_time": True}
    hours = flink.top(table, "key", window="1h", sketches=True, **timed)
    days = flink.top(table, "key", window="day", timezone="Asia/Kolkata", **timed)
    assert list(types_of(days).items())[-1] == ("window_time", "TIMESTAMP(3)")
    again = {"weight": "estimate", "time": "window_time"}
    day = "window_time, INTERVAL '1' DAY"
    merged = (
        f"SELECT TUMBLE_START({day}) AS window_start, sketch_merge(sketch) AS sketch "
        f"FROM {hours['sketches']} GROUP BY TUMBLE({day})"
    )
    saving = {"time": "time", "window": "1d", "sketches": True, "error_handling": {"output": "bad"}}
    found = session.all_rows(
        {
            "days": flink.top(hours["output"], "item", window="1d", **again),
            "merged": sql(
                f"SELECT window_start, item, estimate FROM ({merged}), "
                "LATERAL TABLE(sketch_top(sketch, 3))"
            ),
            "ends": days.select(col("window_time")),
            "sketches": flink.top(table, "key", save=tmp_path / "a", **saving)["sketches"],
            "bad": flink.top(table, "key", k=1, save=tmp_path / "b", **saving)["bad"],
        }
    )
    exact = Counter(
        (str(dt.date(1970, 1, 1) + dt.timedelta(seconds=r["time"])), r["key"]) for r in rows
    )
    for name in ("days", "merged"):
        assert {(r["window_start"][:10], r["item"]): r["estimate"] for r in found[name]} == exact
    ends = {row["window_time"].replace("T", " ") for row in found["ends"]}
    assert ends == {f"{date} 23:59:59.999" for date, _ in exact}
    for folder in "ab":
        assert sum(entry.sketch.total for entry in read_sketches(tmp_path / folder)) == len(rows)
    with pytest.raises(ParameterError, match="window_time needs window"):
        flink.top(table, "key", **timed)


def test_small_groups_in_many_overlapping_windows_are_saved_over_older_files(session, tmp_path):
    rows = [{"shop": n % 7, "ms": n * 37 % 101, "time": 1000 + n} for n in range(300)]
    table = session.table(f"shop INT, ms INT, {EVENT_TIME}", rows, 1)
    exact = {}
    for row in rows:
        for start in range(row["time"] // 5 * 5, row["time"] - 60, -5):
            exact.setdefault((iso(start), row["shop"]), []).append(row["ms"])
    # Plan 1 saved such a question in a file for each window and group.
    (folder := tmp_path / "saved").mkdir()
    for shop in range(7):
        name = f"{iso(1100)}_{iso(1160)}_{hash_value(f'[{shop}]'):016x}.sketch".replace(":", "")
        write_sketches(folder / name, [SavedSketch(Quantiles().update([0]), {"shop": shop})])
    given = {"by": "shop", "time": "time", "window": 60, "every": 5, "save": folder}
    found = rows_of(flink.summarize(table, "Quantiles", "ms", query={"ranks": [1]}, **given))
    largest = {(row["window_start"], row["shop"]): row["estimate"] for row in found}
    assert largest == {key: max(own) for key, own in exact.items()} and len(found) == len(exact)
    saved = [((s.window_start, s.by["shop"]), s.sketch.total) for s in read_sketches(folder)]
    assert sorted(saved) == sorted((key, len(own)) for key, own in exact.items())

"""Types, unusable and late rows, refusals, and sketches that leave Flink."""

import base64
import datetime as dt
import json
from collections import Counter
from decimal import Decimal

import pyarrow as pa
import pytest
from pyflink.table.expressions import col

from beam_sketch import ParameterError, flink
from beam_sketch.io import read_sketches
from tests.engines.drivers import ask_beam
from tests.flink.servers import eventually
from tests.flink.tables import EVENT_TIME, rows_of, types_of
from tests.flink.test_suite import COLUMNS
from tests.reference import every_question as truth
from tests.reference.questions import iso
from tests.support import write_parts

BIG = 2**53 + 1
KEYS = {
    "BIGINT": (BIG, BIG - 1),
    "INT": (7, -7),
    "DOUBLE": (7.0, 0.5),
    "BOOLEAN": (True, False),
    "DECIMAL(6, 2)": (Decimal("7.00"), Decimal("0.25")),
    "DECIMAL(9, 4)": (Decimal("7.0001"), Decimal("12345.0000")),
    "DATE": (dt.date(2020, 2, 29), dt.date(1969, 12, 31)),
    "TIMESTAMP(3)": (dt.datetime(2020, 2, 29, 1, 2, 3, 4000), dt.datetime(2001, 1, 1)),
    "TIMESTAMP(0)": (dt.datetime(2020, 2, 29, 1, 2, 3), dt.datetime(2001, 1, 1)),
    "BYTES": (b"\xff\x00", b"a"),
    "STRING": ("é\n", "7"),
}


def spelt(value):
    if isinstance(value, bytes):
        return {b"\xff\x00": "/wA=", b"a": "YQ=="}[value]
    return str(value) if isinstance(value, Decimal | dt.date) else value


def test_keys_and_groups_keep_their_types_and_values(session):
    names = [f"c{place}" for place in range(len(KEYS))]
    values = [[*pair, None] for pair in KEYS.values()]
    rows = [
        {n: spelt(own[at]) for n, own in zip(names, values, strict=True)} for at in (0, 0, 1, 2)
    ]
    columns = ", ".join(map("{} {}".format, names, KEYS))
    table = session.table(f"{columns}, nested ROW<a INT>", [r | {"nested": {"a": 1}} for r in rows])
    result = flink.top(table, "nested.a", by=names)
    counts = dict.fromkeys(["item", "estimate", "lower", "upper"], "BIGINT")
    declared = dict(zip(names, KEYS, strict=True)) | {"c1": "BIGINT"} | counts
    assert types_of(result) == declared
    found = {tuple(row[name] for name in names): row["estimate"] for row in _frozen(result)}
    # The row whose group is missing is left out.
    assert found == dict(zip(zip(*KEYS.values(), strict=True), (2, 1), strict=True))


def _frozen(table):
    for row in rows_of(table):
        yield {name: bytes(v) if isinstance(v, bytearray) else v for name, v in row.items()}


def test_times_within_a_millisecond_keep_their_order_and_are_different_keys(batch):
    stamps = {"c": "000003", "a": "000001", "b": "000002001", "B": "000002"}
    rows = [{"key": key, "at": {"t": f"2020-01-01 00:00:00.{f}"}} for key, f in stamps.items()]
    table = batch.table("key STRING, `at` ROW<t TIMESTAMP(9)>", rows)
    micros = batch.environment.sql_query(f"SELECT CAST(`at`.t AS TIMESTAMP(6)) AS t FROM {table}")
    # As text, because `collect` keeps only milliseconds.
    items = f"SELECT CAST(item AS STRING) AS item, estimate FROM {flink.top(micros, 't')}"
    found = batch.all_rows(
        {
            "words": flink.patterns(table, "key", time="at.t", k=20),
            "items": batch.environment.sql_query(items),
        }
    )
    words = {"".join(row["word"]) for row in found["words"] if row["estimate"]}
    assert words - set(stamps) == {"aB", "ab", "ac", "Bb", "Bc", "bc"}
    counts = {row["item"][-6:]: row["estimate"] for row in found["items"]}
    assert counts == {"000001": 1, "000002": 2, "000003": 1}


def test_results_of_no_one_type(batch):
    rows = [{"x": n % 4, "y": 0.5, "point": [n % 2 * 9.0, 1.0], "price": "1.25"} for n in range(8)]
    table = batch.table("x INT, y DOUBLE, point ARRAY<DOUBLE>, price DECIMAL(4, 2)", rows)
    grid = {"low": [0, 0], "high": [4, 1], "bins": [2, 1]}
    found = batch.all_rows(
        {
            "grid": flink.summarize(table, "Histogram", ["x", "y"], parameters=grid),
            "points": flink.fuzzy(table, "point"),
            "prices": flink.top(table, "y", weight="price"),
            "pair": flink.deltoids((table.where(col("x") < 3), table.where(col("x") > 1)), "x"),
        }
    )
    assert [[row["low"], row["high"], row["count"]] for row in found["grid"]] == [
        [[0, 0], [2, 1], 4],
        [[2, 0], [4, 1], 4],
    ]
    assert sorted((r["representative"], r["upper"]) for r in found["points"]) == [
        ([0, 1], 4),
        ([9, 1], 4),
    ]
    assert [(row["item"], row["estimate"]) for row in found["prices"]] == [(0.5, 10)]
    ratios = {row["item"]: row["log_ratio"] for row in found["pair"]}
    assert ratios[3] < 0 < ratios[0]


BAD = [
    {"key": "a", "weight": 2, "time": 10},
    {"key": "a", "weight": -1, "time": 11},
    {"key": None, "weight": 5, "time": 12},
    {"key": "b", "weight": None, "time": 13},
    {"key": "b", "weight": 3, "time": 14},
]
WEIGHED = f"key STRING, weight INT, {EVENT_TIME}"


def test_unusable_rows_go_to_a_table(session):
    asked = {"weight": "weight", "time": "time", "window": "1m"}
    outputs = flink.top(
        session.table(WEIGHED, BAD), "key", error_handling={"output": "bad"}, **asked
    )
    found = session.all_rows(outputs)
    assert {row["item"]: row["estimate"] for row in found["output"]} == {"a": 2, "b": 3}
    (bad,) = found["bad"]
    assert json.loads(bad["element"])["weight"] == -1 and "negative" in bad["msg"]


def test_a_sum_that_overflows_costs_a_stream_one_group_and_window(stream):
    rows = [{"key": "a", "weight": 2**53, "time": 1}] * 1100 + [BAD[0] | {"time": 70}]
    table = stream.table(WEIGHED.replace("INT", "BIGINT", 1), rows)
    asked = {"weight": "weight", "time": "time", "window": "1m"}
    found = stream.all_rows(flink.top(table, "key", error_handling={"output": "bad"}, **asked))
    assert [(row["window_start"], row["estimate"]) for row in found["output"]] == [(iso(60), 2)]
    (bad,) = found["bad"]
    assert bad["msg"].startswith("no result") and iso(0) in bad["msg"]


def test_in_batch_an_unusable_row_fails_the_job_with_its_cause(batch):
    with pytest.raises(Exception, match=r"InputError: .*negative"):
        rows_of(flink.top(batch.table(WEIGHED, BAD), "key", weight="weight"))


def test_a_stream_counts_unusable_and_late_rows_and_goes_on(stream, cluster):
    """Each file is a batch of its own, so that the watermark has passed before the next comes."""
    stream.set("parallelism.default", 1)
    folder = stream.folder / "arriving"
    folder.mkdir()
    stream.environment.execute_sql(
        f"CREATE TABLE arriving ({WEIGHED}) WITH ('connector' = 'filesystem', 'format' = 'csv', "
        f"'path' = '{folder}', 'csv.null-literal' = '', 'source.monitor-interval' = '200ms')"
    )

    def arrive(name, *lines):
        (folder / ".part").write_text("".join(f"{line}\n" for line in lines))
        (folder / ".part").rename(folder / name)

    asked = {"weight": "weight", "time": "time", "window": "1m"}
    table = stream.environment.from_path("arriving")
    plain, handled = (
        flink.top(table, "key", **asked),
        flink.top(table, "key", error_handling={"output": "bad"}, **asked),
    )
    result = stream.environment.sql_query(
        f"SELECT item || '=' || CAST(estimate AS STRING) || ' ' || window_start FROM {plain} "
        f"UNION ALL SELECT msg FROM {handled['bad']} "
        f"UNION ALL SELECT item FROM {handled['output']} WHERE estimate < 0"
    ).execute()
    with result.collect() as rows:
        day = "1970-01-01"
        arrive("1", f"a,2,{day} 00:00:10", f"a,-1,{day} 00:00:11", f"b,,{day} 00:00:12")
        assert "negative" in next(rows)[0]
        arrive("2", f"c,1,{day} 00:11:00")
        assert next(rows)[0] == f"a=2 {iso(0)}"
        # The first is late. The second is behind the newest row, but its window is open.
        arrive("3", f"a,50,{day} 00:00:59", f"d,4,{day} 00:01:00")
        late = next(rows)[0]
        assert "after the watermark" in late and "50" in late
        arrive("4", f"c,1,{day} 00:12:00")
        assert next(rows)[0] == f"d=4 {iso(60)}"
        job = f"jobs/{result.get_job_client().get_job_id()}"
        # Each of the two questions counts a row once, however many of its tables are read.
        counts = {"rows_read": 14, "rows_missing": 2, "rows_rejected": 2, "rows_late": 2}
        eventually(lambda: _counters(cluster, job) == counts, f"the metrics {counts}", 30)


def _counters(cluster, job):
    found = Counter()
    for vertex in cluster.get(job)["vertices"]:
        path = f"{job}/vertices/{vertex['id']}/metrics"
        for name in (m["id"] for m in cluster.get(path) if ".beam_sketch." in m["id"]):
            (metric,) = cluster.get(f"{path}?get={name}")
            found[name.rpartition(".")[2]] += int(metric["value"])
    return +found


def test_times_before_1970_in_sliding_windows(session):
    rows = [{"key": "ab"[time % 2], "time": time} for time in (-130, -61, -60, -1, 1, 59, 60)]
    table = session.table(f"key STRING, {EVENT_TIME}", rows)
    asked = {"time": "time", "window": 120, "every": 60}
    found = session.all_rows(
        {"one": flink.top(table, "key", **asked), "two": flink.patterns(table, "key", **asked)}
    )
    exact = Counter(
        (iso(start), row["key"])
        for row in rows
        for start in range(-600, 600, 60)
        if start <= row["time"] < start + 120
    )
    assert {(r["window_start"], r["item"]): r["estimate"] for r in found["one"]} == exact
    letters = [row for row in found["two"] if len(row["word"]) == 1]
    assert {(r["window_start"], *r["word"]): r["estimate"] for r in letters} == exact


REFUSED = {
    "no column 'kye'": lambda t: flink.top(t, "kye"),
    "declare a WATERMARK": lambda t: flink.top(t, "key", time="plain", window="1h"),
    "timezone cannot move": lambda t: flink.top(t, "key", time="time", window=9, timezone="CET"),
    "time": lambda t: flink.top(t, "key", window="1h"),
    "answer once": lambda t: flink.top(t, "key", time="time", window=9, allowed_lateness=9),
    "have no order": lambda t: flink.patterns(t, "key"),
    "cannot be read": lambda t: flink.top(t, "tags"),
    "on a stream, give window": lambda t: flink.top(t, "key", save="saved"),
    "cannot take back": lambda t: flink.top(
        t.group_by(col("key")).select(col("plain").count.alias("n")), "n"
    ),
    "must be a PyFlink Table": lambda t: flink.top([{"key": 1}], "key"),
    "tuple of two tables": lambda t: flink.deltoids(t, "key"),
}


def test_what_cannot_work_is_refused_when_the_job_is_built(stream, monkeypatch):
    monkeypatch.chdir(stream.folder)
    columns = "key STRING, plain TIMESTAMP(3), zoned TIMESTAMP_LTZ(3), tags MAP<STRING, INT>"
    table = stream.table(f"{columns}, {EVENT_TIME}", [])
    for reason, build in REFUSED.items():
        with pytest.raises(ParameterError, match=reason):
            build(table)
    stream.set("table.local-time-zone", "Asia/Kolkata")
    with pytest.raises(ParameterError, match=r"set table\.local-time-zone to UTC"):
        flink.top(table, "zoned")
    stream.set("state.backend.type", "hashmap")
    with pytest.raises(ParameterError, match="loses groups"):
        flink.top(table, "key")
    with pytest.raises(ParameterError, match="loses groups"):
        flink.register(stream.environment)


def test_windows_on_an_instant(stream):
    time = "`at` AS TO_TIMESTAMP_LTZ(`time`, 0), WATERMARK FOR `at` AS `at` - INTERVAL '1' HOUR"
    table = stream.table(f"key STRING, amount INT, `time` BIGINT, {time}", truth.ROWS)
    rows = rows_of(flink.top(table, "key", weight="amount", time="at", window=100))
    truth.assert_right("top", rows, "windowed")


def test_a_sketch_of_flink_merges_with_one_of_beam(batch, cli, tmp_path):
    names = ("top", "patterns", "independence, one pass", "summarize, distinct")
    middle, shared = truth.START + truth.SECONDS // 2, truth.shared_arguments("grouped")
    early, late = ([r for r in truth.ROWS if (r["time"] >= middle) == half] for half in (0, 1))
    cases, table = {name: truth.CASES[name] for name in names}, batch.table(COLUMNS, early)

    def arguments(name, engine):
        return cases[name].arguments | shared | {"save": str(tmp_path / name / engine)}

    outputs = {
        name: getattr(flink, case.function)(table, sketches=True, **arguments(name, "a-flink"))
        for name, case in cases.items()
    }
    stored = batch.environment.sql_query(
        f"SELECT shop, TO_BASE64(sketch) AS sketch FROM {outputs['top']['sketches']}"
    )
    found = batch.all_rows({name: outputs[name]["output"] for name in names} | {"stored": stored})
    assert {row["shop"]: base64.b64decode(row["sketch"]) for row in found["stored"]} == {
        entry.by["shop"]: entry.sketch.to_bytes() for entry in read_sketches(tmp_path / "top")
    }
    glob = write_parts(tmp_path / "late", pa.Table.from_pylist(late), 2)
    ask_beam(glob, {name: (c.function, arguments(name, "b-beam")) for name, c in cases.items()})
    for name in names:
        assert cli("merge", tmp_path / name, "--save", tmp_path / "both.sketch") == 0, cli.err
        rows = cli.rows("query", tmp_path / "both.sketch", *["-k", 100] * (name == "patterns"))
        truth.assert_right(name, rows, "grouped")


def test_two_questions_cannot_save_in_one_folder(batch, tmp_path):
    table = batch.table("key STRING", [{"key": "home"}])
    for _ in range(2):
        flink.top(table, "key", save=tmp_path / "saved")
    with pytest.raises(ParameterError, match="over each other"):
        flink.summarize(table, "HyperLogLog", "key", save=f"{tmp_path}/saved/")

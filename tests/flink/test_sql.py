"""The SQL functions, and the aggregate of the DataStream API."""

import base64
import json
import re
import statistics
import string
from collections import Counter

import datasketches
import pytest
from pyflink.common import Row, Types
from pyflink.datastream import StreamExecutionEnvironment

from beam_sketch import CountMin, FrequentItems, InputError, ParameterError, flink, from_bytes
from beam_sketch.engines.flink._aggregates import StreamSketchOf
from beam_sketch.engines.flink._sql_readers import sketch_distinct, sketch_query, sketch_top
from tests.flink.tables import sql_time
from tests.flink.test_suite import COLUMNS
from tests.reference import every_question as truth
from tests.support import ROOT


def test_sketches_are_built_rolled_up_and_read(session):
    flink.register(session.environment)
    rows = [*truth.ROWS, truth.ROWS[0] | {"key": None, "amount": None}]
    table, sql = session.table(COLUMNS, rows), session.environment.sql_query
    minutes = sql(f"""
        SELECT TUMBLE_ROWTIME(`time`, INTERVAL '1' MINUTE) AS `time`,
          sketch_of('FrequentItems(capacity=50)', key, amount) AS keys,
          sketch_of('FrequentItems', ARRAY[key, shop]) AS pairs,
          sketch_of('HyperLogLog', id) AS ids,
          sketch_of('Quantiles(2000)', amount) AS amounts
        FROM {table} GROUP BY shop, TUMBLE(`time`, INTERVAL '1' MINUTE)""")
    merged = ", ".join(f"sketch_merge({n}) AS {n}" for n in ("keys", "pairs", "ids", "amounts"))
    day = sql(f"SELECT {merged} FROM {minutes} GROUP BY TUMBLE(`time`, INTERVAL '1' DAY)")
    numbers = """sketch_estimate(keys, 'b') AS b, sketch_distinct(ids) AS ids,
        sketch_quantile(amounts, 0.5) AS median, TO_BASE64(keys) AS stored"""
    found = session.all_rows(
        {
            "numbers": sql(f"SELECT {numbers} FROM {day}"),
            "top": sql(f"SELECT item, `upper` FROM {day}, LATERAL TABLE(sketch_top(keys, 2))"),
            "pairs": sql(
                f"""SELECT answer FROM {day}, LATERAL TABLE(sketch_query(pairs, '{{"k": 99}}'))"""
            ),
        }
    )
    sums = Counter(row["key"] for row in truth.ROWS for _ in range(row["amount"]))
    assert [(row["item"], row["upper"]) for row in found["top"]] == sums.most_common(2)
    pairs = [json.loads(row["answer"]) for row in found["pairs"]]
    exact = Counter((row["key"], row["shop"]) for row in truth.ROWS)
    assert {tuple(row["item"]): row["estimate"] for row in pairs} == exact
    (numbers,) = found["numbers"]
    assert numbers["b"] == dict.fromkeys(["estimate", "lower", "upper"], sums["b"])
    assert numbers["ids"]["lower"] <= len(truth.ROWS) <= numbers["ids"]["upper"] < 1900
    assert numbers["median"]["estimate"] == statistics.median_low(r["amount"] for r in truth.ROWS)
    stored = from_bytes(base64.b64decode(numbers["stored"]))
    assert stored.estimate(list(sums)).tolist() == list(sums.values())


def test_sets_and_the_bytes_of_datasketches(session):
    flink.register(session.environment)
    table, sql = session.table(COLUMNS, truth.ROWS), session.environment.sql_query
    day = sql(f"""
        SELECT sketch_of('ThetaSketch', id) AS everyone, sketch_of('HllSketch(14)', id) AS hll,
          sketch_of('ThetaSketch', id + 1000) AS later,
          sketch_of('RelativeQuantiles', id, amount) AS tail,
          sketch_of('DistinctCounts', ROW(key, id)) AS keys
        FROM {table} GROUP BY TUMBLE(`time`, INTERVAL '1' DAY)""")
    theirs = datasketches.hll_sketch(14)
    for number in range(-100, 100):
        theirs.update(number)
    # PyFlink takes no constant of bytes as an argument.
    column = f"CASE WHEN hll IS NULL THEN hll ELSE x'{theirs.serialize_compact().hex()}' END"
    foreign = f"sketch_from_datasketches({column})"
    asked = sql(f"""
        SELECT sketch_distinct(sketch_intersection(everyone, later)) AS `both`,
          sketch_distinct(sketch_difference(everyone, later)) AS gone,
          TO_BASE64(sketch_to_datasketches(sketch_union(hll, {foreign}))) AS hll,
          sketch_quantile(tail, 'p100') AS most, sketch_estimate(keys, 'd') AS d
        FROM {day}""")
    (row,), count = session.all_rows({"row": asked})["row"], len(truth.ROWS)
    wanted = [count - 1000, 1000, count - 1, sum(own["key"] == "d" for own in truth.ROWS)]
    for name, exact in zip(("both", "gone", "most", "d"), wanted, strict=True):
        assert row[name] == dict.fromkeys(["estimate", "lower", "upper"], exact)
    there = datasketches.hll_sketch.deserialize(base64.b64decode(row["hll"]))
    assert there.get_lower_bound(3) <= count + 100 <= there.get_upper_bound(3)


@pytest.mark.parametrize(
    ("kind", "reason"),
    [
        ("FrequentItem", "FrequentItems"),
        ("FrequentItems(capasity=3)", "capacity"),
        ("FrequentItems(capacity=len('a'))", "takes a kind"),
        ("a b", "takes a kind"),
        (7, "takes a kind"),
        ("OrderedPatterns", "order of its merges"),
    ],
)
def test_a_wrong_kind_is_explained(kind, reason):
    with pytest.raises(ParameterError, match=reason):
        StreamSketchOf().accumulate([], kind, "a")


def test_wrong_questions_are_explained():
    data = CountMin().update(["a"]).to_bytes()
    assert json.loads(next(sketch_query(data, '{"item": "a"}'))[0])["estimate"] == 1
    with pytest.raises(ParameterError, match="sketch_distinct cannot ask a CountMin"):
        sketch_distinct(data)
    with pytest.raises(ParameterError, match="sketch_top cannot ask a CountMin"):
        next(sketch_top(data))
    with pytest.raises(ParameterError, match="JSON object"):
        next(sketch_query(data, "k=3"))
    with pytest.raises(InputError, match="cannot take back"):
        StreamSketchOf().retract([], "CountMin", "a")


def test_filters_rows_and_large_numbers_in_the_aggregates(session):
    flink.register(session.environment)
    big = 2**60
    rows = [{"n": n, "page": "ab"[n % 2], "id": None if n == 0 else big + n % 5} for n in range(50)]
    table = session.table("n INT, page STRING, id BIGINT", rows)
    counted = {
        "filtered": "sketch_of('HyperLogLog', n) FILTER (WHERE MOD(n, 10) = 0)",
        "known": "sketch_of('HyperLogLog', n) FILTER (WHERE id > 0)",
        "no_row": "sketch_of('HyperLogLog', n) FILTER (WHERE n < 0)",
        "ids": "sketch_of('HyperLogLog', id)",
        "pairs": "sketch_of('HyperLogLog', ROW(page, id))",
        "lists": "sketch_of('HyperLogLog', ARRAY[id, 1])",
    }
    selected = ", ".join(f"sketch_distinct({own}).estimate AS {n}" for n, own in counted.items())
    each = f"SELECT page, sketch_of('HyperLogLog', n) AS sketch FROM {table} GROUP BY page, n"
    merged = "sketch_distinct(sketch_merge(sketch) FILTER (WHERE page = 'a')).estimate AS merged"
    queries = {"own": f"SELECT {selected} FROM {table}", "merged": f"SELECT {merged} FROM ({each})"}
    found = session.all_rows({n: session.environment.sql_query(q) for n, q in queries.items()})
    exact = {"filtered": 5, "known": 49, "no_row": None, "ids": 5, "pairs": 10, "lists": 5}
    assert found == {"own": [exact], "merged": [{"merged": 25}]}


@pytest.mark.parametrize("client", ["sql-client.sh", "flink"])
def test_the_script_of_plain_sql(cluster, tmp_path, client):
    views = [
        {"time": sql_time(row["id"] * 100), "user": f"u{row['id'] % 300}"}
        | {"page": row["key"], "country": row["shop"]}
        for row in truth.ROWS
    ]
    (tmp_path / "views.json").write_text("".join(f"{json.dumps(view)}\n" for view in views))
    script = ROOT / "pipelines/flink/rollup.sql"
    paths = {"input": tmp_path / "views.json", "sketches": tmp_path / "hourly"}
    if client == "flink":
        mode, runner = "-Dexecution.runtime-mode=BATCH", script.with_name("run_sql.py")
        values = map("{}={}".format, paths, paths.values())
        printed = cluster.flink("run", mode, "--python", runner, script, *values)
    else:
        buyers = "sketch_of('HyperLogLog', `user`) FILTER (WHERE `user` = 'u7')"
        (own := tmp_path / "rollup.sql").write_text(
            string.Template(script.read_text()).substitute(paths)
            + f"SELECT 'some', sketch_distinct({buyers}).estimate FROM page_views;\n"
            + "SET 'execution.runtime-mode' = 'streaming';\n"
            + "SELECT 'all', sketch_distinct(sketch_of('HyperLogLog', country)).estimate "
            + "FROM page_views;\n"
        )
        settings = (
            "execution.runtime-mode=BATCH",
            "table.dml-sync=true",
            "sql-client.execution.result-mode=TABLEAU",
        )
        options = [f"-D{setting}" for setting in settings]
        printed = cluster.flink(
            *options, "--history", tmp_path / "history", "--file", own, command=client
        )
        assert re.findall(r"some \| +([\d.]+)", printed) == ["1.0"], printed[-3000:]
        assert re.findall(r"all \| +([\d.]+)", printed)[-1] == "2.0"
    exact = []
    for day in sorted({view["time"][:10] for view in views}):
        own = [view for view in views if view["time"].startswith(day)]
        users = len({view["user"] for view in own})
        for page, count in Counter(view["page"] for view in own).most_common(3):
            exact.append([day, f"{users}.0", page, *[f"{count}.0"] * 3])
    lines = re.findall(r"\| (1970.*)\|$", printed, re.MULTILINE)
    assert sorted(line.replace("|", " ").split() for line in lines) == sorted(exact)
    assert len(exact) == 9


def test_the_aggregate_of_a_data_stream(stream):
    environment = StreamExecutionEnvironment.get_execution_environment()
    environment.configure(stream.configuration)
    kinds = Types.ROW_NAMED(["shop", "key", "amount"], [Types.STRING()] * 2 + [Types.INT()])
    rows = [Row(row["shop"], row["key"], row["amount"]) for row in truth.ROWS]
    aggregate = flink.SketchAggregateFunction(FrequentItems(), field="key", weight="amount")
    keyed = environment.from_collection(rows, kinds).key_by(lambda row: row.shop)
    sketches = keyed.count_window(100).aggregate(aggregate).map(lambda sketch: sketch.to_bytes())
    with sketches.execute_and_collect() as collected:
        tops = [from_bytes(data).top().to_pylist() for data in collected]
    exact = []
    for shop in ("shop0", "shop1"):
        own = [row for row in truth.ROWS if row["shop"] == shop]
        for end in range(100, len(own) + 1, 100):
            sums = Counter(r["key"] for r in own[end - 100 : end] for _ in range(r["amount"]))
            exact.append(sorted(sums.items()))
    assert sorted(sorted((r["item"], r["estimate"]) for r in top) for top in tops) == sorted(exact)


def test_the_aggregate_leaves_out_what_its_sketch_refuses(caplog):
    aggregate = flink.SketchAggregateFunction(FrequentItems(), field="page", weight="n")
    held = aggregate.create_accumulator()
    for page, n in [("a", 2), ("a", -1), ("caf\udce9", 1), ("b", "many"), ("a", 3)]:
        held = aggregate.add({"page": page, "n": n}, held)
    sketch = aggregate.get_result(held)
    assert (sketch.total, sketch.estimate("a")) == (5, 5)
    assert caplog.text.count("could not use a value") == 3


def test_the_aggregate_merges_and_goes_on_after_a_result():
    aggregate = flink.SketchAggregateFunction(FrequentItems(), weighted=True)
    first, second = (aggregate.add(Row("a", n), aggregate.create_accumulator()) for n in (2, 3))
    early = aggregate.get_result(first)
    assert aggregate.get_result(aggregate.merge(first, second)).estimate("a") == 5
    assert early.estimate("a") == 2

"""Whole pipelines on FnApiRunner, from building the graph to the answer. Imports are not timed."""

from itertools import combinations

import apache_beam as beam
import numpy as np
import pyarrow.parquet as pq

from beam_sketch.core._keys import Keys
from beam_sketch.io import ReadBatches
from beam_sketch.transforms import HeavyHitters, Independence, OrderedMoments, SubcubeHeavyHitters
from benchmarks.speed import data
from benchmarks.speed.race import Race, Side, duck
from tests.support import run

GAMMA = 0.002


def _top_check(millions):
    top = data.top_strings(millions)

    def check(rows):
        assert {item for item, _, _ in rows} == top.keys()
        assert all(lower <= top[item] <= upper for item, lower, upper in rows)

    return check


def _our_top(source):
    rows = run(lambda pipeline: source(pipeline) | HeavyHitters("key"))
    return [(row["item"], row["lower"], row["upper"]) for row in rows]


def _beam_top(keys):
    def build(pipeline):
        counts = keys(pipeline) | beam.combiners.Count.PerElement()
        return counts | beam.combiners.Top.Of(10, key=lambda pair: pair[1])

    return [(item, count, count) for item, count in run(build)[0]]


def duckdb_top(path):
    query = f"SELECT key, count(*) AS n, n FROM '{path}' GROUP BY key ORDER BY n DESC LIMIT 10"
    return duck().sql(query).fetchall()


def heavy_hitters():
    path, check = data.parquet("strings", 10), _top_check(10)

    def keys(pipeline):
        tables = pipeline | beam.io.ReadFromParquetBatched(path)
        return tables | beam.FlatMap(lambda table: table["key"].to_pylist())

    peers = [
        Side("Beam `Count.PerElement` + `Top`", lambda: _beam_top(keys), check),
        Side("DuckDB, exact", lambda: duckdb_top(path), check),
    ]
    ours = Side("", lambda: _our_top(lambda p: p | ReadBatches(path)), check)
    yield Race("`HeavyHitters`, 10 M rows of Parquet", 10 * data.MILLION, ours, peers)


def heavy_hitters_at_scale():
    path, check, rows = data.parquet("strings", 100), _top_check(100), 100 * data.MILLION
    ours = Side("", lambda: _our_top(lambda p: p | ReadBatches(path)), check)
    yield Race(
        "`HeavyHitters`, 100 M rows of Parquet",
        rows,
        ours,
        [Side("DuckDB, exact", lambda: duckdb_top(path), check)],
    )

    def read_and_hash():
        batches = ReadBatches(path).source.scan(["key"])
        return sum(len(Keys.from_column(batch["key"]).hashes) for batch in batches)

    def all_read(count):
        assert count == rows

    yield Race(
        "The limit from Parquet: only reading and hashing",
        rows,
        Side("", read_and_hash, all_read),
        [],
    )


def python_rows():
    held, check = [{"key": key} for key in data.strings(2).to_pylist()], _top_check(2)
    _HELD[:] = held

    def rows(pipeline):
        return pipeline | beam.Impulse() | beam.FlatMap(held_rows).with_output_types(dict[str, str])

    def keys(pipeline):
        return rows(pipeline) | beam.Map(lambda row: row["key"])

    peer = Side("Beam `Count.PerElement` + `Top`", lambda: _beam_top(keys), check)
    yield Race(
        "`HeavyHitters`, Python dicts", len(held), Side("", lambda: _our_top(rows), check), [peer]
    )


_HELD = []


def held_rows(_):
    """The runner works in this process, so the rows need not be part of the graph."""
    return iter(_HELD)


def _pairs_by_loop(_, events):
    seen, pairs, tied, now = [0] * 16, [[0] * 16 for _ in range(16)], [], None
    for time, letter in sorted(events):
        if time != now:
            for earlier in tied:
                seen[earlier] += 1
            tied, now = [], time
        pairs[letter] = [total + count for total, count in zip(pairs[letter], seen, strict=True)]
        tied.append(letter)
    return {(a, b): pairs[b][a] for a in range(16) for b in range(16)}


def ordered_moments():
    path = data.parquet("events", 5)
    table = pq.read_table(path)
    times, letters = table["time"].cast("int64").to_numpy(), table["letter"].to_numpy()
    by_letter = [np.sort(times[letters == letter]) for letter in range(16)]
    exact = {
        (a, b): np.searchsorted(by_letter[a], by_letter[b]).sum()
        for a in range(16)
        for b in range(16)
    }

    def check(pairs):
        assert pairs == exact

    def ours():
        moments = OrderedMoments("letter", time="time", k=256)
        rows = run(lambda p: p | ReadBatches(path, columns=["time", "letter"]) | moments)
        return {tuple(row["word"]): row["estimate"] for row in rows if len(row["word"]) == 2}

    def keyed(table):
        events = zip(
            table["time"].cast("int64").to_pylist(), table["letter"].to_pylist(), strict=True
        )
        return ((0, event) for event in events)

    def peer(pipeline):
        return (
            pipeline
            | beam.io.ReadFromParquetBatched(path, columns=["time", "letter"])
            | beam.FlatMap(keyed).with_output_types(tuple[int, tuple[int, int]])
            | beam.GroupByKey()
            | beam.MapTuple(_pairs_by_loop)
        )

    theirs = Side("Beam `GroupByKey`, sort and loop", lambda: run(peer)[0], check)
    yield Race("`OrderedMoments`, order 2, unsorted", len(table), Side("", ours, check), [theirs])


def _loaded(path):
    """DuckDB is fastest on a table of its own when it is asked many questions."""
    connection = duck()
    connection.execute(f"CREATE TABLE rows AS SELECT {', '.join(data.COLUMNS)} FROM '{path}'")
    return connection


def _table(columns, names):
    sizes = [data.CARDINALITIES[data.COLUMNS.index(name)] for name in names]
    cells = np.ravel_multi_index([columns[name] for name in names], sizes)
    return np.bincount(cells, minlength=np.prod(sizes)).reshape(sizes) / len(cells)


def _columns(path):
    table = pq.read_table(path)
    return {name: table[name].to_numpy() for name in data.COLUMNS}


def subcubes():
    path, rows = data.parquet("bayes", 10), 10 * data.MILLION
    cubes, columns = list(combinations(data.COLUMNS, 3)), _columns(path)
    heavy, allowed = set(), set()
    for cube in cubes:
        shares = _table(columns, cube)
        heavy |= {(cube, tuple(cell)) for cell in np.argwhere(shares >= GAMMA).tolist()}
        allowed |= {(cube, tuple(cell)) for cell in np.argwhere(shares >= GAMMA / 4).tolist()}

    def check(found):
        assert heavy <= found <= allowed

    def ours():
        transform = SubcubeHeavyHitters(
            data.COLUMNS, subcube=cubes, class_field="label", gamma=GAMMA, exact=False
        )
        return {
            (tuple(r["subcube"]), tuple(r["values"]))
            for r in run(lambda p: p | ReadBatches(path) | transform)
        }

    def peer():
        connection, query = _loaded(path), "SELECT {} FROM rows GROUP BY ALL HAVING count(*) >= {}"
        answers = {
            cube: connection.sql(query.format(", ".join(cube), GAMMA * rows)).fetchall()
            for cube in cubes
        }
        return {(cube, values) for cube, found in answers.items() for values in found}

    yield Race(
        "120 subcubes of 10 columns, by the model",
        rows,
        Side("", ours, check),
        [Side("DuckDB, a `GROUP BY` each", peer, check)],
    )


def _l1(joint):
    return np.abs(joint - np.outer(joint.sum(axis=1), joint.sum(axis=0))).sum()


def independence():
    path, rows = data.parquet("bayes", 10), 10 * data.MILLION
    columns = _columns(path)
    exact = {pair: _l1(_table(columns, pair)) for pair in combinations(data.COLUMNS, 2)}

    def check(found):
        assert found.keys() == exact.keys()
        assert np.allclose([found[pair] for pair in exact], list(exact.values()))

    def ours():
        found = run(
            lambda p: p | ReadBatches(path, columns=data.COLUMNS) | Independence(data.COLUMNS)
        )
        return {(row["x"], row["y"]): row["estimate"] for row in found if row["measure"] == "l1"}

    def peer():
        connection, found = _loaded(path), {}
        for x, y in exact:
            cells = connection.sql(
                f"SELECT {x}, {y}, count(*) AS n FROM rows GROUP BY ALL"
            ).fetchnumpy()
            joint = np.zeros((cells[x].max() + 1, cells[y].max() + 1))
            joint[cells[x], cells[y]] = cells["n"] / rows
            found[x, y] = _l1(joint)
        return found

    yield Race(
        "`Independence`, 45 pairs",
        rows,
        Side("", ours, check),
        [Side("DuckDB, a table each", peer, check)],
    )

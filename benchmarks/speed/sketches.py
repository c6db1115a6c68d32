"""Sketches on their own, on columns in memory."""

import importlib.util
from collections import deque

import datasketches
import iisignature
import numpy as np
import pyarrow as pa

from beam_sketch import CountMin, FrequentItems, HllSketch, OrderSketch, ThetaSketch
from beam_sketch.core._keys import Keys
from benchmarks.speed import data
from benchmarks.speed.race import Race, Side, duck

ROWS = 10 * data.MILLION


def _fed(sketch, items):
    """The peer takes one item a call; `map` makes the calls without a Python loop."""
    deque(map(sketch.update, items), 0)
    return sketch


def hashing():
    column = data.strings(10)

    def check(hashes):
        assert len(np.unique(hashes)) == np.count_nonzero(data.string_counts(10))

    yield Race(
        "The limit in memory: only hashing the strings",
        ROWS,
        Side("", lambda: Keys.from_column(column).hashes, check),
        [],
    )


def count_min():
    column, top = data.strings(10), data.top_strings(10)
    listed = column.to_pylist()

    def check(estimates):
        excess = np.array(estimates) - list(top.values())
        assert excess.min() >= 0 and excess.max() <= ROWS / 1000

    def peer():
        sketch = _fed(datasketches.count_min_sketch(5, 2719), listed)
        return [sketch.get_estimate(key) for key in top]

    ours = Side("", lambda: CountMin(2719, 5).update(column).estimate(list(top)), check)
    yield Race("`CountMin`, 5 by 2,719", ROWS, ours, [Side("datasketches", peer, check)])


def frequent_items():
    column, top = data.strings(10), data.top_strings(10)
    listed, connection = column.to_pylist(), duck()
    connection.register("arrow_keys", pa.table({"key": column}))
    connection.execute("CREATE TABLE keys AS SELECT * FROM arrow_keys")

    def check(items):
        assert items[:10] == list(top)

    def apache():
        sketch = _fed(datasketches.frequent_strings_sketch(10), listed)
        found = sketch.get_frequent_items(datasketches.frequent_items_error_type.NO_FALSE_NEGATIVES)
        return [row[0] for row in found]

    def duckdb():
        # It keeps three counters for each item asked for.
        return connection.sql("SELECT approx_top_k(key, 341) FROM keys").fetchall()[0][0]

    ours = Side("", lambda: FrequentItems(1024).update(column).top(10)["item"].to_pylist(), check)
    peers = [
        Side("datasketches", apache, check),
        Side("DuckDB `approx_top_k`", duckdb, check),
    ]
    yield Race("`FrequentItems`, 1,024 counters", ROWS, ours, peers)


def distinct_counts():
    column, truth = data.strings(10), np.count_nonzero(data.string_counts(10))
    listed = column.to_pylist()

    def check(estimate):
        assert abs(estimate / truth - 1) < 0.05

    for kind, peer in (
        (ThetaSketch, datasketches.update_theta_sketch),
        (HllSketch, lambda precision: datasketches.hll_sketch(precision, datasketches.HLL_8)),
    ):
        ours = Side("", lambda kind=kind: kind(12).update(column).distinct(), check)
        theirs = Side(
            "datasketches", lambda peer=peer: _fed(peer(12), listed).get_estimate(), check
        )
        yield Race(f"`{kind.__name__}`, precision 12", ROWS, ours, [theirs])


def order_sketch():
    for buckets, rows in ((8, 2_000_000), (32, 200_000)):
        yield _signature_race(buckets, rows)


def _signature_race(buckets, rows):
    letters = np.random.default_rng(0).integers(0, buckets, rows)
    path = np.vstack([np.zeros(buckets), np.cumsum(np.eye(buckets)[letters], axis=0)])
    words = [[a, b, c] for a, b, c in ((0, 1, 2), (2, 2, 1), (3, 3, 3))]
    short = rows // 10

    def checker(length):
        exact = _exp_counts(letters[:length], words)

        def check(found):
            assert np.allclose(found, exact, rtol=1e-6)

        return check

    def picked(signature):
        cube = np.asarray(signature)[-(buckets**3) :].reshape((buckets,) * 3)
        return [cube[tuple(word)] for word in words]

    ours = Side(
        "", lambda: OrderSketch(3, buckets, 1, "exp").update(letters).estimate(words), checker(rows)
    )
    peers = [
        Side(
            "iisignature",
            lambda: picked(iisignature.sig(path[: short + 1], 3)),
            checker(short),
            rows=short,
        )
    ]
    if importlib.util.find_spec("pysiglib"):
        import pysiglib

        peers.insert(0, Side("pysiglib", lambda: picked(pysiglib.sig(path, 3)), checker(rows)))
    return Race(f"`OrderSketch`, exp, order 3, {buckets} buckets", rows, ours, peers)


def _exp_counts(letters, words):
    """Iterated integrals of a path that moves along one axis at a time."""
    counts = []
    for word in words:
        a, b, c = ((letters == letter).astype(float) for letter in word)
        before_a = np.cumsum(a) - a
        ab = b * (before_a + a / 2)
        counts.append((c * (np.cumsum(ab) - ab + b * (before_a / 2 + a / 6))).sum())
    return counts


def accuracy_at_equal_bytes():
    """Not a race: lines for a table of errors on the 100 heaviest of 10 million strings."""
    column, top = data.strings(10), data.top_strings(10, 100)
    listed, truth = column.to_pylist(), np.array(list(top.values()))

    def line(name, size, estimates, widths):
        error = np.abs(np.array(estimates) - truth).mean()
        return f"| {name} | {size:,} | {error:,.0f} | {np.mean(widths):,.0f} |"

    yield "| Sketch | Bytes | Mean error | Mean width of the bounds |"
    yield "|---|---|---|---|"
    theirs = _fed(datasketches.frequent_strings_sketch(11), listed)
    size = len(theirs.serialize())
    widths = [theirs.get_upper_bound(key) - theirs.get_lower_bound(key) for key in top]
    yield line("datasketches frequent strings", size, [theirs.get_estimate(k) for k in top], widths)
    capacity = 1024 * size // len(FrequentItems(1024).update(column).to_bytes())
    ours = FrequentItems(capacity).update(column)
    lower, upper = ours.bounds(list(top))
    yield line(f"`FrequentItems({capacity})`", len(ours.to_bytes()), lower, upper - lower)

    theirs = _fed(datasketches.count_min_sketch(5, 2719), listed)
    width = theirs.get_relative_error() * ROWS
    yield line(
        "datasketches count-min",
        len(theirs.serialize()),
        [theirs.get_estimate(k) for k in top],
        width,
    )
    ours = CountMin(2719, 5).update(column)
    yield line(
        "`CountMin(2719, 5)`, in memory", ours.max_bytes, ours.estimate(list(top)), ours.max_error
    )

"""Quantiles by 100,000 shops beside `top` by the same, on a standalone Flink cluster.

.venv-flink/bin/python -m benchmarks.flink_groups EVENTS.parquet [--rounds N]
"""

import argparse
import os
import statistics
import tempfile
from pathlib import Path

import duckdb
import pyarrow as pa
import pyarrow.parquet as pq

from beam_sketch import flink
from benchmarks.flink import plain_count, timed
from tests.flink.servers import Cluster

COLUMNS = "ts TIMESTAMP(3), url STRING, shop STRING, `bytes` BIGINT"
GROUPS = {"by": "shop", "time": "ts", "window": "year"}


def top(environment, *_):
    return flink.top(environment.from_path("events"), "url", **GROUPS)


def quantiles(environment, *_):
    return flink.summarize(environment.from_path("events"), "Quantiles", "bytes", **GROUPS)


def check(events, rows):
    """The medians, of which only those of large shops may miss, at 1%."""
    exact = duckdb.from_arrow(events).aggregate("shop, quantile_disc(bytes, 0.5) AS median")
    ours = duckdb.from_arrow(pa.Table.from_pylist(rows)).filter("rank = 0.5")
    assert len(ours.join(exact, "shop").filter("median BETWEEN lower AND upper")) >= len(exact) - 5


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("events")
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    events = pq.read_table(options.events, columns=["ts", "url", "shop", "bytes"])
    os.environ["_python_worker_execution_mode"] = "process"  # noqa: SIM112
    seconds = {top: [], quantiles: []}
    with (
        tempfile.TemporaryDirectory() as folder,
        Cluster(Path(folder, "flink"), task_managers=1, jvm="") as cluster,
    ):
        duckdb.from_arrow(events).write_csv(f"{folder}/events.csv", header=False)
        timed(cluster, Path(folder), COLUMNS, plain_count, "DAY", [])  # Warms the JVM.
        for build in list(seconds) * options.rounds:
            taken, _, rows = timed(cluster, Path(folder), COLUMNS, build, None, None)
            seconds[build].append(taken)
        check(events, rows)
    peer, own = map(statistics.median, seconds.values())
    print(f"Quantiles {own:.1f} s, top {peer:.1f} s: {own / peer:.2f}")


if __name__ == "__main__":
    main()

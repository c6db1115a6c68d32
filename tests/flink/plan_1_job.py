"""`python -m tests.flink.plan_1_job FOLDER SETTINGS`: run the first part, and print a savepoint."""

import json
import sys
import types

import beam_sketch
from beam_sketch import flink
from tests.flink.jobs import FileJob
from tests.flink.servers import eventually
from tests.reference import every_question as truth

ROWS = sorted(truth.ROWS, key=lambda row: row["time"])
# By here the first of the three windows has closed, and the second is open.
HALF = len(ROWS) // 2
WINDOW = {"time": "time", "window": 100}
# One reader that is never idle, so that the first window is sure to close under plan 1.
ONE_READER = {"parallelism.default": "1", "table.exec.source.idle-timeout": "0"}


def ask(table):
    top = flink.top(table, "key", by="shop", error_handling={"output": "errors"}, **WINDOW)
    return {
        "tops": top["output"],
        "errors": top["errors"],
        "patterns": flink.patterns(table, "key", k=100, **WINDOW),
        # That release kept the first as rows in shards, and the second as a sketch for each group.
        "uniques": flink.summarize(table, "HyperLogLog", "time", by="shop", **WINDOW),
        "totals": flink.summarize(table, "CountMin", "key", by="shop", **WINDOW),
        "days": flink.spikes(table, "key", time="time", window="day"),
    }


if __name__ == "__main__":
    settings = json.loads(sys.argv[2])
    job = FileJob(types.SimpleNamespace(settings=lambda: settings), sys.argv[1])
    job.send(ROWS[:HALF])
    job.start(ask, **ONE_READER)
    eventually(lambda: job.written("tops") and job.written("patterns"), "the first window")
    print(json.dumps({"code": beam_sketch.__file__, "savepoint": job.stop()}))

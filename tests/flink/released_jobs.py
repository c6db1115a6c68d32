"""Jobs that an earlier release starts, and that this one resumes.

`python -m tests.flink.released_jobs PLAN FOLDER SETTINGS` runs the first part of one, and prints
the path of its savepoint.
"""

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


def ask_in_plan_1(table):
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


def ask_in_plan_2(table):
    """The questions of plan 1, with more passes, and with sliding and calendar windows."""
    sliding = {"time": "time", "window": 200, "every": 100, "by": "shop"}
    local_days = {"time": "time", "window": "day", "timezone": "Europe/Berlin"}
    return ask_in_plan_1(table) | {
        "scores": flink.independence(table, "key,colour", sample_size=10, **WINDOW),
        "cubes": flink.subcubes(table, "key,colour", gamma=0.1, **sliding),
        "changes": flink.spikes(table, "key", **WINDOW),
        "local_days": flink.top(table, "key", **local_days),
    }


if __name__ == "__main__":
    plan, folder, settings = sys.argv[1:]
    job = FileJob(types.SimpleNamespace(settings=lambda: json.loads(settings)), folder)
    job.send(ROWS[:HALF])
    job.start({"1": ask_in_plan_1, "2": ask_in_plan_2}[plan], **ONE_READER)
    eventually(lambda: job.written("tops") and job.written("patterns"), "the first window")
    print(json.dumps({"code": beam_sketch.__file__, "savepoint": job.stop()}))

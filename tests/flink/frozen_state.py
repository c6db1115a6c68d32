"""Stop each question halfway, keep what its operators hold, and resume it from that.

`python -m tests.flink.frozen_state FILE` writes such snapshots, which later releases must resume.
They hold what Flink's state would: timers, and the message buffers with their blocks and rows.
"""

import copy
import lzma
import pickle
import random
import sys
from collections import Counter
from pathlib import Path

from beam_sketch.engines.flink._messages import RESULTS
from beam_sketch.engines.flink._running_total import adapt_to_running_total
from beam_sketch.engines.flink._savepoints import format_call, hash_identity
from beam_sketch.engines.flink._windows import END_OF_TIME
from beam_sketch.plan._job import build_job
from beam_sketch.questions.catalog._entries import list_questions
from tests.flink.stand_in import StandIn
from tests.reference import every_question as truth

ROWS = sorted(truth.ROWS, key=lambda row: row["time"])
# By here the first of the three windows is over, and the second is open.
HALF = len(ROWS) // 2
TYPES = {name: type(value) for name, value in truth.ROWS[0].items()}
QUESTIONS = {entry.function: entry for entry in list_questions()}


def identify(function, arguments):
    """The part of the operators' ids that the question decides."""
    return hash_identity(format_call(QUESTIONS[function].load(), (), arguments))


def start_job(function, arguments):
    job = build_job(QUESTIONS[function].load(), (), arguments)
    if job.windows is None:
        job.question = adapt_to_running_total(job.question)
    return StandIn(job, TYPES)


def take_snapshots(function, arguments, at_each_step):
    """A savepoint may come while a window closes, when only the first steps have run for it."""
    job = start_job(function, arguments)
    job.send(ROWS[: HALF // 2])
    job.tick()
    job.send(ROWS[HALF // 2 : HALF])
    for steps in range(2 if at_each_step else job.steps, job.steps + 1):
        job.advance(ROWS[HALF]["time"] * 1000 - 1, steps=steps)
        yield copy.deepcopy({"state": job.snapshot(), "results": job.received(RESULTS, keep=True)})


def resume(function, arguments, snapshot):
    """Return the table of results, from before the snapshot and after it."""
    job = start_job(function, arguments)
    job.restore(snapshot["state"])
    job.send(ROWS[HALF:])
    job.advance(END_OF_TIME)
    rows, copies = {}, Counter()
    for change in [*snapshot["results"], *job.received(RESULTS)]:
        row = {name: value for name, value in change.items() if name != "kind"}
        rows[repr(row)] = row
        copies[repr(row)] += (1, -1, 1, -1)[change["kind"]]
    assert min(copies.values(), default=0) >= 0, "a row was withdrawn that was never sent"
    return [rows[text] for text in copies.elements()]


def freeze(path):
    random.seed(0)
    asked = {name: (case.function, case.arguments) for name, case in truth.CASES.items()}
    frozen = {}
    for name, (function, arguments) in (asked | {"spikes": ("spikes", {"field": "key"})}).items():
        for scope in truth.COMPARED_SCOPES if function == "spikes" else truth.SCOPES:
            scoped_arguments = arguments | truth.shared_arguments(scope)
            frozen[name, scope] = {
                "function": function,
                "arguments": scoped_arguments,
                "identity": identify(function, scoped_arguments),
                "snapshots": list(take_snapshots(function, scoped_arguments, scope == "windowed")),
            }
    with lzma.open(path, "xb") as file:
        pickle.dump(frozen, file, protocol=4)


if __name__ == "__main__":
    freeze(Path(sys.argv[1]))

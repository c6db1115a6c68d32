"""From a table's rows to the tables of its answers, with each pass spread over the tasks."""

import dataclasses
import functools
import secrets
from collections.abc import Mapping, Sequence
from typing import Any

from pyflink.table import Table

from beam_sketch.engines.flink import _session
from beam_sketch.engines.flink._answers import Answering
from beam_sketch.engines.flink._ends import Ends
from beam_sketch.engines.flink._messages import FAULTS, SEEN, UNSEEN, Timeline
from beam_sketch.engines.flink._rows import Asking, Inlet, Spreading
from beam_sketch.engines.flink._running_total import RunningTotal
from beam_sketch.engines.flink._savepoints import identity_of
from beam_sketch.engines.flink._windowed import InBatch, OnStream
from beam_sketch.engines.flink._wiring import Circuit, Wiring, tables_of
from beam_sketch.plan._job import Job
from beam_sketch.plan._many_groups import WindowComparison
from beam_sketch.plan._relay import Collect, Feed, FirstStage, Kind, Merge, Relay, Stage

# Keys are hashed to tasks, so it takes several a task for the loads to be about even.
_KEYS_A_TASK, _MOST_SHARDS = 4, 256
# Rows weigh more, so a few tasks get more keys. Each key sends a block to the one task that merges.
_ROW_KEYS_A_TASK, _ROW_KEYS = 16, 64
# Larger blocks would swell checkpoints, and take far less time to merge than to make.
_SMALL_BYTES, _TASKS_A_LARGE_BLOCK = 2**16, 4
# Where the number must not follow the parallelism: a running total never deals its groups again,
# and a saved file is replaced only by one of the same shard.
_FIXED_SHARDS = 32


def tables(asking: Asking, answering: Answering, spelling: str) -> dict[int, Table]:
    """One for each of the outputs. `spelling` is the question with its arguments."""
    job, columns = asking.job, asking.inputs.columns
    running = asking.streaming and job.windows is None
    read = [(column.name, str(column.arrow)) for column in columns]
    circuit = Circuit(
        type(job.question).__name__,
        identity_of(spelling, read, _spreading(job, running, 1).shards if running else None),
        _session.described(asking.table),
        asking.table.select(*(own.value.alias(f"a{n}") for n, own in enumerate(columns))),
        functools.partial(_wired, asking, answering, running),
    )
    return tables_of(_session.environment_of(asking.table), circuit, answering.outputs)


def _spreading(job: Job, running: bool, parallelism: int) -> Spreading:
    keys, shards = _KEYS_A_TASK * parallelism, None
    if job.by and job.question.holding.is_columnar:
        is_fixed = running or job.save is not None
        usual = 1 if parallelism == 1 else min(keys, _MOST_SHARDS)
        shards = job.shards or (_FIXED_SHARDS if is_fixed else usual)
    if running:
        return Spreading(shards, None)
    if job.fanout > 1:
        return Spreading(shards, job.fanout)
    if job.question.later_passes:
        return Spreading(shards, max(keys, min(_ROW_KEYS_A_TASK * parallelism, _ROW_KEYS)))
    # Each key keeps a block, and groups share the tasks as it is.
    if job.by or parallelism == 1:
        return Spreading(shards, 1)
    is_small = job.question.max_bytes <= _SMALL_BYTES
    return Spreading(shards, keys if is_small else -(-parallelism // _TASKS_A_LARGE_BLOCK))


def _wired(
    asking: Asking, answering: Answering, running: bool, wiring: Wiring, rows: Any, kind: Any
) -> Mapping[int, Sequence[Feed[Any]]]:
    job, question, streaming = asking.job, asking.job.question, asking.streaming
    spreading, firsts = _spreading(job, running, wiring.parallelism), list[Any]()
    compares = isinstance(question, WindowComparison)
    lists_late_rows = asking.time is not None and job.error_output is not None
    if streaming and job.save is not None and wiring.never_ends(rows):
        answering = dataclasses.replace(answering, drained=f"_{secrets.token_hex(4)}")
    entry = wiring.entry(Inlet(asking, spreading), rows, kind, lists_late_rows)

    def gather(name: str, stage: Stage, feeds: Sequence[Feed[Any]]) -> Any:
        is_first, merges = isinstance(stage, FirstStage), isinstance(stage, Merge)
        timeline = Timeline(asking.checking.windows, is_first, compares and is_first)
        given, seen = (stage, timeline, answering), None
        function = OnStream(*given, spreading.shards) if streaming else InBatch(*given)
        if isinstance(question, WindowComparison) and merges:
            seen = wiring.taken([Feed(step, [SEEN]) for step in firsts])
            if streaming and (windows := asking.checking.windows) is not None:
                ends = Ends(windows, question.shuffle_keys(bool(job.by), spreading.shards or 1))
                feeds, seen = [*feeds, Feed(wiring.gathered("Ends", ends, seen), [UNSEEN])], None
        source = wiring.taken(feeds)
        step = wiring.gathered(name, function, source, light=merges, first=is_first, to_all=seen)
        firsts.extend([step] * is_first)
        return step

    if running:
        total = RunningTotal(Collect(question, guarded=True), answering)
        last = wiring.gathered("Total", total, wiring.outlet(entry, [Kind.ROWS, Kind.BLOCK]))
    else:
        last = Relay(question, streaming, gather, entry, spreading.shards).blocks()
    # Every table waits for the last step, so that whichever is read, that step saves its sketches.
    senders = {FAULTS: [entry, *firsts * streaming]}
    return {
        kind: [Feed(step, [kind]) for step in [*senders.get(kind, ()), last]]
        for kind in answering.outputs
    }

"""From a table's rows to the tables of its answers, with each pass spread over the tasks.

Where a stream's rows begin and end, so that no window is compared with one that nobody saw.
"""

import dataclasses
import functools
import logging
import secrets
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from pyflink.common import Row, Types
from pyflink.datastream import KeyedProcessFunction
from pyflink.datastream.state import ValueStateDescriptor
from pyflink.table import Table

from beam_sketch.engines.flink import _session
from beam_sketch.engines.flink._answers import Answering
from beam_sketch.engines.flink._messages import FAULTS, SEEN, UNSEEN, opened, payload
from beam_sketch.engines.flink._rows import Asking, Inlet, Spreading
from beam_sketch.engines.flink._running_total import RunningTotal
from beam_sketch.engines.flink._savepoints import identity_of
from beam_sketch.engines.flink._timeline import END_OF_TIME, Timeline
from beam_sketch.engines.flink._windowed import InBatch, OnStream
from beam_sketch.engines.flink._wiring import Circuit, Wiring, tables_of
from beam_sketch.plan._comparing import (
    Coverage,
    describe_partial_window,
    list_unobserved_first_starts,
    list_unobserved_last_starts,
    merge_stored_coverage,
)
from beam_sketch.plan._job import Job
from beam_sketch.plan._question import WindowComparison
from beam_sketch.plan._relay import Collect, Feed, FirstStage, Kind, Merge, Relay, Stage
from beam_sketch.plan.rows._windows import EventWindows

_LOG = logging.getLogger("beam_sketch")


class Ends(KeyedProcessFunction):
    """It hears of each window that had rows, and tells every shuffle key which have no answer.

    Those after the last rows are known only when the stream ends or is drained. Any of them that
    the watermark had passed by then was seen to be empty, and has its answer already.
    """

    def __init__(self, windows: EventWindows, keys: Sequence[str]) -> None:
        self._windows, self._keys = windows, keys
        self._timeline = Timeline(windows, by_tile=False, compares=False)

    def open(self, context: Any) -> None:
        self._first = context.get_state(ValueStateDescriptor("first", Types.LONG()))
        self._last = context.get_state(ValueStateDescriptor("last", Types.LONG()))
        stored = Types.PRIMITIVE_ARRAY(Types.BYTE())
        self._coverage = context.get_state(ValueStateDescriptor("coverage", stored))

    def process_element(self, value: bytes, context: Any) -> Iterable[Row]:
        start, first, last = opened(value).tag, self._first.value(), self._last.value()
        if first is None or start < first:
            self._first.update(start)
            end = self._timeline.end(self._windows.find_by_start(start))
            context.timer_service().register_event_time_timer((end - 1) // 1000)
        if last is None or start > last:
            self._last.update(start)
            context.timer_service().register_event_time_timer(END_OF_TIME)
        self._coverage.update(
            merge_stored_coverage([self._coverage.value() or b"", opened(value).data])
        )
        if start > self._first.value():
            end = self._timeline.end(self._windows.find_by_start(start))
            context.timer_service().register_event_time_timer((end - 1) // 1000)
        return ()

    def on_timer(self, timestamp: int, context: Any) -> Iterator[Row]:
        first, stored = self._first.value(), self._coverage.value()
        coverage = Coverage.from_bytes(stored) if stored else None
        if timestamp == END_OF_TIME:
            starts = list_unobserved_last_starts(self._windows, self._last.value())
            partial = [] if coverage is None else self._ending_early(coverage)
            # A job that resumes from a drain has no earlier counts, so it begins anew.
            for state in (self._first, self._last, self._coverage):
                state.clear()
        else:
            starts = list_unobserved_first_starts(self._windows, first) * self._ends_at(
                first, timestamp
            )
            partial = [] if coverage is None else self._beginning_late(coverage, timestamp)
        for start in partial:
            _LOG.warning("%s", describe_partial_window(start))
        for start in [*starts, *partial]:
            yield from (Row(f"{start} {key}", payload(UNSEEN, start)) for key in self._keys)

    def _ends_at(self, start: int, timestamp: int) -> bool:
        return (self._timeline.end(self._windows.find_by_start(start)) - 1) // 1000 == timestamp

    def _beginning_late(self, coverage: Coverage, timestamp: int) -> list[int]:
        """The start of the window that ends now, if the one before it is partly covered."""
        windows, firsts = self._windows, coverage.list_first_windows(self._windows)
        # A savepoint of an earlier release has no coverage of the stream's first rows.
        if firsts[0][0] != self._first.value():
            return []
        due = (start for _, start in firsts if self._ends_at(start, timestamp))
        return [start for start in due if coverage.begins_late(windows, start)]

    def _ending_early(self, coverage: Coverage) -> list[int]:
        windows = self._windows
        return [
            s for s, _ in coverage.list_last_windows(windows) if coverage.ends_early(windows, s)
        ]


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
    if job.by and job.question.has_columnar_state:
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
                ends = Ends(
                    windows, question.list_shuffle_keys(bool(job.by), spreading.shards or 1)
                )
                feeds, seen = [*feeds, Feed(wiring.gathered("Ends", ends, seen), [UNSEEN])], None
        source = wiring.taken(feeds)
        step = wiring.gathered(name, function, source, light=merges, first=is_first, to_all=seen)
        firsts.extend([step] * is_first)
        return step

    if running:
        total = RunningTotal(Collect(question, has_error_output=True), answering)
        last = wiring.gathered("Total", total, wiring.outlet(entry, [Kind.ROWS, Kind.BLOCK]))
    else:
        last = Relay(question, streaming, gather, entry, spreading.shards).build_stages()
    # Every table waits for the last step, so that whichever is read, that step saves its sketches.
    senders = {FAULTS: [entry, *firsts * streaming]}
    return {
        kind: [Feed(step, [kind]) for step in [*senders.get(kind, ()), last]]
        for kind in answering.outputs
    }

"""A stage of the plan as a Flink operator: it keeps what comes, and runs when a window is over.

Java queues all that Python sends in a bundle, however slowly the next operator reads. So a stage
that has much to send does so in turns, between which the bundle ends and the queue drains.

What a task remembers of the last window that it merged, so that the next one costs a tile.

It is only in memory. Whatever is forgotten is read from Flink's state again.
"""

import itertools
import logging
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
from pyflink.common import Row
from pyflink.datastream import KeyedProcessFunction, ProcessFunction

from beam_sketch.engines.flink._answers import Answering
from beam_sketch.engines.flink._java import LAST
from beam_sketch.engines.flink._messages import (
    FAULTS,
    SEEN,
    UNSEEN,
    opened,
    payload,
    table_messages,
)
from beam_sketch.engines.flink._metrics import counting
from beam_sketch.engines.flink._outputs import errors_of
from beam_sketch.engines.flink._overlaps import Overlaps
from beam_sketch.engines.flink._shelves import KeyedState, Shelves
from beam_sketch.engines.flink._timeline import END_OF_TIME, Span, Timeline
from beam_sketch.plan._comparing import (
    Coverage,
    describe_partial_window,
    is_observed,
    merge_stored_coverage,
)
from beam_sketch.plan._relay import FirstStage, Kind, Stage
from beam_sketch.plan.rows._windows import is_over
from beam_sketch.plan.state._blocks import block_from_bytes
from beam_sketch.plan.state._passes import Spill

_LOG = logging.getLogger("beam_sketch")
# How many messages or timers make a bundle, and the bytes that each may send without waiting.
BUNDLE, SHARE = 256, 2**16
_TURN = BUNDLE * SHARE


class _Running:
    def __init__(self, stage: Stage, timeline: Timeline, answering: Answering) -> None:
        self._stage, self._timeline, self._answering = stage, timeline, answering

    def open(self, context: Any) -> None:
        self._answering.open(context.get_metrics_group)
        self._overlaps, windows = Overlaps(self._stage.question), self._answering.job.windows
        self._slides = self._stage.can_fold and windows is not None and windows.can_overlap

    def _run(
        self,
        address: str,
        window: Span,
        tags: list[int],
        read: Callable[[int, int], Iterable[bytes]],
        at_the_end: bool = False,
    ) -> Iterator[Row]:
        """Later stages have the window in their keys, so that many windows share the tasks too."""
        start = window[0]
        if not isinstance(self._stage, FirstStage) and list(read(start, UNSEEN)):
            return
        own, earlier = tags, []
        if isinstance(self._stage, FirstStage):
            earlier = [tag for tag in tags if self._timeline.start(tag) < start]
            own = tags[len(earlier) :]
        else:
            address = address.partition(" ")[2]

        def inbox(kind: Kind) -> Iterable[bytes]:
            tiles, held = (earlier, Kind.BLOCK) if kind == Kind.EARLIER and earlier else (own, kind)
            if self._slides and held == Kind.BLOCK and tiles:
                block = self._overlaps.block(address, kind, tiles, lambda tag: read(tag, held))
                return filter(None, [block])
            return itertools.chain.from_iterable(read(tag, held) for tag in tiles)

        for to, kind, data in self._stage.run(address, inbox):
            if kind == Kind.FINISHED:
                yield from self._answers(to, window, data, at_the_end)
            else:
                yield Row(f"{start} {to}", payload(kind, start, data))
        if self._timeline.compares and own:
            # A tile tells of its coverage once, with the first window that holds it.
            windows = self._answering.job.windows
            is_new = windows is None or not windows.can_overlap
            is_new = is_new or self._timeline.start(own[-1] + 1) == window[1]
            coverage = merge_stored_coverage(read(own[-1], Kind.COVERAGE) if is_new else ())
            yield Row("", payload(SEEN, start, coverage))

    def _answers(self, key: str, span: Span, data: bytes, at_the_end: bool) -> Iterator[Row]:
        window = None if self._answering.job.windows is None else span
        for kind, table in self._answering.tables(
            key, window, block_from_bytes(data), at_the_end
        ).items():
            yield from table_messages(kind, table)


class InBatch(_Running, ProcessFunction):
    """A failed task starts again from its input, so the messages need only wait on its own disk."""

    def open(self, context: Any) -> None:
        super().open(context)
        self._spill = Spill[tuple[str, int, int]]()
        # Where windows are compared, the starts of those that have rows on any task.
        self._seen: set[int] = set()
        self._coverage = b""
        self._tags: dict[str, set[int]] = {}
        self._sending, self._credit = self._all_windows(), 0

    def close(self) -> None:
        self._spill.close()

    def process_element(self, value: Row, context: Any) -> Iterator[Row]:
        address, message = value
        if message:
            kind, tag, _, data = opened(message)
            if kind == SEEN:
                self._seen.add(tag)
                self._coverage = merge_stored_coverage([self._coverage, data])
            else:
                self._spill.put((address, tag, kind), np.frombuffer(data, np.uint8))
                self._tags.setdefault(address, set()).add(tag)
            return
        self._credit += SHARE
        while (address == LAST or self._credit > 0) and (row := next(self._sending, None)):
            self._credit -= len(row[1])
            yield row

    def _all_windows(self) -> Iterator[Row]:
        windows, seen = self._answering.job.windows, sorted(self._seen)
        partial = []
        if windows is not None and self._coverage:
            partial = Coverage.from_bytes(self._coverage).find_partial_starts(windows)
        for start in {*partial[:1], *partial[-1:]}:
            _LOG.warning("%s", describe_partial_window(start))
        for address, tags in self._tags.items():

            def read(tag: int, kind: int, address: str = address) -> Iterator[bytes]:
                return (data.tobytes() for data in self._spill.read((address, tag, kind)))

            for window, own in self._timeline.waiting(sorted(tags)):
                if window[0] in partial:
                    continue
                if not seen or not windows or is_observed(windows, window[0], seen[0], seen[-1]):
                    yield from self._run(address, window, own, read)
            self._overlaps.forget(address)


class OnStream(_Running, KeyedProcessFunction):
    def __init__(
        self, stage: Stage, timeline: Timeline, answering: Answering, shards: int | None
    ) -> None:
        super().__init__(stage, timeline, answering)
        self._shards = shards

    def open(self, context: Any) -> None:
        super().open(context)
        self._state = KeyedState(context)
        self._count = counting(context.get_metrics_group, "rows_late")
        # The one address that has begun to send, and has not finished.
        self._paused: tuple[str, Iterator[Row]] | None = None
        # The timers that wait for the next turn, and the bytes that were sent in this one.
        self._deferred: set[tuple[str, int]] = set()
        self._sent = 0

    def process_element(self, value: bytes, context: Any) -> Iterator[Row]:
        (kind, tag, rows, data), shelves = opened(value), Shelves(self._state)
        shelves.closed = max(shelves.closed, _watermark(context))
        if tag not in shelves.tags and not self._wake(context, [tag], shelves.closed):
            yield from () if kind in (UNSEEN, Kind.COVERAGE) else self._late(rows)
            return
        shelves.notes.setdefault("shards", self._shards)
        shelves.add(tag, kind, data)
        self._overlaps.changed(context.get_current_key(), tag)
        if kind == Kind.COVERAGE:
            shelves.fold(tag, kind, merge_stored_coverage)
        elif self._stage.can_fold:
            shelves.fold(tag, kind, self._stage.fold)
        shelves.save()

    def on_timer(self, timestamp: int, context: Any) -> Iterator[Row]:
        """Flink goes on firing timers until none is due, with no checkpoint or message between."""
        address, shelves = context.get_current_key(), Shelves(self._state)
        if (address, timestamp) in self._deferred:
            self._deferred, self._sent = set(), 0
        if shelves.size <= SHARE:
            yield from self._close(address, shelves, context)
            return
        if self._paused is None and self._sent < _TURN:
            self._paused = address, self._close(address, shelves, context)
        if self._paused is not None and self._paused[0] == address:
            for row in self._paused[1]:
                yield row
                self._sent += len(row[1])
                if self._sent >= _TURN:
                    break
            else:
                self._paused = None
                return
        self._deferred.add((address, timestamp))
        context.timer_service().register_event_time_timer(timestamp)

    def _close(self, address: str, shelves: Shelves, context: Any) -> Iterator[Row]:
        timeline, tags, now = self._timeline, shelves.tags, _watermark(context)
        shards = shelves.notes.get("shards", self._shards)
        if shards != self._shards and not isinstance(self._stage, FirstStage):
            raise RuntimeError(
                f"this savepoint was taken as a window closed in {shards} shards, and the job now "
                f"has {self._shards}; resume it with shards={shards}"
            )
        for window, own in timeline.waiting(tags, shelves.closed):
            if not is_over(timeline.end(window), now):
                break
            yield from self._run(address, window, own, shelves.read, now > END_OF_TIME * 1000)
        shelves.closed = max(shelves.closed, now)
        shelves.drop(itertools.takewhile(lambda tag: timeline.is_done(tag, shelves.closed), tags))
        if not self._wake(context, shelves.tags, shelves.closed):
            self._overlaps.forget(address)
        shelves.save()

    def _wake(self, context: Any, tags: list[int], closed: int) -> bool:
        """Set a timer for the first window that waits for these tags, if any does."""
        for window, _ in self._timeline.waiting(tags, closed):
            last_milli = (self._timeline.end(window) - 1) // 1000
            context.timer_service().register_event_time_timer(last_milli)
            return True
        return False

    def _late(self, rows: int) -> Iterator[Row]:
        """They passed a step whose own watermark was behind, as after it has been idle."""
        if not isinstance(self._stage, FirstStage):
            raise RuntimeError("a message came to a later stage after its window had closed")
        cause = f"left out {rows:,} row{'s' * (rows > 1)} that came after the watermark passed"
        self._count(rows)
        _LOG.warning("%s", cause)
        return table_messages(FAULTS, errors_of([(None, cause)]))


def _watermark(context: Any) -> int:
    """Flink's is the last millisecond that is over, and ours the first microsecond that is not."""
    return (int(context.timer_service().current_watermark()) + 1) * 1000

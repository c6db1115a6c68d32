"""Where a stream's rows begin and end, so that no window is compared with one that nobody saw."""

import logging
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from pyflink.common import Row, Types
from pyflink.datastream import KeyedProcessFunction
from pyflink.datastream.state import ValueStateDescriptor

from beam_sketch.engines.flink._messages import END_OF_TIME, UNSEEN, Timeline, opened, payload
from beam_sketch.plan._comparing import (
    Coverage,
    after_the_rows,
    before_the_rows,
    describe_partial,
    merge_stored_coverage,
)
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
            end = self._timeline.end(self._windows.starting_at(start))
            context.timer_service().register_event_time_timer((end - 1) // 1000)
        if last is None or start > last:
            self._last.update(start)
            context.timer_service().register_event_time_timer(END_OF_TIME)
        self._coverage.update(
            merge_stored_coverage([self._coverage.value() or b"", opened(value).data])
        )
        if start > self._first.value():
            end = self._timeline.end(self._windows.starting_at(start))
            context.timer_service().register_event_time_timer((end - 1) // 1000)
        return ()

    def on_timer(self, timestamp: int, context: Any) -> Iterator[Row]:
        first, stored = self._first.value(), self._coverage.value()
        coverage = Coverage.from_bytes(stored) if stored else None
        if timestamp == END_OF_TIME:
            starts = after_the_rows(self._windows, self._last.value())
            partial = [] if coverage is None else self._ending_early(coverage)
            # A job that resumes from a drain has no earlier counts, so it begins anew.
            for state in (self._first, self._last, self._coverage):
                state.clear()
        else:
            starts = before_the_rows(self._windows, first) * self._ends_at(first, timestamp)
            partial = [] if coverage is None else self._beginning_late(coverage, timestamp)
        for start in partial:
            _LOG.warning("%s", describe_partial(start))
        for start in [*starts, *partial]:
            yield from (Row(f"{start} {key}", payload(UNSEEN, start)) for key in self._keys)

    def _ends_at(self, start: int, timestamp: int) -> bool:
        return (self._timeline.end(self._windows.starting_at(start)) - 1) // 1000 == timestamp

    def _beginning_late(self, coverage: Coverage, timestamp: int) -> list[int]:
        """The start of the window that ends now, if the one before it is partly covered."""
        windows, firsts = self._windows, coverage.first_windows(self._windows)
        # A savepoint of an earlier release has no coverage of the stream's first rows.
        if firsts[0][0] != self._first.value():
            return []
        due = (start for _, start in firsts if self._ends_at(start, timestamp))
        return [start for start in due if coverage.begins_late(windows, start)]

    def _ending_early(self, coverage: Coverage) -> list[int]:
        windows = self._windows
        return [s for s, _ in coverage.last_windows(windows) if coverage.ends_early(windows, s)]

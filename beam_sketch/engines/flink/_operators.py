"""The relay's stages as Flink operators: each stores its messages, and runs when a window is over.

Java queues all that Python sends within one bundle, however slowly the next operator reads. So a
stage that has much to send does so in *turns*, between which the bundle ends and the queue drains.

Where windows are compared, `CoverageOperator` also finds the windows at the two ends of a stream
that must have no answer.

- A *bundle* is the run of messages and timers that Java hands to Python before it waits for all
  their results.
- A message's *tag* is the number of its tile on the way to the first stage, and the start of its
  window after that. Times are in microseconds, and those of timers in milliseconds.
- A comparison sets a window against the one before it. It is *unobserved* if one of the two lies
  beyond the first or last rows, and *partial* if the data begins or ends inside one of them.
  `Coverage` records when the rows near both ends fell, to judge that. See `plan/_comparing.py`.
- A *drain* stops a stream after moving its watermark to `END_OF_TIME`.
"""

import functools
import itertools
import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from pyflink.common import Row, Types
from pyflink.datastream import KeyedProcessFunction, ProcessFunction, RuntimeContext
from pyflink.datastream.state import ValueStateDescriptor

from beam_sketch.engines.flink._answers import BlockAnswerer
from beam_sketch.engines.flink._java import LAST
from beam_sketch.engines.flink._messages import (
    ERRORS,
    SKIP_WINDOW,
    WINDOW_HAS_ROWS,
    KeyedState,
    MessageBuffers,
    decode_payload,
    encode_payload,
    table_to_messages,
)
from beam_sketch.engines.flink._metrics import FlinkCounters
from beam_sketch.engines.flink._outputs import build_error_rows
from beam_sketch.engines.flink._windows import END_OF_TIME, SlidingMergeCache, Timeline
from beam_sketch.plan._comparing import (
    Coverage,
    is_observed,
    list_unobserved_first_starts,
    list_unobserved_last_starts,
    merge_stored_coverage,
    warn_of_partial_windows,
)
from beam_sketch.plan._relay import FirstStage, Kind, Stage
from beam_sketch.plan.rows._windows import EventWindows, Span, is_over
from beam_sketch.plan.state._blocks import block_from_bytes
from beam_sketch.plan.state._passes import Spill

_LOG = logging.getLogger("beam_sketch")
# How many messages or timers make a bundle, and the bytes that each may send without waiting.
CALLS_PER_BUNDLE = 256
BYTES_PER_CALL = 2**16
_BYTES_PER_TURN = CALLS_PER_BUNDLE * BYTES_PER_CALL

# Reads the stored messages of one destination key that have a tag and a kind.
_ReadMessages = Callable[[int, int], Iterable[bytes]]


class _StageOperator:
    """What batch mode and streams share: running a stage on the messages of one key and window."""

    def __init__(self, stage: Stage, timeline: Timeline, answerer: BlockAnswerer) -> None:
        self._stage = stage
        self._timeline = timeline
        self._answerer = answerer
        self._windows = answerer.job.windows
        self._is_first = isinstance(stage, FirstStage)
        self._slides = self._windows is not None and self._windows.can_overlap

    def open(self, context: RuntimeContext) -> None:
        self._answerer.open(context.get_metrics_group)
        self._merge_cache = SlidingMergeCache(self._stage.question)

    def _run_window(
        self,
        key: str,
        window: Span,
        tags: list[int],
        read: _ReadMessages,
        input_ended: bool = False,
    ) -> Iterator[Row]:
        """Run the stage on the messages with these tags, and yield the messages that it sends.

        After the first stage a key begins with the start of its window, so that many windows share
        the tasks too. The stage itself never sees that prefix.

        `tags` are ascending. `input_ended` says that the end of a stream or a drain closed the
        window.
        """
        start = window[0]
        earlier_tags = []
        if self._is_first:
            # Where windows are compared, these are the tiles of the window before.
            earlier_tags = [tag for tag in tags if self._timeline.find_start(tag) < start]
        else:
            if list(read(start, SKIP_WINDOW)):
                return
            key = key.partition(" ")[2]
        window_tags = tags[len(earlier_tags) :]

        def read_inbox(kind: Kind) -> Iterable[bytes]:
            if kind == Kind.EARLIER and earlier_tags:
                return self._read_tags(key, kind, Kind.BLOCK, earlier_tags, read)
            return self._read_tags(key, kind, kind, window_tags, read)

        for destination, kind, data in self._stage.run(key, read_inbox):
            if kind == Kind.FINISHED:
                yield from self._send_answers(destination, window, data, input_ended)
            else:
                yield Row(f"{start} {destination}", encode_payload(kind, start, data))
        if self._timeline.compares and window_tags:
            yield self._report_rows(window, window_tags[-1], read)

    def _read_tags(
        self, key: str, asked_kind: Kind, stored_kind: Kind, tags: list[int], read: _ReadMessages
    ) -> Iterable[bytes]:
        """Return the messages of some tags. The blocks of a sliding window come merged.

        The stage asks for `asked_kind`, and the messages are stored under `stored_kind`. Those
        differ for the tiles of the window before, which are stored as `BLOCK` and asked for as
        `EARLIER`.
        """
        if self._slides and self._stage.can_fold and stored_kind == Kind.BLOCK and tags:
            merged = self._merge_cache.merge_tiles(
                key, asked_kind, tags, lambda tag: read(tag, stored_kind)
            )
            return [merged] if merged else []
        return itertools.chain.from_iterable(read(tag, stored_kind) for tag in tags)

    def _report_rows(self, window: Span, last_tile: int, read: _ReadMessages) -> Row:
        """Return the message that says that a window has rows.

        It carries a tile's coverage only once: with the first window that holds the tile.
        """
        # The first sliding window that holds a tile is the one that ends where the tile does.
        is_first_use = not self._slides or self._timeline.find_start(last_tile + 1) == window[1]
        coverage = merge_stored_coverage(read(last_tile, Kind.COVERAGE) if is_first_use else ())
        # All such messages have the same empty key, so that on a stream they meet on one task.
        return Row("", encode_payload(WINDOW_HAS_ROWS, window[0], coverage))

    def _send_answers(self, key: str, span: Span, data: bytes, input_ended: bool) -> Iterator[Row]:
        window = None if self._windows is None else span
        tables = self._answerer.answer(key, window, block_from_bytes(data), input_ended)
        for kind, table in tables.items():
            yield from table_to_messages(kind, table)


class BatchStageOperator(_StageOperator, ProcessFunction):
    """A stage in batch mode. It stores its messages until the input ends, and then runs.

    A failed task starts again from its input, so the messages need only wait on its own disk. When
    the input has ended, Java's `SIGNAL_END` sends empty messages, and each lets it send some more.
    """

    def open(self, context: RuntimeContext) -> None:
        super().open(context)
        # The messages, by destination key, tag and kind.
        self._spill = Spill[tuple[str, int, int]]()
        self._tags_by_key: dict[str, set[int]] = {}
        # Where windows are compared, the starts of those that have rows on any task.
        self._starts_with_rows: set[int] = set()
        self._coverage = b""
        # This generator does not start until the first empty message comes.
        self._outgoing = self._run_all_windows()
        self._bytes_allowed = 0

    def close(self) -> None:
        self._spill.close()

    def process_element(self, value: Row, context: Any) -> Iterator[Row]:
        """Store a message or, for an empty one, send about `BYTES_PER_CALL` more.

        The empty message with the key `LAST` is the final call, so all that is left goes then.
        """
        key, payload = value
        if payload:
            self._store(key, payload)
            return
        self._bytes_allowed += BYTES_PER_CALL
        while key == LAST or self._bytes_allowed > 0:
            message = next(self._outgoing, None)
            if message is None:
                return
            self._bytes_allowed -= len(message[1])
            yield message

    def _store(self, key: str, payload: bytes) -> None:
        kind, tag, _, data = decode_payload(payload)
        if kind == WINDOW_HAS_ROWS:
            self._starts_with_rows.add(tag)
            self._coverage = merge_stored_coverage([self._coverage, data])
        else:
            self._spill.put((key, tag, kind), np.frombuffer(data, np.uint8))
            self._tags_by_key.setdefault(key, set()).add(tag)

    def _read(self, key: str, tag: int, kind: int) -> Iterator[bytes]:
        return (data.tobytes() for data in self._spill.read((key, tag, kind)))

    def _run_all_windows(self) -> Iterator[Row]:
        """Run the stage for every key and window, apart from windows that cannot be compared."""
        partial_starts = []
        if self._windows is not None and self._coverage:
            partial_starts = Coverage.from_bytes(self._coverage).find_partial_starts(self._windows)
        warn_of_partial_windows(partial_starts)
        starts_with_rows = sorted(self._starts_with_rows)

        def can_answer(start: int) -> bool:
            if start in partial_starts:
                return False
            # Only the merge of a comparison hears which windows have rows.
            if self._windows is None or not starts_with_rows:
                return True
            return is_observed(self._windows, start, starts_with_rows[0], starts_with_rows[-1])

        for key, tags in self._tags_by_key.items():
            read = functools.partial(self._read, key)
            for window, window_tags in self._timeline.iter_open_windows(sorted(tags)):
                if can_answer(window[0]):
                    yield from self._run_window(key, window, window_tags, read)
            self._merge_cache.forget(key)


class StreamStageOperator(_StageOperator, KeyedProcessFunction):
    """A stage on a stream. Its messages wait in Flink's state for their window's timer."""

    def __init__(
        self, stage: Stage, timeline: Timeline, answerer: BlockAnswerer, shards: int | None
    ) -> None:
        super().__init__(stage, timeline, answerer)
        # How many shuffle keys the groups share, or None if the job has no shards.
        self._shards = shards

    def open(self, context: RuntimeContext) -> None:
        super().open(context)
        self._state = KeyedState(context)
        self._late_rows = FlinkCounters(context.get_metrics_group, "rows_late")
        # The one key that has begun to send and has not finished, and what it has still to send.
        self._sending_key: str | None = None
        self._outgoing: Iterator[Row] = iter(())
        # The timers, by key and time, that wait for the next turn.
        self._deferred_timers: set[tuple[str, int]] = set()
        self._bytes_this_turn = 0

    def process_element(self, value: bytes, context: Any) -> Iterator[Row]:
        """Store a message and see that its window has a timer, or else report it as late.

        `value` is the payload alone. The destination key is the context's current key.
        """
        kind, tag, row_count, data = decode_payload(value)
        buffers = MessageBuffers(self._state)
        buffers.closed_until = max(buffers.closed_until, _read_watermark(context))
        # A tag that has messages already has had its timer set.
        if tag not in buffers.tags:
            is_in_time = self._set_next_timer(context, [tag], buffers.closed_until)
            if not is_in_time:
                if kind not in (SKIP_WINDOW, Kind.COVERAGE):
                    yield from self._report_late_rows(row_count)
                return
        # `_close_windows` checks this, in case the job resumes with another number of shards.
        buffers.notes.setdefault("shards", self._shards)
        buffers.add(tag, kind, data)
        self._merge_cache.invalidate(context.get_current_key(), tag)
        if kind == Kind.COVERAGE:
            buffers.fold_if_due(tag, kind, merge_stored_coverage)
        elif self._stage.can_fold:
            buffers.fold_if_due(tag, kind, self._stage.fold)
        buffers.save()

    def on_timer(self, timestamp: int, context: Any) -> Iterator[Row]:
        """Close the key's windows that are over. If the turn is used up, set the timer again.

        Flink goes on firing timers until none is due, with no checkpoint or message between. So
        what is paused need not be in Flink's state.
        """
        key = context.get_current_key()
        buffers = MessageBuffers(self._state)
        if (key, timestamp) in self._deferred_timers:
            # A deferred timer has come back, so the bundle has ended and a new turn begins.
            self._deferred_timers = set()
            self._bytes_this_turn = 0
        # A key that holds so little needs no turn.
        if buffers.total_bytes <= BYTES_PER_CALL:
            yield from self._close_windows(key, buffers, context)
            return
        if self._sending_key is None and self._bytes_this_turn < _BYTES_PER_TURN:
            self._sending_key = key
            self._outgoing = self._close_windows(key, buffers, context)
        if self._sending_key == key:
            for message in self._outgoing:
                yield message
                self._bytes_this_turn += len(message[1])
                if self._bytes_this_turn >= _BYTES_PER_TURN:
                    break
            else:
                self._sending_key = None
                return
        self._deferred_timers.add((key, timestamp))
        context.timer_service().register_event_time_timer(timestamp)

    def _close_windows(self, key: str, buffers: MessageBuffers, context: Any) -> Iterator[Row]:
        """Run the stage for each window that is over, and drop the messages that none needs."""
        timeline = self._timeline
        tags = buffers.tags
        watermark = _read_watermark(context)
        stored_shards = buffers.notes.get("shards", self._shards)
        # Only a first stage can deal its groups into new shards.
        if stored_shards != self._shards and not self._is_first:
            raise RuntimeError(
                f"this savepoint was taken as a window closed in {stored_shards} shards, and the "
                f"job now has {self._shards}; resume it with shards={stored_shards}"
            )
        # `_read_watermark` adds a millisecond, so this holds once Flink's is `END_OF_TIME`.
        input_ended = watermark > END_OF_TIME * 1000
        for window, window_tags in timeline.iter_open_windows(tags, buffers.closed_until):
            if not is_over(timeline.find_end(window), watermark):
                break
            yield from self._run_window(key, window, window_tags, buffers.read, input_ended)
        buffers.closed_until = max(buffers.closed_until, watermark)
        buffers.drop(
            itertools.takewhile(lambda tag: timeline.is_done(tag, buffers.closed_until), tags)
        )
        if not self._set_next_timer(context, buffers.tags, buffers.closed_until):
            self._merge_cache.forget(key)
        buffers.save()

    def _set_next_timer(self, context: Any, tags: list[int], closed_until: int) -> bool:
        """Set a timer for the first open window that needs these tags. Return whether one does."""
        for window, _ in self._timeline.iter_open_windows(tags, closed_until):
            timer_millis = self._timeline.find_timer_millis(window)
            context.timer_service().register_event_time_timer(timer_millis)
            return True
        return False

    def _report_late_rows(self, row_count: int) -> Iterator[Row]:
        """Report late rows that passed a step whose watermark was behind, as after it was idle."""
        if not self._is_first:
            raise RuntimeError("a message came to a later stage after its window had closed")
        noun = "rows" if row_count > 1 else "row"
        cause = f"left out {row_count:,} {noun} that came after the watermark passed"
        self._late_rows.add(row_count)
        _LOG.warning("%s", cause)
        return table_to_messages(ERRORS, build_error_rows([(None, cause)]))


def _read_watermark(context: Any) -> int:
    """Return the first microsecond that is not over. Flink gives the last millisecond that is."""
    return (int(context.timer_service().current_watermark()) + 1) * 1000


class CoverageOperator(KeyedProcessFunction):
    """Finds where a stream's rows begin and end, so that no unobserved window is compared.

    It hears of each window that has rows, and tells every shuffle key which windows to skip. Those
    after the last rows are known only when the stream ends or is drained. Any of them that the
    watermark had passed by then was seen to be empty, and has its answer already.
    """

    def __init__(self, windows: EventWindows, shuffle_keys: Sequence[str]) -> None:
        self._windows = windows
        self._shuffle_keys = shuffle_keys
        self._timeline = Timeline(windows, by_tile=False, compares=False)

    def open(self, context: RuntimeContext) -> None:
        # The starts of the first and the last window that had rows.
        self._first_start = context.get_state(ValueStateDescriptor("first", Types.LONG()))
        self._last_start = context.get_state(ValueStateDescriptor("last", Types.LONG()))
        bytes_type = Types.PRIMITIVE_ARRAY(Types.BYTE())
        self._coverage = context.get_state(ValueStateDescriptor("coverage", bytes_type))

    def process_element(self, value: bytes, context: Any) -> Iterable[Row]:
        """Note a `WINDOW_HAS_ROWS` message. All have one key, and so share the state."""
        _, start, _, coverage = decode_payload(value)
        timers = context.timer_service()
        first_start = self._first_start.value()
        last_start = self._last_start.value()
        if first_start is None or start < first_start:
            self._first_start.update(start)
        # A window may have to be skipped, so it is judged when it closes. `first_start` is still
        # the value from before this message, so a new first window gets its timer too.
        if start != first_start:
            timers.register_event_time_timer(self._find_timer_millis(start))
        if last_start is None or start > last_start:
            self._last_start.update(start)
            timers.register_event_time_timer(END_OF_TIME)
        self._coverage.update(merge_stored_coverage([self._coverage.value() or b"", coverage]))
        return ()

    def on_timer(self, timestamp: int, context: Any) -> Iterator[Row]:
        """Send `SKIP_WINDOW` to every shuffle key, for the windows that this timer rules out."""
        if timestamp == END_OF_TIME:
            unobserved_starts, partial_starts = self._find_skips_at_end()
            # A job that resumes from a drain has no earlier counts, so it begins anew.
            for state in (self._first_start, self._last_start, self._coverage):
                state.clear()
        else:
            unobserved_starts, partial_starts = self._find_skips_at_beginning(timestamp)
        for start in partial_starts:
            warn_of_partial_windows([start])
        for start in [*unobserved_starts, *partial_starts]:
            for key in self._shuffle_keys:
                yield Row(f"{start} {key}", encode_payload(SKIP_WINDOW, start))

    def _find_skips_at_beginning(self, timestamp: int) -> tuple[list[int], list[int]]:
        """Return the starts of the windows to skip, as far as this timer shows them.

        The first list has the unobserved comparisons, and the second has the partial ones.
        """
        first_start = self._first_start.value()
        unobserved_starts = []
        if self._find_timer_millis(first_start) == timestamp:
            unobserved_starts = list_unobserved_first_starts(self._windows, first_start)
        coverage = self._read_coverage()
        if coverage is None:
            return unobserved_starts, []
        first_windows = coverage.list_first_windows(self._windows)
        # A savepoint of an earlier release has no coverage of the stream's first rows.
        if first_windows[0][0] != first_start:
            return unobserved_starts, []
        # The window that is compared with one of the first windows starts at that one's end.
        due_starts = (end for _, end in first_windows if self._find_timer_millis(end) == timestamp)
        partial_starts = [
            start for start in due_starts if coverage.begins_late(self._windows, start)
        ]
        return unobserved_starts, partial_starts

    def _find_skips_at_end(self) -> tuple[list[int], list[int]]:
        """Return the starts of the last windows that were unobserved, and only partly covered."""
        unobserved_starts = list_unobserved_last_starts(self._windows, self._last_start.value())
        coverage = self._read_coverage()
        if coverage is None:
            return unobserved_starts, []
        return unobserved_starts, coverage.find_starts_ending_early(self._windows)

    def _read_coverage(self) -> Coverage | None:
        data = self._coverage.value()
        return Coverage.from_bytes(data) if data else None

    def _find_timer_millis(self, start: int) -> int:
        return self._timeline.find_timer_millis(self._windows.find_by_start(start))

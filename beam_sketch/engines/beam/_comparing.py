"""Brings the block of each window together with that of the window before, and compares them.

A window gets no answer if nobody *observed* it or the one before, because it lies beyond the first
or the last rows, or if the data covers one of the two only in part. Bounded input finds those
windows first, as side inputs. A stream compares every window, and then drops the answers that
stateful steps have meanwhile flagged.

`Coverage`, from `plan/_comparing.py`, records when the rows near both ends of the data fell. A
comparison is *partial* if that shows the data to begin or end inside one of its two windows. A
*digest* is a number that `_rows.py` gives for each tile with rows, and here only its window
matters. A window is known by its start, in microseconds. A *drain* stops a stream after moving its
watermark to the end of time.
"""

from collections.abc import Iterable, Iterator
from typing import Any

import apache_beam as beam
from apache_beam.transforms import userstate
from apache_beam.transforms.window import GlobalWindow, GlobalWindows, TimestampedValue
from apache_beam.utils.timestamp import Timestamp
from apache_beam.utils.windowed_value import WindowedValue

from beam_sketch.engines.beam._runners import build_completion_gate
from beam_sketch.engines.beam._windows import WindowPlan, build_window_into, to_interval_window
from beam_sketch.plan._comparing import (
    Coverage,
    compare_blocks,
    is_observed,
    list_comparing_windows,
    list_unobserved_first_starts,
    list_unobserved_last_starts,
    merge_stored_coverage,
    warn_of_partial_windows,
)
from beam_sketch.plan._question import WindowComparison
from beam_sketch.plan.rows._windows import EventWindows
from beam_sketch.plan.state._blocks import Block, SketchBlock

# The roles of the blocks that meet in one window: that of the window before, its own, and an empty
# one which says that the window must have no answer.
_BEFORE = 0
_AFTER = 1
_SKIP = 2
# A shuffle key, with a role and a block.
_BlockWithRole = tuple[str, tuple[int, Block]]
# A timer for this time fires only when the stream ends or is drained. The 1 is a second.
_END_OF_TIME = GlobalWindow().max_timestamp() - 1


def compare_with_window_before(
    blocks: beam.PCollection,
    question: WindowComparison,
    digests: beam.PCollection | None,
    shuffle_keys: list[str],
    coverage: beam.PCollection,
) -> beam.PCollection:
    """Compare each window that the data covers with the one before.

    `coverage` holds the serialized `Coverage` of each batch of rows. Only a stream has `digests`,
    which lie in the windows that have rows, and only a stream needs all its `shuffle_keys`.
    """

    def compare(key: str, sides: Iterable[tuple[int, Block]]) -> tuple[str, Block]:
        block_by_role = dict(sides)
        return key, compare_blocks(question, block_by_role.get(_BEFORE), block_by_role.get(_AFTER))

    windows = WindowPlan(blocks.windowing, assigns=False).regular_windows
    assert windows is not None
    coverage |= "Coverage of all time" >> beam.WindowInto(GlobalWindows())
    if digests is None:
        send = _build_bounded_sending_step(blocks, coverage, windows)
    else:
        # A stream has none of the four side inputs.
        send = beam.FlatMap(_send_to_both_windows, windows, None, None, None, None)
    changes = (
        blocks
        | "Both sides" >> send.with_output_types(_BlockWithRole)
        | "Pair" >> beam.GroupByKey()
        | "Compare" >> beam.MapTuple(compare).with_output_types(tuple[str, Block])
    )
    if digests is None:
        return changes
    return _drop_flagged_windows(changes, digests, coverage, windows, shuffle_keys)


def _send_to_both_windows(
    element: tuple[str, Block],
    windows: EventWindows,
    start_range: Any,
    partial_starts: list[int] | None,
    range_gate: Any,
    partial_gate: Any,
    window: Any = beam.DoFn.WindowParam,
) -> Iterator[Any]:
    """Yield a block as the `_AFTER` of its own window and as the `_BEFORE` of the next.

    On bounded input, `start_range` holds one pair: the first and the last start of a window with
    rows. Nothing then goes to a window that must have no answer. The gates only make Prism wait.
    """
    key, block = element
    targets = list_comparing_windows(windows, (window.start.micros, window.end.micros))
    for role, span in zip((_AFTER, _BEFORE), targets, strict=True):
        start = span[0]
        if start_range and not is_observed(windows, start, *start_range[0]):
            continue
        if start in (partial_starts or ()):
            continue
        target = to_interval_window(span)
        yield WindowedValue((key, (role, block)), target.max_timestamp(), [target])


def _build_bounded_sending_step(
    blocks: beam.PCollection, coverage: beam.PCollection, windows: EventWindows
) -> beam.PTransform:
    """Return `_send_to_both_windows` as a step, with the side inputs that bounded input has."""
    start_range = (
        blocks
        | "Starts" >> beam.Map(_to_start_range).with_output_types(tuple[int, int])
        | "All time" >> beam.WindowInto(GlobalWindows())
        | "Span" >> beam.CombineGlobally(_merge_ranges).without_defaults()
    )
    range_gate = build_completion_gate(start_range)
    partial_starts = (
        coverage
        | "Coverage" >> beam.CombineGlobally(_MergeCoverage()).without_defaults()
        | "Partial" >> beam.FlatMap(_find_partial_starts, windows).with_output_types(int)
    )
    return beam.FlatMap(
        _send_to_both_windows,
        windows,
        beam.pvalue.AsList(start_range),
        beam.pvalue.AsList(partial_starts),
        range_gate,
        build_completion_gate(partial_starts, "Coverage complete"),
    )


def _to_start_range(element: Any, window: Any = beam.DoFn.WindowParam) -> tuple[int, int]:
    return window.start.micros, window.start.micros


def _merge_ranges(ranges: Iterable[tuple[int, int]]) -> tuple[int, int]:
    """Return the smallest range that holds all these ranges."""
    # The empty range, in the 64 bits that Beam can encode.
    first = 2**63 - 1
    last = -(2**63)
    for earliest, latest in ranges:
        first = min(first, earliest)
        last = max(last, latest)
    return first, last


def _find_partial_starts(coverage: bytes, windows: EventWindows) -> list[int]:
    starts = Coverage.from_bytes(coverage).find_partial_starts(windows)
    warn_of_partial_windows(starts)
    return starts


class _MergeCoverage(beam.CombineFn):
    """Merges serialized coverage. Its accumulator is serialized too, so a state can hold it."""

    def create_accumulator(self) -> bytes:
        return b""

    def add_input(self, accumulator: bytes, coverage: bytes) -> bytes:
        return merge_stored_coverage([accumulator, coverage])

    def merge_accumulators(self, accumulators: Iterable[bytes]) -> bytes:
        return merge_stored_coverage(accumulators)

    def extract_output(self, accumulator: bytes) -> bytes:
        return accumulator


def _drop_flagged_windows(
    changes: beam.PCollection,
    digests: beam.PCollection,
    coverage: beam.PCollection,
    windows: EventWindows,
    shuffle_keys: list[str],
) -> beam.PCollection:
    """Drop a stream's answers for the windows that were unobserved or only partly covered.

    The flags could travel with the blocks to the shuffle "Pair". But the direct runner's timers
    hold no watermark back for that, so the flags meet the answers in a shuffle of their own.
    """

    def drop_if_flagged(key: str, blocks: Iterable[tuple[int, Block]]) -> list[tuple[str, Block]]:
        block_by_role = dict(blocks)
        return [] if _SKIP in block_by_role else [(key, block_by_role[_AFTER])]

    unobserved = (
        digests
        | "Starts" >> beam.Map(_to_keyed_start).with_output_types(tuple[int, int])
        | "All time" >> beam.WindowInto(GlobalWindows())
        | "Ends" >> beam.ParDo(_FindUnobservedWindows(windows)).with_output_types(int)
        | "Their windows" >> build_window_into(changes.windowing)
        | "Unseen" >> beam.FlatMap(_flag_keys, shuffle_keys).with_output_types(_BlockWithRole)
    )
    partial = (
        coverage
        | "One key" >> beam.Map(lambda data: (0, data)).with_output_types(tuple[int, bytes])
        | "Partial" >> beam.ParDo(_FindPartialWindows(windows)).with_output_types(int)
        | "Partial windows" >> build_window_into(changes.windowing)
        | "Uncovered" >> beam.FlatMap(_flag_keys, shuffle_keys).with_output_types(_BlockWithRole)
    )
    add_role = beam.MapTuple(lambda key, block: (key, (_AFTER, block)))
    answers = changes | "Answers" >> add_role.with_output_types(_BlockWithRole)
    return (
        (answers, unobserved, partial)
        | "With ends" >> beam.Flatten()
        | "Meet" >> beam.GroupByKey()
        | "Observed" >> beam.FlatMapTuple(drop_if_flagged).with_output_types(tuple[str, Block])
    )


def _to_keyed_start(digest: int, window: Any = beam.DoFn.WindowParam) -> Any:
    """Return the start of a window that has rows, under the one key that all of them share."""
    return TimestampedValue((0, window.start.micros), window.max_timestamp())


def _flag_keys(
    start: int, shuffle_keys: list[str], window: Any = beam.DoFn.WindowParam
) -> list[_BlockWithRole]:
    """Tell every key to skip the window with this start, but no window that only overlaps it."""
    if window.start.micros != start:
        return []
    return [(key, (_SKIP, SketchBlock())) for key in shuffle_keys]


class _FindUnobservedWindows(beam.DoFn):
    """Takes the starts of the windows that have rows, and gives those of unobserved comparisons.

    Those after the last rows are known only when the stream ends or is drained. Any of them that
    the watermark had passed by then was seen to be empty, and has its answer already. The timer
    `holding` keeps the others open: in a drain it fires in one bundle with `ending`.

    `beginning` fires as the first window with rows closes, and flags the comparisons at that end.
    """

    # The first and the last start of a window that had rows.
    RANGE = userstate.ReadModifyWriteStateSpec("span", beam.coders.FastPrimitivesCoder())
    BEGINNING = userstate.TimerSpec("beginning", userstate.TimeDomain.WATERMARK)
    HOLDING = userstate.TimerSpec("holding", userstate.TimeDomain.WATERMARK)
    ENDING = userstate.TimerSpec("ending", userstate.TimeDomain.WATERMARK)

    def __init__(self, windows: EventWindows) -> None:
        self._windows = windows

    def process(
        self,
        element: tuple[int, int],
        start_range: Any = beam.DoFn.StateParam(RANGE),
        beginning: Any = beam.DoFn.TimerParam(BEGINNING),
        holding: Any = beam.DoFn.TimerParam(HOLDING),
        ending: Any = beam.DoFn.TimerParam(ENDING),
    ) -> None:
        _, start = element
        # At first the range is empty, so this start is both a new first and a new last.
        first, last = start_range.read() or (start + 1, start - 1)
        if start < first:
            beginning.set(_find_last_instant(self._windows, start))
        if start > last:
            next_unobserved = list_unobserved_last_starts(self._windows, start)[0]
            holding.set(_find_last_instant(self._windows, next_unobserved))
            ending.set(_END_OF_TIME)
        if not first <= start <= last:
            start_range.write((min(first, start), max(last, start)))

    @userstate.on_timer(BEGINNING)  # type: ignore[untyped-decorator]
    def emit_first_windows(self, start_range: Any = beam.DoFn.StateParam(RANGE)) -> Iterator[Any]:
        first, _ = start_range.read()
        for start in list_unobserved_first_starts(self._windows, first):
            yield _stamp_start(self._windows, start)

    @userstate.on_timer(HOLDING)  # type: ignore[untyped-decorator]
    def hold_next_window(
        self,
        now: Any = beam.DoFn.TimestampParam,
        start_range: Any = beam.DoFn.StateParam(RANGE),
        holding: Any = beam.DoFn.TimerParam(HOLDING),
    ) -> None:
        """Set `holding` for the next window that would be unobserved if no more rows came."""
        _, last = start_range.read()
        for start in list_unobserved_last_starts(self._windows, last):
            last_instant = _find_last_instant(self._windows, start)
            # Timestamps add in seconds. The margin passes over the window that has just fired.
            if last_instant > now + 0.001:
                holding.set(last_instant)
                return

    @userstate.on_timer(ENDING)  # type: ignore[untyped-decorator]
    def emit_last_windows(self, start_range: Any = beam.DoFn.StateParam(RANGE)) -> Iterator[Any]:
        _, last = start_range.read()
        for start in list_unobserved_last_starts(self._windows, last):
            yield _stamp_start(self._windows, start)


class _FindPartialWindows(beam.DoFn):
    """Takes a stream's coverage, and gives the starts of the comparisons that it covers in part.

    The timer `closing` steps through the windows that have rows, and so keeps each open until it
    has been judged. In a drain it fires in one bundle with `ending`.
    """

    COVERAGE = userstate.CombiningValueStateSpec(
        "coverage", beam.coders.BytesCoder(), _MergeCoverage()
    )
    # The start of the window for which `closing` is set.
    NEXT = userstate.ReadModifyWriteStateSpec("next", beam.coders.VarIntCoder())
    CLOSING = userstate.TimerSpec("closing", userstate.TimeDomain.WATERMARK)
    ENDING = userstate.TimerSpec("ending", userstate.TimeDomain.WATERMARK)

    def __init__(self, windows: EventWindows) -> None:
        self._windows = windows

    def process(
        self,
        element: tuple[int, bytes],
        coverage: Any = beam.DoFn.StateParam(COVERAGE),
        next_start: Any = beam.DoFn.StateParam(NEXT),
        closing: Any = beam.DoFn.TimerParam(CLOSING),
        ending: Any = beam.DoFn.TimerParam(ENDING),
    ) -> None:
        """Add some coverage, and set `closing` for its window unless it is set for one as early."""
        _, data = element
        coverage.add(data)
        start, _ = Coverage.from_bytes(data).list_last_windows(self._windows)[0]
        scheduled_start = next_start.read()
        if scheduled_start is None or start < scheduled_start:
            next_start.write(start)
            closing.set(_find_last_instant(self._windows, start))
            ending.set(_END_OF_TIME)

    @userstate.on_timer(CLOSING)  # type: ignore[untyped-decorator]
    def judge_closing_window(
        self,
        coverage: Any = beam.DoFn.StateParam(COVERAGE),
        next_start: Any = beam.DoFn.StateParam(NEXT),
        closing: Any = beam.DoFn.TimerParam(CLOSING),
    ) -> Iterator[Any]:
        """Flag the closing window if the one before it begins late, and go on to the next."""
        start = next_start.read()
        coverage_so_far = Coverage.from_bytes(coverage.read())
        if coverage_so_far.begins_late(self._windows, start):
            yield self._flag(start)
        following_start, _ = self._windows.find_next(self._windows.find_by_start(start))
        # That is about the time of the latest row. Beyond it, `process` sets the timer again.
        if following_start <= coverage_so_far.times[-1]:
            next_start.write(following_start)
            closing.set(_find_last_instant(self._windows, following_start))
        else:
            next_start.clear()

    @userstate.on_timer(ENDING)  # type: ignore[untyped-decorator]
    def judge_last_windows(self, coverage: Any = beam.DoFn.StateParam(COVERAGE)) -> Iterator[Any]:
        """Flag the windows inside which the data ended."""
        for start in Coverage.from_bytes(coverage.read()).find_starts_ending_early(self._windows):
            yield self._flag(start)

    def _flag(self, start: int) -> TimestampedValue:
        warn_of_partial_windows([start])
        return _stamp_start(self._windows, start)


def _find_last_instant(windows: EventWindows, start: int) -> Timestamp:
    """Return the last millisecond of the window with this start."""
    return Timestamp(micros=windows.find_by_start(start)[1] - 1000)


def _stamp_start(windows: EventWindows, start: int) -> TimestampedValue:
    """Return a window's start with a timestamp that will put it into that window."""
    return TimestampedValue(start, _find_last_instant(windows, start))

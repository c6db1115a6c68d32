"""Bringing the block of each window together with that of the window before."""

import logging
from collections.abc import Iterable, Iterator
from typing import Any

import apache_beam as beam
from apache_beam.transforms import userstate
from apache_beam.transforms import window as windowing
from apache_beam.utils.timestamp import Timestamp
from apache_beam.utils.windowed_value import WindowedValue

from beam_sketch.engines.beam._windows import Windows, until_complete, window_into
from beam_sketch.plan._comparing import (
    Coverage,
    compare_blocks,
    describe_partial_window,
    is_observed,
    list_comparing_windows,
    list_unobserved_first_starts,
    list_unobserved_last_starts,
    merge_stored_coverage,
)
from beam_sketch.plan._question import WindowComparison
from beam_sketch.plan.rows._windows import EventWindows
from beam_sketch.plan.state._blocks import Block, SketchBlock

_LOG = logging.getLogger("beam_sketch")
_BEFORE, _AFTER, _UNSEEN = 0, 1, 2
_Side = tuple[str, tuple[int, Block]]
_END_OF_TIME = windowing.GlobalWindow().max_timestamp() - 1


def with_window_before(
    blocks: Any, question: WindowComparison, marks: Any, keys: list[str], coverage: Any
) -> Any:
    """Compare each window that the data covers with the one before.

    `coverage` holds the stored `Coverage` of each batch of rows. A stream also gives `marks`, which
    lie in the windows that have rows, and all its `keys`.
    """

    def compare(key: str, sides: Iterable[tuple[int, Block]]) -> tuple[str, Block]:
        found = dict(sides)
        return key, compare_blocks(question, found.get(_BEFORE), found.get(_AFTER))

    windows = Windows(blocks.windowing, assigned=False).regular
    assert windows is not None
    coverage |= "Coverage of all time" >> beam.WindowInto(windowing.GlobalWindows())
    span = gate = partial = covered = None
    if marks is None:
        starts = (
            blocks
            | "Starts" >> beam.Map(_start).with_output_types(tuple[int, int])
            | "All time" >> beam.WindowInto(windowing.GlobalWindows())
            | "Span" >> beam.CombineGlobally(_span).without_defaults()
        )
        span, gate = beam.pvalue.AsList(starts), until_complete(starts)
        partial_starts = (
            coverage
            | "Coverage" >> beam.CombineGlobally(_MergeCoverage()).without_defaults()
            | "Partial" >> beam.FlatMap(_partial_starts, windows).with_output_types(int)
        )
        partial = beam.pvalue.AsList(partial_starts)
        covered = until_complete(partial_starts, "Coverage complete")
    both = beam.FlatMap(_both_sides, windows, span, partial, gate, covered).with_output_types(_Side)
    changes = (
        blocks
        | "Both sides" >> both
        | "Pair" >> beam.GroupByKey()
        | "Compare" >> beam.MapTuple(compare).with_output_types(tuple[str, Block])
    )
    return changes if marks is None else _observed(changes, marks, coverage, windows, keys)


def _observed(
    changes: Any, marks: Any, coverage: Any, windows: EventWindows, keys: list[str]
) -> Any:
    """In a shuffle of its own, as the direct runner's timers hold no watermark back for "Pair"."""

    def unless_unseen(key: str, held: Iterable[tuple[int, Block]]) -> list[tuple[str, Block]]:
        found = dict(held)
        return [] if _UNSEEN in found else [(key, found[_AFTER])]

    unseen = (
        marks
        | "Starts" >> beam.Map(_seen).with_output_types(tuple[int, int])
        | "All time" >> beam.WindowInto(windowing.GlobalWindows())
        | "Ends" >> beam.ParDo(_Ends(windows)).with_output_types(int)
        | "Their windows" >> window_into(changes.windowing)
        | "Unseen" >> beam.FlatMap(_unseen, keys).with_output_types(_Side)
    )
    partial = (
        coverage
        | "One key" >> beam.Map(lambda data: (0, data)).with_output_types(tuple[int, bytes])
        | "Partial" >> beam.ParDo(_PartialWindows(windows)).with_output_types(int)
        | "Partial windows" >> window_into(changes.windowing)
        | "Uncovered" >> beam.FlatMap(_unseen, keys).with_output_types(_Side)
    )
    answers = beam.MapTuple(lambda key, block: (key, (_AFTER, block))).with_output_types(_Side)
    return (
        (changes | "Answers" >> answers, unseen, partial)
        | "With ends" >> beam.Flatten()
        | "Meet" >> beam.GroupByKey()
        | "Observed" >> beam.FlatMapTuple(unless_unseen).with_output_types(tuple[str, Block])
    )


class _Ends(beam.DoFn):
    """From the starts of the windows that have rows to those of the windows that nobody observed.

    Those after the last rows are known only when the stream ends or is drained. Any of them that
    the watermark had passed by then was seen to be empty, and has its answer already. The timer
    `holding` keeps the others open: in a drain it fires in one bundle with `ending`.
    """

    SPAN = userstate.ReadModifyWriteStateSpec("span", beam.coders.FastPrimitivesCoder())
    BEGINNING = userstate.TimerSpec("beginning", userstate.TimeDomain.WATERMARK)
    HOLDING = userstate.TimerSpec("holding", userstate.TimeDomain.WATERMARK)
    ENDING = userstate.TimerSpec("ending", userstate.TimeDomain.WATERMARK)

    def __init__(self, windows: EventWindows) -> None:
        self._windows = windows

    def process(
        self,
        element: tuple[int, int],
        span: Any = beam.DoFn.StateParam(SPAN),
        beginning: Any = beam.DoFn.TimerParam(BEGINNING),
        holding: Any = beam.DoFn.TimerParam(HOLDING),
        ending: Any = beam.DoFn.TimerParam(ENDING),
    ) -> None:
        start = element[1]
        first, last = span.read() or (start + 1, start - 1)
        if start < first:
            beginning.set(self._last_instant(start))
        if start > last:
            holding.set(self._last_instant(list_unobserved_last_starts(self._windows, start)[0]))
            ending.set(_END_OF_TIME)
        if not first <= start <= last:
            span.write((min(first, start), max(last, start)))

    @userstate.on_timer(BEGINNING)  # type: ignore[untyped-decorator]
    def begin(self, span: Any = beam.DoFn.StateParam(SPAN)) -> Iterator[Any]:
        return self._stamped(list_unobserved_first_starts(self._windows, span.read()[0]))

    @userstate.on_timer(HOLDING)  # type: ignore[untyped-decorator]
    def hold(
        self,
        now: Any = beam.DoFn.TimestampParam,
        span: Any = beam.DoFn.StateParam(SPAN),
        holding: Any = beam.DoFn.TimerParam(HOLDING),
    ) -> None:
        ends = map(self._last_instant, list_unobserved_last_starts(self._windows, span.read()[1]))
        if (later := next((end for end in ends if end > now + 0.001), None)) is not None:
            holding.set(later)

    @userstate.on_timer(ENDING)  # type: ignore[untyped-decorator]
    def end(self, span: Any = beam.DoFn.StateParam(SPAN)) -> Iterator[Any]:
        return self._stamped(list_unobserved_last_starts(self._windows, span.read()[1]))

    def _last_instant(self, start: int) -> Any:
        return _last_instant(self._windows, start)

    def _stamped(self, starts: Iterable[int]) -> Iterator[Any]:
        return (windowing.TimestampedValue(own, self._last_instant(own)) for own in starts)


class _MergeCoverage(beam.CombineFn):
    """Its accumulator is stored coverage too, which a state can hold."""

    def create_accumulator(self) -> bytes:
        return b""

    def add_input(self, accumulator: bytes, coverage: bytes) -> bytes:
        return merge_stored_coverage([accumulator, coverage])

    def merge_accumulators(self, accumulators: Iterable[bytes]) -> bytes:
        return merge_stored_coverage(accumulators)

    def extract_output(self, accumulator: bytes) -> bytes:
        return accumulator


class _PartialWindows(beam.DoFn):
    """From a stream's coverage to the starts of the windows whose comparison it covers in part.

    The timer `closing` steps through the windows that have rows, and so keeps each open until it
    has been judged. As in `_Ends`, in a drain it fires in one bundle with `ending`.
    """

    COVERAGE = userstate.CombiningValueStateSpec(
        "coverage", beam.coders.BytesCoder(), _MergeCoverage()
    )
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
        coverage.add(element[1])
        start, _ = Coverage.from_bytes(element[1]).list_last_windows(self._windows)[0]
        if (waiting := next_start.read()) is None or start < waiting:
            next_start.write(start)
            closing.set(_last_instant(self._windows, start))
            ending.set(_END_OF_TIME)

    @userstate.on_timer(CLOSING)  # type: ignore[untyped-decorator]
    def close(
        self,
        coverage: Any = beam.DoFn.StateParam(COVERAGE),
        next_start: Any = beam.DoFn.StateParam(NEXT),
        closing: Any = beam.DoFn.TimerParam(CLOSING),
    ) -> Iterator[Any]:
        windows, start = self._windows, next_start.read()
        so_far = Coverage.from_bytes(coverage.read())
        if so_far.begins_late(windows, start):
            yield self._flag(start)
        following, _ = windows.find_next(windows.find_by_start(start))
        if following <= so_far.times[-1]:
            next_start.write(following)
            closing.set(_last_instant(windows, following))
        else:
            next_start.clear()

    @userstate.on_timer(ENDING)  # type: ignore[untyped-decorator]
    def end(self, coverage: Any = beam.DoFn.StateParam(COVERAGE)) -> Iterator[Any]:
        whole = Coverage.from_bytes(coverage.read())
        for start, _ in whole.list_last_windows(self._windows):
            if whole.ends_early(self._windows, start):
                yield self._flag(start)

    def _flag(self, start: int) -> Any:
        _LOG.warning("%s", describe_partial_window(start))
        return windowing.TimestampedValue(start, _last_instant(self._windows, start))


def _last_instant(windows: EventWindows, start: int) -> Any:
    return Timestamp(micros=windows.find_by_start(start)[1] - 1000)


def _partial_starts(data: bytes, windows: EventWindows) -> list[int]:
    starts = Coverage.from_bytes(data).find_partial_starts(windows)
    for start in {*starts[:1], *starts[-1:]}:
        _LOG.warning("%s", describe_partial_window(start))
    return starts


def _seen(mark: int, window: Any = beam.DoFn.WindowParam) -> Any:
    return windowing.TimestampedValue((0, window.start.micros), window.max_timestamp())


def _unseen(start: int, keys: list[str], window: Any = beam.DoFn.WindowParam) -> list[_Side]:
    return [(key, (_UNSEEN, SketchBlock())) for key in keys if window.start.micros == start]


def _start(element: Any, window: Any = beam.DoFn.WindowParam) -> tuple[int, int]:
    return window.start.micros, window.start.micros


def _span(spans: Iterable[tuple[int, int]]) -> tuple[int, int]:
    """The first and the last start of a window."""
    first, last = 2**63 - 1, -(2**63)
    for earliest, latest in spans:
        first, last = min(first, earliest), max(last, latest)
    return first, last


def _both_sides(
    element: tuple[str, Block],
    windows: EventWindows,
    span: Any,
    partial: list[int] | None,
    gate: Any,
    covered: Any,
    window: Any = beam.DoFn.WindowParam,
) -> Iterator[Any]:
    """A block is the `after` of its own window and the `before` of the next."""
    key, block = element
    answers = list_comparing_windows(windows, (window.start.micros, window.end.micros))
    for side, (start, end) in zip((_AFTER, _BEFORE), answers, strict=True):
        if not span or (is_observed(windows, start, *span[0]) and start not in (partial or ())):
            target = windowing.IntervalWindow(Timestamp(micros=start), Timestamp(micros=end))
            yield WindowedValue((key, (side, block)), target.max_timestamp(), [target])

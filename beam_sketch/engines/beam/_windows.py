"""Which windows a transform works in, how rows reach them, and which ways of firing are sound.

Lengths and times are in microseconds. A `Span` is a window's start and end.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import apache_beam as beam
import numpy as np
from apache_beam.transforms import trigger, window
from apache_beam.utils.timestamp import Duration, Timestamp

from beam_sketch.core._errors import ParameterError
from beam_sketch.core._kernel import Array
from beam_sketch.engines.beam._upstream import is_newly_windowed, may_be_restamped
from beam_sketch.plan.rows._windows import (
    CalendarWindows,
    Deadline,
    EvenTiles,
    EventWindows,
    Span,
    Tiles,
    TimeWindows,
    Window,
)

_MICROS_PER_SECOND = 10**6


@dataclasses.dataclass(frozen=True)
class WindowPlan:
    """How rows reach their windows: they keep the input's, or we assign them by event time.

    In sliding windows Beam hands each element over once for each window that holds it. If we then
    assign its rows anew, each row must still reach each of its windows once. `input_period` and
    `moves_copies` are the two ways of seeing to that.
    """

    # The windowing of the results.
    windowing: beam.Windowing
    # Whether we assign the rows to those windows.
    assigns: bool
    input_is_global: bool = False
    # The period of a sliding input, of whose copies only that in the latest window is read.
    input_period: int | None = None
    # A step after WindowInto may have changed the timestamps, which then no longer show which copy
    # that is. So every copy is read instead. Each copy is moved by whole window lengths, to a
    # window that holds the row's own time. Each such window then gets exactly one copy.
    moves_copies: bool = False
    # Whether the job's arguments gave `windowing` its trigger.
    adds_trigger: bool = False

    @classmethod
    def choose(
        cls,
        pcoll: beam.PCollection,
        requested: EventWindows | None,
        rows_have_times: bool,
        times_give_order: bool,
    ) -> Self:
        """Plan the windows for an input and for the `window` that the job requests, if any.

        `rows_have_times` says that rows have times apart from their elements' timestamps. With
        `times_give_order` the question orders events by them, so they are of use in any windows.
        """
        windowing = pcoll.windowing
        window_fn = windowing.windowfn
        if isinstance(window_fn, window.GlobalWindows):
            if requested is None:
                return cls(windowing, assigns=False, input_is_global=True)
            new_windowing = beam.Windowing(
                _to_window_fn(requested),
                windowing.triggerfn,
                windowing.accumulation_mode,
                windowing.timestamp_combiner,
                windowing.allowed_lateness,
            )
            return cls(new_windowing, assigns=True, input_is_global=True)
        if requested is not None:
            raise ParameterError("the input is windowed already; leave out window, or WindowInto")
        if not rows_have_times:
            return cls(windowing, assigns=False)
        # The input is windowed, but its rows have their own times, so we place them anew. The tests
        # are of exact types, as a subclass may assign windows in any way.
        if type(window_fn) is window.SlidingWindows and window_fn.period <= window_fn.size:
            period_divides_size = window_fn.size.micros % window_fn.period.micros == 0
            if period_divides_size and not is_newly_windowed(pcoll):
                return cls(windowing, assigns=True, moves_copies=True)
            if may_be_restamped(pcoll):
                raise ParameterError(
                    "after a shuffle or batching, time can place rows only in sliding windows "
                    "whose period divides their size; leave out time, or WindowInto and give window"
                )
            return cls(windowing, assigns=True, input_period=window_fn.period.micros)
        if type(window_fn) in (window.FixedWindows, window.Sessions, CalendarWindowFn):
            return cls(windowing, assigns=True)
        if not times_give_order:
            raise ParameterError(
                f"time cannot place rows in these {type(window_fn).__name__}; give the elements "
                "timestamps before WindowInto and leave out time"
            )
        return cls(windowing, assigns=False)

    def with_firings(
        self, input_windowing: beam.Windowing, lateness_micros: int, early_micros: int
    ) -> Self:
        """Return this plan with late and early firings, each of which holds all the rows so far.

        A length of 0 asks for no such firings.
        """
        if not (lateness_micros or early_micros):
            return self
        if not self.input_is_global or not WindowPlan(input_windowing, assigns=False).fires_once:
            raise ParameterError(
                "the input has its own windows, trigger or lateness; give allowed_lateness and "
                "early firing to that WindowInto, or leave it out and give window"
            )
        early_seconds, fraction = divmod(early_micros, _MICROS_PER_SECOND)
        if fraction:
            raise ParameterError("early_every must be a whole number of seconds on Beam")
        early = trigger.AfterProcessingTime(early_seconds) if early_micros else None
        late = trigger.AfterCount(1) if lateness_micros else None
        windowing = beam.Windowing(
            self.windowing.windowfn,
            trigger.AfterWatermark(early, late),
            trigger.AccumulationMode.ACCUMULATING,
            self.windowing.timestamp_combiner,
            Duration(micros=lateness_micros),
        )
        return dataclasses.replace(self, windowing=windowing, adds_trigger=True)

    @property
    def timestamp_combiner(self) -> Callable[[Array], Any] | None:
        """What picks a result's timestamp from its rows', or None if that is its window's end."""
        combiner = self.windowing.timestamp_combiner
        if combiner == window.TimestampCombiner.OUTPUT_AT_EOW:
            return None
        return np.max if combiner == window.TimestampCombiner.OUTPUT_AT_LATEST else np.min

    @property
    def is_global(self) -> bool:
        return isinstance(self.windowing.windowfn, window.GlobalWindows)

    @property
    def is_merging(self) -> bool:
        """Whether windows merge, as sessions do."""
        return bool(self.windowing.windowfn.is_merging())

    @property
    def regular_windows(self) -> EventWindows | None:
        """The windows, if they are fixed, sliding or of a calendar."""
        window_fn = self.windowing.windowfn
        if isinstance(window_fn, CalendarWindowFn):
            return window_fn.windows
        if type(window_fn) not in (window.FixedWindows, window.SlidingWindows):
            return None
        period = getattr(window_fn, "period", window_fn.size)
        return TimeWindows(window_fn.size.micros, period.micros, window_fn.offset.micros)

    @property
    def tiles(self) -> Tiles | None:
        """The tiles that we place rows in, if we do. Under sessions each microsecond is one."""
        if not self.assigns or self.moves_copies:
            return None
        return EvenTiles(1) if self.regular_windows is None else self.regular_windows.tiles

    @property
    def deadline(self) -> Deadline:
        """When a row that we place is late: once none of its windows may be open."""
        windows = self.regular_windows
        if windows is None:
            # A row's own session lasts for one gap. So does the last window that holds the row,
            # among windows of that length which start every microsecond.
            windows = TimeWindows(self.windowing.windowfn.gap_size.micros, 1)
        return Deadline(windows.find_last_ends, self.windowing.allowed_lateness.micros)

    @property
    def has_repeated_firings(self) -> bool:
        """Whether a later firing of a window takes the place of the earlier ones."""
        accumulates = self.windowing.accumulation_mode == trigger.AccumulationMode.ACCUMULATING
        return bool(accumulates) and not self.fires_once

    @property
    def fires_once(self) -> bool:
        """Whether each window gives one result, with all its rows."""
        has_default_trigger = isinstance(self.windowing.triggerfn, trigger.DefaultTrigger)
        return has_default_trigger and not self.windowing.allowed_lateness.micros

    @property
    def can_chain_shuffles(self) -> bool:
        """Whether one shuffle's result can feed another as the whole of its window.

        It cannot if a window fires several times, or if sessions would merge again in the second.
        """
        return self.fires_once and not self.is_merging

    def validate(self, bounded: bool) -> None:
        """Refuse windows and triggers that would give a wrong answer or none."""
        if not bounded and self.is_global and self.fires_once:
            raise ParameterError(
                "the input is unbounded, and the global window never ends; give window or "
                "early_every, or use WindowInto with windows or a trigger"
            )
        if _has_count_above_one(self.windowing.triggerfn):
            raise ParameterError(
                "AfterCount above 1 would count batches of rows, not rows; use AfterCount(1), "
                "AfterProcessingTime or AfterWatermark"
            )


def _has_count_above_one(trigger_fn: trigger.TriggerFn) -> bool:
    """Return whether a trigger, or any trigger within it, waits for several elements."""
    if isinstance(trigger_fn, trigger.AfterCount):
        return bool(trigger_fn.count > 1)
    members: list[Any] = []
    for value in vars(trigger_fn).values():
        members += value if isinstance(value, list | tuple) else [value]
    inner_triggers = (member for member in members if isinstance(member, trigger.TriggerFn))
    return any(map(_has_count_above_one, inner_triggers))


class CalendarWindowFn(window.NonMergingWindowFn):
    """Windows of the calendar, such as the days or months of a time zone."""

    def __init__(self, windows: CalendarWindows) -> None:
        self.windows = windows

    def assign(self, context: Any) -> list[Any]:
        return [to_interval_window(self.windows.tiles.find_bounds(context.timestamp.micros))]

    def get_window_coder(self) -> Any:
        return beam.coders.coders.IntervalWindowCoder()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, CalendarWindowFn) and other.windows == self.windows

    def __hash__(self) -> int:
        return hash(self.windows)


def _to_window_fn(windows: EventWindows) -> window.WindowFn:
    if isinstance(windows, CalendarWindows):
        return CalendarWindowFn(windows)
    size = Duration(micros=windows.size)
    period = Duration(micros=windows.period)
    offset = Timestamp(micros=windows.offset)
    if size == period:
        return window.FixedWindows(size, offset)
    return window.SlidingWindows(size, period, offset)


def to_interval_window(span: Span) -> window.IntervalWindow:
    start, end = span
    return window.IntervalWindow(Timestamp(micros=start), Timestamp(micros=end))


def get_window_bounds(beam_window: Any) -> Window:
    """Return the start and the end of a window in microseconds, or None for the global window.

    A window of the user's own class may have no start, and is then known by its end.
    """
    if isinstance(beam_window, window.GlobalWindow):
        return None
    try:
        return beam_window.start.micros, beam_window.end.micros
    except NotImplementedError:
        return beam_window.end.micros, beam_window.end.micros


def build_window_into(windowing: beam.Windowing) -> beam.WindowInto:
    """Return the step that applies a whole Windowing. Beam alone would leave out its lateness."""
    return beam.WindowInto(windowing, allowed_lateness=windowing.allowed_lateness)

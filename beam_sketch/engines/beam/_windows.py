"""Which windows a transform works in, and which ways of firing them are sound.

Making steps wait, on runners that keep a watermark in batch too, as Prism does.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import apache_beam as beam
import numpy as np
from apache_beam.runners.portability.fn_api_runner import FnApiRunner
from apache_beam.transforms import trigger, window
from apache_beam.utils.timestamp import MIN_TIMESTAMP, Duration, Timestamp
from apache_beam.utils.windowed_value import WindowedValue

from beam_sketch.core._errors import ParameterError
from beam_sketch.core._kernel import Array
from beam_sketch.engines.beam._upstream import is_newly_windowed, may_be_restamped
from beam_sketch.plan.rows._windows import (
    CalendarWindows,
    Deadline,
    EvenTiles,
    EventWindows,
    Tiles,
    TimeWindows,
    Window,
)


class CalendarWindowFn(window.NonMergingWindowFn):
    def __init__(self, windows: CalendarWindows) -> None:
        self.windows = windows

    def assign(self, context: Any) -> list[Any]:
        start, end = self.windows.tiles.find_bounds(context.timestamp.micros)
        return [window.IntervalWindow(Timestamp(micros=start), Timestamp(micros=end))]

    def get_window_coder(self) -> Any:
        return beam.coders.coders.IntervalWindowCoder()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, CalendarWindowFn) and other.windows == self.windows

    def __hash__(self) -> int:
        return hash(self.windows)


def _window_fn(windows: EventWindows) -> Any:
    if isinstance(windows, CalendarWindows):
        return CalendarWindowFn(windows)
    size, period = Duration(micros=windows.size), Duration(micros=windows.period)
    offset = Timestamp(micros=windows.offset)
    if size == period:
        return window.FixedWindows(size, offset)
    return window.SlidingWindows(size, period, offset)


def bounds_of(own: Any) -> Window:
    """A window of the user's own class may have no start, and is then known by its end."""
    if isinstance(own, window.GlobalWindow):
        return None
    try:
        return own.start.micros, own.end.micros
    except NotImplementedError:
        return own.end.micros, own.end.micros


def window_into(windowing: Any) -> Any:
    """Beam takes all else from a Windowing, but not its lateness."""
    return beam.WindowInto(windowing, allowed_lateness=windowing.allowed_lateness)


@dataclasses.dataclass(frozen=True)
class Windows:
    """How rows reach their windows: they keep the input's, or we assign them by event time."""

    windowing: Any
    assigned: bool
    input_is_global: bool = False
    # The input's period if it slides and we assign: each element then arrives once a window, and
    # only the copy in its latest window is read.
    input_period: int | None = None
    # In place of that, where timestamps may no longer tell which copy that is, each of them moves
    # by whole lengths to a window that holds its row. So each such window gets one.
    moves_copies: bool = False
    # Whether arguments gave `windowing` its trigger.
    triggered: bool = False

    @classmethod
    def plan(cls, pcoll: Any, wanted: EventWindows | None, timed: bool, ordered: bool) -> "Windows":
        """With `timed`, rows have times apart from their elements'. `ordered` ones need them."""
        windowing = pcoll.windowing
        found = windowing.windowfn
        if isinstance(found, window.GlobalWindows):
            if wanted is None:
                return cls(windowing, assigned=False, input_is_global=True)
            replaced = beam.Windowing(
                _window_fn(wanted),
                windowing.triggerfn,
                windowing.accumulation_mode,
                windowing.timestamp_combiner,
                windowing.allowed_lateness,
            )
            return cls(replaced, assigned=True, input_is_global=True)
        if wanted is not None:
            raise ParameterError("the input is windowed already; leave out window, or WindowInto")
        if not timed:
            return cls(windowing, assigned=False)
        if type(found) is window.SlidingWindows and found.period <= found.size:
            if found.size.micros % found.period.micros == 0 and not is_newly_windowed(pcoll):
                return cls(windowing, assigned=True, moves_copies=True)
            if may_be_restamped(pcoll):
                raise ParameterError(
                    "after a shuffle or batching, time can place rows only in sliding windows "
                    "whose period divides their size; leave out time, or WindowInto and give window"
                )
            return cls(windowing, assigned=True, input_period=found.period.micros)
        if type(found) in (window.FixedWindows, window.Sessions, CalendarWindowFn):
            return cls(windowing, assigned=True)
        if not ordered:
            raise ParameterError(
                f"time cannot place rows in these {type(found).__name__}; give the elements "
                "timestamps before WindowInto and leave out time"
            )
        return cls(windowing, assigned=False)

    def firing(self, given: Any, lateness: int, early_every: int) -> "Windows":
        """With the firings that these microseconds ask for, each holding all the rows so far."""
        if not (lateness or early_every):
            return self
        if not self.input_is_global or not Windows(given, assigned=False).fires_once:
            raise ParameterError(
                "the input has its own windows, trigger or lateness; give allowed_lateness and "
                "early firing to that WindowInto, or leave it out and give window"
            )
        if early_every % 10**6:
            raise ParameterError("early_every must be a whole number of seconds on Beam")
        early = trigger.AfterProcessingTime(early_every // 10**6) if early_every else None
        fired = trigger.AfterWatermark(early, trigger.AfterCount(1) if lateness else None)
        windowing = beam.Windowing(
            self.windowing.windowfn,
            fired,
            trigger.AccumulationMode.ACCUMULATING,
            self.windowing.timestamp_combiner,
            Duration(micros=lateness),
        )
        return dataclasses.replace(self, windowing=windowing, triggered=True)

    @property
    def pick_stamp(self) -> Callable[[Array], Any] | None:
        """Which of its rows' timestamps a result takes, unless that is its window's end."""
        combiner, kinds = self.windowing.timestamp_combiner, window.TimestampCombiner
        if combiner == kinds.OUTPUT_AT_EOW:
            return None
        return np.max if combiner == kinds.OUTPUT_AT_LATEST else np.min

    @property
    def is_global(self) -> bool:
        return isinstance(self.windowing.windowfn, window.GlobalWindows)

    @property
    def regular(self) -> EventWindows | None:
        """The windows, if they are fixed, sliding or of a calendar."""
        found = self.windowing.windowfn
        if isinstance(found, CalendarWindowFn):
            return found.windows
        if type(found) not in (window.FixedWindows, window.SlidingWindows):
            return None
        period = getattr(found, "period", found.size)
        return TimeWindows(found.size.micros, period.micros, found.offset.micros)

    @property
    def tiles(self) -> Tiles | None:
        """The tiles that we place rows in, if we do. Under sessions each instant is one."""
        if not self.assigned or self.moves_copies:
            return None
        return EvenTiles(1) if self.regular is None else self.regular.tiles

    @property
    def deadline(self) -> Deadline:
        """For rows that we place. A row is in time while any of its windows may be open."""
        lateness = self.windowing.allowed_lateness.micros
        if self.regular is not None:
            return Deadline(self.regular.find_last_ends, lateness)
        return Deadline(
            TimeWindows(self.windowing.windowfn.gap_size.micros, 1).find_last_ends, lateness
        )

    @property
    def repeats(self) -> bool:
        """Whether a later firing of a window takes the place of the earlier ones."""
        accumulates = self.windowing.accumulation_mode == trigger.AccumulationMode.ACCUMULATING
        return bool(accumulates) and not self.fires_once

    @property
    def fires_once(self) -> bool:
        """Whether each window gives one result, with all its rows."""
        default = isinstance(self.windowing.triggerfn, trigger.DefaultTrigger)
        return default and not self.windowing.allowed_lateness.micros

    @property
    def is_plain(self) -> bool:
        """Whether one shuffle's result can feed another as the whole of its window."""
        return self.fires_once and not self.windowing.windowfn.is_merging()

    def assign(self) -> Any:
        return window_into(self.windowing)

    def check(self, bounded: bool) -> None:
        """Refuse what would give a wrong answer or none."""
        if not bounded and self.is_global and self.fires_once:
            raise ParameterError(
                "the input is unbounded, and the global window never ends; give window or "
                "early_every, or use WindowInto with windows or a trigger"
            )
        if _counts_elements(self.windowing.triggerfn):
            raise ParameterError(
                "AfterCount above 1 would count batches of rows, not rows; use AfterCount(1), "
                "AfterProcessingTime or AfterWatermark"
            )


def _counts_elements(fired: Any) -> bool:
    if isinstance(fired, trigger.AfterCount):
        return bool(fired.count > 1)
    parts = [p for v in vars(fired).values() for p in (v if isinstance(v, list | tuple) else [v])]
    return any(_counts_elements(part) for part in parts if isinstance(part, trigger.TriggerFn))


# DirectRunner runs on Prism where it can, and so may any job server.
_MAY_BE_PRISM = ("PrismRunner", "SwitchingDirectRunner", "PortableRunner")


def held(pcoll: Any) -> Any:
    """Bounded input whose watermark stays at the beginning of time until all of it is there.

    After a shuffle, elements are stamped with the end of their window, and the watermark follows
    them. Each row that we then move to an earlier window would be dropped as late. Carrying windows
    in keys would only put that off: the results must enter their windows in the end, and would be
    late for the next shuffle.
    """
    # FnApiRunner drops nothing as late, and would copy every element to flatten them.
    if isinstance(pcoll.pipeline.runner, FnApiRunner):
        return pcoll
    if not may_split_sessions(pcoll):
        return _join_hold(pcoll)
    # Once the hold ends, the watermark follows the earliest element still on its way to the
    # shuffle. So each is stamped with the beginning of time, up to the stage that feeds it.
    backdate = beam.Map(_backdate).with_output_types(tuple[int, pcoll.element_type])
    restore = beam.Map(_restore_stamp).with_output_types(pcoll.element_type)
    return _join_hold(pcoll | "Backdate" >> backdate) | "Restore stamps" >> restore


def may_split_sessions(pcoll: Any) -> bool:
    """Tell whether a shuffle of it gives whole sessions only if the watermark moves in one leap.

    Prism fires each element once the watermark passes the element's own, unmerged window, and
    merges only the windows that fire together.
    """
    may_be_prism = type(pcoll.pipeline.runner).__name__ in _MAY_BE_PRISM
    return may_be_prism and bool(pcoll.windowing.windowfn.is_merging())


def _backdate(
    element: Any, stamp: Any = beam.DoFn.TimestampParam, own_window: Any = beam.DoFn.WindowParam
) -> Any:
    return WindowedValue((stamp.micros, element), MIN_TIMESTAMP, [own_window])


def _restore_stamp(backdated: tuple[int, Any], own_window: Any = beam.DoFn.WindowParam) -> Any:
    micros, element = backdated
    return WindowedValue(element, Timestamp(micros=micros), [own_window])


def _join_hold(pcoll: Any) -> Any:
    waiting = pcoll | "Hold" >> _Finished() | "Hold window" >> window_into(pcoll.windowing)
    waiting.element_type = pcoll.element_type
    return (pcoll, waiting) | "Held" >> beam.Flatten()


def until_complete(side: Any, label: str = "Complete") -> Any:
    """One more side input, which keeps a step waiting until the bounded `side` is whole; or None.

    Prism runs a step on all its waiting elements once its side inputs' watermarks have reached its
    own, although those of later windows are still missing.
    """
    if type(side.pipeline.runner).__name__ not in _MAY_BE_PRISM:
        return None
    return beam.pvalue.AsIter(side | label >> _Finished())


class _Finished(beam.PTransform):
    """No elements, and a watermark that leaps from the first time to the last as the input ends."""

    def expand(self, pcoll: Any) -> Any:
        ended = (
            pcoll
            | "Discard" >> beam.FlatMap(_nothing).with_output_types(bytes)
            | "All time" >> beam.WindowInto(window.GlobalWindows(), trigger.DefaultTrigger())
        )
        wait = beam.FlatMap(_nothing, beam.pvalue.AsIter(ended))
        waiting = pcoll.pipeline | "Start" >> beam.Impulse() | "Wait" >> wait
        waiting.element_type = pcoll.element_type
        return waiting


def _nothing(element: Any, ended: Any = None) -> list[Any]:
    return []

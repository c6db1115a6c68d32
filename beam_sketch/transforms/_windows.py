"""Which windows a transform works in, and which ways of firing them are sound."""

import dataclasses
import math
from typing import Any

import apache_beam as beam
from apache_beam.transforms import trigger, window
from apache_beam.utils.timestamp import Duration

from beam_sketch.core._errors import ParameterError
from beam_sketch.core._kernel import Array
from beam_sketch.core._timestamps import Length, duration_micros

_MOST_OVERLAP = 10_000


def window_fn_of(size: Length | None, every: Length | None) -> Any:
    """The windows that the arguments `window` and `every` ask for, if any."""
    if size is None:
        if every is not None:
            raise ParameterError("every needs window, the length of the windows that slide")
        return None
    length = duration_micros("window", size)
    period = length if every is None else duration_micros("every", every)
    if period > length:
        raise ParameterError(f"every ({every}) is longer than window ({size}), which skips rows")
    if length > _MOST_OVERLAP * period:
        raise ParameterError(f"window and every put each row in over {_MOST_OVERLAP:,} windows")
    if period == length:
        return window.FixedWindows(Duration(micros=length))
    return window.SlidingWindows(Duration(micros=length), Duration(micros=period))


@dataclasses.dataclass(frozen=True)
class Panes:
    """The longest stretches of time whose rows all fall into the same windows, in microseconds."""

    width: int
    offset: int

    @classmethod
    def of(cls, window_fn: Any) -> "Panes":
        if type(window_fn) is window.FixedWindows:
            return cls(window_fn.size.micros, window_fn.offset.micros)
        if type(window_fn) is window.SlidingWindows:
            width = math.gcd(window_fn.size.micros, window_fn.period.micros)
            return cls(width, window_fn.offset.micros)
        return cls(1, 0)

    def number(self, nanos: Array) -> Array:
        numbers: Array = (nanos // 1000 - self.offset) // self.width
        return numbers

    def start(self, number: int) -> int:
        return number * self.width + self.offset


@dataclasses.dataclass(frozen=True)
class Windows:
    """How rows reach their windows: they keep the input's, or we assign them by event time."""

    windowing: Any
    assigned: bool
    input_is_global: bool = False
    # The input's period if it slides and we assign: each element then arrives once a window.
    input_period: int | None = None

    @classmethod
    def plan(cls, windowing: Any, wanted: Any, time: str | None) -> "Windows":
        found = windowing.windowfn
        if isinstance(found, window.GlobalWindows):
            if wanted is None:
                return cls(windowing, assigned=False, input_is_global=True)
            replaced = beam.Windowing(
                wanted,
                windowing.triggerfn,
                windowing.accumulation_mode,
                windowing.timestamp_combiner,
                windowing.allowed_lateness,
            )
            return cls(replaced, assigned=True, input_is_global=True)
        if wanted is not None:
            raise ParameterError("the input is windowed already; leave out window, or WindowInto")
        if time is None:
            return cls(windowing, assigned=False)
        if type(found) is window.SlidingWindows and found.period <= found.size:
            return cls(windowing, assigned=True, input_period=found.period.micros)
        if type(found) not in (window.FixedWindows, window.Sessions):
            raise ParameterError(
                f"time cannot place rows in these {type(found).__name__}; give the elements "
                "timestamps before WindowInto and leave out time"
            )
        return cls(windowing, assigned=True)

    @property
    def is_global(self) -> bool:
        return isinstance(self.windowing.windowfn, window.GlobalWindows)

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
        kept = self.windowing
        return beam.WindowInto(kept, allowed_lateness=kept.allowed_lateness)

    def check(self, bounded: bool) -> None:
        """Refuse what would give a wrong answer or none."""
        if not bounded and self.is_global and self.fires_once:
            raise ParameterError(
                "the input is unbounded, and the global window never ends; give window, or use "
                "WindowInto with windows or a trigger"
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

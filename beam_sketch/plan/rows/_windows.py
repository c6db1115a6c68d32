"""Fixed, sliding and calendar windows of event time, and the tiles that they are made of.

When a window of a stream is over, and which rows come too late for it.
"""

import dataclasses
import math
import re
from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np

from beam_sketch.core._errors import ParameterError
from beam_sketch.core._kernel import Array
from beam_sketch.core._times import (
    CALENDAR_UNITS,
    DAY_MICROS,
    Calendar,
    Length,
    list_utc_offsets,
    parse_duration,
)

NO_TIMES = "windows need event times, and these rows have none; name the time column with time"
_MOST_OVERLAP = 10_000
_MINUTE_MICROS = 60 * 10**6
_CALENDAR_LENGTHS = {DAY_MICROS: "day", 7 * DAY_MICROS: "week"}

# The start and the end of a window in microseconds, or None for the global window.
Span = tuple[int, int]
Window = Span | None


class Tiles(Protocol):
    """The longest stretches of time whose rows all fall into the same windows, in microseconds."""

    def find_numbers(self, nanos: Array) -> Array:
        """A later time never has a lower number."""

    def find_start(self, number: int) -> int: ...

    def find_ends(self, numbers: Array) -> Array: ...


def find_tile_ends(tiles: Tiles, nanos: Array) -> Array:
    return tiles.find_ends(tiles.find_numbers(nanos))


@dataclasses.dataclass(frozen=True)
class EvenTiles:
    width: int
    offset: int = 0

    def find_numbers(self, nanos: Array) -> Array:
        numbers: Array = (nanos // 1000 - self.offset) // self.width
        return numbers

    def find_start(self, number: int) -> int:
        return number * self.width + self.offset

    def find_ends(self, numbers: Array) -> Array:
        ends: Array = (numbers + 1) * self.width + self.offset
        return ends


@dataclasses.dataclass(frozen=True)
class TimeWindows:
    """Windows of `size` microseconds, of which one starts each `period`."""

    size: int
    period: int
    offset: int = 0

    @property
    def tiles(self) -> EvenTiles:
        return EvenTiles(math.gcd(self.size, self.period), self.offset)

    @property
    def can_adjoin(self) -> bool:
        """Whether a window starts where each one ends."""
        return self.size % self.period == 0

    @property
    def can_overlap(self) -> bool:
        return self.size > self.period

    def find_next(self, window: tuple[int, int]) -> tuple[int, int]:
        return self.find_by_start(window[0] + self.period)

    def list_containing(self, tile: int) -> list[tuple[int, int]]:
        """The windows that a tile lies in, earliest first."""
        time = self.tiles.find_start(tile)
        last = time - (time - self.offset) % self.period
        starts = range(last, time - self.size, -self.period)
        return [(start, start + self.size) for start in reversed(starts)]

    def find_by_start(self, start: int) -> tuple[int, int]:
        return start, start + self.size

    def find_by_end(self, end: int) -> tuple[int, int]:
        return end - self.size, end

    def find_last_ends(self, nanos: Array) -> Array:
        """For each time, the end of the last window that holds it."""
        micros = nanos // 1000
        ends: Array = micros - (micros - self.offset) % self.period + self.size
        return ends


@dataclasses.dataclass(frozen=True)
class CalendarWindows:
    """The days, months or other units of a zone's clock and calendar. Each is one tile."""

    tiles: Calendar
    can_adjoin = True
    can_overlap = False

    def find_next(self, window: tuple[int, int]) -> tuple[int, int]:
        return self.find_by_start(window[1])

    def list_containing(self, tile: int) -> list[tuple[int, int]]:
        return [(self.tiles.find_start(tile), self.tiles.find_start(tile + 1))]

    def find_by_start(self, start: int) -> tuple[int, int]:
        return self.tiles.find_bounds(start)

    def find_by_end(self, end: int) -> tuple[int, int]:
        return self.tiles.find_bounds(end - 1)

    def find_last_ends(self, nanos: Array) -> Array:
        return find_tile_ends(self.tiles, nanos)


EventWindows: TypeAlias = TimeWindows | CalendarWindows


def parse_windows(
    window: Length | None, every: Length | None, timezone: str | None
) -> EventWindows | None:
    """The windows that the arguments of these names ask for, if any."""
    if window is None:
        if every is not None:
            raise ParameterError("every needs window, the length of the windows that slide")
        return None
    if (unit := str(window).strip().lower()) in CALENDAR_UNITS:
        if every is not None:
            raise ParameterError(
                f"a calendar {unit} does not slide; leave out every, or give window as a length"
            )
        return CalendarWindows(Calendar(unit, timezone))
    length = strip_utc(window)
    size = parse_duration("window", length, also=tuple(CALENDAR_UNITS))
    period = size if every is None else parse_duration("every", every)
    if period > size:
        raise ParameterError(f"every ({every}) is longer than window ({window}), which skips rows")
    if size > _MOST_OVERLAP * period:
        raise ParameterError(f"window and every put each row in over {_MOST_OVERLAP:,} windows")
    if timezone is None or length != window or not _fits_the_clock(period):
        return TimeWindows(size, period)

    offsets = list_utc_offsets(timezone)
    if size == period and size in _CALENDAR_LENGTHS and offsets != {0}:
        return CalendarWindows(Calendar(_CALENDAR_LENGTHS[size], timezone))
    phases = {-offset % period for offset in offsets}
    if len(phases) == 1:
        return TimeWindows(size, period, phases.pop())
    if size == period:
        return CalendarWindows(Calendar(size, timezone))
    step = math.gcd(period, *(offset - min(offsets) for offset in offsets)) // _MINUTE_MICROS
    written = window if isinstance(window, str) else f"{size // 1000}ms"
    raise ParameterError(
        f"the clocks of {timezone} change, so windows that slide by {every} cannot follow them; "
        f"set every (--every) to {step}m, or leave it out, as with a window of day or week; or "
        f"set window (--window) to '{written} UTC' to count from midnight in UTC"
    )


def strip_utc(window: Length) -> Length:
    """Strip the word by which a length, such as '1d UTC', asks to ignore the job's zone."""
    return re.sub(r"(?i)\s*UTC\s*$", "", window) if isinstance(window, str) else window


def follows_a_zone(window: Length | None, every: Length | None, timezone: str | None) -> bool:
    """Tell whether the zone moves the edges of windows that are given as a length."""
    in_utc = parse_windows(window, every, None)
    return isinstance(in_utc, TimeWindows) and in_utc != parse_windows(window, every, timezone)


def _fits_the_clock(period: int) -> bool:
    """Other lengths, such as 7m or 5h, start at different times each day in any zone."""
    is_daily = DAY_MICROS % period == 0 or period % DAY_MICROS == 0
    return is_daily and period % _MINUTE_MICROS == 0


def is_over(end: Array | int, watermark: Array | int) -> Array | bool:
    """In microseconds. A watermark promises that no earlier time is to come."""
    return end <= watermark


class Deadline(NamedTuple):
    # For times in nanoseconds, when their windows end, in microseconds.
    ends: Callable[[Array], Array]
    # How long a window stays open after its end.
    lateness: int = 0

    def is_late(self, nanos: Array, watermarks: Array | int) -> Array:
        """Which rows of these times are late, given the watermark that all or each of them met."""
        return np.asarray(is_over(self.ends(nanos) + self.lateness, watermarks))

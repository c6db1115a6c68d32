"""Fixed, sliding and calendar windows of event time, and the tiles that they are made of.

The times of rows are in nanoseconds. Windows, tiles and watermarks are in microseconds.

A *watermark* is a stream's promise that no row with an earlier time is still to come.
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
_MAX_WINDOWS_PER_ROW = 10_000
_MINUTE_MICROS = 60 * 10**6
# In a time zone, windows of these lengths follow the calendar.
_CALENDAR_LENGTHS = {DAY_MICROS: "day", 7 * DAY_MICROS: "week"}

# The start and the end of a window. The end belongs to the next window.
Span = tuple[int, int]
# None is the one window of a job that has no windows.
Window = Span | None


class Tiles(Protocol):
    """Stretches of time whose rows all fall into the same windows, numbered in order."""

    def find_numbers(self, nanos: Array) -> Array:
        """Return the tile of each time. A later time never has a lower number."""

    def find_start(self, number: int) -> int: ...

    def find_ends(self, numbers: Array) -> Array: ...


def find_tile_ends(tiles: Tiles, nanos: Array) -> Array:
    """Return the end of the tile that each time lies in."""
    return tiles.find_ends(tiles.find_numbers(nanos))


@dataclasses.dataclass(frozen=True)
class EvenTiles:
    """Tiles that are all equally long. Tile 0 starts at `offset`."""

    width: int
    offset: int = 0

    def find_numbers(self, nanos: Array) -> Array:
        numbers: Array = (nanos // 1000 - self.offset) // self.width
        return numbers

    def find_start(self, number: int) -> int:
        """Return the time at which a tile starts."""
        return number * self.width + self.offset

    def find_ends(self, numbers: Array) -> Array:
        ends: Array = (numbers + 1) * self.width + self.offset
        return ends


@dataclasses.dataclass(frozen=True)
class TimeWindows:
    """Windows that last `size`. One starts at `offset`, and another after each `period`."""

    size: int
    period: int
    offset: int = 0

    @property
    def tiles(self) -> EvenTiles:
        # Every start and every end of a window is a multiple of this width from the offset.
        return EvenTiles(math.gcd(self.size, self.period), self.offset)

    @property
    def can_adjoin(self) -> bool:
        """Whether a window starts where each one ends."""
        return self.size % self.period == 0

    @property
    def can_overlap(self) -> bool:
        return self.size > self.period

    def find_next(self, window: Span) -> Span:
        """Return the first window that starts after this one starts."""
        start, _ = window
        return self.find_by_start(start + self.period)

    def list_containing(self, tile: int) -> list[Span]:
        """Return the windows that a tile lies in, earliest first."""
        time = self.tiles.find_start(tile)
        last_start = time - (time - self.offset) % self.period
        # Go back period by period, as long as the window still reaches past `time`.
        starts = range(last_start, time - self.size, -self.period)
        return [(start, start + self.size) for start in reversed(starts)]

    def find_by_start(self, start: int) -> Span:
        return start, start + self.size

    def find_by_end(self, end: int) -> Span:
        return end - self.size, end

    def find_last_ends(self, nanos: Array) -> Array:
        """Return for each time the end of the last window that it lies in."""
        micros = nanos // 1000
        ends: Array = micros - (micros - self.offset) % self.period + self.size
        return ends


@dataclasses.dataclass(frozen=True)
class CalendarWindows:
    """The days, months or other units of a zone's clock and calendar. Each window is one tile.

    The members mean what those of `TimeWindows` do.
    """

    tiles: Calendar
    can_adjoin = True
    can_overlap = False

    def find_next(self, window: Span) -> Span:
        _, end = window
        return self.find_by_start(end)

    def list_containing(self, tile: int) -> list[Span]:
        return [(self.tiles.find_start(tile), self.tiles.find_start(tile + 1))]

    def find_by_start(self, start: int) -> Span:
        return self.tiles.find_bounds(start)

    def find_by_end(self, end: int) -> Span:
        return self.tiles.find_bounds(end - 1)

    def find_last_ends(self, nanos: Array) -> Array:
        return find_tile_ends(self.tiles, nanos)


EventWindows: TypeAlias = TimeWindows | CalendarWindows


def parse_windows(
    window: Length | None, every: Length | None, timezone: str | None
) -> EventWindows | None:
    """Return the windows that a job's arguments of these names ask for, if any."""
    if window is None:
        if every is not None:
            raise ParameterError("every needs window, the length of the windows that slide")
        return None
    unit = str(window).strip().lower()
    if unit in CALENDAR_UNITS:
        if every is not None:
            raise ParameterError(
                f"a calendar {unit} does not slide; leave out every, or give window as a length"
            )
        return CalendarWindows(Calendar(unit, timezone))
    length = strip_utc(window)
    size = parse_duration("window", length, tuple(CALENDAR_UNITS))
    period = size if every is None else parse_duration("every", every)
    if period > size:
        raise ParameterError(f"every ({every}) is longer than window ({window}), which skips rows")
    if size > _MAX_WINDOWS_PER_ROW * period:
        raise ParameterError(
            f"window and every put each row in over {_MAX_WINDOWS_PER_ROW:,} windows"
        )
    ignores_zone = length != window
    if timezone is None or ignores_zone or not _can_follow_clock(period):
        return TimeWindows(size, period)
    return _align_to_zone(size, period, timezone, window, every)


def _align_to_zone(
    size: int, period: int, timezone: str, window: Length, every: Length | None
) -> EventWindows:
    """Return windows that follow a zone's clock. The last two arguments are for the error."""
    utc_offsets = list_utc_offsets(timezone)
    if size == period and size in _CALENDAR_LENGTHS and utc_offsets != {0}:
        return CalendarWindows(Calendar(_CALENDAR_LENGTHS[size], timezone))
    # If the clocks only ever change by whole periods, one offset is right at all times.
    # Local midnight is at minus the offset, in UTC.
    window_offsets = {-offset % period for offset in utc_offsets}
    if len(window_offsets) == 1:
        return TimeWindows(size, period, window_offsets.pop())
    if size == period:
        return CalendarWindows(Calendar(size, timezone))
    # Windows that slide need one offset. The error names the longest period that would have one.
    clock_changes = (offset - min(utc_offsets) for offset in utc_offsets)
    fitting_minutes = math.gcd(period, *clock_changes) // _MINUTE_MICROS
    window_text = window if isinstance(window, str) else f"{size // 1000}ms"
    raise ParameterError(
        f"the clocks of {timezone} change, so windows that slide by {every} cannot follow them; "
        f"set every (--every) to {fitting_minutes}m, or leave it out, as with a window of day or "
        f"week; or set window (--window) to '{window_text} UTC' to count from midnight in UTC"
    )


def _can_follow_clock(period: int) -> bool:
    """Tell whether windows start at the same whole minutes of a day. Those of 7m or 5h do not."""
    is_daily = DAY_MICROS % period == 0 or period % DAY_MICROS == 0
    return is_daily and period % _MINUTE_MICROS == 0


def strip_utc(window: Length) -> Length:
    """Strip the word by which a length, such as '1d UTC', asks to ignore the job's zone."""
    return re.sub(r"(?i)\s*UTC\s*$", "", window) if isinstance(window, str) else window


def follows_a_zone(window: Length | None, every: Length | None, timezone: str | None) -> bool:
    """Tell whether the zone moves the edges of windows that are given as a length."""
    in_utc = parse_windows(window, every, None)
    return isinstance(in_utc, TimeWindows) and in_utc != parse_windows(window, every, timezone)


def is_over(end: Array | int, watermark: Array | int) -> Array | bool:
    """Tell whether a window with this end is complete, for one window or for an array."""
    return end <= watermark


class Deadline(NamedTuple):
    """Decides which rows of a stream come too late for all their windows."""

    # Returns for each time the end of the last window that it lies in.
    find_window_ends: Callable[[Array], Array]
    # How long a window stays open after its end.
    lateness: int = 0

    def is_late(self, nanos: Array, watermarks: Array | int) -> Array:
        """Return a mask of the late times, given the watermark that each or all of them met."""
        return np.asarray(is_over(self.find_window_ends(nanos) + self.lateness, watermarks))

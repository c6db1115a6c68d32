"""Lengths of time, ISO 8601 text, time zones, and the units of the calendar.

Times are integers since the start of 1970, in microseconds unless a name says otherwise. An
*instant* counts in UTC. A *wall-clock* or *local* time counts what the clocks of some zone show. A
zone is a name such as "Europe/Berlin", or a fixed offset such as "+02:00". None stands for UTC. A
zone's *offset* is its wall-clock time minus the instant.
"""

import dataclasses
import datetime as dt
import functools
import re
import zoneinfo

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from beam_sketch.core._arrow import from_numbers, if_else, to_numbers
from beam_sketch.core._errors import ParameterError
from beam_sketch.core._kernel import Array

# A length of time as a user gives it: text such as "15m", seconds, or a timedelta.
Length = str | float | dt.timedelta

# The columns in which results and saved sketches name their window.
WINDOW_COLUMNS = ("window_start", "window_end")

_EPOCH = dt.datetime(1970, 1, 1)
_QUARTER_HOUR_SECONDS = 900
_DAY_SECONDS = 86_400
DAY_MICROS = _DAY_SECONDS * 10**6
_DAY_NANOS = _DAY_SECONDS * 10**9
_TICKS_PER_SECOND = {"s": 1, "ns": 10**9}
_MICROS_BY_SUFFIX = {
    "ms": 10**3,
    "s": 10**6,
    "m": 60 * 10**6,
    "h": 3600 * 10**6,
    "d": DAY_MICROS,
    "w": 7 * DAY_MICROS,
}
# A length must still fit an int64 as nanoseconds, when it is added to a time.
_MAX_LENGTH_MICROS = 2**62 // 1000
_YEAR_2000_SECONDS = 946_684_800
# Arrow knows only the changes of the clocks that a zone's file lists, which end with 2037.
_YEAR_2038_SECONDS = 2_145_916_800


def parse_duration(name: str, value: Length, also: tuple[str, ...] = ()) -> int:
    """Return the microseconds of '90s', '15m', '6h', '1d', '1w', or a number of seconds.

    An error gives the argument's `name`, and offers the other words in `also` that it takes.
    """
    text = f"{value.total_seconds():f}" if isinstance(value, dt.timedelta) else str(value)
    match = re.fullmatch(r"\s*(\d+\.?\d*)\s*(ms|s|m|h|d|w|)\s*", text)
    micros = round(float(match[1]) * _MICROS_BY_SUFFIX[match[2] or "s"]) if match else 0
    if not 0 < micros < _MAX_LENGTH_MICROS or micros % 1000:
        alternatives = f", or one of {', '.join(also)}" if also else ""
        raise ParameterError(
            f"{name} must be a length in whole milliseconds, such as 90s, 15m, 6h, 1d or 1w"
            f"{alternatives}; not {value!r}"
        )
    return micros


def format_iso_time(micros: int) -> str:
    """Format an instant as ISO 8601 in UTC, with a fraction only where there is one."""
    return f"{(_EPOCH + dt.timedelta(microseconds=micros)).isoformat()}Z"


def parse_iso_time(text: str) -> int:
    """Return the instant that `format_iso_time` wrote."""
    since_epoch = dt.datetime.fromisoformat(text.removesuffix("Z")) - _EPOCH
    return since_epoch // dt.timedelta(microseconds=1)


def format_iso_times(micros: Array) -> pa.Array:
    """Format each of many instants as `format_iso_time` does."""
    return format_timestamps(from_numbers(micros).view(pa.timestamp("us")), "Z")


def format_timestamps(times: pa.Array, suffix: str = "") -> pa.Array:
    """Format naive microsecond timestamps as `isoformat` does, plus a suffix. Nulls stay null."""
    micros = to_numbers(times, np.int64)
    # Arrow always writes a microsecond's six digits, so whole seconds are formatted as seconds.
    texts = from_numbers(micros // 10**6).view(pa.timestamp("s")).cast(pa.string())
    if times.null_count or (micros % 10**6).any():
        is_whole_second = pc.and_(from_numbers(micros % 10**6 == 0), times.is_valid())
        texts = if_else(is_whole_second.fill_null(False), texts, times.cast(pa.string()))
    date_length = len("1970-01-01")
    texts = pc.binary_replace_slice(texts, date_length, date_length + 1, "T")
    if not suffix:
        return texts
    past_the_end = 99  # To replace a slice there is to append.
    return pc.binary_replace_slice(texts, past_the_end, past_the_end, suffix)


def to_utc(
    wall: NDArray[np.int64], timezone: str, unit: str = "ns"
) -> tuple[NDArray[np.int64], NDArray[np.bool_]]:
    """Return the instants of wall-clock times, and a mask of the times that the clocks skipped.

    A time that the clocks repeat is its first occurrence, and one that they skip is the first
    instant after the gap. From 2038 on, a skipped time gets the offset from before the gap instead.
    Times and instants are in `unit`, which is "s" or "ns".
    """
    ticks_per_second = _TICKS_PER_SECOND[unit]
    fixed_offset = _parse_fixed_offset(timezone)
    if fixed_offset is not None:
        return wall - fixed_offset * ticks_per_second, np.zeros(len(wall), np.bool_)
    times = pa.array(wall, pa.timestamp(unit))
    try:
        zoned = pc.assume_timezone(times, timezone, ambiguous="earliest", nonexistent="latest")
    except (pa.ArrowInvalid, UnicodeError):
        raise ParameterError(
            f"no timezone {timezone!r}; give a name such as Europe/Berlin, or an offset: +02:00"
        ) from None
    is_skipped = pc.not_equal(pc.local_timestamp(zoned), times).to_numpy(zero_copy_only=False)
    instants = zoned.cast(pa.int64()).to_numpy()
    is_far = wall >= _YEAR_2038_SECONDS * ticks_per_second
    if is_far.any():
        instants = instants.copy()
        offsets, is_skipped[is_far] = _apply_zone_rule(wall[is_far] // ticks_per_second, timezone)
        instants[is_far] = wall[is_far] - offsets * ticks_per_second
    return instants, is_skipped


def _apply_zone_rule(
    wall_seconds: NDArray[np.int64], timezone: str
) -> tuple[NDArray[np.int64], NDArray[np.bool_]]:
    """Return the offsets of wall-clock times in seconds, and a mask of the times that are skipped.

    This asks Python, which unlike Arrow applies a zone's standing rule to the far future. Such
    rules are taken to change the clocks on the quarter hour, so each of those is looked up once.
    """
    quarter_hours, rows = np.unique(wall_seconds // _QUARTER_HOUR_SECONDS, return_inverse=True)
    zone = zoneinfo.ZoneInfo(timezone)
    times = (quarter_hours * _QUARTER_HOUR_SECONDS).astype("datetime64[s]").tolist()

    def find_offsets(fold: int) -> NDArray[np.int64]:
        offsets = [zone.utcoffset(time.replace(fold=fold)) for time in times]
        return np.array(offsets, "timedelta64[s]").view(np.int64)

    # These differ only for a time that a change of the clocks skips or repeats. Where the offset
    # grows, the clocks jump forward, and so skip.
    before_change = find_offsets(fold=0)
    after_change = find_offsets(fold=1)
    return before_change[rows], (before_change < after_change)[rows]


def find_repeated_times(
    wall: NDArray[np.int64], instants: NDArray[np.int64], timezone: str
) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """Find the wall-clock nanoseconds that occur twice. Return their rows and their later instants.

    `wall` must not be empty. `instants` is what `to_utc` gives for it: each first occurrence.
    """
    first_day = int(wall.min()) // _DAY_NANOS
    last_day = int(wall.max()) // _DAY_NANOS
    # The midnight that begins each day, and the one that ends the last.
    midnights = np.arange(first_day, last_day + 2) * _DAY_SECONDS
    offsets = midnights - to_utc(midnights, timezone, "s")[0]
    # How far the clocks are put back on each day, and then on each row's day.
    daily_setbacks = np.maximum(offsets[:-1] - offsets[1:], 0) * 10**9
    if not daily_setbacks.any():
        return np.zeros(0, np.int64), np.zeros(0, np.int64)
    setbacks = daily_setbacks[wall // _DAY_NANOS - first_day]
    rows = np.flatnonzero(setbacks)
    # Say the clocks go from 03:00 back to 02:00. From the first 02:30 to 03:30 takes two hours,
    # twice the setback, while from a time that is not repeated such a step takes one.
    elapsed = to_utc(wall[rows] + setbacks[rows], timezone)[0] - instants[rows]
    rows = rows[elapsed == 2 * setbacks[rows]]
    return rows, instants[rows] + setbacks[rows]


def list_utc_offsets(timezone: str) -> set[int]:
    """Return the zone's offsets in microseconds, as seen once a week from 2000 to 2037."""
    wall = np.arange(_YEAR_2000_SECONDS, _YEAR_2038_SECONDS, 7 * _DAY_SECONDS)
    instants, is_skipped = to_utc(wall, timezone, "s")
    return set(((wall - instants)[~is_skipped] * 10**6).tolist())


def to_local_time(instant: int, timezone: str | None) -> int:
    """Return what the zone's clocks show at an instant."""
    offset = _parse_fixed_offset(timezone or "UTC")
    if offset is None:
        utc = dt.datetime(1970, 1, 1, tzinfo=dt.UTC) + dt.timedelta(microseconds=instant)
        ahead = utc.astimezone(zoneinfo.ZoneInfo(str(timezone))).utcoffset()
        offset = int((ahead or dt.timedelta()).total_seconds())
    return instant + offset * 10**6


def to_local_times(instants: NDArray[np.int64], timezone: str | None) -> NDArray[np.int64]:
    """Return what the zone's clocks show at each of many instants."""
    fixed_offset = _parse_fixed_offset(timezone or "UTC")
    if fixed_offset is not None:
        return instants + fixed_offset * 10**6
    # The offset is looked up only at both ends of each quarter hour. Where they differ, the clocks
    # changed in between, which they do on a whole second.
    quarter_hour = _QUARTER_HOUR_SECONDS * 10**6
    numbers, rows = np.unique(instants // quarter_hour, return_inverse=True)
    edges = np.stack([numbers, numbers + 1]) * quarter_hour
    at_start, at_end = _find_offsets(edges.ravel(), timezone).reshape(edges.shape)
    offsets = at_start[rows]
    near_change = np.flatnonzero((at_start != at_end)[rows])
    offsets[near_change] = _find_offsets(instants[near_change] // 10**6 * 10**6, timezone)
    return np.asarray(instants + offsets)


def _find_offsets(instants: NDArray[np.int64], timezone: str | None) -> NDArray[np.int64]:
    """Return the zone's offset at each instant, looking up each distinct instant once."""
    distinct, rows = np.unique(instants, return_inverse=True)
    offsets = [to_local_time(instant, timezone) - instant for instant in distinct.tolist()]
    return np.array(offsets, np.int64)[rows]


def to_icu_zone(timezone: str | None) -> str:
    """Return a zone's name in the Unicode library ICU, where a fixed offset is "GMT+02:00"."""
    offset = _parse_fixed_offset(timezone or "UTC")
    if offset is None:
        return str(timezone)
    if offset == 0:
        return "UTC"
    sign = "+" if offset > 0 else "-"
    hours, minutes = divmod(abs(offset) // 60, 60)
    return f"GMT{sign}{hours:02}:{minutes:02}"


def _parse_fixed_offset(timezone: str) -> int | None:
    """Return the seconds by which "+02:00" or the like is ahead: 0 for UTC, and None for a name."""
    match = re.fullmatch(r"([-+])([01]\d)(?::?([0-5]\d))?", timezone)
    if match is None:
        return 0 if timezone.upper() in ("UTC", "Z") else None
    sign, hours, minutes = match.groups()
    seconds = int(hours) * 3600 + int(minutes or 0) * 60
    return -seconds if sign == "-" else seconds


# The units of the calendar, with the most days that each has.
CALENDAR_UNITS = {"day": 1, "week": 7, "month": 31, "quarter": 92, "year": 366}
_MONTHS_PER_UNIT = {"month": 1, "quarter": 3, "year": 12}
# Weeks begin on Monday. 1970 began on a Thursday, three days into its week.
_DAYS_BEFORE_EPOCH = {"day": 0, "week": 3}


@dataclasses.dataclass(frozen=True)
class Calendar:
    """The days, weeks, months, quarters or years of a time zone, numbered from 1970.

    Each unit runs from the first instant of its first day to that of the next unit's, and has the
    same number in every zone. `unit` is one of `CALENDAR_UNITS`, or else an integer.

    An integer is a length in microseconds, which must be whole seconds. Unit `n` then starts when
    the zone's clocks show `n` such lengths past the midnight that began 1970.
    """

    unit: str | int
    timezone: str | None = None

    def find_numbers(self, nanos: NDArray[np.int64]) -> NDArray[np.int64]:
        """Return the number of the unit that holds each instant, given in nanoseconds."""
        if not len(nanos):
            return np.zeros(0, np.int64)
        first = self.find_number(int(nanos.min()) // 1000)
        last = self.find_number(int(nanos.max()) // 1000)
        if first == last:
            return np.full(len(nanos), first)
        starts = self.find_starts(np.arange(first + 1, last + 1))
        return first + np.searchsorted(starts * 1000, nanos, side="right")

    def find_number(self, micros: int) -> int:
        """Return the number of the unit that holds an instant."""
        if isinstance(self.unit, int):
            number = to_local_time(micros, self.timezone) // self.unit
            # Clocks that are put back show an earlier unit's time again.
            while self.find_start(number + 1) <= micros:
                number += 1
        else:
            # No zone is more than a day from UTC, so this guess is never too early.
            number = _find_unit_of_day(self.unit, micros // DAY_MICROS + 1)
        while self.find_start(number) > micros:
            number -= 1
        return number

    def find_start(self, number: int) -> int:
        """Return the first instant of a unit."""
        return _find_start_cached(self, number)

    def find_starts(self, numbers: NDArray[np.int64]) -> NDArray[np.int64]:
        """Return the first instant of each of many units."""
        if isinstance(self.unit, int):
            seconds = numbers * (self.unit // 10**6)
        elif self.unit in _MONTHS_PER_UNIT:
            months = (numbers * _MONTHS_PER_UNIT[self.unit]).astype("datetime64[M]")
            seconds = months.astype("datetime64[s]").astype(np.int64)
        else:
            days = numbers * CALENDAR_UNITS[self.unit] - _DAYS_BEFORE_EPOCH[self.unit]
            seconds = days * _DAY_SECONDS
        if self.timezone is not None:
            seconds, _ = to_utc(seconds, self.timezone, "s")
        return seconds * 10**6

    def find_ends(self, numbers: NDArray[np.int64]) -> NDArray[np.int64]:
        """Return the end of each of many units, which is the start of the next."""
        if not len(numbers):
            return numbers
        first = numbers.min()
        ends = self.find_starts(np.arange(first + 1, numbers.max() + 2))
        return np.asarray(ends[numbers - first])

    def find_bounds(self, micros: int) -> tuple[int, int]:
        """Return the start and the end of the unit that holds an instant."""
        number = self.find_number(micros)
        return self.find_start(number), self.find_start(number + 1)


def _find_unit_of_day(unit: str, day: int) -> int:
    """Return the number of the unit that holds a day, which is counted from 1970."""
    if unit in _MONTHS_PER_UNIT:
        month = np.datetime64(day, "D").astype("datetime64[M]").astype(np.int64)
        return int(month) // _MONTHS_PER_UNIT[unit]
    return (day + _DAYS_BEFORE_EPOCH[unit]) // CALENDAR_UNITS[unit]


@functools.lru_cache(maxsize=4096)
def _find_start_cached(calendar: Calendar, number: int) -> int:
    return int(calendar.find_starts(np.array([number], np.int64))[0])

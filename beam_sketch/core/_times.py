"""Lengths of time, and how results and saved sketches name their windows.

The days, weeks, months, quarters and years of a time zone, numbered from 1970.

From what the clocks of a time zone show to the instant that they mean.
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

WINDOW_COLUMNS = ("window_start", "window_end")
_MICROS = {"ms": 10**3, "s": 10**6, "m": 6 * 10**7, "h": 36 * 10**8, "d": 864 * 10**8}
_MICROS["w"] = 7 * _MICROS["d"]
_EPOCH = dt.datetime(1970, 1, 1)

Length = str | float | dt.timedelta


def parse_duration(name: str, value: Length, also: tuple[str, ...] = ()) -> int:
    """A length of time: '90s', '15m', '6h', '1d', '1w', or a number of seconds.

    `also` holds the words that the caller takes besides, for the error to offer.
    """
    text = f"{value.total_seconds():f}" if isinstance(value, dt.timedelta) else str(value)
    match = re.fullmatch(r"\s*(\d+\.?\d*)\s*(ms|s|m|h|d|w|)\s*", text)
    micros = round(float(match[1]) * _MICROS[match[2] or "s"]) if match else 0
    if not 0 < micros < 2**62 // 1000 or micros % 1000:
        words = f", or one of {', '.join(also)}" if also else ""
        raise ParameterError(
            f"{name} must be a length in whole milliseconds, such as 90s, 15m, 6h, 1d or 1w"
            f"{words}; not {value!r}"
        )
    return micros


def format_iso_time(micros: int) -> str:
    """ISO 8601 in UTC, with a fraction only where there is one."""
    return f"{(_EPOCH + dt.timedelta(microseconds=micros)).isoformat()}Z"


def format_iso_times(micros: Array) -> pa.Array:
    """`format_iso_time` of each."""
    return format_timestamps(from_numbers(micros).view(pa.timestamp("us")), "Z")


def format_timestamps(times: pa.Array, zone: str = "") -> pa.Array:
    """What `isoformat` gives for microseconds without a zone, and then this. Gaps stay so."""
    micros = to_numbers(times, np.int64)
    text = from_numbers(micros // 10**6).view(pa.timestamp("s")).cast(pa.string())
    if times.null_count or (micros % 10**6).any():
        whole = pc.and_(from_numbers(micros % 10**6 == 0), times.is_valid()).fill_null(False)
        text = if_else(whole, text, times.cast(pa.string()))
    text = pc.binary_replace_slice(text, 10, 11, "T")
    return pc.binary_replace_slice(text, 99, 99, zone) if zone else text


def parse_iso_time(text: str) -> int:
    """The inverse of `format_iso_time`."""
    return (dt.datetime.fromisoformat(text.removesuffix("Z")) - _EPOCH) // dt.timedelta(0, 0, 1)


_A_SECOND = {"s": 1, "ns": 10**9}
# Arrow knows only the changes of the clocks that a zone's file lists, which end with 2037.
_LISTED_UNTIL = 2_145_916_800
_YEAR_2000 = 946_684_800
_QUARTER_HOUR, _DAY = 900, 86_400


def to_utc(
    wall: NDArray[np.int64], timezone: str, unit: str = "ns"
) -> tuple[NDArray[np.int64], NDArray[np.bool_]]:
    """The instants of wall-clock times, and which of them never happened.

    A time that the clocks repeat is its first occurrence, and one that they skip is the first
    instant after the gap.
    """
    if (offset := _fixed_offset(timezone)) is not None:
        return wall - offset * _A_SECOND[unit], np.zeros(len(wall), np.bool_)
    times = pa.array(wall, pa.timestamp(unit))
    try:
        instants = pc.assume_timezone(times, timezone, ambiguous="earliest", nonexistent="latest")
    except (pa.ArrowInvalid, UnicodeError):
        raise ParameterError(
            f"no timezone {timezone!r}; give a name such as Europe/Berlin, or an offset: +02:00"
        ) from None
    skipped = pc.not_equal(pc.local_timestamp(instants), times).to_numpy(zero_copy_only=False)
    found, second = instants.cast(pa.int64()).to_numpy(), _A_SECOND[unit]
    if (far := wall >= _LISTED_UNTIL * second).any():
        found = found.copy()
        offsets, skipped[far] = _by_rule(wall[far] // second, timezone)
        found[far] = wall[far] - offsets * second
    return found, skipped


def find_repeated_times(
    wall: NDArray[np.int64], instants: NDArray[np.int64], timezone: str
) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """Find the wall-clock nanoseconds that occur twice: their rows, and their later instants.

    `instants` are their first occurrences, as `to_utc` gives them.
    """
    first_day, last_day = (int(end) // (_DAY * 10**9) for end in (wall.min(), wall.max()))
    midnights = np.arange(first_day, last_day + 2) * _DAY
    offsets = midnights - to_utc(midnights, timezone, "s")[0]
    setbacks = np.maximum(offsets[:-1] - offsets[1:], 0) * 10**9
    if not setbacks.any():
        return np.zeros(0, np.int64), np.zeros(0, np.int64)
    setbacks = setbacks[wall // (_DAY * 10**9) - first_day]
    rows = np.flatnonzero(setbacks)
    # From a repeated time, the clocks take twice as long to advance by what they are put back.
    elapsed = to_utc(wall[rows] + setbacks[rows], timezone)[0] - instants[rows]
    rows = rows[elapsed == 2 * setbacks[rows]]
    return rows, instants[rows] + setbacks[rows]


def list_utc_offsets(timezone: str) -> set[int]:
    """Return each offset from UTC that the zone has in this century, in microseconds."""
    wall = np.arange(_YEAR_2000, _LISTED_UNTIL, 7 * _DAY)
    instants, skipped = to_utc(wall, timezone, "s")
    return set(((wall - instants)[~skipped] * 10**6).tolist())


def to_local_time(instant: int, timezone: str | None) -> int:
    """What the clocks show at an instant. Both are in microseconds."""
    offset = _fixed_offset(timezone or "UTC")
    if offset is None:
        utc = dt.datetime(1970, 1, 1, tzinfo=dt.UTC) + dt.timedelta(microseconds=instant)
        ahead = utc.astimezone(zoneinfo.ZoneInfo(str(timezone))).utcoffset()
        offset = int((ahead or dt.timedelta()).total_seconds())
    return instant + offset * 10**6


def to_local_times(instants: NDArray[np.int64], timezone: str | None) -> NDArray[np.int64]:
    """As `to_local_time`. Clocks change on the quarter hour, so each of those is looked up once."""
    if (offset := _fixed_offset(timezone or "UTC")) is not None:
        return instants + offset * 10**6
    starts, rows = np.unique(instants // (_QUARTER_HOUR * 10**6), return_inverse=True)
    starts *= _QUARTER_HOUR * 10**6
    offsets = np.array(
        [to_local_time(start, timezone) - start for start in starts.tolist()], np.int64
    )
    return instants + offsets[rows]


def to_icu_zone(timezone: str | None) -> str:
    """As ICU spells it."""
    offset = _fixed_offset(timezone or "UTC")
    if offset is None:
        return str(timezone)
    return (
        f"GMT{'-+'[offset > 0]}{abs(offset) // 3600:02}:{abs(offset) // 60 % 60:02}"
        if offset
        else "UTC"
    )


def _fixed_offset(timezone: str) -> int | None:
    """In seconds, or None for a zone that has a name."""
    if fixed := re.fullmatch(r"([-+])([01]\d)(?::?([0-5]\d))?", timezone):
        return int(fixed[1] + "1") * (int(fixed[2]) * 3600 + int(fixed[3] or 0) * 60)
    return 0 if timezone.upper() in ("UTC", "Z") else None


def _by_rule(seconds: NDArray[np.int64], zone: str) -> tuple[NDArray[np.int64], NDArray[np.bool_]]:
    """The offsets of wall-clock times by the zone's standing rule, and which times it skips."""
    quarters, rows = np.unique(seconds // _QUARTER_HOUR, return_inverse=True)
    rule, times = zoneinfo.ZoneInfo(zone), (quarters * _QUARTER_HOUR).astype("M8[s]").tolist()
    before, after = (
        np.array([rule.utcoffset(time.replace(fold=fold)) for time in times], "m8[s]").view(
            np.int64
        )
        for fold in (0, 1)
    )
    return before[rows], (before < after)[rows]


DAY_MICROS = 86_400 * 10**6
# The most days that each unit has.
CALENDAR_UNITS = {"day": 1, "week": 7, "month": 31, "quarter": 92, "year": 366}
_MONTHS = {"month": 1, "quarter": 3, "year": 12}
# 1970 began on a Thursday, three days into its week.
_DAYS_BEFORE = {"day": 0, "week": 3}


@dataclasses.dataclass(frozen=True)
class Calendar:
    """Each unit runs from the first instant of its first day to that of the next unit's.

    `unit` is one of `CALENDAR_UNITS`, or a length of whole seconds on the zone's clock, counted from the
    midnight that began 1970 there. A unit has the same number in every zone. Times and lengths are
    in microseconds unless they are `nanos`.
    """

    unit: str | int
    timezone: str | None = None

    def find_numbers(self, nanos: NDArray[np.int64]) -> NDArray[np.int64]:
        if not len(nanos):
            return np.zeros(0, np.int64)
        first, last = (self.find_number(int(end) // 1000) for end in (nanos.min(), nanos.max()))
        if first == last:
            return np.full(len(nanos), first)
        starts = self.find_starts(np.arange(first + 1, last + 1))
        return first + np.searchsorted(starts * 1000, nanos, side="right")

    def find_number(self, micros: int) -> int:
        if isinstance(self.unit, int):
            number = to_local_time(micros, self.timezone) // self.unit
            # Clocks that are put back show an earlier unit's time again.
            while self.find_start(number + 1) <= micros:
                number += 1
        else:
            # No zone is more than a day from UTC.
            number = _number_of_day(self.unit, micros // DAY_MICROS + 1)
        while self.find_start(number) > micros:
            number -= 1
        return number

    def find_start(self, number: int) -> int:
        return _start(self, number)

    def find_starts(self, numbers: NDArray[np.int64]) -> NDArray[np.int64]:
        if isinstance(self.unit, int):
            seconds = numbers * (self.unit // 10**6)
        elif self.unit in _MONTHS:
            months = (numbers * _MONTHS[self.unit]).astype("datetime64[M]")
            seconds = months.astype("datetime64[s]").astype(np.int64)
        else:
            seconds = (numbers * CALENDAR_UNITS[self.unit] - _DAYS_BEFORE[self.unit]) * 86_400
        if self.timezone is not None:
            seconds, _ = to_utc(seconds, self.timezone, "s")
        return seconds * 10**6

    def find_ends(self, numbers: NDArray[np.int64]) -> NDArray[np.int64]:
        if not len(numbers):
            return numbers
        first = numbers.min()
        return np.asarray(
            self.find_starts(np.arange(first + 1, numbers.max() + 2))[numbers - first]
        )

    def find_bounds(self, micros: int) -> tuple[int, int]:
        """The start and the end of the unit that holds an instant."""
        number = self.find_number(micros)
        return self.find_start(number), self.find_start(number + 1)


def _number_of_day(unit: str, day: int) -> int:
    if unit in _MONTHS:
        month = np.datetime64(day, "D").astype("datetime64[M]").astype(np.int64)
        return int(month) // _MONTHS[unit]
    return (day + _DAYS_BEFORE[unit]) // CALENDAR_UNITS[unit]


@functools.lru_cache(maxsize=4096)
def _start(calendar: Calendar, number: int) -> int:
    return int(calendar.find_starts(np.array([number], np.int64))[0])

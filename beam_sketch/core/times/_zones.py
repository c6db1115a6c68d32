"""From what the clocks of a time zone show to the instant that they mean."""

import datetime as dt
import re
import zoneinfo

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from beam_sketch.core._errors import ParameterError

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


def repeated_times(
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


def utc_offsets(timezone: str) -> set[int]:
    """Return each offset from UTC that the zone has in this century, in microseconds."""
    wall = np.arange(_YEAR_2000, _LISTED_UNTIL, 7 * _DAY)
    instants, skipped = to_utc(wall, timezone, "s")
    return set(((wall - instants)[~skipped] * 10**6).tolist())


def local_micros(instant: int, timezone: str | None) -> int:
    """What the clocks show at an instant. Both are in microseconds."""
    offset = _fixed_offset(timezone or "UTC")
    if offset is None:
        utc = dt.datetime(1970, 1, 1, tzinfo=dt.UTC) + dt.timedelta(microseconds=instant)
        ahead = utc.astimezone(zoneinfo.ZoneInfo(str(timezone))).utcoffset()
        offset = int((ahead or dt.timedelta()).total_seconds())
    return instant + offset * 10**6


def local_times(instants: NDArray[np.int64], timezone: str | None) -> NDArray[np.int64]:
    """As `local_micros`. Clocks change on the quarter hour, so each of those is looked up once."""
    if (offset := _fixed_offset(timezone or "UTC")) is not None:
        return instants + offset * 10**6
    starts, rows = np.unique(instants // (_QUARTER_HOUR * 10**6), return_inverse=True)
    starts *= _QUARTER_HOUR * 10**6
    offsets = np.array(
        [local_micros(start, timezone) - start for start in starts.tolist()], np.int64
    )
    return instants + offsets[rows]


def named_zone(timezone: str | None) -> str:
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

"""Which twelve months the times of a log lie in, when they name no year."""

import datetime as dt
import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from beam_sketch.core._errors import InputError, ParameterError
from beam_sketch.parsing._time_patterns import FIRST_YEAR, LAST_YEAR, SECOND

# Times are first read as if of this year, which has every day.
ANY_YEAR = dt.date(2000, 1, 1)
_DAYS = 366
_FIRST_DAY = (ANY_YEAR - dt.date(1970, 1, 1)).days
# A step against a log's direction, of so few days, is disorder and not a silent year.
_DISORDER = 31
# A log may well be silent for so many days between two of its files.
_SILENCE = 62


def year_asked(year: int | str | None) -> tuple[dt.date | None, bool]:
    """The first day that `year` allows, and whether it names the month too."""
    if year is None:
        return None, False
    found = re.fullmatch(r"(\d{4})(?:-(0?[1-9]|1[0-2]))?", str(year).strip())
    if found is None or not FIRST_YEAR <= int(found[1]) <= LAST_YEAR:
        raise ParameterError(
            f"year must be a year such as 2024, or a year and month such as 2024-12; not {year!r}"
        )
    return dt.date(int(found[1]), int(found[2] or 1), 1), found[2] is not None


class _Stretch(NamedTuple):
    """The days that some times cover: the first as a day of the year, and how many follow it."""

    start: int
    length: int


def first_day(year: int, runs: Iterable[tuple[object, NDArray[np.int64]]]) -> dt.date:
    """A day of `year`, such that all times lie in the twelve months from it.

    `runs` gives the times in their order, as read in `ANY_YEAR`, each run with its file. A file may
    run forwards or backwards, and files may come in any order, as rotated logs do.
    """
    days_by_file: dict[object, list[NDArray[np.int64]]] = {}
    for file, nanos in runs:
        days = nanos // (86_400 * SECOND) - _FIRST_DAY
        # A zone can move a time by a day, and any other is of a value that names its own year.
        days = days[(days >= -1) & (days <= _DAYS)] % _DAYS
        if len(days):
            days_by_file.setdefault(file, []).append(days)
    if not days_by_file:
        return dt.date(year, 1, 1)
    stretches = [_stretch_of(np.concatenate(days)) for days in days_by_file.values()]
    known = [stretch for stretch in stretches if stretch is not None]
    whole = _join_stretches(known) if len(known) == len(stretches) else None
    if whole is None or whole.length >= _DAYS:
        raise InputError(
            "the times name no year, and are out of order or cover more than twelve months; if "
            f"they lie within twelve, name the first month in year (--year), as in {year}-01"
        )
    if whole.start + whole.length < _DAYS:
        return dt.date(year, 1, 1)
    spare = _DAYS - 1 - whole.length
    first = ANY_YEAR + dt.timedelta(days=max(whole.start - min(spare // 2, 2), 1))
    return dt.date(year, first.month, min(first.day, 28) if first.month == 2 else first.day)


def _stretch_of(days: NDArray[np.int64]) -> _Stretch | None:
    """Follow one file through the year, or return None if its order leaves that in doubt."""
    steps = np.diff(days) % _DAYS
    if (steps >= _DAYS - _DISORDER).sum() > ((steps > 0) & (steps <= _DISORDER)).sum():
        days, steps = days[::-1], steps[::-1] * -1 % _DAYS
    steps[steps >= _DAYS - _DISORDER] -= _DAYS
    # From October back to June is disorder, or else a silence that passes New Year.
    if ((steps > _DAYS // 2) & (np.diff(days) < 0)).any():
        return None
    passed = np.cumsum(np.append(days[0], steps))
    return _Stretch(int(passed.min() % _DAYS), int(np.ptp(passed)))


def _join_stretches(stretches: Sequence[_Stretch]) -> _Stretch:
    """Files start after their one long silence or, without one, follow their given order."""
    if max(stretch.length for stretch in stretches) >= _DAYS:
        return _Stretch(0, _DAYS)
    covered = (np.arange(start, start + length + 1) % _DAYS for start, length in stretches)
    days = np.unique(np.concatenate(list(covered)))
    gaps = np.diff(days, prepend=days[-1] - _DAYS)
    longest, second = np.sort(np.append(gaps, 0))[:-3:-1]
    if second <= _SILENCE and longest > 2 * second:
        return _Stretch(int(days[gaps.argmax()]), int(_DAYS - longest))
    steps = np.diff([stretch.start for stretch in stretches]) % _DAYS
    steps[steps >= _DAYS - _DISORDER] -= _DAYS
    starts = np.cumsum(np.append(stretches[0].start, steps))
    ends = starts + [stretch.length for stretch in stretches]
    return _Stretch(int(starts.min() % _DAYS), int(ends.max() - starts.min()))

"""The days, weeks, months, quarters and years of a time zone, numbered from 1970."""

import dataclasses
import functools

import numpy as np
from numpy.typing import NDArray

from beam_sketch.core.times._zones import local_micros, to_utc

DAY_MICROS = 86_400 * 10**6
# The most days that each unit has.
UNITS = {"day": 1, "week": 7, "month": 31, "quarter": 92, "year": 366}
_MONTHS = {"month": 1, "quarter": 3, "year": 12}
# 1970 began on a Thursday, three days into its week.
_DAYS_BEFORE = {"day": 0, "week": 3}


@dataclasses.dataclass(frozen=True)
class Calendar:
    """Each unit runs from the first instant of its first day to that of the next unit's.

    `unit` is one of `UNITS`, or a length of whole seconds on the zone's clock, counted from the
    midnight that began 1970 there. A unit has the same number in every zone. Times and lengths are
    in microseconds unless they are `nanos`.
    """

    unit: str | int
    timezone: str | None = None

    def number(self, nanos: NDArray[np.int64]) -> NDArray[np.int64]:
        if not len(nanos):
            return np.zeros(0, np.int64)
        first, last = (self.number_at(int(end) // 1000) for end in (nanos.min(), nanos.max()))
        if first == last:
            return np.full(len(nanos), first)
        starts = self.starts(np.arange(first + 1, last + 1))
        return first + np.searchsorted(starts * 1000, nanos, side="right")

    def number_at(self, micros: int) -> int:
        if isinstance(self.unit, int):
            number = local_micros(micros, self.timezone) // self.unit
            # Clocks that are put back show an earlier unit's time again.
            while self.start(number + 1) <= micros:
                number += 1
        else:
            # No zone is more than a day from UTC.
            number = _number_of_day(self.unit, micros // DAY_MICROS + 1)
        while self.start(number) > micros:
            number -= 1
        return number

    def start(self, number: int) -> int:
        return _start(self, number)

    def starts(self, numbers: NDArray[np.int64]) -> NDArray[np.int64]:
        if isinstance(self.unit, int):
            seconds = numbers * (self.unit // 10**6)
        elif self.unit in _MONTHS:
            months = (numbers * _MONTHS[self.unit]).astype("datetime64[M]")
            seconds = months.astype("datetime64[s]").astype(np.int64)
        else:
            seconds = (numbers * UNITS[self.unit] - _DAYS_BEFORE[self.unit]) * 86_400
        if self.timezone is not None:
            seconds, _ = to_utc(seconds, self.timezone, "s")
        return seconds * 10**6

    def ends(self, numbers: NDArray[np.int64]) -> NDArray[np.int64]:
        if not len(numbers):
            return numbers
        first = numbers.min()
        return np.asarray(self.starts(np.arange(first + 1, numbers.max() + 2))[numbers - first])

    def around(self, micros: int) -> tuple[int, int]:
        """The start and the end of the unit that holds an instant."""
        number = self.number_at(micros)
        return self.start(number), self.start(number + 1)


def _number_of_day(unit: str, day: int) -> int:
    if unit in _MONTHS:
        month = np.datetime64(day, "D").astype("datetime64[M]").astype(np.int64)
        return int(month) // _MONTHS[unit]
    return (day + _DAYS_BEFORE[unit]) // UNITS[unit]


@functools.lru_cache(maxsize=4096)
def _start(calendar: Calendar, number: int) -> int:
    return int(calendar.starts(np.array([number], np.int64))[0])

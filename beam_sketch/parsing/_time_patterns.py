"""The spellings of a date and time as patterns, and the instant that their parts add up to.

Arrow's own strptime has no fractions of a second and turns 31 February into March, so a
strptime format is translated into a pattern like the built-in ones.
"""

import datetime as dt
import re
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from beam_sketch.core._arrow import filter_rows
from beam_sketch.core._errors import ParameterError
from beam_sketch.parsing._numbers import to_mask

DAY_FIRST, MONTH_FIRST, YEAR_FIRST, EXCEL = "day-first", "month-first", "year-first", "excel"
FIRST_YEAR, LAST_YEAR = 1678, 2261  # What 64 bits of nanoseconds hold.
# The time_format of days that are counted from 1970.
DAYS = "days"
SECOND = 10**9

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_NAME = (
    "(?P<name>jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?"
    "|sep(?:t|tember)?|oct(?:ober)?|nov(?:ember)?|dec(?:ember)?)"
)
_WEEKDAY = "(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*"
_YEAR, _MONTH, _DAY = r"(?P<year>\d{4})", r"(?P<month>\d\d?)", r"(?P<day>\d\d?)"
_ZONE = r"(?P<zone>z|utc|gmt|(?:utc|gmt)?[-+]\d\d(?::?\d\d)?)"
_GAP = "[ \u00a0\u202f]"
_HOUR = rf"(?:[t:_]|,?{_GAP}+)(?P<hour>\d\d?)"
_MINUTES = r"(?::(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,](?P<fraction>\d+))?)?)"
_SUFFIX = rf"(?:{_GAP}?(?P<half>[ap])\.?m\.?)?(?:{_GAP}?{_ZONE}(?: utc|\[[\w/+-]+\])?)?"
_CLOCK = f"(?:{_HOUR}{_MINUTES}?{_SUFFIX})?"
# After a day and a month, an hour without minutes could be a year.
_CLOCK_IN_FULL = f"(?:{_HOUR}{_MINUTES}{_SUFFIX})?"
_DAY_NAME = rf"(?:{_WEEKDAY},? +)?"

# Forms that mean one thing wherever they are written.
UNAMBIGUOUS = (
    rf"{_YEAR}[-/.]{_MONTH}[-/.]{_DAY}{_CLOCK}",
    rf"{_DAY_NAME}{_DAY}(?:st|nd|rd|th|\.)?[-/ ]?{_NAME}\.?,?[-/ ]?{_YEAR}{_CLOCK}",
    rf"{_DAY}-{_NAME}-(?P<year>\d\d){_CLOCK}",
    rf"{_DAY_NAME}{_NAME}\.?[-/ ]+{_DAY}(?:st|nd|rd|th)?,?[-/ ]{_YEAR}{_CLOCK}",
    rf"{_DAY_NAME}{_NAME} +{_DAY}{_CLOCK} {_YEAR}",
    rf"{_YEAR}(?P<month>\d\d)(?P<day>\d\d)[t _](?P<hour>\d\d):?(?P<minute>\d\d)"
    rf"(?::?(?P<second>\d\d)(?:[.,](?P<fraction>\d+))?)?{_ZONE}?",
)
# As syslog writes them.
YEARLESS = (
    rf"{_DAY_NAME}{_NAME}\.?[-/ ]+{_DAY}{_CLOCK_IN_FULL}",
    rf"{_DAY_NAME}{_DAY}\.?[-/ ]?{_NAME}\.?{_CLOCK_IN_FULL}",
)
# The digits of a date with the year first, and perhaps those of a time.
_SHORT_YEAR = r"(?P<year>\d{4}|\d\d)"
_DIGITS = rf"{_SHORT_YEAR}(?P<month>\d\d)(?P<day>\d\d)"
_CLOCK_DIGITS = (
    rf"[-t _]+(?P<hour>\d\d)(?P<minute>\d\d)(?:(?P<second>\d\d)(?:[.,](?P<fraction>\d+))?)?{_ZONE}?"
)
YEAR_FIRST_FORMS = tuple(
    date + clock
    for date in (rf"{_SHORT_YEAR}[-/.] ?{_MONTH}[-/.] ?{_DAY}", _DIGITS)
    for clock in (_CLOCK, _CLOCK_DIGITS)
)
# Whole numbers that spell a date: yyyymmdd, then perhaps hh, mm and ss.
COMPACT = (
    r"(?P<year>(?:19|20)\d\d)(?P<month>\d\d)(?P<day>\d\d)"
    r"(?P<hour>\d\d)?(?P<minute>\d\d)?(?P<second>\d\d)?"
)

_DIRECTIVES = {
    "Y": _YEAR,
    "y": r"(?P<year>\d\d)",
    "m": r"(?P<month>1[0-2]|0?[1-9])",
    "d": r" ?(?P<day>3[01]|[12]\d|0?[1-9])",
    "j": r"(?P<ordinal>\d{1,3})",
    "H": r"(?P<hour>2[0-3]|[01]?\d)",
    "I": r"(?P<hour>1[0-2]|0?[1-9])",
    "M": r"(?P<minute>[0-5]?\d)",
    "S": r"(?P<second>60|[0-5]?\d)",
    "f": r"(?P<fraction>\d+)",
    "p": r"(?P<half>[ap])m",
    "b": _NAME,
    "B": _NAME,
    "a": _WEEKDAY,
    "A": _WEEKDAY,
    "z": _ZONE,
    "Z": "(?P<zone>utc|gmt|z)",
    "%": "%",
}
_SHORTHANDS = {"%F": "%Y-%m-%d", "%T": "%H:%M:%S", "%R": "%H:%M", "%D": "%m/%d/%y", "%e": "%d"}


class Clock(NamedTuple):
    """What a pattern read. `nanos` is UTC where `zoned`, and the wall clock elsewhere."""

    nanos: NDArray[np.int64]
    zoned: NDArray[np.bool_]
    valid: NDArray[np.bool_]


def ordered_pattern(order: str, year: str = r"\d{4}|\d\d") -> str:
    """Dates such as 2/3/2015, read with the day or the month first."""
    first, second = (_DAY, _MONTH) if order == DAY_FIRST else (_MONTH, _DAY)
    return rf"{first}[-/.] ?{second}[-/.] ?(?P<year>{year}){_CLOCK}"


def yearless_pattern(order: str) -> str:
    """Dates such as 03-17, read with the day or the month first."""
    first, second = (_DAY, _MONTH) if order == DAY_FIRST else (_MONTH, _DAY)
    return rf"{first}[-/.]{second}\.?{_CLOCK_IN_FULL}"


def with_lost_zeros(digits: pa.Array, time_format: str) -> pa.Array:
    """Numbers as text, as wide as a format of digits alone makes them: 81109 is 081109."""
    if not re.fullmatch("(?:%[yYmdHMS])+", time_format):
        return digits
    return pc.ascii_lpad(digits, len(time_format) + 2 * time_format.count("Y"), "0")


def strptime_pattern(time_format: str, year_given: bool = False) -> str:
    """The pattern for a strptime format."""
    expanded = re.sub("%.", lambda found: _SHORTHANDS.get(found[0], found[0]), time_format.strip())
    pieces = []
    for token in re.findall(r"%-?.?|\s+|.", expanded, re.DOTALL):
        if token[0] != "%":
            pieces.append(f"{_GAP}+" if token.isspace() else re.escape(token))
        elif len(token) > 1 and token[-1] in _DIRECTIVES:
            pieces.append(_DIRECTIVES[token[-1]])
        else:
            known = " ".join(f"%{letter}" for letter in _DIRECTIVES)
            raise ParameterError(f"time_format has {token!r}; the directives are {known}")
    pattern = "".join(pieces)
    parts = re.findall(r"\(\?P<(\w+)>", pattern)
    if len(set(parts)) < len(parts):
        raise ParameterError(
            f"time_format {time_format!r} names a part twice; %m is the month and %M the minute"
        )
    if "year" in parts and year_given:
        raise ParameterError(f"time_format {time_format!r} has a year of its own; leave out year")
    if "year" not in parts and not (year_given and {"month", "name"} & {*parts}):
        raise ParameterError(
            f"time_format must be s, ms, us, ns, {EXCEL}, {DAY_FIRST}, {MONTH_FIRST}, {YEAR_FIRST} "
            f"or a strptime format with a year, such as '%d/%m/%Y %H:%M', not {time_format!r}; "
            "times with a month and no year need year (--year)"
        )
    if "%I" in expanded and "half" not in parts:
        raise ParameterError(f"time_format {time_format!r} has %I without %p; %H is 0 to 23")
    return pattern


def read_clock(text: pa.Array, pattern: str, since: dt.date | None = None) -> Clock:
    """Match every value, and check that it is a day of the calendar and a time of that day.

    If the pattern has no year, the values lie in the twelve months from `since`.
    """
    found = pc.extract_regex(text, f"(?i)^(?:{pattern})$")
    matched = to_mask(found.is_valid())
    nanos, zoned, valid = np.zeros(len(text), np.int64), matched.copy(), matched.copy()
    if matched.any():
        found = filter_rows(found, matched)
        parts = {field.name: found.field(field.name) for field in found.type}
        days, real_day = _days(parts, len(found), since)
        within, real_time = _time_of_day(parts, len(found))
        offset, zoned[matched], real_zone = _offset(parts.get("zone"), len(found))
        valid[matched] = real_day & real_time & real_zone
        nanos[matched] = np.where(valid[matched], (days * 86400 - offset) * SECOND + within, 0)
    return Clock(nanos, zoned, valid)


def _number(digits: pa.Array | None, rows: int, default: int = 0) -> NDArray[np.int64]:
    if digits is None:
        return np.full(rows, default, np.int64)
    return np.asarray(pc.ascii_lpad(digits, 1, str(default)).cast(pa.int64()).to_numpy())


def _days(
    parts: dict[str, pa.Array], rows: int, since: dt.date | None
) -> tuple[NDArray[np.int64], NDArray[np.bool_]]:
    if "name" in parts:
        stems = pc.ascii_lower(pc.utf8_slice_codeunits(parts["name"], 0, 3))
        month = pc.index_in(stems, pa.array(_MONTHS, stems.type)).fill_null(-1).to_numpy() + 1
    else:
        month = _number(parts.get("month"), rows, 1)
    day = _number(parts.get("ordinal", parts.get("day")), rows, 1)
    if since is not None and "year" not in parts:
        year = since.year + (32 * month + day < 32 * since.month + since.day)
    else:
        year = _number(parts["year"], rows)
        short = to_mask(pc.equal(pc.binary_length(parts["year"]), 2))
        year = np.where(short, year + np.where(year < 69, 2000, 1900), year)
    months = (year - 1970) * 12 + month - 1
    start, end = (
        value.astype("datetime64[M]").astype("datetime64[D]").astype(np.int64)
        for value in (months, months + (12 if "ordinal" in parts else 1))
    )
    real = (year >= FIRST_YEAR) & (year <= LAST_YEAR) & (month >= 1) & (month <= 12)
    return start + day - 1, real & (day >= 1) & (day <= end - start)


def _time_of_day(
    parts: dict[str, pa.Array], rows: int
) -> tuple[NDArray[np.int64], NDArray[np.bool_]]:
    hour, minute, second = (_number(parts.get(name), rows) for name in ("hour", "minute", "second"))
    real = (minute < 60) & (second <= 60) & ((hour < 24) | ((hour == 24) & (minute + second == 0)))
    if "half" in parts:
        half = pc.ascii_lower(parts["half"])
        twelve = to_mask(pc.not_equal(half, ""))
        real &= ~twelve | (hour <= 12)
        hour = np.where(twelve, hour % 12 + 12 * to_mask(pc.equal(half, "p")), hour)
    nanos = (hour * 3600 + minute * 60 + second) * SECOND
    if "fraction" in parts:
        nanos += fraction_nanos(parts["fraction"])
    return nanos, real


def fraction_nanos(digits: pa.Array) -> NDArray[np.int64]:
    """The digits after a decimal mark, in billionths."""
    return _number(pc.ascii_rpad(pc.utf8_slice_codeunits(digits, 0, 9), 9, "0"), len(digits))


def _offset(
    zone: pa.Array | None, rows: int
) -> tuple[NDArray[np.int64], NDArray[np.bool_], NDArray[np.bool_]]:
    if zone is None:
        return np.zeros(rows, np.int64), np.zeros(rows, np.bool_), np.ones(rows, np.bool_)
    digits = pc.replace_substring(pc.ascii_ltrim(pc.ascii_lower(zone), "zutcgm+-"), ":", "")
    hours, minutes = np.divmod(_number(pc.ascii_rpad(digits, 4, "0"), rows), 100)
    sign = np.where(to_mask(pc.match_substring(zone, "-")), -1, 1)
    zoned = to_mask(pc.not_equal(zone, ""))
    return sign * (hours * 3600 + minutes * 60), zoned, (hours < 24) & (minutes < 60)

"""Regular expressions for the ways to write a date and time, and the instants that they match.

A pattern captures the parts of a time in named groups: `year`, `month` or its `name`, `day` or the
`ordinal` day of the year, `hour`, `minute`, `second`, `fraction`, `half` (AM or PM) and `zone`.
`match_times` adds the parts up, for a whole column at once.

The patterns are ours because no library that is already loaded reads these formats correctly.
Arrow's strptime has no fractions of a second and turns 31 February into March, and a small job
must not wait for the import of DuckDB or pandas. So a strptime format becomes a pattern too.

A *wall clock* time is one as it was written, with no zone. The patterns are in lower case, and are
matched without regard to case. `has_year_option` says that the user gave the option `year`, for
times that name none. `parts` maps the name of each group to its text in each row.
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

# Values of the option time_format.
DAY_FIRST = "day-first"
MONTH_FIRST = "month-first"
YEAR_FIRST = "year-first"
EXCEL = "excel"
DAYS = "days"  # Days since 1970.

# The years that 64 bits of nanoseconds can hold.
FIRST_YEAR = 1678
LAST_YEAR = 2261

SECOND = 10**9  # In nanoseconds.
DAY_SECONDS = 86_400
DAY = DAY_SECONDS * SECOND

# As in strptime, a year of two digits is of the 1900s from here on, and else of the 2000s.
_PIVOT_YEAR = 69

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH_NAME = (
    "(?P<name>jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?"
    "|sep(?:t|tember)?|oct(?:ober)?|nov(?:ember)?|dec(?:ember)?)"
)
_WEEKDAY = "(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*"
_YEAR = r"(?P<year>\d{4})"
_MONTH = r"(?P<month>\d\d?)"
_DAY = r"(?P<day>\d\d?)"
_ZONE = r"(?P<zone>z|utc|gmt|(?:utc|gmt)?[-+]\d\d(?::?\d\d)?)"
_SPACE = "[ \u00a0\u202f]"
_HOUR = rf"(?:[t:_]|,?{_SPACE}+)(?P<hour>\d\d?)"
_MINUTES = r"(?::(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,](?P<fraction>\d+))?)?)"
# AM or PM, and then a zone.
_SUFFIX = rf"(?:{_SPACE}?(?P<half>[ap])\.?m\.?)?(?:{_SPACE}?{_ZONE}(?: utc|\[[\w/+-]+\])?)?"
# The time of day that may follow a date.
_CLOCK = f"(?:{_HOUR}{_MINUTES}?{_SUFFIX})?"
# After a day and a month, an hour without minutes could be a year.
_CLOCK_IN_FULL = f"(?:{_HOUR}{_MINUTES}{_SUFFIX})?"
_WEEKDAY_PREFIX = rf"(?:{_WEEKDAY},? +)?"

ISO_LIKE_PATTERN = rf"{_YEAR}[-/.]{_MONTH}[-/.]{_DAY}{_CLOCK}"
# These mean the same in every country.
UNAMBIGUOUS_PATTERNS = (
    ISO_LIKE_PATTERN,
    # Sun, 17th May 2015
    rf"{_WEEKDAY_PREFIX}{_DAY}(?:st|nd|rd|th|\.)?[-/ ]?"
    rf"{_MONTH_NAME}\.?,?[-/ ]?{_YEAR}{_CLOCK}",
    # 17-May-15
    rf"{_DAY}-{_MONTH_NAME}-(?P<year>\d\d){_CLOCK}",
    # May 17, 2015
    rf"{_WEEKDAY_PREFIX}{_MONTH_NAME}\.?[-/ ]+{_DAY}(?:st|nd|rd|th)?,?[-/ ]{_YEAR}{_CLOCK}",
    # Sun May 17 10:05:03 2015
    rf"{_WEEKDAY_PREFIX}{_MONTH_NAME} +{_DAY}{_CLOCK} {_YEAR}",
    # 20150517T100503
    rf"{_YEAR}(?P<month>\d\d)(?P<day>\d\d)[t _](?P<hour>\d\d):?(?P<minute>\d\d)"
    rf"(?::?(?P<second>\d\d)(?:[.,](?P<fraction>\d+))?)?{_ZONE}?",
)
# Times without a year, such as syslog's "May 17 10:05:03".
YEARLESS_PATTERNS = (
    rf"{_WEEKDAY_PREFIX}{_MONTH_NAME}\.?[-/ ]+{_DAY}{_CLOCK_IN_FULL}",
    rf"{_WEEKDAY_PREFIX}{_DAY}\.?[-/ ]?{_MONTH_NAME}\.?{_CLOCK_IN_FULL}",
)
_SHORT_YEAR = r"(?P<year>\d{4}|\d\d)"
_DATE_DIGITS = rf"{_SHORT_YEAR}(?P<month>\d\d)(?P<day>\d\d)"
_CLOCK_DIGITS = (
    rf"[-t _]+(?P<hour>\d\d)(?P<minute>\d\d)(?:(?P<second>\d\d)(?:[.,](?P<fraction>\d+))?)?{_ZONE}?"
)
# For the time_format year-first: 15/05/17 or 150517, then perhaps 10:05:03 or 100503.
YEAR_FIRST_PATTERNS = tuple(
    date + clock
    for date in (rf"{_SHORT_YEAR}[-/.] ?{_MONTH}[-/.] ?{_DAY}", _DATE_DIGITS)
    for clock in (_CLOCK, _CLOCK_DIGITS)
)
# Integers that are a date: yyyymmdd, then perhaps hh, mm and ss.
COMPACT_PATTERN = (
    r"(?P<year>(?:19|20)\d\d)(?P<month>\d\d)(?P<day>\d\d)"
    r"(?P<hour>\d\d)?(?P<minute>\d\d)?(?P<second>\d\d)?"
)

# The pattern for each directive of strptime.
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
    "b": _MONTH_NAME,
    "B": _MONTH_NAME,
    "a": _WEEKDAY,
    "A": _WEEKDAY,
    "z": _ZONE,
    "Z": "(?P<zone>utc|gmt|z)",
    "%": "%",
}
_SHORTHANDS = {"%F": "%Y-%m-%d", "%T": "%H:%M:%S", "%R": "%H:%M", "%D": "%m/%d/%y", "%e": "%d"}


class RawTimes(NamedTuple):
    """Times as they were written, before the job's time zone is applied."""

    nanos: NDArray[np.int64]  # Since 1970: in UTC where `has_zone`, and else on the wall clock.
    has_zone: NDArray[np.bool_]
    valid: NDArray[np.bool_]  # Where this is false, the other two mean nothing.


def build_ordered_pattern(order: str, year: str = r"\d{4}|\d\d") -> str:
    """Return the pattern for dates such as 2/3/2015, with the day or the month first.

    `order` is `DAY_FIRST` or `MONTH_FIRST`, and `year` is the pattern for the year's digits.
    """
    first, second = (_DAY, _MONTH) if order == DAY_FIRST else (_MONTH, _DAY)
    return rf"{first}[-/.] ?{second}[-/.] ?(?P<year>{year}){_CLOCK}"


def build_yearless_pattern(order: str) -> str:
    """Return the pattern for dates such as 03-17, with the day or the month first."""
    first, second = (_DAY, _MONTH) if order == DAY_FIRST else (_MONTH, _DAY)
    return rf"{first}[-/.]{second}\.?{_CLOCK_IN_FULL}"


def build_strptime_pattern(time_format: str, has_year_option: bool = False) -> str:
    """Translate a strptime format into a pattern, and refuse one that gives no definite time."""
    expanded = re.sub("%.", lambda match: _SHORTHANDS.get(match[0], match[0]), time_format.strip())
    pattern = "".join(map(_translate_token, re.findall(r"%-?.?|\s+|.", expanded, re.DOTALL)))
    parts = re.findall(r"\(\?P<(\w+)>", pattern)
    if len(set(parts)) < len(parts):
        raise ParameterError(
            f"time_format {time_format!r} names a part twice; %m is the month and %M the minute"
        )
    if "year" in parts and has_year_option:
        raise ParameterError(f"time_format {time_format!r} has a year of its own; leave out year")
    has_month = "month" in parts or "name" in parts
    if "year" not in parts and not (has_year_option and has_month):
        raise ParameterError(
            f"time_format must be s, ms, us, ns, {EXCEL}, {DAY_FIRST}, {MONTH_FIRST}, {YEAR_FIRST} "
            f"or a strptime format with a year, such as '%d/%m/%Y %H:%M', not {time_format!r}; "
            "times with a month and no year need year (--year)"
        )
    if "%I" in expanded and "half" not in parts:
        raise ParameterError(f"time_format {time_format!r} has %I without %p; %H is 0 to 23")
    return pattern


def _translate_token(token: str) -> str:
    """Return the pattern for one directive, stretch of spaces or other character of a format."""
    if token[0] != "%":
        return f"{_SPACE}+" if token.isspace() else re.escape(token)
    # Only the last character counts, so %-d is read as %d.
    if len(token) > 1 and token[-1] in _DIRECTIVES:
        return _DIRECTIVES[token[-1]]
    directives = " ".join(f"%{letter}" for letter in _DIRECTIVES)
    raise ParameterError(f"time_format has {token!r}; the directives are {directives}")


def restore_leading_zeros(digits: pa.Array, time_format: str) -> pa.Array:
    """Pad numbers, given as text, to the width of a format of digits alone: 81109 is 081109."""
    if not re.fullmatch("(?:%[yYmdHMS])+", time_format):
        return digits
    # A directive is as long as the two digits that it stands for, but %Y stands for four.
    return pc.ascii_lpad(digits, len(time_format) + 2 * time_format.count("Y"), "0")


def match_times(text: pa.Array, pattern: str, since: dt.date | None = None) -> RawTimes:
    """Parse each value with a pattern. It is valid if it matches, and is a real day and time.

    If the pattern has no year, the values lie in the twelve months from `since`.
    """
    groups = pc.extract_regex(text, f"(?i)^(?:{pattern})$")
    matched = to_mask(groups.is_valid())
    times = RawTimes(np.zeros(len(text), np.int64), matched.copy(), matched.copy())
    if matched.any():
        groups = filter_rows(groups, matched)
        parts = {field.name: groups.field(field.name) for field in groups.type}
        days, is_real_day = _compute_days(parts, len(groups), since)
        time_of_day, is_real_time = _compute_time_of_day(parts, len(groups))
        offsets = _parse_zones(parts.get("zone"), len(groups))
        valid = is_real_day & is_real_time & offsets.valid
        nanos = (days * DAY_SECONDS - offsets.seconds) * SECOND + time_of_day
        times.nanos[matched] = np.where(valid, nanos, 0)
        times.has_zone[matched] = offsets.has_zone
        times.valid[matched] = valid
    return times


def _parse_digits(digits: pa.Array | None, row_count: int, default: int = 0) -> NDArray[np.int64]:
    """Parse a captured group, with `default` where it is empty or the pattern lacks it."""
    if digits is None:
        return np.full(row_count, default, np.int64)
    # Padding to a width of 1 changes only the empty texts, so `default` must be one digit.
    return np.asarray(pc.ascii_lpad(digits, 1, str(default)).cast(pa.int64()).to_numpy())


def parse_billionths(digits: pa.Array) -> NDArray[np.int64]:
    """Parse the digits after a decimal mark as a number of billionths."""
    return _parse_digits(pc.ascii_rpad(pc.utf8_slice_codeunits(digits, 0, 9), 9, "0"), len(digits))


def _compute_days(
    parts: dict[str, pa.Array], row_count: int, since: dt.date | None
) -> tuple[NDArray[np.int64], NDArray[np.bool_]]:
    """Return the days since 1970 of the captured dates, and flag those that the calendar has."""
    if "name" in parts:
        stems = pc.ascii_lower(pc.utf8_slice_codeunits(parts["name"], 0, 3))
        month = pc.index_in(stems, pa.array(_MONTHS, stems.type)).fill_null(-1).to_numpy() + 1
    else:
        month = _parse_digits(parts.get("month"), row_count, default=1)
    day = _parse_digits(parts.get("ordinal", parts.get("day")), row_count, default=1)
    if since is not None and "year" not in parts:
        # No month has 32 days, so this compares the months first and then the days.
        is_next_year = 32 * month + day < 32 * since.month + since.day
        year = since.year + is_next_year
    else:
        year = _parse_digits(parts["year"], row_count)
        has_two_digits = to_mask(pc.equal(pc.binary_length(parts["year"]), 2))
        century = np.where(year < _PIVOT_YEAR, 2000, 1900)
        year = np.where(has_two_digits, year + century, year)
    # The day is counted within its month or, if it is an ordinal, within its year.
    months = (year - 1970) * 12 + month - 1
    start = _find_first_days(months)
    end = _find_first_days(months + (12 if "ordinal" in parts else 1))
    is_real_month = (year >= FIRST_YEAR) & (year <= LAST_YEAR) & (month >= 1) & (month <= 12)
    return start + day - 1, is_real_month & (day >= 1) & (day <= end - start)


def _find_first_days(months: NDArray[np.int64]) -> NDArray[np.int64]:
    """Return the day on which each month starts. Both are counted from 1970."""
    return months.astype("datetime64[M]").astype("datetime64[D]").astype(np.int64)


def _compute_time_of_day(
    parts: dict[str, pa.Array], row_count: int
) -> tuple[NDArray[np.int64], NDArray[np.bool_]]:
    """Return the nanoseconds since midnight, and flag the real times, 24:00 and :60 included."""
    hour = _parse_digits(parts.get("hour"), row_count)
    minute = _parse_digits(parts.get("minute"), row_count)
    second = _parse_digits(parts.get("second"), row_count)
    is_end_of_day = (hour == 24) & (minute + second == 0)
    is_real = (minute < 60) & (second <= 60) & ((hour < 24) | is_end_of_day)
    if "half" in parts:
        half = pc.ascii_lower(parts["half"])
        has_am_or_pm = to_mask(pc.not_equal(half, ""))
        is_real &= ~has_am_or_pm | (hour <= 12)
        hour = np.where(has_am_or_pm, hour % 12 + 12 * to_mask(pc.equal(half, "p")), hour)
    nanos = (hour * 3600 + minute * 60 + second) * SECOND
    if "fraction" in parts:
        nanos += parse_billionths(parts["fraction"])
    return nanos, is_real


class _Offsets(NamedTuple):
    """How far ahead of UTC the zone of each value is."""

    seconds: NDArray[np.int64]
    has_zone: NDArray[np.bool_]
    valid: NDArray[np.bool_]


def _parse_zones(zones: pa.Array | None, row_count: int) -> _Offsets:
    """Parse captured zones such as Z, UTC or +01:00. A value without one has an offset of zero."""
    if zones is None:
        no_offsets = np.zeros(row_count, np.int64)
        return _Offsets(no_offsets, np.zeros(row_count, np.bool_), np.ones(row_count, np.bool_))
    # Strip Z, UTC or GMT and the sign, and pad what is left to hhmm: GMT+01 gives 0100.
    digits = pc.replace_substring(pc.ascii_ltrim(pc.ascii_lower(zones), "zutcgm+-"), ":", "")
    hours, minutes = np.divmod(_parse_digits(pc.ascii_rpad(digits, 4, "0"), row_count), 100)
    sign = np.where(to_mask(pc.match_substring(zones, "-")), -1, 1)
    return _Offsets(
        seconds=sign * (hours * 3600 + minutes * 60),
        has_zone=to_mask(pc.not_equal(zones, "")),
        valid=(hours < 24) & (minutes < 60),
    )

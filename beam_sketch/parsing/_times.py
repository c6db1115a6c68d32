"""Event times from a column of any type, as nanoseconds since 1970 in UTC.

A value is read the same whatever else is in its batch. What a value cannot tell by itself (is
2/3/2015 in February?) is settled once for a whole input, by `infer_time_format`.
"""

import datetime as dt
import re
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from beam_sketch.core._arrow import filter_rows, if_else
from beam_sketch.core._errors import InputError, ParameterError
from beam_sketch.core._times import find_repeated_times, to_utc
from beam_sketch.parsing import _time_patterns as patterns
from beam_sketch.parsing._numbers import (
    INFERENCE_ROWS,
    ParsedColumn,
    all_bad,
    clean_text,
    explain_rows,
    find_nulls,
    is_text,
    match_fully,
    parse_numbers,
    to_mask,
    to_plain_array,
)
from beam_sketch.parsing._time_patterns import (
    DAY_FIRST,
    DAYS,
    EXCEL,
    MONTH_FIRST,
    SECOND,
    YEAR_FIRST,
    Clock,
    read_clock,
)

_UNITS = {"s": SECOND, "ms": 10**6, "us": 10**3, "ns": 1}
_ORDERS = (DAY_FIRST, MONTH_FIRST)
_NAMED = (*_UNITS, *_ORDERS, YEAR_FIRST, EXCEL, DAYS)
_OPTION = "time_format (--time-format)"
_YEARS = f"the years {patterns.FIRST_YEAR} to {patterns.LAST_YEAR}"
NO_UNIT = (
    f"does not tell its unit; set {_OPTION} to s, ms, us, ns, days, excel or a strptime format"
)
_REPEATED = (
    "is a time that the clocks repeat in {}, so its order or window is in doubt; write the times "
    "with their offset, as in 02:30+01:00, or set such rows aside with error_handling "
    "(--on-error skip)"
)
_EARLIEST, _LATEST = (
    int(np.datetime64(str(year), "s").astype(np.int64))
    for year in (patterns.FIRST_YEAR, patterns.LAST_YEAR + 1)
)
# A number tells its unit only from here (March 1973) on, where the units' ranges do not overlap.
_EARLIEST_GUESSED = 10**8
# A spreadsheet's number for 1 January 1970, and the first after its 29 February 1900.
_SERIAL_1970, _FIRST_SERIAL = 25_569, 61
_DAY_AND_MONTH = r"\d\d?[-/.] ?\d\d?[-/.] ?\d\d(?:\d\d)?(?:\D.*)?"
_NO_YEAR = r"(?:[a-zA-Z]{3,9} +\d\d?|\d\d?[- ][a-zA-Z]{3,9}|\d\d?[-/.]\d\d?) +\d\d?:\d\d[\d:.,]*"
_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d{1,9})?)?(Z|[-+][\d:]+)?)?")

# Given both instants of each time that the clocks repeat, it flags those that must be told apart.
TellsApart = Callable[[NDArray[np.int64], NDArray[np.int64]], NDArray[np.bool_]]


def parse_times(
    column: pa.Array,
    time_format: str | None = None,
    timezone: str | None = None,
    since: dt.date | None = None,
    tells_apart: TellsApart | None = None,
) -> ParsedColumn:
    """Read timestamps, dates, epoch numbers or text as int64 nanoseconds in UTC.

    `timezone` applies to the values that carry no zone; without it they are UTC. A time that the
    clocks skip in spring is bad, and so is one that they repeat in autumn if `tells_apart` flags
    it. Otherwise that means its first occurrence. Times that name no year lie in the twelve months
    from `since`.

    >>> parse_times(pa.array(["1970-01-01 01:00:01+01:00", "1 Jan 1970 00:00:02"])).values
    array([1000000000, 2000000000])
    """
    column = to_plain_array(column)
    kind = column.type
    if pa.types.is_null(kind):
        return parse_numbers(column)
    if pa.types.is_timestamp(kind) or pa.types.is_date(kind):
        return _finish(
            column, _from_timestamps(column), find_nulls(column), None, timezone, tells_apart
        )
    if time_format == DAYS:
        days = parse_numbers(column)
        clock = _from_serials(days.values + float(_SERIAL_1970))
        clock.valid[list(days.bad)] = False
        return _finish(column, clock, days.missing, time_format, timezone, tells_apart)
    if pa.types.is_integer(kind) or pa.types.is_floating(kind):
        numbers = parse_numbers(column)
        if _is_strptime(time_format) or time_format == YEAR_FIRST:
            digits = pa.array(numbers.values, mask=numbers.missing).cast(pa.string())
            spelling = "%y%m%d" if time_format == YEAR_FIRST else str(time_format)
            digits = patterns.with_lost_zeros(digits, spelling)
            return parse_times(digits, time_format, timezone, since, tells_apart)
        if time_format == EXCEL:
            clock = _from_serials(numbers.values)
        else:
            clock = _from_numbers(numbers.values, time_format)
        clock.valid[list(numbers.bad)] = False
        return _finish(column, clock, numbers.missing, time_format, timezone, tells_apart)
    if pa.types.is_decimal(kind):
        column = column.cast(pa.string())
    elif not is_text(kind):
        return all_bad(column, "a time")

    if quick := _from_uniform_text(column, time_format):
        return _finish(column, quick, find_nulls(column), time_format, timezone, tells_apart)
    # Patterns cost a microsecond a value, and times repeat.
    encoded = column.dictionary_encode(null_encoding="encode")
    text, rows = clean_text(encoded.dictionary), encoded.indices.to_numpy()
    clock = Clock(*(part[rows] for part in _from_text(text, time_format, since)))
    missing = to_mask(text.is_null())[rows] if text.null_count else None
    return _finish(column, clock, missing, time_format, timezone, tells_apart)


def infer_time_format(columns: Iterable[pa.Array]) -> str | None:
    """The `time_format` that these values need, if any. Reads on only while it is in doubt."""
    doubtful, rows = None, 0
    for column in map(to_plain_array, columns):
        rows += len(column)
        if pa.types.is_integer(column.type):
            column = column.cast(pa.string())
        elif not is_text(column.type) and column.null_count < len(column):
            return None
        text = clean_text(column.unique().cast(pa.string())).drop_null()
        dates = filter_rows(text, match_fully(text, _DAY_AND_MONTH))
        if len(dates):
            order, example = _order_of(dates)
            if order:
                return order
            doubtful = doubtful or example
        elif len(text) and not doubtful:
            return _unit_of(text)
        if rows >= INFERENCE_ROWS:
            break
    if doubtful:
        raise InputError(f"{doubtful!r} {_why_not(doubtful, None)}")
    return None


def check_time_options(
    time_format: str | None, timezone: str | None, year_given: bool = False
) -> None:
    """Refuse a format or a zone that no value could be read with."""
    for name, value in (("time_format", time_format), ("timezone", timezone)):
        if value is not None and not isinstance(value, str):
            raise ParameterError(f"{name} must be text, not {value!r}")
    if time_format is not None and _is_strptime(time_format):
        patterns.strptime_pattern(time_format, year_given)
    elif year_given and time_format not in (None, *_ORDERS):
        raise ParameterError(f"times in the format {time_format} have a year; leave out year")
    if timezone is not None:
        _to_utc(np.zeros(1, np.int64), timezone)


def _is_strptime(time_format: str | None) -> bool:
    return time_format is not None and time_format not in _NAMED


def _finish(
    column: pa.Array,
    clock: Clock,
    missing: NDArray[np.bool_] | None,
    time_format: str | None,
    timezone: str | None,
    tells_apart: TellsApart | None,
) -> ParsedColumn:
    present = np.ones(len(column), np.bool_) if missing is None else ~missing
    unread, usable = present & ~clock.valid, present & clock.valid
    if pa.types.is_temporal(column.type):  # Python's dates could not hold these.
        bad = dict.fromkeys(np.flatnonzero(unread).tolist(), f"the time is outside {_YEARS}")
    else:
        bad = explain_rows(column, unread, lambda value: _why_not(value.strip(), time_format))
    nanos = clock.nanos if usable.all() else np.where(usable, clock.nanos, 0)
    if timezone is not None and (local := usable & ~clock.zoned).any():
        wall, nanos, skipped = nanos[local], nanos.copy(), np.zeros(len(column), np.bool_)
        instants, skipped[local] = _to_utc(wall, timezone)
        nanos[local] = instants
        if tells_apart is not None:
            repeated = np.zeros(len(column), np.bool_)
            repeated[local] = _find_ambiguous(wall, instants, timezone, tells_apart)
            nanos[repeated] = 0
            bad |= explain_rows(column, repeated, lambda _: _REPEATED.format(timezone))
        nanos[skipped] = 0
        bad |= explain_rows(
            column, skipped, lambda _: f"is a time that the clocks skip in {timezone}"
        )
    return ParsedColumn(nanos, missing, dict(sorted(bad.items())))


def _find_ambiguous(
    wall: NDArray[np.int64], instants: NDArray[np.int64], timezone: str, tells_apart: TellsApart
) -> NDArray[np.bool_]:
    """Flag the times that the clocks repeat, where it matters which occurrence is meant."""
    rows, later = find_repeated_times(wall, instants, timezone)
    ambiguous = np.zeros(len(wall), np.bool_)
    # Where the clocks repeat midnight, a bare date means the first moment of its day.
    ambiguous[rows] = tells_apart(instants[rows], later) & (wall[rows] % (86400 * SECOND) != 0)
    return ambiguous


def _why_not(value: str, time_format: str | None) -> str:
    if time_format == DAYS:
        return f"is not a number of days since 1970, from March 1900 to {patterns.LAST_YEAR}"
    if time_format in _UNITS:
        return f"is not a number of {time_format} since 1970 within {_YEARS}"
    if _is_strptime(time_format):
        return f"is not a time of the form {time_format!r}"
    if time_format == EXCEL:
        return f"is not a spreadsheet's number for a day from March 1900 to {patterns.LAST_YEAR}"
    if time_format == YEAR_FIRST:
        return f"is not a valid {time_format} date and time"
    if re.fullmatch(r"\d{6}[-T _]+\d[\d:.,]*", value):
        return f"does not tell its order; set {_OPTION} to {YEAR_FIRST} or a strptime format"
    if re.fullmatch(_NO_YEAR, value):
        order = "" if re.search("[a-zA-Z]{3}", value[:8]) else f", and {_OPTION} to their order"
        return f"has no year, or is no day of the one given; set year (--year){order}"
    if re.fullmatch(r"\d\d?:\d\d(?::[\d.,]+)?(?: ?[aApP][mM])?", value):
        return "is a time of day alone; name the date's column too, as in --time Date,Time"
    if re.fullmatch(r"[-+]?[\d.]+(e[-+]?\d+)?", value) and value.count(".") < 2:
        return NO_UNIT
    if re.fullmatch(_DAY_AND_MONTH, value):
        if time_format is not None:
            return f"is not a valid {time_format} date and time"
        if min(map(int, re.findall(r"\d+", value)[:2])) <= 12:
            short = not re.match(r"\d+\D+\d+\D+\d{4}", value)
            orders = ", ".join([*_ORDERS, *[YEAR_FIRST] * short])
            return f"does not tell day from month; set {_OPTION} to {orders} or a strptime format"
    return f"is not a valid time within {_YEARS}; for an unusual form, set {_OPTION}"


def _to_utc(wall: NDArray[np.int64], timezone: str) -> tuple[NDArray[np.int64], NDArray[np.bool_]]:
    instants, skipped = to_utc(wall, timezone)
    # Where the clocks skip midnight, a bare date means the first moment of its day.
    return instants, skipped & (wall % (86400 * SECOND) != 0)


def _from_timestamps(column: pa.Array) -> Clock:
    if pa.types.is_date(column.type):
        column = column.cast(pa.timestamp("ms"))
    ticks = parse_numbers(column.cast(pa.int64())).values
    clock = _from_numbers(ticks, column.type.unit)
    return clock._replace(zoned=np.full(len(column), column.type.tz is not None))


def _from_numbers(
    numbers: NDArray[Any], time_format: str | None, billionths: NDArray[np.int64] | None = None
) -> Clock:
    """Counts of some unit since 1970, with the fraction of that unit apart to keep it exact."""
    if numbers.dtype.kind == "f":
        whole = np.floor(np.where(np.abs(numbers) < 9.22e18, numbers, 9.22e18))
        # A double holds today's seconds only to the microsecond; further digits are noise.
        digits = np.where(np.abs(whole) < 10**11, 10**6, 10**3)
        fraction = np.rint(np.clip(numbers - whole, 0, 1) * digits).astype(np.int64)
        numbers, billionths = whole.astype(np.int64), fraction * (SECOND // digits)
    scale: Any
    if time_format in _UNITS:
        scale, earliest = _UNITS[time_format], _EARLIEST
    else:
        steps = np.searchsorted([10**11, 10**14, 10**17], numbers, side="right")
        scale, earliest = np.array(list(_UNITS.values()))[steps], _EARLIEST_GUESSED
    ticks = SECOND // scale
    valid = (numbers >= earliest * ticks) & (numbers < _LATEST * ticks)
    nanos = numbers * scale if billionths is None else numbers * scale + billionths // ticks
    clock = Clock(nanos, np.ones(len(numbers), np.bool_), valid)
    if time_format not in _UNITS:
        _read_compact_dates(numbers, clock)
    return clock


def _from_serials(days: NDArray[Any]) -> Clock:
    """A spreadsheet keeps the wall clock, and only to the millisecond."""
    valid = (days >= _FIRST_SERIAL) & (days < _SERIAL_1970 + _LATEST // 86_400)
    millis = np.rint((np.where(valid, days, 0) - _SERIAL_1970) * 86_400_000).astype(np.int64)
    return Clock(millis * 10**6, np.zeros(len(days), np.bool_), valid)


def _from_serial_text(text: pa.Array) -> Clock:
    """A day's number, and perhaps apart from it a share of the day or a time on the clock."""
    number = r"\d{1,15}(?:[.,]\d*)?(?:[eE]-\d\d?)?"
    found = pc.extract_regex(text, rf"^(?P<day>{number})(?: (?P<share>{number})|(?P<clock> .+))?$")
    day, share, clock = (found.field(place).fill_null("") for place in range(3))
    days, shares = (
        parse_numbers(pc.replace_substring(part, ",", ".")).values for part in (day, share)
    )
    clocks = read_clock(
        pc.replace_substring_regex(clock, "^", "1970-01-01"), patterns.UNAMBIGUOUS[0]
    )
    serials = _from_serials(days + shares)
    valid = serials.valid & clocks.valid & to_mask(found.is_valid()) & (shares <= 1)
    return Clock(serials.nanos + clocks.nanos, clocks.zoned, valid)


def _read_compact_dates(numbers: NDArray[np.int64], clock: Clock) -> None:
    """Read 20150517 as a date, and refuse 2015051710, which is also a second of 2033."""
    edges = [year * 10**digits for digits in (4, 6, 8, 10) for year in (1900, 2100)]
    rows = np.flatnonzero(np.searchsorted(edges, numbers, side="right") % 2)
    if len(rows):
        dates = read_clock(pa.array(numbers[rows]).cast(pa.string()), patterns.COMPACT)
        rows, nanos = rows[dates.valid], dates.nanos[dates.valid]
        clock.nanos[rows], clock.zoned[rows], clock.valid[rows] = nanos, False, ~clock.valid[rows]


def _from_uniform_text(column: pa.Array, time_format: str | None) -> Clock | None:
    """Arrow's own parsers, for a column that is all digits or all ISO 8601."""
    if _is_strptime(time_format) or time_format in (YEAR_FIRST, EXCEL):
        return None
    low, high = (bound.as_py() for bound in pc.min_max(column).values())
    if low is None:
        return None
    try:
        if low.isdigit() and pc.all(pc.ascii_is_decimal(column)).as_py():
            return _from_numbers(column.cast(pa.int64()).fill_null(0).to_numpy(), time_format)
        ends = [_ISO.fullmatch(bound.replace("/", "-", 2)) for bound in (low, high)]
        in_range = str(patterns.FIRST_YEAR) <= low[:4] and high[:4] <= str(patterns.LAST_YEAR)
        if time_format in _UNITS or not (ends[0] and ends[1] and in_range):
            return None
        if "/" in low:
            column = pc.replace_substring(column, "/", "-", max_replacements=2)
        zoned = ends[0][1] is not None
        nanos = column.cast(pa.timestamp("ns", "UTC" if zoned else None)).cast(pa.int64())
    except pa.ArrowInvalid:
        return None
    rows = len(column)
    return Clock(nanos.fill_null(0).to_numpy(), np.full(rows, zoned), np.ones(rows, np.bool_))


def _from_text(text: pa.Array, time_format: str | None, since: dt.date | None) -> Clock:
    if time_format is not None and _is_strptime(time_format):
        return read_clock(text, patterns.strptime_pattern(time_format, since is not None), since)
    if time_format == EXCEL:
        return _from_serial_text(text)
    if quick := _from_uniform_text(text, time_format):
        return quick
    clock = _from_number_text(text, time_format)
    if time_format in _UNITS:
        return clock
    forms: list[str | None]
    if time_format == YEAR_FIRST:
        clock.valid[clock.zoned] = False  # Those are counts since 1970.
        forms = [*patterns.YEAR_FIRST_FORMS]
    else:
        forms = [time_format and patterns.ordered_pattern(time_format)]
    forms += patterns.UNAMBIGUOUS
    if since is not None:
        forms += [
            *patterns.YEARLESS,
            *([patterns.yearless_pattern(time_format)] if time_format else []),
        ]
    for form in forms:
        rows = np.flatnonzero(~clock.valid & to_mask(text.is_valid()))
        if not len(rows):
            break
        rest = text.take(rows)
        found = _in_either_order(rest) if form is None else read_clock(rest, form, since)
        for part, update in zip(clock, found, strict=True):
            part[rows] = update
    return clock


def _from_number_text(text: pa.Array, time_format: str | None) -> Clock:
    # Not 1.43E+09: a spreadsheet that writes a time so has already rounded it away.
    found = pc.extract_regex(text, r"^(?P<whole>[-+]?\d{1,19})(?:[.,](?P<fraction>\d*))?$")
    matched = to_mask(found.is_valid())
    digits, fraction = (if_else(matched, found.field(index), "0") for index in (0, 1))
    whole = parse_numbers(digits)
    sign = np.where(to_mask(pc.starts_with(digits, "-")), -1, 1)
    clock = _from_numbers(whole.values, time_format, sign * patterns.fraction_nanos(fraction))
    clock.valid[~matched] = False
    clock.valid[list(whole.bad)] = False
    return clock


def _in_either_order(text: pa.Array) -> Clock:
    """The dates that only one order fits, or that both read alike. Dots put the day first."""
    day, month = (read_clock(text, patterns.ordered_pattern(order, r"\d{4}")) for order in _ORDERS)
    dotted = match_fully(text, r"\d\d?\..*")
    valid = (day.valid != month.valid) | (day.valid & (dotted | (day.nanos == month.nanos)))
    return Clock(np.where(day.valid, day.nanos, month.nanos), day.zoned, valid)


def _order_of(dates: pa.Array) -> tuple[str | None, str | None]:
    """The order of day and month that these dates show; or else one of them that is in doubt."""
    day, month = (read_clock(dates, patterns.ordered_pattern(order)) for order in _ORDERS)
    dotted = match_fully(dates, r"\d\d?\..*")
    # 15/05/17 may also begin with its year.
    year_last = dotted | match_fully(dates, r"\d\d?\D+\d\d?\D+(?:\d{4}|[4-9]\d).*")
    for_day, for_month = day.valid & ~month.valid & year_last, month.valid & ~day.valid
    if for_day.any() and for_month.any():
        one, other = (dates[int(rows.argmax())].as_py() for rows in (for_day, for_month))
        raise InputError(
            f"{one!r} has the day first and {other!r} the month; set {_OPTION} to "
            f"{DAY_FIRST} or {MONTH_FIRST}, and the other rows are bad"
        )
    if for_month.any():
        return MONTH_FIRST, None
    if for_day.any() or (day.valid.any() and dotted[day.valid].all()):
        return DAY_FIRST, None
    doubtful = day.valid & ~_in_either_order(dates).valid
    return None, dates[int(doubtful.argmax())].as_py() if doubtful.any() else None


def _unit_of(text: pa.Array) -> str | None:
    """Seconds of the 2030s, some of which look like yyyymmddhh, need their unit stated."""
    if not match_fully(text, r"\d{10}").all():
        return None
    alike = filter_rows(text, match_fully(text, r"(?:19|20)\d+"))
    return "s" if 2 * read_clock(alike, patterns.COMPACT).valid.sum() < len(alike) else None

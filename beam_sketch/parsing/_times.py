"""Parse a column of any type as event times, in nanoseconds since 1970 in UTC.

A value is read the same whatever else is in its batch. What a value cannot show by itself (is
2/3/2015 in February?) is decided once for a whole input, by `infer_time_format`.

Arrow parses a column that is all ISO 8601 or all digits. The rest is ours, because Arrow's cast
takes no other format and fails for the whole column where we must name each bad row. DuckDB's cast
takes few more formats, and a small job must not wait for its import. The formats are in
`_time_patterns.py`.

An *epoch number* counts seconds, or a smaller unit, since 1970. A *serial* is a spreadsheet's
number for a time: the days since 1900, with the time of day as a fraction.

A *compact date* is an integer such as 20150517, perhaps with digits for the time of day. A *wall
clock* time is one without a zone. `RawTimes` has, for each row, its `nanos`, whether it `has_zone`
and so is in UTC already, and whether it is `valid`. A `ParsedColumn` has the `values`, a mask of
the `missing` rows or None, and a message for each `bad` row. A `time_format` of None means that
each value must show its own. `match_times` parses texts with one pattern.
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
    clean_text,
    explain_rows,
    find_nulls,
    is_text,
    match_fully,
    parse_numbers,
    reject_column,
    to_mask,
    to_plain_array,
)
from beam_sketch.parsing._time_patterns import (
    DAY,
    DAY_FIRST,
    DAY_SECONDS,
    DAYS,
    EXCEL,
    MONTH_FIRST,
    SECOND,
    YEAR_FIRST,
    RawTimes,
    match_times,
)

_UNIT_NANOS = {"s": SECOND, "ms": 10**6, "us": 10**3, "ns": 1}
_ORDERS = (DAY_FIRST, MONTH_FIRST)
# Any other time_format is a strptime format.
_NAMED_FORMATS = (*_UNIT_NANOS, *_ORDERS, YEAR_FIRST, EXCEL, DAYS)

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

# The range of valid times, in seconds since 1970.
_FIRST_SECOND = int(np.datetime64(str(patterns.FIRST_YEAR), "s").astype(np.int64))
_END_SECOND = int(np.datetime64(str(patterns.LAST_YEAR + 1), "s").astype(np.int64))
# A number shows its unit only from this second (March 1973) on, where the units' ranges do not
# overlap: seconds go from 1e8 to 9.2e9 (`_END_SECOND`), ms from 1e11 to 9.2e12, and so on.
# The ranges of ms, us and ns start at `_UNIT_STARTS`.
_FIRST_INFERRED_SECOND = 10**8
_UNIT_STARTS = [10**11, 10**14, 10**17]
# This float fits an int64, and is past the last valid time in every unit.
_MAX_FLOAT = 9.22e18
_SERIAL_1970 = 25_569
# Spreadsheets count a 29 February 1900 that never was. This serial is the day after it.
_FIRST_SERIAL = 61

_DAY_AND_MONTH = r"\d\d?[-/.] ?\d\d?[-/.] ?\d\d(?:\d\d)?(?:\D.*)?"
_DOTTED_DATE = r"\d\d?\..*"
_NO_YEAR = r"(?:[a-zA-Z]{3,9} +\d\d?|\d\d?[- ][a-zA-Z]{3,9}|\d\d?[-/.]\d\d?) +\d\d?:\d\d[\d:.,]*"
_ISO = re.compile(
    r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d{1,9})?)?(?P<zone>Z|[-+][\d:]+)?)?"
)

# It is given the earlier and the later instant of each time that the clocks repeat, and flags the
# times for which it matters which one is meant.
RepeatTest = Callable[[NDArray[np.int64], NDArray[np.int64]], NDArray[np.bool_]]


def parse_times(
    column: pa.Array,
    time_format: str | None = None,
    timezone: str | None = None,
    since: dt.date | None = None,
    must_distinguish: RepeatTest | None = None,
) -> ParsedColumn:
    """Parse timestamps, dates, epoch numbers or text as int64 nanoseconds in UTC.

    `timezone` applies to the values that carry no zone; without it they are UTC. A time that the
    clocks skip in spring is bad. A time that they repeat in autumn is bad if `must_distinguish`
    flags it, and otherwise means its first occurrence. Times that name no year lie in the twelve
    months from `since`.

    >>> parse_times(pa.array(["1970-01-01 01:00:01+01:00", "1 Jan 1970 00:00:02"])).values
    array([1000000000, 2000000000])
    """
    column = to_plain_array(column)
    kind = column.type
    if pa.types.is_null(kind):
        return parse_numbers(column)  # Every row is missing.
    if pa.types.is_timestamp(kind) or pa.types.is_date(kind):
        times = _from_timestamps(column)
        missing = find_nulls(column)
    elif time_format == DAYS or pa.types.is_integer(kind) or pa.types.is_floating(kind):
        numbers = parse_numbers(column)
        if _is_strptime(time_format) or time_format == YEAR_FIRST:
            digits = _format_digits(numbers, str(time_format))
            return parse_times(digits, time_format, timezone, since, must_distinguish)
        times = _from_numbers(numbers, time_format)
        missing = numbers.missing
    elif is_text(kind) or pa.types.is_decimal(kind):
        if pa.types.is_decimal(kind):
            column = column.cast(pa.string())
        times, missing = _parse_text(column, time_format, since)
    else:
        return reject_column(column, "a time")

    present = np.ones(len(column), np.bool_) if missing is None else ~missing
    usable = present & times.valid
    bad = _explain_invalid_rows(column, present & ~times.valid, time_format)
    nanos = times.nanos if usable.all() else np.where(usable, times.nanos, 0)
    if timezone is not None:
        is_local = usable & ~times.has_zone
        nanos, bad_in_zone = _apply_timezone(column, nanos, is_local, timezone, must_distinguish)
        bad |= bad_in_zone
    return ParsedColumn(nanos, missing, dict(sorted(bad.items())))


def check_time_options(
    time_format: str | None, timezone: str | None, has_year_option: bool = False
) -> None:
    """Refuse a format or a zone that no value could be read with."""
    for name, value in (("time_format", time_format), ("timezone", timezone)):
        if value is not None and not isinstance(value, str):
            raise ParameterError(f"{name} must be text, not {value!r}")
    if time_format is not None and _is_strptime(time_format):
        patterns.build_strptime_pattern(time_format, has_year_option)
    elif has_year_option and time_format not in (None, *_ORDERS):
        raise ParameterError(f"times in the format {time_format} have a year; leave out year")
    if timezone is not None:
        to_utc(np.zeros(1, np.int64), timezone)  # This raises for an unknown zone.


def _is_strptime(time_format: str | None) -> bool:
    return time_format is not None and time_format not in _NAMED_FORMATS


# Time zones and messages


def _apply_timezone(
    column: pa.Array,
    nanos: NDArray[np.int64],
    is_local: NDArray[np.bool_],
    timezone: str,
    must_distinguish: RepeatTest | None,
) -> tuple[NDArray[np.int64], dict[int, str]]:
    """Convert the flagged rows from the wall clock to UTC. Return all times, and the bad rows."""
    if not is_local.any():
        return nanos, {}
    wall_times = nanos[is_local]
    instants, is_skipped = to_utc(wall_times, timezone)
    nanos = nanos.copy()
    nanos[is_local] = instants
    # Where the clocks skip or repeat midnight, a bare date means the first moment of its day.
    is_midnight = wall_times % DAY == 0
    bad: dict[int, str] = {}

    def reject(local_flags: NDArray[np.bool_], cause: str) -> None:
        flags = np.zeros(len(column), np.bool_)
        flags[is_local] = local_flags & ~is_midnight
        nanos[flags] = 0
        bad.update(explain_rows(column, flags, lambda _: cause))

    if must_distinguish is not None:
        rows, later_instants = find_repeated_times(wall_times, instants, timezone)
        is_ambiguous = np.zeros(len(wall_times), np.bool_)
        is_ambiguous[rows] = must_distinguish(instants[rows], later_instants)
        reject(is_ambiguous, _REPEATED.format(timezone))
    reject(is_skipped, f"is a time that the clocks skip in {timezone}")
    return nanos, bad


def _explain_invalid_rows(
    column: pa.Array, invalid: NDArray[np.bool_], time_format: str | None
) -> dict[int, str]:
    """Return a message for each flagged row."""
    if pa.types.is_temporal(column.type):  # Python's dates cannot hold the values to quote them.
        return dict.fromkeys(np.flatnonzero(invalid).tolist(), f"the time is outside {_YEARS}")
    return explain_rows(column, invalid, lambda value: _explain_value(value.strip(), time_format))


def _explain_value(value: str, time_format: str | None) -> str:
    """Say why a value is not a time, and which option may help."""
    if time_format == DAYS:
        return f"is not a number of days since 1970, from March 1900 to {patterns.LAST_YEAR}"
    if time_format in _UNIT_NANOS:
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
        names_month = re.search("[a-zA-Z]{3}", value[:8])
        order_hint = "" if names_month else f", and {_OPTION} to their order"
        return f"has no year, or is no day of the one given; set year (--year){order_hint}"
    if re.fullmatch(r"\d\d?:\d\d(?::[\d.,]+)?(?: ?[aApP][mM])?", value):
        return "is a time of day alone; name the date's column too, as in --time Date,Time"
    if re.fullmatch(r"[-+]?[\d.]+(e[-+]?\d+)?", value) and value.count(".") < 2:
        return NO_UNIT
    if re.fullmatch(_DAY_AND_MONTH, value):
        if time_format is not None:
            return f"is not a valid {time_format} date and time"
        if min(map(int, re.findall(r"\d+", value)[:2])) <= 12:
            has_full_year = re.match(r"\d+\D+\d+\D+\d{4}", value)
            orders = ", ".join(_ORDERS if has_full_year else (*_ORDERS, YEAR_FIRST))
            return f"does not tell day from month; set {_OPTION} to {orders} or a strptime format"
    return f"is not a valid time within {_YEARS}; for an unusual form, set {_OPTION}"


# Times from numbers


def _from_timestamps(column: pa.Array) -> RawTimes:
    """Convert a column of Arrow's timestamps or dates."""
    if pa.types.is_date(column.type):
        column = column.cast(pa.timestamp("ms"))
    times = _from_epoch_numbers(parse_numbers(column.cast(pa.int64())).values, column.type.unit)
    return times._replace(has_zone=np.full(len(column), column.type.tz is not None))


def _format_digits(numbers: ParsedColumn, time_format: str) -> pa.Array:
    """Turn numbers such as 81109 back into the text that a format of digits expects."""
    digits = pa.array(numbers.values, mask=numbers.missing).cast(pa.string())
    strptime_format = "%y%m%d" if time_format == YEAR_FIRST else time_format
    return patterns.restore_leading_zeros(digits, strptime_format)


def _from_numbers(numbers: ParsedColumn, time_format: str | None) -> RawTimes:
    """Convert numbers, which the format says are days, serials or epoch numbers."""
    if time_format == DAYS:
        times = _from_serials(numbers.values + float(_SERIAL_1970))
    elif time_format == EXCEL:
        times = _from_serials(numbers.values)
    else:
        times = _from_epoch_numbers(numbers.values, time_format)
    times.valid[list(numbers.bad)] = False
    return times


def _from_epoch_numbers(
    numbers: NDArray[Any], time_format: str | None, billionths: NDArray[np.int64] | None = None
) -> RawTimes:
    """Convert epoch numbers, in the format's unit or else in the unit that their size implies.

    `billionths` holds each number's fraction of a unit, which is kept apart to stay exact. It is
    None if there are no fractions, or if the numbers are floats and so hold their own.
    """
    if numbers.dtype.kind == "f":
        numbers, billionths = _split_floats(numbers)
    unit_nanos: int | NDArray[np.int64]
    if time_format in _UNIT_NANOS:
        unit_nanos = _UNIT_NANOS[time_format]
        first_second = _FIRST_SECOND
    else:
        units = np.searchsorted(_UNIT_STARTS, numbers, side="right")
        unit_nanos = np.array(list(_UNIT_NANOS.values()))[units]
        first_second = _FIRST_INFERRED_SECOND
    per_second = SECOND // unit_nanos
    valid = (numbers >= first_second * per_second) & (numbers < _END_SECOND * per_second)
    nanos = numbers * unit_nanos
    if billionths is not None:
        nanos = nanos + billionths // per_second
    times = RawTimes(nanos, np.ones(len(numbers), np.bool_), valid)
    if time_format not in _UNIT_NANOS:
        _overwrite_compact_dates(numbers, times)
    return times


def _split_floats(numbers: NDArray[np.float64]) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """Split floats into their integer parts and the billionths that remain."""
    # A float that would overflow int64 is replaced with one that is merely no valid time.
    integers = np.floor(np.where(np.abs(numbers) < _MAX_FLOAT, numbers, _MAX_FLOAT))
    # A double holds today's time only to the microsecond, and further digits are noise. So keep
    # six digits after the point of seconds, and three of a smaller unit.
    precision = np.where(np.abs(integers) < _UNIT_STARTS[0], 10**6, 10**3)
    fractions = np.rint(np.clip(numbers - integers, 0, 1) * precision).astype(np.int64)
    return integers.astype(np.int64), fractions * (SECOND // precision)


def _overwrite_compact_dates(numbers: NDArray[np.int64], times: RawTimes) -> None:
    """Change `times` where a number is a date, as 20150517 is.

    A number that is valid both ways becomes invalid: 2015051710 is also a second of 2033.
    """
    # The year is followed by mmdd, and perhaps by hh, mm and ss. Each pair of edges encloses the
    # dates of one length, as 19000000 and 21000000 do, so an odd position lies inside a pair.
    edges = [year * 10**digits for digits in (4, 6, 8, 10) for year in (1900, 2100)]
    rows = np.flatnonzero(np.searchsorted(edges, numbers, side="right") % 2)
    if len(rows):
        dates = match_times(pa.array(numbers[rows]).cast(pa.string()), patterns.COMPACT_PATTERN)
        rows = rows[dates.valid]
        times.nanos[rows] = dates.nanos[dates.valid]
        times.has_zone[rows] = False
        times.valid[rows] = ~times.valid[rows]  # Valid only if it was no valid epoch number.


def _from_serials(days: NDArray[Any]) -> RawTimes:
    """Convert serials. A spreadsheet keeps the wall clock, and only to the millisecond."""
    valid = (days >= _FIRST_SERIAL) & (days < _SERIAL_1970 + _END_SECOND // DAY_SECONDS)
    days_since_1970 = np.where(valid, days, 0) - _SERIAL_1970
    millis = np.rint(days_since_1970 * (DAY_SECONDS * 1000)).astype(np.int64)
    return RawTimes(millis * 10**6, np.zeros(len(days), np.bool_), valid)


# Times from text


def _parse_text(
    column: pa.Array, time_format: str | None, since: dt.date | None
) -> tuple[RawTimes, NDArray[np.bool_] | None]:
    """Parse a text column, and flag its missing rows."""
    if times := _cast_uniform_text(column, time_format):
        return times, find_nulls(column)
    # A pattern costs a microsecond a value and times repeat, so each text is parsed only once.
    encoded = column.dictionary_encode(null_encoding="encode")
    distinct_texts = clean_text(encoded.dictionary)
    codes = encoded.indices.to_numpy()
    distinct_times = _parse_clean_text(distinct_texts, time_format, since)
    missing = to_mask(distinct_texts.is_null())[codes] if distinct_texts.null_count else None
    return RawTimes(*(array[codes] for array in distinct_times)), missing


def _cast_uniform_text(column: pa.Array, time_format: str | None) -> RawTimes | None:
    """Let Arrow parse a column that is all digits or all ISO 8601, or return None if it is not.

    The smallest and largest texts show cheaply whether the cast is worth trying.
    """
    if _is_strptime(time_format) or time_format in (YEAR_FIRST, EXCEL):
        return None
    smallest, largest = (bound.as_py() for bound in pc.min_max(column).values())
    if smallest is None:
        return None
    try:
        if smallest.isdigit() and pc.all(pc.ascii_is_decimal(column)).as_py():
            return _from_epoch_numbers(column.cast(pa.int64()).fill_null(0).to_numpy(), time_format)
        # 2015/05/17 is taken too, with dashes in place of its slashes.
        first, last = (_ISO.fullmatch(text.replace("/", "-", 2)) for text in (smallest, largest))
        if time_format in _UNIT_NANOS or not first or not last:
            return None
        # The patterns then name the rows whose years are out of range.
        if smallest[:4] < str(patterns.FIRST_YEAR) or largest[:4] > str(patterns.LAST_YEAR):
            return None
        if "/" in smallest:
            column = pc.replace_substring(column, "/", "-", max_replacements=2)
        has_zone = first["zone"] is not None
        nanos = column.cast(pa.timestamp("ns", "UTC" if has_zone else None)).cast(pa.int64())
    except pa.ArrowInvalid:
        return None
    valid = np.ones(len(column), np.bool_)
    return RawTimes(nanos.fill_null(0).to_numpy(), np.full(len(column), has_zone), valid)


def _parse_clean_text(text: pa.Array, time_format: str | None, since: dt.date | None) -> RawTimes:
    """Parse trimmed text. Each pattern that the format allows is tried on the rows still left."""
    if time_format is not None and _is_strptime(time_format):
        pattern = patterns.build_strptime_pattern(time_format, since is not None)
        return match_times(text, pattern, since)
    if time_format == EXCEL:
        return _parse_serial_text(text)
    if times := _cast_uniform_text(text, time_format):
        return times
    times = _parse_epoch_text(text, time_format)
    if time_format in _UNIT_NANOS:
        return times
    if time_format == YEAR_FIRST:
        times.valid[times.has_zone] = False  # Those were read as epoch numbers, and not as dates.
    for candidate in _list_patterns(time_format, since is not None):
        rows = np.flatnonzero(~times.valid & to_mask(text.is_valid()))
        if not len(rows):
            break
        if candidate is None:
            updates = _match_either_order(text.take(rows))
        else:
            updates = match_times(text.take(rows), candidate, since)
        for array, update in zip(times, updates, strict=True):
            array[rows] = update
    return times


def _list_patterns(time_format: str | None, has_year_option: bool) -> list[str | None]:
    """List the patterns to try, in order. None stands for day and month in either order."""
    candidates: list[str | None]
    if time_format is None:
        candidates = [None]
    elif time_format == YEAR_FIRST:
        candidates = [*patterns.YEAR_FIRST_PATTERNS]
    else:
        candidates = [patterns.build_ordered_pattern(time_format)]
    candidates += patterns.UNAMBIGUOUS_PATTERNS
    if has_year_option:
        candidates += patterns.YEARLESS_PATTERNS
        if time_format:
            candidates.append(patterns.build_yearless_pattern(time_format))
    return candidates


def _parse_serial_text(text: pa.Array) -> RawTimes:
    """Parse serials, each perhaps followed by a space and a fraction of a day or a clock time."""
    number = r"\d{1,15}(?:[.,]\d*)?(?:[eE]-\d\d?)?"
    pattern = rf"^(?P<day>{number})(?: (?P<fraction>{number})|(?P<clock> .+))?$"
    groups = pc.extract_regex(text, pattern)
    day_text, fraction_text, clock_text = (groups.field(index).fill_null("") for index in range(3))
    days = parse_numbers(pc.replace_substring(day_text, ",", ".")).values
    fractions = parse_numbers(pc.replace_substring(fraction_text, ",", ".")).values
    serials = _from_serials(days + fractions)
    # On the first day of 1970, a time is the number of nanoseconds since midnight.
    # A row without a clock time becomes the bare date, which adds 0.
    clock_text = pc.replace_substring_regex(clock_text, "^", "1970-01-01")
    clocks = match_times(clock_text, patterns.ISO_LIKE_PATTERN)
    valid = serials.valid & clocks.valid & to_mask(groups.is_valid()) & (fractions <= 1)
    return RawTimes(serials.nanos + clocks.nanos, clocks.has_zone, valid)


def _parse_epoch_text(text: pa.Array, time_format: str | None) -> RawTimes:
    """Parse epoch numbers, but not 1.43E+09: a spreadsheet that wrote that has rounded the time."""
    groups = pc.extract_regex(text, r"^(?P<integer>[-+]?\d{1,19})(?:[.,](?P<fraction>\d*))?$")
    matched = to_mask(groups.is_valid())
    integer_text, fraction_text = (if_else(matched, groups.field(index), "0") for index in (0, 1))
    integers = parse_numbers(integer_text)
    sign = np.where(to_mask(pc.starts_with(integer_text, "-")), -1, 1)
    billionths = sign * patterns.parse_billionths(fraction_text)
    times = _from_epoch_numbers(integers.values, time_format, billionths)
    times.valid[~matched] = False
    times.valid[list(integers.bad)] = False
    return times


def _match_either_order(text: pa.Array) -> RawTimes:
    """Parse the dates that fit only one order of day and month, or are the same in both.

    A date with dots, such as 2.3.2015, has the day first if that fits.
    """
    day_first = match_times(text, patterns.build_ordered_pattern(DAY_FIRST, r"\d{4}"))
    month_first = match_times(text, patterns.build_ordered_pattern(MONTH_FIRST, r"\d{4}"))
    is_clear = match_fully(text, _DOTTED_DATE) | (day_first.nanos == month_first.nanos)
    valid = (day_first.valid != month_first.valid) | (day_first.valid & is_clear)
    nanos = np.where(day_first.valid, day_first.nanos, month_first.nanos)
    return RawTimes(nanos, day_first.has_zone, valid)


# Inferring the format


def infer_time_format(columns: Iterable[pa.Array]) -> str | None:
    """Return the `time_format` that a column needs, or None if each value can be read without.

    The column's batches are read only while the format is in doubt. An InputError is raised if
    the order of day and month stays in doubt.
    """
    ambiguous_date = None
    row_count = 0
    for column in map(to_plain_array, columns):
        row_count += len(column)
        if pa.types.is_integer(column.type):
            column = column.cast(pa.string())
        elif not is_text(column.type) and column.null_count < len(column):
            return None
        text = clean_text(column.unique().cast(pa.string())).drop_null()
        dates = filter_rows(text, match_fully(text, _DAY_AND_MONTH))
        if len(dates):
            order, example = _infer_order(dates)
            if order:
                return order
            ambiguous_date = ambiguous_date or example
        elif len(text) and not ambiguous_date:
            return _infer_unit(text)
        if row_count >= INFERENCE_ROWS:
            break
    if ambiguous_date:
        raise InputError(f"{ambiguous_date!r} {_explain_value(ambiguous_date, None)}")
    return None


def _infer_order(dates: pa.Array) -> tuple[str | None, str | None]:
    """Return the order of day and month that these dates show, and a date that needs an order.

    At most one of the two is not None. Both are None if no date depends on the order.
    """
    fits_day_first = match_times(dates, patterns.build_ordered_pattern(DAY_FIRST)).valid
    fits_month_first = match_times(dates, patterns.build_ordered_pattern(MONTH_FIRST)).valid
    is_dotted = match_fully(dates, _DOTTED_DATE)
    # 15/05/17 may also begin with its year, so it is no evidence for the day coming first.
    # 15/05/97 is evidence, since a number from 40 on cannot be a day.
    ends_with_year = is_dotted | match_fully(dates, r"\d\d?\D+\d\d?\D+(?:\d{4}|[4-9]\d).*")
    shows_day_first = fits_day_first & ~fits_month_first & ends_with_year
    shows_month_first = fits_month_first & ~fits_day_first
    if shows_day_first.any() and shows_month_first.any():
        day_example = dates[int(shows_day_first.argmax())].as_py()
        month_example = dates[int(shows_month_first.argmax())].as_py()
        raise InputError(
            f"{day_example!r} has the day first and {month_example!r} the month; set {_OPTION} to "
            f"{DAY_FIRST} or {MONTH_FIRST}, and the other rows are bad"
        )
    if shows_month_first.any():
        return MONTH_FIRST, None
    if shows_day_first.any() or (fits_day_first.any() and is_dotted[fits_day_first].all()):
        return DAY_FIRST, None
    ambiguous = fits_day_first & ~_match_either_order(dates).valid
    example = dates[int(ambiguous.argmax())].as_py() if ambiguous.any() else None
    return None, example


def _infer_unit(text: pa.Array) -> str | None:
    """Return "s" for ten-digit numbers that are seconds of the 2030s, and else None.

    Those start with 19 or 20, so some are also a valid yyyymmddhh, and would be bad without a
    format. They are taken for seconds if fewer than half of such numbers are valid dates.
    """
    if not match_fully(text, r"\d{10}").all():
        return None
    starting_like_years = filter_rows(text, match_fully(text, r"(?:19|20)\d+"))
    date_count = match_times(starting_like_years, patterns.COMPACT_PATTERN).valid.sum()
    return "s" if 2 * date_count < len(starting_like_years) else None

"""What short numbers in a time column may mean, if they are not seconds since a start."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_sketch.core._arrow import where
from beam_sketch.parsing._numbers import mask, matches, parse_numbers, plain, tidy
from beam_sketch.parsing._time_patterns import DAYS, EXCEL, read_clock, strptime_pattern

# Numbers from here on can spell a date in full, and are not taken for ticks.
_FIRST_COMPACT_DATE = 19_000_101
_YEAR = r"(?:19|20)\d\d"
# Each format, with the digits that it is offered for. A number may have lost its leading zero.
_DATES = {
    "%Y": _YEAR,
    "%y%m%d": r"\d{6}",
    "%Y%m": _YEAR + r"\d\d",
    "%d%m%y": r"\d{6}",
    "%m%d%y": r"\d{6}",
    "%Y%j": _YEAR + r"\d{3}",
    "%d%m%Y": r"\d{4}" + _YEAR,
    "%m%d%Y": r"\d{4}" + _YEAR,
}
_CLOCKS = {6: r"(?:[01]\d|2[0-3])[0-5]\d[0-5]\d", 4: r"(?:[01]\d|2[0-3])[0-5]\d|2400"}
# The days of 1954 to 2064 in a spreadsheet.
_SERIALS = 20_000, 60_000
# The days of 2000 to 2052, counted from 1970.
_DAY_NUMBERS = 10_957, 30_000
# As numbers, dates in these formats are not in the order of time.
_YEAR_LAST = ("%d%m%y", "%m%d%y", "%d%m%Y", "%m%d%Y")
# Seconds since some start begin below this, where no date is written.
NEAR_THE_START = 1000
# So many ticks would hardly all leave out the minutes and seconds from 60 to 99.
_MANY = 20
_MOST_LOOKED_AT = 20_000


def are_ticks(column: pa.Array) -> bool:
    """A column of only small numbers, such as 1, 2, 3, counts seconds, as Beam's timestamps do."""
    if pa.types.is_temporal(column.type):
        return False
    present = column.drop_null()
    for part in (present[:1], present):
        numbers = parse_numbers(part)
        if numbers.bad or np.abs(numbers.values).max(initial=0) >= _FIRST_COMPACT_DATE:
            return False
    return True


def doubt_about_dates(column: pa.Array, starts_near_zero: bool, in_seconds: bool) -> str | None:
    """Say why ticks cannot be taken for seconds where their dates or distances matter, if so.

    `in_seconds` tells that the job's own lengths are written in seconds, as these may be.
    """
    text = _distinct_texts(column)
    # Among many dates, 0 or -1 stands for none, and is no start.
    positive = where(text, parse_numbers(text).values > 0)
    formats = _date_formats(positive) if not starts_near_zero or len(positive) >= _MANY else []
    if formats or _are_clocks(text) or not (starts_near_zero or in_seconds):
        return _advice(positive if formats else text, formats)
    return None


def doubt_about_order(column: pa.Array) -> str | None:
    """Say why the order of these ticks may not be that of their events, if so."""
    text = _distinct_texts(column)
    formats = _date_formats(text)
    if formats and all(form in _YEAR_LAST for form in formats):
        return _advice(text, formats)
    steps_back = (np.diff(parse_numbers(text).values) < 0).any()
    return _advice(text, []) if steps_back and not formats and _are_clocks(text) else None


def _distinct_texts(column: pa.Array) -> pa.Array:
    """In the order in which they first occur."""
    return tidy(plain(column.drop_null()[:_MOST_LOOKED_AT]).unique().cast(pa.string())).drop_null()


def _date_formats(text: pa.Array) -> list[str]:
    """Return each time_format that reads all these numbers as dates."""
    numbers = parse_numbers(text).values
    ranges = {EXCEL: _SERIALS, DAYS: _DAY_NUMBERS}
    counts = [
        form
        for form, (low, high) in ranges.items()
        if low <= numbers.min() <= numbers.max() <= high
    ]
    return counts + [form for form, digits in _DATES.items() if _are_dates(text, form, digits)]


def _advice(text: pa.Array, formats: list[str]) -> str:
    offered = " or ".join(repr(form) if "%" in form else form for form in formats)
    advice = (
        f"numbers such as {text[0].as_py()} do not tell their unit; set time_format "
        f"(--time-format) to s if they are seconds, or to {offered or 'their format'} if they are "
        "dates"
    )
    if _are_clocks(text):
        advice += (
            "; times of day wrap at midnight, so for those name the date's column too, as in "
            "--time Date,Time"
        )
    return advice


def _are_dates(text: pa.Array, form: str, digits: str) -> bool:
    if form[1] != "Y":
        width = 8 if "%Y" in form else 6
        if not matches(text, rf"\d{{{width - 1},{width}}}").all():
            return False
        text = pc.ascii_lpad(text, width, "0")
    return bool(
        matches(text, digits).all() and read_clock(text, strptime_pattern(form)).valid.all()
    )


def _are_clocks(text: pa.Array) -> bool:
    largest = parse_numbers(text).values.max()
    for width, digits in _CLOCKS.items():
        if matches(pc.ascii_lpad(text, width, "0"), digits).all():
            full = matches(text, rf"\d{{{width}}}").all()
            padded = width == 6 or mask(pc.starts_with(text, "0")).any()
            if (full and padded) or (len(text) >= _MANY and largest >= 10 ** (width - 2)):
                return True
    return False

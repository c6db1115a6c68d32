"""`Timing` says which columns hold a job's event times, and how they are read.

It infers, once for a whole input, what single values cannot show. Three sections below serve it:

- Times that are spread over several columns, such as a date and a time of day, are joined.
- A column of only small numbers, such as 1, 2, 3, holds *ticks*: seconds since some start, as
  Beam's timestamps are. Ticks that may well be dates, as 240131 may, are refused.
- For a log whose times name no year, the twelve months that they lie in are found.

A `Source`, from `core/_source.py`, is an input that can be read before the job starts. Where there
is none, *samples* are sources for some parts of it. A *doubt* is the text of an error that asks the
user for a `time_format`. A row's *position* orders it by file and line.
"""

import dataclasses
import datetime as dt
import itertools
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple, Protocol, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from beam_sketch.core._arrow import filter_rows, if_else
from beam_sketch.core._errors import InputError, ParameterError
from beam_sketch.core._kernel import Array
from beam_sketch.core._parameters import check_names
from beam_sketch.core._source import FILE_KEY, POSITION, Source, find_column, has_column
from beam_sketch.parsing._numbers import (
    INFERENCE_ROWS,
    ParsedColumn,
    clean_text,
    explain_rows,
    match_fully,
    parse_numbers,
    to_mask,
    to_plain_array,
)
from beam_sketch.parsing._time_patterns import (
    DAY,
    DAY_SECONDS,
    DAYS,
    EXCEL,
    FIRST_YEAR,
    LAST_YEAR,
    SECOND,
    YEAR_FIRST,
    build_strptime_pattern,
    match_times,
    restore_leading_zeros,
)
from beam_sketch.parsing._times import NO_UNIT, check_time_options, infer_time_format, parse_times


class NumberedTiles(Protocol):
    """The tiles of a job's windows."""

    def find_numbers(self, nanos: Array) -> Array:
        """Return the number of the tile that each instant lies in."""


@dataclasses.dataclass(frozen=True)
class TimeUse:
    """What a job does with its times, which decides how much doubt about them it can bear."""

    # Whether the times put events in order.
    orders: bool = False
    # Whether their dates or distances matter: for windows, a span, an expression or a result.
    dates: bool = True
    # Whether the job's durations are written in seconds, as 60 or '10s', and are under a day.
    in_seconds: bool = False
    # Whether the times put rows in windows.
    windows: bool = False
    # The tiles of those windows, or None if each instant may be a tile of its own.
    tiles: NumberedTiles | None = None

    def must_distinguish(self, earlier: Array, later: Array) -> Array:
        """Flag the pairs of instants for which the job may give different answers.

        A pair is the two meanings of a time that the clocks repeat in autumn.
        """
        if self.orders or self.tiles is None:
            return np.ones(len(earlier), bool)
        return np.asarray(self.tiles.find_numbers(earlier) != self.tiles.find_numbers(later))


@dataclasses.dataclass(frozen=True)
class Timing:
    """The columns that hold a job's event times, with all the settings needed to parse them."""

    # The option `time` as the user wrote it, and the columns that it names.
    name: str
    columns: tuple[str, ...]
    time_format: str | None = None
    timezone: str | None = None
    # Times that name no year lie in the twelve months from this day.
    since: dt.date | None = None
    # Whether the user gave the month of `since`, and not just its year.
    month_known: bool = False
    use: TimeUse = TimeUse()  # `plan/_job.py` sets it, before it calls `infer_settings`.
    # In a batch of ticks, those below this count seconds, and the others are bad. With 0, no
    # numbers are taken for ticks.
    ticks_below: float = math.inf

    @classmethod
    def from_options(
        cls,
        time: str | Sequence[str] | None,
        time_format: str | None,
        timezone: str | None,
        year: int | str | None,
    ) -> Self | None:
        """Validate a job's options about time. Return None if they name no column."""
        since, month_known = _parse_year_option(year)
        check_time_options(time_format, timezone, since is not None)
        if time is None:
            if since is not None:
                raise ParameterError("year needs time, the column that it applies to")
            return None
        if isinstance(time, str) and "," not in time:
            columns: tuple[str, ...] = (time,)
        else:
            columns = check_names("time", time, 1)
        if not columns[0]:
            raise ParameterError("time must be the name of a column, not ''")
        name = time if isinstance(time, str) else ",".join(columns)
        return cls(name, columns, time_format, timezone, since, month_known)

    def resolve_columns(self, input_columns: Iterable[str]) -> Self:
        """Read "Date,Time" as one column if the input has one of that very name."""
        if len(self.columns) > 1 and has_column(self.name, input_columns):
            return dataclasses.replace(self, columns=(self.name,))
        return self

    def infer_settings(
        self, source: Source | None, samples: Sequence[Source] = (), tentative: bool = False
    ) -> Self:
        """Return a copy with the format, ticks and year decided, so all batches are read alike.

        Without a `source`, `samples` are the parts of the input that can be looked at. Set
        `tentative` if the column may not be read as times after all: doubtful ticks are then not
        refused here, but become bad rows if they are parsed.
        """
        time_format = self.time_format
        ticks_below = self.ticks_below
        since = self.since
        try:
            if time_format is None:
                time_format, ticks_below = self._infer_format(source, samples, tentative)
            if since is not None and not self.month_known:
                since = self._infer_first_day(since, source, samples, time_format)
        except InputError as error:
            raise InputError(f"column {self.name!r}: {error}") from None
        return dataclasses.replace(
            self, time_format=time_format, since=since, ticks_below=ticks_below
        )

    def parse(self, *columns: pa.Array) -> ParsedColumn:
        """Parse the time columns of one batch as nanoseconds since 1970 in UTC."""
        column = _join_time_columns(columns, self.time_format)
        if self.time_format is None and self.ticks_below and _are_ticks(column):
            ticks = parse_times(column, "s")
            too_large = ticks.values >= self.ticks_below * SECOND
            bad = ticks.bad | explain_rows(column, too_large, lambda _: NO_UNIT)
            return ticks._replace(bad=bad)
        repeat_test = self.use.must_distinguish if self.use.orders or self.use.windows else None
        return parse_times(column, self.time_format, self.timezone, self.since, repeat_test)

    def _infer_format(
        self, source: Source | None, samples: Sequence[Source], tentative: bool
    ) -> tuple[str | None, float]:
        """Return the `time_format` and `ticks_below` that the values call for."""
        columns = self._scan_filled_columns(samples if source is None else [source])
        first = next(columns, None)
        if first is None:
            # No time could be looked at. Where dates matter, only ticks too small to be dates are
            # safe.
            must_start_near_zero = self.use.dates and not self.use.in_seconds
            return None, _NEAR_ZERO if must_start_near_zero else math.inf
        if not _are_ticks(first):
            # Samples are only part of the input, so no format is inferred from them.
            if source is None:
                return None, 0
            return infer_time_format(itertools.chain([first], columns)), 0
        doubt = self._find_doubt_about_ticks(first, columns)
        if doubt and not tentative:
            raise InputError(doubt)
        return None, 0 if doubt else self.ticks_below

    def _find_doubt_about_ticks(self, first: pa.Array, later: Iterator[pa.Array]) -> str | None:
        """Return a message if ticks may well be dates, and that would change the job's answer."""
        if self.use.dates:
            starts_near_zero = any(map(_has_number_near_zero, itertools.chain([first], later)))
            return _find_doubt_about_dates(first, starts_near_zero, self.use.in_seconds)
        return _find_doubt_about_order(first) if self.use.orders else None

    def _infer_first_day(
        self,
        since: dt.date,
        source: Source | None,
        samples: Sequence[Source],
        time_format: str | None,
    ) -> dt.date:
        """Return the day on which the twelve months of times without a year begin."""
        # A sample that `is_complete` holds all the rows, and so is as good as a source.
        if source is None and len(samples) == 1 and getattr(samples[0], "is_complete", False):
            source = samples[0]
        if source is not None:
            return _choose_first_day(since.year, self._scan_days(source, time_format))
        if self.use.dates or self.use.orders:
            raise ParameterError(
                "these rows cannot be read ahead to see whether their times pass New Year; name "
                f"the first month in year (--year), as in {since.year}-01 or {since.year}-12"
            )
        return since

    def _scan(self, source: Source) -> Iterator[tuple[pa.RecordBatch, pa.Array]]:
        """Yield each batch of a source with its time column, joined but not parsed."""
        stored = source.schema.names
        names = [find_column(name, stored) if stored else name for name in self.columns]
        for batch in source.scan(names):
            columns = [batch.column(name) for name in names]
            yield batch, _join_time_columns(columns, self.time_format)

    def _scan_filled_columns(self, sources: Sequence[Source]) -> Iterator[pa.Array]:
        """Yield the time column of each batch that has a time, for a limited number of rows."""
        row_count = 0
        for source in sources:
            for _, column in self._scan(source):
                if _has_values(column):
                    yield column
                    row_count += len(column)
                    if row_count >= INFERENCE_ROWS:
                        return

    def _scan_days(self, source: Source, time_format: str | None) -> list["_BatchDays"]:
        """Read all times as if in `_LEAP_YEAR`, and return each batch's days in row order."""
        batches = []
        for batch, column in self._scan(source):
            times = parse_times(column, time_format, timezone=None, since=_LEAP_YEAR)
            days = times.values[_flag_usable(times)] // DAY
            is_new_day = np.ones(len(days), bool)
            is_new_day[1:] = days[1:] != days[:-1]
            position = batch.column(POSITION)[0].as_py() if len(batch) else 0
            batches.append(_BatchDays(position, batch.schema.metadata[FILE_KEY], days[is_new_day]))
        return sorted(batches, key=lambda batch: batch.position)


def _flag_usable(parsed: ParsedColumn) -> NDArray[np.bool_]:
    """Flag the rows that are neither missing nor bad."""
    usable = np.ones(len(parsed.values), bool) if parsed.missing is None else ~parsed.missing
    usable[list(parsed.bad)] = False
    return usable


def _has_values(column: pa.Array) -> bool:
    """Return whether a column holds anything but nulls and markers such as NA."""
    present = column.drop_null()
    if not len(present) or pa.types.is_temporal(column.type):
        return bool(len(present))
    for sample in (present[:1], present):  # The first value nearly always decides.
        missing = parse_numbers(sample).missing
        if missing is None or not missing.all():
            return True
    return False


# One time from several columns

_MIDNIGHT = r"[T ]00:00:00(?:\.0+)?(?:Z|\+00:?00)?$"


def _join_time_columns(columns: Sequence[pa.Array], time_format: str | None) -> pa.Array:
    """Join the columns as text with spaces between. A row is missing if any of its parts is.

    >>> dates, clocks = pa.array(["2024-03-04", "-"]), pa.array(["10:00", "11:00"])
    >>> _join_time_columns([dates, clocks], None).tolist()
    ['2024-03-04 10:00', None]
    """
    if len(columns) == 1:
        return columns[0]
    time_format = time_format or ""
    # Each column's share of the format says how many leading zeros a number in it has lost.
    formats = ["%y%m%d", "%H%M%S"] if time_format == YEAR_FIRST else time_format.split()
    if len(formats) != len(columns):
        formats = [""] * len(columns)
    texts = list(map(_format_time_part, columns, formats))
    # Spreadsheets and frames write a date with the midnight that starts it.
    if pa.types.is_timestamp(columns[0].type) or "%" not in time_format:
        encoded = texts[0].dictionary_encode()
        dates = pc.replace_substring_regex(encoded.dictionary, _MIDNIGHT, "")
        texts[0] = dates.take(encoded.indices)
    return pc.binary_join_element_wise(*texts, " ")


def _format_time_part(column: pa.Array, part_format: str) -> pa.Array:
    """Convert one of several time columns to text. A duration is taken for a time of day.

    `part_format` is the column's share of a strptime format, or "" if it has none.
    """
    column = to_plain_array(column)
    if pa.types.is_duration(column.type):
        micros = column.cast(pa.duration("us"), safe=False).cast(pa.int64())
        within_day = pc.and_(pc.greater_equal(micros, 0), pc.less(micros, DAY_SECONDS * 10**6))
        clocks = if_else(within_day, micros, 0).cast(pa.time64("us")).cast(pa.string())
        return if_else(within_day, clocks, "(not within a day)")
    try:
        text = clean_text(column.cast(pa.string()))
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        raise InputError(f"a {column.type} cannot be part of a time") from None
    is_number = pa.types.is_integer(column.type) or pa.types.is_floating(column.type)
    return restore_leading_zeros(text, part_format) if is_number else text


# Ticks, and the dates that they may be

# Numbers from here on can be a date in full (this is 1900-01-01), and are not taken for ticks.
_FIRST_COMPACT_DATE = 19_000_101
# Seconds since some start begin below this, where no number is a date.
_NEAR_ZERO = 1000
# This many distinct ticks would hardly all avoid the minutes and seconds from 60 to 99 by chance.
_MANY_TICKS = 20
_MAX_SAMPLED_TICKS = 20_000

_YEAR = r"(?:19|20)\d\d"
# Each format that a message may suggest, with the digits that it is suggested for.
_DATE_DIGITS = {
    "%Y": _YEAR,
    "%y%m%d": r"\d{6}",
    "%Y%m": _YEAR + r"\d\d",
    "%d%m%y": r"\d{6}",
    "%m%d%y": r"\d{6}",
    "%Y%j": _YEAR + r"\d{3}",
    "%d%m%Y": r"\d{4}" + _YEAR,
    "%m%d%Y": r"\d{4}" + _YEAR,
}
# As numbers, dates in these formats are not in the order of time.
_YEAR_LAST_FORMATS = ("%d%m%y", "%m%d%y", "%d%m%Y", "%m%d%Y")
# The formats that count days, each with its likely range: 1954 to 2064, and 2000 to 2052.
_DAY_COUNT_RANGES = {EXCEL: (20_000, 60_000), DAYS: (10_957, 30_000)}
# Times of day, by their number of digits: hhmmss and hhmm.
_CLOCK_DIGITS = {6: r"(?:[01]\d|2[0-3])[0-5]\d[0-5]\d", 4: r"(?:[01]\d|2[0-3])[0-5]\d|2400"}


def _are_ticks(column: pa.Array) -> bool:
    """Return whether a column holds only numbers that are too small to be full dates."""
    if pa.types.is_temporal(column.type):
        return False
    present = column.drop_null()
    for sample in (present[:1], present):  # The first value nearly always decides.
        numbers = parse_numbers(sample)
        if numbers.bad or np.abs(numbers.values).max(initial=0) >= _FIRST_COMPACT_DATE:
            return False
    return True


def _has_number_near_zero(column: pa.Array) -> bool:
    numbers = parse_numbers(column)
    return bool(((numbers.values < _NEAR_ZERO) & _flag_usable(numbers)).any())


def _find_doubt_about_dates(
    ticks: pa.Array, starts_near_zero: bool, in_seconds: bool
) -> str | None:
    """Return a message if ticks cannot be taken for seconds in a job where their dates matter.

    `starts_near_zero` says that some number of the input is below `_NEAR_ZERO`.
    `in_seconds` says that the job's durations are written in seconds, so the ticks may be too.
    """
    text = _sample_distinct_texts(ticks)
    # Among many dates, 0 or -1 stands for a missing one, and does not show a start near zero.
    positive = filter_rows(text, parse_numbers(text).values > 0)
    may_be_dates = not starts_near_zero or len(positive) >= _MANY_TICKS
    formats = _list_date_formats(positive) if may_be_dates else []
    if formats:
        return _describe_doubt(positive, formats)
    if _are_times_of_day(text) or not (starts_near_zero or in_seconds):
        return _describe_doubt(text, [])
    return None


def _find_doubt_about_order(ticks: pa.Array) -> str | None:
    """Return a message if the order of these ticks may not be the order of their events."""
    text = _sample_distinct_texts(ticks)
    formats = _list_date_formats(text)
    if formats:
        end_with_year = all(time_format in _YEAR_LAST_FORMATS for time_format in formats)
        return _describe_doubt(text, formats) if end_with_year else None
    # Times of day step back at midnight, so sorting by them would mix the days.
    steps_back = (np.diff(parse_numbers(text).values) < 0).any()
    return _describe_doubt(text, []) if steps_back and _are_times_of_day(text) else None


def _sample_distinct_texts(ticks: pa.Array) -> pa.Array:
    """Return the distinct values of the first rows as text, in the order of first occurrence."""
    distinct = to_plain_array(ticks.drop_null()[:_MAX_SAMPLED_TICKS]).unique()
    return clean_text(distinct.cast(pa.string())).drop_null()


def _list_date_formats(text: pa.Array) -> list[str]:
    """Return each time_format that reads all these numbers as dates. There must be some numbers."""
    numbers = parse_numbers(text).values
    day_counts = [
        time_format
        for time_format, (low, high) in _DAY_COUNT_RANGES.items()
        if low <= numbers.min() <= numbers.max() <= high
    ]
    return day_counts + [name for name in _DATE_DIGITS if _are_dates(text, name)]


def _are_dates(text: pa.Array, time_format: str) -> bool:
    """Return whether all these numbers are real dates in a format of `_DATE_DIGITS`."""
    if not time_format.startswith("%Y"):  # The numbers may have lost a leading zero.
        width = 8 if "%Y" in time_format else 6
        if not match_fully(text, rf"\d{{{width - 1},{width}}}").all():
            return False
        text = pc.ascii_lpad(text, width, "0")
    if not match_fully(text, _DATE_DIGITS[time_format]).all():
        return False
    return bool(match_times(text, build_strptime_pattern(time_format)).valid.all())


def _are_times_of_day(text: pa.Array) -> bool:
    """Return whether all these numbers fit hhmmss or hhmm, and hardly by chance."""
    largest = parse_numbers(text).values.max()
    for width, pattern in _CLOCK_DIGITS.items():
        if match_fully(pc.ascii_lpad(text, width, "0"), pattern).all():
            have_all_digits = match_fully(text, rf"\d{{{width}}}").all()
            # Four digits are too common to count, unless some start with a zero.
            is_telling = width == 6 or to_mask(pc.starts_with(text, "0")).any()
            # Is some number large enough to have digits in the place of the hour?
            reach_hours = largest >= 10 ** (width - 2)
            if (have_all_digits and is_telling) or (len(text) >= _MANY_TICKS and reach_hours):
                return True
    return False


def _describe_doubt(text: pa.Array, formats: list[str]) -> str:
    """Write the message that asks for a time_format, and suggests these."""
    suggestions = " or ".join(repr(name) if "%" in name else name for name in formats)
    message = (
        f"numbers such as {text[0].as_py()} do not tell their unit; set time_format "
        f"(--time-format) to s if they are seconds, or to {suggestions or 'their format'} if they "
        "are dates"
    )
    if _are_times_of_day(text):
        message += (
            "; times of day wrap at midnight, so for those name the date's column too, as in "
            "--time Date,Time"
        )
    return message


# Times without a year

# Such times are first read as if they were of this year, which has every day.
_LEAP_YEAR = dt.date(2000, 1, 1)
_YEAR_DAYS = 366
_LEAP_YEAR_START = (_LEAP_YEAR - dt.date(1970, 1, 1)).days
# A step of at most this many days against a log's direction is disorder, not a silent year.
_MAX_DISORDER_DAYS = 31
# A log may well be silent for this many days between two of its files.
_MAX_SILENT_DAYS = 62


class _BatchDays(NamedTuple):
    """The days on which the rows of one batch fall."""

    position: int  # Of the batch's first row.
    file: bytes
    days: NDArray[np.int64]  # Since 1970, in the order of the rows, without immediate repeats.


class _Stretch(NamedTuple):
    """The days that some times cover. They may pass New Year."""

    start: int  # The first day, as a day of the year from 0.
    length: int  # How many days follow it.


def _parse_year_option(year: int | str | None) -> tuple[dt.date | None, bool]:
    """Return the first day that the option `year` allows, and whether it names the month too."""
    if year is None:
        return None, False
    match = re.fullmatch(r"(?P<year>\d{4})(?:-(?P<month>0?[1-9]|1[0-2]))?", str(year).strip())
    if match is None or not FIRST_YEAR <= int(match["year"]) <= LAST_YEAR:
        raise ParameterError(
            f"year must be a year such as 2024, or a year and month such as 2024-12; not {year!r}"
        )
    return dt.date(int(match["year"]), int(match["month"] or 1), 1), match["month"] is not None


def _choose_first_day(year: int, batches: Iterable[_BatchDays]) -> dt.date:
    """Return a day of `year` such that all times lie in the twelve months from it.

    A file may run forwards or backwards, and files may come in any order, as rotated logs do.
    """
    days_by_file: dict[bytes, list[NDArray[np.int64]]] = {}
    for batch in batches:
        days = batch.days - _LEAP_YEAR_START
        # A zone can move a time by a day. A time that is further off names its own year.
        days = days[(days >= -1) & (days <= _YEAR_DAYS)] % _YEAR_DAYS
        if len(days):
            days_by_file.setdefault(batch.file, []).append(days)
    if not days_by_file:
        return dt.date(year, 1, 1)
    stretches = [_find_stretch(np.concatenate(days)) for days in days_by_file.values()]
    clear_stretches = [stretch for stretch in stretches if stretch is not None]
    total = _join_stretches(clear_stretches) if len(clear_stretches) == len(stretches) else None
    if total is None or total.length >= _YEAR_DAYS:
        raise InputError(
            "the times name no year, and are out of order or cover more than twelve months; if "
            f"they lie within twelve, name the first month in year (--year), as in {year}-01"
        )
    if total.start + total.length < _YEAR_DAYS:
        return dt.date(year, 1, 1)
    # The times pass New Year. Start up to two days early, as a zone can move a time, but leave half
    # the spare days for the other end.
    spare_days = _YEAR_DAYS - 1 - total.length
    first = _LEAP_YEAR + dt.timedelta(days=max(total.start - min(spare_days // 2, 2), 1))
    # `year` may have no 29 February.
    return dt.date(year, first.month, min(first.day, 28) if first.month == 2 else first.day)


def _measure_steps(days: NDArray[np.int64]) -> NDArray[np.int64]:
    """Return the steps between days of the year: forwards, unless they are a short way back."""
    steps = np.diff(days) % _YEAR_DAYS
    steps[steps >= _YEAR_DAYS - _MAX_DISORDER_DAYS] -= _YEAR_DAYS
    return steps


def _find_stretch(days: NDArray[np.int64]) -> _Stretch | None:
    """Follow one file through the year, or return None if its order leaves that in doubt.

    The days 364, 365, 1, 0 have the steps 1, 2, -1, and so unwrap to 364, 365, 367, 366. Their
    stretch starts at 364 and has the length 3.
    """
    steps = _measure_steps(days)
    # A file runs backwards if it has more short steps back than short steps forwards.
    runs_backwards = (steps < 0).sum() > ((steps > 0) & (steps <= _MAX_DISORDER_DAYS)).sum()
    if runs_backwards:
        days = days[::-1]
        steps = _measure_steps(days)
    # A step from October back to June may be disorder, or a silence that passes New Year.
    if ((steps > _YEAR_DAYS // 2) & (np.diff(days) < 0)).any():
        return None
    unwrapped_days = np.cumsum(np.append(days[0], steps))
    return _Stretch(int(unwrapped_days.min() % _YEAR_DAYS), int(np.ptp(unwrapped_days)))


def _join_stretches(stretches: Sequence[_Stretch]) -> _Stretch:
    """Return the stretch that several files cover together.

    If one gap that no file covers is over twice as long as any other, and the others could be mere
    silences, the stretch starts after that gap. Otherwise the files are taken to follow one another
    in the order given.
    """
    if max(stretch.length for stretch in stretches) >= _YEAR_DAYS:
        return _Stretch(0, _YEAR_DAYS)
    covered = [np.arange(start, start + length + 1) % _YEAR_DAYS for start, length in stretches]
    days = np.unique(np.concatenate(covered))
    gaps = np.diff(days, prepend=days[-1] - _YEAR_DAYS)  # Before each day, going round the year.
    second_longest, longest = np.sort(np.append(gaps, 0))[-2:]
    if second_longest <= _MAX_SILENT_DAYS and longest > 2 * second_longest:
        return _Stretch(int(days[gaps.argmax()]), int(_YEAR_DAYS - longest))
    steps = _measure_steps(np.array([stretch.start for stretch in stretches]))
    starts = np.cumsum(np.append(stretches[0].start, steps))
    ends = starts + [stretch.length for stretch in stretches]
    return _Stretch(int(starts.min() % _YEAR_DAYS), int(ends.max() - starts.min()))

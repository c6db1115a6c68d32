"""Which columns hold a job's event times, and how they are read.

One column of times from several, such as a date and a time of day.

What short numbers in a time column may mean, if they are not seconds since a start.

Which twelve months the times of a log lie in, when they name no year.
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
    DAYS,
    EXCEL,
    FIRST_YEAR,
    LAST_YEAR,
    SECOND,
    YEAR_FIRST,
    read_clock,
    strptime_pattern,
    with_lost_zeros,
)
from beam_sketch.parsing._times import NO_UNIT, check_time_options, infer_time_format, parse_times

_MIDNIGHT = r"[T ]00:00:00(?:\.0+)?(?:Z|\+00:?00)?$"
_DAY_MICROS = 86_400 * 10**6


def joined_times(columns: Sequence[pa.Array], time_format: str | None) -> pa.Array:
    """The values as text with spaces between, missing where any one is.

    >>> joined_times([pa.array(["2024-03-04", "-"]), pa.array(["10:00", "11:00"])], None).tolist()
    ['2024-03-04 10:00', None]
    """
    if len(columns) == 1:
        return columns[0]
    pieces: Sequence[str] = (
        "%y%m%d %H%M%S" if time_format == YEAR_FIRST else time_format or ""
    ).split()
    if len(pieces) != len(columns):
        pieces = [""] * len(columns)
    texts = [
        _as_text(to_plain_array(column), piece)
        for column, piece in zip(columns, pieces, strict=True)
    ]
    # Spreadsheets and frames write a date with the midnight that starts it.
    if pa.types.is_timestamp(columns[0].type) or "%" not in (time_format or ""):
        encoded = texts[0].dictionary_encode()
        texts[0] = pc.replace_substring_regex(encoded.dictionary, _MIDNIGHT, "").take(
            encoded.indices
        )
    return pc.binary_join_element_wise(*texts, " ")


def _as_text(column: pa.Array, piece: str) -> pa.Array:
    if pa.types.is_duration(column.type):
        micros = column.cast(pa.duration("us"), safe=False).cast(pa.int64())
        within = pc.and_(pc.greater_equal(micros, 0), pc.less(micros, _DAY_MICROS))
        clocks = if_else(within, micros, 0).cast(pa.time64("us")).cast(pa.string())
        return if_else(within, clocks, "(not within a day)")
    try:
        text = clean_text(column.cast(pa.string()))
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        raise InputError(f"a {column.type} cannot be part of a time") from None
    is_number = pa.types.is_integer(column.type) or pa.types.is_floating(column.type)
    return with_lost_zeros(text, piece) if is_number else text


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
    positive = filter_rows(text, parse_numbers(text).values > 0)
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
    return clean_text(
        to_plain_array(column.drop_null()[:_MOST_LOOKED_AT]).unique().cast(pa.string())
    ).drop_null()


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
        if not match_fully(text, rf"\d{{{width - 1},{width}}}").all():
            return False
        text = pc.ascii_lpad(text, width, "0")
    return bool(
        match_fully(text, digits).all() and read_clock(text, strptime_pattern(form)).valid.all()
    )


def _are_clocks(text: pa.Array) -> bool:
    largest = parse_numbers(text).values.max()
    for width, digits in _CLOCKS.items():
        if match_fully(pc.ascii_lpad(text, width, "0"), digits).all():
            full = match_fully(text, rf"\d{{{width}}}").all()
            padded = width == 6 or to_mask(pc.starts_with(text, "0")).any()
            if (full and padded) or (len(text) >= _MANY and largest >= 10 ** (width - 2)):
                return True
    return False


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


class NumberedTiles(Protocol):
    def find_numbers(self, nanos: Array) -> Array: ...


@dataclasses.dataclass(frozen=True)
class TimeUse:
    """What a job takes from its times, which decides how much doubt about them it can bear."""

    # Whether they put events in order.
    orders: bool = False
    # Whether their dates or distances matter: for windows, a span, an expression or a result.
    dates: bool = True
    # Whether the job's lengths are seconds, such as 60 or '10s', and shorter than a day.
    in_seconds: bool = False
    # Whether they put rows in windows; and the tiles of those, unless each instant may be one.
    windows: bool = False
    tiles: NumberedTiles | None = None

    def tells_apart(self, earlier: Array, later: Array) -> Array:
        """Flag the pairs of instants for which the job may give different answers."""
        if self.orders or self.tiles is None:
            return np.ones(len(earlier), bool)
        return np.asarray(self.tiles.find_numbers(earlier) != self.tiles.find_numbers(later))


@dataclasses.dataclass(frozen=True)
class Timing:
    # As it was given. Where a column has this very name, commas and all, that one is meant.
    name: str
    columns: tuple[str, ...]
    time_format: str | None = None
    timezone: str | None = None
    # Times that name no year lie in the twelve months from this day.
    since: dt.date | None = None
    # Whether `since` is known, and not just its year.
    month_known: bool = False
    use: TimeUse = TimeUse()
    # In a column of only small numbers, those below this count seconds, and the others are bad.
    ticks_below: float = math.inf

    @classmethod
    def from_options(
        cls,
        time: str | Sequence[str] | None,
        time_format: str | None,
        timezone: str | None,
        year: int | str | None,
    ) -> Self | None:
        since, month_known = year_asked(year)
        check_time_options(time_format, timezone, since is not None)
        if time is None:
            if since is not None:
                raise ParameterError("year needs time, the column that it applies to")
            return None
        columns = (
            (time,) if isinstance(time, str) and "," not in time else check_names("time", time, 1)
        )
        if not columns[0]:
            raise ParameterError("time must be the name of a column, not ''")
        name = time if isinstance(time, str) else ",".join(columns)
        return cls(name, columns, time_format, timezone, since, month_known)

    def resolve_columns(self, known: Iterable[str]) -> Self:
        """For an input that has these columns."""
        whole = len(self.columns) > 1 and has_column(self.name, known)
        return dataclasses.replace(self, columns=(self.name,)) if whole else self

    def infer_settings(
        self, source: Source | None, samples: Sequence[Source] = (), tentative: bool = False
    ) -> Self:
        """With what the values cannot tell one by one, so that all batches are read alike.

        Without a `source`, `samples` are the parts of the input that can be looked at. If the
        column may not be read as times after all, `tentative` puts off the refusal of small numbers
        until they are.
        """
        time_format, since, ticks_below = self.time_format, self.since, self.ticks_below
        try:
            if time_format is None:
                columns = self._filled_columns(samples if source is None else [source])
                first = next(columns, None)
                if first is None:
                    is_doubtful = self.use.dates and not self.use.in_seconds
                    ticks_below = NEAR_THE_START if is_doubtful else math.inf
                elif are_ticks(first):
                    if doubt := self._doubt_about_ticks(first, columns):
                        if not tentative:
                            raise InputError(doubt)
                        ticks_below = 0
                else:
                    ticks_below = 0
                    if source is not None:
                        time_format = infer_time_format(itertools.chain([first], columns))
            if since is not None and not self.month_known:
                since = self._find_first_day(since, source, samples, time_format)
        except InputError as error:
            raise InputError(f"column {self.name!r}: {error}") from None
        return dataclasses.replace(
            self, time_format=time_format, since=since, ticks_below=ticks_below
        )

    def parse(self, *columns: pa.Array) -> ParsedColumn:
        column, use = joined_times(columns, self.time_format), self.use
        if self.time_format is None and self.ticks_below and are_ticks(column):
            ticks = parse_times(column, "s")
            too_large = ticks.values >= self.ticks_below * 10**9
            return ticks._replace(
                bad=ticks.bad | explain_rows(column, too_large, lambda _: NO_UNIT)
            )
        tells_apart = use.tells_apart if use.orders or use.windows else None
        return parse_times(column, self.time_format, self.timezone, self.since, tells_apart)

    def _doubt_about_ticks(self, first: pa.Array, others: Iterator[pa.Array]) -> str | None:
        """Say why small numbers may well be dates, where that would change the answer."""
        if self.use.dates:
            near_zero = any(map(_has_small_number, itertools.chain([first], others)))
            return doubt_about_dates(first, near_zero, self.use.in_seconds)
        return doubt_about_order(first) if self.use.orders else None

    def _find_first_day(
        self,
        since: dt.date,
        source: Source | None,
        samples: Sequence[Source],
        time_format: str | None,
    ) -> dt.date:
        """Return the day on which the twelve months of times without a year begin."""
        if source is None and len(samples) == 1 and getattr(samples[0], "is_complete", False):
            source = samples[0]
        if source is not None:
            return first_day(since.year, self._in_any_year(source, time_format))
        if self.use.dates or self.use.orders:
            raise ParameterError(
                "these rows cannot be read ahead to see whether their times pass New Year; name "
                f"the first month in year (--year), as in {since.year}-01 or {since.year}-12"
            )
        return since

    def _filled_columns(self, sources: Sequence[Source]) -> Iterator[pa.Array]:
        """Yield the column of each batch that has a time, for a limited number of rows."""
        rows = 0
        for source in sources:
            for _, column in self._scan(source):
                if _has_values(column):
                    yield column
                    if (rows := rows + len(column)) >= INFERENCE_ROWS:
                        return

    def _scan(self, source: Source) -> Iterator[tuple[pa.RecordBatch, pa.Array]]:
        known = source.schema.names
        own = [find_column(name, known) if known else name for name in self.columns]
        for batch in source.scan(own):
            yield batch, joined_times([batch.column(name) for name in own], self.time_format)

    def _in_any_year(
        self, source: Source, time_format: str | None
    ) -> Iterator[tuple[bytes, Array]]:
        """In the order of the rows, and only those in which the day changes."""
        runs = []
        for batch, column in self._scan(source):
            values, missing, bad = parse_times(column, time_format, None, ANY_YEAR)
            usable = np.ones(len(values), bool) if missing is None else ~missing
            usable[list(bad)] = False
            changes = np.diff(values[usable] // (86_400 * 10**9), prepend=-(2**40)) != 0
            place = batch.column(POSITION)[0].as_py() if len(batch) else 0
            runs.append((place, batch.schema.metadata[FILE_KEY], values[usable][changes]))
        return ((file, nanos) for _, file, nanos in sorted(runs, key=lambda run: run[0]))


def _has_values(column: pa.Array) -> bool:
    present = column.drop_null()
    if not len(present) or pa.types.is_temporal(column.type):
        return bool(len(present))
    # The first value nearly always tells.
    absent = (parse_numbers(part).missing for part in (present[:1], present))
    return any(missing is None or not missing.all() for missing in absent)


def _has_small_number(column: pa.Array) -> bool:
    values, missing, bad = parse_numbers(column)
    is_small = values < NEAR_THE_START
    is_small[list(bad)] = False
    return bool((is_small if missing is None else is_small & ~missing).any())

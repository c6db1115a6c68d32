"""Which columns hold a job's event times, and how they are read."""

import dataclasses
import datetime as dt
import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Protocol, Self

import numpy as np
import pyarrow as pa

from beam_sketch.core._errors import InputError, ParameterError
from beam_sketch.core._kernel import Array
from beam_sketch.core._parameters import names
from beam_sketch.core._source import FILE_KEY, POSITION, Source, find_column, has_column
from beam_sketch.parsing._joined_times import joined_times
from beam_sketch.parsing._numbers import INFERENCE_ROWS, Parsed, causes, parse_numbers
from beam_sketch.parsing._time_hints import (
    NEAR_THE_START,
    are_ticks,
    doubt_about_dates,
    doubt_about_order,
)
from beam_sketch.parsing._times import NO_UNIT, check_time_options, infer_time_format, parse_times
from beam_sketch.parsing._yearless import ANY_YEAR, first_day, year_asked


class NumberedTiles(Protocol):
    def number(self, nanos: Array) -> Array: ...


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
        return np.asarray(self.tiles.number(earlier) != self.tiles.number(later))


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
    def asked(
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
        columns = (time,) if isinstance(time, str) and "," not in time else names("time", time, 1)
        if not columns[0]:
            raise ParameterError("time must be the name of a column, not ''")
        name = time if isinstance(time, str) else ",".join(columns)
        return cls(name, columns, time_format, timezone, since, month_known)

    def among(self, known: Iterable[str]) -> Self:
        """For an input that has these columns."""
        whole = len(self.columns) > 1 and has_column(self.name, known)
        return dataclasses.replace(self, columns=(self.name,)) if whole else self

    def settled(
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

    def parse(self, *columns: pa.Array) -> Parsed:
        column, use = joined_times(columns, self.time_format), self.use
        if self.time_format is None and self.ticks_below and are_ticks(column):
            ticks = parse_times(column, "s")
            too_large = ticks.values >= self.ticks_below * 10**9
            return ticks._replace(bad=ticks.bad | causes(column, too_large, lambda _: NO_UNIT))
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

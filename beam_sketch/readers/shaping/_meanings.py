"""What a column's values stand for, and the ways in which an expression can read it.

A text file holds numbers and times as text. A column's *meaning* is what its values stand for:
whole numbers, dates in some format, and so on. `MeaningFinder` finds that once for the whole input,
and `Meanings` carries it to the workers.

A *reading* is the type as which one mention of a column is handed to DuckDB. A value is read in the
same way whichever rows share its batch. If the rows of a batch need different types, reading raises
`MixedTypesError`, and the caller splits the batch.

A *fact* is one thing that is known of a column, such as its kind. Some facts rest on its *sample*,
which is up to 1,000 of its first values. Most others rest on its *scanned* values, which are about
the first `INFERENCE_ROWS`. So a later value may contradict any fact.

Parsers give a `ParsedColumn`: the `values`, a mask of the `missing` rows or None if there are none,
and the cause for each `bad` row by its number. A `Timing` is the parser of one time column.
"""

import contextlib
import dataclasses
import datetime as dt
import re
from collections.abc import Callable, Iterator
from typing import Literal, NamedTuple, TypeVar, cast

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_sketch.core._arrow import from_numbers, if_else
from beam_sketch.core._errors import InputError
from beam_sketch.core._kernel import Array
from beam_sketch.core._source import Source, find_column, get_decimal_mark, has_column
from beam_sketch.core._times import format_iso_time, to_local_time, to_local_times
from beam_sketch.parsing._numbers import (
    INFERENCE_ROWS,
    ParsedColumn,
    clean_text,
    infer_decimal,
    is_text,
    match_fully,
    parse_numbers,
    to_mask,
    to_plain_array,
)
from beam_sketch.parsing._text_keys import nullify_markers
from beam_sketch.parsing._timing import Timing
from beam_sketch.readers.shaping._unnesting import parse_json_lists

# What a column holds. A "date" has no time of day. Dates and times that are written as numbers are
# of the number kinds.
Kind = Literal["text", "boolean", "whole", "number", "date", "time"]
NUMBER_KINDS = ("whole", "number")
TIME_KINDS = ("date", "time")

Reading = Literal[
    "stored",  # As it is.
    "unmarked",  # As text, in which a marker of a missing value, such as NA, is NULL.
    "number",  # As integers or doubles, whichever the batch has, as it is only compared.
    "quotient",  # As doubles, for a function such as division that gives a double anyway.
    "whole",  # As integers, for arithmetic on a column of whole numbers.
    "double",  # As doubles, for arithmetic on a column that has fractions.
    "date",
    "time",
    "list",  # As text, or as a list where the text is a JSON array.
]

# The things that can be found out about a column.
_Fact = Literal[
    "first_type", "likely_kind", "kind", "is_whole", "has_amounts", "has_lists", "mark", "times"
]
_T = TypeVar("_T")

# A guess at a column rests on so many of its first values.
_SAMPLE_SIZE = 1000
# A number with a sign of currency or a unit, such as $9 or 9 kB, and the share of them that counts.
_AMOUNT = r"[-+]?\p{Sc}? ?\d[\d,]*(?:\.\d+)? ?[\pL%\p{Sc}]{0,3}"
_MIN_AMOUNT_SHARE = 0.25
# A number with an exponent or a fraction. Three digits after a mark may be thousands instead.
_FRACTIONAL = r".*(?:[eE]|[.,]\d{1,2}$|[.,]\d{4}).*"
_ISO_TIME = re.compile(r"\d{4}-\d\d-\d\d(?:[ T]\d\d:\d\d(?::\d\d)?)?")
# From here on a double does not hold every whole number.
_EXACT_DOUBLE_LIMIT = 2**53
_MICROS_PER_DAY = 86_400 * 10**6
_READING_TYPES = {"whole": pa.int64(), "date": pa.date32(), "list": pa.list_(pa.string())}


class TimeOptions(NamedTuple):
    """The job's arguments of these names, which say how times are read."""

    time_format: str | None = None
    timezone: str | None = None
    year: str | int | None = None

    def build_timing(self, column: str, *, with_format: bool = True) -> Timing:
        """Return a parser for a column's times. Without `with_format`, it ignores `time_format`."""
        time_format = self.time_format if with_format else None
        timing = Timing.from_options([column], time_format, self.timezone, self.year)
        assert timing is not None
        return timing


class TimeMeaning(NamedTuple):
    """How to read one column as times."""

    timing: Timing
    # Whether the values name their zone, or count from 1970, and so are instants.
    has_zone: bool


@dataclasses.dataclass(frozen=True)
class Meanings:
    """What is known of some columns. It is small and hashable, as it travels to the workers.

    For a fact that was never looked for, each method gives the plainest answer.
    """

    time_options: TimeOptions
    # Each fact's value, by the fact and the column's name in lower case.
    facts: tuple[tuple[tuple[_Fact, str], object], ...] = ()

    def get_first_type(self, column: str) -> pa.DataType:
        """Return the type of the column's first value."""
        return self._get_fact("first_type", column, pa.null())

    def get_likely_kind(self, column: str) -> Kind:
        """Return the kind of most of the first values. Whole numbers count as "number"."""
        return self._get_fact("likely_kind", column, "text")

    def get_kind(self, column: str) -> Kind:
        """Return the kind of all the scanned values. A single exception makes it text."""
        return self._get_fact("kind", column, "text")

    def is_whole(self, column: str) -> bool:
        """Return whether none of the column's scanned numbers is written with a fraction."""
        return self._get_fact("is_whole", column, True)

    def has_amounts(self, column: str) -> bool:
        """Return whether many of the first values are numbers, perhaps with a unit: $9, 9 kB."""
        return self._get_fact("has_amounts", column, False)

    def has_lists(self, column: str) -> bool:
        """Return whether it starts with lists. JSON Lines hold lists of objects as text."""
        return self._get_fact("has_lists", column, False)

    def get_decimal_mark(self, column: str) -> str | None:
        """Return the decimal mark for batches that state none, or None if it is unknown."""
        return self._get_fact("mark", column, None)

    def get_times(self, column: str) -> TimeMeaning:
        """Return how to read a column as times. By default, the job's options say how."""
        times: TimeMeaning | None = self._get_fact("times", column, None)
        return times or TimeMeaning(self.time_options.build_timing(column), has_zone=False)

    def drop_decimal_marks(self) -> "Meanings":
        """Return the same facts without the decimal marks, so that those are found anew."""
        facts = tuple(((fact, name), value) for (fact, name), value in self.facts if fact != "mark")
        return Meanings(self.time_options, facts)

    def _get_fact(self, fact: _Fact, column: str, default: _T) -> _T:
        return cast(_T, dict(self.facts).get((fact, _fold_name(column)), default))


class MeaningFinder(Meanings):
    """Meanings that reads a source to find each fact when it is first asked for."""

    def __init__(self, source: Source, known_meanings: Meanings) -> None:
        super().__init__(known_meanings.time_options)
        self._source = source
        self._found_facts = dict(known_meanings.facts)
        self._samples: dict[str, pa.Array] = {}

    def freeze(self) -> Meanings:
        """Return the facts that have been asked for so far."""
        return Meanings(self.time_options, tuple(self._found_facts.items()))

    def _get_fact(self, fact: _Fact, column: str, default: _T) -> _T:
        key = (fact, _fold_name(column))
        if key not in self._found_facts and has_column(column, self._source.schema.names):
            finders: dict[_Fact, Callable[[str], object]] = {
                "first_type": self._find_first_type,
                "likely_kind": self._guess_kind,
                "kind": self._find_kind,
                "is_whole": self._detect_whole_numbers,
                "has_amounts": self._detect_amounts,
                "has_lists": self._detect_lists,
                "mark": self._find_decimal_mark,
                "times": self._find_times,
            }
            self._found_facts[key] = finders[fact](column)
        return cast(_T, self._found_facts.get(key, default))

    def _find_first_type(self, column: str) -> pa.DataType:
        return next((values.type for values in self._scan(column)), pa.null())

    def _guess_kind(self, column: str) -> Kind:
        """Return the first kind that most of the sample has, of booleans, numbers and times."""
        sample = self._read_sample(column)
        if not is_text(sample.type):
            return "number" if is_number(sample.type) else "text"
        booleans = pa.array(["true", "false"], sample.type)
        if _is_majority(to_mask(pc.is_in(pc.ascii_lower(sample), booleans))):
            return "boolean"
        if any(_is_majority(_flag_parsed(parse_numbers(sample, mark))) for mark in ".,"):
            return "number"
        # Which of day and month comes first is decided only once the times are needed.
        timing = self.time_options.build_timing(column)
        for time_format in (self.time_options.time_format, "day-first", "month-first"):
            times = dataclasses.replace(timing, time_format=time_format).parse(sample)
            if _is_majority(_flag_parsed(times)):
                has_clock = to_mask(pc.match_substring_regex(sample, r"\d:\d|\dT\d")).any()
                return "time" if has_clock else "date"
        return "text"

    def _find_kind(self, column: str) -> Kind:
        """Return the likely kind if all the scanned values have it, and otherwise "text"."""
        kind = self.get_likely_kind(column)
        if kind in TIME_KINDS:
            timing = self.get_times(column).timing
            has_others = any(timing.parse(values).bad for values in self._scan(column))
            return "text" if has_others else kind
        if kind != "number":
            return kind
        if any(numbers.bad for numbers in self._scan_numbers(column)):
            return "text"
        return "whole" if self.is_whole(column) else "number"

    def _detect_whole_numbers(self, column: str) -> bool:
        if self.get_likely_kind(column) != "number":
            return True
        return all(numbers.values.dtype.kind == "i" for numbers in self._scan_numbers(column))

    def _detect_amounts(self, column: str) -> bool:
        sample = self._read_sample(column)
        if is_text(sample.type) and match_fully(sample, _AMOUNT).mean() >= _MIN_AMOUNT_SHARE:
            return True
        return self.get_likely_kind(column) == "number"

    def _detect_lists(self, column: str) -> bool:
        sample = self._read_sample(column)
        if is_text(sample.type):
            return bool(match_fully(sample, r"(?s)\[.*\]").any())
        return bool(pa.types.is_list(sample.type))

    def _find_decimal_mark(self, column: str) -> str:
        try:
            return get_decimal_mark(self._source, column) or infer_decimal(self._scan(column))
        except InputError as error:
            raise InputError(f"column {column!r}: {error}") from None

    def _find_times(self, column: str) -> TimeMeaning:
        """Find the format of a column. The job's own holds for each column that it fits."""
        sample = self._read_sample(column)
        timing = self.time_options.build_timing(column)
        if timing.time_format is not None and not _is_majority(_flag_parsed(timing.parse(sample))):
            timing = self.time_options.build_timing(column, with_format=False)
        # The column may not be read as times after all, so `tentative` keeps a doubt from raising.
        timing = timing.infer_settings(self._source, tentative=True)
        # A value has a zone of its own if it is the same instant whichever zone is assumed.
        in_utc = dataclasses.replace(timing, timezone=None).parse(sample)
        elsewhere = dataclasses.replace(timing, timezone="+01:00").parse(sample)
        has_zone = _flag_parsed(in_utc) & (in_utc.values == elsewhere.values)
        return TimeMeaning(timing, _is_majority(has_zone))

    def _scan(self, column: str) -> Iterator[pa.Array]:
        """Yield the column's first `INFERENCE_ROWS` or so, in arrays that are not all null."""
        row_count = 0
        for batch in self._source.scan([column]):
            values = to_plain_array(batch.column(find_column(column, batch.schema.names)))
            arrays = [values]
            if pa.types.is_union(values.type):
                # A column of Python objects has an array for each of their types.
                arrays = [to_plain_array(values.field(i)) for i in range(values.type.num_fields)]
            yield from (array for array in arrays if array.null_count < len(array))
            row_count += len(batch)
            if row_count >= INFERENCE_ROWS:
                return

    def _scan_numbers(self, column: str) -> Iterator[ParsedColumn]:
        mark = self.get_decimal_mark(column) or "."
        return (parse_numbers(values, mark) for values in self._scan(column))

    def _read_sample(self, column: str) -> pa.Array:
        """Return the values that are not missing, from the column's first slice that has any."""
        if column not in self._samples:
            slices = (
                values.slice(start, _SAMPLE_SIZE)
                for values in self._scan(column)
                for start in range(0, len(values), _SAMPLE_SIZE)
            )
            self._samples[column] = next(filter(len, map(_drop_missing, slices)), pa.nulls(0))
        return self._samples[column]


def is_number(arrow_type: pa.DataType) -> bool:
    return bool(
        pa.types.is_integer(arrow_type)
        or pa.types.is_floating(arrow_type)
        or pa.types.is_decimal(arrow_type)
    )


def _fold_name(name: str) -> str:
    return name.strip().casefold()


def _drop_missing(values: pa.Array) -> pa.Array:
    return (clean_text(values) if is_text(values.type) else values).drop_null()


def _flag_parsed(parsed: ParsedColumn) -> Array:
    """Flag the values that were not bad."""
    flags = np.ones(len(parsed.values), bool)
    flags[list(parsed.bad)] = False
    return flags


def _is_majority(flags: Array) -> bool:
    return bool(2 * flags.sum() > len(flags))


# Reading a column for an expression.


class ColumnReading(NamedTuple):
    """A column, and one way to read it."""

    column: str
    reading: Reading
    # Whether a value that cannot be read so is simply NULL, and does not make a bad row.
    lenient: bool = False


class MixedTypesError(Exception):
    """The flagged rows need another type than the rest, and so a batch of their own."""

    def __init__(self, flags: Array) -> None:
        self.flags = flags


def get_reading_type(
    request: ColumnReading, stored_type: pa.DataType, meanings: Meanings
) -> pa.DataType:
    """Return the type that `read_column` usually gives.

    A batch can get another, as when a column of whole numbers turns out to have a fraction.
    """
    if request.reading in ("stored", "unmarked"):
        return stored_type
    if request.reading == "time":
        return pa.timestamp("us", "UTC" if _is_read_as_instants(request.column, meanings) else None)
    return _READING_TYPES.get(request.reading, pa.float64())


def read_column(
    stored: pa.Array, request: ColumnReading, meanings: Meanings, decimal_mark: str | None
) -> tuple[pa.Array, dict[int, str]]:
    """Read a batch's column as requested. Also return, by row, why a value is NULL instead."""
    if request.reading == "stored":
        return _nullify_nans(stored), {}
    if request.reading == "unmarked":
        return nullify_markers(stored), {}
    stored = to_plain_array(stored)
    if request.reading == "list":
        return _nullify_nans(_read_lists(stored)), {}
    if request.reading in ("date", "time"):
        values, faults = _read_times(stored, request, meanings)
    else:
        values, faults = _read_numbers(stored, request, decimal_mark)
    return values, {} if request.lenient else faults


def format_time_literal(text: str, column: str | None, meanings: Meanings) -> str | None:
    """Return the SQL for a quoted time that stands beside a column, or None if it is no time.

    Without a column, any order of day and month will do, which only tells that it may be a time.
    """
    options = meanings.time_options
    if options == TimeOptions() and _ISO_TIME.fullmatch(text):
        # This is the usual case, for which a short job need not load the parsers.
        with contextlib.suppress(ValueError):
            return f"TIMESTAMP '{dt.datetime.fromisoformat(text)}'"
    job_timing = options.build_timing("quoted")
    timings = [job_timing if column is None else meanings.get_times(column).timing]
    formats = [None, "day-first", "month-first"] if column is None else [None]
    timings += [dataclasses.replace(job_timing, time_format=format) for format in formats]
    for timing in timings:
        nanos, missing, bad = timing.parse(pa.array([text]))
        if bad or missing is not None:
            continue
        micros = int(nanos[0]) // 1000
        if column and _is_read_as_instants(column, meanings):
            return f"TIMESTAMPTZ '{format_iso_time(micros)}'"
        local_time = format_iso_time(to_local_time(micros, options.timezone))
        return f"TIMESTAMP '{local_time.removesuffix('Z')}'"
    return None


def _is_read_as_instants(column: str, meanings: Meanings) -> bool:
    """Return whether times keep a zone. If the job has none, an instant is just its time in UTC."""
    return meanings.time_options.timezone is not None and meanings.get_times(column).has_zone


def _read_times(
    stored: pa.Array, request: ColumnReading, meanings: Meanings
) -> tuple[pa.Array, dict[int, str]]:
    """Read a column as dates or timestamps. Also return the cause for each row that is neither."""
    nanos, missing, bad = meanings.get_times(request.column).timing.parse(stored)
    ticks = nanos // 1000
    time_type = get_reading_type(request, stored.type, meanings)
    if request.reading == "date" or not _is_read_as_instants(request.column, meanings):
        ticks = to_local_times(ticks, meanings.time_options.timezone)
    if request.reading == "date":
        # A column of dates may turn out to have a time of day in some later rows.
        days, time_of_day = np.divmod(ticks, _MICROS_PER_DAY)
        if _require_all_or_none(time_of_day != 0):
            time_type = pa.timestamp("us")
        else:
            ticks = days.astype(np.int32)
    return _to_nullable(ticks, missing, bad).view(time_type), bad


def _read_numbers(
    stored: pa.Array, request: ColumnReading, decimal_mark: str | None
) -> tuple[pa.Array, dict[int, str]]:
    """Read a column as numbers. Also return the cause for each row that is none."""
    try:
        numbers, missing, bad = parse_numbers(stored, decimal_mark or infer_decimal([stored]))
    except InputError as error:
        raise InputError(f"column {request.column!r}: {error}") from None
    return _to_nullable(_cast_numbers(numbers, stored, request.reading), missing, bad), bad


def _cast_numbers(numbers: Array, stored: pa.Array, reading: Reading) -> Array:
    """Cast to the reading's type, except that an integer which a double would round stays one.

    The parser gives int64 if every value of the batch is written as an integer, and otherwise
    float64. A row's result must not depend on its neighbours. So where it would, this raises
    `MixedTypesError`, and the two sorts of row are parsed again apart.
    """
    is_large = (numbers >= _EXACT_DOUBLE_LIMIT) | (numbers <= -_EXACT_DOUBLE_LIMIT)
    if numbers.dtype.kind == "i":
        if reading in ("number", "whole"):
            return numbers
        if reading == "double" and _require_all_or_none(is_large):
            return numbers
        return numbers.astype(np.float64)
    if is_large.any() and is_text(stored.type) and reading != "quotient":
        # A fraction in another row has made doubles of the large integers, and may have rounded
        # them. In a batch of their own they will be parsed as integers.
        _require_all_or_none(is_large & ~match_fully(stored, _FRACTIONAL))
    if reading == "whole" and not _require_all_or_none(is_large | (numbers != np.floor(numbers))):
        return numbers.astype(np.int64)
    return numbers


def _read_lists(texts: pa.Array) -> pa.Array:
    """Parse JSON arrays, as which lists of objects are held. Other texts stay as they are."""
    starts_array = to_mask(pc.starts_with(texts, "["))
    if not starts_array.any():
        return texts
    lists, is_no_array = parse_json_lists(texts)
    return lists if _require_all_or_none(starts_array & ~is_no_array) else texts


def _require_all_or_none(flags: Array) -> bool:
    """Return whether all rows are flagged, and raise `MixedTypesError` if only some are."""
    if flags.any() and not flags.all():
        raise MixedTypesError(flags)
    return bool(flags.any())


def _to_nullable(numbers: Array, missing: Array | None, bad: dict[int, str]) -> pa.Array:
    """Convert to Arrow, with NULL in the missing and the bad rows."""
    if bad:
        missing = np.zeros(len(numbers), bool) if missing is None else missing.copy()
        missing[list(bad)] = True
    return from_numbers(numbers) if missing is None else pa.array(numbers, mask=missing)


def _nullify_nans(column: pa.Array) -> pa.Array:
    """Return the column with NULL for each NaN, which DuckDB would take for the largest number."""
    column_type = column.type
    if pa.types.is_floating(column_type):
        is_nan = pc.is_nan(column)
        return if_else(is_nan, None, column) if is_nan.true_count else column
    if pa.types.is_dictionary(column_type) and pa.types.is_floating(column_type.value_type):
        return _nullify_nans(column.dictionary_decode())
    is_list = (
        pa.types.is_list(column_type)
        or pa.types.is_large_list(column_type)
        or pa.types.is_fixed_size_list(column_type)
    )
    if is_list and pa.types.is_floating(column_type.value_type):
        elements = _nullify_nans(column.values)
        buffers = column.buffers()[: column_type.num_buffers]
        return pa.Array.from_buffers(
            column_type, len(column), buffers, offset=column.offset, children=[elements]
        )
    return column

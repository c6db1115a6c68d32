"""What a column's values stand for, decided once for the whole input.

The ways in which an expression reads a column. None depends on the other rows of a batch.
"""

import contextlib
import dataclasses
import datetime as dt
import re
from collections.abc import Iterator
from typing import Literal, NamedTuple, TypeVar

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
from beam_sketch.readers.shaping._unnesting import json_lists

# Of a column's values. Those of `SPELT_TIMES` are not numbers, and none of its dates has a clock.
Kind = Literal["text", "boolean", "whole", "number", "date", "time"]
NUMBERS, SPELT_TIMES = ("whole", "number"), ("date", "time")
_GLANCE = 1000
_AMOUNT = r"[-+]?\p{Sc}? ?\d[\d,]*(?:\.\d+)? ?[\pL%\p{Sc}]{0,3}"
_T = TypeVar("_T")


class Clocks(NamedTuple):
    """The arguments of these names, which say how times are read."""

    time_format: str | None = None
    timezone: str | None = None
    year: str | int | None = None

    def timing(self, name: str, formatted: bool = True) -> Timing:
        timing = Timing.from_options([name], self.time_format if formatted else None, *self[1:])
        assert timing is not None
        return timing


class Times(NamedTuple):
    timing: Timing
    # Whether the values name their zone, or count from 1970, and so are instants.
    zoned: bool


@dataclasses.dataclass(frozen=True)
class Meanings:
    """Small and hashable, for the workers. What nobody looked for has its plainest answer."""

    clocks: Clocks
    # By the question, and the column's name in lower case.
    found: tuple[tuple[tuple[str, str], object], ...] = ()

    def first_type(self, name: str) -> pa.DataType:
        return self._answer("first_type", name, pa.null())

    def glimpsed(self, name: str) -> Kind:
        """By most of its first values, which cannot tell whole numbers from others."""
        return self._answer("glimpsed", name, "text")

    def kind(self, name: str) -> Kind:
        """By all its values. It is text if any is no number, or no time."""
        return self._answer("kind", name, "text")

    def is_whole(self, name: str) -> bool:
        """Whether none of its numbers is written with a fraction."""
        return self._answer("is_whole", name, True)

    def holds_amounts(self, name: str) -> bool:
        """Whether many of its first values are numbers, perhaps with a sign or unit: $9, 9 kB."""
        return self._answer("holds_amounts", name, False)

    def holds_lists(self, name: str) -> bool:
        """Whether it starts with lists, which JSON Lines hold as text if they are of objects."""
        return self._answer("holds_lists", name, False)

    def mark(self, name: str) -> str | None:
        """The decimal mark, for batches that do not tell their own."""
        return self._answer("mark", name, None)

    def times(self, name: str) -> Times:
        return self._answer("times", name, None) or Times(self.clocks.timing(name), False)

    def _answer(self, question: str, name: str, default: _T) -> _T:
        return dict(self.found).get((question, _folded(name)), default)  # type: ignore[return-value]


class Looking(Meanings):
    """Meanings that are read from a source when they are first asked for."""

    def __init__(self, source: Source, known: Meanings) -> None:
        super().__init__(known.clocks)
        vars(self).update(_source=source, _found=dict(known.found), _glances={})

    _source: Source
    _glances: dict[str, pa.Array]
    _found: dict[tuple[str, str], object]

    def settled(self) -> Meanings:
        return Meanings(self.clocks, tuple(self._found.items()))

    def _answer(self, question: str, name: str, default: _T) -> _T:
        key = question, _folded(name)
        if key not in self._found and has_column(name, self._source.schema.names):
            self._found[key] = getattr(self, f"_{question}")(name)
        return self._found.get(key, default)  # type: ignore[return-value]

    def _columns(self, name: str) -> Iterator[pa.Array]:
        rows = 0
        for batch in self._source.scan([name]):
            column = to_plain_array(batch.column(find_column(name, batch.schema.names)))
            # A column of Python objects has a part for each of their types.
            parts = (
                map(column.field, range(column.type.num_fields)) if _is_union(column) else [column]
            )
            yield from (part for part in map(to_plain_array, parts) if part.null_count < len(part))
            if (rows := rows + len(batch)) >= INFERENCE_ROWS:
                return

    def _glance(self, name: str) -> pa.Array:
        """Its first values that are not missing."""
        if name not in self._glances:
            pieces = (
                own[at:][:_GLANCE]
                for own in self._columns(name)
                for at in range(0, len(own), _GLANCE)
            )
            present = (
                (clean_text(own) if is_text(own.type) else own).drop_null() for own in pieces
            )
            self._glances[name] = next(filter(len, present), pa.nulls(0))
        return self._glances[name]

    def _first_type(self, name: str) -> pa.DataType:
        return next((column.type for column in self._columns(name)), pa.null())

    def _glimpsed(self, name: str) -> Kind:
        values = self._glance(name)
        if not is_text(values.type):
            return "number" if is_number(values.type) else "text"
        if _mostly(
            to_mask(pc.is_in(pc.ascii_lower(values), pa.array(["true", "false"], values.type)))
        ):
            return "boolean"
        if any(_mostly(_read(parse_numbers(values, mark))) for mark in ".,"):
            return "number"
        # Which of day and month comes first is asked only once the times are needed.
        formats = [self.clocks.time_format, "day-first", "month-first"]
        timing = self.clocks.timing(name)
        timings = (dataclasses.replace(timing, time_format=own) for own in formats)
        if not any(_mostly(_read(own.parse(values))) for own in timings):
            return "text"
        return "time" if to_mask(pc.match_substring_regex(values, r"\d:\d|\dT\d")).any() else "date"

    def _kind(self, name: str) -> Kind:
        kind = self.glimpsed(name)
        if kind in SPELT_TIMES:
            timing = self.times(name).timing
            return "text" if any(timing.parse(own).bad for own in self._columns(name)) else kind
        if kind != "number":
            return kind
        if any(parsed.bad for parsed in self._numbers(name)):
            return "text"
        return "whole" if self.is_whole(name) else "number"

    def _is_whole(self, name: str) -> bool:
        if self.glimpsed(name) != "number":
            return True
        return all(parsed.values.dtype.kind == "i" for parsed in self._numbers(name))

    def _holds_amounts(self, name: str) -> bool:
        values = self._glance(name)
        is_amount = is_text(values.type) and bool(match_fully(values, _AMOUNT).mean() >= 0.25)
        return is_amount or self.glimpsed(name) == "number"

    def _holds_lists(self, name: str) -> bool:
        values = self._glance(name)
        if is_text(values.type):
            return bool(match_fully(values, r"(?s)\[.*\]").any())
        return bool(pa.types.is_list(values.type))

    def _numbers(self, name: str) -> Iterator[ParsedColumn]:
        mark = self.mark(name) or "."
        return (parse_numbers(column, mark) for column in self._columns(name))

    def _mark(self, name: str) -> str:
        try:
            return get_decimal_mark(self._source, name) or infer_decimal(self._columns(name))
        except InputError as error:
            raise InputError(f"column {name!r}: {error}") from None

    def _times(self, name: str) -> Times:
        """The format that was given holds for each column whose values it fits."""
        values, timing = self._glance(name), self.clocks.timing(name)
        if timing.time_format is not None and not _mostly(_read(timing.parse(values))):
            timing = self.clocks.timing(name, formatted=False)
        timing = timing.infer_settings(self._source, tentative=True)
        here, there = (dataclasses.replace(timing, timezone=zone) for zone in (None, "+01:00"))
        found = here.parse(values)
        return Times(timing, _mostly(_read(found) & (found.values == there.parse(values).values)))


def is_number(kind: pa.DataType) -> bool:
    return bool(
        pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)
    )


def _is_union(column: pa.Array) -> bool:
    return bool(pa.types.is_union(column.type))


def _folded(name: str) -> str:
    return name.strip().casefold()


def _read(parsed: ParsedColumn) -> Array:
    flags = np.ones(len(parsed.values), bool)
    flags[list(parsed.bad)] = False
    return flags


def _mostly(flags: Array) -> bool:
    return bool(2 * flags.sum() > len(flags))


# A "number" is only compared, so it may be of either type, and a "quotient" is a double. An operand
# is "whole" or a "double", as its column is. A "list" is text, or a list where that spells one.
# "unmarked" is text in which a marker such as NA is NULL.
Reading = Literal[
    "stored", "unmarked", "number", "quotient", "whole", "double", "date", "time", "list"
]

_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:[ T]\d\d:\d\d(?::\d\d)?)?")
_EXACT = 2**53
_TYPES = {"whole": pa.int64(), "date": pa.date32(), "list": pa.list_(pa.string())}


class ReadColumn(NamedTuple):
    column: str
    reading: Reading
    # Whether a value that cannot be read so is NULL, and no fault.
    lenient: bool = False


class MixedError(Exception):
    """The flagged rows need another type than the rest, and so a batch of their own."""

    def __init__(self, flags: Array) -> None:
        self.flags = flags


def type_of_reading(argument: ReadColumn, stored: pa.DataType, meanings: Meanings) -> pa.DataType:
    if argument.reading in ("stored", "unmarked"):
        return stored
    if argument.reading == "time":
        return pa.timestamp("us", "UTC" if _as_instants(argument.column, meanings) else None)
    return _TYPES.get(argument.reading, pa.float64())


def read(
    column: pa.Array, argument: ReadColumn, meanings: Meanings, mark: str | None
) -> tuple[pa.Array, dict[int, str]]:
    """The values, with NULL and a cause in each row that has none."""
    name, reading, _ = argument
    if reading == "stored":
        return without_nans(column), {}
    if reading == "unmarked":
        return nullify_markers(column), {}
    column = to_plain_array(column)
    if reading == "list":
        return without_nans(_lists(column)), {}
    kind = None
    if reading in ("date", "time"):
        nanos, missing, bad = meanings.times(name).timing.parse(column)
        values, kind = nanos // 1000, type_of_reading(argument, column.type, meanings)
        if reading == "date" or not _as_instants(name, meanings):
            values = to_local_times(values, meanings.clocks.timezone)
        if reading == "date":
            values, kind = _days_or_times(values)
    else:
        try:
            values, missing, bad = parse_numbers(column, mark or infer_decimal([column]))
        except InputError as error:
            raise InputError(f"column {name!r}: {error}") from None
        values = _numbers(column, values, reading)
    if bad:
        missing = np.zeros(len(values), bool) if missing is None else missing.copy()
        missing[list(bad)] = True
    array = from_numbers(values) if missing is None else pa.array(values, mask=missing)
    return array if kind is None else array.view(kind), {} if argument.lenient else bad


def without_nans(column: pa.Array) -> pa.Array:
    """Return the column with NULL for each NaN, which DuckDB would take for the largest number."""
    kind = column.type
    if pa.types.is_floating(kind):
        is_nan = pc.is_nan(column)
        return if_else(is_nan, None, column) if is_nan.true_count else column
    if pa.types.is_dictionary(kind) and pa.types.is_floating(kind.value_type):
        return without_nans(column.dictionary_decode())
    is_list = pa.types.is_list(kind) or pa.types.is_large_list(kind)
    if (is_list or pa.types.is_fixed_size_list(kind)) and pa.types.is_floating(kind.value_type):
        elements = without_nans(column.values)
        buffers = column.buffers()[: kind.num_buffers]
        return pa.Array.from_buffers(
            kind, len(column), buffers, offset=column.offset, children=[elements]
        )
    return column


def time_literal(text: str, column: str | None, meanings: Meanings) -> str | None:
    """In SQL, a quoted time as it is read beside a column; None if it is no time."""
    if meanings.clocks == Clocks() and _ISO.fullmatch(text):
        # The usual case, for which a short job need not load the parsers.
        with contextlib.suppress(ValueError):
            return f"TIMESTAMP '{dt.datetime.fromisoformat(text)}'"
    given = meanings.clocks.timing("quoted")
    timings = [given] if column is None else [meanings.times(column).timing]
    # Without a column, it is only asked whether some order of day and month fits.
    formats = [None, *["day-first", "month-first"] * (column is None)]
    timings += [dataclasses.replace(given, time_format=own) for own in formats]
    for nanos, missing, bad in (timing.parse(pa.array([text])) for timing in timings):
        if not bad and missing is None:
            micros, zone = int(nanos[0]) // 1000, meanings.clocks.timezone
            if zone is None or not (column and meanings.times(column).zoned):
                return f"TIMESTAMP '{format_iso_time(to_local_time(micros, zone))[:-1]}'"
            return f"TIMESTAMPTZ '{format_iso_time(micros)}'"
    return None


def _as_instants(name: str, meanings: Meanings) -> bool:
    """Without a zone of the job's own, an instant is simply its time in UTC."""
    return meanings.clocks.timezone is not None and meanings.times(name).zoned


def _set_apart(flags: Array) -> bool:
    """Whether all rows are flagged, given that all or none must be."""
    if flags.any() and not flags.all():
        raise MixedError(flags)
    return bool(flags.any())


def _days_or_times(micros: Array) -> tuple[Array, pa.DataType]:
    days, rest = np.divmod(micros, 86_400 * 10**6)
    return (
        (micros, pa.timestamp("us"))
        if _set_apart(rest != 0)
        else (days.astype(np.int32), pa.date32())
    )


def _numbers(column: pa.Array, values: Array, reading: Reading) -> Array:
    """An integer that a double would round is always an integer."""
    large = (values >= _EXACT) | (values <= -_EXACT)
    if values.dtype.kind == "i":
        keeps = reading in ("number", "whole") or (reading == "double" and _set_apart(large))
        return values if keeps else values.astype(np.float64)
    if large.any() and is_text(column.type) and reading != "quotient":
        # Without their neighbours' fractions, these are read as integers.
        _set_apart(large & ~match_fully(column, r".*(?:[eE]|[.,]\d{1,2}$|[.,]\d{4}).*"))
    if reading == "whole" and not _set_apart(large | (values != np.floor(values))):
        return values.astype(np.int64)
    return values


def _lists(texts: pa.Array) -> pa.Array:
    """JSON's lists of objects are held as text."""
    opens = to_mask(pc.starts_with(texts, "["))
    if not opens.any():
        return texts
    lists, others = json_lists(texts)
    return lists if _set_apart(opens & ~others) else texts

"""The ways in which an expression reads a column. None depends on the other rows of a batch."""

import contextlib
import dataclasses
import datetime as dt
import re
from typing import Literal, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_sketch.core._arrow import from_numbers, if_else
from beam_sketch.core._errors import InputError
from beam_sketch.core._kernel import Array
from beam_sketch.core.times._timestamps import iso_time
from beam_sketch.core.times._zones import local_micros, local_times
from beam_sketch.io.shaping._json_lists import json_lists
from beam_sketch.io.shaping._meanings import Clocks, Meanings
from beam_sketch.parsing._markers import without_markers
from beam_sketch.parsing._numbers import (
    infer_decimal,
    is_text,
    mask,
    matches,
    parse_numbers,
    plain,
)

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
        return without_markers(column), {}
    column = plain(column)
    if reading == "list":
        return without_nans(_lists(column)), {}
    kind = None
    if reading in ("date", "time"):
        nanos, missing, bad = meanings.times(name).timing.parse(column)
        values, kind = nanos // 1000, type_of_reading(argument, column.type, meanings)
        if reading == "date" or not _as_instants(name, meanings):
            values = local_times(values, meanings.clocks.timezone)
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
                return f"TIMESTAMP '{iso_time(local_micros(micros, zone))[:-1]}'"
            return f"TIMESTAMPTZ '{iso_time(micros)}'"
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
        _set_apart(large & ~matches(column, r".*(?:[eE]|[.,]\d{1,2}$|[.,]\d{4}).*"))
    if reading == "whole" and not _set_apart(large | (values != np.floor(values))):
        return values.astype(np.int64)
    return values


def _lists(texts: pa.Array) -> pa.Array:
    """JSON's lists of objects are held as text."""
    opens = mask(pc.starts_with(texts, "["))
    if not opens.any():
        return texts
    lists, others = json_lists(texts)
    return lists if _set_apart(opens & ~others) else texts

"""Values that Arrow can hold and Python cannot: text that is not UTF-8, and years such as 0."""

import contextlib
import json
from collections.abc import Iterable
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_sketch.core._errors import ParameterError
from beam_sketch.core._kernel import Array
from beam_sketch.core._source import POSITION, STAMP, find_column
from beam_sketch.parsing._numbers import is_text

# The first days that 64 bits of nanoseconds cannot hold whole.
BEYOND_NANOS = ("1677-09-22 00:00:00", "2262-04-11 00:00:00")
_BEYOND = ("0000-12-31 23:59:59.999999", "10000-01-01")


def unreadable(column: pa.Array) -> dict[int, str]:
    """The cause for each such row."""
    rows, kind = _rows(column).tolist(), column.type
    while hasattr(kind, "value_type"):
        kind = kind.value_type
    return dict.fromkeys(rows, "text is not UTF-8" if is_text(kind) else "a time is out of range")


def without(column: pa.Array, rows: list[int]) -> pa.Array:
    """With nulls in those rows."""
    numbers = np.arange(len(column))
    return column.take(pa.array(numbers, mask=np.isin(numbers, rows)))


def shown(value: pa.Scalar) -> Any:
    """As Python's value or, failing that, as text."""
    try:
        return value.as_py()
    except (OverflowError, ValueError):
        if hasattr(value, "values"):
            return list(map(shown, value.values))
        if is_text(value.type):
            return value.as_buffer().to_pybytes().decode(errors="backslashreplace")
        return shown(value.value if hasattr(value, "index") else value.cast(pa.string()))


def show_columns(batch: pa.RecordBatch, row: int, names: Iterable[str] | None) -> str:
    """Spell a row for an error message, with only those columns. None stands for all."""
    known = [name for name in batch.schema.names if name not in (POSITION, STAMP)]
    wanted = []
    for name in known if names is None else names:
        with contextlib.suppress(ParameterError):
            wanted.append(find_column(name, known))
    columns = zip(batch.schema.names, batch.columns, strict=True)
    record = {name: shown(column[row]) for name, column in columns if name in wanted}
    return json.dumps(record, default=str, ensure_ascii=False)[:200]


def _rows(column: pa.Array) -> Array:
    kind = column.type
    if pa.types.is_dictionary(kind) and len(_rows(column.dictionary)):
        return _rows(column.dictionary_decode())
    if pa.types.is_list(kind) or pa.types.is_large_list(kind):
        ends = np.cumsum(pc.list_value_length(column).fill_null(0).to_numpy())
        return np.unique(np.searchsorted(ends, _rows(column.flatten()), side="right"))
    if pa.types.is_timestamp(kind) or pa.types.is_date(kind):
        return _out_of_range(column)
    if pa.types.is_string(kind) or pa.types.is_large_string(kind):
        return _not_utf8(column)
    return np.empty(0, np.int64)


def _out_of_range(column: pa.Array) -> Array:
    unit = getattr(column.type, "unit", "D" if pa.types.is_date32(column.type) else "ms")
    ends = BEYOND_NANOS if unit == "ns" else _BEYOND
    low, high = (np.datetime64(end).astype(f"M8[{unit}]").astype(np.int64) for end in ends)
    numbers = column.view(pa.int32() if unit == "D" else pa.int64()).fill_null(0).to_numpy()
    return np.flatnonzero((numbers <= low) | (numbers >= high))


def _not_utf8(column: pa.Array) -> Array:
    try:
        column.validate(full=True)
    except pa.ArrowInvalid:
        suspects = np.flatnonzero(pc.invert(pc.string_is_ascii(column)).fill_null(False))
        texts = column.cast(pa.large_binary()).take(suspects).to_pylist()
        return suspects[[text.decode(errors="replace").encode() != text for text in texts]]
    return np.empty(0, np.int64)

"""Arrow operations in a form that pyarrow 16, which PyFlink pins, takes too.

Arrow's lists and maps as keys.
"""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

# Offsets of 32 bits reach no further than 2 GB.
_NARROW_BYTES = 2**30
_WIDE_TYPES = {pa.string(): pa.large_string(), pa.binary(): pa.large_binary()}


def from_numbers(numbers: NDArray[Any]) -> pa.Array:
    """As `pa.array`, which imports pandas to look at its argument and so delays a short job."""
    if numbers.dtype == bool:
        data = np.packbits(numbers, bitorder="little")
    else:
        data = np.ascontiguousarray(numbers)
    kind = pa.from_numpy_dtype(numbers.dtype)
    return pa.Array.from_buffers(kind, len(numbers), [None, pa.py_buffer(data)])


def from_texts(texts: Sequence[str], repeats: int = 1) -> pa.Array:
    """So many times over, and also without pandas."""
    data = list(map(str.encode, texts))
    sizes = np.tile(np.fromiter(map(len, data), np.int64, len(data)), repeats)
    return from_sized_bytes(pa.string(), sizes, b"".join(data) * repeats)


def from_sized_bytes(kind: pa.DataType, sizes: NDArray[Any], data: Any) -> pa.Array:
    """Texts or bytes of these sizes, which lie end to end. The type widens if it must."""
    ends = np.append(0, np.cumsum(sizes))
    if ends[-1] < 2**31:
        ends = ends.astype(np.int32)
    else:
        kind = _WIDE_TYPES[kind]
    return pa.Array.from_buffers(kind, len(sizes), [None, pa.py_buffer(ends), pa.py_buffer(data)])


def to_numbers(column: pa.Array, dtype: Any) -> NDArray[Any]:
    """A read-only view of fixed-width values, in which a missing one is arbitrary."""
    values = np.frombuffer(column.buffers()[1] or b"", dtype, column.offset + len(column))
    values.flags.writeable = False
    return values[column.offset :]


def read_offsets_and_bytes(column: pa.Array) -> tuple[NDArray[Any], NDArray[Any]]:
    """Of texts or bytes: value `i` is `data[offsets[i]:offsets[i + 1]]`."""
    _, offsets, data = column.buffers()
    width = np.int32 if column.type in (pa.string(), pa.binary()) else np.int64
    ends = np.frombuffer(offsets, width, column.offset + len(column) + 1)[column.offset :]
    return ends, np.frombuffer(data or b"", np.uint8)


def get_integer_dtype(kind: pa.DataType) -> str:
    return f"{'i' if pa.types.is_signed_integer(kind) else 'u'}{kind.bit_width // 8}"


def take_rows(column: Any, rows: NDArray[Any]) -> pa.Array:
    """Arrow's `take`, which would garble texts that repeat past 2 GB, and say nothing."""
    if isinstance(column, pa.StringArray | pa.BinaryArray) and len(column) and len(rows):
        ends = read_offsets_and_bytes(column)[0]
        # Whichever is quicker: the lengths of all texts bound those of the chosen ones.
        unsure = 8 * len(rows) < len(column) or int(np.diff(ends).max()) * len(rows) >= 2**31
        if unsure and (ends[1:][rows] - ends[:-1][rows]).sum(dtype=np.int64) >= 2**31:
            column = column.cast(_WIDE_TYPES[column.type])
    return column.take(from_numbers(rows))


def combine_chunks(column: Any) -> Any:
    return column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column


def filter_rows(column: pa.Array, kept: NDArray[Any]) -> pa.Array:
    """The values that a NumPy mask flags."""
    return column.filter(pa.array(kept, pa.bool_()))


def replace_views(column: pa.Array) -> pa.Array:
    """Text or bytes with offsets in place of views, which few Arrow functions take."""
    is_text = pa.types.is_string_view(column.type)
    if not (is_text or pa.types.is_binary_view(column.type)):
        return column
    kind = pa.large_string() if is_text else pa.large_binary()
    try:
        return column.cast(kind)
    except pa.ArrowNotImplementedError:
        return pa.array(column.to_pylist(), kind)


def from_nullable_numbers(numbers: NDArray[Any], missing: NDArray[Any]) -> pa.Array:
    """`from_numbers`, with nulls where a mask flags."""
    column, valid = from_numbers(numbers), from_numbers(~missing).buffers()[1]
    buffers = [valid if missing.any() else None, column.buffers()[1]]
    return pa.Array.from_buffers(column.type, len(column), buffers)


def if_else(condition: pa.Array, left: Any, right: Any) -> pa.Array:
    """Arrow's own, which in pyarrow 16 garbles a slice of text. So a slice is copied first."""
    sides = (pa.concat_arrays([s]) if getattr(s, "offset", 0) else s for s in (left, right))
    return pc.if_else(condition, *sides)


def decode_dictionary(column: pa.Array) -> pa.Array:
    """Without a dictionary."""
    if not pa.types.is_dictionary(column.type):
        return column
    if column.null_count or column.indices.type != pa.int32():
        return column.dictionary_decode()
    return take_rows(column.dictionary, to_numbers(column.indices, np.int32))


def concat_columns(columns: Sequence[pa.Array]) -> pa.Array | None:
    """None if they differ in type."""
    if all(pa.types.is_dictionary(column.type) and not column.null_count for column in columns):
        first = columns[0]
        if all(c.type == first.type and c.dictionary.equals(first.dictionary) for c in columns):
            codes = pa.concat_arrays([column.indices for column in columns])
            return pa.DictionaryArray.from_arrays(codes, first.dictionary, safe=False)
        sizes = [len(column.dictionary) for column in columns]
        if 4 * sum(sizes) <= sum(map(len, columns)):
            return _concatenated_codes(columns, sizes)
    columns = list(map(decode_dictionary, columns))
    if len({c.type for c in columns}) > 1 or sum(c.nbytes for c in columns) > _NARROW_BYTES:
        columns = [c.cast(_WIDE_TYPES[c.type]) if c.type in _WIDE_TYPES else c for c in columns]
    return pa.concat_arrays(columns) if len({c.type for c in columns}) == 1 else None


def _concatenated_codes(columns: Sequence[pa.Array], sizes: list[int]) -> pa.Array | None:
    """The dictionaries go end to end. That a value is then in several places does no harm."""
    values = concat_columns([column.dictionary for column in columns])
    if values is None:
        return None
    codes = [
        to_numbers(column.indices.cast(pa.int32()), np.int32) + np.int32(start)
        for column, start in zip(columns, np.cumsum(sizes) - sizes, strict=True)
    ]
    return pa.DictionaryArray.from_arrays(from_numbers(np.concatenate(codes)), values, safe=False)


def to_nested_keys(column: pa.Array) -> list[Any]:
    """The values, where those that hold records are their JSON text, as in JSON Lines."""
    values: list[Any] = column.to_pylist()
    if not _holds_records(column.type):
        return values
    encoder = json.JSONEncoder(
        ensure_ascii=False, separators=(",", ":"), sort_keys=True, default=str
    )
    return [None if value is None else encoder.encode(value) for value in values]


def _holds_records(kind: pa.DataType) -> bool:
    if pa.types.is_map(kind):
        return _holds_records(kind.key_type) or _holds_records(kind.item_type)
    inner = getattr(kind, "value_type", None)
    return bool(pa.types.is_struct(kind)) or (inner is not None and _holds_records(inner))

"""Arrow operations that are safe and quick in every release of pyarrow that we support.

These functions stand in for Arrow's own for three reasons:

- `pa.array` imports pandas to inspect its argument, which delays a short job. The `from_`
  functions here build columns straight from buffers.
- Some operations silently garble text: past 2 GB, or in pyarrow 16, which PyFlink pins.
- Some layouts (dictionaries, views, chunks) must be converted before kernels can read them.

An Arrow column's first buffer is its *validity*: a bit for each row, which is 0 for a null, or None
if there are no nulls. Then come its values or, for texts, their offsets and their bytes. `string`
and `binary` are *narrow*: their offsets have 32 bits. The `large_` types are *wide*, with 64.
"""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import DTypeLike, NDArray

# `string` and `binary` columns have 32-bit offsets, which stay below this.
_OFFSET_LIMIT = 2**31
# Columns that take more than this together get 64-bit offsets before they are concatenated.
_MAX_NARROW_BYTES = 2**30
_WIDE_TYPES = {pa.string(): pa.large_string(), pa.binary(): pa.large_binary()}


def from_numbers(numbers: NDArray[Any]) -> pa.Array:
    """Return a NumPy array of numbers or booleans as an Arrow column."""
    if numbers.dtype == bool:
        data = np.packbits(numbers, bitorder="little")
    else:
        data = np.ascontiguousarray(numbers)
    data_type = pa.from_numpy_dtype(numbers.dtype)
    return pa.Array.from_buffers(data_type, len(numbers), [None, pa.py_buffer(data)])


def from_nullable_numbers(numbers: NDArray[Any], missing: NDArray[Any]) -> pa.Array:
    """Return numbers as an Arrow column that is null where the mask `missing` is true."""
    column = from_numbers(numbers)
    validity = from_numbers(~missing).buffers()[1] if missing.any() else None
    return pa.Array.from_buffers(column.type, len(column), [validity, column.buffers()[1]])


def from_texts(texts: Sequence[str], repeats: int = 1) -> pa.Array:
    """Return a column that holds the whole sequence of texts `repeats` times over."""
    encoded = list(map(str.encode, texts))
    sizes = np.tile(np.fromiter(map(len, encoded), np.int64, len(encoded)), repeats)
    return from_sized_bytes(pa.string(), sizes, b"".join(encoded) * repeats)


def from_sized_bytes(
    data_type: pa.DataType, sizes: NDArray[Any], data: bytes | NDArray[Any]
) -> pa.Array:
    """Return a `string` or `binary` column of values of these sizes, end to end in `data`.

    From 2 GB on, the column has the matching `large_` type.
    """
    offsets = np.append(0, np.cumsum(sizes))
    if offsets[-1] < _OFFSET_LIMIT:
        offsets = offsets.astype(np.int32)
    else:
        data_type = _WIDE_TYPES[data_type]
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(data)]
    return pa.Array.from_buffers(data_type, len(sizes), buffers)


def to_numbers(column: pa.Array, dtype: DTypeLike) -> NDArray[Any]:
    """Return a read-only view of a fixed-width column. A null may read as any number."""
    values = np.frombuffer(column.buffers()[1] or b"", dtype, column.offset + len(column))
    values.flags.writeable = False
    return values[column.offset :]


def read_offsets_and_bytes(column: pa.Array) -> tuple[NDArray[Any], NDArray[Any]]:
    """Return the buffers of texts or bytes: value `i` is `data[offsets[i]:offsets[i + 1]]`."""
    _, offset_buffer, data_buffer = column.buffers()
    offset_type = np.int32 if column.type in (pa.string(), pa.binary()) else np.int64
    offsets = np.frombuffer(offset_buffer, offset_type, column.offset + len(column) + 1)
    return offsets[column.offset :], np.frombuffer(data_buffer or b"", np.uint8)


def get_integer_dtype(data_type: pa.DataType) -> str:
    """Return NumPy's name, such as "i4", for an Arrow integer type."""
    sign = "i" if pa.types.is_signed_integer(data_type) else "u"
    return f"{sign}{data_type.bit_width // 8}"


def take_rows(column: Any, rows: NDArray[Any]) -> pa.Array:
    """Return the values at these row numbers, in a wide type if a narrow one cannot hold them.

    Arrow's own `take` silently garbles texts where repeats make the result pass 2 GB.
    """
    is_narrow = isinstance(column, pa.StringArray | pa.BinaryArray)
    if is_narrow and len(column) and len(rows) and _would_overflow_offsets(column, rows):
        column = column.cast(_WIDE_TYPES[column.type])
    return column.take(from_numbers(rows))


def _would_overflow_offsets(column: pa.Array, rows: NDArray[Any]) -> bool:
    """Return whether the texts at these rows take more bytes than 32-bit offsets reach."""
    offsets, _ = read_offsets_and_bytes(column)
    # Where many rows are taken, it is quicker to bound their size by that of the longest text.
    # An eighth of the column, as the least that counts as many, is a tuning choice.
    takes_many = 8 * len(rows) >= len(column)
    if takes_many and int(np.diff(offsets).max()) * len(rows) < _OFFSET_LIMIT:
        return False
    sizes = offsets[1:][rows] - offsets[:-1][rows]
    return bool(sizes.sum(dtype=np.int64) >= _OFFSET_LIMIT)


def filter_rows(column: pa.Array, mask: NDArray[Any]) -> pa.Array:
    """Return the values where a NumPy mask is true."""
    return column.filter(pa.array(mask, pa.bool_()))


def if_else(condition: pa.Array, left: Any, right: Any) -> pa.Array:
    """Return `left` where the condition holds and `right` elsewhere. Either may be a scalar."""
    return pc.if_else(condition, _copy_if_sliced(left), _copy_if_sliced(right))


def _copy_if_sliced(values: Any) -> Any:
    """Copy a column that is a slice of another, as pyarrow 16's `if_else` garbles sliced text."""
    return pa.concat_arrays([values]) if getattr(values, "offset", 0) else values


def combine_chunks(column: Any) -> Any:
    """Return a chunked column as one array, and anything else as it is."""
    return column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column


def replace_views(column: pa.Array) -> pa.Array:
    """Convert string or binary views, which few Arrow functions take, to a column with offsets."""
    is_text = pa.types.is_string_view(column.type)
    if not (is_text or pa.types.is_binary_view(column.type)):
        return column
    data_type = pa.large_string() if is_text else pa.large_binary()
    try:
        return column.cast(data_type)
    except pa.ArrowNotImplementedError:  # This release of pyarrow cannot cast views.
        return pa.array(column.to_pylist(), data_type)


def decode_dictionary(column: pa.Array) -> pa.Array:
    """Return the values of a dictionary-encoded column, and any other column as it is."""
    if not pa.types.is_dictionary(column.type):
        return column
    if column.null_count or column.indices.type != pa.int32():
        return column.dictionary_decode()
    # Decoding repeats values, so texts may pass 2 GB, which `take_rows` allows for.
    return take_rows(column.dictionary, to_numbers(column.indices, np.int32))


def concat_columns(columns: Sequence[pa.Array]) -> pa.Array | None:
    """Concatenate columns, or return None if their values differ in type.

    Dictionary-encoded columns stay so if they share a dictionary, or if their values repeat often:
    four times on average, which is a tuning choice.
    """
    if all(pa.types.is_dictionary(column.type) and not column.null_count for column in columns):
        if _have_same_dictionary(columns):
            codes = pa.concat_arrays([column.indices for column in columns])
            return pa.DictionaryArray.from_arrays(codes, columns[0].dictionary, safe=False)
        dictionary_sizes = [len(column.dictionary) for column in columns]
        if 4 * sum(dictionary_sizes) <= sum(map(len, columns)):
            return _concat_dictionaries(columns, dictionary_sizes)
    columns = list(map(decode_dictionary, columns))
    if not _have_same_type(columns) or sum(column.nbytes for column in columns) > _MAX_NARROW_BYTES:
        columns = list(map(_widen_offsets, columns))
    return pa.concat_arrays(columns) if _have_same_type(columns) else None


def _have_same_type(columns: Sequence[pa.Array]) -> bool:
    return len({column.type for column in columns}) == 1


def _have_same_dictionary(columns: Sequence[pa.Array]) -> bool:
    first = columns[0]
    return all(
        column.type == first.type and column.dictionary.equals(first.dictionary)
        for column in columns
    )


def _widen_offsets(column: pa.Array) -> pa.Array:
    """Return narrow texts or bytes in their wide type, and any other column as it is."""
    return column.cast(_WIDE_TYPES[column.type]) if column.type in _WIDE_TYPES else column


def _concat_dictionaries(columns: Sequence[pa.Array], sizes: list[int]) -> pa.Array | None:
    """Concatenate encoded columns by putting their dictionaries, of these sizes, end to end.

    A value may then be in the dictionary several times, which does no harm. Return None if the
    dictionaries differ in type.
    """
    values = concat_columns([column.dictionary for column in columns])
    if values is None:
        return None
    codes = [
        to_numbers(column.indices.cast(pa.int32()), np.int32) + np.int32(start)
        for column, start in zip(columns, np.cumsum(sizes) - sizes, strict=True)
    ]
    return pa.DictionaryArray.from_arrays(from_numbers(np.concatenate(codes)), values, safe=False)


def to_nested_keys(column: pa.Array) -> list[Any]:
    """Return a column of lists or maps as Python values that can be keys.

    A value that holds structs becomes its JSON text, as it would if read from JSON Lines.
    """
    values: list[Any] = column.to_pylist()
    if not _has_structs(column.type):
        return values
    encoder = json.JSONEncoder(
        ensure_ascii=False, separators=(",", ":"), sort_keys=True, default=str
    )
    return [None if value is None else encoder.encode(value) for value in values]


def _has_structs(data_type: pa.DataType) -> bool:
    """Return whether a type is a struct, or holds one at any depth."""
    if pa.types.is_struct(data_type):
        return True
    if pa.types.is_map(data_type):
        return _has_structs(data_type.key_type) or _has_structs(data_type.item_type)
    element_type = getattr(data_type, "value_type", None)
    return element_type is not None and _has_structs(element_type)

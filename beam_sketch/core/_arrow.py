"""Arrow operations in a form that pyarrow 16, which PyFlink pins, takes too."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray


def from_numbers(numbers: NDArray[Any]) -> pa.Array:
    """As `pa.array`, which imports pandas to look at its argument and so delays a short job."""
    if numbers.dtype == bool:
        data = np.packbits(numbers, bitorder="little")
    else:
        data = np.ascontiguousarray(numbers)
    kind = pa.from_numpy_dtype(numbers.dtype)
    return pa.Array.from_buffers(kind, len(numbers), [None, pa.py_buffer(data)])


def texts_of(texts: Sequence[str], repeats: int = 1) -> pa.Array:
    """So many times over, and also without pandas."""
    data = list(map(str.encode, texts))
    sizes = np.tile(np.fromiter(map(len, data), np.int64, len(data)), repeats)
    return from_bytes(pa.string(), sizes, b"".join(data) * repeats)


def from_bytes(kind: pa.DataType, sizes: NDArray[Any], data: Any) -> pa.Array:
    """Texts or bytes of these sizes, which lie end to end. The type widens if it must."""
    ends = np.append(0, np.cumsum(sizes))
    if ends[-1] < 2**31:
        ends = ends.astype(np.int32)
    else:
        kind = pa.large_string() if kind == pa.string() else pa.large_binary()
    return pa.Array.from_buffers(kind, len(sizes), [None, pa.py_buffer(ends), pa.py_buffer(data)])


def to_numbers(column: pa.Array, dtype: Any) -> NDArray[Any]:
    """A read-only view of fixed-width values, in which a missing one is arbitrary."""
    values = np.frombuffer(column.buffers()[1] or b"", dtype, column.offset + len(column))
    values.flags.writeable = False
    return values[column.offset :]


def integer_dtype(kind: pa.DataType) -> str:
    return f"{'i' if pa.types.is_signed_integer(kind) else 'u'}{kind.bit_width // 8}"


def in_one_piece(column: Any) -> Any:
    return column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column


def where(column: pa.Array, kept: NDArray[Any]) -> pa.Array:
    """The values that a NumPy mask flags."""
    return column.filter(pa.array(kept, pa.bool_()))


def without_views(column: pa.Array) -> pa.Array:
    """Text or bytes with offsets in place of views, which few Arrow functions take."""
    is_text = pa.types.is_string_view(column.type)
    if not (is_text or pa.types.is_binary_view(column.type)):
        return column
    kind = pa.large_string() if is_text else pa.large_binary()
    try:
        return column.cast(kind)
    except pa.ArrowNotImplementedError:
        return pa.array(column.to_pylist(), kind)


def with_gaps(numbers: NDArray[Any], missing: NDArray[Any]) -> pa.Array:
    """`from_numbers`, with nulls where a mask flags."""
    column, valid = from_numbers(numbers), from_numbers(~missing).buffers()[1]
    buffers = [valid if missing.any() else None, column.buffers()[1]]
    return pa.Array.from_buffers(column.type, len(column), buffers)


def if_else(condition: pa.Array, left: Any, right: Any) -> pa.Array:
    """Arrow's own, which in pyarrow 16 garbles a slice of text. So a slice is copied first."""
    sides = (pa.concat_arrays([s]) if getattr(s, "offset", 0) else s for s in (left, right))
    return pc.if_else(condition, *sides)

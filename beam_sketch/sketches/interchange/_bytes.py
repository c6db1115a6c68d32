"""What the formats share: a cursor over untrusted bytes, and writing many sketches at once."""

import struct
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_sketch.core._arrow import from_sized_bytes
from beam_sketch.core._errors import SketchFormatError
from beam_sketch.core._kernel import Array

# The top two bits of a header's first byte are no part of its length.
HEADER_LENGTH_MASK = 63


class Cursor:
    """Reads little-endian values in turn, and checks each length against the bytes that remain.

    `what` names the kind of sketch in errors.
    """

    def __init__(self, data: bytes, what: str) -> None:
        self._data = data
        self._what = what
        self._position = 0

    @property
    def remaining(self) -> int:
        """The number of bytes that have not been read."""
        return len(self._data) - self._position

    def read_fields(self, layout: str) -> tuple[Any, ...]:
        """Read the values of a format of the `struct` module."""
        size = struct.calcsize(f"<{layout}")
        return struct.unpack(f"<{layout}", self.read_array("u1", size).data)

    def read_array(self, dtype: str, count: int) -> Array:
        """Read `count` values of a NumPy type, as a read-only view of the bytes."""
        start = self._position
        end = start + np.dtype(dtype).itemsize * count
        if end > len(self._data):
            raise self.make_error(f"is truncated: {len(self._data):,} bytes of {end:,}")
        self._position = end
        return np.frombuffer(self._data, f"<{dtype}", count, start)

    def require_end(self) -> None:
        """Refuse the sketch if any bytes are left over."""
        if self.remaining:
            lengths = f"{len(self._data):,} in place of {self._position:,}"
            raise self.make_error(f"has extra bytes: {lengths}")

    def require(self, condition: Any, what: str) -> None:
        """Refuse the sketch as damaged unless the condition holds."""
        if not condition:
            raise self.make_error(f"is damaged: {what}")

    def make_error(self, reason: str) -> SketchFormatError:
        return SketchFormatError(f"the DataSketches {self._what} {reason}")


def write_headers(fields: Mapping[str, tuple[str, Any]], sizes: Array) -> pa.Array:
    """Return a column with the header of each sketch, cut to its length in bytes, from `sizes`.

    `fields` has the NumPy type and the value of each field, in order. A value is one number for
    all sketches, or an array with a number for each. A shorter header leaves off the last fields.
    """
    records = np.zeros(len(sizes), [(name, f"<{dtype}") for name, (dtype, _) in fields.items()])
    for name, (_, value) in fields.items():
        records[name] = value
    # Both of these are [sketch, byte].
    data = records.view(np.uint8).reshape(len(sizes), records.itemsize)
    is_written = np.arange(records.itemsize) < sizes[:, None]
    return from_sized_bytes(pa.binary(), sizes, data[is_written])


def write_bodies(starts: Array, values: Array, dtype: str) -> pa.Array:
    """Return a column with the bytes of each run of numbers, as this NumPy type."""
    data = np.ascontiguousarray(values, f"<{dtype}")
    return from_sized_bytes(pa.binary(), np.diff(starts) * data.itemsize, data.view(np.uint8))


def join_parts(*parts: pa.Array) -> pa.Array:
    """Join the bytes of several columns end to end, row by row."""
    # An empty scalar, made without `pa.scalar`, which would import pandas.
    separator = from_sized_bytes(pa.binary(), np.zeros(1, np.int64), b"").cast(pa.large_binary())[0]
    return pc.binary_join_element_wise(*(part.cast(pa.large_binary()) for part in parts), separator)


def get_only_value(column: pa.Array) -> bytes:
    """Return the bytes of a column that holds one sketch."""
    (data,) = column.to_pylist()
    return bytes(data)


def choose_table_bits(entries: Any, min_bits: int) -> Array:
    """Return log2 of the smallest hash table that these entries fill to three quarters or less.

    `entries` is a count or an array of counts. The result is at least `min_bits`.
    """
    min_slots = (4 * entries + 2) // 3  # entries / (3/4), rounded up.
    _, bit_length = np.frexp(min_slots - 1)  # NumPy has no `int.bit_length`.
    return np.asarray(np.maximum(bit_length, min_bits))

"""Reading bytes that nobody vouches for, and writing a column of them."""

import struct
from collections.abc import Iterable
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_sketch.core._arrow import from_sized_bytes
from beam_sketch.core._errors import SketchFormatError
from beam_sketch.core._kernel import Array


class Cursor:
    """Reads little-endian values in turn. No claimed size is allocated before it is checked."""

    def __init__(self, data: bytes, what: str) -> None:
        self._data, self._what, self._at = data, what, 0

    @property
    def left(self) -> int:
        return len(self._data) - self._at

    def fields(self, layout: str) -> tuple[Any, ...]:
        return struct.unpack(f"<{layout}", self.array("u1", struct.calcsize(f"<{layout}")).data)

    def array(self, dtype: str, count: int) -> Array:
        size = np.dtype(dtype).itemsize * count
        if size > self.left:
            raise self.refusal(f"is truncated: {len(self._data):,} bytes of {self._at + size:,}")
        self._at += size
        return np.frombuffer(self._data, f"<{dtype}", count, self._at - size)

    def end(self) -> None:
        if self.left:
            raise self.refusal(f"has extra bytes: {len(self._data):,} in place of {self._at:,}")

    def require(self, condition: Any, what: str) -> None:
        if not condition:
            raise self.refusal(f"is damaged: {what}")

    def refusal(self, why: str) -> SketchFormatError:
        return SketchFormatError(f"the DataSketches {self._what} {why}")


def write_headers(layout: str, fields: Iterable[Any], sizes: Array) -> pa.Array:
    """A record for each sketch, cut to its size. A field is a number, or one for each sketch."""
    records = np.zeros(len(sizes), np.dtype(",".join(f"<{kind}" for kind in layout.split())))
    for name, values in zip(records.dtype.names or (), fields, strict=True):
        records[name] = values
    data = records.view(np.uint8).reshape(len(sizes), records.itemsize)
    return from_sized_bytes(pa.binary(), sizes, data[np.arange(records.itemsize) < sizes[:, None]])


def write_bodies(starts: Array, values: Array, dtype: str) -> pa.Array:
    """The numbers of each run."""
    data = np.ascontiguousarray(values, f"<{dtype}")
    return from_sized_bytes(pa.binary(), np.diff(starts) * data.itemsize, data.view(np.uint8))


def join_parts(*parts: pa.Array) -> pa.Array:
    """Each sketch's parts, end to end."""
    nothing = from_sized_bytes(pa.binary(), np.zeros(1, np.int64), b"").cast(pa.large_binary())[0]
    return pc.binary_join_element_wise(*(part.cast(pa.large_binary()) for part in parts), nothing)


def get_only_value(column: pa.Array) -> bytes:
    (data,) = column.to_pylist()
    return bytes(data)


def choose_table_bits(entries: Any, least: int) -> Array:
    """The size, as a power of two, of the smallest table that these fill to three quarters."""
    return np.asarray(np.maximum(np.frexp((4 * entries + 2) // 3 - 1)[1], least))

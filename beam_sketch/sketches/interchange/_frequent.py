"""Frequent items: a lower bound for each kept item, and one error for them all."""

from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from beam_sketch.core._arrow import from_sized_bytes, read_offsets_and_bytes
from beam_sketch.core._errors import InputError, ParameterError
from beam_sketch.core._kernel import Array
from beam_sketch.core._keys import Keys
from beam_sketch.core._weights import sum_magnitudes
from beam_sketch.sketches.interchange._bytes import (
    Cursor,
    choose_table_bits,
    join_parts,
    write_bodies,
    write_headers,
)

FAMILY = 10
# Java and C++ once chose different bits for this, so both are written and either is read.
_EMPTY = 1 | 4


class FrequentContents(NamedTuple):
    capacity: int
    total: int
    error: int
    items: list[Any]
    counts: Array


def write(
    starts: Array, items: Keys, counts: Array, totals: Array, errors: Array, capacity: int
) -> pa.Array:
    if any(((own != np.floor(own)) | (own >= 2.0**63)).any() for own in (counts, totals, errors)):
        raise InputError("the frequent items of DataSketches take only whole weights below 2**63")
    sizes = np.diff(starts)
    fields = (
        *(
            np.where(sizes > 0, 4, 1),
            1,
            FAMILY,
            choose_table_bits(capacity, 3),
            choose_table_bits(sizes, 3),
        ),
        *(_EMPTY * (sizes == 0), 0, sizes, 0, totals, errors),
    )
    header = write_headers("u1 u1 u1 u1 u1 u1 u2 u4 u4 u8 u8", fields, np.where(sizes > 0, 32, 8))
    return join_parts(header, write_bodies(starts, counts, "u8"), _written_items(starts, items))


def _written_items(starts: Array, items: Keys) -> pa.Array:
    if not len(items):
        return write_bodies(starts, np.empty(0), "i8")
    column = items.to_arrow()
    if column.type in (pa.string(), pa.large_string()):
        sizes = np.diff(read_offsets_and_bytes(column)[0])
        lengths = write_bodies(np.arange(len(sizes) + 1), sizes, "u4")
        ends, data = read_offsets_and_bytes(join_parts(lengths, column))
        return from_sized_bytes(pa.binary(), np.diff(ends[starts]), data)
    if pa.types.is_integer(column.type) or pa.types.is_floating(column.type):
        try:
            return write_bodies(starts, column.cast(pa.int64()).to_numpy(), "i8")
        except pa.ArrowInvalid:
            pass
    raise InputError(
        "the frequent items of DataSketches are all texts or all 64-bit integers, and these are "
        f"{column.type}; make text of them first, as with derive and CAST"
    )


def read(data: bytes, item_type: str | None) -> FrequentContents:
    cursor = Cursor(data, "sketch of frequent items")
    words, version, _, most_bits, bits, flags = cursor.fields("6B2x")
    if version != 1:
        raise cursor.refusal(f"has serial version {version}; 1 is read")
    cursor.require(words & 63 == (1 if flags & _EMPTY else 4), "its header is impossible")
    cursor.require(3 <= bits <= most_bits <= 32, "its table has an impossible size")
    size, total, error = (0, 0, 0) if flags & _EMPTY else cursor.fields("I4xqq")
    cursor.require(size <= 3 << bits - 2, "it holds more items than its table")
    counts = cursor.array("i8", size).copy()
    cursor.require((counts > 0).all() and error >= 0, "a count is impossible")
    counted = sum_magnitudes(counts)
    agree = counted + error <= total if error else counted == total
    cursor.require(agree, "its counts and its total disagree")
    rest = cursor.array("u1", cursor.left).tobytes()
    items = _items(Cursor(rest, "sketch of frequent items"), size, item_type)
    cursor.require(len(set(items)) == size, "an item is there twice")
    return FrequentContents(3 << most_bits - 2, total, error, items, counts)


def _items(cursor: Cursor, size: int, item_type: str | None) -> list[Any]:
    """The bytes do not name their type."""
    if item_type not in (None, "text", "integer"):
        raise ParameterError(f"frequent items are read as text or integer, not as {item_type}")
    data = cursor.array("u1", cursor.left).tobytes()
    texts = None if item_type == "integer" else _texts(data, size)
    # The integer 4 has the bytes of a text of four zero bytes.
    if texts is not None and (item_type or not any("\0" in text for text in texts)):
        return texts
    if item_type == "text" or len(data) != 8 * size or (not item_type and _starts_as_text(data)):
        raise cursor.refusal(
            "is truncated or has extra bytes, or its items are not what they seem; item_type "
            "(--item-type) says whether they are texts or 64-bit integers"
        )
    if item_type is None and _look_like_doubles(data):
        raise cursor.refusal(
            "seems to hold doubles, which are not read; if they are integers, give item_type "
            "(--item-type) as integer"
        )
    return list(np.frombuffer(data, "<i8").tolist())


def _look_like_doubles(data: bytes) -> bool:
    """Whether all items read as everyday numbers of few digits, which no hash or id does."""
    doubles = [number for number in np.frombuffer(data, "<f8").tolist() if number]
    return bool(doubles) and all(
        1e-9 < abs(number) < 1e12 and float(f"{number:.10g}") == number for number in doubles
    )


def _starts_as_text(data: bytes) -> bool:
    """Texts that were cut or altered may still be as long as integers would be."""
    size = int.from_bytes(data[:4], "little")
    return 0 < size < 2**16 and not {0, 255} & set(data[4 : 4 + min(size, 4)])


def _texts(data: bytes, count: int) -> list[str] | None:
    texts, end = [], 0
    for _ in range(count):
        start = end + 4
        end = start + int.from_bytes(data[end:start], "little")
        if end > len(data):
            return None
        try:
            texts.append(data[start:end].decode())
        except UnicodeDecodeError:
            return None
    return texts if end == len(data) else None

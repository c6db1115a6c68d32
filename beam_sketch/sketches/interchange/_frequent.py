"""The format of frequent items: a lower bound for each kept item, and one error for them all.

After the header come the counts, and then the items. An item is a 64-bit integer, or a text after
its 32-bit length. The bytes do not say which.

An item's true count lies from its stored count to that plus the *error*. The *total* is the sum of
all weights. DataSketches holds the items in a hash table, so the header gives log2 of that table's
present size, `table_bits`, and of its largest size, `max_table_bits`.
"""

from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from beam_sketch.core._arrow import from_sized_bytes, read_offsets_and_bytes
from beam_sketch.core._errors import InputError, ParameterError
from beam_sketch.core._kernel import Array
from beam_sketch.core._keys import Keys
from beam_sketch.core._weights import sum_magnitudes
from beam_sketch.sketches.interchange._bytes import (
    HEADER_LENGTH_MASK,
    Cursor,
    choose_table_bits,
    join_parts,
    write_bodies,
    write_headers,
)

FAMILY = 10
# Java and C++ once chose different bits for this flag, so both are written and either is read.
_EMPTY = 1 | 4
# The length of the header, in words of 8 bytes.
_EMPTY_HEADER_WORDS = 1
_FULL_HEADER_WORDS = 4
_MIN_TABLE_BITS = 3


class FrequentContents(NamedTuple):
    """What the bytes of one sketch hold."""

    capacity: int
    total: int
    error: int
    items: list[Any]
    counts: Array


def write(
    starts: Array, items: Keys, counts: Array, totals: Array, errors: Array, capacity: int
) -> pa.Array:
    """Return the bytes of a sketch for each run of items and counts.

    `totals` and `errors` have an entry for each run. A run without items is written as empty.
    """
    for amounts in (counts, totals, errors):
        if ((amounts != np.floor(amounts)) | (amounts >= 2.0**63)).any():
            raise InputError(
                "the frequent items of DataSketches take only whole weights below 2**63"
            )
    sizes = np.diff(starts)
    header_words = np.where(sizes > 0, _FULL_HEADER_WORDS, _EMPTY_HEADER_WORDS)
    fields = {
        "header_words": ("u1", header_words),
        "version": ("u1", 1),
        "family": ("u1", FAMILY),
        "max_table_bits": ("u1", choose_table_bits(capacity, _MIN_TABLE_BITS)),
        "table_bits": ("u1", choose_table_bits(sizes, _MIN_TABLE_BITS)),
        "flags": ("u1", np.where(sizes == 0, _EMPTY, 0)),
        "unused": ("u2", 0),
        "size": ("u4", sizes),
        "padding": ("u4", 0),
        "total": ("u8", totals),
        "error": ("u8", errors),
    }
    headers = write_headers(fields, 8 * header_words)
    return join_parts(headers, write_bodies(starts, counts, "u8"), _write_items(starts, items))


def _write_items(starts: Array, items: Keys) -> pa.Array:
    """Return the bytes of each run of items."""
    if not len(items):
        return write_bodies(starts, np.empty(0), "i8")
    column = items.to_arrow()
    if column.type in (pa.string(), pa.large_string()):
        # Put each text's length before it, and then cut those bytes at the ends of the runs.
        text_offsets, _ = read_offsets_and_bytes(column)
        lengths = write_bodies(np.arange(len(column) + 1), np.diff(text_offsets), "u4")
        offsets, data = read_offsets_and_bytes(join_parts(lengths, column))
        return from_sized_bytes(pa.binary(), np.diff(offsets[starts]), data)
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
    """Check and read one sketch. If `item_type` is None, it is inferred from the bytes."""
    cursor = Cursor(data, "sketch of frequent items")
    # The skipped field is the family, by which the caller chose this reader.
    header_words, version, _, max_table_bits, table_bits, flags = cursor.read_fields("6B2x")
    if version != 1:
        raise cursor.make_error(f"has serial version {version}; 1 is read")
    expected_words = _EMPTY_HEADER_WORDS if flags & _EMPTY else _FULL_HEADER_WORDS
    cursor.require(header_words & HEADER_LENGTH_MASK == expected_words, "its header is impossible")
    is_possible = _MIN_TABLE_BITS <= table_bits <= max_table_bits <= 32
    cursor.require(is_possible, "its table has an impossible size")
    size, total, error = (0, 0, 0) if flags & _EMPTY else cursor.read_fields("I4xqq")
    cursor.require(size <= _get_capacity(table_bits), "it holds more items than its table")

    counts = cursor.read_array("i8", size).copy()
    cursor.require((counts > 0).all() and error >= 0, "a count is impossible")
    counted = sum_magnitudes(counts)
    matches_total = counted + error <= total if error else counted == total
    cursor.require(matches_total, "its counts and its total disagree")

    items = _read_items(cursor, size, item_type)
    cursor.require(len(set(items)) == size, "an item is there twice")
    return FrequentContents(_get_capacity(max_table_bits), total, error, items, counts)


def _get_capacity(table_bits: int) -> int:
    """Return how many items a table of `2**table_bits` slots holds, which is three quarters."""
    return 3 << (table_bits - 2)


def _read_items(cursor: Cursor, size: int, item_type: str | None) -> list[Any]:
    """Read all remaining bytes as `size` texts or integers. Refuse them if they leave doubt."""
    if item_type not in (None, "text", "integer"):
        raise ParameterError(f"frequent items are read as text or integer, not as {item_type}")
    data = cursor.read_array("u1", cursor.remaining).tobytes()
    texts = None if item_type == "integer" else _parse_texts(data, size)
    # The integer 4 has the bytes of a text of four zero bytes. So texts that hold a zero byte are
    # taken as texts only if the user says so.
    if texts is not None and (item_type or not any("\0" in text for text in texts)):
        return texts
    if item_type == "text" or len(data) != 8 * size or (not item_type and _starts_as_text(data)):
        raise cursor.make_error(
            "is truncated or has extra bytes, or its items are not what they seem; item_type "
            "(--item-type) says whether they are texts or 64-bit integers"
        )
    if item_type is None and _are_likely_doubles(data):
        raise cursor.make_error(
            "seems to hold doubles, which are not read; if they are integers, give item_type "
            "(--item-type) as integer"
        )
    return list(np.frombuffer(data, "<i8").tolist())


def _parse_texts(data: bytes, count: int) -> list[str] | None:
    """Return the bytes as exactly `count` texts, or None if they are not."""
    texts = []
    end = 0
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


def _starts_as_text(data: bytes) -> bool:
    """Return whether the bytes begin with a likely length and likely characters.

    Texts that were cut or altered may happen to take 8 bytes an item, and must not pass for
    integers. The upper four bytes of a small integer are 0, or 255 if it is negative.
    """
    length = int.from_bytes(data[:4], "little")
    first_characters = data[4 : 4 + min(length, 4)]
    return 0 < length < 2**16 and not {0, 255} & set(first_characters)


def _are_likely_doubles(data: bytes) -> bool:
    """Return whether all nonzero items, read as doubles, have a moderate size and few digits.

    The bytes of a hash or an id hardly ever do.
    """
    doubles = [number for number in np.frombuffer(data, "<f8").tolist() if number]
    return bool(doubles) and all(
        1e-9 < abs(number) < 1e12 and float(f"{number:.10g}") == number for number in doubles
    )

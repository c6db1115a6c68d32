"""The format of HLL sketches: a coupon for each key while there are few, and then registers.

A *coupon* is 32 bits: the value for a register, above 26 bits of address. A sketch that has
`2**precision` registers uses the lowest `precision` bits of the address.

A sketch is in one of three *modes*: a short list of coupons, a hash set of them, or registers.
Registers take 4, 6 or 8 bits each, which is their *width*. All these are read, and only 8 bits are
written. A list or a set is *compact* if only its coupons are stored. Otherwise its whole table is,
which has `2**table_bits` slots, with 0 in the empty ones.
"""

import struct
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from beam_sketch.core._kernel import Array
from beam_sketch.sketches.interchange._bytes import (
    Cursor,
    choose_table_bits,
    join_parts,
    write_bodies,
    write_headers,
)

FAMILY = 7
ADDRESS_BITS = 26
MIN_PRECISION = 4
MAX_PRECISION = 21
MAX_REGISTER = 63

# The modes, which are the low two bits of the header's eighth byte.
_LIST = 0
_SET = 1
_REGISTERS = 2
# The widths of a register, which are the bits above those.
_FOUR_BITS = 0
_SIX_BITS = 1
_EIGHT_BITS = 2
# The flags.
_BIG_ENDIAN = 1
_EMPTY = 4
_COMPACT = 8
_MERGED = 16  # The header's running estimate, which only a single stream has, is not valid.
_STALE_SUMS = 32  # The header's sums, those of `_sum_registers`, are out of date.

# The length of the header in each mode, in words of 4 bytes.
_HEADER_WORDS = {_LIST: 2, _SET: 3, _REGISTERS: 10}
_MAX_LIST_SIZE = 7
_LIST_TABLE_BITS = 3
_MIN_SET_TABLE_BITS = 5
# A register of 4 bits that holds this has its true value in a coupon, an *exception*, at the end.
_EXCEPTION = 15


class HllContents(NamedTuple):
    """What the bytes of one sketch hold."""

    precision: int
    # These ascend. There are none if there are registers.
    coupons: Array
    registers: Array | None


def get_max_coupons(precision: int) -> int:
    """Return how many coupons a sketch keeps before it turns to registers.

    A small sketch has only the list. A set fills three quarters of `2**(precision - 3)` slots.
    """
    return _MAX_LIST_SIZE if precision < 8 else 3 << (precision - 5)


def write_coupons(starts: Array, coupons: Array, precision: int) -> pa.Array:
    """Return the bytes of a sketch for each run of coupons."""
    counts = np.diff(starts)
    is_set = counts > _MAX_LIST_SIZE
    header_words = np.where(is_set, _HEADER_WORDS[_SET], _HEADER_WORDS[_LIST])
    set_table_bits = choose_table_bits(counts, _MIN_SET_TABLE_BITS)
    fields = {
        "header_words": ("u1", header_words),
        "version": ("u1", 1),
        "family": ("u1", FAMILY),
        "precision": ("u1", precision),
        "table_bits": ("u1", np.where(is_set, set_table_bits, _LIST_TABLE_BITS)),
        "flags": ("u1", _COMPACT | np.where(counts == 0, _EMPTY, 0)),
        "list_size": ("u1", np.where(is_set, 0, counts)),
        "width_and_mode": ("u1", _EIGHT_BITS << 2 | np.where(is_set, _SET, _LIST)),
        "set_size": ("u4", counts),
    }
    return join_parts(write_headers(fields, 4 * header_words), write_bodies(starts, coupons, "u4"))


def write_registers(registers: Array, precision: int) -> bytes:
    """Return the bytes of one sketch that has these registers.

    It is flagged as merged, so that a reader estimates from the registers alone.
    """
    low_sum, high_sum = _sum_registers(registers)
    header = {
        "header_words": _HEADER_WORDS[_REGISTERS],
        "version": 1,
        "family": FAMILY,
        "precision": precision,
        "table_bits": 0,
        "flags": _MERGED,
        "min_register": 0,
        "width_and_mode": _EIGHT_BITS << 2 | _REGISTERS,
        "running_estimate": 0,
        "low_sum": low_sum,
        "high_sum": high_sum,
        "zero_count": len(registers) - np.count_nonzero(registers),
        "exception_count": 0,
    }
    return struct.pack("<8B3d2I", *header.values()) + registers.tobytes()


def read(data: bytes) -> HllContents:
    """Check and read one sketch."""
    cursor = Cursor(data, "HLL sketch")
    # The seventh byte is the size of a list, or else the least of the registers.
    header_words, version, _, precision, table_bits, flags, size_or_min_register, width_and_mode = (
        cursor.read_fields("8B")
    )
    if version != 1 or flags & _BIG_ENDIAN:
        raise cursor.make_error(f"has serial version {version}; little-endian 1 is read")
    mode = width_and_mode & 3
    width = width_and_mode >> 2
    cursor.require(MIN_PRECISION <= precision <= MAX_PRECISION, "its precision is impossible")
    is_known = _HEADER_WORDS.get(mode) == header_words and width <= _EIGHT_BITS
    cursor.require(is_known, "its header names no known form")
    if mode == _REGISTERS:
        registers = _read_registers(cursor, 1 << precision, width, size_or_min_register, flags)
        no_coupons = np.empty(0, np.uint64)
        contents = HllContents(precision, no_coupons, registers if registers.any() else None)
    else:
        count = size_or_min_register if mode == _LIST else cursor.read_fields("I")[0]
        cursor.require(count <= get_max_coupons(precision) + 1, "it has too many coupons")
        cursor.require(table_bits <= MAX_PRECISION, "its table has an impossible size")
        # An empty sketch is sometimes written without its table.
        has_table = not flags & _COMPACT and (count or cursor.remaining)
        slot_count = 1 << table_bits if has_table else count
        contents = HllContents(precision, _read_coupons(cursor, slot_count, count), None)
    cursor.require_end()
    is_empty = contents.registers is None and not len(contents.coupons)
    cursor.require(is_empty or not flags & _EMPTY, "it is marked empty, and is not")
    return contents


def _read_coupons(cursor: Cursor, slot_count: int, count: int) -> Array:
    """Read a table that must hold `count` coupons and otherwise zeros. Return them, ascending."""
    table = cursor.read_array("u4", slot_count)
    coupons = np.unique(table[table > 0]).astype(np.uint64)
    cursor.require(len(coupons) == np.count_nonzero(table) == count, "its count is wrong")
    cursor.require((coupons >> ADDRESS_BITS).all(), "a coupon has no value")
    return coupons


def _read_registers(cursor: Cursor, size: int, width: int, min_register: int, flags: int) -> Array:
    """Read the rest of the header, and then `size` registers. Return them as a byte each.

    `width` is `_FOUR_BITS`, `_SIX_BITS` or `_EIGHT_BITS`.
    """
    # The skipped fields are the running estimate and the number of registers at the minimum.
    _, low_sum, high_sum, _, exception_count = cursor.read_fields("3d2I")
    if width == _EIGHT_BITS:
        registers = cursor.read_array("u1", size).copy()
    elif width == _SIX_BITS:
        # The format has one spare byte after the packed registers.
        bits = np.unpackbits(cursor.read_array("u1", size * 3 // 4 + 1)[:-1], bitorder="little")
        registers = np.packbits(bits.reshape(size, 6), axis=1, bitorder="little").ravel()
    else:
        registers = _read_four_bit_registers(cursor, size, min_register, exception_count)
    cursor.require(registers.max() <= MAX_REGISTER, "a register is impossible")
    if not flags & _STALE_SUMS:
        # The format has no checksum, but these sums follow from the registers and serve as one.
        difference = low_sum + high_sum - sum(_sum_registers(registers))
        cursor.require(
            abs(difference) < 2**-30, "its registers do not add up to the sum in its header"
        )
    return registers


def _read_four_bit_registers(
    cursor: Cursor, size: int, min_register: int, exception_count: int
) -> Array:
    """Read registers that each store how far they are above `min_register`, and the exceptions."""
    pairs = cursor.read_array("u1", size // 2)
    nibbles = np.column_stack([pairs & 15, pairs >> 4]).ravel()
    cursor.require(min_register <= MAX_REGISTER, "a register is impossible")
    registers = nibbles + np.uint8(min_register)
    exceptions = _read_coupons(cursor, cursor.remaining // 4, exception_count)
    addresses = (exceptions & np.uint64(size - 1)).astype(np.int64)
    do_agree = np.array_equal(np.sort(addresses), np.flatnonzero(nibbles == _EXCEPTION))
    cursor.require(do_agree, "its registers and their exceptions disagree")
    registers[addresses] = exceptions >> ADDRESS_BITS
    return registers


def _sum_registers(registers: Array) -> tuple[float, float]:
    """Return the sum of `2**-register`, in two parts: for registers below 32, and for the rest."""
    value_count = MAX_REGISTER + 1
    terms = np.bincount(registers, minlength=value_count) * 0.5 ** np.arange(value_count)
    return float(terms[:32].sum()), float(terms[32:].sum())

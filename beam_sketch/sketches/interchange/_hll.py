"""HLL sketches: a coupon for each key while there are few, and then registers.

A coupon holds a register's value above 26 bits of address, of which a sketch uses the lowest.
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
MIN_PRECISION, MAX_PRECISION = 4, 21
_LIST, _SET, _REGISTERS = 0, 1, 2
_FOUR_BITS, _SIX_BITS, _EIGHT_BITS = 0, 1, 2
_BIG_ENDIAN, _EMPTY, _COMPACT, _MERGED, _STALE_SUMS = 1, 4, 8, 16, 32
_IN_A_LIST = 7


class HllContents(NamedTuple):
    precision: int
    # Ascending, and none if there are registers.
    coupons: Array
    registers: Array | None


def get_max_coupons(precision: int) -> int:
    return _IN_A_LIST if precision < 8 else 3 << precision - 5


def write_coupons(starts: Array, coupons: Array, precision: int) -> pa.Array:
    counts = np.diff(starts)
    is_set = counts > _IN_A_LIST
    table = np.where(is_set, choose_table_bits(counts, 5), 3)
    flags, form = _COMPACT | _EMPTY * (counts == 0), _EIGHT_BITS << 2 | _SET * is_set
    fields = 2 + is_set, 1, FAMILY, precision, table, flags, counts * ~is_set, form, counts
    header = write_headers("u1 u1 u1 u1 u1 u1 u1 u1 u4", fields, 8 + 4 * is_set)
    return join_parts(header, write_bodies(starts, coupons, "u4"))


def write_registers(registers: Array, precision: int) -> bytes:
    """Marked as merged, so that a reader estimates from the registers alone."""
    start = 10, 1, FAMILY, precision, 0, _MERGED, 0, _EIGHT_BITS << 2 | _REGISTERS
    zeros = len(registers) - np.count_nonzero(registers)
    return struct.pack("<8B3d2I", *start, 0, *_sums(registers), zeros, 0) + registers.tobytes()


def read(data: bytes) -> HllContents:
    cursor = Cursor(data, "HLL sketch")
    words, version, _, precision, table, flags, sixth, form = cursor.fields("8B")
    if version != 1 or flags & _BIG_ENDIAN:
        raise cursor.refusal(f"has serial version {version}; little-endian 1 is read")
    mode, width = form & 3, form >> 2
    cursor.require(MIN_PRECISION <= precision <= MAX_PRECISION, "its precision is impossible")
    known = (mode, words) in ((_LIST, 2), (_SET, 3), (_REGISTERS, 10)) and width <= _EIGHT_BITS
    cursor.require(known, "its header names no known form")
    if mode == _REGISTERS:
        registers = _registers(cursor, 1 << precision, width, sixth, flags)
        found = HllContents(
            precision, np.empty(0, np.uint64), registers if registers.any() else None
        )
    else:
        count = sixth if mode == _LIST else cursor.fields("I")[0]
        cursor.require(count <= get_max_coupons(precision) + 1, "it has too many coupons")
        cursor.require(table <= MAX_PRECISION, "its table has an impossible size")
        # An empty sketch is sometimes written without its table.
        slots = count if flags & _COMPACT or not (count or cursor.left) else 1 << table
        found = HllContents(precision, _coupons(cursor, slots, count), None)
    cursor.end()
    is_empty = found.registers is None and not len(found.coupons)
    cursor.require(is_empty or not flags & _EMPTY, "it is marked empty, and is not")
    return found


def _coupons(cursor: Cursor, slots: int, count: int) -> Array:
    table = cursor.array("u4", slots)
    coupons = np.unique(table[table > 0]).astype(np.uint64)
    cursor.require(len(coupons) == np.count_nonzero(table) == count, "its count is wrong")
    cursor.require((coupons >> ADDRESS_BITS).all(), "a coupon has no value")
    return coupons


def _registers(cursor: Cursor, size: int, width: int, least: int, flags: int) -> Array:
    _, *sums, _, exceptions = cursor.fields("3d2I")
    if width == _EIGHT_BITS:
        registers = cursor.array("u1", size).copy()
    elif width == _SIX_BITS:
        bits = np.unpackbits(cursor.array("u1", size * 3 // 4 + 1)[:-1], bitorder="little")
        registers = np.packbits(bits.reshape(size, 6), axis=1, bitorder="little").ravel()
    else:
        pairs = cursor.array("u1", size // 2)
        nibbles = np.column_stack([pairs & 15, pairs >> 4]).ravel()
        cursor.require(least < 64, "a register is impossible")
        # A register of 15 has its value in a coupon at the end.
        registers, own = nibbles + np.uint8(least), _coupons(cursor, cursor.left // 4, exceptions)
        places = (own & np.uint64(size - 1)).astype(np.int64)
        agree = np.array_equal(np.sort(places), np.flatnonzero(nibbles == 15))
        cursor.require(agree, "its registers and their exceptions disagree")
        registers[places] = own >> ADDRESS_BITS
    cursor.require(registers.max() < 64, "a register is impossible")
    # The format has no checksum, but these sums are exact and serve as one.
    agree = bool(flags & _STALE_SUMS) or abs(sum(sums) - sum(_sums(registers))) < 2**-30
    cursor.require(agree, "its registers do not add up to the sum in its header")
    return registers


def _sums(registers: Array) -> tuple[float, float]:
    terms = np.bincount(registers, minlength=64) * 0.5 ** np.arange(64)
    return float(terms[:32].sum()), float(terms[32:].sum())

"""The format of Theta sketches: a threshold, theta, and the hashes below it.

Serial version 3 has the hashes as they are, in a list (*compact*) or in a hash table (*updatable*).
Its header has up to three words of 8 bytes: the flags, the count of hashes, and theta. The third is
left off if theta is MAX_THETA. The second may then be left off too, if the count is 0 or 1.

Version 4 packs the *steps*, which are the differences between ascending hashes, into fewer bits.
Its header has one word, or two with theta.
"""

import numpy as np
import pyarrow as pa

from beam_sketch.core._kernel import Array, as_readonly, kernel
from beam_sketch.sketches.interchange._bytes import (
    HEADER_LENGTH_MASK,
    Cursor,
    join_parts,
    write_bodies,
    write_headers,
)

_UPDATABLE_FAMILY = 2
_COMPACT_FAMILY = 3
FAMILIES = _UPDATABLE_FAMILY, _COMPACT_FAMILY
# The theta of a sketch that has dropped nothing.
MAX_THETA = 2**63 - 1
MAX_PRECISION = 26
_PLAIN_VERSION = 3
_PACKED_VERSION = 4
# The low 16 bits of the hash of the default seed, 9001.
_SEED_HASH = 0x93CC
# The flags.
_BIG_ENDIAN = 1
_READ_ONLY = 2
_EMPTY = 4
_COMPACT = 8
_ORDERED = 16


def write(starts: Array, hashes: Array, thetas: Array) -> pa.Array:
    """Return the bytes of a compact sketch for each ascending run of hashes."""
    counts = np.diff(starts)
    header_words = np.select([thetas < MAX_THETA, counts > 0], [3, 2], default=1)
    fields = {
        "header_words": ("u1", header_words),
        "version": ("u1", _PLAIN_VERSION),
        "family": ("u1", _COMPACT_FAMILY),
        "unused": ("u2", 0),
        "flags": ("u1", _READ_ONLY | _COMPACT | _ORDERED | np.where(header_words == 1, _EMPTY, 0)),
        "seed_hash": ("u2", _SEED_HASH),
        "count": ("u4", counts),
        "padding": ("u4", 0),
        "theta": ("u8", thetas),
    }
    return join_parts(write_headers(fields, 8 * header_words), write_bodies(starts, hashes, "u8"))


def read(data: bytes) -> tuple[Array, int]:
    """Check one sketch, and return its ascending hashes and its theta."""
    cursor = Cursor(data, "Theta sketch")
    # What the fourth and fifth bytes hold depends on the version and the family.
    header_words, version, family, fourth, fifth, flags, seed_hash = cursor.read_fields("6BH")
    header_words &= HEADER_LENGTH_MASK
    if version not in (_PLAIN_VERSION, _PACKED_VERSION) or flags & _BIG_ENDIAN:
        raise cursor.make_error(f"has serial version {version}; little-endian 3 and 4 are read")
    max_header_words = 2 if version == _PACKED_VERSION else 3
    cursor.require(1 <= header_words <= max_header_words, "its header has an impossible length")
    if seed_hash != _SEED_HASH and not flags & _EMPTY:
        raise cursor.make_error(
            "was not hashed with the default seed, 9001, so its keys match none"
        )

    if version == _PACKED_VERSION:
        theta = cursor.read_fields("Q")[0] if header_words == 2 else MAX_THETA
        hashes = _read_packed_hashes(cursor, step_bits=fourth, count_bytes=fifth)
    else:
        if header_words > 1:
            (count,) = cursor.read_fields("I4x")
        else:
            count = 0 if flags & _EMPTY else 1
        theta = cursor.read_fields("Q")[0] if header_words == 3 else MAX_THETA
        if family == _UPDATABLE_FAMILY:
            hashes = _read_hash_table(cursor, count, table_bits=fifth)
        else:
            hashes = cursor.read_array("u8", count)
        hashes = hashes.copy() if flags & _ORDERED else np.sort(hashes)
    cursor.require_end()

    if flags & _EMPTY:
        cursor.require(not len(hashes), "it is marked empty, and is not")
        return hashes, MAX_THETA
    _check_hashes(cursor, hashes, theta)
    return hashes, theta


def _check_hashes(cursor: Cursor, hashes: Array, theta: int) -> None:
    """Refuse hashes that cannot be all of a set's hashes below theta."""
    cursor.require(0 < theta <= MAX_THETA, "its theta is impossible")
    cursor.require((hashes[1:] > hashes[:-1]).all(), "its hashes repeat or are out of order")
    if len(hashes):
        cursor.require(0 < hashes[0] <= hashes[-1] < theta, "a hash is past theta")
        # Hashes are uniform below theta, so the chance that none is above the last is exp(-gap).
        # From a gap of 35 on, that is below 1e-15.
        gap = len(hashes) * np.log(theta / int(hashes[-1]))
        cursor.require(gap < 35, "its theta lies far beyond its hashes")


def _read_hash_table(cursor: Cursor, count: int, table_bits: int) -> Array:
    """Read a table that must hold `count` hashes, with zeros in its empty slots."""
    cursor.require(table_bits <= MAX_PRECISION + 1, "its table has an impossible size")
    table = cursor.read_array("u8", 1 << table_bits)
    hashes: Array = table[table > 0]
    cursor.require(len(hashes) == count, "its count and its hashes disagree")
    return hashes


def _read_packed_hashes(cursor: Cursor, step_bits: int, count_bytes: int) -> Array:
    """Read a count of `count_bytes` bytes, and then so many steps of `step_bits` bits each."""
    cursor.require(1 <= step_bits <= 63 and 1 <= count_bytes <= 4, "its packing is impossible")
    count = int.from_bytes(cursor.read_array("u1", count_bytes).data, "little")
    # Steps of under 8 bits would mean some 2**56 distinct keys or more, which no real input has.
    # Refusing them also keeps the result within eight times the size of the bytes.
    cursor.require(step_bits >= 8 and count <= 2 << MAX_PRECISION, "its count is impossible")
    data = cursor.read_array("u1", (count * step_bits + 7) // 8)
    return _sum_steps(as_readonly(data), step_bits, count)


@kernel
def _sum_steps(data: Array, step_bits: int, count: int) -> Array:
    """Return the running sums of `count` steps, each packed in `data` from its highest bit down."""
    hashes = np.empty(count, np.uint64)
    total = np.uint64(0)
    for entry in range(count):
        step = np.uint64(0)
        for position in range(entry * step_bits, (entry + 1) * step_bits):
            bit = (data[position >> 3] >> (7 - (position & 7))) & 1
            step = (step << np.uint64(1)) | np.uint64(bit)
        total += step
        hashes[entry] = total
    return hashes

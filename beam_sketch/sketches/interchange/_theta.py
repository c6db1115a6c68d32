"""Theta sketches: the hashes below a threshold, theta."""

import numpy as np
import pyarrow as pa

from beam_sketch.core._kernel import Array, as_readonly, kernel
from beam_sketch.sketches.interchange._bytes import Cursor, join_parts, write_bodies, write_headers

FAMILIES = _UPDATABLE, _COMPACT = 2, 3
# The theta of a sketch that has dropped nothing.
MAX_THETA = 2**63 - 1
MAX_PRECISION = 26
# The low 16 bits of the hash of the default seed, 9001.
_SEED_HASH = 0x93CC
_BIG_ENDIAN, _READ_ONLY, _EMPTY, _IS_COMPACT, _ORDERED = 1, 2, 4, 8, 16


def write(starts: Array, hashes: Array, thetas: Array) -> pa.Array:
    """Compact sketches, of runs that ascend."""
    counts = np.diff(starts)
    words = np.where(thetas < MAX_THETA, 3, np.where(counts > 0, 2, 1))
    flags = _READ_ONLY | _IS_COMPACT | _ORDERED | _EMPTY * (words == 1)
    fields = words, 3, _COMPACT, 0, flags, _SEED_HASH, counts, 0, thetas
    header = write_headers("u1 u1 u1 u2 u1 u2 u4 u4 u8", fields, 8 * words)
    return join_parts(header, write_bodies(starts, hashes, "u8"))


def read(data: bytes) -> tuple[Array, int]:
    """The ascending hashes, and theta."""
    cursor = Cursor(data, "Theta sketch")
    words, version, family, third, fourth, flags, seed_hash = cursor.fields("6BH")
    words &= 63
    if version not in (3, 4) or flags & _BIG_ENDIAN:
        raise cursor.refusal(f"has serial version {version}; little-endian 3 and 4 are read")
    cursor.require(1 <= words <= (2 if version == 4 else 3), "its header has an impossible length")
    if seed_hash != _SEED_HASH and not flags & _EMPTY:
        raise cursor.refusal("was not hashed with the default seed, 9001, so its keys match none")
    if version == 4:
        theta = cursor.fields("Q")[0] if words == 2 else MAX_THETA
        hashes = _compressed(cursor, third, fourth)
    else:
        count = cursor.fields("I4x")[0] if words > 1 else int(not flags & _EMPTY)
        theta = cursor.fields("Q")[0] if words == 3 else MAX_THETA
        if family == _UPDATABLE:
            cursor.require(fourth <= MAX_PRECISION + 1, "its table has an impossible size")
            table = cursor.array("u8", 1 << fourth)
            hashes = table[table > 0]
            cursor.require(len(hashes) == count, "its count and its hashes disagree")
        else:
            hashes = cursor.array("u8", count)
        hashes = hashes.copy() if flags & _ORDERED else np.sort(hashes)
    cursor.end()
    if flags & _EMPTY:
        cursor.require(not len(hashes), "it is marked empty, and is not")
        return hashes, MAX_THETA
    cursor.require(0 < theta <= MAX_THETA, "its theta is impossible")
    cursor.require((hashes[1:] > hashes[:-1]).all(), "its hashes repeat or are out of order")
    cursor.require(not len(hashes) or 0 < hashes[0] <= hashes[-1] < theta, "a hash is past theta")
    if len(hashes):
        # Hashes are uniform below theta. So large a gap at the top has a chance below 1e-15.
        gap = len(hashes) * np.log(theta / int(hashes[-1]))
        cursor.require(gap < 35, "its theta lies far beyond its hashes")
    return hashes, theta


def _compressed(cursor: Cursor, bits: int, count_bytes: int) -> Array:
    cursor.require(1 <= bits <= 63 and 1 <= count_bytes <= 4, "its packing is impossible")
    count = int.from_bytes(cursor.array("u1", count_bytes).data, "little")
    # Steps of fewer bits would take more keys than there are hashes, and expand the most.
    cursor.require(bits >= 8 and count <= 2 << MAX_PRECISION, "its count is impossible")
    return _added_up(as_readonly(cursor.array("u1", (count * bits + 7) // 8)), bits, count)


@kernel
def _added_up(data: Array, bits: int, count: int) -> Array:
    """The running sums of steps of so many bits, of which the highest comes first."""
    hashes, total = np.empty(count, np.uint64), np.uint64(0)
    for entry in range(count):
        step = np.uint64(0)
        for at in range(entry * bits, (entry + 1) * bits):
            step = (step << np.uint64(1)) | np.uint64((data[at >> 3] >> (7 - (at & 7))) & 1)
        total += step
        hashes[entry] = total
    return hashes

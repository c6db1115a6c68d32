"""Kernels that compare points: sets of words, or vectors.

Points come as (starts, words, matrix), of which texts use the first two and vectors the last.
Closeness is the cosine, or minus the distance, so that more is always closer.
"""

import math
from typing import Any

import numpy as np

from beam_sketch.core._kernel import Array, inlined, kernel
from beam_sketch.core._murmur import scramble

WORDS, COSINE, L1, L2 = range(4)
Flat = tuple[Array, Array, Array]
_ONE = np.uint64(1)


@inlined
def _ones(word: Any) -> Any:
    """The number of set bits, in the form that LLVM turns into one instruction."""
    word -= (word >> _ONE) & np.uint64(0x5555555555555555)
    pairs = np.uint64(0x3333333333333333)
    word = (word & pairs) + ((word >> np.uint64(2)) & pairs)
    word = (word + (word >> np.uint64(4))) & np.uint64(0x0F0F0F0F0F0F0F0F)
    return np.int64((word * np.uint64(0x0101010101010101)) >> np.uint64(56))


@kernel
def _outlines(starts: Array, words: Array, least: float) -> Array:
    """For each text, 128 bits that its words set, and how many words a similar text may lack."""
    outlines = np.empty((starts.size - 1, 3), np.uint64)
    for row in range(starts.size - 1):
        low = high = np.uint64(0)
        for at in range(starts[row], starts[row + 1]):
            bit, side = _ONE << (words[at] & np.uint64(63)), (words[at] >> np.uint64(6)) & _ONE
            low, high = low | bit * side, high | bit * (_ONE - side)
        outlines[row, 0], outlines[row, 1] = low, high
        outlines[row, 2] = (starts[row + 1] - starts[row]) * (1 - least * least) + 1e-6
    return outlines


@inlined
def _may_match(outlines: Array, a: Any, b: Any) -> Any:
    """False only for texts that cannot be similar: each bit that b lacks is a word it lacks."""
    lacking = _ones(outlines[a, 0] & ~outlines[b, 0]) + _ones(outlines[a, 1] & ~outlines[b, 1])
    return lacking <= np.int64(outlines[a, 2])


@kernel
def _matches(points: Flat, metric: int, least: float, a: Any, b: Any) -> bool:
    starts, words, matrix = points
    if metric == WORDS:
        at, to, shared = starts[a], starts[b], 0
        while at < starts[a + 1] and to < starts[b + 1]:
            one, other = words[at], words[to]
            shared += one == other
            at, to = at + (one <= other), to + (other <= one)
        sizes = (starts[a + 1] - starts[a]) * (starts[b + 1] - starts[b])
        return bool(shared >= least * math.sqrt(sizes))
    # Unit vectors have a squared distance of 2 - 2 cos, so every metric can stop early.
    limit = 2 - 2 * least if metric == COSINE else -least if metric == L1 else least * least
    ours, theirs, total = matrix[a], matrix[b], 0.0
    for axis in range(0, ours.size - 3, 4):
        w, x = ours[axis] - theirs[axis], ours[axis + 1] - theirs[axis + 1]
        y, z = ours[axis + 2] - theirs[axis + 2], ours[axis + 3] - theirs[axis + 3]
        if metric == L1:
            total += (abs(w) + abs(x)) + (abs(y) + abs(z))
        else:
            total += (w * w + x * x) + (y * y + z * z)
        if total > limit:
            return False
    for axis in range(ours.size & ~3, ours.size):
        w = ours[axis] - theirs[axis]
        total += abs(w) if metric == L1 else w * w
    return bool(total <= limit)


@kernel
def min_hashes(starts: Array, words: Array, functions: Array, bits: int) -> Array:
    """Each text's bin in each table: `bits` minima of its hashed words, mixed."""
    bins = np.empty((starts.size - 1, functions.size // bits), np.uint64)
    minima = np.empty(functions.size, np.uint32)
    for row in range(starts.size - 1):
        for index in range(functions.size):
            minima[index] = 0xFFFFFFFF
        for at in range(starts[row], starts[row + 1]):
            word = np.uint32(words[at] >> np.uint64(8)) | np.uint32(1)
            for index in range(functions.size):
                minima[index] = min(minima[index], np.uint32(word * functions[index]))
        for table in range(bins.shape[1]):
            mixed = np.uint64(0)
            for index in range(table * bits, (table + 1) * bits):
                mixed = scramble(mixed + np.uint64(minima[index]))
            bins[row, table] = mixed
    return bins


@kernel
def leaders(points: Flat, metric: int, least: float, bins: Array, heavy: int) -> Array:
    """For each point in turn, an earlier leader that it is similar to; or itself, a new leader.

    The first `heavy` leaders are always tried, in order. Others are tried if they share a bin.
    """
    count, tables = bins.shape
    outlines = _outlines(points[0], points[1], least)
    room = 16
    while room < 2 * count * tables:
        room *= 2
    # Chains of the leaders in each bin. Link n stands for leader n // tables in table n % tables.
    heads, links = np.empty(room, np.int32), np.empty(count * tables, np.int32)
    for slot in range(room):
        heads[slot] = -1
    owners, tried = np.empty(count, np.int32), np.empty(count, np.int32)
    first, firsts, mask = np.empty(heavy, np.int64), 0, np.uint64(room - 1)
    for row in range(count):
        owner: Any = row
        tried[row] = -1
        for index in range(firsts):
            other = first[index]
            if (metric != WORDS or _may_match(outlines, np.uint64(row), np.uint64(other))) and (
                _matches(points, metric, least, row, other)
            ):
                owner = other
                break
        table = 0
        while owner == row and table < tables:
            link = heads[(bins[row, table] + np.uint64(table)) & mask]
            while link >= 0 and owner == row:
                other = np.int64(np.uint32(link) // np.uint32(tables))
                if (
                    tried[other] != row
                    and (metric != WORDS or _may_match(outlines, np.uint64(row), np.uint64(other)))
                    and _matches(points, metric, least, row, other)
                ):
                    owner = other
                tried[other], link = row, links[link]
            table += 1
        owners[row] = owner
        if owner == row and firsts < heavy:
            first[firsts] = row
            firsts += 1
        elif owner == row:
            for table in range(tables):
                head = (bins[row, table] + np.uint64(table)) & mask
                links[row * tables + table], heads[head] = heads[head], row * tables + table
    return owners


@kernel
def neighbours(
    points: Flat, metric: int, least: float, centres: int, weights: Array
) -> tuple[Array, Array]:
    """Compare the first `centres` points with all the others, without hashing.

    Gives each other point's first similar centre, or -1, and the weight similar to each centre.
    """
    outlines = _outlines(points[0], points[1], least)
    firsts, sums = np.empty(weights.size, np.int32), np.empty(centres, weights.dtype)
    for centre in range(centres):
        sums[centre] = 0
    for index in range(weights.size):
        row, first = centres + index, -1
        for centre in range(centres):
            if (metric != WORDS or _may_match(outlines, np.uint64(row), np.uint64(centre))) and (
                _matches(points, metric, least, row, centre)
            ):
                sums[centre] += weights[index]
                first = centre if first < 0 else first
        firsts[index] = first
    return firsts, sums

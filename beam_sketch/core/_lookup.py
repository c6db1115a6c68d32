"""Numbering, finding and grouping keys by their hashes.

The hash tables here use open addressing. A table is an array of *slots*, each of which holds an
index into a separate array of hashes, or -1. Key hashes are uniform already, so the low bits of
a hash pick its first slot.

Constants are cast to `uint64`, so that arithmetic on hashes stays unsigned.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np

from beam_sketch.core._kernel import Array, as_readonly, inline_kernel, kernel

# `factorize` first makes room for this many distinct keys, and grows its table as more come.
_INITIAL_KEYS = 1024


@inline_kernel
def make_slots(entries: int) -> Array:
    """Return an empty hash table that this many entries fill to at most a quarter.

    Its size is a power of two, so that `probe` can wrap around with a mask.
    """
    size = 16
    while size < 4 * entries:
        size *= 2
    return np.full(size, -1, np.int32)


@inline_kernel
def probe(slots: Array, known_hashes: Array, key_hash: Any) -> Any:
    """Return the slot that holds the index of `key_hash` in `known_hashes`.

    If it is not there, return the empty slot in which it belongs. The table must have one.
    """
    mask = np.uint64(slots.size - 1)
    slot = key_hash & mask
    while slots[slot] >= 0 and known_hashes[np.uint32(slots[slot])] != key_hash:
        slot = (slot + np.uint64(1)) & mask
    return slot


def factorize(hashes: Array) -> tuple[Array, Array]:
    """Number the distinct keys by first appearance.

    Return the code of each row, and the first row of each code.
    """
    return _factorize(as_readonly(hashes), len(hashes))


def factorize_up_to(hashes: Array, limit: int) -> tuple[Array, Array] | None:
    """Do as `factorize`, but give up early with None if more than `limit` keys are distinct."""
    codes, first_rows = _factorize(as_readonly(hashes), limit)
    return None if len(first_rows) > limit else (codes, first_rows)


@kernel
def _factorize(hashes: Array, limit: int) -> tuple[Array, Array]:
    """Return each row's code and each code's first row.

    It stops once it has `limit + 1` distinct keys, and leaves the later rows' codes uninitialized.
    """
    codes = np.empty(hashes.size, np.int32)
    known_hashes = np.empty(min(hashes.size, limit + 1), np.uint64)
    first_rows = np.empty(known_hashes.size, np.int64)
    slots = make_slots(min(known_hashes.size, _INITIAL_KEYS))
    key_count = 0
    row = 0
    while True:
        while row < hashes.size and key_count <= limit and 4 * key_count <= slots.size:
            slot = probe(slots, known_hashes, hashes[row])
            if slots[slot] < 0:
                slots[slot] = key_count
                known_hashes[key_count] = hashes[row]
                first_rows[key_count] = row
                key_count += 1
            codes[row] = slots[slot]
            row += 1
        if row == hashes.size or key_count > limit:
            return codes, first_rows[:key_count]
        # The table is a quarter full, so its keys move to a larger one.
        slots = make_slots(min(4 * key_count, known_hashes.size))
        for code in range(key_count):
            slots[probe(slots, known_hashes, known_hashes[code])] = code


def find_hashes(known_hashes: Array, hashes: Array) -> Array:
    """Return the index of each of `hashes` in the distinct `known_hashes`, or -1 if absent."""
    return _find_hashes(as_readonly(known_hashes), as_readonly(hashes))


@kernel
def _find_hashes(known_hashes: Array, hashes: Array) -> Array:
    # Where there are many look-ups for each key, a sparser table is worth filling. As a tuning
    # choice, it has room for a key for every 16 look-ups, up to 4 times the keys that there are.
    slots = make_slots(max(known_hashes.size, min(hashes.size // 16, 4 * known_hashes.size)))
    for index in range(known_hashes.size):
        slots[probe(slots, known_hashes, known_hashes[index])] = index
    indices = np.empty(hashes.size, np.int32)
    for row in range(hashes.size):
        indices[row] = slots[probe(slots, known_hashes, hashes[row])]
    return indices


def gather(values: Array, indices: Array, absent: Any = 0) -> Array:
    """Return `values[indices]`, with `absent` where an index is -1."""
    # NumPy reads the index -1 as the last element, which is the one appended here.
    return np.append(values, np.array(absent, values.dtype))[indices]


def sum_by_code(codes: Array, weights: Array, size: int) -> Array:
    """Return the sum of the rows' weights for each code below `size`, in the weights' own type.

    So integers are not rounded to floats, as `np.bincount` would do. Overflow is not checked.
    Rows with the code -1 are left out. If `weights` is empty, each row weighs 1.
    """
    return _sum_by_code(as_readonly(codes), as_readonly(weights), size)


@kernel
def _sum_by_code(codes: Array, weights: Array, size: int) -> Array:
    # The first sum takes the rows of code -1, which saves a branch.
    sums = np.zeros(size + 1, weights.dtype)
    for row in range(codes.size):
        sums[np.uint32(codes[row] + 1)] += weights[row] if weights.size else 1
    return sums[1:]


def sort_by_code(codes: Array, size: int) -> tuple[Array, Array]:
    """Return the row numbers in a stable order by code, and the `starts` of each code's run in it.

    Codes must be below `size`. Rows with the code -1 come first, before `starts[0]`, in no run.
    """
    return _sort_by_code(as_readonly(codes), size)


@kernel
def _sort_by_code(codes: Array, size: int) -> tuple[Array, Array]:
    # In this counting sort, `starts[code + 1]` is where the code's next row goes. So it ends up
    # as the start of the following code. For the codes [1, -1, 0, 1], `starts` is [0, 1, 1, 2] once
    # they are counted, [0, 1, 2, 4] once summed, and [1, 2, 4, 4] once the rows are placed.
    starts = np.zeros(size + 2, np.int64)
    for code in codes:
        starts[code + 2] += 1
    for code in range(size):
        starts[code + 2] += starts[code + 1]
    order = np.empty(codes.size, np.int64)
    for row in range(codes.size):
        order[starts[codes[row] + 1]] = row
        starts[codes[row] + 1] += 1
    return order, starts[:-1]


def split_rows_by_code(codes: Array, size: int) -> Iterator[Array]:
    """Return an iterator that gives, for each code below `size`, its ascending row numbers.

    Rows with the code -1 are left out.
    """
    order, starts = sort_by_code(codes, size)
    return (order[start:end] for start, end in pairwise(starts.tolist()))

"""Numbering, finding and grouping keys by their hashes.

A *code* is the number that stands for a distinct key: 0, 1, 2 and so on. The code -1 means "none".

The hash tables here use open addressing. A table is an array of *slots*, each of which holds an
index into a separate array of hashes, or -1. Key hashes are uniform already, so the low bits of
a hash pick its first slot.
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
    """Return an empty hash table that this many entries fill to at most a quarter."""
    size = 16
    while size < 4 * entries:
        size *= 2
    return np.full(size, -1, np.int32)


@inline_kernel
def probe(slots: Array, keys: Array, key: Any) -> Any:
    """Return the slot that holds the index of `key` in `keys`, or the empty one it belongs in."""
    mask = np.uint64(slots.size - 1)
    slot = key & mask
    while slots[slot] >= 0 and keys[np.uint32(slots[slot])] != key:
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
    """Return each row's code and each code's first row. Stop at the first key past `limit`."""
    codes = np.empty(hashes.size, np.int32)
    keys = np.empty(min(hashes.size, limit + 1), np.uint64)
    first_rows = np.empty(keys.size, np.int64)
    slots = make_slots(min(keys.size, _INITIAL_KEYS))
    key_count = 0
    row = 0
    while True:
        while row < hashes.size and key_count <= limit and 4 * key_count <= slots.size:
            slot = probe(slots, keys, hashes[row])
            if slots[slot] < 0:
                slots[slot] = key_count
                keys[key_count] = hashes[row]
                first_rows[key_count] = row
                key_count += 1
            codes[row] = slots[slot]
            row += 1
        if row == hashes.size or key_count > limit:
            return codes, first_rows[:key_count]
        # The table is a quarter full, so its keys move to a larger one.
        slots = make_slots(min(4 * key_count, keys.size))
        for code in range(key_count):
            slots[probe(slots, keys, keys[code])] = code


def find_hashes(keys: Array, hashes: Array) -> Array:
    """Return the index of each hash among the distinct hashes `keys`, or -1 where it is absent."""
    return _find_hashes(as_readonly(keys), as_readonly(hashes))


@kernel
def _find_hashes(keys: Array, hashes: Array) -> Array:
    # Where there are many look-ups for each key, a sparser table is worth filling.
    slots = make_slots(max(keys.size, min(hashes.size // 16, 4 * keys.size)))
    for index in range(keys.size):
        slots[probe(slots, keys, keys[index])] = index
    indices = np.empty(hashes.size, np.int32)
    for row in range(hashes.size):
        indices[row] = slots[probe(slots, keys, hashes[row])]
    return indices


def gather(values: Array, indices: Array, absent: Any = 0) -> Array:
    """Return `values[indices]`, with `absent` where an index is -1."""
    return np.append(values, np.array(absent, values.dtype))[indices]


def sum_by_code(codes: Array, weights: Array, size: int) -> Array:
    """Return the exact sum of the rows' weights for each code below `size`.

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
    """Return the rows in a stable order by code, and the `starts` of each code's run in it."""
    return _sort_by_code(as_readonly(codes), size)


@kernel
def _sort_by_code(codes: Array, size: int) -> tuple[Array, Array]:
    # In this counting sort, `starts[code + 1]` is where the code's next row goes. So it ends up
    # as the start of the following code.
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
    """Return an iterator that gives, for each code below `size`, its ascending row numbers."""
    order, starts = sort_by_code(codes, size)
    return (order[start:end] for start, end in pairwise(starts.tolist()))

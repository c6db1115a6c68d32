"""Hash tables over key hashes, which are uniform already and so index a table directly."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np

from beam_sketch.core._kernel import Array, as_readonly, inline_kernel, kernel


@inline_kernel
def make_slots(entries: int) -> Array:
    """An empty open-addressing table, at most a quarter full with this many entries."""
    size = 16
    while size < 4 * entries:
        size *= 2
    return np.full(size, -1, np.int32)


@inline_kernel
def probe(slots: Array, keys: Array, key: Any) -> Any:
    """The slot that holds the index of `key` in `keys`, or the empty one where it belongs."""
    mask = np.uint64(slots.size - 1)
    slot = key & mask
    while slots[slot] >= 0 and keys[np.uint32(slots[slot])] != key:
        slot = (slot + np.uint64(1)) & mask
    return slot


@kernel
def _factorize(hashes: Array, limit: int) -> tuple[Array, Array]:
    codes = np.empty(hashes.size, np.int32)
    keys = np.empty(min(hashes.size, limit + 1), np.uint64)
    firsts = np.empty(keys.size, np.int64)
    slots = make_slots(min(keys.size, 1024))
    count = row = 0
    while True:
        while row < hashes.size and count <= limit and 4 * count <= slots.size:
            slot = probe(slots, keys, hashes[row])
            if slots[slot] < 0:
                slots[slot], keys[count], firsts[count] = count, hashes[row], row
                count += 1
            codes[row] = slots[slot]
            row += 1
        if row == hashes.size or count > limit:
            return codes, firsts[:count]
        slots = make_slots(min(4 * count, keys.size))
        for code in range(count):
            slots[probe(slots, keys, keys[code])] = code


def factorize(hashes: Array) -> tuple[Array, Array]:
    """Number the distinct keys by first appearance: each row's code, and each code's first row."""
    return _factorize(as_readonly(hashes), len(hashes))


def factorize_up_to(hashes: Array, limit: int) -> tuple[Array, Array] | None:
    """As `factorize`, but give up early with None if more than `limit` keys are distinct."""
    codes, firsts = _factorize(as_readonly(hashes), limit)
    return None if len(firsts) > limit else (codes, firsts)


@kernel
def _find(keys: Array, hashes: Array) -> Array:
    slots = make_slots(max(keys.size, min(hashes.size // 16, 4 * keys.size)))
    for index in range(keys.size):
        slots[probe(slots, keys, keys[index])] = index
    found = np.empty(hashes.size, np.int32)
    for row in range(hashes.size):
        found[row] = slots[probe(slots, keys, hashes[row])]
    return found


def find_hashes(keys: Array, hashes: Array) -> Array:
    """The index in `keys`, which are distinct, of each hash; -1 where it is absent."""
    return _find(as_readonly(keys), as_readonly(hashes))


@kernel
def _sum_by_code(codes: Array, weights: Array, size: int) -> Array:
    sums = np.zeros(size + 1, weights.dtype)
    for row in range(codes.size):
        sums[np.uint32(codes[row] + 1)] += weights[row] if weights.size else 1
    return sums[1:]


def sum_by_code(codes: Array, weights: Array, size: int) -> Array:
    """The exact sum of weights for each code below `size`, passing over the code -1."""
    return _sum_by_code(as_readonly(codes), as_readonly(weights), size)


def gather(values: Array, indices: Array, absent: Any = 0) -> Array:
    """`values[indices]`, with `absent` where an index is -1."""
    return np.append(values, np.array(absent, values.dtype))[indices]


@kernel
def _sort_by_code(codes: Array, size: int) -> tuple[Array, Array]:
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


def sort_by_code(codes: Array, size: int) -> tuple[Array, Array]:
    """The rows in a stable order by code, and where each code starts in it, with the end."""
    return _sort_by_code(as_readonly(codes), size)


def split_rows_by_code(codes: Array, size: int) -> Iterator[Array]:
    """For each code below `size`, the ascending numbers of its rows."""
    order, starts = sort_by_code(codes, size)
    return (order[start:end] for start, end in pairwise(starts.tolist()))

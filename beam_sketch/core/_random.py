"""Seeded hash functions. They are part of the stored format, so they rest on Murmur alone."""

import functools
from typing import Any

import numpy as np

from beam_sketch.core._kernel import Array, frozen, inlined, kernel
from beam_sketch.core._murmur import hash_words


@functools.lru_cache(maxsize=256)
def seeded_words(seed: int, count: int, stream: int = 0) -> Array:
    """`count` random 64-bit words. Each `stream` of a seed is independent of the others."""
    counters = np.empty((3, count), np.uint64)
    counters[0], counters[1], counters[2] = seed, stream, np.arange(count)
    return frozen(hash_words(counters, 0))


@functools.lru_cache(maxsize=256)
def multipliers(seed: int, count: int, stream: int = 0) -> Array:
    """One odd multiplier for each of `count` hash functions."""
    return frozen(seeded_words(seed, count, stream) | np.uint64(1))


@inlined
def bucket(key: Any, multiplier: Any, size: int) -> Any:
    """Multiply-shift: the bucket, below `size` < 2**32, of a key hash."""
    return (((key * multiplier) >> np.uint64(32)) * np.uint64(size)) >> np.uint64(32)


@kernel
def buckets_of(hashes: Array, functions: Array, size: int) -> Array:
    """The bucket of each key under each hash function, one row a function."""
    result = np.empty((functions.size, hashes.size), np.int32)
    for function in range(functions.size):
        for row in range(hashes.size):
            result[function, row] = bucket(hashes[row], functions[function], size)
    return result

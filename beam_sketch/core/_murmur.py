"""MurmurHash3 x64 over Arrow buffers. A hash is the first 64 bits, `mmh3.hash64(...)[0]`.

Seeded hash functions. They are part of the stored format, so they rest on Murmur alone.
"""

import functools
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from beam_sketch.core._kernel import Array, as_readonly, inline_kernel, kernel

_C1 = np.uint64(0x87C37B91114253D5)
_C2 = np.uint64(0x4CF5AD432745937F)
_ZERO = np.uint64(0)
_UNWANTED = np.empty(0, np.uint64)
_FIRST_BYTES = np.array([(1 << 8 * count) - 1 for count in range(9)], dtype=np.uint64)


def _define_load(context: Any, data: Any, offset: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array = context.make_array(signature.args[0])(context, builder, arguments[0])
        address = builder.gep(array.data, [arguments[1]])
        return builder.load(builder.bitcast(address, ir.IntType(64).as_pointer()), align=1)

    return types.uint64(data, types.int64), generate


_load_word = intrinsic(_define_load)


@inline_kernel
def _rotate(word: Any, bits: int) -> Any:
    return (word << np.uint64(bits)) | (word >> np.uint64(64 - bits))


@inline_kernel
def scramble(word: Any) -> Any:
    """Murmur's finaliser: a bijection on 64 bits in which every bit affects every other."""
    word = (word ^ (word >> np.uint64(33))) * np.uint64(0xFF51AFD7ED558CCD)
    word = (word ^ (word >> np.uint64(33))) * np.uint64(0xC4CEB9FE1A85EC53)
    return word ^ (word >> np.uint64(33))


@inline_kernel
def _block(low: Any, high: Any, first: Any, second: Any) -> tuple[Any, Any]:
    low = _rotate(low ^ (_rotate(first * _C1, 31) * _C2), 27) + high
    low = low * np.uint64(5) + np.uint64(0x52DCE729)
    high = _rotate(high ^ (_rotate(second * _C2, 33) * _C1), 31) + low
    return low, high * np.uint64(5) + np.uint64(0x38495AB5)


@inline_kernel
def _finish(low: Any, high: Any, first: Any, second: Any, length: int) -> tuple[Any, Any]:
    low ^= (_rotate(first * _C1, 31) * _C2) ^ np.uint64(length)
    high ^= (_rotate(second * _C2, 33) * _C1) ^ np.uint64(length)
    low += high
    low, high = scramble(low), scramble(high + low)
    return low + high, low + high + high


def hash_strings(offsets: Array, data: Array, seed: int, rests: Array = _UNWANTED) -> Array:
    """Hash each `data[offsets[i]:offsets[i + 1]]`. `rests` is filled with the other 64 bits."""
    # NumPy asks for huge pages where Numba would not, which halves the time for a long column.
    return _hash_strings(offsets, data, seed, np.empty(offsets.size - 1, np.uint64), rests)


@kernel
def _hash_strings(offsets: Array, data: Array, seed: int, hashes: Array, rests: Array) -> Array:
    for row in range(hashes.size):
        at, end = np.int64(offsets[row]), np.int64(offsets[row + 1])
        length = end - at
        low = high = np.uint64(seed)
        while end - at >= 16:
            low, high = _block(low, high, _load_word(data, at), _load_word(data, at + 8))
            at += 16
        rest = int(end - at)
        if at + 16 <= data.size:
            first = _load_word(data, at) & _FIRST_BYTES[np.uint64(min(rest, 8))]
            second = _load_word(data, at + 8) & _FIRST_BYTES[np.uint64(max(rest - 8, 0))]
        else:  # A whole-word load would run past the buffer.
            first = second = _ZERO
            for index in range(rest):
                byte = np.uint64(data[at + index]) << np.uint64(8 * (index & 7))
                if index < 8:
                    first |= byte
                else:
                    second |= byte
        hashes[row], high = _finish(low, high, first, second, int(length))
        if rests.size:
            rests[row] = high
    return hashes


@kernel
def hash_word(words: Array, seed: int) -> Array:
    """Hash each integer as 8 little-endian bytes."""
    hashes = np.empty(words.size, np.uint64)
    for row in range(words.size):
        hashes[row] = _finish(
            np.uint64(seed), np.uint64(seed), np.uint64(np.int64(words[row])), _ZERO, 8
        )[0]
    return hashes


@kernel
def hash_word_high(words: Array, seed: int) -> Array:
    """The 64 bits of each hash that `hash_word` leaves out."""
    rests = np.empty(words.size, np.uint64)
    for row in range(words.size):
        rests[row] = _finish(np.uint64(seed), np.uint64(seed), words[row], _ZERO, 8)[1]
    return rests


@kernel
def hash_words(words: Array, seed: int) -> Array:
    """Hash each column of a matrix of 64-bit words as their joined little-endian bytes."""
    count, rows = words.shape
    hashes = np.empty(rows, np.uint64)
    for row in range(rows):
        low = high = np.uint64(seed)
        for part in range(0, count - 1, 2):
            low, high = _block(low, high, words[part, row], words[part + 1, row])
        last = words[count - 1, row] if count & 1 else _ZERO
        hashes[row] = _finish(low, high, last, _ZERO, 8 * count)[0]
    return hashes


@functools.lru_cache(maxsize=256)
def derive_words(seed: int, count: int, stream: int = 0) -> Array:
    """`count` random 64-bit words. Each `stream` of a seed is independent of the others."""
    counters = np.empty((3, count), np.uint64)
    counters[0], counters[1], counters[2] = seed, stream, np.arange(count)
    return as_readonly(hash_words(counters, 0))


@functools.lru_cache(maxsize=256)
def derive_multipliers(seed: int, count: int, stream: int = 0) -> Array:
    """One odd multiplier for each of `count` hash functions."""
    return as_readonly(derive_words(seed, count, stream) | np.uint64(1))


@inline_kernel
def to_bucket(key: Any, multiplier: Any, size: int) -> Any:
    """Multiply-shift: the bucket, below `size` < 2**32, of a key hash."""
    return (((key * multiplier) >> np.uint64(32)) * np.uint64(size)) >> np.uint64(32)


@kernel
def assign_buckets(hashes: Array, functions: Array, size: int) -> Array:
    """The bucket of each key under each hash function, one row a function."""
    result = np.empty((functions.size, hashes.size), np.int32)
    for function in range(functions.size):
        for row in range(hashes.size):
            result[function, row] = to_bucket(hashes[row], functions[function], size)
    return result

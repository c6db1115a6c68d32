"""MurmurHash3 (x64, 128 bits) over whole columns, and seeded hash functions built on it.

Murmur's state and its result are two 64-bit words, here `low` and `high`. Our hash is the low
word, which is `mmh3.hash64(...)[0]`. Only the HLL sketch of DataSketches needs the high word too.

All of this is part of the stored format. That is why the seeded functions rest on Murmur alone,
and not on NumPy's random numbers, which may change.
"""

import functools
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from beam_sketch.core._kernel import Array, as_readonly, inline_kernel, kernel

# These, and the other constants of the mixing steps below, are those of Murmur's reference code.
_C1 = np.uint64(0x87C37B91114253D5)
_C2 = np.uint64(0x4CF5AD432745937F)
_ZERO = np.uint64(0)
_NO_HIGH_WORDS = np.empty(0, np.uint64)
# Mask `n` keeps the first `n` bytes of a little-endian word.
_BYTE_MASKS = np.array([(1 << 8 * count) - 1 for count in range(9)], dtype=np.uint64)


def _define_load_word(context: Any, data: Any, offset: Any) -> Any:
    """Define an intrinsic that reads the 8 bytes at `data[offset]`, aligned or not, as a word.

    An *intrinsic* is LLVM code that kernels call like a function. Numba passes the types of the
    arguments here, and gets back the signature and the function that writes the code.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array = context.make_array(signature.args[0])(context, builder, arguments[0])
        address = builder.gep(array.data, [arguments[1]])
        return builder.load(builder.bitcast(address, ir.IntType(64).as_pointer()), align=1)

    return types.uint64(data, types.int64), generate


_load_word = intrinsic(_define_load_word)


@inline_kernel
def _rotate_left(word: Any, bits: int) -> Any:
    return (word << np.uint64(bits)) | (word >> np.uint64(64 - bits))


@inline_kernel
def scramble(word: Any) -> Any:
    """Apply Murmur's finaliser: a bijection on 64 bits in which every bit affects every other."""
    word = (word ^ (word >> np.uint64(33))) * np.uint64(0xFF51AFD7ED558CCD)
    word = (word ^ (word >> np.uint64(33))) * np.uint64(0xC4CEB9FE1A85EC53)
    return word ^ (word >> np.uint64(33))


@inline_kernel
def _mix_block(low: Any, high: Any, first: Any, second: Any) -> tuple[Any, Any]:
    """Return the state after 16 more bytes, which are the words `first` and `second`."""
    low = _rotate_left(low ^ (_rotate_left(first * _C1, 31) * _C2), 27) + high
    low = low * np.uint64(5) + np.uint64(0x52DCE729)
    high = _rotate_left(high ^ (_rotate_left(second * _C2, 33) * _C1), 31) + low
    return low, high * np.uint64(5) + np.uint64(0x38495AB5)


@inline_kernel
def _finish(low: Any, high: Any, first: Any, second: Any, length: int) -> tuple[Any, Any]:
    """Return both words of the hash of an input that is `length` bytes long.

    `first` and `second` hold the bytes after the last whole block, padded with zeros.
    """
    low ^= (_rotate_left(first * _C1, 31) * _C2) ^ np.uint64(length)
    high ^= (_rotate_left(second * _C2, 33) * _C1) ^ np.uint64(length)
    low += high
    high = scramble(high + low)
    low = scramble(low)
    return low + high, low + high + high


def hash_strings(
    offsets: Array, data: Array, seed: int, high_words: Array = _NO_HIGH_WORDS
) -> Array:
    """Hash each `data[offsets[i]:offsets[i + 1]]`, and fill `high_words` unless it is empty."""
    # NumPy asks for huge pages where Numba would not, which halves the time for a long column.
    hashes = np.empty(offsets.size - 1, np.uint64)
    return _hash_strings(offsets, data, seed, hashes, high_words)


@kernel
def _hash_strings(
    offsets: Array, data: Array, seed: int, hashes: Array, high_words: Array
) -> Array:
    for row in range(hashes.size):
        position = np.int64(offsets[row])
        end = np.int64(offsets[row + 1])
        length = end - position
        low = high = np.uint64(seed)
        while end - position >= 16:
            first = _load_word(data, position)
            second = _load_word(data, position + 8)
            low, high = _mix_block(low, high, first, second)
            position += 16
        tail_length = int(end - position)
        if position + 16 <= data.size:  # Load two whole words, and mask off what follows the text.
            first = _load_word(data, position) & _BYTE_MASKS[np.uint64(min(tail_length, 8))]
            second = _load_word(data, position + 8)
            second &= _BYTE_MASKS[np.uint64(max(tail_length - 8, 0))]
        else:  # A whole-word load would run past the buffer.
            first = second = _ZERO
            for index in range(tail_length):
                byte = np.uint64(data[position + index]) << np.uint64(8 * (index & 7))
                if index < 8:
                    first |= byte
                else:
                    second |= byte
        hashes[row], high = _finish(low, high, first, second, int(length))
        if high_words.size:
            high_words[row] = high
    return hashes


@kernel
def hash_word(words: Array, seed: int) -> Array:
    """Hash each integer as 8 little-endian bytes."""
    hashes = np.empty(words.size, np.uint64)
    for row in range(words.size):
        word = np.uint64(np.int64(words[row]))
        hashes[row] = _finish(np.uint64(seed), np.uint64(seed), word, _ZERO, 8)[0]
    return hashes


@kernel
def hash_word_high(words: Array, seed: int) -> Array:
    """Return the high word of each hash, which `hash_word` leaves out."""
    high_words = np.empty(words.size, np.uint64)
    for row in range(words.size):
        high_words[row] = _finish(np.uint64(seed), np.uint64(seed), words[row], _ZERO, 8)[1]
    return high_words


@kernel
def hash_words(words: Array, seed: int) -> Array:
    """Hash each row's 64-bit words as their joined little-endian bytes. `words` is [part, row]."""
    part_count, row_count = words.shape
    hashes = np.empty(row_count, np.uint64)
    for row in range(row_count):
        low = high = np.uint64(seed)
        for part in range(0, part_count - 1, 2):
            low, high = _mix_block(low, high, words[part, row], words[part + 1, row])
        tail = words[part_count - 1, row] if part_count & 1 else _ZERO
        hashes[row] = _finish(low, high, tail, _ZERO, 8 * part_count)[0]
    return hashes


@functools.lru_cache(maxsize=256)
def derive_words(seed: int, count: int, stream: int = 0) -> Array:
    """Return `count` 64-bit words that look random: word `i` is the hash of (seed, stream, i).

    A `stream` is any number that names a use of the seed, so that two uses get unrelated words.
    The result is cached, and so read-only.
    """
    inputs = np.empty((3, count), np.uint64)
    inputs[0] = seed
    inputs[1] = stream
    inputs[2] = np.arange(count)
    return as_readonly(hash_words(inputs, 0))


@functools.lru_cache(maxsize=256)
def derive_multipliers(seed: int, count: int, stream: int = 0) -> Array:
    """Return `count` random odd multipliers. Each defines one hash function for `to_bucket`."""
    return as_readonly(derive_words(seed, count, stream) | np.uint64(1))


@inline_kernel
def to_bucket(key_hash: Any, multiplier: Any, size: int) -> Any:
    """Map a key's hash to a bucket below `size`, by multiply-shift. `size` is below 2**32."""
    # The product's top 32 bits are a fraction of 2**32, which is scaled to `size` without dividing.
    return (((key_hash * multiplier) >> np.uint64(32)) * np.uint64(size)) >> np.uint64(32)


@kernel
def assign_buckets(hashes: Array, multipliers: Array, size: int) -> Array:
    """Return a matrix whose entry `[f, i]` is the bucket of key `i` under hash function `f`."""
    buckets = np.empty((multipliers.size, hashes.size), np.int32)
    for function in range(multipliers.size):
        for row in range(hashes.size):
            buckets[function, row] = to_bucket(hashes[row], multipliers[function], size)
    return buckets

"""A faster way to the series of a long stream without ties, at order 3.

The alphabet is padded to a multiple of 8, and its size reaches the kernels as the length of a
tuple. That makes it a constant to the compiler, which then needs no loop around the vector adds.
"""

from typing import Any

import numpy as np

from beam_sketch.core._kernel import Array, frozen, kernel
from beam_sketch.sketches.ordered._lanes import add_lanes

# Below this, the general kernel is done before this one has been loaded and has padded its arrays.
_LEAST_EVENTS = 65_536
_MOST_LETTERS = 128
# No word occurs 2**31 times in so few events, so a block is counted in 32 bits, twice as fast.
_BLOCK = 2048


def _levels(size: int, dtype: Any) -> tuple[Array, ...]:
    """Zeros for each length of word, aligned: a vector across two cache lines costs double."""
    levels = []
    for length in (1, 2, 3):
        padded = np.zeros(size**length + 16, dtype)
        levels.append(padded[-padded.ctypes.data % 64 // padded.itemsize :][: size**length])
    return tuple(levels)


@kernel
def _count_unweighted(
    codes: Array,
    side: tuple[int, ...],
    units: Array,
    levels: tuple[Array, ...],
    block: tuple[Array, ...],
) -> None:
    size = len(side)
    (first, second, third), (ones, twos, threes) = levels, block
    for start in range(0, codes.size, _BLOCK):
        for code in codes[start : start + _BLOCK]:
            row = code * size
            for middle in range(size):
                add_lanes(threes, (row + middle) * size, twos, middle * size, 1, side)
            add_lanes(twos, row, ones, 0, 1, side)
            add_lanes(ones, 0, units, row, 1, side)
        for cell in range(threes.size):
            third[cell] += threes[cell]
            threes[cell] = 0
        for row in range(size * size):
            add_lanes(third, row * size, first, 0, twos[row], side)
            add_lanes(third, row * size, second, row % size * size, ones[row // size], side)
        for row in range(size * size):
            second[row] += twos[row] + ones[row // size] * first[row % size]
            twos[row] = 0
        for letter in range(size):
            first[letter] += ones[letter]
            ones[letter] = 0


@kernel
def _weighted_exp(
    codes: Array, weights: Array, side: tuple[int, ...], units: Array, levels: tuple[Array, ...]
) -> None:
    size = len(side)
    first, second, third = levels
    for event in range(codes.size):
        row, weight = codes[event] * size, weights[event]
        # The longest words take the pairs as they stand part of the way through the event.
        add_lanes(second, row, first, 0, weight / 2, side)
        add_lanes(second, row, units, row, weight * weight / 6, side)
        for middle in range(size):
            add_lanes(third, (row + middle) * size, second, middle * size, weight, side)
        add_lanes(second, row, first, 0, weight / 2, side)
        add_lanes(second, row, units, row, weight * weight / 3, side)
        add_lanes(first, 0, units, row, weight, side)


def suits(order: int, letters: int, events: int, weighted: bool, exp: bool) -> bool:
    fits = order == 3 and letters <= _MOST_LETTERS
    return fits and events >= _LEAST_EVENTS and (exp or not weighted)


def series_of(codes: Array, weights: Array, letters: int, exp: bool, dtype: Any) -> Array:
    """The series of these events alone."""
    side = (0,) * (-(-letters // 8) * 8)
    levels = _levels(len(side), dtype)
    # Adding a unit vector is faster than storing one cell, which the next load would await.
    units = np.eye(len(side), dtype=dtype if weights.size else np.int32).ravel()
    if weights.size:
        _weighted_exp(frozen(codes), weights, side, units, levels)
    else:
        _count_unweighted(frozen(codes), side, units, levels, _levels(len(side), np.int32))
    first, second, third = (
        level.reshape((len(side),) * length)[(slice(letters),) * length]
        for length, level in enumerate(levels, 1)
    )
    if exp and not weights.size:
        # One event may also stand for a run of k equal letters, and then counts 1 / k!.
        same = np.arange(letters)
        third[same, same, :] += second / 2
        third[:, same, same] += second / 2
        third[same, same, same] += first / 6
        second[same, same] += first / 2
    return np.concatenate([np.ones(1, dtype), first, second.ravel(), third.ravel()])

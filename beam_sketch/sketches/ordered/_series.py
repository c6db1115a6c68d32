"""Truncated power series in letters that do not commute.

A series is a flat array: the empty word, then the words of each length. Within a length the last
letter is the most significant digit, so the words that one event touches are contiguous.
Functions take one series a row, as a sketch has one for each hash function.

One vector instruction for a short run of cells, which the compiler would add one by one.

A faster way to the series of a long stream without ties, at order 3.

The alphabet is padded to a multiple of 8, and its size reaches the kernels as the length of a
tuple. That makes it a constant to the compiler, which then needs no loop around the vector adds.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from beam_sketch.core._kernel import Array, as_readonly, inline_kernel, kernel

# How an event stands to the one before it.
TIED, LATER, NEW_GROUP = 0, 1, 2


def level_starts(letters: int, order: int) -> list[int]:
    """Where the words of each length from 0 to `order` start, then the size of the series."""
    starts = [0]
    for length in range(order + 1):
        starts.append(starts[-1] + letters**length)
    return starts


def identity(rows: int, letters: int, order: int, dtype: Any) -> Array:
    """The series of the empty stream."""
    series = np.zeros((rows, level_starts(letters, order)[-1]), dtype)
    series[:, 0] = 1
    return series


def multiply(first: Array, second: Array, letters: int, order: int) -> Array:
    """The series of one stream followed by another."""
    starts = level_starts(letters, order)
    product = np.zeros(first.shape, np.result_type(first, second))
    for length in range(order + 1):
        for tail in range(length + 1):
            heads = first[:, None, starts[length - tail] : starts[length - tail + 1]]
            tails = second[:, starts[tail] : starts[tail + 1], None]
            product[:, starts[length] : starts[length + 1]] += (tails * heads).reshape(
                len(first), letters**length
            )
    return product


def logarithm(series: Array, letters: int, order: int) -> Array:
    """log(1 + x) = x - x**2 / 2 + ..., which ends because x has no empty word."""
    rest = series.copy()
    rest[:, 0] = 0
    total, power = rest.copy(), rest
    for exponent in range(2, order + 1):
        power = multiply(power, rest, letters, order)
        total -= (-1) ** exponent / exponent * power
    return total


def rename(series: Array, mappings: Array, letters: int, order: int) -> Array:
    """One series under each row of `mappings`, which sends its letters to `letters` new ones."""
    old, new = level_starts(mappings.shape[1], order), level_starts(letters, order)
    renamed = identity(len(mappings), letters, order, series.dtype)
    for target, mapping in zip(renamed, mappings.astype(np.int64), strict=True):
        words = np.zeros(1, np.int64)
        for length in range(1, order + 1):
            words = (mapping[:, None] * letters ** (length - 1) + words).ravel()
            np.add.at(target, new[length] + words, series[old[length] : old[length + 1]])
    return renamed


@inline_kernel
def _add_scaled(target: Array, to: int, source: Array, start: int, count: int, by: Any) -> None:
    for cell in range(np.uint64(count)):
        target[np.uint64(to) + cell] += by * source[np.uint64(start) + cell]


@inline_kernel
def _close_group(series: Array, closed: Array) -> None:
    """Set the shorter words aside. The longest feed no others, so they go on adding up."""
    for cell in range(1, closed.size):
        closed[cell] += series[cell]
        series[cell] = 0


@inline_kernel
def _end_of_tie(marks: Array, first: int) -> int:
    end = first + 1
    while end < marks.size and marks[end] == TIED:
        end += 1
    return end


@kernel
def advance_subsequence(
    series: Array, starts: Array, codes: Array, weights: Array, marks: Array
) -> None:
    """Multiply by 1 + the sum of each step's events. No marks means one event a step."""
    order = starts.size - 2
    closed = np.zeros(starts[order], series.dtype)
    first = 0
    while first < codes.size:
        if marks.size and marks[first] == NEW_GROUP:
            _close_group(series, closed)
        end = _end_of_tie(marks, first)
        for length in range(order, 0, -1):
            shorter, count = starts[length - 1], starts[length] - starts[length - 1]
            for event in range(first, end):
                weight = weights[event] if weights.size else 1
                to = starts[length] + codes[event] * count
                _add_scaled(series, to, series, shorter, count, weight)
        first = end
    _add_scaled(series, 0, closed, 0, closed.size, 1)


@kernel
def advance_exp(series: Array, starts: Array, codes: Array, weights: Array, marks: Array) -> None:
    """Multiply by the exponential of the sum of each step's events."""
    order = starts.size - 2
    closed, scratch = np.zeros(starts[order]), np.ones(starts[order])
    inverse = 1.0 / np.arange(1, order + 2)
    first = 0
    while first < codes.size:
        if marks.size and marks[first] == NEW_GROUP:
            _close_group(series, closed)
        end = _end_of_tie(marks, first)
        for length in range(order, 0, -1):
            if end == first + 1:
                weight = weights[first] if weights.size else 1.0
                to, term = starts[length], 1.0
                for power in range(length):
                    shorter = starts[length - power - 1]
                    count = starts[length - power] - shorter
                    to += codes[first] * count
                    term *= weight * inverse[power]
                    _add_scaled(series, to, series, shorter, count, term)
                continue
            # Horner's rule, with the partial results in `scratch`.
            for inner in range(1, length + 1):
                shorter, count = starts[inner - 1], starts[inner] - starts[inner - 1]
                target = series if inner == length else scratch
                if inner < length:
                    for cell in range(starts[inner], starts[inner + 1]):
                        scratch[cell] = series[cell]
                for event in range(first, end):
                    term = (weights[event] if weights.size else 1.0) * inverse[length - inner]
                    to = starts[inner] + codes[event] * count
                    _add_scaled(target, to, scratch, shorter, count, term)
        first = end
    _add_scaled(series, 0, closed, 0, closed.size, 1.0)


@kernel
def advance_each(
    series: Array, starts: Array, events: tuple[Array, Array, Array], ends: Array, exp: bool
) -> None:
    """Advance each row of `series` by its own run of the (codes, weights, no marks)."""
    codes, weights, marks = events
    for row in range(ends.size):
        run = slice(ends[row - 1] if row else 0, ends[row])
        if exp:
            advance_exp(series[row], starts, codes[run], weights[run], marks[run])
        else:
            advance_subsequence(series[row], starts, codes[run], weights[run], marks[run])


def _define(context: Any, target: Any, to: Any, source: Any, start: Any, by: Any, side: Any) -> Any:
    """target[to : to + len(side)] += by * source[start : start + len(side)], without checks."""
    if source.dtype != target.dtype:
        return None
    floating = isinstance(target.dtype, types.Float)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = ir.VectorType(context.get_value_type(target.dtype), len(side))
        into, out_of = (
            builder.bitcast(
                builder.gep(
                    context.make_array(signature.args[at])(context, builder, arguments[at]).data,
                    [arguments[at + 1]],
                ),
                vector.as_pointer(),
            )
            for at in (0, 2)
        )
        factors = ir.Constant(vector, None)
        for lane in range(len(side)):
            factors = builder.insert_element(factors, arguments[4], ir.IntType(32)(lane))
        multiply, add = (builder.fmul, builder.fadd) if floating else (builder.mul, builder.add)
        term = multiply(builder.load(out_of, align=1), factors)
        builder.store(add(builder.load(into, align=1), term), into, align=1)
        return context.get_dummy_value()

    return types.none(target, types.int64, source, types.int64, target.dtype, side), generate


add_lanes = intrinsic(_define)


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
        _weighted_exp(as_readonly(codes), weights, side, units, levels)
    else:
        _count_unweighted(as_readonly(codes), side, units, levels, _levels(len(side), np.int32))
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

"""Truncated power series in letters that do not commute.

A series is a flat array: the empty word, then the words of each length. Within a length the last
letter is the most significant digit, so the words that one event touches are contiguous.
Functions take one series a row, as a sketch has one for each hash function.
"""

from typing import Any

import numpy as np

from beam_sketch.core._kernel import Array, inlined, kernel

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


@inlined
def _add_scaled(target: Array, to: int, source: Array, start: int, count: int, by: Any) -> None:
    for cell in range(np.uint64(count)):
        target[np.uint64(to) + cell] += by * source[np.uint64(start) + cell]


@inlined
def _close_group(series: Array, closed: Array) -> None:
    """Set the shorter words aside. The longest feed no others, so they go on adding up."""
    for cell in range(1, closed.size):
        closed[cell] += series[cell]
        series[cell] = 0


@inlined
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

"""Weighted draws that are exact for integer weights, and that never subtract a float."""

from typing import Any

import numpy as np

from beam_sketch.core._kernel import Array, kernel
from beam_sketch.core._murmur import scramble

_STEP = np.uint64(0x9E3779B97F4A7C15)


def generator(word: int | None, purpose: int) -> Array:
    """The state of a counter-based generator."""
    return np.array([word or 0, purpose << 56], np.uint64)


@kernel
def _next(state: Array) -> Any:
    state[1] += np.uint64(1)
    return scramble(scramble(state[1] * _STEP) ^ state[0])


@kernel
def _first_wins(state: Array, first: Any, second: Any) -> bool:
    """True with probability first / (first + second)."""
    if first == 0 or second == 0:
        return bool(second == 0)
    if isinstance(first, float):
        # The lighter side is tested, where a float has the most digits to spare.
        light = (_next(state) + 0.5) * 2.0**-64 * (first + second) < min(first, second)
        return bool(light == (first < second))
    total = np.uint64(first + second)
    # Words below this would make the low remainders more likely.
    uneven, word = (np.uint64(0) - total) % total, _next(state)
    while word < uneven:
        word = _next(state)
    return bool(word % total < np.uint64(first))


@kernel
def draw(state: Array, weights: Array, count: int, replace: bool) -> tuple[Array, Any]:
    """`count` rows by weight, down a tree of sums, and the weight that is left."""
    size = weights.size
    tree = np.zeros(2 * size, weights.dtype)
    for row in range(size):
        tree[size + row] = weights[row]
    for node in range(size - 1, 0, -1):
        tree[node] = tree[2 * node] + tree[2 * node + 1]
    drawn = np.empty(count, np.int64)
    for number in range(count):
        node = 1
        while node < size:
            node = 2 * node + (0 if _first_wins(state, tree[2 * node], tree[2 * node + 1]) else 1)
        drawn[number] = node - size
        if not replace:
            tree[node] = 0
            while node > 1:
                node //= 2
                tree[node] = tree[2 * node] + tree[2 * node + 1]
    return drawn, tree[1]


@kernel
def interleave(state: Array, ours: Array, theirs: Array, count: int) -> tuple[Array, int]:
    """Draw from two samples, each side by what it has left: `ours[i]` after i draws from it.

    Gives indices into both samples in a row, and how many are ours.
    """
    drawn = np.empty(count, np.int64)
    taken = 0
    for number in range(count):
        other = number - taken
        mine = taken < ours.size - 1
        if mine and (other == theirs.size - 1 or _first_wins(state, ours[taken], theirs[other])):
            drawn[number] = taken
            taken += 1
        else:
            drawn[number] = ours.size - 1 + other
    return drawn, taken


@kernel
def choose_sides(state: Array, totals: Array, count: int) -> Array:
    """For each of `count` slots its index in the first sample or, past that, in the second."""
    drawn = np.arange(count)
    for slot in range(count):
        if not _first_wins(state, totals[0], totals[1]):
            drawn[slot] += count
    return drawn

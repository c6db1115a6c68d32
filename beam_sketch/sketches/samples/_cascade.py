"""Cascade sampling (Vorsanger, chapter 3), and the unit samples that it is built from.

The thesis passes each row down k unit samples. That is the merge below with one row on the other
side. A whole column is sampled first and then merged, which gives the same distribution at a cost
of rows + k * log(rows) in place of rows * k.

Weighted draws that are exact for integer weights, and that never subtract a float.
"""

from typing import Any, Self

import numpy as np

from beam_sketch.core._exports import public
from beam_sketch.core._format import require, stored_number
from beam_sketch.core._kernel import Array, frozen, kernel
from beam_sketch.core._murmur import scramble
from beam_sketch.core._weights import Number, counter_type
from beam_sketch.sketches.samples._sampler import Sampler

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


DRAW, _MERGE = 1, 2


@public()
class CascadeSample(Sampler, kind="cascade_sample"):
    """Keeps a sample of the rows by weight, without replacement and without rounding.

    Each draw picks one of the remaining rows in proportion to its weight. With integer weights,
    updates and merges use only integer arithmetic, so every ordered sample has exactly the right
    probability. It holds only the sampled rows and their weights.

    This is cascade sampling, from chapter 3 of Vorsanger, *Streaming Algorithms for High Throughput
    Massive Datasets* (2017). In a merge, each draw takes the next item of one of the two samples,
    in proportion to the weight that its stream has left. An update samples its column and merges
    that in, so a row does not cost `k` steps as it does in the thesis.

    Args:
      k: How many rows to keep. If there are fewer, it keeps them all.
      seed: The same seed and the same updates give the same sample.

    >>> CascadeSample(k=3).update(["rare", "sure"], [1, 10**18]).items()
    ['sure', 'rare']
    """

    def __init__(self, k: int = 100, *, seed: int = 0) -> None:
        super().__init__(k, seed=seed)
        # The weight outside the sample. The total less the sample would round it away in floats.
        self._rest: Number = 0

    def _draw(self, weights: Array, words: Array) -> Array:
        state = generator(self._stream.word, DRAW)
        drawn, rest = draw(state, frozen(weights), min(self._k, self._rows), False)
        self._rest = rest
        return drawn

    def _remaining(self, dtype: Any) -> Array:
        """The weight that is left before each draw, and after the last."""
        parts = np.append(self._weights.astype(dtype), dtype(self._rest))
        return frozen(np.cumsum(parts[::-1])[::-1])

    def _interleave(self, other: Self, weights: Array, words: Array, word: int) -> Array:
        ours, theirs = self._remaining(weights.dtype.type), other._remaining(weights.dtype.type)
        count = min(self._k, len(weights))
        drawn, taken = interleave(generator(word, _MERGE), ours, theirs, count)
        self._rest = (ours[taken] + theirs[count - taken]).item()
        return drawn

    def _state(self) -> dict[str, Any]:
        return super()._state() | {"rest": self._rest}

    def _restore(self, state: dict[str, Any]) -> None:
        super()._restore(state)
        self._rest = stored_number(state["rest"])
        rounding = 0 if counter_type(self._total) is np.int64 else 1e-6 * self._total
        gap = abs(sum(self._weights.tolist()) + self._rest - self._total)
        require(gap <= rounding, "its weights do not add up")


@public()
class SampleWithReplacement(Sampler, kind="sample_with_replacement"):
    """Keeps independent draws from the rows by weight, so that a row can come more than once.

    Each draw picks a row in proportion to its weight. With integer weights it uses only integer
    arithmetic, so the probabilities are exact.

    Args:
      k: How many draws to keep.
      seed: The same seed and the same updates give the same sample.

    >>> SampleWithReplacement(k=3).update(["rare", "sure"], [1, 10**18]).items()
    ['sure', 'sure', 'sure']
    """

    _replaces = True

    def _draw(self, weights: Array, words: Array) -> Array:
        return draw(generator(self._stream.word, DRAW), frozen(weights), self._k, True)[0]

    def _interleave(self, other: Self, weights: Array, words: Array, word: int) -> Array:
        totals = np.array([self._total, other._total], weights.dtype)
        return choose_sides(generator(word, _MERGE), totals, self._k)

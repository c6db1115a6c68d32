"""What samplers share: their rows, their randomness, and the check that it was not shared.

Samples that keep the rows with the best random keys, which no split or merge order changes.

Cascade sampling (Vorsanger, chapter 3), and the unit samples that it is built from.

The thesis passes each row down k unit samples. That is the merge below with one row on the other
side. A whole column is sampled first and then merged, which gives the same distribution at a cost
of rows + k * log(rows) in place of rows * k.

Weighted draws that are exact for integer weights, and that never subtract a float.
"""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, Self

import numpy as np

from beam_sketch.core._errors import MergeError
from beam_sketch.core._exports import public
from beam_sketch.core._format import read_array, read_key_values, read_total, require
from beam_sketch.core._kernel import Array, as_readonly, kernel
from beam_sketch.core._keys import Column, to_object_array
from beam_sketch.core._murmur import scramble
from beam_sketch.core._parameters import check_fits, check_integer
from beam_sketch.core._results import ResultTable, Selection
from beam_sketch.core._sketch import Sketch
from beam_sketch.core._weights import (
    Number,
    WeightedRows,
    add_totals,
    choose_counter_type,
    read_weighted_rows,
)
from beam_sketch.sketches.shared._drawing import RandomStream
from beam_sketch.sketches.shared._inputs import refuse_weights

# Gives the values of some of an update's rows, so that only the sampled ones are ever built.
ItemBuilder = Callable[[Array], list[Any]]


class Sampler(Sketch):
    """A sample of rows in draw order. Equal items are separate rows, and weight zero is no row."""

    _replaces: ClassVar[bool] = False

    def __init__(self, k: int = 100, *, seed: int = 0) -> None:
        self._k = check_integer("k", k, most=2**30)
        check_fits(self.max_bytes, f"a sample of {k}")
        self._stream = RandomStream(seed)
        self._rows = 0
        self._total: Number = 0
        # The draws. These arrays are replaced, never written to.
        self._items: Array = np.empty(0, object)
        self._weights: Array = np.empty(0, np.int64)
        self._words: Array = np.empty(0, np.uint64)  # Each row's own random word.

    @abc.abstractmethod
    def _draw(self, weights: Array, words: Array) -> Array:
        """The rows that this new sketch samples from one update, in order."""

    @abc.abstractmethod
    def _interleave(self, other: Self, weights: Array, words: Array, word: int) -> Array:
        """The merged sample, as indices into our draws followed by the other's."""

    @property
    def parameters(self) -> dict[str, Any]:
        return {"k": self._k, "seed": self._stream.seed}

    @property
    def max_bytes(self) -> int:
        return 48 * self._k

    @property
    def total(self) -> Number:
        """The sum of all weights."""
        return self._total

    def items(self) -> list[Any]:
        """The sample in the order drawn, so that its first few items are a smaller sample."""
        return list(self._items)

    def update(self, items: Column, weights: Column | None = None) -> Self:
        """Offer some rows to the sample, and return this sketch.

        Args:
          items: A column with one item for each row. Equal items are separate rows.
          weights: Each row's weight; 1 by default. A row of weight zero is never drawn.
        """
        rows = read_weighted_rows(items, weights)
        return self._add(rows, rows.keys.values)

    def merge(self, other: Self) -> Self:
        """Make this a sample of both streams, and return it.

        The two samples must have been drawn independently. A sketch that you construct takes its
        randomness from its seed and its rows, so it is repeatable. But two with the same seed and
        the very same rows hold the same sample. Merging those draws one afresh if it still holds
        all of its rows, and otherwise raises `MergeError`. Give each its own seed.

        A `copy()` of an empty sketch takes fresh randomness instead, and so is independent but not
        repeatable. `SketchCombineFn` starts each accumulator that way; do so in a CombineFn of your
        own.

        Args:
          other: A sample of the same class with the same `k`. Its seed may differ.
        """
        if type(other) is not type(self):
            return super().merge(other)
        if other._k != self._k:
            raise MergeError(
                f"cannot merge {type(self).__name__} sketches that differ in k "
                f"({self._k} and {other._k})"
            )
        self._merge(other.copy() if other is self else other)
        return self

    def _list_results(self, selection: Selection) -> ResultTable:
        return ResultTable({"item": self.items()[: selection.k]})

    def _add(self, rows: WeightedRows, values: ItemBuilder) -> Self:
        add_totals(self._total, rows.total)
        if not rows.total:
            return self
        stream, words = self._stream.advance(rows)
        weights = rows.expand_weights()
        part = self._part(stream, weights, words, values)
        part._total = rows.total
        self._merge(part)
        return self

    def _part(
        self, stream: RandomStream, weights: Array, words: Array, values: ItemBuilder
    ) -> Self:
        part = type(self)(self._k)
        part._stream, part._rows = stream, int(np.count_nonzero(weights))
        drawn = part._draw(weights, words)
        part._items, part._weights = to_object_array(values(drawn)), weights[drawn]
        part._words = words[drawn]
        return part

    def _merge(self, other: Self) -> None:
        total = add_totals(self._total, other._total)
        if not other._rows:
            return
        if not self._rows:
            vars(self).update(vars(other), _stream=self._stream.merge(other._stream))
            return
        # With replacement, each draw comes from one side only, so what the sides share is harmless.
        shares_words = not self._replaces and np.isin(other._words, self._words).any()
        if shares_words and other._rows <= self._k:
            other, shares_words = self._draw_again(other), False
        elif shares_words and self._rows <= self._k:
            vars(self).update(vars(self._draw_again(self)))
            shares_words = False
        stream = self._stream.merge(other._stream)
        weights = np.concatenate([self._weights, other._weights], dtype=choose_counter_type(total))
        words = np.concatenate([self._words, other._words])
        if shares_words and self._repeats_draws(other, weights, words):
            raise MergeError(
                "cannot merge samples that were drawn with one seed from the same values in the "
                "same places, as they repeat each other's draws; give each its own seed (--seed)"
            )
        drawn = self._interleave(other, weights, words, stream.word or 0)
        self._items = np.concatenate([self._items, other._items])[drawn]
        self._weights, self._words = weights[drawn], words[drawn]
        self._stream, self._rows, self._total = stream, self._rows + other._rows, total

    def _repeats_draws(self, other: Self, weights: Array, words: Array) -> bool:
        """Whether a merge would draw with the same randomness twice. The arrays are of both."""
        return self._stream.word == other._stream.word

    def _draw_again(self, twin: Self) -> Self:
        """Give fresh randomness to a sample that still has all its rows."""
        stream = self._stream.merge(twin._stream)
        stream, words = stream.advance(read_weighted_rows(twin._words, None))
        fresh = self._part(stream, twin._weights, words, lambda rows: list(twin._items[rows]))
        fresh._total = twin._total
        return fresh

    def _dump_state(self) -> dict[str, Any]:
        return {
            "stream": self._stream.word,
            "rows": self._rows,
            "total": self._total,
            "items": self._items,
            "weights": self._weights,
            "words": self._words,
        }

    def _load_state(self, state: dict[str, Any]) -> None:
        self._stream = self._stream.restore(state["stream"])
        self._rows, self._total = read_total(state["rows"]), read_total(state["total"])
        size = self._k if self._replaces and self._rows else min(self._k, self._rows)
        self._items = read_key_values(state["items"], size)
        self._weights = read_array(state["weights"], choose_counter_type(self._total), size)
        self._words = read_array(state["words"], np.uint64, size)
        require(bool(self._rows) == bool(self._total), "its rows and total disagree")
        possible = (self._weights > 0) & (self._weights <= self._total * (1 + 1e-9))
        require(possible.all(), "a weight is impossible")


class KeyedSampler(Sampler):
    def _keys(self, weights: Array, words: Array) -> Array:
        return words

    def _draw(self, weights: Array, words: Array) -> Array:
        keys, size = self._keys(weights, words), min(self._k, int(np.count_nonzero(weights)))
        best = np.flatnonzero(keys <= np.partition(keys, size - 1)[size - 1])
        return best[np.lexsort((words[best], keys[best]))[:size]]

    def _interleave(self, other: Self, weights: Array, words: Array, word: int) -> Array:
        return self._draw(weights, words)

    def _repeats_draws(self, other: Self, weights: Array, words: Array) -> bool:
        drawn = words[self._draw(weights, words)]
        return len(np.unique(drawn)) < len(drawn)


@public()
class Reservoir(KeyedSampler, kind="reservoir"):
    """Keeps a uniform random sample of the rows, without replacement.

    Every set of `k` rows is equally likely, and so is every order of them. Each row gets a random
    64-bit number, and only the rows with the least are held.

    Args:
      k: How many rows to keep. If there are fewer, it keeps them all.
      seed: The same seed and the same updates give the same sample.

    >>> Reservoir(k=5).update(range(1000)).items()
    [857, 588, 719, 453, 581]
    """

    def update(self, items: Column, weights: Column | None = None) -> Self:
        """Offer some rows to the sample, and return this sketch.

        Args:
          items: A column with one item for each row. Equal items are separate rows.
          weights: Must be None. To sample by weight, use `RandomKeySample`.
        """
        refuse_weights(self, weights)
        return super().update(items)


@public()
class RandomKeySample(KeyedSampler, kind="random_key_sample"):
    """Keeps a sample of the rows by weight, without replacement (Efraimidis and Spirakis).

    Each draw picks one of the remaining rows in proportion to its weight. To do that, each row gets
    a random exponential number divided by its weight, and only the rows with the least are held.
    These are compared as logarithms, so weights may differ by any factor, and the probabilities are
    right to about 1e-14.

    Args:
      k: How many rows to keep. If there are fewer, it keeps them all.
      seed: The same seed and the same updates give the same sample.

    >>> RandomKeySample(k=2).update(["rare", "sure", "never"], [1, 10**18, 0]).items()
    ['sure', 'rare']
    """

    def _keys(self, weights: Array, words: Array) -> Array:
        uniform = np.minimum((words + 0.5) * 2.0**-64, 1 - 2.0**-53)
        with np.errstate(divide="ignore"):
            keys: Array = np.log(-np.log1p(-uniform)) - np.log(weights)
        return keys


_STEP = np.uint64(0x9E3779B97F4A7C15)


def start_generator(word: int | None, purpose: int) -> Array:
    """The state of a counter-based generator."""
    return np.array([word or 0, purpose << 56], np.uint64)


@kernel
def _next(state: Array) -> Any:
    state[1] += np.uint64(1)
    return scramble(scramble(state[1] * _STEP) ^ state[0])


@kernel
def _toss_weighted_coin(state: Array, first: Any, second: Any) -> bool:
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
            node = 2 * node + (
                0 if _toss_weighted_coin(state, tree[2 * node], tree[2 * node + 1]) else 1
            )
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
        if mine and (
            other == theirs.size - 1 or _toss_weighted_coin(state, ours[taken], theirs[other])
        ):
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
        if not _toss_weighted_coin(state, totals[0], totals[1]):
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
        state = start_generator(self._stream.word, DRAW)
        drawn, rest = draw(state, as_readonly(weights), min(self._k, self._rows), False)
        self._rest = rest
        return drawn

    def _remaining(self, dtype: Any) -> Array:
        """The weight that is left before each draw, and after the last."""
        parts = np.append(self._weights.astype(dtype), dtype(self._rest))
        return as_readonly(np.cumsum(parts[::-1])[::-1])

    def _interleave(self, other: Self, weights: Array, words: Array, word: int) -> Array:
        ours, theirs = self._remaining(weights.dtype.type), other._remaining(weights.dtype.type)
        count = min(self._k, len(weights))
        drawn, taken = interleave(start_generator(word, _MERGE), ours, theirs, count)
        self._rest = (ours[taken] + theirs[count - taken]).item()
        return drawn

    def _dump_state(self) -> dict[str, Any]:
        return super()._dump_state() | {"rest": self._rest}

    def _load_state(self, state: dict[str, Any]) -> None:
        super()._load_state(state)
        self._rest = read_total(state["rest"])
        rounding = 0 if choose_counter_type(self._total) is np.int64 else 1e-6 * self._total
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
        return draw(start_generator(self._stream.word, DRAW), as_readonly(weights), self._k, True)[
            0
        ]

    def _interleave(self, other: Self, weights: Array, words: Array, word: int) -> Array:
        totals = np.array([self._total, other._total], weights.dtype)
        return choose_sides(start_generator(word, _MERGE), totals, self._k)

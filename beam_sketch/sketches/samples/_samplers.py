"""Random samples of rows, which merge into a sample of both streams.

Every row gets a random 64-bit *word* of its own. An update samples its rows into a new sampler and
merges that in. There are two ways to sample:

- A `KeyedSampler` turns each row's word into a sort key and keeps the rows with the least, so no
  split or order of merges changes its sample.
- `CascadeSample` and `SampleWithReplacement` toss weighted coins, which are exact for integer
  weights and never subtract a float.

Cascade sampling is from chapter 3 of Vorsanger's thesis, which passes each row down k samples of
one row each. That is the merge here, with one row on the other side. Sampling a whole column first
gives the same distribution at a cost of rows + k * log(rows), in place of rows * k.

A *draw* is one place in the sample, and *draw order* is the order in which those were filled. A
sampler's `RandomStream` hands out the rows' words. Its own `word` is a hash of the seed and of all
updates so far, or None before the first, and it seeds the coins. A *generator* is the array from
which kernels take their coins; see `start_generator`.
"""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import DTypeLike

from beam_sketch.core._errors import MergeError
from beam_sketch.core._exports import public
from beam_sketch.core._format import read_array, read_key_values, read_total, require
from beam_sketch.core._kernel import Array, as_readonly, kernel
from beam_sketch.core._keys import Column, to_object_array
from beam_sketch.core._murmur import scramble
from beam_sketch.core._parameters import check_fits, check_integer
from beam_sketch.core._results import ResultTable, Selection
from beam_sketch.core._sketch import Sketch
from beam_sketch.core._weights import Number, add_totals, choose_counter_type, read_weighted_rows
from beam_sketch.sketches.shared._drawing import RandomStream
from beam_sketch.sketches.shared._inputs import refuse_weights

# Builds the items of some of an update's rows, so that only the sampled ones are ever built.
ItemBuilder = Callable[[Array], list[Any]]

# The purposes of `start_generator`, which keep the coins of a draw apart from those of a merge.
DRAW_PURPOSE = 1
_MERGE_PURPOSE = 2
# An odd multiplier that spreads consecutive counters over all 64 bits.
_GOLDEN_RATIO_WORD = np.uint64(0x9E3779B97F4A7C15)


class Sampler(Sketch):
    """A sample of rows in draw order. Equal items are separate rows, and weight zero is no row."""

    _with_replacement: ClassVar[bool] = False

    def __init__(self, k: int = 100, *, seed: int = 0) -> None:
        self._k = check_integer("k", k, 1, 2**30)
        check_fits(self.max_bytes, f"a sample of {k}")
        self._stream = RandomStream(seed)
        # The rows with weight that were offered, whether they were drawn or not.
        self._row_count = 0
        self._total: Number = 0
        # The item, weight and word of each draw. These arrays are replaced, never written to.
        self._items: Array = np.empty(0, object)
        self._weights: Array = np.empty(0, np.int64)
        self._words: Array = np.empty(0, np.uint64)

    @abc.abstractmethod
    def _draw(self, weights: Array, words: Array) -> Array:
        """Return the rows that this new sampler draws from one update, in order."""

    @abc.abstractmethod
    def _interleave(self, other: Self, weights: Array, words: Array, stream_word: int) -> Array:
        """Return the merged sample, as indices into this one's draws followed by the other's.

        `weights` and `words` are those of all these draws, and `stream_word` seeds any coins.
        """

    @property
    def parameters(self) -> dict[str, Any]:
        return {"k": self._k, "seed": self._stream.seed}

    @property
    def max_bytes(self) -> int:
        # A draw has a weight and a word of 8 bytes each, and this allows 32 for its item.
        return 48 * self._k

    @property
    def total(self) -> Number:
        """The sum of all weights."""
        return self._total

    def items(self) -> list[Any]:
        """Return the sample in the order drawn, so that its first items are a smaller sample."""
        return list(self._items)

    def update(self, items: Column, weights: Column | None = None) -> Self:
        """Offer some rows to the sample, and return this sketch.

        Args:
          items: A column with one item for each row. Equal items are separate rows.
          weights: Each row's weight; 1 by default. A row of weight zero is never drawn.
        """
        rows = read_weighted_rows(items, weights)
        add_totals(self._total, rows.total)  # Raises on overflow.
        if rows.total:
            stream, words = self._stream.advance(rows)
            row_weights = rows.expand_weights()
            self._merge(self._sample_rows(stream, row_weights, words, rows.keys.values, rows.total))
        return self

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

    def _sample_rows(
        self,
        stream: RandomStream,
        weights: Array,
        words: Array,
        build_items: ItemBuilder,
        total: Number,
    ) -> Self:
        """Return a new sampler, with the class and `k` of this one, of only these rows.

        `stream` is the random stream after these rows, and `total` is their weight, which must not
        be zero.
        """
        sampler = type(self)(self._k)
        sampler._stream = stream
        sampler._row_count = int(np.count_nonzero(weights))
        sampler._total = total
        drawn = sampler._draw(weights, words)
        sampler._items = to_object_array(build_items(drawn))
        sampler._weights = weights[drawn]
        sampler._words = words[drawn]
        return sampler

    def _merge(self, other: Self) -> None:
        total = add_totals(self._total, other._total)
        if not other._row_count:
            return
        if not self._row_count:
            stream = self._stream.merge(other._stream)
            self._copy_from(other)
            self._stream = stream
            return
        # Equal words mean that both sides used the same randomness, which would bias the merge. A
        # side that still holds all its rows can be drawn again. With replacement, each draw comes
        # from one side only, so what the sides share is harmless.
        shares_words = not self._with_replacement and np.isin(other._words, self._words).any()
        if shares_words and other._row_count <= self._k:
            other = self._redraw(other)
            shares_words = False
        elif shares_words and self._row_count <= self._k:
            self._copy_from(self._redraw(self))
            shares_words = False
        stream = self._stream.merge(other._stream)
        weights = np.concatenate([self._weights, other._weights], dtype=choose_counter_type(total))
        words = np.concatenate([self._words, other._words])
        if shares_words and self._has_repeated_draws(other, weights, words):
            raise MergeError(
                "cannot merge samples that were drawn with one seed from the same values in the "
                "same places, as they repeat each other's draws; give each its own seed (--seed)"
            )
        drawn = self._interleave(other, weights, words, stream.word or 0)
        self._items = np.concatenate([self._items, other._items])[drawn]
        self._weights = weights[drawn]
        self._words = words[drawn]
        self._stream = stream
        self._row_count += other._row_count
        self._total = total

    def _copy_from(self, other: Self) -> None:
        """Take over another sampler's whole state, which is safe as none is changed in place."""
        vars(self).update(vars(other))

    def _has_repeated_draws(self, other: Self, weights: Array, words: Array) -> bool:
        """Return whether a merge would use the same randomness twice. The arrays are of both."""
        return self._stream.word == other._stream.word

    def _redraw(self, complete: Self) -> Self:
        """Return a sample with fresh randomness, of a sampler that still holds all its rows."""
        stream = self._stream.merge(complete._stream)
        # The old words stand in for the rows, as the stream needs only something to hash.
        stream, words = stream.advance(read_weighted_rows(complete._words, None))
        return self._sample_rows(
            stream,
            complete._weights,
            words,
            lambda rows: list(complete._items[rows]),
            complete._total,
        )

    def _dump_state(self) -> dict[str, Any]:
        return {
            "stream": self._stream.word,
            "rows": self._row_count,
            "total": self._total,
            "items": self._items,
            "weights": self._weights,
            "words": self._words,
        }

    def _load_state(self, state: dict[str, Any]) -> None:
        self._stream = self._stream.restore(state["stream"])
        self._row_count = read_total(state["rows"])
        self._total = read_total(state["total"])
        size = min(self._k, self._row_count)
        if self._with_replacement and self._row_count:
            size = self._k
        self._items = read_key_values(state["items"], size)
        self._weights = read_array(state["weights"], choose_counter_type(self._total), size)
        self._words = read_array(state["words"], np.uint64, size)
        require(bool(self._row_count) == bool(self._total), "its rows and total disagree")
        is_possible = (self._weights > 0) & (self._weights <= self._total * (1 + 1e-9))
        require(is_possible.all(), "a weight is impossible")


class KeyedSampler(Sampler):
    """A sampler that keeps the rows with the least sort keys, and breaks ties by their words."""

    def _compute_sort_keys(self, weights: Array, words: Array) -> Array:
        """Return each row's random sort key. By default that is its word."""
        return words

    def _draw(self, weights: Array, words: Array) -> Array:
        sort_keys = self._compute_sort_keys(weights, words)
        size = min(self._k, int(np.count_nonzero(weights)))
        # Only the least keys need a full sort. All rows that tie with the cut stay for it.
        best = np.flatnonzero(sort_keys <= np.partition(sort_keys, size - 1)[size - 1])
        return best[np.lexsort((words[best], sort_keys[best]))[:size]]

    def _interleave(self, other: Self, weights: Array, words: Array, stream_word: int) -> Array:
        return self._draw(weights, words)

    def _has_repeated_draws(self, other: Self, weights: Array, words: Array) -> bool:
        """Return whether the merged sample would hold some word twice."""
        drawn_words = words[self._draw(weights, words)]
        return len(np.unique(drawn_words)) < len(drawn_words)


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

    def _compute_sort_keys(self, weights: Array, words: Array) -> Array:
        """Return the logarithm of a random exponential number divided by each row's weight."""
        # This lies strictly between 0 and 1. The largest words would otherwise round up to 1.
        uniform = np.minimum((words + 0.5) * 2.0**-64, 1 - 2.0**-53)
        with np.errstate(divide="ignore"):
            # A weight of zero gives an infinite key, so its row comes last.
            # `-log(1 - uniform) / weight` is exponential with the rate `weight`. Of several such
            # numbers, each is the least with the chance `weight / sum of the weights`.
            return np.asarray(np.log(-np.log1p(-uniform)) - np.log(weights))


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
        # The weight of the rows that are not in the sample. Subtracting the sample's weight from
        # the total would round this away in floats.
        self._unsampled_weight: Number = 0

    def _draw(self, weights: Array, words: Array) -> Array:
        """Draw from one update, and record the weight of the rows that are left."""
        generator = start_generator(self._stream.word, DRAW_PURPOSE)
        count = min(self._k, self._row_count)
        drawn, self._unsampled_weight = draw_rows(
            generator, as_readonly(weights), count, replace=False
        )
        return drawn

    def _sum_remaining_weights(self, dtype: DTypeLike) -> Array:
        """Return the weight that the stream has left before each draw, and after the last."""
        parts = np.append(self._weights.astype(dtype), np.array(self._unsampled_weight, dtype))
        return as_readonly(np.cumsum(parts[::-1])[::-1])

    def _interleave(self, other: Self, weights: Array, words: Array, stream_word: int) -> Array:
        """Merge the two orders of draws, and record the weight that both streams have left."""
        first_left = self._sum_remaining_weights(weights.dtype)
        second_left = other._sum_remaining_weights(weights.dtype)
        count = min(self._k, len(weights))
        generator = start_generator(stream_word, _MERGE_PURPOSE)
        drawn, from_first = _interleave_samples(generator, first_left, second_left, count)
        self._unsampled_weight = (first_left[from_first] + second_left[count - from_first]).item()
        return drawn

    def _dump_state(self) -> dict[str, Any]:
        return super()._dump_state() | {"rest": self._unsampled_weight}

    def _load_state(self, state: dict[str, Any]) -> None:
        super()._load_state(state)
        self._unsampled_weight = read_total(state["rest"])
        rounding = 0 if choose_counter_type(self._total) is np.int64 else 1e-6 * self._total
        gap = abs(sum(self._weights.tolist()) + self._unsampled_weight - self._total)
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

    _with_replacement = True

    def _draw(self, weights: Array, words: Array) -> Array:
        generator = start_generator(self._stream.word, DRAW_PURPOSE)
        drawn, _ = draw_rows(generator, as_readonly(weights), self._k, replace=True)
        return drawn

    def _interleave(self, other: Self, weights: Array, words: Array, stream_word: int) -> Array:
        totals = np.array([self._total, other._total], weights.dtype)
        return _choose_sides(start_generator(stream_word, _MERGE_PURPOSE), totals, self._k)


def start_generator(word: int | None, purpose: int) -> Array:
    """Return the state of a random generator for the kernels: a seed word, and a counter.

    The purpose goes in the counter's top byte, so that two purposes never get the same random
    words. A `word` of None counts as 0.
    """
    return np.array([word or 0, purpose << 56], np.uint64)


@kernel
def _draw_word(generator: Array) -> Any:
    """Advance a generator's counter, and return a random 64-bit word."""
    generator[1] += np.uint64(1)
    return scramble(scramble(generator[1] * _GOLDEN_RATIO_WORD) ^ generator[0])


@kernel
def _toss_weighted_coin(generator: Array, first: Any, second: Any) -> bool:
    """Return True with probability `first / (first + second)`, which is exact for integers."""
    if first == 0 or second == 0:
        return bool(second == 0)
    if isinstance(first, float):
        # The lighter side is tested, where a float has the most digits to spare.
        point = (_draw_word(generator) + 0.5) * 2.0**-64 * (first + second)
        lighter_wins = point < min(first, second)
        return bool(lighter_wins == (first < second))
    total = np.uint64(first + second)
    # This is `2**64 % total`, as the subtraction wraps around. The words below it are drawn again,
    # since they would make the low remainders more likely.
    min_word = (np.uint64(0) - total) % total
    word = _draw_word(generator)
    while word < min_word:
        word = _draw_word(generator)
    return bool(word % total < np.uint64(first))


@kernel
def draw_rows(generator: Array, weights: Array, count: int, replace: bool) -> tuple[Array, Any]:
    """Draw `count` rows in proportion to their weights. Return them, and the weight that is left.

    Each draw walks down a tree of sums, in which node n has the children 2n and 2n + 1, and the
    rows are the leaves.

    Row i is node `size + i`. The weights [1, 2, 3, 4] give the nodes 1 to 7 as [10, 3, 7, 1, 2, 3,
    4], and a draw first goes left with the chance 3/10. Without `replace`, at least `count` rows
    must have weight.
    """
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
            goes_left = _toss_weighted_coin(generator, tree[2 * node], tree[2 * node + 1])
            node = 2 * node + (0 if goes_left else 1)
        drawn[number] = node - size
        if not replace:
            tree[node] = 0
            while node > 1:
                node //= 2
                tree[node] = tree[2 * node] + tree[2 * node + 1]
    return drawn, tree[1]


@kernel
def _interleave_samples(
    generator: Array, first_left: Array, second_left: Array, count: int
) -> tuple[Array, int]:
    """Merge two samples, taking each draw from a side in proportion to the weight it has left.

    `first_left[i]` is the weight left in the first stream after i draws from it. Return indices
    into the first sample followed by the second, and how many are from the first.
    """
    first_size = first_left.size - 1
    second_size = second_left.size - 1
    drawn = np.empty(count, np.int64)
    from_first = 0
    for number in range(count):
        from_second = number - from_first
        if from_first < first_size and (
            from_second == second_size
            or _toss_weighted_coin(generator, first_left[from_first], second_left[from_second])
        ):
            drawn[number] = from_first
            from_first += 1
        else:
            drawn[number] = first_size + from_second
    return drawn, from_first


@kernel
def _choose_sides(generator: Array, totals: Array, count: int) -> Array:
    """Merge two samples with replacement, taking each draw from a side in proportion to its total.

    Return indices into the `count` draws of the first sample, followed by those of the second.
    """
    drawn = np.arange(count)
    for slot in range(count):
        if not _toss_weighted_coin(generator, totals[0], totals[1]):
            drawn[slot] += count
    return drawn

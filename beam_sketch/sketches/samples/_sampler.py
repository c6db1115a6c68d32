"""What samplers share: their rows, their randomness, and the check that it was not shared."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, Self

import numpy as np

from beam_sketch.core._errors import MergeError
from beam_sketch.core._format import require, stored_array, stored_keys, stored_number
from beam_sketch.core._kernel import Array
from beam_sketch.core._keys import Column, object_array
from beam_sketch.core._listing import Listing, Selection
from beam_sketch.core._parameters import check_fits, whole
from beam_sketch.core._sketch import Sketch
from beam_sketch.core._weights import Number, Weighted, add_totals, counter_type, weighted
from beam_sketch.sketches.shared._drawing import RandomStream

# Gives the values of some of an update's rows, so that only the sampled ones are ever built.
Values = Callable[[Array], list[Any]]


class Sampler(Sketch):
    """A sample of rows in draw order. Equal items are separate rows, and weight zero is no row."""

    _replaces: ClassVar[bool] = False

    def __init__(self, k: int = 100, *, seed: int = 0) -> None:
        self._k = whole("k", k, most=2**30)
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
        rows = weighted(items, weights)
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

    def _listing(self, selection: Selection) -> Listing:
        return Listing({"item": self.items()[: selection.k]})

    def _add(self, rows: Weighted, values: Values) -> Self:
        add_totals(self._total, rows.total)
        if not rows.total:
            return self
        stream, words = self._stream.after(rows)
        weights = rows.explicit_weights()
        part = self._part(stream, weights, words, values)
        part._total = rows.total
        self._merge(part)
        return self

    def _part(self, stream: RandomStream, weights: Array, words: Array, values: Values) -> Self:
        part = type(self)(self._k)
        part._stream, part._rows = stream, int(np.count_nonzero(weights))
        drawn = part._draw(weights, words)
        part._items, part._weights = object_array(values(drawn)), weights[drawn]
        part._words = words[drawn]
        return part

    def _merge(self, other: Self) -> None:
        total = add_totals(self._total, other._total)
        if not other._rows:
            return
        if not self._rows:
            vars(self).update(vars(other), _stream=self._stream.joined(other._stream))
            return
        # With replacement, each draw comes from one side only, so what the sides share is harmless.
        shares_words = not self._replaces and np.isin(other._words, self._words).any()
        if shares_words and other._rows <= self._k:
            other, shares_words = self._draw_again(other), False
        elif shares_words and self._rows <= self._k:
            vars(self).update(vars(self._draw_again(self)))
            shares_words = False
        stream = self._stream.joined(other._stream)
        weights = np.concatenate([self._weights, other._weights], dtype=counter_type(total))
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
        stream = self._stream.joined(twin._stream)
        stream, words = stream.after(weighted(twin._words, None))
        fresh = self._part(stream, twin._weights, words, lambda rows: list(twin._items[rows]))
        fresh._total = twin._total
        return fresh

    def _state(self) -> dict[str, Any]:
        return {
            "stream": self._stream.word,
            "rows": self._rows,
            "total": self._total,
            "items": self._items,
            "weights": self._weights,
            "words": self._words,
        }

    def _restore(self, state: dict[str, Any]) -> None:
        self._stream = self._stream.restored(state["stream"])
        self._rows, self._total = stored_number(state["rows"]), stored_number(state["total"])
        size = self._k if self._replaces and self._rows else min(self._k, self._rows)
        self._items = stored_keys(state["items"], size)
        self._weights = stored_array(state["weights"], counter_type(self._total), size)
        self._words = stored_array(state["words"], np.uint64, size)
        require(bool(self._rows) == bool(self._total), "its rows and total disagree")
        possible = (self._weights > 0) & (self._weights <= self._total * (1 + 1e-9))
        require(possible.all(), "a weight is impossible")

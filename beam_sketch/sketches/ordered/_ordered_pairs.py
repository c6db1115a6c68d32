"""How often one letter comes before another, in one pass over events in any order.

What the one-pass sketches of ordered pairs share: their letters, their clock, their answers.
"""

import abc
from typing import Any, Self, TypeVar

import numpy as np
import pyarrow as pa

from beam_sketch.core._errors import InputError, MergeError, ParameterError
from beam_sketch.core._exports import public
from beam_sketch.core._format import require
from beam_sketch.core._kernel import Array
from beam_sketch.core._keys import Column, Keys
from beam_sketch.core._lookup import factorize, find, gather
from beam_sketch.core._parameters import check_fits, whole
from beam_sketch.core._sketch import stored_like
from beam_sketch.core._weights import UNIT, weighted
from beam_sketch.sketches.frequent._frequent_items import FrequentItems, counted_at_once
from beam_sketch.sketches.ordered._order_sketch import default_alphabet
from beam_sketch.sketches.ordered._spans import Spans
from beam_sketch.sketches.ordered._word_queries import MOST_WORDS, ROUNDING, Thresholds, WordQueries
from beam_sketch.sketches.shared._inputs import ticks_of

_Kind = TypeVar("_Kind", bound="PairSketch")
_KEPT_LETTERS = 8192
# A clock that is this and a run's own name orders events by their places in that run's input.
BY_PLACE = "place"


class PairSketch(WordQueries):
    """Events carry their places, so that any parts of a stream merge in any order."""

    # What `update` takes before the optional sequence.
    _ROW: tuple[str, ...]

    def __init__(self, order: int, letters: int | None, size: int) -> None:
        if whole("order", order) > 2:
            raise ParameterError(
                f"one pass counts words of up to 2 letters; for order {order} use method two-pass, "
                "or method sketch to merge results whose times do not overlap"
            )
        self._order, self._size = order, whole("spans", size, 2, 2**28)
        most = default_alphabet(order) if letters is None else letters
        self._most = whole("letters", most, most=int(MOST_WORDS ** (1 / order)))
        self._letters = FrequentItems(min(max(_KEPT_LETTERS, 8 * self._most), self._size // 2))
        # What orders the events, once there are some.
        self._clock: str | None = None

    def update(self, items: Column, weights: Column | None = None) -> Self:
        rows = weighted(items, weights)
        if not len(rows.keys):
            return self
        first, count = rows.keys.values(np.zeros(1, np.int64))[0], len(self._ROW)
        if not isinstance(first, tuple) or len(first) - count not in (0, 1):
            raise InputError(
                f"expected rows of ({', '.join(self._ROW)}), with or without a sequence"
            )
        letters, times, *rest = rows.keys.split(len(first))
        ticks, dated = ticks_of(times)
        cases = [case.hashes.view(np.int64) for case in rest[: count - 2]]
        sequence = [ticks_of(own)[0] for own in rest[count - 2 :]]
        clock = " and ".join(["time" if dated else "number", *["sequence"] * len(sequence)])
        if self._clock not in (None, clock):
            raise InputError(f"earlier events were ordered by {self._clock}, and these by {clock}")
        places = np.stack([*cases, ticks, *sequence])
        return self.merge(sketch_of_events(self, letters, rows.weights, places, clock))

    @abc.abstractmethod
    def _fill(self, letters: Keys, weights: Array, places: Array) -> None:
        """Give this empty sketch its events, whose places are as those of `Events`."""

    @abc.abstractmethod
    def _absorb(self, other: Self, letters: FrequentItems) -> None:
        """Take in the events of another sketch. `letters` are those of both."""

    @abc.abstractmethod
    def _singles(self, letters: Array) -> Array:
        """The estimate, lower and upper bound for each of these hashes."""

    @abc.abstractmethod
    def _pairs(self, firsts: Array, seconds: Array) -> Array:
        """The same for each of some distinct letters before each of some others."""

    def _answers(self, words: Array) -> Array:
        if words.shape[1] < 2:
            if not words.shape[1]:
                raise ParameterError("a word needs at least one letter")
            return self._singles(words[:, 0])
        (lines, firsts), (columns, seconds) = map(factorize, words.T)
        if len(firsts) * len(seconds) > MOST_WORDS:
            return np.hstack(list(map(self._answers, np.array_split(words, 2))))
        return self._pairs(words[firsts, 0], words[seconds, 1])[:, lines, columns]

    def _merge(self, other: Self) -> None:
        if other._clock is None:
            return
        if self._clock is None:
            vars(self).update(vars(other.copy()))
            return
        if self._clock != other._clock:
            if any(clock.startswith(BY_PLACE) for clock in (self._clock, other._clock)):
                raise MergeError(
                    "patterns without event times cannot be merged: their order is unknown"
                )
            raise MergeError(
                f"cannot merge events ordered by {self._clock} and events ordered by {other._clock}"
            )
        letters = self._letters.copy().merge(other._letters)
        self._absorb(other, letters)
        self._letters = letters

    def _state(self) -> dict[str, Any]:
        return {"letters": self._letters, "clock": self._clock}

    def _restore(self, state: dict[str, Any]) -> None:
        self._letters, self._clock = stored_like(state["letters"], self._letters), state["clock"]
        require(isinstance(self._clock, str | None), "its clock is amiss")
        require(self._clock is not None or not self._letters.total, "its clock is amiss")


def sketch_of_events(
    like: _Kind, letters: Keys, weights: Array | None, places: Array, clock: str
) -> _Kind:
    """A new sketch of some events. Only those with the same `clock` will merge."""
    sketch = type(like)(**like.parameters)
    sketch._fill(letters, UNIT if weights is None else weights, places)
    sketch._clock = clock
    return sketch


@public()
class OrderedPairs(PairSketch, kind="ordered_pairs"):
    """How often each letter comes before each other one, with bounds that always hold.

    `update` takes rows of (letter, time) or (letter, time, sequence), in any order. A time is a
    date, a timestamp or a whole number. Events that tie form no pair, and a pair counts as the
    product of its events' weights. Sketches merge whether or not their times overlap.

    It keeps the 8,192 most frequent letters, or 8 times `letters` if that is more, and their events
    as spans: a first time, a last time and a weight. Up to `spans` distinct letters and times it is
    exact. Beyond that a letter's nearest spans are joined, first where they weigh least, so a burst
    keeps its detail. The lower bound counts the pairs of spans that are surely in order, and the
    upper bound those that may be, with the events of any letter while it was not kept.

    With n events, the bounds of a pair are about `4 * n / spans * (1 / a + 1 / b)` of its count
    apart, where a and b are its letters' counts. They depend on how the input was split, but hold
    for any split, to within the rounding of fractional weights.

    Args:
      order: The length of the longest word, 1 or 2.
      letters: How many of the most frequent letters the listed words are made of. The default is
        256 at order 2.
      spans: How many spans to keep. Each takes 20 to 30 bytes when stored.

    Example:
      >>> late = OrderedPairs().update([("cart", 3), ("cart", 4)])
      >>> early = OrderedPairs().update([("home", 2), ("home", 1), ("home", 4)])
      >>> late.merge(early).estimate([["home", "cart"], ["cart", "home"]])  # The truth is 4 and 1.
      array([4., 1.])
    """

    _ROW = ("letter", "time")

    def __init__(self, order: int = 2, letters: int | None = None, spans: int = 131_072) -> None:
        super().__init__(order, letters, spans)
        check_fits(4 * self.max_bytes, f"spans {spans}")
        # A span's letter is its place among those that are kept.
        self._spans = Spans.empty()

    @property
    def parameters(self) -> dict[str, Any]:
        return {"order": self._order, "letters": self._most, "spans": self._size}

    @property
    def max_bytes(self) -> int:
        return self._letters.max_bytes + 44 * self._size

    @property
    def total(self) -> float:
        """The number of events, or the sum of their weights."""
        return self._letters.total

    def heavy(self, threshold: Thresholds) -> pa.Table:
        """Every word that may pass a threshold, as `OrderedPatterns.heavy` lists them.

        Args:
          threshold: A share of the total weight, or several. One so low that more than `letters`
            letters could pass it is an error.
        """
        return self._heavy(threshold)

    def _fill(self, letters: Keys, weights: Array, places: Array) -> None:
        self._letters, codes = counted_at_once(self._letters, letters, weights)
        self._spans = Spans.of_events(codes, places, weights, self._size)

    def _absorb(self, other: Self, letters: FrequentItems) -> None:
        ours, theirs = (
            part._spans.renamed(find(letters._hashes, part._letters._hashes))
            for part in (self, other)
        )
        self._spans = ours.plus(theirs, self._size)

    def _singles(self, letters: Array) -> Array:
        lower, upper = self._letters._bounds(letters)
        return _rounded_out(np.stack([lower, lower, upper]).astype(np.float64))

    def _pairs(self, firsts: Array, seconds: Array) -> Array:
        kept, sizes = self._letters._hashes, (len(firsts), len(seconds))
        lower, maybe = self._spans.pairs(find(firsts, kept), find(seconds, kept), sizes)
        (_, a, most_a), (_, b, most_b) = self._singles(firsts), self._singles(seconds)
        upper = maybe + np.outer(most_a - a, most_b) + np.outer(a, most_b - b)
        # Of a letter's own events, each two count at most once.
        same = np.nonzero(firsts[:, None] == seconds)
        tied = gather(self._spans.tied(len(kept)), find(kept, firsts[same[0]]))
        most = np.square(most_a[same[0]])
        most = (most - tied) / 2 + np.where(most >= 2**53, ROUNDING * most, 0)
        upper[same] = np.clip(most, lower[same], upper[same])
        return _rounded_out(np.stack([np.minimum((lower + maybe) / 2, upper), lower, upper]))

    def _state(self) -> dict[str, Any]:
        return super()._state() | self._spans.stored(len(self._letters._hashes))

    def _restore(self, state: dict[str, Any]) -> None:
        super()._restore(state)
        self._spans = Spans.restored(state, len(self._letters._hashes), self._size)


def _rounded_out(answers: Array) -> Array:
    """Bounds too large for a float to hold exactly are widened."""
    answers[1:] *= 1 + ROUNDING * (answers[1:] >= 2**53) * np.reshape(
        [-1, 1], (2,) + (1,) * (answers.ndim - 1)
    )
    return answers

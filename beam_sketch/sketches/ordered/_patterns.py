"""Sketches that can list their most frequent words, with gaps allowed between the letters.

A *letter* is the value of an event, and a *word* is a sequence of letters. The *moments* are the
counts of all words. Only the words of the most frequent, *heavy* letters are listed, and the other
letters are *light*.

Both sketches pair an `OrderSketch`, which counts words by the hashes of their letters, with a
`FrequentItems`, which knows the heavy letters by name (see `_word_queries.py`).

- `OrderedPatterns` is the result of the question's two passes over events with times.
- `HeavyPatterns` takes events in order, in one pass (Lyons and Oberhauser, Algorithm 2).

A word counts once for each way in which its letters occur in order, as the product of those events'
weights. A letter's *weight* is the sum over its events. The *method* "two-pass" counts only the
heavy letters, exactly, and "sketch" hashes all letters into buckets. A *case* is the events of one
user, say.

From the base class, `WordQueries`:
- *Answers* have a column for each word, and three lines: estimates, lower and upper bounds.
- `_bound_letters` gives the most that each letter can weigh. `_bound_light_letters` gives the most
  that any light letter can, which is 0 if there is none.
- *Light bounds* are, for each length from 1, the most that a word with a light letter can count.
  They are empty if the second pass did not find any.
"""

from collections.abc import Sequence
from typing import Any, Literal, Self, get_args

import numpy as np
import pyarrow as pa

from beam_sketch.core._errors import MergeError, ParameterError
from beam_sketch.core._exports import public
from beam_sketch.core._format import require
from beam_sketch.core._kernel import Array
from beam_sketch.core._keys import Column
from beam_sketch.core._parameters import check_choice, check_flag, check_integer
from beam_sketch.core._results import ResultTable, Selection
from beam_sketch.core._sketch import Sketch, Summary, read_inner_sketch
from beam_sketch.core._weights import read_weighted_rows
from beam_sketch.sketches.frequent._frequent_items import FrequentItems
from beam_sketch.sketches.ordered._events import dump_light_bounds, load_light_bounds
from beam_sketch.sketches.ordered._order_sketch import (
    MAX_ORDER,
    EventMap,
    OrderSketch,
    Words,
    choose_alphabet_size,
)
from beam_sketch.sketches.ordered._word_queries import (
    MAX_WORDS,
    ROUNDING,
    Thresholds,
    WordQueries,
    bound_rounding,
    to_exact_answers,
)

PatternMethod = Literal["two-pass", "sketch"]

# The first and the last event time in nanoseconds, or None where events have no time.
TimeRange = tuple[int, int] | None

# The chance that a hashed word's true count is under its lower bound.
_RISK = 0.001


@public()
class OrderedPatterns(WordQueries, Summary, kind="ordered_patterns"):
    """What `patterns` saves: the counts of words, with bounds. It takes no further events.

    With "two-pass", words made of the most frequent letters are exact. A word with another letter
    is estimated as 0, and its upper bound is the product of its letters' weights. With "sketch",
    that product replaces the hashed count wherever it is lower. It is then nearer the truth, but
    the same for (a, b) and (b, a), and the bounds are wide. They always hold for "two-pass". With
    "sketch", the lower bound (with `signed`, either bound) fails at most once in 1,000 words.

    Counts are floats. Whole counts are exact up to `2**53`, beyond which the bounds widen by one
    part in ten million. With fractional weights or the "exp" map, counts and bounds hold to within
    rounding, and their last digits can depend on where the stream was cut.

    Results merge in any order, and are joined by the times of their events. A merge is refused if
    those times overlap or are absent, if the words were counted `within` cases, or if "two-pass"
    left out a letter. `OrderedPairs` has none of these limits.

    Args:
      order: The length of the longest word, up to 12.
      event_map: "subsequence" uses an event at most once in a word; "exp" gives the path signature.
      method: "two-pass" or "sketch", as given to `patterns`.
      letters: How many of the most frequent letters the listed words are made of.
      buckets: For "sketch", how many buckets the letters are hashed into.
      hashes: For "sketch", the number of hash functions.
      within: Whether words were counted within cases.
      seed: Picks the hash functions.
      signed: Whether weights may be negative.

    Example:
      >>> import beam_sketch
      >>> result = beam_sketch.patterns([{"page": page} for page in "abba"], "page")
      >>> (saved,) = result.sketches
      >>> saved.sketch.estimate([["a", "b"], ["b", "b"]])  # The truth is 2 and 1.
      array([2., 1.])
    """

    _commutes = False

    def __init__(
        self,
        order: int = 2,
        event_map: EventMap = "subsequence",
        method: PatternMethod = "two-pass",
        letters: int | None = None,
        buckets: int | None = None,
        hashes: int | None = None,
        within: bool = False,
        seed: int = 0,
        signed: bool = False,
    ) -> None:
        self._order = check_integer("order", order, 1, MAX_ORDER)
        self._method = check_choice("method", method, get_args(PatternMethod))
        self._within = check_flag("within", within)
        if letters is None:
            letters = choose_alphabet_size(order)
        self._max_heavy = check_integer("letters", letters)
        # Keeping more letters than are heavy tightens their bounds. The sizes are tuning choices.
        self._letters = FrequentItems(max(4096, 8 * self._max_heavy))
        if self._max_heavy**self._order > MAX_WORDS:
            raise ParameterError(
                f"{self._max_heavy} letters at order {order} make over {MAX_WORDS:,} words"
            )
        if method == "two-pass":  # It is given only the heavy letters, and so stays exact.
            buckets = self._max_heavy
            hashes = 1
        self._moments = OrderSketch(order, buckets, hashes, event_map, signed=signed, seed=seed)
        self._signed = signed
        self._time_range: TimeRange = None

    @property
    def parameters(self) -> dict[str, Any]:
        return self._moments.parameters | {
            "method": self._method,
            "letters": self._max_heavy,
            "within": self._within,
        }

    @property
    def max_bytes(self) -> int:
        return self._letters.max_bytes + self._moments.max_bytes

    @property
    def span(self) -> TimeRange:
        """The first and last event time, in nanoseconds since the epoch; None without times."""
        return self._time_range

    def heavy(self, threshold: Thresholds) -> pa.Table:
        """List every word that passes a threshold, as word, estimate, lower, upper and threshold.

        If the threshold's share of the total weighs w, a word of n letters passes if it counts
        above w to the power n and each of its letters counts above w. None is missed, though
        "sketch" may list lighter words too. Each word comes once, with the largest threshold that
        it may pass.

        Args:
          threshold: A share of the total weight, or several. One so low that more than `letters`
            letters could pass it is an error.
        """
        if self._signed:
            raise ParameterError("threshold needs weights that are not signed; use k")
        return self._list_heavy_words(threshold)

    def level_norm(self, length: int) -> float:
        """Return the total count of the words of one length. "two-pass" sums those it counted.

        Args:
          length: The number of letters, from 0 to `order`.
        """
        return float(self._moments.level_norm(length))

    def _with_contents(
        self, letters: FrequentItems, moments: OrderSketch, time_range: TimeRange
    ) -> Self:
        """Return a sketch with these parameters that holds the given objects as its state."""
        patterns = self.copy()
        patterns._letters = letters
        patterns._moments = moments
        patterns._time_range = time_range
        return patterns

    def _find_heavy_hashes(self, letters: FrequentItems) -> Array:
        """Return the hashes of the heavy ones among some counted letters, heaviest first."""
        return np.asarray(letters._hashes[self._rank_heavy_letters(letters)])

    def _is_consistent(self) -> bool:
        """Return whether the moments hold as much weight as the letters say they should."""
        lower = upper = self._letters.total
        if self._method == "two-pass":
            bounds = self._letters._find_bounds(self._find_heavy_hashes(self._letters))
            lower, upper = (sum(bound.tolist()) for bound in bounds)
        slack = 0 if isinstance(self._letters.total, int) else ROUNDING * upper
        # Signed weights of one letter at one time cancel before they are counted.
        lower = 0 if self._signed else lower - slack
        return lower <= self._moments.total <= upper + slack

    def _answer(self, words: Array) -> Array:
        """Return the answers for words of one length, given a line of letter hashes for each."""
        estimate = self._moments._estimate(words).astype(np.float64)
        if self._method == "two-pass" and not self._signed and not self._bound_light_letters():
            return to_exact_answers(estimate)
        # No word occurs more often than the product of its letters' weights.
        product = self._bound_letters(words).prod(axis=1, dtype=np.float64)
        # `bound_rounding` is 0 unless a count is too large for a float to hold exactly.
        ceiling = product + bound_rounding(product)
        floor = -ceiling if self._signed else np.zeros_like(ceiling)
        # Large terms that cancel leave their rounding behind.
        slack = bound_rounding(product if self._signed else estimate)
        lower = estimate - slack
        upper = estimate + slack
        if self._method == "two-pass":
            was_counted = np.isin(words, self._find_heavy_hashes(self._letters)).all(axis=1)
            lower = np.where(was_counted, lower, floor)
            upper = np.where(was_counted, upper, ceiling)
        elif error := self._moments._bound_error(words.shape[1], _RISK):
            # Collisions only add to a count, unless weights are signed.
            estimate = np.clip(estimate, floor, ceiling)
            lower = np.clip(lower - error, floor, estimate)
            upper = np.clip(upper + error if self._signed else upper, estimate, ceiling)
        return np.stack([estimate, lower, upper])

    def _bound_light_words(self, length: int, shorter_bound: float) -> float:
        """Return the most that a word with a light letter can count.

        No word with one letter fewer counts more than `shorter_bound`.
        """
        if self._signed:  # Weights may cancel in the shorter word, and not in this one.
            shorter_bound = self._bound_heaviest_letter() ** (length - 1)
        return super()._bound_light_words(length, shorter_bound)

    def _suggest_remedy(self) -> str:
        if self._moments.is_exact:
            return super()._suggest_remedy()
        return "use method two-pass, or raise letters and buckets"

    def _has_whole_norms(self) -> bool:
        """Return whether `level_norm` is the true sum over the words of every letter."""
        if self._method == "sketch":
            return self._moments.is_exact or not self._signed
        return super()._has_whole_norms()

    def _merge(self, other: Self) -> None:
        if not other._letters.total:
            return
        if not self._letters.total:
            # This sketch is empty, so it becomes a copy of the other.
            vars(self).update(vars(other.copy()))
            return
        earlier, later = self._order_by_time(other)
        merged = self._with_contents(
            self._letters.copy().merge(other._letters),
            earlier._moments.copy().merge(later._moments),
            join_time_ranges(self._time_range, other._time_range),
        )
        if self._method == "two-pass" and merged._bound_light_letters():
            raise MergeError(
                f"two-pass patterns of more than {self._max_heavy} letters cannot be merged, as "
                "each counted other letters; raise letters, or use method one-pass or sketch"
            )
        # Only now does this sketch change, so a refused merge leaves it as it was.
        vars(self).update(vars(merged))

    def _order_by_time(self, other: Self) -> tuple[Self, Self]:
        """Return the earlier and the later result, or raise if neither simply follows the other."""
        if self._within:
            raise MergeError(
                "patterns counted within groups cannot be merged, as a group may span both "
                "results; run once over all the events, or count cases with method one-pass"
            )
        if self._time_range is None or other._time_range is None:
            raise MergeError(
                "patterns without event times cannot be merged: their order is unknown"
            )
        start, end = self._time_range
        other_start, other_end = other._time_range
        if max(start, other_start) <= min(end, other_end):
            raise MergeError(
                f"patterns cannot be merged where times overlap: {_format_times(start, end)} and "
                f"{_format_times(other_start, other_end)}; those saved with method one-pass can"
            )
        return (self, other) if self._time_range <= other._time_range else (other, self)

    def _dump_state(self) -> dict[str, Any]:
        state = {"letters": self._letters, "moments": self._moments, "span": self._time_range}
        return state | dump_light_bounds(self._light_bounds)

    def _load_state(self, state: dict[str, Any]) -> None:
        self._letters = read_inner_sketch(state["letters"], self._letters)
        self._moments = read_inner_sketch(state["moments"], self._moments)
        self._time_range = read_time_range(state["span"])
        self._light_bounds = load_light_bounds(state, self._order)


def join_time_ranges(first: TimeRange, second: TimeRange) -> TimeRange:
    if first is None or second is None:
        return first or second
    return min(first[0], second[0]), max(first[1], second[1])


def read_time_range(stored: Any) -> TimeRange:
    if stored is None:
        return None
    require([type(time) for time in stored] == [int, int], "its times are amiss")
    return stored[0], stored[1]


def _format_times(start: int, end: int) -> str:
    return " to ".join(np.datetime_as_string(np.array([start, end], "M8[ns]"), "auto", "UTC"))


class PatternCounter:
    """What the question's two passes need of an empty `OrderedPatterns`, in order to fill it."""

    def __init__(self, empty: OrderedPatterns) -> None:
        self._empty = empty
        # The empty sketch that the second pass adds events to.
        self.moments = empty._moments
        # How many letters the first pass must keep.
        self.capacity = empty._letters.parameters["capacity"]

    def find_heavy_letters(self, letters: FrequentItems) -> Array:
        """Return the hashes of the letters whose words are listed."""
        return self._empty._find_heavy_hashes(letters)

    def build_result(
        self, letters: FrequentItems, moments: OrderSketch, span: TimeRange, light_bounds: Array
    ) -> OrderedPatterns | None:
        """Return the result of both passes, or None if they cannot have seen the same events."""
        patterns = self._empty._with_contents(letters, moments, span)
        patterns._light_bounds = light_bounds
        return patterns if patterns._is_consistent() else None


@public()
class HeavyPatterns(Sketch, kind="heavy_patterns"):
    """An `OrderSketch` that also keeps its most frequent letters, and so can list words.

    It has the guarantee of `OrderSketch`. Updates follow call order, and `a.merge(b)` means a, then
    b. This is Algorithm 2 of Lyons and Oberhauser, Sketching the Order of Events, with one change:
    a Misra-Gries summary keeps the letters, so sketches merge and you can choose thresholds
    afterwards.

    Args:
      order: The length of the longest word, up to 12.
      buckets: How many buckets the letters are hashed into. The default is 256 at order 2, 40 at
        order 3 and 16 at order 4.
      hashes: The number of hash functions. The default is 4.
      event_map: "subsequence" uses an event at most once in a word; "exp" gives the path signature.
      letters: How many of the most frequent letters the listed words are made of. The default is
        the same as for buckets.
      epsilon: In place of buckets: the error to allow, as a share of `level_norm`.
      delta: In place of hashes: the chance to allow of a larger error.
      seed: Picks the hash functions.

    Example:
      >>> sketch = HeavyPatterns(order=2).update(list("aaaacbbbb"))
      >>> rows = sketch.heavy(1 / 3).to_pylist()  # The truth is 4, 4 and 16.
      >>> sorted(("".join(row["word"]), row["estimate"]) for row in rows)
      [('a', 4.0), ('ab', 16.0), ('b', 4.0)]
    """

    _commutes = False

    def __init__(
        self,
        order: int = 2,
        buckets: int | None = None,
        hashes: int | None = None,
        event_map: EventMap = "subsequence",
        *,
        letters: int | None = None,
        epsilon: float | None = None,
        delta: float | None = None,
        seed: int = 0,
    ) -> None:
        # This sketch is built only to turn epsilon, delta and the defaults into sizes.
        sizes = OrderSketch(
            order, buckets, hashes, event_map, epsilon=epsilon, delta=delta
        ).parameters
        # It holds the state and answers the queries. This class only feeds it in call order.
        self._patterns = OrderedPatterns(
            order, event_map, "sketch", letters, sizes["buckets"], sizes["hashes"], seed=seed
        )

    @property
    def parameters(self) -> dict[str, Any]:
        parameters = self._patterns.parameters
        for fixed in ("method", "within", "signed"):
            del parameters[fixed]
        return parameters

    @property
    def max_bytes(self) -> int:
        return self._patterns.max_bytes

    def update(self, items: Column, weights: Column | None = None) -> Self:
        rows = read_weighted_rows(items, weights)
        row_weights = None if weights is None else rows.expand_weights()
        # The moments overflow first, and refuse before they change.
        self._patterns._moments.update(rows.keys, row_weights)
        self._patterns._letters.update(rows.keys, row_weights)
        return self

    def heavy(self, threshold: Thresholds) -> pa.Table:
        """List every word that passes a threshold, as `OrderedPatterns.heavy` defines it.

        Args:
          threshold: A share of the total weight, or several.
        """
        return self._patterns.heavy(threshold)

    def top(self, k: int = 10) -> pa.Table:
        """Return the most frequent words, as a table of word, estimate, lower and upper.

        Args:
          k: How many words of each length to list.
        """
        return self._patterns.top(k)

    def estimate(self, words: Words) -> Array:
        """Return the estimated count of each word, which is never too low.

        Args:
          words: A list of words, each a sequence of at most `order` letters.
        """
        return self._patterns.estimate(words)

    def bounds(self, words: Words) -> tuple[Array, Array]:
        """Return lower bounds that fail at most once in 1,000 words, and upper ones that hold.

        Args:
          words: A list of words, each a sequence of at most `order` letters.
        """
        return self._patterns.bounds(words)

    def level_norm(self, length: int) -> float:
        """Return the exact sum of the counts of all words of one length.

        Args:
          length: The number of letters, from 0 to `order`.
        """
        return self._patterns.level_norm(length)

    def _list_results(self, selection: Selection) -> ResultTable:
        return self._patterns._list_results(selection)

    def _get_example_keys(self) -> Sequence[Any]:
        return self._patterns._get_example_keys()

    def _merge(self, other: Self) -> None:
        self._patterns._moments.merge(other._patterns._moments)
        self._patterns._letters.merge(other._patterns._letters)

    def _dump_state(self) -> dict[str, Any]:
        return {"patterns": self._patterns}

    def _load_state(self, state: dict[str, Any]) -> None:
        self._patterns = read_inner_sketch(state["patterns"], self._patterns)
        require(self._patterns._is_consistent(), "its letters and words disagree")

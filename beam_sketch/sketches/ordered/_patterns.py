"""The ordered moments of one window, with the names of its heavy letters.

Heavy patterns in one pass (Lyons and Oberhauser, Algorithm 2).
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
from beam_sketch.sketches.ordered._events import restore_bounds, store_bounds
from beam_sketch.sketches.ordered._order_sketch import (
    MAX_ORDER,
    EventMap,
    OrderSketch,
    Words,
    default_alphabet,
)
from beam_sketch.sketches.ordered._word_queries import MOST_WORDS, ROUNDING, Thresholds, WordQueries

PatternMethod = Literal["two-pass", "sketch"]

# The first and the last event time in nanoseconds, or None where events have no time.
Span = tuple[int, int] | None

# The chance that a hashed word's true count is under its lower bound.
_RISK = 0.001


def joint_span(first: Span, second: Span) -> Span:
    if first is None or second is None:
        return first or second
    return min(first[0], second[0]), max(first[1], second[1])


def stored_span(value: Any) -> Span:
    require(value is None or [type(time) for time in value] == [int, int], "its times are amiss")
    return None if value is None else (value[0], value[1])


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
        self._order = check_integer("order", order, most=MAX_ORDER)
        self._method = check_choice("method", method, get_args(PatternMethod))
        self._within = check_flag("within", within)
        self._most = check_integer(
            "letters", default_alphabet(order) if letters is None else letters
        )
        self._letters = FrequentItems(max(4096, 8 * self._most))
        if self._most**self._order > MOST_WORDS:
            raise ParameterError(
                f"{self._most} letters at order {order} make over {MOST_WORDS:,} words"
            )
        sizes = (buckets, hashes) if method == "sketch" else (self._most, 1)
        self._moments = OrderSketch(order, *sizes, event_map, signed=signed, seed=seed)
        self._signed = signed
        self._span: Span = None

    @property
    def parameters(self) -> dict[str, Any]:
        own = {"method": self._method, "letters": self._most, "within": self._within}
        return self._moments.parameters | own

    @property
    def max_bytes(self) -> int:
        return self._letters.max_bytes + self._moments.max_bytes

    @property
    def span(self) -> Span:
        """The first and last event time, in nanoseconds since the epoch; None without times."""
        return self._span

    def heavy(self, threshold: Thresholds) -> pa.Table:
        """Every word that passes a threshold, as word, estimate, lower, upper and threshold.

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
        return self._heavy(threshold)

    def level_norm(self, length: int) -> float:
        """The sum of the counts of all words of one length. "two-pass" sums only those it counted.

        Args:
          length: The number of letters, from 0 to `order`.
        """
        return float(self._moments.level_norm(length))

    def _with_contents(self, letters: FrequentItems, moments: OrderSketch, span: Span) -> Self:
        filled = self.copy()
        filled._letters, filled._moments, filled._span = letters, moments, span
        return filled

    def _is_consistent(self) -> bool:
        """Whether the moments hold as much weight as the letters say they should."""
        lower = upper = self._letters.total
        if self._method == "two-pass":
            heavy = self._letters._hashes[self._heavy_letters(self._letters)]
            lower, upper = (sum(bound.tolist()) for bound in self._letters._find_bounds(heavy))
        slack = 0 if isinstance(self._letters.total, int) else ROUNDING * upper
        # Signed weights of one letter at one time cancel before they are counted.
        return (0 if self._signed else lower - slack) <= self._moments.total <= upper + slack

    def _answers(self, words: Array) -> Array:
        estimate = self._moments._estimate(words).astype(np.float64)
        slack = np.where(estimate >= 2**53, estimate * ROUNDING, 0)
        if self._method == "two-pass" and not self._signed and not self._heaviest_left_out():
            return np.stack([estimate, estimate - slack, estimate + slack])
        # No word occurs more often than the product of its letters' weights.
        weights = self._letters._find_bounds(words.ravel())[1].reshape(words.shape)
        ceiling = weights.prod(axis=1, dtype=np.float64)
        rounding = np.where(ceiling >= 2**53, ceiling * ROUNDING, 0)
        ceiling += rounding
        floor = -ceiling if self._signed else np.zeros_like(ceiling)
        # Large terms that cancel leave their rounding behind.
        slack = rounding if self._signed else slack
        lower, upper = estimate - slack, estimate + slack
        if self._method == "two-pass":
            heavy = self._letters._hashes[self._heavy_letters(self._letters)]
            counted = np.isin(words, heavy).all(axis=1)
            lower, upper = np.where(counted, lower, floor), np.where(counted, upper, ceiling)
        elif error := self._moments._error(words.shape[1], _RISK):
            estimate = np.clip(estimate, floor, ceiling)
            lower = np.clip(lower - error, floor, estimate)
            upper = np.clip(upper + error * self._signed, estimate, ceiling)
        return np.stack([estimate, lower, upper])

    def _bound_light_words(self, length: int, shorter: float) -> float:
        # Signed weights may cancel in the shorter word, and not in this one.
        shorter = self._heaviest_letter() ** (length - 1) if self._signed else shorter
        return super()._bound_light_words(length, shorter)

    def _remedy(self) -> str:
        is_hashed = not self._moments.is_exact
        return (
            "use method two-pass, or raise letters and buckets" if is_hashed else super()._remedy()
        )

    def _has_whole_norms(self) -> bool:
        if self._method == "sketch":
            return self._moments.is_exact or not self._signed
        return super()._has_whole_norms()

    def _merge(self, other: Self) -> None:
        if not other._letters.total:
            return
        if not self._letters.total:
            vars(self).update(vars(other.copy()))
            return
        if self._within:
            raise MergeError(
                "patterns counted within groups cannot be merged, as a group may span both "
                "results; run once over all the events, or count cases with method one-pass"
            )
        if self._span is None or other._span is None:
            raise MergeError(
                "patterns without event times cannot be merged: their order is unknown"
            )
        first, second = sorted((self, other), key=lambda patterns: patterns._span or (0, 0))
        if max(self._span[0], other._span[0]) <= min(self._span[1], other._span[1]):
            ours, theirs = (
                " to ".join(np.datetime_as_string(np.array(span, "M8[ns]"), "auto", "UTC"))
                for span in (self._span, other._span)
            )
            raise MergeError(
                f"patterns cannot be merged where times overlap: {ours} and {theirs}; those saved "
                "with method one-pass can"
            )
        merged = self._with_contents(
            self._letters.copy().merge(other._letters),
            first._moments.copy().merge(second._moments),
            joint_span(self._span, other._span),
        )
        if self._method == "two-pass" and merged._heaviest_left_out():
            raise MergeError(
                f"two-pass patterns of more than {self._most} letters cannot be merged, as each "
                "counted other letters; raise letters, or use method one-pass or sketch"
            )
        vars(self).update(vars(merged))

    def _dump_state(self) -> dict[str, Any]:
        state = {"letters": self._letters, "moments": self._moments, "span": self._span}
        return state | store_bounds(self._light_bounds)

    def _load_state(self, state: dict[str, Any]) -> None:
        self._letters = read_inner_sketch(state["letters"], self._letters)
        self._moments = read_inner_sketch(state["moments"], self._moments)
        self._span = stored_span(state["span"])
        self._light_bounds = restore_bounds(state, self._order)


class PatternCounter:
    """The steps from an empty `OrderedPatterns` to that of a stream, which is read twice."""

    def __init__(self, empty: OrderedPatterns) -> None:
        self._empty = empty
        # What the second pass adds events to, and how many letters the first must keep.
        self.moments, self.capacity = empty._moments, empty._letters.parameters["capacity"]

    def find_heavy_letters(self, letters: FrequentItems) -> Array:
        """The hashes of the letters whose words are listed."""
        return np.asarray(letters._hashes[self._empty._heavy_letters(letters)])

    def build_result(
        self, letters: FrequentItems, moments: OrderSketch, span: Span, light_bounds: Array
    ) -> OrderedPatterns | None:
        """The result of both passes, or None if they cannot have seen the same events."""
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
        sized = OrderSketch(order, buckets, hashes, event_map, epsilon=epsilon, delta=delta)
        self._patterns = OrderedPatterns(
            order, event_map, "sketch", letters, sized._buckets, sized._hashes, seed=seed
        )

    @property
    def parameters(self) -> dict[str, Any]:
        own = self._patterns.parameters
        return {name: own[name] for name in own if name not in ("method", "within", "signed")}

    @property
    def max_bytes(self) -> int:
        return self._patterns.max_bytes

    def update(self, items: Column, weights: Column | None = None) -> Self:
        rows = read_weighted_rows(items, weights)
        kept = None if weights is None else rows.expand_weights()
        # The moments overflow first, and refuse before they change.
        self._patterns._moments.update(rows.keys, kept)
        self._patterns._letters.update(rows.keys, kept)
        return self

    def heavy(self, threshold: Thresholds) -> pa.Table:
        """Every word that passes a threshold, as `OrderedPatterns.heavy` defines it.

        Args:
          threshold: A share of the total weight, or several.
        """
        return self._patterns.heavy(threshold)

    def top(self, k: int = 10) -> pa.Table:
        """The most frequent words, as a table of word, estimate, lower and upper.

        Args:
          k: How many words of each length to list.
        """
        return self._patterns.top(k)

    def estimate(self, words: Words) -> Array:
        """The estimated count of each word, which is never too low.

        Args:
          words: A list of words, each a sequence of at most `order` letters.
        """
        return self._patterns.estimate(words)

    def bounds(self, words: Words) -> tuple[Array, Array]:
        """Lower bounds that fail at most once in 1,000 words, and upper bounds that always hold.

        Args:
          words: A list of words, each a sequence of at most `order` letters.
        """
        return self._patterns.bounds(words)

    def level_norm(self, length: int) -> float:
        """The exact sum of the counts of all words of one length.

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

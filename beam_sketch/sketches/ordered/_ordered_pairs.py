"""How often one letter comes before another, in one pass over events in any order.

What the one-pass sketches of ordered pairs share: their letters, their clock, their answers.

Each letter's events as spans of time, which are joined as in a q-digest.

A place is a time and a sequence number, read as one number of 128 bits. A span belongs to the
smallest dyadic range of places that holds it. A letter's spans are listed as an in-order walk meets
those ranges, so the spans within any range are neighbours. When there are too many, all those in a
range are joined if their weight is at most one limit, the lowest that makes room.
"""

import abc
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
import pyarrow as pa

from beam_sketch.core._errors import InputError, MergeError, ParameterError
from beam_sketch.core._exports import public
from beam_sketch.core._format import read_array, require
from beam_sketch.core._kernel import Array, as_readonly, inline_kernel, kernel
from beam_sketch.core._keys import Column, Keys
from beam_sketch.core._lookup import factorize, find_hashes, gather, sort_by_code
from beam_sketch.core._parameters import check_fits, check_integer
from beam_sketch.core._sketch import read_inner_sketch
from beam_sketch.core._weights import UNIT_WEIGHTS, read_weighted_rows
from beam_sketch.sketches.frequent._frequent_items import FrequentItems, count_exactly
from beam_sketch.sketches.ordered._events import place_order
from beam_sketch.sketches.ordered._order_sketch import default_alphabet
from beam_sketch.sketches.ordered._word_queries import MOST_WORDS, ROUNDING, Thresholds, WordQueries
from beam_sketch.sketches.shared._inputs import read_ticks

_SIGN = np.uint64(1 << 63)
# Each span's letter, its first time and sequence and its last ones as four lines, and its weight.
_Arrays = tuple[Array, Array, Array]


@inline_kernel
def _filled(bits: Any) -> Any:
    """With every bit below the highest one set."""
    for shift in (1, 2, 4, 8, 16, 32):
        bits |= bits >> np.uint64(shift)
    return bits


@inline_kernel
def _range_bits(ends: Array, first: int, last: int) -> tuple[Any, Any]:
    """The free bits of the smallest range that holds the start of one span and the end of one."""
    time = np.uint64(ends[0, first] ^ ends[2, last])
    if time:
        return _filled(time), ~np.uint64(0)
    return time, _filled(np.uint64(ends[1, first] ^ ends[3, last]))


@inline_kernel
def _turn(letters: Array, ends: Array, at: int) -> tuple[Any, Any, Any, Any]:
    """When the walk meets a span: at the middle of its range, before an instant that lies there."""
    high, low = _range_bits(ends, at, at)
    time = (np.uint64(ends[2, at]) ^ _SIGN) & ~(high >> np.uint64(1))
    sequence = (np.uint64(ends[3, at]) ^ _SIGN) & ~(low if high else low >> np.uint64(1))
    return letters[at], time, sequence, np.uint64(low == 0)


@kernel
def _interleaved(letters: Array, ends: Array, cut: int) -> Array:
    """The order of two lists of spans, of which the second starts at `cut`."""
    order, one, other = np.empty(letters.size, np.int64), 0, cut
    for at in range(order.size):
        first = other == order.size or (
            one < cut and _turn(letters, ends, one) <= _turn(letters, ends, other)
        )
        order[at] = one if first else other
        one, other = one + first, other + (not first)
    return order


@kernel
def _costs(spans: _Arrays) -> Array:
    """For each span, the weight of the smallest range that holds it and the one before it."""
    letters, ends, weights = spans
    costs = np.full(letters.size, np.inf)
    # The ranges that are still open, widest first: their bits, their gap, the weight before them.
    highs, lows = np.empty(letters.size, np.uint64), np.empty(letters.size, np.uint64)
    gaps, befores = np.empty(letters.size, np.int64), np.empty(letters.size)
    depth, so_far = 0, 0.0
    for at in range(1, letters.size + 1):
        before, so_far = so_far, so_far + weights[at - 1]
        same = at < letters.size and letters[at] == letters[at - 1]
        high = low = np.uint64(0)
        if same:
            for first, last in ((at - 1, at - 1), (at - 1, at), (at, at)):
                bits = _range_bits(ends, first, last)
                high, low = high | bits[0], low | bits[1]
        while depth and (not same or (highs[depth - 1], lows[depth - 1]) < (high, low)):
            depth -= 1
            before = befores[depth]
            # Events of one instant are joined at no cost.
            costs[gaps[depth]] = so_far - before if lows[depth] else -1.0
        if same:
            if depth and (highs[depth - 1], lows[depth - 1]) == (high, low):
                before = befores[depth - 1]
            highs[depth], lows[depth], gaps[depth], befores[depth] = high, low, at, before
            depth += 1
        else:
            so_far = 0.0
    return costs


@kernel
def _joined(spans: _Arrays, starts: Array) -> _Arrays:
    """One span from each that `starts` a run."""
    letters, ends, weights = spans
    size, at = starts.sum(), -1
    owners, joined, sums = np.empty(size, np.int32), np.empty((4, size), np.int64), np.zeros(size)
    for span in range(letters.size):
        at += starts[span]
        if starts[span] or (ends[0, span], ends[1, span]) < (joined[0, at], joined[1, at]):
            joined[0, at], joined[1, at] = ends[0, span], ends[1, span]
        if starts[span] or (ends[2, span], ends[3, span]) > (joined[2, at], joined[3, at]):
            joined[2, at], joined[3, at] = ends[2, span], ends[3, span]
        owners[at] = letters[span]
        sums[at] += weights[span]
    return owners, joined, sums


@kernel
def _sweep(earlier: _Arrays, later: _Arrays, height: int, width: int) -> Array:
    """By later letter and earlier one, the products of weights where one rank is below the other.

    Each side has letters, ascending ranks and weights.
    """
    sums, seen, at = np.zeros((height, width)), np.zeros(width), 0
    for span in range(later[0].size):
        while at < earlier[0].size and earlier[1][at] < later[1][span]:
            seen[earlier[0][at]] += earlier[2][at]
            at += 1
        line, weight = sums[later[0][span]], later[2][span]
        for letter in range(width):
            line[letter] += weight * seen[letter]
    return sums


class Spans(NamedTuple):
    """These arrays are replaced, never written to."""

    letters: Array
    ends: Array
    weights: Array

    @classmethod
    def empty(cls) -> Self:
        return cls(np.empty(0, np.int32), np.empty((4, 0), np.int64), np.empty(0))

    @classmethod
    def of_events(cls, letters: Array, places: Array, weights: Array, size: int) -> "Spans":
        """Events of the letter -1 are left out. A place has a time, and maybe a sequence."""
        in_order = len(places) == 1 and (places[0, 1:] >= places[0, :-1]).all()
        order = None if in_order else place_order(places)
        codes = (letters if order is None else letters[order]) + np.int32(1)
        rows, starts = sort_by_code(codes, int(codes.max(initial=0)) + 1)
        rows = rows[starts[1] :] if order is None else order[rows[starts[1] :]]
        ends = np.zeros((4, len(rows)), np.int64)
        for part, line in enumerate(places):
            ends[part] = ends[part + 2] = line[rows]
        amounts = weights[rows].astype(np.float64) if weights.size else np.ones(len(rows))
        owners = np.repeat(np.arange(len(starts) - 2, dtype=np.int32), np.diff(starts[1:]))
        return cls(owners, ends, amounts).within(size)

    def take(self, spans: Array) -> "Spans":
        return Spans(self.letters[spans], self.ends.take(spans, axis=1), self.weights[spans])

    def renamed(self, codes: Array) -> "Spans":
        """With other numbers for the letters, and without those that get -1."""
        renamed = self._replace(letters=codes[self.letters])
        return renamed if (codes >= 0).all() else renamed.take(np.flatnonzero(renamed.letters >= 0))

    def plus(self, other: "Spans", size: int) -> "Spans":
        both = Spans(*(np.concatenate(pair, axis=-1) for pair in zip(self, other, strict=True)))
        return both.take(_interleaved(both.letters, both.ends, len(self.letters))).within(size)

    def within(self, size: int) -> "Spans":
        """At most `size` spans, which is no less than the number of letters."""
        arrays = as_readonly(self.letters), as_readonly(self.ends), as_readonly(self.weights)
        costs = _costs(arrays)
        limit = -1 if len(costs) <= size else np.partition(costs, -size - 1)[-size - 1]
        return Spans(*_joined(arrays, costs > max(limit, -1)))

    def pairs(self, firsts: Array, seconds: Array, sizes: tuple[int, int]) -> tuple[Array, Array]:
        """For each two letters, the weight of their pairs that are surely in order, and maybe.

        `firsts` and `seconds` give each letter's line and column in the answers, or -1.
        """
        own = self.take(np.flatnonzero(((firsts >= 0) | (seconds >= 0))[self.letters]))
        places = np.concatenate([own.ends[:2], own.ends[2:]], axis=1)
        order = place_order(places if places[1].any() else places[:1])
        ranks = np.zeros(len(order), np.int64)
        np.cumsum((places[:, order[1:]] != places[:, order[:-1]]).any(axis=0), out=ranks[1:])
        is_last, spans = np.divmod(order, max(len(own.letters), 1))

        def side(codes: Array, last: bool) -> _Arrays:
            letters = codes[own.letters[spans]]
            kept = np.flatnonzero((is_last == last) & (letters >= 0))
            return letters[kept], ranks[kept], own.weights[spans[kept]]

        surely, maybe = (
            _sweep(side(firsts, last), side(seconds, not last), sizes[1], sizes[0]).T
            for last in (True, False)
        )
        return surely, maybe

    def tied(self, letters: int) -> Array:
        """For each letter, the sum of the squared weights of its spans that are one instant."""
        instant = (self.ends[:2] == self.ends[2:]).all(axis=0)
        return np.bincount(self.letters, np.square(self.weights) * instant, letters)

    def stored(self, letters: int) -> dict[str, Array]:
        return {
            "sizes": np.bincount(self.letters, minlength=letters),
            "weights": stored_weights(self.weights),
            **stored_ends(self.ends),
        }

    @classmethod
    def restored(cls, state: dict[str, Any], letters: int, size: int) -> Self:
        sizes, weights = read_array(state["sizes"], np.int64, letters), state["weights"]
        require(((sizes >= 0) & (sizes <= size)).all() and sizes.sum() <= size, "too many spans")
        owners = np.repeat(np.arange(letters, dtype=np.int32), sizes)
        weights = read_array(weights, float if weights.dtype == float else np.int64, len(owners))
        require((np.isfinite(weights) & (weights >= 0)).all(), "a weight is amiss")
        return cls(owners, restored_ends(state, len(owners)), weights.astype(np.float64))


def stored_weights(weights: Array) -> Array:
    """Whole numbers are packed in fewer bytes."""
    whole = (weights < 2**53).all() and (weights == np.floor(weights)).all()
    return weights.astype(np.int64) if whole else weights


def stored_ends(ends: Array) -> dict[str, Array]:
    """Lines that are apart, each of which is packed in as few bytes as it needs."""
    return {
        "time": ends[0],
        "sequence": ends[1],
        "lasts": ends[2] - ends[0],
        "runs": ends[3] - ends[1],
    }


def restored_ends(state: dict[str, Any], size: int) -> Array:
    lines = ("time", "sequence", "lasts", "runs")
    ends = np.stack([read_array(state[name], np.int64, size) for name in lines])
    ends[2:] += ends[:2]
    backwards = (ends[2] < ends[0]) | ((ends[2] == ends[0]) & (ends[3] < ends[1]))
    require(not backwards.any(), "a span ends before it starts")
    return ends


_Kind = TypeVar("_Kind", bound="PairSketch")
_KEPT_LETTERS = 8192
# A clock that is this and a run's own name orders events by their places in that run's input.
BY_PLACE = "place"


class PairSketch(WordQueries):
    """Events carry their places, so that any parts of a stream merge in any order."""

    # What `update` takes before the optional sequence.
    _ROW: tuple[str, ...]

    def __init__(self, order: int, letters: int | None, size: int) -> None:
        if check_integer("order", order) > 2:
            raise ParameterError(
                f"one pass counts words of up to 2 letters; for order {order} use method two-pass, "
                "or method sketch to merge results whose times do not overlap"
            )
        self._order, self._size = order, check_integer("spans", size, 2, 2**28)
        most = default_alphabet(order) if letters is None else letters
        self._most = check_integer("letters", most, most=int(MOST_WORDS ** (1 / order)))
        self._letters = FrequentItems(min(max(_KEPT_LETTERS, 8 * self._most), self._size // 2))
        # What orders the events, once there are some.
        self._clock: str | None = None

    def update(self, items: Column, weights: Column | None = None) -> Self:
        rows = read_weighted_rows(items, weights)
        if not len(rows.keys):
            return self
        first, count = rows.keys.values(np.zeros(1, np.int64))[0], len(self._ROW)
        if not isinstance(first, tuple) or len(first) - count not in (0, 1):
            raise InputError(
                f"expected rows of ({', '.join(self._ROW)}), with or without a sequence"
            )
        letters, times, *rest = rows.keys.split(len(first))
        ticks, dated = read_ticks(times)
        cases = [case.hashes.view(np.int64) for case in rest[: count - 2]]
        sequence = [read_ticks(own)[0] for own in rest[count - 2 :]]
        clock = " and ".join(["time" if dated else "number", *["sequence"] * len(sequence)])
        if self._clock not in (None, clock):
            raise InputError(f"earlier events were ordered by {self._clock}, and these by {clock}")
        places = np.stack([*cases, ticks, *sequence])
        return self.merge(build_pair_sketch(self, letters, rows.weights, places, clock))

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

    def _dump_state(self) -> dict[str, Any]:
        return {"letters": self._letters, "clock": self._clock}

    def _load_state(self, state: dict[str, Any]) -> None:
        self._letters, self._clock = (
            read_inner_sketch(state["letters"], self._letters),
            state["clock"],
        )
        require(isinstance(self._clock, str | None), "its clock is amiss")
        require(self._clock is not None or not self._letters.total, "its clock is amiss")


def build_pair_sketch(
    like: _Kind, letters: Keys, weights: Array | None, places: Array, clock: str
) -> _Kind:
    """A new sketch of some events. Only those with the same `clock` will merge."""
    sketch = type(like)(**like.parameters)
    sketch._fill(letters, UNIT_WEIGHTS if weights is None else weights, places)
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
        self._letters, codes = count_exactly(self._letters, letters, weights)
        self._spans = Spans.of_events(codes, places, weights, self._size)

    def _absorb(self, other: Self, letters: FrequentItems) -> None:
        ours, theirs = (
            part._spans.renamed(find_hashes(letters._hashes, part._letters._hashes))
            for part in (self, other)
        )
        self._spans = ours.plus(theirs, self._size)

    def _singles(self, letters: Array) -> Array:
        lower, upper = self._letters._find_bounds(letters)
        return _rounded_out(np.stack([lower, lower, upper]).astype(np.float64))

    def _pairs(self, firsts: Array, seconds: Array) -> Array:
        kept, sizes = self._letters._hashes, (len(firsts), len(seconds))
        lower, maybe = self._spans.pairs(
            find_hashes(firsts, kept), find_hashes(seconds, kept), sizes
        )
        (_, a, most_a), (_, b, most_b) = self._singles(firsts), self._singles(seconds)
        upper = maybe + np.outer(most_a - a, most_b) + np.outer(a, most_b - b)
        # Of a letter's own events, each two count at most once.
        same = np.nonzero(firsts[:, None] == seconds)
        tied = gather(self._spans.tied(len(kept)), find_hashes(kept, firsts[same[0]]))
        most = np.square(most_a[same[0]])
        most = (most - tied) / 2 + np.where(most >= 2**53, ROUNDING * most, 0)
        upper[same] = np.clip(most, lower[same], upper[same])
        return _rounded_out(np.stack([np.minimum((lower + maybe) / 2, upper), lower, upper]))

    def _dump_state(self) -> dict[str, Any]:
        return super()._dump_state() | self._spans.stored(len(self._letters._hashes))

    def _load_state(self, state: dict[str, Any]) -> None:
        super()._load_state(state)
        self._spans = Spans.restored(state, len(self._letters._hashes), self._size)


def _rounded_out(answers: Array) -> Array:
    """Bounds too large for a float to hold exactly are widened."""
    answers[1:] *= 1 + ROUNDING * (answers[1:] >= 2**53) * np.reshape(
        [-1, 1], (2,) + (1,) * (answers.ndim - 1)
    )
    return answers

"""How often one letter comes before another, in one pass over events that arrive in any order.

A *letter* is the value of an event, and a *word* is here one letter or two. An array of *answers*
has three lines: estimates, lower bounds and upper bounds.

`PairSketch` is what the two one-pass sketches share, and `OrderedPairs` is the one that counts
occurrences. `CasePairs`, which counts cases, has its own module.

`OrderedPairs` keeps each letter's events as *spans*: a first place, a last place and a weight. Here
a place is a time and a sequence number, read as one number of 128 bits. An event is a span of one
instant. Two spans are surely in order if one ends before the other starts, which gives the bounds.

When there are too many spans, they are joined as in a q-digest. Halving the line of all places
again and again gives a tree of *ranges*, and a span belongs to the smallest range that holds it. A
letter's spans are listed as an in-order walk of that tree meets them, so the spans within any
range are neighbours. All those in a range are joined if their weight is at most one limit, the
lowest that makes room.

The base class, `WordQueries`, lists only words of the `_max_heavy` most frequent letters. An
array of `places` is int64 and has a column for each event. Its lines are the hash of the case (only
for `CasePairs`), the time and, if there is one, the sequence number.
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
from beam_sketch.sketches.ordered._events import argsort_places
from beam_sketch.sketches.ordered._order_sketch import choose_alphabet_size
from beam_sketch.sketches.ordered._word_queries import (
    LOWER,
    MAX_EXACT_COUNT,
    MAX_WORDS,
    ROUNDING,
    UPPER,
    Thresholds,
    WordQueries,
    bound_rounding,
)
from beam_sketch.sketches.shared._inputs import read_ticks

# A sketch's *clock* says what orders its events, such as "time and sequence". Events without times
# are ordered by their rows in the input of one job. Their clock is this word and a random name, so
# that the sketch merges with none from another job.
BY_PLACE = "place"
_KEPT_LETTERS = 8192

# The lines of an array of *ends*, which is int64 and has a column for each span.
_FIRST_TIME, _FIRST_SEQUENCE, _LAST_TIME, _LAST_SEQUENCE = range(4)
_SIGN_BIT = np.uint64(1 << 63)
# The cost of joining events of one instant, which loses nothing. It is below any weight.
_FREE = -1.0

_PairSketchT = TypeVar("_PairSketchT", bound="PairSketch")


class PairSketch(WordQueries):
    """A sketch of words of up to two letters. Its events carry their places, so any parts merge."""

    # The parts of a row that `update` takes, before the optional sequence number.
    _ROW_PARTS: tuple[str, ...]

    def __init__(self, order: int, letters: int | None, max_spans: int) -> None:
        if check_integer("order", order) > 2:
            raise ParameterError(
                f"one pass counts words of up to 2 letters; for order {order} use method two-pass, "
                "or method sketch to merge results whose times do not overlap"
            )
        self._order = order
        self._max_spans = check_integer("spans", max_spans, 2, 2**28)
        if letters is None:
            letters = choose_alphabet_size(order)
        self._max_heavy = check_integer("letters", letters, 1, int(MAX_WORDS ** (1 / order)))
        # Keeping more letters than are listed tightens the bounds of those; 8 times is a tuning
        # choice. Each kept letter needs a span of its own, and the cap leaves half for detail.
        capacity = min(max(_KEPT_LETTERS, 8 * self._max_heavy), self._max_spans // 2)
        self._letters = FrequentItems(capacity)
        # None until there are events.
        self._clock: str | None = None

    def update(self, items: Column, weights: Column | None = None) -> Self:
        rows = read_weighted_rows(items, weights)
        if not len(rows.keys):
            return self
        (first_row,) = rows.keys.values(np.zeros(1, np.int64))
        required = len(self._ROW_PARTS)
        if not isinstance(first_row, tuple) or len(first_row) not in (required, required + 1):
            raise InputError(
                f"expected rows of ({', '.join(self._ROW_PARTS)}), with or without a sequence"
            )
        columns = rows.keys.split(len(first_row))
        parts = dict(zip((*self._ROW_PARTS, "sequence"), columns, strict=False))
        # The times as int64, and whether they were dates or timestamps rather than numbers.
        times, is_dated = read_ticks(parts["time"])
        places = [times]
        clock = "time" if is_dated else "number"
        if "case" in parts:
            places.insert(0, parts["case"].hashes.view(np.int64))
        if "sequence" in parts:
            places.append(read_ticks(parts["sequence"])[0])
            clock += " and sequence"
        if self._clock not in (None, clock):
            raise InputError(f"earlier events were ordered by {self._clock}, and these by {clock}")
        added = build_pair_sketch(self, parts["letter"], rows.weights, np.stack(places), clock)
        return self.merge(added)

    @abc.abstractmethod
    def _fill(self, letters: Keys, weights: Array, places: Array) -> None:
        """Give this empty sketch its events, in any order. `places` has a column for each."""

    @abc.abstractmethod
    def _merge_events(self, other: Self, merged_letters: FrequentItems) -> None:
        """Take in another sketch's events. `_letters` becomes `merged_letters` only afterwards."""

    @abc.abstractmethod
    def _answer_letters(self, letters: Array) -> Array:
        """Return the answers for words of one letter, given their hashes."""

    @abc.abstractmethod
    def _answer_pairs(self, firsts: Array, seconds: Array) -> Array:
        """Return the answers by first and by second letter, for two sets of distinct hashes."""

    def _answer(self, words: Array) -> Array:
        """Answer words of one length, given a line of letter hashes for each.

        Pairs are picked from a table of their distinct first letters by their distinct seconds.
        """
        length = words.shape[1]
        if length == 0:
            raise ParameterError("a word needs at least one letter")
        if length == 1:
            return self._answer_letters(words[:, 0])
        first_codes, first_rows = factorize(words[:, 0])
        second_codes, second_rows = factorize(words[:, 1])
        if len(first_rows) * len(second_rows) > MAX_WORDS:
            # A table of every first letter by every second would be too large.
            return np.hstack([self._answer(half) for half in np.array_split(words, 2)])
        answers = self._answer_pairs(words[first_rows, 0], words[second_rows, 1])
        return answers[:, first_codes, second_codes]

    def _merge(self, other: Self) -> None:
        if other._clock is None:
            return
        if self._clock is None:
            # This sketch is empty, so it becomes a copy of the other.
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
        merged_letters = self._letters.copy().merge(other._letters)
        self._merge_events(other, merged_letters)
        self._letters = merged_letters

    def _dump_state(self) -> dict[str, Any]:
        return {"letters": self._letters, "clock": self._clock}

    def _load_state(self, state: dict[str, Any]) -> None:
        self._letters = read_inner_sketch(state["letters"], self._letters)
        self._clock = state["clock"]
        require(isinstance(self._clock, str | None), "its clock is amiss")
        require(self._clock is not None or not self._letters.total, "its clock is amiss")


def build_pair_sketch(
    like: _PairSketchT, letters: Keys, weights: Array | None, places: Array, clock: str
) -> _PairSketchT:
    """Return a new sketch of some events. It merges only with those that have the same `clock`.

    `like` gives its class and parameters, and is not changed. `weights` is None or empty if each
    event weighs 1.
    """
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

    It keeps the 8,192 most frequent letters, or 8 times `letters` if that is more, but at most
    `spans // 2`. Their events are spans: a first time, a last time and a weight. It is exact while
    it keeps every letter and has seen at most `spans` distinct rows. With more rows a letter's
    nearest spans are joined, first where they weigh least, so a burst keeps its detail. The lower
    bound counts the pairs of spans that are surely in order, and the upper bound those that may be,
    with the events of any letter while it was not kept.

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

    _ROW_PARTS = ("letter", "time")

    def __init__(self, order: int = 2, letters: int | None = None, spans: int = 131_072) -> None:
        super().__init__(order, letters, spans)
        # The 4 is a margin for the copies that sorting and joining the spans make.
        check_fits(4 * self.max_bytes, f"spans {spans}")
        self._spans = _Spans.make_empty()

    @property
    def parameters(self) -> dict[str, Any]:
        return {"order": self._order, "letters": self._max_heavy, "spans": self._max_spans}

    @property
    def max_bytes(self) -> int:
        # A span has 4 bytes for its letter, 32 for its ends and 8 for its weight.
        return self._letters.max_bytes + 44 * self._max_spans

    @property
    def total(self) -> float:
        """The number of events, or the sum of their weights."""
        return self._letters.total

    def heavy(self, threshold: Thresholds) -> pa.Table:
        """List every word that may pass a threshold, as `OrderedPatterns.heavy` defines it.

        The columns are word, estimate, lower, upper, and the largest threshold that it may pass.

        Args:
          threshold: A share of the total weight, or several. One so low that more than `letters`
            letters could pass it is an error.
        """
        return self._list_heavy_words(threshold)

    def _fill(self, letters: Keys, weights: Array, places: Array) -> None:
        # `codes` has the index of each event's letter among the kept ones, or -1.
        self._letters, codes = count_exactly(self._letters, letters, weights)
        self._spans = _Spans.from_events(codes, places, weights).shrink(self._max_spans)

    def _merge_events(self, other: Self, merged_letters: FrequentItems) -> None:
        # A sketch's `_hashes` ascend, so the new indices keep the letters in their old order, as
        # `interleave` needs.
        spans, other_spans = (
            side._spans.rename_letters(find_hashes(merged_letters._hashes, side._letters._hashes))
            for side in (self, other)
        )
        self._spans = spans.interleave(other_spans).shrink(self._max_spans)

    def _answer_letters(self, letters: Array) -> Array:
        lower, upper = self._letters._find_bounds(letters)
        return _widen_large_bounds(np.stack([lower, lower, upper]).astype(np.float64))

    def _answer_pairs(self, firsts: Array, seconds: Array) -> Array:
        kept_letters = self._letters._hashes
        lower, possible = self._spans.count_pairs(
            lines=find_hashes(firsts, kept_letters),
            columns=find_hashes(seconds, kept_letters),
            shape=(len(firsts), len(seconds)),
        )
        # A letter's spans weigh just its lower bound, as both lack the events that it had while it
        # was not kept. Those weigh at most upper - lower, and may pair with any event of the other
        # letter: the first's with all of the second's, and the second's with the first's spans.
        _, first_lower, first_upper = self._answer_letters(firsts)
        _, second_lower, second_upper = self._answer_letters(seconds)
        upper = possible + np.outer(first_upper - first_lower, second_upper)
        upper += np.outer(first_lower, second_upper - second_lower)

        # Of a letter's own events, each two count at most once, and not at all if they tie. So
        # (a, a) counts at most (weight**2 - the sum of each instant's squared weight) / 2.
        lines, columns = np.nonzero(firsts[:, None] == seconds)
        tied_by_letter = self._spans.sum_tied_squares(len(kept_letters))
        tied = gather(tied_by_letter, find_hashes(kept_letters, firsts[lines]))
        squares = np.square(first_upper[lines])
        # `bound_rounding` is 0 below 2**53, and above that allows for the error of a float.
        max_pairs = (squares - tied) / 2 + bound_rounding(squares)
        upper[lines, columns] = np.clip(max_pairs, lower[lines, columns], upper[lines, columns])

        estimate = np.minimum((lower + possible) / 2, upper)
        return _widen_large_bounds(np.stack([estimate, lower, upper]))

    def _dump_state(self) -> dict[str, Any]:
        return super()._dump_state() | self._spans.to_state(len(self._letters._hashes))

    def _load_state(self, state: dict[str, Any]) -> None:
        super()._load_state(state)
        self._spans = _Spans.from_state(state, len(self._letters._hashes), self._max_spans)


def _widen_large_bounds(answers: Array) -> Array:
    """Widen, in place, the bounds that are too large for a float to hold exactly."""
    answers[LOWER][answers[LOWER] >= MAX_EXACT_COUNT] *= 1 - ROUNDING
    answers[UPPER][answers[UPPER] >= MAX_EXACT_COUNT] *= 1 + ROUNDING
    return answers


class _RankedEnds(NamedTuple):
    """The first or the last ends of some spans, in order. Equal places have equal ranks."""

    # The line or column of the table of pairs that each span's letter has.
    indices: Array
    ranks: Array
    weights: Array


class _Spans(NamedTuple):
    """Spans by letter, and then in the order of the walk. The arrays are never written to."""

    # The index of each span's letter among those that the sketch keeps.
    letters: Array
    ends: Array
    weights: Array

    @classmethod
    def make_empty(cls) -> Self:
        return cls(np.empty(0, np.int32), np.empty((4, 0), np.int64), np.empty(0))

    @classmethod
    def from_events(cls, letters: Array, places: Array, weights: Array) -> Self:
        """Make a span of each event, but for those whose letter is -1."""
        is_sorted = len(places) == 1 and (places[0, 1:] >= places[0, :-1]).all()
        by_place = None if is_sorted else argsort_places(places)
        # A stable sort by letter. The events to leave out get the code 0, and so come first.
        codes = (letters if by_place is None else letters[by_place]) + np.int32(1)
        rows, starts = sort_by_code(codes, int(codes.max(initial=0)) + 1)
        rows = rows[starts[1] :]
        if by_place is not None:
            rows = by_place[rows]
        sizes = np.diff(starts[1:])
        return cls(
            np.repeat(np.arange(len(sizes), dtype=np.int32), sizes),
            make_instant_ends([line[rows] for line in places]),
            weights[rows].astype(np.float64) if weights.size else np.ones(len(rows)),
        )

    def take(self, indices: Array) -> "_Spans":
        return _Spans(self.letters[indices], self.ends.take(indices, axis=1), self.weights[indices])

    def rename_letters(self, codes: Array) -> "_Spans":
        """Return the spans with new indices for their letters, and without those that get -1."""
        renamed = self._replace(letters=codes[self.letters])
        return renamed if (codes >= 0).all() else renamed.take(np.flatnonzero(renamed.letters >= 0))

    def interleave(self, other: "_Spans") -> "_Spans":
        """Return the spans of both in order. Each side must be in order, with the same indices."""
        spans = _Spans(*(np.concatenate(pair, axis=-1) for pair in zip(self, other, strict=True)))
        return spans.take(_find_merged_order(spans.letters, spans.ends, len(self.letters)))

    def shrink(self, max_spans: int) -> "_Spans":
        """Join the cheapest spans until at most `max_spans` remain.

        A join costs the weight in its range (see `_find_join_costs`). Spans of one letter at the
        same instant are always joined, as that loses nothing.

        There may be at most `max_spans` letters. With more, the limit would be infinite, and no
        span would stay apart for `_join_spans` to start from.
        """
        spans = _Spans(*map(as_readonly, self))
        costs = _find_join_costs(spans)
        limit = _FREE
        if len(costs) > max_spans:
            limit = max(np.partition(costs, -max_spans - 1)[-max_spans - 1], _FREE)
        return _join_spans(spans, costs > limit)

    def count_pairs(
        self, lines: Array, columns: Array, shape: tuple[int, int]
    ) -> tuple[Array, Array]:
        """Return two tables: the weight of the pairs that are surely in order, and that may be.

        `lines` gives each letter's line as the first of a pair, and `columns` its column as the
        second. Both have -1 for a letter that is not asked about.
        """
        spans = self.take(np.flatnonzero(((lines >= 0) | (columns >= 0))[self.letters]))
        # Sort all first places and all last places together, and rank them.
        places = np.concatenate([spans.ends[:_LAST_TIME], spans.ends[_LAST_TIME:]], axis=1)
        has_sequence = places[1].any()
        order = argsort_places(places if has_sequence else places[:1])
        ranks = np.zeros(len(order), np.int64)
        np.cumsum((places[:, order[1:]] != places[:, order[:-1]]).any(axis=0), out=ranks[1:])
        # For each end in that order: whether it is a last end, and the span that it is of.
        is_last, end_spans = np.divmod(order, max(len(spans.letters), 1))

        def select_ends(index_by_letter: Array, last: bool) -> _RankedEnds:
            indices = index_by_letter[spans.letters[end_spans]]
            chosen = np.flatnonzero((is_last == last) & (indices >= 0))
            return _RankedEnds(indices[chosen], ranks[chosen], spans.weights[end_spans[chosen]])

        # A pair is sure if the first span ends before the second starts. It is possible if the
        # first starts before the second ends.
        sure = _sum_pairs(select_ends(lines, last=True), select_ends(columns, last=False), shape)
        possible = _sum_pairs(
            select_ends(lines, last=False), select_ends(columns, last=True), shape
        )
        return sure, possible

    def sum_tied_squares(self, letter_count: int) -> Array:
        """Return, for each letter, the sum of the squared weights of its spans of one instant."""
        is_instant = (self.ends[:_LAST_TIME] == self.ends[_LAST_TIME:]).all(axis=0)
        return np.bincount(self.letters, np.square(self.weights) * is_instant, letter_count)

    def to_state(self, letter_count: int) -> dict[str, Array]:
        weights = self.weights
        if (weights < MAX_EXACT_COUNT).all() and (weights == np.floor(weights)).all():
            weights = weights.astype(np.int64)  # Whole numbers are stored in fewer bytes.
        sizes = np.bincount(self.letters, minlength=letter_count)
        return {"sizes": sizes, "weights": weights, **dump_ends(self.ends)}

    @classmethod
    def from_state(cls, state: dict[str, Any], letter_count: int, max_spans: int) -> Self:
        sizes = read_array(state["sizes"], np.int64, letter_count)
        fit = ((sizes >= 0) & (sizes <= max_spans)).all() and sizes.sum() <= max_spans
        require(fit, "too many spans")
        letters = np.repeat(np.arange(letter_count, dtype=np.int32), sizes)
        dtype = float if state["weights"].dtype == float else np.int64
        weights = read_array(state["weights"], dtype, len(letters))
        require((np.isfinite(weights) & (weights >= 0)).all(), "a weight is amiss")
        return cls(letters, load_ends(state, len(letters)), weights.astype(np.float64))


def make_instant_ends(places: Array | list[Array]) -> Array:
    """Return the ends of spans of one instant, from a line of times and maybe one of sequences."""
    ends = np.zeros((4, len(places[0])), np.int64)
    for part, line in enumerate(places):
        ends[_FIRST_TIME + part] = line
        ends[_LAST_TIME + part] = line
    return ends


def dump_ends(ends: Array) -> dict[str, Array]:
    """Return starts and lengths as separate arrays, each of which is stored in few bytes."""
    return {
        "time": ends[_FIRST_TIME],
        "sequence": ends[_FIRST_SEQUENCE],
        "lasts": ends[_LAST_TIME] - ends[_FIRST_TIME],
        "runs": ends[_LAST_SEQUENCE] - ends[_FIRST_SEQUENCE],
    }


def load_ends(state: dict[str, Any], span_count: int) -> Array:
    """Read what `dump_ends` gave. "lasts" and "runs" are the lengths in time and in sequence."""
    names = ("time", "sequence", "lasts", "runs")
    ends = np.stack([read_array(state[name], np.int64, span_count) for name in names])
    ends[_LAST_TIME:] += ends[:_LAST_TIME]
    first_time, first_sequence, last_time, last_sequence = ends
    is_backwards = last_time < first_time
    is_backwards |= (last_time == first_time) & (last_sequence < first_sequence)
    require(not is_backwards.any(), "a span ends before it starts")
    return ends


@inline_kernel
def get_first_place(ends: Array, span: int) -> tuple[int, int]:
    return ends[_FIRST_TIME, span], ends[_FIRST_SEQUENCE, span]


@inline_kernel
def get_last_place(ends: Array, span: int) -> tuple[int, int]:
    return ends[_LAST_TIME, span], ends[_LAST_SEQUENCE, span]


@inline_kernel
def extend_span(joined_ends: Array, joined: int, ends: Array, span: int, is_new: bool) -> None:
    """Stretch a joined span so that it holds another span. A new one just takes that one's ends."""
    if is_new or get_first_place(ends, span) < get_first_place(joined_ends, joined):
        joined_ends[_FIRST_TIME, joined] = ends[_FIRST_TIME, span]
        joined_ends[_FIRST_SEQUENCE, joined] = ends[_FIRST_SEQUENCE, span]
    if is_new or get_last_place(ends, span) > get_last_place(joined_ends, joined):
        joined_ends[_LAST_TIME, joined] = ends[_LAST_TIME, span]
        joined_ends[_LAST_SEQUENCE, joined] = ends[_LAST_SEQUENCE, span]


@inline_kernel
def _fill_low_bits(bits: Any) -> Any:
    """Set every bit below the highest one that is set."""
    for shift in (1, 2, 4, 8, 16, 32):
        bits |= bits >> np.uint64(shift)
    return bits


@inline_kernel
def _find_range_masks(ends: Array, first_span: int, last_span: int) -> tuple[Any, Any]:
    """Return the smallest range that holds the start of one span and the end of another.

    It is given by the bits of the time, and of the sequence, that vary within it.
    """
    time_bits = np.uint64(ends[_FIRST_TIME, first_span] ^ ends[_LAST_TIME, last_span])
    if time_bits:
        return _fill_low_bits(time_bits), ~np.uint64(0)
    sequence_bits = np.uint64(ends[_FIRST_SEQUENCE, first_span] ^ ends[_LAST_SEQUENCE, last_span])
    return time_bits, _fill_low_bits(sequence_bits)


@inline_kernel
def _make_walk_key(letters: Array, ends: Array, span: int) -> tuple[Any, Any, Any, Any]:
    """Return what spans are sorted by: the letter, and then when the walk meets the span.

    It meets a span at the middle of its range, just before an instant that lies there.
    """
    time_mask, sequence_mask = _find_range_masks(ends, span, span)
    is_instant = np.uint64(sequence_mask == 0)
    # The span ends in the upper half of its range, so clearing the bits that vary within that half
    # gives the middle. Flipping the sign bit makes signed numbers compare as unsigned ones.
    half_sequence_mask = sequence_mask if time_mask else sequence_mask >> np.uint64(1)
    time = (np.uint64(ends[_LAST_TIME, span]) ^ _SIGN_BIT) & ~(time_mask >> np.uint64(1))
    sequence = (np.uint64(ends[_LAST_SEQUENCE, span]) ^ _SIGN_BIT) & ~half_sequence_mask
    return letters[span], time, sequence, is_instant


@kernel
def _find_merged_order(letters: Array, ends: Array, second_start: int) -> Array:
    """Return the order that merges two sorted lists of spans, which lie one after the other."""
    order = np.empty(letters.size, np.int64)
    first = 0
    second = second_start
    for slot in range(order.size):
        takes_first = second == order.size or (
            first < second_start
            and _make_walk_key(letters, ends, first) <= _make_walk_key(letters, ends, second)
        )
        order[slot] = first if takes_first else second
        first += takes_first
        second += not takes_first
    return order


@kernel
def _find_join_costs(spans: _Spans) -> Array:
    """Return what it costs to join each span to the one before it.

    That is the weight of all spans in the smallest range that holds the two. The first span of a
    letter costs infinity. Take four events of one letter:

        time   weight   range with the span before   cost
        0      1                                     inf
        1      2        0 to 1                       1 + 2
        2      4        0 to 3                       1 + 2 + 4
        7      8        0 to 7                       1 + 2 + 4 + 8

    A range's weight is known only once the walk leaves it, so it waits on a stack. Here "0 to 1" is
    popped when the wider "0 to 3" comes, which takes over its `weight_before` as it starts no
    later. "0 to 7" pops "0 to 3" in turn, and is popped at the end of the letter.
    """
    letters, ends, weights = spans
    costs = np.full(letters.size, np.inf)
    # A stack of the ranges that the walk is still in, widest first. Each has its masks, the span
    # whose cost it gives, and the weight of the letter's spans that came before the range.
    time_masks = np.empty(letters.size, np.uint64)
    sequence_masks = np.empty(letters.size, np.uint64)
    waiting_spans = np.empty(letters.size, np.int64)
    weights_before = np.empty(letters.size)
    depth = 0
    weight_so_far = 0.0
    for span in range(1, letters.size + 1):
        weight_before = weight_so_far
        weight_so_far += weights[span - 1]
        is_same_letter = span < letters.size and letters[span] == letters[span - 1]
        time_mask = sequence_mask = np.uint64(0)
        if is_same_letter:
            for first_span, last_span in ((span - 1, span - 1), (span - 1, span), (span, span)):
                time_bits, sequence_bits = _find_range_masks(ends, first_span, last_span)
                time_mask |= time_bits
                sequence_mask |= sequence_bits
        masks = time_mask, sequence_mask
        # The walk has left every narrower range, or all ranges at the end of a letter.
        while depth and (
            not is_same_letter or (time_masks[depth - 1], sequence_masks[depth - 1]) < masks
        ):
            depth -= 1
            weight_before = weights_before[depth]
            is_instant = sequence_masks[depth] == 0
            costs[waiting_spans[depth]] = _FREE if is_instant else weight_so_far - weight_before
        if not is_same_letter:
            weight_so_far = 0.0
            continue
        if depth and (time_masks[depth - 1], sequence_masks[depth - 1]) == masks:
            weight_before = weights_before[depth - 1]
        time_masks[depth] = time_mask
        sequence_masks[depth] = sequence_mask
        waiting_spans[depth] = span
        weights_before[depth] = weight_before
        depth += 1
    return costs


@kernel
def _join_spans(spans: _Spans, stays_apart: Array) -> _Spans:
    """Join each span to the one before it, unless `stays_apart` flags it, as it must the first."""
    letters, ends, weights = spans
    count = stays_apart.sum()
    joined_letters = np.empty(count, np.int32)
    joined_ends = np.empty((4, count), np.int64)
    joined_weights = np.zeros(count)
    joined = -1
    for span in range(letters.size):
        joined += stays_apart[span]
        extend_span(joined_ends, joined, ends, span, stays_apart[span])
        joined_letters[joined] = letters[span]
        joined_weights[joined] += weights[span]
    return _Spans(joined_letters, joined_ends, joined_weights)


@kernel
def _sum_pairs(earlier: _RankedEnds, later: _RankedEnds, shape: tuple[int, int]) -> Array:
    """Sum the products of weights over the pairs of an `earlier` end that ranks below a `later`.

    The table has a line for each index of `earlier`, and a column for each of `later`.
    """
    line_count, column_count = shape
    # It is filled transposed, so that the inner loop runs over contiguous cells.
    sums = np.zeros((column_count, line_count))
    passed_weights = np.zeros(line_count)
    passed = 0
    for end in range(later.ranks.size):
        while passed < earlier.ranks.size and earlier.ranks[passed] < later.ranks[end]:
            passed_weights[earlier.indices[passed]] += earlier.weights[passed]
            passed += 1
        column = sums[later.indices[end]]
        weight = later.weights[end]
        for line in range(line_count):
            column[line] += weight * passed_weights[line]
    return sums.T

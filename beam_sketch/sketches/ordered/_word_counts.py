"""Words counted by case or in consecutive steps, which no product of series gives.

Counting words by the cases that hold them, and in consecutive steps.

Events come sorted, with the marks of `sort_events`. A code from `size` up is a letter that enters no
word. Counts lie in one array: the words of one letter, then those of two, each in base `size`.
"""

from collections.abc import Iterable
from typing import Any, Literal, Self, get_args

import numpy as np

from beam_sketch.core._errors import MergeError, ParameterError
from beam_sketch.core._format import read_array, read_total, require
from beam_sketch.core._kernel import Array, as_readonly, kernel
from beam_sketch.core._lookup import find_hashes
from beam_sketch.core._parameters import check_choice, check_flag, check_integer
from beam_sketch.core._sketch import Summary, read_inner_sketch
from beam_sketch.sketches.frequent._frequent_items import FrequentItems
from beam_sketch.sketches.ordered._events import (
    Events,
    add_bounds,
    bound_adjacent_words,
    restore_bounds,
    sort_events,
    store_bounds,
)
from beam_sketch.sketches.ordered._patterns import OrderedPatterns
from beam_sketch.sketches.ordered._series import NEW_GROUP, TIED
from beam_sketch.sketches.ordered._word_queries import ROUNDING, WordQueries


def level_starts(size: int, order: int) -> Array:
    """Where the words of each length begin, and where the last end."""
    return np.cumsum([0, *(size**length for length in range(1, order + 1))], dtype=np.int64)


@kernel
def adjacent_words(
    codes: Array, weights: Array, marks: Array, starts: Array, once_a_case: bool
) -> Array:
    """The words whose letters stand in consecutive steps. A step has each letter once."""
    size, order = starts[1], starts.size - 1
    counts, last_case = np.zeros(starts[-1]), np.full(starts[-1], -1, np.int64)
    # The words of each length that end in the step before, with their weights.
    words, products = np.empty(starts[-1], np.int64), np.empty(starts[-1])
    held = np.zeros(order, np.int64)
    at = case = 0
    while at < codes.size:
        if marks[at] == NEW_GROUP:
            held[:], case = 0, case + 1
        end = at + 1
        while end < codes.size and marks[end] == TIED:
            end += 1
        for level in range(order - 1, -1, -1):
            filled = starts[level]
            for before in range(held[level - 1] if level else 1):
                prefix = words[starts[level - 1] + before] if level else 0
                product = products[starts[level - 1] + before] if level else 1.0
                for event in range(at, end):
                    if codes[event] >= size:
                        continue
                    words[filled] = prefix * size + codes[event]
                    products[filled] = product * (weights[event] if weights.size else 1.0)
                    cell = starts[level] + words[filled]
                    counts[cell] += (last_case[cell] != case) if once_a_case else products[filled]
                    last_case[cell] = case
                    filled += 1
            held[level] = filled - starts[level]
        at = end
    return counts


@kernel
def cases_with_words(codes: Array, marks: Array, starts: Array) -> Array:
    """The cases that hold each word of up to three letters, with any gaps.

    A case holds (a, b, c) if the first b after its first a comes before its last c.
    """
    size, order = starts[1], starts.size - 1
    counts = np.zeros(starts[-1])
    present, firsts = np.empty(size, np.int64), np.empty(size, np.int64)
    lasts = np.full(size, -1, np.int64)
    # For each b, how many of the `present` letters it is known to follow.
    followed = np.zeros(size, np.int64)
    soonest = np.empty((size, size) if order == 3 else (0, 0), np.int64)
    at = 0
    while at < codes.size:
        begin, known, step = at, 0, 0
        while at < codes.size and (at == begin or marks[at] != NEW_GROUP):
            step += marks[at] != TIED
            b = codes[at]
            if lasts[b] < 0:
                present[known], firsts[known] = b, step
                known += 1
            lasts[b] = step
            while order == 3 and followed[b] < known and firsts[followed[b]] < step:
                soonest[b, followed[b]] = step
                followed[b] += 1
            at += 1
        for b in present[:known]:
            counts[b] += 1
            for place in range(known if order > 1 else 0):
                if firsts[place] >= lasts[b]:
                    break
                pair = present[place] * size + b
                counts[starts[1] + pair] += 1
                for c in present[: known if order == 3 else 0]:
                    counts[starts[2] + pair * size + c] += soonest[b, place] < lasts[c]
        for b in present[:known]:
            lasts[b], followed[b] = -1, 0
    return counts


Counting = Literal["occurrences", "cases"]
# The codes, weights, marks and groups of sorted events.
_Steps = list[Array]


class WordSlices(Summary, kind="word_slices"):
    """The counts inside some slices of a stream, and by position the steps at their ends."""

    def __init__(self) -> None:
        self.counts: Array = np.empty(0)
        self.ends: dict[int, _Steps] = {}
        # As those of `Segments`.
        self.light_bounds: Array = np.empty(0)
        # For adjacent occurrences, the largest weight of one letter in one step; or 0.
        self.heaviest_step = 0.0

    @property
    def parameters(self) -> dict[str, Any]:
        return {}

    @property
    def max_bytes(self) -> int:
        return self.counts.nbytes + sum(a.nbytes for ends in self.ends.values() for a in ends)

    def _merge(self, other: Self) -> None:
        if twice := self.ends.keys() & other.ends.keys():
            raise MergeError(f"the slice at position {min(twice)} arrived twice")
        if other.counts.size:
            self.counts = other.counts + (self.counts if self.counts.size else 0)
        self.ends.update(other.ends)
        self.light_bounds = add_bounds(self.light_bounds, other.light_bounds)
        self.heaviest_step = max(self.heaviest_step, other.heaviest_step)

    def _dump_state(self) -> dict[str, Any]:
        state: dict[str, Any] = {"counts": self.counts, "ends": sorted(self.ends.items())}
        state |= {"step": self.heaviest_step} if self.heaviest_step else {}
        return state | store_bounds(self.light_bounds)

    def _load_state(self, state: dict[str, Any]) -> None:
        self.counts = read_array(state["counts"], np.float64, None)
        self.light_bounds = restore_bounds(state)
        self.heaviest_step = read_total(state.get("step", 0.0))
        for position, arrays in state["ends"]:
            kinds = zip(arrays, (np.int32, np.float64, np.uint8, np.int64), strict=True)
            size = len(arrays[0])
            self.ends[read_total(position)] = [read_array(*pair, size) for pair in kinds]


class WordCounts(WordQueries, Summary, kind="word_counts"):
    """What `OrderedMoments` saves with `adjacent` or count="cases": exact among heavy letters."""

    def __init__(
        self,
        order: int = 2,
        letters: int | None = None,
        count: Counting = "cases",
        adjacent: bool = False,
    ) -> None:
        sized = OrderedPatterns(order, letters=letters)
        self._order, self._most, self._letters = sized._order, sized._most, sized._letters
        self._by_case = check_choice("count", count, get_args(Counting)) == "cases"
        self._adjacent = check_flag("adjacent", adjacent)
        if self._by_case and not adjacent and order > 3:
            raise ParameterError(f"count cases takes an order of at most 3, not {order}")
        self._counts: Array = np.empty(0)

    @property
    def parameters(self) -> dict[str, Any]:
        count = "cases" if self._by_case else "occurrences"
        sizes = {"order": self._order, "letters": self._most}
        return sizes | {"count": count, "adjacent": self._adjacent}

    @property
    def max_bytes(self) -> int:
        return self._letters.max_bytes + 8 * int(level_starts(self._most, self._order)[-1])

    @property
    def capacity(self) -> int:
        """How many letters the first pass must keep."""
        return int(self._letters.parameters["capacity"])

    def find_heavy_letters(self, letters: FrequentItems) -> Array:
        """The hashes of the letters whose words are counted. A letter's code is its place here."""
        return np.asarray(letters._hashes[self._counted(letters)])

    def count_slice(
        self, position: int, chunks: Iterable[Events], size: int, grouped: bool
    ) -> WordSlices:
        """Sort and count events that have codes for hashes. Light letters have `size` or more."""
        events, marks = sort_events(chunks, grouped)
        found = WordSlices()
        if (is_light := events.hashes >= size).any():
            found.light_bounds = bound_adjacent_words(
                events, marks, is_light, self._order, self._by_case
            )
            # From here on they are all one letter, which only parts its neighbours.
            as_one = np.minimum(events.hashes, size).astype(np.int32)
            events = events._replace(letters=np.arange(size + 1, dtype=np.uint64), codes=as_one)
            if (marks == TIED).any():
                events, marks = sort_events([events], grouped)
        codes, weights = events.hashes.astype(np.int32), events.weights.astype(np.float64)
        found.counts = self._count(size, codes, weights, marks)
        if not self._by_case:
            groups = events.places[0] if grouped else np.zeros(len(codes), np.int64)
            weights = weights if weights.size else np.ones(len(codes))
            ends = _ends([codes, weights, marks, groups], self._order - 1)
            # The ends are counted again once they are joined to their neighbours.
            found.counts -= self._count(size, *ends[:3])
            found.ends = {position: ends}
            found.heaviest_step = float(weights.max(initial=0))
        return found

    def build_result(self, letters: FrequentItems, slices: WordSlices | None) -> Self | None:
        """The result of both passes, or None if they cannot have seen the same events."""
        result, size = self.copy(), len(self._counted(letters))
        counts = np.zeros(level_starts(size, self._order)[-1]) if slices is None else slices.counts
        if slices is not None and slices.ends:
            ordered = (ends for _, ends in sorted(slices.ends.items()))
            codes, weights, marks, groups = map(np.concatenate, zip(*ordered, strict=True))
            marks[1:][groups[1:] != groups[:-1]] = NEW_GROUP
            counts = counts + self._count(size, codes, weights, marks)
        result._letters, result._counts = letters, counts
        if slices is not None and (light := result._heaviest_left_out()):
            result._light_bounds = slices.light_bounds
            if slices.heaviest_step and slices.light_bounds.size:
                step, others = slices.heaviest_step, np.arange(self._order, dtype=float)
                across_slices = (len(slices.ends) - 1) * others * step ** (others + 1)
                # Besides, each event of a light letter has one step for each other letter.
                most = light * step**others
                result._light_bounds = np.minimum(slices.light_bounds + across_slices, most)
        lower, upper = letters._find_bounds(self.find_heavy_letters(letters))
        slack = 0 if isinstance(letters.total, int) and letters.total < 2**53 else ROUNDING * upper
        least = np.minimum(lower, 1) if self._by_case else lower - slack
        return (
            result if ((least <= counts[:size]) & (counts[:size] <= upper + slack)).all() else None
        )

    def level_norm(self, length: int) -> float:
        """The sum of the counts of all words of this length among the heavy letters."""
        return (
            float(self._level(length).sum())
            if check_integer("length", length, 0, self._order)
            else 1.0
        )

    def _counted(self, letters: FrequentItems) -> Array:
        return np.sort(letters._rank_counters(self._most))

    def _count(self, size: int, codes: Array, weights: Array, marks: Array) -> Array:
        starts, codes, marks = (
            level_starts(size, self._order),
            as_readonly(codes),
            as_readonly(marks),
        )
        if self._adjacent:
            return adjacent_words(codes, as_readonly(weights), marks, starts, self._by_case)
        return cases_with_words(codes, marks, starts)

    def _level(self, length: int) -> Array:
        starts = level_starts(len(self._counted(self._letters)), self._order)
        return self._counts[starts[length - 1] : starts[length]]

    def _answers(self, words: Array) -> Array:
        if not words.shape[1]:
            raise ParameterError("a word needs at least one letter")
        answers, heavy = np.zeros((3, len(words))), self.find_heavy_letters(self._letters)
        codes = find_hashes(heavy, words.ravel()).reshape(words.shape)
        counted = (codes >= 0).all(axis=1)
        cells = codes[counted] @ len(heavy) ** np.arange(words.shape[1])[::-1]
        answers[:, counted] = _with_bounds(self._level(words.shape[1])[cells])
        others = words[~counted]
        weights = self._letters._find_bounds(others.ravel())[1].reshape(others.shape).astype(float)
        answers[2, ~counted] = weights.min(axis=1) if self._by_case else weights.prod(axis=1)
        return answers

    def _bound_light_words(self, length: int, shorter: float) -> float:
        light = self._heaviest_left_out()
        return light if self._by_case else light * self._heaviest_letter() ** (length - 1)

    def _merge(self, other: Self) -> None:
        if self._letters.total and other._letters.total:
            raise MergeError(
                "counts of cases or of adjacent events cannot be merged, as a word may span both "
                "results; run once over all the events, or for pairs in cases use method one-pass"
            )
        if other._letters.total:
            vars(self).update(vars(other.copy()))

    def _dump_state(self) -> dict[str, Any]:
        return {"letters": self._letters, "counts": self._counts} | store_bounds(self._light_bounds)

    def _load_state(self, state: dict[str, Any]) -> None:
        self._letters = read_inner_sketch(state["letters"], self._letters)
        self._light_bounds = restore_bounds(state, self._order)
        cells = int(level_starts(len(self._counted(self._letters)), self._order)[-1])
        self._counts = read_array(state["counts"], np.float64, cells)
        require(not np.isnan(self._counts).any(), "a count is not a number")


def _with_bounds(counts: Array) -> Array:
    slack = np.where(counts >= 2**53, counts * ROUNDING, 0)
    return np.stack([counts, counts - slack, counts + slack])


def _ends(steps: _Steps, reach: int) -> _Steps:
    """The first and last `reach` steps, parted as groups are unless they are all the steps."""
    starts = np.flatnonzero(steps[2] != TIED)
    if len(starts) <= 2 * reach:
        return steps
    head, tail = starts[reach], starts[-reach] if reach else len(steps[0])
    ends = [np.concatenate([array[:head], array[tail:]]) for array in steps]
    ends[2][head : head + 1] = NEW_GROUP
    return ends

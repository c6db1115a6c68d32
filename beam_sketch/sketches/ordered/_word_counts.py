"""Two exact ways to count words that no product of series gives.

A *letter* is the value of an event, and a *word* is a sequence of letters. A *case* is the events
of one user, say, and a *step* is the events that tie at one time. The *heavy* letters are the most
frequent, and the others are *light*.

From `_events.py`: a *slice* is a stretch of the sorted stream that one worker counts. An event's
*link* says whether it ties with the one before, is later, or starts a case. *Light bounds* are, for
each length from 1, the most that a word with a light letter can count, and are empty if unknown.

The two ways are:

- *By case*: in how many cases a word occurs at all. Each slice then holds whole cases.
- *Adjacent*: only occurrences whose letters stand in consecutive steps count. One can straddle two
  slices, so each slice also keeps its *ends*: its first and last few steps.

The counts lie in one flat array: the words of one letter, then those of two, and so on. Unlike in
a series (see `_series.py`), there is no empty word, and the first letter of a word is the most
significant digit of its index. The heavy letters have the codes below `letter_count`, and any
higher code is a light letter, which enters no word.

From the base class, `WordQueries`: `_letters` holds the first pass's counts of letters, and
`_max_heavy` of them are heavy. `_bound_letters` gives the most that each letter can weigh, and
`_bound_light_letters` the most that any light one can. *Answers* have a column for each word, and
three lines: estimates, lower bounds and upper bounds.
"""

from collections.abc import Iterable
from typing import Any, Literal, NamedTuple, Self, get_args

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
    add_light_bounds,
    bound_adjacent_words,
    dump_light_bounds,
    load_light_bounds,
    sort_events,
)
from beam_sketch.sketches.ordered._patterns import OrderedPatterns
from beam_sketch.sketches.ordered._series import (
    NEW_CASE,
    TIED,
    CodedEvents,
    find_level_starts,
    find_step_end,
)
from beam_sketch.sketches.ordered._word_queries import (
    MAX_EXACT_COUNT,
    ROUNDING,
    UPPER,
    WordQueries,
    to_exact_answers,
)

Counting = Literal["occurrences", "cases"]


class WordCounts(WordQueries, Summary, kind="word_counts"):
    """What `OrderedMoments` saves with `adjacent` or count="cases": exact among heavy letters."""

    def __init__(
        self,
        order: int = 2,
        letters: int | None = None,
        count: Counting = "cases",
        adjacent: bool = False,
    ) -> None:
        # The order and the letters have the checks and the defaults of that class.
        patterns = OrderedPatterns(order, letters=letters)
        self._order = patterns._order
        self._max_heavy = patterns._max_heavy
        self._letters = patterns._letters
        self._by_case = check_choice("count", count, get_args(Counting)) == "cases"
        self._adjacent = check_flag("adjacent", adjacent)
        if self._by_case and not adjacent and order > 3:
            raise ParameterError(f"count cases takes an order of at most 3, not {order}")
        self._counts: Array = np.empty(0)

    @property
    def parameters(self) -> dict[str, Any]:
        return {
            "order": self._order,
            "letters": self._max_heavy,
            "count": "cases" if self._by_case else "occurrences",
            "adjacent": self._adjacent,
        }

    @property
    def max_bytes(self) -> int:
        return self._letters.max_bytes + 8 * int(self._find_word_starts(self._max_heavy)[-1])

    @property
    def capacity(self) -> int:
        """How many letters the first pass must keep."""
        return int(self._letters.parameters["capacity"])

    def find_heavy_letters(self, letters: FrequentItems) -> Array:
        """Return the hashes of the letters whose words are counted. A code is an index here."""
        return np.asarray(letters._hashes[np.sort(self._rank_heavy_letters(letters))])

    def count_slice(
        self, position: int, batches: Iterable[Events], letter_count: int, has_cases: bool
    ) -> "WordSlices":
        """Sort and count one slice, whose events have their letters' codes in place of hashes.

        `position` is the slice's number in the stream, and `has_cases` says whether the first part
        of an event's place is its case.
        """
        events, links = sort_events(batches, has_cases)
        counted = WordSlices()
        is_light = events.hashes >= letter_count
        if is_light.any():
            counted.light_bounds = bound_adjacent_words(
                events, links, is_light, self._order, self._by_case
            )
            # From here on the light letters are all one letter, which only parts its neighbours.
            events = events._replace(
                letters=np.arange(letter_count + 1, dtype=np.uint64),
                codes=np.minimum(events.hashes, letter_count).astype(np.int32),
            )
            if (links == TIED).any():
                # Light letters that tie are now equal, and a step may have a letter only once.
                events, links = sort_events([events], has_cases)
        codes = events.hashes.astype(np.int32)
        weights = events.weights.astype(np.float64)
        counted.counts = self._count(letter_count, codes, weights, links)
        if not self._by_case:
            cases = events.places[0] if has_cases else np.zeros(len(codes), np.int64)
            weights = weights if weights.size else np.ones(len(codes))
            ends = _Steps(codes, weights, links, cases).take_ends(self._order - 1)
            # The ends are counted again once they are joined to their neighbours.
            counted.counts -= self._count(letter_count, ends.codes, ends.weights, ends.links)
            counted.ends = {position: ends}
            counted.heaviest_step = float(weights.max(initial=0))
        return counted

    def build_result(self, letters: FrequentItems, slices: "WordSlices | None") -> Self | None:
        """Return the result of both passes, or None if they cannot have seen the same events.

        `letters` is from the first pass, and `slices` from the second. If `slices` is None, every
        word counts 0.
        """
        letter_count = len(self.find_heavy_letters(letters))
        result = self.copy()
        result._letters = letters
        if slices is None:
            result._counts = np.zeros(self._find_word_starts(letter_count)[-1])
        else:
            result._counts = slices.counts
            if slices.ends:
                ends = slices.join_ends()
                at_ends = self._count(letter_count, ends.codes, ends.weights, ends.links)
                result._counts = slices.counts + at_ends
            if light_weight := result._bound_light_letters():
                result._light_bounds = slices.bound_light_words(light_weight, self._order)
        return result if result._is_consistent() else None

    def _is_consistent(self) -> bool:
        """Return whether the words of one letter count as much as the first pass says."""
        lower, upper = self._letters._find_bounds(self.find_heavy_letters(self._letters))
        total = self._letters.total
        slack = 0 if isinstance(total, int) and total < MAX_EXACT_COUNT else ROUNDING * upper
        lower = np.minimum(lower, 1) if self._by_case else lower - slack
        singles = self._counts[: len(upper)]
        return bool(((lower <= singles) & (singles <= upper + slack)).all())

    def level_norm(self, length: int) -> float:
        """Return the sum of the counts of all words of this length among the heavy letters."""
        if check_integer("length", length, 0, self._order) == 0:
            return 1.0
        return float(self._get_level(length).sum())

    def _find_word_starts(self, letter_count: int) -> Array:
        """Return where the words of each length from 1 start in the counts, and then their size."""
        return np.array(find_level_starts(letter_count, self._order)[1:], np.int64) - 1

    def _count(self, letter_count: int, codes: Array, weights: Array, links: Array) -> Array:
        """Return the flat counts of the words in some sorted events."""
        starts = self._find_word_starts(letter_count)
        events = CodedEvents(as_readonly(codes), as_readonly(weights), as_readonly(links))
        if self._adjacent:
            return count_adjacent_words(events, starts, self._by_case)
        return count_cases_with_words(events, starts)

    def _get_level(self, length: int) -> Array:
        """Return the counts of the words of one length."""
        starts = self._find_word_starts(len(self._rank_heavy_letters(self._letters)))
        return self._counts[starts[length - 1] : starts[length]]

    def _answer(self, words: Array) -> Array:
        count, length = words.shape
        if not length:
            raise ParameterError("a word needs at least one letter")
        heavy = self.find_heavy_letters(self._letters)
        codes = find_hashes(heavy, words.ravel()).reshape(words.shape)
        was_counted = (codes >= 0).all(axis=1)
        cells = codes[was_counted] @ len(heavy) ** np.arange(length)[::-1]
        answers = np.zeros((3, count))
        answers[:, was_counted] = to_exact_answers(self._get_level(length)[cells])
        # Any other word has only an upper bound, from the weights of its letters.
        weights = self._bound_letters(words[~was_counted]).astype(float)
        answers[UPPER, ~was_counted] = (
            weights.min(axis=1) if self._by_case else weights.prod(axis=1)
        )
        return answers

    def _bound_light_words(self, length: int, shorter_bound: float) -> float:
        if self._by_case:
            return self._bound_light_letters()
        return self._bound_light_letters() * self._bound_heaviest_letter() ** (length - 1)

    def _merge(self, other: Self) -> None:
        if self._letters.total and other._letters.total:
            raise MergeError(
                "counts of cases or of adjacent events cannot be merged, as a word may span both "
                "results; run once over all the events, or for pairs in cases use method one-pass"
            )
        if other._letters.total:
            vars(self).update(vars(other.copy()))

    def _dump_state(self) -> dict[str, Any]:
        state = {"letters": self._letters, "counts": self._counts}
        return state | dump_light_bounds(self._light_bounds)

    def _load_state(self, state: dict[str, Any]) -> None:
        self._letters = read_inner_sketch(state["letters"], self._letters)
        self._light_bounds = load_light_bounds(state, self._order)
        starts = self._find_word_starts(len(self._rank_heavy_letters(self._letters)))
        self._counts = read_array(state["counts"], np.float64, int(starts[-1]))
        require(not np.isnan(self._counts).any(), "a count is not a number")


class _Steps(NamedTuple):
    """Sorted events, as in `CodedEvents`, with the hash of each one's case.

    Here every array has an entry for each event, even if all weights are 1.
    """

    codes: Array
    weights: Array
    links: Array
    cases: Array

    def take_ends(self, step_count: int) -> "_Steps":
        """Return the first and the last `step_count` steps, or all steps if there are no others.

        Where steps are left out, the first event after them is marked `NEW_CASE`, so that no word
        crosses the gap.
        """
        step_starts = np.flatnonzero(self.links != TIED)
        if len(step_starts) <= 2 * step_count:
            return self
        head_end = step_starts[step_count]
        tail_start = step_starts[-step_count] if step_count else len(self.codes)
        ends = _Steps(*(np.concatenate([array[:head_end], array[tail_start:]]) for array in self))
        ends.links[head_end : head_end + 1] = NEW_CASE
        return ends


class WordSlices(Summary, kind="word_slices"):
    """The second pass of `WordCounts`: the counts inside some slices, and the ends of each."""

    def __init__(self) -> None:
        # The flat counts, without the words that lie wholly in `ends`. It is empty until a slice is
        # counted. `WordCounts.count_slice` fills these attributes.
        self.counts: Array = np.empty(0)
        # By the slice's position in the stream.
        self.ends: dict[int, _Steps] = {}
        # By length, the most that a word with a light letter counts inside these slices, if known.
        # The question sets it itself where it bounds those words case by case.
        self.light_bounds: Array = np.empty(0)
        # For adjacent occurrences, the largest weight of one letter in one step; otherwise 0.
        self.heaviest_step = 0.0

    @property
    def parameters(self) -> dict[str, Any]:
        return {}

    @property
    def max_bytes(self) -> int:
        end_bytes = sum(array.nbytes for ends in self.ends.values() for array in ends)
        return self.counts.nbytes + end_bytes

    def join_ends(self) -> _Steps:
        """Return the ends of all slices as one stream."""
        in_order = (ends for _, ends in sorted(self.ends.items()))
        joined = _Steps(*map(np.concatenate, zip(*in_order, strict=True)))
        joined.links[1:][joined.cases[1:] != joined.cases[:-1]] = NEW_CASE
        return joined

    def bound_light_words(self, light_weight: float, order: int) -> Array:
        """Return the light bounds of the whole stream, with the words that straddle two slices.

        `light_weight` is the most that any one light letter weighs in the whole stream.
        """
        if not (self.heaviest_step and self.light_bounds.size):
            return self.light_bounds
        # A word straddles a cut in as many ways as it has letters after its first.
        other_letters = np.arange(order, dtype=float)
        cuts = len(self.ends) - 1
        across_cuts = cuts * other_letters * self.heaviest_step ** (other_letters + 1)
        # Besides, each event of a light letter has one step for each other letter.
        by_weight = light_weight * self.heaviest_step**other_letters
        return np.asarray(np.minimum(self.light_bounds + across_cuts, by_weight))

    def _merge(self, other: Self) -> None:
        if repeated := self.ends.keys() & other.ends.keys():
            raise MergeError(f"the slice at position {min(repeated)} arrived twice")
        if other.counts.size:
            self.counts = other.counts + (self.counts if self.counts.size else 0)
        self.ends.update(other.ends)
        self.light_bounds = add_light_bounds(self.light_bounds, other.light_bounds)
        self.heaviest_step = max(self.heaviest_step, other.heaviest_step)

    def _dump_state(self) -> dict[str, Any]:
        ends = [(position, list(steps)) for position, steps in sorted(self.ends.items())]
        state: dict[str, Any] = {"counts": self.counts, "ends": ends}
        if self.heaviest_step:
            state["step"] = self.heaviest_step
        return state | dump_light_bounds(self.light_bounds)

    def _load_state(self, state: dict[str, Any]) -> None:
        self.counts = read_array(state["counts"], np.float64, None)
        self.light_bounds = load_light_bounds(state)
        self.heaviest_step = read_total(state.get("step", 0.0))
        for position, (codes, weights, links, cases) in state["ends"]:
            self.ends[read_total(position)] = _Steps(
                read_array(codes, np.int32, len(codes)),
                read_array(weights, np.float64, len(codes)),
                read_array(links, np.uint8, len(codes)),
                read_array(cases, np.int64, len(codes)),
            )


@kernel
def count_adjacent_words(events: CodedEvents, starts: Array, by_case: bool) -> Array:
    """Count the words whose letters stand in consecutive steps. A step has each letter only once.

    `starts` says where the words of each length from 1 start in the counts, and then their size.
    """
    codes, weights, links = events
    letter_count = starts[1]
    order = starts.size - 1
    counts = np.zeros(starts[-1])
    # For each word, the last case in which it occurred.
    last_cases = np.full(starts[-1], -1, np.int64)
    # The words that end in the step before, and the products of their weights. Those of n + 1
    # letters are listed from `starts[n]` on, and there are `open_counts[n]` of them.
    open_words = np.empty(starts[-1], np.int64)
    open_products = np.empty(starts[-1])
    open_counts = np.zeros(order, np.int64)
    first = case = 0
    while first < codes.size:
        if links[first] == NEW_CASE:
            open_counts[:] = 0
            case += 1
        end = find_step_end(links, first)
        # The longest words come first, as they extend the shorter ones of the step before.
        for level in range(order - 1, -1, -1):
            slot = starts[level]
            for earlier in range(open_counts[level - 1] if level else 1):
                prefix = open_words[starts[level - 1] + earlier] if level else 0
                product = open_products[starts[level - 1] + earlier] if level else 1.0
                for event in range(first, end):
                    if codes[event] >= letter_count:
                        continue
                    open_words[slot] = prefix * letter_count + codes[event]
                    open_products[slot] = product * (weights[event] if weights.size else 1.0)
                    cell = starts[level] + open_words[slot]
                    counts[cell] += (last_cases[cell] != case) if by_case else open_products[slot]
                    last_cases[cell] = case
                    slot += 1
            open_counts[level] = slot - starts[level]
        first = end
    return counts


@kernel
def count_cases_with_words(events: CodedEvents, starts: Array) -> Array:
    """Count the cases that hold each word of up to three letters, with any gaps.

    A case holds (a, b) if its first a comes before its last b, and (a, b, c) if the first b after
    its first a comes before its last c. Every letter must be heavy.

    `starts` is as for `count_adjacent_words`. The links may not be empty, and weights are ignored.
    """
    codes, _, links = events
    letter_count = starts[1]
    order = starts.size - 1
    counts = np.zeros(starts[-1])
    # The letters of the current case in the order of their first steps, and those steps.
    case_letters = np.empty(letter_count, np.int64)
    first_steps = np.empty(letter_count, np.int64)
    # By code, the last step of each letter, or -1 if the case lacks it.
    last_steps = np.full(letter_count, -1, np.int64)
    # At [b, i] is the first step of b after the first step of `case_letters[i]`. It is known for
    # each i below `followed[b]`.
    next_steps = np.empty((letter_count, letter_count) if order == 3 else (0, 0), np.int64)
    followed = np.zeros(letter_count, np.int64)
    event = 0
    while event < codes.size:
        case_start = event
        seen = step = 0
        while event < codes.size and (event == case_start or links[event] != NEW_CASE):
            step += links[event] != TIED
            b = codes[event]
            if last_steps[b] < 0:
                case_letters[seen] = b
                first_steps[seen] = step
                seen += 1
            last_steps[b] = step
            while order == 3 and followed[b] < seen and first_steps[followed[b]] < step:
                next_steps[b, followed[b]] = step
                followed[b] += 1
            event += 1
        for b in case_letters[:seen]:
            counts[b] += 1
            for i in range(seen if order > 1 else 0):
                if first_steps[i] >= last_steps[b]:
                    break
                pair = case_letters[i] * letter_count + b
                counts[starts[1] + pair] += 1
                for c in case_letters[: seen if order == 3 else 0]:
                    counts[starts[2] + pair * letter_count + c] += next_steps[b, i] < last_steps[c]
        for b in case_letters[:seen]:
            last_steps[b] = -1
            followed[b] = 0
    return counts

"""Events as the second pass shuffles them: how they are cut into slices and put in order.

A *letter* is the value of an event, and a *word* is a sequence of letters. A *case* is the events
of one user, say, and a *step* is the events that tie at one place. A *light* letter is too rare for
its words to be counted. An event's *link* says how it stands to the one before it: `TIED`, `LATER`
or `NEW_CASE`.

An event's *place* orders it. A place has up to three parts, which compare in this order: the hash
of its case, its time and its sequence number. A *slice* is all events between two places, and is
meant to be small enough for one worker to sort.

The second half of the module bounds the words that are not counted, because one of their letters
is light. Such *light bounds* are an array with a bound for each length of word, from 1.

A word *counts* once for each way in which its letters occur in order, as the product of those
events' weights. `order` is the length of the longest word. With `by_case`, a word counts at most
once in a case.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from beam_sketch.core._format import read_array, require
from beam_sketch.core._hashing import hash_tuples
from beam_sketch.core._kernel import Array, as_readonly, kernel
from beam_sketch.core._lookup import factorize, split_rows_by_code
from beam_sketch.core._murmur import hash_word
from beam_sketch.core._parameters import check_sort_fits
from beam_sketch.core._weights import UNIT_WEIGHTS, add_totals, sum_magnitudes
from beam_sketch.sketches.ordered._series import LATER, NEW_CASE, TIED

# Once a slice has so many more events than after its last collapse, its ties are collapsed again.
_COLLAPSE_ROWS = 4_000_000


class Events(NamedTuple):
    """A batch of events, in no order."""

    # int64, with a line for each part of the place that is in use, and a column for each event.
    places: Array
    # The hashes of the distinct letters.
    letters: Array
    # For each event, an index into `letters`.
    codes: Array
    # Empty if each event weighs 1.
    weights: Array

    @classmethod
    def from_hashes(cls, places: Array, hashes: Array, weights: Array) -> "Events":
        """Build a batch from the hash of each event's letter."""
        codes, first_rows = factorize(hashes)
        return cls(places, hashes[first_rows], codes, weights)

    @property
    def hashes(self) -> Array:
        """The hash of each event's letter."""
        return self.letters[self.codes]

    def take_range(self, start: int, end: int) -> "Events":
        rows = slice(start, end)
        return Events(self.places[:, rows], self.letters, self.codes[rows], self.weights[rows])

    def take(self, rows: Array) -> "Events":
        weights = self.weights[rows] if self.weights.size else UNIT_WEIGHTS
        taken = Events(self.places.take(rows, axis=1), self.letters, self.codes[rows], weights)
        if 8 * len(self.letters) <= len(rows):
            return taken
        # The list of letters is long for so few events, so cut it down to those in use. The 8 is a
        # tuning choice.
        return Events.from_hashes(taken.places, taken.hashes, weights)


def cut_into_slices(events: Events, cuts: Array) -> Iterator[tuple[int, Events]]:
    """Yield the number and the events of each slice that has any. Events that tie stay together.

    `cuts` holds the ascending places at which all slices but the first begin, laid out as
    `Events.places`. Without cuts there is one slice, which is yielded even if it is empty.
    """
    if not cuts.size:
        yield 0, events
        return
    numbers = _find_slices(as_readonly(events.places), as_readonly(cuts))
    for number, rows in enumerate(split_rows_by_code(numbers, cuts.shape[1] + 1)):
        if rows.size:
            yield number, events.take(rows)


@kernel
def _find_slices(places: Array, cuts: Array) -> Array:
    """Return, for each place, how many of the ascending `cuts` are at or before it."""
    numbers = np.empty(places.shape[1], np.int32)
    if len(places) == 1:  # The binary search below, without branches that cannot be predicted.
        times = places[0]
        cut_times = cuts[0]
        for event in range(numbers.size):
            low = 0
            remaining = cut_times.size
            while remaining > 1:
                half = remaining >> 1
                low += half * (times[event] >= cut_times[np.uint64(low + half - 1)])
                remaining -= half
            numbers[event] = low + (times[event] >= cut_times[np.uint64(low)])
        return numbers
    for event in range(numbers.size):
        low = 0
        high = cuts.shape[1]
        while low < high:
            middle = (low + high) >> 1
            # The first part in which the two places differ decides.
            part = 0
            while part < len(places) - 1 and places[part, event] == cuts[part, middle]:
                part += 1
            is_after = places[part, event] >= cuts[part, middle]
            low = middle + 1 if is_after else low
            high = high if is_after else middle
        numbers[event] = low
    return numbers


def argsort_places(places: Array) -> Array:
    """Return the permutation that sorts places. Ties come in any order."""
    return np.argsort(places[0]) if len(places) == 1 else np.lexsort(places[::-1])


def find_links(places: Array, has_cases: bool) -> Array:
    """Return each event's link to the one before it, from sorted places. The first is `LATER`."""
    has_changed = places[:, 1:] != places[:, :-1]
    links = np.full(places.shape[1], LATER, np.uint8)
    links[1:][~has_changed.any(axis=0)] = TIED
    if has_cases:
        links[1:][has_changed[0]] = NEW_CASE
    return links


def sort_events(batches: Iterable[Events], has_cases: bool) -> tuple[Events, Array]:
    """Return all events in order, and their links. Equal letters that tie become one event.

    `has_cases` says whether the first part of a place is the event's case.
    """
    buffered: list[Events] = []
    row_count = 0
    max_rows = _COLLAPSE_ROWS
    for batch in batches:
        buffered.append(batch)
        row_count += len(batch.codes)
        # Raises if so many events cannot be sorted in memory.
        check_sort_fits(row_count)
        if row_count > max_rows:  # Only a great many ties make a slice this large.
            collapsed, _ = _sort_and_collapse(buffered, has_cases)
            buffered = [collapsed]
            row_count = len(collapsed.codes)
            # Doubling keeps the total work of sorting in proportion, if little collapses.
            max_rows = 2 * row_count + _COLLAPSE_ROWS
    return _sort_and_collapse(buffered, has_cases)


def _sort_and_collapse(batches: Sequence[Events], has_cases: bool) -> tuple[Events, Array]:
    """Do the work of `sort_events` on batches that are in memory."""
    events = _sort_by_place(_concat_events(batches))
    links = find_links(events.places, has_cases)
    if not (links == TIED).any():
        return events, links

    # Sorting each step by letter makes even the rounding independent of arrival order.
    places, letters, codes, weights = events
    # One number for each event: that of its step, and then its letter's code.
    keys = np.cumsum(links != TIED) * len(letters) + codes
    if weights.size:
        order = np.argsort(keys)
        keys = keys[order]
        weights = weights[order]
    else:
        keys.sort()
    firsts = np.flatnonzero(np.diff(keys, prepend=-1))
    sums = np.add.reduceat(weights, firsts) if weights.size else np.diff(firsts, append=len(keys))
    codes = (keys[firsts] % len(letters)).astype(np.int32)
    return Events(places.take(firsts, axis=1), letters, codes, sums), links[firsts]


def _concat_events(batches: Sequence[Events]) -> Events:
    """Join batches into one, whose letters ascend by hash."""
    letters = np.unique(np.concatenate([batch.letters for batch in batches]))
    places = np.concatenate([batch.places for batch in batches], axis=1)
    codes = np.concatenate(
        [np.searchsorted(letters, batch.letters).astype(np.int32)[batch.codes] for batch in batches]
    )
    if not any(batch.weights.size for batch in batches):
        return Events(places, letters, codes, UNIT_WEIGHTS)
    weights = np.concatenate(
        [
            batch.weights if batch.weights.size else np.ones(len(batch.codes), np.int64)
            for batch in batches
        ]
    )
    add_totals(0, sum_magnitudes(weights))  # Raises if adding them up would overflow.
    return Events(places, letters, codes, weights)


def _sort_by_place(events: Events) -> Events:
    """Return the events in the order of their places. Ties come in any order."""
    places, letters, codes, weights = events
    code_bits = len(letters).bit_length()
    if len(places) == 1 and codes.size and not weights.size:
        first_time = int(places.min())
        if int(places.max()) - first_time < 1 << (63 - code_bits):
            # Sorting integers that hold both time and letter is much faster than finding an order.
            packed = (places[0] - first_time) << code_bits | codes
            packed.sort()
            times = (packed >> code_bits) + first_time
            codes = (packed & ((1 << code_bits) - 1)).astype(np.int32)
            return Events(times[None], letters, codes, weights)
    order = argsort_places(places)
    weights = weights[order] if weights.size else weights
    return Events(places.take(order, axis=1), letters, codes[order], weights)


class CaseLetters(NamedTuple):
    """The letters of cases, each with the number of its events there and their absolute weight.

    Within cases, the product of the letters' weights is far too high a bound on a word, as most
    pairs of events lie in different cases. So the product is taken case by case, and added up for
    each light letter.
    """

    cases: Array
    letters: Array
    is_light: Array
    events: Array
    weights: Array

    @classmethod
    def concat(cls, pieces: Sequence[Self]) -> Self:
        return cls(*map(np.concatenate, zip(*pieces, strict=True)))

    def take(self, rows: Array) -> "CaseLetters":
        return CaseLetters(*(column[rows] for column in self))

    def add_up(self) -> "CaseLetters":
        """Return one entry for each letter of each case."""
        hashes = hash_tuples([as_readonly(self.cases), as_readonly(self.letters)])
        codes, first_rows = factorize(hashes)
        return self.take(first_rows)._replace(
            events=np.bincount(codes, self.events), weights=np.bincount(codes, self.weights)
        )

    def bound_words(self, order: int, by_case: bool, reuses_events: bool) -> Array:
        """Return the light bounds of these cases. The bounds of other cases add to them.

        The entries must be added up, and hold whole cases. `by_case` counts a word once in a case,
        and `reuses_events` lets one event stand for several letters of a word.
        """
        case_codes, first_rows = factorize(self.cases)
        heaviest_by_case = np.zeros(len(first_rows))
        np.maximum.at(heaviest_by_case, case_codes, self.weights)
        light = np.flatnonzero(self.is_light)
        # For each entry of a light letter: that letter, and its case's size and heaviest letter.
        letter_codes, _ = factorize(self.letters[light])
        case_events = np.bincount(case_codes, self.events)[case_codes[light]]
        heaviest = heaviest_by_case[case_codes[light]]
        bounds = np.zeros(order)
        for length in range(1, order + 1):
            max_counts = 1.0 if by_case else self.weights[light] * heaviest ** (length - 1)
            word_fits = reuses_events | (case_events >= length)
            bounds[length - 1] = np.bincount(letter_codes, max_counts * word_fits).max(initial=0)
        return bounds


def bound_adjacent_words(
    events: Events, links: Array, is_light: Array, order: int, by_case: bool
) -> Array:
    """Return the light bounds of one sorted slice, for words whose letters are adjacent.

    Words without a tie are counted one by one. Those with a tie could be very many, so they are
    only bounded, by the weight of their light letter.

    `is_light` has a flag for each event. Adjacent letters stand in consecutive steps of one case.
    """
    # The caller puts small codes in place of hashes, and the look-ups below need mixed bits.
    letters = hash_word(as_readonly(events.hashes), 0)
    weights = events.weights.astype(float) if events.weights.size else np.ones(len(links))
    cases = np.cumsum(links == NEW_CASE)
    steps = np.cumsum(links != TIED)
    step_has_tie = np.bincount(steps) > 1
    ties_before_step = np.append(0, np.cumsum(step_has_tie))

    def find_top_count(words: Array, first_events: Array, counts: Array) -> float:
        """Add up occurrences by their word's hash, and return the largest sum."""
        if by_case:
            word_cases = as_readonly(cases[first_events].view(np.uint64))
            _, once_a_case = factorize(hash_tuples([as_readonly(words), word_cases]))
            words = words[once_a_case]
            counts = np.ones(len(once_a_case))
        return float(np.bincount(factorize(words)[0], counts).max(initial=0))

    light = np.flatnonzero(is_light)
    bounds = [find_top_count(letters[light], light, weights[light])]
    for length in range(2, order + 1):
        # Each column holds the indices of `length` events in a row.
        rows = np.arange(length)[:, None] + np.arange(len(links) - length + 1)
        is_word = ~step_has_tie[steps[rows]].any(axis=0) & (cases[rows[0]] == cases[rows[-1]])
        rows = rows[:, is_word & is_light[rows].any(axis=0)]
        words = hash_tuples([as_readonly(letters[line]) for line in rows])
        without_ties = find_top_count(words, rows[0], weights[rows].prod(axis=0))

        # A word of this length that has a light event lies within these steps around it.
        first_steps = np.clip(steps[light] + 1 - length, 0, len(step_has_tie))
        end_steps = np.clip(steps[light] + length, 0, len(step_has_tie))
        near_a_tie = light[ties_before_step[end_steps] > ties_before_step[first_steps]]
        max_counts = weights[near_a_tie] * weights.max(initial=0) ** (length - 1)
        bounds.append(without_ties + find_top_count(letters[near_a_tie], near_a_tie, max_counts))
    return np.array(bounds)


def add_light_bounds(first: Array, second: Array) -> Array:
    """Add the light bounds of two sets of cases. An empty array stands for no cases."""
    if first.size and second.size:
        return np.asarray(first + second)
    return second if second.size else first


def dump_light_bounds(bounds: Array) -> dict[str, Array]:
    """Return the entry that light bounds get in a sketch's state. Empty ones get none."""
    return {"light": bounds} if bounds.size else {}


def load_light_bounds(state: dict[str, Any], order: int | None = None) -> Array:
    """Return the stored light bounds, or an empty array if there are none.

    There must be `order` of them. None allows any number.
    """
    if "light" not in state:
        return np.empty(0)
    bounds = read_array(state["light"], np.float64, order)
    require((bounds >= 0).all(), "a bound is amiss")
    return bounds

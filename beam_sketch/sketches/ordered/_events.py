"""Events in the compact form that is shuffled, and how they are cut and put in order.

Bounds on the words that were not counted, as one of their letters is too light.

Within cases, the product of the letters' weights is far too high a bound, as most pairs of events
lie in different cases. So the product is taken case by case, and added up for each light letter.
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
from beam_sketch.sketches.ordered._series import LATER, NEW_GROUP, TIED

_COLLAPSE_ROWS = 4_000_000


class Events(NamedTuple):
    """Events whose places compare as (group, time, sequence), less any that are not in use."""

    places: Array  # int64, one line for each part of the place.
    letters: Array  # The distinct letters' hashes.
    codes: Array  # For each event, an index into `letters`.
    weights: Array

    @classmethod
    def from_hashes(cls, places: Array, hashes: Array, weights: Array) -> "Events":
        codes, firsts = factorize(hashes)
        return cls(places, hashes[firsts], codes, weights)

    @property
    def hashes(self) -> Array:
        return self.letters[self.codes]

    def take_range(self, start: int, end: int) -> "Events":
        part = slice(start, end)
        return Events(self.places[:, part], self.letters, self.codes[part], self.weights[part])

    def take(self, rows: Array) -> "Events":
        weights = self.weights[rows] if self.weights.size else UNIT_WEIGHTS
        taken = Events(self.places.take(rows, axis=1), self.letters, self.codes[rows], weights)
        # A long list of letters is cut down to those in use.
        few = 8 * len(self.letters) <= len(rows)
        return taken if few else Events.from_hashes(taken.places, taken.hashes, weights)


@kernel
def _slice_numbers(places: Array, bounds: Array) -> Array:
    """For each place, how many of the ascending `bounds` are at or before it."""
    numbers = np.empty(places.shape[1], np.int32)
    if len(places) == 1:  # The same search, without the branches that cannot be predicted.
        times, cuts = places[0], bounds[0]
        for event in range(numbers.size):
            low, left = 0, cuts.size
            while left > 1:
                half = left >> 1
                low += half * (times[event] >= cuts[np.uint64(low + half - 1)])
                left -= half
            numbers[event] = low + (times[event] >= cuts[np.uint64(low)])
        return numbers
    for event in range(numbers.size):
        low, high = 0, bounds.shape[1]
        while low < high:
            middle, part = (low + high) >> 1, 0
            while part < len(places) - 1 and places[part, event] == bounds[part, middle]:
                part += 1
            after = places[part, event] >= bounds[part, middle]
            low, high = (middle + 1 if after else low), (high if after else middle)
        numbers[event] = low
    return numbers


def place_order(places: Array) -> Array:
    """The permutation that sorts places. Ties come in any order."""
    return np.argsort(places[0]) if len(places) == 1 else np.lexsort(places[::-1])


def cut_into_slices(events: Events, bounds: Array) -> Iterator[tuple[int, Events]]:
    """Split events at the bounds. Those that tie stay together."""
    if not bounds.size:
        yield 0, events
        return
    numbers = _slice_numbers(as_readonly(events.places), as_readonly(bounds))
    for number, rows in enumerate(split_rows_by_code(numbers, bounds.shape[1] + 1)):
        if rows.size:
            yield number, events.take(rows)


def sort_events(chunks: Iterable[Events], grouped: bool) -> tuple[Events, Array]:
    """All events sorted, with their marks. Equal letters that tie become one event."""
    held: list[Events] = []
    rows, limit = 0, _COLLAPSE_ROWS
    for chunk in chunks:
        held.append(chunk)
        rows += len(chunk.codes)
        check_sort_fits(rows)
        if rows > limit:  # Only a great many ties make a slice this large, and they collapse.
            held = [_collapse(held, grouped)[0]]
            rows = len(held[0].codes)
            limit = 2 * rows + _COLLAPSE_ROWS
    return _collapse(held, grouped)


def _sorted(events: Events) -> Events:
    places, letters, codes, weights = events
    bits = len(letters).bit_length()
    if len(places) == 1 and codes.size and not weights.size:
        first = int(places.min())
        if int(places.max()) - first < 1 << (63 - bits):
            # Sorting words that hold both time and letter is much faster than finding an order.
            words = (places[0] - first) << bits | codes
            words.sort()
            codes = (words & ((1 << bits) - 1)).astype(np.int32)
            return Events(((words >> bits) + first)[None], letters, codes, weights)
    order = place_order(places)
    weights = weights[order] if weights.size else weights
    return Events(places.take(order, axis=1), letters, codes[order], weights)


def _collapse(chunks: Sequence[Events], grouped: bool) -> tuple[Events, Array]:
    letters = np.unique(np.concatenate([chunk.letters for chunk in chunks]))
    places = np.concatenate([chunk.places for chunk in chunks], axis=1)
    codes = np.concatenate(
        [np.searchsorted(letters, chunk.letters).astype(np.int32)[chunk.codes] for chunk in chunks]
    )
    weights = UNIT_WEIGHTS
    if any(chunk.weights.size for chunk in chunks):
        parts = [c.weights if c.weights.size else np.ones(len(c.codes), np.int64) for c in chunks]
        weights = np.concatenate(parts)
        add_totals(0, sum_magnitudes(weights))
    places, _, codes, weights = _sorted(Events(places, letters, codes, weights))

    changed = places[:, 1:] != places[:, :-1]
    marks = np.full(len(codes), LATER, np.uint8)
    marks[1:][~changed.any(axis=0)] = TIED
    if grouped:
        marks[1:][changed[0]] = NEW_GROUP
    if marks.all():
        return Events(places, letters, codes, weights), marks

    # Sorting each step by letter makes even the rounding independent of arrival order.
    keys = np.cumsum(marks != TIED) * len(letters) + codes
    if weights.size:
        order = np.argsort(keys)
        keys, weights = keys[order], weights[order]
    else:
        keys.sort()
    firsts = np.flatnonzero(np.diff(keys, prepend=-1))
    sums = np.add.reduceat(weights, firsts) if weights.size else np.diff(firsts, append=len(keys))
    codes = (keys[firsts] % len(letters)).astype(np.int32)
    return Events(places.take(firsts, axis=1), letters, codes, sums), marks[firsts]


class CaseLetters(NamedTuple):
    """Letters of cases, each with the number of its events and their absolute weight."""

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
        codes, firsts = factorize(hash_tuples([as_readonly(self.cases), as_readonly(self.letters)]))
        events, weights = (np.bincount(codes, column) for column in (self.events, self.weights))
        return self.take(firsts)._replace(events=events, weights=weights)

    def bound_words(self, order: int, by_case: bool, reuses_events: bool) -> Array:
        """Return, for each length from 1, the most that a word with a light letter can count.

        The entries must be added up, and hold whole cases. The bounds of other cases add to these.
        """
        cases, firsts = factorize(self.cases)
        heaviest = np.zeros(len(firsts))
        np.maximum.at(heaviest, cases, self.weights)
        light = np.flatnonzero(self.is_light)
        letters, _ = factorize(self.letters[light])
        events, heaviest = np.bincount(cases, self.events)[cases[light]], heaviest[cases[light]]
        bounds = np.zeros(order)
        for length in range(1, order + 1):
            most = 1.0 if by_case else self.weights[light] * heaviest ** (length - 1)
            has_room = reuses_events | (events >= length)
            bounds[length - 1] = np.bincount(letters, most * has_room).max(initial=0)
        return bounds


def bound_adjacent_words(
    events: Events, marks: Array, is_light: Array, order: int, by_case: bool
) -> Array:
    """Return, for each length from 1, the most that a word with a light letter counts in a slice.

    The events are sorted. Words without a tie are counted one by one. Those with a tie could be
    very many, so they are only bounded, by the weight of their light letter.
    """
    letters, cases = hash_word(as_readonly(events.hashes), 0), np.cumsum(marks == NEW_GROUP)
    weights = events.weights.astype(float) if events.weights.size else np.ones(len(marks))
    steps = np.cumsum(marks != TIED)
    tied_steps = np.bincount(steps) > 1
    tied_so_far = np.append(0, np.cumsum(tied_steps))

    def heaviest(words: Array, firsts: Array, counts: Array) -> float:
        if by_case:
            once = factorize(
                hash_tuples([as_readonly(words), as_readonly(cases[firsts].view(np.uint64))])
            )[1]
            words, counts = words[once], np.ones(len(once))
        return float(np.bincount(factorize(words)[0], counts).max(initial=0))

    light = np.flatnonzero(is_light)
    bounds = [heaviest(letters[light], light, weights[light])]
    for length in range(2, order + 1):
        rows = np.arange(length)[:, None] + np.arange(len(marks) - length + 1)
        is_plain = ~tied_steps[steps[rows]].any(axis=0) & (cases[rows[0]] == cases[rows[-1]])
        rows = rows[:, is_plain & is_light[rows].any(axis=0)]
        words = hash_tuples([as_readonly(letters[line]) for line in rows])
        plain = heaviest(words, rows[0], weights[rows].prod(axis=0))
        reach = np.clip(steps[light] + [[1 - length], [length]], 0, len(tied_steps))
        near = light[tied_so_far[reach[1]] > tied_so_far[reach[0]]]
        most = weights[near] * weights.max(initial=0) ** (length - 1)
        bounds.append(plain + heaviest(letters[near], near, most))
    return np.array(bounds)


def add_bounds(first: Array, second: Array) -> Array:
    """Add the bounds of two sets of cases. An empty array stands for no cases."""
    return np.asarray(first + second) if first.size and second.size else max(first, second, key=len)


def store_bounds(bounds: Array) -> dict[str, Array]:
    """Return the entry of a sketch's state for them, or none if there are none."""
    return {"light": bounds} if bounds.size else {}


def restore_bounds(state: dict[str, Any], order: int | None = None) -> Array:
    if "light" not in state:
        return np.empty(0)
    bounds = read_array(state["light"], np.float64, order)
    require((bounds >= 0).all(), "a bound is amiss")
    return bounds

"""Bounds on the words that were not counted, as one of their letters is too light.

Within cases, the product of the letters' weights is far too high a bound, as most pairs of events
lie in different cases. So the product is taken case by case, and added up for each light letter.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from beam_sketch.core._hashing import hash_tuples
from beam_sketch.core._kernel import Array, frozen
from beam_sketch.core._lookup import factorize
from beam_sketch.core._murmur import hash_word
from beam_sketch.core.stored._format import require, stored_array
from beam_sketch.sketches.ordered._events import Events
from beam_sketch.sketches.ordered._series import NEW_GROUP, TIED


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
        codes, firsts = factorize(hash_tuples([frozen(self.cases), frozen(self.letters)]))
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
    letters, cases = hash_word(frozen(events.hashes), 0), np.cumsum(marks == NEW_GROUP)
    weights = events.weights.astype(float) if events.weights.size else np.ones(len(marks))
    steps = np.cumsum(marks != TIED)
    tied_steps = np.bincount(steps) > 1
    tied_so_far = np.append(0, np.cumsum(tied_steps))

    def heaviest(words: Array, firsts: Array, counts: Array) -> float:
        if by_case:
            once = factorize(hash_tuples([frozen(words), frozen(cases[firsts].view(np.uint64))]))[1]
            words, counts = words[once], np.ones(len(once))
        return float(np.bincount(factorize(words)[0], counts).max(initial=0))

    light = np.flatnonzero(is_light)
    bounds = [heaviest(letters[light], light, weights[light])]
    for length in range(2, order + 1):
        rows = np.arange(length)[:, None] + np.arange(len(marks) - length + 1)
        is_plain = ~tied_steps[steps[rows]].any(axis=0) & (cases[rows[0]] == cases[rows[-1]])
        rows = rows[:, is_plain & is_light[rows].any(axis=0)]
        words = hash_tuples([frozen(letters[line]) for line in rows])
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
    bounds = stored_array(state["light"], np.float64, order)
    require((bounds >= 0).all(), "a bound is amiss")
    return bounds

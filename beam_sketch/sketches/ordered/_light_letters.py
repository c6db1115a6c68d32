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
from beam_sketch.core.stored._format import require, stored_array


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

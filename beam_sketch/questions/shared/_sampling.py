"""Samples of groups that are held as rows. Only the rows that could still be drawn are kept."""

import dataclasses
from collections.abc import Callable

import numpy as np

from beam_sketch.core._kernel import Array
from beam_sketch.core._keys import Keys
from beam_sketch.core._listing import GroupListing
from beam_sketch.core._runs import owners_of, starts_of, sums_of
from beam_sketch.core._weights import add_totals, are_heavy, magnitude
from beam_sketch.plan.rows._rows import Needs, Rows
from beam_sketch.sketches.samples import (
    Sampler,
    Values,
    contenders_of_each,
    drawn_of_each,
    sampler_of,
    words_for,
)

# How many rows of any weight a held row stands for, and their weight. Saved files hold these names.
# Where they are, a row's id has become its random word.
_ROWS, _TOTAL = "\0rows", "\0total"


@dataclasses.dataclass(frozen=True)
class Sampling:
    empty: Sampler
    needs: Needs
    # Gives a hash of each row.
    contents: Callable[[Rows], Array]

    def condensed(self, rows: Rows, starts: Array) -> tuple[Rows, Array]:
        rows = self.with_words(rows)
        # Sums that might overflow are left to a sketch, which says so.
        heavy = are_heavy(starts, rows.numbers[_TOTAL])
        if np.diff(starts).max() <= self.empty.parameters["k"] or heavy.any():
            return rows, starts
        if (found := contenders_of_each(self.empty, starts, *self._drawn_by(rows))) is None:
            return rows, starts
        kept = rows.take(found[0])
        for name in (_ROWS, _TOTAL):
            kept.numbers[name] = np.zeros_like(kept.numbers[name])
            kept.numbers[name][found[1][:-1]] = sums_of(starts, rows.numbers[name])
        return kept, found[1]

    def drawn(self, rows: Rows, starts: Array) -> tuple[Array, Array]:
        """The rows of each group's sample in the order drawn, and the group of each."""
        drawn, edges = drawn_of_each(self.empty, starts, *self._drawn_by(self.with_words(rows)))
        return drawn, owners_of(edges)

    def sampler(self, rows: Rows, values: Values) -> Sampler:
        """Of one group."""
        rows = self.with_words(rows)
        count, total = int(rows.numbers[_ROWS].sum()), magnitude(rows.numbers[_TOTAL])
        return sampler_of(self.empty, values, *self._drawn_by(rows), count, add_totals(0, total))

    def totals(self, rows: Rows, starts: Array) -> tuple[Array, Array]:
        """How many rows with weight each group has had, and their weight. They must have words."""
        return sums_of(starts, rows.numbers[_ROWS]), sums_of(starts, rows.numbers[_TOTAL])

    def with_words(self, rows: Rows) -> Rows:
        if _ROWS in rows.numbers:
            return rows
        assert rows.ids is not None
        words, weights = words_for(self.empty, self.contents(rows), rows.ids), self._weights(rows)
        numbers = rows.numbers | {_ROWS: (weights > 0).astype(np.int64), _TOTAL: weights}
        return dataclasses.replace(rows, numbers=numbers, ids=words.view(np.int64))

    def _drawn_by(self, rows: Rows) -> tuple[Array, Array]:
        assert rows.ids is not None
        return self._weights(rows), rows.ids.view(np.uint64)

    def _weights(self, rows: Rows) -> Array:
        weights = rows.weights(self.needs)
        return np.ones(len(rows), np.int64) if weights is None else weights


def list_draws(owners: Array, items: Keys) -> GroupListing:
    """Number the items that each group has drawn."""
    numbers = np.arange(1, len(items) + 1) - starts_of(np.bincount(owners))[owners]
    return GroupListing(owners, {"draw": numbers, "item": items})

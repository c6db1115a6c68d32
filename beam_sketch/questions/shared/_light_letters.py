"""The part of the second pass that bounds the words of light letters within cases."""

import dataclasses
from collections.abc import Iterable, Iterator

import numpy as np

from beam_sketch.core._kernel import Array
from beam_sketch.core._lookup import find, rows_by_code
from beam_sketch.plan.rows._groups import shards_of
from beam_sketch.plan.rows._rows import Needs, Rows
from beam_sketch.plan.state._passes import Tree
from beam_sketch.sketches.frequent import kept_hashes
from beam_sketch.sketches.ordered import CaseLetters, OrderSurvey


@dataclasses.dataclass(frozen=True)
class LightLetters:
    """Deals whole cases into parts with negative numbers, beside the slices of events."""

    fields: tuple[str, ...]
    within: tuple[str, ...]
    needs: Needs
    order: int
    by_case: bool = False
    # Whether one event can stand for several letters of a word.
    reuses_events: bool = False

    def extend(self, candidates: list[Array], first: OrderSurvey) -> list[Array]:
        """Add the number of parts to the heavy letters and the cuts, if any letter is light."""
        heavy, cuts = candidates
        any_light = first.letters.max_error or len(kept_hashes(first.letters)) > len(heavy)
        if not (any_light and self.within):
            return candidates
        return [heavy, cuts, np.array([cuts.shape[1] + 1])]

    def deal(self, candidates: list[Array], rows: Rows) -> Iterator[tuple[int, Tree]]:
        if len(candidates) < 3:
            return
        heavy, parts = candidates[0], int(candidates[2][0])
        cases, letters = (rows.key(key).hashes for key in (self.within, self.fields))
        ones, weights = np.ones(len(rows)), rows.weights(self.needs)
        weights = ones if weights is None else np.abs(weights)
        entries = CaseLetters(cases, letters, find(heavy, letters) < 0, ones, weights).add_up()
        for part, members in enumerate(rows_by_code(shards_of(entries.cases, parts), parts)):
            if len(members):
                yield -1 - part, list(entries.take(members))

    def reduce(self, pieces: Iterable[Tree]) -> Array:
        entries = CaseLetters.concat([CaseLetters(*piece) for piece in pieces]).add_up()
        return entries.bound_words(self.order, self.by_case, self.reuses_events)

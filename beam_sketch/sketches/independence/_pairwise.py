"""Two passes in which each pair of columns has the rows where both have a value.

Rows with every value share one survey, so a table without gaps costs no more than that. Each pair
has a survey of its own for its other rows, and the two are joined once the first pass is over.
"""

import functools
from collections.abc import Sequence
from itertools import chain, combinations
from typing import Any

import numpy as np

from beam_sketch.core._kernel import Array
from beam_sketch.core._keys import Keys
from beam_sketch.sketches.independence._continuous import ColumnBins
from beam_sketch.sketches.independence._independence_survey import (
    IndependenceResult,
    IndependenceSurvey,
)
from beam_sketch.sketches.independence._measures import JOINT, ranked_scores
from beam_sketch.sketches.inputs._gaps import gaps_of, rows_with
from beam_sketch.sketches.inputs._quantities import read_quantities
from beam_sketch.sketches.passes._bundle import Bundle
from beam_sketch.sketches.passes._tally import Tally

# Some columns by their places, and a survey of them.
_View = tuple[tuple[int, ...], IndependenceSurvey]


class Pairwise:
    """The steps from an empty survey to the scores. With `complete_rows` only full rows count.

    `marks` has each column's decimal mark, where known. Without it, no column is cut into bins.
    """

    def __init__(
        self,
        empty: IndependenceSurvey,
        complete_rows: bool,
        marks: Sequence[str | None] | None = None,
    ) -> None:
        self._marks = marks
        self._empty, self._every = empty, tuple(range(len(empty._fields)))
        measures = [name for name in empty._measures if name != JOINT]
        apart = measures and len(self._every) > 2 and not complete_rows
        self._pairs = [self._view(pair, measures) for pair in combinations(self._every, 2) if apart]
        self._joint = [self._view(self._every, [JOINT])] if JOINT in empty._measures else []

    def survey(self, columns: Sequence[Keys], ids: Array) -> Bundle:
        """Pass one on some rows."""
        gaps = gaps_of(columns)

        def surveyed(view: _View, rows: Array | slice) -> IndependenceSurvey:
            places, empty = view
            survey = empty.copy().add([columns[at].hashes[rows] for at in places], ids[rows])
            if self._marks is not None and survey.total:
                for place, at in enumerate(places):
                    survey.note_values(place, columns[at].take(rows), self._marks[at])
            return survey

        parts = [surveyed((self._every, self._empty), rows_with(gaps, self._every))]
        if any(gap is not None for gap in gaps):
            parts += [surveyed(v, rows_with(gaps, v[0], but_not_all=True)) for v in self._pairs]
        return Bundle.of(*parts)

    def candidates(self, first: Bundle) -> list[Array] | None:
        """Whether pairs are counted apart, how many arrays each survey has, and then those.

        If any column is cut, the `ColumnBins` of every survey's columns follow.
        """
        binned = [survey.binned() for _, survey in self._surveys(first)]
        found = [survey.candidates() or [] for survey, _ in binned]
        if not any(found):
            return None
        heads = [np.array([len(first.parts) > 1]), np.array(list(map(len, found)))]
        bins = [array for _, columns in binned for column in columns for array in column]
        return [*heads, *chain(*found), *(bins if any(map(len, bins)) else [])]

    def recount(self, candidates: list[Array], columns: Sequence[Keys]) -> Bundle:
        """Pass two on some rows."""
        (apart,), sizes, *arrays = candidates
        views = [*self._pairs, *self._joint] if apart else [(self._every, self._empty)]
        gaps, tallies, cuts = gaps_of(columns), [], arrays[sizes.sum() :]
        all_bins = map(ColumnBins, cuts[::2], cuts[1::2])

        @functools.cache
        def positions(at: int) -> Array:
            mark = None if self._marks is None else self._marks[at]
            return read_quantities(columns[at], mark).positions

        def hashes(at: int, bins: ColumnBins, rows: Array | slice) -> Array:
            whole = columns[at].hashes[rows]
            return bins.apply(whole, positions(at)[rows]) if bins.edges.size else whole

        for (places, empty), size, end in zip(views, sizes, np.cumsum(sizes), strict=True):
            rows, bins = (
                rows_with(gaps, places),
                {at: next(all_bins, ColumnBins.none()) for at in places},
            )
            lines = [hashes(at, bins[at], rows) for at in places] if size else []
            tallies.append(empty.recount(arrays[end - size : end], lines) if size else Tally())
        return Bundle.of(*tallies)

    def result(
        self, first: Bundle, second: Bundle | None, risk: float
    ) -> IndependenceResult | None:
        """The scores, or None if the passes cannot have seen the same rows."""
        surveys = [survey.binned()[0] for _, survey in self._surveys(first)]
        tallies = [Tally()] * len(surveys) if second is None else second.parts
        found = []
        for survey, tally in zip(surveys, tallies, strict=True):
            sampled = not survey._sample.is_complete
            if tally.rows != survey.total * sampled:
                return None
            found += survey.measured(tally if sampled else None, risk)
        return IndependenceResult.of(ranked_scores(found, risk))

    def _view(self, places: tuple[int, ...], measures: Sequence[str]) -> _View:
        own: Any = {"fields": [self._empty._fields[at] for at in places], "measures": measures}
        return places, IndependenceSurvey(**self._empty.parameters | own)

    def _surveys(self, first: Bundle) -> list[_View]:
        whole, *others = first.parts
        if not others:
            return [(self._every, whole)]
        views = [(at, whole.narrowed(at, empty)) for at, empty in [*self._pairs, *self._joint]]
        for (_, survey), more in zip(views, others, strict=False):
            survey.merge(more)
        return views

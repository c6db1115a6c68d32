"""The saved forms of `independence`: a whole table of combinations, or its scores."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from beam_sketch.core._kernel import Array
from beam_sketch.core._keys import Keys
from beam_sketch.core._listing import GroupListing
from beam_sketch.core._lookup import find, sorted_by_code
from beam_sketch.core._runs import owners_of
from beam_sketch.core._sketch import Sketch
from beam_sketch.core._states import restore_state
from beam_sketch.core.stored._format import require
from beam_sketch.plan.rows._rows import Rows
from beam_sketch.plan.state._saved_forms import (
    RowForm,
    SavedForm,
    Summaries,
    SummaryForm,
    Table,
    Tables,
)
from beam_sketch.questions.forms._rows import keep_table
from beam_sketch.sketches.independence import (
    DependenceSketch,
    IndependenceResult,
    IndependenceSketch,
    RankedScore,
    merit_of,
)

_NAMES = ("x", "y", "measure")


def form_of_independence(
    empty: Sketch, answer_rows: Callable[[Rows, Array], GroupListing]
) -> SavedForm | None:
    """Choose by the sketch of the first pass. `answer_rows` scores the rows of many groups."""
    if isinstance(empty, IndependenceSketch):
        most = empty._most_rows  # noqa: SLF001
    elif isinstance(empty, DependenceSketch):
        most = empty.parameters["cells"]
        # It counts pair by pair, and so does not tell which three values stood in one row.
        if len(empty.parameters["fields"]) > 2:
            return None
    else:
        return _Scores(answer_rows)
    return RowForm(functools.partial(keep_table, empty.parameters["fields"], most))


class _Scores(SummaryForm):
    """The results of two passes, which are all that their sketch holds."""

    kind = "scores"

    def __init__(self, answer_rows: Callable[[Rows, Array], GroupListing]) -> None:
        self._answer_rows = answer_rows

    def summarize(self, rows: Rows, starts: Array) -> Summaries:
        listing = self._answer_rows(rows, starts)
        order, edges = sorted_by_code(listing.owners, len(starts) - 1)
        columns = listing.take(order).columns.items()
        numbers = {name: column for name, column in columns if isinstance(column, np.ndarray)}
        names = {name: column for name, column in columns if isinstance(column, Keys)}
        return Summaries({"scores": Table(edges, numbers, names)}, np.diff(edges) == 0)

    def validate(self, tables: Tables) -> None:
        scores = tables["scores"]
        scores.require_numbers("rows", kinds="i")
        scores.require_numbers(*set(RankedScore._fields) - {*_NAMES, "rows"}, kinds="f")
        require(tuple(scores.keys) == _NAMES, "a column is lost")

    def sketch(self, tables: Tables) -> Sketch:
        _, numbers, keys = tables["scores"]
        columns = (
            keys[n].values() if n in keys else numbers[n].tolist() for n in RankedScore._fields
        )
        return restore_state(IndependenceResult(), scores=list(zip(*columns, strict=True)))

    def answer(self, tables: Tables) -> GroupListing:
        """By measure, and the strongest pair first."""
        starts, numbers, keys = tables["scores"]
        stored: dict[str, Any] = {**numbers, **keys}
        columns = {name: stored[name] for name in RankedScore._fields}
        listing, measures = GroupListing(owners_of(starts), columns), keys["measure"]
        names = sorted(map(str, measures.values(np.unique(measures.hashes, return_index=True)[1])))
        kinds = find(Keys.of(names).hashes, measures.hashes)
        merits = [np.negative(part) for part in reversed(merit_of(columns))]
        return listing.take(np.lexsort((*merits, kinds, listing.owners)))

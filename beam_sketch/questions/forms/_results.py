"""Sketches that hold nothing but their answers, and do not merge."""

from collections.abc import Callable

import numpy as np

from beam_sketch.core._kernel import Array
from beam_sketch.core._listing import GroupListing
from beam_sketch.core._sketch import Sketch
from beam_sketch.plan.rows._rows import Rows
from beam_sketch.plan.state._saved_forms import Summaries, SummaryForm, Table, Tables
from beam_sketch.sketches.ordered import FeatureRow

Answer = Callable[[Rows, Array], GroupListing]


class FeatureValues(SummaryForm):
    """`features`: a vector for each group."""

    kind = "features"

    def __init__(self, names: list[str], answer_rows: Answer) -> None:
        self._names, self._answer_rows = names, answer_rows

    def summarize(self, rows: Rows, starts: Array) -> Summaries:
        listing, groups = self._answer_rows(rows, starts), len(starts) - 1
        if listing.unanswered:
            return Summaries({}, np.ones(groups, bool))
        values = np.column_stack([np.asarray(listing.columns[name]) for name in self._names])
        return Summaries({"groups": Table.one_each({"values": values})}, np.zeros(groups, bool))

    def validate(self, tables: Tables) -> None:
        tables["groups"].require_one_each()
        tables["groups"].require_numbers("values", kinds="f", width=len(self._names))

    def sketch(self, tables: Tables) -> Sketch:
        return FeatureRow.of(self._names, tables["groups"].numbers["values"][0].copy())

    def answer(self, tables: Tables) -> GroupListing:
        values = tables["groups"].numbers["values"]
        columns = dict(zip(self._names, np.ascontiguousarray(values.T), strict=True))
        return GroupListing(np.arange(len(values)), columns)

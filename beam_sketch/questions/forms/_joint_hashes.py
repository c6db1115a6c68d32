"""For a sketch that knows a key of several fields by one hash, and no field by its own."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from beam_sketch.core._kernel import Array
from beam_sketch.core._listing import GroupListing
from beam_sketch.core._sketch import Sketch, sketch_of
from beam_sketch.core._weights import are_heavy
from beam_sketch.core.stored._columns import hidden_keys
from beam_sketch.core.stored._format import require
from beam_sketch.plan.rows._rows import Needs, Rows
from beam_sketch.plan.state._saved_forms import KeptRows, Summaries, SummaryForm, Table, Tables
from beam_sketch.questions.shared._toolbox_groups import Few, answer_for


class JointHashes(SummaryForm):
    """The rows that `keep` would store of a single field, whose hashes are those of the keys."""

    kind, combines = "hashes", True

    def __init__(
        self, empty: Sketch, needs: Needs, query: Mapping[str, Any], keep: Callable[[Few], KeptRows]
    ) -> None:
        self._empty, self._needs, self._query, self._keep = empty, needs, query, keep
        self._weight = None if needs.weight is None else "weights"

    def summarize(self, rows: Rows, starts: Array) -> Summaries:
        numbers = {"hashes": rows.key(self._needs.keys).hashes}
        if (weights := rows.weights(self._needs)) is not None:
            numbers["weights"] = weights
        return self.combine({"keys": Table(starts, numbers)})

    def combine(self, tables: Tables) -> Summaries:
        few = self._read(tables)
        rows, starts, left = self._keep(few)
        left |= np.diff(starts) == 0
        if few.weights is not None:
            left |= are_heavy(few.starts, few.weights)
        numbers = {"hashes": rows.columns["key"].hashes, **rows.numbers}
        return Summaries({"keys": Table(starts, numbers)}, left)

    def validate(self, tables: Tables) -> None:
        keys = tables["keys"]
        keys.require_numbers("hashes", kinds="u")
        require(np.diff(keys.starts).all(), "a group's size is impossible")
        if self._weight is not None:
            keys.require_numbers("weights", kinds="if")
            require(
                self._needs.signed or keys.numbers["weights"].min() >= 0, "a weight is negative"
            )

    def sketch(self, tables: Tables) -> Sketch:
        few = self._read(tables)
        return sketch_of(self._empty, few.keys, few.weights, None)

    def answer(self, tables: Tables) -> GroupListing:
        """Named items are left to each group's sketch, which settles their types."""
        answer = None if "items" in self._query else answer_for(self._empty, self._query)
        if answer is None:
            return GroupListing.of_none(len(tables["keys"].starts) - 1)
        return answer(self._read(tables))

    def _read(self, tables: Tables) -> Few:
        starts, numbers, _ = tables["keys"]
        weights = {} if self._weight is None else {"weights": numbers["weights"]}
        rows = Rows(int(starts[-1]), {"key": hidden_keys(numbers["hashes"])}, weights)
        needs = dataclasses.replace(self._needs, keys=("key",), weight=self._weight)
        return Few(self._empty, needs, rows, starts)

"""The saved form of `top` with `distinct`."""

from collections.abc import Sequence

import numpy as np

from beam_sketch.core._kernel import Array
from beam_sketch.core._listing import GroupListing, Selection
from beam_sketch.core._runs import Distinct
from beam_sketch.core._sketch import Sketch
from beam_sketch.core.stored._format import require
from beam_sketch.core.stored._order import order_by_hash
from beam_sketch.plan.rows._rows import Rows
from beam_sketch.plan.state._saved_forms import Summaries, SummaryForm, Table, Tables
from beam_sketch.sketches.distinct import DistinctCounts, hash_pairs, sketch_pairs
from beam_sketch.sketches.frequent import FrequentItems, tops_of_each


class DistinctPairs(SummaryForm):
    """Each pair's item and hash. Unlike a value's hash, that does not link two items."""

    kind, combines = "pairs", True

    def __init__(
        self, empty: Sketch, fields: Sequence[str], values: Sequence[str], selection: Selection
    ) -> None:
        assert isinstance(empty, DistinctCounts)
        self._empty, self._fields, self._values, self._selection = empty, fields, values, selection

    def summarize(self, rows: Rows, starts: Array) -> Summaries:
        items = rows.key(self._fields)
        hashes = hash_pairs(self._empty, items, rows.key(self._values))
        return self.combine({"pairs": Table(starts, {"hashes": hashes}, {"items": items})})

    def combine(self, tables: Tables) -> Summaries:
        pairs, hashes = tables["pairs"], tables["pairs"].numbers["hashes"]
        distinct = Distinct.of(pairs.starts, hashes)
        chosen = distinct.firsts[order_by_hash(distinct.starts, hashes[distinct.firsts])]
        sampled = np.diff(distinct.starts) > self._empty.parameters["capacity"]
        return Summaries({"pairs": pairs.take_entries(chosen, distinct.starts)}, sampled)

    def validate(self, tables: Tables) -> None:
        tables["pairs"].require_numbers("hashes", kinds="u")
        require(np.diff(tables["pairs"].starts).all(), "a group's size is impossible")
        require(tables["pairs"].keys["items"].missing() is None, "an item is missing")

    def sketch(self, tables: Tables) -> Sketch:
        _, numbers, keys = tables["pairs"]
        return sketch_pairs(self._empty, keys["items"], numbers["hashes"])

    def answer(self, tables: Tables) -> GroupListing:
        # Each pair is there once, so an item's entries are its distinct values.
        starts, _, keys = tables["pairs"]
        counter = FrequentItems(int(np.diff(starts).max()))
        return tops_of_each(counter, starts, keys["items"], None, self._selection)

"""Every measure of dependence in one pass: exact for small tables, and sampled for large ones."""

import math
from collections.abc import Sequence
from itertools import combinations
from typing import Any, NamedTuple, Self

import numpy as np
import pyarrow as pa

from beam_sketch.core._kernel import Array
from beam_sketch.core._keys import Column, Keys
from beam_sketch.core._listing import Listing, Selection
from beam_sketch.core._parameters import check_fits, choice, names, seed_of, share, whole
from beam_sketch.core._public import public
from beam_sketch.core._random import seeded_words
from beam_sketch.core._sketch import MERGE_HINTS, Sketch, stored_like
from beam_sketch.core._weights import add_totals, magnitude
from beam_sketch.core.stored._format import require, stored_array, stored_number
from beam_sketch.sketches.independence._cells import Counts, cells_of_pairs, repeated_rows
from beam_sketch.sketches.independence._continuous import ContinuityCheck
from beam_sketch.sketches.independence._large_table import LargeTable
from beam_sketch.sketches.independence._measures import (
    JOINT,
    MEASURES,
    Measure,
    Measured,
    Score,
    ranked_scores,
    score_listing,
    score_table,
)
from beam_sketch.sketches.independence._one_pass import IndependenceSketch
from beam_sketch.sketches.independence._signed_tables import add_rows, l2_score, new_tables
from beam_sketch.sketches.independence._whole_tables import exact_scores_of_rows

_STREAM = 0x43454C4C
# An adjusted score is given if its interval covers at most this share of its range.
_STEADY = 0.3
MERGE_HINTS["dependence", "independence_l2"] = (
    'one-pass "l1" with estimator "marginal" saves an IndependenceSketch'
)


class _Large(NamedTuple):
    """What stands for a pair's table once that has too many cells. It is never written to."""

    rows: int
    table: LargeTable
    # For "l2": the signed marginals and tables.
    signed: tuple[Array, ...]


@public()
class DependenceSketch(Sketch, kind="dependence"):
    """How strongly each pair of columns depend on each other, by any measure, in one pass.

    `update` takes a table or a list of dicts, whose columns are matched to `fields` by name, or
    tuples. A weight repeats a row, so must be a whole number. Each pair uses the rows where both
    its columns have a value, and its scores do not depend on the other fields.

    A pair is exact while it has at most `cells` distinct combinations of values. After that:

    - "l1", "mi" and "nmi" come from its most frequent combinations and values, and from samples by
      hash of the others, with their exact counts. That takes about 3 MB a pair when stored. Their
      intervals are measured, not proven, and can depend on how the input was split. Where one is
      wider than 0.3 of the range of the adjusted score, that score is None.
    - "l2" and "joint-l2" are estimated as in `IndependenceSketch`, with proven intervals.

    Args:
      fields: Two or more columns, whose values are categories. Cut continuous numbers into ranges
        first.
      measure: Any of "l1", "l2", "mi", "nmi" and "joint-l2", as a list or as text with commas.
      cells: How many combinations of values each pair keeps. The error falls with its square root.
      width: "l2" and "joint-l2" keep square tables of counters, this many on a side.
      depth: How many such tables they keep.
      seed: Picks the samples and the hash functions.

    Example:
      >>> monday = DependenceSketch(["x", "y"], measure="l1,nmi").update([(0, 0)] * 50)
      >>> tuesday = DependenceSketch(["x", "y"], measure="l1,nmi").update([(1, 1)] * 50)
      >>> monday.merge(tuesday).scores()["estimate"].to_pylist()  # y is a copy of x.
      [1.0, 1.0]
    """

    def __init__(
        self,
        fields: Sequence[str] = ("x", "y"),
        *,
        measure: str | Sequence[Measure] = "l1,l2,mi",
        cells: int = 65_536,
        width: int = 128,
        depth: int = 5,
        seed: int = 0,
    ) -> None:
        self._fields, self._seed = names("fields", fields, 2), seed_of(seed)
        self._measures = tuple(choice("measure", m, MEASURES) for m in names("measure", measure, 1))
        self._size = whole("cells", cells, 64, 2**28)
        self._width, self._depth = whole("width", width, 2, 2**15), whole("depth", depth, most=1024)
        self._joint = [
            IndependenceSketch(fields, measure=JOINT, width=width, depth=depth, seed=seed)
            for _ in range(JOINT in self._measures)
        ]
        pairs = 0 if self._measures == (JOINT,) else math.comb(len(self._fields), 2)
        self._pairs: list[Counts | _Large] = [Counts.no_cells()] * pairs
        check_fits(2 * self.max_bytes, f"all pairs of {len(self._fields)} fields")
        self._total = 0
        self._continuity = ContinuityCheck()

    @property
    def parameters(self) -> dict[str, Any]:
        sizes = {"cells": self._size, "width": self._width, "depth": self._depth}
        return {"fields": self._fields, "measure": self._measures, **sizes, "seed": self._seed}

    @property
    def max_bytes(self) -> int:
        signed = 8 * self._depth * self._width * (self._width + 2) * ("l2" in self._measures)
        joint = sum(sketch.max_bytes for sketch in self._joint)
        return joint + len(self._pairs) * (70 * self._size + signed)

    @property
    def total(self) -> int:
        """The number of rows."""
        return self._total

    def update(self, items: Column, weights: Column | None = None) -> Self:
        columns, repeats = repeated_rows(items, weights, self._fields)
        total = add_totals(self._total, magnitude(repeats) if repeats.size else len(columns[0]))
        tables = cells_of_pairs(columns, repeats, [None] * len(self._pairs)) if self._pairs else ()
        pairs = list(map(self._plus, self._pairs, filter(None, tables)))
        for sketch in self._joint:
            sketch.update(Keys(columns), repeats if repeats.size else None)
        self._pairs, self._total = pairs, int(total)
        return self

    def scores(self, confidence: float = 0.95) -> pa.Table:
        """A table with a row for each pair and measure, and the columns of `independence`.

        Args:
          confidence: The chance that each interval holds the truth.
        """
        return score_table(self._listing(Selection(confidence=confidence)))

    def _plus(self, one: Counts | _Large, other: Counts | _Large) -> Counts | _Large:
        if isinstance(one, Counts) and isinstance(other, Counts):
            both = one.plus(other)
            return both if both.size <= self._size else self._large(both)
        if isinstance(one, Counts) and not one.size:
            return other
        if isinstance(other, Counts) and not other.size:
            return one
        a, b = (self._large(own) if isinstance(own, Counts) else own for own in (one, other))
        signed = tuple(map(np.add, a.signed, b.signed))
        return _Large(a.rows + b.rows, a.table.plus(b.table, self._size), signed)

    def _large(self, cells: Counts) -> _Large:
        cells = cells.salted(seeded_words(self._seed, 2, _STREAM))
        signed: tuple[Array, ...] = ()
        if "l2" in self._measures:
            signed = tables = new_tables(2, 1, self._depth, self._width)
            add_rows(tables, list(cells.keys[1:]), cells.counts, [(0, 1)], self._seed)
        return _Large(int(cells.counts.sum()), LargeTable.of(cells, self._size), signed)

    def _scores(self, pair: Counts | _Large, risk: float) -> tuple[int, dict[str, Score]]:
        if isinstance(pair, Counts):
            (_, x, y), counts = pair.in_order()
            return int(counts.sum()), exact_scores_of_rows(x, y, counts) if pair.size else {}
        scores = pair.table.scores(pair.rows, risk)
        if pair.signed:
            (x, y), (joint,) = pair.signed
            scores["l2"] = l2_score(x, y, joint, pair.rows, risk)
        return pair.rows, scores

    def _listing(self, selection: Selection) -> Listing:
        risk, found = 1 - share("confidence", selection.confidence), []
        for (x, y), pair in zip(combinations(self._fields, 2), self._pairs, strict=False):
            rows, scores = self._scores(pair, risk)
            found += [
                Measured(x, y, name, scores[name], rows, math.inf if name == "l2" else _STEADY)
                for name in self._measures
                if name in scores
            ]
        found += [row for sketch in self._joint for row in sketch._measured(risk)]
        return score_listing(ranked_scores(found, risk))

    def _merge(self, other: Self) -> None:
        self._total = int(add_totals(self._total, other._total))
        self._pairs = list(map(self._plus, self._pairs, other._pairs))
        self._continuity.merge(other._continuity)
        for ours, theirs in zip(self._joint, other._joint, strict=True):
            ours.merge(theirs)

    def _state(self) -> dict[str, Any]:
        pairs = [
            {"cells": pair.stored()}
            if isinstance(pair, Counts)
            else {"rows": pair.rows, "table": pair.table.stored(), "signed": pair.signed}
            for pair in self._pairs
        ]
        state = {"total": self._total, "pairs": pairs, "joint": self._joint}
        return state | ({"continuity": checked} if (checked := self._continuity.stored()) else {})

    def _restore(self, state: dict[str, Any]) -> None:
        self._total = stored_number(state["total"])
        require(type(self._total) is int, "a total is not whole")
        self._joint = [stored_like(*own) for own in zip(state["joint"], self._joint, strict=True)]
        require(len(state["pairs"]) == len(self._pairs), "its fields and pairs disagree")
        self._pairs = list(map(self._restored, state["pairs"]))
        self._continuity = ContinuityCheck.restored(state.get("continuity", ()), self._fields)

    def _restored(self, state: dict[str, Any]) -> Counts | _Large:
        if "cells" in state:
            return Counts.restored(state["cells"], True, self._size)
        rows, table = stored_number(state["rows"]), LargeTable.restored(state["table"], self._size)
        require(type(rows) is int and 0 < rows <= self._total, "bad counts")
        require(all(kept.rest(rows) >= 0 for kept in table.kept), "bad counts")
        empty = new_tables(2, 1, self._depth, self._width) if "l2" in self._measures else ()
        pairs = zip(state["signed"], empty, strict=True)
        return _Large(
            rows, table, tuple(stored_array(a, np.int64, *like.shape) for a, like in pairs)
        )

"""One-pass distances from independence, for all pairs of columns and for all columns jointly."""

import math
from collections.abc import Iterable, Sequence
from itertools import combinations
from typing import Any, Self

import numpy as np
import pyarrow as pa

from beam_sketch.core._errors import ParameterError, WeightOverflowError
from beam_sketch.core._exports import public
from beam_sketch.core._format import read_array, read_total, require
from beam_sketch.core._hashing import hash_tuples
from beam_sketch.core._kernel import Array
from beam_sketch.core._keys import Column, Keys
from beam_sketch.core._lookup import factorize_up_to, sum_by_code
from beam_sketch.core._parameters import (
    check_choice,
    check_fits,
    check_integer,
    check_names,
    check_seed,
    check_share,
)
from beam_sketch.core._results import ResultTable, Selection
from beam_sketch.core._sketch import Sketch, read_inner_sketch
from beam_sketch.core._weights import Number, add_totals, sum_magnitudes
from beam_sketch.sketches.independence import _heavy_rows
from beam_sketch.sketches.independence._cells import Counts, cells_of_pairs, repeated_rows
from beam_sketch.sketches.independence._continuous import ContinuityCheck
from beam_sketch.sketches.independence._heavy_rows import (
    ESTIMATORS,
    MAX_ROWS,
    Estimator,
    HeavyRows,
    LevelCounts,
    Tables,
)
from beam_sketch.sketches.independence._measures import (
    JOINT,
    MEASURES,
    Measure,
    Measured,
    PairScore,
    Score,
    exact_scores_of_rows,
    joint_row,
    ranked_scores,
    score_listing,
    score_table,
)
from beam_sketch.sketches.independence._signed_tables import (
    add_joint,
    add_rows,
    exact_joint_score,
    joint_score,
    joint_shape,
    l2_score,
)
from beam_sketch.sketches.shared._inputs import Gaps, find_gaps, find_rows_with

# Buckets and projections that keep a pair within 16 MB.
_L1_SIZES = {"marginal": (512, 176), "key-row": (352, 128), "cauchy": (1, 1024)}
# An adjusted "l1" is given if its interval covers at most this share of its range.
_STEADY = 0.6


@public()
class IndependenceSketch(Sketch, kind="independence_l2"):
    """How far each pair of columns is from independent, by linear sketches, in one pass.

    `DependenceSketch` has a smaller and more accurate "l1", and mutual information.

    `update` takes a table or a list of dicts, whose columns are matched to `fields` by name, or
    tuples. A weight repeats a row, so must be a whole number. Each pair uses the rows where both
    its columns have a value; missing values can double the memory.

    A pair is exact while it has at most 32,768 distinct combinations of values, or fewer if its
    tables below would take less room: 27,733 for "l2" alone. "joint-l2" is exact while that few
    rows are distinct. After that:

    - "l2" takes `8 * depth * width**2` bytes a pair, 0.66 MB by default. Its proven interval is
      then about 20% either way, and the usual error under 5%.
    - "joint-l2", one distance for all fields together, takes as much for each field and one more.
    - "l1" takes `160 * buckets * projections` bytes a pair and 0.4 MB a field: 15.2 MB for two
      fields by default. Its interval is measured, not proven. It fails beyond `2**40` rows or about
      500 million distinct values.

    "l1" adds up what the values of x contribute, and `estimator` says how it finds those that
    contribute most:

    - "marginal" takes the most frequent, since a value contributes at most twice its share of the
      rows. Beyond about 2,000 values, which ones it keeps can depend on how the input was split.
    - "key-row" uses Vorsanger's Find-Key-Row. Each of 12 rounds splits a bucket in two, and the
      bucket has a dominant value if one half is 8 times the other in 9 rounds. This can pass over a
      frequent value, so the interval is that of "marginal", whose estimate also replaces one that
      falls outside it.
    - "cauchy" finds none, and gives Indyk and McGregor's small, coarse estimate of the whole. It
      can be off by a factor that grows with the number of values, so its bounds are 0 and 2.

    Args:
      fields: Two or more columns, whose values are categories. Cut continuous numbers into ranges
        first.
      measure: Any of "l1", "l2" and "joint-l2", as a list or as text with commas.
      width: "l2" and "joint-l2" keep square tables of counters, this many on a side. Wider ones are
        more accurate.
      depth: How many such tables they keep.
      estimator: For "l1": "marginal", the default, "key-row" or "cauchy".
      buckets: For "l1", how many buckets the values of x are hashed into. The default is 512, or
        352 with "key-row".
      projections: For "l1", how many random sums each bucket keeps. The error falls with its square
        root. The default is 176, 128 with "key-row" or 1,024 with "cauchy".
      seed: Picks the hash functions.

    Example:
      >>> sketch = IndependenceSketch(["x", "y"], measure="l1,l2").update([(0, 0), (1, 1)] * 50)
      >>> sketch.scores()["estimate"].to_pylist()  # Four cells, each off by 1/4: truly 1 and 0.5.
      [1.0, 0.5]
    """

    def __init__(
        self,
        fields: Sequence[str] = ("x", "y"),
        *,
        measure: str | Sequence[Measure] = "l2",
        width: int = 128,
        depth: int = 5,
        estimator: Estimator | None = None,
        buckets: int | None = None,
        projections: int | None = None,
        seed: int = 0,
    ) -> None:
        self._fields, self._seed = check_names("fields", fields, 2), check_seed(seed)
        self._measures = tuple(
            check_choice("measure", m, MEASURES) for m in check_names("measure", measure, 1)
        )
        for name in (name for name in self._measures if name in ("mi", "nmi")):
            raise ParameterError(
                f"measure {name} needs a DependenceSketch, which is method one-pass without "
                "estimator, buckets or projections"
            )
        self._width, self._depth = (
            check_integer("width", width, 2, 2**15),
            check_integer("depth", depth, most=1024),
        )
        self._l1: HeavyRows | None = None
        if "l1" in self._measures:
            estimator = check_choice("estimator", estimator or ESTIMATORS[0], ESTIMATORS)
            sizes = _L1_SIZES[estimator]
            self._l1 = HeavyRows(
                len(self._fields),
                estimator,
                check_integer("buckets", sizes[0] if buckets is None else buckets, most=2**20),
                check_integer(
                    "projections", sizes[1] if projections is None else projections, 8, 4096
                ),
                self._seed,
            )
        elif (estimator, buckets, projections) != (None, None, None):
            raise ParameterError("estimator, buckets and projections are for one-pass measure l1")
        check_fits(self.max_bytes, f"{', '.join(self._measures)} of {len(self._fields)} fields")
        self._total = 0
        # The distinct rows and their counts, until the tables take over.
        self._rows: Array = np.empty((len(self._fields), 0), np.uint64)
        self._counts: Array = np.empty(0, np.int64)
        self._tables: Tables = {}
        self._levels = [LevelCounts.empty() for _ in self._fields if self._l1]
        # For each pair, a sketch of its rows that lack another field; none until there is one.
        self._partial: list[IndependenceSketch] = []
        # For each pair, its whole table while that is small; none once no pair has one.
        self._cells: list[Counts | None] = [
            Counts.no_cells() for _ in self._pairs if self._is_by_pair
        ]
        # For one of those sketches, the places of its columns among the fields of the whole.
        self._streams: tuple[int, ...] | None = None
        # False for what the first release stored, which answers with the columns that it had.
        self._ranked = True
        self._continuity = ContinuityCheck()

    @property
    def parameters(self) -> dict[str, Any]:
        sizes = {"width": self._width, "depth": self._depth}
        l1 = {n: self._l1 and getattr(self._l1, n) for n in ("estimator", "buckets", "projections")}
        return {
            "fields": self._fields,
            "measure": self._measures,
            **sizes,
            **l1,
            "seed": self._seed,
        }

    @property
    def max_bytes(self) -> int:
        cells = 24 * self._most_cells * len(self._pairs) if self._is_by_pair else 0
        return self._table_bytes + cells

    @property
    def _table_bytes(self) -> int:
        levels = len(self._fields) * _heavy_rows.MAX_BYTES if self._l1 else 0
        return levels + 8 * sum(map(math.prod, self._shapes.values()))

    @property
    def total(self) -> int:
        """The number of rows that have every field."""
        return self._total

    def update(self, items: Column, weights: Column | None = None) -> Self:
        columns, repeats = repeated_rows(items, weights, self._fields)
        gaps = find_gaps(columns)
        full = find_rows_with(gaps, range(len(columns)))
        hashes = [column.hashes[full] for column in columns]
        amounts = repeats[full] if repeats.size else repeats
        total = self._total_with(sum_magnitudes(amounts) if amounts.size else len(hashes[0]))
        partial, cells = self._partial, self._cells
        if self._is_by_pair and not isinstance(full, slice):
            partial = self._partial_with(columns, gaps, repeats)
        if cells:
            limits = [0 if own is None else self._most_cells for own in cells]
            cells = self._cells_with(cells_of_pairs(columns, repeats, limits))
        self._add(hashes, amounts, total)
        self._partial, self._cells = partial, cells
        return self

    def scores(self, confidence: float = 0.95) -> pa.Table:
        """A table with a row for each pair and measure, and the columns of `independence`.

        Args:
          confidence: The chance, at least, that each interval holds the truth.
        """
        return score_table(self._list_results(Selection(confidence=confidence)))

    @property
    def _pairs(self) -> list[tuple[int, int]]:
        return list(combinations(range(len(self._fields)), 2))

    @property
    def _shapes(self) -> dict[str, tuple[int, ...]]:
        count, shapes = len(self._fields), self._l1.shapes if self._l1 else {}
        if "l2" in self._measures:
            shapes["marginals"] = count, self._depth, self._width
            shapes["joints"] = math.comb(count, 2), self._depth, self._width, self._width
        if JOINT in self._measures:
            shapes["together"] = joint_shape(count, self._depth, self._width)
        return shapes

    @property
    def _is_by_pair(self) -> bool:
        return len(self._fields) > 2 and self._measures != (JOINT,)

    @property
    def _most_cells(self) -> int:
        """As many as a sketch of one pair alone counts exactly."""
        return self._of_pair((0, 1))._most_rows

    @property
    def _most_rows(self) -> int:
        return min(self._table_bytes // (8 * len(self._fields) + 8), 2**15)

    def _cells_with(self, more: Iterable[Counts | None]) -> list[Counts | None]:
        sums = (a and b and a.plus(b) for a, b in zip(self._cells, more, strict=True))
        most = self._most_cells
        kept = [cells if cells and cells.size <= most else None for cells in sums]
        return kept if any(kept) else []

    def _partial_with(
        self, columns: Sequence[Keys], gaps: Gaps, repeats: Array
    ) -> list["IndependenceSketch"]:
        """Copies of the pairs' own sketches, with those of these rows that have gaps."""
        amounts = repeats if repeats.size else np.ones(len(columns[0]), np.int64)
        chosen = [find_rows_with(gaps, pair, but_not_all=True) for pair in self._pairs]
        if not any(amounts[own].any() for own in chosen):
            return self._partial
        partial = [own.copy() for own in self._partial] or list(map(self._of_pair, self._pairs))
        for sketch, pair, own in zip(partial, self._pairs, chosen, strict=True):
            total = sketch._total_with(sum_magnitudes(amounts[own]))
            sketch._add([columns[at].hashes[own] for at in pair], amounts[own], total)
        return partial

    def _of_pair(self, pair: tuple[int, int]) -> "IndependenceSketch":
        own: Any = {
            "fields": [self._fields[at] for at in pair],
            "measure": [name for name in self._measures if name != JOINT],
        }
        sketch = IndependenceSketch(**self.parameters | own)
        sketch._streams = pair
        return sketch

    def _with_all_rows(self, number: int) -> "IndependenceSketch":
        """The sketch of one pair over the full rows and its own."""
        x, y = pair = self._pairs[number]
        sketch = self._of_pair(pair)
        if self._tables:
            lines = {
                "marginals": [x, y],
                "column_draws": [x, y],
                "cell_rows": [x],
                "row_draws": [x],
            }
            sketch._tables = {n: self._tables[n][lines.get(n, [number])] for n in sketch._shapes}
            sketch._levels = [self._levels[at] for at in pair if self._l1]
            sketch._total = self._total
        else:
            sketch._add([self._rows[x], self._rows[y]], self._counts, self._total)
        return sketch.merge(self._partial[number])

    def _list_results(self, selection: Selection) -> ResultTable:
        risk = 1 - check_share("confidence", selection.confidence)
        scores = ranked_scores(self._measured(risk), risk)
        return score_listing(scores if self._ranked else [PairScore._make(s[:7]) for s in scores])

    def _measured(self, risk: float) -> list[Measured]:
        found = [row for number in range(len(self._pairs)) for row in self._of_one(number, risk)]
        if JOINT in self._measures and self._total:
            if self._tables:
                score = joint_score(self._tables["together"], self._total, risk)
            else:
                score = exact_joint_score(list(self._rows), self._counts)
            found.append(joint_row(self._fields, score, self._total))
        return found

    def _of_one(self, number: int, risk: float) -> list[Measured]:
        (x, y), measures = self._pairs[number], [name for name in self._measures if name != JOINT]
        if self._cells and (cells := self._cells[number]):
            (_, xs, ys), counts = cells.in_order()
            rows = int(counts.sum())
            scores = exact_scores_of_rows(xs, ys, counts) if rows else {}
        elif self._partial:
            return self._with_all_rows(number)._of_one(0, risk)
        else:
            rows = self._total
            scores = {name: self._score(name, number, x, y, risk) for name in measures if rows}
        pair = self._fields[x], self._fields[y]
        return [
            Measured(*pair, name, scores[name], rows, _STEADY if name == "l1" else math.inf)
            for name in measures
            if rows
        ]

    def _score(self, measure: str, pair: int, x: int, y: int, risk: float) -> Score:
        if not self._tables:
            xs, ys = self._rows[x], self._rows[y]
            return exact_scores_of_rows(xs, ys, self._counts)[measure]
        if self._l1 and measure == "l1":
            return self._l1.score(self._tables, x, y, self._levels, self._total, risk)
        marginals, joints = self._tables["marginals"], self._tables["joints"]
        return l2_score(marginals[x], marginals[y], joints[pair], self._total, risk)

    def _total_with(self, more: Number) -> int:
        total = int(add_totals(self._total, more))
        if self._l1 and total > MAX_ROWS:
            raise WeightOverflowError(f"one-pass l1 overflows beyond 2**40 rows, and got {total:,}")
        return total

    def _add(self, columns: Sequence[Array], weights: Array, total: int) -> None:
        if weights.size and not weights.all():
            columns, weights = [column[weights > 0] for column in columns], weights[weights > 0]
        if self._tables or not self._add_exactly(columns, weights):
            self._make_dense()
            self._add_to_tables(columns, weights)
        self._total = total

    def _add_to_tables(self, columns: Sequence[Array], weights: Array) -> None:
        tables = self._tables
        if self._l1:
            self._l1.add(tables, columns, weights)
            pairs = zip(self._levels, columns, strict=True)
            self._levels = [counts.plus(column, weights, 0, self._seed) for counts, column in pairs]
        if "l2" in self._measures:
            signed = tables["marginals"], tables["joints"]
            add_rows(signed, columns, weights, self._pairs, self._seed, self._streams)
        if JOINT in self._measures:
            add_joint(tables["together"], columns, weights, self._seed)

    def _add_exactly(self, columns: Sequence[Array], weights: Array) -> bool:
        rows = [np.concatenate(pair) for pair in zip(self._rows, columns, strict=True)]
        hashes = hash_tuples(rows)
        numbered = factorize_up_to(hashes, self._most_rows)
        if numbered is None:
            return False
        codes, firsts = numbered
        more = weights if weights.size else np.ones(len(columns[0]), np.int64)
        counts = sum_by_code(codes, np.concatenate([self._counts, more]), len(firsts))
        order = np.argsort(hashes[firsts])
        self._rows, self._counts = np.stack([row[firsts[order]] for row in rows]), counts[order]
        return True

    def _make_dense(self) -> Self:
        if not self._tables:
            self._tables = {name: np.zeros(shape, np.int64) for name, shape in self._shapes.items()}
            self._add_to_tables(list(self._rows), self._counts)
            self._rows, self._counts = self._rows[:, :0], self._counts[:0]
        return self

    def _merge(self, other: Self) -> None:
        total = self._total_with(other._total)
        if other._partial:
            before = [own.copy() for own in self._partial] or map(self._of_pair, self._pairs)
            self._partial = [a.merge(b) for a, b in zip(before, other._partial, strict=True)]
        self._ranked |= other._ranked
        self._continuity.merge(other._continuity)
        self._cells = self._cells_with(other._cells) if self._cells and other._cells else []
        if other._tables:
            for name, table in self._make_dense()._tables.items():
                table += other._tables[name]
            pairs = zip(self._levels, other._levels, strict=True)
            self._levels = [ours.plus(*theirs, self._seed) for ours, theirs in pairs]
            self._total = total
        else:
            self._add(list(other._rows), other._counts, total)

    def _dump_state(self) -> dict[str, Any]:
        cells = [own and own.stored() for own in self._cells if self._total or self._partial]
        later = {"partial": self._partial, "ranked": self._ranked, "cells": cells}
        later["continuity"] = self._continuity.stored()
        present = {name: value for name, value in later.items() if value}
        if self._tables:
            return {"total": self._total, **self._tables, "levels": self._levels, **present}
        return {"total": self._total, "rows": self._rows, "counts": self._counts, **present}

    def _load_state(self, state: dict[str, Any]) -> None:
        self._total, count = int(read_total(state["total"])), len(self._fields)
        self._ranked = state.get("ranked") is True
        self._continuity = ContinuityCheck.restored(state.get("continuity", ()), self._fields)
        if "partial" in state:
            for stored, pair in zip(state["partial"], self._pairs, strict=True):
                self._partial.append(read_inner_sketch(stored, self._of_pair(pair)))
                self._partial[-1]._streams = pair
        if self._total or self._partial:
            stored = state.get("cells", [])
            require(len(stored) in (0, len(self._cells)), "its fields and pairs disagree")
            self._cells = [own and Counts.restored(own, True, 2**15) for own in stored]
        if "rows" in state:
            self._counts = read_array(state["counts"], np.int64, None)
            self._rows = read_array(state["rows"], np.uint64, count, len(self._counts))
            require((self._counts > 0).all() and self._counts.sum() == self._total, "bad counts")
            return
        shapes = self._shapes.items()
        self._tables = {name: read_array(state[name], np.int64, *shape) for name, shape in shapes}
        if self._l1:
            self._levels = [LevelCounts.restored(counts) for counts in state["levels"]]
            require(len(self._levels) == count, "its fields and counts disagree")
            for counts in self._levels:
                held = sum(counts.counts.tolist()) + sum(counts.errors.tolist())
                require(held <= self._total <= MAX_ROWS, "bad counts")

"""One-pass L2 distance from independence (Indyk and McGregor), for all pairs of columns."""

from collections.abc import Sequence
from itertools import combinations
from typing import Any, Self

import numpy as np
import pyarrow as pa

from beam_sketch.core._errors import InputError
from beam_sketch.core._format import require, stored_array, stored_number
from beam_sketch.core._hashing import hash_tuples
from beam_sketch.core._kernel import Array
from beam_sketch.core._keys import Column
from beam_sketch.core._lookup import factorize_few, sum_by_code
from beam_sketch.core._parameters import check_fits, names, seed_of, share, whole
from beam_sketch.core._sketch import Sketch
from beam_sketch.core._weights import add_totals, weighted
from beam_sketch.sketches.independence._measures import (
    PairScore,
    exact_scores_of_rows,
    score_table,
)
from beam_sketch.sketches.independence._signed_tables import add_rows, l2_score, new_tables


class IndependenceSketch(Sketch, kind="independence_l2"):
    """The L2 distance between each pair's joint distribution and the product of its marginals.

    Update it with a table or a list of tuples, a column for each of `fields`. A weight repeats a
    row. It is exact while few rows are distinct, and then takes 8 * depth * width**2 bytes a pair.
    At the default size the interval is about 20% either way, and the usual error under 5%.

    >>> sketch = IndependenceSketch(["x", "y"]).update([(0, 0), (1, 1)] * 50)
    >>> sketch.scores()["estimate"].to_pylist()  # Each of four cells is off by a quarter.
    [0.5]
    """

    def __init__(
        self,
        fields: Sequence[str] = ("x", "y"),
        *,
        width: int = 128,
        depth: int = 5,
        seed: int = 0,
    ) -> None:
        self._fields, self._seed = names("fields", fields, 2), seed_of(seed)
        self._width, self._depth = whole("width", width, 2, 2**20), whole("depth", depth, most=1024)
        check_fits(self.max_bytes, f"{len(self._fields)} fields at width {width} and depth {depth}")
        self._total = 0
        # The distinct rows and their counts, until the tables take over.
        self._rows: Array = np.empty((len(self._fields), 0), np.uint64)
        self._counts: Array = np.empty(0, np.int64)
        self._tables: list[Array] = []

    @property
    def parameters(self) -> dict[str, Any]:
        sizes = {"width": self._width, "depth": self._depth}
        return {"fields": self._fields, **sizes, "seed": self._seed}

    @property
    def max_bytes(self) -> int:
        count = len(self._fields)
        return 8 * self._depth * self._width * (count + self._width * count * (count - 1) // 2)

    @property
    def total(self) -> int:
        """The number of rows."""
        return self._total

    def update(self, items: Column, weights: Column | None = None) -> Self:
        rows = weighted(items, weights)
        if not isinstance(rows.total, int):
            raise InputError("weights repeat rows here, so they must be whole numbers")
        columns = [column.hashes for column in rows.keys.split(len(self._fields))]
        self._add(columns, rows.weights, int(add_totals(self._total, rows.total)))
        return self

    def scores(self, confidence: float = 0.95) -> pa.Table:
        """A row for each pair: x, y, measure, estimate, lower, upper and baseline."""
        return score_table(self._scores(1 - share("confidence", confidence)))

    @property
    def _pairs(self) -> list[tuple[int, int]]:
        return list(combinations(range(len(self._fields)), 2))

    def _scores(self, risk: float) -> list[PairScore]:
        scores = []
        for index, (x, y) in enumerate(self._pairs if self._total else []):
            if self._tables:
                marginals, joints = self._tables
                score = l2_score(marginals[x], marginals[y], joints[index], self._total, risk)
            else:
                xs, ys = self._rows[x], self._rows[y]
                score = exact_scores_of_rows(xs, ys, hash_tuples([xs, ys]), self._counts)["l2"]
            scores.append(PairScore(self._fields[x], self._fields[y], "l2", *score))
        return scores

    def _add(self, columns: Sequence[Array], weights: Array, total: int) -> None:
        if weights.size and not weights.all():
            columns, weights = [column[weights > 0] for column in columns], weights[weights > 0]
        if self._tables or not self._add_exactly(columns, weights):
            add_rows(self._dense(), columns, weights, self._pairs, self._seed)
        self._total = total

    def _add_exactly(self, columns: Sequence[Array], weights: Array) -> bool:
        rows = [np.concatenate(pair) for pair in zip(self._rows, columns, strict=True)]
        hashes = hash_tuples(rows)
        numbered = factorize_few(hashes, min(self.max_bytes // (8 * len(rows) + 8), 2**15))
        if numbered is None:
            return False
        codes, firsts = numbered
        more = weights if weights.size else np.ones(len(columns[0]), np.int64)
        counts = sum_by_code(codes, np.concatenate([self._counts, more]), len(firsts))
        order = np.argsort(hashes[firsts])
        self._rows, self._counts = np.stack([row[firsts[order]] for row in rows]), counts[order]
        return True

    def _dense(self) -> tuple[Array, Array]:
        if not self._tables:
            tables = new_tables(len(self._fields), len(self._pairs), self._depth, self._width)
            add_rows(tables, list(self._rows), self._counts, self._pairs, self._seed)
            self._tables, self._rows, self._counts = (
                list(tables),
                self._rows[:, :0],
                self._counts[:0],
            )
        return self._tables[0], self._tables[1]

    def _merge(self, other: Self) -> None:
        total = int(add_totals(self._total, other._total))
        if other._tables:
            for ours, theirs in zip(self._dense(), other._tables, strict=True):
                ours += theirs
            self._total = total
        else:
            self._add(list(other._rows), other._counts, total)

    def _state(self) -> dict[str, Any]:
        if self._tables:
            return {"total": self._total, "marginals": self._tables[0], "joints": self._tables[1]}
        return {"total": self._total, "rows": self._rows, "counts": self._counts}

    def _restore(self, state: dict[str, Any]) -> None:
        self._total, count = int(stored_number(state["total"])), len(self._fields)
        if "joints" in state:
            shape = self._depth, self._width
            self._tables = [
                stored_array(state["marginals"], np.int64, count, *shape),
                stored_array(state["joints"], np.int64, len(self._pairs), *shape, self._width),
            ]
        else:
            self._counts = stored_array(state["counts"], np.int64, None)
            self._rows = stored_array(state["rows"], np.uint64, count, len(self._counts))
            require((self._counts > 0).all() and self._counts.sum() == self._total, "bad counts")

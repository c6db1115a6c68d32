"""What linear sketches share: an exact start, deletions, merging and subtraction."""

import abc
from typing import Any, Self

import numpy as np

from beam_sketch.core._errors import MergeError
from beam_sketch.core._format import read_array, read_total, require
from beam_sketch.core._kernel import Array, as_readonly
from beam_sketch.core._keys import Column
from beam_sketch.core._parameters import check_fits, check_integer, check_seed
from beam_sketch.core._sketch import Sketch
from beam_sketch.core._weights import (
    Number,
    add_totals,
    choose_counter_type,
    read_weighted_rows,
    sum_magnitudes,
)
from beam_sketch.sketches.shared._counting import ExactCounts


def require_alike(sketch: Sketch, other: Sketch, verb: str) -> None:
    """Refuse two sketches whose counters do not line up."""
    name = type(sketch).__name__
    if type(other) is not type(sketch):
        raise MergeError(f"cannot {verb} a {name} and a {type(other).__name__}")
    ours, theirs = sketch.parameters, other.parameters
    unlike = [f"{n} ({ours[n]!r} and {theirs[n]!r})" for n in ours if ours[n] != theirs[n]]
    if unlike:
        raise MergeError(f"cannot {verb} {name} sketches that differ in {', '.join(unlike)}")


def added_and_removed(weights: Array, size: Number) -> tuple[Number, Number]:
    """Split `size`, the sum of the weights' magnitudes, by sign."""
    if not weights.size or weights.min() >= 0:
        return size, 0
    return sum_magnitudes(weights[weights > 0]), sum_magnitudes(weights[weights < 0])


class LinearSketch(Sketch):
    """A table that is a linear map of the keys' counts, and those counts while they are smaller."""

    def __init__(self, width: int, depth: int, seed: int) -> None:
        self._width = check_integer("width", width, most=2**31 - 1)
        self._depth = check_integer("depth", depth, most=1024)
        self._seed = check_seed(seed)
        check_fits(self.max_bytes, f"width {width} and depth {depth}")
        # Their sum bounds every counter, so that one check rules out all overflow.
        self._added: Number = 0
        self._removed: Number = 0
        self._counts: ExactCounts | Array = ExactCounts.empty()

    @abc.abstractmethod
    def _scatter(self, table: Array, hashes: Array, weights: Array) -> None:
        """Add rows to a table. The weights have its type, and are empty if all are one."""

    @property
    def parameters(self) -> dict[str, Any]:
        return {"width": self._width, "depth": self._depth, "seed": self._seed}

    @property
    def max_bytes(self) -> int:
        return 8 * self._width * self._depth

    @property
    def total(self) -> Number:
        """The sum of all weights, with their signs."""
        return self._added - self._removed

    def update(self, items: Column, weights: Column | None = None) -> Self:
        """Add a column of rows, and return this sketch.

        With integer weights, any split of the rows and any order of merges gives the same bytes.

        Args:
          items: A list, or a NumPy, pandas or Arrow column, with one key for each row.
          weights: How much each row counts; once by default. A negative weight is a deletion.
        """
        rows = read_weighted_rows(items, weights, signed=True)
        self._add(rows.keys.hashes, rows.weights, *added_and_removed(rows.weights, rows.total))
        return self

    def subtract(self, other: Self) -> Self:
        """Take another sketch's stream out of this one, and return this one.

        Args:
          other: A sketch of the same class with equal `parameters`.
        """
        require_alike(self, other, "subtract")
        self._merge(other._negated())
        return self

    def _negated(self) -> Self:
        negated, counts = self.copy(), self._counts
        negated._added, negated._removed = self._removed, self._added
        negated._counts = (
            counts._replace(counts=-counts.counts) if isinstance(counts, ExactCounts) else -counts
        )
        return negated

    @property
    def _exact_keys(self) -> int:
        return self.max_bytes // 16

    @property
    def _magnitude(self) -> Number:
        return self._added + self._removed

    def _totals(self, added: Number, removed: Number) -> tuple[Number, Number, Any]:
        """The totals after more rows, and the type of the counters then."""
        dtype = choose_counter_type(add_totals(self._magnitude, added + removed))
        return self._added + added, self._removed + removed, dtype

    def _add(self, hashes: Array, weights: Array, added: Number, removed: Number) -> None:
        added, removed, dtype = self._totals(added, removed)
        weights = weights.astype(dtype, copy=False)
        counts: ExactCounts | Array | None = None
        if isinstance(self._counts, ExactCounts):
            counts = self._counts.add_rows(hashes, weights, self._exact_keys)
        if counts is None:
            counts = self._table(dtype)
            self._scatter(counts, as_readonly(hashes), as_readonly(weights))
        self._counts, self._added, self._removed = counts, added, removed

    def _table(self, dtype: Any) -> Array:
        if not isinstance(self._counts, ExactCounts):
            return self._counts.astype(dtype, copy=False)
        table = np.zeros((self._depth, self._width), dtype)
        hashes, counts = self._counts
        # Integers are scattered as integers, so that they cancel exactly.
        if len(hashes):
            exact = table if counts.dtype == dtype else np.zeros(table.shape, counts.dtype)
            self._scatter(exact, as_readonly(hashes), as_readonly(counts))
            table = exact.astype(dtype, copy=False)
        return table

    def _exact_product(self, other: Self) -> float | None:
        """The inner product of two sketches that are both still exact."""
        ours, theirs = self._counts, other._counts
        if isinstance(ours, ExactCounts) and isinstance(theirs, ExactCounts):
            return float(ours.counts.astype(float) @ theirs.look_up(ours.hashes).astype(float))
        return None

    def _row_products(self, other: Self) -> Array:
        products: Array = np.einsum("ij,ij->i", self._table(np.float64), other._table(np.float64))
        return products

    def _merge(self, other: Self) -> None:
        if isinstance(other._counts, ExactCounts):
            self._add(*other._counts, other._added, other._removed)
        else:
            added, removed, dtype = self._totals(other._added, other._removed)
            self._counts = self._table(dtype) + other._counts
            self._added, self._removed = added, removed

    def _dump_state(self) -> dict[str, Any]:
        dtype = type(self._magnitude)
        state: dict[str, Any] = {"total": dtype(self._added)}
        if self._removed:
            state["removed"] = dtype(self._removed)
        if isinstance(self._counts, ExactCounts):
            return state | self._counts._asdict()
        return state | {"table": self._counts}

    def _load_state(self, state: dict[str, Any]) -> None:
        self._added = read_total(state["total"])
        self._removed = read_total(state.get("removed", 0))
        dtype = choose_counter_type(read_total(self._magnitude))
        if "table" in state:
            counters = self._counts = read_array(state["table"], dtype, self._depth, self._width)
        else:
            self._counts = ExactCounts.from_state(state, dtype)
            counters = self._counts.counts
        most = self._magnitude * (1 if dtype is np.int64 else 1 + 1e-6)
        within = counters.max(initial=0) <= most and counters.min(initial=0) >= -most
        require(within, "a counter exceeds the total")

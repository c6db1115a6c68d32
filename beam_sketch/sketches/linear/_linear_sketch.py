"""What the linear sketches share: an exact start, deletions, merging and subtraction.

A sketch is *linear* if each of its counters is a sum of the keys' counts times fixed factors. Two
such sketches merge by adding their tables, and a deletion is just a negative weight.

A sketch starts with `ExactCounts`, which has each key's hash and net count, and turns those into
its table once they would be larger. A key whose count has cancelled to zero keeps its place there,
so that the moment of the switch does not depend on the order of the rows.
"""

import abc
from typing import Any, Self

import numpy as np
from numpy.typing import DTypeLike

from beam_sketch.core._errors import MergeError
from beam_sketch.core._format import read_array, read_total, require
from beam_sketch.core._kernel import Array, as_readonly
from beam_sketch.core._keys import Column
from beam_sketch.core._parameters import check_fits, check_integer, check_seed
from beam_sketch.core._sketch import Sketch
from beam_sketch.core._weights import (
    Number,
    WeightedRows,
    add_totals,
    choose_counter_type,
    read_weighted_rows,
    sum_magnitudes,
)
from beam_sketch.sketches.shared._counting import ExactCounts, GroupedCounts

# An exact count takes a hash and a counter.
_BYTES_PER_EXACT_KEY = 16


class LinearSketch(Sketch):
    """A table of `depth` rows of `width` counters, or the exact counts while those are smaller.

    A subclass says in `_scatter` which counters a key is added to.
    """

    def __init__(self, width: int, depth: int, seed: int) -> None:
        self._width = check_integer("width", width, 1, 2**31 - 1)
        self._depth = check_integer("depth", depth, 1, 1024)
        self._seed = check_seed(seed)
        check_fits(self.max_bytes, f"width {width} and depth {depth}")
        # The sums of the positive weights and of the negative ones, both without their signs.
        self._added: Number = 0
        self._removed: Number = 0
        self._counts: ExactCounts | Array = ExactCounts.make_empty()

    @abc.abstractmethod
    def _scatter(self, table: Array, hashes: Array, weights: Array) -> None:
        """Add rows to a table. The weights must have the table's dtype."""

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
        added, removed = sum_by_sign(rows)
        self._add(rows.keys.hashes, rows.weights, added, removed)
        return self

    def subtract(self, other: Self) -> Self:
        """Take another sketch's stream out of this one, and return this one.

        Args:
          other: A sketch of the same class with equal `parameters`.
        """
        require_alike(self, other, "subtract")
        self._merge(other._negate())
        return self

    @property
    def _exact_key_limit(self) -> int:
        """The most distinct keys that are counted one by one."""
        return self.max_bytes // _BYTES_PER_EXACT_KEY

    @property
    def _magnitude(self) -> Number:
        """The sum of the weights without their signs, which no counter can exceed."""
        return self._added + self._removed

    def _negate(self) -> Self:
        """Return a copy in which every weight has the opposite sign."""
        negated = self.copy()
        negated._added = self._removed
        negated._removed = self._added
        if isinstance(self._counts, ExactCounts):
            negated._counts = self._counts._replace(counts=-self._counts.counts)
        else:
            negated._counts = -self._counts
        return negated

    def _choose_dtype(self, added: Number, removed: Number) -> DTypeLike:
        """Return the type of the counters after more weight. Raise if a counter might overflow."""
        return choose_counter_type(add_totals(self._magnitude, added + removed))

    def _add(self, hashes: Array, weights: Array, added: Number, removed: Number) -> None:
        """Add rows, given the totals of their positive and their negative weights.

        Both totals are without sign.
        """
        dtype = self._choose_dtype(added, removed)
        weights = weights.astype(dtype, copy=False)
        counts: ExactCounts | Array | None = None
        if isinstance(self._counts, ExactCounts):
            # This gives None if there would be more keys than the limit.
            counts = self._counts.add_rows(hashes, weights, self._exact_key_limit)
        if counts is None:
            counts = self._as_table(dtype)
            self._scatter(counts, as_readonly(hashes), as_readonly(weights))
        self._counts = counts
        self._added += added
        self._removed += removed

    def _as_table(self, dtype: DTypeLike) -> Array:
        """Return the table, building it if the counts are still exact.

        The result may be the sketch's own array. A table that is built here is not kept.
        """
        if not isinstance(self._counts, ExactCounts):
            return self._counts.astype(dtype, copy=False)
        hashes, counts = self._counts
        if not len(hashes):
            return np.zeros((self._depth, self._width), dtype)
        # Integers are scattered as integers, so that they cancel exactly.
        table = np.zeros((self._depth, self._width), counts.dtype)
        self._scatter(table, as_readonly(hashes), as_readonly(counts))
        return table.astype(dtype, copy=False)

    def _multiply_exactly(self, other: Self) -> float | None:
        """Return the inner product of two sketches if both are still exact, and otherwise None."""
        if isinstance(self._counts, ExactCounts) and isinstance(other._counts, ExactCounts):
            other_counts = other._counts.look_up(self._counts.hashes)
            return float(self._counts.counts.astype(float) @ other_counts.astype(float))
        return None

    def _multiply_rows(self, other: Self) -> Array:
        """Return the inner product of each row of the table with the same row of another's."""
        tables = (self._as_table(np.float64), other._as_table(np.float64))
        return np.asarray(np.einsum("ij,ij->i", *tables))

    def _merge(self, other: Self) -> None:
        if isinstance(other._counts, ExactCounts):
            self._add(other._counts.hashes, other._counts.counts, other._added, other._removed)
            return
        dtype = self._choose_dtype(other._added, other._removed)
        self._counts = self._as_table(dtype) + other._counts
        self._added += other._added
        self._removed += other._removed

    def _dump_state(self) -> dict[str, Any]:
        # If either total is a float, both are stored as floats, so that equal sketches give equal
        # bytes.
        number_type = type(self._magnitude)
        state: dict[str, Any] = {"total": number_type(self._added)}
        if self._removed:
            state["removed"] = number_type(self._removed)
        if isinstance(self._counts, ExactCounts):
            return state | {"hashes": self._counts.hashes, "counts": self._counts.counts}
        return state | {"table": self._counts}

    def _load_state(self, state: dict[str, Any]) -> None:
        self._added = read_total(state["total"])
        self._removed = read_total(state.get("removed", 0))
        dtype = choose_counter_type(read_total(self._magnitude))
        if "table" in state:
            self._counts = read_array(state["table"], dtype, self._depth, self._width)
            counters = self._counts
        else:
            self._counts = ExactCounts.from_state(state, dtype)
            counters = self._counts.counts
        # Sums of floats may have been rounded past the total.
        limit = self._magnitude * (1 if dtype is np.int64 else 1 + 1e-6)
        is_within = counters.max(initial=0) <= limit and counters.min(initial=0) >= -limit
        require(is_within, "a counter exceeds the total")


def flag_inexact_groups(empty: LinearSketch, counts: GroupedCounts) -> Array:
    """Flag the groups that have more keys than a sketch like `empty` would count one by one."""
    return np.asarray(counts.sizes > empty._exact_key_limit)


def require_alike(sketch: Sketch, other: Sketch, verb: str) -> None:
    """Refuse two sketches whose counters do not line up. `verb` says what was tried."""
    class_name = type(sketch).__name__
    if type(other) is not type(sketch):
        raise MergeError(f"cannot {verb} a {class_name} and a {type(other).__name__}")
    other_parameters = other.parameters
    differences = [
        f"{name} ({value!r} and {other_parameters[name]!r})"
        for name, value in sketch.parameters.items()
        if value != other_parameters[name]
    ]
    if differences:
        raise MergeError(
            f"cannot {verb} {class_name} sketches that differ in {', '.join(differences)}"
        )


def sum_by_sign(rows: WeightedRows) -> tuple[Number, Number]:
    """Return the sums of the positive weights and of the negative ones, both without signs."""
    weights = rows.weights
    if not weights.size or weights.min() >= 0:
        return rows.total, 0
    return sum_magnitudes(weights[weights > 0]), sum_magnitudes(weights[weights < 0])

"""Count-Min (Cormode and Muthukrishnan)."""

import math
from typing import Any, Self

import numpy as np

from beam_sketch.core._format import stored_array, stored_number
from beam_sketch.core._kernel import Array, frozen, kernel
from beam_sketch.core._keys import Column, Keys
from beam_sketch.core._parameters import check_fits, not_both, seed_of, share, whole
from beam_sketch.core._random import bucket, buckets_of, multipliers
from beam_sketch.core._sketch import Sketch
from beam_sketch.core._weights import Number, add_totals, counter_type, weighted
from beam_sketch.sketches._exact_counts import ExactCounts

_BLOCK = 2048


@kernel
def _add(table: Array, functions: Array, hashes: Array, weights: Array) -> None:
    depth, width = table.shape
    for start in range(0, hashes.size, _BLOCK):
        block = hashes[start : start + _BLOCK]
        for function in range(depth):
            counters, multiplier = table[function], functions[function]
            if weights.size:
                for row in range(block.size):
                    counters[bucket(block[row], multiplier, width)] += weights[start + row]
            else:
                for row in range(block.size):
                    counters[bucket(block[row], multiplier, width)] += 1


class CountMin(Sketch, kind="count_min"):
    """The count of any key, never too low.

    With probability 1 - delta an estimate is at most epsilon * total too high, where
    width = e / epsilon and depth = ln(1 / delta). The sketch is exact until its 8 * width * depth
    bytes are smaller than the counts themselves. The default is epsilon 0.001 and delta 0.01.

    >>> sketch = CountMin(width=8, depth=3).update(list(range(20)) + [7] * 99)
    >>> estimate = sketch.estimate([7])[0]  # The truth is 100.
    >>> bool(100 <= estimate <= 100 + sketch.max_error)
    True
    """

    def __init__(
        self,
        width: int | None = None,
        depth: int | None = None,
        *,
        epsilon: float | None = None,
        delta: float | None = None,
        seed: int = 0,
    ) -> None:
        not_both(width=width, epsilon=epsilon)
        not_both(depth=depth, delta=delta)
        if width is None:
            width = math.ceil(math.e / share("epsilon", 0.001 if epsilon is None else epsilon))
        if depth is None:
            depth = math.ceil(-math.log(share("delta", 0.01 if delta is None else delta)))
        self._width = whole("width", width, most=2**31 - 1)
        self._depth = whole("depth", depth, most=1024)
        self._seed = seed_of(seed)
        check_fits(self.max_bytes, f"width {width} and depth {depth}")
        self._total: Number = 0
        self._counts: ExactCounts | Array = ExactCounts.empty()

    @property
    def parameters(self) -> dict[str, Any]:
        return {"width": self._width, "depth": self._depth, "seed": self._seed}

    @property
    def max_bytes(self) -> int:
        return 8 * self._width * self._depth

    @property
    def total(self) -> Number:
        """The sum of all weights."""
        return self._total

    @property
    def max_error(self) -> float:
        """How far too high an estimate can be, with probability 1 - exp(-depth)."""
        return 0.0 if isinstance(self._counts, ExactCounts) else math.e * self._total / self._width

    def update(self, items: Column, weights: Column | None = None) -> Self:
        rows = weighted(items, weights)
        self._add(rows.keys.hashes, rows.weights, add_totals(self._total, rows.total))
        return self

    def estimate(self, items: Column) -> Array:
        """An upper bound on the count of each item."""
        keys = Keys.of(items)
        if isinstance(self._counts, ExactCounts):
            estimates = self._counts.count_of(keys.hashes)
        else:
            columns = buckets_of(keys.hashes, self._functions, self._width)
            estimates = np.take_along_axis(self._counts, columns, axis=1).min(axis=0)
        if (missing := keys.missing()) is not None:
            estimates[missing] = 0
        return estimates

    @property
    def _functions(self) -> Array:
        return multipliers(self._seed, self._depth)

    def _add(self, hashes: Array, weights: Array, total: Number) -> None:
        weights = weights.astype(counter_type(total), copy=False)
        counts: ExactCounts | Array | None = None
        if isinstance(self._counts, ExactCounts):
            counts = self._counts.plus(hashes, weights, self.max_bytes // 16)
        if counts is None:
            counts = self._table(weights.dtype)
            _add(counts, self._functions, frozen(hashes), frozen(weights))
        self._counts, self._total = counts, total

    def _table(self, dtype: Any) -> Array:
        if not isinstance(self._counts, ExactCounts):
            return self._counts.astype(dtype, copy=False)
        table = np.zeros((self._depth, self._width), dtype)
        hashes, counts = self._counts
        _add(table, self._functions, frozen(hashes), frozen(counts.astype(dtype)))
        return table

    def _merge(self, other: Self) -> None:
        total = add_totals(self._total, other._total)
        if isinstance(other._counts, ExactCounts):
            self._add(*other._counts, total)
        else:
            self._counts, self._total = self._table(counter_type(total)) + other._counts, total

    def _state(self) -> dict[str, Any]:
        if isinstance(self._counts, ExactCounts):
            return {"total": self._total, **self._counts._asdict()}
        return {"total": self._total, "table": self._counts}

    def _restore(self, state: dict[str, Any]) -> None:
        self._total = stored_number(state["total"])
        dtype = counter_type(self._total)
        if "table" in state:
            self._counts = stored_array(state["table"], dtype, self._depth, self._width)
        else:
            self._counts = ExactCounts.restored(state, dtype)

"""Weights: exact when they are integers, and never silently overflowing."""

import math
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from beam_sketch.core._errors import InputError, WeightOverflowError
from beam_sketch.core._kernel import Array, as_readonly
from beam_sketch.core._keys import Column, Keys, union_masks

Number = int | float

# Kernels read an empty array as a weight of one for every row.
UNIT_WEIGHTS = as_readonly(np.empty(0, np.int64))
# By kind of array: far enough below what a counter holds that no few such can overflow one.
MAX_UNCHECKED_TOTAL = {"i": 2**53, "f": 1e100}


class WeightedRows(NamedTuple):
    """The rows of one update that have both a key and a weight."""

    keys: Keys
    weights: Array  # int64, float64 or UNIT.
    total: Number  # The sum of the weights' magnitudes.

    def expand_weights(self) -> Array:
        """The weights, with ones written out."""
        return self.weights if self.weights.size else np.ones(len(self.keys), np.int64)

    def cast_weights(self, dtype: Any) -> Array:
        """The weights for a kernel whose counters are of this type."""
        return as_readonly(self.weights.astype(dtype, copy=False))


def read_weighted_rows(
    items: Column, weights: Column | None, *, signed: bool = False
) -> WeightedRows:
    """Check one update's arguments, and leave out rows whose key or weight is missing."""
    keys = Keys.from_column(items)
    values, absent = (UNIT_WEIGHTS, None) if weights is None else _numbers(weights)
    if weights is not None and len(values) != len(keys):
        raise InputError(f"got {len(values)} weights for {len(keys)} items")
    absent = union_masks(keys.find_missing(), absent)
    if absent is not None:
        kept = np.flatnonzero(~absent)
        keys, values = keys.take(kept), values[kept] if values.size else values
    if not values.size:
        return WeightedRows(keys, UNIT_WEIGHTS, len(keys))
    if not signed and values.min() < 0:
        raise InputError(f"a weight cannot be negative, and one is {values.min()}")
    return WeightedRows(keys, as_readonly(values), sum_magnitudes(values))


def sum_magnitudes(values: Array) -> Number:
    """The sum of absolute values: a Python int for integers, however large."""
    if values.dtype.kind == "f":
        with np.errstate(over="ignore"):
            return float(np.abs(values).sum())
    sizes = np.abs(values).view(np.uint64)
    return (int((sizes >> np.uint64(32)).sum()) << 32) + int((sizes & np.uint64(2**32 - 1)).sum())


def can_overflow(starts: Array, weights: Array) -> Array:
    """Which runs of weights, of which none is empty, might overflow where nothing checks."""
    with np.errstate(over="ignore"):
        totals = np.add.reduceat(np.abs(weights.astype(float)), starts[:-1])
    return np.asarray(totals > MAX_UNCHECKED_TOTAL[weights.dtype.kind])


def add_totals(first: Number, second: Number) -> Number:
    """Add two totals. While the result fits, so does every counter that they bound."""
    total = first + second
    if isinstance(total, int) and total >= 2**63:
        raise WeightOverflowError(
            f"integer weights add up to {total}, which overflows 2**63 - 1; "
            "scale them down or pass them as floats"
        )
    if not math.isfinite(total):
        raise WeightOverflowError("the weights add up to more than a float holds (overflow)")
    return total


def reaches_share(amounts: Array, totals: Array | Number, share: float) -> Array:
    """Which amounts are at least this share, allowing for the rounding of sums of floats."""
    least = share * (1 - 1e-10) if amounts.dtype.kind == "f" else share
    return np.asarray(amounts / np.where(totals == 0, 1, totals) >= least)


def choose_counter_type(total: Number) -> type[np.int64] | type[np.float64]:
    """Counters are integers until the first float weight arrives."""
    return np.int64 if isinstance(total, int) else np.float64


def _numbers(weights: Column) -> tuple[Array, Array | None]:
    if isinstance(weights, np.ndarray) and weights.dtype == np.int64 and weights.ndim == 1:
        return weights, None
    if isinstance(weights, int | float | str):
        raise InputError("weights must be a list or column with one number for each item")
    keys = Keys.from_column(weights)
    column, absent = keys.to_arrow_or_list(), keys.find_missing()
    if isinstance(column, list):
        column = _mixed_numbers(column, absent)
    kind = column.type
    if pa.types.is_floating(kind) or (pa.types.is_decimal(kind) and kind.scale > 0):
        values = column.cast(pa.float64()).to_numpy(zero_copy_only=False)
        if np.isinf(values).any():
            raise InputError("a weight cannot be infinite")
        return values, absent
    if not (
        pa.types.is_integer(kind) or pa.types.is_decimal(kind) or kind in (pa.bool_(), pa.null())
    ):
        raise InputError(f"weights must be numbers, not {kind}")
    try:
        return column.cast(pa.int64()).fill_null(0).to_numpy(), absent
    except pa.ArrowInvalid:
        raise WeightOverflowError("an integer weight overflows 2**63 - 1") from None


def _mixed_numbers(values: list[Any], absent: Array | None) -> pa.Array:
    if absent is not None:
        values = [0 if gone else value for value, gone in zip(values, absent, strict=True)]
    for value in values:
        if isinstance(value, str | bytes) or not hasattr(value, "__float__"):
            raise InputError(f"weights must be numbers, not {value!r:.80}")
    if not all(isinstance(value, int) for value in values):
        return pa.array(np.array(values, np.float64))
    try:
        return pa.array(np.array(values, np.int64))
    except OverflowError:
        raise WeightOverflowError("an integer weight overflows 2**63 - 1") from None

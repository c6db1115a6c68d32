"""The weights of rows: reading them, and adding them up without silent overflow.

Integer weights are counted exactly, in int64. The first float weight turns a sketch's counters
into float64. Kernels do not check for overflow. Instead each sketch checks its *total*, the sum of
its weights' magnitudes, which no counter can exceed.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import DTypeLike

from beam_sketch.core._errors import InputError, WeightOverflowError
from beam_sketch.core._kernel import Array, as_readonly
from beam_sketch.core._keys import Column, Keys, union_masks

Number = int | float

# Kernels read an empty array as a weight of one for every row.
UNIT_WEIGHTS = as_readonly(np.empty(0, np.int64))
# By NumPy's `dtype.kind`: a total so far below what a counter holds that a few such totals can be
# added without a check.
MAX_UNCHECKED_TOTAL = {"i": 2**53, "f": 1e100}
# The relative error that a sum of floats is allowed when it is compared with a threshold.
_FLOAT_TOLERANCE = 1e-10


class WeightedRows(NamedTuple):
    """The rows of one update that have both a key and a weight."""

    keys: Keys
    weights: Array  # int64, float64 or UNIT_WEIGHTS.
    total: Number  # The sum of the weights' magnitudes.

    def expand_weights(self) -> Array:
        """Return a weight for each row, with ones in place of UNIT_WEIGHTS."""
        return self.weights if self.weights.size else np.ones(len(self.keys), np.int64)

    def cast_weights(self, dtype: DTypeLike) -> Array:
        """Return the weights for a kernel whose counters are of this type."""
        return as_readonly(self.weights.astype(dtype, copy=False))


def read_weighted_rows(
    items: Column, weights: Column | None, *, signed: bool = False
) -> WeightedRows:
    """Check one update's arguments, and leave out rows whose key or weight is missing.

    If `weights` is None, the result has UNIT_WEIGHTS. A negative weight is an error, unless the
    sketch takes `signed` ones.
    """
    keys = Keys.from_column(items)
    if weights is None:
        values = UNIT_WEIGHTS
        lacks_weight = None
    else:
        values, lacks_weight = _read_weights(weights)
        if len(values) != len(keys):
            raise InputError(f"got {len(values)} weights for {len(keys)} items")
    missing = union_masks(keys.find_missing(), lacks_weight)
    if missing is not None:
        complete_rows = np.flatnonzero(~missing)
        keys = keys.take(complete_rows)
        if values.size:
            values = values[complete_rows]
    if not values.size:
        return WeightedRows(keys, UNIT_WEIGHTS, len(keys))
    if not signed and values.min() < 0:
        raise InputError(f"a weight cannot be negative, and one is {values.min()}")
    return WeightedRows(keys, as_readonly(values), sum_magnitudes(values))


def _read_weights(weights: Column) -> tuple[Array, Array | None]:
    """Return a column of weights as int64 or float64, and a mask of the missing ones or None."""
    if isinstance(weights, np.ndarray) and weights.dtype == np.int64 and weights.ndim == 1:
        return weights, None
    if isinstance(weights, int | float | str):
        raise InputError("weights must be a list or column with one number for each item")
    keys = Keys.from_column(weights)
    column = keys.to_arrow_or_list()
    missing = keys.find_missing()
    if isinstance(column, list):
        column = _convert_mixed_numbers(column, missing)
    data_type = column.type
    is_decimal = pa.types.is_decimal(data_type)
    if pa.types.is_floating(data_type) or (is_decimal and data_type.scale > 0):
        values = column.cast(pa.float64()).to_numpy(zero_copy_only=False)
        if np.isinf(values).any():
            raise InputError("a weight cannot be infinite")
        return values, missing
    if not (pa.types.is_integer(data_type) or is_decimal or data_type in (pa.bool_(), pa.null())):
        raise InputError(f"weights must be numbers, not {data_type}")
    try:
        return column.cast(pa.int64()).fill_null(0).to_numpy(), missing
    except pa.ArrowInvalid:
        raise WeightOverflowError("an integer weight overflows 2**63 - 1") from None


def _convert_mixed_numbers(values: list[Any], missing: Array | None) -> pa.Array:
    """Return Python numbers as int64 if all are integers, or else float64, with 0 for gaps."""
    if missing is not None:
        values = [0 if is_gap else value for value, is_gap in zip(values, missing, strict=True)]
    for value in values:
        if isinstance(value, str | bytes) or not hasattr(value, "__float__"):
            raise InputError(f"weights must be numbers, not {value!r:.80}")
    if not all(isinstance(value, int) for value in values):
        return pa.array(np.array(values, np.float64))
    try:
        return pa.array(np.array(values, np.int64))
    except OverflowError:
        raise WeightOverflowError("an integer weight overflows 2**63 - 1") from None


def sum_magnitudes(values: Array) -> Number:
    """Return the sum of the magnitudes of floats or int64s. For int64s it is exact at any size."""
    if values.dtype.kind == "f":
        with np.errstate(over="ignore"):
            return float(np.abs(values).sum())
    # `abs` leaves -2**63 as it is, but as an unsigned number that is its magnitude.
    magnitudes = np.abs(values).view(np.uint64)
    # Summed apart, neither the high nor the low 32 bits can overflow.
    high_sum = int((magnitudes >> np.uint64(32)).sum())
    low_sum = int((magnitudes & np.uint64(2**32 - 1)).sum())
    return (high_sum << 32) + low_sum


def can_overflow(starts: Array, weights: Array) -> Array:
    """Return a mask of the runs whose weights pass MAX_UNCHECKED_TOTAL. No run may be empty."""
    with np.errstate(over="ignore"):
        totals = np.add.reduceat(np.abs(weights.astype(float)), starts[:-1])
    return np.asarray(totals > MAX_UNCHECKED_TOTAL[weights.dtype.kind])


def add_totals(first: Number, second: Number) -> Number:
    """Add two totals, or raise on overflow. If the sum fits, so do the counters it bounds."""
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
    """Return a mask of the amounts that are at least this share of their totals.

    It allows for the rounding of sums of floats. A total of 0 is taken as 1, not to divide by it.
    """
    min_share = share * (1 - _FLOAT_TOLERANCE) if amounts.dtype.kind == "f" else share
    return np.asarray(amounts / np.where(totals == 0, 1, totals) >= min_share)


def choose_counter_type(total: Number) -> type[np.int64] | type[np.float64]:
    """Return the type of the counters of a sketch that has this total."""
    return np.int64 if isinstance(total, int) else np.float64

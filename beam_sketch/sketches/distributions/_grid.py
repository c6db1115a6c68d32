"""Equal bins along one axis."""

import math

import numpy as np

from beam_sketch.core._errors import ParameterError
from beam_sketch.core._kernel import Array, frozen, inlined, kernel


@inlined
def _edge(low: float, high: float, bins: int, number: int) -> float:
    return high if number == bins else low + (high - low) * number / bins


@kernel
def _bins_of(values: Array, low: float, high: float, bins: int) -> Array:
    found = np.empty(values.size, np.int64)
    scale = bins / (high - low)
    for row in range(values.size):
        value = values[row]
        if value < low or value >= high:
            found[row] = -1 if value < low else bins
            continue
        # The guess may round to a neighbour; the edges themselves decide.
        number = min(int((value - low) * scale), bins - 1)
        while value < _edge(low, high, bins, number):
            number -= 1
        while value >= _edge(low, high, bins, number + 1):
            number += 1
        found[row] = number
    return found


def bins_of(values: Array, low: float, high: float, bins: int) -> Array:
    """Each value's bin: -1 below `low`, and `bins` from `high` on."""
    return _bins_of(frozen(values), low, high, bins)


def edges_of(numbers: Array, low: float, high: float, bins: int) -> Array:
    """Where these bins start."""
    return np.where(numbers == bins, high, low + (high - low) * numbers / bins)


def check_axis(low: float, high: float, bins: int) -> None:
    if not (low < high and math.isfinite((high - low) * bins + bins / (high - low))):
        raise ParameterError(f"low ({low:g}) must be below high ({high:g}), by a finite distance")
    if (high - low) / bins < 8 * math.ulp(max(abs(low), abs(high))):
        raise ParameterError(f"floats cannot tell {bins:,} bins apart from {low!r} to {high!r}")

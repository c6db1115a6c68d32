"""What both sketches of quantiles do with ranks, places and weighted numbers."""

import math
import re
from typing import Any

import numpy as np

from beam_sketch.core._errors import ParameterError
from beam_sketch.core._kernel import Array
from beam_sketch.core._keys import Column
from beam_sketch.sketches.shared._answers import Estimate
from beam_sketch.sketches.shared._inputs import (
    check_number,
    read_present_numbers,
    read_weighted_points,
)

# A sum of fractional weights may be off by this share, and so fall on either side of a tie.
TIE_SLACK = 1e-9


def parse_rank(value: Any) -> float:
    """A share from 0 to 1, which may be spelt as a percentile, such as p99.9."""
    percentile = isinstance(value, str) and re.fullmatch(r"[pP](\d+(?:\.\d+)?)", value.strip())
    try:
        rank = float(f"{percentile[1]}e-2") if percentile else check_number("rank", value)
    except ParameterError:
        rank = -1
    if not 0 <= rank <= 1:
        raise ParameterError(f"rank must be from 0 to 1, as 0.95 or p95 is, not {value!r:.60}")
    return rank


def places_of(ranks: Any, totals: Any) -> Array:
    """Where in sorted order, from 1, the quantiles of so many numbers are."""
    # The product may round up past a whole number, as 0.07 * 100 does.
    return np.asarray(np.ceil(ranks * totals * (1 - 2**-51)), np.int64)


def depths_of(totals: Any, buckets: int) -> Array:
    """How many numbers lie before each of some equally deep buckets, without rounding."""
    each, rest = np.divmod(totals, buckets)
    return np.asarray(np.arange(buckets) * each + np.arange(buckets) * rest // buckets)


def weighty_numbers(items: Column, weights: Column | None) -> tuple[Array, Array | None]:
    """As floats, without those that are missing or weigh nothing."""
    if weights is None:
        return read_present_numbers(items).astype(np.float64, copy=False), None
    (values,), rows = read_weighted_points(items, weights, 1)
    return values[rows.weights > 0], rows.weights[rows.weights > 0]


def allowing_for_rounding(estimate: float, lower: float, upper: float) -> Estimate:
    """Numbers are held as floats, so a bound may be a large integer that has been rounded."""
    lower, upper = (
        math.nextafter(bound, outwards) if 2**53 <= abs(bound) <= 2**64 else bound
        for bound, outwards in ((lower, -math.inf), (upper, math.inf))
    )
    return Estimate(estimate, lower, upper)

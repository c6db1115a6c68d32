"""The definition of a quantile, and the exact quantiles of many small groups.

A *rank* is a share from 0 to 1. Its *quantile* is the least number at which the running sum of the
sorted numbers' weights reaches `rank * total`. Numbers of weight zero are passed over, so rank 0
gives the least number that has weight. Where `weights` is None, each number weighs one.

A *place* is a value of that running sum. With whole weights, places are counted from 1, a number of
weight w takes up w of them, and the quantile is at the place `max(ceil(rank * total), 1)`. With
fractional weights a place may be fractional too.

`Quantiles` and `RelativeQuantiles` build on these definitions.
"""

import math
import re

import numpy as np
import pyarrow as pa

from beam_sketch.core._errors import ParameterError
from beam_sketch.core._kernel import Array, as_readonly, kernel
from beam_sketch.core._keys import Column
from beam_sketch.core._results import ResultTable
from beam_sketch.core._runs import (
    argsort_runs,
    filter_starts,
    label_entries,
    select_runs,
    sizes_to_starts,
    sum_runs,
)
from beam_sketch.sketches.interchange._kll import write_single_level
from beam_sketch.sketches.shared._answers import Estimate
from beam_sketch.sketches.shared._inputs import (
    check_interval,
    check_number,
    read_present_numbers,
    read_weighted_points,
)

# A sum of fractional weights may be off by this share, and so fall on either side of a tie.
TIE_SLACK = 1e-9
# A product of floats may round up past a whole number by this share, as 0.07 * 100 does.
_PRODUCT_SLACK = 2.0**-51
# From this size on, a float cannot hold every integer.
FLOAT_INTEGER_LIMIT = 2**53


class SortedRuns:
    """Each group's numbers in ascending order, from which its quantiles are exact.

    No group may be empty, and all numbers must be finite. The mask `needs_sketch` flags the groups
    that have no weight, or have a number so large that a float may have rounded it. Callers must
    leave the quantiles of those groups to a sketch.
    """

    def __init__(self, starts: Array, values: Array, weights: Array | None = None) -> None:
        self._starts = starts
        self._sizes = np.diff(starts)
        self._values = values.astype(np.float64) + 0.0  # Adding zero turns -0.0 into 0.0.
        self._weights = weights
        if weights is None:
            _sort_runs_in_place(starts, self._values)
        elif (order := argsort_runs(starts, self._values)) is not None:  # None if sorted already.
            self._values = self._values[order]
            self._weights = weights[order]
        # Only a sketch's bounds allow for a number that a float may have rounded, and only a
        # sketch handles a group that has no weight at all.
        minima = self._values[starts[:-1]]
        maxima = self._values[starts[1:] - 1]
        self.needs_sketch = np.maximum(-minima, maxima) >= FLOAT_INTEGER_LIMIT
        if weights is not None:
            self.needs_sketch |= sum_runs(starts, weights > 0) == 0

    def find_quantiles(self, ranks: Array) -> tuple[Array, Array]:
        """Return the quantiles and their upper bounds, each in the shape (groups, ranks).

        The two differ only at a tie: where a running sum is so close to the place that rounding may
        have put it on either side. That takes fractional weights, or a total of 2**53 or more.
        """
        starts = self._starts
        weights = self._weights
        if weights is None:
            places = ranks_to_places(ranks, self._sizes[:, None]).clip(1)
            quantiles = self._values[starts[:-1, None] + places - 1]
            return quantiles, quantiles
        totals = sum_runs(starts, weights.astype(np.float64))[:, None]
        may_round = (totals >= FLOAT_INTEGER_LIMIT) | flag_fractional_runs(starts, weights)[:, None]
        # An infinite place gives the last number, even if its weight vanishes in the running sum.
        places = np.where(ranks < 1, ranks * totals, np.inf)
        low_places = places * (1 - np.where(may_round, TIE_SLACK, _PRODUCT_SLACK))
        entries, _ = find_entries_at(starts, weights, low_places)
        quantiles = self._values[entries]
        if not may_round.any():
            return quantiles, quantiles
        high_places = np.where(may_round, places * (1 + TIE_SLACK), low_places)
        entries, _ = find_entries_at(starts, weights, high_places)
        return quantiles, self._values[entries]

    def combine_duplicates(self) -> tuple[Array, Array, Array | None]:
        """Return the starts of the runs, their sorted numbers and the weights of those.

        With weights, equal numbers become one entry and numbers of weight zero are dropped.
        Without weights, every number stays.
        """
        if self._weights is None:
            return self._starts, self._values, None
        positive = np.flatnonzero(self._weights > 0)
        starts = filter_starts(self._starts, positive)
        values = self._values[positive]
        edges = find_equal_stretches(starts, values)
        weights = sum_runs(edges, self._weights[positive])
        return filter_starts(starts, edges[:-1]), values[edges[:-1]], weights

    def to_datasketches(self, k: int) -> tuple[pa.Array, Array]:
        """Return each group's bytes for Apache DataSketches, and a mask of the skipped groups.

        The format is that of KLL, the sketch behind `Quantiles`, which keeps up to `k` numbers
        exactly, in one sorted list that it calls a level. A number of weight w is written w times.
        So a group with fractional weights or a total above `k` is skipped. It gets the bytes of an
        empty sketch, and the caller must replace those by the bytes of the group's own `Quantiles`.
        """
        weights = np.ones(len(self._values)) if self._weights is None else self._weights
        totals = sum_runs(self._starts, weights)
        is_skipped = (totals > k) | flag_fractional_runs(self._starts, weights)
        repeats = np.where(np.repeat(is_skipped, self._sizes), 0, weights).astype(np.int64)
        starts = sizes_to_starts(sum_runs(self._starts, repeats))
        return write_single_level(starts, np.repeat(self._values, repeats), k), is_skipped

    def list_equi_depth(self, buckets: int) -> ResultTable:
        """List each group's buckets of about equal counts, as `Quantiles.equi_depth` makes them.

        If there are weights, all groups are left unanswered.
        """
        if self._weights is not None:
            return ResultTable.for_unanswered(len(self._sizes))
        values = self._values
        # Equal numbers share a bucket, so each bucket begins with the first of its equals.
        equal_edges = find_equal_stretches(self._starts, values)
        first_equal = np.repeat(equal_edges[:-1], np.diff(equal_edges))
        depths = compute_bucket_depths(self._sizes[:, None], buckets)
        begins = first_equal[(self._starts[:-1, None] + depths).ravel()]
        # Buckets that now begin at the same entry become one.
        begins = begins[np.diff(begins, prepend=-1) > 0]
        ends = np.append(begins[1:], len(values))
        bucket_starts = filter_starts(self._starts, begins)
        highs = values[ends.clip(max=len(values) - 1)]
        # A group's last bucket ends just above its greatest number.
        highs[bucket_starts[1:] - 1] = np.nextafter(values[self._starts[1:] - 1], np.inf)
        counts = dict.fromkeys(("count", "lower", "upper"), ends - begins)
        columns = {"low": values[begins], "high": highs, **counts}
        results = ResultTable.from_groups(label_entries(bucket_starts), columns)
        return results.leave_unanswered(self.needs_sketch)


def count_range_per_group(
    starts: Array, values: Array, weights: Array | None, low: float | None, high: float | None
) -> Array:
    """Return the count, or the weight, of each group's numbers from `low` up to `high`.

    `high` itself is not included. An end that is None is no limit.
    """
    start, end = check_interval(low, high)
    numbers = values.astype(np.float64, copy=False)
    is_inside = (start <= numbers) & (numbers < end)
    return sum_runs(starts, is_inside if weights is None else is_inside * weights).astype(float)


def parse_rank(value: object) -> float:
    """Return a rank from 0 to 1, given as a number or as a percentile such as "p99.9"."""
    percentile = None
    if isinstance(value, str):
        percentile = re.fullmatch(r"[pP](\d+(?:\.\d+)?)", value.strip())
    try:
        # Dividing by 100 would round twice, so that "p99.9" would not equal 0.999.
        rank = float(f"{percentile[1]}e-2") if percentile else check_number("rank", value)
    except ParameterError:
        rank = math.nan
    if not 0 <= rank <= 1:
        raise ParameterError(f"rank must be from 0 to 1, as 0.95 or p95 is, not {value!r:.60}")
    return rank


def ranks_to_places(ranks: Array, totals: Array | int) -> Array:
    """Return `ceil(ranks * totals)`, the places of some quantiles among whole weights.

    Rank 0 gives place 0, which lies before the first number. Callers take that for place 1.
    """
    return np.asarray(np.ceil(ranks * totals * (1 - _PRODUCT_SLACK)), np.int64)


def compute_bucket_depths(totals: Array | int, buckets: int) -> Array:
    """Return how many numbers lie before each of some equally full buckets.

    For bucket i that is `i * total // buckets`. The total is divided first, as the product could
    overflow. A column of totals gives the shape (totals, buckets).
    """
    quotient, remainder = np.divmod(totals, buckets)
    return np.asarray(np.arange(buckets) * quotient + np.arange(buckets) * remainder // buckets)


def read_weighted_numbers(items: Column, weights: Column | None) -> tuple[Array, Array | None]:
    """Return an update's numbers as floats, and their weights, or None if it has none.

    Rows are left out if their number or weight is missing, or their weight is zero.
    """
    if weights is None:
        return read_present_numbers(items).astype(np.float64, copy=False), None
    (values,), rows = read_weighted_points(items, weights, axes=1)
    has_weight = rows.weights > 0
    return values[has_weight], rows.weights[has_weight]


def make_quantile_estimate(estimate: float, lower: float, upper: float) -> Estimate:
    """Make an `Estimate`, widening any bound that may be a large integer rounded to a float."""
    # A column's integers have at most 64 bits, so a larger number was a float to begin with.
    if FLOAT_INTEGER_LIMIT <= abs(lower) <= 2**64:
        lower = math.nextafter(lower, -math.inf)
    if FLOAT_INTEGER_LIMIT <= abs(upper) <= 2**64:
        upper = math.nextafter(upper, math.inf)
    return Estimate(estimate, lower, upper)


def flag_fractional_runs(starts: Array, weights: Array) -> Array:
    """Return a mask of the runs that have a weight which is not a whole number."""
    return sum_runs(starts, weights != np.floor(weights)) > 0


def find_equal_stretches(starts: Array, values: Array) -> Array:
    """Cut each run into stretches of equal values. Return their starts, and then the last end.

    Equal values must be neighbours. The runs [1, 1, 2] and [2, 5] give [0, 2, 3, 4, 5].
    """
    is_edge = np.ones(len(values) + 1, bool)
    is_edge[1:-1] = values[1:] != values[:-1]
    is_edge[starts] = True
    return np.flatnonzero(is_edge)


def find_entries_at(starts: Array, weights: Array, places: Array) -> tuple[Array, Array]:
    """Return the entry at each place, and the weight of the entries before it in its run.

    `places` and both results have a row for each run. Entries without weight are passed over, and
    a place beyond a run's total gives its last entry that has weight. An empty run has no answer.
    """
    return _scan_to_places(
        as_readonly(starts),
        as_readonly(weights.astype(np.float64)),
        as_readonly(places.astype(np.float64)),
    )


@kernel
def _scan_to_places(starts: Array, weights: Array, places: Array) -> tuple[Array, Array]:
    """Do the work of `find_entries_at`, for weights and places that are floats."""
    entries = np.empty(places.shape, np.int64)
    weight_before = np.zeros(places.shape)
    for run in range(starts.size - 1):
        for column in range(places.shape[1]):
            entries[run, column] = starts[run]
            running_sum = 0.0
            for entry in range(starts[run], starts[run + 1]):
                if weights[entry] > 0:
                    entries[run, column] = entry
                    weight_before[run, column] = running_sum
                    running_sum += weights[entry]
                    if running_sum >= places[run, column]:
                        break
    return entries, weight_before


def _sort_runs_in_place(starts: Array, values: Array) -> None:
    """Sort each run. Runs of similar length become the rows of a matrix, which NumPy sorts fast."""
    sizes = np.diff(starts)
    # The exponent from `frexp` is the bit length, which NumPy has no function for. So
    # `2**size_bits` is the least power of two that has room for the run.
    size_bits = np.frexp(sizes - 1)[1]
    for bits in np.flatnonzero(np.bincount(size_bits)).tolist():
        runs = np.flatnonzero(size_bits == bits)
        entries, _ = select_runs(starts, runs)
        is_filled = np.arange(2**bits) < sizes[runs, None]
        # The padding sorts to the end of each row. A NaN would sort after it, and be lost.
        matrix = np.full(is_filled.shape, np.inf)
        matrix[is_filled] = values[entries]
        matrix.sort()
        values[entries] = matrix[is_filled]

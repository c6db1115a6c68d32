"""`RelativeQuantiles`: quantiles whose error is a share of their value.

Numbers share a *bucket* if their floats have the same sign, exponent and leading bits of the
fraction, so a bucket's width is in proportion to its numbers. Those bits are the bucket's *id*.
`GroupedBuckets` holds the buckets of many groups, and a single sketch holds one of those with one
group.

A *rank* is a share from 0 to 1, and a *place* is a value of the running sum of the sorted numbers'
weights. `_exact_quantiles.py` defines the quantile of a rank. Sums of fractional weights may be off
by the share `TIE_SLACK`, so a place that close to the end of a bucket may lie in the next one.

With 2 leading bits, the buckets from 4 on start at 4, 5, 6, 7, 8, 10, 12, 14 and 16.
"""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple, Self

import numpy as np

from beam_sketch.core._errors import InputError, ParameterError
from beam_sketch.core._exports import public
from beam_sketch.core._format import read_array, require
from beam_sketch.core._kernel import Array
from beam_sketch.core._keys import Column
from beam_sketch.core._parameters import check_share
from beam_sketch.core._runs import argsort_runs, filter_starts, sum_runs
from beam_sketch.core._sketch import Sketch, format_brief
from beam_sketch.core._weights import Number, add_totals, sum_magnitudes
from beam_sketch.sketches.distributions._exact_quantiles import (
    FLOAT_INTEGER_LIMIT,
    TIE_SLACK,
    SortedRuns,
    find_entries_at,
    find_equal_stretches,
    make_quantile_estimate,
    parse_rank,
    ranks_to_places,
    read_weighted_numbers,
)
from beam_sketch.sketches.shared._answers import Estimate
from beam_sketch.sketches.shared._inputs import check_interval

_FRACTION_BITS = 52
_MIN_EPSILON = 1e-4
# Zero has a bucket to itself. Other ids have far fewer bits, and so none equals this.
_ZERO_BUCKET = 2**62


@public()
class RelativeQuantiles(Sketch, kind="relative_quantiles"):
    """Quantiles that are within a share of their true value at every rank, as tails need.

    Nothing in it is random, and its bounds always hold: they are at most `epsilon` of the true
    quantile apart, for p99.99 as for the median. As in DDSketch (Masson, Rim and Lee), numbers are
    counted in buckets that widen in proportion to them. Each also keeps its least and greatest
    number, so a bucket of one value is exact. No split or merge changes an answer.

    Its size depends on the range of the numbers, not on how many there are. Each doubling of the
    range takes up to `48 / epsilon` bytes, and by default 3 KB.

    Args:
      epsilon: The error allowed, as a share of the quantile. It is at least 0.0001.

    >>> RelativeQuantiles().update(range(1, 100_001)).quantile("p99.99")  # The truth is 99,990.
    Estimate(99990.0, lower=99840.0, upper=100000.0)
    """

    def __init__(self, epsilon: float = 0.01) -> None:
        self._epsilon = check_share("epsilon", epsilon)
        if self._epsilon < _MIN_EPSILON:
            raise ParameterError(f"epsilon must be at least {_MIN_EPSILON}, not {epsilon}")
        # With b bits of the fraction, a bucket is at most `2**-b` of its numbers wide.
        self._leading_bits = math.ceil(-math.log2(self._epsilon))
        self._buckets = _make_one_group(np.empty(0), np.empty(0), np.empty(0, np.int64))

    @property
    def parameters(self) -> dict[str, Any]:
        return {"epsilon": self._epsilon}

    @property
    def max_bytes(self) -> int:
        """About how large the sketch can grow, for numbers that span 64 doublings."""
        # A bucket is a low, a high and a count, of 8 bytes each. Each doubling has
        # `2**_leading_bits` buckets.
        return (24 * 64) << self._leading_bits

    @property
    def total(self) -> Number:
        """The sum of all weights."""
        return sum_magnitudes(self._buckets.counts)

    def update(self, items: Column, weights: Column | None = None) -> Self:
        """Add a column of numbers, leaving out missing ones, and return this sketch.

        Args:
          items: A list, or a NumPy, pandas or Arrow column.
          weights: How much each number counts. Without them each counts once.
        """
        values, counts = read_weighted_numbers(items, weights)
        if not len(values):
            return self
        if counts is None:
            starts = np.array([0, len(values)])
            self._add_buckets(GroupedBuckets._from_sorted(self, starts, np.sort(values) + 0.0))
        else:
            values = values + 0.0  # Adding zero turns -0.0 into 0.0.
            # Each row starts as a bucket of its own, from its number to its number.
            self._add_buckets(_make_one_group(values, values, counts))
        return self

    def quantile(self, rank: float | str) -> Estimate:
        """Return the least number that a share of the weight does not exceed, with hard bounds.

        Args:
          rank: That share, such as 0.9999 or "p99.99". 0 and 1 give the minimum and maximum.
        """
        return self._estimate_quantiles([rank])[0]

    def count(self, low: float | None = None, high: float | None = None) -> Estimate:
        """Return the weight of the numbers in a range, with hard bounds.

        Args:
          low: The start of the range, which is included. None is no limit.
          high: The end of the range, which is not included. None is no limit.
        """
        start, end = check_interval(low, high)
        _, lows, highs, counts = self._buckets
        is_inside = (start <= lows) & (highs < end)
        is_cut = (start <= highs) & (lows < end) & (start < end) & ~is_inside
        covered_widths = np.minimum(highs[is_cut], end) - np.maximum(lows[is_cut], start)
        covered_weight = covered_widths / (highs[is_cut] - lows[is_cut]) @ counts[is_cut]
        lower = float(counts[is_inside].sum())
        return Estimate(lower + covered_weight, lower, lower + float(counts[is_cut].sum()))

    def _estimate_quantiles(self, ranks: Iterable[float | str]) -> list[Estimate]:
        """Estimate several quantiles.

        `GroupedBuckets.estimate_quantiles` adds up the weights as floats. This keeps whole weights
        as integers, so it also serves totals from 2**53 on.
        """
        shares = np.array([parse_rank(rank) for rank in ranks])
        counts = self._buckets.counts
        if not len(counts):
            raise InputError("there is no quantile of no numbers")
        ends = np.cumsum(counts)
        total = ends[-1]
        if counts.dtype.kind == "i":
            places = ranks_to_places(shares, total).clip(1, total)
            slack = 0
        else:
            places = shares * total
            slack = TIE_SLACK * shares * total
        # The first and the last bucket that each quantile may be in. Leaving out the last end keeps
        # both within the buckets.
        first = np.searchsorted(ends[:-1], places - slack)
        last = np.searchsorted(ends[:-1], places + slack)
        offsets = places - (ends[first] - counts[first])
        # `[None]` adds the axis of the groups, of which there is one.
        bounds = self._buckets._interpolate(shares, first[None], last[None], offsets[None])
        return [make_quantile_estimate(*triple) for triple in bounds[:, 0].T.tolist()]

    def _describe_contents(self) -> str:
        median = f"; median {format_brief(float(self.quantile(0.5)))}" if self.total else ""
        return f"total {format_brief(self.total)}{median}"

    def _find_bucket_ids(self, values: Array) -> Array:
        """Return each float's sign, exponent and leading bits of the fraction, as one integer."""
        dropped_bits = _FRACTION_BITS - self._leading_bits
        return np.where(values == 0, _ZERO_BUCKET, values.view(np.int64) >> dropped_bits)

    def _add_buckets(self, added: "GroupedBuckets") -> None:
        """Add the buckets of one group, which may be in any order and may repeat."""
        add_totals(self.total, sum_magnitudes(added.counts))  # Raises on overflow.
        joined = _make_one_group(
            np.concatenate([self._buckets.lows, added.lows]),
            np.concatenate([self._buckets.highs, added.highs]),
            np.concatenate([self._buckets.counts, added.counts]),
        )
        self._buckets = joined._reorder(np.argsort(joined.lows))._merge_neighbours(self)

    def _merge(self, other: Self) -> None:
        if len(other._buckets.counts):
            self._add_buckets(other._buckets)

    def _dump_state(self) -> dict[str, Any]:
        _, lows, highs, counts = self._buckets
        return {"lows": lows, "highs": highs, "counts": counts}

    def _load_state(self, state: dict[str, Any]) -> None:
        lows = read_array(state["lows"], np.float64, None)
        highs = read_array(state["highs"], np.float64, len(lows))
        dtype = np.float64 if state["counts"].dtype == np.float64 else np.int64
        counts = read_array(state["counts"], dtype, len(lows))
        is_finite = np.isfinite([lows, highs, counts]).all()
        require(is_finite and (counts > 0).all(), "a bucket is amiss")
        ids = self._find_bucket_ids(lows)
        are_apart = (highs[:-1] < lows[1:]).all() and (ids[1:] != ids[:-1]).all()
        ends_agree = (lows <= highs).all() and (ids == self._find_bucket_ids(highs)).all()
        require(are_apart and ends_agree, "its buckets overlap")
        add_totals(0, sum_magnitudes(counts))  # Raises on overflow.
        self._buckets = _make_one_group(lows, highs, counts)


class GroupedBuckets(NamedTuple):
    """The state of a `RelativeQuantiles` for each group: a run of its buckets, in ascending order.

    Methods that take `empty` read the width of the buckets from that sketch.
    """

    starts: Array
    # For each bucket: its least number, its greatest number, and its weight.
    lows: Array
    highs: Array
    counts: Array

    @classmethod
    def from_sorted_runs(cls, empty: RelativeQuantiles, runs: SortedRuns) -> "GroupedBuckets":
        """Count each group's numbers in buckets."""
        # `combine_duplicates` gives the starts, the sorted numbers and their weights.
        return cls._from_sorted(empty, *runs.combine_duplicates())

    @classmethod
    def _from_sorted(
        cls, empty: RelativeQuantiles, starts: Array, values: Array, weights: Array | None = None
    ) -> "GroupedBuckets":
        """Count runs of ascending numbers in buckets. Weights are positive, or None for ones."""
        edges = find_equal_stretches(starts, empty._find_bucket_ids(values))
        counts = np.diff(edges) if weights is None else sum_runs(edges, weights)
        firsts = edges[:-1]
        return cls(filter_starts(starts, firsts), values[firsts], values[edges[1:] - 1], counts)

    @property
    def needs_sketch(self) -> Array:
        """A mask of the groups whose bounds must allow for the rounding of large integers.

        `estimate_quantiles` does not allow for it, so callers must ask those groups' sketches.
        """
        minima = self.lows[self.starts[:-1]]
        maxima = self.highs[self.starts[1:] - 1]
        totals = sum_runs(self.starts, self.counts)
        return np.asarray(np.max([-minima, maxima, totals], axis=0) >= FLOAT_INTEGER_LIMIT)

    def combine(self, empty: RelativeQuantiles) -> "GroupedBuckets":
        """Merge the buckets of several states, which may stand in each run in any order."""
        order = argsort_runs(self.starts, self.lows)
        ascending = self if order is None else self._reorder(order)
        return ascending._merge_neighbours(empty)

    def estimate_quantiles(self, ranks: Array) -> Array:
        """Return the estimates, lower bounds and upper bounds, in the shape (3, groups, ranks).

        Every group must have a bucket.
        """
        starts, _, _, counts = self
        totals = sum_runs(starts, counts)[:, None]
        if counts.dtype.kind == "i":
            places = ranks_to_places(ranks, totals).clip(1, totals)
            first, weight_before = find_entries_at(starts, counts, places)
            last = first
        else:
            places = ranks * totals
            first, weight_before = find_entries_at(starts, counts, places * (1 - TIE_SLACK))
            last, _ = find_entries_at(starts, counts, places * (1 + TIE_SLACK))
        return self._interpolate(ranks, first, last, places - weight_before)

    def _interpolate(self, ranks: Array, first: Array, last: Array, offsets: Array) -> Array:
        """Return what `estimate_quantiles` does, taking each bucket to be evenly filled.

        Each quantile lies in the buckets from `first` to `last`, and `offsets` are the places
        within the first. All three have the shape (groups, ranks).

        For whole weights the estimate is `low + (high - low) * (offset - 1) / (count - 1)`, and for
        fractional ones it is `low + (high - low) * offset / count`.
        """
        # Whole weights have their first place at 1, and fractional ones at 0.
        first_place = 1 if self.counts.dtype.kind == "i" else 0
        spans = self.counts[first] - first_place
        shares = ((offsets - first_place) / np.where(spans > 0, spans, 1)).clip(0, 1)
        lows = self.lows[first]
        estimates = lows + shares * (self.highs[first] - lows)
        bounds = np.array([estimates, lows, self.highs[last]])
        bounds[:, :, ranks == 0] = self.lows[self.starts[:-1], None]
        bounds[:, :, ranks == 1] = self.highs[self.starts[1:] - 1, None]
        return bounds

    def _reorder(self, order: Array) -> "GroupedBuckets":
        return GroupedBuckets(self.starts, self.lows[order], self.highs[order], self.counts[order])

    def _merge_neighbours(self, empty: RelativeQuantiles) -> "GroupedBuckets":
        """Merge the neighbouring entries of each ascending run that are of the same bucket."""
        edges = find_equal_stretches(self.starts, empty._find_bucket_ids(self.lows))
        firsts = edges[:-1]
        return GroupedBuckets(
            filter_starts(self.starts, firsts),
            self.lows[firsts],
            np.maximum.reduceat(self.highs, firsts),
            sum_runs(edges, self.counts),
        )


def _make_one_group(lows: Array, highs: Array, counts: Array) -> GroupedBuckets:
    return GroupedBuckets(np.array([0, len(lows)]), lows, highs, counts)

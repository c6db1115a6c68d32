"""Equi-width histograms in any number of dimensions, and V-optimal ones (Jagadish and others).

A histogram as a result: buckets of any widths, and counts of ranges from them.

Equal bins along one axis.
"""

import dataclasses
import math
from collections.abc import Sequence
from fractions import Fraction
from typing import Any, Self

import numpy as np
import pyarrow as pa

from beam_sketch.core._errors import ParameterError
from beam_sketch.core._exports import public
from beam_sketch.core._format import read_array, read_total, require
from beam_sketch.core._kernel import Array, as_readonly, inline_kernel, kernel
from beam_sketch.core._keys import Column
from beam_sketch.core._parameters import check_fits, check_integer
from beam_sketch.core._sketch import Sketch
from beam_sketch.core._weights import Number, add_totals, choose_counter_type
from beam_sketch.sketches.shared._answers import Estimate
from beam_sketch.sketches.shared._inputs import check_interval, check_number, read_weighted_points


def overlap(edges: Array, low: float, high: float) -> tuple[Array, Array, Array]:
    """The share of each bucket from `low` up to `high`: if spread evenly, at least and at most."""
    starts, ends = edges[:-1], edges[1:]
    inside, touched = (
        (low <= starts) & (ends <= high),
        (low < ends) & (starts < high) & (low < high),
    )
    with np.errstate(invalid="ignore"):
        even = (np.minimum(ends, high) - np.maximum(starts, low)) / (ends - starts)
    # Nothing is known of the spread in an unbounded bucket.
    even = np.where(np.isinf(starts) | np.isinf(ends), 0.0, even)
    return np.where(inside, 1.0, even * touched), inside * 1.0, touched * 1.0


@dataclasses.dataclass(frozen=True, eq=False)
@public()
class Buckets:
    """A finished histogram whose buckets may differ in width.

    `Quantiles.equi_depth`, `Quantiles.equi_width` and `Histogram.v_optimal` return one.

    Args:
      edges: Bucket `i` runs from `edges[i]` up to, but not including, `edges[i + 1]`.
      counts: How many numbers each bucket holds.
      max_error: How far off the count of any run of whole buckets can be. It is 0 from a
        `Histogram`, and holds with probability 99% from `Quantiles`.

    >>> from beam_sketch import Quantiles
    >>> halves = Quantiles().update([1, 2, 3, 10, 20, 90]).equi_depth(2)
    >>> halves.edges.round().tolist(), halves.counts.tolist()
    ([1.0, 10.0, 90.0], [3, 3])
    """

    edges: Array
    counts: Array
    max_error: float = 0

    def count(self, low: float | None = None, high: float | None = None) -> Estimate:
        """How many numbers lie in a range.

        The estimate takes each bucket's numbers to be evenly spread. The bounds do not.

        Args:
          low: The start of the range, which is included. None is no limit.
          high: The end of the range, which is not included. None is no limit.
        """
        shares = overlap(self.edges, *check_interval(low, high))
        even, least, most = (float(share @ self.counts) for share in shares)
        slack = self.max_error if shares[2].any() and not shares[1].all() else 0
        return Estimate(even, max(least - slack, 0), min(most + slack, float(self.counts.sum())))

    def table(self) -> pa.Table:
        """A row for each bucket: its edges low and high, its count, and bounds on that count."""
        lower = np.maximum(self.counts - self.max_error, 0)
        upper = np.minimum(self.counts + self.max_error, self.counts.sum())
        columns = [self.edges[:-1], self.edges[1:], self.counts, lower, upper]
        return pa.table(columns, ["low", "high", "count", "lower", "upper"])


# An edge is the first of these, plus the second and so many of the third over the fourth.
_Terms = tuple[float, float, float, float]


def _terms(low: float, high: float, bins: int) -> _Terms:
    """Where floats hold them, whole numbers that give each edge as its decimal would be read."""
    start, end = Fraction(repr(float(low))), Fraction(repr(float(high)))
    step = (end - start) / bins
    divisor = math.lcm(start.denominator, step.denominator)
    if max(Fraction(1), abs(start), abs(end), end - start) * divisor <= 2**53:
        return 0.0, float(start * divisor), float(step * divisor), float(divisor)
    return low, 0.0, high - low, float(bins)


@inline_kernel
def _edge(terms: _Terms, high: float, bins: int, number: int) -> float:
    return high if number == bins else terms[0] + (terms[1] + terms[2] * number) / terms[3]


@kernel
def _bins_of(values: Array, low: float, high: float, bins: int, terms: _Terms) -> Array:
    found = np.empty(values.size, np.int64)
    scale = bins / (high - low)
    for row in range(values.size):
        value = values[row]
        if value < low or value >= high:
            found[row] = -1 if value < low else bins
            continue
        # The guess may round to a neighbour; the edges themselves decide.
        number = min(int((value - low) * scale), bins - 1)
        while value < _edge(terms, high, bins, number):
            number -= 1
        while value >= _edge(terms, high, bins, number + 1):
            number += 1
        found[row] = number
    return found


def bins_of(values: Array, low: float, high: float, bins: int) -> Array:
    """Each value's bin: -1 below `low`, and `bins` from `high` on."""
    return _bins_of(as_readonly(values), low, high, bins, _terms(low, high, bins))


def edges_of(numbers: Array, low: float, high: float, bins: int) -> Array:
    """Where these bins start."""
    base, start, step, divisor = _terms(low, high, bins)
    return np.where(numbers == bins, high, base + (start + step * numbers) / divisor)


def check_axis(low: float, high: float, bins: int) -> None:
    if not (low < high and math.isfinite((high - low) * bins + bins / (high - low))):
        raise ParameterError(f"low ({low:g}) must be below high ({high:g}), by a finite distance")
    if (high - low) / bins < 8 * math.ulp(max(abs(low), abs(high))):
        raise ParameterError(f"floats cannot tell {bins:,} bins apart from {low!r} to {high!r}")


_MOST_AXES = 8
_MOST_STEPS = 2 * 10**10


# One end of a range, or one for each axis. None leaves it open.
_Ends = float | Sequence[float | None] | None


@kernel
def _best_starts(counts: Array, buckets: int) -> Array:
    """The runs that leave the least sum of squared differences from each run's mean."""
    size = counts.size
    cost = np.full((size + 1, buckets + 1), np.inf)
    start = np.zeros((size + 1, buckets + 1), np.int32)
    cost[0, 0] = 0
    for end in range(1, size + 1):
        mean = spread = 0.0
        for first in range(end - 1, -1, -1):
            # Welford's update, about one of the run's own counts, so that nothing large cancels.
            value = counts[first] - counts[end - 1]
            step = value - mean
            mean += step / (end - first)
            spread += step * (value - mean)
            for used in range(1, buckets + 1):
                if cost[first, used - 1] + spread < cost[end, used]:
                    cost[end, used], start[end, used] = cost[first, used - 1] + spread, first
    starts = np.empty(buckets, np.int64)
    for used in range(buckets, 0, -1):
        size = starts[used - 1] = start[size, used]
    return starts


def each_axis(name: str, value: Any, axes: int) -> list[Any]:
    values = list(value) if isinstance(value, list | tuple | np.ndarray) else [value] * axes
    if len(values) != axes:
        raise ParameterError(f"{name} needs one value for each of {axes} axes, not {len(values)}")
    return values


@public()
class Histogram(Sketch, kind="histogram"):
    """Counts numbers exactly in bins of equal width, along one axis or on a grid.

    Numbers outside the range are counted in one more bin on either side. The bounds on the count of
    a range always hold, and are exact where the range ends at the edges of bins. Each bin takes 8
    bytes.

    For a grid of up to 8 axes, give lists with a value for each axis. Each item is then a row of as
    many numbers.

    Args:
      low: Where the first bin starts.
      high: Where the last bin ends. That number itself is outside the range.
      bins: How many bins lie between the two.

    >>> ages = Histogram(0, 100, 10).update([3, 21, 25, 38, 64])
    >>> ages.count(20, 35)  # The truth is 2.
    Estimate(2.5, lower=2.0, upper=3.0)
    """

    def __init__(
        self,
        low: float | Sequence[float],
        high: float | Sequence[float],
        bins: int | Sequence[int] = 100,
    ) -> None:
        listed = [len(v) for v in (low, high, bins) if isinstance(v, list | tuple | np.ndarray)]
        axes = check_integer("the number of axes", max(listed, default=1), most=_MOST_AXES)
        self._axes = tuple(
            (
                check_number("low", start),
                check_number("high", end),
                check_integer("bins", count, most=2**30),
            )
            for start, end, count in zip(
                *map(each_axis, ("low", "high", "bins"), (low, high, bins), [axes] * 3), strict=True
            )
        )
        for axis in self._axes:
            check_axis(*axis)
        check_fits(self.max_bytes, f"bins {bins}")
        self._total: Number = 0
        self._counts: Array = np.zeros([count + 2 for _, _, count in self._axes], np.int64)

    @property
    def parameters(self) -> dict[str, Any]:
        columns = [list(c) if len(c) > 1 else c[0] for c in zip(*self._axes, strict=True)]
        return dict(zip(("low", "high", "bins"), columns, strict=True))

    @property
    def max_bytes(self) -> int:
        return 8 * math.prod(count + 2 for _, _, count in self._axes)

    @property
    def total(self) -> Number:
        """The sum of all weights."""
        return self._total

    def update(self, items: Column, weights: Column | None = None) -> Self:
        points, rows = read_weighted_points(items, weights, len(self._axes))
        total, cells = add_totals(self._total, rows.total), np.zeros(points.shape[1], np.int64)
        for values, axis in zip(points, self._axes, strict=True):
            cells = cells * (axis[2] + 2) + bins_of(values, *axis) + 1
        counts = self._counts.astype(choose_counter_type(total), copy=False)
        np.add.at(counts.reshape(-1), cells, rows.expand_weights().astype(counts.dtype))
        self._counts, self._total = counts, total
        return self

    def count(self, low: _Ends = None, high: _Ends = None) -> Estimate:
        """The count, or total weight, of the numbers in a range. The bounds always hold.

        Args:
          low: The start of the range, which is included; on a grid, one for each axis. None is no
            limit.
          high: The end of the range, which is not included; given in the same way.
        """
        axes = len(self._axes)
        ranges = map(check_interval, each_axis("low", low, axes), each_axis("high", high, axes))
        found = [self._counts] * 3
        for axis, ends in enumerate(ranges):
            shares = overlap(self._edges(axis), *ends)
            found = [np.tensordot(s, counts, 1) for s, counts in zip(shares, found, strict=True)]
        return Estimate(*map(float, found))

    def table(self) -> pa.Table:
        """The bins that are not empty, as low, high and count. On a grid the ends are lists."""
        cells = np.nonzero(self._counts)
        ends = []
        for side in (0, 1):
            edges = np.stack(
                [self._edges(axis)[at + side] for axis, at in enumerate(cells)], axis=1
            )
            lists = pa.FixedSizeListArray.from_arrays(pa.array(edges.ravel()), len(cells))
            ends.append(lists if len(cells) > 1 else lists.values)
        return pa.table([*ends, self._counts[cells]], ["low", "high", "count"])

    def v_optimal(self, buckets: int = 10) -> Buckets:
        """Join neighbouring bins into the few buckets that describe them best.

        Best means the least squared difference between each bin's count and the mean of its bucket.
        It needs a histogram of one axis, and takes `bins**2 * buckets` steps.

        Args:
          buckets: How many to make. Numbers outside the histogram's range get extra ones.
        """
        if len(self._axes) > 1:
            raise ParameterError("a V-optimal histogram needs one axis")
        inner = self._counts[1:-1]
        buckets = min(check_integer("buckets", buckets), len(inner))
        if len(inner) ** 2 * buckets > _MOST_STEPS:
            raise ParameterError(f"{len(inner):,} bins are too many to cut in {buckets:,} buckets")
        starts = _best_starts((inner - inner.min()).astype(float), buckets) + 1
        cuts = np.concatenate([[0], starts, [len(inner) + 1, len(inner) + 2]])
        counts = np.add.reduceat(self._counts, cuts[:-1])
        first, last = int(counts[0] == 0), len(counts) - int(counts[-1] == 0)
        return Buckets(self._edges(0)[cuts[first : last + 1]], counts[first:last])

    def _edges(self, axis: int) -> Array:
        inner = edges_of(np.arange(self._axes[axis][2] + 1), *self._axes[axis])
        return np.concatenate([[-np.inf], inner, [np.inf]])

    def _merge(self, other: Self) -> None:
        self._total = add_totals(self._total, other._total)
        self._counts = self._counts + other._counts

    def _dump_state(self) -> dict[str, Any]:
        return {"total": self._total, "counts": self._counts}

    def _load_state(self, state: dict[str, Any]) -> None:
        self._total = read_total(state["total"])
        self._counts = read_array(
            state["counts"], choose_counter_type(self._total), *self._counts.shape
        )
        adds_up = math.isclose(self._counts.sum(dtype=float), self._total, rel_tol=1e-6)
        require(self._counts.min() >= 0 and adds_up, "its counts do not add up")

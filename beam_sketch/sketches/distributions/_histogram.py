"""`Histogram`: exact counts in equal bins, for one sketch and for many small groups.

A *bin* is one of the equal parts of an `Axis`, and a *cell* is one bin on each axis of a grid. Each
axis also has an unbounded bin on either side, numbered -1 and `bins`. So bin b has the *slot* b + 1
in an array.

A *bucket* is a range of any width in a finished histogram, `Buckets`. The *V-optimal* buckets
(Jagadish and others) are those whose bins' counts have the least squared difference from the mean
of their bucket.
"""

import dataclasses
import math
from collections.abc import Iterable, Sequence
from fractions import Fraction
from typing import Any, NamedTuple, Protocol, Self

import numpy as np
import pyarrow as pa

from beam_sketch.core._arrow import from_nullable_numbers
from beam_sketch.core._errors import ParameterError
from beam_sketch.core._exports import public
from beam_sketch.core._format import read_array, read_total, require
from beam_sketch.core._hashing import hash_tuples
from beam_sketch.core._kernel import Array, as_readonly, inline_kernel, kernel
from beam_sketch.core._keys import Column, Keys
from beam_sketch.core._parameters import check_fits, check_integer
from beam_sketch.core._results import KeyLists, ResultTable
from beam_sketch.core._runs import (
    DistinctKeys,
    argsort_runs,
    filter_starts,
    label_entries,
    sum_runs,
)
from beam_sketch.core._sketch import Sketch
from beam_sketch.core._weights import Number, add_totals, choose_counter_type
from beam_sketch.sketches.shared._answers import Estimate
from beam_sketch.sketches.shared._inputs import check_interval, check_number, read_weighted_points

_MAX_AXES = 8
# A chosen limit on `bins**2 * buckets`, which bounds the running time.
_MAX_V_OPTIMAL_STEPS = 2 * 10**10

# One end of a range, or an end for each axis. None leaves it open.
_Ends = float | Sequence[float | None] | None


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
        self._axes = _read_axes(low, high, bins)
        check_fits(self.max_bytes, f"bins {bins}")
        self._total: Number = 0
        # The weight of each cell, indexed by its slot on each axis.
        self._counts: Array = np.zeros(_get_grid_shape(self._axes), np.int64)

    @property
    def parameters(self) -> dict[str, Any]:
        if len(self._axes) == 1:
            return self._axes[0]._asdict()
        return {
            "low": [axis.low for axis in self._axes],
            "high": [axis.high for axis in self._axes],
            "bins": [axis.bins for axis in self._axes],
        }

    @property
    def max_bytes(self) -> int:
        return 8 * math.prod(_get_grid_shape(self._axes))

    @property
    def total(self) -> Number:
        """The sum of all weights."""
        return self._total

    def update(self, items: Column, weights: Column | None = None) -> Self:
        points, rows = read_weighted_points(items, weights, axes=len(self._axes))
        total = add_totals(self._total, rows.total)
        cells = _number_cells(self._axes, _find_bins(self._axes, points))
        counts = self._counts.astype(choose_counter_type(total), copy=False)
        np.add.at(counts.reshape(-1), cells, rows.expand_weights().astype(counts.dtype))
        self._counts = counts
        self._total = total
        return self

    def count(self, low: _Ends = None, high: _Ends = None) -> Estimate:
        """Return the count, or total weight, of the numbers in a range. The bounds always hold.

        Args:
          low: The start of the range, which is included; on a grid, one for each axis. None is no
            limit.
          high: The end of the range, which is not included; given in the same way.
        """
        estimate = lower = upper = self._counts
        for overlap in self._find_overlaps(low, high):  # Each step sums over one axis.
            estimate = np.tensordot(overlap.estimate, estimate, 1)
            lower = np.tensordot(overlap.lower, lower, 1)
            upper = np.tensordot(overlap.upper, upper, 1)
        return Estimate(float(estimate), float(lower), float(upper))

    def table(self) -> pa.Table:
        """Return the bins that are not empty, as low, high and count. A grid has lists for ends."""
        cells = np.nonzero(self._counts)
        columns = {}
        for name, side in (("low", 0), ("high", 1)):
            pairs = zip(self._axes, cells, strict=True)
            edges = np.stack([axis.list_edges()[slots + side] for axis, slots in pairs], axis=1)
            lists = pa.FixedSizeListArray.from_arrays(pa.array(edges.ravel()), len(cells))
            columns[name] = lists if len(cells) > 1 else lists.values
        return pa.table({**columns, "count": self._counts[cells]})

    def v_optimal(self, buckets: int = 10) -> "Buckets":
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
        if len(inner) ** 2 * buckets > _MAX_V_OPTIMAL_STEPS:
            raise ParameterError(f"{len(inner):,} bins are too many to cut in {buckets:,} buckets")
        # Taking off the minimum changes no difference, and keeps large counts from being rounded as
        # floats. Adding one turns bins into slots.
        starts = _find_v_optimal_starts((inner - inner.min()).astype(float), buckets) + 1
        # The slot at which each bucket begins, the two unbounded ones included, and then the end.
        cuts = np.concatenate([[0], starts, [len(inner) + 1, len(inner) + 2]])
        counts = np.add.reduceat(self._counts, cuts[:-1])
        # The two unbounded buckets are left out if they are empty.
        first = 0 if counts[0] else 1
        end = len(counts) if counts[-1] else len(counts) - 1
        return Buckets(self._axes[0].list_edges()[cuts[first : end + 1]], counts[first:end])

    def _find_overlaps(self, low: _Ends, high: _Ends) -> list["_Overlap"]:
        """Return, for each axis, how much of each of its bins lies in the queried range."""
        lows = _expand_per_axis("low", low, len(self._axes))
        highs = _expand_per_axis("high", high, len(self._axes))
        return [
            _find_overlap(axis.list_edges(), *check_interval(start, end))
            for axis, start, end in zip(self._axes, lows, highs, strict=True)
        ]

    def _flag_lossy_groups(self, starts: Array, bins: Array, cell_counts: Array) -> Array:
        """Flag no group for `snap_to_bins`: a histogram keeps all cells and takes any number."""
        return np.zeros(len(cell_counts), bool)

    def _merge(self, other: Self) -> None:
        self._total = add_totals(self._total, other._total)
        self._counts = self._counts + other._counts

    def _dump_state(self) -> dict[str, Any]:
        return {"total": self._total, "counts": self._counts}

    def _load_state(self, state: dict[str, Any]) -> None:
        self._total = read_total(state["total"])
        dtype = choose_counter_type(self._total)
        self._counts = read_array(state["counts"], dtype, *self._counts.shape)
        adds_up = math.isclose(self._counts.sum(dtype=float), self._total, rel_tol=1e-6)
        require(self._counts.min() >= 0 and adds_up, "its counts do not add up")


def _read_axes(low: object, high: object, bins: object) -> tuple["Axis", ...]:
    """Check a histogram's arguments, each a single value or a list with one for each axis."""
    lengths = [len(v) for v in (low, high, bins) if isinstance(v, list | tuple | np.ndarray)]
    axis_count = check_integer("the number of axes", max(lengths, default=1), 1, _MAX_AXES)
    lows = _expand_per_axis("low", low, axis_count)
    highs = _expand_per_axis("high", high, axis_count)
    bin_counts = _expand_per_axis("bins", bins, axis_count)
    axes = tuple(
        Axis(
            check_number("low", start),
            check_number("high", end),
            check_integer("bins", bin_count, 1, 2**30),
        )
        for start, end, bin_count in zip(lows, highs, bin_counts, strict=True)
    )
    for axis in axes:
        axis.validate()
    return axes


def _expand_per_axis(name: str, value: object, axes: int) -> list[Any]:
    """Return an argument as a list with a value for each axis, repeating a single value."""
    values = list(value) if isinstance(value, list | tuple | np.ndarray) else [value] * axes
    if len(values) != axes:
        raise ParameterError(f"{name} needs one value for each of {axes} axes, not {len(values)}")
    return values


@kernel
def _find_v_optimal_starts(counts: Array, buckets: int) -> Array:
    """Return the first bin of each bucket, so that the counts differ least from its mean.

    `cost[end, used]` is the least sum of squared differences when the first `end` bins form `used`
    buckets, and `last_start[end, used]` is where the last of those buckets then begins.

    With `squares` as that sum for one bucket of the bins from `first` up to `end`:

        cost[end, used] = min(cost[first, used - 1] + squares for first in range(end))
    """
    size = counts.size
    cost = np.full((size + 1, buckets + 1), np.inf)
    last_start = np.zeros((size + 1, buckets + 1), np.int32)
    cost[0, 0] = 0
    for end in range(1, size + 1):
        mean = 0.0
        squares = 0.0
        for first in range(end - 1, -1, -1):
            # Welford's update, about one of the bucket's own counts, so that nothing large cancels.
            value = counts[first] - counts[end - 1]
            step = value - mean
            mean += step / (end - first)
            squares += step * (value - mean)
            for used in range(1, buckets + 1):
                if cost[first, used - 1] + squares < cost[end, used]:
                    cost[end, used] = cost[first, used - 1] + squares
                    last_start[end, used] = first
    starts = np.empty(buckets, np.int64)
    # Walk back from the last bucket. `size` is now the bins that the earlier buckets must cover.
    for used in range(buckets, 0, -1):
        size = last_start[size, used]
        starts[used - 1] = size
    return starts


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
        """Return how many numbers lie in a range.

        The estimate takes each bucket's numbers to be evenly spread. The bounds do not.

        Args:
          low: The start of the range, which is included. None is no limit.
          high: The end of the range, which is not included. None is no limit.
        """
        overlap = _find_overlap(self.edges, *check_interval(low, high))
        # A range with none of the buckets, or with all of them, has an exact count.
        slack = self.max_error if overlap.upper.any() and not overlap.lower.all() else 0
        lower = max(float(overlap.lower @ self.counts) - slack, 0)
        upper = min(float(overlap.upper @ self.counts) + slack, float(self.counts.sum()))
        return Estimate(float(overlap.estimate @ self.counts), lower, upper)

    def table(self) -> pa.Table:
        """Return a row for each bucket: its edges low and high, its count, and bounds on that."""
        lower = np.maximum(self.counts - self.max_error, 0)
        upper = np.minimum(self.counts + self.max_error, self.counts.sum())
        columns = [self.edges[:-1], self.edges[1:], self.counts, lower, upper]
        return pa.table(columns, ["low", "high", "count", "lower", "upper"])


class _Overlap(NamedTuple):
    """For each bucket, the share of its numbers that lie in a range.

    `lower` is 1 for a bucket wholly inside the range, and `upper` for one that the range touches.
    Otherwise they are 0.
    """

    estimate: Array  # If the numbers are evenly spread.
    lower: Array
    upper: Array


def _find_overlap(edges: Array, low: float, high: float) -> _Overlap:
    """Compare the buckets between `edges` with the range from `low` up to `high`."""
    starts = edges[:-1]
    ends = edges[1:]
    is_inside = (low <= starts) & (ends <= high)
    is_touched = (low < ends) & (starts < high) & (low < high)
    with np.errstate(invalid="ignore"):
        shares = (np.minimum(ends, high) - np.maximum(starts, low)) / (ends - starts)
    # Nothing is known of the spread in an unbounded bucket.
    shares = np.where(np.isinf(starts) | np.isinf(ends), 0.0, shares)
    estimate = np.where(is_inside, 1.0, shares * is_touched)
    return _Overlap(estimate, is_inside.astype(float), is_touched.astype(float))


class Axis(NamedTuple):
    """The range from `low` up to `high`, cut into equal bins that are numbered from 0."""

    low: float
    high: float
    bins: int

    def validate(self) -> None:
        """Refuse a range that is empty or infinite, and bins too narrow for floats."""
        low, high, bins = self
        # Finding edges and bins takes the product and the quotient, so neither may overflow.
        if not (low < high and math.isfinite((high - low) * bins + bins / (high - low))):
            raise ParameterError(
                f"low ({low:g}) must be below high ({high:g}), by a finite distance"
            )
        # A bin must be 8 floats wide, as a margin for the rounding of its edges.
        if (high - low) / bins < 8 * math.ulp(max(abs(low), abs(high))):
            raise ParameterError(f"floats cannot tell {bins:,} bins apart from {low!r} to {high!r}")

    def find_bins(self, values: Array) -> Array:
        """Return each number's bin: -1 below `low`, and `bins` from `high` on."""
        floats = as_readonly(values.astype(np.float64, copy=False))
        return _search_bins(floats, self.low, self.high, self.bins, self._derive_formula())

    def flag_outside(self, bins: Array) -> Array:
        """Return a mask of the results of `find_bins` that lie outside the range."""
        return np.asarray((bins < 0) | (bins == self.bins))

    def find_edges(self, bins: Array) -> Array:
        """Return where each of these bins starts. Bin number `self.bins` starts at `high`."""
        base, start, step, divisor = self._derive_formula()
        return np.where(bins == self.bins, self.high, base + (start + step * bins) / divisor)

    def list_edges(self) -> Array:
        """Return all edges, with those of the unbounded bin on either side. Bin -1 comes first."""
        return np.concatenate([[-np.inf], self.find_edges(np.arange(self.bins + 1)), [np.inf]])

    def _derive_formula(self) -> "_EdgeFormula":
        """Return a formula that gives each edge just as its decimal would be read, if possible.

        That needs whole numbers which floats hold exactly. Then 0.3 starts a bin of width 0.1,
        although `3 * 0.1` is more than 0.3.

        For 10 bins from 0 to 1, edge n is `(0 + 1 * n) / 10`, which is rounded only once.
        """
        # `repr` gives the shortest decimal, so that 0.1 becomes 1/10 and not its binary neighbour.
        start = Fraction(repr(float(self.low)))
        end = Fraction(repr(float(self.high)))
        step = (end - start) / self.bins
        divisor = math.lcm(start.denominator, step.denominator)
        if max(Fraction(1), abs(start), abs(end), end - start) * divisor <= 2**53:
            return _EdgeFormula(0.0, float(start * divisor), float(step * divisor), float(divisor))
        return _EdgeFormula(self.low, 0.0, self.high - self.low, float(self.bins))


class _EdgeFormula(NamedTuple):
    """Bin n starts at `base + (start + step * n) / divisor`."""

    base: float
    start: float
    step: float
    divisor: float


@inline_kernel
def _compute_edge(formula: _EdgeFormula, high: float, bins: int, number: int) -> float:
    """Return where one bin starts, just as `Axis.find_edges` does."""
    if number == bins:
        return high
    return formula.base + (formula.start + formula.step * number) / formula.divisor


@kernel
def _search_bins(values: Array, low: float, high: float, bins: int, formula: _EdgeFormula) -> Array:
    """Do the work of `Axis.find_bins`, for an array of floats."""
    numbers = np.empty(values.size, np.int64)
    scale = bins / (high - low)
    for row in range(values.size):
        value = values[row]
        if value < low or value >= high:
            numbers[row] = -1 if value < low else bins
            continue
        # The guess may round to a neighbour, so the edges themselves decide.
        number = min(int((value - low) * scale), bins - 1)
        while value < _compute_edge(formula, high, bins, number):
            number -= 1
        while value >= _compute_edge(formula, high, bins, number + 1):
            number += 1
        numbers[row] = number
    return numbers


def _get_grid_shape(axes: Sequence[Axis]) -> list[int]:
    """Return the bins of each axis, counting the unbounded one on either side."""
    return [axis.bins + 2 for axis in axes]


def _find_bins(axes: Sequence[Axis], points: Iterable[Array]) -> list[Array]:
    """Return each row's bin on each axis. `points` has an array of numbers for each axis."""
    return [axis.find_bins(values) for axis, values in zip(axes, points, strict=True)]


def _number_cells(axes: Sequence[Axis], bins: Sequence[Array]) -> Array:
    """Return the index of each row's cell in the flattened grid."""
    cells = bins[0] + 1
    for axis, axis_bins in zip(axes[1:], bins[1:], strict=True):
        cells = cells * (axis.bins + 2) + axis_bins + 1
    return cells


# The functions below answer for many small groups at once, straight from their rows. `empty` is a
# sketch that gives the parameters.


class FilledCells(NamedTuple):
    """A run for each group of its cells that have weight, in ascending order."""

    starts: Array
    first_rows: Array  # For each cell, the first row that falls in it.
    weights: Array


def sum_cells(starts: Array, cells: Array, weights: Array) -> FilledCells:
    """Add up the weights of each group's rows, given the number of each row's cell."""
    # `DistinctKeys` takes hashes, so the numbers are hashed as tuples of one part.
    distinct = DistinctKeys.from_runs(starts, hash_tuples([cells.view(np.uint64)]))
    first_rows = distinct.first_rows
    sums = distinct.sum_weights(weights)
    if (order := argsort_runs(distinct.starts, cells[first_rows])) is not None:
        first_rows = first_rows[order]
        sums = sums[order]
    filled = np.flatnonzero(sums)
    return FilledCells(filter_starts(distinct.starts, filled), first_rows[filled], sums[filled])


def list_cells_per_group(
    empty: Histogram, starts: Array, points: Sequence[Array], weights: Array
) -> ResultTable:
    """List what `Histogram.table` would for each group, but with None for an infinite end."""
    bins = _find_bins(empty._axes, points)
    cells = sum_cells(starts, _number_cells(empty._axes, bins), weights)
    columns: dict[str, Array | Keys | KeyLists] = {}
    for name, side in (("low", 0), ("high", 1)):
        parts = []
        for axis, axis_bins in zip(empty._axes, bins, strict=True):
            edges = axis.list_edges()[axis_bins[cells.first_rows] + 1 + side]
            # JSON has no infinity, so the open end of a range is None.
            parts.append(Keys(from_nullable_numbers(edges, np.isinf(edges))))
        columns[name] = parts[0] if len(parts) == 1 else KeyLists.from_parts(parts)
    columns["count"] = cells.weights
    return ResultTable.from_groups(label_entries(cells.starts), columns)


def estimate_range_per_group(
    empty: Histogram,
    starts: Array,
    points: Sequence[Array],
    weights: Array,
    low: _Ends,
    high: _Ends,
) -> list[Array]:
    """Return the estimates, lower bounds and upper bounds of `Histogram.count`, for each group."""
    estimate = lower = upper = weights if weights.size else np.ones(starts[-1])
    overlaps = empty._find_overlaps(low, high)
    for overlap, bins in zip(overlaps, _find_bins(empty._axes, points), strict=True):
        slots = bins + 1
        estimate = estimate * overlap.estimate[slots]
        lower = lower * overlap.lower[slots]
        upper = upper * overlap.upper[slots]
    return [sum_runs(starts, row_weights) for row_weights in (estimate, lower, upper)]


class SnappedPoints(NamedTuple):
    """A run for each group, with one weighted point for each cell that its rows fill."""

    starts: Array
    points: list[Array]  # An array for each axis.
    weights: Array
    # A mask of the groups whose sketch would keep less than these cells, or would refuse a number.
    needs_sketch: Array


class _BinnedSketch(Protocol):
    """A sketch that counts numbers in equal bins: a `Histogram` or a `HaarSynopsis`."""

    @property
    def _axes(self) -> Sequence["Axis"]: ...

    def _flag_lossy_groups(self, starts: Array, bins: Array, cell_counts: Array, /) -> Array:
        """Return the mask `SnappedPoints.needs_sketch`."""


def snap_to_bins(
    empty: _BinnedSketch, starts: Array, points: Sequence[Array], weights: Array
) -> SnappedPoints:
    """Replace each group's rows by the lower corners of their cells, which sketch the same.

    Saved groups are stored in this form, so that they tell no more than their sketch would. The bin
    below the range has no lower corner, and gets the float just below `low`.
    """
    bins = _find_bins(empty._axes, points)
    cells = sum_cells(starts, _number_cells(empty._axes, bins), weights)
    corners = []
    for axis, axis_bins in zip(empty._axes, bins, strict=True):
        cell_bins = axis_bins[cells.first_rows]
        just_below = np.nextafter(axis.low, -np.inf)
        corners.append(np.where(cell_bins < 0, just_below, axis.find_edges(cell_bins)))
    needs_sketch = empty._flag_lossy_groups(starts, bins[0], np.diff(cells.starts))
    return SnappedPoints(cells.starts, corners, cells.weights, needs_sketch)

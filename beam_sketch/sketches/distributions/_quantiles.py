"""`Quantiles`: the KLL sketch (Karnin, Lang and Liberty), and its form for many groups.

The sketch keeps some of the numbers, called items, on *levels*. An item on level j stands for 2**j
*units* of weight. A level is *compacted* by moving every other one of its sorted items up a level
and dropping the rest, and a coin decides which half moves. A level's *width* is the room that it
has: `k` items on the top level, and fewer on each one below. The widths are those of Apache
DataSketches, and so the error is too.

A unit weighs one while all weights are whole, and the *shift* is then None. Otherwise a unit weighs
`2**shift`.

A *rank* is a share from 0 to 1, and a *place* is a position among the sorted units, counted from 1.
`_exact_quantiles.py` defines the quantile of a rank. A *position* is a place counted from 0.
"""

import math
import struct
from collections.abc import Iterable
from itertools import pairwise, zip_longest
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import mmh3
import numpy as np

from beam_sketch.core._errors import InputError, ParameterError, WeightOverflowError
from beam_sketch.core._exports import public
from beam_sketch.core._format import read_array, require
from beam_sketch.core._kernel import Array, as_readonly, kernel
from beam_sketch.core._keys import Column
from beam_sketch.core._parameters import check_integer, check_not_both, check_seed, check_share
from beam_sketch.core._runs import argsort_runs, filter_starts, label_entries, sum_runs
from beam_sketch.core._sketch import Sketch, format_brief, restore_state
from beam_sketch.core._weights import Number
from beam_sketch.sketches.distributions._exact_quantiles import (
    FLOAT_INTEGER_LIMIT,
    compute_bucket_depths,
    find_entries_at,
    find_equal_stretches,
    flag_fractional_runs,
    make_quantile_estimate,
    parse_rank,
    ranks_to_places,
    read_weighted_numbers,
)
from beam_sketch.sketches.distributions._histogram import Axis, Buckets
from beam_sketch.sketches.interchange import _kll
from beam_sketch.sketches.interchange._bytes import get_only_value
from beam_sketch.sketches.interchange._kll import MAX_LEVELS, compute_level_widths
from beam_sketch.sketches.shared._answers import Estimate, make_exact_estimate
from beam_sketch.sketches.shared._inputs import check_interval

if TYPE_CHECKING:
    from beam_sketch.sketches.distributions._relative import RelativeQuantiles

_MIN_K = 8
_DEFAULT_K = 400
_MAX_K = 65_535
_MAX_BUCKETS = 2**20
# An update with fractional weights is counted in about 2 to this power of units.
_UNIT_BITS = 40
# With so many levels above it, the weight of a level is lost in the rounding of a float.
_FLOAT_LEVELS = 48
# A merge with fractional weights starts with at most `_FLOAT_LEVELS` plus this many levels, and
# ends with about `_FLOAT_LEVELS` less this many. The lighter levels are dropped.
_SPARE_LEVELS = 4
# In `GroupedLevels.shift`, this stands for no shift, as whole weights have.
_NO_SHIFT = 2**15 - 1
_NO_ITEMS = np.empty(0)


@public()
class Quantiles(Sketch, kind="quantiles"):
    """Estimates the median, other quantiles and the counts of ranges, for numbers of any size.

    The error is in the rank, which is a number's place in sorted order. With probability 99% a rank
    is off by at most `epsilon * total`, where `epsilon` is about `2.4 / k**0.94`. By default that
    is 0.86%, so the median given lies between the true 49.14th and 50.86th percentiles. That says
    little of p99.9: for tails there is `RelativeQuantiles`.

    This is the KLL sketch (Karnin, Lang and Liberty), as Apache DataSketches sizes it. It holds
    numbers as floats. The same seed, updates and merges give the same answer.

    Args:
      k: The sketch is exact up to a total of this many, and takes about `24 * k` bytes; 400 by
        default.
      epsilon: In place of k: the error allowed in a rank, as a share of the total.
      seed: Fixes which numbers are kept. Sketches with different seeds merge.

    >>> Quantiles().update(range(1, 102)).quantile(0.5)  # The truth is 51.
    Estimate(51.0, lower=51.0, upper=51.0)
    """

    def __init__(
        self, k: int | None = None, *, epsilon: float | None = None, seed: int = 0
    ) -> None:
        check_not_both(k=k, epsilon=epsilon)
        if epsilon is not None:
            k = _choose_k(check_share("epsilon", epsilon))
        self._k = check_integer("k", _DEFAULT_K if k is None else k, _MIN_K, _MAX_K)
        self._seed = check_seed(seed)
        self._levels = _Levels(sizes=np.zeros(1, np.int64), items=_NO_ITEMS, extremes=_NO_ITEMS)
        # None until it holds a sketch of DataSketches, which may have another k. From then on,
        # the least k of all the sketches that were compacted, which decides the error.
        self._min_k: int | None = None

    @property
    def parameters(self) -> dict[str, Any]:
        return {"k": self._k, "seed": self._seed} if self._seed else {"k": self._k}

    @property
    def max_bytes(self) -> int:
        # Each level is 2/3 as wide as the one above, which adds up to `3 * k` items of 8 bytes. The
        # rest is an allowance for the lowest levels, which have a minimum width.
        return 24 * self._k + 2048

    @property
    def total(self) -> Number:
        """How many numbers there were, or the sum of their weights."""
        return self._to_weight(self._levels.units)

    @property
    def max_error(self) -> Number:
        """How far off a rank or the count of a range can be, with probability 99%."""
        return self._to_weight(self._error_units)

    def update(self, items: Column, weights: Column | None = None) -> Self:
        """Add a column of numbers, leaving out missing ones, and return this sketch.

        Args:
          items: A list, or a NumPy, pandas or Arrow column.
          weights: How much each number counts. Without them each counts once.
        """
        values, counts = read_weighted_numbers(items, weights)
        if len(values):
            added = _Levels.from_values(values, counts, self._k, self._seed)
            self._levels = self._levels.merge(added, self._k, self._seed)
        return self

    def quantile(self, rank: float | str) -> Estimate:
        """Return the least number that a share of the numbers do not exceed, with bounds at 99%.

        Args:
          rank: That share: 0.5 or "p50" for the median. 0 and 1 give the minimum and maximum, as
            floats.
        """
        return self._estimate_quantiles([rank])[0]

    def count(self, low: float | None = None, high: float | None = None) -> Estimate:
        """Return how many numbers lie in a range, with bounds that hold at 99%.

        Args:
          low: The start of the range, which is included. None is no limit.
          high: The end of the range, which is not included. None is no limit.
        """
        start, end = check_interval(low, high)
        weight = self._to_weight(int(self._levels.count_between(np.array([start, end]))[0]))
        minimum, maximum = self._levels.extremes if self.total else (0, 0)
        holds_none = start > maximum or end <= minimum or start == end
        holds_all = start <= minimum and end > maximum
        if holds_none or holds_all:
            return make_exact_estimate(weight)
        error = self.max_error
        return Estimate(weight, max(weight - error, 0), min(weight + error, self.total))

    def equi_depth(self, buckets: int = 10) -> Buckets:
        """Return a histogram whose buckets hold about equally many numbers.

        Args:
          buckets: How many to make. Equal numbers share a bucket, so there may be fewer.
        """
        units = self._levels.units
        # The units before each bucket, so that its first number is at the next place.
        depths = compute_bucket_depths(units, check_integer("buckets", buckets, 1, _MAX_BUCKETS))
        return self._build_buckets(self._levels.find_items_at(depths + 1) if units else _NO_ITEMS)

    def equi_width(self, buckets: int = 10) -> Buckets:
        """Return a histogram of equally wide buckets, from the least number to the greatest.

        Args:
          buckets: How many to make.
        """
        numbers = np.arange(check_integer("buckets", buckets, 1, _MAX_BUCKETS))
        if not self.total:
            return self._build_buckets(_NO_ITEMS)
        minimum, maximum = self._levels.extremes
        if max(abs(minimum), abs(maximum)) < FLOAT_INTEGER_LIMIT:
            starts = Axis(minimum, maximum, buckets).find_edges(numbers)
        else:  # Their difference may overflow.
            shares = numbers / buckets
            starts = minimum * (1 - shares) + maximum * shares
        return self._build_buckets(np.clip(starts, minimum, maximum))

    def to_datasketches(self) -> bytes:
        """Return a KLL sketch of doubles for Apache DataSketches. The weights must be whole."""
        sizes, items, extremes, shift = self._levels
        if shift is not None:
            raise InputError("the KLL sketch of DataSketches takes only whole weights")
        # Nothing was compacted. That has a writer of its own, which takes a run for each group.
        if len(sizes) == 1:
            starts = np.array([0, len(items)])
            return get_only_value(_kll.write_single_level(starts, items, self._k))
        min_k = self._min_k or self._k
        return _kll.write_levels(_kll.KllContents(self._k, min_k, sizes, items, extremes))

    @property
    def _error_units(self) -> int:
        """The error of a rank in units, which is zero until a level has been compacted."""
        if len(self._levels.sizes) == 1:
            return 0
        return math.ceil(_compute_rank_error(self._min_k or self._k) * self._levels.units)

    def _to_weight(self, units: int) -> Number:
        shift = self._levels.shift
        return units if shift is None else float(np.ldexp(np.float64(units), shift))

    def _estimate_quantiles(self, ranks: Iterable[float | str]) -> list[Estimate]:
        """Return each rank's quantile, bounded by the numbers `_error_units` places from it."""
        shares = np.array([parse_rank(rank) for rank in ranks])
        if not self._levels.units:
            raise InputError("there is no quantile of no numbers")
        # The three lines are the estimates, the lower bounds and the upper bounds.
        offsets = self._error_units * np.array([[0], [-1], [1]])
        bounds = self._levels.find_items_at(ranks_to_places(shares, self._levels.units) + offsets)
        minimum, maximum = self._levels.extremes
        bounds[:, shares == 0] = minimum
        bounds[:, shares == 1] = maximum
        return [make_quantile_estimate(*triple) for triple in bounds.T.tolist()]

    def _build_buckets(self, starts: Array) -> Buckets:
        """Count the buckets that begin at these numbers. The last ends just above the maximum."""
        edges = np.append(np.unique(starts), np.nextafter(self._levels.extremes[1:], np.inf))
        counts = self._levels.count_between(edges)
        if self._levels.shift is not None:
            counts = np.ldexp(counts.astype(np.float64), self._levels.shift)
        return Buckets(edges, counts, self.max_error)

    def _describe_contents(self) -> str:
        median = f"; median {format_brief(float(self.quantile(0.5)))}" if self.total else ""
        return f"total {format_brief(self.total)}{median}"

    def _can_merge_across(self, other: Self) -> bool:
        """Allow another seed, and allow another `k` if either side has come from DataSketches."""
        return self._k == other._k or bool(self._min_k or other._min_k)

    def _merge(self, other: Self) -> None:
        self._levels = self._levels.merge(other._levels, self._k, self._seed)
        if self._min_k or other._min_k:
            # A sketch that is still exact adds no error, whatever its k.
            other_k = (other._min_k or other._k) if other._error_units else self._k
            self._min_k = min(self._min_k or self._k, other_k)

    def _dump_state(self) -> dict[str, Any]:
        state = self._levels._asdict() | {"least_k": self._min_k}
        return {name: value for name, value in state.items() if value is not None}

    def _load_state(self, state: dict[str, Any]) -> None:
        self._levels = _Levels.from_state(state, self._k)
        min_k = state.get("least_k")
        is_possible = min_k is None or (type(min_k) is int and _MIN_K <= min_k <= self._k)
        require(is_possible, "its least k is impossible")
        self._min_k = min_k


def estimate_quantiles(
    sketch: "Quantiles | RelativeQuantiles", ranks: Iterable[float | str]
) -> list[Estimate]:
    """Return the quantile of each rank, which is faster than asking for them one by one."""
    return sketch._estimate_quantiles(ranks)


def read_quantiles(data: bytes, item_type: str | None) -> Quantiles:
    """Read the bytes of a KLL sketch of Apache DataSketches.

    `item_type` names the type of its numbers. If it is None, that is inferred from the bytes.
    """
    contents = _kll.read(data, item_type)
    return restore_state(
        Quantiles(contents.k),
        sizes=contents.sizes,
        items=contents.items,
        extremes=contents.extremes,
        least_k=contents.least_k,
    )


def _compute_rank_error(k: int) -> float:
    """Return the 99% bound that DataSketches measured for the share of any range, or any rank."""
    # Both constants are those of its function `get_normalized_rank_error`.
    return float(2.446 / k**0.9433)


def _choose_k(epsilon: float) -> int:
    """Return the least k whose error in a rank is at most `epsilon`."""
    for k in range(_MIN_K, _MAX_K + 1):
        if _compute_rank_error(k) <= epsilon:
            return k
    raise ParameterError(f"epsilon must be at least {_compute_rank_error(_MAX_K):.2g}")


class _Levels(NamedTuple):
    """The levels of one sketch, which are never changed in place. The field names are stored."""

    # Level j has `sizes[j]` ascending items. `items` holds the levels one after another.
    sizes: Array
    items: Array
    # The least and the greatest of all numbers, or nothing if there were none.
    extremes: Array
    # With fractional weights, a unit weighs 2 to this power. Otherwise it weighs one.
    shift: int | None = None

    @classmethod
    def from_values(cls, values: Array, weights: Array | None, k: int, seed: int) -> "_Levels":
        """Sketch some numbers, as if each were written out once for every unit that it weighs.

        Each level is compacted only once, which errs less. What is left of the sorted numbers is
        then always evenly spaced, so it is enough to follow its first position and its count.

        If `weights` is None, each number is one unit.

        For example, with 11 units, a `k` of 3 and coins that are all 0:

            level 0 gets the positions 0 to 10,     and keeps the odd one out, 0
            level 1 gets the positions 1 3 5 7 9,   and keeps the odd one out, 1
            level 2 gets the positions 3 7,         and keeps both
        """
        # With weights, this has the running sum of the units up to and including each sorted
        # number.
        unit_ends = None
        shift = None
        total = len(values)
        if weights is None:
            values = np.sort(values) + 0.0  # Adding zero turns -0.0 into 0.0.
        else:
            order = np.argsort(values)
            values = values[order] + 0.0
            unit_ends, shift = _accumulate_units(weights[order])
            total = int(unit_ends[-1])
        # At most `k` of the numbers, which is enough to make the coins depend on the input.
        coin_items = values[:: len(values) // k + 1]
        first = 0
        count = total
        # For each level, the positions of the units that stay on it as items.
        level_positions: list[Array] = []
        while count > k:
            level = len(level_positions)
            odd = count % 2  # An odd item out stays on its level.
            level_positions.append(np.arange(first, first + odd))
            # Items on this level are `2**level` positions apart. Skip the odd one, and one more if
            # the coin says so.
            first += (odd + _toss_coin(seed, level + 1, total, coin_items)) << level
            count //= 2
        level_positions.append(first + (np.arange(count) << len(level_positions)))
        positions = np.concatenate(level_positions)
        if unit_ends is not None:
            positions = np.searchsorted(unit_ends, positions, "right")
        return cls(_count_items(level_positions), values[positions], values[[0, -1]], shift)

    @classmethod
    def from_state(cls, state: dict[str, Any], k: int) -> "_Levels":
        """Read and check stored levels."""
        sizes = read_array(state["sizes"], np.int64, None)
        shift = state.get("shift")
        require(0 < len(sizes) <= MAX_LEVELS and sizes.min() >= 0, "its levels are impossible")
        size = sum(sizes.tolist())
        require(size <= sum(compute_level_widths(k, len(sizes))), "its levels are overfull")
        require(len(sizes) == 1 or sizes[-1], "its top level is empty")
        # `_accumulate_units` gives shifts from about -1,114, for the least float, to about 857, for
        # a total of 1e270. These limits leave a margin on both sides.
        require(shift is None or (type(shift) is int and -1200 < shift < 960), "its unit is amiss")
        items = read_array(state["items"], np.float64, size)
        extremes = read_array(state["extremes"], np.float64, 2 if size else 0)
        levels = cls(sizes, items, extremes, shift)
        require(levels.units < 2**MAX_LEVELS, "its count overflows")
        if size:
            is_within = extremes[0] <= items.min() and items.max() <= extremes[1]
            require(np.isfinite(extremes).all() and is_within, "an item is out of range")
        is_sorted = all((level[1:] >= level[:-1]).all() for level in levels.split())
        require(is_sorted, "a level is unsorted")
        return levels

    @property
    def units(self) -> int:
        """The total weight, in units."""
        return sum(size << level for level, size in enumerate(self.sizes.tolist()))

    def split(self, shift: int = 0) -> list[Array]:
        """Return each level's items, with the levels renumbered for a unit of `2**shift`.

        A finer unit puts empty levels in front. A coarser one leaves out the levels whose items
        weigh less than that unit.
        """
        edges = [0, *np.cumsum(self.sizes).tolist()]
        levels = [self.items[start:end] for start, end in pairwise(edges)]
        lift = (self.shift or 0) - shift
        return [_NO_ITEMS] * lift + levels if lift >= 0 else levels[-lift:]

    def merge(self, other: "_Levels", k: int, seed: int) -> "_Levels":
        """Return the levels of both sketches together, compacted to fit `k`."""
        sides = [side for side in (self, other) if len(side.items)]
        if not sides:
            return self
        shift = None
        if any(side.shift is not None for side in sides):
            # Take the finer unit, unless the heaviest level is too far above it.
            finest = min(side.shift or 0 for side in sides)
            top = max((side.shift or 0) + len(side.sizes) for side in sides)
            shift = max(finest, top - _FLOAT_LEVELS - _SPARE_LEVELS)
        aligned = zip_longest(*(side.split(shift or 0) for side in sides), fillvalue=_NO_ITEMS)
        levels = [_merge_sorted(parts) for parts in aligned]
        total = sum(len(items) << level for level, items in enumerate(levels))
        if shift is None and total >= 2**MAX_LEVELS:
            raise _make_overflow_error(total)
        _compact(levels, k, seed, total % 2**64)
        # With fractional weights, the lightest levels are dropped and the unit grows to match, so
        # that the count of units cannot overflow. Fewer levels have less room, hence the second
        # compaction.
        negligible = len(levels) - (_FLOAT_LEVELS - _SPARE_LEVELS)
        if shift is not None and negligible > 0:
            levels = levels[negligible:]
            shift += negligible
            _compact(levels, k, seed, total % 2**64)
        ends = np.concatenate([side.extremes for side in sides])
        extremes = np.array([ends.min(), ends.max()])
        return _Levels(_count_items(levels), np.concatenate(levels), extremes, shift)

    def find_items_at(self, places: Array) -> Array:
        """Return the numbers at these places, which count units.

        A place at or beyond either end gives the true minimum or maximum, even if that was dropped.
        """
        items, units_before = self._sort_items()
        numbers = items[np.searchsorted(units_before[1:], places).clip(max=len(items) - 1)]
        minimum, maximum = self.extremes
        numbers[places >= units_before[-1]] = maximum
        numbers[places <= 1] = minimum
        return np.asarray(numbers)

    def count_between(self, edges: Array) -> Array:
        """Return the units from each of some ascending edges up to the next."""
        items, units_before = self._sort_items()
        return np.diff(units_before[np.searchsorted(items, edges)])

    def _sort_items(self) -> tuple[Array, Array]:
        """Return the items in order, and the units before each of them, followed by the total."""
        order = np.argsort(self.items, kind="stable")
        units = np.repeat(1 << np.arange(len(self.sizes)), self.sizes)[order]
        return self.items[order], np.append(0, np.cumsum(units))


def _count_items(levels: list[Array]) -> Array:
    return np.array([len(level) for level in levels])


def _merge_sorted(parts: tuple[Array, ...]) -> Array:
    filled = [part for part in parts if len(part)]
    return filled[0] if len(filled) == 1 else np.sort(np.concatenate(parts))


def _compact(levels: list[Array], k: int, seed: int, total: int) -> None:
    """Compact the lowest full level, in place, for as long as there are too many items.

    `total` is the number of units modulo 2**64, and only seeds the coins.
    """
    widths = compute_level_widths(k, len(levels))
    while sum(map(len, levels)) > sum(widths):
        level = next(j for j, items in enumerate(levels) if len(items) >= widths[j])
        if level + 1 == len(levels):
            levels.append(_NO_ITEMS)
            widths = compute_level_widths(k, len(levels))
        items = levels[level]
        odd = len(items) % 2
        promoted = items[odd + _toss_coin(seed, level, total, items) :: 2]
        levels[level] = items[:odd]
        levels[level + 1] = _merge_sorted((levels[level + 1], promoted))


def _accumulate_units(weights: Array) -> tuple[Array, int | None]:
    """Return the running sums of the weights in whole units, and the shift of the unit."""
    total = float(weights.sum(dtype=np.float64))
    is_integer = weights.dtype.kind == "i"
    if is_integer or (total < FLOAT_INTEGER_LIMIT and (weights == np.floor(weights)).all()):
        # The margin allows for the rounding of the total.
        if total >= 2**MAX_LEVELS - 2**20:
            raise _make_overflow_error(total)
        return np.cumsum(weights.astype(np.int64)), None
    # This leaves room for merges before a weight would overflow a float.
    if total > 1e270:
        raise WeightOverflowError("the weights add up to more than 1e270 (overflow)")
    # `frexp` gives the exponent of the next power of two above the total. The running sums are
    # rounded, and not each weight, so that the errors do not add up.
    shift = math.frexp(total)[1] - _UNIT_BITS
    return np.rint(np.cumsum(np.ldexp(weights, -shift))).astype(np.int64), shift


def _make_overflow_error(total: float) -> WeightOverflowError:
    return WeightOverflowError(
        f"whole weights add up to {total:.3g}, which overflows 2**{MAX_LEVELS}; scale them down"
    )


def _toss_coin(seed: int, level: int, total: int, items: Array) -> int:
    """Return 0 or 1. It depends on the items too, so that a job's parts do not all err one way."""
    checksum = int(items.view(np.uint64).sum())
    return mmh3.hash(struct.pack("<4Q", seed, level, total, checksum)) & 1


def _toss_coins(seed: int, level: int, totals: Array, checksums: Array) -> Array:
    """Return what `_toss_coin` would for each of many groups, given its checksum of items."""
    words = np.empty((len(totals), 4), np.uint64)
    words[:, 0] = seed
    words[:, 1] = level
    words[:, 2] = totals
    words[:, 3] = checksums
    # Each row becomes the 32 bytes that `_toss_coin` packs.
    payloads = words.view("V32").ravel().tolist()
    return np.fromiter(map(mmh3.hash, payloads), np.int64, len(totals)) & 1


class GroupedLevels(NamedTuple):
    """The `Quantiles` sketches of many groups of weighted numbers. The field names are stored.

    Each group has a run of distinct ascending `items`, and `units` says what each weighs. Below the
    top, a level holds at most one item. So bit j of an item's units says whether it is on level j,
    and the bits from `top` on count its copies on the top level.

    A group without items has no such sketch: it has no weight, or too much for a float to count.

    With a `top` of 2, an item of 9 units (binary 10 01) is once on level 0 and twice on level 2.
    """

    starts: Array
    items: Array
    units: Array
    # For each group: its top level, and the shift of its unit or else `_NO_SHIFT`.
    top: Array
    shift: Array
    extremes: Array  # In the shape (groups, 2): the least number, and the greatest.

    @classmethod
    def from_values(
        cls, empty: Quantiles, starts: Array, values: Array, weights: Array
    ) -> "GroupedLevels":
        """Sketch each run as one update of `empty` would, with the same coins."""
        totals = sum_runs(starts, weights.astype(np.float64))
        is_countable = np.repeat(totals < FLOAT_INTEGER_LIMIT, np.diff(starts))
        rows = np.flatnonzero((weights > 0) & is_countable)
        starts = filter_starts(starts, rows)
        values = values[rows].astype(np.float64) + 0.0
        weights = weights[rows].astype(np.float64)
        if (order := argsort_runs(starts, values)) is not None:
            values = values[order]
            weights = weights[order]

        is_fractional = flag_fractional_runs(starts, weights)
        shifts = np.where(is_fractional, np.frexp(totals)[1] - _UNIT_BITS, 0)
        scaled = np.ldexp(weights, -np.repeat(shifts, np.diff(starts)).astype(np.int32))
        running_sums = _accumulate_runs(as_readonly(starts), as_readonly(scaled))
        units, top = _compact_runs(empty, starts, values, np.rint(running_sums).astype(np.int64))

        filled = np.flatnonzero(np.diff(starts))
        extremes = np.zeros((len(totals), 2))
        extremes[filled] = values[np.column_stack([starts[filled], starts[filled + 1] - 1])]
        shifts = np.where(is_fractional, shifts, _NO_SHIFT).astype(np.int64)
        return cls(starts, values, units, top, shifts, extremes)._combine_duplicates()

    def to_sketch(self, empty: Quantiles) -> Quantiles:
        """Return the sketch of the only group that this holds."""
        top = self.top.item()
        shift = self.shift.item()
        levels = [self.items[(self.units >> level) & 1 > 0] for level in range(top)]
        levels.append(np.repeat(self.items, self.units >> top))
        return restore_state(
            empty,
            sizes=_count_items(levels),
            items=np.concatenate(levels),
            extremes=self.extremes[0],
            shift=None if shift == _NO_SHIFT else shift,
        )

    def estimate_quantiles(self, empty: Quantiles, ranks: Array) -> Array:
        """Return the estimates, lower bounds and upper bounds, in the shape (3, groups, ranks)."""
        totals = sum_runs(self.starts, self.units)[:, None]
        is_compacted = (self.top > 0)[:, None]
        errors = np.where(is_compacted, np.ceil(_compute_rank_error(empty._k) * totals), 0)
        minima = self.extremes[:, :1]
        maxima = self.extremes[:, 1:]
        bounds = []
        for sign in (0, -1, 1):
            places = ranks_to_places(ranks, totals) + sign * errors
            entries, _ = find_entries_at(self.starts, self.units, places)
            numbers = np.select(
                [ranks == 0, ranks == 1, places <= 1, places >= totals],
                [minima, maxima, minima, maxima],
                self.items[entries],
            )
            bounds.append(numbers)
        return np.array(bounds)

    def _combine_duplicates(self) -> "GroupedLevels":
        """Add up the units of each group's equal items, and drop the items that have none."""
        edges = find_equal_stretches(self.starts, self.items)
        units = sum_runs(edges, self.units)
        firsts = edges[:-1][units > 0]
        starts = filter_starts(self.starts, firsts)
        return self._replace(starts=starts, items=self.items[firsts], units=units[units > 0])


def _compact_runs(
    empty: Quantiles, starts: Array, values: Array, unit_ends: Array
) -> tuple[Array, Array]:
    """Compact runs of sorted numbers all at once, as `_Levels.from_values` does a single run.

    `unit_ends` are the running sums of each run's weights, in units. Return the units that each
    number is left with, and each run's top level.
    """
    sizes = np.diff(starts)
    groups = label_entries(starts)
    filled = np.flatnonzero(sizes)
    totals = np.zeros(len(sizes), np.int64)
    totals[filled] = unit_ends[starts[filled + 1] - 1]
    offsets_in_run = np.arange(len(values)) - starts[groups]
    # These are the `coin_items` of `_Levels.from_values`, and the checksum is that of `_toss_coin`.
    is_coin_item = offsets_in_run % (sizes // empty._k + 1)[groups] == 0
    checksums = sum_runs(starts, values.view(np.uint64) * is_coin_item)

    units = np.zeros(len(values), np.int64)
    # For each run: its top level so far, and the first position and the count of the items there.
    top = np.zeros_like(totals)
    first = np.zeros_like(totals)
    count = totals.copy()
    for level in range(MAX_LEVELS):
        overfull = np.flatnonzero(count > empty._k)
        if not len(overfull):
            break
        odd = count[overfull] % 2
        odd_runs = overfull[odd > 0]
        _add_units_at(as_readonly(starts), unit_ends, odd_runs, first[odd_runs], 1 << level, units)
        coins = _toss_coins(empty._seed, level + 1, totals[overfull], checksums[overfull])
        first[overfull] += (odd + coins) << level
        count[overfull] //= 2
        top[overfull] = level + 1

    # The top level's items are at the positions `first + i * 2**top`. So
    # `ceil((end - first) / 2**top)` of them lie before a number's end. The negations round up.
    items_before = (-((first[groups] - unit_ends) >> top[groups])).clip(0, count[groups])
    # A number has the items between its own end and the one before, which for a run's first number
    # is the start.
    copies = np.diff(items_before, prepend=0)
    copies[starts[filled]] = items_before[starts[filled]]
    units += copies << top[groups]
    return units, top


@kernel
def _accumulate_runs(starts: Array, weights: Array) -> Array:
    """Return the running sums of the weights, starting afresh in each run."""
    sums = weights.copy()
    for run in range(starts.size - 1):
        for entry in range(starts[run] + 1, starts[run + 1]):
            sums[entry] += sums[entry - 1]
    return sums


@kernel
def _add_units_at(
    starts: Array, unit_ends: Array, runs: Array, positions: Array, amount: int, units: Array
) -> None:
    """In each of `runs`, add `amount` to the units of the first entry that ends past a position."""
    for index, run in enumerate(runs):
        run_ends = unit_ends[starts[run] : starts[run + 1]]
        units[starts[run] + np.searchsorted(run_ends, positions[index], side="right")] += amount

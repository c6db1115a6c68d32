"""What the sketches of distributions give, for many small groups at once. None may be empty.

The KLL sketches of the weighted numbers of many small groups at once.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import mmh3
import numpy as np
import pyarrow as pa

from beam_sketch.core._arrow import from_nullable_numbers
from beam_sketch.core._hashing import hash_tuples
from beam_sketch.core._kernel import Array, as_readonly, kernel
from beam_sketch.core._keys import Keys
from beam_sketch.core._lookup import sort_by_code
from beam_sketch.core._results import GroupListing, KeyLists
from beam_sketch.core._runs import (
    DistinctKeys,
    argsort_runs,
    filter_starts,
    label_entries,
    rank_runs,
    select_runs,
    sizes_to_starts,
    sum_runs,
)
from beam_sketch.core._sketch import restore_state
from beam_sketch.sketches.distributions._haar import HaarSynopsis
from beam_sketch.sketches.distributions._histogram import (
    Histogram,
    bins_of,
    each_axis,
    edges_of,
    overlap,
)
from beam_sketch.sketches.distributions._quantiles import _UNIT_BITS, Quantiles, _rank_error
from beam_sketch.sketches.distributions._ranks import TIE_SLACK, depths_of, places_of
from beam_sketch.sketches.distributions._relative import RelativeQuantiles, interpolate
from beam_sketch.sketches.interchange._kll import write_single_level
from beam_sketch.sketches.shared._inputs import check_interval


def _sort_each(starts: Array, values: Array) -> None:
    """Runs of about one length become the lines of a matrix, which NumPy sorts very quickly."""
    sizes = np.diff(starts)
    bits = np.frexp(sizes - 1)[1]
    for bit in np.flatnonzero(np.bincount(bits)).tolist():
        runs = np.flatnonzero(bits == bit)
        entries, filled = select_runs(starts, runs)[0], np.arange(2**bit) < sizes[runs, None]
        lines = np.full(filled.shape, np.inf)
        lines[filled] = values[entries]
        lines.sort()
        values[entries] = lines[filled]


@kernel
def _reaching(starts: Array, weights: Array, wanted: Array) -> tuple[Array, Array]:
    """For each run and each of its `wanted` sums: the entry that reaches it, and the sum before.

    Entries without weight are passed over. A sum that is never reached gives the last entry.
    """
    entries, before = np.empty(wanted.shape, np.int64), np.zeros(wanted.shape)
    for run in range(starts.size - 1):
        for asked in range(wanted.shape[1]):
            entries[run, asked], seen = starts[run], 0.0
            for entry in range(starts[run], starts[run + 1]):
                if weights[entry] > 0:
                    entries[run, asked], before[run, asked] = entry, seen
                    seen += weights[entry]
                    if seen >= wanted[run, asked]:
                        break
    return entries, before


def _entries_reaching(starts: Array, weights: Array, wanted: Array) -> tuple[Array, Array]:
    floats = (as_readonly(array.astype(np.float64)) for array in (weights, wanted))
    return _reaching(as_readonly(starts), *floats)


class SortedRuns:
    """Each group's numbers in order, from which its quantiles are exact."""

    def __init__(self, starts: Array, values: Array, weights: Array | None = None) -> None:
        self._starts, self._counts = starts, np.diff(starts)
        self._values, self._weights = values.astype(np.float64) + 0.0, weights
        if weights is None:
            _sort_each(starts, self._values)
        elif (order := argsort_runs(starts, self._values)) is not None:
            self._values, self._weights = self._values[order], weights[order]
        ends = self._values[starts[:-1]], self._values[starts[1:] - 1]
        # Only a sketch's bounds allow for a number that a float may have rounded, and only a
        # sketch gives no answer.
        self.needs_sketch = np.maximum(-ends[0], ends[1]) >= 2**53
        if weights is not None:
            self.needs_sketch |= sum_runs(starts, weights > 0) == 0

    def find_quantiles(self, ranks: Array) -> tuple[Array, Array]:
        """The quantiles, a row for each group, and the most that each can be.

        The two differ only at a tie that the rounding of fractional weights leaves open.
        """
        starts, weights = self._starts, self._weights
        if weights is None:
            places = places_of(ranks, self._counts[:, None]).clip(1)
            found = self._values[starts[:-1, None] + places - 1]
            return found, found
        totals = sum_runs(starts, weights.astype(np.float64))[:, None]
        rounds = (totals >= 2**53) | (sum_runs(starts, weights != np.floor(weights)) > 0)[:, None]
        wanted = np.where(ranks < 1, ranks * totals, np.inf)
        lowest = wanted * (1 - np.where(rounds, TIE_SLACK, 2.0**-51))
        found = self._values[_entries_reaching(starts, weights, lowest)[0]]
        if not rounds.any():
            return found, found
        highest = np.where(rounds, wanted * (1 + TIE_SLACK), lowest)
        return found, self._values[_entries_reaching(starts, weights, highest)[0]]

    def combine_duplicates(self) -> tuple[Array, Array, Array | None]:
        """Return the runs, the numbers and their weights. Weighted ones stand once, if above 0."""
        if self._weights is None:
            return self._starts, self._values, None
        kept = np.flatnonzero(self._weights > 0)
        starts, values = filter_starts(self._starts, kept), self._values[kept]
        edges = _edges_of_equals(starts, values)
        sums = sum_runs(edges, self._weights[kept])
        return filter_starts(starts, edges[:-1]), values[edges[:-1]], sums

    def to_datasketches(self, k: int) -> tuple[pa.Array, Array]:
        """KLL sketches, and which groups are too heavy to be written without a sketch."""
        weights = np.ones(len(self._values)) if self._weights is None else self._weights
        totals = sum_runs(self._starts, weights)
        left = (totals > k) | (sum_runs(self._starts, weights != np.floor(weights)) > 0)
        repeats = np.where(np.repeat(left, self._counts), 0, weights).astype(np.int64)
        starts = sizes_to_starts(sum_runs(self._starts, repeats))
        return write_single_level(starts, np.repeat(self._values, repeats), k), left

    def list_equi_depth(self, buckets: int) -> GroupListing:
        if self._weights is not None:
            return GroupListing.for_unanswered(len(self._counts))
        places = depths_of(self._counts[:, None], buckets)
        values, firsts = self._values, np.ones(len(self._values), bool)
        firsts[1:] = values[1:] != values[:-1]
        firsts[self._starts[:-1]] = True
        # A bucket begins with the first of some equal numbers.
        leaders = np.maximum.accumulate(np.arange(len(values)) * firsts)
        begins = leaders[(self._starts[:-1, None] + places).ravel()]
        begins = begins[np.diff(begins, prepend=-1) > 0]
        ends, edges = np.append(begins[1:], len(values)), filter_starts(self._starts, begins)
        high = values[ends.clip(max=len(values) - 1)]
        high[edges[1:] - 1] = np.nextafter(values[self._starts[1:] - 1], np.inf)
        counts = dict.fromkeys(("count", "lower", "upper"), ends - begins)
        listing = GroupListing(
            label_entries(edges), {"low": values[begins], "high": high, **counts}
        )
        return listing.leave_unanswered(self.needs_sketch)


def _edges_of_equals(starts: Array, values: Array) -> Array:
    """Cut each run into stretches of equal values, and return where those start and end."""
    is_edge = np.ones(len(values) + 1, bool)
    is_edge[1:-1] = values[1:] != values[:-1]
    is_edge[starts] = True
    return np.flatnonzero(is_edge)


class GroupedBuckets(NamedTuple):
    """The state of a `RelativeQuantiles` for each group: its buckets, in order."""

    starts: Array
    lows: Array
    highs: Array
    counts: Array

    @classmethod
    def from_sorted_runs(cls, empty: RelativeQuantiles, ordered: SortedRuns) -> "GroupedBuckets":
        starts, values, weights = ordered.combine_duplicates()
        edges = _edges_of_equals(starts, empty._buckets(values))
        counts = np.diff(edges) if weights is None else sum_runs(edges, weights)
        lows, highs = values[edges[:-1]], values[edges[1:] - 1]
        return cls(filter_starts(starts, edges[:-1]), lows, highs, counts)

    def combine(self, empty: RelativeQuantiles) -> "GroupedBuckets":
        """Merge the buckets of several states, which stand in each run in any order."""
        order = argsort_runs(self.starts, self.lows)
        lows, highs, counts = self[1:] if order is None else (part[order] for part in self[1:])
        edges = _edges_of_equals(self.starts, empty._buckets(lows))
        firsts = edges[:-1]
        highs, counts = np.maximum.reduceat(highs, firsts), sum_runs(edges, counts)
        return GroupedBuckets(filter_starts(self.starts, firsts), lows[firsts], highs, counts)

    @property
    def needs_sketch(self) -> Array:
        """Which groups have a number or a total that a float may round, as a sketch allows for."""
        ends = -self.lows[self.starts[:-1]], self.highs[self.starts[1:] - 1]
        return np.asarray(np.max([*ends, sum_runs(self.starts, self.counts)], axis=0) >= 2**53)

    def estimate_quantiles(self, ranks: Array) -> Array:
        """The estimates, lower and upper bounds, each with a row for each group."""
        starts, lows, highs, counts = self
        totals = sum_runs(starts, counts)[:, None]
        if counts.dtype.kind == "i":
            places = places_of(ranks, totals).clip(1, totals)
            first, before = _entries_reaching(starts, counts, places)
            last = first
        else:
            places = ranks * totals
            first, before = _entries_reaching(starts, counts, places * (1 - TIE_SLACK))
            last, _ = _entries_reaching(starts, counts, places * (1 + TIE_SLACK))
        estimates = interpolate(lows[first], highs[first], counts[first], places - before)
        found = np.array([estimates, lows[first], highs[last]])
        found[:, :, ranks == 0] = lows[starts[:-1], None]
        found[:, :, ranks == 1] = highs[starts[1:] - 1, None]
        return found


def snap_to_bins(
    empty: Histogram | HaarSynopsis, starts: Array, points: Sequence[Array], weights: Array
) -> tuple[Array, list[Array], Array, Array]:
    """Return each group's filled cells: their runs, a point in each, and their weights.

    Last come the groups whose sketch would keep less than those cells, or refuse a number.
    """
    axes = empty._axes if isinstance(empty, Histogram) else (empty._axis,)
    pairs = zip(points, axes, strict=True)
    bins = [bins_of(values.astype(np.float64, copy=False), *axis) for values, axis in pairs]
    cells = np.ravel_multi_index([line + 1 for line in bins], [axis[2] + 2 for axis in axes])
    firsts, sums, edges = _summed(starts, cells, weights)
    corners = [
        np.where(line[firsts] < 0, np.nextafter(axis[0], -np.inf), edges_of(line[firsts], *axis))
        for line, axis in zip(bins, axes, strict=True)
    ]
    left = np.zeros(len(starts) - 1, bool)
    if isinstance(empty, HaarSynopsis):
        # A filled bin has a coefficient on each level.
        terms = np.minimum(np.diff(edges) * (empty._bins.bit_length() - 1), empty._bins - 1)
        outside = sum_runs(starts, (bins[0] < 0) | (bins[0] == empty._bins)) > 0
        left = outside | (terms > empty._terms)
    return edges, corners, sums, left


def count_range_per_group(
    starts: Array, values: Array, weights: Array | None, low: float | None, high: float | None
) -> Array:
    """How many of each group's numbers lie in a range, or their weight."""
    start, end = check_interval(low, high)
    numbers = values.astype(np.float64, copy=False)
    inside = (start <= numbers) & (numbers < end)
    return sum_runs(starts, inside if weights is None else inside * weights).astype(float)


def list_cells_per_group(
    empty: Histogram, starts: Array, points: Sequence[Array], weights: Array
) -> GroupListing:
    bins = _bins(empty, points)
    cells = np.ravel_multi_index(bins, empty._counts.shape)
    firsts, counts, edges = _summed(starts, cells, weights)
    ends: list[Keys | KeyLists] = []
    for side in (0, 1):
        own = [empty._edges(axis)[line[firsts] + side] for axis, line in enumerate(bins)]
        # JSON has no infinity, so the open end of a range is None.
        parts = [Keys(from_nullable_numbers(line, np.isinf(line))) for line in own]
        ends.append(parts[0] if len(parts) == 1 else KeyLists.from_parts(parts))
    return GroupListing(label_entries(edges), {"low": ends[0], "high": ends[1], "count": counts})


def estimate_range_per_group(
    empty: Histogram, starts: Array, points: Sequence[Array], weights: Array, low: Any, high: Any
) -> list[Array]:
    """The estimate and the bounds of `Histogram.count`, for each group."""
    axes, found = len(points), [weights if weights.size else np.ones(starts[-1])] * 3
    ranges = map(check_interval, each_axis("low", low, axes), each_axis("high", high, axes))
    for axis, (line, ends) in enumerate(zip(_bins(empty, points), ranges, strict=True)):
        shares = overlap(empty._edges(axis), *ends)
        found = [own * share[line] for own, share in zip(found, shares, strict=True)]
    return [sum_runs(starts, own) for own in found]


def list_wavelets_per_group(
    empty: HaarSynopsis, starts: Array, values: Array, weights: Array
) -> GroupListing:
    bins = bins_of(values.astype(np.float64, copy=False), *empty._axis)
    outside = sum_runs(starts, (bins < 0) | (bins == empty._bins)) > 0
    leaves = bins.clip(0, empty._bins - 1) + empty._bins
    firsts, sums, edges = _summed(starts, leaves, weights)
    nodes, owners, levels = leaves[firsts], label_entries(edges), []
    while len(nodes) and nodes[0] > 1:
        parents = nodes >> 1
        new = np.append(True, (parents[1:] != parents[:-1]) | (owners[1:] != owners[:-1]))
        runs = np.flatnonzero(new)
        differences = np.add.reduceat(np.where(nodes & 1, -sums, sums), runs)
        nodes, owners, sums = parents[runs], owners[runs], np.add.reduceat(sums, runs)
        levels.append((owners, nodes, differences))
    if not levels:
        return GroupListing.for_unanswered(len(outside))
    owners, nodes, differences = map(np.concatenate, zip(*reversed(levels), strict=True))
    order, edges = sort_by_code(owners, len(outside))
    nodes, differences = nodes[order], differences[order]
    spans = empty._spans(nodes)
    kept, edges = rank_runs(edges, empty._terms, np.abs(differences) / spans**0.5, nodes)
    kept.sort()
    begins = nodes[kept] * spans[kept] - empty._bins
    low, high = (edges_of(own, *empty._axis) for own in (begins, begins + spans[kept]))
    columns = {"low": low, "high": high, "difference": differences[kept]}
    return GroupListing(label_entries(edges), columns).leave_unanswered(outside)


def _bins(empty: Histogram, points: Sequence[Array]) -> list[Array]:
    pairs = zip(points, empty._axes, strict=True)
    return [bins_of(values.astype(np.float64, copy=False), *axis) + 1 for values, axis in pairs]


def _summed(starts: Array, cells: Array, weights: Array) -> tuple[Array, Array, Array]:
    """Each group's cells that have weight, in order: a row of each, its weight, and their runs."""
    distinct = DistinctKeys.from_runs(starts, hash_tuples([cells.view(np.uint64)]))
    sums, order = (
        distinct.sum_weights(weights),
        argsort_runs(distinct.starts, cells[distinct.first_rows]),
    )
    firsts, sums = (own if order is None else own[order] for own in (distinct.first_rows, sums))
    kept = np.flatnonzero(sums)
    return firsts[kept], sums[kept], filter_starts(distinct.starts, kept)


# Stands for no shift, which is that of whole weights.
_WHOLE = 2**15 - 1


@kernel
def _running_sums(starts: Array, weights: Array) -> Array:
    sums = weights.copy()
    for run in range(starts.size - 1):
        for entry in range(starts[run] + 1, starts[run + 1]):
            sums[entry] += sums[entry - 1]
    return sums


@kernel
def _add_at_places(
    starts: Array, ends: Array, runs: Array, places: Array, bit: int, units: Array
) -> None:
    """For each of some runs, add `bit` to the units of the first entry that ends past a place."""
    for at, run in enumerate(runs):
        found = np.searchsorted(ends[starts[run] : starts[run + 1]], places[at], side="right")
        units[starts[run] + found] += bit


class GroupedLevels(NamedTuple):
    """For each group, the distinct items of its sketch in order, and the units that each has.

    Bit `j` of those says whether the item is the one on level `j`, and the bits from `top` on
    count its copies on the top level. A group without items has no such sketch.
    """

    starts: Array
    items: Array
    units: Array
    # For each group: its top level, the shift of its unit, and its least and greatest number.
    top: Array
    shift: Array
    extremes: Array

    @classmethod
    def from_values(
        cls, empty: Quantiles, starts: Array, values: Array, weights: Array
    ) -> "GroupedLevels":
        """Do for each group what `Compactors.of` does, with the same coins."""
        totals = sum_runs(starts, weights.astype(np.float64))
        kept = np.flatnonzero((weights > 0) & np.repeat(totals < 2**53, np.diff(starts)))
        starts, values = filter_starts(starts, kept), values[kept].astype(np.float64) + 0.0
        weights, sizes = weights[kept].astype(np.float64), np.diff(starts)
        if (order := argsort_runs(starts, values)) is not None:
            values, weights = values[order], weights[order]
        owners, is_whole = (
            label_entries(starts),
            sum_runs(starts, weights != np.floor(weights)) == 0,
        )
        shift = np.where(is_whole, 0, np.frexp(totals)[1] - _UNIT_BITS)
        scaled = as_readonly(np.ldexp(weights, -shift[owners].astype(np.int32)))
        ends = np.rint(_running_sums(as_readonly(starts), scaled)).astype(np.int64)

        filled, total = np.flatnonzero(sizes), np.zeros(len(sizes), np.int64)
        total[filled], extremes = ends[starts[filled + 1] - 1], np.zeros((len(sizes), 2))
        extremes[filled] = values[np.column_stack([starts[filled], starts[filled + 1] - 1])]
        is_sampled = (np.arange(len(values)) - starts[owners]) % (sizes // empty._k + 1)[
            owners
        ] == 0
        contents = sum_runs(starts, values.view(np.uint64) * is_sampled)
        units = np.zeros(len(values), np.int64)
        first, count, top = np.zeros_like(total), total.copy(), np.zeros_like(total)
        for level in range(53):
            groups = np.flatnonzero(count > empty._k)
            if not len(groups):
                break
            odd = count[groups] % 2
            left_over = groups[odd > 0]
            _add_at_places(
                as_readonly(starts), ends, left_over, first[left_over], 1 << level, units
            )
            coins = _coins(empty._seed, level + 1, total[groups], contents[groups])
            first[groups] += (odd + coins) << level
            count[groups], top[groups] = count[groups] // 2, level + 1

        # How many of the evenly spaced items of the top level lie before each end.
        before = (-((first[owners] - ends) >> top[owners])).clip(0, count[owners])
        copies = np.diff(before, prepend=0)
        copies[starts[filled]] = before[starts[filled]]
        units += copies << top[owners]
        shift = np.where(is_whole, _WHOLE, shift).astype(np.int64)
        return cls(starts, values, units, top, shift, extremes)._distinct()

    def _distinct(self) -> "GroupedLevels":
        edges = _edges_of_equals(self.starts, self.items)
        units = sum_runs(edges, self.units)
        firsts = edges[:-1][units > 0]
        starts = filter_starts(self.starts, firsts)
        return self._replace(starts=starts, items=self.items[firsts], units=units[units > 0])

    def to_sketch(self, empty: Quantiles) -> Quantiles:
        """Make the sketch of the one group that this holds."""
        top, shift = self.top.item(), self.shift.item()
        levels = [self.items[self.units >> level & 1 > 0] for level in range(top)]
        levels.append(np.repeat(self.items, self.units >> top))
        return restore_state(
            empty,
            sizes=np.array(list(map(len, levels))),
            items=np.concatenate(levels),
            extremes=self.extremes[0],
            shift=None if shift == _WHOLE else shift,
        )

    def estimate_quantiles(self, empty: Quantiles, ranks: Array) -> Array:
        """The estimates, lower and upper bounds, each with a row for each group."""
        totals = sum_runs(self.starts, self.units)[:, None]
        errors = np.ceil(_rank_error(empty._k) * totals) * (self.top > 0)[:, None]
        least, most, found = self.extremes[:, :1], self.extremes[:, 1:], []
        for side in (0, -1, 1):
            places = places_of(ranks, totals) + side * errors
            items = self.items[_entries_reaching(self.starts, self.units, places)[0]]
            items = np.where(places <= 1, least, np.where(places >= totals, most, items))
            found.append(np.where(ranks == 0, least, np.where(ranks == 1, most, items)))
        return np.array(found)


def _coins(seed: int, level: int, totals: Array, contents: Array) -> Array:
    words = np.empty((len(totals), 4), np.uint64)
    words[:, 0], words[:, 1], words[:, 2], words[:, 3] = seed, level, totals, contents
    payloads = words.view("V32").ravel().tolist()
    return np.fromiter(map(mmh3.hash, payloads), np.int64, len(totals)) & 1

"""The KLL sketches of the weighted numbers of many small groups at once."""

from typing import NamedTuple

import mmh3
import numpy as np

from beam_sketch.core._kernel import Array, frozen, kernel
from beam_sketch.core._runs import order_within, owners_of, starts_among, sums_of
from beam_sketch.core._states import restore_state
from beam_sketch.sketches.distributions._kll import _UNIT_BITS
from beam_sketch.sketches.distributions._of_each import _edges_of_equals, _entries_reaching
from beam_sketch.sketches.distributions._quantiles import Quantiles, _rank_error
from beam_sketch.sketches.distributions._ranks import places_of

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


class GroupLevels(NamedTuple):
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
    def of(cls, empty: Quantiles, starts: Array, values: Array, weights: Array) -> "GroupLevels":
        """Do for each group what `Compactors.of` does, with the same coins."""
        totals = sums_of(starts, weights.astype(np.float64))
        kept = np.flatnonzero((weights > 0) & np.repeat(totals < 2**53, np.diff(starts)))
        starts, values = starts_among(starts, kept), values[kept].astype(np.float64) + 0.0
        weights, sizes = weights[kept].astype(np.float64), np.diff(starts)
        if (order := order_within(starts, values)) is not None:
            values, weights = values[order], weights[order]
        owners, is_whole = owners_of(starts), sums_of(starts, weights != np.floor(weights)) == 0
        shift = np.where(is_whole, 0, np.frexp(totals)[1] - _UNIT_BITS)
        scaled = frozen(np.ldexp(weights, -shift[owners].astype(np.int32)))
        ends = np.rint(_running_sums(frozen(starts), scaled)).astype(np.int64)

        filled, total = np.flatnonzero(sizes), np.zeros(len(sizes), np.int64)
        total[filled], extremes = ends[starts[filled + 1] - 1], np.zeros((len(sizes), 2))
        extremes[filled] = values[np.column_stack([starts[filled], starts[filled + 1] - 1])]
        is_sampled = (np.arange(len(values)) - starts[owners]) % (sizes // empty._k + 1)[
            owners
        ] == 0
        contents = sums_of(starts, values.view(np.uint64) * is_sampled)
        units = np.zeros(len(values), np.int64)
        first, count, top = np.zeros_like(total), total.copy(), np.zeros_like(total)
        for level in range(53):
            groups = np.flatnonzero(count > empty._k)
            if not len(groups):
                break
            odd = count[groups] % 2
            left_over = groups[odd > 0]
            _add_at_places(frozen(starts), ends, left_over, first[left_over], 1 << level, units)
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

    def _distinct(self) -> "GroupLevels":
        edges = _edges_of_equals(self.starts, self.items)
        units = sums_of(edges, self.units)
        firsts = edges[:-1][units > 0]
        starts = starts_among(self.starts, firsts)
        return self._replace(starts=starts, items=self.items[firsts], units=units[units > 0])

    def sketch(self, empty: Quantiles) -> Quantiles:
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

    def quantiles(self, empty: Quantiles, ranks: Array) -> Array:
        """The estimates, lower and upper bounds, each with a row for each group."""
        totals = sums_of(self.starts, self.units)[:, None]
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

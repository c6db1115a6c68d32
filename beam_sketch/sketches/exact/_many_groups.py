"""What the exact sketches give, for many small groups at once. No group may be empty."""

from typing import NamedTuple

import numpy as np

from beam_sketch.core._arrow import from_nullable_numbers, from_numbers
from beam_sketch.core._kernel import Array, as_readonly
from beam_sketch.core._keys import Keys
from beam_sketch.core._results import GroupListing
from beam_sketch.core._runs import (
    DistinctKeys,
    label_entries,
    rank_runs,
    sum_runs,
    to_sortable_bits,
)
from beam_sketch.core._times import format_iso_times
from beam_sketch.sketches.exact._latest import LastItems, LatestValues, latest_rows
from beam_sketch.sketches.exact._missing_ids import MissingIds
from beam_sketch.sketches.exact._statistics import LONGEST_RUN, exact_sums


def list_statistics_per_group(starts: Array, values: Array) -> GroupListing:
    """A row of `Statistics` for each group, but for those whose answers might overflow."""
    too_long = np.diff(starts) > LONGEST_RUN
    if too_long.any():
        values = values * ~np.repeat(too_long, np.diff(starts))
    return GroupedSums.from_values(starts, values).list_statistics().leave_unanswered(too_long)


class GroupedSums(NamedTuple):
    """The state of a `Statistics` for each group."""

    counts: Array
    least: Array
    most: Array
    # Python's integers, which are to be divided by 2**shift and by its square.
    sums: Array
    squares: Array
    shifts: Array

    @classmethod
    def from_values(cls, starts: Array, values: Array) -> "GroupedSums":
        """Add up runs of at most `LONGEST_RUN` numbers."""
        least, most = (end.reduceat(values, starts[:-1]) + 0 for end in (np.minimum, np.maximum))
        sums, squares, exponents = exact_sums(starts, values)
        if exponents.max() > 0:
            up = np.maximum(exponents, 0).astype(object)
            sums, squares = sums << up, squares << 2 * up
        return cls(np.diff(starts), least, most, sums, squares, np.maximum(-exponents, 0))

    def combine(self, starts: Array) -> "GroupedSums":
        """Merge each run of states."""
        firsts = starts[:-1]
        shifts = np.maximum.reduceat(self.shifts, firsts)
        up = (np.repeat(shifts, np.diff(starts)) - self.shifts).astype(object)
        return GroupedSums(
            sum_runs(starts, self.counts),
            np.minimum.reduceat(self.least, firsts),
            np.maximum.reduceat(self.most, firsts),
            sum_runs(starts, self.sums << up),
            sum_runs(starts, self.squares << 2 * up),
            shifts,
        )

    def to_lowest_terms(self) -> "GroupedSums":
        """Cancel powers of two, as a shift otherwise tells the size of the least number."""
        if not self.shifts.any():
            return self
        limit = 1 << self.shifts.astype(object)
        zeros = _trailing_zeros(self.sums | limit), _trailing_zeros(self.squares | limit * limit)
        down = np.minimum(zeros[0], zeros[1] // 2)
        bits = down.astype(object)
        return self._replace(
            sums=self.sums >> bits, squares=self.squares >> 2 * bits, shifts=self.shifts - down
        )

    def list_statistics(self) -> GroupListing:
        """A group whose answers might overflow is left to its sketch."""
        counts, is_float = self.counts, self.least.dtype.kind == "f"
        largest = np.maximum(-self.least.astype(float), self.most)
        large = largest > (1e150 if is_float else 2.0**62 / counts)
        sums, squares = self.sums, self.squares
        if large.any():
            sums, squares = np.where(large, 0, sums), np.where(large, 0, squares)
        n = counts.astype(object)
        spread, total, pairs = n * squares - sums * sums, sums, np.maximum(n * (n - 1), 1)
        if is_float:
            down = self.shifts.astype(object)
            total, n, pairs = sums / (1 << down), n << down, pairs << 2 * down
        # Python divides its integers with one rounding.
        variance = from_nullable_numbers((spread / pairs).astype(float), counts == 1)
        columns: dict[str, Array | Keys] = {
            "count": counts,
            "sum": total.astype(self.least.dtype),
            "mean": (sums / n).astype(float),
            "variance": Keys(variance),
            "min": self.least,
            "max": self.most,
        }
        return GroupListing(np.arange(len(counts)), columns).leave_unanswered(large)


def _trailing_zeros(integers: Array) -> Array:
    return np.fromiter(map(int.bit_length, integers & -integers), np.int64, len(integers)) - 1


def list_last_statistics_per_group(
    empty: LastItems, starts: Array, values: Array, order: Array
) -> GroupListing:
    """The statistics of each group's last numbers."""
    if np.diff(starts).max() > empty._size:
        kept, starts = find_last_rows_per_group(empty, starts, values, order)
        values = values[kept]
    return list_statistics_per_group(starts, values)


def find_last_rows_per_group(
    empty: LastItems, starts: Array, values: Array, order: Array
) -> tuple[Array, Array]:
    """The rows that each group's sketch keeps, the last first, and their runs."""
    hashes, times = Keys(from_numbers(values)).hashes, to_sortable_bits(order[0])
    return rank_runs(starts, empty._size, times, ~hashes, order[1])


def find_latest_rows_per_group(
    starts: Array, keys: Keys, order: Array, values: Array
) -> tuple[Array, Array]:
    """The latest row of each group's keys, and their runs."""
    distinct = DistinctKeys.from_runs(starts, keys.hashes)
    rows = latest_rows(distinct.codes, distinct.first_rows, as_readonly(order), as_readonly(values))
    return rows, distinct.starts


def list_latest_values_per_group(
    empty: LatestValues, starts: Array, keys: Keys, order: Array, values: Array, dated: bool
) -> GroupListing:
    rows, starts = find_latest_rows_per_group(starts, keys, order, values)
    owners, times = label_entries(starts), order[0, rows]
    later = (times[1:] > times[:-1]) | (owners[1:] != owners[:-1])
    if not later.all():
        ranks = np.lexsort((keys.hashes[rows], values[rows], order[1, rows], times, owners))
        rows, times = rows[ranks], times[ranks]
    time = Keys(format_iso_times(times // 1000)) if dated else times
    listing = GroupListing(owners, {"item": keys.take(rows), "value": values[rows], "time": time})
    return listing.leave_unanswered(np.diff(starts) > empty._size)


def list_missing_ids_per_group(empty: MissingIds, starts: Array, ids: Array) -> GroupListing:
    """A group whose sketch would refuse its ids, or could not tell, is left to that."""
    size, counts = empty._last - empty._first + 1, np.diff(starts)
    wrong = (ids < empty._first) | (ids > empty._last) | (ids != np.floor(ids))
    wrong |= ids.dtype.kind == "f" and np.abs(ids) > 2**53
    told = (sum_runs(starts, wrong) == 0) & (counts <= size) & (counts >= size - empty._k)
    groups, rows = np.flatnonzero(told), np.repeat(told, counts)
    if not len(groups):
        return GroupListing.for_unanswered(len(counts))
    absent = np.ones((len(groups), size), bool)
    lines = np.repeat(np.arange(len(groups)), counts[groups])
    absent[lines, ids[rows].astype(np.int64) - empty._first] = False
    told[groups] = absent.sum(axis=1) == size - counts[groups]
    lines, places = np.nonzero(absent)
    return GroupListing(groups[lines], {"id": places + empty._first}).leave_unanswered(~told)

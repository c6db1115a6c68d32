"""Rows in a canonical order, for sketches that keep their values while there are few."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from beam_sketch.core._format import order_by_hash
from beam_sketch.core._hashing import hash_tuples
from beam_sketch.core._kernel import Array
from beam_sketch.core._keys import Keys
from beam_sketch.core._runs import DistinctKeys, filter_starts, sizes_to_starts, sum_runs
from beam_sketch.plan.rows._rows import RequiredColumns, Rows
from beam_sketch.plan.state._saved_layouts import ReducedRows


class SortedRows(NamedTuple):
    # The rows, by their numbers. The first of some equal ones stands for them all.
    rows: Array
    # How many distinct ones each group has.
    distinct: Array


def sort_rows(starts: Array, hashes: Array) -> SortedRows:
    """Order each group's rows by a hash of all that is kept of them."""
    distinct = DistinctKeys.from_runs(starts, hashes)
    order = order_by_hash(distinct.starts, hashes[distinct.first_rows])
    rows = np.repeat(distinct.first_rows[order], distinct.sum_weights()[order])
    return SortedRows(rows, np.diff(distinct.starts))


def hash_cells(column: Keys) -> Array:
    """Hash a column that may have gaps, all of which get one hash of their own."""
    missing = column.find_missing()
    return column.hashes if missing is None else np.where(missing, np.uint64(0), column.hashes)


def take_columns(rows: Rows, names: Sequence[str], chosen: Array) -> Rows:
    """Take some rows of these columns of keys, without their times, ids or other columns."""
    return Rows(len(chosen), {name: rows.columns[name].take(chosen) for name in names}, {})


def keep_table(fields: Sequence[str], most: int, rows: Rows, starts: Array) -> ReducedRows:
    """For a sketch that counts whole rows, if they have no gap and up to `most` are distinct."""
    key = rows.join_keys(fields)
    ordered, gaps = sort_rows(starts, key.hashes), key.find_missing()
    left = ordered.distinct > most
    if gaps is not None:
        left |= sum_runs(starts, gaps) > 0
    return ReducedRows(take_columns(rows, fields, ordered.rows), starts, left)


def keep_counts(
    needs: RequiredColumns, most: int, keeps_zeros: bool, rows: Rows, starts: Array
) -> ReducedRows:
    """For a sketch that has the total weight of each key, while there are up to `most` keys."""
    if needs.weight is None:
        return keep_table(needs.keys, most, rows, starts)
    hashes, weights = rows.join_keys(needs.keys).hashes, rows.numbers[needs.weight]
    distinct = DistinctKeys.from_runs(starts, hashes)
    order, starts_after = (
        order_by_hash(distinct.starts, hashes[distinct.first_rows]),
        distinct.starts,
    )
    chosen, sums = distinct.first_rows[order], distinct.sum_weights(weights)[order]
    if not keeps_zeros:
        weighty = np.flatnonzero(sums)
        chosen, sums = chosen[weighty], sums[weighty]
        starts_after = filter_starts(starts_after, weighty)
    left = np.diff(starts_after) > most
    if weights.min() < 0:
        # Such a sketch also knows how much weight has cancelled. The first key gains and loses it.
        cancelled = sum_runs(starts_after, sums.clip(max=0)) - sum_runs(starts, weights.clip(max=0))
        places, amounts = np.repeat(starts_after[:-1], 2), np.column_stack([cancelled, -cancelled])
        chosen = np.insert(chosen, places, chosen[places])
        sums = np.insert(sums, places, amounts.ravel())
        starts_after = sizes_to_starts(np.diff(starts_after) + 2)
    kept = take_columns(rows, needs.keys, chosen)
    kept.numbers[needs.weight] = sums
    return ReducedRows(kept, starts_after, left)


def keep_events(needs: RequiredColumns, rows: Rows, starts: Array) -> ReducedRows:
    """For a sketch that has the total weight of each key at each time and sequence number."""
    assert rows.times is not None
    clock = [rows.times, *([] if needs.sequence is None else [rows.numbers[needs.sequence]])]
    hashes = hash_tuples(
        [rows.join_keys(needs.keys).hashes, *(part.view(np.uint64) for part in clock)]
    )
    if needs.weight is None:
        kept = rows.take(sort_rows(starts, hashes).rows)
    else:
        distinct = DistinctKeys.from_runs(starts, hashes)
        order = order_by_hash(distinct.starts, hashes[distinct.first_rows])
        sums = distinct.sum_weights(rows.numbers[needs.weight])[order]
        weighty = np.flatnonzero(sums)
        kept = rows.take(distinct.first_rows[order][weighty])
        kept.numbers[needs.weight], starts = sums[weighty], filter_starts(distinct.starts, weighty)
    return ReducedRows(kept, starts, np.zeros(len(starts) - 1, bool))

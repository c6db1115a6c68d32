"""Rows in a canonical order, for sketches that keep their values while there are few."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from beam_sketch.core._format import order_by_hash
from beam_sketch.core._hashing import hash_tuples
from beam_sketch.core._kernel import Array
from beam_sketch.core._keys import Keys
from beam_sketch.core._runs import Distinct, starts_among, starts_of, sums_of
from beam_sketch.plan.rows._rows import Needs, Rows
from beam_sketch.plan.state._saved_forms import KeptRows


class SortedRows(NamedTuple):
    # The rows, by their numbers. The first of some equal ones stands for them all.
    rows: Array
    # How many distinct ones each group has.
    distinct: Array


def sort_rows(starts: Array, hashes: Array) -> SortedRows:
    """Order each group's rows by a hash of all that is kept of them."""
    distinct = Distinct.of(starts, hashes)
    order = order_by_hash(distinct.starts, hashes[distinct.firsts])
    rows = np.repeat(distinct.firsts[order], distinct.sums()[order])
    return SortedRows(rows, np.diff(distinct.starts))


def hash_cells(column: Keys) -> Array:
    """Hash a column that may have gaps, all of which get one hash of their own."""
    missing = column.missing()
    return column.hashes if missing is None else np.where(missing, np.uint64(0), column.hashes)


def take_columns(rows: Rows, names: Sequence[str], chosen: Array) -> Rows:
    """Take some rows of these columns of keys, without their times, ids or other columns."""
    return Rows(len(chosen), {name: rows.columns[name].take(chosen) for name in names}, {})


def keep_table(fields: Sequence[str], most: int, rows: Rows, starts: Array) -> KeptRows:
    """For a sketch that counts whole rows, if they have no gap and up to `most` are distinct."""
    key = rows.key(fields)
    ordered, gaps = sort_rows(starts, key.hashes), key.missing()
    left = ordered.distinct > most
    if gaps is not None:
        left |= sums_of(starts, gaps) > 0
    return KeptRows(take_columns(rows, fields, ordered.rows), starts, left)


def keep_counts(needs: Needs, most: int, keeps_zeros: bool, rows: Rows, starts: Array) -> KeptRows:
    """For a sketch that has the total weight of each key, while there are up to `most` keys."""
    if needs.weight is None:
        return keep_table(needs.keys, most, rows, starts)
    hashes, weights = rows.key(needs.keys).hashes, rows.numbers[needs.weight]
    distinct = Distinct.of(starts, hashes)
    order, starts_after = order_by_hash(distinct.starts, hashes[distinct.firsts]), distinct.starts
    chosen, sums = distinct.firsts[order], distinct.sums(weights)[order]
    if not keeps_zeros:
        weighty = np.flatnonzero(sums)
        chosen, sums = chosen[weighty], sums[weighty]
        starts_after = starts_among(starts_after, weighty)
    left = np.diff(starts_after) > most
    if weights.min() < 0:
        # Such a sketch also knows how much weight has cancelled. The first key gains and loses it.
        cancelled = sums_of(starts_after, sums.clip(max=0)) - sums_of(starts, weights.clip(max=0))
        places, amounts = np.repeat(starts_after[:-1], 2), np.column_stack([cancelled, -cancelled])
        chosen = np.insert(chosen, places, chosen[places])
        sums = np.insert(sums, places, amounts.ravel())
        starts_after = starts_of(np.diff(starts_after) + 2)
    kept = take_columns(rows, needs.keys, chosen)
    kept.numbers[needs.weight] = sums
    return KeptRows(kept, starts_after, left)


def keep_events(needs: Needs, rows: Rows, starts: Array) -> KeptRows:
    """For a sketch that has the total weight of each key at each time and sequence number."""
    assert rows.times is not None
    clock = [rows.times, *([] if needs.sequence is None else [rows.numbers[needs.sequence]])]
    hashes = hash_tuples([rows.key(needs.keys).hashes, *(part.view(np.uint64) for part in clock)])
    if needs.weight is None:
        kept = rows.take(sort_rows(starts, hashes).rows)
    else:
        distinct = Distinct.of(starts, hashes)
        order = order_by_hash(distinct.starts, hashes[distinct.firsts])
        sums = distinct.sums(rows.numbers[needs.weight])[order]
        weighty = np.flatnonzero(sums)
        kept = rows.take(distinct.firsts[order][weighty])
        kept.numbers[needs.weight], starts = sums[weighty], starts_among(distinct.starts, weighty)
    return KeptRows(kept, starts, np.zeros(len(starts) - 1, bool))

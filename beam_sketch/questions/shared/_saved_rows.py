"""Reducing the rows of small groups to what a saved file may hold of them.

Some sketches keep their values exactly while these are few, so a file can hold rows in place of
such a sketch. The rows must reveal no more than the sketch would. So they lose their other columns,
and are put in order of their hashes, which hides the order in which they came.

The `reduce_to_...` functions take the rows of many groups, with the `starts` of their runs. They
return `ReducedRows`: the rows to save, their starts, and the mask `needs_sketch`. A group in that
mask is saved as its sketch, and not as rows.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from beam_sketch.core._format import order_by_hash
from beam_sketch.core._hashing import hash_tuples
from beam_sketch.core._kernel import Array
from beam_sketch.core._keys import Keys
from beam_sketch.core._runs import DistinctKeys, filter_starts, sizes_to_starts, sum_runs
from beam_sketch.core._weights import UNIT_WEIGHTS
from beam_sketch.plan.rows._rows import RequiredColumns, Rows
from beam_sketch.plan.state._saved_layouts import ReducedRows


class DistinctRows(NamedTuple):
    """An entry for each distinct hash of each group, by ascending hash within the group."""

    # The first row that has the hash.
    first_rows: Array
    # The total weight of the rows that have it, or their number.
    totals: Array
    # Where the entries of each group start.
    starts: Array

    @property
    def sizes(self) -> Array:
        """The number of distinct hashes in each group."""
        return np.diff(self.starts)

    def repeat_rows(self) -> Array:
        """Return a row number for each row, in hash order. Equal rows all get that of the first.

        The totals must be numbers of rows. Each group keeps its size, so the rows' own starts still
        apply.
        """
        return np.repeat(self.first_rows, self.totals)

    def drop_weightless(self) -> "DistinctRows":
        """Leave out the entries whose total is zero."""
        nonzero = np.flatnonzero(self.totals)
        starts = filter_starts(self.starts, nonzero)
        return DistinctRows(self.first_rows[nonzero], self.totals[nonzero], starts)


def find_distinct_rows(starts: Array, hashes: Array, weights: Array | None = None) -> DistinctRows:
    """Find each group's distinct rows, given a hash of all that is to be saved of each row.

    Without `weights`, each row weighs 1.
    """
    distinct = DistinctKeys.from_runs(starts, hashes)
    order = order_by_hash(distinct.starts, hashes[distinct.first_rows])
    totals = distinct.sum_weights(UNIT_WEIGHTS if weights is None else weights)
    return DistinctRows(distinct.first_rows[order], totals[order], distinct.starts)


def hash_cells(column: Keys) -> Array:
    """Hash a column that may have missing values, all of which get the hash 0."""
    missing = column.find_missing()
    return column.hashes if missing is None else np.where(missing, np.uint64(0), column.hashes)


def take_columns(rows: Rows, names: Sequence[str], row_numbers: Array) -> Rows:
    """Take some rows of these columns of keys, without their times, ids or other columns."""
    columns = {name: rows.columns[name].take(row_numbers) for name in names}
    return Rows(len(row_numbers), columns, {})


def flag_no_groups(starts: Array) -> Array:
    """Return a mask that is false for every group."""
    return np.zeros(len(starts) - 1, bool)


def reduce_to_key_rows(
    fields: Sequence[str], max_keys: int, rows: Rows, starts: Array
) -> ReducedRows:
    """Keep only the key of each row, for a sketch that counts up to `max_keys` keys exactly.

    A group needs its sketch if it has more keys, or if a part of any key is missing.
    """
    keys = rows.join_keys(fields)
    distinct = find_distinct_rows(starts, keys.hashes)
    needs_sketch = distinct.sizes > max_keys
    missing = keys.find_missing()
    if missing is not None:
        needs_sketch |= sum_runs(starts, missing) > 0
    return ReducedRows(take_columns(rows, fields, distinct.repeat_rows()), starts, needs_sketch)


def reduce_to_key_totals(
    required: RequiredColumns, max_keys: int, rows: Rows, starts: Array, *, keep_zeros: bool
) -> ReducedRows:
    """Keep each key with its total weight, for a sketch that has up to `max_keys` such totals.

    `keep_zeros` says whether the sketch remembers a key whose total is zero.
    """
    if required.weight is None:
        return reduce_to_key_rows(required.keys, max_keys, rows, starts)
    weights = rows.numbers[required.weight]
    distinct = find_distinct_rows(starts, rows.join_keys(required.keys).hashes, weights)
    if not keep_zeros:
        distinct = distinct.drop_weightless()
    needs_sketch = distinct.sizes > max_keys
    if weights.min() < 0:
        distinct = _add_cancelled_weight(distinct, starts, weights)
    reduced = take_columns(rows, required.keys, distinct.first_rows)
    reduced.numbers[required.weight] = distinct.totals
    return ReducedRows(reduced, distinct.starts, needs_sketch)


def _add_cancelled_weight(distinct: DistinctRows, starts: Array, weights: Array) -> DistinctRows:
    """Add two entries to each group, in which its first key gains and loses the cancelled weight.

    A sketch of signed weights knows how much weight has cancelled, which the totals do not show. A
    key with the weights 5 and -3 has the total 2, and 3 has cancelled. With the two entries, the
    saved rows have as much positive and as much negative weight as the original ones: 2, 3 and -3.
    Each group must have an entry already.
    """
    negative_totals = sum_runs(distinct.starts, distinct.totals.clip(max=0))
    cancelled = negative_totals - sum_runs(starts, weights.clip(max=0))
    positions = np.repeat(distinct.starts[:-1], 2)
    gains_and_losses = np.column_stack([cancelled, -cancelled]).ravel()
    return DistinctRows(
        first_rows=np.insert(distinct.first_rows, positions, distinct.first_rows[positions]),
        totals=np.insert(distinct.totals, positions, gains_and_losses),
        starts=sizes_to_starts(distinct.sizes + 2),
    )


def reduce_to_events(required: RequiredColumns, rows: Rows, starts: Array) -> ReducedRows:
    """Keep the total weight of each key at each time and sequence number.

    Without a column of weights, each row is kept. No group needs its sketch.
    """
    assert rows.times is not None
    parts = [rows.join_keys(required.keys).hashes, rows.times.view(np.uint64)]
    if required.sequence is not None:
        parts.append(rows.numbers[required.sequence].view(np.uint64))
    distinct = find_distinct_rows(starts, hash_tuples(parts), rows.get_weights(required))
    if required.weight is None:
        return ReducedRows(rows.take(distinct.repeat_rows()), starts, flag_no_groups(starts))
    distinct = distinct.drop_weightless()
    reduced = rows.take(distinct.first_rows)
    reduced.numbers[required.weight] = distinct.totals
    return ReducedRows(reduced, distinct.starts, flag_no_groups(starts))

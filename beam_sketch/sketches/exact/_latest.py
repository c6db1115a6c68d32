"""`LastItems` and `LatestValues`: what came last by event time, for one sketch or many groups.

Rows carry their times, so that the order in which they arrive never matters. Throughout, `order` is
an array of two lines: `order[0]` has each row's time, and `order[1]` its sequence number, which
breaks ties. Times are *dated* if they are nanoseconds since 1970, and otherwise are plain integers.

An *entry* is a row that is kept: its item, the item's hash, its time, its sequence number and its
*value*. For `LatestValues` the item is a key, and the value is what the row sets it to. For
`LastItems` every value is 1.
"""

from typing import Any, Self

import numpy as np
import pyarrow as pa

from beam_sketch.core._arrow import from_numbers
from beam_sketch.core._errors import InputError, MergeError
from beam_sketch.core._exports import public
from beam_sketch.core._format import read_array, read_key_values, require
from beam_sketch.core._kernel import Array, as_readonly, kernel
from beam_sketch.core._keys import Column, Keys, to_arrow, to_object_array
from beam_sketch.core._lookup import factorize
from beam_sketch.core._parameters import check_fits, check_integer
from beam_sketch.core._results import ResultTable, Selection
from beam_sketch.core._runs import DistinctKeys, label_entries, rank_runs, to_sortable_bits
from beam_sketch.core._sketch import Sketch
from beam_sketch.core._times import format_iso_time, format_iso_times
from beam_sketch.core._weights import WeightedRows, read_weighted_rows
from beam_sketch.sketches.exact._statistics import Statistics, list_statistics_per_group
from beam_sketch.sketches.shared._inputs import read_ticks, refuse_weights

_MIXED_TIMES = "cannot compare times that are dates with times that are plain numbers"


class _Latest(Sketch):
    """The `size` latest entries, oldest first. Ties go by sequence, then value, then key hash."""

    def __init__(self, size_name: str, size: int) -> None:
        """`size_name` is what the subclass calls the size, for error messages."""
        self._size = check_integer(size_name, size, 1, 2**30)
        check_fits(self.max_bytes, f"{size_name} {size}")
        self._is_dated = False
        # Whether an eligible row was ever left out for lack of room.
        self._has_dropped = False
        # The fields of the entries, each in the same order.
        self._items: Array = np.empty(0, object)
        self._hashes: Array = np.empty(0, np.uint64)
        self._order: Array = np.empty((2, 0), np.int64)
        self._values: Array = np.empty(0, np.int64)

    @property
    def max_bytes(self) -> int:
        # A hash, a time, a sequence number and a value take 8 bytes each. This allows 32 for the
        # item.
        return 64 * self._size

    def _find_eligible_rows(self, hashes: Array, order: Array, values: Array) -> Array:
        """Return the rows that would be kept if there were room. By default, all of them."""
        return np.arange(len(hashes))

    def _add_tuples(self, rows: WeightedRows) -> Self:
        """Add rows whose keys are (item, time) or (item, time, sequence)."""
        if not len(rows.keys):
            return self
        first_row = rows.keys.values(np.zeros(1, np.int64))[0]
        if not isinstance(first_row, tuple) or len(first_row) not in (2, 3):
            raise InputError("expected rows of (item, time) or (item, time, sequence)")
        keys, time_column, *sequence_column = rows.keys.split(len(first_row))
        # `read_ticks` gives integers that sort as the column does, and whether it held timestamps.
        times, is_dated = read_ticks(time_column)
        sequences = read_ticks(sequence_column[0])[0] if sequence_column else np.zeros_like(times)
        return self._add_rows(keys, np.stack([times, sequences]), rows.expand_weights(), is_dated)

    def _add_rows(self, keys: Keys, order: Array, values: Array, is_dated: bool) -> Self:
        """Add rows, building Python values only for the keys that may be kept."""
        if len(self._items) and is_dated != self._is_dated:
            raise InputError(_MIXED_TIMES)
        rows, has_dropped = self._select_latest(keys.hashes, order, values)
        items = to_object_array(keys.values(rows))
        self._add_entries(items, keys.hashes[rows], order[:, rows], values[rows])
        self._has_dropped |= has_dropped
        self._is_dated = is_dated
        return self

    def _select_latest(self, hashes: Array, order: Array, values: Array) -> tuple[Array, bool]:
        """Return the rows to keep, oldest first, and whether any went for lack of room."""
        rows = self._find_eligible_rows(hashes, order, values)
        has_dropped = len(rows) > self._size
        if has_dropped:
            times = order[0, rows]
            # Only the latest times need a full sort. All rows that tie with the cut stay for it.
            rows = rows[times >= np.partition(times, -self._size)[-self._size]]
        # `lexsort` sorts by its last array first.
        oldest_first = np.lexsort((hashes[rows], values[rows], order[1, rows], order[0, rows]))
        return rows[oldest_first[-self._size :]], has_dropped

    def _add_entries(self, items: Array, hashes: Array, order: Array, values: Array) -> None:
        """Keep the latest of this sketch's entries and some more."""
        hashes = np.append(self._hashes, hashes)
        values = np.append(self._values, values)
        order = np.concatenate([self._order, order], axis=1)
        rows, has_dropped = self._select_latest(hashes, order, values)
        self._items = np.concatenate([self._items, items])[rows]
        self._hashes = hashes[rows]
        self._order = order.take(rows, axis=1)
        self._values = values[rows]
        self._has_dropped |= has_dropped

    def _merge(self, other: Self) -> None:
        if not len(other._items):
            return
        if len(self._items) and other._is_dated != self._is_dated:
            raise MergeError(_MIXED_TIMES)
        self._add_entries(other._items, other._hashes, other._order, other._values)
        self._has_dropped |= other._has_dropped
        self._is_dated = other._is_dated

    def _dump_state(self) -> dict[str, Any]:
        return {
            "dated": self._is_dated,
            "dropped": self._has_dropped,
            "items": self._items,
            "hashes": self._hashes,
            "order": self._order,
            "values": self._values,
        }

    def _load_state(self, state: dict[str, Any]) -> None:
        self._is_dated = bool(state["dated"])
        self._has_dropped = bool(state["dropped"])
        self._hashes = read_array(state["hashes"], np.uint64, None)
        size = len(self._hashes)
        values = state["values"]
        require(size <= self._size, "it holds too many entries")
        self._items = read_key_values(state["items"], size)
        self._order = read_array(state["order"], np.int64, 2, size)
        self._values = read_array(values, float if values.dtype == float else np.int64, size)
        require(np.isfinite(self._values).all(), "a value is no number")


@public()
class LastItems(_Latest, kind="last_items"):
    """Keeps the most recent items, by a time that each row carries.

    It is exact, and no order of rows or merges changes it. Rows with equal times are ordered by
    their sequence numbers, and then by the hashes of their items, never by when they arrived.

    Args:
      size: How many items to keep.

    >>> last = LastItems(size=2).update([(30, 3), (10, 1), (20, 2)])  # Each is (item, time).
    >>> last.items(), last.statistics().mean
    ([20, 30], 25.0)
    """

    def __init__(self, size: int = 1000) -> None:
        super().__init__("size", size)

    @property
    def parameters(self) -> dict[str, Any]:
        return {"size": self._size}

    def update(self, items: Column, weights: Column | None = None) -> Self:
        """Add some rows, and return this sketch.

        Args:
          items: Tuples of (item, time) or (item, time, sequence). A time is a timestamp, a
            timestamp as text, or a whole number. A sequence is a whole number that breaks ties.
          weights: Must be None, as each row counts once.
        """
        refuse_weights(self, weights)
        return self._add_tuples(read_weighted_rows(items, None))

    def items(self) -> list[Any]:
        """Return the items, oldest first."""
        return list(self._items)

    def statistics(self) -> Statistics:
        """Return the count, mean and other `Statistics` of the items, which must be numbers."""
        return Statistics().update(self.items())

    def _describe_contents(self) -> str:
        return f"{len(self._items):,} items"


@public()
class LatestValues(_Latest, kind="latest_values"):
    """Keeps the latest value of each key, such as the last reading of each sensor.

    Each row sets its key's value, and the row with the latest time wins. Among equal times the
    highest sequence number wins, and then the greatest value. The values are exact, and no order of
    rows or merges changes them.

    Args:
      capacity: How many keys to keep. If there are more, it keeps those that were set last, and
        `warning` says so.

    >>> latest = LatestValues().update([("a", 2), ("b", 1), ("a", 1)], [5, 7, 9])
    >>> latest.table().to_pydict()  # The 9 came last, but its time is earlier than the 5's.
    {'item': ['b', 'a'], 'value': [7, 5], 'time': [1, 2]}
    """

    def __init__(self, capacity: int = 65_536) -> None:
        super().__init__("capacity", capacity)

    @property
    def parameters(self) -> dict[str, Any]:
        return {"capacity": self._size}

    @property
    def warning(self) -> str | None:
        """A message if there were more keys than `capacity`, and otherwise None."""
        if not self._has_dropped:
            return None
        return f"only the {self._size:,} keys that were set last are held; raise capacity for all"

    def update(self, items: Column, weights: Column | None = None) -> Self:
        """Add some rows, and return this sketch.

        Args:
          items: Tuples of (key, time) or (key, time, sequence). A time is a timestamp, a timestamp
            as text, or a whole number. A sequence is a whole number that breaks ties.
          weights: The number that each row sets its key to. They are required, and may be negative.
        """
        if weights is None:
            raise InputError("LatestValues needs the values, as weights")
        return self._add_tuples(read_weighted_rows(items, weights, signed=True))

    def table(self) -> pa.Table:
        """Return each key's latest value, oldest first, as item, value and time."""
        time_type = pa.timestamp("ns", "UTC") if self._is_dated else pa.int64()
        times = pa.array(self._order[0], time_type)
        items = to_arrow(self._items.tolist())
        return pa.table({"item": items, "value": self._values, "time": times})

    def _list_results(self, selection: Selection) -> ResultTable:
        times = self._order[0].tolist()
        if self._is_dated:
            # The formatter takes microseconds.
            times = [format_iso_time(nanos // 1000) for nanos in times]
        columns = {"item": list(self._items), "value": self._values.tolist(), "time": times}
        return ResultTable(columns, [self.warning] if self.warning else [])

    def _find_eligible_rows(self, hashes: Array, order: Array, values: Array) -> Array:
        """Return the latest row of each key."""
        codes, first_rows = factorize(hashes)
        return _find_latest_rows(codes, first_rows, as_readonly(order), as_readonly(values))


def build_latest_sketch(
    empty: _Latest, keys: Keys, order: Array, values: Array, is_dated: bool
) -> Sketch:
    """Return a new sketch, with the class and parameters of `empty`, of some rows."""
    return empty.copy()._add_rows(keys, order, values, is_dated)


@kernel
def _find_latest_rows(codes: Array, first_rows: Array, order: Array, values: Array) -> Array:
    """Return each key's latest row, given the code of each row and the first row of each code."""
    latest_rows = first_rows.copy()
    for row in range(codes.size):
        best = latest_rows[codes[row]]
        row_rank = (order[0, row], order[1, row], values[row])
        best_rank = (order[0, best], order[1, best], values[best])
        if row_rank > best_rank:
            latest_rows[codes[row]] = row
    return latest_rows


# The functions below answer for many small groups at once, of which none may be empty. `empty` is a
# sketch that gives the size.


def find_last_rows_per_group(
    empty: LastItems, starts: Array, values: Array, order: Array
) -> tuple[Array, Array]:
    """Return the rows that each group's sketch would keep, latest first, and their starts.

    Here `values` are the items themselves, which are numbers.
    """
    # `rank_runs` leaves out sizes that are not above zero, so the times become unsigned, in the
    # same order.
    times = to_sortable_bits(order[0])
    # A sketch prefers the greater hash in a tie, whereas `rank_runs` prefers the lesser.
    inverted_hashes = ~Keys(from_numbers(values)).hashes
    return rank_runs(starts, empty._size, times, inverted_hashes, second=order[1])


def list_last_statistics_per_group(
    empty: LastItems, starts: Array, values: Array, order: Array
) -> ResultTable:
    """List the statistics of each group's last numbers. `values` are the rows' numbers."""
    if np.diff(starts).max() > empty._size:
        rows, starts = find_last_rows_per_group(empty, starts, values, order)
        values = values[rows]
    return list_statistics_per_group(starts, values)


def find_latest_rows_per_group(
    starts: Array, keys: Keys, order: Array, values: Array
) -> tuple[Array, Array]:
    """Return the latest row of each key in each group, and the starts of their runs."""
    distinct = DistinctKeys.from_runs(starts, keys.hashes)
    rows = _find_latest_rows(
        distinct.codes, distinct.first_rows, as_readonly(order), as_readonly(values)
    )
    return rows, distinct.starts


def list_latest_values_per_group(
    empty: LatestValues, starts: Array, keys: Keys, order: Array, values: Array, is_dated: bool
) -> ResultTable:
    """List each group's latest values, oldest first. One with too many keys is left unanswered."""
    rows, key_starts = find_latest_rows_per_group(starts, keys, order, values)
    groups = label_entries(key_starts)
    times = order[0, rows]
    # Rows often come in order of time already, and then need no sort.
    is_in_order = (times[1:] > times[:-1]) | (groups[1:] != groups[:-1])
    if not is_in_order.all():
        oldest_first = np.lexsort((keys.hashes[rows], values[rows], order[1, rows], times, groups))
        rows = rows[oldest_first]
        times = times[oldest_first]
    # The formatter takes microseconds, and dated times are nanoseconds.
    columns: dict[str, Array | Keys] = {
        "item": keys.take(rows),
        "value": values[rows],
        "time": Keys(format_iso_times(times // 1000)) if is_dated else times,
    }
    results = ResultTable.from_groups(groups, columns)
    return results.leave_unanswered(np.diff(key_starts) > empty._size)

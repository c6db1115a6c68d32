"""What came last by event time. Rows carry their times, so that arrival order never matters."""

from typing import Any, Self

import numpy as np
import pyarrow as pa

from beam_sketch.core._errors import InputError, MergeError
from beam_sketch.core._exports import public
from beam_sketch.core._format import read_array, read_key_values, require
from beam_sketch.core._kernel import Array, as_readonly, kernel
from beam_sketch.core._keys import Column, Keys, to_arrow, to_object_array
from beam_sketch.core._lookup import factorize
from beam_sketch.core._parameters import check_fits, check_integer
from beam_sketch.core._results import ResultTable, Selection
from beam_sketch.core._sketch import Sketch
from beam_sketch.core._times import format_iso_time
from beam_sketch.core._weights import WeightedRows, read_weighted_rows
from beam_sketch.sketches.exact._statistics import Statistics
from beam_sketch.sketches.shared._inputs import read_ticks, refuse_weights

_MIXED = "cannot compare times that are dates with times that are plain numbers"


@kernel
def latest_rows(codes: Array, firsts: Array, order: Array, values: Array) -> Array:
    latest = firsts.copy()
    for row in range(codes.size):
        held = latest[codes[row]]
        if (order[0, row], order[1, row], values[row]) > (
            order[0, held],
            order[1, held],
            values[held],
        ):
            latest[codes[row]] = row
    return latest


class _Latest(Sketch):
    """The `size` latest entries, oldest first. Ties go by sequence, then value, then key hash."""

    def __init__(self, name: str, size: int) -> None:
        self._size = check_integer(name, size, most=2**30)
        check_fits(self.max_bytes, f"{name} {size}")
        self._dated = self._dropped = False
        self._items: Array = np.empty(0, object)
        self._hashes: Array = np.empty(0, np.uint64)
        self._order: Array = np.empty((2, 0), np.int64)
        self._values: Array = np.empty(0, np.int64)

    @property
    def max_bytes(self) -> int:
        return 64 * self._size

    def _contenders(self, hashes: Array, order: Array, values: Array) -> Array:
        return np.arange(len(hashes))

    def _update(self, rows: WeightedRows) -> Self:
        if not len(rows.keys):
            return self
        first = rows.keys.values(np.zeros(1, np.int64))[0]
        if not isinstance(first, tuple) or len(first) not in (2, 3):
            raise InputError("expected rows of (item, time) or (item, time, sequence)")
        keys, times, *sequence = rows.keys.split(len(first))
        ticks, dated = read_ticks(times)
        order = np.stack([ticks, read_ticks(sequence[0])[0] if sequence else np.zeros_like(ticks)])
        return self._add(keys, order, rows.expand_weights(), dated)

    def _add(self, keys: Keys, order: Array, values: Array, dated: bool) -> Self:
        if len(self._items) and dated != self._dated:
            raise InputError(_MIXED)
        kept, dropped = self._kept(keys.hashes, order, values)
        items = to_object_array(keys.values(kept))
        self._absorb(items, keys.hashes[kept], order[:, kept], values[kept], dropped)
        self._dated = dated
        return self

    def _kept(self, hashes: Array, order: Array, values: Array) -> tuple[Array, bool]:
        rows = self._contenders(hashes, order, values)
        dropped = len(rows) > self._size
        if dropped:
            times = order[0, rows]
            rows = rows[times >= np.partition(times, -self._size)[-self._size]]
        ranks = np.lexsort((hashes[rows], values[rows], order[1, rows], order[0, rows]))
        return rows[ranks[-self._size :]], dropped

    def _absorb(self, items: Array, hashes: Array, order: Array, values: Array, lost: bool) -> None:
        hashes, values = np.append(self._hashes, hashes), np.append(self._values, values)
        order = np.concatenate([self._order, order], axis=1)
        kept, dropped = self._kept(hashes, order, values)
        self._items, self._hashes = np.concatenate([self._items, items])[kept], hashes[kept]
        self._order, self._values = order.take(kept, axis=1), values[kept]
        self._dropped |= dropped or lost

    def _times(self) -> pa.Array:
        return pa.array(self._order[0], pa.timestamp("ns", "UTC") if self._dated else pa.int64())

    def _merge(self, other: Self) -> None:
        if len(other._items):
            if len(self._items) and other._dated != self._dated:
                raise MergeError(_MIXED)
            self._absorb(other._items, other._hashes, other._order, other._values, other._dropped)
            self._dated = other._dated

    def _dump_state(self) -> dict[str, Any]:
        names = ("dated", "dropped", "items", "hashes", "order", "values")
        return {name: getattr(self, f"_{name}") for name in names}

    def _load_state(self, state: dict[str, Any]) -> None:
        self._dated, self._dropped = bool(state["dated"]), bool(state["dropped"])
        self._hashes = read_array(state["hashes"], np.uint64, None)
        size, values = len(self._hashes), state["values"]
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
        return self._update(read_weighted_rows(items, None))

    def items(self) -> list[Any]:
        """The items, oldest first."""
        return list(self._items)

    def _describe_contents(self) -> str:
        return f"{len(self._items):,} items"

    def statistics(self) -> Statistics:
        """The count, mean and other `Statistics` of the kept items, which must be numbers."""
        return Statistics().update(self.items())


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
        if not self._dropped:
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
        return self._update(read_weighted_rows(items, weights, signed=True))

    def table(self) -> pa.Table:
        """Each key's latest value, oldest first, as item, value and time."""
        item = to_arrow(self._items.tolist())
        return pa.table({"item": item, "value": self._values, "time": self._times()})

    def _list_results(self, selection: Selection) -> ResultTable:
        ticks = self._order[0].tolist()
        times = [format_iso_time(nanos // 1000) for nanos in ticks] if self._dated else ticks
        columns = {"item": list(self._items), "value": self._values.tolist(), "time": times}
        return ResultTable(columns, list(filter(None, [self.warning])))

    def _contenders(self, hashes: Array, order: Array, values: Array) -> Array:
        return latest_rows(*factorize(hashes), as_readonly(order), as_readonly(values))


def build_latest_sketch(
    empty: _Latest, keys: Keys, order: Array, values: Array, dated: bool
) -> Sketch:
    """A new sketch of rows whose times and sequences are the two lines of `order`."""
    return empty.copy()._add(keys, order, values, dated)

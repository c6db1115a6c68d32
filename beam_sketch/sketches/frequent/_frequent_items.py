"""The most frequent keys, with hard bounds."""

import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pyarrow as pa

from beam_sketch.core._exports import public
from beam_sketch.core._format import (
    read_array,
    read_hashes,
    read_key_values,
    read_total,
    require,
    translate_read_errors,
)
from beam_sketch.core._kernel import Array
from beam_sketch.core._keys import Column, Keys, to_object_array
from beam_sketch.core._lookup import factorize, find_hashes, gather, sum_by_code
from beam_sketch.core._parameters import check_fits, check_integer, check_not_both, check_share
from beam_sketch.core._results import (
    ResultTable,
    Selection,
    can_be_listed,
    find_ranking_warnings,
    require_complete,
)
from beam_sketch.core._sketch import Sketch, format_brief
from beam_sketch.core._weights import (
    Number,
    add_totals,
    choose_counter_type,
    reaches_share,
    read_weighted_rows,
    sum_magnitudes,
)
from beam_sketch.sketches.frequent import _misra_gries
from beam_sketch.sketches.interchange import _frequent
from beam_sketch.sketches.interchange._bytes import get_only_value
from beam_sketch.sketches.shared._answers import bounds_query, estimate_query

# Keys held beyond the capacity between prunes: enough to make them rare, few enough for the cache.
_SLACK = 14_336


@public()
class FrequentItems(Sketch, kind="frequent_items"):
    """The most frequent keys, each with bounds that always hold.

    This is a weighted Misra-Gries summary, and nothing in it is random. `max_error` is at most
    total / (capacity + 1), or epsilon * total, however the input is split and merged. Every key
    that counts more than that is kept, and no key's bounds are further apart. Up to `capacity`
    distinct keys the sketch is exact. Each counter takes 24 bytes, plus the key itself.

    Args:
      capacity: How many counters to keep. The default is 1,024.
      epsilon: In place of capacity: the largest error to allow, as a share of the total.

    Example:
      >>> sketch = FrequentItems(capacity=2).update(list("abracadabra"))
      >>> sketch.top(1).to_pylist()  # The truth is 5.
      [{'item': 'a', 'estimate': 5, 'lower': 5, 'upper': 5}]
      >>> sketch.estimate("c"), sketch.bounds("c")  # It was not kept. The truth is 1.
      (0, (0, 2))
      >>> sketch.total, sketch.max_error
      (11, 2)
    """

    def __init__(self, capacity: int | None = None, *, epsilon: float | None = None) -> None:
        check_not_both(capacity=capacity, epsilon=epsilon)
        if capacity is None:
            capacity = 1024 if epsilon is None else math.ceil(1 / check_share("epsilon", epsilon))
        self._capacity = check_integer("capacity", capacity, most=2**28)
        check_fits(4 * self.max_bytes, f"capacity {capacity}")
        self._total: Number = 0
        self._error: Number = 0
        # By ascending hash. These arrays are replaced, never written to.
        self._hashes: Array = np.empty(0, np.uint64)
        self._items: Array = np.empty(0, object)
        self._lower: Array = np.empty(0, np.int64)
        self._unseen: Array = np.empty(0, np.int64)  # Upper bound minus lower bound.
        # Whether it was read from DataSketches, whose capacities are seldom ours.
        self._is_foreign = False

    @property
    def parameters(self) -> dict[str, Any]:
        return {"capacity": self._capacity}

    @property
    def max_bytes(self) -> int:
        return 56 * self._capacity

    @property
    def total(self) -> Number:
        """The sum of all weights."""
        return self._total

    @property
    def max_error(self) -> Number:
        """The largest count that a key can have without being kept."""
        return self._error

    def copy(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def update(self, items: Column, weights: Column | None = None) -> Self:
        rows = read_weighted_rows(items, weights)
        total = add_totals(self._total, rows.total)
        if rows.keys.is_coded and 4 * len((coded := rows.keys.to_codes())[1]) < len(rows.keys):
            sums = sum_by_code(coded[0], rows.weights, len(coded[1]))
            rows = rows._replace(keys=coded[1], weights=sums)
        dtype, held = choose_counter_type(total), len(self._hashes)
        room = min(held + len(rows.keys), 2 * self._capacity + _SLACK)
        # An origin is a row of this update or, counted from the end, a key held before it.
        table = keys, lower, unseen, origins = (
            np.empty(room, np.uint64),
            np.empty(room, dtype),
            np.empty(room, dtype),
            np.arange(-held, room - held),
        )
        keys[:held], lower[:held], unseen[:held] = self._hashes, self._lower, self._unseen
        stream = rows.keys.hashes, rows.cast_weights(dtype)
        size, row, error = held, 0, dtype(self._error).item()
        while row < len(rows.keys):
            size, row = _misra_gries.count(table, size, error, stream, row)
            size, error = _misra_gries.prune(table, size, error, self._capacity)
        order = np.argsort(keys[:size])
        sources, values = origins[order], np.empty(size, object)
        new = sources >= 0
        values[new] = to_object_array(rows.keys.values(sources[new]))
        values[~new] = self._items[sources[~new]]
        self._hashes, self._lower, self._unseen = keys[order], lower[order], unseen[order]
        self._items, self._total, self._error = values, total, error
        return self

    def top(self, k: int | None = None, *, threshold: float | None = None) -> pa.Table:
        """The most frequent keys, as a table of item, estimate, lower and upper.

        The estimate is the weight seen since the key last entered the sketch, so it equals the
        lower bound. A frequent key enters early and stays, which usually makes it exact.

        Args:
          k: How many keys to list. One whose lower bound is under `max_error` is left out, as a key
            that was dropped may outrank it. The default is to list all that are kept.
          threshold: List only the keys whose upper bound reaches this share of the total. Without
            `k`, one that a dropped key may reach is an error.
        """
        listing = self._list_results(Selection(k=k, threshold=threshold, with_unsure=k is None))
        return require_complete(listing, k, threshold).to_arrow()

    @estimate_query
    def estimate(self, items: Column) -> Array:
        """The estimated count of each item, which is never too high. It is 0 for one not kept.

        Args:
          items: One key, or a column of keys. A tuple is read as a column, so put a tuple key in a
            list.
        """
        return self.bounds(items)[0]

    @bounds_query
    def bounds(self, items: Column) -> tuple[Array, Array]:
        """The lowest and the highest count that each item can have.

        Args:
          items: One key or a column of keys, as for `estimate`.
        """
        keys = Keys.from_column(items)
        lower, upper = self._find_bounds(keys.hashes)
        if (missing := keys.find_missing()) is not None:
            lower[missing] = upper[missing] = 0
        return lower, upper

    def to_datasketches(self) -> bytes:
        """A sketch of frequent items, of Apache DataSketches.

        The keys must be all texts or all 64-bit integers, and the weights whole. There each upper
        bound is the lower one plus `max_error`, which holds, but may be wider than here.
        """
        sums = np.array([self._total]), np.array([self._error])
        held = np.array([0, len(self._lower)]), Keys.from_column(self._items), self._lower
        return get_only_value(_frequent.write(*held, *sums, self._capacity))

    def _find_bounds(self, hashes: Array) -> tuple[Array, Array]:
        found = find_hashes(self._hashes, hashes)
        lower = gather(self._lower, found)
        return lower, lower + gather(self._unseen, found, self._error)

    def _rank_counters(self, k: int | None = None, threshold: float | None = None) -> Array:
        """Indices of kept keys, heaviest first. Ties go by hash, whatever the arrival order."""
        ranked = np.lexsort((-self._unseen, -self._lower))
        if threshold is not None:
            upper = (self._lower + self._unseen)[ranked]
            least = check_share("threshold", threshold, allow_one=True)
            ranked = ranked[reaches_share(upper, self._total, least)]
        return ranked if k is None else ranked[: check_integer("k", k, least=0)]

    def _list_results(self, selection: Selection) -> ResultTable:
        every = self._rank_counters(None, selection.threshold)
        dropped = dropped_rivals(self._error, self._total, selection).item()
        sure = every if selection.with_unsure else every[can_be_listed(self._lower[every], dropped)]
        ranked = sure[: None if selection.k is None else check_integer("k", selection.k, least=0)]
        next_best = (self._lower + self._unseen)[every[len(ranked) :]].max(initial=0).item()
        lower = self._lower[ranked]
        counts = {"estimate": lower, "lower": lower, "upper": lower + self._unseen[ranked]}
        warnings = warn_of_unlisted(
            lower, selection.k, max(dropped, next_best) if self._error else 0
        )
        return ResultTable({"item": self._items[ranked].tolist(), **counts}, warnings)

    def _shrink(self, capacity: int) -> Self:
        """Return a copy that keeps fewer counters, and so merges with sketches of that size."""
        kept, error = _misra_gries.select_survivors(
            self._lower, self._unseen, self._error, capacity
        )
        smaller = type(self)(capacity)
        smaller._total, smaller._error = self._total, error
        smaller._hashes, smaller._items = self._hashes[kept], self._items[kept]
        smaller._lower, smaller._unseen = self._lower[kept], self._unseen[kept]
        return smaller

    def _get_example_keys(self) -> Sequence[Any]:
        return list(self._items)

    def _can_merge_across(self, other: Self) -> bool:
        return self._is_foreign or other._is_foreign

    def _merge(self, other: Self) -> None:
        total = add_totals(self._total, other._total)
        if not self._total and self._capacity == other._capacity:
            vars(self).update(vars(other), _is_foreign=self._is_foreign)
            return
        dtype = choose_counter_type(total)
        table = _misra_gries.union(self._side(dtype), other._side(dtype))
        error = dtype(self._error + other._error).item()
        size, self._error = _misra_gries.prune(table, len(table[0]), error, self._capacity)
        self._hashes, self._lower, self._unseen, origins = (part[:size].copy() for part in table)
        self._items = np.concatenate([self._items, other._items])[origins]
        self._total = total

    def _side(self, dtype: Any) -> _misra_gries.Side:
        lower, unseen = self._lower.astype(dtype), self._unseen.astype(dtype)
        return self._hashes, lower, unseen, dtype(self._error)

    def _dump_state(self) -> dict[str, Any]:
        return {
            "total": self._total,
            "error": self._error,
            "items": self._items,
            "hashes": self._hashes,
            "lower": self._lower,
            "unseen": self._unseen,
        } | ({"foreign": True} if self._is_foreign else {})

    def _load_state(self, state: dict[str, Any]) -> None:
        self._total, self._error = read_total(state["total"]), read_total(state["error"])
        self._hashes = read_hashes(state["hashes"])
        size, dtype = len(self._hashes), choose_counter_type(self._total)
        require(size <= self._capacity, "it holds more keys than its capacity")
        self._items = read_key_values(state["items"], size)
        self._lower = read_array(state["lower"], dtype, size)
        self._unseen = read_array(state["unseen"], dtype, size)
        self._is_foreign = state.get("foreign") is True


def read_frequent_items(data: bytes, item_type: str | None) -> FrequentItems:
    capacity, total, error, items, counts = _frequent.read(data, item_type)
    with translate_read_errors():
        sketch, hashes = FrequentItems(capacity), Keys.from_column(items).hashes
    order = np.argsort(hashes)
    sketch._hashes, sketch._items = hashes[order], to_object_array(items)[order]
    sketch._lower, sketch._unseen = counts[order], np.full(len(counts), error, np.int64)
    sketch._total, sketch._error, sketch._is_foreign = total, error, True
    return sketch


def dropped_rivals(errors: Any, totals: Any, selection: Selection) -> Array:
    """Return the most that a dropped key can count, or 0 where none could reach the threshold."""
    if selection.threshold is None:
        return np.asarray(errors)
    least = check_share("threshold", selection.threshold, allow_one=True)
    return np.asarray(errors * reaches_share(np.asarray(errors), totals, least))


def warn_of_unlisted(lower: Array, k: int | None, unlisted: Number) -> list[str]:
    """`unlisted` is the highest upper bound of the keys that compete with those listed."""
    claim = f"an item that is not listed may count up to {format_brief(unlisted)}"
    return find_ranking_warnings(lower, k, unlisted, claim)


def shrink_counters(sketch: Any, capacity: int) -> Sketch | None:
    """Return a sketch with fewer counters, or None if it is of a kind that has no such counters."""
    return sketch._shrink(capacity) if hasattr(sketch, "_shrink") else None


def count_exactly(empty: FrequentItems, keys: Keys, weights: Array) -> tuple[FrequentItems, Array]:
    """A sketch of some rows whose kept counts are exact, and each row's place in it or -1."""
    total = add_totals(0, sum_magnitudes(weights)) if weights.size else len(keys)
    codes, firsts = factorize(keys.hashes)
    counts, hashes = sum_by_code(codes, weights, len(firsts)), keys.hashes[firsts]
    kept, error = _misra_gries.select_survivors(counts, np.zeros_like(counts), 0, empty._capacity)
    kept = kept[counts[kept] > 0]
    kept = kept[np.argsort(hashes[kept])]
    sketch, places = empty.copy(), np.full(len(firsts), -1, np.int32)
    sketch._total, sketch._error, places[kept] = total, error, np.arange(len(kept))
    sketch._hashes, sketch._items = hashes[kept], to_object_array(keys.values(firsts[kept]))
    sketch._lower, sketch._unseen = counts[kept], np.zeros(len(kept), counts.dtype)
    return sketch, places[codes]


def get_kept_hashes(sketch: FrequentItems) -> Array:
    return sketch._hashes


def replace_counts(sketch: FrequentItems, counts: Array) -> FrequentItems | None:
    """A copy whose `get_kept_hashes` have these counts, or None if one lies outside its bounds."""
    rounding = 0 if isinstance(sketch.total, int) else 1e-9 * sketch.total
    excess = counts - sketch._lower
    if not ((excess >= -rounding) & (excess <= sketch._unseen + rounding)).all():
        return None
    exact = sketch.copy()
    exact._lower = counts.astype(sketch._lower.dtype)
    exact._unseen = np.zeros_like(sketch._unseen)
    return exact

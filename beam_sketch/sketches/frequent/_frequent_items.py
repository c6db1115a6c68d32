"""`FrequentItems`, and how bounds and rankings are read from its counters.

A kept key has a counter, and its count lies from `lower` to `lower + unseen`. Any other key is
*dropped*, and counts at most `error`. `_misra_gries.py` explains these, and has the kernels.

The functions that read counters take `GroupedCounters`, which hold any number of groups. One sketch
is the case of one group, and `GroupedItems` passes many.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import pyarrow as pa
from numpy.typing import DTypeLike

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
from beam_sketch.core._runs import label_entries, rank_runs
from beam_sketch.core._sketch import Sketch, format_brief
from beam_sketch.core._weights import (
    Number,
    WeightedRows,
    add_totals,
    choose_counter_type,
    reaches_share,
    read_weighted_rows,
    sum_magnitudes,
)
from beam_sketch.sketches.frequent._misra_gries import (
    CounterTable,
    Entries,
    allocate_table,
    count_rows,
    merge_sorted,
    prune,
    select_survivors,
)
from beam_sketch.sketches.interchange import _frequent
from beam_sketch.sketches.interchange._bytes import get_only_value
from beam_sketch.sketches.shared._answers import bounds_query, estimate_query

_DEFAULT_CAPACITY = 1024
# 8 bytes each for the hash, `lower` and `unseen`, and 32 for the key's value.
_BYTES_PER_COUNTER = 56
# An update has room for this many counters beyond twice the capacity. That is enough to make prunes
# rare, and few enough for the processor's cache.
_SPARE_COUNTERS = 14_336


class GroupedCounters(NamedTuple):
    """The Misra-Gries counters of some groups, in runs, without the values of their keys."""

    starts: Array
    # These have an entry for each counter.
    hashes: Array
    lower: Array
    unseen: Array
    # For each group: the sum of its weights, and the most that a dropped key can count.
    totals: Array
    errors: Array

    def get_bounds(self, indices: Array, groups: Array | int) -> tuple[Array, Array]:
        """Return the lower and upper bounds of some keys, given the indices of their counters.

        The index -1 is a key that has no counter. It lies between 0 and the error of its group.
        `groups` has the group of each key, or is one number for all.
        """
        lower = gather(self.lower, indices)
        unseen = np.where(indices < 0, self.errors[groups], gather(self.unseen, indices))
        return lower, lower + unseen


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
        if epsilon is not None:
            capacity = math.ceil(1 / check_share("epsilon", epsilon))
        elif capacity is None:
            capacity = _DEFAULT_CAPACITY
        self._capacity = check_integer("capacity", capacity, most=2**28)
        # The factor is a margin for an update's tables, which have room for twice the counters.
        check_fits(4 * self.max_bytes, f"capacity {capacity}")
        self._total: Number = 0
        self._error: Number = 0
        # The counters, by ascending hash. `_items` has the values of their keys. These arrays are
        # replaced, and never written to.
        self._hashes: Array = np.empty(0, np.uint64)
        self._items: Array = np.empty(0, object)
        self._lower: Array = np.empty(0, np.int64)
        self._unseen: Array = np.empty(0, np.int64)
        # Whether `read_frequent_items` made it from the bytes of DataSketches. Their capacities are
        # seldom ours, so such a sketch may merge with one of any capacity.
        self._is_foreign = False

    @property
    def parameters(self) -> dict[str, Any]:
        return {"capacity": self._capacity}

    @property
    def max_bytes(self) -> int:
        return _BYTES_PER_COUNTER * self._capacity

    @property
    def total(self) -> Number:
        """The sum of all weights."""
        return self._total

    @property
    def max_error(self) -> Number:
        """The largest count that a key can have without being kept."""
        return self._error

    def copy(self) -> Self:
        # No array is ever written to, so the copy can share them.
        clone = object.__new__(type(self))
        vars(clone).update(vars(self))
        return clone

    def update(self, items: Column, weights: Column | None = None) -> Self:
        rows = _sum_repeated_codes(read_weighted_rows(items, weights))
        total = add_totals(self._total, rows.total)
        dtype = choose_counter_type(total)
        hashes = rows.keys.hashes
        row_weights = rows.cast_weights(dtype)

        table = self._start_table(len(hashes), dtype)
        size = len(self._hashes)
        error = dtype(self._error).item()
        row = 0
        # Count until the table is full, prune it back to `capacity` counters, and go on.
        while row < len(hashes):
            size, row = count_rows(table, size, error, hashes, row_weights, row)
            size, error = prune(table, size, error, self._capacity)

        order = np.argsort(table.hashes[:size])
        self._items = self._gather_items(table.origins[order], rows.keys)
        self._hashes = table.hashes[order]
        self._lower = table.lower[order]
        self._unseen = table.unseen[order]
        self._total = total
        self._error = error
        return self

    def top(self, k: int | None = None, *, threshold: float | None = None) -> pa.Table:
        """Return the most frequent keys, as a table of item, estimate, lower and upper.

        The estimate is the weight seen since the key last entered the sketch, so it equals the
        lower bound. A frequent key enters early and stays, which usually makes it exact.

        Args:
          k: How many keys to list. One whose lower bound is under `max_error` is left out, as a key
            that was dropped may outrank it. The default is to list all that are kept.
          threshold: List only the keys whose upper bound reaches this share of the total. Without
            `k`, one that a dropped key may reach is an error.
        """
        results = self._list_results(Selection(k=k, threshold=threshold, with_unsure=k is None))
        return require_complete(results, k, threshold).to_arrow()

    @estimate_query
    def estimate(self, items: Column) -> Array:
        """Return the estimated count of each item. It is never too high, and 0 if not kept.

        Args:
          items: One key, or a column of keys. A tuple is read as a column, so put a tuple key in a
            list.
        """
        return self.bounds(items)[0]

    @bounds_query
    def bounds(self, items: Column) -> tuple[Array, Array]:
        """Return the lowest and the highest count that each item can have.

        Args:
          items: One key or a column of keys, as for `estimate`.
        """
        keys = Keys.from_column(items)
        lower, upper = self._find_bounds(keys.hashes)
        missing = keys.find_missing()
        if missing is not None:
            lower[missing] = 0
            upper[missing] = 0
        return lower, upper

    def to_datasketches(self) -> bytes:
        """Return the bytes of a frequent items sketch of Apache DataSketches.

        The keys must be all texts or all 64-bit integers, and the weights whole. There each upper
        bound is the lower one plus `max_error`, which holds, but may be wider than here.
        """
        starts, _, lower, _, totals, errors = self._to_counters()
        items = Keys.from_column(self._items)
        return get_only_value(_frequent.write(starts, items, lower, totals, errors, self._capacity))

    def _start_table(self, row_count: int, dtype: DTypeLike) -> CounterTable:
        """Return the table for an update of so many rows, which starts with the present counters.

        A counter's *origin* says where to find its key's value. Those of the present counters are
        negative, and index `_items` from its end. That of a new counter will be a row number.
        """
        size = len(self._hashes)
        table = allocate_table(min(size + row_count, 2 * self._capacity + _SPARE_COUNTERS), dtype)
        table.hashes[:size] = self._hashes
        table.lower[:size] = self._lower
        table.unseen[:size] = self._unseen
        table.origins[:size] = np.arange(-size, 0)
        return table

    def _gather_items(self, origins: Array, new_keys: Keys) -> Array:
        """Return the value of each counter's key, from the origins that `_start_table` explains."""
        is_new = origins >= 0
        items = np.empty(len(origins), object)
        items[is_new] = to_object_array(new_keys.values(origins[is_new]))
        items[~is_new] = self._items[origins[~is_new]]
        return items

    def _to_counters(self) -> GroupedCounters:
        """Return this sketch as one group."""
        return GroupedCounters(
            starts=np.array([0, len(self._hashes)]),
            hashes=self._hashes,
            lower=self._lower,
            unseen=self._unseen,
            totals=np.array([self._total]),
            errors=np.array([self._error]),
        )

    def _find_bounds(self, hashes: Array) -> tuple[Array, Array]:
        """Return the lower and upper bounds of the keys that have these hashes."""
        return self._to_counters().get_bounds(find_hashes(self._hashes, hashes), groups=0)

    def _rank_counters(self, k: int | None = None) -> Array:
        """Return the indices of the `k` heaviest counters, or of all, in rank order."""
        return rank_counters(self._to_counters(), Selection(k=k, with_unsure=True)).indices

    def _list_results(self, selection: Selection) -> ResultTable:
        ranking = rank_counters(self._to_counters(), selection)
        return ranking.to_table(self._items[ranking.indices].tolist())

    def _shrink(self, capacity: int) -> Self:
        """Return a copy that keeps fewer counters, and so merges with sketches of that size."""
        survivors, error = select_survivors(self._lower, self._unseen, self._error, capacity)
        smaller = type(self)(capacity)
        smaller._total = self._total
        smaller._error = error
        smaller._hashes = self._hashes[survivors]
        smaller._items = self._items[survivors]
        smaller._lower = self._lower[survivors]
        smaller._unseen = self._unseen[survivors]
        return smaller

    def _get_example_keys(self) -> Sequence[Any]:
        return list(self._items)

    def _can_merge_across(self, other: Self) -> bool:
        return self._is_foreign or other._is_foreign

    def _merge(self, other: Self) -> None:
        total = add_totals(self._total, other._total)
        if not self._total and self._capacity == other._capacity:
            # This sketch is empty, so it can share the other's arrays.
            vars(self).update(vars(other), _is_foreign=self._is_foreign)
            return
        dtype = choose_counter_type(total)
        table = allocate_table(len(self._hashes) + len(other._hashes), dtype)
        size = merge_sorted(
            self._to_entries(dtype),
            dtype(self._error),
            other._to_entries(dtype),
            dtype(other._error),
            table,
        )
        error = dtype(self._error + other._error).item()
        size, self._error = prune(table, size, error, self._capacity)
        self._hashes = table.hashes[:size].copy()
        self._lower = table.lower[:size].copy()
        self._unseen = table.unseen[:size].copy()
        # `merge_sorted` numbers its origins through this sketch's counters and then the other's.
        self._items = np.concatenate([self._items, other._items])[table.origins[:size]]
        self._total = total

    def _to_entries(self, dtype: DTypeLike) -> Entries:
        return Entries(self._hashes, self._lower.astype(dtype), self._unseen.astype(dtype))

    def _dump_state(self) -> dict[str, Any]:
        state = {
            "total": self._total,
            "error": self._error,
            "items": self._items,
            "hashes": self._hashes,
            "lower": self._lower,
            "unseen": self._unseen,
        }
        if self._is_foreign:
            state["foreign"] = True
        return state

    def _load_state(self, state: dict[str, Any]) -> None:
        self._total = read_total(state["total"])
        self._error = read_total(state["error"])
        self._hashes = read_hashes(state["hashes"])
        size = len(self._hashes)
        dtype = choose_counter_type(self._total)
        require(size <= self._capacity, "it holds more keys than its capacity")
        self._items = read_key_values(state["items"], size)
        self._lower = read_array(state["lower"], dtype, size)
        self._unseen = read_array(state["unseen"], dtype, size)
        self._is_foreign = state.get("foreign") is True


def _sum_repeated_codes(rows: WeightedRows) -> WeightedRows:
    """Return a dictionary-encoded batch as one row for each text, if that is much shorter.

    Each row then weighs the sum of its text's rows. Any other batch is returned as it is. As a
    tuning choice, much shorter means under a quarter as long.
    """
    if not rows.keys.is_coded:
        return rows
    codes, dictionary = rows.keys.to_codes()
    if 4 * len(dictionary) >= len(codes):
        return rows
    return WeightedRows(dictionary, sum_by_code(codes, rows.weights, len(dictionary)), rows.total)


class Ranking(NamedTuple):
    """The counters to list for some groups: a run for each group, in rank order."""

    starts: Array
    # The index of each listed counter in the `GroupedCounters`, and its bounds.
    indices: Array
    lower: Array
    upper: Array
    # (group, warning) pairs.
    warnings: list[tuple[int, str]]

    def to_table(self, items: Keys | list[Any]) -> ResultTable:
        """Return the results, given the value of each listed key."""
        columns = {"item": items, "estimate": self.lower, "lower": self.lower, "upper": self.upper}
        return ResultTable.from_groups(label_entries(self.starts), columns, self.warnings)


def rank_counters(counters: GroupedCounters, selection: Selection) -> Ranking:
    """Rank each group's keys, and warn where a key that is not listed may outrank one that is.

    The highest lower bound comes first, and then the highest upper bound. Other ties go by hash, so
    that the order in which rows arrived does not matter.
    """
    group_sizes = np.diff(counters.starts)
    upper = counters.lower + counters.unseen
    # A counter is taken out of the ranking by setting its score to zero.
    scores = counters.lower
    if selection.threshold is not None:
        threshold = check_share("threshold", selection.threshold, allow_one=True)
        scores = scores * reaches_share(upper, np.repeat(counters.totals, group_sizes), threshold)
    # The keys that compete for a place, even if they turn out too unsure to be listed.
    is_candidate = scores > 0
    max_dropped = find_max_dropped(counters.errors, counters.totals, selection)
    inexact_groups = np.flatnonzero(counters.errors).tolist()
    if inexact_groups and not selection.with_unsure:
        # Keep only the keys whose lower bound is at least what a dropped key can count.
        scores = scores * can_be_listed(counters.lower, np.repeat(max_dropped, group_sizes))

    k = None if selection.k is None else check_integer("k", selection.k, least=0)
    ranked, starts = rank_runs(counters.starts, k, scores, counters.hashes, counters.unseen)
    ranking = Ranking(starts, ranked, counters.lower[ranked], upper[ranked], warnings=[])

    if inexact_groups:
        unlisted_upper = np.where(is_candidate, upper, 0)
        unlisted_upper[ranked] = 0
        for group in inexact_groups:
            rivals = unlisted_upper[counters.starts[group] : counters.starts[group + 1]]
            max_unlisted = rivals.max(initial=max_dropped[group]).item()
            listed_lower = ranking.lower[starts[group] : starts[group + 1]]
            for warning in warn_of_unlisted(listed_lower, k, max_unlisted):
                ranking.warnings.append((group, warning))
    return ranking


def find_max_dropped(errors: Any, totals: Any, selection: Selection) -> Array:
    """Return the most that a dropped key can count, or 0 where none could reach the threshold.

    `errors` and `totals` are numbers for one sketch, or arrays with an entry for each group.
    """
    if selection.threshold is None:
        return np.asarray(errors)
    threshold = check_share("threshold", selection.threshold, allow_one=True)
    return np.asarray(errors * reaches_share(np.asarray(errors), totals, threshold))


def warn_of_unlisted(listed_lower: Array, k: int | None, max_unlisted: Number) -> list[str]:
    """Return a warning if a key that is not listed may belong in one group's ranking.

    `listed_lower` has the lower bounds of the listed keys. `max_unlisted` is the highest upper
    bound of any other key that competes with them, or 0 if none does.
    """
    claim = f"an item that is not listed may count up to {format_brief(max_unlisted)}"
    return find_ranking_warnings(listed_lower, k, max_unlisted, claim)


def read_frequent_items(data: bytes, item_type: str | None) -> FrequentItems:
    """Read a frequent items sketch of DataSketches, in which every key's `unseen` is the error.

    `item_type` is "text" or "integer", or None to infer it from the bytes.
    """
    contents = _frequent.read(data, item_type)
    with translate_read_errors():
        sketch = FrequentItems(contents.capacity)
        hashes = Keys.from_column(contents.items).hashes
    order = np.argsort(hashes)
    sketch._hashes = hashes[order]
    sketch._items = to_object_array(contents.items)[order]
    sketch._lower = contents.counts[order]
    sketch._unseen = np.full(len(order), contents.error, np.int64)
    sketch._total = contents.total
    sketch._error = contents.error
    sketch._is_foreign = True
    return sketch


def count_exactly(empty: FrequentItems, keys: Keys, weights: Array) -> tuple[FrequentItems, Array]:
    """Count all rows before pruning once, so that every key that is kept has its exact count.

    No key may be missing, and no weight negative. Return a sketch with the capacity of `empty`, and
    for each row the index of its key's counter, or -1 if it was dropped.
    """
    total = add_totals(0, sum_magnitudes(weights)) if weights.size else len(keys)
    codes, first_rows = factorize(keys.hashes)
    counts = sum_by_code(codes, weights, len(first_rows))
    hashes = keys.hashes[first_rows]
    kept_codes, error = select_survivors(
        counts, unseen=np.zeros_like(counts), error=0, capacity=empty._capacity
    )
    kept_codes = kept_codes[counts[kept_codes] > 0]
    kept_codes = kept_codes[np.argsort(hashes[kept_codes])]

    sketch = empty.copy()
    sketch._total = total
    sketch._error = error
    sketch._hashes = hashes[kept_codes]
    sketch._items = to_object_array(keys.values(first_rows[kept_codes]))
    sketch._lower = counts[kept_codes]
    sketch._unseen = np.zeros(len(kept_codes), counts.dtype)

    index_by_code = np.full(len(first_rows), -1, np.int32)
    index_by_code[kept_codes] = np.arange(len(kept_codes))
    return sketch, index_by_code[codes]


def shrink_counters(sketch: Any, capacity: int) -> Sketch | None:
    """Return a sketch cut down to `capacity` counters, or None if its class has no `_shrink`.

    A ranking that was unsure is made again with a larger sketch, which this brings back to the
    job's own capacity so that it can be saved with the others.
    """
    return sketch._shrink(capacity) if hasattr(sketch, "_shrink") else None


def get_kept_hashes(sketch: FrequentItems) -> Array:
    """Return the ascending hashes of the keys that have a counter."""
    return sketch._hashes


def replace_counts(sketch: FrequentItems, counts: Array) -> FrequentItems | None:
    """Return a copy with these exact counts, or None if any lies outside its key's bounds.

    The counts come from a later pass, and are in the order of `get_kept_hashes`.
    """
    # A margin for floats, which the two passes add up in different orders.
    rounding = 0 if isinstance(sketch.total, int) else 1e-9 * sketch.total
    excess = counts - sketch._lower
    if not ((excess >= -rounding) & (excess <= sketch._unseen + rounding)).all():
        return None
    exact = sketch.copy()
    exact._lower = counts.astype(sketch._lower.dtype)
    exact._unseen = np.zeros_like(sketch._unseen)
    return exact

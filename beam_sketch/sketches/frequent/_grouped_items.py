"""`GroupedItems`: the `FrequentItems` of many groups, in columns, with no object for each group.

It counts and prunes with the kernels of `_misra_gries.py`, and reads its bounds and rankings with
the functions of `_frequent_items.py`, just as one sketch does. In the words of `_misra_gries.py`:

- A kept key's count lies from `lower` to `lower + unseen`. Any other counts at most its group's
  *error*.
- `Entries` are the rows or counters to add up. A *span* is a stretch of them, from one batch or one
  earlier summary of one group.
- A counter's *origin* is the entry at which the value of its key is found.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pyarrow as pa

from beam_sketch.core._format import (
    decode_column,
    decode_groups,
    encode_column,
    read_array,
    require,
)
from beam_sketch.core._kernel import Array, as_readonly
from beam_sketch.core._keys import Keys, to_object_array
from beam_sketch.core._lookup import factorize, sort_by_code
from beam_sketch.core._results import ResultTable, Selection
from beam_sketch.core._runs import (
    allocate_slots,
    argsort_runs,
    label_entries,
    sizes_to_starts,
    sum_runs,
)
from beam_sketch.core._weights import UNIT_WEIGHTS
from beam_sketch.sketches.frequent._frequent_items import (
    FrequentItems,
    GroupedCounters,
    rank_counters,
)
from beam_sketch.sketches.frequent._misra_gries import (
    OVERFLOWED,
    Entries,
    Spans,
    allocate_table,
    combine_groups,
    sum_totals,
)
from beam_sketch.sketches.interchange import _frequent
from beam_sketch.sketches.shared._counting import GroupedCounts, look_up_items


@dataclasses.dataclass(frozen=True)
class GroupedItems:
    """Each group has exact counts up to `capacity` keys, and a sketch's bounds beyond that."""

    capacity: int
    # The key of each group.
    groups: Keys
    # These have an entry for each group. A total is the sum of its weights, or else OVERFLOWED.
    totals: Array
    errors: Array
    # Each group has a run of counters, in no particular order.
    starts: Array
    # These have an entry for each counter.
    items: Keys
    hashes: Array
    lower: Array
    unseen: Array

    @classmethod
    def from_rows(cls, capacity: int, groups: Keys, items: Keys, weights: Array | None) -> Self:
        """Count rows that each name their group. If `weights` is None, each row weighs 1.

        No group or item may be missing, and no weight negative.
        """
        codes, first_rows = factorize(groups.hashes)
        order, starts = sort_by_code(codes, len(first_rows))
        weights = None if weights is None else weights[order]
        counted = cls.from_runs(capacity, groups.take(first_rows), starts, items, weights, order)
        return counted.compact()

    @classmethod
    def from_runs(
        cls,
        capacity: int,
        groups: Keys,
        starts: Array,
        items: Keys,
        weights: Array | None,
        order: Array | None = None,
    ) -> Self:
        """Count rows that lie in a run for each group.

        `groups` has the key of each run. If `weights` is None, each row weighs 1. If `order` is
        given, `items` is not in runs yet, and `items.take(order)` is. `weights` always is.
        """
        if weights is None:
            weights = UNIT_WEIGHTS
            totals = np.diff(starts)
        else:
            totals = sum_totals(as_readonly(starts), as_readonly(weights))
        hashes = items.hashes if order is None else items.hashes[order]
        # The rows of each group are one span. That has no error, so `unseen` can be left empty.
        spans = Spans(
            group_starts=np.arange(len(starts)),
            begins=starts[:-1],
            ends=starts[1:],
            errors=np.zeros_like(totals),
        )
        counters, origins = _combine(
            Entries(hashes, lower=weights, unseen=weights[:0]), spans, totals, capacity
        )
        kept_items = items.drop_hashes().take(origins if order is None else order[origins])
        return cls(capacity, groups, items=kept_items, **counters._asdict())

    @classmethod
    def merge_all(cls, pieces: Sequence[Self]) -> Self:
        """Merge the counters of equal groups. The result shares values with the pieces."""
        if len(pieces) == 1:
            return pieces[0]
        capacity = pieces[0].capacity
        # Each group of each piece is one span, and `order` sorts the spans by group.
        span_groups = Keys.concat([piece.groups for piece in pieces])
        codes, first_spans = factorize(span_groups.hashes)
        order, group_starts = sort_by_code(codes, len(first_spans))
        span_starts = sizes_to_starts(np.concatenate([np.diff(piece.starts) for piece in pieces]))
        span_totals = np.concatenate([piece.totals for piece in pieces])[order]
        span_errors = np.concatenate([piece.errors for piece in pieces])[order]
        spans = Spans(group_starts, span_starts[order], span_starts[order + 1], span_errors)
        totals = sum_totals(as_readonly(group_starts), as_readonly(span_totals))

        hashes = np.concatenate([piece.hashes for piece in pieces])
        lower = np.concatenate([piece.lower for piece in pieces])
        is_exact = not span_errors.any()
        # Without errors every `unseen` is 0, for which an empty array may stand.
        unseen = lower[:0] if is_exact else np.concatenate([piece.unseen for piece in pieces])
        counters, origins = _combine(Entries(hashes, lower, unseen), spans, totals, capacity)
        items = Keys.concat([piece.items for piece in pieces]).take(origins)
        return cls(capacity, span_groups.take(first_spans), items=items, **counters._asdict())

    @property
    def counters(self) -> GroupedCounters:
        return GroupedCounters(
            self.starts, self.hashes, self.lower, self.unseen, self.totals, self.errors
        )

    @property
    def overflowed(self) -> Array:
        """A mask of the groups whose weights overflowed a counter. They have no counters."""
        return np.asarray(self.totals == OVERFLOWED)

    def compact(self) -> Self:
        """Copy the values of groups and items, so that the batches they came from can be freed."""
        return dataclasses.replace(self, groups=self.groups.compact(), items=self.items.compact())

    def filter_groups(self, mask: Array) -> Self:
        """Return only the groups that a mask flags."""
        sizes = np.diff(self.starts)
        groups = np.flatnonzero(mask)
        entries = np.flatnonzero(np.repeat(mask, sizes))
        return type(self)(
            capacity=self.capacity,
            groups=self.groups.take(groups),
            totals=self.totals[groups],
            errors=self.errors[groups],
            starts=sizes_to_starts(sizes[groups]),
            items=self.items.take(entries),
            hashes=self.hashes[entries],
            lower=self.lower[entries],
            unseen=self.unseen[entries],
        )

    def to_sketch(self, group: int) -> FrequentItems:
        """Return the sketch of one group."""
        start, end = self.starts[group : group + 2]
        entries = start + np.argsort(self.hashes[start:end])
        sketch = FrequentItems(self.capacity)
        sketch._total = self.totals[group].item()
        sketch._error = self.errors[group].item()
        sketch._hashes = self.hashes[entries]
        sketch._items = to_object_array(self.items.values(entries))
        sketch._lower = self.lower[entries]
        sketch._unseen = self.unseen[entries]
        return sketch

    def list_results(self, selection: Selection) -> ResultTable:
        """Return each group's ranking, or else its bounds for the items that are asked for."""
        if selection.items is None:
            ranking = rank_counters(self.counters, selection)
            return ranking.to_table(self.items.take(ranking.indices))
        # These have a row for each group and item. An index is that of its counter, or -1.
        items, groups, indices = look_up_items(selection, self.starts, self.items, self.hashes)
        lower, upper = self.counters.get_bounds(indices, groups)
        columns = {"item": items, "estimate": lower, "lower": lower, "upper": upper}
        return ResultTable.from_groups(groups, columns)

    def to_tree(self) -> list[Any]:
        """Return the tree that is sent to another worker.

        It leaves out the hashes, which are quicker to compute again than to send.
        """
        return [
            self.capacity,
            self.groups.to_tree(),
            self.items.to_tree(),
            self.totals,
            self.errors,
            np.diff(self.starts),
            self.lower,
            self.unseen,
        ]

    @classmethod
    def from_tree(cls, tree: list[Any]) -> Self:
        capacity, groups_tree, items_tree, totals, errors, sizes, lower, unseen = tree
        items = Keys.from_tree(items_tree)
        return cls(
            capacity=capacity,
            groups=Keys.from_tree(groups_tree),
            totals=totals,
            errors=errors,
            starts=sizes_to_starts(sizes),
            items=items.drop_hashes(),
            hashes=items.hashes,
            lower=lower,
            unseen=unseen,
        )

    def to_saved(self) -> dict[str, Any]:
        """Return the tree that a saved file holds. Its `unseen` is None where all are 0."""
        return {
            "groups": encode_column(self.groups),
            "sizes": np.diff(self.starts),
            "totals": self.totals,
            "errors": self.errors,
            "items": encode_column(self.items),
            "lower": self.lower,
            "unseen": self.unseen if self.errors.any() else None,
        }

    @classmethod
    def from_saved(cls, tree: dict[str, Any], width: int, capacity: int) -> Self:
        """Check and load what `to_saved` returned. Each group's key has `width` parts."""
        groups, starts = decode_groups(tree["groups"], tree["sizes"], width, least=0)
        require(np.diff(starts).max(initial=0) <= capacity, "it holds more keys than its capacity")
        dtype = np.float64 if tree["totals"].dtype == float else np.int64
        counter_count = int(starts[-1])
        totals = read_array(tree["totals"], dtype, len(groups))
        errors = read_array(tree["errors"], dtype, len(groups))
        items = decode_column(tree["items"], counter_count)
        lower = read_array(tree["lower"], dtype, counter_count)
        if tree["unseen"] is None:
            unseen: Array = np.zeros(counter_count, dtype)
        else:
            unseen = read_array(tree["unseen"], dtype, counter_count)
        are_possible = all(
            counts.min(initial=0) >= 0 and counts.max(initial=0) < np.inf
            for counts in (totals, errors, lower, unseen)
        )
        require(are_possible and items.find_missing() is None, "a counter is impossible")
        return cls(
            capacity=capacity,
            groups=groups,
            totals=totals,
            errors=errors,
            starts=starts,
            items=items.drop_hashes(),
            hashes=items.hashes,
            lower=lower,
            unseen=unseen,
        )


def _combine(
    entries: Entries, spans: Spans, totals: Array, capacity: int
) -> tuple[GroupedCounters, Array]:
    """Return the counters of groups with these totals, and the entry that each came from."""
    has_overflowed = totals == OVERFLOWED
    if has_overflowed.any():
        # The spans of those groups are emptied, so that they get no counters.
        is_lost = has_overflowed[label_entries(spans.group_starts)]
        spans = spans._replace(
            ends=np.where(is_lost, spans.begins, spans.ends),
            errors=np.where(is_lost, 0, spans.errors),
        )
    # The number of entries in all the spans of each group.
    group_sizes = np.diff(sizes_to_starts(spans.ends - spans.begins)[spans.group_starts])
    # The table holds the pruned counters of all groups, and all entries of the one being added up.
    room = int(np.minimum(group_sizes, capacity).sum() + group_sizes.max(initial=0))
    table = allocate_table(room, totals.dtype)
    starts, errors = combine_groups(
        Entries(*map(as_readonly, entries)),
        Spans(*map(as_readonly, spans)),
        capacity,
        table,
        allocate_slots(group_sizes),
    )
    size = starts[-1]
    counters = GroupedCounters(
        starts=starts,
        hashes=table.hashes[:size].copy(),
        lower=table.lower[:size].copy(),
        # Zeros that nothing writes to take no memory.
        unseen=table.unseen[:size].copy() if errors.any() else np.zeros(size, totals.dtype),
        totals=totals,
        errors=errors,
    )
    return counters, table.origins[:size]


def list_top_per_group(
    empty: FrequentItems, starts: Array, keys: Keys, weights: Array | None, selection: Selection
) -> ResultTable:
    """Return what a sketch like `empty` would list for each run of rows. `weights` may be None."""
    # Results name a group only by its number, so placeholders will do for the groups' keys.
    unnamed_groups = Keys(np.empty(len(starts) - 1, object))
    counted = GroupedItems.from_runs(empty._capacity, unnamed_groups, starts, keys, weights)
    return counted.list_results(selection)


def serialize_items_per_group(
    empty: FrequentItems, counts: GroupedCounts
) -> tuple[pa.Array, Array]:
    """Return each group's exact counts as the bytes of a sketch of DataSketches.

    Also return a mask of the groups that have too many keys for that, whose bytes must not be used.
    """
    counts = counts.keep_positive()
    # A sketch would write its keys by ascending hash.
    order = argsort_runs(counts.starts, counts.keys.hashes)
    if order is not None:
        counts = GroupedCounts(counts.starts, counts.keys.take(order), counts.counts[order])
    totals = sum_runs(counts.starts, counts.counts)
    errors = np.zeros_like(totals)
    data = _frequent.write(
        counts.starts, counts.keys, counts.counts, totals, errors, empty._capacity
    )
    return data, counts.sizes > empty._capacity

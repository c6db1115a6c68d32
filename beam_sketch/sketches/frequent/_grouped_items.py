"""The `FrequentItems` of many groups, in columns.

The most frequent keys of many small groups at once, from their rows.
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
from beam_sketch.core._lookup import factorize, gather, sort_by_code
from beam_sketch.core._results import GroupListing, Selection, can_be_listed
from beam_sketch.core._runs import (
    allocate_slots,
    argsort_runs,
    label_entries,
    rank_runs,
    sizes_to_starts,
    sum_runs,
)
from beam_sketch.core._weights import UNIT_WEIGHTS, reaches_share
from beam_sketch.sketches.frequent._frequent_items import (
    FrequentItems,
    dropped_rivals,
    warn_of_unlisted,
)
from beam_sketch.sketches.frequent._misra_gries import OVERFLOWED, combine, totals_of
from beam_sketch.sketches.interchange._frequent import write
from beam_sketch.sketches.shared._counting import GroupedCounts, look_up_items


@dataclasses.dataclass(frozen=True)
class GroupedItems:
    """Each group has exact counts up to `capacity` keys, and a sketch's bounds beyond that."""

    capacity: int
    # One entry a group. `starts` has one more, and says where the group's counters are.
    groups: Keys
    totals: Array
    errors: Array
    starts: Array
    # One entry a counter.
    items: Keys
    hashes: Array
    lower: Array
    unseen: Array

    @classmethod
    def from_rows(cls, capacity: int, groups: Keys, items: Keys, weights: Array | None) -> Self:
        """No key or weight may be missing, and no weight negative."""
        codes, firsts = factorize(groups.hashes)
        order, starts = sort_by_code(codes, len(firsts))
        weights = None if weights is None else weights[order]
        return cls.from_runs(capacity, groups.take(firsts), starts, items, weights, order).compact()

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
        """Of rows that lie group by group, or whose items do in this order."""
        lower = UNIT_WEIGHTS if weights is None else as_readonly(weights)
        totals = np.diff(starts) if weights is None else totals_of(as_readonly(starts), lower)
        spans = np.arange(len(starts)), starts[:-1], starts[1:], np.zeros_like(totals)
        counters = items.hashes if order is None else items.hashes[order], lower, lower[:0]
        errors, starts, origins, *table = _combined(counters, spans, totals, capacity)
        kept = items.drop_hashes().take(origins if order is None else order[origins])
        return cls(capacity, groups, totals, errors, starts, kept, *table)

    @classmethod
    def merge_all(cls, pieces: Sequence[Self]) -> Self:
        """Its values are picked out of the pieces' only when asked for, or by `compact`."""
        if len(pieces) == 1:
            return pieces[0]

        def joined(name: str) -> Array:
            return np.concatenate([getattr(piece, name) for piece in pieces])

        capacity, groups = pieces[0].capacity, Keys.concat([piece.groups for piece in pieces])
        codes, firsts = factorize(groups.hashes)
        order, starts = sort_by_code(codes, len(firsts))
        totals = totals_of(as_readonly(starts), as_readonly(joined("totals")[order]))
        places = sizes_to_starts(np.concatenate([np.diff(piece.starts) for piece in pieces]))
        spans = starts, places[order], places[order + 1], joined("errors")[order]
        lower, exact = joined("lower"), not spans[3].any()
        counters = joined("hashes"), lower, lower[:0] if exact else joined("unseen")
        errors, starts, origins, *table = _combined(counters, spans, totals, capacity)
        items = Keys.concat([piece.items for piece in pieces]).take(origins)
        return cls(capacity, groups.take(firsts), totals, errors, starts, items, *table)

    def compact(self) -> Self:
        return dataclasses.replace(self, groups=self.groups.compact(), items=self.items.compact())

    @property
    def overflowed(self) -> Array:
        """Which groups have weights that add up to more than a counter holds, and so no counts."""
        return np.asarray(self.totals == OVERFLOWED)

    def filter_groups(self, kept: Array) -> Self:
        """The groups that a mask flags."""
        sizes, groups = np.diff(self.starts), np.flatnonzero(kept)
        own = np.flatnonzero(np.repeat(kept, sizes))
        starts = sizes_to_starts(sizes[groups])
        of_groups = self.groups.take(groups), self.totals[groups], self.errors[groups], starts
        counters = self.items.take(own), self.hashes[own], self.lower[own], self.unseen[own]
        return type(self)(self.capacity, *of_groups, *counters)

    def to_sketch(self, group: int) -> FrequentItems:
        start, end = self.starts[group : group + 2]
        own = start + np.argsort(self.hashes[start:end])
        sketch = FrequentItems(self.capacity)
        sketch._total, sketch._error = self.totals[group].item(), self.errors[group].item()
        sketch._hashes, sketch._items = self.hashes[own], to_object_array(self.items.values(own))
        sketch._lower, sketch._unseen = self.lower[own], self.unseen[own]
        return sketch

    def list_results(self, selection: Selection) -> GroupListing:
        """What each group's sketch would list."""
        if selection.items is not None:
            items, owners, places = look_up_items(selection, self.starts, self.items, self.hashes)
            lower = gather(self.lower, places)
            upper = lower + np.where(places < 0, self.errors[owners], gather(self.unseen, places))
            return GroupListing(
                owners, {"item": items, "estimate": lower, "lower": lower, "upper": upper}
            )
        sizes, warnings = self.lower, []
        if selection.threshold is not None:
            totals = self.totals[label_entries(self.starts)]
            sizes = sizes * reaches_share(self.lower + self.unseen, totals, selection.threshold)
        rivals, inexact = sizes, np.flatnonzero(self.errors).tolist()
        dropped = dropped_rivals(self.errors, self.totals, selection)
        if inexact:
            sizes = sizes * can_be_listed(self.lower, np.repeat(dropped, np.diff(self.starts)))
        ranked, starts = rank_runs(self.starts, selection.k, sizes, self.hashes, self.unseen)
        lower = self.lower[ranked]
        if inexact:
            rivals = np.where(rivals > 0, self.lower + self.unseen, 0)
            rivals[ranked] = 0
        for group in inexact:
            unlisted = rivals[self.starts[group] : self.starts[group + 1]].max(
                initial=dropped[group]
            )
            listed = lower[starts[group] : starts[group + 1]]
            doubts = warn_of_unlisted(listed, selection.k, unlisted.item())
            warnings += [(group, warning) for warning in doubts]
        counts = {"estimate": lower, "lower": lower, "upper": lower + self.unseen[ranked]}
        columns: dict[str, Array | Keys] = {"item": self.items.take(ranked), **counts}
        return GroupListing(label_entries(starts), columns, warnings)

    def to_tree(self) -> list[Any]:
        """Without hashes, which are quicker to compute than to send."""
        counts = [self.totals, self.errors, np.diff(self.starts), self.lower, self.unseen]
        return [self.capacity, self.groups.to_tree(), self.items.to_tree(), *counts]

    @classmethod
    def from_tree(cls, tree: list[Any]) -> Self:
        capacity, groups, items, totals, errors, sizes, lower, unseen = tree
        groups, items = Keys.from_tree(groups), Keys.from_tree(items)
        counters = items.drop_hashes(), items.hashes, lower, unseen
        return cls(capacity, groups, totals, errors, sizes_to_starts(sizes), *counters)

    def to_saved(self) -> dict[str, Any]:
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
        groups, starts = decode_groups(tree["groups"], tree["sizes"], width, least=0)
        require(np.diff(starts).max(initial=0) <= capacity, "it holds more keys than its capacity")
        kind, count = float if tree["totals"].dtype == float else np.int64, int(starts[-1])
        totals, errors = (read_array(tree[n], kind, len(groups)) for n in ("totals", "errors"))
        items, lower = decode_column(tree["items"], count), read_array(tree["lower"], kind, count)
        unseen = np.zeros(count, kind) if tree["unseen"] is None else tree["unseen"]
        counts = totals, errors, lower, read_array(unseen, kind, count)
        possible = (own.min(initial=0) >= 0 and own.max(initial=0) < np.inf for own in counts)
        require(all(possible) and items.find_missing() is None, "a counter is impossible")
        counters = items.drop_hashes(), items.hashes, lower, unseen
        return cls(capacity, groups, totals, errors, starts, *counters)


def _combined(
    counters: tuple[Array, Array, Array],
    spans: tuple[Array, Array, Array, Array],
    totals: Array,
    capacity: int,
) -> tuple[Array, ...]:
    """Each group's error and start, and then the counters' origins, hashes and bounds."""
    starts, begins, ends, errors = spans
    if (totals == OVERFLOWED).any():
        lost = (totals == OVERFLOWED)[label_entries(starts)]
        ends, errors = np.where(lost, begins, ends), np.where(lost, 0, errors)
    sizes = np.diff(sizes_to_starts(ends - begins)[starts])
    room = int(np.minimum(sizes, capacity).sum() + sizes.max(initial=0))
    kind = totals.dtype
    table = hashes, lower, unseen, origins = (
        np.empty(room, np.uint64),
        np.empty(room, kind),
        np.empty(room, kind),
        np.empty(room, np.int64),
    )
    starts, errors = combine(
        (as_readonly(counters[0]), as_readonly(counters[1]), as_readonly(counters[2])),
        (as_readonly(starts), as_readonly(begins), as_readonly(ends), as_readonly(errors)),
        capacity,
        table,
        allocate_slots(sizes),
    )
    used = slice(starts[-1])
    # Zeros that nothing writes to take no memory.
    unseen = unseen[used].copy() if errors.any() else np.zeros(starts[-1], kind)
    return errors, starts, origins[used], hashes[used].copy(), lower[used].copy(), unseen


def list_top_per_group(
    empty: FrequentItems, starts: Array, keys: Keys, weights: Array | None, selection: Selection
) -> GroupListing:
    groups = Keys(np.empty(len(starts) - 1, object))
    return GroupedItems.from_runs(empty._capacity, groups, starts, keys, weights).list_results(
        selection
    )


def serialize_items_per_group(
    empty: FrequentItems, counts: GroupedCounts
) -> tuple[pa.Array, Array]:
    """Exact sketches for DataSketches, and which groups have too many keys for one."""
    counts = counts.keep_positive()
    # In the order that a sketch has them.
    if (order := argsort_runs(counts.starts, counts.keys.hashes)) is not None:
        counts = GroupedCounts(counts.starts, counts.keys.take(order), counts.counts[order])
    totals = sum_runs(counts.starts, counts.counts)
    data = write(*counts, totals, np.zeros_like(totals), empty._capacity)
    return data, counts.sizes > empty._capacity

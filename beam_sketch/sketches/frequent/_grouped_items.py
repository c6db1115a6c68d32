"""The `FrequentItems` of many groups, in columns.

The most frequent keys of many small groups at once, from their rows.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pyarrow as pa

from beam_sketch.core._format import (
    require,
    restored_groups,
    restored_keys,
    stored_array,
    stored_column,
)
from beam_sketch.core._kernel import Array, frozen
from beam_sketch.core._keys import Keys, object_array
from beam_sketch.core._listing import GroupListing, Selection, is_sure
from beam_sketch.core._lookup import factorize, gather, sorted_by_code
from beam_sketch.core._runs import (
    best_of_each,
    order_within,
    owners_of,
    slots_for,
    starts_of,
    sums_of,
)
from beam_sketch.core._weights import UNIT, reaches
from beam_sketch.sketches.frequent._frequent_items import (
    FrequentItems,
    dropped_rivals,
    ranking_warnings,
)
from beam_sketch.sketches.frequent._misra_gries import OVERFLOWED, combine, totals_of
from beam_sketch.sketches.interchange._frequent import written
from beam_sketch.sketches.shared._counting import RunCounts, looked_up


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
    def of_rows(cls, capacity: int, groups: Keys, items: Keys, weights: Array | None) -> Self:
        """No key or weight may be missing, and no weight negative."""
        codes, firsts = factorize(groups.hashes)
        order, starts = sorted_by_code(codes, len(firsts))
        weights = None if weights is None else weights[order]
        return cls.of_runs(capacity, groups.take(firsts), starts, items, weights, order).compact()

    @classmethod
    def of_runs(
        cls,
        capacity: int,
        groups: Keys,
        starts: Array,
        items: Keys,
        weights: Array | None,
        order: Array | None = None,
    ) -> Self:
        """Of rows that lie group by group, or whose items do in this order."""
        lower = UNIT if weights is None else frozen(weights)
        totals = np.diff(starts) if weights is None else totals_of(frozen(starts), lower)
        spans = np.arange(len(starts)), starts[:-1], starts[1:], np.zeros_like(totals)
        counters = items.hashes if order is None else items.hashes[order], lower, lower[:0]
        errors, starts, origins, *table = _combined(counters, spans, totals, capacity)
        kept = items.unhashed().take(origins if order is None else order[origins])
        return cls(capacity, groups, totals, errors, starts, kept, *table)

    @classmethod
    def merged(cls, pieces: Sequence[Self]) -> Self:
        """Its values are picked out of the pieces' only when asked for, or by `compact`."""
        if len(pieces) == 1:
            return pieces[0]

        def joined(name: str) -> Array:
            return np.concatenate([getattr(piece, name) for piece in pieces])

        capacity, groups = pieces[0].capacity, Keys.concat([piece.groups for piece in pieces])
        codes, firsts = factorize(groups.hashes)
        order, starts = sorted_by_code(codes, len(firsts))
        totals = totals_of(frozen(starts), frozen(joined("totals")[order]))
        places = starts_of(np.concatenate([np.diff(piece.starts) for piece in pieces]))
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

    def only(self, kept: Array) -> Self:
        """The groups that a mask flags."""
        sizes, groups = np.diff(self.starts), np.flatnonzero(kept)
        own = np.flatnonzero(np.repeat(kept, sizes))
        starts = starts_of(sizes[groups])
        of_groups = self.groups.take(groups), self.totals[groups], self.errors[groups], starts
        counters = self.items.take(own), self.hashes[own], self.lower[own], self.unseen[own]
        return type(self)(self.capacity, *of_groups, *counters)

    def sketch(self, group: int) -> FrequentItems:
        start, end = self.starts[group : group + 2]
        own = start + np.argsort(self.hashes[start:end])
        sketch = FrequentItems(self.capacity)
        sketch._total, sketch._error = self.totals[group].item(), self.errors[group].item()
        sketch._hashes, sketch._items = self.hashes[own], object_array(self.items.values(own))
        sketch._lower, sketch._unseen = self.lower[own], self.unseen[own]
        return sketch

    def listing(self, selection: Selection) -> GroupListing:
        """What each group's sketch would list."""
        if selection.items is not None:
            items, owners, places = looked_up(selection, self.starts, self.items, self.hashes)
            lower = gather(self.lower, places)
            upper = lower + np.where(places < 0, self.errors[owners], gather(self.unseen, places))
            return GroupListing(
                owners, {"item": items, "estimate": lower, "lower": lower, "upper": upper}
            )
        sizes, warnings = self.lower, []
        if selection.threshold is not None:
            totals = self.totals[owners_of(self.starts)]
            sizes = sizes * reaches(self.lower + self.unseen, totals, selection.threshold)
        rivals, inexact = sizes, np.flatnonzero(self.errors).tolist()
        dropped = dropped_rivals(self.errors, self.totals, selection)
        if inexact:
            sizes = sizes * is_sure(self.lower, np.repeat(dropped, np.diff(self.starts)))
        ranked, starts = best_of_each(self.starts, selection.k, sizes, self.hashes, self.unseen)
        lower = self.lower[ranked]
        if inexact:
            rivals = np.where(rivals > 0, self.lower + self.unseen, 0)
            rivals[ranked] = 0
        for group in inexact:
            unlisted = rivals[self.starts[group] : self.starts[group + 1]].max(
                initial=dropped[group]
            )
            listed = lower[starts[group] : starts[group + 1]]
            doubts = ranking_warnings(listed, selection.k, unlisted.item())
            warnings += [(group, warning) for warning in doubts]
        counts = {"estimate": lower, "lower": lower, "upper": lower + self.unseen[ranked]}
        columns: dict[str, Array | Keys] = {"item": self.items.take(ranked), **counts}
        return GroupListing(owners_of(starts), columns, warnings)

    def to_tree(self) -> list[Any]:
        """Without hashes, which are quicker to compute than to send."""
        counts = [self.totals, self.errors, np.diff(self.starts), self.lower, self.unseen]
        return [self.capacity, self.groups.to_tree(), self.items.to_tree(), *counts]

    @classmethod
    def from_tree(cls, tree: list[Any]) -> Self:
        capacity, groups, items, totals, errors, sizes, lower, unseen = tree
        groups, items = Keys.from_tree(groups), Keys.from_tree(items)
        counters = items.unhashed(), items.hashes, lower, unseen
        return cls(capacity, groups, totals, errors, starts_of(sizes), *counters)

    def stored(self) -> dict[str, Any]:
        return {
            "groups": stored_column(self.groups),
            "sizes": np.diff(self.starts),
            "totals": self.totals,
            "errors": self.errors,
            "items": stored_column(self.items),
            "lower": self.lower,
            "unseen": self.unseen if self.errors.any() else None,
        }

    @classmethod
    def restored(cls, tree: dict[str, Any], width: int, capacity: int) -> Self:
        groups, starts = restored_groups(tree["groups"], tree["sizes"], width, least=0)
        require(np.diff(starts).max(initial=0) <= capacity, "it holds more keys than its capacity")
        kind, count = float if tree["totals"].dtype == float else np.int64, int(starts[-1])
        totals, errors = (stored_array(tree[n], kind, len(groups)) for n in ("totals", "errors"))
        items, lower = restored_keys(tree["items"], count), stored_array(tree["lower"], kind, count)
        unseen = np.zeros(count, kind) if tree["unseen"] is None else tree["unseen"]
        counts = totals, errors, lower, stored_array(unseen, kind, count)
        possible = (own.min(initial=0) >= 0 and own.max(initial=0) < np.inf for own in counts)
        require(all(possible) and items.missing() is None, "a counter is impossible")
        counters = items.unhashed(), items.hashes, lower, unseen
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
        lost = (totals == OVERFLOWED)[owners_of(starts)]
        ends, errors = np.where(lost, begins, ends), np.where(lost, 0, errors)
    sizes = np.diff(starts_of(ends - begins)[starts])
    room = int(np.minimum(sizes, capacity).sum() + sizes.max(initial=0))
    kind = totals.dtype
    table = hashes, lower, unseen, origins = (
        np.empty(room, np.uint64),
        np.empty(room, kind),
        np.empty(room, kind),
        np.empty(room, np.int64),
    )
    starts, errors = combine(
        (frozen(counters[0]), frozen(counters[1]), frozen(counters[2])),
        (frozen(starts), frozen(begins), frozen(ends), frozen(errors)),
        capacity,
        table,
        slots_for(sizes),
    )
    used = slice(starts[-1])
    # Zeros that nothing writes to take no memory.
    unseen = unseen[used].copy() if errors.any() else np.zeros(starts[-1], kind)
    return errors, starts, origins[used], hashes[used].copy(), lower[used].copy(), unseen


def tops_of_each(
    empty: FrequentItems, starts: Array, keys: Keys, weights: Array | None, selection: Selection
) -> GroupListing:
    groups = Keys(np.empty(len(starts) - 1, object))
    return GroupedItems.of_runs(empty._capacity, groups, starts, keys, weights).listing(selection)


def written_of_each(empty: FrequentItems, counts: RunCounts) -> tuple[pa.Array, Array]:
    """Exact sketches for DataSketches, and which groups have too many keys for one."""
    counts = counts.positive()
    # In the order that a sketch has them.
    if (order := order_within(counts.starts, counts.keys.hashes)) is not None:
        counts = RunCounts(counts.starts, counts.keys.take(order), counts.counts[order])
    totals = sums_of(counts.starts, counts.counts)
    data = written(*counts, totals, np.zeros_like(totals), empty._capacity)
    return data, counts.sizes > empty._capacity

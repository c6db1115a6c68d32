"""The `Changes` of many groups, in columns."""

import numpy as np

from beam_sketch.core._kernel import Array
from beam_sketch.core._keys import Keys
from beam_sketch.core._listing import GroupListing, Selection
from beam_sketch.core._lookup import factorize, sorted_by_code
from beam_sketch.core._runs import Distinct, best_of_each, owners_of
from beam_sketch.sketches.frequent._changes import (
    COLUMNS,
    SIDE_BOUNDS,
    Changes,
    change_warnings,
    changes_of,
    dropped_change,
    is_sure_change,
    other_changes,
)
from beam_sketch.sketches.frequent._frequent_items import FrequentItems
from beam_sketch.sketches.frequent._grouped_items import GroupedItems


class GroupedChanges:
    """For each group that either side has."""

    def __init__(self, before: GroupedItems, after: GroupedItems) -> None:
        self._sides = before, after
        both = Keys.concat([before.groups, after.groups])
        codes, firsts = factorize(both.hashes)
        self.groups = both.take(firsts)
        # The number here of each group of a side, and the reverse, with -1 where it has none.
        self._numbers = np.split(codes, [len(before.groups)])
        self._places = np.full((2, len(firsts)), -1)
        self.overflowed = np.zeros(len(firsts), bool)
        for side, numbers, places in zip(self._sides, self._numbers, self._places, strict=True):
            places[numbers] = np.arange(len(numbers))
            self.overflowed[numbers[side.overflowed]] = True

    def sketch(self, group: int) -> Changes:
        before, after = (
            FrequentItems(side.capacity) if place < 0 else side.sketch(place)
            for side, place in zip(self._sides, self._places[:, group], strict=True)
        )
        return Changes.between(before, after)

    def listing(self, selection: Selection) -> GroupListing:
        """What each group's sketch would list."""
        before, after = self._sides
        owners = [
            own[owners_of(s.starts)] for s, own in zip(self._sides, self._numbers, strict=True)
        ]
        order, starts = sorted_by_code(np.concatenate(owners), len(self.groups))
        hashes = np.concatenate([before.hashes, after.hashes])[order]
        keys = Distinct.of(starts, hashes)
        codes = np.empty_like(keys.codes)
        codes[order] = keys.codes
        groups, errors = owners_of(keys.starts), [self._errors(side) for side in range(2)]
        old, new = (
            _bounds(side, own, error[groups])
            for side, own, error in zip(
                self._sides, np.split(codes, [len(before.hashes)]), errors, strict=True
            )
        )
        counts, sizes = changes_of(old, new, selection.direction)
        dropped = dropped_change(errors[0], errors[1], selection.direction)
        is_listed = is_sure_change(counts, dropped[groups]) & ~self.overflowed[groups]
        sizes = np.where(is_listed, sizes, 0)
        ranked, starts = best_of_each(keys.starts, selection.k, sizes, hashes[keys.firsts])
        others = other_changes(counts, selection.direction, ranked)
        counts, error, warnings = [c[ranked] for c in counts], np.maximum(*errors), []
        for group in np.flatnonzero((error > 0) & ~self.overflowed).tolist():
            listed = [column[starts[group] : starts[group + 1]] for column in counts]
            unlisted = others[keys.starts[group] : keys.starts[group + 1]].max(
                initial=dropped[group]
            )
            said = change_warnings(listed, selection.k, unlisted.item())
            warnings += [(group, warning) for warning in said]
        items = Keys.concat([before.items, after.items]).take(order[keys.firsts[ranked]])
        values: list[Array | Keys] = [items, *counts]
        columns = dict(zip(COLUMNS + SIDE_BOUNDS, values, strict=True))
        return GroupListing(owners_of(starts), columns, warnings)

    def _errors(self, side: int) -> Array:
        errors = np.zeros(len(self.groups), self._sides[side].errors.dtype)
        errors[self._numbers[side]] = self._sides[side].errors
        return errors


def _bounds(side: GroupedItems, codes: Array, errors: Array) -> tuple[Array, Array]:
    """A key that the side lacks lies between nothing and its group's error."""
    lower, upper = np.zeros_like(errors), errors
    lower[codes], upper[codes] = side.lower, side.lower + side.unseen
    return lower, upper

"""The keys whose counts changed most between two streams.

The `Changes` of many groups, in columns.
"""

from typing import Any, Literal, Self, get_args

import numpy as np
import pyarrow as pa

from beam_sketch.core._errors import ParameterError
from beam_sketch.core._exports import public
from beam_sketch.core._kernel import Array
from beam_sketch.core._keys import Keys
from beam_sketch.core._lookup import factorize, sort_by_code
from beam_sketch.core._parameters import check_choice, check_integer
from beam_sketch.core._results import (
    GroupListing,
    ResultTable,
    Selection,
    can_be_listed,
    compute_min_magnitude,
    find_ranking_warnings,
)
from beam_sketch.core._runs import DistinctKeys, label_entries, rank_runs
from beam_sketch.core._sketch import Summary, format_brief, read_inner_sketch
from beam_sketch.core._weights import Number
from beam_sketch.sketches.frequent._frequent_items import FrequentItems
from beam_sketch.sketches.frequent._grouped_items import GroupedItems

COLUMNS = ("item", "change", "lower", "upper", "before", "after")
SIDE_BOUNDS = ("before_lower", "before_upper", "after_lower", "after_upper")
Direction = Literal["both", "up", "down"]
DIRECTIONS: tuple[Direction, ...] = get_args(Direction)


@public()
class Changes(Summary, kind="changes"):
    """How the counts of frequent keys changed between two streams, with bounds that always hold.

    Make one with `Changes.between`. The bounds of a change are at most the sum of both totals,
    divided by capacity + 1, apart. A key that changed by more than `max_error`, which is at most
    the larger total / (capacity + 1), is frequent in one of the streams and so is never lost. It
    takes about 112 bytes for each unit of capacity.

    Args:
      capacity: How many counters to keep for each of the two streams.

    Example:
      >>> before = FrequentItems().update(list("aab"))
      >>> after = FrequentItems().update(list("abbbb"))
      >>> row = Changes.between(before, after).top(1).to_pylist()[0]
      >>> row["item"], row["before"], row["after"], row["change"]  # All are exact.
      ('b', 1, 4, 3)
    """

    def __init__(self, capacity: int = 1024) -> None:
        self._before, self._after = FrequentItems(capacity), FrequentItems(capacity)
        # False for what the first release stored, which answers with its lower bounds as it did.
        self._centred = True
        # Of a result of `spikes`: its window's start and end, in microseconds.
        self._window: tuple[int, int] | None = None

    @classmethod
    def between(cls, before: FrequentItems, after: FrequentItems) -> Self:
        """Compare the sketches of two streams. Neither is changed.

        Args:
          before: The sketch of the earlier stream.
          after: The sketch of the later stream, with the same capacity.
        """
        if not isinstance(before, FrequentItems):
            raise ParameterError(f"before must be a FrequentItems, not {type(before).__name__}")
        changes = cls(**before.parameters)
        changes._before.merge(before)
        changes._after.merge(after)
        return changes

    @property
    def parameters(self) -> dict[str, Any]:
        return self._before.parameters

    @property
    def max_bytes(self) -> int:
        return 2 * self._before.max_bytes

    @property
    def max_error(self) -> Number:
        """The largest change that a key can have without being held."""
        return max(self._before.max_error, self._after.max_error)

    def top(self, k: int | None = None, *, direction: Direction = "both") -> pa.Table:
        """The largest changes, as a table with the columns of `spikes`.

        The counts before and after are the middles of their bounds, so a count of 0 is certain.
        Unlike `spikes`, it also lists the changes that may be smaller than `max_error`.

        Args:
          k: How many changes to list. The default is all.
          direction: "up" for rises, "down" for falls, or "both".
        """
        return self._list_results(Selection(k=k, direction=direction, with_unsure=True)).to_arrow()

    def _list_results(self, selection: Selection) -> ResultTable:
        k, direction, sides = selection.k, selection.direction, (self._before, self._after)
        hashes, firsts = np.unique(np.concatenate([s._hashes for s in sides]), return_index=True)
        old, new = (side._find_bounds(hashes) for side in sides)
        counts, size = changes_of(old, new, direction, self._centred)
        dropped = dropped_change(self._before.max_error, self._after.max_error, direction)
        if not selection.with_unsure:
            size = size * is_sure_change(counts, dropped)
        ranked = np.argsort(-size, kind="stable")[: np.count_nonzero(size > 0)]
        ranked = ranked[: None if k is None else check_integer("k", k, least=0)]
        items = np.concatenate([side._items for side in sides])[firsts[ranked]]
        unlisted = other_changes(counts, direction, ranked).max(initial=dropped).item()
        counts = [column[ranked] for column in counts]
        warnings = change_warnings(counts, k, unlisted if self.max_error else 0)
        if not self._centred and (counts[1] < counts[2]).any():
            warnings.append("before and after are lower bounds in this file, so 0 may not be none")
        names = COLUMNS + SIDE_BOUNDS * self._centred
        return ResultTable(dict(zip(names, [items.tolist(), *counts], strict=False)), warnings)

    def _shrink(self, capacity: int) -> Self:
        return self.between(*(side._shrink(capacity) for side in (self._before, self._after)))

    def _record_window(self, window: tuple[int, int]) -> None:
        self._window = window

    def _explain_lossy_merge(self, other: Self) -> str | None:
        if self._window and other._window and self._window != other._window:
            return (
                "the spikes of several windows do not add up to those of a longer one, as each was "
                "compared with its own neighbour; run spikes with the longer window"
            )
        return None

    def _merge(self, other: Self) -> None:
        before = self._before.copy().merge(other._before)
        self._after.merge(other._after)
        self._before, self._centred = before, self._centred or other._centred
        self._window = self._window or other._window

    def _dump_state(self) -> dict[str, Any]:
        later: dict[str, Any] = {"centred": True} if self._centred else {}
        later |= {"window": list(self._window)} if self._window else {}
        return {"before": self._before, "after": self._after, **later}

    def _load_state(self, state: dict[str, Any]) -> None:
        self._before = read_inner_sketch(state["before"], self._before)
        self._after = read_inner_sketch(state["after"], self._after)
        self._centred = state.get("centred") is True
        if (window := state.get("window")) is not None:
            self._window = int(window[0]), int(window[1])


def changes_of(
    old: tuple[Array, Array], new: tuple[Array, Array], direction: str, centred: bool = True
) -> tuple[list[Array], Array]:
    """From the bounds on both sides, the columns after item, and the size that ranks each key."""
    before, after = (_middle(*ends) if centred else ends[0] for ends in (old, new))
    change = after - before
    sizes = {"both": np.abs(change), "up": change, "down": -change}
    counts = [change, new[0] - old[1], new[1] - old[0], before, after, *old, *new]
    return counts, sizes[check_choice("direction", direction, DIRECTIONS)]


def other_changes(counts: list[Array], direction: str, listed: Array) -> Array:
    """How large each key's change may be, or 0 for those that are listed."""
    _, lower, upper, *_ = counts
    sizes = np.maximum(-lower * (direction != "up"), upper * (direction != "down"))
    sizes[listed] = 0
    return np.asarray(sizes)


def dropped_change(before_error: Any, after_error: Any, direction: str) -> Any:
    """Return the largest change, in this direction, of a key that neither side kept."""
    return np.maximum(before_error * (direction != "up"), after_error * (direction != "down"))


def is_sure_change(counts: list[Array], dropped: Any) -> Array:
    """Flag the keys that surely changed, and by no less than a dropped one can have."""
    least = compute_min_magnitude(counts[1], counts[2])
    return np.asarray((least > 0) & can_be_listed(least, dropped))


def change_warnings(listed: list[Array], k: int | None, unlisted: Number) -> list[str]:
    claim = f"an item that is not listed may have changed by up to {format_brief(unlisted)}"
    return find_ranking_warnings(compute_min_magnitude(listed[1], listed[2]), k, unlisted, claim)


def _middle(lower: Array, upper: Array) -> Array:
    """Rounded up for whole numbers."""
    width = upper - lower
    return np.asarray(upper - (width // 2 if width.dtype.kind == "i" else width / 2))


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

    def to_sketch(self, group: int) -> Changes:
        before, after = (
            FrequentItems(side.capacity) if place < 0 else side.to_sketch(place)
            for side, place in zip(self._sides, self._places[:, group], strict=True)
        )
        return Changes.between(before, after)

    def list_results(self, selection: Selection) -> GroupListing:
        """What each group's sketch would list."""
        before, after = self._sides
        owners = [
            own[label_entries(s.starts)] for s, own in zip(self._sides, self._numbers, strict=True)
        ]
        order, starts = sort_by_code(np.concatenate(owners), len(self.groups))
        hashes = np.concatenate([before.hashes, after.hashes])[order]
        keys = DistinctKeys.from_runs(starts, hashes)
        codes = np.empty_like(keys.codes)
        codes[order] = keys.codes
        groups, errors = label_entries(keys.starts), [self._errors(side) for side in range(2)]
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
        ranked, starts = rank_runs(keys.starts, selection.k, sizes, hashes[keys.first_rows])
        others = other_changes(counts, selection.direction, ranked)
        counts, error, warnings = [c[ranked] for c in counts], np.maximum(*errors), []
        for group in np.flatnonzero((error > 0) & ~self.overflowed).tolist():
            listed = [column[starts[group] : starts[group + 1]] for column in counts]
            unlisted = others[keys.starts[group] : keys.starts[group + 1]].max(
                initial=dropped[group]
            )
            said = change_warnings(listed, selection.k, unlisted.item())
            warnings += [(group, warning) for warning in said]
        items = Keys.concat([before.items, after.items]).take(order[keys.first_rows[ranked]])
        values: list[Array | Keys] = [items, *counts]
        columns = dict(zip(COLUMNS + SIDE_BOUNDS, values, strict=True))
        return GroupListing(label_entries(starts), columns, warnings)

    def _errors(self, side: int) -> Array:
        errors = np.zeros(len(self.groups), self._sides[side].errors.dtype)
        errors[self._numbers[side]] = self._sides[side].errors
        return errors


def _bounds(side: GroupedItems, codes: Array, errors: Array) -> tuple[Array, Array]:
    """A key that the side lacks lies between nothing and its group's error."""
    lower, upper = np.zeros_like(errors), errors
    lower[codes], upper[codes] = side.lower, side.lower + side.unseen
    return lower, upper

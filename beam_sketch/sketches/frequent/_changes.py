"""The keys whose counts changed most between two streams.

A change is read from the Misra-Gries counters of two *sides*, before and after. `Changes` holds one
pair of sketches, and `GroupedChanges` the counters of many groups. Both list their results with
`_rank_changes`, for which one sketch is the case of one group.

On each side, a key with a counter has a lower and an upper bound on its count. Any other key counts
from 0 to that side's *error*, of which each group has one (see `_misra_gries.py`). A key's *change*
is its count after minus its count before. The *size* of a change is its magnitude.
"""

from typing import Any, Literal, NamedTuple, Self, get_args

import numpy as np
import pyarrow as pa

from beam_sketch.core._errors import ParameterError
from beam_sketch.core._exports import public
from beam_sketch.core._kernel import Array
from beam_sketch.core._keys import Keys
from beam_sketch.core._lookup import factorize, gather, sort_by_code
from beam_sketch.core._parameters import check_choice, check_integer
from beam_sketch.core._results import (
    ResultTable,
    Selection,
    can_be_listed,
    compute_min_magnitude,
    find_ranking_warnings,
)
from beam_sketch.core._runs import DistinctKeys, label_entries, rank_runs
from beam_sketch.core._sketch import Summary, format_brief, read_inner_sketch
from beam_sketch.core._weights import Number
from beam_sketch.sketches.frequent._frequent_items import FrequentItems, GroupedCounters
from beam_sketch.sketches.frequent._grouped_items import GroupedItems

Direction = Literal["both", "up", "down"]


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
        self._before = FrequentItems(capacity)
        self._after = FrequentItems(capacity)
        # Whether a count is estimated by the middle of its bounds. It is false for what the first
        # release stored, which still answers with its lower bounds.
        self._is_centred = True
        # For a result of `spikes`: its window's start and end, in microseconds. It is set through
        # `_record_window` as the sketch is saved or read, and only decides what may merge.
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
        return 2 * self._before.max_bytes  # Both sides have one capacity.

    @property
    def max_error(self) -> Number:
        """The largest change that a key can have without being held."""
        return max(self._before.max_error, self._after.max_error)

    def top(self, k: int | None = None, *, direction: Direction = "both") -> pa.Table:
        """Return the largest changes, as a table with the columns of `spikes`.

        The counts before and after are the middles of their bounds, so a count of 0 is certain.
        Unlike `spikes`, it also lists the changes that may be smaller than `max_error`.

        Args:
          k: How many changes to list. The default is all.
          direction: "up" for rises, "down" for falls, or "both".
        """
        return self._list_results(Selection(k=k, direction=direction, with_unsure=True)).to_arrow()

    def _list_results(self, selection: Selection) -> ResultTable:
        only_group = np.zeros(1, np.int64)
        before = _Side(self._before._to_counters(), only_group)
        after = _Side(self._after._to_counters(), only_group)
        is_answered = np.ones(1, bool)
        origins, table = _rank_changes(before, after, is_answered, selection, self._is_centred)
        # `_items` has the value of each counter's key.
        items = np.concatenate([self._before._items, self._after._items])[origins].tolist()
        table = table.with_columns({"item": items, **table.columns})
        if not self._is_centred and (table.columns["lower"] < table.columns["upper"]).any():
            warning = "before and after are lower bounds in this file, so 0 may not be none"
            return table.add_warnings([warning])
        return table

    def _shrink(self, capacity: int) -> Self:
        """Return a new sketch that keeps fewer counters for each side.

        The result is centred and has no window. `shrink_counters` calls this only on a sketch that
        the local engine has just made, of which both are true too.
        """
        return self.between(self._before._shrink(capacity), self._after._shrink(capacity))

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
        # The first side merges into a copy, so that nothing has changed if the second overflows.
        before = self._before.copy().merge(other._before)
        self._after.merge(other._after)
        self._before = before
        self._is_centred = self._is_centred or other._is_centred
        self._window = self._window or other._window

    def _dump_state(self) -> dict[str, Any]:
        state: dict[str, Any] = {"before": self._before, "after": self._after}
        if self._is_centred:
            state["centred"] = True
        if self._window:
            state["window"] = list(self._window)
        return state

    def _load_state(self, state: dict[str, Any]) -> None:
        self._before = read_inner_sketch(state["before"], self._before)
        self._after = read_inner_sketch(state["after"], self._after)
        self._is_centred = state.get("centred") is True
        window = state.get("window")
        if window is not None:
            self._window = int(window[0]), int(window[1])


class GroupedChanges:
    """The `Changes` of every group that either side has.

    `groups` holds their keys. `overflowed` flags those whose weights overflowed on either side.
    """

    def __init__(self, before: GroupedItems, after: GroupedItems) -> None:
        self._before = before
        self._after = after
        all_groups = Keys.concat([before.groups, after.groups])
        codes, first_rows = factorize(all_groups.hashes)
        self.groups = all_groups.take(first_rows)
        # For each group of a side, its number in `groups`.
        self._before_numbers, self._after_numbers = np.split(codes, [len(before.groups)])
        # For each of `groups`, its number in a side, or -1.
        self._in_before = _invert(self._before_numbers, len(first_rows))
        self._in_after = _invert(self._after_numbers, len(first_rows))
        self.overflowed = np.zeros(len(first_rows), bool)
        self.overflowed[self._before_numbers[before.overflowed]] = True
        self.overflowed[self._after_numbers[after.overflowed]] = True

    def to_sketch(self, group: int) -> Changes:
        """Return the sketch of one group."""
        return Changes.between(
            _to_sketch_or_empty(self._before, self._in_before[group]),
            _to_sketch_or_empty(self._after, self._in_after[group]),
        )

    def list_results(self, selection: Selection) -> ResultTable:
        """Return what each group's sketch would list. A group that overflowed lists nothing."""
        before = _Side(self._before.counters, self._before_numbers)
        after = _Side(self._after.counters, self._after_numbers)
        origins, table = _rank_changes(before, after, ~self.overflowed, selection)
        items = Keys.concat([self._before.items, self._after.items]).take(origins)
        return table.with_columns({"item": items, **table.columns})


def _to_sketch_or_empty(side: GroupedItems, group: int) -> FrequentItems:
    """Return the sketch of a side's group, or an empty one for -1, a group that the side lacks."""
    return FrequentItems(side.capacity) if group < 0 else side.to_sketch(group)


def _invert(numbers: Array, size: int) -> Array:
    """Return where each number below `size` is in an array of distinct numbers, or -1."""
    positions = np.full(size, -1)
    positions[numbers] = np.arange(len(numbers))
    return positions


class _Side(NamedTuple):
    """The counters of one of the two streams, which may lack some of the groups."""

    counters: GroupedCounters
    # For each of its groups, the number of that group among those of both sides.
    group_numbers: Array


class _SideBounds(NamedTuple):
    """What one side says of the keys and groups that either side has."""

    # The bounds on each key's count.
    lower: Array
    upper: Array
    # For each group, the most that a key without a counter can count.
    errors: Array

    def estimate(self, is_centred: bool) -> Array:
        """Return each key's count: the middle of its bounds if `is_centred`, or else the lower one.

        The middle of integers is rounded up, so that it is 0 only where both bounds are.
        """
        if not is_centred:
            return self.lower
        width = self.upper - self.lower
        return np.asarray(self.upper - (width // 2 if width.dtype.kind == "i" else width / 2))


class _AlignedKeys(NamedTuple):
    """The keys that have a counter on either side: a run for each group."""

    starts: Array
    hashes: Array
    # Each key's *origin*: the index of its first counter, among the counters of `before` followed
    # by those of `after`. Callers find the key's value by it.
    origins: Array
    before: _SideBounds
    after: _SideBounds


def _align_keys(before: _Side, after: _Side, group_count: int) -> _AlignedKeys:
    """Match the counters of the two sides by group and key."""
    counter_groups = np.concatenate(
        [side.group_numbers[label_entries(side.counters.starts)] for side in (before, after)]
    )
    # `order` puts the counters of both sides in a run for each group.
    order, starts = sort_by_code(counter_groups.astype(np.int32, copy=False), group_count)
    hashes = np.concatenate([before.counters.hashes, after.counters.hashes])[order]
    # Number each run's distinct hashes, so that a key's two counters get the same code.
    # `keys.first_rows` is where each code first comes, and `keys.starts` has runs of codes.
    keys = DistinctKeys.from_runs(starts, hashes)
    key_by_counter = np.empty_like(keys.codes)
    key_by_counter[order] = keys.codes
    before_count = len(before.counters.hashes)
    key_groups = label_entries(keys.starts)

    def find_bounds(side: _Side, side_keys: Array) -> _SideBounds:
        """Bound every key on one side. `side_keys` has the code of each of its counters."""
        # A group that the side lacks had no rows there, so `gather` gives it the error 0.
        errors = gather(side.counters.errors, _invert(side.group_numbers, group_count))
        counters = side.counters._replace(errors=errors)
        # A key that has no counter here gets the index -1, and so the bounds 0 and the error.
        lower, upper = counters.get_bounds(_invert(side_keys, len(key_groups)), key_groups)
        return _SideBounds(lower, upper, errors)

    return _AlignedKeys(
        starts=keys.starts,
        hashes=hashes[keys.first_rows],
        origins=order[keys.first_rows],
        before=find_bounds(before, key_by_counter[:before_count]),
        after=find_bounds(after, key_by_counter[before_count:]),
    )


def _rank_changes(
    before: _Side, after: _Side, is_answered: Array, selection: Selection, is_centred: bool = True
) -> tuple[Array, ResultTable]:
    """Rank the changes of each group that the mask `is_answered` flags. Ties go by hash.

    Return the origin of each listed key, as in `_AlignedKeys`, and results that lack only `item`.
    """
    direction = check_choice("direction", selection.direction, get_args(Direction))
    k = None if selection.k is None else check_integer("k", selection.k, least=0)
    keys = _align_keys(before, after, len(is_answered))
    key_groups = label_entries(keys.starts)
    columns = _compute_columns(keys.before, keys.after, is_centred)
    # The least size that each change can have, which is 0 if its bounds allow no change.
    min_sizes = compute_min_magnitude(columns["lower"], columns["upper"])
    # A key that neither side kept can have fallen by the error before, or risen by the error after.
    max_dropped = _find_max_change(keys.before.errors, keys.after.errors, direction)

    is_listable = is_answered[key_groups]
    if not selection.with_unsure:
        # List only keys that surely changed, and by at least as much as any such dropped key can.
        is_listable &= (min_sizes > 0) & can_be_listed(min_sizes, max_dropped[key_groups])
    sizes = _find_max_change(-columns["change"], columns["change"], direction)
    # `rank_runs` leaves out sizes of 0: keys that are not listable, or changed in the wrong way.
    ranked, starts = rank_runs(keys.starts, k, np.where(is_listable, sizes, 0), keys.hashes)

    # Warn for each group in which a key that is not listed may belong in the ranking.
    # `unlisted_sizes` is the largest size that each such key's bounds allow.
    unlisted_sizes = _find_max_change(-columns["lower"], columns["upper"], direction)
    unlisted_sizes[ranked] = 0
    is_inexact = (keys.before.errors > 0) | (keys.after.errors > 0)
    warnings = []
    for group in np.flatnonzero(is_inexact & is_answered).tolist():
        rivals = unlisted_sizes[keys.starts[group] : keys.starts[group + 1]]
        max_unlisted = rivals.max(initial=max_dropped[group]).item()
        claim = f"an item that is not listed may have changed by up to {format_brief(max_unlisted)}"
        listed = ranked[starts[group] : starts[group + 1]]
        # This gives one warning if the ranking is cut short or a rival may outrank a listed key.
        for warning in find_ranking_warnings(min_sizes[listed], k, max_unlisted, claim):
            warnings.append((group, warning))

    columns = {name: column[ranked] for name, column in columns.items()}
    return keys.origins[ranked], ResultTable.from_groups(label_entries(starts), columns, warnings)


def _compute_columns(before: _SideBounds, after: _SideBounds, is_centred: bool) -> dict[str, Array]:
    """Return the result columns that follow `item`, for every key."""
    before_estimate = before.estimate(is_centred)
    after_estimate = after.estimate(is_centred)
    columns = {
        "change": after_estimate - before_estimate,
        "lower": after.lower - before.upper,
        "upper": after.upper - before.lower,
        "before": before_estimate,
        "after": after_estimate,
    }
    if is_centred:  # The first release had none of these.
        columns["before_lower"] = before.lower
        columns["before_upper"] = before.upper
        columns["after_lower"] = after.lower
        columns["after_upper"] = after.upper
    return columns


def _find_max_change(falls: Array, rises: Array, direction: str) -> Array:
    """Return the larger of each fall and rise, where one against the `direction` counts as 0.

    A fall is given as a positive number: a change of -3 is a fall of 3, and a rise of -3.
    """
    if direction == "up":
        falls = np.zeros_like(falls)
    if direction == "down":
        rises = np.zeros_like(rises)
    return np.asarray(np.maximum(falls, rises))

"""How a file holds the small groups of each toolbox sketch in columns.

Most of these sketches keep their values while those are few, so the file holds rows, which a
`_reduce_to_...` function has stripped of all that the sketch would not know. The others have a
layout class of their own. The names of tables and columns here are part of the stored format.

`plan/state/_saved_layouts.py` explains the methods of a layout. A `_reduce_to_...` function takes
`SmallGroups`, the rows of many groups with their empty sketch. It returns the rows to save, their
starts, and the mask `needs_sketch`. A group in that mask is saved as its sketch.

A *linear* sketch adds each key's weight into hashed counters, but counts keys one by one while it
has few. `HASH_COLUMN` holds the hash that a Theta or HLL sketch makes of each row's key.
`restore_state` makes a sketch from the keys of its stored state.
"""

import dataclasses
from collections.abc import Callable

import numpy as np

from beam_sketch.core._format import make_hidden_keys, order_by_hash, require
from beam_sketch.core._kernel import Array
from beam_sketch.core._keys import Keys, to_object_array
from beam_sketch.core._results import ResultTable, Selection
from beam_sketch.core._runs import filter_starts, sizes_to_starts, sum_runs
from beam_sketch.core._sketch import Sketch, build_sketch, restore_state
from beam_sketch.core._weights import can_overflow
from beam_sketch.plan.rows._rows import RequiredColumns, Rows
from beam_sketch.plan.state._saved_layouts import (
    MergeableLayout,
    ReducedRows,
    RowLayout,
    SavedLayout,
    Summaries,
    Table,
    Tables,
)
from beam_sketch.questions.shared._sampling import RowSampling, SampledKeysLayout
from beam_sketch.questions.shared._saved_rows import (
    find_distinct_rows,
    flag_no_groups,
    reduce_to_key_totals,
    take_columns,
)
from beam_sketch.questions.shared._toolbox import (
    Estimates,
    SmallGroups,
    ToolboxQuery,
    answer_groups,
    can_answer_groups,
    stack_sort_keys,
    tabulate_quantiles,
)
from beam_sketch.sketches.distinct import HASH_COLUMN, GroupHasher, HllSketch, ThetaSketch
from beam_sketch.sketches.distributions import (
    GroupedBuckets,
    GroupedLevels,
    HaarSynopsis,
    Histogram,
    Quantiles,
    RelativeQuantiles,
    SortedRuns,
    snap_to_bins,
)
from beam_sketch.sketches.exact import (
    GroupedSums,
    LastItems,
    LatestValues,
    Statistics,
    find_last_rows_per_group,
    find_latest_rows_per_group,
)
from beam_sketch.sketches.frequent import FrequentItems
from beam_sketch.sketches.linear import (
    AMS,
    CountMin,
    CountSketch,
    NetFrequentItems,
    RandomProjection,
    flag_inexact_groups,
    list_net_top_per_group,
)
from beam_sketch.sketches.moments import FrequencyMoments, HyperLogLog, get_exact_key_limit
from beam_sketch.sketches.samples import Sampler

_Reducer = Callable[[SmallGroups], ReducedRows]

# These keep only the hash of a whole key, from which the hash of one of its fields cannot be told.
_HASH_ONLY_SKETCHES = (HyperLogLog, FrequencyMoments, CountMin, CountSketch, AMS, RandomProjection)
# The smallest positive float is 2 to the minus this.
_MAX_SHIFT = 1074
# A float holds every integer of up to this many bits.
_FLOAT_BITS = 53


def choose_toolbox_layout(
    empty_sketch: Sketch, required: RequiredColumns, query: ToolboxQuery
) -> SavedLayout | None:
    """Return the layout for a sketch's small groups, or None if each is saved as its sketch.

    `query` is what the layout answers when a file is asked.
    """
    if isinstance(empty_sketch, Statistics):
        return _SumsLayout(required.numbers[0])
    if isinstance(empty_sketch, RelativeQuantiles):
        return _BucketsLayout(empty_sketch, required, query)
    if isinstance(empty_sketch, Quantiles) and required.weight is not None:
        return _LevelsLayout(empty_sketch, required, query)
    if isinstance(empty_sketch, Sampler):
        return SampledKeysLayout(RowSampling.for_keys(empty_sketch, required))

    reduce_rows = _REDUCERS.get(type(empty_sketch))
    # Rows whose weight is also their value cannot be added up.
    weight_is_value = required.weight in required.numbers
    is_sampled = empty_sketch.parameters.get("sample_rate", 1) < 1
    if reduce_rows is None or weight_is_value or is_sampled:
        return None
    if len(required.keys) > 1 and isinstance(empty_sketch, _HASH_ONLY_SKETCHES):
        return _JointHashesLayout(empty_sketch, required, query, reduce_rows)
    return RowLayout(
        lambda rows, starts: reduce_rows(SmallGroups(empty_sketch, required, rows, starts))
    )


# Sketches that are saved as rows.


def _reduce_to_counters(groups: SmallGroups) -> ReducedRows:
    """Keep the total of each key, for a sketch with a limited number of counters."""
    capacity = groups.empty_sketch.parameters["capacity"]
    return reduce_to_key_totals(
        groups.required, capacity, groups.rows, groups.starts, keep_zeros=False
    )


def _reduce_to_all_totals(groups: SmallGroups) -> ReducedRows:
    """Keep the total of each key, however many there are, and even if it is zero."""
    return reduce_to_key_totals(
        groups.required, len(groups.rows), groups.rows, groups.starts, keep_zeros=True
    )


def _reduce_to_linear_counts(groups: SmallGroups) -> ReducedRows:
    """Keep the total of each key, in the groups that a linear sketch still counts exactly."""
    needs_sketch = flag_inexact_groups(groups.empty_sketch, groups.count_keys())
    return _reduce_to_all_totals(groups)._replace(needs_sketch=needs_sketch)


def _reduce_to_net_counts(groups: SmallGroups) -> ReducedRows:
    """Keep the total of each key, in the groups whose keys `NetFrequentItems` can recover."""
    reduced = _reduce_to_all_totals(groups)
    # This is asked only to learn which groups it leaves unanswered.
    results = list_net_top_per_group(
        groups.empty_sketch, groups.starts, groups.keys, groups.weights, Selection(k=1)
    )
    reduced.needs_sketch[list(results.unanswered)] = True
    return reduced


def _reduce_to_distinct_keys(groups: SmallGroups) -> ReducedRows:
    """Keep each key that has weight once, while a `HyperLogLog` would list their hashes."""
    if groups.weights is None:
        counted_rows = np.arange(len(groups.rows))
    else:
        counted_rows = np.flatnonzero(groups.weights > 0)
    starts = filter_starts(groups.starts, counted_rows)
    distinct = find_distinct_rows(starts, groups.keys.hashes[counted_rows])
    rows = take_columns(groups.rows, groups.required.keys, counted_rows[distinct.first_rows])
    _set_weights(rows, groups.required)
    needs_sketch = distinct.sizes > get_exact_key_limit(groups.empty_sketch)
    return ReducedRows(rows, distinct.starts, needs_sketch)


def _reduce_to_hashes(groups: SmallGroups) -> ReducedRows:
    """Keep only the hashes that a Theta or HLL sketch makes of the keys."""
    hasher = GroupHasher(groups.empty_sketch)
    starts, hashes = hasher.sort_runs(groups.starts, groups.rows.numbers[HASH_COLUMN])
    rows = Rows(len(hashes), {}, {HASH_COLUMN: hashes.view(np.int64)})
    _set_weights(rows, groups.required)
    return ReducedRows(rows, starts, np.diff(starts) > hasher.max_hashes)


def _reduce_to_sorted_numbers(groups: SmallGroups) -> ReducedRows:
    """Keep the numbers in ascending order, while an unweighted `Quantiles` would keep all."""
    # Without weights, `combine_duplicates` keeps every number.
    starts, values, _ = SortedRuns(groups.starts, groups.values).combine_duplicates()
    rows = Rows(len(values), {}, {groups.required.numbers[0]: values})
    return ReducedRows(rows, starts, np.diff(starts) > groups.empty_sketch.parameters["k"])


def _reduce_to_cells(groups: SmallGroups) -> ReducedRows:
    """Keep one point for each cell of a histogram, with its total or repeated that many times."""
    # A cell's point is its lower corner. `axes` has an array of coordinates for each axis.
    starts, axes, totals, needs_sketch = snap_to_bins(
        groups.empty_sketch, groups.starts, groups.axes, groups.weights_or_units
    )
    if groups.weights is None:
        axes = [np.repeat(axis, totals) for axis in axes]
        # The starts counted cells, and must now count the repeated rows.
        starts = sizes_to_starts(totals)[starts]
    rows = Rows(int(starts[-1]), {}, dict(zip(groups.required.numbers, axes, strict=True)))
    _set_weights(rows, groups.required, totals)
    return ReducedRows(rows, starts, needs_sketch)


def _reduce_to_last_items(groups: SmallGroups) -> ReducedRows:
    """Keep the last rows, as many as `LastItems` does."""
    order = stack_sort_keys(groups.rows, groups.required)
    last_rows, starts = find_last_rows_per_group(
        groups.empty_sketch, groups.starts, groups.values, order
    )
    return ReducedRows(groups.rows.take(last_rows), starts, flag_no_groups(starts))


def _reduce_to_latest_values(groups: SmallGroups) -> ReducedRows:
    """Keep the latest row of each key."""
    assert groups.weights is not None
    order = stack_sort_keys(groups.rows, groups.required)
    latest, starts = find_latest_rows_per_group(groups.starts, groups.keys, order, groups.weights)
    rows = groups.rows.take(latest[order_by_hash(starts, groups.keys.hashes[latest])])
    return ReducedRows(rows, starts, np.diff(starts) > groups.empty_sketch.parameters["capacity"])


def _set_weights(rows: Rows, required: RequiredColumns, weights: Array | None = None) -> None:
    """Give the rows these weights, or else weights of one, if the question reads any."""
    if required.weight is not None:
        rows.numbers[required.weight] = np.ones(len(rows), np.int64) if weights is None else weights


_REDUCERS: dict[type[Sketch], _Reducer] = {
    FrequentItems: _reduce_to_counters,
    FrequencyMoments: _reduce_to_counters,
    CountMin: _reduce_to_linear_counts,
    CountSketch: _reduce_to_linear_counts,
    AMS: _reduce_to_linear_counts,
    RandomProjection: _reduce_to_linear_counts,
    NetFrequentItems: _reduce_to_net_counts,
    HyperLogLog: _reduce_to_distinct_keys,
    ThetaSketch: _reduce_to_hashes,
    HllSketch: _reduce_to_hashes,
    Quantiles: _reduce_to_sorted_numbers,
    Histogram: _reduce_to_cells,
    HaarSynopsis: _reduce_to_cells,
    LastItems: _reduce_to_last_items,
    LatestValues: _reduce_to_latest_values,
}


# Sketches that have a layout of their own.


class _JointHashesLayout(MergeableLayout):
    """Saves keys of several fields as one hash each, for a sketch that knows no more of them.

    Rows would reveal the hash of each field. So the table `keys` holds what `reduce_rows` keeps of
    a single field whose hashes are those of the whole keys.
    """

    kind = "hashes"

    def __init__(
        self,
        empty_sketch: Sketch,
        required: RequiredColumns,
        query: ToolboxQuery,
        reduce_rows: _Reducer,
    ) -> None:
        self._empty_sketch = empty_sketch
        self._required = required
        self._query = query
        self._reduce_rows = reduce_rows

    def summarize(self, rows: Rows, starts: Array) -> Summaries:
        numbers = {"hashes": rows.join_keys(self._required.keys).hashes}
        if self._required.weight is not None:
            numbers["weights"] = rows.numbers[self._required.weight]
        return self.combine({"keys": Table(starts, numbers)})

    def combine(self, tables: Tables) -> Summaries:
        """Reduce each group's entries as if they were rows, which joins those of equal hash."""
        groups = self._read_groups(tables)
        reduced = self._reduce_rows(groups)
        needs_sketch = reduced.needs_sketch | (np.diff(reduced.starts) == 0)
        if groups.weights is not None:
            needs_sketch |= can_overflow(groups.starts, groups.weights)
        numbers = {"hashes": reduced.rows.columns["key"].hashes, **reduced.rows.numbers}
        return Summaries({"keys": Table(reduced.starts, numbers)}, needs_sketch)

    def validate(self, tables: Tables) -> None:
        keys = tables["keys"]
        keys.require_numbers("hashes", kinds="u")
        require(np.diff(keys.starts).all(), "a group's size is impossible")
        if self._required.weight is not None:
            keys.require_numbers("weights", kinds="if")
            is_allowed = self._required.signed or keys.numbers["weights"].min() >= 0
            require(is_allowed, "a weight is negative")

    def build_sketch(self, tables: Tables) -> Sketch:
        group = self._read_groups(tables)
        return build_sketch(self._empty_sketch, group.keys, group.weights, None)

    def answer(self, tables: Tables) -> ResultTable:
        # Named items are left to each group's sketch, which settles their types.
        if self._query.items is not None or not can_answer_groups(self._empty_sketch, self._query):
            return ResultTable.for_unanswered(len(tables["keys"].starts) - 1)
        return answer_groups(self._read_groups(tables), self._query)

    def _read_groups(self, tables: Tables) -> SmallGroups:
        """Return the table as rows with one field, `key`, whose values are hidden."""
        table = tables["keys"]
        rows = Rows(int(table.starts[-1]), {"key": make_hidden_keys(table.numbers["hashes"])}, {})
        required = dataclasses.replace(self._required, keys=("key",))
        if required.weight is not None:
            required = dataclasses.replace(required, weight="weights")
            rows.numbers["weights"] = table.numbers["weights"]
        return SmallGroups(self._empty_sketch, required, rows, table.starts)


class _SumsLayout(MergeableLayout):
    """Saves `Statistics`: each group's count, its extremes, and its exact sum and sum of squares.

    The sum is an integer that is to be divided by 2**shift, and the squares by 4**shift.
    """

    kind = "sums"

    def __init__(self, field: str) -> None:
        self._field = field

    def summarize(self, rows: Rows, starts: Array) -> Summaries:
        return _store_sums(GroupedSums.from_values(starts, rows.numbers[self._field]))

    def combine(self, tables: Tables) -> Summaries:
        return _store_sums(_read_sums(tables).combine(tables["groups"].starts))

    def validate(self, tables: Tables) -> None:
        table = tables["groups"]
        table.require_single_entries()
        table.require_numbers("counts", "shifts", kinds="i")
        table.require_numbers("least", "most", kinds="if")
        sums = _read_sums(tables)
        require({*map(type, sums.sums), *map(type, sums.squares)} <= {int}, "a sum is wrong")
        is_possible = (sums.counts > 0) & (sums.least <= sums.most)
        is_possible &= (sums.shifts >= 0) & (sums.shifts <= _MAX_SHIFT)
        require(is_possible.all(), "a sum is wrong")

    def build_sketch(self, tables: Tables) -> Sketch:
        sums = _read_sums(tables)
        shift = sums.shifts.item()
        return restore_state(
            Statistics(),
            count=sums.counts.item(),
            sums=[(sums.sums.item(), 2**shift), (sums.squares.item(), 4**shift)],
            extremes=(sums.least.item(), sums.most.item()),
        )

    def answer(self, tables: Tables) -> ResultTable:
        return _read_sums(tables).list_statistics()


def _store_sums(sums: GroupedSums) -> Summaries:
    """Return the one table, `groups`. No group needs its sketch."""
    # Otherwise a shift would reveal the size of the least number.
    sums = sums.to_lowest_terms()
    numbers = {"counts": sums.counts, "least": sums.least, "most": sums.most, "shifts": sums.shifts}
    # These may outgrow 64 bits, so they are stored as keys.
    integers = {"sums": Keys(sums.sums), "squares": Keys(sums.squares)}
    table = Table.from_single_entries(numbers, integers)
    return Summaries({"groups": table}, flag_no_groups(table.starts))


def _read_sums(tables: Tables) -> GroupedSums:
    table = tables["groups"]
    integers = {name: to_object_array(column.values()) for name, column in table.keys.items()}
    return GroupedSums(**table.numbers, **integers)


class _BucketsLayout(MergeableLayout):
    """Saves `RelativeQuantiles`: the least and greatest number of each bucket, and its weight.

    A *bucket* is a narrow range of numbers, which the sketch counts together. The table `buckets`
    has an ascending run of `lows`, `highs` and `counts` for each group.
    """

    kind = "buckets"

    def __init__(
        self, empty_sketch: RelativeQuantiles, required: RequiredColumns, query: ToolboxQuery
    ) -> None:
        self._empty_sketch = empty_sketch
        self._required = required
        self._ranks = query.get_ranks(empty_sketch)

    def summarize(self, rows: Rows, starts: Array) -> Summaries:
        groups = SmallGroups(self._empty_sketch, self._required, rows, starts)
        sorted_runs = SortedRuns(starts, groups.values, groups.weights)
        buckets = GroupedBuckets.from_sorted_runs(self._empty_sketch, sorted_runs)
        return Summaries(_store_buckets(buckets), needs_sketch=np.diff(buckets.starts) == 0)

    def combine(self, tables: Tables) -> Summaries:
        buckets = _read_buckets(tables)
        may_overflow = can_overflow(buckets.starts, buckets.counts)
        return Summaries(_store_buckets(buckets.combine(self._empty_sketch)), may_overflow)

    def validate(self, tables: Tables) -> None:
        tables["buckets"].require_numbers("lows", "highs", kinds="f")
        tables["buckets"].require_numbers("counts", kinds="if")
        buckets = _read_buckets(tables)
        is_possible = (buckets.counts > 0) & (buckets.lows <= buckets.highs)
        require(np.diff(buckets.starts).all() and is_possible.all(), "a bucket is amiss")

    def build_sketch(self, tables: Tables) -> Sketch:
        return restore_state(self._empty_sketch, **tables["buckets"].numbers)

    def answer(self, tables: Tables) -> ResultTable:
        buckets = _read_buckets(tables)
        quantiles = Estimates(*buckets.estimate_quantiles(np.array(self._ranks)))
        return tabulate_quantiles(self._ranks, quantiles).leave_unanswered(buckets.needs_sketch)


def _store_buckets(buckets: GroupedBuckets) -> Tables:
    numbers = {"lows": buckets.lows, "highs": buckets.highs, "counts": buckets.counts}
    return {"buckets": Table(buckets.starts, numbers)}


def _read_buckets(tables: Tables) -> GroupedBuckets:
    return GroupedBuckets(tables["buckets"].starts, **tables["buckets"].numbers)


class _LevelsLayout(MergeableLayout):
    """Saves weighted `Quantiles`: the numbers that each group's sketch keeps, with their weights.

    The sketch keeps numbers, its *items*, on *levels*. An item on level j weighs 2**j *units*, and
    a unit weighs 2**shift. The table `items` has each group's distinct `items` in ascending order,
    with the `units` of each. `groups` has the number of the `top` level, the `shift`, and the least
    and greatest number as `extremes`. `GroupedLevels` has the same fields.

    If all of a group's weights are whole, a unit weighs 1, and `shift` holds a marker that says so.
    """

    kind = "levels"

    def __init__(
        self, empty_sketch: Quantiles, required: RequiredColumns, query: ToolboxQuery
    ) -> None:
        self._empty_sketch = empty_sketch
        self._required = required
        self._query = query

    def summarize(self, rows: Rows, starts: Array) -> Summaries:
        groups = SmallGroups(self._empty_sketch, self._required, rows, starts)
        assert groups.weights is not None
        levels = GroupedLevels.from_values(
            self._empty_sketch, starts, groups.values, groups.weights
        )
        return Summaries(_store_levels(levels), needs_sketch=np.diff(levels.starts) == 0)

    def combine(self, tables: Tables) -> Summaries:
        """Merge the groups that have only level 0 before and after, and so are still exact."""
        levels = _read_levels(tables)
        # Units are weights only if those are whole. Fractional ones make far more units than level
        # 0 holds, so such a group needs its sketch anyway.
        merged = GroupedLevels.from_values(
            self._empty_sketch, levels.starts, levels.items, levels.units
        )
        was_inexact = sum_runs(tables["groups"].starts, levels.top) > 0
        return Summaries(_store_levels(merged), needs_sketch=was_inexact | (merged.top > 0))

    def validate(self, tables: Tables) -> None:
        tables["groups"].require_single_entries()
        tables["groups"].require_numbers("top", "shift", kinds="i")
        tables["groups"].require_numbers("extremes", kinds="f", width=2)
        tables["items"].require_numbers("items", kinds="f")
        tables["items"].require_numbers("units", kinds="i")
        levels = _read_levels(tables)
        top_is_possible = ((levels.top >= 0) & (levels.top < _FLOAT_BITS)).all()
        require(np.diff(levels.starts).all() and top_is_possible, "its levels are amiss")
        # An item on the top level weighs 2**top units, so that level has at most so many items.
        top_level_sizes = sum_runs(levels.starts, levels.units.astype(float)) // 2.0**levels.top
        top_level_fits = top_level_sizes.max() <= self._empty_sketch.parameters["k"]
        require((levels.units > 0).all() and top_level_fits, "bad counts")

    def build_sketch(self, tables: Tables) -> Sketch:
        return _read_levels(tables).to_sketch(self._empty_sketch)

    def answer(self, tables: Tables) -> ResultTable:
        levels = _read_levels(tables)
        if self._query.exports:
            return ResultTable.for_unanswered(len(levels.top))
        ranks = self._query.get_ranks(self._empty_sketch)
        quantiles = Estimates(*levels.estimate_quantiles(self._empty_sketch, np.array(ranks)))
        # The items are floats, which may have rounded integers of this size.
        may_be_rounded = np.abs(levels.extremes).max(axis=1) >= 2**_FLOAT_BITS
        return tabulate_quantiles(ranks, quantiles).leave_unanswered(may_be_rounded)


def _store_levels(levels: GroupedLevels) -> Tables:
    per_group = {"top": levels.top, "shift": levels.shift, "extremes": levels.extremes}
    return {
        "groups": Table.from_single_entries(per_group),
        "items": Table(levels.starts, {"items": levels.items, "units": levels.units}),
    }


def _read_levels(tables: Tables) -> GroupedLevels:
    items = tables["items"]
    return GroupedLevels(items.starts, **items.numbers, **tables["groups"].numbers)

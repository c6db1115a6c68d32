"""The saved form of each general-purpose sketch. One that is not named here has none.

For a sketch that knows a key of several fields by one hash, and no field by its own.

Sketches of numbers that do not keep every number: sums, buckets and levels.
"""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from beam_sketch.core._format import make_hidden_keys, order_by_hash, require
from beam_sketch.core._kernel import Array
from beam_sketch.core._keys import Keys, to_object_array
from beam_sketch.core._results import GroupListing, Selection
from beam_sketch.core._runs import DistinctKeys, filter_starts, sizes_to_starts, sum_runs
from beam_sketch.core._sketch import Sketch, build_sketch, restore_state
from beam_sketch.core._weights import UNIT_WEIGHTS, can_overflow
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
from beam_sketch.questions.shared._sampling import ItemDraws, Sampling
from beam_sketch.questions.shared._saved_rows import keep_counts, take_columns
from beam_sketch.questions.shared._toolbox import ranks_for
from beam_sketch.questions.shared._toolbox_groups import (
    Few,
    answer_for,
    key_hashes,
    list_quantiles,
    order_of,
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


class JointHashes(MergeableLayout):
    """The rows that `keep` would store of a single field, whose hashes are those of the keys."""

    kind = "hashes"

    def __init__(
        self,
        empty: Sketch,
        needs: RequiredColumns,
        query: Mapping[str, Any],
        keep: Callable[[Few], ReducedRows],
    ) -> None:
        self._empty, self._needs, self._query, self._keep = empty, needs, query, keep
        self._weight = None if needs.weight is None else "weights"

    def summarize(self, rows: Rows, starts: Array) -> Summaries:
        numbers = {"hashes": rows.join_keys(self._needs.keys).hashes}
        if (weights := rows.get_weights(self._needs)) is not None:
            numbers["weights"] = weights
        return self.combine({"keys": Table(starts, numbers)})

    def combine(self, tables: Tables) -> Summaries:
        few = self._read(tables)
        rows, starts, left = self._keep(few)
        left |= np.diff(starts) == 0
        if few.weights is not None:
            left |= can_overflow(few.starts, few.weights)
        numbers = {"hashes": rows.columns["key"].hashes, **rows.numbers}
        return Summaries({"keys": Table(starts, numbers)}, left)

    def validate(self, tables: Tables) -> None:
        keys = tables["keys"]
        keys.require_numbers("hashes", kinds="u")
        require(np.diff(keys.starts).all(), "a group's size is impossible")
        if self._weight is not None:
            keys.require_numbers("weights", kinds="if")
            require(
                self._needs.signed or keys.numbers["weights"].min() >= 0, "a weight is negative"
            )

    def build_sketch(self, tables: Tables) -> Sketch:
        few = self._read(tables)
        return build_sketch(self._empty, few.keys, few.weights, None)

    def answer(self, tables: Tables) -> GroupListing:
        """Named items are left to each group's sketch, which settles their types."""
        answer = None if "items" in self._query else answer_for(self._empty, self._query)
        if answer is None:
            return GroupListing.for_unanswered(len(tables["keys"].starts) - 1)
        return answer(self._read(tables))

    def _read(self, tables: Tables) -> Few:
        starts, numbers, _ = tables["keys"]
        weights = {} if self._weight is None else {"weights": numbers["weights"]}
        rows = Rows(int(starts[-1]), {"key": make_hidden_keys(numbers["hashes"])}, weights)
        needs = dataclasses.replace(self._needs, keys=("key",), weight=self._weight)
        return Few(self._empty, needs, rows, starts)


# The least float is 2 to the minus this.
_MOST_SHIFT = 1074
_BUCKET_COLUMNS = ("lows", "highs", "counts")


class Sums(MergeableLayout):
    """`Statistics`: each group's count, extremes, and exact sum and sum of squares."""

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
        counts, least, most, sums, squares, shifts = _read_sums(tables)
        require({*map(type, sums), *map(type, squares)} <= {int}, "a sum is wrong")
        possible = (counts > 0) & (shifts >= 0) & (shifts <= _MOST_SHIFT) & (least <= most)
        require(possible.all(), "a sum is wrong")

    def build_sketch(self, tables: Tables) -> Sketch:
        count, least, most, total, squares, shift = (part.item() for part in _read_sums(tables))
        sums = [(total, 2**shift), (squares, 4**shift)]
        return restore_state(Statistics(), count=count, sums=sums, extremes=(least, most))

    def answer(self, tables: Tables) -> GroupListing:
        return _read_sums(tables).list_statistics()


def _store_sums(sums: GroupedSums) -> Summaries:
    numbers = sums.to_lowest_terms()._asdict()
    # They may outgrow 64 bits.
    integers = {name: Keys(numbers.pop(name)) for name in ("sums", "squares")}
    left = np.zeros(len(sums.counts), bool)
    return Summaries({"groups": Table.from_single_entries(numbers, integers)}, left)


def _read_sums(tables: Tables) -> GroupedSums:
    _, numbers, keys = tables["groups"]
    return GroupedSums(**numbers, **{name: to_object_array(c.values()) for name, c in keys.items()})


class RelativeBuckets(MergeableLayout):
    """`RelativeQuantiles`: the least and greatest number of each bucket, and its weight."""

    kind = "buckets"

    def __init__(
        self, empty: RelativeQuantiles, needs: RequiredColumns, ranks: Sequence[float]
    ) -> None:
        self._empty, self._needs, self._ranks = empty, needs, np.array(ranks)

    def summarize(self, rows: Rows, starts: Array) -> Summaries:
        values, weights = rows.numbers[self._needs.numbers[0]], rows.get_weights(self._needs)
        buckets = GroupedBuckets.from_sorted_runs(self._empty, SortedRuns(starts, values, weights))
        return Summaries(_store_buckets(buckets), np.diff(buckets.starts) == 0)

    def combine(self, tables: Tables) -> Summaries:
        buckets = _read_buckets(tables)
        heavy = can_overflow(buckets.starts, buckets.counts)
        return Summaries(_store_buckets(buckets.combine(self._empty)), heavy)

    def validate(self, tables: Tables) -> None:
        tables["buckets"].require_numbers("lows", "highs", kinds="f")
        tables["buckets"].require_numbers("counts", kinds="if")
        starts, lows, highs, counts = _read_buckets(tables)
        require(
            np.diff(starts).all() and ((counts > 0) & (lows <= highs)).all(), "a bucket is amiss"
        )

    def build_sketch(self, tables: Tables) -> Sketch:
        return restore_state(self._empty, **tables["buckets"].numbers)

    def answer(self, tables: Tables) -> GroupListing:
        buckets = _read_buckets(tables)
        return list_quantiles(
            self._ranks, *buckets.estimate_quantiles(self._ranks)
        ).leave_unanswered(buckets.needs_sketch)


def _store_buckets(buckets: GroupedBuckets) -> Tables:
    columns = {name: getattr(buckets, name) for name in _BUCKET_COLUMNS}
    return {"buckets": Table(buckets.starts, columns)}


def _read_buckets(tables: Tables) -> GroupedBuckets:
    return GroupedBuckets(tables["buckets"].starts, **tables["buckets"].numbers)


class Levels(MergeableLayout):
    """Weighted `Quantiles`: the items on the levels of each sketch."""

    kind = "levels"

    def __init__(
        self, empty: Quantiles, needs: RequiredColumns, ranks: Sequence[float] | None
    ) -> None:
        """Without `ranks`, a file is asked for what only each group's sketch can give."""
        self._empty, self._needs, self._ranks = empty, needs, ranks

    def summarize(self, rows: Rows, starts: Array) -> Summaries:
        values, weights = rows.numbers[self._needs.numbers[0]], rows.get_weights(self._needs)
        assert weights is not None
        return _store_levels(GroupedLevels.from_values(self._empty, starts, values, weights))

    def combine(self, tables: Tables) -> Summaries:
        """Only groups that stay exact merge here."""
        levels, members = _read_levels(tables), tables["groups"].starts
        merged = GroupedLevels.from_values(self._empty, levels.starts, levels.items, levels.units)
        inexact = (sum_runs(members, levels.top) > 0) | (merged.top > 0)
        return _store_levels(merged)._replace(needs_sketch=inexact)

    def validate(self, tables: Tables) -> None:
        tables["groups"].require_single_entries()
        tables["groups"].require_numbers("top", "shift", kinds="i")
        tables["groups"].require_numbers("extremes", kinds="f", width=2)
        tables["items"].require_numbers("items", kinds="f")
        tables["items"].require_numbers("units", kinds="i")
        starts, _, units, top, *_ = _read_levels(tables)
        require(np.diff(starts).all() and ((top >= 0) & (top < 53)).all(), "its levels are amiss")
        copies = sum_runs(starts, units.astype(np.float64)) // 2.0**top
        require((units > 0).all() and copies.max() <= self._empty.parameters["k"], "bad counts")

    def build_sketch(self, tables: Tables) -> Sketch:
        return _read_levels(tables).to_sketch(self._empty)

    def answer(self, tables: Tables) -> GroupListing:
        levels = _read_levels(tables)
        if self._ranks is None:
            return GroupListing.for_unanswered(len(levels.top))
        ranks, rounded = np.array(self._ranks), np.abs(levels.extremes).max(axis=1) >= 2**53
        return list_quantiles(
            ranks, *levels.estimate_quantiles(self._empty, ranks)
        ).leave_unanswered(rounded)


def _store_levels(levels: GroupedLevels) -> Summaries:
    groups = Table.from_single_entries(
        {"top": levels.top, "shift": levels.shift, "extremes": levels.extremes}
    )
    items = Table(levels.starts, {"items": levels.items, "units": levels.units})
    return Summaries({"groups": groups, "items": items}, np.diff(levels.starts) == 0)


def _read_levels(tables: Tables) -> GroupedLevels:
    items = tables["items"]
    return GroupedLevels(items.starts, **items.numbers, **tables["groups"].numbers)


# These keep the hash of a whole key, from which that of one of its fields cannot be told.
_ONLY_HASH = (HyperLogLog, FrequencyMoments, CountMin, CountSketch, AMS, RandomProjection)


def form_of_sketch(
    empty: Sketch, needs: RequiredColumns, query: Mapping[str, Any] = {}, exports: bool = False
) -> SavedLayout | None:
    """Choose how small groups of this sketch are saved, and what a file of them is to answer."""
    if isinstance(empty, Statistics):
        return Sums(needs.numbers[0])
    if isinstance(empty, RelativeQuantiles):
        return RelativeBuckets(empty, needs, ranks_for(empty, query.get("ranks")))
    if isinstance(empty, Quantiles) and needs.weight is not None:
        return Levels(empty, needs, None if exports else ranks_for(empty, query.get("ranks")))
    if isinstance(empty, Sampler):
        return ItemDraws(Sampling(empty, needs, functools.partial(key_hashes, needs.keys)))
    keep = _ROWS_KEPT.get(type(empty))
    # Rows whose weight is also their value cannot be added up.
    is_value = needs.weight in needs.numbers
    if keep is None or is_value or empty.parameters.get("sample_rate", 1) < 1:
        return None
    if len(needs.keys) > 1 and isinstance(empty, _ONLY_HASH):
        return JointHashes(empty, needs, query, keep)
    return RowLayout(lambda rows, starts: keep(Few(empty, needs, rows, starts)))


def _keep_counters(few: Few) -> ReducedRows:
    return keep_counts(few.needs, few.empty.parameters["capacity"], False, few.rows, few.starts)


def _keep_linear_counts(few: Few) -> ReducedRows:
    kept = keep_counts(few.needs, len(few.rows), True, few.rows, few.starts)
    return kept._replace(needs_sketch=flag_inexact_groups(few.empty, few.counts))


def _keep_net_counts(few: Few) -> ReducedRows:
    """A group whose keys its sketch could not spell out is one that only that sketch answers."""
    kept = keep_counts(few.needs, len(few.rows), True, few.rows, few.starts)
    listing = list_net_top_per_group(few.empty, few.starts, few.keys, few.weights, Selection(k=1))
    kept.needs_sketch[list(listing.unanswered)] = True
    return kept


def _with_weights(rows: Rows, needs: RequiredColumns, weights: Array | None = None) -> Rows:
    """Give the rows these weights, or else weights of one, if the question reads any."""
    if needs.weight is not None:
        rows.numbers[needs.weight] = np.ones(len(rows), np.int64) if weights is None else weights
    return rows


def _keep_distinct_keys(few: Few) -> ReducedRows:
    counted = np.arange(len(few.rows)) if few.weights is None else np.flatnonzero(few.weights > 0)
    hashes = few.keys.hashes[counted]
    distinct = DistinctKeys.from_runs(filter_starts(few.starts, counted), hashes)
    chosen = counted[
        distinct.first_rows[order_by_hash(distinct.starts, hashes[distinct.first_rows])]
    ]
    rows = _with_weights(take_columns(few.rows, few.needs.keys, chosen), few.needs)
    return ReducedRows(
        rows, distinct.starts, np.diff(distinct.starts) > get_exact_key_limit(few.empty)
    )


def _keep_marks(few: Few) -> ReducedRows:
    marking = GroupHasher(few.empty)
    starts, marks = marking.sort_runs(few.starts, few.rows.numbers[HASH_COLUMN])
    rows = _with_weights(Rows(len(marks), {}, {HASH_COLUMN: marks.view(np.int64)}), few.needs)
    return ReducedRows(rows, starts, np.diff(starts) > marking.max_hashes)


def _keep_sorted_numbers(few: Few) -> ReducedRows:
    """Beyond `k` numbers, a KLL sketch drops some."""
    starts, values, _ = SortedRuns(few.starts, few.points[0]).combine_duplicates()
    rows = Rows(len(values), {}, {few.needs.numbers[0]: values})
    return ReducedRows(rows, starts, np.diff(starts) > few.empty.parameters["k"])


def _keep_cells(few: Few) -> ReducedRows:
    weights = UNIT_WEIGHTS if few.weights is None else few.weights
    starts, points, sums, left = snap_to_bins(few.empty, few.starts, few.points, weights)
    if few.weights is None:
        points, starts = [np.repeat(line, sums) for line in points], sizes_to_starts(sums)[starts]
    rows = Rows(int(starts[-1]), {}, dict(zip(few.needs.numbers, points, strict=True)))
    return ReducedRows(_with_weights(rows, few.needs, sums), starts, left)


def _keep_last_items(few: Few) -> ReducedRows:
    order = order_of(few.rows, few.needs)
    chosen, starts = find_last_rows_per_group(few.empty, few.starts, few.points[0], order)
    return ReducedRows(few.rows.take(chosen), starts, np.zeros(len(starts) - 1, bool))


def _keep_latest_values(few: Few) -> ReducedRows:
    assert few.weights is not None
    order = order_of(few.rows, few.needs)
    latest, starts = find_latest_rows_per_group(few.starts, few.keys, order, few.weights)
    rows = few.rows.take(latest[order_by_hash(starts, few.keys.hashes[latest])])
    return ReducedRows(rows, starts, np.diff(starts) > few.empty.parameters["capacity"])


_ROWS_KEPT: dict[type[Sketch], Callable[[Few], ReducedRows]] = {
    FrequentItems: _keep_counters,
    FrequencyMoments: _keep_counters,
    CountMin: _keep_linear_counts,
    CountSketch: _keep_linear_counts,
    AMS: _keep_linear_counts,
    RandomProjection: _keep_linear_counts,
    NetFrequentItems: _keep_net_counts,
    HyperLogLog: _keep_distinct_keys,
    ThetaSketch: _keep_marks,
    HllSketch: _keep_marks,
    Quantiles: _keep_sorted_numbers,
    Histogram: _keep_cells,
    HaarSynopsis: _keep_cells,
    LastItems: _keep_last_items,
    LatestValues: _keep_latest_values,
}

"""Sketches of numbers that do not keep every number: sums, buckets and levels."""

from collections.abc import Sequence

import numpy as np

from beam_sketch.core._kernel import Array
from beam_sketch.core._keys import Keys, object_array
from beam_sketch.core._listing import GroupListing
from beam_sketch.core._runs import sums_of
from beam_sketch.core._sketch import Sketch
from beam_sketch.core._states import restore_state
from beam_sketch.core._weights import are_heavy
from beam_sketch.core.stored._format import require
from beam_sketch.plan.rows._rows import Needs, Rows
from beam_sketch.plan.state._saved_forms import Summaries, SummaryForm, Table, Tables
from beam_sketch.questions.shared._toolbox_groups import list_quantiles
from beam_sketch.sketches.distributions import (
    GroupBuckets,
    GroupLevels,
    Quantiles,
    RelativeQuantiles,
    SortedRuns,
)
from beam_sketch.sketches.exact import GroupSums, Statistics

# The least float is 2 to the minus this.
_MOST_SHIFT = 1074
_BUCKET_COLUMNS = ("lows", "highs", "counts")


class Sums(SummaryForm):
    """`Statistics`: each group's count, extremes, and exact sum and sum of squares."""

    kind, combines = "sums", True

    def __init__(self, field: str) -> None:
        self._field = field

    def summarize(self, rows: Rows, starts: Array) -> Summaries:
        return _store_sums(GroupSums.of(starts, rows.numbers[self._field]))

    def combine(self, tables: Tables) -> Summaries:
        return _store_sums(_read_sums(tables).combine(tables["groups"].starts))

    def validate(self, tables: Tables) -> None:
        table = tables["groups"]
        table.require_one_each()
        table.require_numbers("counts", "shifts", kinds="i")
        table.require_numbers("least", "most", kinds="if")
        counts, least, most, sums, squares, shifts = _read_sums(tables)
        require({*map(type, sums), *map(type, squares)} <= {int}, "a sum is wrong")
        possible = (counts > 0) & (shifts >= 0) & (shifts <= _MOST_SHIFT) & (least <= most)
        require(possible.all(), "a sum is wrong")

    def sketch(self, tables: Tables) -> Sketch:
        count, least, most, total, squares, shift = (part.item() for part in _read_sums(tables))
        sums = [(total, 2**shift), (squares, 4**shift)]
        return restore_state(Statistics(), count=count, sums=sums, extremes=(least, most))

    def answer(self, tables: Tables) -> GroupListing:
        return _read_sums(tables).listing()


def _store_sums(sums: GroupSums) -> Summaries:
    numbers = sums.in_lowest_terms()._asdict()
    # They may outgrow 64 bits.
    integers = {name: Keys(numbers.pop(name)) for name in ("sums", "squares")}
    left = np.zeros(len(sums.counts), bool)
    return Summaries({"groups": Table.one_each(numbers, integers)}, left)


def _read_sums(tables: Tables) -> GroupSums:
    _, numbers, keys = tables["groups"]
    return GroupSums(**numbers, **{name: object_array(c.values()) for name, c in keys.items()})


class RelativeBuckets(SummaryForm):
    """`RelativeQuantiles`: the least and greatest number of each bucket, and its weight."""

    kind, combines = "buckets", True

    def __init__(self, empty: RelativeQuantiles, needs: Needs, ranks: Sequence[float]) -> None:
        self._empty, self._needs, self._ranks = empty, needs, np.array(ranks)

    def summarize(self, rows: Rows, starts: Array) -> Summaries:
        values, weights = rows.numbers[self._needs.numbers[0]], rows.weights(self._needs)
        buckets = GroupBuckets.of(self._empty, SortedRuns(starts, values, weights))
        return Summaries(_store_buckets(buckets), np.diff(buckets.starts) == 0)

    def combine(self, tables: Tables) -> Summaries:
        buckets = _read_buckets(tables)
        heavy = are_heavy(buckets.starts, buckets.counts)
        return Summaries(_store_buckets(buckets.combine(self._empty)), heavy)

    def validate(self, tables: Tables) -> None:
        tables["buckets"].require_numbers("lows", "highs", kinds="f")
        tables["buckets"].require_numbers("counts", kinds="if")
        starts, lows, highs, counts = _read_buckets(tables)
        require(
            np.diff(starts).all() and ((counts > 0) & (lows <= highs)).all(), "a bucket is amiss"
        )

    def sketch(self, tables: Tables) -> Sketch:
        return restore_state(self._empty, **tables["buckets"].numbers)

    def answer(self, tables: Tables) -> GroupListing:
        buckets = _read_buckets(tables)
        return list_quantiles(self._ranks, *buckets.quantiles(self._ranks)).without(buckets.unsure)


def _store_buckets(buckets: GroupBuckets) -> Tables:
    columns = {name: getattr(buckets, name) for name in _BUCKET_COLUMNS}
    return {"buckets": Table(buckets.starts, columns)}


def _read_buckets(tables: Tables) -> GroupBuckets:
    return GroupBuckets(tables["buckets"].starts, **tables["buckets"].numbers)


class Levels(SummaryForm):
    """Weighted `Quantiles`: the items on the levels of each sketch."""

    kind, combines = "levels", True

    def __init__(self, empty: Quantiles, needs: Needs, ranks: Sequence[float] | None) -> None:
        """Without `ranks`, a file is asked for what only each group's sketch can give."""
        self._empty, self._needs, self._ranks = empty, needs, ranks

    def summarize(self, rows: Rows, starts: Array) -> Summaries:
        values, weights = rows.numbers[self._needs.numbers[0]], rows.weights(self._needs)
        assert weights is not None
        return _store_levels(GroupLevels.of(self._empty, starts, values, weights))

    def combine(self, tables: Tables) -> Summaries:
        """Only groups that stay exact merge here."""
        levels, members = _read_levels(tables), tables["groups"].starts
        merged = GroupLevels.of(self._empty, levels.starts, levels.items, levels.units)
        inexact = (sums_of(members, levels.top) > 0) | (merged.top > 0)
        return _store_levels(merged)._replace(left=inexact)

    def validate(self, tables: Tables) -> None:
        tables["groups"].require_one_each()
        tables["groups"].require_numbers("top", "shift", kinds="i")
        tables["groups"].require_numbers("extremes", kinds="f", width=2)
        tables["items"].require_numbers("items", kinds="f")
        tables["items"].require_numbers("units", kinds="i")
        starts, _, units, top, *_ = _read_levels(tables)
        require(np.diff(starts).all() and ((top >= 0) & (top < 53)).all(), "its levels are amiss")
        copies = sums_of(starts, units.astype(np.float64)) // 2.0**top
        require((units > 0).all() and copies.max() <= self._empty.parameters["k"], "bad counts")

    def sketch(self, tables: Tables) -> Sketch:
        return _read_levels(tables).sketch(self._empty)

    def answer(self, tables: Tables) -> GroupListing:
        levels = _read_levels(tables)
        if self._ranks is None:
            return GroupListing.of_none(len(levels.top))
        ranks, rounded = np.array(self._ranks), np.abs(levels.extremes).max(axis=1) >= 2**53
        return list_quantiles(ranks, *levels.quantiles(self._empty, ranks)).without(rounded)


def _store_levels(levels: GroupLevels) -> Summaries:
    groups = Table.one_each({"top": levels.top, "shift": levels.shift, "extremes": levels.extremes})
    items = Table(levels.starts, {"items": levels.items, "units": levels.units})
    return Summaries({"groups": groups, "items": items}, np.diff(levels.starts) == 0)


def _read_levels(tables: Tables) -> GroupLevels:
    items = tables["items"]
    return GroupLevels(items.starts, **items.numbers, **tables["groups"].numbers)

"""The saved forms of `subcubes`."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from beam_sketch.core._format import order_by_hash, require
from beam_sketch.core._hashing import hash_tuples
from beam_sketch.core._kernel import Array
from beam_sketch.core._keys import Keys
from beam_sketch.core._results import GroupListing, KeyLists, Selection
from beam_sketch.core._runs import DistinctKeys, filter_starts, label_entries, rank_runs, sum_runs
from beam_sketch.core._sketch import Sketch, restore_state
from beam_sketch.plan.rows._rows import Rows
from beam_sketch.plan.state._saved_layouts import (
    MergeableLayout,
    ReducedRows,
    RowLayout,
    SavedLayout,
    Summaries,
    SummaryLayout,
    Table,
    Tables,
)
from beam_sketch.questions.shared._saved_rows import hash_cells, sort_rows, take_columns
from beam_sketch.sketches.frequent import FrequentItems
from beam_sketch.sketches.shared import GroupedCounts
from beam_sketch.sketches.subcubes import (
    HeavySubcubes,
    SubcubeModel,
    SubcubeSurvey,
    list_subcubes_per_group,
)

# In a model's sample: the codes of a value that is not kept, and of a missing one.
_LIGHT, _MISSING = -1, -2


def form_of_subcubes(
    empty: Sketch, selection: Selection, count_missing: bool
) -> SavedLayout | None:
    """Choose by the sketch of the first pass."""
    fields = empty.parameters["fields"]
    if isinstance(empty, SubcubeSurvey):
        if not (selection.search or count_missing):
            return Models(empty, selection)
        return RowLayout(functools.partial(_keep_sample, fields, empty.parameters["capacity"]))
    if not isinstance(empty, HeavySubcubes):
        return None
    if not count_missing:
        return SubcubeCounters(empty, selection)
    # Counters of only some of the fields do not tell which values stood in one row.
    if tuple(fields) not in empty.subcubes:
        return None
    return RowLayout(functools.partial(_keep_cells, fields, empty.parameters["capacity"]))


def _keep_cells(fields: Sequence[str], most: int, rows: Rows, starts: Array) -> ReducedRows:
    """For counters of up to `most` whole rows, in which a gap is a value."""
    ordered = sort_rows(starts, hash_tuples([hash_cells(rows.columns[name]) for name in fields]))
    return ReducedRows(take_columns(rows, fields, ordered.rows), starts, ordered.distinct > most)


def _keep_sample(fields: Sequence[str], most: int, rows: Rows, starts: Array) -> ReducedRows:
    """A model's sample has all of a small group's rows, but names only `most` values a field."""
    hashes = [hash_cells(rows.columns[field]) for field in fields]
    ordered = sort_rows(starts, hash_tuples(hashes))
    left = np.zeros(len(starts) - 1, bool)
    for column in hashes if ordered.distinct.max() > most else ():
        left |= np.diff(DistinctKeys.from_runs(starts, column).starts) > most
    return ReducedRows(take_columns(rows, fields, ordered.rows), starts, left)


class _Heaviest(NamedTuple):
    """The commonest values of a column in each group."""

    # The values by ascending hash, and their counts.
    table: Table
    # For each group: the rows that have a value, and the highest count that is not kept.
    totals: Array
    errors: Array
    # For each row: the place of its value among those of its group.
    codes: Array


def _keep_heaviest(starts: Array, column: Keys, capacity: int) -> _Heaviest:
    """Keep what a `FrequentItems` would: of equally common values, those that came first."""
    missing, codes = column.find_missing(), np.full(len(column), _MISSING)
    present = np.arange(len(column)) if missing is None else np.flatnonzero(~missing)
    starts, hashes = filter_starts(starts, present), column.hashes[present]
    distinct = DistinctKeys.from_runs(starts, hashes)
    counts, errors = distinct.sum_weights(), np.zeros(len(starts) - 1, np.int64)
    kept, edges = np.arange(len(counts)), distinct.starts
    if np.diff(edges).max() > capacity:
        kept, edges = rank_runs(edges, capacity, counts, kept.view(np.uint64))
        dropped = np.delete(np.arange(len(counts)), kept)
        np.maximum.at(errors, label_entries(distinct.starts)[dropped], counts[dropped])
    kept = kept[order_by_hash(edges, hashes[distinct.first_rows[kept]])]
    places = np.full(len(counts), _LIGHT)
    places[kept] = np.arange(len(kept)) - edges[label_entries(edges)]
    codes[present] = places[distinct.codes]
    values = column.take(present[distinct.first_rows[kept]])
    table = Table(edges, {"counts": counts[kept]}, {"values": values})
    return _Heaviest(table, np.diff(starts), errors, codes)


class Models(SummaryLayout):
    """Two passes: each field's and subcube's commonest values, and the sample as their codes."""

    kind = "models"

    def __init__(self, empty: SubcubeSurvey, selection: Selection) -> None:
        self._empty, self._selection, self._sizes = empty, selection, empty.parameters
        self._fields, self._subcubes = self._sizes["fields"], self._sizes["subcubes"]
        self._least_share = self._sizes["threshold"] or self._sizes["gamma"]

    def summarize(self, rows: Rows, starts: Array) -> Summaries:
        sizes = np.diff(starts)
        columns = [rows.columns[name] for name in self._fields]
        fields = [_keep_heaviest(starts, column, self._sizes["capacity"]) for column in columns]
        tables = {f"field {number}": field.table for number, field in enumerate(fields)}
        sample = sort_rows(starts, hash_tuples([f.codes.view(np.uint64) for f in fields])).rows
        tables["sample"] = Table(
            starts, {"codes": np.column_stack([f.codes[sample] for f in fields])}
        )

        shape, left = (len(sizes), len(self._subcubes)), np.zeros(len(sizes), bool)
        subcube_rows, fits = np.empty(shape, np.int64), np.ones(shape, np.int64)
        capacity = math.ceil(2 / min(self._sizes["gamma"], self._least_share))
        for number, subcube in enumerate(self._subcubes):
            cells = Keys(tuple(rows.columns[name] for name in subcube))
            kept = _keep_heaviest(starts, cells, capacity)
            tables[f"subcube {number}"], subcube_rows[:, number] = kept.table, kept.totals
            asked = Selection(subcubes=(subcube,))
            listing = list_subcubes_per_group(self._empty, asked, starts, rows.columns, False)
            fits[listing.group_numbers, number] = np.asarray(listing.columns["model_fits"])
            left[list(listing.unanswered)] = True

        # As if every field had all the rows.
        left_out = [-(-f.errors * sizes // np.maximum(f.totals, 1)) for f in fields]
        totals = {"left_out": np.max(left_out, axis=0), "rows": subcube_rows, "fits": fits}
        return Summaries({"groups": Table.from_single_entries(totals), **tables}, left)

    def validate(self, tables: Tables) -> None:
        groups = tables["groups"]
        groups.require_single_entries()
        groups.require_numbers("rows", "fits", kinds="i", width=len(self._subcubes))
        for number, subcube in enumerate(self._subcubes):
            rows = groups.numbers["rows"][:, number]
            _validate_counts(tables[f"subcube {number}"], len(subcube), rows)

    def build_sketch(self, tables: Tables) -> Sketch:
        totals, sample = tables["groups"].numbers, tables["sample"].numbers["codes"].T
        fields = [tables[f"field {number}"] for number in range(len(self._fields))]
        named = [tables[f"subcube {number}"] for number in range(len(self._subcubes))]
        axes = [sorted(map(self._fields.index, subcube)) for subcube in self._subcubes]
        count, subcube_rows = sample.shape[1], totals["rows"][0].tolist()
        return restore_state(
            SubcubeModel(self._fields, None, self._sizes["gamma"], self._sizes["threshold"]),
            classes=np.array([count]),
            absent=(sample == _MISSING).sum(axis=1, keepdims=True),
            left_out=totals["left_out"].item(),
            values=[field.keys["values"].values() for field in fields],
            hashes=[field.keys["values"].hashes for field in fields],
            counts=[field.numbers["counts"][:, None] for field in fields],
            sample=np.ascontiguousarray(sample, np.int32),
            named=[
                (subcube, table.keys["values"].values(), table.numbers["counts"])
                for subcube, table in zip(self._subcubes, named, strict=True)
            ],
            rows=[pair for pair in zip(axes, subcube_rows, strict=True) if pair[1] < count],
        )

    def answer(self, tables: Tables) -> GroupListing:
        totals, found = tables["groups"].numbers, []
        for subcube in self._selection.subcubes:
            number = self._subcubes.index(subcube)
            counted = _Counted(subcube, tables[f"subcube {number}"], totals["rows"][:, number])
            found.append(counted._replace(fits=totals["fits"][:, number] > 0))
        return _list_heavy(found, self._least_share)


class SubcubeCounters(MergeableLayout):
    """One pass: the exact count of each combination of values, in each subcube that is kept."""

    kind = "combinations"

    def __init__(self, empty: HeavySubcubes, selection: Selection) -> None:
        self._empty, self._selection, self._subcubes = empty, selection, empty.subcubes
        self._capacity = empty.parameters["capacity"]

    def summarize(self, rows: Rows, starts: Array) -> Summaries:
        tables = {"groups": Table.from_single_entries({"rows": np.diff(starts)})}
        for number, subcube in enumerate(self._subcubes):
            cells = Keys(tuple(rows.columns[name] for name in subcube))
            kept = _keep_heaviest(starts, cells, len(rows))
            tables[f"subcube {number}"] = kept.table
        return self._unless_pruned(tables)

    def combine(self, tables: Tables) -> Summaries:
        members, totals, _ = tables["groups"]
        merged = {"groups": Table.from_single_entries({"rows": sum_runs(members, totals["rows"])})}
        for name in list(tables)[1:]:
            starts, numbers, keys = tables[name]
            counted = GroupedCounts.from_runs(starts, keys["values"], numbers["counts"])
            table = Table(counted.starts, {"counts": counted.counts}, {"values": counted.keys})
            order = order_by_hash(counted.starts, counted.keys.hashes)
            merged[name] = table.take_entries(order, counted.starts)
        return self._unless_pruned(merged)

    def _unless_pruned(self, tables: Tables) -> Summaries:
        sizes = np.max([np.diff(table.starts) for table in tables.values()], axis=0)
        return Summaries(tables, sizes > self._capacity)

    def validate(self, tables: Tables) -> None:
        names = [f"subcube {number}" for number in range(len(self._subcubes))]
        require(list(tables) == ["groups", *names], "a subcube is lost")
        tables["groups"].require_single_entries()
        tables["groups"].require_numbers("rows", kinds="i")
        for name, subcube in zip(names, self._subcubes, strict=True):
            _validate_counts(tables[name], len(subcube), tables["groups"].numbers["rows"])

    def build_sketch(self, tables: Tables) -> Sketch:
        kept = [
            restore_state(
                FrequentItems(self._capacity),
                total=int(numbers["counts"].sum()),
                error=0,
                items=keys["values"].values(),
                hashes=keys["values"].hashes,
                lower=numbers["counts"],
                unseen=np.zeros_like(numbers["counts"]),
            )
            for _, numbers, keys in list(tables.values())[1:]
        ]
        return restore_state(self._empty, total=tables["groups"].numbers["rows"].item(), kept=kept)

    def answer(self, tables: Tables) -> GroupListing:
        """A search, and a part of a kept subcube, are left to each group's sketch."""
        kept, asked = list(map(set, self._subcubes)), self._selection.subcubes
        if self._selection.search or any(set(subcube) not in kept for subcube in asked):
            return GroupListing.for_unanswered(len(tables["groups"].starts) - 1)
        found = []
        for subcube in asked:
            number = kept.index(set(subcube))
            table, fields = tables[f"subcube {number}"], self._subcubes[number]
            parts = dict(zip(fields, table.keys["values"].split(len(fields)), strict=True))
            table = table._replace(keys={"values": Keys(tuple(parts[name] for name in subcube))})
            found.append(_Counted(subcube, table, sum_runs(table.starts, table.numbers["counts"])))
        sizes = self._empty.parameters
        listing = _list_heavy(found, sizes["threshold"] or sizes["gamma"])
        bounds = dict.fromkeys(("lower", "upper"), listing.columns["frequency"])
        return listing._replace(columns={**listing.columns, **bounds})


def _validate_counts(table: Table, fields: int, rows: Array) -> None:
    table.require_numbers("counts", kinds="i")
    counts = table.numbers["counts"]
    require((counts > 0).all() and (sum_runs(table.starts, counts) <= rows).all(), "bad counts")
    parts = table.keys["values"].split(fields)
    require(all(part.find_missing() is None for part in parts), "a value is missing")


class _Counted(NamedTuple):
    subcube: Sequence[str]
    table: Table
    # For each group: the rows that have the subcube's fields, and whether any model fits.
    rows: Array
    fits: Array | None = None


def _list_heavy(subcubes: Sequence[_Counted], least_share: float) -> GroupListing:
    owners, names, values, shares, fits = [], [], [], [], []
    for subcube, (starts, numbers, keys), rows, fit in subcubes:
        share = numbers["counts"] / rows[label_entries(starts)]
        heavy = np.where(share >= least_share, numbers["counts"], 0)
        ranked, ends = rank_runs(starts, None, heavy, keys["values"].hashes)
        owners.append(label_entries(ends))
        names.append(KeyLists(np.array([0, len(subcube)]), Keys.from_column(subcube)))
        values.append(KeyLists.from_parts(keys["values"].take(ranked).split(len(subcube))))
        shares.append(share[ranked])
        fits.append(np.ones(len(ranked), bool) if fit is None else fit[owners[-1]])
    which = np.repeat(np.arange(len(subcubes)), list(map(len, owners)))
    columns: dict[str, Array | KeyLists] = {
        "subcube": KeyLists.concat(names).take(which),
        "values": KeyLists.concat(values),
        "frequency": np.concatenate(shares),
        "exact": np.ones(len(which), bool),
        "model_fits": np.concatenate(fits),
    }
    return GroupListing(np.concatenate(owners), columns)

"""The saved form of two-pass `subcubes` for named subcubes: the state of each `SubcubeModel`."""

import math
from typing import NamedTuple

import numpy as np

from beam_sketch.core._hashing import hash_tuples
from beam_sketch.core._kernel import Array
from beam_sketch.core._keys import Keys
from beam_sketch.core._listing import GroupListing, KeyLists, Selection
from beam_sketch.core._runs import Distinct, best_of_each, owners_of, starts_among, sums_of
from beam_sketch.core._sketch import Sketch
from beam_sketch.core._states import restore_state
from beam_sketch.core.stored._format import require
from beam_sketch.core.stored._order import order_by_hash
from beam_sketch.plan.rows._rows import Rows
from beam_sketch.plan.state._saved_forms import Summaries, SummaryForm, Table, Tables
from beam_sketch.questions.forms._rows import sort_rows
from beam_sketch.sketches.subcubes import SubcubeModel, SubcubeSurvey, subcubes_of_each

# In a model's sample: the codes of a value that is not kept, and of a missing one.
_LIGHT, _MISSING = -1, -2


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
    missing, codes = column.missing(), np.full(len(column), _MISSING)
    present = np.arange(len(column)) if missing is None else np.flatnonzero(~missing)
    starts, hashes = starts_among(starts, present), column.hashes[present]
    distinct = Distinct.of(starts, hashes)
    counts, errors = distinct.sums(), np.zeros(len(starts) - 1, np.int64)
    kept, edges = np.arange(len(counts)), distinct.starts
    if np.diff(edges).max() > capacity:
        kept, edges = best_of_each(edges, capacity, counts, kept.view(np.uint64))
        dropped = np.delete(np.arange(len(counts)), kept)
        np.maximum.at(errors, owners_of(distinct.starts)[dropped], counts[dropped])
    kept = kept[order_by_hash(edges, hashes[distinct.firsts[kept]])]
    places = np.full(len(counts), _LIGHT)
    places[kept] = np.arange(len(kept)) - edges[owners_of(edges)]
    codes[present] = places[distinct.codes]
    values = column.take(present[distinct.firsts[kept]])
    table = Table(edges, {"counts": counts[kept]}, {"values": values})
    return _Heaviest(table, np.diff(starts), errors, codes)


class Models(SummaryForm):
    """Each field's and each subcube's commonest values, and the rows as codes of the former."""

    kind = "models"

    def __init__(self, empty: SubcubeSurvey, selection: Selection) -> None:
        self._empty, self._selection, self._sizes = empty, selection, empty.parameters
        self._fields, self._subcubes = self._sizes["fields"], self._sizes["subcubes"]
        self._least_share = self._sizes["threshold"] or self._sizes["gamma"]

    def summarize(self, rows: Rows, starts: Array) -> Summaries:
        sizes, tables = np.diff(starts), {}
        columns = [rows.columns[name] for name in self._fields]
        fields = [_keep_heaviest(starts, column, self._sizes["capacity"]) for column in columns]
        tables |= {f"field {number}": field.table for number, field in enumerate(fields)}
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
            listing = subcubes_of_each(self._empty, asked, starts, rows.columns, False)
            fits[listing.owners, number] = listing.columns["model_fits"]
            left[list(listing.unanswered)] = True

        # As if every field had all the rows.
        left_out = [-(-f.errors * sizes // np.maximum(f.totals, 1)) for f in fields]
        totals = {"left_out": np.max(left_out, axis=0), "rows": subcube_rows, "fits": fits}
        return Summaries({"groups": Table.one_each(totals), **tables}, left)

    def validate(self, tables: Tables) -> None:
        groups = tables["groups"]
        groups.require_one_each()
        groups.require_numbers("rows", "fits", kinds="i", width=len(self._subcubes))
        for number, subcube in enumerate(self._subcubes):
            named = tables[f"subcube {number}"]
            named.require_numbers("counts", kinds="i")
            named.keys["values"].split(len(subcube))
            counted = sums_of(named.starts, named.numbers["counts"])
            require((counted <= groups.numbers["rows"][:, number]).all(), "bad counts")

    def sketch(self, tables: Tables) -> Sketch:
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
        totals, subcubes = tables["groups"].numbers, self._selection.subcubes
        owners, values, shares, fits = [], [], [], []
        for subcube in subcubes:
            number = self._subcubes.index(subcube)
            starts, numbers, keys = tables[f"subcube {number}"]
            share = numbers["counts"] / totals["rows"][owners_of(starts), number].clip(1)
            heavy = np.where(share >= self._least_share, numbers["counts"], 0)
            ranked, ends = best_of_each(starts, None, heavy, np.arange(len(heavy), dtype=np.uint64))
            owners.append(owners_of(ends))
            values.append(KeyLists.of_parts(keys["values"].take(ranked).split(len(subcube))))
            shares.append(share[ranked])
            fits.append(totals["fits"][owners[-1], number] > 0)
        names = [KeyLists(np.array([0, len(subcube)]), Keys.of(subcube)) for subcube in subcubes]
        which = np.repeat(np.arange(len(subcubes)), list(map(len, owners)))
        columns: dict[str, Array | KeyLists] = {
            "subcube": KeyLists.concat(names).take(which),
            "values": KeyLists.concat(values),
            "frequency": np.concatenate(shares),
            "exact": np.ones(len(which), bool),
            "model_fits": np.concatenate(fits),
        }
        return GroupListing(np.concatenate(owners), columns)

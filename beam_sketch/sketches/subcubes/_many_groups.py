"""The subcubes of many small tables at once, each counted whole."""

import functools
from collections.abc import Mapping, Sequence
from itertools import combinations

import numpy as np
import pyarrow as pa

from beam_sketch.core._arrow import from_numbers, if_else
from beam_sketch.core._hashing import hash_tuples
from beam_sketch.core._kernel import Array, as_readonly, inline_kernel, kernel
from beam_sketch.core._keys import Keys, to_object_array
from beam_sketch.core._lookup import find_hashes, sort_by_code
from beam_sketch.core._murmur import scramble
from beam_sketch.core._results import GroupListing, KeyLists, Selection
from beam_sketch.core._runs import DistinctKeys, filter_starts, label_entries, rank_runs
from beam_sketch.sketches.shared._inputs import fill_missing, find_gaps, find_rows_with
from beam_sketch.sketches.subcubes._heavy_subcubes import HeavySubcubes
from beam_sketch.sketches.subcubes._one_pass import SubcubeSketch
from beam_sketch.sketches.subcubes._search import GAP, hashes_of, most_surprise, surprise
from beam_sketch.sketches.subcubes._subcube_survey import SubcubeSurvey


@inline_kernel
def _extended(name: np.uint64, code: int) -> np.uint64:
    return np.uint64(scramble(name + np.uint64(code) + np.uint64(1)))


@kernel
def _names(codes: Array) -> Array:
    """A hash of each column of codes."""
    names = np.zeros(codes.shape[1], np.uint64)
    for line in codes:
        for cell in range(names.size):
            names[cell] = _extended(names[cell], line[cell])
    return names


@kernel
def _heavy_in_model(
    values: tuple[Array, Array, Array], cut: float, notable: Array
) -> tuple[Array, Array, Array, Array]:
    """How many joint values of each table reach `cut` if its columns are independent.

    `values` are the codes and shares of each column's values, largest first, and a line of starts
    for each column. The table, name and share of those that reach its `notable` are given too.
    """
    codes, shares, starts = values
    room = int(1 / cut) + 2
    products, names = np.empty((2, room)), np.empty((2, room), np.uint64)
    counts, most = np.empty(notable.size, np.int64), int((1 / notable).sum()) + 2 * notable.size
    tables, found, modelled = np.empty(most, np.int64), np.empty(most, np.uint64), np.empty(most)
    written = 0
    for table in range(notable.size):
        products[0, 0], names[0, 0], size, side = 1.0, 0, 1, 0
        for line in starts:
            longer = 0
            for prefix in range(size):
                for value in range(line[table], line[table + 1]):
                    product = products[side, prefix] * shares[value]
                    if product < cut:
                        break
                    products[1 - side, longer] = product
                    names[1 - side, longer] = _extended(names[side, prefix], codes[value])
                    longer += 1
            size, side = longer, 1 - side
        counts[table] = size
        for at in range(size):
            if products[side, at] >= notable[table]:
                tables[written], found[written] = table, names[side, at]
                modelled[written] = products[side, at]
                written += 1
    return counts, tables[:written], found[:written], modelled[:written]


def list_subcubes_per_group(
    empty: SubcubeSurvey | HeavySubcubes | SubcubeSketch,
    selection: Selection,
    starts: Array,
    columns: Mapping[str, Keys],
    count_missing: bool,
) -> GroupListing:
    """What the sketch of each table lists, where it is exact and any model has no classes."""
    shown, subcubes = columns, selection.subcubes
    if count_missing:
        shown = {name: _with_nulls(own) for name, own in columns.items()}
        columns = {name: fill_missing(own) for name, own in columns.items()}
    if selection.search is not None:
        lengths = range(1, selection.search + 1)
        subcubes = tuple(cube for n in lengths for cube in combinations(empty._fields, n))
    margins = functools.cache(lambda field: _margin(starts, columns[field]))
    owners, names, values, shares, lifts, fits = [], [], [], [], [], []
    for subcube in subcubes:
        parts, own = [columns[field] for field in subcube], starts
        rows = find_rows_with(find_gaps(parts), range(len(parts)))
        if not isinstance(rows, slice):
            parts, own = [part.take(rows) for part in parts], filter_starts(starts, rows)
        hashes = hash_tuples([part.hashes for part in parts])
        cells = DistinctKeys.from_runs(own, hashes)
        counts = cells.sum_weights()
        share = counts / np.diff(own)[label_entries(cells.starts)]
        heavy = np.where(share >= (empty._threshold or empty._gamma), counts, 0)
        ranked, ends = rank_runs(cells.starts, None, heavy, hashes[cells.first_rows])
        owners.append(label_entries(ends))
        names.append(KeyLists(np.array([0, len(subcube)]), Keys.from_column(subcube)))
        firsts = np.arange(starts[-1])[rows][cells.first_rows]
        values.append(KeyLists.from_parts([shown[field].take(firsts[ranked]) for field in subcube]))
        shares.append(share[ranked])
        fit, lift = np.ones(len(own) - 1, bool), shares[-1]
        for margin, _, of_rows in map(margins, subcube if selection.search else ()):
            lift = lift / of_rows[margin.codes[firsts[ranked]]]
        lifts.append(lift)
        if isinstance(empty, SubcubeSurvey):
            lines = [(*margins(field), margins(field)[0].codes[firsts]) for field in subcube]
            fit = _fits(empty, np.maximum(np.diff(own), 1), cells, lines)
        fits.append(fit[owners[-1]])
    which = np.repeat(np.arange(len(owners)), list(map(len, owners)))
    frequency, tables = np.concatenate(shares), np.concatenate(owners)
    listed: dict[str, Array | KeyLists] = {
        "subcube": KeyLists.concat(names).take(which),
        "values": KeyLists.concat(values),
        "frequency": frequency,
        "exact": np.ones(len(which), bool),
        "model_fits": np.concatenate(fits),
    }
    kept = None
    if selection.search is not None:
        order, edges = sort_by_code(tables, len(starts) - 1)
        listed["lift"] = lift = np.concatenate(lifts)
        merit = (lift if selection.rank == "lift" else frequency)[order]
        best, edges = rank_runs(edges, selection.k, merit, order.view(np.uint64), frequency[order])
        kept, listed["rank"] = order[best], (ranks := np.zeros(len(which), np.int64))
        ranks[kept] = np.arange(1, len(kept) + 1) - edges[tables[kept]]
    if isinstance(empty, HeavySubcubes):
        listed |= dict.fromkeys(("lower", "upper"), frequency)
    return GroupListing(tables, listed) if kept is None else GroupListing(tables, listed).take(kept)


def _with_nulls(column: Keys) -> Keys:
    """In place of all that is missing, as NaN is."""
    missing, values = column.find_missing(), column.to_arrow_or_parts()
    if missing is None:
        return column
    if isinstance(values, pa.Array):
        return Keys(if_else(from_numbers(missing), None, values))
    return Keys(np.where(missing, np.array(None), to_object_array(column.values())))


def _margin(starts: Array, column: Keys) -> tuple[DistinctKeys, Array, Array]:
    """A column's values in each table, their counts, and their shares of the rows that have one."""
    hashes = hashes_of(column)
    values = DistinctKeys.from_runs(starts, hashes)
    sums = values.sum_weights() * (hashes[values.first_rows] != GAP)
    present = np.maximum(np.add.reduceat(sums, values.starts[:-1]), 1)
    return values, sums, sums / present[label_entries(values.starts)]


def _fits(
    empty: SubcubeSurvey,
    rows: Array,
    cells: DistinctKeys,
    marginals: Sequence[tuple[DistinctKeys, Array, Array, Array]],
) -> Array:
    """`SubcubeModel.model_fits` for each table."""
    cut, owners, counts = (
        empty._threshold or empty._gamma / 2,
        label_entries(cells.starts),
        cells.sum_weights(),
    )
    codes = np.stack([line for *_, line in marginals])
    modelled, shares, starts = np.ones(len(counts)), [], []
    ranked: list[Array] = []
    for marginal, sums, share, line in marginals:
        modelled *= share[line]
        best, ends = rank_runs(marginal.starts, None, sums, marginal.first_rows.view(np.uint64))
        starts.append(ends + sum(map(len, ranked)))
        ranked.append(best)
        shares.append(share[best])
    # A value that is never seen surprises no one unless about this many rows were expected.
    notable = np.maximum(np.minimum(most_surprise(1) / rows, 1), cut)
    values = np.concatenate(ranked), np.concatenate(shares), np.stack(starts)
    in_model, tables, names, expected = _heavy_in_model(values, cut, notable)
    unseen = find_hashes(_names(as_readonly(codes)), names) < 0
    tables, expected = tables[unseen], expected[unseen]

    def count(kept: Array) -> Array:
        return np.bincount(owners[kept], minlength=len(rows))

    sampled, heavy = counts / rows[owners] >= cut, counts >= empty._gamma * rows[owners]
    limits = most_surprise(in_model + count(sampled & (modelled < cut)))
    found, fits = surprise(modelled, counts, rows[owners]), np.ones(len(rows), bool)
    fits[owners[(sampled | (modelled >= cut)) & (found > limits[owners])]] = False
    fits[tables[surprise(expected, 0 * expected, rows[tables]) > limits[tables]]] = False
    fits[owners[heavy & (found > most_surprise(count(heavy))[owners])]] = False
    return fits

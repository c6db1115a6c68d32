"""The heavy values of subcubes in many small groups at once, counted exactly from their rows.

The results are those that each group's sketch would list, provided that it is exact and has no
classes. That includes the column model_fits of the two-pass method, so the second half of this
module runs the test of `SubcubeModel.model_fits` on all groups together.

A *subcube* is a set of fields, and a *value* of it is a tuple with a value for each. A *cell* is
one value of a subcube in one group. Its *lift* is its share, divided by its share in the *model*,
which is the product of the shares of its fields' values. A *search* ranks the cells of all subcubes
of up to some number of fields.

The test looks at the values whose share reaches the *cut*, which is the threshold or else
`gamma / 2`. A count's *surprise*, from `_estimates.py`, is minus the logarithm of its chance if the
model is right within a factor of 2. It refutes the model above `compute_max_surprise` of the number
of values tested.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from beam_sketch.core._arrow import from_numbers, if_else
from beam_sketch.core._hashing import hash_tuples
from beam_sketch.core._kernel import Array, as_readonly, inline_kernel, kernel
from beam_sketch.core._keys import Keys, to_object_array
from beam_sketch.core._lookup import find_hashes, sort_by_code
from beam_sketch.core._murmur import scramble
from beam_sketch.core._results import KeyLists, ResultTable, Selection
from beam_sketch.core._runs import DistinctKeys, filter_starts, label_entries, rank_runs, sum_runs
from beam_sketch.sketches.shared._inputs import fill_missing, find_gaps, find_rows_with
from beam_sketch.sketches.subcubes._common import iterate_subcubes
from beam_sketch.sketches.subcubes._estimates import (
    MISSING_HASH,
    compute_max_surprise,
    compute_surprise,
    hash_with_missing,
)
from beam_sketch.sketches.subcubes._heavy_subcubes import HeavySubcubes
from beam_sketch.sketches.subcubes._one_pass import SubcubeSketch
from beam_sketch.sketches.subcubes._subcube_survey import SubcubeSurvey


class _FieldCounts(NamedTuple):
    """The distinct values of one field in each group, numbered through all the groups."""

    values: DistinctKeys
    # For each value, its count and its share of its group's rows that have this field. The missing
    # value has zero for both.
    counts: Array
    shares: Array


class _Cells(NamedTuple):
    """A run for each group of the distinct values of one subcube."""

    starts: Array
    # For each cell: its group, the hash of its value, its first row, and its count.
    groups: Array
    hashes: Array
    first_rows: Array
    counts: Array
    # For each group, how many of its rows have all the subcube's fields, but at least 1.
    group_rows: Array

    @property
    def shares(self) -> Array:
        return np.asarray(self.counts / self.group_rows[self.groups])


class _HeavyCells(NamedTuple):
    """The results of one subcube, by group and then by falling frequency."""

    groups: Array
    values: KeyLists
    frequencies: Array
    lifts: Array  # They are computed only for a search.
    model_fits: Array


def list_subcubes_per_group(
    empty: SubcubeSurvey | HeavySubcubes | SubcubeSketch,
    selection: Selection,
    starts: Array,
    columns: Mapping[str, Keys],
    count_missing: bool,
) -> ResultTable:
    """List the heavy values of the selected subcubes, or of a search, in each group.

    `empty` gives the method and its parameters. With `count_missing`, a missing value counts as a
    value of its own, and otherwise it leaves its row out of the subcubes that have its field.
    """
    is_search = selection.search is not None
    subcubes = selection.subcubes
    if selection.search is not None:
        subcubes = tuple(iterate_subcubes(empty._fields, selection.search))
    tables = _GroupedTables(starts, columns, count_missing)
    parts = [tables.find_heavy_cells(empty, subcube, is_search) for subcube in subcubes]

    groups = np.concatenate([part.groups for part in parts])
    frequencies = np.concatenate([part.frequencies for part in parts])
    # For each subcube, a column of one list: the names of its fields.
    names = [KeyLists(np.array([0, len(cube)]), Keys.from_column(cube)) for cube in subcubes]
    subcube_numbers = np.repeat(np.arange(len(parts)), [len(part.groups) for part in parts])
    listed: dict[str, Array | KeyLists] = {
        "subcube": KeyLists.concat(names).take(subcube_numbers),
        "values": KeyLists.concat([part.values for part in parts]),
        "frequency": frequencies,
        "exact": np.ones(len(groups), bool),
        "model_fits": np.concatenate([part.model_fits for part in parts]),
    }
    bounds = {}
    if isinstance(empty, HeavySubcubes):
        bounds = {"lower": frequencies, "upper": frequencies}
    if not is_search:
        return ResultTable.from_groups(groups, {**listed, **bounds})
    lifts = np.concatenate([part.lifts for part in parts])
    scores = lifts if selection.rank == "lift" else frequencies
    best, ranks = _rank_search_results(groups, len(starts) - 1, scores, frequencies, selection.k)
    results = ResultTable.from_groups(groups, {**listed, "lift": lifts, "rank": ranks, **bounds})
    return results.take(best)


def _rank_search_results(
    groups: Array, group_count: int, scores: Array, frequencies: Array, k: int | None
) -> tuple[Array, Array]:
    """Return each group's `k` best results in order, and the rank of every result, or 0 if none.

    Ties in the score go to the higher frequency, and then to the earlier result.
    """
    order, group_starts = sort_by_code(groups, group_count)
    ranked, ranked_starts = rank_runs(
        group_starts, k, sizes=scores[order], ties=order.view(np.uint64), second=frequencies[order]
    )
    best = order[ranked]
    ranks = np.zeros(len(groups), np.int64)
    ranks[best] = np.arange(1, len(best) + 1) - ranked_starts[groups[best]]
    return best, ranks


class _GroupedTables:
    """The rows of many groups, with the counts of single fields, which the subcubes share."""

    def __init__(self, starts: Array, columns: Mapping[str, Keys], count_missing: bool) -> None:
        self._starts = starts
        # The columns as they are counted, and as the results show them.
        self._counted = columns
        self._visible = columns
        if count_missing:
            self._counted = {name: fill_missing(column) for name, column in columns.items()}
            self._visible = {name: _missing_to_null(column) for name, column in columns.items()}
        self._field_counts: dict[str, _FieldCounts] = {}

    def find_heavy_cells(
        self,
        empty: SubcubeSurvey | HeavySubcubes | SubcubeSketch,
        subcube: Sequence[str],
        with_lifts: bool,
    ) -> _HeavyCells:
        """Return the cells of one subcube that reach the threshold of `empty`."""
        cells = self._count_cells(subcube)
        shares = cells.shares
        # `rank_runs` leaves out the cells whose count is set to zero.
        heavy_counts = np.where(shares >= (empty._threshold or empty._gamma), cells.counts, 0)
        heavy, _ = rank_runs(cells.starts, k=None, sizes=heavy_counts, ties=cells.hashes)
        groups = cells.groups[heavy]
        rows = cells.first_rows[heavy]
        values = KeyLists.from_parts([self._visible[field].take(rows) for field in subcube])
        lifts = shares[heavy]
        if with_lifts:
            for field in map(self._count_field, subcube):
                lifts = lifts / field.shares[field.values.codes[rows]]
        # Only the two-pass method, whose first pass is a `SubcubeSurvey`, has its model tested
        # here.
        model_fits = np.ones(len(heavy), bool)
        if isinstance(empty, SubcubeSurvey):
            fields = [self._count_field(field) for field in subcube]
            model_fits = _flag_fitting_groups(empty, cells, fields)[groups]
        return _HeavyCells(groups, values, shares[heavy], lifts, model_fits)

    def _count_cells(self, subcube: Sequence[str]) -> _Cells:
        """Count a subcube's values in each group, among the rows that have all its fields."""
        columns = [self._counted[field] for field in subcube]
        starts = self._starts
        rows = find_rows_with(find_gaps(columns), range(len(columns)))
        if not isinstance(rows, slice):  # A slice stands for all the rows.
            columns = [column.take(rows) for column in columns]
            starts = filter_starts(starts, rows)
        hashes = hash_tuples([column.hashes for column in columns])
        distinct = DistinctKeys.from_runs(starts, hashes)
        first_rows = distinct.first_rows
        return _Cells(
            starts=distinct.starts,
            groups=label_entries(distinct.starts),
            hashes=hashes[first_rows],
            first_rows=first_rows if isinstance(rows, slice) else rows[first_rows],
            counts=distinct.sum_weights(),
            group_rows=np.maximum(np.diff(starts), 1),
        )

    def _count_field(self, field: str) -> _FieldCounts:
        """Count one field's values in each group, the first time that it is asked for."""
        if field not in self._field_counts:
            hashes = hash_with_missing(self._counted[field])
            values = DistinctKeys.from_runs(self._starts, hashes)
            counts = np.where(hashes[values.first_rows] == MISSING_HASH, 0, values.sum_weights())
            present_rows = np.maximum(sum_runs(values.starts, counts), 1)
            shares = counts / present_rows[label_entries(values.starts)]
            self._field_counts[field] = _FieldCounts(values, counts, shares)
        return self._field_counts[field]


def _missing_to_null(column: Keys) -> Keys:
    """Return a column with null in place of every value that counts as missing, such as NaN."""
    missing = column.find_missing()
    if missing is None:
        return column
    values = column.to_arrow_or_parts()
    if isinstance(values, pa.Array):
        return Keys(if_else(from_numbers(missing), None, values))
    return Keys(np.where(missing, np.array(None), to_object_array(column.values())))


def _flag_fitting_groups(
    empty: SubcubeSurvey, cells: _Cells, fields: Sequence[_FieldCounts]
) -> Array:
    """Return, for each group, whether independent fields explain the counts of a subcube.

    As in `SubcubeModel.model_fits`, the model must pass two tests. In the first, its sample is all
    the group's rows, and the values are those that reach the cut there or in the model. In the
    second, the values are those that are truly heavy.
    """
    cut = empty._threshold or empty._gamma / 2
    group_count = len(cells.group_rows)
    rows = cells.group_rows[cells.groups]
    # The number of each cell's value in each field, in the shape (fields, cells).
    codes = np.stack([field.values.codes[cells.first_rows] for field in fields])
    model_shares = np.ones(len(cells.counts))
    for field, field_codes in zip(fields, codes, strict=True):
        model_shares *= field.shares[field_codes]
    surprises = compute_surprise(model_shares, cells.counts, rows)
    fits = np.ones(group_count, bool)

    # A value that never occurs has a surprise of `-rows * log(1 - share / 2)`, which is under about
    # `rows * share`. No limit is below that of one value. So it refutes no model unless it reaches
    # this share, which is called notable.
    notable_shares = np.maximum(np.minimum(compute_max_surprise(1) / cells.group_rows, 1), cut)
    expected = _find_expected_values(fields, cut, notable_shares)
    reaches_in_rows = cells.shares >= cut
    reaches_in_model = model_shares >= cut
    only_in_rows = np.bincount(
        cells.groups[reaches_in_rows & ~reaches_in_model], minlength=group_count
    )
    # The first test. Its values are all that reach the cut in the model, and those that do so only
    # in the rows.
    limits = compute_max_surprise(expected.counts_at_cut + only_in_rows)
    is_refuting = (reaches_in_rows | reaches_in_model) & (surprises > limits[cells.groups])
    fits[cells.groups[is_refuting]] = False

    # The first test also covers the values that the model expects, but that no row has.
    is_absent = find_hashes(_hash_code_columns(as_readonly(codes)), expected.hashes) < 0
    absent_groups = expected.groups[is_absent]
    absent_surprises = compute_surprise(
        expected.shares[is_absent], np.zeros(len(absent_groups)), cells.group_rows[absent_groups]
    )
    fits[absent_groups[absent_surprises > limits[absent_groups]]] = False

    # The second test.
    is_heavy = cells.counts >= empty._gamma * rows
    heavy_limits = compute_max_surprise(np.bincount(cells.groups[is_heavy], minlength=group_count))
    fits[cells.groups[is_heavy & (surprises > heavy_limits[cells.groups])]] = False
    return fits


class _ExpectedValues(NamedTuple):
    """The values of a subcube that would be frequent if its fields were independent."""

    # For each group, how many such values reach the cut.
    counts_at_cut: Array
    # For each value that reaches its group's notable share: the group, a hash of the codes of its
    # fields, and its share in the model.
    groups: Array
    hashes: Array
    shares: Array


def _find_expected_values(
    fields: Sequence[_FieldCounts], cut: float, notable_shares: Array
) -> _ExpectedValues:
    """Find each group's values whose fields' shares multiply to the cut or more."""
    codes = []
    shares = []
    starts = []
    offset = 0
    for field in fields:
        # Order each group's values by falling count. That leaves out the missing one, of count 0.
        ties = field.values.first_rows.view(np.uint64)
        ranked, ranked_starts = rank_runs(
            field.values.starts, k=None, sizes=field.counts, ties=ties
        )
        codes.append(ranked)
        shares.append(field.shares[ranked])
        starts.append(ranked_starts + offset)
        offset += len(ranked)
    return _multiply_shares(
        np.concatenate(codes), np.concatenate(shares), np.stack(starts), cut, notable_shares
    )


@kernel
def _multiply_shares(
    codes: Array, shares: Array, starts: Array, cut: float, notable_shares: Array
) -> _ExpectedValues:
    """Do the work of `_find_expected_values`, extending each group's prefixes a field at a time.

    `codes` and `shares` have a run for each field and group, with the largest share first.
    `starts` has a line for each field, which says where its run for each group begins.
    """
    group_count = notable_shares.size
    # A prefix is a value of the first few fields. These hold the prefixes that reach the cut: one
    # line has the current ones, while the other takes the longer ones. Shares add up to at most 1,
    # so at most `1 / cut` reach the cut, and 2 more allow for rounding.
    max_prefixes = int(1 / cut) + 2
    prefix_shares = np.empty((2, max_prefixes))
    prefix_hashes = np.empty((2, max_prefixes), np.uint64)

    counts_at_cut = np.empty(group_count, np.int64)
    # Likewise, at most `1 / notable_share` values of a group are notable, and 2 more are allowed.
    max_values = int((1 / notable_shares).sum()) + 2 * group_count
    value_groups = np.empty(max_values, np.int64)
    value_hashes = np.empty(max_values, np.uint64)
    value_shares = np.empty(max_values)
    size = 0
    for group in range(group_count):
        line = 0
        prefix_count = 1
        prefix_shares[0, 0] = 1.0
        prefix_hashes[0, 0] = 0
        for field_starts in starts:
            longer_count = 0
            for prefix in range(prefix_count):
                for entry in range(field_starts[group], field_starts[group + 1]):
                    share = prefix_shares[line, prefix] * shares[entry]
                    if share < cut:
                        break
                    longer_hash = _extend_hash(prefix_hashes[line, prefix], codes[entry])
                    prefix_shares[1 - line, longer_count] = share
                    prefix_hashes[1 - line, longer_count] = longer_hash
                    longer_count += 1
            prefix_count = longer_count
            line = 1 - line
        counts_at_cut[group] = prefix_count
        for prefix in range(prefix_count):
            if prefix_shares[line, prefix] >= notable_shares[group]:
                value_groups[size] = group
                value_hashes[size] = prefix_hashes[line, prefix]
                value_shares[size] = prefix_shares[line, prefix]
                size += 1
    return _ExpectedValues(
        counts_at_cut, value_groups[:size], value_hashes[:size], value_shares[:size]
    )


@inline_kernel
def _extend_hash(prefix_hash: np.uint64, code: int) -> np.uint64:
    """Return the hash of some codes followed by one more."""
    return np.uint64(scramble(prefix_hash + np.uint64(code) + np.uint64(1)))


@kernel
def _hash_code_columns(codes: Array) -> Array:
    """Hash each column of codes, in the shape (fields, cells), as `_multiply_shares` would."""
    hashes = np.zeros(codes.shape[1], np.uint64)
    for field_codes in codes:
        for cell in range(hashes.size):
            hashes[cell] = _extend_hash(hashes[cell], field_codes[cell])
    return hashes

"""How a file holds the small groups of `subcubes` in columns.

A subcube is a set of fields, and a *combination* is a tuple of their values. The names of tables
and columns here are part of the stored format.

A combination is *heavy* if its share of the rows is at least `threshold`, or `gamma` without one. A
*model* estimates such shares from the counts of single values, and it *fits* a subcube if a sample
of the rows bears that out. A *search* asks for all subcubes of up to some number of fields.

`plan/state/_saved_layouts.py` explains the methods of a layout. A group that is flagged in
`needs_sketch` is saved as its sketch. `restore_state` makes a sketch from the keys of its stored
state.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from beam_sketch.core._format import order_by_hash, require
from beam_sketch.core._hashing import hash_tuples
from beam_sketch.core._kernel import Array
from beam_sketch.core._keys import Keys
from beam_sketch.core._results import KeyLists, ResultTable, Selection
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
from beam_sketch.questions.shared._saved_rows import (
    find_distinct_rows,
    flag_no_groups,
    hash_cells,
    take_columns,
)
from beam_sketch.sketches.frequent import FrequentItems
from beam_sketch.sketches.subcubes import (
    HeavySubcubes,
    SubcubeModel,
    SubcubeSurvey,
    list_subcubes_per_group,
)

# In a model's sample, a value's code is its index among the kept values of its field, or one of
# these.
_NOT_KEPT = -1
_MISSING = -2


def choose_subcube_layout(
    empty_sketch: Sketch, selection: Selection, count_missing: bool
) -> SavedLayout | None:
    """Return the layout that goes with the first pass's sketch.

    Two passes start from a `SubcubeSurvey` and end with a `SubcubeModel`. Method "one-pass" keeps
    a `HeavySubcubes`, which has counters for each subcube. Both have a layout of their counts, and
    fall back on saving rows for what that layout does not cover:

    - `count_missing`, which makes a missing value a value of its own. The layouts of counts leave
      missing values out.
    - A search in two passes. Its model holds counts of the searched subcubes, and `_ModelsLayout`
      has tables only for named ones.

    The other methods keep a `SubcubeSketch` and get None, so each group is saved as its sketch.
    """
    fields = empty_sketch.parameters["fields"]
    if isinstance(empty_sketch, SubcubeSurvey):
        if not (selection.search or count_missing):
            return _ModelsLayout(empty_sketch, selection)
        capacity = empty_sketch.parameters["capacity"]
        return RowLayout(functools.partial(_reduce_to_sample, fields, capacity))
    if not isinstance(empty_sketch, HeavySubcubes):
        return None
    if not count_missing:
        return _CombinationsLayout(empty_sketch, selection)
    # Counters of only some of the fields do not tell which values stood in one row.
    if tuple(fields) not in empty_sketch.subcubes:
        return None
    capacity = empty_sketch.parameters["capacity"]
    return RowLayout(functools.partial(_reduce_to_combinations, fields, capacity))


def _reduce_to_combinations(
    fields: Sequence[str], capacity: int, rows: Rows, starts: Array
) -> ReducedRows:
    """Keep whole rows, in order of their hashes. A missing value counts as a value.

    A group with more than `capacity` distinct rows needs its sketch, whose counters would drop
    some.
    """
    row_hashes = hash_tuples([hash_cells(rows.columns[name]) for name in fields])
    distinct = find_distinct_rows(starts, row_hashes)
    reduced = take_columns(rows, fields, distinct.repeat_rows())
    return ReducedRows(reduced, starts, needs_sketch=distinct.sizes > capacity)


def _reduce_to_sample(
    fields: Sequence[str], capacity: int, rows: Rows, starts: Array
) -> ReducedRows:
    """Keep whole rows, as the sample of a model does.

    The rows are those of `_reduce_to_combinations`, but fewer groups are flagged. A model knows
    `capacity` values of each field, so a group needs its sketch only if one field has more values.
    With a capacity of 2, the four distinct rows ax, ay, bx and by need none.
    """
    reduced = _reduce_to_combinations(fields, capacity, rows, starts)
    needs_sketch = flag_no_groups(starts)  # A mask that is false for every group.
    if reduced.needs_sketch.any():  # No field has more values than there are distinct rows.
        for name in fields:
            distinct = DistinctKeys.from_runs(starts, hash_cells(rows.columns[name]))
            needs_sketch |= np.diff(distinct.starts) > capacity
    return reduced._replace(needs_sketch=needs_sketch)


class _CommonValues(NamedTuple):
    """The commonest values of one column, in each group."""

    # The kept `values` by ascending hash, and their `counts`.
    table: Table
    # For each group: the number of rows that have a value.
    present_rows: Array
    # For each group: the highest count of a value that is not kept.
    max_dropped_counts: Array
    # For each row: the code of its value.
    codes: Array


def _count_common_values(starts: Array, column: Keys, capacity: int) -> _CommonValues:
    """Keep up to `capacity` of each group's commonest values, with their exact counts.

    Of equally common values, those that came first stay.
    """
    missing = column.find_missing()
    present = np.arange(len(column)) if missing is None else np.flatnonzero(~missing)
    present_starts = filter_starts(starts, present)
    hashes = column.hashes[present]
    distinct = DistinctKeys.from_runs(present_starts, hashes)
    counts = distinct.sum_weights()

    # These are indices among the distinct values of all groups.
    all_values = np.arange(len(counts))
    kept_values = all_values
    kept_starts = distinct.starts
    max_dropped_counts = np.zeros(len(starts) - 1, np.int64)
    if np.diff(distinct.starts).max() > capacity:
        tie_breakers = all_values.view(np.uint64)
        kept_values, kept_starts = rank_runs(distinct.starts, capacity, counts, tie_breakers)
        dropped = np.delete(all_values, kept_values)
        np.maximum.at(max_dropped_counts, label_entries(distinct.starts)[dropped], counts[dropped])
    kept_values = kept_values[order_by_hash(kept_starts, hashes[distinct.first_rows[kept_values]])]

    value_codes = np.full(len(counts), _NOT_KEPT)
    value_codes[kept_values] = np.arange(len(kept_values)) - kept_starts[label_entries(kept_starts)]
    row_codes = np.full(len(column), _MISSING)
    row_codes[present] = value_codes[distinct.codes]
    values = column.take(present[distinct.first_rows[kept_values]])
    table = Table(kept_starts, {"counts": counts[kept_values]}, {"values": values})
    return _CommonValues(table, np.diff(present_starts), max_dropped_counts, row_codes)


def _join_combinations(rows: Rows, subcube: Sequence[str]) -> Keys:
    """Return each row's combination, which is a tuple even if the subcube has one field."""
    return Keys(tuple(rows.columns[name] for name in subcube))


class _ModelsLayout(SummaryLayout):
    """Saves the `SubcubeModel` that two passes end with. Models do not merge.

    The tables `field N` and `subcube N` have the commonest values of each field and of each named
    subcube. `sample` has all rows, as the codes of their values. `groups` has, for each subcube,
    the `rows` that have its fields and whether the model `fits`. Its `left_out` bounds the count of
    any value that its field has not kept.
    """

    kind = "models"

    def __init__(self, survey: SubcubeSurvey, selection: Selection) -> None:
        self._survey = survey
        self._selection = selection
        self._parameters = survey.parameters
        self._fields = self._parameters["fields"]
        self._subcubes = self._parameters["subcubes"]
        self._min_share = self._parameters["threshold"] or self._parameters["gamma"]

    def summarize(self, rows: Rows, starts: Array) -> Summaries:
        """Work out each group's model in four steps.

        1. Count the commonest values of each field.
        2. Make the sample: all rows as the codes of their values, in order of the codes' hashes.
        3. Count the combinations of each named subcube, and answer for that subcube to learn
           whether the model fits. A group that is left unanswered needs its sketch.
        4. Bound the count of the values that step 1 did not keep.
        """
        group_sizes = np.diff(starts)
        fields = [
            _count_common_values(starts, rows.columns[name], self._parameters["capacity"])
            for name in self._fields
        ]
        tables = {f"field {index}": field.table for index, field in enumerate(fields)}
        code_hashes = hash_tuples([field.codes.view(np.uint64) for field in fields])
        sample_rows = find_distinct_rows(starts, code_hashes).repeat_rows()
        # This has a line for each sampled row, and a column for each field.
        sample_codes = np.column_stack([field.codes[sample_rows] for field in fields])
        tables["sample"] = Table(starts, {"codes": sample_codes})

        # These two have a line for each group, and a column for each named subcube.
        subcube_rows = np.empty((len(group_sizes), len(self._subcubes)), np.int64)
        model_fits = np.ones_like(subcube_rows)
        needs_sketch = flag_no_groups(starts)
        # A `SubcubeModel` keeps so many combinations of a named subcube. With the factor 2, one
        # that is not kept has under half the share that makes it heavy.
        capacity = math.ceil(2 / min(self._parameters["gamma"], self._min_share))
        for index, subcube in enumerate(self._subcubes):
            combinations = _count_common_values(starts, _join_combinations(rows, subcube), capacity)
            tables[f"subcube {index}"] = combinations.table
            subcube_rows[:, index] = combinations.present_rows
            selection = Selection(subcubes=(subcube,))
            results = list_subcubes_per_group(
                self._survey, selection, starts, rows.columns, count_missing=False
            )
            model_fits[results.group_numbers, index] = np.asarray(results.columns["model_fits"])
            needs_sketch[list(results.unanswered)] = True

        # Each field's dropped count is scaled up, as if the field had a value in every row.
        left_out = [
            _divide_rounding_up(
                field.max_dropped_counts * group_sizes, np.maximum(field.present_rows, 1)
            )
            for field in fields
        ]
        per_group = {"left_out": np.max(left_out, axis=0), "rows": subcube_rows, "fits": model_fits}
        return Summaries({"groups": Table.from_single_entries(per_group), **tables}, needs_sketch)

    def validate(self, tables: Tables) -> None:
        groups = tables["groups"]
        groups.require_single_entries()
        groups.require_numbers("rows", "fits", kinds="i", width=len(self._subcubes))
        for index, subcube in enumerate(self._subcubes):
            subcube_rows = groups.numbers["rows"][:, index]
            _validate_counts(tables[f"subcube {index}"], len(subcube), subcube_rows)

    def build_sketch(self, tables: Tables) -> Sketch:
        per_group = tables["groups"].numbers
        codes_by_field = tables["sample"].numbers["codes"].T
        row_count = codes_by_field.shape[1]
        fields = [tables[f"field {index}"] for index in range(len(self._fields))]
        named_subcubes = []
        # The field indices and number of rows of each subcube that not every row has.
        partial_subcubes = []
        for index, subcube in enumerate(self._subcubes):
            table = tables[f"subcube {index}"]
            named_subcubes.append((subcube, table.keys["values"].values(), table.numbers["counts"]))
            subcube_rows = per_group["rows"][0, index].item()
            if subcube_rows < row_count:
                partial_subcubes.append((sorted(map(self._fields.index, subcube)), subcube_rows))
        parameters = self._parameters
        return restore_state(
            # None is the `class_field`: a column within each of whose values, or *classes*, the
            # model takes the fields to be independent.
            SubcubeModel(self._fields, None, parameters["gamma"], parameters["threshold"]),
            # A job with a class column keeps no small groups, so here all rows are one class. That
            # is also why `absent` and `counts` have a last axis of length 1.
            classes=np.array([row_count]),
            absent=(codes_by_field == _MISSING).sum(axis=1, keepdims=True),
            left_out=per_group["left_out"].item(),
            values=[field.keys["values"].values() for field in fields],
            hashes=[field.keys["values"].hashes for field in fields],
            counts=[field.numbers["counts"][:, None] for field in fields],
            sample=np.ascontiguousarray(codes_by_field, np.int32),
            named=named_subcubes,
            # The model takes a subcube that is not listed here to have all the rows.
            rows=partial_subcubes,
        )

    def answer(self, tables: Tables) -> ResultTable:
        per_group = tables["groups"].numbers
        counted = []
        for subcube in self._selection.subcubes:
            index = self._subcubes.index(subcube)
            table = tables[f"subcube {index}"]
            model_fits = per_group["fits"][:, index] > 0
            counted.append(_CountedSubcube(subcube, table, per_group["rows"][:, index], model_fits))
        return _list_heavy_combinations(counted, self._min_share)


def _divide_rounding_up(dividends: Array, divisors: Array) -> Array:
    return np.asarray(-(-dividends // divisors))


class _CombinationsLayout(MergeableLayout):
    """Saves the `HeavySubcubes` of one pass, while its counters are exact.

    `groups` has the number of `rows`, and `subcube N` the count of each combination of a subcube.
    """

    kind = "combinations"

    def __init__(self, empty_sketch: HeavySubcubes, selection: Selection) -> None:
        self._empty_sketch = empty_sketch
        self._selection = selection
        self._subcubes = empty_sketch.subcubes
        self._capacity = empty_sketch.parameters["capacity"]
        self._table_names = [f"subcube {index}" for index in range(len(self._subcubes))]

    def summarize(self, rows: Rows, starts: Array) -> Summaries:
        tables = {"groups": Table.from_single_entries({"rows": np.diff(starts)})}
        for name, subcube in zip(self._table_names, self._subcubes, strict=True):
            combinations = _join_combinations(rows, subcube)
            # With this capacity, no combination is dropped.
            tables[name] = _count_common_values(starts, combinations, capacity=len(rows)).table
        return Summaries(tables, self._flag_overfull_groups(tables))

    def combine(self, tables: Tables) -> Summaries:
        row_counts = sum_runs(tables["groups"].starts, tables["groups"].numbers["rows"])
        merged = {"groups": Table.from_single_entries({"rows": row_counts})}
        for name in self._table_names:
            table = tables[name]
            values = table.keys["values"]
            distinct = find_distinct_rows(table.starts, values.hashes, table.numbers["counts"])
            distinct_values = {"values": values.take(distinct.first_rows)}
            merged[name] = Table(distinct.starts, {"counts": distinct.totals}, distinct_values)
        return Summaries(merged, self._flag_overfull_groups(merged))

    def _flag_overfull_groups(self, tables: Tables) -> Array:
        """Flag the groups that have more combinations of some subcube than there are counters."""
        largest_sizes = np.max([np.diff(table.starts) for table in tables.values()], axis=0)
        return np.asarray(largest_sizes > self._capacity)

    def validate(self, tables: Tables) -> None:
        require(list(tables) == ["groups", *self._table_names], "a subcube is lost")
        tables["groups"].require_single_entries()
        tables["groups"].require_numbers("rows", kinds="i")
        for name, subcube in zip(self._table_names, self._subcubes, strict=True):
            _validate_counts(tables[name], len(subcube), tables["groups"].numbers["rows"])

    def build_sketch(self, tables: Tables) -> Sketch:
        counters = [self._build_counters(tables[name]) for name in self._table_names]
        row_count = tables["groups"].numbers["rows"].item()
        return restore_state(self._empty_sketch, total=row_count, kept=counters)

    def _build_counters(self, table: Table) -> FrequentItems:
        """Return the `FrequentItems` of one group and subcube, which has dropped nothing.

        In that sketch a kept key counts from `lower` to `lower + unseen`, and any other key at most
        `error`. These counts are exact, so `unseen` and `error` are 0.
        """
        counts = table.numbers["counts"]
        return restore_state(
            FrequentItems(self._capacity),
            total=int(counts.sum()),
            error=0,
            items=table.keys["values"].values(),
            hashes=table.keys["values"].hashes,
            lower=counts,
            unseen=np.zeros_like(counts),
        )

    def answer(self, tables: Tables) -> ResultTable:
        field_sets = list(map(set, self._subcubes))
        are_saved = all(set(subcube) in field_sets for subcube in self._selection.subcubes)
        if self._selection.search or not are_saved:
            # A search, and a part of a saved subcube, are left to each group's sketch.
            return ResultTable.for_unanswered(len(tables["groups"].starts) - 1)
        counted = []
        for subcube in self._selection.subcubes:
            index = field_sets.index(set(subcube))
            table = _reorder_fields(tables[f"subcube {index}"], self._subcubes[index], subcube)
            subcube_rows = sum_runs(table.starts, table.numbers["counts"])
            # There is no model that could fail to fit.
            counted.append(
                _CountedSubcube(subcube, table, subcube_rows, np.ones(len(subcube_rows), bool))
            )
        parameters = self._empty_sketch.parameters
        results = _list_heavy_combinations(counted, parameters["threshold"] or parameters["gamma"])
        frequencies = results.columns["frequency"]
        return results.with_columns({**results.columns, "lower": frequencies, "upper": frequencies})


def _reorder_fields(table: Table, fields: Sequence[str], new_order: Sequence[str]) -> Table:
    """Return a table of combinations of `fields`, with their values in another order."""
    columns = dict(zip(fields, table.keys["values"].split(len(fields)), strict=True))
    return table._replace(keys={"values": Keys(tuple(columns[name] for name in new_order))})


def _validate_counts(table: Table, field_count: int, row_counts: Array) -> None:
    """Refuse a stored table of combinations that could not come from groups with so many rows."""
    table.require_numbers("counts", kinds="i")
    counts = table.numbers["counts"]
    totals_fit = (sum_runs(table.starts, counts) <= row_counts).all()
    require((counts > 0).all() and totals_fit, "bad counts")
    columns = table.keys["values"].split(field_count)
    require(all(column.find_missing() is None for column in columns), "a value is missing")


class _CountedSubcube(NamedTuple):
    """The exact counts of one subcube, in many groups."""

    fields: Sequence[str]
    # The combinations as `values`, and their `counts`.
    table: Table
    # For each group: the number of rows that have all the fields, and whether the model fits.
    row_counts: Array
    model_fits: Array


def _list_heavy_combinations(subcubes: Sequence[_CountedSubcube], min_share: float) -> ResultTable:
    """List the combinations with at least this share, subcube by subcube and heaviest first."""
    group_numbers = []
    names = []
    values = []
    frequencies = []
    model_fits = []
    for subcube in subcubes:
        starts = subcube.table.starts
        counts = subcube.table.numbers["counts"]
        combinations = subcube.table.keys["values"]
        shares = counts / subcube.row_counts[label_entries(starts)]
        heavy_counts = np.where(shares >= min_share, counts, 0)  # A count of 0 is not ranked.
        # None ranks without a limit, and equal counts go by hash.
        ranked, ranked_starts = rank_runs(starts, None, heavy_counts, combinations.hashes)
        groups = label_entries(ranked_starts)
        width = len(subcube.fields)
        group_numbers.append(groups)
        # `KeyLists` is a column of lists. This one has a single list, the subcube's fields.
        names.append(KeyLists(np.array([0, width]), Keys.from_column(subcube.fields)))
        values.append(KeyLists.from_parts(combinations.take(ranked).split(width)))
        frequencies.append(shares[ranked])
        model_fits.append(subcube.model_fits[groups])
    subcube_indices = np.repeat(np.arange(len(subcubes)), list(map(len, group_numbers)))
    columns = {
        "subcube": KeyLists.concat(names).take(subcube_indices),
        "values": KeyLists.concat(values),
        "frequency": np.concatenate(frequencies),
        "exact": np.ones(len(subcube_indices), bool),
        "model_fits": np.concatenate(model_fits),
    }
    return ResultTable.from_groups(np.concatenate(group_numbers), columns)

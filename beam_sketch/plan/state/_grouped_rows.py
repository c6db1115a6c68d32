"""Small groups that are kept as their rows, which take less room than a sketch and answer exactly.

`RowRuns` stores the rows of many groups, sorted so that each group's rows are one run.
`GroupedRowState` collects those for a block, moves each group that grows too large into a sketch,
and turns the rest into the layout of a saved file.

A *piece* is the `RowRuns` of one batch or of one earlier merge. A group may be in several pieces
until they are merged. An *entry* of a saved file holds many groups, in one of the layouts of
`_saved_layouts.py`: a `RowLayout` keeps fewer rows, and a `SummaryLayout` keeps sketches' states.
"""

import dataclasses
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any, Self

import numpy as np
import pyarrow as pa

from beam_sketch.core._errors import SketchError
from beam_sketch.core._format import (
    decode_column,
    decode_groups,
    encode_column,
    order_groups,
    read_array,
    require,
)
from beam_sketch.core._kernel import Array
from beam_sketch.core._keys import Keys
from beam_sketch.core._lookup import factorize, sort_by_code
from beam_sketch.core._results import ResultTable
from beam_sketch.core._runs import argsort_runs, label_entries, select_runs, sizes_to_starts
from beam_sketch.core._sketch import Sketch
from beam_sketch.core._weights import can_overflow
from beam_sketch.plan.rows._groups import is_among_groups
from beam_sketch.plan.rows._rows import RequiredColumns, Rows
from beam_sketch.plan.state._blocks import BlockQuestion, GroupFilter
from beam_sketch.plan.state._grouped import (
    MAX_PIECES,
    FinishedGroups,
    GroupColumns,
    GroupedQuestion,
    GroupedState,
    SummaryColumns,
    sketch_groups,
)
from beam_sketch.plan.state._passes import run_passes_on_one_worker
from beam_sketch.plan.state._saved_layouts import RowLayout, SummaryLayout


@dataclasses.dataclass(frozen=True)
class RowRuns:
    """The rows of many groups, as one run for each."""

    # How many `by` columns make the key of a group.
    by_count: int
    # The `by` values of each group, as one key. The rows do not repeat them.
    groups: Keys
    starts: Array
    rows: Rows

    @classmethod
    def from_rows(cls, rows: Rows) -> Self:
        """Sort rows by their `by` columns. Groups come in the order of their first rows."""
        row_groups = Keys.from_parts(rows.by)
        # `order` lists the rows group by group.
        codes, first_rows = factorize(row_groups.hashes)
        order, starts = sort_by_code(codes, len(first_rows))
        bare_rows = dataclasses.replace(rows, groups=(), tiles=None, timestamps=None)
        return cls(len(rows.by), row_groups.take(first_rows), starts, bare_rows.take(order))

    @classmethod
    def merge_all(cls, pieces: Sequence[Self]) -> Self:
        """Join pieces, so that a group which is in several of them has one run."""
        pieces = [piece for piece in pieces if len(piece.groups)] or pieces[:1]
        if len(pieces) == 1:
            return pieces[0]
        # Whole runs are sorted by their group, which is cheaper than sorting the rows.
        run_groups = Keys.concat([piece.groups for piece in pieces])
        codes, first_runs = factorize(run_groups.hashes)
        # Group `i` has the runs from `group_edges[i]` up to `group_edges[i + 1]` in `run_order`.
        run_order, group_edges = sort_by_code(codes, len(first_runs))
        run_starts = sizes_to_starts(np.concatenate([piece.sizes for piece in pieces]))
        row_order, sorted_starts = select_runs(run_starts, run_order)
        rows = Rows.concat(_fill_absent_columns([piece.rows for piece in pieces])).take(row_order)
        groups = run_groups.take(first_runs)
        return cls(pieces[0].by_count, groups, sorted_starts[group_edges], rows)

    @property
    def sizes(self) -> Array:
        """The number of rows of each group."""
        return np.diff(self.starts)

    def get_group_rows(self, group: int) -> Rows:
        return self.rows.take(slice(self.starts[group], self.starts[group + 1]))

    def filter_groups(self, mask: Array) -> Self:
        """Return the groups that a mask flags."""
        return self if mask.all() else self.take(np.flatnonzero(mask))

    def take(self, groups: Array) -> Self:
        """Return the groups with these numbers, in this order."""
        row_order, starts = select_runs(self.starts, groups)
        rows = self.rows.take(row_order)
        return type(self)(self.by_count, self.groups.take(groups), starts, rows)

    def sort_by_id(self) -> Self:
        """Sort each run by its rows' ids, so that not even rounding depends on their arrival."""
        if self.rows.ids is None:
            return self
        order = argsort_runs(self.starts, self.rows.ids)
        # None says that all the runs are sorted already.
        return self if order is None else dataclasses.replace(self, rows=self.rows.take(order))

    def compact(self) -> Self:
        """Return a copy that does not keep alive the larger arrays that it was taken from."""
        return dataclasses.replace(self, groups=self.groups.compact(), rows=self.rows.compact())

    def to_tree(self) -> list[Any]:
        return [self.by_count, self.groups.to_tree(), self.sizes, self.rows.to_tree()]

    @classmethod
    def from_tree(cls, tree: list[Any]) -> Self:
        by_count, groups, sizes, rows = tree
        return cls(by_count, Keys.from_tree(groups), sizes_to_starts(sizes), Rows.from_tree(rows))


def _fill_absent_columns(pieces: list[Rows]) -> list[Rows]:
    """Give all pieces the same columns, by adding nulls. Python rows can differ in their fields."""
    names = dict.fromkeys(name for rows in pieces for name in rows.columns)

    def fill(rows: Rows) -> Rows:
        if len(rows.columns) == len(names):
            return rows
        # The second argument is their hashes, which mean nothing for missing values.
        nulls = Keys(pa.nulls(len(rows)), np.zeros(len(rows), np.uint64))
        columns = {name: rows.columns.get(name, nulls) for name in names}
        return dataclasses.replace(rows, columns=columns)

    return [fill(rows) for rows in pieces]


@dataclasses.dataclass(frozen=True)
class GroupedRowState(GroupedState, kind="runs"):
    """The buffered rows of a block's groups.

    When `compact` finds that a group has more than the question's `max_small_group_rows`, those
    rows go into the group's sketch. So the Python that a sketch costs is always spread over that
    many rows. Newer rows of such a group are buffered here again.
    """

    pieces: tuple[RowRuns, ...]
    # How many rows the last `compact` left here, or None before the first.
    rows_after_compact: int | None = None
    # Whether a final `compact` has run, so that no group has both a sketch and rows here.
    is_final: bool = False
    # Whether the question's `RowLayout` has reduced the rows. No others may be written to a file.
    is_reduced: bool = False

    @classmethod
    def from_rows(cls, rows: Rows) -> Self:
        return cls((RowRuns.from_rows(rows),))

    def merge_pieces(self) -> RowRuns:
        return RowRuns.merge_all(self.pieces)

    def concat(self, other: Self) -> Self:
        pieces = self.pieces + other.pieces
        if len(pieces) > MAX_PIECES:
            pieces = (pieces[0], RowRuns.merge_all(pieces[1:]).compact())
        return type(self)(pieces, self.rows_after_compact)

    def compact(
        self, question: BlockQuestion, final: bool, sketched_groups: Collection[str]
    ) -> tuple[Self, Mapping[str, Sketch]]:
        max_rows = question.max_small_group_rows
        if self.is_final or not (final or self._is_compact_due(max_rows)):
            return self, {}
        runs = self.merge_pieces()
        if len(runs.rows):
            rows, starts = question.condense_rows(runs.rows, runs.starts)
            runs = dataclasses.replace(runs, rows=rows, starts=starts)
        is_large = runs.sizes > max_rows
        # The last few rows of a group that has a sketch must join it, however few they are.
        if final and sketched_groups:
            is_large |= is_among_groups(runs.groups, sketched_groups)

        def build_sketch(group: int) -> Sketch:
            return question.sketch(runs.get_group_rows(group))

        sketches = sketch_groups(runs.groups, runs.by_count, is_large, build_sketch)
        small_runs = runs.filter_groups(~is_large).compact()
        return type(self)((small_runs,), len(small_runs.rows), is_final=final), sketches

    def _is_compact_due(self, max_rows: int) -> bool:
        """Tell whether the rows have doubled. Waiting for that moves each row only a few times.

        `max_rows` is added to the limit, so that a tiny state is not compacted at every merge.
        """
        if self.rows_after_compact is None:
            return True
        row_count = sum(len(piece.rows) for piece in self.pieces)
        return row_count > 2 * self.rows_after_compact + max_rows

    def select_groups(self, group_filter: GroupFilter) -> Self:
        runs = self.merge_pieces()
        selected_runs = runs.filter_groups(group_filter(runs.groups.hashes))
        return dataclasses.replace(self, pieces=(selected_runs,))

    def finish_groups(self, question: GroupedQuestion) -> FinishedGroups:
        runs = self.merge_pieces().sort_by_id()
        # Kernels over many groups do not check for overflow, so such a group is left to its sketch.
        may_overflow = _find_heavy_groups(runs, question.required_columns)

        def build_sketch(group: int) -> Sketch:
            return _build_finished_sketch(question, runs.get_group_rows(group))

        def answer() -> ResultTable:
            light_groups = np.flatnonzero(~may_overflow)
            if not (len(light_groups) and question.can_answer_small_groups):
                return ResultTable.for_unanswered(len(may_overflow))
            light_runs = runs.filter_groups(~may_overflow)
            results = question.answer_small_groups(light_runs.rows, light_runs.starts)
            if may_overflow.any():
                return results.renumber_groups(light_groups, np.flatnonzero(may_overflow))
            return results

        return FinishedGroups(runs.groups, runs.by_count, may_overflow, build_sketch, answer)

    def list_draws(self) -> tuple[Array, Array] | None:
        runs = self.merge_pieces()
        return None if runs.rows.ids is None else (label_entries(runs.starts), runs.rows.ids)

    def to_tree(self) -> Any:
        return [self.merge_pieces().to_tree(), self.rows_after_compact, self.is_final]

    @classmethod
    def from_tree(cls, tree: Any) -> Self:
        # The progress is `rows_after_compact` and `is_final`.
        runs, *progress = tree
        return cls((RowRuns.from_tree(runs),), *progress)

    def reduce_for_saving(self, question: GroupedQuestion) -> Iterator[GroupColumns]:
        layout = question.choose_saved_layout()
        if isinstance(layout, SummaryLayout):
            yield from _summarize_runs(layout, self.merge_pieces())
        elif isinstance(layout, RowLayout):
            yield from _reduce_runs(layout, self.merge_pieces())

    def to_stored(self, question: GroupedQuestion) -> dict[str, Any]:
        assert self.is_reduced
        runs = self.merge_pieces()
        rows = runs.rows
        value_masks = question.values_to_store(rows, runs.starts)
        return {
            "groups": encode_column(runs.groups),
            "sizes": runs.sizes,
            "keys": [
                (name, encode_column(column, value_masks.get(name)))
                for name, column in rows.columns.items()
            ],
            "numbers": list(rows.numbers.items()),
            "times": rows.times,
            "timed": rows.timed,
            # Ids would tell where rows stood in the input, so none are stored.
            "ids": None,
        }

    @classmethod
    def from_stored(cls, tree: dict[str, Any], by_count: int, question: GroupedQuestion) -> Self:
        groups, starts = decode_groups(tree["groups"], tree["sizes"], by_count, least=1)
        rows = _restore_rows(tree, int(starts[-1]), question)
        return cls(
            (RowRuns(by_count, groups, starts, rows),), rows_after_compact=len(rows), is_final=True
        )


class _UngroupedRowState(GroupedRowState, kind="rows"):
    """Reads the savepoints of earlier releases, which have the `by` values beside each row.

    A Flink job resumes from those under the setting `beam-sketch.plan` = 1. Nothing names this
    class: it is found by its `kind`.
    """

    @classmethod
    def from_tree(cls, tree: Any) -> Any:
        rows, *progress = tree
        return GroupedRowState((RowRuns.from_rows(Rows.from_tree(rows)),), *progress)


def _find_heavy_groups(runs: RowRuns, required_columns: RequiredColumns) -> Array:
    """Return a mask of the groups whose sum of weights may overflow."""
    weights = runs.rows.get_weights(required_columns)
    if weights is None or not len(weights) or not required_columns.sums_weights:
        return np.zeros(len(runs.groups), bool)
    return can_overflow(runs.starts, weights)


def _build_finished_sketch(question: GroupedQuestion, rows: Rows) -> Sketch:
    """Run all the question's passes over all the rows of one group."""
    if not question.later_passes:
        return question.sketch(rows)
    (sketch,) = run_passes_on_one_worker(question, lambda: [rows]).get_sketches().values()
    return sketch


def _reduce_runs(layout: RowLayout, runs: RowRuns) -> Iterator[GroupedRowState]:
    """Yield one entry for a file, unless the layout can hold none of the groups."""
    try:
        reduced = layout.reduce_rows(runs.rows, runs.starts)
    except SketchError:
        # All are then saved as sketches, each of which tells whether its group is at fault.
        return
    reduced_runs = RowRuns(runs.by_count, runs.groups, reduced.starts, reduced.rows)
    needs_sketch = reduced.needs_sketch | (reduced_runs.sizes == 0)
    saved_runs = reduced_runs.take(_order_for_saving(runs.groups, needs_sketch))
    if len(saved_runs.groups):
        yield GroupedRowState((saved_runs,), len(saved_runs.rows), is_final=True, is_reduced=True)


def _summarize_runs(layout: SummaryLayout, runs: RowRuns) -> Iterator[SummaryColumns]:
    """Yield entries for a file, each of groups that have about `layout.rows_per_entry` rows."""
    # The groups are ordered by value or by hash, and cut wherever the running count of their rows
    # passes a multiple of the limit.
    order = order_groups(runs.groups)
    entry_numbers = np.cumsum(runs.sizes[order]) // layout.rows_per_entry
    for groups in np.split(order, np.flatnonzero(np.diff(entry_numbers)) + 1):
        batch = runs if len(groups) == len(order) else runs.take(groups)
        batch = batch.sort_by_id()
        try:
            summaries = layout.summarize(batch.rows, batch.starts)
        except SketchError:
            # All are then saved as sketches, each of which tells whether its group is at fault.
            continue
        if not summaries.needs_sketch.all():
            columns = SummaryColumns(layout, runs.by_count, batch.groups, summaries.tables)
            yield columns.take(_order_for_saving(batch.groups, summaries.needs_sketch))


def _order_for_saving(groups: Keys, needs_sketch: Array) -> Array:
    """Return the groups that need no sketch, in an order that does not tell which came first."""
    numbers = np.flatnonzero(~needs_sketch)
    return numbers[order_groups(groups.take(numbers))]


def _restore_rows(tree: dict[str, Any], row_count: int, question: GroupedQuestion) -> Rows:
    """Read the rows of a saved entry, and refuse any that the question could not have saved."""
    required = question.required_columns
    columns = {str(name): decode_column(column, row_count) for name, column in tree["keys"]}
    numbers = {
        str(name): read_array(column, float if column.dtype == float else np.int64, row_count)
        for name, column in tree["numbers"]
    }
    # The integers that `prepare_rows` has worked out of the keys are stored in their place.
    key_names = () if question.prepared_integers else required.keys
    has_columns = {*key_names, *(required.raw or ())} <= columns.keys()
    require(has_columns and set(required.numeric) <= numbers.keys(), "a column is lost")
    for name in question.prepared_integers:
        read_array(numbers.get(name), np.int64, row_count)
    require(all(columns[name].find_missing() is None for name in key_names), "a key is missing")
    are_finite = all(np.isfinite(column).all() for column in numbers.values())
    require(are_finite, "a number is not finite")
    if not required.verbatim:
        # Pieces keep their hashes when they are joined only if all of them have some.
        columns = {name: column.replace_hashes(column.hashes) for name, column in columns.items()}

    rows = Rows(row_count, columns, numbers, timed=bool(tree["timed"]))
    if required.ordered:
        rows.times = read_array(tree["times"], np.int64, row_count)
    if required.needs_ids:
        # Ids tell where rows stood in the input, so only files of format 2 have them.
        ids = np.arange(row_count) if tree["ids"] is None else tree["ids"]
        rows.ids = read_array(ids, np.int64, row_count)
    weights = rows.get_weights(required)
    if weights is not None and not required.signed:
        require((weights >= 0).all(), "a weight is negative")
    return rows

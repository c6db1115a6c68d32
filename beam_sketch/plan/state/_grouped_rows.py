"""Small groups held as their rows, which take less room than a sketch and answer exactly.

The rows of many groups, each group's in one run.
"""

import dataclasses
from collections.abc import Collection, Iterable, Iterator, Sequence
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
from beam_sketch.core._results import GroupListing
from beam_sketch.core._runs import argsort_runs, label_entries, select_runs, sizes_to_starts
from beam_sketch.core._sketch import Sketch
from beam_sketch.core._weights import can_overflow
from beam_sketch.plan.rows._groups import encode_group_key, is_among_groups
from beam_sketch.plan.rows._rows import Rows
from beam_sketch.plan.state._blocks import GroupFilter, map_groups
from beam_sketch.plan.state._grouped import (
    FinishedGroups,
    GroupColumns,
    GroupedState,
    read_group_values,
)
from beam_sketch.plan.state._passes import run_passes_on_one_worker
from beam_sketch.plan.state._saved_layouts import RowLayout, SummaryColumns, SummaryLayout


@dataclasses.dataclass(frozen=True)
class RowRuns:
    """A group's `by` values stand once, and not beside each of its rows."""

    # How many `by` columns make the key of a group.
    width: int
    groups: Keys
    starts: Array
    rows: Rows

    @classmethod
    def of(cls, rows: Rows) -> Self:
        by = Keys.from_parts(rows.by)
        codes, firsts = factorize(by.hashes)
        order, starts = sort_by_code(codes, len(firsts))
        own = dataclasses.replace(rows, groups=(), tiles=None, timestamps=None)
        return cls(len(rows.by), by.take(firsts), starts, own.take(order))

    @classmethod
    def merged(cls, pieces: Sequence[Self]) -> Self:
        pieces = [piece for piece in pieces if len(piece.groups)] or pieces[:1]
        if len(pieces) == 1:
            return pieces[0]
        groups = Keys.concat([piece.groups for piece in pieces])
        codes, firsts = factorize(groups.hashes)
        order, edges = sort_by_code(codes, len(firsts))
        places = sizes_to_starts(np.concatenate([piece.sizes for piece in pieces]))
        taken, starts = select_runs(places, order)
        rows = Rows.concat(_alike([piece.rows for piece in pieces])).take(taken)
        return cls(pieces[0].width, groups.take(firsts), starts[edges], rows)

    @property
    def sizes(self) -> Array:
        return np.diff(self.starts)

    def of_group(self, group: int) -> Rows:
        return self.rows.take(slice(self.starts[group], self.starts[group + 1]))

    def only(self, kept: Array) -> Self:
        """The groups that a mask flags."""
        return self if kept.all() else self.take(np.flatnonzero(kept))

    def take(self, groups: Array) -> Self:
        """The groups with these numbers, in this order."""
        taken, starts = select_runs(self.starts, groups)
        return type(self)(self.width, self.groups.take(groups), starts, self.rows.take(taken))

    def by_id(self) -> Self:
        """With each run in the order of its ids, so that not even rounding depends on arrival."""
        order = None if self.rows.ids is None else argsort_runs(self.starts, self.rows.ids)
        return self if order is None else dataclasses.replace(self, rows=self.rows.take(order))

    def compact(self) -> Self:
        return dataclasses.replace(self, groups=self.groups.compact(), rows=self.rows.compact())

    def to_tree(self) -> list[Any]:
        return [self.width, self.groups.to_tree(), self.sizes, self.rows.to_tree()]

    @classmethod
    def from_tree(cls, tree: list[Any]) -> Self:
        width, groups, sizes, rows = tree
        return cls(width, Keys.from_tree(groups), sizes_to_starts(sizes), Rows.from_tree(rows))


def _alike(pieces: list[Rows]) -> list[Rows]:
    """Python's rows need not all have the same columns. One that some lack is missing in them."""
    names = dict.fromkeys(name for rows in pieces for name in rows.columns)

    def filled(rows: Rows) -> Rows:
        if len(rows.columns) == len(names):
            return rows
        absent = Keys(pa.nulls(len(rows)), np.zeros(len(rows), np.uint64))
        return dataclasses.replace(rows, columns={n: rows.columns.get(n, absent) for n in names})

    return list(map(filled, pieces))


_MOST_PIECES = 64


@dataclasses.dataclass(frozen=True)
class GroupedRowState(GroupedState, kind="runs"):
    """Whenever a group has over `question.few_rows` here, they go into its sketch.

    So the Python that a sketch costs is always spread over that many rows.
    """

    pieces: tuple[RowRuns, ...]
    # How many rows there were when it was last compacted, if it was.
    checked: int | None = None
    # Whether no group that has a sketch has rows here.
    closed: bool = False
    # Whether the rows are those of the question's `RowLayout`. No others may be written to a file.
    reduced: bool = False

    @classmethod
    def of(cls, rows: Rows) -> Self:
        return cls((RowRuns.of(rows),))

    @property
    def whole(self) -> RowRuns:
        return RowRuns.merged(self.pieces)

    def concat(self, other: Self) -> Self:
        pieces = self.pieces + other.pieces
        if len(pieces) > _MOST_PIECES:
            pieces = pieces[0], RowRuns.merged(pieces[1:]).compact()
        return type(self)(pieces, self.checked)

    def compact(
        self, question: Any, final: bool, sketched: Collection[str]
    ) -> tuple[Self, Iterable[tuple[str, Sketch]]]:
        count, few = sum(len(piece.rows) for piece in self.pieces), question.max_small_group_rows
        if self.closed or not (final or self.checked is None or count > 2 * self.checked + few):
            return self, ()
        runs = self.whole
        if len(runs.rows):
            rows, starts = question.holding.condense_rows(runs.rows, runs.starts)
            runs = dataclasses.replace(runs, rows=rows, starts=starts)
        large = runs.sizes > few
        if final and sketched:
            large |= is_among_groups(runs.groups, sketched)
        numbers = np.flatnonzero(large).tolist()
        keys = map(encode_group_key, read_group_values(runs.groups, runs.width, numbers))
        outgrown = map_groups(
            lambda _, n: question.sketch(runs.of_group(n)), zip(keys, numbers, strict=True)
        )
        small = runs.only(~large).compact()
        return type(self)((small,), len(small.rows), final), outgrown.items()

    def select_groups(self, chosen: GroupFilter) -> Self:
        runs = self.whole
        return dataclasses.replace(self, pieces=(runs.only(chosen(runs.groups.hashes)),))

    def finish_groups(self, question: Any) -> FinishedGroups:
        runs = self.whole.by_id()
        weights, doubtful = (
            runs.rows.get_weights(question.required_columns),
            np.zeros(len(runs.groups), bool),
        )
        if weights is not None and len(weights) and question.required_columns.sums_weights:
            # Kernels over many groups check for no overflow, so such a group gets a sketch.
            doubtful = can_overflow(runs.starts, weights)

        def sketch(group: int) -> Sketch:
            return _build_finished_sketch(question, runs.of_group(group))

        def listing() -> GroupListing:
            numbers, sure = np.flatnonzero(~doubtful), runs.only(~doubtful)
            if not (len(numbers) and question.holding.can_answer_small_groups):
                return GroupListing.for_unanswered(len(doubtful))
            found: GroupListing = question.answer_small_groups(sure.rows, sure.starts)
            return (
                found.renumber_groups(numbers, np.flatnonzero(doubtful))
                if doubtful.any()
                else found
            )

        return FinishedGroups(runs.groups, runs.width, doubtful, sketch, listing)

    def list_draws(self) -> tuple[Array, Array] | None:
        runs = self.whole
        return None if runs.rows.ids is None else (label_entries(runs.starts), runs.rows.ids)

    def to_tree(self) -> Any:
        return [self.whole.to_tree(), self.checked, self.closed]

    @classmethod
    def from_tree(cls, tree: Any) -> Self:
        return cls((RowRuns.from_tree(tree[0]),), *tree[1:])

    def reduce_for_saving(self, question: Any) -> Iterator[GroupColumns]:
        form, runs = question.choose_saved_layout(), self.whole
        if isinstance(form, SummaryLayout):
            yield from _summarize(form, runs)
        elif isinstance(form, RowLayout):
            try:
                rows, starts, left = form.reduce_rows(runs.rows, runs.starts)
            except SketchError:  # Each group's sketch then says whether the fault is its own.
                return
            kept = RowRuns(runs.width, runs.groups, starts, rows)
            kept = kept.take(_in_order(runs, left | (kept.sizes == 0)))
            if len(kept.groups):
                yield type(self)((kept,), len(kept.rows), closed=True, reduced=True)

    def to_stored(self, question: Any) -> dict[str, Any]:
        assert self.reduced
        runs = self.whole
        rows, shown = runs.rows, question.values_to_store(runs.rows, runs.starts)
        return {
            "groups": encode_column(runs.groups),
            "sizes": runs.sizes,
            "keys": [(n, encode_column(own, shown.get(n))) for n, own in rows.columns.items()],
            "numbers": list(rows.numbers.items()),
            "times": rows.times,
            "timed": rows.timed,
            "ids": None,
        }

    @classmethod
    def from_stored(cls, tree: dict[str, Any], width: int, question: Any) -> Self:
        groups, starts = decode_groups(tree["groups"], tree["sizes"], width, least=1)
        needs, count = question.required_columns, int(starts[-1])
        columns = {str(name): decode_column(own, count) for name, own in tree["keys"]}
        numbers = {
            str(name): read_array(own, float if own.dtype == float else np.int64, count)
            for name, own in tree["numbers"]
        }
        # What `prepared` has worked out of the keys stands in for them.
        keys = () if question.prepared_integers else needs.keys
        named = {*keys, *(needs.raw or ())}
        require(named <= columns.keys() and {*needs.numeric} <= numbers.keys(), "a column is lost")
        for name in question.prepared_integers:
            read_array(numbers.get(name), np.int64, count)
        require(all(columns[name].find_missing() is None for name in keys), "a key is missing")
        require(all(np.isfinite(own).all() for own in numbers.values()), "a number is not finite")
        if not needs.verbatim:
            # Pieces keep their hashes when they are joined only if all of them have some.
            columns = {name: own.replace_hashes(own.hashes) for name, own in columns.items()}
        rows = Rows(count, columns, numbers, timed=bool(tree["timed"]))
        if needs.ordered:
            rows.times = read_array(tree["times"], np.int64, count)
        if needs.needs_ids:
            # Ids tell where rows stood in the input, so only format 2 has them.
            ids = np.arange(count) if tree["ids"] is None else tree["ids"]
            rows.ids = read_array(ids, np.int64, count)
        if (weights := rows.get_weights(needs)) is not None and not needs.signed:
            require((weights >= 0).all(), "a weight is negative")
        return cls((RowRuns(width, groups, starts, rows),), count, closed=True)


def _in_order(runs: RowRuns, left: Array) -> Array:
    """The groups that are not `left`, in an order that does not tell which came first."""
    groups = np.flatnonzero(~left)
    return groups[order_groups(runs.groups.take(groups))]


def _summarize(form: SummaryLayout, runs: RowRuns) -> Iterator[SummaryColumns]:
    order = order_groups(runs.groups)
    batches = np.cumsum(runs.sizes[order]) // form.rows_per_entry
    for groups in np.split(order, np.flatnonzero(np.diff(batches)) + 1):
        batch = (runs if len(groups) == len(order) else runs.take(groups)).by_id()
        try:
            tables, left = form.summarize(batch.rows, batch.starts)
        except SketchError:  # Each group's sketch then says whether the fault is its own.
            continue
        if not left.all():
            yield SummaryColumns(form, runs.width, batch.groups, tables).take(
                _in_order(batch, left)
            )


def _build_finished_sketch(question: Any, rows: Rows) -> Sketch:
    """The finished sketch of a group, from all its rows."""
    sketch: Sketch
    if question.later_passes:
        (sketch,) = run_passes_on_one_worker(question, lambda: [rows]).get_sketches().values()
    else:
        sketch = question.sketch(rows)
    return sketch


class _LooseRows(GroupedRowState, kind="rows"):
    """Savepoints of Flink's plan 1 have the `by` values beside each row."""

    @classmethod
    def from_tree(cls, tree: Any) -> Any:
        return GroupedRowState((RowRuns.of(Rows.from_tree(tree[0])),), *tree[1:])

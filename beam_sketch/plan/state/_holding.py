"""How the engines hold a question's groups: a sketch each, or together in columns."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from beam_sketch.core._kernel import Array
from beam_sketch.plan.rows._groups import split_by_group, split_by_shard
from beam_sketch.plan.rows._rows import Rows
from beam_sketch.plan.state._blocks import Block, SketchBlock
from beam_sketch.plan.state._grouped import ColumnarBlock, GroupedChangeState, GroupedCountState
from beam_sketch.plan.state._grouped_rows import GroupedRowState

# With many groups, a batch must be large for each to have several rows in it.
_COLUMNAR_ROWS = 1_000_000


def _as_they_are(rows: Rows) -> Rows:
    return rows


def _all_of_them(rows: Rows, starts: Array) -> tuple[Rows, Array]:
    return rows, starts


class Holding(NamedTuple):
    """The defaults are those of a plain question. `ManyGroups` says what the others mean."""

    question: Any
    can_answer_small_groups: bool = False
    counts_items: bool = False
    compares_windows: bool = False
    prepare_rows: Callable[[Rows], Rows] = _as_they_are
    condense_rows: Callable[[Rows, Array], tuple[Rows, Array]] = _all_of_them

    @property
    def has_columnar_state(self) -> bool:
        """Whether it holds many groups together."""
        return bool(self.counts_items or self.question.max_small_group_rows > 0)

    @property
    def grouped_state_kind(self) -> str:
        """The kind of those groups, once they are finished."""
        if not self.counts_items:
            return GroupedRowState.kind
        return GroupedChangeState.kind if self.compares_windows else GroupedCountState.kind

    def choose_batch_rows(self, grouped: bool) -> int:
        return int(
            max(self.question.batch_rows, _COLUMNAR_ROWS * (grouped and self.has_columnar_state))
        )

    def split_by_shuffle_key(self, rows: Rows, count: int) -> Iterator[tuple[str, Rows]]:
        """The rows of one tile by shuffle key. All rows of a group have the same key.

        Sketches can be large and their number is not known, so by default a key is one group.
        """
        if rows.by and self.has_columnar_state:
            return split_by_shard(self.prepare_rows(rows), count)
        return split_by_group(rows)

    def build_block(self, rows: Rows) -> Block:
        """The first pass over some rows of one tile."""
        question = self.question
        if not (rows.by and self.has_columnar_state):
            return SketchBlock((group, question.sketch(own)) for group, own in split_by_group(rows))
        if self.counts_items:
            capacity = question.empty_sketch.parameters["capacity"]
            return ColumnarBlock(GroupedCountState.of(rows, question.required_columns, capacity))
        return ColumnarBlock(GroupedRowState.of(self.prepare_rows(rows))).compact(question)

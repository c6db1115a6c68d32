"""How the engines hold a question's groups: a sketch each, or together in columns."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from beam_sketch.core._kernel import Array
from beam_sketch.plan.rows._groups import by_group, by_shard
from beam_sketch.plan.rows._rows import Rows
from beam_sketch.plan.state._blocks import Block, SketchBlock
from beam_sketch.plan.state._held import ColumnarBlock, HeldChanges, HeldCounts
from beam_sketch.plan.state._held_rows import HeldRows

# With many groups, a batch must be large for each to have several rows in it.
_COLUMNAR_ROWS = 1_000_000


def _as_they_are(rows: Rows) -> Rows:
    return rows


def _all_of_them(rows: Rows, starts: Array) -> tuple[Rows, Array]:
    return rows, starts


class Holding(NamedTuple):
    """The defaults are those of a plain question. `ManyGroups` says what the others mean."""

    question: Any
    answers_at_once: bool = False
    counts_items: bool = False
    compares_windows: bool = False
    prepared: Callable[[Rows], Rows] = _as_they_are
    condensed: Callable[[Rows, Array], tuple[Rows, Array]] = _all_of_them

    @property
    def is_columnar(self) -> bool:
        """Whether it holds many groups together."""
        return bool(self.counts_items or self.question.few_rows > 0)

    @property
    def form(self) -> str:
        """The kind of those groups, once they are finished."""
        if not self.counts_items:
            return HeldRows.kind
        return HeldChanges.kind if self.compares_windows else HeldCounts.kind

    def rows_at_once(self, grouped: bool) -> int:
        return int(max(self.question.batch_rows, _COLUMNAR_ROWS * (grouped and self.is_columnar)))

    def shards(self, rows: Rows, count: int) -> Iterator[tuple[str, Rows]]:
        """The rows of one tile by shuffle key. All rows of a group have the same key.

        Sketches can be large and their number is not known, so by default a key is one group.
        """
        if rows.by and self.is_columnar:
            return by_shard(self.prepared(rows), count)
        return by_group(rows)

    def block(self, rows: Rows) -> Block:
        """The first pass over some rows of one tile."""
        question = self.question
        if not (rows.by and self.is_columnar):
            return SketchBlock((group, question.sketch(own)) for group, own in by_group(rows))
        if self.counts_items:
            capacity = question.empty.parameters["capacity"]
            return ColumnarBlock(HeldCounts.of(rows, question.needs, capacity))
        return ColumnarBlock(HeldRows.of(self.prepared(rows))).compacted(question)

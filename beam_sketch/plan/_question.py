"""What a question declares, apart from how any engine runs it."""

import abc
import copy
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, ClassVar, Self

from beam_sketch.core._errors import ParameterError
from beam_sketch.core._kernel import Array
from beam_sketch.core._listing import GroupListing, Listing, Selection
from beam_sketch.core._sketch import Sketch, list_results, sketch_of
from beam_sketch.plan._query import Query
from beam_sketch.plan.results._views import View
from beam_sketch.plan.rows._groups import by_group, by_shard, group_key, shard_key
from beam_sketch.plan.rows._rows import Needs, Rows
from beam_sketch.plan.rows._schema import InputSchema
from beam_sketch.plan.rows._windows import EventWindows
from beam_sketch.plan.state._blocks import Block, SketchBlock
from beam_sketch.plan.state._held import ColumnarBlock
from beam_sketch.plan.state._held_counts import HeldChanges, HeldCounts
from beam_sketch.plan.state._held_rows import HeldRows
from beam_sketch.plan.state._one_worker import on_one_worker
from beam_sketch.plan.state._passes import Recount, Shuffle

# With many groups, a batch must be large for each to have several rows in it.
_COLUMNAR_ROWS = 1_000_000
# The name and Python type of each result column.
Columns = Sequence[tuple[str, Any]]


class Question(abc.ABC):
    """Sketch the rows of each group, merge the sketches, and read the answer off.

    The arguments of a subclass, with their types and their lines under `Args`, are those of its
    function, transform and command. It is pickled to workers, and keeps no state between calls.
    """

    needs: Needs
    # The sketch that each group starts from.
    empty: Sketch
    # Which of the results to give.
    selection: Selection = Selection()
    # The passes after the first. Each starts from the sketch that the one before it finished.
    later_passes: Sequence[Recount | Shuffle] = ()
    # Rows wait until there are this many, so that the fixed cost of a sketch is spread thin.
    batch_rows: int = 60_000
    # A group of up to so many rows is held as those. With 0, each has a sketch from its first row.
    few_rows: int = 1024
    # Whether `answer_few` answers for such groups. If not, each is sketched at the end, in turn.
    answers_at_once: bool = False
    # Whether the first pass only fills `empty`, a FrequentItems, which all groups then do at once.
    counts_items: bool = False
    # If set, the input is a pair, and this column is added to be true in its first half.
    pair_column: str | None = None
    # How to ask it in one pass, if it can be.
    bounded_by: ClassVar[str | None] = None
    # What gives its numbers their meaning, besides its fields and its sketch's parameters.
    meaning: Mapping[str, Any] = {}
    # Columns of keys in which 7 and "7" count as one value.
    by_spelling: Sequence[str] = ()
    # The result columns in which no two rows of a group agree, if there are such.
    named_by: Sequence[str] | None = None
    # How results are ordered and shown. The first view whose columns they have is used.
    views: ClassVar[tuple[View, ...]] = ()
    # The saved sketches that `ask` answers for.
    saves: ClassVar[tuple[type[Sketch], ...]] = ()

    # Those that it was made with, as JSON has them. A file that holds its small groups names these.
    arguments: Mapping[str, Any] | None = None

    @classmethod
    def of_arguments(cls, arguments: Mapping[str, Any]) -> Self:
        question = cls(**arguments)
        question.remember(arguments)
        return question

    def remember(self, arguments: Mapping[str, Any]) -> None:
        self.arguments = arguments

    @abc.abstractmethod
    def columns(self, schema: InputSchema) -> Columns | None:
        """The result columns, or None if only the rows will tell them."""

    @property
    def max_bytes(self) -> int:
        """The largest element that may cross a shuffle."""
        return self.empty.max_bytes

    def bound(self, schema: InputSchema, by: Sequence[str]) -> Self:
        """This question, or a copy that knows more of its input."""
        return self

    def sketch(self, rows: Rows) -> Sketch:
        """A new sketch of some rows of one group, which are never none."""
        return sketch_of(self.empty, rows.key(self.needs.keys), rows.weights(self.needs), rows.ids)

    def answer(self, sketch: Any) -> Listing:
        """The results of one group and window."""
        return list_results(sketch, self.selection)

    @classmethod
    def ask(cls, sketch: Any, query: Query) -> Listing:
        """What the `query` command answers for a saved sketch."""
        query.allow(sketch, "k")
        return list_results(sketch, Selection(k=query.count))

    def answer_few(self, rows: Rows, starts: Array) -> GroupListing:
        """What `answer` gives for each group, from all its rows, which start at `starts`."""
        raise NotImplementedError

    def asking(self, query: Query) -> Self | None:
        """A copy whose `answer_few` gives what `ask` gives for a query that it allows, if any."""
        return self.but(selection=Selection(k=query.count)) if query.is_plain else None

    def but(self, **attributes: Any) -> Self:
        own = copy.copy(self)
        vars(own).update(attributes)
        return own

    def prepared(self, rows: Rows) -> Rows:
        """With what is quicker to work out before the rows are parted. It may be asked twice."""
        return rows

    def condensed(self, rows: Rows, starts: Array) -> tuple[Rows, Array]:
        """Rows of many groups that are to be held, without those that can change no answer."""
        return rows, starts

    def shown(self, rows: Rows, starts: Array) -> Mapping[str, Array]:
        """For columns of which a saved file needs only some values: which. The rest are hashed."""
        return {}

    def pooling(self, rows: Rows) -> Any:
        """Saved groups merge by joining their rows where this is equal. With None, never."""
        return None if self.later_passes else rows.timed

    @property
    def is_columnar(self) -> bool:
        """Whether it holds many groups together."""
        return self.counts_items or self.few_rows > 0

    @property
    def held_as(self) -> str:
        """The kind of those groups, once they are finished."""
        if not self.counts_items:
            return HeldRows.kind
        return HeldChanges.kind if isinstance(self, WindowComparison) else HeldCounts.kind

    def rows_at_once(self, grouped: bool) -> int:
        return max(self.batch_rows, _COLUMNAR_ROWS * (grouped and self.is_columnar))

    def shards(self, rows: Rows, count: int) -> Iterator[tuple[str, Rows]]:
        """The rows of one pane by shuffle key. All rows of a group have the same key.

        Sketches can be large and their number is not known, so by default a key is one group.
        """
        return (
            by_shard(self.prepared(rows), count) if rows.by and self.is_columnar else by_group(rows)
        )

    def block(self, rows: Rows) -> Block:
        """The first pass over some rows of one pane."""
        if not (rows.by and self.is_columnar):
            return SketchBlock((group, self.sketch(own)) for group, own in by_group(rows))
        if self.counts_items:
            return ColumnarBlock(HeldCounts.of(rows, self.needs, self.empty.parameters["capacity"]))
        return ColumnarBlock(HeldRows.of(self.prepared(rows))).compacted(self)

    def all_passes(self, rows: Rows) -> Sketch:
        """The finished sketch of a group, from all its rows."""
        if not self.later_passes:
            return self.sketch(rows)
        (sketch,) = on_one_worker(self, lambda: [rows]).sketched().values()
        return sketch


class WindowComparison(Question):
    """A question about each window beside the one that ends where it starts."""

    @abc.abstractmethod
    def compare(self, before: Any, after: Any) -> Sketch:
        """From two sketches of a group, of which one may be `empty`."""

    def shuffle_keys(self, grouped: bool, shards: int) -> list[str]:
        """All that there can be, as its groups are held in columns."""
        assert self.is_columnar
        return list(map(shard_key, range(shards))) if grouped else [group_key(())]

    def check(self, windows: EventWindows | None) -> None:
        if windows is None:
            raise ParameterError(
                f"{type(self).__name__} compares fixed or sliding windows; give window and time"
            )
        if not windows.adjoin:
            raise ParameterError("window must be a multiple of every, so that windows can adjoin")


class RowFilter(abc.ABC):
    """A question whose answer is its input, with some rows flagged or dropped."""

    # Asked of each window first. Its sketch says which rows match.
    finder: Question
    # A sketch from an earlier job, in place of asking.
    known: Sketch | None
    # The boolean column that is added, or None to drop the rows that match.
    flag: str | None
    # Why `known` is needed where rows pass before their window is complete.
    needs_known: ClassVar[str]
    views: ClassVar[tuple[View, ...]] = ()

    @abc.abstractmethod
    def matcher(self, sketch: Any) -> Callable[[Rows], Array] | None:
        """A function that tells which rows match, or None if none can."""


def count_type(needs: Needs, schema: InputSchema) -> Any:
    """The type of a sum of weights."""
    kind = int if needs.weight is None else schema.type_of(needs.weight)
    return kind if kind in (int, float) else Any


def common_type(types: Iterable[Any]) -> Any:
    """The type of a list that holds values of several columns."""
    distinct = set(types)
    return Sequence[distinct.pop() if len(distinct) == 1 else Any]  # type: ignore[misc]


def key_type(fields: Sequence[str], schema: InputSchema) -> Any:
    """The type of one column's values, or of the tuple key of several."""
    types = [schema.type_of(field) for field in fields]
    return types[0] if len(types) == 1 else common_type(types)

"""What a question declares, apart from how any engine runs it.

`Question` is the whole interface between the questions and the engines. `ManyGroups` adds what
saved files need in order to hold small groups in columns, and `WindowComparison` is for questions
about two windows. A `RowFilter` is not a question itself, but uses one to flag rows.
"""

import abc
import copy
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Self, TypeAlias, TypeVar, final

from beam_sketch.core._errors import ParameterError
from beam_sketch.core._kernel import Array
from beam_sketch.core._results import ResultTable, Selection
from beam_sketch.core._sketch import Sketch, build_sketch, list_results
from beam_sketch.core._views import View
from beam_sketch.plan._query import Query
from beam_sketch.plan.rows._groups import (
    encode_group_key,
    encode_shard_key,
    split_by_group,
    split_by_shard,
)
from beam_sketch.plan.rows._rows import RequiredColumns, Rows
from beam_sketch.plan.rows._schema import InputSchema
from beam_sketch.plan.rows._windows import EventWindows
from beam_sketch.plan.state._blocks import Block, SketchBlock
from beam_sketch.plan.state._grouped import ColumnarBlock, GroupedChangeState, GroupedCountState
from beam_sketch.plan.state._grouped_rows import GroupedRowState
from beam_sketch.plan.state._passes import Recount, Shuffle
from beam_sketch.plan.state._saved_layouts import SavedLayout

# The types of arguments that a command parses in a special way. It knows them by these names.

# The name of one column.
ColumnName: TypeAlias = str
# One name or several: a list, or text with commas.
Names: TypeAlias = str | Sequence[str]
# One list of names or several.
NameLists: TypeAlias = str | Sequence[Names]
# Names with values, which a command takes as a JSON object.
Settings: TypeAlias = Mapping[str, object]
# A value of a column of labels.
Label: TypeAlias = str | int | float | bool
# Bytes, as a number or as text such as 200kB.
Size: TypeAlias = int | str
Path: TypeAlias = str | os.PathLike[str]

# The name and the Python type of each result column.
Columns = Sequence[tuple[str, Any]]

# With many groups in columns, a batch must be large for each group to have several rows in it.
_COLUMNAR_BATCH_ROWS = 1_000_000

_Question = TypeVar("_Question", bound="Question")


class MoreRoom(NamedTuple):
    """A question with larger sketches, and about what they take for each group and window."""

    question: "Question"
    bytes_per_group: int


class Question(abc.ABC):
    """Says how to sketch the rows of a group, and how to read the answer off the merged sketch.

    A subclass must set `required_columns` and `empty_sketch`, and write `declare_columns`. All
    else has a default. Its arguments, with their types and their lines under `Args`, become those
    of its function, transform and command. A question is pickled to workers, and keeps no state
    between calls.
    """

    required_columns: RequiredColumns
    # The sketch that each group starts from.
    empty_sketch: Sketch
    # The passes after the first. Each starts from the sketch that the pass before it finished.
    later_passes: Sequence[Recount | Shuffle] = ()
    # Advice on how to ask the question in one pass, if it has later passes that can be avoided.
    one_pass_hint: ClassVar[str | None] = None
    # Rows wait until there are this many, so that the fixed cost of a sketch is spread thin.
    batch_rows: int = 60_000

    # Which of the results to give.
    selection: Selection = Selection()
    # The result columns that together tell the rows of one group apart. Flink uses them as the key
    # of a table with updates. It is empty if a group has one row, and None if no columns do that.
    result_key: Sequence[str] | None = None
    # How results are ordered and shown. The first view whose columns they have is used.
    views: ClassVar[tuple[View, ...]] = ()
    # Whether this is a `WindowComparison`.
    compares_windows: ClassVar[bool] = False

    # A group of up to so many rows is kept as its rows. With 0, each has a sketch from the start.
    max_small_group_rows: int = 1024
    # Whether `answer_small_groups` works under these arguments. If not, each group is sketched.
    can_answer_small_groups: bool = False
    # Whether the first pass only fills `empty_sketch`, a FrequentItems. The counters of all groups
    # are then kept together in columns, and no rows are.
    counts_items: bool = False
    # The names of the `Rows.numbers` that `prepare_rows` adds, which a saved file must have.
    prepared_integers: tuple[str, ...] = ()

    # The settings that change what a count means, so that saved sketches must agree in them to be
    # merged, besides their columns and their parameters. `Job.counted` stores them.
    meaning: Mapping[str, Any] = {}
    # The kinds of saved sketch that the `query` command asks through this question's `ask`.
    saved_sketch_types: ClassVar[tuple[type[Sketch], ...]] = ()
    # Whether the answer of a saved sketch is a ranking, which `query -k` can cut short.
    is_ranking: ClassVar[bool] = True
    # For `ManyGroups` only: the arguments that it was made with, as plain values. They are set by
    # `remember_arguments`, and a saved file stores them.
    arguments: Mapping[str, Any] | None = None

    @abc.abstractmethod
    def declare_columns(self, schema: InputSchema) -> Columns | None:
        """Return the result columns, or None if only the rows will tell them."""

    @property
    def max_bytes(self) -> int:
        """The size of the largest element that may cross a shuffle."""
        return self.empty_sketch.max_bytes

    def bind(self, schema: InputSchema, by: Sequence[str]) -> Self:
        """Return this question, or a copy that is adapted to its input."""
        return self

    # One group at a time.

    def sketch(self, rows: Rows) -> Sketch:
        """Return a new sketch of one or more rows of one group."""
        keys = rows.join_keys(self.required_columns.keys)
        weights = rows.get_weights(self.required_columns)
        return build_sketch(self.empty_sketch, keys, weights, rows.ids)

    def answer(self, sketch: Any) -> ResultTable:
        """Return the results of one group and window, from its finished sketch."""
        return list_results(sketch, self.selection)

    def with_more_room(self, max_bytes: int) -> MoreRoom | None:
        """Return the question to ask again of a group whose answer has an `UnsureRanking`.

        It reads the same columns and gives the same ones. None says that a group cannot have much
        more room within `max_bytes`, or that the user chose the size.
        """
        return None

    def shrink_for_saving(self, roomier: Any) -> Sketch | None:
        """Turn a sketch that had more room into one that merges with this question's others.

        With None, the sketch of the first reading is saved.
        """
        return None

    @classmethod
    def ask(cls, sketch: Any, query: Query) -> ResultTable:
        """Return what the `query` command answers for a saved sketch.

        `allow_only` refuses the query if it has any option but those that are named.
        """
        if not cls.is_ranking:
            query.allow_only(sketch)
            return list_results(sketch)
        query.allow_only(sketch, "k")
        return list_results(sketch, query.selection)

    # Many small groups at once. Each group's rows are one run of `starts`.

    def prepare_rows(self, rows: Rows) -> Rows:
        """Add columns that are quicker to work out before the rows are split into groups.

        An override must accept rows that it has prepared already.
        """
        return rows

    def condense_rows(self, rows: Rows, starts: Array) -> tuple[Rows, Array]:
        """Drop the buffered rows that can change no answer. Return the rest, and their starts."""
        return rows, starts

    def answer_small_groups(self, rows: Rows, starts: Array) -> ResultTable:
        """Return what `answer` would give for each group, straight from all its rows.

        The default leaves every group unanswered, so that each is answered from a sketch.
        """
        return ResultTable.for_unanswered(len(starts) - 1)

    def choose_saved_layout(self) -> SavedLayout | None:
        """Return how a file holds small groups in columns, or None to save a sketch for each."""
        return None

    def values_to_store(self, rows: Rows, starts: Array) -> Mapping[str, Array]:
        """Return a mask for each column of a `RowLayout` of which a file needs only some values.

        The other values are stored as hashes. A column without a mask is stored whole.
        """
        return {}

    # What engines call. These follow from the members above.

    @property
    def has_columnar_state(self) -> bool:
        """Whether the groups of a job with `by` are kept together, in a `ColumnarBlock`."""
        return bool(self.counts_items or self.max_small_group_rows > 0)

    @final
    def choose_batch_rows(self, is_grouped: bool) -> int:
        """Return how many rows an engine should collect before it builds a block."""
        if is_grouped and self.has_columnar_state:
            return max(self.batch_rows, _COLUMNAR_BATCH_ROWS)
        return self.batch_rows

    @final
    def split_by_shuffle_key(self, rows: Rows, shard_count: int) -> Iterator[tuple[str, Rows]]:
        """Split the rows of one tile by their shuffle key. All rows of a group have the same key.

        Groups in columns are dealt among shards. Otherwise each group is a key, because sketches
        can be large and their number is not known.
        """
        if rows.by and self.has_columnar_state:
            return split_by_shard(self.prepare_rows(rows), shard_count)
        return split_by_group(rows)

    @final
    def build_block(self, rows: Rows) -> Block:
        """Run the first pass over some rows of one tile."""
        if not (rows.by and self.has_columnar_state):
            return SketchBlock(
                (group, self.sketch(group_rows)) for group, group_rows in split_by_group(rows)
            )
        if self.counts_items:
            capacity = self.empty_sketch.parameters["capacity"]
            return ColumnarBlock(GroupedCountState.from_rows(rows, self.required_columns, capacity))
        return ColumnarBlock(GroupedRowState.from_rows(self.prepare_rows(rows))).compact(self)

    @property
    def grouped_state_kind(self) -> str:
        """The `kind` of the `GroupedState` in a finished block."""
        if not self.counts_items:
            return GroupedRowState.kind
        return GroupedChangeState.kind if self.compares_windows else GroupedCountState.kind


def copy_with(question: _Question, **attributes: Any) -> _Question:
    """Return a shallow copy of a question in which these attributes are replaced."""
    changed = copy.copy(question)
    vars(changed).update(attributes)
    return changed


class ManyGroups(Question):
    """A question whose small groups can be saved, merged and queried together, in columns.

    Such a file holds no sketches, but the question's name and arguments, from which the question
    is made again. A subclass sets `can_answer_small_groups` or `counts_items`, and overrides the
    methods of `Question` for many small groups.
    """

    @classmethod
    def from_arguments(cls, arguments: Mapping[str, Any]) -> Self:
        """Make the question that a saved file names."""
        question = cls(**arguments)
        question.remember_arguments(arguments)
        return question

    def remember_arguments(self, arguments: Mapping[str, Any]) -> None:
        self.arguments = arguments

    def with_query(self, query: Query) -> Self | None:
        """Return a copy that answers small groups as `ask` answers a query, or None if none can.

        The query is one that `ask` allows.
        """
        return copy_with(self, selection=query.selection) if query.is_top_k else None

    def merge_key(self, rows: Rows) -> Any:
        """Return a value that must match for saved rows to be concatenated, or None to forbid it.

        Groups whose rows are not concatenated merge as sketches.

        By default it is whether the rows have event times, since the others have positions in their
        place.
        """
        return None if self.later_passes else rows.timed


class WindowComparison(ManyGroups):
    """A question that compares each window with the window that ends where it starts."""

    compares_windows = True

    @abc.abstractmethod
    def compare(self, before: Any, after: Any) -> Sketch:
        """Sketch the change between two sketches of a group. One may be `empty_sketch`."""

    def list_shuffle_keys(self, is_grouped: bool, shard_count: int) -> list[str]:
        """Return every shuffle key that there can be. They are known, as groups are in columns."""
        assert self.has_columnar_state
        if is_grouped:
            return [encode_shard_key(shard) for shard in range(shard_count)]
        return [encode_group_key(())]

    def validate_windows(self, windows: EventWindows | None) -> None:
        """Refuse windows unless one starts where each one ends."""
        if windows is None:
            raise ParameterError(
                f"{type(self).__name__} compares fixed or sliding windows; give window and time"
            )
        if not windows.can_adjoin:
            raise ParameterError("window must be a multiple of every, so that windows can adjoin")


class RowFilter(abc.ABC):
    """Something to ask whose answer is its input, with some rows flagged or dropped."""

    # The question that is asked of each window first. Its sketch says which rows match.
    finder: Question
    # A sketch from an earlier job, which is used without asking `finder`.
    known_sketch: Sketch | None
    # The name of the boolean column that is added, or None to drop the rows that match.
    flag_column: str | None
    # The error for a job without `known_sketch`, where rows pass before their window is complete.
    why_sketch_is_required: ClassVar[str]
    # These two are as in `Question`.
    views: ClassVar[tuple[View, ...]] = ()
    saved_sketch_types: ClassVar[tuple[type[Sketch], ...]] = ()

    @abc.abstractmethod
    def build_matcher(self, sketch: Any) -> Callable[[Rows], Array] | None:
        """Return a function that gives a mask of the rows that match, or None if none can."""


def infer_count_type(required_columns: RequiredColumns, schema: InputSchema) -> Any:
    """Return the type of a sum of weights: int, float, or Any if the schema does not tell."""
    if required_columns.weight is None:
        return int
    weight_type = schema.get_type(required_columns.weight)
    return weight_type if weight_type in (int, float) else Any


def infer_list_type(item_types: Iterable[Any]) -> Any:
    """Return the type of a list that holds values of all these types."""
    distinct_types = set(item_types)
    item_type = distinct_types.pop() if len(distinct_types) == 1 else Any
    return Sequence[item_type]  # type: ignore[valid-type]


def infer_key_type(fields: Sequence[str], schema: InputSchema) -> Any:
    """Return the type of one column's values, or of the tuple key of several columns."""
    types = [schema.get_type(field) for field in fields]
    return types[0] if len(types) == 1 else infer_list_type(types)

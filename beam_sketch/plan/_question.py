"""What a question declares, apart from how any engine runs it.

The types of arguments that a command spells in a way of its own.

What a question adds in order to answer many small groups at once, and to save them so.
"""

import abc
import copy
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Self, TypeAlias, TypeVar

from beam_sketch.core._errors import ParameterError
from beam_sketch.core._kernel import Array
from beam_sketch.core._results import GroupListing, ResultTable, Selection
from beam_sketch.core._sketch import Sketch, build_sketch, list_results
from beam_sketch.core._views import View
from beam_sketch.plan._query import Query
from beam_sketch.plan.rows._groups import encode_group_key, encode_shard_key
from beam_sketch.plan.rows._rows import RequiredColumns, Rows
from beam_sketch.plan.rows._schema import InputSchema
from beam_sketch.plan.rows._windows import EventWindows
from beam_sketch.plan.state._holding import Holding
from beam_sketch.plan.state._passes import Recount, Shuffle
from beam_sketch.plan.state._saved_layouts import SavedLayout

# The name and Python type of each result column.
Columns = Sequence[tuple[str, Any]]
_Question = TypeVar("_Question", bound="Question")


class MoreRoom(NamedTuple):
    """A question with larger sketches, and about what they take for each group and window."""

    question: "Question"
    bytes_per_group: int


class Question(abc.ABC):
    """Sketch the rows of each group, merge the sketches, and read the answer off.

    The arguments of a subclass, with their types and their lines under `Args`, are those of its
    function, transform and command. It is pickled to workers, and keeps no state between calls.
    """

    required_columns: RequiredColumns
    # The sketch that each group starts from.
    empty_sketch: Sketch
    # The passes after the first. Each starts from the sketch that the one before it finished.
    later_passes: Sequence[Recount | Shuffle] = ()
    # Which of the results to give.
    selection: Selection = Selection()
    # The result columns in which no two rows of a group agree, if there are such.
    result_key: Sequence[str] | None = None
    # How results are ordered and shown. The first view whose columns they have is used.
    views: ClassVar[tuple[View, ...]] = ()
    # What gives its numbers their meaning, besides its fields and its sketch's parameters.
    meaning: Mapping[str, Any] = {}
    # The saved sketches that `ask` answers for.
    saved_sketch_types: ClassVar[tuple[type[Sketch], ...]] = ()
    # Rows wait until there are this many, so that the fixed cost of a sketch is spread thin.
    batch_rows: int = 60_000
    # A group of up to so many rows is held as those. With 0, each has a sketch from its first row.
    max_small_group_rows: int = 1024
    # How to ask it in one pass, if it has later ones and can be.
    one_pass_hint: ClassVar[str | None] = None

    @abc.abstractmethod
    def declare_columns(self, schema: InputSchema) -> Columns | None:
        """The result columns, or None if only the rows will tell them."""

    @property
    def max_bytes(self) -> int:
        """The largest element that may cross a shuffle."""
        return self.empty_sketch.max_bytes

    def bind(self, schema: InputSchema, by: Sequence[str]) -> Self:
        """This question, or a copy that knows more of its input."""
        return self

    def sketch(self, rows: Rows) -> Sketch:
        """A new sketch of some rows of one group, which are never none."""
        return build_sketch(
            self.empty_sketch,
            rows.join_keys(self.required_columns.keys),
            rows.get_weights(self.required_columns),
            rows.ids,
        )

    def answer(self, sketch: Any) -> ResultTable:
        """The results of one group and window."""
        return list_results(sketch, self.selection)

    def with_more_room(self, max_bytes: int) -> MoreRoom | None:
        """Return the question to ask again of a group whose answer has an `Unsure` warning.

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
        """What the `query` command answers for a saved sketch."""
        query.allow_only(sketch, "k")
        return list_results(sketch, Selection(k=query.limit))

    @property
    def holding(self) -> Holding:
        """For the engines. A question neither calls this nor overrides it."""
        return Holding(self)


def copy_with(question: _Question, **attributes: Any) -> _Question:
    """A copy in which these differ."""
    own = copy.copy(question)
    vars(own).update(attributes)
    return own


class RowFilter(abc.ABC):
    """A question whose answer is its input, with some rows flagged or dropped."""

    # Asked of each window first. Its sketch says which rows match.
    finder: Question
    # A sketch from an earlier job, in place of asking.
    known_sketch: Sketch | None
    # The boolean column that is added, or None to drop the rows that match.
    flag_column: str | None
    # Why `known_sketch` is needed where rows pass before their window is complete.
    why_sketch_is_required: ClassVar[str]
    views: ClassVar[tuple[View, ...]] = ()

    @abc.abstractmethod
    def build_matcher(self, sketch: Any) -> Callable[[Rows], Array] | None:
        """A function that tells which rows match, or None if none can."""


def infer_count_type(needs: RequiredColumns, schema: InputSchema) -> Any:
    """The type of a sum of weights."""
    kind = int if needs.weight is None else schema.get_type(needs.weight)
    return kind if kind in (int, float) else Any


def infer_list_type(types: Iterable[Any]) -> Any:
    """The type of a list that holds values of several columns."""
    distinct = set(types)
    return Sequence[distinct.pop() if len(distinct) == 1 else Any]  # type: ignore[misc]


def infer_key_type(fields: Sequence[str], schema: InputSchema) -> Any:
    """The type of one column's values, or of the tuple key of several."""
    types = [schema.get_type(field) for field in fields]
    return types[0] if len(types) == 1 else infer_list_type(types)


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


class ManyGroups(Question):
    """A question that needs no sketch, and so no Python, for each of its small groups."""

    # Whether `answer_small_groups` answers, with these arguments. If not, each group is sketched in turn.
    can_answer_small_groups: bool = False
    # Whether the first pass only fills `empty_sketch`, a FrequentItems, which all groups then do at once.
    counts_items: bool = False
    # Those of the rows' `numbers` that `prepare_rows` adds, and that a saved file must therefore have.
    prepared_integers: tuple[str, ...] = ()
    # Those that it was made with, as JSON has them. A file that holds its small groups names these.
    arguments: Mapping[str, Any] | None = None

    @classmethod
    def from_arguments(cls, arguments: Mapping[str, Any]) -> Self:
        question = cls(**arguments)
        question.remember_arguments(arguments)
        return question

    def remember_arguments(self, arguments: Mapping[str, Any]) -> None:
        self.arguments = arguments

    @property
    def holding(self) -> Holding:
        hooks = self.prepare_rows, self.condense_rows
        compares = isinstance(self, WindowComparison)
        return Holding(self, self.can_answer_small_groups, self.counts_items, compares, *hooks)

    def answer_small_groups(self, rows: Rows, starts: Array) -> GroupListing:
        """What `answer` gives for each group, from all its rows, which start at `starts`."""
        return GroupListing.for_unanswered(len(starts) - 1)

    def with_query(self, query: Query) -> Self | None:
        """A copy whose `answer_small_groups` gives what `ask` gives for a query that it allows, if any."""
        return copy_with(self, selection=Selection(k=query.limit)) if query.is_top_k else None

    def prepare_rows(self, rows: Rows) -> Rows:
        """With what is quicker to work out before the rows are parted. It may be asked twice."""
        return rows

    def condense_rows(self, rows: Rows, starts: Array) -> tuple[Rows, Array]:
        """Rows of many groups that are to be held, without those that can change no answer."""
        return rows, starts

    def choose_saved_layout(self) -> SavedLayout | None:
        """How a file holds small groups in columns. With None, each is saved as its sketch."""
        return None

    def values_to_store(self, rows: Rows, starts: Array) -> Mapping[str, Array]:
        """For columns of a `RowForm` that need only some values: which. The rest are hashed."""
        return {}

    def merge_key(self, rows: Rows) -> Any:
        """Saved groups merge by joining their rows where this is equal. With None, never."""
        return None if self.later_passes else rows.timed


class WindowComparison(ManyGroups):
    """A question about each window beside the one that ends where it starts."""

    @abc.abstractmethod
    def compare(self, before: Any, after: Any) -> Sketch:
        """From two sketches of a group, of which one may be `empty_sketch`."""

    def list_shuffle_keys(self, grouped: bool, shards: int) -> list[str]:
        """All that there can be, as its groups are held in columns."""
        assert self.holding.has_columnar_state
        return list(map(encode_shard_key, range(shards))) if grouped else [encode_group_key(())]

    def validate_windows(self, windows: EventWindows | None) -> None:
        if windows is None:
            raise ParameterError(
                f"{type(self).__name__} compares fixed or sliding windows; give window and time"
            )
        if not windows.can_adjoin:
            raise ParameterError("window must be a multiple of every, so that windows can adjoin")

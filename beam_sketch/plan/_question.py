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
from beam_sketch.core._listing import GroupListing, Listing, Selection
from beam_sketch.core._sketch import Sketch, list_results, sketch_of
from beam_sketch.plan._query import Query
from beam_sketch.plan._views import View
from beam_sketch.plan.rows._groups import group_key, shard_key
from beam_sketch.plan.rows._rows import Needs, Rows
from beam_sketch.plan.rows._schema import InputSchema
from beam_sketch.plan.rows._windows import EventWindows
from beam_sketch.plan.state._holding import Holding
from beam_sketch.plan.state._passes import Recount, Shuffle
from beam_sketch.plan.state._saved_forms import SavedForm

# The name and Python type of each result column.
Columns = Sequence[tuple[str, Any]]
_Question = TypeVar("_Question", bound="Question")


class MoreRoom(NamedTuple):
    """A question with larger sketches, and about what they take for each group and window."""

    question: "Question"
    bytes_a_group: int


class Question(abc.ABC):
    """Sketch the rows of each group, merge the sketches, and read the answer off.

    The arguments of a subclass, with their types and their lines under `Args`, are those of its
    function, transform and command. It is pickled to workers, and keeps no state between calls.
    """

    needs: Needs
    # The sketch that each group starts from.
    empty: Sketch
    # The passes after the first. Each starts from the sketch that the one before it finished.
    later_passes: Sequence[Recount | Shuffle] = ()
    # Which of the results to give.
    selection: Selection = Selection()
    # The result columns in which no two rows of a group agree, if there are such.
    named_by: Sequence[str] | None = None
    # How results are ordered and shown. The first view whose columns they have is used.
    views: ClassVar[tuple[View, ...]] = ()
    # What gives its numbers their meaning, besides its fields and its sketch's parameters.
    meaning: Mapping[str, Any] = {}
    # The saved sketches that `ask` answers for.
    saves: ClassVar[tuple[type[Sketch], ...]] = ()
    # Rows wait until there are this many, so that the fixed cost of a sketch is spread thin.
    batch_rows: int = 60_000
    # A group of up to so many rows is held as those. With 0, each has a sketch from its first row.
    few_rows: int = 1024
    # How to ask it in one pass, if it has later ones and can be.
    bounded_by: ClassVar[str | None] = None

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

    def with_more_room(self, max_bytes: int) -> MoreRoom | None:
        """Return the question to ask again of a group whose answer has an `Unsure` warning.

        It reads the same columns and gives the same ones. None says that a group cannot have much
        more room within `max_bytes`, or that the user chose the size.
        """
        return None

    def fit_for_saving(self, roomier: Any) -> Sketch | None:
        """Turn a sketch that had more room into one that merges with this question's others.

        With None, the sketch of the first reading is saved.
        """
        return None

    @classmethod
    def ask(cls, sketch: Any, query: Query) -> Listing:
        """What the `query` command answers for a saved sketch."""
        query.allow(sketch, "k")
        return list_results(sketch, Selection(k=query.count))

    @property
    def holding(self) -> Holding:
        """For the engines. A question neither calls this nor overrides it."""
        return Holding(self)


def changed(question: _Question, **attributes: Any) -> _Question:
    """A copy in which these differ."""
    own = copy.copy(question)
    vars(own).update(attributes)
    return own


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

    # Whether `answer_few` answers, with these arguments. If not, each group is sketched in turn.
    answers_at_once: bool = False
    # Whether the first pass only fills `empty`, a FrequentItems, which all groups then do at once.
    counts_items: bool = False
    # Those of the rows' `numbers` that `prepared` adds, and that a saved file must therefore have.
    prepared_integers: tuple[str, ...] = ()
    # Those that it was made with, as JSON has them. A file that holds its small groups names these.
    arguments: Mapping[str, Any] | None = None

    @classmethod
    def of_arguments(cls, arguments: Mapping[str, Any]) -> Self:
        question = cls(**arguments)
        question.remember(arguments)
        return question

    def remember(self, arguments: Mapping[str, Any]) -> None:
        self.arguments = arguments

    @property
    def holding(self) -> Holding:
        hooks = self.prepared, self.condensed
        compares = isinstance(self, WindowComparison)
        return Holding(self, self.answers_at_once, self.counts_items, compares, *hooks)

    def answer_few(self, rows: Rows, starts: Array) -> GroupListing:
        """What `answer` gives for each group, from all its rows, which start at `starts`."""
        return GroupListing.of_none(len(starts) - 1)

    def asking(self, query: Query) -> Self | None:
        """A copy whose `answer_few` gives what `ask` gives for a query that it allows, if any."""
        return changed(self, selection=Selection(k=query.count)) if query.is_plain else None

    def prepared(self, rows: Rows) -> Rows:
        """With what is quicker to work out before the rows are parted. It may be asked twice."""
        return rows

    def condensed(self, rows: Rows, starts: Array) -> tuple[Rows, Array]:
        """Rows of many groups that are to be held, without those that can change no answer."""
        return rows, starts

    def saved_form(self) -> SavedForm | None:
        """How a file holds small groups in columns. With None, each is saved as its sketch."""
        return None

    def shown(self, rows: Rows, starts: Array) -> Mapping[str, Array]:
        """For columns of a `RowForm` that need only some values: which. The rest are hashed."""
        return {}

    def pooling(self, rows: Rows) -> Any:
        """Saved groups merge by joining their rows where this is equal. With None, never."""
        return None if self.later_passes else rows.timed


class WindowComparison(ManyGroups):
    """A question about each window beside the one that ends where it starts."""

    @abc.abstractmethod
    def compare(self, before: Any, after: Any) -> Sketch:
        """From two sketches of a group, of which one may be `empty`."""

    def shuffle_keys(self, grouped: bool, shards: int) -> list[str]:
        """All that there can be, as its groups are held in columns."""
        assert self.holding.is_columnar
        return list(map(shard_key, range(shards))) if grouped else [group_key(())]

    def check(self, windows: EventWindows | None) -> None:
        if windows is None:
            raise ParameterError(
                f"{type(self).__name__} compares fixed or sliding windows; give window and time"
            )
        if not windows.adjoin:
            raise ParameterError("window must be a multiple of every, so that windows can adjoin")

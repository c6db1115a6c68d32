"""What a question declares, apart from how any engine runs it.

The types of arguments that a command spells in a way of its own.
"""

import abc
import copy
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Self, TypeAlias, TypeVar

from beam_sketch.core._kernel import Array
from beam_sketch.core._listing import Listing, Selection
from beam_sketch.core._sketch import Sketch, list_results, sketch_of
from beam_sketch.plan._query import Query
from beam_sketch.plan._views import View
from beam_sketch.plan.rows._rows import Needs, Rows
from beam_sketch.plan.rows._schema import InputSchema
from beam_sketch.plan.state._holding import Holding
from beam_sketch.plan.state._passes import Recount, Shuffle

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

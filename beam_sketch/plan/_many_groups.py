"""What a question adds in order to answer many small groups at once, and to save them so."""

import abc
from collections.abc import Mapping
from typing import Any, Self

from beam_sketch.core._errors import ParameterError
from beam_sketch.core._kernel import Array
from beam_sketch.core._listing import GroupListing, Selection
from beam_sketch.core._sketch import Sketch
from beam_sketch.plan._query import Query
from beam_sketch.plan._question import Question, changed
from beam_sketch.plan.rows._groups import group_key, shard_key
from beam_sketch.plan.rows._rows import Rows
from beam_sketch.plan.rows._windows import EventWindows
from beam_sketch.plan.state._holding import Holding
from beam_sketch.plan.state._saved_forms import SavedForm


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

"""The layouts in which a saved file can hold many small groups in columns.

A question chooses its layout in `choose_saved_layout`. A `RowLayout` stores a reduced set of rows,
and a `SummaryLayout` stores the state of each group's sketch as tables.

A saved file must tell no more about the input than sketches would. So a layout keeps of a group
only what its sketch would keep, in an order that the values alone decide. A group for which the
layout cannot do that is flagged in `needs_sketch`, and is saved as a sketch of its own.

An *entry* of a `Table` is one of its rows, such as one counter of a group's sketch. An entry of a
file is something else: a batch of groups that are stored together.
"""

import abc
from collections.abc import Callable, Mapping, Sequence
from typing import ClassVar, NamedTuple, Self

import numpy as np

from beam_sketch.core._format import read_array, require
from beam_sketch.core._kernel import Array
from beam_sketch.core._keys import Keys
from beam_sketch.core._results import ResultTable
from beam_sketch.core._runs import select_runs, sizes_to_starts
from beam_sketch.core._sketch import Sketch
from beam_sketch.plan.rows._rows import Rows


class ReducedRows(NamedTuple):
    """Rows that give each group's sketch, and that could be worked out from that sketch.

    For exact counters, the weighted rows (a, 2), (b, 1), (a, 3) reduce to (a, 5), (b, 1), in order
    of the keys' hashes. The counters tell as much, but not how a's weight was split or ordered.
    """

    rows: Rows
    starts: Array
    # A mask of the groups that have no such rows. A group's run may also come out empty, as when
    # all its weights are 0. The caller saves that group as a sketch too, flagged or not.
    needs_sketch: Array


class RowLayout(NamedTuple):
    """The layout for a sketch that keeps its values while they are few, such as exact counters."""

    # Takes the rows of many groups, and the start of each group's run.
    reduce_rows: Callable[[Rows, Array], ReducedRows]


class Table(NamedTuple):
    """Columns of entries, with one run for each group."""

    starts: Array
    numbers: Mapping[str, Array]
    keys: Mapping[str, Keys] = {}

    @classmethod
    def from_single_entries(
        cls, numbers: Mapping[str, Array], keys: Mapping[str, Keys] = {}
    ) -> Self:
        """Make a table that has exactly one entry for each group."""
        group_count = len(next(iter(numbers.values())))
        return cls(np.arange(group_count + 1), numbers, keys)

    @classmethod
    def concat(cls, tables: Sequence[Self]) -> Self:
        """Put the groups of tables that have the same columns one after another."""
        sizes = np.concatenate([np.diff(table.starts) for table in tables])
        numbers = {
            name: np.concatenate([table.numbers[name] for table in tables])
            for name in tables[0].numbers
        }
        keys = {
            name: Keys.concat([table.keys[name] for table in tables]) for name in tables[0].keys
        }
        return cls(sizes_to_starts(sizes), numbers, keys)

    def take_entries(self, entries: Array | slice, starts: Array) -> "Table":
        """Return a table of these entries, which `starts` divides into groups."""
        numbers = {name: column[entries] for name, column in self.numbers.items()}
        keys = {name: column.take(entries) for name, column in self.keys.items()}
        return Table(starts, numbers, keys)

    def take_groups(self, groups: Array) -> "Table":
        """Return a table of the groups with these numbers, in this order."""
        return self.take_entries(*select_runs(self.starts, groups))

    def take_group(self, group: int) -> "Table":
        """Return a table of one group."""
        start, end = self.starts[group : group + 2].tolist()
        return self.take_entries(slice(start, end), np.array([0, end - start]))

    def require_numbers(self, *names: str, kinds: str, width: int | None = None) -> None:
        """Refuse a stored table unless it has these columns of 64-bit numbers.

        `kinds` holds the NumPy kinds that are allowed, of i, u and f. With `width`, each entry is
        a line of so many numbers.
        """
        entry_count = int(self.starts[-1])
        shape = (entry_count,) if width is None else (entry_count, width)
        for name in names:
            column = self.numbers[name]
            # This raises unless the column has that shape and 8 bytes for each number.
            read_array(column, f"{column.dtype.kind}8", *shape)
            require(column.dtype.kind in kinds, "a number has the wrong type")

    def require_single_entries(self) -> None:
        """Refuse a stored table unless each group has exactly one entry."""
        require((np.diff(self.starts) == 1).all(), "a group's size is impossible")


# The tables of a layout by name. They all have the same groups, in the same order.
Tables = Mapping[str, Table]


class Summaries(NamedTuple):
    """The states of many groups in a `SummaryLayout`."""

    tables: Tables
    # A mask of the groups that need a sketch of their own. Their entries mean nothing.
    needs_sketch: Array


class SummaryLayout(abc.ABC):
    """The layout for a sketch that keeps no rows: its state, as tables with entries for each group.

    When files are merged, each group is turned into its sketch, which then merges or refuses to.
    A `MergeableLayout` spares that.
    """

    # The name of the layout in the stored format.
    kind: ClassVar[str]
    # About how many rows are summarized into one entry of a file. A layout lowers this if a state
    # can be far larger than its rows. The default is no limit.
    rows_per_entry: ClassVar[int] = 2**62

    @abc.abstractmethod
    def summarize(self, rows: Rows, starts: Array) -> Summaries:
        """Work out the state of each group from all its rows."""

    @abc.abstractmethod
    def validate(self, tables: Tables) -> None:
        """Refuse stored tables that the other methods could not work on."""

    @abc.abstractmethod
    def build_sketch(self, tables: Tables) -> Sketch:
        """Make the sketch of one group from tables that hold only its entries."""

    @abc.abstractmethod
    def answer(self, tables: Tables) -> ResultTable:
        """Return the results that the sketch of each group would give."""

    def list_draws(self, tables: Tables) -> tuple[Array, Array] | None:
        """Return the group and the draw of each sampled row, or None if the sketch draws nothing.

        A row's *draw* is the random 64-bit word that decides whether a sample keeps the row. Two
        samples of a group that share a draw are not independent. A merge of files then does not
        combine that group in columns, but builds its sketches, which merge or refuse to.
        """
        return None


class MergeableLayout(SummaryLayout):
    """A summary layout whose states merge in columns, without a sketch for each group."""

    @property
    def can_combine(self) -> bool:
        """Whether `combine` may be called, for a layout that merges only under some arguments."""
        return True

    @abc.abstractmethod
    def combine(self, tables: Tables) -> Summaries:
        """Merge each group's states, whose entries stand one after another in the group's run."""


SavedLayout = RowLayout | SummaryLayout

"""The forms in which a file holds many groups in columns.

A form keeps of a group only what the sketch of its rows would keep, in an order that the values
alone decide. A group for which it cannot do so is left out, and is saved as its own sketch.
"""

import abc
import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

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
from beam_sketch.core._runs import select_runs, sizes_to_starts
from beam_sketch.core._sketch import Sketch
from beam_sketch.plan.rows._rows import Rows
from beam_sketch.plan.state._blocks import GroupFilter
from beam_sketch.plan.state._grouped import FinishedGroups, GroupColumns


class ReducedRows(NamedTuple):
    """Rows that give each group's sketch, and that could be worked out from that sketch."""

    rows: Rows
    starts: Array
    # Which groups have no such rows. Nor have those whose run is empty.
    needs_sketch: Array


class RowLayout(NamedTuple):
    """For a sketch that keeps its values while they are few, such as exact counters."""

    reduce_rows: Callable[[Rows, Array], ReducedRows]


class Table(NamedTuple):
    """Some entries for each group: those of group `i` are from `starts[i]` to `starts[i + 1]`."""

    starts: Array
    numbers: Mapping[str, Array]
    keys: Mapping[str, Keys] = {}

    @classmethod
    def from_single_entries(
        cls, numbers: Mapping[str, Array], keys: Mapping[str, Keys] = {}
    ) -> Self:
        """Make a table with a single entry for each group."""
        return cls(np.arange(len(next(iter(numbers.values()))) + 1), numbers, keys)

    @classmethod
    def concat(cls, tables: Sequence[Self]) -> Self:
        """Put the groups of tables that have the same columns one after another."""
        first = tables[0]
        return cls(
            sizes_to_starts(np.concatenate([np.diff(table.starts) for table in tables])),
            {name: np.concatenate([t.numbers[name] for t in tables]) for name in first.numbers},
            {name: Keys.concat([t.keys[name] for t in tables]) for name in first.keys},
        )

    def take_entries(self, entries: Array | slice, starts: Array) -> "Table":
        numbers = {name: column[entries] for name, column in self.numbers.items()}
        return Table(starts, numbers, {name: c.take(entries) for name, c in self.keys.items()})

    def take_groups(self, groups: Array) -> "Table":
        return self.take_entries(*select_runs(self.starts, groups))

    def take_group(self, group: int) -> "Table":
        start, end = self.starts[group : group + 2].tolist()
        return self.take_entries(slice(start, end), np.array([0, end - start]))

    def require_numbers(self, *names: str, kinds: str, width: int | None = None) -> None:
        """Refuse a stored table without these columns. `kinds` are NumPy's: i, u and f."""
        shape = (int(self.starts[-1]), *([] if width is None else [width]))
        for name in names:
            column = self.numbers[name]
            read_array(column, f"{column.dtype.kind}8", *shape)
            require(column.dtype.kind in kinds, "a number has the wrong type")

    def require_single_entries(self) -> None:
        require((np.diff(self.starts) == 1).all(), "a group's size is impossible")


Tables = Mapping[str, Table]


class Summaries(NamedTuple):
    tables: Tables
    # Which groups need a sketch of their own. Their entries mean nothing.
    needs_sketch: Array


class SummaryLayout(abc.ABC):
    """For a sketch that keeps no rows: its state, as tables with entries for each group."""

    # The name in the stored format.
    kind: ClassVar[str]
    # Where a state may be far larger than its rows: about how many rows go into one file entry.
    rows_per_entry: ClassVar[int] = 2**62
    # Whether `combine` merges. If not, groups merge as sketches, or are refused as such.
    combines: bool = False

    @abc.abstractmethod
    def summarize(self, rows: Rows, starts: Array) -> Summaries:
        """Work out the state of each group from all its rows."""

    @abc.abstractmethod
    def validate(self, tables: Tables) -> None:
        """Refuse stored tables that `answer` or `combine` could not work on."""

    @abc.abstractmethod
    def build_sketch(self, tables: Tables) -> Sketch:
        """Make the sketch of one group from its entries."""

    @abc.abstractmethod
    def answer(self, tables: Tables) -> GroupListing:
        """Give what each group's sketch would."""

    def combine(self, tables: Tables) -> Summaries:
        """Merge the states whose entries stand together in each group's run."""
        raise NotImplementedError

    def list_draws(self, tables: Tables) -> tuple[Array, Array] | None:
        """If rows drew random numbers: the group of each, and the number."""
        return None


SavedLayout = RowLayout | SummaryLayout


@dataclasses.dataclass(frozen=True)
class SummaryColumns(GroupColumns):
    """Groups in a `SummaryLayout`."""

    form: SummaryLayout
    # How many `by` columns make the key of a group.
    width: int
    keys: Keys
    tables: Tables

    @property
    def stored_kind(self) -> str:
        return self.form.kind

    @property
    def column_names(self) -> dict[str, list[str]]:
        return {name: [*table.numbers, *table.keys] for name, table in self.tables.items()}

    @classmethod
    def combined(cls, pieces: Sequence[Self]) -> Self:
        """Merge pieces that have the same columns, leaving out the groups that need sketches."""
        first, members = pieces[0], Keys.concat([piece.keys for piece in pieces])
        codes, firsts = factorize(members.hashes)
        order, edges = sort_by_code(codes, len(firsts))
        tables = {}
        for name in first.tables:
            table = Table.concat([piece.tables[name] for piece in pieces]).take_groups(order)
            tables[name] = table._replace(starts=table.starts[edges])
        merged = first.form.combine(tables)
        whole = cls(first.form, first.width, members.take(firsts), merged.tables)
        return (
            whole.take(np.flatnonzero(~merged.needs_sketch)) if merged.needs_sketch.any() else whole
        )

    def take(self, groups: Array) -> Self:
        tables = {name: table.take_groups(groups) for name, table in self.tables.items()}
        return dataclasses.replace(self, keys=self.keys.take(groups), tables=tables)

    def select_groups(self, chosen: GroupFilter) -> Self:
        return self.take(np.flatnonzero(chosen(self.keys.hashes)))

    def finish_groups(self, question: Any) -> FinishedGroups:
        form: SummaryLayout = question.choose_saved_layout()

        def sketch(group: int) -> Sketch:
            return form.build_sketch({name: t.take_group(group) for name, t in self.tables.items()})

        doubtful = np.zeros(len(self.keys), bool)
        return FinishedGroups(
            self.keys, self.width, doubtful, sketch, lambda: form.answer(self.tables)
        )

    def list_draws(self) -> tuple[Array, Array] | None:
        return self.form.list_draws(self.tables)

    def reduce_for_saving(self, question: Any) -> Iterator[Self]:
        yield self.take(order_groups(self.keys))

    def to_stored(self, question: Any) -> dict[str, Any]:
        tables = {
            name: {
                "sizes": np.diff(table.starts),
                "numbers": list(table.numbers.items()),
                "keys": [(column, encode_column(keys)) for column, keys in table.keys.items()],
            }
            for name, table in self.tables.items()
        }
        return {"groups": encode_column(self.keys), "tables": tables}

    @classmethod
    def from_stored(cls, tree: dict[str, Any], width: int, question: Any) -> Self:
        form: SummaryLayout = question.choose_saved_layout()
        first = next(iter(tree["tables"].values()))
        keys, _ = decode_groups(tree["groups"], first["sizes"], width, least=0)
        tables = {name: _restore_table(t, len(keys)) for name, t in tree["tables"].items()}
        form.validate(tables)
        return cls(form, width, keys, tables)


def _restore_table(tree: dict[str, Any], groups: int) -> Table:
    sizes = read_array(tree["sizes"], np.int64, groups)
    require(((sizes >= 0) & (sizes < 2**31)).all(), "a group's size is impossible")
    count, numbers = int(sizes.sum()), {str(name): column for name, column in tree["numbers"]}
    for column in numbers.values():
        require(isinstance(column, np.ndarray) and len(column) == count, "a column is cut")
        require(np.isfinite(column).all(), "a number is not finite")
    keys = {str(name): decode_column(column, count) for name, column in tree["keys"]}
    return Table(sizes_to_starts(sizes), numbers, keys)

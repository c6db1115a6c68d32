"""The state of many groups in columns, on which kernels work without any Python for each group.

A `ColumnarBlock` keeps its small groups together in a `GroupedState`, which is one of these:

- `GroupedCountState`, the counters of a `FrequentItems` for each group;
- `GroupedChangeState`, the same for two windows that are compared;
- `GroupedRowState`, in `_grouped_rows.py`, the rows themselves.

Each can also be written to a saved file, as can `SummaryColumns`. `GroupColumns` is the base of all
four.

The groups of a state are numbered from 0, and `by_count` is the number of `by` columns. A state is
serialized in two ways. Its *tree* is for a shuffle or an engine's state. Its *stored* form is for a
saved file, and is validated when it is read. An *entry* of such a file holds many groups.
"""

import abc
import dataclasses
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import numpy as np

from beam_sketch.core._errors import WeightOverflowError
from beam_sketch.core._format import (
    decode_column,
    decode_groups,
    encode_column,
    order_by_hash,
    order_groups,
    read_array,
    require,
)
from beam_sketch.core._hashing import canonicalize
from beam_sketch.core._kernel import Array
from beam_sketch.core._keys import Keys
from beam_sketch.core._lookup import factorize, sort_by_code
from beam_sketch.core._results import ResultTable, Selection
from beam_sketch.core._runs import select_runs, sizes_to_starts
from beam_sketch.core._sketch import Sketch
from beam_sketch.plan.rows._groups import encode_group_key, is_among_groups
from beam_sketch.plan.rows._rows import RequiredColumns, Rows
from beam_sketch.plan.state._blocks import (
    Block,
    BlockQuestion,
    GroupFilter,
    SketchBlock,
    map_groups,
)
from beam_sketch.plan.state._passes import MultiPassQuestion
from beam_sketch.plan.state._saved_layouts import (
    MergeableLayout,
    SavedLayout,
    SummaryLayout,
    Table,
    Tables,
)
from beam_sketch.sketches.frequent import GroupedChanges, GroupedItems

# The class of each kind of grouped state, by the name that it is stored under.
GROUPED_STATE_KINDS: dict[str, type["GroupedState"]] = {}
# A grouped state that has more pieces than this joins them, however small they are.
MAX_PIECES = 64


class GroupedQuestion(MultiPassQuestion, Protocol):
    """What answering and saving groups in columns need of a `Question`."""

    required_columns: RequiredColumns
    can_answer_small_groups: bool
    prepared_integers: tuple[str, ...]

    def answer_small_groups(self, rows: Rows, starts: Array) -> ResultTable: ...

    def choose_saved_layout(self) -> SavedLayout | None: ...

    def values_to_store(self, rows: Rows, starts: Array) -> Mapping[str, Array]: ...


class FinishedGroups(NamedTuple):
    """Groups that take no more rows, ready to be answered. A group's number is its index."""

    # The `by` values of each group, as one key.
    keys: Keys
    # How many `by` columns make a key.
    by_count: int
    # A mask of the groups whose weights may be too heavy for a sketch.
    may_overflow: Array
    # Returns the sketch of the group with this number, or raises why it has none.
    build_sketch: Callable[[int], Sketch]
    # Returns the results of all the groups.
    answer: Callable[[], ResultTable]

    @property
    def by(self) -> tuple[Keys, ...]:
        """The `by` columns."""
        return (self.keys,) if self.by_count == 1 else self.keys.split(self.by_count)

    def read_values(self, numbers: Sequence[int]) -> list[tuple[Any, ...]]:
        """Return the `by` values of the groups with these numbers."""
        return _read_group_values(self.keys, self.by_count, numbers)


class GroupColumns(abc.ABC):
    """Many groups in columns, as a job ends with them or as a saved file holds them."""

    @property
    @abc.abstractmethod
    def stored_kind(self) -> str:
        """The name of their layout in a file."""

    @abc.abstractmethod
    def select_groups(self, group_filter: GroupFilter) -> Self: ...

    @abc.abstractmethod
    def finish_groups(self, question: GroupedQuestion) -> FinishedGroups:
        """Return the groups, ready to be answered. A job's state must have had its last compact."""

    @abc.abstractmethod
    def reduce_for_saving(self, question: GroupedQuestion) -> Iterator["GroupColumns"]:
        """Yield the groups, reduced to what their sketches would keep, as entries of a file.

        A group that is in none of the entries has to be saved as a sketch.
        """

    @abc.abstractmethod
    def to_stored(self, question: GroupedQuestion) -> dict[str, Any]:
        """Return what a file stores of an entry from `reduce_for_saving`, in the stored format."""

    @classmethod
    @abc.abstractmethod
    def from_stored(cls, tree: dict[str, Any], by_count: int, question: GroupedQuestion) -> Self:
        """Validate and read what `to_stored` gave, for groups of `by_count` columns."""

    def list_draws(self) -> tuple[Array, Array] | None:
        """Return each row's group and the source of its random number, if rows draw any.

        The two arrays are equally long. A sampler's rows each draw a random number, from their id.
        Two samples that share a draw are not independent, so `saved/_merging.py` looks for those.
        None says that no rows draw.
        """
        return None


class GroupedState(GroupColumns):
    """The groups that a running job keeps in columns.

    A state never changes, so blocks can share it. It is a list of pieces: a merge only collects
    them, and they are combined when enough have piled up.
    """

    kind: ClassVar[str]

    def __init_subclass__(cls, kind: str) -> None:
        cls.kind = kind
        GROUPED_STATE_KINDS[kind] = cls

    @property
    def stored_kind(self) -> str:
        return self.kind

    @abc.abstractmethod
    def concat(self, other: Self) -> Self:
        """Return a state that has the pieces of both."""

    @abc.abstractmethod
    def compact(
        self, question: BlockQuestion, final: bool, sketched_groups: Collection[str]
    ) -> tuple[Self, Mapping[str, Sketch]]:
        """Return the state that stays in columns, and sketches of the groups that leave it.

        `sketched_groups` are the keys of the groups that have a sketch in the block already.

        With `final`, the work is done now, and no group keeps both a sketch and state in columns.
        Without it, the state may put the work off.
        """

    @abc.abstractmethod
    def to_tree(self) -> Any: ...

    @classmethod
    @abc.abstractmethod
    def from_tree(cls, tree: Any) -> Self: ...


class ColumnarBlock(Block, kind="columnar"):
    """A block that has most groups in columns, and a sketch for each that has outgrown them."""

    def __init__(
        self, grouped_state: GroupedState, large_groups: SketchBlock | None = None
    ) -> None:
        self.grouped_state = grouped_state
        self._large_groups = SketchBlock() if large_groups is None else large_groups

    def __len__(self) -> int:
        return 1 + len(self._large_groups)

    def merge(self, other: Self) -> Self:
        self._large_groups.merge(other._large_groups)
        self.grouped_state = self.grouped_state.concat(other.grouped_state)
        return self

    def copy(self) -> Self:
        return type(self)(self.grouped_state, self._large_groups.copy())

    def get_sketches(self) -> Mapping[str, Sketch]:
        return self._large_groups.get_sketches()

    def select_groups(self, group_filter: GroupFilter) -> Self:
        return type(self)(
            self.grouped_state.select_groups(group_filter),
            self._large_groups.select_groups(group_filter),
        )

    def with_sketches(self, sketches: Iterable[tuple[str, Sketch]]) -> Block:
        return ColumnarBlock(self.grouped_state, SketchBlock(sketches))

    def compact(self, question: BlockQuestion, final: bool = False) -> Self:
        state, new_sketches = self.grouped_state.compact(question, final, self.get_sketches())
        self._large_groups.merge(SketchBlock(new_sketches.items()))
        self.grouped_state = state
        return self

    def to_tree(self) -> Any:
        return [self.grouped_state.kind, self.grouped_state.to_tree(), self._large_groups.to_tree()]

    @classmethod
    def from_tree(cls, tree: Any) -> Self:
        kind, state, large_groups = tree
        return cls(GROUPED_STATE_KINDS[kind].from_tree(state), SketchBlock.from_tree(large_groups))


def sketch_groups(
    keys: Keys, by_count: int, mask: Array, build_sketch: Callable[[int], Sketch]
) -> dict[str, Sketch]:
    """Return a sketch for each group in a mask, by its key. `build_sketch` takes its number."""
    numbers = np.flatnonzero(mask).tolist()
    group_keys = map(encode_group_key, _read_group_values(keys, by_count, numbers))
    return map_groups(build_sketch, zip(group_keys, numbers, strict=True))


def _read_group_values(keys: Keys, by_count: int, numbers: Sequence[int]) -> list[tuple[Any, ...]]:
    """Return a tuple of `by` values for each of the groups with these numbers."""
    if not len(numbers):
        return []
    values = map(canonicalize, keys.values(np.array(numbers, np.int64)))
    return list(values) if by_count > 1 else [(value,) for value in values]


# Later pieces wait until they have half as many counters as the first, so that each counter is
# combined only a few times. A small first piece lets more wait. With n counters in the first, the
# limit is max(n / 2, min(3 n + 4,096, 250,000)), whose numbers are tuning choices.
_MIN_WAITING_COUNTERS = 4096
_MAX_WAITING_COUNTERS_IF_SMALL = 250_000


@dataclasses.dataclass(frozen=True)
class GroupedCountState(GroupedState, kind="counts"):
    """The frequent items of each group: exact counters while they are few, and pruned beyond."""

    by_count: int
    pieces: tuple[GroupedItems, ...]

    @classmethod
    def from_rows(cls, rows: Rows, required_columns: RequiredColumns, capacity: int) -> Self:
        items = rows.join_keys(required_columns.keys)
        weights = rows.get_weights(required_columns)
        counters = GroupedItems.from_rows(capacity, Keys.from_parts(rows.by), items, weights)
        return cls(len(rows.by), (counters,))

    def merge_pieces(self) -> GroupedItems:
        return GroupedItems.merge_all(self.pieces)

    def with_counters(self, counters: GroupedItems) -> Self:
        """Return a state whose only piece is `counters`."""
        return type(self)(self.by_count, (counters,))

    def concat(self, other: Self) -> Self:
        """Collect the pieces of both, and combine them if the later ones are large or many."""
        pieces = self.pieces + other.pieces
        first, *waiting = pieces
        # A piece has one hash for each counter.
        first_size = len(first.hashes)
        limit_if_small = min(3 * first_size + _MIN_WAITING_COUNTERS, _MAX_WAITING_COUNTERS_IF_SMALL)
        if sum(len(piece.hashes) for piece in waiting) > max(first_size // 2, limit_if_small):
            pieces = (GroupedItems.merge_all(pieces).compact(),)
        elif len(waiting) > MAX_PIECES:
            pieces = (first, GroupedItems.merge_all(waiting).compact())
        return type(self)(self.by_count, pieces)

    def compact(
        self, question: BlockQuestion, final: bool, sketched_groups: Collection[str]
    ) -> tuple[Self, Mapping[str, Sketch]]:
        """Give a sketch to each group that a later pass must recount. Exact counts need none."""
        if not final:
            return self, {}
        counters = self.merge_pieces()
        # `errors` has an entry for each group, which is 0 as long as its counts are exact.
        if not (question.later_passes and (sketched_groups or counters.errors.any())):
            return self.with_counters(counters), {}
        needs_recount = (counters.errors > 0) | is_among_groups(counters.groups, sketched_groups)
        groups = _finish_counters(counters, self.by_count, question.selection)
        sketches = sketch_groups(groups.keys, self.by_count, needs_recount, groups.build_sketch)
        return self.with_counters(counters.filter_groups(~needs_recount)), sketches

    def select_groups(self, group_filter: GroupFilter) -> Self:
        counters = self.merge_pieces()
        return self.with_counters(counters.filter_groups(group_filter(counters.groups.hashes)))

    def finish_groups(self, question: GroupedQuestion) -> FinishedGroups:
        return _finish_counters(self.merge_pieces(), self.by_count, question.selection)

    def to_tree(self) -> Any:
        return [self.by_count, self.merge_pieces().to_tree()]

    @classmethod
    def from_tree(cls, tree: Any) -> Self:
        by_count, counters = tree
        return cls(by_count, (GroupedItems.from_tree(counters),))

    def reduce_for_saving(self, question: GroupedQuestion) -> Iterator[Self]:
        yield self.sort()

    def sort(self) -> Self:
        """Return the groups and counters in an order that does not tell which row came first."""
        counters = self.merge_pieces()
        group_order = order_groups(counters.groups)
        entries, starts = select_runs(counters.starts, group_order)
        counter_order = order_by_hash(counters.starts, counters.hashes)[entries]
        sorted_counters = dataclasses.replace(
            counters,
            groups=counters.groups.take(group_order),
            totals=counters.totals[group_order],
            errors=counters.errors[group_order],
            starts=starts,
            items=counters.items.take(counter_order),
            hashes=counters.hashes[counter_order],
            lower=counters.lower[counter_order],
            unseen=counters.unseen[counter_order] if counters.errors.any() else counters.unseen,
        )
        return self.with_counters(sorted_counters)

    def to_stored(self, question: GroupedQuestion) -> dict[str, Any]:
        return self.merge_pieces().to_saved()

    @classmethod
    def from_stored(cls, tree: dict[str, Any], by_count: int, question: GroupedQuestion) -> Self:
        capacity = question.empty_sketch.parameters["capacity"]
        return cls(by_count, (GroupedItems.from_saved(tree, by_count, capacity),))


@dataclasses.dataclass(frozen=True)
class GroupedChangeState(GroupedState, kind="changes"):
    """The counters of each group in a window, and in the window before it."""

    before: GroupedCountState
    after: GroupedCountState

    @classmethod
    def from_windows(
        cls, before: GroupedCountState | None, after: GroupedCountState | None
    ) -> Self:
        """Pair the states of two windows. One of them may be None, for a window without rows."""
        present = before or after
        assert present is not None
        piece = present.pieces[0]
        no_groups = present.with_counters(piece.filter_groups(np.zeros(len(piece.totals), bool)))
        return cls(before or no_groups, after or no_groups)

    def concat(self, other: Self) -> Self:
        return type(self)(self.before.concat(other.before), self.after.concat(other.after))

    def compact(
        self, question: BlockQuestion, final: bool, sketched_groups: Collection[str]
    ) -> tuple[Self, Mapping[str, Sketch]]:
        """Change nothing, as both windows are finished before they are paired."""
        return self, {}

    def select_groups(self, group_filter: GroupFilter) -> Self:
        return type(self)(
            self.before.select_groups(group_filter), self.after.select_groups(group_filter)
        )

    def finish_groups(self, question: GroupedQuestion) -> FinishedGroups:
        changes = GroupedChanges(self.before.merge_pieces(), self.after.merge_pieces())
        return _finish_counters(changes, self.before.by_count, question.selection)

    def to_tree(self) -> Any:
        return [self.before.to_tree(), self.after.to_tree()]

    @classmethod
    def from_tree(cls, tree: Any) -> Self:
        before, after = tree
        return cls(GroupedCountState.from_tree(before), GroupedCountState.from_tree(after))

    def reduce_for_saving(self, question: GroupedQuestion) -> Iterator[Self]:
        yield type(self)(self.before.sort(), self.after.sort())

    def to_stored(self, question: GroupedQuestion) -> dict[str, Any]:
        return {"before": self.before.to_stored(question), "after": self.after.to_stored(question)}

    @classmethod
    def from_stored(cls, tree: dict[str, Any], by_count: int, question: GroupedQuestion) -> Self:
        before = GroupedCountState.from_stored(tree["before"], by_count, question)
        after = GroupedCountState.from_stored(tree["after"], by_count, question)
        return cls(before, after)


def _finish_counters(
    counters: GroupedItems | GroupedChanges, by_count: int, selection: Selection
) -> FinishedGroups:
    """Make counters ready to be answered. A group whose total overflowed gets only an error."""
    overflowed = counters.overflowed

    def build_sketch(group: int) -> Sketch:
        if overflowed[group]:
            raise WeightOverflowError(
                "the sum of the weights overflows its counter; "
                "scale them down or, if they are integers, pass them as floats"
            )
        return counters.to_sketch(group)

    def answer() -> ResultTable:
        return counters.list_results(selection).leave_unanswered(overflowed)

    return FinishedGroups(counters.groups, by_count, overflowed, build_sketch, answer)


@dataclasses.dataclass(frozen=True)
class SummaryColumns(GroupColumns):
    """Groups in a `SummaryLayout`. Only saved files hold these, and no running job does."""

    layout: SummaryLayout
    # How many `by` columns make the key of a group.
    by_count: int
    keys: Keys
    tables: Tables

    @property
    def stored_kind(self) -> str:
        return self.layout.kind

    @property
    def column_names(self) -> dict[str, list[str]]:
        return {name: [*table.numbers, *table.keys] for name, table in self.tables.items()}

    def can_combine_with(self, other: "SummaryColumns") -> bool:
        """Tell whether `combine` can merge the two, if they are of like questions."""
        is_mergeable = isinstance(self.layout, MergeableLayout) and self.layout.can_combine
        return is_mergeable and self.column_names == other.column_names

    @classmethod
    def combine(cls, pieces: Sequence[Self]) -> Self:
        """Merge the states of equal groups. A group that then needs a sketch is left out."""
        first = pieces[0]
        assert isinstance(first.layout, MergeableLayout)
        all_keys = Keys.concat([piece.keys for piece in pieces])
        # `order` puts equal groups side by side, and `group_starts` says where each begins in it.
        codes, first_indices = factorize(all_keys.hashes)
        order, group_starts = sort_by_code(codes, len(first_indices))
        tables = {}
        for name in first.tables:
            table = Table.concat([piece.tables[name] for piece in pieces]).take_groups(order)
            # Equal groups are now neighbours, so their runs become one.
            tables[name] = table._replace(starts=table.starts[group_starts])
        summaries = first.layout.combine(tables)
        merged = cls(first.layout, first.by_count, all_keys.take(first_indices), summaries.tables)
        if summaries.needs_sketch.any():
            return merged.take(np.flatnonzero(~summaries.needs_sketch))
        return merged

    def take(self, groups: Array) -> Self:
        """Return the groups with these numbers, in this order."""
        tables = {name: table.take_groups(groups) for name, table in self.tables.items()}
        return dataclasses.replace(self, keys=self.keys.take(groups), tables=tables)

    def select_groups(self, group_filter: GroupFilter) -> Self:
        return self.take(np.flatnonzero(group_filter(self.keys.hashes)))

    def finish_groups(self, question: GroupedQuestion) -> FinishedGroups:
        # Not `self.layout`, because a query may have changed what the question is to answer.
        layout = _choose_summary_layout(question)

        def build_sketch(group: int) -> Sketch:
            tables = {name: table.take_group(group) for name, table in self.tables.items()}
            return layout.build_sketch(tables)

        may_overflow = np.zeros(len(self.keys), bool)
        return FinishedGroups(
            self.keys, self.by_count, may_overflow, build_sketch, lambda: layout.answer(self.tables)
        )

    def list_draws(self) -> tuple[Array, Array] | None:
        return self.layout.list_draws(self.tables)

    def reduce_for_saving(self, question: GroupedQuestion) -> Iterator[Self]:
        yield self.take(order_groups(self.keys))

    def to_stored(self, question: GroupedQuestion) -> dict[str, Any]:
        tables = {name: _store_table(table) for name, table in self.tables.items()}
        return {"groups": encode_column(self.keys), "tables": tables}

    @classmethod
    def from_stored(cls, tree: dict[str, Any], by_count: int, question: GroupedQuestion) -> Self:
        layout = _choose_summary_layout(question)
        first_table = next(iter(tree["tables"].values()))
        keys, _ = decode_groups(tree["groups"], first_table["sizes"], by_count, least=0)
        tables = {name: _restore_table(table, len(keys)) for name, table in tree["tables"].items()}
        layout.validate(tables)
        return cls(layout, by_count, keys, tables)


def _choose_summary_layout(question: GroupedQuestion) -> SummaryLayout:
    """Return the layout of a question that is known to save summaries."""
    layout = question.choose_saved_layout()
    assert isinstance(layout, SummaryLayout)
    return layout


def _store_table(table: Table) -> dict[str, Any]:
    return {
        "sizes": np.diff(table.starts),
        "numbers": list(table.numbers.items()),
        "keys": [(name, encode_column(column)) for name, column in table.keys.items()],
    }


def _restore_table(tree: dict[str, Any], group_count: int) -> Table:
    """Validate and read what `_store_table` gave."""
    sizes = read_array(tree["sizes"], np.int64, group_count)
    # The upper limit is far above any real size, and keeps the sum from overflowing.
    require(((sizes >= 0) & (sizes < 2**31)).all(), "a group's size is impossible")
    entry_count = int(sizes.sum())
    numbers = {str(name): column for name, column in tree["numbers"]}
    for column in numbers.values():
        require(isinstance(column, np.ndarray) and len(column) == entry_count, "a column is cut")
        require(np.isfinite(column).all(), "a number is not finite")
    keys = {str(name): decode_column(column, entry_count) for name, column in tree["keys"]}
    return Table(sizes_to_starts(sizes), numbers, keys)

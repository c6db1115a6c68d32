"""The state of many groups in columns, on which kernels work without Python for each group.

Groups held as counters: exact ones while they are few, and a sketch's beyond that.
"""

import abc
import dataclasses
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from beam_sketch.core._errors import WeightOverflowError
from beam_sketch.core._format import order_by_hash, order_groups
from beam_sketch.core._hashing import canonicalize
from beam_sketch.core._kernel import Array
from beam_sketch.core._keys import Keys
from beam_sketch.core._results import GroupListing, Selection
from beam_sketch.core._runs import select_runs
from beam_sketch.core._sketch import Sketch
from beam_sketch.plan.rows._groups import encode_group_key, is_among_groups
from beam_sketch.plan.rows._rows import RequiredColumns, Rows
from beam_sketch.plan.state._blocks import Block, GroupFilter, SketchBlock, map_groups
from beam_sketch.sketches.frequent import GroupedChanges, GroupedItems

GROUPED_STATE_KINDS: dict[str, type["GroupedState"]] = {}


def read_group_values(groups: Keys, width: int, numbers: Sequence[int]) -> list[tuple[Any, ...]]:
    """The `by` values of some groups, whose keys are made of so many columns."""
    if not len(numbers):
        return []
    values = map(canonicalize, groups.values(np.array(numbers, np.int64)))
    return list(values if width > 1 else zip(values))


class FinishedGroups(NamedTuple):
    """Finished groups, known by their numbers."""

    keys: Keys
    # How many `by` columns make a key.
    width: int
    # Which may be too heavy to have a sketch.
    may_overflow: Array
    # Gives a group's sketch, or raises why it has none.
    build_sketch: Callable[[int], Sketch]
    # Gives their results.
    answer: Callable[[], GroupListing]

    @property
    def by(self) -> tuple[Keys, ...]:
        return (self.keys,) if self.width == 1 else self.keys.split(self.width)

    def read_values(self, numbers: Sequence[int]) -> list[tuple[Any, ...]]:
        return read_group_values(self.keys, self.width, numbers)


class GroupColumns(abc.ABC):
    """Finished groups in columns, as a job ends with them or as a file holds them."""

    @property
    @abc.abstractmethod
    def stored_kind(self) -> str:
        """The name of their form in a file."""

    @abc.abstractmethod
    def select_groups(self, chosen: GroupFilter) -> Self: ...

    @abc.abstractmethod
    def finish_groups(self, question: Any) -> FinishedGroups:
        """Once it is compacted for good."""

    @abc.abstractmethod
    def reduce_for_saving(self, question: Any) -> Iterator["GroupColumns"]:
        """Reduce the groups to what their sketches keep. Any that is left out needs its sketch."""

    @abc.abstractmethod
    def to_stored(self, question: Any) -> dict[str, Any]:
        """Of what `reduce_for_saving` gave. It is for a saved file, and so a part of the stored format."""

    @classmethod
    @abc.abstractmethod
    def from_stored(cls, tree: dict[str, Any], width: int, question: Any) -> Self:
        """Check what was stored, for groups of so many `by` columns."""

    def list_draws(self) -> tuple[Array, Array] | None:
        """If its rows drew random numbers: each one's group, and what it drew them from."""
        return None


class GroupedState(GroupColumns):
    """Pieces that never change. Merging only collects them, and they are combined when due."""

    kind: ClassVar[str]

    def __init_subclass__(cls, kind: str) -> None:
        cls.kind = kind
        GROUPED_STATE_KINDS[kind] = cls

    @property
    def stored_kind(self) -> str:
        return self.kind

    @abc.abstractmethod
    def concat(self, other: Self) -> Self: ...

    @abc.abstractmethod
    def compact(
        self, question: Any, final: bool, sketched: Collection[str]
    ) -> tuple[Self, Iterable[tuple[str, Sketch]]]:
        """What stays in columns, and sketches of what does not. `get_sketches` have one already."""

    @abc.abstractmethod
    def to_tree(self) -> Any: ...

    @classmethod
    @abc.abstractmethod
    def from_tree(cls, tree: Any) -> Self: ...


class ColumnarBlock(Block, kind="columnar"):
    """Most groups in columns, and a sketch each for those that have outgrown them."""

    def __init__(self, held: GroupedState, large: SketchBlock | None = None) -> None:
        self.grouped_state, self._large = held, SketchBlock() if large is None else large

    def __len__(self) -> int:
        return 1 + len(self._large)

    def merge(self, other: Self) -> Self:
        self._large.merge(other._large)
        self.grouped_state = self.grouped_state.concat(other.grouped_state)
        return self

    def copy(self) -> Self:
        return type(self)(self.grouped_state, self._large.copy())

    def get_sketches(self) -> Mapping[str, Sketch]:
        return self._large.get_sketches()

    def select_groups(self, chosen: GroupFilter) -> Self:
        return type(self)(
            self.grouped_state.select_groups(chosen), self._large.select_groups(chosen)
        )

    def with_sketches(self, sketches: Iterable[tuple[str, Sketch]]) -> Block:
        return ColumnarBlock(self.grouped_state, SketchBlock(sketches))

    def compact(self, question: Any, final: bool = False) -> Self:
        held, outgrown = self.grouped_state.compact(question, final, self.get_sketches())
        self._large.merge(SketchBlock(outgrown))
        self.grouped_state = held
        return self

    def to_tree(self) -> Any:
        return [self.grouped_state.kind, self.grouped_state.to_tree(), self._large.to_tree()]

    @classmethod
    def from_tree(cls, tree: Any) -> Self:
        kind, held, large = tree
        return cls(GROUPED_STATE_KINDS[kind].from_tree(held), SketchBlock.from_tree(large))


# Pieces wait until they add half to the first, so that each counter is combined a few times only.
# A small first piece lets three times itself wait, up to this many counters.
_SMALL_WAITING = 250_000
_MOST_PIECES = 64


@dataclasses.dataclass(frozen=True)
class GroupedCountState(GroupedState, kind="counts"):
    # How many `by` columns there are.
    width: int
    pieces: tuple[GroupedItems, ...]

    @classmethod
    def of(cls, rows: Rows, needs: RequiredColumns, capacity: int) -> Self:
        items, weights = rows.join_keys(needs.keys), rows.get_weights(needs)
        counted = GroupedItems.from_rows(capacity, Keys.from_parts(rows.by), items, weights)
        return cls(len(rows.by), (counted,))

    @property
    def whole(self) -> GroupedItems:
        return GroupedItems.merge_all(self.pieces)

    def concat(self, other: Self) -> Self:
        first, *rest = pieces = self.pieces + other.pieces
        held, waiting = len(first.hashes), sum(len(piece.hashes) for piece in rest)
        if waiting > max(held // 2, min(3 * held + 4096, _SMALL_WAITING)):
            pieces = (GroupedItems.merge_all(pieces).compact(),)
        elif len(rest) > _MOST_PIECES:
            pieces = first, GroupedItems.merge_all(rest).compact()
        return type(self)(self.width, pieces)

    def compact(
        self, question: Any, final: bool, sketched: Collection[str]
    ) -> tuple[Self, Iterable[tuple[str, Sketch]]]:
        """A group whose counts are exact has no need of a later pass."""
        if not final:
            return self, ()
        whole, outgrown = self.whole, {}
        if question.later_passes and (sketched or whole.errors.any()):
            leaves = (whole.errors > 0) | is_among_groups(whole.groups, sketched)
            groups = _groups(whole, self.width, question.selection)
            unsure = np.flatnonzero(leaves).tolist()
            keys = map(encode_group_key, groups.read_values(unsure))
            outgrown = map_groups(
                lambda _, n: groups.build_sketch(n), zip(keys, unsure, strict=True)
            )
            whole = whole.filter_groups(~leaves)
        return type(self)(self.width, (whole,)), outgrown.items()

    def select_groups(self, chosen: GroupFilter) -> Self:
        whole = self.whole
        return type(self)(self.width, (whole.filter_groups(chosen(whole.groups.hashes)),))

    def finish_groups(self, question: Any) -> FinishedGroups:
        return _groups(self.whole, self.width, question.selection)

    def to_tree(self) -> Any:
        return [self.width, self.whole.to_tree()]

    @classmethod
    def from_tree(cls, tree: Any) -> Self:
        return cls(tree[0], (GroupedItems.from_tree(tree[1]),))

    def reduce_for_saving(self, question: Any) -> Iterator[Self]:
        yield self.sort()

    def sort(self) -> Self:
        """Put groups and counters in an order that does not tell which row came first."""
        whole = self.whole
        groups = order_groups(whole.groups)
        counters, starts = select_runs(whole.starts, groups)
        counters = order_by_hash(whole.starts, whole.hashes)[counters]
        ordered = dataclasses.replace(
            whole,
            groups=whole.groups.take(groups),
            totals=whole.totals[groups],
            errors=whole.errors[groups],
            starts=starts,
            items=whole.items.take(counters),
            hashes=whole.hashes[counters],
            lower=whole.lower[counters],
            unseen=whole.unseen[counters] if whole.errors.any() else whole.unseen,
        )
        return type(self)(self.width, (ordered,))

    def to_stored(self, question: Any) -> dict[str, Any]:
        return self.whole.to_saved()

    @classmethod
    def from_stored(cls, tree: dict[str, Any], width: int, question: Any) -> Self:
        capacity = question.empty_sketch.parameters["capacity"]
        return cls(width, (GroupedItems.from_saved(tree, width, capacity),))


@dataclasses.dataclass(frozen=True)
class GroupedChangeState(GroupedState, kind="changes"):
    before: GroupedCountState
    after: GroupedCountState

    @classmethod
    def between(cls, before: GroupedCountState | None, after: GroupedCountState | None) -> Self:
        """One of them may be None."""
        known = before or after
        assert known is not None
        some = known.pieces[0]
        nothing = GroupedCountState(
            known.width, (some.filter_groups(np.zeros(len(some.totals), bool)),)
        )
        return cls(before or nothing, after or nothing)

    def concat(self, other: Self) -> Self:
        return type(self)(self.before.concat(other.before), self.after.concat(other.after))

    def compact(
        self, question: Any, final: bool, sketched: Collection[str]
    ) -> tuple[Self, Iterable[tuple[str, Sketch]]]:
        return self, ()

    def select_groups(self, chosen: GroupFilter) -> Self:
        return type(self)(self.before.select_groups(chosen), self.after.select_groups(chosen))

    def finish_groups(self, question: Any) -> FinishedGroups:
        changes = GroupedChanges(self.before.whole, self.after.whole)
        return _groups(changes, self.before.width, question.selection)

    def to_tree(self) -> Any:
        return [self.before.to_tree(), self.after.to_tree()]

    @classmethod
    def from_tree(cls, tree: Any) -> Self:
        return cls(*map(GroupedCountState.from_tree, tree))

    def reduce_for_saving(self, question: Any) -> Iterator[Self]:
        yield type(self)(self.before.sort(), self.after.sort())

    def to_stored(self, question: Any) -> dict[str, Any]:
        return {"before": self.before.to_stored(question), "after": self.after.to_stored(question)}

    @classmethod
    def from_stored(cls, tree: dict[str, Any], width: int, question: Any) -> Self:
        return cls(
            *(GroupedCountState.from_stored(tree[n], width, question) for n in ("before", "after"))
        )


def _groups(
    counted: GroupedItems | GroupedChanges, width: int, selection: Selection
) -> FinishedGroups:
    overflowed = counted.overflowed

    def sketch(group: int) -> Sketch:
        if overflowed[group]:
            raise WeightOverflowError(
                "the sum of the weights overflows its counter; "
                "scale them down or, if they are integers, pass them as floats"
            )
        return counted.to_sketch(group)

    def listing() -> GroupListing:
        return counted.list_results(selection).leave_unanswered(overflowed)

    return FinishedGroups(counted.groups, width, overflowed, sketch, listing)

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
from beam_sketch.core._hashing import canonical
from beam_sketch.core._kernel import Array
from beam_sketch.core._keys import Keys
from beam_sketch.core._listing import GroupListing, Selection
from beam_sketch.core._runs import entries_of
from beam_sketch.core._sketch import Sketch
from beam_sketch.plan.rows._groups import among, group_key
from beam_sketch.plan.rows._rows import Needs, Rows
from beam_sketch.plan.state._blocks import Block, Choice, SketchBlock, each_group
from beam_sketch.sketches.frequent import GroupedChanges, GroupedItems

HELD_KINDS: dict[str, type["Held"]] = {}


def values_of(groups: Keys, width: int, numbers: Sequence[int]) -> list[tuple[Any, ...]]:
    """The `by` values of some groups, whose keys are made of so many columns."""
    if not len(numbers):
        return []
    values = map(canonical, groups.values(np.array(numbers, np.int64)))
    return list(values if width > 1 else zip(values))


class Groups(NamedTuple):
    """Finished groups, known by their numbers."""

    keys: Keys
    # How many `by` columns make a key.
    width: int
    # Which may be too heavy to have a sketch.
    doubtful: Array
    # Gives a group's sketch, or raises why it has none.
    sketch: Callable[[int], Sketch]
    # Gives their results.
    listing: Callable[[], GroupListing]

    @property
    def by(self) -> tuple[Keys, ...]:
        return (self.keys,) if self.width == 1 else self.keys.split(self.width)

    def values(self, numbers: Sequence[int]) -> list[tuple[Any, ...]]:
        return values_of(self.keys, self.width, numbers)


class GroupColumns(abc.ABC):
    """Finished groups in columns, as a job ends with them or as a file holds them."""

    @property
    @abc.abstractmethod
    def stored_kind(self) -> str:
        """The name of their form in a file."""

    @abc.abstractmethod
    def only(self, chosen: Choice) -> Self: ...

    @abc.abstractmethod
    def groups(self, question: Any) -> Groups:
        """Once it is compacted for good."""

    @abc.abstractmethod
    def storable(self, question: Any) -> Iterator["GroupColumns"]:
        """Reduce the groups to what their sketches keep. Any that is left out needs its sketch."""

    @abc.abstractmethod
    def stored(self, question: Any) -> dict[str, Any]:
        """Of what `storable` gave. It is for a saved file, and so a part of the stored format."""

    @classmethod
    @abc.abstractmethod
    def restored(cls, tree: dict[str, Any], width: int, question: Any) -> Self:
        """Check what was stored, for groups of so many `by` columns."""

    def marks(self) -> tuple[Array, Array] | None:
        """If its rows drew random numbers: each one's group, and what it drew them from."""
        return None


class Held(GroupColumns):
    """Pieces that never change. Merging only collects them, and they are combined when due."""

    kind: ClassVar[str]

    def __init_subclass__(cls, kind: str) -> None:
        cls.kind = kind
        HELD_KINDS[kind] = cls

    @property
    def stored_kind(self) -> str:
        return self.kind

    @abc.abstractmethod
    def plus(self, other: Self) -> Self: ...

    @abc.abstractmethod
    def compacted(
        self, question: Any, final: bool, sketched: Collection[str]
    ) -> tuple[Self, Iterable[tuple[str, Sketch]]]:
        """What stays in columns, and sketches of what does not. `sketched` have one already."""

    @abc.abstractmethod
    def to_tree(self) -> Any: ...

    @classmethod
    @abc.abstractmethod
    def from_tree(cls, tree: Any) -> Self: ...


class ColumnarBlock(Block, kind="columnar"):
    """Most groups in columns, and a sketch each for those that have outgrown them."""

    def __init__(self, held: Held, large: SketchBlock | None = None) -> None:
        self.held, self._large = held, SketchBlock() if large is None else large

    def __len__(self) -> int:
        return 1 + len(self._large)

    def merge(self, other: Self) -> Self:
        self._large.merge(other._large)
        self.held = self.held.plus(other.held)
        return self

    def copy(self) -> Self:
        return type(self)(self.held, self._large.copy())

    def sketched(self) -> Mapping[str, Sketch]:
        return self._large.sketched()

    def only(self, chosen: Choice) -> Self:
        return type(self)(self.held.only(chosen), self._large.only(chosen))

    def resketched(self, sketches: Iterable[tuple[str, Sketch]]) -> Block:
        return ColumnarBlock(self.held, SketchBlock(sketches))

    def compacted(self, question: Any, final: bool = False) -> Self:
        held, outgrown = self.held.compacted(question, final, self.sketched())
        self._large.merge(SketchBlock(outgrown))
        self.held = held
        return self

    def to_tree(self) -> Any:
        return [self.held.kind, self.held.to_tree(), self._large.to_tree()]

    @classmethod
    def from_tree(cls, tree: Any) -> Self:
        kind, held, large = tree
        return cls(HELD_KINDS[kind].from_tree(held), SketchBlock.from_tree(large))


# Pieces wait until they add half to the first, so that each counter is combined a few times only.
# A small first piece lets three times itself wait, up to this many counters.
_SMALL_WAITING = 250_000
_MOST_PIECES = 64


@dataclasses.dataclass(frozen=True)
class HeldCounts(Held, kind="counts"):
    # How many `by` columns there are.
    width: int
    pieces: tuple[GroupedItems, ...]

    @classmethod
    def of(cls, rows: Rows, needs: Needs, capacity: int) -> Self:
        items, weights = rows.key(needs.keys), rows.weights(needs)
        counted = GroupedItems.of_rows(capacity, Keys.joint(rows.by), items, weights)
        return cls(len(rows.by), (counted,))

    @property
    def whole(self) -> GroupedItems:
        return GroupedItems.merged(self.pieces)

    def plus(self, other: Self) -> Self:
        first, *rest = pieces = self.pieces + other.pieces
        held, waiting = len(first.hashes), sum(len(piece.hashes) for piece in rest)
        if waiting > max(held // 2, min(3 * held + 4096, _SMALL_WAITING)):
            pieces = (GroupedItems.merged(pieces).compact(),)
        elif len(rest) > _MOST_PIECES:
            pieces = first, GroupedItems.merged(rest).compact()
        return type(self)(self.width, pieces)

    def compacted(
        self, question: Any, final: bool, sketched: Collection[str]
    ) -> tuple[Self, Iterable[tuple[str, Sketch]]]:
        """A group whose counts are exact has no need of a later pass."""
        if not final:
            return self, ()
        whole, outgrown = self.whole, {}
        if question.later_passes and (sketched or whole.errors.any()):
            leaves = (whole.errors > 0) | among(whole.groups, sketched)
            groups = _groups(whole, self.width, question.selection)
            unsure = np.flatnonzero(leaves).tolist()
            keys = map(group_key, groups.values(unsure))
            outgrown = each_group(lambda _, n: groups.sketch(n), zip(keys, unsure, strict=True))
            whole = whole.only(~leaves)
        return type(self)(self.width, (whole,)), outgrown.items()

    def only(self, chosen: Choice) -> Self:
        whole = self.whole
        return type(self)(self.width, (whole.only(chosen(whole.groups.hashes)),))

    def groups(self, question: Any) -> Groups:
        return _groups(self.whole, self.width, question.selection)

    def to_tree(self) -> Any:
        return [self.width, self.whole.to_tree()]

    @classmethod
    def from_tree(cls, tree: Any) -> Self:
        return cls(tree[0], (GroupedItems.from_tree(tree[1]),))

    def storable(self, question: Any) -> Iterator[Self]:
        yield self.sort()

    def sort(self) -> Self:
        """Put groups and counters in an order that does not tell which row came first."""
        whole = self.whole
        groups = order_groups(whole.groups)
        counters, starts = entries_of(whole.starts, groups)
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

    def stored(self, question: Any) -> dict[str, Any]:
        return self.whole.stored()

    @classmethod
    def restored(cls, tree: dict[str, Any], width: int, question: Any) -> Self:
        capacity = question.empty.parameters["capacity"]
        return cls(width, (GroupedItems.restored(tree, width, capacity),))


@dataclasses.dataclass(frozen=True)
class HeldChanges(Held, kind="changes"):
    before: HeldCounts
    after: HeldCounts

    @classmethod
    def between(cls, before: HeldCounts | None, after: HeldCounts | None) -> Self:
        """One of them may be None."""
        known = before or after
        assert known is not None
        some = known.pieces[0]
        nothing = HeldCounts(known.width, (some.only(np.zeros(len(some.totals), bool)),))
        return cls(before or nothing, after or nothing)

    def plus(self, other: Self) -> Self:
        return type(self)(self.before.plus(other.before), self.after.plus(other.after))

    def compacted(
        self, question: Any, final: bool, sketched: Collection[str]
    ) -> tuple[Self, Iterable[tuple[str, Sketch]]]:
        return self, ()

    def only(self, chosen: Choice) -> Self:
        return type(self)(self.before.only(chosen), self.after.only(chosen))

    def groups(self, question: Any) -> Groups:
        changes = GroupedChanges(self.before.whole, self.after.whole)
        return _groups(changes, self.before.width, question.selection)

    def to_tree(self) -> Any:
        return [self.before.to_tree(), self.after.to_tree()]

    @classmethod
    def from_tree(cls, tree: Any) -> Self:
        return cls(*map(HeldCounts.from_tree, tree))

    def storable(self, question: Any) -> Iterator[Self]:
        yield type(self)(self.before.sort(), self.after.sort())

    def stored(self, question: Any) -> dict[str, Any]:
        return {"before": self.before.stored(question), "after": self.after.stored(question)}

    @classmethod
    def restored(cls, tree: dict[str, Any], width: int, question: Any) -> Self:
        return cls(*(HeldCounts.restored(tree[n], width, question) for n in ("before", "after")))


def _groups(counted: GroupedItems | GroupedChanges, width: int, selection: Selection) -> Groups:
    overflowed = counted.overflowed

    def sketch(group: int) -> Sketch:
        if overflowed[group]:
            raise WeightOverflowError(
                "the sum of the weights overflows its counter; "
                "scale them down or, if they are integers, pass them as floats"
            )
        return counted.sketch(group)

    def listing() -> GroupListing:
        return counted.listing(selection).without(overflowed)

    return Groups(counted.groups, width, overflowed, sketch, listing)

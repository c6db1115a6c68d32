"""Groups held as counters: exact ones while they are few, and a sketch's beyond that."""

import dataclasses
from collections.abc import Collection, Iterable, Iterator
from typing import Any, Self

import numpy as np

from beam_sketch.core._errors import WeightOverflowError
from beam_sketch.core._keys import Keys
from beam_sketch.core._listing import GroupListing, Selection
from beam_sketch.core._runs import entries_of
from beam_sketch.core._sketch import Sketch
from beam_sketch.core.stored._order import order_by_hash, order_groups
from beam_sketch.plan.rows._groups import among, group_key
from beam_sketch.plan.rows._rows import Needs, Rows
from beam_sketch.plan.state._blocks import Choice
from beam_sketch.plan.state._held import Groups, Held
from beam_sketch.plan.state._losing import each_group
from beam_sketch.sketches.frequent import GroupedChanges, GroupedItems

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

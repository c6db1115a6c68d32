"""The state of many groups in columns, on which kernels work without Python for each group."""

import abc
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from beam_sketch.core._hashing import canonical
from beam_sketch.core._kernel import Array
from beam_sketch.core._keys import Keys
from beam_sketch.core._listing import GroupListing
from beam_sketch.core._sketch import Sketch
from beam_sketch.plan.state._blocks import Block, Choice, SketchBlock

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

"""Blocks: what engines move, merge and keep, without knowing what is in them.

Letting one group fail while the others of its block go on.
"""

import abc
import contextlib
import contextvars
from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import compress
from typing import Any, ClassVar, Self, TypeVar

import numpy as np

from beam_sketch.core._errors import SketchError
from beam_sketch.core._format import pack, unpack
from beam_sketch.core._kernel import Array
from beam_sketch.core._sketch import Sketch
from beam_sketch.plan.rows._groups import group_hashes
from beam_sketch.sketches._catalog import from_bytes

_Given = TypeVar("_Given")
_Made = TypeVar("_Made")
_LOST = contextvars.ContextVar[dict[str, str] | None]("lost", default=None)


@contextlib.contextmanager
def losing(lost: dict[str, str]) -> Iterator[None]:
    """Within this, a group that fails is put in `lost` with the cause. Elsewhere it raises."""
    token = _LOST.set(lost)
    try:
        yield
    finally:
        _LOST.reset(token)


@contextlib.contextmanager
def for_group(group: str) -> Iterator[None]:
    """Marks work whose failure is that of one group."""
    try:
        yield
    except SketchError as error:
        if (lost := _LOST.get()) is None:
            raise
        lost.setdefault(group, str(error))


def each_group(
    work: Callable[[str, _Given], _Made], groups: Iterable[tuple[str, _Given]]
) -> dict[str, _Made]:
    """What `work` makes for each group that does not fail."""
    made = {}
    for group, given in groups:
        with for_group(group):
            made[group] = work(group, given)
    return made


BLOCK_KINDS: dict[str, type["Block"]] = {}
# From the hashes of some groups to a flag for each.
Choice = Callable[[Array], Array]


class Block(abc.ABC):
    """The partial state of many groups of one tile or window."""

    _kind: ClassVar[str]

    def __init_subclass__(cls, kind: str) -> None:
        cls._kind = kind
        BLOCK_KINDS[kind] = cls

    @abc.abstractmethod
    def __len__(self) -> int:
        """How many separate parts its rows were split into, each at some cost in Python."""

    @abc.abstractmethod
    def merge(self, other: Self) -> Self:
        """Take in the groups of `other`, which stays as it is, and return this block."""

    @abc.abstractmethod
    def copy(self) -> Self: ...

    @abc.abstractmethod
    def sketched(self) -> Mapping[str, Sketch]:
        """The groups that have a sketch of their own, by key. Later passes see only these."""

    @abc.abstractmethod
    def only(self, chosen: Choice) -> Self:
        """Some of its groups, whose state it shares with this block."""

    def resketched(self, sketches: Iterable[tuple[str, Sketch]]) -> "Block":
        """With others in place of those sketches."""
        return SketchBlock(sketches)

    def compacted(self, question: Any, final: bool = False) -> Self:
        """Sketch the groups that have outgrown their columns, as is due now and then after a merge.

        Before a later pass it is `final`, and leaves each group in one form or the other.
        """
        return self

    @abc.abstractmethod
    def to_tree(self) -> Any:
        """In a form that `pack` stores."""

    @classmethod
    @abc.abstractmethod
    def from_tree(cls, tree: Any) -> Self: ...

    def to_bytes(self) -> bytes:
        """For a shuffle or an engine's state. This is not the stored format."""
        return pack([self._kind, self.to_tree()])


class SketchBlock(Block, kind="sketches"):
    """The default block, which holds a sketch for each group."""

    def __init__(self, sketches: Iterable[tuple[str, Sketch]] = ()) -> None:
        self._sketches = dict(sketches)

    def __len__(self) -> int:
        return len(self._sketches)

    def merge(self, other: Self) -> Self:
        for group, sketch in other._sketches.items():
            if group in self._sketches:
                with for_group(group):
                    self._sketches[group].merge(sketch)
            else:
                self._sketches[group] = sketch.copy()
        return self

    def copy(self) -> Self:
        return type(self)().merge(self)

    def sketched(self) -> Mapping[str, Sketch]:
        return self._sketches

    def only(self, chosen: Choice) -> Self:
        return type(self)(compress(self._sketches.items(), chosen(group_hashes(self._sketches))))

    def to_tree(self) -> Any:
        stored = (sketch.to_bytes() for sketch in self._sketches.values())
        return [list(self._sketches), [np.frombuffer(data, np.uint8) for data in stored]]

    @classmethod
    def from_tree(cls, tree: Any) -> Self:
        groups, stored = tree
        return cls(zip(groups, (from_bytes(data.data) for data in stored), strict=True))


def block_from_bytes(data: bytes | memoryview) -> Block:
    kind, tree = unpack(data, arrow=True)
    return BLOCK_KINDS[kind].from_tree(tree)


def merged(blocks: Iterable[Block], question: Any = None) -> Block | None:
    """All blocks in one, which is the first of them. Those of a first pass need their question."""
    total = None
    for block in blocks:
        total = block if total is None else total.merge(block).compacted(question)
    return total

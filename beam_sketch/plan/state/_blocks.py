"""Blocks: what engines move, merge and keep, without knowing what is in them.

Letting one group fail while the others of its block go on.

On a stream with an error output, no step may raise: the runner would retry it for ever.

Single rows are screened as they arrive. What only rows together can cause, such as a sum that
overflows, travels on in place of the group's block and leaves by the error output.
"""

import abc
import contextlib
import contextvars
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import compress
from typing import Any, ClassVar, Self, TypeVar

import numpy as np

from beam_sketch.core._errors import SketchError
from beam_sketch.core._format import pack, unpack
from beam_sketch.core._kernel import Array
from beam_sketch.core._sketch import Sketch
from beam_sketch.plan.rows._groups import hash_group_keys, parse_group_values
from beam_sketch.plan.rows._invalid_rows import describe_shape_mismatch
from beam_sketch.plan.rows._rows import Rows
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
def catch_group_failure(group: str) -> Iterator[None]:
    """Marks work whose failure is that of one group."""
    try:
        yield
    except SketchError as error:
        if (lost := _LOST.get()) is None:
            raise
        lost.setdefault(group, str(error))


def map_groups(
    work: Callable[[str, _Given], _Made], groups: Iterable[tuple[str, _Given]]
) -> dict[str, _Made]:
    """What `work` makes for each group that does not fail."""
    made = {}
    for group, given in groups:
        with catch_group_failure(group):
            made[group] = work(group, given)
    return made


BLOCK_KINDS: dict[str, type["Block"]] = {}
# From the hashes of some groups to a flag for each.
GroupFilter = Callable[[Array], Array]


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
    def get_sketches(self) -> Mapping[str, Sketch]:
        """The groups that have a sketch of their own, by key. Later passes see only these."""

    @abc.abstractmethod
    def select_groups(self, chosen: GroupFilter) -> Self:
        """Some of its groups, whose state it shares with this block."""

    def with_sketches(self, sketches: Iterable[tuple[str, Sketch]]) -> "Block":
        """With others in place of those sketches."""
        return SketchBlock(sketches)

    def compact(self, question: Any, final: bool = False) -> Self:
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
                with catch_group_failure(group):
                    self._sketches[group].merge(sketch)
            else:
                self._sketches[group] = sketch.copy()
        return self

    def copy(self) -> Self:
        return type(self)().merge(self)

    def get_sketches(self) -> Mapping[str, Sketch]:
        return self._sketches

    def select_groups(self, chosen: GroupFilter) -> Self:
        return type(self)(compress(self._sketches.items(), chosen(hash_group_keys(self._sketches))))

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


def merge_blocks(blocks: Iterable[Block], question: Any = None) -> Block | None:
    """All blocks in one, which is the first of them. Those of a first pass need their question."""
    total = None
    for block in blocks:
        total = block if total is None else total.merge(block).compact(question)
    return total


class FallibleBlock(Block, kind="guarded"):
    """A block for each form of row, of which the commonest is answered; or why there is none."""

    def __init__(
        self,
        counts: Mapping[int, int],
        blocks: Mapping[int, Block],
        failure: str | None = None,
        lost: Mapping[str, str] | None = None,
    ) -> None:
        """`lost` has the cause for each group that failed while others did not."""
        self._counts, self._blocks, self.failure = Counter(counts), dict(blocks), failure
        self._lost = dict(lost or {})

    @classmethod
    def attempt(cls, make: Callable[[], Block], counts: Mapping[int, int]) -> Self:
        """`make` gives the block of the commonest form in `counts`."""
        return cls(counts, {}).rebuild(make)

    def rebuild(self, make: Callable[[], Block]) -> Self:
        """With that block in place of its own, unless it has failed."""
        if self.failure is None:
            with self.catch_failures():
                self._blocks = {self.point_shape: make()}
        return self

    @contextlib.contextmanager
    def catch_failures(self) -> Iterator[None]:
        """What fails within this is recorded here, and is not raised."""
        try:
            with losing(self._lost):
                yield
        except SketchError as error:
            self.failure = self.failure or str(error)
        if self.failure is not None:
            self._blocks = {}

    @property
    def point_shape(self) -> int:
        return find_commonest_shape(self._counts)

    @property
    def usable_block(self) -> Block:
        """A group that was lost may have left a part of its rows in the block, which must go."""
        block, lost = self._blocks.get(self.point_shape, SketchBlock()), hash_group_keys(self._lost)
        return block.select_groups(lambda groups: ~np.isin(groups, lost)) if len(lost) else block

    def copy_failures(self) -> Self:
        """Without its blocks."""
        return type(self)(self._counts, {}, self.failure, self._lost)

    def list_problems(self, key: str) -> list[tuple[tuple[Any, ...], str]]:
        """Each with its group. `key` is this block's shuffle key."""
        if self.failure is not None:
            return [(parse_group_values(key), f"no result: {self.failure}")]
        usual = self.point_shape
        return [
            (parse_group_values(group), f"no result: {why}") for group, why in self._lost.items()
        ] + [
            (
                parse_group_values(key),
                f"left out {n:,} row{'s' * (n > 1)}: {describe_shape_mismatch(form, usual)}",
            )
            for form, n in self._counts.items()
            if form != usual
        ]

    def __len__(self) -> int:
        return len(self._counts)

    def merge(self, other: Self) -> Self:
        self._counts.update(other._counts)
        for group, why in other._lost.items():
            self._lost.setdefault(group, why)
        self.failure = self.failure or other.failure
        with self.catch_failures():
            for form, block in other._blocks.items():
                held = self._blocks.get(form)
                self._blocks[form] = block.copy() if held is None else held.merge(block)
        return self

    def copy(self) -> Self:
        return type(self)({}, {}).merge(self)

    def get_sketches(self) -> Mapping[str, Sketch]:
        return self.usable_block.get_sketches()

    def select_groups(self, chosen: GroupFilter) -> Self:
        lost = dict(compress(self._lost.items(), chosen(hash_group_keys(self._lost))))
        blocks = {form: own.select_groups(chosen) for form, own in self._blocks.items()}
        return type(self)(self._counts, blocks, self.failure, lost)

    def compact(self, question: Any, final: bool = False) -> Self:
        with self.catch_failures():
            self._blocks = {f: own.compact(question, final) for f, own in self._blocks.items()}
        return self

    def to_tree(self) -> Any:
        blocks = [(form, np.frombuffer(b.to_bytes(), np.uint8)) for form, b in self._blocks.items()]
        return [list(self._counts.items()), blocks, self.failure, list(self._lost.items())]

    @classmethod
    def from_tree(cls, tree: Any) -> Self:
        counts, stored, failure, lost = tree
        blocks = {form: block_from_bytes(data.tobytes()) for form, data in stored}
        return cls(dict(counts), blocks, failure, dict(lost))


def build_first_block(question: Any, rows: Rows, guarded: bool) -> Block:
    """The first pass over some rows."""
    if guarded:
        return FallibleBlock.attempt(
            lambda: question.holding.build_block(rows), {rows.point_shape: len(rows)}
        )
    block: Block = question.holding.build_block(rows)
    return block


def drop_failures(block: Block) -> Block:
    """The groups that have an answer."""
    return block.usable_block if isinstance(block, FallibleBlock) else block


def derive_block(make: Callable[..., Block], *sources: Block | None) -> Block:
    """`make` of some blocks. A group that failed in one is not empty, so it fails here too."""
    guards = [source.copy_failures() for source in sources if isinstance(source, FallibleBlock)]
    if not guards:
        return make(*sources)
    for guard in guards[1:]:
        guards[0].merge(guard)
    return guards[0].rebuild(lambda: make(*(s if s is None else drop_failures(s) for s in sources)))


def find_commonest_shape(counts: Mapping[int, int]) -> int:
    return max(counts, key=lambda form: (counts[form], form), default=0)

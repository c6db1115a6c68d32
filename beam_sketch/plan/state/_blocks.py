"""Blocks: the partial state that engines move, merge and keep without knowing what is in it.

`SketchBlock` has a sketch for each group. `ColumnarBlock`, in `_grouped.py`, has many small groups
in columns. `FallibleBlock` wraps either of them where a job has an error output.

On a stream with an error output no step may raise, because the runner would retry it for ever.
Single invalid rows are set aside as they arrive. A failure that only rows together can cause, such
as a sum that overflows, travels on in place of the group's state, and leaves by the error output.
The other groups of the block go on.

A group's *key* is the JSON text of its `by` values.
"""

import abc
import contextlib
import contextvars
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import compress
from typing import Any, ClassVar, Protocol, Self, TypeVar

import numpy as np

from beam_sketch.core._errors import SketchError
from beam_sketch.core._format import pack, unpack
from beam_sketch.core._kernel import Array
from beam_sketch.core._results import Selection
from beam_sketch.core._sketch import Sketch
from beam_sketch.plan.rows._groups import hash_group_keys, parse_group_values
from beam_sketch.plan.rows._invalid_rows import describe_shape_mismatch
from beam_sketch.plan.rows._rows import Rows
from beam_sketch.sketches._catalog import from_bytes

# The class of each kind of block, by the name that its bytes start with. Each subclass of `Block`
# enters itself, with `kind=` in its class line.
BLOCK_KINDS: dict[str, type["Block"]] = {}
# A function from the hashes of some groups to a mask of the groups to keep.
GroupFilter = Callable[[Array], Array]


class BlockQuestion(Protocol):
    """What blocks need of a `Question`, which documents these members and imports this module."""

    empty_sketch: Sketch
    selection: Selection
    max_small_group_rows: int

    @property
    def later_passes(self) -> Sequence[object]: ...

    def sketch(self, rows: Rows) -> Sketch: ...

    def condense_rows(self, rows: Rows, starts: Array) -> tuple[Rows, Array]: ...

    def build_block(self, rows: Rows) -> "Block": ...


class Block(abc.ABC):
    """The partial state of some groups in one tile or window."""

    _kind: ClassVar[str]

    def __init_subclass__(cls, kind: str) -> None:
        cls._kind = kind
        BLOCK_KINDS[kind] = cls

    @abc.abstractmethod
    def __len__(self) -> int:
        """Count the separate states in the block, each of which costs some Python to make.

        That is not the number of groups: all the groups in columns count as one.
        """

    @abc.abstractmethod
    def merge(self, other: Self) -> Self:
        """Add the groups of `other`, which stays unchanged, to this block and return it."""

    @abc.abstractmethod
    def copy(self) -> Self: ...

    @abc.abstractmethod
    def get_sketches(self) -> Mapping[str, Sketch]:
        """Return the sketches of the groups that have one, by key. Later passes see only these."""

    @abc.abstractmethod
    def select_groups(self, group_filter: GroupFilter) -> Self:
        """Return a block of some of the groups. It shares their state with this block."""

    def with_sketches(self, sketches: Iterable[tuple[str, Sketch]]) -> "Block":
        """Return a block in which these sketches replace all that `get_sketches` gives."""
        return SketchBlock(sketches)

    def compact(self, question: BlockQuestion, final: bool = False) -> Self:
        """Sketch the groups that have outgrown their columns, and return this block.

        It is called after each merge, and decides itself whether the work is due. With `final`, as
        before a later pass, each group ends up either in the columns or in a sketch, never both.
        """
        return self

    @abc.abstractmethod
    def to_tree(self) -> Any:
        """Return the contents as nested plain values, which `pack` can store."""

    @classmethod
    @abc.abstractmethod
    def from_tree(cls, tree: Any) -> Self: ...

    def to_bytes(self) -> bytes:
        """Serialize the block for a shuffle or an engine's state. Saved files use another form."""
        return pack([self._kind, self.to_tree()])


def block_from_bytes(data: bytes | memoryview) -> Block:
    kind, tree = unpack(data, arrow=True)
    return BLOCK_KINDS[kind].from_tree(tree)


def merge_blocks(blocks: Iterable[Block], question: BlockQuestion | None = None) -> Block | None:
    """Merge all the blocks into the first, and return it. Return None if there are none.

    Blocks of a first pass need their `question`, so that they are compacted along the way.
    """
    total = None
    for block in blocks:
        if total is None:
            total = block
            continue
        total = total.merge(block)
        if question is not None:
            total = total.compact(question)
    return total


class SketchBlock(Block, kind="sketches"):
    """A block that has a sketch for each group."""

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

    def select_groups(self, group_filter: GroupFilter) -> Self:
        is_selected = group_filter(hash_group_keys(self._sketches))
        return type(self)(compress(self._sketches.items(), is_selected))

    def to_tree(self) -> Any:
        stored = [np.frombuffer(sketch.to_bytes(), np.uint8) for sketch in self._sketches.values()]
        return [list(self._sketches), stored]

    @classmethod
    def from_tree(cls, tree: Any) -> Self:
        groups, stored = tree
        return cls(zip(groups, (from_bytes(data.data) for data in stored), strict=True))


_Input = TypeVar("_Input")
_Output = TypeVar("_Output")
# Inside `FallibleBlock.catch_failures`, the dict that gets the cause for each group that fails.
_FAILED_GROUPS = contextvars.ContextVar[dict[str, str] | None]("failed_groups", default=None)


@contextlib.contextmanager
def catch_group_failure(group: str) -> Iterator[None]:
    """Blame one group for a `SketchError` in the body.

    Inside `FallibleBlock.catch_failures` the failure is recorded. Anywhere else it is raised.
    """
    try:
        yield
    except SketchError as error:
        failed_groups = _FAILED_GROUPS.get()
        if failed_groups is None:
            raise
        failed_groups.setdefault(group, str(error))


def map_groups(
    function: Callable[[_Input], _Output], groups: Iterable[tuple[str, _Input]]
) -> dict[str, _Output]:
    """Apply a function to the value of each group. A group whose failure is caught is left out."""
    outputs = {}
    for group, value in groups:
        with catch_group_failure(group):
            outputs[group] = function(value)
    return outputs


class FallibleBlock(Block, kind="guarded"):
    """A block that records failures and never raises them, for a job with an error output.

    Texts and vectors of different lengths cannot be sketched together, and no worker knows which
    are the odd ones. So there is an inner block for each *shape*, which is the length of the
    vectors or -1 for texts. In the end only the commonest shape is answered. For questions that
    read neither, all rows have the shape 0.
    """

    def __init__(
        self,
        rows_by_shape: Mapping[int, int],
        blocks_by_shape: Mapping[int, Block],
        failure: str | None = None,
        failed_groups: Mapping[str, str] | None = None,
    ) -> None:
        """`rows_by_shape` counts the rows of each shape.

        `failure` says why the whole block failed, and is None if it did not. `failed_groups` says
        why single groups did, by their keys.
        """
        self._rows_by_shape = Counter(rows_by_shape)
        self._blocks_by_shape = dict(blocks_by_shape)
        self.failure = failure
        self._failed_groups = dict(failed_groups or {})

    @classmethod
    def attempt(cls, build: Callable[[], Block], rows_by_shape: Mapping[int, int]) -> Self:
        """Wrap the block that `build` makes of the rows of the commonest shape, or its failure."""
        return cls(rows_by_shape, {}).rebuild(build)

    def rebuild(self, build: Callable[[], Block]) -> Self:
        """Replace the inner blocks by what `build` makes, unless the whole block has failed."""
        if self.failure is None:
            with self.catch_failures():
                self._blocks_by_shape = {self.point_shape: build()}
        return self

    @contextlib.contextmanager
    def catch_failures(self) -> Iterator[None]:
        """Record a `SketchError` in the body as the failure of its group, or else of the block."""
        token = _FAILED_GROUPS.set(self._failed_groups)
        try:
            yield
        except SketchError as error:
            self.failure = self.failure or str(error)
        finally:
            _FAILED_GROUPS.reset(token)
        if self.failure is not None:
            self._blocks_by_shape = {}

    @property
    def point_shape(self) -> int:
        """The shape that most rows have."""
        return find_commonest_shape(self._rows_by_shape)

    @property
    def usable_block(self) -> Block:
        """The inner block of the commonest shape, without what is left of the failed groups."""
        block = self._blocks_by_shape.get(self.point_shape, SketchBlock())
        if not self._failed_groups:
            return block
        failed_hashes = hash_group_keys(self._failed_groups)
        return block.select_groups(lambda hashes: ~np.isin(hashes, failed_hashes))

    def copy_failures(self) -> Self:
        """Return a copy that has the failures and the counts of rows, but no inner blocks."""
        return type(self)(self._rows_by_shape, {}, self.failure, self._failed_groups)

    def list_problems(self, shuffle_key: str) -> list[tuple[tuple[Any, ...], str]]:
        """Return the messages for the error output, each after the `by` values of its group.

        A problem of the whole block gets the values in `shuffle_key`, of which a shard has none.
        """
        if self.failure is not None:
            return [(parse_group_values(shuffle_key), f"no result: {self.failure}")]
        problems = [
            (parse_group_values(group), f"no result: {cause}")
            for group, cause in self._failed_groups.items()
        ]
        usual_shape = self.point_shape
        for shape, count in self._rows_by_shape.items():
            if shape != usual_shape:
                noun = "rows" if count > 1 else "row"
                cause = describe_shape_mismatch(shape, usual_shape)
                message = f"left out {count:,} {noun}: {cause}"
                problems.append((parse_group_values(shuffle_key), message))
        return problems

    def __len__(self) -> int:
        return len(self._rows_by_shape)

    def merge(self, other: Self) -> Self:
        self._rows_by_shape.update(other._rows_by_shape)
        for group, cause in other._failed_groups.items():
            self._failed_groups.setdefault(group, cause)
        self.failure = self.failure or other.failure
        with self.catch_failures():
            for shape, block in other._blocks_by_shape.items():
                current = self._blocks_by_shape.get(shape)
                self._blocks_by_shape[shape] = (
                    block.copy() if current is None else current.merge(block)
                )
        return self

    def copy(self) -> Self:
        # Merging into an empty block copies the inner blocks.
        return type(self)({}, {}).merge(self)

    def get_sketches(self) -> Mapping[str, Sketch]:
        return self.usable_block.get_sketches()

    def select_groups(self, group_filter: GroupFilter) -> Self:
        is_selected = group_filter(hash_group_keys(self._failed_groups))
        failed_groups = dict(compress(self._failed_groups.items(), is_selected))
        blocks = {
            shape: block.select_groups(group_filter)
            for shape, block in self._blocks_by_shape.items()
        }
        return type(self)(self._rows_by_shape, blocks, self.failure, failed_groups)

    def compact(self, question: BlockQuestion, final: bool = False) -> Self:
        with self.catch_failures():
            self._blocks_by_shape = {
                shape: block.compact(question, final)
                for shape, block in self._blocks_by_shape.items()
            }
        return self

    def to_tree(self) -> Any:
        blocks = [
            (shape, np.frombuffer(block.to_bytes(), np.uint8))
            for shape, block in self._blocks_by_shape.items()
        ]
        rows_by_shape = list(self._rows_by_shape.items())
        return [rows_by_shape, blocks, self.failure, list(self._failed_groups.items())]

    @classmethod
    def from_tree(cls, tree: Any) -> Self:
        rows_by_shape, stored_blocks, failure, failed_groups = tree
        blocks = {shape: block_from_bytes(data.tobytes()) for shape, data in stored_blocks}
        return cls(dict(rows_by_shape), blocks, failure, dict(failed_groups))


def find_commonest_shape(rows_by_shape: Mapping[int, int]) -> int:
    """Return the point shape that has the most rows. A tie goes to the larger shape."""
    return max(rows_by_shape, key=lambda shape: (rows_by_shape[shape], shape), default=0)


def build_first_block(question: BlockQuestion, rows: Rows, has_error_output: bool) -> Block:
    """Run the first pass over some rows of one tile."""
    if has_error_output:
        rows_by_shape = {rows.point_shape: len(rows)}
        return FallibleBlock.attempt(lambda: question.build_block(rows), rows_by_shape)
    return question.build_block(rows)


def drop_failures(block: Block) -> Block:
    """Return a plain block of the groups that can be answered."""
    return block.usable_block if isinstance(block, FallibleBlock) else block


def derive_block(derive: Callable[..., Block], *sources: Block | None) -> Block:
    """Return `derive(*sources)`, and carry the failures of the sources over into it.

    A group that failed in a source must not pass for an empty one, so it fails in the result too.

    `derive` gets plain blocks of the usable groups. A source that is None is passed on as None.
    """
    failures = merge_blocks(
        source.copy_failures() for source in sources if isinstance(source, FallibleBlock)
    )
    if not isinstance(failures, FallibleBlock):
        return derive(*sources)

    def derive_from_usable_groups() -> Block:
        return derive(*(None if source is None else drop_failures(source) for source in sources))

    return failures.rebuild(derive_from_usable_groups)

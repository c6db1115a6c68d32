"""The passes after the first, and the one loop that runs all the passes of a question.

A question writes the steps of a later pass for one group, as a `Recount` or a `Shuffle`. The base
classes apply those steps to each group of a block. An engine says in a `PassRunner` how the rows
and the candidates meet:

- The local engine, and Beam on bounded input, read the input again. On Beam the candidates are a
  side input.
- Flink and Beam streams use the relay of `plan/_relay.py`.
- Under sessions, triggers, lateness and running totals, one worker has all the rows of a shuffle
  key, and reads them once for each pass. That runner is at the end of this module.

A `Spill` keeps what a later pass needs in a temporary file, once it is too much for memory.

The methods of a later pass call the group's sketch before the pass `first`, and what the pass
counted `second`. A `group` is the key of a group, as text. A `Shuffle` cuts a batch of rows into
*pieces*, and all the pieces with the same number make up one *part*.

Inside `catch_group_failure` and `map_groups`, an error is raised as usual, unless the job has an
error output. The error is then recorded for that one group, and the other groups go on.
"""

import abc
import itertools
import tempfile
import threading
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, Generic, Protocol, Self, TypeVar, cast

import numpy as np

from beam_sketch.core._errors import InputError
from beam_sketch.core._format import pack, unpack
from beam_sketch.core._kernel import Array
from beam_sketch.core._keys import Keys
from beam_sketch.core._parameters import too_large_error
from beam_sketch.core._sketch import Sketch
from beam_sketch.plan.rows._groups import is_among_groups, split_by_group
from beam_sketch.plan.rows._rows import Rows, join_small_batches
from beam_sketch.plan.state._blocks import (
    Block,
    BlockQuestion,
    FallibleBlock,
    SketchBlock,
    catch_group_failure,
    find_commonest_shape,
    map_groups,
    merge_blocks,
)
from beam_sketch.sketches.shared import Tally

# Whatever `pack` can store, and so can cross a shuffle.
Tree = Any
# Whatever an engine uses to tell one group from all others.
_GroupId = TypeVar("_GroupId")


class LaterPass(abc.ABC):
    """One more pass over the same rows. The sketch so far, `first`, says what it must count."""

    @abc.abstractmethod
    def find_candidates(self, first: Any) -> list[Array] | None:
        """Return what this pass needs to know of a group, or None if it has nothing to count."""

    @abc.abstractmethod
    def finish(self, first: Any, second: Any) -> Sketch:
        """Return the group's sketch after this pass. `second` is None if nothing was counted."""

    def find_block_candidates(self, first: Block) -> Block:
        """Return a block of the candidates of each group that needs this pass.

        Each group's arrays are wrapped in a `Tally`, so that they travel as any sketch does.
        """
        candidates = map_groups(self.find_candidates, first.get_sketches().items())
        return SketchBlock(
            (group, Tally.from_arrays(rows=0, arrays=arrays))
            for group, arrays in candidates.items()
            if arrays is not None
        )

    def finish_block(self, first: Block, second: Block | None) -> Block:
        """Return the block after this pass, from the block before it and what the pass counted."""
        counts = {} if second is None else second.get_sketches()
        finished = {}
        for group, sketch in first.get_sketches().items():
            with catch_group_failure(group):
                finished[group] = self.finish(sketch, counts.get(group))
        return first.with_sketches(finished.items())


class Recount(LaterPass):
    """A later pass that counts rows where they lie. The counts merge in any order."""

    @abc.abstractmethod
    def recount(self, candidates: list[Array], rows: Rows) -> Sketch:
        """Count some rows of one group."""

    def recount_block(self, candidates: Block, rows: Rows) -> Block:
        """Count the rows of each group that has candidates."""
        counts = {}
        for group, arrays, group_rows in _pair_with_candidates(candidates, rows):
            with catch_group_failure(group):
                counts[group] = self.recount(arrays, group_rows)
        return SketchBlock(counts.items())


class Shuffle(LaterPass):
    """A later pass that deals a group's rows into numbered parts, and reduces each part whole.

    The sketches of the parts merge in any order.
    """

    # If set, the parts with the same `part // parts_per_join` are merged and passed through `join`
    # before they meet the others, so that no worker has the sketches of all parts in memory. That
    # quotient is called their `run`, which here means a run of parts, and not of entries.
    parts_per_join: int | None = None

    @abc.abstractmethod
    def deal(self, candidates: list[Array], rows: Rows) -> Iterator[tuple[int, Tree]]:
        """Cut some rows of one group into pieces, and yield each after the number of its part."""

    @abc.abstractmethod
    def reduce(self, part: int, pieces: Iterable[Tree]) -> Sketch:
        """Sketch one part from all its pieces."""

    def join(self, run: int, parts: Any) -> Sketch:
        """Shrink the merged sketch of the parts whose `part // parts_per_join` is `run`.

        `parts` is that merged sketch. By default it is returned as it is.
        """
        sketch: Sketch = parts
        return sketch

    def deal_groups(self, candidates: Block, rows: Rows) -> Iterator[tuple[str, int, Tree]]:
        """Deal the rows of each group that has candidates, and yield (group, part, piece).

        Each piece carries the key of its group too, for `reduce_to_block`.
        """
        for group, arrays, group_rows in _pair_with_candidates(candidates, rows):
            with catch_group_failure(group):
                for part, piece in self.deal(arrays, group_rows):
                    yield group, part, [group, piece]

    def reduce_to_block(self, part: int, keyed_pieces: Iterable[Tree]) -> Block:
        """Reduce all the pieces that `deal_groups` gave for one group and part."""
        remaining = iter(keyed_pieces)
        group, first_piece = next(remaining)
        pieces = itertools.chain([first_piece], (piece for _, piece in remaining))
        with catch_group_failure(group):
            try:
                return SketchBlock([(group, self.reduce(part, pieces))])
            except MemoryError:
                raise too_large_error("some rows") from None
        return SketchBlock()  # The group has failed.

    def join_block(self, run: int, parts: Block) -> Block:
        """Apply `join` to each group of a block."""
        joined = map_groups(lambda sketch: self.join(run, sketch), parts.get_sketches().items())
        return SketchBlock(joined.items())

    def join_parts(
        self, parts: Iterable[tuple[_GroupId, int, Block]]
    ) -> Iterator[tuple[_GroupId, Block]]:
        """Merge and join neighbouring parts, if `parts_per_join` asks for that.

        `parts` holds (group, part, block), sorted by the first two.
        """
        parts_per_join = self.parts_per_join
        if parts_per_join is None:
            yield from ((group, block) for group, _, block in parts)
            return

        def identify_run(reduced_part: tuple[_GroupId, int, Block]) -> tuple[_GroupId, int]:
            group, part, _ = reduced_part
            return group, part // parts_per_join

        for (group, run), members in itertools.groupby(parts, identify_run):
            merged = merge_blocks(block for _, _, block in members)
            if merged is not None:
                yield group, self.join_block(run, merged)


def require_same_rows(are_same: object) -> None:
    """Raise unless a later pass has seen what the first one did."""
    if not are_same:
        raise InputError("the second pass saw other rows than the first: did the input change?")


def _pair_with_candidates(candidates: Block, rows: Rows) -> Iterator[tuple[str, list[Array], Rows]]:
    """Return the key, the candidates and the rows of each group that has both."""
    tallies = cast("Mapping[str, Tally]", candidates.get_sketches())
    if rows.by:
        has_candidates = is_among_groups(Keys.from_parts(rows.by), tallies)
        if not has_candidates.all():
            rows = rows.take(np.flatnonzero(has_candidates))
    return (
        (group, tallies[group].arrays, group_rows)
        for group, group_rows in split_by_group(rows)
        if group in tallies
    )


# An engine's handle on the blocks of all groups and windows, such as a dict or a PCollection.
_Blocks = TypeVar("_Blocks")
# Its handle on what a later pass has counted.
_Counts = TypeVar("_Counts")


class PassRunner(abc.ABC, Generic[_Blocks, _Counts]):
    """The steps that an engine supplies in order to run passes. These are numbered from 1."""

    @abc.abstractmethod
    def run_first_pass(self) -> _Blocks:
        """Sketch the rows wherever they are, and merge the blocks."""

    @abc.abstractmethod
    def run_recount(self, number: int, later: Recount, blocks: _Blocks) -> _Counts:
        """Bring the candidates of the blocks to the rows, and count the rows where they lie."""

    @abc.abstractmethod
    def run_shuffle(self, number: int, later: Shuffle, blocks: _Blocks) -> _Counts:
        """Bring the candidates to the rows, deal the rows into parts, and reduce each part."""

    @abc.abstractmethod
    def finish_pass(
        self, number: int, later: Recount | Shuffle, blocks: _Blocks, counts: _Counts
    ) -> _Blocks:
        """Merge the counts, and bring them to the blocks that the candidates came from."""

    def run_all_passes(self, later_passes: Sequence[Recount | Shuffle]) -> _Blocks:
        blocks = self.run_first_pass()
        for number, later in enumerate(later_passes, 2):
            if isinstance(later, Recount):
                counts = self.run_recount(number, later, blocks)
            else:
                counts = self.run_shuffle(number, later, blocks)
            blocks = self.finish_pass(number, later, blocks, counts)
        return blocks


# A spill moves from memory to disk at this size.
IN_MEMORY_BYTES = 32 * 2**20

_Key = TypeVar("_Key")


class Spill(Generic[_Key]):
    """A temporary file that holds a list of trees for each key. Threads may share it."""

    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(IN_MEMORY_BYTES)  # noqa: SIM115
        # The offset and the length of each tree in the file.
        self._extents: dict[_Key, list[tuple[int, int]]] = {}
        self._size = 0
        self._lock = threading.Lock()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def close(self) -> None:
        with self._lock:
            self._file.close()

    def put(self, key: _Key, tree: Tree) -> None:
        """Append a tree to the list of a key."""
        data = pack(tree)
        with self._lock:
            try:
                self._file.seek(self._size)
                self._file.write(data)
            except OSError as error:
                raise InputError(
                    f"cannot keep rows for the second pass in {tempfile.gettempdir()}: "
                    f"{error.strerror}; set TMPDIR to a folder with more room"
                ) from error
            self._extents.setdefault(key, []).append((self._size, len(data)))
            self._size += len(data)

    def keys(self) -> list[_Key]:
        return list(self._extents)

    def read(self, key: _Key) -> Iterator[Tree]:
        """Yield the trees of a key in the order in which they were put."""
        for offset, length in self._extents.get(key, ()):
            with self._lock:
                self._file.seek(offset)
                data = self._file.read(length)
            yield unpack(data, arrow=True)


class MultiPassQuestion(BlockQuestion, Protocol):
    """What running all the passes needs of a `Question`."""

    @property
    def later_passes(self) -> Sequence[Recount | Shuffle]: ...


def run_passes_on_one_worker(
    question: MultiPassQuestion,
    read_rows: Callable[[], Iterable[Rows]],
    has_error_output: bool = False,
) -> Block:
    """Return the finished block of one shuffle key. `read_rows` gives all its rows at each call.

    With an error output, it is a `FallibleBlock`. Only the rows of the commonest `point_shape` are
    then used, since texts and vectors of different lengths cannot be sketched together.
    """
    if not has_error_output:
        return _OneWorker(question, read_rows).run_all_passes(question.later_passes)
    rows_by_shape = Counter[int]()
    for rows in read_rows():
        rows_by_shape[rows.point_shape] += len(rows)
    usual_shape = find_commonest_shape(rows_by_shape)

    def read_usual_rows() -> Iterator[Rows]:
        return (rows for rows in read_rows() if rows.point_shape == usual_shape)

    return FallibleBlock.attempt(
        lambda: run_passes_on_one_worker(question, read_usual_rows), rows_by_shape
    )


class _OneWorker(PassRunner[Block, Block | None]):
    """Runs each pass over rows that it can read again and again, a batch at a time.

    The counts of a later pass are None if it had nothing to count.
    """

    def __init__(self, question: BlockQuestion, read_rows: Callable[[], Iterable[Rows]]) -> None:
        self._question = question
        self._read_rows = read_rows

    def run_first_pass(self) -> Block:
        question = self._question
        batches = join_small_batches(self._read_rows())
        block = merge_blocks(map(question.build_block, batches), question)
        return SketchBlock() if block is None else block.compact(question, final=True)

    def run_recount(self, number: int, later: Recount, blocks: Block) -> Block | None:
        candidates = later.find_block_candidates(blocks)
        batches = self._read_if_needed(candidates)
        return merge_blocks(later.recount_block(candidates, rows) for rows in batches)

    def run_shuffle(self, number: int, later: Shuffle, blocks: Block) -> Block | None:
        candidates = later.find_block_candidates(blocks)
        with Spill[tuple[str, int]]() as spill:
            for rows in self._read_if_needed(candidates):
                for group, part, piece in later.deal_groups(candidates, rows):
                    spill.put((group, part), piece)
            parts = (
                (group, part, later.reduce_to_block(part, spill.read((group, part))))
                for group, part in sorted(spill.keys())
            )
            return merge_blocks(block for _, block in later.join_parts(parts))

    def finish_pass(
        self, number: int, later: Recount | Shuffle, blocks: Block, counts: Block | None
    ) -> Block:
        return later.finish_block(blocks, counts)

    def _read_if_needed(self, candidates: Block) -> Iterable[Rows]:
        """Read the rows again, unless no group has candidates."""
        return join_small_batches(self._read_rows()) if len(candidates) else ()

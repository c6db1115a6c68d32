"""Later passes. A question writes the steps for one group, and engines call those for a block.

The one loop over a question's passes. An engine supplies the moves.

- The local engine, and Beam on bounded input, read the input again. On Beam, candidates are a side
  input.
- Flink and Beam streams use `plan/_relay.py`: a chain of shuffles, in which rows wait at many
  addresses.
- Under sessions, triggers, lateness and running totals, `_one_worker.py` reads a key's rows for
  each pass.

All passes over rows that one worker can read again and again, a parcel at a time.

Holding what a second pass needs in a temporary file, once it is too much for memory.
"""

import abc
import itertools
import tempfile
import threading
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, Generic, Self, TypeVar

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
    FallibleBlock,
    SketchBlock,
    catch_group_failure,
    find_commonest_shape,
    map_groups,
    merge_blocks,
)
from beam_sketch.sketches.shared import Tally

# What crosses a shuffle: lists, arrays and values, as `pack` stores them.
Tree = Any


class LaterPass(abc.ABC):
    """The sketch so far, `run_first_pass`, says what one more pass over the same rows must count."""

    @abc.abstractmethod
    def find_candidates(self, first: Any) -> list[Array] | None:
        """What this pass needs to know; None if it has nothing to count."""

    @abc.abstractmethod
    def finish(self, first: Any, second: Any) -> Sketch:
        """The sketch after this pass. `second` is None if nothing was counted."""

    def find_block_candidates(self, first: Block) -> Block:
        """The candidates of the groups that need this pass."""
        found = map_groups(lambda _, own: self.find_candidates(own), first.get_sketches().items())
        return SketchBlock(
            (g, Tally.from_arrays(0, own)) for g, own in found.items() if own is not None
        )

    def finish_block(self, first: Block, second: Block | None) -> Block:
        counted = {} if second is None else second.get_sketches()
        done = map_groups(
            lambda g, own: self.finish(own, counted.get(g)), first.get_sketches().items()
        )
        return first.with_sketches(done.items())


class Recount(LaterPass):
    """Rows are counted where they are, and the counts merge in any order."""

    @abc.abstractmethod
    def recount(self, candidates: list[Array], rows: Rows) -> Sketch: ...

    def recount_block(self, wanted: Block, rows: Rows) -> Block:
        return SketchBlock(
            map_groups(lambda _, own: self.recount(*own), _asked(wanted, rows)).items()
        )


class Shuffle(LaterPass):
    """Rows are dealt into numbered parts, and all of one part must meet to be reduced.

    The sketches of the parts merge in any order.
    """

    # If set, the merged sketches of parts with the same `number // run` are `join_block` before they
    # are merged with the rest, so that no worker holds those of all parts.
    parts_per_join: int | None = None

    @abc.abstractmethod
    def deal(self, candidates: list[Array], rows: Rows) -> Iterator[tuple[int, Tree]]:
        """Pieces of the rows, each with the number of its part."""

    @abc.abstractmethod
    def reduce(self, part: int, pieces: Iterable[Tree]) -> Sketch: ...

    def join(self, run: int, parts: Any) -> Sketch:
        sketch: Sketch = parts
        return sketch

    def deal_groups(self, wanted: Block, rows: Rows) -> Iterator[tuple[str, int, Tree]]:
        """Parcels, each with the key of its group and the number of its part."""
        for group, asked in _asked(wanted, rows):
            with catch_group_failure(group):
                for part, piece in self.deal(*asked):
                    yield group, part, [group, piece]

    def reduce_to_block(self, part: int, parcels: Iterable[Tree]) -> Block:
        """Of all the parcels with one group and part."""
        stream = iter(parcels)
        group, first = next(stream)
        pieces = itertools.chain([first], (piece for _, piece in stream))
        with catch_group_failure(group):
            try:
                return SketchBlock([(group, self.reduce(part, pieces))])
            except MemoryError:
                raise too_large_error("some rows") from None
        return SketchBlock()

    def join_block(self, run: int, parts: Block) -> Block:
        done = map_groups(lambda _, own: self.join(run, own), parts.get_sketches().items())
        return SketchBlock(done.items())

    def join_parts(self, parts: Iterable[tuple[Any, int, Block]]) -> Iterator[tuple[Any, Block]]:
        """The blocks of parts, joined run by run if they must be.

        Each comes with what tells its group from others and with its number, in the order of those.
        """
        run = self.parts_per_join
        if run is None:
            yield from ((group, block) for group, _, block in parts)
            return
        for (group, number), members in itertools.groupby(parts, lambda p: (p[0], p[1] // run)):
            if (together := merge_blocks(block for _, _, block in members)) is not None:
                yield group, self.join_block(number, together)


def require_same_rows(same: Any) -> None:
    if not same:
        raise InputError("the second pass saw other rows than the first: did the input change?")


def _asked(wanted: Block, rows: Rows) -> Iterator[tuple[str, tuple[list[Array], Rows]]]:
    candidates: Any = wanted.get_sketches()
    if rows.by and not (asked := is_among_groups(Keys.from_parts(rows.by), candidates)).all():
        rows = rows.take(np.flatnonzero(asked))
    return ((g, (candidates[g].arrays, own)) for g, own in split_by_group(rows) if g in candidates)


# However an engine holds the blocks of all groups and windows, or a promise of them.
_Blocks = TypeVar("_Blocks")
_Counted = TypeVar("_Counted")


class PassRunner(abc.ABC, Generic[_Blocks, _Counted]):
    @abc.abstractmethod
    def run_first_pass(self) -> _Blocks:
        """Sketch the rows wherever they are, and merge."""

    @abc.abstractmethod
    def run_recount(self, number: int, later: Recount, blocks: _Blocks) -> _Counted:
        """Bring what `later` wants of the blocks to the rows, and count them where they lie."""

    @abc.abstractmethod
    def run_shuffle(self, number: int, later: Shuffle, blocks: _Blocks) -> _Counted:
        """As `recount_block`, but the rows are dealt into parts, and each part meets to be reduced."""

    @abc.abstractmethod
    def finish_pass(
        self, number: int, later: Recount | Shuffle, blocks: _Blocks, counted: _Counted
    ) -> _Blocks:
        """Merge what was counted, and bring it to the blocks that wanted it."""

    def run_all_passes(self, later_passes: Sequence[Recount | Shuffle]) -> _Blocks:
        blocks = self.run_first_pass()
        for number, later in enumerate(later_passes, 2):
            if isinstance(later, Recount):
                counted = self.run_recount(number, later, blocks)
            else:
                counted = self.run_shuffle(number, later, blocks)
            blocks = self.finish_pass(number, later, blocks, counted)
        return blocks


IN_MEMORY_BYTES = 32 << 20

_Key = TypeVar("_Key")


class Spill(Generic[_Key]):
    """Trees by key. Threads may share one."""

    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(IN_MEMORY_BYTES)  # noqa: SIM115
        self._places: dict[_Key, list[tuple[int, int]]] = {}
        self._size = 0
        self._lock = threading.Lock()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def close(self) -> None:
        with self._lock:
            self._file.close()

    def put(self, key: _Key, tree: Any) -> None:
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
            self._places.setdefault(key, []).append((self._size, len(data)))
            self._size += len(data)

    def keys(self) -> list[_Key]:
        return list(self._places)

    def read(self, key: _Key) -> Iterator[Any]:
        for start, size in self._places.get(key, ()):
            with self._lock:
                self._file.seek(start)
                data = self._file.read(size)
            yield unpack(data, arrow=True)


_Held = Callable[[], Iterable[Rows]]


def run_passes_on_one_worker(question: Any, held: _Held, guarded: bool = False) -> Block:
    """The finished block of the rows with one shuffle key, which `held` gives each time."""
    if not guarded:
        return _OneWorker(question, held).run_all_passes(question.later_passes)
    counts = Counter[int]()
    for rows in held():
        counts[rows.point_shape] += len(rows)
    usual = find_commonest_shape(counts)
    return FallibleBlock.attempt(
        lambda: run_passes_on_one_worker(
            question, lambda: (r for r in held() if r.point_shape == usual)
        ),
        counts,
    )


class _OneWorker(PassRunner[Block, Block | None]):
    def __init__(self, question: Any, held: _Held) -> None:
        self._question, self._held = question, held

    def run_first_pass(self) -> Block:
        question = self._question
        block = merge_blocks(
            map(question.holding.build_block, join_small_batches(self._held())), question
        )
        return SketchBlock() if block is None else block.compact(question, final=True)

    def run_recount(self, number: int, later: Recount, blocks: Block) -> Block | None:
        wanted = later.find_block_candidates(blocks)
        return merge_blocks(later.recount_block(wanted, rows) for rows in self._again(wanted))

    def run_shuffle(self, number: int, later: Shuffle, blocks: Block) -> Block | None:
        wanted = later.find_block_candidates(blocks)
        with Spill[tuple[str, int]]() as spill:
            for rows in self._again(wanted):
                for group, part, parcel in later.deal_groups(wanted, rows):
                    spill.put((group, part), parcel)
            parts = (
                (*at, later.reduce_to_block(at[1], spill.read(at))) for at in sorted(spill.keys())
            )
            return merge_blocks(block for _, block in later.join_parts(parts))

    def finish_pass(
        self, number: int, later: Recount | Shuffle, blocks: Block, counted: Block | None
    ) -> Block:
        return later.finish_block(blocks, counted)

    def _again(self, wanted: Block) -> Iterable[Rows]:
        return join_small_batches(self._held()) if len(wanted) else ()

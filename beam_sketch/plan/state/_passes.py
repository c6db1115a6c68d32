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
from beam_sketch.core._parameters import too_large
from beam_sketch.core._sketch import Sketch
from beam_sketch.plan.rows._groups import among, by_group
from beam_sketch.plan.rows._rows import Rows, rejoined
from beam_sketch.plan.state._blocks import (
    Block,
    GuardedBlock,
    SketchBlock,
    commonest,
    each_group,
    for_group,
    merged,
)
from beam_sketch.sketches.shared import Tally

# What crosses a shuffle: lists, arrays and values, as `pack` stores them.
Tree = Any


class LaterPass(abc.ABC):
    """The sketch so far, `first`, says what one more pass over the same rows must count."""

    @abc.abstractmethod
    def candidates(self, first: Any) -> list[Array] | None:
        """What this pass needs to know; None if it has nothing to count."""

    @abc.abstractmethod
    def finish(self, first: Any, second: Any) -> Sketch:
        """The sketch after this pass. `second` is None if nothing was counted."""

    def wanted(self, first: Block) -> Block:
        """The candidates of the groups that need this pass."""
        found = each_group(lambda _, own: self.candidates(own), first.sketched().items())
        return SketchBlock((g, Tally.of(0, own)) for g, own in found.items() if own is not None)

    def finished(self, first: Block, second: Block | None) -> Block:
        counted = {} if second is None else second.sketched()
        done = each_group(lambda g, own: self.finish(own, counted.get(g)), first.sketched().items())
        return first.resketched(done.items())


class Recount(LaterPass):
    """Rows are counted where they are, and the counts merge in any order."""

    @abc.abstractmethod
    def recount(self, candidates: list[Array], rows: Rows) -> Sketch: ...

    def recounted(self, wanted: Block, rows: Rows) -> Block:
        return SketchBlock(
            each_group(lambda _, own: self.recount(*own), _asked(wanted, rows)).items()
        )


class Shuffle(LaterPass):
    """Rows are dealt into numbered parts, and all of one part must meet to be reduced.

    The sketches of the parts merge in any order.
    """

    # If set, the merged sketches of parts with the same `number // run` are `joined` before they
    # are merged with the rest, so that no worker holds those of all parts.
    run: int | None = None

    @abc.abstractmethod
    def deal(self, candidates: list[Array], rows: Rows) -> Iterator[tuple[int, Tree]]:
        """Pieces of the rows, each with the number of its part."""

    @abc.abstractmethod
    def reduce(self, part: int, pieces: Iterable[Tree]) -> Sketch: ...

    def join(self, run: int, parts: Any) -> Sketch:
        sketch: Sketch = parts
        return sketch

    def dealt(self, wanted: Block, rows: Rows) -> Iterator[tuple[str, int, Tree]]:
        """Parcels, each with the key of its group and the number of its part."""
        for group, asked in _asked(wanted, rows):
            with for_group(group):
                for part, piece in self.deal(*asked):
                    yield group, part, [group, piece]

    def reduced(self, part: int, parcels: Iterable[Tree]) -> Block:
        """Of all the parcels with one group and part."""
        stream = iter(parcels)
        group, first = next(stream)
        pieces = itertools.chain([first], (piece for _, piece in stream))
        with for_group(group):
            try:
                return SketchBlock([(group, self.reduce(part, pieces))])
            except MemoryError:
                raise too_large("some rows") from None
        return SketchBlock()

    def joined(self, run: int, parts: Block) -> Block:
        done = each_group(lambda _, own: self.join(run, own), parts.sketched().items())
        return SketchBlock(done.items())

    def in_runs(self, parts: Iterable[tuple[Any, int, Block]]) -> Iterator[tuple[Any, Block]]:
        """The blocks of parts, joined run by run if they must be.

        Each comes with what tells its group from others and with its number, in the order of those.
        """
        run = self.run
        if run is None:
            yield from ((group, block) for group, _, block in parts)
            return
        for (group, number), members in itertools.groupby(parts, lambda p: (p[0], p[1] // run)):
            if (together := merged(block for _, _, block in members)) is not None:
                yield group, self.joined(number, together)


def require_same_rows(same: Any) -> None:
    if not same:
        raise InputError("the second pass saw other rows than the first: did the input change?")


def _asked(wanted: Block, rows: Rows) -> Iterator[tuple[str, tuple[list[Array], Rows]]]:
    candidates: Any = wanted.sketched()
    if rows.by and not (asked := among(Keys.joint(rows.by), candidates)).all():
        rows = rows.take(np.flatnonzero(asked))
    return ((g, (candidates[g].arrays, own)) for g, own in by_group(rows) if g in candidates)


# However an engine holds the blocks of all groups and windows, or a promise of them.
_Blocks = TypeVar("_Blocks")
_Counted = TypeVar("_Counted")


class Moves(abc.ABC, Generic[_Blocks, _Counted]):
    @abc.abstractmethod
    def first(self) -> _Blocks:
        """Sketch the rows wherever they are, and merge."""

    @abc.abstractmethod
    def recounted(self, number: int, later: Recount, blocks: _Blocks) -> _Counted:
        """Bring what `later` wants of the blocks to the rows, and count them where they lie."""

    @abc.abstractmethod
    def shuffled(self, number: int, later: Shuffle, blocks: _Blocks) -> _Counted:
        """As `recounted`, but the rows are dealt into parts, and each part meets to be reduced."""

    @abc.abstractmethod
    def finished(
        self, number: int, later: Recount | Shuffle, blocks: _Blocks, counted: _Counted
    ) -> _Blocks:
        """Merge what was counted, and bring it to the blocks that wanted it."""

    def all_passes(self, later_passes: Sequence[Recount | Shuffle]) -> _Blocks:
        blocks = self.first()
        for number, later in enumerate(later_passes, 2):
            if isinstance(later, Recount):
                counted = self.recounted(number, later, blocks)
            else:
                counted = self.shuffled(number, later, blocks)
            blocks = self.finished(number, later, blocks, counted)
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


def on_one_worker(question: Any, held: _Held, guarded: bool = False) -> Block:
    """The finished block of the rows with one shuffle key, which `held` gives each time."""
    if not guarded:
        return _OneWorker(question, held).all_passes(question.later_passes)
    counts = Counter[int]()
    for rows in held():
        counts[rows.form] += len(rows)
    usual = commonest(counts)
    return GuardedBlock.attempt(
        lambda: on_one_worker(question, lambda: (r for r in held() if r.form == usual)), counts
    )


class _OneWorker(Moves[Block, Block | None]):
    def __init__(self, question: Any, held: _Held) -> None:
        self._question, self._held = question, held

    def first(self) -> Block:
        question = self._question
        block = merged(map(question.holding.block, rejoined(self._held())), question)
        return SketchBlock() if block is None else block.compacted(question, final=True)

    def recounted(self, number: int, later: Recount, blocks: Block) -> Block | None:
        wanted = later.wanted(blocks)
        return merged(later.recounted(wanted, rows) for rows in self._again(wanted))

    def shuffled(self, number: int, later: Shuffle, blocks: Block) -> Block | None:
        wanted = later.wanted(blocks)
        with Spill[tuple[str, int]]() as spill:
            for rows in self._again(wanted):
                for group, part, parcel in later.dealt(wanted, rows):
                    spill.put((group, part), parcel)
            parts = ((*at, later.reduced(at[1], spill.read(at))) for at in sorted(spill.keys()))
            return merged(block for _, block in later.in_runs(parts))

    def finished(
        self, number: int, later: Recount | Shuffle, blocks: Block, counted: Block | None
    ) -> Block:
        return later.finished(blocks, counted)

    def _again(self, wanted: Block) -> Iterable[Rows]:
        return rejoined(self._held()) if len(wanted) else ()

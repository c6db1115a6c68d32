"""All passes over rows that one worker can read again and again, a parcel at a time.

Holding what a second pass needs in a temporary file, once it is too much for memory.
"""

import tempfile
import threading
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Generic, Self, TypeVar

from beam_sketch.core._errors import InputError
from beam_sketch.core._format import pack, unpack
from beam_sketch.plan.rows._rows import Rows, rejoined
from beam_sketch.plan.state._blocks import Block, SketchBlock, merged
from beam_sketch.plan.state._guarding import GuardedBlock, commonest
from beam_sketch.plan.state._passes import Moves, Recount, Shuffle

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

"""What a task remembers of the last window that it merged, to merge the next one cheaply."""

import bisect
import dataclasses
from collections.abc import Callable, Iterable

from beam_sketch.plan._question import Question
from beam_sketch.plan.state._blocks import Block, block_from_bytes, merge_blocks
from beam_sketch.plan.state._sliding import TileQueue

_MOST_BYTES = 2**27


@dataclasses.dataclass
class _Remembered:
    queue: TileQueue
    # The last tile that it has taken, and about how many bytes it may come to hold.
    last: int
    size: int = 0


class Overlaps:
    def __init__(self, question: Question) -> None:
        self._question, self._size = question, 0
        self._held: dict[str, dict[int, _Remembered]] = {}

    def block(
        self, address: str, kind: int, tiles: list[int], read: Callable[[int], Iterable[bytes]]
    ) -> bytes | None:
        """Of some ascending tiles. An address must ask for later and later ones of each kind."""
        own = self._held.setdefault(address, {}).pop(kind, None)
        own = own or _Remembered(TileQueue(self._question), tiles[0] - 1)
        self._size -= own.size
        taken = 0

        def opened(data: bytes) -> Block:
            nonlocal taken
            taken += len(data)
            return block_from_bytes(data)

        for tile in tiles[bisect.bisect_right(tiles, own.last) :]:
            if (block := merge_blocks(map(opened, read(tile)), self._question)) is not None:
                own.queue.push(tile, block)
            if taken > _MOST_BYTES:
                own.queue.collapse(tiles[0])
        if (block := own.queue.merge_since(tiles[0])) is None:
            return None
        data = block.to_bytes()
        own.last, own.size = tiles[-1], max(len(data) * len(tiles), taken)
        if self._size + own.size <= _MOST_BYTES:
            self._held[address][kind], self._size = own, self._size + own.size
        return data

    def changed(self, address: str, tile: int) -> None:
        """A tile that has been taken may get more, for the windows that are still open."""
        if any(tile <= own.last for own in self._held.get(address, {}).values()):
            self.forget(address)

    def forget(self, address: str) -> None:
        self._size -= sum(own.size for own in self._held.pop(address, {}).values())

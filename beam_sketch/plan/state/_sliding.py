"""The blocks of overlapping windows from those of their tiles, at three merges a tile.

Tiles queue on two stacks. Each older one has been merged with all the older ones after it, and the
newer ones have a running total. So a window is one of the first kind, plus that total.
"""

import bisect
import itertools
import math
from collections.abc import Iterable, Iterator
from typing import Any

from beam_sketch.plan.rows._rows import Rows
from beam_sketch.plan.rows._windows import EventWindows, Window
from beam_sketch.plan.state._blocks import Block

Span = tuple[int, int]
_JOINED_ROWS = 250_000


class TileQueue:
    """Tiles must come in order, each once, and their blocks are then this one's to change."""

    def __init__(self, question: Any) -> None:
        self._question = question
        # Each with its place in time. The earliest of the older ones is the last.
        self._older: list[tuple[int, Block]] = []
        self._newer: list[tuple[int, Block]] = []
        self._total: Block | None = None

    def push(self, place: int, block: Block) -> None:
        self._newer.append((place, block))
        self._total = block.copy() if self._total is None else self._joined(self._total, block)

    def merge_since(self, first: int) -> Block | None:
        """A new block of the tiles from this place on. The earlier ones are dropped."""
        while self._older and self._older[-1][0] < first:
            self._older.pop()
        if not self._older and self._newer and self._newer[0][0] < first:
            for place, block in reversed(self._newer):
                if place >= first:
                    own = self._joined(block, self._older[-1][1]) if self._older else block
                    self._older.append((place, own))
            self._newer, self._total = [], None
        if not self._older:
            return None if self._total is None else self._total.copy()
        block = self._older[-1][1].copy()
        return block if self._total is None else self._joined(block, self._total)

    def collapse(self, first: int) -> None:
        """Free the single tiles. It can then give only the block since this place."""
        self._total = self.merge_since(first)
        self._older, self._newer = [], []

    def _joined(self, block: Block, other: Block) -> Block:
        return block.merge(other).compact(self._question)


class WindowAssembler:
    """Gives each window that has rows, in order. Those that start before `merge_since` are left out."""

    def __init__(self, question: Any, windows: EventWindows, since: float = -math.inf) -> None:
        self._queue, self._windows, self._since = TileQueue(question), windows, since
        # The first window that has not been given, while any tile may wait.
        self._next: Span | None = None

    def add(self, tile: int, block: Block) -> Iterator[tuple[Span, Block]]:
        """Take a tile, as a queue does, and give the windows that end before it."""
        start, windows = self._windows.tiles.find_start(tile), self._windows
        if not windows.can_overlap:
            yield from ((window, block) for window in windows.list_containing(tile))
            return
        yield from self.pop_ended_windows(start)
        self._next = self._next or next(
            w for w in windows.list_containing(tile) if w[0] >= self._since
        )
        self._queue.push(start, block)

    def pop_ended_windows(self, now: float = math.inf) -> Iterator[tuple[Span, Block]]:
        """The windows that end by a time before which no more tiles come."""
        while (window := self._next) is not None and window[1] <= now:
            block = self._queue.merge_since(window[0])
            self._next = None if block is None else self._windows.find_next(window)
            if block is not None:
                yield window, block


def split_by_window(
    tiles: Iterable[tuple[int, Rows]], windows: EventWindows | None
) -> Iterator[tuple[Window, Rows]]:
    """For a later pass, which counts something else in each window, and so sees each row in all.

    Tiles are joined first, so that a window gets its rows in a few pieces.
    """
    held: list[tuple[int, Rows]] = []
    count = 0
    for tile, rows in tiles:
        if windows is None or not windows.can_overlap:
            yield (None if windows is None else windows.list_containing(tile)[0]), rows
            continue
        if count >= _JOINED_ROWS or (held and not rows.can_concat(held[0][1])):
            yield from _of_each_window(held, windows)
            held, count = [], 0
        held.append((tile, rows))
        count += len(rows)
    if held and windows is not None:
        yield from _of_each_window(held, windows)


def _of_each_window(
    tiles: list[tuple[int, Rows]], windows: EventWindows
) -> Iterator[tuple[Window, Rows]]:
    tiles.sort(key=lambda own: own[0])
    starts = [windows.tiles.find_start(tile) for tile, _ in tiles]
    edges = [0, *itertools.accumulate(len(rows) for _, rows in tiles)]
    rows, window = Rows.concat([own for _, own in tiles]), windows.list_containing(tiles[0][0])[0]
    while window[0] <= starts[-1]:
        first, end = (bisect.bisect_left(starts, time) for time in window)
        if first == end:
            window = windows.list_containing(tiles[first][0])[0]
            continue
        yield window, rows.take(slice(edges[first], edges[end]))
        window = windows.find_next(window)

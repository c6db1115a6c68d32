"""Assembling windows from their tiles.

Merging the tiles of each overlapping window anew would cost a merge for each tile in each window.
A `TileQueue` needs about three merges for each tile, however many windows it lies in. A later pass
counts something else in each window, so it cannot share tiles, and uses `split_by_window`.
"""

import bisect
import itertools
import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from beam_sketch.plan.rows._rows import Rows
from beam_sketch.plan.rows._windows import EventWindows, Span, Window
from beam_sketch.plan.state._blocks import Block, BlockQuestion

# `split_by_window` joins tiles up to about so many rows.
_MAX_JOINED_ROWS = 250_000


class _QueuedTile(NamedTuple):
    # Any number that grows with time, such as the tile's start.
    place: int
    block: Block


class TileQueue:
    """A queue of tiles that can give the merged block of all that it holds.

    It is the usual queue of two stacks. New tiles go on one stack, which has a running total. When
    one of those is to be dropped, they all move to the other stack, where each is merged with all
    the tiles that came after it. So the whole queue is the earliest of those, plus the total.
    With ab for the merge of the tiles a and b:

        Call              _older     _newer      _newer_total   Returns
        push a, b and c   []         [a, b, c]   abc
        merge_since(b)    [c, bc]    []          None           bc
        push d            [c, bc]    [d]         d
        merge_since(c)    [c]        [d]         d              cd

    Tiles must come in order, each once, and the queue may change their blocks.
    """

    def __init__(self, question: BlockQuestion) -> None:
        self._question = question
        # The earliest of the older tiles is the last in its list. The block of each is merged with
        # those of all the older tiles that are later in time.
        self._older: list[_QueuedTile] = []
        # The newer tiles are in order, each with its own block. `_newer_total` is their merge.
        self._newer: list[_QueuedTile] = []
        self._newer_total: Block | None = None

    def push(self, place: int, block: Block) -> None:
        self._newer.append(_QueuedTile(place, block))
        if self._newer_total is None:
            self._newer_total = block.copy()
        else:
            self._newer_total = self._merge(self._newer_total, block)

    def merge_since(self, first_place: int) -> Block | None:
        """Drop the tiles before a place, and return a new block of the rest, if there are any."""
        while self._older and self._older[-1].place < first_place:
            self._older.pop()
        if not self._older and self._newer and self._newer[0].place < first_place:
            self._move_to_older(first_place)
        if not self._older:
            return None if self._newer_total is None else self._newer_total.copy()
        block = self._older[-1].block.copy()
        return block if self._newer_total is None else self._merge(block, self._newer_total)

    def collapse(self, first_place: int) -> None:
        """Free the single tiles. The queue can then give only the block since this place.

        Flink calls it when the tiles of a window are too large to keep. More may still be pushed.
        """
        self._newer_total = self.merge_since(first_place)
        self._older = []
        self._newer = []

    def _move_to_older(self, first_place: int) -> None:
        """Empty the stack of newer tiles, and keep those from this place on as the older ones."""
        for place, block in reversed(self._newer):
            if place >= first_place:
                total = self._merge(block, self._older[-1].block) if self._older else block
                self._older.append(_QueuedTile(place, total))
        self._newer = []
        self._newer_total = None

    def _merge(self, block: Block, other: Block) -> Block:
        """Merge `other` into `block`, which is changed, and return that."""
        return block.merge(other).compact(self._question)


class WindowAssembler:
    """Takes the blocks of tiles in order, and gives the block of each window that has rows."""

    def __init__(
        self, question: BlockQuestion, windows: EventWindows, since: float = -math.inf
    ) -> None:
        """Overlapping windows that start before `since` are left out."""
        self._queue = TileQueue(question)
        self._windows = windows
        self._since = since
        # The first window that has not been given yet, or None while no tile waits in the queue.
        self._next_window: Span | None = None

    def add(self, tile: int, block: Block) -> Iterator[tuple[Span, Block]]:
        """Take a tile, whose block may then be changed, and yield the windows that are complete."""
        windows = self._windows
        if not windows.can_overlap:
            yield from ((window, block) for window in windows.list_containing(tile))
            return
        tile_start = windows.tiles.find_start(tile)
        yield from self.pop_ended_windows(tile_start)
        if self._next_window is None:
            self._next_window = next(
                (start, end) for start, end in windows.list_containing(tile) if start >= self._since
            )
        self._queue.push(tile_start, block)

    def pop_ended_windows(self, now: float = math.inf) -> Iterator[tuple[Span, Block]]:
        """Yield the windows that end by `now`. No tile that starts before then may still come."""
        while self._next_window is not None:
            start, end = window = self._next_window
            if end > now:
                return
            block = self._queue.merge_since(start)
            if block is None:
                self._next_window = None
            else:
                self._next_window = self._windows.find_next(window)
                yield window, block


def split_by_window(
    tiles: Iterable[tuple[int, Rows]], windows: EventWindows | None
) -> Iterator[tuple[Window, Rows]]:
    """Yield the rows of some tiles, once for each window that they lie in.

    Where windows overlap, tiles are joined first, so that a window gets its rows in a few batches.

    `tiles` holds the number and the rows of each tile. Without `windows`, the window is None.
    """
    if windows is None:
        yield from ((None, rows) for _, rows in tiles)
        return
    if not windows.can_overlap:
        yield from ((windows.list_containing(tile)[0], rows) for tile, rows in tiles)
        return
    waiting_tiles: list[int] = []
    waiting_rows: list[Rows] = []
    row_count = 0
    for tile, rows in tiles:
        if row_count >= _MAX_JOINED_ROWS or (waiting_rows and not rows.can_concat(waiting_rows[0])):
            yield from _slice_windows(waiting_tiles, waiting_rows, windows)
            waiting_tiles = []
            waiting_rows = []
            row_count = 0
        waiting_tiles.append(tile)
        waiting_rows.append(rows)
        row_count += len(rows)
    if waiting_tiles:
        yield from _slice_windows(waiting_tiles, waiting_rows, windows)


def _slice_windows(
    tiles: list[int], batches: list[Rows], windows: EventWindows
) -> Iterator[tuple[Window, Rows]]:
    """Join batches in the order of their tiles, and yield each window's slice, if it has rows."""
    order = sorted(range(len(tiles)), key=tiles.__getitem__)
    tiles = [tiles[index] for index in order]
    batches = [batches[index] for index in order]
    tile_starts = [windows.tiles.find_start(tile) for tile in tiles]
    row_starts = [0, *itertools.accumulate(map(len, batches))]
    rows = Rows.concat(batches)
    start, end = windows.list_containing(tiles[0])[0]
    while start <= tile_starts[-1]:
        first_batch = bisect.bisect_left(tile_starts, start)
        end_batch = bisect.bisect_left(tile_starts, end)
        if first_batch == end_batch:
            # This window is empty, so skip to the first window of the next tile.
            start, end = windows.list_containing(tiles[first_batch])[0]
        else:
            yield (start, end), rows.take(slice(row_starts[first_batch], row_starts[end_batch]))
            start, end = windows.find_next((start, end))

"""Which windows need a message, when the watermark ends each, and how sliding ones merge cheaply.

A *message* is what one operator sends the next, such as a serialized block. Its *destination key*
is the text by which Flink shuffles it, and its *kind* is a number that says what it holds. Its
*tag* is the number of its tile on the way to the first stage, and the start of its window after
that. The *time attribute* is the table's column of event times, which the watermark follows.

Times and watermarks are in microseconds, unless a name or comment says nanos or milliseconds. A
watermark here is the first microsecond that is not over, which `_operators.py` works out from
Flink's milliseconds. A window is *open* until the watermark reaches its end. A `Span` is a window's
start and end. This module does not need PyFlink.
"""

import bisect
import dataclasses
from collections.abc import Callable, Iterable, Iterator
from typing import Self

from beam_sketch.core._kernel import Array
from beam_sketch.core._times import Calendar
from beam_sketch.plan._comparing import list_comparing_windows
from beam_sketch.plan._question import Question
from beam_sketch.plan.rows._windows import CalendarWindows, EventWindows, Span, TimeWindows, is_over
from beam_sketch.plan.state._blocks import Block, block_from_bytes, merge_blocks
from beam_sketch.plan.state._sliding import TileQueue

# The watermark of a stream that has ended or is drained, in milliseconds.
END_OF_TIME = 2**63 - 1
# All rows are in tile 0 where there are no windows.
_ONE_WINDOW = TimeWindows(1, 1)
# About how much memory one task's `SlidingMergeCache` may take.
_MAX_CACHE_BYTES = 2**27


@dataclasses.dataclass(frozen=True)
class StreamCalendar(CalendarWindows):
    """Calendar windows on a stream, whose watermark may follow a wall clock and not UTC."""

    # The same windows, in the values of the time attribute and so of the watermark.
    clock: Calendar

    @classmethod
    def from_windows(cls, windows: CalendarWindows, wall_clock: bool) -> Self:
        """With `wall_clock`, the time attribute holds local times, so its calendar has no zone."""
        clock = Calendar(windows.tiles.unit) if wall_clock else windows.tiles
        return cls(windows.tiles, clock)

    def find_last_ends(self, nanos: Array) -> Array:
        """Return the watermark, in microseconds, that ends the window of each time in nanoseconds.

        The name is shared with sliding windows, where a time lies in several and the last one
        decides when a row is late. Here a time lies in only one window.
        """
        return self.clock.find_ends(self.tiles.find_numbers(nanos))


class Timeline:
    """Relates the tags of one stage's messages to the windows that need them.

    With `by_tile` a tag is the number of a tile, and otherwise the start of one window. With
    `compares`, each window also needs the tiles of the window before it.
    """

    def __init__(self, windows: EventWindows | None, by_tile: bool, compares: bool) -> None:
        self._windows = windows or _ONE_WINDOW
        self._by_tile = by_tile
        self.compares = compares

    def find_start(self, tag: int) -> int:
        """Return the start of a tag's tile or window."""
        return self._windows.tiles.find_start(tag) if self._by_tile else tag

    def find_end(self, window: Span) -> int:
        """Return the watermark that ends a window."""
        if isinstance(self._windows, StreamCalendar):
            return self._windows.clock.find_start(self._windows.tiles.find_number(window[0]) + 1)
        return window[1]

    def find_timer_millis(self, window: Span) -> int:
        """Return a window's last millisecond, for which its timer is set."""
        return (self.find_end(window) - 1) // 1000

    def is_done(self, tag: int, watermark: int) -> bool:
        """Return whether every window that needs a tag is over, at a watermark in microseconds."""
        last_window = self._list_windows_needing(tag)[-1]
        return bool(is_over(self.find_end(last_window), watermark))

    def iter_open_windows(
        self, tags: list[int], closed_until: int | None = None
    ) -> Iterator[tuple[Span, list[int]]]:
        """Yield each window that needs some of these ascending tags, with the tags that it needs.

        The earliest window comes first. `closed_until` is a watermark in microseconds, and windows
        that end at or before it are left out.
        """
        for index, tag in enumerate(tags):
            for window in self._list_windows_needing(tag):
                if closed_until is None or not is_over(self.find_end(window), closed_until):
                    # The window needs no earlier tag, or it would have been yielded for that one.
                    stop = bisect.bisect_left(tags, window[1], key=self.find_start)
                    yield window, tags[index:stop]
                    # A later tag must not yield this window again.
                    closed_until = self.find_end(window)

    def _list_windows_needing(self, tag: int) -> list[Span]:
        """Return the windows that read a tag's messages, earliest first."""
        if not self._by_tile:
            return [self._windows.find_by_start(tag)]
        containing = self._windows.list_containing(tag)
        if not self.compares:
            return containing
        needing: set[Span] = set()
        for window in containing:
            needing.update(list_comparing_windows(self._windows, window))
        return sorted(needing)


@dataclasses.dataclass
class _CachedTiles:
    """The tiles of the last window that was merged for one destination key and kind.

    A `TileQueue` gives the merged block of its tiles cheaply, as old ones leave and new ones join.
    """

    queue: TileQueue
    last_tile: int
    # About how many bytes the queue may come to hold.
    size: int = 0


class SlidingMergeCache:
    """Remembers the last sliding window that a task merged, so that the next one costs one tile.

    It is only in memory. Whatever it forgets is read from Flink's state again.
    """

    def __init__(self, question: Question) -> None:
        self._question = question
        self._total_bytes = 0
        # By destination key, and then by kind of message.
        self._cache: dict[str, dict[int, _CachedTiles]] = {}

    def merge_tiles(
        self, key: str, kind: int, tiles: list[int], read_tile: Callable[[int], Iterable[bytes]]
    ) -> bytes | None:
        """Return the serialized block of some ascending tiles, or None if they have no blocks.

        For each key and kind, the calls must ask for later and later tiles.
        """
        cached = self._cache.setdefault(key, {}).pop(kind, None)
        if cached is None:
            # With a last tile before the first, all the tiles are read.
            cached = _CachedTiles(TileQueue(self._question), tiles[0] - 1)
        self._total_bytes -= cached.size
        bytes_read = 0

        def load_block(data: bytes) -> Block:
            nonlocal bytes_read
            bytes_read += len(data)
            return block_from_bytes(data)

        for tile in tiles[bisect.bisect_right(tiles, cached.last_tile) :]:
            tile_block = merge_blocks(map(load_block, read_tile(tile)), self._question)
            if tile_block is not None:
                cached.queue.push(tile, tile_block)
            # The tiles are too large to cache. `collapse` frees their single blocks and keeps only
            # their merge, which serves this window but no later one.
            if bytes_read > _MAX_CACHE_BYTES:
                cached.queue.collapse(tiles[0])
        window_block = cached.queue.merge_since(tiles[0])
        if window_block is None:
            return None
        data = window_block.to_bytes()
        cached.last_tile = tiles[-1]
        # The queue holds a block for each tile, each at most about as large as the window's.
        cached.size = max(len(data) * len(tiles), bytes_read)
        if self._total_bytes + cached.size <= _MAX_CACHE_BYTES:
            self._cache[key][kind] = cached
            self._total_bytes += cached.size
        return data

    def invalidate(self, key: str, tile: int) -> None:
        """Note that a tile has a new block, and forget the key if that tile was already merged."""
        if any(tile <= cached.last_tile for cached in self._cache.get(key, {}).values()):
            self.forget(key)

    def forget(self, key: str) -> None:
        self._total_bytes -= sum(cached.size for cached in self._cache.pop(key, {}).values())

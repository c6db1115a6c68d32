"""Which windows wait for the messages at an address, and when the watermark ends each."""

import bisect
import dataclasses
from collections.abc import Iterator

from beam_sketch.core._kernel import Array
from beam_sketch.core._times import Calendar
from beam_sketch.plan._comparing import list_comparing_windows
from beam_sketch.plan.rows._windows import CalendarWindows, EventWindows, TimeWindows, is_over

# The watermark of a stream that has ended or is drained, in milliseconds.
END_OF_TIME = 2**63 - 1
Span = tuple[int, int]
# All rows are in tile 0 where there are no windows.
_ONE_WINDOW = TimeWindows(1, 1)


@dataclasses.dataclass(frozen=True)
class StreamCalendar(CalendarWindows):
    """`clock` holds the same windows in the time attribute's values, which may be wall clocks."""

    clock: Calendar

    @classmethod
    def of(cls, windows: CalendarWindows, wall_clock: bool) -> "StreamCalendar":
        return cls(windows.tiles, Calendar(windows.tiles.unit) if wall_clock else windows.tiles)

    def find_last_ends(self, nanos: Array) -> Array:
        """As the watermark tells time."""
        return self.clock.find_ends(self.tiles.find_numbers(nanos))


class Timeline:
    """A message's tag is the number of a tile or, unless `by_tile`, the start of one window."""

    def __init__(self, windows: EventWindows | None, by_tile: bool, compares: bool) -> None:
        self._windows, self._by_tile, self.compares = windows or _ONE_WINDOW, by_tile, compares

    def start(self, tag: int) -> int:
        return self._windows.tiles.find_start(tag) if self._by_tile else tag

    def end(self, window: Span) -> int:
        """As the watermark tells time."""
        if isinstance(self._windows, StreamCalendar):
            return self._windows.clock.find_start(self._windows.tiles.find_number(window[0]) + 1)
        return window[1]

    def is_done(self, tag: int, watermark: int) -> bool:
        return bool(is_over(self.end(self._needing(tag)[-1]), watermark))

    def waiting(
        self, tags: list[int], closed: int | None = None
    ) -> Iterator[tuple[Span, list[int]]]:
        """Each window that needs some of these ascending tags, and those, earliest first.

        Windows that were over when the watermark was `closed` are left out.
        """
        for place, tag in enumerate(tags):
            for window in self._needing(tag):
                if closed is None or not is_over(self.end(window), closed):
                    yield window, tags[place : bisect.bisect_left(tags, window[1], key=self.start)]
                    closed = self.end(window)

    def _needing(self, tag: int) -> list[Span]:
        if not self._by_tile:
            return [self._windows.find_by_start(tag)]
        own = self._windows.list_containing(tag)
        if not self.compares:
            return own
        return sorted(
            {answer for window in own for answer in list_comparing_windows(self._windows, window)}
        )

"""A message between Flink's operators: an address, and a payload that starts with a header.

Which windows wait for the messages at an address, and when the watermark ends each.
"""

import bisect
import dataclasses
import struct
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from pyflink.common import Row

from beam_sketch.core._kernel import Array
from beam_sketch.core._times import Calendar
from beam_sketch.plan._comparing import compared_in
from beam_sketch.plan.rows._windows import CalendarWindows, EventWindows, TimeWindows, is_over

# Beside the kinds of the plan: rows of each table that a job gives, the news that a window has
# rows, and that nobody observed one.
RESULTS, SKETCHES, FAULTS, SEEN, UNSEEN = 16, 17, 18, 19, 20
_HEADER = struct.Struct("<Bqi")
HEADER_BYTES = _HEADER.size
_TABLE_BYTES = 2**20


class OpenMessage(NamedTuple):
    kind: int
    # The number of a tile or, after the first stage, the start of a window.
    tag: int
    # On the way to the first stage, how many rows it stands for.
    rows: int
    data: bytes


def payload(kind: int, tag: int = 0, data: bytes = b"", rows: int = 0) -> bytes:
    return _HEADER.pack(kind, tag, rows) + data


def opened(message: bytes) -> OpenMessage:
    kind, tag, rows = _HEADER.unpack_from(message)
    return OpenMessage(kind, tag, rows, bytes(memoryview(message)[_HEADER.size :]))


def table_messages(kind: int, table: pa.Table, changes: Array | None = None) -> Iterator[Row]:
    """Their addresses have the number of each row's `RowKind`, or are empty for inserts."""
    step = max(len(table) * _TABLE_BYTES // max(table.nbytes, 1), 1)
    for start in range(0, len(table), step):
        digits = b"" if changes is None else bytes((changes[start:][:step] + 48).astype(np.uint8))
        yield Row(digits.decode(), payload(kind, data=table_to_bytes(table.slice(start, step))))


def table_to_bytes(table: pa.Table) -> bytes:
    with pa.ipc.new_stream(sink := pa.BufferOutputStream(), table.schema) as stream:
        stream.write_table(table)
    return bytes(sink.getvalue())


def table_from_bytes(data: bytes) -> pa.Table:
    return pa.ipc.open_stream(data).read_all()


def unpacked(message: bytes) -> tuple[pa.RecordBatch, Array]:
    """A batch as Java packed it, and the watermark that each of its rows met."""
    (count,) = struct.unpack_from("<q", message)
    starts, watermarks = np.frombuffer(message, "<i8", count, 8).reshape(-1, 2).T
    batch = pa.ipc.open_stream(pa.py_buffer(message)[8 + 8 * count :]).read_next_batch()
    return batch, np.repeat(watermarks, np.diff(starts, append=len(batch)))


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

    def last_ends(self, nanos: Array) -> Array:
        """As the watermark tells time."""
        return self.clock.ends(self.tiles.number(nanos))


class Timeline:
    """A message's tag is the number of a tile or, unless `by_tile`, the start of one window."""

    def __init__(self, windows: EventWindows | None, by_tile: bool, compares: bool) -> None:
        self._windows, self._by_tile, self.compares = windows or _ONE_WINDOW, by_tile, compares

    def start(self, tag: int) -> int:
        return self._windows.tiles.start(tag) if self._by_tile else tag

    def end(self, window: Span) -> int:
        """As the watermark tells time."""
        if isinstance(self._windows, StreamCalendar):
            return self._windows.clock.start(self._windows.tiles.number_at(window[0]) + 1)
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
            return [self._windows.starting_at(tag)]
        own = self._windows.holding(tag)
        if not self.compares:
            return own
        return sorted({answer for window in own for answer in compared_in(self._windows, window)})

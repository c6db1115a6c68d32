"""The messages that pass between Flink's operators, and the buffers in which they wait.

A message is a `Row` of a destination key and a payload. The payload starts with a header that
gives its kind, its tag and a number of rows. The *tag* says which time the message belongs to: it
is the number of a tile on the way to the first stage, and the start of a window after that. The
*destination key* is the text by which Flink shuffles the message, as `plan/_relay.py` describes.

Savepoints hold the numbers of the kinds, and all that `MessageBuffers.save` writes.
"""

import dataclasses
import pickle
import struct
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from pyflink.common import Row, Types
from pyflink.datastream import RuntimeContext
from pyflink.datastream.state import MapStateDescriptor, ValueStateDescriptor

from beam_sketch.core._kernel import Array

# These kinds of message are in addition to the relay's `Kind`, whose numbers stay below 16. The
# first three hold rows of the tables that a job returns.
RESULTS = 16
SKETCHES = 17
ERRORS = 18
# Where windows are compared: a window has rows, or it must have no answer.
WINDOW_HAS_ROWS = 19
SKIP_WINDOW = 20

# The kind, the tag and the number of rows.
_HEADER = struct.Struct("<Bqi")
HEADER_BYTES = _HEADER.size
# A table is sent in messages of about this size.
_TABLE_MESSAGE_BYTES = 2**20
# Once the messages in the index pass this size, they move into entries of the map.
_MAX_INLINE_BYTES = 256 * 2**10
# To *fold* messages is to merge them into one.
_MAX_UNFOLDED_MESSAGES = 32
# In microseconds, so it must be below 1,000 times Flink's lowest watermark of -2^63.
_BEFORE_ALL_TIME = -(2**80)


class Payload(NamedTuple):
    """The decoded payload of a message."""

    kind: int
    tag: int
    # On the way to the first stage, how many input rows the message stands for.
    row_count: int
    data: bytes


def encode_payload(kind: int, tag: int = 0, data: bytes = b"", row_count: int = 0) -> bytes:
    return _HEADER.pack(kind, tag, row_count) + data


def decode_payload(payload: bytes) -> Payload:
    kind, tag, row_count = _HEADER.unpack_from(payload)
    return Payload(kind, tag, row_count, bytes(memoryview(payload)[HEADER_BYTES:]))


def table_to_messages(kind: int, table: pa.Table, row_kinds: Array | None = None) -> Iterator[Row]:
    """Yield the messages that carry some rows of an output table to Java.

    In place of a destination key, each has one digit for the `RowKind` of each of its rows. It has
    no digits without `row_kinds`, when all rows are inserts.
    """
    rows_per_message = max(len(table) * _TABLE_MESSAGE_BYTES // max(table.nbytes, 1), 1)
    for start in range(0, len(table), rows_per_message):
        digits = ""
        if row_kinds is not None:
            characters = row_kinds[start : start + rows_per_message] + ord("0")
            digits = bytes(characters.astype(np.uint8)).decode()
        data = table_to_bytes(table.slice(start, rows_per_message))
        yield Row(digits, encode_payload(kind, data=data))


def table_to_bytes(table: pa.Table) -> bytes:
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as stream:
        stream.write_table(table)
    return bytes(sink.getvalue())


def table_from_bytes(data: bytes) -> pa.Table:
    return pa.ipc.open_stream(data).read_all()


def decode_input_batch(payload: bytes) -> tuple[pa.RecordBatch, Array]:
    """Return a batch that Java's `PACK_ROWS` made, and the watermark when each row arrived.

    The payload is `count, row, watermark, row, watermark, ...` and then the Arrow stream. Each of
    these numbers has 8 bytes, and `count` says how many follow it. A watermark, in milliseconds,
    holds from its row up to the next pair's. The rows ascend from 0.
    """
    (count,) = struct.unpack_from("<q", payload)
    starts, watermarks = np.frombuffer(payload, "<i8", count, offset=8).reshape(-1, 2).T
    batch = pa.ipc.open_stream(pa.py_buffer(payload)[8 + 8 * count :]).read_next_batch()
    return batch, np.repeat(watermarks, np.diff(starts, append=len(batch)))


class KeyedState:
    """An operator's two Flink states. Flink points them at the key that is being processed.

    `MessageBuffers` reads and writes both. `index` holds a pickled dict, and each value of
    `entries` is a pickled list of messages' data.
    """

    def __init__(self, context: RuntimeContext) -> None:
        bytes_type = Types.PRIMITIVE_ARRAY(Types.BYTE())
        self.index = context.get_state(ValueStateDescriptor("index", bytes_type))
        self.entries = context.get_map_state(
            MapStateDescriptor("entries", Types.STRING(), bytes_type)
        )


@dataclasses.dataclass
class _Buffer:
    """The messages of one tag and kind. Savepoints hold the names of these fields."""

    # How many entries of the map hold its earlier messages.
    entries: int = 0
    # Its later messages, which are still stored in the index.
    loose: list[bytes] = dataclasses.field(default_factory=list)
    # The number and the bytes of all its messages.
    count: int = 0
    size: int = 0
    # The bytes of its first message, into which any earlier ones were folded.
    folded: int = 0


class MessageBuffers:
    """The messages that wait at one destination key, by tag and kind, in Flink's state.

    PyFlink reads a list state whole, so the messages lie in the entries of a map, and an index says
    which entries there are. Each entry costs a call to Java, so small messages stay in the index
    until they are worth one. Savepoints hold the index, so it is made of Python's own types alone.

    Make one for each message or timer, and call `save` after changing it.
    """

    def __init__(self, state: KeyedState) -> None:
        self._state = state
        stored_index = state.index.value()
        index = {} if stored_index is None else pickle.loads(stored_index)
        self._buffers: dict[tuple[int, int], _Buffer] = {
            tag_and_kind: _Buffer(**fields)
            # "shelves" is the name under which savepoints hold the buffers.
            for tag_and_kind, fields in index.get("shelves", {}).items()
        }
        # Windows that end by this time, in microseconds, take no more messages.
        # The operator writes this and `notes`. Both are forgotten when no message is left.
        self.closed_until: int = index.get("closed", _BEFORE_ALL_TIME)
        # Whatever else the operator must remember for this key.
        self.notes: dict[str, Any] = index.get("notes", {})

    @property
    def tags(self) -> list[int]:
        """The tags that have messages, ascending."""
        return sorted({tag for tag, _ in self._buffers})

    @property
    def total_bytes(self) -> int:
        return sum(buffer.size for buffer in self._buffers.values())

    def add(self, tag: int, kind: int, data: bytes) -> None:
        buffer = self._buffers.setdefault((tag, kind), _Buffer(folded=len(data)))
        buffer.loose.append(data)
        buffer.count += 1
        buffer.size += len(data)

    def fold_if_due(self, tag: int, kind: int, fold: Callable[[Iterable[bytes]], bytes]) -> None:
        """Replace a buffer's messages by the one that `fold` makes of them, if they have piled up.

        It waits until the later messages have half as many bytes as the first, or are many. So a
        large first message is seldom rewritten.
        """
        buffer = self._buffers[tag, kind]
        # `size` includes the first message, so this is size - folded > folded / 2.
        if 2 * buffer.size > 3 * buffer.folded or buffer.count > _MAX_UNFOLDED_MESSAGES:
            data = fold(self.read(tag, kind))
            self._remove(tag, kind)
            self.add(tag, kind, data)

    def read(self, tag: int, kind: int) -> Iterator[bytes]:
        """Yield the data of a buffer's messages, oldest first."""
        buffer = self._buffers.get((tag, kind), _Buffer())
        for entry in range(buffer.entries):
            yield from pickle.loads(self._state.entries.get(_name_entry(tag, kind, entry)))
        yield from buffer.loose

    def drop(self, tags: Iterable[int]) -> None:
        """Delete all messages that have these tags."""
        dropped_tags = set(tags)
        for tag, kind in list(self._buffers):
            if tag in dropped_tags:
                self._remove(tag, kind)

    def save(self) -> None:
        """Write the index to Flink's state, or clear it if no message is left."""
        if not self._buffers:
            self._state.index.clear()
            return
        inline_bytes = sum(len(data) for buffer in self._buffers.values() for data in buffer.loose)
        if inline_bytes > _MAX_INLINE_BYTES:
            self._move_inline_messages_to_entries()
        buffers = {tag_and_kind: vars(buffer) for tag_and_kind, buffer in self._buffers.items()}
        index = {"shelves": buffers, "closed": self.closed_until, "notes": self.notes}
        self._state.index.update(pickle.dumps(index))

    def _move_inline_messages_to_entries(self) -> None:
        for (tag, kind), buffer in self._buffers.items():
            if buffer.loose:
                name = _name_entry(tag, kind, buffer.entries)
                self._state.entries.put(name, pickle.dumps(buffer.loose))
                buffer.entries += 1
                buffer.loose = []

    def _remove(self, tag: int, kind: int) -> None:
        for entry in range(self._buffers.pop((tag, kind)).entries):
            self._state.entries.remove(_name_entry(tag, kind, entry))


def _name_entry(tag: int, kind: int, entry: int) -> str:
    return f"{tag} {kind} {entry}"

"""A message between Flink's operators: an address, and a payload that starts with a header.

Which windows wait for the messages at an address, and when the watermark ends each.
"""

import struct
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from pyflink.common import Row

from beam_sketch.core._kernel import Array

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

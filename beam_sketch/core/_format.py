"""The stored form of a sketch: magic number, version, length, packed tree, checksum.

A tree of values and arrays as bytes, without pickle: JSON text, then the arrays it points to.
"""

import base64
import contextlib
import datetime as dt
import json
import math
import struct
import uuid
import zlib
from collections.abc import Callable, Iterator
from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow as pa

from beam_sketch.core._errors import ParameterError, SketchFormatError
from beam_sketch.core._hashing import seconds_and_nanos
from beam_sketch.core._kernel import Array
from beam_sketch.core._keys import object_array

_LENGTH = struct.Struct("<Q")
_ARRAY_TYPES = frozenset(
    ["|b1", "|i1", "<i2", "<i4", "<i8", "|u1", "<u2", "<u4", "<u8", "<f4", "<f8"]
)


def pack(tree: Any, describe: Callable[[Any], Any] | None = None) -> bytes:
    """Pack dicts, lists, key values and arrays. `describe` turns other objects into those."""
    blobs: list[Any] = []

    def encode(value: Any) -> Any:
        if isinstance(value, np.ndarray) and value.dtype != object:
            stored = _narrowed(value)
            blobs.append(stored.tobytes())
            return {"$array": [value.dtype.str, stored.dtype.str, value.shape]}
        if isinstance(value, pa.Array):
            batch = pa.record_batch([value], ["values"])
            sink = pa.BufferOutputStream()
            with pa.ipc.new_stream(sink, batch.schema) as writer:
                writer.write_batch(batch)
            blobs.append(sink.getvalue())
            return {"$arrow": blobs[-1].size}
        return (describe and describe(value)) or tag_value(value)

    text = json.dumps(tree, default=encode, separators=(",", ":")).encode()
    return b"".join([_LENGTH.pack(len(text)), text, *blobs])


def unpack(
    data: bytes | memoryview,
    revive: Callable[[dict[str, Any]], Any] | None = None,
    *,
    arrow: bool = False,
) -> Any:
    """The inverse of `pack`, with lists for tuples. Arrow columns are for trusted bytes only."""
    view = memoryview(data)
    position = _LENGTH.size + _LENGTH.unpack_from(view)[0]
    text = bytes(view[_LENGTH.size : position])

    def consume(size: int) -> memoryview:
        nonlocal position
        if not 0 <= size <= len(view) - position:
            raise ValueError("an array runs past the end")
        position += size
        return view[position - size : position]

    def decode(node: dict[str, Any]) -> Any:
        if "$array" in node:
            wanted, stored, shape = node["$array"]
            if not {wanted, stored} <= _ARRAY_TYPES or not all(type(n) is int for n in shape):
                raise ValueError("an array has an unknown type or shape")
            raw = consume(math.prod(shape) * np.dtype(stored).itemsize)
            return np.frombuffer(raw, stored).reshape(shape).astype(wanted, casting="safe")
        if "$arrow" in node and arrow:
            return pa.ipc.open_stream(consume(node["$arrow"])).read_next_batch().column(0)
        node = untag_value(node)
        return revive(node) if revive and isinstance(node, dict) else node

    tree = json.loads(text, object_hook=decode)
    if position != len(view):
        raise ValueError("bytes are left over")
    return tree


def tag_value(value: Any) -> Any:
    """The JSON form of a key whose type JSON lacks."""
    match value:
        case np.ndarray() | np.generic():
            return value.tolist()
        case bytes():
            return {"$bytes": base64.b64encode(value).decode()}
        case uuid.UUID():
            return {"$uuid": value.hex}
        case Decimal():
            return {"$decimal": str(value)}
        case dt.datetime():
            return {"$local" if value.tzinfo is None else "$instant": seconds_and_nanos(value)}
        case dt.date():
            return {"$date": value.isoformat()}
        case dt.time():
            return {"$time": value.isoformat()}
        case dt.timedelta():
            return {"$duration": seconds_and_nanos(value)}
    raise TypeError(f"a {type(value).__name__} cannot be stored")


def untag_value(node: dict[str, Any]) -> Any:
    """The inverse of `tag_value`; any other dict is returned as it is."""
    if len(node) != 1:
        return node
    ((tag, content),) = node.items()
    return _UNTAG[tag](content) if tag in _UNTAG else node


def as_key(value: Any) -> Any:
    """A key read from JSON, with its tuples back."""
    return tuple(map(as_key, value)) if isinstance(value, list) else value


def _span(content: list[int], start: Any) -> Any:
    seconds, nanos = content
    value = start + dt.timedelta(seconds=seconds, microseconds=nanos // 1000)
    if nanos % 1000:
        import pandas as pd  # Only pandas has a Python type with nanoseconds.

        exact = pd.Timestamp if isinstance(value, dt.datetime) else pd.Timedelta
        return exact(value) + pd.Timedelta(nanos % 1000, "ns")
    return value


_UNTAG: dict[str, Callable[[Any], Any]] = {
    "$bytes": base64.b64decode,
    "$uuid": uuid.UUID,
    "$decimal": Decimal,
    "$local": lambda content: _span(content, dt.datetime(1970, 1, 1)),
    "$instant": lambda content: _span(content, dt.datetime(1970, 1, 1, tzinfo=dt.UTC)),
    "$date": dt.date.fromisoformat,
    "$time": dt.time.fromisoformat,
    "$duration": lambda content: _span(content, dt.timedelta()),
}


def _narrowed(array: Array) -> Array:
    """Counters are mostly small, so they travel in the fewest bytes that hold them all."""
    if array.dtype.kind != "i" or array.size < 64:
        return array
    largest = max(int(array.max()), -int(array.min()) - 1)
    for dtype, bits in ((np.int8, 7), (np.int16, 15), (np.int32, 31)):
        if largest < 1 << bits:
            return array.astype(dtype)
    return array


MAGIC = b"BSKT"
FILE_MAGIC = b"BSKF"
VERSION = 1
# That of a file's records that hold many groups. In the first, small groups were their rows.
GROUPS_VERSION = 3
_FIRST_GROUPS_VERSION = 2
_HEADER = struct.Struct("<4sHQ")
_CHECKSUM = struct.Struct("<I")


def seal(body: bytes, version: int = VERSION) -> bytes:
    """Put a header before a packed sketch and a checksum after it."""
    header = _HEADER.pack(MAGIC, version, len(body))
    return b"".join([header, body, _CHECKSUM.pack(zlib.crc32(body, zlib.crc32(header)))])


def holds_groups(record: bytes) -> bool:
    return len(record) >= _HEADER.size and _HEADER.unpack_from(record)[1] >= _FIRST_GROUPS_VERSION


def unseal_groups(record: bytes) -> memoryview:
    """Unseal a record of many groups, of any version that a release wrote."""
    is_first = holds_groups(record) and _HEADER.unpack_from(record)[1] == _FIRST_GROUPS_VERSION
    return unseal(record, _FIRST_GROUPS_VERSION if is_first else GROUPS_VERSION)


def unseal(data: bytes, known: int = VERSION) -> memoryview:
    """Check the header and checksum, and return what lies between them."""
    if not isinstance(data, bytes | bytearray | memoryview):
        raise SketchFormatError(f"a stored sketch is bytes, not {type(data).__name__}")
    view = memoryview(data)
    if view[: len(FILE_MAGIC)] == FILE_MAGIC:
        raise SketchFormatError("this is a file of sketches: use beam_sketch.io.read_sketches")
    if bytes(view[: len(MAGIC)]) != MAGIC[: len(view)]:
        raise SketchFormatError("not a stored sketch: the magic number is wrong")
    if len(view) < _HEADER.size + _CHECKSUM.size:
        raise SketchFormatError(f"the stored sketch is truncated to {len(view)} bytes")
    _, version, length = _HEADER.unpack_from(view)
    if version != known:
        raise SketchFormatError(
            f"the sketch has format version {version}, and this release reads version {known}"
        )
    end = _HEADER.size + length
    if len(view) != end + _CHECKSUM.size:
        fault = "is truncated" if len(view) < end + _CHECKSUM.size else "has extra bytes"
        raise SketchFormatError(
            f"the stored sketch {fault}: {len(view)} bytes in place of {end + _CHECKSUM.size}"
        )
    if zlib.crc32(view[:end]) != _CHECKSUM.unpack_from(view, end)[0]:
        raise SketchFormatError("the stored sketch was altered: its checksum does not match")
    return view[_HEADER.size : end]


@contextlib.contextmanager
def reading_stored() -> Iterator[None]:
    """Whatever fails within this is a SketchFormatError."""
    try:
        yield
    except SketchFormatError:
        raise
    except ParameterError as error:
        raise SketchFormatError(f"the stored sketch cannot be opened: {error}") from error
    except Exception as error:  # A valid checksum over nonsense can fail in any way.
        raise SketchFormatError(f"the stored sketch is damaged: {error!r:.200}") from error


def require(condition: Any, what: str) -> None:
    """Refuse a stored state that breaks an invariant. Kernels index without checking."""
    if not condition:
        raise SketchFormatError(f"the stored sketch is damaged: {what}")


def stored_array(value: Any, dtype: Any, *shape: int | None) -> Array:
    """A stored array of this type and shape, where None allows any length."""
    require(
        isinstance(value, np.ndarray)
        and value.dtype == dtype
        and value.ndim == len(shape)
        and all(size in (None, found) for size, found in zip(shape, value.shape, strict=True)),
        "an array has the wrong type or shape",
    )
    return np.asarray(value)


def stored_hashes(value: Any) -> Array:
    """Stored key hashes, distinct and ascending."""
    hashes = stored_array(value, np.uint64, None)
    require((hashes[1:] > hashes[:-1]).all(), "its keys are out of order")
    return hashes


def stored_keys(value: Any, count: int) -> Array:
    """Stored key values as an object array."""
    require(isinstance(value, list) and len(value) == count, "its keys and counters disagree")
    kinds = set(map(type, value))
    require(not kinds & {dict, np.ndarray, type(None)}, "a key has an unknown type")
    return object_array(list(map(as_key, value)) if list in kinds else value)


def stored_number(value: Any) -> Any:
    """A stored total or count."""
    require(type(value) in (int, float) and 0 <= value < np.inf, "a total is not a number")
    require(type(value) is float or value < 2**63, "a total overflows")
    return value

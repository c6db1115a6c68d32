"""The stored form of a sketch: magic number, version, length, packed tree, checksum.

A tree of values and arrays as bytes, without pickle: JSON text, then the arrays it points to.

Columns of keys in a saved file: plain arrays that are checked, and never Arrow's own format.

Orders for many groups, and for their keys, that tell nothing of the order of their rows.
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
import pyarrow.compute as pc

from beam_sketch.core._arrow import (
    from_numbers,
    from_sized_bytes,
    from_texts,
    if_else,
    read_offsets_and_bytes,
    to_numbers,
)
from beam_sketch.core._errors import ParameterError, SketchFormatError
from beam_sketch.core._hashing import to_seconds_and_nanos
from beam_sketch.core._kernel import Array, as_readonly, kernel
from beam_sketch.core._keys import Keys, to_object_array
from beam_sketch.core._lookup import factorize
from beam_sketch.core._runs import sizes_to_starts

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
            return {"$local" if value.tzinfo is None else "$instant": to_seconds_and_nanos(value)}
        case dt.date():
            return {"$date": value.isoformat()}
        case dt.time():
            return {"$time": value.isoformat()}
        case dt.timedelta():
            return {"$duration": to_seconds_and_nanos(value)}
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


def is_group_record(record: bytes) -> bool:
    return len(record) >= _HEADER.size and _HEADER.unpack_from(record)[1] >= _FIRST_GROUPS_VERSION


def unseal_groups(record: bytes) -> memoryview:
    """Unseal a record of many groups, of any version that a release wrote."""
    is_first = is_group_record(record) and _HEADER.unpack_from(record)[1] == _FIRST_GROUPS_VERSION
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
def translate_read_errors() -> Iterator[None]:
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


def read_array(value: Any, dtype: Any, *shape: int | None) -> Array:
    """A stored array of this type and shape, where None allows any length."""
    require(
        isinstance(value, np.ndarray)
        and value.dtype == dtype
        and value.ndim == len(shape)
        and all(size in (None, found) for size, found in zip(shape, value.shape, strict=True)),
        "an array has the wrong type or shape",
    )
    return np.asarray(value)


def read_hashes(value: Any) -> Array:
    """Stored key hashes, distinct and ascending."""
    hashes = read_array(value, np.uint64, None)
    require((hashes[1:] > hashes[:-1]).all(), "its keys are out of order")
    return hashes


def read_key_values(value: Any, count: int) -> Array:
    """Stored key values as an object array."""
    require(isinstance(value, list) and len(value) == count, "its keys and counters disagree")
    kinds = set(map(type, value))
    require(not kinds & {dict, np.ndarray, type(None)}, "a key has an unknown type")
    return to_object_array(list(map(as_key, value)) if list in kinds else value)


def read_total(value: Any) -> Any:
    """A stored total or count."""
    require(type(value) in (int, float) and 0 <= value < np.inf, "a total is not a number")
    require(type(value) is float or value < 2**63, "a total overflows")
    return value


# Stands in for a value of which only the hash was saved. It reads as no number.
_HIDDEN = "?"
_NUMBERS = {pa.int64(): np.int64, pa.float64(): np.float64, pa.uint64(): np.uint64}


def encode_column(keys: Keys, shown: Array | None = None) -> dict[str, Any]:
    """Where a mask `shown` is given, the other rows keep only their hashes."""
    if shown is not None and not shown.all():
        missing = keys.find_missing()
        if not shown.any():
            return {"hashes": keys.hashes, "missing": missing}
        hidden = ~shown if missing is None else ~shown & ~missing
        return {"hashes": keys.hashes, "some": encode_column(_hiding(keys, hidden))}
    column = keys.to_arrow_or_parts()
    if isinstance(column, tuple):
        return {"parts": list(map(encode_column, column))}
    plain = None if column is None else _plain(column)
    if column is None or plain is None:
        return {"values": keys.values()}
    return plain | {"missing": np.asarray(column.is_null()) if column.null_count else None}


def decode_column(tree: dict[str, Any], count: int) -> Keys:
    """A stored column, which must have so many rows."""
    if "parts" in tree:
        require(tree["parts"], "a key has no parts")
        return Keys(tuple(decode_column(part, count) for part in tree["parts"]))
    if "values" in tree:
        require(
            isinstance(tree["values"], list) and len(tree["values"]) == count, "a column is cut"
        )
        return Keys(to_object_array(list(map(as_key, tree["values"]))))
    hashes = read_array(tree["hashes"], np.uint64, count) if "hashes" in tree else None
    if "some" in tree:
        return decode_column(tree["some"], count).replace_hashes(hashes)
    column = _column(tree, count) if hashes is None else from_texts([_HIDDEN], count)
    if tree["missing"] is not None:
        missing = from_numbers(read_array(tree["missing"], bool, count))
        column = if_else(missing, None, column)
    return Keys(column, hashes)


def make_hidden_keys(hashes: Array) -> Keys:
    """Return keys of which only these hashes are known."""
    return Keys(from_texts([_HIDDEN], len(hashes)), hashes)


def decode_groups(tree: Any, sizes: Any, width: int, least: int) -> tuple[Keys, Array]:
    """The keys of some groups, and where the entries of each start. It has at least so many."""
    sizes = read_array(sizes, np.int64, None)
    require(((sizes >= least) & (sizes < 2**31)).all(), "a group's size is impossible")
    groups = decode_column(tree, len(sizes))
    if width > 1:
        groups.split(width)
    distinct = len(factorize(groups.hashes)[1]) == len(sizes)
    require(distinct and groups.find_missing() is None, "a group is missing or repeated")
    return groups, sizes_to_starts(sizes)


def _hiding(keys: Keys, hidden: Array) -> Keys:
    column = keys.to_arrow_or_parts()
    if isinstance(column, pa.Array) and column.type in (pa.string(), pa.large_string()):
        return Keys(if_else(from_numbers(hidden), pa.scalar(_HIDDEN, column.type), column))
    return Keys(np.where(hidden, _HIDDEN, to_object_array(keys.values())))


def _plain(column: pa.Array) -> dict[str, Any] | None:
    """None for a type that is stored value by value."""
    kind, types = column.type, pa.types
    for name, wide, same in (
        ("text", pa.large_string(), pa.string()),
        ("bytes", pa.large_binary(), pa.binary()),
    ):
        if kind in (wide, same):
            ends, data = read_offsets_and_bytes(column)
            return {name: data[ends[0] : ends[-1]], "sizes": np.diff(ends).astype(np.int64)}
    if types.is_boolean(kind):
        return {"flags": to_numbers(column.cast(pa.int8()), np.int8) == 1}
    if types.is_date32(kind):
        return {"days": to_numbers(column, np.int32)}
    if types.is_timestamp(kind):
        return {"ticks": to_numbers(column, np.int64), "unit": kind.unit, "zone": kind.tz and "UTC"}
    if types.is_integer(kind) or types.is_floating(kind):
        wide = kind if kind in _NUMBERS else pa.int64() if types.is_integer(kind) else pa.float64()
        return {"numbers": to_numbers(column.cast(wide), _NUMBERS[wide])}
    return None


def _column(tree: dict[str, Any], count: int) -> pa.Array:
    for name, kind in (("text", pa.string()), ("bytes", pa.binary())):
        if name in tree:
            sizes = read_array(tree["sizes"], np.int64, count)
            require(((sizes >= 0) & (sizes < 2**31)).all(), "a length is impossible")
            column = from_sized_bytes(
                kind, sizes, read_array(tree[name], np.uint8, int(sizes.sum()))
            )
            column.validate(full=True)
            return column
    if "flags" in tree:
        return from_numbers(read_array(tree["flags"], bool, count))
    if "numbers" in tree:
        require(tree["numbers"].dtype in _NUMBERS.values(), "a number has an unknown type")
        return from_numbers(read_array(tree["numbers"], tree["numbers"].dtype, count))
    if "days" in tree:
        ticks, kind = read_array(tree["days"], np.int32, count), pa.date32()
    else:
        ticks = read_array(tree["ticks"], np.int64, count)
        kind = pa.timestamp(tree["unit"], tree["zone"])
    column = from_numbers(ticks).view(kind)
    if count and tree["missing"] is None:
        # This fails for an unknown zone, and for a time that Python cannot hold.
        column.take(from_numbers(np.array([ticks.argmin(), ticks.argmax()]))).to_pylist()
    return column


@kernel
def _sort_runs(starts: Array, hashes: Array, ends: Array, order: Array) -> None:
    """Deal each run into as many buckets as it has entries, and insert the few that collide."""
    high = np.uint64(32)
    for run in range(starts.size - 1):
        start, size = starts[run], starts[run + 1] - starts[run]
        ends[: size + 1] = 0
        for entry in range(start, start + size):
            ends[np.int64(((hashes[entry] >> high) * np.uint64(size)) >> high) + 1] += 1
        for bucket in range(size):
            ends[bucket + 1] += ends[bucket]
        for entry in range(start, start + size):
            dealt = np.int64(((hashes[entry] >> high) * np.uint64(size)) >> high)
            order[start + ends[dealt]] = entry
            ends[dealt] += 1
        for place in range(start + 1, start + size):
            moved, at = order[place], place
            while at > start and hashes[order[at - 1]] > hashes[moved]:
                order[at] = order[at - 1]
                at -= 1
            order[at] = moved


def order_by_hash(starts: Array, hashes: Array) -> Array:
    """Return the entries with each run ascending. It is quick where a run's hashes are distinct."""
    order = np.empty(len(hashes), np.int64)
    ends = np.empty(int(np.diff(starts).max(initial=0)) + 1, np.int64)
    _sort_runs(as_readonly(starts), as_readonly(hashes), ends, order)
    return order


def order_groups(groups: Keys) -> Array:
    """Return the order of some groups: by value if Arrow holds their values, or else by hash."""
    column = groups.to_arrow_or_parts()
    parts = [part.to_arrow_or_parts() for part in column] if isinstance(column, tuple) else [column]
    if not all(isinstance(part, pa.Array) for part in parts):
        return np.argsort(groups.hashes)
    names = list(map(str, range(len(parts))))
    batch = pa.RecordBatch.from_arrays(parts, names=names)
    order = pc.sort_indices(batch, sort_keys=[(name, "ascending") for name in names])
    return to_numbers(order, np.uint64).astype(np.int64)

"""The stored format of sketches, which never uses pickle. docs/format.md describes its bytes.

From the inside out, this module has:

- `pack` and `unpack`, which turn a *tree* into bytes and back. A tree is nested plain values:
  dicts, lists, keys and arrays. Its bytes are JSON text, and then the arrays that the text names.
- `seal` and `unseal`, which frame those bytes with a magic number, version, length and checksum.
- `require` and the `read_` functions, with which a sketch checks its state as it is loaded.
- `encode_column` and `decode_column`, for the columns of keys in a saved file. These are plain
  arrays that can be checked, and never Arrow's own format.
- `order_groups` and `order_by_hash`, which put groups and their keys in an order that reveals
  nothing of the order of their rows.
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
from types import NoneType
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import DTypeLike

from beam_sketch.core._arrow import (
    from_numbers,
    from_sized_bytes,
    from_texts,
    if_else,
    read_offsets_and_bytes,
    to_numbers,
)
from beam_sketch.core._errors import ParameterError, SketchFormatError
from beam_sketch.core._hashing import canonicalize, to_seconds_and_nanos
from beam_sketch.core._kernel import Array, as_readonly, inline_kernel, kernel
from beam_sketch.core._keys import Keys, to_object_array
from beam_sketch.core._lookup import factorize
from beam_sketch.core._runs import sizes_to_starts

# Trees as bytes.

_TEXT_LENGTH = struct.Struct("<Q")
_ARRAY_TYPES = frozenset(
    ["|b1", "|i1", "<i2", "<i4", "<i8", "|u1", "<u2", "<u4", "<u8", "<f4", "<f8"]
)
# An array of fewer integers is not worth narrowing.
_MIN_SIZE_TO_NARROW = 64


def pack(tree: Any, encode_object: Callable[[Any], Any] | None = None) -> bytes:
    """Return the bytes of a tree.

    They are the length of a JSON text, that text, and then the *blobs*: the bytes of each array, in
    the order in which the text names them. In the text, a NumPy array is
    `{"$array": [its type, the type of its blob, its shape]}`, and an Arrow column is
    `{"$arrow": the length of its blob}`.

    `encode_object` turns an object of another type into a tree, or returns None if it cannot.

    Nothing is escaped, so no dict in the tree may have a tag such as "$array" or "$date" as a key.
    """
    blobs: list[Any] = []

    def encode(value: Any) -> Any:
        if isinstance(value, np.ndarray) and value.dtype != object:
            narrow = _narrow_integers(value)
            blobs.append(narrow.tobytes())
            return {"$array": [value.dtype.str, narrow.dtype.str, value.shape]}
        if isinstance(value, pa.Array):
            blobs.append(_serialize_arrow(value))
            return {"$arrow": blobs[-1].size}
        encoded = encode_object(value) if encode_object else None
        return encoded or tag_value(value)

    text = json.dumps(tree, default=encode, separators=(",", ":")).encode()
    return b"".join([_TEXT_LENGTH.pack(len(text)), text, *blobs])


def _narrow_integers(array: Array) -> Array:
    """Return signed integers in the narrowest type that holds them all, as most counters are small.

    A short array, or one of another type, is returned as it is.
    """
    if array.dtype.kind != "i" or array.size < _MIN_SIZE_TO_NARROW:
        return array
    largest = max(int(array.max()), -int(array.min()) - 1)
    for dtype, bits in ((np.int8, 7), (np.int16, 15), (np.int32, 31)):
        if largest < 1 << bits:
            return array.astype(dtype)
    return array


def _serialize_arrow(column: pa.Array) -> pa.Buffer:
    batch = pa.record_batch([column], ["values"])
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, batch.schema) as writer:
        writer.write_batch(batch)
    return sink.getvalue()


def unpack(
    data: bytes | memoryview,
    decode_object: Callable[[dict[str, Any]], Any] | None = None,
    *,
    arrow: bool = False,
) -> Any:
    """Return the tree that `pack` stored, with lists in place of its tuples.

    Each dict, innermost first, is replaced by what `decode_object` makes of it. Arrow columns are
    read only if `arrow` is true, which is for trusted bytes, as Arrow's format is not checked.
    """
    view = memoryview(data)
    position = _TEXT_LENGTH.size + _TEXT_LENGTH.unpack_from(view)[0]
    text = bytes(view[_TEXT_LENGTH.size : position])

    def consume(size: int) -> memoryview:
        """Return the next blob. `json` decodes the arrays in the order in which they were named."""
        nonlocal position
        if not 0 <= size <= len(view) - position:
            raise ValueError("an array runs past the end")
        position += size
        return view[position - size : position]

    def decode(node: dict[str, Any]) -> Any:
        if "$array" in node:
            dtype, narrow_dtype, shape = node["$array"]
            has_known_types = {dtype, narrow_dtype} <= _ARRAY_TYPES
            if not has_known_types or not all(type(length) is int for length in shape):
                raise ValueError("an array has an unknown type or shape")
            blob = consume(math.prod(shape) * np.dtype(narrow_dtype).itemsize)
            return np.frombuffer(blob, narrow_dtype).reshape(shape).astype(dtype, casting="safe")
        if "$arrow" in node and arrow:
            return pa.ipc.open_stream(consume(node["$arrow"])).read_next_batch().column(0)
        value = untag_value(node)
        return decode_object(value) if decode_object and isinstance(value, dict) else value

    tree = json.loads(text, object_hook=decode)
    if position != len(view):
        raise ValueError("bytes are left over")
    return tree


def tag_value(value: Any) -> Any:
    """Return the JSON form of a key whose type JSON lacks, such as `{"$date": "2024-03-01"}`."""
    match value:
        case np.datetime64() | np.timedelta64() if isinstance(value.item(), int):
            return canonicalize(value)  # For nanoseconds, `tolist` would give a bare integer.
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
    """Return the key that `tag_value` turned into this dict, and any other dict as it is."""
    if len(node) != 1:
        return node
    ((tag, content),) = node.items()
    return _DECODER_BY_TAG[tag](content) if tag in _DECODER_BY_TAG else node


def _add_duration(start: Any, seconds_and_nanos: list[int]) -> Any:
    """Return a time or a duration that is so much more than `start`."""
    seconds, nanos = seconds_and_nanos
    value = start + dt.timedelta(seconds=seconds, microseconds=nanos // 1000)
    if nanos % 1000:
        import pandas as pd  # Only pandas has a Python type with nanoseconds.

        pandas_type = pd.Timestamp if isinstance(value, dt.datetime) else pd.Timedelta
        return pandas_type(value) + pd.Timedelta(nanos % 1000, "ns")
    return value


_DECODER_BY_TAG: dict[str, Callable[[Any], Any]] = {
    "$bytes": base64.b64decode,
    "$uuid": uuid.UUID,
    "$decimal": Decimal,
    "$local": lambda content: _add_duration(dt.datetime(1970, 1, 1), content),
    "$instant": lambda content: _add_duration(dt.datetime(1970, 1, 1, tzinfo=dt.UTC), content),
    "$date": dt.date.fromisoformat,
    "$time": dt.time.fromisoformat,
    "$duration": lambda content: _add_duration(dt.timedelta(), content),
}


def as_key(value: Any) -> Any:
    """Return a key that was read from JSON, with its lists turned back into tuples."""
    return tuple(map(as_key, value)) if isinstance(value, list) else value


# The frame around packed bytes.

# The first bytes of one sketch, and of a file of sketches.
MAGIC = b"BSKT"
FILE_MAGIC = b"BSKF"
# The format version of one sketch.
VERSION = 1
# A file is a series of sealed records. Each entry has two, a heading and then its contents, and a
# last record counts the entries. A record's version tells its kind:
#   1  One sketch, the heading that has its labels, or the last record.
#   2  The heading or contents of many groups, with small groups as their rows. It is only read.
#   3  The same, with only what the groups' sketches would hold.
GROUPS_VERSION = 3
_FIRST_GROUPS_VERSION = 2
# The magic number, the version, and the length of the body.
_HEADER = struct.Struct("<4sHQ")
_CHECKSUM = struct.Struct("<I")


def seal(body: bytes, version: int = VERSION) -> bytes:
    """Put a header before a packed sketch and a checksum after it."""
    header = _HEADER.pack(MAGIC, version, len(body))
    return b"".join([header, body, _CHECKSUM.pack(zlib.crc32(body, zlib.crc32(header)))])


def unseal(data: bytes, expected_version: int = VERSION) -> memoryview:
    """Check the header and checksum, and return what lies between them."""
    if not isinstance(data, bytes | bytearray | memoryview):
        raise SketchFormatError(f"a stored sketch is bytes, not {type(data).__name__}")
    view = memoryview(data)
    if view[: len(FILE_MAGIC)] == FILE_MAGIC:
        raise SketchFormatError("this is a file of sketches: use beam_sketch.io.read_sketches")
    # The mere beginning of the magic number passes here, to be reported as truncated.
    if bytes(view[: len(MAGIC)]) != MAGIC[: len(view)]:
        raise SketchFormatError("not a stored sketch: the magic number is wrong")
    if len(view) < _HEADER.size + _CHECKSUM.size:
        raise SketchFormatError(f"the stored sketch is truncated to {len(view)} bytes")
    _, version, body_length = _HEADER.unpack_from(view)
    if version != expected_version:
        raise SketchFormatError(
            f"the sketch has format version {version}, "
            f"and this release reads version {expected_version}"
        )
    body_end = _HEADER.size + body_length
    expected_length = body_end + _CHECKSUM.size
    if len(view) != expected_length:
        fault = "is truncated" if len(view) < expected_length else "has extra bytes"
        raise SketchFormatError(
            f"the stored sketch {fault}: {len(view)} bytes in place of {expected_length}"
        )
    if zlib.crc32(view[:body_end]) != _CHECKSUM.unpack_from(view, body_end)[0]:
        raise SketchFormatError("the stored sketch was altered: its checksum does not match")
    return view[_HEADER.size : body_end]


def is_group_record(record: bytes) -> bool:
    """Return whether a record of a file holds many groups, and not one sketch."""
    return _peek_version(record) >= _FIRST_GROUPS_VERSION


def unseal_groups(record: bytes) -> memoryview:
    """Unseal a record of many groups, of any version that a release wrote."""
    is_first_version = _peek_version(record) == _FIRST_GROUPS_VERSION
    return unseal(record, _FIRST_GROUPS_VERSION if is_first_version else GROUPS_VERSION)


def _peek_version(record: bytes) -> int:
    """Return the version in a record's header, unchecked, or 0 if it is too short to have one."""
    if len(record) < _HEADER.size:
        return 0
    _, version, _ = _HEADER.unpack_from(record)
    return int(version)


# Checks on a state that is being loaded.


@contextlib.contextmanager
def translate_read_errors() -> Iterator[None]:
    """Turn whatever fails within this block into a SketchFormatError."""
    try:
        yield
    except SketchFormatError:
        raise
    except ParameterError as error:
        raise SketchFormatError(f"the stored sketch cannot be opened: {error}") from error
    except Exception as error:  # A valid checksum over nonsense can fail in any way.
        raise SketchFormatError(f"the stored sketch is damaged: {error!r:.200}") from error


def require(condition: Any, what: str) -> None:
    """Refuse a stored state that breaks an invariant, since kernels index without checking."""
    if not condition:
        raise SketchFormatError(f"the stored sketch is damaged: {what}")


def read_array(value: Any, dtype: DTypeLike, *shape: int | None) -> Array:
    """Return a stored array, which must have this type and shape. None allows any length."""
    require(
        isinstance(value, np.ndarray)
        and value.dtype == dtype
        and value.ndim == len(shape)
        and all(length in (None, size) for length, size in zip(shape, value.shape, strict=True)),
        "an array has the wrong type or shape",
    )
    return np.asarray(value)


def read_hashes(value: Any) -> Array:
    """Return stored key hashes, which must be distinct and ascend."""
    hashes = read_array(value, np.uint64, None)
    require((hashes[1:] > hashes[:-1]).all(), "its keys are out of order")
    return hashes


def read_key_values(value: Any, count: int) -> Array:
    """Return a stored list of `count` keys as an array of objects."""
    require(isinstance(value, list) and len(value) == count, "its keys and counters disagree")
    key_types = set(map(type, value))
    require(not key_types & {dict, np.ndarray, NoneType}, "a key has an unknown type")
    return to_object_array(list(map(as_key, value)) if list in key_types else value)


def read_total(value: Any) -> Any:
    """Return a stored total or count, which must be finite, not negative, and fit a counter."""
    require(type(value) in (int, float) and 0 <= value < np.inf, "a total is not a number")
    require(type(value) is float or value < 2**63, "a total overflows")
    return value


# Columns of keys in a saved file.

# Stands in for a *hidden* value, of which only the hash was saved. It cannot be parsed as a number.
# Only the hash tells it from a real "?": a hidden key keeps the hash of its true value.
_HIDDEN = "?"


def encode_column(keys: Keys, visible: Array | None = None) -> dict[str, Any]:
    """Return a column as a tree. Rows outside the mask `visible` are hidden, and None hides none.

    A file must not show a value that the group's sketch would know only by its hash. The question
    knows which those are, and its `values_to_store` gives the mask.

    The tree's keys tell which form it has:

    - `hashes` and `missing`: every value is hidden.
    - `hashes` and `some`: the column is in `some`, with a placeholder for each hidden value.
    - `parts`: a tree for each part of a tuple key.
    - `values`: a list of Python values, for mixed and rare types.
    - The arrays of `_encode_arrow`, and `missing`.

    `missing` is a mask of the null rows, or None if there are none.
    """
    if visible is not None and not visible.all():
        missing = keys.find_missing()
        if not visible.any():
            return {"hashes": keys.hashes, "missing": missing}
        hidden = ~visible if missing is None else ~visible & ~missing
        return {"hashes": keys.hashes, "some": encode_column(_hide_values(keys, hidden))}
    column = keys.to_arrow_or_parts()
    if isinstance(column, tuple):
        return {"parts": list(map(encode_column, column))}
    arrays = None if column is None else _encode_arrow(column)
    if column is None or arrays is None:
        return {"values": keys.values()}
    return arrays | {"missing": np.asarray(column.is_null()) if column.null_count else None}


def decode_column(tree: dict[str, Any], count: int) -> Keys:
    """Return the keys that `encode_column` stored, which must be `count` rows."""
    if "parts" in tree:
        require(tree["parts"], "a key has no parts")
        return Keys(tuple(decode_column(part, count) for part in tree["parts"]))
    if "values" in tree:
        values = tree["values"]
        require(isinstance(values, list) and len(values) == count, "a column is cut")
        return Keys(to_object_array(list(map(as_key, values))))
    hashes = read_array(tree["hashes"], np.uint64, count) if "hashes" in tree else None
    if "some" in tree:
        return decode_column(tree["some"], count).replace_hashes(hashes)
    # Two forms are left: Arrow's arrays without hashes, or hashes alone if every value is hidden.
    column = _decode_arrow(tree, count) if hashes is None else from_texts([_HIDDEN], count)
    if tree["missing"] is not None:
        missing = from_numbers(read_array(tree["missing"], bool, count))
        column = if_else(missing, None, column)
    return Keys(column, hashes)


def decode_groups(tree: Any, sizes: Any, width: int, least: int) -> tuple[Keys, Array]:
    """Return the stored keys of some groups, and the `starts` of their entries.

    `tree` is the groups' keys as `encode_column` stored them, each of which must have `width`
    parts. `sizes` is the stored number of entries of each group, which must be at least `least`.
    """
    sizes = read_array(sizes, np.int64, None)
    require(((sizes >= least) & (sizes < 2**31)).all(), "a group's size is impossible")
    groups = decode_column(tree, len(sizes))
    if width > 1:
        groups.split(width)  # This raises if the keys have another number of parts.
    _, first_rows = factorize(groups.hashes)
    are_distinct = len(first_rows) == len(sizes)
    require(are_distinct and groups.find_missing() is None, "a group is missing or repeated")
    return groups, sizes_to_starts(sizes)


def make_hidden_keys(hashes: Array) -> Keys:
    """Return keys of which only these hashes are known."""
    return Keys(from_texts([_HIDDEN], len(hashes)), hashes)


def _hide_values(keys: Keys, hidden: Array) -> Keys:
    """Return the keys with a placeholder where the mask `hidden` is true."""
    column = keys.to_arrow_or_parts()
    if isinstance(column, pa.Array) and column.type in (pa.string(), pa.large_string()):
        return Keys(if_else(from_numbers(hidden), pa.scalar(_HIDDEN, column.type), column))
    return Keys(np.where(hidden, _HIDDEN, to_object_array(keys.values())))


def _encode_arrow(column: pa.Array) -> dict[str, Any] | None:
    """Return a column's values as plain arrays, or None if its type is stored value by value."""
    data_type = column.type
    if data_type in (pa.string(), pa.large_string()):
        return _encode_strings("text", column)
    if data_type in (pa.binary(), pa.large_binary()):
        return _encode_strings("bytes", column)
    if pa.types.is_boolean(data_type):
        return {"flags": to_numbers(column.cast(pa.int8()), np.int8) == 1}
    if pa.types.is_date32(data_type):
        return {"days": to_numbers(column, np.int32)}
    if pa.types.is_timestamp(data_type):
        zone = "UTC" if data_type.tz else None
        return {"ticks": to_numbers(column, np.int64), "unit": data_type.unit, "zone": zone}
    if pa.types.is_uint64(data_type):
        return {"numbers": to_numbers(column, np.uint64)}
    if pa.types.is_integer(data_type):
        return {"numbers": to_numbers(column.cast(pa.int64()), np.int64)}
    if pa.types.is_floating(data_type):
        return {"numbers": to_numbers(column.cast(pa.float64()), np.float64)}
    return None


def _encode_strings(name: str, column: pa.Array) -> dict[str, Any]:
    offsets, data = read_offsets_and_bytes(column)
    return {name: data[offsets[0] : offsets[-1]], "sizes": np.diff(offsets).astype(np.int64)}


def _decode_arrow(tree: dict[str, Any], count: int) -> pa.Array:
    """Check the arrays from `_encode_arrow`, and return their column, as yet without nulls."""
    if "text" in tree:
        return _decode_strings(pa.string(), tree["sizes"], tree["text"], count)
    if "bytes" in tree:
        return _decode_strings(pa.binary(), tree["sizes"], tree["bytes"], count)
    if "flags" in tree:
        return from_numbers(read_array(tree["flags"], bool, count))
    if "numbers" in tree:
        dtype = tree["numbers"].dtype
        require(dtype in (np.int64, np.float64, np.uint64), "a number has an unknown type")
        return from_numbers(read_array(tree["numbers"], dtype, count))
    if "days" in tree:
        ticks = read_array(tree["days"], np.int32, count)
        data_type = pa.date32()
    else:
        ticks = read_array(tree["ticks"], np.int64, count)
        data_type = pa.timestamp(tree["unit"], tree["zone"])
    column = from_numbers(ticks).view(data_type)
    # Converting the extremes fails for an unknown zone, and for a time that Python cannot hold. A
    # null's ticks may be any number, so a column that has nulls goes unchecked.
    if count and tree["missing"] is None:
        column.take(from_numbers(np.array([ticks.argmin(), ticks.argmax()]))).to_pylist()
    return column


def _decode_strings(data_type: pa.DataType, sizes: Any, data: Any, count: int) -> pa.Array:
    sizes = read_array(sizes, np.int64, count)
    require(((sizes >= 0) & (sizes < 2**31)).all(), "a length is impossible")
    column = from_sized_bytes(data_type, sizes, read_array(data, np.uint8, int(sizes.sum())))
    column.validate(full=True)
    return column


# The order in which groups and their keys are saved.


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


def order_by_hash(starts: Array, hashes: Array) -> Array:
    """Return the order of entries in which each run's hashes ascend.

    The expected time is linear if each run's hashes are uniform, as those of distinct keys are.
    """
    order = np.empty(len(hashes), np.int64)
    bucket_starts = np.empty(int(np.diff(starts).max(initial=0)) + 1, np.int64)
    _bucket_sort_runs(as_readonly(starts), as_readonly(hashes), bucket_starts, order)
    return order


@kernel
def _bucket_sort_runs(starts: Array, hashes: Array, bucket_starts: Array, order: Array) -> None:
    """Fill `order` with each run's entries by ascending hash. `bucket_starts` is working space.

    A run is dealt into as many buckets as it has entries. An insertion sort then orders the few
    entries that share a bucket.
    """
    for run in range(starts.size - 1):
        start = starts[run]
        end = starts[run + 1]
        size = end - start
        bucket_starts[: size + 1] = 0
        for entry in range(start, end):
            bucket_starts[_scale_hash(hashes[entry], size) + 1] += 1
        for bucket in range(size):
            bucket_starts[bucket + 1] += bucket_starts[bucket]
        for entry in range(start, end):
            bucket = _scale_hash(hashes[entry], size)
            order[start + bucket_starts[bucket]] = entry
            bucket_starts[bucket] += 1
        for unsorted in range(start + 1, end):
            entry = order[unsorted]
            position = unsorted
            while position > start and hashes[order[position - 1]] > hashes[entry]:
                order[position] = order[position - 1]
                position -= 1
            order[position] = entry


@inline_kernel
def _scale_hash(key_hash: Any, size: int) -> Any:
    """Return about `size * key_hash / 2**64`: a bucket below `size`, in the order of the hashes."""
    return np.int64(((key_hash >> np.uint64(32)) * np.uint64(size)) >> np.uint64(32))

"""The stored form of a sketch: magic number, version, length, packed tree, checksum."""

import contextlib
import struct
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from beam_sketch.core._errors import ParameterError, SketchFormatError
from beam_sketch.core._kernel import Array
from beam_sketch.core._keys import object_array
from beam_sketch.core.stored._packing import as_key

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

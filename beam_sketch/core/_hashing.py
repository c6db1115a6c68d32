"""The key hash, which is part of the stored format: a key is its value, not its storage.

Each kind of value has its own Murmur seed, so 7 and "7" differ, while every way to store 7 agrees.
"""

import datetime as dt
import enum
import struct
import uuid
from decimal import Decimal
from typing import Any

import mmh3
import numpy as np
import pyarrow as pa

from beam_sketch.core._arrow import get_integer_dtype, read_offsets_and_bytes, to_numbers
from beam_sketch.core._errors import InputError
from beam_sketch.core._kernel import Array, as_readonly, kernel
from beam_sketch.core._murmur import hash_strings, hash_word, hash_words

# So many rows of several columns fit the processor's cache.
_CACHED_ROWS = 32_768
_EPOCH = dt.datetime(1970, 1, 1)
_TICKS_A_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}


class _Seed(enum.IntEnum):
    TEXT = 0
    BYTES = 1
    INTEGER = 2
    LARGE_INTEGER = 3
    FLOAT = 4
    BOOLEAN = 5
    TUPLE = 6
    DECIMAL = 7
    DATE = 8
    INSTANT = 9
    LOCAL_TIME = 10
    TIME_OF_DAY = 11
    DURATION = 12


def is_missing(value: Any) -> bool:
    """None, NaN, NaT, pandas' NA, or a tuple that holds one."""
    if isinstance(value, tuple | list):
        return any(map(is_missing, value))
    if isinstance(value, float | Decimal | dt.datetime | np.floating | np.datetime64):
        return bool(value != value)
    return value is None or type(value).__name__ == "NAType"


def canonicalize(value: Any) -> Any:
    """The one Python value that stands for all equal keys: 7 for 7.0, a tuple for a list."""
    if isinstance(value, str | int | bytes):
        return value
    if isinstance(value, np.datetime64 | np.timedelta64):
        return pa.array(np.array([value]))[0].as_py()
    if isinstance(value, np.generic):
        return canonicalize(value.item())
    if isinstance(value, float):
        return int(value) if value.is_integer() and -(2**63) <= value < 2**64 else value
    if isinstance(value, Decimal):
        if value.is_finite() and -(2**63) <= value < 2**64 and value == int(value):
            return int(value)
        if value == float(value):
            return float(value)
        sign, digits, exponent = value.as_tuple()
        kept = len("".join(map(str, digits)).rstrip("0"))
        return Decimal((sign, digits[:kept], int(exponent) + len(digits) - kept))
    if isinstance(value, tuple | list):
        return tuple(map(canonicalize, value))
    if isinstance(value, dt.datetime) and value.tzinfo is not None:
        return value.astimezone(dt.UTC)
    if isinstance(value, bytearray | memoryview):
        return bytes(value)
    if hasattr(value, "to_utc_datetime"):  # Beam's Timestamp.
        return value.to_utc_datetime(has_tz=True)
    return value


def to_seconds_and_nanos(value: dt.datetime | dt.timedelta) -> tuple[int, int]:
    """A duration, or a time since the epoch, with the nanoseconds that pandas may add."""
    if isinstance(value, dt.timedelta):
        span, nanos = value, getattr(value, "nanoseconds", 0)
    else:
        plain = dt.datetime.combine(value.date(), value.time())
        span = plain - _EPOCH - (value.utcoffset() or dt.timedelta())
        nanos = getattr(value, "nanosecond", 0)
    return span.days * 86_400 + span.seconds, span.microseconds * 1000 + nanos


def _payload(value: Any) -> tuple[_Seed, bytes]:
    match value:
        case str():
            return _Seed.TEXT, value.encode()
        case bool():
            return _Seed.BOOLEAN, struct.pack("<q", value)
        case int() if -(2**63) <= value < 2**63:
            return _Seed.INTEGER, struct.pack("<q", value)
        case int() if 0 <= value < 2**64:
            return _Seed.LARGE_INTEGER, struct.pack("<Q", value)
        case int():
            return _payload(canonicalize(Decimal(value)))
        case float():
            return _Seed.FLOAT, struct.pack("<d", value)
        case bytes():
            return _Seed.BYTES, value
        case uuid.UUID():
            return _Seed.BYTES, value.bytes
        case tuple():
            return _Seed.TUPLE, struct.pack(f"<{len(value)}Q", *map(hash_value, value))
        case Decimal():
            return _Seed.DECIMAL, str(value).encode()
        case dt.datetime():
            seed = _Seed.LOCAL_TIME if value.tzinfo is None else _Seed.INSTANT
            return seed, struct.pack("<qq", *to_seconds_and_nanos(value))
        case dt.date():
            return _Seed.DATE, struct.pack("<q", (value - _EPOCH.date()).days)
        case dt.time():
            return _Seed.TIME_OF_DAY, value.isoformat().encode()
        case dt.timedelta():
            return _Seed.DURATION, struct.pack("<qq", *to_seconds_and_nanos(value))
    raise InputError(f"a {type(value).__name__} cannot be a key: {value!r:.80}")


def hash_value(value: Any) -> int:
    """Hash one Python value as `hash_column` hashes it inside a column."""
    try:
        seed, payload = _payload(canonicalize(value))
    except UnicodeEncodeError:
        raise InputError(f"the key {value!r:.80} is not valid Unicode") from None
    return mmh3.mmh3_x64_128_utupledigest(payload, seed)[0]


def hash_tuples(parts: list[Array]) -> Array:
    """The hashes of tuple keys, from the hashes of their parts."""
    if len(parts[0]) <= _CACHED_ROWS:
        return hash_words(np.stack(parts), _Seed.TUPLE.value)
    starts = range(0, len(parts[0]), _CACHED_ROWS)
    return np.concatenate(
        [hash_tuples([p[at : at + _CACHED_ROWS] for p in parts]) for at in starts]
    )


def hash_objects(values: Any) -> Array:
    """Hash Python values one by one: the path for mixed and rare types."""
    hashes = (0 if is_missing(value) else hash_value(value) for value in values)
    return np.fromiter(hashes, np.uint64, len(values))


@kernel
def _decode(known: Array, codes: Array, hashes: Array) -> Array:
    """The code of a missing value may be any number."""
    last = np.uint64(known.size - 1)
    for row in range(codes.size):
        hashes[row] = known[min(np.uint64(codes[row]), last)]
    return hashes


def _hash_integers(values: Array, seed: _Seed) -> Array:
    if values.dtype != np.int32:  # Common enough for a kernel of its own.
        values = values.astype(np.int64, copy=False).view(np.uint64)
    return hash_word(as_readonly(values), seed.value)


def _hash_unsigned(values: Array) -> Array:
    hashes = _hash_integers(values, _Seed.INTEGER)
    large = np.flatnonzero(values >= np.uint64(2**63))
    hashes[large] = _hash_integers(values[large], _Seed.LARGE_INTEGER)
    return hashes


def _hash_floats(values: Array) -> Array:
    with np.errstate(invalid="ignore"):
        whole = (np.floor(values) == values) & (values >= -(2.0**63)) & (values < 2.0**64)
    hashes = hash_word(as_readonly(values.view(np.uint64)), _Seed.FLOAT.value)
    signed = whole & (values < 2.0**63)
    hashes[signed] = _hash_integers(values[signed], _Seed.INTEGER)
    hashes[whole & ~signed] = _hash_unsigned(values[whole & ~signed].astype(np.uint64))
    return hashes


def _hash_bytes(column: pa.Array, seed: _Seed) -> Array:
    offsets, data = read_offsets_and_bytes(column)
    return hash_strings(as_readonly(offsets), as_readonly(data), seed.value)


def hash_column(column: pa.Array) -> Array:
    """Hash an Arrow column off its buffers. The hash of a missing value is arbitrary."""
    kind, types = column.type, pa.types
    if column.null_count == len(column):
        return np.zeros(len(column), np.uint64)
    if types.is_string(kind) or types.is_large_string(kind):
        return _hash_bytes(column, _Seed.TEXT)
    if types.is_binary(kind) or types.is_large_binary(kind):
        return _hash_bytes(column, _Seed.BYTES)
    if types.is_dictionary(kind):
        if len(column.dictionary) > len(column):
            return hash_column(column.dictionary_decode())
        indices = to_numbers(column.indices, get_integer_dtype(column.indices.type))
        return _decode(
            as_readonly(hash_column(column.dictionary)),
            as_readonly(indices),
            np.empty(len(column), np.uint64),
        )
    if types.is_uint64(kind):
        return _hash_unsigned(to_numbers(column, np.uint64))
    if types.is_integer(kind):
        return _hash_integers(to_numbers(column, get_integer_dtype(kind)), _Seed.INTEGER)
    if types.is_floating(kind):
        return _hash_floats(to_numbers(column.cast(pa.float64()), np.float64))
    if types.is_boolean(kind):
        return _hash_integers(to_numbers(column.cast(pa.int64()), np.int64), _Seed.BOOLEAN)
    if types.is_date(kind):
        return _hash_integers(to_numbers(column.cast(pa.date32()), np.int32), _Seed.DATE)
    if types.is_timestamp(kind):
        ticks = _TICKS_A_SECOND[kind.unit]
        seconds, rest = np.divmod(to_numbers(column, np.int64), ticks)
        seed = _Seed.LOCAL_TIME if kind.tz is None else _Seed.INSTANT
        return hash_words(np.stack([seconds, rest * (10**9 // ticks)]).view(np.uint64), seed.value)
    if types.is_nested(kind):
        return hash_objects(column.to_pylist())
    encoded = column.dictionary_encode()
    codes: Array = encoded.indices.fill_null(0).to_numpy()
    return hash_objects(encoded.dictionary.to_pylist())[codes]

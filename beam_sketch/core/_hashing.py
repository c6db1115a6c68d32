"""The 64-bit hash of a key, which is part of the stored format.

The hash depends on a key's value, and not on how it is stored: 7 has one hash as an int8, a float
or a decimal, in Arrow or in Python. Each kind of value has its own Murmur seed, so that 7 and "7"
differ. `hash_value` defines the hash for one Python value, and `hash_column` computes the same
hashes straight from Arrow's buffers. The Murmur functions are in `_murmur.py`: `hash_strings` for
texts, `hash_word` for one 64-bit word a row, and `hash_words` for several.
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

# This many rows of several columns fit the processor's cache.
_CACHED_ROWS = 32_768
_EPOCH = dt.datetime(1970, 1, 1)
_SECONDS_PER_DAY = 86_400
_TICKS_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}


class _Seed(enum.IntEnum):
    """The Murmur seed of each kind of value."""

    TEXT = 0
    BYTES = 1
    INTEGER = 2
    LARGE_INTEGER = 3  # From 2**63 up to 2**64.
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
    """Return whether a value is None, NaN, NaT, pandas' NA, or a tuple that holds one of these."""
    if isinstance(value, tuple | list):
        return any(map(is_missing, value))
    if isinstance(value, float | Decimal | dt.datetime | np.floating | np.datetime64):
        return bool(value != value)
    return value is None or type(value).__name__ == "NAType"


def canonicalize(value: Any) -> Any:
    """Return the one Python value that stands for all equal keys: 7 for 7.0, a tuple for a list."""
    if isinstance(value, str | int | bytes):
        return value
    if isinstance(value, np.datetime64 | np.timedelta64):
        # For nanoseconds, NumPy's `item` would give a bare integer.
        return pa.array(np.array([value]))[0].as_py()
    if isinstance(value, np.generic):
        return canonicalize(value.item())
    if isinstance(value, float):
        return int(value) if value.is_integer() and -(2**63) <= value < 2**64 else value
    if isinstance(value, Decimal):
        return _canonicalize_decimal(value)
    if isinstance(value, tuple | list):
        return tuple(map(canonicalize, value))
    if isinstance(value, dt.datetime) and value.tzinfo is not None:
        return value.astimezone(dt.UTC)
    if isinstance(value, bytearray | memoryview):
        return bytes(value)
    if hasattr(value, "to_utc_datetime"):  # Beam's Timestamp.
        return value.to_utc_datetime(has_tz=True)
    return value


def _canonicalize_decimal(value: Decimal) -> int | float | Decimal:
    """Return an equal 64-bit integer or float, or else the decimal without its trailing zeros."""
    if value.is_finite() and -(2**63) <= value < 2**64 and value == int(value):
        return int(value)
    if value == float(value):
        return float(value)
    # `Decimal.normalize` would also round to the context's precision.
    sign, digits, exponent = value.as_tuple()
    digit_count = len("".join(map(str, digits)).rstrip("0"))
    return Decimal((sign, digits[:digit_count], int(exponent) + len(digits) - digit_count))


def to_seconds_and_nanos(value: dt.datetime | dt.timedelta) -> tuple[int, int]:
    """Return the whole seconds and the further nanoseconds of a duration, or of a time since 1970.

    A time without a zone counts as UTC. The nanoseconds that pandas' types have are kept.
    """
    if isinstance(value, dt.timedelta):
        duration = value
        extra_nanos = getattr(value, "nanoseconds", 0)
    else:
        wall_clock = dt.datetime.combine(value.date(), value.time())
        duration = wall_clock - _EPOCH - (value.utcoffset() or dt.timedelta())
        extra_nanos = getattr(value, "nanosecond", 0)
    seconds = duration.days * _SECONDS_PER_DAY + duration.seconds
    return seconds, duration.microseconds * 1000 + extra_nanos


def hash_value(value: Any) -> int:
    """Hash one Python value as `hash_column` hashes it inside a column."""
    try:
        seed, payload = _encode_value(canonicalize(value))
    except UnicodeEncodeError:
        raise InputError(f"the key {value!r:.80} is not valid Unicode") from None
    return mmh3.mmh3_x64_128_utupledigest(payload, seed)[0]


def _encode_value(value: Any) -> tuple[_Seed, bytes]:
    """Return the seed and the bytes from which a canonical value's hash is computed."""
    match value:
        case str():
            return _Seed.TEXT, value.encode()
        case bool():
            return _Seed.BOOLEAN, struct.pack("<q", value)
        case int() if -(2**63) <= value < 2**63:
            return _Seed.INTEGER, struct.pack("<q", value)
        case int() if 0 <= value < 2**64:
            return _Seed.LARGE_INTEGER, struct.pack("<Q", value)
        case int():  # Beyond 64 bits, it is the same key as the float or decimal that it equals.
            return _encode_value(canonicalize(Decimal(value)))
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


def hash_objects(values: Any) -> Array:
    """Hash Python values one by one: the slow path for mixed and rare types. Missing ones get 0."""
    hashes = (0 if is_missing(value) else hash_value(value) for value in values)
    return np.fromiter(hashes, np.uint64, len(values))


def hash_tuples(parts: list[Array]) -> Array:
    """Return the hashes of tuple keys, from an array of hashes for each of their parts."""
    row_count = len(parts[0])
    if row_count <= _CACHED_ROWS:
        return hash_words(np.stack(parts), _Seed.TUPLE.value)
    pieces = [
        hash_tuples([part[start : start + _CACHED_ROWS] for part in parts])
        for start in range(0, row_count, _CACHED_ROWS)
    ]
    return np.concatenate(pieces)


def hash_column(column: pa.Array) -> Array:
    """Hash each value of an Arrow column. The hash of a missing value is arbitrary."""
    data_type = column.type
    if column.null_count == len(column):
        return np.zeros(len(column), np.uint64)
    if pa.types.is_string(data_type) or pa.types.is_large_string(data_type):
        return _hash_bytes(column, _Seed.TEXT)
    if pa.types.is_binary(data_type) or pa.types.is_large_binary(data_type):
        return _hash_bytes(column, _Seed.BYTES)
    if pa.types.is_dictionary(data_type):
        return _hash_dictionary(column)
    if pa.types.is_uint64(data_type):
        return _hash_unsigned(to_numbers(column, np.uint64))
    if pa.types.is_integer(data_type):
        return _hash_integers(to_numbers(column, get_integer_dtype(data_type)), _Seed.INTEGER)
    if pa.types.is_floating(data_type):
        return _hash_floats(to_numbers(column.cast(pa.float64()), np.float64))
    if pa.types.is_boolean(data_type):
        return _hash_integers(to_numbers(column.cast(pa.int64()), np.int64), _Seed.BOOLEAN)
    if pa.types.is_date(data_type):
        return _hash_integers(to_numbers(column.cast(pa.date32()), np.int32), _Seed.DATE)
    if pa.types.is_timestamp(data_type):
        return _hash_timestamps(column)
    if pa.types.is_nested(data_type):
        return hash_objects(column.to_pylist())
    # Any other type goes through Python, where each distinct value is hashed once.
    encoded = column.dictionary_encode()
    codes: Array = encoded.indices.fill_null(0).to_numpy()
    return hash_objects(encoded.dictionary.to_pylist())[codes]


def _hash_bytes(column: pa.Array, seed: _Seed) -> Array:
    offsets, data = read_offsets_and_bytes(column)
    return hash_strings(as_readonly(offsets), as_readonly(data), seed.value)


def _hash_dictionary(column: pa.Array) -> Array:
    """Hash each dictionary value once, or each row if the dictionary is longer than the column."""
    if len(column.dictionary) > len(column):
        return hash_column(column.dictionary_decode())
    codes = to_numbers(column.indices, get_integer_dtype(column.indices.type))
    hashes = np.empty(len(column), np.uint64)
    _look_up_codes(as_readonly(hash_column(column.dictionary)), as_readonly(codes), hashes)
    return hashes


@kernel
def _look_up_codes(dictionary_hashes: Array, codes: Array, hashes: Array) -> None:
    """Fill `hashes` with that of each code. Codes are clipped, as a null's may be any number."""
    last_code = np.uint64(dictionary_hashes.size - 1)
    for row in range(codes.size):
        hashes[row] = dictionary_hashes[min(np.uint64(codes[row]), last_code)]


def _hash_integers(values: Array, seed: _Seed) -> Array:
    """Hash whole numbers of any type as the 8 bytes of an int64."""
    if values.dtype != np.int32:  # That type is common enough to be compiled for, and not copied.
        values = values.astype(np.int64, copy=False).view(np.uint64)
    return hash_word(as_readonly(values), seed.value)


def _hash_unsigned(values: Array) -> Array:
    """Hash uint64 values. Those from 2**63 on must differ from negative ones of the same bits."""
    hashes = _hash_integers(values, _Seed.INTEGER)
    large_rows = np.flatnonzero(values >= np.uint64(2**63))
    hashes[large_rows] = _hash_integers(values[large_rows], _Seed.LARGE_INTEGER)
    return hashes


def are_integers(floats: Array) -> Array:
    """Return a mask of the floats that are the same key as a signed or unsigned 64-bit integer."""
    with np.errstate(invalid="ignore"):
        return np.asarray(
            (np.floor(floats) == floats) & (floats >= -(2.0**63)) & (floats < 2.0**64)
        )


def _hash_floats(values: Array) -> Array:
    """Hash float64 values, and those that are whole as the integers that they equal."""
    hashes = hash_word(as_readonly(values.view(np.uint64)), _Seed.FLOAT.value)
    is_integer = are_integers(values)
    is_signed = is_integer & (values < 2.0**63)
    is_unsigned = is_integer & ~is_signed
    hashes[is_signed] = _hash_integers(values[is_signed], _Seed.INTEGER)
    hashes[is_unsigned] = _hash_unsigned(values[is_unsigned].astype(np.uint64))
    return hashes


def _hash_timestamps(column: pa.Array) -> Array:
    """Hash timestamps as seconds and nanoseconds, so that their unit does not matter."""
    ticks_per_second = _TICKS_PER_SECOND[column.type.unit]
    seconds, ticks = np.divmod(to_numbers(column, np.int64), ticks_per_second)
    nanos = ticks * (10**9 // ticks_per_second)
    seed = _Seed.LOCAL_TIME if column.type.tz is None else _Seed.INSTANT
    return hash_words(np.stack([seconds, nanos]).view(np.uint64), seed.value)

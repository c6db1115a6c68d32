"""What the two distinct counts of DataSketches share: of a key, each needs one number, its mark.

Keys as Apache DataSketches hashes them: 128 bits of Murmur, with the seed 9001.

An integer is its 8 bytes, a float those of a double, and a text its UTF-8. As everywhere here, a
whole float is an integer. A key of a type that DataSketches lacks is our own hash, as an integer.

How many keys there are, from those of them that a sample by hash has kept.
"""

import abc
import struct
import uuid
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np
import pyarrow as pa

from beam_sketch.core._arrow import (
    from_sized_bytes,
    get_integer_dtype,
    read_offsets_and_bytes,
    to_numbers,
)
from beam_sketch.core._hashing import canonicalize, hash_value
from beam_sketch.core._kernel import Array, as_readonly, kernel, leading_zeros
from beam_sketch.core._keys import Column, Keys
from beam_sketch.core._murmur import hash_strings, hash_word, hash_word_high
from beam_sketch.core._runs import argsort_runs, filter_starts
from beam_sketch.core._sketch import Sketch
from beam_sketch.core._weights import read_weighted_rows
from beam_sketch.sketches.interchange._hll import ADDRESS_BITS
from beam_sketch.sketches.shared._answers import DEVIATIONS, Estimate

# The column of numbers in which small groups hold them. It is part of the stored format.
HASH_COLUMN = "$marks"


class HashSketch(Sketch):
    """A mark is below 2**63. That of a row that does not count is 0."""

    @abc.abstractmethod
    def distinct(self) -> Estimate: ...

    @abc.abstractmethod
    def _hash_keys(self, keys: Keys) -> Array: ...

    @abc.abstractmethod
    def _add_hashes(self, marks: Array) -> None: ...

    @abc.abstractmethod
    def _get_max_hashes(self) -> int:
        """Up to so many distinct marks, it keeps them all."""

    @abc.abstractmethod
    def _estimate_per_group(self, sizes: Array) -> tuple[Array, Array, Array]:
        """The estimates and bounds of sketches that have kept all their marks."""

    @abc.abstractmethod
    def _serialize_per_group(self, starts: Array, marks: Array) -> pa.Array:
        """Such sketches for DataSketches, from runs that ascend."""

    def update(self, items: Column, weights: Column | None = None) -> Self:
        keys, values, _ = read_weighted_rows(items, weights)
        marks = self._hash_keys(keys)
        self._add_hashes(marks[values > 0] if values.size else marks)
        return self

    def _can_merge_across(self, other: Self) -> bool:
        return True

    def _describe_contents(self) -> str:
        found = self.distinct()
        return f"{'about ' * (found.lower < found.upper)}{found:,.0f} distinct"


class GroupHasher(NamedTuple):
    """For a holder of small groups, which keeps their marks in place of their sketches."""

    empty: HashSketch

    @property
    def max_hashes(self) -> int:
        """The most distinct hashes that a group can have and still be answered from them."""
        return self.empty._get_max_hashes()

    def hash_rows(self, keys: Keys, weights: Array | None) -> Array:
        marks = self.empty._hash_keys(keys).view(np.int64)
        return marks if weights is None else marks * (weights > 0)

    def to_sketch(self, marks: Array) -> Sketch:
        sketch = self.empty.copy()
        sketch._add_hashes(marks.view(np.uint64))
        return sketch

    def sort_runs(self, starts: Array, marks: Array) -> tuple[Array, Array]:
        """Runs of distinct marks, in order and without those of rows that do not count."""
        kept = np.flatnonzero(marks > 0)
        starts, marks = filter_starts(starts, kept), marks[kept].view(np.uint64)
        order = argsort_runs(starts, marks)
        return starts, marks if order is None else marks[order]

    def estimate_counts(self, sizes: Array) -> tuple[Array, Array, Array]:
        return self.empty._estimate_per_group(sizes)

    def to_datasketches(self, starts: Array, marks: Array) -> pa.Array:
        return self.empty._serialize_per_group(*self.sort_runs(starts, marks))


_SEED = 9001
_STRINGS = pa.string(), pa.large_string(), pa.binary(), pa.large_binary()


def compute_theta_hashes(keys: Keys) -> Array:
    """63 bits for each key. An empty text, which DataSketches passes over, has 0."""
    return _marked(keys, False, lambda hashes, _: hashes >> np.uint64(1))


def compute_coupons(keys: Keys) -> Array:
    """An HLL coupon for each key, and 0 for an empty text."""
    return _marked(keys, True, _coupons)


@kernel
def _coupons(hashes: Array, rests: Array) -> Array:
    address = np.uint64((1 << ADDRESS_BITS) - 1)
    for row in range(hashes.size):
        value = np.uint64(min(leading_zeros(rests[row]), np.uint64(62))) + np.uint64(1)
        hashes[row] = (value << np.uint64(ADDRESS_BITS)) | (hashes[row] & address)
    return hashes


def _marked(keys: Keys, wide: bool, mark: Callable[[Array, Array], Array]) -> Array:
    if keys.is_coded and len((coded := keys.to_codes())[1]) < len(keys):
        return np.asarray(_marked(coded[1], wide, mark)[coded[0]])
    rests, column = np.empty(len(keys) * wide, np.uint64), keys.to_arrow_or_parts()
    if column is None:
        column = _spelt(keys.values())
    if isinstance(column, tuple) or not len(column):
        words = keys.hashes
    elif column.type in _STRINGS:
        offsets, data = read_offsets_and_bytes(column)
        marks = mark(hash_strings(as_readonly(offsets), as_readonly(data), _SEED, rests), rests)
        marks[offsets[1:] == offsets[:-1]] = 0
        return marks
    elif pa.types.is_decimal(column.type):
        return _of_decimals(column, wide, mark)
    else:
        words = as_readonly(_words(column, keys))
    return mark(hash_word(words, _SEED), hash_word_high(words, _SEED) if wide else rests)


def _words(column: pa.Array, keys: Keys) -> Array:
    if pa.types.is_integer(column.type):
        integers = to_numbers(column, get_integer_dtype(column.type))
        return integers.astype(np.int64, copy=False).view(np.uint64)
    if not pa.types.is_floating(column.type):
        return keys.hashes
    floats = to_numbers(column.cast(pa.float64()), np.float64)
    whole = (np.floor(floats) == floats) & (floats >= -(2.0**63)) & (floats < 2.0**64)
    integers = floats[whole]
    words = floats.view(np.int64).copy()
    words[whole] = np.where(integers < 2.0**63, integers, integers - 2.0**64)
    return words.view(np.uint64)


def _of_decimals(column: pa.Array, wide: bool, mark: Callable[[Array, Array], Array]) -> Array:
    """A warehouse's ids are often decimals with no fraction."""
    try:
        return _marked(Keys(column.cast(pa.int64())), wide, mark)
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        encoded = column.dictionary_encode()
        marks = _marked(Keys(_spelt(encoded.dictionary.to_pylist())), wide, mark)
        return np.asarray(marks[to_numbers(encoded.indices, np.int32)])


def _spelt(values: list[Any]) -> pa.Array:
    """The bytes of Python values, one by one: the path for mixed and rare types."""
    data = [_bytes_of(canonicalize(value)) for value in values]
    return from_sized_bytes(pa.binary(), np.fromiter(map(len, data), np.int64), b"".join(data))


def _bytes_of(value: Any) -> bytes:
    own = hash_value(value)  # This refuses what can be no key.
    match value:
        case str():
            return value.encode()
        case bytes():
            return value
        case uuid.UUID():
            return value.bytes
        case bool():
            pass
        case int() if -(2**63) <= value < 2**64:
            return struct.pack("<Q", value % 2**64)
        case int() if abs(value) < 2**1023 and value == float(value):
            return struct.pack("<d", value)
        case float():
            return struct.pack("<d", value)
    return struct.pack("<Q", own)


def scale_up_sample(
    kept: Array, chance: Any, deviations: Any = DEVIATIONS
) -> tuple[Array, Array, Array]:
    """The estimate and its bounds, each of which fails as often as so many normal deviations do.

    The keys that were passed over before the n-th was kept are a negative binomial number. The
    lower bound is its quantile for the last key kept, and the upper that for one more.
    """
    kept = kept.astype(np.float64)
    lower = kept + np.floor(_passed_over(kept, chance, -deviations)).clip(0)
    upper = kept + np.ceil(_passed_over(kept + 1, chance, deviations)) * (chance < 1)
    return np.round(kept / chance).clip(lower, upper), lower, upper


def _passed_over(kept: Array, chance: Any, deviations: Any) -> Array:
    """By the gamma distribution with the same three moments, and Wilson and Hilferty's cube."""
    mean, scale = kept * (1 - chance) / chance, (2 - chance) / (2 * chance)
    # The cube fails for a smaller shape, and a larger one only widens the bounds.
    shape = np.maximum(4 * kept * (1 - chance) / (2 - chance) ** 2, 1)
    cube = (1 - 1 / (9 * shape) + deviations / (3 * np.sqrt(shape))).clip(0) ** 3
    return np.asarray(mean + scale * shape * (cube - 1))

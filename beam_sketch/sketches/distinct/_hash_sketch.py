"""What the Theta and HLL sketches share: their base class, their hashing, and their bounds.

Each of the two needs only one number of a key, which this package calls its *hash*. For Theta that
is 63 bits of Murmur. For HLL it is a *coupon*: 26 bits of address, which pick a register, and above
them the value that the register must reach (see `interchange/_hll.py`). A hash is below 2**63, and
the hash 0 stands for a row that does not count.

These are not the hashes of `Keys`. To merge with the sketches of Apache DataSketches, keys are
hashed as it does: with 128 bits of Murmur and the seed 9001. An integer is its 8 bytes, a float
those of a double, and a text its UTF-8. As everywhere here, a whole float is an integer. A key of a
type that DataSketches lacks is first replaced by its hash in `Keys`, which counts as an integer.
"""

import abc
import struct
import uuid
from typing import Any, NamedTuple, Self

import numpy as np
import pyarrow as pa

from beam_sketch.core._arrow import (
    from_sized_bytes,
    get_integer_dtype,
    read_offsets_and_bytes,
    to_numbers,
)
from beam_sketch.core._hashing import are_integers, canonicalize, hash_value
from beam_sketch.core._kernel import Array, as_readonly, kernel, leading_zeros
from beam_sketch.core._keys import Column, Keys
from beam_sketch.core._murmur import hash_strings, hash_word, hash_word_high
from beam_sketch.core._runs import argsort_runs, filter_starts
from beam_sketch.core._sketch import Sketch
from beam_sketch.core._weights import read_weighted_rows
from beam_sketch.sketches.interchange._hll import ADDRESS_BITS
from beam_sketch.sketches.shared._answers import DEVIATIONS, Estimate

# The column in which small groups buffer their hashes. Its name is part of the stored format.
HASH_COLUMN = "$marks"

_DATASKETCHES_SEED = 9001
_STRING_TYPES = pa.string(), pa.large_string(), pa.binary(), pa.large_binary()


class CountEstimates(NamedTuple):
    """Several estimated counts, with their bounds."""

    estimate: Array
    lower: Array
    upper: Array

    def to_single_estimate(self) -> Estimate:
        """Return the only count that these arrays hold."""
        return Estimate(float(self.estimate[0]), float(self.lower[0]), float(self.upper[0]))


class HashSketch(Sketch):
    """A sketch that counts distinct keys from their hashes, and keeps all while they are few."""

    @abc.abstractmethod
    def distinct(self) -> Estimate: ...

    @abc.abstractmethod
    def _hash_keys(self, keys: Keys) -> Array:
        """Return the hash of each key, as uint64."""

    @abc.abstractmethod
    def _add_hashes(self, hashes: Array) -> None:
        """Count the keys that have these hashes."""

    @abc.abstractmethod
    def _get_max_hashes(self) -> int:
        """Return the number of distinct hashes up to which the sketch keeps them all."""

    @abc.abstractmethod
    def _estimate_per_group(self, sizes: Array) -> CountEstimates:
        """Return the count of each group from `sizes`, the number of its distinct hashes.

        No size may be above `_get_max_hashes()`, so that a sketch would have kept them all.
        """

    @abc.abstractmethod
    def _serialize_per_group(self, starts: Array, hashes: Array) -> pa.Array:
        """Return the DataSketches bytes of each group, from an ascending run of all its hashes."""

    def update(self, items: Column, weights: Column | None = None) -> Self:
        rows = read_weighted_rows(items, weights)
        hashes = self._hash_keys(rows.keys)
        self._add_hashes(hashes[rows.weights > 0] if rows.weights.size else hashes)
        return self

    def _can_merge_across(self, other: Self) -> bool:
        """Return True, as sketches of any two precisions merge."""
        return True

    def _describe_contents(self) -> str:
        count = self.distinct()
        is_exact = count.lower >= count.upper
        return f"{count:,.0f} distinct" if is_exact else f"about {count:,.0f} distinct"


class GroupHasher(NamedTuple):
    """Lets other layers keep the hashes of small groups in a column, in place of a sketch each.

    Its methods answer as sketches like `empty` would. In that column, hashes are int64.
    """

    empty: HashSketch

    @property
    def max_hashes(self) -> int:
        """The most distinct hashes that a group can have and still be answered from them."""
        return self.empty._get_max_hashes()

    def hash_rows(self, keys: Keys, weights: Array | None) -> Array:
        """Return the hash of each row, or 0 where its weight is 0. Without weights, all count."""
        hashes = self.empty._hash_keys(keys).view(np.int64)
        return hashes if weights is None else hashes * (weights > 0)

    def to_sketch(self, hashes: Array) -> Sketch:
        """Return the sketch of one group's hashes."""
        sketch = self.empty.copy()
        sketch._add_hashes(hashes.view(np.uint64))
        return sketch

    def sort_runs(self, starts: Array, hashes: Array) -> tuple[Array, Array]:
        """Sort each run of distinct hashes, without its 0. Return `starts` and uint64 hashes."""
        counted = np.flatnonzero(hashes > 0)
        starts = filter_starts(starts, counted)
        hashes = hashes[counted].view(np.uint64)
        order = argsort_runs(starts, hashes)
        return starts, hashes if order is None else hashes[order]  # None: they ascend already.

    def estimate_counts(self, sizes: Array) -> CountEstimates:
        """Return the distinct counts of groups that have so many distinct hashes."""
        return self.empty._estimate_per_group(sizes)

    def to_datasketches(self, starts: Array, hashes: Array) -> pa.Array:
        """Return the bytes of a sketch of DataSketches for each run of distinct hashes."""
        return self.empty._serialize_per_group(*self.sort_runs(starts, hashes))


def compute_theta_hashes(keys: Keys) -> Array:
    """Return 63 bits for each key, and 0 for an empty text, which DataSketches passes over."""
    return _compute_hashes(keys, as_coupons=False)


def compute_coupons(keys: Keys) -> Array:
    """Return an HLL coupon for each key, and 0 for an empty text."""
    return _compute_hashes(keys, as_coupons=True)


def _compute_hashes(keys: Keys, as_coupons: bool) -> Array:
    """Return the coupons or the Theta hashes of keys of any type."""
    if keys.is_coded:  # Dictionary-encoded texts, of which each is hashed once.
        codes, dictionary = keys.to_codes()
        if len(dictionary) < len(keys):
            return np.asarray(_compute_hashes(dictionary, as_coupons)[codes])
    column = keys.to_arrow_or_parts()
    if column is None:  # The keys are Python objects. For tuple keys it is a tuple of columns.
        column = _encode_values(keys.values())
    if isinstance(column, tuple) or not len(column):
        return _hash_integers(keys.hashes, as_coupons)
    if column.type in _STRING_TYPES:
        return _hash_string_column(column, as_coupons)
    if pa.types.is_decimal(column.type):
        return _hash_decimals(column, as_coupons)
    if pa.types.is_integer(column.type):
        integers = to_numbers(column, get_integer_dtype(column.type))
        return _hash_integers(integers.astype(np.int64, copy=False).view(np.uint64), as_coupons)
    if pa.types.is_floating(column.type):
        return _hash_integers(_floats_to_words(column), as_coupons)
    return _hash_integers(keys.hashes, as_coupons)


def _hash_integers(words: Array, as_coupons: bool) -> Array:
    """Hash uint64 words. Theta takes the top 63 bits of Murmur's low word, and a coupon both."""
    words = as_readonly(words)
    low_words = hash_word(words, _DATASKETCHES_SEED)
    if as_coupons:
        return _make_coupons(low_words, hash_word_high(words, _DATASKETCHES_SEED))
    return low_words >> np.uint64(1)


def _hash_string_column(column: pa.Array, as_coupons: bool) -> Array:
    offsets, data = read_offsets_and_bytes(column)
    high_words = np.empty(len(column) if as_coupons else 0, np.uint64)
    low_words = hash_strings(
        as_readonly(offsets), as_readonly(data), _DATASKETCHES_SEED, high_words
    )
    hashes = _make_coupons(low_words, high_words) if as_coupons else low_words >> np.uint64(1)
    hashes[offsets[1:] == offsets[:-1]] = 0
    return hashes


@kernel
def _make_coupons(low_words: Array, high_words: Array) -> Array:
    """Turn the two words of each Murmur hash into a coupon. This overwrites `low_words`.

    The low word gives the address. The value is one more than the high word's leading zeros, and at
    most 63.
    """
    address_mask = np.uint64((1 << ADDRESS_BITS) - 1)
    for row in range(low_words.size):
        value = np.uint64(min(leading_zeros(high_words[row]), np.uint64(62))) + np.uint64(1)
        low_words[row] = (value << np.uint64(ADDRESS_BITS)) | (low_words[row] & address_mask)
    return low_words


def _floats_to_words(column: pa.Array) -> Array:
    """Return the 8 bytes to hash for each float: those of an integer if it is whole."""
    floats = to_numbers(column.cast(pa.float64()), np.float64)
    is_integer = are_integers(floats)
    integers = floats[is_integer]
    words = floats.view(np.int64).copy()
    # An integer from 2**63 on has the same bits as the int64 that is 2**64 less.
    words[is_integer] = np.where(integers < 2.0**63, integers, integers - 2.0**64)
    return words.view(np.uint64)


def _hash_decimals(column: pa.Array, as_coupons: bool) -> Array:
    """Hash decimals at once if all are whole, as a warehouse's ids are, or else one by one."""
    try:
        return _compute_hashes(Keys(column.cast(pa.int64())), as_coupons)
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        encoded = column.dictionary_encode()
        hashes = _compute_hashes(Keys(_encode_values(encoded.dictionary.to_pylist())), as_coupons)
        return np.asarray(hashes[to_numbers(encoded.indices, np.int32)])


def _encode_values(values: list[Any]) -> pa.Array:
    """Return the bytes to hash for each Python value: the slow path for mixed and rare types."""
    data = [_encode_value(canonicalize(value)) for value in values]
    return from_sized_bytes(pa.binary(), np.fromiter(map(len, data), np.int64), b"".join(data))


def _encode_value(value: Any) -> bytes:
    """Return the bytes that DataSketches would hash, or our own hash for a type that it lacks."""
    key_hash = hash_value(value)  # This refuses what can be no key.
    match value:
        case str():
            return value.encode()
        case bytes():
            return value
        case uuid.UUID():
            return value.bytes
        case bool():
            pass  # DataSketches lacks this type, which must not be taken for an integer.
        case int() if -(2**63) <= value < 2**64:
            return struct.pack("<Q", value % 2**64)
        case int() if abs(value) < 2**1023 and value == float(value):
            return struct.pack("<d", value)
        case float():
            return struct.pack("<d", value)
    return struct.pack("<Q", key_hash)


def scale_up_sample(
    kept_counts: Array, chance: Any, deviations: Any = DEVIATIONS
) -> CountEstimates:
    """Estimate how many keys there are, from how many a sample kept, each with this `chance`.

    Each bound fails about as often as a normal number lies beyond so many standard `deviations`.
    `chance` and `deviations` are each one number, or an array with one for each count.

    The number of keys that were skipped before the n-th was kept is negative binomial. With n keys
    kept, the lower bound is n plus a low quantile of that number. The upper bound takes a high
    quantile for n + 1, as more keys may have been skipped after the last one that was kept.
    """
    kept_counts = kept_counts.astype(np.float64)
    min_skipped = np.floor(_find_skipped_quantile(kept_counts, chance, -deviations)).clip(0)
    max_skipped = np.ceil(_find_skipped_quantile(kept_counts + 1, chance, deviations))
    lower = kept_counts + min_skipped
    upper = kept_counts + np.where(chance < 1, max_skipped, 0)
    return CountEstimates(np.round(kept_counts / chance).clip(lower, upper), lower, upper)


def _find_skipped_quantile(kept_counts: Array, chance: Any, deviations: Any) -> Array:
    """Return a quantile of the number of keys skipped before so many were kept.

    The quantile is the one that lies `deviations` from the mean of a normal distribution. The
    number is approximated by a shifted gamma distribution with the same mean, variance and skew.
    Wilson and Hilferty's formula gives a gamma quantile as the cube of a normal one.

    With n kept at chance p, the number has the variance `n (1 - p) / p**2` and the skew
    `(2 - p) / sqrt(n (1 - p))`. A gamma has `shape * scale**2` and `2 / sqrt(shape)`, and equating
    those gives the two parameters. Its quantile is `shape * scale * cube`, and its mean is
    `shape * scale`.
    """
    mean = kept_counts * (1 - chance) / chance
    scale = (2 - chance) / (2 * chance)
    # The cube fails for a smaller shape, and a larger one only widens the bounds.
    shape = np.maximum(4 * kept_counts * (1 - chance) / (2 - chance) ** 2, 1)
    cube = (1 - 1 / (9 * shape) + deviations / (3 * np.sqrt(shape))).clip(0) ** 3
    return np.asarray(mean + scale * shape * (cube - 1))

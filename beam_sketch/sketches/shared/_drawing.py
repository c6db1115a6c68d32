"""Randomness for sketches that sample rows, such that no two workers share any.

Rows that come with ids draw from those and the seed. Other rows draw from a word that has absorbed
the seed and every row so far, so different bundles never share a stream. Identical bundles would,
and two equal samples cannot be made into two independent ones afterwards. So a copy of an unused
stream, which is how an accumulator starts, takes fresh entropy at its first row.

Samples by hash, which hold all the rows of a key or none, however the input is split.
"""

import functools
import secrets
import struct
from typing import Any, Self

import mmh3
import numpy as np

from beam_sketch.core._format import require
from beam_sketch.core._hashing import hash_tuples
from beam_sketch.core._kernel import Array, as_readonly
from beam_sketch.core._murmur import hash_word, hash_words
from beam_sketch.core._parameters import check_flag, check_seed, check_share
from beam_sketch.core._weights import WeightedRows

_ROWS, _IDS, _JOIN = range(3)


def draw_entropy() -> int:
    return secrets.randbits(64)


def _mixed(purpose: int, *words: int) -> int:
    return mmh3.mmh3_x64_128_utupledigest(struct.pack(f"<{len(words)}Q", *words), purpose)[0]


def _digest(values: Array) -> int:
    return mmh3.mmh3_x64_128_utupledigest(np.ascontiguousarray(values).view(np.uint8).data)[0]


def _words(ids: Array, salt: int) -> Array:
    return hash_word(as_readonly(ids.view(np.uint64) ^ np.uint64(salt)), 0)


class RandomStream:
    """An immutable position in a seeded stream. `word` is None until a row has come."""

    __slots__ = ("is_copy", "seed", "word")

    def __init__(self, seed: int, word: int | None = None, is_copy: bool = False) -> None:
        self.seed, self.word, self.is_copy = check_seed(seed), word, is_copy

    def __deepcopy__(self, memo: Any) -> Self:
        return type(self)(self.seed, self.word, is_copy=True)

    def restore(self, word: Any) -> Self:
        require(word is None or (type(word) is int and 0 <= word < 2**64), "its stream is no word")
        return type(self)(self.seed, word, is_copy=True)

    def advance(self, rows: WeightedRows, ids: Array | None = None) -> tuple[Self, Array]:
        """The stream after these rows, and a random word for each of them."""
        if ids is not None:
            words = self.draw_words(rows.keys.hashes, ids)
            return self.advance_by_words(words), words
        start = draw_entropy() if self.is_copy and self.word is None else self.word or 0
        word = _mixed(_ROWS, self.seed, start, _digest(rows.keys.hashes), _digest(rows.weights))
        return type(self)(self.seed, word), _words(np.arange(len(rows.keys)), word)

    def draw_words(self, contents: Array, ids: Array) -> Array:
        # Separate runs give the same ids to the same lines of different files, and their saved
        # sketches may be merged. The rows' contents tell those apart.
        return _words(hash_tuples([ids.view(np.uint64), contents]), _mixed(_IDS, self.seed))

    def advance_by_words(self, words: Array) -> Self:
        return type(self)(self.seed, int(self.compute_next_words(words.sum(keepdims=True))[0]))

    def compute_next_words(self, sums: Array) -> Array:
        """For each of some sums of the words of rows, the stream's own word after those rows."""
        return hash_words(np.stack([np.full_like(sums, self.word or 0), sums]), _IDS)

    def merge(self, other: Self) -> Self:
        """The stream of a merged sketch."""
        if self.word is None or other.word is None:
            return self if other.word is None else type(self)(self.seed, other.word)
        return type(self)(self.seed, _mixed(_JOIN, self.word, other.word))


def check_sample_rate(sample_rate: Any, presampled: Any) -> tuple[float, bool]:
    return check_share("sample_rate", sample_rate, allow_one=True), check_flag(
        "presampled", presampled
    )


def thin_rows(
    rows: WeightedRows, rate: float, stream: RandomStream, ids: Array | None
) -> tuple[RandomStream, Array]:
    """The stream after these rows, and the numbers of those kept, each with probability `rate`."""
    if not len(rows.keys):
        return stream, np.empty(0, np.int64)
    stream, words = stream.advance(rows, ids)
    return stream, select_at_rate(rate, words)


def select_at_rate(rate: float, words: Array) -> Array:
    return np.flatnonzero(words <= np.uint64(min(int(rate * 2**64), 2**64 - 1)))


def warn_of_sparse_groups(rows: Array, distinct: Array, rate: float) -> list[tuple[int, str]]:
    """The `describe_sparseness` of those of many groups that have it."""
    said = functools.cache(functools.partial(describe_sparseness, rate=rate))
    warnings = map(said, rows.tolist(), distinct.tolist())
    return [(group, warning) for group, warning in enumerate(warnings) if warning]


def describe_sparseness(rows: float, distinct: float, rate: float) -> str | None:
    """Why a sample with this many rows and keys is too thin, if it is (Vorsanger, chapter 2).

    The thesis asks for rate * F1 / F0 >= log n, whose left side is the sample's rows a key.
    """
    needed, found = np.log(distinct + 2), rows / max(distinct, 1)
    if rate == 1 or found >= needed:
        return None
    return (
        f"the stream is not dense enough for sample_rate {rate:g}: the sample has {found:.3g} rows "
        f"a key and needs {needed:.3g}, so only the heaviest keys are measured well; sample more"
    )


# A sample keeps the hashes up to its last one. With this it keeps all.
MAX_HASH = 2**64 - 1


def find_hash_limit(hashes: Array, size: int, last: int = MAX_HASH) -> int:
    """How far a sample that reached to `last` can reach, if it has room for `size` of these."""
    if len(hashes) <= size:
        return last
    return min(last, max(int(np.partition(hashes, size)[size]) - 1, 0))


def to_sampling_chance(last: int) -> float:
    """The chance that a key is in the sample."""
    return (last + 1) / (MAX_HASH + 1)


def read_hash_limit(value: object, hashes: Array) -> int:
    require(type(value) is int and 0 <= value <= MAX_HASH, "the end of its sample is amiss")
    assert isinstance(value, int)
    require(int(hashes.max(initial=0)) <= value, "its sample goes past its end")
    return value

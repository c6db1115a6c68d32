"""The two ways in which sketches sample: rows at random, and keys by their hashes.

**Rows** are sampled with a `RandomStream`, which gives each row a random 64-bit *word*. No two
workers may share any randomness, as their samples could not be made independent afterwards.

- A row that comes with a unique id gets a hash of that id, its content and the seed.
- Other rows draw from a hash of the seed and all rows so far. So workers that see different rows
  get different words.
- Workers that see identical rows would still get the same words. Each worker starts from a copy of
  an empty sketch, so a copy of an unused stream takes randomness from the system at its first row.

**Keys** are sampled by keeping those whose hash is at most some *hash limit*. Such a sample holds
all the rows of a key or none, however the input is split.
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

# The Murmur seeds that keep three uses of the hash independent.
_ROWS_SEED = 0
_IDS_SEED = 1
_MERGE_SEED = 2
# The largest hash or word. A sample with this hash limit keeps every key.
MAX_HASH = 2**64 - 1


class RandomStream:
    """A position in a seeded stream of random words. Its methods return new streams.

    `word` is a hash of all rows so far, and is None until a row has come. `is_copy` says that other
    streams may have started from the same state.
    """

    __slots__ = ("is_copy", "seed", "word")

    def __init__(self, seed: int, word: int | None = None, is_copy: bool = False) -> None:
        self.seed = check_seed(seed)
        self.word = word
        self.is_copy = is_copy

    def __deepcopy__(self, memo: Any) -> Self:
        """Return a stream that is marked as a copy. `Sketch.copy` calls this."""
        return type(self)(self.seed, self.word, is_copy=True)

    def restore(self, word: Any) -> Self:
        """Return the stream with this seed and a stored `word`, which is checked."""
        require(word is None or (type(word) is int and 0 <= word < 2**64), "its stream is no word")
        return type(self)(self.seed, word, is_copy=True)

    def advance(self, rows: WeightedRows, ids: Array | None = None) -> tuple[Self, Array]:
        """Return the stream after these rows, and a random word for each of them.

        `ids` has a unique number for each row, or is None if the rows have none.
        """
        if ids is not None:
            words = self.draw_words(rows.keys.hashes, ids)
            return self.advance_by_words(words), words
        start = draw_entropy() if self.is_copy and self.word is None else self.word or 0
        contents = _hash_array(rows.keys.hashes), _hash_array(rows.weights)
        word = _mix_words(_ROWS_SEED, self.seed, start, *contents)
        return type(self)(self.seed, word), _hash_with_salt(np.arange(len(rows.keys)), word)

    def draw_words(self, contents: Array, ids: Array) -> Array:
        """Return a random word for each row, from only the seed, its id and its content's hash."""
        # Separate jobs give the same ids to the same lines of different files, and their saved
        # sketches may be merged. The rows' contents tell those apart.
        row_hashes = hash_tuples([ids.view(np.uint64), contents])
        return _hash_with_salt(row_hashes, _mix_words(_IDS_SEED, self.seed))

    def advance_by_words(self, words: Array) -> Self:
        """Return the stream after the rows that got these words from `draw_words`."""
        (word,) = self.compute_next_words(words.sum(keepdims=True))
        return type(self)(self.seed, int(word))

    def compute_next_words(self, sums: Array) -> Array:
        """Return the `word` that `advance_by_words` would give for each of these sums of words.

        So many small groups can get their streams at once. A sum wraps around at 2**64.
        """
        return hash_words(np.stack([np.full_like(sums, self.word or 0), sums]), _IDS_SEED)

    def merge(self, other: Self) -> Self:
        """Return the stream for the merge of two sketches."""
        if other.word is None:
            return self
        if self.word is None:
            return type(self)(self.seed, other.word)
        return type(self)(self.seed, _mix_words(_MERGE_SEED, self.word, other.word))


def draw_entropy() -> int:
    """Return a word from the system's own source of randomness."""
    return secrets.randbits(64)


def _mix_words(murmur_seed: int, *words: int) -> int:
    """Hash several 64-bit words into one."""
    return mmh3.mmh3_x64_128_utupledigest(struct.pack(f"<{len(words)}Q", *words), murmur_seed)[0]


def _hash_array(values: Array) -> int:
    """Hash all the bytes of an array into one word."""
    return mmh3.mmh3_x64_128_utupledigest(np.ascontiguousarray(values).view(np.uint8).data)[0]


def _hash_with_salt(values: Array, salt: int) -> Array:
    """Return a word for each 64-bit value, by a hash function that `salt` picks."""
    return hash_word(as_readonly(values.view(np.uint64) ^ np.uint64(salt)), seed=0)


def check_sample_rate(sample_rate: Any, presampled: Any) -> tuple[float, bool]:
    """Check the two arguments of a sketch that samples rows, and return them.

    `presampled` says that the input is a sample at that rate already.
    """
    rate = check_share("sample_rate", sample_rate, allow_one=True)
    return rate, check_flag("presampled", presampled)


def thin_rows(
    rows: WeightedRows, rate: float, stream: RandomStream, ids: Array | None
) -> tuple[RandomStream, Array]:
    """Keep each row with probability `rate`. Return the new stream and the kept row numbers."""
    if not len(rows.keys):
        return stream, np.empty(0, np.int64)
    stream, words = stream.advance(rows, ids)
    return stream, select_at_rate(rate, words)


def select_at_rate(rate: float, words: Array) -> Array:
    """Return the numbers of the rows that a sample at this rate keeps, given their random words."""
    return np.flatnonzero(words <= np.uint64(min(int(rate * 2**64), MAX_HASH)))


def warn_of_sparse_groups(rows: Array, distinct: Array, rate: float) -> list[tuple[int, str]]:
    """Return a (group, warning) pair for each group for which `describe_sparseness` has one.

    `rows` and `distinct` count the rows and the distinct keys of each group's sample.
    """
    describe = functools.cache(functools.partial(describe_sparseness, rate=rate))
    warnings = map(describe, rows.tolist(), distinct.tolist())
    return [(group, warning) for group, warning in enumerate(warnings) if warning]


def describe_sparseness(rows: float, distinct: float, rate: float) -> str | None:
    """Return a warning if a sample with this many rows and distinct keys is too thin.

    Vorsanger's thesis (chapter 2) asks for rate * F1 / F0 >= log n, where F1 counts the stream's
    rows and F0 its distinct keys. The left side is the number of rows that the sample has for each
    key. Here `distinct + 2` stands for n, which keeps the logarithm above zero.
    """
    needed = np.log(distinct + 2)
    rows_per_key = rows / max(distinct, 1)
    if rate == 1 or rows_per_key >= needed:
        return None
    return (
        f"the stream is not dense enough for sample_rate {rate:g}: the sample has "
        f"{rows_per_key:.3g} rows a key and needs {needed:.3g}, so only the heaviest keys are "
        "measured well; sample more"
    )


def find_hash_limit(hashes: Array, size: int, limit: int = MAX_HASH) -> int:
    """Return the highest hash limit, up to `limit`, that keeps at most `size` of these hashes."""
    if len(hashes) <= size:
        return limit
    lowest_dropped = int(np.partition(hashes, size)[size])
    return min(limit, max(lowest_dropped - 1, 0))


def to_sampling_chance(limit: int) -> float:
    """Return the chance that a key is in a sample with this hash limit."""
    return (limit + 1) / (MAX_HASH + 1)


def read_hash_limit(value: object, hashes: Array) -> int:
    """Return a stored hash limit, which none of the sample's hashes may pass."""
    require(type(value) is int and 0 <= value <= MAX_HASH, "the end of its sample is amiss")
    assert isinstance(value, int)
    require(int(hashes.max(initial=0)) <= value, "its sample goes past its end")
    return value

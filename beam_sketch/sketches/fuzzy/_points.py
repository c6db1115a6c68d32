"""Texts and vectors as `Points`, and the `Space` that says which of them are similar.

A text is compared as the set of its words. *Masking* first makes all its numbers, ids and addresses
one and the same word, and its rules are part of the stored format.

The *cosine* of two texts is the number of words that they share, over the root of the product of
their numbers of words. That of two vectors is the cosine of their angle. The distance *l1* is the
sum of the coordinates' absolute differences, and *l2* is the Euclidean one. The *closeness* of two
points is their cosine, or minus their distance, so that more is always closer. They are *similar*
if it reaches `Space.min_closeness`.

To avoid comparing all pairs, locality-sensitive hashing puts each point in one *bin* of each of
several *tables*, so that similar points are likely to share a bin in some table. A bin is named by
several hashes together. Each *round* has other hash functions.

Points are clustered greedily: each joins an earlier *leader* that it is similar to, or becomes a
leader. The first leaders are called *heavy*, since callers put their heaviest clusters first. A
cluster's *centre* is the words that most of its weight has, or its mean vector; `_clusters.py`
computes it.
"""

import dataclasses
import functools
import math
from collections.abc import Iterable, Mapping
from typing import Any, Literal, NamedTuple, get_args

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_sketch.core._errors import InputError, ParameterError
from beam_sketch.core._kernel import Array, as_readonly, inline_kernel, kernel
from beam_sketch.core._keys import Column, Keys
from beam_sketch.core._murmur import derive_multipliers, scramble
from beam_sketch.core._parameters import (
    check_choice,
    check_flag,
    check_not_both,
    check_seed,
    check_share,
)
from beam_sketch.core._runs import label_entries
from beam_sketch.parsing._numbers import to_mask, to_plain_array
from beam_sketch.sketches.shared._words import as_texts, split_words

Metric = Literal["cosine", "l1", "l2"]
# An Arrow column of texts, or a matrix with a vector in each row.
TextsOrVectors = Any

# So many of the first leaders are compared with every point, so that no bin can split them.
HEAVY_LEADERS = 128
# The chance that two points which are only just similar share a bin in no table.
_MISS_CHANCE = 0.05
# The width of a bin along a random line, in radii (Datar, Immorlica, Indyk and Mirrokni).
_BIN_WIDTHS = {"l1": 8.0, "l2": 4.0}
_MAX_HASHES_PER_TABLE = 24
# Sums of squares of larger coordinates could overflow.
_MAX_COORDINATE = 1e150

# The metrics, as the kernels know them. Texts always have the first.
_WORDS, _COSINE, _L1, _L2 = range(4)
_VECTOR_METRICS = {"cosine": _COSINE, "l1": _L1, "l2": _L2}

_ONE = np.uint64(1)
_LIST_ARRAYS = (pa.ListArray, pa.LargeListArray, pa.FixedSizeListArray)
_NO_STARTS = as_readonly(np.zeros(1, np.int64))
_NO_WORDS = as_readonly(np.empty(0, np.uint64))
_NO_VECTORS = as_readonly(np.empty((0, 0)))

_HEX = "[0-9a-fA-F]"
_MAIL_PATTERN = r"[\w.+-]+@[\w-]+(?:\.[\w-]+)+"
# The first that matches wins, so the longer forms stand before their parts.
_ID_PATTERN = "|".join(
    [
        rf"\b{_HEX}{{8}}(?:-{_HEX}{{4}}){{3}}-{_HEX}{{12}}\b",  # A UUID.
        rf"\b{_HEX}{{1,4}}(?:::?{_HEX}{{1,4}}){{2,}}\b",  # An IPv6 or MAC address.
        rf"\b{_HEX}{{1,4}}::{_HEX}{{1,4}}\b",
        rf"\b(?:0[xX]{_HEX}+|{_HEX}{{8,}}|{_HEX}*[0-9]{_HEX}*)\b",  # A number or a hex id.
        "[0-9]+",  # Digits in a word, as in node17 or 35ms.
    ]
)


class FlatPoints(NamedTuple):
    """Points as kernels take them. Texts use the first two fields, and vectors only the last."""

    # Each text has a run of the ascending hashes of its distinct words.
    starts: Array
    words: Array
    vectors: Array


class Points(NamedTuple):
    """Some rows of the input, or some clusters. They are never changed in place."""

    # The rows as the user gave them. For a cluster, the row that represents it.
    originals: TextsOrVectors
    # For rows, the same again. For a cluster, its centre.
    centres: TextsOrVectors
    # What is compared of the centres: Arrow lists of the hashes of their distinct words, or their
    # vectors, which under the cosine are scaled to unit length.
    features: Any

    # Nothing changes them, so the copies of a sketch can share them.
    def __deepcopy__(self, memo: object) -> "Points":
        return self

    @property
    def size(self) -> int:
        return len(self.originals)

    @property
    def are_texts(self) -> bool:
        return isinstance(self.originals, pa.Array)

    @property
    def kind(self) -> str:
        """A description that is equal for points which can be compared."""
        return "texts" if self.are_texts else f"vectors of length {self.originals.shape[1]}"

    def take(self, rows: Array) -> "Points":
        options = {} if self.are_texts else {"axis": 0}
        originals = self.originals.take(rows, **options)
        centres = (
            originals if self.centres is self.originals else self.centres.take(rows, **options)
        )
        return Points(originals, centres, self.features.take(rows, **options))

    def concat(self, other: "Points") -> "Points":
        """Return these points followed by others of the same kind."""
        if not self.size or not other.size:
            return self if self.size else other
        if self.kind != other.kind:
            raise InputError(f"cannot compare {other.kind} with {self.kind}")
        join = pa.concat_arrays if self.are_texts else np.concatenate
        return Points(*(join(pair) for pair in zip(self, other, strict=True)))

    def flatten(self) -> FlatPoints:
        if not self.are_texts:
            return FlatPoints(_NO_STARTS, _NO_WORDS, as_readonly(self.features))
        starts = as_readonly(self.features.offsets.to_numpy())
        return FlatPoints(starts, as_readonly(self.features.values.to_numpy()), _NO_VECTORS)


class InputPoints(NamedTuple):
    """A column read as points, with masks of the rows that cannot be compared."""

    points: Points
    is_missing: Array
    # A text without words, or under the cosine a zero vector, is similar to nothing.
    is_blank: Array


@dataclasses.dataclass(frozen=True)
class Space:
    """What "similar" means, and the locality-sensitive hashing that suits it."""

    metric: str
    # The least cosine, or the greatest distance, of two similar points.
    limit: float
    seed: int
    # Whether texts are masked before their words are compared.
    masks: bool = False

    @classmethod
    def from_arguments(
        cls,
        similarity: float | None,
        radius: float | None,
        metric: str | None,
        seed: int,
        mask: bool,
    ) -> "Space":
        """Check the arguments of `FuzzyItems` that define a space."""
        check_not_both(similarity=similarity, radius=radius)
        if metric is None:
            metric = "cosine" if radius is None else "l2"
        metric = check_choice("metric", metric, get_args(Metric))
        if (metric == "cosine") != (radius is None):
            raise ParameterError("the cosine takes a similarity, and l1 and l2 take a radius")
        if check_flag("mask", mask) and radius is not None:
            raise ParameterError("mask is for texts, and radius for vectors")
        if radius is None:
            similarity = 0.8 if similarity is None else similarity
            limit = check_share("similarity", similarity, allow_one=True)
            return cls(metric, limit, check_seed(seed), mask)
        try:
            limit = float(radius)
        except (TypeError, ValueError):
            limit = math.nan
        if isinstance(radius, bool) or not 1 / _MAX_COORDINATE < limit < _MAX_COORDINATE:
            raise ParameterError(f"radius must be a distance above 0, not {radius!r}")
        return cls(metric, limit, check_seed(seed))

    @property
    def min_closeness(self) -> float:
        """The least closeness of similar points, lowered so that rounding cannot part them."""
        return self.limit - 1e-12 if self.metric == "cosine" else -self.limit * (1 + 1e-12)

    def read(self, items: Column) -> InputPoints:
        """Read a column of texts or vectors, and prepare it for comparison."""
        originals = _read_texts_or_vectors(items)
        if isinstance(originals, pa.Array):
            return self._prepare_texts(originals)
        return self._prepare_vectors(originals)

    def _prepare_texts(self, texts: pa.Array) -> InputPoints:
        is_missing = to_mask(texts.is_null())
        if self.metric != "cosine" and not is_missing.all():
            raise InputError("texts are compared by similarity; radius is for vectors")
        starts, words = self.split_distinct_words(texts)
        features = pa.LargeListArray.from_arrays(starts, pa.array(words.hashes))
        is_blank = (np.diff(starts) == 0) & ~is_missing
        return InputPoints(Points(texts, texts, features), is_missing, is_blank)

    def _prepare_vectors(self, vectors: Array) -> InputPoints:
        if self.masks and len(vectors):
            raise InputError("mask is for texts, and these are vectors")
        is_missing = np.asarray(np.isnan(vectors).any(axis=1))
        largest = np.abs(vectors).max(axis=1, initial=0)
        if (largest > _MAX_COORDINATE).any():
            raise InputError(f"a coordinate is infinite or beyond {_MAX_COORDINATE:g}")
        if self.metric != "cosine":
            is_blank = np.zeros(len(vectors), bool)
            return InputPoints(Points(vectors, vectors, vectors), is_missing, is_blank)
        with np.errstate(invalid="ignore"):
            # Scaling by the largest coordinate first keeps tiny vectors from underflowing.
            units = vectors / largest[:, None]
            units /= np.linalg.norm(units, axis=1, keepdims=True)
        return InputPoints(Points(vectors, vectors, units), is_missing, largest == 0)

    def split_distinct_words(self, texts: pa.Array) -> tuple[Array, Keys]:
        """Return the starts of the texts' runs, and the distinct words in those runs.

        The texts are masked first if this space masks. Each run's words ascend by hash.
        """
        starts, words = split_words(_mask_texts(texts) if self.masks else texts).deduplicate()
        return starts, words

    def find_leaders(self, points: Points, hash_round: int | None) -> Array:
        """Return the row of each point's leader, which for a leader is its own row.

        `hash_round` picks the hash functions. If it is None, no bins are used, and only the heavy
        leaders are tried.
        """
        if hash_round is None:
            bins = np.empty((points.size, 0), np.uint64)
        else:
            bins = self.hash_to_bins(points, hash_round)
        metric = self._get_kernel_metric(points)
        return _find_leaders(points.flatten(), metric, self.min_closeness, bins, HEAVY_LEADERS)

    def match_centres(self, centres: Points, points: Points, weights: Array) -> tuple[Array, Array]:
        """Return each point's first similar centre or -1, and the weight similar to each centre.

        A point that is similar to several centres adds its weight to each of them.
        """
        joined = centres.concat(points)
        metric = self._get_kernel_metric(joined)
        return _match_centres(
            joined.flatten(), metric, self.min_closeness, centres.size, as_readonly(weights)
        )

    def _get_kernel_metric(self, points: Points) -> int:
        return _WORDS if points.are_texts else _VECTOR_METRICS[self.metric]

    def choose_tables(self, are_texts: bool) -> tuple[int, int]:
        """Return how many hashes make up a bin, and how many tables there are.

        It takes the finest bins for which a few tables keep the chance of a miss low. With no
        hashes there is a single bin, and every pair is compared.

        If one hash agrees with the chance p, two points share no bin with the chance
        `(1 - p**hashes)**tables`, which must be at most `_MISS_CHANCE`. The limits of 12, 24 and 32
        tables are tuning choices.
        """
        agreement = self._compute_agreement(are_texts)
        usual_max_tables = 12 if are_texts else 24
        for hash_count in range(_MAX_HASHES_PER_TABLE, 0, -1):
            # The chance that two points which are only just similar share a bin of one table. The
            # limits keep the number of tables finite.
            same_bin = min(max(agreement**hash_count, 1e-9), 0.999)
            tables = math.ceil(math.log(_MISS_CHANCE) / math.log1p(-same_bin))
            # Under three hashes, bins are so crowded that more tables are the smaller cost.
            if tables <= (usual_max_tables if hash_count > 2 else 32):
                return hash_count, tables
        return 0, 1

    def _compute_agreement(self, are_texts: bool) -> float:
        """Return the least chance that one hash is the same for two similar points."""
        if self.metric == "cosine":
            # A MinHash agrees with the chance of the Jaccard index, `shared words / all words`,
            # which at a cosine of s is `s**2` or more. A random hyperplane parts two vectors with
            # the chance `angle / pi`.
            return self.limit**2 if are_texts else 1 - math.acos(self.limit) / math.pi
        width = _BIN_WIDTHS[self.metric]
        if self.metric == "l1":
            # This and the formula for l2 are from Datar and others. Each is the chance that two
            # points one radius apart are projected into the same stretch of a random line.
            return (2 * math.atan(width) - math.log1p(width**2) / width) / math.pi
        parted_by_edge = math.sqrt(2 / math.pi) / width * (1 - math.exp(-(width**2) / 2))
        return math.erf(width / math.sqrt(2)) - parted_by_edge

    def hash_to_bins(self, points: Points, hash_round: int) -> Array:
        """Return each point's bin in each table, in the shape (points, tables)."""
        hash_count, tables = self.choose_tables(points.are_texts)
        if not hash_count:
            return np.zeros((points.size, 1), np.uint64)
        starts, words, vectors = points.flatten()
        multipliers = derive_multipliers(self.seed, hash_count * tables, hash_round)
        if points.are_texts:
            return _compute_min_hashes(starts, words, multipliers.astype(np.uint32), hash_count)
        lines, offsets = _draw_lines(
            self.seed, hash_round, vectors.shape[1], hash_count * tables, self.metric
        )
        projections = vectors @ lines
        if self.metric == "cosine":
            cells = (projections > 0).astype(np.uint64)
        else:
            # The bits of a float name its cell, as an integer might overflow.
            cell_width = _BIN_WIDTHS[self.metric] * self.limit
            cells = np.floor(projections / cell_width + offsets).view(np.uint64)
            # A small whole float has only zeros in its low bits, which the product below needs
            # filled.
            cells ^= cells >> np.uint64(32)
        # Mix the cells of each table's lines into the one word that names the bin.
        terms = (cells * multipliers).reshape(points.size, tables, hash_count)
        bins = terms.sum(axis=2, dtype=np.uint64)
        return np.asarray(bins ^ (bins >> np.uint64(32)))


@functools.lru_cache(maxsize=8)
def _draw_lines(
    seed: int, hash_round: int, length: int, count: int, metric: str
) -> tuple[Array, Array]:
    """Return `count` random lines to project on, and an offset for the cells along each.

    The lines are the columns of a matrix of the shape (length, count), where `length` is that of
    the vectors. A *cell* is a stretch of a line, and is one hash of the points that are projected
    into it. No bin is ever stored, so the lines may differ between releases.
    """
    random = np.random.default_rng([seed, hash_round])
    draw = random.standard_cauchy if metric == "l1" else random.standard_normal
    return draw((length, count)), random.random(count)


def _mask_texts(texts: pa.Array) -> pa.Array:
    """Replace each number, id and address by 0, which masks to itself and so can be in a centre.

    >>> _mask_texts(pa.array(["blk_-38a0f from 10.0.0.7 in 35ms by ann_b@x.org"])).to_pylist()
    ['blk -0 from 0.0.0.0 in 0ms by 0']
    """
    if pc.any(pc.match_substring(texts, "@")).as_py():
        texts = pc.replace_substring_regex(texts, _MAIL_PATTERN, "0")
    # An underscore separates words, but a pattern takes it for a letter.
    return pc.replace_substring_regex(pc.replace_substring(texts, "_", " "), _ID_PATTERN, "0")


def measure_maskable_share(texts: pa.Array, weights: Array) -> float:
    """Return the weighted mean share of a text's distinct words that masking would change."""
    starts, words = split_words(texts).deduplicate()
    masked_starts, masked_words = split_words(_mask_texts(texts)).deduplicate()
    rows = label_entries(starts)
    # Adding its row to a word's hash keeps the words of different texts apart.
    is_unchanged = np.isin(
        words.hashes + rows.astype(np.uint64),
        masked_words.hashes + label_entries(masked_starts).astype(np.uint64),
    )
    shares = np.bincount(rows, ~is_unchanged, len(texts)) / np.maximum(np.diff(starts), 1)
    return float(np.average(shares, weights=weights))


def _read_texts_or_vectors(items: Column) -> TextsOrVectors:
    """Return an Arrow column of texts, or a matrix with NaN in its missing rows."""
    if isinstance(items, Keys):
        items = items.to_arrow_or_list()
    if isinstance(items, pa.RecordBatch | pa.Table):
        if items.num_columns == 1:
            return _read_texts_or_vectors(items.column(0))
        columns = [np.asarray(to_plain_array(column)) for column in items.columns]
        return _check_matrix(np.column_stack(columns))
    if isinstance(items, pa.Array | pa.ChunkedArray):
        items = to_plain_array(items)
        return _lists_to_matrix(items) if isinstance(items, _LIST_ARRAYS) else as_texts(items)
    if getattr(items, "ndim", 1) == 2:
        return _check_matrix(items)
    if isinstance(items, str | bytes | Mapping) or not isinstance(items, Iterable):
        raise InputError(f"expected a column of texts or vectors, not one {type(items).__name__}")
    rows = list(items)
    row_types = set(map(type, rows))
    if not any(issubclass(row_type, list | tuple | np.ndarray) for row_type in row_types):
        return as_texts(rows)
    try:
        return _lists_to_matrix(pa.array(rows, pa.large_list(pa.float64()), from_pandas=True))
    except (pa.ArrowException, OverflowError, TypeError):
        raise InputError("expected all texts, or all lists of numbers") from None


def _lists_to_matrix(column: pa.Array) -> Array:
    """Return equally long lists as the rows of a matrix, with NaN for null and empty ones."""
    lengths = np.asarray(pc.list_value_length(column).fill_null(0))
    distinct_lengths = np.unique(lengths[lengths > 0])
    if not len(distinct_lengths):
        return np.full((len(column), 1), np.nan)
    length = distinct_lengths[0]
    if len(distinct_lengths) > 1:
        raise InputError(f"vectors must be equally long, not {length} and {distinct_lengths[-1]}")
    matrix = np.full((len(column), length), np.nan)
    matrix[lengths > 0] = _check_matrix(np.asarray(column.flatten()).reshape(-1, length))
    return matrix


def _check_matrix(values: object) -> Array:
    """Return a dense matrix of numbers as floats, and refuse anything else."""
    array = np.asarray(values)
    if array.dtype.kind not in "biuf" or array.ndim != 2 or not array.shape[1]:
        raise InputError("vectors must be dense rows of one or more numbers")
    return array.astype(np.float64, copy=False)


@inline_kernel
def _count_bits(word: Any) -> Any:
    """Return the number of set bits, in the form that LLVM turns into one instruction.

    It adds up neighbouring bits in fields of 2, then 4, then 8 bits. The product sums the eight
    bytes into the top one.
    """
    word -= (word >> _ONE) & np.uint64(0x5555555555555555)
    pairs = np.uint64(0x3333333333333333)
    word = (word & pairs) + ((word >> np.uint64(2)) & pairs)
    word = (word + (word >> np.uint64(4))) & np.uint64(0x0F0F0F0F0F0F0F0F)
    return np.int64((word * np.uint64(0x0101010101010101)) >> np.uint64(56))


@kernel
def _build_signatures(starts: Array, words: Array, min_closeness: float) -> Array:
    """Return a row of three numbers for each text, by which `_can_match` rules out most pairs.

    The first two are 128 bits, of which each word sets one. The third is how many of the text's
    words a similar text may lack.

    Vectors have no runs of words, and so get no rows.
    """
    signatures = np.empty((starts.size - 1, 3), np.uint64)
    for row in range(starts.size - 1):
        first_half = np.uint64(0)
        second_half = np.uint64(0)
        for entry in range(starts[row], starts[row + 1]):
            bit = _ONE << (words[entry] & np.uint64(63))
            in_first_half = (words[entry] >> np.uint64(6)) & _ONE
            first_half |= bit * in_first_half
            second_half |= bit * (_ONE - in_first_half)
        word_count = starts[row + 1] - starts[row]
        signatures[row, 0] = first_half
        signatures[row, 1] = second_half
        # A cosine of s means `shared >= s * sqrt(n * m)` for texts of n and m words. As
        # `m >= shared`, that gives `shared >= s * s * n`. The 1e-6 keeps rounding from taking one
        # off, as the result is cut to an integer.
        signatures[row, 2] = word_count * (1 - min_closeness * min_closeness) + 1e-6
    return signatures


@inline_kernel
def _can_match(signatures: Array, row: Any, other: Any) -> Any:
    """Return False only for texts that cannot be similar.

    Each bit that `row` has and `other` lacks proves that `other` lacks one more of its words.
    """
    lacking_first = _count_bits(signatures[row, 0] & ~signatures[other, 0])
    lacking_second = _count_bits(signatures[row, 1] & ~signatures[other, 1])
    return lacking_first + lacking_second <= np.int64(signatures[row, 2])


@kernel
def _is_similar(
    points: FlatPoints, metric: int, min_closeness: float, row: Any, other: Any
) -> bool:
    """Return whether the points in two rows are similar."""
    starts, words, vectors = points
    if metric == _WORDS:
        # Count the shared words by walking through both ascending runs.
        entry = starts[row]
        other_entry = starts[other]
        shared = 0
        while entry < starts[row + 1] and other_entry < starts[other + 1]:
            word = words[entry]
            other_word = words[other_entry]
            shared += word == other_word
            entry += word <= other_word
            other_entry += other_word <= word
        size_product = (starts[row + 1] - starts[row]) * (starts[other + 1] - starts[other])
        return bool(shared >= min_closeness * math.sqrt(size_product))

    # Each metric becomes a limit on a growing sum over the axes, so that it can stop early.
    if metric == _COSINE:
        limit = 2 - 2 * min_closeness  # The squared distance of unit vectors.
    elif metric == _L1:
        limit = -min_closeness
    else:
        limit = min_closeness * min_closeness
    vector = vectors[row]
    other_vector = vectors[other]
    total = 0.0
    # Four axes are taken at a time, so that the limit is tested less often.
    for axis in range(0, vector.size - 3, 4):
        gap0 = vector[axis] - other_vector[axis]
        gap1 = vector[axis + 1] - other_vector[axis + 1]
        gap2 = vector[axis + 2] - other_vector[axis + 2]
        gap3 = vector[axis + 3] - other_vector[axis + 3]
        if metric == _L1:
            total += (abs(gap0) + abs(gap1)) + (abs(gap2) + abs(gap3))
        else:
            total += (gap0 * gap0 + gap1 * gap1) + (gap2 * gap2 + gap3 * gap3)
        if total > limit:
            return False
    for axis in range(vector.size - vector.size % 4, vector.size):
        gap = vector[axis] - other_vector[axis]
        total += abs(gap) if metric == _L1 else gap * gap
    return bool(total <= limit)


@kernel
def _compute_min_hashes(starts: Array, words: Array, multipliers: Array, hash_count: int) -> Array:
    """Return each text's bin in each table, by MinHash.

    Each multiplier hashes the text's words, and a bin mixes the minima of `hash_count` of those.
    """
    bins = np.empty((starts.size - 1, multipliers.size // hash_count), np.uint64)
    minima = np.empty(multipliers.size, np.uint32)
    for row in range(starts.size - 1):
        for index in range(multipliers.size):
            minima[index] = 0xFFFFFFFF
        for entry in range(starts[row], starts[row + 1]):
            # Take 32 bits of the word's hash, made odd. Each odd multiplier permutes such numbers,
            # and so puts the words in another order.
            word = np.uint32(words[entry] >> np.uint64(8)) | np.uint32(1)
            for index in range(multipliers.size):
                minima[index] = min(minima[index], np.uint32(word * multipliers[index]))
        for table in range(bins.shape[1]):
            mixed = np.uint64(0)
            for index in range(table * hash_count, (table + 1) * hash_count):
                mixed = scramble(mixed + np.uint64(minima[index]))
            bins[row, table] = mixed
    return bins


@kernel
def _find_leaders(
    points: FlatPoints, metric: int, min_closeness: float, bins: Array, max_heavy: int
) -> Array:
    """Return, for each point in turn, an earlier leader that it is similar to, or else itself.

    The first `max_heavy` leaders are always tried, in order. Others are tried if they share a bin.
    `bins` has the shape (points, tables).
    """
    count, tables = bins.shape
    signatures = _build_signatures(points.starts, points.words, min_closeness)
    # The leaders in each bin form a chain, which starts in a slot of `heads` and goes on through
    # `next_links` until -1. Link n stands for leader n // tables in table n % tables.
    slot_count = 16
    # A power of two, so that a mask picks the slot, with at least half of the slots left empty.
    while slot_count < 2 * count * tables:
        slot_count *= 2
    slot_mask = np.uint64(slot_count - 1)
    heads = np.empty(slot_count, np.int32)
    for slot in range(slot_count):
        heads[slot] = -1
    next_links = np.empty(count * tables, np.int32)
    heavy_leaders = np.empty(max_heavy, np.int64)
    heavy_count = 0
    # For each leader, the last row that tried it, so that no other table compares them again.
    last_tried_by = np.empty(count, np.int32)
    leaders = np.empty(count, np.int32)

    for row in range(count):
        leader: Any = row
        last_tried_by[row] = -1
        for index in range(heavy_count):
            other = heavy_leaders[index]
            if metric == _WORDS and not _can_match(signatures, np.uint64(row), np.uint64(other)):
                continue
            if _is_similar(points, metric, min_closeness, row, other):
                leader = other
                break
        table = 0
        while leader == row and table < tables:
            # Bins may share a slot. That costs only a comparison, as each leader is tested.
            link = heads[(bins[row, table] + np.uint64(table)) & slot_mask]
            while link >= 0 and leader == row:
                other = np.int64(np.uint32(link) // np.uint32(tables))
                if (
                    last_tried_by[other] != row
                    and (
                        metric != _WORDS or _can_match(signatures, np.uint64(row), np.uint64(other))
                    )
                    and _is_similar(points, metric, min_closeness, row, other)
                ):
                    leader = other
                last_tried_by[other] = row
                link = next_links[link]
            table += 1
        leaders[row] = leader
        if leader == row and heavy_count < max_heavy:
            heavy_leaders[heavy_count] = row
            heavy_count += 1
        elif leader == row:
            for table in range(tables):
                head = (bins[row, table] + np.uint64(table)) & slot_mask
                next_links[row * tables + table] = heads[head]
                heads[head] = row * tables + table
    return leaders


@kernel
def _match_centres(
    points: FlatPoints, metric: int, min_closeness: float, centre_count: int, weights: Array
) -> tuple[Array, Array]:
    """Compare the first `centre_count` points with all the others, which have these weights.

    Return each other point's first similar centre or -1, and the weight similar to each centre.
    """
    signatures = _build_signatures(points.starts, points.words, min_closeness)
    first_matches = np.empty(weights.size, np.int32)
    sums = np.empty(centre_count, weights.dtype)
    for centre in range(centre_count):
        sums[centre] = 0
    for index in range(weights.size):
        row = centre_count + index
        first_match = -1
        for centre in range(centre_count):
            if metric == _WORDS and not _can_match(signatures, np.uint64(row), np.uint64(centre)):
                continue
            if _is_similar(points, metric, min_closeness, row, centre):
                sums[centre] += weights[index]
                if first_match < 0:
                    first_match = centre
        first_matches[index] = first_match
    return first_matches, sums

"""Texts or vectors, ready to be compared.

Making all numbers, ids and addresses in a text one word. This is part of the stored format.

Kernels that compare points: sets of words, or vectors.

Points come as (starts, words, matrix), of which texts use the first two and vectors the last.
Closeness is the cosine, or minus the distance, so that more is always closer.

What "similar" means, and the locality-sensitive hashing that suits it.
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
from beam_sketch.parsing._numbers import to_mask, to_plain_array
from beam_sketch.sketches.shared._words import as_texts, split_words

_HEX = "[0-9a-fA-F]"
_MAIL = r"[\w.+-]+@[\w-]+(?:\.[\w-]+)+"
# The first that matches wins, so the longer forms stand before their parts.
_VARYING = "|".join(
    [
        rf"\b{_HEX}{{8}}(?:-{_HEX}{{4}}){{3}}-{_HEX}{{12}}\b",  # A UUID.
        rf"\b{_HEX}{{1,4}}(?:::?{_HEX}{{1,4}}){{2,}}\b",  # An IPv6 or MAC address.
        rf"\b{_HEX}{{1,4}}::{_HEX}{{1,4}}\b",
        rf"\b(?:0[xX]{_HEX}+|{_HEX}{{8,}}|{_HEX}*[0-9]{_HEX}*)\b",  # A number or a hex id.
        "[0-9]+",  # Digits in a word, as in node17 or 35ms.
    ]
)


def masked(texts: pa.Array) -> pa.Array:
    """With 0 for each, which masks to itself and so can stand in a cluster's centre.

    >>> masked(pa.array(["blk_-38a0f from 10.0.0.7 in 35ms by ann_b@x.org"])).to_pylist()
    ['blk -0 from 0.0.0.0 in 0ms by 0']
    """
    if pc.any(pc.match_substring(texts, "@")).as_py():
        texts = pc.replace_substring_regex(texts, _MAIL, "0")
    # An underscore parts words, but hides their ends from a pattern.
    return pc.replace_substring_regex(pc.replace_substring(texts, "_", " "), _VARYING, "0")


def maskable_share(texts: pa.Array, weights: Array) -> float:
    """The share of a text's distinct words that masking would change, as a weighted mean."""
    (starts, words), (own_starts, own) = (
        split_words(t).deduplicate() for t in (texts, masked(texts))
    )
    rows, own_rows = (np.repeat(np.arange(len(texts)), np.diff(s)) for s in (starts, own_starts))
    kept = np.isin(words.hashes + rows.astype(np.uint64), own.hashes + own_rows.astype(np.uint64))
    shares = np.bincount(rows, ~kept, len(texts)) / np.maximum(np.diff(starts), 1)
    return float(np.average(shares, weights=weights))


WORDS, COSINE, L1, L2 = range(4)
Flat = tuple[Array, Array, Array]
_ONE = np.uint64(1)


@inline_kernel
def _ones(word: Any) -> Any:
    """The number of set bits, in the form that LLVM turns into one instruction."""
    word -= (word >> _ONE) & np.uint64(0x5555555555555555)
    pairs = np.uint64(0x3333333333333333)
    word = (word & pairs) + ((word >> np.uint64(2)) & pairs)
    word = (word + (word >> np.uint64(4))) & np.uint64(0x0F0F0F0F0F0F0F0F)
    return np.int64((word * np.uint64(0x0101010101010101)) >> np.uint64(56))


@kernel
def _outlines(starts: Array, words: Array, least: float) -> Array:
    """For each text, 128 bits that its words set, and how many words a similar text may lack."""
    outlines = np.empty((starts.size - 1, 3), np.uint64)
    for row in range(starts.size - 1):
        low = high = np.uint64(0)
        for at in range(starts[row], starts[row + 1]):
            bit, side = _ONE << (words[at] & np.uint64(63)), (words[at] >> np.uint64(6)) & _ONE
            low, high = low | bit * side, high | bit * (_ONE - side)
        outlines[row, 0], outlines[row, 1] = low, high
        outlines[row, 2] = (starts[row + 1] - starts[row]) * (1 - least * least) + 1e-6
    return outlines


@inline_kernel
def _may_match(outlines: Array, a: Any, b: Any) -> Any:
    """False only for texts that cannot be similar: each bit that b lacks is a word it lacks."""
    lacking = _ones(outlines[a, 0] & ~outlines[b, 0]) + _ones(outlines[a, 1] & ~outlines[b, 1])
    return lacking <= np.int64(outlines[a, 2])


@kernel
def _matches(points: Flat, metric: int, least: float, a: Any, b: Any) -> bool:
    starts, words, matrix = points
    if metric == WORDS:
        at, to, shared = starts[a], starts[b], 0
        while at < starts[a + 1] and to < starts[b + 1]:
            one, other = words[at], words[to]
            shared += one == other
            at, to = at + (one <= other), to + (other <= one)
        sizes = (starts[a + 1] - starts[a]) * (starts[b + 1] - starts[b])
        return bool(shared >= least * math.sqrt(sizes))
    # Unit vectors have a squared distance of 2 - 2 cos, so every metric can stop early.
    limit = 2 - 2 * least if metric == COSINE else -least if metric == L1 else least * least
    ours, theirs, total = matrix[a], matrix[b], 0.0
    for axis in range(0, ours.size - 3, 4):
        w, x = ours[axis] - theirs[axis], ours[axis + 1] - theirs[axis + 1]
        y, z = ours[axis + 2] - theirs[axis + 2], ours[axis + 3] - theirs[axis + 3]
        if metric == L1:
            total += (abs(w) + abs(x)) + (abs(y) + abs(z))
        else:
            total += (w * w + x * x) + (y * y + z * z)
        if total > limit:
            return False
    for axis in range(ours.size & ~3, ours.size):
        w = ours[axis] - theirs[axis]
        total += abs(w) if metric == L1 else w * w
    return bool(total <= limit)


@kernel
def min_hashes(starts: Array, words: Array, functions: Array, bits: int) -> Array:
    """Each text's bin in each table: `bits` minima of its hashed words, mixed."""
    bins = np.empty((starts.size - 1, functions.size // bits), np.uint64)
    minima = np.empty(functions.size, np.uint32)
    for row in range(starts.size - 1):
        for index in range(functions.size):
            minima[index] = 0xFFFFFFFF
        for at in range(starts[row], starts[row + 1]):
            word = np.uint32(words[at] >> np.uint64(8)) | np.uint32(1)
            for index in range(functions.size):
                minima[index] = min(minima[index], np.uint32(word * functions[index]))
        for table in range(bins.shape[1]):
            mixed = np.uint64(0)
            for index in range(table * bits, (table + 1) * bits):
                mixed = scramble(mixed + np.uint64(minima[index]))
            bins[row, table] = mixed
    return bins


@kernel
def leaders(points: Flat, metric: int, least: float, bins: Array, heavy: int) -> Array:
    """For each point in turn, an earlier leader that it is similar to; or itself, a new leader.

    The first `heavy` leaders are always tried, in order. Others are tried if they share a bin.
    """
    count, tables = bins.shape
    outlines = _outlines(points[0], points[1], least)
    room = 16
    while room < 2 * count * tables:
        room *= 2
    # Chains of the leaders in each bin. Link n stands for leader n // tables in table n % tables.
    heads, links = np.empty(room, np.int32), np.empty(count * tables, np.int32)
    for slot in range(room):
        heads[slot] = -1
    owners, tried = np.empty(count, np.int32), np.empty(count, np.int32)
    first, firsts, mask = np.empty(heavy, np.int64), 0, np.uint64(room - 1)
    for row in range(count):
        owner: Any = row
        tried[row] = -1
        for index in range(firsts):
            other = first[index]
            if (metric != WORDS or _may_match(outlines, np.uint64(row), np.uint64(other))) and (
                _matches(points, metric, least, row, other)
            ):
                owner = other
                break
        table = 0
        while owner == row and table < tables:
            link = heads[(bins[row, table] + np.uint64(table)) & mask]
            while link >= 0 and owner == row:
                other = np.int64(np.uint32(link) // np.uint32(tables))
                if (
                    tried[other] != row
                    and (metric != WORDS or _may_match(outlines, np.uint64(row), np.uint64(other)))
                    and _matches(points, metric, least, row, other)
                ):
                    owner = other
                tried[other], link = row, links[link]
            table += 1
        owners[row] = owner
        if owner == row and firsts < heavy:
            first[firsts] = row
            firsts += 1
        elif owner == row:
            for table in range(tables):
                head = (bins[row, table] + np.uint64(table)) & mask
                links[row * tables + table], heads[head] = heads[head], row * tables + table
    return owners


@kernel
def neighbours(
    points: Flat, metric: int, least: float, centres: int, weights: Array
) -> tuple[Array, Array]:
    """Compare the first `centres` points with all the others, without hashing.

    Gives each other point's first similar centre, or -1, and the weight similar to each centre.
    """
    outlines = _outlines(points[0], points[1], least)
    firsts, sums = np.empty(weights.size, np.int32), np.empty(centres, weights.dtype)
    for centre in range(centres):
        sums[centre] = 0
    for index in range(weights.size):
        row, first = centres + index, -1
        for centre in range(centres):
            if (metric != WORDS or _may_match(outlines, np.uint64(row), np.uint64(centre))) and (
                _matches(points, metric, least, row, centre)
            ):
                sums[centre] += weights[index]
                first = centre if first < 0 else first
        firsts[index] = first
    return firsts, sums


_LISTS = (pa.ListArray, pa.LargeListArray, pa.FixedSizeListArray)
_NO_TEXTS = as_readonly(np.zeros(1, np.int64)), as_readonly(np.empty(0, np.uint64))
_NO_VECTORS = as_readonly(np.empty((0, 0)))
# Sums of squares of larger coordinates could overflow.
LARGEST = 1e150


class Points(NamedTuple):
    # What the user gave: a column of texts, or a matrix with a vector in each row.
    given: Any
    # The same for rows. For counters, the centre of each cluster in the same form.
    centres: Any
    # The centres as lists of distinct word hashes, or as vectors, of unit length under the cosine.
    compared: Any

    @classmethod
    def of(cls, items: Column, cosine: bool, masks: bool = False) -> tuple["Points", Array, Array]:
        """The points, which rows are missing, and which have no direction to compare."""
        given = _given(items)
        if isinstance(given, pa.Array):
            missing = to_mask(given.is_null())
            if not cosine and not missing.all():
                raise InputError("texts are compared by similarity; radius is for vectors")
            starts, keys = split_words(masked(given) if masks else given).deduplicate()
            words = pa.LargeListArray.from_arrays(starts, pa.array(keys.hashes))
            return cls(given, given, words), missing, (np.diff(starts) == 0) & ~missing
        if masks and len(given):
            raise InputError("mask is for texts, and these are vectors")
        missing = np.isnan(given).any(axis=1)
        largest = np.abs(given).max(axis=1, initial=0)
        if (largest > LARGEST).any():
            raise InputError(f"a coordinate is infinite or beyond {LARGEST:g}")
        if not cosine:
            return cls(given, given, given), missing, np.zeros(len(given), bool)
        with np.errstate(invalid="ignore"):
            scaled = given / largest[:, None]
            scaled /= np.linalg.norm(scaled, axis=1, keepdims=True)
        return cls(given, given, scaled), missing, largest == 0

    @property
    def size(self) -> int:
        return len(self.given)

    @property
    def are_texts(self) -> bool:
        return isinstance(self.given, pa.Array)

    @property
    def kind(self) -> str:
        return "texts" if self.are_texts else f"vectors of length {self.given.shape[1]}"

    def take(self, rows: Array) -> "Points":
        axis = {} if self.are_texts else {"axis": 0}
        given = self.given.take(rows, **axis)
        centres = given if self.centres is self.given else self.centres.take(rows, **axis)
        return Points(given, centres, self.compared.take(rows, **axis))

    def then(self, other: "Points") -> "Points":
        if not self.size or not other.size:
            return self if self.size else other
        if self.kind != other.kind:
            raise InputError(f"cannot compare {other.kind} with {self.kind}")
        join = pa.concat_arrays if self.are_texts else np.concatenate
        return Points(*(join(pair) for pair in zip(self, other, strict=True)))

    def flat(self) -> Flat:
        """The form that kernels take."""
        if not self.are_texts:
            return *_NO_TEXTS, as_readonly(self.compared)
        words = self.compared
        return (
            as_readonly(words.offsets.to_numpy()),
            as_readonly(words.values.to_numpy()),
            _NO_VECTORS,
        )

    def __deepcopy__(self, memo: Any) -> "Points":
        return self


def _given(items: Column) -> Any:
    """An Arrow column of texts, or a matrix with NaN in its missing rows."""
    if isinstance(items, Keys):
        items = items.to_arrow_or_list()
    if isinstance(items, pa.RecordBatch | pa.Table):
        columns = [np.asarray(to_plain_array(column)) for column in items.columns]
        return _given(items.column(0)) if len(columns) == 1 else _matrix(np.column_stack(columns))
    if isinstance(items, pa.Array | pa.ChunkedArray):
        items = to_plain_array(items)
        return _of_lists(items) if isinstance(items, _LISTS) else as_texts(items)
    if getattr(items, "ndim", 1) == 2:
        return _matrix(items)
    if isinstance(items, str | bytes | Mapping) or not isinstance(items, Iterable):
        raise InputError(f"expected a column of texts or vectors, not one {type(items).__name__}")
    rows = list(items)
    if not any(issubclass(kind, list | tuple | np.ndarray) for kind in set(map(type, rows))):
        return as_texts(rows)
    try:
        return _of_lists(pa.array(rows, pa.large_list(pa.float64()), from_pandas=True))
    except (pa.ArrowException, OverflowError, TypeError):
        raise InputError("expected all texts, or all lists of numbers") from None


def _of_lists(column: pa.Array) -> Array:
    lengths = np.asarray(pc.list_value_length(column).fill_null(0))
    found = np.unique(lengths[lengths > 0])
    if len(found) > 1:
        raise InputError(f"vectors must be equally long, not {found[0]} and {found[-1]}")
    matrix = np.full((len(column), found[0] if len(found) else 1), np.nan)
    if len(found):
        matrix[lengths > 0] = _matrix(np.asarray(column.flatten()).reshape(-1, found[0]))
    return matrix


def _matrix(values: Any) -> Array:
    array = np.asarray(values)
    if array.dtype.kind not in "biuf" or array.ndim != 2 or not array.shape[1]:
        raise InputError("vectors must be dense rows of one or more numbers")
    return array.astype(np.float64, copy=False)


# The chance that two points, only just similar, share a bin in no table.
MISS = 0.05
# The leaders that every point is compared with, so that no bin can split their clusters.
HEAVY = 128
# The width of a bin along a random line, in radii (Datar, Immorlica, Indyk and Mirrokni).
_WIDTHS = {"l1": 8.0, "l2": 4.0}
_MOST_BITS = 24
_METRICS = {"cosine": COSINE, "l1": L1, "l2": L2}


Metric = Literal["cosine", "l1", "l2"]


@dataclasses.dataclass(frozen=True)
class Space:
    metric: str
    # The least cosine, or the greatest distance, of two similar points.
    limit: float
    seed: int
    masks: bool = False

    @classmethod
    def of(cls, similarity: Any, radius: Any, metric: Any, seed: Any, mask: Any = False) -> "Space":
        check_not_both(similarity=similarity, radius=radius)
        default = "cosine" if radius is None else "l2"
        metric = check_choice("metric", default if metric is None else metric, get_args(Metric))
        if (metric == "cosine") != (radius is None):
            raise ParameterError("the cosine takes a similarity, and l1 and l2 take a radius")
        if check_flag("mask", mask) and radius is not None:
            raise ParameterError("mask is for texts, and radius for vectors")
        if radius is None:
            least = check_share(
                "similarity", 0.8 if similarity is None else similarity, allow_one=True
            )
            return cls(metric, least, check_seed(seed), mask)
        try:
            limit = float(radius)
        except (TypeError, ValueError):
            limit = math.nan
        if isinstance(radius, bool) or not 1 / LARGEST < limit < LARGEST:
            raise ParameterError(f"radius must be a distance above 0, not {radius!r}")
        return cls(metric, limit, check_seed(seed))

    def read(self, items: Column) -> tuple[Points, Array, Array]:
        return Points.of(items, self.metric == "cosine", self.masks)

    def shape(self, texts: bool) -> tuple[int, int]:
        """Bits and tables: the finest bins for which few tables keep the chance of a miss low."""
        agree, most = self._agreement(texts), 12 if texts else 24

        def tables(bits: int) -> int:
            return math.ceil(math.log(MISS) / math.log1p(-min(max(agree**bits, 1e-9), 0.999)))

        # Under three bits, bins are so crowded that more tables are the smaller cost.
        fitting = [b for b in range(1, _MOST_BITS + 1) if tables(b) <= (most if b > 2 else 32)]
        bits = max(fitting, default=0)
        # With no bits there is one bin, and every pair is compared.
        return bits, tables(bits) if bits else 1

    def _agreement(self, texts: bool) -> float:
        """The least chance that one bit is the same for two similar points."""
        if self.metric == "cosine":
            # A cosine of s between sets means a Jaccard index of s squared or more.
            return self.limit**2 if texts else 1 - math.acos(self.limit) / math.pi
        width = _WIDTHS[self.metric]
        if self.metric == "l1":
            return (2 * math.atan(width) - math.log1p(width**2) / width) / math.pi
        spill = math.sqrt(2 / math.pi) / width * (1 - math.exp(-(width**2) / 2))
        return math.erf(width / math.sqrt(2)) - spill

    def owners(self, points: Points, round: int | None) -> Array:
        """Each point's leader. Each round hashes afresh; None compares with the heavy only."""
        bins = np.empty((points.size, 0), np.uint64) if round is None else self.bins(points, round)
        return leaders(points.flat(), *self._test(points), bins, HEAVY)

    def neighbours(self, centres: Points, points: Points, weights: Array) -> tuple[Array, Array]:
        """Each point's first similar centre or -1, and the weight similar to each centre."""
        both = centres.then(points)
        return neighbours(both.flat(), *self._test(both), centres.size, as_readonly(weights))

    @property
    def least(self) -> float:
        """The least closeness of similar points. Rounding must not part those at the limit."""
        return self.limit - 1e-12 if self.metric == "cosine" else -self.limit * (1 + 1e-12)

    def _test(self, points: Points) -> tuple[int, float]:
        return WORDS if points.are_texts else _METRICS[self.metric], self.least

    def bins(self, points: Points, round: int) -> Array:
        bits, tables = self.shape(points.are_texts)
        if not bits:
            return np.zeros((points.size, 1), np.uint64)
        starts, words, matrix = points.flat()
        functions = derive_multipliers(self.seed, bits * tables, round)
        if points.are_texts:
            return min_hashes(starts, words, functions.astype(np.uint32), bits)
        lines, shifts = _lines(self.seed, round, matrix.shape[1], bits * tables, self.metric)
        along = matrix @ lines
        if self.metric == "cosine":
            cells = (along > 0).astype(np.uint64)
        else:
            # The floats' own bits name a cell, as an integer might overflow.
            cells = np.floor(along / (_WIDTHS[self.metric] * self.limit) + shifts).view(np.uint64)
            cells ^= cells >> np.uint64(32)
        mixed = (cells * functions).reshape(points.size, tables, bits).sum(axis=2, dtype=np.uint64)
        return np.asarray(mixed ^ (mixed >> np.uint64(32)))


@functools.lru_cache(maxsize=8)
def _lines(seed: int, round: int, length: int, count: int, metric: str) -> tuple[Array, Array]:
    """Random lines to project on. No bin is stored, so these may differ between releases."""
    random = np.random.default_rng([seed, round])
    draw = random.standard_cauchy if metric == "l1" else random.standard_normal
    return draw((length, count)), random.random(count)

"""L1 distance from independence in one pass: heavy rows, weighed and joined by Recursive Sum.

1. The values of x are sampled in 20 levels, each with half the values of the one before.
2. Each level hashes its values into buckets. A bucket keeps random sums with Cauchy weights, from
   which its part of L1 can be estimated.
3. Each level picks the values that contribute most, and reads their parts from their buckets.
4. Recursive Sum combines the levels. The same sum over the values' shares of the rows should be 1,
   so dividing by it cancels most of the sampling error.

A row is a value of x, and its entries are p(x, y) - p(x) p(y). It has one cell: a bucket of the
last level that it is in. A whole level is the sum of its own cells and those of all later levels.
Sums wrap around at 64 bits, which below MAX_ROWS spoils too few projections to move an estimate.

The function g in the sum of g(entry) over a matrix, and the sketch that measures it on a row.

Find-Key-Row (Vorsanger, Algorithm 3) over Indyk and McGregor's coarse estimate of L1.

That estimate is the median of |sum of a(x) * b(y) * entry(x, y)|, where b is Cauchy and a is Cauchy
cut off at a limit. It is linear, so it can be kept for any set of rows.

The most frequent values of a column at each level of subsampling.
"""

import dataclasses
import math
from collections.abc import Sequence
from itertools import combinations
from statistics import NormalDist
from typing import Any, Literal, NamedTuple, Protocol, get_args

import numpy as np

from beam_sketch.core._errors import InputError
from beam_sketch.core._format import read_array, read_hashes, require
from beam_sketch.core._kernel import Array, as_readonly, kernel
from beam_sketch.core._lookup import factorize, split_rows_by_code, sum_by_code
from beam_sketch.core._murmur import (
    assign_buckets,
    derive_multipliers,
    derive_words,
    hash_word,
    scramble,
)
from beam_sketch.sketches.independence._measures import Score, chance_scores, most_l1
from beam_sketch.sketches.shared._counting import estimate_recursive_sum, find_levels

# Draws are whole numbers, so that their sums do not depend on the order of adding.
_UNIT = 256
# With these, v * polynomial(v**2) / (1 - v**2) is tan(pi * v / 2) to within 0.01%.
_TANGENT = (math.pi / 2, -0.278394, -0.019163)


class Entrywise(Protocol):
    """An even, subadditive g with g(0) = 0, as a linear sketch of vectors (Black Box 1)."""

    def draws(self, hashes: Array, salts: Array) -> Array:
        """What a unit of each key adds to each projection: int64, a row a key, a column a salt."""

    def total(self, projections: Array) -> Array:
        """The sum of g over a vector's entries, from its projections along the last axis."""


@kernel
def _cauchy(hashes: Array, salts: Array, unit: float) -> Array:
    draws = np.empty((hashes.size, salts.size), np.int64)
    for key in range(hashes.size):
        for index in range(salts.size):
            uniform = ((np.int64(scramble(hashes[key] ^ salts[index])) >> 24) + 0.5) * 2.0**-39
            square = uniform * uniform
            # A library's tangent may round differently from one machine to the next.
            curve = _TANGENT[0] + square * (_TANGENT[1] + square * _TANGENT[2])
            draws[key, index] = np.int64(np.rint(unit * uniform * curve / (1 - square)))
    return draws


def draw_cauchy(hashes: Array, salts: Array, unit: int) -> Array:
    """A standard Cauchy variable for each key and salt, times `unit` and rounded."""
    return _cauchy(as_readonly(hashes), as_readonly(salts), float(unit))


class AbsoluteValue:
    """g(x) = |x|. A sum of Cauchy variables is Cauchy, at the scale of its weights' L1 norm."""

    def draws(self, hashes: Array, salts: Array) -> Array:
        return draw_cauchy(hashes, salts, _UNIT)

    def total(self, projections: Array) -> Array:
        squares = np.square(projections / _UNIT)
        scale = np.median(squares, axis=-1, keepdims=True)
        # From the median to the likeliest scale, whose variance is a fifth less.
        for _ in range(2):
            inside = (scale / np.maximum(scale + squares, 1e-300)).mean(axis=-1, keepdims=True)
            scale = scale * np.exp(8 * (0.5 - inside))
        return np.asarray(np.sqrt(scale[..., 0]))


ROUNDS, REPEATS = 12, 5
# A bucket keeps its repeats for all its rows, and then for one half of them in each round.
SPLIT_SIZE = (1 + ROUNDS) * REPEATS
ROW_UNIT = 16
_LIMIT = 64
# A half wins its round if it weighs this many times the other: the thesis's tau.
_DOMINANCE = 8


def row_draws(hashes: Array, salts: Array) -> Array:
    """a(x) for each key and salt, times ROW_UNIT."""
    return draw_cauchy(hashes, salts, ROW_UNIT).clip(-_LIMIT * ROW_UNIT, _LIMIT * ROW_UNIT)


def draw_split_factors(hashes: Array, salts: Array) -> Array:
    """`row_draws`, and then for each round the same again, or 0 for keys in its other half."""
    bits = hash_word(hashes ^ salts[0], 0)[:, None] >> np.arange(1 + ROUNDS, dtype=np.uint64)
    inside = (bits & np.uint64(1)).astype(np.int64)
    inside[:, 0] = 1
    return (inside[:, :, None] * row_draws(hashes, salts)[:, None, :]).reshape(-1, SPLIT_SIZE)


@kernel
def add_products(
    table: Array, cells: Array, x: tuple[Array, Array], y: tuple[Array, Array], weights: Array
) -> None:
    """Add each row's a(x) * b(y) to the cell of its x. Each of `x` and `y` is (codes, draws)."""
    (x_codes, x_draws), (y_codes, y_draws) = x, y
    for row in range(x_codes.size):
        target = table[cells[x_codes[row]]]
        first, second = x_draws[x_codes[row]], y_draws[y_codes[row]]
        weight = weights[row] if weights.size else 1
        for index in range(target.size):
            target[index] += weight * first[index] * second[index]


def estimate_coarsely(joint: Array, x_sums: Array, y_sums: Array, rows: int) -> Array:
    """The coarse estimate, in the units of the draws, with the repeats along the last axis."""
    return np.asarray(np.median(np.abs(joint / rows - x_sums / rows * (y_sums / rows)), axis=-1))


def has_key_row(joint: Array, x_sums: Array, y_sums: Array, rows: int) -> Array:
    """For each bucket, whether one row has nearly all its weight, and so wins most rounds.

    Of a key row, Recursive Sum needs only the level, so no search over all rows for its name
    follows. Asking for 3/4 of the rounds also rules out 2/5 of them being undecided.
    """
    joint, x_sums = (sums.reshape(-1, 1 + ROUNDS, REPEATS) for sums in (joint, x_sums))
    ones = estimate_coarsely(joint[:, 1:], x_sums[:, 1:], y_sums, rows)
    zeros = estimate_coarsely(
        joint[:, :1] - joint[:, 1:], x_sums[:, :1] - x_sums[:, 1:], y_sums, rows
    )
    decided = np.maximum(ones, zeros) >= _DOMINANCE * np.minimum(ones, zeros)
    return np.asarray(decided.mean(axis=1) >= 0.75)


LEVELS = 20
_CAPACITY = 1024
MAX_BYTES = 16 * LEVELS * _CAPACITY


class LevelCounts(NamedTuple):
    """A Misra-Gries summary of the values whose last level is 0, another for 1, and so on."""

    hashes: Array
    counts: Array
    errors: Array  # What each level's counts may lack.

    @classmethod
    def empty(cls) -> "LevelCounts":
        return cls(np.empty(0, np.uint64), np.empty(0, np.int64), np.zeros(LEVELS, np.int64))

    @classmethod
    def restored(cls, state: list[Any]) -> "LevelCounts":
        hashes = read_hashes(state[0])
        counts = read_array(state[1], np.int64, len(hashes))
        errors = read_array(state[2], np.int64, LEVELS)
        require((counts > 0).all() and (errors >= 0).all(), "a count is negative")
        return cls(hashes, counts, errors)

    def plus(self, hashes: Array, weights: Array, errors: Array | int, seed: int) -> "LevelCounts":
        """These counts and more rows, which may come from a summary that has `errors`."""
        more = weights if weights.size else np.ones(len(hashes), np.int64)
        hashes = np.concatenate([self.hashes, hashes])
        codes, firsts = factorize(hashes)
        counts = sum_by_code(codes, np.concatenate([self.counts, more]), len(firsts))
        hashes, summed = hashes[firsts], self.errors + errors
        for level, rows in enumerate(split_rows_by_code(find_levels(hashes, seed, LEVELS), LEVELS)):
            if len(rows) > _CAPACITY:
                cut = np.sort(counts[rows])[-_CAPACITY - 1]
                counts[rows] -= cut
                summed[level] += cut
        kept = np.flatnonzero(counts > 0)
        kept = kept[np.argsort(hashes[kept])]
        return LevelCounts(hashes[kept], counts[kept], summed)

    def covers(self, most: int, seed: int) -> tuple[Array, Array, list[Array]]:
        """Each value's last level and count, and for each level the indices of its heaviest."""
        if self.errors[-1]:
            raise InputError("one-pass l1 takes about 500 million distinct values; use two-pass")
        levels = find_levels(self.hashes, seed, LEVELS)
        counts = self.counts + self.errors[levels]
        ranked = np.argsort(-counts, kind="stable")
        covers = []
        for level in range(LEVELS - 1):
            # Lighter values are kept in some levels only, and choosing them would be biased.
            sure = counts[ranked] > 2 * self.errors[level:].max()
            covers.append(ranked[sure & (levels[ranked] >= level)][:most])
        return levels, counts, [*covers, np.flatnonzero(levels == LEVELS - 1)]

    def sample(self, most: int, seed: int) -> tuple[Array, Array]:
        """The counts of some values, and how many of the column's values each stands for."""
        _, counts, covers = self.covers(most, seed)
        times = np.zeros(len(counts))
        for level, cover in reversed(list(enumerate(covers))):
            times[cover] = 2.0**level
        return counts[times > 0], times[times > 0]


Estimator = Literal["marginal", "key-row", "cauchy"]
ESTIMATORS: tuple[Estimator, ...] = get_args(Estimator)
MAX_ROWS = 2**40
_BLOCK = 16_384
_ROW_STREAM, _COLUMN_STREAM, _BUCKET_STREAM = 0x4C3101, 0x4C3102, 0x4C3103
# What rows that share a cell can cancel of each other, as a share of the estimate.
_COLLISION_ALLOWANCE = 0.05

Tables = dict[str, Array]
# For each level's heavy rows: their weights, their shares of the stream, and which survive.
_Cover = tuple[Array, Array, Array]


@kernel
def _add_draws(table: Array, cells: Array, codes: Array, draws: Array, weights: Array) -> None:
    for row in range(cells.size):
        target, source = table[cells[row]], draws[codes[row]]
        weight = weights[row] if weights.size else 1
        for index in range(target.size):
            target[index] += weight * source[index]


@dataclasses.dataclass(frozen=True)
class HeavyRows:
    """The layout of the linear tables for all pairs of some columns, and what is done with them."""

    columns: int
    estimator: str
    buckets: int
    projections: int
    seed: int
    function: Entrywise = dataclasses.field(default_factory=AbsoluteValue)

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        pairs, cells = math.comb(self.columns, 2), LEVELS * self.buckets
        shapes: dict[str, tuple[int, ...]] = {"column_draws": (self.columns, self.projections)}
        if self.estimator != "cauchy":
            shapes["cell_rows"] = self.columns - 1, cells
            shapes["cell_draws"] = pairs, cells, self.projections
        if self.estimator != "marginal":
            coarse = (cells, SPLIT_SIZE) if self.estimator == "key-row" else (1, self.projections)
            shapes["row_draws"], shapes["products"] = (self.columns - 1, *coarse), (pairs, *coarse)
        return shapes

    def add(self, tables: Tables, columns: Sequence[Array], weights: Array) -> None:
        for start in range(0, len(columns[0]), _BLOCK):
            block = slice(start, start + _BLOCK)
            self._add_block(
                tables, [column[block] for column in columns], as_readonly(weights[block])
            )

    def _add_block(self, tables: Tables, columns: Sequence[Array], weights: Array) -> None:
        codes, values, counts = [], [], []
        for column in columns:
            numbers, firsts = factorize(column)
            codes.append(numbers)
            values.append(column[firsts])
            counts.append(sum_by_code(numbers, weights, len(firsts)))
        cells = [self._cells(hashes) for hashes in values[:-1]]
        row_draws = [self._row_draws(hashes) for hashes in values[:-1] if "products" in tables]
        for x, own in enumerate(cells):
            if "cell_rows" in tables:
                np.add.at(tables["cell_rows"][x], own, counts[x])
            if "products" in tables:
                each = np.arange(len(own), dtype=np.int32)
                _add_draws(tables["row_draws"][x], own, each, row_draws[x], as_readonly(counts[x]))
        salts = derive_words(self.seed, self.projections, _COLUMN_STREAM)
        pairs = list(combinations(range(self.columns), 2))
        for y in range(1, self.columns):
            draws = self.function.draws(values[y], salts)
            tables["column_draws"][y] += np.einsum("k,kp->p", counts[y], draws)
            for x in range(y):
                pair = pairs.index((x, y))
                if "cell_draws" in tables:
                    table = tables["cell_draws"][pair]
                    _add_draws(table, cells[x][codes[x]], codes[y], draws, weights)
                if "products" in tables:
                    split = self.estimator == "key-row"
                    second = np.tile(draws[:, :REPEATS], SPLIT_SIZE // REPEATS) if split else draws
                    sides = (codes[x], row_draws[x]), (codes[y], second)
                    add_products(tables["products"][pair], cells[x], *sides, weights)

    def _cells(self, hashes: Array) -> Array:
        if self.estimator == "cauchy":
            return np.zeros(len(hashes), np.int32)
        functions = derive_multipliers(self.seed, 1, _BUCKET_STREAM)
        buckets = assign_buckets(as_readonly(hashes), functions, self.buckets)[0]
        return np.asarray(find_levels(hashes, self.seed, LEVELS) * self.buckets + buckets)

    def _row_draws(self, hashes: Array) -> Array:
        if self.estimator == "cauchy":
            salts = derive_words(self.seed, self.projections, _ROW_STREAM)
            return row_draws(hashes, salts)
        return draw_split_factors(hashes, derive_words(self.seed, REPEATS, _ROW_STREAM))

    def estimate(self, tables: Tables, x: int, y: int, counts: LevelCounts, rows: int) -> float:
        """The sum of the function over all entries of one pair. `counts` are those of x."""
        pair = list(combinations(range(self.columns), 2)).index((x, y))
        y_sums = tables["column_draws"][y]
        if self.estimator == "cauchy":
            x_shares = tables["row_draws"][x, 0] / rows
            entries = tables["products"][pair, 0] / rows - x_shares * (y_sums / rows)
            return float(self.function.total(entries / ROW_UNIT))
        cells = tables["cell_draws"][pair], tables["cell_rows"][x]
        if self.estimator == "marginal":
            covers = self._by_count(cells, y_sums, counts, rows)
        else:
            coarse = tables["products"][pair], tables["row_draws"][x]
            covers = self._by_key_row(cells, coarse, y_sums, rows)
        weight, mass = (
            estimate_recursive_sum([(c[part], c[2]) for c in covers]) for part in (0, 1)
        )
        # The rows' shares are known to add up to 1, which cancels most of the sampling error.
        return max(weight / mass if mass > 0 else weight, 0)

    def _weigh(self, draws: Array, cell_rows: Array, y_sums: Array, rows: int) -> Array:
        return self.function.total(draws / rows - np.outer(cell_rows / rows, y_sums / rows))

    def _by_count(
        self, cells: tuple[Array, Array], y_sums: Array, counts: LevelCounts, rows: int
    ) -> list[_Cover]:
        """A row weighs at most twice its share of the stream, so a heavy row is a frequent one."""
        levels, sizes, covers = counts.covers(self._cover_size, self.seed)
        found = []
        for level, cover in enumerate(covers):
            draws, cell_rows = (table[self._cells(counts.hashes[cover])] for table in cells)
            own = np.minimum(sizes[cover], cell_rows)
            weights = self._weigh(draws, cell_rows, y_sums, rows) * own / np.maximum(cell_rows, 1)
            found.append((weights, own / rows, levels[cover] > level))
        return found

    def _by_key_row(
        self, cells: tuple[Array, Array], coarse: tuple[Array, Array], y_sums: Array, rows: int
    ) -> list[_Cover]:
        """Find-Heavy-Rows (Algorithm 4): the key row of each bucket that has one."""
        tables = [t.reshape(LEVELS, self.buckets, *t.shape[1:]) for t in (*cells, *coarse)]
        later = [np.zeros_like(table[0]) for table in tables]
        covers: list[_Cover] = []
        for level in reversed(range(LEVELS)):
            own = [table[level] for table in tables]
            whole = draws, cell_rows, products, x_sums = [
                first + second for first, second in zip(own, later, strict=True)
            ]
            keyed = has_key_row(products, x_sums, y_sums[:REPEATS], rows)
            found = np.flatnonzero((cell_rows > 0) & (keyed | (level == LEVELS - 1)))
            ends, stays = (
                estimate_coarsely(p[found, :REPEATS], s[found, :REPEATS], y_sums[:REPEATS], rows)
                for _, _, p, s in (own, later)
            )
            weights = self._weigh(draws[found], cell_rows[found], y_sums, rows)
            survives = np.where(stays == ends, later[1][found] > own[1][found], stays > ends)
            covers.append((weights, cell_rows[found] / rows, survives))
            later = whole
        return covers[::-1]

    @property
    def _cover_size(self) -> int:
        return max(self.buckets // 4, 1)

    def score(
        self, tables: Tables, x: int, y: int, counts: Sequence[LevelCounts], rows: int, risk: float
    ) -> Score:
        """L1, with an interval from a normal approximation whose cover is measured, not proven."""
        marginals = [counts[column].sample(256, self.seed) for column in (x, y)]
        baseline = chance_scores(*marginals[0], *marginals[1], rows)[0]
        most = most_l1(*(min(float(times @ np.square(n / rows)), 1) for n, times in marginals))
        estimate = min(self.estimate(tables, x, y, counts[x], rows), 2.0)
        if self.estimator == "cauchy":
            return Score(estimate, 0.0, 2.0, baseline, most)
        if self.estimator == "key-row":
            # The vote passes over a frequent row that weighs little, and its share is then spread
            # over the others. The same tables picked by count miss none, so they give the interval.
            counted = dataclasses.replace(self, estimator="marginal")
            score = counted.score(tables, x, y, counts, rows, risk)
            agrees = score.lower <= estimate <= score.upper
            return score._replace(estimate=estimate) if agrees else score
        sizes, times = counts[x].sample(self._cover_size, self.seed)
        sampling = float(times * (times - 1) @ np.square(sizes / rows))
        reach = NormalDist().inv_cdf(1 - risk / 2)
        # A row's weight over its share lies between 0 and 2, which bounds its variance.
        margin = reach * math.sqrt(sampling * estimate * (2 - estimate)) + reach**2 * sampling
        factor = math.exp(reach * math.sqrt(2 / self.projections) + _COLLISION_ALLOWANCE)
        lower, upper = max(estimate - margin, 0.0) / factor, min((estimate + margin) * factor, 2.0)
        return Score(estimate, lower, upper, baseline, most)

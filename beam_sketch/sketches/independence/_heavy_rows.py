"""L1 distance from independence by linear sketches (Vorsanger's thesis, chapter 4).

Think of a matrix with the entries p(x, y) - p(x) p(y). L1 is the sum of their absolute values. A
*row* of that matrix is one value of x, its *weight* is its part of L1, and its *share* is p(x).
To keep the two apart, the rows of the input are called *records* in this module.

1. The values of x are sampled in 20 *levels*, each with half the values of the one before.
2. Each level hashes its values into buckets. A bucket keeps *projections*: sums over its records
   of a Cauchy variable that y draws. The weight of the bucket can be estimated from them.
3. Each level picks its heavy rows (its *cover*), and reads their weights from their buckets.
4. Recursive Sum combines the levels. The same sum over the rows' shares should be 1, so dividing
   by it cancels most of the sampling error.

A row is stored only once, in its *cell*: its bucket in the last level that it is in. A whole level
is the sum of its own cells and those of all later levels. Sums wrap around at 64 bits, which below
`MAX_RECORDS` spoils too few projections to move an estimate.

The three estimators differ in step 3:

- "marginal" picks the most frequent values, which `LevelCounts` keeps.
- "key-row" is Find-Heavy-Rows (Algorithm 4). It asks of each bucket whether one row, the *key row*,
  has nearly all its weight (Find-Key-Row, Algorithm 3). That test uses the *coarse estimate* of
  Indyk and McGregor: the median of |sum of a(x) b(y) entry(x, y)| over a few repeats, where b is
  Cauchy and a is Cauchy cut off at a limit. It is linear, so it can be kept for any set of rows.
- "cauchy" skips all four steps, and gives the coarse estimate of the whole matrix.

A *Cauchy variable* is a random number whose weighted sums are again Cauchy, scaled by the sum of
the absolute weights. That is why a projection's size tells a weight. a(x) and b(y) are such
variables, drawn from the hash of a value. *Recursive Sum* estimates a level's total as twice that
of the next level, corrected by the rows of its cover. Algorithms and black boxes are numbered as in
the thesis.

The argument `weights` of a function that adds records is how many times each record counts, as
an integer. From `_measures.py`: a score's *baseline* is what independent columns get by chance,
and `risk` is the chance that its interval misses the truth.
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
from beam_sketch.sketches.independence._measures import (
    MarginSample,
    Score,
    compute_max_l1,
    estimate_baselines,
)
from beam_sketch.sketches.shared._counting import estimate_recursive_sum, find_levels

Estimator = Literal["marginal", "key-row", "cauchy"]
ESTIMATORS: tuple[Estimator, ...] = get_args(Estimator)
MAX_RECORDS = 2**40
_BATCH_RECORDS = 16_384
# These set apart the random words that come from one seed.
_X_STREAM = 0x4C3101
_Y_STREAM = 0x4C3102
_BUCKET_STREAM = 0x4C3103
# What rows that share a cell can cancel of each other, as a share of the estimate.
_COLLISION_ALLOWANCE = 0.05

_LEVELS = 20
_VALUES_PER_LEVEL = 1024
# A hash and a count for each value.
LEVEL_COUNTS_BYTES = 16 * _LEVELS * _VALUES_PER_LEVEL
# How many values of each level stand for a margin in the baseline.
_MARGIN_SAMPLE = 256

# Draws are stored as whole multiples of 1 / unit, so that their sums do not depend on the order
# of adding. x draws a(x), which is cut off at a limit, and y draws b(y).
_X_UNIT = 16
_Y_UNIT = 256
_X_LIMIT = 64
# With these coefficients, v * polynomial(v**2) / (1 - v**2) is tan(pi * v / 2) to within 0.01%.
_TANGENT = (math.pi / 2, -0.278394, -0.019163)

# Find-Key-Row splits a bucket's rows into two halves in each round. A bucket keeps the repeats of
# the coarse estimate for all its rows, and then for one half of them in each round.
ROUNDS = 12
REPEATS = 5
_SPLIT_SIZE = (1 + ROUNDS) * REPEATS
# A half wins its round if it weighs this many times the other: the thesis's tau.
_DOMINANCE = 8

# A sketch's linear tables, by the names under which they are stored. See `HeavyRows.shapes`.
Tables = dict[str, Array]


class EntryFunction(Protocol):
    """The function g in the sum of g(entry), as a linear sketch of vectors (Black Box 1).

    It must be even and subadditive, with g(0) = 0.
    """

    def draw(self, hashes: Array, salts: Array) -> Array:
        """Return what a unit of each key adds to each projection: int64, by key and salt."""

    def estimate_sum(self, projections: Array) -> Array:
        """Return the sum of g over a vector's entries, from its projections on the last axis."""


class _AbsoluteValue:
    """g(x) = |x|. A weighted sum of Cauchy variables is Cauchy, scaled by the weights' L1 norm."""

    def draw(self, hashes: Array, salts: Array) -> Array:
        return draw_cauchy(hashes, salts, _Y_UNIT)

    def estimate_sum(self, projections: Array) -> Array:
        squares = np.square(projections / _Y_UNIT)
        squared_scale = np.median(squares, axis=-1, keepdims=True)
        # Step from the median to the likeliest scale, whose variance is a fifth less. At that
        # scale, the mean of these ratios is a half. These are Newton's steps on the logarithm of
        # `squared_scale`, against which that mean has the slope 1/8.
        for _ in range(2):
            ratios = squared_scale / np.maximum(squared_scale + squares, 1e-300)
            squared_scale = squared_scale * np.exp(8 * (0.5 - ratios.mean(axis=-1, keepdims=True)))
        return np.asarray(np.sqrt(squared_scale[..., 0]))


class _Cover(NamedTuple):
    """The heavy rows of one level."""

    weights: Array
    shares: Array
    # Whether each is also in the next level.
    survives: Array


class _CellSums(NamedTuple):
    """What "key-row" keeps of some cells of one pair. The fields are those of `shapes`."""

    cell_draws: Array
    cell_rows: Array
    products: Array
    row_draws: Array

    def take(self, cells: Array | slice) -> "_CellSums":
        return _CellSums._make(table[cells] for table in self)

    def estimate_coarsely(self, y_sums: Array, records: int) -> Array:
        """Return the coarse estimate of each cell's weight, over all of its rows."""
        x_sums = self.row_draws[:, :REPEATS]
        return _estimate_coarsely(self.products[:, :REPEATS], x_sums, y_sums[:REPEATS], records)


class _Factors(NamedTuple):
    """One column's random factors for a batch: record `i` has the line `draws[codes[i]]`."""

    codes: Array
    draws: Array


class _BatchColumn(NamedTuple):
    """One column of a batch, by its distinct values."""

    # For each record, the index of its value.
    codes: Array
    hashes: Array
    counts: Array


@dataclasses.dataclass(frozen=True)
class HeavyRows:
    """The layout of the linear tables for all pairs of some columns, and what is done with them."""

    # How many columns there are.
    columns: int
    estimator: str
    buckets: int
    projections: int
    seed: int
    # The sketch always uses the absolute value, which gives L1.
    function: EntryFunction = dataclasses.field(default_factory=_AbsoluteValue)

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """The shape of each table that this estimator needs. Each is a sum over the records.

        - "column_draws" sums b(y), by column and projection.
        - "cell_draws" sums b(y), by pair, cell and projection.
        - "cell_rows" counts records, by column and cell. The last column is no x, and is left out.
        - "row_draws" sums a(x), by column (again without the last), cell and repeat.
        - "products" sums a(x) b(y), by pair, cell and repeat.

        For "key-row" the repeats are laid out as in `draw_split_factors`. "cauchy" has a single
        cell, with a repeat for each projection.
        """
        pairs = math.comb(self.columns, 2)
        cells = _LEVELS * self.buckets
        shapes: dict[str, tuple[int, ...]] = {"column_draws": (self.columns, self.projections)}
        if self.estimator != "cauchy":
            shapes["cell_rows"] = self.columns - 1, cells
            shapes["cell_draws"] = pairs, cells, self.projections
        if self.estimator != "marginal":
            coarse = (cells, _SPLIT_SIZE) if self.estimator == "key-row" else (1, self.projections)
            shapes["row_draws"] = (self.columns - 1, *coarse)
            shapes["products"] = (pairs, *coarse)
        return shapes

    def add(self, tables: Tables, columns: Sequence[Array], weights: Array) -> None:
        """Add records to the tables, in place, from the hashes of each column."""
        for start in range(0, len(columns[0]), _BATCH_RECORDS):
            batch = slice(start, start + _BATCH_RECORDS)
            batch_weights = as_readonly(weights[batch])
            counted = [_count_values(column[batch], batch_weights) for column in columns]
            self._add_batch(tables, counted, batch_weights)

    def _add_batch(self, tables: Tables, columns: Sequence[_BatchColumn], weights: Array) -> None:
        # The last column is the x of no pair.
        cells = [self._find_cells(column.hashes) for column in columns[:-1]]
        x_factors = []
        for x, column in enumerate(columns[:-1]):
            if "cell_rows" in tables:
                np.add.at(tables["cell_rows"][x], cells[x], column.counts)
            if "products" in tables:
                draws = self._draw_x_factors(column.hashes)
                x_factors.append(_Factors(column.codes, draws))
                by_value = _Factors(np.arange(len(draws), dtype=np.int32), draws)
                _add_draws(tables["row_draws"][x], cells[x], by_value, as_readonly(column.counts))

        salts = derive_words(self.seed, self.projections, _Y_STREAM)
        for y in range(1, self.columns):
            y_factors = _Factors(columns[y].codes, self.function.draw(columns[y].hashes, salts))
            tables["column_draws"][y] += np.einsum("k,kp->p", columns[y].counts, y_factors.draws)
            coarse_factors = y_factors
            if self.estimator == "key-row":
                # Each round uses the same b(y), to match the layout of `draw_split_factors`.
                repeated = np.tile(y_factors.draws[:, :REPEATS], 1 + ROUNDS)
                coarse_factors = y_factors._replace(draws=repeated)
            for x in range(y):
                pair = self._find_pair(x, y)
                if "cell_draws" in tables:
                    record_cells = cells[x][columns[x].codes]
                    _add_draws(tables["cell_draws"][pair], record_cells, y_factors, weights)
                if "products" in tables:
                    products = tables["products"][pair]
                    _add_products(products, cells[x], x_factors[x], coarse_factors, weights)

    def _find_pair(self, x: int, y: int) -> int:
        return list(combinations(range(self.columns), 2)).index((x, y))

    def _find_cells(self, hashes: Array) -> Array:
        """Return the cell of each value of x. "cauchy" has a single cell."""
        if self.estimator == "cauchy":
            return np.zeros(len(hashes), np.int32)
        multipliers = derive_multipliers(self.seed, 1, _BUCKET_STREAM)
        buckets = assign_buckets(as_readonly(hashes), multipliers, self.buckets)[0]
        # Cells are numbered by a value's last level, and then by its bucket.
        return np.asarray(find_levels(hashes, self.seed, _LEVELS) * self.buckets + buckets)

    def _draw_x_factors(self, hashes: Array) -> Array:
        if self.estimator == "cauchy":
            return _draw_cut_cauchy(hashes, derive_words(self.seed, self.projections, _X_STREAM))
        return draw_split_factors(hashes, derive_words(self.seed, REPEATS, _X_STREAM))

    def score(
        self,
        tables: Tables,
        x: int,
        y: int,
        counts: Sequence["LevelCounts"],
        records: int,
        risk: float,
    ) -> Score:
        """Return the L1 of columns `x` and `y`. `counts` has the frequent values of each column."""
        margins = [counts[column].sample_margin(_MARGIN_SAMPLE, self.seed) for column in (x, y)]
        baseline, _ = estimate_baselines(margins[0], margins[1], records)
        maximum = compute_max_l1(*(min(m.sum_squared_shares(records), 1) for m in margins))
        estimate = min(self.estimate(tables, x, y, counts[x], records), 2.0)
        if self.estimator == "cauchy":
            return Score(estimate, 0.0, 2.0, baseline, maximum)
        if self.estimator == "key-row":
            # The vote passes over a frequent row that weighs little, and its share is then spread
            # over the others. The same tables picked by count miss none, so they give the interval.
            by_count = dataclasses.replace(self, estimator="marginal")
            score = by_count.score(tables, x, y, counts, records, risk)
            agrees = score.lower <= estimate <= score.upper
            return score._replace(estimate=estimate) if agrees else score
        lower, upper = self._find_interval(estimate, counts[x], records, risk)
        return Score(estimate, lower, upper, baseline, maximum)

    def _find_interval(
        self, estimate: float, x_counts: "LevelCounts", records: int, risk: float
    ) -> tuple[float, float]:
        """Return an interval by a normal approximation, whose coverage is measured, not proven."""
        counts, multiplicities = x_counts.sample_margin(self._cover_size, self.seed)
        # The variance of the sampled sum of shares. A value that stands for m values was picked
        # with the chance 1 / m.
        share_variance = float(multiplicities * (multiplicities - 1) @ np.square(counts / records))
        deviations = NormalDist().inv_cdf(1 - risk / 2)
        # A row's weight over its share lies between 0 and 2, which bounds its variance.
        margin = deviations * math.sqrt(share_variance * estimate * (2 - estimate))
        margin += deviations**2 * share_variance
        # The projections and the collisions err by a factor. The logarithm of the likeliest scale
        # of n Cauchy variables has a variance of about 2 / n.
        factor = math.exp(deviations * math.sqrt(2 / self.projections) + _COLLISION_ALLOWANCE)
        return max(estimate - margin, 0.0) / factor, min((estimate + margin) * factor, 2.0)

    def estimate(
        self, tables: Tables, x: int, y: int, x_counts: "LevelCounts", records: int
    ) -> float:
        """Estimate the sum of `function` over all entries of the matrix of columns `x` and `y`."""
        pair = self._find_pair(x, y)
        y_sums = tables["column_draws"][y]
        if self.estimator == "cauchy":
            x_means = tables["row_draws"][x, 0] / records
            projections = tables["products"][pair, 0] / records - x_means * (y_sums / records)
            return float(self.function.estimate_sum(projections / _X_UNIT))
        # The other two estimators pick a cover in each level.
        cell_draws = tables["cell_draws"][pair]
        cell_rows = tables["cell_rows"][x]
        if self.estimator == "marginal":
            covers = self._cover_by_count(cell_draws, cell_rows, y_sums, x_counts, records)
        else:
            cells = _CellSums(
                cell_draws, cell_rows, tables["products"][pair], tables["row_draws"][x]
            )
            covers = self._cover_by_key_row(cells, y_sums, records)
        weight = estimate_recursive_sum([(cover.weights, cover.survives) for cover in covers])
        share = estimate_recursive_sum([(cover.shares, cover.survives) for cover in covers])
        # The rows' shares are known to add up to 1, which cancels most of the sampling error.
        return max(weight / share if share > 0 else weight, 0)

    def _weigh(self, cell_draws: Array, cell_rows: Array, y_sums: Array, records: int) -> Array:
        """Estimate the weight of each of some cells, with all rows in it taken as one.

        `cell_draws` is by cell and projection, `cell_rows` has each cell's records, and `y_sums` is
        the line of y in "column_draws".
        """
        expected = np.outer(cell_rows / records, y_sums / records)
        return self.function.estimate_sum(cell_draws / records - expected)

    def _cover_by_count(
        self,
        cell_draws: Array,
        cell_rows: Array,
        y_sums: Array,
        x_counts: "LevelCounts",
        records: int,
    ) -> list[_Cover]:
        """Pick each level's most frequent rows, since a row weighs at most twice its share.

        A row gets as much of its cell's weight as it has of the cell's records.
        """
        last_levels, counts, picks = x_counts.pick_heaviest(self._cover_size, self.seed)
        covers = []
        for level, values in enumerate(picks):
            cells = self._find_cells(x_counts.hashes[values])
            cell_records = cell_rows[cells]
            row_records = np.minimum(counts[values], cell_records)
            cell_weights = self._weigh(cell_draws[cells], cell_records, y_sums, records)
            weights = cell_weights * row_records / np.maximum(cell_records, 1)
            covers.append(_Cover(weights, row_records / records, last_levels[values] > level))
        return covers

    def _cover_by_key_row(self, cells: _CellSums, y_sums: Array, records: int) -> list[_Cover]:
        """Pick the key row of each bucket that has one, and every bucket of the last level."""
        covers = []
        # By bucket, the sums of the rows that go on to the next level.
        later = _CellSums._make(np.zeros_like(table[: self.buckets]) for table in cells)
        for level in reversed(range(_LEVELS)):
            ending = cells.take(slice(level * self.buckets, (level + 1) * self.buckets))
            level_sums = _CellSums(*map(np.add, ending, later))
            is_picked = has_key_row(
                level_sums.products, level_sums.row_draws, y_sums[:REPEATS], records
            )
            is_picked |= level == _LEVELS - 1
            buckets = np.flatnonzero(is_picked & (level_sums.cell_rows > 0))

            # The key row survives if the bucket's later rows outweigh those that end here.
            ending_weights = ending.take(buckets).estimate_coarsely(y_sums, records)
            later_weights = later.take(buckets).estimate_coarsely(y_sums, records)
            survives = np.where(
                later_weights == ending_weights,
                later.cell_rows[buckets] > ending.cell_rows[buckets],
                later_weights > ending_weights,
            )
            picked = level_sums.take(buckets)
            weights = self._weigh(picked.cell_draws, picked.cell_rows, y_sums, records)
            covers.append(_Cover(weights, picked.cell_rows / records, survives))
            later = level_sums
        return covers[::-1]

    @property
    def _cover_size(self) -> int:
        """How many rows "marginal" picks in each level: few enough that most have a cell each."""
        return max(self.buckets // 4, 1)


def _count_values(hashes: Array, weights: Array) -> _BatchColumn:
    """Return the distinct values of some records, and how many records each has."""
    codes, first_records = factorize(hashes)
    counts = sum_by_code(codes, weights, len(first_records))
    return _BatchColumn(codes, hashes[first_records], counts)


class LevelCounts(NamedTuple):
    """The most frequent values of one column, in each level.

    It is a Misra-Gries summary of the values whose last level is 0, another for 1, and so on.
    """

    hashes: Array
    counts: Array
    # For each level, how much its counts may lack.
    errors: Array

    @classmethod
    def make_empty(cls) -> "LevelCounts":
        return cls(np.empty(0, np.uint64), np.empty(0, np.int64), np.zeros(_LEVELS, np.int64))

    @classmethod
    def from_state(cls, state: list[Any]) -> "LevelCounts":
        hashes = read_hashes(state[0])
        counts = read_array(state[1], np.int64, len(hashes))
        errors = read_array(state[2], np.int64, _LEVELS)
        require((counts > 0).all() and (errors >= 0).all(), "a count is negative")
        return cls(hashes, counts, errors)

    def add(self, hashes: Array, weights: Array, errors: Array | int, seed: int) -> "LevelCounts":
        """Return these counts with more records, or with another summary.

        `errors` is 0 for plain records. For a summary, pass its hashes, counts and errors.
        """
        if not weights.size:
            weights = np.ones(len(hashes), np.int64)
        _, hashes, counts = _count_values(
            np.concatenate([self.hashes, hashes]), np.concatenate([self.counts, weights])
        )
        level_errors = self.errors + errors
        last_levels = find_levels(hashes, seed, _LEVELS)
        for level, values in enumerate(split_rows_by_code(last_levels, _LEVELS)):
            if len(values) > _VALUES_PER_LEVEL:
                decrement = np.sort(counts[values])[-_VALUES_PER_LEVEL - 1]
                counts[values] -= decrement
                level_errors[level] += decrement
        kept_values = np.flatnonzero(counts > 0)
        kept_values = kept_values[np.argsort(hashes[kept_values])]
        return LevelCounts(hashes[kept_values], counts[kept_values], level_errors)

    def pick_heaviest(self, max_values: int, seed: int) -> tuple[Array, Array, list[Array]]:
        """Pick up to `max_values` of the most frequent values of each level.

        Return the last level of each value in `hashes`, an upper bound on its count, and a list
        with each level's picks as indices into `hashes`. The last level picks all of its values,
        and this raises if any of those was dropped.
        """
        if self.errors[-1]:
            raise InputError("one-pass l1 takes about 500 million distinct values; use two-pass")
        last_levels = find_levels(self.hashes, seed, _LEVELS)
        counts = self.counts + self.errors[last_levels]
        ranked = np.argsort(-counts, kind="stable")
        picks = []
        for level in range(_LEVELS - 1):
            # Lighter values are kept in some levels only, and choosing them would be biased.
            is_sure = counts[ranked] > 2 * self.errors[level:].max()
            picks.append(ranked[is_sure & (last_levels[ranked] >= level)][:max_values])
        picks.append(np.flatnonzero(last_levels == _LEVELS - 1))
        return last_levels, counts, picks

    def sample_margin(self, max_values: int, seed: int) -> MarginSample:
        """Estimate the column's margin. A value first picked in level j stands for 2**j values."""
        _, counts, picks = self.pick_heaviest(max_values, seed)
        multiplicities = np.zeros(len(counts))
        for level in reversed(range(_LEVELS)):
            multiplicities[picks[level]] = 2.0**level
        is_picked = multiplicities > 0
        return MarginSample(counts[is_picked], multiplicities[is_picked])


def has_key_row(products: Array, x_sums: Array, y_sums: Array, records: int) -> Array:
    """Return, for each bucket, whether one row has nearly all its weight and so wins most rounds.

    `products` and `x_sums` have a line for each bucket, laid out as in `draw_split_factors`. A
    round is *decided* if one half far outweighs the other, and 3/4 of the rounds must be. That also
    passes the thesis's earlier test, which gives up if too many rounds are undecided.

    The thesis goes on to search all rows for the key row's name. This does not, as Recursive Sum
    needs only to know whether that row is in the next level.
    """
    products = products.reshape(-1, 1 + ROUNDS, REPEATS)
    x_sums = x_sums.reshape(-1, 1 + ROUNDS, REPEATS)
    one_half = _estimate_coarsely(products[:, 1:], x_sums[:, 1:], y_sums, records)
    other_half = _estimate_coarsely(
        products[:, :1] - products[:, 1:], x_sums[:, :1] - x_sums[:, 1:], y_sums, records
    )
    is_decided = np.maximum(one_half, other_half) >= _DOMINANCE * np.minimum(one_half, other_half)
    return np.asarray(is_decided.mean(axis=1) >= 0.75)


def _estimate_coarsely(products: Array, x_sums: Array, y_sums: Array, records: int) -> Array:
    """Return the coarse estimate, in the units of the draws. The repeats are on the last axis."""
    projections = products / records - x_sums / records * (y_sums / records)
    return np.asarray(np.median(np.abs(projections), axis=-1))


def draw_split_factors(hashes: Array, salts: Array) -> Array:
    """Return a line for each key, with 1 + `ROUNDS` parts of `REPEATS` draws of a(x) each.

    The first part has the key's draws. Each round splits the keys into two halves by one bit of a
    hash. That round's part has the same draws for a key in one half, and zeros for the others.
    """
    bits = hash_word(hashes ^ salts[0], 0)[:, None] >> np.arange(1 + ROUNDS, dtype=np.uint64)
    in_half = (bits & np.uint64(1)).astype(np.int64)
    in_half[:, 0] = 1
    draws = _draw_cut_cauchy(hashes, salts)
    return (in_half[:, :, None] * draws[:, None, :]).reshape(-1, _SPLIT_SIZE)


def _draw_cut_cauchy(hashes: Array, salts: Array) -> Array:
    """Return a(x) for each key and salt."""
    return draw_cauchy(hashes, salts, _X_UNIT).clip(-_X_LIMIT * _X_UNIT, _X_LIMIT * _X_UNIT)


def draw_cauchy(hashes: Array, salts: Array, unit: int) -> Array:
    """Return a standard Cauchy variable for each key and salt, times `unit` and rounded."""
    return _draw_cauchy(as_readonly(hashes), as_readonly(salts), float(unit))


@kernel
def _draw_cauchy(hashes: Array, salts: Array, unit: float) -> Array:
    """Compute `draw_cauchy`, as the tangent of a uniform angle."""
    draws = np.empty((hashes.size, salts.size), np.int64)
    for key in range(hashes.size):
        for index in range(salts.size):
            # Uniform between -1 and 1, from 40 bits of the hash.
            uniform = ((np.int64(scramble(hashes[key] ^ salts[index])) >> 24) + 0.5) * 2.0**-39
            square = uniform * uniform
            # A library's tangent may round differently from one machine to the next.
            polynomial = _TANGENT[0] + square * (_TANGENT[1] + square * _TANGENT[2])
            draws[key, index] = np.int64(np.rint(unit * uniform * polynomial / (1 - square)))
    return draws


@kernel
def _add_draws(table: Array, record_cells: Array, factors: _Factors, weights: Array) -> None:
    """Add each record's line of draws, times its weight, to its cell's line of `table`."""
    codes, draws = factors
    for record in range(record_cells.size):
        sums = table[record_cells[record]]
        line = draws[codes[record]]
        weight = weights[record] if weights.size else 1
        for index in range(sums.size):
            sums[index] += weight * line[index]


@kernel
def _add_products(table: Array, x_cells: Array, x: _Factors, y: _Factors, weights: Array) -> None:
    """Add each record's a(x) b(y) to a line of `table`. `x_cells` has the line of each x value."""
    x_codes, x_draws = x
    y_codes, y_draws = y
    for record in range(x_codes.size):
        sums = table[x_cells[x_codes[record]]]
        x_line = x_draws[x_codes[record]]
        y_line = y_draws[y_codes[record]]
        weight = weights[record] if weights.size else 1
        for index in range(sums.size):
            sums[index] += weight * x_line[index] * y_line[index]

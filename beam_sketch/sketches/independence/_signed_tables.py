"""Linear sketches of the L2 distance between a joint distribution and the product of its margins.

As in a Count-Sketch, each column hashes its value to a bucket and a sign. Adding up the signs by
bucket gives the column's *marginal*. There are `depth` independent copies of everything.

- For a pair of columns ("l2"), x picks the line of a square table and y its column, and the row
  adds the product of the two signs. Independent columns would give the outer product of the two
  marginals.
- For all columns at once ("joint-l2"), a row goes to the sum of its buckets, with the product of
  its signs. Independent columns would give the convolution of the marginals.

Either way, the squared norm of the difference is an unbiased estimate of the squared distance.

The tables are int64, so `weights` must be integers: how many times each row counts. The argument
`rows` is the total of those weights. Shares divide by it, so callers score nothing while it is 0.

The L2 distance of a pair is the root of the sum, over all values, of (p(x, y) - p(x) p(y))**2,
where p is a share of the rows. From `_measures.py`: a score's *baseline* is what independent
columns get by chance, its *maximum* is a bound on what any can get, a column's `squares` is the sum
of its values' squared shares, and `risk` is the chance that an interval misses the truth.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from beam_sketch.core._hashing import hash_tuples
from beam_sketch.core._kernel import Array, as_readonly, kernel
from beam_sketch.core._lookup import factorize, sum_by_code
from beam_sketch.core._murmur import derive_words, scramble
from beam_sketch.sketches.independence._measures import (
    Score,
    compute_l2_baseline,
    compute_max_l2,
)

_BATCH_ROWS = 65_536
# Sets the joint sketch's salts apart from others that come from the same seed.
_JOINT_STREAM = 0x4A4F494E


class PairTables(NamedTuple):
    """The signed tables of some pairs of columns."""

    # By column, copy and bucket.
    marginals: Array
    # By pair, copy, bucket of x and bucket of y.
    joints: Array

    @classmethod
    def make_empty(cls, columns: int, pairs: int, depth: int, width: int) -> Self:
        marginals = np.zeros((columns, depth, width), np.int64)
        return cls(marginals, np.zeros((pairs, depth, width, width), np.int64))

    def add_rows(
        self,
        columns: Sequence[Array],
        weights: Array,
        pairs: Sequence[tuple[int, int]],
        seed: int,
        column_numbers: Sequence[int] | None = None,
    ) -> None:
        """Add rows of hashes, in place, to the joint tables of `pairs` and to their marginals.

        A column's number picks its hash functions. By default that is its index in `columns`.
        `column_numbers` lets a sketch of some columns hash them as a sketch of more does.
        """
        depth = self.marginals.shape[1]
        column_numbers = column_numbers or range(len(columns))
        used = sorted({column for pair in pairs for column in pair})
        # For each column, a random word for each copy, which is that copy's hash function. The
        # streams start at 1, as 0 is the default stream of `derive_words`.
        salts = {column: derive_words(seed, depth, column_numbers[column] + 1) for column in used}
        for start in range(0, len(columns[0]), _BATCH_ROWS):
            batch = slice(start, start + _BATCH_ROWS)
            batch_weights = as_readonly(weights[batch])
            buckets = {column: np.empty(len(columns[0][batch]), np.int32) for column in used}
            for copy in range(depth):
                for column in used:
                    _add_to_marginal(
                        as_readonly(columns[column][batch]),
                        batch_weights,
                        salts[column][copy],
                        self.marginals[column, copy],
                        buckets[column],
                    )
                for joint, (x, y) in zip(self.joints, pairs, strict=True):
                    _add_to_pair_table(buckets[x], buckets[y], batch_weights, joint[copy])

    def score(self, pair: int, x: int, y: int, rows: int, risk: float) -> Score:
        """Estimate the L2 of columns `x` and `y`, whose joint table has the index `pair`.

        Each copy's estimate of the square has a variance of at most (1 + 2 / width)**2 - 1 times
        the square of its mean. For a Count-Sketch of one axis multiplies the second moment of a
        squared norm by at most 1 + 2 / width, and the two axes are hashed independently. The
        interval is Chebyshev's for the mean of the copies: sqrt(variance / (depth * risk)).
        """
        _, depth, width = self.marginals.shape
        x_shares = self.marginals[x] / rows
        y_shares = self.marginals[y] / rows
        differences = self.joints[pair] / rows - x_shares[:, :, None] * y_shares[:, None, :]
        x_squares = float(np.square(x_shares).sum()) / depth
        y_squares = float(np.square(y_shares).sum()) / depth
        return _score_squared_distance(
            squared=float(np.square(differences).sum()) / depth,
            relative_error=math.sqrt(((1 + 2 / width) ** 2 - 1) / (depth * risk)),
            baseline=compute_l2_baseline(x_squares, y_squares, rows),
            maximum=compute_max_l2(x_squares, y_squares),
        )


@kernel
def _add_to_marginal(
    hashes: Array, weights: Array, salt: np.uint64, marginal: Array, signed_buckets: Array
) -> None:
    """Add each row to `marginal`, and note its bucket, doubled, plus 1 if its sign is negative."""
    for row in range(hashes.size):
        mixed = scramble(hashes[row] ^ salt)
        # Scale the high 32 bits to a bucket, which spares a division. The lowest is the sign.
        bucket = ((mixed >> np.uint64(32)) * np.uint64(marginal.size)) >> np.uint64(32)
        negative = np.int64(mixed & np.uint64(1))
        signed_buckets[row] = 2 * np.int64(bucket) + negative
        marginal[bucket] += (1 - 2 * negative) * (weights[row] if weights.size else 1)


@kernel
def _add_to_pair_table(x: Array, y: Array, weights: Array, table: Array) -> None:
    """Add each row to a square table. `x` and `y` are signed buckets from `_add_to_marginal`."""
    for row in range(x.size):
        sign = 1 - 2 * (np.int64(x[row] ^ y[row]) & 1)
        cell = np.uint32(x[row] >> 1), np.uint32(y[row] >> 1)
        table[cell] += sign * (weights[row] if weights.size else 1)


def _score_squared_distance(
    squared: float, relative_error: float, baseline: float, maximum: float
) -> Score:
    """Return an L2 distance, given an estimate of its square with this relative error."""
    lower = squared / (1 + relative_error)
    # No two distributions are further apart than the root of 2.
    upper = min(squared / (1 - relative_error), 2) if relative_error < 1 else 2
    upper = max(upper, squared)
    return Score(math.sqrt(squared), math.sqrt(lower), math.sqrt(upper), baseline, maximum)


def get_joint_shape(columns: int, depth: int, width: int) -> tuple[int, int, int]:
    """Return the shape of a joint sketch: by copy, line and bucket.

    Each column has a line for its marginal, and the last line is for whole rows. A line has as many
    buckets as a pair's square table has counters.
    """
    return depth, columns + 1, width**2


def add_joint_rows(tables: Array, columns: Sequence[Array], weights: Array, seed: int) -> None:
    """Add rows of hashes, in place, to a joint sketch."""
    salts = derive_words(seed, len(tables) * len(columns), _JOINT_STREAM).reshape(len(tables), -1)
    for start in range(0, len(columns[0]), _BATCH_ROWS):
        batch = slice(start, start + _BATCH_ROWS)
        hashes = np.stack([column[batch] for column in columns])
        for table, column_salts in zip(tables, salts, strict=True):
            _add_to_joint_table(table, hashes, as_readonly(weights[batch]), column_salts)


@kernel
def _add_to_joint_table(table: Array, hashes: Array, weights: Array, salts: Array) -> None:
    """Add rows to one copy of a joint sketch.

    `hashes` is by column and row, and `salts` has a word for each column.
    """
    size = np.uint64(table.shape[1])
    for row in range(hashes.shape[1]):
        weight = weights[row] if weights.size else 1
        joint_bucket = np.uint64(0)
        signed_weight = weight
        for column in range(salts.size):
            mixed = scramble(hashes[column, row] ^ salts[column])
            bucket = ((mixed >> np.uint64(32)) * size) >> np.uint64(32)
            sign = 1 - 2 * np.int64(mixed & np.uint64(1))
            table[column, bucket] += sign * weight
            signed_weight *= sign
            joint_bucket += bucket
            # The sum of the buckets wraps around, so the convolution in `score_joint` is circular.
            joint_bucket = joint_bucket - size if joint_bucket >= size else joint_bucket
        table[salts.size, joint_bucket] += signed_weight


def score_joint(tables: Array, rows: int, risk: float) -> Score:
    """Estimate "joint-l2" from a joint sketch.

    With k columns, each copy's estimate has a relative variance under (2 + 3**k) / buckets. That
    is the usual bound for Pham and Pagh's Tensor Sketch, which this is.
    """
    depth, lines, buckets = tables.shape
    marginals = tables[:, :-1] / rows
    joint = tables[:, -1] / rows
    convolution = np.fft.irfft(np.fft.rfft(marginals).prod(axis=1), buckets)
    squares = np.square(marginals).sum(axis=2).mean(axis=0)
    return _score_squared_distance(
        squared=float(np.square(joint - convolution).sum()) / depth,
        # Chebyshev's bound. The cap on the exponent keeps the power from overflowing.
        relative_error=math.sqrt((2 + 3.0 ** min(lines - 1, 100)) / (buckets * depth * risk)),
        baseline=_compute_joint_baseline(squares, rows),
        maximum=_compute_joint_maximum(squares),
    )


def score_joint_exactly(columns: Sequence[Array], weights: Array) -> Score:
    """Compute "joint-l2" from the hashes of every row. Some row must have a weight above 0."""
    cells, first_rows = factorize(hash_tuples(list(columns)))
    counts = sum_by_code(cells, weights, len(first_rows))
    rows = int(counts.sum())
    # For each cell that has rows, the product of its values' shares.
    product = np.ones(len(first_rows))
    squares = np.empty(len(columns))
    possible_cells = 1
    for index, column in enumerate(columns):
        codes = factorize(column[first_rows])[0]
        shares = np.bincount(codes, counts) / rows
        product *= shares[codes]
        squares[index] = shares @ shares
        possible_cells *= len(shares)
    # A *cell* is one combination of values. One without rows adds its squared product, and the
    # squared products of all cells add up to the product of the columns' squares.
    in_empty_cells = 0.0
    if possible_cells > len(first_rows):
        in_empty_cells = max(float(math.prod(squares) - product @ product), 0.0)
    distance = math.sqrt(np.square(counts / rows - product).sum() + in_empty_cells)
    baseline = _compute_joint_baseline(squares, rows)
    return Score(distance, distance, distance, baseline, _compute_joint_maximum(squares))


def _compute_joint_maximum(squares: Array) -> float:
    """Bound "joint-l2", from each column's squares.

    Take the joint shares J and the products of shares P as vectors. Neither has a negative entry,
    so |J - P|**2 <= |J|**2 + |P|**2. |J|**2 is at most any column's squares, as splitting a share
    lowers the sum of squares, and |P|**2 is the product of all columns' squares.
    """
    squares = squares.clip(0, 1)
    return math.sqrt(squares.min() + squares.prod())


def _compute_joint_baseline(squares: Array, rows: int) -> float:
    """Return the root mean square of "joint-l2" for independent columns.

    With q for a column's squares and Q for the product of all q, its square is about

        (1 - Q - the sum over the columns of Q (1 - q) / q) / (rows - 1).

    1 - Q is the variance that one row gives all cells together. Each column takes away the part
    that its own shares explain, as the product is fitted to those. For two columns this is
    (1 - q1) (1 - q2) / (rows - 1), as in `compute_l2_baseline`.
    """
    squares = squares.clip(1e-300, 1)
    fitted = squares.prod() * (1 + ((1 - squares) / squares).sum())
    return math.sqrt(max(1 - fitted, 0) / max(rows - 1, 1))

"""`CountSketch` (Charikar, Chen and Farach-Colton) and `AMS` (Alon, Matias and Szegedy).

Both are the same table. Each row adds a key's weight to one bucket with a sign, so that other keys
cancel on average, and an update costs `depth` additions. An answer is the median of the rows'.
A random cubic polynomial modulo 2**61 - 1 gives both bucket and sign, which makes them 4-wise
independent.

A *bucket* is one counter of a row. *F2* is the sum of the keys' squared counts. A small sketch
holds `ExactCounts` in place of the table. `_linear_sketch.py` has that switch, and the sums of the
weights: `_added` of the positive ones, `_removed` of the negative ones without their sign, and
`_magnitude` of both.
"""

import functools
import math
from typing import Any, ClassVar, Self

import numpy as np

from beam_sketch.core._exports import public
from beam_sketch.core._kernel import Array, as_readonly, inline_kernel, kernel
from beam_sketch.core._keys import Column, Keys
from beam_sketch.core._murmur import derive_words
from beam_sketch.core._parameters import check_not_both, check_share
from beam_sketch.sketches.linear._linear_sketch import LinearSketch, require_alike
from beam_sketch.sketches.shared._answers import (
    Estimate,
    bounds_query,
    estimate_query,
    make_exact_estimate,
)
from beam_sketch.sketches.shared._counting import (
    PRIME,
    ExactCounts,
    multiply_mod_prime,
    reduce_mod_prime,
)

# The kernel takes so many keys at a time, so that their powers stay in the cache.
_KERNEL_BATCH = 1024
# By Chebyshev, at most one row in this many errs by over `sqrt(_ODDS)` standard errors.
_ODDS = 8
_MAX_DEPTH = 1024
# This keeps the cubics apart from whatever else is derived from the same seed.
_CUBIC_STREAM = 0x43554249


class _SignedSketch(LinearSketch):
    """A table of signed counters, with the queries that `AMS` and `CountSketch` share."""

    # The default width is this factor over epsilon squared.
    _width_factor: ClassVar[int]
    _default_epsilon: ClassVar[float]

    def __init__(
        self,
        width: int | None = None,
        depth: int | None = None,
        *,
        epsilon: float | None = None,
        delta: float | None = None,
        seed: int = 0,
    ) -> None:
        check_not_both(width=width, epsilon=epsilon)
        check_not_both(depth=depth, delta=delta)
        if width is None:
            epsilon = check_share("epsilon", self._default_epsilon if epsilon is None else epsilon)
            width = math.ceil(self._width_factor / max(epsilon, 1e-9) ** 2)
        if depth is None:
            depth = _choose_depth(check_share("delta", 0.01 if delta is None else delta))
        super().__init__(width, depth, seed)

    def f2(self) -> Estimate:
        """Return the second moment, F2: the sum of the keys' squared counts.

        That is the size of the stream's join with itself. With probability `1 - delta` the estimate
        is within a factor `1 ± 4 / sqrt(width)` of the truth, and the bounds hold.
        """
        if (exact := self._multiply_exactly(self)) is not None:
            return make_exact_estimate(exact)
        # Each row's sum of squared counters is an unbiased estimate of F2.
        median = float(np.median(self._multiply_rows(self)))
        error = self._relative_error
        # This solves `F2 * (1 - error) <= median <= F2 * (1 + error)` for F2. F2 is also at most
        # the square of all weights together.
        upper = median / (1 - error) if error < 1 else math.inf
        return Estimate(median, median / (1 + error), min(upper, float(self._magnitude) ** 2))

    def inner_product(self, other: Self) -> Estimate:
        """Return the size of two streams' join: the sum over keys of one count times the other.

        With probability `1 - delta` the error is at most `4 / sqrt(width)` times the square root of
        the product of their F2. The bounds estimate both F2 as well, so they hold with probability
        `1 - 3 * delta`.

        Args:
          other: A sketch of the other stream, of the same class and with equal `parameters`.
        """
        require_alike(self, other, "multiply")
        if (exact := self._multiply_exactly(other)) is not None:
            return make_exact_estimate(exact)
        median = float(np.median(self._multiply_rows(other)))
        error = self._relative_error * math.sqrt(self.f2().upper) * math.sqrt(other.f2().upper)
        # Without deletions no count is negative, and so the product is not either.
        floor = -math.inf if self._removed or other._removed else 0
        return Estimate(median, max(median - error, floor), max(median + error, floor))

    def distance(self, other: Self) -> Estimate:
        """Return the Euclidean (L2) distance between the counts of two streams.

        Its square has the guarantee of `f2`, even if the streams are huge and differ only a little.

        Args:
          other: A sketch of the other stream, of the same class and with equal `parameters`.
        """
        require_alike(self, other, "compare")
        squared = self.copy().subtract(other).f2()
        return Estimate(math.sqrt(squared), math.sqrt(squared.lower), math.sqrt(squared.upper))

    @property
    def _relative_error(self) -> float:
        """The error of `f2`, as a share of the truth."""
        # One row's estimate has a variance of at most `2 * F2**2 / width`.
        return math.sqrt(2 * _ODDS / self._width)

    def _scatter(self, table: Array, hashes: Array, weights: Array) -> None:
        _add_to_table(table, draw_cubics(self._seed, self._depth), hashes, weights)


@public()
class AMS(_SignedSketch, kind="ams"):
    """Estimates sums of squared counts, join sizes and distances (Alon, Matias and Szegedy).

    With probability `1 - delta`, `f2` is within a factor `1 ± epsilon` of the truth, under
    deletions too. The sketch is a table of `8 * width * depth` bytes, 358 kB by default. It is
    exact for as long as the exact counts fit in that space.

    Args:
      width: The counters in each row of the table. The default is `16 / epsilon**2`.
      depth: The rows of the table. 3, 5, 7 and 9 give a delta of 0.043, 0.016, 0.0063 and 0.0025.
      epsilon: In place of width: the error allowed, as a share of F2; 0.05 by default.
      delta: In place of depth: the chance of a larger error; 0.01 by default.
      seed: Picks the hash functions. Only sketches with the same seed merge.

    >>> f2 = AMS(width=256, depth=5).update(list(range(1000)) * 3).f2()
    >>> round(f2), round(f2.lower), round(f2.upper)  # The truth is 9,000.
    (9504, 7603, 12672)
    """

    _width_factor = 2 * _ODDS
    _default_epsilon = 0.05


@public()
class CountSketch(_SignedSketch, kind="count_sketch"):
    """Estimates the count of any key, positive or negative (Charikar, Chen and Farach-Colton).

    An estimate is as likely to be too low as too high. With probability `1 - delta` its error is at
    most `epsilon * sqrt(f2)`, where `f2` is the sum of all squared counts. The sketch is a table of
    `8 * width * depth` bytes, 498 kB by default. It is exact for as long as the exact counts fit in
    that space. It also answers the queries of `AMS`.

    Args:
      width: The counters in each row of the table. The default is `8 / epsilon**2`.
      depth: The rows of the table. 3, 5, 7 and 9 give a delta of 0.043, 0.016, 0.0063 and 0.0025.
      epsilon: In place of width: the error allowed, as a share of `sqrt(f2)`; 0.03 by default.
      delta: In place of depth: the chance of a larger error; 0.01 by default.
      seed: Picks the hash functions. Only sketches with the same seed merge.

    >>> sketch = CountSketch(width=64, depth=5).update(list(range(500))).update([7], [-101])
    >>> sketch.estimate(7), sketch.bounds(7)  # The truth is -100.
    (-101, (-101, -50))
    """

    _width_factor = _ODDS
    _default_epsilon = 0.03

    @property
    def max_error(self) -> float:
        """How far off an estimate can be.

        It rests on an estimate of `f2`, and so holds with probability `1 - 2 * delta`.
        """
        if isinstance(self._counts, ExactCounts):
            return 0.0
        # One row's estimate of a count has a variance of at most `F2 / width`.
        return math.sqrt(_ODDS * self.f2().upper / self._width)

    @estimate_query
    def estimate(self, items: Column) -> Array:
        """Return the estimated count of each item.

        Args:
          items: A column of keys, for an array of counts; or one key, for one count.
        """
        keys = Keys.from_column(items)
        estimates = self._estimate_hashes(keys.hashes)
        if (missing := keys.find_missing()) is not None:
            # Updates leave missing keys out, so they count nothing, whatever their hash hits.
            estimates[missing] = 0
        return estimates

    @bounds_query
    def bounds(self, items: Column) -> tuple[Array, Array]:
        """Return lower and upper bounds on the counts, within `max_error` of the estimates.

        Args:
          items: A column of keys, for two arrays; or one key, for two numbers.
        """
        return self._compute_bounds(self.estimate(items))

    def _compute_bounds(self, estimates: Array) -> tuple[Array, Array]:
        """Widen estimates by the error, but not beyond all that was added or removed."""
        error = min(self.max_error, self._magnitude)
        if estimates.dtype.kind == "i":
            error = int(error)
        # These are `max(estimate - error, -removed)` and `min(estimate + error, added)`. Clipping
        # first keeps integers from overflowing.
        lower = np.maximum(estimates, error - self._removed) - error
        upper = np.minimum(estimates, self._added - error) + error
        return np.minimum(lower, estimates), np.maximum(upper, estimates)

    def _estimate_hashes(self, hashes: Array) -> Array:
        """Return the median, over the rows of the table, of each key's counter times its sign."""
        if isinstance(self._counts, ExactCounts):
            return self._counts.look_up(hashes)
        cubics = draw_cubics(self._seed, self._depth)
        buckets, signs = hash_to_buckets(as_readonly(hashes), cubics, self._width)
        votes = np.sort(np.take_along_axis(self._counts, buckets, axis=1) * signs, axis=0)
        middle = self._depth // 2
        median: Array = votes[middle] if self._depth % 2 else votes[middle - 1 : middle + 1].mean(0)
        return median


def _choose_depth(delta: float) -> int:
    """Return the least odd depth whose median errs with a chance of at most `delta`."""
    for depth in range(1, _MAX_DEPTH, 2):
        # The median errs only if at least half of the rows do, each of which does once in _ODDS.
        bad_row_counts = range((depth + 1) // 2, depth + 1)
        # `ways / _ODDS**depth` is the tail of that binomial distribution, in exact integers.
        ways = sum(math.comb(depth, bad) * (_ODDS - 1) ** (depth - bad) for bad in bad_row_counts)
        if ways / _ODDS**depth <= delta:
            return depth
    return _MAX_DEPTH + 1  # `LinearSketch` refuses this.


@functools.lru_cache(maxsize=256)
def draw_cubics(seed: int, count: int, stream: int = 0) -> Array:
    """Return the coefficients of `count` cubics, in the shape (count, 4), the constant first.

    Each `stream` gives other cubics for the same seed.
    """
    words = derive_words(seed, 4 * count, _CUBIC_STREAM + stream)
    return as_readonly((words % np.uint64(PRIME)).reshape(count, 4))


@inline_kernel
def _compute_powers(key_hash: Any) -> tuple[Any, Any, Any]:
    """Return a hash, its square and its cube, modulo the prime."""
    base = reduce_mod_prime(key_hash)
    square = reduce_mod_prime(multiply_mod_prime(base, base))
    return base, square, reduce_mod_prime(multiply_mod_prime(square, base))


@inline_kernel
def _evaluate_cubic(cubic: Any, base: Any, square: Any, cube: Any, width: int) -> tuple[Any, int]:
    """Return a key's bucket and sign, from the top 32 and the last of the cubic's 61 bits."""
    terms = (
        multiply_mod_prime(cubic[1], base)
        + multiply_mod_prime(cubic[2], square)
        + multiply_mod_prime(cubic[3], cube)
    )
    value = reduce_mod_prime(cubic[0] + terms)
    # The top 32 bits are a fraction of the width, which spares a division.
    bucket = ((value >> np.uint64(29)) * np.uint64(width)) >> np.uint64(32)
    return bucket, 1 - 2 * int(np.int64(value & np.uint64(1)))


@kernel
def _add_to_table(table: Array, cubics: Array, hashes: Array, weights: Array) -> None:
    """Add each key's weight, with a sign, to one counter in each row of the table.

    Each row has its own cubic.
    """
    depth, width = table.shape
    powers = np.empty((_KERNEL_BATCH, 3), np.uint64)
    for start in range(0, hashes.size, _KERNEL_BATCH):
        size = min(_KERNEL_BATCH, hashes.size - start)
        for key in range(size):
            powers[key, 0], powers[key, 1], powers[key, 2] = _compute_powers(hashes[start + key])
        for table_row in range(depth):
            counters = table[table_row]
            coefficients = cubics[table_row]
            # As a tuple they stay in registers.
            cubic = (coefficients[0], coefficients[1], coefficients[2], coefficients[3])
            for key in range(size):
                bucket, sign = _evaluate_cubic(
                    cubic, powers[key, 0], powers[key, 1], powers[key, 2], width
                )
                counters[bucket] += sign * (weights[start + key] if weights.size else 1)


@kernel
def hash_to_buckets(hashes: Array, cubics: Array, width: int) -> tuple[Array, Array]:
    """Return each key's bucket and sign under each cubic, both in the shape (cubics, keys)."""
    buckets = np.empty((len(cubics), hashes.size), np.int32)
    signs = np.empty(buckets.shape, np.int8)
    for key in range(hashes.size):
        base, square, cube = _compute_powers(hashes[key])
        for row in range(len(cubics)):
            bucket, sign = _evaluate_cubic(cubics[row], base, square, cube, width)
            buckets[row, key] = bucket
            signs[row, key] = sign
    return buckets, signs

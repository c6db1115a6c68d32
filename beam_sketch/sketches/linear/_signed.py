"""Count Sketch (Charikar, Chen and Farach-Colton) and AMS (Alon, Matias and Szegedy).

Both are one table: each row sends a key to a bucket with a sign, so an update costs `depth`
additions. A random cubic modulo 2**61 - 1 gives both, which makes them 4-wise independent.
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

_BLOCK = 1024
# By Chebyshev, one row in this many errs by more than the square root of it in standard errors.
_ODDS = 8


@functools.lru_cache(maxsize=256)
def draw_cubics(seed: int, count: int, stream: int = 0) -> Array:
    """The coefficients of `count` random cubics."""
    words = derive_words(seed, 4 * count, 0x43554249 + stream)
    return as_readonly((words % np.uint64(PRIME)).reshape(count, 4))


@inline_kernel
def _powers(key: Any) -> tuple[Any, Any, Any]:
    first = reduce_mod_prime(key)
    second = reduce_mod_prime(multiply_mod_prime(first, first))
    return first, second, reduce_mod_prime(multiply_mod_prime(second, first))


@inline_kernel
def _place(cubic: Any, first: Any, second: Any, third: Any, width: int) -> tuple[Any, int]:
    terms = (
        multiply_mod_prime(cubic[1], first)
        + multiply_mod_prime(cubic[2], second)
        + multiply_mod_prime(cubic[3], third)
    )
    value = reduce_mod_prime(cubic[0] + terms)
    column = ((value >> np.uint64(29)) * np.uint64(width)) >> np.uint64(32)
    return column, 1 - 2 * int(np.int64(value & np.uint64(1)))


@kernel
def _add(table: Array, functions: Array, hashes: Array, weights: Array) -> None:
    depth, width = table.shape
    powers = np.empty((_BLOCK, 3), np.uint64)
    for start in range(0, hashes.size, _BLOCK):
        size = min(_BLOCK, hashes.size - start)
        for row in range(size):
            powers[row, 0], powers[row, 1], powers[row, 2] = _powers(hashes[start + row])
        for function in range(depth):
            counters, terms = table[function], functions[function]
            cubic = terms[0], terms[1], terms[2], terms[3]
            for row in range(size):
                column, sign = _place(cubic, powers[row, 0], powers[row, 1], powers[row, 2], width)
                counters[column] += sign * (weights[start + row] if weights.size else 1)


@kernel
def hash_to_buckets(hashes: Array, functions: Array, width: int) -> tuple[Array, Array]:
    """Each key's bucket and sign, one row a function."""
    columns = np.empty((len(functions), hashes.size), np.int32)
    signs = np.empty(columns.shape, np.int8)
    for row in range(hashes.size):
        first, second, third = _powers(hashes[row])
        for at in range(len(functions)):
            columns[at, row], signs[at, row] = _place(functions[at], first, second, third, width)
    return columns, signs


def median_failure(depth: int) -> float:
    """The chance that half the rows or more err, when each does once in `_ODDS` times."""
    bad = range((depth + 1) // 2, depth + 1)
    ways: int = sum(math.comb(depth, count) * (_ODDS - 1) ** (depth - count) for count in bad)
    return float(ways / _ODDS**depth)


class _SignedSketch(LinearSketch):
    # Width times epsilon squared, and the default epsilon.
    _sizing: ClassVar[tuple[int, float]]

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
            factor, default = self._sizing
            epsilon = check_share("epsilon", default if epsilon is None else epsilon)
            width = math.ceil(factor / max(epsilon, 1e-9) ** 2)
        if depth is None:
            delta = check_share("delta", 0.01 if delta is None else delta)
            depth = next((d for d in range(1, 1024, 2) if median_failure(d) <= delta), 1025)
        super().__init__(width, depth, seed)

    def f2(self) -> Estimate:
        """The second moment, F2: the sum of the keys' squared counts.

        That is the size of the stream's join with itself. With probability `1 - delta` the estimate
        is within a factor `1 ± 4 / sqrt(width)` of the truth, and the bounds hold.
        """
        if (exact := self._exact_product(self)) is not None:
            return make_exact_estimate(exact)
        middle, error = float(np.median(self._row_products(self))), self._relative_error
        upper = middle / (1 - error) if error < 1 else math.inf
        return Estimate(middle, middle / (1 + error), min(upper, float(self._magnitude) ** 2))

    def inner_product(self, other: Self) -> Estimate:
        """The size of the join of two streams: the sum over keys of one count times the other.

        With probability `1 - delta` the error is at most `4 / sqrt(width)` times the square root of
        the product of their F2. The bounds estimate both F2 as well, so they hold with probability
        `1 - 3 * delta`.

        Args:
          other: A sketch of the other stream, of the same class and with equal `parameters`.
        """
        require_alike(self, other, "multiply")
        if (exact := self._exact_product(other)) is not None:
            return make_exact_estimate(exact)
        middle = float(np.median(self._row_products(other)))
        error = self._relative_error * math.sqrt(self.f2().upper) * math.sqrt(other.f2().upper)
        least = -math.inf if self._removed or other._removed else 0
        return Estimate(middle, max(middle - error, least), max(middle + error, least))

    def distance(self, other: Self) -> Estimate:
        """The Euclidean (L2) distance between the counts of two streams.

        Its square has the guarantee of `f2`, even if the streams are huge and differ only a little.

        Args:
          other: A sketch of the other stream, of the same class and with equal `parameters`.
        """
        require_alike(self, other, "compare")
        squared = self.copy().subtract(other).f2()
        return Estimate(*map(math.sqrt, (squared, squared.lower, squared.upper)))

    @property
    def _relative_error(self) -> float:
        return math.sqrt(2 * _ODDS / self._width)

    def _scatter(self, table: Array, hashes: Array, weights: Array) -> None:
        _add(table, draw_cubics(self._seed, self._depth), hashes, weights)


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

    _sizing = 2 * _ODDS, 0.05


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

    _sizing = _ODDS, 0.03

    @property
    def max_error(self) -> float:
        """How far off an estimate can be.

        It rests on an estimate of `f2`, and so holds with probability `1 - 2 * delta`.
        """
        if isinstance(self._counts, ExactCounts):
            return 0.0
        return math.sqrt(_ODDS * self.f2().upper / self._width)

    @estimate_query
    def estimate(self, items: Column) -> Array:
        """The estimated count of each item.

        Args:
          items: A column of keys, for an array of counts; or one key, for one count.
        """
        keys = Keys.from_column(items)
        estimates = self._estimate(keys.hashes)
        if (missing := keys.find_missing()) is not None:
            estimates[missing] = 0
        return estimates

    @bounds_query
    def bounds(self, items: Column) -> tuple[Array, Array]:
        """The lower and the upper bounds on the items' counts, within `max_error` of the estimates.

        Args:
          items: A column of keys, for two arrays; or one key, for two numbers.
        """
        return self._around(self.estimate(items))

    def _around(self, estimates: Array) -> tuple[Array, Array]:
        error = min(self.max_error, self._magnitude)
        error = int(error) if estimates.dtype.kind == "i" else error
        # Clipping first keeps integers from overflowing.
        lower = np.maximum(estimates, error - self._removed) - error
        upper = np.minimum(estimates, self._added - error) + error
        return np.minimum(lower, estimates), np.maximum(upper, estimates)

    def _estimate(self, hashes: Array) -> Array:
        if isinstance(self._counts, ExactCounts):
            return self._counts.look_up(hashes)
        columns, signs = hash_to_buckets(
            as_readonly(hashes), draw_cubics(self._seed, self._depth), self._width
        )
        votes = np.sort(np.take_along_axis(self._counts, columns, axis=1) * signs, axis=0)
        middle = self._depth // 2
        median: Array = votes[middle] if self._depth % 2 else votes[middle - 1 : middle + 1].mean(0)
        return median

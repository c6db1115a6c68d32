"""`CountMin`: the Count-Min sketch (Cormode and Muthukrishnan).

Each row of the table has its own hash function, which picks the one counter there that a key is
added to. Other keys can only raise that counter, so a key's least counter is its best estimate.

A small sketch holds `ExactCounts` in place of the table. `_linear_sketch.py` has that switch, and
the sums of the weights: `_added` of the positive ones, `_removed` of the negative ones without
their sign, and `_magnitude` of both.
"""

import math
from typing import Self

import numpy as np

from beam_sketch.core._errors import InputError
from beam_sketch.core._exports import public
from beam_sketch.core._kernel import Array, kernel
from beam_sketch.core._keys import Column, Keys
from beam_sketch.core._murmur import assign_buckets, derive_multipliers, to_bucket
from beam_sketch.core._parameters import check_not_both, check_share
from beam_sketch.sketches.linear._linear_sketch import LinearSketch, require_alike
from beam_sketch.sketches.shared._answers import (
    Estimate,
    bounds_query,
    estimate_query,
    make_exact_estimate,
)
from beam_sketch.sketches.shared._counting import ExactCounts

# The kernel takes so many keys at a time, so that they stay in the cache for all rows of the table.
_KERNEL_BATCH = 2048


@public()
class CountMin(LinearSketch, kind="count_min"):
    """Estimates the count of any key that you name, and never too low (Cormode and Muthukrishnan).

    With probability `1 - delta`, an estimate is at most `epsilon * total` too high. The sketch is a
    table of `8 * width * depth` bytes, 109 kB by default. It counts exactly for as long as the
    exact counts fit in that space. It keeps no keys, so it cannot list the frequent ones.

    The guarantee holds under deletions too, provided that no key's count ends below zero. The
    sketch cannot always tell when one does. If that may happen, use `bounds`, which allows for it,
    or use `CountSketch`, which also suits the difference between two streams.

    Args:
      width: The counters in each row of the table. The default is `e / epsilon`.
      depth: The rows of the table. The default is `ln(1 / delta)`.
      epsilon: In place of width: the error allowed, as a share of the total; 0.001 by default.
      delta: In place of depth: the chance of a larger error; 0.01 by default.
      seed: Picks the hash functions. Only sketches with the same seed merge.

    >>> sketch = CountMin(width=64, depth=3).update(list(range(200)) + [7] * 99)
    >>> sketch.estimate(7), sketch.bounds(7)  # The truth is 100.
    (100, (88, 100))
    """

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
            epsilon = check_share("epsilon", 0.001 if epsilon is None else epsilon)
            width = math.ceil(math.e / epsilon)
        if depth is None:
            delta = check_share("delta", 0.01 if delta is None else delta)
            depth = math.ceil(-math.log(delta))
        super().__init__(width, depth, seed)

    @property
    def max_error(self) -> float:
        """How far too high an estimate can be, with probability `1 - exp(-depth)`.

        Once deletions have made a counter negative, it is how far off an estimate can be in either
        direction, with probability `1 - exp(-depth / 4)`.
        """
        if isinstance(self._counts, ExactCounts):
            return 0.0
        # The other keys add `weight / width` to a counter on average. By Markov's inequality they
        # add over e times that with a chance of at most 1/e, and so in all rows with `exp(-depth)`.
        # That serves the least counter. The median errs if half of the rows do, so it allows three
        # times as much. A row then errs with `p = 1 / (3 * e)`, and half of them with at most
        # `(4 * p * (1 - p))**(depth / 2)`, which is under `exp(-depth / 4)`.
        weight = 3 * self._magnitude if self._has_negative_counts() else max(self.total, 0)
        return math.e * weight / self._width

    @estimate_query
    def estimate(self, items: Column) -> Array:
        """Return the estimated count of each item, which is the least of its counters.

        Once deletions have made any counter negative, it is their median, and may be too low.

        Args:
          items: A column of keys, for an array of counts; or one key, for one count.
        """
        counters = self._look_up_counters(Keys.from_column(items))
        if self._has_negative_counts():
            return np.asarray(np.sort(counters, axis=0)[(len(counters) - 1) // 2])
        return np.asarray(counters.min(axis=0))

    @bounds_query
    def bounds(self, items: Column) -> tuple[Array, Array]:
        """Return lower and upper bounds on the items' counts, even where counts are negative.

        Each bound holds with probability `1 - exp(-depth)`.

        Args:
          items: A column of keys, for two arrays; or one key, for two numbers.
        """
        counters = self._look_up_counters(Keys.from_column(items))
        smallest = counters.min(axis=0)
        if isinstance(self._counts, ExactCounts):
            return smallest, smallest.copy()
        # How much the other keys' insertions may have raised a counter, and deletions lowered it.
        excess = math.e * self._added / self._width
        shortfall = math.e * self._removed / self._width
        if counters.dtype.kind == "i":
            excess = int(min(excess, self._added))
            shortfall = int(min(shortfall, self._removed))
        # No key can count less than all deletions, or more than all insertions.
        lower = np.maximum(smallest - excess, -self._removed)
        if not shortfall:
            return lower, smallest
        return lower, np.minimum(counters.max(axis=0) + shortfall, self._added)

    def inner_product(self, other: Self) -> Estimate:
        """Return the size of two streams' join: the sum over keys of one count times the other.

        It is never too low, and with probability `1 - delta` it is at most `epsilon` times the
        product of the totals too high. No key's count may be negative.

        Args:
          other: A `CountMin` of the other stream, with equal `parameters`.
        """
        require_alike(self, other, "multiply")
        if (exact := self._multiply_exactly(other)) is not None:
            return make_exact_estimate(exact)
        if self._has_negative_counts() or other._has_negative_counts():
            raise InputError("some keys' counts are negative; use AMS for their inner product")
        estimate = float(self._multiply_rows(other).min())
        error = math.e * self.total * other.total / self._width
        return Estimate(estimate, max(estimate - error, 0), estimate)

    def _has_negative_counts(self) -> bool:
        """Return whether a counter proves that some key's count is negative, rounding aside."""
        if not self._removed:
            return False
        counters = self._counts.counts if isinstance(self._counts, ExactCounts) else self._counts
        rounding = 0 if counters.dtype.kind == "i" else 1e-12 * self._magnitude
        return bool(counters.min(initial=0) < -rounding)

    def _look_up_counters(self, keys: Keys) -> Array:
        """Return the keys' counters in the shape (depth, keys), or (1, keys) while exact."""
        if isinstance(self._counts, ExactCounts):
            counters = self._counts.look_up(keys.hashes)[np.newaxis]
        else:
            multipliers = derive_multipliers(self._seed, self._depth)
            columns = assign_buckets(keys.hashes, multipliers, self._width)
            counters = np.take_along_axis(self._counts, columns, axis=1)
        if (missing := keys.find_missing()) is not None:
            # Updates leave missing keys out, so they count nothing, whatever their hash hits.
            counters[:, missing] = 0
        return counters

    def _scatter(self, table: Array, hashes: Array, weights: Array) -> None:
        _add_to_table(table, derive_multipliers(self._seed, self._depth), hashes, weights)


@kernel
def _add_to_table(table: Array, multipliers: Array, hashes: Array, weights: Array) -> None:
    """Add each key's weight to one counter in each row of the table, picked by its multiplier."""
    depth, width = table.shape
    for start in range(0, hashes.size, _KERNEL_BATCH):
        batch = hashes[start : start + _KERNEL_BATCH]
        for table_row in range(depth):
            counters = table[table_row]
            multiplier = multipliers[table_row]
            if weights.size:
                for key in range(batch.size):
                    counters[to_bucket(batch[key], multiplier, width)] += weights[start + key]
            else:
                for key in range(batch.size):
                    counters[to_bucket(batch[key], multiplier, width)] += 1

"""Quantiles, by the KLL sketch (Karnin, Lang and Liberty) of Apache DataSketches."""

import functools
import math
from collections.abc import Iterable
from typing import Any, Self

import numpy as np

from beam_sketch.core._errors import InputError, ParameterError
from beam_sketch.core._kernel import Array
from beam_sketch.core._keys import Column
from beam_sketch.core._parameters import not_both, share, whole
from beam_sketch.core._public import public
from beam_sketch.core._sketch import Sketch, brief
from beam_sketch.sketches.distributions._buckets import Buckets
from beam_sketch.sketches.distributions._grid import edges_of
from beam_sketch.sketches.distributions._kll import Compactors
from beam_sketch.sketches.parts._columns import interval, present_numbers, real, refuse_weights
from beam_sketch.sketches.parts._estimate import Estimate, exactly

_LEAST_K, _MOST_K = 8, 65_535
# From so many times k numbers, sorting them all is quicker than the library's updates.
_MANY = 64


@functools.lru_cache(64)
def _rank_error(k: int) -> float:
    """The library's 99% bound for the share of any range, and so for any one rank too."""
    from datasketches import kll_doubles_sketch

    return float(kll_doubles_sketch.get_normalized_rank_error(k, True))


@public()
class Quantiles(Sketch, kind="quantiles"):
    """Estimates the median, other quantiles and the counts of ranges, for numbers of any size.

    The error is in the rank, which is a number's place in sorted order. With probability 99% a rank
    is off by at most `epsilon * total`, where `epsilon` is about `2.4 / k**0.94`. By default that
    is 0.86%, so the median given lies between the true 49.14th and 50.86th percentiles.

    This is the KLL sketch (Karnin, Lang and Liberty) of Apache DataSketches. It holds numbers as
    floats and takes no weights. It cannot be seeded, so two runs may give different answers within
    the same guarantee.

    Args:
      k: The sketch is exact up to this many numbers, and takes about `24 * k` bytes; 400 by
        default.
      epsilon: In place of k: the error allowed in a rank, as a share of the total.

    >>> Quantiles().update(range(1, 102)).quantile(0.5)  # The truth is 51.
    Estimate(51.0, lower=51.0, upper=51.0)
    """

    def __init__(self, k: int | None = None, *, epsilon: float | None = None) -> None:
        not_both(k=k, epsilon=epsilon)
        if epsilon is not None:
            wanted = share("epsilon", epsilon)
            k = next((n for n in range(_LEAST_K, _MOST_K + 1) if _rank_error(n) <= wanted), None)
            if k is None:
                raise ParameterError(f"epsilon must be at least {_rank_error(_MOST_K):.2g}")
        self._k = whole("k", 400 if k is None else k, _LEAST_K, _MOST_K)
        self._held = Compactors.empty()

    @property
    def parameters(self) -> dict[str, Any]:
        return {"k": self._k}

    @property
    def max_bytes(self) -> int:
        return 24 * self._k + 2048

    @property
    def total(self) -> int:
        """How many numbers there were."""
        return self._held.total

    @property
    def max_error(self) -> int:
        """How far off a rank or the count of a range can be, with probability 99%."""
        return 0 if len(self._held.sizes) == 1 else math.ceil(_rank_error(self._k) * self.total)

    def update(self, items: Column, weights: Column | None = None) -> Self:
        """Add a column of numbers, leaving out missing ones, and return this sketch.

        Args:
          items: A list, or a NumPy, pandas or Arrow column.
          weights: Must be None, as each number counts once.
        """
        refuse_weights(self, weights)
        values = present_numbers(items)
        if len(values) > _MANY * self._k:
            self._absorb(Compactors.of_many(values.astype(np.float64, copy=False), self._k))
        elif len(values):
            native = self._held.native(self._k)
            native.update(np.require(values, np.float64, ["C", "W"]))
            self._held = Compactors.of(native)
        return self

    def quantile(self, rank: float) -> Estimate:
        """The least number that a given share of the numbers do not exceed, with bounds at 99%.

        Args:
          rank: That share: 0.5 for the median. 0 and 1 give the minimum and maximum, as floats.
        """
        return quantiles_of(self, [rank])[0]

    def _quantile(self, rank: float, ranked: tuple[Array, Array]) -> Estimate:
        rank = real("rank", rank)
        if not 0 <= rank <= 1:
            raise ParameterError(f"rank must be from 0 to 1, not {rank:g}")
        if not self.total:
            raise InputError("there is no quantile of no numbers")
        if rank in (0, 1):
            return _allowing_for_rounding(*[self._held.extremes[int(rank)]] * 3)
        place, error = int(places_of(rank, self.total)), self.max_error
        places = np.array([place, place - error, place + error])
        return _allowing_for_rounding(*self._at(places, ranked).tolist())

    def count(self, low: float | None = None, high: float | None = None) -> Estimate:
        """How many numbers lie in a range, with bounds that hold at 99%.

        Args:
          low: The start of the range, which is included. None is no limit.
          high: The end of the range, which is not included. None is no limit.
        """
        start, end = interval(low, high)
        items, before = self._held.ranked()
        found = int(np.diff(before[np.searchsorted(items, [start, end])])[0])
        least, most = self._held.extremes if self.total else (0, 0)
        if start > most or end <= least or start == end or (start <= least and end > most):
            return exactly(found)
        error = self.max_error
        return Estimate(found, max(found - error, 0), min(found + error, self.total))

    def equi_depth(self, buckets: int = 10) -> Buckets:
        """A histogram whose buckets hold about equally many numbers.

        Args:
          buckets: How many to make. Equal numbers share a bucket, so there may be fewer.
        """
        places = np.arange(whole("buckets", buckets, most=2**20)) * (self.total / buckets)
        return self._buckets(
            self._at(np.floor(places) + 1, self._held.ranked()) if self.total else places[:0]
        )

    def equi_width(self, buckets: int = 10) -> Buckets:
        """A histogram whose buckets are equally wide, from the least number to the greatest.

        Args:
          buckets: How many to make.
        """
        numbers = np.arange(whole("buckets", buckets, most=2**20))
        steps = numbers / buckets
        if not self.total:
            return self._buckets(steps[:0])
        least, most = self._held.extremes
        if max(abs(least), abs(most)) < 2**53:
            starts = edges_of(numbers, least, most, buckets)
        else:  # Their difference may overflow.
            starts = least * (1 - steps) + most * steps
        return self._buckets(np.clip(starts, least, most))

    def _holds(self) -> str:
        median = f"; median {brief(float(self.quantile(0.5)))}" if self.total else ""
        return f"total {self.total:,}{median}"

    def _buckets(self, starts: Array) -> Buckets:
        edges = np.append(np.unique(starts), np.nextafter(self._held.extremes[1:], np.inf))
        items, before = self._held.ranked()
        return Buckets(edges, np.diff(before[np.searchsorted(items, edges)]), self.max_error)

    def _at(self, places: Array, ranked: tuple[Array, Array]) -> Array:
        """The numbers at these places in sorted order, from 1."""
        items, before = ranked
        found = items[np.searchsorted(before[1:], places).clip(max=len(items) - 1)]
        least, most = self._held.extremes
        found[places >= self.total], found[places <= 1] = most, least
        return np.asarray(found)

    def _merge(self, other: Self) -> None:
        self._absorb(other._held)

    def _absorb(self, held: Compactors) -> None:
        if not self.total:
            self._held = held
        elif held.total:
            native = self._held.native(self._k)
            native.merge(held.native(self._k))
            self._held = Compactors.of(native)

    def _state(self) -> dict[str, Any]:
        return self._held._asdict()

    def _restore(self, state: dict[str, Any]) -> None:
        self._held = Compactors.checked(state, self._k)


def quantiles_of(sketch: Quantiles, ranks: Iterable[float]) -> list[Estimate]:
    ranked = sketch._held.ranked()
    return [sketch._quantile(rank, ranked) for rank in ranks]


def places_of(ranks: Any, totals: Any) -> Array:
    """Where in sorted order, from 1, the quantiles of so many numbers are."""
    # The product may round up past a whole number, as 0.07 * 100 does.
    return np.asarray(np.ceil(ranks * totals * (1 - 2**-51)), np.int64)


def _allowing_for_rounding(estimate: float, lower: float, upper: float) -> Estimate:
    """Numbers are held as floats, so a bound may be a large integer that has been rounded."""
    lower, upper = (
        math.nextafter(bound, outwards) if 2**53 <= abs(bound) <= 2**64 else bound
        for bound, outwards in ((lower, -math.inf), (upper, math.inf))
    )
    return Estimate(estimate, lower, upper)

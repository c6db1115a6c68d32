"""Quantiles with an error in the value, from buckets that widen with their numbers."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple, Self

import numpy as np

from beam_sketch.core._errors import InputError, ParameterError
from beam_sketch.core._exports import public
from beam_sketch.core._format import read_array, require
from beam_sketch.core._kernel import Array
from beam_sketch.core._keys import Column
from beam_sketch.core._parameters import check_share
from beam_sketch.core._sketch import Sketch, format_brief
from beam_sketch.core._weights import Number, add_totals, sum_magnitudes
from beam_sketch.sketches.distributions._ranks import (
    TIE_SLACK,
    allowing_for_rounding,
    parse_rank,
    places_of,
    weighty_numbers,
)
from beam_sketch.sketches.shared._answers import Estimate
from beam_sketch.sketches.shared._inputs import check_interval

_FRACTION_BITS = 52
_LEAST_EPSILON = 1e-4


class _Filled(NamedTuple):
    """The least and the greatest number of each bucket, in order, and its weight."""

    lows: Array
    highs: Array
    counts: Array


def interpolate(lows: Array, highs: Array, counts: Array, places: Array) -> Array:
    """Estimate the number at a place within each of some buckets, as if evenly spread."""
    first = counts.dtype.kind == "i"  # Whole weights have their first place at 1.
    room = counts - first
    shares = ((places - first) / np.where(room > 0, room, 1)).clip(0, 1)
    return np.asarray(lows + shares * (highs - lows))


@public()
class RelativeQuantiles(Sketch, kind="relative_quantiles"):
    """Quantiles that are within a share of their true value at every rank, as tails need.

    Nothing in it is random, and its bounds always hold: they are at most `epsilon` of the true
    quantile apart, for p99.99 as for the median. As in DDSketch (Masson, Rim and Lee), numbers are
    counted in buckets that widen in proportion to them. Each also keeps its least and greatest
    number, so a bucket of one value is exact. No split or merge changes an answer.

    Its size depends on the range of the numbers, not on how many there are. Each doubling of the
    range takes up to `48 / epsilon` bytes, and by default 3 KB.

    Args:
      epsilon: The error allowed, as a share of the quantile. It is at least 0.0001.

    >>> RelativeQuantiles().update(range(1, 100_001)).quantile("p99.99")  # The truth is 99,990.
    Estimate(99990.0, lower=99840.0, upper=100000.0)
    """

    def __init__(self, epsilon: float = 0.01) -> None:
        self._epsilon = check_share("epsilon", epsilon)
        if self._epsilon < _LEAST_EPSILON:
            raise ParameterError(f"epsilon must be at least {_LEAST_EPSILON}, not {epsilon}")
        self._bits = math.ceil(-math.log2(self._epsilon))
        self._filled = _Filled(np.empty(0), np.empty(0), np.empty(0, np.int64))

    @property
    def parameters(self) -> dict[str, Any]:
        return {"epsilon": self._epsilon}

    @property
    def max_bytes(self) -> int:
        """About how large the sketch can grow, for numbers that span 64 doublings."""
        return 24 * 64 << self._bits

    @property
    def total(self) -> Number:
        """The sum of all weights."""
        return sum_magnitudes(self._filled.counts)

    def update(self, items: Column, weights: Column | None = None) -> Self:
        """Add a column of numbers, leaving out missing ones, and return this sketch.

        Args:
          items: A list, or a NumPy, pandas or Arrow column.
          weights: How much each number counts. Without them each counts once.
        """
        values, counts = weighty_numbers(items, weights)
        if not len(values):
            return self
        if counts is None:
            values = np.sort(values) + 0.0
            starts = self._starts(values)
            ends = np.append(starts[1:], len(values))
            self._absorb(_Filled(values[starts], values[ends - 1], ends - starts))
        else:
            self._absorb(_Filled(values + 0.0, values + 0.0, counts))
        return self

    def quantile(self, rank: float | str) -> Estimate:
        """The least number that a given share of the weight does not exceed, with hard bounds.

        Args:
          rank: That share, such as 0.9999 or "p99.99". 0 and 1 give the minimum and maximum.
        """
        return self._quantiles([rank])[0]

    def count(self, low: float | None = None, high: float | None = None) -> Estimate:
        """The weight of the numbers in a range, with hard bounds.

        Args:
          low: The start of the range, which is included. None is no limit.
          high: The end of the range, which is not included. None is no limit.
        """
        (start, end), (lows, highs, counts) = check_interval(low, high), self._filled
        inside = (start <= lows) & (highs < end)
        cut = (start <= highs) & (lows < end) & (start < end) & ~inside
        covered = np.minimum(highs[cut], end) - np.maximum(lows[cut], start)
        least, even = float(counts[inside].sum()), covered / (highs[cut] - lows[cut]) @ counts[cut]
        return Estimate(least + even, least, least + float(counts[cut].sum()))

    def _quantiles(self, ranks: Iterable[float | str]) -> list[Estimate]:
        wanted, (lows, highs, counts) = np.array(list(map(parse_rank, ranks))), self._filled
        if not len(counts):
            raise InputError("there is no quantile of no numbers")
        ends = np.cumsum(counts)
        if counts.dtype.kind == "i":
            places, slack = places_of(wanted, ends[-1]).clip(1, ends[-1]), 0
        else:
            places, slack = wanted * ends[-1], TIE_SLACK * wanted * ends[-1]
        at, last = (np.searchsorted(ends[:-1], own) for own in (places - slack, places + slack))
        estimates = interpolate(lows[at], highs[at], counts[at], places - (ends[at] - counts[at]))
        found = np.array([estimates, lows[at], highs[last]])
        found[:, wanted == 0], found[:, wanted == 1] = lows[0], highs[-1]
        return [allowing_for_rounding(*own) for own in found.T.tolist()]

    def _describe_contents(self) -> str:
        median = f"; median {format_brief(float(self.quantile(0.5)))}" if self.total else ""
        return f"total {format_brief(self.total)}{median}"

    def _buckets(self, values: Array) -> Array:
        """A float's sign, its exponent and the first bits of its fraction. Zero has its own."""
        return np.where(values == 0, 2**62, values.view(np.int64) >> _FRACTION_BITS - self._bits)

    def _starts(self, ascending: Array) -> Array:
        buckets = self._buckets(ascending)
        return np.flatnonzero(np.append(True, buckets[1:] != buckets[:-1]))

    def _absorb(self, other: _Filled) -> None:
        add_totals(self.total, sum_magnitudes(other.counts))
        lows, highs, counts = map(np.concatenate, zip(self._filled, other, strict=True))
        order = np.argsort(lows)
        starts = self._starts(lows[order])
        self._filled = _Filled(
            lows[order[starts]],
            np.maximum.reduceat(highs[order], starts),
            np.add.reduceat(counts[order], starts),
        )

    def _merge(self, other: Self) -> None:
        if len(other._filled.counts):
            self._absorb(other._filled)

    def _dump_state(self) -> dict[str, Any]:
        return self._filled._asdict()

    def _load_state(self, state: dict[str, Any]) -> None:
        lows = read_array(state["lows"], np.float64, None)
        highs = read_array(state["highs"], np.float64, len(lows))
        kind = np.float64 if state["counts"].dtype == np.float64 else np.int64
        counts = read_array(state["counts"], kind, len(lows))
        require(
            np.isfinite([lows, highs, counts]).all() and (counts > 0).all(), "a bucket is amiss"
        )
        buckets = self._buckets(lows)
        apart = (highs[:-1] < lows[1:]).all() and (buckets[1:] != buckets[:-1]).all()
        whole = (lows <= highs).all() and (buckets == self._buckets(highs)).all()
        require(apart and whole, "its buckets overlap")
        add_totals(0, sum_magnitudes(counts))
        self._filled = _Filled(lows, highs, counts)

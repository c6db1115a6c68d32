"""Quantiles, by the KLL sketch (Karnin, Lang and Liberty).

The levels of a KLL sketch. They have the sizes of Apache DataSketches, and so its error.
"""

import math
import struct
from collections.abc import Iterable
from itertools import pairwise, zip_longest
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import mmh3
import numpy as np

from beam_sketch.core._errors import InputError, ParameterError, WeightOverflowError
from beam_sketch.core._exports import public
from beam_sketch.core._format import read_array, require
from beam_sketch.core._kernel import Array
from beam_sketch.core._keys import Column
from beam_sketch.core._parameters import check_integer, check_not_both, check_seed, check_share
from beam_sketch.core._sketch import Sketch, format_brief
from beam_sketch.core._weights import Number
from beam_sketch.sketches.distributions._histogram import Buckets, edges_of
from beam_sketch.sketches.distributions._ranks import (
    allowing_for_rounding,
    depths_of,
    parse_rank,
    places_of,
    weighty_numbers,
)
from beam_sketch.sketches.interchange import _kll
from beam_sketch.sketches.interchange._bytes import get_only_value
from beam_sketch.sketches.interchange._kll import MAX_LEVELS, compute_level_widths
from beam_sketch.sketches.shared._answers import Estimate, make_exact_estimate
from beam_sketch.sketches.shared._inputs import check_interval

# Fractional weights are counted in units, of which one update has about 2 to this power.
_UNIT_BITS = 40
# With so many levels above it, the weight of a level is lost in the rounding of a float.
_FLOAT_LEVELS = 48
_NONE = np.empty(0)


def _coin(seed: int, level: int, total: int, items: Array) -> int:
    """Drawn from the contents too, so that the parts of one job do not all err the same way."""
    contents = int(items.view(np.uint64).sum())
    return mmh3.hash(struct.pack("<4Q", seed, level, total, contents)) & 1


class Compactors(NamedTuple):
    """Level j holds `sizes[j]` ascending items, each of 2**j units. Never changed in place."""

    sizes: Array
    items: Array
    extremes: Array
    # With fractional weights, a unit weighs 2 to this power. Otherwise it weighs one.
    shift: int | None = None

    @classmethod
    def empty(cls) -> "Compactors":
        return cls(np.zeros(1, np.int64), _NONE, _NONE)

    @classmethod
    def of(cls, values: Array, weights: Array | None, k: int, seed: int) -> "Compactors":
        """Of some numbers, as if each were written out as often as it weighs.

        Each level is compacted only once, which errs less. What is left of the sorted numbers is
        then always evenly spaced, so only its start and its step are followed.
        """
        ends, shift, total = None, None, len(values)
        if weights is None:
            values = np.sort(values) + 0.0
        else:
            order = np.argsort(values)
            values, (ends, shift) = values[order] + 0.0, _in_units(weights[order])
            total = int(ends[-1])
        start, count, places = 0, total, list[Array]()
        while count > k:
            step, odd = 1 << len(places), count % 2
            places.append(np.arange(start, start + odd))
            start += (odd + _coin(seed, len(places), total, values[:: len(values) // k + 1])) * step
            count //= 2
        places.append(start + (np.arange(count) << len(places)))
        kept = np.concatenate(places)
        items = values[kept if ends is None else np.searchsorted(ends, kept, "right")]
        return cls(np.array(list(map(len, places))), items, values[[0, -1]], shift)

    @classmethod
    def checked(cls, state: dict[str, Any], k: int) -> "Compactors":
        sizes, shift = read_array(state["sizes"], np.int64, None), state.get("shift")
        require(0 < len(sizes) <= MAX_LEVELS and sizes.min() >= 0, "its levels are impossible")
        size = sum(sizes.tolist())
        require(size <= sum(compute_level_widths(k, len(sizes))), "its levels are overfull")
        require(len(sizes) == 1 or sizes[-1], "its top level is empty")
        require(shift is None or (type(shift) is int and -1200 < shift < 960), "its unit is amiss")
        items = read_array(state["items"], np.float64, size)
        extremes = read_array(state["extremes"], np.float64, 2 if size else 0)
        held = cls(sizes, items, extremes, shift)
        require(held.units < 2**MAX_LEVELS, "its count overflows")
        if size:
            within = extremes[0] <= items.min() and items.max() <= extremes[1]
            require(np.isfinite(extremes).all() and within, "an item is out of range")
        require(all((own[1:] >= own[:-1]).all() for own in held.levels()), "a level is unsorted")
        return held

    @property
    def units(self) -> int:
        return sum(size << level for level, size in enumerate(self.sizes.tolist()))

    def weight_of(self, units: Any) -> Any:
        return units if self.shift is None else np.ldexp(np.float64(units), self.shift)

    def levels(self, shift: int = 0) -> list[Array]:
        """For a unit of 2 to this power. Levels that are lighter than that are left out."""
        levels = [self.items[a:b] for a, b in pairwise([0, *np.cumsum(self.sizes).tolist()])]
        lift = (self.shift or 0) - shift
        return [_NONE] * lift + levels if lift >= 0 else levels[-lift:]

    def plus(self, other: "Compactors", k: int, seed: int) -> "Compactors":
        sides = [side for side in (self, other) if len(side.items)]
        if not sides:
            return self
        shift = None
        if any(side.shift is not None for side in sides):
            top = max((side.shift or 0) + len(side.sizes) for side in sides)
            shift = max(min(side.shift or 0 for side in sides), top - _FLOAT_LEVELS - 4)
        columns = zip_longest(*(side.levels(shift or 0) for side in sides), fillvalue=_NONE)
        levels = list(map(_together, columns))
        total = sum(len(items) << level for level, items in enumerate(levels))
        if total >= 2**MAX_LEVELS and shift is None:
            raise _too_heavy(total)
        _compact(levels, k, seed, total % 2**64)
        if shift is not None and (light := len(levels) - _FLOAT_LEVELS + 4) > 0:
            levels, shift = levels[light:], shift + light
            _compact(levels, k, seed, total % 2**64)
        ends = np.concatenate([side.extremes for side in sides])
        extremes = np.array([ends.min(), ends.max()])
        return Compactors(np.array(list(map(len, levels))), np.concatenate(levels), extremes, shift)

    def ranked(self) -> tuple[Array, Array]:
        """The items in order, and how many units lie before each and after the last."""
        order = np.argsort(self.items, kind="stable")
        weights = np.repeat(1 << np.arange(len(self.sizes)), self.sizes)[order]
        return self.items[order], np.append(0, np.cumsum(weights))


def _together(runs: tuple[Array, ...]) -> Array:
    filled = [run for run in runs if len(run)]
    return filled[0] if len(filled) == 1 else np.sort(np.concatenate(runs))


def _compact(levels: list[Array], k: int, seed: int, total: int) -> None:
    """While there are too many items, every other one of the lowest full level moves up."""
    while sum(map(len, levels)) > sum(room := compute_level_widths(k, len(levels))):
        level = next(at for at, items in enumerate(levels) if len(items) >= room[at])
        if level + 1 == len(levels):
            levels.append(_NONE)
        items, odd = levels[level], len(levels[level]) % 2
        risen = items[odd + _coin(seed, level, total, items) :: 2]
        levels[level : level + 2] = items[:odd], _together((levels[level + 1], risen))


def _in_units(weights: Array) -> tuple[Array, int | None]:
    """The running sums of the weights in whole units, and the shift of those."""
    total = float(weights.sum(dtype=np.float64))
    if weights.dtype.kind == "i" or (total < 2**53 and (weights == np.floor(weights)).all()):
        if total >= 2**MAX_LEVELS - 2**20:
            raise _too_heavy(total)
        return np.cumsum(weights.astype(np.int64)), None
    if total > 1e270:
        raise WeightOverflowError("the weights add up to more than 1e270 (overflow)")
    shift = math.frexp(total)[1] - _UNIT_BITS
    return np.rint(np.cumsum(np.ldexp(weights, -shift))).astype(np.int64), shift


def _too_heavy(total: float) -> WeightOverflowError:
    return WeightOverflowError(
        f"whole weights add up to {total:.3g}, which overflows 2**{MAX_LEVELS}; scale them down"
    )


if TYPE_CHECKING:
    from beam_sketch.sketches.distributions._relative import RelativeQuantiles

_LEAST_K, _MOST_K = 8, 65_535


def _rank_error(k: int) -> float:
    """The 99% bound that DataSketches measured for the share of any range, and so any rank."""
    return float(2.446 / k**0.9433)


@public()
class Quantiles(Sketch, kind="quantiles"):
    """Estimates the median, other quantiles and the counts of ranges, for numbers of any size.

    The error is in the rank, which is a number's place in sorted order. With probability 99% a rank
    is off by at most `epsilon * total`, where `epsilon` is about `2.4 / k**0.94`. By default that
    is 0.86%, so the median given lies between the true 49.14th and 50.86th percentiles. That says
    little of p99.9: for tails there is `RelativeQuantiles`.

    This is the KLL sketch (Karnin, Lang and Liberty), as Apache DataSketches sizes it. It holds
    numbers as floats. The same seed, updates and merges give the same answer.

    Args:
      k: The sketch is exact up to a total of this many, and takes about `24 * k` bytes; 400 by
        default.
      epsilon: In place of k: the error allowed in a rank, as a share of the total.
      seed: Fixes which numbers are kept. Sketches with different seeds merge.

    >>> Quantiles().update(range(1, 102)).quantile(0.5)  # The truth is 51.
    Estimate(51.0, lower=51.0, upper=51.0)
    """

    def __init__(
        self, k: int | None = None, *, epsilon: float | None = None, seed: int = 0
    ) -> None:
        check_not_both(k=k, epsilon=epsilon)
        if epsilon is not None:
            wanted = check_share("epsilon", epsilon)
            k = next((n for n in range(_LEAST_K, _MOST_K + 1) if _rank_error(n) <= wanted), None)
            if k is None:
                raise ParameterError(f"epsilon must be at least {_rank_error(_MOST_K):.2g}")
        self._k, self._seed = (
            check_integer("k", 400 if k is None else k, _LEAST_K, _MOST_K),
            check_seed(seed),
        )
        self._held = Compactors.empty()
        # Once it holds a sketch of DataSketches: the least k of all that were compacted.
        self._least_k: int | None = None

    @property
    def parameters(self) -> dict[str, Any]:
        return {"k": self._k} | ({"seed": self._seed} if self._seed else {})

    @property
    def max_bytes(self) -> int:
        return 24 * self._k + 2048

    @property
    def total(self) -> Number:
        """How many numbers there were, or the sum of their weights."""
        return self._weight(self._held.units)

    @property
    def max_error(self) -> Number:
        """How far off a rank or the count of a range can be, with probability 99%."""
        return self._weight(self._error())

    def update(self, items: Column, weights: Column | None = None) -> Self:
        """Add a column of numbers, leaving out missing ones, and return this sketch.

        Args:
          items: A list, or a NumPy, pandas or Arrow column.
          weights: How much each number counts. Without them each counts once.
        """
        values, counts = weighty_numbers(items, weights)
        if len(values):
            own = Compactors.of(values, counts, self._k, self._seed)
            self._held = self._held.plus(own, self._k, self._seed)
        return self

    def quantile(self, rank: float | str) -> Estimate:
        """The least number that a given share of the numbers do not exceed, with bounds at 99%.

        Args:
          rank: That share: 0.5 or "p50" for the median. 0 and 1 give the minimum and maximum, as
            floats.
        """
        return self._quantiles([rank])[0]

    def to_datasketches(self) -> bytes:
        """A KLL sketch of doubles, of Apache DataSketches. The weights must have been whole."""
        sizes, items, extremes, shift = self._held
        if shift is not None:
            raise InputError("the KLL sketch of DataSketches takes only whole weights")
        if len(sizes) == 1:
            return get_only_value(
                _kll.write_single_level(np.array([0, len(items)]), items, self._k)
            )
        least_k = self._least_k or self._k
        return _kll.write_levels(_kll.KllContents(self._k, least_k, sizes, items, extremes))

    def _weight(self, units: int) -> Number:
        return units if self._held.shift is None else float(self._held.weight_of(units))

    def _error(self) -> int:
        """In units."""
        if len(self._held.sizes) == 1:
            return 0
        return math.ceil(_rank_error(self._least_k or self._k) * self._held.units)

    def _quantiles(self, ranks: Iterable[float | str]) -> list[Estimate]:
        wanted = np.array(list(map(parse_rank, ranks)))
        if not self._held.units:
            raise InputError("there is no quantile of no numbers")
        places = places_of(wanted, self._held.units) + self._error() * np.array([[0], [-1], [1]])
        found = self._at(places)
        found[:, wanted == 0], found[:, wanted == 1] = self._held.extremes
        return [allowing_for_rounding(*own) for own in found.T.tolist()]

    def count(self, low: float | None = None, high: float | None = None) -> Estimate:
        """How many numbers lie in a range, with bounds that hold at 99%.

        Args:
          low: The start of the range, which is included. None is no limit.
          high: The end of the range, which is not included. None is no limit.
        """
        start, end = check_interval(low, high)
        items, before = self._held.ranked()
        found = self._weight(int(np.diff(before[np.searchsorted(items, [start, end])])[0]))
        least, most = self._held.extremes if self.total else (0, 0)
        if start > most or end <= least or start == end or (start <= least and end > most):
            return make_exact_estimate(found)
        error = self.max_error
        return Estimate(found, max(found - error, 0), min(found + error, self.total))

    def equi_depth(self, buckets: int = 10) -> Buckets:
        """A histogram whose buckets hold about equally many numbers.

        Args:
          buckets: How many to make. Equal numbers share a bucket, so there may be fewer.
        """
        units = self._held.units
        depths = depths_of(units, check_integer("buckets", buckets, most=2**20))
        return self._buckets(self._at(depths + 1) if units else np.empty(0))

    def equi_width(self, buckets: int = 10) -> Buckets:
        """A histogram whose buckets are equally wide, from the least number to the greatest.

        Args:
          buckets: How many to make.
        """
        numbers = np.arange(check_integer("buckets", buckets, most=2**20))
        steps = numbers / buckets
        if not self.total:
            return self._buckets(steps[:0])
        least, most = self._held.extremes
        if max(abs(least), abs(most)) < 2**53:
            starts = edges_of(numbers, least, most, buckets)
        else:  # Their difference may overflow.
            starts = least * (1 - steps) + most * steps
        return self._buckets(np.clip(starts, least, most))

    def _describe_contents(self) -> str:
        median = f"; median {format_brief(float(self.quantile(0.5)))}" if self.total else ""
        return f"total {format_brief(self.total)}{median}"

    def _buckets(self, starts: Array) -> Buckets:
        edges = np.append(np.unique(starts), np.nextafter(self._held.extremes[1:], np.inf))
        items, before = self._held.ranked()
        counts = self._held.weight_of(np.diff(before[np.searchsorted(items, edges)]))
        return Buckets(edges, counts, self.max_error)

    def _at(self, places: Array) -> Array:
        """The numbers at these places in sorted order, in units from 1."""
        items, before = self._held.ranked()
        found = items[np.searchsorted(before[1:], places).clip(max=len(items) - 1)]
        least, most = self._held.extremes
        found[places >= before[-1]], found[places <= 1] = most, least
        return np.asarray(found)

    def _can_merge_across(self, other: Self) -> bool:
        return self._k == other._k or bool(self._least_k or other._least_k)

    def _merge(self, other: Self) -> None:
        self._held = self._held.plus(other._held, self._k, self._seed)
        if self._least_k or other._least_k:
            theirs = (other._least_k or other._k) if other._error() else self._k
            self._least_k = min(self._least_k or self._k, theirs)

    def _dump_state(self) -> dict[str, Any]:
        state = self._held._asdict() | {"least_k": self._least_k}
        return {name: value for name, value in state.items() if value is not None}

    def _load_state(self, state: dict[str, Any]) -> None:
        self._held, least_k = Compactors.checked(state, self._k), state.get("least_k")
        possible = least_k is None or (type(least_k) is int and _LEAST_K <= least_k <= self._k)
        require(possible, "its least k is impossible")
        self._least_k = least_k


def estimate_quantiles(
    sketch: "Quantiles | RelativeQuantiles", ranks: Iterable[float | str]
) -> list[Estimate]:
    return sketch._quantiles(ranks)


def read_quantiles(data: bytes, item_type: str | None) -> Quantiles:
    found = _kll.read(data, item_type)
    sketch = Quantiles(found.k)
    sketch._load_state(found._asdict())
    return sketch

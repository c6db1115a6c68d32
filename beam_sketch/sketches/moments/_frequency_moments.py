"""Frequency moments and entropy by Recursive Sum.

The heavy keys of each level of Recursive Sum, and sums over all keys from them.

Each level is a Misra-Gries summary of its keys. Levels end with the first that is exact, since the
later ones can be picked out of it. A level never depends on which of its keys reach the next, so
the sum is unbiased however rough the counts of the earlier levels are: those only add variance.

Moments and entropy of a stream, from those of a sample that kept each row with one chance.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from beam_sketch.core._errors import InputError, ParameterError
from beam_sketch.core._exports import public
from beam_sketch.core._format import read_array, read_hashes, read_total, require
from beam_sketch.core._kernel import Array
from beam_sketch.core._keys import Column, Keys
from beam_sketch.core._lookup import factorize, find_hashes, gather, sum_by_code
from beam_sketch.core._parameters import check_fits, check_integer
from beam_sketch.core._sketch import Sketch, format_brief, read_inner_sketch
from beam_sketch.core._weights import (
    UNIT_WEIGHTS,
    Number,
    WeightedRows,
    add_totals,
    choose_counter_type,
    read_weighted_rows,
)
from beam_sketch.sketches.linear._signed import AMS
from beam_sketch.sketches.shared._answers import DEVIATIONS, Estimate, make_exact_estimate
from beam_sketch.sketches.shared._counting import estimate_recursive_sum, find_levels
from beam_sketch.sketches.shared._drawing import (
    RandomStream,
    check_sample_rate,
    describe_sparseness,
    thin_rows,
)
from beam_sketch.sketches.shared._inputs import check_number

_LEVELS = 64
# So many keys of one size all miss the next level less than once in a hundred times.
_UNLUCKY_KEYS = 7

Function = Callable[[Array], Array]


class Level(NamedTuple):
    """Counts lie from `lower` to `lower + unseen`, and up to `error` for a key that is absent."""

    hashes: Array
    lower: Array
    unseen: Array
    error: Number

    @classmethod
    def exact(cls, hashes: Array, weights: Array) -> "Level":
        codes, firsts = factorize(hashes)
        counts = sum_by_code(codes, weights, len(firsts))
        return cls(hashes[firsts], counts, np.zeros_like(counts), 0).take(counts > 0)

    def take(self, keys: Array) -> "Level":
        return Level(self.hashes[keys], self.lower[keys], self.unseen[keys], self.error)

    def plus(self, other: "Level", capacity: int, dtype: Any) -> "Level":
        """Both streams in at most `capacity` keys, by ascending hash."""
        if not (len(self.hashes) or self.error):
            lower, unseen = (part.astype(dtype, copy=False) for part in other[1:3])
            return Level(other.hashes, lower, unseen, other.error).pruned(capacity)
        found = find_hashes(self.hashes, other.hashes)
        shared, new = found[found >= 0], found < 0
        lower = np.concatenate([self.lower, other.lower[new]], dtype=dtype)
        unseen = np.concatenate([self.unseen + other.error, other.unseen[new] + self.error])
        unseen = unseen.astype(dtype, copy=False)
        lower[shared] += other.lower[~new]
        unseen[shared] = self.unseen[shared] + other.unseen[~new]
        hashes, error = np.concatenate([self.hashes, other.hashes[new]]), self.error + other.error
        return Level(hashes, lower, unseen, error).pruned(capacity)

    def pruned(self, capacity: int) -> "Level":
        if len(self.hashes) <= capacity:
            return self.take(np.argsort(self.hashes))
        upper = self.lower + self.unseen
        # Most keys of a long stream share the least count, and sorting those would be wasted.
        cut = upper.min()
        if len(above := upper[upper > cut]) > capacity:
            cut = np.sort(above)[-capacity - 1]
        kept = np.flatnonzero(upper > cut)
        level = self.take(kept[np.argsort(self.hashes[kept])])
        return level._replace(error=max(self.error, cut.item()))


def _every_level(levels: Sequence[Level], seed: int) -> Iterator[Level]:
    yield from levels
    last = levels[-1]
    reach = find_levels(last.hashes, seed, _LEVELS)
    for number in range(len(levels), _LEVELS):
        kept = np.flatnonzero(reach >= number)
        last, reach = last.take(kept), reach[kept]
        yield last


def joined(
    ours: Sequence[Level], theirs: Sequence[Level], capacity: int, seed: int, dtype: Any
) -> list[Level]:
    levels = []
    for first, second in zip(_every_level(ours, seed), _every_level(theirs, seed), strict=True):
        levels.append(first.plus(second, capacity, dtype))
        if not levels[-1].error:
            break
    return levels


def restored(stored: Any, capacity: int, dtype: Any) -> list[Level]:
    require(isinstance(stored, list) and 0 < len(stored) <= _LEVELS, "its levels are missing")
    levels = []
    for hashes, lower, unseen, error in stored:
        size = len(read_hashes(hashes))
        lower, unseen = read_array(lower, dtype, size), read_array(unseen, dtype, size)
        require(size <= capacity, "a level holds more keys than its capacity")
        require(np.isfinite(lower).all() and (lower > 0).all(), "a count is not positive")
        require(((unseen >= 0) & (unseen <= read_total(error))).all(), "a bound is impossible")
        levels.append(Level(hashes, lower, unseen, error))
    require(all(level.error for level in levels[:-1]) and not levels[-1].error, "a level is lost")
    return levels


def sum_over_keys(levels: Sequence[Level], seed: int, function: Function) -> Estimate:
    """The sum of `function` of each key's count, with bounds that hold at about 99%."""
    weights = [function(level.lower.astype(float)) for level in levels]
    survives = [find_levels(level.hashes, seed, _LEVELS) > j for j, level in enumerate(levels)]
    survives[-1][:] = False
    total = estimate_recursive_sum(list(zip(weights, survives, strict=True)))
    if len(levels) == 1:
        return Estimate(total, total, total)

    # The sum has one term a key, each unbiased for that key's weight. Recursive Sum of the squared
    # weights is unbiased for its square, so the difference of squares estimates the variance.
    unit = max(float(np.abs(weight).max(initial=0)) for weight in weights) or 1.0
    factors = np.concatenate([np.where(s, -1.0, 1.0) * 2.0**j for j, s in enumerate(survives)])
    scaled = np.concatenate(weights) / unit
    codes, firsts = factorize(np.concatenate([level.hashes for level in levels]))
    terms, squares = (sum_by_code(codes, factors * scaled**n, len(firsts)) for n in (1, 2))
    spread = DEVIATIONS * unit * float(np.sqrt(np.maximum(terms**2 - squares, 0).sum()))
    hidden = max(2.0**j * _hidden(levels, j, function) for j in range(len(levels) - 1))
    falls = bool((scaled < 0).any())
    return Estimate(total, total - spread - falls * hidden, total + spread + hidden)


def _hidden(levels: Sequence[Level], number: int, function: Function) -> float:
    """The weight that keys undercounted in this level may hide, leaving no trace in the next."""
    level, following = levels[number], levels[number + 1]
    lower = level.lower.astype(float)
    gaps = np.abs(function(lower + level.unseen) - function(lower))
    gaps[gather(following.unseen, find_hashes(following.hashes, level.hashes), 1) == 0] = 0
    absent = float(np.abs(function(np.array([float(level.error)])))[0])
    return float(np.sort(np.append(gaps, [absent] * _UNLUCKY_KEYS))[-_UNLUCKY_KEYS:].sum())


# Sums a function of each key's count in the sample.
Summer = Callable[[Function], Estimate]

# ln(2 / 1%)
_SURPRISE = math.log(200)
# Chernoff's standard errors for 99%. The normal 2.6 misses too often, as powers are skewed.
_DEVIATIONS = math.sqrt(2 * _SURPRISE)


def expected_range(seen: Array, largest: Array | float) -> tuple[Array, Array]:
    """Chernoff's 99% bounds on the mean of a sum of independent terms from 0 to `largest`."""
    terms, third = seen / np.where(largest, largest, 1), 2 * _SURPRISE / 3
    lower = terms + third - np.sqrt(third**2 + 2 * _SURPRISE * terms)
    upper = terms + _SURPRISE + np.sqrt(_SURPRISE**2 + 2 * _SURPRISE * terms)
    return np.maximum(lower, 0) * largest, upper * largest


def _unbiased_power(counts: Array, power: int, rate: float) -> Array:
    """A power is a sum of falling factorials, and sampling scales the j-th by exactly rate**j."""
    stirling = [1]
    for _ in range(power):
        padded = [0, *stirling, 0]
        stirling = [padded[j] + j * padded[j + 1] for j in range(len(stirling) + 1)]
    total, falling = np.zeros_like(counts), np.ones_like(counts)
    for j in range(1, power + 1):
        falling = falling * np.maximum(counts - (j - 1), 0) / rate
        total += float(stirling[j]) * falling
    return total


def moment(summed: Summer, rows: float, power: float, rate: float) -> Estimate:
    """The thesis scales the sample's moment by rate**-power; this also takes out the bias."""
    least, most = (float(end[0]) / rate for end in expected_range(np.array([rows]), 1))
    if power == 1:
        return Estimate(rows / rate, max(least, rows), most)
    below = above = 0.0
    if power.is_integer():
        found = summed(lambda counts: _unbiased_power(counts, int(power), rate))
    else:
        # The second-order term is taken out, and allowed for once more in the bounds.
        bend = power * (power - 1) / 2 * (1 - rate)
        found = summed(lambda c: (c / rate) ** power * np.maximum(1 - bend / c, 0))
        below = above = abs(bend) * summed(lambda c: (c / rate) ** power / c).upper
        # A key seen once may be far lighter than 1 / rate, and stands for others never seen.
        once = max(summed(lambda counts: 1.0 * (counts == 1)).upper, 0)
        below += once * rate**-power if power > 1 else 0
        # Below the first power those are most of the sum, so chance in their number counts too.
        above += (once if power > 1 else float(expected_range(np.array([once]), 1)[1][0])) / rate
    slopes = summed(lambda counts: (counts / rate) ** (2 * power - 1)).upper
    spread = _DEVIATIONS * power * math.sqrt(max(slopes, 0) * (1 - rate) / rate)
    # One key this heavy escapes the sample once in two hundred times.
    escaped = (_SURPRISE / -math.log1p(-rate)) ** power
    lower = max(found.lower - below - spread, max(least, rows) if power > 1 else 0)
    if power > 1 and found.upper > 0:
        # The counts err evenly, so their powers err further upward.
        spread = found.upper * ((1 + spread / found.upper / power) ** power - 1)
    upper = found.upper + above + spread + escaped
    return Estimate(found, lower, max(upper, lower) if power > 1 else min(upper, most))


def entropy(summed: Summer, seen: Estimate, rows: float, rate: float) -> Estimate:
    """From the sample's own entropy, which is too low by about keys / (2 * rows)."""
    bias = (1 - rate) * max(summed(np.ones_like) - 1, 0) / (2 * rows)
    once = max(summed(lambda counts: 1.0 * (counts == 1)).upper, 0) + _SURPRISE
    surprise = summed(lambda counts: counts / rows * np.log(counts / rows) ** 2).upper
    spread = _DEVIATIONS * math.sqrt(max(surprise, 0) * (1 - rate) / rows)
    unseen = once / rows * math.log(max(rows, 2) / rate if once > rows else 1 / rate)
    return Estimate(
        seen + bias, max(seen.lower - spread, 0), seen.upper + 2 * bias + unseen + spread
    )


@public()
class FrequencyMoments(Sketch, kind="frequency_moments"):
    """Estimates the sum of the keys' counts raised to any power, and the entropy of the keys.

    Up to `capacity` distinct keys it is exact. Beyond that the bounds hold with probability about
    99%. They are estimated from the data: about `2 / sqrt(capacity)` of the answer to either side
    where the counts are even, and less where a few keys dominate. Above the second power no small
    sketch suits every stream, and on one with very many light keys the upper bound is far out.

    The method is Recursive Sum, from chapter 4 of Vorsanger, *Streaming Algorithms for High
    Throughput Massive Datasets* (2017). Each level holds a random half of the keys of the level
    before, and counts its heavy ones. The order of merges can change the estimate, but does not
    bias it. The bounds come from its estimated variance, and are widened by what keys too light for
    the counters could add. Memory is `112 * capacity` bytes, and `24 * capacity` more each time
    that the number of keys doubles.

    From a sample of the rows, it answers for the whole stream. Whole powers are then estimated
    without bias, by falling factorials; other powers and the entropy have the leading term of their
    bias removed. `warning` says if the sample is too thin.

    Args:
      capacity: How many keys each level counts; at least 32.
      sample_rate: Keep each row with this probability. Below 1, rows cannot have weights.
      presampled: The rows were already sampled at `sample_rate`, each on its own, so keep them all.
      seed: Picks the hash functions and the sample. Only sketches with the same seed merge.

    >>> moment = FrequencyMoments(capacity=256).update(list(range(5000)) * 2).moment(1.5)
    >>> round(moment), round(moment.lower), round(moment.upper)  # The truth is 14,142.
    (14142, 12395, 14142)
    """

    def __init__(
        self,
        capacity: int = 4096,
        *,
        sample_rate: float = 1.0,
        presampled: bool = False,
        seed: int = 0,
    ) -> None:
        self._capacity = check_integer("capacity", capacity, 32, 2**26)
        self._rate, self._presampled = check_sample_rate(sample_rate, presampled)
        self._stream = RandomStream(seed)
        check_fits(self.max_bytes, f"capacity {capacity}")
        self._total: Number = 0
        none = np.empty(0, np.int64)
        self._levels: tuple[Level, ...] = (Level(none.view(np.uint64), none, none, 0),)
        # Counters cannot find a key that is heavy in F2 alone, so F2 also has a sketch of its own.
        # It starts when level 0 stops being exact.
        self._squares: AMS | None = None

    @property
    def parameters(self) -> dict[str, Any]:
        return {
            "capacity": self._capacity,
            "sample_rate": self._rate,
            "presampled": self._presampled,
            "seed": self._stream.seed,
        }

    @property
    def max_bytes(self) -> int:
        return (24 * 20 + 112) * self._capacity

    @property
    def warning(self) -> str | None:
        """A message if the sample has too few rows for its number of keys, and otherwise None."""
        if self._rate == 1:
            return None
        return describe_sparseness(self._total, self._sum(np.ones_like), self._rate)

    def update(self, items: Column, weights: Column | None = None) -> Self:
        return self._add(read_weighted_rows(items, weights))

    def moment(self, power: float) -> Estimate:
        """The sum over all keys of `count**power`, with bounds that hold at about 99%.

        Args:
          power: Above 0 and at most 64. 1 gives the total, and 2 the size of a self-join.
        """
        power = check_number("power", power)
        if not 0 < power <= 64:
            raise ParameterError(f"power must be above 0 and at most 64, not {power:g}")
        try:
            with np.errstate(over="raise", invalid="raise"):
                if self._rate < 1:
                    return moment(self._sum, self._total, power, self._rate)
                return self._moment(power)
        except (FloatingPointError, OverflowError):
            raise ParameterError(f"the moment of power {power:g} overflows a float") from None

    def entropy(self) -> Estimate:
        """The Shannon entropy of the keys in nats, with bounds that hold at about 99%."""
        total, counts = float(self._total), self._levels[-1].lower
        if not total:
            return make_exact_estimate(0)
        if len(self._levels) == 1:
            found = make_exact_estimate(float(counts / total @ np.log(total / counts)))
        else:
            # The shares add up to one, so any base is right. A typical count leaves least to sum.
            base = float(np.median(counts)) if len(counts) else float(self._levels[-2].error)
            rest, most = self._sum(lambda c: c / total * np.log(c / base)), math.log(total / base)
            found = Estimate(most - rest, max(most - rest.upper, 0), max(most - rest.lower, 0))
        if self._rate < 1:
            return entropy(self._sum, found, total, self._rate)
        return found

    def _sum(self, function: Function) -> Estimate:
        return sum_over_keys(self._levels, self._stream.seed, function)

    def _moment(self, power: float) -> Estimate:
        if power == 1:
            return make_exact_estimate(self._total)
        found = self._sum(lambda counts: counts**power)
        if self._squares is None:
            return found
        # What level 0 knows for certain, and what F1 and F2 imply by Hölder's inequality.
        first, total, squares = self._levels[0], float(self._total), self._squares.f2()
        lower = first.lower.astype(float)
        least, most = float((lower**power).sum()), math.inf
        if power > 1:
            rest = max(total - float(lower.sum()), 0) * float(first.error) ** (power - 1)
            most = float(((lower + first.unseen) ** power).sum()) + rest
        if power > 2:
            least = max(least, total * (squares.lower / total) ** (power - 1))
            most = min(most, squares.upper ** (power / 2))
        elif power > 1:
            most = min(most, total * (squares.upper / total) ** (power - 1))
        if power == 2 and squares.upper - squares.lower < found.upper - found.lower:
            found = squares
        return Estimate(found, *np.clip([found.lower, found.upper], least, max(most, least)))

    def _describe_contents(self) -> str:
        return f"total {format_brief(float(self.moment(1)))}; entropy {self.entropy():.3g}"

    def _update_with_ids(self, keys: Keys, weights: Array | None, ids: Array) -> Self:
        return self._add(read_weighted_rows(keys, weights), ids)

    def _add(self, rows: WeightedRows, ids: Array | None = None) -> Self:
        stream, hashes, size = self._stream, rows.keys.hashes, rows.total
        if self._rate < 1 and (rows.weights != 1).any():
            raise InputError("moments of sampled rows cannot have weights; leave out one of them")
        if self._rate < 1 and not self._presampled:
            stream, kept = thin_rows(rows, self._rate, stream, ids)
            hashes, size = hashes[kept], len(kept)
        self._absorb(
            [Level.exact(hashes, UNIT_WEIGHTS if self._rate < 1 else rows.weights)], None, size
        )
        self._stream = stream
        return self

    def _add_counted(self, hashes: Array, counts: Array) -> None:
        """Distinct keys with positive whole counts, where no rows are sampled."""
        self._absorb([Level(hashes, counts, np.zeros_like(counts), 0)], None, int(counts.sum()))

    def _absorb(self, levels: list[Level], squares: AMS | None, size: Number) -> None:
        total = add_totals(self._total, size)
        merged = joined(
            self._levels, levels, self._capacity, self._stream.seed, choose_counter_type(total)
        )
        if len(merged) > 1 and self._rate == 1:
            if self._squares is None:
                self._squares = self._new_squares()
                self._squares._add(*self._levels[0][:2], self._total, 0)
            if squares is None:
                self._squares._add(*levels[0][:2], size, 0)
            else:
                self._squares.merge(squares)
        self._levels, self._total = tuple(merged), total

    def _new_squares(self) -> AMS:
        return AMS(2 * self._capacity, 7, seed=self._stream.seed)

    def _merge(self, other: Self) -> None:
        self._absorb(list(other._levels), other._squares, other._total)
        self._stream = self._stream.merge(other._stream)

    def _dump_state(self) -> dict[str, Any]:
        return {
            "total": self._total,
            "stream": self._stream.word,
            "levels": self._levels,
            "squares": self._squares,
        }

    def _load_state(self, state: dict[str, Any]) -> None:
        self._total = read_total(state["total"])
        self._stream = self._stream.restore(state["stream"])
        levels = restored(state["levels"], self._capacity, choose_counter_type(self._total))
        self._levels = tuple(levels)
        require(self._total or not (levels[0].error or levels[0].hashes.size), "its total is lost")
        if len(levels) > 1 and self._rate == 1:
            self._squares = read_inner_sketch(state["squares"], self._new_squares())

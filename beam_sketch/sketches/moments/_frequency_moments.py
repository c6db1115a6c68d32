"""`FrequencyMoments`: sums of any power of the keys' counts, and entropy, by Recursive Sum.

The *moment* of a power is the sum of `count**power` over all keys, and *F2* is that of power 2. A
key's *term* is what it adds to such a sum.

Level 0 has all keys, and each further *level* a random half of the keys of the one before. A level
counts its heavy keys in a Misra-Gries summary, which keeps a fixed number of counters and drops the
lightest. The levels end with the first that is exact, since the later ones can be picked out of it.

*Recursive Sum* works back from that last level. It doubles the sum of the next level, then adds the
term of each key that this level holds, less twice the term if the key is in the next level too. A
level never depends on which of its keys reach the next, so the sum is unbiased however rough the
counts of the earlier levels are: those only add variance.

    sum[j] = 2 * sum[j + 1] + (terms held on level j) - 2 * (those of them that reach level j + 1)

The last part of this module corrects the answers where only a sample of the rows was sketched.
There, `rate` is the chance that a row was kept, and a *singleton* is a key that the sample has
once.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import DTypeLike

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

_MAX_LEVELS = 64
# Each key reaches the next level with a chance of 1/2, so this many all miss it less than once in a
# hundred times. The bounds allow for so many keys that left no trace there.
_UNLUCKY_KEYS = 7
# ln(2 / 1%), the exponent in a Chernoff bound that fails once in a hundred times.
_LOG_ODDS = math.log(200)
# Chernoff's standard errors for 99%. The normal 2.6 misses too often, as powers are skewed.
_CHERNOFF_DEVIATIONS = math.sqrt(2 * _LOG_ODDS)

# Maps the keys' counts to their terms in a sum.
_TermFunction = Callable[[Array], Array]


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
        # It holds the seed, and draws the random words that decide which rows are sampled.
        self._stream = RandomStream(seed)
        check_fits(self.max_bytes, f"capacity {capacity}")
        self._total: Number = 0  # Of the sampled rows only.
        no_keys = _Level.from_counts(np.empty(0, np.uint64), np.empty(0, np.int64))
        self._levels: tuple[_Level, ...] = (no_keys,)
        # Counters cannot find a key that is heavy in F2 alone, so F2 also has a sketch of its own.
        # It starts when level 0 stops being exact, and never if rows are sampled.
        self._f2_sketch: AMS | None = None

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
        # This allows for 20 levels, in which a key has a hash and two counts of 8 bytes. The sketch
        # of F2 has 7 rows of `2 * capacity` counters, which is 112 bytes for each unit of capacity.
        return (24 * 20 + 112) * self._capacity

    @property
    def warning(self) -> str | None:
        """A message if the sample has too few rows for its number of keys, and otherwise None."""
        if self._rate == 1:
            return None
        # A term of one for each key sums to the number of distinct keys.
        return describe_sparseness(self._total, self._sum_over_keys(np.ones_like), self._rate)

    def update(self, items: Column, weights: Column | None = None) -> Self:
        return self._add_rows(read_weighted_rows(items, weights))

    def moment(self, power: float) -> Estimate:
        """Return the sum over all keys of `count**power`, with bounds that hold at about 99%.

        Args:
          power: Above 0 and at most 64. 1 gives the total, and 2 the size of a self-join.
        """
        power = check_number("power", power)
        if not 0 < power <= 64:
            raise ParameterError(f"power must be above 0 and at most 64, not {power:g}")
        try:
            with np.errstate(over="raise", invalid="raise"):
                if self._rate < 1:
                    return _scale_up_moment(self, power)
                return self._estimate_moment(power)
        except (FloatingPointError, OverflowError):
            raise ParameterError(f"the moment of power {power:g} overflows a float") from None

    def entropy(self) -> Estimate:
        """Return the Shannon entropy of the keys in nats, with bounds that hold at about 99%."""
        if not self._total:
            return make_exact_estimate(0)
        entropy = self._estimate_entropy()
        return _scale_up_entropy(self, entropy) if self._rate < 1 else entropy

    def _sum_over_keys(self, to_terms: _TermFunction) -> Estimate:
        """Estimate the sum, over all keys, of a function of the key's count."""
        return _sum_over_levels(self._levels, self._stream.seed, to_terms)

    def _estimate_entropy(self) -> Estimate:
        """Estimate the entropy of the rows that were sketched, of which there must be some."""
        total = float(self._total)
        counts = self._levels[-1].lower
        if len(self._levels) == 1:
            return make_exact_estimate(float(counts / total @ np.log(total / counts)))
        # The entropy is log(total / base) less the sum of share * log(count / base). The shares add
        # up to one, so any base is right, and a typical count leaves the least to estimate.
        # If the last level has no keys, the error of the one before stands in for a typical count.
        base = float(np.median(counts)) if len(counts) else float(self._levels[-2].error)
        leading_term = math.log(total / base)
        rest = self._sum_over_keys(lambda counts: counts / total * np.log(counts / base))
        lower = max(leading_term - rest.upper, 0)
        return Estimate(leading_term - rest, lower, max(leading_term - rest.lower, 0))

    def _estimate_moment(self, power: float) -> Estimate:
        """Estimate a moment where no rows were sampled."""
        if power == 1:
            return make_exact_estimate(self._total)
        moment = self._sum_over_keys(lambda counts: counts**power)
        if self._f2_sketch is None:
            return moment
        f2 = self._f2_sketch.f2()
        floor, ceiling = self._bound_moment(power, f2)
        # Both estimate F2, so take the one with the narrower bounds.
        if power == 2 and f2.upper - f2.lower < moment.upper - moment.lower:
            moment = f2
        lower, upper = np.clip([moment.lower, moment.upper], floor, max(ceiling, floor))
        return Estimate(moment, lower, upper)

    def _bound_moment(self, power: float, f2: Estimate) -> tuple[float, float]:
        """Return a floor and a ceiling on a moment, from level 0 and from the bounds on F2.

        The counters of level 0 give certain bounds. Hölder's inequality gives
        `total * (F2 / total)**(power - 1)`, which is a floor above power 2, and a ceiling between
        powers 1 and 2. Above power 2, `F2**(power / 2)` is a ceiling too.
        """
        level = self._levels[0]
        total = float(self._total)
        counts = level.lower.astype(float)
        floor = float((counts**power).sum())
        ceiling = math.inf
        if power > 1:
            # A key without a counter counts at most `error`, so each unit of its weight adds at
            # most `error**(power - 1)`.
            uncounted = max(total - float(counts.sum()), 0) * float(level.error) ** (power - 1)
            ceiling = float(((counts + level.unseen) ** power).sum()) + uncounted
        if power > 2:
            floor = max(floor, total * (f2.lower / total) ** (power - 1))
            ceiling = min(ceiling, f2.upper ** (power / 2))
        elif power > 1:
            ceiling = min(ceiling, total * (f2.upper / total) ** (power - 1))
        return floor, ceiling

    def _describe_contents(self) -> str:
        return f"total {format_brief(float(self.moment(1)))}; entropy {self.entropy():.3g}"

    def _update_with_ids(self, keys: Keys, weights: Array | None, ids: Array) -> Self:
        return self._add_rows(read_weighted_rows(keys, weights), ids)

    def _add_rows(self, rows: WeightedRows, ids: Array | None = None) -> Self:
        """Add rows, or a sample of them, which is drawn from their `ids` if they have any."""
        stream = self._stream
        hashes = rows.keys.hashes
        weights = rows.weights
        total = rows.total
        if self._rate < 1:
            if (weights != 1).any():
                raise InputError(
                    "moments of sampled rows cannot have weights; leave out one of them"
                )
            weights = UNIT_WEIGHTS
            if not self._presampled:
                stream, sampled_rows = thin_rows(rows, self._rate, stream, ids)
                hashes = hashes[sampled_rows]
                total = len(sampled_rows)
        self._add_levels([_Level.from_rows(hashes, weights)], f2_sketch=None, added_total=total)
        self._stream = stream
        return self

    def _add_counts(self, hashes: Array, counts: Array) -> None:
        """Add distinct keys with positive whole counts, to a sketch that samples no rows.

        `ColumnProfile` calls this, as it has counted its values already.
        """
        self._add_levels(
            [_Level.from_counts(hashes, counts)], f2_sketch=None, added_total=int(counts.sum())
        )

    def _add_levels(
        self, levels: Sequence["_Level"], f2_sketch: AMS | None, added_total: Number
    ) -> None:
        """Add another stream's levels, its sketch of F2 if it has one, and its total.

        A side without a sketch of F2 is still exact on level 0, so its counts can fill one.
        """
        total = add_totals(self._total, added_total)
        dtype = choose_counter_type(total)
        merged = _merge_levels(self._levels, levels, self._capacity, self._stream.seed, dtype)
        if len(merged) > 1 and self._rate == 1:
            if self._f2_sketch is None:
                self._f2_sketch = self._make_f2_sketch()
                self._f2_sketch._add(
                    self._levels[0].hashes, self._levels[0].lower, self._total, removed=0
                )
            if f2_sketch is None:
                self._f2_sketch._add(levels[0].hashes, levels[0].lower, added_total, removed=0)
            else:
                self._f2_sketch.merge(f2_sketch)
        self._levels = merged
        self._total = total

    def _make_f2_sketch(self) -> AMS:
        # A depth of 7 is the least that holds at 99%. The width is a tuning choice.
        return AMS(width=2 * self._capacity, depth=7, seed=self._stream.seed)

    def _merge(self, other: Self) -> None:
        self._add_levels(other._levels, other._f2_sketch, other._total)
        self._stream = self._stream.merge(other._stream)

    def _dump_state(self) -> dict[str, Any]:
        return {
            "total": self._total,
            "stream": self._stream.word,
            "levels": self._levels,
            "squares": self._f2_sketch,
        }

    def _load_state(self, state: dict[str, Any]) -> None:
        self._total = read_total(state["total"])
        self._stream = self._stream.restore(state["stream"])
        dtype = choose_counter_type(self._total)
        self._levels = _read_levels(state["levels"], self._capacity, dtype)
        require(self._total or self._levels[0].is_empty, "its total is lost")
        if len(self._levels) > 1 and self._rate == 1:
            self._f2_sketch = read_inner_sketch(state["squares"], self._make_f2_sketch())


class _Level(NamedTuple):
    """A Misra-Gries summary of the keys of one level. The order of the fields is stored."""

    hashes: Array
    # The count of a key that is held lies from `lower` to `lower + unseen`.
    lower: Array
    unseen: Array
    # The count of any other key is at most this. It is zero if the level is exact.
    error: Number

    @classmethod
    def from_counts(cls, hashes: Array, counts: Array) -> "_Level":
        return cls(hashes, counts, unseen=np.zeros_like(counts), error=0)

    @classmethod
    def from_rows(cls, hashes: Array, weights: Array) -> "_Level":
        """Count rows exactly, however many keys they have."""
        codes, first_rows = factorize(hashes)
        counts = sum_by_code(codes, weights, len(first_rows))
        return cls.from_counts(hashes[first_rows], counts).take(counts > 0)

    @property
    def is_empty(self) -> bool:
        return not (len(self.hashes) or self.error)

    def take(self, keys: Array) -> "_Level":
        """Return only some of the keys, chosen by their indices or by a mask."""
        return _Level(self.hashes[keys], self.lower[keys], self.unseen[keys], self.error)

    def merge(self, other: "_Level", dtype: DTypeLike) -> "_Level":
        """Return the keys of both levels, with counts of this type. Nothing is pruned yet."""
        if self.is_empty:
            lower = other.lower.astype(dtype, copy=False)
            return _Level(other.hashes, lower, other.unseen.astype(dtype, copy=False), other.error)
        slots = find_hashes(self.hashes, other.hashes)
        is_new = slots < 0
        shared_slots = slots[~is_new]
        hashes = np.concatenate([self.hashes, other.hashes[is_new]])
        lower = np.concatenate([self.lower, other.lower[is_new]], dtype=dtype)
        lower[shared_slots] += other.lower[~is_new]
        # A key that only one side holds may have had up to the other side's error there.
        unseen = np.concatenate([self.unseen + other.error, other.unseen[is_new] + self.error])
        unseen = unseen.astype(dtype, copy=False)
        unseen[shared_slots] = self.unseen[shared_slots] + other.unseen[~is_new]
        return _Level(hashes, lower, unseen, self.error + other.error)

    def prune(self, capacity: int) -> "_Level":
        """Keep at most `capacity` keys, with the highest upper bounds, by ascending hash."""
        if len(self.hashes) <= capacity:
            return self.take(np.argsort(self.hashes))
        upper = self.lower + self.unseen
        # Most keys of a long stream share the least count, and sorting those would be wasted.
        cut = upper.min()
        above_minimum = upper[upper > cut]
        if len(above_minimum) > capacity:
            cut = np.sort(above_minimum)[-capacity - 1]
        survivors = np.flatnonzero(upper > cut)
        level = self.take(survivors[np.argsort(self.hashes[survivors])])
        return level._replace(error=max(self.error, cut.item()))


def _iterate_all_levels(levels: Sequence[_Level], seed: int) -> Iterator[_Level]:
    """Yield the levels that are held, and then the later ones, picked out of the last."""
    yield from levels
    level = levels[-1]
    # For each key, the number of the last level that it is in.
    deepest_levels = find_levels(level.hashes, seed, _MAX_LEVELS)
    for number in range(len(levels), _MAX_LEVELS):
        keys = np.flatnonzero(deepest_levels >= number)
        level = level.take(keys)
        deepest_levels = deepest_levels[keys]
        yield level


def _merge_levels(
    first: Sequence[_Level], second: Sequence[_Level], capacity: int, seed: int, dtype: DTypeLike
) -> tuple[_Level, ...]:
    """Merge two streams level by level, up to the first level that stays exact."""
    merged = []
    pairs = zip(_iterate_all_levels(first, seed), _iterate_all_levels(second, seed), strict=True)
    for first_level, second_level in pairs:
        merged.append(first_level.merge(second_level, dtype).prune(capacity))
        if not merged[-1].error:
            break
    return tuple(merged)


def _read_levels(stored: Any, capacity: int, dtype: DTypeLike) -> tuple[_Level, ...]:
    """Read and check stored levels."""
    require(isinstance(stored, list) and 0 < len(stored) <= _MAX_LEVELS, "its levels are missing")
    levels = []
    for hashes, lower, unseen, error in stored:
        size = len(read_hashes(hashes))
        lower = read_array(lower, dtype, size)
        unseen = read_array(unseen, dtype, size)
        require(size <= capacity, "a level holds more keys than its capacity")
        require(np.isfinite(lower).all() and (lower > 0).all(), "a count is not positive")
        require(((unseen >= 0) & (unseen <= read_total(error))).all(), "a bound is impossible")
        levels.append(_Level(hashes, lower, unseen, error))
    require(all(level.error for level in levels[:-1]) and not levels[-1].error, "a level is lost")
    return tuple(levels)


def _sum_over_levels(levels: Sequence[_Level], seed: int, to_terms: _TermFunction) -> Estimate:
    """Estimate the sum of a function of each key's count, with bounds that hold at about 99%."""
    terms = [to_terms(level.lower.astype(float)) for level in levels]
    # For each level, a mask of its keys that are in the next one too.
    is_in_next = [
        find_levels(level.hashes, seed, _MAX_LEVELS) > number for number, level in enumerate(levels)
    ]
    # No level follows the last, so all its terms count in full.
    is_in_next[-1][:] = False
    total = estimate_recursive_sum(list(zip(terms, is_in_next, strict=True)))
    if len(levels) == 1:
        return Estimate(total, total, total)

    # Unrolled, Recursive Sum counts a term on level j `2**j` times, and with a minus sign if the
    # key is in the next level. Adding those up by key gives each key's contribution c to the total,
    # which is unbiased for its term t. The same sum q of the squared terms is unbiased for `t**2`.
    # The variance of c is `E[c**2] - t**2`, so `c**2 - q` estimates it.
    scale = max(float(np.abs(level_terms).max(initial=0)) for level_terms in terms) or 1.0
    scaled = np.concatenate(terms) / scale  # Squares of these cannot overflow.
    factors = np.concatenate(
        [np.where(mask, -1.0, 1.0) * 2.0**number for number, mask in enumerate(is_in_next)]
    )
    codes, first_rows = factorize(np.concatenate([level.hashes for level in levels]))
    contributions = sum_by_code(codes, factors * scaled, len(first_rows))
    key_squares = sum_by_code(codes, factors * scaled**2, len(first_rows))
    spread = (
        DEVIATIONS * scale * float(np.sqrt(np.maximum(contributions**2 - key_squares, 0).sum()))
    )

    # That variance misses the keys that were undercounted and then reached no further level.
    hidden = max(
        2.0**number * _bound_hidden_terms(level, next_level, to_terms)
        for number, (level, next_level) in enumerate(pairwise(levels))
    )
    # Hidden terms can lower the sum only if terms can be negative, as those of the entropy can.
    hidden_below = hidden if (scaled < 0).any() else 0.0
    return Estimate(total, total - spread - hidden_below, total + spread + hidden)


def _bound_hidden_terms(level: _Level, next_level: _Level, to_terms: _TermFunction) -> float:
    """Return how much the keys that a level undercounts may hide, leaving no trace in the next.

    That is the sum of the `_UNLUCKY_KEYS` largest gaps. A held key's gap is between the terms of
    its two bounds. A dropped key's gap is the whole term of a count of `error`.
    """
    lower = level.lower.astype(float)
    gaps = np.abs(to_terms(lower + level.unseen) - to_terms(lower))
    # A key that the next level does not hold gets a 1 here, and so is not exact there.
    is_exact_in_next = (
        gather(next_level.unseen, find_hashes(next_level.hashes, level.hashes), absent=1) == 0
    )
    gaps[is_exact_in_next] = 0
    dropped_term = float(np.abs(to_terms(np.array([float(level.error)])))[0])
    all_gaps = np.append(gaps, [dropped_term] * _UNLUCKY_KEYS)
    return float(np.sort(all_gaps)[-_UNLUCKY_KEYS:].sum())


# From a sample that kept each row with the same chance, to the whole stream.


def bound_expected_sum(observed: Array, max_term: Array | float) -> tuple[Array, Array]:
    """Return Chernoff's 99% bounds on the mean of a sum of independent terms up to `max_term`.

    `observed` is the value that the sum took. Each bound fails at most once in 200 times. A
    `max_term` of zero gives zero for both.

    In units of `max_term`, let x be the observed sum and m its mean. The bounds are the m at which
    the inequality for each tail gives the chance `exp(-_LOG_ODDS)`:

        lower:  (x - m)**2 = 2 * _LOG_ODDS * (m + (x - m) / 3)
        upper:  (m - x)**2 = 2 * _LOG_ODDS * m
    """
    scaled = observed / np.where(max_term, max_term, 1)
    offset = 2 * _LOG_ODDS / 3
    lower = scaled + offset - np.sqrt(offset**2 + 2 * _LOG_ODDS * scaled)
    upper = scaled + _LOG_ODDS + np.sqrt(_LOG_ODDS**2 + 2 * _LOG_ODDS * scaled)
    return np.maximum(lower, 0) * max_term, upper * max_term


def _bound_expected_count(observed: float) -> tuple[float, float]:
    """Return `bound_expected_sum` of one count of sampled things."""
    lower, upper = bound_expected_sum(np.array([observed]), max_term=1)
    return float(lower[0]), float(upper[0])


def _bound_singletons(sample: FrequencyMoments) -> float:
    """Return an upper bound on the number of keys that the sample has exactly once."""
    return max(sample._sum_over_keys(lambda counts: 1.0 * (counts == 1)).upper, 0)


def _estimate_whole_power(counts: Array, power: int, rate: float) -> Array:
    """Estimate a whole power of each key's true count, without bias, from its sampled count.

    A power is a sum of falling factorials, with Stirling's numbers of the second kind as factors.
    Sampling scales the j-th falling factorial by exactly `rate**j`.

    The j-th falling factorial of n is `n * (n - 1) * ... * (n - j + 1)`.

    For example, `n**2 = n + n * (n - 1)`, which a sampled count c estimates as
    `c / rate + c * (c - 1) / rate**2`.
    """
    # Each step gives the next power's numbers, by `S(p + 1, j) = S(p, j - 1) + j * S(p, j)`.
    stirling = [1]
    for _ in range(power):
        padded = [0, *stirling, 0]
        stirling = [padded[j] + j * padded[j + 1] for j in range(len(stirling) + 1)]
    estimates = np.zeros_like(counts)
    falling = np.ones_like(counts)
    for j in range(1, power + 1):
        falling = falling * np.maximum(counts - (j - 1), 0) / rate
        estimates += float(stirling[j]) * falling
    return estimates


def _estimate_fractional_moment(
    sample: FrequencyMoments, power: float
) -> tuple[Estimate, float, float]:
    """Return a moment whose power is not whole, and how far its bias may go down and up."""
    rate = sample._rate
    # By a Taylor expansion, `(c / rate)**power` for a sampled count c is too high by a factor of
    # about `1 + curvature / c`. That bias is taken out, and allowed for once more in the bounds.
    curvature = power * (power - 1) / 2 * (1 - rate)
    moment = sample._sum_over_keys(
        lambda counts: (counts / rate) ** power * np.maximum(1 - curvature / counts, 0)
    )
    second_order = sample._sum_over_keys(lambda counts: (counts / rate) ** power / counts)
    bias = abs(curvature) * second_order.upper
    # A key seen once may be far lighter than 1 / rate, and stands for others that were never seen.
    singletons = _bound_singletons(sample)
    if power > 1:
        return moment, bias + singletons * rate**-power, bias + singletons / rate
    # Below the first power those keys are most of the sum, so chance in their number counts too.
    _, max_singletons = _bound_expected_count(singletons)
    return moment, bias, bias + max_singletons / rate


def _scale_up_moment(sample: FrequencyMoments, power: float) -> Estimate:
    """Estimate a moment of the whole stream.

    Vorsanger's thesis scales the sample's moment by `rate**-power`. This also takes out the bias.
    """
    rate = sample._rate
    rows = sample._total
    min_expected, max_expected = _bound_expected_count(rows)
    min_rows = max(min_expected / rate, rows)
    max_rows = max_expected / rate
    if power == 1:
        return Estimate(rows / rate, min_rows, max_rows)
    if power.is_integer():
        moment = sample._sum_over_keys(
            lambda counts: _estimate_whole_power(counts, int(power), rate)
        )
        bias_below = bias_above = 0.0
    else:
        moment, bias_below, bias_above = _estimate_fractional_moment(sample, power)
    # A true count n is estimated with the variance `n * (1 - rate) / rate`, and its term has the
    # slope `power * n**(power - 1)`. So to first order the variance of the moment is
    # `power**2 * (1 - rate) / rate` times this sum of `n**(2 * power - 1)`.
    slopes = sample._sum_over_keys(lambda counts: (counts / rate) ** (2 * power - 1)).upper
    spread = _CHERNOFF_DEVIATIONS * power * math.sqrt(max(slopes, 0) * (1 - rate) / rate)
    # A key of count n escapes the sample with the chance `(1 - rate)**n`. This is the term of the n
    # for which that is 1 in 200.
    escaped_term = (_LOG_ODDS / -math.log1p(-rate)) ** power
    lower = max(moment.lower - bias_below - spread, min_rows if power > 1 else 0)
    if power > 1 and moment.upper > 0:
        # The counts err evenly, so their powers err further upward. A relative error r in the
        # moment is one of `r / power` in the counts, which gives `(1 + r / power)**power - 1`.
        spread = moment.upper * ((1 + spread / moment.upper / power) ** power - 1)
    upper = moment.upper + bias_above + spread + escaped_term
    return Estimate(moment, lower, max(upper, lower) if power > 1 else min(upper, max_rows))


def _scale_up_entropy(sample: FrequencyMoments, entropy: Estimate) -> Estimate:
    """Estimate the stream's entropy from the sample's, which is about keys / (2 * rows) too low.

    The bias is Miller and Madow's, times the share of the rows that were left out.
    """
    rate = sample._rate
    rows = float(sample._total)
    bias = (1 - rate) * max(sample._sum_over_keys(np.ones_like) - 1, 0) / (2 * rows)
    # The entropy is the mean of `-log(share)` over the rows. So its variance is at most the mean of
    # `log(share)**2`, times `(1 - rate) / rows`.
    squared_logs = sample._sum_over_keys(lambda counts: counts / rows * np.log(counts / rows) ** 2)
    spread = _CHERNOFF_DEVIATIONS * math.sqrt(max(squared_logs.upper, 0) * (1 - rate) / rows)
    # By Good and Turing, the keys that were never seen have about the share `singletons / rows`. If
    # each singleton stands for n such keys, they add that share times `log(n)`. The n is
    # `1 / rate`, or all the rows of the stream if every sampled row may be a singleton. `_LOG_ODDS`
    # is a margin for chance.
    singletons = _bound_singletons(sample) + _LOG_ODDS
    keys_per_singleton = max(rows, 2) / rate if singletons > rows else 1 / rate
    unseen = singletons / rows * math.log(keys_per_singleton)
    lower = max(entropy.lower - spread, 0)
    return Estimate(entropy + bias, lower, entropy.upper + 2 * bias + unseen + spread)

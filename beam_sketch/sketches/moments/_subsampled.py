"""Moments and entropy of a stream, from those of a sample that kept each row with one chance."""

import math
from collections.abc import Callable

import numpy as np

from beam_sketch.core._kernel import Array
from beam_sketch.sketches.answers._estimate import Estimate
from beam_sketch.sketches.moments._levels import Function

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

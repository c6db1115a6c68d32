"""Moments, ranges, samples and histograms, by their definitions."""

import itertools
import math
from fractions import Fraction


def moment(counts, power):
    return math.fsum(float(abs(count)) ** power for count in counts.values() if count)


def entropy(counts):
    total = sum(counts.values())
    return -math.fsum(count / total * math.log(count / total) for count in counts.values() if count)


def inner_product(first, second):
    return sum(count * second.get(key, 0) for key, count in first.items())


def distance(first, second):
    return math.sqrt(sum((first.get(k, 0) - second.get(k, 0)) ** 2 for k in {*first, *second}))


def range_count(values, weights, low, high):
    weights = [1] * len(values) if weights is None else weights
    return sum(w for value, w in zip(values, weights, strict=True) if low <= value < high)


def mean_and_variance(values):
    exact = [Fraction(value) for value in values]
    mean = sum(exact) / len(exact)
    return float(mean), float(sum((value - mean) ** 2 for value in exact) / (len(exact) - 1))


def draw_chances(items, weights, k, replace=False):
    """The probability of each ordered sample of values. Equal items are separate rows."""
    rows = [row for row, weight in enumerate(weights) if weight]
    if replace:
        orders = itertools.product(rows, repeat=k)
    else:
        orders = itertools.permutations(rows, min(k, len(rows)))
    chances = {}
    for order in orders:
        chance, left = Fraction(1), sum(map(Fraction, weights))
        for row in order:
            chance *= Fraction(weights[row]) / left
            left -= 0 if replace else Fraction(weights[row])
        drawn = tuple(items[row] for row in order)
        chances[drawn] = chances.get(drawn, 0) + chance
    return chances


def squared_error(counts, starts):
    """Of bins about their bucket's mean, for buckets that start at these bins."""
    runs = [counts[a:b] for a, b in itertools.pairwise([*starts, len(counts)])]
    return sum((count - Fraction(sum(run), len(run))) ** 2 for run in runs for count in run)


def least_squared_error(counts, buckets):
    cuts = itertools.combinations(range(1, len(counts)), buckets - 1)
    return min(squared_error(counts, [0, *cut]) for cut in cuts)


def haar_terms(counts, start=0):
    """For each (first bin, last bin + 1) of the tree, its left half less its right."""
    half = len(counts) // 2
    if not half:
        return {}
    own = {(start, start + len(counts)): sum(counts[:half]) - sum(counts[half:])}
    return own | haar_terms(counts[:half], start) | haar_terms(counts[half:], start + half)


def latest_values(rows):
    """From (key, time, value): each key's value at its last time, the greatest if they tie."""
    return {key: value for key, _, value in sorted(rows, key=lambda row: row[1:])}

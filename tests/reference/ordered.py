"""Ordered moments, by the definition: slowly, and with no hashing."""

import math
from collections import Counter, defaultdict
from itertools import combinations, combinations_with_replacement, groupby, pairwise, product


def brute_force(events, order):
    """Try every choice of (time, letter, weight) events at strictly increasing times."""
    totals = Counter()
    for length in range(1, order + 1):
        for chosen in combinations(sorted(events, key=lambda event: event[0]), length):
            if all(a[0] < b[0] for a, b in pairwise(chosen)):
                totals[tuple(e[1] for e in chosen)] += math.prod(e[2] for e in chosen)
    return totals


def brute_force_exp(events, order):
    """Choose a step for each letter, never going back; k letters in one step count 1 / k!."""
    steps = _steps(events)
    totals = Counter()
    for length in range(1, order + 1):
        for chosen in combinations_with_replacement(range(len(steps)), length):
            repeats = math.prod(math.factorial(k) for k in Counter(chosen).values())
            for picks in product(*(steps[step] for step in chosen)):
                totals[tuple(p[1] for p in picks)] += math.prod(p[2] for p in picks) / repeats
    return totals


def running(events, order):
    """The subsequence counts of a long stream, by extending every word seen so far."""
    totals = Counter({(): 1})
    for step in _steps(events):
        shorter = [(word, total) for word, total in totals.items() if len(word) < order]
        for _, letter, weight in step:
            for word, total in shorter:
                totals[(*word, letter)] += total * weight
    del totals[()]
    return totals


def within(groups, events, order, method=running):
    members = defaultdict(list)
    for group, event in zip(groups, events, strict=True):
        members[group].append(event)
    totals = Counter()
    for own in members.values():
        totals.update(method(own, order))
    return totals


def _steps(events):
    ordered = sorted(events, key=lambda event: event[0])
    return [list(step) for _, step in groupby(ordered, key=lambda event: event[0])]

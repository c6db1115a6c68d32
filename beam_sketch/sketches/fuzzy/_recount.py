"""Counting the heaviest clusters exactly in a second pass, and keeping only the heavy ones."""

import numpy as np

from beam_sketch.core._kernel import Array
from beam_sketch.core._keys import Column
from beam_sketch.core._lookup import sum_by_code
from beam_sketch.core._weights import magnitude
from beam_sketch.sketches.fuzzy._counters import Counters
from beam_sketch.sketches.fuzzy._fuzzy_items import FuzzyItems


def shortlist_of(first: FuzzyItems, k: int | None, threshold: float | None) -> FuzzyItems | None:
    """A copy with only the clusters that are worth counting again, or None if there are none."""
    return _with_only(first, first._shortlist(k, threshold))


def surely_heavy(sketch: FuzzyItems, share: float, least: int) -> FuzzyItems | None:
    """A copy for `match`, with only the clusters whose lower bounds reach both; or None."""
    points, _, lower, _ = sketch._largest(None, share)
    heavy = np.flatnonzero((lower >= least) & (lower / (sketch.total or 1) >= share))
    return _with_only(sketch, Counters(points, lower, np.zeros_like(lower), 0).take(heavy))


def recount(shortlist: FuzzyItems, items: Column, weights: Column | None) -> list[Array]:
    """The weight similar to each centre, the part similar to no earlier one, and the total."""
    centres = shortlist._counters.points
    points, amounts, blank = shortlist._usable(items, weights)
    total = np.array([magnitude(amounts) + blank])
    if not points.size:
        return [np.zeros(centres.size, amounts.dtype)] * 2 + [total]
    firsts, sums = shortlist._space.neighbours(centres, points, amounts)
    return [sums, sum_by_code(firsts, amounts, centres.size), total]


def recounted(shortlist: FuzzyItems, first: FuzzyItems, similar: Array, own: Array) -> FuzzyItems:
    """A copy of the shortlist of `first`, with the counts that `recount` gave.

    A centre that mostly matches rows of a heavier one is the fringe of that cluster.
    """
    counters, exact = shortlist._counters, shortlist.copy()
    kept = np.flatnonzero(own > similar / 2)
    kept = kept[np.argsort(-similar[kept], kind="stable")]
    counts = similar[kept].astype(counters.lower.dtype)
    rest = first._counters.lower[len(similar) :]
    error = counters.error + rest.max(initial=0).item()
    exact._counters = Counters(counters.points.take(kept), counts, np.zeros_like(counts), error)
    # The sample gives the bounds once this is merged.
    exact._exact, exact._sample = True, first._sample
    return exact


def _with_only(sketch: FuzzyItems, counters: Counters) -> FuzzyItems | None:
    if not len(counters.lower):
        return None
    fewer = sketch.copy()
    fewer._counters, fewer._sample = counters, None
    return fewer

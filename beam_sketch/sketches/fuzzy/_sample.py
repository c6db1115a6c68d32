"""A weighted sample of the rows, which bounds how many are similar to any centre.

The counters cannot: a row joined its cluster at an earlier centre, and a dropped counter's rows may
be similar to any. The sample does not depend on the centres, so it can judge the final ones.

Equal rows share an entry, and the sample is exact until there are more entries than fit. Then it is
cut by priority sampling (Duffield, Lund and Thorup), in which the entries that stay take on, in
expectation, the weight of those that go.
"""

from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from beam_sketch.core._hashing import hash_tuples
from beam_sketch.core._kernel import Array
from beam_sketch.core._lookup import factorize, sum_by_code
from beam_sketch.core._weights import Number
from beam_sketch.core.stored._format import require, stored_array, stored_number
from beam_sketch.sketches.fuzzy._points import Points
from beam_sketch.sketches.fuzzy._space import Space
from beam_sketch.sketches.moments._subsampled import expected_range


class Similar(NamedTuple):
    """For each of some centres, the weight of the rows that are similar to it."""

    lower: Array
    upper: Array
    # Whether most of those rows are similar to an earlier centre too.
    is_fringe: Array


class Sample(NamedTuple):
    """Never changed in place. Of a text it keeps only the hashes of the words."""

    points: Points
    # For each entry: the weight of its own rows, and what it has taken on from dropped entries.
    seen: Array
    inherited: Array
    # The most weight that any cut has given an entry.
    step: float = 0.0

    def __deepcopy__(self, memo: Any) -> "Sample":
        return self

    @classmethod
    def empty(cls) -> "Sample":
        return cls(_bare(np.empty((0, 1))), np.empty(0, np.int64), np.empty(0))

    @classmethod
    def of_rows(cls, points: Points, weights: Array) -> "Sample":
        return cls(_bare(points.compared), weights, np.zeros(points.size))

    def plus(self, other: "Sample", size: int, seed: int) -> "Sample":
        """Join two samples, and cut the result to `size` entries."""
        points, step = self.points.then(other.points), max(self.step, other.step)
        if not points.size:
            return self
        hashes = _hash_points(points)
        codes, kept = factorize(hashes)
        seen = sum_by_code(codes, np.concatenate([self.seen, other.seen]), len(kept))
        inherited = np.bincount(codes, np.concatenate([self.inherited, other.inherited]))
        if len(kept) > size:
            weights = seen + inherited
            # Each cut must draw afresh, and so must each worker.
            entropy = seed % 2**64, int(hashes.sum()), int(weights.sum().view(np.uint64))
            priorities = weights / (1 - np.random.default_rng(entropy).random(len(kept)))
            order = np.argpartition(-priorities, size)
            stay, least = np.sort(order[:size]), float(priorities[order[size]])
            kept, seen = kept[stay], seen[stay]
            inherited, step = np.maximum(inherited[stay], least - seen), max(step, least)
        return Sample(_bare(points.take(kept).compared), seen, inherited, step)

    def similar_to(self, centres: Points, space: Space, total: Number) -> Similar:
        """Bound each centre's weight, with probability 99%. All the rows weigh `total`."""
        firsts, seen = space.neighbours(centres, self.points, self.seen.astype(type(total)))
        inherited = np.zeros(centres.size)
        if self.step:
            _, inherited = space.neighbours(centres, self.points, self.inherited)
        alone = sum_by_code(firsts, self.seen + self.inherited, centres.size)
        is_fringe = (alone <= (seen + inherited) / 2) & (seen > 0)
        if not self.step:
            return Similar(seen, seen, is_fringe)
        # Sketches of the same rows have the same sample, so a merge adds up their errors whole.
        least, most = expected_range(inherited, max(self.step, self.inherited.max(initial=0)))
        dropped = [least, most]
        if isinstance(total, int):
            dropped = [np.floor(least), np.ceil(most)]
        all_dropped = max(total - self.seen.sum().item(), 0)
        lower, upper = (seen + np.minimum(part, all_dropped).astype(seen.dtype) for part in dropped)
        return Similar(lower, upper, is_fringe)

    def to_state(self) -> dict[str, Any]:
        starts, words, vectors = self.points.flat()
        rows = {"starts": starts, "words": words} if self.points.are_texts else {"vectors": vectors}
        weights = {"seen": self.seen, "inherited": self.inherited}
        return {**rows, **weights, "step": self.step}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Sample":
        if "vectors" in state:
            compared = stored_array(state["vectors"], np.float64, None, None)
            require(np.isfinite(compared).all(), "a sampled vector is not finite")
        else:
            starts = stored_array(state["starts"], np.int64, None)
            words = stored_array(state["words"], np.uint64, None)
            fits = starts[0] == 0 and starts[-1] == len(words) and (np.diff(starts) > 0).all()
            require(fits, "a sampled text has no words")
            compared = pa.LargeListArray.from_arrays(starts, pa.array(words))
        is_whole = np.asarray(state["seen"]).dtype.kind == "i"
        seen = stored_array(state["seen"], np.int64 if is_whole else np.float64, len(compared))
        inherited = stored_array(state["inherited"], np.float64, len(compared))
        are_possible = np.isfinite(seen + inherited) & (seen > 0) & (inherited >= 0)
        require(are_possible.all(), "a sampled weight is impossible")
        return cls(_bare(compared), seen, inherited, stored_number(state["step"]))


def _bare(compared: Any) -> Points:
    """Make points that can be compared, but have no texts to show."""
    is_text = isinstance(compared, pa.Array)
    shown = pa.nulls(len(compared), pa.large_string()) if is_text else compared
    return Points(shown, shown, compared)


def _hash_points(points: Points) -> Array:
    starts, words, vectors = points.flat()
    if points.are_texts:
        return np.asarray(np.add.reduceat(words, starts[:-1]))
    return hash_tuples(list(vectors.view(np.uint64).T))

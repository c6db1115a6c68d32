"""Space-Saving counters that each stand for a cluster.

They are pruned in batches, as in `FrequentItems`. A counter's `unseen` is the weight that its
cluster may have lost before the counter began, and `error` bounds a cluster that has no counter.
`unseen` only ranks the counters: a piece of a cluster can be lost while its counter stays.

The centre of a cluster, and the member that stands for it.

Two edited copies of a message differ twice as much from each other as from the message. So a
counter compares newcomers with the centre of its members, and not with the first that came.

A weighted sample of the rows, which bounds how many are similar to any centre.

The counters cannot: a row joined its cluster at an earlier centre, and a dropped counter's rows may
be similar to any. The sample does not depend on the centres, so it can judge the final ones.

Equal rows share an entry, and the sample is exact until there are more entries than fit. Then it is
cut by priority sampling (Duffield, Lund and Thorup), in which the entries that stay take on, in
expectation, the weight of those that go.
"""

from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_sketch.core._arrow import if_else
from beam_sketch.core._format import read_array, read_total, require
from beam_sketch.core._hashing import hash_tuples
from beam_sketch.core._kernel import Array
from beam_sketch.core._lookup import factorize, find_hashes, sum_by_code
from beam_sketch.core._weights import Number
from beam_sketch.sketches.frequent._misra_gries import select_survivors
from beam_sketch.sketches.fuzzy._points import HEAVY, Points, Space, masked
from beam_sketch.sketches.moments._frequency_moments import expected_range
from beam_sketch.sketches.shared._words import split_words


def centred(space: Space, members: Points, groups: Array, weights: Array) -> Points:
    """For each group, numbered from 0, its centre with the member closest to that."""
    shares = weights / np.bincount(groups, weights)[groups]
    find_centres = _shared_words if members.are_texts else _means
    centres, closeness = find_centres(space, members, groups, shares)
    order = np.lexsort((-closeness, groups))
    best = order[np.flatnonzero(np.diff(groups[order], prepend=-1))]
    given = members.take(best).given
    # A centre that is not similar to any member would stand for none of them.
    sound = closeness[best] >= space.least
    if members.are_texts:
        centres = if_else(pa.array(sound), centres, given)
    else:
        centres = np.where(sound[:, None], centres, given)
    return space.read(centres)[0]._replace(given=given)


def _shared_words(
    space: Space, members: Points, groups: Array, shares: Array
) -> tuple[pa.Array, Array]:
    """The words that most of each group's weight has, and each member's cosine with them."""

    def listed(texts: pa.Array) -> tuple[Array, Array, pa.Array]:
        starts, keys = split_words(masked(texts) if space.masks else texts).deduplicate()
        rows = np.repeat(np.arange(len(texts)), np.diff(starts))
        return rows, hash_tuples([groups.astype(np.uint64)[rows], keys.hashes]), keys.to_arrow()

    rows, pairs, words = listed(members.centres)
    codes, firsts = factorize(pairs)
    shared = firsts[np.bincount(codes, shares[rows]) > 0.5 + 1e-9]
    shared = shared[np.argsort(groups[rows[shared]], kind="stable")]
    sizes = np.bincount(groups[rows[shared]], minlength=groups.max() + 1)
    lists = pa.LargeListArray.from_arrays(np.append(0, np.cumsum(sizes)), words.take(shared))

    own_rows, own_pairs, _ = listed(members.given)
    overlap = np.bincount(own_rows, find_hashes(pairs[shared], own_pairs) >= 0)
    cosines = overlap / np.sqrt(np.maximum(np.bincount(own_rows) * sizes[groups], 1))
    return pc.binary_join(lists, pa.scalar(" ", pa.large_string())), cosines


def _means(space: Space, members: Points, groups: Array, shares: Array) -> tuple[Array, Array]:
    """Each group's mean, and each member's closeness to it."""
    means = np.zeros((groups.max() + 1, members.compared.shape[1]))
    np.add.at(means, groups, members.compared * shares[:, None])
    if space.metric == "cosine":
        own, towards = space.read(members.given)[0].compared, space.read(means)[0].compared
        return means, np.nan_to_num((own * towards[groups]).sum(axis=1), nan=-1)
    gaps = members.given - means[groups]
    return means, -np.linalg.norm(gaps, 1 if space.metric == "l1" else 2, axis=1)


# With fresh hash functions each, so a pair that one misses is seldom missed by all.
_REJOIN_ROUNDS = 2
_ENOUGH = 256


class Counters(NamedTuple):
    """Heaviest first, and never changed in place."""

    points: Points
    lower: Array
    unseen: Array
    error: Number

    def __deepcopy__(self, memo: Any) -> "Counters":
        return self

    def take(self, rows: Array) -> "Counters":
        return Counters(self.points.take(rows), self.lower[rows], self.unseen[rows], self.error)

    def plus(self, other: "Counters", space: Space, capacity: int) -> "Counters":
        """These and more counters, or rows: a row is a counter without error."""
        points = self.points.then(other.points)
        lower = np.concatenate([self.lower, other.lower])
        # What each side may have lost of a cluster: its error, unless it has a counter for it.
        sides = [
            np.concatenate([self.unseen, np.full(len(other.lower), self.error)]),
            np.concatenate([np.full(len(self.lower), other.error), other.unseen]),
        ]
        both = _joined(space, points, lower, sides, self.error + other.error, 0)
        # Centres have moved, which may have brought pieces of a cluster together.
        joined = both.rejoined(space, None)
        kept, error = select_survivors(joined.lower, joined.unseen, joined.error, capacity)
        return joined.take(kept)._replace(error=error)

    def rejoined(self, space: Space, round: int | None) -> "Counters":
        return _joined(space, self.points, self.lower, [self.unseen], self.error, round)

    def refined(self, space: Space, rows: Points, weights: Array) -> "Counters":
        """With the heaviest centres moved to the middle of their members among these rows.

        The few members that a light cluster gains between two prunes place its centre badly.
        """
        heaviest = np.arange(min(len(self.lower), 2 * HEAVY))
        firsts, _ = space.neighbours(self.points.take(heaviest), rows, weights)
        moves = sum_by_code(firsts, weights, len(self.lower)) >= self.lower / 3
        members = np.flatnonzero((firsts >= 0) & moves[firsts])
        if not len(members):
            return self
        groups = (np.cumsum(moves) - 1)[firsts[members]]
        # Every n-th member of a large cluster tells as much as all do.
        order = np.argsort(groups, kind="stable")
        members, groups, sizes = members[order], groups[order], np.bincount(groups)
        asked = np.arange(len(groups)) % (sizes // _ENOUGH + 1)[groups] == 0
        moved = centred(space, rows.take(members[asked]), groups[asked], weights[members[asked]])
        chosen = np.where(moves, len(moves) + np.cumsum(moves) - 1, np.arange(len(moves)))
        return self._replace(points=self.points.then(moved).take(chosen))

    def settled(self, space: Space) -> "Counters":
        """After the rounds that rejoin clusters which bins have split."""
        counters = self
        for round in range(1, _REJOIN_ROUNDS + 1):
            counters = counters.rejoined(space, round)
        return counters


def _joined(
    space: Space, points: Points, lower: Array, sides: list[Array], error: Number, round: int | None
) -> Counters:
    owners = space.owners(points, round)
    leads = owners == np.arange(points.size)
    chosen = np.flatnonzero(leads)
    groups = (np.cumsum(leads, dtype=np.int32) - 1)[owners]
    sums = sum_by_code(groups, lower, len(chosen))
    unseen = np.zeros(len(chosen), lower.dtype)
    for side in sides:
        least = side[chosen]
        np.minimum.at(least, groups, side)
        unseen += least
    # A centre moves only for newcomers with a third of the weight, lest a slow drift drag one
    # counter across the data.
    moves = (sums - lower[chosen] >= sums / 3) & (sums > lower[chosen])
    members = np.flatnonzero(moves[groups])
    if len(members):
        theirs = (np.cumsum(moves) - 1)[groups[members]]
        moved = centred(space, points.take(members), theirs, lower[members])
        chosen[moves] = points.size + np.arange(moved.size)
        points = points.then(moved)
    ranked = np.argsort(-sums, kind="stable")
    return Counters(points.take(chosen[ranked]), sums[ranked], unseen[ranked], error)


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
            compared = read_array(state["vectors"], np.float64, None, None)
            require(np.isfinite(compared).all(), "a sampled vector is not finite")
        else:
            starts = read_array(state["starts"], np.int64, None)
            words = read_array(state["words"], np.uint64, None)
            fits = starts[0] == 0 and starts[-1] == len(words) and (np.diff(starts) > 0).all()
            require(fits, "a sampled text has no words")
            compared = pa.LargeListArray.from_arrays(starts, pa.array(words))
        is_whole = np.asarray(state["seen"]).dtype.kind == "i"
        seen = read_array(state["seen"], np.int64 if is_whole else np.float64, len(compared))
        inherited = read_array(state["inherited"], np.float64, len(compared))
        are_possible = np.isfinite(seen + inherited) & (seen > 0) & (inherited >= 0)
        require(are_possible.all(), "a sampled weight is impossible")
        return cls(_bare(compared), seen, inherited, read_total(state["step"]))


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

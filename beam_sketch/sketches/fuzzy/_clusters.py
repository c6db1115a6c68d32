"""The two parts of a `FuzzyItems`: its `ClusterCounters`, and a `Sample` of the rows.

The counters find the clusters. They are Space-Saving counters, pruned in batches as those of
`FrequentItems` are: a *prune* drops the lightest, and records in `error` the most that a dropped
one can weigh. Two edited copies of a message differ twice as much from each other as from the
message. So a counter compares newcomers with the *centre* of its members, and not with the first
that came. The centre of texts is the words that over half of the weight has, and that of vectors is
their mean. The member that is closest to the centre is the cluster's *representative*.

The counters cannot bound how many rows are similar to a centre: a row joined its cluster at an
earlier centre, and the rows of a dropped counter may be similar to any. The sample does not depend
on the centres, so it can judge the final ones.

From `_points.py`: a `Space` says which points are *similar*, by their *closeness*, which is a
cosine or minus a distance. It joins each point to a *leader*, an earlier point that is similar to
it. It looks for one among the first `HEAVY_LEADERS` leaders, and among those in the same hash
*bin*. A `hash_round` picks the hash functions of the bins, and None uses no bins. So one cluster
may be split into *pieces* that have a counter each. `Points.originals` are rows or representatives,
and `Points.features` is the form of the centres that is compared.
"""

from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_sketch.core._arrow import if_else
from beam_sketch.core._format import read_array, read_total, require
from beam_sketch.core._hashing import hash_tuples
from beam_sketch.core._kernel import Array
from beam_sketch.core._keys import Keys
from beam_sketch.core._lookup import factorize, find_hashes, sum_by_code
from beam_sketch.core._runs import label_entries, sizes_to_starts
from beam_sketch.core._weights import Number, choose_counter_type
from beam_sketch.sketches.frequent._misra_gries import select_survivors
from beam_sketch.sketches.fuzzy._points import HEAVY_LEADERS, Points, Space
from beam_sketch.sketches.moments._frequency_moments import bound_expected_sum

# Each round has fresh hash functions, so a pair that one misses is seldom missed by all.
_REJOIN_ROUNDS = 2
# About so many members place a centre as well as all of them would.
_MAX_CENTRE_MEMBERS = 256


class ClusterCounters(NamedTuple):
    """A counter for each cluster, heaviest first. They are never changed in place."""

    points: Points
    # The weight that has joined each cluster.
    lower: Array
    # The weight that each cluster may have lost before its counter began. This only ranks the
    # counters, as a piece of a cluster can be lost while its counter stays.
    unseen: Array
    # The most that a cluster without a counter can weigh.
    error: Number

    def __deepcopy__(self, memo: object) -> "ClusterCounters":
        return self

    @classmethod
    def from_counts(cls, points: Points, counts: Array, error: Number = 0) -> "ClusterCounters":
        """Make counters that have lost nothing. A row is such a counter, of its own weight."""
        return cls(points, counts, np.zeros_like(counts), error)

    def take(self, rows: Array) -> "ClusterCounters":
        return ClusterCounters(
            self.points.take(rows), self.lower[rows], self.unseen[rows], self.error
        )

    def cast_for_total(self, total: Number) -> "ClusterCounters":
        """Return these counters as integers if `total` is one, and otherwise as floats."""
        dtype = choose_counter_type(total)
        error = dtype(self.error).item()
        return ClusterCounters(
            self.points, self.lower.astype(dtype), self.unseen.astype(dtype), error
        )

    def merge(self, other: "ClusterCounters", space: Space, capacity: int) -> "ClusterCounters":
        """Join the similar clusters of both sets of counters, and keep at most `capacity`."""
        points = self.points.concat(other.points)
        lower = np.concatenate([self.lower, other.lower])
        # What each side may have lost of a cluster is its error, unless it has a counter for it.
        unseen_by_side = [
            np.concatenate([self.unseen, np.full(len(other.lower), self.error)]),
            np.concatenate([np.full(len(self.lower), other.error), other.unseen]),
        ]
        joined = _join_similar(
            space, points, lower, unseen_by_side, self.error + other.error, hash_round=0
        )
        # Centres have moved, which may have brought pieces of a cluster together.
        joined = joined._rejoin(space, hash_round=None)
        # This is the prune. The survivors keep their order.
        survivors, error = select_survivors(joined.lower, joined.unseen, joined.error, capacity)
        return joined.take(survivors)._replace(error=error)

    def rejoin_split_clusters(self, space: Space) -> "ClusterCounters":
        """Join the pieces of clusters that fell in different bins, using new hash functions."""
        counters = self
        for hash_round in range(1, _REJOIN_ROUNDS + 1):
            counters = counters._rejoin(space, hash_round)
        return counters

    def _rejoin(self, space: Space, hash_round: int | None) -> "ClusterCounters":
        """Join those of these counters that are similar and that one round brings together."""
        return _join_similar(space, self.points, self.lower, [self.unseen], self.error, hash_round)

    def refine_centres(self, space: Space, rows: Points, weights: Array) -> "ClusterCounters":
        """Move the heaviest centres to the middle of their members among these rows.

        The few members that a light cluster gains between two prunes place its centre badly. A
        centre moves only if these rows have a third of its cluster's weight.
        """
        heaviest = np.arange(min(len(self.lower), 2 * HEAVY_LEADERS))
        # Each row's first similar centre, or -1.
        matches, _ = space.match_centres(self.points.take(heaviest), rows, weights)
        is_moving = sum_by_code(matches, weights, len(self.lower)) >= self.lower / 3
        members = np.flatnonzero((matches >= 0) & is_moving[matches])
        if not len(members):
            return self
        # `_compute_centres` needs the moving clusters numbered from 0, without gaps.
        moving_numbers = np.cumsum(is_moving) - 1
        clusters = moving_numbers[matches[members]]
        order = np.argsort(clusters, kind="stable")
        members = members[order]
        clusters = clusters[order]
        # Of a large cluster, only every n-th member is used.
        steps = np.bincount(clusters) // _MAX_CENTRE_MEMBERS + 1
        is_used = np.arange(len(clusters)) % steps[clusters] == 0
        members = members[is_used]
        moved = _compute_centres(space, rows.take(members), clusters[is_used], weights[members])
        count = len(self.lower)
        # The new centres stand after the old ones, and each cluster takes one of the two.
        sources = np.where(is_moving, count + moving_numbers, np.arange(count))
        return self._replace(points=self.points.concat(moved).take(sources))


def _join_similar(
    space: Space,
    points: Points,
    lower: Array,
    unseen_by_side: list[Array],
    error: Number,
    hash_round: int | None,
) -> ClusterCounters:
    """Add each counter to that of its leader, and return those of the leaders, heaviest first.

    Each of the streams that the counters came from has an array in `unseen_by_side`, which says
    what it may have lost of each counter's cluster.
    """
    leaders = space.find_leaders(points, hash_round)
    is_leader = leaders == np.arange(points.size)
    leader_rows = np.flatnonzero(is_leader)
    # Number the leaders from 0, and give each counter the number of its leader.
    clusters = (np.cumsum(is_leader, dtype=np.int32) - 1)[leaders]
    sums = sum_by_code(clusters, lower, len(leader_rows))
    unseen = np.zeros(len(leader_rows), lower.dtype)
    # Each stream adds the least of its bounds among the counters that were joined.
    for side_unseen in unseen_by_side:
        minima = side_unseen[leader_rows]
        np.minimum.at(minima, clusters, side_unseen)
        unseen += minima
    # A centre moves only for newcomers with a third of the weight, lest a slow drift drag one
    # counter across the data.
    leader_weights = lower[leader_rows]
    # A centre moves only for newcomers with a third of the weight, lest a slow drift drag one
    # counter across the data. The third is a tuning choice, here and in `refine_centres`.
    is_moving = (sums - leader_weights >= sums / 3) & (sums > leader_weights)
    members = np.flatnonzero(is_moving[clusters])
    if len(members):
        member_clusters = (np.cumsum(is_moving) - 1)[clusters[members]]
        moved = _compute_centres(space, points.take(members), member_clusters, lower[members])
        leader_rows[is_moving] = points.size + np.arange(moved.size)
        points = points.concat(moved)
    ranked = np.argsort(-sums, kind="stable")
    return ClusterCounters(points.take(leader_rows[ranked]), sums[ranked], unseen[ranked], error)


def _compute_centres(space: Space, members: Points, clusters: Array, weights: Array) -> Points:
    """Return each cluster's centre and representative. `clusters` numbers them from 0."""
    shares = weights / np.bincount(clusters, weights)[clusters]
    if members.are_texts:
        centres, closeness = _find_majority_words(space, members, clusters, shares)
    else:
        centres, closeness = _compute_means(space, members, clusters, shares)
    order = np.lexsort((-closeness, clusters))
    # The first member of each cluster in that order is its closest.
    closest = order[np.flatnonzero(np.diff(clusters[order], prepend=-1))]
    representatives = members.take(closest).originals
    # A centre that is similar to no member would stand for none, so the representative replaces it.
    is_sound = closeness[closest] >= space.min_closeness
    if members.are_texts:
        centres = if_else(pa.array(is_sound), centres, representatives)
    else:
        centres = np.where(is_sound[:, None], centres, representatives)
    return space.read(centres).points._replace(originals=representatives)


def _find_majority_words(
    space: Space, members: Points, clusters: Array, shares: Array
) -> tuple[pa.Array, Array]:
    """Return texts of the words that most of each cluster's weight has, and the members' cosines.

    `shares` are the members' shares of the weight of their clusters.
    """

    def list_words(texts: pa.Array) -> tuple[Array, Array, Keys]:
        """Return, for each word of each text: its row, a hash of it and its cluster, and itself."""
        starts, words = space.split_distinct_words(texts)
        rows = label_entries(starts)
        return rows, hash_tuples([clusters.astype(np.uint64)[rows], words.hashes]), words

    rows, pair_hashes, words = list_words(members.centres)
    codes, first_entries = factorize(pair_hashes)
    # The margin keeps a word of exactly half the weight out, however the shares were rounded.
    majority = first_entries[np.bincount(codes, shares[rows]) > 0.5 + 1e-9]
    majority = majority[np.argsort(clusters[rows[majority]], kind="stable")]
    sizes = np.bincount(clusters[rows[majority]], minlength=clusters.max() + 1)
    lists = pa.LargeListArray.from_arrays(sizes_to_starts(sizes), words.to_arrow().take(majority))
    centres = pc.binary_join(lists, pa.scalar(" ", pa.large_string()))

    # The vote was among the members' centres, but the representative is a real row, so the
    # originals are what is measured.
    member_rows, member_hashes, _ = list_words(members.originals)
    shared = np.bincount(member_rows, find_hashes(pair_hashes[majority], member_hashes) >= 0)
    # The cosine is `shared words / sqrt(words of the member * words of the centre)`.
    cosines = shared / np.sqrt(np.maximum(np.bincount(member_rows) * sizes[clusters], 1))
    return centres, cosines


def _compute_means(
    space: Space, members: Points, clusters: Array, shares: Array
) -> tuple[Array, Array]:
    """Return each cluster's mean vector, and each member's closeness to that of its cluster."""
    means = np.zeros((clusters.max() + 1, members.features.shape[1]))
    np.add.at(means, clusters, members.features * shares[:, None])
    if space.metric == "cosine":
        member_units = space.read(members.originals).points.features
        mean_units = space.read(means).points.features
        # A mean of zero has no direction, and gets the least cosine.
        return means, np.nan_to_num((member_units * mean_units[clusters]).sum(axis=1), nan=-1)
    gaps = members.originals - means[clusters]
    return means, -np.linalg.norm(gaps, 1 if space.metric == "l1" else 2, axis=1)


class SimilarWeights(NamedTuple):
    """For each of some centres, bounds on the weight of the rows that are similar to it."""

    lower: Array
    upper: Array
    # A centre is a *fringe* if most of those rows are similar to an earlier centre too.
    is_fringe: Array


class Sample(NamedTuple):
    """A weighted sample of the rows, which is never changed in place.

    Equal rows share an entry, and the sample is exact until there are more entries than fit. Then
    it is cut by priority sampling (Duffield, Lund and Thorup), in which the entries that stay take
    on, in expectation, the weight of those that go. Of a text it keeps only its words' hashes.

    An entry's *priority* is its weight over a uniform random number. A *cut* keeps the highest
    priorities, and raises each survivor's weight to at least the highest priority that it dropped.
    """

    points: Points
    # For each entry: the weight of its own rows, and what it has taken on from dropped entries.
    seen: Array
    inherited: Array
    # The most weight that any cut has raised an entry to. It is zero while the sample is exact.
    max_cut_weight: float = 0.0

    def __deepcopy__(self, memo: object) -> "Sample":
        return self

    @classmethod
    def make_empty(cls) -> "Sample":
        """Make a sample of no rows. It has the form of vectors, but merges with any other."""
        return cls(make_bare_points(np.empty((0, 1))), np.empty(0, np.int64), np.empty(0))

    @classmethod
    def from_rows(cls, points: Points, weights: Array) -> "Sample":
        return cls(make_bare_points(points.features), weights, np.zeros(points.size))

    def merge(self, other: "Sample", size: int, seed: int) -> "Sample":
        """Join two samples, and cut the result to `size` entries."""
        points = self.points.concat(other.points)
        if not points.size:
            return self
        max_cut_weight = max(self.max_cut_weight, other.max_cut_weight)
        hashes = _hash_points(points)
        codes, rows = factorize(hashes)
        seen = sum_by_code(codes, np.concatenate([self.seen, other.seen]), len(rows))
        inherited = np.bincount(codes, np.concatenate([self.inherited, other.inherited]))
        if len(rows) > size:
            weights = seen + inherited
            # Each cut must draw afresh, and so must each worker.
            entropy = (seed % 2**64, int(hashes.sum()), int(weights.sum().view(np.uint64)))
            priorities = weights / (1 - np.random.default_rng(entropy).random(len(rows)))
            order = np.argpartition(-priorities, size)
            survivors = np.sort(order[:size])
            cut_weight = float(priorities[order[size]])
            rows = rows[survivors]
            seen = seen[survivors]
            # An entry of weight w survives with the chance `min(w / cut_weight, 1)`. Giving it the
            # weight `max(w, cut_weight)` thus keeps its expected weight at w.
            inherited = np.maximum(inherited[survivors], cut_weight - seen)
            max_cut_weight = max(max_cut_weight, cut_weight)
        return Sample(make_bare_points(points.take(rows).features), seen, inherited, max_cut_weight)

    def bound_similar_weights(self, centres: Points, space: Space, total: Number) -> SimilarWeights:
        """Bound the weight similar to each centre, at 99%. All the rows together weigh `total`."""
        # Each entry's first similar centre or -1, and the seen weight that is similar to each
        # centre.
        matches, seen = space.match_centres(centres, self.points, self.seen.astype(type(total)))
        inherited = np.zeros(centres.size)
        if self.max_cut_weight:
            _, inherited = space.match_centres(centres, self.points, self.inherited)
        first_match_weights = sum_by_code(matches, self.seen + self.inherited, centres.size)
        is_fringe = (first_match_weights <= (seen + inherited) / 2) & (seen > 0)
        if not self.max_cut_weight:
            return SimilarWeights(seen, seen, is_fringe)
        # Sketches of the same rows have the same sample, so a merge adds up their errors in full.
        max_term = max(self.max_cut_weight, self.inherited.max(initial=0))
        # The inherited weight estimates the similar weight that was dropped, and these are
        # Chernoff's bounds on that.
        min_dropped, max_dropped = bound_expected_sum(inherited, max_term)
        if isinstance(total, int):
            min_dropped = np.floor(min_dropped)
            max_dropped = np.ceil(max_dropped)
        all_dropped = max(total - self.seen.sum().item(), 0)
        lower = seen + np.minimum(min_dropped, all_dropped).astype(seen.dtype)
        upper = seen + np.minimum(max_dropped, all_dropped).astype(seen.dtype)
        return SimilarWeights(lower, upper, is_fringe)

    def to_state(self) -> dict[str, Any]:
        starts, words, vectors = self.points.flatten()
        rows = {"starts": starts, "words": words} if self.points.are_texts else {"vectors": vectors}
        return {**rows, "seen": self.seen, "inherited": self.inherited, "step": self.max_cut_weight}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Sample":
        """Read and check what `to_state` returned."""
        if "vectors" in state:
            features = read_array(state["vectors"], np.float64, None, None)
            require(np.isfinite(features).all(), "a sampled vector is not finite")
        else:
            starts = read_array(state["starts"], np.int64, None)
            words = read_array(state["words"], np.uint64, None)
            are_runs = starts[0] == 0 and starts[-1] == len(words) and (np.diff(starts) > 0).all()
            require(are_runs, "a sampled text has no words")
            features = pa.LargeListArray.from_arrays(starts, pa.array(words))
        dtype = np.int64 if np.asarray(state["seen"]).dtype.kind == "i" else np.float64
        seen = read_array(state["seen"], dtype, len(features))
        inherited = read_array(state["inherited"], np.float64, len(features))
        are_possible = np.isfinite(seen + inherited) & (seen > 0) & (inherited >= 0)
        require(are_possible.all(), "a sampled weight is impossible")
        return cls(make_bare_points(features), seen, inherited, read_total(state["step"]))


def make_bare_points(features: Any) -> Points:
    """Make points that can be compared, but have no texts to show."""
    are_texts = isinstance(features, pa.Array)
    originals = pa.nulls(len(features), pa.large_string()) if are_texts else features
    return Points(originals, originals, features)


def _hash_points(points: Points) -> Array:
    """Return a hash of each point, which is equal for points with the same features."""
    starts, words, vectors = points.flatten()
    if points.are_texts:
        # The sum of a text's word hashes. Every sampled text has a word, as `reduceat` needs.
        return np.asarray(np.add.reduceat(words, starts[:-1]))
    return hash_tuples(list(vectors.view(np.uint64).T))

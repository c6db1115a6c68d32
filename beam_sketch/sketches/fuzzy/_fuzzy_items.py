"""`FuzzyItems`: the heaviest clusters of similar texts or vectors.

The sketch has two parts, both from `_clusters.py`. `ClusterCounters` has a counter for each
cluster, heaviest first. Its `lower` is the weight that has joined each, and its `error` is the most
that a cluster without a counter can weigh. A `Sample` of the rows bounds the weight that is similar
to each final centre. A `Space`, from `_points.py`, reads rows as `Points` and compares them. Of a
cluster, `Points.originals` has the representative. A *blank* row is a text without words or, under
the cosine, a zero vector.

The functions after the class make a second pass, which counts exactly how many rows are similar to
each centre of a *shortlist*: the heaviest counters, with some to spare. A centre that mostly
matches the rows of a heavier one is a *fringe* of that cluster, and is not listed.
"""

from typing import Any, NamedTuple, Self

import numpy as np
import pyarrow as pa

from beam_sketch.core._errors import InputError, MergeError
from beam_sketch.core._exports import public
from beam_sketch.core._format import read_array, read_total, require
from beam_sketch.core._kernel import Array
from beam_sketch.core._keys import Column, Keys
from beam_sketch.core._lookup import sum_by_code
from beam_sketch.core._parameters import check_fits, check_integer, check_share
from beam_sketch.core._results import ResultTable, Selection
from beam_sketch.core._sketch import Sketch, format_brief
from beam_sketch.core._weights import (
    Number,
    add_totals,
    choose_counter_type,
    reaches_share,
    read_weighted_rows,
    sum_magnitudes,
)
from beam_sketch.sketches.fuzzy._clusters import ClusterCounters, Sample, make_bare_points
from beam_sketch.sketches.fuzzy._points import (
    Metric,
    Points,
    Space,
    TextsOrVectors,
    measure_maskable_share,
)

# The rows that are added to the counters at a time, before the lightest counters are dropped. A row
# is compared with the others in its hash bins. Bins are fine for texts with several hashes to a
# bin. Other bins are taken to be crowded, and fewer rows keep the comparisons few.
_FINE_BATCH_ROWS = 8192
_COARSE_BATCH_ROWS = 2048
# Two texts that differ in this share of their words are only just similar by default.
_MASK_HINT_SHARE = 0.2
# The sample has so many entries for each unit of `capacity`.
_SAMPLED_PER_COUNTER = 4
# To list k clusters, `2 * k` centres and so many more are compared with the rows. Both numbers are
# tuning choices.
_SPARE_CENTRES = 32
_NO_SAMPLE_WARNING = (
    "an earlier release sketched some of these rows, so the bounds are on the rows that joined "
    "each cluster, and not on those that are similar to its centre; sketch the rows again"
)


class _Clusters(NamedTuple):
    """Some clusters, largest first, with the weight of the rows that are similar to each centre."""

    points: Points
    estimate: Array
    lower: Array
    upper: Array

    def take(self, rows: Array) -> "_Clusters":
        points = self.points.take(rows)
        return _Clusters(points, self.estimate[rows], self.lower[rows], self.upper[rows])

    def to_arrow(self, with_centres: bool) -> pa.Table:
        columns = {
            "representative": _to_result_column(self.points.originals),
            "estimate": self.estimate,
            "lower": self.lower,
            "upper": self.upper,
        }
        if with_centres:
            columns["centre"] = _to_result_column(self.points.centres)
        return pa.table(columns)


def _to_result_column(values: TextsOrVectors) -> Any:
    return values.cast(pa.string()) if isinstance(values, pa.Array) else values.tolist()


class _UsableRows(NamedTuple):
    """The rows of an update that can be in a cluster, and the total weight of the blank ones."""

    points: Points
    weights: Array
    blank_weight: Number


@public()
class FuzzyItems(Sketch, kind="fuzzy_items"):
    """Finds the largest clusters of similar texts or vectors. It is the sketch behind `fuzzy`.

    A row joins a cluster if it is similar to the cluster's centre: the words that most members
    share, or the mean of their vectors. Each cluster is shown by a representative, which is a real
    row near the centre.

    `lower` and `upper` bound the weight of the rows that are similar to the final centre, with
    probability 99% for each cluster. They come from a random sample of `4 * capacity` distinct
    rows, and are exact until there are more. A row may count for two centres, but a centre that
    mostly matches the rows of a larger one is not listed. Which centres are found depends on the
    order of the rows.

    The method is LFCCount, from chapter 5 of Vorsanger, *Streaming Algorithms for High Throughput
    Massive Datasets* (2017). Locality-sensitive hashing picks the clusters to compare a row with:
    MinHash for texts, random hyperplanes for the cosine of vectors, and Cauchy or Gaussian
    projections for l1 or l2. There are enough hash tables that two rows which are only just similar
    miss each other at most 5% of the time; for texts at 0.8, 10 tables of 3 hashes.

    It departs from the thesis in four ways. Several tables share one set of Space-Saving counters,
    as a single table scatters a cluster over many bins. Every row also meets the 128 largest
    clusters, so hashing cannot split those. The centre stands for a cluster in place of its first
    member, as edited copies are nearer to their source than to each other. And two rounds with new
    hashes rejoin split clusters after each update and merge, not only at the end.

    Args:
      capacity: How many clusters to count. Each holds two texts or vectors, and adds four rows to
        the sample, which keeps texts as the hashes of their words.
      similarity: The least cosine of a row with a centre; 0.8 by default. Texts are compared as
        sets of words. A low value makes the sketch slow.
      radius: In place of similarity, for vectors: the greatest distance from a centre.
      metric: The distance that radius is in: "l2" by default, or "l1".
      mask: Count all numbers, hex ids, UUIDs and addresses in a text as one and the same word.
      seed: Picks the hash functions. Only sketches with the same seed merge.

    >>> texts = ["Win a FREE phone now", "win a free phone today", "lunch?", "win a free phone"]
    >>> FuzzyItems(similarity=0.8).update(texts).top(1).to_pylist()
    [{'representative': 'win a free phone', 'estimate': 3, 'lower': 3, 'upper': 3}]
    """

    def __init__(
        self,
        capacity: int = 1024,
        *,
        similarity: float | None = None,
        radius: float | None = None,
        metric: Metric | None = None,
        mask: bool = False,
        seed: int = 0,
    ) -> None:
        self._capacity = check_integer("capacity", capacity, 1, 2**24)
        self._space = Space.from_arguments(similarity, radius, metric, seed, mask)
        # The factor is a margin over what the finished sketch holds.
        check_fits(8 * self.max_bytes, f"capacity {capacity}")
        self._total: Number = 0
        self._blank: Number = 0
        self._is_exact = False  # Set by `apply_exact_counts`, once a second pass gave the counts.
        no_points = make_bare_points(np.empty((0, 1)))
        self._counters = ClusterCounters.from_counts(no_points, np.empty(0, np.int64))
        # None if some rows came in a sketch that was stored without one, as by release 0.1.0. It is
        # also None in the copies that `_copy_with_counters` makes.
        self._sample: Sample | None = Sample.make_empty()

    @property
    def parameters(self) -> dict[str, Any]:
        space = self._space
        is_cosine = space.metric == "cosine"
        parameters = {
            "capacity": self._capacity,
            "similarity": space.limit if is_cosine else None,
            "radius": None if is_cosine else space.limit,
            "metric": space.metric,
            "seed": space.seed,
        }
        # The mask is named only where it is set, so that the stored form of others is unchanged.
        if space.masks:
            parameters["mask"] = True
        return parameters

    @property
    def max_bytes(self) -> int:
        # A counter allows 256 bytes each for a representative and a centre, and has two counts of
        # 8. A sampled entry allows for 20 word hashes, and has a start and two weights, all of 8
        # bytes.
        return (528 + 184 * _SAMPLED_PER_COUNTER) * self._capacity

    @property
    def total(self) -> Number:
        """The sum of all weights, of blank rows too."""
        return self._total

    @property
    def blank(self) -> Number:
        """The weight of texts without words and, under the cosine, of zero vectors.

        They are similar to nothing, and so in no cluster.
        """
        return self._blank

    @property
    def max_error(self) -> Number:
        """The most that a cluster in one piece can have lost for lack of a counter.

        It is about `total / capacity` or less. Any such cluster that weighs more has a counter.
        """
        return self._counters.error

    def update(self, items: Column, weights: Column | None = None) -> Self:
        """Add some texts or vectors, and return this sketch.

        Args:
          items: Texts, lists of numbers of one length, or a matrix with a vector in each row.
            Missing values, and vectors that hold a NaN, are left out.
          weights: How much each row counts. Without them each row counts once.
        """
        points, row_weights, blank_weight = self._read_usable_rows(items, weights)
        total = add_totals(self._total, add_totals(sum_magnitudes(row_weights), blank_weight))
        counters = self._counters.cast_for_total(total)
        if points.size:
            row_weights = row_weights.astype(counters.lower.dtype)
            counters = self._count_rows(counters, points, row_weights)
            self._sample = self._merge_sample(Sample.from_rows(points, row_weights))
            self._is_exact = False
        self._counters = counters
        self._total = total
        self._blank += blank_weight
        return self

    def merge(self, other: Self) -> Self:
        """Add another sketch's stream to this one, joining similar clusters, and return this one.

        Args:
          other: A `FuzzyItems` with equal `parameters`.
        """
        # `Sketch.merge` would not name this difference, as only one side's `parameters` has it.
        if isinstance(other, FuzzyItems) and self._space.masks != other._space.masks:
            raise MergeError("cannot merge FuzzyItems sketches that differ in mask")
        return super().merge(other)

    def top(
        self, k: int | None = None, *, threshold: float | None = None, centres: bool = False
    ) -> pa.Table:
        """Return the largest clusters, as a table of representative, estimate, lower and upper.

        Args:
          k: How many clusters to list. The default is all that have a counter.
          threshold: List only the clusters that may reach this share of the total.
          centres: Add the column centre.
        """
        return self._rank_clusters(k, threshold).to_arrow(centres)

    def match(
        self, items: Column, k: int | None = None, *, threshold: float | None = None
    ) -> Array:
        """Return the cluster of each item, as a row number of `top`, or -1 if it is in none.

        An item that is similar to several centres gets the largest cluster.

        Args:
          items: Texts or vectors, as for `update`.
          k: Consider only this many of the largest clusters.
          threshold: Consider only the clusters that may reach this share of the total.
        """
        centres = self._rank_clusters(k, threshold).points
        points, is_missing, is_blank = self._space.read(items)
        rows = np.flatnonzero(~is_missing & ~is_blank)
        matches = np.full(points.size, -1)
        if len(rows) and centres.size:
            weights = np.ones(len(rows), np.int64)
            # The weights only go into the second result, which is not needed here.
            matches[rows], _ = self._space.match_centres(centres, points.take(rows), weights)
        return matches

    @property
    def _sample_size(self) -> int:
        return _SAMPLED_PER_COUNTER * self._capacity

    def _read_usable_rows(self, items: Column, weights: Column | None) -> _UsableRows:
        """Check an update, and leave out the rows that are missing, blank or without weight."""
        points, is_missing, is_blank = self._space.read(items)
        # The row numbers stand in for keys, to tell which rows have both a point and a weight.
        row_numbers = Keys(pa.array(np.arange(points.size), mask=is_missing))
        present = read_weighted_rows(row_numbers, weights)
        add_totals(0, present.total)  # Raises on overflow.
        rows = np.asarray(present.keys.to_arrow(), np.int64)
        row_weights = present.expand_weights()
        is_usable = ~is_blank[rows] & (row_weights > 0)
        blank_weight = sum_magnitudes(row_weights[is_blank[rows]])
        return _UsableRows(points.take(rows[is_usable]), row_weights[is_usable], blank_weight)

    def _count_rows(
        self, counters: ClusterCounters, points: Points, weights: Array
    ) -> ClusterCounters:
        """Return the counters after more rows, which are added a batch at a time."""
        space = self._space
        batch_rows = _COARSE_BATCH_ROWS
        if points.are_texts:
            hashes_per_bin, _ = space.choose_tables(are_texts=True)
            if hashes_per_bin > 1:
                batch_rows = _FINE_BATCH_ROWS
        batch_rows = max(batch_rows, self._capacity)
        for start in range(0, points.size, batch_rows):
            rows = np.arange(start, min(start + batch_rows, points.size))
            batch = ClusterCounters.from_counts(points.take(rows), weights[rows])
            counters = counters.merge(batch, space, self._capacity)
        return counters.refine_centres(space, points, weights).rejoin_split_clusters(space)

    def _merge_sample(self, other: Sample | None) -> Sample | None:
        """Return the merge of this sketch's sample with another, or None if either is lacking."""
        if self._sample is None or other is None:
            return None
        return self._sample.merge(other, self._sample_size, self._space.seed)

    def _select_shortlist(self, k: int | None, threshold: float | None) -> ClusterCounters:
        """Return the counters worth comparing with rows, to list `k` or all that reach a share.

        They are more than that, as the comparison may reorder them or find some to be fringes.
        """
        counters = self._counters
        rows = np.arange(len(counters.lower))
        if threshold is not None:
            # Half the threshold is enough, as more rows may be similar to a centre than joined it.
            rows = rows[reaches_share(counters.lower + counters.error, self._total, threshold / 2)]
        return counters.take(rows if k is None else rows[: 2 * k + _SPARE_CENTRES])

    def _rank_clusters(self, k: int | None, threshold: float | None) -> _Clusters:
        """Return up to `k` of the largest clusters that may reach the threshold, with bounds."""
        if k is not None:
            k = check_integer("k", k, 0)
        if threshold is not None:
            threshold = check_share("threshold", threshold, allow_one=True)
        # The estimate and its bounds come from a second pass, from the counters alone, or from the
        # sample.
        points, counts, _, error = self._counters
        if self._is_exact:
            clusters = _Clusters(points, counts, counts, counts)
        elif self._sample is None or not points.size:
            clusters = _Clusters(points, counts, counts, counts + error)
        else:
            # A loose cluster may be far larger than its counter, so the first few are always tried.
            shortlist_size = self._select_shortlist(k, threshold).points.size
            tried = np.arange(max(shortlist_size, min(points.size, _SPARE_CENTRES)))
            clusters = self._bound_by_sample(self._counters.take(tried), self._sample)
        rows = np.arange(clusters.points.size)
        if threshold is not None:
            # The sample's upper bound is far too high for a light cluster. So a cluster must also
            # reach the threshold with four times its estimate, or with its estimate plus the error.
            # The four is a tuning choice, and no bound.
            max_plausible = np.maximum(4.0 * clusters.estimate, clusters.estimate + error)
            is_plausible = reaches_share(max_plausible, self._total, threshold)
            rows = rows[is_plausible & reaches_share(clusters.upper, self._total, threshold)]
        return clusters.take(rows[:k])

    def _bound_by_sample(self, counters: ClusterCounters, sample: Sample) -> _Clusters:
        """Compare some centres with the sample, and leave out those that are fringes."""
        sampled_total = self._total - self._blank
        similar = sample.bound_similar_weights(counters.points, self._space, sampled_total)
        # A compact cluster's counter is more precise than the sample. So the counter is the
        # estimate, unless it lies outside the sample's bounds.
        estimate = np.clip(counters.lower, similar.lower, similar.upper)
        ranked = np.argsort(-estimate, kind="stable")
        clusters = _Clusters(counters.points, estimate, similar.lower, similar.upper)
        return clusters.take(ranked[~similar.is_fringe[ranked]])

    def _list_results(self, selection: Selection) -> ResultTable:
        clusters = self._rank_clusters(selection.k, selection.threshold)
        warnings = []
        if self._blank:
            warnings.append(
                f"texts without words or zero vectors make up {self._blank:,} of "
                f"{self._total:,}, and are in no cluster"
            )
        if self._is_exact:
            # An exact count that ties with what was left out is as good as any of those.
            is_sure = clusters.estimate >= self.max_error
        else:
            is_sure = clusters.estimate > self.max_error
        if self._sample is None:
            if not self._is_exact:
                warnings.append(_NO_SAMPLE_WARNING)
        elif selection.threshold is None and not is_sure.all():
            clusters = clusters.take(np.flatnonzero(is_sure))
            warnings.append(
                f"clusters of up to {format_brief(self.max_error)} are left out, as others that "
                "large may have been missed; raise capacity to list them"
            )
        return ResultTable(clusters.to_arrow(with_centres=False).to_pydict(), warnings)

    def _merge(self, other: Self) -> None:
        total = add_totals(self._total, other._total)
        counters = self._counters.cast_for_total(total)
        other_counters = other._counters.cast_for_total(total)
        if not self._total:
            counters = other_counters
            self._is_exact = other._is_exact
            self._sample = other._sample
        elif other._total:
            try:
                counters = counters.merge(other_counters, self._space, self._capacity)
                counters = counters.rejoin_split_clusters(self._space)
            except InputError as error:  # One has texts and the other vectors, say.
                raise MergeError(str(error)) from None
            self._sample = self._merge_sample(other._sample)
            self._is_exact = False
        self._counters = counters
        self._total = total
        self._blank += other._blank

    def _dump_state(self) -> dict[str, Any]:
        points, lower, unseen, error = self._counters
        originals = points.originals
        state = {
            "total": self._total,
            "blank": self._blank,
            "error": error,
            "exact": self._is_exact,
            "representatives": originals.to_pylist() if points.are_texts else originals,
            "centres": points.centres.to_pylist() if points.are_texts else points.centres,
            "lower": lower,
            "unseen": unseen,
        }
        if self._sample is not None and self._total > self._blank:
            state["sample"] = self._sample.to_state()
        return state

    def _load_state(self, state: dict[str, Any]) -> None:
        self._total = read_total(state["total"])
        self._blank = read_total(state["blank"])
        self._is_exact = state["exact"]
        require(isinstance(self._is_exact, bool), "a flag is neither true nor false")
        self._counters = self._read_counters(state)
        points = self._counters.points
        if "sample" in state:
            self._sample = Sample.from_state(state["sample"])
            sampled = self._sample.points
            require(sampled.size <= self._sample_size, "its sample is too large")
            is_alike = not points.size or (sampled.size and sampled.kind == points.kind)
            require(is_alike, "its sample is of other rows")
        elif points.size or self._total > self._blank:
            self._sample = None

    def _read_counters(self, state: dict[str, Any]) -> ClusterCounters:
        """Read and check the counters of a stored state."""
        representatives = self._read_stored_points(state["representatives"])
        centres = self._read_stored_points(state["centres"])
        is_alike = representatives.kind == centres.kind and representatives.size == centres.size
        require(is_alike, "a centre is amiss")
        require(centres.size <= self._capacity, "it holds more clusters than its capacity")
        dtype = choose_counter_type(self._total)
        lower = read_array(state["lower"], dtype, centres.size)
        unseen = read_array(state["unseen"], dtype, centres.size)
        error = read_total(state["error"])
        require(
            np.isfinite(lower).all() and (lower > 0).all() and (lower[1:] <= lower[:-1]).all(),
            "its counts are out of order",
        )
        require(((unseen >= 0) & (unseen <= error)).all(), "a bound is out of range")
        return ClusterCounters(
            centres._replace(originals=representatives.originals), lower, unseen, error
        )

    def _read_stored_points(self, stored: Any) -> Points:
        """Read and check a stored list of texts, or a stored matrix."""
        if isinstance(stored, list):
            require(set(map(type, stored)) <= {str}, "a representative is not text")
        else:
            stored = read_array(stored, np.float64, None, None)
        points, is_missing, is_blank = self._space.read(stored)
        require(not (is_missing | is_blank).any(), "a representative is blank")
        return points


def needs_mask(sketch: FuzzyItems) -> bool:
    """Return whether so many words are numbers or ids that they would split alike lines apart.

    The argument `mask` would then help, as it makes all such words the same.
    """
    points = sketch._counters.points
    if sketch._space.masks or not points.size or not points.are_texts:
        return False
    # The rows that no counter holds are taken to be like those of the lighter half.
    weights = sketch._counters.lower.astype(np.float64)
    uncounted = max(sketch.total - sketch.blank - weights.sum(), 0)
    half = points.size // 2
    weights[half:] += uncounted / (points.size - half)
    return measure_maskable_share(points.originals, weights) >= _MASK_HINT_SHARE


def keep_heavy_clusters(sketch: FuzzyItems, share: float, min_count: int) -> FuzzyItems | None:
    """Return a copy for `match` with only the heavy clusters, or None if there are none.

    A cluster is heavy if its lower bound reaches both `min_count` and this share of the total.
    """
    points, _, lower, _ = sketch._rank_clusters(k=None, threshold=share)
    heavy = np.flatnonzero((lower >= min_count) & (lower / (sketch.total or 1) >= share))
    return _copy_with_counters(sketch, ClusterCounters.from_counts(points, lower).take(heavy))


def build_shortlist(first: FuzzyItems, k: int | None, threshold: float | None) -> FuzzyItems | None:
    """Return a copy with only the clusters worth counting again, or None if there are none.

    `first` is the sketch of the first pass. The shortlist is always a prefix of its counters.
    """
    return _copy_with_counters(first, first._select_shortlist(k, threshold))


def recount_clusters(shortlist: FuzzyItems, items: Column, weights: Column | None) -> list[Array]:
    """Make the second pass over some rows, and return three arrays that add up across workers.

    They are the weight similar to each centre, the part of that which is similar to no earlier
    centre, and the total weight.
    """
    centres = shortlist._counters.points
    points, row_weights, blank_weight = shortlist._read_usable_rows(items, weights)
    total = np.array([sum_magnitudes(row_weights) + blank_weight])
    if not points.size:
        zeros = np.zeros(centres.size, row_weights.dtype)
        return [zeros, zeros, total]
    matches, similar = shortlist._space.match_centres(centres, points, row_weights)
    return [similar, sum_by_code(matches, row_weights, centres.size), total]


def apply_exact_counts(
    shortlist: FuzzyItems, first: FuzzyItems, similar: Array, first_match_weights: Array
) -> FuzzyItems:
    """Return the shortlist with exact counts, and without its fringes.

    `first` is the sketch of the first pass. `similar` and `first_match_weights` are the first two
    arrays of `recount_clusters`, summed over all rows.
    """
    counters = shortlist._counters
    # A centre is no fringe if over half of its similar weight matches no earlier centre.
    rows = np.flatnonzero(first_match_weights > similar / 2)
    rows = rows[np.argsort(-similar[rows], kind="stable")]
    counts = similar[rows].astype(counters.lower.dtype)
    # The counters after the shortlist are dropped, so the error must cover the heaviest of them.
    unlisted_counts = first._counters.lower[len(similar) :]
    error = counters.error + unlisted_counts.max(initial=0).item()
    exact = shortlist.copy()
    exact._counters = ClusterCounters.from_counts(counters.points.take(rows), counts, error)
    exact._is_exact = True
    exact._sample = first._sample  # It gives the bounds again once this sketch is merged.
    return exact


def _copy_with_counters(sketch: FuzzyItems, counters: ClusterCounters) -> FuzzyItems | None:
    """Return a copy with these counters and no sample, or None if there are no counters."""
    if not len(counters.lower):
        return None
    smaller = sketch.copy()
    smaller._counters = counters
    smaller._sample = None
    return smaller

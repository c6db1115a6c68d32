"""The heaviest clusters of similar texts or vectors.

Counting the heaviest clusters exactly in a second pass, and keeping only the heavy ones.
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
from beam_sketch.sketches.fuzzy._clusters import Counters, Sample
from beam_sketch.sketches.fuzzy._points import Metric, Points, Space, maskable_share

# Rows counted between prunes. Coarse bins make long chains, which fewer rows keep short.
_FINE_ROWS, _COARSE_ROWS = 8192, 2048
# Two texts that differ in this share of their words are only just similar by default.
_MANY_MASKABLE = 0.2
_SAMPLED_PER_COUNTER = 4
# So many more centres than are asked for are compared with the rows.
_SPARE = 32
_WITHOUT_SAMPLE = (
    "an earlier release sketched some of these rows, so the bounds are on the rows that joined "
    "each cluster, and not on those that are similar to its centre; sketch the rows again"
)


class Clusters(NamedTuple):
    """Some clusters, largest first, with the weight of the rows that are similar to each centre."""

    points: Points
    estimate: Array
    lower: Array
    upper: Array

    def take(self, rows: Array) -> "Clusters":
        counts = self.estimate[rows], self.lower[rows], self.upper[rows]
        return Clusters(self.points.take(rows), *counts)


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
        self._capacity = check_integer("capacity", capacity, most=2**24)
        self._space = Space.of(similarity, radius, metric, seed, mask)
        check_fits(8 * self.max_bytes, f"capacity {capacity}")
        self._total: Number = 0
        self._blank: Number = 0
        self._exact = False  # Whether a second pass gave the counts.
        none = np.empty(0, np.int64)
        self._counters = Counters(Points(*[np.empty((0, 1))] * 3), none, none, 0)
        # None if some rows came in a sketch that was stored without one, as by release 0.1.0.
        self._sample: Sample | None = Sample.empty()

    @property
    def parameters(self) -> dict[str, Any]:
        space, cosine = self._space, self._space.metric == "cosine"
        return {
            "capacity": self._capacity,
            "similarity": space.limit if cosine else None,
            "radius": None if cosine else space.limit,
            "metric": space.metric,
            "seed": space.seed,
            **({"mask": True} if space.masks else {}),
        }

    @property
    def max_bytes(self) -> int:
        # With 256 bytes each for a representative and a centre, and 20 words in a sampled text.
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
        points, amounts, blank = self._usable(items, weights)
        total = add_totals(self._total, add_totals(sum_magnitudes(amounts), blank))
        counters = self._typed(total)
        amounts = amounts.astype(counters.lower.dtype)
        fine = points.are_texts and self._space.shape(True)[0] > 1
        step = max(self._capacity, _FINE_ROWS if fine else _COARSE_ROWS)
        for start in range(0, points.size, step):
            rows = np.arange(start, min(start + step, points.size))
            added = Counters(points.take(rows), amounts[rows], np.zeros_like(amounts[rows]), 0)
            counters = counters.plus(added, self._space, self._capacity)
        if points.size:
            counters = counters.refined(self._space, points, amounts).settled(self._space)
            self._sample = self._sample_with(Sample.of_rows(points, amounts))
        self._counters, self._exact = counters, self._exact and not points.size
        self._total, self._blank = total, self._blank + blank
        return self

    def merge(self, other: Self) -> Self:
        """Add another sketch's stream to this one, joining similar clusters, and return this one.

        Args:
          other: A `FuzzyItems` with equal `parameters`.
        """
        # `parameters` names the mask only where it is set, so that the stored form is unchanged.
        if isinstance(other, FuzzyItems) and self._space.masks != other._space.masks:
            raise MergeError("cannot merge FuzzyItems sketches that differ in mask")
        return super().merge(other)

    def _usable(self, items: Column, weights: Column | None) -> tuple[Points, Array, Number]:
        """The points that can be in a cluster, their weights, and the weight of the blank ones."""
        points, missing, blank = self._space.read(items)
        checked = read_weighted_rows(Keys(pa.array(np.arange(points.size), mask=missing)), weights)
        rows, amounts = np.asarray(checked.keys.to_arrow(), np.int64), checked.expand_weights()
        add_totals(0, checked.total)
        kept = ~blank[rows] & (amounts > 0)
        return points.take(rows[kept]), amounts[kept], sum_magnitudes(amounts[blank[rows]])

    def _sample_with(self, other: Sample | None) -> Sample | None:
        if self._sample is None or other is None:
            return None
        return self._sample.plus(other, _SAMPLED_PER_COUNTER * self._capacity, self._space.seed)

    def _typed(self, total: Number) -> Counters:
        points, lower, unseen, error = self._counters
        kind = choose_counter_type(total)
        return Counters(points, lower.astype(kind), unseen.astype(kind), kind(error).item())

    def top(
        self, k: int | None = None, *, threshold: float | None = None, centres: bool = False
    ) -> pa.Table:
        """The largest clusters, as a table of representative, estimate, lower and upper.

        Args:
          k: How many clusters to list. The default is all that have a counter.
          threshold: List only the clusters that may reach this share of the total.
          centres: Add the column centre.
        """
        return _table(self._largest(k, threshold), centres)

    def match(
        self, items: Column, k: int | None = None, *, threshold: float | None = None
    ) -> Array:
        """The cluster of each item, as a row number of `top`, or -1 if it is in none.

        An item that is similar to several centres gets the largest cluster.

        Args:
          items: Texts or vectors, as for `update`.
          k: Consider only this many of the largest clusters.
          threshold: Consider only the clusters that may reach this share of the total.
        """
        centres = self._largest(k, threshold).points
        points, missing, blank = self._space.read(items)
        rows, found = np.flatnonzero(~missing & ~blank), np.full(points.size, -1)
        if len(rows) and centres.size:
            ones = np.ones(len(rows), np.int64)
            found[rows], _ = self._space.neighbours(centres, points.take(rows), ones)
        return found

    def _shortlist(self, k: int | None, threshold: float | None) -> Counters:
        """Return the counters worth comparing with rows, to list `k` or all that reach a share.

        They are more than that, as the comparison may reorder them or find some to be fringes.
        """
        counters = self._counters
        rows = np.arange(len(counters.lower))
        if threshold is not None:
            rows = rows[reaches_share(counters.lower + counters.error, self._total, threshold / 2)]
        return counters.take(rows if k is None else rows[: 2 * k + _SPARE])

    def _largest(self, k: int | None, threshold: float | None) -> Clusters:
        k = None if k is None else check_integer("k", k, least=0)
        threshold = (
            None if threshold is None else check_share("threshold", threshold, allow_one=True)
        )
        points, joined, _, error = self._counters
        if self._exact or self._sample is None or not points.size:
            clusters = Clusters(points, joined, joined, joined if self._exact else joined + error)
        else:
            # A loose cluster may be far larger than its counter, so the first few are always tried.
            tried = max(self._shortlist(k, threshold).points.size, min(points.size, _SPARE))
            clusters = self._measure(self._counters.take(np.arange(tried)), self._sample)
        rows = np.arange(clusters.points.size)
        if threshold is not None:
            # A sample alone cannot bound a lone row tightly, but its counter shows it to be light.
            most = np.maximum(4.0 * clusters.estimate, clusters.estimate + error)
            is_candidate = reaches_share(most, self._total, threshold)
            rows = rows[is_candidate & reaches_share(clusters.upper, self._total, threshold)]
        return clusters.take(rows[:k])

    def _measure(self, counters: Counters, sample: Sample) -> Clusters:
        """Compare some centres with the sample, and leave out those that are fringes."""
        similar = sample.similar_to(counters.points, self._space, self._total - self._blank)
        # A compact cluster's counter is closer than the sample, so it is only held to the bounds.
        estimate = np.clip(counters.lower, similar.lower, similar.upper)
        ranked = np.argsort(-estimate, kind="stable")
        clusters = Clusters(counters.points, estimate, similar.lower, similar.upper)
        return clusters.take(ranked[~similar.is_fringe[ranked]])

    def _list_results(self, selection: Selection) -> ResultTable:
        clusters, warnings = self._largest(selection.k, selection.threshold), []
        if self._blank:
            warnings.append(
                f"texts without words or zero vectors make up {self._blank:,} of "
                f"{self._total:,}, and are in no cluster"
            )
        # An exact count that ties with what was left out is as good as any of those.
        is_sure = (np.greater_equal if self._exact else np.greater)(
            clusters.estimate, self.max_error
        )
        if self._sample is None:
            warnings += [_WITHOUT_SAMPLE] * (not self._exact)
        elif selection.threshold is None and not is_sure.all():
            clusters = clusters.take(np.flatnonzero(is_sure))
            warnings.append(
                f"clusters of up to {format_brief(self.max_error)} are left out, as others that large "
                "may have been missed; raise capacity to list them"
            )
        return ResultTable(_table(clusters, with_centres=False).to_pydict(), warnings)

    def _merge(self, other: Self) -> None:
        total = add_totals(self._total, other._total)
        ours, theirs = self._typed(total), other._typed(total)
        if not self._total:
            ours, self._exact, self._sample = theirs, other._exact, other._sample
        elif other._total:
            try:
                ours = ours.plus(theirs, self._space, self._capacity).settled(self._space)
            except InputError as error:
                raise MergeError(str(error)) from None
            self._sample, self._exact = self._sample_with(other._sample), False
        self._counters, self._total, self._blank = ours, total, self._blank + other._blank

    def _dump_state(self) -> dict[str, Any]:
        points, lower, unseen, error = self._counters
        sample = self._sample if self._total > self._blank else None
        return {
            "total": self._total,
            "blank": self._blank,
            "error": error,
            "exact": self._exact,
            "representatives": points.given.to_pylist() if points.are_texts else points.given,
            "centres": points.centres.to_pylist() if points.are_texts else points.centres,
            "lower": lower,
            "unseen": unseen,
            **({} if sample is None else {"sample": sample.to_state()}),
        }

    def _load_state(self, state: dict[str, Any]) -> None:
        self._total, self._blank = read_total(state["total"]), read_total(state["blank"])
        self._exact = state["exact"]
        require(isinstance(self._exact, bool), "a flag is neither true nor false")
        members, points = (self._stored(state[name]) for name in ("representatives", "centres"))
        require((members.kind, members.size) == (points.kind, points.size), "a centre is amiss")
        points = points._replace(given=members.given)
        require(points.size <= self._capacity, "it holds more clusters than its capacity")
        kind = choose_counter_type(self._total)
        lower, unseen = (read_array(state[n], kind, points.size) for n in ("lower", "unseen"))
        error = read_total(state["error"])
        require(
            np.isfinite(lower).all() and (lower > 0).all() and (lower[1:] <= lower[:-1]).all(),
            "its counts are out of order",
        )
        require(((unseen >= 0) & (unseen <= error)).all(), "a bound is out of range")
        self._counters = Counters(points, lower, unseen, error)
        if "sample" in state:
            self._sample = Sample.from_state(state["sample"])
            sampled = self._sample.points
            most = _SAMPLED_PER_COUNTER * self._capacity
            require(sampled.size <= most, "its sample is too large")
            is_alike = not points.size or (sampled.size and sampled.kind == points.kind)
            require(is_alike, "its sample is of other rows")
        elif points.size or self._total > self._blank:
            self._sample = None

    def _stored(self, given: Any) -> Points:
        if isinstance(given, list):
            require(set(map(type, given)) <= {str}, "a representative is not text")
        else:
            given = read_array(given, np.float64, None, None)
        points, missing, blank = self._space.read(given)
        require(not (missing | blank).any(), "a representative is blank")
        return points


def needs_mask(sketch: FuzzyItems) -> bool:
    """Whether so many words are numbers or ids that they would part lines that are alike."""
    points, lower, _, _ = sketch._counters
    if sketch._space.masks or not points.size or not points.are_texts:
        return False
    # The rows that no counter holds are taken to be like those of the lighter half.
    weights, light = lower.astype(np.float64), points.size // 2
    weights[light:] += max(sketch.total - sketch.blank - weights.sum(), 0) / (points.size - light)
    return maskable_share(points.given, weights) >= _MANY_MASKABLE


def _table(clusters: Clusters, with_centres: bool) -> pa.Table:
    points = clusters.points
    counts = {"estimate": clusters.estimate, "lower": clusters.lower, "upper": clusters.upper}
    extra = {"centre": _shown(points.centres)} if with_centres else {}
    return pa.table({"representative": _shown(points.given), **counts, **extra})


def _shown(points: Any) -> Any:
    return points.cast(pa.string()) if isinstance(points, pa.Array) else points.tolist()


def build_shortlist(first: FuzzyItems, k: int | None, threshold: float | None) -> FuzzyItems | None:
    """A copy with only the clusters that are worth counting again, or None if there are none."""
    return _with_only(first, first._shortlist(k, threshold))


def keep_heavy_clusters(sketch: FuzzyItems, share: float, least: int) -> FuzzyItems | None:
    """A copy for `match`, with only the clusters whose lower bounds reach both; or None."""
    points, _, lower, _ = sketch._largest(None, share)
    heavy = np.flatnonzero((lower >= least) & (lower / (sketch.total or 1) >= share))
    return _with_only(sketch, Counters(points, lower, np.zeros_like(lower), 0).take(heavy))


def recount_clusters(shortlist: FuzzyItems, items: Column, weights: Column | None) -> list[Array]:
    """The weight similar to each centre, the part similar to no earlier one, and the total."""
    centres = shortlist._counters.points
    points, amounts, blank = shortlist._usable(items, weights)
    total = np.array([sum_magnitudes(amounts) + blank])
    if not points.size:
        return [np.zeros(centres.size, amounts.dtype)] * 2 + [total]
    firsts, sums = shortlist._space.neighbours(centres, points, amounts)
    return [sums, sum_by_code(firsts, amounts, centres.size), total]


def apply_exact_counts(
    shortlist: FuzzyItems, first: FuzzyItems, similar: Array, own: Array
) -> FuzzyItems:
    """A copy of the shortlist of `first`, with the counts that `recount_clusters` gave.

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

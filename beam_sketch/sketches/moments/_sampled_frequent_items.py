"""`SampledFrequentItems`: heavy hitters from a sample of the rows (Vorsanger, chapter 2).

A `FrequentItems` counts the sampled rows. It has a lower and an upper bound for each key that it
holds, and any key that it has dropped counts at most its `max_error`. Those counts are divided by
the sample rate. `bound_expected_sum` widens them for the luck of the sampling: given a sampled
weight and the most that one row can weigh, it bounds the weight that a sample has on average.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import pyarrow as pa

from beam_sketch.core._exports import public
from beam_sketch.core._format import read_total
from beam_sketch.core._kernel import Array
from beam_sketch.core._keys import Column, Keys
from beam_sketch.core._parameters import check_integer, check_share
from beam_sketch.core._results import ResultTable, Selection, can_be_listed, require_complete
from beam_sketch.core._runs import filter_starts, label_entries, rank_runs, sum_runs
from beam_sketch.core._sketch import Sketch, read_inner_sketch
from beam_sketch.core._weights import Number, WeightedRows, reaches_share, read_weighted_rows
from beam_sketch.sketches.frequent._frequent_items import (
    FrequentItems,
    find_max_dropped,
    warn_of_unlisted,
)
from beam_sketch.sketches.moments._frequency_moments import bound_expected_sum
from beam_sketch.sketches.moments._hyperloglog import HyperLogLog
from beam_sketch.sketches.shared._answers import bounds_query, estimate_query
from beam_sketch.sketches.shared._counting import GroupedCounts
from beam_sketch.sketches.shared._drawing import (
    RandomStream,
    check_sample_rate,
    describe_sparseness,
    select_at_rate,
    thin_rows,
    warn_of_sparse_groups,
)

# The number of distinct keys only decides a warning, so a rough count will do.
_DISTINCT_PRECISION = 10


class _ScaledCounts(NamedTuple):
    """The counts of some keys in the whole stream. The field names are result columns."""

    estimate: Array
    lower: Array
    upper: Array


@public()
class SampledFrequentItems(Sketch, kind="sampled_frequent_items"):
    """Finds the most frequent keys of a stream from a random sample of its rows.

    It is a `FrequentItems` of the sample, with counts and bounds scaled up to the whole stream.
    Each key's bounds hold with probability 99%. With weights they depend on the largest weight of
    any row. Of presampled rows only the sample's largest is known, so the bounds do not cover a
    rare, huge row that was dropped before it got here.

    Args:
      capacity: The number of counters, as for `FrequentItems`.
      sample_rate: Keep each row with this probability.
      presampled: The rows were already sampled at `sample_rate`, each on its own, so keep them all.
      seed: Picks the sample. Only sketches with the same seed merge.

    >>> sketch = SampledFrequentItems(sample_rate=0.1).update(["a"] * 5000 + ["b"] * 100)
    >>> sketch.top(1).to_pylist()  # The truth is 5,000.
    [{'item': 'a', 'estimate': 4980.0, 'lower': 4288.0, 'upper': 5762.0}]
    """

    def __init__(
        self,
        capacity: int = 1024,
        *,
        sample_rate: float = 0.01,
        presampled: bool = False,
        seed: int = 0,
    ) -> None:
        self._sample = FrequentItems(capacity)
        self._rate, self._presampled = check_sample_rate(sample_rate, presampled)
        # It holds the seed, and draws the random words that decide which rows are sampled.
        self._stream = RandomStream(seed)
        self._distinct = HyperLogLog(_DISTINCT_PRECISION)
        self._sampled_rows = 0
        # The largest weight of any row that was offered, sampled or not.
        self._max_weight: Number = 0

    @property
    def parameters(self) -> dict[str, Any]:
        return {
            **self._sample.parameters,
            "sample_rate": self._rate,
            "presampled": self._presampled,
            "seed": self._stream.seed,
        }

    @property
    def max_bytes(self) -> int:
        return self._sample.max_bytes + self._distinct.max_bytes

    @property
    def total(self) -> float:
        """The estimated sum of all weights."""
        return self._sample.total / self._rate

    @property
    def warning(self) -> str | None:
        """A message if the sample has too few rows for its number of keys, and otherwise None."""
        return describe_sparseness(self._sampled_rows, self._distinct.distinct(), self._rate)

    def update(self, items: Column, weights: Column | None = None) -> Self:
        return self._add_rows(read_weighted_rows(items, weights))

    def top(self, k: int | None = None, *, threshold: float | None = None) -> pa.Table:
        """Return the most frequent keys, as a table of item, estimate, lower and upper.

        Unlike the question `top`, it also lists those that a key which is not held may outrank.
        Without `k`, a threshold that such a key may reach is an error.

        Args:
          k: How many keys to list. The default is all that have a counter.
          threshold: List only the keys whose count may reach this share of the total.
        """
        results = self._list_results(Selection(k=k, threshold=threshold, with_unsure=True))
        return require_complete(results, k, threshold).to_arrow()

    @estimate_query
    def estimate(self, items: Column) -> Array:
        """Return the estimated count of each item in the whole stream.

        Args:
          items: A column of keys, for an array of counts; or one key, for one count.
        """
        return self._scale_up(*self._sample.bounds(items), self._max_weight).estimate

    @bounds_query
    def bounds(self, items: Column) -> tuple[Array, Array]:
        """Return lower and upper bounds on the items' counts, which hold at 99% for each item.

        Args:
          items: A column of keys, for two arrays; or one key, for two numbers.
        """
        counts = self._scale_up(*self._sample.bounds(items), self._max_weight)
        return counts.lower, counts.upper

    def _scale_up(
        self, sample_lower: Array, sample_upper: Array, max_weight: Array | Number
    ) -> _ScaledCounts:
        """Turn bounds on counts in the sample into counts in the whole stream, as floats."""
        if self._rate == 1:
            return _ScaledCounts(sample_lower * 1.0, sample_lower * 1.0, sample_upper * 1.0)
        min_expected, _ = bound_expected_sum(sample_lower, max_weight)
        _, max_expected = bound_expected_sum(sample_upper, max_weight)
        estimate = sample_lower / self._rate
        # The whole stream has at least the rows that were sampled.
        lower = np.maximum(min_expected / self._rate, sample_lower)
        upper = max_expected / self._rate
        if sample_lower.dtype.kind == "i":
            return _ScaledCounts(np.round(estimate), np.floor(lower), np.ceil(upper))
        return _ScaledCounts(estimate, lower, upper)

    def _list_results(self, selection: Selection) -> ResultTable:
        """Rank the keys within the sample. What the sampling leaves open shows in the bounds."""
        sample = self._sample
        keys = sample._list_results(Selection(with_unsure=True)).columns["item"]
        sample_lower, sample_upper = sample.bounds(keys)
        counts = self._scale_up(sample_lower, sample_upper, self._max_weight)
        threshold = 0.0
        if selection.threshold is not None:
            threshold = check_share("threshold", selection.threshold, allow_one=True)
        is_wanted = reaches_share(counts.upper, self.total, threshold)
        # The most that a dropped key counts in the sample, or 0 if none can reach the threshold.
        max_dropped = find_max_dropped(sample.max_error, sample.total, selection).item()
        if selection.with_unsure:
            listed = np.flatnonzero(is_wanted)
        else:
            # Leave out the keys that a dropped one may outrank.
            listed = np.flatnonzero(is_wanted & can_be_listed(sample_lower, max_dropped))
        if selection.k is not None:
            listed = listed[: check_integer("k", selection.k, 0)]

        # What is still wanted after this competes with the listed keys.
        is_wanted[listed] = False
        max_unlisted = 0
        if sample.max_error:
            max_unlisted = sample_upper[is_wanted].max(initial=max_dropped).item()
        warnings = warn_of_unlisted(
            sample_lower[listed] / self._rate, selection.k, max_unlisted / self._rate
        )
        if sparseness := self.warning:
            warnings.append(sparseness)
        columns = {name: column[listed] for name, column in counts._asdict().items()}
        return ResultTable({"item": [keys[row] for row in listed.tolist()], **columns}, warnings)

    def _shrink(self, capacity: int) -> Self:
        """Return a copy with fewer counters. `shrink_counters` looks this method up by name."""
        smaller = self.copy()
        smaller._sample = self._sample._shrink(capacity)
        return smaller

    def _get_example_keys(self) -> Sequence[Any]:
        return self._sample._get_example_keys()

    def _update_with_ids(self, keys: Keys, weights: Array | None, ids: Array) -> Self:
        return self._add_rows(read_weighted_rows(keys, weights), ids)

    def _add_rows(self, rows: WeightedRows, ids: Array | None = None) -> Self:
        """Add a sample of some rows, which is drawn from their `ids` if they have any."""
        if not len(rows.keys):
            return self
        stream = self._stream
        keys = rows.keys
        weights = rows.weights if rows.weights.size else None
        max_weight = 1 if weights is None else weights.max().item()
        if not self._presampled:
            # This gives the advanced stream, and the numbers of the rows that were kept.
            stream, sampled_rows = thin_rows(rows, self._rate, stream, ids)
            keys = keys.take(sampled_rows)
            weights = weights[sampled_rows] if weights is not None and len(keys) else None
        self._sample.update(keys, weights)
        self._distinct.update(keys)
        self._stream = stream
        self._sampled_rows += len(keys)
        self._max_weight = max(self._max_weight, max_weight)
        return self

    def _merge(self, other: Self) -> None:
        self._sample.merge(other._sample)
        self._distinct.merge(other._distinct)
        self._stream = self._stream.merge(other._stream)
        self._sampled_rows += other._sampled_rows
        self._max_weight = max(self._max_weight, other._max_weight)

    def _dump_state(self) -> dict[str, Any]:
        return {
            "sample": self._sample,
            "distinct": self._distinct,
            "stream": self._stream.word,
            "rows": self._sampled_rows,
            "largest": self._max_weight,
        }

    def _load_state(self, state: dict[str, Any]) -> None:
        self._sample = read_inner_sketch(state["sample"], self._sample)
        self._distinct = read_inner_sketch(state["distinct"], self._distinct)
        self._stream = self._stream.restore(state["stream"])
        self._sampled_rows = read_total(state["rows"])
        self._max_weight = read_total(state["largest"])


def list_sampled_top_per_group(
    empty: SampledFrequentItems,
    starts: Array,
    keys: Keys,
    weights: Array | None,
    selection: Selection,
    ids: Array | None,
) -> ResultTable:
    """List the most frequent keys in the sampled rows of each of many small groups.

    The sample is drawn from the rows' `ids`. Without them, the rows are a sample already. A group
    whose sample has more keys than a sketch has counters is left unanswered. No group may be empty.

    `empty` gives the parameters, and `weights` is None if every row counts once. If the selection
    names `items`, their counts are listed in place of a ranking.
    """
    if weights is None:
        max_weights = np.ones(len(starts) - 1, np.int64)
    else:
        max_weights = np.maximum.reduceat(weights, starts[:-1])
    if ids is not None:
        sampled_rows = select_at_rate(empty._rate, empty._stream.draw_words(keys.hashes, ids))
        starts = filter_starts(starts, sampled_rows)
        keys = keys.take(sampled_rows)
        weights = None if weights is None else weights[sampled_rows]
    counts = GroupedCounts.from_runs(starts, keys, weights)
    if selection.items is None:
        ranked, ranked_starts = _rank_sampled_keys(empty, counts, max_weights, selection)
        groups = label_entries(ranked_starts)
        items = counts.keys.take(ranked)
        sample_counts = counts.counts[ranked]
    else:
        looked_up = counts.list_items(selection)
        groups = looked_up.group_numbers
        items = looked_up.columns["item"]
        sample_counts = looked_up.columns["lower"]
    scaled = empty._scale_up(sample_counts, sample_counts, max_weights[groups])
    warnings = warn_of_sparse_groups(np.diff(starts), counts.sizes, empty._rate)
    results = ResultTable.from_groups(groups, {"item": items, **scaled._asdict()}, warnings)
    return results.leave_unanswered(counts.sizes > empty._sample.parameters["capacity"])


def _rank_sampled_keys(
    empty: SampledFrequentItems, counts: GroupedCounts, max_weights: Array, selection: Selection
) -> tuple[Array, Array]:
    """Return each group's top entries that may reach the threshold, and their starts."""
    sizes = counts.counts
    if selection.threshold is not None:
        groups = label_entries(counts.starts)
        upper = empty._scale_up(sizes, sizes, max_weights[groups]).upper
        totals = sum_runs(counts.starts, sizes) / empty._rate
        # `rank_runs` leaves out the entries whose size is set to zero.
        sizes = sizes * reaches_share(upper, totals[groups], selection.threshold)
    return rank_runs(counts.starts, selection.k, sizes, counts.keys.hashes)

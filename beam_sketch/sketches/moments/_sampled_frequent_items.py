"""Heavy hitters of a stream from a sample of its rows (Vorsanger, chapter 2).

The most frequent keys in the sampled rows of many small groups at once.
"""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pyarrow as pa

from beam_sketch.core._exports import public
from beam_sketch.core._format import read_total
from beam_sketch.core._kernel import Array
from beam_sketch.core._keys import Column, Keys
from beam_sketch.core._parameters import check_integer, check_share
from beam_sketch.core._results import (
    GroupListing,
    ResultTable,
    Selection,
    can_be_listed,
    require_complete,
)
from beam_sketch.core._runs import filter_starts, label_entries, rank_runs, sum_runs
from beam_sketch.core._sketch import Sketch, read_inner_sketch
from beam_sketch.core._weights import Number, WeightedRows, reaches_share, read_weighted_rows
from beam_sketch.sketches.frequent._frequent_items import (
    FrequentItems,
    dropped_rivals,
    warn_of_unlisted,
)
from beam_sketch.sketches.moments._frequency_moments import expected_range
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
        self._stream, self._distinct = RandomStream(seed), HyperLogLog(10)
        self._rows = 0
        self._largest: Number = 0

    @property
    def parameters(self) -> dict[str, Any]:
        sampling = {"sample_rate": self._rate, "presampled": self._presampled}
        return self._sample.parameters | sampling | {"seed": self._stream.seed}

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
        return describe_sparseness(self._rows, self._distinct.distinct(), self._rate)

    def update(self, items: Column, weights: Column | None = None) -> Self:
        return self._add(read_weighted_rows(items, weights))

    def top(self, k: int | None = None, *, threshold: float | None = None) -> pa.Table:
        """The most frequent keys, as a table of item, estimate, lower and upper.

        Unlike the question `top`, it also lists those that a key which is not held may outrank.
        Without `k`, a threshold that such a key may reach is an error.

        Args:
          k: How many keys to list. The default is all that have a counter.
          threshold: List only the keys whose count may reach this share of the total.
        """
        listing = self._list_results(Selection(k=k, threshold=threshold, with_unsure=True))
        return require_complete(listing, k, threshold).to_arrow()

    @estimate_query
    def estimate(self, items: Column) -> Array:
        """The estimated count of each item in the whole stream.

        Args:
          items: A column of keys, for an array of counts; or one key, for one count.
        """
        return self._scaled(*self._sample.bounds(items), self._largest)[0]

    @bounds_query
    def bounds(self, items: Column) -> tuple[Array, Array]:
        """The lower and the upper bounds on the items' counts, which hold at 99% for each item.

        Args:
          items: A column of keys, for two arrays; or one key, for two numbers.
        """
        return self._scaled(*self._sample.bounds(items), self._largest)[1:]

    def _scaled(self, lower: Array, upper: Array, largest: Any) -> tuple[Array, Array, Array]:
        if self._rate == 1:
            return lower * 1.0, lower * 1.0, upper * 1.0
        least = np.maximum(expected_range(lower, largest)[0] / self._rate, lower)
        most = expected_range(upper, largest)[1] / self._rate
        if lower.dtype.kind == "i":
            return np.round(lower / self._rate), np.floor(least), np.ceil(most)
        return lower / self._rate, least, most

    def _list_results(self, selection: Selection) -> ResultTable:
        k, threshold = selection.k, selection.threshold
        keys = self._sample._list_results(Selection(with_unsure=True)).columns["item"]
        seen, most_seen = self._sample.bounds(keys)
        estimates, lower, upper = self._scaled(seen, most_seen, self._largest)
        least = 0.0 if threshold is None else check_share("threshold", threshold, allow_one=True)
        rivals = reaches_share(upper, self.total, least)
        # Keys are ranked in the sample. What the sampling itself leaves open, the bounds show.
        dropped = dropped_rivals(self._sample.max_error, self._sample.total, selection).item()
        kept = np.flatnonzero(
            rivals if selection.with_unsure else rivals & can_be_listed(seen, dropped)
        )
        kept = kept[: None if k is None else check_integer("k", k, least=0)]
        rivals[kept] = False
        unlisted = most_seen[rivals].max(initial=dropped).item() if self._sample.max_error else 0
        counts = {"estimate": estimates[kept], "lower": lower[kept], "upper": upper[kept]}
        warnings = warn_of_unlisted(seen[kept] / self._rate, k, unlisted / self._rate)
        warnings += filter(None, [self.warning])
        return ResultTable({"item": [keys[at] for at in kept.tolist()], **counts}, warnings)

    def _shrink(self, capacity: int) -> Self:
        smaller = self.copy()
        smaller._sample = self._sample._shrink(capacity)
        return smaller

    def _get_example_keys(self) -> Sequence[Any]:
        return self._sample._get_example_keys()

    def _update_with_ids(self, keys: Keys, weights: Array | None, ids: Array) -> Self:
        return self._add(read_weighted_rows(keys, weights), ids)

    def _add(self, rows: WeightedRows, ids: Array | None = None) -> Self:
        if not len(rows.keys):
            return self
        stream, keys, weights = self._stream, rows.keys, rows.weights
        largest = weights.max().item() if weights.size else 1
        if not self._presampled:
            stream, kept = thin_rows(rows, self._rate, stream, ids)
            keys, weights = keys.take(kept), weights[kept] if weights.size else weights
        self._sample.update(keys, weights if weights.size else None)
        self._distinct.update(keys)
        self._stream, self._rows = stream, self._rows + len(keys)
        self._largest = max(self._largest, largest)
        return self

    def _merge(self, other: Self) -> None:
        self._sample.merge(other._sample)
        self._distinct.merge(other._distinct)
        self._stream, self._rows = self._stream.merge(other._stream), self._rows + other._rows
        self._largest = max(self._largest, other._largest)

    def _dump_state(self) -> dict[str, Any]:
        return {
            "sample": self._sample,
            "distinct": self._distinct,
            "stream": self._stream.word,
            "rows": self._rows,
            "largest": self._largest,
        }

    def _load_state(self, state: dict[str, Any]) -> None:
        self._sample = read_inner_sketch(state["sample"], self._sample)
        self._distinct = read_inner_sketch(state["distinct"], self._distinct)
        self._stream = self._stream.restore(state["stream"])
        self._rows, self._largest = read_total(state["rows"]), read_total(state["largest"])


def list_sampled_top_per_group(
    empty: SampledFrequentItems,
    starts: Array,
    keys: Keys,
    weights: Array | None,
    selection: Selection,
    ids: Array | None,
) -> GroupListing:
    rate, largest = empty._rate, np.ones(len(starts) - 1, np.int64)
    if weights is not None:
        largest = np.maximum.reduceat(weights, starts[:-1])
    if ids is not None:
        kept = select_at_rate(rate, empty._stream.draw_words(keys.hashes, ids))
        starts, keys = filter_starts(starts, kept), keys.take(kept)
        weights = None if weights is None else weights[kept]
    counts = GroupedCounts.from_runs(starts, keys, weights)
    if selection.items is not None:
        listing = counts.list_items(selection)
        owners, items, seen = (
            listing.group_numbers,
            listing.columns["item"],
            listing.columns["lower"],
        )
    else:
        sizes, owners = counts.counts, label_entries(counts.starts)
        if selection.threshold is not None:
            upper = empty._scaled(sizes, sizes, largest[owners])[2]
            totals = sum_runs(counts.starts, sizes) / rate
            sizes = sizes * reaches_share(upper, totals[owners], selection.threshold)
        ranked, edges = rank_runs(counts.starts, selection.k, sizes, counts.keys.hashes)
        owners, items, seen = label_entries(edges), counts.keys.take(ranked), counts.counts[ranked]
    assert isinstance(seen, np.ndarray)
    found = zip(
        ("estimate", "lower", "upper"), empty._scaled(seen, seen, largest[owners]), strict=True
    )
    warnings = warn_of_sparse_groups(np.diff(starts), counts.sizes, rate)
    listing = GroupListing(owners, {"item": items, **dict(found)}, warnings)
    return listing.leave_unanswered(counts.sizes > empty._sample.parameters["capacity"])

"""The saved form of each general-purpose sketch. One that is not named here has none."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from beam_sketch.core._kernel import Array
from beam_sketch.core._listing import Selection
from beam_sketch.core._runs import Distinct, starts_among, starts_of
from beam_sketch.core._sketch import Sketch
from beam_sketch.core._weights import UNIT
from beam_sketch.core.stored._order import order_by_hash
from beam_sketch.plan.rows._rows import Needs, Rows
from beam_sketch.plan.state._saved_forms import KeptRows, RowForm, SavedForm
from beam_sketch.questions.forms._draws import ItemDraws
from beam_sketch.questions.forms._joint_hashes import JointHashes
from beam_sketch.questions.forms._numbers import Levels, RelativeBuckets, Sums
from beam_sketch.questions.forms._rows import keep_counts, take_columns
from beam_sketch.questions.shared._sampling import Sampling
from beam_sketch.questions.shared._toolbox import ranks_for
from beam_sketch.questions.shared._toolbox_groups import Few, key_hashes, order_of
from beam_sketch.sketches.distinct import MARKS, HllSketch, Marking, ThetaSketch
from beam_sketch.sketches.distributions import (
    HaarSynopsis,
    Histogram,
    Quantiles,
    RelativeQuantiles,
    SortedRuns,
    snap_to_bins,
)
from beam_sketch.sketches.exact import (
    LastItems,
    LatestValues,
    Statistics,
    last_rows_of_each,
    latest_rows_of_each,
)
from beam_sketch.sketches.frequent import FrequentItems
from beam_sketch.sketches.linear import (
    AMS,
    CountMin,
    CountSketch,
    NetFrequentItems,
    RandomProjection,
    are_inexact,
    net_tops_of_each,
)
from beam_sketch.sketches.moments import FrequencyMoments, HyperLogLog, exact_keys
from beam_sketch.sketches.samples import Sampler

# These keep the hash of a whole key, from which that of one of its fields cannot be told.
_ONLY_HASH = (HyperLogLog, FrequencyMoments, CountMin, CountSketch, AMS, RandomProjection)


def form_of_sketch(
    empty: Sketch, needs: Needs, query: Mapping[str, Any] = {}, exports: bool = False
) -> SavedForm | None:
    """Choose how small groups of this sketch are saved, and what a file of them is to answer."""
    if isinstance(empty, Statistics):
        return Sums(needs.numbers[0])
    if isinstance(empty, RelativeQuantiles):
        return RelativeBuckets(empty, needs, ranks_for(empty, query.get("ranks")))
    if isinstance(empty, Quantiles) and needs.weight is not None:
        return Levels(empty, needs, None if exports else ranks_for(empty, query.get("ranks")))
    if isinstance(empty, Sampler):
        return ItemDraws(Sampling(empty, needs, functools.partial(key_hashes, needs.keys)))
    keep = _ROWS_KEPT.get(type(empty))
    # Rows whose weight is also their value cannot be added up.
    is_value = needs.weight in needs.numbers
    if keep is None or is_value or empty.parameters.get("sample_rate", 1) < 1:
        return None
    if len(needs.keys) > 1 and isinstance(empty, _ONLY_HASH):
        return JointHashes(empty, needs, query, keep)
    return RowForm(lambda rows, starts: keep(Few(empty, needs, rows, starts)))


def _keep_counters(few: Few) -> KeptRows:
    return keep_counts(few.needs, few.empty.parameters["capacity"], False, few.rows, few.starts)


def _keep_linear_counts(few: Few) -> KeptRows:
    kept = keep_counts(few.needs, len(few.rows), True, few.rows, few.starts)
    return kept._replace(left=are_inexact(few.empty, few.counts))


def _keep_net_counts(few: Few) -> KeptRows:
    """A group whose keys its sketch could not spell out is one that only that sketch answers."""
    kept = keep_counts(few.needs, len(few.rows), True, few.rows, few.starts)
    listing = net_tops_of_each(few.empty, few.starts, few.keys, few.weights, Selection(k=1))
    kept.left[list(listing.unanswered)] = True
    return kept


def _with_weights(rows: Rows, needs: Needs, weights: Array | None = None) -> Rows:
    """Give the rows these weights, or else weights of one, if the question reads any."""
    if needs.weight is not None:
        rows.numbers[needs.weight] = np.ones(len(rows), np.int64) if weights is None else weights
    return rows


def _keep_distinct_keys(few: Few) -> KeptRows:
    counted = np.arange(len(few.rows)) if few.weights is None else np.flatnonzero(few.weights > 0)
    hashes = few.keys.hashes[counted]
    distinct = Distinct.of(starts_among(few.starts, counted), hashes)
    chosen = counted[distinct.firsts[order_by_hash(distinct.starts, hashes[distinct.firsts])]]
    rows = _with_weights(take_columns(few.rows, few.needs.keys, chosen), few.needs)
    return KeptRows(rows, distinct.starts, np.diff(distinct.starts) > exact_keys(few.empty))


def _keep_marks(few: Few) -> KeptRows:
    marking = Marking(few.empty)
    starts, marks = marking.sorted(few.starts, few.rows.numbers[MARKS])
    rows = _with_weights(Rows(len(marks), {}, {MARKS: marks.view(np.int64)}), few.needs)
    return KeptRows(rows, starts, np.diff(starts) > marking.most)


def _keep_sorted_numbers(few: Few) -> KeptRows:
    """Beyond `k` numbers, a KLL sketch drops some."""
    starts, values, _ = SortedRuns(few.starts, few.points[0]).distinct()
    rows = Rows(len(values), {}, {few.needs.numbers[0]: values})
    return KeptRows(rows, starts, np.diff(starts) > few.empty.parameters["k"])


def _keep_cells(few: Few) -> KeptRows:
    weights = UNIT if few.weights is None else few.weights
    starts, points, sums, left = snap_to_bins(few.empty, few.starts, few.points, weights)
    if few.weights is None:
        points, starts = [np.repeat(line, sums) for line in points], starts_of(sums)[starts]
    rows = Rows(int(starts[-1]), {}, dict(zip(few.needs.numbers, points, strict=True)))
    return KeptRows(_with_weights(rows, few.needs, sums), starts, left)


def _keep_last_items(few: Few) -> KeptRows:
    order = order_of(few.rows, few.needs)
    chosen, starts = last_rows_of_each(few.empty, few.starts, few.points[0], order)
    return KeptRows(few.rows.take(chosen), starts, np.zeros(len(starts) - 1, bool))


def _keep_latest_values(few: Few) -> KeptRows:
    assert few.weights is not None
    order = order_of(few.rows, few.needs)
    latest, starts = latest_rows_of_each(few.starts, few.keys, order, few.weights)
    rows = few.rows.take(latest[order_by_hash(starts, few.keys.hashes[latest])])
    return KeptRows(rows, starts, np.diff(starts) > few.empty.parameters["capacity"])


_ROWS_KEPT: dict[type[Sketch], Callable[[Few], KeptRows]] = {
    FrequentItems: _keep_counters,
    FrequencyMoments: _keep_counters,
    CountMin: _keep_linear_counts,
    CountSketch: _keep_linear_counts,
    AMS: _keep_linear_counts,
    RandomProjection: _keep_linear_counts,
    NetFrequentItems: _keep_net_counts,
    HyperLogLog: _keep_distinct_keys,
    ThetaSketch: _keep_marks,
    HllSketch: _keep_marks,
    Quantiles: _keep_sorted_numbers,
    Histogram: _keep_cells,
    HaarSynopsis: _keep_cells,
    LastItems: _keep_last_items,
    LatestValues: _keep_latest_values,
}

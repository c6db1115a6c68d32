"""The answers of `_toolbox`, for many small groups at once.

Each takes those options of the query that it can answer. For any other, groups get sketches.

The bytes of Apache DataSketches, as a column of results or of the input.
"""

import base64
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from beam_sketch.core._arrow import from_numbers, from_texts
from beam_sketch.core._errors import InputError, ParameterError, SketchFormatError
from beam_sketch.core._kernel import Array
from beam_sketch.core._keys import Keys
from beam_sketch.core._results import GroupListing, ResultTable, Selection
from beam_sketch.core._runs import sum_runs
from beam_sketch.core._sketch import Sketch
from beam_sketch.core._views import BOUNDED_COLUMNS, DATASKETCHES_COLUMN
from beam_sketch.core._weights import UNIT_WEIGHTS
from beam_sketch.plan.rows._rows import RequiredColumns, Rows
from beam_sketch.questions.shared._sampling import Sampling, list_draws
from beam_sketch.questions.shared._toolbox import (
    POWERS,
    as_keys,
    range_end,
    ranks_for,
    selection_of,
)
from beam_sketch.sketches._foreign import Interchangeable, ItemType, merge_datasketches
from beam_sketch.sketches.distinct import HASH_COLUMN, GroupHasher, HashSketch
from beam_sketch.sketches.distributions import (
    HaarSynopsis,
    Histogram,
    Quantiles,
    RelativeQuantiles,
    SortedRuns,
    count_range_per_group,
    estimate_range_per_group,
    list_cells_per_group,
    list_wavelets_per_group,
)
from beam_sketch.sketches.exact import (
    LastItems,
    LatestValues,
    MissingIds,
    Statistics,
    list_last_statistics_per_group,
    list_latest_values_per_group,
    list_missing_ids_per_group,
    list_statistics_per_group,
)
from beam_sketch.sketches.frequent import (
    FrequentItems,
    list_top_per_group,
    serialize_items_per_group,
)
from beam_sketch.sketches.linear import (
    AMS,
    CountMin,
    CountSketch,
    NetFrequentItems,
    RandomProjection,
    flag_inexact_groups,
    list_net_top_per_group,
    list_vectors_per_group,
)
from beam_sketch.sketches.moments import (
    FrequencyMoments,
    HyperLogLog,
    SampledFrequentItems,
    list_sampled_top_per_group,
)
from beam_sketch.sketches.samples import Sampler
from beam_sketch.sketches.shared import GroupedCounts, make_exact_estimate


class Few(NamedTuple):
    """The rows of some groups, which start at `starts`."""

    empty: Any
    needs: RequiredColumns
    rows: Rows
    starts: Array

    @property
    def keys(self) -> Keys:
        return self.rows.join_keys(self.needs.keys)

    @property
    def weights(self) -> Array | None:
        return self.rows.get_weights(self.needs)

    @property
    def points(self) -> list[Array]:
        return [self.rows.numbers[name] for name in self.needs.numbers]

    @property
    def counts(self) -> GroupedCounts:
        return GroupedCounts.from_runs(self.starts, self.keys, self.weights)


def order_of(rows: Rows, needs: RequiredColumns) -> Array:
    """Two lines, by which the last rows are told."""
    assert rows.times is not None
    ties = np.zeros_like(rows.times) if not needs.sequence else rows.numbers[needs.sequence]
    # Without times, the sequence comes before the place in a file.
    return np.stack([rows.times, ties] if rows.timed or not needs.sequence else [ties, rows.times])


def key_hashes(keys: Sequence[str], rows: Rows) -> Array:
    return rows.join_keys(keys).hashes


def tops_of(few: Few, selection: Selection) -> GroupListing:
    """For any of the sketches of frequent items."""
    given = few.empty, few.starts, few.keys, few.weights, selection
    if isinstance(few.empty, SampledFrequentItems):
        ids = None if few.empty.parameters["presampled"] else few.rows.ids
        return list_sampled_top_per_group(*given, ids)
    return (
        list_net_top_per_group if isinstance(few.empty, NetFrequentItems) else list_top_per_group
    )(*given)


def _table(labels: Mapping[str, Keys], *found: Array) -> GroupListing:
    """The same labels for each group. `found` has a row a group: exact, or with both bounds."""
    groups, each = found[0].shape
    lines = np.tile(np.arange(each), groups)
    columns: dict[str, Array | Keys] = {name: own.take(lines) for name, own in labels.items()}
    bounded = [np.ascontiguousarray(own, float).ravel() for own in found] * (3 // len(found))
    owners = np.repeat(np.arange(groups), each)
    return GroupListing(owners, columns | dict(zip(BOUNDED_COLUMNS, bounded, strict=True)))


def _measures(found: Mapping[str, Array]) -> GroupListing:
    return _table({"measure": Keys(from_texts(list(found)))}, np.column_stack(list(found.values())))


def _ranges(ranges: Any, count: Callable[..., Sequence[Array]]) -> GroupListing:
    sides = (Keys.from_column([as_keys([range_end(e[n])])[0] for e in ranges]) for n in (0, 1))
    found = zip(*(count(*ends) for ends in ranges), strict=True)
    return _table(dict(zip(("low", "high"), sides, strict=True)), *map(np.column_stack, found))


def _top(few: Few, k: Any = None, threshold: Any = None, items: Any = None) -> GroupListing:
    return tops_of(few, selection_of(k, threshold, items))


def _counts(few: Few, items: Any = None) -> GroupListing:
    counts = few.counts
    if items is not None:
        listing = counts.list_items(selection_of(None, None, items))
    else:
        squares = {"f2": counts.compute_moment(2)} if hasattr(few.empty, "f2") else {}
        listing = _measures({"total": sum_runs(counts.starts, counts.counts), **squares})
    return listing.leave_unanswered(flag_inexact_groups(few.empty, counts))


def _distinct(few: Few) -> GroupListing:
    """The rows are condensed to one a key."""
    weights = few.weights
    found = np.diff(few.starts) if weights is None else sum_runs(few.starts, weights > 0)
    return _measures({"distinct": found})


def _marked(few: Few) -> GroupListing:
    """The rows are condensed to one a mark."""
    marking, sizes = GroupHasher(few.empty), sum_runs(few.starts, few.rows.numbers[HASH_COLUMN] > 0)
    counts = (own[:, None] for own in marking.estimate_counts(sizes))
    return _table({"measure": Keys(from_texts(["distinct"]))}, *counts).leave_unanswered(
        sizes > marking.max_hashes
    )


def _moments(few: Few, powers: Any = POWERS) -> GroupListing:
    counts = few.counts.keep_positive()
    found = {f"f{float(power):g}": counts.compute_moment(float(power)) for power in powers}
    overflows = ~np.isfinite(list(found.values())).all(axis=0)
    listing = _measures(found | {"entropy": counts.compute_entropy()})
    return listing.leave_unanswered(overflows | (counts.sizes > few.empty.parameters["capacity"]))


def _vector(few: Few) -> GroupListing:
    return list_vectors_per_group(few.empty, few.counts)


def _draws(few: Few) -> GroupListing:
    sampling = Sampling(few.empty, few.needs, lambda rows: key_hashes(few.needs.keys, rows))
    drawn, owners = sampling.drawn(few.rows, few.starts)
    return list_draws(owners, few.keys.take(drawn))


def _statistics(few: Few) -> GroupListing:
    return list_statistics_per_group(few.starts, *few.points)


def _last(few: Few) -> GroupListing:
    return list_last_statistics_per_group(
        few.empty, few.starts, few.points[0], order_of(few.rows, few.needs)
    )


def _latest(few: Few) -> GroupListing:
    assert few.weights is not None
    order = order_of(few.rows, few.needs)
    return list_latest_values_per_group(
        few.empty, few.starts, few.keys, order, few.weights, few.rows.timed
    )


def _missing(few: Few) -> GroupListing:
    return list_missing_ids_per_group(few.empty, few.starts, *few.points)


def _quantiles(
    few: Few, ranks: Any = None, ranges: Any = None, equi_depth: Any = None
) -> GroupListing:
    given = few.starts, few.points[0], few.weights
    if ranges is not None:
        return _ranges(ranges, lambda *ends: [count_range_per_group(*given, *ends)])
    ordered = SortedRuns(*given)
    if equi_depth is not None:
        return ordered.list_equi_depth(int(equi_depth))
    wanted = np.array(ranks_for(few.empty, ranks))
    quantiles, upper = ordered.find_quantiles(wanted)
    return list_quantiles(wanted, quantiles, quantiles, upper).leave_unanswered(
        ordered.needs_sketch
    )


def list_quantiles(ranks: Array, estimates: Array, lower: Array, upper: Array) -> GroupListing:
    """Each of the three has a row for each group, and a column for each rank."""
    return _table({"rank": Keys(from_numbers(ranks))}, estimates, lower, upper)


def _histogram(few: Few, ranges: Any = None) -> GroupListing:
    given = few.empty, few.starts, few.points, UNIT_WEIGHTS if few.weights is None else few.weights
    if ranges is None:
        return list_cells_per_group(*given)
    return _ranges(ranges, lambda low, high: estimate_range_per_group(*given, low, high))


def _wavelets(few: Few) -> GroupListing:
    weights = UNIT_WEIGHTS if few.weights is None else few.weights
    return list_wavelets_per_group(few.empty, few.starts, few.points[0], weights)


_ANSWERS: dict[type, Callable[..., GroupListing]] = {
    **dict.fromkeys((FrequentItems, SampledFrequentItems, NetFrequentItems), _top),
    **dict.fromkeys((CountMin, CountSketch, AMS), _counts),
    RandomProjection: _vector,
    HyperLogLog: _distinct,
    HashSketch: _marked,
    FrequencyMoments: _moments,
    Sampler: _draws,
    Statistics: _statistics,
    MissingIds: _missing,
    LastItems: _last,
    LatestValues: _latest,
    **dict.fromkeys((Quantiles, RelativeQuantiles), _quantiles),
    Histogram: _histogram,
    HaarSynopsis: _wavelets,
}


def answer_for(empty: Sketch, query: Mapping[str, Any]) -> Callable[[Few], GroupListing] | None:
    """None where each group needs its sketch. The query has been checked."""
    answer = next((own for kind, own in _ANSWERS.items() if isinstance(empty, kind)), None)
    given = {name: value for name, value in query.items() if value is not None}
    if answer is None or not given.keys() <= inspect.signature(answer).parameters.keys():
        return None
    if isinstance(empty, FrequencyMoments) and empty.parameters["sample_rate"] < 1:
        return None
    return lambda few: answer(few, **given)


EXPORTED = {"measure": str, **dict.fromkeys(BOUNDED_COLUMNS, float), DATASKETCHES_COLUMN: bytes}


def require_interchangeable(sketch: Sketch) -> None:
    if not isinstance(sketch, Interchangeable):
        raise ParameterError(
            f"DataSketches has no {type(sketch).__name__}; it shares ThetaSketch, HllSketch, "
            "FrequentItems and Quantiles"
        )


def exported(sketch: Any) -> ResultTable:
    """One row: the distinct count or the total, and the sketch."""
    require_interchangeable(sketch)
    counts = isinstance(sketch, HashSketch)
    found = sketch.distinct() if counts else make_exact_estimate(sketch.total)
    row = "distinct" if counts else "total", float(found), found.lower, found.upper
    return ResultTable.from_rows(list(EXPORTED), [(*row, sketch.to_datasketches())])


def exported_few(few: Few) -> GroupListing:
    """The same, for many small groups."""
    empty, starts, weights = few.empty, few.starts, few.weights
    measure, totals = "total", np.diff(starts) if weights is None else sum_runs(starts, weights)
    found: tuple[Array, ...] = (totals,) * 3
    if isinstance(empty, HashSketch):
        marking, marks = GroupHasher(empty), few.rows.numbers[HASH_COLUMN]
        measure, sizes = "distinct", sum_runs(starts, marks > 0)
        found, left = marking.estimate_counts(sizes), sizes > marking.max_hashes
        data = marking.to_datasketches(starts, marks)
    elif isinstance(empty, FrequentItems):
        try:
            data, left = serialize_items_per_group(empty, few.counts)
        except InputError:  # Each sketch then says whether the fault is its own.
            return GroupListing.for_unanswered(len(totals))
    else:
        ordered = SortedRuns(starts, few.points[0], weights)
        data, left = ordered.to_datasketches(empty.parameters["k"])
    columns = Keys(from_texts([measure], len(totals))), *(own.astype(float) for own in found)
    named: dict[str, Any] = dict(zip(EXPORTED, (*columns, Keys(data)), strict=True))
    return GroupListing(np.arange(len(totals)), named).leave_unanswered(left)


def imported(empty: Sketch, column: Keys, name: str, item_type: ItemType | None) -> Sketch:
    """All the sketches in a column, merged. Text is base64, as CSV and JSON have bytes."""
    sketch = empty.copy()
    for value in column.values():
        try:
            merge_datasketches(
                sketch, _decoded(value) if isinstance(value, str) else value, item_type
            )
        except SketchFormatError as error:
            raise InputError(f"column {name!r}: {error}") from None
    return sketch


def _decoded(text: str) -> bytes:
    try:
        return base64.b64decode(text, validate=True)
    except ValueError:
        raise SketchFormatError(f"a sketch is bytes or base64, not {text!r:.40}") from None

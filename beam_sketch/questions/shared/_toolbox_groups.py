"""The answers of `_toolbox`, for many small groups at once.

Each takes those options of the query that it can answer. For any other, groups get sketches.

The bytes of Apache DataSketches, as a column of results or of the input.
"""

import base64
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from beam_sketch.core._arrow import from_numbers, texts_of
from beam_sketch.core._errors import InputError, ParameterError, SketchFormatError
from beam_sketch.core._kernel import Array
from beam_sketch.core._keys import Keys
from beam_sketch.core._listing import GroupListing, Listing, Selection
from beam_sketch.core._runs import sums_of
from beam_sketch.core._sketch import Sketch
from beam_sketch.core._weights import UNIT
from beam_sketch.plan._views import BOUNDED, DATASKETCHES
from beam_sketch.plan.rows._rows import Needs, Rows
from beam_sketch.questions.shared._sampling import Sampling, list_draws
from beam_sketch.questions.shared._toolbox import (
    POWERS,
    as_keys,
    range_end,
    ranks_for,
    selection_of,
)
from beam_sketch.sketches._foreign import Interchangeable, ItemType, take_in
from beam_sketch.sketches.distinct import MARKS, Marking, MarkSketch
from beam_sketch.sketches.distributions import (
    HaarSynopsis,
    Histogram,
    Quantiles,
    RelativeQuantiles,
    SortedRuns,
    cells_of_each,
    counts_within,
    wavelets_of_each,
    weights_within,
)
from beam_sketch.sketches.exact import (
    LastItems,
    LatestValues,
    MissingIds,
    Statistics,
    last_of_each,
    latest_of_each,
    missing_of_each,
    statistics_of_each,
)
from beam_sketch.sketches.frequent import FrequentItems, tops_of_each, written_of_each
from beam_sketch.sketches.linear import (
    AMS,
    CountMin,
    CountSketch,
    NetFrequentItems,
    RandomProjection,
    are_inexact,
    net_tops_of_each,
    vectors_of_each,
)
from beam_sketch.sketches.moments import (
    FrequencyMoments,
    HyperLogLog,
    SampledFrequentItems,
    sampled_tops_of_each,
)
from beam_sketch.sketches.samples import Sampler
from beam_sketch.sketches.shared import RunCounts, exactly


class Few(NamedTuple):
    """The rows of some groups, which start at `starts`."""

    empty: Any
    needs: Needs
    rows: Rows
    starts: Array

    @property
    def keys(self) -> Keys:
        return self.rows.key(self.needs.keys)

    @property
    def weights(self) -> Array | None:
        return self.rows.weights(self.needs)

    @property
    def points(self) -> list[Array]:
        return [self.rows.numbers[name] for name in self.needs.numbers]

    @property
    def counts(self) -> RunCounts:
        return RunCounts.of(self.starts, self.keys, self.weights)


def order_of(rows: Rows, needs: Needs) -> Array:
    """Two lines, by which the last rows are told."""
    assert rows.times is not None
    ties = np.zeros_like(rows.times) if not needs.sequence else rows.numbers[needs.sequence]
    # Without times, the sequence comes before the place in a file.
    return np.stack([rows.times, ties] if rows.timed or not needs.sequence else [ties, rows.times])


def key_hashes(keys: Sequence[str], rows: Rows) -> Array:
    return rows.key(keys).hashes


def tops_of(few: Few, selection: Selection) -> GroupListing:
    """For any of the sketches of frequent items."""
    given = few.empty, few.starts, few.keys, few.weights, selection
    if isinstance(few.empty, SampledFrequentItems):
        ids = None if few.empty.parameters["presampled"] else few.rows.ids
        return sampled_tops_of_each(*given, ids)
    return (net_tops_of_each if isinstance(few.empty, NetFrequentItems) else tops_of_each)(*given)


def _table(labels: Mapping[str, Keys], *found: Array) -> GroupListing:
    """The same labels for each group. `found` has a row a group: exact, or with both bounds."""
    groups, each = found[0].shape
    lines = np.tile(np.arange(each), groups)
    columns: dict[str, Array | Keys] = {name: own.take(lines) for name, own in labels.items()}
    bounded = [np.ascontiguousarray(own, float).ravel() for own in found] * (3 // len(found))
    owners = np.repeat(np.arange(groups), each)
    return GroupListing(owners, columns | dict(zip(BOUNDED, bounded, strict=True)))


def _measures(found: Mapping[str, Array]) -> GroupListing:
    return _table({"measure": Keys(texts_of(list(found)))}, np.column_stack(list(found.values())))


def _ranges(ranges: Any, count: Callable[..., Sequence[Array]]) -> GroupListing:
    sides = (Keys.of([as_keys([range_end(e[n])])[0] for e in ranges]) for n in (0, 1))
    found = zip(*(count(*ends) for ends in ranges), strict=True)
    return _table(dict(zip(("low", "high"), sides, strict=True)), *map(np.column_stack, found))


def _top(few: Few, k: Any = None, threshold: Any = None, items: Any = None) -> GroupListing:
    return tops_of(few, selection_of(k, threshold, items))


def _counts(few: Few, items: Any = None) -> GroupListing:
    counts = few.counts
    if items is not None:
        listing = counts.listing_of(selection_of(None, None, items))
    else:
        squares = {"f2": counts.moment(2)} if hasattr(few.empty, "f2") else {}
        listing = _measures({"total": sums_of(counts.starts, counts.counts), **squares})
    return listing.without(are_inexact(few.empty, counts))


def _distinct(few: Few) -> GroupListing:
    """The rows are condensed to one a key."""
    weights = few.weights
    found = np.diff(few.starts) if weights is None else sums_of(few.starts, weights > 0)
    return _measures({"distinct": found})


def _marked(few: Few) -> GroupListing:
    """The rows are condensed to one a mark."""
    marking, sizes = Marking(few.empty), sums_of(few.starts, few.rows.numbers[MARKS] > 0)
    counts = (own[:, None] for own in marking.counts(sizes))
    return _table({"measure": Keys(texts_of(["distinct"]))}, *counts).without(sizes > marking.most)


def _moments(few: Few, powers: Any = POWERS) -> GroupListing:
    counts = few.counts.positive()
    found = {f"f{float(power):g}": counts.moment(float(power)) for power in powers}
    overflows = ~np.isfinite(list(found.values())).all(axis=0)
    listing = _measures(found | {"entropy": counts.entropy()})
    return listing.without(overflows | (counts.sizes > few.empty.parameters["capacity"]))


def _vector(few: Few) -> GroupListing:
    return vectors_of_each(few.empty, few.counts)


def _draws(few: Few) -> GroupListing:
    sampling = Sampling(few.empty, few.needs, lambda rows: key_hashes(few.needs.keys, rows))
    drawn, owners = sampling.drawn(few.rows, few.starts)
    return list_draws(owners, few.keys.take(drawn))


def _statistics(few: Few) -> GroupListing:
    return statistics_of_each(few.starts, *few.points)


def _last(few: Few) -> GroupListing:
    return last_of_each(few.empty, few.starts, few.points[0], order_of(few.rows, few.needs))


def _latest(few: Few) -> GroupListing:
    assert few.weights is not None
    order = order_of(few.rows, few.needs)
    return latest_of_each(few.empty, few.starts, few.keys, order, few.weights, few.rows.timed)


def _missing(few: Few) -> GroupListing:
    return missing_of_each(few.empty, few.starts, *few.points)


def _quantiles(
    few: Few, ranks: Any = None, ranges: Any = None, equi_depth: Any = None
) -> GroupListing:
    given = few.starts, few.points[0], few.weights
    if ranges is not None:
        return _ranges(ranges, lambda *ends: [counts_within(*given, *ends)])
    ordered = SortedRuns(*given)
    if equi_depth is not None:
        return ordered.equi_depth(int(equi_depth))
    wanted = np.array(ranks_for(few.empty, ranks))
    quantiles, upper = ordered.quantiles(wanted)
    return list_quantiles(wanted, quantiles, quantiles, upper).without(ordered.unsure)


def list_quantiles(ranks: Array, estimates: Array, lower: Array, upper: Array) -> GroupListing:
    """Each of the three has a row for each group, and a column for each rank."""
    return _table({"rank": Keys(from_numbers(ranks))}, estimates, lower, upper)


def _histogram(few: Few, ranges: Any = None) -> GroupListing:
    given = few.empty, few.starts, few.points, UNIT if few.weights is None else few.weights
    if ranges is None:
        return cells_of_each(*given)
    return _ranges(ranges, lambda low, high: weights_within(*given, low, high))


def _wavelets(few: Few) -> GroupListing:
    weights = UNIT if few.weights is None else few.weights
    return wavelets_of_each(few.empty, few.starts, few.points[0], weights)


_ANSWERS: dict[type, Callable[..., GroupListing]] = {
    **dict.fromkeys((FrequentItems, SampledFrequentItems, NetFrequentItems), _top),
    **dict.fromkeys((CountMin, CountSketch, AMS), _counts),
    RandomProjection: _vector,
    HyperLogLog: _distinct,
    MarkSketch: _marked,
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


EXPORTED = {"measure": str, **dict.fromkeys(BOUNDED, float), DATASKETCHES: bytes}


def require_interchangeable(sketch: Sketch) -> None:
    if not isinstance(sketch, Interchangeable):
        raise ParameterError(
            f"DataSketches has no {type(sketch).__name__}; it shares ThetaSketch, HllSketch, "
            "FrequentItems and Quantiles"
        )


def exported(sketch: Any) -> Listing:
    """One row: the distinct count or the total, and the sketch."""
    require_interchangeable(sketch)
    counts = isinstance(sketch, MarkSketch)
    found = sketch.distinct() if counts else exactly(sketch.total)
    row = "distinct" if counts else "total", float(found), found.lower, found.upper
    return Listing.of_rows(list(EXPORTED), [(*row, sketch.to_datasketches())])


def exported_few(few: Few) -> GroupListing:
    """The same, for many small groups."""
    empty, starts, weights = few.empty, few.starts, few.weights
    measure, totals = "total", np.diff(starts) if weights is None else sums_of(starts, weights)
    found: tuple[Array, ...] = (totals,) * 3
    if isinstance(empty, MarkSketch):
        marking, marks = Marking(empty), few.rows.numbers[MARKS]
        measure, sizes = "distinct", sums_of(starts, marks > 0)
        found, left = marking.counts(sizes), sizes > marking.most
        data = marking.to_datasketches(starts, marks)
    elif isinstance(empty, FrequentItems):
        try:
            data, left = written_of_each(empty, few.counts)
        except InputError:  # Each sketch then says whether the fault is its own.
            return GroupListing.of_none(len(totals))
    else:
        ordered = SortedRuns(starts, few.points[0], weights)
        data, left = ordered.to_datasketches(empty.parameters["k"])
    columns = Keys(texts_of([measure], len(totals))), *(own.astype(float) for own in found)
    named: dict[str, Any] = dict(zip(EXPORTED, (*columns, Keys(data)), strict=True))
    return GroupListing(np.arange(len(totals)), named).without(left)


def imported(empty: Sketch, column: Keys, name: str, item_type: ItemType | None) -> Sketch:
    """All the sketches in a column, merged. Text is base64, as CSV and JSON have bytes."""
    sketch = empty.copy()
    for value in column.values():
        try:
            take_in(sketch, _decoded(value) if isinstance(value, str) else value, item_type)
        except SketchFormatError as error:
            raise InputError(f"column {name!r}: {error}") from None
    return sketch


def _decoded(text: str) -> bytes:
    try:
        return base64.b64decode(text, validate=True)
    except ValueError:
        raise SketchFormatError(f"a sketch is bytes or base64, not {text!r:.40}") from None

"""The toolbox: the general-purpose sketches that `summarize` offers, and what each answers.

`TOOLBOX`, at the end, has a line for each sketch. Most have two functions that answer a
`ToolboxQuery`. One asks a sketch. The other, named `..._per_group`, answers many small groups
straight from their rows. That gives what their sketches would, or something more exact, as it may
for quantiles. Both lay out columns through the `tabulate_...` functions.

Terms:

- A *measure* is one named number of a sketch, such as "distinct" or "total".
- The *moment* of a power p, named as in "f2", is the sum of each key's count to that power.
- A *rank* is a share from 0 to 1, and its *quantile* is the number with that share at or below it.
- The *buckets* of a histogram hold equal weight (`equi_depth`), have equal width (`equi_width`), or
  have the least squared error (`v_optimal`).
- A *reading* of an item that a user named is one key that it may stand for, such as 7 or "7".
  `QueriedItems` in `plan/_query.py` lists them, and chooses one for each item from their counts.
- `HASH_COLUMN` holds the hash that a Theta or HLL sketch makes of each row's key.
  `Summarize.prepare_rows` adds it.

A mask named `needs_sketch` flags the groups that are to be left unanswered.
"""

import dataclasses
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Literal, NamedTuple, Self

import numpy as np
import pyarrow as pa

from beam_sketch.core._errors import ParameterError, unknown_name_error
from beam_sketch.core._kernel import Array
from beam_sketch.core._keys import Keys
from beam_sketch.core._results import ResultTable, Selection
from beam_sketch.core._runs import sum_runs
from beam_sketch.core._sketch import Sketch, list_results
from beam_sketch.core._views import BOUNDED_COLUMNS
from beam_sketch.core._weights import UNIT_WEIGHTS
from beam_sketch.plan._query import QueriedItems
from beam_sketch.plan._question import Columns
from beam_sketch.plan.rows._rows import RequiredColumns, Rows
from beam_sketch.plan.rows._schema import WideInt
from beam_sketch.questions.shared._ranking import Cutoff, list_sketch_warnings, look_up_counts
from beam_sketch.questions.shared._sampling import RowSampling, tabulate_draws
from beam_sketch.sketches.distinct import HASH_COLUMN, GroupHasher, HllSketch, ThetaSketch
from beam_sketch.sketches.distributions import (
    HaarSynopsis,
    Histogram,
    Quantiles,
    RelativeQuantiles,
    SortedRuns,
    count_range_per_group,
    estimate_quantiles,
    estimate_range_per_group,
    list_cells_per_group,
    list_wavelets_per_group,
    parse_rank,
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
from beam_sketch.sketches.frequent import FrequentItems, list_top_per_group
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
from beam_sketch.sketches.samples import (
    CascadeSample,
    RandomKeySample,
    Reservoir,
    Sampler,
    SampleWithReplacement,
)
from beam_sketch.sketches.shared import Estimate, GroupedCounts, check_number, make_exact_estimate

_DEFAULT_POWERS = (1, 2, 3)
_DEFAULT_RANKS = (0, 0.25, 0.5, 0.75, 0.9, 0.99, 1)
# `RelativeQuantiles` is accurate far into the tail, so by default it shows more of that.
_DEFAULT_TAIL_RANKS = (0, 0.25, 0.5, 0.75, 0.9, 0.99, 0.999, 0.9999, 1)
# A query may give only one option of each of these sets.
_EXCLUSIVE_OPTIONS = (
    ("items", "k"),
    ("items", "threshold"),
    ("ranks", "ranges", "equi_depth", "equi_width", "v_optimal"),
)


# The query.


@dataclasses.dataclass(frozen=True, kw_only=True)
class ToolboxQuery:
    """What is asked of a toolbox sketch, parsed. Each sketch reads the fields that apply to it."""

    # Which of the frequent items to list, unless `items` names some.
    ranking: Selection = dataclasses.field(default_factory=Selection)
    # The keys to count.
    items: Sequence[Any] | None = None
    # The items as the user named them, if their types are in doubt. `items` then holds all their
    # readings, and the answer is reduced to one row for each named item.
    queried_items: QueriedItems | None = None
    # The powers of the frequency moments.
    powers: Sequence[Any] = _DEFAULT_POWERS
    # The ranks of the quantiles. None stands for the sketch's default.
    ranks: Sequence[float] | None = None
    # The low and high end of each range whose weight is wanted.
    ranges: Sequence[Sequence[Any]] | None = None
    # The number of buckets of a histogram of one of these kinds. The sketch checks it.
    equi_depth: Any = None
    equi_width: Any = None
    v_optimal: Any = None
    # Whether the sketch is to be exported to Apache DataSketches, in place of any other answer.
    exports: bool = False

    @classmethod
    def parse(cls, sketch: Sketch, options: Mapping[str, Any]) -> Self:
        """Check and parse the options in the `query` argument of `summarize`."""
        allowed = list(TOOLBOX[type(sketch)].options)
        for name in options:
            if name not in allowed:
                raise unknown_name_error(f"{type(sketch).__name__} query", str(name), allowed)
        for exclusive in _EXCLUSIVE_OPTIONS:
            present = [name for name in exclusive if options.get(name) is not None]
            if len(present) > 1:
                raise ParameterError(f"give {present[0]} or {present[1]}, not both")

        cutoff = Cutoff.from_arguments(options.get("k"), options.get("threshold"), min_k=0)
        items = options.get("items")
        ranks = options.get("ranks")
        ranges = options.get("ranges")
        return cls(
            ranking=cutoff.selection,
            items=None if items is None else _check_list("items", items),
            powers=_check_list("powers", options.get("powers", _DEFAULT_POWERS)),
            ranks=None if ranks is None else list(map(parse_rank, _check_list("ranks", ranks))),
            ranges=None if ranges is None else _check_ranges(ranges),
            equi_depth=options.get("equi_depth"),
            equi_width=options.get("equi_width"),
            v_optimal=options.get("v_optimal"),
        )

    @classmethod
    def for_items(cls, queried_items: QueriedItems) -> Self:
        """Return the query that counts items whose type is not known for sure."""
        return cls(items=queried_items.keys, queried_items=queried_items)

    @property
    def selection(self) -> Selection:
        """What a sketch of counts is to list: the named items, or else the ranking."""
        if self.items is None:
            return self.ranking
        keys = _to_keys(self.items)
        # `Selection.items` is a function of the keys that a sketch keeps, which are not needed
        # here.
        return Selection(items=lambda kept_keys: keys)

    @property
    def powers_by_name(self) -> dict[str, Any]:
        """The powers, under the names that results give their moments, such as "f2"."""
        return {f"f{check_number('power', power):g}": power for power in self.powers}

    def get_ranks(self, sketch: Sketch) -> list[float]:
        """Return the ranks that were asked for, or else the default for this kind of sketch."""
        if self.ranks is not None:
            return list(self.ranks)
        defaults = _DEFAULT_TAIL_RANKS if isinstance(sketch, RelativeQuantiles) else _DEFAULT_RANKS
        return list(map(float, defaults))


def _check_list(name: str, value: Any) -> list[Any]:
    if not isinstance(value, list | tuple) or not value:
        raise ParameterError(f"{name} must be a list that is not empty, not {value!r:.60}")
    return list(value)


def _check_ranges(ranges: Any) -> list[Sequence[Any]]:
    for ends in _check_list("ranges", ranges):
        if not isinstance(ends, list | tuple) or len(ends) != 2:
            raise ParameterError(f"a range is a list of low and high, not {ends!r:.60}")
        for end in ends:
            _format_range_end(end)  # This refuses an end that is no number.
    return list(ranges)


def _to_keys(items: Iterable[Any]) -> list[Any]:
    """Turn lists, which is how JSON and YAML write a key of several columns, into tuples."""
    return [tuple(item) if isinstance(item, list) else item for item in items]


# Answering.


class SmallGroups(NamedTuple):
    """All the rows of some small groups, with the sketch that they would go into."""

    empty_sketch: Any
    required: RequiredColumns
    rows: Rows
    starts: Array

    @property
    def keys(self) -> Keys:
        return self.rows.join_keys(self.required.keys)

    @property
    def weights(self) -> Array | None:
        """The weight of each row, or None if each weighs 1."""
        return self.rows.get_weights(self.required)

    @property
    def weights_or_units(self) -> Array:
        """The weights as kernels take them."""
        return UNIT_WEIGHTS if self.weights is None else self.weights

    @property
    def axes(self) -> list[Array]:
        """The columns of numbers. Only a `Histogram` may have several."""
        return [self.rows.numbers[name] for name in self.required.numbers]

    @property
    def values(self) -> Array:
        """The only column of numbers."""
        return self.axes[0]

    def count_keys(self) -> GroupedCounts:
        """Add up the weight of each key in each group."""
        return GroupedCounts.from_runs(self.starts, self.keys, self.weights)


def answer_sketch(sketch: Sketch, query: ToolboxQuery) -> ResultTable:
    """Answer a query from one sketch."""
    results = TOOLBOX[type(sketch)].answer(sketch, query)
    warnings = dict.fromkeys([*list_sketch_warnings(sketch), *results.warnings])
    results = ResultTable(results.columns, list(warnings))
    if query.queried_items is None:
        return results
    return query.queried_items.choose_readings(results)


def can_answer_groups(empty_sketch: Sketch, query: ToolboxQuery) -> bool:
    """Return whether `answer_groups` can be used. If not, each group needs its sketch."""
    if isinstance(empty_sketch, FrequencyMoments):
        return bool(empty_sketch.parameters["sample_rate"] >= 1)
    if isinstance(empty_sketch, HaarSynopsis):
        return query.ranges is None
    return query.equi_width is None and query.v_optimal is None


def answer_groups(groups: SmallGroups, query: ToolboxQuery) -> ResultTable:
    """Answer a query for many small groups at once. `can_answer_groups` must allow it."""
    results = TOOLBOX[type(groups.empty_sketch)].answer_per_group(groups, query)
    if query.queried_items is None:
        return results
    return query.queried_items.choose_readings_per_group(results)


def list_result_columns(empty_sketch: Sketch, query: ToolboxQuery) -> list[str]:
    """Return the columns of the answer, by asking an empty sketch.

    So a query that the sketch refuses is refused here, before any rows are read.
    """
    if isinstance(empty_sketch, MissingIds):
        return ["id"]  # It cannot answer while it is empty.
    return list(TOOLBOX[type(empty_sketch)].answer(empty_sketch, query).columns)


def choose_result_key(columns: Sequence[str]) -> list[str] | None:
    """Return the columns that tell the rows of one answer apart, or None if none do.

    An empty list says that the answer has only one row.
    """
    if "low" in columns:
        return None  # Two ranges can have the same ends.
    for name in ("draw", "item", "measure", "id", "rank"):
        if name in columns:
            return [name]
    return []


def infer_result_types(
    empty_sketch: Sketch,
    columns: Sequence[str],
    item_type: Any,
    count_type: Any,
    timed: bool | None,
) -> Columns:
    """Return the columns of an answer with their types.

    `count_type` is the type of a sum of weights. `timed` says whether rows have event times, or
    only a position in the input. It is None if that is not known yet.
    """
    # With an even depth there are two middle counters, whose mean is the estimate.
    is_averaged = isinstance(empty_sketch, CountSketch) and not empty_sketch.parameters["depth"] % 2
    if is_averaged or isinstance(empty_sketch, SampledFrequentItems):
        count_type = float
    # An estimate is a sum of weights beside an item or a count, and otherwise a float.
    estimate_type = count_type if "item" in columns or "count" in columns else float
    # The end of a range is None if it is open, and a list if there are several axes.
    end_type: Any = float | None
    if isinstance(empty_sketch, Histogram) and np.size(empty_sketch.parameters["bins"]) > 1:
        end_type = Sequence[float | None] | None
    number_type = item_type if item_type in (int, float) else Any
    types = {
        "measure": str,
        "draw": int,
        "id": int,
        "rank": float,
        "vector": Sequence[float],
        **dict.fromkeys(BOUNDED_COLUMNS, estimate_type),
        **dict.fromkeys(("count", "difference", "value"), count_type),
        **dict.fromkeys(("low", "high"), end_type),
        **dict.fromkeys(("mean", "variance"), float | None),
        **dict.fromkeys(("min", "max"), number_type),
        # A sum of integers may not fit in 64 bits.
        "sum": WideInt if number_type is int else number_type,
        "item": item_type,
        "time": {True: str, False: int, None: Any}[timed],
    }
    return [(name, types[name]) for name in columns]


# Laying out columns.


class Estimates(NamedTuple):
    """Estimates with their bounds, in three arrays of one shape, whose first axis is the group."""

    estimate: Array
    lower: Array
    upper: Array

    @classmethod
    def from_exact(cls, values: Array) -> Self:
        return cls(values, values, values)

    @classmethod
    def from_one(cls, estimate: Estimate) -> Self:
        """Hold what a single sketch has estimated, as one group."""
        return cls(np.array([estimate]), np.array([estimate.lower]), np.array([estimate.upper]))

    @classmethod
    def stack(cls, columns: Iterable["Estimates"]) -> Self:
        """Put estimates that have one value for each group side by side."""
        return cls(*map(np.column_stack, zip(*columns, strict=True)))


def _tabulate(labels: Mapping[str, list[Any]], estimates: Estimates) -> ResultTable:
    """Return the same labelled rows for each group, with the columns estimate, lower and upper.

    The arrays of `estimates` have a line for each group, and a column for each label.
    """
    group_count, label_count = estimates.estimate.shape
    columns: dict[str, Any] = dict(labels)
    if group_count != 1:
        label_numbers = np.tile(np.arange(label_count), group_count)
        for name, values in labels.items():
            columns[name] = Keys.from_column(_to_keys(values)).take(label_numbers)
    for name, array in zip(BOUNDED_COLUMNS, estimates, strict=True):
        columns[name] = np.ascontiguousarray(array, float).ravel()
    return ResultTable.from_groups(np.repeat(np.arange(group_count), label_count), columns)


def tabulate_measures(measures: Mapping[str, Estimates]) -> ResultTable:
    """Return a row for each group and named measure, such as "distinct"."""
    return _tabulate({"measure": list(measures)}, Estimates.stack(measures.values()))


def tabulate_quantiles(ranks: Sequence[float], quantiles: Estimates) -> ResultTable:
    """Return a row for each group and rank, from arrays that have a column for each rank."""
    return _tabulate({"rank": list(ranks)}, quantiles)


def _tabulate_ranges(
    ranges: Sequence[Sequence[Any]], count_range: Callable[[Any, Any], Estimates]
) -> ResultTable:
    """Return a row for each group and range, with the weight that `count_range` finds in it."""
    labels = {
        "low": [_format_range_end(low) for low, _ in ranges],
        "high": [_format_range_end(high) for _, high in ranges],
    }
    return _tabulate(labels, Estimates.stack(count_range(low, high) for low, high in ranges))


def _format_range_end(end: Any) -> Any:
    """Return the end of a range as results show it. A list has a number for each axis."""
    if isinstance(end, list | tuple):
        return [_format_range_end(part) for part in end]
    if end is None:
        return None
    return _replace_infinity(check_number("a range's end", end, finite=False))


def _replace_infinity(value: Any) -> Any:
    """Turn the open end of a range into None, since JSON has no infinity."""
    if isinstance(value, list | tuple):
        return [_replace_infinity(part) for part in value]
    return None if isinstance(value, float) and math.isinf(value) else value


def _tabulate_buckets(buckets: pa.Table) -> ResultTable:
    """Return the table that a sketch gives of its buckets or coefficients, as results."""
    columns = buckets.to_pydict()
    return ResultTable({name: _replace_infinity(values) for name, values in columns.items()})


# Counts of keys.


def _list_top(sketch: Sketch, query: ToolboxQuery) -> ResultTable:
    """Count the named items or, without any, list the most frequent ones."""
    if query.items is not None:
        return look_up_counts(sketch, _to_keys(query.items))
    return list_results(sketch, query.ranking)


def _list_top_per_group(groups: SmallGroups, query: ToolboxQuery) -> ResultTable:
    sketch = groups.empty_sketch
    arguments = (sketch, groups.starts, groups.keys, groups.weights, query.selection)
    if isinstance(sketch, SampledFrequentItems):
        # The ids decide which rows are sampled. None says that the rows are a sample already.
        ids = None if sketch.parameters["presampled"] else groups.rows.ids
        return list_sampled_top_per_group(*arguments, ids)
    if isinstance(sketch, NetFrequentItems):
        return list_net_top_per_group(*arguments)
    return list_top_per_group(*arguments)


def _list_counts(sketch: CountMin | CountSketch | AMS, query: ToolboxQuery) -> ResultTable:
    """Count the named items or, without any, give the total and, except for `CountMin`, "f2"."""
    if query.items is not None:
        return look_up_counts(sketch, _to_keys(query.items))
    measures = {"total": Estimates.from_one(make_exact_estimate(sketch.total))}
    if not isinstance(sketch, CountMin):
        measures["f2"] = Estimates.from_one(sketch.f2())
    return tabulate_measures(measures)


def _list_counts_per_group(groups: SmallGroups, query: ToolboxQuery) -> ResultTable:
    counts = groups.count_keys()
    if query.items is not None:
        results = counts.list_items(query.selection)
    else:
        measures = {"total": Estimates.from_exact(sum_runs(counts.starts, counts.counts))}
        if not isinstance(groups.empty_sketch, CountMin):
            measures["f2"] = Estimates.from_exact(counts.compute_moment(2))
        results = tabulate_measures(measures)
    # These sketches count keys one by one only while they have few.
    return results.leave_unanswered(flag_inexact_groups(groups.empty_sketch, counts))


def _list_vector(sketch: RandomProjection, query: ToolboxQuery) -> ResultTable:
    return ResultTable({"vector": [sketch.vector().tolist()]})


def _list_vector_per_group(groups: SmallGroups, query: ToolboxQuery) -> ResultTable:
    return list_vectors_per_group(groups.empty_sketch, groups.count_keys())


def _list_distinct(
    sketch: HyperLogLog | HllSketch | ThetaSketch, query: ToolboxQuery
) -> ResultTable:
    return tabulate_measures({"distinct": Estimates.from_one(sketch.distinct())})


def _list_distinct_keys_per_group(groups: SmallGroups, query: ToolboxQuery) -> ResultTable:
    """Count the rows that have weight. `Summarize.condense_rows` has left one for each key."""
    if groups.weights is None:
        key_counts = np.diff(groups.starts)
    else:
        key_counts = sum_runs(groups.starts, groups.weights > 0)
    return tabulate_measures({"distinct": Estimates.from_exact(key_counts)})


def _list_distinct_hashes_per_group(groups: SmallGroups, query: ToolboxQuery) -> ResultTable:
    estimates, needs_sketch = estimate_distinct_hashes(groups)
    return tabulate_measures({"distinct": estimates}).leave_unanswered(needs_sketch)


def estimate_distinct_hashes(groups: SmallGroups) -> tuple[Estimates, Array]:
    """Return what each group's Theta or HLL sketch would estimate, and which groups need theirs.

    The rows have been condensed to one for each hash. A row without weight has the hash 0.
    """
    hasher = GroupHasher(groups.empty_sketch)
    hash_counts = sum_runs(groups.starts, groups.rows.numbers[HASH_COLUMN] > 0)
    return Estimates(*hasher.estimate_counts(hash_counts)), hash_counts > hasher.max_hashes


def _list_moments(sketch: FrequencyMoments, query: ToolboxQuery) -> ResultTable:
    measures = {
        name: Estimates.from_one(sketch.moment(power))
        for name, power in query.powers_by_name.items()
    }
    measures["entropy"] = Estimates.from_one(sketch.entropy())
    return tabulate_measures(measures)


def _list_moments_per_group(groups: SmallGroups, query: ToolboxQuery) -> ResultTable:
    counts = groups.count_keys().keep_positive()
    # The sketch is exact only up to `capacity` distinct keys.
    needs_sketch = counts.sizes > groups.empty_sketch.parameters["capacity"]
    measures = {}
    for name, power in query.powers_by_name.items():
        moments = counts.compute_moment(float(power))
        needs_sketch |= ~np.isfinite(moments)
        measures[name] = Estimates.from_exact(moments)
    measures["entropy"] = Estimates.from_exact(counts.compute_entropy())
    return tabulate_measures(measures).leave_unanswered(needs_sketch)


# Samples.


def _list_draws(sketch: Sampler, query: ToolboxQuery) -> ResultTable:
    items = list(sketch.items())
    return tabulate_draws(np.zeros(len(items), np.int64), items)


def _list_draws_per_group(groups: SmallGroups, query: ToolboxQuery) -> ResultTable:
    sampling = RowSampling.for_keys(groups.empty_sketch, groups.required)
    drawn_rows, group_numbers = sampling.draw_per_group(groups.rows, groups.starts)
    return tabulate_draws(group_numbers, groups.keys.take(drawn_rows))


# Exact summaries.


def _list_statistics(sketch: Statistics, query: ToolboxQuery) -> ResultTable:
    names = ("count", "sum", "mean", "variance", "min", "max")
    row = (sketch.count, sketch.sum, sketch.mean, sketch.variance, sketch.min, sketch.max)
    return ResultTable.from_rows(names, [row])


def _list_statistics_per_group(groups: SmallGroups, query: ToolboxQuery) -> ResultTable:
    return list_statistics_per_group(groups.starts, groups.values)


def _list_missing_ids(sketch: MissingIds, query: ToolboxQuery) -> ResultTable:
    return ResultTable({"id": list(sketch.missing())})


def _list_missing_ids_per_group(groups: SmallGroups, query: ToolboxQuery) -> ResultTable:
    return list_missing_ids_per_group(groups.empty_sketch, groups.starts, groups.values)


def stack_sort_keys(rows: Rows, required: RequiredColumns) -> Array:
    """Return an array of shape (2, rows): what orders the rows, and what breaks ties in that."""
    assert rows.times is not None
    if not required.sequence:
        return np.stack([rows.times, np.zeros_like(rows.times)])
    sequence = rows.numbers[required.sequence]
    if rows.timed:
        return np.stack([rows.times, sequence])
    # Without event times, `times` holds the position in the input, which only breaks ties.
    return np.stack([sequence, rows.times])


def _list_last_statistics(sketch: LastItems, query: ToolboxQuery) -> ResultTable:
    return _list_statistics(sketch.statistics(), query)


def _list_last_statistics_per_group(groups: SmallGroups, query: ToolboxQuery) -> ResultTable:
    order = stack_sort_keys(groups.rows, groups.required)
    return list_last_statistics_per_group(groups.empty_sketch, groups.starts, groups.values, order)


def _list_latest_values(sketch: LatestValues, query: ToolboxQuery) -> ResultTable:
    return ResultTable(list_results(sketch).columns)


def _list_latest_values_per_group(groups: SmallGroups, query: ToolboxQuery) -> ResultTable:
    assert groups.weights is not None
    order = stack_sort_keys(groups.rows, groups.required)
    return list_latest_values_per_group(
        groups.empty_sketch, groups.starts, groups.keys, order, groups.weights, groups.rows.timed
    )


# Distributions of numbers.


def _list_range_counts(sketch: Any, ranges: Sequence[Sequence[Any]]) -> ResultTable:
    return _tabulate_ranges(ranges, lambda low, high: Estimates.from_one(sketch.count(low, high)))


def _list_quantiles(sketch: Any, query: ToolboxQuery) -> ResultTable:
    """Answer for `Quantiles`, or for `RelativeQuantiles`, which is never asked for buckets."""
    if query.ranges is not None:
        return _list_range_counts(sketch, query.ranges)
    if query.equi_depth is not None:
        return _tabulate_buckets(sketch.equi_depth(query.equi_depth).table())
    if query.equi_width is not None:
        return _tabulate_buckets(sketch.equi_width(query.equi_width).table())
    if not sketch.total:
        # A group whose rows all weigh nothing has no quantiles.
        return tabulate_quantiles([], Estimates.from_exact(np.empty((1, 0))))
    ranks = query.get_ranks(sketch)
    quantiles = map(Estimates.from_one, estimate_quantiles(sketch, ranks))
    return tabulate_quantiles(ranks, Estimates.stack(quantiles))


def _list_quantiles_per_group(groups: SmallGroups, query: ToolboxQuery) -> ResultTable:
    def count_range(low: Any, high: Any) -> Estimates:
        counts = count_range_per_group(groups.starts, groups.values, groups.weights, low, high)
        return Estimates.from_exact(counts)

    if query.ranges is not None:
        return _tabulate_ranges(query.ranges, count_range)
    sorted_runs = SortedRuns(groups.starts, groups.values, groups.weights)
    if query.equi_depth is not None:
        return sorted_runs.list_equi_depth(int(query.equi_depth))
    ranks = query.get_ranks(groups.empty_sketch)
    # Both have a line for each group and a column for each rank. They differ only where rounding
    # of fractional weights leaves a tie open.
    quantiles, upper = sorted_runs.find_quantiles(np.array(ranks))
    results = tabulate_quantiles(ranks, Estimates(quantiles, quantiles, upper))
    return results.leave_unanswered(sorted_runs.needs_sketch)


def _list_histogram(sketch: Histogram, query: ToolboxQuery) -> ResultTable:
    if query.ranges is not None:
        return _list_range_counts(sketch, query.ranges)
    if query.v_optimal is not None:
        return _tabulate_buckets(sketch.v_optimal(query.v_optimal).table())
    return _tabulate_buckets(sketch.table())


def _list_histogram_per_group(groups: SmallGroups, query: ToolboxQuery) -> ResultTable:
    arguments = (groups.empty_sketch, groups.starts, groups.axes, groups.weights_or_units)
    if query.ranges is None:
        return list_cells_per_group(*arguments)
    return _tabulate_ranges(
        query.ranges, lambda low, high: Estimates(*estimate_range_per_group(*arguments, low, high))
    )


def _list_wavelets(sketch: HaarSynopsis, query: ToolboxQuery) -> ResultTable:
    if query.ranges is not None:
        return _list_range_counts(sketch, query.ranges)
    return _tabulate_buckets(sketch.table())


def _list_wavelets_per_group(groups: SmallGroups, query: ToolboxQuery) -> ResultTable:
    return list_wavelets_per_group(
        groups.empty_sketch, groups.starts, groups.values, groups.weights_or_units
    )


# The toolbox.


class Tool(NamedTuple):
    """How one kind of sketch is asked and fed."""

    answer: Callable[[Any, ToolboxQuery], ResultTable]
    answer_per_group: Callable[[SmallGroups, ToolboxQuery], ResultTable]
    # The options that the `query` argument of `summarize` may give. These names are public.
    options: tuple[str, ...] = ()
    # Whether it takes numbers, and not keys.
    numeric: bool = False
    # Which weights it takes. With "values", the weight column is required, and holds signed values
    # that are kept and not added up.
    weights: Literal["none", "positive", "signed", "values"] = "positive"
    # Whether it depends on the order of the rows.
    timed: bool = False

    @property
    def is_ranking(self) -> bool:
        """Whether it ranks frequent items, as `top` does."""
        return "k" in self.options


_TOP = Tool(_list_top, _list_top_per_group, ("k", "threshold", "items"))
_COUNTS = Tool(_list_counts, _list_counts_per_group, ("items",), weights="signed")
_DRAWS = Tool(_list_draws, _list_draws_per_group)
_QUANTILES = Tool(_list_quantiles, _list_quantiles_per_group, ("ranks", "ranges"), numeric=True)

TOOLBOX: dict[type[Sketch], Tool] = {
    FrequentItems: _TOP,
    SampledFrequentItems: _TOP,
    NetFrequentItems: _TOP._replace(weights="signed"),
    CountMin: _COUNTS,
    CountSketch: _COUNTS,
    AMS: _COUNTS._replace(options=()),
    RandomProjection: Tool(_list_vector, _list_vector_per_group, weights="signed"),
    HyperLogLog: Tool(_list_distinct, _list_distinct_keys_per_group),
    HllSketch: Tool(_list_distinct, _list_distinct_hashes_per_group),
    ThetaSketch: Tool(_list_distinct, _list_distinct_hashes_per_group),
    FrequencyMoments: Tool(_list_moments, _list_moments_per_group, ("powers",)),
    Reservoir: _DRAWS._replace(weights="none"),
    RandomKeySample: _DRAWS,
    CascadeSample: _DRAWS,
    SampleWithReplacement: _DRAWS,
    Statistics: Tool(_list_statistics, _list_statistics_per_group, numeric=True, weights="none"),
    MissingIds: Tool(_list_missing_ids, _list_missing_ids_per_group, numeric=True, weights="none"),
    LastItems: Tool(
        _list_last_statistics,
        _list_last_statistics_per_group,
        numeric=True,
        weights="none",
        timed=True,
    ),
    LatestValues: Tool(
        _list_latest_values, _list_latest_values_per_group, weights="values", timed=True
    ),
    Quantiles: _QUANTILES._replace(options=("ranks", "ranges", "equi_depth", "equi_width")),
    RelativeQuantiles: _QUANTILES,
    Histogram: Tool(
        _list_histogram, _list_histogram_per_group, ("ranges", "v_optimal"), numeric=True
    ),
    HaarSynopsis: Tool(_list_wavelets, _list_wavelets_per_group, ("ranges",), numeric=True),
}

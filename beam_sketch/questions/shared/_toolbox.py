"""The rows that each plain sketch answers with, for `Summarize` and the `query` command.

An answer's keyword arguments are the options of a query, and so are public.
"""

import inspect
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import pyarrow as pa

from beam_sketch.core._errors import InputError, ParameterError, unknown_name_error
from beam_sketch.core._parameters import check_integer, check_not_both, check_share
from beam_sketch.core._results import ResultTable, Selection
from beam_sketch.core._sketch import Sketch, list_results
from beam_sketch.plan.rows._schema import WideInt
from beam_sketch.sketches.distinct import HllSketch, ThetaSketch
from beam_sketch.sketches.distributions import (
    HaarSynopsis,
    Histogram,
    Quantiles,
    RelativeQuantiles,
    estimate_quantiles,
    parse_rank,
)
from beam_sketch.sketches.exact import LastItems, LatestValues, MissingIds, Statistics
from beam_sketch.sketches.frequent import FrequentItems
from beam_sketch.sketches.linear import (
    AMS,
    CountMin,
    CountSketch,
    NetFrequentItems,
    RandomProjection,
)
from beam_sketch.sketches.moments import FrequencyMoments, HyperLogLog, SampledFrequentItems
from beam_sketch.sketches.samples import (
    CascadeSample,
    RandomKeySample,
    Reservoir,
    SampleWithReplacement,
)
from beam_sketch.sketches.shared import Estimate, check_number, make_exact_estimate

_BOUNDED = ("estimate", "lower", "upper")
# What is asked where the query does not say.
_RANKS, POWERS = (0, 0.25, 0.5, 0.75, 0.9, 0.99, 1), (1, 2, 3)
_TAILS = (*_RANKS[:-1], 0.999, 0.9999, 1)
_STATISTICS = ("count", "sum", "mean", "variance", "min", "max")


class _Table(NamedTuple):
    """The rows are lazy wherever an empty sketch, which gives the columns, has no answer."""

    columns: Sequence[str]
    rows: Iterable[Sequence[Any]]
    warnings: Sequence[str] = ()


def _listed(name: str, value: Any) -> list[Any]:
    if not isinstance(value, list | tuple) or not value:
        raise ParameterError(f"{name} must be a list that is not empty, not {value!r:.60}")
    return list(value)


def _parts(estimate: Estimate) -> tuple[float, float, float]:
    return float(estimate), estimate.lower, estimate.upper


def _plain(value: Any) -> Any:
    """JSON has no infinity, so the open end of a range is None."""
    if isinstance(value, list | tuple):
        return [_plain(part) for part in value]
    return None if isinstance(value, float) and math.isinf(value) else value


def _of_table(table: pa.Table) -> _Table:
    return _Table(table.column_names, [_plain(list(row.values())) for row in table.to_pylist()])


def _measures(found: Mapping[str, Estimate]) -> _Table:
    return _Table(("measure", *_BOUNDED), [(name, *_parts(value)) for name, value in found.items()])


def as_keys(items: Iterable[Any]) -> list[Any]:
    return [tuple(key) if isinstance(key, list) else key for key in items]


def selection_of(k: Any, threshold: Any, items: Any) -> Selection:
    """`items` are keys, or give them as those of a selection do."""
    if items is not None:
        return Selection(items=items if callable(items) else lambda _: as_keys(items))
    least = None if threshold is None else check_share("threshold", threshold, allow_one=True)
    return Selection(
        k=check_integer("k", k, 0) if k is not None else None if least else 10, threshold=least
    )


def _counts(sketch: Any, items: Any = None) -> _Table:
    if items is None:
        return _totals(sketch)
    keys = as_keys(_listed("items", items))
    counts = (column.tolist() for column in (sketch.estimate(keys), *sketch.bounds(keys)))
    return _Table(("item", *_BOUNDED), list(zip(items, *counts, strict=True)))


def _totals(sketch: Any) -> _Table:
    squares = {"f2": sketch.f2()} if hasattr(sketch, "f2") else {}
    return _measures({"total": make_exact_estimate(sketch.total), **squares})


def _top(sketch: Any, k: Any = None, threshold: Any = None, items: Any = None) -> _Table:
    check_not_both(items=items, k=k)
    check_not_both(items=items, threshold=threshold)
    if items is not None:
        return _counts(sketch, items)
    found = list_results(sketch, selection_of(k, threshold, None))
    return _Table(
        list(found.columns), [list(r.values()) for r in found.to_plain_records()], found.warnings
    )


def _distinct(sketch: HyperLogLog | HllSketch | ThetaSketch) -> _Table:
    return _measures({"distinct": sketch.distinct()})


def _moments(sketch: FrequencyMoments, powers: Any = POWERS) -> _Table:
    found = {f"f{check_number('power', p):g}": sketch.moment(p) for p in _listed("powers", powers)}
    return _measures(found | {"entropy": sketch.entropy()})


def _vector(sketch: RandomProjection) -> _Table:
    return _Table(("vector",), [(sketch.vector().tolist(),)])


def _draws(sketch: Any) -> _Table:
    return _Table(("draw", "item"), [(n, v) for n, v in enumerate(sketch.items(), 1)])


def _statistics(sketch: Statistics) -> _Table:
    return _Table(_STATISTICS, [[getattr(sketch, name) for name in _STATISTICS]])


def _last(sketch: LastItems) -> _Table:
    return _statistics(sketch.statistics())


def _latest(sketch: LatestValues) -> _Table:
    found = list_results(sketch)
    return _Table(
        list(found.columns), [list(record.values()) for record in found.to_plain_records()]
    )


def _missing(sketch: MissingIds) -> _Table:
    return _Table(("id",), ((absent,) for held in [sketch] for absent in held.missing()))


def _ranges(sketch: Any, ranges: Any) -> _Table:
    rows = []
    for ends in _listed("ranges", ranges):
        if not isinstance(ends, list | tuple) or len(ends) != 2:
            raise ParameterError(f"a range is a list of low and high, not {ends!r:.60}")
        rows.append((*map(range_end, ends), *_parts(sketch.count(*ends))))
    return _Table(("low", "high", *_BOUNDED), rows)


def range_end(end: Any) -> Any:
    if isinstance(end, list | tuple):
        return [range_end(part) for part in end]
    return None if end is None else _plain(check_number("a range's end", end, finite=False))


def _one_of(**options: Any) -> None:
    given = [name for name, value in options.items() if value is not None]
    if len(given) > 1:
        raise ParameterError(f"give {given[0]} or {given[1]}, not both")


def _quantiles(
    sketch: Quantiles,
    ranks: Any = None,
    ranges: Any = None,
    equi_depth: Any = None,
    equi_width: Any = None,
) -> _Table:
    _one_of(ranks=ranks, ranges=ranges, equi_depth=equi_depth, equi_width=equi_width)
    if equi_depth is not None:
        return _of_table(sketch.equi_depth(equi_depth).table())
    if equi_width is not None:
        return _of_table(sketch.equi_width(equi_width).table())
    return _ranks(sketch, ranks, ranges)


def _ranks(sketch: Any, ranks: Any = None, ranges: Any = None) -> _Table:
    _one_of(ranks=ranks, ranges=ranges)
    if ranges is not None:
        return _ranges(sketch, ranges)
    wanted = ranks_for(sketch, ranks)
    # A group whose rows all weigh nothing has no quantiles.
    found = zip(wanted, estimate_quantiles(sketch, wanted), strict=True) if sketch.total else ()
    return _Table(("rank", *_BOUNDED), [(rank, *_parts(estimate)) for rank, estimate in found])


def ranks_for(sketch: Sketch, ranks: Any) -> list[float]:
    usual = _TAILS if isinstance(sketch, RelativeQuantiles) else _RANKS
    return list(map(parse_rank, _listed("ranks", usual if ranks is None else ranks)))


def _histogram(sketch: Histogram, ranges: Any = None, v_optimal: Any = None) -> _Table:
    _one_of(ranges=ranges, v_optimal=v_optimal)
    if ranges is not None:
        return _ranges(sketch, ranges)
    return _of_table(sketch.table() if v_optimal is None else sketch.v_optimal(v_optimal).table())


def _wavelets(sketch: HaarSynopsis, ranges: Any = None) -> _Table:
    return _of_table(sketch.table()) if ranges is None else _ranges(sketch, ranges)


class Use(NamedTuple):
    """How a kind of sketch is fed and asked."""

    answer: Callable[..., _Table]
    numeric: bool = False
    # "values" are signed, and needed.
    weights: Literal["none", "positive", "signed", "values"] = "positive"
    timed: bool = False


TOOLBOX: dict[type[Sketch], Use] = {
    FrequentItems: Use(_top),
    SampledFrequentItems: Use(_top),
    NetFrequentItems: Use(_top, weights="signed"),
    CountMin: Use(_counts, weights="signed"),
    CountSketch: Use(_counts, weights="signed"),
    AMS: Use(_totals, weights="signed"),
    RandomProjection: Use(_vector, weights="signed"),
    HyperLogLog: Use(_distinct),
    HllSketch: Use(_distinct),
    ThetaSketch: Use(_distinct),
    FrequencyMoments: Use(_moments),
    Reservoir: Use(_draws, weights="none"),
    RandomKeySample: Use(_draws),
    CascadeSample: Use(_draws),
    SampleWithReplacement: Use(_draws),
    Statistics: Use(_statistics, numeric=True, weights="none"),
    MissingIds: Use(_missing, numeric=True, weights="none"),
    LastItems: Use(_last, numeric=True, weights="none", timed=True),
    LatestValues: Use(_latest, weights="values", timed=True),
    Quantiles: Use(_quantiles, numeric=True),
    RelativeQuantiles: Use(_ranks, numeric=True),
    Histogram: Use(_histogram, numeric=True),
    HaarSynopsis: Use(_wavelets, numeric=True),
}


def _table_of(sketch: Sketch, query: Mapping[str, Any]) -> _Table:
    answer = TOOLBOX[type(sketch)].answer
    options = list(inspect.signature(answer).parameters)[1:]
    for name in query.keys() - options:
        raise unknown_name_error(f"{type(sketch).__name__} query", str(name), options)
    return answer(sketch, **query)


def answer_of(sketch: Sketch, query: Mapping[str, Any]) -> ResultTable:
    columns, rows, said = _table_of(sketch, query)
    warnings = dict.fromkeys(filter(None, [getattr(sketch, "warning", None), *said]))
    return ResultTable.from_rows(columns, list(rows), list(warnings))


def types_of(
    empty: Sketch, columns: Sequence[str], item: Any, count: Any, timed: bool | None
) -> dict[str, Any]:
    """The type of each column of an answer, from that of the items and of a sum of weights."""
    # An even number of rows has two middle counters, whose mean is the estimate.
    halves = isinstance(empty, CountSketch) and empty.parameters["depth"] % 2 == 0
    if halves or isinstance(empty, SampledFrequentItems):
        count = float
    is_counted = "item" in columns or "count" in columns
    end: Any = float | None
    if isinstance(empty, Histogram) and np.size(empty.parameters["bins"]) > 1:
        end = Sequence[float | None] | None
    number = item if item in (int, float) else Any
    return {
        "measure": str,
        "draw": int,
        "id": int,
        "rank": float,
        "vector": Sequence[float],
        **dict.fromkeys(_BOUNDED, count if is_counted else float),
        **dict.fromkeys(("count", "difference", "value"), count),
        **dict.fromkeys(("low", "high"), end),
        **dict.fromkeys(("mean", "variance"), float | None),
        **dict.fromkeys(("min", "max"), number),
        "sum": WideInt if number is int else number,
        "item": item,
        "time": Any if timed is None else str if timed else int,
    }


def naming(columns: Sequence[str]) -> Sequence[str] | None:
    """Those of an answer's columns that tell its rows apart. Two ranges can have the same ends."""
    if "low" in columns:
        return None
    return [name for name in ("draw", "item", "measure", "id", "rank") if name in columns][:1]


def columns_of(empty: Sketch, query: Mapping[str, Any]) -> Sequence[str]:
    """The columns of an answer. A wrong query is refused here, before any rows are read."""
    columns, rows, _ = _table_of(empty, query)
    try:
        list(rows)
    except InputError:
        if not isinstance(empty, MissingIds):
            raise
    return columns

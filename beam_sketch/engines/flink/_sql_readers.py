"""The SQL functions that read a stored sketch. Given NULL they return NULL, or no rows.

Each `sketch_...` function here has the name by which SQL calls it, and `register` documents them.

`data`, `first` and `second` are sketches in the stored format. A cached sketch is shared between
calls, so no function may change one.
"""

import dataclasses
import functools
import json
import logging
from collections.abc import Callable, Iterator
from typing import Any

from pyflink.common import Row
from pyflink.table.udf import FunctionContext, ScalarFunction, TableFunction

from beam_sketch.core._errors import (
    InputError,
    MergeError,
    ParameterError,
    SketchFormatError,
    unknown_name_error,
)
from beam_sketch.core._results import ResultTable
from beam_sketch.core._text import as_text, to_json
from beam_sketch.engines.flink._aggregates import sql_value_to_key
from beam_sketch.engines.flink._internals import WorkerPatchMixin
from beam_sketch.engines.flink._metrics import RejectionLog
from beam_sketch.plan._query import QueriedItems, Query
from beam_sketch.questions.catalog._entries import query_sketch
from beam_sketch.sketches._catalog import from_bytes
from beam_sketch.sketches._foreign import from_datasketches
from beam_sketch.sketches.distributions import parse_rank
from beam_sketch.sketches.shared import Estimate

_LOG = logging.getLogger("beam_sketch")
ESTIMATE_COLUMNS = ("estimate", "lower", "upper")

# The last sketches are cached, as a join asks one sketch about many items.
_load_cached = functools.lru_cache(2)(from_bytes)


class _SqlReader(WorkerPatchMixin):
    """Wraps one of this module's functions for Flink, so that bad data does not fail a stream.

    That covers unusable values and damaged sketches. A `ParameterError` is taken for a mistake in
    the SQL, and still raises.
    """

    def __init__(self, function: Callable[..., Any], streaming: bool) -> None:
        self._function = function
        self._streaming = streaming

    def open(self, context: FunctionContext) -> None:
        self._reject = RejectionLog(context.get_metric_group)

    def _call_safely(self, read: Callable[[], Any]) -> Any:
        """Return what `read` returns or, on a stream, None if it cannot use a value."""
        try:
            return read()
        except (InputError, MergeError, SketchFormatError) as error:
            if not self._streaming:
                raise
            self._reject(str(error))
            return None


class ScalarReader(_SqlReader, ScalarFunction):
    def eval(self, *arguments: Any) -> Any:
        return self._call_safely(lambda: self._function(*arguments))


class TableFunctionReader(_SqlReader, TableFunction):
    def eval(self, *arguments: Any) -> Iterator[Row]:
        yield from self._call_safely(lambda: list(self._function(*arguments))) or ()


def sketch_estimate(data: bytes | None, item: Any) -> Row | None:
    """Return the count of one item, with its bounds."""
    if data is None or item is None:
        return None
    sketch = _load_sketch(data, "sketch_estimate", "estimate", "bounds")
    # The item is a value, not text to parse, and the kinds of the sketch's keys are unknown.
    items = QueriedItems.parse([sql_value_to_key(item)], kinds=(), notation="value")
    return Row(*items.count_only_item(sketch))


def sketch_distinct(data: bytes | None) -> Row | None:
    """Return the number of distinct items, with its bounds."""
    if data is None:
        return None
    return _estimate_to_row(_load_sketch(data, "sketch_distinct", "distinct").distinct())


def sketch_quantile(data: bytes | None, rank: Any) -> Row | None:
    """Return the value at a rank, with its bounds, or NULL for an empty sketch."""
    if data is None or rank is None:
        return None
    sketch = _load_sketch(data, "sketch_quantile", "quantile")
    try:
        share = parse_rank(rank)
    except ParameterError as error:
        raise InputError(str(error)) from None
    return _estimate_to_row(sketch.quantile(share)) if sketch.total else None


def sketch_intersection(first: bytes | None, second: bytes | None) -> bytes | None:
    if first is None or second is None:
        return None
    left = _load_sketch(first, "sketch_intersection", "intersection")
    right = _load_sketch(second, "sketch_intersection", "intersection")
    return bytes(left.intersection(right).to_bytes())


def sketch_difference(first: bytes | None, second: bytes | None) -> bytes | None:
    if first is None or second is None:
        return None
    left = _load_sketch(first, "sketch_difference", "difference")
    right = _load_sketch(second, "sketch_difference", "difference")
    return bytes(left.difference(right).to_bytes())


def sketch_union(first: bytes | None, second: bytes | None) -> bytes | None:
    """Merge two sketches. As an aggregate does, it passes over a NULL."""
    if first is None or second is None:
        return second if first is None else first
    return _load_cached(bytes(first)).copy().merge(_load_cached(bytes(second))).to_bytes()


def sketch_to_datasketches(data: bytes | None) -> bytes | None:
    if data is None:
        return None
    return bytes(_load_sketch(data, "sketch_to_datasketches", "to_datasketches").to_datasketches())


def sketch_from_datasketches(data: bytes | None, item_type: Any = None) -> bytes | None:
    return None if data is None else from_datasketches(data, item_type=item_type).to_bytes()


def sketch_top(data: bytes | None, k: int = 10) -> Iterator[Row]:
    """Yield the `k` most frequent items as text, each with its count and bounds."""
    if data is None:
        return
    sketch = _load_sketch(data, "sketch_top", "top")
    results = query_sketch(sketch, Query(k=k))
    item_column = next(iter(results.columns))
    if not set(ESTIMATE_COLUMNS) <= set(results.columns):
        raise ParameterError(f"sketch_top cannot ask a {type(sketch).__name__}; try sketch_query")
    for record in _warn_and_list_records(results):
        yield Row(as_text(record[item_column]), *(float(record[name]) for name in ESTIMATE_COLUMNS))


def sketch_query(data: bytes | None, options: str = "{}") -> Iterator[Row]:
    """Yield each row that the `query` command would give, as JSON."""
    if data is None:
        return
    results = query_sketch(_load_sketch(data, "sketch_query"), _parse_query(options))
    for record in _warn_and_list_records(results):
        yield Row(to_json(record))


def _load_sketch(data: bytes, function_name: str, *required_methods: str) -> Any:
    """Open a stored sketch, and refuse one that lacks a method that the SQL function calls."""
    sketch = _load_cached(bytes(data))
    if not all(hasattr(sketch, name) for name in required_methods):
        raise ParameterError(
            f"{function_name} cannot ask a {type(sketch).__name__}; try sketch_query"
        )
    return sketch


def _estimate_to_row(estimate: Estimate) -> Row:
    return Row(float(estimate), estimate.lower, estimate.upper)


def _parse_query(options: str) -> Query:
    """Parse the `query` command's flags from a JSON object. One that can repeat takes a list."""
    try:
        flags = dict(json.loads(options).items())
    except (AttributeError, TypeError, ValueError):
        raise ParameterError(
            f"""options must be a JSON object such as '{{"k": 3}}', not {options!r:.60}"""
        ) from None
    # The fields that take part in comparisons are the options.
    defaults = {field.name: field.default for field in dataclasses.fields(Query) if field.compare}
    for name, value in flags.items():
        if name not in defaults:
            raise unknown_name_error("option", name, defaults)
        can_repeat = defaults[name] == ()
        if can_repeat:
            flags[name] = tuple(map(as_text, value if isinstance(value, list) else [value]))
        elif name == "threshold":
            flags[name] = as_text(value)
    return Query(**flags)


def _warn_and_list_records(results: ResultTable) -> list[dict[str, Any]]:
    for warning in results.warnings:
        _warn_once(warning)
    return results.to_plain_records()


@functools.lru_cache(64)
def _warn_once(text: str) -> None:
    """Log a warning, unless the cache shows that it is among the latest that were logged."""
    _LOG.warning("%s", text)

"""The SQL functions that read a stored sketch. Of NULL they give NULL, or no rows."""

import dataclasses
import functools
import json
import logging
from collections.abc import Callable, Iterator
from typing import Any

from pyflink.common import Row
from pyflink.table.udf import ScalarFunction, TableFunction

from beam_sketch.core._errors import (
    InputError,
    MergeError,
    ParameterError,
    SketchFormatError,
    unknown_name_error,
)
from beam_sketch.core._results import ResultTable
from beam_sketch.core._text import as_text, to_json
from beam_sketch.engines.flink._internals import Mending
from beam_sketch.engines.flink._metrics import Rejections
from beam_sketch.engines.flink._sql_aggregates import key_of
from beam_sketch.plan._query import QueriedItems, Query
from beam_sketch.questions.catalog._entries import query_sketch
from beam_sketch.sketches._catalog import from_bytes
from beam_sketch.sketches._foreign import from_datasketches
from beam_sketch.sketches.distributions import parse_rank
from beam_sketch.sketches.shared import Estimate

_LOG = logging.getLogger("beam_sketch")
BOUNDED = ("estimate", "lower", "upper")

# A join asks one sketch about many items.
_opened = functools.lru_cache(2)(from_bytes)


class _Reader(Mending):
    def __init__(self, function: Callable[..., Any], streaming: bool) -> None:
        self._function, self._streaming = function, streaming

    def open(self, context: Any) -> None:
        self._rejected = Rejections(context.get_metric_group)

    def _read(self, read: Callable[[], Any]) -> Any:
        """On a stream, None for a value that cannot be used."""
        try:
            return read()
        except (InputError, MergeError, SketchFormatError) as error:
            if not self._streaming:
                raise
            return self._rejected(str(error))


class OneRow(_Reader, ScalarFunction):
    def eval(self, *arguments: Any) -> Any:
        return self._read(lambda: self._function(*arguments))


class ManyRows(_Reader, TableFunction):
    def eval(self, *arguments: Any) -> Iterator[Row]:
        yield from self._read(lambda: list(self._function(*arguments))) or ()


def _sketch(data: bytes, function: str, *methods: str) -> Any:
    sketch = _opened(bytes(data))
    if not all(hasattr(sketch, name) for name in methods):
        raise ParameterError(f"{function} cannot ask a {type(sketch).__name__}; try sketch_query")
    return sketch


def _bounded(estimate: Estimate) -> Row:
    return Row(float(estimate), estimate.lower, estimate.upper)


def sketch_estimate(data: bytes | None, item: Any) -> Row | None:
    if data is None or item is None:
        return None
    sketch = _sketch(data, "sketch_estimate", "estimate", "bounds")
    return Row(*QueriedItems.parse([key_of(item)], (), "value").count_only_item(sketch))


def sketch_distinct(data: bytes | None) -> Row | None:
    if data is None:
        return None
    return _bounded(_sketch(data, "sketch_distinct", "distinct").distinct())


def sketch_quantile(data: bytes | None, rank: Any) -> Row | None:
    if data is None or rank is None:
        return None
    sketch = _sketch(data, "sketch_quantile", "quantile")
    try:
        share = parse_rank(rank)
    except ParameterError as error:
        raise InputError(str(error)) from None
    return _bounded(sketch.quantile(share)) if sketch.total else None


def _of_two(method: str, one: bytes | None, other: bytes | None) -> bytes | None:
    if one is None or other is None:
        return None
    first, second = (_sketch(own, f"sketch_{method}", method) for own in (one, other))
    return bytes(getattr(first, method)(second).to_bytes())


def sketch_intersection(one: bytes | None, other: bytes | None) -> bytes | None:
    return _of_two("intersection", one, other)


def sketch_difference(one: bytes | None, other: bytes | None) -> bytes | None:
    return _of_two("difference", one, other)


def sketch_union(one: bytes | None, other: bytes | None) -> bytes | None:
    """As an aggregate does, it passes over a NULL."""
    if one is None or other is None:
        return other if one is None else one
    return _opened(bytes(one)).copy().merge(_opened(bytes(other))).to_bytes()


def sketch_to_datasketches(data: bytes | None) -> bytes | None:
    if data is None:
        return None
    return bytes(_sketch(data, "sketch_to_datasketches", "to_datasketches").to_datasketches())


def sketch_from_datasketches(data: bytes | None, item_type: Any = None) -> bytes | None:
    return None if data is None else from_datasketches(data, item_type=item_type).to_bytes()


def sketch_top(data: bytes | None, k: int = 10) -> Iterator[Row]:
    if data is None:
        return
    sketch = _sketch(data, "sketch_top", "top")
    listing = query_sketch(sketch, Query(k=k))
    item = next(iter(listing.columns))
    if not set(BOUNDED) <= set(listing.columns):
        raise ParameterError(f"sketch_top cannot ask a {type(sketch).__name__}; try sketch_query")
    for record in _records(listing):
        yield Row(as_text(record[item]), *(float(record[name]) for name in BOUNDED))


def sketch_query(data: bytes | None, options: str = "{}") -> Iterator[Row]:
    if data is not None:
        listing = query_sketch(_sketch(data, "sketch_query"), _query(options))
        yield from (Row(to_json(record)) for record in _records(listing))


def _query(options: str) -> Query:
    """The flags of the query command as a JSON object. One that can repeat takes a list too."""
    try:
        given = dict(json.loads(options).items())
    except (AttributeError, TypeError, ValueError):
        raise ParameterError(
            f"""options must be a JSON object such as '{{"k": 3}}', not {options!r:.60}"""
        ) from None
    defaults = {field.name: field.default for field in dataclasses.fields(Query) if field.compare}
    for name, value in given.items():
        if name not in defaults:
            raise unknown_name_error("option", name, defaults)
        if defaults[name] == ():
            given[name] = tuple(map(as_text, value if isinstance(value, list) else [value]))
        elif name == "threshold":
            given[name] = as_text(value)
    return Query(**given)


def _records(listing: ResultTable) -> list[dict[str, Any]]:
    for warning in listing.warnings:
        _warn(warning)
    return listing.to_plain_records()


@functools.lru_cache(64)
def _warn(text: str) -> None:
    _LOG.warning("%s", text)

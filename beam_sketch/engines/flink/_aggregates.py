"""Any sketch as an aggregate: of the DataStream API, and of SQL as `sketch_of` and `sketch_merge`.

SQL needs each aggregate twice. A stream calls a general aggregate for each row, and batch mode
calls a pandas aggregate once with the whole columns of a group.

Savepoints hold the accumulators, so they are plain lists. On a stream no value may fail the job, so
sketches that cannot be merged turn their accumulator into a *failed* one, which has the error's
text as a third item and gives NULL.

An `Accumulator` is the list `[sketch or None, elements that wait to be added]`, and a
`SketchAggregator` does the work on it. Both come from `engines/_accumulating.py`. A *kind* here is
the text that names a sketch's class and arguments, such as 'FrequentItems(capacity=500)'.
"""

import ast
import contextlib
import functools
import inspect
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import pandas as pd
import pyarrow as pa
from pyflink.common import Row
from pyflink.datastream import AggregateFunction
from pyflink.table.udf import AggregateFunction as SqlAggregateFunction
from pyflink.table.udf import FunctionContext

from beam_sketch.core._errors import InputError, ParameterError, SketchError, unknown_name_error
from beam_sketch.core._exports import public
from beam_sketch.core._sketch import Sketch
from beam_sketch.engines._accumulating import Accumulator, SketchAggregator, create_accumulator
from beam_sketch.engines.flink._internals import WorkerPatchMixin, find_original_arrow_column
from beam_sketch.engines.flink._metrics import RejectionLog
from beam_sketch.plan.rows._invalid_rows import find_unreadable_values, to_printable
from beam_sketch.sketches._catalog import from_bytes, import_all_kinds

_NO_RETRACTION = (
    "the input updates or deletes rows, which a sketch cannot take back; use windows or batch mode"
)
# Without a sketch of its own, an aggregator only merges sketches.
_MERGER = SketchAggregator("sketch_merge", sketch=None)


@public("beam_sketch.flink")
class SketchAggregateFunction(AggregateFunction, WorkerPatchMixin):
    """Combines elements into a sketch, under the `aggregate` of a windowed stream.

    An element is a key, an Arrow or NumPy column of keys, or a sketch to merge. With `field`, it
    is a `Row`, a dict or an Arrow batch. The result is a sketch, with the guarantee of its class.
    A single key or weight that the sketch refuses is left out, and the first causes are logged.

    Args:
      sketch: An empty sketch that gives the kind and size. Without one, only sketches are merged.
      field: The column, or columns, that hold the key.
      weight: The column that holds the weight.
      weighted: Elements are (key, weight) pairs, or pairs of such columns.

    Example:
      >>> from beam_sketch import FrequentItems
      >>> from beam_sketch.flink import SketchAggregateFunction
      >>> pages = SketchAggregateFunction(FrequentItems(), field="page")

      A job passes it to `stream.key_by(...).window(...).aggregate(pages)`. Flink then does this:

      >>> state = pages.create_accumulator()
      >>> for view in [{"page": "home"}, {"page": "cart"}, {"page": "home"}]:
      ...     state = pages.add(view, state)
      >>> pages.get_result(state).estimate("home")
      2
    """

    def __init__(
        self,
        sketch: Sketch | None = None,
        *,
        field: str | Sequence[str] | None = None,
        weight: str | None = None,
        weighted: bool = False,
    ) -> None:
        self._aggregator = SketchAggregator(
            type(self).__name__, sketch, field, weight, weighted, RejectionLog()
        )
        self._reads_by_name = field is not None

    def create_accumulator(self) -> Accumulator:
        return create_accumulator()

    def add(self, value: Any, accumulator: Accumulator) -> Accumulator:
        if isinstance(value, Row):
            value = value.as_dict() if self._reads_by_name else tuple(value)
        return self._aggregator.add(accumulator, value)

    def merge(self, acc_a: Accumulator, acc_b: Accumulator) -> Accumulator:
        return self._aggregator.merge([acc_a, acc_b])

    def get_result(self, accumulator: Accumulator) -> Sketch | None:
        return self._aggregator.extract_result(accumulator)


class _StreamAggregate(SqlAggregateFunction, WorkerPatchMixin):
    """What the two SQL aggregates share on a stream: they log what goes wrong, and go on."""

    def __init__(self) -> None:
        # These only log. `open` replaces them by logs that also count, once there are metrics.
        self._reject_row = RejectionLog()
        self._reject_group = RejectionLog()

    def open(self, context: FunctionContext) -> None:
        self._reject_row = RejectionLog(context.get_metric_group)
        self._reject_group = RejectionLog(context.get_metric_group, "groups_failed")

    def retract(self, accumulator: list[Any], *values: Any) -> None:
        raise InputError(_NO_RETRACTION)

    @contextlib.contextmanager
    def _record_failure(self, accumulator: Accumulator) -> Iterator[None]:
        """Turn the accumulator into a failed one if the body raises."""
        try:
            yield
        except SketchError as error:
            accumulator[:] = [*create_accumulator(), str(error)]
            self._reject_group(f"no result: {error}")

    def _merge_into(
        self, aggregator: SketchAggregator, accumulator: Accumulator, other: Accumulator
    ) -> None:
        """Merge `other` into `accumulator`, which has failed afterwards if either had."""
        if _has_failed(accumulator):
            return
        if _has_failed(other):
            accumulator.append(other[-1])
            return
        with self._record_failure(accumulator):
            aggregator.merge([accumulator, other])


def _has_failed(accumulator: Accumulator) -> bool:
    """Return whether an error's text follows the sketch and the waiting elements."""
    return len(accumulator) > 2


class StreamSketchOf(_StreamAggregate):
    """`sketch_of` on a stream.

    Its accumulator is empty at first. Then it holds the text of the sketch's kind, whether there
    are weights, and the `Accumulator` of the sketch.
    """

    def create_accumulator(self) -> list[Any]:
        return []

    def accumulate(self, accumulator: list[Any], kind: str | None, item: Any, *weight: Any) -> None:
        """Add one row. `weight` is empty if the SQL call has no third argument."""
        if kind is not None:
            key = sql_value_to_key(item)
            aggregator, sketch_accumulator = self._prepare(accumulator, kind, bool(weight))
            aggregator.add(sketch_accumulator, (key, *weight) if weight else key)

    def merge(self, accumulator: list[Any], accumulators: Iterable[list[Any]]) -> None:
        # An accumulator that has seen no row is empty, and is passed over.
        for kind, weighted, other in filter(None, accumulators):
            aggregator, sketch_accumulator = self._prepare(accumulator, kind, weighted)
            self._merge_into(aggregator, sketch_accumulator, other)

    def get_value(self, accumulator: list[Any]) -> bytes | None:
        if not accumulator:
            return None
        kind, weighted, sketch_accumulator = accumulator
        if _has_failed(sketch_accumulator):
            return None
        aggregator = _build_aggregator(kind, weighted, self._reject_row)
        return _serialize(aggregator.extract_result(sketch_accumulator))

    def _prepare(
        self, accumulator: list[Any], kind: str, weighted: bool
    ) -> tuple[SketchAggregator, Accumulator]:
        """Fill an empty accumulator, and return the aggregator and the sketch's accumulator."""
        if not accumulator:
            accumulator += [kind, weighted, create_accumulator()]
        elif kind != accumulator[0]:
            _require_one_kind([kind, accumulator[0]])
        return _build_aggregator(kind, weighted, self._reject_row), accumulator[2]


class StreamSketchMerge(_StreamAggregate):
    """`sketch_merge` on a stream."""

    def create_accumulator(self) -> Accumulator:
        return create_accumulator()

    def accumulate(self, accumulator: Accumulator, data: bytes | None) -> None:
        if data is not None and not _has_failed(accumulator):
            with self._record_failure(accumulator):
                _MERGER.add(accumulator, from_bytes(bytes(data)))

    def merge(self, accumulator: Accumulator, accumulators: Iterable[Accumulator]) -> None:
        for other in accumulators:
            self._merge_into(_MERGER, accumulator, other)

    def get_value(self, accumulator: Accumulator) -> bytes | None:
        if _has_failed(accumulator):
            return None
        return _serialize(_MERGER.extract_result(accumulator))


class BatchAggregate(SqlAggregateFunction, WorkerPatchMixin):
    """Hands a function the whole columns of a group, without the rows that start with a NULL.

    Flink calls `accumulate` once for a group, so the accumulator just holds the one result. That is
    None if no row is left. `_sql.py` makes FILTER work by putting NULL in the first argument.
    """

    def __init__(self, function: Callable[..., bytes | None]) -> None:
        self._function = function

    def create_accumulator(self) -> list[Any]:
        return []

    def accumulate(self, accumulator: list[Any], *columns: pd.Series) -> None:
        arrays = list(map(_to_exact_arrow, columns))
        if arrays[0].null_count:
            is_valid = arrays[0].is_valid()
            arrays = [array.filter(is_valid) for array in arrays]
        accumulator.append(self._function(*arrays) if len(arrays[0]) else None)

    def get_value(self, accumulator: list[Any]) -> bytes | None:
        return next(iter(accumulator), None)


def sketch_columns(kinds: pa.Array, *columns: pa.Array) -> bytes | None:
    """Do `sketch_of` in batch mode. The columns are the items and, perhaps, their weights."""
    _require_one_kind(kinds.unique().to_pylist())
    for column in columns:
        for part in column.flatten() if pa.types.is_struct(column.type) else [column]:
            # These are values that Python cannot hold, such as text that is not UTF-8.
            for row, cause in find_unreadable_values(part).items():
                raise InputError(f"sketch_of cannot use {to_printable(part[row])!r:.60}: {cause}")
    weighted = len(columns) > 1
    aggregator = _build_aggregator(kinds[0].as_py(), weighted)
    accumulator = aggregator.add(create_accumulator(), columns if weighted else columns[0])
    return _serialize(aggregator.extract_result(accumulator))


def merge_sketch_column(stored_sketches: pa.Array) -> bytes | None:
    """Do `sketch_merge` in batch mode."""
    accumulators = (create_accumulator(from_bytes(data.as_py())) for data in stored_sketches)
    return _serialize(_MERGER.extract_result(_MERGER.merge(accumulators)))


def sql_value_to_key(value: Any) -> Any:
    """Convert a value of SQL to a sketch's key. A ROW or an ARRAY is a key of several parts."""
    if isinstance(value, bytearray):
        return bytes(value)
    return tuple(map(sql_value_to_key, value)) if isinstance(value, Row | list) else value


@functools.lru_cache(64)
def _build_aggregator(
    kind: str, weighted: bool, reject_row: RejectionLog | None = None
) -> SketchAggregator:
    """Return the aggregator for a kind's text, such as `FrequentItems(capacity=500)`.

    `reject_row` is told of each single element that the sketch refuses. With None, that raises. The
    cache spares a stream from parsing the text for every row.
    """
    try:
        node: Any = ast.parse(kind.strip(), mode="eval").body
        call: Any = node if isinstance(node, ast.Call) else ast.Call(node, [], [])
        name = call.func.id
        arguments = list(map(ast.literal_eval, call.args))
        options = {str(keyword.arg): ast.literal_eval(keyword.value) for keyword in call.keywords}
    except (AttributeError, SyntaxError, ValueError):
        raise ParameterError(
            f"sketch_of takes a kind such as 'FrequentItems(capacity=500)' first, not {kind!r:.60}"
        ) from None
    public_types = {
        sketch_type.__name__: sketch_type
        for sketch_type in import_all_kinds().values()
        # `@public()` gives a class this module.
        if sketch_type.__module__ == "beam_sketch"
    }
    if name not in public_types:
        raise unknown_name_error("sketch", name, sorted(public_types))
    parameters = inspect.signature(public_types[name]).parameters
    for option in options.keys() - parameters.keys():
        raise unknown_name_error(f"{name} parameter", option, parameters)
    sketch = public_types[name](*arguments, **options)
    return SketchAggregator("sketch_of", sketch, weighted=weighted, on_unusable=reject_row)


def _require_one_kind(kinds: Iterable[Any]) -> None:
    distinct = set(kinds)
    if len(distinct) > 1:
        raise ParameterError(f"sketch_of needs one kind for a whole group, not {distinct!r:.200}")


def _serialize(sketch: Sketch | None) -> bytes | None:
    return None if sketch is None else sketch.to_bytes()


def _to_exact_arrow(column: pd.Series) -> pa.Array:
    """Return a column in Arrow. Refuse it if pandas may have rounded integers beside a NULL."""
    original = find_original_arrow_column(column)
    if original is not None:
        return original
    # Pandas turns integers with a NULL into floats, which are exact only below 2^53.
    if column.dtype.kind == "f" and column.hasnans and column.abs().max() >= 2**53:
        raise InputError(
            "beside a NULL, PyFlink rounds numbers of 2^53 or more; leave the NULLs out with WHERE"
        )
    return pa.Array.from_pandas(column)

"""The SQL aggregates: general ones for a stream, and pandas ones for batch mode."""

import ast
import contextlib
import functools
import inspect
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import pyarrow as pa
from pyflink.common import Row
from pyflink.table.udf import AggregateFunction

from beam_sketch.core._errors import InputError, ParameterError, SketchError, unknown_name_error
from beam_sketch.core._sketch import Sketch
from beam_sketch.engines._accumulating import Accumulator, SketchAggregator, create_accumulator
from beam_sketch.engines.flink._internals import Mending, as_it_came
from beam_sketch.engines.flink._metrics import Rejections
from beam_sketch.plan.rows._invalid_rows import find_unreadable_values, to_printable
from beam_sketch.sketches._catalog import from_bytes, import_all_kinds

_NO_RETRACTION = (
    "the input updates or deletes rows, which a sketch cannot take back; use windows or batch mode"
)
_MERGING = SketchAggregator("sketch_merge", None)


def key_of(value: Any) -> Any:
    """A ROW or an ARRAY is a key of several parts."""
    if isinstance(value, bytearray):
        return bytes(value)
    return tuple(map(key_of, value)) if isinstance(value, Row | list) else value


@functools.lru_cache(64)
def _folding(kind: str, weighted: bool, spared: Rejections | None = None) -> SketchAggregator:
    try:
        node: Any = ast.parse(kind.strip(), mode="eval").body
        call = node if isinstance(node, ast.Call) else ast.Call(node, [], [])
        name, arguments = call.func.id, list(map(ast.literal_eval, call.args))  # type: ignore[attr-defined]
        options = {str(keyword.arg): ast.literal_eval(keyword.value) for keyword in call.keywords}
    except (AttributeError, SyntaxError, ValueError):
        raise ParameterError(
            f"sketch_of takes a kind such as 'FrequentItems(capacity=500)' first, not {kind!r:.60}"
        ) from None
    kinds = {k.__name__: k for k in import_all_kinds().values() if k.__module__ == "beam_sketch"}
    if name not in kinds:
        raise unknown_name_error("sketch", name, sorted(kinds))
    known = inspect.signature(kinds[name]).parameters
    for given in options.keys() - known.keys():
        raise unknown_name_error(f"{name} parameter", given, known)
    return SketchAggregator(
        "sketch_of", kinds[name](*arguments, **options), weighted=weighted, spared=spared
    )


def _stored(sketch: Sketch | None) -> bytes | None:
    return None if sketch is None else sketch.to_bytes()


def _one_kind(kinds: Iterable[Any]) -> None:
    if len(kinds := set(kinds)) > 1:
        raise ParameterError(f"sketch_of needs one kind for a whole group, not {kinds!r:.200}")


class _OnStream(AggregateFunction, Mending):
    """Sketches that cannot be merged leave a third part in what is held, and it gives NULL."""

    def __init__(self) -> None:
        self._rejected, self._failed = Rejections(), Rejections()

    def open(self, context: Any) -> None:
        self._rejected = Rejections(context.get_metric_group)
        self._failed = Rejections(context.get_metric_group, "groups_failed")

    def retract(self, accumulator: list[Any], *values: Any) -> None:
        raise InputError(_NO_RETRACTION)

    @contextlib.contextmanager
    def _watching(self, held: Accumulator) -> Iterator[None]:
        try:
            yield
        except SketchError as error:
            held[:] = [*create_accumulator(), str(error)]
            self._failed(f"no result: {error}")

    def _merge(self, folding: SketchAggregator, held: Accumulator, other: Accumulator) -> None:
        held[2:] = held[2:] or other[2:]
        if not held[2:]:
            with self._watching(held):
                folding.merge([held, other])


class SketchOf(_OnStream):
    """The accumulator is the kind, whether there are weights, and what is held."""

    def create_accumulator(self) -> list[Any]:
        return []

    def accumulate(self, accumulator: list[Any], kind: str | None, item: Any, *weight: Any) -> None:
        if kind is not None:
            item, folding = key_of(item), self._begun(accumulator, kind, bool(weight))
            folding.add(accumulator[2], (item, *weight) if weight else item)

    def merge(self, accumulator: list[Any], accumulators: Iterable[list[Any]]) -> None:
        for kind, weighted, held in filter(None, accumulators):
            self._merge(self._begun(accumulator, kind, weighted), accumulator[2], held)

    def get_value(self, accumulator: list[Any]) -> bytes | None:
        if not accumulator or accumulator[2][2:]:
            return None
        return _stored(self._begun(accumulator, *accumulator[:2]).extract_result(accumulator[2]))

    def _begun(self, accumulator: list[Any], kind: str, weighted: bool) -> SketchAggregator:
        if not accumulator:
            accumulator += [kind, weighted, create_accumulator()]
        elif kind != accumulator[0]:
            _one_kind([kind, accumulator[0]])
        return _folding(kind, weighted, self._rejected)


class SketchMerge(_OnStream):
    def create_accumulator(self) -> Accumulator:
        return create_accumulator()

    def accumulate(self, accumulator: Accumulator, data: bytes | None) -> None:
        if data is not None and not accumulator[2:]:
            with self._watching(accumulator):
                _MERGING.add(accumulator, from_bytes(bytes(data)))

    def merge(self, accumulator: Accumulator, accumulators: Iterable[Accumulator]) -> None:
        for other in accumulators:
            self._merge(_MERGING, accumulator, other)

    def get_value(self, accumulator: Accumulator) -> bytes | None:
        return None if accumulator[2:] else _stored(_MERGING.extract_result(accumulator))


class OverWholeGroups(AggregateFunction, Mending):
    """Hands a function the whole columns of a group, without the rows that start with a NULL."""

    def __init__(self, function: Callable[..., bytes | None]) -> None:
        self._function = function

    def create_accumulator(self) -> list[Any]:
        return []

    def accumulate(self, accumulator: list[Any], *columns: Any) -> None:
        first, *_ = arrays = list(map(_exact, columns))
        if first.null_count:
            arrays = [array.filter(first.is_valid()) for array in arrays]
        accumulator.append(self._function(*arrays) if len(arrays[0]) else None)

    def get_value(self, accumulator: list[Any]) -> bytes | None:
        return next(iter(accumulator), None)


def sketch_of(kinds: pa.Array, *columns: pa.Array) -> bytes | None:
    _one_kind(kinds.unique().to_pylist())
    for column in columns:
        for part in column.flatten() if pa.types.is_struct(column.type) else [column]:
            for row, cause in find_unreadable_values(part).items():
                raise InputError(f"sketch_of cannot use {to_printable(part[row])!r:.60}: {cause}")
    folding = _folding(kinds[0].as_py(), len(columns) > 1)
    element = columns if len(columns) > 1 else columns[0]
    return _stored(folding.extract_result(folding.add(create_accumulator(), element)))


def sketch_merge(stored: pa.Array) -> bytes | None:
    held = (create_accumulator(from_bytes(data.as_py())) for data in stored)
    return _stored(_MERGING.extract_result(_MERGING.merge(held)))


def _exact(column: Any) -> pa.Array:
    """Beside a NULL, pandas has made floats of whole numbers."""
    if (given := as_it_came(column)) is not None:
        return given
    if column.dtype.kind == "f" and column.hasnans and column.abs().max() >= 2**53:
        raise InputError(
            "beside a NULL, PyFlink rounds numbers of 2^53 or more; leave the NULLs out with WHERE"
        )
    return pa.Array.from_pandas(column)

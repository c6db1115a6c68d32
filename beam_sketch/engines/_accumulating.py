"""Folding elements of any shape into one sketch, for an engine's own aggregate."""

import base64
import functools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from beam_sketch.core._errors import InputError, MergeError, ParameterError, SketchFormatError
from beam_sketch.core._kernel import Array
from beam_sketch.core._keys import Keys
from beam_sketch.core._parameters import check_flag, check_names
from beam_sketch.core._sketch import Sketch, can_merge_in_any_order, get_trainer, is_empty
from beam_sketch.core._source import POSITION, STAMP, find_column
from beam_sketch.plan.rows._elements import read_column
from beam_sketch.plan.rows._invalid_rows import find_failing_rows, find_stored_sketches
from beam_sketch.sketches._catalog import from_bytes

# Single elements wait until there are enough for a kernel call to pay. A runner may hold 100,000
# accumulators at once, so they cannot wait for many more.
_PENDING = 4096
_COLUMNS = (pa.Array, pa.ChunkedArray, np.ndarray)
_BULK = (Sketch, pa.RecordBatch, pa.Table, *_COLUMNS)
_ONLY_SKETCHES = "stored sketches are no keys; to merge them, give their field alone, and no weight"

# The sketch or None, and the elements that wait. A plain list, as Flink pickles it into savepoints.
Accumulator = list[Any]


def create_accumulator(sketch: Sketch | None = None) -> Accumulator:
    return [sketch, []]


class SketchAggregator:
    """`owner` is the name that errors give for the aggregate.

    If `spared` is given, it hears the cause of each unusable element, which is then left out.
    """

    def __init__(
        self,
        owner: str,
        sketch: Sketch | None,
        field: str | Sequence[str] | None = None,
        weight: str | None = None,
        weighted: bool = False,
        spared: Callable[[str], None] | None = None,
    ) -> None:
        self._spared = spared
        if sketch is not None:
            _require_usable(sketch)
        self._owner, self._empty = owner, None if sketch is None else sketch.copy()
        self._fields = (field,) if isinstance(field, str) else check_names("field", field)
        self._weight, self._weighted = weight, check_flag("weighted", weighted)
        if (weight is not None and not self._fields) or (weighted and self._fields):
            raise ParameterError("use field and weight for rows, or weighted for pairs")

    def add(self, accumulator: Accumulator, element: Any) -> Accumulator:
        if isinstance(element, _BULK):
            self._add_bulk(accumulator, element)
        elif self._weighted and isinstance(element, tuple) and isinstance(element[0], _COLUMNS):
            self._update(accumulator, {"": element[0]}, *element[1:])
        else:
            accumulator[1].append(element)
            if len(accumulator[1]) >= _PENDING:
                self.compact(accumulator)
        return accumulator

    def merge(self, accumulators: Iterable[Accumulator]) -> Accumulator:
        """Only the first changes."""
        stream = iter(accumulators)
        merged = next(stream, None) or create_accumulator()
        for sketch, pending in stream:
            if sketch is not None:
                self._add_bulk(merged, sketch)
            self._add_singles(merged, pending)
        return merged

    def compact(self, accumulator: Accumulator) -> Accumulator:
        self._add_singles(accumulator, accumulator[1])
        accumulator[1] = []
        return accumulator

    def extract_result(self, accumulator: Accumulator) -> Sketch | None:
        # A copy, as a trigger may fire again and the accumulator goes on changing.
        sketch: Sketch | None = self.compact(accumulator)[0]
        sketch = self._empty if sketch is None else sketch
        return None if sketch is None else sketch.copy()

    def _sketch(self, accumulator: Accumulator) -> Sketch:
        if accumulator[0] is None:
            if self._empty is None:
                raise InputError(
                    f"{self._owner} was given no sketch, so it can only merge sketches"
                )
            accumulator[0] = self._empty.copy()
        sketch: Sketch = accumulator[0]
        return sketch

    def _add_bulk(self, accumulator: Accumulator, element: Any) -> None:
        if isinstance(element, Sketch):
            _require_commuting(element)
            if accumulator[0] is None and self._empty is None:
                accumulator[0] = element.copy()
            else:
                self._sketch(accumulator).merge(element)
        elif isinstance(element, _COLUMNS):
            if self._fields or self._weighted:
                raise InputError("expected rows, Arrow batches or pairs, not a lone column")
            self._update(accumulator, {"": element})
        else:
            known = [name for name in element.schema.names if name not in (POSITION, STAMP)]
            if self._weighted:
                raise InputError("name the columns of Arrow batches with field and weight")
            named = [find_column(name, known) for name in self._fields] or known
            weights = None if self._weight is None else element[find_column(self._weight, known)]
            self._update(accumulator, {name: element[name] for name in named}, weights)

    def _update(
        self, accumulator: Accumulator, columns: Mapping[str, Any], weights: Any = None
    ) -> None:
        """Count the rows or merge them, if they are stored sketches. A lone column has no name."""
        if not any(map(find_stored_sketches, columns.values())):
            items = columns[""] if list(columns) == [""] else self._items(columns)
            self._sketch(accumulator).update(items, weights)
            return
        if len(columns) > 1 or weights is not None:
            raise InputError(_ONLY_SKETCHES)
        (column,) = columns.values()
        try:
            merged = functools.reduce(Sketch.merge, _open_stored(column))
            self._add_bulk(accumulator, merged)
        except (MergeError, SketchFormatError) as error:
            if self._spared is None:
                raise
            raise InputError(str(error)) from None

    def _items(self, columns: Mapping[str, Any]) -> Any:
        """A sketch with named fields matches columns by name, unless `field` renames them."""
        fields = () if self._empty is None else self._empty.parameters.get("fields", ())
        has_all = {name.casefold() for name in columns} >= {name.casefold() for name in fields}
        if fields and (has_all or not self._fields):
            return columns
        return Keys.from_parts([Keys.from_column(column) for column in columns.values()])

    def _add_singles(self, accumulator: Accumulator, elements: list[Any]) -> None:
        if not elements:
            return
        names = [*self._fields, *filter(None, [self._weight])]
        columns: list[Any] = [read_column(elements, name) for name in names] or [elements]
        if self._weighted:
            if not all(isinstance(pair, tuple | list) and len(pair) == 2 for pair in elements):
                raise InputError("with weighted=True each element must be a (key, weight) pair")
            columns = list(zip(*elements, strict=True))
        weighted = self._weighted or self._weight is not None

        def update(*own: Any) -> None:
            named = dict(zip(self._fields or [""], own, strict=False))
            self._update(accumulator, named, own[-1] if weighted else None)

        def update_some(rows: Array) -> None:
            update(*([column[row] for row in rows.tolist()] for column in columns))

        try:
            update(*columns)
        except InputError:
            if self._spared is None or (self._empty is None and accumulator[0] is None):
                raise
            for _, cause in find_failing_rows(update_some, np.arange(len(elements))):
                self._spared(cause)


def _open_stored(column: Any) -> Iterator[Sketch]:
    """Open the stored sketches of a column, which are bytes or Base64."""
    is_arrow = isinstance(column, pa.Array | pa.ChunkedArray)
    for value in column.to_pylist() if is_arrow else column:
        if isinstance(value, str) and find_stored_sketches([value]):
            yield from_bytes(base64.b64decode(value))
        elif isinstance(value, bytes | bytearray):
            yield from_bytes(bytes(value))
        elif value is not None:
            raise InputError(_ONLY_SKETCHES)


def _require_usable(sketch: Sketch) -> None:
    if not isinstance(sketch, Sketch):
        raise ParameterError(f"sketch must be an empty sketch, not {sketch!r:.80}")
    _require_commuting(sketch)
    if get_trainer(sketch) is not None:
        raise ParameterError(
            f"a {type(sketch).__name__} learns badly from small or sorted bundles; "
            f"train it with the {get_trainer(sketch)} transform"
        )
    if not is_empty(sketch):
        raise ParameterError("sketch must be empty, or each bundle would count its contents")


def _require_commuting(sketch: Sketch) -> None:
    if not can_merge_in_any_order(sketch):
        raise ParameterError(
            f"{type(sketch).__name__} depends on the order of its merges, which no runner keeps; "
            "use the OrderedMoments transform"
        )

"""Folding elements of any shape into one sketch, for Beam's CombineFn and Flink's aggregates.

An element is a key, a row, a (key, weight) pair, a whole column or batch of those, a sketch, or the
stored bytes of a sketch.

An *accumulator* is the state that the engine keeps for one aggregate. Keys, rows and pairs are
*single* elements, and wait in it to be added together. Columns, batches and sketches are *bulk*
elements, and are added at once.
"""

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
# accumulators at once, so few can wait in each. The number is a tuning choice between the two.
_MAX_PENDING = 4096
_COLUMN_TYPES = (pa.Array, pa.ChunkedArray, np.ndarray)
_BULK_TYPES = (Sketch, pa.RecordBatch, pa.Table, *_COLUMN_TYPES)
# The name of a column that came on its own, and not as a field.
_UNNAMED = ""
_ONLY_SKETCHES = "stored sketches are no keys; to merge them, give their field alone, and no weight"

# A list of two: the sketch or None, and the single elements that wait. It must stay a plain list,
# because Flink pickles it into savepoints.
Accumulator = list[Any]
_SKETCH = 0
_PENDING = 1


def create_accumulator(sketch: Sketch | None = None) -> Accumulator:
    return [sketch, []]


class SketchAggregator:
    """The steps of an aggregate function whose result is a sketch. The engine keeps the state."""

    def __init__(
        self,
        function_name: str,
        sketch: Sketch | None,
        field: str | Sequence[str] | None = None,
        weight: str | None = None,
        weighted: bool = False,
        on_unusable: Callable[[str], None] | None = None,
    ) -> None:
        """Check the arguments, of which `sketch` to `weighted` are those of `SketchCombineFn`.

        `function_name` is for errors. `sketch` is the empty sketch to start from. With None, the
        elements must be sketches, and the first one is the start. `field` and `weight` name the key
        and the weight in rows and batches. `weighted` says that elements are (key, weight) pairs.

        If `on_unusable` is given, it gets the cause for each single element that the sketch
        refuses, and the element is left out.
        """
        if sketch is not None:
            _require_usable(sketch)
        self._function_name = function_name
        self._empty_sketch = None if sketch is None else sketch.copy()
        self._fields = (field,) if isinstance(field, str) else check_names("field", field)
        self._weight = weight
        self._takes_pairs = check_flag("weighted", weighted)
        self._on_unusable = on_unusable
        if (weight is not None and not self._fields) or (weighted and self._fields):
            raise ParameterError("use field and weight for rows, or weighted for pairs")

    def add(self, accumulator: Accumulator, element: Any) -> Accumulator:
        """Add an element of any shape to the accumulator, and return that same accumulator."""
        if isinstance(element, _BULK_TYPES):
            self._add_bulk(accumulator, element)
        elif self._takes_pairs and _is_pair_of_columns(element):
            keys, *weights = element
            self._add_columns(accumulator, {_UNNAMED: keys}, *weights)
        else:
            accumulator[_PENDING].append(element)
            if len(accumulator[_PENDING]) >= _MAX_PENDING:
                self.compact(accumulator)
        return accumulator

    def merge(self, accumulators: Iterable[Accumulator]) -> Accumulator:
        """Merge all the accumulators into the first. The others stay unchanged."""
        remaining = iter(accumulators)
        merged = next(remaining, None) or create_accumulator()
        for sketch, pending in remaining:
            if sketch is not None:
                self._merge_sketch(merged, sketch)
            self._add_single_elements(merged, pending)
        return merged

    def compact(self, accumulator: Accumulator) -> Accumulator:
        """Move the waiting elements into the sketch."""
        self._add_single_elements(accumulator, accumulator[_PENDING])
        accumulator[_PENDING] = []
        return accumulator

    def extract_result(self, accumulator: Accumulator) -> Sketch | None:
        """Return a copy of the sketch, as the accumulator may go on after a trigger has fired.

        Return None if no sketch was given to start from, and none has come as an element.
        """
        sketch: Sketch | None = self.compact(accumulator)[_SKETCH]
        if sketch is None:
            sketch = self._empty_sketch
        return None if sketch is None else sketch.copy()

    def _ensure_sketch(self, accumulator: Accumulator) -> Sketch:
        """Return the accumulator's sketch, which is made when it is first needed."""
        if accumulator[_SKETCH] is None:
            if self._empty_sketch is None:
                raise InputError(
                    f"{self._function_name} was given no sketch, so it can only merge sketches"
                )
            accumulator[_SKETCH] = self._empty_sketch.copy()
        sketch: Sketch = accumulator[_SKETCH]
        return sketch

    def _add_bulk(self, accumulator: Accumulator, element: Any) -> None:
        """Add a sketch, a column or a batch."""
        if isinstance(element, Sketch):
            self._merge_sketch(accumulator, element)
        elif isinstance(element, _COLUMN_TYPES):
            if self._fields or self._takes_pairs:
                raise InputError("expected rows, Arrow batches or pairs, not a lone column")
            self._add_columns(accumulator, {_UNNAMED: element})
        else:
            self._add_batch(accumulator, element)

    def _merge_sketch(self, accumulator: Accumulator, sketch: Sketch) -> None:
        """Merge a sketch into the accumulator. `sketch` itself is neither kept nor changed."""
        _require_any_merge_order(sketch)
        if accumulator[_SKETCH] is None and self._empty_sketch is None:
            accumulator[_SKETCH] = sketch.copy()
        else:
            self._ensure_sketch(accumulator).merge(sketch)

    def _add_batch(self, accumulator: Accumulator, batch: pa.RecordBatch | pa.Table) -> None:
        """Add the rows of a batch. Without `field`, all its columns make the key."""
        if self._takes_pairs:
            raise InputError("name the columns of Arrow batches with field and weight")
        # These two columns hold each row's position and timestamp, and are not the user's data.
        all_names = [name for name in batch.schema.names if name not in (POSITION, STAMP)]
        key_names = [find_column(name, all_names) for name in self._fields] or all_names
        weights = None if self._weight is None else batch[find_column(self._weight, all_names)]
        self._add_columns(accumulator, {name: batch[name] for name in key_names}, weights)

    def _add_columns(
        self, accumulator: Accumulator, columns: Mapping[str, Any], weights: Any = None
    ) -> None:
        """Count the rows of some columns or, if they hold stored sketches, merge those.

        `columns` are the columns of the key, by name. With `weights` None, each row weighs 1.
        """
        # `find_stored_sketches` gives the rows of a column that hold a stored sketch.
        if not any(map(find_stored_sketches, columns.values())):
            items = self._to_items(columns)
            self._ensure_sketch(accumulator).update(items, weights)
            return
        if len(columns) > 1 or weights is not None:
            raise InputError(_ONLY_SKETCHES)
        (column,) = columns.values()
        try:
            self._merge_sketch(accumulator, functools.reduce(Sketch.merge, _load_sketches(column)))
        except (MergeError, SketchFormatError) as error:
            if self._on_unusable is None:
                raise
            # Only an InputError sets off the search for the elements that are at fault.
            raise InputError(str(error)) from None

    def _to_items(self, columns: Mapping[str, Any]) -> Any:
        """Return columns in the form that the sketch's `update` takes.

        Some sketches have named `fields`, and take a mapping from which they pick those by name.
        They get the mapping, unless `field` chose columns with other names. In every other case the
        columns are joined, in order, into one column of keys.
        """
        if list(columns) == [_UNNAMED]:
            return columns[_UNNAMED]
        sketch = self._empty_sketch
        fields = () if sketch is None else sketch.parameters.get("fields", ())
        has_all = {name.casefold() for name in columns} >= {name.casefold() for name in fields}
        if fields and (has_all or not self._fields):
            return columns
        return Keys.from_parts([Keys.from_column(column) for column in columns.values()])

    def _add_single_elements(self, accumulator: Accumulator, elements: list[Any]) -> None:
        """Add keys, rows or pairs, all in one update if the sketch takes them all."""
        if not elements:
            return
        columns = self._split_into_columns(elements)
        has_weights = self._takes_pairs or self._weight is not None

        def add_columns(some_columns: Sequence[Any]) -> None:
            # The zip stops before the last column if that holds the weights.
            key_columns = dict(zip(self._fields or [_UNNAMED], some_columns, strict=False))
            self._add_columns(accumulator, key_columns, some_columns[-1] if has_weights else None)

        def add_rows(rows: Array) -> None:
            add_columns([[column[row] for row in rows.tolist()] for column in columns])

        try:
            add_columns(columns)
        except InputError:
            # Without any sketch the job itself is wrong, and every element would be left out.
            has_no_sketch = self._empty_sketch is None and accumulator[_SKETCH] is None
            if self._on_unusable is None or has_no_sketch:
                raise
            # This halves the elements until each failing one is alone, and adds the others on the
            # way. It relies on a refused update leaving the sketch unchanged.
            for _, cause in find_failing_rows(add_rows, np.arange(len(elements))):
                self._on_unusable(cause)

    def _split_into_columns(self, elements: list[Any]) -> Sequence[Sequence[Any]]:
        """Return the columns of the keys, and last the column of the weights if there is one."""
        if self._takes_pairs:
            if not all(isinstance(pair, tuple | list) and len(pair) == 2 for pair in elements):
                raise InputError("with weighted=True each element must be a (key, weight) pair")
            return list(zip(*elements, strict=True))
        if not self._fields:
            return [elements]
        names = [*self._fields, self._weight] if self._weight else self._fields
        return [read_column(elements, name) for name in names]


def _is_pair_of_columns(element: Any) -> bool:
    """Tell whether an element is (keys, weights) as whole columns. Only the keys are looked at."""
    return isinstance(element, tuple) and bool(element) and isinstance(element[0], _COLUMN_TYPES)


def _load_sketches(column: Any) -> Iterator[Sketch]:
    """Yield the stored sketches of a column, which holds them as bytes or as Base64."""
    is_arrow = isinstance(column, pa.Array | pa.ChunkedArray)
    for value in column.to_pylist() if is_arrow else column:
        if isinstance(value, str) and find_stored_sketches([value]):
            yield from_bytes(base64.b64decode(value))
        elif isinstance(value, bytes | bytearray):
            yield from_bytes(bytes(value))
        elif value is not None:
            raise InputError(_ONLY_SKETCHES)


def _require_usable(sketch: Sketch) -> None:
    """Refuse a sketch that an aggregate cannot start from."""
    if not isinstance(sketch, Sketch):
        raise ParameterError(f"sketch must be an empty sketch, not {sketch!r:.80}")
    _require_any_merge_order(sketch)
    # Only a learnt model has a trainer, which is the name of the transform that must train it.
    if get_trainer(sketch) is not None:
        raise ParameterError(
            f"a {type(sketch).__name__} learns badly from small or sorted bundles; "
            f"train it with the {get_trainer(sketch)} transform"
        )
    if not is_empty(sketch):
        raise ParameterError("sketch must be empty, or each bundle would count its contents")


def _require_any_merge_order(sketch: Sketch) -> None:
    if not can_merge_in_any_order(sketch):
        raise ParameterError(
            f"{type(sketch).__name__} depends on the order of its merges, which no runner keeps; "
            "use the OrderedMoments transform"
        )

"""Finding the rows that would make a job fail, so that they can be set aside before they do.

There are three searches:

- `InvalidRowFinder` finds the rows that a question's sketch would refuse.
- `find_unreadable_values` finds values that Arrow can hold and Python cannot, such as text that is
  not UTF-8, or the year 0.
- `find_stored_sketches` finds the bytes of sketches, which must never be counted as keys.

A *point* is a key that is compared by its contents: a text or a vector. Its *shape* is the length
of the vector, 1 for a lone number, or -1 for a text. Points of different shapes cannot be compared.

A *cause* is a message that says why a row cannot be used. *Faults* are causes by row number.
"""

import base64
import contextlib
import dataclasses
import json
import struct
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_sketch.core._errors import InputError, ParameterError
from beam_sketch.core._format import MAGIC, VERSION, pack
from beam_sketch.core._kernel import Array
from beam_sketch.core._keys import Keys
from beam_sketch.core._source import POSITION, STAMP, find_column
from beam_sketch.core._weights import MAX_UNCHECKED_TOTAL
from beam_sketch.parsing._numbers import is_text, parse_numbers, to_plain_array
from beam_sketch.plan.rows._rows import RequiredColumns, Rows

# Coordinates up to this are squared safely. Each row with a larger one is a suspect.
_MAX_SAFE_COORDINATE = 1e100
_TEXT_SHAPE = -1


@dataclasses.dataclass(frozen=True)
class InvalidRowFinder:
    """Finds the rows that a question would refuse, for a job that has an error output.

    Sketching every row twice would double the cost. So it first tries only the *suspects*: a few
    rows, of which one fails if any row does. Each `_find` method returns a cause by row number.
    """

    required_columns: RequiredColumns
    # The question's first pass, which raises InputError for rows that it cannot take.
    attempt: Callable[[Rows], object]

    def remove_invalid_rows(self, rows: Rows) -> tuple[Rows, dict[int, str]]:
        """Return the usable rows, and the cause for each other row by its number in `rows`.

        If the question reads points, the usable rows all have one shape, which is put in their
        `point_shape`.
        """
        # The number that each remaining row had at the start.
        row_numbers = np.arange(len(rows))
        faults: dict[int, str] = {}
        for search in (
            self._find_heavy_weights,
            self._find_unstorable_values,
            self._find_refused_rows,
            self._find_unusual_shapes,
        ):
            causes = search(rows) if len(rows) else {}
            if causes:
                faults |= {int(row_numbers[row]): cause for row, cause in causes.items()}
                remaining = np.delete(np.arange(len(rows)), list(causes))
                rows = rows.take(remaining)
                row_numbers = row_numbers[remaining]
        if len(rows) and self._point_column is not None:
            first_point = rows.columns[self._point_column].take(np.arange(1))
            rows.point_shape = int(_find_shapes(first_point)[0])
        return rows, faults

    @property
    def _point_column(self) -> str | None:
        """The name of the column of points, if the question reads one."""
        required = self.required_columns
        return required.keys[0] if required.unhashed and required.keys else None

    def _find_heavy_weights(self, rows: Rows) -> dict[int, str]:
        """Find the weights so large that a few of them could overflow a counter."""
        required = self.required_columns
        weights = rows.get_weights(required)
        if weights is None or not required.sums_weights:
            return {}
        # The limit is 2**53 for integers and 1e100 for floats, far below what a counter holds.
        limit = MAX_UNCHECKED_TOTAL[weights.dtype.kind]
        return {
            row: f"column {required.weight!r}: the weight {weights[row]} could overflow a sum"
            for row in np.flatnonzero((weights > limit) | (weights < -limit)).tolist()
        }

    def _find_unstorable_values(self, rows: Rows) -> dict[int, str]:
        """Find values that cannot cross a shuffle. A `raw` column may hold any Python object."""
        faults: dict[int, str] = {}
        for name, keys in rows.columns.items():
            column = keys.to_arrow_or_list()
            if isinstance(column, list) and _explain_unstorable(column) is not None:
                causes = enumerate(map(_explain_unstorable, column))
                faults |= {row: f"column {name!r}: {cause}" for row, cause in causes if cause}
        return faults

    def _find_refused_rows(self, rows: Rows) -> dict[int, str]:
        """Find the rows on which the question's first pass fails."""
        # The rows are tried as one group, so that an attempt builds only one sketch.
        rows = dataclasses.replace(rows, groups=(), tiles=None)
        if self._point_column is not None:
            return self._find_refused_points(rows, rows.columns[self._point_column])
        suspects = np.unique(np.concatenate([[0], *_list_suspects(rows)]))
        # Any sketch's bytes may be damaged, so no few of them can stand for the others.
        if not self.required_columns.key_is_sketch and self._is_accepted(rows.take(suspects)):
            return {}
        return self._try_rows(rows, np.arange(len(rows)))

    def _find_refused_points(self, rows: Rows, points: Keys) -> dict[int, str]:
        """Try each shape apart, because two shapes fail together though neither is at fault."""
        shapes = _find_shapes(points)
        is_suspect = _find_suspect_points(points)
        faults: dict[int, str] = {}
        for shape in np.unique(shapes):
            members = np.flatnonzero(shapes == shape)
            suspects = np.union1d(members[:1], members[is_suspect[members]])
            if not self._is_accepted(rows.take(suspects)):
                faults |= self._try_rows(rows, members)
        return faults

    def _find_unusual_shapes(self, rows: Rows) -> dict[int, str]:
        """Find the points whose shape is not that of most rows."""
        name = self._point_column
        if name is None:
            return {}
        shapes = _find_shapes(rows.columns[name])
        distinct_shapes, first_rows, counts = np.unique(
            shapes, return_index=True, return_counts=True
        )
        # The commonest shape wins, and then the earliest. An empty vector wins only on its own.
        usual_shape = distinct_shapes[np.lexsort((first_rows, -counts, distinct_shapes == 0))[0]]
        if usual_shape == 0:
            return dict.fromkeys(range(len(rows)), f"column {name!r}: the vector is empty")
        return {
            row: f"column {name!r}: {describe_shape_mismatch(shapes[row], usual_shape)}"
            for row in np.flatnonzero(shapes != usual_shape).tolist()
        }

    def _try_rows(self, rows: Rows, members: Array) -> dict[int, str]:
        """Return the cause for each of the rows with these numbers that fails on its own."""
        return dict(find_failing_rows(lambda numbers: self.attempt(rows.take(numbers)), members))

    def _is_accepted(self, rows: Rows) -> bool:
        """Tell whether the first pass takes all these rows together."""
        try:
            self.attempt(rows)
        except InputError:
            return False
        return True


def find_failing_rows(attempt: Callable[[Array], object], rows: Array) -> Iterator[tuple[int, str]]:
    """Yield the rows that fail on their own, with the causes, by halving any rows that fail.

    `attempt` takes row numbers. Every other row is in exactly one attempt that succeeds, so the
    attempts may do the real work.
    """
    try:
        attempt(rows)
    except InputError as error:
        if len(rows) == 1:
            yield int(rows[0]), str(error)
            return
        for half in np.array_split(rows, 2):
            yield from find_failing_rows(attempt, half)


def describe_shape_mismatch(shape: int, usual_shape: int) -> str:
    def describe(shape: int) -> str:
        return "texts" if shape == _TEXT_SHAPE else f"vectors of length {shape}"

    return f"cannot compare {describe(shape)} with the {describe(usual_shape)} of most rows"


def _explain_unstorable(value: Any) -> str | None:
    """Return why a value cannot be serialized, or None if it can."""
    try:
        pack(value)
        json.dumps(value, ensure_ascii=False, default=repr).encode()
    except UnicodeError:
        return "a text is not valid Unicode"
    except (TypeError, ValueError) as error:
        return str(error)
    return None


def _list_suspects(rows: Rows) -> Iterator[Array]:
    """Yield arrays of row numbers: each column's extremes, first fraction or longest text.

    In a column of nested or mixed values, every row is a suspect. There must be at least one row.
    """
    for values in rows.numbers.values():
        yield np.array([values.argmin(), values.argmax()])
        if values.dtype.kind == "f":
            yield np.flatnonzero(values != np.floor(values))[:1]
    for keys in rows.columns.values():
        column = keys.to_arrow_or_list()
        if isinstance(column, list) or pa.types.is_nested(column.type):
            yield np.arange(len(rows))
        elif is_text(column.type) or column.type in (pa.binary(), pa.large_binary()):
            yield np.asarray(pc.binary_length(column).fill_null(0)).argmax(0, keepdims=True)


def _find_shapes(points: Keys) -> Array:
    """Return the shape of each point. A null in a column of Arrow lists has the shape 0."""
    column = points.to_arrow_or_list()
    if isinstance(column, list):
        return np.fromiter(map(_find_shape, column), np.int64, len(column))
    if hasattr(column, "value_lengths"):  # It is one of Arrow's kinds of list.
        return np.asarray(pc.list_value_length(column).fill_null(0), np.int64)
    return np.full(len(column), _TEXT_SHAPE if is_text(column.type) else 1)


def _find_shape(point: Any) -> int:
    if isinstance(point, list | tuple | np.ndarray):
        return len(point)
    return _TEXT_SHAPE if isinstance(point, str) else 1


def _find_suspect_points(points: Keys) -> Array:
    """Return a mask of the points that might fail, although the first of their shape does not."""
    column = points.to_arrow_or_list()
    if isinstance(column, list):
        try:
            column = pa.array(column, pa.large_list(pa.float64()))
        except (pa.ArrowException, OverflowError, TypeError, UnicodeError):
            return np.ones(len(points), bool)
    is_suspect = np.zeros(len(points), bool)
    if hasattr(column, "value_lengths"):
        coordinates = parse_numbers(to_plain_array(column.flatten()))
        coordinate_rows = np.repeat(np.arange(len(column)), _find_shapes(Keys(column)))
        # `bad` has a cause for each value that is no number, by its index.
        is_suspect[coordinate_rows[list(coordinates.bad)]] = True
        is_suspect[coordinate_rows[np.abs(coordinates.values) > _MAX_SAFE_COORDINATE]] = True
    elif not parse_numbers(column[:1]).bad:
        # Where the question takes numbers, each value must be one. If the first is not, it fails
        # for them all.
        numbers = parse_numbers(column)
        is_suspect[list(numbers.bad)] = True
        is_suspect[np.abs(numbers.values) > _MAX_SAFE_COORDINATE] = True
    return is_suspect


# On each side, the first day that 64 bits of nanoseconds cannot hold whole.
BEYOND_NANOS = ("1677-09-22 00:00:00", "2262-04-11 00:00:00")
# On each side, the first time that Python's datetime cannot hold.
_BEYOND_DATETIME = ("0000-12-31 23:59:59.999999", "10000-01-01")


def find_unreadable_values(column: pa.Array) -> dict[int, str]:
    """Return the cause for each row whose value cannot be turned into a Python value."""
    rows = _find_unreadable_rows(column).tolist()
    item_type = column.type
    while hasattr(item_type, "value_type"):
        item_type = item_type.value_type
    cause = "text is not UTF-8" if is_text(item_type) else "a time is out of range"
    return dict.fromkeys(rows, cause)


def _find_unreadable_rows(column: pa.Array) -> Array:
    """Return the rows that hold bad text or a time out of range, also within a list."""
    arrow_type = column.type
    if pa.types.is_dictionary(arrow_type) and len(_find_unreadable_rows(column.dictionary)):
        return _find_unreadable_rows(column.dictionary_decode())
    if pa.types.is_list(arrow_type) or pa.types.is_large_list(arrow_type):
        list_ends = np.cumsum(pc.list_value_length(column).fill_null(0).to_numpy())
        unreadable_items = _find_unreadable_rows(column.flatten())
        return np.unique(np.searchsorted(list_ends, unreadable_items, side="right"))
    if pa.types.is_timestamp(arrow_type) or pa.types.is_date(arrow_type):
        return _find_times_out_of_range(column)
    if pa.types.is_string(arrow_type) or pa.types.is_large_string(arrow_type):
        return _find_invalid_utf8(column)
    return np.empty(0, np.int64)


def _find_times_out_of_range(column: pa.Array) -> Array:
    if pa.types.is_timestamp(column.type):
        unit = column.type.unit
    else:
        unit = "D" if pa.types.is_date32(column.type) else "ms"
    limits = BEYOND_NANOS if unit == "ns" else _BEYOND_DATETIME
    low, high = (np.datetime64(limit).astype(f"M8[{unit}]").astype(np.int64) for limit in limits)
    numbers = column.view(pa.int32() if unit == "D" else pa.int64()).fill_null(0).to_numpy()
    return np.flatnonzero((numbers <= low) | (numbers >= high))


def _find_invalid_utf8(column: pa.Array) -> Array:
    try:
        column.validate(full=True)
    except pa.ArrowInvalid:
        non_ascii_rows = np.flatnonzero(pc.invert(pc.string_is_ascii(column)).fill_null(False))
        texts = column.cast(pa.large_binary()).take(non_ascii_rows).to_pylist()
        # Only bytes that are not UTF-8 are changed by decoding and encoding them again.
        return non_ascii_rows[[text.decode(errors="replace").encode() != text for text in texts]]
    return np.empty(0, np.int64)


def replace_with_nulls(column: pa.Array, rows: list[int]) -> pa.Array:
    row_numbers = np.arange(len(column))
    return column.take(pa.array(row_numbers, mask=np.isin(row_numbers, rows)))


def to_printable(value: pa.Scalar) -> Any:
    """Return the Python value of an Arrow scalar or, if it is unreadable, a text that shows it."""
    try:
        return value.as_py()
    except (OverflowError, ValueError):
        if hasattr(value, "values"):  # It is a list.
            return list(map(to_printable, value.values))
        if is_text(value.type):
            return value.as_buffer().to_pybytes().decode(errors="backslashreplace")
        if hasattr(value, "index"):  # It is an entry of a dictionary.
            return to_printable(value.value)
        return to_printable(value.cast(pa.string()))


def format_row(batch: pa.RecordBatch, row: int, names: Iterable[str] | None) -> str:
    """Format a row for an error message, with only these columns. None stands for all."""
    data_names = [name for name in batch.schema.names if name not in (POSITION, STAMP)]
    shown_names = []
    for name in data_names if names is None else names:
        with contextlib.suppress(ParameterError):
            shown_names.append(find_column(name, data_names))
    columns = zip(batch.schema.names, batch.columns, strict=True)
    record = {name: to_printable(column[row]) for name, column in columns if name in shown_names}
    return json.dumps(record, default=str, ensure_ascii=False)[:200]


_SKETCH_IS_NO_KEY = (
    "it holds a stored sketch, which is no key; merge such sketches with SketchCombineFn on Beam, "
    "sketch_merge in Flink's SQL, or from_bytes and merge"
)
# The bytes that a sketch of the current format starts with.
_SKETCH_PREFIX = MAGIC + struct.pack("<H", VERSION)
# JSON and CSV hold bytes as Base64.
_SKETCH_PREFIXES = (_SKETCH_PREFIX, base64.b64encode(_SKETCH_PREFIX))
# The longer of those: Base64 writes the 6 bytes of the prefix as 8.
_MAX_PREFIX_BYTES = 8
_TEXT_AND_BYTES = {"string", "large_string", "string_view", "binary", "large_binary", "binary_view"}


def find_stored_sketches(column: Any) -> dict[int, str]:
    """Return the cause for each row of an Arrow column, or of a list, that holds a stored sketch.

    A column of sketches holds nothing else, so a column is searched only if its first value is one.
    """
    if isinstance(column, pa.Array | pa.ChunkedArray):
        value_type = column.type.value_type if pa.types.is_dictionary(column.type) else column.type
        if str(value_type) not in _TEXT_AND_BYTES or column.null_count == len(column):
            return {}
        first_value = column[0]
        if not first_value.is_valid:
            first_value = column[pc.index(column.is_valid(), True).as_py()]
    else:
        first_value = next((value for value in column if value is not None), None)
    if not _is_stored_sketch(first_value):
        return {}
    return {row: _SKETCH_IS_NO_KEY for row, value in enumerate(column) if _is_stored_sketch(value)}


def _is_stored_sketch(value: Any) -> bool:
    """Tell whether a value, or any part of a tuple, starts as a stored sketch does."""
    if isinstance(value, pa.DictionaryScalar):
        value = value.value
    if isinstance(value, pa.Scalar):
        # Its bytes are read, because text that is not UTF-8 has no Python value.
        value = value.as_buffer()[:_MAX_PREFIX_BYTES].to_pybytes() if value.is_valid else None
    elif isinstance(value, str):
        value = value[:_MAX_PREFIX_BYTES].encode(errors="replace")
    if isinstance(value, bytes | bytearray):
        return value.startswith(_SKETCH_PREFIXES)
    return isinstance(value, tuple | list) and any(map(_is_stored_sketch, value))

"""Finding the rows that a sketch would refuse, so that they can be set aside before it does.

Values that Arrow can hold and Python cannot: text that is not UTF-8, and years such as 0.

Finding stored sketches in a column, so that they are never counted as if they were keys.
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

# Coordinates up to this are squared safely. Rows with larger ones are tried one by one.
_MODEST = 1e100
_TEXT = -1


@dataclasses.dataclass(frozen=True)
class InvalidRowFinder:
    """Sketching every row twice would double the cost, so only those likely to fail are tried."""

    needs: RequiredColumns
    # The question's first pass, which raises InputError for rows that it cannot take.
    attempt: Callable[[Rows], object]

    def remove_invalid_rows(self, rows: Rows) -> tuple[Rows, dict[int, str]]:
        """The usable rows, and the cause for each other one, by its number in `rows`."""
        numbers, faults = np.arange(len(rows)), dict[int, str]()
        for check in (self._too_heavy, self._unstorable, self._refused, self._unlike):
            if len(rows) and (found := check(rows)):
                faults |= {int(numbers[row]): cause for row, cause in found.items()}
                kept = np.delete(np.arange(len(rows)), list(found))
                rows, numbers = rows.take(kept), numbers[kept]
        if len(rows) and self._points is not None:
            rows.point_shape = int(_forms(rows.columns[self._points].take(np.arange(1)))[0])
        return rows, faults

    @property
    def _points(self) -> str | None:
        return self.needs.keys[0] if self.needs.unhashed and self.needs.keys else None

    def _too_heavy(self, rows: Rows) -> dict[int, str]:
        weights = rows.get_weights(self.needs)
        if weights is None or not self.needs.sums_weights:
            return {}
        most = MAX_UNCHECKED_TOTAL[weights.dtype.kind]
        return {
            row: f"column {self.needs.weight!r}: the weight {weights[row]} could overflow a sum"
            for row in np.flatnonzero((weights > most) | (weights < -most)).tolist()
        }

    def _unstorable(self, rows: Rows) -> dict[int, str]:
        """Columns that are passed on unchecked may hold any Python object."""
        faults: dict[int, str] = {}
        for name, keys in rows.columns.items():
            column = keys.to_arrow_or_list()
            if isinstance(column, list) and _why_unstorable(column) is not None:
                causes = enumerate(map(_why_unstorable, column))
                faults |= {row: f"column {name!r}: {why}" for row, why in causes if why}
        return faults

    def _refused(self, rows: Rows) -> dict[int, str]:
        rows = dataclasses.replace(rows, groups=(), tiles=None)
        if self._points is not None:
            return self._refused_points(rows, rows.columns[self._points])
        suspects = np.unique(np.concatenate([[0], *_suspects(rows)]))
        if not self.needs.key_is_sketch and self._cause(rows.take(suspects)) is None:
            return {}
        return dict(self._culprits(rows, np.arange(len(rows))))

    def _refused_points(self, rows: Rows, points: Keys) -> dict[int, str]:
        """Each form is tried apart, as two forms fail together though neither is at fault."""
        forms, odd, faults = _forms(points), _odd_points(points), dict[int, str]()
        for form in np.unique(forms):
            members = np.flatnonzero(forms == form)
            suspects = np.union1d(members[:1], members[odd[members]])
            if self._cause(rows.take(suspects)) is not None:
                faults.update(self._culprits(rows, members))
        return faults

    def _unlike(self, rows: Rows) -> dict[int, str]:
        """Vectors must be equally long, and cannot be mixed with texts. Most rows decide."""
        if self._points is None:
            return {}
        forms = _forms(rows.columns[self._points])
        kinds, firsts, counts = np.unique(forms, return_index=True, return_counts=True)
        # An empty vector counts for nothing, so it sets no standard.
        usual = kinds[np.lexsort((firsts, -counts, kinds == 0))[0]]
        if usual == 0:
            return dict.fromkeys(range(len(rows)), f"column {self._points!r}: the vector is empty")
        return {
            row: f"column {self._points!r}: {describe_shape_mismatch(forms[row], usual)}"
            for row in np.flatnonzero(forms != usual).tolist()
        }

    def _culprits(self, rows: Rows, members: Array) -> Iterator[tuple[int, str]]:
        return find_failing_rows(lambda some: self.attempt(rows.take(some)), members)

    def _cause(self, rows: Rows) -> str | None:
        try:
            self.attempt(rows)
        except InputError as error:
            return str(error)
        return None


def find_failing_rows(
    attempt: Callable[[Array], object], members: Array
) -> Iterator[tuple[int, str]]:
    """By halving, the rows that fail on their own. Each other is in one attempt that succeeds."""
    try:
        attempt(members)
    except InputError as error:
        if len(members) == 1:
            yield int(members[0]), str(error)
            return
        for half in np.array_split(members, 2):
            yield from find_failing_rows(attempt, half)


def describe_shape_mismatch(form: int, usual: int) -> str:
    def named(form: int) -> str:
        return "texts" if form == _TEXT else f"vectors of length {form}"

    return f"cannot compare {named(form)} with the {named(usual)} of most rows"


def _why_unstorable(value: Any) -> str | None:
    try:
        pack(value)
        json.dumps(value, ensure_ascii=False, default=repr).encode()
    except UnicodeError:
        return "a text is not valid Unicode"
    except (TypeError, ValueError) as error:
        return str(error)
    return None


def _suspects(rows: Rows) -> Iterator[Array]:
    """Rows of which one fails if any does: the extremes of typed columns, and all of others."""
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


def _forms(points: Keys) -> Array:
    """The length of each vector, where a lone number has length 1, or `_TEXT`."""
    column = points.to_arrow_or_list()
    if isinstance(column, list):
        return np.fromiter(map(_form, column), np.int64, len(column))
    if hasattr(column, "value_lengths"):
        return np.asarray(pc.list_value_length(column).fill_null(0), np.int64)
    return np.full(len(column), _TEXT if is_text(column.type) else 1)


def _form(value: Any) -> int:
    if isinstance(value, list | tuple | np.ndarray):
        return len(value)
    return _TEXT if isinstance(value, str) else 1


def _odd_points(points: Keys) -> Array:
    """Which rows might fail although the first of their form does not."""
    column = points.to_arrow_or_list()
    if isinstance(column, list):
        try:
            column = pa.array(column, pa.large_list(pa.float64()))
        except (pa.ArrowException, OverflowError, TypeError, UnicodeError):
            return np.ones(len(points), bool)
    odd = np.zeros(len(points), bool)
    if hasattr(column, "value_lengths"):
        parsed = parse_numbers(to_plain_array(column.flatten()))
        owners = np.repeat(np.arange(len(column)), _forms(Keys(column)))
        odd[owners[list(parsed.bad)]] = True
        odd[owners[np.abs(parsed.values) > _MODEST]] = True
    else:
        # Under a radius, each must be a number. If the first is none, it fails for them all.
        parsed = parse_numbers(column[:1])
        if not parsed.bad:
            parsed = parse_numbers(column)
            odd[list(parsed.bad)] = True
            odd[np.abs(parsed.values) > _MODEST] = True
    return odd


# The first days that 64 bits of nanoseconds cannot hold whole.
BEYOND_NANOS = ("1677-09-22 00:00:00", "2262-04-11 00:00:00")
_BEYOND = ("0000-12-31 23:59:59.999999", "10000-01-01")


def find_unreadable_values(column: pa.Array) -> dict[int, str]:
    """The cause for each such row."""
    rows, kind = _rows(column).tolist(), column.type
    while hasattr(kind, "value_type"):
        kind = kind.value_type
    return dict.fromkeys(rows, "text is not UTF-8" if is_text(kind) else "a time is out of range")


def replace_with_nulls(column: pa.Array, rows: list[int]) -> pa.Array:
    """With nulls in those rows."""
    numbers = np.arange(len(column))
    return column.take(pa.array(numbers, mask=np.isin(numbers, rows)))


def to_printable(value: pa.Scalar) -> Any:
    """As Python's value or, failing that, as text."""
    try:
        return value.as_py()
    except (OverflowError, ValueError):
        if hasattr(value, "values"):
            return list(map(to_printable, value.values))
        if is_text(value.type):
            return value.as_buffer().to_pybytes().decode(errors="backslashreplace")
        return to_printable(value.value if hasattr(value, "index") else value.cast(pa.string()))


def format_row(batch: pa.RecordBatch, row: int, names: Iterable[str] | None) -> str:
    """Spell a row for an error message, with only those columns. None stands for all."""
    known = [name for name in batch.schema.names if name not in (POSITION, STAMP)]
    wanted = []
    for name in known if names is None else names:
        with contextlib.suppress(ParameterError):
            wanted.append(find_column(name, known))
    columns = zip(batch.schema.names, batch.columns, strict=True)
    record = {name: to_printable(column[row]) for name, column in columns if name in wanted}
    return json.dumps(record, default=str, ensure_ascii=False)[:200]


def _rows(column: pa.Array) -> Array:
    kind = column.type
    if pa.types.is_dictionary(kind) and len(_rows(column.dictionary)):
        return _rows(column.dictionary_decode())
    if pa.types.is_list(kind) or pa.types.is_large_list(kind):
        ends = np.cumsum(pc.list_value_length(column).fill_null(0).to_numpy())
        return np.unique(np.searchsorted(ends, _rows(column.flatten()), side="right"))
    if pa.types.is_timestamp(kind) or pa.types.is_date(kind):
        return _out_of_range(column)
    if pa.types.is_string(kind) or pa.types.is_large_string(kind):
        return _not_utf8(column)
    return np.empty(0, np.int64)


def _out_of_range(column: pa.Array) -> Array:
    unit = getattr(column.type, "unit", "D" if pa.types.is_date32(column.type) else "ms")
    ends = BEYOND_NANOS if unit == "ns" else _BEYOND
    low, high = (np.datetime64(end).astype(f"M8[{unit}]").astype(np.int64) for end in ends)
    numbers = column.view(pa.int32() if unit == "D" else pa.int64()).fill_null(0).to_numpy()
    return np.flatnonzero((numbers <= low) | (numbers >= high))


def _not_utf8(column: pa.Array) -> Array:
    try:
        column.validate(full=True)
    except pa.ArrowInvalid:
        suspects = np.flatnonzero(pc.invert(pc.string_is_ascii(column)).fill_null(False))
        texts = column.cast(pa.large_binary()).take(suspects).to_pylist()
        return suspects[[text.decode(errors="replace").encode() != text for text in texts]]
    return np.empty(0, np.int64)


NOT_A_KEY = (
    "it holds a stored sketch, which is no key; merge such sketches with SketchCombineFn on Beam, "
    "sketch_merge in Flink's SQL, or from_bytes and merge"
)
_START = MAGIC + struct.pack("<H", VERSION)
# JSON and CSV hold bytes as Base64.
_STARTS = (_START, base64.b64encode(_START))
_SPELT_TYPES = {"string", "large_string", "string_view", "binary", "large_binary", "binary_view"}


def find_stored_sketches(column: Any) -> dict[int, str]:
    """Return the cause for each row of an Arrow column, or list, that holds a stored sketch.

    A column of sketches has nothing else, so its first value spares other columns the search.
    """
    if isinstance(column, pa.Array | pa.ChunkedArray):
        kind = column.type.value_type if pa.types.is_dictionary(column.type) else column.type
        if str(kind) not in _SPELT_TYPES or column.null_count == len(column):
            return {}
        first = column[0]
        if not first.is_valid:
            first = column[pc.index(column.is_valid(), True).as_py()]
    else:
        first = next((value for value in column if value is not None), None)
    if not _is_stored_sketch(first):
        return {}
    return {row: NOT_A_KEY for row, value in enumerate(column) if _is_stored_sketch(value)}


def _is_stored_sketch(value: Any) -> bool:
    """A tuple counts if one of its parts does."""
    if isinstance(value, pa.DictionaryScalar):
        value = value.value
    if isinstance(value, pa.Scalar):
        # Text that is not UTF-8 has no Python value.
        value = value.as_buffer()[:8].to_pybytes() if value.is_valid else None
    elif isinstance(value, str):
        value = value[:8].encode(errors="replace")
    if isinstance(value, bytes | bytearray):
        return value.startswith(_STARTS)
    return isinstance(value, tuple | list) and any(map(_is_stored_sketch, value))

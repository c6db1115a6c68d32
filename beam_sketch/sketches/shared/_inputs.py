"""How sketches read the columns that are passed to their `update`.

In order, this module covers:

- items that must be numbers or times, and arguments that are numbers;
- *gaps*, which are the missing values of rows that have several columns;
- sketches that have a name for each of their columns, the *fields*;
- *quantities*: any column read as numbers or times, where a value that is neither is no error.

The parsers `parse_numbers` and `parse_times` return `(values, missing, bad)`. `missing` is a mask,
or None if no row is missing. `bad` maps each row that could not be parsed to the reason. Times are
nanoseconds since 1970. `to_plain_array` rids a column of its chunks, dictionary and views.
"""

import contextlib
import enum
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_sketch.core._errors import InputError, ParameterError
from beam_sketch.core._hashing import hash_value, is_missing
from beam_sketch.core._kernel import Array
from beam_sketch.core._keys import Column, Keys, union_masks
from beam_sketch.core._source import POSITION, find_column
from beam_sketch.core._weights import UNIT_WEIGHTS, WeightedRows, read_weighted_rows
from beam_sketch.parsing._numbers import clean_text, is_text, parse_numbers, to_mask, to_plain_array
from beam_sketch.parsing._times import parse_times

# Items that must be numbers or times.


def refuse_weights(sketch: object, weights: Column | None) -> None:
    """Raise if weights were passed to a sketch that counts each row once."""
    if weights is not None:
        raise InputError(f"{type(sketch).__name__} counts each row once and takes no weights")


def as_arrow(keys: Keys) -> pa.Array:
    """Return keys as an Arrow column. Mixed values become text, so each is parsed by itself."""
    column = keys.to_arrow_or_list()
    if isinstance(column, list):
        texts = [None if is_missing(value) else str(value) for value in column]
        return pa.array(texts, pa.string())
    return column


def require_numbers(items: Column) -> tuple[Array, Array | None]:
    """Return a column as int64 or finite float64, and a mask of its missing rows or None."""
    values, missing, bad = parse_numbers(as_arrow(Keys.from_column(items)))
    if bad:
        raise InputError(f"the items must be numbers, but {next(iter(bad.values()))}")
    return values, missing


def read_present_numbers(items: Column) -> Array:
    """Return a column of numbers without its missing rows."""
    values, missing = require_numbers(items)
    return values if missing is None else values[~missing]


def read_weighted_points(
    items: Column, weights: Column | None, axes: int
) -> tuple[Array, WeightedRows]:
    """Read rows of `axes` numbers, leaving out those that lack a number or a weight.

    Return the points as floats, [axis, row], and `WeightedRows` with their weights. The keys in it
    are the numbers that those rows had in `items`.
    """
    keys = Keys.from_column(items)
    coordinates = []
    masks = []
    for part in keys.split(axes):
        values, missing = require_numbers(part)
        coordinates.append(values.astype(np.float64, copy=False))
        masks.append(missing)
    # A row that lacks a number gets a null key, so `read_weighted_rows` leaves it out.
    row_numbers = pa.array(np.arange(len(keys)), mask=union_masks(*masks))
    rows = read_weighted_rows(row_numbers, weights)
    points = np.stack(coordinates)
    if len(rows.keys) < len(keys):
        points = points.take(rows.keys.to_arrow().to_numpy(), axis=1)
    return points, rows


def read_ticks(keys: Keys) -> tuple[Array, bool]:
    """Read a column of times or sequence numbers as *ticks*: integers that put its rows in order.

    Return the ticks, and whether the column held times, which become nanoseconds since 1970.
    """
    column = to_plain_array(as_arrow(keys))
    if pa.types.is_integer(column.type) or pa.types.is_floating(column.type):
        try:
            return column.cast(pa.int64()).to_numpy(), False
        except pa.ArrowInvalid:
            raise InputError("times and sequences that are numbers must be whole") from None
    values, missing, bad = parse_times(column)
    if bad or missing is not None:
        raise InputError(next(iter(bad.values()), "a time is text that stands for no time"))
    return values, True


def check_number(name: str, value: Any, *, finite: bool = True) -> float:
    """Return an argument that must be a number. Text is allowed, since YAML reads 1e6 as text."""
    try:
        number = float(value)
    except (TypeError, ValueError, OverflowError):
        number = np.nan
    if isinstance(value, bool) or np.isnan(number) or (finite and np.isinf(number)):
        expected = "finite number" if finite else "number"
        raise ParameterError(f"{name} must be a {expected}, not {value!r:.60}")
    return number


def check_interval(low: Any, high: Any) -> tuple[float, float]:
    """Return the ends of a queried range. An end that is None is infinite."""
    start = -np.inf if low is None else check_number("low", low, finite=False)
    end = np.inf if high is None else check_number("high", high, finite=False)
    if start > end:
        raise ParameterError(f"low ({low}) is above high ({high})")
    return start, end


# Gaps.

# The key that stands for a missing value where those are counted. Stored sketches hold it.
MISSING = b"\0missing\0"
# For each column, a mask of the rows that lack a value, or None if none does.
Gaps = Sequence[Array | None]


def find_gaps(columns: Sequence[Keys]) -> Gaps:
    return [column.find_missing() for column in columns]


def find_rows_with(
    gaps: Gaps, column_numbers: Iterable[int], *, but_not_all: bool = False
) -> Array | slice:
    """Select the rows that have a value in each of these columns.

    With `but_not_all`, select only those that also have a gap in some other column. The result is
    an index: row numbers, or `slice(None)` for all rows, or `slice(0)` for none.
    """
    lacks_value = union_masks(*(gaps[number] for number in column_numbers))
    if not but_not_all:
        return slice(None) if lacks_value is None else np.flatnonzero(~lacks_value)
    has_gap = union_masks(*gaps)
    if has_gap is None:
        return slice(0)
    return np.flatnonzero(has_gap if lacks_value is None else has_gap & ~lacks_value)


def fill_missing(column: Keys) -> Keys:
    """Return the column with the key MISSING in place of each missing value."""
    missing = column.find_missing()
    if missing is None:
        return column
    hashes = np.where(missing, np.uint64(hash_value(MISSING)), column.hashes)
    return _FilledKeys(column.storage, hashes)


class _FilledKeys(Keys):
    """Keys whose missing values read as MISSING, without a copy of the column to hold that."""

    __slots__ = ()

    def find_missing(self) -> None:
        return None

    def values(self, rows: Array | None = None) -> list[Any]:
        return [MISSING if is_missing(value) else value for value in super().values(rows)]


# Named columns.

_MAX_LISTED_COLUMNS = 20


def select_fields(items: Column, fields: Sequence[str]) -> Keys:
    """Return rows as tuple keys whose parts are in the order of `fields`.

    Columns that have names are matched by them, and other columns are ignored. Matching goes by
    position only for rows without names, or a table with none of the names and as many columns.
    """
    if isinstance(items, list | tuple) and any(map(_has_names, items)):
        items = _transpose_records(items, fields)
    labels = _list_column_labels(items)
    if labels is None:
        return Keys.from_column(items)
    positions = _match_fields(fields, [str(label) for label in labels])
    table: Any = items
    if isinstance(table, pa.StructArray | pa.ChunkedArray):
        table = dict(zip(labels, table.flatten(), strict=True))
    return Keys.from_parts([Keys.from_column(table[labels[position]]) for position in positions])


def read_columns_with_gaps(
    items: Column, weights: Column | None, fields: Sequence[str]
) -> tuple[tuple[Keys, ...], Array]:
    """Return the column of each field, gaps included, and the rows' weights.

    If `weights` is None, those are UNIT_WEIGHTS.
    A row is left out only if it lacks a weight, or is missing as a whole, as a Python row can be.
    """
    keys = select_fields(items, fields)
    row_weights = UNIT_WEIGHTS
    if weights is not None:
        # Row numbers stand in for the keys, as a key with a gap would be left out.
        numbered_rows = read_weighted_rows(np.arange(len(keys)), weights)
        keys = keys.take(np.asarray(numbered_rows.keys.to_arrow(), np.int64))
        row_weights = numbered_rows.weights
    if isinstance(keys._values, np.ndarray):  # Python objects: a whole row may be None.
        is_present = [isinstance(row, tuple) or not is_missing(row) for row in keys.values()]
        present_rows = np.flatnonzero(is_present)
        keys = keys.take(present_rows)
        if row_weights.size:
            row_weights = row_weights[present_rows]
    return keys.split(len(fields)), row_weights


def _list_column_labels(items: Any) -> list[Any] | None:
    """Return the labels of a table's columns, which need not be text, or None if it is no table.

    The column POSITION, in which readers say where each row came from, is left out.
    """
    labels: Any = None
    if isinstance(items, pa.RecordBatch | pa.Table):
        labels = items.schema.names
    elif isinstance(items, pa.Array | pa.ChunkedArray) and pa.types.is_struct(items.type):
        return [field.name for field in items.type]
    elif isinstance(items, np.ndarray):
        labels = items.dtype.names
    elif isinstance(items, Mapping) or hasattr(items, "columns"):
        labels = getattr(items, "columns", items)
    return None if labels is None else [label for label in labels if label != POSITION]


def _match_fields(fields: Sequence[str], names: list[str]) -> list[int]:
    """Return the position of each field among the names of a table's columns."""
    name_by_field = _find_field_names(fields, names)
    if not name_by_field and len(names) == len(fields):
        name_by_field = dict(zip(fields, names, strict=True))
    for field in fields:
        if field not in name_by_field:
            listed = ", ".join(map(repr, names[:_MAX_LISTED_COLUMNS])) or "none"
            raise InputError(f"the rows have no column {field!r}; they have {listed}")
    for name in name_by_field.values():
        if names.count(name) > 1:
            raise InputError(f"the rows have two columns named {name!r}")
    return [names.index(name_by_field[field]) for field in fields]


def _find_field_names(fields: Sequence[str], names: list[str]) -> dict[str, str]:
    """Return the column's name for each field that matches one, apart from case and padding."""
    name_by_field = {}
    for field in fields:
        with contextlib.suppress(ParameterError):
            name_by_field[field] = find_column(field, names)
    return name_by_field


def _has_names(row: Any) -> bool:
    """Return whether a row is a dict or a named tuple."""
    return type(row) is not tuple and (isinstance(row, Mapping) or hasattr(row, "_asdict"))


def _transpose_records(rows: Sequence[Any], fields: Sequence[str]) -> dict[Any, list[Any]]:
    """Turn dicts or named tuples into columns. A row that lacks one of them is an error.

    The columns are those of `fields` if the first row has them all, or else all of the first row's.
    """
    if not all(map(_has_names, rows)):
        raise InputError("some rows have names for their values and some do not")
    records = [row if isinstance(row, Mapping) else row._asdict() for row in rows]
    label_by_name = {str(label): label for label in records[0]}
    name_by_field = _find_field_names(fields, list(label_by_name))
    if all(field in name_by_field for field in fields):
        labels = [label_by_name[name] for name in name_by_field.values()]
    else:
        labels = list(label_by_name.values())
    try:
        return {label: [record[label] for record in records] for label in labels}
    except KeyError as error:
        raise InputError(f"a row has no field {error}") from None


# Quantities.

# The parser of numbers builds a message for each bad text, which is slow. So it is given only the
# texts that match this: those with a digit, and with no letter but that of an exponent.
_MAYBE_NUMBER = r"^[^\pL]*\d[^\pL]*(?:[eE][-+]?\d+\s*)?$"
_ISO_DATE = r"^\s*\d{4}[-/]\d\d[-/]\d\d"
# A clock, alone or after a date in any order, such as 3/1/2024 9:30 or Fri, 1 Mar 2024 09:30.
_ANY_TIME = (
    r"(?i)^\W*(?:[a-z]{3},? )?(?:(?:\d{1,2}|[a-z]{3,9})[-/. ]+(?:\d{1,2}|[a-z]{3,9})[-/., ]+"
    r"(?:\d{2,4}[:, ]+)?)?\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[a-z]{1,4})?(?: ?[-+ ][\d:]+)?\W*$"
)
# A time of day without a date.
_LEADING_CLOCK = r"^(\d\d?:\d\d)"
# Two loose tests of how a text begins: as a number or time may, and as a fraction or time may. They
# are quick to compile, and rule out most columns before the patterns above are needed.
_MAYBE_QUANTITY = r"^\W*(?:\d|[A-Za-z]+,? +(?:\d|[A-Za-z]+ +\d))"
_MAYBE_SCALED = r"^\W*(?:\d+[-.,:/e E]|[.,]\d|[A-Za-z]+,? .*\d:)"


class Scale(enum.IntEnum):
    """What kind of value a quantity is. A FRACTION is a number that is not whole.

    Whole numbers may be ids or codes, so they are OTHER, as is all that is no number or time.
    """

    OTHER = 0
    FRACTION = 1
    TIME = 2


class Quantities(NamedTuple):
    """The values of a column, read as numbers or times where they can be."""

    # Each value as a float to order it by: the number itself, or a time as a count of small units.
    # It is NaN for a value that could not be read.
    positions: Array
    # The `Scale` of each value, as int8.
    scales: Array

    @classmethod
    def from_numbers(cls, numbers: Array) -> "Quantities":
        is_fraction = np.floor(numbers) < numbers
        return cls(numbers, is_fraction.astype(np.int8))  # True is 1, which is `Scale.FRACTION`.

    @classmethod
    def from_times(cls, times: Array) -> "Quantities":
        return cls(times, np.int8(Scale.TIME) * ~np.isnan(times))

    @classmethod
    def make_unknown(cls, count: int) -> "Quantities":
        """Return the quantities of so many values that are neither numbers nor times."""
        return cls(np.full(count, np.nan), np.zeros(count, np.int8))

    def take(self, rows: Array | slice) -> "Quantities":
        return Quantities(self.positions[rows], self.scales[rows])


def read_quantities(keys: Keys, mark: str | None) -> Quantities:
    """Read each value as a number or a time where it is one, whatever the other values are.

    For texts, the decimal `mark` is tried first, and then the other one. None stands for a point.
    """
    try:
        column = to_plain_array(as_arrow(keys))
    except UnicodeError:  # Such text is a valid key, but Arrow cannot hold it.
        return Quantities.make_unknown(len(keys))
    data_type = column.type
    if is_text(data_type):
        return _parse_quantities(column, mark)
    if pa.types.is_time(data_type) or pa.types.is_duration(data_type):
        nanos_type = pa.time64("ns") if pa.types.is_time(data_type) else pa.duration("ns")
        nanos, _ = read_numbers(column.cast(nanos_type, safe=False).view(pa.int64()), mark=".")
        return Quantities.from_times(nanos)
    if pa.types.is_temporal(data_type) and not pa.types.is_interval(data_type):
        return Quantities.from_times(read_micros(column))
    numbers, _ = read_numbers(column, mark=".")
    return Quantities.from_numbers(numbers)


def read_scales(keys: Keys, mark: str | None) -> Array:
    """Return the scales of `read_quantities`, quickly where no text can be a fraction or time."""
    column = keys.to_arrow_or_list()
    is_arrow_text = isinstance(column, pa.Array) and is_text(column.type)
    if is_arrow_text and not _match_texts(to_plain_array(column), _MAYBE_SCALED).any():
        return np.zeros(len(keys), np.int8)
    return read_quantities(keys, mark).scales


def _parse_quantities(column: pa.Array, mark: str | None) -> Quantities:
    """Try each text as a number with one decimal mark, then with the other, and then as a time."""
    quantities = Quantities.make_unknown(len(column))
    unread_rows = np.flatnonzero(_match_texts(column, _MAYBE_QUANTITY))
    decimal_marks = (",", ".") if mark == "," else (".", ",")
    for decimal_mark in decimal_marks:
        if unread_rows.size:
            numbers, _ = read_numbers(column.take(unread_rows), decimal_mark)
            quantities.positions[unread_rows] = numbers
            quantities.scales[unread_rows] = Quantities.from_numbers(numbers).scales
            unread_rows = unread_rows[np.isnan(numbers)]
    if unread_rows.size:
        texts = column.take(unread_rows)
        # A bare time of day gets a date, without which `read_micros` would not read it.
        times = read_micros(pc.replace_substring_regex(texts, _LEADING_CLOCK, r"1970-01-01 \1"))
        quantities.positions[unread_rows] = times
        # A time in a format that is not read here is still a time, though it has no position.
        is_time = ~np.isnan(times) | _match_texts(texts, _ANY_TIME)
        quantities.scales[unread_rows[is_time]] = Scale.TIME
    return quantities


def read_numbers(column: pa.Array, mark: str) -> tuple[Array, Array]:
    """Read any column as floats, with NaN where there is no number. `mark` is the decimal mark.

    Also return a mask of the rows that hold something other than a number, and are not missing.
    """
    if pa.types.is_floating(column.type) or pa.types.is_integer(column.type):
        values = column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
        return values + 0.0, np.zeros(len(column), bool)  # Adding makes -0 into 0.
    if pa.types.is_decimal(column.type):
        column = column.cast(pa.string())
        mark = "."
    if not is_text(column.type):
        return np.full(len(column), np.nan), to_mask(column.is_valid())
    dictionary, codes = _encode_texts(column)
    texts = clean_text(dictionary)  # This trims them, and makes markers such as "NA" null.
    candidates = np.flatnonzero(_match_texts(texts, _MAYBE_NUMBER))
    parsed = parse_numbers(texts.take(candidates), mark)
    numbers = np.full(len(texts) + 1, np.nan)  # The extra last entry is that of the nulls.
    numbers[candidates] = parsed.values + 0.0
    numbers[candidates[list(parsed.bad)]] = np.nan
    is_other = np.append(to_mask(texts.is_valid()), False) & np.isnan(numbers)
    return numbers[codes], is_other[codes]


def read_micros(column: pa.Array) -> Array:
    """Read any column as float microseconds since 1970, with NaN where there is no time.

    A text is a time only if it begins with an ISO date.
    """
    if is_text(column.type):
        texts, codes = _encode_texts(column)
        micros = _parse_micros(texts, _match_texts(texts, _ISO_DATE))
        return np.asarray(np.append(micros, np.nan)[codes])
    if pa.types.is_timestamp(column.type) or pa.types.is_date(column.type):
        return _parse_micros(column, to_mask(column.is_valid()))
    return np.full(len(column), np.nan)


def _parse_micros(column: pa.Array, is_candidate: Array) -> Array:
    """Parse the rows that a mask flags as times. The others, and those that fail, are NaN."""
    micros = np.full(len(column), np.nan)
    candidates = np.flatnonzero(is_candidate)
    if candidates.size:
        parsed = parse_times(column.take(candidates))
        micros[candidates] = parsed.values // 1000
        micros[candidates[list(parsed.bad)]] = np.nan
    return micros


def _encode_texts(column: pa.Array) -> tuple[pa.Array, Array]:
    """Return the distinct texts, so that each is parsed once, and the code of each row.

    The code of a null is one past the last text.
    """
    encoded = column.dictionary_encode()
    return encoded.dictionary, encoded.indices.fill_null(len(encoded.dictionary)).to_numpy()


def _match_texts(texts: pa.Array, pattern: str) -> Array:
    """Return a mask of the texts in which a regular expression matches."""
    return to_mask(pc.match_substring_regex(texts, pattern))

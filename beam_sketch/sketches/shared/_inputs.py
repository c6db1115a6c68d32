"""Updates whose items are numbers, or that take no weights.

Which rows have a value in some columns.

Updates to sketches that have a name for each of their columns.

Reading any column as numbers or times, where values that are neither are no error.

Columns that put rows in order.
"""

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


def refuse_weights(sketch: object, weights: Column | None) -> None:
    if weights is not None:
        raise InputError(f"{type(sketch).__name__} counts each row once and takes no weights")


def as_arrow(keys: Keys) -> pa.Array:
    """Values of mixed types go through text, where each is judged on its own."""
    column = keys.to_arrow_or_list()
    if isinstance(column, list):
        return pa.array([None if is_missing(v) else str(v) for v in column], pa.string())
    return column


def require_numbers(items: Column) -> tuple[Array, Array | None]:
    """A column as int64 or finite float64, and which of its rows are missing."""
    values, missing, bad = parse_numbers(as_arrow(Keys.from_column(items)))
    if bad:
        raise InputError(f"the items must be numbers, but {next(iter(bad.values()))}")
    return values, missing


def read_present_numbers(items: Column) -> Array:
    values, missing = require_numbers(items)
    return values if missing is None else values[~missing]


def read_weighted_points(
    items: Column, weights: Column | None, axes: int
) -> tuple[Array, WeightedRows]:
    """Rows of `axes` numbers as floats, an axis a line, without the rows that lack something."""
    keys = Keys.from_column(items)
    parsed = [require_numbers(part) for part in keys.split(axes)]
    rows = read_weighted_rows(
        pa.array(np.arange(len(keys)), mask=union_masks(*(m for _, m in parsed))), weights
    )
    points = np.stack([values.astype(np.float64, copy=False) for values, _ in parsed])
    if len(rows.keys) < len(keys):
        points = points.take(rows.keys.to_arrow().to_numpy(), axis=1)
    return points, rows


def check_number(name: str, value: Any, *, finite: bool = True) -> float:
    """An argument that is a number. Text is allowed, since YAML reads 1e6 as text."""
    try:
        number = float(value)
    except (TypeError, ValueError, OverflowError):
        number = np.nan
    if isinstance(value, bool) or np.isnan(number) or (finite and np.isinf(number)):
        raise ParameterError(f"{name} must be a {'finite ' * finite}number, not {value!r:.60}")
    return number


def check_interval(low: Any, high: Any) -> tuple[float, float]:
    """The ends of a queried range, where None leaves one open."""
    start = -np.inf if low is None else check_number("low", low, finite=False)
    end = np.inf if high is None else check_number("high", high, finite=False)
    if start > end:
        raise ParameterError(f"low ({low}) is above high ({high})")
    return start, end


# Stands for a missing value where that is counted. Stored sketches hold it.
MISSING = b"\0missing\0"
# For each column, the rows that lack a value, or None if none does.
Gaps = Sequence[Array | None]


def find_gaps(columns: Sequence[Keys]) -> Gaps:
    return [column.find_missing() for column in columns]


def find_rows_with(
    gaps: Gaps, places: Iterable[int], *, but_not_all: bool = False
) -> Array | slice:
    """The rows with values at these places and, if `but_not_all`, a gap at some other."""
    absent = union_masks(*(gaps[place] for place in places))
    if but_not_all:
        partial = union_masks(*gaps)
        if partial is None:
            return slice(0)
        return np.flatnonzero(partial if absent is None else partial & ~absent)
    return slice(None) if absent is None else np.flatnonzero(~absent)


class _Filled(Keys):
    """Its missing values are all the one key MISSING."""

    __slots__ = ()

    def find_missing(self) -> None:
        return None

    def values(self, rows: Array | None = None) -> list[Any]:
        return [MISSING if is_missing(value) else value for value in super().values(rows)]


def fill_missing(column: Keys) -> Keys:
    """The column with its missing values as a value of their own."""
    if (missing := column.find_missing()) is None:
        return column
    hashes = np.where(missing, np.uint64(hash_value(MISSING)), column.hashes)
    return _Filled(column._gather_values(), hashes)


def select_fields(items: Column, fields: Sequence[str]) -> Keys:
    """Rows as tuple keys in the order of `fields`.

    Columns that have names are matched by them, and others are passed over. Only a table with none
    of the names and as many columns, or rows without names, go by position.
    """
    if isinstance(items, list | tuple) and any(map(_has_names, items)):
        items = _transposed(items, fields)
    columns = _columns(items)
    if columns is None:
        return Keys.from_column(items)
    names = [str(name) for name in columns]
    found = {field: name for field in fields if (name := _named(field, names)) is not None}
    if not found and len(names) == len(fields):
        found = dict(zip(fields, names, strict=True))
    if absent := [field for field in fields if field not in found]:
        listed = ", ".join(map(repr, names[:20])) or "none"
        raise InputError(f"the rows have no column {absent[0]!r}; they have {listed}")
    for name in (name for name in found.values() if names.count(name) > 1):
        raise InputError(f"the rows have two columns named {name!r}")
    table: Any = items
    if isinstance(table, pa.StructArray | pa.ChunkedArray):
        table = dict(zip(columns, table.flatten(), strict=True))
    return Keys.from_parts(
        [Keys.from_column(table[columns[names.index(found[field])]]) for field in fields]
    )


def read_columns_with_gaps(
    items: Column, weights: Column | None, fields: Sequence[str]
) -> tuple[tuple[Keys, ...], Array]:
    """The columns of `fields` with their missing values, and the rows' weights or UNIT."""
    keys, amounts = select_fields(items, fields), UNIT_WEIGHTS
    if weights is not None:
        numbered = read_weighted_rows(np.arange(len(keys)), weights)
        keys, amounts = keys.take(np.asarray(numbered.keys.to_arrow(), np.int64)), numbered.weights
    if isinstance(keys._values, np.ndarray):  # A Python row may be missing as a whole.
        kept = np.flatnonzero([isinstance(r, tuple) or not is_missing(r) for r in keys.values()])
        keys, amounts = keys.take(kept), amounts[kept] if amounts.size else amounts
    return keys.split(len(fields)), amounts


def _columns(items: Any) -> list[Any] | None:
    """The names of a table's columns, or None if these are no table."""
    names: Any = None
    if isinstance(items, pa.RecordBatch | pa.Table):
        names = items.schema.names
    elif isinstance(items, pa.Array | pa.ChunkedArray) and pa.types.is_struct(items.type):
        return [field.name for field in items.type]
    elif isinstance(items, np.ndarray):
        names = items.dtype.names
    elif isinstance(items, Mapping) or hasattr(items, "columns"):
        names = getattr(items, "columns", items)
    return None if names is None else [name for name in names if name != POSITION]


def _named(field: str, names: list[str]) -> str | None:
    try:
        return find_column(field, names)
    except ParameterError:
        return None


def _has_names(row: Any) -> bool:
    return type(row) is not tuple and (isinstance(row, Mapping) or hasattr(row, "_asdict"))


def _transposed(rows: Sequence[Any], fields: Sequence[str]) -> dict[Any, list[Any]]:
    """Dicts or named tuples as columns. A row without one of the fields is an error."""
    if not all(map(_has_names, rows)):
        raise InputError("some rows have names for their values and some do not")
    records = [row if isinstance(row, Mapping) else row._asdict() for row in rows]
    first = {str(name): name for name in records[0]}
    wanted = [first[name] for field in fields if (name := _named(field, list(first))) is not None]
    try:
        names = wanted if len(wanted) == len(fields) else first.values()
        return {name: [record[name] for record in records] for name in names}
    except KeyError as error:
        raise InputError(f"a row has no field {error}") from None


# Spares the parser, which words an error for each, the texts that are plainly no number.
_MAYBE_NUMBER = r"^[^\pL]*\d[^\pL]*(?:[eE][-+]?\d+\s*)?$"
_ISO_DATE = r"^\s*\d{4}[-/]\d\d[-/]\d\d"
# A clock, alone or after a date in any order, such as 3/1/2024 9:30 or Fri, 1 Mar 2024 09:30.
_ANY_TIME = (
    r"(?i)^\W*(?:[a-z]{3},? )?(?:(?:\d{1,2}|[a-z]{3,9})[-/. ]+(?:\d{1,2}|[a-z]{3,9})[-/., ]+"
    r"(?:\d{2,4}[:, ]+)?)?\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[a-z]{1,4})?(?: ?[-+ ][\d:]+)?\W*$"
)
_CLOCK = r"^(\d\d?:\d\d)"
# These two are quick to compile, and rule most columns out before the others are.
_MAYBE_QUANTITY = r"^\W*(?:\d|[A-Za-z]+,? +(?:\d|[A-Za-z]+ +\d))"
_MAYBE_SCALED = r"^\W*(?:\d+[-.,:/e E]|[.,]\d|[A-Za-z]+,? .*\d:)"


class Scale(enum.IntEnum):
    """What a value is. Whole numbers may be ids or codes, so they count with the other values."""

    OTHER = 0
    FRACTION = 1
    TIME = 2


class Quantities(NamedTuple):
    """Where each value lies in its column's order, or NaN if that is unknown, and its `Scale`."""

    positions: Array
    scales: Array

    @classmethod
    def from_numbers(cls, numbers: Array) -> "Quantities":
        return cls(numbers, (np.floor(numbers) < numbers).astype(np.int8))

    @classmethod
    def make_unknown(cls, count: int) -> "Quantities":
        return cls(np.full(count, np.nan), np.zeros(count, np.int8))

    def take(self, rows: Array | slice) -> "Quantities":
        return Quantities(self.positions[rows], self.scales[rows])


def read_quantities(keys: Keys, mark: str | None) -> Quantities:
    """Read each value on its own. The decimal `mark`, by default a point, is tried first."""
    try:
        column = to_plain_array(as_arrow(keys))
    except UnicodeError:  # Such text is a valid key, but Arrow cannot hold it.
        return Quantities.make_unknown(len(keys))
    kind = column.type
    if is_text(kind):
        return _read_texts(column, mark)
    if pa.types.is_temporal(kind) and not pa.types.is_interval(kind):
        if pa.types.is_time(kind) or pa.types.is_duration(kind):
            nanos = pa.time64("ns") if pa.types.is_time(kind) else pa.duration("ns")
            times = read_numbers(column.cast(nanos, safe=False).view(pa.int64()), ".")[0]
        else:
            times = read_micros(column)
        return Quantities(times, np.int8(Scale.TIME) * ~np.isnan(times))
    return Quantities.from_numbers(read_numbers(column, ".")[0])


def read_scales(keys: Keys, mark: str | None) -> Array:
    """Return the scales of `read_quantities`, quickly where no text can be a fraction or time."""
    column = keys.to_arrow_or_list()
    is_plain_text = isinstance(column, pa.Array) and is_text(column.type)
    if (
        is_plain_text
        and not to_mask(pc.match_substring_regex(to_plain_array(column), _MAYBE_SCALED)).any()
    ):
        return np.zeros(len(keys), np.int8)
    return read_quantities(keys, mark).scales


def _read_texts(column: pa.Array, mark: str | None) -> Quantities:
    quantities = Quantities.make_unknown(len(column))
    rows = np.flatnonzero(to_mask(pc.match_substring_regex(column, _MAYBE_QUANTITY)))
    for decimal in ",." if mark == "," else ".,":
        if rows.size:
            numbers = Quantities.from_numbers(read_numbers(column.take(rows), decimal)[0])
            quantities.positions[rows], quantities.scales[rows] = numbers
            rows = rows[np.isnan(numbers.positions)]
    if rows.size:
        texts = column.take(rows)
        quantities.positions[rows] = times = read_micros(
            pc.replace_substring_regex(texts, _CLOCK, r"1970-01-01 \1")
        )
        is_time = ~np.isnan(times) | to_mask(pc.match_substring_regex(texts, _ANY_TIME))
        quantities.scales[rows[is_time]] = Scale.TIME
    return quantities


def read_numbers(column: pa.Array, mark: str) -> tuple[Array, Array]:
    """The values, with NaN where there is no number, and which rows hold something else."""
    types = pa.types
    if types.is_floating(column.type) or types.is_integer(column.type):
        values = column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
        return values + 0.0, np.zeros(len(column), bool)  # Adding makes -0 into 0.
    if types.is_decimal(column.type):
        column, mark = column.cast(pa.string()), "."
    values = np.full(len(column), np.nan)
    if not is_text(column.type):
        return values, to_mask(column.is_valid())
    coded = column.dictionary_encode()
    texts = clean_text(coded.dictionary)
    tried = np.flatnonzero(to_mask(pc.match_substring_regex(texts, _MAYBE_NUMBER)))
    parsed, numbers = parse_numbers(texts.take(tried), mark), np.full(len(texts) + 1, np.nan)
    numbers[tried] = parsed.values + 0.0
    numbers[tried[list(parsed.bad)]] = np.nan
    other = np.append(to_mask(texts.is_valid()), False) & np.isnan(numbers)
    codes = coded.indices.fill_null(len(texts)).to_numpy()
    return numbers[codes], other[codes]


def read_micros(column: pa.Array) -> Array:
    """Since 1970, with NaN where there is no time. Text must begin with an ISO date."""
    values, coded = np.full(len(column), np.nan), None
    if is_text(column.type):
        coded = column.dictionary_encode()
        column = coded.dictionary
        values = np.full(len(column) + 1, np.nan)
        tried = np.flatnonzero(to_mask(pc.match_substring_regex(column, _ISO_DATE)))
    elif pa.types.is_timestamp(column.type) or pa.types.is_date(column.type):
        tried = np.flatnonzero(to_mask(column.is_valid()))
    else:
        return values
    if tried.size:
        parsed = parse_times(column.take(tried))
        values[tried] = parsed.values // 1000
        values[tried[list(parsed.bad)]] = np.nan
    return values if coded is None else values[coded.indices.fill_null(len(column)).to_numpy()]


def read_ticks(keys: Keys) -> tuple[Array, bool]:
    """A column that orders rows as integers, and whether they are nanoseconds since 1970."""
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

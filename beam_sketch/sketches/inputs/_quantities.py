"""Reading any column as numbers or times, where values that are neither are no error."""

import enum
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_sketch.core._kernel import Array
from beam_sketch.core._keys import Keys
from beam_sketch.parsing._numbers import is_text, mask, parse_numbers, plain, tidy
from beam_sketch.parsing._times import parse_times
from beam_sketch.sketches.inputs._columns import as_arrow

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
    def of_numbers(cls, numbers: Array) -> "Quantities":
        return cls(numbers, (np.floor(numbers) < numbers).astype(np.int8))

    @classmethod
    def unknown(cls, count: int) -> "Quantities":
        return cls(np.full(count, np.nan), np.zeros(count, np.int8))

    def take(self, rows: Array | slice) -> "Quantities":
        return Quantities(self.positions[rows], self.scales[rows])


def read_quantities(keys: Keys, mark: str | None) -> Quantities:
    """Read each value on its own. The decimal `mark`, by default a point, is tried first."""
    try:
        column = plain(as_arrow(keys))
    except UnicodeError:  # Such text is a valid key, but Arrow cannot hold it.
        return Quantities.unknown(len(keys))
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
    return Quantities.of_numbers(read_numbers(column, ".")[0])


def read_scales(keys: Keys, mark: str | None) -> Array:
    """Return the scales of `read_quantities`, quickly where no text can be a fraction or time."""
    column = keys.portable()
    is_plain_text = isinstance(column, pa.Array) and is_text(column.type)
    if is_plain_text and not mask(pc.match_substring_regex(plain(column), _MAYBE_SCALED)).any():
        return np.zeros(len(keys), np.int8)
    return read_quantities(keys, mark).scales


def _read_texts(column: pa.Array, mark: str | None) -> Quantities:
    quantities = Quantities.unknown(len(column))
    rows = np.flatnonzero(mask(pc.match_substring_regex(column, _MAYBE_QUANTITY)))
    for decimal in ",." if mark == "," else ".,":
        if rows.size:
            numbers = Quantities.of_numbers(read_numbers(column.take(rows), decimal)[0])
            quantities.positions[rows], quantities.scales[rows] = numbers
            rows = rows[np.isnan(numbers.positions)]
    if rows.size:
        texts = column.take(rows)
        quantities.positions[rows] = times = read_micros(
            pc.replace_substring_regex(texts, _CLOCK, r"1970-01-01 \1")
        )
        is_time = ~np.isnan(times) | mask(pc.match_substring_regex(texts, _ANY_TIME))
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
        return values, mask(column.is_valid())
    coded = column.dictionary_encode()
    texts = tidy(coded.dictionary)
    tried = np.flatnonzero(mask(pc.match_substring_regex(texts, _MAYBE_NUMBER)))
    parsed, numbers = parse_numbers(texts.take(tried), mark), np.full(len(texts) + 1, np.nan)
    numbers[tried] = parsed.values + 0.0
    numbers[tried[list(parsed.bad)]] = np.nan
    other = np.append(mask(texts.is_valid()), False) & np.isnan(numbers)
    codes = coded.indices.fill_null(len(texts)).to_numpy()
    return numbers[codes], other[codes]


def read_micros(column: pa.Array) -> Array:
    """Since 1970, with NaN where there is no time. Text must begin with an ISO date."""
    values, coded = np.full(len(column), np.nan), None
    if is_text(column.type):
        coded = column.dictionary_encode()
        column = coded.dictionary
        values = np.full(len(column) + 1, np.nan)
        tried = np.flatnonzero(mask(pc.match_substring_regex(column, _ISO_DATE)))
    elif pa.types.is_timestamp(column.type) or pa.types.is_date(column.type):
        tried = np.flatnonzero(mask(column.is_valid()))
    else:
        return values
    if tried.size:
        parsed = parse_times(column.take(tried))
        values[tried] = parsed.values // 1000
        values[tried[list(parsed.bad)]] = np.nan
    return values if coded is None else values[coded.indices.fill_null(len(column)).to_numpy()]

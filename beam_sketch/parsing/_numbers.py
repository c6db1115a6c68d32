"""Parse a column of any type as numbers, and helpers on text columns that all parsers share.

Arrow's cast converts the digits. The code around it is ours because a cast fails for the whole
column where we must name each bad row, takes hexadecimal and `inf`, and takes no thousands
separators, decimal commas or markers such as NA. DuckDB's `TRY_CAST` lacks those spellings too,
rounds 1.5 to the integer 2, and would make a small job wait for its import.

A *marker* is a text that stands for a missing value. A *mark* is a decimal point or comma.
A row is *missing* if it is null, NaN or a marker, and *bad* if it holds something else that cannot
be parsed. A `kind` is an Arrow type.
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from beam_sketch.core._arrow import (
    combine_chunks,
    decode_dictionary,
    filter_rows,
    if_else,
    replace_views,
    to_numbers,
)
from beam_sketch.core._errors import InputError, ParameterError

# A value is trimmed and put in lower case before it is compared with these.
MISSING_MARKERS = ("", "-", "na", "n/a", "#n/a", "<na>", "nan", "nat", "null", "none", "\\n")

# Inference gives up after this many rows, so that it never reads a huge input through.
INFERENCE_ROWS = 5_000_000

_INT64_MAX = np.iinfo(np.int64).max
_INT64_DIGITS = 19  # Those of `_INT64_MAX`, so any integer with fewer fits.
# Without an exponent, a number of at most this many characters is finite: floats reach 1.8e308.
_MAX_FINITE_LENGTH = 300
# Spaces and apostrophes, which separate thousands under either decimal mark.
_SEPARATORS = " \u00a0\u202f\u2009'\u2019"
_OTHER_MARK = {".": ",", ",": "."}
_MAX_QUOTED_LENGTH = 60
_TOO_LARGE = "does not fit a 64-bit integer"
_NOT_FINITE = "is not a finite number"


class ParsedColumn(NamedTuple):
    """The result of parsing a column. A row is usable if it is neither missing nor bad."""

    values: NDArray[Any]  # Zero in the rows that are missing or bad.
    missing: NDArray[np.bool_] | None  # None if no row is missing.
    bad: dict[int, str]  # For each row that could not be parsed, the reason.


def parse_numbers(column: pa.Array, decimal: str = ".") -> ParsedColumn:
    """Parse a column as int64 if every value is written as an integer, and else as float64.

    >>> parse_numbers(pa.array(["1.234,5", "NA", "1,2,3"]), decimal=",")
    ParsedColumn(values=array([1234.5,    0. ,    0. ]), missing=array([False,  True, False]), \
bad={2: "'1,2,3' is not a number"})
    """
    if decimal not in _OTHER_MARK:
        raise ParameterError(f"decimal must be '.' or ',', not {decimal!r}")
    column = to_plain_array(column)
    kind = column.type
    if is_text(kind):
        return _parse_text(column, decimal)
    if pa.types.is_decimal(kind):
        return _parse_text(column.cast(pa.string()), ".")
    if pa.types.is_floating(kind):
        return _parse_floats(column.to_numpy(zero_copy_only=False).astype(np.float64, copy=False))
    if pa.types.is_integer(kind) or pa.types.is_boolean(kind) or pa.types.is_null(kind):
        return _parse_integers(column)
    return reject_column(column, "a number")


def _parse_integers(column: pa.Array) -> ParsedColumn:
    """Convert integers, booleans or nulls to int64. A uint64 that does not fit is bad."""
    missing = find_nulls(column)
    bad = {}
    if pa.types.is_uint64(column.type):
        too_large = to_mask(pc.greater(column, pa.scalar(_INT64_MAX, pa.uint64())))
        bad = explain_rows(column, too_large, lambda _: _TOO_LARGE)
        column = if_else(too_large, None, column)
    column = column.cast(pa.int64())
    values = to_numbers(column.fill_null(0) if column.null_count else column, np.int64)
    return ParsedColumn(values, missing, bad)


def _parse_floats(values: NDArray[np.float64]) -> ParsedColumn:
    """Treat NaN as missing, and an infinity as bad."""
    finite = np.isfinite(values)
    if finite.all():
        return ParsedColumn(values, None, {})
    missing = np.isnan(values)
    bad = explain_rows(pa.array(values), ~finite & ~missing, lambda _: _NOT_FINITE)
    return ParsedColumn(np.where(finite, values, 0.0), missing if missing.any() else None, bad)


def _parse_text(column: pa.Array, mark: str) -> ParsedColumn:
    """Cast the rows that are bare digits, as nearly all are, and match patterns on the others."""
    is_simple, kind = _find_simple_numbers(column, mark)
    if is_simple.all():
        return ParsedColumn(column.cast(kind).to_numpy(), None, {})

    simple_values = filter_rows(column, is_simple).cast(kind).to_numpy()
    other_rows = np.flatnonzero(~is_simple)
    others = _parse_formatted_text(column.take(other_rows), mark)
    values = np.zeros(len(column), np.result_type(simple_values, others.values))
    values[is_simple] = simple_values
    values[other_rows] = others.values
    missing = None
    if others.missing is not None:
        missing = np.zeros(len(column), np.bool_)
        missing[other_rows] = others.missing
    bad = {int(other_rows[row]): cause for row, cause in others.bad.items()}
    return ParsedColumn(values, missing, bad)


def _find_simple_numbers(column: pa.Array, mark: str) -> tuple[NDArray[np.bool_], pa.DataType]:
    """Flag the rows that Arrow can surely cast, and return the type to cast them to.

    These are digits with at most a minus sign and a point, and too short to overflow. To try the
    cast and catch its error would be slower, as a cast that fails costs more than this test.
    """
    unsigned = pc.ascii_ltrim(column, "-")
    is_integer = to_mask(pc.ascii_is_decimal(unsigned))
    is_simple = is_integer
    if mark == "." and is_integer.sum() + column.null_count < len(column):
        digits = pc.replace_substring(unsigned, ".", "", max_replacements=1)
        is_simple = to_mask(pc.ascii_is_decimal(digits))
    lengths = pc.binary_length(column)
    # The trim removed every leading minus, and --1 is no number.
    sign_counts = pc.subtract(lengths, pc.binary_length(unsigned))
    is_simple = is_simple & to_mask(pc.less_equal(sign_counts, 1))
    is_simple &= to_mask(pc.less(lengths, _INT64_DIGITS)) | ~is_integer
    is_simple &= to_mask(pc.less_equal(lengths, _MAX_FINITE_LENGTH))
    return is_simple, pa.int64() if is_integer[is_simple].all() else pa.float64()


def _parse_formatted_text(column: pa.Array, mark: str) -> ParsedColumn:
    """Parse text that may have padding, markers, thousands separators or exponents."""
    text = clean_text(column)
    other_mark = _OTHER_MARK[mark]
    valid = match_fully(text, build_number_pattern(mark))
    bad = explain_rows(column, to_mask(text.is_valid()) & ~valid, lambda _: "is not a number")
    if bad:
        hint = (
            f"is not a number with {mark!r} as decimal mark; "
            f"set decimal (--decimal) to {other_mark!r}"
        )
        fits_other_mark = ~valid & match_fully(text, build_number_pattern(other_mark))
        bad |= explain_rows(column, fits_other_mark, lambda _: hint)

    # Rewrite each number as Arrow's cast takes it. A 0 stands in for a missing or bad row.
    digits = if_else(valid, text, "0")
    digits = pc.replace_substring_regex(digits, f"^[+]|[{other_mark}{_SEPARATORS}]", "")
    digits = pc.replace_substring(pc.replace_substring(digits, "\u2212", "-"), mark, ".")
    is_integer = match_fully(digits, r"-?\d+")
    too_large = is_integer & _exceeds_int64(digits)
    bad |= explain_rows(column, too_large, lambda _: _TOO_LARGE)
    digits = if_else(too_large, "0", digits)
    values = digits.cast(pa.int64() if is_integer.all() else pa.float64()).to_numpy()
    infinite = np.isinf(values)
    bad |= explain_rows(column, infinite, lambda _: _NOT_FINITE)
    return ParsedColumn(np.where(infinite, 0, values), find_nulls(text), dict(sorted(bad.items())))


def _exceeds_int64(integers: pa.Array) -> NDArray[np.bool_]:
    """Flag the integers, given as text, that are out of range.

    They are padded with zeros to the length of the limit, so that they compare as text.
    """
    magnitudes = pc.ascii_lpad(pc.ascii_ltrim(integers, "-0"), _INT64_DIGITS, "0")
    limits = if_else(pc.starts_with(integers, "-"), str(_INT64_MAX + 1), str(_INT64_MAX))
    too_long = pc.greater(pc.binary_length(magnitudes), _INT64_DIGITS)
    return to_mask(too_long) | to_mask(pc.greater(magnitudes, limits.cast(magnitudes.type)))


def build_number_pattern(mark: str) -> str:
    """Return a regular expression for a number with this decimal mark.

    The integer part is bare digits, or groups of three (or the Indian two) with one kind of
    separator between them.
    """
    integer_forms = [r"\d+"]
    for separator in _OTHER_MARK[mark] + _SEPARATORS:
        integer_forms.append(rf"[1-9]\d{{0,2}}(?:[{separator}]\d{{3}})+")
    if mark == ".":
        integer_forms.append(r"[1-9]\d?(?:,\d\d)+,\d{3}")
    integer = "(?:" + "|".join(integer_forms) + ")"
    digits = rf"(?:{integer}(?:[{mark}]\d*)?|[{mark}]\d+)"
    return f"[-+\u2212]?{digits}" + r"(?:[eE][-+]?\d+)?"


def infer_decimal(columns: Iterable[pa.Array]) -> str:
    """Return the decimal mark of a column, reading its batches only until one shows the mark.

    `columns` are those batches. If no value has a mark, the result is a point.
    Raise an InputError if all that was seen are values such as 1,234, which read both ways.
    """
    ambiguous_value = None
    row_count = 0
    for column in columns:
        is_numeric = pa.types.is_integer(column.type) or pa.types.is_floating(column.type)
        if is_numeric and not ambiguous_value:
            break
        votes, example = count_decimal_marks(column)
        if votes:
            return max(votes, key=votes.__getitem__)
        ambiguous_value = ambiguous_value or example
        row_count += len(column)
        if row_count >= INFERENCE_ROWS:
            break
    if ambiguous_value:
        raise InputError(
            f"{ambiguous_value!r} may have a decimal mark or a thousands separator; "
            "set decimal (--decimal) to '.' or ','"
        )
    return "."


def count_decimal_marks(column: pa.Array) -> tuple[dict[str, int], str | None]:
    """Count for each mark the values that are numbers only with it, leaving out counts of zero.

    Also return the first value that is a number with either mark, if there is one.
    """
    column = to_plain_array(column)
    if not is_text(column.type):
        return {}, None
    text = clean_text(column.filter(pc.match_substring_regex(column, "[.,]")))
    fits = {mark: match_fully(text, build_number_pattern(mark)) for mark in _OTHER_MARK}
    votes = {mark: int((fits[mark] & ~fits[other]).sum()) for mark, other in _OTHER_MARK.items()}
    ambiguous_rows = np.flatnonzero(fits["."] & fits[","])
    example = text[ambiguous_rows[0]].as_py() if len(ambiguous_rows) else None
    return {mark: count for mark, count in votes.items() if count}, example


# Helpers that all parsers share


def to_plain_array(column: pa.Array) -> pa.Array:
    """Return a column without chunks, dictionary or views, so every Arrow function takes it."""
    return replace_views(decode_dictionary(combine_chunks(column)))


def is_text(kind: pa.DataType) -> bool:
    return bool(pa.types.is_string(kind) or pa.types.is_large_string(kind))


def clean_text(text: pa.Array) -> pa.Array:
    """Trim each value, and replace the markers of missing values with null."""
    text = pc.utf8_trim_whitespace(text)
    is_marker = pc.is_in(pc.ascii_lower(text), pa.array(MISSING_MARKERS, text.type))
    return if_else(is_marker, None, text)


def match_fully(text: pa.Array, pattern: str) -> NDArray[np.bool_]:
    """Flag the values that match a regular expression from their start to their end."""
    return to_mask(pc.match_substring_regex(text, f"^(?:{pattern})$"))


def to_mask(flags: pa.Array) -> NDArray[np.bool_]:
    """Convert Arrow's booleans to NumPy's, with false for null. `to_numpy` would import pandas."""
    flags = combine_chunks(flags)
    if flags.null_count:
        flags = pc.and_kleene(flags, flags.is_valid())
    return to_numbers(flags.cast(pa.uint8()), np.bool_).copy()


def find_nulls(column: pa.Array) -> NDArray[np.bool_] | None:
    """Flag the rows that are null, or return None if there are none."""
    return to_mask(column.is_null()) if column.null_count else None


def quote_value(value: object) -> str:
    """Format a value for an error message: in quotes, on one line, and short."""
    text = str(value)
    if len(text) > _MAX_QUOTED_LENGTH:
        text = text[: _MAX_QUOTED_LENGTH - 3] + "..."
    return repr(text)


def explain_rows(
    column: pa.Array, flags: NDArray[np.bool_], explain: Callable[[str], str]
) -> dict[int, str]:
    """Return a message for each flagged row: its quoted value, then what `explain` says of it."""
    rows = np.flatnonzero(flags)
    values = column.take(rows).to_pylist() if len(rows) else []
    return {
        row: f"{quote_value(value)} {explain(str(value))}"
        for row, value in zip(rows.tolist(), values, strict=True)
    }


def reject_column(column: pa.Array, expected: str) -> ParsedColumn:
    """Report each value of a column as bad, since its type is not what `expected` describes."""
    cause = f"is a {column.type}, not {expected}"
    bad = explain_rows(column, to_mask(column.is_valid()), lambda _: cause)
    return ParsedColumn(np.zeros(len(column), np.int64), find_nulls(column), bad)

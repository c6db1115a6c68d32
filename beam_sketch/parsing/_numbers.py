"""Numbers from a column of any type, including text as people and spreadsheets write it."""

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

# Compared in lower case, after trimming.
MISSING_MARKERS = ("", "-", "na", "n/a", "#n/a", "<na>", "nan", "nat", "null", "none", "\\n")

# Inference gives up after this many rows, so that it never reads a huge input through.
INFERENCE_ROWS = 5_000_000

_INT64_MAX = np.iinfo(np.int64).max
_SPACERS = " \u00a0\u202f\u2009'\u2019"
_OTHER_MARK = {".": ",", ",": "."}


class ParsedColumn(NamedTuple):
    """A parsed column. `values` holds zero in the rows that are missing or bad."""

    values: NDArray[Any]
    missing: NDArray[np.bool_] | None
    bad: dict[int, str]


def parse_numbers(column: pa.Array, decimal: str = ".") -> ParsedColumn:
    """Read int64 if every present value is spelt as a whole number, and float64 otherwise.

    >>> parse_numbers(pa.array(["1.234,5", "NA", "1,2,3"]), decimal=",")
    Parsed(values=array([1234.5,    0. ,    0. ]), missing=array([False,  True, False]), \
bad={2: "'1,2,3' is not a number"})
    """
    if decimal not in _OTHER_MARK:
        raise ParameterError(f"decimal must be '.' or ',', not {decimal!r}")
    column = to_plain_array(column)
    kind = column.type
    if is_text(kind):
        return _from_text(column, decimal)
    if pa.types.is_decimal(kind):
        return _from_text(column.cast(pa.string()), ".")
    if pa.types.is_floating(kind):
        return _from_floats(column.to_numpy(zero_copy_only=False).astype(np.float64, copy=False))
    if pa.types.is_integer(kind) or pa.types.is_boolean(kind) or pa.types.is_null(kind):
        return _from_integers(column)
    return all_bad(column, "a number")


def infer_decimal(columns: Iterable[pa.Array]) -> str:
    """The decimal mark that the values show, reading no further than the first that tell."""
    doubtful, rows = None, 0
    for column in columns:
        if not doubtful and (pa.types.is_integer(column.type) or pa.types.is_floating(column.type)):
            break
        marks, example = decimal_evidence(column)
        if marks:
            return max(marks, key=marks.__getitem__)
        doubtful = doubtful or example
        rows += len(column)
        if rows >= INFERENCE_ROWS:
            break
    if doubtful:
        raise InputError(
            f"{doubtful!r} may have a decimal mark or a thousands separator; "
            "set decimal (--decimal) to '.' or ','"
        )
    return "."


def decimal_evidence(column: pa.Array) -> tuple[dict[str, int], str | None]:
    """How many values read only with each decimal mark, and one that reads two ways."""
    column = to_plain_array(column)
    if not is_text(column.type):
        return {}, None
    text = clean_text(column.filter(pc.match_substring_regex(column, "[.,]")))
    fits = {mark: match_fully(text, number_pattern(mark)) for mark in _OTHER_MARK}
    counts = {mark: int((fits[mark] & ~fits[other]).sum()) for mark, other in _OTHER_MARK.items()}
    both = np.flatnonzero(fits["."] & fits[","])
    example = text[both[0]].as_py() if len(both) else None
    return {mark: count for mark, count in counts.items() if count}, example


def to_plain_array(column: pa.Array) -> pa.Array:
    """The column in one piece, in a layout that every Arrow function takes."""
    if isinstance(column, pa.ChunkedArray):
        column = column.combine_chunks()
    return replace_views(decode_dictionary(column))


def is_text(kind: pa.DataType) -> bool:
    return bool(pa.types.is_string(kind) or pa.types.is_large_string(kind))


def clean_text(text: pa.Array) -> pa.Array:
    """Trimmed text, with null for every spelling of a missing number or time."""
    text = pc.utf8_trim_whitespace(text)
    absent = pc.is_in(pc.ascii_lower(text), pa.array(MISSING_MARKERS, text.type))
    return if_else(absent, None, text)


def match_fully(text: pa.Array, pattern: str) -> NDArray[np.bool_]:
    return to_mask(pc.match_substring_regex(text, f"^(?:{pattern})$"))


def to_mask(flags: pa.Array) -> NDArray[np.bool_]:
    """Return Arrow's flags with false for null. Its own `to_numpy` would import pandas."""
    flags = combine_chunks(flags)
    set_flags = pc.and_kleene(flags, flags.is_valid()) if flags.null_count else flags
    return to_numbers(set_flags.cast(pa.uint8()), np.bool_).copy()


def find_nulls(column: pa.Array) -> NDArray[np.bool_] | None:
    return to_mask(column.is_null()) if column.null_count else None


def quote_value(value: object) -> str:
    """A value for an error message: on one line, and short."""
    text = str(value)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def explain_rows(
    column: pa.Array, rows: NDArray[np.bool_], why: Callable[[str], str]
) -> dict[int, str]:
    """For each flagged row, its quoted value and what `why` says of it."""
    places = np.flatnonzero(rows)
    values = column.take(places).to_pylist() if len(places) else []
    return {
        row: f"{quote_value(value)} {why(str(value))}"
        for row, value in zip(places.tolist(), values, strict=True)
    }


def all_bad(column: pa.Array, wanted: str) -> ParsedColumn:
    bad = explain_rows(
        column, to_mask(column.is_valid()), lambda _: f"is a {column.type}, not {wanted}"
    )
    return ParsedColumn(np.zeros(len(column), np.int64), find_nulls(column), bad)


def _from_integers(column: pa.Array) -> ParsedColumn:
    missing, bad = find_nulls(column), {}
    if pa.types.is_uint64(column.type):
        large = to_mask(pc.greater(column, pa.scalar(_INT64_MAX, pa.uint64())))
        bad = explain_rows(column, large, lambda _: "does not fit a 64-bit integer")
        column = if_else(large, None, column)
    column = column.cast(pa.int64())
    values = to_numbers(column.fill_null(0) if column.null_count else column, np.int64)
    return ParsedColumn(values, missing, bad)


def _from_floats(values: NDArray[np.float64]) -> ParsedColumn:
    finite = np.isfinite(values)
    if finite.all():
        return ParsedColumn(values, None, {})
    missing = np.isnan(values)
    bad = explain_rows(pa.array(values), ~finite & ~missing, lambda _: "is not a finite number")
    return ParsedColumn(np.where(finite, values, 0.0), missing if missing.any() else None, bad)


def _whole_pattern(mark: str) -> str:
    """Digits, bare or in groups of three (or the Indian two) with one kind of separator."""
    groups = [rf"[1-9]\d{{0,2}}(?:[{spacer}]\d{{3}})+" for spacer in _OTHER_MARK[mark] + _SPACERS]
    indian = [r"[1-9]\d?(?:,\d\d)+,\d{3}"] if mark == "." else []
    return "(?:" + "|".join([r"\d+", *groups, *indian]) + ")"


def number_pattern(mark: str) -> str:
    digits = rf"(?:{_whole_pattern(mark)}(?:[{mark}]\d*)?|[{mark}]\d+)"
    return f"[-+\u2212]?{digits}" + r"(?:[eE][-+]?\d+)?"


def _from_text(column: pa.Array, mark: str) -> ParsedColumn:
    # Nearly every column is bare digits, with or without a point. Those need no pattern, and
    # at 18 characters they cannot overflow.
    bare = pc.ascii_ltrim(column, "-")
    whole = to_mask(pc.ascii_is_decimal(bare))
    simple = whole
    if mark == "." and whole.sum() + column.null_count < len(column):
        simple = to_mask(
            pc.ascii_is_decimal(pc.replace_substring(bare, ".", "", max_replacements=1))
        )
    lengths = pc.binary_length(column)
    one_sign = pc.less_equal(pc.subtract(lengths, pc.binary_length(bare)), 1)
    simple = simple & to_mask(one_sign) & (to_mask(pc.less_equal(lengths, 18)) | ~whole)
    simple &= to_mask(pc.less_equal(lengths, 300))
    kind = pa.int64() if whole[simple].all() else pa.float64()
    if simple.all():
        return ParsedColumn(column.cast(kind).to_numpy(), None, {})

    rest = np.flatnonzero(~simple)
    others = _from_spellings(column.take(rest), mark)
    known = filter_rows(column, simple).cast(kind).to_numpy()
    values = np.zeros(len(column), np.result_type(known, others.values))
    values[simple], values[rest] = known, others.values
    missing = None
    if others.missing is not None:
        missing = np.zeros(len(column), np.bool_)
        missing[rest] = others.missing
    return ParsedColumn(
        values, missing, {int(rest[row]): cause for row, cause in others.bad.items()}
    )


def _from_spellings(column: pa.Array, mark: str) -> ParsedColumn:
    text = clean_text(column)
    valid = match_fully(text, number_pattern(mark))
    bad = explain_rows(column, to_mask(text.is_valid()) & ~valid, lambda _: "is not a number")
    other = _OTHER_MARK[mark]
    if bad:
        hint = (
            f"is not a number with {mark!r} as decimal mark; set decimal (--decimal) to {other!r}"
        )
        bad |= explain_rows(
            column, ~valid & match_fully(text, number_pattern(other)), lambda _: hint
        )

    digits = pc.replace_substring_regex(if_else(valid, text, "0"), f"^[+]|[{other}{_SPACERS}]", "")
    digits = pc.replace_substring(pc.replace_substring(digits, "\u2212", "-"), mark, ".")
    whole = match_fully(digits, r"-?\d+")
    large = whole & _exceeds_int64(digits)
    bad |= explain_rows(column, large, lambda _: "does not fit a 64-bit integer")
    digits = if_else(large, "0", digits)
    values = digits.cast(pa.int64() if whole.all() else pa.float64()).to_numpy()
    infinite = np.isinf(values)
    bad |= explain_rows(column, infinite, lambda _: "is not a finite number")
    return ParsedColumn(np.where(infinite, 0, values), find_nulls(text), dict(sorted(bad.items())))


def _exceeds_int64(digits: pa.Array) -> NDArray[np.bool_]:
    size = pc.ascii_lpad(pc.ascii_ltrim(digits, "-0"), 19, "0")
    limit = if_else(pc.starts_with(digits, "-"), str(_INT64_MAX + 1), str(_INT64_MAX))
    longer = pc.greater(pc.binary_length(size), 19)
    return to_mask(longer) | to_mask(pc.greater(size, limit.cast(size.type)))

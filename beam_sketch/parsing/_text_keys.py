"""Keys that arrive as text: in a column of a CSV file, or typed by a user.

The first half tells whether a text column holds numbers, booleans or words, and finds the
*markers*, such as NA, that stand for its missing values. The second half converts a *typed text*,
which is what a user wrote for a key, to the type of key that a column or sketch holds.
"""

import contextlib
import datetime as dt
import re
from collections.abc import Sequence
from decimal import Decimal
from typing import Any, Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_sketch.core._arrow import from_numbers, if_else, read_offsets_and_bytes, replace_views
from beam_sketch.core._errors import ParameterError
from beam_sketch.core._kernel import Array
from beam_sketch.parsing._numbers import (
    MISSING_MARKERS,
    build_number_pattern,
    to_mask,
    to_plain_array,
)

Content = Literal["numbers", "booleans", "words"]

_MARKER = rf"\s*(?i:{'|'.join(map(re.escape, MISSING_MARKERS))})\s*"
_CONTENT_PATTERNS: dict[Content, str] = {
    "numbers": rf"\s*(?:{build_number_pattern('.')}|{build_number_pattern(',')})\s*",
    "booleans": r"(?i:true|false)",
}
# Most columns of words show what they are within this many values.
_FIRST_VALUES = 16
# Tables that are indexed by a byte. No marker ends with a digit, or starts with a digit, t or f.
_IS_DIGIT = np.isin(np.arange(256), list(b"0123456789"))
_STARTS_A_VALUE = np.isin(np.arange(256), list(b"0123456789tTfF"))


def infer_content(text: pa.Array) -> Content | None:
    """Return what the values other than markers are, or None if there are only markers."""
    contents = list(_CONTENT_PATTERNS)
    for sample in (text[:_FIRST_VALUES], text):
        values = to_plain_array(sample).drop_null()
        is_digits = pc.ascii_is_decimal(values)
        if is_digits.true_count:
            # All values of bare digits match the same patterns, so only the first is tested.
            values = pa.concat_arrays(
                [values.filter(is_digits)[:1], values.filter(pc.invert(is_digits))]
            )
        contents = [content for content in contents if _has_only(values, content)]
        if not contents:
            return "words"
    # Only markers fit both contents.
    return contents[0] if len(contents) == 1 else None


def _has_only(values: pa.Array, content: Content) -> bool:
    """Return whether every value is either of this content or a marker."""
    pattern = f"^(?:{_CONTENT_PATTERNS[content]}|{_MARKER})$"
    return bool(pc.match_substring_regex(values, pattern).true_count == len(values))


def find_markers(text: pa.Array) -> Array:
    """Return the indices of the rows that hold a marker."""
    if not len(text):
        return np.zeros(0, np.int64)
    if pa.types.is_dictionary(text.type):
        marker_codes = find_markers(text.dictionary)
        if not len(marker_codes):
            return marker_codes
        code_set = from_numbers(marker_codes).cast(text.indices.type)
        return np.flatnonzero(to_mask(pc.is_in(text.indices, code_set)))
    text = replace_views(text)
    rows = _find_possible_markers(text)
    if not len(rows):
        return rows
    flags = pc.match_substring_regex(text.take(from_numbers(rows)), f"^(?:{_MARKER})$")
    return rows[to_mask(flags)] if flags.true_count else rows[:0]


def _find_possible_markers(text: pa.Array) -> Array:
    """Return the rows that may hold a marker. The first or last byte rules out most others."""
    offsets, data = read_offsets_and_bytes(text)
    if not len(data):
        return np.arange(len(text))
    starts = offsets[:-1]
    ends = offsets[1:]
    # An empty text has no byte of its own, and reads a neighbour's. The last line keeps it anyway.
    is_value = _STARTS_A_VALUE[data.take(starts, mode="clip")]
    if not is_value.all():
        is_value |= _IS_DIGIT[data.take(ends - 1, mode="clip")]
    return np.flatnonzero(~is_value | (starts == ends))


def nullify_markers(text: pa.Array) -> pa.Array:
    """Return the column with null in place of each marker."""
    rows = find_markers(text)
    if not len(rows):
        return text
    flags = np.zeros(len(text), bool)
    flags[rows] = True
    if pa.types.is_dictionary(text.type):
        codes = if_else(from_numbers(flags), None, text.indices)
        return pa.DictionaryArray.from_arrays(codes, text.dictionary)
    return if_else(from_numbers(flags), None, replace_views(text))


def is_marker(value: object) -> bool:
    """Return whether a Python value is a text that stands for a missing value."""
    return isinstance(value, str) and value.strip().lower() in MISSING_MARKERS


def parse_key_like(text: str, keys: Sequence[Any]) -> Any:
    """Convert a typed text to the type of these keys. If there are no keys, it stays text."""
    if all(isinstance(key, str) for key in keys):
        return text
    key_types = set(map(type, keys))
    try:
        if key_types == {bool}:
            return {"true": True, "false": False}[text.lower()]
        if key_types <= {int, float, Decimal}:
            return _parse_number_like(text, keys)
        if all(isinstance(key, dt.datetime) for key in keys):
            time = dt.datetime.fromisoformat(text)
            return time.replace(tzinfo=dt.UTC) if keys[0].tzinfo and not time.tzinfo else time
        if key_types in ({dt.date}, {dt.time}):
            return keys[0].fromisoformat(text)
    except (ArithmeticError, KeyError, ValueError):
        raise ParameterError(f"the keys are like {keys[0]}, and {text!r} is not") from None
    # Among keys of mixed or other types, exactly one must print as the text.
    matching = {(type(key), key) for key in keys if str(key) == text}
    if len(matching) != 1:
        raise ParameterError(f"cannot tell the type of {text!r} from the keys; use --json")
    _, key = matching.pop()
    return key


def _parse_number_like(text: str, keys: Sequence[Any]) -> int | float | Decimal:
    """Convert text to a Decimal if some key is one, and else to an int or a float."""
    exact = Decimal(text)
    if any(isinstance(key, Decimal) for key in keys):
        return exact
    if exact == exact.to_integral_value() and abs(exact) < 2**64:  # The limit of a uint64.
        return int(exact)
    # A float32 column holds 0.1 as another number than a float64 column does.
    with np.errstate(over="ignore"):
        as_float32 = float(np.float32(text))
    return as_float32 if as_float32 in keys and float(text) not in keys else float(text)


def list_possible_keys(text: str) -> tuple[Any, ...]:
    """Return the keys that a typed text may mean, for a column whose type is not known yet.

    They are the text itself, and whatever it is as a number, a date, or a date with a time.
    """
    keys: list[Any] = [text]
    with contextlib.suppress(ArithmeticError, ValueError), np.errstate(over="ignore"):
        exact = Decimal(text)
        if exact.is_finite():
            is_integer = exact == exact.to_integral_value()
            keys += [exact] if is_integer else [exact, float(text), float(np.float32(text))]
    with contextlib.suppress(ValueError):
        time = dt.datetime.fromisoformat(text)
        keys += [time, time.replace(tzinfo=time.tzinfo or dt.UTC)]
        keys.append(dt.date.fromisoformat(text))
    return tuple(keys)

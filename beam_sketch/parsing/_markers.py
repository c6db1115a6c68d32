"""What a column of text holds, and the markers such as NA that stand for its missing values."""

import re
from typing import Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_sketch.core._arrow import from_numbers, if_else, offsets_and_bytes, without_views
from beam_sketch.core._kernel import Array
from beam_sketch.parsing._numbers import MISSING_SPELLINGS, mask, number_pattern, plain

Content = Literal["numbers", "booleans", "words"]

_MARKER = rf"\s*(?i:{'|'.join(map(re.escape, MISSING_SPELLINGS))})\s*"
_PATTERNS: dict[Content, str] = {
    "numbers": rf"\s*(?:{number_pattern('.')}|{number_pattern(',')})\s*",
    "booleans": r"(?i:true|false)",
}
# Most columns of words show it within so many values.
_FIRST_VALUES = 16
# No marker starts with one of these bytes, or ends with a digit.
_IS_DIGIT = np.isin(np.arange(256), list(b"0123456789"))
_STARTS_A_VALUE = np.isin(np.arange(256), list(b"0123456789tTfF"))


def content_of(text: pa.Array) -> Content | None:
    """Tell what all values but the markers are, or return None if there are no others."""
    fitting = list(_PATTERNS)
    for part in (text[:_FIRST_VALUES], text):
        values = plain(part).drop_null()
        # Bare digits need no pattern, so one of them stands for all.
        if (is_digits := pc.ascii_is_decimal(values)).true_count:
            values = pa.concat_arrays(
                [values.filter(is_digits)[:1], values.filter(pc.invert(is_digits))]
            )
        fitting = [name for name in fitting if _all_match(values, f"{_PATTERNS[name]}|{_MARKER}")]
        if not fitting:
            return "words"
    return fitting[0] if len(fitting) == 1 else None


def find_markers(text: pa.Array) -> Array:
    """Return the rows that hold a marker. Text without any costs a look at two bytes a row."""
    if not len(text):
        return np.zeros(0, np.int64)
    if pa.types.is_dictionary(text.type):
        codes = find_markers(text.dictionary)
        if not len(codes):
            return codes
        listed = from_numbers(codes).cast(text.indices.type)
        return np.flatnonzero(mask(pc.is_in(text.indices, listed)))
    text = without_views(text)
    offsets, data = offsets_and_bytes(text)
    if len(data):
        starts, ends = offsets[:-1], offsets[1:]
        is_value = _STARTS_A_VALUE[data.take(starts, mode="clip")]
        if not is_value.all():
            is_value |= _IS_DIGIT[data.take(ends - 1, mode="clip")]
        rows = np.flatnonzero(~is_value | (starts == ends))
    else:
        rows = np.arange(len(text))
    if not len(rows):
        return rows
    found = pc.match_substring_regex(text.take(from_numbers(rows)), f"^(?:{_MARKER})$")
    return rows[mask(found)] if found.true_count else rows[:0]


def without_markers(text: pa.Array) -> pa.Array:
    """Return the column with null in place of each marker."""
    rows = find_markers(text)
    if not len(rows):
        return text
    is_marker = np.zeros(len(text), bool)
    is_marker[rows] = True
    if pa.types.is_dictionary(text.type):
        codes = if_else(from_numbers(is_marker), None, text.indices)
        return pa.DictionaryArray.from_arrays(codes, text.dictionary)
    return if_else(from_numbers(is_marker), None, without_views(text))


def is_marker(value: object) -> bool:
    return isinstance(value, str) and value.strip().lower() in MISSING_SPELLINGS


def _all_match(values: pa.Array, pattern: str) -> bool:
    return bool(pc.match_substring_regex(values, f"^(?:{pattern})$").true_count == len(values))

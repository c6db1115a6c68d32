"""What a column of text holds, and the markers such as NA that stand for its missing values.

Reading what a user typed as a key of the type that a column or sketch holds.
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
from beam_sketch.parsing._numbers import MISSING_MARKERS, number_pattern, to_mask, to_plain_array

Content = Literal["numbers", "booleans", "words"]

_MARKER = rf"\s*(?i:{'|'.join(map(re.escape, MISSING_MARKERS))})\s*"
_PATTERNS: dict[Content, str] = {
    "numbers": rf"\s*(?:{number_pattern('.')}|{number_pattern(',')})\s*",
    "booleans": r"(?i:true|false)",
}
# Most columns of words show it within so many values.
_FIRST_VALUES = 16
# No marker starts with one of these bytes, or ends with a digit.
_IS_DIGIT = np.isin(np.arange(256), list(b"0123456789"))
_STARTS_A_VALUE = np.isin(np.arange(256), list(b"0123456789tTfF"))


def infer_content(text: pa.Array) -> Content | None:
    """Tell what all values but the markers are, or return None if there are no others."""
    fitting = list(_PATTERNS)
    for part in (text[:_FIRST_VALUES], text):
        values = to_plain_array(part).drop_null()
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
        return np.flatnonzero(to_mask(pc.is_in(text.indices, listed)))
    text = replace_views(text)
    offsets, data = read_offsets_and_bytes(text)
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
    return rows[to_mask(found)] if found.true_count else rows[:0]


def nullify_markers(text: pa.Array) -> pa.Array:
    """Return the column with null in place of each marker."""
    rows = find_markers(text)
    if not len(rows):
        return text
    is_marker = np.zeros(len(text), bool)
    is_marker[rows] = True
    if pa.types.is_dictionary(text.type):
        codes = if_else(from_numbers(is_marker), None, text.indices)
        return pa.DictionaryArray.from_arrays(codes, text.dictionary)
    return if_else(from_numbers(is_marker), None, replace_views(text))


def is_marker(value: object) -> bool:
    return isinstance(value, str) and value.strip().lower() in MISSING_MARKERS


def _all_match(values: pa.Array, pattern: str) -> bool:
    return bool(pc.match_substring_regex(values, f"^(?:{pattern})$").true_count == len(values))


_NUMBERS = (int, float, Decimal)


def parse_key_like(text: str, held: Sequence[Any]) -> Any:
    """The key that `text` spells among keys like `held`; text if there are none to go by."""
    if all(isinstance(key, str) for key in held):
        return text
    kinds = set(map(type, held))
    try:
        if kinds == {bool}:
            return {"true": True, "false": False}[text.lower()]
        if kinds <= set(_NUMBERS):
            return _number(text, held)
        if all(isinstance(key, dt.datetime) for key in held):
            time = dt.datetime.fromisoformat(text)
            return time.replace(tzinfo=dt.UTC) if held[0].tzinfo and not time.tzinfo else time
        if kinds in ({dt.date}, {dt.time}):
            return held[0].fromisoformat(text)
    except (ArithmeticError, KeyError, ValueError):
        raise ParameterError(f"the keys are like {held[0]}, and {text!r} is not") from None
    matches = {(type(key), key) for key in held if str(key) == text}
    if len(matches) != 1:
        raise ParameterError(f"cannot tell the type of {text!r} from the keys; use --json")
    return matches.pop()[1]


def list_possible_keys(text: str) -> tuple[Any, ...]:
    """Every key that `text` may spell, for a column whose type is not known yet."""
    found: list[Any] = [text]
    with contextlib.suppress(ArithmeticError, ValueError), np.errstate(over="ignore"):
        if (exact := Decimal(text)).is_finite():
            whole = exact == exact.to_integral_value()
            found += [exact] if whole else [exact, float(text), float(np.float32(text))]
    with contextlib.suppress(ValueError):
        time = dt.datetime.fromisoformat(text)
        found += [time, time.replace(tzinfo=time.tzinfo or dt.UTC)]
        found.append(dt.date.fromisoformat(text))
    return tuple(found)


def _number(text: str, held: Sequence[Any]) -> Any:
    exact = Decimal(text)
    if any(isinstance(key, Decimal) for key in held):
        return exact
    if exact == exact.to_integral_value() and abs(exact) < 2**64:
        return int(exact)
    # A float32 column holds 0.1 as another number than a float64 column does.
    with np.errstate(over="ignore"):
        narrow = float(np.float32(text))
    return narrow if narrow in held and float(text) not in held else float(text)

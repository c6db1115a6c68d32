"""Texts as lower-case words. The split is part of the stored format of sketches that take text."""

import functools
import unicodedata
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_sketch.core._errors import InputError
from beam_sketch.core._kernel import Array, as_readonly, kernel
from beam_sketch.core._keys import Column, Keys
from beam_sketch.parsing._numbers import is_text

_GAP, _LETTER, _ALONE, _APOSTROPHE = range(4)
# Scripts written without spaces: Thai and Lao, kana, and Han.
_UNSPACED = ((0x0E01, 0x0EFF), (0x3041, 0x30FA), (0x3400, 0x9FFF), (0xF900, 0xFAFF))


class Words(NamedTuple):
    """The words of text `i` are `keys[starts[i]:starts[i + 1]]`."""

    starts: Array
    keys: Keys

    def deduplicate(self) -> "Words":
        """Each text's words once, by ascending hash."""
        starts, kept = _distinct(as_readonly(self.starts), self.keys.hashes)
        return Words(starts, self.keys.take(kept))


def as_texts(items: Column) -> pa.Array:
    """A column of texts, with null for the missing ones."""
    keys = Keys.from_column(items)
    column, missing = keys.to_arrow_or_list(), keys.find_missing()
    if not len(keys) or (missing is not None and missing.all()):
        return pa.nulls(len(keys), pa.large_string())
    if isinstance(column, pa.Array) and is_text(column.type):
        return column.cast(pa.large_string())
    values = keys.values()
    for row, value in enumerate(values):
        if missing is not None and missing[row]:
            values[row] = None
        elif not isinstance(value, str):
            raise InputError(f"expected text, not the {type(value).__name__} {value!r:.60}")
    try:
        return pa.array(values, pa.large_string())
    except UnicodeError:
        raise InputError("a text is not valid Unicode") from None


def split_words(texts: pa.Array) -> Words:
    """Runs of letters and digits, with any apostrophes inside. An emoji is a word of its own.

    >>> split_words(as_texts(["Don't STOP, café 24/7"])).keys.values()
    ["don't", 'stop', 'café', '24', '7']
    """
    texts = texts.fill_null("")
    plain = pc.all(pc.string_is_ascii(texts)).as_py() is not False
    # The kernel lowers ASCII. Arrow's ascii_lower garbles a column whose offsets start above 0.
    lower = texts if plain else pc.utf8_lower(texts)
    _, offsets, data = lower.buffers()
    bounds = np.frombuffer(offsets, np.int64, lower.offset + len(lower) + 1)[lower.offset :]
    starts, ends, letters = _split(
        as_readonly(bounds), as_readonly(np.frombuffer(data or b"", np.uint8)), _roles(plain)
    )
    words = pa.LargeStringArray.from_buffers(
        len(ends) - 1, pa.py_buffer(ends), pa.py_buffer(letters)
    )
    return Words(starts, Keys(words, Keys(words).hashes))


@functools.cache
def _roles(plain: bool) -> Array:
    """What each code point does. The last entry stands for all later ones, which are Han."""
    kinds = np.array([unicodedata.category(chr(c)) for c in range(129 if plain else 0x20001)])
    roles = np.where(np.isin(kinds.astype("U1"), ["L", "M", "N"]), _LETTER, _GAP).astype(np.uint8)
    roles[ord("'")] = _APOSTROPHE
    if not plain:
        for first, last in _UNSPACED:
            roles[first : last + 1] = _ALONE
        roles[kinds == "So"] = roles[0x1F300:0x1FB00] = roles[-1] = _ALONE
        roles[0x2019], roles[0xFE00:0xFE10] = _APOSTROPHE, _GAP
    return as_readonly(roles)


@kernel
def _split(bounds: Array, data: Array, roles: Array) -> tuple[Array, Array, Array]:
    size = bounds[-1] - bounds[0]
    starts = np.empty(bounds.size, np.int64)
    ends = np.empty(size + 2, np.int64)
    letters = np.empty(size + 1, np.uint8)
    count = filled = starts[0] = ends[0] = 0
    for row in range(bounds.size - 1):
        at, end, before = bounds[row], bounds[row + 1], _GAP
        while at < end:
            code: Any = np.int64(data[at])
            length = 1
            if code >= 0x80:
                length = int(min(2 + (code >= 0xE0) + (code >= 0xF0), end - at))
                code &= 0x7F >> length
                for index in range(1, length):
                    code = code << 6 | data[at + index] & 0x3F
            role = int(roles[min(code, roles.size - 1)])
            if role in (_LETTER, _ALONE):
                joins = role == _LETTER and before in (_LETTER, _APOSTROPHE)
                if joins and before == _APOSTROPHE:
                    letters[filled] = 39
                    filled += 1
                for index in range(length):
                    letters[filled + index] = data[at + index]
                letters[filled] += 32 * (65 <= code <= 90)
                filled += length
                count += not joins
                ends[count] = filled
            elif before != _LETTER:
                role = _GAP
            before = role
            at += length
        starts[row + 1] = count
    return starts, ends[: count + 1], letters[:filled]


@kernel
def _distinct(starts: Array, hashes: Array) -> tuple[Array, Array]:
    order = np.empty(hashes.size, np.int64)
    ends = np.empty(starts.size, np.int64)
    count = ends[0] = 0
    for row in range(starts.size - 1):
        first, size = count, starts[row + 1] - starts[row]
        for index in range(size):
            order[first + index] = starts[row] + index
        gap = size
        while gap > 1:  # Shell sort: insertion sort for a short text, and never quadratic.
            gap = 1 if gap < 24 else gap // 3 | 1
            for index in range(first + gap, first + size):
                moved, at = order[index], index
                while at - gap >= first and hashes[order[at - gap]] > hashes[moved]:
                    order[at] = order[at - gap]
                    at -= gap
                order[at] = moved
        for index in range(first, first + size):
            if count == first or hashes[order[index]] != hashes[order[count - 1]]:
                order[count] = order[index]
                count += 1
        ends[row + 1] = count
    return ends, order[:count]

"""Splitting texts into lower-case words.

Sketches that take text store these words, so the rules of the split are part of the stored format.
"""

import functools
import unicodedata
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_sketch.core._arrow import read_offsets_and_bytes
from beam_sketch.core._errors import InputError
from beam_sketch.core._kernel import Array, as_readonly, kernel
from beam_sketch.core._keys import Column, Keys
from beam_sketch.parsing._numbers import is_text

# The role that a character plays in the split.
_SEPARATOR = 0
_LETTER = 1  # Digits and accents too.
_WORD_BY_ITSELF = 2
_APOSTROPHE = 3  # It is kept only between two letters.

# Scripts written without spaces, by first and last code point: Thai and Lao, kana, and Han.
_UNSPACED_SCRIPTS = ((0x0E01, 0x0EFF), (0x3041, 0x30FA), (0x3400, 0x9FFF), (0xF900, 0xFAFF))
_EMOJI = slice(0x1F300, 0x1FB00)
_VARIATION_SELECTORS = slice(0xFE00, 0xFE10)
_CURLY_APOSTROPHE = 0x2019
_FIRST_NON_ASCII = 0x80
# The code points from here on are all taken to be Han.
_FIRST_EXTENDED_HAN = 0x20000
_APOSTROPHE_BYTE = ord("'")
_UPPER_A = ord("A")
_UPPER_Z = ord("Z")
_TO_LOWER_CASE = ord("a") - ord("A")


class Words(NamedTuple):
    """The words of some texts. Those of text `i` are `keys[starts[i]:starts[i + 1]]`."""

    starts: Array
    keys: Keys

    def deduplicate(self) -> "Words":
        """Return each text's distinct words, by ascending hash."""
        starts, kept_words = _deduplicate_runs(as_readonly(self.starts), self.keys.hashes)
        return Words(starts, self.keys.take(kept_words))


def as_texts(items: Column) -> pa.Array:
    """Return a column of texts as `large_string`, with nulls for gaps. Refuse other values."""
    keys = Keys.from_column(items)
    column = keys.to_arrow_or_list()
    missing = keys.find_missing()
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
    """Split a column from `as_texts` into words.

    A word is a stretch of letters and digits, with any apostrophes inside. An emoji, or a character
    of a script without spaces, is a word by itself.

    >>> split_words(as_texts(["Don't STOP, café 24/7"])).keys.values()
    ["don't", 'stop', 'café', '24', '7']
    """
    texts = texts.fill_null("")
    # `pc.all` gives None for an empty column, which counts as ASCII.
    is_ascii = pc.all(pc.string_is_ascii(texts)).as_py() is not False
    # The kernel lowers ASCII. Arrow's ascii_lower garbles a column whose offsets start above 0.
    if not is_ascii:
        texts = pc.utf8_lower(texts)
    offsets, data = read_offsets_and_bytes(texts)
    starts, word_offsets, word_bytes = _split_texts(
        as_readonly(offsets), as_readonly(data), _build_roles(is_ascii)
    )
    words = pa.LargeStringArray.from_buffers(
        len(word_offsets) - 1, pa.py_buffer(word_offsets), pa.py_buffer(word_bytes)
    )
    # They are hashed now, so that every selection of them shares the hashes.
    return Words(starts, Keys(words, Keys(words).hashes))


@functools.cache
def _build_roles(is_ascii: bool) -> Array:
    """Return the role of each code point. The last entry stands for all later ones too.

    With `is_ascii` the table ends after ASCII, which is much quicker to build.
    """
    last_code_point = _FIRST_NON_ASCII if is_ascii else _FIRST_EXTENDED_HAN
    categories = np.array([unicodedata.category(chr(code)) for code in range(last_code_point + 1)])
    # Unicode's categories of letters, marks and numbers begin with L, M and N.
    is_letter = np.isin(categories.astype("U1"), ["L", "M", "N"])
    roles = np.where(is_letter, _LETTER, _SEPARATOR).astype(np.uint8)
    roles[_APOSTROPHE_BYTE] = _APOSTROPHE
    if not is_ascii:
        for first, last in _UNSPACED_SCRIPTS:
            roles[first : last + 1] = _WORD_BY_ITSELF
        roles[categories == "So"] = _WORD_BY_ITSELF  # "Symbol, other".
        roles[_EMOJI] = _WORD_BY_ITSELF
        roles[_FIRST_EXTENDED_HAN] = _WORD_BY_ITSELF
        roles[_CURLY_APOSTROPHE] = _APOSTROPHE
        roles[_VARIATION_SELECTORS] = _SEPARATOR
    return as_readonly(roles)


@kernel
def _split_texts(offsets: Array, data: Array, roles: Array) -> tuple[Array, Array, Array]:
    """Split the UTF-8 texts `data[offsets[i]:offsets[i + 1]]`.

    `roles` is the table of `_build_roles`. ASCII letters are lowered, and a curly apostrophe is
    written as a straight one.

    Return the `starts` of each text's words, and the offsets and bytes of a column of all words.
    """
    # There are no more words, and no more bytes in them, than the texts have bytes.
    size = offsets[-1] - offsets[0]
    starts = np.empty(offsets.size, np.int64)
    word_offsets = np.empty(size + 2, np.int64)
    word_bytes = np.empty(size + 1, np.uint8)
    starts[0] = 0
    word_offsets[0] = 0
    word_count = 0
    byte_count = 0
    for row in range(offsets.size - 1):
        position = offsets[row]
        end = offsets[row + 1]
        previous_role = _SEPARATOR
        while position < end:
            # Decode one character. Its first byte is 0xxxxxxx, 110xxxxx, 1110xxxx or 11110xxx for
            # a length of 1 to 4, and each further byte is 10xxxxxx. The x's are the code point.
            code: Any = np.int64(data[position])
            length = 1
            if code >= _FIRST_NON_ASCII:
                length = int(min(2 + (code >= 0xE0) + (code >= 0xF0), end - position))
                code &= 0x7F >> length
                for index in range(1, length):
                    code = code << 6 | data[position + index] & 0x3F

            role = int(roles[min(code, roles.size - 1)])
            if role in (_LETTER, _WORD_BY_ITSELF):
                continues_word = role == _LETTER and previous_role in (_LETTER, _APOSTROPHE)
                if continues_word and previous_role == _APOSTROPHE:
                    word_bytes[byte_count] = _APOSTROPHE_BYTE
                    byte_count += 1
                for index in range(length):
                    word_bytes[byte_count + index] = data[position + index]
                word_bytes[byte_count] += _TO_LOWER_CASE * (_UPPER_A <= code <= _UPPER_Z)
                byte_count += length
                # The present word's end moves along with each character, so nothing need close it.
                word_count += not continues_word
                word_offsets[word_count] = byte_count
            elif previous_role != _LETTER:
                role = _SEPARATOR  # An apostrophe that follows no letter only separates.
            previous_role = role
            position += length
        starts[row + 1] = word_count
    return starts, word_offsets[: word_count + 1], word_bytes[:byte_count]


@kernel
def _deduplicate_runs(starts: Array, hashes: Array) -> tuple[Array, Array]:
    """Keep one entry for each distinct hash of a run. Return the new `starts` and those entries.

    Each run's entries are sorted by hash in `order`, right behind those kept from earlier runs, and
    then the repeats are dropped.
    """
    order = np.empty(hashes.size, np.int64)
    new_starts = np.empty(starts.size, np.int64)
    new_starts[0] = 0
    kept_count = 0
    for run in range(starts.size - 1):
        first = kept_count
        size = starts[run + 1] - starts[run]
        for index in range(size):
            order[first + index] = starts[run] + index
        gap = size
        while gap > 1:  # Shell sort, which is insertion sort for a short text.
            gap = 1 if gap < 24 else gap // 3 | 1  # These gaps are a tuning choice.
            for index in range(first + gap, first + size):
                entry = order[index]
                position = index
                while position - gap >= first and hashes[order[position - gap]] > hashes[entry]:
                    order[position] = order[position - gap]
                    position -= gap
                order[position] = entry
        for index in range(first, first + size):
            if kept_count == first or hashes[order[index]] != hashes[order[kept_count - 1]]:
                order[kept_count] = order[index]
                kept_count += 1
        new_starts[run + 1] = kept_count
    return new_starts, order[:kept_count]

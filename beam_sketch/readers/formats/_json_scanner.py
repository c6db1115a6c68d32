"""Checks lines of JSON and finds the values asked for, without building any of the others.

It vouches only for lines that are plainly right. Whatever is malformed, too deep or unusual is
left to the parsers that can say why.
"""

import json
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from beam_sketch.core._kernel import Array, inline_kernel, kernel
from beam_sketch.readers.formats._json_values import (
    BOOLEAN,
    FLOAT,
    INTEGER,
    MAX_DEPTH,
    NULL,
    TEXT,
    KeyPath,
)
from beam_sketch.readers.formats._text_lanes import (
    SLACK,
    STRETCH,
    borrowed,
    byte_at,
    copy,
    lowest,
    places,
    places_below,
    skip_to,
    text_array,
)
from beam_sketch.readers.formats._text_reader import TextChunk

_LF, _CR, _TAB, _SPACE, _QUOTE, _SLASH = b'\n\r\t "\\'
_OPEN, _CLOSE, _OPEN_LIST, _CLOSE_LIST, _COMMA, _COLON = b"{}[],:"
_MINUS, _PLUS, _POINT, _ZERO, _NINE, _A, _E, _F, _N, _T, _U = b"-+.09aefntu"
_LOWER = 0x20
_WORDS = np.frombuffer(b"null\0true\0false\0NaN\0", np.uint8)
_UNESCAPED = np.zeros(256, np.uint8)
_UNESCAPED[list(b'"\\/bfnrt')] = list(b'"\\/\b\f\n\r\t')

# What a value is, as bits, so that a column can take several.
_NULL, _BOOLEAN, _SHORT, _LONG, _FRACTION, _TEXT, _ESCAPED, _OTHER = (1 << n for n in range(8))
_TAKES = {
    NULL: _NULL,
    BOOLEAN: _NULL | _BOOLEAN,
    INTEGER: _NULL | _SHORT | _LONG,
    FLOAT: _NULL | _SHORT | _FRACTION,
    TEXT: _NULL | _TEXT | _ESCAPED,
}
# A row of the table of fields. Row 0 is the line's object, `_NEXT` chains a bucket, and
# `_SAME` is the row that stands for all spellings of a key. `_ACCEPTED` is 0 for a field that is
# known only as an object.
_PARENT, _KEY, _SIZE, _SLOT, _ACCEPTED, _NEXT, _SAME = range(7)
_NONE, _IN_LIST = -1, -2
_BUCKETS = 1 << 10


class JsonScan(NamedTuple):
    columns: list[pa.Array]  # Of the lines that are vouched for.
    vouched: Array
    novel: Array  # The lines that have, or may have, a field that is not known.


def can_scan(kind: pa.DataType) -> bool:
    return kind in _TAKES


def scan_lines(
    block: TextChunk, wanted: Sequence[tuple[KeyPath, pa.DataType]], known: Sequence[KeyPath] = ()
) -> JsonScan:
    count = block.count
    spans = np.empty((len(wanted), count, 3), np.int32)
    vouched, novel = np.zeros(count, np.bool_), np.zeros(count, np.bool_)
    rows = _scan(block.octets, *_fields(wanted, known), spans, vouched, novel)
    columns = [
        _column(block.octets, cells[:rows], kind)
        for cells, (_, kind) in zip(spans, wanted, strict=True)
    ]
    return JsonScan(columns, vouched, novel | ~vouched)


def _fields(
    wanted: Sequence[tuple[KeyPath, pa.DataType]], known: Sequence[KeyPath]
) -> tuple[Array, Array, Array]:
    """The paths as a graph whose nodes are found by hash: its rows, keys and buckets.

    The keys "a.b", and "b" inside "a", lead to the same node.
    """
    nodes: dict[KeyPath, int] = {(): 0}
    rows, keys = [[_NONE, 0, 0, _NONE, 0, _NONE, 0]], bytearray()
    buckets = np.full(_BUCKETS, _NONE, np.int64)

    def add_key(parent: int, name: str, node: int) -> None:
        for written in {json.dumps(name, ensure_ascii=plain) for plain in (False, True)}:
            key = written.encode()
            bucket = _bucket.py_func(parent, len(key) - 2, key[1], key[-2])  # type: ignore[attr-defined]
            rows.append([parent, len(keys), len(key) - 2, _NONE, 0, buckets[bucket], node])
            buckets[bucket] = len(rows) - 1
            keys.extend(key[1:-1])

    def add_field(path: KeyPath) -> list[int]:
        parts = tuple(".".join(path).split(".", MAX_DEPTH))
        for depth in range(1, len(parts) + 1):
            if parts[:depth] not in nodes:
                node = nodes[parts[:depth]] = len(rows)
                for above in range(depth):
                    add_key(nodes[parts[:above]], ".".join(parts[above:depth]), node)
        return rows[nodes[parts]]

    for path in known:
        add_field(path)[_ACCEPTED] = _NULL
    for slot, (path, kind) in enumerate(wanted):
        add_field(path)[_SLOT : _ACCEPTED + 1] = slot, _TAKES[kind]
    return np.array(rows, np.int64), np.frombuffer(bytes(keys), np.uint8), buckets


def _column(data: Array, cells: Array, kind: pa.DataType) -> pa.Array:
    if kind == NULL:
        return pa.nulls(len(cells))
    offsets = np.zeros(len(cells) + 1, np.int32)
    text = np.empty(int(cells[:, 1].sum() - cells[:, 0].sum()) + SLACK, np.uint8)
    _gather(data, cells, offsets, text)
    column = text_array(offsets, text, cells[:, 2] != _NULL)
    return column if kind == TEXT else column.cast(kind)


@inline_kernel
def _bucket(parent: int, size: int, first: int, last: int) -> int:
    return (parent * 397 + size * 131 + first * 31 + last) & (_BUCKETS - 1)


@inline_kernel
def _after_space(data: Array, at: int) -> int:
    byte = byte_at(data, at)
    while byte <= _SPACE and (byte == _SPACE or byte == _TAB or byte == _CR):  # noqa: SIM109
        at += 1
        byte = byte_at(data, at)
    return at


@inline_kernel
def _after_digits(data: Array, at: int) -> int:
    while _ZERO <= byte_at(data, at) <= _NINE:
        at += 1
    return at


@inline_kernel
def _next_mark(data: Array, at: int, base: int, marks: Any) -> tuple[int, int, Any]:
    """The next quote, backslash or control byte. `marks` remembers those of a stretch at `base`."""
    ahead = marks >> np.uint64(at - base) if at - base < STRETCH else np.uint64(0)
    while not ahead:
        at = base = max(at, base + STRETCH)
        marks = places(data, at, _QUOTE) | places(data, at, _SLASH) | places_below(data, at, _SPACE)
        ahead = marks
    return at + lowest(ahead), base, marks


@kernel
def _code_unit(data: Array, at: int) -> int:
    """The value of a \\u escape, or -1."""
    if byte_at(data, at) != _SLASH or byte_at(data, at + 1) != _U:
        return -1
    unit = 0
    for place in range(at + 2, at + 6):
        byte = byte_at(data, place)
        if _ZERO <= byte <= _NINE:
            unit = 16 * unit + byte - _ZERO
        elif _A <= byte | _LOWER <= _F:
            unit = 16 * unit + (byte | _LOWER) - _A + 10
        else:
            return -1
    return unit


@kernel
def _closing_quote(data: Array, at: int) -> int:
    """The end of a string that has an escape at `at`, or -1."""
    while byte_at(data, at) == _SLASH:
        if _UNESCAPED[byte_at(data, at + 1)]:
            at += 2
        else:
            unit = _code_unit(data, at)
            if unit >> 10 == 0xD800 >> 10 and _code_unit(data, at + 6) >> 10 == 0xDC00 >> 10:
                at += 6
            elif unit < 0 or 0xD800 <= unit < 0xE000:
                return -1
            at += 6
        at = skip_to(data, at, _QUOTE, _SLASH, _SPACE)
    return at if byte_at(data, at) == _QUOTE else -1


@inline_kernel
def _number(data: Array, start: int) -> tuple[int, int]:
    """Where a number ends and what it is; 0 if it is none."""
    first = start + (byte_at(data, start) == _MINUS)
    at = _after_digits(data, first)
    digits = at - first
    # A float holds any integer of 15 digits. An integer column holds those of 18, and of 19
    # where they start as nanoseconds since 1970 do.
    kind = _SHORT if digits <= 15 else _LONG
    if digits > 19 or (digits == 19 and byte_at(data, first) == _NINE):
        kind = _OTHER
    valid = 0 < digits < 300 and (digits == 1 or byte_at(data, first) != _ZERO)
    if byte_at(data, at) == _POINT:
        first, at = at + 1, _after_digits(data, at + 1)
        kind, valid = _FRACTION, valid and at > first
    if byte_at(data, at) | _LOWER == _E:
        sign = byte_at(data, at + 1)
        first = at + 1 + (sign == _MINUS or sign == _PLUS)  # noqa: SIM109
        at = _after_digits(data, first)
        kind, valid = _FRACTION, valid and 0 < at - first < 3 and digits < 200
    return at, kind if valid else 0


@inline_kernel
def _word(data: Array, at: int) -> tuple[int, int]:
    byte = byte_at(data, at)
    place = 0 if byte == _N else 5 if byte == _T else 10 if byte == _F else 16
    kind = _NULL if byte == _N else _BOOLEAN if place < 16 else _FRACTION
    while _WORDS[place] and _WORDS[place] == byte_at(data, at):
        place, at = place + 1, at + 1
    return at, 0 if _WORDS[place] else kind


@kernel
def _scan(
    data: Array,
    fields: Array,
    keys: Array,
    buckets: Array,
    spans: Array,
    vouched: Array,
    novel: Array,
) -> int:
    """Fill `spans` for the lines that are vouched for, and return their number.

    Every line ends in a line feed, at which each step stops.
    """
    data, keys = borrowed(data), borrowed(keys)
    # For each open bracket: its field, `_NONE` for an object of no interest, or `_IN_LIST`.
    above = np.empty(MAX_DEPTH + 1, np.int64)
    seen = np.full(len(fields), -1, np.int64)
    at = row = 0
    base, marks = -STRETCH, np.uint64(0)
    for line in range(len(vouched)):
        for slot in range(len(spans)):
            spans[slot, row, 0], spans[slot, row, 1], spans[slot, row, 2] = 0, 0, _NULL
        at = _after_space(data, at)
        depth, inside, field = 0, _IN_LIST, 0
        good = byte_at(data, at) == _OPEN
        while good:
            if inside != _IN_LIST:
                if byte_at(data, at) != _QUOTE:
                    break
                start, field = at + 1, _NONE
                at, base, marks = _next_mark(data, start, base, marks)
                escaped = byte_at(data, at) != _QUOTE
                if escaped:
                    end = _closing_quote(data, at)
                    if end < 0:
                        break
                    at = end
                if inside != _NONE:
                    size = at - start
                    field = buckets[
                        _bucket(inside, size, byte_at(data, start), byte_at(data, at - 1))
                    ]
                    while field != _NONE:
                        if fields[field, _SIZE] == size and fields[field, _PARENT] == inside:
                            same, key = 0, fields[field, _KEY]
                            while same < size and (
                                byte_at(keys, key + same) == byte_at(data, start + same)
                            ):
                                same += 1
                            if same == size:
                                break
                        field = fields[field, _NEXT]
                    if field == _NONE:
                        novel[line] = True
                        if escaped:
                            break
                    else:
                        field = fields[field, _SAME]
                        if seen[field] == line:
                            break
                        seen[field] = line
                at = _after_space(data, at + 1)
                if byte_at(data, at) != _COLON:
                    break
                at = _after_space(data, at + 1)

            byte, start = byte_at(data, at), at
            if byte == _QUOTE:
                start, kind = at + 1, _TEXT
                stop, base, marks = _next_mark(data, start, base, marks)
                if byte_at(data, stop) != _QUOTE:
                    stop, kind = _closing_quote(data, stop), _ESCAPED
                    if stop < 0:
                        break
                at = stop + 1
            elif byte <= _NINE:
                at, kind = _number(data, at)
                stop = at
            elif byte | _LOWER == _OPEN:
                stop, kind = at, _OTHER
            else:
                at, kind = _word(data, at)
                stop = at
            if not kind:
                break
            if field > 0 and fields[field, _SLOT] != _NONE:
                if not kind & fields[field, _ACCEPTED]:
                    break
                slot = fields[field, _SLOT]
                spans[slot, row, 0], spans[slot, row, 1], spans[slot, row, 2] = start, stop, kind
            elif field > 0 and not fields[field, _ACCEPTED] and byte != _OPEN and kind != _NULL:
                novel[line] = True
            if byte | _LOWER == _OPEN:
                if depth == MAX_DEPTH:
                    break
                above[depth] = inside
                depth, inside, field = depth + 1, field if byte == _OPEN else _IN_LIST, _NONE
                at = _after_space(data, at + 1)
                if byte_at(data, at) != byte + 2:  # Its closing bracket.
                    continue

            at, field = _after_space(data, at), _NONE
            while depth and byte_at(data, at) == (_CLOSE_LIST if inside == _IN_LIST else _CLOSE):
                depth -= 1
                inside, at = above[depth], _after_space(data, at + 1)
            if not depth:
                vouched[line] = byte_at(data, at) == _LF
                break
            good = byte_at(data, at) == _COMMA
            if good:
                at = _after_space(data, at + 1)
        row += vouched[line]
        while byte_at(data, at) != _LF:
            at = skip_to(data, at + 1, _LF, _LF, 1)
        at += 1
    return row


@kernel
def _gather(data: Array, cells: Array, offsets: Array, out: Array) -> None:
    data, size = borrowed(data), 0
    for row in range(len(cells)):
        at, stop = np.int64(cells[row, 0]), np.int64(cells[row, 1])
        while cells[row, 2] == _ESCAPED:
            escape = skip_to(data, at, _QUOTE, _SLASH, 1)
            if escape == stop:
                break
            size, at = copy(data, at, escape, out, size), escape + 2
            code = byte_at(_UNESCAPED, byte_at(data, escape + 1))
            if not code:
                code, at = _code_unit(data, escape), escape + 6
                if 0xD800 <= code < 0xDC00:
                    code = 0x10000 + ((code & 0x3FF) << 10 | _code_unit(data, at) & 0x3FF)
                    at += 6
            more = (code >= 0x80) + (code >= 0x800) + (code >= 0x10000)
            out[size] = (0xFF80 >> more if more else 0) | code >> 6 * more
            for place in range(1, more + 1):
                out[size + place] = 0x80 | code >> 6 * (more - place) & 0x3F
            size += more + 1
        size = copy(data, at, stop, out, size)
        offsets[row + 1] = size

"""The compiled JSON scanner, which checks each line and copies only the values asked for.

It *accepts* only lines that are plainly right, and whose values have the expected types. Whatever
is malformed, too deep or unusual is left to Python's parser, which can say why.

`_scan` notes the span of each value, whose tag is the value's *token kind*. `_split_lists` does the
same for the items of arrays. `_copy_values` then copies the spans as text, which Arrow casts. In
all kernels, `data` is the bytes of complete lines, and every step stops at a line feed.

The scanner does not validate UTF-8. That is done before: for files by `decode` in
`_text_reader.py`, and for messages by `_join_as_lines` in `_json.py`. Nor does the scanner check
that a chunk is under 2 GiB, as its int32 offsets need. The text reader cuts files into chunks of
about 4 MiB, and refuses a line over 16 MiB. A batch of messages is as large as its caller made it.

- A *span* is a row of three numbers: a value's start and stop in `data`, and its tag. A string's
  span leaves out the quotes. An array's is empty, and starts at its bracket.
- A *token kind* says what sort of JSON value was read. Outside the kernels, `kind` is an Arrow
  type.
- A *field* is a place in a line's object, such as `user.id`. In the kernels it is the index of its
  entry in a `_FieldTable`. Its *slot* is its index among the fields asked for.

The kernels use these steps from `_simd.py`. The searches are safe near the end of `data`.

- `borrow(array)` stops Numba from counting references each time the array is handed to a helper.
- `get_byte(data, i)` is `data[i]` without Numba's test for a negative index.
- `find_equal(data, i, byte)` and `find_below` give a bit for each of the 64 bytes from `i`, which
  are a *window*. The bit is set if that byte equals, or is less than, `byte`.
- `skip_to(data, i, a, b, limit)` is the first offset from `i` whose byte is `a`, `b` or less than
  `limit`. So with a limit of 1, the only other byte that it stops at is NUL.
- `copy_bytes(data, start, stop, text, size)` appends to `text[:size]`, and returns the new size.
"""

import json
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from beam_sketch.core._arrow import filter_rows, from_numbers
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
from beam_sketch.readers.formats._simd import (
    SPAN_START,
    SPAN_STOP,
    SPAN_TAG,
    WINDOW_BYTES,
    allocate_text,
    borrow,
    build_text_array,
    copy_bytes,
    find_below,
    find_equal,
    find_lowest_bit,
    get_byte,
    skip_to,
)
from beam_sketch.readers.formats._text_reader import TextChunk

_LF, _CR, _TAB, _SPACE, _QUOTE, _BACKSLASH = b'\n\r\t "\\'
_OPEN_OBJECT, _CLOSE_OBJECT, _OPEN_LIST, _CLOSE_LIST, _COMMA, _COLON = b"{}[],:"
_MINUS, _PLUS, _POINT, _ZERO, _NINE, _A, _E, _F, _N, _T, _U = b"-+.09aefntu"
# To set this bit turns a capital letter into a small one, and [ into {.
_LOWER_CASE = 0x20
# The words of JSON, each ended by a zero, and where each starts.
_WORDS = np.frombuffer(b"null\0true\0false\0NaN\0", np.uint8)
_NULL_WORD = 0
_TRUE_WORD = 5
_FALSE_WORD = 10
_NAN_WORD = 16
# For the byte after a backslash, the byte that the two stand for, or 0.
_UNESCAPED = np.zeros(256, np.uint8)
_UNESCAPED[list(b'"\\/bfnrt')] = list(b'"\\/\b\f\n\r\t')
# The ranges of the two halves of a UTF-16 surrogate pair.
_HIGH_SURROGATE = 0xD800
_LOW_SURROGATE = 0xDC00
_SURROGATE_END = 0xE000

# The token kinds. They are bits, so that a column can take several.
_INVALID = 0
_NULL = 1
_BOOLEAN = 2
_SHORT_INTEGER = 4  # A float holds it exactly.
_LONG_INTEGER = 8  # Only an int64 does.
_FRACTION = 16
_TEXT = 32
_ESCAPED_TEXT = 64
_LIST = 128
_OTHER = 256  # An object, or an integer that may be too long.
_KINDS_BY_TYPE = {
    NULL: _NULL,
    BOOLEAN: _NULL | _BOOLEAN,
    INTEGER: _NULL | _SHORT_INTEGER | _LONG_INTEGER,
    FLOAT: _NULL | _SHORT_INTEGER | _FRACTION,
    TEXT: _NULL | _TEXT | _ESCAPED_TEXT,
}

_NONE = -1  # In place of a field, an entry or a slot: there is none.
_IN_LIST = -2  # In place of a field: the scan is within an array.
_BUCKET_COUNT = 1 << 10

# The columns of `_FieldTable.entries`.
_PARENT = 0  # The field of the object that the key stands in.
_KEY_START = 1  # The key's offset in `keys`.
_KEY_SIZE = 2
_NEXT = 3  # The next entry in the same bucket.
_FIELD = 4  # The entry that stands for the field. Only that one uses the two columns below.
_SLOT = 5  # The field's index among those asked for.
_KINDS = 6  # The token kinds that it takes, or 0 if it is known only as an object.


class _FieldTable(NamedTuple):
    """A hash table from an object and a key in it to the field that they lead to.

    A field has several entries: its key may be written with or without escapes, and "a.b" means
    the same as "b" within "a". Entry 0 stands for the line's own object.
    """

    entries: Array
    keys: Array  # The bytes of all keys, end to end.
    buckets: Array  # The first entry for each hash.


class JsonScan(NamedTuple):
    """What the scanner made of a chunk."""

    columns: list[pa.Array]  # With a row for each accepted line.
    accepted: Array  # A flag for each line.
    may_have_new_field: Array  # A flag for each line that has an unknown field, or was rejected.


def can_scan(kind: pa.DataType) -> bool:
    """Return whether the scanner can read a column of this type: a scalar, or a list of those."""
    return (kind.value_type if pa.types.is_list(kind) else kind) in _KINDS_BY_TYPE


def scan_lines(
    chunk: TextChunk,
    fields: Sequence[tuple[KeyPath, pa.DataType]],
    other_paths: Sequence[KeyPath] = (),
) -> JsonScan:
    """Read these fields from a chunk. `other_paths` are fields that are known, but not read."""
    data = chunk.byte_array
    spans = np.empty((len(fields), chunk.line_count, 3), np.int32)
    accepted = np.zeros(chunk.line_count, np.bool_)
    has_new_field = np.zeros(chunk.line_count, np.bool_)
    row_count = _scan(data, _build_field_table(fields, other_paths), spans, accepted, has_new_field)
    items_fit = np.ones(row_count, np.bool_)
    columns = []
    for column_spans, (_, kind) in zip(spans[:, :row_count], fields, strict=True):
        if pa.types.is_list(kind):
            columns.append(_build_list_column(data, column_spans, kind, items_fit))
        else:
            columns.append(_build_column(data, column_spans, kind))
    if not items_fit.all():
        accepted[np.flatnonzero(accepted)[~items_fit]] = False
        columns = [filter_rows(column, items_fit) for column in columns]
    return JsonScan(columns, accepted, has_new_field | ~accepted)


def _build_field_table(
    fields: Sequence[tuple[KeyPath, pa.DataType]], other_paths: Sequence[KeyPath]
) -> _FieldTable:
    """Make the table of these fields. Those of `other_paths` get no slot, and so are not read."""
    # Each entry lists the columns from `_PARENT` to `_KINDS`.
    entries = [[_NONE, 0, 0, _NONE, 0, _NONE, 0]]
    keys = bytearray()
    buckets = np.full(_BUCKET_COUNT, _NONE, np.int64)
    fields_by_path: dict[KeyPath, int] = {(): 0}
    hash_key = _hash_key.py_func  # type: ignore[attr-defined]  # The version that is not compiled.

    def add_key(parent: int, name: str, field: int) -> None:
        # The key gets an entry as it is written with escapes for non-ASCII, and one without.
        for written in {json.dumps(name, ensure_ascii=escapes) for escapes in (False, True)}:
            quoted = written.encode()
            size = len(quoted) - 2
            bucket = hash_key(parent, size, quoted[1], quoted[-2])
            entries.append([parent, len(keys), size, buckets[bucket], field, _NONE, 0])
            buckets[bucket] = len(entries) - 1
            keys.extend(quoted[1:-1])

    def add_field(path: KeyPath) -> list[int]:
        """Add a field and the objects around it, by every way to reach them. Return its entry.

        For a.b these are the keys "a" and "a.b" in the line's object, and "b" in the object a.
        """
        parts = tuple(".".join(path).split(".", MAX_DEPTH))
        for depth in range(1, len(parts) + 1):
            if parts[:depth] not in fields_by_path:
                field = fields_by_path[parts[:depth]] = len(entries)
                for start in range(depth):
                    add_key(fields_by_path[parts[:start]], ".".join(parts[start:depth]), field)
        return entries[fields_by_path[parts]]

    for path in other_paths:
        add_field(path)[_KINDS] = _NULL  # Any kind but 0 says that it is not only an object.
    for slot, (path, kind) in enumerate(fields):
        entry = add_field(path)
        entry[_SLOT] = slot
        entry[_KINDS] = _NULL | _LIST if pa.types.is_list(kind) else _KINDS_BY_TYPE[kind]
    return _FieldTable(np.array(entries, np.int64), np.frombuffer(bytes(keys), np.uint8), buckets)


def _build_column(data: Array, spans: Array, kind: pa.DataType) -> pa.Array:
    """Copy the scalars at these spans, and cast them to their type."""
    if kind == NULL:
        return pa.nulls(len(spans))
    offsets, text = allocate_text(spans)
    _copy_values(data, spans, offsets, text)
    column = build_text_array(offsets, text, spans[:, SPAN_TAG] != _NULL)
    return column if kind == TEXT else column.cast(kind)


def _build_list_column(data: Array, spans: Array, kind: pa.DataType, items_fit: Array) -> pa.Array:
    """Copy the arrays at these spans. Clear `items_fit` where an item is of another type."""
    offsets = np.zeros(len(spans) + 1, np.int32)
    item_spans = np.empty((len(data) // 2, 3), np.int32)  # An item and its comma take two bytes.
    _split_lists(data, spans, _KINDS_BY_TYPE[kind.value_type], offsets, item_spans, items_fit)
    items = _build_column(data, item_spans[: offsets[-1]], kind.value_type)
    is_null = from_numbers(spans[:, SPAN_TAG] == _NULL)
    return pa.ListArray.from_arrays(from_numbers(offsets), items, mask=is_null)


@kernel
def _scan(
    data: Array, table: _FieldTable, spans: Array, accepted: Array, has_new_field: Array
) -> int:
    """Check each line, set its two flags, and return the number of accepted lines.

    The accepted lines fill the rows of `spans[slot, row]` in order. A turn of the inner loop reads
    one value, with its key if it is in an object, and the brackets or comma after it. Any `break`
    before the line is accepted rejects it.

    `container` is the field of the object that the scan is in, `_NONE` for an object of no
    interest, or `_IN_LIST`. The stack `outer_containers[:depth]` has the containers around it.
    If `a.b` is asked for, the line `{"a":{"b":1},"c":[2]}` takes these turns:

        reads      field   then container   then the stack
        {          0       0                _IN_LIST
        "a":{      a       a                _IN_LIST, 0
        "b":1},    a.b     0                _IN_LIST
        "c":[      _NONE   _IN_LIST         _IN_LIST, 0
        2]}        _NONE   _IN_LIST         empty, so the line is accepted if it ends here
    """
    data = borrow(data)
    keys = borrow(table.keys)
    entries = borrow(table.entries)
    buckets = borrow(table.buckets)
    outer_containers = np.empty(MAX_DEPTH + 1, np.int64)
    last_line_of_field = np.full(len(entries), -1, np.int64)
    offset = row = 0
    window = -WINDOW_BYTES  # With `stops`, this is the memory of `_find_string_stop`.
    stops = np.uint64(0)
    for line in range(len(accepted)):
        for slot in range(len(spans)):
            spans[slot, row, SPAN_START] = 0
            spans[slot, row, SPAN_STOP] = 0
            spans[slot, row, SPAN_TAG] = _NULL
        offset = _skip_spaces(data, offset)
        depth = 0
        container = _IN_LIST  # Like an item of an array, the line's object has no key.
        field = 0
        has_value = get_byte(data, offset) == _OPEN_OBJECT
        while has_value:
            # Read the key, and find the field that it leads to.
            if container != _IN_LIST:
                if get_byte(data, offset) != _QUOTE:
                    break
                start = offset + 1
                offset, window, stops = _find_string_stop(data, start, window, stops)
                has_escapes = get_byte(data, offset) != _QUOTE
                if has_escapes:
                    end = _find_closing_quote(data, offset)
                    if end < 0:
                        break
                    offset = end
                field = _NONE
                if container != _NONE:
                    field = _find_field(data, start, offset, container, entries, keys, buckets)
                    if field == _NONE:
                        has_new_field[line] = True
                        if has_escapes:  # It may be a known key that is written another way.
                            break
                    elif last_line_of_field[field] == line:  # The line has the field twice.
                        break
                    else:
                        last_line_of_field[field] = line
                offset = _skip_spaces(data, offset + 1)
                if get_byte(data, offset) != _COLON:
                    break
                offset = _skip_spaces(data, offset + 1)

            # Read the value. Of an object or an array, only the bracket is looked at here.
            first_byte = get_byte(data, offset)
            opens_container = first_byte | _LOWER_CASE == _OPEN_OBJECT
            start = offset
            if first_byte == _QUOTE:
                start = offset + 1
                kind = _TEXT
                stop, window, stops = _find_string_stop(data, start, window, stops)
                if get_byte(data, stop) != _QUOTE:
                    kind = _ESCAPED_TEXT
                    stop = _find_closing_quote(data, stop)
                    if stop < 0:
                        break
                offset = stop + 1
            elif first_byte <= _NINE:  # A digit or a minus. Any other such byte is `_INVALID`.
                offset, kind = _read_number(data, offset)
                stop = offset
            elif opens_container:
                kind = _LIST if first_byte == _OPEN_LIST else _OTHER
                stop = offset
            else:
                offset, kind = _read_word(data, offset)
                stop = offset
            if kind == _INVALID:
                break

            # Note the value if it is asked for. Field 0 is the line's own object.
            if field > 0 and entries[field, _SLOT] != _NONE:
                if not kind & entries[field, _KINDS]:
                    break
                slot = entries[field, _SLOT]
                spans[slot, row, SPAN_START] = start
                spans[slot, row, SPAN_STOP] = stop
                spans[slot, row, SPAN_TAG] = kind
            elif field > 0 and not entries[field, _KINDS]:  # It was known only as an object.
                has_new_field[line] |= first_byte != _OPEN_OBJECT and kind != _NULL

            # Step into an object or an array.
            if opens_container:
                if depth == MAX_DEPTH:
                    break
                outer_containers[depth] = container
                depth += 1
                container = field if first_byte == _OPEN_OBJECT else _IN_LIST
                field = _NONE
                offset = _skip_spaces(data, offset + 1)
                if get_byte(data, offset) != _get_closing_bracket(container):
                    continue

            # Step out of those that end here, and on to the next value.
            offset = _skip_spaces(data, offset)
            field = _NONE
            while depth and get_byte(data, offset) == _get_closing_bracket(container):
                depth -= 1
                container = outer_containers[depth]
                offset = _skip_spaces(data, offset + 1)
            if not depth:
                accepted[line] = get_byte(data, offset) == _LF
                break
            has_value = get_byte(data, offset) == _COMMA
            if has_value:
                offset = _skip_spaces(data, offset + 1)
        # The next line overwrites the spans of a rejected one, whose rest is skipped here.
        row += accepted[line]
        while get_byte(data, offset) != _LF:
            offset = skip_to(data, offset + 1, _LF, _LF, 1)
        offset += 1
    return row


@inline_kernel
def _get_closing_bracket(container: int) -> int:
    return _CLOSE_LIST if container == _IN_LIST else _CLOSE_OBJECT


@inline_kernel
def _hash_key(parent: int, size: int, first_byte: int, last_byte: int) -> int:
    """Return a key's bucket. Only its object, size and ends count, so this needs no loop.

    The factors merely spread the keys. The ends of an empty key are the quotes around it.
    """
    return (parent * 397 + size * 131 + first_byte * 31 + last_byte) & (_BUCKET_COUNT - 1)


@inline_kernel
def _find_field(
    data: Array, start: int, stop: int, parent: int, entries: Array, keys: Array, buckets: Array
) -> int:
    """Look up the key `data[start:stop]` of the object `parent`. Return its field or `_NONE`."""
    size = stop - start
    entry = buckets[_hash_key(parent, size, get_byte(data, start), get_byte(data, stop - 1))]
    while entry != _NONE:
        if entries[entry, _KEY_SIZE] == size and entries[entry, _PARENT] == parent:
            key = entries[entry, _KEY_START]
            matched = 0
            while matched < size and get_byte(keys, key + matched) == get_byte(
                data, start + matched
            ):
                matched += 1
            if matched == size:
                field: int = entries[entry, _FIELD]
                return field
        entry = entries[entry, _NEXT]
    return _NONE


@inline_kernel
def _skip_spaces(data: Array, offset: int) -> int:
    byte = get_byte(data, offset)
    while byte <= _SPACE and (byte == _SPACE or byte == _TAB or byte == _CR):  # noqa: SIM109
        offset += 1
        byte = get_byte(data, offset)
    return offset


@inline_kernel
def _skip_digits(data: Array, offset: int) -> int:
    while _ZERO <= get_byte(data, offset) <= _NINE:
        offset += 1
    return offset


@inline_kernel
def _find_string_stop(data: Array, offset: int, window: int, stops: Any) -> tuple[int, int, Any]:
    """Return the offset of the next quote, backslash or control byte, and `window` and `stops`.

    `stops` has a bit for each such byte in the window that starts at `window`. The caller hands
    both back in, so that one search of a window serves all the strings in it. So `offset` must
    never go back before `window`. A `window` of `-WINDOW_BYTES` means that none was searched yet.

    With stops at the bits 1, 3 and 9, and `offset` at `window + 4`, the shift by 4 leaves only
    bit 5, so the next stop is at `offset + 5`.
    """
    is_in_window = offset - window < WINDOW_BYTES
    stops_ahead = stops >> np.uint64(offset - window) if is_in_window else np.uint64(0)
    while not stops_ahead:
        offset = window = max(offset, window + WINDOW_BYTES)
        stops = find_equal(data, window, _QUOTE) | find_equal(data, window, _BACKSLASH)
        stops |= find_below(data, window, _SPACE)
        stops_ahead = stops
    return offset + find_lowest_bit(stops_ahead), window, stops


@kernel
def _find_closing_quote(data: Array, offset: int) -> int:
    r"""Return the offset of a string's closing quote, or -1 if the string is not valid.

    `offset` is its first quote, backslash or control byte after the opening quote. An escape has
    two bytes, as \n does, or six, as \u00e9 does. A high surrogate must be followed by a low one.
    """
    while get_byte(data, offset) == _BACKSLASH:
        if _UNESCAPED[get_byte(data, offset + 1)]:
            offset += 2
        else:
            unit = _read_code_unit(data, offset)
            offset += 6
            if _HIGH_SURROGATE <= unit < _LOW_SURROGATE:
                if not _LOW_SURROGATE <= _read_code_unit(data, offset) < _SURROGATE_END:
                    return -1
                offset += 6
            elif unit < 0 or _LOW_SURROGATE <= unit < _SURROGATE_END:
                return -1
        offset = skip_to(data, offset, _QUOTE, _BACKSLASH, _SPACE)
    return offset if get_byte(data, offset) == _QUOTE else -1


@kernel
def _read_code_unit(data: Array, offset: int) -> int:
    """Return the value of the six bytes of a \\u escape, or -1 if there is none at `offset`."""
    if get_byte(data, offset) != _BACKSLASH or get_byte(data, offset + 1) != _U:
        return -1
    unit = 0
    for digit_offset in range(offset + 2, offset + 6):
        byte = get_byte(data, digit_offset)
        if _ZERO <= byte <= _NINE:
            unit = 16 * unit + byte - _ZERO
        elif _A <= byte | _LOWER_CASE <= _F:
            unit = 16 * unit + (byte | _LOWER_CASE) - _A + 10
        else:
            return -1
    return unit


@inline_kernel
def _read_number(data: Array, offset: int) -> tuple[int, int]:
    """Return where a number ends, and its token kind.

    An integer that might overflow an int64 is `_OTHER`, which no column takes, so it rejects its
    line only in a field that is asked for. A number that might overflow a float is `_INVALID`.
    """
    start = offset + (get_byte(data, offset) == _MINUS)
    offset = _skip_digits(data, start)
    digit_count = offset - start
    # A float holds any integer of 15 digits. An int64 holds those of 18, and those of 19 that do
    # not start with 9, such as nanoseconds since 1970.
    kind = _SHORT_INTEGER if digit_count <= 15 else _LONG_INTEGER
    if digit_count > 19 or (digit_count == 19 and get_byte(data, start) == _NINE):
        kind = _OTHER
    # JSON forbids leading zeros. The limits on digits keep a float under 1e308: fewer than 300
    # before the point, or fewer than 200 and an exponent of at most 99.
    valid = 0 < digit_count < 300 and (digit_count == 1 or get_byte(data, start) != _ZERO)
    if get_byte(data, offset) == _POINT:
        start = offset + 1
        offset = _skip_digits(data, start)
        kind = _FRACTION
        valid = valid and offset > start
    if get_byte(data, offset) | _LOWER_CASE == _E:
        sign = get_byte(data, offset + 1)
        start = offset + 1 + (sign == _MINUS or sign == _PLUS)  # noqa: SIM109
        offset = _skip_digits(data, start)
        kind = _FRACTION
        valid = valid and 0 < offset - start < 3 and digit_count < 200
    return offset, kind if valid else _INVALID


@inline_kernel
def _read_word(data: Array, offset: int) -> tuple[int, int]:
    """Return where null, true, false or NaN ends, and its token kind, or `_INVALID`."""
    first_byte = get_byte(data, offset)
    if first_byte == _N:
        index = _NULL_WORD
        kind = _NULL
    elif first_byte == _T or first_byte == _F:  # noqa: SIM109
        index = _TRUE_WORD if first_byte == _T else _FALSE_WORD
        kind = _BOOLEAN
    else:
        index = _NAN_WORD
        kind = _FRACTION
    while _WORDS[index] and _WORDS[index] == get_byte(data, offset):
        index += 1
        offset += 1
    return offset, _INVALID if _WORDS[index] else kind


@kernel
def _split_lists(
    data: Array, spans: Array, item_kinds: int, offsets: Array, item_spans: Array, items_fit: Array
) -> None:
    """Note the span of each item of one column's arrays, which `_scan` has found to be valid.

    The items of a row are `item_spans[offsets[row]:offsets[row + 1]]`. A row is cut short, and
    its flag in `items_fit` cleared, at an item whose token kind is not among `item_kinds`.
    """
    data = borrow(data)
    item_count = 0
    for row in range(len(spans)):
        offset = spans[row, SPAN_START]
        # Each turn starts at the bracket or the comma before an item.
        while spans[row, SPAN_TAG] == _LIST and get_byte(data, offset) != _CLOSE_LIST:
            start = _skip_spaces(data, offset + 1)
            first_byte = get_byte(data, start)
            if first_byte == _CLOSE_LIST:
                break
            if first_byte == _QUOTE:
                start += 1
                stop = skip_to(data, start, _QUOTE, _BACKSLASH, 1)
                kind = _TEXT if get_byte(data, stop) == _QUOTE else _ESCAPED_TEXT
                stop = _find_closing_quote(data, stop)
            elif first_byte <= _NINE:
                stop, kind = _read_number(data, start)
            else:  # For a nested object or array, this gives `_INVALID`.
                stop, kind = _read_word(data, start)
            if not kind & item_kinds:
                items_fit[row] = False
                break
            item_spans[item_count, SPAN_START] = start
            item_spans[item_count, SPAN_STOP] = stop
            item_spans[item_count, SPAN_TAG] = kind
            item_count += 1
            offset = _skip_spaces(data, stop + (first_byte == _QUOTE))
        offsets[row + 1] = item_count


@kernel
def _copy_values(data: Array, spans: Array, offsets: Array, text: Array) -> None:
    """Copy one column's spans into Arrow's `offsets` and `text`, and undo their escapes.

    `_scan` has found the escapes valid. None grows when it is undone, so `text` has room.
    """
    data = borrow(data)
    text = borrow(text)
    size = 0
    for row in range(len(spans)):
        start = np.int64(spans[row, SPAN_START])
        stop = np.int64(spans[row, SPAN_STOP])
        # Each turn undoes one escape, until the search reaches the closing quote at `stop`.
        while spans[row, SPAN_TAG] == _ESCAPED_TEXT:
            escape = skip_to(data, start, _QUOTE, _BACKSLASH, 1)
            if escape == stop:
                break
            size = copy_bytes(data, start, escape, text, size)
            code_point = get_byte(_UNESCAPED, get_byte(data, escape + 1))
            start = escape + 2
            if not code_point:
                code_point = _read_code_unit(data, escape)
                start = escape + 6
                if _HIGH_SURROGATE <= code_point < _LOW_SURROGATE:
                    # Each half of a pair holds ten bits of the code point less 0x10000.
                    low_bits = _read_code_unit(data, start) - _LOW_SURROGATE
                    code_point = 0x10000 + ((code_point - _HIGH_SURROGATE) << 10) + low_bits
                    start += 6
            size = _write_utf8(code_point, text, size)
        size = copy_bytes(data, start, stop, text, size)
        offsets[row + 1] = size


@inline_kernel
def _write_utf8(code_point: int, text: Array, offset: int) -> int:
    """Write one character at `offset`, and return where it ends."""
    # The first byte says how many follow it, and each of those holds six bits:
    # 0xxxxxxx, or 110xxxxx, 1110xxxx or 11110xxx and then one, two or three of 10xxxxxx.
    following = (code_point >= 0x80) + (code_point >= 0x800) + (code_point >= 0x10000)
    prefix = 0xFF80 >> following if following else 0  # Its low byte is C0, E0 or F0.
    text[offset] = prefix | (code_point >> (6 * following))
    for index in range(1, following + 1):
        text[offset + index] = 0x80 | ((code_point >> (6 * (following - index))) & 0x3F)
    return offset + following + 1

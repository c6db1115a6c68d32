"""The compiled CSV scanner, which checks every record and copies only the cells asked for.

Arrow's reader will not do. It gives no line numbers once cells hold line breaks or rows are blank,
does not see a quote after `, `, and lets a stray quote swallow the rows after it. Here a quote
opens a cell only if its partner closes one. Otherwise it is *stray*, and is text.

A *record* is the text of one row, which is several lines if a quoted cell holds line breaks. It
*fits*, or is good, if it has a cell for each column, and after those only blank cells, up to
`max_cells` in all. A *fault* is the report of a record that does not fit. *Padding* is the spaces,
tabs and CRs around a cell. A *span* is a row of three numbers: a cell's start, stop and tag.

`_scan` notes where the cells are, and `_copy_cells` then copies one column. The kernels share:

- `data`: the bytes of complete lines. The last is a line feed, so every search ends.
- `slots`: for each column of the table, its index among those asked for, or -1.
- `spans[slot, row]`: the span of a cell. Its tag is 0 if the cell can be copied as it stands, and
  else the character that escapes a quote in it: the dialect's escape, or the quote itself.
- `is_final`: whether no more lines will follow, so that a quote that is still open is stray.

They use these steps from `_simd.py`. The searches are safe near the end of `data`.

- `get_byte(data, i)` is `data[i]` without Numba's test for a negative index, for the hottest loops.
- `find_equal(data, i, byte)` has a bit for each of the 64 bytes from `i`, set if it equals `byte`.
- `skip_to(data, i, a, b, limit)` is the first offset from `i` whose byte is `a`, `b` or less than
  `limit`. So with a limit of 1, the only other byte that it stops at is NUL.
- `copy_bytes(data, start, stop, text, size)` appends to `text[:size]`, and returns the new size.
"""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from beam_sketch.core._kernel import Array, inline_kernel, kernel
from beam_sketch.readers.formats._csv_dialect import Dialect
from beam_sketch.readers.formats._simd import (
    SPAN_START,
    SPAN_STOP,
    SPAN_TAG,
    WINDOW_BYTES,
    allocate_text,
    borrow,
    build_text_array,
    copy_bytes,
    find_equal,
    find_lowest_bit,
    get_byte,
    skip_to,
)
from beam_sketch.readers.formats._text_reader import MAX_LINE_BYTES, TextChunk, count_lines

_LF, _CR, _TAB, _SPACE, _BACKSLASH = b"\n\r\t \\"
# In place of an offset: the quote is stray, or the data ends before one can tell.
_STRAY = -1
_UNFINISHED = -2
# In place of a quote or an escape that the dialect lacks. It equals no byte. The searches take it
# for 0xFF, which UTF-8 never holds.
_NO_CHARACTER = -1
# The attempts to read a record, in order. `_scan` explains them.
_AS_STATED, _WITH_BACKSLASH, _AS_STATED_AGAIN, _AS_ONE_LINE, _DONE = range(5)
_ONE = np.uint64(1)


class CsvScan(NamedTuple):
    """The records of a chunk. Lines are counted from 0, and blank records are left out."""

    columns: list[pa.Array]
    first_lines: Array  # For each good record, the line that it starts on.
    line_breaks: Array  # For each good record, the line breaks within its cells.
    # A row for each record that does not fit: its first line, the offsets of its start and of its
    # last line feed, and its number of cells.
    faults: Array
    needed_backslash: bool  # Whether some record was good only with an escape the dialect lacks.


class _Syntax(NamedTuple):
    """The special characters of a dialect, as bytes or `_NO_CHARACTER`."""

    delimiter: int
    quote: int
    escape: int


class _Rules(NamedTuple):
    """The other settings of one scan."""

    trims_output: bool  # Whether some column that is asked for is padded.
    may_escape: bool  # The file's first rows did not show whether a backslash escapes a quote.
    max_cells: int  # This exceeds the number of columns where rows end in spare delimiters.
    is_final: bool


class _Record(NamedTuple):
    """What was read of one record."""

    end: int  # The offset after its last line feed, or `_UNFINISHED`.
    cell_count: int
    last_filled: int  # The number, from 1, of its last cell that is not blank, or 0.
    line_breaks: int
    stray_quotes: int


def find_end_of_records(data: bytes, dialect: Dialect) -> int:
    """Return the length of the longest start of `data` that does not end inside a quoted cell."""
    end, _ = _run_scan(data, count_lines(data), dialect, [], is_final=False)
    return end


def scan_records(chunk: TextChunk, dialect: Dialect, column_indices: list[int]) -> CsvScan:
    """Read the columns with these indices, which must be distinct. An empty cell is null.

    A column has only one slot, so a repeated index would leave the spans of a slot unwritten.
    """
    _, scan = _run_scan(chunk.data, chunk.line_count, dialect, column_indices, is_final=True)
    return scan


def _run_scan(
    data: bytes, line_count: int, dialect: Dialect, column_indices: list[int], is_final: bool
) -> tuple[int, CsvScan]:
    """Call the kernels. Return how many bytes were complete records, and those records."""
    width = len(dialect.names)
    slots = np.full(width, -1, np.int32)
    slots[column_indices] = np.arange(len(column_indices))
    # Each cell ends in a delimiter or a line feed, which bounds the rows that a wide table has.
    # The spare row takes the spans of a record that then turns out not to be good.
    max_rows = min(line_count, len(data) // width) + 1
    spans = np.empty((len(column_indices), max_rows, 3), np.int32)
    lines = np.empty((line_count, 2), np.int64)  # A record's first line, and its line breaks.
    faults = np.empty((line_count, 4), np.int32)  # As in `CsvScan.faults`.
    byte_array = np.frombuffer(data, np.uint8)
    header = np.frombuffer((dialect.header_line or "").encode(), np.uint8)
    padded = np.array(dialect.padded, np.bool_)
    syntax = _Syntax(*map(_to_byte, (dialect.delimiter, dialect.quote, dialect.escape)))
    trims_output = bool(padded[column_indices].any())
    rules = _Rules(trims_output, dialect.may_escape, dialect.max_cells, is_final)
    end, good_count, bad_count, needed_backslash = _scan(
        byte_array, syntax, rules, padded, header, slots, spans, lines, faults
    )
    columns = []
    for column_spans in spans[:, :good_count]:
        offsets, text = allocate_text(column_spans)
        _copy_cells(byte_array, column_spans, syntax.quote, offsets, text)
        columns.append(build_text_array(offsets, text, offsets[1:] > offsets[:-1]))
    first_lines, line_breaks = lines[:good_count].T
    return end, CsvScan(columns, first_lines, line_breaks, faults[:bad_count], needed_backslash)


def _to_byte(character: str) -> int:
    """Convert a character of a dialect, which is always ASCII, or "" if the dialect has none."""
    return ord(character) if character else _NO_CHARACTER


@kernel
def _scan(
    data: Array,
    syntax: _Syntax,
    rules: _Rules,
    padded: Array,
    header: Array,
    slots: Array,
    spans: Array,
    lines: Array,
    faults: Array,
) -> tuple[int, int, int, bool]:
    """Read all records, dropping the blank ones and the copies of `header`.

    Each good record gets a row of `spans`, and a row of `lines` with its first line and its line
    breaks. Each bad one gets a row of `faults`. `padded` flags the columns to trim. Return the
    bytes read, the counts of good and bad records, and `CsvScan.needed_backslash`.

    The fast path reads most records. Any other gets up to four attempts, each of which overwrites
    the record's spans. A record is *clean* if it fits and has no stray quote.

    1. `_AS_STATED` reads it as the dialect says.
    2. `_WITH_BACKSLASH` follows if it is not clean and `rules.may_escape` is set. This takes a
       backslash for an escape. If the record is clean now, this reading stands.
    3. `_AS_STATED_AGAIN` follows if it is still not clean, to restore the first reading.
    4. `_AS_ONE_LINE` follows if the record, as stated, has several lines and does not fit. Two
       stray quotes may have paired up across lines. If the first line fits by itself, it is the
       record. Otherwise all the lines are reported as one fault.
    """
    # `borrow` stops Numba from counting references each time an array is handed to a helper.
    # `lines` and `faults` are handed to none.
    data = borrow(data)
    header = borrow(header)
    padded = borrow(padded)
    slots = borrow(slots)
    spans = borrow(spans)
    width = len(slots)
    needed_backslash = False
    # This is 0, but for a literal 0 Numba would compile `_read_record` a second time.
    offset = line = good_count = bad_count = len(data[:0])
    while offset < len(data):
        end = cell_count = line_breaks = 0
        if not rules.trims_output and _starts_with_value(data, offset, syntax):
            end, cell_count = _read_simple_record(data, offset, syntax, slots, spans, good_count)
        # The fast path takes only records that are not blank, so its `last_filled` need only be
        # above 0.
        last_filled = cell_count
        fits = cell_count == width
        attempt = _DONE if fits else _AS_STATED
        while attempt != _DONE:
            escape = _BACKSLASH if attempt == _WITH_BACKSLASH else syntax.escape
            trial = _Syntax(syntax.delimiter, syntax.quote, escape)
            one_line = attempt == _AS_ONE_LINE
            record = _read_record(
                data, offset, trial, padded, one_line, rules.is_final, slots, spans, good_count
            )
            if record.end == _UNFINISHED:
                return offset, good_count, bad_count, needed_backslash
            fits = width <= record.cell_count <= rules.max_cells and record.last_filled <= width
            is_clean = fits and not record.stray_quotes
            if fits or not one_line:
                end, cell_count, last_filled, line_breaks, _ = record
            if attempt == _WITH_BACKSLASH:
                needed_backslash = needed_backslash or is_clean
                attempt = _DONE if is_clean else _AS_STATED_AGAIN
            elif attempt == _AS_STATED and rules.may_escape and not is_clean:
                attempt = _WITH_BACKSLASH
            elif fits or one_line or not line_breaks:
                attempt = _DONE
            else:
                attempt = _AS_ONE_LINE
        # A `last_filled` of 0 means a blank record.
        if last_filled and not _is_header(data, offset, header):
            if fits:
                lines[good_count, 0] = line
                lines[good_count, 1] = line_breaks
                good_count += 1
            else:
                faults[bad_count, 0] = line
                faults[bad_count, 1] = offset
                faults[bad_count, 2] = end - 1
                faults[bad_count, 3] = cell_count
                bad_count += 1
        offset = end
        line += line_breaks + 1
    return offset, good_count, bad_count, needed_backslash


@inline_kernel
def _starts_with_value(data: Array, offset: int, syntax: _Syntax) -> bool:
    """Return whether a record's first byte, after any quote, shows that it is not blank."""
    is_quoted = get_byte(data, offset) == syntax.quote
    first: int = get_byte(data, offset + is_quoted)
    return first > _SPACE and first != syntax.delimiter and first != syntax.quote


@inline_kernel
def _read_simple_record(
    data: Array, offset: int, syntax: _Syntax, slots: Array, spans: Array, row: int
) -> tuple[int, int]:
    """Read a line that has no escapes, and quotes only around entire cells. This is the fast path.

    Write its spans to `spans[:, row]`. Return the offset after its line feed, and its number of
    cells. That number is 0 if the line is not of this kind, and the offset then means nothing.
    It takes 64 bytes at a time, with a bit for each, and visits only the *special* bytes: the
    delimiters, the quotes and the line feed. With $ for a line feed, and the lowest bit leftmost:

        data        a,"b,c"$d,e$
        line_feeds  000000010001
        in_line     111111110000
        specials    011010110000

    `quote_count` is the state of the current cell: 0 if it is bare so far, 1 within its quotes,
    where a delimiter is text, and 2 after them. A cell must end with a count of 0 or 2.
    """
    delimiter, quote, escape = syntax
    cell_count = 0
    start = offset  # Of the current cell.
    quote_count = 0  # In the current cell.
    while True:
        line_feeds = find_equal(data, offset, _LF)
        in_line = line_feeds ^ (line_feeds - _ONE)  # The bits up to the first line feed, or all.
        if find_equal(data, offset, escape) & in_line:
            return offset, 0
        quotes = find_equal(data, offset, quote) & in_line
        specials = (find_equal(data, offset, delimiter) | line_feeds) & in_line | quotes
        has_no_quotes = not (quotes or quote_count)
        while specials:
            end = offset + find_lowest_bit(specials)
            specials &= specials - _ONE  # Clear the lowest bit.
            # Pass quickly over a cell that is not asked for. An unsigned index spares Numba's
            # test for a negative one.
            if has_no_quotes and cell_count < len(slots) and slots[np.uint64(cell_count)] < 0:
                cell_count += 1
                start = end + 1
                continue
            byte = get_byte(data, end)
            if byte == quote:
                quote_count += 1
                continue
            if quote_count == 1 and byte != _LF:  # A delimiter within quotes.
                continue
            stop = end
            while byte == _LF and stop > start and get_byte(data, stop - 1) == _CR:
                stop -= 1
            if quote_count:  # The cell must have just two quotes, at its ends, which are cut off.
                if (
                    quote_count != 2
                    or get_byte(data, start) != quote
                    or get_byte(data, stop - 1) != quote
                ):
                    return offset, 0
                start += 1
                stop -= 1
                quote_count = 0
            if cell_count < len(slots) and slots[cell_count] >= 0:
                slot = slots[cell_count]
                spans[slot, row, SPAN_START] = start
                spans[slot, row, SPAN_STOP] = stop
                spans[slot, row, SPAN_TAG] = 0
            cell_count += 1
            start = end + 1
        if line_feeds:
            return start, cell_count
        offset += WINDOW_BYTES


@kernel
def _read_record(
    data: Array,
    offset: int,
    syntax: _Syntax,
    padded: Array,
    one_line: bool,
    is_final: bool,
    slots: Array,
    spans: Array,
    row: int,
) -> _Record:
    """Read any record, cell by cell. With `one_line`, no quoted cell may hold a line break.

    Write its spans to `spans[:, row]`. A cell is quoted if it starts with a quote, after any
    padding, and that quote has a partner. Any other cell goes up to the next delimiter or line
    feed.
    """
    delimiter, quote, escape = syntax
    cell_count = last_filled = line_breaks = stray_quotes = 0
    while True:
        # The cell is data[offset:end], or data[first:last] without its padding.
        first = offset
        while _is_padding(data[first], delimiter):
            first += 1
        closing = _STRAY
        end = first
        inner_breaks = 0
        if data[first] == quote:
            closing, end, inner_breaks = _find_closing_quote(
                data, first, syntax, one_line, is_final
            )
            if closing == _UNFINISHED:
                return _Record(_UNFINISHED, 0, 0, 0, 0)
            stray_quotes += closing < 0
        if closing >= 0:
            start = first + 1
            stop = closing
            tag = quote if escape == _NO_CHARACTER else escape
            # A table of one column writes a missing value as "", so there it is no blank row.
            is_blank = start == stop and len(slots) > 1
            line_breaks += inner_breaks
        else:
            end = first
            while data[end] != delimiter and data[end] != _LF:
                end = skip_to(data, end + 1, delimiter, _LF, 1)
            last = end
            while last > first and _is_padding(data[last - 1], delimiter):
                last -= 1
            trims = cell_count < len(padded) and padded[cell_count]
            start = first if trims else offset
            stop = last if trims else end
            while stop > start and data[stop - 1] == _CR and data[end] == _LF:
                stop -= 1
            tag = 0
            is_blank = last == first
            if last - first > 2 and data[first] == quote and data[last - 1] == quote:
                # Take this for a quoted cell whose inner quotes are not doubled, as "a "b" c" is.
                # The cell "a" and "b" looks the same, and so loses its outer quotes too.
                start = first + 1
                stop = last - 1
        if cell_count < len(slots) and slots[cell_count] >= 0:
            slot = slots[cell_count]
            spans[slot, row, SPAN_START] = start
            spans[slot, row, SPAN_STOP] = stop
            spans[slot, row, SPAN_TAG] = tag
        cell_count += 1
        if not is_blank:
            last_filled = cell_count
        offset = end + 1
        if data[end] == _LF:
            return _Record(offset, cell_count, last_filled, line_breaks, stray_quotes)


@inline_kernel
def _find_closing_quote(
    data: Array, opening: int, syntax: _Syntax, one_line: bool, is_final: bool
) -> tuple[int, int, int]:
    """Return the offsets of a cell's closing quote and of its end, and the line breaks in it.

    The cell's end is the delimiter or line feed after it. In place of the closing quote, return
    `_STRAY` if the quote at `opening` has no partner that ends a cell within `MAX_LINE_BYTES`, and
    `_UNFINISHED` if later lines may yet bring one. The other two results then mean nothing.

    Doubled and escaped quotes are passed over, and the first other quote decides. So `"a""b" ,`
    is closed, and the first quote of `"a"b",` is stray.
    """
    delimiter, quote, escape = syntax
    offset = opening + 1
    line_breaks = 0
    limit = min(len(data), opening + MAX_LINE_BYTES)
    while offset < limit:
        offset = skip_to(data, offset, quote, escape, _LF + 1)  # This stops at a line feed too.
        byte = data[offset]
        if byte == quote:
            if data[offset + 1] != quote:  # The data ends in a line feed, so there is a next byte.
                end = offset + 1
                while _is_padding(data[end], delimiter):
                    end += 1
                ends_cell = data[end] == delimiter or data[end] == _LF
                return offset if ends_cell else _STRAY, end, line_breaks
            offset += 1
        elif byte == _LF:
            if one_line:
                return _STRAY, offset, 0
            line_breaks += 1
        elif byte == escape and data[offset + 1] != _LF:
            offset += 1
        offset += 1
    return _STRAY if is_final or limit < len(data) else _UNFINISHED, offset, 0


@inline_kernel
def _is_padding(byte: int, delimiter: int) -> bool:
    return (byte == _SPACE or byte == _TAB or byte == _CR) and byte != delimiter  # noqa: SIM109


@inline_kernel
def _is_header(data: Array, offset: int, header: Array) -> bool:
    """Return whether the line at `offset` is `header` and a line feed, ignoring any further CR.

    An empty `header` means that copies are not to be dropped, and matches nothing.
    """
    matched = 0
    while matched <= len(header):
        byte = get_byte(data, offset)
        expected = get_byte(header, matched) if matched < len(header) else _LF
        if byte != expected and byte != _CR:
            break
        offset += 1
        matched += byte == expected
    return matched > len(header) > 0


@kernel
def _copy_cells(data: Array, spans: Array, quote: int, offsets: Array, text: Array) -> None:
    """Copy one column's spans into Arrow's `offsets` and `text`, and undo their escapes."""
    size = 0
    for row in range(len(spans)):
        start = np.int64(spans[row, SPAN_START])
        stop = np.int64(spans[row, SPAN_STOP])
        escape = np.int64(spans[row, SPAN_TAG])
        # `escape` never changes: 0 skips the loop, and otherwise it runs until the `break`.
        while escape:
            special = skip_to(data, start, quote, escape, 1)  # This stops at a NUL too.
            if special >= stop:
                break
            size = copy_bytes(data, start, special, text, size)
            # Of an escape and the quote or escape that follows it, only the second is text.
            following = data[special + 1]
            if data[special] and (following == quote or following == escape):  # noqa: SIM109
                special += 1
            text[size] = data[special]
            size += 1
            start = special + 1
        # Copy the rest. Were `start` ever past `stop`, `copy_bytes` would move `size` backwards.
        size = copy_bytes(data, min(start, stop), stop, text, size)
        offsets[row + 1] = size

"""Records and cells of a table, of which only those asked for are copied.

Arrow gives no line numbers once cells hold line breaks or rows are blank, does not see a quote
after `, `, and lets a stray quote swallow the rows after it. Here a quote opens a cell only if
its partner closes one; otherwise it is text.
"""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from beam_sketch.core._kernel import Array, inline_kernel, kernel
from beam_sketch.readers.formats._csv_dialect import Dialect
from beam_sketch.readers.formats._text_lanes import (
    SLACK,
    STRETCH,
    borrowed,
    byte_at,
    copy,
    lowest,
    places,
    skip_to,
    text_array,
)
from beam_sketch.readers.formats._text_reader import MAX_LINE_BYTES, TextChunk, count_lines

_LF, _CR, _TAB, _SPACE, _BACKSLASH = b"\n\r\t \\"
_STRAY, _UNFINISHED = -1, -2
_ABSENT = -1  # In place of a quote or escape that the dialect lacks.
_AS_STATED, _WITH_ESCAPE, _AGAIN, _ONE_LINE, _DONE = range(5)
_ONE = np.uint64(1)


class CsvScan(NamedTuple):
    columns: list[pa.Array]
    lines: Array  # For each good record: its line, from 0, and its line breaks.
    faults: Array  # For each bad record: its line, start, end and number of cells.
    escaped: bool  # Whether some record was whole only with an escape that the dialect lacks.


def whole_records(data: bytes, dialect: Dialect) -> int:
    """The length of the start of `data` that does not end inside a quoted cell."""
    return _run(data, count_lines(data), dialect, [], final=False)[0]


def scan_records(block: TextChunk, dialect: Dialect, wanted: list[int]) -> CsvScan:
    _, spans, lines, faults, escaped = _run(block.data, block.count, dialect, wanted, final=True)
    columns = []
    for cells in spans:
        offsets = np.zeros(len(lines) + 1, np.int32)
        text = np.empty(int(cells[:, 1].sum() - cells[:, 0].sum()) + SLACK, np.uint8)
        _gather(block.octets, cells, _code(dialect.quote), offsets, text)
        columns.append(text_array(offsets, text, offsets[1:] > offsets[:-1]))
    return CsvScan(columns, lines, faults, escaped)


def _code(character: str) -> int:
    return ord(character) if character else _ABSENT


def _run(
    data: bytes, count: int, dialect: Dialect, wanted: list[int], final: bool
) -> tuple[int, list[Array], Array, Array, bool]:
    width = len(dialect.names)
    slots = np.full(width, -1, np.int32)
    slots[wanted] = np.arange(len(wanted))
    # A good record has a byte for each cell, which bounds the room that a wide table needs.
    spans = np.empty((len(wanted), min(count, len(data) // width) + 1, 3), np.int32)
    lines, faults = np.empty((count, 2), np.int64), np.empty((count, 4), np.int32)
    marks = _code(dialect.delimiter), _code(dialect.quote), _code(dialect.escape)
    header = np.frombuffer((dialect.header or "").encode(), np.uint8)
    octets = np.frombuffer(data, np.uint8)
    padded = np.array(dialect.padded, np.bool_)
    rules = bool(padded[wanted].any()), dialect.may_escape, dialect.widest
    end, good, bad, escaped = _scan(
        octets, marks, rules, padded, header, final, slots, spans, lines, faults
    )
    return end, [cells[:good] for cells in spans], lines[:good], faults[:bad], escaped


@inline_kernel
def _is_padding(byte: int, delimiter: int) -> bool:
    return (byte == _SPACE or byte == _TAB or byte == _CR) and byte != delimiter  # noqa: SIM109


@inline_kernel
def _closing_quote(
    data: Array, opening: int, marks: tuple[int, int, int], one_line: bool, final: bool
) -> tuple[int, int, int]:
    """Where the cell's closing quote is, where the cell ends, and its line breaks."""
    delimiter, quote, escape = marks
    at, breaks = opening + 1, 0
    stop = min(len(data), opening + MAX_LINE_BYTES)
    while at < stop:
        at = skip_to(data, at, quote, escape, _LF + 1)
        byte = data[at]
        if byte == quote:
            if data[at + 1] != quote:  # The data ends in a line feed, so there is a next byte.
                end = at + 1
                while _is_padding(data[end], delimiter):
                    end += 1
                closed = data[end] == delimiter or data[end] == _LF
                return at if closed else _STRAY, end, breaks
            at += 1
        elif byte == _LF:
            if one_line:
                return _STRAY, at, 0
            breaks += 1
        elif byte == escape and data[at + 1] != _LF:
            at += 1
        at += 1
    return _STRAY if final or stop < len(data) else _UNFINISHED, at, 0


@kernel
def _record(
    data: Array,
    at: int,
    marks: tuple[int, int, int],
    padded: Array,
    one_line: bool,
    final: bool,
    slots: Array,
    spans: Array,
    row: int,
) -> tuple[int, int, int, int, int]:
    """Read one record: its end, its cells, the last that is filled, its line breaks, stray quotes.

    A span is a start, a stop, and for a quoted cell the escape in it, or else its quote.
    """
    delimiter, quote, escape = marks
    cells = filled = breaks = strays = 0
    while True:
        first = at
        while _is_padding(data[first], delimiter):
            first += 1
        closing, end, inner = _STRAY, first, 0
        if data[first] == quote:
            closing, end, inner = _closing_quote(data, first, marks, one_line, final)
            if closing == _UNFINISHED:
                return _UNFINISHED, 0, 0, 0, 0
            strays += closing < 0
        if closing >= 0:
            start, stop, blank = first + 1, closing, closing == first + 1
            in_quotes = quote if escape == _ABSENT else escape
            blank = blank and len(slots) > 1  # "" is how a table of one column writes a gap.
            breaks += inner
        else:
            end = first
            while data[end] != delimiter and data[end] != _LF:
                end = skip_to(data, end + 1, delimiter, _LF, 1)
            last = end
            while last > first and _is_padding(data[last - 1], delimiter):
                last -= 1
            trim = cells < len(padded) and padded[cells]
            start, stop = (first, last) if trim else (at, end)
            while stop > start and data[stop - 1] == _CR and data[end] == _LF:
                stop -= 1
            in_quotes, blank = 0, last == first
            if last - first > 2 and data[first] == quote and data[last - 1] == quote:
                start, stop = first + 1, last - 1  # "a "b" c", whose inner quotes are not doubled.
        if cells < len(slots) and slots[cells] >= 0:
            slot = slots[cells]
            spans[slot, row, 0], spans[slot, row, 1], spans[slot, row, 2] = start, stop, in_quotes
        cells += 1
        if not blank:
            filled = cells
        at = end + 1
        if data[end] == _LF:
            return at, cells, filled, breaks, strays


@inline_kernel
def _plain_record(
    data: Array, at: int, marks: tuple[int, int, int], slots: Array, spans: Array, row: int
) -> tuple[int, int]:
    """Read a line whose only quotes are around whole cells: its end and its cells, or no cells."""
    delimiter, quote, escape = marks
    cells, start, quotes = 0, at, 0
    while True:
        ends = places(data, at, _LF)
        line = ends ^ (ends - _ONE)  # The bits up to the first line feed, or all.
        if places(data, at, escape) & line:
            return at, 0
        quoting = places(data, at, quote) & line
        stops = (places(data, at, delimiter) | ends) & line | quoting
        no_quotes = not (quoting or quotes)
        while stops:
            end = stop = at + lowest(stops)
            stops &= stops - _ONE
            if no_quotes and cells < len(slots) and slots[np.uint64(cells)] < 0:
                cells, start = cells + 1, end + 1
                continue
            byte = byte_at(data, end)
            if byte == quote:
                quotes += 1
                continue
            if quotes == 1 and byte != _LF:
                continue
            while byte == _LF and stop > start and byte_at(data, stop - 1) == _CR:
                stop -= 1
            if quotes:
                if quotes != 2 or byte_at(data, start) != quote or byte_at(data, stop - 1) != quote:
                    return at, 0
                start, stop, quotes = start + 1, stop - 1, 0
            if cells < len(slots) and slots[cells] >= 0:
                slot = slots[cells]
                spans[slot, row, 0], spans[slot, row, 1], spans[slot, row, 2] = start, stop, 0
            cells, start = cells + 1, end + 1
        if ends:
            return start, cells
        at += STRETCH


@inline_kernel
def _is_header(data: Array, at: int, header: Array) -> bool:
    same = 0
    while same <= len(header):
        byte, wanted = byte_at(data, at), byte_at(header, same) if same < len(header) else _LF
        if byte != wanted and byte != _CR:
            break
        at, same = at + 1, same + (byte == wanted)
    return same > len(header) > 0


@kernel
def _scan(
    data: Array,
    marks: tuple[int, int, int],
    rules: tuple[bool, bool, int],
    padded: Array,
    header: Array,
    final: bool,
    slots: Array,
    spans: Array,
    lines: Array,
    faults: Array,
) -> tuple[int, int, int, bool]:
    """Fill `spans`, `lines` and `faults`; return the bytes read and the good and bad records."""
    (trim, may_escape, widest), escaped = rules, False
    data, header, padded = borrowed(data), borrowed(header), borrowed(padded)
    slots, spans, width = borrowed(slots), borrowed(spans), len(slots)
    # Not a literal 0, for which Numba would compile `_record` a second time.
    at = line = good = bad = len(data[:0])
    while at < len(data):
        end = cells = breaks = 0
        first = byte_at(data, at + (byte_at(data, at) == marks[1]))
        if not trim and first > _SPACE and first != marks[0] and first != marks[1]:  # Not blank.
            end, cells = _plain_record(data, at, marks, slots, spans, good)
        filled, fits = cells, cells == width
        # A record with a fault is tried with backslashes, if they may be escapes. And two stray
        # quotes can pair up across lines: if that leaves the record misshapen and its first line
        # is whole by itself, they were text.
        attempt = _DONE if fits else _AS_STATED
        while attempt != _DONE:
            escape = _BACKSLASH if attempt == _WITH_ESCAPE else marks[2]
            tried, one_line = (marks[0], marks[1], escape), attempt == _ONE_LINE
            found = _record(data, at, tried, padded, one_line, final, slots, spans, good)
            if found[0] == _UNFINISHED:
                return at, good, bad, escaped
            fits = width <= found[1] <= widest and found[2] <= width
            faultless = fits and not found[4]
            if fits or not one_line:
                end, cells, filled, breaks, _ = found
            if attempt == _WITH_ESCAPE:
                escaped, attempt = escaped or faultless, _DONE if faultless else _AGAIN
            elif attempt == _AS_STATED and may_escape and not faultless:
                attempt = _WITH_ESCAPE
            else:
                attempt = _DONE if fits or one_line or not breaks else _ONE_LINE
        if filled and not _is_header(data, at, header):
            if fits:
                lines[good, 0], lines[good, 1] = line, breaks
                good += 1
            else:
                faults[bad, 0], faults[bad, 1], faults[bad, 2] = line, at, end - 1
                faults[bad, 3] = cells
                bad += 1
        at, line = end, line + breaks + 1
    return at, good, bad, escaped


@kernel
def _gather(data: Array, cells: Array, quote: int, offsets: Array, out: Array) -> None:
    size = 0
    for row in range(len(cells)):
        at, stop = np.int64(cells[row, 0]), np.int64(cells[row, 1])
        escape = np.int64(cells[row, 2])
        while escape:
            mark = skip_to(data, at, quote, escape, 1)
            if mark >= stop:
                break
            size, at = copy(data, at, mark, out, size), mark + 1
            following = data[at]
            if data[mark] and (following == quote or following == escape):  # noqa: SIM109
                mark, at = at, at + 1
            out[size] = data[mark]
            size += 1
        size = copy(data, min(at, stop), stop, out, size)
        offsets[row + 1] = size

"""The parser of CSV and TSV, for a table whose dialect is known.

Every column is text, so a value that changes type late in a file is nothing special. The compiled
scanner in `_csv_scanner.py` does the parsing. This module adds two checks of what it read:

- Files that were joined have their headers among the rows. The scanner drops exact copies of the
  header, and those that are quoted or cased differently are dropped here.
- Two stray quotes in one column are valid CSV for a cell that holds all the rows between them.
  Such a cell is refused, since those rows would be lost without a word.
"""

import functools
import re
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from beam_sketch.core._arrow import (
    filter_rows,
    from_texts,
    if_else,
    read_offsets_and_bytes,
    take_rows,
)
from beam_sketch.core._errors import InputError
from beam_sketch.parsing._numbers import MISSING_MARKERS, to_mask
from beam_sketch.readers._input import MalformedRow, NumberedColumns, Split
from beam_sketch.readers.formats._csv_dialect import Dialect
from beam_sketch.readers.formats._csv_header import split_first_rows
from beam_sketch.readers.formats._text_reader import (
    NumberedLines,
    ParsedChunk,
    Parser,
    TextChunk,
    TextFile,
)

# How far back from the last quote of a chunk the shortcut looks for an open cell.
_LOOK_BACK_BYTES = 4096


class CsvParser(Parser):
    """Parses a table. An empty cell is null.

    The scanner is imported only when needed. A small chunk that is merely lines of cells is cut at
    its delimiters instead, so that a first small job does not wait for the scanner's compilation.
    """

    records_span_lines = True
    accepts_crlf = True

    def __init__(self, dialect: Dialect, text: TextFile) -> None:
        self.text = text
        self.dialect = dialect
        self.schema = pa.schema([(name, pa.string()) for name in dialect.names])

    def find_end_of_records(self, lines: bytes) -> int:
        if not _has_quotes(lines, self.dialect) or _is_surely_closed(lines, self.dialect):
            return len(lines)
        from beam_sketch.readers.formats._csv_scanner import find_end_of_records

        return find_end_of_records(lines, self.dialect)

    def parse(self, chunk: TextChunk, columns: Sequence[str]) -> ParsedChunk:
        indices = [self.schema.get_field_index(name) for name in columns]
        if self.dialect.header_cells and not indices:
            indices = [0]  # The search for repeated headers needs some column.
        rows = None if chunk.is_large else _split_simple_lines(chunk, self.dialect, indices)
        malformed: list[MalformedRow] = []
        if rows is None:
            rows, malformed = self._scan(chunk, indices)
        if self.dialect.header_cells:
            rows, doubtful = _drop_repeated_headers(chunk, rows, self.dialect, self.text.file.name)
            malformed += doubtful
        return ParsedChunk([rows._replace(columns=rows.columns[: len(columns)])], malformed)

    def _scan(
        self, chunk: TextChunk, indices: list[int]
    ) -> tuple[NumberedColumns, list[MalformedRow]]:
        """Parse a chunk with the scanner. Return its good rows and its malformed ones."""
        from beam_sketch.readers.formats._csv_scanner import scan_records

        scan = scan_records(chunk, self.dialect, indices)
        file = self.text.file.name
        if scan.needed_backslash and _has_doubled_backslashes(self.text):
            raise InputError(
                f"{file} has a backslash before quotes only in later rows, so two "
                "backslashes may stand for one or for two; set escape to a backslash "
                "(--escape '\\') or to none"
            )
        spans_lines = scan.line_breaks > 0
        if spans_lines.any() and not self.dialect.trusts_quotes:
            starts = scan.first_lines[spans_lines]
            stops = starts + scan.line_breaks[spans_lines] + 1
            _refuse_joined_rows(chunk, starts, stops, self.dialect, file)
        first_number = chunk.lines_before + 1
        width = len(self.dialect.names)
        malformed = [
            MalformedRow(
                first_number + line,
                chunk.data[start:end].decode().rstrip("\r"),
                f"expected {width} {'cell' if width == 1 else 'cells'} "
                f"separated by {self.dialect.delimiter!r}, found {cell_count}",
            )
            for line, start, end, cell_count in scan.faults.tolist()
        ]
        return NumberedColumns(scan.columns, scan.first_lines + first_number), malformed


def _has_quotes(data: bytes, dialect: Dialect) -> bool:
    return bool(dialect.quote) and dialect.quote.encode() in data


def _is_surely_closed(lines: bytes, dialect: Dialect) -> bool:
    """Return True if a quick look shows that these lines do not end inside a quoted cell.

    Within an open cell, quotes come in pairs. So if a cell is open, the last sequence of an odd
    number of quotes opened it, and that sequence must stand at the start of a cell.
    """
    quote = dialect.quote.encode()
    delimiter = dialect.delimiter.encode()
    if dialect.escape or (dialect.may_escape and b"\\" in lines and b"\\" + quote in lines):
        return False
    end = lines.rfind(quote) + 1
    backwards = lines[max(end - _LOOK_BACK_BYTES, 0) : end][::-1]
    odd_quotes = re.search(
        rb"(?<!%(q)b)%(q)b(?:%(q)b%(q)b)*+(?!%(q)b)" % {b"q": re.escape(quote)}, backwards
    )
    if odd_quotes is None:
        return False
    padding = b" \t\r".replace(delimiter, b"")
    preceding_byte = backwards[odd_quotes.end() :].lstrip(padding)[:1]
    return preceding_byte not in (b"", b"\n", delimiter)


def _split_simple_lines(
    chunk: TextChunk, dialect: Dialect, indices: list[int]
) -> NumberedColumns | None:
    """Cut each line at its delimiters, and return the columns with these indices.

    Return None if the chunk needs the scanner, because it has a quote, a bare CR, a blank row,
    a copy of the header, or a row with another number of cells.
    """
    data = chunk.data.replace(b"\r\n", b"\n")
    if _has_quotes(data, dialect) or b"\r" in data:
        return None
    lines = pc.ascii_rtrim(TextChunk(data, chunk.lines_before, chunk.line_count).lines, "\n")
    cells = pc.split_pattern(lines, dialect.delimiter)
    is_unusual = to_mask(pc.not_equal(pc.list_value_length(cells), len(dialect.names)))
    is_unusual |= to_mask(pc.equal(pc.ascii_ltrim(lines, f" \t{dialect.delimiter}"), ""))
    if dialect.header_line:
        is_unusual |= to_mask(pc.equal(lines, dialect.header_line))
    if is_unusual.any():
        return None
    columns = []
    for index in indices:
        column = pc.list_element(cells, index)
        if dialect.padded[index]:
            column = pc.ascii_trim(column, " \t")
        columns.append(if_else(pc.equal(column, ""), None, column))
    return NumberedColumns(columns, chunk.line_numbers)


@functools.lru_cache(maxsize=16)
def _has_doubled_backslashes(text: TextFile) -> bool:
    """Look through a file. Without such a pair, rows read alike with and without the escape."""
    return any(b"\\\\" in raw.data for raw in text.read_raw_chunks(Split()))


# Headers among the rows

_MAY_BE_DATA = (
    "the row equals the header; if it is data, set header (--header), and if files were joined, "
    "leave such rows out (--on-error skip)"
)
# These keep the pattern for a header small: it knows this many names, and tests this many cells.
_MAX_PATTERN_NAMES = 200
_MAX_PATTERN_CELLS = 3


def _drop_repeated_headers(
    chunk: TextChunk, rows: NumberedColumns, dialect: Dialect, file: str
) -> tuple[NumberedColumns, list[MalformedRow]]:
    """Drop the rows that repeat the header, and refuse a header that has another order.

    Return the other rows, and as malformed those dropped rows that might also be data.
    """
    header = [cell.casefold() for cell in dialect.header_cells]
    may_be_data = dialect.header_line is None
    suspects = _find_header_like_lines(chunk, rows, dialect)
    dropped_numbers = []
    for number, line in zip(suspects.numbers.tolist(), suspects.lines.to_pylist(), strict=True):
        (row,) = split_first_rows(line.rstrip("\r\n") + "\n", dialect.delimiter, dialect.quote, "")
        cells = [cell.casefold() for cell in row.cells[: len(header)]]
        if cells == header:
            dropped_numbers.append(number)
        elif sorted(cells) == sorted(header) and not may_be_data:
            raise InputError(
                f"{file}, line {number}: the header comes again with its columns in another "
                "order; give the files that were joined as separate inputs"
            )
    if not dropped_numbers:
        return rows, []
    is_data = ~np.isin(rows.numbers, dropped_numbers)
    columns = [filter_rows(column, is_data) for column in rows.columns]
    doubtful = [
        chunk.reject_line(number, _MAY_BE_DATA) for number in dropped_numbers if may_be_data
    ]
    return NumberedColumns(columns, rows.numbers[is_data]), doubtful


def _find_header_like_lines(
    chunk: TextChunk, rows: NumberedColumns, dialect: Dialect
) -> NumberedLines:
    """Find the lines that start with names of columns. One parsed column rules out most lines."""
    names = dialect.header_cells
    variants = set(names)
    if dialect.header_line is not None:
        variants |= {recase(name) for name in names for recase in (str.lower, str.upper, str.title)}
        if len(names) > 1:
            variants |= {f" {variant}" for variant in variants}
    numbers = rows.numbers[_find_cells(rows.columns[0], variants)]
    if not len(numbers):
        return NumberedLines(pa.nulls(0, pa.string()), numbers)
    lines = chunk.lines.take(numbers - chunk.lines_before - 1)
    any_name = "|".join(map(re.escape, names[:_MAX_PATTERN_NAMES]))
    padding = f"[ {re.escape(dialect.quote)}]*"
    cell = rf"{padding}(?:{any_name}){padding}(?:{re.escape(dialect.delimiter)}|\r*\n)"
    cell_count = min(len(names), _MAX_PATTERN_CELLS)
    fits = to_mask(pc.match_substring_regex(lines, f"(?i)^(?:{cell}){{{cell_count}}}"))
    return NumberedLines(filter_rows(lines, fits), numbers[fits])


def _find_cells(column: pa.Array, texts: set[str]) -> NDArray[np.int64]:
    """Return the rows that hold one of these texts. Their last byte spares most rows a look-up."""
    offsets, data = read_offsets_and_bytes(column)
    endings = {text.encode()[-1] for text in texts if text}
    if not (len(data) and endings):
        return np.zeros(0, np.int64)
    last_bytes = data.take(np.subtract(offsets[1:], 1, dtype=np.intp), mode="clip")
    rows = np.flatnonzero((last_bytes >= min(endings)) & (last_bytes <= max(endings)))
    if not len(rows):
        return rows
    return rows[to_mask(pc.is_in(take_rows(column, rows), from_texts(sorted(texts))))]


# Rows that stray quotes have joined

# Rows may be ragged here and there, so it is enough if this share of a record's lines are rows.
_MIN_SHARE_OF_ROWS = 0.8
# Where nothing else tells rows from the lines of a cell, this many like rows are no coincidence.
_MANY_LINES = 10
_MAX_PATTERN_COLUMNS = 50


def _refuse_joined_rows(
    chunk: TextChunk,
    starts: NDArray[np.int64],
    stops: NDArray[np.int64],
    dialect: Dialect,
    file: str,
) -> None:
    """Refuse a record of several lines if those lines each look like a row of the table.

    Record `i` has the lines of the chunk from `starts[i]` up to, but not including, `stops[i]`.
    """
    edges = np.zeros(chunk.line_count + 1, np.int64)
    edges[starts] += 1
    edges[stops] -= 1
    inner_lines = np.flatnonzero(np.cumsum(edges[:-1]))  # The lines of all these records.

    def count_per_record(flags: NDArray[np.bool_]) -> NDArray[np.int64]:
        """Count in each record the flagged lines. There is a flag for each of `inner_lines`."""
        counts = np.zeros(chunk.line_count + 1, np.int64)
        counts[inner_lines + 1] = flags
        totals = np.cumsum(counts)
        return np.asarray(totals[stops] - totals[starts])

    lines = pc.ascii_rtrim(chunk.lines.take(inner_lines), "\r\n")
    is_filled = to_mask(pc.greater(pc.binary_length(lines), 0))
    is_like_row = to_mask(pc.match_substring_regex(lines, _build_row_pattern(dialect)))
    row_counts = count_per_record(is_filled & is_like_row)
    # Any line could be a row of one column, so there a blank line counts as a sign of prose.
    has_one_column = len(dialect.names) == 1
    line_counts = stops - starts if has_one_column else count_per_record(is_filled)
    is_hard_to_tell = not any(dialect.numeric) and (has_one_column or dialect.has_multiline_cells)
    min_rows = _MANY_LINES if is_hard_to_tell else 2
    is_joined = row_counts >= np.maximum(min_rows, _MIN_SHARE_OF_ROWS * line_counts)
    if is_joined.any():
        record = is_joined.argmax()
        raise InputError(
            f"{file}, lines {chunk.lines_before + starts[record] + 1} to "
            f"{chunk.lines_before + stops[record]}: quotes join these lines into one row, though "
            "each could be a row; if the quotes are text, set quote to none (--quote none), and "
            f"if this is one cell, name its quote (--quote '{dialect.quote}')"
        )


def _build_row_pattern(dialect: Dialect) -> str:
    """Return a pattern for a line with the table's number of cells, and numbers where it has them.

    A space after a delimiter is a sign of prose, as in an address, unless the column is padded.
    """
    delimiter = re.escape(dialect.delimiter)
    quote = re.escape(dialect.quote)
    markers = "|".join(re.escape(marker) for marker in MISSING_MARKERS if marker)
    no_words = rf"(?:[^{delimiter}\pL]|[TZeE]|[AP]M|UTC)*"
    number = rf"(?:{no_words}\d{no_words}| *(?i:{markers}) *)"
    any_text = rf"(?: *{quote}[^{quote}]*{quote} *|[^{delimiter}]*)"
    unpadded_text = rf"(?:{quote}[^{quote}]*{quote}|[^ {delimiter}][^{delimiter}]*| *)"
    cells = []
    for index, is_numeric in enumerate(dialect.numeric):
        if is_numeric:
            cells.append(number)
        elif dialect.padded[index] or index == 0:
            cells.append(any_text)
        else:
            cells.append(unpadded_text)
    if len(cells) > _MAX_PATTERN_COLUMNS:
        return f"^{delimiter.join(cells[:_MAX_PATTERN_COLUMNS])}{delimiter}"
    spare_cells = min(dialect.max_cells - len(cells), _MAX_PATTERN_COLUMNS)
    return f"^{delimiter.join(cells)}{delimiter}{{0,{spare_cells}}}$"

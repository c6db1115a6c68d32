"""The parser of CSV and TSV, for a table whose dialect is known.

Every column is text, so a value that changes type late in a file is nothing special. The compiled
scanner in `_csv_scanner.py` does the parsing. This module deals with three kinds of false row:

- Files that were joined have their headers among the rows. The scanner drops exact copies of the
  header, and those that are quoted or cased differently are dropped here.
- Two stray quotes in one column are valid CSV for a cell that holds all the rows between them.
  Such a cell is refused, since those rows would be lost without a word.
- Reports and spreadsheets put a row of totals at the top or bottom. `TotalsReader` leaves it out.

A `Dialect`, from `_csv_dialect.py`, says how the table is written. A *chunk* is a few MiB of
complete records, and a *record* is the text of one row. A *stray* quote is one that is text, and
opens no cell. `to_mask` converts Arrow's booleans to NumPy's, with false for null.
"""

import enum
import functools
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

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
from beam_sketch.parsing._numbers import MISSING_MARKERS, parse_numbers, to_mask
from beam_sketch.readers._input import MalformedRow, NumberedColumns, Split
from beam_sketch.readers.formats._csv_dialect import Dialect
from beam_sketch.readers.formats._csv_header import Row, split_first_rows
from beam_sketch.readers.formats._text_reader import (
    NumberedLines,
    ParsedChunk,
    Parser,
    TextChunk,
    TextFile,
    TextReader,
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
        # The other rows were read without that escape, and would differ at a pair of backslashes.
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
    number of quotes opened it, and that sequence must stand at the start of a cell. In `1,"a""b"`
    that sequence follows the b, so no cell is open. In `1,"a""b` it follows the comma.
    """
    quote = dialect.quote.encode()
    delimiter = dialect.delimiter.encode()
    if dialect.escape or (dialect.may_escape and b"\\" in lines and b"\\" + quote in lines):
        return False
    end = lines.rfind(quote) + 1
    backwards = lines[max(end - _LOOK_BACK_BYTES, 0) : end][::-1]
    # The first sequence of an odd number of quotes, seen from the end.
    odd_quotes = re.search(
        rb"(?<!%(q)b)%(q)b(?:%(q)b%(q)b)*+(?!%(q)b)" % {b"q": re.escape(quote)}, backwards
    )
    if odd_quotes is None:
        return False
    padding = b" \t\r".replace(delimiter, b"")
    preceding_byte = backwards[odd_quotes.end() :].lstrip(padding)[:1]
    # With b"", the look back ended before it could tell.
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
    """Return whether a file has two backslashes in a row, which an escape would read as one."""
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
    # A dialect has no `header_line` if the sniffer could not tell a copy of the header from data.
    may_be_data = dialect.header_line is None
    suspects = _find_header_like_lines(chunk, rows, dialect)
    dropped_numbers = []
    for number, line in zip(suspects.numbers.tolist(), suspects.lines.to_pylist(), strict=True):
        text = line.rstrip("\r\n") + "\n"
        (row,) = split_first_rows(text, dialect.delimiter, dialect.quote, escape="")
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
    """Find the rows whose first few cells are names from the header, in any order.

    To spare most lines the pattern, the first parsed column must hold a name too: as the header has
    it or, if copies are surely headers, in another case or after a space.
    """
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
    # With +1 where a record starts and -1 where it stops, the running sum is 1 within the records.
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
    # Text without letters, but for those of a time or an exponent.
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


# The row of totals
#
# A first or last row is a *suspect* if it has a label such as "Total", or only numbers after an
# empty first cell. The file is then read once more, to see whether the other rows add up to the
# suspect's amounts. If that leaves doubt, the file is refused. Any other file is read only once.
# An *amount* is a number, perhaps with a currency or a percent sign. A *term* is an amount other
# than zero that goes into a sum.

_TOTAL = (
    r"total(?:s|es?|t)?|totaal|sum|summe|suma|somme|gesamt(?:summe|ergebnis)?|insgesamt|eindtotaal"
    r"|razem|celkem|toplam|yhteensä|итого|всего|合计|合計|总计|總計|総計|합계"
)
# A label that says "total" and nothing else.
_PURE_LABEL = re.compile(rf"(?i)(?:grand )?(?:{_TOTAL})(?: g[eé]n?[eé]?rale?)? ?:?")
# A label that has such a word in it, and so may also be a name, as "All Saints" is.
_ANY_LABEL = rf"(?i)(?:^|[^a-z])(?:sub)?(?:{_TOTAL}|all|overall)(?:[^a-z]|$)"
_MAX_LABEL_LENGTH = 40
_UNITS = r"[$€£¥%]"
_AMOUNT = re.compile(rf"[-+\u2212]?{_UNITS}? ?\d[\d.,' \u00a0\u202f]*{_UNITS}?")
# How much of each end of a table is looked at.
_EDGE_BYTES = 1 << 16
_EDGE_LINES = 10


class _Verdict(enum.Enum):
    """What a suspect is: a row to keep, a row to leave out, or a reason to refuse the file."""

    DATA = enum.auto()
    TOTALS = enum.auto()
    DOUBTFUL = enum.auto()


class _Suspect(NamedTuple):
    """A row that may hold totals."""

    line: int  # Its number in the file, from 1.
    row: Row
    label_column: int  # For a suspect without a label, this is 0, and the cell there is empty.
    amount_columns: list[int]

    @property
    def label(self) -> str:
        return self.row.cells[self.label_column]


class _ColumnSum:
    """Adds up one column, read with one decimal mark, to compare it with the suspect's amount.

    A row is *labelled* if it is the suspect, or has a label of totals too, as a subtotal does.
    """

    def __init__(self, total_text: str, mark: str) -> None:
        self._mark = mark
        self._total = float(self._parse_amounts(pa.array([total_text]))[0])
        decimal_places = len(re.sub(r"\D", "", total_text.partition(mark)[2]))
        self._rounding_step = 10.0**-decimal_places
        self._sum_of_others = 0.0  # Of all rows but the suspect.
        self._sum_of_unlabelled = 0.0
        self._sum_at_last_label = 0.0  # What `_sum_of_unlabelled` was at the last labelled row.
        self._terms_since_label = 0
        self.term_count = 0  # The rows, other than the suspect, whose amount is not zero.
        self.subtotal_count = 0  # The labelled rows that equal the sum since the last such row.

    def add(
        self, column: pa.Array, is_labelled: NDArray[np.bool_], is_suspect: NDArray[np.bool_]
    ) -> None:
        """Add the next batch of the column, which must not be empty.

        A labelled row counts as a subtotal if it equals the sum of the two or more terms since the
        labelled row before it.
        """
        amounts = self._parse_amounts(column)
        running_sums = self._sum_of_unlabelled + np.cumsum(np.where(is_labelled, 0, amounts))
        running_terms = self._terms_since_label + np.cumsum((amounts != 0) & ~is_labelled)
        sums_at_labels = np.append(self._sum_at_last_label, running_sums[is_labelled])
        terms_at_labels = np.append(0, running_terms[is_labelled])
        stated = amounts[is_labelled]
        adds_up = np.isclose(np.diff(sums_at_labels), stated, rtol=1e-6)
        self.subtotal_count += int((adds_up & (stated != 0) & (np.diff(terms_at_labels) > 1)).sum())
        self._terms_since_label = running_terms[-1] - terms_at_labels[-1]
        self._sum_of_unlabelled = running_sums[-1]
        self._sum_at_last_label = sums_at_labels[-1]
        self._sum_of_others += amounts[~is_suspect].sum()
        self.term_count += int(np.count_nonzero(amounts[~is_suspect]))

    def matches_all_rows(self) -> bool:
        return self._matches_total(self._sum_of_others)

    def matches_unlabelled_rows(self) -> bool:
        return self._matches_total(self._sum_of_unlabelled)

    def _matches_total(self, amount: float) -> bool:
        """Compare, allowing for a total that was rounded and, if it is large, for rounded terms.

        Each term may be off by half the total's last digit, but all together by at most 0.2% of the
        total. The share of 1e-9 is for the error of floats. A total of zero matches nothing.
        """
        size = abs(self._total)
        error_of_terms = min(self._rounding_step * self.term_count / 2, size / 500)
        tolerance = max(self._rounding_step / 2, error_of_terms, size * 1e-9)
        return size > 0 and abs(amount - self._total) <= tolerance

    def _parse_amounts(self, column: pa.Array) -> NDArray[np.float64]:
        """Parse amounts without their units. What is not a number counts as zero."""
        numbers = pc.replace_substring_regex(column, _UNITS, "")
        return parse_numbers(numbers, self._mark).values.astype(np.float64)


@dataclass(frozen=True, kw_only=True)
class TotalsReader(TextReader):
    """Reads a table without its row of totals."""

    dialect: Dialect
    # The verdict on each suspect's line, so that another pass does not add the file up again.
    verdicts: dict[int, _Verdict] = field(default_factory=dict)

    def find_lines_to_skip(self, chunk: TextChunk, starts_file: bool, ends_file: bool) -> list[int]:
        suspects = []
        if starts_file:
            first_line = chunk.data[:_EDGE_BYTES].partition(b"\n")[0]
            suspects.append(self._find_suspect([(chunk.lines_before + 1, first_line)]))
        if ends_file:
            suspects.append(self._find_suspect(_list_last_lines(chunk)))
        return [suspect.line for suspect in suspects if suspect and self._is_totals(suspect)]

    def _find_suspect(self, numbered_lines: Iterable[tuple[int, bytes]]) -> _Suspect | None:
        """Return the first of these lines that has an amount, if it is a suspect, and else None.

        Each line comes after its number. Lines without an amount are passed over, as they may be
        notes.
        """
        dialect = self.dialect
        for number, line in numbered_lines:
            text = line.decode(errors="replace").rstrip("\r") + "\n"
            rows = split_first_rows(text, dialect.delimiter, dialect.quote, dialect.escape)
            if rows and any(map(_AMOUNT.fullmatch, rows[0].cells)):
                return _to_suspect(number, rows[0], len(dialect.names))
        return None

    def _is_totals(self, suspect: _Suspect) -> bool:
        """Return whether a suspect holds totals, and refuse the file if that stays in doubt."""
        if suspect.line not in self.verdicts:
            self.verdicts[suspect.line] = self._judge(suspect)
        verdict = self.verdicts[suspect.line]
        if verdict is _Verdict.DOUBTFUL:
            raise InputError(
                f"{self.text.file.name}, line {suspect.line}: the row may hold totals of other "
                "rows; set keep_totals (--keep-totals) to read all rows as data, and leave "
                "out any totals with where (--where)"
            )
        return verdict is _Verdict.TOTALS

    def _judge(self, suspect: _Suspect) -> _Verdict:
        """Read the whole file to add up the suspect's columns, with either decimal mark."""
        sums = [
            [_ColumnSum(suspect.row.cells[column], mark) for mark in ".,"]
            for column in suspect.amount_columns
        ]
        label_count = 0
        is_a_row = False  # The line may be malformed, or lie within a quoted cell.
        has_amounts_above = False
        has_amounts_below = False
        for rows in self._read_columns([suspect.label_column, *suspect.amount_columns]):
            labels, *amount_columns = rows.columns
            is_suspect = rows.numbers == suspect.line
            is_a_row |= bool(is_suspect.any())
            if suspect.label:
                is_labelled = to_mask(pc.match_substring_regex(labels, _ANY_LABEL))
            else:
                is_labelled = to_mask(labels.is_null())
            label_count += int(is_labelled.sum())
            if label_count > 1 and not suspect.label:  # An empty cell there is nothing unusual.
                return _Verdict.DATA
            for column, readings in zip(amount_columns, sums, strict=True):
                for reading in readings:
                    reading.add(column, is_labelled | is_suspect, is_suspect)
                amount_lines = rows.numbers[to_mask(pc.match_substring_regex(column, r"^\W*\d"))]
                has_amounts_above |= bool((amount_lines < suspect.line).any())
                has_amounts_below |= bool((amount_lines > suspect.line + _EDGE_LINES).any())
        # A row with amounts both above it and well below it is at neither end of the table.
        if not is_a_row or (has_amounts_above and has_amounts_below):
            return _Verdict.DATA
        return self._weigh_sums(suspect, sums, label_count)

    def _weigh_sums(
        self, suspect: _Suspect, sums: list[list[_ColumnSum]], label_count: int
    ) -> _Verdict:
        """Give the verdict. `sums` has for each column a reading with each decimal mark.

        `label_count` counts the rows with a label like the suspect's, the suspect included.

        - Without a label, the suspect is doubtful if every column adds up, and one of them from
          more than three terms, since fewer may do so by chance.
        - With a label, it is enough if half the columns add up, one of them from several terms,
          since some may hold means. A label that says only "total" then gives `TOTALS`, and any
          other leaves doubt.
        - Failing that, the suspect is doubtful if the table seems to have subtotals, or if its
          label says only "total" and either some column adds up or the label cannot be a name.
        """
        term_counts = []  # Of the columns that add up.
        for readings in sums:
            counts = [reading.term_count for reading in readings if reading.matches_all_rows()]
            if counts:
                term_counts.append(max(counts))
        if not suspect.label:
            all_add_up = len(term_counts) == len(sums) and max(term_counts) > 3
            return _Verdict.DOUBTFUL if all_add_up else _Verdict.DATA
        has_pure_label = bool(_PURE_LABEL.fullmatch(suspect.label))
        if 2 * len(term_counts) >= len(sums) and max(term_counts) > 1:
            return _Verdict.TOTALS if has_pure_label else _Verdict.DOUBTFUL
        # Either the unlabelled rows alone add up, or most labelled rows, and at least two, each
        # equal the sum since the labelled row before.
        has_subtotals = label_count > 1 and any(
            (reading.matches_unlabelled_rows() and reading.term_count > label_count)
            or 2 * reading.subtotal_count > max(label_count, 2)
            for readings in sums
            for reading in readings
        )
        # "Total" may be a name, but "Grand total" is not, and nor is a word among numbers.
        is_no_name = (
            suspect.label.lower().startswith("grand") or self.dialect.numeric[suspect.label_column]
        )
        if has_subtotals or (has_pure_label and (term_counts or is_no_name)):
            return _Verdict.DOUBTFUL
        return _Verdict.DATA

    def _read_columns(self, indices: list[int]) -> Iterator[NumberedColumns]:
        """Read the columns with these indices from every good row, totals included."""
        names = [self.dialect.names[index] for index in indices]
        for rows in TextReader(self.text, self.parser).read(Split(), names):
            if isinstance(rows, NumberedColumns) and len(rows.numbers):
                yield rows


def _list_last_lines(chunk: TextChunk) -> list[tuple[int, bytes]]:
    """Return the last `_EDGE_LINES` above any blank rows, each after its number, bottom first."""
    tail = chunk.data[-_EDGE_BYTES:]
    first_number = chunk.lines_before + chunk.line_count - tail.count(b"\n") + 1
    lines = tail.rstrip(b" \t\r\n,;").split(b"\n")
    return list(enumerate(lines, first_number))[-_EDGE_LINES:][::-1]


def _to_suspect(line: int, row: Row, width: int) -> _Suspect | None:
    """Return a suspect if the row has a label of totals, or only numbers after an empty cell."""
    cells = row.cells[:width]
    amounts = [index for index, cell in enumerate(cells) if _AMOUNT.fullmatch(cell)]
    labels = [
        index
        for index, cell in enumerate(cells)
        if len(cell) < _MAX_LABEL_LENGTH and re.search(_ANY_LABEL, cell)
    ]
    has_only_amounts = not cells[0] and len(amounts) == row.filled_count
    if not amounts or not (labels or has_only_amounts):
        return None
    label = labels[0] if labels else 0
    # A number before the label is more likely the number of the row.
    return _Suspect(line, row, label, [index for index in amounts if index > label] or amounts)

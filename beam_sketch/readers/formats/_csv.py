"""CSV and TSV. Every column is text, so a value that changes type late is nothing special.

Headers among the rows of files that were joined, where they are not copies of the first.

The scanner itself drops a line that is a copy of the header and cannot be data.

Two stray quotes in one column, which are valid CSV for a cell that holds the rows between.

A table's row of totals, which is known by its label and by adding up the other rows.
"""

import enum
import functools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray
from pyarrow import csv

from beam_sketch.core._arrow import (
    filter_rows,
    from_texts,
    if_else,
    read_offsets_and_bytes,
    take_rows,
)
from beam_sketch.core._errors import InputError
from beam_sketch.parsing._numbers import MISSING_MARKERS, parse_numbers, to_mask
from beam_sketch.readers._input import Malformed, NumberedColumns, Split
from beam_sketch.readers.formats._csv_dialect import Dialect
from beam_sketch.readers.formats._csv_header import Row, first_rows
from beam_sketch.readers.formats._text_reader import (
    Parser,
    Records,
    TextChunk,
    TextFile,
    TextReader,
)

_MAY_BE_DATA = (
    "the row equals the header; if it is data, set header (--header), and if files were joined, "
    "leave such rows out (--on-error skip)"
)


def drop_repeated_headers(
    block: TextChunk, records: Records, dialect: Dialect, file: str
) -> Records:
    """Drop a header that is quoted or cased anew, and refuse one that has another order.

    Where such a row might be data too, it is malformed.
    """
    (rows,) = records.groups
    header = [cell.casefold() for cell in dialect.header_cells]
    lines = _find_lines_of_names(block, rows, dialect)
    dropped, malformed = [], list(records.malformed)
    for number, line in lines:
        (row,) = first_rows(line.rstrip("\r\n") + "\n", dialect.delimiter, dialect.quote, "")
        cells = [cell.casefold() for cell in row.cells[: len(header)]]
        if cells == header:
            dropped.append(number)
            if dialect.header is None:
                malformed.append(block.malformed(number, _MAY_BE_DATA))
        elif sorted(cells) == sorted(header) and dialect.header is not None:
            raise InputError(
                f"{file}, line {number}: the header comes again with its columns in another "
                "order; give the files that were joined as separate inputs"
            )
    if not dropped:
        return records
    kept = ~np.isin(rows.numbers, dropped)
    columns = [filter_rows(column, kept) for column in rows.columns]
    return Records([NumberedColumns(columns, rows.numbers[kept])], malformed)


def _find_lines_of_names(
    block: TextChunk, rows: NumberedColumns, dialect: Dialect
) -> list[tuple[int, str]]:
    """Find the lines that start with names of columns. One column that is read rules out most."""
    names = dialect.header_cells
    cased = {spell(name) for name in names for spell in (str, str.lower, str.upper, str.title)}
    spellings = cased if len(names) == 1 else cased | {f" {name}" for name in cased}
    spellings = set(names) if dialect.header is None else spellings
    numbers = rows.numbers[_find_cells(rows.columns[0], spellings)]
    if not len(numbers):
        return []
    lines = block.lines.take(numbers - block.lines_before - 1)
    name = "|".join(map(re.escape, names[:200]))
    pad = f"[ {re.escape(dialect.quote)}]*"
    cell = rf"{pad}(?:{name}){pad}(?:{re.escape(dialect.delimiter)}|\r*\n)"
    fits = to_mask(pc.match_substring_regex(lines, f"(?i)^(?:{cell}){{{min(len(names), 3)}}}"))
    return list(zip(numbers[fits].tolist(), filter_rows(lines, fits).to_pylist(), strict=True))


def _find_cells(column: pa.Array, spellings: set[str]) -> NDArray[np.int64]:
    """Return the rows that hold one of these texts. Their last byte spares most rows a look-up."""
    offsets, data = read_offsets_and_bytes(column)
    endings = {text.encode()[-1] for text in spellings if text}
    if not (len(data) and endings):
        return np.zeros(0, np.int64)
    last_bytes = data.take(np.subtract(offsets[1:], 1, dtype=np.intp), mode="clip")
    rows = np.flatnonzero((last_bytes >= min(endings)) & (last_bytes <= max(endings)))
    if not len(rows):
        return rows
    return rows[to_mask(pc.is_in(take_rows(column, rows), from_texts(sorted(spellings))))]


# Rows may be ragged here and there, so this share of the joined lines is enough.
_SHARE_OF_ROWS = 0.8
# Where nothing else tells rows from the lines of a cell, so many like rows are no coincidence.
_MANY_LINES = 10
_MOST_TYPED_COLUMNS = 50


def refuse_joined_rows(
    block: TextChunk, records: NDArray[np.int64], dialect: Dialect, file: str
) -> None:
    """Refuse a record of several lines that are each like a row of the table.

    `records` has the first line of each, from 0, and its number of line breaks.
    """
    first, stop = records[:, 0], records.sum(axis=1) + 1
    edges = np.zeros(block.count + 1, np.int64)
    edges[first] += 1
    edges[stop] -= 1
    inside = np.flatnonzero(np.cumsum(edges[:-1]))
    lines = pc.ascii_rtrim(block.lines.take(inside), "\r\n")
    filled, like_row = np.zeros((2, block.count + 1), np.int64)
    filled[inside + 1] = to_mask(pc.greater(pc.binary_length(lines), 0))
    like_row[inside + 1] = to_mask(pc.match_substring_regex(lines, _row_pattern(dialect)))
    row_totals, filled_totals = np.cumsum(like_row * filled), np.cumsum(filled)
    rows = row_totals[stop] - row_totals[first]
    # Any line could be a row of one column, so there a blank line counts as a sign of prose.
    is_one_column = len(dialect.names) == 1
    lines_joined = stop - first if is_one_column else filled_totals[stop] - filled_totals[first]
    is_hard_to_tell = not any(dialect.numeric) and (is_one_column or dialect.has_long_cells)
    joined = rows >= np.maximum(
        _MANY_LINES if is_hard_to_tell else 2, _SHARE_OF_ROWS * lines_joined
    )
    for record in np.flatnonzero(joined)[:1]:
        raise InputError(
            f"{file}, lines {block.lines_before + first[record] + 1} to "
            f"{block.lines_before + stop[record]}: quotes join these lines into one row, though "
            "each could be a row; if the quotes are text, set quote to none (--quote none), and "
            f"if this is one cell, name its quote (--quote '{dialect.quote}')"
        )


def _row_pattern(dialect: Dialect) -> str:
    """Match a line with the table's number of cells, and with numbers where it has numbers.

    A space after a delimiter marks prose, as in an address, unless the column is padded.
    """
    end, quote = re.escape(dialect.delimiter), re.escape(dialect.quote)
    gaps = "|".join(re.escape(spelling) for spelling in MISSING_MARKERS if spelling)
    signs = rf"(?:[^{end}\pL]|[TZeE]|[AP]M|UTC)*"
    number = rf"(?:{signs}\d{signs}| *(?i:{gaps}) *)"
    text = rf"(?: *{quote}[^{quote}]*{quote} *|[^{end}]*)"
    unpadded = rf"(?:{quote}[^{quote}]*{quote}|[^ {end}][^{end}]*| *)"
    cells = [
        number if numeric else text if padded or place == 0 else unpadded
        for place, (numeric, padded) in enumerate(zip(dialect.numeric, dialect.padded, strict=True))
    ]
    if len(cells) > _MOST_TYPED_COLUMNS:
        return f"^{end.join(cells[:_MOST_TYPED_COLUMNS])}{end}"
    spare = min(dialect.widest - len(cells), _MOST_TYPED_COLUMNS)
    return f"^{end.join(cells)}{end}{{0,{spare}}}$"


class CsvParser(Parser):
    """A compiled scanner parses the blocks, but Arrow the small ones of one plain row a line.

    The scanner is imported only when needed, so that a small plain file never waits for Numba.
    """

    records_span_lines = reads_returns = True

    def __init__(self, dialect: Dialect, text: TextFile) -> None:
        self.text = text
        self.dialect = dialect
        self.schema = pa.schema([(name, pa.string()) for name in dialect.names])

    def whole(self, lines: bytes) -> int:
        if not self._has_quotes(lines) or self._ends_outside_quotes(lines):
            return len(lines)
        from beam_sketch.readers.formats._csv_scanner import whole_records

        return whole_records(lines, self.dialect)

    def parse(self, block: TextChunk, columns: Sequence[str]) -> Records:
        if not self.dialect.header_cells:
            return self._parse(block, columns)
        records = self._parse(block, columns or self.dialect.names[:1])
        (rows,), malformed = drop_repeated_headers(
            block, records, self.dialect, self.text.file.name
        )
        return Records([rows._replace(columns=rows.columns[: len(columns)])], malformed)

    def _parse(self, block: TextChunk, columns: Sequence[str]) -> Records:
        if not block.is_large and (plain := self._as_plain(block)):
            try:
                return Records(
                    [NumberedColumns(self._parse_plain(plain, columns), block.numbers)], []
                )
            except pa.ArrowInvalid:
                pass  # Some row has the wrong number of cells; the scanner will say which.
        return self._scan(block, columns)

    def _has_quotes(self, data: bytes) -> bool:
        return bool(self.dialect.quote) and self.dialect.quote.encode() in data

    def _ends_outside_quotes(self, lines: bytes) -> bool:
        """A shortcut: inside an open cell quotes come in pairs, so the last odd run opened it."""
        escaped_quote = b"\\" + self.dialect.quote.encode()
        if self.dialect.escape or (
            self.dialect.may_escape and b"\\" in lines and escaped_quote in lines
        ):
            return False
        quote, delimiter = re.escape(self.dialect.quote.encode()), self.dialect.delimiter.encode()
        end = lines.rfind(self.dialect.quote.encode()) + 1
        backwards = lines[max(end - 4096, 0) : end][::-1]
        odd_run = re.search(b"(?<!%b)%b(?:%b%b)*+(?!%b)" % ((quote,) * 5), backwards)
        before = backwards[odd_run.end() :] if odd_run else b""
        before = before.lstrip(b" \t\r".replace(delimiter, b""))
        return before[:1] not in (b"", b"\n", delimiter)

    def _as_plain(self, block: TextChunk) -> TextChunk | None:
        """The block with LF for CRLF, if it has no quotes, blank rows or header."""
        block = TextChunk(block.data.replace(b"\r\n", b"\n"), block.lines_before, block.count)
        if self._has_quotes(block.data) or b"\r" in block.data:
            return None
        dialect = self.dialect
        if dialect.header and pc.any(pc.equal(block.lines, dialect.header + "\n")).as_py():
            return None
        filler = f" \t\n{dialect.delimiter}"
        doubtful = np.isin(block.octets[block.starts[:-1]], list(filler.encode()))
        blank = pc.equal(pc.ascii_ltrim(filter_rows(block.lines, doubtful), filler), "")
        return None if pc.any(blank).as_py() else block

    def _parse_plain(self, block: TextChunk, columns: Sequence[str]) -> list[pa.Array]:
        names = list(columns or self.dialect.names[:1])  # To Arrow, no columns means all.
        table = csv.read_csv(
            pa.BufferReader(block.data),
            csv.ReadOptions(
                column_names=self.dialect.names, use_threads=False, block_size=len(block.data) + 1
            ),
            csv.ParseOptions(delimiter=self.dialect.delimiter, quote_char=False),
            csv.ConvertOptions(
                include_columns=names,
                column_types=dict.fromkeys(names, pa.string()),
                null_values=[""],
                strings_can_be_null=True,
                check_utf8=False,
            ),
        )
        arrays = [table.column(name).combine_chunks() for name in columns]
        for place, name in enumerate(columns):
            if self.dialect.padded[self.schema.get_field_index(name)]:
                trimmed = pc.ascii_trim(arrays[place], " \t")
                arrays[place] = if_else(pc.equal(trimmed, ""), None, trimmed)
        return arrays

    def _scan(self, block: TextChunk, columns: Sequence[str]) -> Records:
        from beam_sketch.readers.formats._csv_scanner import scan_records

        wanted = [self.schema.get_field_index(name) for name in columns]
        scan = scan_records(block, self.dialect, wanted)
        first, width = block.lines_before + 1, len(self.dialect.names)
        malformed = [
            Malformed(
                first + line,
                block.data[start:end].decode().rstrip("\r"),
                f"expected {width} {'cell' if width == 1 else 'cells'} "
                f"separated by {self.dialect.delimiter!r}, found {cells}",
            )
            for line, start, end, cells in scan.faults.tolist()
        ]
        if scan.escaped and _has_doubled_backslashes(self.text):
            raise InputError(
                f"{self.text.file.name} has a backslash before quotes only in later rows, so two "
                "backslashes may stand for one or for two; set escape to a backslash "
                "(--escape '\\') or to none"
            )
        spanning = scan.lines[scan.lines[:, 1] > 0]
        if len(spanning) and not self.dialect.trusts_quotes:
            refuse_joined_rows(block, spanning, self.dialect, self.text.file.name)
        return Records([NumberedColumns(scan.columns, scan.lines[:, 0] + first)], malformed)


@functools.lru_cache(maxsize=16)
def _has_doubled_backslashes(text: TextFile) -> bool:
    """Look through a file. Without such a pair, rows read alike with and without the escape."""
    return any(b"\\\\" in raw.data for raw in text.raw_blocks(Split(), len))


_TOTAL = (
    r"total(?:s|es?|t)?|totaal|sum|summe|suma|somme|gesamt(?:summe|ergebnis)?|insgesamt|eindtotaal"
    r"|razem|celkem|toplam|yhteensä|итого|всего|合计|合計|总计|總計|総計|합계"
)
# A label that says nothing else, and one that may also be a name, as in "All Saints".
_PLAIN_LABEL = re.compile(rf"(?i)(?:grand )?(?:{_TOTAL})(?: g[eé]n?[eé]?rale?)? ?:?")
_ANY_LABEL = rf"(?i)(?:^|[^a-z])(?:sub)?(?:{_TOTAL}|all|overall)(?:[^a-z]|$)"
_UNITS = r"[$€£¥%]"
_AMOUNT = re.compile(rf"[-+\u2212]?{_UNITS}? ?\d[\d.,' \u00a0\u202f]*{_UNITS}?")
# How much of each end of a table is looked at.
_EDGE_BYTES, _EDGE_LINES = 1 << 16, 10


class _Verdict(enum.Enum):
    DATA = enum.auto()
    TOTALS = enum.auto()
    DOUBTFUL = enum.auto()


class _Suspect(NamedTuple):
    line: int
    row: Row
    label_column: int
    amount_columns: list[int]

    @property
    def label(self) -> str:
        return self.row.cells[self.label_column]


class _Sum:
    """One column's sums, under one decimal mark, over the rows other than the suspect."""

    def __init__(self, written: str, mark: str) -> None:
        self._mark = mark
        self._total = float(self._parse(pa.array([written]))[0])
        self._last_digit = 10.0 ** -len(re.sub(r"\D", "", written.partition(mark)[2]))
        self._all = self._unlabelled = self._at_last_label = 0.0
        self._run = 0  # The unlabelled terms since the last labelled row.
        self.terms = 0
        self.subtotals = 0  # Labelled rows that equal the sum of the rows since the last such.

    def add(self, column: pa.Array, labelled: np.ndarray, is_suspect: np.ndarray) -> None:
        amounts = self._parse(column)
        running = self._unlabelled + np.cumsum(np.where(labelled, 0, amounts))
        ends = np.append(self._at_last_label, running[labelled])
        stated = amounts[labelled]
        counted = self._run + np.cumsum((amounts != 0) & ~labelled)
        counts = np.append(0, counted[labelled])
        adds_up = np.isclose(np.diff(ends), stated, 1e-6) & (stated != 0) & (np.diff(counts) > 1)
        self.subtotals += int(adds_up.sum())
        self._run = counted[-1] - counts[-1]
        self._unlabelled, self._at_last_label = running[-1], ends[-1]
        self._all += amounts[~is_suspect].sum()
        self.terms += int(np.count_nonzero(amounts[~is_suspect]))

    def fits_all_rows(self) -> bool:
        return self._fits(self._all)

    def fits_unlabelled_rows(self) -> bool:
        return self._fits(self._unlabelled)

    def _fits(self, amount: float) -> bool:
        """Allow for a total that was rounded, and in a large one for terms that were."""
        size = abs(self._total)
        of_terms = min(self._last_digit * self.terms / 2, size / 500)
        slack = max(self._last_digit / 2, of_terms, size * 1e-9)
        return size > 0 and abs(amount - self._total) <= slack

    def _parse(self, column: pa.Array) -> np.ndarray:
        plain = pc.replace_substring_regex(column, _UNITS, "")
        return parse_numbers(plain, self._mark).values.astype(np.float64)


@dataclass(frozen=True, kw_only=True)
class TotalsReader(TextReader):
    """Reads a table without its row of totals. Only a file that seems to have one is read twice."""

    dialect: Dialect
    # By line, so that another look at the file does not add it up again.
    verdicts: dict[int, _Verdict] = field(default_factory=dict)

    def find_lines_to_skip(self, block: TextChunk, at_start: bool, at_end: bool) -> list[int]:
        skipped = []
        for suspect in self._find_suspects(block, at_start, at_end):
            if suspect.line not in self.verdicts:
                self.verdicts[suspect.line] = self._judge(suspect)
            verdict = self.verdicts[suspect.line]
            if verdict is _Verdict.DOUBTFUL:
                raise InputError(
                    f"{self.text.file.name}, line {suspect.line}: the row may hold totals of other "
                    "rows; set keep_totals (--keep-totals) to read all rows as data, and leave "
                    "out any totals with where (--where)"
                )
            if verdict is _Verdict.TOTALS:
                skipped.append(suspect.line)
        return skipped

    def _find_suspects(self, block: TextChunk, at_start: bool, at_end: bool) -> Iterator[_Suspect]:
        """Look at the first row, and at the last that has a number, as notes may follow it."""
        edges = []
        if at_start:
            edges.append([(block.lines_before + 1, block.data[:_EDGE_BYTES].partition(b"\n")[0])])
        if at_end:
            lines = block.data[-_EDGE_BYTES:].rstrip(b" \t\r\n,;").split(b"\n")
            last = block.lines_before + block.count - block.data[-_EDGE_BYTES:].count(b"\n")
            edges.append(list(enumerate(lines, last + 1))[: -_EDGE_LINES - 1 : -1])
        for lines_inwards in edges:
            for number, line in lines_inwards:
                if (row := self._split(line)) and any(map(_AMOUNT.fullmatch, row.cells)):
                    yield from _as_suspect(number, row, len(self.dialect.names))
                    break

    def _split(self, line: bytes) -> Row | None:
        dialect, text = self.dialect, line.decode(errors="replace").rstrip("\r") + "\n"
        return next(iter(first_rows(text, dialect.delimiter, dialect.quote, dialect.escape)), None)

    def _judge(self, suspect: _Suspect) -> _Verdict:
        cells = suspect.row.cells
        sums = {
            column: [_Sum(cells[column], mark) for mark in ".,"]
            for column in suspect.amount_columns
        }
        labels, numbered_after, numbered_before, is_row = 0, False, False, False
        for rows in self._read_columns([suspect.label_column, *sums]):
            label, *amounts = rows.columns
            is_suspect = rows.numbers == suspect.line
            is_row |= bool(is_suspect.any())
            labelled = to_mask(
                pc.match_substring_regex(label, _ANY_LABEL) if suspect.label else label.is_null()
            )
            labels += int(labelled.sum())
            if labels > 1 and not suspect.label:
                return _Verdict.DATA
            for column, readings in zip(amounts, sums.values(), strict=True):
                for reading in readings:
                    reading.add(column, labelled | is_suspect, is_suspect)
                filled = rows.numbers[to_mask(pc.match_substring_regex(column, r"^\W*\d"))]
                numbered_before |= bool((filled < suspect.line).any())
                numbered_after |= bool((filled > suspect.line + _EDGE_LINES).any())
        if not is_row or (numbered_before and numbered_after):
            return _Verdict.DATA
        return self._weigh(suspect, list(sums.values()), labels)

    def _weigh(self, suspect: _Suspect, sums: list[list[_Sum]], labels: int) -> _Verdict:
        """Each column has a sum for each decimal mark. Some may hold means, and not add up."""
        terms = [
            max(reading.terms for reading in fitting)
            for readings in sums
            if (fitting := [reading for reading in readings if reading.fits_all_rows()])
        ]
        if not suspect.label:
            adds_up = len(terms) == len(sums) and max(terms) > 3
            return _Verdict.DOUBTFUL if adds_up else _Verdict.DATA
        is_plain = bool(_PLAIN_LABEL.fullmatch(suspect.label))
        if is_plain and 2 * len(terms) >= len(sums) and max(terms) > 1:
            return _Verdict.TOTALS
        has_subtotals = labels > 1 and any(
            (reading.fits_unlabelled_rows() and reading.terms > labels)
            or 2 * reading.subtotals > max(labels, 2)
            for readings in sums
            for reading in readings
        )
        is_no_name = is_plain and (
            suspect.label.lower().startswith("grand") or self.dialect.numeric[suspect.label_column]
        )
        adds_up = bool(terms) and (is_plain or (2 * len(terms) >= len(sums) and max(terms) > 1))
        return _Verdict.DOUBTFUL if adds_up or has_subtotals or is_no_name else _Verdict.DATA

    def _read_columns(self, places: list[int]) -> Iterator[NumberedColumns]:
        names = [self.dialect.names[place] for place in places]
        every_row = TextReader(self.text, self.parser)
        for rows in every_row.read(Split(), names):
            if isinstance(rows, NumberedColumns) and len(rows.numbers):
                yield rows


def _as_suspect(line: int, row: Row, width: int) -> Iterator[_Suspect]:
    """Yield the row if it has a label of totals, or starts with a gap and has only numbers."""
    cells = row.cells[:width]
    amounts = [place for place, cell in enumerate(cells) if _AMOUNT.fullmatch(cell)]
    labels = [
        place for place, cell in enumerate(cells) if len(cell) < 40 and re.search(_ANY_LABEL, cell)
    ]
    if amounts and (labels or (not cells[0] and len(amounts) == row.filled)):
        label = labels[0] if labels else 0
        # A number before the label is more likely that of the row.
        yield _Suspect(line, row, label, [place for place in amounts if place > label] or amounts)

"""Leave out the row of totals that a report or spreadsheet puts at the top or bottom of a table.

A first or last row is a *suspect* if it has a label such as "Total", or only numbers after an empty
first cell. The file is then read once more, to see whether the other rows add up to the suspect's
amounts. If that leaves doubt, the file is refused. A file without a suspect costs nothing extra.
"""

import enum
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from beam_sketch.core._errors import InputError
from beam_sketch.parsing._numbers import parse_numbers, to_mask
from beam_sketch.readers._input import NumberedColumns, Split
from beam_sketch.readers.formats._csv_dialect import Dialect
from beam_sketch.readers.formats._csv_header import Row, split_first_rows
from beam_sketch.readers.formats._text_reader import TextChunk, TextReader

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
    DATA = enum.auto()
    TOTALS = enum.auto()
    DOUBTFUL = enum.auto()


class _Suspect(NamedTuple):
    """A row that may hold totals."""

    line: int
    row: Row
    label_column: int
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
        """Add the next batch of the column."""
        amounts = self._parse_amounts(column)
        running_sums = self._sum_of_unlabelled + np.cumsum(np.where(is_labelled, 0, amounts))
        running_terms = self._terms_since_label + np.cumsum((amounts != 0) & ~is_labelled)
        sums_at_labels = np.append(self._sum_at_last_label, running_sums[is_labelled])
        terms_at_labels = np.append(0, running_terms[is_labelled])
        stated = amounts[is_labelled]
        adds_up = np.isclose(np.diff(sums_at_labels), stated, 1e-6)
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
        """Compare, allowing for a total that was rounded and, if it is large, for rounded terms."""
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
        """Look at the first of these lines that has an amount. Those before it may be notes."""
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
        if not is_a_row or (has_amounts_above and has_amounts_below):
            return _Verdict.DATA
        return self._weigh_sums(suspect, sums, label_count)

    def _weigh_sums(
        self, suspect: _Suspect, sums: list[list[_ColumnSum]], label_count: int
    ) -> _Verdict:
        """Give the verdict. `sums` has for each column a reading with each decimal mark.

        Not every column must add up, since some may hold means.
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
    """Return the last lines above any blank rows, each with its number, from the bottom up."""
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

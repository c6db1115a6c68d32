"""A table's row of totals, which is known by its label and by adding up the other rows."""

import enum
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_sketch.core._errors import InputError
from beam_sketch.parsing._numbers import mask, parse_numbers
from beam_sketch.readers._input import NumberedColumns, Split
from beam_sketch.readers.formats._csv_dialect import Dialect
from beam_sketch.readers.formats._csv_header import Row, first_rows
from beam_sketch.readers.formats._text_file import TextChunk
from beam_sketch.readers.formats._text_reader import TextReader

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
            labelled = mask(
                pc.match_substring_regex(label, _ANY_LABEL) if suspect.label else label.is_null()
            )
            labels += int(labelled.sum())
            if labels > 1 and not suspect.label:
                return _Verdict.DATA
            for column, readings in zip(amounts, sums.values(), strict=True):
                for reading in readings:
                    reading.add(column, labelled | is_suspect, is_suspect)
                filled = rows.numbers[mask(pc.match_substring_regex(column, r"^\W*\d"))]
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

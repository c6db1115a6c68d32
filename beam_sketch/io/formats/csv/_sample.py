"""The first rows of a table, cut into cells, from which its layout is told."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

MAX_COLUMNS = 100_000
TITLE_ROWS = 50
_SAMPLE_ROWS = 300
_SAMPLE_CELLS = 30_000


class Row(NamedTuple):
    cells: list[str]  # Trimmed, and without their quotes.
    spaces: list[int]  # How many each cell had around it.
    text: str
    lines_before: int

    @property
    def filled(self) -> int:
        return sum(map(bool, self.cells))


def first_rows(sample: str, delimiter: str, quote: str, escape: str) -> list[Row]:
    """The first rows that are not blank, by the same rules as the compiled scanner."""
    end, mark, slash = (re.escape(character) for character in (delimiter, quote, escape))
    pad = "[" + " \t".replace(delimiter, "") + "]*+"
    escaped = rf"|{slash}[\s\S]" if escape else ""
    inside = rf"{pad}{mark}((?:[^{mark}{slash}]++|{mark}{mark}{escaped})*+){mark}{pad}"
    cell = re.compile(rf"(?:{inside if quote else '(?!)()'}|([^{end}\n]*+))({end}|\n+)")
    rows: list[Row] = []
    cells, spaces, start, line = [], [], 0, 0
    for seen, found in enumerate(cell.finditer(sample)):
        text = found[2] if found[1] is None else found[1].replace(quote * 2, quote)
        cells.append(text.strip())
        written = sample[found.start() : found.start(3)]
        spaces.append(len(written.rstrip("\r")) - len(written.strip()))
        if found[3] != delimiter or len(cells) > MAX_COLUMNS:
            row = Row(cells, spaces, sample[start : found.start(3)], line)
            rows += [row] if row.filled or len(cells) > MAX_COLUMNS else []
            cells, spaces, start, line = (
                [],
                [],
                found.end(),
                line + sample.count("\n", start, found.end()),
            )
            if len(rows) >= _SAMPLE_ROWS or (seen > _SAMPLE_CELLS and len(rows) > 2):
                break
    return rows


def usual_width(rows: Sequence[Row]) -> int:
    counts = Counter(len(row.cells) for row in rows)
    return max(counts, key=lambda width: (counts[width], width), default=0)


def used_width(rows: Sequence[Row], width: int) -> int:
    """The last cell, from 1, that any row of this width fills."""
    usual = (row.cells for row in rows if len(row.cells) == width)
    return max((place for cells in usual for place, cell in enumerate(cells, 1) if cell), default=0)


def names_all(row: Row, expected: Sequence[str]) -> bool:
    cells = {cell.casefold() for cell in row.cells}
    return bool(expected) and all(name.strip().casefold() in cells for name in expected)

"""Which of the first rows of a table are titles, which is the header, and what it names.

The first rows of a table, cut into cells, from which its layout is told.
"""

import itertools
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from typing import Literal, NamedTuple

from beam_sketch.core._errors import InputError
from beam_sketch.parsing._numbers import MISSING_MARKERS
from beam_sketch.readers._options import ReadOptions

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


_DATUM = re.compile(r"[-+(]?[$€£]?[.,]?\d[-+\d.,:/ '%)TZeE\u00a0\u202f]*(?:[AP]M|UTC)?")
_YEAR = re.compile(r"(?:1[89]|20)\d\d|2100")
_DATE = re.compile(r"\d{4}[-/]\d\d?(?:[-/]\d\d?)?|\d\d?([-/.])\d\d?\1\d\d(?:\d\d)?|\d\d?/\d{4}")
_NUMBER = re.compile(r"[-+]?[\d.,]+")
_NUMBERED = re.compile(r"column\d+")


def count_titles(rows: list[Row], options: ReadOptions, expected: Sequence[str]) -> int:
    """Rows above the table. Only comments are passed over unless a header follows them."""
    width = usual_width([row for row in rows if row.text[0] != "#"] or rows)
    top = rows[:TITLE_ROWS]
    for index, row in enumerate(top if options.header is not False else []):
        if names_all(row, expected) and (len(row.cells) > 1 or width == 1 or index == 0):
            above = rows[:index]
            thin = all(title.filled < row.filled or len(title.cells) != width for title in above)
            set_apart = bool(above) and row.lines_before > above[-1].lines_before + 1
            if thin or set_apart or all(title.text[0] == "#" for title in above):
                return index
    if width == 1:
        return 0
    comments = 0
    while comments < len(rows) - 1 and rows[comments].text[0] == "#":
        if len(rows[comments].cells) == width and header_evidence(rows[comments + 1 :]) is not True:
            break  # A header or a value that starts with #.
        comments += 1
    if options.header is False:
        return comments
    used = used_width(rows, width)
    for index, row in enumerate(top[comments:], comments):
        lone = row.filled == 1 and bool(row.cells[0])
        if lone or len(row.cells) < used:
            continue
        if (
            len(row.cells) == width
            and row.filled < width / 2
            and header_evidence(rows[index + 1 :])
        ):
            continue
        only_titles = all(title.filled == 1 for title in rows[comments:index])
        if header_evidence(rows[index:]) or (
            only_titles and has_header(rows[index:], options, expected)
        ):
            return index
        if len(row.cells) >= width:
            break
    return comments


class _Signs(NamedTuple):
    """How many cells of the first row speak for a header, and how many for data."""

    labels: int  # Words above numbers, and dates or years above amounts.
    repeats: int  # Values that recur below.
    numbers: int


def header_evidence(rows: Sequence[Row]) -> bool | None:
    """Whether the first row is a header, or None if nothing tells."""
    if not rows:
        return None
    signs = _count_signs(rows)
    if signs.labels > signs.repeats:
        return True
    return False if signs.repeats or signs.numbers else None


def _count_signs(rows: Sequence[Row]) -> _Signs:
    first = rows[0].cells
    below = [row.cells for row in rows[1:] if row.cells != first or len(first) == 1]
    years = odd_years(rows)
    steps = {after - before for before, after in itertools.pairwise(years)}
    rising = bool(steps) and (min(steps) > 0 or max(steps) < 0)
    labels = len(years) if rising and (len(years) > 2 or abs(min(steps)) in (1, 5, 10)) else 0
    repeats, numbers = 0, -labels
    for index, cell in enumerate(first):
        if cell.lower() in (*MISSING_MARKERS, "?"):
            continue
        values = [cells[index] for cells in below if index < len(cells)]
        values = [value for value in values if value.lower() not in MISSING_MARKERS]
        if _DATE.fullmatch(cell) and index and values and all(map(_is_amount, values)):
            labels += 1
        elif _DATUM.fullmatch(cell):
            numbers += 1
        elif cell in values:
            repeats += 1
        elif values and sum(bool(_DATUM.fullmatch(value)) for value in values) >= 0.8 * len(values):
            labels += 1
    return _Signs(labels, repeats, numbers)


def settle_header(
    rows: list[Row], options: ReadOptions, expected: Sequence[str], file: str
) -> bool:
    """Tell whether the first row is a header, and refuse where one odd cell would decide."""
    if options.header is not None or names_all(rows[0], expected):
        return has_header(rows, options, expected)
    signs = _count_signs(rows)
    numbers = [cell for cell in rows[0].cells if _DATUM.fullmatch(cell)]
    counts_off = len(numbers) > 1 and any(
        numbers == [str(start + n) for n in range(len(numbers))] for start in (0, 1)
    )
    against = signs.repeats + (0 if counts_off else signs.numbers)
    is_mixed = signs.repeats <= signs.labels <= against and signs.labels > 0
    is_lone_year = not signs.labels and not signs.repeats and bool(odd_years(rows))
    recurrences = sum(
        a == b != "" for row in rows[1:] for a, b in zip(rows[0].cells, row.cells, strict=False)
    )
    is_lone_repeat = (
        signs == (0, 1, 0) and recurrences == 1 and len(rows) > 20 and len(rows[0].cells) > 1
    )
    is_of_pandas = counts_off and not signs.labels and rows[0].cells[:2] == ["", "0"]
    if not (is_mixed or is_lone_year or is_lone_repeat or is_of_pandas):
        return has_header(rows, options, expected)
    if expected and all(map(_NUMBERED.fullmatch, expected)):
        return False
    if not options.column_names and any(names_all(rows[0], [name]) for name in expected):
        return True
    raise InputError(
        f"{file}, line {rows[0].lines_before + 1}: the first row may be a header or data; "
        "set header (--header or --no-header)"
    )


def find_numeric_columns(body: Sequence[Row], width: int, allow_gaps: bool) -> tuple[bool, ...]:
    """Flag the columns that hold numbers or times, but for an odd cell or a last row of totals."""
    filled, numeric, gapped = [0] * width, [0] * width, set()
    for row in body[:-1] or body:
        for place, cell in enumerate(row.cells[:width]):
            if cell.lower() not in MISSING_MARKERS:
                filled[place] += 1
                numeric[place] += bool(_DATUM.fullmatch(cell))
            elif not (cell or allow_gaps):
                gapped.add(place)
    return tuple(
        numeric[place] >= 0.8 * filled[place] > 0 and place not in gapped for place in range(width)
    )


def _is_amount(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell)) and not (_DATE.fullmatch(cell) or _YEAR.fullmatch(cell))


def odd_years(rows: Sequence[Row]) -> list[int]:
    """The years of the first row, if it has no other number and few stand below them."""
    first = rows[0].cells
    places = [place for place, cell in enumerate(first) if _DATUM.fullmatch(cell)]
    if not all(_YEAR.fullmatch(first[place]) for place in places):
        return []
    others = [row.cells for row in rows[1:] if len(row.cells) == len(first) and row.cells != first]
    below = [bool(_YEAR.fullmatch(cells[place])) for cells in others for place in places]
    return [int(first[place]) for place in places] if 2 * sum(below) < len(below) else []


def has_row_names(rows: Sequence[Row], expected: Sequence[str]) -> bool:
    """Whether the header lacks a name for a first column that names each row once."""
    header, *body = rows
    width = len(header.cells) + 1
    names = [row.cells[0] for row in body if len(row.cells) == width]
    if len(names) < max(0.9 * len(body), 2) or len(set(names) - {""}) < len(names):
        return False
    if used_width(body, width) < width or header.filled < width - 1 or header.text[0] == "#":
        return False
    if body[0].lines_before > header.lines_before + 1 or names_all(body[0], expected):
        return False
    quoted = header.text[0] == body[0].text[0] == '"'
    if width == 2 and not (quoted or names_all(header, expected)):
        return False  # More likely a title.
    worded = quoted or not any(map(_DATUM.fullmatch, header.cells))
    return worded and header_evidence(body) is False


def check_row_names(rows: Sequence[Row], delimiter: str, file: str) -> None:
    """Refuse rows with a cell more than the header, unless they are plainly as R writes them."""
    header, *body = rows
    counted = all(row.cells[0] == str(number) for number, row in enumerate(body, 1))
    names_numbers = re.search(r"(?i)(?:id|index|no|nr|num|number|rank|row|^n|#)$", header.cells[0])
    if header.text[0] == body[0].text[0] == '"' or (
        delimiter == "\t" and counted and not names_numbers
    ):
        return
    raise InputError(
        f"{file} has a cell more in each row than in its header: the first, as R writes row "
        f"names, or the last; pass over the header and name all {len(header.cells) + 1} columns "
        f"(--skip-rows {header.lines_before + 1} --no-header --column-names A,B,...)"
    )


def has_header(rows: list[Row], options: ReadOptions, expected: Sequence[str]) -> bool:
    if options.header is not None:
        return options.header
    if names_all(rows[0], expected):
        return True
    evidence = header_evidence(rows)
    if evidence is None:
        numbered = bool(expected) and all(map(_NUMBERED.fullmatch, expected))
        return not (options.column_names or numbered)
    return evidence


def judge_copies(rows: list[Row]) -> Literal["header", "data", "doubtful"]:
    """Tell what a later row that equals the header is."""
    header, evidence = rows[0], header_evidence(rows)
    copies = [row.cells == header.cells for row in rows]
    others = [row for row, copy in zip(rows, copies, strict=True) if not copy]
    if len(header.cells) == 1:
        return "header" if header_evidence([header, *others]) else "doubtful"
    if evidence or (evidence is None and 20 * sum(copies) <= len(rows)):
        return "header"
    foreign = any(
        not _DATUM.fullmatch(name) and all(row.cells[place : place + 1] != [name] for row in others)
        for place, name in enumerate(header.cells)
    )
    if not foreign:
        return "data"
    return "doubtful" if any(map(all, itertools.pairwise(copies))) else "header"


def names_and_width(header: Row | None, body: list[Row]) -> tuple[tuple[str, ...], int]:
    """The names, and the most cells that a row may have if the spare ones are empty."""
    usual = usual_width(body)
    used = used_width(body, usual)
    if header is None:
        return tuple(f"column{index + 1}" for index in range(usual)), usual
    cells = list(header.cells)
    while len(cells) > max(used, 1) and not cells[-1]:
        cells.pop()
    names: dict[str, None] = {}
    copies: Counter[str] = Counter()
    for index, cell in enumerate(cells):
        name = stem = unicodedata.normalize("NFC", cell.replace("\n", " ")) or f"column{index + 1}"
        while name in names:
            copies[stem] += 1
            name = f"{stem}_{copies[stem] + 1}"
        names[name] = None
    return tuple(names), max(len(header.cells), usual if used <= len(cells) else 0)

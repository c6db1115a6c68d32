"""The half of the CSV sniffer that looks at rows: which are titles, which is the header.

`split_first_rows` cuts a sample of a file into cells, and the other functions judge those rows.
They share these terms:

- A *title* is any row above the header: a caption, a note or a comment.
- A *datum* is a cell that looks like a number, an amount or a time, and so not like a name.
- The *body* is the rows below the header.
- `expected` are the columns that the job will ask for. A row that names them all is the header.
- A row's *width* is its number of cells, and a *filled* cell is one that is not empty.
- A *caption* is a row in which only the first cell is filled.
- `options.header` is None unless the user said whether there is a header.

The shares and counts that decide a guess are tuning choices.
"""

import itertools
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Literal, NamedTuple

from beam_sketch.core._errors import InputError
from beam_sketch.parsing._numbers import MISSING_MARKERS
from beam_sketch.readers._options import ReadOptions

MAX_COLUMNS = 100_000
MAX_TITLE_ROWS = 50
# A sample ends at this many rows or, once it has three rows, after this many cells.
_SAMPLE_ROWS = 300
_SAMPLE_CELLS = 30_000
# A column is numeric if each of this share of its values is a datum.
_NUMERIC_SHARE = 0.8

_DATUM = re.compile(r"[-+(]?[$€£]?[.,]?\d[-+\d.,:/ '%)TZeE\u00a0\u202f]*(?:[AP]M|UTC)?")
_YEAR = re.compile(r"(?:1[89]|20)\d\d|2100")
_DATE = re.compile(r"\d{4}[-/]\d\d?(?:[-/]\d\d?)?|\d\d?([-/.])\d\d?\1\d\d(?:\d\d)?|\d\d?/\d{4}")
_NUMBER = re.compile(r"[-+]?[\d.,]+")
# The names that the columns of a table without a header get.
_DEFAULT_NAME = re.compile(r"column\d+")


class Row(NamedTuple):
    """One row of a sample, cut into cells."""

    cells: list[str]  # Trimmed, and without their quotes.
    paddings: list[int]  # How many spaces each cell had around it.
    text: str  # The row as it is written.
    lines_before: int

    @property
    def filled_count(self) -> int:
        """The number of cells that are not empty."""
        return sum(map(bool, self.cells))

    @property
    def is_comment(self) -> bool:
        return self.text[0] == "#"


def split_first_rows(sample: str, delimiter: str, quote: str, escape: str) -> list[Row]:
    """Return the first rows that are not blank, cut much as `_csv_scanner.py` cuts them.

    The sample must end in a line feed. `quote` and `escape` are "" if there is none. Escapes decide
    where a cell ends, but are left in its text.
    """
    rows: list[Row] = []
    cells: list[str] = []
    paddings: list[int] = []
    row_start = 0
    lines_before = 0
    for cell_index, match in enumerate(_compile_cell(delimiter, quote, escape).finditer(sample)):
        quoted, bare, terminator = match.groups()
        cell_end = match.end() - len(terminator)
        cells.append((bare if quoted is None else quoted.replace(quote * 2, quote)).strip())
        written = sample[match.start() : cell_end]
        paddings.append(len(written.rstrip("\r")) - len(written.strip()))
        is_too_wide = len(cells) > MAX_COLUMNS
        if terminator == delimiter and not is_too_wide:
            continue
        if any(cells) or is_too_wide:
            rows.append(Row(cells, paddings, sample[row_start:cell_end], lines_before))
        if len(rows) >= _SAMPLE_ROWS or (cell_index > _SAMPLE_CELLS and len(rows) > 2):
            break
        cells = []
        paddings = []
        lines_before += sample.count("\n", row_start, match.end())
        row_start = match.end()
    return rows


def _compile_cell(delimiter: str, quote: str, escape: str) -> re.Pattern[str]:
    """Compile the pattern for a cell. It captures quoted text or bare text, and what ends it."""
    padding = "[" + " \t".replace(delimiter, "") + "]*+"
    delimiter, quote, escape = map(re.escape, (delimiter, quote, escape))
    if quote:
        escaped = rf"|{escape}[\s\S]" if escape else ""
        content = rf"(?:[^{quote}{escape}]++|{quote}{quote}{escaped})*+"
        quoted = rf"{padding}{quote}({content}){quote}{padding}"
    else:
        quoted = "(?!)()"  # This never matches, but keeps its place among the captures.
    return re.compile(rf"(?:{quoted}|([^{delimiter}\n]*+))({delimiter}|\n+)")


def has_all_names(row: Row, expected: Sequence[str]) -> bool:
    """Return whether some columns are expected, and a row names them all."""
    cells = {cell.casefold() for cell in row.cells}
    return bool(expected) and all(name.strip().casefold() in cells for name in expected)


def _find_usual_width(rows: Sequence[Row]) -> int:
    """Return the most common number of cells, and the largest of those in a tie."""
    counts = Counter(len(row.cells) for row in rows)
    return max(counts, key=lambda width: (counts[width], width), default=0)


def _find_used_width(rows: Sequence[Row], width: int) -> int:
    """Return the number, from 1, of the last cell that any row of this width fills."""
    cell_lists = (row.cells for row in rows if len(row.cells) == width)
    filled = (number for cells in cell_lists for number, cell in enumerate(cells, 1) if cell)
    return max(filled, default=0)


# Titles


def count_titles(rows: list[Row], options: ReadOptions, expected: Sequence[str]) -> int:
    """Count the rows above the table. Rows other than comments count only above a header.

    The header is the row that names the expected columns, if there is one. Otherwise it is the
    first row that is wide enough and looks like a header. The search ends at a row of full width
    that does not, and then only the comments are titles.
    """
    width = _find_usual_width([row for row in rows if not row.is_comment] or rows)
    if options.header is not False:
        header_index = _find_expected_header(rows, width, expected)
        if header_index is not None:
            return header_index
    if width == 1:
        return 0
    comment_count = _count_comments(rows, width)
    if options.header is False:
        return comment_count
    used_width = _find_used_width(rows, width)
    for index in range(comment_count, min(len(rows), MAX_TITLE_ROWS)):
        row = rows[index]
        is_caption = row.filled_count == 1 and bool(row.cells[0])
        if is_caption or len(row.cells) < used_width:
            continue
        is_mostly_empty = len(row.cells) == width and row.filled_count < width / 2
        if is_mostly_empty and infer_header(rows[index + 1 :]):
            continue
        if infer_header(rows[index:]):
            return index
        follows_only_captions = all(title.filled_count == 1 for title in rows[comment_count:index])
        if follows_only_captions and _guess_header(rows[index:], options, expected):
            return index
        if len(row.cells) >= width:
            break
    return comment_count


def _find_expected_header(rows: list[Row], width: int, expected: Sequence[str]) -> int | None:
    """Return the index of a row that names the expected columns, and has only titles above it."""
    for index, row in enumerate(rows[:MAX_TITLE_ROWS]):
        if has_all_names(row, expected) and (len(row.cells) > 1 or width == 1 or index == 0):
            above = rows[:index]
            are_unlike_rows = all(
                title.filled_count < row.filled_count or len(title.cells) != width
                for title in above
            )
            follows_blank_line = bool(above) and row.lines_before > above[-1].lines_before + 1
            if are_unlike_rows or follows_blank_line or all(title.is_comment for title in above):
                return index
    return None


def _count_comments(rows: list[Row], width: int) -> int:
    """Count the rows at the top that start with #.

    The count stops at a row of full width that has no header below it, as that is itself the header
    or a row of data.
    """
    count = 0
    while count < len(rows) - 1 and rows[count].is_comment:
        if len(rows[count].cells) == width and not infer_header(rows[count + 1 :]):
            break
        count += 1
    return count


# Whether the first row is a header


class _Signs(NamedTuple):
    """How many cells of the first row speak for a header (`labels`), and how many for data."""

    labels: int  # Words above numbers, and dates or years above amounts.
    repeats: int  # Values that come again below.
    numbers: int  # Cells that are a datum. Like the repeats, they speak for data.


def decide_header(
    rows: list[Row], options: ReadOptions, expected: Sequence[str], file: str
) -> bool:
    """Return whether the first row is a header, and refuse where one odd cell would decide."""
    if options.header is not None or has_all_names(rows[0], expected) or not _is_ambiguous(rows):
        return _guess_header(rows, options, expected)
    if _are_default_names(expected):
        return False
    if not options.column_names and any(has_all_names(rows[0], [name]) for name in expected):
        return True
    raise InputError(
        f"{file}, line {rows[0].lines_before + 1}: the first row may be a header or data; "
        "set header (--header or --no-header)"
    )


def infer_header(rows: Sequence[Row]) -> bool | None:
    """Return whether the cells show the first row to be a header, or None if nothing shows."""
    if not rows:
        return None
    signs = _count_signs(rows)
    if signs.labels > signs.repeats:
        return True
    return False if signs.repeats or signs.numbers else None


def _guess_header(rows: list[Row], options: ReadOptions, expected: Sequence[str]) -> bool:
    """Return whether the first row is a header.

    If nothing shows, it is one, unless the user gave `column_names` or asks only for names such as
    column1.
    """
    if options.header is not None:
        return options.header
    if has_all_names(rows[0], expected):
        return True
    is_header = infer_header(rows)
    if is_header is None:
        return not (options.column_names or _are_default_names(expected))
    return is_header


def _are_default_names(expected: Sequence[str]) -> bool:
    return bool(expected) and all(map(_DEFAULT_NAME.fullmatch, expected))


def _is_ambiguous(rows: list[Row]) -> bool:
    """Return whether the evidence about the first row is mixed, or rests on a single cell.

    | Case | First row | Rows below |
    |---|---|---|
    | Mixed | `price,7` | Numbers in both columns |
    | Rests on years | `Oslo,2020` | Other words, and numbers that are no years |
    | Rests on one repeat | `name,city` | 20 or more, all of words, and `name` in just one |
    | May be from pandas | `,0,1` | Anything |
    """
    first = rows[0].cells
    signs = _count_signs(rows)
    numbers = [cell for cell in first if _DATUM.fullmatch(cell)]
    # Cells such as 0, 1, 2 may well number the columns, so they do not speak for data.
    are_consecutive = len(numbers) > 1 and any(
        numbers == [str(start + index) for index in range(len(numbers))] for start in (0, 1)
    )
    signs_of_data = signs.repeats + (0 if are_consecutive else signs.numbers)
    is_mixed = signs.labels > 0 and signs.repeats <= signs.labels <= signs_of_data
    rests_on_years = not signs.labels and not signs.repeats and bool(_find_heading_years(rows))
    # How many cells below equal the first row's cell of their column.
    recurrences = sum(
        top == cell != "" for row in rows[1:] for top, cell in zip(first, row.cells, strict=False)
    )
    rests_on_one_repeat = (
        signs == _Signs(labels=0, repeats=1, numbers=0)
        and recurrences == 1
        and len(rows) > 20
        and len(first) > 1
    )
    # pandas heads its index with an empty cell, and unnamed columns with 0, 1 and so on.
    may_be_from_pandas = are_consecutive and not signs.labels and first[:2] == ["", "0"]
    return is_mixed or rests_on_years or rests_on_one_repeat or may_be_from_pandas


def _count_signs(rows: Sequence[Row]) -> _Signs:
    """Compare each cell of the first row with the column below it."""
    first = rows[0].cells
    # Copies of the first row may be the headers of joined files, so they are no evidence.
    below = [row.cells for row in rows[1:] if row.cells != first or len(first) == 1]
    years = _find_heading_years(rows)
    labels = len(years) if _is_series(years) else 0
    repeats = 0
    numbers = -labels  # The loop counts those years as numbers.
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
        elif _are_numeric(values):
            labels += 1
    return _Signs(labels, repeats, numbers)


def _find_heading_years(rows: Sequence[Row]) -> list[int]:
    """Return the years in the first row, if it has no other datum and few years stand below."""
    first = rows[0].cells
    indices = [index for index, cell in enumerate(first) if _DATUM.fullmatch(cell)]
    if not all(_YEAR.fullmatch(first[index]) for index in indices):
        return []
    below = [row.cells for row in rows[1:] if len(row.cells) == len(first) and row.cells != first]
    is_year = [bool(_YEAR.fullmatch(cells[index])) for cells in below for index in indices]
    return [int(first[index]) for index in indices] if 2 * sum(is_year) < len(is_year) else []


def _is_series(years: list[int]) -> bool:
    """Return whether years rise or fall throughout. A mere two must be 1, 5 or 10 apart."""
    steps = [after - before for before, after in itertools.pairwise(years)]
    is_monotonic = bool(steps) and (min(steps) > 0 or max(steps) < 0)
    return is_monotonic and (len(years) > 2 or abs(steps[0]) in (1, 5, 10))


def _is_amount(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell)) and not (_DATE.fullmatch(cell) or _YEAR.fullmatch(cell))


def _are_numeric(values: Sequence[str]) -> bool:
    """Return whether there are values, and nearly each of them is a datum."""
    datum_count = sum(bool(_DATUM.fullmatch(value)) for value in values)
    return bool(values) and datum_count >= _NUMERIC_SHARE * len(values)


def judge_header_copies(rows: list[Row]) -> Literal["header", "data", "doubtful"]:
    """Say what a later row is that equals the header, which is the first of these rows.

    It is "header" if it is to be dropped, as in files that were joined, and "data" if it is to be
    kept. A "doubtful" one is reported as malformed. With several columns, the first rule that
    applies decides:

    1. "header" if the cells show a header, or show nothing and at most 1 row in 20 equals it.
    2. "data" if each name is a datum, or also a value of its column.
    3. "doubtful" if two copies stand together, which joined files seldom give, and else "header".
    """
    header = rows[0]
    is_copy = [row.cells == header.cells for row in rows]
    others = [row for row in rows if row.cells != header.cells]
    if len(header.cells) == 1:
        return "header" if infer_header([header, *others]) else "doubtful"
    is_header = infer_header(rows)
    are_copies_rare = 20 * sum(is_copy) <= len(rows)
    if is_header or (is_header is None and are_copies_rare):
        return "header"
    has_word_that_is_no_value = any(
        not _DATUM.fullmatch(name) and all(row.cells[index : index + 1] != [name] for row in others)
        for index, name in enumerate(header.cells)
    )
    if not has_word_that_is_no_value:
        return "data"
    has_adjacent_copies = any(map(all, itertools.pairwise(is_copy)))
    return "doubtful" if has_adjacent_copies else "header"


# Row names, which R writes as a first column that the header does not name


def has_row_names(rows: Sequence[Row], expected: Sequence[str]) -> bool:
    """Return whether the header lacks a name for a first column that names each row once.

    R writes `"x","y"` above `"1",3,4`. At least two rows, and 90% of all, must have that further
    cell, and the cells must be filled and distinct.
    """
    header, *body = rows
    width = len(header.cells) + 1
    names = [row.cells[0] for row in body if len(row.cells) == width]
    if len(names) < max(0.9 * len(body), 2) or len(set(names) - {""}) < len(names):
        return False
    if _find_used_width(body, width) < width or header.filled_count < width - 1:
        return False
    follows_blank_line = body[0].lines_before > header.lines_before + 1
    if header.is_comment or follows_blank_line or has_all_names(body[0], expected):
        return False
    is_quoted = header.text[0] == body[0].text[0] == '"'
    if width == 2 and not (is_quoted or has_all_names(header, expected)):
        return False  # The first row is more likely a title.
    has_only_names = is_quoted or not any(map(_DATUM.fullmatch, header.cells))
    # If the second row could be a header, the first may be a title.
    return has_only_names and infer_header(body) is False


def check_row_names(rows: Sequence[Row], delimiter: str, file: str) -> None:
    """Refuse rows with a cell more than the header, unless they are plainly as R writes them."""
    header, *body = rows
    is_quoted = header.text[0] == body[0].text[0] == '"'
    are_numbered = all(row.cells[0] == str(number) for number, row in enumerate(body, 1))
    # A first name such as "id" may well head the numbers, and then the last name is the one
    # missing.
    first_name_fits_numbers = re.search(
        r"(?i)(?:id|index|no|nr|num|number|rank|row|^n|#)$", header.cells[0]
    )
    if is_quoted or (delimiter == "\t" and are_numbered and not first_name_fits_numbers):
        return
    raise InputError(
        f"{file} has a cell more in each row than in its header: the first, as R writes row "
        f"names, or the last; pass over the header and name all {len(header.cells) + 1} columns "
        f"(--skip-rows {header.lines_before + 1} --no-header --column-names A,B,...)"
    )


# Columns


def name_columns(header: Row | None, body: list[Row]) -> tuple[tuple[str, ...], int]:
    """Return the columns' names, and the most cells that a row may have if the rest are empty.

    A column without a name is called column1, column2 and so on. A repeated name gets _2, _3.
    """
    usual_width = _find_usual_width(body)
    if header is None:
        return tuple(f"column{index + 1}" for index in range(usual_width)), usual_width
    used_width = _find_used_width(body, usual_width)
    cells = list(header.cells)
    # Empty cells at the end of the header are spare delimiters, unless the body fills them.
    while len(cells) > max(used_width, 1) and not cells[-1]:
        cells.pop()
    names = number_repeated_names(
        unicodedata.normalize("NFC", cell.replace("\n", " ")) or f"column{index + 1}"
        for index, cell in enumerate(cells)
    )
    return names, max(len(header.cells), usual_width if used_width <= len(cells) else 0)


def number_repeated_names(names: Iterable[str]) -> tuple[str, ...]:
    """Return the names, with _2, _3 and so on after each repeated one, so that no two are equal."""
    unique_names: dict[str, None] = {}
    copy_counts: Counter[str] = Counter()
    for stem in names:
        name = stem
        while name in unique_names:
            copy_counts[stem] += 1
            name = f"{stem}_{copy_counts[stem] + 1}"
        unique_names[name] = None
    return tuple(unique_names)


def find_numeric_columns(body: Sequence[Row], width: int, allow_empty: bool) -> tuple[bool, ...]:
    """Flag the columns that hold numbers or times, but for an odd cell or a last row of totals.

    Unless `allow_empty` is set, a column with an empty cell is not flagged.
    """
    columns: list[list[str]] = [[] for _ in range(width)]
    for row in body[:-1] or body:
        for column, cell in zip(columns, row.cells, strict=False):
            column.append(cell)
    return tuple(
        (allow_empty or all(column))
        and _are_numeric([cell for cell in column if cell.lower() not in MISSING_MARKERS])
        for column in columns
    )

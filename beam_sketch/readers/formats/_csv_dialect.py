"""The CSV sniffer, which infers a table's dialect from its first rows wherever no option says.

This half finds the delimiter, quote, escape, padding and decimal mark. `_csv_header.py` finds the
*titles*, which are the rows above the header, and the header. The *body* is the rows below it.
`expected` are the columns that the job will ask for, and `file` is a name for messages. A *sample*
is the text of the file's first lines, which `split_first_rows` cuts into rows of cells. *Padding*
is the spaces around a cell. An option that is None is to be inferred.

A *quoting habit* is a way of quoting that one file of an export shows. It holds in the other files
too, whose first rows may not happen to show it.

The shares and counts that decide a guess are tuning choices.
"""

import itertools
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import pyarrow as pa

from beam_sketch.core._errors import InputError, ParameterError
from beam_sketch.parsing._numbers import count_decimal_marks
from beam_sketch.readers._options import ReadOptions
from beam_sketch.readers.formats._csv_header import (
    MAX_COLUMNS,
    MAX_TITLE_ROWS,
    Row,
    check_row_names,
    count_titles,
    decide_header,
    find_numeric_columns,
    has_all_names,
    has_row_names,
    infer_header,
    judge_header_copies,
    name_columns,
    split_first_rows,
)

# The quoting habits: a backslash escapes a quote, or quotes in a TSV file are ordinary text.
_BACKSLASHES = "backslashes"
_LOOSE_QUOTES = "loose quotes"

# Where two fit equally, the earlier one wins. It is rarer inside values: 1,5;2,5 has two cells.
_DELIMITERS = "\t;|,"
_HIVE_DELIMITER = "\x01"
# A quoted cell among cells that spaces separate.
_SPACED_CELL = re.compile(r'(?<= )"(?:[^"\\]|\\.)*"(?= |$)')
# The start of what R's `write.table` writes: quoted names, and then a quoted row name.
_R_TABLE = re.compile(r'"[^"\n]*"(?: "[^"\n]*")*\n"[^"\n]*" [^ ,;|\t\n]')
_MAX_VOTING_CELLS = 10_000


@dataclass(frozen=True)
class Dialect:
    """How one table is written."""

    delimiter: str
    quote: str  # Empty if quotes are ordinary text.
    escape: str  # Empty if a quote is escaped only by doubling it.
    names: tuple[str, ...]
    # For each column, whether the spaces around its cells are layout, and are to be trimmed.
    padded: tuple[bool, ...]
    # For each column, whether the first rows hold numbers or times in it, and no empty cell.
    numeric: tuple[bool, ...]
    max_cells: int  # This is more than there are names where rows end in spare delimiters.
    # The header as it is written, if a later copy of it is surely a header, as in joined files.
    header_line: str | None
    lines_above: int  # The lines of the titles and the header.
    decimal: str | None  # The decimal mark, or None if each column's values must show it.
    may_escape: bool = False  # Nothing has yet shown whether a backslash escapes a quote.
    has_multiline_cells: bool = False  # Some of the first rows have a cell of several lines.
    trusts_quotes: bool = False  # The user named the quote, so no pair of them is stray.
    # The header's cells, unless a row that repeats them is surely data.
    header_cells: tuple[str, ...] = ()
    quoting_habits: frozenset[str] = frozenset()
    missing_markers: tuple[str, ...] = ()  # How this kind of table writes a missing value.


def looks_like_table(sample: str) -> bool:
    """Return whether some delimiter cuts 90% of the rows into the same number of cells.

    Up to five rows at the top, and at most a third of all, may be titles and need not count.
    """
    if _find_telltale_delimiter(sample):
        return True
    for delimiter, quote in itertools.product(_DELIMITERS, ('"', "")):
        rows = [
            row
            for row in split_first_rows(sample, delimiter, quote, escape="")
            if not row.is_comment
        ]
        below_titles = rows[min(len(rows) // 3, 5) :]
        regularity = max(_measure_regularity(rows), _measure_regularity(below_titles))
        if len(rows) > 1 and regularity >= 0.9:
            return True
    return False


def find_dialect(
    sample: str,
    options: ReadOptions,
    expected: Sequence[str],
    file: str,
    habits: frozenset[str] = frozenset(),
) -> Dialect | None:
    """Infer the dialect of a table from a sample of its first lines. Return None without rows.

    `habits` are the quoting habits of the input's other files.
    """
    delimiter = options.delimiter
    lines_above = 0
    if sep_line := re.match(r'(?i)"?sep=([\t -~])"?\n', sample):  # Excel's way to state it.
        delimiter = delimiter or sep_line[1]
        sample = sample[sep_line.end() :]
        lines_above = 1
    delimiter = (
        delimiter or _find_telltale_delimiter(sample) or _find_delimiter(sample, options, expected)
    )
    quote = options.quote
    if quote is None:
        quote = _find_quote(sample, delimiter, _LOOSE_QUOTES in habits)
    escape = options.escape or ""
    may_escape = False
    if options.escape is None and quote:
        escape, may_escape = _find_escape(sample, delimiter, quote, _BACKSLASHES in habits, file)
    rows = split_first_rows(sample, delimiter, quote, escape)
    if not rows:
        return None
    if max(len(row.cells) for row in rows[:2]) > MAX_COLUMNS:
        raise InputError(f"{file} has more columns than the limit of {MAX_COLUMNS:,}")

    rows, has_header = _find_table_start(rows, delimiter, options, expected, file)
    first = rows[0]
    body = rows[1:] if has_header else rows
    lines_above += first.lines_before
    if has_header:
        lines_above += first.text.count("\n") + 1
    # What a later row is that equals the header: "header", "data" or "doubtful".
    copies_are = judge_header_copies(rows) if has_header else "data"
    if copies_are == "doubtful" and options.header is True:
        copies_are = "data"
    names, max_cells = name_columns(first if has_header else None, body)
    if options.column_names:
        if not len(names) <= len(options.column_names) <= max_cells:
            raise ParameterError(
                f"column_names has {len(options.column_names)} names, "
                f"but {file} has {len(names)} columns"
            )
        names = options.column_names
    header_cells = tuple(first.cells[: len(names)])
    return Dialect(
        delimiter=delimiter,
        quote=quote,
        escape=escape,
        names=names,
        padded=_find_padded_columns(body, len(names), options.trim),
        numeric=find_numeric_columns(body, len(names), allow_empty=False),
        max_cells=max_cells,
        header_line=first.text if copies_are == "header" else None,
        lines_above=lines_above,
        decimal=_find_decimal(body, delimiter, len(names)),
        may_escape=may_escape,
        has_multiline_cells=any(_has_multiline_cell(row, delimiter) for row in body),
        trusts_quotes=options.quote is not None,
        header_cells=header_cells if copies_are != "data" and all(header_cells) else (),
        quoting_habits=_list_habits(delimiter, quote, escape),
        missing_markers=_find_missing_markers(sample, delimiter, options),
    )


def _find_table_start(
    rows: list[Row], delimiter: str, options: ReadOptions, expected: Sequence[str], file: str
) -> tuple[list[Row], bool]:
    """Return the rows without the titles, and whether the first of them is a header."""
    expected = options.column_names or expected
    if options.header is not False and not options.column_names and has_row_names(rows, expected):
        # R writes a first column of row names, and leaves it out of the header.
        check_row_names(rows, delimiter, file)
        header = rows[0]._replace(cells=["", *rows[0].cells])
        return [header, *rows[1:]], True
    if delimiter == _HIVE_DELIMITER and options.header is None:
        # Hive writes no titles, and seldom a header.
        return rows, has_all_names(rows[0], expected) or bool(infer_header(rows))
    if options.skip_rows is None:
        rows = rows[count_titles(rows, options, expected) :]
    return rows, decide_header(rows, options, expected, file)


# The delimiter


def _find_telltale_delimiter(sample: str) -> str | None:
    """Return a delimiter that the kind of file gives away, if any.

    That is Hive's, which no text holds, or the space of R's `write.table` or of a server's log.
    """
    lines = sample[: 1 << 16].strip("\n").split("\n")[:MAX_TITLE_ROWS]
    hive_lines = sum(_HIVE_DELIMITER in line for line in lines)
    if _HIVE_DELIMITER in lines[0] and 2 * hive_lines > len(lines):
        return _HIVE_DELIMITER
    return " " if _R_TABLE.match(sample) or _is_spaced_log(lines) else None


def _is_spaced_log(lines: Sequence[str]) -> bool:
    """Return whether each line has a quoted cell and at least five cells with spaces between.

    Some of `_DELIMITERS` must occur, but only within the quotes, where it would mislead a guess.
    """

    def has_delimiter(texts: Sequence[str]) -> bool:
        return any(delimiter in text for text in texts for delimiter in _DELIMITERS)

    unquoted_parts = [_SPACED_CELL.sub("", line) for line in lines]
    have_words_and_quotes = all(
        len(unquoted) < len(line) and unquoted.count(" ") >= 4
        for unquoted, line in zip(unquoted_parts, lines, strict=True)
    )
    return have_words_and_quotes and has_delimiter(lines) and not has_delimiter(unquoted_parts)


def _find_delimiter(sample: str, options: ReadOptions, expected: Sequence[str]) -> str:
    """Return the delimiter that gives the expected header, or else the most regular rows.

    A delimiter qualifies if it splits the expected header, or cuts over half the rows into the same
    number of cells. Over a fifth is enough if it also splits the first row. If none qualifies, the
    table has one column, and the comma is returned.
    """
    quote = '"' if options.quote is None else options.quote
    scores = {}
    for delimiter in _DELIMITERS:
        if delimiter not in sample:
            continue
        rows = split_first_rows(sample, delimiter, quote, options.escape or "")
        headers = [row for row in rows[:MAX_TITLE_ROWS] if has_all_names(row, expected)]
        splits_header = any(len(row.cells) > 1 for row in headers)
        if headers and not splits_header:
            continue  # The header is one cell, so this character is part of the values.
        regularity = _measure_regularity([row for row in rows if not row.is_comment] or rows)
        splits_first_row = bool(rows) and len(rows[0].cells) > 1
        if splits_header or regularity > 0.5 or (splits_first_row and regularity > 0.2):
            # A bar loses a tie: a|b in every row of a .csv file is more likely one value than two.
            scores[delimiter] = (splits_header, regularity, delimiter != "|")
    return max(scores, key=scores.__getitem__, default=",")


def _measure_regularity(rows: Sequence[Row]) -> float:
    """Return the share of rows that have the most common number of cells, other than one."""
    counts = Counter(len(row.cells) for row in rows if len(row.cells) > 1)
    return max(counts.values()) / len(rows) if counts else 0.0


# Quotes and escapes


def _find_quote(sample: str, delimiter: str, is_loose_elsewhere: bool) -> str:
    """Return the quote, or "" for Hive and for the many TSV files in which a quote is text."""
    if delimiter == _HIVE_DELIMITER:
        return ""
    if delimiter != "\t":
        return '"'
    # A cell that goes on after its closing quote, such as: "Hello" he said
    has_loose_cell = '"' in sample and re.search(
        r'(?m)(?:^|\t)"[^"\t\n]*"[^"\t\n]+[^"\t\n ]', sample
    )
    if not (is_loose_elsewhere or has_loose_cell):
        return '"'
    # Quotes are text only if the lines below any titles have equally many tabs, no cell doubles a
    # quote, and few cells start with one: fewer than half as many as there are lines, or than 4.
    tab_counts = {line.count("\t") for line in sample.split("\n")[MAX_TITLE_ROWS:] if line}
    quoted_cells = re.findall(r'(?m)(?:^|\t)("[^\t\n]*)', sample)
    doubles_quotes = any(re.fullmatch(r'"[^"]+""(?:[^"]|"")*"', cell) for cell in quoted_cells)
    are_quotes_rare = 2 * len(quoted_cells) < max(sample.count("\n"), 8)
    return "" if len(tab_counts) <= 1 and not doubles_quotes and are_quotes_rare else '"'


def _find_escape(
    sample: str, delimiter: str, quote: str, has_backslashes_elsewhere: bool, file: str
) -> tuple[str, bool]:
    """Return the escape, which is a backslash or "", and whether later rows may yet show one."""
    votes = _count_votes_for_backslash(sample, delimiter, quote)
    if votes > 0 or (votes == 0 and has_backslashes_elsewhere):
        _check_backslashes(sample, quote, file)
        return "\\", False
    return "", votes == 0


def _count_votes_for_backslash(sample: str, delimiter: str, quote: str) -> int:
    r"""Count how many more quoted cells end properly if a backslash escapes than if it does not.

    The cell `"a\"b"` votes +1. A cell `"C:\"` votes -1, unless a later quote can close it.
    """
    if "\\" + quote not in sample:
        return 0
    delimiter, quote = map(re.escape, (delimiter, quote))
    # The offset after each quote that opens a cell.
    starts = [match.end() for match in re.finditer(rf"(?m)(?:^|{delimiter}) *{quote}", sample)]
    cell_end = rf"{quote} *[{delimiter}\n]"
    with_doubling = re.compile(rf"(?:[^{quote}]++|{quote}{quote})*+{cell_end}")
    with_backslash = re.compile(rf"(?:[^{quote}\\]++|\\[\s\S])*+{cell_end}")
    return sum(
        bool(with_backslash.match(sample, start)) - bool(with_doubling.match(sample, start))
        for start in starts[:_MAX_VOTING_CELLS]
    )


def _check_backslashes(sample: str, quote: str, file: str) -> None:
    """Refuse a guessed escape that would halve a pair of backslashes, where others stand alone."""
    pattern = re.escape(quote)
    cells = re.findall(rf"{pattern}((?:[^{pattern}\\]++|\\[\s\S])*+){pattern}", sample)
    after_backslash = set(re.findall(r"\\([\s\S])", "".join(cells)))
    commonly_escaped = set(f"\\{quote}'/,;|0bfnrtuZ\t\r\n")
    if "\\" in after_backslash and after_backslash - commonly_escaped:
        raise InputError(
            f"{file} has backslashes that seem to escape a quote, and others that escape nothing; "
            "set escape to a backslash (--escape '\\') or to none"
        )


def _list_habits(delimiter: str, quote: str, escape: str) -> frozenset[str]:
    """Return the quoting habits that a file with this dialect shows."""
    habits = set()
    if escape:
        habits.add(_BACKSLASHES)
    if delimiter == "\t" and not quote:
        habits.add(_LOOSE_QUOTES)
    return frozenset(habits)


# What the cells hold


def _has_multiline_cell(row: Row, delimiter: str) -> bool:
    """Return whether a row spans lines that are mostly too short to be rows themselves."""
    lines = row.text.split("\n")
    short_count = sum(line.count(delimiter) < len(row.cells) - 1 for line in lines)
    return len(lines) > 1 and 2 * short_count >= len(lines)


def _find_missing_markers(sample: str, delimiter: str, options: ReadOptions) -> tuple[str, ...]:
    """Return Hive's marker, or the dash of a server's log whose cells are separated by spaces."""
    if delimiter == _HIVE_DELIMITER:
        return ("\\N",)
    is_spaced = options.delimiter is None and _find_telltale_delimiter(sample) == delimiter
    return ("-",) if is_spaced and not _R_TABLE.match(sample) else ()


def _find_padded_columns(body: list[Row], width: int, trim: bool | None) -> tuple[bool, ...]:
    """Flag each column whose spaces are layout, unless the option `trim` decides for all."""
    if trim is not None:
        return (trim,) * width
    # For each column, the length and the padding of each cell that has either.
    columns: list[list[tuple[int, int]]] = [[] for _ in range(width)]
    for row in body:
        for column, cell, padding in zip(columns, row.cells, row.paddings, strict=False):
            if cell or padding:
                column.append((len(cell), padding))
    flags = [_is_padded(column) if column else None for column in columns]
    # A column that the first rows leave empty is padded if all others after the first column are.
    default = {flag for flag in flags[1:] if flag is not None} == {True}
    return tuple(default if flag is None else flag for flag in flags)


def _is_padded(cells: list[tuple[int, int]]) -> bool:
    """Return whether the spaces around a column's cells are layout.

    Each cell is its length and its number of spaces. They are layout if every cell has some. Two
    such cells are enough if they are the majority, or if all cells are equally wide with their
    spaces.
    """
    padded_count = sum(padding > 0 for _, padding in cells)
    is_aligned = len({length + padding for length, padding in cells}) == 1
    is_usual = padded_count > 1 and (is_aligned or 2 * padded_count > len(cells))
    return padded_count == len(cells) or is_usual


def _find_decimal(body: list[Row], delimiter: str, width: int) -> str | None:
    """Return the decimal mark that the delimiter and the numbers imply, or None if it is open.

    Semicolons are what spreadsheets write where the comma is the decimal mark.

    | The numbers show | Semicolon | Comma | Other delimiter |
    |---|---|---|---|
    | Only decimal commas, as in 1,5 | "," | None | None |
    | Both marks | None | None | None |
    | Only values such as 1,234 | None | "." | None |
    | Anything else | None | "." | "." |
    """
    numeric = find_numeric_columns(body, width, allow_empty=True)
    numbers = (cell for row in body for cell in itertools.compress(row.cells, numeric))
    marked_numbers = [cell for cell in numbers if "," in cell or "." in cell]
    if not marked_numbers:
        return None if delimiter == ";" else "."
    # `votes` has each mark that some number needs. An ambiguous value, as 1,234 is, fits both.
    votes, ambiguous_value = count_decimal_marks(pa.array(marked_numbers, pa.string()))
    if "," in votes:
        return "," if "." not in votes and delimiter == ";" else None
    has_doubtful_comma = not votes and "," in (ambiguous_value or "")
    if delimiter == ";" or (delimiter != "," and has_doubtful_comma):
        return None
    return "."

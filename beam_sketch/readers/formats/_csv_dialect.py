"""How a table is laid out, told from its first rows wherever no option says."""

import dataclasses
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
    TITLE_ROWS,
    Row,
    check_row_names,
    count_titles,
    find_numeric_columns,
    first_rows,
    has_row_names,
    header_evidence,
    judge_copies,
    names_all,
    names_and_width,
    settle_header,
)

HIVE = "\x01"
BACKSLASHES, LOOSE_QUOTES = "backslashes", "loose quotes"

# Where two fit equally, the one that is rarer inside values wins: 1,5;2,5 has two cells.
_DELIMITERS = "\t;|,"
_SPACED_CELL = re.compile(r'(?<= )"(?:[^"\\]|\\.)*"(?= |$)')
_R_TABLE = re.compile(r'"[^"\n]*"(?: "[^"\n]*")*\n"[^"\n]*" [^ ,;|\t\n]')


@dataclass(frozen=True)
class Dialect:
    delimiter: str
    quote: str
    escape: str
    names: tuple[str, ...]
    # For each column: whether the spaces around its cells are layout, and whether each of the first
    # rows has a number or a time in it.
    padded: tuple[bool, ...]
    numeric: tuple[bool, ...]
    widest: int  # More than there are names where rows end in spare delimiters.
    header: str | None  # As written, to know it again in files that were joined.
    lines_above: int  # Titles and the header.
    decimal: str | None
    may_escape: bool = False  # Nothing has yet shown whether a backslash escapes a quote.
    has_long_cells: bool = False  # Some of the first rows have a cell of several lines.
    trusts_quotes: bool = False  # The user named the quote, so no pair of them is stray.
    # The header's names, unless a row that repeats them is data. Without `header`, it may be.
    header_cells: tuple[str, ...] = ()
    habits: frozenset[str] = frozenset()
    missing: tuple[str, ...] = ()  # How this kind of table writes a missing value.


def looks_like_table(sample: str) -> bool:
    """Whether some delimiter cuts nearly all the rows into the same number of cells."""
    if _telltale_delimiter(sample):
        return True
    for delimiter in _DELIMITERS:
        for quote in ('"', ""):
            rows = [row for row in first_rows(sample, delimiter, quote, "") if row.text[0] != "#"]
            share = max(_regularity(rows), _regularity(rows[min(len(rows) // 3, 5) :]))
            if len(rows) > 1 and share >= 0.9:
                return True
    return False


def find_dialect(
    sample: str,
    options: ReadOptions,
    expected: Sequence[str],
    file: str,
    habits: frozenset[str] = frozenset(),
) -> Dialect | None:
    """The layout of a table, or None if it has no rows.

    `expected` are the columns the caller will ask for. A row that names them all is the header.
    `habits` are those of the other parts of the table, and hold where this part shows none.
    """
    delimiter, above = options.delimiter, 0
    if stated := re.match(r'(?i)"?sep=([\t -~])"?\n', sample):  # Excel's own way to say it.
        delimiter, sample, above = delimiter or stated[1], sample[stated.end() :], 1
    delimiter = delimiter or _telltale_delimiter(sample)
    delimiter = delimiter or _find_delimiter(sample, options, expected)
    quote, escape, votes = options.quote, options.escape, None
    if quote is None:
        quote = _find_quote(sample, delimiter, LOOSE_QUOTES in habits)
    if escape is None:
        votes = _votes_for_backslash(sample, delimiter, quote) if quote else -1
        escape = "\\" if votes > 0 or (votes == 0 and BACKSLASHES in habits) else ""
        if escape:
            _check_backslashes(sample, quote, file)
    rows = first_rows(sample, delimiter, quote, escape)
    if not rows:
        return None
    if max(len(row.cells) for row in rows[:2]) > MAX_COLUMNS:
        raise InputError(f"{file} has more columns than the limit of {MAX_COLUMNS:,}")

    expected, header_is_stated = options.column_names or expected, options.header is True
    if options.header is not False and not options.column_names and has_row_names(rows, expected):
        check_row_names(rows, delimiter, file)
        rows[0] = rows[0]._replace(cells=["", *rows[0].cells])
        options = dataclasses.replace(options, header=True, skip_rows=0)
    if delimiter == HIVE and options.header is None:
        headed = names_all(rows[0], expected) or bool(header_evidence(rows))
        options = dataclasses.replace(options, header=headed, skip_rows=0)
    if options.skip_rows is None:
        rows = rows[count_titles(rows, options, expected) :]
    headed = settle_header(rows, options, expected, file)
    copies = judge_copies(rows) if headed else "data"
    if copies == "doubtful" and header_is_stated:
        copies = "data"
    first, body = rows[0], rows[headed:]
    names, widest = names_and_width(first if headed else None, body)
    if options.column_names:
        if not len(names) <= len(options.column_names) <= widest:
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
        numeric=find_numeric_columns(body, len(names), allow_gaps=False),
        has_long_cells=any(_has_long_cell(row, delimiter) for row in body),
        widest=widest,
        header=first.text if copies == "header" else None,
        header_cells=header_cells if copies != "data" and all(header_cells) else (),
        trusts_quotes=options.quote is not None,
        lines_above=above + first.lines_before + headed * (first.text.count("\n") + 1),
        decimal=_find_decimal(body, delimiter, len(names)),
        may_escape=votes == 0 and not escape,
        missing=_find_missing_marks(sample, delimiter, options),
        habits=frozenset(
            [BACKSLASHES] * bool(escape) + [LOOSE_QUOTES] * (not quote and delimiter == "\t")
        ),
    )


def _find_missing_marks(sample: str, delimiter: str, options: ReadOptions) -> tuple[str, ...]:
    """Return Hive's mark, or the dash of a server's log whose cells are separated by spaces."""
    if delimiter == HIVE:
        return ("\\N",)
    is_log = options.delimiter is None and _telltale_delimiter(sample) == delimiter
    return ("-",) if is_log and not _R_TABLE.match(sample) else ()


def _regularity(rows: Sequence[Row]) -> float:
    """The share of rows that have the usual number of cells, if that is more than one."""
    counts = Counter(len(row.cells) for row in rows if len(row.cells) > 1)
    return max(counts.values()) / len(rows) if counts else 0.0


def _telltale_delimiter(sample: str) -> str | None:
    """Hive's, which no text holds, or spaces: those of R's `write.table`, or those of a log."""
    lines = sample[: 1 << 16].strip("\n").split("\n")[:TITLE_ROWS]
    if HIVE in lines[0] and 2 * sum(HIVE in line for line in lines) > len(lines):
        return HIVE
    return " " if _R_TABLE.match(sample) or _quotes_all_delimiters(lines) else None


def _quotes_all_delimiters(lines: Sequence[str]) -> bool:
    """Whether lines of many words have delimiters, but only in quoted cells among those."""
    bare = [_SPACED_CELL.sub("", line) for line in lines]
    hidden = (
        len(own) < len(line) and own.count(" ") >= 4 for own, line in zip(bare, lines, strict=True)
    )
    seen = [any(mark in line for line in own for mark in _DELIMITERS) for own in (lines, bare)]
    return seen == [True, False] and all(hidden)


def _find_delimiter(sample: str, options: ReadOptions, expected: Sequence[str]) -> str:
    quote = '"' if options.quote is None else options.quote
    scores = {}
    for delimiter in _DELIMITERS:
        rows = (
            first_rows(sample, delimiter, quote, options.escape or "")
            if delimiter in sample
            else []
        )
        named = [row for row in rows[:TITLE_ROWS] if names_all(row, expected)]
        headed = any(len(row.cells) > 1 for row in named)
        if named and not headed:
            continue  # The header is one cell, so this character is part of the values.
        share = _regularity([row for row in rows if row.text[0] != "#"] or rows)
        if headed or share > 0.5 or (rows and len(rows[0].cells) > 1 and share > 0.2):
            # a|b in every row of a .csv file is more likely a value than two.
            scores[delimiter] = headed, share, delimiter != "|"
    return max(scores, key=scores.__getitem__, default=",")


def _find_quote(sample: str, delimiter: str, loose_elsewhere: bool) -> str:
    """Tab-separated files often have no quoting, and then a quote is part of the text."""
    if delimiter == HIVE:
        return ""
    loose = r'(?m)(?:^|\t)"[^"\t\n]*"[^"\t\n]+[^"\t\n ]'
    if delimiter == "\t" and (loose_elsewhere or ('"' in sample and re.search(loose, sample))):
        widths = {line.count("\t") for line in sample.split("\n")[TITLE_ROWS:] if line}
        cells = re.findall(r'(?m)(?:^|\t)("[^\t\n]*)', sample)
        doubling = any(re.fullmatch(r'"[^"]+""(?:[^"]|"")*"', cell) for cell in cells)
        if len(widths) <= 1 and not doubling and 2 * len(cells) < max(sample.count("\n"), 8):
            return ""
    return '"'


def _votes_for_backslash(sample: str, delimiter: str, quote: str) -> int:
    """How many more quoted cells are whole if a backslash escapes than if it does not."""
    if "\\" + quote not in sample:
        return 0
    end, mark = re.escape(delimiter), re.escape(quote)
    starts = [found.end() for found in re.finditer(rf"(?m)(?:^|{end}) *{mark}", sample)][:10_000]
    closes = rf"{mark} *[{end}\n]"
    plain = re.compile(rf"(?:[^{mark}]++|{mark}{mark})*+{closes}")
    slashed = re.compile(rf"(?:[^{mark}\\]++|\\[\s\S])*+{closes}")
    return sum(bool(slashed.match(sample, at)) - bool(plain.match(sample, at)) for at in starts)


def _has_long_cell(row: Row, delimiter: str) -> bool:
    """Tell whether a row spans lines that are mostly too short to be rows themselves."""
    lines = row.text.split("\n")
    short = sum(line.count(delimiter) < len(row.cells) - 1 for line in lines)
    return len(lines) > 1 and 2 * short >= len(lines)


def _check_backslashes(sample: str, quote: str, file: str) -> None:
    """Refuse a guessed escape that would halve a pair of backslashes, where others stand alone."""
    mark = re.escape(quote)
    cells = re.findall(rf"{mark}((?:[^{mark}\\]++|\\[\s\S])*+){mark}", sample)
    escaped = set(re.findall(r"\\([\s\S])", "".join(cells)))
    if "\\" in escaped and escaped - set(f"\\{quote}'/,;|0bfnrtuZ\t\r\n"):
        raise InputError(
            f"{file} has backslashes that seem to escape a quote, and others that escape nothing; "
            "set escape to a backslash (--escape '\\') or to none"
        )


def _find_padded_columns(body: list[Row], width: int, stated: bool | None) -> tuple[bool, ...]:
    """Flag each column whose spaces are layout: most of its cells have them, or they align it."""
    if stated is not None:
        return (stated,) * width
    columns: list[list[tuple[int, int]]] = [[] for _ in range(width)]
    for row in body:
        for column, cell, spaces in zip(columns, row.cells, row.spaces, strict=False):
            if cell or spaces:
                column.append((len(cell), spaces))

    def is_padded(column: list[tuple[int, int]]) -> bool:
        padded = sum(spaces > 0 for _, spaces in column)
        aligned = len({length + spaces for length, spaces in column}) == 1
        return padded == len(column) > 0 or (padded > 1 and (aligned or 2 * padded > len(column)))

    # A column that the first rows leave empty follows a layout that all the others share.
    flags = [is_padded(column) if column else None for column in columns]
    shared = {flag for flag in flags[1:] if flag is not None} == {True}
    return tuple(shared if flag is None else flag for flag in flags)


def _find_decimal(body: list[Row], delimiter: str, width: int) -> str | None:
    """The mark that the file's kind or its columns of numbers imply, or None if each must tell."""
    numeric = find_numeric_columns(body, width, allow_gaps=True)
    amounts = (itertools.compress(row.cells, numeric) for row in body)
    cells = [cell for cell in itertools.chain(*amounts) if "," in cell or "." in cell]
    if not cells:
        return None if delimiter == ";" else "."
    marks, doubtful = count_decimal_marks(pa.array(cells, pa.string()))
    if "," in marks:
        return "," if "." not in marks and delimiter == ";" else None
    if delimiter == ";" or (delimiter != "," and not marks and "," in (doubtful or "")):
        return None
    return "."

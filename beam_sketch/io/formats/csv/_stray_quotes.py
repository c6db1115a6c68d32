"""Two stray quotes in one column, which are valid CSV for a cell that holds the rows between."""

import re

import numpy as np
import pyarrow.compute as pc
from numpy.typing import NDArray

from beam_sketch.core._errors import InputError
from beam_sketch.io.formats.csv._dialect import Dialect
from beam_sketch.io.formats.text._text_file import TextChunk
from beam_sketch.parsing._numbers import MISSING_SPELLINGS, mask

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
    filled[inside + 1] = mask(pc.greater(pc.binary_length(lines), 0))
    like_row[inside + 1] = mask(pc.match_substring_regex(lines, _row_pattern(dialect)))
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
    gaps = "|".join(re.escape(spelling) for spelling in MISSING_SPELLINGS if spelling)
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

"""Headers among the rows of files that were joined, where they are not copies of the first.

The scanner itself drops a line that is a copy of the header and cannot be data.
"""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from beam_sketch.core._arrow import gathered, offsets_and_bytes, texts_of, where
from beam_sketch.core._errors import InputError
from beam_sketch.io._reader import NumberedColumns
from beam_sketch.io.formats.csv._dialect import Dialect
from beam_sketch.io.formats.csv._sample import first_rows
from beam_sketch.io.formats.text._text_file import TextChunk
from beam_sketch.io.formats.text._text_reader import Records
from beam_sketch.parsing._numbers import mask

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
    columns = [where(column, kept) for column in rows.columns]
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
    fits = mask(pc.match_substring_regex(lines, f"(?i)^(?:{cell}){{{min(len(names), 3)}}}"))
    return list(zip(numbers[fits].tolist(), where(lines, fits).to_pylist(), strict=True))


def _find_cells(column: pa.Array, spellings: set[str]) -> NDArray[np.int64]:
    """Return the rows that hold one of these texts. Their last byte spares most rows a look-up."""
    offsets, data = offsets_and_bytes(column)
    endings = {text.encode()[-1] for text in spellings if text}
    if not (len(data) and endings):
        return np.zeros(0, np.int64)
    last_bytes = data.take(np.subtract(offsets[1:], 1, dtype=np.intp), mode="clip")
    rows = np.flatnonzero((last_bytes >= min(endings)) & (last_bytes <= max(endings)))
    if not len(rows):
        return rows
    return rows[mask(pc.is_in(gathered(column, rows), texts_of(sorted(spellings))))]

"""Writing a result table as an aligned table, JSON Lines or CSV.

Text from the user's data stays harmless text in each: it can neither move a terminal's cursor nor
run as a formula in a spreadsheet.

JSON Lines and CSV are written a column at a time. Each column is turned into *cells*, the text of
each value, and the cells are then joined into lines. `to_json` and `_format_csv_cell` define a
value's text. In a long column Arrow formats the ordinary values, to the same effect, and only the
few that need care go through those functions.

A *part* of a line is either a column of cells, or a `str` that is the same in every line. A table's
`View` names the columns of computed numbers (`rounded`), and those that hold events in order
(`sequences`).
"""

import io
import re
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Literal, TypeAlias, get_args

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_sketch.core._arrow import (
    combine_chunks,
    from_numbers,
    from_sized_bytes,
    read_offsets_and_bytes,
    take_rows,
    to_numbers,
)
from beam_sketch.core._kernel import Array
from beam_sketch.core._results import (
    MapFunction,
    ResultColumn,
    ResultTable,
    convert_to_arrow_if_plain,
)
from beam_sketch.core._text import as_text, escape_unprintable, to_json
from beam_sketch.core._times import format_timestamps
from beam_sketch.core._views import View
from beam_sketch.parsing._numbers import to_mask

Format = Literal["table", "jsonl", "csv"]
FORMATS: tuple[Format, ...] = get_args(Format)

# The text of each value of a column.
_Cells: TypeAlias = list[str] | pa.Array
_FormatValue = Callable[[Any], str]

# Lines are formatted in batches of so many rows, which threads can share. This number and the next
# are tuning choices.
BATCH_ROWS = 8192
# Up to so many rows, Python formats a column sooner than Arrow does.
_MAX_SHORT_BATCH = 200
# From here on a float does not hold every whole number.
_EXACT_FLOAT_LIMIT = 2**53
# Arrow's offsets end at 2**31, so a batch whose lines take this many bytes is joined in Python.
# The other half is a margin, as `_measure_size` only estimates.
_MAX_ARROW_BYTES = 2**30
_PRINTABLE_ASCII = frozenset(range(0x20, 0x7F))
# Text such as -1,5 or +3e8, which starts as a formula does, but is a harmless number.
_NUMBER = re.compile(r"[-+]?[\d.,]*(?:[eE][-+]?\d+)?")
_CSV_SPECIAL = re.compile(r'[",\r\n]')
# The texts that JSON escapes: those with quotes, backslashes, or what `to_json` holds unsafe.
_NEEDS_CARE_IN_JSON = r'["\\\x00-\x1f\x7f-\x{9f}\x{2028}-\x{202e}\x{2066}-\x{2069}]'
# The texts that CSV quotes, and those that may begin a formula, after spaces of any kind.
_NEEDS_CARE_IN_CSV = r'[",\r\n]|^[-=+@\x00-\x20\x{85}\pZ]'


def format_results(table: ResultTable, format: str, *, terminal: bool = False) -> str:
    """Return the text of a plain table, which is empty if the table has no rows.

    For a `terminal`, CSV escapes control characters, as the other formats always do.
    """
    if format == "table":
        return "".join(_format_aligned_lines(table))
    return b"".join(encode_lines(table, format, terminal=terminal)).decode()


def encode_lines(
    table: ResultTable, format: str, *, terminal: bool = False, map_function: MapFunction = map
) -> Iterator[bytes | memoryview]:
    """Yield a plain table as JSON Lines or CSV in UTF-8, a batch of lines at a time."""
    batches = table.split(BATCH_ROWS)
    if format == "jsonl":
        yield from map_function(_encode_json_lines, batches)
    elif len(table):
        header = ResultTable.from_rows(list(table.columns), [list(table.columns)])
        yield _encode_csv_lines(header, terminal)
        yield from map_function(lambda batch: _encode_csv_lines(batch, terminal), batches)


def prepare_stdout(format: str) -> None:
    """Set up standard output for a format.

    Data is UTF-8 whatever the locale. An aligned table escapes what this terminal cannot show.
    """
    if not isinstance(sys.stdout, io.TextIOWrapper):
        return
    if isinstance(sys.stdout.buffer, io.RawIOBase):
        # Without a buffer, Python takes a write that a full disk cut short for a whole one.
        # The 1 asks for a buffer that is flushed at the end of each line.
        sys.stdout = open(sys.stdout.fileno(), "w", 1, sys.stdout.encoding, closefd=False)  # noqa: SIM115
        assert isinstance(sys.stdout, io.TextIOWrapper)
    encoding = None if format == "table" else "utf-8"
    sys.stdout.reconfigure(encoding=encoding, errors="backslashreplace")


# For people to read.


def format_cell(value: Any, column_name: str, view: View) -> str:
    """Return a value as people read it. Computed numbers are rounded, and keys never are."""
    if column_name in view.rounded:
        if isinstance(value, bytes):
            return f"({len(value):,} bytes)"
        if isinstance(value, int | float) and not isinstance(value, bool):
            return _format_rounded(value)
    return format_key(value, " → " if column_name in view.sequences else ", ")


def format_key(key: Any, separator: str = ", ") -> str:
    """Return a key as printable text, with `separator` between the parts of a tuple key."""
    if isinstance(key, list | tuple):
        return separator.join(map(format_key, key))
    return escape_unprintable(as_text(key))


def _format_rounded(number: float) -> str:
    """Return a whole number in full, one from 1,000 on with one decimal, and others in 4 digits."""
    if isinstance(number, int) or _is_whole(number):
        return f"{int(number):,}"
    return f"{number:,.1f}" if 1000 <= abs(number) < _EXACT_FLOAT_LIMIT else f"{number:.4g}"


def _is_whole(number: float) -> bool:
    """Tell whether a float is a whole number, and small enough for all its digits to be exact."""
    return number.is_integer() and abs(number) < _EXACT_FLOAT_LIMIT


def _format_aligned_lines(table: ResultTable) -> Iterator[str]:
    """Yield a header, a rule and the rows. A column that starts with a number is set right."""
    if not len(table):
        return
    from rich.cells import cell_len  # The other formats should not wait for this import.

    padded_columns = []
    for name in table.columns:
        values = table.to_list(name)
        cells = [escape_unprintable(name), *(format_cell(v, name, table.view) for v in values)]
        width = max(map(cell_len, cells))
        cells.insert(1, "-" * width)
        if type(values[0]) in (int, float):
            padded_columns.append([" " * (width - cell_len(cell)) + cell for cell in cells])
        else:
            padded_columns.append([cell + " " * (width - cell_len(cell)) for cell in cells])
    for line in zip(*padded_columns, strict=True):
        yield "  ".join(line).rstrip() + "\n"


# JSON Lines.


def _encode_json_lines(batch: ResultTable) -> bytes | memoryview:
    """Return a JSON object on a line for each row. Rows of unlike columns are done one by one."""
    if batch.names_by_row is not None or not batch.columns:
        return _encode("".join(f"{to_json(record)}\n" for record in batch.iter_records()))
    parts: list[str | _Cells] = []
    for name in batch.columns:
        # A name in JSON must be text, so any other is first written as JSON itself.
        quoted_name = to_json(name if isinstance(name, str) else to_json(name))
        parts.append(f"{', ' if parts else '{'}{quoted_name}: ")
        parts.append(_format_json_column(_prepare_column(batch, name)))
    return _join_lines([*parts, "}\n"], len(batch))


def _format_json_column(column: ResultColumn) -> _Cells:
    """Return each value as JSON. A column that is a Python list is formatted value by value."""
    if isinstance(column, list):
        return list(map(to_json, column))
    if column.type == pa.string():
        needs_care = _flag_matches(column, _NEEDS_CARE_IN_JSON, b'"\\')
        return _mend_cells(_join_cells('"', column, '"'), column, needs_care, to_json)
    if pa.types.is_list(column.type) and not column.null_count:
        # The elements are formatted as one column, and then joined list by list. The offsets of a
        # slice do not start at 0, but its flattened elements do.
        offsets = to_numbers(column.offsets, np.int32)
        elements = _to_arrow_cells(_format_json_column(column.flatten()))
        lists = pa.ListArray.from_arrays(from_numbers(offsets - offsets[0]), elements)
        return _join_cells("[", pc.binary_join(lists, _make_scalar(", ")), "]")
    return _format_other_column(column, to_json, whole_float_ending=".0")


# CSV.


def _encode_csv_lines(batch: ResultTable, terminal: bool) -> bytes | memoryview:
    """Return a line for each row. `terminal` asks for control characters to be escaped."""
    is_lone_column = len(batch.columns) == 1

    def format_value(value: Any) -> str:
        cell = _format_csv_cell(value, terminal)
        # A line of one empty cell is quoted, so that it is not taken for an empty line.
        return '""' if is_lone_column and not cell else cell

    parts: list[str | _Cells] = []
    for name in batch.columns:
        if parts:
            parts.append(",")
        if terminal or is_lone_column:
            parts.append(list(map(format_value, batch.to_list(name))))
        else:
            parts.append(_format_csv_column(_prepare_column(batch, name)))
    return _join_lines([*parts, "\n"], len(batch))


def _format_csv_column(column: ResultColumn) -> _Cells:
    if isinstance(column, list):
        return list(map(_format_csv_cell, column))
    if column.type == pa.string():
        needs_care = _flag_matches(column, _NEEDS_CARE_IN_CSV, b'", -=+@')
        return _mend_cells(column, column, needs_care, _format_csv_cell)
    return _format_other_column(column, _format_csv_cell, whole_float_ending="")


def _format_csv_cell(value: Any, terminal: bool = False) -> str:
    """Return a value as a cell of CSV, in quotes if it needs them. None is an empty cell.

    A whole float loses its ".0". Text that a spreadsheet would run gets an apostrophe in front.
    """
    if isinstance(value, float) and _is_whole(value):
        return str(int(value))
    text = as_text(value)
    if _may_run_as_formula(text):
        text = f"'{text}"
    if terminal:
        text = escape_unprintable(text)
    if _CSV_SPECIAL.search(text):
        return '"' + text.replace('"', '""') + '"'
    return text


def _may_run_as_formula(text: str) -> bool:
    if text.startswith(("\t", "\r")):
        return True
    return text.lstrip().startswith(("=", "+", "-", "@")) and not _NUMBER.fullmatch(text)


# What both formats use.


def _prepare_column(batch: ResultTable, name: str) -> ResultColumn:
    """Return a short column as a list, and a long one in Arrow if it can be, with times as text."""
    if len(batch) <= _MAX_SHORT_BATCH:
        return batch.to_list(name)
    column = combine_chunks(convert_to_arrow_if_plain(batch.columns[name]))
    if isinstance(column, list):
        return column
    if column.type == pa.timestamp("us", "UTC"):
        return format_timestamps(column.view(pa.timestamp("us")), "+00:00")
    if column.type == pa.timestamp("us"):
        return format_timestamps(column)
    return column.cast(pa.string()) if column.type == pa.date32() else column


def _format_other_column(
    column: pa.Array, format_value: _FormatValue, whole_float_ending: str
) -> _Cells:
    """Format an Arrow column that is not of texts, as `format_value` would.

    Arrow writes the float 7.0 as 7, so `whole_float_ending` is put after each whole float.
    """
    if pa.types.is_integer(column.type) or pa.types.is_boolean(column.type):
        needs_care = np.zeros(len(column), bool)
        return _mend_cells(column.cast(pa.string()), column, needs_care, format_value)
    if column.type != pa.float64():
        return list(map(format_value, column.to_pylist()))
    floats = to_numbers(column, np.float64)
    with np.errstate(invalid="ignore"):
        # Outside this range Arrow and Python differ on when to use an exponent.
        is_in_range = (np.abs(floats) >= 1e-4) & (np.abs(floats) < 1e10)
        is_whole = floats == np.floor(floats)
    # Zero is outside the range, but common, and Arrow gets it right. Only 0.0 has no bit set.
    is_positive_zero = floats.view(np.int64) == 0
    endings = pc.if_else(from_numbers(is_whole), _make_scalar(whole_float_ending), _make_scalar(""))
    cells = _join_cells(column.cast(pa.string()), endings)
    return _mend_cells(cells, column, ~(is_in_range | is_positive_zero), format_value)


def _flag_matches(texts: pa.Array, pattern: str, special_bytes: bytes) -> Array:
    """Flag the texts that match a pattern.

    Every text that the pattern matches must hold one of `special_bytes`, or a byte that is not
    printable ASCII. Most columns have neither, which is much quicker to find out.
    """
    ordinary_bytes = bytes(_PRINTABLE_ASCII - set(special_bytes))
    # `translate` deletes the ordinary bytes, so this asks whether there are no others.
    if not bytes(_view_bytes(texts)).translate(None, ordinary_bytes):
        return np.zeros(len(texts), bool)
    return to_mask(pc.match_substring_regex(texts, pattern))


def _mend_cells(
    cells: pa.Array, column: pa.Array, needs_care: Array, format_value: _FormatValue
) -> pa.Array:
    """Replace Arrow's cells by those of `format_value` where a value needs care or is missing.

    `cells` are what Arrow made of the values in `column`, and `needs_care` is a mask over both.
    """
    rows = np.flatnonzero(needs_care)
    if len(rows):
        mended = _to_arrow_cells(list(map(format_value, take_rows(column, rows).to_pylist())))
        cells = pc.replace_with_mask(cells, from_numbers(needs_care), mended)
    return pc.coalesce(cells, _make_scalar(format_value(None))) if cells.null_count else cells


def _join_lines(parts: Sequence[str | _Cells], row_count: int) -> bytes | memoryview:
    """Join columns of cells, and texts that are the same in every row, into lines."""
    has_arrow = any(isinstance(part, pa.Array) for part in parts)
    if has_arrow and sum(_measure_size(part, row_count) for part in parts) < _MAX_ARROW_BYTES:
        return _view_bytes(_join_cells(*parts))
    columns = [_to_python_cells(part, row_count) for part in parts]
    return _encode("".join(map("".join, zip(*columns, strict=True))))


def _measure_size(part: str | _Cells, row_count: int) -> int:
    """Return about how many bytes a part adds to all the lines."""
    if isinstance(part, str):
        return len(part) * row_count
    return sum(map(len, part)) if isinstance(part, list) else len(_view_bytes(part))


def _join_cells(*parts: str | _Cells) -> pa.Array:
    """Join the parts within each row. A `str` is the same in every row."""
    arguments = [
        _make_scalar(part) if isinstance(part, str) else _to_arrow_cells(part) for part in parts
    ]
    no_separator = _make_scalar("")
    return pc.binary_join_element_wise(*arguments, no_separator)


def _to_python_cells(part: str | _Cells, row_count: int) -> list[str]:
    if isinstance(part, str):
        return [part] * row_count
    return part if isinstance(part, list) else list(part.to_pylist())


def _to_arrow_cells(cells: _Cells) -> pa.Array:
    """Convert cells without `pa.array`, which imports pandas and so delays a short job.

    Cells that are in Arrow already are returned as they are.
    """
    if not isinstance(cells, list):
        return cells
    encoded = list(map(_encode, cells))
    sizes = np.fromiter(map(len, encoded), np.int64, len(encoded))
    return from_sized_bytes(pa.string(), sizes, b"".join(encoded))


def _make_scalar(text: str) -> pa.Scalar:
    return _to_arrow_cells([text])[0]


def _encode(text: str) -> bytes:
    """Encode text as UTF-8. A lone surrogate, which UTF-8 cannot hold, is written as an escape."""
    return text.encode(errors="backslashreplace")


def _view_bytes(texts: pa.Array) -> memoryview:
    """Return the bytes of all the texts, end to end, without a copy."""
    offsets, data = read_offsets_and_bytes(texts)
    return data[offsets[0] : offsets[-1]].data

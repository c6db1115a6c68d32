"""Result rows as a table, JSON Lines or CSV. Users' text stays text in each.

Many result rows as JSON Lines or CSV, a column at a time. The text is that of `render`.

Arrow spells the ordinary values. The few that need care go through the code that `render` uses.
"""

import csv
import io
import re
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, Literal, Protocol, get_args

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
from beam_sketch.core._text import as_text, escape_unprintable, to_json
from beam_sketch.core._times import format_timestamps
from beam_sketch.parsing._numbers import to_mask

Format = Literal["table", "jsonl", "csv"]
FORMATS: tuple[Format, ...] = get_args(Format)

Record = dict[str, Any]

_NUMBER = re.compile(r"[-+]?[\d.,]*(?:[eE][-+]?\d+)?")


class Style(Protocol):
    """Which columns hold computed numbers, and which hold events in order."""

    @property
    def rounded(self) -> Sequence[str]: ...
    @property
    def sequences(self) -> Sequence[str]: ...


def render(
    rows: Sequence[Record], format: str, style: Style, *, terminal: bool = False
) -> Iterator[str]:
    """The lines of output, each with its line end."""
    columns = list(dict.fromkeys(name for row in rows for name in row))
    if format == "jsonl":
        return (f"{to_json(row)}\n" for row in rows)
    if not rows:
        return iter(())
    return _csv(rows, columns, terminal) if format == "csv" else _table(rows, columns, style)


def prepare_stdout(format: str) -> None:
    """Data is UTF-8 whatever the locale. A table escapes what this terminal cannot show."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        if isinstance(sys.stdout.buffer, io.RawIOBase):
            # Unbuffered, Python takes a write that a full disk cut short for a whole one.
            sys.stdout = open(sys.stdout.fileno(), "w", 1, sys.stdout.encoding, closefd=False)  # noqa: SIM115
            assert isinstance(sys.stdout, io.TextIOWrapper)
        encoding = None if format == "table" else "utf-8"
        sys.stdout.reconfigure(encoding=encoding, errors="backslashreplace")


def cell_text(row: Record, name: str, style: Style) -> str:
    """A value for people to read. Numbers that we computed are rounded; keys never are."""
    value = row.get(name)
    if name in style.rounded and isinstance(value, int | float) and not isinstance(value, bool):
        if isinstance(value, int) or (value.is_integer() and abs(value) < 2**53):
            return f"{int(value):,}"
        return f"{value:,.1f}" if 1000 <= abs(value) < 2**53 else f"{value:.4g}"
    if name in style.rounded and isinstance(value, bytes):
        return f"({len(value):,} bytes)"
    return key_text(value, " → " if name in style.sequences else ", ")


def key_text(value: Any, between: str = ", ") -> str:
    if isinstance(value, list | tuple):
        return between.join(map(key_text, value))
    return escape_unprintable(as_text(value))


def _table(rows: Sequence[Record], columns: list[str], style: Style) -> Iterator[str]:
    from rich.cells import cell_len  # Only a table is to wait for this import.

    cells = [[cell_text(row, name, style) for name in columns] for row in rows]
    header = [escape_unprintable(name) for name in columns]
    widths = [max(map(cell_len, column)) for column in zip(header, *cells, strict=True)]
    numeric = [type(rows[0].get(name)) in (int, float) for name in columns]
    for line in (header, ["-" * width for width in widths], *cells):
        padded = [
            " " * (width - cell_len(cell)) + cell
            if right
            else cell + " " * (width - cell_len(cell))
            for cell, width, right in zip(line, widths, numeric, strict=True)
        ]
        yield "  ".join(padded).rstrip() + "\n"


def _csv(rows: Sequence[Record], columns: list[str], terminal: bool) -> Iterator[str]:
    yield csv_line(columns, terminal)
    yield from (csv_line(map(row.get, columns), terminal) for row in rows)


def csv_line(values: Iterable[Any], terminal: bool = False) -> str:
    cells = map(_csv_text, values)
    buffer = io.StringIO()
    csv.writer(buffer).writerow(map(escape_unprintable, cells) if terminal else cells)
    return buffer.getvalue().removesuffix("\r\n") + "\n"


def _csv_text(value: Any) -> str:
    if isinstance(value, float) and value.is_integer() and abs(value) < 2**53:
        return str(int(value))
    text = as_text(value)
    # A spreadsheet would run this as a formula.
    if text.startswith(("\t", "\r")) or (
        text.lstrip().startswith(("=", "+", "-", "@")) and not _NUMBER.fullmatch(text)
    ):
        return f"'{text}"
    return text


_Spell = Callable[[Any], str]
# What JSON escapes: quotes, backslashes, and what `to_json` holds unsafe.
_ESCAPED = r'["\\\x00-\x1f\x7f-\x{9f}\x{2028}-\x{202e}\x{2066}-\x{2069}]'
# What CSV quotes, and what may begin a formula, after spaces of any kind.
_QUOTED = r'[",\r\n]|^[-=+@\x00-\x20\x{85}\pZ]'


def json_lines(columns: Mapping[str, Any]) -> memoryview:
    """Each column is in Arrow, or a list. The text must come to less than 2 GB."""
    parts: list[Any] = []
    for name, column in columns.items():
        parts += [f"{', ' if parts else '{'}{to_json(name)}: ", _json(_as_text(column))]
    return _bytes_of(_joined(*parts, "}\n"))


def csv_lines(columns: Mapping[str, Any]) -> memoryview:
    if len(columns) == 1:  # An empty cell is then quoted, lest it be taken for an empty line.
        (column,) = columns.values()
        return _bytes_of(_one_by_one(column, lambda value: csv_line([value])))
    parts = [part for column in columns.values() for part in (",", _csv_lines(_as_text(column)))]
    return _bytes_of(_joined(*parts[1:], "\n"))


def _as_text(column: Any) -> Any:
    """In one piece, and with times as their text."""
    column = combine_chunks(column)
    kind = getattr(column, "type", None)
    if kind == pa.timestamp("us", "UTC"):
        return format_timestamps(column.view(pa.timestamp("us")), "+00:00")
    if kind == pa.timestamp("us"):
        return format_timestamps(column)
    return column.cast(pa.string()) if kind == pa.date32() else column


def _json(column: Any) -> pa.Array:
    kind = getattr(column, "type", pa.null())
    if kind == pa.string():
        odd = _matching(column, _ESCAPED, b'"\\')
        return _mended(_joined('"', column, '"'), column, odd, to_json)
    if pa.types.is_list(kind) and not column.null_count:
        ends = to_numbers(column.offsets, np.int32)
        lists = pa.ListArray.from_arrays(from_numbers(ends - ends[0]), _json(column.flatten()))
        return _joined("[", pc.binary_join(lists, _scalar(", ")), "]")
    return _plain(column, to_json, ".0")


def _csv_lines(column: Any) -> pa.Array:
    def spell(value: Any) -> str:
        return csv_line([value, ""])[:-2]

    if getattr(column, "type", None) == pa.string():
        return _mended(column, column, _matching(column, _QUOTED, b'", -=+@'), spell)
    return _plain(column, spell, "")


def _plain(column: Any, spell: _Spell, after_whole: str) -> pa.Array:
    """`after_whole` follows a float that is a whole number."""
    kind = getattr(column, "type", pa.null())
    if pa.types.is_integer(kind) or pa.types.is_boolean(kind):
        return _mended(column.cast(pa.string()), column, np.zeros(len(column), bool), spell)
    if kind != pa.float64():
        return _one_by_one(column, spell)
    values = to_numbers(column, np.float64)
    with np.errstate(invalid="ignore"):
        # Outside this range Arrow and Python differ on when to use an exponent.
        usual = (np.abs(values) >= 1e-4) & (np.abs(values) < 1e10) | (values.view(np.int64) == 0)
        whole = values == np.floor(values)
    endings = pc.if_else(from_numbers(whole), _scalar(after_whole), _scalar(""))
    return _mended(_joined(column.cast(pa.string()), endings), column, ~usual, spell)


def _matching(column: pa.Array, pattern: str, marks: bytes) -> Array:
    """Which texts match a pattern that needs one of `marks`, or a byte that is not plain ASCII."""
    if not bytes(_bytes_of(column)).translate(None, bytes(set(range(0x20, 0x7F)) - set(marks))):
        return np.zeros(len(column), bool)
    return to_mask(pc.match_substring_regex(column, pattern))


def _mended(text: pa.Array, column: pa.Array, odd: Array, spell: _Spell) -> pa.Array:
    """With Python's spelling for the values that are `odd` or missing."""
    rows = np.flatnonzero(odd)
    if len(rows):
        careful = _one_by_one(take_rows(column, rows), spell)
        text = pc.replace_with_mask(text, from_numbers(odd), careful)
    return text.fill_null(_scalar(spell(None))) if text.null_count else text


def _one_by_one(column: Any, spell: _Spell) -> pa.Array:
    values = column if isinstance(column, list) else column.to_pylist()
    return pa.array([_encoded(spell(value)) for value in values], pa.string())


def _encoded(text: str) -> bytes:
    return text.encode(errors="backslashreplace")


def _scalar(text: str) -> pa.Scalar:
    """As `pa.scalar`, which imports pandas."""
    data = _encoded(text)
    return from_sized_bytes(pa.string(), np.array([len(data)]), data)[0]


def _joined(*parts: pa.Array | str) -> pa.Array:
    """Of columns, and of texts that are the same in every row."""
    return pc.binary_join_element_wise(
        *(_scalar(part) if isinstance(part, str) else part for part in (*parts, ""))
    )


def _bytes_of(text: pa.Array) -> memoryview:
    ends, data = read_offsets_and_bytes(text)
    return data[ends[0] : ends[-1]].data

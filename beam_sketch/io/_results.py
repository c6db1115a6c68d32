"""Result rows as a table, JSON Lines or CSV. Users' text stays text in each."""

import base64
import csv
import datetime as dt
import io
import json
import math
import re
import sys
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from rich.cells import cell_len

FORMATS = ("table", "jsonl", "csv")

Record = dict[str, Any]

# Each kind of result, told by its columns: those that split it into lists, and the one that ranks
# each list. Columns before the first name a window or group.
_KINDS: list[tuple[tuple[str, ...], tuple[str, ...], str]] = [
    (("item", "estimate", "lower", "upper"), (), "estimate"),
    (("item", "change", "lower", "upper"), (), "change"),
    (("word", "estimate", "lower", "upper"), ("word",), "estimate"),
    (("subcube", "values", "lift", "rank"), ("rank",), "frequency"),
    (("subcube", "values", "frequency"), ("subcube",), "frequency"),
    (("x", "y", "measure", "estimate"), ("measure",), "estimate"),
    (("feature", "weight"), (), "weight"),
    (("item", "log_ratio"), (), "log_ratio"),
    (("left", "right", "pmi"), (), "pmi"),
    (("representative", "estimate", "lower", "upper"), (), "estimate"),
]
_COMPUTED = {
    "lift",
    "level_norm",
    "log_ratio",
    "pmi",
    "estimate",
    "lower",
    "upper",
    "baseline",
    "frequency",
}
_COMPUTED |= {"change", "f2", "entropy", "mean", "stddev", "variance"}
_COMPUTED |= {f"{name}_{side}" for name in ("f2", "entropy") for side in ("lower", "upper")}
# Control characters, and those that reorder the text around them.
_UNSAFE = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029\u202a-\u202e\u2066-\u2069\ud800-\udfff]")
_NUMBER = re.compile(r"[-+]?[\d.,]*(?:[eE][-+]?\d+)?")


def in_reading_order(records: Iterable[Record]) -> list[Record]:
    """By window and group, and within those heaviest first. A shuffle keeps no order."""
    rows = list(records)
    for columns, lists, rank in _KINDS:
        if rows and all(row.keys() >= set(columns) for row in rows):
            labels = list(rows[0])[: list(rows[0]).index(columns[0])]
            return sorted(
                rows,
                key=lambda row: (
                    [_comparable(row.get(name)) for name in labels],
                    [
                        len(row[name]) if name == "word" else _comparable(row[name])
                        for name in lists
                    ],
                    -abs(row[rank] or 0),
                    by_labels(row),
                ),
            )
    return sorted(rows, key=by_labels)


def by_labels(record: Record) -> Any:
    """A sort key over all of a row's values, whatever their types."""
    return _comparable(list(record.values()))


def render(rows: Sequence[Record], format: str, *, terminal: bool = False) -> Iterator[str]:
    """The lines of output, each with its line end."""
    columns = list(dict.fromkeys(name for row in rows for name in row))
    if format == "jsonl":
        return (f"{json_text(row)}\n" for row in rows)
    if not rows:
        return iter(())
    return _csv(rows, columns, terminal) if format == "csv" else _table(rows, columns)


def prepare_stdout(format: str) -> None:
    """Data is UTF-8 whatever the locale. A table escapes what this terminal cannot show."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        encoding = None if format == "table" else "utf-8"
        sys.stdout.reconfigure(encoding=encoding, errors="backslashreplace")


def json_text(value: Any) -> str:
    try:
        text = json.dumps(value, default=_as_text, ensure_ascii=False, allow_nan=False)
    except ValueError:
        text = json.dumps(_finite(value), default=_as_text, ensure_ascii=False)
    return _UNSAFE.sub(lambda match: f"\\u{ord(match[0]):04x}", text)


def _finite(value: Any) -> Any:
    """JSON has no NaN, which becomes null, and no infinity, which becomes text."""
    if isinstance(value, dict):
        return {name: _finite(part) for name, part in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(part) for part in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else json.dumps(value)
    return value


def printable(text: str) -> str:
    """Text that cannot move a terminal's cursor or break its line."""
    return _UNSAFE.sub(lambda match: match[0].encode("unicode_escape").decode(), text)


def cell_text(name: str, value: Any) -> str:
    """A value for people to read. Numbers that we computed are rounded; keys never are."""
    if isinstance(value, list | tuple):
        return (" → " if name == "word" else ", ").join(cell_text("item", part) for part in value)
    if name in _COMPUTED and isinstance(value, int | float) and not isinstance(value, bool):
        if isinstance(value, int) or (value.is_integer() and abs(value) < 2**53):
            return f"{int(value):,}"
        return f"{value:,.1f}" if 1000 <= abs(value) < 2**53 else f"{value:.4g}"
    return printable(_as_text(value))


def _as_text(value: Any) -> str:
    if isinstance(value, dt.date | dt.time):
        return value.isoformat()
    if isinstance(value, bytes):
        return base64.b64encode(value).decode()
    if isinstance(value, bool | list | tuple | dict):
        return json_text(value)
    return "" if value is None else str(value)


def _comparable(value: Any) -> tuple[int, Any]:
    if isinstance(value, list | tuple):
        return 2, [_comparable(part) for part in value]
    if isinstance(value, str) and value.isascii() and value.isdigit() and len(value) < 19:
        return 0, (int(value), value)
    return (0, (value, "")) if isinstance(value, int | float) else (1, _as_text(value))


def _table(rows: Sequence[Record], columns: list[str]) -> Iterator[str]:
    cells = [[cell_text(name, row.get(name)) for name in columns] for row in rows]
    header = [printable(name) for name in columns]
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
    def cell(value: Any) -> str:
        if isinstance(value, float) and value.is_integer() and abs(value) < 2**53:
            return str(int(value))
        text = _as_text(value)
        # A spreadsheet would run this as a formula.
        if text.startswith(("\t", "\r")) or (
            text.lstrip().startswith(("=", "+", "-", "@")) and not _NUMBER.fullmatch(text)
        ):
            text = f"'{text}"
        return printable(text) if terminal else text

    lines: list[list[Any]] = [columns, *([row.get(name) for name in columns] for row in rows)]
    for line in lines:
        buffer = io.StringIO()
        csv.writer(buffer).writerow(map(cell, line))
        yield buffer.getvalue().removesuffix("\r\n") + "\n"

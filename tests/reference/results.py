"""Sorting and writing results one row at a time, and awkward values to try that on."""

import csv
import datetime as dt
import io
import re

import numpy as np

from beam_sketch.core._text import as_text, to_json

TEXTS = ["", "a", "B", "é", "10", "9", "007", "7", "1" * 19, "-3", "=1+1", " @x", "a,b", None]
TEXTS += ['say "x"', "back\\slash", "two\nlines", "\t", "\x7f", "\x85=", "\u2028", "\u202e", "😀"]


FLOATS = [0.0, -0.0, 1.0, -2.5, 1e-4, 9.9e-5, 1e-7, 1 / 3, 1e9 + 0.5, 1e10, 1e15, 1e16, 2.0**53]


VALUES = {
    "text": TEXTS,
    "plain": ["a", "b", "ab"],
    "whole": [0, -1, 7, 2**62, None],
    "float": [*FLOATS, None],
    "flag": [True, False, None],
    "texts": [[], ["a"], ["a", "10"], ["a", "9"], ['"', None], ["b", "a", "c"]],
    "numbers": [[1], [1, 2], [2], [10, 1]],
    "mixed": [1, "1", 2.5, b"x", dt.date(2024, 1, 2), ["a", 1], None],
}


def drawn(values, seed, rows=700):
    return [values[at] for at in np.random.default_rng(seed).integers(0, len(values), rows)]


def csv_text(value):
    if isinstance(value, float) and value.is_integer() and abs(value) < 2**53:
        return str(int(value))
    text = as_text(value)
    is_number = re.fullmatch(r"[-+]?[\d.,]*(?:[eE][-+]?\d+)?", text)
    is_formula = text.lstrip().startswith(tuple("=+-@")) and not is_number
    return f"'{text}" if is_formula or text.startswith(("\t", "\r")) else text


def write_row_by_row(rows, format):
    """The reference for the writer, made of the standard library's own."""
    if format == "jsonl":
        return "".join(f"{to_json(row)}\n" for row in rows)
    names = list(dict.fromkeys(name for row in rows for name in row))
    lines = []
    for values in [names, *(map(row.get, names) for row in rows)]:
        buffer = io.StringIO()
        csv.writer(buffer).writerow(map(csv_text, values))
        lines.append(buffer.getvalue().removesuffix("\r\n") + "\n")
    return "".join(lines)


def comparable(value):
    if isinstance(value, list | tuple):
        return 2, [comparable(part) for part in value]
    if isinstance(value, str) and value.isascii() and value.isdigit() and len(value) < 19:
        return 0, (int(value), value)
    return (0, (value, "")) if isinstance(value, int | float) else (1, as_text(value))


def sort_row_by_row(rows, view):
    """The reference for the sorter."""
    if view.ranked_by is None:
        return sorted(rows, key=lambda row: comparable(list(row.values())))
    labels = list(rows[0])[: list(rows[0]).index(view.columns[0])]

    def key(row):
        within = [len(row[n]) if n in view.sequences else row[n] for n in view.ranked_within]
        merit = (abs(row[view.ranked_by] or 0),) if view.merit is None else view.merit(row)
        section = [*map(row.get, labels), *within]
        return comparable(section), [-part for part in merit], comparable(list(row.values()))

    return sorted(rows, key=key)

"""Results are sorted and written in columns, to the same effect as row by row."""

import csv
import datetime as dt
import io
import json
import re

import numpy as np
import pyarrow as pa
import pytest

from beam_sketch.core._arrow import take_rows
from beam_sketch.core._keys import Keys
from beam_sketch.core._results import KeyLists, ResultTable, convert_to_arrow_if_plain
from beam_sketch.core._text import as_text, to_json
from beam_sketch.core._views import View
from beam_sketch.plan._sorting import sort_results
from beam_sketch.questions import HeavyHitters, Independence, OrderedMoments, SubcubeHeavyHitters
from beam_sketch.writers._results import format_results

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


@pytest.mark.parametrize("rows", [30, 700])
@pytest.mark.parametrize("format", ["jsonl", "csv"])
@pytest.mark.parametrize("kinds", [*([kind] for kind in VALUES), list(VALUES)], ids=str)
def test_lines_are_those_written_row_by_row(format, kinds, rows):
    odd = {"float": [float("nan"), float("inf")]}
    columns = {f'{k}"': drawn(VALUES[k] + odd.get(k, []), n, rows) for n, k in enumerate(kinds)}
    expected = write_row_by_row(list(ResultTable(columns).iter_records())[7:], format)
    arrow = {name: convert_to_arrow_if_plain(column)[7:] for name, column in columns.items()}
    assert format_results(ResultTable(arrow), format) == expected


def test_floats_are_spelt_as_python_spells_them():
    rng = np.random.default_rng(0)
    values = rng.normal(size=20_000) * 10.0 ** rng.integers(-8, 18, 20_000)
    lines = format_results(ResultTable({"x": pa.array(values)}), "jsonl").splitlines()
    assert lines == [json.dumps({"x": value}) for value in values.tolist()]


@pytest.mark.parametrize(
    "question", [HeavyHitters, OrderedMoments, SubcubeHeavyHitters, Independence, None]
)
@pytest.mark.parametrize("label", VALUES)
@pytest.mark.parametrize("has_gaps", [False, True])
def test_the_reading_order_is_that_found_row_by_row(question, label, has_gaps):
    view = View() if question is None else question.views[0]
    columns = {"window": drawn(VALUES["plain"], 0), "by": drawn(VALUES[label], 1)}
    for seed, name in enumerate(view.columns or ["item"], 2):
        kind = {"item": label, "word": "texts", "values": "numbers", "subcube": "texts"}.get(name)
        numbers = [-2.0, 0.5, 2.0, *([None] if has_gaps and name == view.ranked_by else [])]
        columns[name] = drawn(numbers if kind is None else VALUES[kind], seed)
    table = ResultTable(columns, view=view)
    expected = sort_row_by_row(list(table.iter_records()), view)
    assert list(sort_results(table).iter_records()) == expected


@pytest.mark.parametrize("format", ["jsonl", "csv"])
def test_rows_with_unlike_columns_keep_their_own(format):
    rows = [{"b": 3, "a": "x"}, {"a": 1}, {"c": None, "b": 2}, {"a": 1, "c": [1]}]
    table = sort_results(ResultTable.from_records(rows, ragged=True))
    assert format_results(table, format) == write_row_by_row(sort_row_by_row(rows, View()), format)


def test_one_group_in_key_columns_reads_as_a_single_sketchs_results():
    pairs = [("a", "b"), ("c", "d")]
    single = ResultTable({"item": pairs, "word": pairs, "count": np.array([2, 1])}, ["odd"])
    keys = Keys.from_column(pairs)
    columns = {"item": keys, "word": KeyLists.from_parts(keys.split(2)), "count": np.array([2, 1])}
    grouped = ResultTable.from_groups(np.zeros(2, int), columns, [(0, "odd")])
    assert grouped.to_plain_records() == single.to_plain_records()
    assert grouped.to_arrow() == single.to_arrow()
    assert grouped.warnings == single.warnings and grouped.group_warnings == single.group_warnings


@pytest.mark.slow
def test_texts_that_are_repeated_past_two_gigabytes():
    found = take_rows(pa.array(["a", "x" * 2**20]), np.append(np.ones(2049, int), 0))
    assert (len(found), len(found[2048].as_py()), found[2049].as_py()) == (2050, 2**20, "a")


@pytest.mark.parametrize("other", [dt.date(2024, 1, 2), None, dt.datetime(2024, 1, 2, 3)])
def test_joined_results_keep_their_times_where_one_piece_is_in_arrow(other):
    day = dt.date(2024, 1, 1)
    pieces = [ResultTable({"at": pa.array([day])}), ResultTable({"at": [other]})]
    assert ResultTable.concat(pieces).to_list("at") == [day, other]

"""Many results are sorted and written in columns, to the same effect as a few are row by row."""

import datetime as dt
import json

import numpy as np
import pyarrow as pa
import pytest

from beam_sketch.core._arrow import take_rows
from beam_sketch.core._views import View
from beam_sketch.plan import _results
from beam_sketch.plan._results import (
    OldResultTable,
    convert_to_arrow_if_plain,
    in_reading_order,
    reading_order,
)
from beam_sketch.questions import HeavyHitters, Independence, OrderedMoments, SubcubeHeavyHitters
from beam_sketch.writers._results import csv_lines, json_lines, render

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


@pytest.mark.parametrize("format", ["jsonl", "csv"])
@pytest.mark.parametrize("kinds", [*([kind] for kind in VALUES), list(VALUES)], ids=str)
def test_lines_are_those_written_row_by_row(format, kinds):
    odd = {"float": [float("nan"), float("inf")]}
    columns = {f'{k}"': drawn(VALUES[k] + odd.get(k, []), n, 700) for n, k in enumerate(kinds)}
    expected = list(render(list(OldResultTable(columns).iter_records())[7:], format, View()))
    arrow = {name: convert_to_arrow_if_plain(column)[7:] for name, column in columns.items()}
    found = bytes((json_lines if format == "jsonl" else csv_lines)(arrow)).decode()
    assert found == "".join(expected[format == "csv" :])


def test_floats_are_spelt_as_python_spells_them():
    rng = np.random.default_rng(0)
    values = rng.normal(size=20_000) * 10.0 ** rng.integers(-8, 18, 20_000)
    lines = bytes(json_lines({"x": pa.array(values)})).decode().splitlines()
    assert lines == [json.dumps({"x": value}) for value in values.tolist()]


@pytest.mark.parametrize(
    "question", [HeavyHitters, OrderedMoments, SubcubeHeavyHitters, Independence, None]
)
@pytest.mark.parametrize("label", VALUES)
def test_the_reading_order_is_that_found_row_by_row(question, label, monkeypatch):
    monkeypatch.setattr(_results, "_FEW_ROWS", 0)
    monkeypatch.setattr(_results, "_PIECE_ROWS", 100)
    view = View() if question is None else question.views[0]
    columns = {"window": drawn(VALUES["plain"], 0), "by": drawn(VALUES[label], 1)}
    for seed, name in enumerate(view.columns or ["item"], 2):
        kind = {"item": label, "word": "texts", "values": "numbers", "subcube": "texts"}.get(name)
        columns[name] = drawn([-2.0, 0.5, 2.0] if kind is None else VALUES[kind], seed)
    rows = list(OldResultTable(columns).iter_records())
    expected = [rows[row] for row in reading_order(rows, view)]
    assert list(in_reading_order(OldResultTable(columns), view).iter_records()) == expected


@pytest.mark.slow
def test_texts_that_are_repeated_past_two_gigabytes():
    found = take_rows(pa.array(["a", "x" * 2**20]), np.append(np.ones(2049, int), 0))
    assert (len(found), len(found[2048].as_py()), found[2049].as_py()) == (2050, 2**20, "a")


@pytest.mark.parametrize("other", [dt.date(2024, 1, 2), None, dt.datetime(2024, 1, 2, 3)])
def test_joined_results_keep_their_times_where_one_piece_is_in_arrow(other):
    day = dt.date(2024, 1, 1)
    pieces = [OldResultTable({"at": pa.array([day])}), OldResultTable({"at": [other]})]
    assert OldResultTable.concat(pieces).to_list("at") == [day, other]

"""Results are written in columns, as the text that writing them row by row gives."""

import json

import numpy as np
import pyarrow as pa
import pytest

from beam_sketch.core._results import ResultTable, convert_to_arrow_if_plain
from beam_sketch.core._views import View
from beam_sketch.plan._sorting import sort_results
from beam_sketch.writers._results import format_results
from tests.reference.results import VALUES, drawn, sort_row_by_row, write_row_by_row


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


@pytest.mark.parametrize("format", ["jsonl", "csv"])
def test_rows_with_unlike_columns_keep_their_own(format):
    rows = [{"b": 3, "a": "x"}, {"a": 1}, {"c": None, "b": 2}, {"a": 1, "c": [1]}]
    table = sort_results(ResultTable.from_records(rows, ragged=True))
    assert format_results(table, format) == write_row_by_row(sort_row_by_row(rows, View()), format)

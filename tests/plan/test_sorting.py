"""Results are sorted in columns, into the order that sorting them row by row gives."""

import itertools
import math
from decimal import Decimal

import pyarrow as pa
import pytest

import beam_sketch
from beam_sketch.core._results import ResultTable
from beam_sketch.core._views import View
from beam_sketch.plan._sorting import sort_results
from beam_sketch.questions import HeavyHitters, Independence, OrderedMoments, SubcubeHeavyHitters
from tests.reference.results import VALUES, drawn, sort_row_by_row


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


def test_groups_of_decimals_are_in_the_order_of_their_numbers():
    prices = [Decimal("10.1"), Decimal("20.0"), Decimal("9.1")]
    results = beam_sketch.top(pa.table({"price": prices, "item": ["a"] * 3}), "item", by="price")
    assert [float(row["price"]) for row in results] == [9.1, 10.1, 20]


@pytest.mark.parametrize(
    ("view", "expected"),
    [(View(), "[1, 2.5, 3, nan]"), (View(ranked_by="value"), "[3, 2.5, 1, nan]")],
)
def test_nan_comes_last_in_whatever_order_mixed_numbers_arrive(view, expected):
    for values in itertools.permutations([math.nan, 1, 2.5, 3]):
        table = ResultTable({"value": list(values)}, view=view)
        assert repr(sort_results(table).to_list("value")) == expected

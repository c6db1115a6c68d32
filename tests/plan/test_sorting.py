"""Results are sorted in columns, into the order that sorting them row by row gives."""

import pytest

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

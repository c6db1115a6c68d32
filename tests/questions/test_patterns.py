"""`patterns` counts words by case or without gaps."""

import pytest

import beam_sketch as bs
from tests.questions.event_logs import events, log
from tests.reference import cases


def words(result):
    rows = result.to_pylist()
    assert all(row["lower"] == row["estimate"] == row["upper"] for row in rows)
    return {tuple(row["word"]): row["estimate"] for row in rows}


@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.parametrize("slice_rows", [pytest.param(3, marks=pytest.mark.slow), 20, 1000])
def test_words_equal_brute_force(order, slice_rows):
    for seed in range(2):
        table = log(seed, 200, times=30 + 200 * seed)
        asked = {"field": "event", "time": "t", "order": order, "k": 99, "slice_rows": slice_rows}
        rows = events(table, "user", "t", "event", "n")
        plain = [(*row[:3], 1) for row in rows]
        result = bs.patterns(table, within="user", count="cases", **asked)
        assert words(result) == cases.containing([row[:3] for row in rows], order)
        result = bs.patterns(table, within="user", count="cases", adjacent=True, **asked)
        assert words(result) == cases.adjacent(plain, order, by_case=True)
        result = bs.patterns(table, within="user", adjacent=True, weight="n", **asked)
        assert words(result) == cases.adjacent(rows, order)
        result = bs.patterns(table, adjacent=True, **asked)
        assert words(result) == cases.adjacent([(0, *row[1:]) for row in plain], order)


def test_a_letter_that_is_left_out_still_parts_its_neighbours():
    table = log(0)
    result = bs.patterns(table, field="event", time="t", within="user", adjacent=True, letters=2)
    truth = cases.adjacent([(*row, 1) for row in events(table, "user", "t", "event")], 2)
    (saved,) = result.sketches
    counted = {tuple(row["word"]): row["estimate"] for row in saved.sketch.top().to_pylist()}
    assert counted == {word: n for word, n in truth.items() if set(word) <= {"a", "b"}}
    assert "2 heaviest letters" in result.warnings[0]
    lower, upper = saved.sketch.bounds([["a", "b"], ["a", "d"]])
    assert lower[0] == truth["a", "b"] == upper[0]
    assert lower[1] <= truth["a", "d"] <= upper[1]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"count": "cases"}, "needs within"),
        ({"count": "cases", "within": "user", "order": 4}, "at most 3"),
        ({"count": "cases", "within": "user", "weight": "n"}, "takes no weight"),
        ({"adjacent": True, "method": "sketch"}, "takes no method sketch"),
        ({"count": "users"}, "count must be one of"),
    ],
)
def test_what_cannot_be_counted_is_refused(arguments, cause):
    with pytest.raises(bs.ParameterError, match=cause):
        bs.patterns(log(0), field="event", **arguments)

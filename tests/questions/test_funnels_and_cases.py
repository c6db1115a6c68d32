"""Funnels, and words counted by case or without gaps."""

import numpy as np
import pyarrow as pa
import pytest

import beam_sketch as bs
from tests.reference import cases
from tests.untidy import STAGES, hospital_events


def log(seed, size=300, users=25, times=30):
    """Many ties, in a random order or by time."""
    rng = np.random.default_rng(seed)
    table = pa.table(
        {
            "user": rng.integers(0, users, size),
            "t": rng.integers(1, times, size),
            "event": rng.choice(list("abcd"), size, p=[0.4, 0.3, 0.2, 0.1]),
            "n": rng.integers(0, 3, size),
        }
    )
    return table.sort_by("t") if seed % 2 else table


def events(table, *names):
    return list(zip(*(table[name].to_pylist() for name in names), strict=True))


def words(result):
    rows = result.to_pylist()
    assert all(row["lower"] == row["estimate"] == row["upper"] for row in rows)
    return {tuple(row["word"]): row["estimate"] for row in rows}


def reached(data, **arguments):
    return [row["cases"] for row in bs.funnel(data, **arguments).to_pylist()]


@pytest.mark.parametrize("steps", ["abcd", "aab", "daba", "c"])
@pytest.mark.parametrize("span", [None, 1, 6])
def test_a_funnel_equals_brute_force(steps, span):
    for seed in range(4):
        table = log(seed)
        asked = {"field": "event", "steps": list(steps), "within": "user", "time": "t"}
        asked |= {"span": span, "slice_rows": 40 + 200 * seed}
        rows = events(table, "user", "t", "event", "n")
        assert reached(table, **asked) == cases.funnel([r[:3] for r in rows], steps, span)
        tied = [(user, (t, n), event) for user, t, event, n in rows]
        assert reached(table, sequence="n", **asked) == cases.funnel(tied, steps, span)


def test_steps_take_the_type_of_their_column_and_a_misspelt_one_is_named():
    table = pa.table({"u": [1, 1, 2], "t": [1, 2, 1], "e": [7, 8, 7]})
    result = bs.funnel(table, field="e", steps="7,8,9", within="u", time="t")
    assert result.to_arrow().to_pydict() == {
        "step": [1, 2, 3],
        "event": [7, 8, 9],
        "cases": [2, 1, 0],
    }
    assert "no row has the 'e' 9" in result.warnings[0]
    assert reached(table, field="e", steps="7,2.5,1e30", within="u") == [2, 0, 0]
    assert reached(table, field="e", steps="x,y", within="u", time="t") == [0, 0]
    assert reached(table, field="e", steps=[7, 8], within="u") == [2, 1]
    with pytest.raises(bs.InputError, match="span needs event times"):
        bs.funnel(table, field="e", steps=[7, 8], within="u", span="1h")
    with pytest.raises(bs.ParameterError, match="steps must list"):
        bs.funnel(table, field="e", steps=[], within="u")


def test_a_hospitals_funnel_is_saved_queried_and_drawn(cli, untidy, tmp_path):
    path, happened, steps = untidy / "hospital.csv", hospital_events(untidy), STAGES[:3]
    asked = ["--field", "Activity", "--steps", ",".join(steps), "--within", "Case ID"]
    asked += ["--time", "Complete Timestamp"]
    ever, soon = cases.funnel(happened, steps), cases.funnel(happened, steps, 3600)
    assert [row["cases"] for row in cli.rows("funnel", path, *asked)] == ever
    rows = cli.rows("funnel", path, *asked, "--span", "1h", "--save", tmp_path / "saved")
    assert [row["cases"] for row in rows] == soon != ever
    assert cli.rows("query", tmp_path / "saved") == rows
    (tmp_path / "rows.jsonl").write_text(cli.out)
    assert cli("report", tmp_path / "rows.jsonl", "-o", tmp_path / "page.html") == 0, cli.err
    assert "The cases that reach each step" in (tmp_path / "page.html").read_text()


@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.parametrize("slice_rows", [pytest.param(3, marks=pytest.mark.slow), 20, 1000])
def test_words_equal_brute_force(order, slice_rows):
    for seed in range(2):
        table = log(seed, 200, times=30 + 200 * seed)
        asked = {"field": "event", "time": "t", "order": order, "k": 99, "slice_rows": slice_rows}
        rows = events(table, "user", "t", "event", "n")
        plain = [(*row[:3], 1) for row in rows]
        found = bs.patterns(table, within="user", count="cases", **asked)
        assert words(found) == cases.containing([row[:3] for row in rows], order)
        found = bs.patterns(table, within="user", count="cases", adjacent=True, **asked)
        assert words(found) == cases.adjacent(plain, order, by_case=True)
        found = bs.patterns(table, within="user", adjacent=True, weight="n", **asked)
        assert words(found) == cases.adjacent(rows, order)
        found = bs.patterns(table, adjacent=True, **asked)
        assert words(found) == cases.adjacent([(0, *row[1:]) for row in plain], order)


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

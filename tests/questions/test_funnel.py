"""`funnel` against brute force, and its warning of a misspelt step."""

import pyarrow as pa
import pytest

import beam_sketch as bs
from tests.questions.event_logs import events, log
from tests.reference import cases
from tests.untidy import STAGES, hospital_events


def reached(data, **arguments):
    return [row["cases"] for row in bs.funnel(data, **arguments).to_pylist()]


@pytest.mark.parametrize("shared", [{}, {"by": "shop"}, {"window": 100}], ids=str)
def test_a_step_is_doubted_once_and_only_if_no_row_has_it(shared):
    events = [{"shop": n, "user": n, "event": "view", "at": 100 * n + 1} for n in range(1, 9)]
    events += [event | {"event": "buy", "at": event["at"] + 1} for event in events[::2]]
    result = bs.funnel(events, "event", "view,buy,pya", within="user", time="at", **shared)
    assert result.warnings == ["no row has the 'event' 'pya'; check the spelling of steps"]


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

"""What the operators of release e0e0c3e kept in Flink's state resumes to the exact answers."""

import lzma
import pickle

import pytest

from tests.flink import frozen_state
from tests.reference import every_question as truth
from tests.support import ROOT

FROZEN = pickle.loads(lzma.decompress((ROOT / "tests/frozen/flink-plan-2.pickle.xz").read_bytes()))
NUMBERS = {"0": 0, "1": 1, "2": 2}


@pytest.mark.parametrize(("name", "scope"), FROZEN)
def test_a_question_resumes_from_the_state_of_plan_2(name, scope):
    job = FROZEN[name, scope]
    assert frozen_state.identify(job["function"], job["arguments"]) == job["identity"]
    for snapshot in job["snapshots"]:
        rows = frozen_state.resume(job["function"], job["arguments"], snapshot)
        # An ARRAY has one type, so among texts a number comes as text.
        for row in (row for row in rows if "values" in row):
            row["values"] = [NUMBERS.get(value, value) for value in row["values"]]
        if name == "spikes":
            # That state does not say when the rows began, so the first window counts as whole.
            assert truth.changes_in(rows) == truth.spikes_of(scope, knows_start=False)
        else:
            truth.assert_right(name, rows, scope)


def test_the_snapshots_hold_rows_and_blocks_at_every_stage():
    snapshots = FROZEN["patterns", "windowed"]["snapshots"]
    holding = {
        step
        for snapshot in snapshots
        for step, tasks in enumerate(snapshot["state"])
        if any(task["state"] for task in tasks)
    }
    assert holding == set(range(1, len(snapshots[0]["state"])))


def test_a_length_in_utc_is_known_by_the_name_that_the_plain_length_had():
    job = FROZEN["top", "windowed"]
    in_seconds, in_utc = (job["arguments"] | {"window": w} for w in ("100s", "100s UTC"))
    assert frozen_state.identify("top", in_utc) == frozen_state.identify("top", in_seconds)

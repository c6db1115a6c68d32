import datetime as dt

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from beam_sketch import (
    Changes,
    FrequentItems,
    InputError,
    LastItems,
    LatestValues,
    MergeError,
    MissingIds,
    Statistics,
    from_bytes,
    summarize,
)
from benchmarks.toolbox_bounds import merged, stream
from tests.reference import toolbox as exact


def test_variance_of_values_near_a_billion_with_spread_one():
    values = 1e9 + np.random.default_rng(0).normal(size=5000)
    found = merged(Statistics, values)
    assert (found.mean, found.variance) == exact.mean_and_variance(values.tolist())
    assert found.variance == pytest.approx(1, rel=0.05)


@given(
    st.lists(st.floats(-1e150, 1e150), min_size=1),
    st.lists(st.integers(-(2**63), 2**63 - 1), min_size=1),
)
def test_statistics_are_correctly_rounded(floats, integers):
    whole = Statistics().update(integers)
    assert (whole.sum, whole.min, whole.max) == (sum(integers), min(integers), max(integers))
    found = from_bytes(whole.merge(Statistics().update(floats)).to_bytes())
    assert (found.mean, found.variance) == exact.mean_and_variance(floats + integers)


def test_statistics_of_many_extreme_integers_and_of_too_few():
    found = Statistics().update(np.full(2**20 + 1, 2**63 - 1))
    assert (found.sum, found.variance) == ((2**20 + 1) * (2**63 - 1), 0)
    none, one = Statistics().update([None, float("nan")]), Statistics().update(["4", "NA"])
    assert (none.count, none.sum, none.mean, one.mean, one.variance) == (0, 0, None, 4, None)
    with pytest.raises(InputError, match="'four' is not a number"):
        one.update(["four"])


@pytest.mark.parametrize("absent", [0, 1, 2, 17, 40])
@pytest.mark.parametrize("first", [-500, 2**63 - 3000])
def test_missing_ids(first, absent):
    ids = np.random.default_rng(absent).permutation(3000) + first
    sketch = merged(lambda: MissingIds(first, first + 2999, 40), ids[absent:])
    assert sketch.missing() == sorted(ids[:absent].tolist())


def test_missing_ids_are_never_guessed():
    with pytest.raises(InputError, match="at least 3 ids"):
        MissingIds(1, 5, 2).update([1, 2]).missing()
    # The first has the count and sum of a stream that lacks only 4.
    for ids in ([2, 2, 2, 5], [1, 2, 3, 4, 4], [1, 2, 3, 4, 5, 5]):
        with pytest.raises(InputError, match="more than once"):
            MissingIds(1, 5, 1).update(ids).missing()
    for stray in (0, 6, 1.5):
        with pytest.raises(InputError, match="not an id"):
            MissingIds(1, 5).update([stray])


def test_the_last_items_go_by_event_time_and_sequence():
    rng = np.random.default_rng(0)
    rows = np.stack([rng.integers(0, 999, 500), rng.integers(0, 20, 500), rng.permutation(500)], 1)
    wanted = [item for item, _, _ in sorted(rows.tolist(), key=lambda row: row[1:])][-30:]
    last = merged(lambda: LastItems(30), rows)
    assert last.items() == wanted
    assert (last.statistics().mean, last.statistics().variance) == exact.mean_and_variance(wanted)


def test_the_time_series_example_of_the_slides():
    rows = [(key, time) for time, key in enumerate([7, 3, 2, 7, 9, 3])]
    table = LatestValues().update(rows[::-1], [3, 3, 9, 2, 1, 1][::-1]).table().to_pydict()
    assert dict(zip(table["item"], table["value"], strict=True)) == {2: 9, 3: 1, 7: 2, 9: 1}


@pytest.mark.parametrize("capacity", [20, 100])
def test_latest_values(capacity):
    rows = np.random.default_rng(0).integers([0, 0, -9], [100, 300, 9], (2000, 3))
    sketch = merged(lambda: LatestValues(capacity), rows[:, :2], rows[:, 2])
    table, truth = sketch.table().to_pylist(), exact.latest_values(rows.tolist())
    assert len(table) == capacity and all(truth[row["item"]] == row["value"] for row in table)
    assert (sketch.warning is None) == (capacity == 100)


def test_times_of_unlike_kinds_are_refused():
    noon = pa.table({"item": ["b"], "time": [dt.datetime(2020, 1, 1, 12)]})
    last = LastItems().update(noon).update([("a", "2020-01-01T12:30:00+01:00")])
    assert last.items() == ["a", "b"]
    with pytest.raises(MergeError, match="dates"):
        last.merge(LastItems().update([("c", 5)]))
    for rows in ([("c", 5)], [("c", 0.5)], [("c", "soon")], ["c"]):
        with pytest.raises(InputError):
            last.update(rows)
    assert last.items() == ["a", "b"]


def test_every_large_change_is_held_within_its_bounds():
    (before, old), (after, new) = stream("zipf"), stream("giant")
    changes = Changes.between(*(merged(lambda: FrequentItems(50), s) for s in (before, after)))
    truth = {key: new[key] - old[key] for key in {*old, *new}}
    rows = changes.top().to_pylist()
    assert all(row["lower"] <= truth[row["item"]] <= row["upper"] for row in rows)
    large = {key for key, change in truth.items() if abs(change) > changes.max_error}
    assert len(large) > 3 and large <= {row["item"] for row in rows}
    assert changes.top(1, direction="down")["item"].to_pylist() == [min(truth, key=truth.get)]


def test_latest_values_leave_out_no_key_unasked():
    table = {"key": np.arange(2**16 + 1), "value": np.ones(2**16 + 1)}
    with pytest.raises(InputError, match="say how many to keep"):
        summarize(table, "LatestValues", "key", weight="value").to_pylist()
    sized = summarize(table, "LatestValues", "key", weight="value", parameters={"capacity": 2**17})
    assert len(sized) == 2**16 + 1

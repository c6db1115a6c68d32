"""Windows that are given as a length follow the clock of the job's zone."""

import datetime as dt
from collections import Counter
from zoneinfo import ZoneInfo

import numpy as np
import pytest

import beam_sketch
from beam_sketch import ParameterError
from beam_sketch.transforms import HeavyHitters
from tests.reference import calendars
from tests.support import apply

CHANGES = [
    ("Europe/Berlin", "2023-10-29"),
    ("America/New_York", "2024-03-10"),
    ("Australia/Lord_Howe", "2024-04-07"),
    ("Asia/Kolkata", "2024-03-04"),
    ("Asia/Kathmandu", "2024-03-04"),
]


def rows_near(day, days=2):
    return calendars.rows_around(np.random.default_rng(1), day, days, 120)


def clock(label, zone):
    return dt.datetime.fromisoformat(label).astimezone(ZoneInfo(zone))


def assert_each_window_counts_its_rows(results, rows, copies=1):
    for (start, end, key), count in calendars.found(results).items():
        low, high = (dt.datetime.fromisoformat(edge).timestamp() for edge in (start, end))
        assert count == sum(low <= row["time"] < high and row["key"] == key for row in rows)
    assert sum(row["estimate"] for row in results) == copies * len(rows)


@pytest.mark.parametrize(("zone", "day"), CHANGES)
def test_a_day_or_a_week_is_the_zones_own(zone, day):
    rows = rows_near(day, 9)
    lengths = {"1d": "day", "24h": "day", dt.timedelta(days=1): "day", "7d": "week", "1w": "week"}
    for window, unit in lengths.items():
        result = beam_sketch.top(rows, "key", time="time", window=window, timezone=zone)
        assert calendars.found(result.to_pylist()) == calendars.counts(rows, unit, zone)
        assert not result.warnings


@pytest.mark.parametrize(("zone", "day"), CHANGES)
@pytest.mark.parametrize("hours", [1, 6, 12, 48])
def test_other_lengths_start_on_the_zones_clock(zone, day, hours):
    rows = rows_near(day)
    asked = {"time": "time", "window": f"{hours}h", "timezone": zone}
    results = beam_sketch.top(rows, "key", **asked).to_pylist()
    assert_each_window_counts_its_rows(results, rows)
    edges = [clock(row[edge], zone) for row in results for edge in ("window_start", "window_end")]
    assert {(edge.hour % hours, edge.minute) for edge in edges} == {(0, 0)}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("zone", "window", "every", "copies"),
    [
        ("Asia/Kolkata", "2d", "1d", 2),
        ("Asia/Kolkata", "1d", "1h", 24),
        ("Asia/Kolkata", "6h", None, 1),
        ("Europe/Berlin", "6h", None, 1),
    ],
)
def test_sliding_windows_and_beam(zone, window, every, copies):
    rows = rows_near("2023-10-29")
    asked = {"time": "time", "window": window, "every": every, "timezone": zone}
    results = beam_sketch.top(rows, "key", **asked).to_pylist()
    assert_each_window_counts_its_rows(results, rows, copies)
    starts = [clock(row["window_start"], zone) for row in results]
    assert {start.minute for start in starts} == {0}
    assert every != "1d" or {start.hour for start in starts} == {0}
    assert calendars.found(apply(HeavyHitters("key", **asked), rows)) == calendars.found(results)


def test_sliding_days_are_refused_where_the_clocks_change_and_both_ways_through_work():
    rows, asked = rows_near("2023-10-29"), {"time": "time", "timezone": "Europe/Berlin"}
    with pytest.raises(ParameterError, match=r"every \(--every\) to 60m.*'2d UTC'"):
        beam_sketch.top(rows, "key", window="2d", every="1d", **asked)
    hourly = beam_sketch.top(rows, "key", window="2d", every="60m", **asked).to_pylist()
    assert_each_window_counts_its_rows(hourly, rows, 48)
    in_utc = beam_sketch.top(rows, "key", window="2d UTC", every="1d", **asked).to_pylist()
    assert_each_window_counts_its_rows(in_utc, rows, 2)
    assert Counter(row["window_start"][10:] for row in in_utc).keys() == {"T00:00:00Z"}


@pytest.mark.parametrize("window", ["6h", "1d", "1w"])
def test_merged_hours_fall_into_the_windows_that_a_job_would_give(window, cli, tmp_path):
    rows, zone = rows_near("2023-10-29"), "Europe/Berlin"
    hours, merged = tmp_path / "hours.sketch", tmp_path / "merged.sketch"
    beam_sketch.top(rows, "key", time="time", window="1h", timezone=zone, save=hours)
    cli("merge", hours, "--window", window, "--timezone", zone, "--save", merged)
    results = cli.rows("query", merged)
    assert_each_window_counts_its_rows(results, rows)
    direct = beam_sketch.top(rows, "key", time="time", window=window, timezone=zone)
    assert calendars.found(results) == calendars.found(direct.to_pylist())

"""Days, weeks, months, quarters and years of a zone, against Python's own calendar."""

import apache_beam as beam
import numpy as np
import pyarrow as pa
import pytest

import beam_sketch
from beam_sketch import ParameterError
from beam_sketch.transforms import HeavyHitters
from tests.engines.drivers import ENGINES
from tests.reference import calendars
from tests.support import run, write_parts

UNITS = {"day": 4, "week": 20, "month": 70, "quarter": 200, "year": 500}
CHANGES = [
    ("America/New_York", "2024-03-10"),
    ("Europe/Berlin", "2023-10-29"),
    ("America/Sao_Paulo", "2017-10-15"),  # Midnight is skipped.
    ("America/Havana", "2023-11-05"),  # Midnight comes twice.
    ("Australia/Lord_Howe", "2024-04-07"),  # By half an hour.
    ("Pacific/Apia", "2011-12-30"),  # The whole day is skipped.
    ("Asia/Kolkata", "1969-12-31"),
    ("Europe/Lisbon", "2040-03-25"),  # Beyond the changes that a zone's file lists.
]


def columns(rows):
    times = pa.array([row["time"] for row in rows], pa.timestamp("s", "UTC"))
    return {"key": [row["key"] for row in rows], "time": times}


@pytest.mark.parametrize(("zone", "day"), CHANGES)
def test_every_unit_across_a_change_of_the_clocks(zone, day):
    for unit, days in UNITS.items():
        rows = calendars.rows_around(np.random.default_rng(days), day, days, 150)
        asked = {"time": "time", "window": unit, "timezone": zone}
        top = beam_sketch.top(columns(rows), "key", **asked).to_pylist()
        assert calendars.found(top) == calendars.counts(rows, unit, zone)
        if (zone, unit) != ("Pacific/Apia", "day"):  # Python has no answer for the day after.
            spikes = beam_sketch.spikes(columns(rows), "key", **asked).to_pylist()
            assert calendars.found(spikes, "change") == calendars.changes(rows, unit, zone)


@pytest.mark.parametrize("engine", ENGINES)
def test_one_pass_two_passes_and_comparisons_with_empty_windows(engine, tmp_path):
    zone, rows = (
        "Europe/Berlin",
        calendars.rows_around(np.random.default_rng(1), "2024-03-31", 9, 25),
    )
    asked = {"field": "key", "time": "time", "timezone": zone}
    found = ENGINES[engine](
        write_parts(tmp_path, columns(rows), 2),
        {
            "top": ("top", asked | {"window": "month"}),
            "exact": ("top", asked | {"window": "week", "exact": True}),
            "spikes": ("spikes", asked | {"window": "day"}),
        },
    )
    assert calendars.found(found["top"]) == calendars.counts(rows, "month", zone)
    assert calendars.found(found["exact"]) == calendars.counts(rows, "week", zone)
    assert calendars.found(found["spikes"], "change") == calendars.changes(rows, "day", zone)


def test_elements_with_their_own_timestamps():
    zone, rows = (
        "Asia/Kathmandu",
        calendars.rows_around(np.random.default_rng(2), "2024-01-01", 2, 40),
    )
    found = run(
        lambda pipeline: (
            pipeline
            | beam.Create(rows)
            | beam.Map(lambda row: beam.window.TimestampedValue(row, row["time"]))
            | HeavyHitters("key", window="day", timezone=zone)
        )
    )
    assert calendars.found(found) == calendars.counts(rows, "day", zone)


def test_dates_and_times_without_a_zone_stay_in_their_day():
    table = {"t": ["2024-03-10", "2024-03-10 23:59:59", "2024-03-11"], "k": ["a"] * 3}
    found = beam_sketch.top(table, "k", time="t", window="day", timezone="America/New_York")
    assert calendars.found(found.to_pylist()) == {
        ("2024-03-10T05:00:00Z", "2024-03-11T04:00:00Z", "a"): 2,
        ("2024-03-11T04:00:00Z", "2024-03-12T04:00:00Z", "a"): 1,
    }
    assert not found.warnings


def test_the_first_and_last_years():
    table = {"t": ["1678-01-02", "2261-12-30"], "k": ["a", "a"]}
    found = beam_sketch.top(table, "k", time="t", window="year", timezone="+02:00").to_pylist()
    assert [row["window_end"] for row in found] == ["1678-12-31T22:00:00Z", "2261-12-31T22:00:00Z"]


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ({"window": "day", "every": "1h"}, "does not slide"),
        ({"window": "daily"}, "or one of day, week, month, quarter, year"),
        ({"window": "day", "timezone": "Mars/Olympus"}, "no timezone"),
    ],
)
def test_refusals(asked, message):
    with pytest.raises(ParameterError, match=message):
        HeavyHitters("k", time="t", **asked)

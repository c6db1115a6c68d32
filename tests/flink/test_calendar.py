"""Calendar windows across a change of the clocks."""

import datetime as dt
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from beam_sketch import ParameterError, flink
from tests.flink.tables import EVENT_TIME
from tests.reference import calendars

ZONE = "America/New_York"
ROWS = calendars.rows_around(np.random.default_rng(3), "2024-03-10", 12, 400)
INSTANTS = (
    "key STRING, millis BIGINT, stamp AS TO_TIMESTAMP_LTZ(millis, 3), "
    "WATERMARK FOR stamp AS stamp - INTERVAL '10' MINUTE"
)


def on_the_wall(seconds):
    return dt.datetime.fromtimestamp(seconds, ZoneInfo(ZONE)).replace(tzinfo=dt.UTC).timestamp()


def test_instants_and_wall_clocks_fall_into_local_windows(session):
    session.set("parallelism.default", 1)
    stamped = [{"key": row["key"], "millis": 1000 * row["time"]} for row in ROWS]
    walls = [row | {"time": on_the_wall(row["time"])} for row in ROWS]
    instants = session.table(INSTANTS, stamped, parts=1)
    clocks = session.table(f"key STRING, {EVENT_TIME}", walls, parts=1)
    tables = {
        "days": flink.spikes(instants, "key", time="stamp", window="day", timezone=ZONE),
        "lengths": flink.top(instants, "key", time="stamp", window="1d", timezone=ZONE),
        "months": flink.top(clocks, "key", time="time", window="month", timezone=ZONE),
    }
    apart = session.environment.sql_query(
        f"SELECT key, CAST(`time` AS DATE) AS d, DATE_FORMAT(`time`, 'HH:mm:ss') AS t FROM {clocks}"
    )
    joined = {"time": "d,t", "window": "week", "timezone": ZONE}
    if session.streaming:
        with pytest.raises(ParameterError, match="one event-time attribute"):
            flink.top(apart, "key", **joined)
    else:
        tables["weeks"] = flink.top(apart, "key", **joined)
    found = session.all_rows(tables)
    if not session.streaming:
        assert calendars.found(found["weeks"]) == calendars.counts(ROWS, "week", ZONE)
    changes = calendars.changes(ROWS, "day", ZONE)
    assert calendars.found(found["days"], "change") == changes
    assert calendars.found(found["lengths"]) == calendars.counts(ROWS, "day", ZONE)
    assert calendars.found(found["months"]) == calendars.counts(ROWS, "month", ZONE)

"""A window is over at the very microsecond at which the watermark reaches its end."""

import dataclasses

import pyarrow as pa
import pytest

from beam_sketch.engines.flink._windows import Timeline
from beam_sketch.plan._job import Job
from beam_sketch.plan.rows._schema import InputSchema
from beam_sketch.plan.rows._validator import NO_TIMESTAMP
from beam_sketch.plan.rows._windows import Deadline, TimeWindows
from beam_sketch.questions import HeavyHitters

SECOND = 10**6


def late_rows(stamps, lateness=0, **windows):
    """How many rows of the 25th second are refused, if they come with these timestamps."""
    job = Job(HeavyHitters("key"), time="at", error_handling={"output": "errors"}, **windows)
    deadline = Deadline(job.windows.find_last_ends, lateness * SECOND)
    intake = dataclasses.replace(job.build_validator(InputSchema(), True), deadline=deadline)
    batch = pa.record_batch({"key": ["a"], "at": pa.array([25], pa.timestamp("s"))})
    return [len(intake.validate_batch(batch, stamp).rejected) for stamp in stamps]


@pytest.mark.parametrize(
    ("asked", "end"),
    [
        ({"window": 10}, 30),
        ({"window": 5}, 30),
        ({"window": 10, "lateness": 7}, 37),
        ({"window": 30, "every": 10}, 50),
        ({"window": "day"}, 86_400),
    ],
    ids=str,
)
def test_a_row_is_late_from_the_end_of_its_last_window(asked, end):
    assert late_rows([end * SECOND - 1, end * SECOND, end * SECOND + 1], **asked) == [0, 1, 1]


def test_neither_end_of_time_makes_a_row_late():
    assert late_rows([NO_TIMESTAMP, -NO_TIMESTAMP], window=10) == [0, 0]


def test_flink_keeps_a_tile_until_its_last_window_is_over():
    timeline = Timeline(TimeWindows(20, 10), by_tile=True, compares=False)
    assert [timeline.is_done(2, watermark) for watermark in (39, 40)] == [False, True]
    assert list(timeline.iter_open_windows([2], closed_until=29)) == [
        ((10, 30), [2]),
        ((20, 40), [2]),
    ]
    assert list(timeline.iter_open_windows([2], closed_until=30)) == [((20, 40), [2])]

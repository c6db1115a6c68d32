"""Calendar windows on streams, and on runners that never see our window function's code."""

import apache_beam as beam
import numpy as np

from beam_sketch.transforms import HeavyHitters, Spikes
from tests.engines.beam.test_streaming import stream
from tests.reference import calendars

ZONE = "America/New_York"
ROWS = calendars.rows_around(np.random.default_rng(4), "2024-11-03", 3, 60)


def test_a_day_closes_when_the_watermark_passes_its_local_end(streaming_engine):
    # The day of 25 hours ends at 05:00 in UTC.
    end = 1_730_696_400
    early, rest = ([row for row in ROWS if (row["time"] < end) == side] for side in (True, False))
    just_in_time, too_late = {"key": "in", "time": end - 1}, {"key": "out", "time": end - 1}

    def build(pipeline):
        rows = stream(pipeline, early, end - 2, [just_in_time], end + 1, [too_late, *rest])
        asked = {"window": "day", "timezone": ZONE}
        return {"top": rows | HeavyHitters("key", **asked), "spikes": rows | Spikes("key", **asked)}

    found, counted = streaming_engine.run(build, "--streaming"), [*ROWS, just_in_time]
    assert calendars.found(found["top"]) == calendars.counts(counted, "day", ZONE)
    changes = calendars.changes(counted, "day", ZONE)
    assert calendars.found(found["spikes"], "change") == changes


def test_bounded_rows_placed_by_a_column(engine):
    def build(pipeline):
        rows, asked = pipeline | beam.Create(ROWS), {"time": "time", "timezone": ZONE}
        return {
            "top": rows | HeavyHitters("key", window="month", exact=True, **asked),
            "spikes": rows | Spikes("key", window="day", **asked),
        }

    found = engine.run(build)
    assert calendars.found(found["top"]) == calendars.counts(ROWS, "month", ZONE)
    assert calendars.found(found["spikes"], "change") == calendars.changes(ROWS, "day", ZONE)

"""Unbounded input: every pane of every transform against an exact answer."""

import json
from collections import defaultdict

import apache_beam as beam
import numpy as np
import pyarrow as pa
import pytest
from apache_beam.testing.test_stream import TestStream as Stream
from apache_beam.transforms import trigger, window
from apache_beam.utils.windowed_value import PaneInfoTiming

from beam_sketch import ParameterError
from beam_sketch.io import read_sketches
from beam_sketch.transforms import HeavyHitters
from tests.reference import questions

START = 1_700_000_100
ROWS = questions.random_rows(np.random.default_rng(0), 150, START, 300)


def stream(pipeline, *steps):
    """Each step is a list of rows, or a time to which the watermark moves."""
    source = Stream(coder=beam.coders.StrUtf8Coder())
    for step in steps:
        if isinstance(step, list):
            source.add_elements([window.TimestampedValue(json.dumps(r), r["time"]) for r in step])
        else:
            source.advance_watermark_to(step)
    return pipeline | source.advance_watermark_to_infinity() | beam.Map(json.loads)


def out_of_order(rows):
    """Rows up to 100 seconds out of order, with a watermark that allows for it."""
    delays = np.random.default_rng(1).integers(0, 100, len(rows))
    arrivals = [row["time"] + delay for row, delay in zip(rows, delays, strict=True)]
    steps = [START - 100]
    for now in range(START + 50, START + 451, 50):
        steps += [
            [r for r, at in zip(rows, arrivals, strict=True) if now - 50 <= at < now],
            now - 100,
        ]
    return [step for step in steps if step]


@pytest.mark.parametrize(
    ("window_fn", "common"),
    [
        pytest.param(window.FixedWindows(100), {}, marks=pytest.mark.slow),
        pytest.param(window.SlidingWindows(200, 100), {}, marks=pytest.mark.slow),
        pytest.param(window.FixedWindows(100), {"fanout": 3}, marks=pytest.mark.slow),
        (window.SlidingWindows(200, 100), {"fanout": 3, "window": 200, "every": 100}),
    ],
    ids=["fixed", "sliding", "fixed, fanout", "sliding by arguments, fanout"],
)
def test_window_by_window_with_a_row_too_late(streaming_engine, window_fn, common):
    too_late = {"time": START + 1, "shop": "shop0", "key": "late", "colour": 9}

    def build(pipeline):
        rows = stream(pipeline, *out_of_order(ROWS), [too_late])
        return questions.ask_all(
            rows if "window" in common else rows | beam.WindowInto(window_fn), **common
        )

    found = streaming_engine.run(build, "--streaming")
    questions.assert_right(found, questions.windows_of(ROWS, window_fn))


def test_sessions(streaming_engine):
    def build(pipeline):
        return questions.ask_all(
            stream(pipeline, *out_of_order(ROWS)) | beam.WindowInto(window.Sessions(11.5))
        )

    if streaming_engine.name == "PrismRunner":
        with pytest.raises(ParameterError, match="Prism splits"):
            streaming_engine.run(build, "--streaming")
    else:
        found = streaming_engine.run(build, "--streaming")
        questions.assert_right(found, questions.sessions_of(ROWS, 11.5))


@pytest.mark.parametrize("mode", ["ACCUMULATING", "DISCARDING"])
def test_early_on_time_and_late_panes(streaming_engine, mode):
    rows = [row | {"shop": "shop0"} for row in ROWS if row["time"] < START + 100]
    early, on_time, late = rows[:20], rows[20:35], rows[35:]
    fired = trigger.AfterWatermark(early=trigger.AfterProcessingTime(5), late=trigger.AfterCount(1))
    windowed = beam.WindowInto(
        window.FixedWindows(100),
        trigger=fired,
        accumulation_mode=getattr(trigger.AccumulationMode, mode),
        allowed_lateness=1000,
    )

    def build(pipeline):
        def stamped(part):
            return [window.TimestampedValue(json.dumps(part), START)]

        source = Stream(coder=beam.coders.StrUtf8Coder()).advance_watermark_to(START)
        source.add_elements(stamped(early)).advance_processing_time(6).advance_watermark_to(
            START + 1
        )
        source.add_elements(stamped(on_time)).advance_watermark_to(START + 101)
        source.add_elements(stamped(late)).advance_watermark_to_infinity()
        # Each part travels as one element, so that it is one bundle and fires one pane.
        unpacked = beam.FlatMap(
            lambda text: [window.TimestampedValue(r, r["time"]) for r in json.loads(text)]
        )
        return questions.ask_all(pipeline | source | unpacked | windowed)

    parts = [early, on_time, late] if mode == "DISCARDING" else [early, early + on_time, rows]
    timings = [PaneInfoTiming.EARLY, PaneInfoTiming.ON_TIME, PaneInfoTiming.LATE]
    for question, found in streaming_engine.panes(build, "--streaming").items():
        panes = defaultdict(list)
        for row, timing, index in found:
            panes[index, timing].append(row)
        assert sorted(panes)[:3] == list(enumerate(timings)), question
        # A runner may repeat the last accumulating pane when the window expires.
        expected = parts + [rows] * (len(panes) - 3) * (mode == "ACCUMULATING")
        for (_, answer), part in zip(sorted(panes.items()), expected, strict=True):
            assert questions.answered(answer) == pytest.approx(
                questions.exact(question, part), abs=1e-8
            )


@pytest.mark.slow
def test_batches_that_span_windows_and_saving_by_window(streaming_engine, tmp_path):
    def build(pipeline):
        source = Stream(coder=beam.coders.StrUtf8Coder()).advance_watermark_to(START)
        source.add_elements(
            [window.TimestampedValue(json.dumps(ROWS[at::3]), START) for at in range(3)]
        )
        as_batch = beam.Map(lambda text: pa.RecordBatch.from_pylist(json.loads(text)))
        batches = (
            pipeline
            | source.advance_watermark_to_infinity()
            | as_batch.with_output_types(pa.RecordBatch)
        )
        _ = batches | HeavyHitters("key", time="time", window=100, save=str(tmp_path))
        return questions.ask_all(batches, time="time", window=100)

    groups = questions.windows_of(ROWS, window.FixedWindows(100))
    questions.assert_right(streaming_engine.run(build, "--streaming"), groups)
    assert len(list(tmp_path.iterdir())) == 3
    for saved in read_sketches(tmp_path):
        rows = [
            row
            for (_, start, _), rows in groups.items()
            if start == saved.window_start
            for row in rows
        ]
        assert questions.answered(saved.sketch.top().to_pylist()) == questions.exact("top", rows)

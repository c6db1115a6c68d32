"""Every transform, by key, in each kind of window, from rows and from batches."""

import datetime as dt

import apache_beam as beam
import numpy as np
import pyarrow as pa
import pytest
from apache_beam.runners.portability.fn_api_runner import FnApiRunner
from apache_beam.transforms import window

from beam_sketch import InputError, ParameterError
from beam_sketch.io import ReadBatches
from beam_sketch.transforms import HeavyHitters, NearDuplicates, Spikes
from tests.reference import questions
from tests.support import FLIGHTS, apply, run

START = 1_700_000_000 // 600 * 600
ROWS = questions.random_rows(np.random.default_rng(0), 400, START, 300)
WINDOWS = {
    "global": (None, {}),
    "fixed": (window.FixedWindows(100), {"window": "100s"}),
    "sliding": (window.SlidingWindows(150, 60), {"window": 150, "every": dt.timedelta(minutes=1)}),
    "offset": (window.FixedWindows(100, 30), None),
}


def stamped(pipeline):
    return pipeline | beam.Create(ROWS) | beam.Map(lambda r: window.TimestampedValue(r, r["time"]))


def as_batches(pipeline):
    return pipeline | beam.Create(pa.Table.from_pylist(ROWS).to_batches(150))


@pytest.mark.parametrize(
    ("source", "by_input", "timed"),
    [
        (stamped, True, False),
        (as_batches, False, True),
        pytest.param(as_batches, True, True, marks=pytest.mark.slow),
        pytest.param(stamped, False, False, marks=pytest.mark.slow),
    ],
    ids=["windowed rows", "batches", "windowed batches", "stamped rows"],
)
@pytest.mark.parametrize(
    "kind",
    [pytest.param(k, marks=[pytest.mark.slow] * (k != "sliding")) for k in WINDOWS],
)
def test_results_equal_an_exact_answer(kind, source, by_input, timed):
    window_fn, arguments = WINDOWS[kind]
    if (window_fn is None and by_input) or (arguments is None and not by_input):
        by_input, arguments = arguments is None, {}
    common = ({} if by_input else arguments) | ({"time": "time"} if timed else {})

    def build(pipeline):
        elements = source(pipeline)
        return questions.ask_all(
            elements | beam.WindowInto(window_fn) if by_input else elements, **common
        )

    questions.assert_right(run(build), questions.windows_of(ROWS, window_fn))


@pytest.mark.slow
def test_fanout_changes_nothing():
    found = run(lambda p: questions.ask_all(as_batches(p), time="time", window=100, fanout=3))
    questions.assert_right(found, questions.windows_of(ROWS, window.FixedWindows(100)))


@pytest.mark.parametrize("timed", [pytest.param(False, marks=pytest.mark.slow), True])
def test_sessions(timed):
    def build(pipeline):
        elements = (as_batches if timed else stamped)(pipeline) | beam.WindowInto(
            window.Sessions(6)
        )
        return questions.ask_all(elements, **({"time": "time"} if timed else {}))

    questions.assert_right(run(build), questions.sessions_of(ROWS, 6))


def test_times_before_1970_and_in_a_zone():
    rows = [{"key": "a", "at": "1969-12-31 18:59:59"}, {"key": "a", "at": "1969-12-31 19:00:00"}]
    found = apply(
        HeavyHitters("key", time="at", window="1d UTC", timezone="America/New_York"), rows
    )
    assert sorted(row["window_end"] for row in found) == [
        "1970-01-01T00:00:00Z",
        "1970-01-02T00:00:00Z",
    ]


def test_windows_without_times_are_refused():
    with pytest.raises(ParameterError, match="name the time column"):
        run(lambda p: p | ReadBatches(FLIGHTS) | HeavyHitters("dest", window="1d"))
    with pytest.raises(InputError, match="name the time column"):
        apply(HeavyHitters("key", window="1d"), ROWS)
    with pytest.raises(InputError, match="name the time column"):
        run(lambda p: as_batches(p) | beam.WindowInto(window.FixedWindows(9)) | HeavyHitters("key"))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"window": "1 fortnight"}, "window must be a length"),
        ({"window": "0s"}, "window must be a length"),
        ({"every": "1h"}, "every needs window"),
        ({"window": "1h", "every": "2h"}, "skips rows"),
        ({"window": "1w", "every": "1s"}, "10,000 windows"),
        ({"windwo": "1h"}, "no argument 'windwo'; did you mean 'window'"),
    ],
)
def test_wrong_windows_are_named(arguments, cause):
    with pytest.raises(ParameterError, match=cause):
        HeavyHitters("key", **arguments)


def when(row, at=beam.DoFn.WindowParam, stamp=beam.DoFn.TimestampParam):
    return dict(row if isinstance(row, dict) else row._asdict()), at, int(stamp)


def at_times(pipeline, rows):
    stamp = beam.Map(lambda row: window.TimestampedValue(row, row["t"]))
    return pipeline | beam.Create(rows, reshuffle=False) | stamp


@pytest.mark.parametrize("windowed", [False, True])
def test_rejected_and_filtered_rows_keep_their_windows_and_timestamps(windowed):
    rows = [{"a": "x", "w": w, "t": t} for t, w in [(5, -1), (7, 1), (9, -1), (65, -2), (125, 1)]]

    def build(pipeline):
        given = at_times(pipeline, rows)
        given = given | beam.WindowInto(window.FixedWindows(60)) if windowed else given
        bad = (given | HeavyHitters("a", weight="w", error_handling={"output": "bad"}))["bad"]
        flagged = given | NearDuplicates("a")
        return {"bad": bad | "1" >> beam.Map(when), "flagged": flagged | "2" >> beam.Map(when)}

    def own(t):
        start = t // 60 * 60
        return t, window.IntervalWindow(start, start + 60) if windowed else window.GlobalWindow(), t

    found = run(build)
    assert sorted((r["element"]["t"], *at) for r, *at in found["bad"]) == [*map(own, (5, 9, 65))]
    assert sorted((r["t"], *at) for r, *at in found["flagged"]) == [own(r["t"]) for r in rows]


@pytest.mark.parametrize(("combiner", "pick"), [("EARLIEST", min), ("LATEST", max)])
@pytest.mark.slow
def test_the_timestamp_combiner_picks_among_each_groups_rows(combiner, pick):
    times = {"p": [30, 5, 50, 20], "q": [41, 12, 33]}
    rows = [{"a": f"k{t}", "g": g, "t": t} for g, own in times.items() for t in own]
    combiner = getattr(window.TimestampCombiner, f"OUTPUT_AT_{combiner}")
    windowed = beam.WindowInto(window.FixedWindows(60), timestamp_combiner=combiner)
    ways = {"one pass": {}, "fanout": {"fanout": 2}, "time": {"time": "t"}}
    ways["two passes"] = {"exact": True, "capacity": 2, "k": 2}

    def build(pipeline):
        given = at_times(pipeline, rows) | windowed
        with pytest.raises(ParameterError, match="takes no timestamp_combiner"):
            _ = at_times(beam.Pipeline(FnApiRunner()), rows) | windowed | Spikes("a")
        return {
            name: given | name >> HeavyHitters("a", by="g", **way) | f"{name}?" >> beam.Map(when)
            for name, way in ways.items()
        }

    for name, found in run(build).items():
        exact = {(group, pick(own)) for group, own in times.items()}
        assert {(row["g"], stamp) for row, _, stamp in found} == exact, name

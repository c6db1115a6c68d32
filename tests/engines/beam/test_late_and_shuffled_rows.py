"""Streams with batching, shuffles and windows before the transform, late rows and a drain."""

import datetime as dt
import json
from collections import Counter

import apache_beam as beam
import numpy as np
import pyarrow as pa
import pytest
from apache_beam.testing.test_stream import TestStream as Stream
from apache_beam.transforms import window

from beam_sketch import ParameterError
from beam_sketch.transforms import HeavyHitters, NearDuplicates, OrderedMoments
from tests.engines.beam.conftest import PORTABLE, Engine
from tests.reference.questions import iso
from tests.support import run

START = 1_700_000_400
ERRORS = {"error_handling": {"output": "bad"}}
WINDOWS = [(60, 60), (120, 60), (180, 60)]


def stream(pipeline, *steps):
    """A step is a watermark, or a bundle of rows that each have a `stamp`. A drain ends them."""
    source = Stream(coder=beam.coders.StrUtf8Coder())
    for step in steps:
        if isinstance(step, list):
            earliest = min(row["stamp"] for row in step)
            source.add_elements([window.TimestampedValue(json.dumps(step), earliest)])
        else:
            source.advance_watermark_to(step)
    rows = beam.FlatMap(lambda s: [window.TimestampedValue(r, r["stamp"]) for r in json.loads(s)])
    return pipeline | source.advance_watermark_to_infinity() | "Rows" >> rows


def batched(rows):
    return rows | beam.BatchElements(min_batch_size=7) | beam.FlatMap(lambda batch: batch)


def restamped(rows):
    return batched(rows) | beam.Map(lambda row: window.TimestampedValue(row, row["stamp"]))


def grouped(rows):
    keyed = rows | beam.Map(lambda row: (row["id"] % 3, row))
    return keyed | beam.GroupByKey() | beam.FlatMapTuple(lambda _, held: list(held))


def as_arrow(rows):
    batches = beam.Map(lambda batch: pa.RecordBatch.from_pylist(batch))
    return rows | beam.BatchElements(min_batch_size=7) | batches.with_output_types(pa.RecordBatch)


def reshuffled(rows):
    return rows | beam.Reshuffle()


class Drawn:
    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.size, self.period = WINDOWS[rng.integers(len(WINDOWS))]
        self.lateness, self.windowed = int(rng.choice([1, 45])), bool(rng.integers(2))
        choices = [batched, reshuffled, *[grouped] * self.windowed]
        self.steps = [choices[n] for n in rng.integers(len(choices), size=rng.integers(1, 4))]
        self.steps += [as_arrow] * int(rng.integers(2))
        self.exact = bool(rng.integers(2))
        self.events, self.rows = [], []
        for now in range(START, START + 300, 40):
            stamps = now + rng.integers(0, 30, 8) - 70 * (rng.random(8) < 0.2)
            # A GroupByKey holds rows until their timestamps' windows close.
            delays = rng.choice([0, 0, 0, 20, 90, 400], 8) * (grouped not in self.steps)
            bundle = [
                {
                    "id": len(self.rows) + n,
                    "stamp": int(stamp),
                    "time": int(stamp - delay),
                    "now": now,
                }
                for n, (stamp, delay) in enumerate(zip(stamps, delays, strict=True))
            ]
            self.rows += bundle
            self.events += [now, bundle]

    def build(self, pipeline):
        rows, asked = stream(pipeline, *self.events), {"k": 99, "exact": self.exact, **ERRORS}
        if self.windowed:
            sliding = window.SlidingWindows(self.size, self.period)
            own = window.FixedWindows(self.size) if self.size == self.period else sliding
            rows |= beam.WindowInto(own, allowed_lateness=self.lateness)
        else:
            asked |= {"window": self.size, "every": self.period, "allowed_lateness": self.lateness}
        for number, step in enumerate(self.steps):
            rows |= f"Step {number}" >> beam.ptransform_fn(step)()
        return rows | HeavyHitters("id", time="time", **asked)

    def check(self, found):
        counts = Counter()
        for row in found["output"]:
            # Our firings repeat the earlier ones, and those of the WindowInto do not.
            at = row["item"], row["window_start"]
            counts[at] = counts[at] * self.windowed + row["estimate"]
        elements = (row["element"] for row in found["bad"])
        listed = {(json.loads(own) if isinstance(own, str) else own)["id"] for own in elements}
        assert set(counts.values()) == {1}
        for row in self.rows:
            last = row["time"] // self.period * self.period
            starts = range(last, row["time"] - self.size, -self.period)
            # Beam's Reshuffle allows no lateness, so it has itself dropped such copies.
            is_cut = self.windowed and reshuffled in self.steps and row["stamp"] < row["now"]
            over = row["now"] - self.lateness * (not is_cut)
            still_open = {iso(start) for start in starts if start + self.size > over}
            counted = {start for own, start in counts if own == row["id"]}
            assert counted <= set(map(iso, starts)), row
            assert still_open <= counted or row["id"] in listed, row
            assert row["id"] not in listed or row["time"] < row["stamp"], row


@pytest.mark.parametrize(
    ("runner", "seed"),
    [
        ("BundleBasedDirectRunner", 0),
        *(pytest.param("BundleBasedDirectRunner", n, marks=pytest.mark.slow) for n in range(1, 24)),
        *(pytest.param(r, seed, marks=pytest.mark.cluster) for r in PORTABLE for seed in range(6)),
    ],
)
def test_each_row_is_in_all_its_open_windows_or_among_the_errors(runner, seed, caplog):
    drawn = Drawn(seed)
    steps = drawn.steps
    is_unheld = (
        not drawn.windowed and batched in steps and reshuffled in steps[steps.index(batched) :]
    )
    if is_unheld and runner in PORTABLE:
        # These runners drain while rows are in a shuffle, so do as the warning says.
        drawn.steps = [restamped if step is batched else step for step in steps]
    drawn.check(Engine(runner).run(drawn.build, "--streaming"))
    assert ("a drain may drop them" in caplog.text) == is_unheld


def test_a_row_stays_in_its_sliding_windows_that_are_still_open(streaming_engine):
    rows = [
        {"page": p, "stamp": START + 70, "time": START + at} for p, at in [("a", 2), ("b", -90)]
    ]
    asked = {"time": "time", "window": 120, "every": 60, "allowed_lateness": 1, **ERRORS}
    found = streaming_engine.run(
        lambda p: stream(p, START + 70, rows) | HeavyHitters("page", **asked), "--streaming"
    )
    assert {(row["window_start"], row["item"]) for row in found["output"]} == {(iso(START), "a")}
    assert [row["element"]["page"] for row in found["bad"]] == ["b"]


def stamped(pipeline, rows):
    stamp = beam.Map(lambda row: window.TimestampedValue(row, row["stamp"]))
    return pipeline | beam.Create(rows) | stamp


def test_rows_that_were_shuffled_in_the_sliding_windows_of_other_times():
    rows = [{"id": n, "stamp": START + 17 * n, "time": START + 13 * n} for n in range(20)]

    def build(pipeline, size=180):
        windowed = stamped(pipeline, rows) | beam.WindowInto(window.SlidingWindows(size, 60))
        return grouped(windowed) | HeavyHitters("id", time="time", k=99)

    starts = range(START - 600, START + 600, 60)
    exact = [(iso(s), r["id"], 1) for s in starts for r in rows if s <= r["time"] < s + 180]
    assert sorted((r["window_start"], r["item"], r["estimate"]) for r in run(build)) == exact
    with pytest.raises(ParameterError, match="whose period divides their size"):
        run(lambda pipeline: build(pipeline, 150))


@pytest.mark.parametrize("windowed", [False, True])
def test_a_timestamp_that_is_out_of_range_or_lost_is_an_unusable_value(windowed):
    far = (dt.datetime(9999, 12, 31) - dt.datetime(1970, 1, 1)).total_seconds() * 2
    rows = [{"page": "home", "stamp": START}, {"page": "far", "stamp": far}]

    def build(pipeline):
        given = stream(pipeline, START, rows)
        lost = (
            given | beam.Filter(lambda row: row["page"] == "home") | beam.ptransform_fn(batched)()
        )
        given = (given, lost | beam.Map(lambda row: row | {"page": "lost"})) | beam.Flatten()
        if windowed:
            given |= beam.WindowInto(window.FixedWindows(60))
        return given | HeavyHitters("page", window=None if windowed else 60, **ERRORS)

    found = Engine("BundleBasedDirectRunner").run(build, "--streaming")
    assert [(row["item"], row["estimate"]) for row in found["output"]] == [("home", 1)]
    causes = {row["element"]["page"]: row["msg"] for row in found["bad"]}
    assert "timestamp" in causes.pop("far") and "time column" in causes.pop("lost") and not causes


class ByShift(window.NonMergingWindowFn):
    """Each row names its own shift, which has a longer one around it."""

    def assign(self, context):
        start = START + 100 * context.element["shift"]
        return [window.IntervalWindow(start, start + length) for length in (100, 300)]

    def get_window_coder(self):
        return beam.coders.coders.IntervalWindowCoder()


@pytest.mark.parametrize("streams", [pytest.param(False, marks=pytest.mark.slow), True])
def test_a_window_fn_that_reads_the_row(streams):
    pages = [(0, "a"), (0, "b"), (0, "a"), (1, "b"), (2, "c")]
    rows = [{"shift": s, "page": p, "n": n, "stamp": START} for n, (s, p) in enumerate(pages)]

    def build(pipeline):
        given = stream(pipeline, START, rows) if streams else pipeline | beam.Create(rows)
        given |= beam.WindowInto(ByShift())
        found = {
            "one": (given | "1" >> HeavyHitters("page", **ERRORS))["output"],
            "two": given | "2" >> HeavyHitters("page", exact=True, capacity=2, k=2),
            "words": given | OrderedMoments("page", time="n", time_format="s", k=99),
        }
        return found if streams else found | {"flagged": given | NearDuplicates("page")}

    found = Engine("BundleBasedDirectRunner").run(build, "--streaming") if streams else run(build)
    spans = [
        (iso(START + 100 * s), iso(START + 100 * s + n), p) for s, p in pages for n in (100, 300)
    ]
    for name in ("one", "two"):
        counts = {
            (r["window_start"], r["window_end"], r["item"]): r["estimate"] for r in found[name]
        }
        assert counts == Counter(spans)
    assert [row["estimate"] for row in found["words"] if row["word"] == ["b", "a"]] == [1, 1]
    assert streams or len(found["flagged"]) == 2 * len(rows)

"""Batching changes no row's window or order, and a misspelt field gives an error."""

import json
from collections import Counter

import apache_beam as beam
import pyarrow as pa
import pytest
from apache_beam.testing.test_stream import TestStream as Stream
from apache_beam.transforms import window

from beam_sketch import FrequentItems
from beam_sketch.engines.beam import _parse_json
from beam_sketch.io import ParseJson
from beam_sketch.transforms import (
    Funnel,
    HeavyHitters,
    OrderedMoments,
    SketchCombineFn,
    Summarize,
)
from tests.engines.beam.conftest import Engine
from tests.support import apply, run

START = 1_700_000_400
ERRORS = {"error_handling": {"output": "bad"}}
SECONDS = [0, 1, 14, 15, 59, 60, 61, 100, 119, 179]
slow = pytest.mark.slow
STREAMS = ["BundleBasedDirectRunner", pytest.param("PrismRunner", marks=pytest.mark.cluster)]


def stamped(pipeline, pairs):
    values = pipeline | beam.Create(pairs, reshuffle=False)
    return values | beam.MapTuple(lambda value, at: window.TimestampedValue(value, START + at))


def streamed(pipeline, *bundles):
    source = Stream(coder=beam.coders.StrUtf8Coder())
    for bundle in bundles:
        source.add_elements([window.TimestampedValue(json.dumps(bundle), START)])
    values = beam.FlatMap(
        lambda text: [window.TimestampedValue(v, START + at) for v, at in json.loads(text)]
    )
    return pipeline | source.advance_watermark_to_infinity() | "Values" >> values


def totals_by_window(messages, windows):
    def total(key, sketch, at=beam.DoFn.WindowParam):
        return int(at.start) - START, sketch.total

    batches = messages | ParseJson(["user"]) | beam.WindowInto(windows)
    keyed = batches | beam.Map(lambda batch: ("all", batch))
    return (
        keyed
        | beam.CombinePerKey(SketchCombineFn(FrequentItems(), field="user"))
        | beam.MapTuple(total)
    )


MESSAGES = [('{"user": "ann"}', at) for at in SECONDS]


@pytest.mark.parametrize(
    ("windows", "starts"),
    [
        (window.FixedWindows(60, 15), [(at - 15) // 60 * 60 + 15 for at in SECONDS]),
        pytest.param(
            window.SlidingWindows(60, 40),
            [start for at in SECONDS for start in range(-120, 240, 40) if 0 <= at - start < 60],
            marks=slow,
        ),
        pytest.param(window.Sessions(20), [0] * 4 + [59] * 3 + [100] * 2 + [179], marks=slow),
    ],
)
def test_a_combiner_counts_each_message_in_its_own_window(windows, starts):
    found = run(lambda pipeline: totals_by_window(stamped(pipeline, MESSAGES), windows))
    assert dict(found) == Counter(starts)


@slow
@pytest.mark.parametrize("runner", STREAMS)
def test_a_combiner_counts_each_message_of_a_stream_in_its_own_window(runner):
    def build(pipeline):
        return {"totals": totals_by_window(streamed(pipeline, MESSAGES), window.FixedWindows(60))}

    found = Engine(runner).run(build, "--streaming")["totals"]
    assert dict(found) == Counter(at // 60 * 60 for at in SECONDS)


@slow
def test_batches_stay_whole_for_a_question():
    def build(pipeline):
        batches = stamped(pipeline, MESSAGES) | ParseJson(["user"])
        top = batches | beam.WindowInto(window.FixedWindows(60)) | HeavyHitters("user")
        return {"sizes": batches | beam.Map(len), "top": top}

    found = run(build)
    assert found["sizes"] == [len(SECONDS)]
    assert sorted(row["estimate"] for row in found["top"]) == [1, 4, 5]


EVENTS = [
    ({"user": 1, "page": page, "step": at, "at": START + at}, at)
    for page, at in [("pay", 7), ("cart", 1), ("home", 9)]
]


def as_batches(rows):
    to_arrow = beam.Map(lambda rows: pa.RecordBatch.from_pylist(rows))
    return rows | beam.BatchElements(100) | to_arrow.with_output_types(pa.RecordBatch)


def unbatched(rows):
    return rows | beam.BatchElements(100) | beam.FlatMap(lambda rows: rows)


def grouped(rows):
    return (
        rows | beam.WithKeys(0) | beam.GroupByKey() | beam.FlatMapTuple(lambda _, rows: list(rows))
    )


def in_longer_windows(rows):
    return unbatched(rows) | "Longer" >> beam.WindowInto(window.FixedWindows(600))


def parsed(rows):
    return rows | beam.Map(json.dumps) | ParseJson(["user", "page"])


def restamped(rows):
    return unbatched(rows) | beam.Map(lambda row: window.TimestampedValue(row, row["at"]))


def ask(steps, question):
    def build(pipeline):
        return (
            steps(stamped(pipeline, EVENTS) | beam.WindowInto(window.FixedWindows(60))) | question
        )

    return run(build)


def funnel(**arguments):
    return Funnel("page", steps="cart,pay", within="user", **arguments)


@pytest.mark.parametrize(
    ("steps", "question"),
    [
        (as_batches, funnel()),
        pytest.param(unbatched, OrderedMoments("page"), marks=slow),
        pytest.param(as_batches, Summarize("LastItems", "page"), marks=slow),
        pytest.param(grouped, funnel(), marks=slow),
        pytest.param(lambda rows: unbatched(rows) | beam.Reshuffle(), funnel(), marks=slow),
        pytest.param(in_longer_windows, funnel(), marks=slow),
        pytest.param(lambda rows: parsed(grouped(rows)), funnel(), marks=slow),
    ],
)
def test_a_lost_order_is_refused(steps, question):
    with pytest.raises(Exception, match="no order; name a time or sequence column"):
        ask(steps, question)


@slow
@pytest.mark.parametrize("steps", [as_batches, unbatched])
def test_a_sequence_is_no_time_for_a_span(steps):
    with pytest.raises(Exception, match="span needs event times"):
        ask(steps, funnel(sequence="step", span="2s"))


@pytest.mark.parametrize(
    ("steps", "arguments"),
    [
        (as_batches, {"sequence": "step"}),
        pytest.param(as_batches, {"time": "at"}, marks=slow),
        pytest.param(grouped, {"sequence": "step"}, marks=slow),
        pytest.param(restamped, {}, marks=slow),
        pytest.param(parsed, {}, marks=slow),
        pytest.param(lambda rows: rows | beam.Reshuffle(), {}, marks=slow),
    ],
)
def test_an_order_that_is_kept_or_named_is_followed(steps, arguments):
    assert [row["cases"] for row in ask(steps, funnel(**arguments))] == [1, 1]


@slow
@pytest.mark.parametrize("runner", STREAMS)
def test_a_stream_lists_the_rows_whose_order_is_lost(runner):
    def build(pipeline):
        rows = streamed(pipeline, EVENTS) | beam.WindowInto(window.FixedWindows(60))
        return as_batches(rows) | funnel(**ERRORS)

    found = Engine(runner).run(build, "--streaming")
    assert not found["output"] and len(found["bad"]) == len(EVENTS)


def test_a_field_that_no_message_has_is_an_error():
    messages = ['{"page": "home", "user": {"id": null}}', '{"rare": 1, "about": {"pgae": "id"}}']
    names = ["page", "rare", "user.id", "pgae", "user.di"]
    found = apply(ParseJson(names, **ERRORS), messages)
    assert sorted(row["element"] for row in found["bad"]) == ["pgae", "user.di"]
    assert sum(map(len, found["output"])) == 2
    with pytest.raises(Exception, match="no message has the field 'pgae'"):
        apply(ParseJson(["page", "pgae"]), messages)


@slow
@pytest.mark.parametrize("runner", STREAMS)
@pytest.mark.parametrize("windowed", [False, True])
@pytest.mark.parametrize("enough", [4, 100])
def test_a_stream_reports_such_a_field_once_and_goes_on(monkeypatch, runner, windowed, enough):
    monkeypatch.setattr(_parse_json, "_MESSAGES_TO_REPORT", enough)
    bundles = [[('{"page": "home"}', at)] for at in range(6)]
    bundles[0].append(('{"rare": 1}', 0))

    def build(pipeline):
        messages = streamed(pipeline, *bundles)
        if windowed:
            messages |= beam.WindowInto(window.FixedWindows(60))
        return messages | ParseJson(["page", "rare", "pgae"], **ERRORS)

    found = Engine(runner).run(build, "--streaming")
    assert [row["element"] for row in found["bad"]] == ["pgae"]
    assert sum(map(len, found["output"])) == 7

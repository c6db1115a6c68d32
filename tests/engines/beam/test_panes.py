"""Lateness, early answers and panes as arguments, and updating a stream's job."""

import json

import apache_beam as beam
import pytest
from apache_beam.testing.test_stream import TestStream as Stream
from apache_beam.transforms import window

import beam_sketch
from beam_sketch import ParameterError
from beam_sketch.io import read_sketches
from beam_sketch.transforms import HeavyHitters, Independence, OrderedMoments
from tests.engines.beam.test_refusals import unbounded
from tests.engines.beam.test_streaming import START
from tests.support import apply


def sent(*rows, at):
    return [window.TimestampedValue(json.dumps(rows), at)]


def parsed(pipeline, source):
    return pipeline | source.advance_watermark_to_infinity() | beam.FlatMap(json.loads)


def panes(rows):
    return sorted((row["pane_index"], row["pane_timing"], row["estimate"]) for row in rows)


@pytest.mark.parametrize("exact", [False, True])
def test_early_on_time_and_late_answers_by_a_column_of_times(streaming_engine, exact):
    row = {"key": "a", "time": START + 5}

    def build(pipeline):
        source = Stream(coder=beam.coders.StrUtf8Coder()).advance_watermark_to(START)
        source.add_elements(sent(row, at=START + 6)).advance_processing_time(11)
        source.advance_watermark_to(START + 7).add_elements(sent(row, row, at=START + 8))
        source.advance_watermark_to(START + 101).add_elements(sent(row, at=START + 150))
        source.advance_watermark_to(START + 300).add_elements(sent(row, at=START + 300))
        return parsed(pipeline, source) | HeavyHitters(
            "key",
            exact=exact,
            time="time",
            window=100,
            allowed_lateness="2m",
            early_every="10s",
            panes=True,
            sketches=True,
            error_handling={"output": "bad"},
        )

    found = streaming_engine.run(build, "--streaming")
    first, repeated = panes(found["output"])[:3], panes(found["output"])[3:]
    assert first == [(0, "early", 1), (1, "on_time", 3), (2, "late", 4)]
    # A runner may repeat the last pane when the window expires.
    assert repeated in ([], [(3, "late", 4)])
    assert list(found["output"][0])[-2:] == ["pane_index", "pane_timing"]
    totals = [
        r | {"estimate": beam_sketch.from_bytes(r["sketch"]).total} for r in found["sketches"]
    ]
    assert panes(totals) == first + repeated
    assert [error["element"] for error in found["bad"]] == [row]


def test_a_firing_without_results_withdraws_the_one_before(streaming_engine):
    def build(pipeline):
        source = Stream(coder=beam.coders.StrUtf8Coder()).advance_watermark_to(START)
        source.add_elements(sent({"g": 7, "key": "a"}, at=START + 1))
        rest = ({"g": 7, "key": str(n)} for n in range(50))
        source.advance_watermark_to(START + 101).add_elements(sent(*rest, at=START + 3))
        asked = {"by": "g", "threshold": 0.1, "window": 100, "allowed_lateness": 60, "panes": True}
        top = parsed(pipeline, source) | HeavyHitters("key", **asked)
        # The schema's coder must take the nulls.
        coder = beam.coders.registry.get_coder(top.element_type)
        return {"top": top | beam.Map(lambda row: coder.decode(coder.encode(row)))}

    rows = sorted(streaming_engine.run(build, "--streaming")["top"], key=lambda r: r["pane_index"])
    assert [(row["g"], row["item"], row["estimate"]) for row in rows[:2]] == [
        (7, "a", 1),
        (7, None, None),
    ]
    assert rows[-1]["item"] is None and rows[-1]["window_start"] == rows[0]["window_start"]


def test_answers_that_repeat_are_not_added_up():
    def ask(between, **firing):
        first = unbounded() | "First" >> HeavyHitters("a", by="g", window=60, **firing)
        return between(first) | HeavyHitters("item", weight="estimate")

    def rewindowed(rows):
        return rows | beam.Reshuffle() | beam.WindowInto(window.FixedWindows(600))

    for between in (rewindowed, lambda rows: rows | beam.Filter(lambda row: row.g == 1)):
        with pytest.raises(ParameterError, match="First answers several times"):
            ask(between, allowed_lateness=5)
        assert not ask(between).is_bounded
    by_column = beam.Filter(lambda row: row.pane_timing == "on_time")
    by_pane = beam.Filter(lambda row, pane=beam.DoFn.PaneInfoParam: pane.is_last)
    assert not ask(lambda rows: rows | by_column, early_every=5, panes=True).is_bounded
    assert not ask(lambda rows: rows | by_pane, early_every=5).is_bounded


def test_running_totals_without_windows(streaming_engine):
    def build(pipeline):
        source = Stream(coder=beam.coders.StrUtf8Coder())
        for step in range(3):
            source.add_elements(sent({"key": "a"}, at=START + step)).advance_processing_time(11)
            source.advance_watermark_to(START + step)
        return {"top": parsed(pipeline, source) | HeavyHitters("key", early_every=10, panes=True)}

    found = panes(streaming_engine.run(build, "--streaming")["top"])
    assert found[:3] == [(0, "early", 1), (1, "early", 2), (2, "early", 3)]
    assert all(estimate == 3 for *_, estimate in found[3:])


@pytest.mark.parametrize(
    ("transform", "advice"),
    [
        (Independence("a,b", early_every=10), "give window, or method one-pass"),
        (OrderedMoments("a", early_every=10), "give window, or method one-pass"),
        (HeavyHitters("a", exact=True, early_every=10), "give window, or leave out exact"),
        (OrderedMoments("a", early_every=10, method="one-pass"), None),
        (Independence("a,b", early_every=10, window=60), None),
    ],
)
def test_a_running_total_that_keeps_every_row_says_so_when_it_is_built(transform, advice, caplog):
    _ = unbounded() | transform
    said = [text.partition("update; ")[2] for text in caplog.messages if "every row" in text]
    assert said == [advice] * (advice is not None)


def test_bounded_input_has_one_pane_on_every_engine(tmp_path):
    rows = [{"key": "a", "time": 5}]
    given = {"time": "time", "window": 60, "allowed_lateness": 9, "early_every": 1, "panes": True}
    local = beam_sketch.top(rows, "key", **given).to_pylist()
    assert apply(HeavyHitters("key", **given, save=tmp_path / "top"), rows) == local
    assert panes(local) == [(0, "on_time", 1)]
    assert [entry.by for entry in read_sketches(tmp_path / "top")] == [{}]
    (sampled,) = beam_sketch.sample(rows, panes=True).to_pylist()
    assert list(sampled) == ["key", "time", "pane_index", "pane_timing"]


def test_arguments_that_cannot_apply_are_refused():
    with pytest.raises(ParameterError, match="allowed_lateness needs window"):
        HeavyHitters("a", allowed_lateness="1m")
    with pytest.raises(ParameterError, match="early_every must be a length"):
        HeavyHitters("a", early_every="soon")
    with pytest.raises(ParameterError, match="early firing to that WindowInto"):
        _ = unbounded() | beam.WindowInto(window.FixedWindows(9)) | HeavyHitters("a", early_every=1)


def shuffles(**arguments):
    """The steps that hold state. A runner refuses an update that has lost one."""
    results = unbounded() | HeavyHitters(**{"field": "a", "window": "1d"} | arguments)
    steps = results.pipeline.to_runner_api().components.transforms.values()
    return {step.unique_name for step in steps if "group_by_key" in step.spec.urn}


@pytest.mark.parametrize(
    "change", [{"k": 200}, {"field": "b"}, {"sample_rate": 0.5}, {"window": "1h"}, {"by": "g"}]
)
@pytest.mark.slow
def test_an_update_that_could_not_merge_old_state_loses_its_steps(change):
    assert shuffles() and not shuffles() & shuffles(**change)


@pytest.mark.parametrize("change", [{"allowed_lateness": 5}, {"early_every": 5}])
@pytest.mark.slow
def test_so_does_one_that_changes_the_shuffle_keys(change):
    assert not shuffles(by="g") & shuffles(by="g", **change)


@pytest.mark.slow
def test_an_update_that_can_merge_keeps_them():
    assert shuffles(k=10) == shuffles(k=20, panes=True)
    assert shuffles(k=10, capacity=4096) == shuffles(k=200, capacity=4096)

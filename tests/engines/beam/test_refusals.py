"""What could not be right in a stream, or on a runner, is refused while the pipeline is built."""

import apache_beam as beam
import pytest
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.runners.direct.direct_runner import BundleBasedDirectRunner
from apache_beam.runners.portability.fn_api_runner import FnApiRunner
from apache_beam.runners.portability.prism_runner import PrismRunner
from apache_beam.testing.test_stream import TestStream as Stream
from apache_beam.transforms import trigger, window

from beam_sketch import ParameterError
from beam_sketch.transforms import HeavyHitters, Independence, OrderedMoments, SubcubeHeavyHitters

TRANSFORMS = [HeavyHitters, OrderedMoments, SubcubeHeavyHitters, Independence]
FIXED = window.FixedWindows(60)


def unbounded(*flags):
    return beam.Pipeline(BundleBasedDirectRunner(), PipelineOptions(list(flags))) | Stream()


def firing(fired):
    return beam.WindowInto(FIXED, fired, trigger.AccumulationMode.ACCUMULATING)


@pytest.mark.parametrize("transform", TRANSFORMS)
@pytest.mark.parametrize(
    ("windowing", "common", "advice"),
    [
        (beam.WindowInto(window.GlobalWindows()), {}, "never ends; give window"),
        (beam.WindowInto(FIXED), {"window": "1m"}, "windowed already"),
        (beam.WindowInto(FIXED), {"time": "t"}, "set the timestamps at the source"),
        (beam.WindowInto(window.Sessions(5)), {"fanout": 2}, "leave out fanout"),
        (beam.WindowInto(FIXED, allowed_lateness=5), {"fanout": 2}, "leave out fanout"),
        (firing(trigger.AfterWatermark(trigger.AfterCount(1))), {"fanout": 2}, "leave out fanout"),
        (firing(trigger.AfterWatermark(trigger.AfterCount(1))), {"save": "x"}, "use sketches"),
        (firing(trigger.AfterWatermark(trigger.AfterCount(100))), {}, "use AfterCount"),
        (firing(trigger.Repeatedly(trigger.AfterAny(trigger.AfterCount(5)))), {}, "use AfterCount"),
    ],
)
def test_refused_with_what_to_use(transform, windowing, common, advice):
    with pytest.raises(ParameterError, match=advice):
        _ = unbounded() | windowing | transform("a,b", **common)


@pytest.mark.parametrize(
    "make",
    [
        lambda: HeavyHitters("a", capacity=2_000_000, window=60),
        lambda: OrderedMoments("a", order=3, method="sketch", buckets=160, window=60),
        lambda: SubcubeHeavyHitters("a,b", class_field="z", gamma=0.0001, window=60),
        lambda: Independence([f"c{n}" for n in range(20)], window=60),
    ],
)
def test_sketches_over_the_limit_of_dataflow(make, caplog):
    with pytest.raises(ParameterError, match="over the 80 MB that Dataflow allows"):
        _ = unbounded("--runner=DataflowRunner") | make()
    _ = unbounded() | make()
    assert "over the 80 MB" in caplog.text


@pytest.mark.parametrize("transform", TRANSFORMS)
def test_the_defaults_are_within_the_limit(transform, caplog):
    assert not (unbounded("--runner=DataflowRunner") | transform("a,b", window=60)).is_bounded
    assert "80 MB" not in caplog.text


def test_time_is_refused_in_windows_that_it_cannot_place_rows_in():
    class Own(window.FixedWindows):
        pass

    rows = beam.Pipeline(BundleBasedDirectRunner()) | beam.Create([{"a": 1, "t": 1}])
    with pytest.raises(ParameterError, match="time cannot place rows in these Own"):
        _ = rows | beam.WindowInto(Own(60)) | HeavyHitters("a", time="t")


def in_sessions(runner):
    pairs = beam.Pipeline(runner()) | beam.Create([("user", {"a": 1, "t": 1})])
    return pairs | beam.WindowInto(window.Sessions(5))


def to_rows():
    return beam.MapTuple(lambda key, value: {"a": key, "t": 1})


@pytest.mark.parametrize("group", [beam.GroupByKey, beam.combiners.Count.PerKey])
def test_prism_refuses_sessions_that_may_lie_inside_one_another(group):
    rows = in_sessions(PrismRunner) | group() | to_rows() | beam.Reshuffle()
    with pytest.raises(ParameterError, match=r"Prism splits a session .* give time, apply Window"):
        _ = rows | "Refused" >> HeavyHitters("a")
    _ = rows | "By time" >> HeavyHitters("a", time="t")
    _ = rows | "Again" >> beam.WindowInto(window.Sessions(5)) | "Rewindowed" >> HeavyHitters("a")
    _ = in_sessions(FnApiRunner) | group() | to_rows() | HeavyHitters("a")


def test_prism_takes_sessions_that_were_only_reshuffled():
    _ = in_sessions(PrismRunner) | beam.Reshuffle() | to_rows() | HeavyHitters("a")

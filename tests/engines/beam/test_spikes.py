"""Spikes moves sketches between windows, which each runner must follow."""

import apache_beam as beam

from beam_sketch.transforms import Profile, Spikes, Summarize, WeightedSample
from tests.engines.beam.test_streaming import START, stream

EARLY = [{"time": START + 1, "key": key} for key in "aab"]
LATE = [{"time": START + 11, "key": key} for key in "abbbb"]


def changes(rows):
    return sorted((row["window_start"][17:19], row["item"], row["change"]) for row in rows)


def test_spikes_of_a_stream(streaming_engine):
    def build(pipeline):
        rows = stream(pipeline, START, EARLY, START + 10, LATE, START + 20)
        return {"spikes": rows | Spikes("key", k=1, window=10)}

    found = streaming_engine.run(build, "--streaming")
    assert changes(found["spikes"]) == [("10", "b", 3)]


def test_bounded_input(engine):
    def build(pipeline):
        rows = pipeline | beam.Create(EARLY + LATE)
        return {
            "spikes": rows | Spikes("key", time="time", window=10),
            "sample": rows | WeightedSample(8, method="cascade"),
            "profile": rows | Profile("key"),
            "median": rows | Summarize("Quantiles", "time", query={"ranks": [0.5]}),
        }

    found = engine.run(build)
    assert changes(found["spikes"]) == [("10", "a", -1), ("10", "b", 3)]
    assert sorted(found["sample"], key=lambda row: (row["time"], row["key"])) == EARLY + LATE
    assert [(row["count"], row["f2"]) for row in found["profile"]] == [(8, 34)]
    assert [row["estimate"] for row in found["median"]] == [START + 11]

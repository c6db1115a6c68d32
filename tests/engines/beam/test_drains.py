"""A drain, and the job that takes over, lose nothing and invent nothing."""

from beam_sketch.io import read_sketches
from beam_sketch.transforms import HeavyHitters, Spikes
from tests.engines.beam.test_late_and_shuffled_rows import START, stream
from tests.reference.questions import iso


def views(second, count, page="home", shop="north"):
    return [{"shop": shop, "page": page, "stamp": START + second}] * count


def test_the_halves_of_a_window_are_both_saved_and_a_replay_adds_nothing(
    streaming_engine, tmp_path
):
    def job(*bundles):
        def build(pipeline):
            top = HeavyHitters("page", window="10m", save=tmp_path)
            return {"top": stream(pipeline, START, *bundles) | top}

        streaming_engine.run(build, "--streaming")
        return sum(entry.sketch.total for entry in read_sketches(tmp_path))

    assert job(views(10, 50)) == 50
    assert job(views(400, 50)) == 100
    assert job(views(400, 20), views(400, 30)) == 100


def test_spikes_compares_only_windows_that_were_observed(streaming_engine):
    """Nothing comes in the third minute, which the watermark passes before any later row."""
    steps = [
        *(START, views(1, 5), views(2, 2, shop="south"), START + 60, views(61, 5), START + 185),
        *(views(190, 4), views(250, 4)),
    ]

    def build(pipeline):
        rows = stream(pipeline, *steps)
        return {
            "fixed": rows | "Fixed" >> Spikes("page", by="shop", window=60),
            "sliding": rows | "Sliding" >> Spikes("page", window=120, every=60),
        }

    found = streaming_engine.run(build, "--streaming")
    changes = sorted((row["window_start"], row["shop"], row["change"]) for row in found["fixed"])
    minutes = [iso(START + 60 * n) for n in range(5)]
    assert changes == [
        (minutes[1], "south", -2),
        (minutes[2], "north", -5),
        (minutes[3], "north", 4),
    ]
    sums = sorted((row["window_start"], row["before"], row["after"]) for row in found["sliding"])
    assert sums == [(minutes[1], 7, 5), (minutes[2], 12, 4), (minutes[3], 5, 8)]


def test_spikes_reports_a_silence_that_the_watermark_has_passed(streaming_engine):
    steps = [START, views(1, 5), views(61, 5), START + 181]
    found = streaming_engine.run(
        lambda p: {"spikes": stream(p, *steps) | Spikes("page", window=60)}, "--streaming"
    )
    assert [(row["window_start"], row["change"]) for row in found["spikes"]] == [
        (iso(START + 120), -5)
    ]


def test_a_stream_that_ends_in_its_first_window_has_no_spikes(streaming_engine):
    found = streaming_engine.run(
        lambda p: {"spikes": stream(p, START, views(1, 5)) | Spikes("page", window=60)},
        "--streaming",
    )
    assert found["spikes"] == []

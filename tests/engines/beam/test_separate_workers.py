"""The same answers where the workers are apart."""

import json
import subprocess
import sys

import apache_beam as beam
import numpy as np
import pyarrow as pa
import pytest
from apache_beam.transforms import window

from beam_sketch import CountMin
from beam_sketch.io import ReadBatches, read_sketches
from beam_sketch.transforms import SketchCombineFn
from tests.reference import questions
from tests.support import ROOT, write_parts, zipf

ROWS = questions.random_rows(np.random.default_rng(0), 600, 1_700_000_100, 300)


@pytest.mark.parametrize(
    ("window_fn", "common"),
    [
        (None, {}),
        (window.FixedWindows(100), {"window": 100, "fanout": 2}),
        (window.SlidingWindows(150, 60), {"window": 150, "every": 60}),
    ],
    ids=["global", "fixed, fanout", "sliding"],
)
def test_from_files(engine, tmp_path, window_fn, common):
    glob = write_parts(tmp_path, pa.Table.from_pylist(ROWS), 8)
    found = engine.run(lambda p: questions.ask_all(p | ReadBatches(glob), time="time", **common))
    questions.assert_right(found, questions.windows_of(ROWS, window_fn))


def test_from_rows_in_sessions(engine):
    # Runners disagree on whether events exactly one gap apart share a session, so none are.
    def build(pipeline):
        rows = (
            pipeline | beam.Create(ROWS) | beam.Map(lambda r: window.TimestampedValue(r, r["time"]))
        )
        return questions.ask_all(rows | beam.WindowInto(window.Sessions(4.5)))

    questions.assert_right(engine.run(build), questions.sessions_of(ROWS, 4.5))


def test_a_linear_sketch_is_equal_bit_for_bit(engine):
    items = zipf(np.random.default_rng(0), 20_000, 5000).tolist()
    combine = beam.CombineGlobally(SketchCombineFn(CountMin(100, 3)))
    (sketch,) = engine.run(lambda p: {"sketch": p | beam.Create(items) | combine})["sketch"]
    assert sketch.to_bytes() == CountMin(100, 3).update(items).to_bytes()


def test_the_flights_config_with_only_runner_options_changed(engine, tmp_path):
    def results(folder, flags):
        command = [
            "-m",
            "beam_sketch",
            "run",
            ROOT / "configs/flights.yaml",
            "--set",
            f"output={folder}",
        ]
        subprocess.run([sys.executable, *command, *flags], check=True, capture_output=True)
        (saved,) = read_sketches(folder / "subcubes.sketch")
        files = {file.name: file.read_text().splitlines() for file in folder.glob("*.jsonl")}
        tables = {name: list(map(json.loads, lines)) for name, lines in files.items()}
        return tables, saved.sketch.to_bytes()

    local = results(tmp_path / "local", ["--runner=FnApiRunner"])
    assert sorted(map(len, local[0].values())) == [12, 18, 21, 41]
    assert results(tmp_path / "apart", engine.flags) == local

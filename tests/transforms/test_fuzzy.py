import apache_beam as beam
import numpy as np
import pyarrow as pa
import pytest
from apache_beam.transforms import window

from beam_sketch import FuzzyItems, ParameterError, from_bytes
from beam_sketch.io import ReadBatches
from beam_sketch.transforms import FuzzyHeavyHitters, NearDuplicates
from benchmarks.learned_data import planted_texts, spiral
from tests.reference.learning import text_cosine
from tests.support import TWO_WORKERS, apply, batches, run, write_parts

SPAM = [f"claim your free prize today by calling {number}" for number in range(4)]
TEXTS = [*SPAM, "see you at noon", "", None, "the train is late"]
FLAGS = [True] * 4 + [False] * 4


def test_the_second_pass_counts_rows_similar_to_each_centre(tmp_path):
    texts, owners = planted_texts(4000, clusters=8)
    path = write_parts(tmp_path, {"text": texts}, 4)
    fuzzy = FuzzyHeavyHitters("text", k=5, capacity=64, exact=True, sketches=True)
    found = run(lambda pipeline: pipeline | ReadBatches(path) | fuzzy, TWO_WORKERS)
    top = from_bytes(found["sketches"][0]["sketch"]).top(5, centres=True).to_pylist()
    for row in top:
        count = sum(text_cosine(text, row["centre"]) >= 0.8 - 1e-9 for text in texts.to_pylist())
        assert row["lower"] == row["estimate"] == row["upper"] == count
    sizes = sorted(np.bincount(owners + 1)[1:])[-5:]
    assert sorted(row["estimate"] for row in found["output"]) == pytest.approx(sizes, rel=0.1)


@pytest.mark.parametrize("field", ["x,y", "point"])
@pytest.mark.slow
def test_vectors_from_columns_or_lists(field):
    points, _, centres = spiral(0.5)
    table = {"x": points[:, 0], "y": points[:, 1], "point": list(points)}
    rows = apply(FuzzyHeavyHitters(field, radius=1, metric="l1", k=4, exact=True), batches(table))
    for row, centre in zip(sorted(rows, key=lambda r: -r["estimate"]), centres[:4], strict=True):
        assert row["representative"] == pytest.approx(centre, abs=0.4)
        within = np.count_nonzero(np.abs(points - centre).sum(axis=1) <= 1)
        assert row["estimate"] == pytest.approx(within, rel=0.02)


def test_python_rows_groups_windows_and_weights(caplog):
    rows = [{"t": 60 * (n // 4), "g": "a", "text": text, "w": n} for n, text in enumerate(TEXTS)]
    fuzzy = FuzzyHeavyHitters("text", weight="w", by="g", time="t", window="1m", k=1, exact=True)
    found = sorted((row["window_start"][-6:], row["estimate"]) for row in apply(fuzzy, rows))
    assert found == [("00:00Z", 6), ("01:00Z", 7)]
    assert "make up 5 of 16" in caplog.text


@pytest.mark.slow
def test_a_lone_column_of_numbers_under_a_radius():
    rows = [{"x": value} for value in (1, 1.5, "1.2", 9, None)]
    (row,) = apply(FuzzyHeavyHitters("x", radius=1, k=1), rows)
    assert (row["representative"], row["estimate"]) == ([1.2], 3)


def test_rows_are_flagged_and_batches_filtered():
    rows = [{"n": n, "text": text} for n, text in enumerate(TEXTS)]

    def build(pipeline):
        dicts = pipeline | "Dicts" >> beam.Create(rows)
        tables = pipeline | "Batches" >> beam.Create(pa.Table.from_pylist(rows).to_batches(3))
        return {
            "flagged": dicts | "Flag" >> NearDuplicates("text"),
            "kept": tables
            | "Drop" >> NearDuplicates("text", action="drop")
            | beam.FlatMap(lambda batch: batch["n"].to_pylist()),
        }

    found = run(build)
    assert [r["near_duplicate"] for r in sorted(found["flagged"], key=lambda r: r["n"])] == FLAGS
    assert sorted(found["kept"]) == [4, 5, 6, 7]


@pytest.mark.slow
def test_each_window_has_its_own_clusters():
    stamped = [(text, 0) for text in SPAM[:3]] + [(SPAM[3], 60), (None, 120)]

    def build(pipeline):
        return (
            pipeline
            | beam.Create(stamped)
            | beam.MapTuple(lambda text, t: window.TimestampedValue({"text": text, "t": t}, t))
            | beam.WindowInto(window.FixedWindows(60))
            | NearDuplicates("text", action="drop")
        )

    assert sorted(row["t"] for row in run(build)) == [60, 120]


@pytest.mark.slow
def test_sessions_need_saved_clusters():
    def build(pipeline, **arguments):
        rows = pipeline | beam.Create([beam.Row(text=text) for text in (SPAM[0], "hello")])
        return rows | beam.WindowInto(window.Sessions(5)) | NearDuplicates("text", **arguments)

    with pytest.raises(ParameterError, match="give clusters"):
        run(build)
    found = run(lambda pipeline: build(pipeline, clusters=FuzzyItems().update(TEXTS)))
    assert {row["text"]: row["near_duplicate"] for row in found} == {SPAM[0]: True, "hello": False}

"""No output of a pipeline replaces an input, another output or another kind of file."""

import json

import apache_beam as beam
import pytest
from apache_beam.io.filesystems import FileSystems
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.runners.portability.fn_api_runner import FnApiRunner
from apache_beam.testing.test_stream import TestStream as Stream

import beam_sketch
from beam_sketch import ParameterError
from beam_sketch.io import ReadAllBatches, ReadBatches, ReadSketches, WriteResults
from beam_sketch.transforms import HeavyHitters, NearDuplicates, Summarize
from tests.readers.test_filesystems import LikeHdfs
from tests.support import needs_yaml

ROWS = [beam.Row(page="home", n=1), beam.Row(page="home", n=2)]
RESULTS = '{"item": "old", "estimate": 1, "lower": 1, "upper": 1}\n'


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "top.jsonl").write_text(RESULTS)
    return tmp_path


@pytest.fixture
def pipeline():
    return beam.Pipeline(FnApiRunner())


def write_top(pipeline, path="top.jsonl"):
    return pipeline | "Rows" >> beam.Create(ROWS) | HeavyHitters("page") | WriteResults(path)


def save_top(pipeline):
    return pipeline | "Rows" >> beam.Create(ROWS) | HeavyHitters("page", save="day.sketch")


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(
    "steps",
    [
        (lambda pipeline: pipeline | ReadBatches("*.jsonl"), write_top),
        (lambda pipeline: pipeline | ReadSketches("*.sketch"), save_top),
    ],
)
def test_an_input_is_refused_whichever_step_comes_first(pipeline, steps, order):
    beam_sketch.top([{"page": "home"}], "page", save="day.sketch")
    first, second = steps[::order]
    first(pipeline)
    with pytest.raises(ParameterError, match="is an input"):
        second(pipeline)


def test_the_input_of_one_of_beams_readers_is_refused(pipeline, folder):
    _ = pipeline | beam.io.ReadFromText(f"{folder}/*.jsonl")
    with pytest.raises(ParameterError, match="is an input"):
        write_top(pipeline)


def test_an_input_that_only_the_workers_find_is_refused(pipeline, folder):
    read = (
        pipeline
        | beam.Create([f"{folder}/*.jsonl"])
        | ReadAllBatches(error_handling={"output": "bad"})
    )
    _ = read["output"] | HeavyHitters("item") | WriteResults("top.jsonl")
    with pytest.raises(Exception, match="is an input"):
        pipeline.run().wait_until_finish()
    assert (folder / "top.jsonl").read_text() == RESULTS


def test_the_clusters_that_a_question_reads_are_an_input(pipeline):
    beam_sketch.fuzzy([{"page": "home"}] * 2, "page", save="day.sketch")
    _ = pipeline | beam.Create(ROWS) | NearDuplicates("page", clusters="day.sketch")
    with pytest.raises(ParameterError, match="is an input"):
        save_top(pipeline)


def test_two_outputs_need_two_paths(pipeline):
    with pytest.raises(ParameterError, match="over each other"):
        _ = save_top(pipeline) | WriteResults("./day.sketch")


def test_two_questions_of_a_stream_need_two_folders(pipeline):
    rows = pipeline | Stream().add_elements(["home"])
    _ = rows | HeavyHitters(window="1m", save="saved")
    _ = rows | "Apart" >> Summarize("HyperLogLog", window="1m", save="others")
    with pytest.raises(ParameterError, match="over each other"):
        _ = rows | Summarize("HyperLogLog", window="1m", save="saved/")


@pytest.mark.parametrize(
    "text",
    ["page,n\nhome,1\n", '{"page": "home"}\n', "Notes\n-----\n", '{"element":1,"msg":2,"stack":3}'],
)
def test_results_replace_no_other_file(pipeline, folder, text):
    (folder / "out").write_text(text)
    with pytest.raises(ParameterError, match="would be overwritten"):
        write_top(pipeline, "out")


@pytest.mark.parametrize("format", ["jsonl", "csv", "table"])
@pytest.mark.slow
def test_rows_without_a_schema_replace_only_their_like(folder, format):
    def write(*rows):
        with beam.Pipeline(FnApiRunner()) as pipeline:
            _ = pipeline | beam.Create(rows) | WriteResults("out", format=format, title="Pages")

    write({"=page": "home", "per cent": 1})
    write({"=page": "cart", "per cent": 2})
    with pytest.raises(Exception, match="would be overwritten"):
        write({"user": "ann"})
    assert "cart" in (folder / "out").read_text()


def test_the_results_of_one_question_replace_those_of_another(pipeline, folder):
    _ = pipeline | beam.Create(ROWS) | Summarize("HyperLogLog", "n") | WriteResults("top.jsonl")
    pipeline.run().wait_until_finish()
    assert json.loads((folder / "top.jsonl").read_text())["estimate"] == 2


def test_a_remote_file_of_another_kind_is_refused_by_the_workers(folder, monkeypatch):
    monkeypatch.setattr(FileSystems, "_pipeline_options", None)
    pipeline = beam.Pipeline(FnApiRunner(), options=PipelineOptions(["--hdfs_host=unused"]))
    path = f"{LikeHdfs.scheme()}://{folder}/top.jsonl"
    _ = pipeline | beam.Create(ROWS) | HeavyHitters("page", save=path)
    with pytest.raises(Exception, match="not a file of sketches"):
        pipeline.run().wait_until_finish()
    assert (folder / "top.jsonl").read_text() == RESULTS


@needs_yaml
def test_a_config_that_would_replace_its_input_fails_its_dry_run(cli, folder):
    steps = [
        {"type": "ReadBatches", "config": {"path": "top.jsonl"}},
        {"type": "HeavyHitters", "config": {"field": "item"}},
        {"type": "WriteResults", "config": {"path": "top.jsonl"}},
    ]
    (folder / "job.yaml").write_text(
        json.dumps({"pipeline": {"type": "chain", "transforms": steps}}, indent=1)
    )
    assert "is an input" in cli.error("run", "job.yaml", "--dry-run")

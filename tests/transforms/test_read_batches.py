import inspect
import subprocess
import sys

import apache_beam as beam
import click
import pyarrow as pa
import pytest
from apache_beam.metrics import MetricsFilter
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.runners.portability.fn_api_runner import FnApiRunner
from apache_beam.testing.util import assert_that, equal_to
from apache_beam.yaml.yaml_transform import YamlTransform
from click.testing import CliRunner

from beam_sketch import ParameterError
from beam_sketch.cli._options import READER_ARGUMENTS, add_reader_options
from beam_sketch.core._source import describe_position
from beam_sketch.engines.beam._coders import BatchCoder
from beam_sketch.engines.beam._read import Reread
from beam_sketch.engines.beam._upstream import get_file_source
from beam_sketch.io import ReadBatches
from beam_sketch.readers._options import FORMATS
from tests.readers.reading import refusal, shrink, write
from tests.support import needs_yaml

WITH_A_BAD_ROW = "k,n\na,1\nb\nc,3\n"


def pipeline():
    return beam.Pipeline(FnApiRunner(), PipelineOptions([]))


def places(batch):
    return [(key, describe_position(batch, row)) for row, key in enumerate(batch["k"].to_pylist())]


def test_splits_of_many_files_keep_their_places_through_a_shuffle(tmp_path, monkeypatch):
    shrink(monkeypatch)
    text = "k,n\n" + "".join(f'"{n}\n",1\n\n' for n in range(50))
    paths = [write(tmp_path, text, name) for name in ("a.csv", "b.csv")]
    with pipeline() as p:
        found = p | ReadBatches(tmp_path) | beam.Reshuffle() | beam.FlatMap(places)
        wanted = [(f"{n}\n", f"{path}, line {2 + 3 * n}") for path in paths for n in range(50)]
        assert_that(found, equal_to(wanted))


def test_a_bad_row_fails_the_job(tmp_path):
    path = write(tmp_path, WITH_A_BAD_ROW)
    with pytest.raises(Exception, match=r"data\.csv, line 3: expected 2 cells"), pipeline() as p:
        _ = p | ReadBatches(path)


def test_bad_rows_go_to_the_error_output_and_are_counted_once(tmp_path):
    path = write(tmp_path, WITH_A_BAD_ROW)
    p = pipeline()
    outputs = p | ReadBatches(path, error_handling={"output": "bad"})
    again = p | Reread(get_file_source(outputs["output"]).select_columns(["K"]))
    good = [("a", f"{path}, line 2"), ("c", f"{path}, line 4")]
    message = f"{path}, line 3: expected 2 cells separated by ',', found 1"
    assert_that(outputs["output"] | "A" >> beam.FlatMap(places), equal_to(good), label="first")
    assert_that(again | "B" >> beam.FlatMap(places), equal_to(good), label="second")
    errors = outputs["bad"] | beam.Reshuffle() | beam.Map(tuple)
    assert_that(errors, equal_to([("b", message, "")]), label="errors")
    assert outputs["output"].element_type == again.element_type == pa.RecordBatch
    counters = p.run().metrics().query(MetricsFilter().with_name("rows_malformed"))["counters"]
    assert sum(counter.committed for counter in counters) == 1


@needs_yaml
def test_in_yaml(tmp_path):
    config = f"""
    type: composite
    transforms:
      - type: ReadBatches
        config:
          path: [{write(tmp_path, WITH_A_BAD_ROW)}]
          columns: [k]
          error_handling: {{output: bad}}
      - type: MapToFields
        input: ReadBatches.bad
        config:
          fields: {{text: element}}
    output: MapToFields
    """
    with pipeline() as p:
        errors = p | YamlTransform(config, providers={"ReadBatches": ReadBatches})
        assert_that(errors | beam.Map(lambda row: row.text), equal_to(["b"]))


def test_the_coder_is_registered_and_sends_only_a_slice(tmp_path):
    _ = pipeline() | ReadBatches(write(tmp_path, WITH_A_BAD_ROW))
    coder = beam.coders.registry.get_coder(pa.RecordBatch)
    batch = pa.record_batch({"k": list(map(str, range(10_000)))}, metadata={"a": "b"}).slice(5, 2)
    assert isinstance(coder, BatchCoder) and len(coder.encode(batch)) < 1000
    assert coder.decode(coder.encode(batch)).equals(batch, check_metadata=True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"columns": ["kee"]}, "did you mean 'key'"),
        ({"columns": [1]}, "columns must be a list of strings"),
        ({"input_format": "json"}, "did you mean 'jsonl'"),
        ({"encoding": "hex"}, "no encoding 'hex'"),
        ({"delimiter": "::"}, "delimiter must be one ASCII character"),
        ({"delimiter": "'", "quote": "'"}, "delimiter must differ"),
        ({"header": "yes"}, "header must be true or false"),
        ({"skip_rows": -1}, "skip_rows must be"),
        ({"decimal": ";"}, "decimal must be"),
        ({"column_names": ["a", "a"]}, "repeats a name"),
        ({"input_format": "lines", "header": True}, "header does not apply"),
        ({"error_handling": {"outputs": "bad"}}, "error_handling must be"),
    ],
)
def test_wrong_options_are_refused_before_any_pipeline(tmp_path, options, message):
    path = write(tmp_path, "key,n\na,1\n")
    assert message in refusal(path, **options)
    with pytest.raises(ParameterError):
        ReadBatches(path, **options)


def test_the_command_line_has_every_override():
    seen = {}
    command = click.command()(add_reader_options(lambda **options: seen.update(options)))
    arguments = inspect.signature(ReadBatches.__init__).parameters
    told = ("time_format", "timezone", "year")  # By the question's own flags.
    assert set(READER_ARGUMENTS) == set(arguments) - {
        "self",
        "path",
        "columns",
        "error_handling",
        *told,
    }
    CliRunner().invoke(command, [])
    assert seen == {name: arguments[name].default for name in READER_ARGUMENTS}
    CliRunner().invoke(command, ["--no-header", "--column-names", "a, b", "--missing", "?"])
    assert (seen["header"], seen["column_names"], seen["missing"]) == (False, ["a", "b"], ("?",))
    assert all(name in command.params[0].help for name in FORMATS)


def test_importing_the_package_or_the_options_stays_light():
    script = (
        "import sys, beam_sketch.io, beam_sketch.cli._options;"
        "sys.exit(bool({'apache_beam', 'pyarrow', 'numba'} & set(sys.modules)))"
    )
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0

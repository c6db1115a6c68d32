"""The configs for Flink and Dataflow, with their sources, sinks and runner replaced."""

import json

import apache_beam as beam
import pytest
from apache_beam.testing.test_stream import TestStream as Stream
from apache_beam.transforms.window import TimestampedValue
from apache_beam.typehints.row_type import RowTypeConstraint
from apache_beam.yaml import json_utils

from beam_sketch.cli import _config
from beam_sketch.io import WriteResults
from tests.support import ROOT


def settings(**variables):
    return [f"--set={name}={value}" for name, value in variables.items()]


@pytest.mark.parametrize("name", ["flink", "dataflow-batch"])
def test_batch_on_the_local_runner(cli, few_flights, tmp_path, name):
    path, table = few_flights
    own = {"master": "unused", "output": tmp_path / "top.jsonl", "environment": "LOOPBACK"}
    own = own if name == "flink" else {"project": "unused", "bucket": tmp_path}
    flags = settings(input=path, field="origin", time="time_hour", window="52w", **own)
    assert cli("run", ROOT / f"configs/{name}.yaml", *flags, "--runner=FnApiRunner") == 0, cli.err
    rows = map(json.loads, (tmp_path / "top.jsonl").read_text().splitlines())
    assert sum(row["estimate"] for row in rows) == len(table)


class Source(beam.PTransform):
    _yaml_requires_inputs = False

    def __init__(
        self,
        *,
        format,
        schema,
        topic=None,
        subscription=None,
        bootstrap_servers=None,
        timestamp_attribute=None,
    ):
        super().__init__()
        self._fields = list(
            (json.loads(schema) if isinstance(schema, str) else schema)["properties"]
        )

    def expand(self, begin):
        stream = Stream().add_elements([TimestampedValue(url, 600) for url in "aab"])
        hint = RowTypeConstraint.from_fields([(field, str) for field in self._fields])
        return (
            begin
            | stream.advance_watermark_to_infinity()
            | beam.Map(lambda url: beam.Row(url=url)).with_output_types(hint)
        )


class Sink(beam.PTransform):
    def __init__(self, *, format, topic, bootstrap_servers=None):
        super().__init__()

    def expand(self, rows):
        # The real sinks need a schema that converts to JSON.
        json_utils.json_formater(beam.typehints.schemas.schema_from_element_type(rows.element_type))
        return rows | WriteResults()


@pytest.mark.parametrize(
    ("name", "own", "windows"),
    [("pubsub", {"subscription": "s"}, 5), ("kafka", {"servers": "unused", "source": "s"}, 1)],
)
def test_streaming_with_stand_in_connectors(cli, monkeypatch, tmp_path, name, own, windows):
    text = (ROOT / f"configs/dataflow-{name}.yaml").read_text()
    for connector in ("PubSub", "Kafka"):
        text = text.replace(f"ReadFrom{connector}", "Source").replace(f"WriteTo{connector}", "Sink")
    (tmp_path / "config.yaml").write_text(text)
    ours = _config.our_transforms()
    monkeypatch.setattr(_config, "our_transforms", lambda: ours | {"Source": Source, "Sink": Sink})
    flags = settings(project="unused", bucket=tmp_path, topic="t", field="url", **own)
    assert cli("run", tmp_path / "config.yaml", *flags, "--runner=BundleBasedDirectRunner") == 0, (
        cli.err
    )
    found = sorted((row["item"], row["estimate"]) for row in map(json.loads, cli.out.splitlines()))
    assert found == [("a", 2)] * windows + [("b", 1)] * windows

"""The configs for Flink and Dataflow, with their connectors and runner replaced."""

import inspect
import json
import re

import apache_beam as beam
import pytest
from apache_beam.io import kafka
from apache_beam.options.pipeline_options import PipelineOptions, PortableOptions, SetupOptions
from apache_beam.testing.test_stream import TestStream as Stream
from apache_beam.transforms.window import TimestampedValue

from beam_sketch.cli._launch import create_pipeline
from beam_sketch.transforms import HeavyHitters
from tests.support import ROOT, needs_yaml


def settings(**variables):
    return [f"--set={name}={value}" for name, value in variables.items()]


@needs_yaml
@pytest.mark.parametrize("name", ["flink", "dataflow-batch"])
def test_batch_on_the_local_runner(cli, few_flights, tmp_path, name):
    path, table = few_flights
    own = {"master": "unused", "output": tmp_path / "top.jsonl", "environment": "LOOPBACK"}
    own = own if name == "flink" else {"project": "unused", "bucket": tmp_path}
    flags = settings(input=path, field="origin", time="time_hour", window="52w", **own)
    assert cli("run", ROOT / f"configs/{name}.yaml", *flags, "--runner=FnApiRunner") == 0, cli.err
    rows = map(json.loads, (tmp_path / "top.jsonl").read_text().splitlines())
    assert sum(row["estimate"] for row in rows) == len(table)


@needs_yaml
@pytest.mark.parametrize(
    ("source", "output", "environment"),
    [
        ("/data/a.csv", "/data/top", "LOOPBACK"),
        ("s3://b/a.csv", "file:///data/top", "LOOPBACK"),
        ("s3://b/a.csv", "s3://b/top", "DOCKER"),
    ],
)
def test_flink_workers_can_see_the_paths(source, output, environment):
    from beam_sketch.cli._config import _render_template

    variables = {"master": "m", "input": source, "output": output, "field": "f", "time": "t"}
    text = _render_template((ROOT / "configs/flink.yaml").read_text(), variables, "")
    assert f"environment_type: {environment}\n" in text


GOOD = [b'{"url": "a", "at": 1700000050}', b'{"url": "a", "at": 1700000101, "other": 1}']
BAD = [b"not json", b"\xff", b"{}", b"[]", b'{"url": 7}', b'{"url": null}', b'{"url": "\\ud800"}']
STAMP = 1_700_000_110


@pytest.fixture
def broker(cli, monkeypatch, tmp_path):
    """Runs a streaming config on some messages, and gives what each topic was sent."""
    from apache_beam.yaml import json_utils

    from beam_sketch.cli import _config

    folder = str(tmp_path)

    def keep(topic):
        def append(message):
            with open(f"{folder}/{topic.rpartition('/')[2]}.topic", "ab") as file:
                file.write(getattr(message, "data", message) + b"\n")

        return beam.Map(append)

    @beam.ptransform_fn
    def write_to_kafka(rows, bootstrap_servers, topic, format):
        schema = beam.typehints.schemas.schema_from_element_type(rows.element_type)
        return rows | beam.Map(json_utils.json_formater(schema)) | keep(topic)

    def run(name, messages, **variables):
        stream = Stream().add_elements([TimestampedValue(m, STAMP) for m in messages])
        stream.advance_watermark_to_infinity()
        signature = inspect.signature(kafka.ReadFromKafka.__init__)

        def read_from_kafka(**arguments):
            signature.bind(None, **arguments)
            assert arguments["timestamp_policy"] == "CreateTime"
            assert set(arguments["consumer_config"]) == {"bootstrap.servers", "group.id"}
            return stream | beam.Map(lambda m: (None, m)).with_output_types(
                tuple[bytes | None, bytes]
            )

        monkeypatch.setattr(kafka, "ReadFromKafka", read_from_kafka)
        monkeypatch.setattr(beam.io, "ReadFromPubSub", lambda **_: stream)
        monkeypatch.setattr(beam.io, "WriteToPubSub", lambda topic, **_: keep(topic))
        ours = _config.list_our_transforms() | {"Sink": write_to_kafka}
        monkeypatch.setattr(_config, "list_our_transforms", lambda: ours)
        text = (ROOT / f"configs/dataflow-{name}.yaml").read_text()
        (tmp_path / "config.yaml").write_text(text.replace("WriteToKafka", "Sink"))
        own = {"subscription": "s"} if name == "pubsub" else {"servers": "unused", "source": "s"}
        flags = settings(project="p", bucket=folder, topic="top", field="url", **own, **variables)
        code = cli("run", tmp_path / "config.yaml", *flags, "--runner=BundleBasedDirectRunner")
        assert code == 0, cli.err
        topics = tmp_path.glob("*.topic")
        return {path.stem: list(map(json.loads, path.read_text().splitlines())) for path in topics}

    return run


@needs_yaml
@pytest.mark.parametrize(("name", "windows"), [("pubsub", 5), ("kafka", 1)])
def test_messages_that_cannot_be_used_become_dead_letters(broker, name, windows):
    sent = broker(name, GOOD + BAD, dead_letters="dead")
    found = [(row["item"], row["estimate"], row["pane_timing"]) for row in sent["top"]]
    assert found == [("a", 2, "on_time")] * windows
    assert len(sent["dead"]) == len(BAD)
    spelt = {bad.decode(errors="backslashreplace") for bad in BAD}
    assert {row["element"] for row in sent["dead"]} == spelt


@needs_yaml
@pytest.mark.slow
@pytest.mark.parametrize("name", ["pubsub", "kafka"])
def test_windows_by_a_field_with_dead_letters_in_the_log(broker, cli, caplog, name):
    old = b'{"url": "b", "at": 1600000000}'
    sent = broker(name, [*GOOD, old], time="at", window="1m", lateness="2m")
    assert sent.keys() == {"top"}
    assert sorted((row["window_start"][11:], row["estimate"]) for row in sent["top"]) == [
        ("22:14:00Z", 1),
        ("22:15:00Z", 1),
    ]
    assert re.search("dead letter: .*raise allowed_lateness", cli.err + caplog.text)


@pytest.mark.parametrize(
    ("flags", "staged"),
    [
        ("--environment_type=DOCKER", True),
        ("--environment_type=DOCKER --environment_config=apache/beam_python3.11_sdk:2.78.0", True),
        ("--environment_type=DOCKER --environment_config=mine", False),
        ("--environment_type=DOCKER --environment_options=docker_container_image=mine", False),
        ("--environment_type=DOCKER --sdk_container_image=mine", False),
        ("--environment_type=EXTERNAL --environment_config=localhost:1", False),
        ("--environment_type=PROCESS --environment_options=process_command=boot", False),
        ("--environment_type=LOOPBACK", False),
    ],
)
def test_only_workers_with_beams_own_image_get_the_wheel(tmp_path, flags, staged):
    options = PipelineOptions(["--runner=PortableRunner", *flags.split()])
    create_pipeline(options, str(tmp_path))
    assert bool(options.view_as(SetupOptions).extra_packages) == staged


def test_another_launcher_is_warned_once_of_workers_without_the_package(caplog):
    options = PipelineOptions(["--environment_type=DOCKER"])
    rows = beam.Pipeline("PortableRunner", options) | beam.Create([{"a": 1}])
    _ = rows | "one" >> HeavyHitters("a"), rows | "two" >> HeavyHitters("a")
    assert caplog.text.count("give its wheel as --extra_package") == 1


@needs_yaml
@pytest.mark.slow
def test_plain_yaml_stages_the_wheel_as_the_docs_say(tmp_path, caplog):
    import yaml
    from apache_beam.transforms.environments import Environment
    from apache_beam.yaml import yaml_transform, yaml_utils

    from beam_sketch.cli._launch import build_wheel

    page = (ROOT / "docs/commands.md").read_text()
    providers = re.search(r"```yaml\n(providers:.*?)```", page, re.S)[1]
    assert "--extra_package" in page
    (tmp_path / "a.csv").write_text("a,b\nx,1\n")
    steps = [
        {"type": "ReadBatches", "config": {"path": str(tmp_path / "a.csv")}},
        {"type": "HeavyHitters", "config": {"field": "a"}},
    ]
    text = yaml.dump({"pipeline": {"type": "chain", "transforms": steps}}) + providers
    flags = ["--environment_type=DOCKER", f"--extra_package={build_wheel(str(tmp_path))}"]
    pipeline = beam.Pipeline("PortableRunner", PipelineOptions(flags))
    yaml_transform.expand_pipeline(pipeline, yaml.load(text, yaml_utils.SafeLineLoader))
    environment = Environment.from_options(pipeline.options.view_as(PortableOptions))
    graph = pipeline.to_runner_api(default_environment=environment).components
    staged = [d.role_payload for e in graph.environments.values() for d in e.dependencies]
    assert any(b"beam_sketch-" in name for name in staged)
    assert "lacks beam-sketch" not in caplog.text

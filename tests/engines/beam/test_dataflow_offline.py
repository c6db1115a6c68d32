"""What Dataflow would be sent, checked in a new environment that has no network at all."""

import importlib.metadata
import json
import shlex
import shutil
import subprocess

import pytest

from beam_sketch.cli._launch import build_wheel
from tests import tutorials
from tests.environments import new_environment
from tests.support import ROOT

pytestmark = pytest.mark.cluster

# A network namespace of its own stops gRPC too, which does not use Python's sockets.
OFFLINE = ["unshare", "--map-root-user", "--net"]

BLOCK_SOCKETS = """
import json, runpy, socket, sys, tempfile

def refuse(*arguments, **keywords):
    raise OSError("sockets are blocked")

socket.socket.connect = socket.getaddrinfo = refuse
"""
RUN_CONFIG = """
from beam_sketch.cli._config import build_pipeline

config, variables, *flags = sys.argv[1:]
with tempfile.TemporaryDirectory() as scratch:
    flags += ["--dry_run=True", "--no_auth"]
    pipeline = build_pipeline(config, json.loads(variables), flags, scratch)
    pipeline.run()
"""
RUN_SCRIPT = """
sys.argv = [*sys.argv[1:], "--dry_run=True", "--no_auth"]
pipeline = runpy.run_path(sys.argv[0], run_name="__main__")["pipeline"]
"""
PRINT_GRAPH = """
graph = pipeline.runner.proto_pipeline.components
print(json.dumps({
    "runner": type(pipeline.runner).__name__,
    "bytes": graph.ByteSize(),
    "urns": sorted({transform.spec.urn for transform in graph.transforms.values()}),
    "staged": [str(d.role_payload) for e in graph.environments.values() for d in e.dependencies],
}))
"""
DESCRIBE_JOB = BLOCK_SOCKETS + RUN_CONFIG + PRINT_GRAPH
DESCRIBE_SCRIPT = BLOCK_SOCKETS + RUN_SCRIPT + PRINT_GRAPH


@pytest.fixture(scope="module")
def worker(tmp_path_factory):
    """As on a Dataflow worker: Beam with its Google clients, and then the staged wheel."""
    if not shutil.which("unshare") or subprocess.run([*OFFLINE, "true"], check=False).returncode:
        pytest.skip("a process cannot be cut off from the network here")
    folder = tmp_path_factory.mktemp("worker")
    beam = f"apache-beam[gcp]=={importlib.metadata.version('apache-beam')}"
    return new_environment(folder / "venv", beam, build_wheel(str(folder)))


def offline(worker, *arguments):
    command = [*OFFLINE, worker / "python", *arguments]
    result = subprocess.run(command, cwd=worker, capture_output=True, text=True, check=False)
    assert result.returncode == 0, result.stderr[-3000:]
    return result.stdout


def test_the_staged_package_runs_the_main_job(worker, few_flights, tmp_path):
    variables = ["--set", f"input={few_flights[0]}", "--set", f"output={tmp_path}"]
    output = offline(worker, "-m", "beam_sketch", "run", ROOT / "configs/flights.yaml", *variables)
    assert "Which columns depend on each other" in output
    assert len(list(tmp_path.iterdir())) == 5


@pytest.mark.parametrize("name", ["flights", "dataflow-batch", "dataflow-pubsub"])
def test_the_job_graph(worker, few_flights, tmp_path, name):
    cloud = {"project": "example", "bucket": "gs://example", "field": "dest"}
    variables = {
        "flights": {"input": str(few_flights[0]), "output": "gs://example/out"},
        "dataflow-batch": cloud | {"input": str(few_flights[0]), "time": "time_hour"},
        "dataflow-pubsub": cloud | {"subscription": "events", "topic": "top"},
    }[name]
    flags = ["--runner=DataflowRunner", "--project=example", "--region=us-central1"]
    flags += ["--temp_location=gs://example/temp"]
    config = ROOT / f"configs/{name}.yaml"
    job = json.loads(offline(worker, "-c", DESCRIBE_JOB, config, json.dumps(variables), *flags))
    assert job["runner"] == "DataflowRunner"
    assert job["bytes"] < 10**6  # Dataflow takes a job of up to 10 MB.
    assert any("beam_sketch-" in staged for staged in job["staged"])
    assert "beam:transform:combine_per_key:v1" in job["urns"]
    assert ("beam:transform:pubsub_read:v1" in job["urns"]) == (name == "dataflow-pubsub")


def test_the_job_graph_of_the_tutorial(worker, few_flights, tmp_path):
    page = tutorials.page("beam")
    tutorials.save_files(page, tmp_path)
    command = tutorials.command_starting(page, "python busiest.py")
    for shown, own in [
        ("gs://BUCKET/flights.csv", few_flights[0]),
        ("dist/beam_sketch-*.whl", build_wheel(str(tmp_path))),
        ("busiest.py", tmp_path / "busiest.py"),
        ("PROJECT", "example"),
        ("BUCKET", "example"),
    ]:
        assert shown in command
        command = command.replace(shown, shlex.quote(str(own)))
    job = json.loads(offline(worker, "-c", DESCRIBE_SCRIPT, *shlex.split(command)[1:]))
    assert job["runner"] == "DataflowRunner"
    assert any("beam_sketch-" in staged for staged in job["staged"])
    assert "beam:transform:combine_per_key:v1" in job["urns"]

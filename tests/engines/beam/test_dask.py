"""A scheduler and two worker processes on loopback, one of which is killed."""

import os
import signal
from pathlib import Path

import apache_beam as beam
import numpy as np
import pyarrow as pa
import pytest

from beam_sketch import ParameterError
from beam_sketch.io import ReadBatches
from beam_sketch.transforms import HeavyHitters
from tests.reference import questions
from tests.support import run, write_parts

pytestmark = pytest.mark.cluster
ROWS = questions.random_rows(np.random.default_rng(0), 600, 1_700_000_100, 300)


def dask_runner():
    from apache_beam.runners.dask.dask_runner import DaskRunner

    return DaskRunner()


def die_once(batch, folder):
    """The worker that is handed the fifth batch kills itself, losing the work it holds."""
    for number in range(5):
        try:
            Path(folder, str(number)).touch(exist_ok=False)
        except FileExistsError:
            continue
        if number == 4:
            Path(folder, "4").write_text(str(os.getpid()))
            os.kill(os.getpid(), signal.SIGKILL)
        break
    return batch


def test_nothing_is_lost_or_counted_twice_when_a_worker_is_killed(tmp_path):
    from dask.distributed import LocalCluster

    glob = write_parts(tmp_path / "rows", pa.Table.from_pylist(ROWS), 8)

    def build(pipeline):
        batches = pipeline | ReadBatches(glob) | beam.Map(die_once, str(tmp_path))
        answers = [
            rows | f"Label {name}" >> beam.Map(lambda row, name: (name, row._asdict()), name)
            for name, rows in questions.ask_all(batches, time="time").items()
        ]
        return answers | beam.Flatten()

    settings = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=2, **settings) as cluster:
        workers = {worker.pid for worker in cluster.workers.values()}
        flags = [f"--dask_client_address={cluster.scheduler_address}", "--dask_partition_size=1"]
        found = run(build, flags, dask_runner())
    assert int((tmp_path / "4").read_text()) in workers
    results = {name: [row for own, row in found if own == name] for name, _ in found}
    questions.assert_right(results, questions.windows_of(ROWS, None))


@pytest.mark.parametrize(
    "arguments",
    [
        {"time": "time", "window": 9},
        {"sketches": True},
        {"save": "unwritten.sketch"},
        {"error_handling": {"output": "errors"}},
    ],
    ids=lambda arguments: list(arguments)[-1],
)
def test_windows_and_more_outputs_are_refused(arguments):
    with pytest.raises(ParameterError, match="DaskRunner loses windows"):
        _ = beam.Pipeline(dask_runner()) | beam.Create(ROWS) | HeavyHitters("key", **arguments)

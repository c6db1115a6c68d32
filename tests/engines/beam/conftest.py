import os

import pytest
from apache_beam.runners.direct.direct_runner import BundleBasedDirectRunner
from apache_beam.runners.portability.fn_api_runner import FnApiRunner
from apache_beam.runners.portability.portable_runner import PortableRunner
from apache_beam.runners.portability.prism_runner import PrismRunner

from tests.support import ROOT, run_panes

PRISM = ROOT / ".engines" / "prism"
ENGINES = {
    "BundleBasedDirectRunner": (BundleBasedDirectRunner, []),
    "FnApiRunner": (
        FnApiRunner,
        ["--direct_num_workers=2", "--direct_running_mode=multi_processing"],
    ),
    "PrismRunner": (PrismRunner, [f"--prism_location={PRISM}", "--environment_type=LOOPBACK"]),
}
# A job server that someone has started on this machine, such as Flink's, gets the same tests.
if port := os.environ.get("JOB_SERVER_PORT"):
    flags = [f"--job_endpoint=localhost:{int(port)}", "--environment_type=LOOPBACK"]
    ENGINES["PortableRunner"] = (PortableRunner, [*flags, "--parallelism=2"])
PORTABLE = [name for name in ENGINES if name in ("PrismRunner", "PortableRunner")]


class Engine:
    def __init__(self, name):
        self.name = name
        self._runner, flags = ENGINES[name]
        self.flags = [f"--runner={name}", *flags]
        if name == "PrismRunner" and not PRISM.exists():
            pytest.fail("Prism is not built; run these tests with make test-cluster")

    def panes(self, build, *flags):
        return run_panes(build, [*self.flags[1:], *flags], self._runner())

    def run(self, build, *flags):
        found = self.panes(build, *flags)
        return {name: [row for row, _, _ in rows] for name, rows in found.items()}


def _on_cluster(name):
    return pytest.param(name, marks=pytest.mark.cluster)


@pytest.fixture(params=[*map(_on_cluster, ["FnApiRunner", *PORTABLE])])
def engine(request):
    """A runner whose workers are apart from the process that built the pipeline's graph."""
    return Engine(request.param)


@pytest.fixture(params=["BundleBasedDirectRunner", *map(_on_cluster, PORTABLE)])
def streaming_engine(request):
    return Engine(request.param)

"""The last commit, installed as users install it, away from the checkout."""

import os
import subprocess
import sys

import pytest

from tests.environments import new_environment
from tests.support import ROOT

pytestmark = pytest.mark.slow
CONFIG = """
pipeline:
  type: chain
  transforms:
    - {type: ReadBatches, config: {path: a.csv}}
    - {type: HeavyHitters, config: {field: key}}
    - {type: WriteResults, config: {path: top.jsonl}}
"""


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_top_run_and_report(source, tmp_path):
    if not (ROOT / ".git").exists():
        pytest.skip("this is not a git checkout")
    requirement = f"git+file://{ROOT}"
    if source == "wheel":
        build = [sys.executable, "-m", "pip", "wheel", "--quiet", "--no-deps", requirement]
        subprocess.run(build, check=True, cwd=tmp_path)
        (requirement,) = tmp_path.glob("*-py3-none-any.whl")
    command = new_environment(tmp_path / "venv", requirement) / "beam-sketch"
    (tmp_path / "a.csv").write_text("key,other\na,1\nb,2\na,3\n")
    (tmp_path / "a.yaml").write_text(CONFIG)

    def run(*arguments):
        environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
        return subprocess.check_output(
            [command, *arguments], cwd=tmp_path, env=environment, text=True
        )

    assert run("top", "a.csv", "--field", "key", "--format", "csv").splitlines()[1:] == [
        "a,2,2,2",
        "b,1,1,1",
    ]
    run("run", "a.yaml")
    assert (tmp_path / "top.jsonl").read_text().startswith('{"item": "a", "estimate": 2,')
    run("report", "top.jsonl")
    assert "What is frequent" in (tmp_path / "report.html").read_text()

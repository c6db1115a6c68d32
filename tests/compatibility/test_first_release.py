"""What was written against the first release, or saved by it, works as it did."""

import io
import json
import os
import pickle
import re
import subprocess
import sys
import tarfile

import pytest

from tests.support import ROOT

COMMIT = "279e1bf"
SAVED = ROOT / "tests" / "frozen" / "saved-v1"
ANSWERS = json.loads((SAVED / "answers.json").read_text())


def rounded(text):
    return re.sub(r"-?\d+\.\d+(e[-+]?\d+)?", lambda number: f"{float(number[0]):.6g}", text)


@pytest.mark.parametrize("line", ANSWERS)
def test_a_file_that_a_command_saved_gives_the_same_answer(cli, line):
    name, *options = line.split()
    assert cli("query", SAVED / name, *options) == 0, cli.err
    assert rounded(cli.out) == rounded(ANSWERS[line])


def test_pickles_name_modules_that_have_moved_and_still_open():
    code = "import pickle, sys; print(len(pickle.load(open(sys.argv[1], 'rb'))))"
    path = SAVED / "every-kind.pickle"
    count = subprocess.check_output([sys.executable, "-c", code, path], text=True)
    pairs = pickle.loads(path.read_bytes())
    assert len(pairs) == int(count) > 30
    estimate, _ = pairs.pop()
    assert (estimate, estimate.lower, estimate.upper) == (2, 1, 3)
    assert all(sketch.to_bytes() == stored for sketch, stored in pairs)


@pytest.mark.slow
def test_its_examples_run_unchanged_on_this_code(cli, few_flights, tmp_path):
    """Its own tests run its docs, pipelines and configs, with only the package replaced."""
    command = ["git", "archive", COMMIT, "README.md", "docs", "pipelines", "configs", "tests"]
    archive = subprocess.run(command, cwd=ROOT, capture_output=True)
    if archive.returncode:
        pytest.skip("this checkout lacks the history")
    old = tmp_path / "old"
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(old, filter="data")
    for name in ("beam_sketch", "benchmarks", "pyproject.toml"):
        (old / name).symlink_to(ROOT / name)
    # One of its tests replaces a private function, which has another name now.
    launching = old / "tests" / "runners" / "test_launch_configs.py"
    launching.write_text(launching.read_text().replace("our_transforms", "list_our_transforms"))
    tests = [
        *("test_examples.py", "cli/test_run.py", "runners/test_launch_configs.py"),
        *(
            f"cli/test_learned_and_fuzzy.py::test_the_{name}_config"
            for name in ("delays", "messages")
        ),
    ]
    command = [sys.executable, "-m", "pytest", "-q", "-m=not cluster", "--confcutdir", old]
    environment = {name: value for name, value in os.environ.items() if "PYTEST" not in name}
    done = subprocess.run(
        [*command, *(f"tests/{name}" for name in tests)],
        cwd=old,
        env=environment,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout[-3000:]
    log = tmp_path / "access.log"
    log.write_text(
        "".join(
            f'h{n % 3} - - [0{n}/May/2015:10:05:03 +0000] "GET /a HTTP/1.1" 200 {n} "-" "-"\n'
            for n in range(1, 9)
        )
    )
    for name, path in (("network", log), ("profile", few_flights[0])):
        settings = ["--set", f"input={path}", "--set", f"output={tmp_path / name}"]
        assert cli("run", old / f"configs/{name}.yaml", *settings) == 0, cli.err
        assert len(list((tmp_path / name).glob("*.jsonl"))) > 1

"""What `help`, an editor and a failed import show of the public names."""

import importlib.metadata
import inspect
import pickle
import pydoc
import subprocess
import sys

import pytest

import beam_sketch
from beam_sketch import transforms
from beam_sketch.questions.catalog._entries import list_questions
from tests.compatibility.surface import public_names
from tests.docstrings import check_docstring, run_examples
from tests.support import ROOT

NAMES = [pytest.param(*found, id=found[1]) for found in public_names()]
# A pipeline takes about a second.
EXAMPLES = [
    pytest.param(*found, id=found[1], marks=[pytest.mark.slow] * ("Pipeline(" in found[2].__doc__))
    for found in public_names()
]


@pytest.mark.parametrize(("package", "name", "value"), NAMES)
def test_a_name_gives_its_public_module_and_takes_no_any(package, name, value):
    assert f" in module {package}\n" in pydoc.render_doc(value, "%s", renderer=pydoc.plaintext)
    assert pickle.loads(pickle.dumps(value)) is value
    members = vars(value).items() if inspect.isclass(value) else [(name, value)]
    for member, function in members:
        # Beam's own types, which `expand` and a CombineFn take, are not known to type checkers.
        asked = member == "__init__" or not (member[0] == "_" or hasattr(value, "default_label"))
        if inspect.isfunction(function) and asked and member != "expand":
            signature = inspect.signature(function)
            types = [
                signature.return_annotation,
                *(p.annotation for p in signature.parameters.values()),
            ]
            assert "typing.Any" not in map(str, types), member


@pytest.mark.parametrize(("package", "name", "value"), NAMES)
def test_a_docstring_has_the_arguments_and_an_example(package, name, value):
    check_docstring(name, value)


@pytest.mark.parametrize(("package", "name", "value"), EXAMPLES)
def test_the_examples_in_a_docstring(package, name, value, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_examples(package, name, value)


@pytest.mark.parametrize("entry", list_questions(), ids=lambda entry: entry.function)
def test_each_face_has_an_example_of_its_own(entry, cli):
    transform = getattr(transforms, entry.transform).__doc__
    assert f"beam_sketch.{entry.function}(" in getattr(beam_sketch, entry.function).__doc__
    assert f"| {entry.transform}(" in transform
    assert f"beam_sketch.{entry.function}(" not in transform.partition("Example:")[2]
    assert cli(entry.command, "--help") == 0
    assert ">>>" not in cli.out and f"Example:\n  beam-sketch {entry.command} " in cli.out


def test_help_on_a_transform_tells_of_groups_and_windows():
    shown = pydoc.render_doc(transforms.HeavyHitters, renderer=pydoc.plaintext)
    assert all(f"  {name}: " in shown for name in ("by", "time", "window"))


@pytest.mark.parametrize("entry", list_questions(), ids=lambda entry: entry.function)
def test_every_argument_of_a_question_is_described(entry):
    for face in (getattr(beam_sketch, entry.function), getattr(transforms, entry.transform)):
        assert all(f"\n  {name}: " in face.__doc__ for name in inspect.signature(face).parameters)


def test_the_version_is_the_installed_one():
    assert beam_sketch.__version__ == importlib.metadata.version("beam-sketch")


def test_an_export_that_fails_to_load_shows_why():
    code = """
import sys, numba
del numba.njit
from beam_sketch import CountMin
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    last = done.stderr.splitlines()[-1]
    assert "njit" in last and "cannot import name 'CountMin'" not in last


PROGRAM = """
import beam_sketch
from beam_sketch.transforms import HeavyHitters

rows: int = len(beam_sketch.top("a.csv", "k", k=3, by=["shop"], delimiter=";").to_pylist())
count: float = beam_sketch.CountMin().update(["a"]).estimate("a")
HeavyHitters("k", window="1h", time="t")
beam_sketch.top("a.csv", "k", k="3")  # wrong
beam_sketch.top(7, "k")  # wrong
beam_sketch.patterns([{"k": 1}], "k", method="fast")  # wrong
beam_sketch.top("a.csv", "k").to_pands()  # wrong
HeavyHitters("k", delimiter=";")  # wrong
beam_sketch.SubcubeSketch(method="fast")  # wrong
beam_sketch.CountMin().update(7)  # wrong
"""


@pytest.mark.slow
def test_a_type_checker_sees_real_signatures(tmp_path):
    api = pytest.importorskip("mypy.api")
    (tmp_path / "program.py").write_text(PROGRAM)
    options = ["--config-file", ROOT / "pyproject.toml", "--cache-dir", tmp_path]
    report = api.run(list(map(str, [*options, ROOT / "beam_sketch", tmp_path / "program.py"])))[0]
    found = {int(line.split(":")[1]) for line in report.splitlines() if ": error:" in line}
    assert found == {n for n, line in enumerate(PROGRAM.splitlines(), 1) if "# wrong" in line}

"""Everything that a reader might copy is run."""

import re
import runpy
import shlex
import shutil
import sys

import pytest

from tests.reference.counting import count
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PIPELINES = sorted((ROOT / "pipelines").glob("*.py"))


def marks(path):
    """The examples of the four main questions run with every test; the others are slow tests."""
    main = ("README", "heavy-hitters", "ordered-moments", "subcubes", "independence")
    return [] if path.stem.replace("_", "-") in main else [pytest.mark.slow]


def blocks(language, marker=""):
    return [
        pytest.param(text, id=f"{page.stem}-{number}", marks=marks(page))
        for page in PAGES
        for number, text in enumerate(
            re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.M | re.S)
        )
        if marker in text
    ]


@pytest.fixture
def folder(few_flights, tmp_path, monkeypatch):
    shutil.copy(few_flights[0], tmp_path)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["example"])
    return tmp_path


@pytest.mark.parametrize("code", blocks("python"))
def test_python_in_the_docs(code, folder, capsys):
    assert "Pipeline()" not in code, "name the runner"
    (folder / "example.py").write_text(code)
    runpy.run_path("example.py", run_name="__main__")
    assert capsys.readouterr().out or len(list(folder.iterdir())) > 2


@pytest.mark.parametrize("config", blocks("yaml", "pipeline:"))
def test_yaml_in_the_docs(config, folder, cli):
    (folder / "example.yaml").write_text(config)
    assert cli("run", "example.yaml") == 0, cli.err
    assert cli.out or len(list(folder.iterdir())) > 2


@pytest.mark.parametrize("script", blocks("sh", " flights.csv "))
def test_commands_in_the_docs(script, folder, cli):
    for line in script.replace("\\\n", "").splitlines():
        command, _, target = line.partition(" > ")
        if command.startswith("beam-sketch "):
            assert cli(*shlex.split(command, comments=True)[1:]) == 0, cli.err
            if target:
                (folder / target).write_text(cli.out)


@pytest.mark.parametrize("path", [pytest.param(p, id=p.stem, marks=marks(p)) for p in PIPELINES])
def test_pipelines(path, folder, capsys, flights):
    runpy.run_path(str(path), run_name="__main__")
    output = capsys.readouterr().out
    assert len(output.splitlines()) > 2
    if path.stem == "heavy_hitters":
        miles = count(
            zip(flights.origin, flights.dest, strict=True), flights.distance.astype(int).tolist()
        )
        assert f"{max(miles.values()):,}" in output


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text()):
        assert (page.parent / target).exists(), target

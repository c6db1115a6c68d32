"""Everything that a reader might copy is run."""

import re
import runpy
import shlex
import shutil
import subprocess
import sys
import zipfile

import pytest

from tests.reference.counting import count
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PIPELINES = sorted((ROOT / "pipelines").glob("*.py"))
# A block of code, and the `text` block of its output if one follows at once.
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```\n(?:\n*```text\n(.*?)^```\n)?", re.M | re.S)
# A command, with its continued lines or its here-document, and what it prints.
COMMAND = re.compile(r"^\$ (.*<< ?'?EOF'?\n(?:.*\n)*?EOF|(?:.*\\\n)*.*)\n((?:(?!\$ ).*\n)*)", re.M)


def marks(path):
    """The examples of the four main questions run with every test; the others are slow tests."""
    main = ("README", "heavy-hitters", "ordered-moments", "subcubes", "independence")
    return [] if path.stem.replace("_", "-") in main else [pytest.mark.slow]


def blocks(language, marker=""):
    return [
        pytest.param(text, id=f"{page.stem}-{number}", marks=marks(page))
        for page in PAGES
        for number, (kind, text, output) in enumerate(BLOCK.findall(page.read_text()))
        if kind == language and marker in text and not (kind == "python" and output)
    ]


def shown_with_output(text):
    """(language, code, output) for each example of a page that shows what it prints."""
    for language, code, output in BLOCK.findall(text):
        if language == "console":
            assert code.startswith("$ "), code
            yield from (("console", *found) for found in COMMAND.findall(code))
        elif language == "python" and output:
            yield language, code, output


def printed_by_command(command, cli):
    """A plain `beam-sketch` command runs in this process, which is quicker; bash runs the rest."""
    if command.startswith("beam-sketch ") and not re.search(r" [|<>&]|[$*]", command):
        assert cli(*shlex.split(command.replace("\\\n", ""), comments=True)[1:]) == 0, cli.err
        return cli.out
    python = f"PYTHONPATH={shlex.quote(str(ROOT))} {shlex.quote(sys.executable)}"
    script = f'beam-sketch() {{ {python} -m beam_sketch "$@"; }}\n{command}'
    done = subprocess.run(["bash", "-ec", script], capture_output=True, text=True, input="")
    assert done.returncode == 0, done.stderr
    return done.stdout


def lines_of(text):
    return [line.rstrip() for line in text.rstrip().splitlines()]


@pytest.fixture(scope="session")
def all_flights(flights_zip, tmp_path_factory):
    with zipfile.ZipFile(flights_zip) as archive:
        return archive.extract("flights.csv", tmp_path_factory.mktemp("all"))


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [p for p in PAGES if any(shown_with_output(p.read_text()))], ids=lambda p: p.stem
)
def test_a_page_shows_what_is_printed(page, all_flights, tmp_path, monkeypatch, capsys, cli):
    """The examples of a page run in order in one folder, so each may use an earlier one's files."""
    shutil.copy(all_flights, tmp_path)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["example"])
    for language, code, shown in shown_with_output(page.read_text()):
        if language == "console":
            printed = printed_by_command(code, cli)
        else:
            assert "Pipeline()" not in code, "name the runner"
            (tmp_path / "example.py").write_text(code)
            runpy.run_path("example.py", run_name="__main__")
            printed = capsys.readouterr().out
        assert lines_of(printed) == lines_of(shown), f"{code}\nprints\n{printed}"


def test_examples_are_found_with_their_output():
    page = (
        "```console\n$ cat > a <<EOF\n$ 1\nEOF\n$ one \\\n  two\nx\n\ny\n```\n\n"
        "```python\nalone\n```\n\n```python\nshown\n```\n\n```text\nz\n```\n"
    )
    assert list(shown_with_output(page)) == [
        ("console", "cat > a <<EOF\n$ 1\nEOF", ""),
        ("console", "one \\\n  two", "x\n\ny\n"),
        ("python", "shown\n", "z\n"),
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

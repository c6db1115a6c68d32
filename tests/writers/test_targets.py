"""No output of a command or function replaces an input, another output or another kind of file."""

import os
import stat
import subprocess
import sys

import pytest

import beam_sketch
from beam_sketch import FrequentItems, ParameterError
from beam_sketch.io import SavedSketch, read_sketches, write_sketches
from beam_sketch.writers._targets import open_replacement

ROWS = "page,n\nhome,1\ncart,-1\n"
TOP = ["top", "views.csv", "--field", "page"]
SKIPPING = [*TOP, "--weight", "n", "--on-error", "skip", "--bad-rows"]
WRITERS = {
    "sketches": [*TOP, "--save"],
    "bad rows": SKIPPING,
    "merged": ["merge", "day.sketch", "-o"],
    "report": ["report", "top.jsonl", "-o"],
}
OTHER_FILES = {
    "csv": b"page,n\nhome,1\n",
    "jsonl": b'{"page": "home", "msg": "hello"}\n',
    "html": b"<!DOCTYPE html>\n<html><body>My own page</body></html>\n",
    "binary": b"PAR1\x00\xff\x00",
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "views.csv").write_text(ROWS)
    (tmp_path / "top.jsonl").write_text('{"field": "page"}\n')
    write_sketches("day.sketch", [SavedSketch(FrequentItems().update(["home"]))])
    return tmp_path


def mode_of(path):
    return stat.S_IMODE(os.stat(path).st_mode)


@pytest.mark.parametrize("writer", WRITERS)
@pytest.mark.parametrize("other", OTHER_FILES)
def test_a_file_of_another_kind_is_refused(cli, folder, writer, other):
    (folder / "out").write_bytes(OTHER_FILES[other])
    assert "would be overwritten" in cli.error(*WRITERS[writer], "out")
    assert (folder / "out").read_bytes() == OTHER_FILES[other]


@pytest.mark.parametrize("writer", WRITERS)
def test_a_job_replaces_its_own_output_and_keeps_its_link_and_mode(cli, folder, writer):
    (folder / "real").touch()
    (folder / "link").symlink_to("real")
    for mode in (0o600, 0o664):
        os.chmod("real", mode)
        before = os.stat("real").st_ino
        assert cli(*WRITERS[writer], "link") == 0, cli.err
        assert os.path.islink("link") and os.path.getsize("real")
        assert os.stat("real").st_ino != before and mode_of("real") == mode


def test_the_new_file_is_private_while_it_is_written(folder):
    os.chmod("day.sketch", 0o600)
    with open_replacement(str(folder / "day.sketch")) as file:
        assert mode_of(file.fileno()) == 0o600


def test_a_group_that_cannot_be_kept_leaves_its_rights_to_no_other(folder, monkeypatch):
    def refuse(*_):
        raise PermissionError

    try:
        os.chown("day.sketch", -1, os.getegid() + 1)
    except PermissionError:
        pytest.skip("this user cannot give a file to another group")
    os.chmod("day.sketch", 0o640)
    write_sketches("day.sketch", [])
    assert (os.stat("day.sketch").st_gid, mode_of("day.sketch")) == (os.getegid() + 1, 0o640)
    monkeypatch.setattr(os, "fchown", refuse)
    write_sketches("day.sketch", [])
    assert mode_of("day.sketch") == 0o600


@pytest.mark.parametrize("engine", ["local", "beam"])
@pytest.mark.parametrize("spelling", ["old/bad.jsonl", "./old/../old/bad.jsonl", "soft", "hard"])
def test_an_input_of_the_outputs_own_kind_is_refused(cli, folder, engine, spelling):
    assert cli(*SKIPPING, "old/bad.jsonl") == 0
    before = (folder / "old/bad.jsonl").read_bytes()
    os.symlink("old/bad.jsonl", "soft")
    os.link("old/bad.jsonl", "hard")
    again = ["top", "old", "--field", "msg", "--engine", engine, "--on-error", "skip"]
    assert "is an input" in cli.error(*again, "--bad-rows", spelling)
    assert (folder / "old/bad.jsonl").read_bytes() == before


def test_a_merge_replaces_none_of_its_inputs(cli):
    write_sketches("next.sketch", [SavedSketch(FrequentItems().update(["home"] * 2))])
    assert "is an input" in cli.error("merge", "day.sketch", "next.sketch", "-o", "day.sketch")
    for _ in range(2):
        assert cli("merge", "*.sketch", "-o", "all.sketch") == 0, cli.err
        assert [saved.sketch.total for saved in read_sketches("all.sketch")] == [3]


@pytest.mark.parametrize("bad_rows", ["out", "./out", "out/bad.jsonl"])
def test_two_outputs_need_two_paths(cli, bad_rows):
    assert "over each other" in cli.error(*SKIPPING, bad_rows, "--save", "out")
    assert not os.path.exists("out")


def test_bad_rows_on_beam_are_replaced_even_by_none(cli, folder):
    assert cli(*SKIPPING, "bad") == 0 and os.path.getsize("bad")
    (folder / "views.csv").write_text("page,n\nhome,1\n")
    assert cli(*SKIPPING, "bad", "--engine", "beam") == 0, cli.err
    assert not os.path.getsize("bad")


@pytest.mark.slow
def test_the_file_that_takes_the_results_is_an_output_too():
    with open("out", "w") as results:
        line = [sys.executable, "-m", "beam_sketch", *TOP, "--save", "out"]
        root = os.path.dirname(beam_sketch.__path__[0])
        done = subprocess.run(
            line, stdout=results, stderr=subprocess.PIPE, env=os.environ | {"PYTHONPATH": root}
        )
    assert done.returncode == 2 and b"results are sent to out too" in done.stderr


def test_a_function_refuses_before_it_sketches(folder):
    def rows():
        yield from [{"page": "home"}] * 200_000
        pytest.fail("all the rows were read")

    with pytest.raises(ParameterError, match="not a file of sketches"):
        beam_sketch.top(rows(), "page", save="views.csv")
    with pytest.raises(ParameterError, match="not a file of sketches"):
        write_sketches("views.csv", [])
    assert (folder / "views.csv").read_text() == ROWS

"""Files of format 2 hold rows. They merge with today's files, and the result holds none."""

import pyarrow.compute as pc
import pytest

import beam_sketch as bs
from beam_sketch.io import read_sketches
from beam_sketch.readers._paths import find_files
from beam_sketch.writers._sketch_file import StoredGroups, read_stored
from tests.frozen.freeze import FOLDER, GROUPED, grouped_rows

QUICK = ("statistics", "theta")
each_file = pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=() if name in QUICK else pytest.mark.slow) for name in GROUPED],
)


def save_again(name, path, later=0):
    """The rows of the frozen file or, `later`, others like them."""
    (function, arguments), rows = GROUPED[name], grouped_rows()
    for column in ("time", "id"):
        rows = rows.set_column(rows.column_names.index(column), column, pc.add(rows[column], later))
    getattr(bs, function)(rows, **{"by": "user", "time": "time", "save": path} | arguments)
    return path


def forms_in(path):
    entries = read_stored(*find_files([str(path)]))
    return {entry.contents["form"] for entry in entries if isinstance(entry, StoredGroups)}


def sketches_in(path):
    return {str(saved.labels): saved.sketch.to_bytes() for saved in read_sketches(path)}


@each_file
def test_merging_an_old_file_writes_what_a_new_one_of_its_rows_would(name, cli, tmp_path):
    old, new = FOLDER / "groups-v2" / f"{name}.sketch", save_again(name, tmp_path / "new")
    window = ["--window", 100] * (name == "spikes")
    for path, merged in (old, "from-old"), (new, "from-new"):
        assert cli("merge", path, *window, "--save", tmp_path / merged) == 0, cli.err
    assert b"BSKT\2\0" not in (tmp_path / "from-old").read_bytes()
    assert forms_in(tmp_path / "from-old") == forms_in(tmp_path / "from-new")
    if name != "subcubes":  # The old file has no count of the rows that lacked a field.
        assert sketches_in(tmp_path / "from-old") == sketches_in(tmp_path / "from-new")


@each_file
def test_an_old_file_merges_with_a_new_one_as_two_new_ones_do(name, cli, tmp_path):
    old, new = FOLDER / "groups-v2" / f"{name}.sketch", save_again(name, tmp_path / "new")
    later = save_again(name, tmp_path / "later", 1000)
    codes = [
        cli("merge", path, later, "--save", tmp_path / merged)
        for path, merged in ((old, "mixed"), (new, "alike"))
    ]
    never_merges = name in ("spikes", "patterns", "funnel", "features", "independence")
    assert [code != 0 for code in codes] == [never_merges] * 2
    if not never_merges:
        assert cli.rows("query", tmp_path / "mixed") == cli.rows("query", tmp_path / "alike")

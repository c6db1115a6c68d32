"""A pickle names its class by module, so those of each release must outlive every move."""

import io
import pickle
import subprocess
import sys
import zipfile

import pytest

from beam_sketch import Buckets, Estimate, FrequentItems, from_bytes
from beam_sketch.io import SavedSketch, read_sketches
from beam_sketch.sketches._catalog import import_all_kinds
from beam_sketch.sketches.shared import Bundle
from tests.frozen.freeze import FOLDER

# The commit of each release, and how many kinds of sketch it has.
RELEASES = {"279e1bf": 41, "b592210": 47, "d7855a5": 51, "e0e0c3e": 55}
# Forks for each pickle, so that none finds its kinds registered by the one before it.
EACH_ALONE = """
import os, pickle, sys, zipfile
import numba, pyarrow.compute

archive = zipfile.ZipFile(sys.argv[1])
for name in archive.namelist():
    if name.endswith(".pickle"):
        content = archive.read(name)
        if not os.fork():
            pickle.loads(content)
            os._exit(0)
        if os.wait()[1]:
            sys.exit(name)
"""


def frozen_by(release):
    with zipfile.ZipFile(FOLDER / "pickles" / f"{release}.zip") as archive:
        return {name: archive.read(name) for name in archive.namelist()}


@pytest.mark.parametrize("release", RELEASES)
def test_a_pickle_of_every_kind_loads_whole(release):
    files = frozen_by(release)
    kinds = [name.removesuffix(".sketch") for name in files if name.endswith(".sketch")]
    assert len(kinds) == RELEASES[release]
    for kind in kinds:
        sketch = pickle.loads(files[f"{kind}.pickle"])
        assert type(sketch) is import_all_kinds()[kind]
        assert sketch.to_bytes() == files[f"{kind}.sketch"], kind


@pytest.mark.parametrize("release", RELEASES)
def test_pickles_of_what_sketches_and_files_give_load_whole(release):
    files = frozen_by(release)
    estimate, buckets, saved = (
        pickle.loads(files[f"values/{name}.pickle"]) for name in ("estimate", "buckets", "saved")
    )
    assert (type(estimate), estimate, estimate.lower, estimate.upper) == (Estimate, 2, 1, 3)
    assert (type(buckets), buckets.max_error) == (Buckets, 2)
    assert (buckets.edges.tolist(), buckets.counts.tolist()) == ([0, 1, 4], [5, 7])
    for old, new in zip(saved, read_sketches(FOLDER / "file-v1.sketch"), strict=True):
        assert type(old) is SavedSketch and old.sketch.to_bytes() == new.sketch.to_bytes()
        assert old._replace(sketch=None) == new._replace(sketch=None)


@pytest.mark.slow
@pytest.mark.parametrize("release", RELEASES)
def test_each_pickle_loads_where_nothing_of_ours_is_imported_yet(release):
    command = [sys.executable, "-c", EACH_ALONE, FOLDER / "pickles" / f"{release}.zip"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def list_named_globals(content):
    """Return the module and name of all that a pickle looks up as it loads."""
    names = []

    class Unpickler(pickle.Unpickler):
        def find_class(self, module, name):
            names.append((module, name))
            return super().find_class(module, name)

    Unpickler(io.BytesIO(content)).load()
    return names


@pytest.mark.parametrize("kind", sorted(import_all_kinds()))
def test_a_new_pickle_names_only_from_bytes(kind):
    sketch = from_bytes((FOLDER / "v1" / f"{kind}.sketch").read_bytes())
    assert list_named_globals(pickle.dumps(sketch)) == [("beam_sketch", "from_bytes")]


def run_python(code, content, folder=None):
    command = [sys.executable, "-c", code]
    done = subprocess.run(command, input=content, capture_output=True, cwd=folder)
    assert done.returncode == 0, done.stderr.decode()
    return done.stdout


def test_a_new_pickle_imports_only_the_families_that_it_needs():
    content = pickle.dumps(Bundle.from_parts(FrequentItems().update(["a"])))
    code = "import pickle, sys; pickle.load(sys.stdin.buffer); print(*sys.modules)"
    modules = run_python(code, content).decode().split()
    assert "beam_sketch.sketches.frequent._frequent_items" in modules
    assert "beam_sketch.sketches.ordered" not in modules


USERS_MODULE = """
from beam_sketch import FrequentItems

class Words(FrequentItems, kind="users_words"):
    pass
"""


def test_a_users_own_subclass_is_unpickled_in_a_fresh_process(tmp_path):
    (tmp_path / "mine.py").write_text(USERS_MODULE)
    dump = "import mine, pickle, sys; pickle.dump(mine.Words(4), sys.stdout.buffer)"
    load = "import pickle, sys; print(type(pickle.load(sys.stdin.buffer)))"
    content = run_python(dump, b"", tmp_path)
    assert run_python(load, content, tmp_path).strip() == b"<class 'mine.Words'>"

"""A pickle names its class by module, so those of each release must outlive every move."""

import pickle
import subprocess
import sys
import zipfile

import pytest

from beam_sketch import Buckets, Estimate
from beam_sketch.io import SavedSketch, read_sketches
from beam_sketch.sketches._catalog import import_all_kinds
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

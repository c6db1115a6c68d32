"""Freeze the pickles of a release, by running this file in a checkout of that release:

    PYTHONPATH=. python PATH/TO/freeze_pickles.py COMMIT

It uses only what every release has. A file that is there is never written again.
"""

import pickle
import sys
import zipfile
from pathlib import Path

import numpy as np

import beam_sketch
from beam_sketch.io import read_sketches
from tests.sketches.laws.case import discover, filled

FOLDER = Path(__file__).with_name("pickles")


def members():
    """For each kind its pickle and its stored form, and then the values that sketches give."""
    for kind, case in discover().items():
        sketch = filled(kind, case, 1, 300)
        yield f"{kind}.pickle", pickle.dumps(sketch)
        yield f"{kind}.sketch", sketch.to_bytes()
    yield "values/estimate.pickle", pickle.dumps(beam_sketch.Estimate(2, 1, 3))
    buckets = beam_sketch.Buckets(np.array([0.0, 1.0, 4.0]), np.array([5, 7]), 2)
    yield "values/buckets.pickle", pickle.dumps(buckets)
    saved = read_sketches(Path("tests/frozen/file-v1.sketch"))
    yield "values/saved.pickle", pickle.dumps(list(saved))


if __name__ == "__main__":
    if not Path(beam_sketch.__file__).is_relative_to(Path.cwd()):
        sys.exit("beam_sketch was imported from outside this checkout; set PYTHONPATH=.")
    found = dict(members())
    FOLDER.mkdir(exist_ok=True)
    with zipfile.ZipFile(FOLDER / f"{sys.argv[1]}.zip", "x") as archive:
        for name, content in found.items():
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)

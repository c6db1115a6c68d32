import numpy as np
import pandas as pd

from beam_sketch import FrequentItems
from beam_sketch.io import SavedSketch, read_sketches, write_sketches


def test_a_group_of_numpy_nanoseconds_is_saved_as_a_time(tmp_path):
    by = {"day": np.datetime64("2024-01-01", "ns"), "wait": np.timedelta64(1001, "ns")}
    write_sketches(tmp_path / "a.sketch", [SavedSketch(FrequentItems(), by=by)])
    (saved,) = read_sketches(tmp_path / "a.sketch")
    assert saved.by == {"day": pd.Timestamp("2024-01-01"), "wait": pd.Timedelta(1001, "ns")}

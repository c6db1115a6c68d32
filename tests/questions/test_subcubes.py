"""A search of `subcubes` is counted exactly."""

from collections import Counter
from itertools import combinations

import numpy as np
import pandas as pd

import beam_sketch as bs
from tests.support import zipf


def sketch_of(result):
    (saved,) = result.sketches
    return bs.from_bytes(saved.sketch.to_bytes())


def test_a_search_is_recounted_and_a_counted_value_is_never_modelled():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({name: zipf(rng, 40_000, 30) for name in "abc"})
    frame.loc[:449, ["a", "b"]] = 25, 26
    truth = {
        (fields, values): count / len(frame)
        for fields in [*combinations("abc", 1), *combinations("abc", 2)]
        for values, count in Counter(zip(*(frame[name] for name in fields), strict=True)).items()
        if count >= 400
    }

    def listed(result):
        return {
            (tuple(r["subcube"]), tuple(r["values"])): r["frequency"] for r in result.to_pylist()
        }

    result = bs.subcubes(frame, fields="a,b,c", search=2)
    assert listed(result) == truth and all(result.to_arrow()["exact"].to_pylist())
    assert listed(bs.subcubes(frame, fields="a,b,c", search=2, exact=False)).keys() >= truth.keys()
    for model in (sketch_of(result), sketch_of(bs.subcubes(frame, subcube="a,b"))):
        assert model.frequency({"b": 26, "a": 25}) == truth[("a", "b"), (25, 26)]
        assert model.frequency({"b": 26, "a": 25}, source="model") < 0.001
    assert len(sketch_of(result).all_query("a,b", threshold=0.001)) > len(truth) / 3

"""The words that pass a threshold, in one pass."""

import math

import numpy as np
import pytest

from beam_sketch import (
    HeavyPatterns,
    ParameterError,
)
from tests.reference.ordered import running
from tests.support import zipf


def events(letters, weights=None):
    weights = [1] * len(letters) if weights is None else weights
    return list(zip(range(len(letters)), letters, weights, strict=True))


def test_heavy_patterns_at_several_thresholds():
    stream = np.sort(zipf(np.random.default_rng(1), 1200, 60, 1.3).reshape(2, -1)).ravel().tolist()
    truth, total = running(events(stream), 2), len(stream)

    def heavy(share):
        rho = share * total
        return {
            w for w, n in truth.items() if n > rho ** len(w) and min(truth[a,] for a in w) > rho
        }

    sketch = HeavyPatterns(epsilon=0.1, delta=0.01).update(stream[:500])
    sketch.merge(HeavyPatterns(epsilon=0.1, delta=0.01).update(stream[500:]))
    assert (sketch.parameters["buckets"], sketch.parameters["hashes"]) == (20, 7)
    assert sketch.level_norm(2) == math.comb(total, 2)
    rows = sketch.heavy([0.1, 0.03]).to_pylist()
    assert len(heavy(0.03)) > len(heavy(0.1)) > 2
    for share in (0.03, 0.1):
        listed = {tuple(row["word"]) for row in rows if row["threshold"] >= share}
        assert heavy(share) <= listed <= heavy(share * 0.7)
    assert all(row["lower"] <= truth[tuple(row["word"])] <= row["upper"] for row in rows)


def test_a_threshold_that_would_miss_words_is_refused():
    with pytest.raises(ParameterError, match="more than the 2 letters kept"):
        HeavyPatterns(letters=2).update(list("aaabbbccc")).heavy(0.1)
    assert len(HeavyPatterns().heavy(0.1)) == 0

"""One short run is ranked by NumPy, and several by a kernel. Both follow the same rule."""

import numpy as np
import pytest

from beam_sketch.core._runs import rank_runs


@pytest.mark.parametrize("starts", [[0, 60], [10, 40], [0, 0], [0, 25, 25, 60]])
@pytest.mark.parametrize("k", [None, 0, 5])
@pytest.mark.parametrize("has_second", [False, True])
def test_runs_are_ranked_by_size_then_second_then_ties(starts, k, has_second):
    rng = np.random.default_rng(0)
    sizes = rng.integers(-1, 4, 60)
    second = rng.integers(0, 3, 60) if has_second else np.zeros(60, np.int64)
    ties = rng.integers(0, 2**64, 60, np.uint64)
    ranked, ranked_starts = rank_runs(
        np.array(starts), k, sizes, ties, second if has_second else None
    )
    for run in range(len(starts) - 1):
        entries = [entry for entry in range(starts[run], starts[run + 1]) if sizes[entry] > 0]
        entries.sort(key=lambda entry: (-sizes[entry], -second[entry], ties[entry]))
        assert ranked[ranked_starts[run] : ranked_starts[run + 1]].tolist() == entries[:k]

import numpy as np
import pytest

from beam_sketch import CountMin, ParameterError
from tests.support import zipf


def test_empty():
    assert CountMin().estimate(["a", None]).tolist() == [0, 0]


def test_exact_and_small_while_keys_are_few():
    sketch = CountMin(width=2719, depth=5).update(np.arange(100).repeat(3))
    assert sketch.estimate(np.arange(200)).tolist() == [3] * 100 + [0] * 100
    assert sketch.max_error == 0
    assert len(sketch.to_bytes()) < 2000


@pytest.mark.parametrize("seed", range(3))
def test_estimating(seed):
    items = zipf(np.random.default_rng(seed), 100_000, 20_000)
    truth = np.bincount(items, minlength=20_000)
    sketch = CountMin(epsilon=0.01, delta=0.01, seed=seed).update(items)
    excess = sketch.estimate(np.arange(20_000)) - truth
    assert excess.min() >= 0 < excess.max()
    assert (excess > 0.01 * len(items)).mean() <= 0.01


def test_integer_weights_stay_exact_when_dense():
    sketch = CountMin(width=1, depth=1).update(["a", "b"], [2**60, 1])
    assert sketch.estimate(["a"]).tolist() == [2**60 + 1]


def test_a_size_that_cannot_fit_is_refused():
    with pytest.raises(ParameterError, match="too large"):
        CountMin(width=2**31 - 1, depth=1000)

import numpy as np
import pyarrow as pa
import pytest

from beam_sketch import FrequentItems, InputError, ParameterError, WeightOverflowError
from tests.reference.counting import assert_bounded, count
from tests.support import zipf

STREAMS = {
    "zipf": lambda rng: zipf(rng, 200_000, 100_000),
    "uniform": lambda rng: rng.integers(0, 50_000, 200_000),
    "distinct": lambda rng: np.arange(60_000),
    "late giant": lambda rng: np.concatenate([np.arange(60_000), np.full(9_000, 5)]),
    "sorted": lambda rng: np.sort(zipf(rng, 200_000, 100_000))[::-1],
}


def test_empty():
    sketch = FrequentItems().update([]).update([], [])
    assert (sketch.total, sketch.max_error, len(sketch.top(3))) == (0, 0, 0)
    assert sketch.top(3).column_names == ["item", "estimate", "lower", "upper"]


def test_exact_up_to_its_capacity():
    items = np.random.default_rng(0).integers(0, 64, 50_000)
    sketch = FrequentItems(64).update(items)
    assert sketch.max_error == 0
    assert {r["item"]: r["estimate"] for r in sketch.top().to_pylist()} == count(items.tolist())


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("stream", STREAMS)
def test_estimating(stream, weighted):
    rng = np.random.default_rng(1)
    items = STREAMS[stream](rng)
    weights = rng.integers(0, 1000, len(items)) if weighted else None
    truth = count(items.tolist(), weights)
    sketch = FrequentItems(100).update(items, weights)
    assert sketch.total == truth.total()
    assert 0 < sketch.max_error <= sketch.total / 101
    assert len(sketch.top()) == 100
    assert_bounded(sketch.top().to_pylist(), truth, sketch.max_error)
    lower, upper = sketch.bounds(list(truth))
    assert (lower <= list(truth.values())).all() and (upper >= list(truth.values())).all()


def test_integer_weights_stay_exact_and_overflow_is_an_error():
    sketch = (
        FrequentItems().update(["a", "a"], [2**53, 1]).merge(FrequentItems().update(["a"], [2]))
    )
    assert sketch.top()["estimate"].to_pylist() == [2**53 + 3] == [sketch.total]
    for weights in ([2**62, 2**62], [2**63, 0], pa.array([2**63, 0], pa.uint64())):
        with pytest.raises(WeightOverflowError):
            sketch.update(["a", "b"], weights)
    with pytest.raises(WeightOverflowError):
        sketch.merge(FrequentItems().update(["b"], [2**63 - 1]))
    assert sketch.total == 2**53 + 3


def test_float_and_missing_weights():
    sketch = FrequentItems().update(["a"], [2]).update(["a", "b", "c", "d"], [0.5, None, np.nan, 1])
    assert sketch.top().select(["item", "upper"]).to_pydict() == {
        "item": ["a", "d"],
        "upper": [2.5, 1],
    }
    with pytest.raises(InputError, match="negative"):
        sketch.update(["a"], [-1])


def test_a_threshold_includes_its_edge():
    sketch = FrequentItems().update(["a"] * 7 + ["b"] * 6 + ["c"] * 87)
    assert sketch.top(threshold=0.07)["item"].to_pylist() == ["c", "a"]


@pytest.mark.parametrize(
    "arguments", [{"capacity": 0}, {"capacity": 1.5}, {"capacity": 10**12}, {"epsilon": 2}]
)
def test_wrong_sizes_are_refused(arguments):
    with pytest.raises(ParameterError, match=next(iter(arguments))):
        FrequentItems(**arguments)

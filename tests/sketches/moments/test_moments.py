import numpy as np
import pytest

from beam_sketch import (
    FrequencyMoments,
    HyperLogLog,
    InputError,
    ParameterError,
    SampledFrequentItems,
)
from beam_sketch.sketches.shared._counting import estimate_recursive_sum, find_levels
from benchmarks.toolbox_bounds import merged, stream
from benchmarks.toolbox_subsampling import dense_stream
from tests.reference import toolbox as exact
from tests.reference.counting import count


def test_recursive_sum_is_unbiased_and_tames_a_giant():
    weights, hashes = np.append(1e6, np.ones(4000)), np.arange(4001, dtype=np.uint64)
    sums = []
    for seed in range(200):
        levels = find_levels(hashes, seed, 5)
        giant = [(weights[:1][levels[:1] >= j], levels[:1][levels[:1] >= j] > j) for j in range(4)]
        sums.append(estimate_recursive_sum([*giant, (weights[levels == 4], None)]))
    spread = (4000 * 15) ** 0.5
    assert np.mean(sums) == pytest.approx(1_004_000, abs=4 * spread / 200**0.5)
    assert np.std(sums) == pytest.approx(spread, rel=0.2)


@pytest.mark.parametrize("size", [0, 1, 512, 513, 3000, 10_000, 1_000_000])
def test_distinct_counts_of_every_size(size):
    found = HyperLogLog(12).update(np.arange(size)).update(np.arange(size // 2)).distinct()
    assert found.lower <= size <= found.upper
    assert (found.lower == found.upper) == (size <= 512)


def test_a_weight_of_zero_is_no_key():
    assert HyperLogLog().update(["a", "b", None], [0, 2, 1]).distinct() == 1
    assert HyperLogLog(epsilon=0.01).parameters["precision"] == 17


def test_moments_are_exact_up_to_the_capacity():
    items, weights = np.arange(3000) % 64, np.random.default_rng(0).exponential(size=3000)
    sketch, truth = merged(lambda: FrequencyMoments(64), items, weights), count(items, weights)
    for power in (0.1, 1, 2, 7.5):
        found = sketch.moment(power)
        assert found.lower == found.upper == pytest.approx(exact.moment(truth, power))
    assert sketch.entropy() == pytest.approx(exact.entropy(truth))
    assert FrequencyMoments().moment(2) == FrequencyMoments().entropy() == 0
    for power in (0, -1, "x", 65):
        with pytest.raises(ParameterError, match="power"):
            sketch.moment(power)
    with pytest.raises(ParameterError, match="overflows"):
        FrequencyMoments().update(["a"], [1e300]).moment(2)


@pytest.mark.parametrize("heavy", [1, 20, 300])
def test_bounds_allow_for_keys_that_the_counters_cannot_see(heavy):
    """Keys below the counters' error, spread over many updates, carry most of F3."""
    rng = np.random.default_rng(heavy)
    items = rng.permutation(np.append(np.arange(20_000), np.repeat(-1 - np.arange(heavy), 60)))
    truth, misses = count(items.tolist()), 0
    for seed in range(8):
        sketch = FrequencyMoments(64, seed=seed)
        for part in np.array_split(items, 40):
            sketch.update(part)
        for power in (2, 3):
            found = sketch.moment(power)
            misses += not found.lower <= exact.moment(truth, power) <= found.upper
    assert misses <= 1


@pytest.mark.parametrize("presampled", [False, True])
def test_a_dense_stream_sampled_at_one_percent(presampled):
    items, truth = dense_stream("uniform")
    if presampled:
        items = items[np.random.default_rng(99).random(len(items)) < 0.01]
    sketch = merged(lambda: FrequencyMoments(sample_rate=0.01, presampled=presampled), items)
    assert sketch.warning is None
    for power in (1, 2, 3):
        found = sketch.moment(power)
        assert found == pytest.approx(exact.moment(truth, power), rel=0.05)
        assert found.lower < exact.moment(truth, power) < found.upper


@pytest.mark.parametrize("kind", [FrequencyMoments, SampledFrequentItems])
def test_a_sparse_stream_gets_the_warning(kind):
    items = stream("uniform")[0]
    assert "not dense enough" in kind(sample_rate=0.01).update(items).warning
    assert kind(sample_rate=0.01).update(items % 10).warning is None
    assert kind(sample_rate=1).update(items).warning is None


def test_sampled_weights():
    items = stream("zipf")[0]
    weights = np.random.default_rng(0).exponential(100, len(items))
    truth = count(items, weights)
    rows = SampledFrequentItems(sample_rate=0.1).update(items, weights).top(20).to_pylist()
    assert len(rows) == 20 and all(r["lower"] <= truth[r["item"]] <= r["upper"] for r in rows)
    with pytest.raises(InputError, match="weights"):
        FrequencyMoments(sample_rate=0.1).update(items, weights)


def test_the_bounds_of_low_powers_hold_on_a_thin_sample():
    for seed in range(10):
        sketch = FrequencyMoments(sample_rate=0.01, seed=seed).update(np.arange(50_000))
        assert sketch.warning and sketch.moment(0.1).lower <= 50_000 <= sketch.moment(0.1).upper

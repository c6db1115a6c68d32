"""Ordered draws against exactly enumerated probabilities."""

import random
from collections import Counter

import numpy as np
import pytest
from scipy import stats

from beam_sketch import (
    CascadeSample,
    InputError,
    MergeError,
    RandomKeySample,
    Reservoir,
    SampleWithReplacement,
    from_bytes,
    summarize,
)
from beam_sketch.sketches.samples._samplers import _toss_weighted_coin, start_generator
from beam_sketch.sketches.shared import _drawing
from beam_sketch.transforms import SketchCombineFn
from tests.reference.toolbox import draw_chances

# The chance that a right sampler fails one test.
FALSE_ALARM = 1e-5
WEIGHTED = [RandomKeySample, CascadeSample, SampleWithReplacement]
trials = pytest.mark.parametrize("trials", [150, pytest.param(1500, marks=pytest.mark.slow)])

# Weights, k, and where the shards are cut.
CASES = {
    "alone": ([1, 2, 3, 6], 2, []),
    "uneven shards": ([3, 1, 0, 2, 5], 2, [1, 1, 4]),
    "10**18 apart": ([1, 10**18, 2, 3 * 10**18, 3], 3, [3]),
    "10**18 apart as floats": ([1e-9, 1e9, 2e-9, 3e9, 3e-9], 3, [3]),
    "fewer than k": ([1, 2, 4], 4, [1]),
}


def assert_drawn_as(samples, chances):
    seen = Counter(map(tuple, samples))
    total = seen.total()
    # What should never happen in a lifetime must not, and what is rare is counted together.
    assert all(chances.get(sample, 0) > 1e-12 for sample in seen)
    common = [sample for sample, chance in chances.items() if chance * total >= 5]
    found, expected = [seen[s] for s in common], [float(chances[s] * total) for s in common]
    if total - sum(expected) > 1e-6:
        found, expected = [*found, total - sum(found)], [*expected, total - sum(expected)]
    assert stats.chisquare(found, expected).pvalue > FALSE_ALARM


def sharded(new, items, weights, cuts):
    ends = list(zip([0, *cuts], [*cuts, len(items)], strict=True))
    parts = [new().update(items[a:b], weights and weights[a:b]) for a, b in ends]
    for part in parts[-2::-1]:
        parts[-1].merge(part)
    return parts[-1].items()


@trials
@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("kind", WEIGHTED)
def test_weighted_draws(kind, case, trials):
    weights, k, cuts = CASES[case]
    items = list(range(len(weights)))
    samples = [sharded(lambda s=s: kind(k, seed=s), items, weights, cuts) for s in range(trials)]
    assert_drawn_as(samples, draw_chances(items, weights, k, kind is SampleWithReplacement))


@trials
@pytest.mark.parametrize(("size", "k", "cuts"), [(4, 2, []), (5, 2, [1, 4]), (3, 5, [1])])
def test_uniform_draws(size, k, cuts, trials):
    items = list(range(size))
    samples = [sharded(lambda s=s: Reservoir(k, seed=s), items, None, cuts) for s in range(trials)]
    assert_drawn_as(samples, draw_chances(items, [1] * size, k))


@trials
def test_one_row_at_a_time_as_in_the_thesis(trials):
    samples = []
    for seed in range(trials):
        sketch = CascadeSample(2, seed=seed)
        for item, weight in zip("abab", [1, 4, 1, 4], strict=True):
            sketch.update([item], [weight])
        samples.append(sketch.items())
    assert_drawn_as(samples, draw_chances("abab", [1, 4, 1, 4], 2))


@trials
@pytest.mark.parametrize("kind", [*WEIGHTED, Reservoir])
def test_identical_bundles_under_a_combine_fn(kind, trials, monkeypatch):
    entropy = random.Random(0)
    monkeypatch.setattr(_drawing, "draw_entropy", lambda: entropy.getrandbits(64))
    weights = [1, 1, 1] if kind is Reservoir else [1, 2, 3]
    bundle = list("abc") if kind is Reservoir else list(zip("abc", weights, strict=True))
    combine = SketchCombineFn(kind(2, seed=7), weighted=kind is not Reservoir)

    def accumulated():
        return combine.compact(combine.add_inputs(combine.create_accumulator(), bundle))

    samples = [
        combine.extract_output(combine.merge_accumulators([accumulated(), accumulated()])).items()
        for _ in range(trials)
    ]
    assert_drawn_as(samples, draw_chances("abcabc", weights * 2, 2, kind is SampleWithReplacement))


@pytest.mark.parametrize("kind", [RandomKeySample, CascadeSample])
def test_twins_are_drawn_again_if_they_can_be_and_refused_if_not(kind):
    twice = list("abab"), [1, 3, 1, 3]
    samples = [sharded(lambda s=s: kind(2, seed=s), *twice, [2]) for s in range(300)]
    assert_drawn_as(samples, draw_chances(*twice, 2))
    sample = kind(2).update(list("abc"))
    stored = sample.to_bytes()
    with pytest.raises(MergeError, match="its own seed"):
        sample.merge(kind(2).update(list("abc")))
    assert sample.to_bytes() == stored
    assert sample.merge(kind(2, seed=1).update(list("abc"))).total == 6


def test_twins_with_replacement_merge_into_independent_draws():
    twice = list("abab"), [1, 3, 1, 3]
    samples = [
        sharded(lambda s=s: SampleWithReplacement(2, seed=s), *twice, [2]) for s in range(300)
    ]
    assert_drawn_as(samples, draw_chances(*twice, 2, True))


def test_integer_coins_have_no_modulo_bias():
    # 2**64 modulo this total would favour the first side, at 3 in 8 in place of 1 in 3.
    state = start_generator(0, 0)
    wins = sum(_toss_weighted_coin(state, 2**61, 2**62) for _ in range(20_000))
    assert stats.binomtest(wins, 20_000, 1 / 3).pvalue > FALSE_ALARM


@pytest.mark.parametrize("kind", WEIGHTED)
def test_seeds_repeat_and_need_not_match_to_merge(kind):
    first, again, other = (kind(5, seed=s).update(np.arange(1000)) for s in (1, 1, 2))
    assert first.items() == again.items() != other.items()
    assert from_bytes(first.merge(other).to_bytes()).total == 2000
    assert kind(5).update(["a"], [0]).items() == []
    with pytest.raises(MergeError, match="k"):
        first.merge(kind(6))
    with pytest.raises(InputError, match="negative"):
        first.update(["a"], [-1])


@pytest.mark.parametrize("kind", ["Reservoir", "RandomKeySample"])
def test_days_with_one_value_on_most_lines_merge_into_independent_draws(kind):
    def share_of_tea(seed):
        merged = None
        for day in range(8):
            drinks = ["tea"] * 200 + ["milk"] * 199 + [f"special {day}"]
            result = summarize({"drink": drinks}, kind, "drink", parameters={"k": 40}, seed=seed)
            sample = result.sketches[0].sketch
            merged = sample if merged is None else merged.merge(sample)
        return merged.items().count("tea") / 40

    # Days that drew the same lines would give eight times this variance.
    assert np.mean([(share_of_tea(seed) - 0.5) ** 2 for seed in range(15)]) < 2.5 * 0.25 / 40

"""How the laws exercise the sketches of `sketches/samples`."""

from beam_sketch import RandomKeySample
from beam_sketch.sketches.samples._sampled_rows import SampledRows
from tests.reference.counting import count
from tests.sketches.laws.case import Case, skewed_keys


def draws_agree(merged, whole, items, weights):
    assert merged.total == whole.total
    assert len(merged.items()) == len(whole.items()) == 20
    drawn, there = count(merged.items()), count(items)
    assert all(there[key] >= (1 if merged._with_replacement else n) for key, n in drawn.items())


def sampled_rows(rng):
    rows = [(("key", key),) for key in skewed_keys(rng, 50)]
    return SampledRows.from_sampler(RandomKeySample(10).update(rows))


def sampler(**more):
    return Case({"k": 20}, {"k": 21}, agrees=draws_agree, query=lambda s: s.items(), **more)


CASES = {
    "reservoir": sampler(weights=None),
    "random_key_sample": sampler(),
    "cascade_sample": sampler(),
    "sample_with_replacement": sampler(),
    "sampled_rows": Case(
        unlike={"k": 11, "method": "cascade"}, build=sampled_rows, query=lambda s: s.items()
    ),
}

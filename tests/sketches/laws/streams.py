"""The rows, queries and checks that the cases of several families share."""

from beam_sketch.core._sketch import list_results
from tests.sketches.laws.case import skewed_keys

PROBES = ["key0", "key1", "key2", "absent"]


def texts(rng):
    return [" ".join(skewed_keys(rng, 4)) for _ in range(200)]


def records(sketch):
    return list_results(sketch).to_plain_records()


def top(sketch):
    return sketch.top().to_pylist()


def pairs(rng, size):
    return list(zip(skewed_keys(rng, size), skewed_keys(rng, size), strict=True))


def parts(estimate):
    return float(estimate), estimate.lower, estimate.upper


def holds(estimate, truth):
    return estimate.lower - 1e-9 * abs(truth) <= truth <= estimate.upper + 1e-9 * abs(truth)


def signed_weights(rng, size):
    return rng.integers(-5, 10, size)


def numbers(rng, size):
    return (rng.beta(2, 5, size) * 100).tolist()


def timed(rng, size):
    return list(zip(skewed_keys(rng, size), rng.integers(0, 300, size).tolist(), strict=True))

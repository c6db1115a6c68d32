from beam_sketch import Changes, FrequentItems, RandomKeySample
from beam_sketch.sketches.samples._sampled_rows import SampledRows
from tests.reference.counting import count
from tests.reference.toolbox import entropy, moment, range_count
from tests.sketches.laws.case import Case, skewed_keys, small_weights

PROBES = ["key0", "key1", "key2", "absent"]
LINEAR = {"width": 16, "depth": 3}, {"width": 17, "depth": 5, "seed": 1}
RANGES = [(0, 100), (10, 20), (12.5, 77.25), (50, 50)]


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


def records(rng, size):
    cells = zip(skewed_keys(rng, size), rng.choice(["1", "2.5", "NA", "40"], size), strict=True)
    return [{"key": key, "number": str(number)} for key, number in cells]


def moments_agree(merged, whole, items, weights):
    truth = count(items, weights)
    assert merged.moment(1) == sum(truth.values())
    # Twice the 99% bounds, since the laws try many streams.
    for found, exact in (merged.moment(2), moment(truth, 2)), (merged.entropy(), entropy(truth)):
        assert abs(found - exact) <= found.upper - found.lower + 1e-9 * exact


def sampled_counts_agree(merged, whole, items, weights):
    ((key, exact),) = count(items, weights).most_common(1)
    lower, upper = merged.bounds([key])
    assert lower[0] <= exact <= upper[0]


def draws_agree(merged, whole, items, weights):
    assert merged.total == whole.total
    assert len(merged.items()) == len(whole.items()) == 20
    drawn, there = count(merged.items()), count(items)
    assert all(there[key] >= (1 if merged._replaces else n) for key, n in drawn.items())


def ranges_agree(merged, whole, items, weights):
    assert merged.total == whole.total
    for low, high in RANGES:
        assert holds(merged.count(low, high), range_count(items, weights, low, high))


def profiles_agree(merged, whole, items, weights):
    exact = ["field", "count", "missing", "distinct", "mean", "stddev", "min", "max"]
    assert merged.table().select(exact) == whole.table().select(exact)


def columns_agree(merged, whole, items, weights):
    assert merged.summary(len(items))["distinct"] == len(set(items))
    assert holds(merged._moments.moment(2), moment(count(items), 2))


def changes(rng):
    return Changes.between(*(FrequentItems(8).update(skewed_keys(rng, 300)) for _ in range(2)))


def sampled_rows(rng):
    rows = [(("key", key),) for key in skewed_keys(rng, 50)]
    return SampledRows.from_sampler(RandomKeySample(10).update(rows))


def sampler(**more):
    return Case({"k": 20}, {"k": 21}, agrees=draws_agree, query=lambda s: s.items(), **more)


def range_counts(sketch):
    return [parts(sketch.count(low, high)) for low, high in RANGES]


CASES = {
    "count_sketch": Case(
        *LINEAR, weights=signed_weights, query=lambda s: [b.tolist() for b in s.bounds(PROBES)]
    ),
    "ams": Case(*LINEAR, weights=signed_weights, query=lambda s: parts(s.f2())),
    "random_projection": Case(
        {"dimensions": 70},
        {"dimensions": 71, "seed": 1},
        weights=signed_weights,
        query=lambda s: s.vector().tolist(),
    ),
    "net_frequent_items": Case(
        {"capacity": 2},
        {"capacity": 3, "key_bytes": 99, "seed": 1},
        weights=signed_weights,
        query=lambda s: s.top(3).to_pylist(),
    ),
    "hyperloglog": Case(
        {"precision": 8}, {"precision": 9, "seed": 1}, query=lambda s: parts(s.distinct())
    ),
    "frequency_moments": Case(
        {"capacity": 64},
        {"capacity": 65, "sample_rate": 0.5, "presampled": True, "seed": 1},
        agrees=moments_agree,
        query=lambda s: [parts(s.entropy()), *(parts(s.moment(k)) for k in (0.5, 2, 3))],
    ),
    "sampled_frequent_items": Case(
        {"capacity": 30, "sample_rate": 0.5},
        {"capacity": 31, "sample_rate": 0.4, "presampled": True, "seed": 1},
        agrees=sampled_counts_agree,
        query=lambda s: (s.top(3).to_pylist(), s.warning),
    ),
    "reservoir": sampler(weights=None),
    "random_key_sample": sampler(),
    "cascade_sample": sampler(),
    "sample_with_replacement": sampler(),
    "sampled_rows": Case(
        unlike={"k": 11, "method": "cascade"}, build=sampled_rows, query=lambda s: s.items()
    ),
    "statistics": Case(items=numbers, weights=None, query=lambda s: (s.sum, s.variance, s.min)),
    "missing_ids": Case(
        {"first": 0, "last": 9999, "k": 5},
        {"first": 1, "last": 10_000, "k": 6},
        items=lambda rng, size: rng.permutation(10_000)[:size].tolist(),
        weights=None,
    ),
    "last_items": Case({"size": 30}, {"size": 31}, timed, None, query=lambda s: s.items()),
    "latest_values": Case(
        {"capacity": 30},
        {"capacity": 31},
        timed,
        signed_weights,
        query=lambda s: (s.table().to_pylist(), s.warning),
    ),
    "quantiles": Case({"k": 400}, {"k": 200}, numbers, small_weights, ranges_agree, range_counts),
    "relative_quantiles": Case(
        {"epsilon": 0.05},
        {"epsilon": 0.1},
        numbers,
        query=lambda s: (range_counts(s), s.total and parts(s.quantile(0.9))),
    ),
    "theta": Case({"precision": 6}, query=lambda s: parts(s.distinct())),
    "hll": Case({"precision": 9}, query=lambda s: parts(s.distinct())),
    "distinct_counts": Case(
        {"capacity": 100},
        {"capacity": 101, "seed": 1},
        timed,
        query=lambda s: (s.top(3).to_pylist(), parts(s.distinct())),
    ),
    "histogram": Case(
        {"low": 5, "high": 60, "bins": 11},
        {"low": 0, "high": 61, "bins": 12},
        numbers,
        query=lambda s: (range_counts(s), s.v_optimal(3).table().to_pylist()),
    ),
    "haar_synopsis": Case(
        {"low": 0, "high": 100, "bins": 256, "terms": 12},
        {"high": 101, "bins": 128, "terms": 13},
        numbers,
        agrees=ranges_agree,
        query=range_counts,
    ),
    "changes": Case(
        {"capacity": 8}, {"capacity": 9}, build=changes, query=lambda s: s.top().to_pylist()
    ),
    "column_profile": Case(
        {"capacity": 64},
        {"capacity": 65, "seed": 1},
        weights=None,
        agrees=columns_agree,
        query=lambda s: s.summary(2000),
    ),
    "table_profile": Case(
        {"capacity": 64},
        {"capacity": 65, "seed": 1},
        items=records,
        weights=None,
        agrees=profiles_agree,
        query=lambda s: s.table().to_pylist(),
    ),
}

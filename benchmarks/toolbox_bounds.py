"""How often each sketch's bounds miss the exact answer, over many seeds.

python -m benchmarks.toolbox_bounds [--seeds 300] [--only NAME]

Each stream has 30,000 rows, far more keys than the sketch can hold, and is merged from three uneven
shards. The tests run the same trials.
"""

import argparse
import functools
from collections import Counter

import numpy as np

import beam_sketch as bs
from tests.reference import toolbox as exact

ROWS, KEYS = 30_000, 10_000
STREAMS = ("zipf", "uniform", "giant", "sorted", "distinct")


@functools.cache
def stream(name, number=0, rows=ROWS, keys=KEYS):
    """A stream and its exact counts."""
    rng = np.random.default_rng([STREAMS.index(name), number])
    chances = np.arange(1, keys + 1) ** -1.1 if name in ("zipf", "sorted") else np.ones(keys)
    if name == "giant":
        chances[0] = keys
    items = rng.choice(keys, rows, p=chances / chances.sum())
    if name == "sorted":
        items.sort()
    if name == "distinct" and keys == KEYS:
        items = rng.permutation(2 * rows)[:rows]
    return items, Counter(items.tolist())


def merged(new, items, weights=None):
    cuts = [len(items) // 20, len(items) // 3]
    shares = [None] * 3 if weights is None else np.split(weights, cuts)
    parts = [new().update(*part) for part in zip(np.split(items, cuts), shares, strict=True)]
    # Storing puts keys in the order of their hashes, which must not bias what a merge keeps.
    parts = [bs.from_bytes(part.to_bytes()) for part in parts]
    return parts[2].merge(parts[0]).merge(parts[1])


@functools.cache
def truth(function, name, *arguments, **sizes):
    return function(stream(name, **sizes)[1], *arguments)


@functools.cache
def pair_truth(function, name):
    return function(stream(name)[1], stream(name, 1)[1])


def probe(name, seed):
    """The heaviest key for even seeds, and some other for odd ones."""
    return 0 if seed % 2 == 0 else int(stream(name)[0][seed])


def point(sketch, key, count):
    lower, upper = sketch.bounds([key])
    return bs.Estimate(sketch.estimate([key])[0], lower[0], upper[0]), count


def count_of(kind, epsilon, deleting):
    def trial(name, seed):
        def new():
            return kind(epsilon=epsilon, delta=0.01, seed=seed)

        (items, counts), key = stream(name), probe(name, seed)
        sketch, count = merged(new, items), counts[key]
        if deleting:
            sketch.subtract(new().update(stream(name, 1)[0]))
            count -= stream(name, 1)[1][key]
        return point(sketch, key, count)

    return trial


def of_pair(new, query, function):
    def trial(name, seed):
        first, second = (merged(lambda: new(seed), stream(name, n)[0]) for n in (0, 1))
        return getattr(first, query)(second), pair_truth(function, name)

    return trial


def projected(name, seed):
    first, second = (bs.RandomProjection(128, seed=seed).update(stream(name, n)[0]) for n in (0, 1))
    return first.distance(second), pair_truth(exact.distance, name)


def ams(seed):
    return bs.AMS(epsilon=0.2, delta=0.01, seed=seed)


def squares(name, seed):
    return merged(lambda: ams(seed), stream(name)[0]).f2(), truth(exact.moment, name, 2)


def distinct(name, seed):
    return merged(lambda: bs.HyperLogLog(10, seed=seed), stream(name)[0]).distinct(), truth(
        len, name
    )


def moments(power, rate=1.0, **sizes):
    def trial(name, seed):
        new = functools.partial(bs.FrequencyMoments, 512, sample_rate=rate, seed=seed)
        sketch = merged(new, stream(name, **sizes)[0])
        if power is None:
            return sketch.entropy(), truth(exact.entropy, name, **sizes)
        return sketch.moment(power), truth(exact.moment, name, power, **sizes)

    return trial


def sampled_count(name, seed):
    (items, counts), key = stream(name), probe(name, seed)
    sketch = merged(lambda: bs.SampledFrequentItems(256, sample_rate=0.05, seed=seed), items)
    return point(sketch, key, counts[key])


def net_count(name, seed):
    """A key with just over 1 / capacity of what is left, after far heavier keys were deleted."""
    items, churn = stream(name)[0], np.arange(KEYS, KEYS + 500)
    needle, count = -1 - seed, ROWS // 15 + 1
    keys = np.concatenate([churn, items, [needle], churn])
    weights = np.concatenate([churn * 1000, np.ones(ROWS, int), [count], churn * -1000])
    sketch = merged(lambda: bs.NetFrequentItems(16, seed=seed), keys, weights)
    found = [row for row in sketch.top().to_pylist() if row["item"] == needle]
    ends = [found[0][column] for column in ("estimate", "lower", "upper")] if found else [0] * 3
    return bs.Estimate(*ends), count


def range_count(name, seed):
    items = stream(name)[0]
    low, high = 1 + seed % 7, 100 + 31 * seed % KEYS
    inside = int(((items >= low) & (items < high)).sum())
    return merged(lambda: bs.Quantiles(100, seed=seed), items).count(low, high), inside


def median(weights):
    def trial(name, seed):
        items = stream(name)[0]
        sketch = bs.Quantiles(100, seed=seed)
        for rows in np.array_split(np.arange(ROWS), 30):
            sketch.update(items[rows], None if weights is None else weights[rows])
        return sketch.quantile(0.5), np.quantile(items, 0.5, weights=weights, method="inverted_cdf")

    return trial


def shifted(kind, name, seed, number=0):
    """DataSketches has one hash function, so the keys vary in place of a seed."""
    return merged(lambda: kind(8), stream(name, number)[0] + (seed << 32))


def foreign_distinct(kind):
    return lambda name, seed: (shifted(kind, name, seed).distinct(), truth(len, name))


def part_of_set(method):
    def trial(name, seed):
        first, second = (shifted(bs.ThetaSketch, name, seed, n) for n in (0, 1))
        exactly = getattr(set(stream(name)[1]), method)(stream(name, 1)[1])
        return getattr(first, method)(second).distinct(), len(exactly)

    return trial


@functools.cache
def distinct_values(name):
    pairs = np.column_stack([stream(name)[0], stream("uniform", 1)[0] % 500])
    return pairs, np.bincount(np.unique(pairs, axis=0)[:, 0])


def worst_of_all_items(name, seed):
    """Their bounds are to hold all at once."""
    pairs, counts = distinct_values(name)
    sketch, items = merged(lambda: bs.DistinctCounts(1000, seed=seed), pairs), range(len(counts))
    lower, upper = sketch.bounds(np.array(items))
    worst = int(np.argmax(counts + ROWS * ((counts < lower) | (counts > upper))))
    return point(sketch, worst, counts[worst])


# Each trial, and the chance with which its bounds may miss.
TRIALS = {
    "CountMin count": (count_of(bs.CountMin, 0.01, False), 0.01),
    "CountMin count, subtracted": (count_of(bs.CountMin, 0.01, True), 0.02),
    "CountMin join size": (
        of_pair(lambda s: bs.CountMin(epsilon=0.01, seed=s), "inner_product", exact.inner_product),
        0.01,
    ),
    "CountSketch count": (count_of(bs.CountSketch, 0.1, False), 0.02),
    "CountSketch count, subtracted": (count_of(bs.CountSketch, 0.1, True), 0.02),
    "AMS F2": (squares, 0.01),
    "AMS join size": (of_pair(ams, "inner_product", exact.inner_product), 0.03),
    "AMS distance": (of_pair(ams, "distance", exact.distance), 0.01),
    "RandomProjection distance": (projected, 0.01),
    "NetFrequentItems found and counted": (net_count, 0.04),
    "HyperLogLog distinct": (distinct, 0.01),
    **{f"FrequencyMoments F{k}": (moments(k), 0.01) for k in (0.5, 1.5, 2, 3)},
    "FrequencyMoments entropy": (moments(None), 0.01),
    **{
        f"FrequencyMoments {'entropy' if k is None else f'F{k}'}, 5% of {kind}": (
            moments(k, 0.05, keys=keys),
            0.01,
        )
        for kind, keys in (("dense", 100), ("sparse", KEYS))
        for k in (0.5, 1.5, 2, 3, None)
    },
    "SampledFrequentItems count": (sampled_count, 0.01),
    "Quantiles range": (range_count, 0.01),
    "Quantiles median": (median(None), 0.01),
    "Quantiles median, weighted": (median(np.random.default_rng(0).pareto(1, ROWS)), 0.01),
    "HllSketch distinct": (foreign_distinct(bs.HllSketch), 0.01),
    "ThetaSketch distinct": (foreign_distinct(bs.ThetaSketch), 0.01),
    "ThetaSketch intersection": (part_of_set("intersection"), 0.01),
    "ThetaSketch difference": (part_of_set("difference"), 0.01),
    "DistinctCounts, all items": (worst_of_all_items, 0.01),
}


def run(trial, name, seeds):
    """The number of misses, and each seed's error and bounds' width as shares of the truth."""
    found = [trial(name, seed) for seed in range(seeds)]
    misses = sum(not e.lower - 1e-9 * abs(t) <= t <= e.upper + 1e-9 * abs(t) for e, t in found)
    errors = [abs(e - t) / (abs(t) or 1) for e, t in found]
    return misses, errors, [(e.upper - e.lower) / (abs(t) or 1) for e, t in found]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=300)
    parser.add_argument("--only", default="", help="run the trials whose name holds this")
    arguments = parser.parse_args()
    print("Each cell: misses, median error, median width of the bounds.\n")
    print(f"| Answer | May miss | {' | '.join(STREAMS)} |\n|---|---|{'---|' * len(STREAMS)}")
    for title, (trial, chance) in TRIALS.items():
        if arguments.only in title:
            runs = [run(trial, name, arguments.seeds) for name in STREAMS]
            cells = [f"{m}, {np.median(e):.1%}, {np.median(w):.0%}" for m, e, w in runs]
            print(f"| {title} | {chance:.0%} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()

"""How often the questions' intervals miss the exact answer, where they have to estimate.

python -m benchmarks.intervals [--seeds 100] [--only NAME]

The toolbox's are in `benchmarks.toolbox_bounds`. The tests run the same trials.
"""

import argparse
import functools
import logging
import math
from collections import Counter

import numpy as np
import pyarrow as pa

import beam_sketch as bs
from tests.reference import ordered
from tests.reference.dependence import distances, joint_distance, normalised_information

ROWS = 40_000
SHAPES = ("skewed", "sorted", "many values", "one dominant")


@functools.cache
def table(shape):
    """y depends on x, except where one value of x dominates. Every seventh z is missing."""
    rng = np.random.default_rng(SHAPES.index(shape))
    chances = np.arange(1, 20_001) ** -(0.0 if shape == "many values" else 1.05)
    x = rng.choice(20_000, ROWS, p=chances / chances.sum())
    y = np.where(rng.random(ROWS) < 0.3, x % 40, rng.integers(0, 40, ROWS))
    if shape == "one dominant":
        x, y = (
            np.where(rng.random(ROWS) < 0.7, 0, 1 + rng.integers(0, 20_000, ROWS)),
            rng.integers(0, 40, ROWS) % 20,
        )
    order = np.argsort(x) if shape == "sorted" else np.arange(ROWS)
    z = pa.array(y[order] % 3, mask=np.arange(ROWS) % 7 == 0)
    return pa.table({"x": x[order], "y": y[order], "z": z, "t": 1 + np.arange(ROWS)})


@functools.cache
def dependence(shape):
    x, y = (table(shape)[name].to_numpy() for name in "xy")
    whole = table(shape).drop_null()
    joint = joint_distance(*(whole[name].to_numpy() for name in "xyz"))
    return distances(x, y) | {"nmi": normalised_information(x, y), "joint-l2": joint}


def missed(row, truth):
    return not row["lower"] - 1e-9 <= truth <= row["upper"] + 1e-9


def two_passes(shape, seed):
    asked = {"measure": "l1,l2,mi,nmi,joint-l2", "sample_size": 2000, "width": 32, "seed": seed}
    rows = bs.independence(table(shape), fields="x,y,z", **asked).to_pylist()
    own = [row for row in rows if row["y"] in ("y", "")]
    assert len(own) == 5 and all(row["lower"] < row["upper"] for row in own)
    return [missed(row, dependence(shape)[row["measure"]]) for row in own]


def one_pass(**arguments):
    def trial(shape, seed):
        sketch = bs.IndependenceSketch(seed=seed, **arguments)._make_dense()
        (row,) = sketch.update(table(shape)).scores().to_pylist()
        return [missed(row, dependence(shape)[row["measure"]])]

    return trial


def weights(**arguments):
    """The labels are drawn anew. A miss is any listed feature whose true weight is outside."""

    def trial(shape, seed):
        x = table(shape)["x"].to_numpy()
        chances = np.where(np.arange(x.max() + 1) % 5 == 1, 0.3, 0.05)
        labels = np.random.default_rng(seed).random(ROWS) < chances[x]
        truth = np.log(chances / (1 - chances)) - math.log(
            chances[x].mean() / (1 - chances[x].mean())
        )
        asked = {"field": "x", "stream": "y", "k": 200, "budget": 16_384, "seed": seed}
        rows = bs.deltoids(pa.table({"x": x, "y": labels}), **asked, **arguments).to_pylist()
        return [any(missed(row, truth[row["item"]]) for row in rows)]

    return trial


def counts(shape, seed):
    own = table(shape).slice(100 * (seed % 100))
    truth = Counter(own["x"].to_pylist())
    rows = bs.top(own, field="x", capacity=32, k=32).to_pylist()
    return [any(missed(row, truth[row["item"]]) for row in rows)]


def changes(shape, seed):
    x, cut = table(shape)["x"].to_pylist(), 10_000 + 200 * (seed % 100)
    before, after = Counter(x[:cut]), Counter(x[cut:])
    found = bs.Changes.between(*(bs.FrequentItems(32).update(own) for own in (x[:cut], x[cut:])))
    return [
        any(
            missed(row, after[row["item"]] - before[row["item"]])
            or not row["before_lower"] <= before[row["item"]] <= row["before_upper"]
            or not row["after_lower"] <= after[row["item"]] <= row["after_upper"]
            for row in found.top().to_pylist()
        )
    ]


@functools.cache
def pairs(shape):
    own = table(shape)[::100]
    return own, dict(ordered.running([(row["t"], row["x"], 1) for row in own.to_pylist()], 2))


def words(shape, seed):
    own, truth = pairs(shape)
    asked = {"method": "sketch", "buckets": 8, "letters": 6, "seed": seed}
    (saved,) = bs.patterns(own, field="x", time="t", **asked).sketches
    rows = saved.sketch.top().to_pylist()
    return [missed(row, truth.get(tuple(row["word"]), 0)) for row in rows]


# Each trial, and the chance with which one of its intervals may miss.
TRIALS = {
    "Independence, two passes, all measures": (two_passes, 0.05),
    "Independence, one pass, l2": (one_pass(width=32), 0.05),
    "Independence, one pass, l1": (one_pass(measure="l1", buckets=128, projections=64), 0.05),
    "Independence, one pass, l1 by key-row": (
        one_pass(measure="l1", estimator="key-row", buckets=128, projections=64),
        0.05,
    ),
    "Weights, all of a run at once": (weights(rounds=1), 0.05),
    "Weights in one pass, all at once": (weights(method="one-pass"), 0.05),
    "HeavyHitters, all at once": (counts, 0),
    "Spikes, all at once": (changes, 0),
    "OrderedMoments, sketch": (words, 0.001),
}


def run(trial, shape, seeds):
    """The intervals that missed, and all that were tried."""
    found = [miss for seed in range(seeds) for miss in trial(shape, seed)]
    return sum(found), len(found)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--only", default="", help="run the trials whose name holds this")
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    print(f"| Interval | May miss | {' | '.join(SHAPES)} |\n|---|---|{'---|' * len(SHAPES)}")
    for title, (trial, chance) in TRIALS.items():
        if arguments.only in title:
            cells = ("{} of {:,}".format(*run(trial, s, arguments.seeds)) for s in SHAPES)
            print(f"| {title} | {100 * chance:g}% | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()

"""How often the intervals of the one-pass sketches miss, when they are small and merged from parts.

python -m benchmarks.one_pass_intervals [--seeds 200]

The tests run the same trials.
"""

import argparse
import functools
from collections import Counter

import numpy as np
import pyarrow as pa

import beam_sketch as bs
from benchmarks.intervals import missed, run
from tests.reference import pairs
from tests.reference.dependence import of_large_table

ROWS, PARTS = 40_000, 4
SHAPES = ("uniform", "skewed", "nearly independent")


@functools.cache
def table(shape):
    rng = np.random.default_rng(SHAPES.index(shape))
    values, skew, linked = {
        "uniform": (3000, 0, 0.3),
        "skewed": (20_000, 1.05, 0.3),
        "nearly independent": (100, 0.3, 0.01),
    }[shape]
    chances = np.arange(1, values + 1.0) ** -skew
    x, y = rng.choice(values, (2, ROWS), p=chances / chances.sum())
    y = np.where(rng.random(ROWS) < linked, x, y)
    return pa.table({"x": x, "y": y, "letter": x % 20, "time": rng.integers(0, ROWS // 2, ROWS)})


def columns(shape, *names):
    return [table(shape)[name].to_numpy() for name in names]


def merged(empty, shape, seed, *names):
    """Of parts that the seed draws. Each is stored before it merges, as on a cluster."""
    parts = np.array_split(np.random.default_rng(seed).permutation(ROWS), PARTS)
    sketches = (empty.copy().update(table(shape).select(names).take(rows)) for rows in parts)
    return functools.reduce(lambda one, other: stored(one).merge(stored(other)), sketches)


def stored(sketch):
    return bs.from_bytes(sketch.to_bytes())


@functools.cache
def truth(shape):
    x, y, letters, times = columns(shape, "x", "y", "letter", "time")
    return {
        "scores": of_large_table(x, y),
        "cells": Counter(zip(x.tolist(), y.tolist(), strict=True)),
        "pairs": pairs.occurrences(letters, times, range(20)),
        "cases": pairs.cases(letters, times, y, range(20)),
    }


@functools.cache
def scores(shape, seed):
    empty = bs.DependenceSketch(measure="l1,mi,nmi", cells=2048, seed=seed)
    return {
        row["measure"]: row for row in merged(empty, shape, seed, "x", "y").scores().to_pylist()
    }


def dependence(measure):
    def trial(shape, seed):
        row = scores(shape, seed)[measure]
        assert row["lower"] < row["upper"]
        return [missed(row, truth(shape)["scores"][measure])]

    return trial


def subcubes(shape, seed):
    sketch = merged(bs.HeavySubcubes(["x", "y"], 1e-4, capacity=3000), shape, seed, "x", "y")
    # So few counters refuse to list at this gamma, so the bounds of all kept values are read.
    kept = sketch._bound_shares(["x", "y"])
    shares = np.array([truth(shape)["cells"][values] for values in kept.values.values()]) / ROWS
    return [bool(((shares < kept.lower) | (shares > kept.upper)).any())]


def words(sketch, exact):
    return [any(missed(row, exact[tuple(row["word"])]) for row in sketch.top(400).to_pylist())]


def occurrences(shape, seed):
    sketch = merged(bs.OrderedPairs(spans=1000), shape, seed, "letter", "time")
    return words(sketch, truth(shape)["pairs"])


def cases(shape, seed):
    sketch = merged(bs.CasePairs(spans=1000, seed=seed), shape, seed, "letter", "time", "y")
    return words(sketch, truth(shape)["cases"])


# Each trial, and the chance with which it may miss.
TRIALS = {
    "DependenceSketch, l1": (dependence("l1"), 0.05),
    "DependenceSketch, mi": (dependence("mi"), 0.05),
    "DependenceSketch, nmi": (dependence("nmi"), 0.05),
    "HeavySubcubes, all at once": (subcubes, 0),
    "OrderedPairs, all at once": (occurrences, 0),
    "CasePairs, all at once": (cases, 0.01),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=200)
    seeds = parser.parse_args().seeds
    print(f"| Interval | May miss | {' | '.join(SHAPES)} |\n|---|---|{'---|' * len(SHAPES)}")
    for title, (trial, chance) in TRIALS.items():
        cells = ("{} of {:,}".format(*run(trial, shape, seeds)) for shape in SHAPES)
        print(f"| {title} | {100 * chance:g}% | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()

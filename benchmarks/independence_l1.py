"""The error of one-pass L1 on five pairs of flights columns, for each estimator."""

import argparse
import time

import numpy as np

from beam_sketch import IndependenceSketch
from benchmarks._flights import flights
from tests.reference.dependence import distances

PAIRS = [
    ("carrier", "dest"),
    ("dest", "month"),
    ("tailnum", "dest"),
    ("flight", "tailnum"),
    ("dep_time", "origin"),
]


def measure(table, estimator, seeds):
    """Estimates, intervals and baselines, with the exact start that small tables get turned off."""
    rows, started = [], time.process_time()
    for seed in range(seeds):
        sketch = IndependenceSketch(
            table.column_names, measure="l1", estimator=estimator, seed=seed
        )
        rows += sketch._make_dense().update(table).scores().to_pylist()
    return rows, sketch.max_bytes, seeds * len(table) / (time.process_time() - started)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--estimators", default="marginal,key-row,cauchy")
    arguments = parser.parse_args()
    table = flights(sorted({name for pair in PAIRS for name in pair}))
    print("estimator | pair | L1 | median error | worst | covered | baseline | MB | M rows/s")
    for pair in PAIRS:
        truth = distances(*(table[name].to_numpy() for name in pair))["l1"]
        for estimator in arguments.estimators.split(","):
            rows, size, rate = measure(table.select(pair), estimator, arguments.seeds)
            errors = [abs(row["estimate"] / truth - 1) for row in rows]
            covered = sum(row["lower"] <= truth <= row["upper"] for row in rows)
            print(
                f"{estimator} | {', '.join(pair)} | {truth:.3f} | {np.median(errors):.1%} | "
                f"{max(errors):.0%} | {covered}/{len(rows)} | "
                f"{np.median([row['baseline'] for row in rows]):.3f} | {size / 1e6:.1f} | "
                f"{rate / 1e6:.1f}",
                flush=True,
            )


if __name__ == "__main__":
    main()

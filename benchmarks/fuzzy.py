"""Fuzzy heavy hitters on the thesis's spiral, and among texts with planted, edited copies.

python -m benchmarks.fuzzy
"""

import argparse
import functools

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_sketch import FuzzyItems
from beam_sketch.transforms import FuzzyHeavyHitters
from benchmarks.learned_data import planted_texts, spiral
from benchmarks.learned_running import answer, show

SEEDS = 20


def spiral_cell(noise, workers):
    right, worst = 0, 0.0
    for seed in range(SEEDS):
        points, owners, centres = spiral(noise, seed)
        empty = FuzzyItems(64, radius=1, metric="l1", seed=seed)
        parts = (empty.copy().update(part) for part in np.array_split(points, workers))
        top = functools.reduce(FuzzyItems.merge, parts).top(4)
        gaps = np.abs(np.array(top["representative"].to_pylist())[:, None] - centres).sum(axis=2)
        found, sizes = gaps.argmin(axis=1), np.bincount(owners[owners >= 0])
        right += set(found) == set(np.argsort(-sizes)[:4]) and gaps.min(axis=1).max() <= 1
        worst = max(worst, np.abs(top["estimate"].to_numpy() / sizes[found] - 1).max())
    return f"{right} of {SEEDS}, {worst:.1%}"


def text_row(texts, owners, threshold, exact):
    build = functools.partial(FuzzyHeavyHitters, "text", threshold=threshold, exact=exact)
    rows, _ = answer(build, {"text": texts}, files=8)
    sizes = np.bincount(owners[owners >= 0])
    heavy = np.flatnonzero(sizes >= threshold * len(texts))
    shown = pa.array([row["representative"] for row in rows])
    found = owners[pc.index_in(shown, texts).to_numpy()]
    times = np.bincount(found[found >= 0], minlength=len(sizes))[heavy]
    own = [(row, sizes[owner]) for row, owner in zip(rows, found, strict=True) if owner in heavy]
    return [
        f"{threshold:.2%}, {'two passes' if exact else 'one pass'}",
        len(heavy),
        np.count_nonzero(times == 1),
        np.count_nonzero(times > 1),
        np.count_nonzero(found < 0),
        sum(row["lower"] <= size <= row["upper"] for row, size in own),
        f"{max(abs(row['estimate'] / size - 1) for row, size in own):.1%}",
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--texts", type=int, default=1_000_000)
    arguments = parser.parse_args()
    show(
        ["Noise", "One worker", "Merged from 8"],
        ([f"{n:.0%}", spiral_cell(n, 1), spiral_cell(n, 8)] for n in (0, 0.1, 0.25, 0.5)),
    )
    texts, owners = planted_texts(arguments.texts)
    show(
        ["Threshold", "Heavy", "Found once", "Twice", "False", "Within bounds", "Largest error"],
        (text_row(texts, owners, t, exact) for t in (0.001, 0.0003) for exact in (False, True)),
    )


if __name__ == "__main__":
    main()

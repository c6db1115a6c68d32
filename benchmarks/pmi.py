"""The top pairs of `PointwiseMutualInformation` against exact counts.

python -m benchmarks.pmi NOVEL.txt
"""

import argparse
import functools
from pathlib import Path

import numpy as np

from beam_sketch import PmiSketch
from beam_sketch.transforms import PointwiseMutualInformation
from benchmarks.learned_running import answer, show
from tests.reference.learning import exact_pmi


def figures(name, found, exact):
    gaps = np.array([pair["pmi"] - exact[pair["left"], pair["right"]] for pair in found])
    errors = np.median(abs(gaps[:20])), np.median(abs(gaps)), abs(gaps).max()
    return [name, *(f"{error:.2f}" for error in errors)]


def rows(lines):
    for span in (1, 5):
        exact = exact_pmi(lines, span)
        build = functools.partial(PointwiseMutualInformation, "line", k=100, span=span)
        for name, shard_rows in (("one shard", 500_000), ("8 shards", 13_000)):
            found, _ = answer(functools.partial(build, shard_rows=shard_rows), {"line": lines})
            yield figures(f"The transform, {name}, span {span}", found, exact)
        found = PmiSketch(span=span).update(lines).top(100).to_pylist()
        yield figures(f"`PmiSketch`, one pass, span {span}", found, exact)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("novel", type=Path)
    lines = parser.parse_args().novel.read_text(encoding="utf-8-sig").splitlines()
    show(["Error in nats", "Median, top 20", "Median, top 100", "Largest"], rows(lines))


if __name__ == "__main__":
    main()

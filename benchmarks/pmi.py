"""The top pairs of `PointwiseMutualInformation` against exact counts.

python -m benchmarks.pmi NOVEL.txt
"""

import argparse
import math
from collections import Counter
from itertools import pairwise
from pathlib import Path

import numpy as np
import pyarrow as pa

import beam_sketch
from beam_sketch.sketches.shared import as_texts, split_words
from benchmarks.learned_running import show
from tests.reference.learning import exact_pmi

MIN_COUNT = 5


def common_pairs(lines, span):
    starts, keys = split_words(as_texts(lines))
    words = keys.values()
    texts = (words[start:end] for start, end in pairwise(starts))
    counts = Counter(
        pair
        for text in texts
        for gap in range(span)
        for pair in zip(text, text[gap + 1 :], strict=False)
    )
    return [pair for pair, count in counts.items() if count >= MIN_COUNT]


def figures(found, exact, ranked):
    """A pair that ties with the k-th is as good as that one."""
    pairs = [(row["left"], row["right"]) for row in found]
    for k in (20, 100):
        best = {pair for pair in ranked if exact[pair] >= exact[ranked[k - 1]] - 1e-9}
        yield len(best.intersection(pairs[:k]))
    gaps = [abs(row["pmi"] - exact[pair]) for row, pair in zip(found, pairs, strict=True)]
    yield f"{np.median(gaps):.2f}"


def rows(lines):
    # A row counts for one, and for one more with each 64 bytes.
    size = len(lines) + sum(len(line.encode()) for line in lines) // 64
    for span in (1, 5):
        exact = exact_pmi(lines, span)
        ranked = sorted(common_pairs(lines, span), key=lambda pair: -exact[pair])
        for shards in (1, 8):
            asked = {"k": 100, "span": span, "shard_rows": math.ceil(size / shards)}
            found = beam_sketch.pmi(pa.table({"line": lines}), field="line", **asked).to_pylist()
            yield [
                f"`pmi` on {shards} shard{'s' * (shards > 1)}",
                span,
                *figures(found, exact, ranked),
            ]
        found = beam_sketch.PmiSketch(span=span).update(lines).top(100).to_pylist()
        yield ["`PmiSketch` alone", span, *figures(found, exact, ranked)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("novel", type=Path)
    lines = parser.parse_args().novel.read_text(encoding="utf-8-sig").splitlines()
    header = [
        "Method",
        "Span",
        "Of the true top 20",
        "Of the top 100",
        "Median error of those listed",
    ]
    show(header, rows(lines))


if __name__ == "__main__":
    main()

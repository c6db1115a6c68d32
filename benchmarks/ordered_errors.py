"""Table 1 of Lyons and Oberhauser: the error and speed of the order-3 sketch."""

import argparse
import math
import time

import numpy as np

from beam_sketch import OrderSketch
from beam_sketch.core._keys import Keys

LETTERS, EVENTS = 100, 100_000
HASHES = (2, 4, 8, 16, 32)
# By buckets, a figure for each number of hashes.
PAPER_ERRORS = {
    4: (3923.47, 3048.61, 2927.01, 2086.38, 2061.50),
    8: (484.71, 364.40, 293.34, 268.00, 230.30),
    16: (57.52, 42.94, 38.66, 33.14, 26.29),
    32: (8.15, 6.59, 5.01, 4.41, 3.60),
}
PAPER_RATES = {
    4: (64368, 33529, 17652, 9121, 4621),
    8: (13232, 6688, 3411, 1712, 851),
    16: (1567, 782, 390, 195, 97),
    32: (776, 388, 195, 98, 49),
}


def by_definition(stream):
    """All counts without the sketch: what lies before each middle letter times what lies after."""
    events = np.eye(LETTERS)[stream]
    before = events.cumsum(axis=0) - events
    after = events.sum(axis=0) - before - events
    third = [before[stream == b].T @ after[stream == b] for b in range(LETTERS)]
    return [events.sum(axis=0), before.T @ events, np.stack(third, axis=1)]


def estimates(sketch):
    """The estimate of every word, by length. Words go in as hashes, as there are a million."""
    hashes = Keys.from_column(np.arange(LETTERS)).hashes
    for length in (1, 2, 3):
        words = hashes[np.indices((LETTERS,) * length).reshape(length, -1).T]
        parts = [sketch._estimate(part) for part in np.array_split(words, LETTERS)]
        yield np.concatenate(parts).reshape((LETTERS,) * length)


def with_ideal_hashes(buckets, hashes):
    """The mean error under truly random hashes, where a word counts as its buckets' shares."""
    rng, errors = np.random.default_rng(0), []
    for _ in range(200):
        lines = rng.integers(0, buckets, (hashes, LETTERS))
        shares = np.stack([np.bincount(line)[line] for line in lines]) / LETTERS
        words = rng.integers(0, LETTERS, (3, 2000))
        errors.append((shares[:, words].prod(axis=1).min(axis=0).mean() * LETTERS**3 - 1) / 3)
    return np.mean(errors)


def timed(sketch, stream):
    started = time.process_time()
    sketch.update(stream)
    return time.process_time() - started


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    seeds = range(parser.parse_args().seeds)
    stream = np.random.default_rng(0).integers(0, LETTERS, EVENTS)
    truth = by_definition(stream)
    norm = math.comb(EVENTS, 3)

    sketches = [OrderSketch(3, LETTERS, 1) for _ in range(4)]
    seconds = np.median([timed(sketch, stream) for sketch in sketches][1:])  # The first compiles.
    same = all(map(np.array_equal, estimates(sketches[0]), truth))
    print(f"exact order 3: {seconds:.2f} s; equal to the definition: {same}")

    print("buckets | hashes | error | paper | ratio | ideal | events/s | paper | words too low")
    for buckets, printed in PAPER_ERRORS.items():
        OrderSketch(3, buckets, 1).update(stream)
        for hashes, paper, rate in zip(HASHES, printed, PAPER_RATES[buckets], strict=True):
            errors, times, below = [], [], 0
            for seed in seeds:
                sketch = OrderSketch(3, buckets, hashes, seed=seed)
                times.append(timed(sketch, stream))
                excess = [
                    found - true for found, true in zip(estimates(sketch), truth, strict=True)
                ]
                below += sum(np.count_nonzero(level < 0) for level in excess)
                errors.append(np.mean([np.abs(level).sum() / norm for level in excess]))
            error = np.mean(errors)
            print(
                f"{buckets} | {hashes} | {error:,.2f} | {paper:,.2f} | {error / paper:.2f} | "
                f"{with_ideal_hashes(buckets, hashes):,.2f} | "
                f"{EVENTS / np.median(times) / 1e6:.2f} M | {rate:,} | {below}",
                flush=True,
            )


if __name__ == "__main__":
    main()

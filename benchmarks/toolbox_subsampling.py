"""F2 and F3 of dense and sparse streams from 1% of their rows.

python -m benchmarks.toolbox_subsampling [--seeds 50]
"""

import argparse
import functools

import numpy as np

from beam_sketch import FrequencyMoments
from benchmarks.toolbox_bounds import STREAMS, merged, stream
from tests.reference.toolbox import moment

RATE = 0.01


def dense_stream(name, rows=4_000_000):
    return stream(name, rows=rows, keys=1000)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=50)
    seeds = range(parser.parse_args().seeds)
    streams = {f"{name}, 1,000 keys": dense_stream(name, 20_000_000) for name in STREAMS}
    streams["uniform, 1,000,000 keys"] = stream("uniform", rows=20_000_000, keys=1_000_000)
    print("| Stream | F2: median, worst | F3: median, worst | Warned |\n|---|---|---|---|")
    for title, (items, counts) in streams.items():
        news = (functools.partial(FrequencyMoments, sample_rate=RATE, seed=s) for s in seeds)
        sketches, cells = [merged(new, items) for new in news], []
        for power in (2, 3):
            truth = moment(counts, power)
            errors = [abs(sketch.moment(power) / truth - 1) for sketch in sketches]
            cells.append(f"{np.median(errors):.1%}, {max(errors):.1%}")
        warned = sum(sketch.warning is not None for sketch in sketches)
        print(f"| {title} | {' | '.join(cells)} | {warned} of {len(seeds)} |", flush=True)


if __name__ == "__main__":
    main()

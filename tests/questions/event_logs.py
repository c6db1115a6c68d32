"""Random logs of users' events, for the tests of `funnel` and `patterns`."""

import numpy as np
import pyarrow as pa


def log(seed, size=300, users=25, times=30):
    """Many ties, in a random order or by time."""
    rng = np.random.default_rng(seed)
    table = pa.table(
        {
            "user": rng.integers(0, users, size),
            "t": rng.integers(1, times, size),
            "event": rng.choice(list("abcd"), size, p=[0.4, 0.3, 0.2, 0.1]),
            "n": rng.integers(0, 3, size),
        }
    )
    return table.sort_by("t") if seed % 2 else table


def events(table, *names):
    return list(zip(*(table[name].to_pylist() for name in names), strict=True))

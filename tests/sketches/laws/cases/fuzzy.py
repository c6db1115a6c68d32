"""How the laws exercise the sketches of `sketches/fuzzy`."""

from collections import Counter

from tests.sketches.laws.case import Case
from tests.sketches.laws.streams import top

MESSAGES = [" ".join(f"m{number}w{place}" for place in range(12)) for number in range(40)]


def copies(rng, size):
    numbers = (rng.pareto(0.7, size) % len(MESSAGES)).astype(int)
    return [
        f"{MESSAGES[n]} extra{e}" for n, e in zip(numbers, rng.integers(0, 99, size), strict=True)
    ]


def clusters_bounded(merged, whole, items, weights):
    truth = Counter()
    for item, weight in zip(items, weights.tolist(), strict=True):
        truth[item.split()[0]] += weight
    rows = {row["representative"].split()[0]: row for row in merged.top().to_pylist()}
    assert merged.total == truth.total()
    assert len(rows) == len(merged.top())
    assert merged.max_error <= merged.total / 9
    for name, count in truth.items():
        row = rows.get(name, {"lower": 0, "upper": merged.max_error})
        assert row["lower"] <= count <= row["upper"]


CASES = {
    "fuzzy_items": Case(
        {"capacity": 8},
        {"capacity": 9, "similarity": 0.9, "seed": 1},
        copies,
        agrees=clusters_bounded,
        query=top,
    ),
}

"""How the laws exercise the sketches of `sketches/exact`."""

from tests.sketches.laws.case import Case
from tests.sketches.laws.streams import numbers, signed_weights, timed

CASES = {
    "statistics": Case(items=numbers, weights=None, query=lambda s: (s.sum, s.variance, s.min)),
    "missing_ids": Case(
        {"first": 0, "last": 9999, "k": 5},
        {"first": 1, "last": 10_000, "k": 6},
        items=lambda rng, size: rng.permutation(10_000)[:size].tolist(),
        weights=None,
    ),
    "last_items": Case({"size": 30}, {"size": 31}, timed, None, query=lambda s: s.items()),
    "latest_values": Case(
        {"capacity": 30},
        {"capacity": 31},
        timed,
        signed_weights,
        query=lambda s: (s.table().to_pylist(), s.warning),
    ),
}

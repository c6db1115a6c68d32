"""How the laws exercise the sketches of `sketches/distinct`."""

from tests.sketches.laws.case import Case
from tests.sketches.laws.streams import parts, timed

CASES = {
    "theta": Case({"precision": 6}, query=lambda s: parts(s.distinct())),
    "hll": Case({"precision": 9}, query=lambda s: parts(s.distinct())),
    "distinct_counts": Case(
        {"capacity": 100},
        {"capacity": 101, "seed": 1},
        timed,
        query=lambda s: (s.top(3).to_pylist(), parts(s.distinct())),
    ),
}

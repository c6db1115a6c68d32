"""How the laws exercise the sketches of `sketches/linear`."""

from tests.sketches.laws.case import Case
from tests.sketches.laws.streams import PROBES, parts, signed_weights

LINEAR = {"width": 16, "depth": 3}, {"width": 17, "depth": 5, "seed": 1}


CASES = {
    "count_min": Case(
        {"width": 16, "depth": 3},
        {"width": 17, "depth": 2, "seed": 1},
        query=lambda sketch: sketch.estimate(PROBES).tolist(),
    ),
    "count_sketch": Case(
        *LINEAR, weights=signed_weights, query=lambda s: [b.tolist() for b in s.bounds(PROBES)]
    ),
    "ams": Case(*LINEAR, weights=signed_weights, query=lambda s: parts(s.f2())),
    "random_projection": Case(
        {"dimensions": 70},
        {"dimensions": 71, "seed": 1},
        weights=signed_weights,
        query=lambda s: s.vector().tolist(),
    ),
    "net_frequent_items": Case(
        {"capacity": 2},
        {"capacity": 3, "key_bytes": 99, "seed": 1},
        weights=signed_weights,
        query=lambda s: s.top(3).to_pylist(),
    ),
}

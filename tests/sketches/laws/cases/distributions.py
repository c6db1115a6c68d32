"""How the laws exercise the sketches of `sketches/distributions`."""

from tests.reference.toolbox import range_count
from tests.sketches.laws.case import Case, small_weights
from tests.sketches.laws.streams import holds, numbers, parts

RANGES = [(0, 100), (10, 20), (12.5, 77.25), (50, 50)]


def ranges_agree(merged, whole, items, weights):
    assert merged.total == whole.total
    for low, high in RANGES:
        assert holds(merged.count(low, high), range_count(items, weights, low, high))


def range_counts(sketch):
    return [parts(sketch.count(low, high)) for low, high in RANGES]


CASES = {
    "quantiles": Case({"k": 400}, {"k": 200}, numbers, small_weights, ranges_agree, range_counts),
    "relative_quantiles": Case(
        {"epsilon": 0.05},
        {"epsilon": 0.1},
        numbers,
        query=lambda s: (range_counts(s), s.total and parts(s.quantile(0.9))),
    ),
    "histogram": Case(
        {"low": 5, "high": 60, "bins": 11},
        {"low": 0, "high": 61, "bins": 12},
        numbers,
        query=lambda s: (range_counts(s), s.v_optimal(3).table().to_pylist()),
    ),
    "haar_synopsis": Case(
        {"low": 0, "high": 100, "bins": 256, "terms": 12},
        {"high": 101, "bins": 128, "terms": 13},
        numbers,
        agrees=ranges_agree,
        query=range_counts,
    ),
}

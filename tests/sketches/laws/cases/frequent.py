"""How the laws exercise the sketches of `sketches/frequent`."""

from beam_sketch import Changes, FrequentItems
from tests.reference.counting import assert_bounded, count
from tests.sketches.laws.case import Case, skewed_keys
from tests.sketches.laws.streams import PROBES


def bounded(merged, whole, items, weights):
    truth = count(items, weights)
    assert merged.total == whole.total == sum(truth.values())
    assert merged.max_error <= merged.total / (merged.parameters["capacity"] + 1)
    assert_bounded(merged.top().to_pylist(), truth, merged.max_error)


def changes(rng):
    return Changes.between(*(FrequentItems(8).update(skewed_keys(rng, 300)) for _ in range(2)))


CASES = {
    "frequent_items": Case(
        {"capacity": 12},
        {"capacity": 13},
        agrees=bounded,
        query=lambda sketch: (sketch.top(5).to_pylist(), sketch.bounds(PROBES)[1].tolist()),
    ),
    "changes": Case(
        {"capacity": 8}, {"capacity": 9}, build=changes, query=lambda s: s.top().to_pylist()
    ),
}

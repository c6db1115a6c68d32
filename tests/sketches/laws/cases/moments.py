"""How the laws exercise the sketches of `sketches/moments`."""

from tests.reference.counting import count
from tests.reference.toolbox import entropy, moment
from tests.sketches.laws.case import Case
from tests.sketches.laws.streams import parts


def moments_agree(merged, whole, items, weights):
    truth = count(items, weights)
    assert merged.moment(1) == sum(truth.values())
    # Twice the 99% bounds, since the laws try many streams.
    for estimate, exact in (merged.moment(2), moment(truth, 2)), (merged.entropy(), entropy(truth)):
        assert abs(estimate - exact) <= estimate.upper - estimate.lower + 1e-9 * exact


def sampled_counts_agree(merged, whole, items, weights):
    ((key, exact),) = count(items, weights).most_common(1)
    lower, upper = merged.bounds([key])
    assert lower[0] <= exact <= upper[0]


CASES = {
    "hyperloglog": Case(
        {"precision": 8}, {"precision": 9, "seed": 1}, query=lambda s: parts(s.distinct())
    ),
    "frequency_moments": Case(
        {"capacity": 64},
        {"capacity": 65, "sample_rate": 0.5, "presampled": True, "seed": 1},
        agrees=moments_agree,
        query=lambda s: [parts(s.entropy()), *(parts(s.moment(k)) for k in (0.5, 2, 3))],
    ),
    "sampled_frequent_items": Case(
        {"capacity": 30, "sample_rate": 0.5},
        {"capacity": 31, "sample_rate": 0.4, "presampled": True, "seed": 1},
        agrees=sampled_counts_agree,
        query=lambda s: (s.top(3).to_pylist(), s.warning),
    ),
}

"""Each term of the tail bounds, against the inequality as it is published.

The bounds are so cautious that one with a term missing still covers the truth in most trials.
"""

import math
import statistics

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.stats import binom

from beam_sketch import CountSketch, DependenceSketch, FrequencyMoments, SampledFrequentItems
from beam_sketch.sketches.independence._measures import Score, adjust_score, score_sample


def maurer_pontil(terms, spread, risk):
    """Their theorem 4, with half of the risk on each side."""
    count, mean, log = len(terms), statistics.fmean(terms), math.log(2 / (risk / 2))
    margin = math.sqrt(2 * statistics.variance(terms) * log / count)
    margin += spread * 7 * log / (3 * (count - 1))
    return pytest.approx((mean, mean - margin, mean + margin))


def test_sampled_scores_have_the_empirical_bernstein_interval():
    """Of 10,000 rows with two fair columns, 9,000 agree. The sample has the same shares."""
    pairs, halves = np.repeat([4500, 500], [4500, 500]), np.full(5000, 5000)
    found = score_sample(halves, halves, pairs, 10_000, 0.05)
    l1 = [2 * (1 - 0.25 / 0.45)] * 4500 + [0] * 500
    information = [math.log(0.45 / 0.25)] * 4500 + [math.log(0.05 / 0.25)] * 500
    assert found["l1"][:3] == maurer_pontil(l1, 2, 0.05)
    assert found["mi"][:3] == maurer_pontil(information, 2 * math.log(10_000), 0.05)


# With 200 rows and a surprise of 4, the root of 2 * surprise / rows is 0.2.
@pytest.mark.parametrize(
    ("measure", "nats", "luck"),
    [
        ("l1", None, 1.5 * 0.2 + 4 / 200 * 4 / 3),
        ("l2", None, 1.5 * 0.2 + 2 / 200 * 4 / 3),
        # Chi-squared with 400 * 0.25 degrees exceeds them by 2 * root(100 * 4) + 2 * 4.
        ("mi", 1.0, (2 * 20 + 8) / 400),
    ],
)
def test_an_adjusted_score_allows_for_both_terms_of_luck(measure, nats, luck):
    score = Score(estimate=1.0, lower=0.9, upper=1.1, baseline=0.25, maximum=1.5, nats=nats)
    expected = (1.0 - 0.25) / 1.25, (0.9 - 0.25 - luck) / 1.25
    assert adjust_score(measure, score, 200, 4.0) == pytest.approx(expected)


@pytest.mark.parametrize("rows", [20, 1000])
def test_a_sampled_count_is_bounded_where_each_tail_has_half_a_percent(rows):
    def bernstein_above(mean):
        return math.exp(-((rows - mean) ** 2) / (2 * (mean + (rows - mean) / 3))) - 0.005

    def chernoff_below(mean):
        return math.exp(-((mean - rows) ** 2) / (2 * mean)) - 0.005

    means = brentq(bernstein_above, 0, rows), brentq(chernoff_below, rows, 10 * rows)
    sketch = SampledFrequentItems(sample_rate=0.01, presampled=True)
    sketch.update(["a"] * rows, [2.5] * rows)
    assert sketch.bounds("a") == pytest.approx([mean * 2.5 / 0.01 for mean in means])


@pytest.mark.parametrize("power", [0.5, 1.5, 2.5])
def test_a_fractional_moment_of_a_sample_has_no_bias_of_second_order(power):
    """The mean over all likely samples of a key of 200 rows. Plain scaling is 0.5% off or more."""

    def estimate(seen):
        sketch = FrequencyMoments(32, sample_rate=0.1, presampled=True)
        return sketch.update(["a"] * seen).moment(power)

    mean = sum(binom.pmf(seen, 200, 0.1) * estimate(seen) for seen in range(1, 50))
    assert mean == pytest.approx(200**power, rel=0.003)


@pytest.mark.parametrize("values", [600, 2000])
def test_one_pass_l1_is_bounded_where_the_counters_miss_both_margins(values):
    """All values are equally common, and there are more of them than counters."""
    pairs = np.random.default_rng(0).integers(0, values, (500_000, 2))
    joint = np.bincount(pairs @ [values, 1], minlength=values**2).reshape(values, -1) / len(pairs)
    truth = np.abs(joint - np.outer(joint.sum(1), joint.sum(0))).sum()
    (score,) = DependenceSketch(measure="l1", cells=1024).update(pairs).scores().to_pylist()
    assert score["lower"] <= truth <= score["upper"]


@pytest.mark.parametrize("depth", [2, 4])
def test_a_count_sketch_of_even_depth_errs_evenly(depth):
    """It takes the mean of the two middle rows, as either alone leans to its own side."""
    keys = np.arange(4000)
    errors = CountSketch(width=256, depth=depth).update(keys).estimate(keys) - 1
    assert abs(errors.mean()) < 0.1 * errors.std()

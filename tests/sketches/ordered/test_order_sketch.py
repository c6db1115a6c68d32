import math
from itertools import product

import numpy as np
import pytest

from beam_sketch import OrderSketch, ParameterError
from tests.reference import ordered


def words(letters, order):
    return [word for length in range(1, order + 1) for word in product(letters, repeat=length)]


def test_empty():
    assert OrderSketch().estimate([[], ["a"], ["a", "b"]]).tolist() == [1, 0, 0]


def test_the_example_of_the_paper():
    sketch = OrderSketch(order=2).update(list("abba"), [1, 1.5, 1, 2])
    assert sketch.estimate(["a", "b", "aa", "ab", "ba", "bb"]).tolist() == [3, 2.5, 2, 2.5, 5, 1.5]


@pytest.mark.parametrize("order", [1, 2, 3, 4, 5])
@pytest.mark.parametrize(
    ("event_map", "reference"),
    [("subsequence", ordered.brute_force), ("exp", ordered.brute_force_exp)],
)
def test_exact(order, event_map, reference):
    rng = np.random.default_rng(order)
    letters, weights = rng.integers(0, 3, 12).tolist(), rng.integers(1, 5, 12).tolist()
    truth = reference(list(zip(range(12), letters, weights, strict=True)), order)
    first = OrderSketch(order, 3, event_map=event_map).update(letters[:2], weights[:2])
    first.update(letters[2:5], weights[2:5])
    first.merge(OrderSketch(order, 3, event_map=event_map).update(letters[5:], weights[5:]))
    asked = words(range(4), order)
    assert first.estimate(asked) == pytest.approx([truth[word] for word in asked], rel=1e-12)


def test_estimating():
    letters = np.random.default_rng(0).integers(0, 40, 1500).tolist()
    truth = ordered.running([(time, letter, 1) for time, letter in enumerate(letters)], 2)
    sketch = OrderSketch(order=2, epsilon=0.125, delta=0.01).update(letters)
    asked = list(product(range(40), repeat=2))
    excess = sketch.estimate(asked) - [truth[word] for word in asked]
    assert not sketch.is_exact
    assert sketch.level_norm(2) == math.comb(1500, 2)
    assert excess.min() >= 0
    assert (excess > 0.125 * sketch.level_norm(2)).mean() <= 0.01


def test_counts_are_exact_integers_while_they_fit_and_never_wrap():
    sketch = OrderSketch(order=2).update(["a", "b"], [2**30 + 1, 2**30 + 1])
    assert sketch.estimate(["ab"]).tolist() == [(2**30 + 1) ** 2]
    sketch.update(["b"], [2**40])
    assert sketch.estimate(["ab"])[0] == pytest.approx((2**30 + 1) * (2**40 + 2**30 + 1), rel=1e-15)


def test_limits_are_named():
    with pytest.raises(ParameterError, match="order is 2"):
        OrderSketch(order=2).estimate(["abc"])
    with pytest.raises(ParameterError, match="order 8 with 1000 buckets"):
        OrderSketch(order=8, buckets=1000)
    with pytest.raises(ParameterError, match="event_map"):
        OrderSketch(event_map="log")

"""The arithmetic of counts: the kernel for order 3, signed weights, and products of words."""

import math
from itertools import product

import numpy as np
import pytest

from beam_sketch import (
    InputError,
    OrderSketch,
    infiltration_product,
    shuffle_product,
)
from tests.reference.ordered import brute_force_exp, running
from tests.support import zipf


def events(letters, weights=None):
    weights = [1] * len(letters) if weights is None else weights
    return list(zip(range(len(letters)), letters, weights, strict=True))


def all_words(letters, order):
    return [word for n in range(1, order + 1) for word in product(letters, repeat=n)]


@pytest.mark.parametrize(
    ("event_map", "weighted", "letters"),
    [("subsequence", False, 5), ("exp", False, 5), ("exp", True, 5), ("exp", False, 40)],
)
def test_one_long_update_equals_many_short_ones(event_map, weighted, letters):
    """The long one takes the vector kernel; the short ones are held to the definition elsewhere."""
    rng = np.random.default_rng(0)
    stream = np.append(zipf(rng, 69_999, letters - 1), letters - 1)  # One letter comes last only.
    weights = rng.random(70_000) if weighted else None
    long, short = (OrderSketch(3, 7, 2, event_map).update([1, 0]) for _ in range(2))
    long.update(stream, weights)
    for part in np.array_split(np.arange(70_000), 7):
        short.update(stream[part], None if weights is None else weights[part])
    words = all_words(range(letters), 3)
    assert long.is_exact == (letters == 5)
    np.testing.assert_allclose(long.estimate(words), short.estimate(words), rtol=1e-10)


def test_a_run_of_one_letter_does_not_overflow_a_block():
    sketch = OrderSketch(3, 8, 1).update(np.zeros(100_000, int))
    assert sketch.estimate([[0, 0, 0]]).tolist() == [math.comb(100_000, 3)]


def test_signed_weights_are_exact_and_then_within_their_bound():
    rng = np.random.default_rng(2)
    stream, weights = zipf(rng, 300, 60).tolist(), rng.integers(-3, 4, 300).tolist()
    truth, words = running(events(stream, weights), 2), list(product(range(60), repeat=2))
    counts = np.array([truth[word] for word in words])
    exact = OrderSketch(buckets=60, signed=True).update(stream, weights)
    assert exact.estimate(words).tolist() == counts.tolist()
    assert exact.level_norm(2) == np.abs(counts).sum()
    hashed = OrderSketch(epsilon=0.25, delta=0.05, signed=True).update(stream, weights)
    errors = hashed.estimate(words) - counts
    assert errors.min() < 0 < errors.max()
    assert np.median(errors) == 0  # A minimum would be far too low.
    assert np.mean(np.abs(errors) > 0.25 * exact.level_norm(2)) <= 0.05
    assert hashed.level_norm(2) >= exact.level_norm(2)
    with pytest.raises(InputError, match="negative"):
        OrderSketch().update(stream, weights)


def test_the_products_of_the_papers_example():
    shuffles = {"abab": 1, "abba": 2, "baab": 2, "baba": 1}
    overlaps = shuffles | {"aba": 1, "bab": 1}
    for multiply, terms in ((shuffle_product, shuffles), (infiltration_product, overlaps)):
        assert {"".join(word): ways for word, ways in multiply("ab", "ba").items()} == terms


@pytest.mark.parametrize(
    ("multiply", "counts"), [(shuffle_product, brute_force_exp), (infiltration_product, running)]
)
def test_counts_multiply_as_their_words_do(multiply, counts):
    truth = counts(events("abbabaab"), 4)
    for first, second in product(all_words("ab", 2), repeat=2):
        summed = sum(ways * truth[word] for word, ways in multiply(first, second).items())
        assert summed == pytest.approx(truth[first] * truth[second])

"""Pointwise mutual information, as a classifier learns it."""

import numpy as np
import pytest

from beam_sketch import (
    PmiSketch,
)
from tests.reference import learning


@pytest.mark.parametrize(("negatives", "span"), [(1, 1), (10, 1), (5, 2)])
def test_pmi_is_corrected_for_the_number_of_negatives(negatives, span):
    rng = np.random.default_rng(0)
    texts = [f"w{a} w{b} new york w{c} w{d}" for a, b, c, d in rng.integers(0, 6, (4000, 4))]
    sketch = PmiSketch(negatives=negatives, span=span, learning_rate=0.03).update(texts)
    exact = learning.exact_pmi(texts, span)
    assert sketch.estimate(list(exact)) == pytest.approx(list(exact.values()), abs=0.5)
    assert list(sketch.top(1).to_pylist()[0].values())[:2] == ["new", "york"]


def test_pmi_of_texts_without_pairs():
    sketch = PmiSketch().update(["", None, "one", "two"]).update([])
    assert (sketch.total, len(sketch.top())) == (0, 0)

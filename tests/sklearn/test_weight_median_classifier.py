import numpy as np
import pytest
from sklearn.datasets import make_classification
from sklearn.linear_model import LogisticRegression
from sklearn.utils.estimator_checks import check_estimator

from beam_sketch.sklearn import WeightMedianClassifier


@pytest.mark.parametrize("arguments", [{}, {"loss": "hinge", "active_set": False}])
def test_the_estimator_checks(arguments):
    results = check_estimator(WeightMedianClassifier(**arguments), on_skip=None)
    assert sum(result["status"] == "passed" for result in results) > 40


def test_fit_on_sorted_rows_is_near_the_batch_optimum():
    X, y = make_classification(2000, random_state=0)
    X, y = X[np.argsort(y)], np.sort(y)
    ours = WeightMedianClassifier(learning_rate=0.01, random_state=0).fit(X, y)
    assert ours.score(X, y) > LogisticRegression().fit(X, y).score(X, y) - 0.01
    assert (X @ ours.coef_.T + ours.intercept_)[:, 0] == pytest.approx(ours.decision_function(X))


def test_partial_fit_in_pieces_is_one_pass():
    X, y = make_classification(300, n_classes=3, n_informative=4, random_state=0)
    whole = WeightMedianClassifier(rounds=1, shuffle=False, random_state=0).fit(X, y)
    pieces = WeightMedianClassifier(random_state=0).partial_fit(X[:1], y[:1], classes=[0, 1, 2])
    assert pieces.partial_fit(X[1:], y[1:]).sketch_.to_bytes() == whole.sketch_.to_bytes()
    with pytest.raises(ValueError, match="7 is not in classes"):
        pieces.partial_fit(X[:1], [7])
    with pytest.raises(ValueError, match="one class"):
        whole.fit(X, np.zeros(300))

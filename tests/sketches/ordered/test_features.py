"""Ordered moments as features."""

from collections import Counter
from itertools import product

import numpy as np
import pyarrow as pa
import pytest

from beam_sketch import (
    InputError,
    ParameterError,
    WeightOverflowError,
    ordered_features,
)
from tests.reference.ordered import brute_force_exp, running


def events(letters, weights=None):
    weights = [1] * len(letters) if weights is None else weights
    return list(zip(range(len(letters)), letters, weights, strict=True))


def all_words(letters, order):
    return [word for n in range(1, order + 1) for word in product(letters, repeat=n)]


@pytest.mark.parametrize(("event_map", "counts"), [(None, running), ("exp", brute_force_exp)])
def test_features_equal_the_definition(event_map, counts):
    streams, weights = [list("abxcab"), [], list("cca")], [[1, -2, 9, 0.5, 3, 1], [], [2, 2, 1]]
    options = {"order": 3, "event_map": event_map}
    table = ordered_features(streams, list("abc"), weights=weights, **options)
    for row, stream, stream_weights in zip(table.to_pylist(), streams, weights, strict=True):
        truth = counts(events(stream, stream_weights), 3)
        assert row == pytest.approx({"w_" + "__".join(w): truth[w] for w in all_words("abc", 3)})
    sliced = [pa.array([lists[2], *lists])[1:] for lists in (streams, weights)]
    assert ordered_features(sliced[0], list("abc"), weights=sliced[1], **options) == table


def test_the_log_signature_is_the_formula_of_baker_campbell_and_hausdorff():
    row = ordered_features(["ab"], ["a", "b"], order=3, log=True).to_pylist()[0]
    terms = {"a": 1, "b": 1, "a__b": 1 / 2, "a__a__b": 1 / 12, "a__b__b": 1 / 12}
    assert row == pytest.approx({f"log_{word}": value for word, value in terms.items()})


def test_the_log_signature_equals_iisignature():
    iisignature = pytest.importorskip("iisignature")
    rng = np.random.default_rng(3)
    stream, weights = rng.integers(0, 3, 30), rng.normal(size=30)
    path = np.vstack([np.zeros(3), np.cumsum(np.eye(3)[stream] * weights[:, None], axis=0)])
    expanded = iisignature.logsig(path, iisignature.prepare(3, 4, "x"), "x")
    names = ["log_" + "__".join(word) for word in all_words("012", 4)]
    truth = dict(zip(names, expanded, strict=True))
    row = ordered_features([stream], [0, 1, 2], order=4, log=True, weights=[weights]).to_pylist()[0]
    assert len(row) == iisignature.logsiglength(3, 4)
    assert row == pytest.approx({name: truth[name] for name in row}, abs=1e-6)


def test_column_names_depend_only_on_the_word():
    letters = ["ER Triage", "ER_Triage", "a-b", "a+b", "é", "", -1, 1, 2.5, True]
    names = ordered_features([], letters).column_names
    assert len(set(names)) == 110 and all(name.isidentifier() for name in names)
    assert names[0] == "w_ER_Triage"
    assert set(ordered_features([], letters[:2:-1]).column_names) < set(names)
    assert ordered_features([[7, "7", 8]], ["7"], order=1).to_pydict() == {"w_7": [2]}


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"letters": [7, "7"]}, ParameterError, "twice"),
        ({"letters": "ab"}, ParameterError, "must be a list"),
        ({"letters": range(400)}, ParameterError, "features"),
        ({"log": True, "event_map": "subsequence"}, ParameterError, "needs event_map exp"),
        ({"streams": [1, 2]}, InputError, "one sequence for each stream"),
        ({"weights": [[1]]}, InputError, "one number for each event"),
        ({"weights": [[1e200, 1e200]]}, WeightOverflowError, "overflow"),
    ],
)
def test_bad_features_are_refused(arguments, error, message):
    with pytest.raises(error, match=message):
        ordered_features(**{"streams": ["aa"], "letters": ["a"]} | arguments)


def test_the_vectorizer_lets_a_classifier_see_order():
    pytest.importorskip("sklearn")
    from sklearn.linear_model import LogisticRegression
    from sklearn.model_selection import cross_val_score
    from sklearn.pipeline import make_pipeline

    from beam_sketch.sklearn import OrderedVectorizer

    rng = np.random.default_rng(4)
    streams = [rng.permutation(list("abxxxy")).tolist() for _ in range(120)]
    labels = [stream.index("a") < stream.index("b") for stream in streams]
    scores = [
        cross_val_score(make_pipeline(vectorizer, LogisticRegression()), streams, labels).mean()
        for vectorizer in (OrderedVectorizer(order=1), OrderedVectorizer(order=2))
    ]
    assert scores[0] < 0.65 and scores[1] == 1
    vectorizer = OrderedVectorizer(1, order=1).set_output(transform="pandas")
    assert Counter(vectorizer.fit_transform(streams)["w_x"]) == {3: 120}

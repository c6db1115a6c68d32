"""Heavy patterns, signed weights, products, features and the kernel for order 3."""

import math
from collections import Counter
from itertools import product

import numpy as np
import pyarrow as pa
import pytest

from beam_sketch import (
    HeavyPatterns,
    InputError,
    OrderSketch,
    ParameterError,
    WeightOverflowError,
    infiltration_product,
    ordered_features,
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


def test_heavy_patterns_at_several_thresholds():
    stream = np.sort(zipf(np.random.default_rng(1), 1200, 60, 1.3).reshape(2, -1)).ravel().tolist()
    truth, total = running(events(stream), 2), len(stream)

    def heavy(share):
        rho = share * total
        return {
            w for w, n in truth.items() if n > rho ** len(w) and min(truth[a,] for a in w) > rho
        }

    sketch = HeavyPatterns(epsilon=0.1, delta=0.01).update(stream[:500])
    sketch.merge(HeavyPatterns(epsilon=0.1, delta=0.01).update(stream[500:]))
    assert (sketch.parameters["buckets"], sketch.parameters["hashes"]) == (20, 7)
    assert sketch.level_norm(2) == math.comb(total, 2)
    rows = sketch.heavy([0.1, 0.03]).to_pylist()
    assert len(heavy(0.03)) > len(heavy(0.1)) > 2
    for share in (0.03, 0.1):
        listed = {tuple(row["word"]) for row in rows if row["threshold"] >= share}
        assert heavy(share) <= listed <= heavy(share * 0.7)
    assert all(row["lower"] <= truth[tuple(row["word"])] <= row["upper"] for row in rows)


def test_a_threshold_that_would_miss_words_is_refused():
    with pytest.raises(ParameterError, match="more than the 2 letters kept"):
        HeavyPatterns(letters=2).update(list("aaabbbccc")).heavy(0.1)
    assert len(HeavyPatterns().heavy(0.1)) == 0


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


@pytest.mark.parametrize(("event_map", "counts"), [(None, running), ("exp", brute_force_exp)])
def test_features_equal_the_definition(event_map, counts):
    streams, weights = [list("abxcab"), [], list("cca")], [[1, -2, 9, 0.5, 3, 1], [], [2, 2, 1]]
    options = {"order": 3, "event_map": event_map}
    table = ordered_features(streams, list("abc"), weights=weights, **options)
    for row, stream, own in zip(table.to_pylist(), streams, weights, strict=True):
        truth = counts(events(stream, own), 3)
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

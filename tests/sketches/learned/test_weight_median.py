"""The Weight-Median classifier, and the words that it reads from texts."""

import numpy as np
import pyarrow as pa
import pytest
import scipy.sparse

from beam_sketch import (
    InputError,
    ParameterError,
    SketchFormatError,
    WeightMedianSketch,
    from_bytes,
)
from beam_sketch.sketches.shared._words import as_texts, split_words
from tests.reference import learning
from tests.support import zipf


def problem(size, features=40, seed=0):
    rng = np.random.default_rng(seed)
    truth = np.zeros(features)
    truth[rng.choice(min(features, 40), 6, replace=False)] = [4, -4, 3, -3, 2.5, -2.5]
    rows = [set(row.tolist()) for row in zipf(rng, (size, 12), features, 0.8)]
    examples = [{name: float(rng.uniform(0.5, 1.5)) for name in sorted(row)} for row in rows]
    scores = np.array([sum(truth[n] * v for n, v in example.items()) for example in examples])
    return examples, scores + rng.logistic(size=size) > 0, truth


def weights_of(model, k=None, **which):
    return dict(zip(*model.top(k, **which).to_pydict().values(), strict=True))


def test_words_match_their_definition():
    rng = np.random.default_rng(0)
    alphabet = list("abZ9  '\u2019_-.éÉЖ\n")
    texts = ["".join(rng.choice(alphabet, size)) for size in rng.integers(0, 400, 200)]
    for column in (texts, [text.encode("ascii", "ignore").decode() for text in texts]):
        words = split_words(as_texts(pa.array(["sliced off", *column])[1:]))
        for runs, tidy in ((words, list), (words.deduplicate(), set)):
            values = runs.keys.values()
            for text, start, end in zip(column, runs.starts, runs.starts[1:], strict=False):
                assert sorted(values[start:end]) == sorted(tidy(learning.words(text)))


def test_emoji_and_unspaced_scripts_split_by_character():
    assert split_words(as_texts(["ok👍👍 你好a"])).keys.values() == [
        "ok",
        "👍",
        "👍",
        "你",
        "好",
        "a",
    ]


@pytest.mark.parametrize("loss", ["logistic", "hinge"])
@pytest.mark.parametrize("shape", [{}, {"active_set": False, "width": 2**16, "depth": 3}])
@pytest.mark.parametrize("l2", [0, 0.01])
def test_exact_while_nothing_collides(loss, shape, l2):
    examples, labels, _ = problem(300)
    model = WeightMedianSketch(loss=loss, l2=l2, **shape)
    model.update(examples[:100], labels=labels[:100]).update(examples[100:], labels=labels[100:])
    weights, bias, mistakes = learning.descend(examples, labels, l2=l2, loss=loss)
    assert weights_of(model) == pytest.approx(weights, abs=1e-4)
    assert model.decision_function([{}]) == pytest.approx([bias], abs=1e-4)
    assert model.online_error == mistakes / 300


def test_eviction_loses_no_weight():
    examples, labels, _ = problem(600)
    model = WeightMedianSketch(width=2**18, capacity=5).update(examples, labels=labels)
    weights, _, _ = learning.descend(examples, labels)
    assert model.estimate(list(weights)) == pytest.approx(list(weights.values()), abs=1e-4)
    assert set(weights_of(model)) == set(sorted(weights, key=lambda n: -abs(weights[n]))[:5])


def test_the_scale_cannot_underflow():
    # The first step alone multiplies the weights by 1e-9.
    examples, labels, _ = problem(300)
    rates = {"l2": 1 - 1e-9}
    model = WeightMedianSketch(learning_rate=1, **rates).update(examples, labels=labels)
    weights, _, _ = learning.descend(examples, labels, rate=1, **rates)
    assert weights_of(model) == pytest.approx(weights, abs=1e-5)
    assert model._models[0].scale >= 1e-6


@pytest.mark.parametrize(("active_set", "budget"), [(True, 4096), (False, 16_384)])
def test_a_small_budget_recovers_the_heavy_weights(active_set, budget):
    examples, labels, truth = problem(6000, features=20_000)
    model = WeightMedianSketch(budget, active_set=active_set).update(examples, labels=labels)
    top = weights_of(model, 6)
    assert set(top) == set(np.flatnonzero(truth))
    assert all(np.sign(truth[name]) == np.sign(weight) for name, weight in top.items())
    sizes = model.parameters
    assert 0.99 * budget < 4 * sizes["width"] * sizes["depth"] + 8 * sizes["capacity"] <= budget


def test_every_form_of_input_gives_one_model():
    examples, labels, _ = problem(200)
    dense = np.array([[example.get(name, 0) for name in range(40)] for example in examples])
    table = {"indices": list(map(list, examples)), "values": [[*e.values()] for e in examples]}
    mapped = pa.array([list(e.items()) for e in examples], pa.map_(pa.int64(), pa.float64()))
    expected = WeightMedianSketch().update(examples, labels=labels).to_bytes()
    for form in (dense, scipy.sparse.csc_matrix(dense), pa.table(table), mapped):
        assert WeightMedianSketch().update(form, labels=2 * labels - 1).to_bytes() == expected


def test_a_feature_named_twice_counts_twice():
    twice = WeightMedianSketch().update([["a", "a", "b"]] * 9, labels=[1] * 9)
    doubled = WeightMedianSketch().update([{"a": 2, "b": 1}] * 9, labels=[1] * 9)
    assert weights_of(twice) == pytest.approx(weights_of(doubled), rel=1e-5)


def test_a_merge_averages_by_examples():
    examples, labels, _ = problem(400)
    parts = [(examples[:100], labels[:100]), (examples[100:], labels[100:])]
    first, second = (
        WeightMedianSketch(width=2**18, capacity=9).update(x, labels=y) for x, y in parts
    )
    (one, bias, _), (other, other_bias, _) = (learning.descend(*part) for part in parts)
    first.merge(second)
    expected = [0.25 * one.get(name, 0) + 0.75 * other.get(name, 0) for name in range(40)]
    assert first.estimate(range(40)) == pytest.approx(expected, abs=1e-4)
    assert first.decision_function([""])[0] == pytest.approx(0.25 * bias + 0.75 * other_bias)


def test_many_classes():
    texts, labels = ["red thing", "green thing", "blue thing"], ["r", "g", "b"]
    model = WeightMedianSketch(classes=labels).update(texts * 60, labels=labels * 60)
    model = from_bytes(model.to_bytes())
    assert model.predict(["so blue", "red"]).tolist() == ["b", "r"]
    assert list(weights_of(model, 1, label="g")) == ["green"]
    with pytest.raises(ParameterError, match="name a label"):
        model.top()


def test_empty_texts_missing_labels_and_one_class():
    model = WeightMedianSketch().update(["", None, "a", "b"], labels=[1, 1, 1, float("nan")])
    assert (model.total, list(weights_of(model))) == (3, ["a"])
    assert model.predict(["", "z"]).tolist() == [True, True]
    assert WeightMedianSketch().update([], labels=[]).online_error is None
    with pytest.raises(InputError, match="no examples"):
        WeightMedianSketch().predict(["a"])


@pytest.mark.parametrize(
    ("items", "labels", "cause"),
    [
        (np.array([[1, np.nan]]), [1], "NaN"),
        ([{"a": "b"}], [1], "must be numbers"),
        ([[0.5, 2.5]], [1], "matrix"),
        (["a", ["b"]], [1, 0], "all texts"),
        (["a"], ["spam"], "list it in classes"),
        (["a"], [1, 0], "2 labels for 1"),
        ([7], [1], "expected text"),
        ([{"a": 1e300}], [1], "overflowed"),
    ],
)
def test_bad_input_is_named_and_changes_nothing(items, labels, cause):
    model = WeightMedianSketch()
    with pytest.raises(InputError, match=cause):
        model.update(items, labels=labels)
    assert model.to_bytes() == WeightMedianSketch().to_bytes()


@pytest.mark.parametrize(
    "arguments",
    [{"budget": 8}, {"budget": 999, "width": 9}, {"l2": 10}, {"classes": ["a"]}, {"loss": "l2"}],
)
def test_bad_parameters_are_named(arguments):
    with pytest.raises(ParameterError, match=next(iter(arguments))):
        WeightMedianSketch(**arguments)


@pytest.mark.parametrize(
    "damage",
    [
        {"filled": np.array([10**6]), "cells": np.ones(1, np.float32)},
        {
            "hashes": np.arange(3, dtype=np.uint64),
            "held": np.ones(3, np.float32),
            "names": [*"abc"],
        },
        {"numbers": np.zeros(3)},
        {"held": np.array([np.nan], np.float32)},
    ],
)
def test_a_stored_model_is_checked(damage, monkeypatch):
    model = WeightMedianSketch(capacity=2).update(["a"], labels=[1])
    state = model._dump_state()
    state["models"][0] |= damage
    monkeypatch.setattr(model, "_dump_state", lambda: state)
    with pytest.raises(SketchFormatError):
        from_bytes(model.to_bytes())

import functools

import numpy as np
import pyarrow as pa
import pytest

from beam_sketch import (
    FuzzyItems,
    InputError,
    MergeError,
    ParameterError,
    SketchFormatError,
    from_bytes,
)
from benchmarks.learned_data import planted_texts, spiral
from tests.reference.learning import text_cosine


def merged(parts, **arguments):
    sketches = (from_bytes(FuzzyItems(**arguments).update(part).to_bytes()) for part in parts)
    return functools.reduce(FuzzyItems.merge, sketches)


@pytest.mark.parametrize("workers", [1, 8])
@pytest.mark.parametrize("noise", [0, 0.5])
def test_the_spiral(workers, noise):
    points, owners, centres = spiral(noise)
    top = merged(np.array_split(points, workers), capacity=64, radius=1, metric="l1").top(4)
    assert np.abs(np.array(top["representative"].to_pylist()) - centres[:4]).sum(axis=1).max() < 0.5
    assert top["estimate"].to_numpy() == pytest.approx(np.bincount(owners + 1)[1:5], rel=0.1)


@pytest.mark.parametrize("workers", [1, 8])
@pytest.mark.slow
def test_edited_copies_are_found_once_each(workers):
    texts, owners = planted_texts(20_000, clusters=20)
    owner_of, sizes = dict(zip(texts.to_pylist(), owners, strict=True)), np.bincount(owners + 1)[1:]
    rows = merged(np.array_split(np.array(texts), workers)).top(threshold=0.002).to_pylist()
    assert sorted(owner_of[row["representative"]] for row in rows) == list(range(20))
    assert all(r["lower"] <= sizes[owner_of[r["representative"]]] <= r["upper"] for r in rows)


@pytest.mark.parametrize(
    "arguments", [{"similarity": 0.9}, {"radius": 1}, {"radius": 4, "metric": "l1"}]
)
@pytest.mark.slow
def test_more_vector_clusters_than_are_compared_without_bins(arguments):
    rng = np.random.default_rng(0)
    owners = rng.permutation(np.repeat(np.arange(400), 5))
    points = rng.normal(size=(400, 30))[owners] + rng.normal(0, 0.09, (2000, 30))
    assert merged(np.array_split(points, 2), **arguments).top()["lower"].to_pylist() == [5] * 400


@pytest.mark.parametrize("metric", ["cosine", "l1", "l2", "words"])
@pytest.mark.slow
def test_points_at_the_limit_seldom_miss_every_bin(metric):
    rng = np.random.default_rng(0)
    if metric == "words":  # A text and 16 of its 25 words have a cosine of 0.8.
        one, other = (
            [" ".join(f"t{t}w{w}" for w in range(n)) for t in range(2000)] for n in (25, 16)
        )
    else:
        one, step = rng.normal(0, 50, (2, 2000, 20))
        step /= np.linalg.norm(step, 1 if metric == "l1" else 2, axis=1, keepdims=True)
        other = one + step
    if metric == "cosine":
        one /= np.linalg.norm(one, axis=1, keepdims=True)
        step -= one * (one * step).sum(axis=1, keepdims=True)
        other = 0.8 * one + 0.6 * step / np.linalg.norm(step, axis=1, keepdims=True)
    space = FuzzyItems(**({"radius": 1, "metric": metric} if metric[0] == "l" else {}))._space
    points = [space.read(side).points for side in (one, other)]
    # The chance is over the hash functions, so several rounds are averaged.
    rounds = [[space.hash_to_bins(side, number) for side in points] for number in range(10)]
    assert np.mean([(a != b).all(axis=1) for a, b in rounds]) < 0.06
    assert np.mean([(a == np.roll(b, 1, axis=0)).any(axis=1) for a, b in rounds]) < 0.2


@pytest.mark.parametrize("similarity", [0.2, 0.5, 0.8, 1])
def test_match_is_exact(similarity):
    rng = np.random.default_rng(0)
    texts = [" ".join(map(str, rng.integers(0, 12, n))) for n in rng.integers(0, 9, 300)]
    sketch = FuzzyItems(similarity=similarity).update(texts)
    centres = sketch.top(10, centres=True)["centre"].to_pylist()
    expected = [
        next((n for n, c in enumerate(centres) if text_cosine(text, c) >= similarity - 1e-9), -1)
        for text in texts
    ]
    assert sketch.match(texts, 10).tolist() == expected


def test_blank_and_missing_rows_are_in_no_cluster():
    texts = FuzzyItems().update(["", "?!", None, "a b", "A, b!"], [1, 2, 4, 8, 0.5])
    assert (texts.total, texts.blank, texts.top()["estimate"].to_pylist()) == (11.5, 3, [8.5])
    vectors = [[0, 0], [1, np.nan], None, [1e-200, 0], [1e100, 0]]
    for form in (vectors, pa.array(vectors, pa.list_(pa.float64()))):
        sketch = FuzzyItems().update(form)
        assert (sketch.total, sketch.blank, sketch.top()["estimate"].to_pylist()) == (3, 1, [2])
        assert sketch.match(form).tolist() == [-1, -1, -1, 0, 0]
    assert FuzzyItems(radius=1).update(np.zeros((3, 2))).top()["estimate"].to_pylist() == [3]
    assert len(FuzzyItems().update([]).update([None]).update([""]).top()) == 0


@pytest.mark.parametrize(
    ("items", "cause"),
    [
        ([[1, 2], [1, 2, 3]], "equally long"),
        ([[1, 2, 3]], "length 3 with vectors of length 2"),
        (["text"], "cannot compare texts"),
        ([[1, np.inf]], "infinite"),
        ([["a", "b"]], "lists of numbers"),
        ("text", "not one str"),
    ],
)
def test_bad_input_is_named_and_changes_nothing(items, cause):
    sketch = FuzzyItems().update([[1, 2]])
    stored = sketch.to_bytes()
    with pytest.raises(InputError, match=cause):
        sketch.update(items)
    assert sketch.to_bytes() == stored


@pytest.mark.parametrize("items", [["a b", "b a"], [[1, 2, 3], [2, 4, 6]]])
def test_sketches_of_only_blank_rows_merge(items):
    sketch = merged([[""], [[0, 0, 0]], items, ["?"]])
    assert (sketch.total, sketch.blank, sketch.top()["estimate"].to_pylist()) == (5, 3, [2])


def test_unlike_points_and_parameters_are_refused():
    with pytest.raises(MergeError, match="texts"):
        FuzzyItems().update([[1, 2]]).merge(FuzzyItems().update(["a"]))
    with pytest.raises(InputError, match="radius is for vectors"):
        FuzzyItems(radius=1).update(["a"])
    for arguments in ({"similarity": 0}, {"radius": -1}, {"metric": "l1"}):
        with pytest.raises(ParameterError, match=r"similarity|radius"):
            FuzzyItems(**arguments)


@pytest.mark.parametrize(
    "damage",
    [{"centres": []}, {"centres": [""]}, {"centres": np.ones((1, 2))}, {"lower": np.array([-1])}],
)
def test_a_stored_sketch_is_checked(damage, monkeypatch):
    sketch = FuzzyItems().update(["a"])
    state = sketch._dump_state() | damage
    monkeypatch.setattr(sketch, "_dump_state", lambda: state)
    with pytest.raises(SketchFormatError):
        from_bytes(sketch.to_bytes())

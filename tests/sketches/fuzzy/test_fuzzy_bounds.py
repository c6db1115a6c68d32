"""The bounds of `fuzzy` are on the rows that are similar to the final centre."""

import functools

import numpy as np
import pytest

import beam_sketch as bs
from beam_sketch.core._sketch import list_results
from beam_sketch.io import read_sketches
from tests.frozen.freeze import FOLDER
from tests.reference.learning import text_cosine


def loose_texts(random, count):
    """Three messages with up to four of ten words replaced, among as much noise."""
    texts = []
    for message in random.choice(6, count):
        words = [f"m{message}w{place}" for place in range(10)]
        for place in random.choice(10, random.integers(5) if message < 3 else 10, replace=False):
            words[place] = f"v{place}x{random.integers(4 if message < 3 else 10**6)}"
        texts.append(" ".join(words))
    return texts


def similar_weight(texts, weights, centre):
    return sum(w for t, w in zip(texts, weights, strict=True) if text_cosine(t, centre) > 0.799999)


def merge_stored(sketches):
    return functools.reduce(bs.FuzzyItems.merge, (bs.from_bytes(s.to_bytes()) for s in sketches))


def test_few_distinct_rows_are_counted_exactly_in_groups_and_after_a_merge():
    texts = loose_texts(np.random.default_rng(0), 900)
    table = {"text": texts, "shop": [0, 1, 2] * 300}
    for exact in (False, True):
        entries = bs.fuzzy(table, "text", by="shop", exact=exact).sketches
        sketches = [entry.sketch for entry in entries]
        parts = [texts[entry.by["shop"] :: 3] for entry in entries]
        for sketch, rows in [*zip(sketches, parts, strict=True), (merge_stored(sketches), texts)]:
            for row in sketch.top(5, centres=True).to_pylist():
                truth = similar_weight(rows, [1] * len(rows), row["centre"])
                assert row["lower"] == row["estimate"] == row["upper"] == truth


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(n, marks=pytest.mark.slow) for n in range(1, 6))]
)
@pytest.mark.parametrize("weighted", [False, True])
def test_sampled_texts_are_bounded(seed, weighted):
    random = np.random.default_rng(seed)
    texts = np.array(loose_texts(random, 3000))
    weights = random.lognormal(0, 1.5, 3000) if weighted else np.ones(3000, int)
    parts = np.array_split(np.arange(3000), 6)
    sketch = merge_stored(bs.FuzzyItems(128).update(texts[at], weights[at]) for at in parts)
    for row in sketch.top(3, centres=True).to_pylist():
        truth = similar_weight(texts, weights, row["centre"])
        assert truth / 3 < row["lower"] <= truth <= row["upper"] < 2.5 * truth
        assert row["lower"] <= row["estimate"] <= row["upper"]


@pytest.mark.parametrize("copies", [1, 12])
def test_touching_clusters_of_vectors_are_bounded_99_times_in_100(copies):
    """The same day again and again has the same sample, whose errors do not cancel."""
    held = []
    for seed in range(12):
        points = np.random.default_rng(seed).normal(size=(4000, 2))
        parts = (bs.FuzzyItems(32, radius=0.7).update(part) for part in np.split(points, 4))
        sketch = merge_stored([merge_stored(parts)] * copies)
        for row in sketch.top(10, centres=True).to_pylist():
            truth = copies * (np.linalg.norm(points - row["centre"], axis=1) <= 0.7).sum()
            held.append(row["lower"] <= truth <= row["upper"])
    assert len(held) > 60 and np.mean(held) >= 0.99


def test_saved_clusters_mark_rows_by_their_true_size(tmp_path):
    texts = loose_texts(np.random.default_rng(1), 600)
    bs.fuzzy({"text": texts}, "text", save=tmp_path / "saved")
    (entry,) = read_sketches(tmp_path / "saved")
    centre = entry.sketch.top(1, centres=True)["centre"][0].as_py()
    size = similar_weight(texts, [1] * 600, centre)
    for least, marked in [(size, size), (size + 1, 0)]:
        result = bs.near_duplicates(
            {"text": texts}, "text", clusters=tmp_path / "saved", min_count=least
        )
        assert sum(row["near_duplicate"] for row in result.to_pylist()) == marked


def test_a_sketch_without_a_sample_merges_and_says_what_its_bounds_are_on():
    old = bs.from_bytes((FOLDER / "v1" / "fuzzy_items.sketch").read_bytes())
    (first,) = old.top(1).to_pylist()
    new = bs.FuzzyItems(**old.parameters).update([first["representative"]] * 5)
    for sketch in (merge_stored([old, new]), merge_stored([new, old])):
        listing = list_results(bs.from_bytes(sketch.to_bytes()))
        assert listing.to_plain_records()[0]["estimate"] == first["estimate"] + 5
        assert "earlier release" in listing.warnings[0]


def test_noise_is_left_out_of_a_ranking():
    texts = ["the same again"] * 300 + [f"a{number} b{number}" for number in range(2000)]
    rows = bs.fuzzy({"text": texts}, "text", k=4, capacity=32).to_pylist()
    assert [row["representative"] for row in rows] == ["the same again"]

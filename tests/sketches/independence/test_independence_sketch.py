"""One-pass L1, joint L2 and normalised mutual information."""

import dataclasses

import numpy as np
import pandas as pd
import pytest

from beam_sketch import IndependenceSketch, ParameterError, WeightOverflowError, from_bytes
from beam_sketch.core._keys import Keys
from beam_sketch.sketches.independence import _heavy_rows
from beam_sketch.sketches.independence._heavy_rows import draw_cauchy
from beam_sketch.sketches.independence._independence_survey import IndependenceSurvey
from tests.reference.dependence import distances, joint_distance, normalised_information, shuffled
from tests.support import zipf


@pytest.fixture(scope="module")
def pair():
    rng = np.random.default_rng(0)
    x = zipf(rng, 60_000, 9000, 0.8)
    y = np.where(rng.random(60_000) < 0.4, x % 200, zipf(rng, 60_000, 200, 0.5))
    return np.stack([x, y], axis=1)


def dense(fields=("x", "y"), **options):
    return IndependenceSketch(fields, **options)._make_dense()


@pytest.mark.parametrize("estimator", ["marginal", "key-row"])
def test_l1_is_near_the_truth_and_inside_its_interval(pair, estimator):
    truth = distances(*pair.T)["l1"]
    sketches = (IndependenceSketch(measure="l1", estimator=estimator, seed=s) for s in range(5))
    rows = [sketch.update(pair).scores().to_pylist()[0] for sketch in sketches]
    assert np.median([abs(row["estimate"] / truth - 1) for row in rows]) < 0.12
    assert all(row["lower"] < truth < row["upper"] < 2 * row["lower"] + 0.5 for row in rows)
    baseline = np.median([row["baseline"] for row in rows])
    assert baseline == pytest.approx(shuffled(*pair.T, 0)["l1"], rel=0.06)
    assert IndependenceSketch(measure="l1", estimator=estimator).max_bytes <= 16e6


def test_a_column_of_ids_overflows_the_first_levels():
    rows = np.stack([np.arange(100_000), np.arange(100_000) % 4], axis=1)
    (row,) = IndependenceSketch(measure="l1").update(rows).scores().to_pylist()
    assert row["lower"] < 1.5 < row["upper"]
    assert (row["estimate"], row["baseline"]) == pytest.approx((1.5, 1.5), rel=0.2)


def test_the_cauchy_baseline_is_coarse_and_says_so(pair):
    (row,) = dense(measure="l1", estimator="cauchy").update(pair).scores().to_pylist()
    assert 1 / 3 < row["estimate"] / distances(*pair.T)["l1"] < np.log(9000)
    assert (row["lower"], row["upper"]) == (0, 2)


@pytest.mark.parametrize("estimator", ["marginal", "key-row", "cauchy"])
def test_merged_weighted_parts_equal_the_whole(pair, estimator):
    rows = np.column_stack([pair[:6000] % 500, pair[:6000, 0] % 7])
    options = {
        "measure": "l1,l2,joint-l2",
        "estimator": estimator,
        "buckets": 16,
        "projections": 16,
    }
    whole = dense(list("xyz"), **options).update(rows)
    distinct, counts = np.unique(rows[:1000], axis=0, return_counts=True)
    merged = IndependenceSketch(list("xyz"), **options).update(distinct, counts)
    merged.merge(from_bytes(dense(list("xyz"), **options).update(rows[1000:]).to_bytes()))
    assert merged.to_bytes() == whole.to_bytes()
    assert len(whole.scores()) == 7


@pytest.mark.parametrize("estimator", ["marginal", "key-row", "cauchy"])
def test_exactly_independent_columns_score_zero(estimator):
    rows = np.indices((300, 20, 3)).reshape(3, -1).T
    sketch = dense(list("xyz"), measure="l1,joint-l2", estimator=estimator, buckets=32)
    assert sketch.update(rows).scores()["estimate"].to_pylist() == pytest.approx([0] * 4, abs=1e-9)


@pytest.mark.parametrize(("weights", "expected"), [([1000, 1, 1], True), ([5] * 30, False)])
def test_a_key_row_is_found_only_where_there_is_one(weights, expected):
    rng = np.random.default_rng(1)
    votes = []
    for _ in range(50):
        x, y, x_salts, y_salts = rng.integers(0, 2**64, (4, len(weights) + 2), np.uint64)
        first = _heavy_rows.draw_split_factors(x[2:], x_salts[: _heavy_rows.REPEATS])
        second = draw_cauchy(y[2:], y_salts[: _heavy_rows.REPEATS], 256)
        joint = np.array(weights) @ (first * np.tile(second, 1 + _heavy_rows.ROUNDS))
        votes.append(_heavy_rows.has_key_row(joint, 0 * joint, 0 * second[0], 1)[0] == expected)
    assert np.mean(votes) >= 0.9


def test_another_entrywise_function_plugs_in(pair):
    class Nonzero:
        """g(x) = 1 unless x is 0, by a sketch that keeps each of a few columns apart."""

        def draw(self, hashes, salts):
            return (hashes[:, None] == Keys.from_column(np.arange(len(salts))).hashes).astype(
                np.int64
            )

        def estimate_sum(self, projections):
            return (np.abs(projections) > 1e-15).sum(axis=-1)

    rows = pair % [40, 8]
    sketch = IndependenceSketch(measure="l1", projections=8)
    sketch._l1 = dataclasses.replace(sketch._l1, function=Nonzero())
    sketch._make_dense().update(rows)
    estimate = sketch._l1.estimate(sketch._tables, 0, 1, sketch._levels[0], len(rows))
    assert estimate == pytest.approx(pd.crosstab(*rows.T).size, rel=0.05)


@pytest.fixture(scope="module")
def parity():
    """Any two columns are independent, and the three together are not."""
    rng = np.random.default_rng(2)
    x, y = rng.integers(0, 30, (2, 50_000))
    return np.stack([x, y, (x + y) % 30], axis=1)


def test_joint_l2_sees_what_no_pair_shows(parity):
    truth = joint_distance(*parity.T)
    exact = IndependenceSketch(list("xyz"), measure="joint-l2").update(parity).scores()
    assert exact["estimate"].to_pylist() == pytest.approx([truth])
    *pairs, joint = dense(list("xyz"), measure="l2,joint-l2").update(parity).scores().to_pylist()
    assert all(row["estimate"] < 1.2 * row["baseline"] for row in pairs)
    assert (joint["x"], joint["y"]) == ("x,y,z", "")
    assert 5 * joint["baseline"] < joint["lower"] < truth < joint["upper"] < 1.1 * truth
    rng = np.random.default_rng(3)
    chance = joint_distance(*(rng.permutation(column) for column in parity.T))
    assert joint["baseline"] == pytest.approx(chance, rel=0.05)


@pytest.mark.parametrize("rows", [3000, 60_000])
def test_two_passes_give_nmi_and_joint_l2(pair, rows):
    columns = [*pair[:rows].T, pair[:rows, 0] % 3]
    hashes = [Keys.from_column(column).hashes for column in columns]
    survey = IndependenceSurvey(list("xyz"), ["nmi", "l2", "joint-l2"])
    candidates = survey.add(hashes, np.arange(rows)).find_candidates()
    tally = None if candidates is None else survey.recount(candidates, hashes)
    scores = {(r.x, r.y, r.measure): r for r in survey.build_result(tally, 0.05)._rows}
    truth = {
        ("x", "y", "nmi"): normalised_information(*columns[:2]),
        ("y", "z", "nmi"): normalised_information(*columns[1:]),
        ("x", "y", "l2"): distances(*columns[:2])["l2"],
        ("x,y,z", "", "joint-l2"): joint_distance(*columns),
    }
    for key, value in truth.items():
        assert scores[key].lower - 1e-12 <= value <= scores[key].upper + 1e-12
        assert scores[key].estimate == pytest.approx(value, rel=0.05)


def test_what_l1_cannot_do_is_refused():
    with pytest.raises(ParameterError, match="for one-pass measure l1"):
        IndependenceSketch(estimator="key-row")
    with pytest.raises(WeightOverflowError, match="2\\*\\*40"):
        IndependenceSketch(measure="l1").update([(1, 2)], [2**41])


def test_the_largest_weights_wrap_too_few_projections_to_matter(pair):
    plain, scaled = (dense(measure="l1").update(pair, np.full(len(pair), w)) for w in (1, 2**24))
    assert scaled.scores()["estimate"][0].as_py() == pytest.approx(
        plain.scores()["estimate"][0].as_py(), rel=0.02
    )

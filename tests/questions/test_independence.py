"""`independence` ranks real dependence first, and chance seldom passes for it."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from scipy import stats
from sklearn.metrics import adjusted_mutual_info_score

import beam_sketch as bs
from tests.reference.dependence import distances

COLUMNS = {
    "rare flags": lambda rng: rng.random(5000) < 0.003,
    "rare values": lambda rng: np.where(rng.random(5000) < 0.01, rng.integers(1, 5, 5000), 0),
    "skewed": lambda rng: (rng.pareto(1.0, 2000) % 200).astype(int),
    "few rows": lambda rng: rng.integers(0, 3, 12),
}
TABLES = 40
# More alarms than this would come once in 10,000 times at the stated rate of one table in twenty.
MOST = stats.binom.isf(1e-4, TABLES, 0.05)


def related(size=3000):
    rng = np.random.default_rng(0)
    a = rng.integers(0, 6, size)
    return pd.DataFrame(
        {
            "id": rng.integers(0, 10**6, size),
            "many": rng.integers(0, 900, size),
            "few": np.where(np.arange(size) < 4, a % 2, np.nan),
            "a": a,
            "b": np.where(rng.random(size) < 0.4, a, rng.integers(0, 6, size)),
        }
    )


@pytest.mark.parametrize(
    "arguments",
    [
        {"measure": "l1,l2,mi,nmi"},
        {"measure": "l1,l2,mi,nmi", "sample_size": 1000},
        {"measure": "l1,l2", "method": "one-pass"},
    ],
)
def test_a_real_pair_outranks_ids_and_a_fluke_of_four_rows(arguments):
    frame = related()
    rows = bs.independence(frame, fields=list(frame), **arguments).to_pandas()
    for _, scores in rows.groupby("measure"):
        assert tuple(scores.iloc[0][["x", "y"]]) == ("a", "b")
        assert scores["adjusted_lower"].iloc[0] > 0.05
        assert not scores["adjusted_lower"].iloc[1:].any()
    assert set(rows["rows"][(rows.x == "few") | (rows.y == "few")]) == {4}


def test_adjusted_information_is_that_of_scikit_learn():
    frame = related()[["many", "a", "b"]]
    for row in bs.independence(frame, fields=list(frame), measure="mi,nmi").to_pylist():
        truth = adjusted_mutual_info_score(frame[row["x"]], frame[row["y"]])
        assert row["adjusted"] == pytest.approx(truth, abs=1e-6)


def test_a_pair_without_rows_has_no_score_and_a_warning():
    table = pa.table({"a": [1, 2, None, None], "b": [None, None, 1, 2], "c": [1, 2, 1, 2]})
    result = bs.independence(table, fields="a,b,c", measure="nmi,joint-l2")
    assert [(r["x"], r["y"], r["rows"]) for r in result.to_pylist()] == [
        ("a", "c", 2),
        ("b", "c", 2),
    ]
    assert "no row has both 'a' and 'b'" in result.warnings[0]


@pytest.mark.parametrize("estimator", ["marginal", pytest.param("key-row", marks=pytest.mark.slow)])
def test_one_pass_tables_take_each_pairs_own_rows(estimator):
    rng = np.random.default_rng(0)
    x = rng.integers(0, 1500, 90_000)
    columns = {"gaps": x % 7, "x": x, "y": x % 50 + rng.integers(0, 400, 90_000)}
    table = pa.table(columns | {"gaps": pa.array(x % 7, mask=x > 700)})
    sizes = {"measure": "l1,l2", "estimator": estimator, "buckets": 4, "projections": 8}
    empty = bs.IndependenceSketch(list(columns), width=16, **sizes)
    halves = (empty.copy().update(half).to_bytes() for half in (table[:4000], table[4000:]))
    merged = bs.from_bytes(next(halves)).merge(bs.from_bytes(next(halves)))
    ours, without_gaps = (
        s.scores().to_pylist()[-2:] for s in (merged, empty.update(pa.table(columns)))
    )
    assert ours == without_gaps
    assert all(row["lower"] < row["upper"] and row["rows"] == 90_000 for row in ours)


def test_scores_with_gaps_agree_with_each_pair_alone():
    frame = related()[["many", "a", "b"]].mask(np.random.default_rng(1).random((3000, 3)) < 0.2)
    for row in bs.independence(frame, fields=list(frame), sample_size=500).to_pylist():
        pair_rows = frame[[row["x"], row["y"]]].dropna()
        assert row["rows"] == len(pair_rows)
        truth = distances(pair_rows[row["x"]], pair_rows[row["y"]])[row["measure"]]
        assert row["estimate"] == pytest.approx(truth)


@pytest.mark.parametrize("shape", COLUMNS)
def test_independent_columns_seldom_pass_for_dependent(shape):
    rng = np.random.default_rng(0)
    tables = (
        pd.DataFrame({f"c{n}": COLUMNS[shape](rng) for n in range(10)}).assign(table=t)
        for t in range(TABLES)
    )
    fields = [f"c{n}" for n in range(10)]
    rows = bs.independence(
        pd.concat(tables), fields, measure="l1,l2,mi,nmi", by="table"
    ).to_pandas()
    assert len(rows) == TABLES * 45 * 4
    assert rows[rows.adjusted_lower > 0].groupby("measure").table.nunique().le(MOST).all()

"""Items by their distinct values, against sets that Python counts."""

from collections import Counter

import numpy as np
import pyarrow as pa
import pytest
from scipy import stats

import beam_sketch
from beam_sketch import DistinctCounts, ParameterError
from beam_sketch.sketches.distinct._hash_sketch import scale_up_sample
from tests.support import FLIGHTS, zipf


@pytest.mark.parametrize("capacity", [None, 4000])
def test_destinations_by_their_planes(flights, capacity):
    known = flights[flights["tailnum"] != "NA"]
    truth = known.groupby("dest")["tailnum"].nunique()
    asked = {"distinct": "tailnum", "k": 200, "capacity": capacity, "missing": "NA"}
    rows = beam_sketch.top(FLIGHTS, "dest", **asked).to_pylist()
    assert all(row["lower"] <= truth[row["item"]] <= row["upper"] for row in rows)
    if capacity is None:
        assert {row["item"]: row["lower"] for row in rows} == truth.to_dict()
        assert all(row["lower"] == row["upper"] for row in rows)
    assert [row["estimate"] for row in rows] == sorted((r["estimate"] for r in rows), reverse=True)


def test_the_bounds_of_the_winners_hold_where_no_item_stands_out():
    """Those that are listed are then those that the sample flatters the most."""
    pairs = pa.table({"item": np.arange(400_000) // 20, "value": np.arange(400_000)})
    for seed in range(5):
        sketch = DistinctCounts(8000, seed=seed).update(pairs)
        found = sketch.top()
        assert max(found["estimate"].to_pylist()) > 100
        assert max(found["lower"].to_pylist()) <= 20 <= min(sketch.bounds(range(20_000))[1])
    (warning,) = beam_sketch.top(pairs, "item", distinct="value", capacity=8000).warnings
    assert "raise capacity" in warning


@pytest.mark.parametrize("chance", [1e-9, 0.001, 0.05, 0.5, 0.9, 0.999, 0.999999])
@pytest.mark.parametrize("risk", [0.005, 1e-5, 1e-9])
def test_the_bounds_of_a_sample_against_the_binomial(chance, risk):
    kept = np.array([0, 1, 2, 3, 5, 10, 30, 100, 4096, 10**6])
    _, lower, upper = scale_up_sample(kept, chance, stats.norm.isf(risk))
    assert (stats.binom.cdf(kept, upper + 1, chance) <= 1.05 * risk).all()
    assert (stats.binom.sf(kept[1:] - 1, lower[1:] - 1, chance) <= 1.05 * risk).all()
    # Nor are they much wider than they must be.
    spread = stats.norm.isf(risk) * np.sqrt(4096 * (1 - chance)) / chance
    assert upper[-2] - lower[-2] <= 2.1 * spread + 30


def test_days_of_groups_merge_into_the_whole_and_save_no_value(cli, tmp_path):
    rng = np.random.default_rng(0)
    columns = {
        "site": [f"site{n}" for n in zipf(rng, 6000, 40)],
        "page": zipf(rng, 6000, 30),
        "user": [f"secret{n}" for n in rng.integers(0, 300, 6000)],
    }
    table, asked = pa.table(columns), {"by": "site", "distinct": "user", "capacity": 500, "k": 3}
    for day in range(3):
        beam_sketch.top(table[2000 * day :][:2000], "page", save=tmp_path / f"{day}.day", **asked)
    assert cli("merge", tmp_path / "*.day", "--save", tmp_path / "all") == 0
    assert b"secret" not in (tmp_path / "all").read_bytes()
    rows = cli.rows("query", tmp_path / "all", "-k", 3)
    assert sorted(rows, key=str) == sorted(beam_sketch.top(table, "page", **asked), key=str)
    truth = Counter(key[:2] for key in set(zip(*columns.values(), strict=True)))
    rows += cli.rows("query", tmp_path / "all", "--item", 7)
    assert all(row["lower"] <= truth[row["site"], row["item"]] <= row["upper"] for row in rows)
    assert {row["lower"] == row["upper"] for row in rows} == {True, False}
    beam_sketch.top(table, "page,user", by="site", save=tmp_path / "rows")
    assert "cannot merge" in cli.error("merge", tmp_path / "all", tmp_path / "rows", "-o", "x")


def test_a_threshold_is_a_share_of_the_distinct_pairs():
    rows = [{"page": p, "user": u} for p, u in ["a1", "a2", "a3", "b1", "b1", "b1", "b1", "c2"]]
    found = beam_sketch.top(rows, "page", distinct="user", threshold=0.5).to_pylist()
    assert found == [{"item": "a", "estimate": 3, "lower": 3, "upper": 3}]


@pytest.mark.parametrize(
    "given",
    [{"weight": "n"}, {"exact": True}, {"sample_rate": 0.5}, {"distinct": "PAGE"}],
    ids=str,
)
def test_what_does_not_go_with_distinct_is_refused(given):
    with pytest.raises(ParameterError, match="both"):
        beam_sketch.top([], "page", **{"distinct": "user"} | given)

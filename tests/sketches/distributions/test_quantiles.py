"""Quantiles with weights, seeds, ranks by name, and an error in the value."""

import numpy as np
import pyarrow as pa
import pytest

import beam_sketch
from beam_sketch import (
    InputError,
    ParameterError,
    Quantiles,
    RelativeQuantiles,
    SketchFormatError,
    WeightOverflowError,
    from_bytes,
)
from benchmarks.toolbox_bounds import merged

RNG = np.random.default_rng(0)
VALUES = RNG.lognormal(0, 2, 20_000) * RNG.choice([-1, 0, 1, 1], 20_000)
RANKS = [0, 0.001, 0.1, 0.3, 0.5, 0.9, 0.999, 1]
WEIGHTS = {
    "none": None,
    "whole": RNG.integers(0, 9, 20_000),
    "fractions": RNG.exponential(1e-3, 20_000),
    "one giant": np.append(np.ones(19_999, int), 20_000),
    "growing": 1.004 ** np.arange(20_000),
    "huge": RNG.integers(0, 2**43, 20_000),
}


def exact(values, weights, rank):
    kept = slice(None) if weights is None else weights > 0
    own = None if weights is None else weights[kept]
    if rank in (0, 1):
        return (min, max)[rank](values[kept])
    return np.quantile(values[kept], rank, weights=own, method="inverted_cdf")


@pytest.mark.parametrize("kind", [Quantiles, RelativeQuantiles])
@pytest.mark.parametrize("weights", WEIGHTS.values(), ids=WEIGHTS)
def test_weighted_bounds_hold_after_merges_and_storage(kind, weights):
    sketch, each = kind(), np.ones(len(VALUES), int) if weights is None else weights
    for rows in np.array_split(np.arange(len(VALUES)), 40):
        part = kind().update(VALUES[rows], None if weights is None else weights[rows])
        sketch = from_bytes(sketch.merge(part).to_bytes())
    assert sketch.total == pytest.approx(each.sum(), rel=1e-9)
    for rank in RANKS:
        found, truth = sketch.quantile(rank), exact(VALUES, weights, rank)
        assert found.lower <= truth <= found.upper
        assert kind is Quantiles or found.upper - found.lower <= 0.01 * abs(truth)
    found, truth = sketch.count(0, 2.5), each[(VALUES >= 0) & (VALUES < 2.5)].sum()
    assert found.lower * (1 - 1e-9) <= truth <= found.upper * (1 + 1e-9)
    assert found.upper - found.lower < 0.02 * each.sum()


def test_a_weight_is_as_many_copies():
    weighted = Quantiles().update([3, 1, 2, 9, None], [2.0, 1.0, 3.0, 0.0, 5.0])
    assert weighted.to_bytes() == Quantiles().update([1, 2, 2, 2, 3, 3]).to_bytes()
    for kind, weight in (Quantiles, 2**59), (RelativeQuantiles, 2**62):
        heavy = kind().update([1], [weight])
        with pytest.raises(WeightOverflowError):
            heavy.merge(heavy)
        assert heavy.total == weight


def test_the_same_seed_gives_the_same_sketch():
    def run(seed):
        return merged(lambda: Quantiles(50, seed=seed), VALUES)

    assert run(7).to_bytes() == run(7).to_bytes()
    assert len({float(run(seed).quantile(0.9)) for seed in range(8)}) > 1
    assert run(0).merge(run(1)).total == 2 * len(VALUES)
    asked = pa.table({"ms": VALUES}), "Quantiles", "ms"
    first, again, other = (beam_sketch.summarize(*asked, seed=n).to_pylist() for n in (1, 1, 2))
    assert first == again != other


@pytest.mark.parametrize("size", [300_000, pytest.param(10**7, marks=pytest.mark.slow)])
def test_the_far_tail_after_a_hundred_merges(size):
    values, sketch = np.random.default_rng(1).lognormal(3, 1, size), RelativeQuantiles()
    for part in np.array_split(values, 101):
        sketch.merge(from_bytes(RelativeQuantiles().update(part).to_bytes()))
    found, truth = sketch.quantile("p99.99"), np.sort(values)[size - size // 10_000 - 1]
    assert found.lower <= truth <= found.upper and found == pytest.approx(truth, rel=0.01)
    assert len(sketch.to_bytes()) < 60_000


def test_relative_quantiles_of_extreme_numbers():
    values = [-1.7e308, -5e-324, -0.0, 0.0, 5e-324, 1.7e308]
    sketch = from_bytes(RelativeQuantiles(1e-4).update(values).to_bytes())
    assert [sketch.quantile(n / 6) for n in range(1, 7)] == values


@pytest.mark.parametrize("sketch", ["Quantiles", "RelativeQuantiles"])
@pytest.mark.parametrize("by", [[], ["--by", "shop"]])
def test_query_gives_any_rank(cli, tmp_path, sketch, by):
    path, saved = tmp_path / "ms.csv", tmp_path / "ms.sketch"
    path.write_text("shop,ms,hits\n" + "".join(f"a,{n},2\n" for n in range(1, 101)))
    asked = "--sketch", sketch, "--field", "ms", "--weight", "hits", *by, "--save", saved
    assert cli("summarize", path, *asked) == 0
    rows = cli.rows("query", saved, "--rank", "p95", "--rank", "0.07,P99.9")
    assert [(r["rank"], r["lower"], r["upper"]) for r in rows] == [
        (0.95, 95, 95),
        (0.07, 7, 7),
        (0.999, 100, 100),
    ]
    assert "as 0.95 or p95 is, not '95'" in cli.error("query", saved, "--rank", "95")


@pytest.mark.parametrize("weights", ["whole", "fractions"])
def test_small_groups_with_weights_are_exact(weights):
    values, weights = VALUES[:3000], WEIGHTS[weights][:3000]
    table = pa.table({"group": np.arange(3000) % 100, "ms": values, "weight": weights})
    asked = {"by": "group", "weight": "weight", "query": {"ranks": RANKS}}
    rows = beam_sketch.summarize(table, "Quantiles", "ms", **asked).to_pylist()
    assert len(rows) == 100 * len(RANKS)
    for row in rows:
        own, rank = slice(row["group"], None, 100), RANKS[RANKS.index(row["rank"])]
        assert row["lower"] == row["upper"] == exact(values[own], weights[own], rank)


@pytest.mark.parametrize("sketch", ["Quantiles", "RelativeQuantiles"])
def test_a_group_that_weighs_nothing_has_no_quantiles(sketch):
    table = {"shop": ["a", "b"], "ms": [1, 2], "hits": [1, 0]}
    rows = beam_sketch.summarize(table, sketch, "ms", weight="hits", by="shop")
    assert {(row["shop"], row["estimate"]) for row in rows} == {("a", 1)}


@pytest.mark.parametrize("rank", ["p101", "p", "95%", -0.1, float("nan"), True])
def test_what_is_no_rank_is_refused(rank):
    with pytest.raises(ParameterError, match="from 0 to 1"):
        RelativeQuantiles().update([1]).quantile(rank)


def test_a_range_that_starts_at_the_top_of_a_bucket_has_that_number_within_its_bounds():
    found = RelativeQuantiles().update([100.0, 100.001, 200.0]).count(100.001, 150)
    assert found.lower <= 1 <= found.upper


def test_quantiles_are_exact_up_to_k():
    values = np.arange(100.0)[::-1]
    sketch = merged(lambda: Quantiles(100), values)
    for percent in range(101):
        estimate = sketch.quantile(percent / 100)
        assert estimate.lower == estimate.upper == max(percent - 1, 0)
    assert sketch.equi_depth(4).counts.tolist() == [25] * 4
    assert Quantiles().update([7]).merge(Quantiles().update([8])).count(7, 8) == 1
    with pytest.raises(InputError, match="no numbers"):
        Quantiles().quantile(0.5)


@pytest.mark.parametrize(
    "damage",
    [
        {"sizes": np.array([2**62, 2**62, 2**62, 2**62 + 3])},
        {"sizes": np.array([-1, 4])},
        {"sizes": np.array([3, 0])},
        {"sizes": np.array([0] * 59 + [3])},
        {"sizes": np.array([9]), "items": np.ones(9)},
        {"items": np.array([3.0, 2, 1])},
        {"items": np.array([1, np.nan, 3])},
        {"extremes": np.array([2.0, 3])},
    ],
)
def test_a_forged_state_is_refused(damage):
    sketch = Quantiles(8).update([1, 2, 3])
    sketch._levels = sketch._levels._replace(**damage)
    with pytest.raises(SketchFormatError):
        from_bytes(sketch.to_bytes())

"""`explain` and `deltoids` allow for rows that come in runs, and only for those."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import beam_sketch as bs

METHODS = [{}, {"method": "one-pass"}]


def order_lines(seed, sizes, effect=0.0):
    """Each order has one shop and one label. Only `effect` sets shop 0 apart."""
    rng = np.random.default_rng(seed)
    shop = rng.integers(0, 10, len(sizes))
    returned = rng.random(len(sizes)) < 0.3 + effect * (shop == 0)
    orders = pd.DataFrame({"shop": shop, "returned": returned.astype(int)})
    lines = orders.loc[orders.index.repeat(sizes)].reset_index(names="order")
    return lines.assign(item=rng.integers(0, 5, len(lines)), region=0)


def findings(rows):
    sure = (row for row in rows if row["lower"] > 0 or row["upper"] < 0)
    return {str(row.get("feature", row.get("item"))).removeprefix("shop=") for row in sure}


def explain(rows, **asked):
    return bs.explain(rows, fields="shop,item", label="returned", **asked)


def deltoids(rows, **asked):
    return bs.deltoids(rows, "shop", stream="returned", **asked)


@pytest.mark.parametrize("ask", [explain, deltoids])
@pytest.mark.parametrize("asked", METHODS, ids=str)
@pytest.mark.parametrize("by", [None, "region"])
def test_chance_in_runs_is_no_finding(ask, asked, by):
    rows = order_lines(0, np.full(50, 20))
    assert findings(ask(rows.sample(frac=1, random_state=0), by=by, **asked))
    assert not findings(ask(rows, by=by, **asked))


@pytest.mark.parametrize("asked", [{"top_share": 0.3}, {"bins": 5}, {"joint": True}], ids=str)
def test_nor_is_it_with_other_options(asked):
    assert not findings(explain(order_lines(0, np.full(300, 20)), **asked))


def test_nor_is_it_among_words():
    rows = order_lines(0, np.full(300, 20)).astype({"shop": str})
    assert not findings(bs.explain(rows, text="shop", label="returned"))


@pytest.mark.parametrize("asked", METHODS, ids=str)
def test_a_true_effect_gets_about_the_bounds_that_counting_cases_gives(asked):
    rows = order_lines(0, np.full(1000, 10), effect=0.4)
    widened, by_case = (explain(rows, **how).to_pylist()[0] for how in (asked, {"within": "order"}))
    assert widened["feature"] == by_case["feature"] == "shop=0" and widened["lower"] > 0
    width = (widened["upper"] - widened["lower"]) / (by_case["upper"] - by_case["lower"])
    assert 0.9 < width < 1.3


@pytest.mark.parametrize("asked", METHODS, ids=str)
@pytest.mark.parametrize("by", [None, "region"])
def test_a_field_that_varies_within_the_runs_keeps_its_bounds(asked, by):
    rows = order_lines(0, np.full(50, 20))
    in_runs, shuffled = (
        {row["feature"]: row["upper"] for row in explain(table, by=by, **asked)}
        for table in (rows, rows.sample(frac=1, random_state=0))
    )
    assert all((in_runs[name] == shuffled[name]) == name.startswith("item") for name in in_runs)


@pytest.mark.parametrize("asked", METHODS, ids=str)
@pytest.mark.parametrize("keys", ["returned", "shop", "shop,returned", "day,returned"])
def test_sorting_independent_rows_changes_nothing(asked, keys):
    rows = order_lines(0, np.ones(5000, int), effect=0.2).assign(day=lambda t: t.order // 100)
    in_order = rows.sort_values(keys.split(","), kind="stable")
    assert explain(in_order, **asked).to_pylist() == explain(rows, **asked).to_pylist()
    assert "0" in findings(explain(in_order, **asked))


@pytest.mark.parametrize("rates", [np.where(np.arange(12) == 7, 1, 0.01), np.linspace(0, 1, 12)])
def test_a_label_that_depends_on_time_keeps_its_bounds(rates):
    hour = np.arange(12).repeat(500)
    rows = pd.DataFrame({"hour": hour, "down": np.random.default_rng(0).random(6000) < rates[hour]})
    timely, shuffled = (
        bs.explain(table, fields="hour", label="down").to_pylist()
        for table in (rows, rows.sample(frac=1, random_state=0))
    )
    assert timely == shuffled and findings(timely)


@pytest.mark.slow
@pytest.mark.parametrize("asked", METHODS, ids=str)
@pytest.mark.parametrize("by", [None, "region"])
def test_saved_and_merged_days_stay_wide(asked, by, cli, tmp_path):
    days = [tmp_path / f"{day}.sketch" for day in range(3)]
    for seed, day in enumerate(days):
        result = explain(order_lines(seed, np.full(50, 20)), by=by, save=str(day), **asked)
        saved = cli.rows("query", day, "-k", 20)
        assert [row["lower"] for row in saved] == [row["lower"] for row in result]
    assert cli("merge", *days, "--save", tmp_path / "all.sketch") == 0
    merged = cli.rows("query", tmp_path / "all.sketch")
    assert merged and not findings(merged)


@pytest.mark.slow
@pytest.mark.parametrize(
    "draw_sizes",
    [
        lambda rng: np.full(40, 100),
        lambda rng: np.full(5000, 2),
        lambda rng: rng.geometric(0.3, 2000),
        lambda rng: np.ceil(rng.lognormal(2, 1.3, 1000)).astype(int),
        lambda rng: np.where(rng.random(3000) < 0.9, 1, 50),
    ],
    ids=["few and long", "pairs", "geometric", "skewed", "mostly single"],
)
def test_false_findings_are_as_rare_as_stated(draw_sizes):
    tables = (order_lines(seed, draw_sizes(np.random.default_rng([seed, 1]))) for seed in range(60))
    alarms = sum(bool(findings(explain(rows, method="one-pass"))) for rows in tables)
    assert alarms <= stats.binom.isf(0.01, 60, 0.05)

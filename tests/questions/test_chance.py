"""On data with no signal, a finding is as rare as the manual says. And warnings are true."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import beam_sketch as bs
from beam_sketch.core._results import Selection

TABLES = 40
# More alarms than this would come once in 10,000 times at the stated rate of one table in twenty.
MOST = stats.binom.isf(1e-4, TABLES, 0.05)
COLUMNS = {
    "rare flags": lambda rng: rng.random(5000) < 0.003,
    "rare values": lambda rng: np.where(rng.random(5000) < 0.01, rng.integers(1, 5, 5000), 0),
    "skewed": lambda rng: (rng.pareto(1.0, 2000) % 200).astype(int),
    "few rows": lambda rng: rng.integers(0, 3, 12),
}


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


def orders(rng, size=400, lines=10):
    own = pd.DataFrame({"order": np.arange(size), "returned": rng.random(size) < 0.2})
    own = own.assign(
        hour=rng.integers(0, 12, size), place=(rng.pareto(0.7, size) % 300).astype(int)
    )
    rows = own.loc[own.index.repeat(rng.geometric(1 / lines, size))]
    return rows.assign(item=rng.integers(0, 40, len(rows)))


def stands_out(rows):
    return any(row["lower"] > 0 or row["upper"] < 0 for row in rows)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("lines", "asked"),
    [(lines, asked) for lines in (1, 10) for asked in ({}, {"method": "one-pass"})]
    + [(10, {"within": "order"})],
    ids=str,
)
def test_random_labels_seldom_have_a_feature_that_stands_out(lines, asked):
    tables = [orders(np.random.default_rng(seed), lines=lines) for seed in range(TABLES)]
    for ask in (
        lambda rows: bs.explain(rows, label="returned", fields="hour,place,item", **asked),
        lambda rows: bs.deltoids(rows, "place", stream="returned", **asked),
    ):
        results = list(map(ask, tables))
        assert sum(map(stands_out, results)) <= MOST


def test_cases_whose_rows_differ_in_their_labels_are_refused_by_explain_alone():
    rows = orders(np.random.default_rng(0))
    rows = rows.assign(late=rows.item < 8)
    with pytest.raises(bs.InputError, match="leave out within"):
        bs.explain(rows, label="late", fields="hour", within="order")
    assert len(bs.explain(rows, label="late", fields="hour")) == 12
    assert len(bs.deltoids(rows, "hour", stream="late", within="order")) == 12


@pytest.mark.parametrize("sizes", [{}, {"budget": 1024, "shard_rows": 1000}], ids=str)
def test_within_counts_each_case_once_for_a_feature(sizes):
    rows = orders(np.random.default_rng(0)).sample(frac=1, random_state=0)
    result = bs.explain(rows, label="returned", fields="item,place", within="order", **sizes)
    assert len(result) == 20
    for row in result:
        name, value = row["feature"].split("=")
        own = rows[rows[name] == int(value)].drop_duplicates("order")
        assert (row["count"], row["positives"]) == (len(own), own.returned.sum())


@pytest.mark.parametrize("asked", [{}, {"method": "one-pass"}, {"budget": 1024}], ids=str)
def test_features_that_mark_the_same_rows_take_one_place(asked):
    code = np.arange(20_000) % 100
    rows = {"code": code, "name": [f"item {n}" for n in code]}
    # Pairs of codes have the same counts, but not the same rows.
    rows["returned"] = np.arange(20_000) // 100 < np.where(code < 6, 100 + 20 * (code // 2), 10)
    result = bs.explain(rows, label="returned", fields="name,code", k=6, **asked)
    assert sorted(row["feature"] for row in result) == [f"code={n}" for n in range(6)]
    assert "left out 6 that mark the same rows" in str(result.warnings)


def test_long_lists_of_features_are_in_the_order_of_short_ones():
    rng, day = np.random.default_rng(0), np.arange(260).repeat(100)
    rows = {"day": day, "item": rng.integers(0, 30, len(day)), "late": rng.random(len(day)) < 0.3}
    asked = {"field": "item", "stream": "late", "by": "day", "method": "one-pass"}
    found = bs.deltoids(rows, **asked).to_pylist()
    assert len(found) == 5200
    assert (
        found[:200] == bs.deltoids({n: own[:1000] for n, own in rows.items()}, **asked).to_pylist()
    )


@pytest.mark.parametrize("by", [None, "shop"])
def test_a_kept_item_that_may_outrank_the_listed_one_gets_a_warning(by):
    items = ["a"] * 1000 + ["b"] * 2 + [f"once {n}" for n in range(40_000)] + ["b"] * 999
    rows = {"item": items, "shop": [1] * len(items)}
    result = bs.top(rows, "item", k=1, capacity=64, by=by)
    assert result.to_pylist()[0]["item"] == "b" or "not listed may count" in str(result.warnings)
    sketch = (
        bs.FrequentItems(64)
        .update(items[:30_000])
        .merge(bs.FrequentItems(64).update(items[30_000:]))
    )
    assert sketch.top(1)["item"].to_pylist() == ["a"]
    assert "not listed may count" in sketch._list_results(Selection(k=1)).warnings[0]
    assert not bs.top({"item": ["a", "b", "a", "b"]}, "item", k=1).warnings


@pytest.mark.parametrize("shared", [{}, {"by": "shop"}, {"window": 100}], ids=str)
def test_a_step_is_doubted_once_and_only_if_no_row_has_it(shared):
    events = [{"shop": n, "user": n, "event": "view", "at": 100 * n + 1} for n in range(1, 9)]
    events += [event | {"event": "buy", "at": event["at"] + 1} for event in events[::2]]
    result = bs.funnel(events, "event", "view,buy,pya", within="user", time="at", **shared)
    assert result.warnings == ["no row has the 'event' 'pya'; check the spelling of steps"]

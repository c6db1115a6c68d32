"""`explain` and `deltoids` list true causes first, with exact counts, and seldom chance."""

import math

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from scipy import stats

import beam_sketch as bs
from tests.reference.learning import log_odds_lift
from tests.support import zipf

TABLES = 40
# More alarms than this would come once in 10,000 times at the stated rate of one table in twenty.
MOST = stats.binom.isf(1e-4, TABLES, 0.05)


def planted(seed, size):
    rng = np.random.default_rng(seed)
    columns = {
        "user": zipf(rng, size, size // 3, 0.9),
        "shop": rng.integers(0, 400, size),
        "land": zipf(rng, size, 50, 1.0),
    }
    chance = np.where(columns["shop"] == 7, 0.45, np.where(columns["land"] == 20, 0.25, 0.1))
    return columns | {"y": rng.random(size) < chance}


def explained(seed, size, shards, **arguments):
    """Whether a chance feature stood out, and the weights of the causes."""
    columns = planted(seed, size)
    asked = {"fields": "user,shop,land", "label": "y", "shard_rows": size // shards, "seed": seed}
    rows = bs.explain(pa.table(columns), **asked, **arguments).to_pylist()
    assert {row["feature"] for row in rows[:2]} == {"shop=7", "land=20"}
    assert all(row["lower"] > 0 for row in rows[:2])
    for row in rows:
        name, value = row["feature"].split("=")
        labels = columns["y"][columns[name] == int(value)]
        assert (row["count"], row["positives"]) == (len(labels), labels.sum())
    truth = log_odds_lift(columns["shop"] == 7, columns["y"].tolist())
    weights = {row["feature"]: row["weight"] for row in rows[:2]}
    assert weights["shop=7"] == pytest.approx(truth, abs=0.02)
    return any(row["lower"] > 0 or row["upper"] < 0 for row in rows[2:]), weights


def sketch_of(result):
    (saved,) = result.sketches
    return bs.from_bytes(saved.sketch.to_bytes())


def orders(rng, size=400, lines=10):
    cases = pd.DataFrame({"order": np.arange(size), "returned": rng.random(size) < 0.2})
    cases = cases.assign(
        hour=rng.integers(0, 12, size), place=(rng.pareto(0.7, size) % 300).astype(int)
    )
    rows = cases.loc[cases.index.repeat(rng.geometric(1 / lines, size))]
    return rows.assign(item=rng.integers(0, 40, len(rows)))


def stands_out(rows):
    return any(row["lower"] > 0 or row["upper"] < 0 for row in rows)


def test_causes_lead_an_id_column_with_the_same_weights_on_any_shards():
    one, many = (explained(0, 60_000, shards, budget=16_384) for shards in (1, 20))
    assert one == many and not one[0]


@pytest.mark.slow
def test_chance_stands_out_in_at_most_one_seed_of_20():
    one, many = ([explained(seed, 200_000, n) for seed in range(20)] for n in (1, 20))
    assert [weights for _, weights in one] == [weights for _, weights in many]
    assert sum(chance for chance, _ in one) <= 1 and sum(chance for chance, _ in many) <= 1


def test_one_pass_stays_in_its_budget_on_sorted_rows_and_merges():
    frame = pd.DataFrame(planted(0, 130_000)).sort_values("y")
    asked = {"fields": "user,shop,land", "label": "y", "method": "one-pass", "budget": 131_072}
    result = bs.explain(frame, **asked)
    assert {row["feature"] for row in result.to_pylist()[:2]} == {"shop=7", "land=20"}
    assert "counts may be off" in result.warnings[0]
    early, late = (sketch_of(bs.explain(half, **asked)) for half in (frame[:9000], frame[9000:]))
    assert len(early.merge(late).to_bytes()) <= early.max_bytes <= 131_072
    assert early.rows.tolist() == [(~frame.y).sum(), frame.y.sum()]


def test_a_class_that_a_feature_lacks_never_turns_its_sign():
    table = pa.table({"a": ["rare"] * 3 + ["usual"] * 5000, "y": [False] * 4998 + [True] * 5})
    result = bs.explain(table, fields="a", label="y")
    (rare,) = [row for row in result.to_pylist() if row["feature"] == "a=rare"]
    assert -math.inf < rare["lower"] <= rare["weight"] < 0 < rare["upper"]
    assert "nothing listed stands out" in result.warnings[0]


def test_saved_counts_are_queried_and_merge_where_both_are_whole(cli, tmp_path):
    frame = pd.DataFrame(planted(0, 6000))
    for name, part in (("all", frame), ("early", frame[:2000]), ("late", frame[2000:])):
        bs.explain(part, fields="land", label="y", save=tmp_path / name)
    assert cli("merge", tmp_path / "early", tmp_path / "late", "-o", tmp_path / "both") == 0
    assert cli.rows("query", tmp_path / "both") == cli.rows("query", tmp_path / "all")
    known, unknown = cli.rows("query", tmp_path / "all", "--item", "land=3", "--item", "land=x")
    assert (known["count"], unknown["count"]) == ((frame.land == 3).sum(), None)
    (tmp_path / "rows.jsonl").write_text(cli.out)
    assert cli("report", tmp_path / "rows.jsonl", "-o", tmp_path / "page.html") == 0, cli.err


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
        cases = rows[rows[name] == int(value)].drop_duplicates("order")
        assert (row["count"], row["positives"]) == (len(cases), cases.returned.sum())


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
    listed = bs.deltoids(rows, **asked).to_pylist()
    assert len(listed) == 5200
    assert (
        listed[:200]
        == bs.deltoids({n: values[:1000] for n, values in rows.items()}, **asked).to_pylist()
    )

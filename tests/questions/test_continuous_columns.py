"""`independence` cuts continuous columns into bins, or refuses them where it cannot."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import beam_sketch as bs
from tests.reference.dependence import distances


def measurements(rows):
    x, z = np.random.default_rng(0).normal(size=(2, rows))
    return pd.DataFrame({"x": x, "y": 2 * x, "z": z})


def as_times(column):
    return pd.Timestamp("2024-03-01") + pd.to_timedelta((column * 1e6).round(), unit="s")


def adjusted(rows):
    return {row["x"] + row["y"]: row["adjusted"] for row in rows if row["measure"] == "mi"}


def assert_only_y_follows_x(rows):
    scores = adjusted(rows)
    assert scores["xy"] > 0.9 and abs(scores["xz"]) < 0.1 and abs(scores["yz"]) < 0.1


SPELLINGS = {
    "floats": lambda column: column,
    "text": lambda column: column.map("{:.5f}".format),
    "decimal commas": lambda column: column.map("{:.5f}".format).str.replace(".", ","),
    "timestamps": as_times,
    "ISO text": lambda column: as_times(column).dt.strftime("%Y-%m-%dT%H:%M:%S"),
    "clocks": lambda column: as_times((column + 10) / 250).dt.strftime("%H:%M:%S"),
    "durations": lambda column: pd.to_timedelta((column * 1e6).round(), unit="s"),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize("sample_size", [20_000, pytest.param(500, marks=pytest.mark.slow)])
def test_a_multiple_depends_on_its_column_and_noise_does_not(spelling, sample_size):
    table = measurements(2000).apply(SPELLINGS[spelling])
    assert_only_y_follows_x(bs.independence(table, "x,y,z", sample_size=sample_size))


@pytest.mark.parametrize("kind", [int, str])
@pytest.mark.parametrize("asked", [{}, {"by": "shop"}, {"sample_size": 500}], ids=str)
def test_whole_numbers_that_hardly_repeat_are_cut(kind, asked):
    cents = (measurements(2000) * 1e7).astype(int).astype(kind).assign(shop=np.arange(2000) % 2)
    assert_only_y_follows_x(bs.independence(cents, "x,y,z", **asked))


def test_ids_that_repeat_stay_categories_though_the_sample_shows_each_once():
    user = np.random.default_rng(0).permutation(60_000) // 3
    (row,) = bs.independence({"x": user, "y": user % 3}, "x,y", measure="mi", sample_size=200)
    assert row["lower"] <= distances(user, user % 3)["mi"] <= row["upper"]


def test_the_scores_are_those_of_the_deciles():
    table = measurements(3000).assign(y=lambda rows: rows.x**2 + rows.z)
    truth = distances(*(pd.qcut(table[name], 10, labels=False).to_numpy() for name in "xy"))
    for row in bs.independence(table, "x,y"):
        assert row["lower"] == row["upper"] == pytest.approx(truth[row["measure"]])


@pytest.mark.parametrize("asked", [{}, {"count_missing": True}, {"complete_rows": True}], ids=str)
@pytest.mark.parametrize("sample_size", [20_000, 300])
def test_each_group_is_cut_as_it_would_be_alone(asked, sample_size):
    table = measurements(2400).assign(shop=np.repeat([0, 1, 2], [200, 400, 1800]))
    table.loc[::7, "z"] = None
    table[["x", "y"]] = table[["x", "y"]].add(100 * table.shop, axis=0)
    together = bs.independence(table, "x,y,z", by="shop", sample_size=sample_size, **asked)
    for shop, rows in table.groupby("shop"):
        listed = [row for row in together if row["shop"] == shop]
        assert_only_y_follows_x(listed)
        if len(rows) <= sample_size:
            alone = bs.independence(rows, "x,y,z", **asked)
            assert adjusted(listed) == pytest.approx(adjusted(alone))


def test_the_split_of_the_rows_changes_no_cut(tmp_path):
    table = measurements(3000).abs()
    table.loc[:1200, ["x", "y"]] = 0
    table.to_parquet(tmp_path / "one.parquet")
    table.to_parquet(tmp_path / "many.parquet", row_group_size=100)
    one, many = (
        bs.independence(str(tmp_path / name), "x,y,z", sample_size=500).to_pylist()
        for name in ("one.parquet", "many.parquet")
    )
    assert one == many
    assert_only_y_follows_x(one)


def test_a_continuous_column_is_scored_against_one_of_many_categories():
    rng = np.random.default_rng(0)
    user = rng.integers(0, 9000, 40_000)
    table = pd.DataFrame({"x": user + rng.random(len(user)), "y": user})
    (row,) = bs.independence(table, "x,y", measure="mi")
    assert row["lower"] < np.log(10) < row["upper"] < 1.1 * row["lower"]


@pytest.mark.parametrize("method", ["two-pass", "one-pass"])
def test_ids_codes_ratings_and_dates_stay_categories(method):
    rng = np.random.default_rng(0)
    user = rng.integers(0, 1500, 2000)
    columns = {
        "user": user * 7919,
        "user as a float": user * 1.0,
        "user as text": user.astype(str),
        "rating": user % 9 / 2,
        "day": np.datetime64("2024-01-01") + user % 300,
    }
    for column in columns.values():
        table = pa.table({"x": column, "y": user % 3})
        (row,) = bs.independence(table, "x,y", measure="mi", method=method)
        truth = distances(np.unique(column, return_inverse=True)[1], user % 3)
        assert row["estimate"] == pytest.approx(truth["mi"])


@pytest.mark.parametrize("by", [None, "shop"])
@pytest.mark.parametrize(
    "measure", ["l2", *(pytest.param(m, marks=pytest.mark.slow) for m in ("mi", "joint-l2"))]
)
@pytest.mark.parametrize("spelling", ["floats", "text", "ISO text"])
def test_one_pass_refuses_a_continuous_column(by, measure, spelling):
    table = measurements(600).apply(SPELLINGS[spelling]).assign(shop=np.arange(600) % 3)
    with pytest.raises(bs.InputError, match=r"'x' holds .* need bins"):
        bs.independence(table, "x,y", measure=measure, method="one-pass", by=by)


def test_the_ways_through_that_refusal_work(cli, tmp_path):
    measurements(1000).to_csv(path := tmp_path / "rows.csv", index=False)
    command = "independence", path, "--measure", "mi", "--method", "one-pass"
    ranges = "--derive", "a=floor(x)", "--derive", "b=floor(y)"
    assert cli.rows(*command, "--fields", "a,b", *ranges)[0]["adjusted"] > 0.5
    (row,) = cli.rows(*command, "--fields", "x,y", "--bins", 0)
    assert row["estimate"] == pytest.approx(np.log(1000))


def test_one_pass_refuses_what_only_merged_sketches_show(cli, tmp_path):
    table = measurements(40)
    for day in range(5):
        rows = table[8 * day : 8 * day + 8]
        bs.independence(rows, "x,y", method="one-pass", save=str(tmp_path / f"{day}.sketch"))
    assert cli("merge", *sorted(tmp_path.iterdir()), "--save", tmp_path / "all") == 0
    assert "need bins" in cli.error("query", tmp_path / "all")


@pytest.mark.slow
@pytest.mark.parametrize("by", [[], ["--by", "shop"]], ids=str)
def test_times_that_cannot_be_ordered_are_refused_until_they_are_read(cli, tmp_path, by):
    table = measurements(400).assign(shop=1)
    table["x"] = as_times(table.x).dt.strftime("%d/%m/%Y %H:%M:%S")
    table.to_csv(path := tmp_path / "rows.csv", index=False)
    assert "with strptime" in cli.error("independence", path, "--fields", "x,y", *by)
    derived = "--derive", "at=strptime(x, '%d/%m/%Y %H:%M:%S')"
    assert adjusted(cli.rows("independence", path, "--fields", "at,y", *derived, *by))["aty"] > 0.9

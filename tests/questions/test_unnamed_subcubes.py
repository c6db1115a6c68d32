"""Subcubes that were not counted list their heavy values, or are refused with a way through."""

from collections import Counter

import numpy as np
import pyarrow as pa
import pytest

import beam_sketch as bs

ROWS = 30_000
FIELDS = "country,currency,device"


@pytest.fixture(scope="module")
def sales():
    """The currency follows from the country, which no model of independent columns can know."""
    rng = np.random.default_rng(0)
    country = rng.integers(0, 40, ROWS)
    return pa.table(
        {
            "country": country,
            "currency": country + 100,
            "device": rng.integers(0, 2, ROWS),
            "channel": rng.integers(0, 2, ROWS),
            "coupon": pa.array(country % 4, mask=rng.random(ROWS) > 0.02),
        }
    )


def pairs_in(rows):
    return {tuple(row["values"]) for row in rows if row["subcube"] == ["country", "currency"]}


HEAVY = {(country, country + 100) for country in range(40)}
METHODS = [{}, {"class_field": "channel"}, {"method": "count-min"}, {"method": "sampling"}]


@pytest.mark.parametrize("method", METHODS, ids=str)
def test_a_saved_sketch_lists_what_its_model_would_miss(sales, method, cli, tmp_path):
    saved = tmp_path / "sales.sketch"
    (entry,) = bs.subcubes(sales, FIELDS, save=str(saved), **method).sketches
    for question in (["--subcube", "country,currency"], ["--search", 2]):
        assert pairs_in(cli.rows("query", saved, *question)) == HEAVY
        assert "warning" not in cli.err
    assert pairs_in(entry.sketch.all_query("country,currency").to_pylist()) == HEAVY
    pair = {"country": 3, "currency": 103}
    truth = Counter(sales["country"].to_pylist())[3] / ROWS
    assert entry.sketch.query(pair)
    assert entry.sketch.frequency(pair) == pytest.approx(truth, rel=0.25)
    assert not entry.sketch.query({"country": 3, "currency": 104})


@pytest.mark.parametrize("method", METHODS, ids=str)
def test_a_job_that_estimates_lists_them_too(sales, method):
    result = bs.subcubes(sales, subcube="country,currency", exact=False, **method)
    assert pairs_in(result) == HEAVY and not result.warnings


def test_the_model_alone_can_be_asked_and_says_that_it_does_not_fit(sales, cli, tmp_path):
    bs.subcubes(sales, FIELDS, save=str(tmp_path / "sales.sketch"))
    command = "query", tmp_path / "sales.sketch", "--subcube", "country,currency"
    assert cli.rows(*command, "--source", "model") == [] and "does not fit" in cli.err


@pytest.mark.parametrize("method", ["two-pass", "count-min", "sampling", "one-pass"])
def test_too_little_memory_is_refused_and_more_answers(sales, method):
    asked = {"subcube": "country,currency", "exact": False, "method": method}
    with pytest.raises(bs.InputError, match="memory"):
        bs.subcubes(sales, memory="6kB" if method == "count-min" else "2kB", **asked)
    assert pairs_in(bs.subcubes(sales, memory="1MB", **asked)) == HEAVY


def test_a_mostly_empty_column_is_refused_unless_its_subcube_is_named(sales):
    (entry,) = bs.subcubes(sales, "country,device,coupon").sketches
    with pytest.raises(bs.InputError, match="subcube named"):
        entry.sketch.all_query("country,coupon")
    rows = bs.subcubes(sales, subcube="country,coupon")
    counts = Counter(sales.drop_null()["country"].to_pylist())
    heavy = {(n, n % 4) for n, count in counts.items() if count >= 0.01 * counts.total()}
    assert {tuple(row["values"]) for row in rows} == heavy != set()


@pytest.mark.parametrize("method", ["two-pass", "sampling"])
def test_gaps_in_one_field_take_no_rows_from_a_subcube_of_others(method):
    rows = [{"os": "old", "token": None}] * 60 + [{"os": "new", "token": "t"}] * 40
    (entry,) = bs.subcubes(rows, "os,token", method=method).sketches
    assert entry.sketch.frequency({"os": "old"}) == pytest.approx(0.6)


def test_a_low_threshold_gets_the_sample_that_it_needs(sales):
    assert pairs_in(bs.subcubes(sales, FIELDS, search=2, threshold=0.0005)) == HEAVY

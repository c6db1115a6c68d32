"""The one-pass methods, thresholds, budgets and search."""

import functools
import math
from itertools import combinations

import numpy as np
import pyarrow as pa
import pytest

from beam_sketch import ParameterError, SubcubeSketch, from_bytes
from beam_sketch.core._keys import Keys
from beam_sketch.sketches.subcubes._subcube_survey import SubcubeSurvey
from tests.reference.counting import count
from tests.support import zipf

ROWS = 40_000


@pytest.fixture(scope="module")
def table():
    """a, b and c are independent, and d is mostly a copy of a."""
    rng = np.random.default_rng(0)
    columns = {name: zipf(rng, ROWS, 300, 1.5) for name in "abcd"}
    columns["d"] = np.where(rng.random(ROWS) < 0.8, columns["a"], columns["d"])
    return pa.table(columns)


def shares(table, fields):
    counts = count(zip(*(table[field].to_pylist() for field in fields), strict=True))
    return {key: total / len(table) for key, total in counts.items()}


def at_least(shares, least):
    return {key for key, share in shares.items() if share >= least}


def listed(answers):
    return {tuple(row["values"]): row["frequency"] for row in answers.to_pylist()}


def two_passes(table, **options):
    survey = SubcubeSurvey(table.column_names, **options).update(table)
    columns = {name: Keys.from_column(table[name]) for name in table.column_names}
    return survey.build_model(survey.recount(survey.get_candidates(), columns))


def in_parts(table, **options):
    parts = [SubcubeSketch(table.column_names, **options).update(b) for b in table.to_batches(9000)]
    return from_bytes(functools.reduce(SubcubeSketch.merge, parts).to_bytes())


def test_sampling_keeps_its_promise_whatever_depends_on_what(table):
    sketch = in_parts(table, gamma=0.02)
    assert sketch.parameters["sample_size"] < ROWS / 4
    for fields in (cube for n in (1, 2, 3, 4) for cube in combinations("abcd", n)):
        truth, found = shares(table, fields), listed(sketch.all_query(fields))
        assert at_least(truth, 0.02) <= found.keys() <= at_least(truth, 0.005)
        assert found == pytest.approx({key: truth[key] for key in found}, abs=0.02)
    assert sketch.query({"a": 2, "d": 2}) and not sketch.query({"a": 2, "d": 2}, threshold=0.5)
    with pytest.raises(ParameterError, match="no model"):
        sketch.all_query("a", source="model")


def test_a_sample_of_every_row_is_exact(table):
    answers = SubcubeSketch(list("abcd")).update(table[:2000]).all_query("a,d")
    truth = shares(table[:2000], "ad")
    assert listed(answers) == {key: truth[key] for key in at_least(truth, 0.01)}
    assert all(answers["exact"].to_pylist())


def test_equal_rows_in_many_small_sketches_are_sampled_apart():
    sketch = SubcubeSketch(["a"], sample_size=200)
    for number in range(1200):
        sketch.merge(SubcubeSketch(["a"], sample_size=200).update([int(number % 4 == 0)]))
    assert sketch.frequency({"a": 1}) == pytest.approx(0.25, abs=0.1)


def test_count_min_multiplies_marginals_and_knows_when_not_to(table):
    sketch = in_parts(table, method="count-min", width=400)
    marginals = [shares(table, field) for field in "abc"]
    found = listed(sketch.all_query("a,b,c", source="model"))
    assert found.keys() >= at_least(shares(table, "abc"), 0.01) != set()
    for key, frequency in found.items():
        product = math.prod(own[value,] for own, value in zip(marginals, key, strict=True))
        assert product * (1 - 1e-12) <= frequency <= product * 1.1
    assert sketch.model_fits("a,b,c") and not sketch.model_fits("a,d")


@pytest.mark.parametrize("memory", [30_000, "0.2MB", "64 KiB"])
def test_every_method_fits_its_budget(table, memory):
    budget = {"0.2MB": 200_000, "64 KiB": 65_536}.get(memory, memory)
    sketches = [
        SubcubeSketch(list("abcd"), memory=memory),
        SubcubeSketch(list("abcd"), memory=memory, method="count-min"),
        SubcubeSurvey(list("abcd"), memory=memory),
    ]
    for sketch in sketches:
        assert 0.9 * budget < sketch.max_bytes <= budget
        assert len(sketch.update(table).to_bytes()) <= budget


@pytest.mark.parametrize(("memory", "message"), [(100, "too little"), ("lots", "such as 200kB")])
def test_a_bad_budget_is_refused(memory, message):
    with pytest.raises(ParameterError, match=message):
        SubcubeSurvey(["a", "b"], memory=memory)


def test_a_threshold_replaces_gamma_as_far_as_values_were_counted(table):
    truth = shares(table, "ad")
    model = two_passes(table, subcubes=["a,d"], threshold=0.002)
    assert listed(model.all_query("a,d")).keys() == at_least(truth, 0.002)
    assert listed(model.all_query("a,d", threshold=0.05)).keys() == at_least(truth, 0.05)
    assert min(listed(model.all_query("a,b")).values()) == pytest.approx(0.002, rel=0.1)
    with pytest.raises(ParameterError, match="would miss values"):
        model.all_query("a,d", threshold=0.0005)


def test_search_equals_trying_every_subcube(table):
    small = table[:3000]
    cubes = {cube: shares(small, cube) for n in (1, 2, 3) for cube in combinations("abcd", n)}
    lifts = {
        (cube, key): truth[key] / math.prod(cubes[f,][v,] for f, v in zip(cube, key, strict=True))
        for cube, truth in cubes.items()
        for key in at_least(truth, 0.05)
    }
    sketch = SubcubeSketch(list("abcd"), threshold=0.05).update(small)
    rows = sketch.search(3, rank="lift").to_pylist()
    found = {(tuple(row["subcube"]), tuple(row["values"])): row["lift"] for row in rows}
    assert found == pytest.approx(lifts)
    assert list(found.values()) == sorted(found.values(), reverse=True)
    assert [row["rank"] for row in rows] == list(range(1, len(lifts) + 1))
    assert len(sketch.search(3, k=4)) == 4


def test_search_turns_to_the_sample_where_the_model_fails(table):
    model, truth = two_passes(table), at_least(shares(table, "ad"), 0.01)
    assert not truth <= listed(model.all_query("a,d", source="model")).keys()
    assert truth <= listed(model.all_query("a,d")).keys()
    rows = [row for row in model.search(2).to_pylist() if row["subcube"] == ["a", "d"]]
    assert truth <= {tuple(row["values"]) for row in rows}
    assert model.search(2, rank="lift", k=1)["subcube"].to_pylist() == [["a", "d"]]


def test_search_skips_what_has_a_light_part():
    """Without pruning, 60 fields have over five million subcubes of up to five."""
    rows = np.random.default_rng(1).integers(0, 1000, (500, 60))
    rows[:, :2] = 7
    found = SubcubeSketch([f"c{n}" for n in range(60)], 0.1).update(rows).search(5)
    assert found["subcube"].to_pylist() == [["c0"], ["c1"], ["c0", "c1"]]

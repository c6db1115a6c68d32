"""Patterns, subcubes and independence in one pass: asked, saved, merged and asked again."""

import functools
from collections import Counter

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st

import beam_sketch as bs
from tests.reference import ordered, pairs
from tests.reference.dependence import distances, of_large_table

ONE = {"method": "one-pass"}


def saved(result):
    (entry,) = result.sketches
    return entry.sketch


def merged(sketches):
    return functools.reduce(bs.Sketch.merge, sketches)


@pytest.fixture(scope="module")
def log():
    rng, size = np.random.default_rng(0), 6000
    columns = {"t": rng.integers(1, 900, size), "user": rng.integers(0, 700, size)}
    columns |= {"page": (rng.pareto(1.0, size) % 40).astype(int), "shop": rng.integers(0, 4, size)}
    return pa.table(columns | {"rare": pa.array(columns["shop"] % 2, mask=rng.random(size) < 0.9)})


EXTREMES = st.sampled_from([-(2**63), -(2**63) + 1, -1, 0, 1, 2, 3, 2**62, 2**63 - 1])
EVENTS = st.tuples(st.sampled_from("abc"), EXTREMES, EXTREMES, st.integers(0, 3))


@given(
    st.lists(st.lists(EVENTS, max_size=25), min_size=1, max_size=4),
    st.sampled_from([4, 9, 99]),
)
def test_pairs_are_bounded_at_any_times_and_exact_while_they_fit(parts, spans):
    sketch = merged(
        bs.OrderedPairs(spans=spans).update([e[:3] for e in own], [e[3] for e in own])
        for own in parts
    )
    truth = ordered.running([((t, s), a, w) for own in parts for a, t, s, w in own], 2)
    words = [(a, b) for a in "abcz" for b in "abcz"]
    sketch, exact = bs.from_bytes(sketch.to_bytes()), np.array([truth[word] for word in words])
    (lower, upper), estimate = sketch.bounds(words), sketch.estimate(words)
    assert (lower <= exact).all() and (exact <= upper).all()
    assert (lower <= estimate).all() and (estimate <= upper).all()
    assert spans < 99 or (lower == upper).all()


def test_many_small_merges_are_about_as_good_as_one_update():
    rng = np.random.default_rng(0)
    rows = np.column_stack([rng.integers(0, 5, 40_000), rng.integers(0, 10**12, 40_000)])
    widths = []
    for parts in (1, 200):
        sketch = merged(bs.OrderedPairs(spans=2000).update(own) for own in np.split(rows, parts))
        (lower,), (upper,) = sketch.bounds([[0, 1]])
        widths.append(upper / lower - 1)
    assert 0 < widths[0] < 0.02 and widths[1] < 2 * widths[0]


def test_files_whose_times_overlap_merge_and_bound_a_pair_that_is_not_listed(log, cli, tmp_path):
    for part in (0, 1):
        pq.write_table(log[part::2], tmp_path / f"{part}.parquet")
        flags = ["--method", "one-pass", "--spans", 600, "--letters", 3, "--time", "t"]
        saving = ["--save", tmp_path / f"{part}.sketch"]
        cli.rows("patterns", tmp_path / f"{part}.parquet", "--field", "page", *flags, *saving)
    assert cli("merge", tmp_path / "0.sketch", tmp_path / "1.sketch", "-o", tmp_path / "all") == 0
    truth = pairs.occurrences(log["page"], log["t"], range(8))
    (asked,) = cli.rows("query", tmp_path / "all", "--word", "7,0")
    for row in [asked, *cli.rows("query", tmp_path / "all")]:
        assert 0 < row["lower"] <= truth[tuple(row["word"])] <= row["upper"] < 2 * row["lower"]


def test_a_case_that_spans_two_parts_counts_once(log):
    asked = {"within": "user", "count": "cases", "time": "t", "letters": 4, **ONE}
    sketch = merged(saved(bs.patterns(log[part::2], "page", **asked)) for part in (0, 1))
    truth = pairs.cases(*(log[name].to_numpy() for name in ("page", "t", "user")), range(4))
    assert {tuple(r["word"]): (r["lower"], r["upper"]) for r in sketch.top(16).to_pylist()} == {
        word: (count, count) for word, count in truth.items()
    }
    for row in bs.patterns(log, "page", spans=1000, **asked):
        assert row["lower"] <= truth[tuple(row["word"])] <= row["upper"]
        assert row["lower"] < row["upper"]


def test_events_merge_only_if_the_same_clock_orders_them(log):
    by_place, again = (saved(bs.patterns(log, "page", **ONE)) for _ in range(2))
    assert by_place.top(3) == saved(bs.patterns(log, "page")).top(3)
    with pytest.raises(bs.MergeError, match="order is unknown"):
        by_place.merge(again)
    by_time, by_number = (
        saved(bs.patterns(log, "page", **ONE, **{n: "t"})) for n in ("time", "sequence")
    )
    with pytest.raises(bs.MergeError, match="by time and events ordered by sequence"):
        by_time.merge(by_number)


@pytest.mark.parametrize(
    "asked",
    [
        {"order": 3},
        {"adjacent": True},
        {"event_map": "exp"},
        {"norms": True},
        {"signed": True, "weight": "shop"},
        {"within": "user"},
    ],
    ids=str,
)
def test_what_one_pass_cannot_count_is_refused_with_the_way_to_get_it(log, asked):
    with pytest.raises(bs.ParameterError, match="use method two-pass"):
        bs.patterns(log, "page", time="t", **ONE, **asked)


@pytest.mark.parametrize(
    ("question", "asked"),
    [
        (bs.patterns, {"field": "page"}),
        (bs.patterns, {"field": "page", "within": "user", "count": "cases"}),
        (bs.subcubes, {"fields": "page,shop"}),
        (bs.independence, {"fields": "page,shop"}),
    ],
)
def test_a_refused_merge_of_two_passes_names_one_pass(log, question, asked):
    with pytest.raises(bs.MergeError, match="one-pass"):
        merged(saved(question(log[part::2], time="t", **asked)) for part in (0, 1))


def shares(log, *fields):
    counts = Counter(tuple(row.values()) for row in log.select(fields).drop_null().to_pylist())
    return {values: count / counts.total() for values, count in counts.items()}


@pytest.mark.parametrize("by", [None, "shop"])
def test_each_subcube_counts_the_rows_that_have_its_own_columns(log, by):
    rows = bs.subcubes(log, subcube=["page,shop", "rare,page"], gamma=0.005, by=by, **ONE)
    own = log if by is None else log.filter(log["shop"].to_numpy() == 1)
    for fields in (["page", "shop"], ["rare", "page"]):
        listed = [r for r in rows if r["subcube"] == fields and r.get("shop", 1) == 1]
        assert {tuple(r["values"]): (r["lower"], r["upper"]) for r in listed} == {
            values: (share, share)
            for values, share in shares(own, *fields).items()
            if share >= 0.005
        }


def test_a_part_of_a_kept_subcube_is_bounded_or_refused(log, cli, tmp_path):
    for fields, doubted in (("page,shop", False), ("page,user", True), ("page,rare", True)):
        sketch = bs.HeavySubcubes(fields.split(","), 0.02).update(log)
        (tmp_path / "saved").write_bytes(sketch.to_bytes())
        command = "query", tmp_path / "saved", "--subcube", "page"
        assert "that subcube named" in cli.error(*command) if doubted else cli.rows(*command)
        for values, share in shares(log, "page").items():
            found = sketch.frequency({"page": values[0]})
            assert found.lower <= share <= found.upper
    with pytest.raises(bs.ParameterError, match=r"holds \(page, user\)"):
        bs.HeavySubcubes(["page", "user"], search=1).all_query("page,user")


def test_a_search_in_one_pass_finds_what_two_passes_do(log):
    asked = {"fields": "page,shop", "search": 2, "rank": "lift", "k": 5}
    one, two = (bs.subcubes(log, **asked, **own).to_pylist() for own in (ONE, {}))
    assert list(one[0]) == [*two[0], "lower", "upper"]
    assert [row["values"] for row in one] == [row["values"] for row in two]
    assert [row["lift"] for row in one] == pytest.approx([row["lift"] for row in two])


@pytest.mark.parametrize("asked", [{"width": 32}, {"measure": "l1,l2,mi", "cells": 200}])
def test_a_small_pair_is_exact_whatever_other_fields_are_named(log, asked):
    halves = (bs.independence(log[at::2], "page,shop,user,rare", **asked, **ONE) for at in (0, 1))
    rows = bs.from_bytes(merged(map(saved, halves)).to_bytes()).scores().to_pylist()
    for y in ("shop", "rare"):
        truth = distances(*log.select(["page", y]).drop_null().to_pydict().values())
        own = [row for row in rows if (row["x"], row["y"]) == ("page", y)]
        assert own and all(
            r["lower"] == r["upper"] == pytest.approx(truth[r["measure"]]) for r in own
        )
    assert all(r["lower"] < r["upper"] for r in rows if (r["x"], r["y"]) == ("page", "user"))


@pytest.mark.parametrize("values", [(20_000, 300), (150_000, 4), (10**9, 10**9)], ids=str)
def test_independent_ids_have_an_adjusted_score_near_zero_or_none(values):
    rng = np.random.default_rng(0)
    rows = {name: rng.integers(0, most, 200_000) for name, most in zip("xy", values, strict=True)}
    truth = of_large_table(rows["x"], rows["y"])
    for seed in range(3):
        for row in bs.independence(rows, "x,y", measure="l1,mi,nmi", seed=seed, **ONE):
            assert row["lower"] - 1e-9 <= truth[row["measure"]] <= row["upper"] + 1e-9
            assert abs(row["adjusted"] or 0) < 0.15 and row["adjusted_lower"] == 0


def test_a_score_without_adjusted_is_shown_saved_and_drawn(cli, tmp_path):
    rng = np.random.default_rng(0)
    pq.write_table(
        pa.table({n: rng.integers(0, 3000, 4000) for n in "xyz"}), tmp_path / "ids.parquet"
    )
    asked = ["independence", tmp_path / "ids.parquet", "--fields", "x,y,z", "--method", "one-pass"]
    asked += ["--measure", "l1", "--cells", 64]
    assert cli(*asked) == 0
    assert cli(*asked, "--save", tmp_path / "saved", "--format", "jsonl") == 0
    (tmp_path / "rows.jsonl").write_text(cli.out)
    assert [row["adjusted"] for row in cli.rows("query", tmp_path / "saved")] == [None] * 3
    assert cli("report", tmp_path / "rows.jsonl", "-o", tmp_path / "report.html") == 0
    assert "Dependence of each pair" in (tmp_path / "report.html").read_text()


def test_the_linear_sketch_of_l1_is_still_to_be_had(log):
    small = {"measure": "l1", "buckets": 8, "projections": 8, **ONE}
    linear = saved(bs.independence(log, "page,shop", **small))
    assert isinstance(linear, bs.IndependenceSketch)
    with pytest.raises(bs.MergeError, match='estimator "marginal"'):
        linear.merge(saved(bs.independence(log, "page,shop", measure="l1", **ONE)))

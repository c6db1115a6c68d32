"""An answer does not depend on which other columns were asked about."""

from collections import Counter

import numpy as np
import pyarrow as pa
import pytest

import beam_sketch as bs

ROWS = 30_000


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    a = (rng.pareto(1.0, ROWS) % 30).astype(int)
    b = np.where(rng.random(ROWS) < 0.5, a % 4, rng.integers(0, 4, ROWS))
    # The few rows that have the sparse column are unlike the others.
    sparse = pa.array(a % 3, mask=(a < 12) | (b > 1))
    label = rng.random(ROWS) < 0.1 + 0.1 * b
    columns = {"a": a, "b": pa.array(b, mask=rng.random(ROWS) < 0.03), "label": label}
    return pa.table(columns | {"sparse": sparse, "many": rng.permutation(ROWS)})


def cubes(**asked):
    return lambda table, more: bs.subcubes(table, ["a", "b", *more], **asked)


def scores(**asked):
    return lambda table, more: bs.independence(table, ["a", "b", *more], **asked)


def marks(**asked):
    return lambda table, more: bs.explain(
        table, label="label", fields=["a", "b", *more], k=4000, **asked
    )


QUESTIONS = {
    "subcubes": cubes(subcube="a,b"),
    "subcubes by the model": cubes(subcube="a,b", exact=False),
    "subcubes by sampling": cubes(subcube="a,b", method="sampling", sample_size=5000),
    "subcubes by count-min": cubes(subcube="a,b", method="count-min"),
    "subcubes in one pass": cubes(subcube="a,b", method="one-pass"),
    "a search": cubes(search=2),
    "a search in one pass": cubes(search=2, method="one-pass"),
    "independence": scores(),
    "independence by l2 in one pass": scores(method="one-pass"),
    "independence in one pass": scores(method="one-pass", measure="l1,l2,mi,nmi"),
    "profile": lambda table, more: bs.profile(table, ["a", "b", *more]),
    "explain": marks(budget=2**20),
}
# Places in a list, and margins for the number of things that were looked at; and
# quantiles, which are drawn anew in each run.
MAY_DIFFER = {"rank", "adjusted_lower", "p25", "p75", "median", "median_lower", "median_upper"}


@pytest.mark.parametrize("other", ["sparse", "many"])
@pytest.mark.parametrize("name", QUESTIONS)
def test_an_unrelated_column_changes_no_other_answer(table, name, other):
    ignored = MAY_DIFFER | ({"lower", "upper"} if name == "explain" else set())

    def found(more):
        rows = QUESTIONS[name](table, more).to_pylist()
        kept = (row for row in rows if other not in str(list(row.values())[:2]))
        return sorted(([v for n, v in row.items() if n not in ignored] for row in kept), key=str)

    alone, beside = found([]), found([other])
    if name == "explain":  # Features that may be chance can give their places to the new ones.
        alone = [row for row in alone if row[0].startswith("b=") or row in beside]
    assert len(alone) == len(beside) > 0
    for ours, theirs in zip(alone, beside, strict=True):
        assert ours == [pytest.approx(v) if isinstance(v, float) else v for v in theirs]


def heavy(table, fields, gamma, drop=True):
    own = table.select(fields).drop_null() if drop else table.select(fields)
    counts = Counter(tuple(row.values()) for row in own.to_pylist())
    return {values: n / len(own) for values, n in counts.items() if n / len(own) >= gamma}


@pytest.mark.parametrize("count_missing", [False, True])
@pytest.mark.parametrize(
    "asked",
    [
        {"subcube": ["a,sparse", "b,a"]},
        {"subcube": ["a,sparse", "b,a"], "class_field": "b"},
        {"subcube": ["a,sparse", "b,a"], "method": "sampling", "sample_size": ROWS},
        {"search": 2, "sample_size": 4000},
        {"search": 2, "method": "one-pass"},
    ],
    ids=str,
)
def test_each_subcube_is_of_its_own_rows_or_counts_their_gaps(
    table, asked, count_missing, cli, tmp_path
):
    result = bs.subcubes(
        table, "a,b,sparse", **asked, count_missing=count_missing, save=tmp_path / "all"
    )
    saved = cli.rows("query", tmp_path / "all", "--subcube", "a,sparse")
    fields = ["a", "sparse"]
    for rows in (result, saved):
        listed = {tuple(r["values"]): r["frequency"] for r in rows if r["subcube"] == fields}
        assert listed == pytest.approx(heavy(table, fields, 0.01, drop=not count_missing))
    assert all(row["exact"] for row in result)


@pytest.mark.parametrize("asked", [{}, {"method": "one-pass", "measure": "l1,mi"}, {"by": "label"}])
def test_independence_can_count_a_gap_as_a_value(table, asked):
    spelt = table.drop_columns("sparse").append_column("sparse", table["sparse"].fill_null(-1))
    ours = bs.independence(table, "a,sparse", count_missing=True, **asked)
    for row, other in zip(ours, bs.independence(spelt, "a,sparse", **asked), strict=True):
        assert row == pytest.approx(other)

"""Which of equal results are listed, and in what order, depends on neither arrival nor grouping."""

import numpy as np
import pyarrow as pa
import pytest

import beam_sketch as bs
from beam_sketch.core._keys import Keys
from beam_sketch.core._results import Selection
from beam_sketch.sketches.frequent._grouped_items import GroupedItems

LETTERS = list("qwertyuiopas")
BY_HASH = [
    letter for _, letter in sorted(zip(Keys.from_column(LETTERS).hashes, LETTERS, strict=True))
]
# Without groups a sketch answers. Small groups are answered together, in columns.
SCOPES = [None, "shop"]
scopes = pytest.mark.parametrize("by", SCOPES)
arrivals = pytest.mark.parametrize("step", [1, -1], ids=["forwards", "backwards"])


def table(step=1, **columns):
    size = len(next(iter(columns.values())))
    return pa.table(columns | {"shop": ["north"] * size}).take(np.arange(size)[::step])


def column(result, name):
    return [row[name] for row in result]


@arrivals
@pytest.mark.parametrize("kind", [bs.FrequentItems, bs.NetFrequentItems])
def test_a_sketch_lists_equal_counts_by_hash(kind, step):
    assert kind().update(LETTERS[::step]).top()["item"].to_pylist() == BY_HASH


@pytest.mark.parametrize(("sure", "unsure"), ["ab", "ba"])
def test_of_equal_estimates_the_one_that_may_be_larger_comes_first(sure, unsure):
    parts = [[sure] * 5 + ["x"] * 2 + [unsure], [unsure] * 5]
    sketch = bs.FrequentItems(2).update(parts[0]).update(parts[1])
    assert sketch.top().select(["item", "lower", "upper"]).to_pylist() == [
        {"item": unsure, "lower": 5, "upper": 6},
        {"item": sure, "lower": 5, "upper": 5},
    ]
    pieces = [
        GroupedItems.from_rows(2, Keys.from_column([0] * len(p)), Keys.from_column(p), None)
        for p in parts
    ]
    assert GroupedItems.merge_all(pieces).list_results(Selection(k=1)).columns["item"].values() == [
        unsure
    ]


@scopes
@arrivals
@pytest.mark.parametrize(
    "way", [{}, {"deletions": True}, {"sample_rate": 0.5, "presampled": True}], ids=str
)
def test_top_chooses_by_hash_and_lists_by_value(way, step, by):
    found = bs.top(table(step, key=LETTERS, n=[1] * 12), "key", weight="n", k=4, by=by, **way)
    assert column(found, "item") == sorted(BY_HASH[:4])


@scopes
def test_spikes_do_the_same(by):
    rows = table(key=LETTERS * 3, at=pa.array([0] * 12 + [10] * 24, pa.timestamp("s")))
    found = bs.spikes(rows, "key", time="at", window=10, k=4, by=by)
    assert column(found, "item") == sorted(BY_HASH[:4])


@scopes
@pytest.mark.parametrize("limit", ["k", "letters"])
def test_patterns_do_the_same(limit, by):
    found = bs.patterns(table(key=LETTERS), "key", order=1, by=by, **{limit: 4})
    assert column(found, "word") == [[letter] for letter in sorted(BY_HASH[:4])]


def test_many_equal_results_are_listed_by_value_too():
    assert column(bs.top(table(key=LETTERS), "key", k=12), "item") == sorted(LETTERS)


@scopes
@arrivals
def test_values_of_one_instant_go_by_value_and_then_by_hash(step, by):
    rows = table(step, key=LETTERS, n=[1] * 12, at=pa.array([0] * 12, pa.timestamp("s")))
    asked = {"weight": "n", "time": "at", "parameters": {"capacity": 4}, "by": by}
    found = bs.summarize(rows, "LatestValues", "key", **asked)
    assert set(column(found, "item")) == set(BY_HASH[-4:])
    sketch = bs.LatestValues(1).update([(letter, 0) for letter in BY_HASH], [2] + [1] * 11)
    assert sketch.table()["item"].to_pylist() == BY_HASH[:1]


@arrivals
def test_saved_groups_list_the_values_of_one_instant_in_that_order(step, cli, tmp_path):
    values = {letter: 1 + place % 2 for place, letter in enumerate(LETTERS)}
    lines = [f"north,2024-01-01,{letter},{value}\n" for letter, value in values.items()][::step]
    (tmp_path / "rows.csv").write_text("".join(["shop,at,key,n\n", *lines]))
    asked = "--sketch LatestValues --field key --weight n --time at --by shop --save"
    cli.rows("summarize", tmp_path / "rows.csv", *asked.split(), tmp_path / "saved")
    found = cli.rows("query", tmp_path / "saved")
    assert column(found, "item") == sorted(BY_HASH, key=values.get)


@scopes
@arrivals
def test_the_last_numbers_of_one_instant_are_the_same_ones(step, by):
    numbers = [2**power for power in range(12)]
    last = [
        number for _, number in sorted(zip(Keys.from_column(numbers).hashes, numbers, strict=True))
    ][-4:]
    rows = table(step, n=numbers, at=pa.array([0] * 12, pa.timestamp("s")))
    found = bs.summarize(rows, "LastItems", "n", time="at", parameters={"size": 4}, by=by)
    assert column(found, "sum") == [sum(last)]


@arrivals
def test_a_feature_space_takes_equally_frequent_letters_by_hash(step):
    from beam_sketch.sklearn import OrderedVectorizer

    assert OrderedVectorizer(letters=4).fit([LETTERS[::step]]).letters_ == BY_HASH[:4]


@scopes
def test_equally_strong_features_are_listed_by_name(by):
    rows = table(key=LETTERS * 5 + ["z"] * 60, late=[True] * 60 + [False] * 60)
    result = bs.explain(rows, label="late", fields="key", k=13, by=by)
    expected = [f"key={letter}" for letter in ["z", *sorted(LETTERS)]]
    assert column(result, "feature") == expected
    assert (
        list(result.sketches[0].sketch._list_results(Selection(k=13)).columns["feature"])
        == expected
    )


def test_of_equally_telling_pairs_the_commoner_is_kept():
    """With a in eight other lines, 8 / (16 * 8) is as much as 16 / (16 * 16)."""
    lines = ["a b"] * 8 + [f"a x{n}" for n in range(8)] + ["c d"] * 16
    rows = bs.pmi({"line": lines}, field="line", span=1, k=1).to_pylist()
    assert [(row["left"], row["right"], row["count"]) for row in rows] == [("c", "d", 16)]


@arrivals
def test_groups_in_columns_choose_the_features_that_a_sketch_would(step):
    rows = table(step, key=LETTERS * 5 + ["z"] * 60, late=[True] * 60 + [False] * 60)
    alone, grouped = (bs.explain(rows, label="late", fields="key", k=5, by=by) for by in SCOPES)
    assert column(alone, "feature") == column(grouped, "feature") and len(alone) == 5

"""What matters is listed first, with the counts that it rests on."""

import math
from collections import Counter
from itertools import combinations, pairwise

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from sklearn.metrics import adjusted_mutual_info_score

import beam_sketch as bs
from tests.reference.dependence import distances
from tests.reference.learning import exact_pmi, log_odds_lift
from tests.support import zipf


def sketch_of(result):
    (saved,) = result.sketches
    return bs.from_bytes(saved.sketch.to_bytes())


def related(size=3000):
    rng = np.random.default_rng(0)
    a = rng.integers(0, 6, size)
    return pd.DataFrame(
        {
            "id": rng.integers(0, 10**6, size),
            "many": rng.integers(0, 900, size),
            "few": np.where(np.arange(size) < 4, a % 2, np.nan),
            "a": a,
            "b": np.where(rng.random(size) < 0.4, a, rng.integers(0, 6, size)),
        }
    )


@pytest.mark.parametrize(
    "arguments",
    [
        {"measure": "l1,l2,mi,nmi"},
        {"measure": "l1,l2,mi,nmi", "sample_size": 1000},
        {"measure": "l1,l2", "method": "one-pass"},
    ],
)
def test_a_real_pair_outranks_ids_and_a_fluke_of_four_rows(arguments):
    frame = related()
    rows = bs.independence(frame, fields=list(frame), **arguments).to_pandas()
    for _, own in rows.groupby("measure"):
        assert tuple(own.iloc[0][["x", "y"]]) == ("a", "b")
        assert own["adjusted_lower"].iloc[0] > 0.05
        assert not own["adjusted_lower"].iloc[1:].any()
    assert set(rows["rows"][(rows.x == "few") | (rows.y == "few")]) == {4}


def test_adjusted_information_is_that_of_scikit_learn():
    frame = related()[["many", "a", "b"]]
    for row in bs.independence(frame, fields=list(frame), measure="mi,nmi").to_pylist():
        truth = adjusted_mutual_info_score(frame[row["x"]], frame[row["y"]])
        assert row["adjusted"] == pytest.approx(truth, abs=1e-6)


def test_a_pair_without_rows_has_no_score_and_a_warning():
    table = pa.table({"a": [1, 2, None, None], "b": [None, None, 1, 2], "c": [1, 2, 1, 2]})
    result = bs.independence(table, fields="a,b,c", measure="nmi,joint-l2")
    assert [(r["x"], r["y"], r["rows"]) for r in result.to_pylist()] == [
        ("a", "c", 2),
        ("b", "c", 2),
    ]
    assert "no row has both 'a' and 'b'" in result.warnings[0]


@pytest.mark.parametrize("estimator", ["marginal", pytest.param("key-row", marks=pytest.mark.slow)])
def test_one_pass_tables_take_each_pairs_own_rows(estimator):
    rng = np.random.default_rng(0)
    x = rng.integers(0, 1500, 90_000)
    columns = {"gaps": x % 7, "x": x, "y": x % 50 + rng.integers(0, 400, 90_000)}
    table = pa.table(columns | {"gaps": pa.array(x % 7, mask=x > 700)})
    sizes = {"measure": "l1,l2", "estimator": estimator, "buckets": 4, "projections": 8}
    empty = bs.IndependenceSketch(list(columns), width=16, **sizes)
    halves = (empty.copy().update(half).to_bytes() for half in (table[:4000], table[4000:]))
    merged = bs.from_bytes(next(halves)).merge(bs.from_bytes(next(halves)))
    ours, without_gaps = (
        s.scores().to_pylist()[-2:] for s in (merged, empty.update(pa.table(columns)))
    )
    assert ours == without_gaps
    assert all(row["lower"] < row["upper"] and row["rows"] == 90_000 for row in ours)


def test_bins_cut_numbers_held_as_text_and_leave_other_columns(tmp_path):
    size = np.arange(400) / 4
    frame = pd.DataFrame({"size": size, "kind": [f"k{n % 9}" for n in range(400)], "y": size >= 75})
    frame["size"] = [str(value).replace(".", ",") for value in size]
    frame.loc[400], frame.loc[401] = ("NA", "k0", False), ("huge", "k0", True)
    frame.to_csv(tmp_path / "in.csv", sep=";", index=False)
    rows = bs.explain(tmp_path / "in.csv", fields="size,kind", label="y", bins=4).to_pylist()
    counts = {row["feature"]: (row["count"], row["positives"]) for row in rows}
    assert {name: own for name, own in counts.items() if name.startswith("size")} == {
        "size=(-inf, 25)": (100, 0),
        "size=[25, 50)": (100, 0),
        "size=[50, 75)": (100, 0),
        "size=[75, inf)": (100, 100),
        "size=huge": (1, 1),
        "size is missing": (1, 0),
    }
    assert rows[0]["feature"] == "size=[75, inf)" and len(counts) == 6 + 9
    with pytest.raises(bs.ParameterError, match="bins needs a pass"):
        bs.independence(frame, fields="size,kind", bins=4, method="one-pass")


def test_bins_part_the_rare_values_from_a_tie_that_holds_most_rows():
    gain = np.append(np.zeros(950), np.arange(1, 51))
    table = pa.table({"gain": gain, "rich": gain > 0})
    (row,) = bs.independence(table, fields="gain,rich", measure="nmi", bins=4).to_pylist()
    assert row["estimate"] == pytest.approx(1)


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
        own = columns["y"][columns[name] == int(value)]
        assert (row["count"], row["positives"]) == (len(own), own.sum())
    truth = log_odds_lift(columns["shop"] == 7, columns["y"].tolist())
    weights = {row["feature"]: row["weight"] for row in rows[:2]}
    assert weights["shop=7"] == pytest.approx(truth, abs=0.02)
    return any(row["lower"] > 0 or row["upper"] < 0 for row in rows[2:]), weights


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


@pytest.mark.parametrize(("span", "shard_rows"), [(1, 500_000), (1, 300), (3, 900)])
def test_the_pairs_listed_are_the_best_that_reach_min_count(span, shard_rows):
    rng = np.random.default_rng(0)
    texts = [" ".join(f"w{n}" for n in zipf(rng, 6, 300)) for _ in range(2000)]
    texts += [f"w0 rare{n} pair{n}" for n in range(8) for _ in range(n)]
    asked = {"field": "t", "k": 30, "span": span, "shard_rows": shard_rows, "budget": 4096}
    rows = bs.pmi(pa.table({"t": texts}), **asked).to_pylist()
    lines = [text.split() for text in texts]
    counts = Counter(
        p for w in lines for n in range(span) for p in zip(w, w[n + 1 :], strict=False)
    )
    truth = {pair: pmi for pair, pmi in exact_pmi(texts, span).items() if counts[pair] >= 5}
    assert [row["pmi"] for row in rows] == pytest.approx(sorted(truth.values())[::-1][:30])
    for row in rows:
        pair = row["left"], row["right"]
        assert (row["pmi"], row["count"]) == pytest.approx((truth[pair], counts[pair]))


def test_pmi_says_when_no_pair_is_common_enough():
    result = bs.pmi(pa.table({"t": ["seen once"]}), field="t")
    assert not result.to_pylist() and "lower min_count" in result.warnings[0]


def log_lines(size=600):
    rng = np.random.default_rng(0)
    for n in range(size):
        digits, port = rng.bytes(16).hex(), rng.integers(2**16)
        uuid = "-".join(digits[a:b] for a, b in pairwise([0, 8, 12, 16, 20, 32]))
        yield [
            f"Received blk_-{rng.integers(2**60)} of size {port} from /10.{n % 250}.7.{n % 9}",
            f"job {uuid} of user{n}@example.org took {port}ms",
            f"peer fe80::{digits[:4]}:{digits[4:8]} sent req_{digits[8:20]} at 0x{digits[20:]}",
            "cache is warm",
        ][(0, 0, 0, 0, 1, 1, 1, 2, 2, 3)[n % 10]]


@pytest.mark.parametrize("exact", [False, True])
def test_a_mask_finds_the_commonest_line_of_a_log_and_is_suggested(exact):
    table = pa.table({"line": list(log_lines())})
    plain = bs.fuzzy(table, field="line", exact=exact)
    assert plain.to_pylist()[0]["representative"] == "cache is warm"
    assert any("--mask" in warning for warning in plain.warnings)
    result = bs.fuzzy(table, field="line", mask=True, exact=exact)
    assert [row["estimate"] for row in result.to_pylist()] == [240, 180, 120, 60]
    assert result.to_pylist()[0]["representative"] in table["line"].to_pylist()
    assert not result.warnings
    assert sketch_of(result).match(["Received blk_1 of size 2 from /1.2.3.4"]).tolist() == [0]
    with pytest.raises(bs.MergeError, match="mask"):
        sketch_of(plain).merge(sketch_of(result))
    assert not len(bs.near_duplicates(table, field="line", mask=True, action="drop").to_arrow())
    assert not bs.fuzzy(pa.table({"t": ["see you at 5 by the old mill"]}), field="t").warnings


def test_spikes_give_zero_only_for_none():
    rng = np.random.default_rng(0)
    days = [np.append(zipf(rng, 3000, 500, 0.5), [-1] * count) for count in (90, 6)]
    times = np.repeat([86_400, 2 * 86_400], list(map(len, days)))
    table = pa.table({"key": np.concatenate(days), "t": times})
    days_asked = {"time": "t", "time_format": "s", "window": "1d"}
    rows = bs.spikes(table, field="key", capacity=64, k=40, **days_asked).to_pylist()
    assert rows[0]["item"] == -1 and any(row["lower"] < row["upper"] for row in rows)
    for row in rows:
        assert row["change"] == row["after"] - row["before"]
        for side, day in zip(("before", "after"), days, strict=True):
            true = np.count_nonzero(day == row["item"])
            assert row[f"{side}_lower"] <= true <= row[f"{side}_upper"]
            assert row[side] or not true


def test_a_search_is_recounted_and_a_counted_value_is_never_modelled():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({name: zipf(rng, 40_000, 30) for name in "abc"})
    frame.loc[:449, ["a", "b"]] = 25, 26
    truth = {
        (fields, values): count / len(frame)
        for fields in [*combinations("abc", 1), *combinations("abc", 2)]
        for values, count in Counter(zip(*(frame[name] for name in fields), strict=True)).items()
        if count >= 400
    }

    def listed(result):
        return {
            (tuple(r["subcube"]), tuple(r["values"])): r["frequency"] for r in result.to_pylist()
        }

    result = bs.subcubes(frame, fields="a,b,c", search=2)
    assert listed(result) == truth and all(result.to_arrow()["exact"].to_pylist())
    assert listed(bs.subcubes(frame, fields="a,b,c", search=2, exact=False)).keys() >= truth.keys()
    for model in (sketch_of(result), sketch_of(bs.subcubes(frame, subcube="a,b"))):
        assert model.frequency({"b": 26, "a": 25}) == truth[("a", "b"), (25, 26)]
        assert model.frequency({"b": 26, "a": 25}, source="model") < 0.001
    assert len(sketch_of(result).all_query("a,b", threshold=0.001)) > len(truth) / 3


def test_scores_with_gaps_agree_with_each_pair_alone():
    frame = related()[["many", "a", "b"]].mask(np.random.default_rng(1).random((3000, 3)) < 0.2)
    for row in bs.independence(frame, fields=list(frame), sample_size=500).to_pylist():
        own = frame[[row["x"], row["y"]]].dropna()
        assert row["rows"] == len(own)
        truth = distances(own[row["x"]], own[row["y"]])[row["measure"]]
        assert row["estimate"] == pytest.approx(truth)

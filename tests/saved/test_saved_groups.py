"""Small groups that are saved in columns, against answers worked out in plain Python."""

import copy
import math
import random
import statistics
from collections import Counter, defaultdict
from fractions import Fraction
from itertools import combinations

import numpy as np
import pyarrow as pa
import pytest

import beam_sketch as bs
from beam_sketch.io import read_sketches, write_sketches
from beam_sketch.readers._paths import find_files
from beam_sketch.saved._merging import read_entries_to_merge, roll_up
from beam_sketch.writers._sketch_file import StoredGroups, encode_stored, read_stored, write_encoded
from tests.frozen.freeze import FOLDER, FROZEN_GROUPS

DAY = 86_400
RANKS = (0, 0.25, 0.5, 0.75, 0.9, 0.99, 1)


def day(number, rows=4000):
    """One shop outgrows its rows over three days, and some are seen on one day only."""
    rng = np.random.default_rng(number)
    shops = np.where(rng.random(rows) < 0.4, 0, rng.integers(1, 60 + 20 * number, rows))
    times = number * DAY + rng.integers(0, DAY, rows)
    return pa.table({"shop": shops, "ms": rng.lognormal(3, 2, rows), "at": times.astype("M8[s]")})


def by_shop(tables):
    found = defaultdict(list)
    for row in (row for table in tables for row in table.to_pylist()):
        found[row["shop"]].append(row)
    return found


def merged(cli, folder, *options):
    assert cli("merge", folder / "*.day", "--save", folder / "all", *options) == 0, cli.err
    return cli.rows("query", folder / "all")


@pytest.mark.parametrize("older", [False, True])
def test_percentiles_by_key_roll_up(cli, tmp_path, older):
    days = list(map(day, range(3)))
    for number, table in enumerate(days):
        path = tmp_path / f"{number}.day"
        result = bs.summarize(
            table, "Quantiles", "ms", by="shop", time="at", window="1d", save=path
        )
        if older and not number:  # A sketch for each group, as format 1 has.
            write_sketches(path, result.sketches)
    rows, truth = merged(cli, tmp_path), by_shop(days)
    assert cli.err == "" and len(rows) == len(RANKS) * len(truth)
    for row in rows:
        own = truth[row["shop"]]
        values = sorted(event["ms"] for event in own)
        exact = values[max(math.ceil(Fraction(str(row["rank"])) * len(values)), 1) - 1]
        assert row["lower"] <= exact <= row["upper"]
        assert row["shop"] == 0 or row["lower"] == row["upper"]
        assert row["window_start"][:10] == str(min(event["at"] for event in own).date())


@pytest.mark.parametrize("scale", [1e-300, 1, 1e140, 1e300, 2**40, 2**62])
def test_statistics_of_groups_are_rounded_once(scale):
    rng = np.random.default_rng(0)
    values = rng.uniform(-1, 1, 600) ** 9 * scale
    values = values.astype(np.int64) if scale in (2**40, 2**62) else values
    table = pa.table({"shop": rng.integers(0, 150, 600), "v": values})
    truth = by_shop([table])
    for row in bs.summarize(table, "Statistics", "v", by="shop"):
        own = [Fraction(event["v"]) for event in truth.pop(row["shop"])]
        assert (row["count"], row["min"], row["max"]) == (len(own), min(own), max(own))
        assert row["sum"] == type(row["min"])(sum(own))
        assert row["mean"] == float(sum(own) / len(own))
        if len(own) == 1 or scale < 1e300:
            assert row["variance"] == (float(statistics.variance(own)) if own[1:] else None)
    assert not truth


@pytest.mark.parametrize(
    "how",
    [{}, pytest.param({"method": "cascade"}, marks=pytest.mark.slow), {"replace": True}],
    ids=str,
)
def test_groups_draw_by_weight_also_after_a_merge(cli, tmp_path, how):
    for number, weights in enumerate([(1, 0, 4), (2, 3)]):
        rows = {"shop": np.repeat(np.arange(4000), len(weights)), "w": np.tile(weights, 4000)}
        bs.sample(
            rows, k=1, weight="w", by="shop", save=tmp_path / f"{number}.day", seed=number, **how
        )
    drawn = Counter(row["w"] for row in merged(cli, tmp_path))
    assert drawn == {w: pytest.approx(400 * w, abs=4 * (400 * w) ** 0.5) for w in (1, 2, 3, 4)}


def test_a_sample_saves_only_what_it_drew_and_a_count_of_keys_no_key(tmp_path):
    rows = {"shop": [n % 7 for n in range(700)], "mail": [f"<{n}@example.org>" for n in range(700)]}
    rows |= {"page": list("ab") * 350}
    for number, (job, kept) in enumerate(
        [
            (lambda **own: bs.sample(rows, k=2, **own), 14),
            (lambda **own: bs.summarize(rows, "HyperLogLog", "mail", **own), 0),
            (lambda **own: bs.profile(rows, **own), 0),
            (lambda **own: bs.independence(rows, "mail,page", **own), 0),
            (lambda **own: bs.funnel(rows, "page", "a,b", within="mail", **own), 0),
            (lambda **own: bs.patterns(rows, "page", within="mail", **own), 0),
        ]
    ):
        job(by="shop", save=tmp_path / str(number))
        assert (tmp_path / str(number)).read_bytes().count(b"@example") == kept


def test_a_column_that_is_text_on_one_day_is_no_number_over_both(cli, tmp_path):
    for number, cells in enumerate([["1", "x", "1", "2"], ["1", "2", "NA", "3"]]):
        bs.profile(
            {"shop": [0, 0, 1, 1], "v": cells}, "v", by="shop", save=tmp_path / f"{number}.day"
        )
    found = [(r["count"], r["missing"], r["distinct"], r["mean"]) for r in merged(cli, tmp_path)]
    assert found == [(4, 0, 3, None), (3, 1, 3, 2.0)]


def test_the_same_rows_in_two_files_are_not_taken_for_independent_draws(tmp_path):
    for number in range(2):
        rows = {"shop": [1] * 9, "v": list(range(9))}
        bs.sample(rows, k=3, by="shop", save=tmp_path / f"{number}.day")
    entries, _ = read_entries_to_merge([str(tmp_path / "*.day")], "")
    with pytest.raises(bs.MergeError, match="its own seed"):
        list(roll_up(entries, None))


@pytest.mark.parametrize("options", [{}, {"deletions": True}])
def test_weights_that_overflow_only_together_are_refused(cli, tmp_path, options):
    rows = {"shop": [1, 2], "v": ["a", "a"], "w": [2**62, 1]}
    for number in range(2):
        bs.top(rows, "v", weight="w", by="shop", save=tmp_path / f"{number}.day", **options)
    assert "overflow" in cli.error("merge", tmp_path / "*.day", "--save", tmp_path / "all")


def test_overlapping_windows_and_other_sizes_are_refused(cli, tmp_path):
    given = {"by": "shop", "time": "at", "window": "1d"}
    bs.summarize(day(0, 50), "Quantiles", "ms", **given, every="12h", save=tmp_path / "sliding")
    assert "overlap" in cli.error("merge", tmp_path / "sliding", "--save", tmp_path / "all")
    for k in (100, 200):
        bs.summarize(day(0, 50), bs.Quantiles(k), "ms", **given, save=tmp_path / f"{k}.day")
    assert "differ in k" in cli.error("merge", tmp_path / "*.day", "--save", tmp_path / "all")


def test_a_column_that_one_day_lacks_is_missing_in_its_rows(cli, tmp_path):
    for number, more in enumerate([{}, {"b": ["x", "y"]}]):
        bs.profile(
            {"shop": [0, 1], "a": [1, 2], **more}, by="shop", save=tmp_path / f"{number}.day"
        )
    found = {(r["shop"], r["field"]): (r["count"], r["missing"]) for r in merged(cli, tmp_path)}
    assert (found[0, "a"], found[1, "b"]) == ((2, 0), (1, 1))


def test_one_word_is_looked_up_in_each_group(cli, tmp_path):
    table = {"shop": [*"xxxyyy"], "event": [*"aababb"]}
    bs.patterns(table, "event", by="shop", save=tmp_path / "saved")
    rows = cli.rows("query", tmp_path / "saved", "--word", "a,a")
    assert [(row["shop"], row["word"], row["estimate"]) for row in rows] == [
        ("x", ["a", "a"], 1),
        ("y", ["a", "a"], 0),
    ]


def test_small_groups_merge_into_the_bounds_of_their_sketches(cli, tmp_path):
    for number in range(2):
        table = {"shop": ["x"] * 20, "ms": list(range(number, 40, 2))}
        own = {"parameters": {"k": 30}, "save": tmp_path / f"{number}.day"}
        bs.summarize(table, "Quantiles", "ms", by="shop", **own)
    (median,) = (row for row in merged(cli, tmp_path) if row["rank"] == 0.5)
    assert median["lower"] < 19 < median["upper"]


@pytest.mark.parametrize("scale", [1e-300, 1, 1e140, 2**40, 2**62])
def test_sums_of_groups_merge_without_rounding(scale, cli, tmp_path):
    rng, days = np.random.default_rng(0), []
    for number in range(2):
        values = rng.uniform(-1, 1, 90) ** 9 * scale
        values = values.astype(np.int64) if scale in (2**40, 2**62) else values
        days.append(pa.table({"shop": rng.integers(0, 20, 90), "v": values}))
        bs.summarize(days[-1], "Statistics", "v", by="shop", save=tmp_path / f"{number}.day")
    truth = by_shop(days)
    for row in merged(cli, tmp_path):
        values = [Fraction(event["v"]) for event in truth.pop(row["shop"])]
        assert (row["count"], row["min"], row["max"]) == (len(values), min(values), max(values))
        assert row["mean"] == float(sum(values) / len(values))
        assert row["variance"] == float(statistics.variance(values))
    assert not truth


def test_words_of_groups_merge_by_their_times_and_are_refused_where_those_overlap(cli, tmp_path):
    texts = {"x": ["abca", "cdb", "ba"], "y": ["bb", "", "ab"]}
    for number, start in enumerate([10, 0, 20]):  # The files are not in the order of time.
        rows = [
            {"shop": shop, "event": letter, "at": 1_700_000_000 + start + place}
            for shop, days in texts.items()
            for place, letter in enumerate(days[start // 10])
        ]
        bs.patterns(rows, "event", order=3, by="shop", time="at", save=tmp_path / f"{number}.day")
    merged(cli, tmp_path)
    rows = cli.rows("query", tmp_path / "all", "-k", 99)
    assert {(row["shop"], *row["word"]): row["estimate"] for row in rows} == Counter(
        (shop, *word)
        for shop, days in texts.items()
        for length in (1, 2, 3)
        for word in combinations("".join(days), length)
    )
    late = [{"shop": "y", "event": "a", "at": 1_700_000_001}]
    bs.patterns(late, "event", order=3, by="shop", time="at", save=tmp_path / "3.day")
    assert "overlap" in cli.error("merge", tmp_path / "*.day", "--save", tmp_path / "more")


def _damage(tree, rng):
    """Changes one place of a tree."""
    key = rng.choice(list(tree) if isinstance(tree, dict) else range(len(tree)))
    own = tree[key]
    if isinstance(own, dict | list) and own and rng.random() < 0.9:
        _damage(own, rng)
    elif isinstance(own, np.ndarray) and own.size and rng.random() < 0.8:
        own.flat[rng.randrange(own.size)] = np.array(rng.choice([-1, 0, 200, 2**62])).astype(
            own.dtype
        )
        tree[key] = rng.choice([own, own, own[1:], own.astype(float)])
    else:
        tree[key] = rng.choice([None, -1, 2**40, "x", [], {}, np.zeros(3), True])


@pytest.mark.parametrize("rounds", [4, pytest.param(40, marks=pytest.mark.slow)])
@pytest.mark.parametrize(("version", "name"), FROZEN_GROUPS)
def test_nonsense_under_a_right_checksum_is_read_or_refused(version, name, rounds, cli, tmp_path):
    (file,) = find_files([str(FOLDER / f"groups-v{version}" / f"{name}.sketch")])
    entry = next(own for own in read_stored(file) if isinstance(own, StoredGroups))
    rng, path, refused = random.Random(0), str(tmp_path / "damaged"), 0
    for _ in range(rounds):
        trees = copy.deepcopy(list(entry))
        _damage(trees[rng.random() < 0.8], rng)
        write_encoded(path, [encode_stored(StoredGroups(*trees))])
        try:
            list(read_sketches(path))
        except bs.SketchFormatError:
            refused += 1
        else:
            cli("query", path, "--format", "jsonl")
            assert "--verbose shows more" not in cli.err
    assert refused


@pytest.mark.parametrize("sketch", ["Quantiles", "RelativeQuantiles"])
@pytest.mark.parametrize("scale", [1, 1000, 0.37, 1e-200])
def test_weighted_groups_are_saved_and_asked_as_sketches_of_their_rows(
    sketch, scale, cli, tmp_path
):
    rng = np.random.default_rng(0)
    shops, values = rng.zipf(1.5, 900) % 20, rng.lognormal(3, 1, 900).round()
    weights = rng.integers(0, 9, 900) * scale
    rows = {"shop": shops, "ms": values, "w": weights}
    bs.summarize(rows, sketch, "ms", weight="w", by="shop", save=tmp_path / "saved")
    assert b"$sketch" not in (tmp_path / "saved").read_bytes()
    answers = cli.rows("query", tmp_path / "saved", "--rank", "0,0.01,0.3,0.5,1")
    assert len(answers) == 5 * 20
    for row in answers:
        chosen = shops == row["shop"]
        plain = getattr(bs, sketch)().update(values[chosen], weights[chosen]).quantile(row["rank"])
        assert (row["lower"], row["upper"]) == (plain.lower, plain.upper)
        assert row["estimate"] == pytest.approx(plain)
    for saved in read_sketches(tmp_path / "saved") if sketch == "Quantiles" else ():
        chosen = shops == saved.by["shop"]
        plain = bs.Quantiles().update(values[chosen], weights[chosen])
        assert saved.sketch.to_bytes() == plain.to_bytes()

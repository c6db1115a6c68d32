import json
from collections import Counter

import apache_beam as beam
import numpy as np
import pyarrow as pa
import pytest
from scipy import stats

from beam_sketch import HyperLogLog, ParameterError, TableProfile, from_bytes
from beam_sketch.io import ReadBatches
from beam_sketch.questions.shared._toolbox import TOOLBOX
from beam_sketch.transforms import HeavyHitters, Profile, Spikes, Summarize, WeightedSample
from benchmarks.toolbox_profile import errors_of
from tests.reference import toolbox as exact
from tests.reference.counting import count
from tests.support import (
    FLIGHTS,
    ROOT,
    TWO_WORKERS,
    apply,
    batches,
    needs_yaml,
    run,
    write_parts,
    zipf,
)

TABLE = {
    "key": list("aabbbc"),
    "size": [1, 2, 3, 4, 5, 7],
    "delta": [5, -5, 1, 1, 1, -9],
    "at": [f"2024-01-01T00:00:0{second}Z" for second in (5, 4, 3, 2, 1, 0)],
}
GRID = {"low": 0, "high": 8, "bins": 4}
# For each sketch: Summarize's arguments, and the values of the rows that it should give.
ANSWERS = {
    "FrequentItems": ({"query": {"k": 1}}, [["b", 3, 3, 3]]),
    "SampledFrequentItems": (
        {"parameters": {"sample_rate": 1}, "query": {"k": 1}},
        [["b", 3, 3, 3]],
    ),
    "NetFrequentItems": ({"weight": "delta"}, [["b", 3, 3, 3], ["c", -9, -9, -9]]),
    "CountMin": ({"query": {"items": ["a", "z"]}}, [["a", 2, 2, 2], ["z", 0, 0, 0]]),
    "CountSketch": ({"weight": "delta", "query": {"items": ["c"]}}, [["c", -9, -9, -9]]),
    "AMS": ({}, [["f2", 14, 14, 14], ["total", 6, 6, 6]]),
    "HyperLogLog": ({}, [["distinct", 3, 3, 3]]),
    "HllSketch": ({}, [["distinct", 3, 3, 3]]),
    "ThetaSketch": ({}, [["distinct", 3, 3, 3]]),
    "RelativeQuantiles": (
        {"field": "size", "weight": "size", "query": {"ranks": ["p50"]}},
        [[0.5, 5, 5, 5]],
    ),
    "Statistics": ({"field": "size"}, [[6, 22, 22 / 6, 14 / 3, 1, 7]]),
    "MissingIds": ({"field": "size", "parameters": {"first": 1, "last": 8}}, [[6], [8]]),
    "LastItems": (
        {"field": "size", "time": "at", "parameters": {"size": 2}},
        [[2, 3, 1.5, 0.5, 1, 2]],
    ),
    "LatestValues": (
        {"weight": "delta", "time": "at"},
        [["a", 5, TABLE["at"][0]], ["b", 1, TABLE["at"][2]], ["c", -9, TABLE["at"][5]]],
    ),
    "Quantiles": ({"field": "size", "query": {"ranks": [0.5]}}, [[0.5, 3, 3, 3]]),
    "Histogram": (
        {"field": "size", "parameters": GRID | {"high": 4, "bins": 1}},
        [[0, 4, 3], [4, None, 3]],
    ),
    "HaarSynopsis": (
        {"field": "size", "parameters": GRID, "query": {"ranges": [[2, 6]]}},
        [[2, 6, 4, 4, 4]],
    ),
}


def together(source, transforms, flags=()):
    def build(pipeline):
        rows = pipeline | source
        return {name: rows | name >> transform for name, transform in transforms.items()}

    return run(build, flags)


def test_every_sketch_answers_through_summarize():
    transforms = {
        kind.__name__: Summarize(
            kind.__name__, **{"field": "key"} | ANSWERS.get(kind.__name__, [{}])[0]
        )
        for kind in TOOLBOX
    }
    found = together(beam.Create(batches(TABLE, 2)), transforms)
    values = {name: sorted(list(row.values()) for row in rows) for name, rows in found.items()}
    assert {name: values[name] for name in ANSWERS} == {n: rows for n, (_, rows) in ANSWERS.items()}
    for name in "Reservoir", "RandomKeySample", "CascadeSample":
        assert sorted(item for _, item in values[name]) == TABLE["key"]
    assert [draw for draw, _ in values["SampleWithReplacement"]] == list(range(1, 101))
    truth = count(TABLE["key"])
    wanted = [exact.entropy(truth), *(exact.moment(truth, power) for power in (1, 2, 3))]
    assert [row[1] for row in values["FrequencyMoments"]] == pytest.approx(wanted)
    assert np.linalg.norm(values["RandomProjection"]) == pytest.approx(14**0.5, rel=0.15)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Summarize("Hyperloglog2", "a"), "did you mean 'HyperLogLog'"),
        (lambda: Summarize("AMS", "a", parameters={"widht": 3}), "did you mean 'width'"),
        (lambda: Summarize("Histogram", "a"), "needs the parameters low and high"),
        (lambda: Summarize("Quantiles", "a", query={"ranks": [0.5, 50]}), "from 0 to 1"),
        (lambda: Summarize("Quantiles", "a", query={"rank": [1]}), "did you mean 'ranks'"),
        (lambda: Summarize("Statistics", "a", weight="w"), "takes no weight"),
        (lambda: Summarize("Statistics", ["a", "b"]), "takes 1 field"),
        (lambda: Summarize("LatestValues", "a"), "needs weight"),
        (lambda: Summarize(HyperLogLog().update([1]), "a"), "must be empty"),
        (lambda: HeavyHitters("a", presampled=True), "needs sample_rate"),
        (lambda: HeavyHitters("a", exact=True, sample_rate=0.1), "not both"),
        (lambda: HeavyHitters("a", deletions=True), "needs weight"),
        (lambda: WeightedSample(replace=True, method="cascade"), "without replacement"),
        (lambda: apply(Spikes("key"), batches(TABLE)), "give window"),
        (lambda: apply(Spikes("key", time="at", window=5, every=2), batches(TABLE)), "multiple"),
        (
            lambda: apply(Summarize("CountMin", "a", query={"items": [404]}), [beam.Row(a="404")]),
            "in quotes",
        ),
    ],
)
def test_mistakes_are_refused_before_any_work(make, cause):
    with pytest.raises(ParameterError, match=cause):
        make()


def test_heavy_hitters_of_a_sample_and_under_deletions(tmp_path, caplog):
    keys = zipf(np.random.default_rng(0), 60_000, 30_000)
    weights = np.where(keys < 2, np.arange(60_000) % 2 * 2 - 1, 1)
    files = write_parts(tmp_path / "in", {"key": keys, "weight": weights}, 3)
    found = together(
        ReadBatches(files),
        {
            "sampled": HeavyHitters("key", k=3, sample_rate=0.05),
            "presampled": HeavyHitters("key", k=3, sample_rate=0.05, presampled=True),
            "net": HeavyHitters("key", k=3, weight="weight", deletions=True, capacity=64),
        },
    )
    truths = count(keys), {k: 20 * n for k, n in count(keys).items()}, count(keys, weights)
    for rows, truth in zip(found.values(), truths, strict=True):
        assert {row["item"] for row in rows} == set(sorted(truth, key=truth.get)[-3:])
        assert all(row["lower"] < truth[row["item"]] < row["upper"] for row in rows)
    assert "not dense enough" in caplog.text


@pytest.mark.parametrize("every", [10, 5])
def test_spikes_between_windows_with_a_gap(every):
    rng = np.random.default_rng(0)
    times = np.append(rng.integers(0, 20, 150), rng.integers(30, 50, 150))
    events = list(zip(rng.choice(["x", "y"], 300), rng.integers(0, 4, 300), times, strict=True))
    columns = dict(zip(("site", "key", "at"), zip(*events, strict=True), strict=True))
    spikes = Spikes("key", by="site", time="at", time_format="s", window=10, every=every)
    rows = apply(spikes, batches(columns, 70))
    wanted = Counter()
    for site, key, time in events:
        for start in range(10, 41, every):
            wanted[site, key, start] += int(start <= time < start + 10)
            wanted[site, key, start] -= int(start - 10 <= time < start)
    found = {(r["site"], r["item"], int(r["window_start"][17:19])): r["change"] for r in rows}
    assert found == {place: change for place, change in wanted.items() if change}
    assert all(r["lower"] == r["upper"] == r["after"] - r["before"] for r in rows)


def test_a_sample_of_files_is_the_same_on_any_workers(tmp_path):
    columns = {"id": np.arange(3000), "note": [None, "x"] * 1500, "tags": [[1, 2]] * 3000}
    files = write_parts(tmp_path / "in", columns, 5)
    samples = {"a": WeightedSample(9, weight="id"), "b": WeightedSample(9, weight="id", seed=1)}
    one, two = (together(ReadBatches(files), samples, flags) for flags in ((), TWO_WORKERS))
    assert one == two and one["a"] != one["b"] and len(one["a"]) == 9
    assert all(row == pa.table(columns).slice(row["id"], 1).to_pylist()[0] for row in one["a"])


@pytest.mark.parametrize("options", [{}, {"method": "cascade"}, {"replace": True}])
def test_identical_files_do_not_share_a_random_stream(tmp_path, options):
    """Each group is one trial, whose rows are in two files with the same bytes."""
    groups = 250
    half = {"trial": np.repeat(np.arange(groups), 3), "w": np.tile([1, 2, 3], groups)}
    files = write_parts(tmp_path / "in", {n: np.tile(column, 2) for n, column in half.items()}, 2)
    sample = WeightedSample(2, weight="w", by="trial", sketches=True, **options)
    found = run(lambda pipeline: pipeline | ReadBatches(files) | sample)
    assert len(found["output"]) == 2 * groups and list(found["output"][0]) == ["trial", "w"]
    seen = Counter(
        tuple(r["w"] for r in from_bytes(s["sketch"]).items()) for s in found["sketches"]
    )
    chances = exact.draw_chances([1, 2, 3] * 2, [1, 2, 3] * 2, 2, "replace" in options)
    expected = [float(chance * groups) for chance in chances.values()]
    assert stats.chisquare([seen[drawn] for drawn in chances], expected).pvalue > 1e-5


def test_nested_columns_come_back_whole():
    table = pa.table({"id": [0, 1, 2], "place": [{"x": 1, "y": None}, None, {"x": 2, "y": ["a"]}]})
    rows = apply(WeightedSample(3), table.to_batches())
    assert sorted(rows, key=lambda row: row["id"]) == table.to_pylist()


def test_rows_that_declare_no_columns():
    rows = [{"self": n, "nested": {"a": [n]}, "text": None} for n in range(3)]
    assert sorted(apply(WeightedSample(5), rows), key=lambda row: row["self"]) == rows
    profiled = apply(Profile(), [{"a": 1, "b": "x"}, {"a": 2.5, "b": None}])
    assert [(r["field"], r["missing"], r["mean"]) for r in profiled] == [
        ("a", 0, 1.75),
        ("b", 1, None),
    ]


def test_a_column_is_numeric_only_if_all_of_it_is():
    first = TableProfile().update({"n": ["1", "NA"], "id": ["1", "NA"], "sum": ["1,234", "2"]})
    rows = first.merge(TableProfile().update({"n": ["3.5"], "id": ["B"]})).table().to_pylist()
    found = [[row[n] for n in ("count", "missing", "distinct", "f2", "mean")] for row in rows]
    assert found == [[2, 1, 2, 2, 2.25], [3, 0, 3, 3, None], [2, 1, 2, 2, None]]


def test_the_profile_of_flights_and_its_report(cli, flights, tmp_path):
    rows = cli.rows("profile", FLIGHTS, "--save", tmp_path / "profile.sketch")
    assert sorted(row["field"] for row in rows) == sorted(flights.columns)
    for errors in errors_of(rows, flights).values():
        assert errors["distinct"] <= 0.02 and errors["f2"] <= 0.05 and errors["entropy"] <= 0.03
    (delay,) = (row for row in rows if row["field"] == "dep_delay")
    values = flights.dep_delay[flights.dep_delay != "NA"].astype(int)
    assert (delay["count"], delay["missing"]) == (len(values), len(flights) - len(values))
    assert (delay["mean"], delay["stddev"]) == pytest.approx((values.mean(), values.std()))
    assert values.quantile(0.48) <= delay["median"] <= values.quantile(0.52)
    assert sorted(cli.rows("query", tmp_path / "profile.sketch"), key=lambda r: r["field"]) == rows
    (tmp_path / "profile.jsonl").write_text("".join(f"{json.dumps(row)}\n" for row in rows))
    assert cli("report", tmp_path / "profile.jsonl", "-o", tmp_path / "page.html") == 0, cli.err
    page = (tmp_path / "page.html").read_text()
    assert "What is in each column" in page and "tailnum" in page


def test_samples_saved_on_two_days_merge(cli, tmp_path):
    for day in "ab":
        (tmp_path / f"{day}.csv").write_text(
            "day,n\n" + "".join(f"{day},{n}\n" for n in range(500))
        )
        assert (
            len(cli.rows("sample", tmp_path / f"{day}.csv", "--save", tmp_path / f"{day}.sk")) == 10
        )
    assert cli("merge", tmp_path / "*.sk", "-o", tmp_path / "both") == 0, cli.err
    rows = cli.rows("query", tmp_path / "both")
    # With a shared stream, the same lines of both days would be drawn.
    assert {row["day"] for row in rows} == {"a", "b"} and len({row["n"] for row in rows}) > 8


@needs_yaml
@pytest.mark.slow
def test_the_network_questions(cli, untidy, tmp_path):
    log = untidy / "access.log"
    config = ROOT / "configs" / "network.yaml"
    assert cli("run", config, "--set", f"input={log}", "--set", f"output={tmp_path}") == 0, cli.err

    def results(name):
        return [json.loads(line) for line in (tmp_path / f"{name}.jsonl").read_text().splitlines()]

    lines = [line.split() for line in log.read_text().splitlines()]
    sized = [(words[0], int(words[9])) for words in lines if words[9] != "-"]
    volume = count(*zip(*sized, strict=True))
    top = results("top")
    assert [row["item"] for row in top] == [client for client, _ in volume.most_common(len(top))]
    assert all(row["lower"] <= volume[row["item"]] <= row["upper"] for row in top)
    client = min(volume)
    (asked,) = cli.rows("query", tmp_path / "bytes.sketch", "--item", client)
    assert asked["estimate"] == volume[client]
    daily = Counter((words[3][1:3], words[0]) for words in lines)
    active = Counter(day for day, _ in daily)
    assert {row["window_start"][8:10]: row["estimate"] for row in results("active")} == active
    sizes = [size for _, size in sized]
    (median,) = (row for row in results("sizes") if row["rank"] == 0.5)
    assert np.quantile(sizes, 0.48) <= median["estimate"] <= np.quantile(sizes, 0.52)
    spikes = results("spikes")
    assert len(spikes) == 9
    for row in spikes:
        day = int(row["window_start"][8:10])
        assert row["change"] == daily[str(day), row["item"]] - daily[str(day - 1), row["item"]]
    assert cli("report", tmp_path, "-o", tmp_path / "page.html") == 0, cli.err
    assert "What rose or fell" in (tmp_path / "page.html").read_text()


def test_saved_sketches_of_numbers_answer_and_refuse_other_columns(cli, tmp_path):
    saves = {n: Summarize("Statistics", n, save=str(tmp_path / n)) for n in ("size", "delta")}
    found = together(beam.Create(batches(TABLE)), saves)
    assert cli.rows("query", tmp_path / "size") == found["size"]
    refusal = cli.error("merge", tmp_path / "size", tmp_path / "delta", "-o", tmp_path / "both")
    assert "cannot merge sketches of" in refusal

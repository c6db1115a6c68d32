"""Groups that are held in columns answer as they would with a sketch each."""

import collections
import datetime as dt
import itertools

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import beam_sketch
from beam_sketch import transforms
from beam_sketch.core._results import Selection
from beam_sketch.core._sketch import list_results
from beam_sketch.engines._reporting import Progress
from beam_sketch.engines.local._passes import LocalPasses
from beam_sketch.engines.local._run import run
from beam_sketch.io import ReadBatches
from beam_sketch.plan._job import Job
from beam_sketch.plan._question import Question
from beam_sketch.plan.state import _grouped_rows
from beam_sketch.questions import HeavyHitters
from beam_sketch.questions.catalog._entries import list_questions
from tests import support


def events(rows=4000, groups=60, seed=0):
    rng = np.random.default_rng(seed)
    group = rng.zipf(1.3, rows) % groups
    x = rng.zipf(1.5, rows) % 12
    y = np.where(rng.random(rows) < 0.3 * (group % 4), x, rng.integers(0, 7, rows))
    return pa.table(
        {
            "shop": [f"s{g}" for g in group],
            "floor": group % 3,
            "day": [dt.date(2024, 1, 1 + int(g) % 9) for g in group],
            "item": [f"i{v}" for v in x],
            "colour": [f"c{v}" for v in y],
            "size": pa.array(rng.integers(0, 4, rows), mask=rng.random(rows) < 0.4),
            "user": rng.integers(0, 5, rows),
            "count": rng.integers(0, 9, rows),
            "price": rng.integers(1, 64, rows) / 8,
            "time": pa.array(1_700_000_000 + rng.integers(0, 300, rows) * 20).cast("timestamp[s]"),
        }
    )


EVENTS = events()
HOURLY = {"time": "time", "window": "1h"}
CASES = {
    "top": ("top", {"field": "item", "k": 3}),
    "top of pairs": (
        "top",
        {"field": ["item", "user"], "by": ["floor", "shop"], "weight": "count"},
    ),
    "top by date": ("top", {"field": "user", "by": "day", "weight": "price", "threshold": 0.19}),
    "top, sliding": ("top", {"field": "item", **HOURLY, "every": "30m"}),
    "spikes": ("spikes", {"field": "item", "k": 4, "time": "time", "window": "30m"}),
    "falls": (
        "spikes",
        {"field": "item", "direction": "down", "weight": "price", **HOURLY, "window": "20m"},
    ),
    "distinct": ("summarize", {"sketch": "HyperLogLog", "field": ["item", "count"]}),
    "distinct, beyond exact": (
        "summarize",
        {"sketch": "HyperLogLog", "field": ["price", "count"], "parameters": {"precision": 11}},
    ),
    "patterns": ("patterns", {"field": "item", "time": "time"}),
    "patterns by place": ("patterns", {"field": "item", "order": 3, "k": 4, "letters": 3}),
    "patterns within": (
        "patterns",
        {"field": "item", "within": "user", "weight": "count", "sequence": "floor", **HOURLY},
    ),
    "signature": ("patterns", {"field": "user", "event_map": "exp", "time": "time", "k": 30}),
    "subcubes": ("subcubes", {"subcube": ["item,colour", "user,item"], "gamma": 0.05}),
    "subcubes, some large": (
        "subcubes",
        {"subcube": "item,colour", "gamma": 0.02, "threshold": 0.03, "sample_size": 300},
    ),
    "patterns, one pass": (
        "patterns",
        {"field": "item", "time": "time", "weight": "count", "method": "one-pass"},
    ),
    "subcubes, one pass": (
        "subcubes",
        {"subcube": ["item,size", "user,item"], "gamma": 0.05, "method": "one-pass"},
    ),
    "independence, one pass": (
        "independence",
        {"fields": ["item", "colour", "size"], "measure": "l1,nmi", "method": "one-pass"},
    ),
    "independence": ("independence", {"fields": ["item", "colour", "size"]}),
    "independence, some large": (
        "independence",
        {"fields": ["item", "colour"], "measure": "nmi,l1", "sample_size": 100},
    ),
}


def asked(case, data=EVENTS):
    function, arguments = CASES[case]
    return getattr(beam_sketch, function)(data, **{"by": "shop"} | arguments)


def stored(result):
    return {(s.window_start, *s.by.values()): s.sketch.to_bytes() for s in result.sketches}


def by_labels(result):
    """Rounding may swap results whose scores are equal."""
    return sorted(result, key=lambda r: [str(v) for v in r.values() if not isinstance(v, float)])


@pytest.mark.parametrize("case", CASES)
def test_results_warnings_and_saved_bytes_are_those_of_a_sketch_for_each_group(case, monkeypatch):
    in_columns = asked(case)
    saved = stored(in_columns)
    monkeypatch.setattr(Question, "has_columnar_state", False)
    one_by_one = asked(case)
    assert len(in_columns) == len(one_by_one) > 20
    assert in_columns.to_arrow().schema == one_by_one.to_arrow().schema
    for ours, theirs in zip(by_labels(in_columns), by_labels(one_by_one), strict=True):
        assert ours == {
            n: pytest.approx(v, abs=1e-9) if type(v) is float else v for n, v in theirs.items()
        }
        assert list(map(type, ours.values())) == list(map(type, theirs.values()))
    assert sorted(in_columns.warnings) == sorted(one_by_one.warnings)
    assert saved == stored(one_by_one)


@pytest.mark.slow
@pytest.mark.parametrize("spread", [{"shards": 1}, {"shards": 5, "fanout": 3}], ids=str)
@pytest.mark.parametrize(
    "case",
    ["top, sliding", "distinct, beyond exact", "patterns", "independence, some large"],
)
def test_groups_that_share_a_shard_on_beam_answer_as_they_do_locally(case, spread, tmp_path):
    function, arguments = CASES[case]
    (name,) = (entry.load().__name__ for entry in list_questions() if entry.function == function)
    transform = getattr(transforms, name)(**{"by": "shop"} | arguments | spread)
    for start in range(0, len(EVENTS), 1000):
        pq.write_table(EVENTS[start : start + 1000], tmp_path / f"{start:04}.parquet")
    beam_rows = support.run(lambda pipeline: pipeline | ReadBatches(str(tmp_path)) | transform)
    expected = by_labels(asked(case))
    assert len(expected) > 20
    for ours, theirs in zip(by_labels(beam_rows), expected, strict=True):
        assert ours == {n: pytest.approx(v) if type(v) is float else v for n, v in theirs.items()}


def test_the_check_of_the_model_fails_for_some_small_groups_and_not_for_others():
    assert {row["model_fits"] for row in asked("subcubes, some large")} == {True, False}


@pytest.mark.parametrize(
    "case", ["top", "spikes", "distinct", "patterns", "subcubes", "independence"]
)
def test_no_small_group_gets_a_sketch(case, monkeypatch):
    monkeypatch.setattr(beam_sketch.Sketch, "_update_with_ids", None)
    monkeypatch.setattr(_grouped_rows, "_build_finished_sketch", None)
    monkeypatch.setattr(Question, "answer", None)
    assert len({row["shop"] for row in asked(case)}) == 60


@pytest.fixture(scope="module")
def skewed(tmp_path_factory):
    """In many files, so that the counters of a group are pruned and merged many times."""
    rng, folder = np.random.default_rng(1), tmp_path_factory.mktemp("skewed")
    table = pa.table(
        {
            "shop": rng.zipf(1.5, 60_000) % 40,
            "item": rng.zipf(1.2, 60_000) % 5000,
            "count": rng.integers(0, 5, 60_000),
            "time": pa.array(np.arange(60_000) // 4 + 1_700_000_000).cast("timestamp[s]"),
        }
    )
    for number, start in enumerate(range(0, len(table), 5000)):
        pq.write_table(table[start : start + 5000], folder / f"{number:02}.parquet")
    return str(folder), table.to_pylist()


@pytest.mark.parametrize("exact", [False, True])
def test_bounds_hold_and_no_heavy_item_is_missed_beyond_the_capacity(skewed, exact):
    folder, rows = skewed
    truth = collections.defaultdict(collections.Counter)
    for row in rows:
        truth[row["shop"]][row["item"]] += row["count"]
    result = beam_sketch.top(
        folder, "item", by="shop", weight="count", k=20, capacity=20, exact=exact
    )
    sketches = {saved.by["shop"]: saved.sketch for saved in result.sketches}
    assert sketches.keys() == truth.keys() and sum(s.max_error > 0 for s in sketches.values()) > 20
    for shop, shop_rows in itertools.groupby(result, lambda row: row["shop"]):
        listed, counts, sketch = {r["item"]: r for r in shop_rows}, truth[shop], sketches[shop]
        assert sketch.total == counts.total() and sketch.max_error <= counts.total() / 21
        kept = {row["item"]: row["lower"] for row in sketch.top().to_pylist()}
        assert {item for item, n in counts.items() if n > sketch.max_error} <= kept.keys()
        assert listed.keys() == {item for item in kept if kept[item] >= sketch.max_error}
        for item, row in listed.items():
            assert row["lower"] <= counts[item] <= row["upper"]
            assert row["upper"] - row["lower"] <= (0 if exact else sketch.max_error)
            assert sketch.bounds(item) == (row["lower"], row["upper"])


def test_changes_beyond_the_capacity_lie_within_their_bounds_and_equal_the_saved_ones(skewed):
    folder, rows = skewed
    hour = lambda time: time.replace(minute=0, second=0, tzinfo=None)  # noqa: E731
    truth = collections.Counter((hour(r["time"]), r["shop"], r["item"]) for r in rows)
    result = beam_sketch.spikes(folder, "item", by="shop", k=5, capacity=16, **HOURLY)
    for row in result:
        start, key = (
            hour(dt.datetime.fromisoformat(row["window_start"])),
            (row["shop"], row["item"]),
        )
        change = truth[start, *key] - truth[start - dt.timedelta(hours=1), *key]
        assert row["lower"] <= change <= row["upper"]
    listings = (list_results(entry.sketch, Selection(k=5)) for entry in result.sketches)
    saved = [tuple(row.values()) for listing in listings for row in listing.to_plain_records()]
    assert sorted(saved) == sorted(tuple(row.values())[3:] for row in result)
    assert any(row["lower"] < row["upper"] for row in result)


def test_an_overflow_in_one_group_fails_the_job():
    rows = {"shop": ["a", "b", "b"], "item": [1, 2, 3], "count": [1, 2**62, 2**62]}
    with pytest.raises(beam_sketch.WeightOverflowError, match="overflow"):
        beam_sketch.top(pa.table(rows), "item", by="shop", weight="count")


def test_groups_that_are_each_light_do_not_overflow_together():
    rows = {"shop": list(range(200)), "item": [1] * 200, "count": [2**62] * 200}
    result = beam_sketch.top(pa.table(rows), "item", by="shop", weight="count")
    assert [row["estimate"] for row in result] == [2**62] * 200


@pytest.mark.parametrize("shuffled", [False, True])
@pytest.mark.parametrize("every", ["10m", "5m"])
def test_windows_are_finished_as_sorted_times_pass_and_others_are_still_right(
    skewed, shuffled, every, monkeypatch, tmp_path
):
    files = [f"{skewed[0]}/{number:02}.parquet" for number in range(12)]
    data = [pq.read_table(f) for f in ([*files[1:], files[0]] if shuffled else files)]
    folder = str(tmp_path)
    for number, table in enumerate(data):
        pq.write_table(table, f"{folder}/{number:02}.parquet")
    arguments = {"by": "shop", "time": "time", "window": "10m", "every": every}
    expected = beam_sketch.top(folder, "item", **arguments).to_pylist()

    left, blocks = [], LocalPasses.run

    def watched(*arguments):
        left.append(dict(finished := blocks(*arguments)))
        return finished

    monkeypatch.setattr(LocalPasses, "run", watched)
    job = Job(HeavyHitters("item"), **arguments)
    assert (
        list(run(job, folder, {}, Progress(), keep_sketches=False).table.iter_records()) == expected
    )
    windows = len({row["window_start"] for row in expected})
    assert len(left[-1]) == windows if shuffled else len(left[-1]) < windows / 3

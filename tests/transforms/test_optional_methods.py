"""The methods beyond the defaults, through pipelines, configs and commands."""

import json
import math

import numpy as np
import pandas as pd
import pytest

from beam_sketch import ParameterError, ordered_features
from beam_sketch.transforms import (
    Independence,
    OrderedFeatures,
    OrderedMoments,
    SubcubeHeavyHitters,
)
from tests.reference.counting import count
from tests.reference.dependence import distances, joint_distance
from tests.reference.ordered import running, within
from tests.support import TWO_WORKERS, apply, batches, needs_yaml, zipf


@pytest.fixture(scope="module")
def log():
    """Shuffled events with tied times, in three cases."""
    rng = np.random.default_rng(0)
    letters = zipf(rng, 400, 12, 1.3)
    return pd.DataFrame(
        {
            "t": rng.integers(0, 150, 400),
            "case": rng.integers(0, 3, 400),
            "a": letters,
            "b": np.where(rng.random(400) < 0.7, letters % 3, 3),
            "w": rng.integers(-3, 4, 400),
        }
    )


@pytest.fixture
def csv(log, tmp_path):
    log.to_csv(tmp_path / "log.csv", index=False)
    return tmp_path / "log.csv"


def events(log, weighted=False):
    return list(zip(log.t, log.a, log.w if weighted else [1] * len(log), strict=True))


@pytest.mark.parametrize("options", [{}, {"letters": 12}, {"method": "sketch", "buckets": 8}])
@pytest.mark.slow
def test_signed_weights_on_two_workers(log, options):
    transform = OrderedMoments(
        "a", time="t", weight="w", signed=True, within="case", k=200, slice_rows=50, **options
    )
    rows = apply(transform, batches(log, 70), TWO_WORKERS)
    truth = within(log.case, events(log, True), 2)
    assert min(row["estimate"] for row in rows) < 0
    for row in rows:
        assert row["lower"] <= truth[tuple(row["word"])] <= row["upper"]
        assert (row["lower"] == row["upper"]) == ("method" not in options)
    assert options or len(rows) == sum(map(bool, truth.values()))


def test_features_for_each_key_and_window(log):
    transform = OrderedFeatures("a", [0, 1, 99], time="t", weight="w", by="case", window="100s")
    rows = apply(transform, batches(log, 70), TWO_WORKERS)
    assert len(rows) == 6
    for row in rows:
        early = row["window_start"].startswith("1970-01-01T00:00:00")
        truth = running(events(log[(log.case == row["case"]) & ((log.t < 100) == early)], True), 2)
        names = list(row)[3:]
        assert names == ordered_features([], [0, 1, 99]).column_names
        assert all(row[n] == truth[tuple(map(int, n[2:].split("__")))] for n in names)


def test_a_key_without_any_of_the_letters_has_a_row_of_zeros():
    rows = [
        {"g": "x", "a": "p", "t": 1},
        {"g": "x", "a": "q", "t": 2},
        {"g": "y", "a": "z", "t": 1},
    ]
    found = apply(OrderedFeatures("a", "p,q", log=True, by="g", time="t"), rows)
    assert sorted(map(list, (row.values() for row in found))) == [["x", 1, 1, 0.5], ["y", 0, 0, 0]]


def test_the_sample_does_not_depend_on_the_workers(cli, csv):
    command = ["subcubes", csv, "--fields", "a,b", "--method", "sampling", "--sample-size", 100]
    assert "the sample has 100 rows" in cli.error(*command)
    command += ["--threshold", 0.1]
    assert cli.rows(*command) == cli.rows(*command, *TWO_WORKERS) != []


def test_patterns_from_the_command_line(cli, csv, log, tmp_path):
    sizes = ["--method", "sketch", "--epsilon", 0.1, "--delta", 0.1]
    asked = ["--field", "a", "--time", "t", "--time-format", "s", "--threshold", "0.1,0.2"]
    rows = cli.rows("patterns", csv, *asked, *sizes, "--norms", "--save", tmp_path / "s")
    truth = running(events(log), 2)
    expected = {
        word: 0.2 if size > 80 else 0.1
        for word, total in truth.items()
        if (size := min(total ** (1 / len(word)), *(truth[a,] for a in word))) > 40
    }
    assert {tuple(map(int, row["word"])): row["threshold"] for row in rows} == expected
    assert rows[-1]["level_norm"] == sum(n for word, n in truth.items() if len(word) == 2)
    assert len(cli.rows("query", tmp_path / "s", "--threshold", "0.1")) == len(expected)
    terms = cli.rows("query", tmp_path / "s", "--word", "0", "--word", "0", "--product")
    assert [(t["word"], t["coefficient"]) for t in terms] == [(["0", "0"], 2), (["0"], 1)]


def test_features_from_the_command_line(cli, csv, log, tmp_path):
    rows = cli.rows("features", csv, "--field", "a", "--letters", "0,1", "--save", tmp_path / "s")
    assert rows == ordered_features([log.a.tolist()], [0, 1]).to_pylist()
    assert cli.rows("query", tmp_path / "s") == rows


@pytest.mark.parametrize("method", ["two-pass", "sampling", "count-min"])
def test_search_from_the_command_line(cli, csv, log, tmp_path, method):
    search = ["--search", 2, "--rank", "lift", "-k", 5, "--threshold", 0.03]
    sketch = ["--fields", "a,b,case", "--method", method, "--memory", "1MB"]
    rows = cli.rows("subcubes", csv, *sketch, *search, "--save", tmp_path / "s")
    assert [row["rank"] for row in rows] == [1, 2, 3, 4, 5]
    lifts = [
        total * 400 / math.prod((log[f] == v).sum() for f, v in zip("ab", key, strict=True))
        for key, total in count(zip(log.a, log.b, strict=True)).items()
        if total >= 12
    ]
    assert (rows[0]["subcube"], rows[0]["lift"]) == (["a", "b"], pytest.approx(max(lifts)))
    assert cli.rows("query", tmp_path / "s", *search) == rows


def test_too_small_a_budget_is_refused():
    rows = [{"a": n % 200} for n in range(2000)]
    with pytest.raises(Exception, match="were not kept"):
        apply(SubcubeHeavyHitters("a", exact=False, memory=1000, gamma=0.004), rows)


def test_one_pass_independence_from_the_command_line(cli, csv, log):
    asked = ["--fields", "a,b,case", "--method", "one-pass", "--measure", "l1,joint-l2"]
    found = {(r["x"], r["y"]): r["estimate"] for r in cli.rows("independence", csv, *asked)}
    assert found["a", "b"] == pytest.approx(distances(log.a, log.b)["l1"])
    assert found["a,b,case", ""] == pytest.approx(joint_distance(log.a, log.b, log.case))


@pytest.mark.slow
def test_one_pass_l1_merges_the_sketches_of_two_slices(flights):
    columns = flights[["flight", "tailnum"]]
    transform = Independence("flight,tailnum", method="one-pass", measure="l1")
    (row,) = apply(transform, batches(columns, 50_000))
    truth = distances(columns.flight, columns.tailnum)["l1"]
    assert row["lower"] < truth <= row["upper"]
    assert row["estimate"] == pytest.approx(truth, rel=0.2)


@needs_yaml
@pytest.mark.slow
def test_a_config_and_its_report(cli, csv, tmp_path):
    steps = {
        "OrderedFeatures": {"field": "a", "letters": [0, 1], "by": "case", "log": True},
        "OrderedMoments": {"field": "a", "weight": "w", "signed": True},
        "SubcubeHeavyHitters": {"fields": ["a", "b"], "method": "sampling", "search": 2},
        "Independence": {"fields": ["a", "b", "case"], "measure": ["nmi", "joint-l2"]},
    }
    transforms = [{"type": "ReadBatches", "name": "Read", "config": {"path": str(csv)}}]
    for kind, config in steps.items():
        write = {"path": str(tmp_path / f"{kind}.jsonl"), "format": "jsonl"}
        transforms += [
            {"type": kind, "input": "Read", "config": config},
            {"type": "WriteResults", "name": f"Write{kind}", "input": kind, "config": write},
        ]
    (tmp_path / "job.yaml").write_text(json.dumps({"pipeline": {"transforms": transforms}}))
    assert cli("run", tmp_path / "job.yaml") == 0, cli.err
    features = pd.read_json(tmp_path / "OrderedFeatures.jsonl", lines=True)
    assert features.log_0.sum() == (pd.read_csv(csv).a == 0).sum()
    assert cli("report", tmp_path / "*.jsonl", "-o", tmp_path / "report.html") == 0, cli.err
    page = (tmp_path / "report.html").read_text()
    assert "Which combinations stand out" in page and "joint-l2" in page


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: OrderedMoments("a", epsilon=0.1), "give method sketch"),
        (lambda: OrderedMoments("a", weight="w", signed=True, threshold=0.1), "not threshold"),
        (lambda: OrderedFeatures("a", "x,y", log=True, within="case"), "no log-signature"),
        (lambda: SubcubeHeavyHitters("a", method="sampling", exact=True), "second pass"),
        (lambda: SubcubeHeavyHitters("a", method="count-min", class_field="z"), "takes no"),
        (lambda: SubcubeHeavyHitters("a", rank="lift"), "give search"),
        (lambda: SubcubeHeavyHitters("a", memory="1MB", sample_size=9), "not both"),
        (lambda: Independence("a,b", estimator="key-row"), "method one-pass"),
        (lambda: Independence("a,b", method="one-pass", cells=99, buckets=9), "not both"),
    ],
)
def test_options_that_do_not_go_together_are_refused(build, message):
    with pytest.raises(ParameterError, match=message):
        build()

import math

import apache_beam as beam
import numpy as np
import pyarrow as pa
import pytest
from apache_beam.runners.direct.direct_runner import BundleBasedDirectRunner
from apache_beam.testing import test_stream
from apache_beam.transforms import trigger, window

from beam_sketch import ParameterError, WeightMedianSketch, from_bytes
from beam_sketch.core._source import POSITION
from beam_sketch.io import ReadBatches
from beam_sketch.transforms import (
    Explain,
    PointwiseMutualInformation,
    RelativeDeltoids,
    SketchCombineFn,
)
from tests.reference.learning import exact_pmi, log_odds_lift
from tests.support import TWO_WORKERS, apply, batches, run, write_parts


def orders(size=6000, seed=0):
    """Sorted by the label, which is the worst order for gradient descent."""
    rng = np.random.default_rng(seed)
    shop, size_of = rng.integers(0, 4, size), rng.choice(["s", "l"], size)
    delay = rng.logistic(size=size) + (shop - 2.0) + (size_of == "l")
    order = np.argsort(delay)
    return {"shop": shop[order], "size": size_of[order], "delay": delay[order]}


def numbered(table, size):
    """Batches whose rows have ids, as from a file, so that they are dealt the same each time."""
    return batches(table | {POSITION: np.arange(len(pa.table(table)))}, size)


def lifts(table, positive):
    return {
        f"{name}={value}": log_odds_lift(table[name] == value, positive.tolist())
        for name in ("shop", "size")
        for value in set(table[name].tolist())
    }


def weights(rows):
    return {row["feature"]: row["weight"] for row in rows}


@pytest.mark.parametrize("shard_rows", [500_000, 750])
def test_weights_are_log_odds_lifts_on_sorted_tiny_batches(shard_rows):
    table = orders()
    explain = Explain(fields="shop,size", label="delay", above=1, shard_rows=shard_rows)
    found = weights(apply(explain, numbered(table, 40)))
    assert found == pytest.approx(lifts(table, table["delay"] > 1), abs=0.25)


@pytest.mark.slow
def test_any_order_and_bundles_give_the_same_model():
    table = orders()
    backwards = {name: column[::-1] for name, column in table.items()}
    one, other = (
        weights(apply(Explain(fields="shop,size", label="delay", top_share=0.2), *given))
        for given in ([batches(table, 6000)], [batches(backwards, 300), TWO_WORKERS])
    )
    assert one == other
    assert one == pytest.approx(lifts(table, np.arange(6000) >= 4800), abs=0.25)


@pytest.mark.slow
def test_a_joint_model_from_8_sorted_shards_predicts_like_one_pass(tmp_path):
    rng = np.random.default_rng(0)
    words = rng.integers(0, 60, (9000, 8))
    labels = (words < 30).sum(axis=1) + rng.logistic(0, 0.3, 9000) > 4.5
    texts = np.array([" ".join(f"w{word}" for word in row) for row in words])
    by_label = np.argsort(labels[:6000], kind="stable")
    path = write_parts(tmp_path, {"text": texts[by_label], "y": labels[by_label]}, 8)
    explain = Explain(text="text", label="y", joint=True, shard_rows=1100, sketches=True)
    (stored,) = run(lambda pipeline: pipeline | ReadBatches(path) | explain)["sketches"]
    one_pass = WeightMedianSketch().update(texts[:6000], labels=labels[:6000])
    ours, theirs = (
        np.mean(model.predict(texts[6000:]) != labels[6000:])
        for model in (from_bytes(stored["sketch"]), one_pass)
    )
    assert ours < theirs + 0.02 < 0.2


@pytest.mark.slow
def test_a_triggered_stream_is_dealt_on_one_worker():
    table = orders(3000)
    stream = test_stream.TestStream().add_elements(
        [window.TimestampedValue(b, 5) for b in numbered(table, 500)]
    )
    windows = beam.WindowInto(
        window.FixedWindows(60),
        trigger.AfterWatermark(),
        trigger.AccumulationMode.ACCUMULATING,
    )
    explain = Explain(fields="shop,size", label="delay", above=1, shard_rows=1000)
    stream = stream.advance_watermark_to_infinity()
    runner = BundleBasedDirectRunner()
    rows = run(lambda pipeline: pipeline | stream | windows | explain, ["--streaming"], runner)
    assert weights(rows) == pytest.approx(lifts(table, table["delay"] > 1), abs=0.3)


def test_windows_missing_cells_and_one_class(caplog):
    cells = [("x", "yes"), ("y", "no"), (None, "no"), (7, "no")]
    rows = [{"t": 0, "a": a, "y": y} for a, y in cells * 30] + [{"t": 90, "a": "x", "y": "no"}]
    found = apply(Explain(fields="a", label="y", positive="yes", time="t", window="1m"), rows)
    assert {row["window_start"] for row in found} == {"1970-01-01T00:00:00Z"}
    assert {name: weight > 0 for name, weight in weights(found).items()} == {
        "a is missing": False,
        "a=x": True,
        "a=y": False,
        "a=7": False,
    }
    assert "no row is positive" in caplog.text


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({}, "either fields or text"),
        ({"fields": "y"}, "not among the features"),
        ({"fields": "a", "positive": 1, "above": 2}, "only one"),
        ({"fields": "a", "above": "x"}, "above must be a number"),
        ({"fields": "a", "k": 100, "budget": 1024}, "1,600 bytes"),
    ],
)
def test_bad_arguments(arguments, cause):
    with pytest.raises(ParameterError, match=cause):
        Explain(label="y", **arguments)


def test_the_combine_fn_will_not_train_bundle_by_bundle():
    with pytest.raises(ParameterError, match="Explain"):
        SketchCombineFn(WeightMedianSketch())


def test_deltoids_of_two_unequal_streams():
    first = [{"ip": ip} for ip in [1] * 900 + [2] * 100 + [3] * 1000]
    second = batches({"ip": [1] * 300 + [2] * 2700 + [3] * 3000})

    def build(pipeline):
        streams = pipeline | "A" >> beam.Create(first), pipeline | "B" >> beam.Create(second)
        return streams | RelativeDeltoids("ip")

    found = {row["item"]: row["log_ratio"] for row in run(build)}
    assert found == pytest.approx({1: math.log(9), 2: -math.log(9), 3: 0}, abs=0.3)


@pytest.mark.parametrize(("shard_rows", "error"), [(500_000, 1e-5), (1000, 0.1)])
def test_pmi(shard_rows, error):
    rng = np.random.default_rng(0)
    phrases = ["Hong Kong", "new york", "new york", *(f"w{number}" for number in range(40))]
    texts = [" ".join(row) for row in rng.choice(phrases, (3000, 6))] + ["seen once"]
    pairs = PointwiseMutualInformation("text", k=2, shard_rows=shard_rows)
    found = {
        (r["left"], r["right"]): r["pmi"] for r in apply(pairs, numbered({"text": texts}, 1000))
    }
    exact = exact_pmi(texts)
    expected = {pair: exact[pair] for pair in [("hong", "kong"), ("new", "york")]}
    assert found == pytest.approx(expected, abs=error)


@pytest.mark.slow
def test_pmi_warns_of_rows_without_pairs(caplog):
    assert apply(PointwiseMutualInformation("word"), [{"word": "a"}, {"word": ""}]) == []
    assert "two words" in caplog.text

"""What comes before a transform, and a bundle that fails, change no answer."""

import time
from collections import Counter

import apache_beam as beam
import numpy as np
import pyarrow as pa
import pytest
from apache_beam.runners.direct import transform_evaluator
from apache_beam.runners.direct.direct_runner import BundleBasedDirectRunner
from apache_beam.transforms import window

from beam_sketch.engines.beam._runners import hold_watermark
from beam_sketch.io import ReadBatches
from beam_sketch.transforms import HeavyHitters, NearDuplicates, OrderedFeatures, Spikes
from tests.engines.beam.conftest import PORTABLE, Engine
from tests.engines.beam.every import ask_every, assert_every
from tests.reference import every_question as truth
from tests.reference import questions
from tests.support import run, write_parts


def runners(mark):
    on_cluster = (pytest.param(name, marks=pytest.mark.cluster) for name in PORTABLE)
    return [pytest.param(None, id="FnApiRunner", marks=mark), *on_cluster]


long = pytest.mark.parametrize("run_on", runners(pytest.mark.extra), indirect=True)


@pytest.fixture(params=runners(pytest.mark.slow))
def run_on(request):
    return run if request.param is None else Engine(request.param).run


def shuffled(pipeline, rows):
    keyed = pipeline | beam.Create([(number % 7, row) for number, row in enumerate(rows)])
    return keyed | beam.GroupByKey() | beam.FlatMapTuple(lambda _, own_rows: list(own_rows))


@long
def test_every_transform_after_a_group_by_key(run_on):
    assert_every(run_on(lambda p: ask_every(shuffled(p, truth.ROWS))))


@long
def test_every_transform_after_a_flatten(run_on, tmp_path):
    write_parts(tmp_path, pa.Table.from_pylist(truth.ROWS), 3)

    def build(pipeline):
        parts = [pipeline | path.name >> ReadBatches(path) for path in tmp_path.iterdir()]
        return ask_every(parts | beam.Flatten())

    assert_every(run_on(build))


@long
def test_every_transform_on_empty_input(run_on):
    found = run_on(lambda p: ask_every(p | beam.Create([0]) | beam.FlatMap(lambda _: [])))
    assert len(found) > len(truth.CASES) and not any(found.values())


def test_results_after_a_shuffle_are_in_their_windows_and_in_time_for_the_next(run_on):
    def build(pipeline):
        rows = shuffled(pipeline, truth.ROWS)
        return {
            str(exact): rows
            | f"Top {exact}" >> HeavyHitters("key", time="time", window=100, exact=exact)
            | f"Count {exact}" >> beam.Map(lambda row: (0, row.estimate))
            | f"Sum {exact}" >> beam.CombinePerKey(sum)
            | f"Start {exact}"
            >> beam.Map(lambda pair, at=beam.DoFn.WindowParam: (int(at.start), pair[1]))
            for exact in (False, True)
        }

    exact = sorted(Counter(row["time"] // 100 * 100 for row in truth.ROWS).items())
    assert list(map(sorted, run_on(build).values())) == [exact, exact]


def test_sessions_by_a_column_after_a_shuffle(run_on):
    rows = questions.random_rows(np.random.default_rng(0), 200, truth.START, 300)

    def build(pipeline):
        windowed = shuffled(pipeline, rows) | beam.WindowInto(window.Sessions(9.5))
        return questions.ask_all(windowed, time="time")

    questions.assert_right(run_on(build), questions.sessions_of(rows, 9.5))


def _slowly(row, seconds=0.3):
    time.sleep(seconds)
    return row


@pytest.mark.cluster
def test_prism_keeps_a_session_whole_when_its_end_comes_late():
    rows = [{"key": "a", "time": truth.START + second} for second in (0, 6, 12)]
    earliest = window.TimestampCombiner.OUTPUT_AT_EARLIEST

    def build(pipeline):
        def stamp(name, own_rows):
            stamped = beam.Map(lambda row: window.TimestampedValue(row, row["time"]))
            created = pipeline | name >> beam.Create(own_rows, reshuffle=False)
            return created | f"Stamp {name}" >> stamped

        # A Reshuffle ends a stage, so the watermark follows the last row while it waits.
        late = stamp("Last", rows[2:]) | beam.Reshuffle() | beam.Map(_slowly, 1.5)
        sessions = (
            (stamp("First", rows[:2]), late)
            | beam.Flatten()
            | beam.WindowInto(window.Sessions(9.5), timestamp_combiner=earliest)
        )
        describe = beam.Map(
            lambda row, stamp=beam.DoFn.TimestampParam, own=beam.DoFn.WindowParam: (
                row.estimate,
                *(float(instant - truth.START) for instant in (stamp, own.start, own.end)),
            )
        )
        return {
            name: sessions
            | name >> HeavyHitters("key", exact=exact)
            | f"Describe {name}" >> describe
            for name, exact in [("one pass", False), ("two passes", True)]
        }

    whole = [(3, 0, 0, 21.5)]
    assert Engine("PrismRunner").run(build) == {"one pass": whole, "two passes": whole}


@pytest.mark.cluster
def test_prism_keeps_a_held_session_whole_when_it_splits_a_slow_bundle():
    delays = {0: 0.6, 6: 0, 12: 0, 18: 1.5}

    def build(pipeline):
        def hold_and_delay(name):
            sessions = (
                pipeline
                | name >> beam.Create(list(delays), reshuffle=False)
                | f"Stamp {name}" >> beam.Map(lambda at: window.TimestampedValue(at, at))
                | f"Window {name}" >> beam.WindowInto(window.Sessions(9.5))
            )
            delay = beam.Map(lambda at: _slowly(("a", at), delays[at]))
            return (
                sessions
                | f"Hold {name}" >> beam.ptransform_fn(hold_watermark)()
                | f"Slow {name}" >> delay
            )

        grouped = hold_and_delay("Grouped") | beam.GroupByKey()
        return {
            "grouped": grouped | beam.MapTuple(lambda key, seconds: (key, sum(seconds))),
            "combined": hold_and_delay("Combined") | beam.CombinePerKey(sum),
        }

    assert Engine("PrismRunner").run(build) == {"grouped": [("a", 36)], "combined": [("a", 36)]}


def test_later_windows_that_arrive_first_wait_for_their_side_inputs(run_on):
    def build(pipeline):
        def part(name, start):
            rows = [{"k": k, "t": start + 100 * n, "text": "a b c"} for n, k in enumerate("ab")]
            twice = beam.FlatMap(lambda row: [window.TimestampedValue(row, row["t"] + 1)] * 2)
            return pipeline | name >> beam.Create(rows, reshuffle=False) | f"{name} twice" >> twice

        # A Flatten ends a stage, so the watermark follows these rows while they wait.
        nothing = pipeline | "Nothing" >> beam.Create([])
        slow = (part("Slow", 0), nothing) | "Apart" >> beam.Flatten() | beam.Map(_slowly)
        rows = (
            (part("Fast", 200), slow) | beam.Flatten() | beam.WindowInto(window.FixedWindows(100))
        )
        return {
            "features": rows | OrderedFeatures("k", "a,b"),
            "spikes": rows | Spikes("k"),
            "flagged": rows | NearDuplicates("text"),
        }

    found = run_on(build)
    assert [row["w_a"] + row["w_b"] for row in found["features"]] == [2] * 4
    assert sorted(row["change"] for row in found["spikes"]) == [-2] * 3 + [2] * 3
    assert [row["near_duplicate"] for row in found["flagged"]] == [True] * 8


@pytest.mark.slow
def test_a_bundle_fails_once_at_each_step_and_is_retried(monkeypatch, tmp_path):
    """It fails after all its work, when it has changed whatever it is going to."""
    evaluator, failed, ran = transform_evaluator._ParDoEvaluator, set(), set()
    finish = evaluator.finish_bundle

    def finish_or_fail(self):
        result, label = finish(self), self._applied_ptransform.full_label
        # The steps that keep results write them at once, which no runner can take back.
        if not label.startswith("Keep") and any(
            self._input_committed_bundle.get_elements_iterable()
        ):
            if label not in failed:
                failed.add(label)
                raise OSError("the worker is lost")
            ran.add(label)
        return result

    monkeypatch.setattr(evaluator, "finish_bundle", finish_or_fail)
    glob = write_parts(tmp_path, pa.Table.from_pylist(truth.ROWS), 2)
    found = run(lambda p: ask_every(p | ReadBatches(glob)), runner=BundleBasedDirectRunner())
    assert_every(found)
    assert failed == ran
    for name in truth.CASES:
        assert {f"{name}/Answer"} < {label for label in failed if label.startswith(f"{name}/")}

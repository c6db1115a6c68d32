"""On a stream, with default arguments, no key takes a window's rows."""

import json
import random
from collections import Counter

import apache_beam as beam
import pytest
from apache_beam.runners.direct.direct_runner import BundleBasedDirectRunner
from apache_beam.testing.test_stream import TestStream as Stream
from apache_beam.transforms.window import TimestampedValue

from beam_sketch import transforms
from tests.engines.drivers import TRANSFORMS
from tests.reference import every_question as truth
from tests.support import run

ERRORS = {"error_handling": {"output": "errors"}}
MAIN = ["top", "patterns", "subcubes", "independence"]
OTHERS = ["top, exact", "funnel", "features", "explain", "deltoids", "pmi", "fuzzy, exact"]


def stream(pipeline, rows, bundles):
    source = Stream(coder=beam.coders.StrUtf8Coder()).advance_watermark_to(truth.START)
    for bundle in range(bundles):
        source.add_elements([TimestampedValue(json.dumps(rows[bundle::bundles]), truth.START)])
    stamped = beam.FlatMap(lambda text: [TimestampedValue(r, r["time"]) for r in json.loads(text)])
    return pipeline | source.advance_watermark_to_infinity() | stamped


def question(name, **more):
    case = truth.CASES[name]
    return getattr(transforms, TRANSFORMS[case.function])(**case.arguments, **more)


def first_shuffle(pipeline):
    found = []

    class Visitor(beam.pipeline.PipelineVisitor):
        def enter_composite_transform(self, step):
            if isinstance(step.transform, beam.GroupByKey | beam.CombinePerKey):
                found.append(step.inputs[0])

        visit_transform = enter_composite_transform

    pipeline.visit(Visitor())
    return found[0]


def largest_share(name, rows, bundles, **more):
    def build(pipeline):
        _ = stream(pipeline, rows, bundles) | question(name, window="1d", **more)
        return first_shuffle(pipeline) | beam.Keys()

    keys = Counter(run(build, ["--streaming"], BundleBasedDirectRunner()))
    return max(keys.values()) / keys.total()


@pytest.fixture(autouse=True)
def seeded():
    random.seed(0)


@pytest.mark.slow
@pytest.mark.parametrize("errors", [{}, ERRORS], ids=["plain", "error_handling"])
@pytest.mark.parametrize("name", [*MAIN, *OTHERS])
def test_no_key_gets_over_a_quarter_of_the_first_shuffle(name, errors):
    assert largest_share(name, truth.ROWS[:400], 40, **errors) <= 0.25


def test_nor_when_one_bundle_of_one_group_is_the_whole_window():
    rows = [row | {"shop": "only"} for row in truth.ROWS] * 5
    assert largest_share("subcubes", rows, 1, by="shop", **ERRORS) <= 0.25


@pytest.mark.slow
@pytest.mark.parametrize("errors", [{}, ERRORS], ids=["plain", "error_handling"])
def test_each_question_that_keeps_rows_is_right(streaming_engine, errors):
    names = [*MAIN, *OTHERS, "patterns, cases", "subcubes, search", "explain, bins"]

    def build(pipeline):
        rows = stream(pipeline, truth.ROWS, 3)
        asked = {name: rows | name >> question(name, window=100, **errors) for name in names}
        return {name: own["output"] if errors else own for name, own in asked.items()}

    for name, rows in streaming_engine.run(build, "--streaming").items():
        truth.assert_right(name, rows, "windowed")

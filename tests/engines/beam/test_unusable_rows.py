"""With an error output, nothing in the rows fails a stream, and the other rows still count."""

import math
import pickle

import apache_beam as beam
import pyarrow as pa
import pytest
from apache_beam.runners.direct.direct_runner import BundleBasedDirectRunner
from apache_beam.testing.test_stream import TestStream as Stream
from apache_beam.transforms.window import TimestampedValue

import beam_sketch
from beam_sketch import from_bytes
from beam_sketch.core._format import pack
from beam_sketch.plan._job import build_job
from beam_sketch.plan.rows._schema import InputSchema
from beam_sketch.plan.state._passes import run_passes_on_one_worker
from beam_sketch.questions.catalog._entries import list_questions
from beam_sketch.transforms import FuzzyHeavyHitters, HeavyHitters, Spikes, Summarize
from tests.reference import every_question as truth
from tests.support import run

ERRORS = {"error_handling": {"output": "bad"}}
ODD_VALUES = [
    *(2**63 - 1, -(2**63), 2**64, 10**400, 1e308, math.inf, 0.5, True, b"\xff", "\ud800", ""),
    *("x" * 1000, [], [1, 2], [1, "a"], [math.inf], [[1]], {"a": 1}, {1, 2}, object(), 1j),
]


@pytest.mark.slow
@pytest.mark.parametrize("name", truth.CASES)
def test_no_value_in_any_column_raises(name):
    case = truth.CASES[name]
    kind = next(entry.load() for entry in list_questions() if entry.function == case.function)
    job = build_job(kind, (), case.arguments | {"time": "time", "by": "shop"} | ERRORS)
    job = job.bind(InputSchema())
    intake, layout = (
        job.build_validator(InputSchema(), True),
        job.build_result_layout(InputSchema(), False),
    )
    good = [row for row in truth.ROWS if row["shop"] == "shop0"][:6]
    odd = [good[0] | {column: value} for column in intake.column_names for value in ODD_VALUES]
    for element in [*odd, {}, None, 7]:
        for elements in ([element, *good], [element]):
            try:
                rows, missing, rejected = intake.validate_rows(elements)
                assert all(found is element for found, _ in rejected)
                assert len(rows) + missing + len(rejected) == len(elements)
                for _, own in job.question.split_by_shuffle_key(rows, 4) if len(rows) else ():
                    pack(own.to_tree())
                    block = run_passes_on_one_worker(job.question, [own].copy)
                    block.to_bytes()
                    layout.answer(None, block)
            except Exception as error:
                error.add_note(f"for {element!r:.300} among {len(elements)}")
                raise


VECTORS = [[1.0, 2.0]] * 3


@pytest.mark.parametrize("as_table", [False, True])
@pytest.mark.parametrize(
    ("function", "arguments", "good", "bad", "cause"),
    [
        ("top", {"weight": "v"}, [1, 2], 2**63 - 1, "could overflow"),
        ("top", {"weight": "v"}, [1.5, 2.0], 1e308, "could overflow"),
        ("top", {"weight": "v", "deletions": True}, [1, 2], -(2**63), "could overflow"),
        ("top", {"weight": "one", "deletions": True}, ["a", "b"], "x" * 300, "key_bytes"),
        ("fuzzy", {}, VECTORS, [1.0, 2.0, 3.0], "vectors of length 3 with the vectors of length 2"),
        ("fuzzy", {"exact": True}, VECTORS, [1.0, math.inf], "infinite"),
        ("fuzzy", {"radius": 1}, VECTORS, [1.0, 1e200], "beyond"),
        ("fuzzy", {"radius": 1}, ["1", "2"], "two", "not a number"),
        (
            "summarize",
            {"sketch": "MissingIds", "parameters": {"first": 1, "last": 5}},
            [1.0, 4.0],
            2.5,
            "not an id",
        ),
        (
            "summarize",
            {"sketch": "HaarSynopsis", "parameters": {"low": 0, "high": 8}},
            [1, 2],
            9,
            "not from 0 up to 8",
        ),
    ],
)
def test_a_row_that_the_sketch_refuses_is_set_aside(
    function, arguments, good, bad, cause, as_table
):
    def asked(values, **more):
        rows = [{"v": value, "one": 1} for value in values]
        data = pa.Table.from_pylist(rows) if as_table else rows
        return getattr(beam_sketch, function)(data, field="v", **arguments, **more)

    found = asked([good[0], bad, *good[1:]], **ERRORS)
    assert found.to_pylist() == asked(good).to_pylist() != []
    (error,) = found.errors
    assert cause in error["msg"]


def streamed(transform, *bundles, kind=dict):
    """Each bundle is a timestamp and its elements."""

    def build(pipeline):
        stream = Stream(coder=beam.coders.BytesCoder())
        for stamp, elements in bundles:
            stream.add_elements([TimestampedValue(pickle.dumps(e), stamp) for e in elements])
            stream.advance_watermark_to(stamp)
        loaded = beam.Map(lambda data: pickle.loads(data)).with_output_types(kind)
        return pipeline | stream.advance_watermark_to_infinity() | loaded | transform

    return run(build, ["--streaming"], BundleBasedDirectRunner())


def counts(rows):
    return sorted((row["window_start"][14:16], row["item"], row["estimate"]) for row in rows)


def test_an_old_row_of_a_batch_and_a_batch_without_the_column():
    batches = [pa.record_batch({"a": ["x", "y"], "t": [600, 10]}), pa.record_batch({"t": [600]})]
    top = HeavyHitters("a", time="t", window=60, **ERRORS)
    found = streamed(top, (600, batches), kind=pa.RecordBatch)
    assert counts(found["output"]) == [("10", "x", 1)]
    causes = {row["element"]: row["msg"] for row in found["bad"]}
    assert "raise allowed_lateness" in causes.pop('{"a": "y", "t": 10}')
    assert "no column 'a'" in causes.pop('{"t": 600}') and not causes


@pytest.mark.parametrize("exact", [False, True])
def test_a_ragged_vector_alone_in_its_bundle(exact):
    bundles = [(1, [{"v": [1.0, 2.0, 3.0]}]), (2, [{"v": vector} for vector in VECTORS])]
    fuzzy = FuzzyHeavyHitters("v", window=60, exact=exact, fanout=2, **ERRORS)
    found = streamed(fuzzy, *bundles)
    assert [(row["representative"], row["estimate"]) for row in found["output"]] == [([1, 2], 3)]
    (error,) = found["bad"]
    assert error["msg"].startswith("left out 1 row: cannot compare vectors of length 3")


@pytest.mark.slow
@pytest.mark.parametrize("shards", [1, None])
def test_a_sum_that_overflows_costs_only_its_own_group_and_window(shards):
    asked = {"weight": "w", "by": "g", "window": 60, "shards": shards, **ERRORS}
    heavy = [{"g": "p", "a": "x", "w": 2**53}] * 600
    light = [{"g": "q", "a": "x", "w": 1}]
    bundles = [(1, heavy), (2, heavy + light), (61, [{"g": "p", "a": "x", "w": 5}])]
    found = streamed(HeavyHitters("a", **asked), *bundles)
    assert counts(found["output"]) == [("00", "x", 1), ("01", "x", 5)]
    (error,) = found["bad"]
    assert error["element"] is None
    assert "overflows" in error["msg"] and error["msg"].endswith("00:01:00Z, g=p)")

    spikes = streamed(Spikes("a", **asked), *bundles)
    changes = sorted((row["g"], row["window_start"][14:16]) for row in spikes["output"])
    assert changes == [("q", "01")] and len(spikes["bad"]) == 1


def test_the_other_groups_keep_their_sketches_when_one_overflows():
    heavy = [{"g": "p", "a": "x", "w": 2**53}] * 600
    top = HeavyHitters("a", weight="w", by="g", window=60, sketches=True, shards=1, **ERRORS)
    found = streamed(top, (1, heavy), (2, [*heavy, {"g": "q", "a": "x", "w": 3}]))
    assert [(row["g"], from_bytes(row["sketch"]).total) for row in found["sketches"]] == [("q", 3)]


@pytest.mark.slow
def test_an_answer_that_cannot_be_given():
    ids = Summarize("MissingIds", "n", parameters={"first": 1, "last": 3}, window=60, **ERRORS)
    found = streamed(ids, (1, [{"n": 1}] * 3), (61, [{"n": 1}, {"n": 3}]))
    assert [row["id"] for row in found["output"]] == [2]
    assert ["more than once" in row["msg"] for row in found["bad"]] == [True]

"""An error shows only the columns that were read. The error output keeps the whole row."""

import json
import traceback

import apache_beam as beam
import pyarrow as pa
import pytest
from apache_beam.runners.portability.fn_api_runner import FnApiRunner

import beam_sketch
from beam_sketch.io import ParseJson, ReadAllBatches, WriteResults
from beam_sketch.transforms import HeavyHitters, SketchCombineFn
from tests.support import apply

UNREAD = "s3cr3t"
ROW = {"token": UNREAD, "page": "home", "n": -1}
ERRORS = {"error_handling": {"output": "bad"}}
HEADER = "token,page,n\n" + "a,home,1\n" * 30
LINES = '{"token": "a", "page": "home", "n": 1}\n' * 3
LOG = '10.0.0.1 - - [10/Oct/2024:13:55:36 +0000] "GET / HTTP/1.1" 200 5\n' * 30


def failure_of(call):
    with pytest.raises(beam_sketch.SketchError) as caught:
        call()
    return "".join(traceback.format_exception(caught.value))


@pytest.mark.parametrize(
    "data",
    [[ROW], [beam.Row(**ROW)], [{"token": UNREAD}], [(UNREAD, 1, 2)], pa.Table.from_pylist([ROW])],
)
@pytest.mark.parametrize("shaping", [{}, {"where": "CAST(page AS INT) > 0"}])
def test_rows_in_memory(data, shaping):
    assert UNREAD not in failure_of(lambda: beam_sketch.top(data, "page", weight="n", **shaping))


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.csv", f"{HEADER}{UNREAD},home,-1\n"),
        ("a.csv", f"{HEADER}{UNREAD},home,1,{UNREAD}\n"),
        ("a.csv", f'{HEADER}"{UNREAD}"x",home\n'),
        ("a.csv", f"{HEADER}{UNREAD}\udcff,home,-1\n"),
        ("a.jsonl", f"{LINES}{json.dumps(ROW)}\n"),
        ("a.jsonl", f"{LINES}{json.dumps(ROW)[:-3]}\n"),
        ("a.jsonl", f'{LINES}["{UNREAD}"]\n'),
        ("a.jsonl", f'{LINES}{{"token": {UNREAD}}}\n'),
    ],
    ids=range(8),
)
@pytest.mark.parametrize("shaping", [{}, {"derive": "m=CAST(page AS INT)", "by": "m"}])
def test_rows_of_files(tmp_path, caplog, name, text, shaping):
    (tmp_path / name).write_bytes(text.encode(errors="surrogateescape"))
    failure = failure_of(lambda: beam_sketch.top(tmp_path / name, "page", weight="n", **shaping))
    assert UNREAD not in failure + caplog.text


def test_a_line_of_a_log(tmp_path):
    (tmp_path / "access.log").write_text(f"{LOG}10.0.0.1 {UNREAD} broken\n")
    assert UNREAD not in failure_of(lambda: beam_sketch.top(tmp_path / "access.log", "status"))


def test_the_error_output_keeps_the_row_and_its_message_the_columns_that_were_read():
    (error,) = apply(HeavyHitters("page", weight="n", **ERRORS), [ROW])["bad"]
    assert error["element"] == ROW
    assert error["msg"].startswith("row {'page': 'home', 'n': -1}: ")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("transform", "element"),
    [
        (HeavyHitters("page", weight="n"), pa.RecordBatch.from_pylist([ROW])),
        (ParseJson({"page": "integer"}), json.dumps(ROW)),
        (ParseJson(["page"]), json.dumps(ROW)[:-1]),
        (ReadAllBatches(), ROW),
        (WriteResults(), [UNREAD]),
        (beam.CombineGlobally(SketchCombineFn(beam_sketch.HyperLogLog(), field="a")), [UNREAD]),
    ],
)
def test_the_steps_of_a_pipeline(caplog, transform, element):
    def build_and_run():
        with beam.Pipeline(FnApiRunner()) as pipeline:
            _ = pipeline | beam.Create([element]) | transform

    assert UNREAD not in failure_of(build_and_run) + caplog.text

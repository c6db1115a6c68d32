"""What is the local engine's own: threads, spilling, and input that can be read only once."""

import io
import os
import tempfile
import threading
import time
from collections import Counter

import numpy as np
import pyarrow as pa
import pytest

import beam_sketch
from beam_sketch import InputError, ParameterError
from beam_sketch.engines import _reporting
from beam_sketch.engines.local import _threads
from beam_sketch.plan._question import Question
from beam_sketch.plan.state import _passes
from beam_sketch.readers import _in_memory
from tests.reference import every_question as truth
from tests.support import write_parts, zipf

TABLE = pa.Table.from_pylist(truth.ROWS)


@pytest.fixture
def small_parts(monkeypatch):
    """Small data goes through many parts on four threads, and all that is held goes to disk."""
    monkeypatch.setattr(_threads, "count_threads", lambda: 4)
    monkeypatch.setattr(_passes, "IN_MEMORY_BYTES", 1)
    for name in ("BATCH_ROWS", "_PART_ROWS", "_PYTHON_ROWS"):
        monkeypatch.setattr(_in_memory, name, 250)


def once(table):
    return pa.RecordBatchReader.from_batches(table.schema, iter(table.to_batches(100)))


@pytest.mark.parametrize("name", truth.CASES)
@pytest.mark.parametrize(
    "form",
    [lambda: TABLE, lambda: once(TABLE), lambda: iter(truth.ROWS)],
    ids=["table", "reader", "generator"],
)
def test_every_question_in_many_parts(small_parts, form, name):
    case, scope = truth.CASES[name], "grouped, sliding"
    ask = getattr(beam_sketch, case.function)
    result = ask(form(), **case.arguments, **truth.shared_arguments(scope))
    truth.assert_right(name, result.to_pylist(), scope)


def test_what_waits_for_a_second_pass_is_in_a_file_that_goes_away(
    small_parts, monkeypatch, tmp_path
):
    opened, make = [], tempfile.TemporaryFile
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))

    def watched(**options):
        file = make(**options)
        # Numba makes some too as it loads a kernel, and gives them no mode.
        opened.extend([file] * ("mode" in options))
        return file

    monkeypatch.setattr(tempfile, "TemporaryFile", watched)
    beam_sketch.top(once(TABLE), "key")
    beam_sketch.independence(TABLE, "key,colour", sample_size=10)
    assert not opened
    beam_sketch.patterns(once(TABLE), "key", time="time")
    beam_sketch.explain(TABLE, label="late", fields="key", shard_rows=500)
    assert [file.closed for file in opened] == [True] * 3 and not os.listdir(tmp_path)


def test_a_stream_is_not_read_far_ahead_of_the_work(small_parts, monkeypatch):
    made, done, lead, update = [0], [0], [], beam_sketch.FrequentItems.update

    def slow(sketch, *arguments):
        time.sleep(0.002)
        done[0] += 1
        return update(sketch, *arguments)

    def rows():
        for _ in range(60):
            made[0] += 1
            lead.append(made[0] - done[0])
            yield from [{"k": "a"}] * 250

    monkeypatch.setattr(beam_sketch.FrequentItems, "update", slow)
    assert beam_sketch.top(rows(), "k").to_pylist()[0]["estimate"] == 15_000
    assert max(lead) <= 6


def test_the_number_of_threads_changes_no_estimate(small_parts, monkeypatch):
    table, answers = pa.table({"k": zipf(np.random.default_rng(0), 20_000, 3000)}), []
    for threads in (1, 2, 4):
        monkeypatch.setattr(_threads, "count_threads", lambda threads=threads: threads)
        result = beam_sketch.top(table, "k", capacity=16)
        answers.append(result.sketches[0].sketch.to_bytes())
    counts = Counter(table["k"].to_pylist())
    assert all(row["lower"] <= counts[row["item"]] <= row["upper"] for row in result)
    assert len(set(answers)) == 1 and result.sketches[0].sketch.max_error


def test_the_first_bad_row_fails_the_job_and_no_thread_is_left(small_parts, tmp_path):
    weights = np.ones(5000, int)
    weights[[1300, 4000]] = -1
    before = threading.active_count()
    with pytest.raises(InputError, match="the data, row 1301: column 'w': the weight -1"):
        beam_sketch.top({"k": ["a"] * 5000, "w": weights}, "k", weight="w", save=tmp_path / "a")
    assert threading.active_count() == before and not os.listdir(tmp_path)


def test_an_interrupt_does_not_wait_for_the_other_groups_to_be_answered(small_parts, monkeypatch):
    question, begun, answered = beam_sketch.questions.FuzzyHeavyHitters, threading.Event(), []
    answer = question.answer

    def slow(question, sketch):
        if sketch.total == 2:
            begun.wait(20)
            raise KeyboardInterrupt
        if sketch.total:
            answered.append(begun.set())
            time.sleep(0.05)
        return answer(question, sketch)

    times = pa.array([0, 0] + [10] * 100, pa.timestamp("s"))
    table = pa.table({"text": ["a"] * 102, "shop": [0, 0, *range(100)], "at": times})
    monkeypatch.setattr(question, "answer", slow)
    with pytest.raises(KeyboardInterrupt):
        beam_sketch.fuzzy(table, "text", by="shop", time="at", window=10)
    assert 0 < len(answered) < 100


def test_bad_rows_are_set_aside_once_though_there_are_two_passes(tmp_path):
    (tmp_path / "a.csv").write_text("k,w\n" + "a,1\nb,2\nc,4\n" * 9 + "a,lots\na,1,2\n,1\n")
    skip = {"error_handling": {"output": "errors"}}
    result = beam_sketch.top(tmp_path / "a.csv", "k", weight="w", capacity=2, exact=True, **skip)
    assert result.to_pylist()[0] == {"item": "c", "estimate": 36, "lower": 36, "upper": 36}
    assert [error["element"] for error in result.errors] == ["a,1,2", '{"k": "a", "w": "lots"}']
    assert result.warnings[:2] == [
        "left out 1 row with a missing value",
        "skipped 2 rows that could not be used",
    ]


def test_input_that_changes_between_the_passes_is_an_error(monkeypatch, tmp_path):
    glob, survey = write_parts(tmp_path, TABLE, 2), Question.build_block

    def then_shorten(question, rows):
        block = survey(question, rows)
        if rows.ids[0] > 2**40:
            write_parts(tmp_path, TABLE.slice(0, 100), 2)
        return block

    monkeypatch.setattr(_threads, "count_threads", lambda: 1)
    monkeypatch.setattr(Question, "build_block", then_shorten)
    with pytest.raises(InputError, match="changed while the job was reading it"):
        beam_sketch.subcubes(glob, "key,colour")


def test_saving_over_an_input_is_refused(tmp_path):
    (tmp_path / "a.csv").write_text("k\na\n")
    with pytest.raises(ParameterError, match="would be overwritten"):
        beam_sketch.top(tmp_path / "a.csv", "k", save=tmp_path / "a.csv")


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize("screen", [Terminal, io.StringIO])
def test_long_work_shows_progress_on_a_terminal_only(small_parts, monkeypatch, screen):
    stream = screen()
    monkeypatch.setattr(_reporting, "QUIET_SECONDS", 0)
    monkeypatch.setattr("sys.stderr", stream)

    def rows():
        yield from [{"k": "a"}] * 250
        deadline = time.monotonic() + (20 if stream.isatty() else 0.3)
        while "250 rows" not in stream.getvalue() and time.monotonic() < deadline:
            time.sleep(0.01)

    beam_sketch.top(rows(), "k")
    *lines, last, _ = ["", *stream.getvalue().split("\r")]
    assert any("250 rows" in line for line in lines) == stream.isatty() and not last.strip()

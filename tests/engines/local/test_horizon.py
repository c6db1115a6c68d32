"""The local engine answers windows that sorted input has left behind, and loses no row by it."""

from collections import Counter

import pyarrow as pa
import pytest

from beam_sketch.engines._reporting import Progress
from beam_sketch.engines.local._passes import LocalPasses
from beam_sketch.engines.local._run import run
from beam_sketch.plan._finishing import ResultLayout
from beam_sketch.plan._job import Job
from beam_sketch.questions import HeavyHitters
from beam_sketch.readers import _in_memory
from tests.reference.questions import iso

# Each pair of digits is a part of the input, and each digit a row in that tile of ten seconds.
SORTED = ["00 11 22 33 44", "01 12 23 34 45", "00 00 11 11 22 22", "00 11 55 66 99"]
# After these three parts, the windows before tile 1 have been answered.
IN_TIME = ["00 11 22 13", "00 11 22 11 33"]
TOO_LATE = ["00 11 22 03", "00 11 22 33 14", "11 22 33 00"]
sizes = pytest.mark.parametrize("size", [10, 30], ids=["fixed", "sliding"])


@pytest.fixture
def events(monkeypatch):
    """When each reading of the input starts and ends, and the end of each window answered."""
    log, first, results = [], LocalPasses.run_first_pass, ResultLayout.answer

    def answered(layout, window, *others, **named):
        log.append(window[1] // 10**6)
        return results(layout, window, *others, **named)

    def read(passes):
        log.append("reading")
        blocks = first(passes)
        log.append("all read")
        return blocks

    monkeypatch.setattr(LocalPasses, "run_first_pass", read)
    monkeypatch.setattr(ResultLayout, "answer", answered)
    for name in ("BATCH_ROWS", "_PART_ROWS"):
        monkeypatch.setattr(_in_memory, name, 2)
    return log


def assert_counted(parts, size):
    seconds = [10 * int(digit) + 9 * (n % 2) for n, digit in enumerate(parts.replace(" ", ""))]
    table = pa.table({"at": pa.array(seconds, pa.timestamp("s")), "key": ["a"] * len(seconds)})
    job = Job(HeavyHitters("key"), time="at", window=size, every=10)
    rows = run(job, table, {}, Progress(), keep_sketches=False).table.iter_records()
    truth = Counter(iso(start) for at in seconds for start in range(at // 10 * 10, at - size, -10))
    assert [(row["window_start"], row["estimate"]) for row in rows] == sorted(truth.items())


@sizes
@pytest.mark.parametrize("parts", SORTED + IN_TIME)
def test_nearly_sorted_input_is_read_once(events, parts, size):
    assert_counted(parts, size)
    assert events.count("reading") == 1


@sizes
@pytest.mark.parametrize("parts", TOO_LATE)
def test_a_row_for_a_window_that_was_answered_has_the_input_read_again(events, parts, size):
    assert_counted(parts, size)
    assert events.count("reading") == 2


@sizes
def test_windows_are_answered_up_to_the_last_part_but_one(events, size):
    assert_counted("00 11 22 33 44", size)
    assert events[:5] == ["reading", 10, 20, 30, "all read"]

"""The operators at the very edges of windows, where a cluster's watermarks cannot be placed."""

import datetime as dt
import random
from collections import Counter

import numpy as np
import pytest

from beam_sketch.engines.flink import _messages, _operators
from beam_sketch.engines.flink._messages import ERRORS, RESULTS
from beam_sketch.engines.flink._windows import END_OF_TIME
from beam_sketch.plan._job import Job
from beam_sketch.questions import HeavyHitters, Spikes
from tests.flink.stand_in import NO_WATERMARK, StandIn

EPOCH = dt.datetime(1970, 1, 1)
TYPES = {"at": int, "shop": str, "item": str}
SIZE = 20
QUESTIONS = {
    "one pass": lambda: HeavyHitters("item", k=100),
    "two passes": lambda: HeavyHitters("item", k=100, exact=True),
}
questions = pytest.mark.parametrize("question", QUESTIONS)
steps = pytest.mark.parametrize("every", [SIZE, 5], ids=["fixed", "sliding"])
groups = pytest.mark.parametrize("by", [None, "shop"])


@pytest.fixture(autouse=True)
def seeded_addresses():
    random.seed(0)


@pytest.fixture(params=["roomy", "cramped"])
def room(request, monkeypatch):
    """Where it is cramped, messages go into entries of their own and are sent in turns."""
    if request.param == "cramped":
        monkeypatch.setattr(_messages, "_MAX_INLINE_BYTES", 1500)
        monkeypatch.setattr(_operators, "BYTES_PER_CALL", 500)
        monkeypatch.setattr(_operators, "_BYTES_PER_TURN", 1000)


def windowed(question, every=SIZE, by=None, **options):
    times = {"time": "at", "time_format": "ms", "window": f"{SIZE}ms", "every": f"{every}ms"}
    job = Job(question, by=by, error_handling={"output": "errors"}, **times)
    return StandIn(job, TYPES, **options)


def drawn(rng, times):
    return [
        {"at": int(at), "shop": f"s{rng.integers(3)}", "item": f"i{rng.integers(4)}"}
        for at in times
    ]


def starts_of(row, every):
    return range(row["at"] // every * every, row["at"] - SIZE, -every)


def counted(rows, every, by):
    return Counter(
        (start, row.get(by), row["item"]) for row in rows for start in starts_of(row, every)
    )


def listed(job, column="estimate"):
    """By the start of the window, the group and the item."""

    def start(row):
        time = dt.datetime.fromisoformat(row["window_start"].removesuffix("Z"))
        return (time - EPOCH) // dt.timedelta(milliseconds=1)

    rows = job.received(RESULTS)
    found = {(start(row), row.get("shop"), row["item"]): row[column] for row in rows}
    assert len(found) == len(rows)
    return found


@questions
@steps
@groups
def test_a_window_is_answered_at_its_last_millisecond_with_the_rows_that_came_before(
    question, every, by, room
):
    rng, job = np.random.default_rng(0), windowed(QUESTIONS[question](), every, by)
    waiting, late, watermark = Counter(), 0, NO_WATERMARK
    for now in [*range(-22, 22), 39, 119, 120, END_OF_TIME]:
        rows = drawn(rng, min(now, 130) + rng.integers(-30, 10, 6))
        job.send(rows)
        for key, count in counted(rows, every, by).items():
            waiting[key] += count * (key[0] + SIZE - 1 > watermark)
        late += sum(starts_of(row, every)[0] + SIZE - 1 <= watermark for row in rows)
        if now % 13 == 0:
            job.restart()
        job.advance(watermark := now)
        due = Counter({key: n for key, n in waiting.items() if key[0] + SIZE - 1 <= now})
        assert listed(job) == dict(+due), now
        waiting -= due
    assert len(job.received(ERRORS)) == job.counters["rows_late"] == late > 10
    assert job.counters["rows_read"] == 6 * 48
    assert not job.state


@questions
@steps
def test_state_goes_with_the_last_window_that_needs_it(question, every, room):
    job = windowed(QUESTIONS[question](), every)
    for _ in range(5):
        job.send(drawn(np.random.default_rng(0), [0, 4] * 20))
    job.advance(SIZE - 2)
    assert job.state
    job.advance(SIZE - 1)
    assert not job.state


@pytest.mark.parametrize(("met", "late"), [(SIZE - 2, 0), (SIZE - 1, 1)])
def test_a_row_is_late_by_the_watermark_that_it_met_before_it_was_packed(met, late):
    job = windowed(HeavyHitters("item"))
    job.send(drawn(np.random.default_rng(0), [0, SIZE]), met)
    job.advance(END_OF_TIME)
    assert sorted(start for start, _, _ in listed(job)) == [0, SIZE][late:]
    assert len(job.received(ERRORS)) == late


@questions
def test_rows_from_a_reader_that_was_idle_open_no_window_again(question):
    rng, job = np.random.default_rng(0), windowed(QUESTIONS[question]())
    job.advance(SIZE - 1, idle=True)
    job.send(drawn(rng, [0, 1, SIZE - 1]) + (kept := drawn(rng, [SIZE])))
    job.advance(END_OF_TIME)
    assert listed(job) == counted(kept, SIZE, None)
    assert job.counters["rows_late"] == 3
    (fault,) = job.received(ERRORS)
    assert "left out 3 rows" in fault["msg"]


def test_the_blocks_of_an_open_window_do_not_pile_up():
    rng, job, sizes = np.random.default_rng(0), windowed(HeavyHitters("item"), parallelism=1), []
    for _ in range(100):
        job.send(drawn(rng, [0] * 40))
        sizes.append(sum(map(len, job.state)))
    assert max(sizes) < 2 * sizes[0]


@steps
@groups
@pytest.mark.parametrize("streaming", [True, False])
def test_only_whole_windows_between_the_first_rows_and_the_last_are_compared(every, by, streaming):
    rng = np.random.default_rng(0)
    job = windowed(Spikes("item", k=100), every, by, streaming=streaming)
    # The second batch is the earliest, and the last comes after some empty windows.
    batches = [drawn(rng, np.arange(at, at + 30).repeat(2)) for at in (20, -10, 40, 130)]
    for watermarks, rows in zip(([-30], range(-29, 36), [125], [126]), batches, strict=True):
        job.send(rows)
        for watermark in watermarks if streaming else ():
            job.advance(watermark)
    job.advance(END_OF_TIME) if streaming else job.end_batch()
    counts = counted([row for rows in batches for row in rows], every, by)
    changes = Counter(counts)
    changes.subtract({(start + SIZE, *rest): n for (start, *rest), n in counts.items()})
    wanted = {key: n for key, n in changes.items() if n and -10 + SIZE <= key[0] <= 160 - SIZE}
    assert listed(job, "change") == wanted
    assert not job.state


@questions
@steps
@groups
def test_a_batch_job_answers_when_its_input_ends(question, every, by, room):
    rng, job = np.random.default_rng(0), windowed(QUESTIONS[question](), every, by, streaming=False)
    rows = drawn(rng, rng.integers(-30, 60, 300))
    for start in range(0, 300, 100):
        job.send(rows[start : start + 100])
    assert not listed(job)
    job.end_batch(turns=2 if by else 0)
    assert listed(job) == counted(rows, every, by)


@questions
@groups
def test_a_running_total_follows_the_clock_and_the_end_of_the_input(question, by, room):
    rng, job = np.random.default_rng(0), StandIn(Job(QUESTIONS[question](), by=by, shards=2), TYPES)
    truth, table = Counter(), Counter()
    for update in (job.tick, job.restart, job.tick, job.tick, lambda: job.advance(END_OF_TIME)):
        job.send(rows := drawn(rng, [0] * 5))
        truth.update((row.get(by), row["item"]) for row in rows)
        assert not job.received(RESULTS)
        update()
        for row in job.received(RESULTS):
            table[row.get("shop"), row["item"], row["estimate"]] += (1, -1, 1, -1)[row["kind"]]
        assert update == job.restart or table == Counter((*key, n) for key, n in truth.items())


def test_a_running_total_of_one_batch_is_sent_when_the_input_ends():
    job = StandIn(Job(HeavyHitters("item")), TYPES)
    job.send([{"at": 0, "shop": "north", "item": "tea"}])
    job.advance(END_OF_TIME)
    assert [(row["item"], row["estimate"]) for row in job.received(RESULTS)] == [("tea", 1)]


def test_a_running_total_tells_once_of_a_sum_that_overflows():
    asked = Job(HeavyHitters("item", weight="at"), error_handling={"output": "errors"})
    job, told = StandIn(asked, TYPES), []
    for _ in range(3):
        job.send([{"at": 2**53, "shop": "north", "item": "tea"}] * 700)
        job.tick()
        told.append(len(job.received(ERRORS)))
    assert told == [0, 1, 0]

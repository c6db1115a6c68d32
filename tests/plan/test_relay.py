"""The chain of shuffles that Flink and Beam's streams run, on an engine of a few lines."""

import random
from collections import Counter, defaultdict

import numpy as np
import pyarrow as pa
import pytest

from beam_sketch import InputError
from beam_sketch.core import _parameters
from beam_sketch.plan._job import build_job
from beam_sketch.plan._relay import Kind, Message, Relay, spread_rows
from beam_sketch.plan.rows._rows import ROW_BATCH_BYTES, Rows, join_small_batches, rows_to_bytes
from beam_sketch.plan.rows._schema import InputSchema
from beam_sketch.plan.state._blocks import block_from_bytes, build_first_block, drop_failures
from beam_sketch.questions.catalog._entries import list_questions
from tests.reference import every_question as truth

KINDS = {entry.function: entry for entry in list_questions()}


class Engine:
    def __init__(self, function, guarded=True, **arguments):
        random.seed(0)
        self.job = build_job(KINDS[function].load(), (), arguments).bind(InputSchema())
        self.guarded, self.sent, self.read = guarded, [], {}

    def send(self, table, rows_a_batch, shards=4):
        question, intake = self.job.question, self.job.build_validator(InputSchema(), False)
        for batch in table.to_batches(rows_a_batch):
            rows = intake.validate_batch(batch).rows.compact()
            for key, key_rows in question.split_by_shuffle_key(rows, shards):
                for address, parcel in spread_rows(key, key_rows, len(rows), 16):
                    if question.later_passes:
                        message = Kind.ROWS, rows_to_bytes(parcel)
                    else:
                        message = (
                            Kind.BLOCK,
                            build_first_block(question, parcel, self.guarded).to_bytes(),
                        )
                    self.sent.append(Message(f"{address}/{shards}", *message))
        return self

    def gather(self, name, stage, feeds):
        inboxes = defaultdict(list)
        for message in (m for flow, kinds in feeds for m in flow if m.kind in kinds):
            inboxes[message.destination].append(message)
        self.read[name] = [sum(len(m.data) for m in messages) for messages in inboxes.values()]
        sent = []
        for address, messages in inboxes.items():
            random.shuffle(messages)
            sent += stage.run(
                address,
                lambda kind, messages=messages: (m.data for m in messages if m.kind == kind),
            )
        return sent

    def results(self, shards=4):
        """The rows, and the problems."""
        job, rows, problems = self.job, [], []
        shards = shards if job.by and job.question.has_columnar_state else None
        layout = job.build_result_layout(InputSchema(), windowed=False)
        for key, _, data in Relay(
            job.question, self.guarded, self.gather, self.sent, shards
        ).build_stages():
            block = block_from_bytes(data)
            problems += block.list_problems(key) if self.guarded else []
            rows += layout.answer(None, drop_failures(block), failures=problems).iter_records()
        return rows, problems


@pytest.mark.parametrize("name", truth.CASES)
def test_each_question_when_its_job_resumes_with_other_shards(name):
    case, table = truth.CASES[name], pa.Table.from_pylist(truth.ROWS)
    engine = Engine(case.function, **case.arguments, **truth.shared_arguments("grouped"))
    rows, problems = engine.send(table[:900], 450, shards=1).send(table[900:], 450, 3).results(3)
    assert not problems
    truth.assert_right(name, rows, "grouped")


def test_a_large_group_is_spread_and_small_ones_stay_together():
    groups = np.where(np.arange(60_000) % 10, 0, 1 + np.arange(60_000) // 10 % 20)
    table = pa.table({"g": groups, "u": np.arange(60_000), "e": ["a"] * 60_000, "t": [0] * 60_000})
    engine = Engine("funnel", field="e", steps="a", within="u", sequence="t", by="g")
    rows, _ = engine.send(table, 1000).results()
    assert {row["g"]: row["cases"] for row in rows} == Counter(groups.tolist())
    addresses = Counter(address.split("\n")[0] for address in {m.destination for m in engine.sent})
    (_, large), *small = addresses.most_common()
    assert large > 10 and max(count for _, count in small) == 1
    assert max(engine.read["Pass 1"]) < sum(engine.read["Pass 1"]) / 4


def test_parcels_of_wide_texts_are_cut_by_bytes():
    table = pa.table({"text": [f"{n % 3}{'x' * 8000}" for n in range(3000)]})
    engine = Engine("top", field="text", capacity=2, threshold=0.34, exact=True).send(table, 3000)
    assert len(engine.sent) > 10 and max(len(m.data) for m in engine.sent) < 1.01 * ROW_BATCH_BYTES


def test_wide_values_make_more_shards_to_train_on():
    table = pa.table({"v": [f"{n % 3}{'x' * 2560}" for n in range(100)], "s": [True, False] * 50})
    engine = Engine("deltoids", field="v", stream="s", shard_rows=110).send(table, 100)
    assert sorted(row["count"] for row in engine.results()[0]) == [33, 33, 34]
    assert len(engine.read["Reduce 2"]) == 10


@pytest.mark.parametrize(
    ("function", "more"), [("top", {"exact": True}), ("patterns", {"letters": 2})]
)
def test_a_group_that_overflows_is_lost_whole_and_alone(function, more):
    """Its last rows are light, and would make a result if they were all that was left of it."""
    table = pa.table(
        {
            "g": ["heavy"] * 5000 + ["light"] * 5000 + ["heavy"] * 10,
            "w": [2**53] * 5000 + [1] * 5010,
            "v": ["a"] * 10_010,
            "t": np.arange(10_010),
        }
    )
    engine = Engine(function, field="v", weight="w", by="g", time="t", time_format="s", **more)
    rows, problems = engine.send(table, 500, shards=1).results(1)
    assert {row["g"] for row in rows} == {"light"} and rows[0]["estimate"] == 5000
    assert [(group, "overflow" in why) for group, why in problems] == [(("heavy",), True)]


def test_the_bounds_of_light_letters_cross_the_relay():
    """Without them, the product of the letters' weights would leave the pair out."""
    events = [*("ab" * 3000), *(f"rare{n % 300}" for n in range(3000))]
    table = pa.table({"v": events, "u": np.arange(9000) // 2, "t": np.arange(9000)})
    engine = Engine("patterns", field="v", within="u", sequence="t", k=1, slice_rows=2000)
    rows, problems = engine.send(table, 1000).results()
    assert (rows[-1]["word"], rows[-1]["estimate"], problems) == (["a", "b"], 3000, [])


# Letters that each come once have no ranking, but they do pass a threshold.
ANY_WORD = {"threshold": 1e-5, "k": 1}
WHOLE_CASES = {
    "funnel": {"field": "v", "steps": "1,2", "within": "u"},
    "patterns": {"field": "v", "within": "u", "count": "cases"},
    "patterns, one instant": {"field": "t", "method": "sketch", "sequence": "u", **ANY_WORD},
}


@pytest.mark.parametrize("name", WHOLE_CASES)
def test_a_case_or_an_instant_that_is_too_large_for_a_worker(name, monkeypatch):
    monkeypatch.setattr(_parameters, "get_worker_memory", lambda: 100_000)
    steps = np.arange(18_000)  # Each group has more rows than any question holds as those.
    table = pa.table(
        {"g": steps < 9000, "u": np.where(steps < 9000, 0, steps), "v": 1 + steps % 2, "t": steps}
    )
    function = name.partition(",")[0]
    arguments = {"sequence": "t", "slice_rows": 500, "by": "g"} | WHOLE_CASES[name]
    rows, problems = Engine(function, **arguments).send(table, 1000).results()
    assert {row["g"] for row in rows} == {False}
    ((group, why),) = problems
    assert group == (True,) and "single case or instant" in why and "add a column to within" in why
    with pytest.raises(InputError, match="must meet on one worker"):
        Engine(function, guarded=False, **arguments).send(table, 1000).results()


def test_parcels_are_joined_while_they_are_alike_and_small():
    def parcel(count, timed=True):
        return Rows(count, {}, {"n": np.zeros(count)}, timed=timed)

    half = ROW_BATCH_BYTES // 16
    sizes = list(map(len, join_small_batches(map(parcel, [half] * 20))))
    assert sum(sizes) == 20 * half and half < max(sizes) <= 4 * half
    assert list(map(len, join_small_batches([parcel(1), parcel(2), parcel(4, timed=False)]))) == [
        3,
        4,
    ]

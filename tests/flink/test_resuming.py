"""Kills and savepoints, with the rows of a window spread over the tasks."""

import io
import json
import os
import shutil
import subprocess
import sys
import tarfile
import time
from collections import Counter

import numpy as np
import pytest
from pyflink.table.expressions import col
from pyflink.table.udf import udf

from beam_sketch import ParameterError, flink
from beam_sketch.io import read_sketches
from tests.flink import released_jobs
from tests.flink.jobs import FileJob
from tests.flink.released_jobs import HALF, ROWS, WINDOW
from tests.flink.servers import eventually
from tests.reference import every_question as truth
from tests.reference.questions import iso
from tests.support import ROOT

RELEASES = {"1": "b592210", "2": "e0e0c3e"}
RESUME = "execution.state-recovery.path"
MUCH_LATER = [ROWS[0] | {"time": truth.START + 10 * 86_400}]


@pytest.fixture
def job(cluster, tmp_path):
    return FileJob(cluster, tmp_path)


def counted(rows, *labels):
    found = [(tuple(row[name] for name in labels), row["lower"]) for row in rows]
    assert all(row["lower"] == row["upper"] for row in rows) and len(dict(found)) == len(found)
    return dict(found)


def by_window(*columns):
    starts = (iso(row["time"] // 100 * 100) for row in ROWS)
    return Counter((s, *(r[name] for name in columns)) for s, r in zip(starts, ROWS, strict=True))


def all_windows(job, *names):
    def whole():
        return all(len({row["window_start"] for row in job.written(n)}) >= 3 for n in names)

    job.until(whole, "every window's results")
    job.wait_for_checkpoints()


def test_a_task_manager_is_killed_while_a_window_is_open_and_another_while_it_closes(job, cluster):
    """The wide keys make rows of 50 MB, so that they are handed on in several turns."""
    rng, size = np.random.default_rng(0), 48_000
    keys = [f"{n}{'x' * 1000}" for n in np.minimum(rng.integers(5, size=size), 3).tolist()]
    rows = [{"key": key, "time": truth.START + n * 90 // size} for n, key in enumerate(keys)]
    reached, released = job.folder / "reached", job.folder / "released"

    @udf(result_type="DOUBLE")
    def held_up(estimate):
        reached.touch()
        while not released.exists():
            time.sleep(0.1)
        return estimate

    def ask(table):
        words = flink.patterns(table, "key", k=100, slice_rows=5000, **WINDOW)
        return {"words": words.add_or_replace_columns(held_up(col("estimate")).alias("estimate"))}

    def kill_and_restore():
        restored = job.get("/checkpoints")["counts"]["restored"]
        tasks = job.get(f"/vertices/{job.get()['vertices'][1]['id']}")["subtasks"]
        cluster.kill(tasks[0]["taskmanager-id"])
        cluster.fill_up()
        job.until(lambda: job.get("/checkpoints")["counts"]["restored"] > restored, "a restore")

    def have_come():
        return job.get()["vertices"][1]["metrics"]["read-bytes"] > 1000 * size // 2

    job.send(rows[: size // 2])
    job.start(
        ask,
        **{"restart-strategy.type": "fixed-delay", "restart-strategy.fixed-delay.attempts": "99"},
    )
    job.until(have_come, "the first rows")
    job.wait_for_checkpoints()
    kill_and_restore()
    job.send([*rows[size // 2 :], *MUCH_LATER])
    # The first stages have now sent and dropped their rows, and no checkpoint can pass the last.
    job.until(reached.exists, "the first result")
    assert not job.written("words")
    kill_and_restore()
    released.touch()
    job.until(lambda: job.written("words"), "the results")
    job.wait_for_checkpoints()

    exact, before = Counter(), Counter()
    for second in range(truth.START, truth.START + 90):
        now = Counter(row["key"] for row in rows if row["time"] == second)
        exact.update({(key,): count for key, count in now.items()})
        exact.update({(a, b): before[a] * now[b] for a in before for b in now})
        before += now
    found = [(tuple(row["word"]), row["estimate"]) for row in job.written("words")]
    assert sorted(found) == sorted(exact.items())


def test_questions_keep_their_own_state_in_any_order_and_changed_ones_are_refused(job):
    def ask(table, order=1, **more):
        asked = {
            "keys": lambda: flink.top(table, "key", by="shop", **WINDOW, **more),
            "shops": lambda: flink.top(table, "shop", by="key", **WINDOW),
            "cubes": lambda: flink.subcubes(table, "key,colour", gamma=0.1, by="shop", **WINDOW),
        }
        return {name: make() for name, make in list(asked.items())[::order]}

    job.send(ROWS[:HALF])
    job.start(ask, **{"parallelism.default": "1"})
    job.until(lambda: all(map(job.written, ["keys", "shops", "cubes"])), "the first window")
    resume = {RESUME: job.stop()}
    job.send([*ROWS[HALF:], *MUCH_LATER])
    assert "Cannot map checkpoint/savepoint state" in refusal(job, lambda t: ask(t, k=500), resume)

    # At another parallelism, and so with another number of shards.
    job.start(lambda table: ask(table, order=-1), **resume, **{"parallelism.default": "3"})
    all_windows(job, "keys", "shops", "cubes")
    assert counted(job.written("keys"), "window_start", "shop", "item") == by_window("shop", "key")
    assert counted(job.written("shops"), "window_start", "key", "item") == by_window("key", "shop")
    cubes = [
        row | {"values": [row["values"][0], int(row["values"][1])]} for row in job.written("cubes")
    ]
    for (shop, start, _), rows in truth.groups_of("grouped, sliding").items():
        own = [row for row in rows if iso(row["time"] // 100 * 100) == start]
        found = [row for row in cubes if (row["shop"], row["window_start"]) == (shop, start)]
        case = truth.CASES["subcubes"]
        assert case.found(found) == (pytest.approx(case.exact(own)) if own else {})


def test_late_rows_are_listed_after_a_reader_was_idle_and_after_a_restore(job):
    """One question has no table of errors, so its readers go by their own watermarks."""

    def ask(table):
        handled = flink.top(table, "key", error_handling={"output": "bad"}, **WINDOW)
        plain = flink.top(table, "key", k=5, save=job.folder / "saved", **WINDOW)
        return {"handled": handled["output"], "bad": handled["bad"], "plain": plain}

    def send(key, seconds, count=1):
        job.send([{"key": key, "time": truth.START + seconds}] * count)

    def listed():
        return Counter(json.loads(row["element"])["key"] for row in job.written("bad"))

    job.send([{"key": "home", "time": truth.START + at} for at in [10] * 1000 + [150]])
    job.start(ask)
    job.until(lambda: job.written("handled") and job.written("plain"), "the first window")
    # The readers share these files, and one of them has seen no time yet.
    for _ in range(8):
        send("idle", 20)
    job.until(lambda: listed() == {"idle": 8}, "the late rows")
    resume = {RESUME: job.stop()}
    send("restored", 30, 3)
    job.start(ask, **resume, **{"parallelism.default": "3"})
    job.until(lambda: listed() == {"idle": 8, "restored": 3}, "the rows after the restore")
    send("end", 1000)
    job.until(lambda: min(len(job.written(n)) for n in ("handled", "plain")) > 1, "the next window")
    job.wait_for_checkpoints()
    exact = {(iso(truth.START), "home"): 1000, (iso(truth.START + 100), "home"): 1}
    for name in ("handled", "plain"):
        assert counted(job.written(name), "window_start", "item") == exact
    assert sorted(entry.sketch.total for entry in read_sketches(job.folder / "saved")) == [1, 1000]


def test_a_drain_saves_its_half_of_a_window_and_invents_no_change(job):
    def ask(table):
        top = flink.top(table, "key", save=job.folder / "saved", **WINDOW)
        return {"top": top, "spikes": flink.spikes(table, "key", by="shop", **WINDOW)}

    def send(*seconds):
        job.send([{"shop": "north", "key": "home", "time": truth.START + at} for at in seconds])

    def saved():
        return sum(entry.sketch.total for entry in read_sketches(job.folder / "saved"))

    send(10, 10, 110, 110, 110, 210)
    job.start(ask)
    job.until(lambda: len(job.written("top")) == 2, "two windows")
    resume = {RESUME: job.stop(drain=True)}
    assert saved() == 6
    changes = sorted((row["window_start"], row["change"]) for row in job.written("spikes"))
    assert changes == [(iso(truth.START + 100), 1), (iso(truth.START + 200), -2)]
    send(250, 250, 310)
    job.start(ask, **resume)
    job.until(lambda: len(job.written("top")) == 4, "the rest of the third window")
    assert saved() == 8
    job.wait_for_checkpoints()
    assert len(job.written("spikes")) == 2


def refusal(job, ask, settings):
    """Flink refuses a savepoint as it takes the job, or just after."""
    try:
        job.start(ask, **settings)
    except Exception as error:
        return str(error)
    eventually(lambda: job.get()["state"] == "FAILED", "a refusal")
    return job.failure()


def take_savepoint(plan, cluster, folder):
    """Run the first part of a job with the code of the release that brought this plan."""
    archive = subprocess.run(
        ["git", "archive", RELEASES[plan], "beam_sketch"], cwd=ROOT, capture_output=True
    )
    if archive.returncode:
        pytest.skip("this checkout lacks the history")
    old = folder / "old"
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(old / "code", filter="data")
    shutil.copytree(ROOT / "tests", old / "tests", ignore=shutil.ignore_patterns("frozen", "*.pyc"))
    # The workers take the package from there too, or could not unpickle its functions.
    settings = cluster.settings() | {"python.pythonpath": str(old / "code")}
    made = subprocess.run(
        [sys.executable, "-m", released_jobs.__name__, plan, folder, json.dumps(settings)],
        cwd=old,
        env=os.environ | {"PYTHONPATH": str(old / "code")},
        capture_output=True,
        text=True,
    )
    assert made.returncode == 0, made.stderr[-3000:]
    made = json.loads(made.stdout.splitlines()[-1])
    assert made["code"].startswith(str(old))
    return made["savepoint"]


def assert_resumed_whole(job):
    all_windows(job, "tops", "patterns", "uniques", "totals")
    assert counted(job.written("tops"), "window_start", "shop", "item") == by_window("shop", "key")
    seconds = Counter(group[:2] for group in by_window("shop", "time"))
    for name, exact in (("uniques", seconds), ("totals", by_window("shop"))):
        assert counted(job.written(name), "window_start", "shop") == exact
    truth.assert_right("patterns", job.written("patterns"), "windowed")
    assert not job.written("errors")


def test_a_savepoint_of_plan_1_resumes_with_its_setting_and_fails_without(job, cluster, tmp_path):
    resume = {RESUME: take_savepoint("1", cluster, tmp_path)} | released_jobs.ONE_READER
    job.send([*ROWS[HALF:], *MUCH_LATER])

    ask = released_jobs.ask_in_plan_1
    assert "Cannot map checkpoint/savepoint state" in refusal(job, ask, resume)
    ignoring = resume | {"execution.state-recovery.ignore-unclaimed-state": "true"}
    with pytest.raises(ParameterError, match=r"would start empty.*set beam-sketch\.plan to 1"):
        job.start(ask, **ignoring)

    job.start(ask, **resume, **{"beam-sketch.plan": "1"})
    assert_resumed_whole(job)
    rises = {row["item"]: row["after"] for row in job.written("days") if row["after"]}
    assert rises == Counter(row["key"] for row in ROWS)


def test_a_savepoint_of_plan_2_resumes_with_no_setting(job, cluster, tmp_path):
    resume = {RESUME: take_savepoint("2", cluster, tmp_path)} | released_jobs.ONE_READER
    job.send([*ROWS[HALF:], *MUCH_LATER])
    job.start(released_jobs.ask_in_plan_2, **resume)
    all_windows(job, "scores", "cubes")
    assert_resumed_whole(job)
    truth.assert_right("independence", job.written("scores"), "windowed")
    cubes = [
        row | {"values": [row["values"][0], int(row["values"][1])]} for row in job.written("cubes")
    ]
    truth.assert_right("subcubes", cubes, "grouped, sliding")
    assert counted(job.written("local_days"), "item") == Counter((row["key"],) for row in ROWS)
    changes = [row for row in job.written("changes") if row["after"]]
    assert truth.changes_in(changes) == truth.spikes_of("windowed")

"""`spikes` compares no window that the data covers only in part, and every other one."""

from collections import Counter

import numpy as np
import pytest

import beam_sketch
from beam_sketch.transforms import Spikes
from tests.engines.beam.test_late_and_shuffled_rows import stream
from tests.engines.drivers import ENGINES
from tests.reference.questions import iso
from tests.support import write_parts

HOUR, DAY = 3600, 86_400
MONDAY = 1_709_510_400


def views(times):
    """One view of each of two shops at each time."""
    rows = [{"at": at, "shop": shop, "page": "home"} for at in times for shop in "ab"]
    return {name: [row[name] for row in rows] for name in rows[0]}


def changes(times, **arguments):
    arguments = {"time": "at", "window": "day"} | arguments
    rows = beam_sketch.spikes(views([MONDAY + at for at in times]), "page", **arguments)
    return {row["window_start"]: row["change"] for row in rows}


def with_an_outage(start, end):
    """A view every ten minutes, but for six hours of the third day."""
    return [at for at in range(start, end, 600) if not 2 * DAY + HOUR <= at < 2 * DAY + 7 * HOUR]


OUTAGE = {iso(MONDAY + 2 * DAY): -36, iso(MONDAY + 3 * DAY): 36}


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.slow
def test_only_the_outage_is_listed_on_bounded_input(engine, tmp_path):
    times = [MONDAY + at for at in with_an_outage(18 * HOUR, 5 * DAY + 6 * HOUR)]
    asked = {"field": "page", "time": "at", "by": "shop"}
    found = ENGINES[engine](
        write_parts(tmp_path, views(times), 3),
        {
            "days": ("spikes", asked | {"window": "day"}),
            "sliding": ("spikes", asked | {"window": "1d", "every": "12h"}),
        },
    )
    assert Counter((row["window_start"], row["change"]) for row in found["days"]) == dict.fromkeys(
        OUTAGE.items(), 2
    )
    earlier = {iso(MONDAY + 5 * DAY // 2): 36}  # The fall before it is held against a partial day.
    assert {row["window_start"]: row["change"] for row in found["sliding"]} == OUTAGE | earlier


@pytest.mark.parametrize("every", [None, "12h"])
@pytest.mark.slow
def test_a_stream_compares_neither_its_first_window_nor_one_that_a_drain_cuts(
    streaming_engine, every
):
    times, steps = with_an_outage(6 * HOUR, 5 * DAY + 6 * HOUR), []
    for piece in np.array_split(MONDAY + np.array(times), 9):
        steps += [int(piece[0]), [{"page": "home", "stamp": int(at)} for at in piece]]
    found = streaming_engine.run(
        lambda p: {"rows": stream(p, *steps) | Spikes("page", window="1d", every=every)},
        "--streaming",
    )
    halves = {iso(MONDAY + 3 * DAY // 2): -36, iso(MONDAY + 5 * DAY // 2): 36}
    listed = {row["window_start"]: row["change"] for row in found["rows"]}
    assert listed == OUTAGE | (halves if every else {})


@pytest.mark.parametrize(
    ("times", "window"),
    [
        (range(HOUR // 2, 3 * DAY - HOUR // 2, 60), "day"),
        (range(2 * HOUR, 3 * DAY - 2 * HOUR, HOUR), "day"),
        (range(DAY, 20 * DAY, DAY), "week"),
        (
            [at for at in range(13 * HOUR, 3 * DAY - 12 * HOUR, 600) if 9 <= at % DAY / HOUR < 17],
            "day",
        ),
    ],
    ids=["half an hour", "hourly rows", "daily rows", "office hours"],
)
def test_a_small_missing_part_makes_no_change(times, window):
    assert changes(times, window=window) == {}


def test_quiet_hours_and_dates_are_no_missing_part():
    office = [at for at in range(0, 2 * DAY, 600) if 9 <= at % DAY / HOUR < 17]
    assert changes([*office, DAY + 12 * HOUR]) == {iso(MONDAY + DAY): 2}
    assert changes([0] * 50 + [DAY] * 20) == {iso(MONDAY + DAY): -60}


def test_sparse_rows_at_random_times_nearly_always_have_their_answer():
    rng = np.random.default_rng(0)
    days = ([*rng.integers(0, DAY, 12), *rng.integers(DAY, 2 * DAY, 15)] for _ in range(100))
    answers = [changes(list(map(int, times))) for times in days]
    assert answers.count({iso(MONDAY + DAY): 6}) >= 90


def test_the_missing_answer_is_explained():
    table = views(range(MONDAY + 12 * HOUR, MONDAY + 2 * DAY, 600))
    (warning,) = beam_sketch.spikes(table, "page", time="at", window="day").warnings
    assert iso(MONDAY + DAY) in warning and "only a part" in warning

"""`spikes` on Flink's operators compares no window that the data covers only in part."""

import pytest

from beam_sketch.engines.flink._windows import END_OF_TIME
from beam_sketch.questions import Spikes
from tests.flink.test_operators import SIZE, listed, windowed


@pytest.mark.parametrize("every", [SIZE, SIZE // 2], ids=["fixed", "sliding"])
@pytest.mark.parametrize("by", [None, "shop"])
@pytest.mark.parametrize("streaming", [True, False])
def test_steady_rows_change_only_around_an_outage(every, by, streaming):
    job = windowed(Spikes("item"), every, by, streaming=streaming)
    for start in range(6, 125, 7):
        times = (at for at in range(start, start + 7) if not 62 <= at < 67)
        job.send([{"at": at, "shop": "s", "item": "i"} for at in times])
        if streaming:
            job.advance(start + 6)
            job.restart()
    job.advance(END_OF_TIME) if streaming else job.end_batch()
    expected = {60: -5, 80: 5} | ({50: -5, 70: 5} if every < SIZE else {})
    assert {start: change for (start, *_), change in listed(job, "change").items()} == expected
    assert not job.state

import numpy as np

import beam_sketch
from beam_sketch.core._times import parse_iso_time, to_local_time, to_local_times


def test_local_times_follow_a_change_of_the_clocks_off_the_quarter_hour():
    zone = "America/St_Johns"  # Until 2011 its clocks changed at one minute past midnight.
    rng = np.random.default_rng(0)
    for text in ("2010-03-14T03:31:00Z", "2010-11-07T02:31:00Z", "2020-03-08T05:30:00Z"):
        steps = np.append(rng.integers(-3600 * 10**6, 3600 * 10**6, 500), [-1, 0])
        instants = parse_iso_time(text) + steps
        expected = [to_local_time(instant, zone) for instant in instants.tolist()]
        assert to_local_times(instants, zone).tolist() == expected

    rows = {"t": ["2010-03-14 01:05:00", "2010-03-14 01:20:00"]}
    hours = beam_sketch.top(rows, "h", derive="h=hour(t)", time="t", timezone=zone)
    assert [(row["item"], row["estimate"]) for row in hours] == [(1, 2)]

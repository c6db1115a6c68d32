"""`profile` of an input that has no named columns."""

import beam_sketch as bs


def test_a_profile_of_plain_values():
    (row,) = bs.profile(iter([3, 1, 3]))
    assert (row["count"], row["distinct"]) == (3, 2)

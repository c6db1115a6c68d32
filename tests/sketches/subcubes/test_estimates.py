import beam_sketch as bs
from beam_sketch.sketches.subcubes._estimates import bound_dropped_count


def test_the_error_of_a_field_with_gaps_is_scaled_to_all_rows():
    """An error of 4 in 14 rows is one of 5.7 in 20."""
    field = bs.FrequentItems(2).update(["a", "b", "c"], [5, 5, 4])
    assert bound_dropped_count([field, bs.FrequentItems(2).update(["a"] * 20)], 20) == 6

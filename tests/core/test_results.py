"""The result table."""

import datetime as dt

import numpy as np
import pyarrow as pa
import pytest

from beam_sketch.core._arrow import take_rows
from beam_sketch.core._keys import Keys
from beam_sketch.core._results import KeyLists, ResultTable


def test_one_group_in_key_columns_reads_as_a_single_sketchs_results():
    pairs = [("a", "b"), ("c", "d")]
    single = ResultTable({"item": pairs, "word": pairs, "count": np.array([2, 1])}, ["odd"])
    keys = Keys.from_column(pairs)
    columns = {"item": keys, "word": KeyLists.from_parts(keys.split(2)), "count": np.array([2, 1])}
    grouped = ResultTable.from_groups(np.zeros(2, int), columns, [(0, "odd")])
    assert grouped.to_plain_records() == single.to_plain_records()
    assert grouped.to_arrow() == single.to_arrow()
    assert grouped.warnings == single.warnings and grouped.group_warnings == single.group_warnings


@pytest.mark.slow
def test_texts_that_are_repeated_past_two_gigabytes():
    texts = take_rows(pa.array(["a", "x" * 2**20]), np.append(np.ones(2049, int), 0))
    assert (len(texts), len(texts[2048].as_py()), texts[2049].as_py()) == (2050, 2**20, "a")


@pytest.mark.parametrize("other", [dt.date(2024, 1, 2), None, dt.datetime(2024, 1, 2, 3)])
def test_joined_results_keep_their_times_where_one_piece_is_in_arrow(other):
    day = dt.date(2024, 1, 1)
    pieces = [ResultTable({"at": pa.array([day])}), ResultTable({"at": [other]})]
    assert ResultTable.concat(pieces).to_list("at") == [day, other]

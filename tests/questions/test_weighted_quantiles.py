"""Where a rank falls exactly between two numbers, rounding must not choose the wrong one."""

import math
from fractions import Fraction

import numpy as np
import pytest

import beam_sketch as bs

RANKS = [0.1, 0.25, 0.5, 0.75]
# A group of each size. The last has a sketch of its own.
SIZES = [4, 20, 40, 100, 380, 9000]


def table_of(weight):
    shops = np.repeat(SIZES, SIZES)
    places = np.concatenate([np.arange(size) * 20 // size for size in SIZES])
    return {"shop": shops, "ms": 3.0**places, "weight": np.full(len(shops), weight)}


def assert_bounds_hold(rows):
    assert len(rows) == len(SIZES) * len(RANKS)
    for row in rows:
        size = row["shop"]
        place = math.ceil(Fraction(str(row["rank"])) * size) - 1
        assert row["lower"] <= 3.0 ** (place * 20 // size) <= row["upper"]
        assert row["lower"] <= row["estimate"] <= row["upper"]


@pytest.mark.parametrize("sketch", ["Quantiles", "RelativeQuantiles"])
@pytest.mark.parametrize("weight", [0.1, 1.2, 1 / 3, 1e-7, 3.0, 2**53 // 10**4 * 11])
def test_equal_weights_leave_the_unweighted_quantiles_in_bounds(sketch, weight, cli, tmp_path):
    asked = {"weight": "weight", "by": "shop", "query": {"ranks": RANKS}, "save": tmp_path / "f"}
    assert_bounds_hold(bs.summarize(table_of(weight), sketch, "ms", **asked).to_pylist())
    assert_bounds_hold(cli.rows("query", tmp_path / "f", "--rank", ",".join(map(str, RANKS))))


@pytest.mark.parametrize("weights", [[0.3, 0.1, 0.2], [0.1, 0.2, 0.3]])
def test_a_tie_that_floats_cannot_decide_is_left_open(weights):
    rows = {"shop": [0] * 3, "ms": [1, 10, 100], "weight": weights}
    asked = {"weight": "weight", "by": "shop", "query": {"ranks": [0.5]}}
    (row,) = bs.summarize(rows, "Quantiles", "ms", **asked)
    assert (row["lower"], row["upper"]) == ((1, 10) if weights[0] == 0.3 else (10, 100))


@pytest.mark.parametrize("by", [None, "shop"])
def test_buckets_of_equal_depth_are_cut_where_the_count_divides(by):
    """In floats, 49 * (108 / 98) is under 54."""
    rows = {"shop": [0] * 108, "ms": list(range(108))}
    result = bs.summarize(rows, "Quantiles", "ms", by=by, query={"equi_depth": 98})
    assert [row["low"] for row in result] == [n * 108 // 98 for n in range(98)]

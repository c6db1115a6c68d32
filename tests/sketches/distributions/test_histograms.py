"""Histograms: of equal bins, of wavelets, and of the buckets that `Quantiles` gives."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from beam_sketch import (
    HaarSynopsis,
    Histogram,
    InputError,
    ParameterError,
    Quantiles,
    from_bytes,
)
from benchmarks.toolbox_bounds import merged
from tests.reference import toolbox as exact

VALUES = np.round(np.random.default_rng(0).lognormal(2, 1, 4000), 1)
RANGES = np.sort(np.round(np.random.default_rng(1).uniform(-5, 60, (60, 2)), 1)).tolist()


def assert_ranges_hold(synopsis, values, weights=None):
    for low, high in RANGES:
        estimate, truth = synopsis.count(low, high), exact.range_count(values, weights, low, high)
        assert estimate.lower - 1e-9 <= truth <= estimate.upper + 1e-9


def test_many_small_merges_through_storage():
    parts = [Quantiles(50).update(part) for part in np.array_split(VALUES, 64)]
    while len(parts) > 1:
        parts = [*parts[2:], from_bytes(parts[0].to_bytes()).merge(parts[1])]
    (sketch,) = parts
    assert sketch.total == len(VALUES) and 0 < sketch.max_error < 0.07 * len(VALUES)
    assert (sketch.quantile(0), sketch.quantile(1)) == (VALUES.min(), VALUES.max())
    for buckets in sketch.equi_depth(8), sketch.equi_width(8):
        truth = np.histogram(VALUES, buckets.edges)[0]
        assert truth.sum() == buckets.counts.sum() == len(VALUES)
        assert np.abs(buckets.counts - truth).max() <= buckets.max_error


def test_equi_depth_buckets_count_ranges():
    assert_ranges_hold(Quantiles(4000).update(VALUES).equi_depth(12), VALUES.tolist())
    assert Quantiles().update([5] * 9).equi_depth(3).counts.tolist() == [9]


def test_equi_width_counts_agree_with_the_edges():
    weights = np.arange(len(VALUES)) % 5
    sketch = merged(lambda: Histogram(0.1, 30.1, 300), VALUES, weights)
    for row in sketch.table().to_pylist():
        assert row["count"] == weights[(row["low"] <= VALUES) & (row["high"] > VALUES)].sum()
    assert_ranges_hold(sketch, VALUES.tolist(), weights.tolist())
    assert_ranges_hold(sketch.v_optimal(6), VALUES.tolist(), weights.tolist())
    assert sketch.count() == sketch.v_optimal(6).count() == weights.sum()


def test_a_grid_counts_boxes():
    rng = np.random.default_rng(0)
    ages = rng.uniform(0, 90, 20_000)
    points = np.stack([ages, 40 + ages / 2 + rng.normal(0, 9, 20_000)], 1)
    grid = merged(lambda: Histogram([0, 40], [80, 100], [16, 30]), points)
    estimate = grid.count([25, 54], [33, 61])
    truth = ((points >= [25, 54]) & (points < [33, 61])).all(1).sum()
    assert estimate.lower < truth < estimate.upper and estimate == pytest.approx(truth, rel=0.1)
    assert grid.count([25, None], [35, None]) == ((ages >= 25) & (ages < 35)).sum()
    assert grid.update([(1, None)]).total == 20_000


@settings(max_examples=150)
@given(st.lists(st.integers(0, 30), min_size=1, max_size=9), st.integers(1, 9), st.booleans())
def test_v_optimal_equals_brute_force(counts, buckets, large):
    counts = [count + large * 10**15 * (at % 4 > 1) for at, count in enumerate(counts)]
    size, buckets = len(counts), min(buckets, len(counts))
    optimal = Histogram(0, size, size).update(range(size), counts).v_optimal(buckets)
    starts = [round(edge) for edge in optimal.edges[:-1]]
    assert len(starts) == buckets and optimal.counts.sum() == sum(counts)
    least = exact.least_squared_error(counts, buckets)
    assert exact.squared_error(counts, starts) == (
        pytest.approx(least, rel=1e-12) if large else least
    )


def test_haar_keeps_the_largest_orthonormal_terms():
    counts = np.random.default_rng(0).integers(0, 10**4, 64).tolist()
    terms = exact.haar_terms(counts)
    largest = sorted(terms, key=lambda ends: -abs(terms[ends]) / (ends[1] - ends[0]) ** 0.5)[:10]
    rows = HaarSynopsis(0, 64, 64, 10).update(range(64), counts).table().to_pylist()
    assert {(r["low"], r["high"]): r["difference"] for r in rows} == {e: terms[e] for e in largest}
    whole = HaarSynopsis(0, 64, 64, 63).update(range(64), counts).count(5, 42)
    assert whole.lower == whole.upper == sum(counts[5:42])


@pytest.mark.parametrize("terms", [1, 16, 200])
def test_haar_bounds_hold_after_merges(terms):
    weights = np.random.default_rng(2).exponential(size=len(VALUES))
    synopsis = merged(lambda: HaarSynopsis(0, 1000, 4096, terms), VALUES, weights)
    assert_ranges_hold(synopsis, VALUES.tolist(), weights.tolist())
    with pytest.raises(InputError, match="1000 is not from 0 up to 1000"):
        synopsis.update([1000])


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Histogram(1, 1), "below high"),
        (lambda: Histogram([0, 0], [1, 1, 1]), "each of 3 axes"),
        (lambda: Histogram(1e18, 1e18 + 1024), "cannot tell"),
        (lambda: Histogram([0] * 8, 1, 1000), "too large"),
        (lambda: Histogram(0, 1).count(2, 1), "above high"),
        (lambda: HaarSynopsis(0, 1, 1000), "power of two"),
        (lambda: Quantiles().quantile(50), "from 0 to 1"),
    ],
)
def test_bad_arguments(make, cause):
    with pytest.raises(ParameterError, match=cause):
        make()

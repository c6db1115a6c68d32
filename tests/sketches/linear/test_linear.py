import datetime as dt
import pickle

import numpy as np
import pyarrow as pa
import pytest
from scipy import stats

from beam_sketch import (
    AMS,
    CountMin,
    CountSketch,
    InputError,
    MergeError,
    NetFrequentItems,
    RandomProjection,
    WeightOverflowError,
    from_bytes,
)
from beam_sketch.core._kernel import as_readonly
from beam_sketch.core._results import Selection
from beam_sketch.core._sketch import list_results
from beam_sketch.sketches.linear._signed import draw_cubics, hash_to_buckets
from benchmarks.toolbox_bounds import STREAMS, stream
from tests.reference import toolbox as exact
from tests.reference.counting import count

COUNTING = pytest.mark.parametrize("kind", [CountMin, CountSketch])


def test_buckets_and_signs_are_those_of_a_cubic_modulo_the_prime():
    prime = 2**61 - 1
    keys = [0, 1, prime - 1, prime, 2**64 - 1, *np.random.default_rng(0).integers(0, 2**63, 50)]
    functions = draw_cubics(3, 4)
    columns, signs = hash_to_buckets(as_readonly(np.array(keys, np.uint64)), functions, 1000)
    for row, cubic in enumerate(functions.tolist()):
        values = [sum(c * int(key) ** n for n, c in enumerate(cubic)) % prime for key in keys]
        assert columns[row].tolist() == [(value >> 29) * 1000 >> 32 for value in values]
        assert signs[row].tolist() == [(-1) ** value for value in values]


def test_any_four_signs_are_independent():
    # These keys cancel under both xor and addition, which defeats weaker families.
    _, signs = hash_to_buckets(
        as_readonly(np.array([4, 5, 6, 7], np.uint64)), draw_cubics(0, 16_000), 8
    )
    patterns = np.bincount((signs > 0) @ [1, 2, 4, 8], minlength=16)
    assert stats.chisquare(patterns).pvalue > 1e-4


@COUNTING
@pytest.mark.parametrize("width", [32, 10_000], ids=["estimating", "exact"])
def test_deleting_or_subtracting_a_stream_leaves_no_trace(kind, width):
    kept, gone, probes = np.arange(300) % 70, np.arange(500), list(range(80))
    alone = kind(width, 3).update(kept)
    both = kind(width, 3).update(gone).update(kept)
    deleted = both.copy().update(gone, [-1] * 500)
    subtracted = from_bytes(both.subtract(kind(width, 3).update(gone)).to_bytes())
    for sketch in deleted, subtracted:
        assert sketch.estimate(probes).tolist() == alone.estimate(probes).tolist()
        assert (sketch.total, sketch.max_error) == (300, alone.max_error)
    assert not both.subtract(both).estimate(probes).any()


@COUNTING
def test_integers_stay_exact_and_overflow_is_an_error(kind):
    sketch = kind(4, 1).update(range(9), [0] * 9).update(["a", "a"], [2**61 + 1, -3])
    assert sketch.estimate(["a"]).tolist() == [2**61 - 2]
    lower, upper = sketch.bounds(["a"])
    assert lower[0] <= 2**61 - 2 <= upper[0]
    stored = sketch.to_bytes()
    for weight in (-(2**63), 2**63 - 2**61):
        with pytest.raises(WeightOverflowError):
            sketch.update(["b"], [weight])
    assert sketch.to_bytes() == stored


def test_count_min_notices_negative_counts():
    sketch = CountMin(64, 5).update(range(1000)).update([7], [-501])
    assert abs(sketch.estimate([7])[0] + 500) <= sketch.max_error
    with pytest.raises(InputError, match="negative"):
        sketch.inner_product(sketch)


@pytest.mark.parametrize("name", STREAMS)
def test_errors_are_within_epsilon(name):
    items, counts = stream(name)
    keys, truth = list(counts), np.array(list(counts.values()))
    over = CountMin(epsilon=0.01, delta=0.01).update(items).estimate(keys) - truth
    assert over.min() >= 0 and (over > 0.01 * len(items)).mean() <= 0.01
    errors = CountSketch(epsilon=0.1, delta=0.01).update(items).estimate(keys) - truth
    assert (np.abs(errors) > 0.1 * exact.moment(counts, 2) ** 0.5).mean() <= 0.01
    assert AMS(epsilon=0.2).update(items).f2() == pytest.approx(exact.moment(counts, 2), rel=0.2)


@pytest.mark.parametrize("kind", [CountMin, CountSketch, AMS])
def test_small_joins_are_exact_and_unlike_sketches_are_refused(kind):
    first, second = kind().update(list("aabc")), kind().update(list("abbbd"), [1.5] * 5)
    size = pickle.loads(pickle.dumps(first.inner_product(second)))
    assert size == size.lower == size.upper == 7.5
    for query in first.inner_product, first.subtract:
        with pytest.raises(MergeError, match="seed"):
            query(kind(seed=1))


def test_a_small_distance_between_large_streams():
    items = stream("zipf")[0]
    first, second = (AMS(64, 5).update(items) for _ in range(2))
    assert first.distance(second.update(["x"], [3])) == 3


def test_a_projection_keeps_all_pairwise_distances():
    vectors = np.random.default_rng(0).exponential(size=(20, 3000)) ** 3
    projection = RandomProjection(epsilon=0.3, delta=0.01 / 190)
    small = projection.project(vectors)
    for a in range(20):
        ratios = ((small[:a] - small[a]) ** 2).sum(1) / ((vectors[:a] - vectors[a]) ** 2).sum(1)
        assert (np.abs(ratios - 1) < 0.3).all()
    assert projection.update(range(3000), vectors[0]).vector() == pytest.approx(small[0])
    for bad in ([[1, 2], [1]], [1, float("nan")], "text"):
        with pytest.raises(InputError, match="vectors must"):
            projection.project(bad)


@pytest.mark.parametrize(
    "needle", ["", "é" * 40, "7", 7, -(2**63), 2.5, True, b"\0x", ("a", 1), dt.date(2020, 1, 2)]
)
def test_a_key_that_is_heavy_only_after_deletions_elsewhere(needle):
    crowd = pa.array([f"key{number}" for number in range(2000)])
    added = NetFrequentItems(4).update(crowd, [1000] * 2000).update([needle], [100])
    deleted = NetFrequentItems(4).update(crowd, [-1000] * 1990 + [-999] * 10)
    found, estimates, _, _ = list_results(
        added.merge(deleted), Selection(k=1, with_unsure=True)
    ).columns.values()
    assert (found, type(found[0])) == ([needle], type(needle))
    assert abs(estimates[0] - 100) <= added.max_error < 100


def test_heavy_hitters_of_a_difference():
    before, after = stream("uniform")[0], np.append(stream("uniform", 1)[0], [3] * 900)
    before = np.append(before, [5] * 2000)
    change = count(after.tolist())
    change.subtract(count(before.tolist()))
    sketch = NetFrequentItems(32).update(after).subtract(NetFrequentItems(32).update(before))
    rows = sketch.top(2).to_pylist()
    assert [row["item"] for row in rows] == [5, 3]
    assert all(row["lower"] <= change[row["item"]] <= row["upper"] for row in rows)


def test_one_key_however_stored_and_none_too_long():
    sketch = NetFrequentItems(1, key_bytes=8).update(range(100), [0] * 100)
    sketch.update(np.array([7], np.int8), [5]).update([7.0], [4]).update([7, "a"], [1, 0])
    assert [(row["item"], row["estimate"]) for row in sketch.top().to_pylist()] == [(7, 10)]
    stored = sketch.to_bytes()
    with pytest.raises(InputError, match="key_bytes"):
        sketch.update(["nine byte"])
    assert sketch.to_bytes() == stored

"""To and from the `datasketches` package, which is written apart from us."""

import datetime as dt
import uuid
from collections import Counter
from decimal import Decimal

import datasketches as ds
import numpy as np
import pyarrow as pa
import pytest

from beam_sketch import (
    FrequentItems,
    HllSketch,
    HyperLogLog,
    InputError,
    MergeError,
    Quantiles,
    SketchFormatError,
    ThetaSketch,
    from_bytes,
    from_datasketches,
)
from beam_sketch.core._keys import to_arrow
from tests.support import zipf

KEYS = {
    "texts": lambda numbers: [f"usér-{n}" * (1 + n % 4) for n in numbers],
    "integers": lambda numbers: [(n - 500) * 2**40 + n for n in numbers],
}
both_types = pytest.mark.parametrize("keys", KEYS.values(), ids=KEYS)


def filled(sketch, keys):
    for key in keys:
        sketch.update(key)
    return sketch


def their_theta(keys, precision=12):
    return filled(ds.update_theta_sketch(precision), keys).compact()


def theirs_holds(sketch, truth):
    return sketch.get_lower_bound(3) - 1e-6 <= truth <= sketch.get_upper_bound(3) + 1e-6


def holds(sketch, truth):
    found = sketch.distinct()
    return found.lower <= truth <= found.upper


@both_types
@pytest.mark.parametrize("size", [0, 2, 100, 30_000])
def test_theta_sets_of_half_ours_and_half_theirs(keys, size):
    first, second = keys(range(size)), keys(range(size // 2, 2 * size))
    ours, theirs = ThetaSketch().update(first), their_theta(second)
    for data in theirs.serialize(), theirs.serialize(compress=True):
        read = from_datasketches(data)
        assert holds(ours.intersection(read), size // 2)
        assert holds(ours.difference(read), size // 2)
        assert holds(read.difference(ours), size)
        assert holds(ours.copy().merge(read), 2 * size)
    there = ds.compact_theta_sketch.deserialize(ours.to_datasketches())
    union, common = ds.theta_union(), ds.theta_intersection()
    for sketch in there, theirs:
        union.update(sketch)
        common.update(sketch)
    assert theirs_holds(union.get_result(), 2 * size)
    assert theirs_holds(common.get_result(), size // 2)
    assert theirs_holds(ds.theta_a_not_b().compute(there, theirs), size // 2)


@both_types
@pytest.mark.parametrize("size", [1, 5, 20_000])
def test_theta_keeps_the_very_hashes_of_the_package(keys, size):
    theirs = filled(ds.update_theta_sketch(8), keys(range(size)))
    theirs.trim()
    ours = ThetaSketch(8).update(keys(range(size)))
    there = ds.compact_theta_sketch.deserialize(ours.to_datasketches())
    assert (sorted(there), there.theta) == (sorted(theirs), theirs.theta)
    for ordered in True, False:
        assert from_datasketches(theirs.compact(ordered).serialize()).distinct() == ours.distinct()


@both_types
@pytest.mark.parametrize("precision", [4, 7, 8, 12])
@pytest.mark.parametrize("size", [0, 1, 7, 8, 24, 25, 384, 385, 20_000])
def test_hll_has_the_very_state_of_the_package(keys, precision, size):
    ours = HllSketch(precision).update(keys(range(size)))
    for width in ds.HLL_4, ds.HLL_6, ds.HLL_8:
        theirs = filled(ds.hll_sketch(precision, width), keys(range(size)))
        for data in theirs.serialize_compact(), theirs.serialize_updatable():
            assert from_datasketches(data).to_bytes() == ours.to_bytes()
    there = ds.hll_sketch.deserialize(ours.to_datasketches())
    assert theirs_holds(there, size)
    assert from_datasketches(ours.to_datasketches()).to_bytes() == ours.to_bytes()


def test_the_exceptions_of_four_bit_registers():
    theirs = filled(ds.hll_sketch(13, ds.HLL_4), range(60_000))
    assert theirs.get_compact_serialization_bytes() > 40 + 2**12
    ours = HllSketch(13).update(range(60_000)).to_bytes()
    assert from_datasketches(theirs.serialize_compact()).to_bytes() == ours
    assert from_datasketches(theirs.serialize_updatable()).to_bytes() == ours


@both_types
@pytest.mark.parametrize("size", [4, 200, 20_000])
@pytest.mark.parametrize(("mine", "its"), [(12, 12), (14, 10), (9, 13)])
def test_hll_unions_of_half_ours_and_half_theirs(keys, size, mine, its):
    ours = HllSketch(mine).update(keys(range(size)))
    theirs = filled(ds.hll_sketch(its), keys(range(size // 2, 2 * size)))
    union = ds.hll_union(max(mine, its))
    union.update(ds.hll_sketch.deserialize(ours.to_datasketches()))
    union.update(theirs)
    assert theirs_holds(union, 2 * size)
    assert holds(from_datasketches(union.get_result(ds.HLL_8).serialize_compact()), 2 * size)
    whole = HllSketch(min(mine, its)).update(keys(range(2 * size)))
    assert ours.merge(from_datasketches(theirs.serialize_compact())).to_bytes() == whole.to_bytes()
    assert holds(ours, 2 * size)


@pytest.mark.parametrize("kind", [ThetaSketch, HllSketch])
def test_a_key_is_its_value_however_it_is_stored(kind):
    def stored(keys):
        return kind().update(keys).to_bytes()

    types = pa.int8(), pa.uint16(), pa.int32(), pa.uint64(), pa.float32(), pa.float64()
    whole = [pa.array([0, 7, 100], own) for own in types]
    whole += [[0, 7.0, Decimal(100)], [-0.0, 7.0, 100.0], pa.array(map(Decimal, ["0.0", 7, 100]))]
    assert {stored(own) for own in whole} == {stored([0, 7, 100])}
    texts = pa.array(["x", "a", "", None, "é", "a", "a"])[1:]
    spelt = [texts, texts.dictionary_encode(), texts.cast(pa.large_binary()), [b"a", "é"]]
    assert {stored(own) for own in spelt} == {stored(["a", "é"])}
    for odd in (
        *([0.5], [Decimal("0.5")], [Decimal("0.1")], [2**63], [2.0**70], [True], [("a", 1)]),
        *([dt.date(2024, 1, 1)], [dt.datetime(2024, 1, 1)], [uuid.UUID(int=1).bytes]),
    ):
        column = to_arrow(odd)
        assert stored([*odd, "a"]) == kind().update(column).update(["a"]).to_bytes()
    there = from_datasketches(their_theta([0.5, "", "a"]).serialize())
    assert there.to_bytes() == ThetaSketch().update([0.5, "", "a"]).to_bytes()


def test_a_part_of_an_exact_set_is_no_larger_than_the_set():
    few, many = ThetaSketch().update(range(50)), ThetaSketch(6).update(range(100_000))
    for part in few.intersection(many), many.intersection(few), few.difference(many):
        assert from_bytes(part.to_bytes()).distinct().upper == 50
    assert ThetaSketch().intersection(many).distinct().upper == 0
    assert holds(few.intersection(many).update(range(5000)), 5000)
    assert holds(few.intersection(many).merge(ThetaSketch().update(range(3000))), 3000)
    with pytest.raises(MergeError, match="not a HyperLogLog"):
        few.intersection(HyperLogLog())


STREAM = [f"page/{n}" for n in zipf(np.random.default_rng(0), 20_000, 3000)]


@pytest.mark.parametrize("capacity", [1, 6, 100, 5000])
def test_our_frequent_items_hold_there(capacity):
    ours = FrequentItems(capacity).update(STREAM[:9000])
    ours.merge(FrequentItems(capacity).update(STREAM[9000:]))
    there = ds.frequent_strings_sketch.deserialize(ours.to_datasketches())
    assert (there.total_weight, there.num_active_items) == (len(STREAM), len(ours.top()))
    truth = Counter(STREAM)
    assert all(there.get_lower_bound(k) <= n <= there.get_upper_bound(k) for k, n in truth.items())
    there.merge(filled(ds.frequent_strings_sketch(6), STREAM))
    twice = ((key, 2 * count) for key, count in truth.items())
    assert all(there.get_lower_bound(k) <= n <= there.get_upper_bound(k) for k, n in twice)


@pytest.mark.parametrize("size", [3, 7, 13])
def test_their_frequent_items_hold_here_and_merge_with_any_capacity(size):
    read = from_datasketches(filled(ds.frequent_strings_sketch(size), STREAM).serialize())
    items, counts = zip(*Counter(STREAM).items(), strict=True)
    ours = FrequentItems(50).update(STREAM)
    for sketch, times in (
        (read, 1),
        (FrequentItems(20).merge(read), 1),
        (ours.copy().merge(from_bytes(read.to_bytes())), 2),
        (read.copy().merge(ours).update(STREAM), 3),
    ):
        lower, upper = from_bytes(sketch.to_bytes()).bounds(list(items))
        assert (lower <= times * np.array(counts)).all() and (
            times * np.array(counts) <= upper
        ).all()
        assert sketch.total == times * len(STREAM)


class Longs(ds.PyObjectSerDe):
    def get_size(self, item):
        return 8

    def to_bytes(self, item):
        return item.to_bytes(8, "little", signed=True)

    def from_bytes(self, data, offset):
        return int.from_bytes(data[offset : offset + 8], "little", signed=True), 8


@pytest.mark.parametrize("items", [[4], [0, 0, 4], [-(2**63), 7, 7, 2**63 - 1], []])
def test_frequent_integers_in_both_directions(items):
    data = FrequentItems().update(items).to_datasketches()
    there = ds.frequent_items_sketch.deserialize(data, Longs())
    assert {item: there.get_estimate(item) for item in items} == Counter(items)
    read = from_datasketches(filled(ds.frequent_items_sketch(5), items).serialize(Longs()))
    assert {row["item"]: row["upper"] for row in read.top().to_pylist()} == Counter(items)


def test_texts_of_four_bytes_are_no_integers_unless_told():
    data = FrequentItems().update(["KJFK", "EGLL"]).to_datasketches()
    assert set(from_datasketches(data).top()["item"].to_pylist()) == {"KJFK", "EGLL"}
    assert from_datasketches(data, item_type="integer").top()["item"].type == pa.int64()


@pytest.mark.parametrize(
    ("sketch", "cause"),
    [
        (FrequentItems().update(["a", 1]), "all texts or all 64-bit integers"),
        (FrequentItems().update([0.5]), "all texts or all 64-bit integers"),
        (FrequentItems().update([("a", "b")]), "all texts or all 64-bit integers"),
        (FrequentItems().update(["a"], [0.5]), "whole weights"),
        (Quantiles().update([1], [0.5]), "whole weights"),
    ],
)
def test_what_datasketches_cannot_hold_is_refused(sketch, cause):
    with pytest.raises(InputError, match=cause):
        sketch.to_datasketches()


@pytest.mark.parametrize("size", [0, 1, 2, 200, 201, 50_000])
def test_our_quantiles_hold_there(size):
    values = np.random.default_rng(0).permutation(size) + 1.0
    ours = Quantiles(200).update(values[: size // 3]).update(values[size // 3 :])
    there = ds.kll_doubles_sketch.deserialize(ours.to_datasketches())
    assert there.n == size == from_datasketches(ours.to_datasketches()).total
    assert there.is_estimation_mode() == (size > 200)
    for rank in (0.1, 0.5, 0.9) if size else ():
        assert there.get_quantile(rank, True) == ours.quantile(rank)
        assert abs(ours.quantile(rank) - rank * size) <= ours.max_error + 1
    there.merge(ds.kll_doubles_sketch.deserialize(ours.to_datasketches()))
    there.update(np.arange(500.0))
    assert there.n == 2 * size + 500


@pytest.mark.parametrize("kind", [ds.kll_doubles_sketch, ds.kll_floats_sketch, ds.kll_ints_sketch])
@pytest.mark.parametrize("size", [1, 30, 5000])
def test_their_quantiles_hold_here_with_the_error_of_their_smallest_k(kind, size):
    values = (np.random.default_rng(0).permutation(size) - 10).tolist()
    theirs = filled(kind(100), values)
    theirs.merge(filled(kind(50), values))
    read = from_datasketches(theirs.serialize())
    assert (read.quantile(0), read.quantile(1), read.total) == (-10, size - 11, 2 * size)
    assert read.quantile(0.25) == theirs.get_quantile(0.25, True)
    error = theirs.normalized_rank_error(True) * theirs.is_estimation_mode()
    assert read.max_error == pytest.approx(error * 2 * size, abs=1)
    merged = from_bytes(Quantiles().update(values).merge(read).to_bytes())
    assert merged.max_error == pytest.approx(error * 3 * size, abs=1)
    # The package cannot be seeded, so this allows twice the 99% bound.
    assert abs(merged.count(None, size // 2 - 10) - 3 * (size // 2)) <= 2 * merged.max_error


def test_numbers_of_a_doubtful_type_are_asked_about():
    data = filled(ds.kll_ints_sketch(), [5, 2**30]).serialize()
    with pytest.raises(SketchFormatError, match="item_type"):
        from_datasketches(data)
    assert from_datasketches(data, item_type="integer").quantile(1) == 2**30

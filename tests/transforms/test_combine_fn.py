import time
from typing import NamedTuple

import apache_beam as beam
import numpy as np
import pyarrow as pa
import pytest
from apache_beam.transforms import window

from beam_sketch import CountMin, FrequentItems, InputError, OrderSketch, ParameterError
from beam_sketch.transforms import SketchCombineFn
from tests.reference.counting import count
from tests.support import TWO_WORKERS, apply, run, zipf


class Sale(NamedTuple):
    shop: str
    amount: int


def counts(sketch):
    return {row["item"]: row["estimate"] for row in sketch.top().to_pylist()}


@pytest.mark.parametrize("fanout", [None, 3])
def test_under_combine_per_key(fanout):
    items = zipf(np.random.default_rng(0), 12_000, 50).tolist()
    combine = beam.CombinePerKey(SketchCombineFn(FrequentItems()))
    pairs = [(index % 2, item) for index, item in enumerate(items)]
    found = dict(apply(combine.with_hot_key_fanout(fanout), pairs, TWO_WORKERS))
    assert {key: counts(found[key]) for key in found} == {
        0: count(items[::2]),
        1: count(items[1::2]),
    }


def test_under_combine_globally_it_equals_one_update():
    items = zipf(np.random.default_rng(0), 9000, 5000)
    elements = [pa.array(items[:3000]), items[3000:6000], *items[6000:8000].tolist()]
    elements.append(CountMin(50, 3).update(items[8000:]))
    combine = beam.CombineGlobally(SketchCombineFn(CountMin(50, 3)))
    (sketch,) = run(
        lambda p: (
            p | beam.Create([0]) | beam.FlatMap(lambda _: elements) | beam.Reshuffle() | combine
        ),
        TWO_WORKERS,
    )
    assert sketch.to_bytes() == CountMin(50, 3).update(items).to_bytes()


def test_no_input_gives_the_empty_sketch():
    (sketch,) = apply(beam.CombineGlobally(SketchCombineFn(FrequentItems(5))), [])
    assert sketch.to_bytes() == FrequentItems(5).to_bytes()


def test_in_windows():
    found = run(
        lambda p: (
            p
            | beam.Create([1, 2, 11])
            | beam.Map(lambda time: window.TimestampedValue("a", time))
            | beam.WindowInto(window.SlidingWindows(20, 10))
            | beam.CombineGlobally(SketchCombineFn(FrequentItems())).without_defaults()
        )
    )
    assert sorted(sketch.total for sketch in found) == [1, 2, 3]


def test_rows_batches_and_pairs():
    rows = [{"shop": "a", "amount": 1}, Sale("a", 2), beam.Row(shop="b", amount=4)]
    rows.append(pa.record_batch({"shop": ["b", None], "amount": [8, 16]}))
    by_field = SketchCombineFn(FrequentItems(), field="shop", weight="amount")
    assert counts(by_field.apply(rows)) == {"a": 3, "b": 12}
    pairs = [("a", 1), ("a", 2), (pa.array(["b"]), np.array([4]))]
    assert counts(SketchCombineFn(FrequentItems(), weighted=True).apply(pairs)) == {"a": 3, "b": 4}


def test_only_the_first_accumulator_changes_and_output_is_a_snapshot():
    combine = SketchCombineFn(FrequentItems())
    first, second = (
        combine.add_inputs(combine.create_accumulator(), keys) for keys in ("ab", "bc")
    )
    early = combine.extract_output(first)
    merged = combine.merge_accumulators(iter([first, second]))
    assert counts(combine.extract_output(merged)) == counts(combine.extract_output(merged))
    assert counts(combine.extract_output(merged)) == {"a": 1, "b": 2, "c": 1}
    assert counts(early) == {"a": 1, "b": 1}
    assert counts(combine.extract_output(second)) == {"b": 1, "c": 1}


def test_what_a_runner_would_get_wrong_is_refused():
    with pytest.raises(ParameterError, match="OrderedMoments"):
        SketchCombineFn(OrderSketch())
    with pytest.raises(ParameterError, match="must be empty"):
        SketchCombineFn(FrequentItems().update(["a"]))


def test_a_sketch_that_is_slow_to_encode_is_not_cut_in_two(monkeypatch):
    encode, waited = CountMin.to_bytes, []

    def slowly(sketch):
        if sketch.total == 3 and len(waited) < 2:
            waited.append(time.sleep(1.2))  # Longer than Beam's own flush timer would allow.
        return encode(sketch)

    monkeypatch.setattr(CountMin, "to_bytes", slowly)
    combine = beam.CombinePerKey(SketchCombineFn(CountMin()))
    ((_, sketch),) = apply(combine, [(0, np.arange(3))], TWO_WORKERS)
    assert waited and sketch.total == 3


@pytest.mark.parametrize("element", ["a1", ("a", 1, 2)])
def test_a_weighted_element_must_be_a_pair(element):
    with pytest.raises(InputError, match=r"must be a \(key, weight\) pair"):
        SketchCombineFn(FrequentItems(), weighted=True).apply([element])


def test_merging_no_sketches_gives_none():
    merge = beam.CombineGlobally(SketchCombineFn())
    assert run(lambda p: p | beam.Create([]) | merge | beam.Reshuffle()) == [None]


def test_an_empty_tuple_is_no_pair_of_a_key_and_a_weight():
    combine_fn = SketchCombineFn(FrequentItems(), weighted=True)
    with pytest.raises(InputError):
        combine_fn.extract_output(combine_fn.add_input(combine_fn.create_accumulator(), ()))

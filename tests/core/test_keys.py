import datetime as dt
import struct
from decimal import Decimal

import mmh3
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from beam_sketch import FrequentItems, InputError, from_bytes
from beam_sketch.core._hashing import hash_value
from beam_sketch.core._keys import Keys


def hashes(column):
    return Keys.from_column(column).hashes.tolist()


def murmur(data, seed):
    return mmh3.hash64(data, seed, signed=False)[0]


@pytest.mark.parametrize("kind", [pa.string(), pa.large_string(), pa.string_view()])
def test_text_of_every_length_equals_mmh3(kind):
    rng = np.random.default_rng(0)
    texts = ["".join(rng.choice(list("abcé€"), size)) for size in [*range(70), *range(20, -1, -1)]]
    assert hashes(pa.array(texts, kind)) == [murmur(text.encode(), 0) for text in texts]
    assert hashes(pa.array(texts, kind)[7:40]) == [murmur(text.encode(), 0) for text in texts[7:40]]


def test_numbers_and_tuples_equal_mmh3():
    assert hashes([-7]) == [murmur(struct.pack("<q", -7), 2)]
    assert hashes([0.5]) == [murmur(struct.pack("<d", 0.5), 4)]
    for size in range(2, 6):
        parts = [murmur(str(part).encode(), 0) for part in range(size)]
        key = tuple(map(str, range(size)))
        assert hashes([key]) == [murmur(struct.pack(f"<{size}Q", *parts), 6)]


def test_a_key_is_its_value_not_its_storage():
    sevens = [
        *(pa.array([1, 7], kind)[1:] for kind in (pa.int8(), pa.uint16(), pa.int32(), pa.uint64())),
        *(np.array([7], kind) for kind in (np.float16, np.float32, np.float64, np.int64, object)),
        pa.array([Decimal("7.00")]),
        pa.array([7]).dictionary_encode(),
        pa.chunked_array([[], [7]], pa.int64()),
        pd.Series([7], dtype="Int64"),
        [7.0],
        [np.int32(7)],
    ]
    assert {tuple(hashes(column)) for column in sevens} == {tuple(hashes([7]))}
    assert hashes([-0.0, 2.0**63]) == hashes([0, 2**63]) == hashes(np.array([0, 2**63], np.uint64))
    assert hashes(pa.array(["a", "b", "a"]).dictionary_encode()) == hashes(
        np.array(["a", "b", "a"])
    )
    assert hashes(pa.table({"a": ["x"], "b": [7.0]})) == hashes([("x", 7)]) == hashes([["x", 7]])


def test_unlike_values_are_unlike_keys():
    keys = [7, "7", b"7", 7.5, True, 1, ("ab", "c"), ("a", "bc"), ("7",), 2**53, 2**53 + 1, 2**80]
    assert len(set(hashes(keys))) == len(keys)
    assert len(set(hashes(["a", b"a"]))) == len(set(hashes([1.5, True, 1.0]))) - 1 == 2


def test_times_agree_across_units_and_zones():
    moment = dt.datetime(1961, 4, 12, 6, 7, tzinfo=dt.UTC)
    columns = [pa.array([moment], pa.timestamp(unit, "Asia/Tokyo")) for unit in ("s", "ms", "ns")]
    assert {hashes(column)[0] for column in columns} == set(hashes([moment]))
    assert hashes([moment]) != hashes([moment.replace(tzinfo=None)])


scalars = st.one_of(
    st.text(),
    st.binary(),
    st.booleans(),
    st.integers(-(2**63), 2**63 - 1),
    st.floats(allow_nan=False),
    st.dates(),
    st.times(),
    st.datetimes(),
    st.timedeltas(dt.timedelta(-999), dt.timedelta(999)),
    st.decimals(-(10**9), 10**9, places=3),
)


@given(st.lists(scalars, min_size=20, max_size=40))
def test_a_column_hashes_as_its_single_values_do(values):
    for value in values:
        assert hashes(pa.array([None, value]))[1] == hash_value(value)


@given(st.lists(scalars | st.tuples(scalars, scalars), min_size=20, max_size=40))
def test_keys_come_back_in_their_own_type(values):
    for value in values:
        (item,) = from_bytes(FrequentItems().update([value]).to_bytes()).top()["item"].to_pylist()
        assert item == (list(value) if isinstance(value, tuple) else value)
        if isinstance(value, str | bytes | int | float | dt.date):
            assert type(item) is type(value)


def test_nanoseconds_are_kept():
    column = pa.array([1, 2, 2], pa.timestamp("ns"))
    top = from_bytes(FrequentItems().update(column).to_bytes()).top()
    assert top["item"].cast(pa.int64()).to_pylist() == [2, 1]


@pytest.mark.parametrize(
    "column",
    [
        ["a", None, float("nan"), pd.NA, pd.NaT],
        pa.array(["a", None]).dictionary_encode(),
        pa.array(["a", None]).dictionary_encode(null_encoding="encode"),
        np.array([1.5, np.nan]),
        [("a", 1), ("a", None)],
        pa.array([{"a": 1}, None]),
        pd.Series(["a", None], dtype="category"),
    ],
)
def test_missing_keys_are_left_out(column):
    assert FrequentItems().update(column).total == 1


@pytest.mark.parametrize(
    ("items", "cause"),
    [("abc", "not one str"), (7, "not one int"), ([{"a": 1}], "dict"), (["\ud800"], "Unicode")],
)
def test_what_cannot_be_a_key_is_named(items, cause):
    with pytest.raises(InputError, match=cause):
        FrequentItems().update(items)

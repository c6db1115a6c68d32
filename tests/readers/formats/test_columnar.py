import datetime as dt
import gzip
import json
import random

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import beam_sketch
from beam_sketch import InputError
from beam_sketch.io import ReadBatches
from beam_sketch.readers.formats import _columnar
from tests.readers.reading import read, refusal, write

COUNT = 500
TABLE = pa.table(
    {
        "n": pa.array(range(COUNT), pa.int32()),
        "kind": [None if n % 7 == 0 else "ab"[n % 2] for n in range(COUNT)],
        "user": pa.array(
            [None if n % 5 == 0 else {"id": n, "geo": {"city": f"c{n}"}} for n in range(COUNT)],
            pa.struct({"id": pa.int64(), "geo": pa.struct({"city": pa.string()})}),
        ),
        "day": [dt.date(2015, 5, 1 + n % 28) for n in range(COUNT)],
    }
)


def save(path, kind, table=TABLE):
    if kind == "parquet":
        pq.write_table(table, path, row_group_size=60)
    else:
        new = pa.ipc.new_file if kind == "file" else pa.ipc.new_stream
        with new(path, table.schema) as writer:
            writer.write_table(table, max_chunksize=60)
    return path


@pytest.mark.parametrize("kind", ["parquet", "file", "stream"])
def test_values_and_row_numbers_in_every_split(tmp_path, monkeypatch, kind):
    monkeypatch.setattr(_columnar, "SPLIT_ROWS", 100)
    path = save(tmp_path / "unnamed", kind)
    assert read(path).names == ["n", "kind", "user.id", "user.geo.city", "day"]
    result = read(path, columns=["user.geo.city", "DAY", "kind", "n"], missing=["b", "3"])
    assert result.rows == [
        (
            row["user"] and row["user"]["geo"]["city"],
            row["day"],
            None if row["kind"] == "b" else row["kind"],
            None if row["n"] == 3 else row["n"],
        )
        for row in TABLE.to_pylist()
    ]
    assert result.numbers == read(path, columns=[]).numbers == list(range(1, COUNT + 1))
    assert result.splits == (1 if kind == "stream" else 5)


@pytest.mark.parametrize("kind", ["parquet", "file", "stream"])
def test_no_rows(tmp_path, kind):
    assert read(save(tmp_path / "data", kind, TABLE.slice(0, 0))).rows == []


def test_only_text_with_few_values_stays_dictionary_coded(tmp_path):
    table = pa.table({"few": ["a", "b"] * 5000, "many": [f"user {n}" for n in range(10_000)]})
    pq.write_table(table, tmp_path / "data.parquet")
    batch = next(ReadBatches(tmp_path).source.scan(["few", "many"]))
    assert pa.types.is_dictionary(batch["few"].type) and batch["many"].type == pa.string()


@pytest.mark.parametrize("kind", ["parquet", "file", "stream"])
def test_damage_gives_only_our_error(tmp_path, kind):
    whole = save(tmp_path / "whole", kind, TABLE.select(["n", "kind"])).read_bytes()
    assert "cannot read" in refusal(write(tmp_path, whole[: len(whole) // 2 + 3], "cut"))
    rng = random.Random(1)
    for _ in range(40):
        damaged = bytearray(whole)
        damaged[rng.randrange(8, len(whole))] ^= 1 << rng.randrange(8)
        try:
            read(write(tmp_path, bytes(damaged), "damaged"))
        except InputError as error:
            assert "damaged" in str(error)


def test_wrong_format(tmp_path):
    parquet = save(tmp_path / "data.parquet", "parquet")
    assert refusal(parquet, input_format="csv").endswith("is parquet, not csv")
    assert "delimiter does not apply" in refusal(parquet, delimiter=",")
    assert refusal(write(tmp_path, "a,b\n", "text.parquet")).endswith("is not parquet")
    assert "unpack it" in refusal(write(tmp_path, gzip.compress(parquet.read_bytes()), "p.gz"))


def test_int96_timestamps_do_not_wrap(tmp_path):
    times = [dt.datetime(9999, 12, 31), dt.datetime(2024, 5, 1, 0, 0, 0, 7), dt.datetime(1, 1, 1)]
    table = pa.table({"at": times, "span": [{"to": time} for time in times], "k": list("abc")})
    path = tmp_path / "data.parquet"
    pq.write_table(table, path, use_deprecated_int96_timestamps=True, store_schema=False)
    assert read(path, columns=["at", "span.to"]).rows == [(time, time) for time in times]
    with pytest.raises(beam_sketch.InputError, match=r"row 1: .* outside the years"):
        beam_sketch.top(path, field="k", time="at", window="1d")


def test_nested_parquet_is_profiled_like_json_lines(tmp_path):
    orders = [[{"sku": "é", "n": 1}], [{"sku": "é", "n": 1}], None, [{"sku": "b", "n": None}]]
    rows = [{"items": items, "o": {"deep": [items or []]}} for items in orders]
    pq.write_table(pa.Table.from_pylist(rows), tmp_path / "a.parquet")
    write(tmp_path, "".join(json.dumps(row) + "\n" for row in rows), "a.jsonl")
    for name in ("a.parquet", "a.jsonl"):
        profile = beam_sketch.profile(tmp_path / name).to_pylist()
        counts = {row["field"]: (row["missing"], row["distinct"]) for row in profile}
        assert counts == {"items": (1, 2), "o.deep": (0, 3)}
        first = beam_sketch.top(tmp_path / name, field="items").to_pylist()[0]
        assert (first["item"], first["estimate"]) == ('[{"n":1,"sku":"é"}]', 2)


def test_maps_in_parquet_are_profiled(tmp_path):
    plain = pa.array([[("a", 1)], [("a", 1)], None], pa.map_(pa.string(), pa.int64()))
    kind = pa.map_(pa.string(), pa.struct({"on": pa.date32()}))
    deep = pa.array([[("a", {"on": dt.date(2024, 3, day)})] for day in (1, 2, 3)], kind)
    pq.write_table(pa.table({"plain": plain, "deep": deep}), tmp_path / "a.parquet")
    profile = beam_sketch.profile(tmp_path).to_pylist()
    assert {row["field"]: row["distinct"] for row in profile} == {"plain": 1, "deep": 3}

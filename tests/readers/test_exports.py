"""Files as Spark, Hive, R and zstd write them."""

import datetime as dt
import json

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import zstandard

import beam_sketch
from tests.readers.reading import read, refusal, write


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
        found = beam_sketch.profile(tmp_path / name).to_pylist()
        counts = {row["field"]: (row["missing"], row["distinct"]) for row in found}
        assert counts == {"items": (1, 2), "o.deep": (0, 3)}
        first = beam_sketch.top(tmp_path / name, field="items").to_pylist()[0]
        assert (first["item"], first["estimate"]) == ('[{"n":1,"sku":"é"}]', 2)


def test_maps_in_parquet_are_profiled(tmp_path):
    plain = pa.array([[("a", 1)], [("a", 1)], None], pa.map_(pa.string(), pa.int64()))
    kind = pa.map_(pa.string(), pa.struct({"on": pa.date32()}))
    deep = pa.array([[("a", {"on": dt.date(2024, 3, day)})] for day in (1, 2, 3)], kind)
    pq.write_table(pa.table({"plain": plain, "deep": deep}), tmp_path / "a.parquet")
    found = beam_sketch.profile(tmp_path).to_pylist()
    assert {row["field"]: row["distinct"] for row in found} == {"plain": 1, "deep": 3}


def long_zstd(data, window_log):
    wanted = zstandard.ZstdCompressionParameters(window_log=20, write_content_size=False)
    packer = zstandard.ZstdCompressor(compression_params=wanted).compressobj()
    frame = bytearray(packer.compress(data) + packer.flush())
    frame[5] = (window_log - 10) << 3  # A frame may state a larger window than it uses.
    return bytes(frame)


@pytest.mark.parametrize("window_log", [28, 31])
def test_zstd_with_a_long_window(tmp_path, window_log):
    body = b"".join(b"%d,%d\n" % (n, n * n) for n in range(3000))
    packed = long_zstd(b"n,m\n" + body, window_log) + long_zstd(body, window_log)
    rows = [(str(n), str(n * n)) for n in range(3000)]
    assert read(write(tmp_path, packed, "data.csv.zst")).rows == rows * 2
    assert "middle of a zstd frame" in refusal(write(tmp_path, packed[:-30], "cut.zst"))
    assert "cannot read" in refusal(write(tmp_path, packed + b"rubbish!", "more.zst"))


def test_a_zstd_window_over_the_limit(tmp_path):
    assert "limit of 2 GiB" in refusal(write(tmp_path, long_zstd(b"a\n", 32), "data.zst"))


def test_hive_text(tmp_path):
    write(tmp_path, 'ann\x01"a, b\x01\\N\nbob\x01c, d"\x01x\x02y\n', "day=1/000000_0")
    write(tmp_path, "cy\x01e\x01\n", "day=1/000001_0")
    result = read(tmp_path)
    assert result.names == ["column1", "column2", "column3", "day"]
    assert [row[:3] for row in result.rows] == [
        ("ann", '"a, b', None),
        ("bob", 'c, d"', "x\x02y"),
        ("cy", "e", None),
    ]


@pytest.mark.parametrize("columns", [None, ["city", "n"]])
@pytest.mark.parametrize(
    "text",
    [
        "city\tn\n1\tLa Paz\t5\n2\tPorto\t6\n",
        '"city" "n"\n"1" "La Paz" 5\n"2" "Porto" 6\n',
        '"city","n"\n"first one","La Paz",5\n"other","Porto",6\n',
    ],
)
def test_row_names_of_r(tmp_path, text, columns):
    result = read(write(tmp_path, text, "table.txt"), columns=columns)
    assert result.names[-2:] == ["city", "n"]
    assert [row[-2:] for row in result.rows] == [("La Paz", "5"), ("Porto", "6")]


def test_rows_with_a_cell_too_many_are_not_shifted_without_row_names(tmp_path):
    result = read(write(tmp_path, "city,n\nPorto,5,x\nPorto,6,y\n"), columns=["city"])
    assert (result.rows, len(result.errors)) == ([], 2)


@pytest.mark.parametrize("delimiter", ",\t")
def test_a_header_that_may_lack_its_first_name_or_its_last_is_refused(tmp_path, delimiter):
    path = write(tmp_path, "id,name\n1,ann,5\n2,bob,6\n".replace(",", delimiter))
    assert "--skip-rows 1 --no-header --column-names" in refusal(path, columns=["name"])
    named = read(path, skip_rows=1, header=False, column_names=["id", "name", "n"])
    assert named.rows == [("1", "ann", "5"), ("2", "bob", "6")]

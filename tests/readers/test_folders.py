"""Folders as lakes and servers keep them."""

import duckdb
import pyarrow as pa
import pytest

from beam_sketch.core._source import POSITION, POSITION_BITS
from beam_sketch.io import ReadBatches
from tests.readers.reading import parquet, read, refusal, write
from tests.readers.test_paths import PrefixedFileSystem  # noqa: F401 (Beam finds it by its class.)


def rows_of(source):
    return [row for part in source.iter_parts() for batch in part() for row in batch.to_pylist()]


@pytest.mark.parametrize("ending", ["parquet", "csv"])
def test_partitions_give_back_the_table_that_duckdb_wrote(tmp_path, ending):
    rows = [(str(n), ["São Paulo", "a/b=c", None][n % 3], f"{n % 2 + 9:02}") for n in range(12)]
    table = pa.table(list(zip(*rows, strict=True)), ["n", "city", "month"])
    duckdb.from_arrow(table).query(
        "t", f"COPY t TO '{tmp_path}/lake' (FORMAT {ending}, PARTITION_BY (city, month))"
    )
    for path in (
        tmp_path / "lake",
        f"{tmp_path}/lake/*/*/*.{ending}",
        f"prefixed://{tmp_path}/lake/**",
    ):
        result = read(path)
        assert result.names == ["n", "city", "month"]
        assert sorted(result.rows, key=lambda row: int(row[0])) == rows
    assert sorted(read(tmp_path / "lake", columns=["MONTH"]).rows) == [("09",)] * 6 + [("10",)] * 6


def test_files_that_are_not_kept_are_not_read_and_the_others_keep_their_rank(tmp_path):
    for day in (1, 3):
        write(tmp_path, b"PAR1\0 damaged", f"day={day}/0.parquet")
    parquet(tmp_path, "day=2/0.parquet", k=["a"])
    parquet(tmp_path, "day=NA/0.parquet", k=["b"])
    source = ReadBatches(tmp_path, missing=["NA"]).source
    assert source.tabulate_partitions().to_pydict() == {"day": ["1", "2", "3", None]}
    kept = source.keep_files(pa.array([False, True, None, True]))
    assert rows_of(kept) == [
        {"k": "a", "day": "2", POSITION: (1 << POSITION_BITS) + 1},
        {"k": "b", "day": None, POSITION: (3 << POSITION_BITS) + 1},
    ]
    assert [row["k"] for row in rows_of(kept.select_columns(["k"]).keep_files([1, 1, 1, 0]))] == [
        "a"
    ]
    assert "day=1" in refusal(tmp_path)


def test_the_columns_stay_known_when_the_files_that_have_them_are_skipped(tmp_path):
    parquet(tmp_path, "v=1/0.parquet", k=["a"])
    parquet(tmp_path, "v=2/0.parquet", k=["b"], new=[7])
    source = ReadBatches(tmp_path, columns=["new"], optional_columns=["new"]).source
    assert [row["new"] for row in rows_of(source.keep_files([True, False]))] == [None]
    nothing = source.keep_files([False, False])
    assert (nothing.schema.names, rows_of(nothing)) == (["new"], [])


def test_only_a_folder_that_settles_a_value_is_offered_for_skipping(tmp_path):
    write(tmp_path, "day,k\n2024-03-04 10:00,a\n", "day=2024-03-04/0.csv")
    write(tmp_path, "day,k\n2024-03-05 11:00,b\n", "day=2024-03-05/hour=11/0.csv")
    assert read(tmp_path).rows == [("2024-03-04 10:00", "a", None), ("2024-03-05 11:00", "b", "11")]
    assert ReadBatches(tmp_path).source.tabulate_partitions().shape == (2, 0)


@pytest.mark.parametrize("path", ["{}", "{}/*", "prefixed://{}/**"])
def test_side_files_are_passed_over_and_named(tmp_path, caplog, path):
    caplog.set_level("INFO", "beam_sketch")
    write(tmp_path, "k\na\n", "data.csv")
    write(tmp_path, "k\nb\n", "_more.csv")
    for name in ("LICENSE", "README.txt", "_logs/a.log", "_stats.json", "load.sql", "data.csv.md5"):
        write(tmp_path, "k\nside\n", name)
    assert read(path.format(tmp_path)).rows == [("b",), ("a",)]
    assert "LICENSE" in caplog.text and "and 3 more" in caplog.text
    assert len(read(tmp_path / "README.txt").rows) == 2


def test_data_in_a_folder_that_others_hide_is_neither_dropped_nor_counted_unasked(tmp_path):
    write(tmp_path, "k\na\n", "data.csv")
    write(tmp_path, "k\nb\n", "_old/data.csv")
    assert "_old/data.csv is like the other files" in refusal(tmp_path)
    assert read(tmp_path / "*.csv").rows == [("a",)]
    assert read(tmp_path / "**/*.csv").rows == [("b",), ("a",)]


def test_a_folder_of_documents_is_data(tmp_path):
    write(tmp_path, "one\n", "a.md")
    write(tmp_path, "two\n", "b.md")
    assert read(tmp_path).rows == [("one",), ("two",)]


@pytest.mark.parametrize("path", ["{}", "prefixed://{}/**"])
def test_a_spark_stream_has_only_the_files_of_its_log(tmp_path, caplog, path):
    caplog.set_level("INFO", "beam_sketch")
    for name in "abc":
        parquet(tmp_path, f"part-{name}.parquet", k=[name])
    write(tmp_path, 'v1\n{"path":"s3a://old/part-a.parquet"}', "_spark_metadata/9.compact")
    write(tmp_path, 'v1\n{"path":"s3a://old/part-c.parquet"}', "_spark_metadata/10")
    assert read(path.format(tmp_path)).rows == [("a",), ("c",)]
    assert "part-b.parquet" in caplog.text


@pytest.mark.parametrize(
    ("kind", "log", "data"),
    [
        ("Delta", "_delta_log/00000000000000000000.json", "y=1"),
        ("Iceberg", "metadata/v1.metadata.json", "data/y=1"),
        ("Hudi", ".hoodie/hoodie.properties", "2024"),
    ],
)
def test_a_table_with_a_log_is_never_read_as_loose_files(tmp_path, kind, log, data):
    table = tmp_path / "table"
    write(table, "{}", log)
    files = [table / data / name for name in ("old.parquet", "new.parquet")]
    for file in files:
        parquet(table, file, k=[1])
    for path in (
        table,
        tmp_path,
        table / data,
        f"{table}/**/*.parquet",
        files,
        f"prefixed://{table}/**",
    ):
        assert f"{kind} table" in refusal(path)
    assert read(files[0], columns=["k"]).rows == [(1,)]

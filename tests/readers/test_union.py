"""The columns of an input are those of all its files, however late one turns up."""

import pytest

from beam_sketch.readers import _union
from tests.readers.reading import parquet, read, records, refusal, shrink, write


@pytest.mark.parametrize("columns", [None, ["k", "new"]])
@pytest.mark.parametrize("holder", [0, 1, 20, 29])
def test_a_column_of_any_one_file_is_a_column(tmp_path, holder, columns):
    for n in range(30):
        parquet(tmp_path, f"{n:02}.parquet", k=[n], **({"new": [1.5]} if n == holder else {}))
    rows = [(n, 1.5 if n == holder else None) for n in range(30)]
    assert read(tmp_path, columns=columns, optional_columns=["new"]).rows == rows


def test_a_message_about_a_column_names_the_file(tmp_path):
    write(tmp_path, "key,n\na,1\n", "a.csv")
    write(tmp_path, "keys,n\nb,1\n", "b.csv")
    assert "b.csv has no column 'key'" in refusal(tmp_path, columns=["key"])
    assert "a.csv and the other files: no column 'm'" in refusal(tmp_path, columns=["m"])
    write(tmp_path, "c,1\nd,2\n", "c.csv")
    assert "c.csv has none of the columns of" in refusal(tmp_path, columns=["n"])


@pytest.mark.parametrize("columns", [None, ["a", "b.c", "né"]])
def test_json_fields_that_appear_late_in_a_later_file(tmp_path, columns):
    write(tmp_path, records(({"a": 1, "b": None}, 2100), ({"b": {"c": 2}}, 1)), "0.jsonl")
    write(tmp_path, records(({"a": 1}, 2100), ({"né": "x", "b": {"c": 3}}, 1)), "1.jsonl")
    result = read(tmp_path, columns=columns)
    same = [(1, None, None)] * 2100
    assert result.names == ["a", "b.c", "né"]
    assert result.rows == [*same, (None, 2, None), *same, (None, 3, "x")]


def test_a_column_beyond_the_search_is_refused_until_it_is_named(tmp_path, monkeypatch):
    shrink(monkeypatch, block=4000, split=9000)
    monkeypatch.setattr(_union, "SEARCH_BYTES", 1000)
    path = write(tmp_path, records(({"a": 1}, 2100), ({"b": 2}, 1)), "0.jsonl")
    assert read(path, columns=["a"]).names == ["a"]
    assert "0.jsonl has the column 'b'" in refusal(path)
    assert "--optional-columns" in refusal(path, columns=["b"])
    assert read(path, columns=["b"], optional_columns=["b"]).rows == [(None,)] * 2100 + [(2,)]
    monkeypatch.setattr(_union, "SEARCHED_COLUMNAR_FILES", 1)
    for n in range(20):
        parquet(tmp_path, f"p/{n:02}.parquet", k=[n], **({"new": [1]} if n == 17 else {}))
    assert "17.parquet has the column 'new'" in refusal(tmp_path / "p")
    late = read(tmp_path / "p", columns=["new"], optional_columns=["new"])
    assert late.rows == [(1 if n == 17 else None,) for n in range(20)]

"""What the start of the first file does not show: more columns, and other ways of quoting."""

import csv
import io
import json
import random

import pytest

from beam_sketch.readers import _union
from beam_sketch.readers.formats import _text_reader
from tests.readers.reading import read, refusal, shrink, write
from tests.readers.test_folders import parquet

PLAIN = "n,text\n" + "".join(f"{n},plain\n" for n in range(40))


@pytest.fixture
def short_samples(monkeypatch):
    monkeypatch.setattr(_text_reader, "SAMPLE_BYTES", 200)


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


def records(*runs):
    return "".join((json.dumps(record) + "\n") * count for record, count in runs)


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


@pytest.mark.parametrize("names", ["ab", "ba"])
def test_the_parts_of_an_export_share_their_escape(tmp_path, short_samples, caplog, names):
    write(tmp_path, 'n,text\n1,"the \\"big\\" one"\n', f"{names[0]}.csv")
    write(tmp_path, PLAIN + '2,"the \\"big\\" one"\n3,"C:\\\\x"\n', f"{names[1]}.csv")
    texts = sorted(text for _, text in read(tmp_path).rows if text != "plain")
    assert texts == ["C:\\x", 'the "big" one', 'the "big" one'] and not caplog.text


def test_the_parts_of_an_export_share_their_loose_quotes(tmp_path):
    rest = "2\tplain\n" * 5
    write(tmp_path, 'n\ttext\n1\t"Whole"\n' + rest, "a.tsv")
    write(tmp_path, 'n\ttext\n1\t"Hello" he said\n' + rest, "b.tsv")
    assert [text for n, text in read(tmp_path).rows if n == "1"] == ['"Whole"', '"Hello" he said']


@pytest.mark.parametrize("block", [7, 4000])
def test_escapes_that_start_late(tmp_path, monkeypatch, short_samples, block):
    shrink(monkeypatch, block=block)
    texts = ['the "big" one', 'size 5", or so', 'ends in "', '"', 'two\n"lines"\nor three']
    late = "".join('7,"{}"\n'.format(text.replace('"', '\\"')) for text in texts)
    result = read(write(tmp_path, PLAIN + late))
    assert (result.rows[40:], result.errors) == ([("7", text) for text in texts], [])
    path = write(tmp_path, PLAIN + '6,"C:\\\\x"\n' + late)
    assert "--escape" in refusal(path)
    assert read(path, escape="\\").rows[40:] == [("6", "C:\\x"), *(("7", text) for text in texts)]


def test_one_odd_quote_does_not_halve_the_backslashes_of_other_cells(tmp_path):
    path = write(tmp_path, 'n,text\n1,"\\\\host\\share"\n2,"a 5\\" disk"\n')
    assert "--escape" in refusal(path)
    assert read(path, escape="none").rows[0] == ("1", "\\\\host\\share")


def test_late_backslashes_in_standard_csv_stay_text(tmp_path, monkeypatch, short_samples):
    shrink(monkeypatch)
    rng, text = random.Random(3), io.StringIO()
    rows = [(str(n), "".join(rng.choices('a\\",\r\n', k=rng.randrange(1, 7)))) for n in range(500)]
    csv.writer(text).writerows(rows)
    assert read(write(tmp_path, PLAIN + text.getvalue())).rows[40:] == rows


@pytest.mark.parametrize("seed", range(4))
def test_garbage_after_a_plain_start_reads_the_same_in_any_split(
    tmp_path, monkeypatch, short_samples, seed
):
    rng = random.Random(seed)
    pieces = [*'xy1""",,,\n\n\n \r', '\\"', "\\x"]
    path = write(tmp_path, PLAIN + "".join(rng.choices(pieces, k=4000)))
    whole = read(path, quote='"')
    shrink(monkeypatch, block=rng.choice([1, 9, 40]))
    assert read(path, quote='"')[:4] == whole[:4] and len(whole.rows) > 60 and whole.errors


@pytest.mark.parametrize(
    ("first", "is_header"),
    [
        ("country,2022,2023", True),
        ("country,2020,2010", True),
        ("country,1/22/20,1/23/20", True),
        ("country,2024-01,2024-02", True),
        ("IT,2022,7", False),
    ],
)
def test_headers_of_years_and_dates(tmp_path, first, is_header):
    result = read(write(tmp_path, f"{first}\nPT,5,6\nES,7.5,8\nFR,1,2\n"))
    names = first.split(",") if is_header else ["column1", "column2", "column3"]
    assert (result.names, len(result.rows)) == (names, 4 - is_header)


def test_years_above_years_are_data(tmp_path):
    assert len(read(write(tmp_path, "Ann,2001,2002\nBo,1990,1995\nCy,1980,1999\n")).rows) == 3


@pytest.mark.parametrize(
    "text",
    [
        "country,2022\nPT,5\nES,7\n",
        "IT,1950,1987\nPT,5,6\nES,7,8\n",
        ",0,1\n0,5,6\n1,7,8\n",
        "1,unknown\n2,5\n3,7\n",
        "name,amount\nname,5\nann,7\n",
    ],
)
def test_a_first_row_that_may_be_header_or_data_is_refused(tmp_path, text):
    path = write(tmp_path, text)
    assert "--header or --no-header" in refusal(path)
    assert [len(read(path, header=header).rows) for header in (True, False)] == [2, 3]
    assert len(read(path, columns=["column1"]).rows) == 3
    assert len(read(path, columns=[text.partition("\n")[0].split(",")[1]]).rows) == 2


def test_one_cell_that_repeats_a_name_does_not_make_the_header_data(tmp_path):
    path = write(tmp_path, "name,city\n" + "ann,Porto\n" * 30 + "name,Lima\n")
    assert "--header or --no-header" in refusal(path)
    assert len(read(path, columns=["city"]).rows) == 31


@pytest.mark.parametrize("ending", ["\n", "\r\n"])
@pytest.mark.parametrize(
    ("header", "row"),
    [("city,kind", "{},web"), ('"city","kind"', '"{}","app"'), ("city,2022,2023", "{},1,2")],
)
def test_joined_files_have_no_header_among_their_rows(tmp_path, header, row, ending):
    parts = [[header, *map(row.format, cities)] for cities in (["Lisbon", "Porto"], ["Faro"])]
    path = write(tmp_path, "".join(line + ending for part in parts for line in part))
    assert read(path, columns=["city"]).rows == [("Lisbon",), ("Porto",), ("Faro",)]


@pytest.mark.parametrize("between", [1, 400])
def test_a_row_like_the_header_that_may_be_data_is_bad_until_the_user_says(tmp_path, between):
    path = write(tmp_path, "word\n" + "the\n" * between + "word\n")
    result = read(path, columns=["word"])
    (error,) = result.errors
    assert result.rows == [("the",)] * between and "equals the header" in error
    assert read(path, header=True).rows == [("the",)] * between + [("word",)]


def test_joined_files_of_one_column_of_numbers(tmp_path):
    result = read(write(tmp_path, "id\n1\n2\nid\n3\n"), columns=["id"])
    assert (result.rows, result.errors) == ([("1",), ("2",), ("3",)], [])


@pytest.mark.parametrize("columns", [["city"], ["n"]])
@pytest.mark.parametrize("again", ['"city","n"', "CITY,N", "City, N"])
def test_a_header_that_is_written_anew_is_no_row(tmp_path, again, columns):
    result = read(write(tmp_path, f"city,n\nPorto,1\n{again}\nn,2\n"), columns=columns)
    assert (result.numbers, result.errors) == ([2, 4], [])


def test_joined_files_whose_columns_differ_in_order_are_refused(tmp_path):
    path = write(tmp_path, "city,n\nPorto,1\nn,city\n2,Lima\n")
    assert "line 3: the header comes again" in refusal(path, columns=["city"])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_quoted_line_break_stays_as_written(tmp_path, encoding):
    text = 'k,n\r\n"x\r\ny",1\r\n"x\ny",2\r\n"x\ry","3\r\n"\r\n'
    result = read(write(tmp_path, text.encode(encoding)))
    assert result.rows == [("x\r\ny", "1"), ("x\ny", "2"), ("x\ry", "3\r\n")]
    assert result.numbers == [2, 4, 6]

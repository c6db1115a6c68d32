"""Which row of a table is its header, and what becomes of later copies of it."""

import pytest

from tests.readers.reading import read, refusal, write


@pytest.mark.parametrize(
    ("text", "options", "names", "count"),
    [
        ("1,a\n2,b\n", {}, ["column1", "column2"], 2),
        ("ham,hi\nspam,win\nham,bye\n", {}, ["column1", "column2"], 3),
        ("x,,\na,b,c\nd,e,f\n", {"columns": ["column1"]}, ["column1"], 3),
        ("ann,red\nbob,blue\n", {}, ["ann", "red"], 1),
        ("ann,red\nbob,blue\n", {"columns": ["column2"]}, ["column2"], 2),
        ("ann,red\nbob,blue\n", {"header": False}, ["column1", "column2"], 2),
        ("ann,red\nbob,blue\n", {"column_names": ["who", "hue"]}, ["who", "hue"], 2),
        ("a,n\nbob,1\n", {"column_names": ["who", "age"]}, ["who", "age"], 1),
        ("land,2019,2020\nfr,1,2\n", {"columns": ["land"]}, ["land"], 1),
        ("1,2\n3,4\n", {"header": True}, ["1", "2"], 1),
        ("?,a\n1,b\n2,a\n", {}, ["column1", "column2"], 3),
        ("#fff,1\n#000,2\n#abc,3\n", {}, ["column1", "column2"], 3),
        ("#id,n\nx,1\n", {}, ["#id", "n"], 1),
        (",a,a\n0,1,2\n", {}, ["column1", "a", "a_2"], 1),
        ("a,b\na,b\nc,d\na,b\n", {"header": True}, ["a", "b"], 3),
        ("a,b\na,b\na,d\nc,b\n", {"columns": ["a", "b"]}, ["a", "b"], 3),
        ("tags\na;b\nc;d\ne;f\n", {"columns": ["tags"]}, ["tags"], 3),
        ("Report\n\nname\nann\n", {"columns": ["name"]}, ["name"], 1),
        ("x,y\nz,w\na,b\n1,2\n", {"skip_rows": 2}, ["a", "b"], 1),
        ("a b\n1 2\n", {"delimiter": "space"}, ["a", "b"], 1),
        ("a,b\n'x,y',2\n", {"quote": "'"}, ["a", "b"], 1),
        ("a,b", {}, ["a", "b"], 0),
    ],
)
def test_header(tmp_path, text, options, names, count):
    result = read(write(tmp_path, text), **options)
    assert (result.names, len(result.rows), result.errors) == (names, count, [])


def test_a_short_first_row_is_not_taken_for_a_title(tmp_path):
    result = read(write(tmp_path, "7\n1,2,3\n4,5,6\n7,8,9\n"))
    assert len(result.rows) == 3 and result.errors[0].startswith("line 1:")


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

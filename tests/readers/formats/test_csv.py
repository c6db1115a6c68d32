import csv
import io
import random

import pytest

from beam_sketch.io import ReadBatches
from tests.readers.reading import read, refusal, shrink, write

NAMES = ["id", "city", "amount"]
ROWS = [
    ("007", "Zürich", "12"),
    ("008", "São Paulo", None),
    ("009", "NA", "7"),
    ("010", "Köln", "3"),
]
CLEAN = "id,city,amount\n007,Zürich,12\n008,São Paulo,\n009,NA,7\n010,Köln,3\n"
HEADER, BODY = CLEAN.split("\n", 1)
QUOTED = "".join(
    ",".join(f'"{cell}"' for cell in line.split(",")) + "\n" for line in CLEAN.splitlines()
)

AS_SAVED = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-32": CLEAN.encode("utf-32"),
    "Excel's Unicode text": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "cr cr lf": CLEAN.replace("\n", "\r\r\n"),
    "mixed line ends": CLEAN.replace("\n", "\r\n", 2),
    "no last newline": CLEAN.rstrip(),
    "end-of-file mark": CLEAN + "\x1a",
    "semicolons": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "pipes": CLEAN.replace(",", "|"),
    "comma and space": CLEAN.replace(",", ", "),
    "aligned": CLEAN.replace(",", "  ,  "),
    "quoted": QUOTED,
    "quoted, with a mark": QUOTED.encode("utf-8-sig"),
    "quoted, comma and space": QUOTED.replace(",", ", "),
    "blank rows": "\n" + CLEAN.replace("\n", "\n\n  \n,,\n"),
    "title": "Sales report\n\n" + CLEAN,
    "title padded by a spreadsheet": "Sales report,,\n,,\n" + CLEAN,
    "export details": "Exported,2024-01-31\nBy,Ann\n\n" + CLEAN,
    "comments": "# made by x, y, z\n# on a Monday\n" + CLEAN,
    "sep line": "sep=;\n" + CLEAN.replace(",", ";"),
    "padded names": " id , city ,amount \n" + BODY,
    "spare delimiters": CLEAN.replace("\n", ",\n"),
    "spare delimiters below the header": HEADER + "\n" + BODY.replace("\n", ",\n"),
    "spare delimiter in the header": HEADER + ",\n" + BODY,
    "joined files": CLEAN.replace("009", "\ufeff" + HEADER + "\n009"),
}


@pytest.mark.parametrize("columns", [None, NAMES])
@pytest.mark.parametrize("kind", AS_SAVED)
def test_a_file_as_people_save_it_reads_like_the_clean_one(tmp_path, kind, columns):
    result = read(write(tmp_path, AS_SAVED[kind]), columns=columns)
    assert (result.names, result.rows, result.errors) == (NAMES, ROWS, [])


@pytest.mark.parametrize("seed", range(12))
def test_rows_and_lines_agree_with_the_standard_library_in_any_split(tmp_path, monkeypatch, seed):
    rng = random.Random(seed)
    shrink(monkeypatch, block=rng.choice([1, 17, 64]))
    delimiter, ending = rng.choice(",;\t"), rng.choice(["\n", "\r\n"])
    alphabet = rng.choice(["abé ", 'ab"\n,;\t é\\', '"\n,'])
    text = io.StringIO()
    quoting = rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
    writer = csv.writer(text, delimiter=delimiter, lineterminator=ending, quoting=quoting)
    writer.writerow(["n", "a", "b"])
    rows, lines = [], []
    for number in range(150):
        text.write(ending * (rng.random() < 0.1))
        cells = ["".join(rng.choices(alphabet, k=rng.randrange(6))) for _ in "ab"]
        lines.append(text.getvalue().count("\n") + 1)
        writer.writerow([number, *cells])
        rows.append((cells[1] or None, str(number), cells[0] or None))
    result = read(write(tmp_path, text.getvalue()), columns=["b", "n", "a"], trim=False)
    assert (result.rows, result.numbers, result.errors) == (rows, lines, [])
    assert result.splits > 3


@pytest.mark.parametrize("seed", range(8))
def test_even_garbage_reads_the_same_in_any_split(tmp_path, monkeypatch, seed):
    rng = random.Random(seed)
    path = write(tmp_path, "a,b\n" + "".join(rng.choices('xy1"",,,\n\n\n \r\\', k=3000)))
    options = {"delimiter": ",", "header": True, "skip_rows": 0, "escape": "\\" * (seed % 2)}
    options["quote"] = '"'  # Some of its quotes join lines that could be rows.
    whole = read(path, **options)
    shrink(monkeypatch, block=rng.choice([1, 9, 40]))
    assert read(path, **options)[:4] == whole[:4]
    assert whole.rows and whole.errors


def test_stray_quotes_are_text_and_swallow_no_rows(tmp_path):
    text = (
        'n,text,m\n1,"open,1\n2,a 5" disk,2\n3,"Big" Joe,3\n4,"a "b" c",4\n5,"x,y",5\n6,"last,6\n'
    )
    result = read(write(tmp_path, text))
    wanted = ['"open', 'a 5" disk', '"Big" Joe', 'a "b" c', "x,y", '"last']
    assert ([row[1] for row in result.rows], result.errors) == (wanted, [])


def test_stray_quotes_in_different_columns_do_not_pair_up(tmp_path):
    result = read(write(tmp_path, 'n,a,b\n1,"x,y\n2,z,5"\n'))
    assert result.rows == [("1", '"x', "y"), ("2", "z", '5"')]


def test_tab_separated_text_with_loose_quotes_has_no_quoting(tmp_path):
    texts = ['"Hello" he said', '"Whole"', '"open', "plain", 'shut"', *["more"] * 5]
    path = write(tmp_path, "".join(f"ham\t{text}\n" for text in texts), "messages")
    assert read(path).rows == [("ham", text) for text in texts]


def test_backslash_escapes(tmp_path):
    path = write(tmp_path, 'n,text\n1,"say \\"hi\\", then go"\n2,"a\\\\"\n')
    assert read(path).rows == [("1", 'say "hi", then go'), ("2", "a\\")]


def test_a_windows_path_is_not_an_escape(tmp_path):
    path = write(tmp_path, 'n,path\n1,"C:\\"\n2,"D:\\x\\"\n')
    assert read(path).rows == [("1", "C:\\"), ("2", "D:\\x\\")]


def test_bad_rows_name_their_line_and_cause(tmp_path):
    text = b'a,b\n1,"x\ny"\n\n2\n3,Smith, John\n4,ok \xc3\xa9\xc3\xa9\n5,"z\n\xff"\n6,w,\n7,v\n'
    result = read(write(tmp_path, text))
    assert (result.rows, result.numbers) == (
        [("1", "x\ny"), ("4", "ok éé"), ("7", "v")],
        [2, 7, 11],
    )
    assert result.errors[:2] == [
        "line 5: expected 2 cells separated by ',', found 1",
        "line 6: expected 2 cells separated by ',', found 3",
    ]
    assert result.errors[2].startswith("line 8: ") and "--encoding" in result.errors[2]
    assert result.errors[3].startswith("line 10: ")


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


def test_the_odd_space_is_part_of_its_value(tmp_path):
    path = write(tmp_path, "k,n\na,1\na ,2\nb,3\nb,4\n")
    assert [row[0] for row in read(path).rows] == ["a", "a ", "b", "b"]
    assert [row[0] for row in read(path, trim=True).rows] == ["a", "a", "b", "b"]


def test_a_column_that_changes_type_late_stays_text(tmp_path):
    path = write(tmp_path, "k,n\n" + "7,1\n" * 1_100_000 + "seven,1.5\n")
    batches = list(ReadBatches(path).source.scan(["k"]))
    assert sum(map(len, batches)) == 1_100_001 and max(map(len, batches)) <= 1 << 17
    assert batches[-1].slice(len(batches[-1]) - 1).to_pylist() == [
        {"k": "seven", "__position__": 1_100_002}
    ]


def test_more_spellings_of_missing(tmp_path):
    path = write(tmp_path, "k, n\n?, -999\nNA, 2\n")
    assert read(path, missing=["?", -999]).rows == [(None, None), ("NA", "2")]


@pytest.mark.parametrize(
    ("text", "options", "mark"),
    [
        ("a,b\nx,1.234\n", {}, "."),
        ('a,b\nx,"1,234"\n', {}, "."),
        ('a,b\nx,"1,5"\n', {}, None),
        ("a;b\n2,5;1.234\n", {}, ","),
        ("a;b\nx;1.234\n", {}, None),
        ("a\tb\nx\t1,234\n", {}, None),
        ("a;b\nx;1.234\n", {"decimal": ","}, ","),
    ],
)
def test_decimal_mark(tmp_path, text, options, mark):
    assert ReadBatches(write(tmp_path, text), **options).source.decimal == mark


def test_column_names_must_fit(tmp_path):
    assert "3 names, but" in refusal(write(tmp_path, "1,2\n"), column_names=["a", "b", "c"])


def test_a_gap_in_a_table_of_one_column_is_a_row(tmp_path):
    assert read(write(tmp_path, 'k\na\n""\n\nb\n')).rows == [("a",), (None,), ("b",)]

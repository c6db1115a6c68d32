import csv
import io
import random

import pytest

from beam_sketch.io import ReadBatches
from tests.readers.reading import compiled, read, refusal, shrink, write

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


@pytest.mark.parametrize("large", [False, True])
def test_each_column_is_trimmed_on_its_own_evidence(tmp_path, monkeypatch, large):
    if large:
        compiled(monkeypatch)
    jobs, sexes = ["Cook", "Cook", "Cook ", "Pilot"] * 2, ["female", "female", "female", "male"] * 2
    lines = [f" 36 months,{job},{sex:6}\n" for job, sex in zip(jobs, sexes, strict=True)]
    path = write(tmp_path, "term,job,sex\n" + "".join(lines))
    assert read(path).rows == [("36 months", *pair) for pair in zip(jobs, sexes, strict=True)]
    assert read(path, columns=["job"]).rows == [(job,) for job in jobs]


@pytest.mark.parametrize(("delimiter", "mark"), [(";", None), (",", ".")])
def test_one_cell_of_text_does_not_set_the_decimal_mark(tmp_path, delimiter, mark):
    lines = [f'"{note}"{delimiter}1.234\n' for note in ["2,5", "late", "fine", "fine"]]
    path = write(tmp_path, f"note{delimiter}price\n" + "".join(lines))
    assert ReadBatches(path).source.decimal == mark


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

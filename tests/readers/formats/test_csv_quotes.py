"""Quotes and escapes in tables: stray ones, late ones, and those that files share."""

import csv
import io
import random

import pytest

from beam_sketch.readers.formats import _text_reader
from tests.readers.reading import read, refusal, shrink, write

PLAIN = "n,text\n" + "".join(f"{n},plain\n" for n in range(40))


@pytest.fixture
def short_samples(monkeypatch):
    monkeypatch.setattr(_text_reader, "SAMPLE_BYTES", 200)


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


@pytest.mark.parametrize(
    "text",
    [
        'n,a,b\n1,"x,y\n2,w,w\n3,5",z\n',
        'n,a,b\r\n1,"x,y\r\n\r\n2,w,w\r\n3,5",z\r\n',
        'n;a\n1;"\n2;"\n',
        'a,b\nx,"y\nz,5"\n',
        'n, a\n1, "x\n2, y\n3, 5"\n',
        'title\n"Best of\n' + "plain\n" * 10 + 'disk 5"\n',
    ],
)
def test_quotes_that_join_whole_rows_are_refused(tmp_path, text):
    path, lines = write(tmp_path, text), [line for line in text.splitlines() if line]
    assert "--quote none" in refusal(path)
    assert len(read(path, quote="none").rows) == len(lines) - 1
    assert len(read(path, quote='"').rows) == 1


def test_a_ragged_or_quoted_row_does_not_hide_stray_quotes(tmp_path):
    text = 'n,a\n0,"p,q"\n1,"x\n' + "2,w\n" * 9 + '3\n4,5"\n'
    assert "lines 3 to 14" in refusal(write(tmp_path, text))


@pytest.mark.parametrize(
    "rows",
    [
        [("1", "12 Main St\nSpringfield, IL")],
        [("1", "12 Main St\nSpringfield,IL")],
        [("Ann", "12 Main St\nSpringfield, IL")],
        [("Ann", "one\ntwo\nthree"), ("Bo", "red\ngreen,blue")],
        [("1", "first, then\nsecond, then", "x")],
        [("one\ntwo",), ("three",)],
    ],
)
def test_a_cell_of_several_lines_is_one_cell(tmp_path, rows):
    text = io.StringIO()
    csv.writer(text).writerows([["a", "b", "c"][: len(rows[0])], *rows])
    assert read(write(tmp_path, text.getvalue())).rows == rows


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


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_quoted_line_break_stays_as_written(tmp_path, encoding):
    text = 'k,n\r\n"x\r\ny",1\r\n"x\ny",2\r\n"x\ry","3\r\n"\r\n'
    result = read(write(tmp_path, text.encode(encoding)))
    assert result.rows == [("x\r\ny", "1"), ("x\ny", "2"), ("x\ry", "3\r\n")]
    assert result.numbers == [2, 4, 6]

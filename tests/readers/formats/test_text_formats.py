import pytest

from beam_sketch.io import ReadBatches
from tests.readers.reading import read, shrink, write

REQUEST = '10.0.0.1 - ann [17/May/2015:10:05:03 +0000] "GET /a b?c=\\"d\\" HTTP/1.1" 200 -'


def test_lines(tmp_path):
    result = read(write(tmp_path, "one, two\r\n\r\n  \r\n three \r\nfour", "notes.txt"))
    assert (result.names, result.numbers) == (["line"], [1, 4, 5])
    assert result.rows == [("one, two",), (" three ",), ("four",)]


def test_words_are_numbered_through_all_splits(tmp_path, monkeypatch):
    shrink(monkeypatch)
    text = "".join(f" It’s  w{n},\u00a0né\t{n}\n\n" for n in range(80))  # noqa: RUF001
    result = read(write(tmp_path, text, "book.txt"), input_format="words")
    assert result.rows == [(word,) for word in text.split()]
    assert result.numbers == list(range(1, 321)) and result.splits > 3


@pytest.mark.parametrize(("text", "delimiter"), [("5 22 \n\n5\n", None), ("5, 22,\n\n5\n", ",")])
def test_sequences(tmp_path, text, delimiter):
    result = read(write(tmp_path, text, "visits"), input_format="sequences", delimiter=delimiter)
    assert (result.names, result.numbers) == (["sequence", "item"], [1, 2, 3])
    assert result.rows == [(1, "5"), (1, "22"), (3, "5")]


def test_sequences_of_different_files_stay_apart(tmp_path):
    write(tmp_path, "a b\n", "one")
    write(tmp_path, "a b\n", "two")
    assert len({row[0] for row in read(tmp_path, input_format="sequences").rows}) == 2


@pytest.mark.parametrize(("column", "count"), [("line", 2), ("word", 4), ("item", 4)])
def test_the_column_asked_for_can_tell_the_format(tmp_path, column, count):
    path = write(tmp_path, "Well, then\nYes, sir\n", "talk.txt")
    assert len(read(path, columns=[column]).rows) == count


def test_a_table_with_such_a_column_is_still_a_table(tmp_path):
    assert read(write(tmp_path, "word,n\nhi,1\n", "counts"), columns=["word"]).rows == [("hi",)]


def test_libsvm(tmp_path):
    text = "# about\n+1 1:0.5 7:-2e1 # note\n-1 qid:3 2:+1\n0\n1 3:x\n1 3:1e999\n" + "2 1:1\n" * 2
    result = read(write(tmp_path, text, "train"))
    assert result.names == ["label", "indices", "values"]
    assert result.rows[:3] == [("+1", [1, 7], [0.5, -20.0]), ("-1", [2], [1.0]), ("0", [], [])]
    assert result.numbers == [2, 3, 4, 7, 8]
    assert result.errors == [
        "line 5: '3:x' is not an index:value pair",
        "line 6: a value is not a finite number",
    ]


def test_access_log(tmp_path):
    lines = [
        REQUEST,
        REQUEST + ' "http://x/" "Agent, \\"1\\"" "extra" 0.1',
        REQUEST + ' "-" "Cut (short',
        "not a request",
        '::1 - - [17/May/2015:10:05:04 +0000] "-" 408 0 "-" "-"',
    ]
    path = write(tmp_path, "\n".join(lines), "access.log.1")
    result = read(path, columns=["user", "method", "path", "status", "referrer", "user_agent"])
    start = ("ann", "GET", '/a b?c=\\"d\\"', "200")
    assert result.rows == [
        (*start, None, None),
        (*start, "http://x/", 'Agent, \\"1\\"'),
        (*start, None, "Cut (short"),
        (None, None, None, "408", None, None),
    ]
    assert result.errors == ["line 4: the line is not in the common or combined log format"]


@pytest.mark.parametrize("input_format", ["lines", "words", "sequences", "libsvm", "access-log"])
def test_blocks_with_no_good_row(tmp_path, monkeypatch, input_format):
    shrink(monkeypatch, block=1)
    path = write(tmp_path, "\n:\n\n", "odd")
    result = read(path, input_format=input_format)
    assert len(result.rows) + len(result.errors) == 1
    assert ReadBatches(path, input_format=input_format).source.decimal == "."

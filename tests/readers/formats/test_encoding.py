import pytest

import beam_sketch
from tests.readers.reading import read, refusal, shrink, write

CITIES = {"cp1254": "Eskişehir", "cp1252": "Zürich", "cp1251": "Тверь", "cp932": "東京"}


@pytest.mark.parametrize("encoding", [*CITIES, "utf-16-le", "utf-32-be"])
@pytest.mark.parametrize(
    ("name", "text", "field"),
    [
        ("a.csv", "n,city\n1,{0}\n2,{0}\n", "city"),
        ("a.csv", "Report\n\nn,{0}\n1,{0}\n2,{0}\n", "{0}"),
        ("a.jsonl", '{{"city": "{0}"}}\n' * 2, "city"),
        ("a.jsonl", '{{"n": 1}}\n' + '{{"city": "{0}"}}\n' * 2, "city"),
        ("a.txt", "{0}\n{0}\n", "line"),
    ],
)
def test_text_that_is_not_utf_8_needs_its_encoding_named(tmp_path, encoding, name, text, field):
    city = CITIES.get(encoding, "Łódź")
    path, field = write(tmp_path, text.format(city).encode(encoding), name), field.format(city)
    with pytest.raises(beam_sketch.InputError, match=r"as in --encoding \w+"):
        beam_sketch.top(path, field, error_handling={"output": "bad"})
    (row,) = beam_sketch.top(path, field, encoding=encoding)
    assert (row["item"], row["estimate"]) == (city, 2)


def test_a_code_page_that_shows_only_late_is_not_guessed(tmp_path):
    text = "n,text\n" + f"1,{'x' * 997}\n" * 1200 + "2,café €5\n"
    (error,) = read(write(tmp_path, text.encode("cp1252"))).errors
    assert error.startswith("line 1202: ") and "--encoding cp1252" in error


def test_a_damaged_line_in_ascii_is_only_a_bad_row_once_the_encoding_is_named(tmp_path):
    path = write(tmp_path, b'{"k": "\xff"}\n{"k": "a"}\n', "a.jsonl")
    assert "line 1: " in refusal(path)
    assert read(path, encoding="utf-8").rows == [("a",)]


def test_utf_16_without_a_mark_needs_its_byte_order(tmp_path):
    path = write(tmp_path, "a,b\n1,2\n".encode("utf-16-be"))
    assert "utf-16-le or utf-16-be" in refusal(path, encoding="utf-16")


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16", "gb18030"])
def test_characters_survive_block_edges(tmp_path, monkeypatch, encoding):
    shrink(monkeypatch, block=7)
    rows = [(str(number), "é€ü" * (number % 4 + 1)) for number in range(60)]
    text = "n,text\r\n" + "".join(f"{number},{cell}\r\n" for number, cell in rows)
    result = read(write(tmp_path, text.encode(encoding)), encoding=encoding)
    assert (result.rows, result.numbers) == (rows, list(range(2, 62)))
    assert (result.splits > 1) == (encoding in ("utf-8", "cp1252"))


def test_utf_16_cut_in_mid_character_is_a_bad_row(tmp_path):
    result = read(write(tmp_path, "a,b\n1,2\n3,45".encode("utf-16")[:-1]))
    assert result.rows == [("1", "2")] and result.errors[0].startswith("line 3:")


def test_a_binary_file_is_refused(tmp_path):
    assert "is not text" in refusal(write(tmp_path, bytes(range(256)) * 8, "blob"))

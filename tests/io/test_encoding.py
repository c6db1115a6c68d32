import pytest

from tests.io.reading import read, refusal, shrink, write

RUSSIAN = (
    "Вчера вечером мы долго гуляли по старому городу и разговаривали про книги. "
    "Погода была тёплая, и на улицах оставалось много людей, которые никуда не спешили."
)
JAPANESE = "今日は天気が良いので、友達と一緒に公園へ行って、長い時間を過ごしました。"


@pytest.mark.parametrize(("text", "encoding"), [(RUSSIAN, "cp1251"), (JAPANESE, "cp932")])
def test_enough_text_tells_its_code_page_and_the_guess_is_announced(
    tmp_path, caplog, text, encoding
):
    path = write(tmp_path, f"n;text\n1;{text}\n2;{text}\n".encode(encoding))
    assert read(path).rows == [("1", text), ("2", text)]
    assert encoding in caplog.text and "--encoding" in caplog.text


@pytest.mark.parametrize(
    ("text", "encoding"), [("Иван", "cp1251"), ("Łódź", "cp1250"), ("東京", "cp932")]
)
def test_a_few_letters_need_the_option(tmp_path, text, encoding):
    path = write(tmp_path, f"n,text\n1,{text}\n".encode(encoding))
    assert "--encoding" in refusal(path)
    assert read(path, encoding=encoding).rows == [("1", text)]


def test_a_code_page_that_shows_only_late(tmp_path, caplog):
    path = write(
        tmp_path, ("n,text\n" + f"1,{'x' * 997}\n" * 1200 + "2,café €5\n").encode("cp1252")
    )
    assert read(path).rows[-1] == ("2", "café €5")
    assert "cp1252" in caplog.text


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

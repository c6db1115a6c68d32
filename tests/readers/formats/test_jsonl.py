import json
import random
from decimal import Decimal

import pytest

from tests.readers.reading import read, refusal, shrink, write

RECORDS = [
    {"id": 7, "user": {"name": "Zoë", "geo": {"lat": 1.5}}, "tags": ["a"], "at": "2015-05-17"},
    {"id": 8, "user": None, "tags": [], "at": "2015-05-18"},
]
NAMES = ["id", "user.name", "user.geo.lat", "tags", "at"]
ROWS = [(7, "Zoë", 1.5, ["a"], "2015-05-17"), (8, None, None, [], "2015-05-18")]


def dump(records, **options):
    return "".join(json.dumps(record, **options) + "\n" for record in records)


def jsonl(folder, content):
    return write(folder, content, "data.jsonl")


CLEAN = dump(RECORDS, ensure_ascii=False)
AS_SAVED = {
    "clean": CLEAN,
    "escapes": dump(RECORDS),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "blank and padded lines": "\n" + CLEAN.replace("\n", " \n\n  "),
    "no last newline": CLEAN.rstrip(),
}


@pytest.mark.parametrize("name", ["data.jsonl", "export"])
@pytest.mark.parametrize("kind", AS_SAVED)
def test_a_file_as_people_save_it_reads_like_the_clean_one(tmp_path, kind, name):
    result = read(write(tmp_path, AS_SAVED[kind], name))
    assert (result.names, result.rows, result.errors) == (NAMES, ROWS, [])


@pytest.mark.parametrize("rate", [0.002, 0.5])
def test_every_value_keeps_its_type(tmp_path, monkeypatch, rate):
    shrink(monkeypatch, block=20_000, split=30_000)
    rng = random.Random(5)
    odd = ["7", True, 2.5, None, 2**53 + 1, 2**63, "", [1], ["1"]]
    cells = [rng.choice(odd) if rng.random() < rate else 7 for _ in range(4000)]
    result = read(jsonl(tmp_path, dump({"n": n, "k": cell} for n, cell in enumerate(cells))))
    found = [row[1] for row in result.rows]
    assert found == cells and result.numbers == list(range(1, 4001))
    assert [type(cell) is bool for cell in found] == [cell is True for cell in cells]


@pytest.mark.parametrize(
    ("early", "late", "wanted"),
    [
        (1, "1", "1"),
        ("1", 1, 1),
        (1, 1.5, 1.5),
        (0.5, 2**53 + 1, 2**53 + 1),
        (None, "x", "x"),
        (1, 10**30, Decimal(10**30)),
        ("x", {"b": 1, "a": [2]}, '{"a":[2],"b":1}'),
        ([], [None, 1], [None, 1]),
        ([None, None], [1, "a"], '[1,"a"]'),
    ],
)
def test_a_type_that_changes_after_the_sample(tmp_path, early, late, wanted):
    result = read(jsonl(tmp_path, dump([{"k": early}] * 2100 + [{"k": late}] * 600)), columns=["k"])
    assert (result.rows, result.errors) == ([(early,)] * 2100 + [(wanted,)] * 600, [])


def test_a_field_that_appears_late_is_found_when_asked_for(tmp_path):
    path = jsonl(tmp_path, dump([{"a": "x" * 400}] * 3000 + [{"b": {"Rare": 1}}]))
    assert read(path, columns=["b.rare"]).rows == [(None,)] * 3000 + [(1,)]
    assert "did you mean 'a'" in refusal(path, columns=["aa"])


def test_a_dot_may_be_part_of_a_key(tmp_path):
    assert read(jsonl(tmp_path, '{"a.b": 1}\n{"a": {"b": 2}}\n')).rows == [(1,), (2,)]


def test_files_may_lack_a_field_or_spell_it_in_another_case(tmp_path):
    for name, record in enumerate([{"a": 1, "b": 2}, {"B": 3}, {"c": 4}]):
        write(tmp_path, dump([record]), f"{name}.jsonl")
    assert read(tmp_path).rows == [(1, 2, None), (None, 3, None), (None, None, 4)]


@pytest.mark.parametrize("columns", [["a"], ["b"], []])
@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ('{"a": 1', "not valid JSON"),
        ('{"a": 1,}', "not valid JSON"),
        ('{"a": 1}{"a": 2}', "extra data"),
        ("null", "expected a JSON object"),
        ("[1]", "expected a JSON object"),
        ('{"b": "\\udc00"}', "surrogate"),
        ('{"b": "\\ud800"}', "surrogate"),
        ('{"b":' + "[" * 64 + "]" * 64 + "}", "limit of 64 levels"),
    ],
)
def test_a_bad_line_is_bad_whichever_columns_are_read(tmp_path, line, cause, columns):
    good = '{"a": 1, "b": "\\ud83d\\ude00' + "[" * 99 + '"}\n'
    result = read(jsonl(tmp_path, f"{good}\n{line}\n{good}"), columns=columns)
    assert result.numbers == [1, 4]
    assert len(result.errors) == 1
    assert result.errors[0].startswith("line 3: ") and cause in result.errors[0]


@pytest.mark.parametrize("text", [json.dumps(RECORDS), json.dumps(RECORDS, indent=1)])
def test_one_document_is_refused_with_the_way_to_convert_it(tmp_path, text):
    assert "jq -c" in refusal(write(tmp_path, text, "data.json"))

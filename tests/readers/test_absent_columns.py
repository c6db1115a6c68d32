"""A file that lacks a column which the job reads, and JSON fields that are hard to find."""

import itertools
import json

import pytest

import beam_sketch
from beam_sketch.io import ReadBatches
from beam_sketch.readers.formats import _json
from beam_sketch.readers.formats._json import MessageParser
from beam_sketch.transforms import HeavyHitters
from tests.readers.reading import compiled, parquet, read, records, refusal, write
from tests.support import run

WRITERS = {
    "csv": lambda folder, name, key: write(folder, f"user,{key}\n1,home\n", name),
    "jsonl": lambda folder, name, key: write(folder, records(({"user": 1, key: "home"}, 1)), name),
    "parquet": lambda folder, name, key: parquet(folder, name, user=[1], **{key: ["home"]}),
    "log": lambda folder, name, key: write(folder, f"#Fields: user {key}\n1 home\n", name),
}


def counts(*arguments, **options):
    return {row["item"]: row["estimate"] for row in beam_sketch.top(*arguments, **options)}


@pytest.mark.parametrize("lacking", [0, 18])
@pytest.mark.parametrize("kind", WRITERS)
def test_a_file_without_the_column_is_refused_unless_that_is_optional(tmp_path, kind, lacking):
    for n in range(20):
        WRITERS[kind](tmp_path, f"{n}.{kind}", "url" if n == lacking else "page")
    for question in ({"field": "page"}, {"field": "user", "where": "page = 'home'"}):
        with pytest.raises(beam_sketch.InputError, match=f"/{lacking}.{kind} has no column 'page'"):
            counts(tmp_path, **question)
    assert counts(tmp_path, "page", optional_columns=["page"]) == {"home": 19}
    assert list(counts(tmp_path, "user").values()) == [20]


def test_a_log_that_stops_naming_the_column_is_refused_too(tmp_path):
    path = write(tmp_path, "#Fields: user page\n1 home\n#Fields: user url\n2 cart\n", "a.log")
    assert "from line 4, has no column 'page'" in refusal(path, columns=["page"])
    assert counts(path, "page", optional_columns=["page"]) == {"home": 1}


def test_the_flag_is_the_way_through(tmp_path, cli):
    for n, key in enumerate(["page", "url"]):
        WRITERS["csv"](tmp_path, f"{n}.csv", key)
    assert cli("top", tmp_path, "--field", "page") != 0 and "--optional-columns page" in cli.err
    (row,) = cli.rows("top", tmp_path, "--field", "page", "--optional-columns", "page")
    assert (row["item"], row["estimate"]) == ("home", 1)


def test_a_json_field_that_only_some_lines_have_may_be_absent_from_a_file(tmp_path):
    write(tmp_path, records(({"n": 1}, 3), ({"n": 1, "error": "disk"}, 1)), "1.jsonl")
    write(tmp_path, records(({"n": 1}, 3)), "2.jsonl")
    assert counts(tmp_path, "error") == {"disk": 1}


def test_a_json_field_that_starts_late_in_a_file_is_not_absent(tmp_path):
    write(tmp_path, records(({"n": 1}, 2100), ({"n": 1, "page": "a"}, 1)), "1.jsonl")
    write(tmp_path, records(({"n": 1, "page": "a"}, 2)), "2.jsonl")
    assert counts(tmp_path, "page") == {"a": 3}


def spellings(value):
    return [
        {"a": {"b": {"c": value}}},
        {"a.b.c": value},
        {"a": {"b.c": value}},
        {"a.b": {"c": value}, "a": {"x": 1}},
    ]


@pytest.mark.parametrize("large", [False, True])
@pytest.mark.parametrize("value", ["x", [1]])
@pytest.mark.parametrize("usual", range(4))
def test_dots_in_keys_are_found_however_late(tmp_path, monkeypatch, usual, value, large):
    if large:
        compiled(monkeypatch)
    late = [(record, 1) for record in spellings(value)]
    text = records((spellings(value)[usual], 2001), *late, ({"b.c": value}, 1))
    rows = read(write(tmp_path, text, "a.jsonl"), columns=["a.b.c"]).rows
    assert rows == [(value,)] * 2005 + [(None,)]


def test_messages_have_dots_in_keys_as_files_do():
    parser = MessageParser({"a.b.c": None}, ())
    for record in itertools.chain(spellings(7), spellings(7)):
        ((columns, _),) = parser.parse([json.dumps(record).encode()]).batches
        assert columns[0].to_pylist() == [7]


def test_a_late_field_is_found_among_many_keys_of_its_name(tmp_path):
    text = records(({"user": {"id": 1}}, 2100), ({"shop": {"id": 2}}, 1))
    assert counts(write(tmp_path, text, "a.jsonl"), "shop.id") == {2: 1}


def test_a_late_value_in_place_of_an_object_is_a_column(tmp_path):
    text = records(({"user": {"id": 1}}, 2100), ({"user": "guest"}, 1))
    result = read(write(tmp_path, text, "a.jsonl"))
    assert (result.names, result.rows[-1]) == (["user.id", "user"], (None, "guest"))


def test_beyond_the_limit_on_fields_they_must_be_named(tmp_path, monkeypatch):
    monkeypatch.setattr(_json, "MAX_FIELDS", 5)
    path = write(tmp_path, records(*(({f"f{n}": n}, 1) for n in range(9))), "a.jsonl")
    assert "name the columns" in refusal(path)
    assert counts(path, "f8") == {8: 1}


def test_a_column_that_is_a_folder_for_some_files_and_inside_others(tmp_path):
    write(tmp_path, "k\na\n", "day=1/0.csv")
    own = write(tmp_path, "k,day\nb,7\n", "day=2/0.csv")
    assert "name this file before the others" in refusal(tmp_path)
    assert read([own, tmp_path]).rows == [("b", "7"), ("a", "1")]


@pytest.mark.parametrize("where", [(), "page = 'home'"])
@pytest.mark.parametrize("kind", ["csv", pytest.param("jsonl", marks=pytest.mark.slow)])
@pytest.mark.slow
def test_a_beam_question_refuses_what_a_reader_of_all_columns_filled_in(tmp_path, kind, where):
    for n, key in enumerate(["page", "url"]):
        WRITERS[kind](tmp_path, f"{n}.{kind}", key)

    def count(field, **options):
        rows = run(lambda p: p | ReadBatches(tmp_path, **options) | HeavyHitters(field))
        return [row["estimate"] for row in rows]

    with pytest.raises(Exception, match=f"1.{kind} has no column 'page'"):
        count("user" if where else "page", where=where)
    if not where:
        assert count("user") == [2]

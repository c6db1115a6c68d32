"""The compiled scanners against the standard library, and against the path of small files."""

import csv
import io
import json
import random

import pyarrow as pa
import pytest

from beam_sketch.io import ReadBatches
from beam_sketch.readers.formats import _json
from beam_sketch.readers.formats._json_scanner import scan_lines
from beam_sketch.readers.formats._text_reader import TextChunk
from tests.readers.reading import compiled, read, records, shrink, write

LETTERS = 'ab /"\\\n\t\x01é€\U0001f600{}[]:,'


@pytest.mark.parametrize("seed", range(12))
def test_cells_of_any_length_agree_with_the_standard_library(tmp_path, monkeypatch, seed):
    rng = random.Random(seed)
    compiled(monkeypatch)
    shrink(monkeypatch, block=rng.choice([200, 5000]), split=9000)
    ending, quoting = ("\n", "\r\n")[seed % 2], (csv.QUOTE_MINIMAL, csv.QUOTE_ALL)[seed // 2 % 2]
    alphabet = ["abé", "abcdefgé ,", 'abcdefghijklmnopqrstuvwxyz,"\n'][seed % 3]
    text, rows, lines = io.StringIO(), [], []
    writer = csv.writer(text, lineterminator=ending, quoting=quoting)
    writer.writerow(["a", "n", "b", "c"])
    for number in range(300):
        a, b, c = (
            "".join(rng.choices(alphabet, k=rng.randrange(rng.choice([3, 150])))) for _ in "abc"
        )
        lines.append(text.getvalue().count("\n") + 1)
        writer.writerow([a, number, b, c])
        rows.append((c or None, a or None))
    result = read(write(tmp_path, text.getvalue()), columns=["c", "a"], trim=False)
    assert (result.rows, result.numbers, result.errors) == (rows, lines, [])


def test_a_large_table_reports_the_same_faults_as_a_small_one(tmp_path, monkeypatch):
    path = write(tmp_path, b'k,n\r\na,1\r\nb\r\n,\r\n"",""\r\nk,n\r\nc,2,3\r\nd\0,3\r\n"e",4\r\n')
    compiled(monkeypatch)
    result = read(path)
    assert (result.rows, result.numbers) == ([("a", "1"), ("e", "4")], [2, 9])
    assert [error.partition(":")[0] for error in result.errors] == ["line 3", "line 7", "line 8"]


def some_text(rng):
    return "".join(rng.choices(rng.choice(["ab", LETTERS]), k=rng.randrange(rng.choice([4, 90]))))


def some_value(rng, depth=0):
    kind = rng.randrange(6 if depth < 3 else 4)
    if kind == 4:
        return [some_value(rng, depth + 1) for _ in range(rng.randrange(3))]
    if kind == 5:
        keys = (rng.choice(["s", "i", "x", ""]) for _ in range(rng.randrange(3)))
        return {key: some_value(rng, depth + 1) for key in keys}
    return [some_text(rng), rng.choice([None, True, False]), -rng.getrandbits(70), 1.5e-7][kind]


def some_line(rng):
    record = {
        "s": some_text(rng),
        "other": some_value(rng),
        "o": {"i": rng.getrandbits(62) * rng.choice([-1, 0, 1]), "s": some_value(rng)},
        "f": rng.choice([7, rng.gauss(0, 1) * 10 ** rng.randrange(-30, 30)]),
        "b": rng.choice([True, False, None]),
    }
    kept = dict(rng.sample(list(record.items()), rng.randrange(6)))
    separators = rng.choice([(",", ":"), (" ,\t", " : ")])
    return json.dumps(kept, ensure_ascii=rng.random() < 0.5, separators=separators)


WANTED = [
    (("s",), pa.string()),
    (("o", "i"), pa.int64()),
    (("f",), pa.float64()),
    (("b",), pa.bool_()),
]


def scanned(lines):
    scan = scan_lines(
        TextChunk("".join(f"{line}\n" for line in lines).encode(), 0, len(lines)), WANTED
    )
    for column in scan.columns:
        column.validate(full=True)
    return scan.accepted, list(zip(*(column.to_pylist() for column in scan.columns), strict=True))


def loaded(line):
    record = json.loads(line)
    inner = record.get("o")
    return (
        record.get("s"),
        inner.get("i") if isinstance(inner, dict) else None,
        record.get("f"),
        record.get("b"),
    )


def test_the_json_scanner_takes_every_ordinary_line():
    rng = random.Random(1)
    lines = [some_line(rng) + rng.choice(["", "\r", " "]) for _ in range(3000)]
    accepted, rows = scanned(lines)
    assert accepted.all() and rows == list(map(loaded, lines))


def test_the_json_scanner_accepts_no_damaged_line():
    rng = random.Random(2)
    lines = []
    for line in (some_line(rng) for _ in range(20_000)):
        at = rng.randrange(len(line))
        put = rng.choice(["", *'"\\{}[],:-+.0e9uD \t\0', "\\ud800", "null"])
        lines.append(line[:at] + put + line[at + rng.choice([0, 1, 1, 500]) :])
    accepted, rows = scanned(lines)
    taken = [line for line, good in zip(lines, accepted, strict=True) if good]
    assert rows == list(map(loaded, taken)) and 2000 < len(taken) < 18_000
    assert json.dumps(list(map(json.loads, taken)), ensure_ascii=False).encode()  # No half pairs.


def test_large_and_small_json_files_read_alike(tmp_path, monkeypatch):
    odd = [
        *('{"k": 1, "k": 2}', '{"\\u006b": 3}', '{"k": "7"}', '{"k": 2.5}', '{"k": {"a": 1}}', ""),
        *('{"k": 9223372036854775808}', '{"k": -9223372036854775808}', '{"k": 01}', "[1]", "7"),
        *('{"k": 1}{"k": 2}', '{"x": NaN}', '{"x": "\\udc00"}', '{"k": 1,}', '{"x": "\0"}'),
        *('{"x":' + "[" * depth + "]" * depth + "}" for depth in (63, 64)),
    ]
    path = write(tmp_path, '{"k": 1}\r\n' * 2100 + "\r\n".join(odd), "data.jsonl")
    small = read(path, columns=["k"])
    compiled(monkeypatch)
    assert read(path, columns=["k"]) == small
    assert [row[0] for row in small.rows[2100:]] == [
        *(2, 3, "7", 2.5, '{"a":1}', 2**63, -(2**63), None, None)
    ]
    assert len(small.errors) == 8


@pytest.mark.parametrize(
    ("item_type", "good", "bad"),
    [
        (pa.int64(), [[1, -2, None], [2**60]], [[1.5], [2**63], ["1"], [[1]], [1, {}]]),
        (pa.float64(), [[1, 2.5e-3]], [[0.5, 2**60], [True]]),
        (pa.string(), [["", 'a"],\\', "é\U0001f600", None]], [["a", 1], "a"]),
        (pa.bool_(), [[True, False]], [[0]]),
        (pa.null(), [], [[1]]),
    ],
)
def test_the_json_scanner_takes_arrays_only_of_the_expected_type(item_type, good, bad):
    good = [*good, [], [None], None]
    values = [*bad, *good, *bad]
    text = "".join(
        json.dumps({"k": value, "n": n}, separators=(" , ", ":")) + "\n"
        for n, value in enumerate(values)
    )
    fields = [(("k",), pa.list_(item_type)), (("n",), pa.int64())]
    scan = scan_lines(TextChunk(text.encode(), 0, len(values)), fields)
    good_lines = list(range(len(bad), len(bad) + len(good)))
    scan.columns[0].validate(full=True)
    assert [column.to_pylist() for column in scan.columns] == [good, good_lines]
    assert scan.accepted.nonzero()[0].tolist() == good_lines


def test_the_json_scanner_goes_on_after_a_change_of_type(tmp_path, monkeypatch):
    path = write(tmp_path, records(({"k": None}, 2100), ({"k": "x"}, 5000)), "data.jsonl")
    source = ReadBatches(path, columns=["k"]).source
    compiled(monkeypatch)
    monkeypatch.setattr(_json, "_MAX_SCANNED_VALUES", 1000)
    loaded_lines = []
    monkeypatch.setattr(
        _json, "load_object", lambda line: loaded_lines.append(line) or json.loads(line)
    )
    values = [value for batch in source.scan(["k"]) for value in batch["k"].to_pylist()]
    assert values == [None] * 2100 + ["x"] * 5000 and len(loaded_lines) < 500

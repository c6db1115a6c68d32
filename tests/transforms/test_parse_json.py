"""JSON messages as batches: each is a row with its own timestamp, or a dead letter."""

import json
from collections import Counter

import apache_beam as beam
import numpy as np
import pyarrow as pa
import pytest
from apache_beam.transforms import window

from beam_sketch import InputError, ParameterError
from beam_sketch.io import ParseJson
from beam_sketch.readers.formats._json import MessageParser
from beam_sketch.transforms import HeavyHitters
from tests.reference.questions import iso
from tests.support import apply, run

VALUES = [None, "é", "a\nb", "", 7, -(2**62), 0.5, True, "7"]
BROKEN = [b"", b" \n", b"[]", b"7", b"{", b'{"a": 1} x', b'{"a": 1}\n{"a": 2}', b'{"a": "\xff"}']
BROKEN += [b'{"a": "\\ud800"}', b'{"a": "x\ny"}', b'{"a": "\x00"}', b"\xef\xbb\xbf{}"]


def test_each_message_is_read_as_python_reads_it_or_has_a_cause():
    rng, parser = np.random.default_rng(0), MessageParser({"a": None, "n.b": pa.string()}, ())
    for _ in range(30):
        kinds = rng.choice(len(VALUES), rng.integers(1, 4))
        records = [
            {"a": VALUES[rng.choice(kinds)], "n": {"b": VALUES[rng.choice([0, 1, 2, 2, 2, 4])]}}
            for _ in range(rng.integers(1, 400))
        ]
        texts = [json.dumps(r, indent=rng.choice([None, 1]), ensure_ascii=False) for r in records]
        messages, exact = [text.encode() for text in texts], dict(enumerate(records))
        for place in rng.integers(len(messages), size=rng.integers(4)).tolist():
            messages[place], exact[place] = BROKEN[rng.integers(len(BROKEN))], {"n": {"b": 7}}
        groups, faults = parser.parse(messages)
        found = {
            number: (a, b)
            for columns, numbers in groups
            for number, a, b in zip(
                numbers.tolist(), *(c.to_pylist() for c in columns), strict=True
            )
        }
        assert faults.keys() == {n for n, record in exact.items() if record["n"]["b"] == 7}
        assert found == {n: (r["a"], r["n"]["b"]) for n, r in exact.items() if n not in faults}


def test_every_wrapping_of_a_message_and_the_causes():
    good = '{"page": "home", "a.b": 1}'
    given = [good, good.encode(), (None, good.encode()), beam.Row(payload=good.encode())]
    given += [(b"key", None), 7, b"{}", b'{"page": 7}', b'{"page": "caf\xe9"}']
    parse = ParseJson(
        {"page": "string", "a.b": "number"}, required="page", error_handling={"output": "bad"}
    )
    found = apply(parse, given)
    rows = [row for batch in found["output"] for row in batch.select(["page", "a.b"]).to_pylist()]
    assert rows == [{"page": "home", "a.b": 1.0}] * 4
    assert {row["element"]: row["msg"] for row in found["bad"]} == {
        "(b'key', None)": "it holds no bytes or text",
        "7": "it holds no bytes or text",
        "{}": "it has no 'page'",
        '{"page": 7}': "'page' is of type int64, not string",
        '{"page": "caf\\xe9"}': "the text is not UTF-8",
    }
    with pytest.raises(InputError, match="a message is malformed: not valid JSON"):
        apply(ParseJson("page"), [b"oops"])
    with pytest.raises(ParameterError, match="did you mean 'string'"):
        ParseJson({"page": "strng"})


def test_windows_follow_each_message_wherever_they_are_made():
    stamps = list(range(0, 200, 7))
    sliding = window.SlidingWindows(120, 60)

    def build(pipeline):
        stamp = beam.Map(lambda at: window.TimestampedValue(b'{"page": "home"}', at))
        messages = pipeline | beam.Create(stamps, reshuffle=False) | stamp
        batches = messages | ParseJson({"page": "string"})
        before = messages | "Before" >> beam.WindowInto(sliding) | "Again" >> ParseJson("page")
        return {
            "ours": batches | "1" >> HeavyHitters("page", window=120, every=60),
            "after": batches | "After" >> beam.WindowInto(sliding) | "2" >> HeavyHitters("page"),
            "before": before | "3" >> HeavyHitters("page"),
        }

    exact = Counter(iso(s) for s in range(-120, 240, 60) for at in stamps if s <= at < s + 120)
    for rows in run(build).values():
        assert {row["window_start"]: row["estimate"] for row in rows} == exact

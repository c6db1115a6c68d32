"""Damaged files, and nonsense under a valid checksum, raise only our own error."""

import contextlib
import json
import random
import struct
import subprocess
import sys

import pytest

from beam_sketch import CountMin, FrequentItems, SketchError, SketchFormatError, from_bytes
from beam_sketch.core._format import seal, unseal
from beam_sketch.io import SavedSketch, read_sketches, write_sketches
from tests.sketches.laws.case import discover, filled

CASES = discover()
ODD = [
    None,
    -1,
    0,
    1,
    3,
    2**31,
    2**70,
    0.5,
    float("nan"),
    "",
    "x",
    True,
    [],
    [[]],
    {},
    {"$bytes": 1},
]


def split(stored):
    body = bytes(unseal(stored))
    end = 8 + struct.unpack_from("<Q", body)[0]
    return json.loads(body[8:end]), bytearray(body[end:])


def joined(tree, arrays):
    text = json.dumps(tree).encode()
    return seal(struct.pack("<Q", len(text)) + text + bytes(arrays))


def mutate(rng, node):
    """Replace or remove one value somewhere in a tree."""
    while True:
        at = rng.choice(list(node) if isinstance(node, dict) else range(len(node)))
        if isinstance(node[at], dict | list) and node[at] and rng.random() < 0.85:
            node = node[at]
        elif rng.random() < 0.15:
            del node[at]
            return
        else:
            node[at] = rng.choice(ODD)
            return


@pytest.mark.slow
@pytest.mark.parametrize("kind", CASES)
def test_nonsense_under_a_valid_checksum(kind):
    rng, stored = random.Random(0), filled(kind, CASES[kind], 1, 200).to_bytes()
    refused = 0
    for _ in range(150):
        tree, arrays = split(stored)
        if arrays and rng.random() < 0.25:
            arrays[rng.randrange(len(arrays))] = rng.randrange(256)
        else:
            mutate(rng, tree)
        try:
            sketch = from_bytes(joined(tree, arrays))
        except SketchFormatError:
            refused += 1
        else:
            # What was accepted is whole enough to store again.
            with contextlib.suppress(SketchError):
                assert from_bytes(sketch.to_bytes()).parameters == sketch.parameters
    assert refused > 50


def test_a_damaged_file_is_never_read_as_a_shorter_one(tmp_path):
    path, rng = tmp_path / "saved", random.Random(0)
    window = {"window_start": "2024-01-01T00:00:00Z", "window_end": "2024-01-02T00:00:00Z"}
    write_sketches(
        path, [SavedSketch(FrequentItems().update([n]), {"key": n}, **window) for n in range(3)]
    )
    whole = path.read_bytes()
    damaged = [whole[:end] for end in range(len(whole))] + [whole + b"\0", whole * 2]
    for _ in range(1000):
        at, length = rng.randrange(len(whole)), rng.randrange(9)
        damaged.append(whole[:at] + rng.randbytes(rng.randrange(9)) + whole[at + length :])
    for data in damaged:
        if data != whole:
            path.write_bytes(data)
            with pytest.raises(SketchFormatError, match="saved: "):
                list(read_sketches(path))


def test_a_later_version_and_an_unknown_kind_are_named():
    stored = CountMin().to_bytes()
    with pytest.raises(SketchFormatError, match="format version 2"):
        from_bytes(stored[:4] + b"\2" + stored[5:])
    tree, arrays = split(stored)
    with pytest.raises(SketchFormatError, match="no sketch of kind 'novel'"):
        from_bytes(joined(tree | {"$sketch": "novel"}, arrays))


UNDER_A_CAP = """
import resource, sys
resource.setrlimit(resource.RLIMIT_DATA, (2 * 2**30,) * 2)
from beam_sketch.cli._main import run
for line in sys.argv[1:]:
    assert run(line.split()) != 0
"""


def test_limits_under_a_memory_cap(tmp_path):
    tree, arrays = split(CountMin().to_bytes())
    tree["parameters"]["width"] = 10**8
    (tmp_path / "wide").write_bytes(joined(tree, arrays))
    tree, arrays = split(CountMin().to_bytes())
    tree["state"]["counts"]["$array"] = ["<i8", "|i1", [10**12]]
    (tmp_path / "claims").write_bytes(joined(tree, arrays))
    (tmp_path / "deep").write_bytes(seal(struct.pack("<Q", 10**6) + b"[" * 10**6))
    (tmp_path / "long").write_bytes(b"BSKF" + struct.pack("<Q", 2**40))
    (tmp_path / "a.csv").write_text("key\na\n")
    refusals = {
        "query wide": "too large for 2.0 GiB",
        "query claims": "runs past the end",
        "query deep": "damaged",
        "query long": "truncated",
        "patterns a.csv --field key --method sketch --order 4 --buckets 90": "too large for 2.0",
        "patterns a.csv --field key --order 13": "order must be at most 12",
        "top a.csv --field key --capacity 100000000": "too large for 2.0 GiB",
    }
    command = [sys.executable, "-c", UNDER_A_CAP, *refusals]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    for line, cause in zip(result.stderr.splitlines(), refusals.values(), strict=True):
        assert cause in line

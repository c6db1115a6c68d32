"""Hostile input is refused in words, by a process that has 2 GB of address space."""

import gzip
import struct
import subprocess
import sys
import zipfile

import pytest

from beam_sketch.io import ReadBatches
from beam_sketch.readers._input import Split
from beam_sketch.readers.formats import _text_reader
from tests.readers.reading import read, refusal, shrink, write

CAPPED = """
import resource, sys
resource.setrlimit(resource.RLIMIT_AS, (2 << 30, 2 << 30))
from beam_sketch import InputError
from beam_sketch.readers._files import BadRow, FileSource
from beam_sketch.readers._options import ReadOptions
for path in sys.argv[1:]:
    try:
        source = FileSource([path], None, ReadOptions())
        rows = source.layout.plan_task(0, source.files[0]).run()
        print(next(row.message for row in rows if isinstance(row, BadRow)))
    except InputError as error:
        print(error)
"""


def claims_four_gigabytes(path):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.csv", b"0\n" * 100_000)
    data = bytearray(path.read_bytes())
    struct.pack_into("<I", data, data.rindex(b"PK\x01\x02") + 24, 4_000_000_000)
    path.write_bytes(data)
    return path


@pytest.mark.skipif(sys.platform != "linux", reason="the cap is Linux's")
def test_limits_hold_under_a_memory_cap(tmp_path):
    three_gigabytes = gzip.compress(b"x" * 3_000_000) * 1000
    deep = "[" * 1_000_000 + "]" * 1_000_000
    cases = {
        write(tmp_path, gzip.compress(b"a,b\n1,2\n") + three_gigabytes, "long.csv.gz"): (
            "line 3: the line is longer than the limit of 16 MiB"
        ),
        write(tmp_path, f'{{"a": 1}}\n{{"b": {deep}}}\n', "deep.jsonl"): (
            "line 2: the JSON is nested deeper than the limit of 64 levels"
        ),
        write(tmp_path, '{"a":' * 500_000, "open.jsonl"): "line 1: the JSON is nested deeper",
        write(tmp_path, "a," * 5_000_000, "wide.csv"): "more columns than the limit of 100,000",
        write(tmp_path, b"\x28\xb5\x2f\xfd\0\xa8\x11\0\0a\n", "long.zst"): (
            "not enough memory for its zstd window of 2,048 MiB"
        ),
        claims_four_gigabytes(tmp_path / "bomb.zip"): "over the limit of 500 times its size",
    }
    done = subprocess.run(
        [sys.executable, "-c", CAPPED, *cases], capture_output=True, text=True, timeout=60
    )
    assert done.stderr == ""
    for message, wanted in zip(done.stdout.splitlines(), cases.values(), strict=True):
        assert wanted in message


def test_the_limit_on_a_line_is_exact(tmp_path, monkeypatch):
    shrink(monkeypatch, block=16)
    monkeypatch.setattr(_text_reader, "SAMPLE_BYTES", 16)
    monkeypatch.setattr(_text_reader, "MAX_LINE_BYTES", 100)
    assert len(read(write(tmp_path, "a\n" * 20 + "x" * 100 + "\nb", "fits")).rows) == 22
    assert "line 21: " in refusal(write(tmp_path, "a\n" * 20 + "x" * 101 + "\nb", "long"))


def test_a_block_of_very_short_lines_is_cut_smaller(tmp_path):
    source = ReadBatches(write(tmp_path, "x\n" * 1_000_000, "short")).source
    blocks = source.layout.first.reader.text.read_raw_chunks(Split())
    lines = [block.data.count(b"\n") for block in blocks]
    assert sum(lines) == 1_000_000 and max(lines) < 200_000

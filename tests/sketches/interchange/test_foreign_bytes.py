"""Bytes that are cut, altered or of another kind end in a clear error."""

import struct
import subprocess
import sys

import datasketches as ds
import pytest

from beam_sketch import (
    FrequentItems,
    HllSketch,
    Quantiles,
    SketchFormatError,
    ThetaSketch,
    from_datasketches,
)
from tests.sketches.interchange.fuzzing import samples
from tests.support import ROOT


@pytest.mark.parametrize("count", [4000, pytest.param(60_000, marks=pytest.mark.slow)])
def test_fuzzing_under_a_cap_on_memory(count):
    command = [sys.executable, "-m", "tests.sketches.interchange.fuzzing", str(count)]
    read, refused = map(int, subprocess.check_output(command, cwd=ROOT).split())
    assert read + refused == count and refused > 2 * read > count / 10


def test_every_cut_and_any_extra_byte_is_refused():
    for data in samples():
        cuts = {*range(min(len(data), 48)), len(data) // 2, len(data) - 1}
        for damaged in data + b"\0", *(data[:cut] for cut in cuts):
            try:
                read = from_datasketches(damaged)
            except SketchFormatError as error:
                assert "truncated" in str(error) or "extra" in str(error)
                continue
            # An HLL sketch is whole without its empty table, and half of one double is a float.
            assert isinstance(read, HllSketch) or len(damaged) == 12
            assert read.to_bytes() == from_datasketches(data).to_bytes()


def with_field(sketch, at, layout, value):
    data = bytearray(sketch.to_datasketches())
    struct.pack_into(layout, data, at, value)
    return data


THETA, HLL = ThetaSketch(6).update(range(999)), HllSketch(6).update(range(999))
FREQUENT, KLL = FrequentItems().update(list("aab")), Quantiles(8).update(range(99))


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        ("text", "is bytes, not str"),
        (THETA.to_bytes(), "from_bytes"),
        (b"\x89PNG\r\n\x1a\n", "no sketch of DataSketches"),
        (ds.cpc_sketch(8).serialize(), "a CPC sketch"),
        (with_field(THETA, 6, "<H", 1), "default seed"),
        (with_field(THETA, 8, "<I", 2**32 - 1), "truncated"),
        (with_field(THETA, 16, "<Q", 5), "past theta"),
        (with_field(THETA, 16, "<Q", 2**63 - 2), "far beyond"),
        (with_field(THETA, 40, "<Q", 1), "out of order"),
        (with_field(HLL, 3, "B", 30), "precision"),
        (with_field(HLL, 50, "B", 20), "do not add up"),
        (with_field(FREQUENT, 3, "B", 31), "at most"),
        (with_field(FREQUENT, 32, "<Q", 9), "total disagree"),
        (with_field(KLL, 8, "<Q", 98), "total disagree"),
        (with_field(KLL, len(KLL.to_datasketches()) - 8, "<d", 1e9), "out of range"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_the_cause_is_named(data, cause):
    with pytest.raises(SketchFormatError, match=cause):
        from_datasketches(data)

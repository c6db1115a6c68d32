"""`fuzzy` and `near_duplicates` with a mask, on the lines of a log."""

from itertools import pairwise

import numpy as np
import pyarrow as pa
import pytest

import beam_sketch as bs


def sketch_of(result):
    (saved,) = result.sketches
    return bs.from_bytes(saved.sketch.to_bytes())


def log_lines(size=600):
    rng = np.random.default_rng(0)
    for n in range(size):
        digits, port = rng.bytes(16).hex(), rng.integers(2**16)
        uuid = "-".join(digits[a:b] for a, b in pairwise([0, 8, 12, 16, 20, 32]))
        yield [
            f"Received blk_-{rng.integers(2**60)} of size {port} from /10.{n % 250}.7.{n % 9}",
            f"job {uuid} of user{n}@example.org took {port}ms",
            f"peer fe80::{digits[:4]}:{digits[4:8]} sent req_{digits[8:20]} at 0x{digits[20:]}",
            "cache is warm",
        ][(0, 0, 0, 0, 1, 1, 1, 2, 2, 3)[n % 10]]


@pytest.mark.parametrize("exact", [False, True])
def test_a_mask_finds_the_commonest_line_of_a_log_and_is_suggested(exact):
    table = pa.table({"line": list(log_lines())})
    plain = bs.fuzzy(table, field="line", exact=exact)
    assert plain.to_pylist()[0]["representative"] == "cache is warm"
    assert any("--mask" in warning for warning in plain.warnings)
    result = bs.fuzzy(table, field="line", mask=True, exact=exact)
    assert [row["estimate"] for row in result.to_pylist()] == [240, 180, 120, 60]
    assert result.to_pylist()[0]["representative"] in table["line"].to_pylist()
    assert not result.warnings
    assert sketch_of(result).match(["Received blk_1 of size 2 from /1.2.3.4"]).tolist() == [0]
    with pytest.raises(bs.MergeError, match="mask"):
        sketch_of(plain).merge(sketch_of(result))
    assert not len(bs.near_duplicates(table, field="line", mask=True, action="drop").to_arrow())
    assert not bs.fuzzy(pa.table({"t": ["see you at 5 by the old mill"]}), field="t").warnings

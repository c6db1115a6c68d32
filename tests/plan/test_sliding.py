"""Windows that overlap a lot are right, and cost a few merges each."""

from collections import Counter

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import beam_sketch
from beam_sketch import FrequentItems
from beam_sketch.engines.flink import _windows as flink_windows
from beam_sketch.io import ReadBatches
from beam_sketch.plan.state._blocks import SketchBlock, block_from_bytes
from beam_sketch.questions import HeavyHitters
from beam_sketch.transforms import HeavyHitters as Transform
from tests import support
from tests.reference.questions import iso

RNG = np.random.default_rng(0)
# With a gap that is longer than any window, and times before 1970.
SECONDS = np.concatenate([RNG.integers(-150, 100, 500), RNG.integers(400, 500, 30)])
TABLE = pa.table(
    {"at": SECONDS.astype("M8[s]"), "v": RNG.integers(0, 5, 530), "g": RNG.integers(0, 3, 530)}
)
WINDOWS = [(60, 5), (50, 6), (10, 4)]


def exact(size, period, by):
    return Counter(
        (iso(start), row.get(by), row["v"])
        for row, second in zip(TABLE.to_pylist(), SECONDS.tolist(), strict=True)
        for start in range(second // period * period, second - size, -period)
    )


def counts(rows, by):
    found = {(row["window_start"], row.get(by), row["item"]): row["lower"] for row in rows}
    assert len(found) == len(rows)
    return found


@pytest.mark.parametrize("by", [None, "g"])
@pytest.mark.parametrize(("size", "period"), WINDOWS)
def test_in_process(size, period, by):
    given = {"time": "at", "window": size, "every": period, "by": by}
    truth = exact(size, period, by)
    assert counts(beam_sketch.top(TABLE, "v", **given), by) == truth
    # Two counters cannot rank five even values, so the counts are read off the sketches.
    kept = [
        {"window_start": entry.window_start, **entry.by, **row}
        for entry in beam_sketch.top(TABLE, "v", capacity=2, exact=True, **given).sketches
        for row in entry.sketch.top().to_pylist()
    ]
    recounted = counts(kept, by)
    assert recounted.items() <= truth.items()
    assert {key[:2] for key in recounted} == {key[:2] for key in truth}


@pytest.mark.parametrize(("size", "period", "by"), [(60, 5, "g"), (50, 6, None)])
def test_on_beam(size, period, by, tmp_path):
    pq.write_table(TABLE, tmp_path / "rows.parquet")
    transform = Transform("v", time="at", window=size, every=period, by=by)
    rows = support.run(lambda pipeline: pipeline | ReadBatches(str(tmp_path)) | transform)
    assert counts(rows, by) == exact(size, period, by)


def test_a_window_takes_three_merges_however_many_overlap(monkeypatch):
    merges, merge = [], SketchBlock.merge
    monkeypatch.setattr(SketchBlock, "merge", lambda a, b: merges.append(len(a)) or merge(a, b))
    rows = beam_sketch.top(TABLE, "v", time="at", window=100, every=1)
    assert sum(merges) <= 3 * len({row["window_start"] for row in rows})


@pytest.mark.parametrize("room", [2**27, 2000])
def test_flink_reads_a_tile_once_unless_it_changes_or_has_no_room(room, monkeypatch):
    monkeypatch.setattr(flink_windows, "_MAX_CACHE_BYTES", room)
    tiles, read = {tile: [tile] for tile in range(30)}, Counter()

    def blocks(tile):
        read[tile] += 1
        return [SketchBlock([("[]", FrequentItems().update([v]))]).to_bytes() for v in tiles[tile]]

    cache = flink_windows.SlidingMergeCache(HeavyHitters("v"))
    for first in range(20):
        if first == 12:
            assert max(read.values()) == (1 if room > 2000 else 10)
            tiles[15].append(99)
            cache.invalidate("a", 15)
        window = list(range(first, first + 10))
        (sketch,) = (
            block_from_bytes(cache.merge_tiles("a", 1, window, blocks)).get_sketches().values()
        )
        assert sorted(sketch.top()["item"].to_pylist()) == sorted(
            v for p in window for v in tiles[p]
        )

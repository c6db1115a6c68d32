"""What a release stored, every later release opens whole."""

import datetime as dt
from decimal import Decimal

import pytest

from beam_sketch import CountMin, from_bytes
from beam_sketch.core._format import VERSION
from beam_sketch.io import read_sketches
from tests.frozen.freeze import FOLDER, GROUPED, answers, grouped_answers
from tests.laws.case import discover

CASES = discover()
KEYS = [
    *("é", b"\xff", -7, 2**63, 2**80, 0.5, True, ("a", 1), Decimal("0.1"), dt.date(1969, 7, 20)),
    *(dt.datetime(2024, 2, 29, 1, tzinfo=dt.UTC), dt.datetime(2024, 2, 29, 1)),
    *(dt.time(12, 30), dt.timedelta(1, 2, 3)),
]


def test_every_kind_is_frozen():
    assert {path.stem for path in (FOLDER / f"v{VERSION}").glob("*.sketch")} == CASES.keys()


@pytest.mark.parametrize("path", sorted(FOLDER.glob("v*/*.sketch")), ids=lambda path: path.stem)
def test_a_frozen_sketch_opens_whole_and_answers_the_same(path):
    sketch = from_bytes(path.read_bytes())
    assert answers(CASES[path.stem], sketch) == path.with_suffix(".txt").read_text().strip()
    if path.parent.name == f"v{VERSION}":
        assert sketch.to_bytes() == path.read_bytes()


@pytest.mark.parametrize("name", GROUPED)
def test_a_frozen_file_of_groups_in_columns_opens_whole_and_answers_the_same(name):
    path = FOLDER / "groups-v2" / f"{name}.sketch"
    assert b"BSKT\2\0" in path.read_bytes()
    assert grouped_answers(path) == path.with_suffix(".txt").read_text()


def test_a_frozen_file_and_the_hash_of_every_type_of_key():
    items, counts = read_sketches(FOLDER / "file-v1.sketch")
    weights = list(range(1, len(KEYS) + 1))
    assert items.by == {"shop": "north", "day": dt.date(2024, 1, 1)}
    assert (items.window_start, items.window_end) == (
        "2024-01-01T00:00:00Z",
        "2024-01-02T00:00:00Z",
    )
    assert items.sketch.estimate(KEYS).tolist() == weights
    assert items.sketch.top(1)["item"].to_pylist() == KEYS[-1:]
    assert counts.sketch.to_bytes() == CountMin(4, 3, seed=5).update(KEYS, weights).to_bytes()

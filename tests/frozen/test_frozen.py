"""What a release stored, every later release opens whole."""

import datetime as dt
from decimal import Decimal

import numpy as np
import pytest

from beam_sketch import CountMin, Sketch, from_bytes
from beam_sketch.core._format import VERSION
from beam_sketch.io import read_sketches
from tests.frozen.freeze import FOLDER, FROZEN_GROUPS, answers, grouped_answers
from tests.sketches.laws.case import discover, filled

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


def assert_holds(state, stored, where=""):
    """Floats may differ as processors do, and the state may have gained entries."""
    if isinstance(stored, Sketch):
        assert_holds(state._dump_state(), stored._dump_state(), where)
    elif isinstance(stored, dict):
        for name, own in stored.items():
            assert_holds(state[name], own, f"{where}/{name}")
    elif isinstance(stored, list | tuple):
        for place, pair in enumerate(zip(state, stored, strict=True)):
            assert_holds(*pair, f"{where}/{place}")
    elif np.asarray(stored).dtype.kind == "f":
        assert np.allclose(state, stored, rtol=1e-4, equal_nan=True), where
    else:
        assert np.array_equal(state, stored), where


# These keep other rows or counters than when they were frozen, which merges allow for.
KEPT_OTHERWISE = ("dependence", "quantiles", "table_profile")


@pytest.mark.parametrize(
    "kind", [kind for kind, case in CASES.items() if not case.build and kind not in KEPT_OTHERWISE]
)
def test_the_same_rows_go_to_the_same_places_so_that_old_and_new_sketches_merge(kind):
    """No answer shows a hash that only `update` uses."""
    frozen = from_bytes((FOLDER / f"v{VERSION}" / f"{kind}.sketch").read_bytes())
    assert_holds(filled(kind, CASES[kind], 1, 300), frozen)


@pytest.mark.parametrize(("version", "name"), FROZEN_GROUPS)
def test_a_frozen_file_of_groups_in_columns_opens_whole_and_answers_the_same(version, name):
    path = FOLDER / f"groups-v{version}" / f"{name}.sketch"
    assert b"BSKT%c\0" % version in path.read_bytes()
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

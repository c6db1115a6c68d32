"""The laws that every sketch obeys. Sketches join by being defined."""

import copy
import hashlib
import json
import os
import pickle
import subprocess
import sys
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import beam_sketch
from beam_sketch import CountMin, FrequentItems, MergeError, SketchError, SketchFormatError
from tests.sketches.laws.case import discover, empty, filled
from tests.support import ROOT

CASES = discover()
every_kind = pytest.mark.parametrize("kind", CASES)
updatable = pytest.mark.parametrize("kind", [kind for kind in CASES if CASES[kind].build is None])
seeds = st.integers(0, 2**32)

TRIPS = {
    "none": lambda sketch: sketch,
    "bytes": lambda sketch: beam_sketch.from_bytes(sketch.to_bytes()),
    "pickle": lambda sketch: pickle.loads(pickle.dumps(sketch)),
}


@updatable
@given(seed=seeds, data=st.data())
def test_any_split_and_merge_tree(kind, seed, data):
    case = CASES[kind]
    items, weights = case.stream(np.random.default_rng(seed), 2000)
    # The cut at 1,000 makes sure that two well-filled sketches meet.
    cuts = sorted([0, 1000, 2000, *data.draw(st.lists(st.integers(0, 2000), max_size=5))])
    parts = [
        empty(kind, case).update(items[a:b], None if weights is None else weights[a:b])
        for a, b in pairwise(cuts)
    ]
    if parts[0]._commutes:
        parts = data.draw(st.permutations(parts))
    while len(parts) > 1:
        at = data.draw(st.integers(0, len(parts) - 2))
        trips = [TRIPS[data.draw(st.sampled_from(list(TRIPS)))] for _ in range(2)]
        left, right = trips[0](parts[at]), trips[1](parts[at + 1])
        before = right.to_bytes()
        assert left.merge(right) is left
        assert right.to_bytes() == before
        parts[at : at + 2] = [left]
    case.agrees(parts[0], empty(kind, case).update(items, weights), items, weights)


@updatable
@given(seed=seeds, cut=st.integers(0, 600))
def test_updates_in_pieces(kind, seed, cut):
    case = CASES[kind]
    items, weights = case.stream(np.random.default_rng(seed), 600)
    pieces = empty(kind, case)
    for part in (slice(0, cut), slice(cut, None)):
        assert pieces.update(items[part], None if weights is None else weights[part]) is pieces
    case.agrees(pieces, empty(kind, case).update(items, weights), items, weights)


@every_kind
def test_the_empty_sketch_changes_nothing(kind):
    case = CASES[kind]
    sketch = filled(kind, case, 1)
    stored = sketch.to_bytes()
    assert stored != empty(kind, case).to_bytes()
    for trip in TRIPS.values():
        assert trip(empty(kind, case)).merge(sketch).to_bytes() == stored
        assert sketch.copy().merge(trip(empty(kind, case))).to_bytes() == stored
    assert case.query(TRIPS["bytes"](empty(kind, case))) == case.query(empty(kind, case))


@updatable
def test_no_state_is_shared(kind):
    case = CASES[kind]
    source = filled(kind, case, 1)
    stored = source.to_bytes()
    for other in (empty(kind, case).merge(source), source.copy(), copy.copy(source)):
        other.update(*case.stream(np.random.default_rng(2), 500)).merge(filled(kind, case, 3))
        assert source.to_bytes() == stored


@every_kind
@given(seed=seeds)
def test_queries_change_nothing_and_survive_storage(kind, seed):
    case = CASES[kind]
    sketch = filled(kind, case, seed, 500)
    stored = sketch.to_bytes()
    answer = case.query(sketch)
    assert sketch.to_bytes() == stored
    for trip in TRIPS.values():
        assert case.query(trip(sketch)) == answer
        assert trip(sketch).to_bytes() == stored


@every_kind
@given(data=st.data())
def test_damaged_bytes_are_refused(kind, data):
    stored = filled(kind, CASES[kind], 1, 200).to_bytes()
    at = data.draw(st.integers(0, len(stored) - 1))
    with pytest.raises(SketchFormatError, match="truncated"):
        beam_sketch.from_bytes(stored[:at])
    with pytest.raises(SketchFormatError, match="extra bytes"):
        beam_sketch.from_bytes(stored + b"\0")
    altered = bytearray(stored)
    altered[at] ^= data.draw(st.integers(1, 255))
    with pytest.raises(SketchFormatError):
        beam_sketch.from_bytes(bytes(altered))


@every_kind
def test_unlike_sketches_are_refused_by_name(kind):
    case = CASES[kind]
    sketch = filled(kind, case, 1)
    stored = sketch.to_bytes()
    for name, value in case.unlike.items():
        with pytest.raises(MergeError, match=name):
            sketch.merge(type(sketch)(**case.parameters | {name: value}))
    stranger = CountMin() if kind != "count_min" else FrequentItems()
    with pytest.raises(MergeError, match=type(stranger).__name__):
        sketch.merge(stranger)
    assert sketch.to_bytes() == stored


@every_kind
def test_a_failed_update_leaves_the_sketch_as_it_was(kind):
    case = CASES[kind]
    sketch = filled(kind, case, 1)
    stored = sketch.to_bytes()
    items = case.items(np.random.default_rng(2), 3)
    for weights in ([1, 2], [1, 2, float("inf")], [1, 2, "x"]):
        with pytest.raises(SketchError):
            sketch.update(items, weights)
    with pytest.raises(SketchError):
        sketch.update([*items, object()])
    assert sketch.to_bytes() == stored


def digests():
    stored = {kind: filled(kind, case, 7).to_bytes() for kind, case in CASES.items()}
    return {kind: hashlib.sha256(data).hexdigest() for kind, data in stored.items()}


def test_another_process_with_another_hash_seed_stores_the_same_bytes():
    code = f"import json; from {__name__} import digests; print(json.dumps(digests()))"
    environment = os.environ | {"PYTHONHASHSEED": "4242"}
    output = subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, env=environment)
    assert json.loads(output) == digests()

"""The features that are frequent in either of two classes."""

from typing import Any, Self

import numpy as np

from beam_sketch.core._format import read_array, require
from beam_sketch.core._hashing import hash_tuples
from beam_sketch.core._kernel import Array
from beam_sketch.core._keys import Keys, to_object_array
from beam_sketch.core._lookup import find_hashes, gather, sum_by_code
from beam_sketch.core._parameters import check_integer
from beam_sketch.core._results import ResultTable, Selection
from beam_sketch.core._sketch import Summary, read_inner_sketch
from beam_sketch.core._weights import UNIT_WEIGHTS
from beam_sketch.sketches.frequent._frequent_items import FrequentItems
from beam_sketch.sketches.learned._evidence import COLUMNS, IN_RUNS, Evidence, RunTally, noted_runs
from beam_sketch.sketches.learned._features import Features
from beam_sketch.sketches.learned._weight_median import WeightMedianSketch
from beam_sketch.sketches.moments._hyperloglog import HyperLogLog

# Only the logarithm of the number of features matters, so a rough count of them will do.
_PRECISION = 8
_BYTES_A_FEATURE = 2 * 56


class FeatureCounts(Summary, kind="feature_counts"):
    """What `Explain` and `RelativeDeltoids` save in one pass. It merges in any order.

    Each class has a Misra-Gries summary of its own, so a rare class is not crowded out.
    """

    def __init__(self, capacity: int = 1024, seed: int = 0) -> None:
        self._classes = [FrequentItems(capacity) for _ in range(2)]
        self._distinct = HyperLogLog(_PRECISION, seed=seed)
        self.rows: Array = np.zeros(2, np.int64)
        # The marks of `Evidence` for `_hashes`, while every feature is kept.
        self._marks: Array | None = None
        # What the order of the rows shows, and what earlier releases counted of it.
        self.runs = RunTally()
        self._label_changes: Array = np.zeros(2, np.int64)

    @classmethod
    def from_budget(cls, budget: int, seed: int) -> Self:
        spare = check_integer("budget", budget, 2**_PRECISION + _BYTES_A_FEATURE) - 2**_PRECISION
        return cls(spare // _BYTES_A_FEATURE, seed)

    @property
    def parameters(self) -> dict[str, Any]:
        return self._classes[0].parameters | {"seed": self._distinct.parameters["seed"]}

    @property
    def max_bytes(self) -> int:
        return self._distinct.max_bytes + sum(own.max_bytes for own in self._classes)

    @property
    def is_exact(self) -> bool:
        return not any(own.max_error for own in self._classes)

    @property
    def _hashes(self) -> Array:
        return np.union1d(*(own._hashes for own in self._classes))

    def add(self, features: Features, positive: Array, *, marked: bool = False) -> Self:
        """Add rows, none of which has a feature twice. `marked` is for the first rows alone."""
        counts = _by_class(features.codes.astype(np.int32), len(features.keys), features, positive)
        for own, line in zip(self._classes, counts, strict=True):
            present = np.flatnonzero(line)
            own.update(features.keys.take(present), line[present])
        self._distinct.update(features.keys, counts.sum(axis=0))
        self.rows = self.rows + np.bincount(positive, minlength=2)
        self._marks = (
            fingerprint_features(self._hashes, features) if marked and self.is_exact else None
        )
        return self

    def build_evidence(self, model: WeightMedianSketch | None = None) -> Evidence:
        """The features kept here or by the model, with the bounds of their counts."""
        held = [(own._hashes, own._items) for own in self._classes]
        held += [(own.hashes, own.names) for own in (model._models if model else ())]
        hashes, names = map(np.concatenate, zip(*held, strict=True))
        hashes, firsts = np.unique(hashes, return_index=True)
        least, most = np.stack([own._find_bounds(hashes) for own in self._classes], axis=1)
        looked_at = len(hashes)
        if not self.is_exact:
            looked_at = max(looked_at + 1, int(self._distinct.distinct().upper))
        effects = self.runs.estimate_effects()
        return Evidence(
            hashes, names[firsts], least, most, self.rows, looked_at, self._marks, effects
        )

    def bounded(self, hashes: Array, names: Array) -> Evidence:
        """The same for any features."""
        least, most = np.stack([own._find_bounds(hashes) for own in self._classes], axis=1)
        return self.build_evidence()._replace(
            hashes=hashes, names=names, min_counts=least, max_counts=most, fingerprints=None
        )

    def _list_results(self, selection: Selection) -> ResultTable:
        found = self.build_evidence().listing(selection.k)
        return ResultTable(
            found.columns, [*found.warnings, *[IN_RUNS] * bool(noted_runs(self._label_changes))]
        )

    def _get_example_keys(self) -> list[Any]:
        return [key for own in self._classes for key in own._get_example_keys()]

    def _merge(self, other: Self) -> None:
        sides = [(own._hashes, own._marks) for own in (self, other) if own.rows.any()]
        for ours, theirs in zip(self._classes, other._classes, strict=True):
            ours.merge(theirs)
        marked = [gather(m, find_hashes(keys, self._hashes)) for keys, m in sides if m is not None]
        whole = marked and len(marked) == len(sides) and self.is_exact
        self._marks = np.sum(marked, axis=0) if whole else None
        self.runs = self.runs.plus(other.runs)
        self._label_changes = self._label_changes + other._label_changes
        self._distinct.merge(other._distinct)
        self.rows = self.rows + other.rows

    def _dump_state(self) -> dict[str, Any]:
        state = {"classes": self._classes, "distinct": self._distinct, "rows": self.rows}
        state |= {} if self._marks is None else {"marks": self._marks}
        state |= {"runs": list(self.runs)} if self.runs.sums.any() else {}
        return state | ({"changes": self._label_changes} if self._label_changes.any() else {})

    def _load_state(self, state: dict[str, Any]) -> None:
        pairs = zip(state["classes"], self._classes, strict=True)
        self._classes = [read_inner_sketch(*pair) for pair in pairs]
        self._distinct = read_inner_sketch(state["distinct"], self._distinct)
        self.rows = read_array(state["rows"], np.int64, 2)
        whole_counts = all(type(own.total) is int for own in self._classes)
        require(whole_counts and (self.rows >= 0).all(), "bad counts")
        if "marks" in state:
            self._marks = read_array(state["marks"], np.int64, len(self._hashes))
        self.runs = RunTally.restored(state["runs"]) if "runs" in state else RunTally()
        self._label_changes = read_array(state.get("changes", self._label_changes), np.int64, 2)
        require((self._label_changes >= 0).all(), "bad counts")


def count_features(hashes: Array, features: Features, positive: Array) -> Array:
    """The negative and the positive rows that have each of these features."""
    codes = find_hashes(hashes, features.keys.hashes)[features.codes]
    return _by_class(codes, len(hashes), features, positive)


def fingerprint_features(hashes: Array, features: Features) -> Array:
    """For each of these features, the sum of a hash of each row that has it, from its features."""
    rows = marks_of_rows(features)
    codes = find_hashes(hashes, features.keys.hashes)[features.codes]
    return sum_by_code(codes, np.repeat(rows, np.diff(features.starts)), len(hashes))


def marks_of_rows(features: Features) -> Array:
    """A hash of each row's features."""
    sums = np.zeros(len(features.codes) + 1, np.uint64)
    np.cumsum(features.keys.hashes[features.codes], out=sums[1:])
    return hash_tuples([np.diff(sums[features.starts])]).view(np.int64)


def with_basis(model: WeightMedianSketch, **basis: Any) -> WeightMedianSketch:
    """A copy that knows more of what its counts rest on.

    That is any of: `cuts` learnt from the rows, `cases` in place of rows, and the
    design `effects` of rows that come in runs.
    """
    known = model.copy()
    for name, value in (pair for pair in basis.items() if pair[1]):
        known._basis[name] = [*known._basis.get(name, ()), *value] if name == "cuts" else value
    return known


def with_counts(model: WeightMedianSketch, exact: Evidence) -> WeightMedianSketch:
    """A copy that also holds the counts of as many of these features as it has room for."""
    counted = model.copy()
    exact = exact._replace(effects=model._basis.get("effects", {}))
    kept = exact.strongest(model.parameters["capacity"], model._joint_weights(exact.hashes))
    counted._counted = exact.take(np.sort(kept))
    return counted


def look_up_features(
    sketch: WeightMedianSketch | FeatureCounts, features: list[Any]
) -> ResultTable:
    """The results for some features. One that was not counted has only its learnt weight."""
    keys = Keys.from_column(features)
    if isinstance(sketch, FeatureCounts):
        counts = sketch.bounded(keys.hashes, to_object_array(features))
        return ResultTable({"feature": features, **counts.rows_of()})
    learnt, counted = sketch.estimate(keys).round(4), sketch._counted
    if counted is None:
        return ResultTable({"feature": features, "weight": learnt})
    found = find_hashes(counted.hashes, keys.hashes)
    own = counted.take(found[found >= 0])
    columns = own.rows_of(sketch._joint_weights(own.hashes))
    known = zip(*(column.tolist() for column in columns.values()), strict=True)
    rows = [
        (name, *(next(known) if place >= 0 else (weight, *[None] * 4)))
        for name, place, weight in zip(features, found, learnt.tolist(), strict=True)
    ]
    return ResultTable.from_rows(COLUMNS, rows)


def _by_class(codes: Array, size: int, features: Features, positive: Array) -> Array:
    cells = 2 * codes + np.repeat(positive, np.diff(features.starts))
    return sum_by_code(np.maximum(cells, -1), UNIT_WEIGHTS, 2 * size).reshape(size, 2).T

"""Counting how many negative and how many positive rows have each feature.

`FeatureCounts` does so in one pass for the frequent features, and `count_features` exactly for
given ones. `_evidence.py` turns the counts into weights.

A *feature* is something that a row has or lacks, and an *entry* is one feature of one row. The mask
`positive` gives each row's *class*. Arrays by class have the negative first.

*Twins* are features that the very same rows have. A feature's *fingerprint* is the sum of a hash of
each row that has it, so twins have equal fingerprints.
"""

from typing import Any, Self

import numpy as np

from beam_sketch.core._format import read_array, require
from beam_sketch.core._hashing import hash_tuples
from beam_sketch.core._kernel import Array
from beam_sketch.core._lookup import find_hashes, gather, sum_by_code
from beam_sketch.core._parameters import check_integer
from beam_sketch.core._results import ResultTable, Selection
from beam_sketch.core._sketch import Summary, read_inner_sketch
from beam_sketch.core._weights import UNIT_WEIGHTS
from beam_sketch.sketches.frequent._frequent_items import FrequentItems
from beam_sketch.sketches.learned._design_effects import RunTally
from beam_sketch.sketches.learned._evidence import IN_RUNS_WARNING, Evidence
from beam_sketch.sketches.learned._features import Features
from beam_sketch.sketches.learned._weight_median import WeightMedianSketch
from beam_sketch.sketches.moments._hyperloglog import HyperLogLog

# Only the logarithm of the number of features matters, so a rough count of them will do.
_HLL_PRECISION = 8
_HLL_BYTES = 2**_HLL_PRECISION
# A counter in each of the two classes, at the size that `FrequentItems.max_bytes` assumes.
_BYTES_PER_FEATURE = 2 * 56


class FeatureCounts(Summary, kind="feature_counts"):
    """What `Explain` and `RelativeDeltoids` save in one pass. It merges in any order.

    Each class has a Misra-Gries summary of its own, so a rare class is not crowded out.
    """

    def __init__(self, capacity: int = 1024, seed: int = 0) -> None:
        # The features of the negative rows, and those of the positive.
        self._classes = [FrequentItems(capacity), FrequentItems(capacity)]
        self._distinct = HyperLogLog(_HLL_PRECISION, seed=seed)
        # The number of rows of each class.
        self.rows: Array = np.zeros(2, np.int64)
        # One for each of `_hashes`. None if they were not taken, or once a feature is dropped.
        # `GroupedEvidence.build_counts` also sets them.
        self._fingerprints: Array | None = None
        # How far neighbouring rows share their class, which widens the bounds (see
        # `_design_effects.py`). `add` leaves it alone: `questions/shared/_contrast.py` sets it.
        self.runs = RunTally()
        # What earlier releases stored in place of `runs`: the changes of label between neighbours,
        # and how many chance would give.
        self._label_changes: Array = np.zeros(2, np.int64)

    @classmethod
    def from_budget(cls, budget: int, seed: int) -> Self:
        """Return the largest empty counts that fit in so many bytes."""
        budget = check_integer("budget", budget, _HLL_BYTES + _BYTES_PER_FEATURE)
        return cls((budget - _HLL_BYTES) // _BYTES_PER_FEATURE, seed)

    @property
    def parameters(self) -> dict[str, Any]:
        return self._classes[0].parameters | {"seed": self._distinct.parameters["seed"]}

    @property
    def max_bytes(self) -> int:
        return self._distinct.max_bytes + sum(counters.max_bytes for counters in self._classes)

    @property
    def is_exact(self) -> bool:
        return not any(counters.max_error for counters in self._classes)

    @property
    def _hashes(self) -> Array:
        """The ascending hashes of the features that either class keeps."""
        return np.union1d(*(counters._hashes for counters in self._classes))

    def add(self, features: Features, positive: Array, marked: bool = False) -> Self:
        """Add rows, none of which has a feature twice.

        `marked` asks for fingerprints, so that twins can be left out of the results. They cover
        only the rows of this call, so pass it only for the first rows of an empty sketch, and bring
        in more rows by merging. A call without it drops any fingerprints.
        """
        codes = features.codes.astype(np.int32)
        counts = _count_by_class(codes, len(features.keys), features, positive)
        for counters, class_counts in zip(self._classes, counts, strict=True):
            present = np.flatnonzero(class_counts)
            counters.update(features.keys.take(present), class_counts[present])
        self._distinct.update(features.keys, counts.sum(axis=0))
        self.rows = self.rows + np.bincount(positive, minlength=2)
        self._fingerprints = None
        if marked and self.is_exact:
            self._fingerprints = fingerprint_features(self._hashes, features)
        return self

    def build_evidence(self, model: WeightMedianSketch | None = None) -> Evidence:
        """Return the features that are kept here or by the model, with bounds on their counts."""
        all_hashes = [counters._hashes for counters in self._classes]
        all_names = [counters._items for counters in self._classes]
        if model is not None:
            all_hashes += [class_model.hashes for class_model in model._models]
            all_names += [class_model.names for class_model in model._models]
        hashes, first_rows = np.unique(np.concatenate(all_hashes), return_index=True)
        feature_count = len(hashes)
        if not self.is_exact:
            # Some feature was dropped, so the count must be above the number that are kept.
            feature_count = max(feature_count + 1, int(self._distinct.distinct().upper))
        min_counts, max_counts = self._bound_counts(hashes)
        return Evidence(
            hashes,
            np.concatenate(all_names)[first_rows],
            min_counts,
            max_counts,
            self.rows,
            feature_count,
            self._fingerprints,
            self.runs.estimate_effects(),
        )

    def build_evidence_for(self, hashes: Array, names: Array) -> Evidence:
        """Return bounds on the counts of any features, whether they are kept or not."""
        min_counts, max_counts = self._bound_counts(hashes)
        return self.build_evidence()._replace(
            hashes=hashes,
            names=names,
            min_counts=min_counts,
            max_counts=max_counts,
            fingerprints=None,
        )

    def _bound_counts(self, hashes: Array) -> Array:
        """Return the lower and the upper bounds, each by class and then by feature."""
        return np.stack([counters._find_bounds(hashes) for counters in self._classes], axis=1)

    def _list_results(self, selection: Selection) -> ResultTable:
        results = self.build_evidence().list_features(selection.k)
        # This is the test of the releases that counted changes of label: far too few mean runs.
        # That is under 60% of those expected and five standard deviations below, but at least 20.
        seen, expected = self._label_changes
        if 20 <= seen < min(0.6 * expected, expected - 5 * expected**0.5):
            return results.add_warnings([IN_RUNS_WARNING])
        return results

    def _get_example_keys(self) -> list[Any]:
        return [key for counters in self._classes for key in counters._get_example_keys()]

    def _merge(self, other: Self) -> None:
        # Merging the counters changes `_hashes`, by which the fingerprints are ordered.
        sides = [(side._hashes, side._fingerprints) for side in (self, other) if side.rows.any()]
        for counters, other_counters in zip(self._classes, other._classes, strict=True):
            counters.merge(other_counters)
        aligned = [
            gather(fingerprints, find_hashes(hashes, self._hashes))
            for hashes, fingerprints in sides
            if fingerprints is not None
        ]
        all_have_them = bool(sides) and len(aligned) == len(sides)
        self._fingerprints = np.sum(aligned, axis=0) if all_have_them and self.is_exact else None
        self.runs = self.runs.add(other.runs)
        self._label_changes = self._label_changes + other._label_changes
        self._distinct.merge(other._distinct)
        self.rows = self.rows + other.rows

    def _dump_state(self) -> dict[str, Any]:
        state = {"classes": self._classes, "distinct": self._distinct, "rows": self.rows}
        if self._fingerprints is not None:
            state["marks"] = self._fingerprints
        if self.runs.sums.any():
            state["runs"] = list(self.runs)
        if self._label_changes.any():
            state["changes"] = self._label_changes
        return state

    def _load_state(self, state: dict[str, Any]) -> None:
        self._classes = [
            read_inner_sketch(stored, empty)
            for stored, empty in zip(state["classes"], self._classes, strict=True)
        ]
        self._distinct = read_inner_sketch(state["distinct"], self._distinct)
        self.rows = read_array(state["rows"], np.int64, 2)
        are_whole = all(type(counters.total) is int for counters in self._classes)
        require(are_whole and (self.rows >= 0).all(), "bad counts")
        if "marks" in state:
            self._fingerprints = read_array(state["marks"], np.int64, len(self._hashes))
        self.runs = RunTally.from_state(state["runs"]) if "runs" in state else RunTally()
        self._label_changes = read_array(state.get("changes", self._label_changes), np.int64, 2)
        require((self._label_changes >= 0).all(), "bad counts")


def count_features(hashes: Array, features: Features, positive: Array) -> Array:
    """Return how many negative (line 0) and positive (line 1) rows have each of these features."""
    codes = find_hashes(hashes, features.keys.hashes)[features.codes]
    return _count_by_class(codes, len(hashes), features, positive)


def _count_by_class(codes: Array, size: int, features: Features, positive: Array) -> Array:
    """Count entries by class and by their `codes`, which are below `size`, or -1 to skip one."""
    # A code of -1 gives -2 or -1 here, and `sum_by_code` skips -1.
    cells = 2 * codes + features.repeat_per_entry(positive)
    return sum_by_code(np.maximum(cells, -1), UNIT_WEIGHTS, 2 * size).reshape(size, 2).T


def fingerprint_features(hashes: Array, features: Features) -> Array:
    """Return the fingerprint that these rows give each of the features in `hashes`."""
    codes = find_hashes(hashes, features.keys.hashes)[features.codes]
    return sum_by_code(codes, fingerprint_entries(features), len(hashes))


def fingerprint_entries(features: Features) -> Array:
    """Return what each entry adds to its feature's fingerprint: a hash of its row's features."""
    # A row's hash comes from the sum of its features' hashes, which ignores their order.
    running_sums = np.zeros(len(features.codes) + 1, np.uint64)
    np.cumsum(features.keys.hashes[features.codes], out=running_sums[1:])
    row_hashes = hash_tuples([np.diff(running_sums[features.starts])])
    return features.repeat_per_entry(row_hashes.view(np.int64))

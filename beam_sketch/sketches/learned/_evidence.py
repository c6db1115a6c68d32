"""From a feature's counts in two classes to its weight, with bounds that allow for chance.

Each row is of the negative or the positive *class*, and a *feature* is something that a row has or
lacks, such as a word or one value of a column.

A feature's *weight* is the log odds that a row with it is positive, less the log odds of any row.
Its bounds are Chernoff's, and hold for all features at once with a chance of 1 - `_RISK`. Features
rank by their *merit*, which is min(abs(weight), max(lower, -upper)). That is how far from 0 the
weight surely is, and it is 0 or less if the weight may be chance.

*Twins* are features that the very same rows have, so that listing one says all. They are found by
their *fingerprints*: the sum of a hash of each row that has the feature.

Arrays of counts have two lines: line 0 for the negative rows, and line 1 for the positive.

A *design effect* (see `_design_effects.py`) is how many rows tell as much as one independent row.
It is 1 unless neighbouring rows share their class. A *surprise* is minus the logarithm of a chance.
A `k` of None means all features.
"""

import math
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, NamedTuple, Self

import numpy as np

from beam_sketch.core._format import read_array, read_hashes, read_key_values, read_total, require
from beam_sketch.core._hashing import hash_tuples
from beam_sketch.core._kernel import Array, as_readonly, kernel
from beam_sketch.core._lookup import factorize, find_hashes, gather
from beam_sketch.core._results import ResultTable
from beam_sketch.sketches.learned._design_effects import (
    DesignEffects,
    look_up_effects,
    merge_effects,
)

COLUMNS = ("feature", "weight", "count", "positives", "lower", "upper")
# The chance that any of the features looked at has a weight outside its bounds.
_RISK = 0.05

BY_CHANCE_WARNING = "nothing listed stands out from chance: all the bounds take in 0"
# For the stored results of earlier releases, which noted these doubts and did not act on them.
IN_RUNS_WARNING = (
    "the labels come in runs, and the release that saved this did not allow for that, so the "
    "bounds may be too narrow; run it again"
)
MIXED_CASES_WARNING = (
    "many cases have rows of both kinds, and count in each with only those rows' features, which "
    "favours the commoner kind; within is for a label that belongs to the whole case"
)


class FeatureWeights(NamedTuple):
    """The numbers in the results of some features, in the order of `COLUMNS`."""

    weights: Array
    # How many rows have each feature, and how many of those are positive.
    counts: Array
    positives: Array
    lower: Array
    upper: Array

    @property
    def merits(self) -> Array:
        return np.asarray(_compute_merit(self.weights, self.lower, self.upper))

    @property
    def stands_out(self) -> Array:
        """For each feature, whether its bounds leave out 0."""
        return (self.lower > 0) | (self.upper < 0)

    def take(self, indices: Array) -> "FeatureWeights":
        return FeatureWeights._make(column[indices] for column in self)

    def to_columns(self, names: Any) -> dict[str, Any]:
        """Return the result columns, given that of the features' names."""
        return dict(zip(COLUMNS, (names, *self), strict=True))


class Evidence(NamedTuple):
    """Some features, and bounds on how many rows of each class have each of them."""

    hashes: Array
    names: Array
    # By class and feature. The two are equal where the counts are exact.
    min_counts: Array
    max_counts: Array
    # The number of rows of each class.
    rows: Array
    # At least the number of distinct features in those rows, among which the risk is shared.
    feature_count: int
    # None where features cannot be twins.
    fingerprints: Array | None = None
    # By the name of a column. The features of any other column have the effect 1.
    effects: DesignEffects = MappingProxyType({})

    @property
    def has_every_feature(self) -> bool:
        return len(self.hashes) >= self.feature_count

    def __deepcopy__(self, memo: Any) -> "Evidence":
        """Share this object among copies of a sketch, as nothing writes to its arrays."""
        return self

    def take(self, indices: Array) -> Self:
        return self._replace(
            hashes=self.hashes[indices],
            names=self.names[indices],
            min_counts=self.min_counts[:, indices],
            max_counts=self.max_counts[:, indices],
            fingerprints=None if self.fingerprints is None else self.fingerprints[indices],
        )

    # In the next methods, a classifier's `learnt_weights`, one for each feature, may stand in place
    # of the weights that the counts give.

    def weigh(self, learnt_weights: Array | None = None) -> FeatureWeights:
        """Return the weight and the bounds of each feature."""
        effects = look_up_effects(self.names, self.effects)
        return weigh_features(
            self.min_counts, self.max_counts, self.rows, self.feature_count, effects, learnt_weights
        )

    def find_strongest(self, k: int | None, learnt_weights: Array | None = None) -> Array:
        """Return the indices of the `k` features of highest merit. Equal ones come by name."""
        merits = self.weigh(learnt_weights).merits
        chosen = np.argsort(-merits, kind="stable")[:k]
        names = np.array(list(map(str, self.names[chosen])))
        return chosen[np.lexsort((names, -merits[chosen]))]

    def list_features(self, k: int | None, learnt_weights: Array | None = None) -> ResultTable:
        """List the `k` strongest features. There are none unless both classes have rows."""
        if not self.rows.all():
            return ResultTable.from_rows(COLUMNS, [])
        if learnt_weights is None and self.fingerprints is not None:
            chosen, warnings = self._find_strongest_without_twins(k, self.fingerprints)
        else:
            chosen = self.find_strongest(k, learnt_weights)
            warnings = []
        listed = self.take(chosen)
        weights = listed.weigh(None if learnt_weights is None else learnt_weights[chosen])
        if len(chosen) and not weights.stands_out.any():
            warnings.append(BY_CHANCE_WARNING)
        # The widest range of any listed count. A count is given as the middle of its range.
        if width := int((listed.max_counts - listed.min_counts).sum(axis=0).max(initial=0)):
            warnings.append(
                f"counts may be off by {-(-width // 2) + 1:,}, which the bounds allow for, and "
                "rare features may be missed; raise budget"
            )
        return ResultTable(weights.to_columns(listed.names.tolist()), warnings)

    def _find_strongest_without_twins(
        self, k: int | None, fingerprints: Array
    ) -> tuple[Array, list[str]]:
        """Return the strongest features, where the first by name stands for all its twins.

        Also return a warning, if any twins are left out.
        """
        # The number of each feature's set of twins, and one member of each set.
        twin_sets, first_members = factorize(hash_twins(fingerprints, self.min_counts))
        strongest_sets = self.take(first_members).find_strongest(k)
        members = np.flatnonzero(np.isin(twin_sets, strongest_sets))
        members = members[np.argsort(list(map(str, self.names[members])), kind="stable")]
        _, first_by_name = np.unique(twin_sets[members], return_index=True)
        leaders = np.sort(members[first_by_name])
        chosen = leaders[self.take(leaders).find_strongest(None)]
        if len(members) == len(chosen):
            return chosen, []
        has_twin = np.bincount(twin_sets)[twin_sets[chosen]] > 1
        example_set = twin_sets[chosen[has_twin][0]]
        name, twin_name = self.names[members[twin_sets[members] == example_set][:2]]
        return chosen, [format_twins_warning(len(members) - len(chosen), name, twin_name)]

    def add(self, other: Self) -> Self | None:
        """Return the counts over the rows of both, or None if either lacks some features.

        The counts of both must be exact, as only `min_counts` is read.
        """
        if not (self.has_every_feature and other.has_every_feature):
            return None
        hashes, first_rows = np.unique(
            np.concatenate([self.hashes, other.hashes]), return_index=True
        )
        indices = find_hashes(self.hashes, hashes)
        other_indices = find_hashes(other.hashes, hashes)

        def add_aligned(values: Array, other_values: Array) -> Array:
            return np.asarray(gather(values, indices) + gather(other_values, other_indices))

        counts = np.stack(list(map(add_aligned, self.min_counts, other.min_counts)))
        fingerprints = None
        if self.fingerprints is not None and other.fingerprints is not None:
            fingerprints = add_aligned(self.fingerprints, other.fingerprints)
        return type(self)(
            hashes,
            names=np.concatenate([self.names, other.names])[first_rows],
            min_counts=counts,
            max_counts=counts,
            rows=self.rows + other.rows,
            feature_count=len(hashes),
            fingerprints=fingerprints,
            effects=merge_effects(self.effects, other.effects),
        )

    def to_state(self) -> list[Any]:
        """Return what to store of counts that are exact. The caller stores the effects."""
        state = [self.hashes, self.names, self.min_counts, self.rows, self.feature_count]
        return state if self.fingerprints is None else [*state, self.fingerprints]

    @classmethod
    def from_state(cls, state: list[Any]) -> Self:
        stored_hashes, stored_names, stored_counts, stored_rows, feature_count, *optional = state
        hashes = read_hashes(stored_hashes)
        rows = read_array(stored_rows, np.int64, 2)
        counts = read_array(stored_counts, np.int64, 2, len(hashes))
        require(((counts >= 0) & (counts <= rows[:, None])).all(), "bad counts")
        names = read_key_values(stored_names, len(hashes))
        fingerprints = read_array(optional[0], np.int64, len(hashes)) if optional else None
        return cls(
            hashes, names, counts, counts, rows, int(read_total(feature_count)), fingerprints
        )


def weigh_features(
    min_counts: Array,
    max_counts: Array,
    rows: Array,
    feature_count: Array | int,
    design_effects: Array,
    learnt_weights: Array | None = None,
) -> FeatureWeights:
    """Return the weights of some features, and their bounds.

    The arguments are like the fields of `Evidence`. For features of different groups, `rows` and
    `feature_count` have a value for each feature.
    """
    # Estimate each count as the middle of its bounds.
    counts = max_counts - (max_counts - min_counts) // 2
    negatives, positives = counts.astype(np.float64)
    base_odds = np.maximum(rows[1], 1) / np.maximum(rows[0], 1)
    # An empty class counts as half a row, or less if chance would put less than one there.
    # Where chance would put e rows, it counts as 1 / (2 + 1 / e).
    hits = np.where(positives > 0, positives, 1 / (2 + 1 / (base_odds * negatives.clip(1))))
    misses = np.where(negatives > 0, negatives, 1 / (2 + base_odds / positives.clip(1)))
    weights = np.log(hits / misses / base_odds)

    # Asking for so many times the surprise is the same as dividing the counts by the design effect.
    # Both bounds of every feature share the risk.
    surprises = design_effects * np.log(2 * np.maximum(feature_count, 1) / _RISK)
    lower = _bound_log_odds(as_readonly(min_counts[1]), as_readonly(max_counts[0]), surprises)
    upper = -_bound_log_odds(as_readonly(min_counts[0]), as_readonly(max_counts[1]), surprises)
    lower = np.minimum(lower - np.log(base_odds), weights)
    upper = np.maximum(upper - np.log(base_odds), weights)
    # Without a row of one class, nothing shows that a feature leans towards that class.
    lower = np.where(min_counts[1] > 0, lower, np.minimum(lower, 0))
    upper = np.where(min_counts[0] > 0, upper, np.maximum(upper, 0))
    return FeatureWeights(
        weights=_round(weights if learnt_weights is None else learnt_weights),
        counts=counts.sum(axis=0),
        positives=counts[1],
        lower=_round(lower),
        upper=_round(upper),
    )


def _round(weights: Array) -> Array:
    # Adding 0.0 turns -0.0 into 0.0.
    return weights.round(4) + 0.0


@kernel
def _bound_log_odds(hit_counts: Array, miss_counts: Array, surprises: Array) -> Array:
    """Return the lowest log odds under which so many hits have a Chernoff bound of e**-surprise.

    Without a hit there is no such limit, and it is given as if there were one hit.

    A *hit* is a row with the feature in the class whose odds are bounded, and a *miss* is one in
    the other class. Each array has an entry for each feature. At the log odds t, the log likelihood
    is L(t) = hits * t - rows * ln(1 + e**t). The bound is the lower root of peak - L(t) = surprise.
    """
    bounds = np.empty(hit_counts.size)
    for i in range(hit_counts.size):
        hits = max(hit_counts[i], 1.0)
        misses = float(miss_counts[i])
        rows = hits + misses
        surprise = surprises[i]
        # The log likelihood at the odds that were seen. The divergence is how much less others get.
        peak = hits * math.log(hits / rows) + misses * math.log(max(misses, 1.0) / rows)
        # The divergence is convex, so Newton's steps from below never pass the root.
        log_odds = (peak - surprise) / hits
        for _ in range(100):
            excess = peak - hits * log_odds + rows * math.log1p(math.exp(log_odds)) - surprise
            step = excess / (hits - rows / (1 + math.exp(-log_odds)))
            log_odds += step
            if step < 1e-7:
                break
        bounds[i] = log_odds
    return bounds


def _compute_merit(weights: Any, lower: Any, upper: Any) -> Any:
    """Return the merit of one feature or of many. A learnt weight may lie outside its bounds."""
    return np.minimum(np.abs(weights), np.maximum(lower, -upper))


def compute_feature_rank(row: Mapping[str, Any], weight: str) -> tuple[float, ...]:
    """Return what a result ranks by, highest first. `weight` is the name of its weight's column."""
    if row["lower"] is None:  # It was asked for by name, and never counted.
        return (-math.inf,)
    return (_compute_merit(row[weight], row["lower"], row["upper"]),)


def hash_twins(fingerprints: Array, counts: Array) -> Array:
    """Return a hash for each feature that only its twins share."""
    return hash_tuples([line.view(np.uint64) for line in (fingerprints, *counts)])


def format_twins_warning(count: int, name: Any, twin_name: Any) -> str:
    return (
        f"left out {count:,} that mark the same rows as a listed feature, "
        f"as {twin_name!r} does for {name!r}"
    )

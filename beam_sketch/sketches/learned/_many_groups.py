"""The features that mark the positive rows of many small groups at once, all counted exactly.

`list_features_per_group` answers straight from rows. `GroupedEvidence` keeps the counts, which is
what a file saves and merges. Both list what `Evidence` would for each group.

A *feature* is something that a row has or lacks, and an *entry* is one feature of one row. The mask
`positive` gives each row's *class*. From `_evidence.py` and `_design_effects.py`:
- A feature's *weight* is the log odds that a row with it is positive, less that of any row.
- Its *merit* is how far from 0 the weight surely is. The *strongest* have the highest merit.
- *Twins* are features that the very same rows have. They have equal *fingerprints*, which are sums
  of a hash of each such row. Only the first by name, the *leader* of its set, is listed.
- A *design effect* is how many rows tell as much as one independent row. It widens the bounds.

A `k` of None means all features.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from beam_sketch.core._format import order_by_hash
from beam_sketch.core._hashing import hash_tuples
from beam_sketch.core._kernel import Array
from beam_sketch.core._keys import Keys
from beam_sketch.core._lookup import factorize
from beam_sketch.core._results import ResultTable
from beam_sketch.core._runs import (
    DistinctKeys,
    label_entries,
    rank_runs,
    sizes_to_starts,
    sum_runs,
    to_sortable_bits,
)
from beam_sketch.sketches.learned._evidence import (
    BY_CHANCE_WARNING,
    FeatureWeights,
    format_twins_warning,
    hash_twins,
    weigh_features,
)
from beam_sketch.sketches.learned._feature_counts import FeatureCounts, fingerprint_entries
from beam_sketch.sketches.learned._features import Features
from beam_sketch.sketches.learned._model import Taper
from beam_sketch.sketches.learned._training import train_contrast, with_counts
from beam_sketch.sketches.learned._weight_median import WeightMedianSketch


def list_features_per_group(
    starts: Array,
    features: Features,
    positive: Array,
    k: int | None,
    twins: bool,
    capacity: int,
    effects: Array,
) -> ResultTable:
    """List the `k` strongest features of each run of rows. `twins` says whether there can be any.

    A group with more features than `capacity` is left unanswered.

    `effects` holds design effects, by group and by column of the input. With one column, its effect
    holds for all features. With several, every row must have exactly one entry for each column, in
    their order, so that an entry's index tells its column.
    """
    evidence, first_entries = _count_per_group(starts, features, positive, twins)
    feature_effects = effects[label_entries(evidence.starts), first_entries % effects.shape[1]]
    results = evidence.list_features(k, feature_effects)
    return results.leave_unanswered(np.diff(evidence.starts) > capacity)


def _count_per_group(
    starts: Array, features: Features, positive: Array, twins: bool
) -> tuple["GroupedEvidence", Array]:
    """Count the features of each run of rows, in no order. Also return an entry that has each."""
    hashes = features.keys.hashes[features.codes]
    distinct = DistinctKeys.from_runs(features.starts[starts], hashes)
    first_entries = distinct.first_rows
    names = features.keys.take(features.codes[first_entries].astype(np.int64))
    positives = distinct.sum_weights(features.repeat_per_entry(positive).astype(np.int64))
    positive_rows = sum_runs(starts, positive)
    evidence = GroupedEvidence(
        distinct.starts,
        names.replace_hashes(hashes[first_entries]),
        counts=np.column_stack([distinct.sum_weights() - positives, positives]),
        fingerprints=distinct.sum_weights(fingerprint_entries(features)) if twins else None,
        rows=np.column_stack([np.diff(starts) - positive_rows, positive_rows]),
    )
    return evidence, first_entries


class GroupedEvidence(NamedTuple):
    """A run of features for each group, with their exact counts. Saved runs ascend by hash."""

    starts: Array
    names: Keys
    # A line for each feature: how many negative and how many positive rows have it.
    counts: Array
    # None where features cannot be twins.
    fingerprints: Array | None
    # A line for each group: its negative and its positive rows.
    rows: Array

    @classmethod
    def from_rows(
        cls, starts: Array, features: Features, positive: Array, twins: bool
    ) -> "GroupedEvidence":
        """Count the features of each run of rows. `twins` says whether there can be any."""
        evidence, _ = _count_per_group(starts, features, positive, twins)
        return evidence._sort_by_hash()

    def combine(self, member_starts: Array) -> "GroupedEvidence":
        """Add up the counts of groups that were put together from several members.

        In this object, a group's run holds the features of all its members, and so may repeat some.
        `rows` has a line for each member, and group i has the lines from `member_starts[i]`. The
        result has each feature once in a group, and one line of `rows` for each group.
        """
        distinct = DistinctKeys.from_runs(self.starts, self.names.hashes)
        counts = [distinct.sum_weights(column.astype(np.int64)) for column in self.counts.T]
        combined = GroupedEvidence(
            distinct.starts,
            self.names.take(distinct.first_rows),
            np.column_stack(counts),
            None if self.fingerprints is None else distinct.sum_weights(self.fingerprints),
            np.column_stack([sum_runs(member_starts, column) for column in self.rows.T]),
        )
        return combined._sort_by_hash()

    def _sort_by_hash(self) -> "GroupedEvidence":
        order = order_by_hash(self.starts, self.names.hashes)
        return self._replace(
            names=self.names.take(order),
            counts=self.counts[order],
            fingerprints=None if self.fingerprints is None else self.fingerprints[order],
        )

    def list_features(self, k: int | None, effects: Array | None = None) -> ResultTable:
        """List each group's `k` strongest features. Their design `effects` are 1 by default."""
        groups = label_entries(self.starts)
        weights = self._weigh(groups, np.ones(len(groups)) if effects is None else effects)
        # A ranking leaves out the zeros, and so every feature of a group that has only one class.
        has_both_classes = self.rows.min(axis=1) > 0
        # As unsigned integers in the same order, merits below 0 still rank. Adding 0.0 turns -0.0
        # into 0.0.
        merits = to_sortable_bits(weights.merits + 0.0) * has_both_classes[groups]
        twin_sets, best, best_starts = self._choose_twin_sets(merits, k)

        # Sort the members of the chosen sets by set and then by name. The first leads its set.
        members = np.flatnonzero(np.isin(twin_sets, best, kind="table")) if len(best) else best
        name_ranks = _rank_by_text(self.names.take(members))
        order = np.argsort(twin_sets[members] * np.int64(len(members)) + name_ranks)
        members = members[order]
        name_ranks = name_ranks[order]
        set_starts = np.flatnonzero(np.diff(twin_sets[members], prepend=-1))
        twin_counts = np.diff(set_starts, append=len(members)) - 1

        # Rank the leaders again, as equal merits are listed by name.
        order, result_starts = rank_runs(
            best_starts,
            k=None,
            sizes=merits[members[set_starts]],
            ties=name_ranks[set_starts].view(np.uint64),
        )
        set_starts = set_starts[order]
        leaders = members[set_starts]
        listed = weights.take(leaders)

        warnings = self._warn_of_twins(result_starts, members, set_starts, twin_counts[order])
        is_by_chance = (sum_runs(result_starts, listed.stands_out) == 0) & (
            np.diff(result_starts) > 0
        )
        warnings += [(group, BY_CHANCE_WARNING) for group in np.flatnonzero(is_by_chance).tolist()]
        columns = listed.to_columns(self.names.take(leaders))
        return ResultTable.from_groups(groups[leaders], columns, warnings)

    def _weigh(self, groups: Array, effects: Array) -> FeatureWeights:
        """Weigh every feature. Small groups repeat the same few counts, which are weighed once.

        `groups` and `effects` have each feature's group and design effect.
        """
        counts = np.ascontiguousarray(self.counts.T, np.int64)
        rows = np.ascontiguousarray(self.rows.T, np.int64).take(groups, axis=1)
        feature_counts = np.diff(self.starts)[groups]
        inputs = (*counts, *rows, feature_counts, effects)
        codes, firsts = factorize(hash_tuples([line.view(np.uint64) for line in inputs]))
        distinct_counts = counts[:, firsts]
        # The counts are exact, so they are both their lower and their upper bounds.
        weights = weigh_features(
            distinct_counts,
            distinct_counts,
            rows[:, firsts],
            feature_counts[firsts],
            effects[firsts],
        )
        return weights.take(codes)

    def _choose_twin_sets(self, merits: Array, k: int | None) -> tuple[Array, Array, Array]:
        """Number the sets of twins, in which most features are alone, and choose the best.

        Return each feature's set, the `k` best sets of each group, and the starts of those runs.
        """
        hashes = self.names.hashes
        if self.fingerprints is None:
            best, best_starts = rank_runs(self.starts, k, merits, hashes)
            return np.arange(len(hashes)), best, best_starts
        counts = np.ascontiguousarray(self.counts.T)
        sets = DistinctKeys.from_runs(self.starts, hash_twins(self.fingerprints, counts))
        # As in `Evidence`, the set with the lowest hash wins among equal merits.
        lowest_hashes = np.full(len(sets.first_rows), np.iinfo(np.uint64).max, np.uint64)
        np.minimum.at(lowest_hashes, sets.codes, hashes)
        best, best_starts = rank_runs(sets.starts, k, merits[sets.first_rows], lowest_hashes)
        return sets.codes, best, best_starts

    def _warn_of_twins(
        self, result_starts: Array, members: Array, set_starts: Array, twin_counts: Array
    ) -> list[tuple[int, str]]:
        """Return a warning for each group that has twins left out, which names its first pair.

        For each result, `set_starts` says where its set begins in `members`, and `twin_counts` how
        many more features the set has.
        """
        with_twins = np.flatnonzero(twin_counts)
        groups, firsts = np.unique(label_entries(result_starts)[with_twins], return_index=True)
        examples = set_starts[with_twins[firsts]]
        texts = map(
            format_twins_warning,
            sum_runs(result_starts, twin_counts)[groups].tolist(),
            self.names.values(members[examples]),
            self.names.values(members[examples + 1]),
        )
        return list(zip(groups.tolist(), texts, strict=True))

    # The next methods are for evidence that holds a single group.

    def build_counts(self, empty: FeatureCounts) -> FeatureCounts:
        """Build the sketch that one pass over the group's rows would give."""
        counts = empty.copy().add(*self._make_up_rows())
        counts._fingerprints = self.fingerprints
        return counts

    def train(self, empty: WeightMedianSketch, tapers: Sequence[Taper]) -> WeightMedianSketch:
        """Train the group's model. It learns from each feature alone, so the counts are enough.

        There is a round of training for each of `tapers`, which scale its learning rate.
        """
        seed = empty.parameters["seed"]
        features, positive = self._make_up_rows()
        order = np.random.default_rng(seed).permutation(len(positive))
        model = train_contrast(empty, features.take(order), positive[order], tapers)
        counts = self.build_counts(FeatureCounts(empty.parameters["capacity"], seed))
        return with_counts(model, counts.build_evidence(model))

    def _make_up_rows(self) -> tuple[Features, Array]:
        """Return rows with these counts, and their labels.

        The negative rows come first, and each feature is given to the first rows of each class.
        """
        negatives, positives = self.rows[0].tolist()
        # A run of entries for each feature and class.
        run_starts = sizes_to_starts(self.counts.ravel())
        runs = label_entries(run_starts)
        codes, classes = np.divmod(runs, 2)
        rows = np.arange(len(runs)) - run_starts[runs] + classes * negatives
        starts = sizes_to_starts(np.bincount(rows, minlength=negatives + positives))
        codes = codes[np.argsort(rows, kind="stable")].astype(np.uint32)
        positive = np.arange(negatives + positives) >= negatives
        return Features(starts, codes, np.ones(len(codes)), self.names), positive


def _rank_by_text(names: Keys) -> Array:
    """Return the rank of each name among the distinct ones, when they are sorted as text."""
    codes, first_rows = factorize(names.hashes)
    texts = list(map(str, names.values(first_rows)))
    ranks = np.empty(len(texts), np.int64)
    ranks[sorted(range(len(texts)), key=texts.__getitem__)] = np.arange(len(texts))
    return ranks[codes]

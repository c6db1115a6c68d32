"""The features that mark the positive rows of many small groups at once, all counted exactly.

The counts of the features of many small groups at once, and the sketch that one's give.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from beam_sketch.core._format import order_by_hash
from beam_sketch.core._hashing import hash_tuples
from beam_sketch.core._kernel import Array
from beam_sketch.core._keys import Keys
from beam_sketch.core._lookup import factorize
from beam_sketch.core._results import GroupListing
from beam_sketch.core._runs import (
    DistinctKeys,
    filter_starts,
    label_entries,
    rank_runs,
    sizes_to_starts,
    sum_runs,
    to_sortable_bits,
)
from beam_sketch.sketches.learned._evidence import (
    BY_CHANCE,
    COLUMNS,
    _design_effects,
    _hashes_of,
    _tally,
    bounded_weights,
    merit_of,
    twins_warning,
)
from beam_sketch.sketches.learned._feature_counts import FeatureCounts, marks_of_rows, with_counts
from beam_sketch.sketches.learned._features import Features
from beam_sketch.sketches.learned._training import Taper, train_contrast
from beam_sketch.sketches.learned._weight_median import WeightMedianSketch


def list_features_per_group(
    starts: Array,
    features: Features,
    positive: Array,
    k: int | None,
    twins: bool,
    capacity: int,
    effects: Array,
) -> GroupListing:
    """A group with more features than `capacity` is left to its sketch.

    `effects` has a line of design effects for each group. If it has several, each row has a feature
    for each of them, in their order.
    """
    hashes, lengths = features.keys.hashes[features.codes], np.diff(features.starts)
    distinct = DistinctKeys.from_runs(features.starts[starts], hashes)
    hits = distinct.sum_weights(np.repeat(positive, lengths).astype(np.int64))
    counts, positives = np.stack([distinct.sum_weights() - hits, hits]), sum_runs(starts, positive)
    rows = np.stack([np.diff(starts) - positives, positives])
    effect = effects[label_entries(distinct.starts), distinct.first_rows % effects.shape[1]]
    marks = distinct.sum_weights(np.repeat(marks_of_rows(features), lengths)) if twins else None
    names = features.keys.take(features.codes[distinct.first_rows].astype(np.int64))
    names = names.replace_hashes(hashes[distinct.first_rows])
    listing = list_evidence(distinct.starts, names, counts, rows, marks, effect, k)
    return listing.leave_unanswered(np.diff(distinct.starts) > capacity)


def list_evidence(
    starts: Array,
    features: Keys,
    counts: Array,
    rows: Array,
    marks: Array | None,
    effect: Array,
    k: int | None,
) -> GroupListing:
    """List each group's strongest features. `counts` and `rows` have a line for each class."""
    hashes, owners, sizes = features.hashes, label_entries(starts), np.diff(starts)
    # Small groups have the same few counts again and again.
    given = np.vstack([counts, rows[:, owners], sizes[owners], effect.view(np.int64)])
    codes, firsts = factorize(hash_tuples(list(given.view(np.uint64))))
    own = given[:, firsts]
    weights = bounded_weights(own[:2], own[:2], own[2:4], own[4], None, effect[firsts])
    columns = [line[codes] for line in weights]
    merits = (
        to_sortable_bits(merit_of(columns[0], *columns[3:]) + 0.0) * (rows.min(axis=0) > 0)[owners]
    )

    kinds = np.arange(len(hashes))
    if marks is not None:
        alike = hash_tuples([line.view(np.uint64) for line in (marks, *counts)])
        kinds = DistinctKeys.from_runs(starts, alike).codes
        lowest = np.full(len(kinds), np.iinfo(np.uint64).max, np.uint64)
        np.minimum.at(lowest, kinds, hashes)
        hashes = lowest[kinds]
    leaders = np.flatnonzero(np.diff(np.maximum.accumulate(kinds), prepend=-1))
    edges = filter_starts(starts, leaders)
    best, edges = rank_runs(edges, k, merits[leaders], hashes[leaders])

    # Twins are listed under the first of their names, and ties go by name.
    members = np.flatnonzero(np.isin(kinds, best, kind="table")) if len(best) else best
    names = features.take(members)
    ranks = _ranks(names)
    by_name = np.argsort(kinds[members] * np.int64(len(ranks)) + ranks)
    begins = np.flatnonzero(np.diff(kinds[members][by_name], prepend=-1))
    first, others = by_name[begins], np.diff(begins, append=len(members)) - 1
    order, edges = rank_runs(edges, None, merits[members[first]], ranks[first].view(np.uint64))
    chosen, others, begins = members[first[order]], others[order], begins[order]
    listed = [column[chosen] for column in columns]

    twinned = np.flatnonzero(others)
    twinned = twinned[np.diff(owners[chosen[twinned]], prepend=-1) > 0]
    pairs = (names.values(by_name[begins[twinned] + place]) for place in (0, 1))
    groups = owners[chosen[twinned]]
    said = map(twins_warning, sum_runs(edges, others)[groups].tolist(), *pairs)
    warnings = list(zip(groups.tolist(), said, strict=True))
    unsure = (sum_runs(edges, (listed[3] > 0) | (listed[4] < 0)) == 0) & (np.diff(edges) > 0)
    warnings += [(group, BY_CHANCE) for group in np.flatnonzero(unsure).tolist()]
    values: list[Array | Keys] = [names.take(first[order]), *listed]
    return GroupListing(owners[chosen], dict(zip(COLUMNS, values, strict=True)), warnings)


def _ranks(names: Keys) -> Array:
    """The place of each among them all, as text."""
    codes, firsts = factorize(names.hashes)
    texts, ranks = list(map(str, names.values(firsts))), np.empty(len(firsts), np.int64)
    ranks[sorted(range(len(texts)), key=texts.__getitem__)] = np.arange(len(texts))
    return ranks[codes]


def tally_runs_per_group(
    starts: Array, positive: Array, columns: Mapping[str, Array | None]
) -> Array:
    """Return the sums of each group's `RunTally`."""
    return _tally(starts, positive, _hashes_of(columns, len(positive)))


def has_design_effect(tallies: Array) -> Array:
    """Return which of those tallies widen any bounds."""
    return np.asarray((_design_effects(tallies) > 1).any(axis=1))


class GroupedEvidence(NamedTuple):
    """Each group's features by ascending hash. Counts are pairs: of negative and positive rows."""

    starts: Array
    names: Keys
    counts: Array
    # Those of `Evidence`, if features can be twins.
    fingerprints: Array | None
    # For each group.
    rows: Array

    @classmethod
    def from_rows(
        cls, starts: Array, features: Features, positive: Array, twins: bool
    ) -> "GroupedEvidence":
        lengths, classes = np.diff(features.starts), np.column_stack([~positive, positive])
        names = features.keys.replace_hashes(features.keys.hashes).take(
            features.codes.astype(np.int64)
        )
        marks = np.repeat(marks_of_rows(features), lengths) if twins else None
        counts = np.repeat(classes, lengths, axis=0)
        return cls(features.starts[starts], names, counts, marks, classes).combine(starts)

    def combine(self, members: Array) -> "GroupedEvidence":
        """Add up each group's repeated features, and the lines of `rows` in each of some runs."""
        distinct = DistinctKeys.from_runs(self.starts, self.names.hashes)
        order = order_by_hash(distinct.starts, self.names.hashes[distinct.first_rows])
        counts = [distinct.sum_weights(line.astype(np.int64))[order] for line in self.counts.T]
        return GroupedEvidence(
            distinct.starts,
            self.names.take(distinct.first_rows[order]),
            np.column_stack(counts),
            None if self.fingerprints is None else distinct.sum_weights(self.fingerprints)[order],
            np.column_stack([sum_runs(members, line) for line in self.rows.T]),
        )

    def list_features(self, k: int | None) -> GroupListing:
        """List the strongest features of each group, whose rows must not come in runs."""
        effects = np.ones(len(self.counts))
        return list_evidence(
            self.starts, self.names, self.counts.T, self.rows.T, self.fingerprints, effects, k
        )

    def build_counts(self, empty: FeatureCounts) -> FeatureCounts:
        """Make the counts of the one group that this holds."""
        counts = empty.copy().add(*self._examples())
        counts._marks = self.fingerprints
        return counts

    def train(self, empty: WeightMedianSketch, tapers: Sequence[Taper]) -> WeightMedianSketch:
        """Make that group's model. It learns from each feature alone, so the counts are enough."""
        sizes, (features, positive) = empty.parameters, self._examples()
        order = np.random.default_rng(sizes["seed"]).permutation(len(positive))
        model = train_contrast(empty, features.take(order), positive[order], tapers)
        counts = self.build_counts(FeatureCounts(sizes["capacity"], sizes["seed"]))
        return with_counts(model, counts.build_evidence(model))

    def _examples(self) -> tuple[Features, Array]:
        """Make up rows with these counts: the first rows of each class have each feature."""
        (negatives, positives), edges = self.rows[0].tolist(), sizes_to_starts(self.counts.ravel())
        codes, classes = np.divmod(label_entries(edges), 2)
        rows = np.arange(edges[-1]) - edges[label_entries(edges)] + classes * negatives
        starts = sizes_to_starts(np.bincount(rows, minlength=negatives + positives))
        codes = codes[np.argsort(rows, kind="stable")].astype(np.uint32)
        positive = np.arange(negatives + positives) >= negatives
        return Features(starts, codes, np.ones(len(codes)), self.names), positive

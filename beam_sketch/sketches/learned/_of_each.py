"""The counts of the features of many small groups at once, and the sketch that one's give."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from beam_sketch.core._kernel import Array
from beam_sketch.core._keys import Keys
from beam_sketch.core._listing import GroupListing
from beam_sketch.core._runs import Distinct, owners_of, starts_of, sums_of
from beam_sketch.core.stored._order import order_by_hash
from beam_sketch.sketches.learned._feature_counts import FeatureCounts, marks_of_rows, with_counts
from beam_sketch.sketches.learned._features import Features
from beam_sketch.sketches.learned._few_examples import list_evidence
from beam_sketch.sketches.learned._runs import _design_effects, _hashes_of, _tally
from beam_sketch.sketches.learned._training import Taper, contrasted
from beam_sketch.sketches.learned._weight_median import WeightMedianSketch


def tally_each(starts: Array, positive: Array, columns: Mapping[str, Array | None]) -> Array:
    """Return the sums of each group's `RunTally`."""
    return _tally(starts, positive, _hashes_of(columns, len(positive)))


def show_runs(tallies: Array) -> Array:
    """Return which of those tallies widen any bounds."""
    return np.asarray((_design_effects(tallies) > 1).any(axis=1))


class GroupEvidence(NamedTuple):
    """Each group's features by ascending hash. Counts are pairs: of negative and positive rows."""

    starts: Array
    names: Keys
    counts: Array
    # Those of `Evidence`, if features can be twins.
    marks: Array | None
    # For each group.
    rows: Array

    @classmethod
    def of(cls, starts: Array, features: Features, positive: Array, twins: bool) -> "GroupEvidence":
        lengths, classes = np.diff(features.starts), np.column_stack([~positive, positive])
        names = features.keys.hashed_as(features.keys.hashes).take(features.codes.astype(np.int64))
        marks = np.repeat(marks_of_rows(features), lengths) if twins else None
        counts = np.repeat(classes, lengths, axis=0)
        return cls(features.starts[starts], names, counts, marks, classes).combine(starts)

    def combine(self, members: Array) -> "GroupEvidence":
        """Add up each group's repeated features, and the lines of `rows` in each of some runs."""
        distinct = Distinct.of(self.starts, self.names.hashes)
        order = order_by_hash(distinct.starts, self.names.hashes[distinct.firsts])
        counts = [distinct.sums(line.astype(np.int64))[order] for line in self.counts.T]
        return GroupEvidence(
            distinct.starts,
            self.names.take(distinct.firsts[order]),
            np.column_stack(counts),
            None if self.marks is None else distinct.sums(self.marks)[order],
            np.column_stack([sums_of(members, line) for line in self.rows.T]),
        )

    def listing(self, k: int | None) -> GroupListing:
        """List the strongest features of each group, whose rows must not come in runs."""
        effects = np.ones(len(self.counts))
        return list_evidence(
            self.starts, self.names, self.counts.T, self.rows.T, self.marks, effects, k
        )

    def make_counts(self, empty: FeatureCounts) -> FeatureCounts:
        """Make the counts of the one group that this holds."""
        counts = empty.copy().add(*self._examples())
        counts._marks = self.marks
        return counts

    def train(self, empty: WeightMedianSketch, tapers: Sequence[Taper]) -> WeightMedianSketch:
        """Make that group's model. It learns from each feature alone, so the counts are enough."""
        sizes, (features, positive) = empty.parameters, self._examples()
        order = np.random.default_rng(sizes["seed"]).permutation(len(positive))
        model = contrasted(empty, features.take(order), positive[order], tapers)
        counts = self.make_counts(FeatureCounts(sizes["capacity"], sizes["seed"]))
        return with_counts(model, counts.evidence(model))

    def _examples(self) -> tuple[Features, Array]:
        """Make up rows with these counts: the first rows of each class have each feature."""
        (negatives, positives), edges = self.rows[0].tolist(), starts_of(self.counts.ravel())
        codes, classes = np.divmod(owners_of(edges), 2)
        rows = np.arange(edges[-1]) - edges[owners_of(edges)] + classes * negatives
        starts = starts_of(np.bincount(rows, minlength=negatives + positives))
        codes = codes[np.argsort(rows, kind="stable")].astype(np.uint32)
        positive = np.arange(negatives + positives) >= negatives
        return Features(starts, codes, np.ones(len(codes)), self.names), positive

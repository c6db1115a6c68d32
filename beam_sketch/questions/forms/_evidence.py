"""The saved form of `explain` and `deltoids`."""

import numpy as np

from beam_sketch.core._kernel import Array
from beam_sketch.core._listing import GroupListing
from beam_sketch.core._runs import owners_of
from beam_sketch.core._sketch import Sketch
from beam_sketch.core.stored._format import require
from beam_sketch.plan.rows._rows import Rows
from beam_sketch.plan.state._saved_forms import Summaries, SummaryForm, Table, Tables
from beam_sketch.questions.shared._contrast import Contrast, saved_doubt
from beam_sketch.sketches.learned import (
    FeatureCounts,
    GroupEvidence,
    RunTally,
    show_runs,
    tally_each,
)

# A sketch is made again from rows with these counts, which must not be too many.
_MOST_ROWS = 2**20


class FeatureEvidence(SummaryForm):
    """Each feature's count in both classes. One pass also has its tally of runs, which adds up."""

    kind, combines = "evidence", True

    def __init__(self, contrast: Contrast, k: int | None) -> None:
        self._contrast, self._examples, self._k = contrast, contrast.examples, k
        self._tallies = isinstance(contrast.empty, FeatureCounts) and self._examples.ordered

    def summarize(self, rows: Rows, starts: Array) -> Summaries:
        examples, (features, positive) = self._examples, self._examples.of(rows, 0)
        evidence = GroupEvidence.of(starts, features, positive, examples.twins)
        if self._tallies:
            return self._store(evidence, tally_each(starts, positive, examples.hashes(rows)))
        tables, left = self._store(evidence, None)
        in_runs = (examples.design_effects(rows, starts, positive) > 1).any(axis=1)
        return Summaries(tables, left | in_runs)

    def combine(self, tables: Tables) -> Summaries:
        members, numbers, _ = tables["groups"]
        runs = np.add.reduceat(numbers["runs"], members[:-1]) if self._tallies else None
        return self._store(_read(tables).combine(members), runs)

    def _store(self, evidence: GroupEvidence, runs: Array | None) -> Summaries:
        groups = {"rows": evidence.rows} | ({} if runs is None else {"runs": runs})
        marks = {} if evidence.marks is None else {"marks": evidence.marks}
        numbers = {"counts": evidence.counts, **marks}
        tables = {
            "groups": Table.one_each(groups),
            "features": Table(evidence.starts, numbers, {"names": evidence.names}),
        }
        sizes = np.diff(evidence.starts)
        left = (sizes == 0) | (sizes > self._contrast.empty.parameters["capacity"])
        return Summaries(tables, left | (evidence.rows.max(axis=1) > _MOST_ROWS))

    def validate(self, tables: Tables) -> None:
        groups, features = tables["groups"], tables["features"]
        groups.require_one_each()
        groups.require_numbers("rows", kinds="i", width=2)
        features.require_numbers("counts", kinds="i", width=2)
        features.require_numbers(*features.numbers.keys() - {"counts"}, kinds="i")
        if self._tallies:
            width = RunTally.restored(
                [self._examples.run_columns, groups.numbers["runs"][0]]
            ).sums.size
            groups.require_numbers("runs", kinds="i", width=width)
        starts, names, counts, _, rows = _read(tables)
        possible = (counts >= 0) & (counts <= rows[owners_of(starts)])
        require(possible.all() and np.diff(starts).all() and rows.max() <= _MOST_ROWS, "bad counts")
        require(names.missing() is None, "a feature has no name")

    def sketch(self, tables: Tables) -> Sketch:
        empty, evidence = self._contrast.empty, _read(tables)
        if not isinstance(empty, FeatureCounts):
            return evidence.train(empty, self._contrast.tapers)
        counts = evidence.make_counts(empty)
        if self._tallies:
            sums = tables["groups"].numbers["runs"][0]
            counts.runs = RunTally.restored([self._examples.run_columns, sums])
        return counts

    def answer(self, tables: Tables) -> GroupListing:
        evidence = _read(tables)
        listing, lacking = evidence.listing(self._k), np.flatnonzero(evidence.rows.min(axis=1) == 0)
        doubts = [(group, saved_doubt(0, 0)) for group in lacking.tolist()]
        listing = listing._replace(warnings=[*listing.warnings, *doubts])
        return (
            listing.without(show_runs(tables["groups"].numbers["runs"]))
            if self._tallies
            else listing
        )


def _read(tables: Tables) -> GroupEvidence:
    starts, numbers, keys = tables["features"]
    rows = tables["groups"].numbers["rows"]
    return GroupEvidence(starts, keys["names"], numbers["counts"], numbers.get("marks"), rows)

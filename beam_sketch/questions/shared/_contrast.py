"""Finding which features mark the positive rows out from the others, and counting them.

Rows that share a label because they belong to one case, such as the lines of an order.

The saved form of `explain` and `deltoids`.
"""

import dataclasses
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Literal, TypeAlias, get_args

import numpy as np

from beam_sketch.core._errors import InputError, ParameterError
from beam_sketch.core._format import require
from beam_sketch.core._hashing import hash_tuples
from beam_sketch.core._kernel import Array
from beam_sketch.core._keys import Keys
from beam_sketch.core._lookup import factorize, find_hashes, split_rows_by_code
from beam_sketch.core._parameters import check_choice, check_integer
from beam_sketch.core._results import GroupListing
from beam_sketch.core._runs import label_entries, sizes_to_starts, sum_runs
from beam_sketch.core._sketch import Sketch
from beam_sketch.plan.rows._rows import Rows
from beam_sketch.plan.state._passes import LaterPass, Recount, Shuffle, Tree, require_same_rows
from beam_sketch.plan.state._saved_layouts import (
    MergeableLayout,
    Summaries,
    Table,
    Tables,
)
from beam_sketch.questions.shared._labels import Labels
from beam_sketch.questions.shared._training import Training, training_size
from beam_sketch.sketches.learned import (
    ALL_FEATURES,
    FeatureCounts,
    Features,
    GroupedEvidence,
    RunTally,
    WeightMedianSketch,
    count_features,
    estimate_design_effects,
    fingerprint_features,
    has_design_effect,
    list_features_per_group,
    tally_runs_per_group,
    train_contrast,
    with_basis,
    with_counts,
)
from beam_sketch.sketches.shared import Bundle, RowSample, Tally, fill_missing


def cases_of(rows: Rows, within: Sequence[str], positive: Array) -> Array:
    """A hash of each row's case. One with rows of both kinds is two cases."""
    return hash_tuples([rows.join_keys(within).hashes, positive.astype(np.uint64)])


def by_case(cases: Array, features: Features, positive: Array) -> tuple[Features, Array]:
    """A row for each case, with every feature that any of its rows has."""
    (numbers, firsts), (codes, named) = factorize(cases), factorize(features.keys.hashes)
    width = max(len(named), 1)
    entries = np.unique(
        numbers[features.find_entry_rows()].astype(np.int64) * width + codes[features.codes]
    )
    starts = np.searchsorted(entries // width, np.arange(len(firsts) + 1))
    own = (entries % width).astype(np.uint32)
    return Features(starts, own, np.ones(len(own)), features.keys.take(named)), positive[firsts]


ContrastMethod: TypeAlias = Literal["recount", "one-pass"]
# The columns after a feature and its weight.
COUNTS = (("count", int), ("positives", int), ("lower", float), ("upper", float))
_ONE_CLASS = "the model saw fewer than two classes, so its weights compare nothing"
# Places the cut of top_share within 0.4% of the rows, 19 times in 20.
_SAMPLE = 65_536
# Cases with both labels count twice. Up to so many, or this share of the rarer kind, do no harm.
_FEW_MIXED, _FEW_MIXED_SHARE = 10, 0.05


@dataclasses.dataclass(frozen=True)
class Examples:
    """How rows become features with a label."""

    labels: Labels
    features_of: Callable[[Rows], Features]
    within: tuple[str, ...] = ()
    # Whether two features may mark the same rows, and then stand for each other.
    twins: bool = False
    # Whether the order of the rows can show that neighbours share a label.
    ordered: bool = True
    # The columns that each give a row one feature; or, if `joined`, one item together.
    columns: tuple[str, ...] = ()
    joined: bool = False
    # Whether a case may have rows of both kinds, as one user may be in two streams.
    mixes: bool = False

    def of(self, rows: Rows, cut: float) -> tuple[Features, Array]:
        """With `within`, a row for each case, all of whose rows must be here."""
        features, positive = self.features_of(rows), self.labels.positive(rows, cut)
        if not self.within:
            return features, positive
        return by_case(cases_of(rows, self.within, positive), features, positive)

    def tally_runs(self, rows: Rows) -> RunTally:
        """Return what the order of one group's rows shows of cases."""
        if self.within or not self.ordered:
            return RunTally()
        cut = 0.0
        if self.labels.top_share is not None:
            cut = self.labels.cut(rows.numbers[self.labels.column][:: len(rows) // 4096 + 1])
        return RunTally.from_rows(self.labels.positive(rows, cut), self.hashes(rows))

    def design_effects(self, rows: Rows, starts: Array, positive: Array) -> Array:
        """Return, for each of many groups, how many rows tell as much as an independent one."""
        if not self.ordered:
            return np.ones((len(starts) - 1, 1))
        return estimate_design_effects(starts, positive, self.hashes(rows))

    @property
    def run_columns(self) -> tuple[str, ...]:
        """The names by which design effects are known."""
        return self.columns if self.columns and not self.joined else (ALL_FEATURES,)

    def hashes(self, rows: Rows) -> dict[str, Array | None]:
        """Return the hashes of each column in which runs are looked for."""
        if self.joined:
            return {ALL_FEATURES: rows.join_keys(self.columns).hashes}
        return {name: fill_missing(rows.columns[name]).hashes for name in self.columns} or {
            ALL_FEATURES: None
        }


def saved_doubt(negatives: int, positives: int) -> str:
    """What `query` warns of, for a sketch without results."""
    return "" if negatives and positives else _ONE_CLASS


class Contrast:
    """The passes of `Explain` and `RelativeDeltoids`."""

    def __init__(
        self,
        examples: Examples,
        method: str,
        *,
        k: int,
        budget: int,
        rounds: int,
        shard_rows: int,
        seed: int,
        joint: bool = False,
        text: str | None = None,
    ) -> None:
        self.examples, self._text, labels = examples, text, examples.labels
        self.empty: WeightMedianSketch | FeatureCounts
        self.later_passes: list[Recount | Shuffle] = []
        self.answers_at_once = not (joint or labels.top_share or examples.within)
        self.meaning = {
            "label": labels.column,
            "positive": labels.rule,
            "within": list(examples.within),
        }
        if labels.column in examples.within:
            raise ParameterError("within must name the columns of a case, and not the label")
        if check_choice("method", method, get_args(ContrastMethod)) == "one-pass":
            unsuited = {"joint": joint, "top_share": labels.top_share, "within": examples.within}
            for name in (name for name, given in unsuited.items() if given):
                raise ParameterError(f"{name} needs method recount")
            self.empty = FeatureCounts.from_budget(budget, seed)
            self.max_bytes = self.empty.max_bytes
            check_integer("k", k)
            return
        rate, l2 = (0.4, 1e-6) if joint else (0.2, 0)
        self.empty = WeightMedianSketch(budget, learning_rate=rate, l2=l2, bias=joint, seed=seed)
        capacity = self.empty.parameters["capacity"]
        if check_integer("k", k) > capacity:
            raise ParameterError(f"k is {k:,}, which takes a budget of at least {16 * k:,} bytes")
        counts = FeatureCounts(capacity, seed)
        self.max_bytes = self.empty.max_bytes + counts.max_bytes
        candidates = _Candidates(self.empty, counts, examples, rounds, shard_rows)
        self.tapers = candidates.tapers
        self.later_passes = [
            candidates,
            _CaseCounts(examples) if examples.within else _RowCounts(examples),
        ]

    def of_each(
        self, rows: Rows, starts: Array, k: int | None, doubt: Callable[[int, int], str]
    ) -> GroupListing:
        """`doubt` warns of a group without results, from its negative and positive rows."""
        examples, (features, positive) = self.examples, self.examples.of(rows, 0)
        capacity = self.empty.parameters["capacity"]
        effects = examples.design_effects(rows, starts, positive)
        found = list_features_per_group(
            starts, features, positive, k, examples.twins, capacity, effects
        )
        positives, bare = sum_runs(starts, positive), np.ones(len(starts) - 1, bool)
        bare[found.group_numbers] = bare[list(found.unanswered)] = False
        groups = np.flatnonzero(bare)
        classes = ((np.diff(starts) - positives)[groups].tolist(), positives[groups].tolist())
        warnings = [*found.group_warnings, *zip(groups.tolist(), map(doubt, *classes), strict=True)]
        return found._replace(group_warnings=[own for own in warnings if own[1]])

    def sketch(self, rows: Rows) -> Sketch:
        """The first pass."""
        examples, runs = self.examples, self.examples.tally_runs(rows)
        if isinstance(self.empty, FeatureCounts):
            counts = self.empty.copy().add(*examples.of(rows, 0), marked=examples.twins)
            counts.runs = runs
            return counts
        # The second place stays empty, as a savepoint may hold a tally of another shape there.
        order = Tally(), Tally.from_arrays(0, [runs.sums])
        if examples.labels.top_share is None:
            return Bundle.from_parts(training_size(rows, self._text), *order)
        assert rows.ids is not None
        values = rows.numbers[examples.labels.column].astype(np.float64)
        sample = RowSample(1, _SAMPLE, self.empty.parameters["seed"]).add([values], rows.ids)
        return Bundle.from_parts(sample, *order)


class _Candidates(Training):
    """The model finds rare features of large weight, and the counts common ones of any."""

    def __init__(
        self,
        empty: WeightMedianSketch,
        counts: FeatureCounts,
        examples: Examples,
        rounds: int,
        shard_rows: int,
    ) -> None:
        super().__init__(empty.parameters["seed"], rounds, shard_rows)
        self._empty, self._counts, self._examples = empty, counts, examples

    def survey(self, first: Bundle) -> tuple[int, float]:
        size = first.parts[0]
        if isinstance(size, Tally):
            return super().survey(size)
        return size.total, self._examples.labels.cut(size.rows[0].view(np.float64))

    def units(self, rows: Rows) -> Array:
        within = self._examples.within
        return rows.join_keys(within).hashes if within else super().units(rows)

    def train(self, rows: Rows, cut: float) -> Sketch:
        features, positive = self._examples.of(rows, cut)
        model = train_contrast(self._empty, features, positive, self.tapers)
        counts = self._counts.copy().add(features, positive, marked=self._examples.twins)
        within = self._examples.within
        cases = len(factorize(rows.join_keys(within).hashes)[1]) if within else len(positive)
        return Bundle.from_parts(model, counts, Tally.from_arrays(cases, []))

    def finish(self, first: Bundle, second: Bundle | None) -> Sketch:
        require_same_rows(second is not None)
        assert second is not None
        (model, counts, cases), (shards, cut) = second.parts, self.find_candidates(first)
        if self._examples.within and not self._examples.mixes:
            _require_one_label(int(counts.rows.sum()) - cases.rows, int(counts.rows.min()))
        runs = RunTally()
        if len(first.parts) > 2 and (sums := first.parts[2].arrays[0]).size:
            runs = RunTally(self._examples.run_columns, sums)
        model = with_basis(
            model,
            cuts=cut.tolist() * (self._examples.labels.top_share is not None),
            cases=bool(self._examples.within),
            effects=runs.estimate_effects(),
        )
        return Bundle.from_parts(model, counts, Tally.from_arrays(0, [shards, cut]))


def _require_one_label(mixed: int, rarer: int) -> None:
    """A case has fewer rows of its rarer kind, and so fewer features, which would bias them all."""
    if mixed > max(_FEW_MIXED, _FEW_MIXED_SHARE * rarer):
        raise InputError(
            f"{mixed:,} cases have both positive and other rows, and within is for a label that "
            "belongs to the whole case; leave out within, or give all rows of a case one label"
        )


class _Counts(LaterPass):
    def __init__(self, examples: Examples) -> None:
        self._examples = examples

    def find_candidates(self, first: Bundle) -> list[Array] | None:
        model, counts, plan = first.parts
        return None if counts.is_exact else [counts.build_evidence(model).hashes, *plan.arrays]

    def finish(self, first: Bundle, second: Tally | None) -> Sketch:
        model, counts, _ = first.parts
        found = counts.build_evidence(model)
        require_same_rows(counts.is_exact if second is None else second.rows == counts.rows.sum())
        if second is not None:
            exact, *marks = second.arrays
            require_same_rows(((found.min_counts <= exact) & (exact <= found.max_counts)).all())
            found = found._replace(
                min_counts=exact, max_counts=exact, marks=marks[0] if marks else None
            )
        return with_counts(model, found)

    def _counted(self, hashes: Array, features: Features, positive: Array) -> Tally:
        marks = [fingerprint_features(hashes, features)] if self._examples.twins else []
        return Tally.from_arrays(
            len(positive), [count_features(hashes, features, positive), *marks]
        )


class _RowCounts(_Counts, Recount):
    def recount(self, candidates: list[Array], rows: Rows) -> Sketch:
        hashes, _, (cut,) = candidates
        return self._counted(hashes, *self._examples.of(rows, cut))


class _CaseCounts(_Counts, Shuffle):
    """The candidates that each case has meet on one worker, where each counts once."""

    def deal(self, candidates: list[Array], rows: Rows) -> Iterator[tuple[int, Tree]]:
        hashes, (shards,), (cut,) = candidates
        features, positive = self._examples.of(rows, cut)
        cases = cases_of(rows, self._examples.within, self._examples.labels.positive(rows, cut))
        cases = cases[factorize(cases)[1]]
        codes = find_hashes(hashes, features.keys.hashes)[features.codes]
        dealt = ((cases >> np.uint64(32)) % np.uint64(shards)).astype(np.int32)
        for shard, members in enumerate(split_rows_by_code(dealt, int(shards))):
            if members.size:
                own = features._replace(codes=codes).take(members)
                lengths = np.bincount(own.find_entry_rows()[own.codes >= 0], minlength=len(members))
                entries = [lengths, own.codes[own.codes >= 0]]
                yield shard, [len(hashes), cases[members], positive[members], *entries]

    def reduce(self, part: int, pieces: Iterable[Tree]) -> Sketch:
        sizes, *columns = zip(*pieces, strict=True)
        cases, positive, lengths, codes = map(np.concatenate, columns)
        # A candidate's number stands for it.
        numbers = Keys.from_column(np.arange(sizes[0]))
        features = Features(sizes_to_starts(lengths), codes, np.ones(len(codes)), numbers)
        return self._counted(numbers.hashes, *by_case(cases, features, positive))


# A sketch is made again from rows with these counts, which must not be too many.
_MOST_ROWS = 2**20


class FeatureEvidence(MergeableLayout):
    """Each feature's count in both classes. One pass also has its tally of runs, which adds up."""

    kind = "evidence"

    def __init__(self, contrast: Contrast, k: int | None) -> None:
        self._contrast, self._examples, self._k = contrast, contrast.examples, k
        self._tallies = isinstance(contrast.empty, FeatureCounts) and self._examples.ordered

    def summarize(self, rows: Rows, starts: Array) -> Summaries:
        examples, (features, positive) = self._examples, self._examples.of(rows, 0)
        evidence = GroupedEvidence.from_rows(starts, features, positive, examples.twins)
        if self._tallies:
            return self._store(
                evidence, tally_runs_per_group(starts, positive, examples.hashes(rows))
            )
        tables, left = self._store(evidence, None)
        in_runs = (examples.design_effects(rows, starts, positive) > 1).any(axis=1)
        return Summaries(tables, left | in_runs)

    def combine(self, tables: Tables) -> Summaries:
        members, numbers, _ = tables["groups"]
        runs = np.add.reduceat(numbers["runs"], members[:-1]) if self._tallies else None
        return self._store(_read(tables).combine(members), runs)

    def _store(self, evidence: GroupedEvidence, runs: Array | None) -> Summaries:
        groups = {"rows": evidence.rows} | ({} if runs is None else {"runs": runs})
        marks = {} if evidence.fingerprints is None else {"marks": evidence.fingerprints}
        numbers = {"counts": evidence.counts, **marks}
        tables = {
            "groups": Table.from_single_entries(groups),
            "features": Table(evidence.starts, numbers, {"names": evidence.names}),
        }
        sizes = np.diff(evidence.starts)
        left = (sizes == 0) | (sizes > self._contrast.empty.parameters["capacity"])
        return Summaries(tables, left | (evidence.rows.max(axis=1) > _MOST_ROWS))

    def validate(self, tables: Tables) -> None:
        groups, features = tables["groups"], tables["features"]
        groups.require_single_entries()
        groups.require_numbers("rows", kinds="i", width=2)
        features.require_numbers("counts", kinds="i", width=2)
        features.require_numbers(*features.numbers.keys() - {"counts"}, kinds="i")
        if self._tallies:
            width = RunTally.restored(
                [self._examples.run_columns, groups.numbers["runs"][0]]
            ).sums.size
            groups.require_numbers("runs", kinds="i", width=width)
        starts, names, counts, _, rows = _read(tables)
        possible = (counts >= 0) & (counts <= rows[label_entries(starts)])
        require(possible.all() and np.diff(starts).all() and rows.max() <= _MOST_ROWS, "bad counts")
        require(names.find_missing() is None, "a feature has no name")

    def build_sketch(self, tables: Tables) -> Sketch:
        empty, evidence = self._contrast.empty, _read(tables)
        if not isinstance(empty, FeatureCounts):
            return evidence.train(empty, self._contrast.tapers)
        counts = evidence.build_counts(empty)
        if self._tallies:
            sums = tables["groups"].numbers["runs"][0]
            counts.runs = RunTally.restored([self._examples.run_columns, sums])
        return counts

    def answer(self, tables: Tables) -> GroupListing:
        evidence = _read(tables)
        listing, lacking = (
            evidence.list_features(self._k),
            np.flatnonzero(evidence.rows.min(axis=1) == 0),
        )
        doubts = [(group, saved_doubt(0, 0)) for group in lacking.tolist()]
        listing = listing._replace(group_warnings=[*listing.group_warnings, *doubts])
        return (
            listing.leave_unanswered(has_design_effect(tables["groups"].numbers["runs"]))
            if self._tallies
            else listing
        )


def _read(tables: Tables) -> GroupedEvidence:
    starts, numbers, keys = tables["features"]
    rows = tables["groups"].numbers["rows"]
    return GroupedEvidence(starts, keys["names"], numbers["counts"], numbers.get("marks"), rows)

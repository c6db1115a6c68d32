"""Finding the features that set positive rows apart from the others, for `explain` and `deltoids`.

An *example* is a set of features with a label, positive or negative. Usually each row is one. With
`within`, each *case* is one: the rows that share those columns, such as the lines of an order.

Method "one-pass" just counts features, within a budget. Method "recount" makes three passes:

1. `Contrast.sketch` measures the group, and samples its labels if `top_share` needs a cut.
2. `_Candidates` trains a model and keeps counters, which together name the features worth counting.
3. `_RowCounts` or `_CaseCounts` counts those features exactly, unless the counters are exact.

Rows that come in *runs*, with the same label and value as their neighbours, tell less than
independent rows do. In this file "run" means such a streak, except in the helper `sum_runs`.
A column's *design effect* is how many of its rows tell as much as one independent row, and it
widens the bounds. A `RunTally` holds the sums that the effect is estimated from.

Other terms:

- A *feature* is something that an example has or lacks, such as a word. `Features` holds each
  example's entries side by side, and entry `i` is the feature `keys[codes[i]]`.
- The *cut* is the number above which a label is positive. Only `top_share` needs one, and it is 0
  otherwise.
- A *shard* is here a random share of one group's rows, on which one worker trains (`_training.py`).
- The *model* is a `WeightMedianSketch`, and the *counters* are a `FeatureCounts`. A *class* is the
  negative or the positive examples, and arrays have them in that order.
- *Evidence* is some features, with bounds on how many examples of each class have them.
- A feature's *fingerprint* is the sum of a hash of each example that has it. Features with equal
  fingerprints are taken to be *twins*, which mark the same examples.

Between passes, the state is a `Bundle`, which is a list of sketches. A `Tally` in it is a number of
rows and some arrays, and has 0 rows where it only carries the arrays.
"""

import abc
import dataclasses
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Literal, Self, TypeAlias, get_args

import numpy as np

from beam_sketch.core._errors import InputError, ParameterError
from beam_sketch.core._format import require
from beam_sketch.core._hashing import hash_tuples
from beam_sketch.core._kernel import Array
from beam_sketch.core._keys import Keys
from beam_sketch.core._lookup import factorize, find_hashes, split_rows_by_code
from beam_sketch.core._parameters import check_choice, check_integer
from beam_sketch.core._results import ResultTable, Selection
from beam_sketch.core._runs import label_entries, sizes_to_starts, sum_runs
from beam_sketch.core._sketch import Sketch
from beam_sketch.plan._query import Query
from beam_sketch.plan._question import ManyGroups, copy_with
from beam_sketch.plan.rows._rows import Rows
from beam_sketch.plan.state._passes import LaterPass, Recount, Shuffle, Tree, require_same_rows
from beam_sketch.plan.state._saved_layouts import (
    MergeableLayout,
    SavedLayout,
    Summaries,
    Table,
    Tables,
)
from beam_sketch.questions.shared._binning import CUT_SAMPLE_ROWS
from beam_sketch.questions.shared._labels import Labels
from beam_sketch.questions.shared._training import Training, measure_training_size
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

ContrastMethod: TypeAlias = Literal["recount", "one-pass"]
# The result columns that follow a feature and its weight.
COUNT_COLUMNS = (("count", int), ("positives", int), ("lower", float), ("upper", float))
ONE_CLASS_WARNING = "the model saw fewer than two classes, so its weights compare nothing"

# A case with rows of both labels counts twice. That does no harm for up to so many cases, or for
# up to this share of the cases of the rarer label. Both limits are matters of judgement.
_HARMLESS_MIXED_CASES = 10
_HARMLESS_MIXED_SHARE = 0.05
# About how many rows of a batch give the rough cut by which its runs are found.
_ROUGH_CUT_ROWS = 4096
# The model keeps one feature for each so many bytes of its budget.
_BYTES_PER_FEATURE = 16
# A saved group's model is trained again from rows with its counts, which must not be too many.
_MAX_SAVED_CLASS_ROWS = 2**20


@dataclasses.dataclass(frozen=True)
class Examples:
    """How rows become examples."""

    labels: Labels
    extract_features: Callable[[Rows], Features]
    # The columns that identify a case.
    within: tuple[str, ...] = ()
    # The columns that each give a row one feature. There are none if the features are words.
    feature_columns: tuple[str, ...] = ()
    # Whether those columns instead make one feature together.
    joins_columns: bool = False
    # Whether two features may be *twins*, which mark the same examples. Only one is then listed.
    may_have_twins: bool = False
    # Whether the order of the rows means anything, so that runs can be looked for.
    is_ordered: bool = True
    # Whether a case may have rows of both labels, as one user may be in two streams.
    allows_mixed_cases: bool = False

    def extract(self, rows: Rows, cut: float = 0.0) -> tuple[Features, Array]:
        """Return the features of each example, and a mask of the positive ones.

        A case has only the features of those of its rows that are here.
        """
        features = self.extract_features(rows)
        positive = self.labels.flag_positive(rows, cut)
        if not self.within:
            return features, positive
        return _combine_cases(self.hash_cases(rows, positive), features, positive)

    def hash_cases(self, rows: Rows, positive: Array) -> Array:
        """Return a hash of each row's case. A case with rows of both labels is two cases."""
        return hash_tuples([rows.join_keys(self.within).hashes, positive.astype(np.uint64)])

    @property
    def run_columns(self) -> tuple[str, ...]:
        """The names under which design effects are recorded. `ALL_FEATURES` names no one column."""
        if self.feature_columns and not self.joins_columns:
            return self.feature_columns
        return (ALL_FEATURES,)

    def hash_run_columns(self, rows: Rows) -> dict[str, Array | None]:
        """Return the hashes of the rows' values in each of `run_columns`.

        Texts have None in place of hashes, and then only the labels can show runs.
        """
        if self.joins_columns:
            return {ALL_FEATURES: rows.join_keys(self.feature_columns).hashes}
        if not self.feature_columns:
            return {ALL_FEATURES: None}
        return {name: fill_missing(rows.columns[name]).hashes for name in self.feature_columns}

    def tally_runs(self, rows: Rows) -> RunTally:
        """Count how often neighbouring rows of one group share their label and values.

        The tally is empty, and widens no bounds, if examples are cases or the rows have no order.
        """
        if self.within or not self.is_ordered:
            return RunTally()
        cut = 0.0
        if self.labels.top_share is not None:
            # The group's own cut is not known before the first pass has ended.
            stride = len(rows) // _ROUGH_CUT_ROWS + 1
            cut = self.labels.find_cut(rows.numbers[self.labels.column][::stride])
        return RunTally.from_rows(self.labels.flag_positive(rows, cut), self.hash_run_columns(rows))

    def estimate_design_effects(self, rows: Rows, starts: Array, positive: Array) -> Array:
        """Return an array with a line for each group, and the design effect of each run column.

        If the rows have no order, it has a single column of ones.
        """
        if not self.is_ordered:
            return np.ones((len(starts) - 1, 1))
        return estimate_design_effects(starts, positive, self.hash_run_columns(rows))


def _combine_cases(
    case_hashes: Array, features: Features, positive: Array
) -> tuple[Features, Array]:
    """Turn rows into one example for each case, which has every feature of its rows once.

    Return the features of the cases and a mask of the positive ones, with the cases in the order in
    which they first appear.
    """
    case_numbers, first_rows = factorize(case_hashes)
    feature_numbers, first_keys = factorize(features.keys.hashes)
    feature_count = max(len(first_keys), 1)
    # Each pair is packed as `case * feature_count + feature`, which sorts by case.
    entry_cases = case_numbers[features.find_entry_rows()].astype(np.int64)
    pairs = np.unique(entry_cases * feature_count + feature_numbers[features.codes])
    starts = np.searchsorted(pairs // feature_count, np.arange(len(first_rows) + 1))
    codes = (pairs % feature_count).astype(np.uint32)
    case_features = Features(starts, codes, np.ones(len(codes)), features.keys.take(first_keys))
    return case_features, positive[first_rows]


class Contrast:
    """The sketch and the passes that one set of arguments calls for.

    `ContrastQuestion` takes over `empty_sketch`, `later_passes`, `max_bytes` and
    `can_answer_small_groups`. Only method "recount" has `tapers`, which say how the learning rate
    falls in each round. `_EvidenceLayout` reads them to train a saved group's model.
    """

    empty_sketch: WeightMedianSketch | FeatureCounts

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
        text_column: str | None = None,
    ) -> None:
        self.examples = examples
        self._text_column = text_column
        if examples.labels.column in examples.within:
            raise ParameterError("within must name the columns of a case, and not the label")
        # The arguments that were given, of those that rule out one pass and small groups.
        demanding = {
            "joint": joint,
            "top_share": examples.labels.top_share,
            "within": examples.within,
        }
        demands = [name for name, value in demanding.items() if value]
        self.can_answer_small_groups = not demands

        self.later_passes: list[Recount | Shuffle] = []
        if check_choice("method", method, get_args(ContrastMethod)) == "one-pass":
            if demands:
                raise ParameterError(f"{demands[0]} needs method recount")
            self.empty_sketch = FeatureCounts.from_budget(budget, seed)
            self.max_bytes = self.empty_sketch.max_bytes
            check_integer("k", k)
            return

        # `train_contrast` weighs an example's features jointly if the model has a bias, and
        # otherwise each one alone. The learning rates and `l2` are tuning choices.
        if joint:
            model = WeightMedianSketch(budget, learning_rate=0.4, l2=1e-6, bias=True, seed=seed)
        else:
            model = WeightMedianSketch(budget, learning_rate=0.2, l2=0, bias=False, seed=seed)
        capacity = model.parameters["capacity"]
        if check_integer("k", k) > capacity:
            raise ParameterError(
                f"k is {k:,}, which takes a budget of at least {_BYTES_PER_FEATURE * k:,} bytes"
            )
        counters = FeatureCounts(capacity, seed)
        training = _Candidates(model, counters, examples, rounds, shard_rows)
        counting = _CaseCounts(examples) if examples.within else _RowCounts(examples)
        self.empty_sketch = model
        self.max_bytes = model.max_bytes + counters.max_bytes
        self.tapers = training.tapers
        self.later_passes = [training, counting]

    def sketch(self, rows: Rows) -> Sketch:
        """Make the first pass over some rows of one group.

        For method "recount" the bundle has the group's size or a sample of its labels, then an
        empty tally, and then the sums that show runs.
        """
        examples = self.examples
        runs = examples.tally_runs(rows)
        if isinstance(self.empty_sketch, FeatureCounts):
            features, positive = examples.extract(rows)
            # With `marked`, the counters also take fingerprints.
            counts = self.empty_sketch.copy().add(
                features, positive, marked=examples.may_have_twins
            )
            counts.runs = runs
            return counts

        size: Sketch
        if examples.labels.top_share is None:
            size = measure_training_size(rows, self._text_column)
        else:
            assert rows.ids is not None
            labels = rows.numbers[examples.labels.column].astype(np.float64)
            seed = self.empty_sketch.parameters["seed"]
            size = RowSample(columns=1, size=CUT_SAMPLE_ROWS, seed=seed).add([labels], rows.ids)
        # The second part stays empty, as a savepoint may hold a tally of another shape there.
        return Bundle.from_parts(size, Tally(), Tally.from_arrays(0, [runs.sums]))


class ContrastQuestion(ManyGroups):
    """What `Explain` and `RelativeDeltoids` have in common. Their saved sketches are alike too."""

    one_pass_hint = "method one-pass"
    # Whether this copy answers the `query` command, and so gives the columns and the warnings that
    # `Explain.ask` does.
    _answers_query = False

    def __init__(self, contrast: Contrast, k: int) -> None:
        self._contrast = contrast
        self.selection = Selection(k=k)
        self.empty_sketch = contrast.empty_sketch
        self.later_passes = contrast.later_passes
        self.can_answer_small_groups = contrast.can_answer_small_groups
        # Saved sketches merge only if they agree in this.
        self.meaning = {
            "label": contrast.examples.labels.column,
            "positive": contrast.examples.labels.description,
            "within": list(contrast.examples.within),
        }

    @abc.abstractmethod
    def _explain_no_results(self, negatives: int, positives: int) -> list[str]:
        """Return the warnings of a group without results, from its numbers of examples."""

    @property
    def max_bytes(self) -> int:
        return self._contrast.max_bytes

    def sketch(self, rows: Rows) -> Sketch:
        return self._contrast.sketch(rows)

    def answer_small_groups(self, rows: Rows, starts: Array) -> ResultTable:
        """List each group's strongest features, and warn of each answered group that has none."""
        examples = self._contrast.examples
        features, positive = examples.extract(rows)
        capacity = self.empty_sketch.parameters["capacity"]
        effects = examples.estimate_design_effects(rows, starts, positive)
        results = list_features_per_group(
            starts, features, positive, self.selection.k, examples.may_have_twins, capacity, effects
        )

        has_no_results = np.ones(len(starts) - 1, bool)
        has_no_results[results.group_numbers] = False
        has_no_results[list(results.unanswered)] = False
        groups = np.flatnonzero(has_no_results)
        positive_counts = sum_runs(starts, positive)[groups]
        negative_counts = np.diff(starts)[groups] - positive_counts
        explain = _warn_of_one_class if self._answers_query else self._explain_no_results
        warnings = results.group_warnings
        for group, negatives, positives in zip(
            groups.tolist(), negative_counts.tolist(), positive_counts.tolist(), strict=True
        ):
            warnings += [(group, warning) for warning in explain(negatives, positives)]
        return results.with_group_warnings(warnings)

    def choose_saved_layout(self) -> SavedLayout:
        return _EvidenceLayout(self._contrast, self.selection.k)

    def with_query(self, query: Query) -> Self | None:
        """Return a copy that ranks saved small groups for `query`, or None for any other query."""
        if not query.is_top_k:
            return None
        return copy_with(self, selection=query.selection, _answers_query=True)

    def merge_key(self, rows: Rows) -> Any:
        return ()  # The rows of saved groups can always be joined.


def _warn_of_one_class(negatives: int, positives: int) -> list[str]:
    return [] if negatives and positives else [ONE_CLASS_WARNING]


class _Candidates(Training):
    """The second pass, which trains the model and fills the counters.

    The model finds rare features of large weight, and the counters find common ones of any weight.
    """

    def __init__(
        self,
        empty_model: WeightMedianSketch,
        empty_counters: FeatureCounts,
        examples: Examples,
        rounds: int,
        shard_rows: int,
    ) -> None:
        super().__init__(empty_model.parameters["seed"], rounds, shard_rows)
        self._empty_model = empty_model
        self._empty_counters = empty_counters
        self._examples = examples

    def read_size_and_cut(self, first: Bundle) -> tuple[int, float]:
        """Return the group's size and cut, from its measured size or its sample of labels."""
        size_or_sample = first.parts[0]
        if isinstance(size_or_sample, Tally):
            return super().read_size_and_cut(size_or_sample)
        sampled_labels = size_or_sample.rows[0].view(np.float64)
        return size_or_sample.total, self._examples.labels.find_cut(sampled_labels)

    def get_shard_keys(self, rows: Rows) -> Array:
        """Send all rows of a case to one shard, so that the case becomes one example."""
        within = self._examples.within
        return rows.join_keys(within).hashes if within else super().get_shard_keys(rows)

    def train(self, rows: Rows, cut: float) -> Sketch:
        """Return the model, the counters, and a tally of the cases whatever their labels."""
        examples = self._examples
        features, positive = examples.extract(rows, cut)
        model = train_contrast(self._empty_model, features, positive, self.tapers)
        counters = self._empty_counters.copy()
        counters.add(features, positive, marked=examples.may_have_twins)
        case_count = len(positive)
        if examples.within:
            _, first_rows = factorize(rows.join_keys(examples.within).hashes)
            case_count = len(first_rows)
        return Bundle.from_parts(model, counters, Tally.from_arrays(case_count, []))

    def finish(self, first: Bundle, second: Bundle | None) -> Sketch:
        """Return the model, the counters, and a tally that hands on the shard count and the cut."""
        require_same_rows(second is not None)
        assert second is not None
        examples = self._examples
        model, counters, cases = second.parts
        shard_count, cut = self.find_candidates(first)
        if examples.within and not examples.allows_mixed_cases:
            # A mixed case has made an example of each label.
            mixed_cases = int(counters.rows.sum()) - cases.rows
            _require_one_label_per_case(mixed_cases, int(counters.rows.min()))
        # The model records what its counts rest on.
        model = with_basis(
            model,
            cuts=[] if examples.labels.top_share is None else cut.tolist(),
            cases=bool(examples.within),
            effects=self._read_runs(first).estimate_effects(),
        )
        return Bundle.from_parts(model, counters, Tally.from_arrays(0, [shard_count, cut]))

    def _read_runs(self, first: Bundle) -> RunTally:
        """Return the runs that the first pass found. A bundle from an old savepoint has none."""
        if len(first.parts) > 2:
            sums = first.parts[2].arrays[0]
            if sums.size:
                return RunTally(self._examples.run_columns, sums)
        return RunTally()


def _require_one_label_per_case(mixed_cases: int, rarer_cases: int) -> None:
    """Refuse many cases that have rows of both labels.

    Such a case has fewer rows of its rarer label, and so fewer features, which biases them all.
    """
    if mixed_cases > max(_HARMLESS_MIXED_CASES, _HARMLESS_MIXED_SHARE * rarer_cases):
        raise InputError(
            f"{mixed_cases:,} cases have both positive and other rows, and within is for a label "
            "that belongs to the whole case; leave out within, or give all rows of a case one label"
        )


class _ExactCounting(LaterPass):
    """The third pass. Its candidates are the features' hashes, the number of shards and the cut."""

    def __init__(self, examples: Examples) -> None:
        self._examples = examples

    def find_candidates(self, first: Bundle) -> list[Array] | None:
        """Name the features to count, or return None if the counters have them all exactly."""
        model, counters, shards_and_cut = first.parts
        if counters.is_exact:
            return None
        return [counters.build_evidence(model).hashes, *shards_and_cut.arrays]

    def _count_examples(self, hashes: Array, features: Features, positive: Array) -> Tally:
        """Count the features with these hashes by label. Fingerprint them if twins may occur.

        The tally's first array has a line for each class and a column for each hash. Any second
        array has a fingerprint for each hash.
        """
        arrays = [count_features(hashes, features, positive)]
        if self._examples.may_have_twins:
            arrays.append(fingerprint_features(hashes, features))
        return Tally.from_arrays(len(positive), arrays)

    def finish(self, first: Bundle, second: Tally | None) -> Sketch:
        """Return the model with the exact counts, which must lie within the counters' bounds."""
        model, counters, _ = first.parts
        evidence = counters.build_evidence(model)
        if second is None:
            require_same_rows(counters.is_exact)
            return with_counts(model, evidence)
        require_same_rows(second.rows == counters.rows.sum())
        counts = second.arrays[0]
        fingerprints = second.arrays[1] if len(second.arrays) > 1 else None
        require_same_rows(((evidence.min_counts <= counts) & (counts <= evidence.max_counts)).all())
        evidence = evidence._replace(
            min_counts=counts, max_counts=counts, fingerprints=fingerprints
        )
        return with_counts(model, evidence)


class _RowCounts(_ExactCounting, Recount):
    """Counts the rows that have each candidate feature."""

    def recount(self, candidates: list[Array], rows: Rows) -> Sketch:
        hashes, _, (cut,) = candidates
        return self._count_examples(hashes, *self._examples.extract(rows, cut))


class _CaseCounts(_ExactCounting, Shuffle):
    """Counts the cases that have each candidate feature.

    A case's rows may lie in several batches. So what each batch has of it is sent to one shard,
    where the case counts once for each feature.
    """

    def deal(self, candidates: list[Array], rows: Rows) -> Iterator[tuple[int, Tree]]:
        """Yield a piece for each shard, with the candidate features of its cases in these rows.

        A piece has the number of candidates; then each case's hash, label and number of features;
        and then the indices of those features among the candidates, case by case.
        """
        hashes, (shard_count,), (cut,) = candidates
        examples = self._examples
        features, positive = examples.extract(rows, cut)
        row_cases = examples.hash_cases(rows, examples.labels.flag_positive(rows, cut))
        _, first_rows = factorize(row_cases)
        # These are in order of first appearance, as the examples from `extract` are.
        case_hashes = row_cases[first_rows]
        # A feature's code becomes its index among the candidates, or -1.
        features = features._replace(
            codes=find_hashes(hashes, features.keys.hashes)[features.codes]
        )
        # The high 32 bits of a case's hash choose its shard.
        shards = ((case_hashes >> np.uint64(32)) % np.uint64(shard_count)).astype(np.int32)
        for shard, cases in enumerate(split_rows_by_code(shards, int(shard_count))):
            if not cases.size:
                continue
            shard_features = features.take(cases)
            is_candidate = shard_features.codes >= 0
            entry_cases = shard_features.find_entry_rows()[is_candidate]
            entry_counts = np.bincount(entry_cases, minlength=len(cases))
            codes = shard_features.codes[is_candidate]
            yield shard, [len(hashes), case_hashes[cases], positive[cases], entry_counts, codes]

    def reduce(self, part: int, pieces: Iterable[Tree]) -> Sketch:
        """Join what the pieces have of each case, and count the cases that have each candidate."""
        candidate_counts, *columns = zip(*pieces, strict=True)
        case_hashes, positive, entry_counts, codes = map(np.concatenate, columns)
        # The pieces do not name the candidates, so each one's index stands in as its key.
        indices = Keys.from_column(np.arange(candidate_counts[0]))
        features = Features(sizes_to_starts(entry_counts), codes, np.ones(len(codes)), indices)
        return self._count_examples(
            indices.hashes, *_combine_cases(case_hashes, features, positive)
        )


class _EvidenceLayout(MergeableLayout):
    """Saves small groups as the count of each feature under both labels.

    `features` has each feature's name, its two `counts` and, where twins may occur, its fingerprint
    as `marks`. `groups` has the numbers of negative and positive `rows`. For one pass over ordered
    rows it also has the sums that show `runs`, which add up when groups merge.

    `plan/state/_saved_layouts.py` explains the methods.
    """

    kind = "evidence"

    def __init__(self, contrast: Contrast, k: int | None) -> None:
        self._contrast = contrast
        self._examples = contrast.examples
        self._k = k
        is_one_pass = isinstance(contrast.empty_sketch, FeatureCounts)
        self._stores_runs = is_one_pass and self._examples.is_ordered

    def summarize(self, rows: Rows, starts: Array) -> Summaries:
        examples = self._examples
        features, positive = examples.extract(rows)
        evidence = GroupedEvidence.from_rows(starts, features, positive, examples.may_have_twins)
        if self._stores_runs:
            run_sums = tally_runs_per_group(starts, positive, examples.hash_run_columns(rows))
            return self._store(evidence, run_sums)
        tables, needs_sketch = self._store(evidence, None)
        # The tables hold no runs here, so a group whose bounds they widen is saved as its sketch.
        has_runs = (examples.estimate_design_effects(rows, starts, positive) > 1).any(axis=1)
        return Summaries(tables, needs_sketch | has_runs)

    def combine(self, tables: Tables) -> Summaries:
        groups = tables["groups"]
        run_sums = None
        if self._stores_runs:
            run_sums = np.add.reduceat(groups.numbers["runs"], groups.starts[:-1])
        return self._store(_read_evidence(tables).combine(groups.starts), run_sums)

    def _store(self, evidence: GroupedEvidence, run_sums: Array | None) -> Summaries:
        """Return the two tables. `run_sums` has a line for each group, or is None to store none.

        A group needs its sketch if it has no features, more than the sketch keeps, or too many
        rows.
        """
        per_group = {"rows": evidence.rows}
        if run_sums is not None:
            per_group["runs"] = run_sums
        per_feature = {"counts": evidence.counts}
        if evidence.fingerprints is not None:
            per_feature["marks"] = evidence.fingerprints
        tables = {
            "groups": Table.from_single_entries(per_group),
            "features": Table(evidence.starts, per_feature, {"names": evidence.names}),
        }
        sizes = np.diff(evidence.starts)
        needs_sketch = (sizes == 0) | (sizes > self._contrast.empty_sketch.parameters["capacity"])
        needs_sketch |= evidence.rows.max(axis=1) > _MAX_SAVED_CLASS_ROWS
        return Summaries(tables, needs_sketch)

    def validate(self, tables: Tables) -> None:
        groups = tables["groups"]
        features = tables["features"]
        groups.require_single_entries()
        # The two columns are the negative and the positive class.
        groups.require_numbers("rows", kinds="i", width=2)
        features.require_numbers("counts", kinds="i", width=2)
        features.require_numbers(*features.numbers.keys() - {"counts"}, kinds="i")
        if self._stores_runs:
            groups.require_numbers("runs", kinds="i", width=self._read_runs(tables).sums.size)
        evidence = _read_evidence(tables)
        class_rows = evidence.rows[label_entries(evidence.starts)]
        counts_fit = ((evidence.counts >= 0) & (evidence.counts <= class_rows)).all()
        sizes_fit = np.diff(evidence.starts).all() and evidence.rows.max() <= _MAX_SAVED_CLASS_ROWS
        require(counts_fit and sizes_fit, "bad counts")
        require(evidence.names.find_missing() is None, "a feature has no name")

    def build_sketch(self, tables: Tables) -> Sketch:
        """Return one group's counters or, for method "recount", a model trained from its counts."""
        empty_sketch = self._contrast.empty_sketch
        evidence = _read_evidence(tables)
        if not isinstance(empty_sketch, FeatureCounts):
            return evidence.train(empty_sketch, self._contrast.tapers)
        counts = evidence.build_counts(empty_sketch)
        if self._stores_runs:
            counts.runs = self._read_runs(tables)
        return counts

    def _read_runs(self, tables: Tables) -> RunTally:
        """Return the runs of the first group."""
        return RunTally.from_state(
            [self._examples.run_columns, tables["groups"].numbers["runs"][0]]
        )

    def answer(self, tables: Tables) -> ResultTable:
        evidence = _read_evidence(tables)
        results = evidence.list_features(self._k)
        one_class_groups = np.flatnonzero(evidence.rows.min(axis=1) == 0).tolist()
        warnings = [(group, ONE_CLASS_WARNING) for group in one_class_groups]
        results = results.with_group_warnings([*results.group_warnings, *warnings])
        if self._stores_runs:
            # Only a group's sketch widens its bounds for runs.
            return results.leave_unanswered(has_design_effect(tables["groups"].numbers["runs"]))
        return results


def _read_evidence(tables: Tables) -> GroupedEvidence:
    features = tables["features"]
    return GroupedEvidence(
        features.starts,
        features.keys["names"],
        features.numbers["counts"],
        features.numbers.get("marks"),
        tables["groups"].numbers["rows"],
    )

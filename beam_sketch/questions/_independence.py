"""`independence`: how strongly columns depend on each other, pair by pair.

By default a first pass makes an `IndependenceSurvey`, and a second counts the *cells* that it
names, which are combinations of two values. They end with an `IndependenceResult`, which holds
only the scores. One pass keeps a sketch that merges: an `IndependenceSketch` of random sums, or a
`DependenceSketch` of the cells themselves.

A *score* is one measure of one pair of columns, and `RankedScore` names its result columns. The
docstring of `Independence` defines *baseline* and *adjusted*. Scores rank by their *merit*, which
is `adjusted_lower` and then `adjusted`.

A column is *continuous* if its numbers or times repeat too seldom to be categories. Two passes cut
it into bins, and one pass refuses it. Telling that takes the column's *decimal mark*, the "." or
"," with which its texts write numbers.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, Self, TypeAlias, get_args

import numpy as np

from beam_sketch.core._errors import ParameterError
from beam_sketch.core._format import require
from beam_sketch.core._kernel import Array
from beam_sketch.core._keys import Keys
from beam_sketch.core._lookup import find_hashes, sort_by_code
from beam_sketch.core._parameters import (
    check_choice,
    check_flag,
    check_integer,
    check_names,
    check_share,
)
from beam_sketch.core._results import ResultTable, Selection
from beam_sketch.core._runs import label_entries
from beam_sketch.core._sketch import Sketch, list_results, restore_state
from beam_sketch.core._source import get_decimal_mark
from beam_sketch.core._views import BOUNDED_COLUMNS, DependenceGrid, View
from beam_sketch.plan._query import Query
from beam_sketch.plan._question import Columns, ManyGroups, Names, copy_with
from beam_sketch.plan.rows._rows import RequiredColumns, Rows
from beam_sketch.plan.rows._schema import InputSchema
from beam_sketch.plan.state._passes import Recount, Shuffle, require_same_rows
from beam_sketch.plan.state._saved_layouts import (
    RowLayout,
    SavedLayout,
    Summaries,
    SummaryLayout,
    Table,
    Tables,
)
from beam_sketch.questions.shared._binning import Bins
from beam_sketch.questions.shared._saved_rows import reduce_to_key_rows
from beam_sketch.sketches.independence import (
    DEFAULT_MEASURES,
    DependenceSketch,
    Estimator,
    IndependenceResult,
    IndependenceSketch,
    IndependenceSurvey,
    Measure,
    PairwisePasses,
    RankedScore,
    get_score_rank,
    record_continuity,
    require_categories,
    score_pairs_per_group,
)
from beam_sketch.sketches.shared import Bundle, fill_missing

IndependenceMethod: TypeAlias = Literal["two-pass", "one-pass"]
# One or several: a list, or text with commas.
Measures: TypeAlias = Measure | Sequence[Measure] | str

# The result columns that say what a score is of.
_KEY_COLUMNS = ("x", "y", "measure")
# The measures that random sums give without an `estimator`.
_L2_MEASURES = frozenset({"l2", "joint-l2"})
_MAX_ONE_PASS_GROUP_ROWS = 20_000
# A merge costs as much as the cells that are kept, so a batch must have many rows for each.
_DEPENDENCE_SKETCH_BATCH_ROWS = 500_000


class Independence(ManyGroups):
    """How strongly the columns depend on each other, pair by pair.

    The result has a row for each pair and measure, with the columns x, y, measure, estimate, lower,
    upper, baseline, adjusted, rows and adjusted_lower. Small tables are exact; otherwise lower and
    upper are a confidence interval for the score.

    The baseline is what the pair would score by chance, with one column shuffled. Adjusted is the
    excess over that, as a share of the largest possible: near 0 for independent columns, and 1 for
    copies (somewhat less by "l2"), unless nearly all their values are unique, when chance does as
    well. Pairs rank by adjusted_lower, which takes off what sampling and luck could explain. In one
    pass, adjusted is empty where the interval is too wide to tell it. A pair with no rows in common
    gets a warning and no score.

    With s for a column's sum of squared shares, the largest "l1" is 2 - s(x) - s(y). That of "l2"
    is the geometric mean, over both columns, of the lesser of 1 - s and sqrt(s (1 - s)), and that
    of "joint-l2" is sqrt(the least s + the product of every s). For "mi" it is the mean entropy,
    and for "nmi" 1, so that adjusted is the adjusted mutual information.

    Args:
      fields: Two or more columns, whose values are categories, unless they are cut into bins. All
        pairs share the same passes.
      measure: Any of "l1", "l2", "mi" (mutual information, in nats), "nmi" (that over the mean of
        the two entropies) and "joint-l2" (one row for all the fields, which are listed in x). The
        default is "l1", "l2" and "mi" in two passes, and "l2" in one.
      bins: Cut each column of numbers or times into up to this many bins with about as many rows
        each. This takes an extra pass. By default only continuous columns are cut, into up to 10
        bins and without that pass: those of fractions or times that seldom repeat, and of whole
        numbers that hardly ever do. With 0, no column is cut.
      complete_rows: Use only the rows that have every field, as "joint-l2" always does. Otherwise
        each pair uses the rows that have both its fields.
      count_missing: Count a missing value as a value of its own, so that every pair uses all rows.
      method: "two-pass", or "one-pass", which keeps no rows and saves sketches that merge. It has
        no bins, so it refuses a continuous column.
      confidence: The chance, at least, that an interval holds the truth. It applies to each
        interval on its own.
      sample_size: How many rows "two-pass" samples, for pairs with too many values to count in
        full.
      width: "l2" and "joint-l2" keep square tables of counters, this many on a side. Wider ones are
        more accurate.
      depth: How many such tables they keep.
      cells: For one-pass "l1", "mi" and "nmi", how many combinations of values each pair keeps. Up
        to that many it is exact. The default is 65,536.
      estimator: Estimate one-pass "l1" from linear sketches, which are larger and less accurate:
        "marginal", "key-row" or "cauchy". `IndependenceSketch` describes them.
      buckets: For such an estimator, how many buckets the values of x are hashed into. The default
        is 512, or 352 with "key-row".
      projections: For such an estimator, how many random sums each bucket keeps. The error falls
        with its square root. The default is 176, 128 with "key-row" or 1,024 with "cauchy".
      seed: Picks the sample and the hash functions.

    Example:
      >>> import beam_sketch
      >>> sales = [{"drink": "tea", "shop": "north"}, {"drink": "cola", "shop": "south"}] * 50
      >>> (row,) = beam_sketch.independence(sales, "drink,shop", measure="nmi")
      >>> round(row["adjusted"], 3)  # The shop gives the drink away.
      1.0

    Command:
      beam-sketch independence sales.csv --fields drink,shop --measure nmi
    """

    batch_rows = 120_000
    result_key = _KEY_COLUMNS
    views = (
        View(
            columns=RankedScore._fields,
            optional_columns=("lower", "upper", "baseline", "rows"),
            ranked_by="adjusted",
            merit=get_score_rank,
            ranked_within=("measure",),
            rounded=RankedScore._fields[len(_KEY_COLUMNS) :],
            title="Which columns depend on each other",
            lead=(
                "Each cell gives the excess over what independent columns would score, as a share "
                "of the largest possible: 0 is chance. The shade is the part that is sure."
            ),
            picture=DependenceGrid(),
            report_position=40,
        ),
        # An `IndependenceResult` that an early release stored answers without adjusted scores.
        View(
            columns=(*_KEY_COLUMNS, *BOUNDED_COLUMNS, "baseline"),
            optional_columns=("lower", "upper", "baseline"),
            ranked_by="estimate",
            ranked_within=("measure",),
            rounded=(*BOUNDED_COLUMNS, "baseline"),
            title="Which columns depend on each other",
            lead=(
                "Each cell gives the estimate and, in brackets, what independent columns would "
                "score. The shade is the excess over that baseline."
            ),
            picture=DependenceGrid(),
            report_position=40,
        ),
    )
    one_pass_hint = "method one-pass"
    saved_sketch_types = (IndependenceResult, IndependenceSketch, DependenceSketch)
    is_ranking = False
    # Whether this copy answers the `query` command, and so puts its scores in order as `ask` does.
    _answers_query = False

    def __init__(
        self,
        fields: Names,
        *,
        measure: Measures | None = None,
        bins: int | None = None,
        complete_rows: bool = False,
        count_missing: bool = False,
        method: IndependenceMethod = "two-pass",
        confidence: float = 0.95,
        sample_size: int = 20_000,
        width: int = 128,
        depth: int = 5,
        cells: int | None = None,
        estimator: Estimator | None = None,
        buckets: int | None = None,
        projections: int | None = None,
        seed: int = 0,
    ) -> None:
        self._fields = check_names("fields", fields, least=2)
        # Without `bins`, continuous columns are looked for. That takes each column's decimal mark,
        # where it is known. With `bins`, even 0, this is None.
        self._decimal_marks: Sequence[str | None] | None = None
        self._bins: Bins | None = None
        if bins is None:
            self._decimal_marks = (None,) * len(self._fields)
        elif check_integer("bins", bins, least=0) != 0:
            self._bins = Bins.from_arguments(self._fields, bins, seed)
        complete_rows = check_flag("complete_rows", complete_rows)
        self._count_missing = check_flag("count_missing", count_missing)
        if complete_rows and count_missing:
            raise ParameterError("give complete_rows or count_missing, not both")
        # Saved sketches merge only if they agree in this. With two fields, `complete_rows` changes
        # nothing.
        self.meaning = {
            "count_missing": count_missing,
            "complete_rows": complete_rows and len(self._fields) > 2,
        }
        self.selection = Selection(confidence=check_share("confidence", confidence))

        measures: Any = check_names("measure", measure)
        l1_options = {"estimator": estimator, "buckets": buckets, "projections": projections}
        l1_options = {name: value for name, value in l1_options.items() if value is not None}
        # This stays None under method "one-pass", which is how other methods tell the two apart.
        self._second_pass: _Cells | None = None
        if check_choice("method", method, get_args(IndependenceMethod)) == "two-pass":
            if l1_options:
                name = next(iter(l1_options))
                raise ParameterError(f"{name} is for measure l1 with method one-pass")
            if cells is not None:
                raise ParameterError("cells is for method one-pass")
            survey = IndependenceSurvey(
                self._fields, measures or DEFAULT_MEASURES, sample_size, width, depth, seed
            )
            self._use_two_passes(survey, complete_rows)
        else:
            options = {"measure": measures or ("l2",), "width": width, "depth": depth, "seed": seed}
            self._use_one_pass(options, l1_options, cells)

        # A row that lacks a field is left out only if no pair could use it.
        needs_ids = bool(self.later_passes)
        if complete_rows or (len(self._fields) == 2 and not count_missing):
            self.required_columns = RequiredColumns(self._fields, needs_ids=needs_ids)
        else:
            self.required_columns = RequiredColumns(raw=self._fields, needs_ids=needs_ids)

    def _use_two_passes(self, survey: IndependenceSurvey, complete_rows: bool) -> None:
        """Set the question up for method "two-pass", whose first pass fills `survey`."""
        self.empty_sketch = survey
        read_columns = functools.partial(_read_columns, self._fields, self._count_missing)
        self._second_pass = _Cells(
            survey, read_columns, complete_rows, self._risk, self._decimal_marks
        )
        self.later_passes = self._second_pass.list_later_passes(self._bins)
        # A group that fits in the sample is scored exactly, which can be done straight from its
        # rows. That shortcut supports neither the user's bins nor "joint-l2".
        if self._bins is None and "joint-l2" not in self._measures:
            self.max_small_group_rows = survey.parameters["sample_size"]
            self.can_answer_small_groups = True

    def _use_one_pass(
        self, options: dict[str, Any], l1_options: dict[str, Any], cells: int | None
    ) -> None:
        """Set the question up for method "one-pass".

        The sketch is an `IndependenceSketch` if `cells` is not given, and either `l1_options` are
        or all measures are L2. Otherwise it is a `DependenceSketch`. `options` are for both kinds.
        """
        if self._bins is not None:
            raise ParameterError("bins needs a pass of its own, and method one-pass has no other")
        if cells is not None and l1_options:
            raise ParameterError(f"give cells or {next(iter(l1_options))}, not both")
        if cells is None and (l1_options or set(options["measure"]) <= _L2_MEASURES):
            self.empty_sketch = IndependenceSketch(self._fields, **options, **l1_options)
        else:
            if cells is not None:
                options = {**options, "cells": cells}
            self.empty_sketch = DependenceSketch(self._fields, **options)
            self.batch_rows = _DEPENDENCE_SKETCH_BATCH_ROWS
        if "joint-l2" not in self._measures:
            exact_rows = self.empty_sketch.parameters.get("cells", _MAX_ONE_PASS_GROUP_ROWS)
            self.max_small_group_rows = min(exact_rows, _MAX_ONE_PASS_GROUP_ROWS)
            self.can_answer_small_groups = True

    @property
    def _measures(self) -> tuple[str, ...]:
        """The measures of the sketch. Its kinds have different names for this parameter."""
        parameters = self.empty_sketch.parameters
        return tuple(parameters.get("measures") or parameters["measure"])

    @property
    def _risk(self) -> float:
        """The chance that an interval misses the truth."""
        return 1 - self.selection.confidence

    @property
    def max_bytes(self) -> int:
        max_bytes = self.empty_sketch.max_bytes
        if self.required_columns.raw and type(self.empty_sketch) is IndependenceSketch:
            max_bytes *= 2  # A margin: this sketch grows once it has seen missing values.
        return max_bytes if self._bins is None else max(max_bytes, self._bins.max_bytes)

    def bind(self, schema: InputSchema, by: Sequence[str]) -> Self:
        """Return a copy that knows the decimal mark of each column."""
        bins = None if self._bins is None else self._bins.bind(schema)
        marks = self._decimal_marks
        if marks is not None and schema.source is not None:
            marks = [get_decimal_mark(schema.source, schema.resolve(name)) for name in self._fields]
        if self._second_pass is None:
            return copy_with(self, _decimal_marks=marks)
        second_pass = dataclasses.replace(self._second_pass, decimal_marks=marks)
        return copy_with(
            self,
            _bins=bins,
            _decimal_marks=marks,
            _second_pass=second_pass,
            later_passes=second_pass.list_later_passes(bins),
        )

    def declare_columns(self, schema: InputSchema) -> Columns:
        types = dict(RankedScore.__annotations__)
        # Only one pass can leave an adjusted score empty, and never that of an L2 measure.
        if self._second_pass is not None or set(self._measures) <= _L2_MEASURES:
            types["adjusted"] = float
        return list(types.items())

    def sketch(self, rows: Rows) -> Sketch:
        """Make the first pass: a sample for the bins, the survey, or the sketch of one pass."""
        if self._bins is not None:
            return self._bins.sample_columns(rows)
        if self._second_pass is not None:
            return self._second_pass.survey_rows(rows)
        columns = _read_columns(self._fields, self._count_missing, rows)
        sketch = self.empty_sketch.copy().update(Keys(tuple(columns)))
        if self._decimal_marks is not None:
            # The sketch has seen only hashes, and needs values to notice a continuous column.
            unfilled_columns = [rows.columns[name] for name in self._fields]
            record_continuity(sketch, unfilled_columns, self._decimal_marks)
        return sketch

    def answer(self, sketch: Sketch) -> ResultTable:
        """List the scores, and warn of pairs that have none because they share no row."""
        if self._second_pass is None:
            require_categories(sketch)  # This refuses a continuous column.
        results = super().answer(sketch)
        if self._measures != ("joint-l2",):
            scored_pairs = set(zip(results.columns["x"], results.columns["y"], strict=True))
            pairs = itertools.combinations(self._fields, 2)
            unscored_pairs = [pair for pair in pairs if pair not in scored_pairs]
            if unscored_pairs:
                return ResultTable(results.columns, [_warn_of_unscored_pairs(unscored_pairs)])
        if not len(results):
            return ResultTable(results.columns, ["no row has every field"])
        return results

    def answer_small_groups(self, rows: Rows, starts: Array) -> ResultTable:
        columns = _read_columns(self._fields, self._count_missing, rows)
        # The mask has a line for each group, and a column for each pair of fields.
        results, is_unscored = score_pairs_per_group(
            starts,
            dict(zip(self._fields, columns, strict=True)),
            self._measures,
            self._risk,
            self._decimal_marks,
            may_cut=self._second_pass is not None,
        )
        if self._answers_query:
            return _sort_scores(results)
        pairs = list(itertools.combinations(self._fields, 2))
        warnings = []
        for group in np.flatnonzero(is_unscored.any(axis=1)).tolist():
            unscored_pairs = list(itertools.compress(pairs, is_unscored[group]))
            warnings.append((group, _warn_of_unscored_pairs(unscored_pairs)))
        return results.with_group_warnings(warnings)

    def choose_saved_layout(self) -> SavedLayout | None:
        """Save small groups as their scores after two passes, and as their rows after one.

        Rows are saved only while the sketch would count their cells exactly. With None, each group
        is saved as its sketch.
        """
        sketch = self.empty_sketch
        if isinstance(sketch, IndependenceSketch):
            # So many distinct rows are counted exactly, before the sketch turns to random sums.
            max_cells = sketch._max_exact_rows  # noqa: SLF001
        elif isinstance(sketch, DependenceSketch):
            if len(self._fields) > 2:
                # It counts pair by pair, and so does not tell which three values stood in one row.
                return None
            max_cells = sketch.parameters["cells"]
        else:
            return _ScoresLayout(self.answer_small_groups)
        return RowLayout(functools.partial(reduce_to_key_rows, self._fields, max_cells))

    def values_to_store(self, rows: Rows, starts: Array) -> Mapping[str, Array]:
        """Mask out every value, so that saved rows hold only hashes, as the sketches do."""
        return dict.fromkeys(self._fields, np.zeros(len(rows), bool))

    def with_query(self, query: Query) -> Self | None:
        """Return a copy that answers saved small groups as `ask` answers a saved sketch."""
        # Two passes fix their intervals. A one-pass sketch gives them at the default confidence.
        selection = Selection() if self._second_pass is None else self.selection
        return copy_with(self, selection=selection, _answers_query=True)

    @classmethod
    def ask(cls, sketch: Sketch, query: Query) -> ResultTable:
        """Answer the `query` command with all scores of a saved sketch. It takes no options."""
        query.allow_only(sketch)
        if not isinstance(sketch, IndependenceResult):
            require_categories(sketch)
        results = list_results(sketch)
        if "adjusted" not in results.columns:
            return results  # An early release stored it.
        return _sort_scores(ResultTable(results.columns))


def _read_columns(fields: Sequence[str], count_missing: bool, rows: Rows) -> list[Keys]:
    """Return these columns. With `count_missing`, a marker stands in for each missing value."""
    columns = [rows.columns[name] for name in fields]
    return list(map(fill_missing, columns)) if count_missing else columns


def _warn_of_unscored_pairs(pairs: Sequence[tuple[str, str]]) -> str:
    first_field, second_field = pairs[0]
    warning = f"no row has both {first_field!r} and {second_field!r}, so that pair has no score"
    return f"{warning}; nor have {len(pairs) - 1:,} more" if len(pairs) > 1 else warning


def _sort_scores(scores: ResultTable) -> ResultTable:
    """Order each group's scores by the name of their measure, and then the strongest pair first."""
    if not len(scores):
        return scores
    measures = scores.columns["measure"]
    if not isinstance(measures, Keys):
        measures = Keys.from_column(measures)
    # Find each row's place among the sorted names of the measures, sorting only the distinct ones.
    _, first_rows = np.unique(measures.hashes, return_index=True)
    sorted_names = Keys.from_column(sorted(map(str, measures.values(first_rows))))
    measure_ranks = find_hashes(sorted_names.hashes, measures.hashes)
    # A single sketch may leave an adjusted score empty, which then ranks as -1.
    adjusted = np.nan_to_num(np.array(scores.columns["adjusted"], float), nan=-1.0)
    merits = get_score_rank({**scores.columns, "adjusted": adjusted})
    # `lexsort` takes its most significant key last.
    descending = [np.negative(merit) for merit in reversed(merits)]
    return scores.take(np.lexsort((*descending, measure_ranks, scores.group_numbers)))


@dataclasses.dataclass(eq=False)
class _Cells(Recount):
    """The second pass, which counts the cells that the first has named, and scores each pair.

    `PairwisePasses` does the work of both passes. Each gives a `Bundle`, which is a list of
    sketches that merge position by position.
    """

    survey: IndependenceSurvey
    read_columns: Callable[[Rows], list[Keys]]
    complete_rows: bool
    # The chance that an interval misses the truth.
    risk: float
    # One for each field, or None in place of them all if continuous columns are not looked for.
    decimal_marks: Sequence[str | None] | None

    def __post_init__(self) -> None:
        self._pairwise = PairwisePasses(self.survey, self.complete_rows, self.decimal_marks)

    def list_later_passes(self, bins: Bins | None) -> Sequence[Recount | Shuffle]:
        """Return this pass or, if finding the bins comes first, the survey and then this pass."""
        return [self] if bins is None else bins.wrap_passes(self.survey_rows, [self])

    def survey_rows(self, rows: Rows) -> Sketch:
        """Make the pass before this one."""
        assert rows.ids is not None
        return self._pairwise.survey_rows(self.read_columns(rows), rows.ids)

    def find_candidates(self, first: Bundle) -> list[Array] | None:
        return self._pairwise.find_candidates(first)

    def recount(self, candidates: list[Array], rows: Rows) -> Sketch:
        return self._pairwise.recount(candidates, self.read_columns(rows))

    def finish(self, first: Bundle, second: Bundle | None) -> Sketch:
        result = self._pairwise.build_result(first, second, self.risk)
        # There is no result if the two passes saw different rows, and then this raises.
        require_same_rows(result is not None)
        assert result is not None
        return result


class _ScoresLayout(SummaryLayout):
    """Saves the result rows of two passes, which are all that their sketch holds.

    The table `scores` has an entry for each result, and the columns of `RankedScore`. A group
    without scores is saved as its sketch. `plan/state/_saved_layouts.py` explains the methods.
    """

    kind = "scores"

    def __init__(self, score_groups: Callable[[Rows, Array], ResultTable]) -> None:
        self._score_groups = score_groups

    def summarize(self, rows: Rows, starts: Array) -> Summaries:
        results = self._score_groups(rows, starts)
        by_group, score_starts = sort_by_code(results.group_numbers, len(starts) - 1)
        columns = results.take(by_group).columns.items()
        numbers = {name: column for name, column in columns if isinstance(column, np.ndarray)}
        keys = {name: column for name, column in columns if isinstance(column, Keys)}
        table = Table(score_starts, numbers, keys)
        return Summaries({"scores": table}, needs_sketch=np.diff(score_starts) == 0)

    def validate(self, tables: Tables) -> None:
        scores = tables["scores"]
        scores.require_numbers("rows", kinds="i")
        float_columns = set(RankedScore._fields) - {*_KEY_COLUMNS, "rows"}
        scores.require_numbers(*float_columns, kinds="f")
        require(tuple(scores.keys) == _KEY_COLUMNS, "a column is lost")

    def build_sketch(self, tables: Tables) -> Sketch:
        scores = tables["scores"]
        columns = [
            scores.keys[name].values() if name in scores.keys else scores.numbers[name].tolist()
            for name in RankedScore._fields
        ]
        return restore_state(IndependenceResult(), scores=list(zip(*columns, strict=True)))

    def answer(self, tables: Tables) -> ResultTable:
        scores = tables["scores"]
        stored: dict[str, Any] = {**scores.numbers, **scores.keys}
        columns = {name: stored[name] for name in RankedScore._fields}
        return _sort_scores(ResultTable.from_groups(label_entries(scores.starts), columns))

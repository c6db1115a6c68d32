"""Which columns depend on each other.

The saved forms of `independence`: a whole table of combinations, or its scores.
"""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from itertools import combinations, compress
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
from beam_sketch.core._results import GroupListing, ResultTable, Selection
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
from beam_sketch.questions.shared._saved_rows import keep_table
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

_NAMES = ("x", "y", "measure")


def form_of_independence(
    empty: Sketch, answer_rows: Callable[[Rows, Array], GroupListing]
) -> SavedLayout | None:
    """Choose by the sketch of the first pass. `answer_rows` scores the rows of many groups."""
    if isinstance(empty, IndependenceSketch):
        most = empty._most_rows  # noqa: SLF001
    elif isinstance(empty, DependenceSketch):
        most = empty.parameters["cells"]
        # It counts pair by pair, and so does not tell which three values stood in one row.
        if len(empty.parameters["fields"]) > 2:
            return None
    else:
        return _Scores(answer_rows)
    return RowLayout(functools.partial(keep_table, empty.parameters["fields"], most))


class _Scores(SummaryLayout):
    """The results of two passes, which are all that their sketch holds."""

    kind = "scores"

    def __init__(self, answer_rows: Callable[[Rows, Array], GroupListing]) -> None:
        self._answer_rows = answer_rows

    def summarize(self, rows: Rows, starts: Array) -> Summaries:
        listing = self._answer_rows(rows, starts)
        order, edges = sort_by_code(listing.group_numbers, len(starts) - 1)
        columns = listing.take(order).columns.items()
        numbers = {name: column for name, column in columns if isinstance(column, np.ndarray)}
        names = {name: column for name, column in columns if isinstance(column, Keys)}
        return Summaries({"scores": Table(edges, numbers, names)}, np.diff(edges) == 0)

    def validate(self, tables: Tables) -> None:
        scores = tables["scores"]
        scores.require_numbers("rows", kinds="i")
        scores.require_numbers(*set(RankedScore._fields) - {*_NAMES, "rows"}, kinds="f")
        require(tuple(scores.keys) == _NAMES, "a column is lost")

    def build_sketch(self, tables: Tables) -> Sketch:
        _, numbers, keys = tables["scores"]
        columns = (
            keys[n].values() if n in keys else numbers[n].tolist() for n in RankedScore._fields
        )
        return restore_state(IndependenceResult(), scores=list(zip(*columns, strict=True)))

    def answer(self, tables: Tables) -> GroupListing:
        """By measure, and the strongest pair first."""
        starts, numbers, keys = tables["scores"]
        stored: dict[str, Any] = {**numbers, **keys}
        columns = {name: stored[name] for name in RankedScore._fields}
        listing, measures = GroupListing(label_entries(starts), columns), keys["measure"]
        names = sorted(map(str, measures.values(np.unique(measures.hashes, return_index=True)[1])))
        kinds = find_hashes(Keys.from_column(names).hashes, measures.hashes)
        merits = [np.negative(part) for part in reversed(get_score_rank(columns))]
        return listing.take(np.lexsort((*merits, kinds, listing.group_numbers)))


IndependenceMethod: TypeAlias = Literal["two-pass", "one-pass"]
# One or several: a list, or text with commas.
Measures: TypeAlias = Measure | Sequence[Measure] | str
_FEW_ROWS = 20_000
# A merge costs as much as the cells that are kept, so a batch must have many rows for each.
_CELL_BATCH = 500_000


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
    # Whether `answer_small_groups` puts each group's scores in order, as `ask` does.
    _ranked = False
    result_key = ("x", "y", "measure")
    views = (
        View(
            columns=RankedScore._fields,
            optional_columns=("lower", "upper", "baseline", "rows"),
            ranked_by="adjusted",
            merit=get_score_rank,
            ranked_within=("measure",),
            rounded=RankedScore._fields[3:],
            title="Which columns depend on each other",
            lead=(
                "Each cell gives the excess over what independent columns would score, as a share "
                "of the largest possible: 0 is chance. The shade is the part that is sure."
            ),
            picture=DependenceGrid(),
            report_position=40,
        ),
        # Results from before there was an adjusted score.
        View(
            columns=("x", "y", "measure", *BOUNDED_COLUMNS, "baseline"),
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
        self._fields = fields = check_names("fields", fields, 2)
        # Each column's decimal mark, where known, if continuous columns are to be looked for.
        self._marks: Sequence[str | None] | None = (None,) * len(fields) if bins is None else None
        if bins is not None and check_integer("bins", bins, least=0) == 0:
            bins = None
        self._bins = None if bins is None else Bins.of(fields, bins, seed)
        self._cells: _Cells | None = None
        complete_rows = check_flag("complete_rows", complete_rows)
        self._columns = functools.partial(
            _columns, fields, check_flag("count_missing", count_missing)
        )
        if complete_rows and count_missing:
            raise ParameterError("give complete_rows or count_missing, not both")
        self.meaning = {
            "count_missing": count_missing,
            "complete_rows": complete_rows and len(fields) > 2,
        }
        self.selection = Selection(confidence=check_share("confidence", confidence))
        measures: Any = check_names("measure", measure)
        l1: dict[str, Any] = {
            "estimator": estimator,
            "buckets": buckets,
            "projections": projections,
        }
        if check_choice("method", method, get_args(IndependenceMethod)) == "two-pass":
            for name in (name for name, value in l1.items() if value is not None):
                raise ParameterError(f"{name} is for measure l1 with method one-pass")
            if cells is not None:
                raise ParameterError("cells is for method one-pass")
            survey = IndependenceSurvey(
                fields, measures or DEFAULT_MEASURES, sample_size, width, depth, seed
            )
            self.empty_sketch = survey
            self._cells = _Cells(
                survey, self._columns, complete_rows, 1 - self.selection.confidence, self._marks
            )
            self.later_passes = self._cells.passes(self._bins)
            if bins is None and "joint-l2" not in measures:
                self.max_small_group_rows, self.can_answer_small_groups = (
                    survey.parameters["sample_size"],
                    True,
                )
        elif bins is not None:
            raise ParameterError("bins needs a pass of its own, and method one-pass has no other")
        else:
            own: dict[str, Any] = {"width": width, "depth": depth, "seed": seed}
            own["measure"] = measures = measures or ("l2",)
            linear = [name for name, value in l1.items() if value is not None]
            if cells is None and (linear or set(measures) <= {"l2", "joint-l2"}):
                self.empty_sketch = IndependenceSketch(fields, **own, **l1)
            elif linear:
                raise ParameterError(f"give cells or {linear[0]}, not both")
            else:
                own |= {} if cells is None else {"cells": cells}
                self.empty_sketch = DependenceSketch(fields, **own)
                self.batch_rows = _CELL_BATCH
            if "joint-l2" not in measures:
                self.max_small_group_rows = min(
                    self.empty_sketch.parameters.get("cells", _FEW_ROWS), _FEW_ROWS
                )
                self.can_answer_small_groups = True
        keys, raw = (
            (fields, ())
            if complete_rows or (len(fields) == 2 and not count_missing)
            else ((), fields)
        )
        self.required_columns = RequiredColumns(keys, raw=raw, needs_ids=bool(self.later_passes))

    @property
    def max_bytes(self) -> int:
        own = self.empty_sketch.max_bytes * (
            2 if self.required_columns.raw and type(self.empty_sketch) is IndependenceSketch else 1
        )
        return own if self._bins is None else max(own, self._bins.max_bytes)

    def bind(self, schema: InputSchema, by: Sequence[str]) -> Self:
        bins, marks, cells = self._bins and self._bins.bound(schema), self._marks, self._cells
        if marks is not None and (source := schema.source) is not None:
            marks = [get_decimal_mark(source, schema.resolve(name)) for name in self._fields]
        if cells is None:
            return copy_with(self, _marks=marks)
        cells = dataclasses.replace(cells, marks=marks)
        return copy_with(
            self, _bins=bins, _marks=marks, _cells=cells, later_passes=cells.passes(bins)
        )

    def declare_columns(self, schema: InputSchema) -> Columns:
        may_lack = self._cells is None and not set(self._measures) <= {"l2", "joint-l2"}
        return list(
            (RankedScore.__annotations__ | ({} if may_lack else {"adjusted": float})).items()
        )

    @property
    def _measures(self) -> tuple[str, ...]:
        parameters = self.empty_sketch.parameters
        return tuple(parameters.get("measures") or parameters["measure"])

    def sketch(self, rows: Rows) -> Sketch:
        if self._cells is None:
            sketch = self.empty_sketch.copy().update(Keys(tuple(self._columns(rows))))
            if self._marks is not None:
                record_continuity(
                    sketch, [rows.columns[name] for name in self._fields], self._marks
                )
            return sketch
        return self._cells.survey(rows) if self._bins is None else self._bins.sketch(rows)

    def answer(self, sketch: Sketch) -> ResultTable:
        if self._cells is None:
            require_categories(sketch)
        found = super().answer(sketch)
        scored = set(zip(found.columns["x"], found.columns["y"], strict=True))
        by_pair = self._measures != ("joint-l2",)
        absent = [pair for pair in combinations(self._fields, 2) if by_pair and pair not in scored]
        if not absent:
            return found if len(found) else ResultTable(found.columns, ["no row has every field"])
        return ResultTable(found.columns, [_unscored(absent)])

    def choose_saved_layout(self) -> SavedLayout | None:
        return form_of_independence(self.empty_sketch, self.answer_small_groups)

    def answer_small_groups(self, rows: Rows, starts: Array) -> GroupListing:
        columns = dict(zip(self._fields, self._columns(rows), strict=True))
        measures, risk = self._measures, 1 - self.selection.confidence
        found, absent = score_pairs_per_group(
            starts, columns, measures, risk, self._marks, may_cut=self._cells is not None
        )
        if self._ranked:
            own: Any = found.columns
            merits = [np.negative(part) for part in reversed(get_score_rank(own))]
            kinds = find_hashes(Keys.from_column(sorted(measures)).hashes, own["measure"].hashes)
            return found.take(np.lexsort((*merits, kinds, found.group_numbers)))
        pairs, warned = list(combinations(self._fields, 2)), np.flatnonzero(absent.any(axis=1))
        warnings = [(g, _unscored(list(compress(pairs, absent[g])))) for g in warned.tolist()]
        return found._replace(group_warnings=warnings)

    def with_query(self, query: Query) -> Self | None:
        return copy_with(
            self, _ranked=True, selection=self.selection if self._cells else Selection()
        )

    def values_to_store(self, rows: Rows, starts: Array) -> Mapping[str, Array]:
        return dict.fromkeys(self._fields, np.zeros(len(rows), bool))

    @classmethod
    def ask(cls, sketch: Sketch, query: Query) -> ResultTable:
        query.allow_only(sketch)
        if not isinstance(sketch, IndependenceResult):
            require_categories(sketch)
        found = list_results(sketch)
        if "adjusted" not in found.columns:
            return found
        rows = sorted(
            found.to_plain_records(), key=lambda r: (r["measure"], [-n for n in get_score_rank(r)])
        )
        return ResultTable.from_rows(list(found.columns), [list(row.values()) for row in rows])


def _columns(fields: Sequence[str], count_missing: bool, rows: Rows) -> list[Keys]:
    return [
        fill_missing(rows.columns[name]) if count_missing else rows.columns[name] for name in fields
    ]


def _unscored(pairs: Sequence[tuple[str, str]]) -> str:
    (x, y), more = pairs[0], f"; nor have {len(pairs) - 1:,} more" * (len(pairs) > 1)
    return f"no row has both {x!r} and {y!r}, so that pair has no score{more}"


@dataclasses.dataclass(eq=False)
class _Cells(Recount):
    empty: IndependenceSurvey
    columns: Callable[[Rows], list[Keys]]
    complete_rows: bool
    risk: float
    marks: Sequence[str | None] | None

    def __post_init__(self) -> None:
        self._pairwise = PairwisePasses(self.empty, self.complete_rows, self.marks)

    def passes(self, bins: Bins | None) -> Sequence[Recount | Shuffle]:
        return [self] if bins is None else bins.passes(self.survey, [self])

    def survey(self, rows: Rows) -> Sketch:
        """The pass before this one."""
        assert rows.ids is not None
        return self._pairwise.survey_rows(self.columns(rows), rows.ids)

    def find_candidates(self, first: Bundle) -> list[Array] | None:
        return self._pairwise.find_candidates(first)

    def recount(self, candidates: list[Array], rows: Rows) -> Sketch:
        return self._pairwise.recount(candidates, self.columns(rows))

    def finish(self, first: Bundle, second: Bundle | None) -> Sketch:
        result = self._pairwise.build_result(first, second, self.risk)
        require_same_rows(result is not None)
        assert result is not None
        return result

"""Which combinations of columns are heavy."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, Literal, Self, TypeAlias, get_args

import numpy as np

from beam_sketch.core._errors import ParameterError, unknown_name_error
from beam_sketch.core._kernel import Array
from beam_sketch.core._keys import Keys
from beam_sketch.core._parameters import (
    check_choice,
    check_column_name,
    check_flag,
    check_integer,
    check_names,
    check_share,
)
from beam_sketch.core._results import GroupListing, ResultTable, Selection
from beam_sketch.core._sketch import Sketch, build_sketch, list_results
from beam_sketch.core._views import SubcubeTables, View
from beam_sketch.plan._query import Query, split_commas
from beam_sketch.plan._question import (
    ColumnName,
    Columns,
    ManyGroups,
    NameLists,
    Names,
    Size,
    copy_with,
    infer_list_type,
)
from beam_sketch.plan.rows._rows import RequiredColumns, Rows
from beam_sketch.plan.rows._schema import InputSchema, to_list_type
from beam_sketch.plan.state._passes import Recount, require_same_rows
from beam_sketch.plan.state._saved_layouts import SavedLayout
from beam_sketch.questions.shared._subcube_layouts import form_of_subcubes
from beam_sketch.sketches.shared import Bundle, Tally, fill_missing
from beam_sketch.sketches.subcubes import (
    HeavySubcubes,
    Ranking,
    SubcubeModel,
    SubcubeSketch,
    SubcubeSurvey,
    add_search_counts,
    count_subcubes,
    find_search_candidates,
    get_counted_subcubes,
    list_subcubes_per_group,
    recount_search,
    size_check_sample,
    size_minimum_sample,
    size_proven_sample,
    validate_threshold,
)

SubcubeMethod: TypeAlias = Literal[
    "two-pass", "one-pass", "naive-bayes", "near-independence", "sampling", "count-min"
]
_ONE_PASS = ("one-pass", "sampling", "count-min")
_Saved: TypeAlias = SubcubeModel | SubcubeSketch | HeavySubcubes
_Columns = Callable[[Rows], dict[str, Keys]]
_COLUMNS = ("subcube", "values", "frequency", "exact", "model_fits")
# Counting costs a hash for each row and subcube, so more are counted only when asked.
_USUALLY_COUNTED = 1000
_FEW_ROWS = 20_000


class SubcubeHeavyHitters(ManyGroups):
    """The most common combinations of values in several columns.

    A subcube is a set of columns. The result has the columns subcube, values, frequency, exact and
    model_fits. A frequency is a share of the rows that have a value in each of the subcube's
    columns. By default the subcubes that you name are counted exactly. It also builds a model
    which, once saved, gives estimates for any other subcube of the fields. Where model_fits is
    false, a sample of rows gives the estimates in place of the model.

    Args:
      fields: The columns that subcubes can be made of. The default is all those named in subcube.
      subcube: The subcubes to answer, each a list of fields or text with commas. Without a search,
        the default is one subcube of all the fields.
      gamma: A combination is heavy if it has at least this share of the rows.
      count_missing: Count a missing value as a value of its own, so that each subcube has all rows.
      class_field: A column with few values, such that the fields are nearly independent among the
        rows that share one of them.
      method: "two-pass" means "naive-bayes" with a class_field and "near-independence" without.
        "one-pass" reads the input once, adds the columns lower and upper, which always hold, and
        saves sketches that merge. So do those of "sampling" and "count-min", which give estimates
        for any subcube, without bounds.
      exact: Count the named subcubes exactly, and in a third pass what a search finds. It is on by
        default for two-pass methods, except for a search among over 1,000 subcubes, since counting
        costs a hash for each row and subcube. If false, the model and the sample give estimates.
      threshold: List the combinations with at least this share; a lower one misses fewer heavy ones
        and lists more light ones. The default is gamma for exact counts and "one-pass", and
        gamma / 2 for estimates.
      search: Answer every subcube of up to this many fields, and add the columns lift and rank.
      rank: Order a search by "frequency", the default, or by "lift": the frequency divided by what
        independent columns would give.
      k: List only this many results of a search.
      memory: A budget for each group and window, such as "200kB". The sample that checks the model
        takes up to a fifth, named subcubes keep their full size, and the model gets the rest. The
        job is refused if heavy values may then be missed. "one-pass" shares it among its subcubes.
      sample_size: How many rows to sample. To check a model, the default is 40 / gamma, kept
        between 10,000 and 200,000, or 10 / threshold if a search or estimates need more. For
        "sampling", it is what the guarantee needs.
      max_classes: Fail if class_field has more distinct values than this. A memory budget reserves
        room for this many, so lower it to what you have.
      seed: Picks the sample.

    Example:
      >>> import beam_sketch
      >>> sales = [{"drink": "tea", "shop": "north"}] * 3 + [{"drink": "tea", "shop": "south"}]
      >>> (row,) = beam_sketch.subcubes(sales, subcube="drink,shop", gamma=0.5)
      >>> row["values"], row["frequency"], row["exact"]
      (['tea', 'north'], 0.75, True)

    Command:
      beam-sketch subcubes sales.csv --subcube drink,shop --gamma 0.5
    """

    batch_rows = 120_000
    result_key = ("subcube", "values")
    views = (
        View(
            columns=(*_COLUMNS, "lift", "rank"),
            optional_columns=("exact", "model_fits"),
            ranked_by="frequency",
            ranked_within=("rank",),
            rounded=("frequency", "lift", "lower", "upper"),
            title="Which combinations stand out",
            lead=(
                "The heavy joint values of all small sets of columns. Lift is the frequency over "
                "what independent columns would give. Where exact is false, it is an estimate."
            ),
            report_position=30,
        ),
        View(
            columns=_COLUMNS,
            optional_columns=("exact", "model_fits"),
            ranked_by="frequency",
            ranked_within=("subcube",),
            rounded=("frequency", "lower", "upper"),
            title="Which combinations are heavy",
            lead="Joint values of several columns, with their share of all rows.",
            picture=SubcubeTables(),
            report_position=30,
        ),
    )
    one_pass_hint = "method one-pass"
    saved_sketch_types = (SubcubeModel, SubcubeSketch, HeavySubcubes)

    def __init__(
        self,
        fields: Names | None = None,
        *,
        subcube: NameLists | None = None,
        gamma: float = 0.01,
        count_missing: bool = False,
        class_field: ColumnName | None = None,
        method: SubcubeMethod = "two-pass",
        exact: bool | None = None,
        threshold: float | None = None,
        search: int | None = None,
        rank: Ranking | None = None,
        k: int | None = None,
        memory: Size | None = None,
        sample_size: int | None = None,
        max_classes: int = 256,
        seed: int = 0,
    ) -> None:
        asked = _subcubes(subcube)
        fields = check_names(
            "fields", fields or [*dict.fromkeys(n for cube in asked for n in cube)], 1
        )
        self._columns = functools.partial(_columns, check_flag("count_missing", count_missing))
        self.meaning = {"count_missing": count_missing}
        self._count_missing = count_missing
        # A saved sketch answers for any part of its fields, so it needs the rows that lack others.
        alone = len(fields) == 1
        alone &= not (
            search or class_field or count_missing or exact is False or method in _ONE_PASS[1:]
        )
        if search is not None:
            search, k = (
                check_integer("search", search),
                None if k is None else check_integer("k", k),
            )
        elif rank is not None or k is not None:
            raise ParameterError("rank and k order a search; give search, the most fields to join")
        else:
            asked = asked or [fields]
        rank = check_choice("rank", rank or "frequency", get_args(Ranking))
        self.selection = Selection(subcubes=tuple(asked), search=search, rank=str(rank), k=k)
        self._listed = fields if search else [name for cube in asked for name in cube]
        with_class = check_column_name("class_field", class_field) is not None
        method = check_choice("method", method, get_args(SubcubeMethod))
        if method != "two-pass" and with_class != (method == "naive-bayes"):
            raise ParameterError(
                f"method {method} {'takes no' if with_class else 'needs'} class_field"
            )
        for name in (name for cube in asked for name in cube if name not in fields):
            raise unknown_name_error("field", name, fields)
        sizes: dict[str, Any] = {"threshold": threshold, "memory": memory, "seed": seed}
        if method in _ONE_PASS and exact is not None and check_flag("exact", exact):
            raise ParameterError(f"exact needs a second pass, and method {method} takes one")
        if method == "one-pass":
            if sample_size is not None:
                raise ParameterError("method one-pass takes no sample; size it by gamma or memory")
            self.empty_sketch = kept = HeavySubcubes(
                fields, gamma, subcubes=asked, search=search, threshold=threshold, memory=memory
            )
            capacity = kept.parameters["capacity"]
            self._exact_up_to(max(capacity, 4096))
            self.batch_rows = _batch_rows(capacity)
            self.required_columns = (
                RequiredColumns(fields) if alone else RequiredColumns(raw=fields)
            )
            return
        if method == "sampling" or method == "count-min":
            if method == "sampling" and sample_size is None and memory is None:
                cubes = count_subcubes(len(fields), max([search or 1, *map(len, asked)]))
                sample_size = size_proven_sample(check_share("gamma", gamma, allow_one=True), cubes)
            self.empty_sketch = SubcubeSketch(
                fields, gamma, method=method, sample_size=sample_size, **sizes
            )
            if (
                method == "sampling"
                and count_subcubes(len(fields), min(search or 0, len(fields))) <= _USUALLY_COUNTED
            ):
                self._exact_up_to(self.empty_sketch.parameters["sample_size"])
        else:
            counted = asked if exact is None or check_flag("exact", exact) else []
            if (search or not counted) and sample_size is None and memory is None:
                gamma = check_share("gamma", gamma, allow_one=True)
                needed = size_minimum_sample(validate_threshold(threshold) or gamma / 2)
                sample_size = max(size_check_sample(gamma, len(fields), None), needed)
            survey = SubcubeSurvey(
                fields, class_field, gamma, counted, sample_size, max_classes, **sizes
            )
            self.empty_sketch, fields = survey, survey.columns
            self.batch_rows = _batch_rows(survey.parameters["capacity"])
            modelled = survey.parameters["fields"]
            few = count_subcubes(len(modelled), min(search or 0, len(modelled))) <= _USUALLY_COUNTED
            longest = search if search and (few if exact is None else exact) else 0
            self.later_passes = [_ByClass(survey, self._columns, longest)]
            if (longest if search else counted) and not (with_class or memory):
                self._exact_up_to(survey.parameters["sample_size"])
            if longest:
                self.later_passes = [*self.later_passes, _Found(modelled, self._columns, longest)]
        self.required_columns = (
            RequiredColumns(fields, needs_ids=True)
            if alone
            else RequiredColumns(raw=fields, needs_ids=True)
        )

    def _exact_up_to(self, rows: int) -> None:
        self.max_small_group_rows, self.can_answer_small_groups = min(rows, _FEW_ROWS), True

    def declare_columns(self, schema: InputSchema) -> Columns:
        values = infer_list_type(map(schema.get_type, self._listed))
        return [
            ("subcube", Sequence[str]),
            ("values", to_list_type(get_args(values)[0]) if self._count_missing else values),
            *(("frequency", float), ("exact", bool), ("model_fits", bool)),
            *([("lift", float), ("rank", int)] if self.selection.search else []),
            *(
                [("lower", float), ("upper", float)]
                if type(self.empty_sketch) is HeavySubcubes
                else []
            ),
        ]

    def sketch(self, rows: Rows) -> Sketch:
        columns = Keys(
            tuple(
                map(
                    self._columns(rows).__getitem__,
                    self.required_columns.keys or self.required_columns.raw or (),
                )
            )
        )
        return build_sketch(self.empty_sketch, columns, None, rows.ids)

    def choose_saved_layout(self) -> SavedLayout | None:
        return form_of_subcubes(self.empty_sketch, self.selection, self._count_missing)

    def answer_small_groups(self, rows: Rows, starts: Array) -> GroupListing:
        assert isinstance(self.empty_sketch, SubcubeSurvey | HeavySubcubes | SubcubeSketch)
        return list_subcubes_per_group(
            self.empty_sketch, self.selection, starts, rows.columns, self._count_missing
        )

    def with_query(self, query: Query) -> Self | None:
        if query.source or query.threshold:
            return None
        asked, own = _selection(query), self.selection
        if asked.search is None and not asked.subcubes:
            return (
                copy_with(self, selection=Selection(subcubes=own.subcubes))
                if own.subcubes
                else None
            )
        counted = {*asked.subcubes} <= {*own.subcubes} and (asked.search or 0) <= (own.search or 0)
        return copy_with(self, selection=asked) if counted or not self.later_passes else None

    @classmethod
    def ask(cls, sketch: _Saved, query: Query) -> ResultTable:
        options = ("subcube",) if query.search is None else ("search", "rank", "k")
        modelled = not isinstance(sketch, HeavySubcubes)
        query.allow_only(sketch, *["source"] * modelled, "threshold", *options)
        selection = _selection(query)
        if query.search is None and not (selection.subcubes or get_counted_subcubes(sketch)):
            fields = ", ".join(sketch.parameters["fields"])
            raise ParameterError(f"name a --subcube of {fields}, or give --search")
        return list_results(sketch, selection)


def _selection(query: Query) -> Selection:
    return Selection(
        subcubes=tuple(tuple(split_commas(text)) for text in query.subcube),
        search=query.search,
        rank=query.rank[-1] if query.rank else "frequency",
        k=query.k,
        source=query.source,
        threshold=validate_threshold(query.threshold),
    )


def _batch_rows(capacity: int) -> int:
    """Each batch costs as much as its counters do, so it must have many rows for each."""
    return min(max(SubcubeHeavyHitters.batch_rows, 25 * capacity), 10**6)


def _subcubes(value: Any) -> list[tuple[str, ...]]:
    """One subcube or several. A list of plain names, such as [a, b], is one."""
    if not value:
        return []
    if not isinstance(value, list | tuple) or all(
        isinstance(v, str) and "," not in v for v in value
    ):
        value = [value]
    return list(dict.fromkeys(check_names("subcube", fields, 1) for fields in value))


def _columns(count_missing: bool, rows: Rows) -> dict[str, Keys]:
    return {name: fill_missing(own) if count_missing else own for name, own in rows.columns.items()}


class _ByClass(Recount):
    """It also finds the candidates of the sparse subcubes of up to `longest` fields."""

    def __init__(self, empty: SubcubeSurvey, columns: _Columns, longest: int) -> None:
        self._empty, self._columns, self._longest = empty, columns, longest

    def find_candidates(self, first: SubcubeSurvey) -> list[Array]:
        sparse = list(map(np.array, first.find_sparse_subcubes(self._longest)))
        return [np.array([len(sparse)]), *sparse, *first.get_candidates()]

    def recount(self, candidates: list[Array], rows: Rows) -> Sketch:
        ((count,), *rest), columns = candidates, self._columns(rows)
        summaries = (
            self._empty.sketch_sparse_subcube(axes.tolist(), columns) for axes in rest[:count]
        )
        return Bundle.from_parts(self._empty.recount(rest[count:], columns), *summaries)

    def finish(self, first: SubcubeSurvey, second: Bundle | None) -> Sketch:
        require_same_rows(second is not None and second.parts[0].rows == first.total)
        assert second is not None
        tally, *summaries = second.parts
        return first.build_model(
            tally, list(zip(first.find_sparse_subcubes(self._longest), summaries, strict=True))
        )


class _Found(Recount):
    def __init__(self, fields: Sequence[str], columns: _Columns, longest: int) -> None:
        self._fields, self._columns, self._longest = fields, columns, longest

    def find_candidates(self, first: SubcubeModel) -> list[Array] | None:
        return find_search_candidates(first, self._longest)

    def recount(self, candidates: list[Array], rows: Rows) -> Sketch:
        columns = self._columns(rows)
        return recount_search(candidates, [columns[name] for name in self._fields])

    def finish(self, first: SubcubeModel, second: Tally | None) -> Sketch:
        require_same_rows(
            self.find_candidates(first) is None if second is None else second.rows == first.total
        )
        return first if second is None else add_search_counts(first, self._longest, second)

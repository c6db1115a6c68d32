"""`subcubes`: the most common combinations of values in several columns.

A *subcube* is a set of columns, and a *combination* is a value for each of them. A combination is
*heavy* if at least the share `gamma` of the rows have it. The user *names* some subcubes, or asks
for a *search* of all that have up to some number of fields, which is their *width*.

The method chooses the sketch:

- "one-pass" keeps counters for each queried subcube, in a `HeavySubcubes`.
- "sampling" and "count-min" estimate any subcube in one pass, from a `SubcubeSketch`.
- The others make a `SubcubeSurvey`, and in a second pass turn it into a `SubcubeModel`. A third
  pass may count what a search finds in that model.

The *model* estimates a combination's share from those of its single values. It takes the fields to
be independent within each *class*, which is a value of `class_field`. Without that column all rows
are one class. A sample of the rows checks the model, and answers where it does not fit.
"""

import itertools
from collections.abc import Iterable, Sequence
from typing import Any, Literal, NamedTuple, Self, TypeAlias, get_args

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
from beam_sketch.core._results import ResultTable, Selection
from beam_sketch.core._sketch import Sketch, build_sketch, list_results
from beam_sketch.core._views import SubcubeTables, View
from beam_sketch.plan._query import Query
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
from beam_sketch.questions.shared._subcube_layouts import choose_subcube_layout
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
_ESTIMATING_METHODS = ("sampling", "count-min")
_ONE_PASS_METHODS = ("one-pass", *_ESTIMATING_METHODS)
_COLUMNS = ("subcube", "values", "frequency", "exact", "model_fits")
# Counting costs a hash for each row and subcube, so a search among more is exact only on request.
_MAX_COUNTED_SUBCUBES = 1000
_MAX_SMALL_GROUP_ROWS = 20_000
# In one pass, a group of up to so many rows is small even if there are fewer counters.
_MIN_ONE_PASS_GROUP_ROWS = 4096
# Each batch costs as much as its counters do, so it must have many rows for each.
_BATCH_ROWS_PER_COUNTER = 25
_MAX_BATCH_ROWS = 1_000_000


class _Sizes(NamedTuple):
    """The arguments that decide how large a sketch is, and what it samples."""

    gamma: float
    threshold: float | None
    memory: Size | None
    sample_size: int | None
    seed: int

    @property
    def uses_default_sample(self) -> bool:
        """Whether the user has left the size of the sample open."""
        return self.sample_size is None and self.memory is None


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
    empty_sketch: SubcubeSurvey | HeavySubcubes | SubcubeSketch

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
        subcubes = _parse_subcubes(subcube)
        named_fields = list(dict.fromkeys(itertools.chain.from_iterable(subcubes)))
        self._fields = check_names("fields", fields or named_fields, least=1)
        self._count_missing = check_flag("count_missing", count_missing)
        self.meaning = {"count_missing": count_missing}
        self.selection = _choose_selection(self._fields, subcubes, search, rank, k)
        _check_method(method, class_field)
        for name in named_fields:
            if name not in self._fields:
                raise unknown_name_error("field", name, self._fields)
        if exact is not None and check_flag("exact", exact) and method in _ONE_PASS_METHODS:
            raise ParameterError(f"exact needs a second pass, and method {method} takes one")

        sizes = _Sizes(gamma, threshold, memory, sample_size, seed)
        columns = self._fields
        if method == "one-pass":
            self._use_counters(sizes)
        elif method == "sampling" or method == "count-min":
            self._use_estimates(method, sizes)
        else:
            columns = self._use_model(class_field, max_classes, exact, sizes).columns

        # A saved sketch answers for any part of its fields, so it needs the rows that lack some.
        # Only in the plainest case of a single field is a row without a value left out.
        has_options = search or class_field or count_missing or exact is False
        needs_ids = method != "one-pass"
        if len(self._fields) == 1 and not has_options and method not in _ESTIMATING_METHODS:
            self.required_columns = RequiredColumns(columns, needs_ids=needs_ids)
        else:
            self.required_columns = RequiredColumns(raw=columns, needs_ids=needs_ids)

    def _use_counters(self, sizes: _Sizes) -> None:
        """Set the question up for method "one-pass"."""
        if sizes.sample_size is not None:
            raise ParameterError("method one-pass takes no sample; size it by gamma or memory")
        self.empty_sketch = HeavySubcubes(
            self._fields,
            sizes.gamma,
            subcubes=list(self.selection.subcubes),
            search=self.selection.search,
            threshold=sizes.threshold,
            memory=sizes.memory,
        )
        capacity = self.empty_sketch.parameters["capacity"]
        self.batch_rows = _choose_batch_rows(capacity)
        self._allow_small_groups(max(capacity, _MIN_ONE_PASS_GROUP_ROWS))

    def _use_estimates(self, method: Literal["sampling", "count-min"], sizes: _Sizes) -> None:
        """Set the question up for a method that estimates any subcube in one pass."""
        search = self.selection.search
        sample_size = sizes.sample_size
        if method == "sampling" and sizes.uses_default_sample:
            max_width = max([search or 1, *map(len, self.selection.subcubes)])
            gamma = check_share("gamma", sizes.gamma, allow_one=True)
            # So many rows are likely to list all that is heavy, and nothing under gamma / 4.
            sample_size = size_proven_sample(gamma, count_subcubes(len(self._fields), max_width))
        self.empty_sketch = SubcubeSketch(
            self._fields,
            sizes.gamma,
            method=method,
            sample_size=sample_size,
            threshold=sizes.threshold,
            memory=sizes.memory,
            seed=sizes.seed,
        )
        if method == "sampling" and _is_cheap_to_count(len(self._fields), search):
            self._allow_small_groups(self.empty_sketch.parameters["sample_size"])

    def _use_model(
        self, class_field: str | None, max_classes: int, exact: bool | None, sizes: _Sizes
    ) -> SubcubeSurvey:
        """Set the question up for the methods that build a model, and return its first sketch.

        With `exact` None, named subcubes are counted exactly, and so is a search if that is cheap.
        """
        search = self.selection.search
        counted_subcubes = list(self.selection.subcubes) if exact is None or exact else []
        sample_size = sizes.sample_size
        if (search or not counted_subcubes) and sizes.uses_default_sample:
            # The sample may have to give estimates, besides checking the model.
            gamma = check_share("gamma", sizes.gamma, allow_one=True)
            # Without a threshold, estimates are listed from gamma / 2.
            rows_to_estimate = size_minimum_sample(validate_threshold(sizes.threshold) or gamma / 2)
            sample_size = max(
                size_check_sample(gamma, len(self._fields), budget=None), rows_to_estimate
            )
        survey = SubcubeSurvey(
            self._fields,
            class_field,
            sizes.gamma,
            counted_subcubes,
            sample_size,
            max_classes,
            threshold=sizes.threshold,
            memory=sizes.memory,
            seed=sizes.seed,
        )
        self.empty_sketch = survey
        self.batch_rows = _choose_batch_rows(survey.parameters["capacity"])

        model_fields = survey.parameters["fields"]
        counts_search = _is_cheap_to_count(len(model_fields), search) if exact is None else exact
        # The most fields in a subcube that the search is to count exactly, or 0 for none.
        counted_width = search if search and counts_search else 0
        passes: list[Recount] = [_ByClass(survey, self._count_missing, counted_width)]
        if counted_width:
            passes.append(_Found(model_fields, self._count_missing, counted_width))
        self.later_passes = passes
        is_exact = counted_width if search else counted_subcubes
        if is_exact and class_field is None and not sizes.memory:
            self._allow_small_groups(survey.parameters["sample_size"])
        return survey

    def _allow_small_groups(self, max_rows: int) -> None:
        """Answer groups of up to so many rows from those rows, as their sketches would be exact."""
        self.max_small_group_rows = min(max_rows, _MAX_SMALL_GROUP_ROWS)
        self.can_answer_small_groups = True

    def declare_columns(self, schema: InputSchema) -> Columns:
        listed_fields: Iterable[str] = self._fields
        if not self.selection.search:
            listed_fields = itertools.chain.from_iterable(self.selection.subcubes)
        values_type = infer_list_type(map(schema.get_type, listed_fields))
        if self._count_missing:
            values_type = to_list_type(get_args(values_type)[0])  # A value may then be None.
        columns = [
            ("subcube", Sequence[str]),
            ("values", values_type),
            ("frequency", float),
            ("exact", bool),
            ("model_fits", bool),
        ]
        if self.selection.search:
            columns += [("lift", float), ("rank", int)]
        if isinstance(self.empty_sketch, HeavySubcubes):
            columns += [("lower", float), ("upper", float)]
        return columns

    def sketch(self, rows: Rows) -> Sketch:
        columns = _read_columns(rows, self._count_missing)
        names = self.required_columns.keys or self.required_columns.raw or ()
        keys = Keys(tuple(columns[name] for name in names))
        # None says that the rows have no weights.
        return build_sketch(self.empty_sketch, keys, None, rows.ids)

    def answer_small_groups(self, rows: Rows, starts: Array) -> ResultTable:
        return list_subcubes_per_group(
            self.empty_sketch, self.selection, starts, rows.columns, self._count_missing
        )

    def choose_saved_layout(self) -> SavedLayout | None:
        return choose_subcube_layout(self.empty_sketch, self.selection, self._count_missing)

    def with_query(self, query: Query) -> Self | None:
        """Return a copy that answers `query` for small groups, or None if only sketches can.

        Only sketches take a threshold, or `query.source`, which chooses the model or the sample.
        """
        if query.source or query.threshold:
            return None
        counted = self.selection
        queried = _query_to_selection(query)
        if queried.search is None and not queried.subcubes:
            # The query names nothing, so it gets the subcubes that were named when sketching.
            if not counted.subcubes:
                return None
            return copy_with(self, selection=Selection(subcubes=counted.subcubes))
        # What two passes did not count, only each group's model can estimate.
        was_named = set(queried.subcubes) <= set(counted.subcubes)
        was_searched = (queried.search or 0) <= (counted.search or 0)
        if self.later_passes and not (was_named and was_searched):
            return None
        return copy_with(self, selection=queried)

    @classmethod
    def ask(cls, sketch: SubcubeModel | SubcubeSketch | HeavySubcubes, query: Query) -> ResultTable:
        """Answer `query` for the subcubes that it names, for a search, or for those counted."""
        options = ["threshold"]
        options += ["subcube"] if query.search is None else ["search", "rank", "k"]
        if not isinstance(sketch, HeavySubcubes):
            options.append("source")
        query.allow_only(sketch, *options)
        selection = _query_to_selection(query)
        if query.search is None and not (selection.subcubes or get_counted_subcubes(sketch)):
            fields = ", ".join(sketch.parameters["fields"])
            raise ParameterError(f"name a --subcube of {fields}, or give --search")
        return list_results(sketch, selection)


def _query_to_selection(query: Query) -> Selection:
    return Selection(
        subcubes=query.subcubes,
        search=query.search,
        # `--rank` may be given several times, for quantiles. Here the last one counts.
        rank=query.rank[-1] if query.rank else "frequency",
        k=query.k,
        source=query.source,
        threshold=validate_threshold(query.threshold),
    )


def _parse_subcubes(subcubes: Any) -> list[tuple[str, ...]]:
    """Return the distinct subcubes, given one or several. A list of plain names is one subcube."""
    if not subcubes:
        return []
    is_several = isinstance(subcubes, list | tuple) and any(
        not isinstance(entry, str) or "," in entry for entry in subcubes
    )
    if not is_several:
        subcubes = [subcubes]
    return list(dict.fromkeys(check_names("subcube", fields, least=1) for fields in subcubes))


def _choose_selection(
    fields: tuple[str, ...],
    subcubes: list[tuple[str, ...]],
    search: int | None,
    rank: str | None,
    k: int | None,
) -> Selection:
    """Check what is to be listed. With no subcube and no search, that is one of all fields."""
    if search is not None:
        search = check_integer("search", search)
        k = None if k is None else check_integer("k", k)
    elif rank is not None or k is not None:
        raise ParameterError("rank and k order a search; give search, the most fields to join")
    elif not subcubes:
        subcubes = [fields]
    rank = check_choice("rank", rank or "frequency", get_args(Ranking))
    return Selection(subcubes=tuple(subcubes), search=search, rank=str(rank), k=k)


def _check_method(method: str, class_field: str | None) -> None:
    """Refuse an unknown method, and one that does not go with `class_field` or its absence."""
    has_class = check_column_name("class_field", class_field) is not None
    check_choice("method", method, get_args(SubcubeMethod))
    if method == "naive-bayes" and not has_class:
        raise ParameterError(f"method {method} needs class_field")
    if has_class and method not in ("two-pass", "naive-bayes"):
        raise ParameterError(f"method {method} takes no class_field")


def _is_cheap_to_count(field_count: int, search: int | None) -> bool:
    """Return whether a search covers few enough subcubes to count them all. None covers none."""
    return count_subcubes(field_count, min(search or 0, field_count)) <= _MAX_COUNTED_SUBCUBES


def _choose_batch_rows(capacity: int) -> int:
    """Return the rows of a batch, for a sketch with `capacity` counters a field or subcube."""
    batch_rows = max(SubcubeHeavyHitters.batch_rows, _BATCH_ROWS_PER_COUNTER * capacity)
    return min(batch_rows, _MAX_BATCH_ROWS)


def _read_columns(rows: Rows, count_missing: bool) -> dict[str, Keys]:
    """Return the columns. With `count_missing`, a marker stands in for each missing value."""
    if not count_missing:
        return rows.columns
    return {name: fill_missing(column) for name, column in rows.columns.items()}


class _ByClass(Recount):
    """The second pass, which counts the survey's common values in each class, for the model.

    For an exact search it also keeps counters for each *sparse* subcube: one whose fields too few
    rows have for the sample to find its heavy values. The candidates are the number of sparse
    subcubes, then the field indices of each, and then the survey's own candidates.

    `counted_width` is the width of the exact search, or 0 if there is none.
    """

    def __init__(self, survey: SubcubeSurvey, count_missing: bool, counted_width: int) -> None:
        self._survey = survey
        self._count_missing = count_missing
        self._counted_width = counted_width

    def find_candidates(self, first: SubcubeSurvey) -> list[Array]:
        sparse_subcubes = list(map(np.array, first.find_sparse_subcubes(self._counted_width)))
        return [np.array([len(sparse_subcubes)]), *sparse_subcubes, *first.get_candidates()]

    def recount(self, candidates: list[Array], rows: Rows) -> Sketch:
        """Return a bundle of the survey's counts, and then the counters of each sparse subcube."""
        sparse_count = int(candidates[0][0])
        sparse_subcubes = candidates[1 : 1 + sparse_count]
        columns = _read_columns(rows, self._count_missing)
        tally = self._survey.recount(candidates[1 + sparse_count :], columns)
        counters = [
            self._survey.sketch_sparse_subcube(field_indices.tolist(), columns)
            for field_indices in sparse_subcubes
        ]
        return Bundle.from_parts(tally, *counters)

    def finish(self, first: SubcubeSurvey, second: Bundle | None) -> Sketch:
        """Build the model, having checked that both passes saw equally many rows."""
        require_same_rows(second is not None)
        assert second is not None
        tally, *counters = second.parts
        require_same_rows(tally.rows == first.total)
        sparse_subcubes = first.find_sparse_subcubes(self._counted_width)
        return first.build_model(tally, list(zip(sparse_subcubes, counters, strict=True)))


class _Found(Recount):
    """The third pass, which counts exactly the combinations that a search of the model found."""

    def __init__(self, fields: Sequence[str], count_missing: bool, counted_width: int) -> None:
        self._fields = fields
        self._count_missing = count_missing
        self._counted_width = counted_width

    def find_candidates(self, first: SubcubeModel) -> list[Array] | None:
        """Return each subcube's field indices and the hashes to count, or None without any."""
        return find_search_candidates(first, self._counted_width)

    def recount(self, candidates: list[Array], rows: Rows) -> Sketch:
        columns = _read_columns(rows, self._count_missing)
        return recount_search(candidates, [columns[name] for name in self._fields])

    def finish(self, first: SubcubeModel, second: Tally | None) -> Sketch:
        """Add the exact counts to the model, having checked that this pass saw all its rows."""
        if second is None:
            require_same_rows(self.find_candidates(first) is None)
            return first
        require_same_rows(second.rows == first.total)
        return add_search_counts(first, self._counted_width, second)

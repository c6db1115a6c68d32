"""What marks some rows out from the others."""

import copy
import functools
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_sketch.core._errors import ParameterError
from beam_sketch.core._kernel import Array
from beam_sketch.core._keys import Keys
from beam_sketch.core._lookup import factorize
from beam_sketch.core._parameters import check_column_name, check_flag, check_names
from beam_sketch.core._results import GroupListing, ResultTable, Selection
from beam_sketch.core._runs import sizes_to_starts
from beam_sketch.core._sketch import Sketch, get_example_keys
from beam_sketch.core._views import Bars, View
from beam_sketch.plan._query import Query
from beam_sketch.plan._question import ColumnName, Columns, Label, ManyGroups, Names, copy_with
from beam_sketch.plan.rows._rows import RequiredColumns, Rows
from beam_sketch.plan.rows._schema import InputSchema
from beam_sketch.plan.state._saved_layouts import SavedLayout
from beam_sketch.questions.shared._binning import Bins
from beam_sketch.questions.shared._contrast import (
    COUNTS,
    Contrast,
    ContrastMethod,
    Examples,
    FeatureEvidence,
    saved_doubt,
)
from beam_sketch.questions.shared._labels import Labels
from beam_sketch.sketches.learned import (
    IS_MISSING,
    FeatureCounts,
    Features,
    WeightMedianSketch,
    compute_feature_rank,
    count_examples_by_class,
    look_up_features,
    with_basis,
)


class Explain(ManyGroups):
    """The values or words that mark some rows out from the others.

    You say which rows are positive, such as the late flights. Each result is a feature, with
    `count`, the rows that have it, and `positives`, the positive ones among them. Its `weight` is
    the log odds that such a row is positive, minus the log odds for all rows. If a feature's rows
    are all positive or all negative, the absent kind counts as at most half a row in the weight,
    and as one row in the bound that would otherwise be infinite.

    By default the counts are exact. `lower` and `upper` bound the weight that more data of the same
    kind would show. If rows are independent, they hold for all features at once with probability
    95%, so a feature stands out from chance if they leave out 0. Where rows come in runs that
    share their label and a field, its bounds are widened for that. Features are ranked by the bound
    that is nearer to 0. Of those that mark the same rows one is listed, unless joint is given or
    "one-pass" runs out of budget.

    Args:
      label: The column that says which rows are positive. Rows where it is missing are left out.
      fields: Columns whose values are the features, written column=value. A missing cell is the
        feature "column is missing".
      text: In place of fields: a column whose words are the features. A missing text is a
        feature too.
      positive: The label of positive rows; true or 1 by default. 1 and "1" match each other.
      above: In place of positive: rows are positive if their label is a number above this.
      top_share: In place of positive: this share of each group's rows is positive, those with the
        highest labels. The cut comes from a sample of 65,536 rows, and never splits a tie.
      bins: Cut each field of numbers or times into this many ranges of about equally many rows,
        written as distance=[500, 760). It takes one more pass.
      within: The columns that identify a case, such as an order, if all its rows share one label.
        Cases are then counted in place of rows: each has the features of all its rows, once. One
        with rows of both kinds counts in each, and many such are refused. It needs method
        "recount".
      k: How many features to list.
      method: "recount" finds candidates and then counts them exactly. "one-pass" holds no rows and
        stays within the budget, but may miss rare features, and takes no joint, top_share or bins.
      joint: Give the weights of one classifier over all features, in which related features share
        their weight, and rare ones are shrunk towards 0. The bounds are still those of each feature
        alone, and it ranks by its weight or its bound, whichever is nearer to 0. The saved sketch
        can predict.
      budget: The size of the model in bytes. It keeps one feature for every 16 bytes, or for every
        112 with "one-pass".
      rounds: How many times training goes over each shard. More let the learnt weights grow nearer
        to their full size.
      shard_rows: About how many rows one worker holds and trains on. Unless top_share is given,
        every 64 bytes of text, or 256 of one value, count as one more row.
      seed: Picks the hash functions and the order of training.

    Example:
      >>> import beam_sketch
      >>> rows = [{"os": "old", "crashed": n < 60} for n in range(100)]
      >>> rows += [{"os": "new", "crashed": n < 20} for n in range(400)]
      >>> beam_sketch.explain(rows, fields="os", label="crashed")
      feature   weight  count  positives    lower    upper
      -------  -------  -----  ---------  -------  -------
      os=old    2.0637    100         60    1.467   2.6849
      os=new   -1.2862    400         20  -2.0436  -0.6686

    Command:
      beam-sketch explain rows.csv --fields os --label crashed
    """

    result_key = ("feature",)
    views = (
        View(
            columns=("feature", "weight", *dict(COUNTS)),
            ranked_by="weight",
            merit=functools.partial(compute_feature_rank, weight="weight"),
            title="What marks the positive rows",
            lead=(
                "A positive weight raises the odds of a positive row, and a negative one lowers "
                "them. Bounds that take in 0 may be chance. Weights show association, not cause."
            ),
            picture=Bars(
                ("feature",), "weight", "change in log odds", "The surest weights", bounded=True
            ),
            report_position=60,
        ),
        # A model that has no counts: an early one, or one merged from several.
        View(
            columns=("feature", "weight"),
            ranked_by="weight",
            title="What marks the positive rows",
            lead=(
                "A positive weight raises the odds of a positive row, and a negative one lowers "
                "them. The weights are learnt, have no error bounds, and show association, not "
                "cause."
            ),
            picture=Bars(("feature",), "weight", "change in log odds", "The largest weights"),
            report_position=60,
        ),
    )
    one_pass_hint = "method one-pass"
    # Whether `answer_small_groups` is to answer as `ask` does.
    _is_asked = False
    saved_sketch_types = (WeightMedianSketch, FeatureCounts)

    def __init__(
        self,
        *,
        label: ColumnName,
        fields: Names | None = None,
        text: ColumnName | None = None,
        positive: Label | None = None,
        above: float | None = None,
        top_share: float | None = None,
        bins: int | None = None,
        within: Names | None = None,
        k: int = 20,
        method: ContrastMethod = "recount",
        joint: bool = False,
        budget: int = 262_144,
        rounds: int = 4,
        shard_rows: int = 500_000,
        seed: int = 0,
    ) -> None:
        fields, self._text = check_names("fields", fields), check_column_name("text", text)
        if bool(fields) == (text is not None):
            raise ParameterError("give either fields or text, to take the features from")
        if check_column_name("label", label) is None or label in (*fields, text):
            raise ParameterError("label must name a column that is not among the features")
        self._labels = labels = Labels.of(label, positive, above, top_share)
        cases = check_names("within", within)
        keys = (*([label] if labels.values else []), *cases)
        numbers = () if labels.values else (label,)
        spelt = tuple(name for name in (label, *fields) if name not in cases)
        self.required_columns = RequiredColumns(
            keys,
            numbers=numbers,
            raw=(text,) if text else fields,
            needs_ids=method != "one-pass",
            by_spelling=spelt,
        )
        self.selection = Selection(k=k)
        features, several = functools.partial(_features, text, fields), len(fields) != 1
        self._contrast = Contrast(
            Examples(
                labels,
                features,
                cases,
                twins=(several or bool(cases)) and not joint,
                columns=fields,
            ),
            method,
            k=k,
            budget=budget,
            rounds=rounds,
            shard_rows=shard_rows,
            seed=seed,
            joint=check_flag("joint", joint),
            text=text,
        )
        self.empty_sketch, self.later_passes = self._contrast.empty, self._contrast.later_passes
        self.meaning = self._contrast.meaning | {"bins": bins}
        if text is not None:
            # Saved sketches of texts merge where they name the same fields, the text among them.
            self.meaning["fields"] = [text, *keys]
        self._bins: Bins | None = None
        self.can_answer_small_groups = self._contrast.answers_at_once and bins is None
        if bins is not None:
            if text is not None or method == "one-pass":
                raise ParameterError("bins needs fields, and method recount")
            self._use(Bins.of(fields, bins, seed))

    def _use(self, bins: Bins) -> None:
        self._bins = bins
        self.later_passes = bins.passes(
            self._contrast.sketch, self._contrast.later_passes, _with_cuts
        )

    @property
    def max_bytes(self) -> int:
        return max(self._contrast.max_bytes, 0 if self._bins is None else self._bins.max_bytes)

    def bind(self, schema: InputSchema, by: Sequence[str]) -> Self:
        if self._bins is None:
            return self
        bound = copy.copy(self)
        bound._use(self._bins.bound(schema))  # noqa: SLF001
        return bound

    def declare_columns(self, schema: InputSchema) -> Columns:
        return [("feature", str), ("weight", float), *COUNTS]

    def sketch(self, rows: Rows) -> Sketch:
        return self._contrast.sketch(rows) if self._bins is None else self._bins.sketch(rows)

    def answer(self, sketch: WeightMedianSketch | FeatureCounts) -> ResultTable:
        found = super().answer(sketch)
        doubts = [] if len(found) else [self._doubt(*count_examples_by_class(sketch))]
        return ResultTable(found.columns, [*found.warnings, *doubts])

    def choose_saved_layout(self) -> SavedLayout:
        return FeatureEvidence(self._contrast, self.selection.k)

    def answer_small_groups(self, rows: Rows, starts: Array) -> GroupListing:
        doubt = saved_doubt if self._is_asked else self._doubt
        return self._contrast.of_each(rows, starts, self.selection.k, doubt)

    def with_query(self, query: Query) -> Self | None:
        return (
            copy_with(self, selection=Selection(k=query.limit), _is_asked=True)
            if query.is_top_k
            else None
        )

    def merge_key(self, rows: Rows) -> Any:
        return ()

    def remember_arguments(self, arguments: Mapping[str, Any]) -> None:
        """A saved file is not to hold whole texts, so then each group is saved as its sketch."""
        self.arguments = None if self._text else arguments

    def _doubt(self, negatives: int, positives: int) -> str:
        if bool(negatives) == bool(positives):
            return "the rows have no features, so there is nothing to compare"
        return (
            f"{'every' if positives else 'no'} row is positive by its {self._labels.column!r}, "
            "so there is nothing to compare; check the label that marks the positive rows"
        )

    @classmethod
    def ask(cls, sketch: WeightMedianSketch | FeatureCounts, query: Query) -> ResultTable:
        query.allow_only(sketch, "item" if query.item else "k")
        seen = count_examples_by_class(sketch)
        if len(seen) > 2:
            raise ParameterError("query cannot ask a model of three or more classes; use Python")
        if not all(seen):
            return ResultTable({}, [saved_doubt(*seen)])
        if not query.item:
            return super().ask(sketch, query)
        return look_up_features(sketch, query.parse_items_like(get_example_keys(sketch)))


def _with_cuts(model: WeightMedianSketch, cuts: Sequence[Array]) -> Sketch:
    return with_basis(model, cuts=[own.tolist() for own in cuts])


def _features(text: str | None, fields: Sequence[str], rows: Rows) -> Features:
    if text is not None:
        return _words(text, rows.columns[text])
    return _cells({name: rows.columns[name] for name in fields})


def _missing_feature(name: str) -> pa.Array:
    """It has no equals sign and several words, so no value or word can be taken for it."""
    return pa.array([name + IS_MISSING], pa.large_string())


def _words(name: str, texts: Keys) -> Features:
    """The distinct words of each text, or the one feature of a missing text."""
    words, missing = Features.from_texts(texts), texts.find_missing()
    if missing is None:
        return words
    keys = Keys.concat([words.keys, Keys.from_column(_missing_feature(name))])
    codes = np.insert(words.codes, words.starts[:-1][missing], len(words.keys))
    return Features(
        sizes_to_starts(np.diff(words.starts) + missing), codes, np.ones(len(codes)), keys
    )


def _cells(columns: dict[str, Keys]) -> Features:
    """One feature for each cell: column=value, or that it is missing. Each is spelt once."""
    codes, spelt, count = [], [], 0
    for name, column in columns.items():
        missing = column.find_missing()
        if missing is None or not missing.any():
            numbers, firsts = factorize(column.hashes)
        else:
            spelt.append(_missing_feature(name))
            count += 1
            present = np.flatnonzero(~missing)
            numbers = np.full(len(column), -1, np.int32)
            numbers[present], firsts = factorize(column.hashes[present])
            firsts = present[firsts]
        codes.append(numbers + count)
        spelt.append(pc.utf8_replace_slice(_as_text(column.take(firsts)), 0, 0, f"{name}="))
        count += len(firsts)
    table = np.column_stack(codes).astype(np.uint32)
    starts = np.arange(len(table) + 1) * len(columns)
    return Features(
        starts, table.ravel(), np.ones(table.size), Keys.from_column(pa.concat_arrays(spelt))
    )


def _as_text(values: Keys) -> pa.Array:
    try:
        return values.to_arrow().cast(pa.large_string())
    except pa.ArrowException:  # Mixed types, lists, or bytes that are not UTF-8.
        spelt = [str(v).lower() if isinstance(v, bool) else str(v) for v in values.values()]
        return pa.array(spelt, pa.large_string())

"""`explain`: the values or words that set some rows apart from the others.

This module turns rows into features. `shared/_contrast.py` finds and counts the ones that matter.

A *feature* is something that a row has or lacks: a value in a column, or a word of a text.
`Features` holds those of many rows. Each row has a run of entries, and entry `i` says that the row
has the feature `keys[codes[i]]`. Here the `values` of all entries are 1.

Results rank by *merit*: how far from 0 a feature's weight surely is. *Twins* are features that the
very same rows have. `sketches/learned/_evidence.py` has both.

With `bins`, one more pass comes first (`shared/_binning.py`). It finds each column's *cuts*, the
values at which its ranges begin.
"""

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
from beam_sketch.core._results import ResultTable
from beam_sketch.core._runs import sizes_to_starts
from beam_sketch.core._sketch import Sketch, get_example_keys
from beam_sketch.core._views import Bars, View
from beam_sketch.plan._query import Query
from beam_sketch.plan._question import ColumnName, Columns, Label, Names, copy_with
from beam_sketch.plan.rows._rows import RequiredColumns, Rows
from beam_sketch.plan.rows._schema import InputSchema
from beam_sketch.plan.state._passes import Recount, Shuffle
from beam_sketch.questions.shared._binning import Bins
from beam_sketch.questions.shared._contrast import (
    COUNT_COLUMNS,
    ONE_CLASS_WARNING,
    Contrast,
    ContrastMethod,
    ContrastQuestion,
    Examples,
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


class Explain(ContrastQuestion):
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
            columns=("feature", "weight", *dict(COUNT_COLUMNS)),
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
        # What `query` gives for a model without counts, such as one that was merged from several.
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
        fields = check_names("fields", fields)
        self._text_column = check_column_name("text", text)
        if bool(fields) == (text is not None):
            raise ParameterError("give either fields or text, to take the features from")
        if check_column_name("label", label) is None or label in (*fields, text):
            raise ParameterError("label must name a column that is not among the features")
        self._labels = Labels.from_arguments(label, positive, above, top_share)
        within = check_names("within", within)
        # A label is a key if it is matched against values, and a number for `above` or `top_share`.
        label_is_key = bool(self._labels.values)
        self.required_columns = RequiredColumns(
            (label, *within) if label_is_key else within,
            numbers=() if label_is_key else (label,),
            # Rows in which these are missing are kept, as that is a feature too.
            raw=(text,) if text else fields,
            needs_ids=method != "one-pass",
            # In these columns, 1 and "1" count as one value.
            by_spelling=tuple(name for name in (label, *fields) if name not in within),
        )

        # The values of a single column never share a row, so no two of them can be twins.
        has_several_features = len(fields) != 1 or bool(within)
        examples = Examples(
            self._labels,
            functools.partial(_extract_features, text, fields),
            within=within,
            feature_columns=fields,
            may_have_twins=has_several_features and not joint,
        )
        contrast = Contrast(
            examples,
            method,
            k=k,
            budget=budget,
            rounds=rounds,
            shard_rows=shard_rows,
            seed=seed,
            joint=check_flag("joint", joint),
            text_column=text,
        )
        super().__init__(contrast, k)
        # Saved sketches merge only if they agree in `meaning`.
        self.meaning = {**self.meaning, "bins": bins}
        if text is not None:
            # Saved sketches of texts merge where they name the same fields, the text among them.
            self.meaning["fields"] = [text, *self.required_columns.keys]

        self._bins: Bins | None = None
        if bins is not None:
            if text is not None or method == "one-pass":
                raise ParameterError("bins needs fields, and method recount")
            self._bins = Bins.from_arguments(fields, bins, seed)
            self.later_passes = self._wrap_passes(self._bins)
            self.can_answer_small_groups = False

    def _wrap_passes(self, bins: Bins) -> list[Recount | Shuffle]:
        """Return all passes of the contrast as later ones, which see bins in place of values."""
        return bins.wrap_passes(self._contrast.sketch, self._contrast.later_passes, _record_cuts)

    @property
    def max_bytes(self) -> int:
        return max(super().max_bytes, 0 if self._bins is None else self._bins.max_bytes)

    def bind(self, schema: InputSchema, by: Sequence[str]) -> Self:
        """With bins, return a copy that knows the decimal mark of each column of this input."""
        if self._bins is None:
            return self
        bins = self._bins.bind(schema)
        return copy_with(self, _bins=bins, later_passes=self._wrap_passes(bins))

    def declare_columns(self, schema: InputSchema) -> Columns:
        return [("feature", str), ("weight", float), *COUNT_COLUMNS]

    def sketch(self, rows: Rows) -> Sketch:
        """Make the first pass, which with bins only samples the columns to find their cuts."""
        return super().sketch(rows) if self._bins is None else self._bins.sample_columns(rows)

    def answer(self, sketch: WeightMedianSketch | FeatureCounts) -> ResultTable:
        results = super().answer(sketch)
        if len(results):
            return results
        return results.add_warnings(self._explain_no_results(*count_examples_by_class(sketch)))

    def _explain_no_results(self, negatives: int, positives: int) -> list[str]:
        """Say why a group with so many negative and positive examples has no results."""
        if bool(negatives) == bool(positives):
            return ["the rows have no features, so there is nothing to compare"]
        warning = (
            f"{'every' if positives else 'no'} row is positive by its {self._labels.column!r}, "
            "so there is nothing to compare; check the label that marks the positive rows"
        )
        return [warning]

    def remember_arguments(self, arguments: Mapping[str, Any]) -> None:
        """Keep the arguments from which a file of small groups makes this question again.

        With `text` they are None, so that each group is saved as a sketch. No file may hold the
        texts.
        """
        self.arguments = None if self._text_column else arguments

    @classmethod
    def ask(cls, sketch: WeightMedianSketch | FeatureCounts, query: Query) -> ResultTable:
        """Answer `query` with the `k` strongest features, or with those that `--item` names."""
        query.allow_only(sketch, "item" if query.item else "k")
        class_sizes = count_examples_by_class(sketch)
        if len(class_sizes) > 2:
            raise ParameterError("query cannot ask a model of three or more classes; use Python")
        if not all(class_sizes):
            return ResultTable({}, [ONE_CLASS_WARNING])
        if not query.item:
            return super().ask(sketch, query)
        return look_up_features(sketch, query.parse_items_like(get_example_keys(sketch)))


def _record_cuts(model: WeightMedianSketch, cuts: Sequence[Array]) -> Sketch:
    """Return a copy of the model that records the cuts of each field's bins."""
    return with_basis(model, cuts=[field_cuts.tolist() for field_cuts in cuts])


def _extract_features(text_column: str | None, fields: Sequence[str], rows: Rows) -> Features:
    if text_column is not None:
        return _extract_words(text_column, rows.columns[text_column])
    return _extract_cells({name: rows.columns[name] for name in fields})


def _name_missing_feature(column_name: str) -> pa.Array:
    """Return "COLUMN is missing". No value's or word's feature is written in that way."""
    return pa.array([column_name + IS_MISSING], pa.large_string())


def _extract_words(column_name: str, texts: Keys) -> Features:
    """Return the distinct words of each text, or the one feature of a missing text."""
    words = Features.from_texts(texts)
    missing = texts.find_missing()
    if missing is None:
        return words
    names = Keys.concat([words.keys, Keys.from_column(_name_missing_feature(column_name))])
    missing_code = len(words.keys)
    # A missing text has an empty run, into which its one entry is put.
    codes = np.insert(words.codes, words.starts[:-1][missing], missing_code)
    starts = sizes_to_starts(np.diff(words.starts) + missing)
    return Features(starts, codes, np.ones(len(codes)), names)


def _extract_cells(columns: Mapping[str, Keys]) -> Features:
    """Return one feature for each cell: "column=value", or that the cell is missing."""
    codes_by_column = []
    names_by_column = []
    name_count = 0
    for column_name, column in columns.items():
        codes, names = _encode_cells(column_name, column)
        codes_by_column.append(codes + name_count)
        names_by_column.append(names)
        name_count += len(names)
    # This has a line for each input row and a column for each field. The codes index `all_names`.
    cell_codes = np.column_stack(codes_by_column).astype(np.uint32)
    starts = np.arange(len(cell_codes) + 1) * len(columns)
    all_names = Keys.from_column(pa.concat_arrays(names_by_column))
    return Features(starts, cell_codes.ravel(), np.ones(cell_codes.size), all_names)


def _encode_cells(column_name: str, column: Keys) -> tuple[Array, pa.Array]:
    """Return each cell's index among the column's features, and the names of those features."""
    missing = column.find_missing()
    if missing is None or not missing.any():
        codes, first_rows = factorize(column.hashes)
        return codes, _name_values(column_name, column.take(first_rows))
    present = np.flatnonzero(~missing)
    value_codes, first_rows = factorize(column.hashes[present])
    codes = np.zeros(len(column), np.int32)  # The first feature is that the cell is missing.
    codes[present] = value_codes + 1
    value_names = _name_values(column_name, column.take(present[first_rows]))
    return codes, pa.concat_arrays([_name_missing_feature(column_name), value_names])


def _name_values(column_name: str, values: Keys) -> pa.Array:
    """Return "column=value" for each value."""
    try:
        texts = values.to_arrow().cast(pa.large_string())
    except pa.ArrowException:  # Mixed types, lists, or bytes that are not UTF-8.
        texts = pa.array(list(map(_format_value, values.values())), pa.large_string())
    # Replacing the empty slice at the start puts the prefix before each text.
    return pc.utf8_replace_slice(texts, 0, 0, f"{column_name}=")


def _format_value(value: Any) -> str:
    """Return a value as text, with booleans in lower case as Arrow's cast writes them."""
    return str(value).lower() if isinstance(value, bool) else str(value)

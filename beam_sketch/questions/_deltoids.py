"""What is much commoner in one stream than in another."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np

from beam_sketch.core._errors import ParameterError
from beam_sketch.core._kernel import Array
from beam_sketch.core._parameters import check_column_name, check_names
from beam_sketch.core._results import GroupListing, ResultTable, Selection
from beam_sketch.core._sketch import Sketch
from beam_sketch.core._views import Bars, View
from beam_sketch.plan._query import Query
from beam_sketch.plan._question import (
    ColumnName,
    Columns,
    Label,
    ManyGroups,
    Names,
    copy_with,
    infer_key_type,
)
from beam_sketch.plan.rows._rows import RequiredColumns, Rows
from beam_sketch.plan.rows._schema import InputSchema
from beam_sketch.plan.state._saved_layouts import SavedLayout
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
    FeatureCounts,
    Features,
    WeightMedianSketch,
    compute_feature_rank,
    count_examples_by_class,
)


class RelativeDeltoids(ManyGroups):
    """The items whose share differs most between two streams.

    The input is either a pair of inputs, or one input whose column `stream` tells the two apart.
    Each result is an item, with its `count` in both streams together and `positives`, its count in
    the first. `log_ratio` is ln(its share of the first stream / its share of the second).

    By default the counts are exact. `lower` and `upper` bound the log ratio that more data of the
    same kind would show. If rows are independent, they hold for all items at once with probability
    95%, so a difference stands out from chance if they leave out 0. Where neighbouring rows share
    their stream and item more often than chance allows, the bounds are widened for that. Items are
    ranked by the bound that is nearer to 0.

    Args:
      field: The column of items. With several columns, an item is the list of their values.
        Rows without an item are left out, and are no part of either stream.
      stream: The column that says which stream a row is from. Leave it out for a pair of inputs.
      first: The value of that column in the first stream; true or 1 by default. Rows with any other
        value are the second stream.
      within: The columns that identify a case, such as an order, if all its rows share one stream.
        Cases are then counted in place of rows: each has the items of all its rows, once. One with
        rows of both streams counts in each. It needs method "recount".
      k: How many items to list.
      method: "recount" finds candidates and then counts them exactly. "one-pass" holds no rows and
        stays within the budget, but may miss rare items.
      budget: The size of the model in bytes. It keeps one item for every 16 bytes, or for every 112
        with "one-pass".
      rounds: How many times training goes over each shard. More let the learnt weights grow nearer
        to their full size.
      shard_rows: About how many rows one worker holds and trains on. Every 256 bytes of an item
        count as one more row.
      seed: Picks the hash functions and the order of training.

    Example:
      >>> import beam_sketch
      >>> today = [{"port": 443}] * 40 + [{"port": 22}] * 60
      >>> yesterday = [{"port": 443}] * 90 + [{"port": 22}] * 10
      >>> beam_sketch.deltoids((today, yesterday), "port")
      item  log_ratio  count  positives   lower    upper
      ----  ---------  -----  ---------  ------  -------
        22      1.792     70         60  0.8798    2.953
       443    -0.8109    130         40  -1.398  -0.2649
      >>> both = [row | {"day": "today"} for row in today]
      >>> both += [row | {"day": "yesterday"} for row in yesterday]
      >>> result = beam_sketch.deltoids(both, "port", stream="day", first="today")
      >>> [(row["item"], row["positives"]) for row in result]
      [(22, 60), (443, 40)]

    Command:
      beam-sketch deltoids both.csv --field port --stream day --first today
    """

    one_pass_hint = "method one-pass"
    result_key = ("item",)
    # Whether `answer_small_groups` is to answer as a saved sketch does, which is as for `Explain`.
    _is_asked = False
    views = (
        View(
            columns=("item", "log_ratio", *dict(COUNTS)),
            ranked_by="log_ratio",
            merit=functools.partial(compute_feature_rank, weight="log_ratio"),
            rounded=("log_ratio", "lower", "upper"),
            title="What differs between the streams",
            lead=(
                "An item above 0 is commoner in the first stream, and one below in the second. "
                "Bounds that take in 0 may be chance."
            ),
            picture=Bars(
                ("item",),
                "log_ratio",
                "log of the ratio of shares",
                "The most lopsided items",
                True,
            ),
            report_position=62,
        ),
        # Results from before there were counts.
        View(
            columns=("item", "log_ratio"),
            ranked_by="log_ratio",
            rounded=("log_ratio",),
            title="What differs between the streams",
            lead=(
                "An item above 0 is commoner in the first stream, and one below in the second. "
                "The ratios are learnt, have no error bounds, and are understated for rare items."
            ),
            picture=Bars(
                ("item",), "log_ratio", "log of the ratio of shares", "The most lopsided items"
            ),
            report_position=62,
        ),
    )

    def __init__(
        self,
        field: Names,
        *,
        stream: ColumnName | None = None,
        first: Label | None = None,
        within: Names | None = None,
        k: int = 20,
        method: ContrastMethod = "recount",
        budget: int = 262_144,
        rounds: int = 4,
        shard_rows: int = 500_000,
        seed: int = 0,
    ) -> None:
        self._fields = check_names("field", field, 1)
        pair_column = "__first__" if check_column_name("stream", stream) is None else None
        if stream in self._fields or (stream is None and first is not None):
            raise ParameterError("stream must name a column other than field, and first its value")
        labels = Labels.of(stream or str(pair_column), first)
        cases = check_names("within", within)
        self.required_columns = RequiredColumns(
            (*self._fields, labels.column, *cases),
            needs_ids=method != "one-pass",
            pair_column=pair_column,
            by_spelling=(labels.column,),
        )
        self.selection = Selection(k=k)
        self._contrast = Contrast(
            Examples(
                labels,
                functools.partial(_items, self._fields),
                cases,
                ordered=stream is not None,
                columns=self._fields,
                joined=True,
                mixes=True,
            ),
            method,
            k=k,
            budget=budget,
            rounds=rounds,
            shard_rows=shard_rows,
            seed=seed,
        )
        self.empty_sketch, self.later_passes = self._contrast.empty, self._contrast.later_passes
        self.meaning = self._contrast.meaning
        self.can_answer_small_groups = self._contrast.answers_at_once

    @property
    def max_bytes(self) -> int:
        return self._contrast.max_bytes

    def declare_columns(self, schema: InputSchema) -> Columns:
        return [("item", infer_key_type(self._fields, schema)), ("log_ratio", float), *COUNTS]

    def sketch(self, rows: Rows) -> Sketch:
        return self._contrast.sketch(rows)

    def answer(self, sketch: WeightMedianSketch | FeatureCounts) -> ResultTable:
        found = super().answer(sketch)
        doubts = filter(None, [_doubt(*count_examples_by_class(sketch))])
        return ResultTable(_named(found.columns), [*doubts, *found.warnings])

    def choose_saved_layout(self) -> SavedLayout:
        return FeatureEvidence(self._contrast, self.selection.k)

    def answer_small_groups(self, rows: Rows, starts: Array) -> GroupListing:
        doubt = saved_doubt if self._is_asked else _doubt
        found = self._contrast.of_each(rows, starts, self.selection.k, doubt)
        return found if self._is_asked else found._replace(columns=_named(found.columns))

    def with_query(self, query: Query) -> Self | None:
        return (
            copy_with(self, selection=Selection(k=query.limit), _is_asked=True)
            if query.is_top_k
            else None
        )

    def merge_key(self, rows: Rows) -> Any:
        return ()


def _doubt(second: int, first: int) -> str:
    warning = f"the {'second' if first else 'first'} stream has no rows"
    return "" if first and second else f"{warning}, so there is nothing to compare"


def _named(columns: Mapping[str, Any]) -> dict[str, Any]:
    names = {"feature": "item", "weight": "log_ratio"}
    return {names.get(name, name): column for name, column in columns.items()}


def _items(fields: Sequence[str], rows: Rows) -> Features:
    return Features.from_keys(np.arange(len(rows) + 1), rows.join_keys(fields))

"""`deltoids`: the items that are much commoner in one stream than in another.

It is `explain` in other words. Each row has one feature, its item, and the rows of the first stream
are the positive ones. `shared/_contrast.py` does the work for both.

A *feature* is something that a row has or lacks. Its *weight* is the log odds that a row with it is
positive, minus those of any row, which here equals the result `log_ratio`. Results rank by *merit*:
how far from 0 the weight surely is. `sketches/learned/_evidence.py` has both.
"""

import functools
from collections.abc import Sequence

import numpy as np

from beam_sketch.core._errors import ParameterError
from beam_sketch.core._kernel import Array
from beam_sketch.core._parameters import check_column_name, check_names
from beam_sketch.core._results import ResultTable
from beam_sketch.core._views import Bars, View
from beam_sketch.plan._question import ColumnName, Columns, Label, Names, infer_key_type
from beam_sketch.plan.rows._rows import RequiredColumns, Rows
from beam_sketch.plan.rows._schema import InputSchema
from beam_sketch.questions.shared._contrast import (
    COUNT_COLUMNS,
    Contrast,
    ContrastMethod,
    ContrastQuestion,
    Examples,
)
from beam_sketch.questions.shared._labels import Labels
from beam_sketch.sketches.learned import (
    FeatureCounts,
    Features,
    WeightMedianSketch,
    compute_feature_rank,
    count_examples_by_class,
)

# For a pair of inputs, the engine adds a column of this name, which is true in the first.
_PAIR_COLUMN = "__first__"
# What this question calls the columns that a sketch lists.
_COLUMN_NAMES = {"feature": "item", "weight": "log_ratio"}


class RelativeDeltoids(ContrastQuestion):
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

    result_key = ("item",)
    views = (
        View(
            columns=("item", "log_ratio", *dict(COUNT_COLUMNS)),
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
                bounded=True,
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
        self._fields = check_names("field", field, least=1)
        # Without a column `stream`, the input must be a pair of inputs.
        takes_pair = check_column_name("stream", stream) is None
        if stream in self._fields or (takes_pair and first is not None):
            raise ParameterError("stream must name a column other than field, and first its value")
        labels = Labels.from_arguments(stream or _PAIR_COLUMN, first)
        within = check_names("within", within)
        self.required_columns = RequiredColumns(
            (*self._fields, labels.column, *within),
            # Training deals the rows to workers by their ids.
            needs_ids=method != "one-pass",
            pair_column=_PAIR_COLUMN if takes_pair else None,
            # In this column, 1 and "1" count as one value.
            by_spelling=(labels.column,),
        )
        examples = Examples(
            labels,
            functools.partial(_extract_items, self._fields),
            within=within,
            feature_columns=self._fields,
            joins_columns=True,
            # `Examples` looks for neighbouring rows that share their stream. In a pair of inputs
            # nearly all do, which says nothing about the data.
            is_ordered=not takes_pair,
            allows_mixed_cases=True,
        )
        contrast = Contrast(
            examples, method, k=k, budget=budget, rounds=rounds, shard_rows=shard_rows, seed=seed
        )
        super().__init__(contrast, k)

    def declare_columns(self, schema: InputSchema) -> Columns:
        item_type = infer_key_type(self._fields, schema)
        return [("item", item_type), ("log_ratio", float), *COUNT_COLUMNS]

    def answer(self, sketch: WeightMedianSketch | FeatureCounts) -> ResultTable:
        results = _rename_columns(super().answer(sketch))
        warnings = self._explain_no_results(*count_examples_by_class(sketch))
        return ResultTable(results.columns, [*warnings, *results.warnings])

    def answer_small_groups(self, rows: Rows, starts: Array) -> ResultTable:
        """Answer with this question's column names or, for the `query` command, with `explain`'s.

        `query` asks the saved sketches of both questions through `Explain`, and small groups must
        give the same columns. `ContrastQuestion.with_query` sets `_answers_query`.
        """
        results = super().answer_small_groups(rows, starts)
        return results if self._answers_query else _rename_columns(results)

    def _explain_no_results(self, negatives: int, positives: int) -> list[str]:
        """Warn if a stream is empty. `positives` counts the first, and `negatives` the second."""
        if negatives and positives:
            return []
        empty_stream = "second" if positives else "first"
        return [f"the {empty_stream} stream has no rows, so there is nothing to compare"]


def _rename_columns(results: ResultTable) -> ResultTable:
    columns = results.columns.items()
    return results.with_columns({_COLUMN_NAMES.get(name, name): column for name, column in columns})


def _extract_items(fields: Sequence[str], rows: Rows) -> Features:
    """Give each row its item as its only feature."""
    # These starts give each row a run of one entry.
    return Features.from_keys(np.arange(len(rows) + 1), rows.join_keys(fields))

"""What is much commoner in one stream than in another."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np

from beam_sketch.core._errors import ParameterError
from beam_sketch.core._kernel import Array
from beam_sketch.core._listing import GroupListing, Listing, Selection
from beam_sketch.core._parameters import column_named, names
from beam_sketch.core._sketch import Sketch
from beam_sketch.plan._query import Query
from beam_sketch.plan._question import (
    ColumnName,
    Columns,
    Label,
    ManyGroups,
    Names,
    changed,
    key_type,
)
from beam_sketch.plan._views import Bars, View
from beam_sketch.plan.rows._rows import Needs, Rows
from beam_sketch.plan.rows._schema import InputSchema
from beam_sketch.plan.state._saved_forms import SavedForm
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
    examples_by_class,
    sureness,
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
    """

    bounded_by = "method one-pass"
    named_by = ("item",)
    # Whether `answer_few` is to answer as a saved sketch does, which is as for `Explain`.
    _is_asked = False
    views = (
        View(
            columns=("item", "log_ratio", *dict(COUNTS)),
            ranked_by="log_ratio",
            merit=functools.partial(sureness, weight="log_ratio"),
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
            place=62,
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
            place=62,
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
        self._fields = names("field", field, 1)
        pair_column = "__first__" if column_named("stream", stream) is None else None
        if stream in self._fields or (stream is None and first is not None):
            raise ParameterError("stream must name a column other than field, and first its value")
        labels = Labels.of(stream or str(pair_column), first)
        cases = names("within", within)
        self.needs = Needs(
            (*self._fields, labels.column, *cases),
            identified=method != "one-pass",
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
        self.empty, self.later_passes = self._contrast.empty, self._contrast.later_passes
        self.meaning = self._contrast.meaning
        self.answers_at_once = self._contrast.answers_at_once

    @property
    def max_bytes(self) -> int:
        return self._contrast.max_bytes

    def columns(self, schema: InputSchema) -> Columns:
        return [("item", key_type(self._fields, schema)), ("log_ratio", float), *COUNTS]

    def sketch(self, rows: Rows) -> Sketch:
        return self._contrast.sketch(rows)

    def answer(self, sketch: WeightMedianSketch | FeatureCounts) -> Listing:
        found = super().answer(sketch)
        doubts = filter(None, [_doubt(*examples_by_class(sketch))])
        return Listing(_named(found.columns), [*doubts, *found.warnings])

    def saved_form(self) -> SavedForm:
        return FeatureEvidence(self._contrast, self.selection.k)

    def answer_few(self, rows: Rows, starts: Array) -> GroupListing:
        doubt = saved_doubt if self._is_asked else _doubt
        found = self._contrast.of_each(rows, starts, self.selection.k, doubt)
        return found if self._is_asked else found._replace(columns=_named(found.columns))

    def asking(self, query: Query) -> Self | None:
        return (
            changed(self, selection=Selection(k=query.count), _is_asked=True)
            if query.is_plain
            else None
        )

    def pooling(self, rows: Rows) -> Any:
        return ()


def _doubt(second: int, first: int) -> str:
    warning = f"the {'second' if first else 'first'} stream has no rows"
    return "" if first and second else f"{warning}, so there is nothing to compare"


def _named(columns: Mapping[str, Any]) -> dict[str, Any]:
    names = {"feature": "item", "weight": "log_ratio"}
    return {names.get(name, name): column for name, column in columns.items()}


def _items(fields: Sequence[str], rows: Rows) -> Features:
    return Features.listed(np.arange(len(rows) + 1), rows.key(fields))

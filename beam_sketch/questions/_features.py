"""The order of each group's events, as a vector for a classifier.

Sketches that hold nothing but their answers, and do not merge.
"""

from collections.abc import Callable, Sequence

import numpy as np

from beam_sketch.core._errors import ParameterError
from beam_sketch.core._kernel import Array
from beam_sketch.core._keys import Key
from beam_sketch.core._parameters import check_column_name, check_names
from beam_sketch.core._results import GroupListing, ResultTable
from beam_sketch.core._sketch import Sketch, list_results
from beam_sketch.plan._query import Query
from beam_sketch.plan._question import ColumnName, Columns, Names
from beam_sketch.plan.rows._rows import Rows
from beam_sketch.plan.rows._schema import InputSchema
from beam_sketch.plan.state._saved_layouts import (
    SavedLayout,
    Summaries,
    SummaryLayout,
    Table,
    Tables,
)
from beam_sketch.questions.shared._ordering import EventColumns, InOrder, OrderedQuestion
from beam_sketch.sketches.ordered import (
    EventMap,
    FeatureRow,
    FeatureSpace,
    OrderSurvey,
    Segments,
    compute_features_per_group,
)

Answer = Callable[[Rows, Array], GroupListing]


class FeatureValues(SummaryLayout):
    """`features`: a vector for each group."""

    kind = "features"

    def __init__(self, names: list[str], answer_rows: Answer) -> None:
        self._names, self._answer_rows = names, answer_rows

    def summarize(self, rows: Rows, starts: Array) -> Summaries:
        listing, groups = self._answer_rows(rows, starts), len(starts) - 1
        if listing.unanswered:
            return Summaries({}, np.ones(groups, bool))
        values = np.column_stack([np.asarray(listing.columns[name]) for name in self._names])
        return Summaries(
            {"groups": Table.from_single_entries({"values": values})}, np.zeros(groups, bool)
        )

    def validate(self, tables: Tables) -> None:
        tables["groups"].require_single_entries()
        tables["groups"].require_numbers("values", kinds="f", width=len(self._names))

    def build_sketch(self, tables: Tables) -> Sketch:
        return FeatureRow.from_values(self._names, tables["groups"].numbers["values"][0].copy())

    def answer(self, tables: Tables) -> GroupListing:
        values = tables["groups"].numbers["values"]
        columns = dict(zip(self._names, np.ascontiguousarray(values.T), strict=True))
        return GroupListing(np.arange(len(values)), columns)


class OrderedFeatures(OrderedQuestion):
    """The order of events as features for a classifier.

    The result has one row for each group and window, and a column with the exact count of each
    sequence (word) of `letters`: w_a counts a, and w_a__b counts a followed later by b. Events are
    ordered as in `patterns`. `ordered_features` gives the same columns, so a model fitted on one
    can read the other. There may be up to 131,072 features, of 8 bytes each. Saved features do not
    merge.

    Args:
      field: The column of events.
      letters: The events that words are made of, as a list or as text with commas. Other events are
        ignored. They match by their text, so 7 finds both the number and "7".
      order: The length of the longest word.
      weight: A column of weights, which may be negative. An occurrence counts as the product of its
        events' weights.
      within: The columns that identify a case. Only events of the same case form words, and the
        counts are added up over all cases. For a row for each case, use by.
      sequence: A column of whole numbers that orders events with equal times.
      event_map: "subsequence", the default, or "exp" for the path signature, as in `patterns`.
      log: Give the log-signature, which holds the same information as "exp" in about 1 / order as
        many columns. It implies "exp", and cannot be combined with within.
      slice_rows: About how many events one worker sorts at a time.
      seed: Picks where a long stream is cut into slices, which changes no count beyond rounding.

    Example:
      >>> import beam_sketch
      >>> events = [{"page": page} for page in ["cart", "home", "pay"]]
      >>> (row,) = beam_sketch.features(events, "page", ["cart", "pay"])
      >>> row["w_cart__pay"], row["w_pay__cart"]
      (1.0, 0.0)

    Command:
      beam-sketch features events.csv --field page --letters cart,pay
    """

    saved_sketch_types = (FeatureRow,)

    result_key, max_small_group_rows, can_answer_small_groups = (), 8192, True

    def __init__(
        self,
        field: ColumnName,
        letters: Names | Sequence[Key],
        *,
        order: int = 2,
        weight: ColumnName | None = None,
        within: Names | None = None,
        sequence: ColumnName | None = None,
        event_map: EventMap | None = None,
        log: bool = False,
        slice_rows: int = 1_000_000,
        seed: int = 0,
    ) -> None:
        fields = [check_column_name("field", field) or ""]
        events = EventColumns.named(fields, weight, True, within, sequence)
        listed = check_names("letters", letters) if isinstance(letters, str) else letters
        self._space = FeatureSpace(listed, order, event_map, log)
        if log and events.within:
            raise ParameterError(
                "a sum over groups has no log-signature; use by in place of within"
            )
        super().__init__(_Features(events, slice_rows, self._space, seed), letters_kept=1)

    def declare_columns(self, schema: InputSchema) -> Columns:
        return [(name, float) for name in self._space.names]

    def answer_small_groups(self, rows: Rows, starts: Array) -> GroupListing:
        return compute_features_per_group(self._space, self.events.streams(rows, starts))

    def choose_saved_layout(self) -> SavedLayout:
        return FeatureValues(self._space.names, self.answer_small_groups)

    @classmethod
    def ask(cls, sketch: FeatureRow, query: Query) -> ResultTable:
        query.allow_only(sketch)
        return list_results(sketch)


class _Features(InOrder):
    def __init__(
        self, events: EventColumns, slice_rows: int, space: FeatureSpace, seed: int
    ) -> None:
        super().__init__(events, slice_rows, space.build_empty_sketch(seed))
        self._space = space

    def letters(self, first: OrderSurvey) -> Array:
        return self._space.hashes

    def codes(self, letters: Array, hashes: Array) -> Array:
        return self._space.encode(hashes)

    def finish(self, first: OrderSurvey, second: Segments | None) -> Sketch:
        return FeatureRow.from_values(
            self._space.names, self._space.extract_features(self.summed(second))
        )

"""`features`: the order of each group's events, as a vector for a classifier.

Each row is an *event*, its value is a *letter*, and a sequence of letters is a *word*. The vector
has the count of every word of some given letters. A `FeatureSpace` says which words those are and
names their columns, and a `FeatureRow` is one group's finished vector.

`shared/_ordering.py` has the two passes. The first finds where to cut the events into slices, and
the second sorts each slice and counts its words.
"""

from collections.abc import Callable, Sequence

import numpy as np

from beam_sketch.core._errors import ParameterError
from beam_sketch.core._kernel import Array
from beam_sketch.core._keys import Key
from beam_sketch.core._parameters import check_column_name, check_names
from beam_sketch.core._results import ResultTable
from beam_sketch.core._sketch import Sketch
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
from beam_sketch.questions.shared._saved_rows import flag_no_groups
from beam_sketch.sketches.ordered import (
    EventMap,
    FeatureRow,
    FeatureSpace,
    OrderSurvey,
    Segments,
    compute_features_per_group,
)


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
    is_ranking = False
    result_key = ()  # Each group has one row.
    max_small_group_rows = 8192
    can_answer_small_groups = True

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
        # None becomes "", which `from_arguments` refuses as a name.
        fields = [check_column_name("field", field) or ""]
        events = EventColumns.from_arguments(fields, weight, within, sequence, signed=True)
        if isinstance(letters, str):
            letters = check_names("letters", letters)
        self._space = FeatureSpace(letters, order, event_map, log)
        if log and events.within:
            raise ParameterError(
                "a sum over groups has no log-signature; use by in place of within"
            )
        # The letters are given, so the first pass need not find any.
        super().__init__(_Features(events, slice_rows, self._space, seed), letter_capacity=1)

    def declare_columns(self, schema: InputSchema) -> Columns:
        return [(name, float) for name in self._space.names]

    def answer_small_groups(self, rows: Rows, starts: Array) -> ResultTable:
        return compute_features_per_group(self._space, self.events.to_streams(rows, starts))

    def choose_saved_layout(self) -> SavedLayout:
        return _VectorsLayout(self._space.names, self.answer_small_groups)


class _Features(InOrder):
    """The second pass, which counts the words of the given letters."""

    def __init__(
        self, events: EventColumns, slice_rows: int, space: FeatureSpace, seed: int
    ) -> None:
        super().__init__(events, slice_rows, space.build_empty_sketch(seed))
        self._space = space

    def choose_letters(self, first: OrderSurvey) -> Array:
        """Return the hashes of the user's letters, whatever the first pass found."""
        return self._space.hashes

    def encode_letters(self, wanted_hashes: Array, hashes: Array) -> Array:
        """Return the index of each event's letter among the user's, or -1 for any other event."""
        return self._space.encode(hashes)

    def finish(self, first: OrderSurvey, second: Segments | None) -> Sketch:
        """Pick the vector out of the counts of all slices. `second` is None if no event counted."""
        values = self._space.extract_features(self.sum_cases(second))
        return FeatureRow.from_values(self._space.names, values)


class _VectorsLayout(SummaryLayout):
    """Saves small groups as their vectors, which is all that their sketches hold.

    Its one table, `groups`, has the array `values`, with a line for each group and a column for
    each feature. Vectors do not merge. `plan/state/_saved_layouts.py` explains the methods.
    """

    kind = "features"

    def __init__(
        self, feature_names: list[str], answer_groups: Callable[[Rows, Array], ResultTable]
    ) -> None:
        self._feature_names = feature_names
        self._answer_groups = answer_groups

    def summarize(self, rows: Rows, starts: Array) -> Summaries:
        results = self._answer_groups(rows, starts)
        # If a count of any group overflows, all the groups are unanswered.
        if results.unanswered:
            return Summaries({}, needs_sketch=np.ones(len(starts) - 1, bool))
        vectors = np.column_stack([results.columns[name] for name in self._feature_names])
        table = Table.from_single_entries({"values": vectors})
        return Summaries({"groups": table}, flag_no_groups(starts))

    def validate(self, tables: Tables) -> None:
        tables["groups"].require_single_entries()
        tables["groups"].require_numbers("values", kinds="f", width=len(self._feature_names))

    def build_sketch(self, tables: Tables) -> Sketch:
        vector = tables["groups"].numbers["values"][0]
        return FeatureRow.from_values(self._feature_names, vector.copy())

    def answer(self, tables: Tables) -> ResultTable:
        vectors = tables["groups"].numbers["values"]
        columns = dict(zip(self._feature_names, np.ascontiguousarray(vectors.T), strict=True))
        return ResultTable.from_groups(np.arange(len(vectors)), columns)

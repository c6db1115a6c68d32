"""`top`: the most frequent values of a column, or those that have the most distinct values.

The arguments choose the sketch:

- `FrequentItems` by default. Its `max_error` is 0 for as long as all its counts are exact.
- `NetFrequentItems` with `deletions`, and `SampledFrequentItems` with `sample_rate`.
- `DistinctCounts` with `distinct`. It counts *pairs*, each of an item and one of its values.

The first three are also in the *toolbox* of `summarize` (`shared/_toolbox.py`), whose code answers
and saves their small groups.
"""

import math
from collections.abc import Sequence
from typing import Self

import numpy as np
import pyarrow as pa

from beam_sketch.core._errors import ParameterError
from beam_sketch.core._format import require
from beam_sketch.core._kernel import Array
from beam_sketch.core._keys import Keys
from beam_sketch.core._lookup import find_hashes, sum_by_code
from beam_sketch.core._parameters import check_column_name, check_flag, check_names, check_not_both
from beam_sketch.core._results import ResultTable, Selection
from beam_sketch.core._runs import DistinctKeys
from beam_sketch.core._sketch import Sketch, get_example_keys
from beam_sketch.core._views import BOUNDED_COLUMNS
from beam_sketch.core._weights import read_weighted_rows
from beam_sketch.plan._query import Query
from beam_sketch.plan._question import (
    ColumnName,
    Columns,
    ManyGroups,
    MoreRoom,
    Names,
    copy_with,
    infer_count_type,
    infer_key_type,
)
from beam_sketch.plan.rows._rows import RequiredColumns, Rows
from beam_sketch.plan.rows._schema import InputSchema
from beam_sketch.plan.state._passes import Recount, require_same_rows
from beam_sketch.plan.state._saved_layouts import (
    MergeableLayout,
    SavedLayout,
    Summaries,
    Table,
    Tables,
)
from beam_sketch.questions.shared._datasketches import export_sketch
from beam_sketch.questions.shared._ranking import (
    COUNTED_ITEMS_VIEW,
    Cutoff,
    list_sketch_warnings,
    look_up_counts,
    with_more_counters,
)
from beam_sketch.questions.shared._saved_rows import find_distinct_rows
from beam_sketch.questions.shared._toolbox import SmallGroups, ToolboxQuery, answer_groups
from beam_sketch.questions.shared._toolbox_layouts import choose_toolbox_layout
from beam_sketch.sketches.distinct import DistinctCounts, hash_pairs, sketch_pairs
from beam_sketch.sketches.frequent import (
    FrequentItems,
    get_kept_hashes,
    list_top_per_group,
    replace_counts,
    shrink_counters,
)
from beam_sketch.sketches.linear import NetFrequentItems
from beam_sketch.sketches.moments import SampledFrequentItems
from beam_sketch.sketches.shared import Tally

# With `distinct`, a group with up to so many distinct pairs is kept as those pairs.
_MAX_SMALL_GROUP_PAIRS = 32_768


class HeavyHitters(ManyGroups):
    """The most frequent values of a column.

    The result has the columns item, estimate, lower and upper. The true count always lies between
    lower and upper, which are at most total / (capacity + 1) apart. With `sample_rate` the bounds
    are wider and hold with probability 99%; with `deletions`, 98%.

    An item is listed only if none that the sketch dropped can count more. If that leaves the
    ranking unsure, a job in process reads files and tables again with more counters. Otherwise the
    list may be shorter than `k`, and a warning says so.

    With `distinct` an item counts its distinct values of another column, as a page does its
    visitors. That is exact up to `capacity` distinct pairs of an item and a value. Past that it is
    estimated from a sample of so many, and all bounds hold at once with probability 99%.

    Args:
      field: The column to count. With several columns, an item is a list of their values.
      k: How many of the most frequent items to list. The default is 10, or no limit with threshold.
      threshold: List every item whose upper bound reaches this share of the total, such as 0.01.
      weight: A column of numbers to add up. Without it, each row counts once.
      capacity: How many counters to keep; more give tighter bounds. The default is the largest of
        1,024, 8 * k and 4 / threshold. If you give it, the input is not read again with more.
      exact: Read the input again, to count the kept items exactly. It cannot be combined with
        sample_rate or deletions.
      sample_rate: Count each row with this probability, and scale the answer up.
      presampled: The input is already a sample at sample_rate, so count every row and scale up.
      deletions: Allow negative weights. The default capacity is then the largest of 256, 2 * k and
        2 / threshold.
      seed: Fixes the random choices of sample_rate, deletions and distinct. Nothing else is random.
      distinct: Rank items by their distinct values of this column, and not by their rows. The
        default capacity is then 131,072, and threshold is a share of the distinct pairs.

    Example:
      >>> import beam_sketch
      >>> sales = [{"drink": drink} for drink in ["tea", "milk", "tea", "cola", "tea"]]
      >>> beam_sketch.top(sales, "drink", k=1).to_pylist()
      [{'item': 'tea', 'estimate': 3, 'lower': 3, 'upper': 3}]

    Command:
      beam-sketch top sales.csv --field drink -k 1
    """

    one_pass_hint = "leave out exact"
    can_answer_small_groups = True
    result_key = ("item",)
    views = (COUNTED_ITEMS_VIEW,)
    saved_sketch_types = (FrequentItems, NetFrequentItems, SampledFrequentItems, DistinctCounts)

    def __init__(
        self,
        field: Names,
        *,
        k: int | None = None,
        threshold: float | None = None,
        weight: ColumnName | None = None,
        capacity: int | None = None,
        exact: bool = False,
        sample_rate: float | None = None,
        presampled: bool = False,
        deletions: bool = False,
        seed: int = 0,
        distinct: Names | None = None,
    ) -> None:
        cutoff = Cutoff.from_arguments(k, threshold)
        self.selection = cutoff.selection
        # A capacity that the user chose is never raised.
        self._may_grow = capacity is None
        _allow_one_way(
            exact=check_flag("exact", exact),
            deletions=check_flag("deletions", deletions),
            sample_rate=sample_rate is not None,
            distinct=distinct is not None,
        )
        if check_flag("presampled", presampled) and sample_rate is None:
            raise ParameterError("presampled needs sample_rate, the rate that was used upstream")
        if deletions and weight is None:
            raise ParameterError("deletions needs weight, a column whose negative values delete")
        self._item_fields = check_names("field", field, least=1)
        # The columns whose distinct values an item counts. Without any, it counts its rows.
        self._distinct_fields: tuple[str, ...] = ()
        if distinct is not None:
            check_not_both(weight=weight, distinct=distinct)
            self._count_distinct(check_names("distinct", distinct, least=1), capacity, seed)
            return

        if capacity is None and deletions:
            # The margins are tuning choices, and smaller than those of `Cutoff.choose_capacity`.
            capacity = max(256, 2 * (cutoff.k or 0), math.ceil(2 / (cutoff.threshold or 1)))
        capacity = cutoff.choose_capacity(capacity, "items")
        self.required_columns = RequiredColumns(
            self._item_fields,
            check_column_name("weight", weight),
            signed=deletions,
            needs_ids=sample_rate is not None and not presampled,
        )
        if deletions:
            self.empty_sketch = NetFrequentItems(capacity, seed=seed)
        elif sample_rate is not None:
            self.empty_sketch = SampledFrequentItems(
                capacity, sample_rate=sample_rate, presampled=presampled, seed=seed
            )
        else:
            self.empty_sketch = FrequentItems(capacity)
            # The counters of all groups are then kept together, and no rows are.
            self.counts_items = True
        self.later_passes = [_ExactCounts(self.required_columns)] if exact else []

    def _count_distinct(self, fields: tuple[str, ...], capacity: int | None, seed: int) -> None:
        """Set the question up to rank items by their distinct values of these fields."""
        item_names = {name.lower() for name in self._item_fields}
        for name in map(str.lower, fields):
            if name in item_names:
                raise ParameterError(f"{name!r} is in both field and distinct")
        self._distinct_fields = fields
        self.required_columns = RequiredColumns((*self._item_fields, *fields))
        # Saved sketches merge only if they agree in this.
        self.meaning = {"distinct": list(fields)}
        if capacity is None:
            self.empty_sketch = DistinctCounts(seed=seed)
        else:
            self.empty_sketch = DistinctCounts(capacity=capacity, seed=seed)
        exact_pairs = self.empty_sketch.parameters["capacity"]
        self.max_small_group_rows = min(exact_pairs, _MAX_SMALL_GROUP_PAIRS)

    def declare_columns(self, schema: InputSchema) -> Columns:
        item_type = infer_key_type(self._item_fields, schema)
        count_type = infer_count_type(self.required_columns, schema)
        return [("item", item_type), *((name, count_type) for name in BOUNDED_COLUMNS)]

    def sketch(self, rows: Rows) -> Sketch:
        if not self._distinct_fields:
            return super().sketch(rows)
        sketch = self.empty_sketch.copy().update(self._join_pairs(rows))
        if len(rows) >= self.batch_rows:
            # After a full batch, Arrow's pool keeps some 70 MB of freed memory. That is as much as
            # the sketch's samples take, so it is given back.
            pa.default_memory_pool().release_unused()
        return sketch

    def _join_pairs(self, rows: Rows) -> Keys:
        """Return each row's item and value as one key."""
        items = rows.join_keys(self._item_fields)
        return Keys.from_parts([items, rows.join_keys(self._distinct_fields)])

    def with_more_room(self, max_bytes: int) -> MoreRoom | None:
        """Return a copy with more counters, for an unsure ranking, or None if it cannot grow."""
        return with_more_counters(self, max_bytes) if self._may_grow else None

    def shrink_for_saving(self, roomier: Sketch) -> Sketch | None:
        """Cut a sketch with more counters back to the usual capacity, so that saved ones merge."""
        return shrink_counters(roomier, self.empty_sketch.parameters["capacity"])

    def condense_rows(self, rows: Rows, starts: Array) -> tuple[Rows, Array]:
        """With `distinct`, keep one row for each pair of an item and a value."""
        if not self._distinct_fields:
            return rows, starts
        pairs = DistinctKeys.from_runs(starts, self._join_pairs(rows).hashes)
        return rows.take(pairs.first_rows), pairs.starts

    def answer_small_groups(self, rows: Rows, starts: Array) -> ResultTable:
        if not self._distinct_fields:
            groups = SmallGroups(self.empty_sketch, self.required_columns, rows, starts)
            return answer_groups(groups, ToolboxQuery(ranking=self.selection))
        # `condense_rows` has left one row for each pair, so counting an item's rows, without
        # weights, counts its distinct values. With a counter for each row, that is exact.
        counters = FrequentItems(self.max_small_group_rows)
        items = rows.join_keys(self._item_fields)
        return list_top_per_group(counters, starts, items, weights=None, selection=self.selection)

    def choose_saved_layout(self) -> SavedLayout | None:
        if isinstance(self.empty_sketch, DistinctCounts):
            return _PairsLayout(
                self.empty_sketch, self._item_fields, self._distinct_fields, self.selection
            )
        query = ToolboxQuery(ranking=self.selection)
        return choose_toolbox_layout(self.empty_sketch, self.required_columns, query)

    def with_query(self, query: Query) -> Self | None:
        """Return a copy that answers `query` for small groups, or None if only sketches can."""
        if query.item:
            return copy_with(self, selection=query.selection)
        return super().with_query(query)

    @classmethod
    def ask(cls, sketch: Sketch, query: Query) -> ResultTable:
        """Answer `query` with an export, the ranking, or the counts of the items that it names."""
        if query.to_datasketches:
            query.allow_only(sketch, "to_datasketches")
            return export_sketch(sketch)
        if not query.item:
            return super().ask(sketch, query)
        query.allow_only(sketch, "item")
        counts = look_up_counts(sketch, query.parse_items_like(get_example_keys(sketch)))
        return counts.add_warnings(list_sketch_warnings(sketch))


def _allow_one_way(**is_chosen: bool) -> None:
    """Refuse more than one of these ways of counting."""
    chosen_ways = [name for name in is_chosen if is_chosen[name]]
    if len(chosen_ways) > 1:
        raise ParameterError(f"give {chosen_ways[0]} or {chosen_ways[1]}, not both")


class _ExactCounts(Recount):
    """The second pass of `exact`, which counts the items that the first pass kept."""

    def __init__(self, required: RequiredColumns) -> None:
        self._required = required

    def find_candidates(self, first: FrequentItems) -> list[Array] | None:
        """Return the hashes of the kept items, unless their counts are exact already."""
        return [get_kept_hashes(first)] if first.max_error else None

    def recount(self, candidates: list[Array], rows: Rows) -> Sketch:
        """Return a tally whose one array has the weight of each kept item in these rows."""
        (kept_hashes,) = candidates
        keys, weights, _ = read_weighted_rows(
            rows.join_keys(self._required.keys), rows.get_weights(self._required)
        )
        # The rows of other items get the code -1, and are left out.
        counts = sum_by_code(find_hashes(kept_hashes, keys.hashes), weights, len(kept_hashes))
        return Tally.from_arrays(len(rows), [counts])

    def finish(self, first: FrequentItems, second: Tally | None) -> Sketch:
        if not first.max_error:
            return first
        # `replace_counts` gives None if a count lies outside the first pass's bounds. Then the
        # input has changed between the passes, and `require_same_rows` raises.
        exact = None if second is None else replace_counts(first, second.arrays[0])
        require_same_rows(exact is not None)
        assert exact is not None
        return exact


class _PairsLayout(MergeableLayout):
    """Saves the groups of `distinct` as the item and the hash of each distinct pair.

    The hash is that of the whole pair. A hash of the value would show which items share a value.

    The one table, `pairs`, has a run of `items` and `hashes` for each group, by ascending hash.
    `plan/state/_saved_layouts.py` explains the methods.
    """

    kind = "pairs"

    def __init__(
        self,
        empty_sketch: DistinctCounts,
        item_fields: Sequence[str],
        distinct_fields: Sequence[str],
        selection: Selection,
    ) -> None:
        self._empty_sketch = empty_sketch
        self._item_fields = item_fields
        self._distinct_fields = distinct_fields
        self._selection = selection

    def summarize(self, rows: Rows, starts: Array) -> Summaries:
        items = rows.join_keys(self._item_fields)
        hashes = hash_pairs(self._empty_sketch, items, rows.join_keys(self._distinct_fields))
        return self.combine({"pairs": Table(starts, {"hashes": hashes}, {"items": items})})

    def combine(self, tables: Tables) -> Summaries:
        """Drop the pairs that a group has more than once, and sort the others by hash."""
        pairs = tables["pairs"]
        distinct = find_distinct_rows(pairs.starts, pairs.numbers["hashes"])
        # Beyond its capacity, the sketch keeps only a sample of the pairs.
        needs_sketch = distinct.sizes > self._empty_sketch.parameters["capacity"]
        distinct_pairs = pairs.take_entries(distinct.first_rows, distinct.starts)
        return Summaries({"pairs": distinct_pairs}, needs_sketch)

    def validate(self, tables: Tables) -> None:
        pairs = tables["pairs"]
        pairs.require_numbers("hashes", kinds="u")
        require(np.diff(pairs.starts).all(), "a group's size is impossible")
        require(pairs.keys["items"].find_missing() is None, "an item is missing")

    def build_sketch(self, tables: Tables) -> Sketch:
        pairs = tables["pairs"]
        return sketch_pairs(self._empty_sketch, pairs.keys["items"], pairs.numbers["hashes"])

    def answer(self, tables: Tables) -> ResultTable:
        # Each pair is there once, so an item's entries are its distinct values.
        pairs = tables["pairs"]
        counters = FrequentItems(int(np.diff(pairs.starts).max()))
        return list_top_per_group(
            counters, pairs.starts, pairs.keys["items"], weights=None, selection=self._selection
        )

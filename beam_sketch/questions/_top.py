"""What is frequent.

The saved form of `top` with `distinct`.
"""

import math
from collections.abc import Sequence
from typing import Self

import numpy as np
import pyarrow as pa

from beam_sketch.core._errors import ParameterError
from beam_sketch.core._format import order_by_hash, require
from beam_sketch.core._kernel import Array
from beam_sketch.core._keys import Keys
from beam_sketch.core._lookup import find_hashes, sum_by_code
from beam_sketch.core._parameters import check_column_name, check_flag, check_names, check_not_both
from beam_sketch.core._results import GroupListing, ResultTable, Selection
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
from beam_sketch.questions.shared._ranking import (
    COUNTED_ITEMS,
    Cutoff,
    counts_of,
    with_more_counters,
)
from beam_sketch.questions.shared._toolbox_groups import Few, exported, tops_of
from beam_sketch.questions.shared._toolbox_layouts import form_of_sketch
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


class DistinctPairs(MergeableLayout):
    """Each pair's item and hash. Unlike a value's hash, that does not link two items."""

    kind = "pairs"

    def __init__(
        self, empty: Sketch, fields: Sequence[str], values: Sequence[str], selection: Selection
    ) -> None:
        assert isinstance(empty, DistinctCounts)
        self._empty, self._fields, self._values, self._selection = empty, fields, values, selection

    def summarize(self, rows: Rows, starts: Array) -> Summaries:
        items = rows.join_keys(self._fields)
        hashes = hash_pairs(self._empty, items, rows.join_keys(self._values))
        return self.combine({"pairs": Table(starts, {"hashes": hashes}, {"items": items})})

    def combine(self, tables: Tables) -> Summaries:
        pairs, hashes = tables["pairs"], tables["pairs"].numbers["hashes"]
        distinct = DistinctKeys.from_runs(pairs.starts, hashes)
        chosen = distinct.first_rows[order_by_hash(distinct.starts, hashes[distinct.first_rows])]
        sampled = np.diff(distinct.starts) > self._empty.parameters["capacity"]
        return Summaries({"pairs": pairs.take_entries(chosen, distinct.starts)}, sampled)

    def validate(self, tables: Tables) -> None:
        tables["pairs"].require_numbers("hashes", kinds="u")
        require(np.diff(tables["pairs"].starts).all(), "a group's size is impossible")
        require(tables["pairs"].keys["items"].find_missing() is None, "an item is missing")

    def build_sketch(self, tables: Tables) -> Sketch:
        _, numbers, keys = tables["pairs"]
        return sketch_pairs(self._empty, keys["items"], numbers["hashes"])

    def answer(self, tables: Tables) -> GroupListing:
        # Each pair is there once, so an item's entries are its distinct values.
        starts, _, keys = tables["pairs"]
        counter = FrequentItems(int(np.diff(starts).max()))
        return list_top_per_group(counter, starts, keys["items"], None, self._selection)


# A group with up to so many distinct pairs is held as those.
_FEW_PAIRS = 32_768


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
    views = (COUNTED_ITEMS,)
    saved_sketch_types = (FrequentItems, NetFrequentItems, SampledFrequentItems, DistinctCounts)
    # How many of the keys make the item, where the others make a value to count distinct ones of.
    _item_width: int | None = None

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
        cutoff, self._may_grow = Cutoff.of(k, threshold), capacity is None
        ways = {
            "exact": check_flag("exact", exact),
            "deletions": check_flag("deletions", deletions),
        }
        ways |= {"sample_rate": sample_rate is not None, "distinct": distinct is not None}
        chosen = [name for name, on in ways.items() if on]
        if len(chosen) > 1:
            raise ParameterError(f"give {chosen[0]} or {chosen[1]}, not both")
        if check_flag("presampled", presampled) and sample_rate is None:
            raise ParameterError("presampled needs sample_rate, the rate that was used upstream")
        if deletions and weight is None:
            raise ParameterError("deletions needs weight, a column whose negative values delete")
        if distinct is not None:
            check_not_both(weight=weight, distinct=distinct)
            self._count_distinct(
                check_names("field", field, 1), check_names("distinct", distinct, 1)
            )
            sizes = {} if capacity is None else {"capacity": capacity}
            self.empty_sketch = DistinctCounts(**sizes, seed=seed)
            self.max_small_group_rows = min(self.empty_sketch.parameters["capacity"], _FEW_PAIRS)
            self.selection = cutoff.selection
            return
        if capacity is None and deletions:
            capacity = max(256, 2 * (cutoff.k or 0), math.ceil(2 / (cutoff.threshold or 1)))
        capacity, self.selection = cutoff.capacity(capacity, "items"), cutoff.selection
        self.required_columns = RequiredColumns(
            check_names("field", field, 1),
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
            self.empty_sketch, self.counts_items = FrequentItems(capacity), True
        self.later_passes = [_ExactCounts(self.required_columns)] if exact else []

    def _count_distinct(self, fields: tuple[str, ...], values: tuple[str, ...]) -> None:
        for name in {name.lower() for name in fields} & {name.lower() for name in values}:
            raise ParameterError(f"{name!r} is in both field and distinct")
        self.required_columns, self._item_width = RequiredColumns((*fields, *values)), len(fields)
        self.meaning = {"distinct": list(values)}

    @property
    def _fields(self) -> tuple[str, ...]:
        return self.required_columns.keys[: self._item_width]

    @property
    def _values(self) -> tuple[str, ...]:
        return self.required_columns.keys[len(self._fields) :]

    def declare_columns(self, schema: InputSchema) -> Columns:
        count = infer_count_type(self.required_columns, schema)
        return [
            ("item", infer_key_type(self._fields, schema)),
            *((name, count) for name in BOUNDED_COLUMNS),
        ]

    def sketch(self, rows: Rows) -> Sketch:
        if not self._values:
            return super().sketch(rows)
        sketch = self.empty_sketch.copy().update(self._pairs(rows))
        if len(rows) >= self.batch_rows:
            # Arrow sits on some 70 MB that has been freed, which is as much as the samples take.
            pa.default_memory_pool().release_unused()
        return sketch

    def _pairs(self, rows: Rows) -> Keys:
        return Keys.from_parts([rows.join_keys(self._fields), rows.join_keys(self._values)])

    def with_more_room(self, max_bytes: int) -> MoreRoom | None:
        return with_more_counters(self, max_bytes) if self._may_grow else None

    def shrink_for_saving(self, roomier: Sketch) -> Sketch | None:
        return shrink_counters(roomier, self.empty_sketch.parameters["capacity"])

    def condense_rows(self, rows: Rows, starts: Array) -> tuple[Rows, Array]:
        if not self._values:
            return rows, starts
        pairs = DistinctKeys.from_runs(starts, self._pairs(rows).hashes)
        return rows.take(pairs.first_rows), pairs.starts

    def choose_saved_layout(self) -> SavedLayout | None:
        if self._values:
            return DistinctPairs(self.empty_sketch, self._fields, self._values, self.selection)
        return form_of_sketch(self.empty_sketch, self.required_columns)

    def answer_small_groups(self, rows: Rows, starts: Array) -> GroupListing:
        if not self._values:
            return tops_of(
                Few(self.empty_sketch, self.required_columns, rows, starts), self.selection
            )
        # Each pair is there once, so an item's rows are its distinct values.
        counter = FrequentItems(self.max_small_group_rows)
        return list_top_per_group(
            counter, starts, rows.join_keys(self._fields), None, self.selection
        )

    def with_query(self, query: Query) -> Self | None:
        return (
            copy_with(self, selection=Selection(items=query.parse_items_like))
            if query.item
            else super().with_query(query)
        )

    @classmethod
    def ask(cls, sketch: Sketch, query: Query) -> ResultTable:
        if query.to_datasketches:
            query.allow_only(sketch, "to_datasketches")
            return exported(sketch)
        if not query.item:
            return super().ask(sketch, query)
        query.allow_only(sketch, "item")
        counts = counts_of(sketch, query.parse_items_like(get_example_keys(sketch)))
        return ResultTable(counts.columns, list(filter(None, [getattr(sketch, "warning", None)])))


class _ExactCounts(Recount):
    def __init__(self, needs: RequiredColumns) -> None:
        self._needs = needs

    def find_candidates(self, first: FrequentItems) -> list[Array] | None:
        return [get_kept_hashes(first)] if first.max_error else None

    def recount(self, candidates: list[Array], rows: Rows) -> Sketch:
        (wanted,) = candidates
        keys, weights, _ = read_weighted_rows(
            rows.join_keys(self._needs.keys), rows.get_weights(self._needs)
        )
        return Tally.from_arrays(
            len(rows), [sum_by_code(find_hashes(wanted, keys.hashes), weights, len(wanted))]
        )

    def finish(self, first: FrequentItems, second: Tally | None) -> Sketch:
        if not first.max_error:
            return first
        exact = None if second is None else replace_counts(first, second.arrays[0])
        require_same_rows(exact is not None)
        assert exact is not None
        return exact

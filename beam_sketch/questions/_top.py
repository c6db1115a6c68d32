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
from beam_sketch.core._listing import GroupListing, Listing, Selection
from beam_sketch.core._lookup import find, sum_by_code
from beam_sketch.core._parameters import column_named, flag, names, not_both
from beam_sketch.core._runs import Distinct
from beam_sketch.core._sketch import Sketch, held_keys
from beam_sketch.core._weights import weighted
from beam_sketch.plan._query import Query
from beam_sketch.plan._question import (
    ColumnName,
    Columns,
    ManyGroups,
    MoreRoom,
    Names,
    changed,
    count_type,
    key_type,
)
from beam_sketch.plan._views import BOUNDED
from beam_sketch.plan.rows._rows import Needs, Rows
from beam_sketch.plan.rows._schema import InputSchema
from beam_sketch.plan.state._passes import Recount, require_same_rows
from beam_sketch.plan.state._saved_forms import SavedForm, Summaries, SummaryForm, Table, Tables
from beam_sketch.questions.shared._ranking import (
    COUNTED_ITEMS,
    Cutoff,
    counts_of,
    with_more_counters,
)
from beam_sketch.questions.shared._toolbox_forms import form_of_sketch
from beam_sketch.questions.shared._toolbox_groups import Few, exported, tops_of
from beam_sketch.sketches.distinct import DistinctCounts, hash_pairs, sketch_pairs
from beam_sketch.sketches.frequent import (
    FrequentItems,
    kept_hashes,
    shrink_counters,
    tops_of_each,
    with_exact_counts,
)
from beam_sketch.sketches.linear import NetFrequentItems
from beam_sketch.sketches.moments import SampledFrequentItems
from beam_sketch.sketches.shared import Tally


class DistinctPairs(SummaryForm):
    """Each pair's item and hash. Unlike a value's hash, that does not link two items."""

    kind, combines = "pairs", True

    def __init__(
        self, empty: Sketch, fields: Sequence[str], values: Sequence[str], selection: Selection
    ) -> None:
        assert isinstance(empty, DistinctCounts)
        self._empty, self._fields, self._values, self._selection = empty, fields, values, selection

    def summarize(self, rows: Rows, starts: Array) -> Summaries:
        items = rows.key(self._fields)
        hashes = hash_pairs(self._empty, items, rows.key(self._values))
        return self.combine({"pairs": Table(starts, {"hashes": hashes}, {"items": items})})

    def combine(self, tables: Tables) -> Summaries:
        pairs, hashes = tables["pairs"], tables["pairs"].numbers["hashes"]
        distinct = Distinct.of(pairs.starts, hashes)
        chosen = distinct.firsts[order_by_hash(distinct.starts, hashes[distinct.firsts])]
        sampled = np.diff(distinct.starts) > self._empty.parameters["capacity"]
        return Summaries({"pairs": pairs.take_entries(chosen, distinct.starts)}, sampled)

    def validate(self, tables: Tables) -> None:
        tables["pairs"].require_numbers("hashes", kinds="u")
        require(np.diff(tables["pairs"].starts).all(), "a group's size is impossible")
        require(tables["pairs"].keys["items"].missing() is None, "an item is missing")

    def sketch(self, tables: Tables) -> Sketch:
        _, numbers, keys = tables["pairs"]
        return sketch_pairs(self._empty, keys["items"], numbers["hashes"])

    def answer(self, tables: Tables) -> GroupListing:
        # Each pair is there once, so an item's entries are its distinct values.
        starts, _, keys = tables["pairs"]
        counter = FrequentItems(int(np.diff(starts).max()))
        return tops_of_each(counter, starts, keys["items"], None, self._selection)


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
    """

    bounded_by = "leave out exact"
    answers_at_once = True
    named_by = ("item",)
    views = (COUNTED_ITEMS,)
    saves = (FrequentItems, NetFrequentItems, SampledFrequentItems, DistinctCounts)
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
        ways = {"exact": flag("exact", exact), "deletions": flag("deletions", deletions)}
        ways |= {"sample_rate": sample_rate is not None, "distinct": distinct is not None}
        chosen = [name for name, on in ways.items() if on]
        if len(chosen) > 1:
            raise ParameterError(f"give {chosen[0]} or {chosen[1]}, not both")
        if flag("presampled", presampled) and sample_rate is None:
            raise ParameterError("presampled needs sample_rate, the rate that was used upstream")
        if deletions and weight is None:
            raise ParameterError("deletions needs weight, a column whose negative values delete")
        if distinct is not None:
            not_both(weight=weight, distinct=distinct)
            self._count_distinct(names("field", field, 1), names("distinct", distinct, 1))
            sizes = {} if capacity is None else {"capacity": capacity}
            self.empty = DistinctCounts(**sizes, seed=seed)
            self.few_rows = min(self.empty.parameters["capacity"], _FEW_PAIRS)
            self.selection = cutoff.selection
            return
        if capacity is None and deletions:
            capacity = max(256, 2 * (cutoff.k or 0), math.ceil(2 / (cutoff.threshold or 1)))
        capacity, self.selection = cutoff.capacity(capacity, "items"), cutoff.selection
        self.needs = Needs(
            names("field", field, 1),
            column_named("weight", weight),
            signed=deletions,
            identified=sample_rate is not None and not presampled,
        )
        if deletions:
            self.empty = NetFrequentItems(capacity, seed=seed)
        elif sample_rate is not None:
            self.empty = SampledFrequentItems(
                capacity, sample_rate=sample_rate, presampled=presampled, seed=seed
            )
        else:
            self.empty, self.counts_items = FrequentItems(capacity), True
        self.later_passes = [_ExactCounts(self.needs)] if exact else []

    def _count_distinct(self, fields: tuple[str, ...], values: tuple[str, ...]) -> None:
        for name in {name.lower() for name in fields} & {name.lower() for name in values}:
            raise ParameterError(f"{name!r} is in both field and distinct")
        self.needs, self._item_width = Needs((*fields, *values)), len(fields)
        self.meaning = {"distinct": list(values)}

    @property
    def _fields(self) -> tuple[str, ...]:
        return self.needs.keys[: self._item_width]

    @property
    def _values(self) -> tuple[str, ...]:
        return self.needs.keys[len(self._fields) :]

    def columns(self, schema: InputSchema) -> Columns:
        count = count_type(self.needs, schema)
        return [("item", key_type(self._fields, schema)), *((name, count) for name in BOUNDED)]

    def sketch(self, rows: Rows) -> Sketch:
        if not self._values:
            return super().sketch(rows)
        sketch = self.empty.copy().update(self._pairs(rows))
        if len(rows) >= self.batch_rows:
            # Arrow sits on some 70 MB that has been freed, which is as much as the samples take.
            pa.default_memory_pool().release_unused()
        return sketch

    def _pairs(self, rows: Rows) -> Keys:
        return Keys.joint([rows.key(self._fields), rows.key(self._values)])

    def with_more_room(self, max_bytes: int) -> MoreRoom | None:
        return with_more_counters(self, max_bytes) if self._may_grow else None

    def fit_for_saving(self, roomier: Sketch) -> Sketch | None:
        return shrink_counters(roomier, self.empty.parameters["capacity"])

    def condensed(self, rows: Rows, starts: Array) -> tuple[Rows, Array]:
        if not self._values:
            return rows, starts
        pairs = Distinct.of(starts, self._pairs(rows).hashes)
        return rows.take(pairs.firsts), pairs.starts

    def saved_form(self) -> SavedForm | None:
        if self._values:
            return DistinctPairs(self.empty, self._fields, self._values, self.selection)
        return form_of_sketch(self.empty, self.needs)

    def answer_few(self, rows: Rows, starts: Array) -> GroupListing:
        if not self._values:
            return tops_of(Few(self.empty, self.needs, rows, starts), self.selection)
        # Each pair is there once, so an item's rows are its distinct values.
        counter = FrequentItems(self.few_rows)
        return tops_of_each(counter, starts, rows.key(self._fields), None, self.selection)

    def asking(self, query: Query) -> Self | None:
        return (
            changed(self, selection=Selection(items=query.items))
            if query.item
            else super().asking(query)
        )

    @classmethod
    def ask(cls, sketch: Sketch, query: Query) -> Listing:
        if query.to_datasketches:
            query.allow(sketch, "to_datasketches")
            return exported(sketch)
        if not query.item:
            return super().ask(sketch, query)
        query.allow(sketch, "item")
        counts = counts_of(sketch, query.items(held_keys(sketch)))
        return Listing(counts.columns, list(filter(None, [getattr(sketch, "warning", None)])))


class _ExactCounts(Recount):
    def __init__(self, needs: Needs) -> None:
        self._needs = needs

    def candidates(self, first: FrequentItems) -> list[Array] | None:
        return [kept_hashes(first)] if first.max_error else None

    def recount(self, candidates: list[Array], rows: Rows) -> Sketch:
        (wanted,) = candidates
        keys, weights, _ = weighted(rows.key(self._needs.keys), rows.weights(self._needs))
        return Tally.of(len(rows), [sum_by_code(find(wanted, keys.hashes), weights, len(wanted))])

    def finish(self, first: FrequentItems, second: Tally | None) -> Sketch:
        if not first.max_error:
            return first
        exact = None if second is None else with_exact_counts(first, second.arrays[0])
        require_same_rows(exact is not None)
        assert exact is not None
        return exact

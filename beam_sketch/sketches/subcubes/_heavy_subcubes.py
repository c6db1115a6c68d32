"""`HeavySubcubes`: a Misra-Gries summary of each subcube, in one pass, with hard bounds.

A *subcube* is a set of fields, and a *value* of it is a tuple with a value for each. A field's
*axis* is its position among all the fields. A subcube is *kept* if it has a summary, and *named* if
the user gave it in `subcubes`. The *cut* is the share from which a value is listed.

A summary is a `FrequentItems`. It holds some values in `_items`, and each has a count from its
`_lower` to `_lower + _unseen`. Any other value counts at most `max_error`.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import pyarrow as pa

from beam_sketch.core._errors import InputError, ParameterError
from beam_sketch.core._exports import public
from beam_sketch.core._format import read_total, require
from beam_sketch.core._kernel import Array
from beam_sketch.core._keys import Column, Key, Keys
from beam_sketch.core._lookup import factorize, find_hashes, gather, sum_by_code
from beam_sketch.core._parameters import (
    check_fits,
    check_integer,
    check_names,
    check_not_both,
    check_share,
)
from beam_sketch.core._results import ResultTable, Selection
from beam_sketch.core._sketch import Sketch, read_inner_sketch
from beam_sketch.core._weights import Number, add_totals, reaches_share, sum_magnitudes
from beam_sketch.sketches.frequent._frequent_items import FrequentItems
from beam_sketch.sketches.shared._answers import Estimate
from beam_sketch.sketches.shared._inputs import find_gaps, find_rows_with, read_columns_with_gaps
from beam_sketch.sketches.subcubes._common import (
    BASE_COLUMNS,
    BOUND_COLUMNS,
    SEARCH_COLUMNS,
    HeavyValue,
    Ranking,
    build_arrow_table,
    build_result_table,
    count_affordable,
    count_subcubes,
    find_axes,
    is_by_lift,
    iterate_subcubes,
    parse_memory,
    rank_heavy_values,
    validate_threshold,
)

_MAX_SUBCUBES = 1000
# Counters for each 1 / gamma, which keeps a heavy value's bounds within a tenth of gamma.
_COUNTERS_PER_HEAVY_VALUE = 10


class _ShareBounds(NamedTuple):
    """The values of a subcube that have a counter, with bounds on their shares."""

    values: Keys
    lower: Array
    upper: Array
    # The largest share that any other value can have.
    max_other: float

    def look_up(self, values: Keys) -> tuple[Array, Array]:
        """Return the lower and the upper bounds on the shares of any values."""
        positions = find_hashes(self.values.hashes, values.hashes)
        return gather(self.lower, positions), gather(self.upper, positions, self.max_other)


@public()
class HeavySubcubes(Sketch, kind="heavy_subcubes"):
    """The common combinations of values in some sets of `fields` (subcubes), in one pass.

    `update` takes a table or a list of dicts, whose columns are matched to `fields` by name, or
    tuples. Each subcube counts the rows in which its own columns have a value.

    Each subcube has a `FrequentItems` of its own, so nothing is random and the bounds always hold,
    however the input is split and merged. They are at most 1 / `capacity` apart, a tenth of gamma
    by default, and no heavy value is missed. Up to `capacity` distinct values a subcube is exact.

    A part of a kept subcube can be asked for too. Its counts are added up from the larger one's,
    so its bounds are wide unless that one is nearly exact. Where they leave room for a heavy value
    that would not be listed, `all_query` and `search` raise `InputError`.

    Args:
      fields: The columns that subcubes can be made of.
      gamma: A combination of values is heavy if it has at least this share of the rows.
      subcubes: The subcubes to keep. If these and the search leave out a field, all the fields
        together are kept too.
      search: Also keep every subcube of up to this many fields, of which there can be 1,000.
      threshold: The least share to list. The default is gamma.
      capacity: How many counters each subcube has. The default is 10 / gamma, or 10 / threshold if
        that is more.
      memory: A budget, such as "200kB", in place of capacity. It allows 32 bytes for each value.

    Example:
      >>> monday = HeavySubcubes(["a", "b"], gamma=0.5).update([(1, "x"), (2, "x")])
      >>> tuesday = HeavySubcubes(["a", "b"], gamma=0.5).update([(1, "x"), (1, "x")])
      >>> monday.merge(tuesday).all_query("a,b").select(["values", "lower", "upper"]).to_pylist()
      [{'values': [1, 'x'], 'lower': 0.75, 'upper': 0.75}]
    """

    def __init__(
        self,
        fields: Sequence[str] = ("value",),
        gamma: float = 0.01,
        *,
        subcubes: Sequence[Sequence[str] | str] = (),
        search: int | None = None,
        threshold: float | None = None,
        capacity: int | None = None,
        memory: int | str | None = None,
    ) -> None:
        self._fields = check_names("fields", fields, 1)
        self._gamma = check_share("gamma", gamma, allow_one=True)
        self._threshold = validate_threshold(threshold)
        self._search_length = None if search is None else check_integer("search", search)
        if isinstance(subcubes, str):
            raise ParameterError("subcubes must be a list, each a list of fields or text")
        self._named = tuple(dict.fromkeys(check_names("subcube", cube, 1) for cube in subcubes))
        kept_axes = self._choose_kept_subcubes()
        check_not_both(capacity=capacity, memory=memory)
        # The bytes of one counter in every subcube: 24 for a hash and two counts, and an allowance
        # of 32 for each field's value.
        self._counter_bytes = sum(24 + 32 * len(axes) for axes in kept_axes)
        if memory is not None:
            capacity = count_affordable(
                parse_memory(memory), fixed_bytes=0, part_bytes=self._counter_bytes
            )
        elif capacity is None:
            capacity = math.ceil(_COUNTERS_PER_HEAVY_VALUE / min(self._gamma, self._threshold or 1))
        self._capacity = check_integer("capacity", capacity)
        description = f"{capacity:,} counters for each of {len(kept_axes)} subcubes"
        # The factor is a margin. An update, for one, holds copies of all the summaries.
        check_fits(4 * self.max_bytes, description)
        # By the ascending axes of each kept subcube. Its values have their fields in that order.
        self._summaries = {axes: FrequentItems(capacity) for axes in kept_axes}
        self._total: Number = 0

    @property
    def parameters(self) -> dict[str, Any]:
        return {
            "fields": self._fields,
            "gamma": self._gamma,
            "subcubes": self._named,
            "search": self._search_length,
            "threshold": self._threshold,
            "capacity": self._capacity,
        }

    @property
    def max_bytes(self) -> int:
        return self._capacity * self._counter_bytes

    @property
    def total(self) -> Number:
        """The number of rows, or the sum of their weights."""
        return self._total

    @property
    def subcubes(self) -> list[tuple[str, ...]]:
        """The subcubes that are kept."""
        return [tuple(self._fields[axis] for axis in axes) for axes in self._summaries]

    def update(self, items: Column, weights: Column | None = None) -> Self:
        columns, row_weights = read_columns_with_gaps(items, weights, self._fields)
        is_weighted = row_weights.size > 0
        added = sum_magnitudes(row_weights) if is_weighted else len(columns[0])
        total = add_totals(self._total, added)
        gaps = find_gaps(columns)
        for column in columns:
            _ = column.hashes  # They are cached, and so shared by all the subcubes of this column.
        summaries = {}
        for axes, summary in self._summaries.items():
            # The rows that have all these fields, as indices, or as a slice if all rows do.
            rows = find_rows_with(gaps, axes)
            values = Keys(tuple(columns[axis].take(rows) for axis in axes))
            summaries[axes] = summary.copy().update(
                values, row_weights[rows] if is_weighted else None
            )
        self._summaries = summaries
        self._total = total
        return self

    def frequency(self, values: Mapping[str, Key]) -> Estimate:
        """Return the share of rows with these values. The estimate is its lower bound.

        Args:
          values: A value for each field of a subcube, such as {"shop": "north", "drink": "tea"}.
        """
        value = Keys.from_column([tuple(values.values())])
        if value.find_missing() is not None:
            raise ParameterError("a subcube's value cannot be missing")
        (lower,), (upper,) = self._bound_shares(list(values)).look_up(value)
        return Estimate(lower, lower, upper)

    def all_query(
        self, subcube: Sequence[str] | str, *, threshold: float | None = None
    ) -> pa.Table:
        """Return the heavy values of a subcube, with the columns of `subcubes`.

        A value is listed if its upper bound reaches the threshold, and its lower bound half that.

        Args:
          subcube: Some of the fields, as a list or as text with commas.
          threshold: The least share of the rows to list, in place of the default.
        """
        fields = check_names("subcube", subcube, 1)
        rows = self._list_heavy_values(fields, self._choose_cut(threshold))
        return build_arrow_table(rows, BASE_COLUMNS + BOUND_COLUMNS)

    def search(
        self,
        longest: int,
        *,
        rank: Ranking = "frequency",
        k: int | None = None,
        threshold: float | None = None,
    ) -> pa.Table:
        """Run `all_query` on every subcube of up to `longest` fields, adding lift and rank.

        Args:
          longest: The most fields in a subcube.
          rank: Order by "frequency", or by "lift": the frequency divided by what independent fields
            would give.
          k: How many rows to list. The default is all.
          threshold: The least share of the rows to list, in place of the default.
        """
        rows = self._search(longest, rank, k, threshold)
        return build_arrow_table(rows, BASE_COLUMNS + SEARCH_COLUMNS + BOUND_COLUMNS)

    def _choose_kept_subcubes(self) -> list[tuple[int, ...]]:
        """Return the ascending axes of each subcube to count. Every field is in at least one."""
        subcubes = [*self._named, *self._list_subcubes_up_to(self._search_length or 0)]
        if set(self._fields) - set().union(*subcubes):
            subcubes.append(self._fields)
        return list(dict.fromkeys(map(self._find_ascending_axes, subcubes)))

    def _find_ascending_axes(self, subcube: Sequence[str]) -> tuple[int, ...]:
        return tuple(sorted(find_axes(subcube, self._fields)))

    def _list_subcubes_up_to(self, longest: int) -> list[tuple[str, ...]]:
        """Return every subcube of up to so many fields, unless they are too many to keep."""
        longest = min(longest, len(self._fields))
        count = count_subcubes(len(self._fields), longest)
        if count > _MAX_SUBCUBES:
            raise ParameterError(
                f"one pass keeps at most {_MAX_SUBCUBES:,} subcubes, and this search has "
                f"{count:,}; search fewer fields, or use method two-pass or sampling"
            )
        return list(iterate_subcubes(self._fields, longest))

    def _choose_cut(self, threshold: float | None) -> float:
        """Return the share from which a value is listed."""
        return validate_threshold(threshold) or self._threshold or self._gamma

    def _count_unseen_weight(self, axes: tuple[int, ...]) -> Number:
        """Return the weight of all rows, less the lower bounds of a kept subcube's counters.

        That is what its summary has dropped, and the rows that lack one of its fields.
        """
        summary = self._summaries[axes]
        seen = summary._lower.sum().item() if summary.max_error else summary.total
        return max(self._total - seen, 0)

    def _bound_shares(self, subcube: Sequence[str]) -> _ShareBounds:
        """Bound the shares of a subcube's values, whose fields are in the order asked for.

        A kept subcube has its own summary. Any other adds up the counters of a kept one that
        includes its fields, and takes the one with the least unseen weight.
        """
        asked_axes = find_axes(subcube, self._fields)
        supersets = [axes for axes in self._summaries if set(axes).issuperset(asked_axes)]
        if not supersets:
            raise ParameterError(
                f"no subcube that was kept holds ({', '.join(subcube)}); name it when you sketch"
            )
        kept_axes = min(
            supersets,
            key=lambda axes: (len(axes) > len(asked_axes), self._count_unseen_weight(axes)),
        )
        summary = self._summaries[kept_axes]
        columns = Keys.from_column(summary._items.tolist()).split(len(kept_axes))
        values = Keys(tuple(columns[kept_axes.index(axis)] for axis in asked_axes))
        lower = summary._lower
        if len(kept_axes) == len(asked_axes):
            total = summary.total or 1
            max_other = summary.max_error
            upper = lower + summary._unseen
        else:
            codes, first_rows = factorize(values.hashes)
            values = values.take(first_rows)
            lower = sum_by_code(codes, lower, len(first_rows))
            total = self._total or 1
            # This includes the rows that lack another of its fields, which may have any value here.
            max_other = self._count_unseen_weight(kept_axes)
            upper = lower + max_other
        return _ShareBounds(values, lower / total, np.minimum(upper / total, 1), max_other / total)

    def _list_heavy_values(self, subcube: tuple[str, ...], cut: float) -> list[HeavyValue]:
        """List a subcube's values that may reach the cut, or raise if one might be left out."""
        values, lower, upper, max_other = self._bound_shares(subcube)
        is_listed = reaches_share(upper, totals=1, share=cut) & (lower >= cut / 2)
        max_unlisted = upper[~is_listed].max(initial=max_other)
        if max_unlisted >= cut:
            is_kept = self._find_ascending_axes(subcube) in self._summaries
            remedy = "a lower gamma or more memory" if is_kept else "that subcube named"
            raise InputError(
                f"a value of ({', '.join(subcube)}) that is not listed may have a share of up to "
                f"{max_unlisted:.2g}; raise the threshold, or sketch again with {remedy}"
            )
        rows = np.flatnonzero(is_listed)
        rows = rows[np.argsort(-lower[rows], kind="stable")]
        # This method has no model that could fail to fit.
        bounds = zip(values.values(rows), lower[rows].tolist(), upper[rows].tolist(), strict=True)
        return [
            HeavyValue(
                subcube, value, low, exact=low == high, model_fits=True, lower=low, upper=high
            )
            for value, low, high in bounds
        ]

    def _search(
        self, longest: int, ranking: str, k: int | None, threshold: float | None
    ) -> list[HeavyValue]:
        """Rank the heavy values of all subcubes of up to `longest` fields."""
        by_lift = is_by_lift(ranking)
        field_bounds = {field: self._bound_shares([field]) for field in self._fields}
        results = []
        for subcube in self._list_subcubes_up_to(check_integer("search", longest)):
            rows = self._list_heavy_values(subcube, self._choose_cut(threshold))
            results += _add_lifts(rows, [field_bounds[field] for field in subcube])
        return rank_heavy_values(results, by_lift, k)

    def _list_results(self, selection: Selection) -> ResultTable:
        if selection.search is not None:
            rows = self._search(selection.search, selection.rank, selection.k, selection.threshold)
            return build_result_table(rows, BASE_COLUMNS + SEARCH_COLUMNS + BOUND_COLUMNS)
        cut = self._choose_cut(selection.threshold)
        subcubes = selection.subcubes or self._named or self.subcubes
        rows = [row for subcube in subcubes for row in self._list_heavy_values(subcube, cut)]
        return build_result_table(rows, BASE_COLUMNS + BOUND_COLUMNS)

    def _describe_contents(self) -> str:
        return f"{self._total:,} rows"

    def _merge(self, other: Self) -> None:
        self._total = add_totals(self._total, other._total)
        for axes, summary in self._summaries.items():
            summary.merge(other._summaries[axes])

    def _dump_state(self) -> dict[str, Any]:
        return {"total": self._total, "kept": list(self._summaries.values())}

    def _load_state(self, state: dict[str, Any]) -> None:
        self._total = read_total(state["total"])
        for axes, stored in zip(list(self._summaries), state["kept"], strict=True):
            summary = read_inner_sketch(stored, self._summaries[axes])
            shapes = {(type(value), len(value)) for value in summary._items}
            require(shapes <= {(tuple, len(axes))}, "a subcube's values are amiss")
            self._summaries[axes] = summary


def _add_lifts(rows: list[HeavyValue], field_bounds: list[_ShareBounds]) -> list[HeavyValue]:
    """Fill in the lifts of a subcube's results, given the shares in each of its fields alone.

    A lift is the value's share, divided by the product of the shares of its fields' values.
    """
    frequencies = np.array([row.frequency for row in rows])
    lifts = frequencies
    for index, bounds in enumerate(field_bounds):
        lower, upper = bounds.look_up(Keys.from_column([(row.values[index],) for row in rows]))
        # A value without a counter gets its upper bound, but no less than the combination's share.
        lifts = lifts / np.where(lower > 0, lower, np.maximum(upper, frequencies))
    return [row._replace(lift=lift) for row, lift in zip(rows, lifts.tolist(), strict=True)]

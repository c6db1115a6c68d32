"""A Misra-Gries summary of each subcube: one pass, and bounds that always hold."""

import math
from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any, NamedTuple, Self

import numpy as np
import pyarrow as pa

from beam_sketch.core._errors import InputError, ParameterError, unknown_name_error
from beam_sketch.core._exports import public
from beam_sketch.core._format import read_total, require
from beam_sketch.core._kernel import Array
from beam_sketch.core._keys import Column, Key, Keys
from beam_sketch.core._lookup import factorize, find_hashes, gather, sum_by_code
from beam_sketch.core._parameters import (
    check_choice,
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
from beam_sketch.sketches.subcubes import _sizes
from beam_sketch.sketches.subcubes._search import RANKINGS, Ranking, as_shown, subcube_table

_MOST_SUBCUBES = 1000
# Counters for each 1 / gamma, which keeps a heavy value's bounds within a tenth of gamma.
_COUNTERS = 10


class BoundedRow(NamedTuple):
    subcube: tuple[str, ...]
    values: tuple[Any, ...]
    frequency: float
    exact: bool
    model_fits: bool
    lower: float
    upper: float


class BoundedFind(NamedTuple):
    subcube: tuple[str, ...]
    values: tuple[Any, ...]
    frequency: float
    exact: bool
    model_fits: bool
    lift: float
    rank: int
    lower: float
    upper: float


class _Shares(NamedTuple):
    """The values of a subcube that were kept, with bounds on their shares."""

    values: Keys
    lower: Array
    upper: Array
    # The largest share that any other value can have.
    other: float

    def of(self, values: Keys) -> tuple[Array, Array]:
        found = find_hashes(self.values.hashes, values.hashes)
        return gather(self.lower, found), gather(self.upper, found, self.other)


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
        self._fields = fields = check_names("fields", fields, 1)
        self._gamma = check_share("gamma", gamma, allow_one=True)
        self._threshold = _sizes.validate_threshold(threshold)
        self._search = None if search is None else check_integer("search", search)
        if isinstance(subcubes, str):
            raise ParameterError("subcubes must be a list, each a list of fields or text")
        self._named = tuple(dict.fromkeys(check_names("subcube", cube, 1) for cube in subcubes))
        kept = [*self._named, *self._up_to(self._search or 0)]
        if set(fields) - set().union(*kept):
            kept.append(fields)
        # By their ascending places among the fields.
        cubes = list(dict.fromkeys(tuple(sorted(self._axes(cube))) for cube in kept))
        check_not_both(capacity=capacity, memory=memory)
        self._counter_bytes = sum(24 + 32 * len(axes) for axes in cubes)
        if memory is not None:
            capacity = _sizes.affordable(_sizes.memory_of(memory), 0, self._counter_bytes)
        elif capacity is None:
            capacity = math.ceil(_COUNTERS / min(self._gamma, self._threshold or 1))
        self._capacity = check_integer("capacity", capacity)
        check_fits(4 * self.max_bytes, f"{capacity:,} counters for each of {len(cubes)} subcubes")
        self._kept = {axes: FrequentItems(capacity) for axes in cubes}
        self._total: Number = 0

    @property
    def parameters(self) -> dict[str, Any]:
        return {
            "fields": self._fields,
            "gamma": self._gamma,
            "subcubes": self._named,
            "search": self._search,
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
        return [tuple(self._fields[axis] for axis in axes) for axes in self._kept]

    def update(self, items: Column, weights: Column | None = None) -> Self:
        columns, amounts = read_columns_with_gaps(items, weights, self._fields)
        total = add_totals(
            self._total, sum_magnitudes(amounts) if amounts.size else len(columns[0])
        )
        gaps, kept = find_gaps(columns), {}
        for axes, summary in self._kept.items():
            rows = find_rows_with(gaps, axes)
            values = Keys(tuple(_hashed(columns[axis]).take(rows) for axis in axes))
            kept[axes] = summary.copy().update(values, amounts[rows] if amounts.size else None)
        self._kept, self._total = kept, total
        return self

    def frequency(self, values: Mapping[str, Key]) -> Estimate:
        """The share of rows with these values. The estimate is its lower bound.

        Args:
          values: A value for each field of a subcube, such as {"shop": "north", "drink": "tea"}.
        """
        asked = Keys.from_column([tuple(values.values())])
        if asked.find_missing() is not None:
            raise ParameterError("a subcube's value cannot be missing")
        (lower,), (upper,) = self._shares(list(values)).of(asked)
        return Estimate(lower, lower, upper)

    def all_query(
        self, subcube: Sequence[str] | str, *, threshold: float | None = None
    ) -> pa.Table:
        """The heavy values of a subcube, with the columns of `subcubes`.

        A value is listed if its upper bound reaches the threshold, and its lower bound half that.

        Args:
          subcube: Some of the fields, as a list or as text with commas.
          threshold: The least share of the rows to list, in place of the default.
        """
        fields = check_names("subcube", subcube, 1)
        return subcube_table(self._heavy(fields, self._cut(threshold)), BoundedRow)

    def search(
        self,
        longest: int,
        *,
        rank: Ranking = "frequency",
        k: int | None = None,
        threshold: float | None = None,
    ) -> pa.Table:
        """`all_query` for every subcube of up to `longest` fields, with columns lift and rank.

        Args:
          longest: The most fields in a subcube.
          rank: Order by "frequency", or by "lift": the frequency divided by what independent fields
            would give.
          k: How many rows to list. The default is all.
          threshold: The least share of the rows to list, in place of the default.
        """
        selection = Selection(search=longest, rank=rank, k=k, threshold=threshold)
        return subcube_table(self._found(selection), BoundedFind)

    def _axes(self, subcube: Sequence[str]) -> list[int]:
        for field in (field for field in subcube if field not in self._fields):
            raise unknown_name_error("field", field, self._fields)
        return list(map(self._fields.index, subcube))

    def _up_to(self, longest: int) -> list[tuple[str, ...]]:
        longest = min(longest, len(self._fields))
        if (count := _sizes.count_subcubes(len(self._fields), longest)) > _MOST_SUBCUBES:
            raise ParameterError(
                f"one pass keeps at most {_MOST_SUBCUBES:,} subcubes, and this search has "
                f"{count:,}; search fewer fields, or use method two-pass or sampling"
            )
        return [cube for n in range(longest) for cube in combinations(self._fields, n + 1)]

    def _cut(self, threshold: float | None) -> float:
        return _sizes.validate_threshold(threshold) or self._threshold or self._gamma

    def _shares(self, subcube: Sequence[str]) -> _Shares:
        wanted = self._axes(check_names("subcube", subcube, 1))
        holding = [axes for axes in self._kept if set(axes).issuperset(wanted)]
        if not holding:
            raise ParameterError(
                f"no subcube that was kept holds ({', '.join(subcube)}); name it when you sketch"
            )

        def unknown(axes: tuple[int, ...]) -> Number:
            """The weight that no counter of this subcube has seen."""
            summary = self._kept[axes]
            seen = summary._lower.sum().item() if summary.max_error else summary.total
            return max(self._total - seen, 0)

        axes = min(holding, key=lambda axes: (len(axes) > len(wanted), unknown(axes)))
        summary = self._kept[axes]
        places = list(map(axes.index, wanted))
        parts = Keys.from_column(summary._items.tolist()).split(len(axes))
        values, lower = Keys(tuple(parts[place] for place in places)), summary._lower
        if len(axes) == len(wanted):
            total, upper, other = summary.total, lower + summary._unseen, summary.max_error
        else:
            # Rows that lack another of its fields may have any value of these.
            codes, firsts = factorize(values.hashes)
            values, lower = values.take(firsts), sum_by_code(codes, lower, len(firsts))
            total, other = self._total, unknown(axes)
            upper = lower + other
        total = total or 1
        return _Shares(values, lower / total, np.minimum(upper / total, 1), other / total)

    def _heavy(self, subcube: tuple[str, ...], cut: float) -> list[BoundedRow]:
        values, lower, upper, other = self._shares(subcube)
        listed = reaches_share(upper, 1, cut) & (lower >= cut / 2)
        kept = np.flatnonzero(listed)
        kept = kept[np.argsort(-lower[kept], kind="stable")]
        bounds = zip(values.values(kept), lower[kept].tolist(), upper[kept].tolist(), strict=True)
        rows = [
            BoundedRow(subcube, v, low, low == high, True, low, high) for v, low, high in bounds
        ]
        if (missed := upper[~listed].max(initial=other)) < cut:
            return rows
        kept_itself = tuple(sorted(self._axes(subcube))) in self._kept
        raise InputError(
            f"a value of ({', '.join(subcube)}) that is not listed may have a share of up to "
            f"{missed:.2g}; raise the threshold, or sketch again with "
            f"{'a lower gamma or more memory' if kept_itself else 'that subcube named'}"
        )

    def _found(self, selection: Selection) -> list[BoundedFind]:
        by_lift = check_choice("rank", selection.rank, RANKINGS) == "lift"
        singles = {field: self._shares([field]) for field in self._fields}
        found = []
        for subcube in self._up_to(check_integer("search", selection.search)):
            rows = self._heavy(subcube, self._cut(selection.threshold))
            lifts = shares = np.array([row.frequency for row in rows])
            for place, field in enumerate(subcube):
                own = singles[field].of(Keys.from_column([(row.values[place],) for row in rows]))
                lifts = lifts / np.where(own[0] > 0, own[0], np.maximum(own[1], shares))
            pairs = zip(rows, lifts.tolist(), strict=True)
            found += [BoundedFind(*row[:5], lift, 0, row.lower, row.upper) for row, lift in pairs]
        found.sort(key=lambda row: (-row.lift if by_lift else 0, -row.frequency))
        kept = found if selection.k is None else found[: check_integer("k", selection.k)]
        return [row._replace(rank=rank) for rank, row in enumerate(kept, 1)]

    def _list_results(self, selection: Selection) -> ResultTable:
        if selection.search is not None:
            return ResultTable.from_rows(BoundedFind._fields, as_shown(self._found(selection)))
        cut = self._cut(selection.threshold)
        subcubes = selection.subcubes or self._named or self.subcubes
        rows = [row for subcube in subcubes for row in self._heavy(subcube, cut)]
        return ResultTable.from_rows(BoundedRow._fields, as_shown(rows))

    def _describe_contents(self) -> str:
        return f"{self._total:,} rows"

    def _merge(self, other: Self) -> None:
        self._total = add_totals(self._total, other._total)
        for axes, summary in self._kept.items():
            summary.merge(other._kept[axes])

    def _dump_state(self) -> dict[str, Any]:
        return {"total": self._total, "kept": list(self._kept.values())}

    def _load_state(self, state: dict[str, Any]) -> None:
        self._total = read_total(state["total"])
        for (axes, empty), stored in zip(list(self._kept.items()), state["kept"], strict=True):
            self._kept[axes] = summary = read_inner_sketch(stored, empty)
            shapes = {(type(value), len(value)) for value in summary._items}
            require(shapes <= {(tuple, len(axes))}, "a subcube's values are amiss")


def _hashed(column: Keys) -> Keys:
    """So that all the subcubes that it is in share its hashes."""
    _ = column.hashes
    return column

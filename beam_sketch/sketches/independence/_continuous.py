"""Columns of measurements, whose values repeat too seldom to be scored as categories.

Two passes cut such a column into bins. One pass cannot know where to cut, so it only notices them.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from beam_sketch.core._errors import InputError
from beam_sketch.core._format import read_array, read_total, require
from beam_sketch.core._hashing import hash_tuples
from beam_sketch.core._kernel import Array
from beam_sketch.core._keys import Keys
from beam_sketch.core._lookup import factorize, find_hashes
from beam_sketch.core._runs import DistinctKeys, label_entries, sizes_to_starts, sum_runs
from beam_sketch.core._sketch import read_inner_sketch
from beam_sketch.sketches.moments._hyperloglog import HyperLogLog
from beam_sketch.sketches.shared._inputs import Quantities, Scale, read_quantities, read_scales

_BINS = 10
# The hash of each bin. The last is for values that are no number or time.
BIN_HASHES = hash_tuples([np.arange(_BINS + 1, dtype=np.uint64)])
_PROBED_ROWS = 512
_PRECISION = 10
# Whole numbers are categories in a table with no more of them than this.
_FEW_NUMBERS = 100


def is_continuous(fractions: Any, times: Any, rows: Any) -> Any:
    """Whether a column with so many distinct fractions and times in so many rows needs bins.

    Dates and hours make good categories, so times must be rarer than fractions to count.
    """
    seldom_repeat = fractions + times > np.maximum(_BINS, rows / 2)
    return seldom_repeat | (fractions > np.maximum(100, rows / 20))


def hardly_repeat(numbers: Array, rows: Array, all_rows: Array) -> Array:
    """Whether under a tenth of `all_rows` repeat a number, given the distinct ones of some `rows`.

    Whole numbers may be ids, and stay categories if they repeat. If they do not, chance scores as
    high as any dependence. A sample shows fewer repeats than there are, and may just miss one.
    """
    repeats = rows - numbers + (all_rows > rows)
    return np.asarray((numbers > _FEW_NUMBERS) & (10.0 * repeats * all_rows < rows * rows))


class Cuts(NamedTuple):
    """How one column is cut, in each of some tables."""

    continuous: Array
    # Whether most of its values are times in a form that cannot be put in order.
    unreadable: Array
    # A line for each table: the least value of each bin but the first, padded with infinity.
    edges: Array

    @classmethod
    def of(cls, starts: Array, values: Quantities, rows: Array, all_rows: Array | None) -> Self:
        """Cut each table by the distinct values of some `rows`, with equally many in each bin.

        Those rows are a sample of `all_rows`. With None, whole numbers are never cut.
        """
        fractions, times = (
            sum_runs(starts, values.scales == scale) for scale in (Scale.FRACTION, Scale.TIME)
        )
        continuous, owners = is_continuous(fractions, times, rows), label_entries(starts)
        if all_rows is not None:
            continuous |= hardly_repeat(
                sum_runs(starts, ~np.isnan(values.positions)), rows, all_rows
            )
        placed = np.flatnonzero(continuous[owners] & ~np.isnan(values.positions))
        sizes = np.bincount(owners[placed], minlength=len(rows))
        edges = np.full((len(rows), _BINS - 1), np.inf)
        if placed.size:
            ordered = values.positions[
                placed[np.lexsort((values.positions[placed], owners[placed]))]
            ]
            bins = np.clip(np.sqrt(sizes).astype(np.int64), 1, _BINS)
            tables, cuts = np.nonzero(np.arange(1, _BINS) < bins[:, None])
            ranks = (cuts + 1) * sizes[tables] // bins[tables]
            edges[tables, cuts] = ordered[sizes_to_starts(sizes)[tables] + ranks]
        return cls(continuous, continuous & (2 * sizes < times), edges)


def hash_bins(edges: Array, positions: Array) -> Array:
    """Return the hash of each value's bin, given one line of edges, or a line for each value."""
    bins = np.zeros(len(positions), np.int8)
    for edge in edges.T:
        bins += positions >= edge
    return np.asarray(BIN_HASHES[np.where(np.isnan(positions), _BINS, bins)])


class ColumnBins(NamedTuple):
    """How the second pass cuts one column. It has no edges if it stays whole."""

    edges: Array
    # The sampled hashes whose values were not read as numbers. Both passes must bin them alike.
    unplaced: Array

    @classmethod
    def none(cls) -> Self:
        return cls(np.empty(0), np.empty(0, np.uint64))

    def apply(self, hashes: Array, positions: Array) -> Array:
        return hash_bins(
            self.edges, np.where(find_hashes(self.unplaced, hashes) < 0, positions, np.nan)
        )


def bin_tables(
    starts: Array, hashes: Array, values: Quantities, cuts_whole: bool
) -> tuple[Array, Cuts]:
    """Return a column's hashes, with those of bins in the tables where it is continuous."""
    distinct = DistinctKeys.from_runs(starts, hashes)
    sizes = np.diff(starts)
    cuts = Cuts.of(
        distinct.starts, values.take(distinct.first_rows), sizes, sizes if cuts_whole else None
    )
    owners = label_entries(starts)
    rows = np.flatnonzero(cuts.continuous[owners])
    binned = hashes.copy()
    binned[rows] = hash_bins(cuts.edges[owners[rows]], values.positions[rows])
    return binned, cuts


def probe_scales(column: Keys, mark: str | None) -> Array:
    """Return the scales of the distinct values in a few rows, spread over a column.

    Most columns hold no fractions or times, and reading them whole would cost more than sketching.
    """
    return read_scales(_probe(column, _PROBED_ROWS), mark)


def may_need_bins(column: Keys, mark: str | None, tables: int = 1) -> bool:
    """Whether a few rows of a column show fractions, times, or many different whole numbers."""
    distinct = _probe(column, _PROBED_ROWS + 2 * tables)
    if read_scales(distinct, mark).any():
        return True
    # The numbers of one table must hardly repeat. Those of several may repeat one another's.
    least = _FEW_NUMBERS if tables > 1 else 0.9 * min(_PROBED_ROWS, len(column))
    return len(distinct) > least and not np.isnan(read_quantities(distinct, mark).positions).all()


def _probe(column: Keys, rows: int) -> Keys:
    probed = column.take(np.linspace(0, len(column) - 1, min(rows, len(column))).astype(np.int64))
    return probed.take(factorize(probed.hashes)[1])


def read_tables(column: Keys, mark: str | None, tables: int) -> Quantities | None:
    """Read a column of many tables, or return None if it shows nothing that may need bins."""
    if not may_need_bins(column, mark, tables):
        return None
    codes, firsts = factorize(column.hashes)
    return read_quantities(column.take(firsts), mark).take(codes)


def unreadable_times(field: str) -> InputError:
    return InputError(
        f"{field!r} holds times that seldom repeat, and only ISO times can be cut into bins; "
        "derive a timestamp from it with strptime, or give bins 0 to score each value as a category"
    )


class SampledValues(NamedTuple):
    """The numbers and times behind some distinct hashes of a sample."""

    hashes: Array
    values: Quantities

    @classmethod
    def empty(cls) -> Self:
        return cls(np.empty(0, np.uint64), Quantities.make_unknown(0))

    @classmethod
    def of(cls, column: Keys, mark: str | None) -> Self:
        firsts = factorize(column.hashes)[1]
        values = read_quantities(column.take(firsts), mark)
        kept = np.flatnonzero(~np.isnan(values.positions) | (values.scales != Scale.OTHER))
        return cls(column.hashes[firsts[kept]], values.take(kept))

    def plus(self, other: "SampledValues", sampled: Array) -> "SampledValues":
        """The values of both that are still among the `sampled` hashes."""
        if not other.hashes.size:
            return self
        hashes = np.concatenate([self.hashes, other.hashes])
        firsts = factorize(hashes)[1]
        is_sampled = np.zeros(len(firsts) + 1, bool)
        is_sampled[find_hashes(hashes[firsts], sampled)] = True
        kept = firsts[is_sampled[:-1]]
        kept = kept[np.argsort(hashes[kept])]
        pairs = zip(self.values, other.values, strict=True)
        return SampledValues(hashes[kept], Quantities(*map(np.concatenate, pairs)).take(kept))

    def look_up(self, hashes: Array) -> Quantities:
        positions, scales = map(np.append, self.values, Quantities.make_unknown(1))
        return Quantities(positions, scales).take(find_hashes(self.hashes, hashes))

    def stored(self) -> list[Array]:
        return [self.hashes, self.values.positions, self.values.scales.astype(np.int64)]

    @classmethod
    def restored(cls, state: Sequence[Any]) -> Self:
        hashes = read_array(state[0], np.uint64, None)
        positions = read_array(state[1], np.float64, len(hashes))
        scales = read_array(state[2], np.int64, len(hashes)).astype(np.int8)
        return cls(hashes, Quantities(positions, scales))


@dataclasses.dataclass
class _Variety:
    """How many rows a column has, and about how many distinct fractions and times."""

    rows: int
    fractions: HyperLogLog
    times: HyperLogLog


class ContinuityCheck:
    """What a one-pass sketch knows of the columns that hold fractions or times."""

    def __init__(self) -> None:
        self._columns: dict[str, _Variety] = {}

    def add(self, field: str, column: Keys, mark: str | None) -> None:
        if (missing := column.find_missing()) is not None:
            column = column.take(np.flatnonzero(~missing))
        scales = probe_scales(column, mark)
        if 4 * np.count_nonzero(scales) > len(scales):
            variety = self._variety(field)
            variety.rows += len(column)
            (variety.times if Scale.TIME in scales else variety.fractions).update(column)

    def merge(self, other: Self) -> None:
        for field, theirs in other._columns.items():
            ours = self._variety(field)
            ours.rows += theirs.rows
            ours.fractions.merge(theirs.fractions)
            ours.times.merge(theirs.times)

    def require_categories(self) -> None:
        """Refuse to score a continuous column."""
        for field, variety in sorted(self._columns.items()):
            fractions, times = float(variety.fractions.distinct()), float(variety.times.distinct())
            if is_continuous(fractions, times, variety.rows):
                raise InputError(
                    f"{field!r} holds numbers or times that seldom repeat, which need bins, and "
                    "one pass cannot cut them; use method two-pass, derive ranges of your own, or "
                    "give bins 0 to score each value as a category"
                )

    def stored(self) -> list[Any]:
        return [
            [field, variety.rows, variety.fractions, variety.times]
            for field, variety in sorted(self._columns.items())
        ]

    @classmethod
    def restored(cls, state: Sequence[Any], fields: Sequence[str]) -> Self:
        check = cls()
        for field, rows, *counters in state:
            require(field in fields, "its fields and values disagree")
            fractions, times = (read_inner_sketch(one, HyperLogLog(_PRECISION)) for one in counters)
            check._columns[field] = _Variety(int(read_total(rows)), fractions, times)
        return check

    def _variety(self, field: str) -> _Variety:
        empty = _Variety(0, HyperLogLog(_PRECISION), HyperLogLog(_PRECISION))
        return self._columns.setdefault(field, empty)


def record_continuity(sketch: Any, columns: Sequence[Keys], marks: Sequence[str | None]) -> None:
    """Tell a one-pass sketch what the columns that it has just hashed held."""
    for field, column, mark in zip(sketch._fields, columns, marks, strict=True):
        sketch._continuity.add(field, column, mark)


def require_categories(sketch: Any) -> None:
    """Refuse a one-pass sketch that has counted a continuous column."""
    sketch._continuity.require_categories()

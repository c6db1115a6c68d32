"""Continuous columns: measurements and times, whose values repeat too seldom to be categories.

Where nearly every value is new, chance scores as high as any dependence. So two passes cut such a
column into at most ten bins, and score the bins. One pass cannot know where to cut, so it only
notices such a column (`ContinuityCheck`) and refuses to score it.

Values are read as `Quantities`. A value's *position* is its place on the number line, or NaN if it
has none, and its *scale* says whether it is a fraction, a time or anything else. A *table* is the
rows that are scored together, such as one group's. A `mark` is a column's decimal mark, or None
if that is unknown. A *fraction* is a number that is not whole.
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

_MAX_BINS = 10
# The hash of each bin. The last is for values that are no number or time.
BIN_HASHES = hash_tuples([np.arange(_MAX_BINS + 1, dtype=np.uint64)])
# Most columns hold no fractions or times, and reading them whole would cost more than sketching
# them. So this many rows are looked at first.
_PROBED_ROWS = 512
_HLL_PRECISION = 10
# A table with no more distinct whole numbers, or fractions, than this may keep them as categories.
_FEW_NUMBERS = 100


def _is_continuous(fractions: Any, times: Any, rows: Any) -> Any:
    """Return whether a column with so many distinct fractions and times in `rows` needs bins.

    Dates and hours make good categories, so times must repeat less than fractions to need them.
    The arguments are numbers, or arrays with a number for each table. The shares of the rows, a
    half and a twentieth, are tuning choices.
    """
    seldom_repeat = fractions + times > np.maximum(_MAX_BINS, rows / 2)
    return seldom_repeat | (fractions > np.maximum(_FEW_NUMBERS, rows / 20))


def _has_few_repeats(distinct_numbers: Array, sampled_rows: Array, total_rows: Array) -> Array:
    """Return, for each table, whether under a tenth of all its rows repeat a number.

    Whole numbers may be ids, and stay categories if they repeat. A sample shows fewer repeats than
    there are, and may just miss one.
    """
    # A sample with a share s of the rows shows about s**2 of the repeats. So all rows have about
    # repeats / s**2, which is compared with a tenth of `total_rows`.
    repeats = sampled_rows - distinct_numbers + (total_rows > sampled_rows)
    are_few = 10.0 * repeats * total_rows < sampled_rows * sampled_rows
    return np.asarray((distinct_numbers > _FEW_NUMBERS) & are_few)


class Cuts(NamedTuple):
    """How one column is cut into bins, in each of some tables."""

    is_continuous: Array
    # Whether most of its values are times in a format that cannot be put in order.
    is_unreadable: Array
    # A line for each table: the least value of each bin but the first, padded with infinity.
    edges: Array

    @classmethod
    def choose(
        cls, starts: Array, values: Quantities, sampled_rows: Array, total_rows: Array | None
    ) -> Self:
        """Cut each continuous table so that its bins have equally many distinct values.

        `values` has a run for each table, with the distinct values of `sampled_rows` out of its
        `total_rows`. If `total_rows` is None, whole numbers are never cut.
        """
        fractions = sum_runs(starts, values.scales == Scale.FRACTION)
        times = sum_runs(starts, values.scales == Scale.TIME)
        has_position = ~np.isnan(values.positions)
        is_continuous = _is_continuous(fractions, times, sampled_rows)
        if total_rows is not None:
            numbers = sum_runs(starts, has_position)
            is_continuous |= _has_few_repeats(numbers, sampled_rows, total_rows)

        value_tables = label_entries(starts)
        to_cut = np.flatnonzero(is_continuous[value_tables] & has_position)
        sizes = np.bincount(value_tables[to_cut], minlength=len(sampled_rows))
        edges = np.full((len(sampled_rows), _MAX_BINS - 1), np.inf)
        if to_cut.size:
            positions = values.positions[to_cut]
            positions = positions[np.lexsort((positions, value_tables[to_cut]))]
            # A table with n distinct positions gets about sqrt(n) bins, up to the limit.
            bin_counts = np.clip(np.sqrt(sizes).astype(np.int64), 1, _MAX_BINS)
            tables, cuts = np.nonzero(np.arange(1, _MAX_BINS) < bin_counts[:, None])
            ranks = (cuts + 1) * sizes[tables] // bin_counts[tables]
            edges[tables, cuts] = positions[sizes_to_starts(sizes)[tables] + ranks]
        return cls(is_continuous, is_continuous & (2 * sizes < times), edges)


def _hash_bins(edges: Array, positions: Array) -> Array:
    """Return the hash of each value's bin, given one line of edges, or a line for each value."""
    bins = np.zeros(len(positions), np.int8)
    for edge in edges.T:
        bins += positions >= edge
    return np.asarray(BIN_HASHES[np.where(np.isnan(positions), _MAX_BINS, bins)])


class ColumnBins(NamedTuple):
    """How the second pass cuts one column. A column that stays whole has no edges."""

    edges: Array
    # The sampled hashes whose values were not read as numbers. Both passes must bin them alike.
    non_numbers: Array

    @classmethod
    def make_uncut(cls) -> Self:
        return cls(np.empty(0), np.empty(0, np.uint64))

    def hash_bins(self, hashes: Array, positions: Array) -> Array:
        """Return the hash of each row's bin, from the hash and the position of its value."""
        is_number = find_hashes(self.non_numbers, hashes) < 0
        return _hash_bins(self.edges, np.where(is_number, positions, np.nan))


def bin_tables(
    starts: Array, hashes: Array, values: Quantities, cuts_whole_numbers: bool
) -> tuple[Array, Cuts]:
    """Return a column's hashes, with those of bins in the tables where it is continuous.

    Each table is a run of rows at `starts`, and `values` has an entry for each row. Also return how
    each table was cut. Unless `cuts_whole_numbers`, only fractions and times make a table
    continuous.
    """
    distinct = DistinctKeys.from_runs(starts, hashes)
    sizes = np.diff(starts)
    total_rows = sizes if cuts_whole_numbers else None
    cuts = Cuts.choose(distinct.starts, values.take(distinct.first_rows), sizes, total_rows)
    row_tables = label_entries(starts)
    rows = np.flatnonzero(cuts.is_continuous[row_tables])
    binned = hashes.copy()
    binned[rows] = _hash_bins(cuts.edges[row_tables[rows]], values.positions[rows])
    return binned, cuts


def may_need_bins(column: Keys, mark: str | None, table_count: int = 1) -> bool:
    """Return whether a few rows of a column show fractions, times, or many whole numbers."""
    distinct = _probe_values(column, _PROBED_ROWS + 2 * table_count)
    # `Scale.OTHER` is 0, so this asks whether any value is a fraction or a time.
    if read_scales(distinct, mark).any():
        return True
    # The numbers of one table must hardly repeat. Those of several may repeat one another's.
    few_values = _FEW_NUMBERS if table_count > 1 else 0.9 * min(_PROBED_ROWS, len(column))
    if len(distinct) <= few_values:
        return False
    return not np.isnan(read_quantities(distinct, mark).positions).all()


def _probe_values(column: Keys, row_count: int) -> Keys:
    """Return the distinct values of a few rows, spread evenly over a column."""
    rows = np.linspace(0, len(column) - 1, min(row_count, len(column))).astype(np.int64)
    probed = column.take(rows)
    return probed.take(factorize(probed.hashes)[1])


def read_if_continuous(column: Keys, mark: str | None, table_count: int) -> Quantities | None:
    """Read a column of many tables, or return None if it shows nothing that may need bins."""
    if not may_need_bins(column, mark, table_count):
        return None
    codes, first_rows = factorize(column.hashes)
    return read_quantities(column.take(first_rows), mark).take(codes)


def unreadable_times_error(field: str) -> InputError:
    return InputError(
        f"{field!r} holds times that seldom repeat, and only ISO times can be cut into bins; "
        "derive a timestamp from it with strptime, or give bins 0 to score each value as a category"
    )


class SampledValues(NamedTuple):
    """The numbers and times behind some distinct hashes of a sample, which keeps only hashes."""

    hashes: Array
    values: Quantities

    @classmethod
    def make_empty(cls) -> Self:
        return cls(np.empty(0, np.uint64), Quantities.make_unknown(0))

    @classmethod
    def from_column(cls, column: Keys, mark: str | None) -> Self:
        """Keep the distinct values of a column that are numbers or times."""
        first_rows = factorize(column.hashes)[1]
        values = read_quantities(column.take(first_rows), mark)
        quantities = np.flatnonzero(~np.isnan(values.positions) | (values.scales != Scale.OTHER))
        return cls(column.hashes[first_rows[quantities]], values.take(quantities))

    def add(self, other: "SampledValues", sampled_hashes: Array) -> "SampledValues":
        """Return the values of both that are still among `sampled_hashes`, by ascending hash."""
        if not other.hashes.size:
            return self
        hashes = np.concatenate([self.hashes, other.hashes])
        values = _concat_quantities(self.values, other.values)
        first_rows = factorize(hashes)[1]
        # The spare last entry takes the -1 of each sampled hash that has no value here.
        is_sampled = np.zeros(len(first_rows) + 1, bool)
        is_sampled[find_hashes(hashes[first_rows], sampled_hashes)] = True
        kept_rows = first_rows[is_sampled[:-1]]
        kept_rows = kept_rows[np.argsort(hashes[kept_rows])]
        return SampledValues(hashes[kept_rows], values.take(kept_rows))

    def look_up(self, hashes: Array) -> Quantities:
        """Return the value behind each hash. A hash that is not kept gets the unknown value."""
        with_unknown_last = _concat_quantities(self.values, Quantities.make_unknown(1))
        # The index -1 of a hash that is not kept picks that last value.
        return with_unknown_last.take(find_hashes(self.hashes, hashes))

    def to_state(self) -> list[Array]:
        return [self.hashes, self.values.positions, self.values.scales.astype(np.int64)]

    @classmethod
    def from_state(cls, state: Sequence[Any]) -> Self:
        hashes = read_array(state[0], np.uint64, None)
        positions = read_array(state[1], np.float64, len(hashes))
        scales = read_array(state[2], np.int64, len(hashes)).astype(np.int8)
        return cls(hashes, Quantities(positions, scales))


def _concat_quantities(first: Quantities, second: Quantities) -> Quantities:
    return Quantities(
        np.concatenate([first.positions, second.positions]),
        np.concatenate([first.scales, second.scales]),
    )


@dataclasses.dataclass
class _Variety:
    """How many rows a column has, and about how many distinct fractions and times."""

    rows: int
    fractions: HyperLogLog
    times: HyperLogLog


class ContinuityCheck:
    """What a one-pass sketch knows of the columns that hold fractions or times."""

    def __init__(self) -> None:
        self._varieties: dict[str, _Variety] = {}

    def add(self, field: str, column: Keys, mark: str | None) -> None:
        """Count a batch of a column, if over a quarter of its values are fractions or times."""
        if (missing := column.find_missing()) is not None:
            column = column.take(np.flatnonzero(~missing))
        scales = read_scales(_probe_values(column, _PROBED_ROWS), mark)
        if 4 * np.count_nonzero(scales) > len(scales):
            variety = self._get_or_add_variety(field)
            variety.rows += len(column)
            # The whole batch goes to one of the two counts: that of times, if any is a time.
            distinct_values = variety.times if Scale.TIME in scales else variety.fractions
            distinct_values.update(column)

    def merge(self, other: Self) -> None:
        for field, other_variety in other._varieties.items():
            variety = self._get_or_add_variety(field)
            variety.rows += other_variety.rows
            variety.fractions.merge(other_variety.fractions)
            variety.times.merge(other_variety.times)

    def require_categories(self) -> None:
        """Raise an `InputError` if any column is continuous."""
        for field, variety in sorted(self._varieties.items()):
            fractions = float(variety.fractions.distinct())
            times = float(variety.times.distinct())
            if _is_continuous(fractions, times, variety.rows):
                raise InputError(
                    f"{field!r} holds numbers or times that seldom repeat, which need bins, and "
                    "one pass cannot cut them; use method two-pass, derive ranges of your own, or "
                    "give bins 0 to score each value as a category"
                )

    def to_state(self) -> list[Any]:
        return [
            [field, variety.rows, variety.fractions, variety.times]
            for field, variety in sorted(self._varieties.items())
        ]

    @classmethod
    def from_state(cls, state: Sequence[Any], fields: Sequence[str]) -> Self:
        check = cls()
        for field, rows, fractions, times in state:
            require(field in fields, "its fields and values disagree")
            check._varieties[field] = _Variety(
                int(read_total(rows)),
                read_inner_sketch(fractions, HyperLogLog(_HLL_PRECISION)),
                read_inner_sketch(times, HyperLogLog(_HLL_PRECISION)),
            )
        return check

    def _get_or_add_variety(self, field: str) -> _Variety:
        empty = _Variety(0, HyperLogLog(_HLL_PRECISION), HyperLogLog(_HLL_PRECISION))
        return self._varieties.setdefault(field, empty)


def record_continuity(sketch: Any, columns: Sequence[Keys], marks: Sequence[str | None]) -> None:
    """Let a one-pass sketch note which of these columns hold fractions or times.

    The sketch is a `DependenceSketch` or an `IndependenceSketch`. Its `update` keeps only hashes,
    so the question calls this with the same rows. There is a column and a mark for each field.
    """
    for field, column, mark in zip(sketch._fields, columns, marks, strict=True):
        sketch._continuity.add(field, column, mark)


def require_categories(sketch: Any) -> None:
    """Raise an `InputError` if a one-pass sketch has counted a continuous column."""
    sketch._continuity.require_categories()

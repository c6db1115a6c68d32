"""The profiles of many small tables at once."""

from collections.abc import Mapping

import numpy as np
import pyarrow.compute as pc

from beam_sketch.core._arrow import from_nullable_numbers, from_texts
from beam_sketch.core._errors import InputError
from beam_sketch.core._kernel import Array
from beam_sketch.core._keys import Keys
from beam_sketch.core._lookup import factorize
from beam_sketch.core._results import GroupListing
from beam_sketch.core._runs import filter_starts, label_entries, select_runs, sum_runs
from beam_sketch.sketches.distributions._many_groups import SortedRuns
from beam_sketch.sketches.distributions._quantiles import Quantiles
from beam_sketch.sketches.exact._many_groups import list_statistics_per_group
from beam_sketch.sketches.moments._hyperloglog import get_exact_key_limit
from beam_sketch.sketches.profile._table import (
    COLUMNS,
    NUMBER_COLUMNS,
    QUARTILES,
    TableProfile,
    read_numbers,
)
from beam_sketch.sketches.shared._counting import GroupedCounts

_Decimals = Mapping[str, str | None]


def get_exact_row_limit(empty: TableProfile) -> int:
    """Of which a profile's counts are surely exact."""
    return min(int(empty.parameters["capacity"]), get_exact_key_limit(empty._empty._distinct))


def list_profiles_per_group(
    starts: Array, columns: Mapping[str, Keys], decimals: _Decimals
) -> GroupListing:
    groups, names = len(starts) - 1, list(columns)
    try:
        found = [_profiles(starts, keys, decimals.get(name)) for name, keys in columns.items()]
    except InputError:  # A sketch will say which column holds what is no key.
        found = []
    if not found:
        return GroupListing.for_unanswered(groups)
    listed: dict[str, Array | Keys] = {
        "field": Keys(from_texts(names)).take(np.tile(np.arange(len(names)), groups))
    }
    for name in COLUMNS:
        own = name.removesuffix("_lower").removesuffix("_upper")
        values = np.column_stack([profile[own] for profile, _ in found]).ravel()
        listed[name] = (
            Keys(from_nullable_numbers(values, np.isnan(values)))
            if own in NUMBER_COLUMNS
            else values
        )
    listing = GroupListing(np.repeat(np.arange(groups), len(names)), listed)
    return listing.leave_unanswered(np.any([large for _, large in found], axis=0))


def flag_numeric_rows(starts: Array, keys: Keys, decimal: str | None) -> Array:
    """Which rows are of groups that have only numbers, blanks and missing values."""
    present = _present(keys)
    numeric = _numbers(filter_starts(starts, present), keys.take(present), decimal)[0]
    return np.repeat(numeric, np.diff(starts))


def flag_compacted_groups(starts: Array, keys: Keys, decimal: str | None) -> Array:
    """Which groups have more numbers in a column than its sketch of quantiles keeps."""
    most, compacted = Quantiles().parameters["k"], np.zeros(len(starts) - 1, bool)
    long = np.flatnonzero(np.diff(starts) > most)
    if len(long):
        rows, edges = select_runs(starts, long)
        present = _present(keys.take(rows))
        edges = filter_starts(edges, present)
        _, places, _, blank = _numbers(edges, keys.take(rows[present]), decimal)
        compacted[long] = np.diff(filter_starts(edges, places[~blank])) > most
    return compacted


def _present(keys: Keys) -> Array:
    missing = keys.find_missing()
    return np.arange(len(keys)) if missing is None else np.flatnonzero(~missing)


def _numbers(starts: Array, keys: Keys, decimal: str | None) -> tuple[Array, Array, Array, Array]:
    """Which groups are of numbers; and of their rows, the places, the numbers and the blanks."""

    def read(rows: Array) -> list[Array]:
        # By their values: where a file hides one in some group, it keeps its hash.
        values = keys.drop_hashes().take(rows).compact()
        codes, firsts = factorize(values.hashes)
        return [own[codes] for own in read_numbers(values.take(firsts), decimal)]

    # A glance at each group's first value spares a column of text a message for every one.
    numeric, filled = np.ones(len(starts) - 1, bool), np.flatnonzero(np.diff(starts))
    numeric[filled] = ~read(starts[filled])[2]
    groups = np.flatnonzero(numeric)
    rows, edges = select_runs(starts, groups)
    numbers, blank, unfit = read(rows)
    numeric[groups] = sum_runs(edges, unfit) == 0
    kept = numeric[groups][label_entries(edges)]
    return numeric, rows[kept], numbers[kept], blank[kept]


def _profiles(starts: Array, keys: Keys, decimal: str | None) -> tuple[dict[str, Array], Array]:
    """Of one column, with NaN for what a group lacks; and which have too large a number."""
    sizes, present = np.diff(starts), _present(keys)
    if len(present) < len(keys):
        starts, keys = filter_starts(starts, present), keys.take(present)
    _, rows, numbers, blank = _numbers(starts, keys, decimal)
    edges = filter_starts(starts, rows[~blank])
    if blank.any():
        kept = np.delete(np.arange(len(keys)), rows[blank])
        starts, keys, numbers = filter_starts(starts, kept), keys.take(kept), numbers[~blank]
    counts = GroupedCounts.from_runs(starts, keys)
    found = {"count": np.diff(starts), "missing": sizes - np.diff(starts)}
    found |= {
        "distinct": counts.sizes,
        "f2": counts.compute_moment(2),
        "entropy": counts.compute_entropy(),
    }
    found |= {name: np.full(len(sizes), np.nan) for name in NUMBER_COLUMNS}
    large, groups = np.zeros(len(sizes), bool), np.flatnonzero(np.diff(edges))
    if len(groups):
        edges = np.append(edges[groups], edges[-1])
        ordered, statistics = SortedRuns(edges, numbers), list_statistics_per_group(edges, numbers)
        for name, values in zip(
            QUARTILES, ordered.find_quantiles(np.array([*QUARTILES.values()]))[0].T, strict=True
        ):
            found[name][groups] = values
        answered, own = groups[statistics.group_numbers], statistics.columns
        for name in ("mean", "min", "max"):
            found[name][answered] = own[name]
        assert isinstance(own["variance"], Keys)
        found["stddev"][answered] = pc.sqrt(own["variance"].to_arrow()).to_numpy(
            zero_copy_only=False
        )
        large[groups[ordered.needs_sketch]] = large[groups[list(statistics.unanswered)]] = True
    return found, large

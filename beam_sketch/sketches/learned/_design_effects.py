"""How much less rows tell when neighbours share a label, as the lines of one order do.

Bounds for independent rows are then too narrow. As in a survey that samples clusters, the variance
of a column's features grows by a *design effect*: so many rows tell as much as one independent row.
The clusters, here called *cases*, are not named in the data, so they are read from the rows' order.

A *run* is a stretch of rows with one label, an *edge* is where the label changes, and a *cycle* is
the two runs on the sides of an edge. The design effect is 1 + persistence * (clustering - 1):

- *Clustering* is the variance of the number of positive rows, over that for independent labels.
  Cycles are independent if cases are, so their own variance estimates it, whatever the sizes of the
  cases. Where odd rows break the runs of a case, cycles depend on each other, and the variance of
  stretches of cycles is the larger.
- *Persistence* is how much more often neighbours share a column's value than distant rows of the
  same label do. Without it, runs of labels mislead about no feature.

Both come from a *tally*: a line of integer sums for each group, which adds up over batches.

Each row has a label, and `positive` is a mask of the rows whose label is true. A *feature* is
something that a row has or lacks, such as one value of a column. Here "run" alone means a run of
one label, and `starts` still says where each group's rows start.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from beam_sketch.core._format import read_array, require
from beam_sketch.core._kernel import Array
from beam_sketch.core._runs import (
    filter_starts,
    label_entries,
    select_runs,
    sizes_to_starts,
    sum_runs,
)

# The design effect of each column whose effect is above 1.
DesignEffects = Mapping[str, float]
# In place of a column's name, this stands for all features.
ALL_FEATURES = ""
# What follows a column's name in the feature of its missing values.
IS_MISSING = " is missing"

# Under independent labels, the runs on both sides of an edge have k rows or more with a chance of
# at most 4**(1 - k), however the rate of positives drifts. So counting such *long* edges, for each
# of these k, tells cases from a label that only depends on time.
_LONG_RUNS = np.array([2, 4, 8])
# Fewer long edges than this are a few incidents, or a few inputs that were sorted by their label.
_FEW_EDGES = 6
_EDGES_PER_STRETCH = 64
# So many edges that show no cases are proof enough, and spare a batch the rest of the work.
_PLENTY_OF_EDGES = 1000
# Squares are tallied in whole numbers of this fraction, so that they add up alike in any order.
_SQUARES_UNIT = 256

# The layout of a tally. It begins with the edges to negative and to positive rows, the long edges
# for each k, and three sums of squares.
_EDGES = slice(0, 2)
_LONG_EDGES = slice(2, 5)
_CYCLE_SQUARES = 5
_STRETCH_SQUARES = 6
_EXPECTED_SQUARES = 7
_FIRST_COLUMN = 8
# Then each column has four counts of how often its value differs: between neighbours in a run,
# between distant rows of one label, across an edge to a negative row, and across one to a positive.
_SUMS_PER_COLUMN = 4


class RunTally(NamedTuple):
    """The tally of one group's rows, with the names of its columns."""

    columns: tuple[str, ...] = ()
    sums: Array = np.empty(0, np.int64)

    @classmethod
    def from_rows(cls, positive: Array, columns: Mapping[str, Array | None]) -> Self:
        """Tally rows, from their labels and each column's hashes. A column of text has None."""
        tallies = tally_runs_per_group(np.array([0, len(positive)]), positive, columns)
        return cls(tuple(columns), tallies[0])

    @classmethod
    def from_state(cls, state: Sequence[Any]) -> Self:
        columns = tuple(map(str, state[0]))
        sums = read_array(state[1], np.int64, _FIRST_COLUMN + _SUMS_PER_COLUMN * len(columns))
        require((sums >= 0).all(), "bad counts")
        return cls(columns, sums)

    def add(self, other: Self) -> Self:
        """Return the sum of two tallies.

        Tallies of different columns cannot be added, so the one with the larger effects is
        returned. An empty tally has no columns, and so gives way to any other.
        """
        if self.columns == other.columns:
            return type(self)(self.columns, self.sums + other.sums)
        return max(
            self, other, key=lambda tally: (sum(tally.estimate_effects().values()), tally.columns)
        )

    def estimate_effects(self) -> DesignEffects:
        """Return the design effect of each column whose effect is above 1."""
        if not self.columns:
            return {}
        effects = _compute_effects(self.sums[None])[0].tolist()
        return {
            name: effect for name, effect in zip(self.columns, effects, strict=True) if effect > 1
        }


def merge_effects(first: DesignEffects, second: DesignEffects) -> DesignEffects:
    """Return effects that hold for the rows of both together: the larger for each column."""
    columns = sorted({*first, *second})
    return {name: max(first.get(name, 1), second.get(name, 1)) for name in columns}


def look_up_effects(feature_names: Array, effects: DesignEffects) -> Array:
    """Return the design effect of each feature, whose name begins with that of its column."""
    by_feature = np.full(len(feature_names), float(effects.get(ALL_FEATURES, 1)))
    for column in effects.keys() - {ALL_FEATURES}:
        prefixes = f"{column}=", column + IS_MISSING
        in_column = np.array([str(name).startswith(prefixes) for name in feature_names], bool)
        by_feature[in_column] = np.maximum(by_feature[in_column], effects[column])
    return by_feature


def estimate_design_effects(
    starts: Array, positive: Array, columns: Mapping[str, Array | None]
) -> Array:
    """Return a line for each of many groups, with the design effect of each column.

    The arguments are as for `tally_runs_per_group`. Only groups with many long edges are tallied,
    and all others get effects of 1.
    """
    group_count = len(starts) - 1
    edges = _find_edges(starts, positive)
    edge_counts = np.bincount(edges.groups, minlength=group_count)
    suspects = np.flatnonzero(_are_clustered(edge_counts, _count_long_edges(edges, group_count)))
    effects = np.ones((group_count, len(columns)))
    if suspects.size:
        rows, suspect_starts = select_runs(starts, suspects)
        suspect_columns = {
            name: None if hashes is None else hashes[rows] for name, hashes in columns.items()
        }
        tallies = tally_runs_per_group(suspect_starts, positive[rows], suspect_columns)
        effects[suspects] = _compute_effects(tallies)
    return effects


def has_design_effect(tallies: Array) -> Array:
    """Return, for each of some tallies, whether it widens any bounds."""
    return np.asarray((_compute_effects(tallies) > 1).any(axis=1))


class _Edges(NamedTuple):
    """The edges of all groups, in the order of their rows."""

    # The row after each edge.
    rows: Array
    groups: Array
    # The lengths of the runs on its two sides.
    rows_before: Array
    rows_after: Array


def tally_runs_per_group(
    starts: Array, positive: Array, columns: Mapping[str, Array | None]
) -> Array:
    """Return each group's tally. The other arguments are as for `RunTally.from_rows`.

    If every group has plenty of edges and shows no cases, only the counts of edges are filled in.
    """
    group_count = len(starts) - 1
    tallies = np.zeros((group_count, _FIRST_COLUMN + _SUMS_PER_COLUMN * len(columns)), np.int64)
    edges = _find_edges(starts, positive)
    # Each group has one bin for its edges to negative rows, and one for those to positive rows.
    bins = 2 * edges.groups + positive[edges.rows]
    tallies[:, _EDGES] = np.bincount(bins, minlength=2 * group_count).reshape(group_count, 2)
    tallies[:, _LONG_EDGES] = _count_long_edges(edges, group_count)
    edge_counts = tallies[:, _EDGES].sum(axis=1)
    is_any_clustered = _are_clustered(edge_counts, tallies[:, _LONG_EDGES]).any()
    if not is_any_clustered and (edge_counts >= _PLENTY_OF_EDGES).all():
        return tallies

    for index, squares in _sum_squares(starts, positive, edges, edge_counts).items():
        tallies[:, index] = np.rint(_SQUARES_UNIT * squares)

    rows, distant_rows = _pair_rows(starts, positive)
    row_starts = filter_starts(starts, rows)
    neighbours = rows + 1
    for number, hashes in enumerate(columns.values()):
        if hashes is None:  # Words may stay the same along a run, so a text counts as constant.
            continue
        first = _FIRST_COLUMN + _SUMS_PER_COLUMN * number
        values = hashes[rows]
        tallies[:, first] = sum_runs(row_starts, values != hashes[neighbours])
        tallies[:, first + 1] = sum_runs(row_starts, values != hashes[distant_rows])
        changes = np.bincount(bins, hashes[edges.rows] != hashes[edges.rows - 1], 2 * group_count)
        tallies[:, first + 2 : first + 4] = changes.reshape(group_count, 2)
    return tallies


def _find_edges(starts: Array, positive: Array) -> _Edges:
    begins_group = np.zeros(len(positive) + 1, bool)
    begins_group[starts] = True
    begins_run = begins_group.copy()
    begins_run[1:-1] |= positive[1:] != positive[:-1]
    run_starts = np.flatnonzero(begins_run)
    run_lengths = np.diff(run_starts)
    later_runs = np.flatnonzero(~begins_group[run_starts])
    rows = run_starts[later_runs]
    groups = label_entries(filter_starts(starts, rows))
    return _Edges(rows, groups, run_lengths[later_runs - 1], run_lengths[later_runs])


def _count_long_edges(edges: _Edges, group_count: int) -> Array:
    """Return a line for each group, with its number of long edges for each of `_LONG_RUNS`."""
    shorter_runs = np.minimum(edges.rows_before, edges.rows_after)
    return np.column_stack(
        [np.bincount(edges.groups[shorter_runs >= k], minlength=group_count) for k in _LONG_RUNS]
    )


def _are_clustered(edge_counts: Array, long_edges: Array) -> Array:
    """Return, for each group, whether it has far more long edges than chance can give."""
    by_chance = edge_counts[:, None] * 4.0 ** (1 - _LONG_RUNS)
    # The margin is four standard deviations of a Poisson count, and a few edges more.
    return np.asarray((long_edges >= by_chance + 4 * np.sqrt(by_chance) + _FEW_EDGES).any(axis=1))


def _sum_squares(
    starts: Array, positive: Array, edges: _Edges, edge_counts: Array
) -> dict[int, Array]:
    """Return three variances of each group's number of positive rows, by their index in a tally.

    One is seen in cycles, one in stretches of cycles, and one is that of independent labels. Each
    edge stands for the cycle on its two sides, so each run counts twice.
    """
    group_count = len(starts) - 1
    rates = (sum_runs(starts, positive) / np.maximum(np.diff(starts), 1))[edges.groups]
    cycle_rows = edges.rows_before + edges.rows_after
    cycle_positives = np.where(positive[edges.rows], edges.rows_after, edges.rows_before)
    # How many more positive rows each cycle has than its group's rate would give it.
    excess = cycle_positives - rates * cycle_rows
    number_in_group = np.arange(len(edges.rows)) - sizes_to_starts(edge_counts)[edges.groups]
    begins_stretch = number_in_group % _EDGES_PER_STRETCH == 0
    stretch_excess = np.bincount(np.cumsum(begins_stretch) - 1, excess)
    stretch_groups = edges.groups[begins_stretch]
    return {
        _CYCLE_SQUARES: np.bincount(edges.groups, np.square(excess), group_count),
        _STRETCH_SQUARES: np.bincount(stretch_groups, np.square(stretch_excess) / 2, group_count),
        _EXPECTED_SQUARES: np.bincount(edges.groups, rates * (1 - rates) * cycle_rows, group_count),
    }


def _pair_rows(starts: Array, positive: Array) -> tuple[Array, Array]:
    """Return the rows whose next row is in the same run, and a distant row for each.

    The distant row is halfway round the rows that have the same group and label.
    """
    run_goes_on = np.zeros(len(positive), bool)
    run_goes_on[:-1] = positive[1:] == positive[:-1]
    run_goes_on[starts[1:] - 1] = False
    rows = np.flatnonzero(run_goes_on)
    distant_rows = np.empty(len(positive), np.int64)
    for members in (np.flatnonzero(positive), np.flatnonzero(~positive)):
        member_starts = filter_starts(starts, members)
        group_sizes = np.diff(member_starts)
        firsts = np.repeat(member_starts[:-1], group_sizes)
        sizes = np.repeat(group_sizes, group_sizes)
        offsets = (np.arange(len(members)) - firsts + sizes // 2) % sizes
        distant_rows[members] = members[firsts + offsets]
    return rows, distant_rows[rows]


def _compute_effects(tallies: Array) -> Array:
    """Return a line for each tally, with the design effect of each column."""
    edges = tallies[:, _EDGES]
    cycles = np.maximum(edges.min(axis=1), 1)
    squares = np.maximum(tallies[:, _CYCLE_SQUARES], tallies[:, _STRETCH_SQUARES])
    # As Student's t does, allow for a variance that was estimated from few cycles. The 20
    # is a tuning choice, as is the 0.7 below.
    clustering = squares / tallies[:, _EXPECTED_SQUARES].clip(1) * (1 + 20 / cycles)

    # By tally and column, how often the value differs: between neighbours in a run, between distant
    # rows, across an edge to a negative row, and across an edge to a positive row.
    near, far, falling, rising = (
        tallies[:, _FIRST_COLUMN + offset :: _SUMS_PER_COLUMN] for offset in range(_SUMS_PER_COLUMN)
    )
    # The margin is three standard deviations. A column that never changes may do so in the next
    # batch, so it counts as persistent.
    persistence = np.where(near > 0, 1 - (near + 3 * np.sqrt(near)) / far.clip(1), 1).clip(0, 1)

    # Cases begin at edges of both kinds alike. Where a column changes at one kind only, the rows
    # were sorted by that column and then by their label, and their order says nothing of cases.
    is_lopsided = np.abs(falling / edges[:, :1].clip(1) - rising / edges[:, 1:].clip(1)) > 0.7
    has_cases = _are_clustered(edges.sum(axis=1), tallies[:, _LONG_EDGES])
    has_cases &= ~is_lopsided.any(axis=1)
    excess_variance = np.where(has_cases, np.maximum(clustering - 1, 0), 0)
    return np.asarray(1 + persistence * excess_variance[:, None]).round(2)

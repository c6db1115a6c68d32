"""From a feature's counts in two classes to its weight, with bounds that allow for chance.

How much less rows tell when they come in runs that share a label, like the lines of an order.

Bounds for independent rows are then too narrow. As in a survey that samples clusters, the variance
of a column's features grows by a design effect, 1 + persistence * (clustering - 1):

- Clustering is the variance of the number of positive rows, over that for independent labels. A run
  of one label and the next of the other make a cycle. Cycles are independent if cases are, so their
  own variance estimates it, whatever the sizes of the cases. Where odd rows break the runs of a
  case, cycles depend on each other, and the variance of stretches of cycles is the larger.
- Persistence is how much more often neighbours share a column's value than distant rows of the same
  label do. Without it, runs of labels mislead about no feature.

All this is read from neighbouring rows, in tallies that add up over batches.
"""

import math
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple, Self

import numpy as np

from beam_sketch.core._format import (
    read_array,
    read_hashes,
    read_key_values,
    read_total,
    require,
)
from beam_sketch.core._hashing import hash_tuples
from beam_sketch.core._kernel import Array, as_readonly, kernel
from beam_sketch.core._lookup import factorize, find_hashes, gather
from beam_sketch.core._results import ResultTable
from beam_sketch.core._runs import (
    filter_starts,
    label_entries,
    select_runs,
    sizes_to_starts,
    sum_runs,
)

# The design effect of each column whose effect is above 1. The name ANY stands for all features.
DesignEffects = Mapping[str, float]
ALL_FEATURES = ""
# What follows a column's name in the feature of its missing values.
IS_MISSING = " is missing"

# For the results of earlier releases, which noted these doubts and did not act on them.
IN_RUNS = (
    "the labels come in runs, and the release that saved this did not allow for that, so the "
    "bounds may be too narrow; run it again"
)
MIXED = (
    "many cases have rows of both kinds, and count in each with only those rows' features, which "
    "favours the commoner kind; within is for a label that belongs to the whole case"
)

# An edge is a change of label between neighbours. Under independent labels, the runs on both its
# sides have k rows or more with a chance of at most 4**(1 - k), however the rate of positives
# drifts. So a label that only depends on time is told from cases by the edges with these k.
_LONG_RUNS = np.array([2, 4, 8])
# Fewer long edges than this are a few incidents, or a few inputs that were sorted by their label.
_FEW_EDGES = 6

_EDGES_A_STRETCH = 64
# So many edges that show no cases are proof enough, and spare a batch the rest of the work.
_PLENTY_OF_EDGES = 1000
# Squares are tallied in whole numbers of this fraction, so that they add up alike in any order.
_SQUARES_UNIT = 256

# The places in a tally. Edges to negative and to positive rows are counted apart.
_EDGES, _LONG_EDGES = slice(0, 2), slice(2, 5)
_CYCLE_SQUARES, _STRETCH_SQUARES, _EXPECTED_SQUARES = 5, 6, 7
_FIRST_COLUMN = 8
# Then for each column: how often it differs between neighbours and between distant rows of one
# label, and at edges of either kind.
_EACH_COLUMN = 4


class RunTally(NamedTuple):
    """What the order of one group's rows shows of cases."""

    columns: tuple[str, ...] = ()
    sums: Array = np.empty(0, np.int64)

    @classmethod
    def from_rows(cls, positive: Array, columns: Mapping[str, Array | None]) -> Self:
        """From labels and each column's hashes. The words of a text have None."""
        hashes = _hashes_of(columns, len(positive))
        return cls(tuple(columns), _tally(np.array([0, len(positive)]), positive, hashes)[0])

    def plus(self, other: Self) -> Self:
        """Sums of unlike columns cannot be added, so then the more cautious ones stand."""
        if self.columns == other.columns:
            return type(self)(self.columns, self.sums + other.sums)
        return max(
            self, other, key=lambda runs: (sum(runs.estimate_effects().values()), runs.columns)
        )

    def estimate_effects(self) -> DesignEffects:
        effects = _design_effects(self.sums[None])[0].tolist() if self.columns else []
        return {
            name: effect for name, effect in zip(self.columns, effects, strict=True) if effect > 1
        }

    @classmethod
    def restored(cls, state: Sequence[Any]) -> Self:
        columns = tuple(map(str, state[0]))
        sums = read_array(state[1], np.int64, _FIRST_COLUMN + _EACH_COLUMN * len(columns))
        require((sums >= 0).all(), "bad counts")
        return cls(columns, sums)


def widest_effects(one: DesignEffects, other: DesignEffects) -> DesignEffects:
    """Return effects that hold for the rows of both together."""
    return {name: max(one.get(name, 1), other.get(name, 1)) for name in sorted({*one, *other})}


def effects_on(features: Array, effects: DesignEffects) -> Array:
    """Return the design effect of each feature, whose name begins with that of its column."""
    by_feature = np.full(len(features), float(effects.get(ALL_FEATURES, 1)))
    for column in effects.keys() - {ALL_FEATURES}:
        openings = f"{column}=", column + IS_MISSING
        of_column = np.array([str(name).startswith(openings) for name in features], bool)
        by_feature[of_column] = np.maximum(by_feature[of_column], effects[column])
    return by_feature


def _hashes_of(columns: Mapping[str, Array | None], rows: int) -> list[Array]:
    """Words may stay the same along a run, so they count as a column that never changes."""
    return [np.zeros(rows, np.uint8) if hashes is None else hashes for hashes in columns.values()]


def _tally(starts: Array, positive: Array, columns: Sequence[Array]) -> Array:
    """Return a line of sums for each group, from its rows' labels and their columns' hashes."""
    groups = len(starts) - 1
    tallies = np.zeros((groups, _FIRST_COLUMN + _EACH_COLUMN * len(columns)), np.int64)
    edges, owners, before, after = _find_edges(starts, positive)
    rising = positive[edges]

    def sum_by_direction(values: Array | None) -> Array:
        return np.bincount(2 * owners + rising, values, 2 * groups).reshape(groups, 2)

    tallies[:, _EDGES] = sum_by_direction(None)
    tallies[:, _LONG_EDGES] = _count_long_edges(owners, before, after, groups)
    edge_counts = tallies[:, _EDGES].sum(axis=1)
    if (
        not _are_clustered(edge_counts, tallies[:, _LONG_EDGES]).any()
        and (edge_counts >= _PLENTY_OF_EDGES).all()
    ):
        return tallies

    # Each edge stands for the cycle of the runs on its two sides, so each run counts twice.
    rate = (sum_runs(starts, positive) / np.maximum(np.diff(starts), 1))[owners]
    excess = np.where(rising, after, before) - rate * (before + after)
    begins_stretch = (
        np.arange(len(edges)) - sizes_to_starts(edge_counts)[owners]
    ) % _EDGES_A_STRETCH == 0
    stretch_excess = np.bincount(np.cumsum(begins_stretch) - 1, excess)
    for place, groups_of_terms, terms in (
        (_CYCLE_SQUARES, owners, np.square(excess)),
        (_STRETCH_SQUARES, owners[begins_stretch], np.square(stretch_excess) / 2),
        (_EXPECTED_SQUARES, owners, rate * (1 - rate) * (before + after)),
    ):
        tallies[:, place] = np.rint(_SQUARES_UNIT * np.bincount(groups_of_terms, terms, groups))

    pair_starts, rows, neighbours, distant = _pair_rows(starts, positive)
    for number, hashes in enumerate(columns):
        at, values = _FIRST_COLUMN + _EACH_COLUMN * number, hashes[rows]
        tallies[:, at] = sum_runs(pair_starts, values != hashes[neighbours])
        tallies[:, at + 1] = sum_runs(pair_starts, values != hashes[distant])
        tallies[:, at + 2 : at + 4] = sum_by_direction(hashes[edges] != hashes[edges - 1])
    return tallies


def estimate_design_effects(
    starts: Array, positive: Array, columns: Mapping[str, Array | None]
) -> Array:
    """Return a line for each of many groups, with the design effect of each column."""
    groups, (_, owners, before, after) = len(starts) - 1, _find_edges(starts, positive)
    long_edges = _count_long_edges(owners, before, after, groups)
    suspects = np.flatnonzero(_are_clustered(np.bincount(owners, minlength=groups), long_edges))
    effects = np.ones((groups, len(columns)))
    if suspects.size:
        rows, suspect_starts = select_runs(starts, suspects)
        hashes = [column[rows] for column in _hashes_of(columns, len(positive))]
        tallies = _tally(suspect_starts, positive[rows], hashes)
        effects[suspects] = _design_effects(tallies)
    return effects


def noted_runs(changes: Array) -> Any:
    """Whether an earlier release's counts of changes of label, seen and expected, show runs."""
    seen, expected = changes
    return 20 <= seen < min(0.6 * expected, expected - 5 * expected**0.5)


def _find_edges(starts: Array, positive: Array) -> tuple[Array, Array, Array, Array]:
    """Return each edge's later row, its group, and the lengths of the runs before and after it."""
    is_first = np.zeros(len(positive) + 1, bool)
    is_first[starts] = True
    begins_run = is_first.copy()
    begins_run[1:-1] |= positive[1:] != positive[:-1]
    run_starts = np.flatnonzero(begins_run)
    lengths, runs = np.diff(run_starts), np.flatnonzero(~is_first[run_starts])
    edges = run_starts[runs]
    return edges, label_entries(filter_starts(starts, edges)), lengths[runs - 1], lengths[runs]


def _count_long_edges(owners: Array, before: Array, after: Array, groups: int) -> Array:
    shorter = np.minimum(before, after)
    return np.column_stack(
        [np.bincount(owners[shorter >= rows], minlength=groups) for rows in _LONG_RUNS]
    )


def _pair_rows(starts: Array, positive: Array) -> tuple[Array, Array, Array, Array]:
    """Pair each row with the next of its run, and with a distant one of its group and label."""
    continues = np.zeros(len(positive), bool)
    continues[:-1] = positive[1:] == positive[:-1]
    continues[starts[1:] - 1] = False
    rows, distant = np.flatnonzero(continues), np.empty(len(positive), np.int64)
    for members in (np.flatnonzero(positive), np.flatnonzero(~positive)):
        bounds = filter_starts(starts, members)
        sizes = np.diff(bounds)
        first, size = np.repeat(bounds[:-1], sizes), np.repeat(sizes, sizes)
        distant[members] = members[first + (np.arange(len(members)) - first + size // 2) % size]
    return filter_starts(starts, rows), rows, rows + 1, distant[rows]


def _are_clustered(edges: Array, long_edges: Array) -> Array:
    by_chance = edges[:, None] * 4.0 ** (1 - _LONG_RUNS)
    return np.asarray((long_edges >= by_chance + 4 * np.sqrt(by_chance) + _FEW_EDGES).any(axis=1))


def _design_effects(tallies: Array) -> Array:
    edges = tallies[:, _EDGES]
    cycles = np.maximum(edges.min(axis=1), 1)
    squares = np.maximum(tallies[:, _CYCLE_SQUARES], tallies[:, _STRETCH_SQUARES])
    # As Student's t does, allow for a variance that was estimated from few cycles.
    clustering = squares / tallies[:, _EXPECTED_SQUARES].clip(1) * (1 + 20 / cycles)

    near, far, falling, rising = (
        tallies[:, _FIRST_COLUMN + place :: _EACH_COLUMN] for place in range(_EACH_COLUMN)
    )
    # The margin is three standard deviations. A column that never changes may do so in the next
    # batch, so it counts as persistent.
    persistence = np.where(near > 0, 1 - (near + 3 * np.sqrt(near)) / far.clip(1), 1).clip(0, 1)

    # Cases begin at edges of both kinds alike. Where a column changes at one kind only, the rows
    # were sorted by that column and then by their label, and their order says nothing of cases.
    lopsided = np.abs(falling / edges[:, :1].clip(1) - rising / edges[:, 1:].clip(1)) > 0.7
    in_cases = _are_clustered(edges.sum(axis=1), tallies[:, _LONG_EDGES]) & ~lopsided.any(axis=1)
    return np.asarray(1 + persistence * (in_cases * np.maximum(clustering - 1, 0))[:, None]).round(
        2
    )


COLUMNS = ("feature", "weight", "count", "positives", "lower", "upper")
# The chance that any of the features looked at has a weight outside its bounds.
_RISK = 0.05
BY_CHANCE = "nothing listed stands out from chance: all the bounds take in 0"


@kernel
def _least_log_odds(hits: Array, misses: Array, surprises: Array) -> Array:
    """The log odds under which so many hits have a Chernoff bound of e**-surprise.

    Without a hit there is no such limit, and it is given as if there were one.
    """
    found = np.empty(hits.size)
    for at in range(hits.size):
        a, b, surprise = max(hits[at], 1.0), float(misses[at]), surprises[at]
        best = a * math.log(a / (a + b)) + b * math.log(max(b, 1.0) / (a + b))
        # The divergence is convex, so Newton's steps from below never pass the root.
        odds = (best - surprise) / a
        for _ in range(100):
            excess = best - a * odds + (a + b) * math.log1p(math.exp(odds)) - surprise
            step = excess / (a - (a + b) / (1 + math.exp(-odds)))
            odds += step
            if step < 1e-7:
                break
        found[at] = odds
    return found


def compute_feature_rank(row: Mapping[str, Any], weight: str) -> tuple[float, ...]:
    """What results rank by: how large the weight surely is, or below 0 if it may be chance."""
    if row["lower"] is None:  # Asked for by name, and never counted.
        return (-math.inf,)
    return (merit_of(row[weight], row["lower"], row["upper"]),)


class Evidence(NamedTuple):
    """Features, and bounds on their counts in a line for negatives and one for positives."""

    hashes: Array
    names: Array
    min_counts: Array
    max_counts: Array
    # The rows of each class, and at least the number of features that they have.
    rows: Array
    looked_at: int
    # For each feature, the sum of a hash of each row that has it; None where none can be twins.
    fingerprints: Array | None = None
    # By column, how many rows tell as much as one independent row does.
    effects: DesignEffects = MappingProxyType({})

    @property
    def is_whole(self) -> bool:
        """Whether it has every feature."""
        return len(self.hashes) >= self.looked_at

    def __deepcopy__(self, memo: Any) -> "Evidence":
        return self

    def take(self, places: Array) -> Self:
        least, most = self.min_counts[:, places], self.max_counts[:, places]
        marks = None if self.fingerprints is None else self.fingerprints[places]
        return self._replace(
            hashes=self.hashes[places],
            names=self.names[places],
            min_counts=least,
            max_counts=most,
            fingerprints=marks,
        )

    def strongest(self, k: int | None, learnt: Array | None = None) -> Array:
        """The places of the `k` features that `compute_feature_rank` puts first."""
        weights, _, _, lower, upper = self._columns(learnt)
        merit = merit_of(weights, lower, upper)
        chosen = np.argsort(-merit, kind="stable")[:k]
        return chosen[np.lexsort((np.array(list(map(str, self.names[chosen]))), -merit[chosen]))]

    def listing(self, k: int | None, learnt: Array | None = None) -> ResultTable:
        """`learnt` weights, one for each feature, stand in place of those that the counts give."""
        if not self.rows.all():
            return ResultTable.from_rows(COLUMNS, [])
        chosen, warnings = (self.strongest(k, learnt), []) if learnt is not None else self._once(k)
        own = self.take(chosen)
        found = own.rows_of(None if learnt is None else learnt[chosen])
        if len(chosen) and not ((found["lower"] > 0) | (found["upper"] < 0)).any():
            warnings.append(BY_CHANCE)
        if width := int((own.max_counts - own.min_counts).sum(axis=0).max(initial=0)):
            warnings.append(
                f"counts may be off by {-(-width // 2) + 1:,}, which the bounds allow for, and "
                "rare features may be missed; raise budget"
            )
        return ResultTable({"feature": own.names.tolist(), **found}, warnings)

    def _once(self, k: int | None) -> tuple[Array, list[str]]:
        """The strongest, where the first by name stands for all that mark the same rows."""
        if self.fingerprints is None:
            return self.strongest(k), []
        codes, firsts = factorize(
            hash_tuples([a.view(np.uint64) for a in (self.fingerprints, *self.min_counts)])
        )
        sizes = np.bincount(codes)
        leaders = firsts[self.take(firsts).strongest(k)]
        twins = np.flatnonzero(np.isin(codes, codes[leaders]))
        twins = twins[np.argsort(list(map(str, self.names[twins])), kind="stable")]
        leaders = np.sort(twins[np.unique(codes[twins], return_index=True)[1]])
        chosen = leaders[self.take(leaders).strongest(None)]
        if len(twins) == len(chosen):
            return chosen, []
        first = chosen[sizes[codes[chosen]] > 1][0]
        name, other = self.names[twins[codes[twins] == codes[first]][:2]]
        return chosen, [twins_warning(len(twins) - len(chosen), name, other)]

    def rows_of(self, learnt: Array | None = None) -> dict[str, Array]:
        return dict(zip(COLUMNS[1:], self._columns(learnt), strict=True))

    def plus(self, other: Self) -> Self | None:
        """The exact counts over the rows of both, if each has all of its features."""
        if not (self.is_whole and other.is_whole):
            return None
        hashes, firsts = np.unique(np.concatenate([self.hashes, other.hashes]), return_index=True)
        ours, theirs = (
            np.stack([gather(line, find_hashes(side.hashes, hashes)) for line in side.min_counts])
            for side in (self, other)
        )
        names, counts = np.concatenate([self.names, other.names])[firsts], ours + theirs
        marks = None
        if self.fingerprints is not None and other.fingerprints is not None:
            marks = gather(self.fingerprints, find_hashes(self.hashes, hashes))
            marks += gather(other.fingerprints, find_hashes(other.hashes, hashes))
        rows, effects = self.rows + other.rows, widest_effects(self.effects, other.effects)
        return type(self)(hashes, names, counts, counts, rows, len(hashes), marks, effects)

    def state(self) -> list[Any]:
        """Of exact counts."""
        return [
            self.hashes,
            self.names,
            self.min_counts,
            self.rows,
            self.looked_at,
            *([] if self.fingerprints is None else [self.fingerprints]),
        ]

    @classmethod
    def restored(cls, state: list[Any]) -> Self:
        hashes, rows = read_hashes(state[0]), read_array(state[3], np.int64, 2)
        counts = read_array(state[2], np.int64, 2, len(hashes))
        require(((counts >= 0) & (counts <= rows[:, None])).all(), "bad counts")
        names = read_key_values(state[1], len(hashes))
        marks = read_array(state[5], np.int64, len(hashes)) if len(state) > 5 else None
        return cls(hashes, names, counts, counts, rows, int(read_total(state[4])), marks)

    def _columns(self, learnt: Array | None) -> tuple[Array, ...]:
        effects = effects_on(self.names, self.effects)
        return bounded_weights(
            self.min_counts, self.max_counts, self.rows, self.looked_at, learnt, effects
        )


def bounded_weights(
    least: Array,
    most: Array,
    rows: Array,
    looked_at: Array | int,
    learnt: Array | None = None,
    design_effect: Array | float = 1.0,
) -> tuple[Array, ...]:
    """The columns after the feature's, from the fields of an `Evidence` or of one a feature."""
    counts = most - (most - least) // 2
    negatives, positives = counts.astype(np.float64)
    odds = np.maximum(rows[1], 1) / np.maximum(rows[0], 1)
    # An empty class counts as half a row, or less if chance would put less than one there.
    hits = np.where(positives > 0, positives, 1 / (2 + 1 / (odds * negatives.clip(1))))
    misses = np.where(negatives > 0, negatives, 1 / (2 + odds / positives.clip(1)))
    weights = np.log(hits / misses / odds)
    # Asking for so many times the surprise is the same as dividing the counts by the design effect.
    surprise = np.full(least.shape[1], design_effect * np.log(2 * np.maximum(looked_at, 1) / _RISK))
    lower = _least_log_odds(as_readonly(least[1]), as_readonly(most[0]), surprise)
    upper = -_least_log_odds(as_readonly(least[0]), as_readonly(most[1]), surprise)
    lower = np.minimum(lower - np.log(odds), weights)
    upper = np.maximum(upper - np.log(odds), weights)
    # Without a row of one class, nothing shows that a feature leans towards that class.
    lower = np.where(least[1] > 0, lower, np.minimum(lower, 0))
    upper = np.where(least[0] > 0, upper, np.maximum(upper, 0))
    shown = weights if learnt is None else learnt
    weights, lower, upper = (column.round(4) + 0.0 for column in (shown, lower, upper))
    return weights, counts.sum(axis=0), counts[1], lower, upper


def merit_of(weights: Any, lower: Any, upper: Any) -> Any:
    return np.minimum(np.abs(weights), np.maximum(lower, -upper))


def twins_warning(count: int, name: Any, other: Any) -> str:
    return (
        f"left out {count:,} that mark the same rows as a listed feature, "
        f"as {other!r} does for {name!r}"
    )

"""Distances between a joint distribution and the product of its marginals.

The measures of tables whose every cell is counted: of one, or of many at once.
"""

import math
from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any, Literal, NamedTuple, TypeAlias, get_args

import numpy as np
import pyarrow as pa

from beam_sketch.core._hashing import hash_tuples
from beam_sketch.core._kernel import Array, as_readonly, kernel
from beam_sketch.core._keys import Keys
from beam_sketch.core._results import GroupListing, ResultTable
from beam_sketch.core._runs import DistinctKeys, filter_starts, label_entries
from beam_sketch.core._weights import UNIT_WEIGHTS
from beam_sketch.sketches.independence._continuous import bin_tables, read_tables
from beam_sketch.sketches.shared._inputs import find_gaps, find_rows_with

DEFAULT_MEASURES = ("l1", "l2", "mi")
JOINT = "joint-l2"
Measure = Literal["l1", "l2", "mi", "nmi", "joint-l2"]
MEASURES: tuple[str, ...] = get_args(Measure)


# A float, or an array with one for each of many tables.
Real: TypeAlias = Any


class Score(NamedTuple):
    estimate: Real
    lower: Real
    upper: Real
    baseline: Real
    # No columns with these marginals score more.
    most: Real
    # For information, the nats that one unit of the score stands for.
    nats: Real | None = None


class Measured(NamedTuple):
    x: str
    y: str
    measure: str
    score: Score
    rows: int
    # It has no adjusted score if its interval covers more than this share of that score's range.
    widest: float = math.inf


class PairScore(NamedTuple):
    """A result as the first release stored it."""

    x: str
    y: str
    measure: str
    estimate: float
    lower: float
    upper: float
    baseline: float


class RankedScore(NamedTuple):
    x: str
    y: str
    measure: str
    estimate: float
    lower: float
    upper: float
    baseline: float
    adjusted: float | None
    rows: int
    adjusted_lower: float


def joint_row(fields: Sequence[str], score: Score, rows: int) -> Measured:
    """The result for all columns together, which belongs to no pair."""
    return Measured(",".join(fields), "", JOINT, score, rows)


def ranked_scores(found: Sequence[Measured], risk: float) -> list[RankedScore]:
    """With each excess over the baseline as a share of the largest possible, and how sure it is."""
    surprise = math.log(max(len({row[:2] for row in found}), 1) / risk)
    ranked = []
    for x, y, measure, score, rows, widest in found:
        adjusted, least = map(float, adjust_score(measure, score, rows, surprise))
        plain = float(score.estimate), float(score.lower), float(score.upper), float(score.baseline)
        steady = (plain[2] - plain[1]) / widest <= max(score.most - score.baseline, 0)
        ranked.append(RankedScore(x, y, measure, *plain, adjusted if steady else None, rows, least))
    return ranked


def adjust_score(measure: str, score: Score, rows: Real, surprise: Real) -> tuple[Real, Real]:
    """The columns adjusted and adjusted_lower."""
    room = score.most - score.baseline
    # Where chance alone gives the most, as with two columns of ids, nothing can be told.
    room = np.where(room > 1e-9 * score.most, room, np.inf)
    adjusted = np.clip((score.estimate - score.baseline) / room, -1.0, 1.0) + 0.0
    least = (score.lower - score.baseline - _luck(measure, score, rows, surprise)) / room
    return adjusted, np.maximum(np.minimum(least, adjusted), 0.0) + 0.0


def _luck(measure: str, score: Score, rows: Real, surprise: Real) -> Real:
    """About how far independent columns score above their baseline, once in e**surprise."""
    if score.nats is None:
        # As in Bernstein's bound. Among rare values, a few swapped rows outweigh the usual spread.
        swap = (4 if measure == "l1" else 2) / rows
        return score.most * np.sqrt(2 * surprise / rows) + swap * surprise / 3
    # Twice the rows times the information is near chi-squared: Laurent and Massart's tail bound.
    scale = surprise / (rows * score.nats)
    return np.sqrt(2 * score.baseline * scale) + scale


def get_score_rank(row: Mapping[str, Any]) -> tuple[float, ...]:
    """What results rank by."""
    return row["adjusted_lower"], -1.0 if row["adjusted"] is None else row["adjusted"]


def score_listing(rows: Sequence[PairScore | RankedScore]) -> ResultTable:
    return ResultTable.from_rows(rows[0]._fields if rows else RankedScore._fields, rows)


def score_table(listing: ResultTable) -> pa.Table:
    types = [pa.string()] * 3 + [pa.float64()] * 5 + [pa.int64(), pa.float64()]
    return pa.table(dict(listing.columns), pa.schema(zip(listing.columns, types, strict=False)))


def most_l1(x_squares: Real, y_squares: Real) -> Real:
    """From each column's sum of squared shares. Two copies of one column reach it."""
    return np.maximum(2 - x_squares - y_squares, 0.0)


def most_l2(x_squares: Real, y_squares: Real) -> Real:
    """By Cauchy and Schwarz, from a bound on the distance of each column paired with itself."""
    squares = np.clip([x_squares, y_squares], 0, 1)
    return np.sqrt(np.minimum(np.sqrt(squares * (1 - squares)), 1 - squares).prod(axis=0))


@kernel
def chance_terms(first: Array, second: Array, rows: float) -> Array:
    """For cells with these marginal counts, E|C - m| / m and E[C ln(C / m)] / m.

    C is the cell's count once a column is shuffled: hypergeometric, with mean m.
    """
    terms = np.zeros((2, first.size))
    for cell in range(first.size):
        a, b = first[cell], second[cell]
        mean = a * b / rows
        variance = mean * (rows - a) * (rows - b) / (rows * max(rows - 1, 1.0))
        if variance > 100:
            terms[0, cell] = math.sqrt(2 * variance / math.pi) / mean
            terms[1, cell] = variance / (2 * mean * mean)
            continue
        reach = 8 * math.sqrt(variance) + 8
        count = max(0.0, a + b - rows, np.floor(mean - reach))
        chance, total, spread, information = 1.0, 0.0, 0.0, 0.0
        while count <= min(a, b, mean + reach):
            total += chance
            spread += chance * abs(count - mean)
            information += chance * count * math.log(max(count, 1.0) / mean)
            chance *= (a - count) * (b - count) / ((count + 1) * (rows - a - b + count + 1))
            count += 1
        terms[0, cell], terms[1, cell] = spread / (total * mean), information / (total * mean)
    return terms


def chance_scores(
    x_sizes: Array, x_times: Array, y_sizes: Array, y_times: Array, rows: float
) -> tuple[float, float]:
    """Mean L1 and mutual information after shuffling. `times` values have each count."""
    masses, distinct = [], []
    for sizes, times in ((x_sizes, x_times), (y_sizes, y_times)):
        values, codes = np.unique(np.minimum(sizes, rows).astype(np.float64), return_inverse=True)
        mass = np.bincount(codes, sizes * times)
        masses.append(mass / mass.sum())
        distinct.append(values)
    x, y = distinct
    terms = chance_terms(np.repeat(x, len(y)), np.tile(y, len(x)), float(rows))
    l1, information = (terms @ np.outer(*masses).ravel()).tolist()
    return l1, max(information, 0.0)


def norm_score(squared: float, spread: float, baseline: float, most: float) -> Score:
    """An L2 distance from an estimate of its square that is within a share `spread` of it."""
    # No two distributions are further apart than the root of 2.
    upper = min(squared / (1 - spread), 2) if spread < 1 else 2
    lower = squared / (1 + spread)
    ends = math.sqrt(lower), math.sqrt(max(upper, squared))
    return Score(math.sqrt(squared), *ends, baseline, most)


def l2_baseline(x_squares: Real, y_squares: Real, rows: Real) -> Real:
    """The root mean square of L2 after shuffling, from each column's sum of squared shares."""
    spread = np.maximum(1 - x_squares, 0) * np.maximum(1 - y_squares, 0)
    return np.sqrt(spread / np.maximum(rows - 1, 1))


def score_sample(
    x_counts: Array, y_counts: Array, pair_counts: Array, rows: int, risk: float
) -> dict[str, Score]:
    """L1 and mutual information from the exact counts behind each row of a uniform sample."""
    x_counts, y_counts = x_counts.astype(np.float64), y_counts.astype(np.float64)
    ratios = x_counts * y_counts / (pair_counts * float(rows))
    # The sample is in random order, so a shifted y is independent of x.
    chance = chance_terms(x_counts, np.roll(y_counts, 1), float(rows)).mean(axis=1)
    most, by_chance = math.log(rows), max(float(chance[1]), 0)
    surprises = -np.log(x_counts * y_counts / float(rows) ** 2) / 2
    # The two intervals of a ratio share its risk.
    information = _mean(-np.log(ratios), 2 * most, most, by_chance, risk / 2)
    entropy = _mean(surprises, most, most, 0, risk / 2)
    divisors = np.array([entropy.estimate, entropy.upper, entropy.lower, entropy.estimate])
    ratio = np.minimum(information[:4] / np.maximum(divisors, 1e-300), 1)
    estimate, lower, upper, baseline = ratio.tolist()
    l1 = _mean(2 * np.maximum(1 - ratios, 0), 2, 2, float(chance[0]), risk)
    mi = _mean(-np.log(ratios), 2 * most, most, by_chance, risk)
    squares = (float(counts.mean()) / rows for counts in (x_counts, y_counts))
    return {
        "l1": l1._replace(most=most_l1(*squares)),
        "mi": mi._replace(most=entropy.estimate, nats=1.0),
        "nmi": Score(estimate, lower, upper, baseline, 1.0, entropy.estimate or math.inf),
    }


def _mean(terms: Array, spread: float, most: float, baseline: float, risk: float) -> Score:
    """A mean with Maurer and Pontil's empirical Bernstein interval, for terms within `spread`."""
    count, log_risk = len(terms), math.log(4 / risk)
    margin = math.sqrt(2 * terms.var(ddof=1) * log_risk / count)
    margin += 7 * spread * log_risk / (3 * (count - 1))
    mean = float(terms.mean())
    estimate, lower, upper = np.clip([mean, mean - margin, mean + margin], 0, most).tolist()
    return Score(estimate, lower, upper, baseline, most)


# Where each table's entries start, each entry's count, and the rows that it stands for.
_Sizes = tuple[Array, Array, Array]


@kernel
def _by_chance(x: _Sizes, y: _Sizes, rows: Array) -> Array:
    """Each table's mean L1 and mutual information after shuffling."""
    (x_starts, x_sizes, x_mass), (y_starts, y_sizes, y_mass) = x, y
    means = np.zeros((2, rows.size))
    for table in range(rows.size):
        start, end = y_starts[table], y_starts[table + 1]
        for size in range(x_starts[table], x_starts[table + 1]):
            terms = chance_terms(
                np.full(end - start, x_sizes[size]), y_sizes[start:end], rows[table]
            )
            for other in range(start, end):
                mass = (x_mass[size] / rows[table]) * (y_mass[other] / rows[table])
                means[0, table] += mass * terms[0, other - start]
                means[1, table] += mass * terms[1, other - start]
    return means


def _sizes(starts: Array, counts: Array) -> _Sizes:
    """Values with the same count fare alike by chance, so each count is worked out once."""
    sizes = DistinctKeys.from_runs(starts, hash_tuples([counts.view(np.uint64)]))
    return sizes.starts, counts[sizes.first_rows], sizes.sum_weights(counts)


def _scores(starts: Array, x: Array, y: Array, counts: Array) -> dict[str, Score]:
    """From the cells of tables that are not empty: their x and y as hashes, and their counts."""
    counts, owners = counts.astype(np.float64), label_entries(starts)

    def total(terms: Array, of: Array = starts) -> Array:
        return np.asarray(np.add.reduceat(terms, of[:-1]))

    rows, xs, ys = (
        total(counts),
        DistinctKeys.from_runs(starts, x),
        DistinctKeys.from_runs(starts, y),
    )
    x_counts, y_counts = xs.sum_weights(counts), ys.sum_weights(counts)
    joint = counts / rows[owners]
    product = x_counts[xs.codes] * y_counts[ys.codes] / rows[owners] ** 2
    squares = tuple(
        total(np.square(sums / rows[label_entries(own.starts)]), own.starts)
        for own, sums in ((xs, x_counts), (ys, y_counts))
    )
    full = np.diff(starts) == np.diff(xs.starts) * np.diff(ys.starts)
    in_empty_cells = np.maximum(squares[0] * squares[1] - total(np.square(product)), 0) * ~full
    chance = np.maximum(
        _by_chance(_sizes(xs.starts, x_counts), _sizes(ys.starts, y_counts), rows), 0
    )
    information = np.maximum(total(joint * np.log(joint / product)), 0)
    most = -total(joint * np.log(product)) / 2 + 0.0
    # Two constant columns have no entropy, and share no information.
    entropy = np.where(most == 0, np.inf, most)
    l1 = 2 * total(np.maximum(joint - product, 0))
    l2 = np.sqrt(total(np.square(joint - product)) + in_empty_cells)
    share, ones = np.minimum(information / entropy, 1), np.ones(len(rows))
    return {
        "l1": Score(l1, l1, l1, chance[0], most_l1(*squares)),
        "l2": Score(l2, l2, l2, l2_baseline(squares[0], squares[1], rows), most_l2(*squares)),
        "mi": Score(information, information, information, chance[1], most, ones),
        "nmi": Score(share, share, share, np.minimum(chance[1] / entropy, 1), ones, entropy),
    }


def _scores_of_rows(starts: Array, x: Array, y: Array, weights: Array) -> dict[str, Score]:
    cells = DistinctKeys.from_runs(starts, hash_tuples([x, y]))
    return _scores(
        cells.starts, x[cells.first_rows], y[cells.first_rows], cells.sum_weights(weights)
    )


def _of_one(scores: dict[str, Score]) -> dict[str, Score]:
    return {
        measure: Score(*(None if part is None else float(part[0]) for part in score))
        for measure, score in scores.items()
    }


def exact_scores(x: Array, y: Array, counts: Array) -> dict[str, Score]:
    """All measures from the cells of a whole table: their row codes, column codes and counts."""
    hashes = (hash_tuples([codes.astype(np.uint64)]) for codes in (x, y))
    return _of_one(_scores(np.array([0, len(counts)]), next(hashes), next(hashes), counts))


def exact_scores_of_rows(x: Array, y: Array, weights: Array) -> dict[str, Score]:
    """All measures from the hashes of every row's x and y."""
    return _of_one(_scores_of_rows(np.array([0, len(x)]), x, y, as_readonly(weights)))


def score_pairs_per_group(
    starts: Array,
    columns: dict[str, Keys],
    measures: Sequence[str],
    risk: float,
    marks: Sequence[str | None] | None = None,
    may_cut: bool = True,
) -> tuple[GroupListing, Array]:
    """The ranked scores of many tables, and for each table which pairs have no rows.

    With the columns' decimal `marks`, continuous ones are cut into bins. A table in which one
    cannot be cut, or may not, is left unanswered, for its sketch to refuse.
    """
    names, values = list(columns), list(columns.values())
    pairs, gaps = list(combinations(range(len(names)), 2)), find_gaps(values)
    kept = [np.arange(starts[-1])[find_rows_with(gaps, pair)] for pair in pairs]
    ends = np.stack([filter_starts(starts, rows) for rows in kept])
    absent = np.diff(ends) == 0
    surprise = np.log(np.maximum((~absent).sum(axis=0), 1) / risk)
    found: list[list[Array]] = []
    quantities = [
        None if marks is None else read_tables(column, marks[place], len(starts) - 1)
        for place, column in enumerate(values)
    ]
    refused = np.zeros(len(starts) - 1, bool)
    for (x, y), rows, own, lacking in zip(pairs, kept, ends, absent, strict=True):
        if not len(rows):
            continue
        tables = np.flatnonzero(~lacking)
        own = np.append(own[tables], len(rows))
        hashes = [values[x].hashes[rows], values[y].hashes[rows]]
        for side, column in enumerate((quantities[x], quantities[y])):
            if column is not None:
                hashes[side], cuts = bin_tables(own, hashes[side], column.take(rows), may_cut)
                refused[tables] |= cuts.unreadable if may_cut else cuts.continuous
        scores = _scores_of_rows(own, hashes[0], hashes[1], UNIT_WEIGHTS)
        for place, measure in enumerate(measures):
            adjusted, least = adjust_score(measure, scores[measure], np.diff(own), surprise[tables])
            labels = (np.full(len(tables), code) for code in (x, y, len(names) + place))
            found.append([tables, *labels, *scores[measure][:4], adjusted, np.diff(own), least])
    if not found:
        return GroupListing(np.empty(0, np.int64), {}), absent.T
    owners, *listed = map(np.concatenate, zip(*found, strict=True))
    texts = Keys.from_column([*names, *measures])
    named: list[Array | Keys] = [*map(texts.take, listed[:3]), *listed[3:]]
    listing = GroupListing(owners, dict(zip(RankedScore._fields, named, strict=True)))
    return listing.leave_unanswered(refused), absent.T & ~refused[:, None]

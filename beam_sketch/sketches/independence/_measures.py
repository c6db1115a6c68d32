"""The measures of how far two columns are from independent, and how their scores are ranked.

A *table* counts the rows of two columns, x and y. A *cell* is one value of x with one value of y,
and a *margin* holds the counts of one column's values.

Each measure compares the joint shares p(x, y) of a table's cells with the products p(x) p(y) of
its margins, which independent columns would have:

- "l1" is the sum of the absolute differences, and "l2" the root of the sum of their squares.
- "mi" is the mutual information in nats, and "nmi" is that over the mean entropy of the columns.
- "joint-l2" is "l2" for all columns at once. It is computed in `_signed_tables.py`.

Independent columns score above 0 by chance. So each score has a *baseline*, its mean after one
column is shuffled, and a *maximum*, which no columns with these margins exceed. The *adjusted*
score is (score - baseline) / (maximum - baseline).

Throughout, `risk` is the chance that an interval misses the truth, `surprise` is minus the
logarithm of such a chance, and a column's `squares` is the sum of its values' squared shares.

This module scores whole tables exactly, one or many at a time, and large ones from a sample.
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
from beam_sketch.core._parameters import check_choice, check_names
from beam_sketch.core._results import ResultTable
from beam_sketch.core._runs import DistinctKeys, filter_starts, label_entries
from beam_sketch.core._weights import UNIT_WEIGHTS
from beam_sketch.sketches.independence._continuous import bin_tables, read_if_continuous
from beam_sketch.sketches.shared._inputs import find_gaps, find_rows_with

Measure = Literal["l1", "l2", "mi", "nmi", "joint-l2"]
MEASURES: tuple[str, ...] = get_args(Measure)
DEFAULT_MEASURES = ("l1", "l2", "mi")
JOINT = "joint-l2"

# A float, or an array with a float for each of many tables.
Real: TypeAlias = Any


class Score(NamedTuple):
    """The estimate of one measure, with its interval and the range that adjusts it."""

    estimate: Real
    lower: Real
    upper: Real
    baseline: Real
    maximum: Real
    # For "mi" and "nmi", the nats that one unit of the score stands for. None for the distances.
    nats: Real | None = None


class NamedScore(NamedTuple):
    """A score with the columns and the measure that it belongs to, before it is adjusted."""

    x: str
    y: str
    measure: str
    score: Score
    rows: int
    # It gets no adjusted score if its interval covers more than this share of that score's range.
    max_width: float = math.inf

    @classmethod
    def from_joint(cls, fields: Sequence[str], score: Score, rows: int) -> "NamedScore":
        """Name the score of all columns together, which belongs to no pair."""
        return cls(",".join(fields), "", JOINT, score, rows)


class RankedScore(NamedTuple):
    """One row of the results."""

    x: str
    y: str
    measure: str
    estimate: float
    lower: float
    upper: float
    baseline: float
    # None if the interval is too wide for it to mean much (see `NamedScore.max_width`).
    adjusted: float | None
    rows: int
    # The part of `adjusted` that neither luck nor the sketch's error explains. Results rank by it.
    adjusted_lower: float


# How many of those columns come before "adjusted". The first release stored only these, and the
# others cannot be worked out from them.
UNADJUSTED_COLUMN_COUNT = RankedScore._fields.index("adjusted")


def check_measures(measures: str | Sequence[str]) -> tuple[str, ...]:
    """Return the measures that a list or a text with commas names, or raise `ParameterError`."""
    names = check_names("measure", measures, least=1)
    return tuple(check_choice("measure", name, MEASURES) for name in names)


def adjust_scores(scores: Sequence[NamedScore], risk: float) -> list[RankedScore]:
    """Return a result row for each score, with its adjusted score and how much of that is sure."""
    pair_count = len({(named.x, named.y) for named in scores})
    # All pairs share the risk, since the luckiest of many would otherwise look dependent.
    surprise = math.log(max(pair_count, 1) / risk)
    results = []
    for x, y, measure, score, rows, max_width in scores:
        adjusted, adjusted_lower = adjust_score(measure, score, rows, surprise)
        width = float(score.upper) - float(score.lower)
        is_narrow_enough = width / max_width <= max(score.maximum - score.baseline, 0)
        results.append(
            RankedScore(
                x,
                y,
                measure,
                estimate=float(score.estimate),
                lower=float(score.lower),
                upper=float(score.upper),
                baseline=float(score.baseline),
                adjusted=float(adjusted) if is_narrow_enough else None,
                rows=rows,
                adjusted_lower=float(adjusted_lower),
            )
        )
    return results


def adjust_score(measure: str, score: Score, rows: Real, surprise: Real) -> tuple[Real, Real]:
    """Return the adjusted score, and the part of it that neither chance nor error explains."""
    room = score.maximum - score.baseline
    # Where chance alone reaches the maximum, as with two columns of ids, the adjusted score is 0.
    room = np.where(room > 1e-9 * score.maximum, room, np.inf)
    # Adding 0.0 turns -0.0 into 0.0.
    adjusted = np.clip((score.estimate - score.baseline) / room, -1.0, 1.0) + 0.0
    sure_part = (score.lower - score.baseline - _bound_luck(measure, score, rows, surprise)) / room
    return adjusted, np.maximum(np.minimum(sure_part, adjusted), 0.0) + 0.0


def _bound_luck(measure: str, score: Score, rows: Real, surprise: Real) -> Real:
    """Return about how far independent columns score above their baseline, once in e**surprise."""
    if score.nats is None:
        # As in Bernstein's bound. Among rare values, a few swapped rows outweigh the usual spread.
        # A swap moves four cells by 1 / rows each, which is 4 / rows in L1 and 2 / rows in L2.
        swap = (4 if measure == "l1" else 2) / rows
        return score.maximum * np.sqrt(2 * surprise / rows) + swap * surprise / 3
    # Twice the rows times the information is near chi-squared: Laurent and Massart's tail bound.
    # With the mean d, that exceeds d + 2 sqrt(d s) + 2 s with a chance of at most e**-s.
    scale = surprise / (rows * score.nats)
    return np.sqrt(2 * score.baseline * scale) + scale


def get_score_rank(row: Mapping[str, Any]) -> tuple[float, ...]:
    """Return what a result ranks by, highest first. A missing adjusted score ranks last."""
    return row["adjusted_lower"], -1.0 if row["adjusted"] is None else row["adjusted"]


def list_scores(rows: Sequence[Sequence[Any]]) -> ResultTable:
    """Put result rows into columns. Rows that the first release stored lack the last ones."""
    names = RankedScore._fields[: len(rows[0])] if rows else RankedScore._fields
    return ResultTable.from_rows(names, rows)


def to_score_table(results: ResultTable) -> pa.Table:
    """Convert listed scores to Arrow, with the right types even if there are no rows."""
    # The types of the fields of `RankedScore`, of which old results have only the first.
    types = [pa.string()] * 3 + [pa.float64()] * 5 + [pa.int64(), pa.float64()]
    return pa.table(dict(results.columns), pa.schema(zip(results.columns, types, strict=False)))


# Baselines and maxima, which depend only on the margins.


def compute_max_l1(x_squares: Real, y_squares: Real) -> Real:
    """Return a bound on the L1 of columns with these squares. Copies of one column reach it."""
    return np.maximum(2 - x_squares - y_squares, 0.0)


def compute_max_l2(x_squares: Real, y_squares: Real) -> Real:
    """Bound L2 by Cauchy and Schwarz, from a bound for each column when paired with itself.

    For a column with the squares q, that is min(sqrt(q (1 - q)), 1 - q). The result is the
    geometric mean of the two.
    """
    squares = np.clip([x_squares, y_squares], 0, 1)
    return np.sqrt(np.minimum(np.sqrt(squares * (1 - squares)), 1 - squares).prod(axis=0))


def compute_l2_baseline(x_squares: Real, y_squares: Real, rows: Real) -> Real:
    """Return the root mean square of L2 after shuffling."""
    spread = np.maximum(1 - x_squares, 0) * np.maximum(1 - y_squares, 0)
    return np.sqrt(spread / np.maximum(rows - 1, 1))


class MarginSample(NamedTuple):
    """An estimate of a margin: about `multiplicities[i]` of its values have `counts[i]` rows."""

    counts: Array
    multiplicities: Array

    def sum_squared_shares(self, rows: int) -> float:
        """Return the column's `squares`."""
        return float(self.multiplicities @ np.square(self.counts / rows))


def estimate_baselines(x: MarginSample, y: MarginSample, rows: float) -> tuple[float, float]:
    """Return the mean L1 and the mean mutual information after shuffling."""
    x_counts, x_shares = _share_rows_by_count(x, rows)
    y_counts, y_shares = _share_rows_by_count(y, rows)
    terms = _compute_chance_terms(
        np.repeat(x_counts, len(y_counts)), np.tile(y_counts, len(x_counts)), float(rows)
    )
    l1, information = (terms @ np.outer(x_shares, y_shares).ravel()).tolist()
    return l1, max(information, 0.0)


def _share_rows_by_count(margin: MarginSample, rows: float) -> tuple[Array, Array]:
    """Return each distinct count, and the share of the rows whose value has that count."""
    counts = np.minimum(margin.counts, rows).astype(np.float64)
    distinct_counts, codes = np.unique(counts, return_inverse=True)
    row_counts = np.bincount(codes, margin.counts * margin.multiplicities)
    return distinct_counts, row_counts / row_counts.sum()


# Above this variance, the count of a cell after shuffling is taken to be normal.
_NORMAL_VARIANCE = 100


@kernel
def _compute_chance_terms(x_counts: Array, y_counts: Array, rows: float) -> Array:
    """Return what each cell adds to L1 (line 0) and to mutual information (line 1) by chance.

    A cell is given by the counts of its x and its y. Once a column is shuffled, its own count C is
    hypergeometric, with mean m. The two terms are E|C - m| / m and E[C ln(C / m)] / m.

    Both are per row that the cell expects, so callers weigh them by the cell's p(x) p(y).
    """
    terms = np.zeros((2, x_counts.size))
    for cell in range(x_counts.size):
        x = x_counts[cell]
        y = y_counts[cell]
        mean = x * y / rows
        variance = mean * (rows - x) * (rows - y) / (rows * max(rows - 1, 1.0))
        if variance > _NORMAL_VARIANCE:
            terms[0, cell] = math.sqrt(2 * variance / math.pi) / mean
            terms[1, cell] = variance / (2 * mean * mean)
            continue
        # Sum over the counts near the mean. Each one's chance follows from that of the one before,
        # up to a common factor that `total_chance` divides out.
        # Eight standard deviations, and a margin for the long tail of a small mean.
        reach = 8 * math.sqrt(variance) + 8
        count = max(0.0, x + y - rows, np.floor(mean - reach))
        chance = 1.0
        total_chance = deviation = information = 0.0
        while count <= min(x, y, mean + reach):
            total_chance += chance
            deviation += chance * abs(count - mean)
            information += chance * count * math.log(max(count, 1.0) / mean)
            chance *= (x - count) * (y - count) / ((count + 1) * (rows - x - y + count + 1))
            count += 1
        terms[0, cell] = deviation / (total_chance * mean)
        terms[1, cell] = information / (total_chance * mean)
    return terms


# Scores from a sample of the rows.


def score_sample(
    x_counts: Array, y_counts: Array, cell_counts: Array, rows: int, risk: float
) -> dict[str, Score]:
    """Estimate "l1", "mi" and "nmi" as means over a uniform sample of the rows.

    For each sampled row, the arrays hold the exact counts of its x, its y and its cell.
    """
    x_counts = x_counts.astype(np.float64)
    y_counts = y_counts.astype(np.float64)
    # For each row, p(x) p(y) / p(x, y).
    ratios = x_counts * y_counts / (cell_counts * float(rows))
    # The sample is in random order, so a shifted y is independent of x.
    by_chance = _compute_chance_terms(x_counts, np.roll(y_counts, 1), float(rows)).mean(axis=1)
    l1_baseline = float(by_chance[0])
    mi_baseline = max(float(by_chance[1]), 0)
    max_nats = math.log(rows)

    # L1 is twice the sum of p(x, y) - p(x) p(y) where that is positive. Rows are drawn by p(x, y),
    # so each row's term is its cell's over p(x, y).
    l1_terms = 2 * np.maximum(1 - ratios, 0)
    l1 = _estimate_mean(l1_terms, spread=2, maximum=2, baseline=l1_baseline, risk=risk)
    # The mean share of a row's value estimates its column's squares.
    max_l1 = compute_max_l1(float(x_counts.mean()) / rows, float(y_counts.mean()) / rows)
    # Each of these lies within `max_nats` of 0, so their spread is twice that.
    information_terms = -np.log(ratios)
    mi = _estimate_mean(information_terms, 2 * max_nats, max_nats, mi_baseline, risk)

    # "nmi" is a ratio, and the intervals of its two parts share its risk.
    information = _estimate_mean(information_terms, 2 * max_nats, max_nats, mi_baseline, risk / 2)
    entropy_terms = -np.log(x_counts * y_counts / float(rows) ** 2) / 2
    entropy = _estimate_mean(
        entropy_terms, spread=max_nats, maximum=max_nats, baseline=0, risk=risk / 2
    )

    def normalize(nats: float, entropy_nats: float) -> float:
        return min(nats / max(entropy_nats, 1e-300), 1.0)

    nmi = Score(
        estimate=normalize(information.estimate, entropy.estimate),
        lower=normalize(information.lower, entropy.upper),
        upper=normalize(information.upper, entropy.lower),
        baseline=normalize(information.baseline, entropy.estimate),
        maximum=1.0,
        nats=entropy.estimate or math.inf,
    )
    return {
        "l1": l1._replace(maximum=max_l1),
        "mi": mi._replace(maximum=entropy.estimate, nats=1.0),
        "nmi": nmi,
    }


def _estimate_mean(
    terms: Array, spread: float, maximum: float, baseline: float, risk: float
) -> Score:
    """Return the mean of sampled terms, with Maurer and Pontil's empirical Bernstein interval.

    No two terms may differ by more than `spread`.

    The estimate and its bounds are clipped to lie from 0 to `maximum`. `baseline` only goes into
    the result.
    """
    count = len(terms)
    # Their bound has ln(2 / risk) for one side, and each side gets half the risk.
    log_risk = math.log(4 / risk)
    margin = math.sqrt(2 * terms.var(ddof=1) * log_risk / count)
    margin += 7 * spread * log_risk / (3 * (count - 1))
    mean = float(terms.mean())
    estimate, lower, upper = np.clip([mean, mean - margin, mean + margin], 0, maximum).tolist()
    return Score(estimate, lower, upper, baseline, maximum)


# Exact scores. A single table is the case of one run.


def score_table_exactly(table: Array) -> dict[str, Score]:
    """Return every measure but "joint-l2" of a dense table of counts, by x and y."""
    x, y = np.nonzero(table)
    x_hashes = hash_tuples([x.astype(np.uint64)])
    y_hashes = hash_tuples([y.astype(np.uint64)])
    return _get_only_table(_score_cells(np.array([0, len(x)]), x_hashes, y_hashes, table[x, y]))


def score_rows_exactly(x: Array, y: Array, weights: Array) -> dict[str, Score]:
    """Return every measure but "joint-l2" of one table, from the hashes of each row's x and y.

    There must be at least one row.
    """
    return _get_only_table(_score_rows(np.array([0, len(x)]), x, y, as_readonly(weights)))


def _get_only_table(scores: dict[str, Score]) -> dict[str, Score]:
    """Turn scores whose fields are arrays of one number into scores of floats."""
    return {
        measure: Score(*(None if field is None else float(field[0]) for field in score))
        for measure, score in scores.items()
    }


def score_pairs_per_group(
    starts: Array,
    columns: dict[str, Keys],
    measures: Sequence[str],
    risk: float,
    marks: Sequence[str | None] | None = None,
    may_cut: bool = True,
) -> tuple[ResultTable, Array]:
    """Score every pair of columns exactly, in each group's run of rows.

    Return the results, and a mask by group and pair that flags the pairs without rows.

    `marks` has each column's decimal mark, or None for one that is unknown. If `marks` itself is
    None, every value is a category. Otherwise a *continuous* column, whose numbers or times seldom
    repeat, is cut into bins (see `_continuous.py`). A group is left unanswered if such a column
    cannot be cut, or if `may_cut` is false. Its sketch then raises the error.
    """
    group_count = len(starts) - 1
    keys = list(columns.values())
    gaps = find_gaps(keys)
    pairs = list(combinations(range(len(keys)), 2))
    rows_by_pair = [np.arange(starts[-1])[find_rows_with(gaps, pair)] for pair in pairs]
    # By pair and group: where the group's rows start among those that have both values.
    starts_by_pair = np.stack([filter_starts(starts, rows) for rows in rows_by_pair])
    is_empty = np.diff(starts_by_pair) == 0
    surprises = np.log(np.maximum((~is_empty).sum(axis=0), 1) / risk)
    quantities = [
        None if marks is None else read_if_continuous(column, marks[index], group_count)
        for index, column in enumerate(keys)
    ]

    is_refused = np.zeros(group_count, bool)
    # The results of each pair and measure. Their names are numbers in [*columns, *measures].
    pieces: list[dict[str, Array]] = []
    for pair_number, (x, y) in enumerate(pairs):
        rows = rows_by_pair[pair_number]
        if not len(rows):
            continue
        groups = np.flatnonzero(~is_empty[pair_number])
        table_starts = np.append(starts_by_pair[pair_number, groups], len(rows))
        table_rows = np.diff(table_starts)
        hashes = {}
        for index in (x, y):
            hashes[index] = keys[index].hashes[rows]
            if (values := quantities[index]) is not None:
                binned, cuts = bin_tables(table_starts, hashes[index], values.take(rows), may_cut)
                hashes[index] = binned
                is_refused[groups] |= cuts.is_unreadable if may_cut else cuts.is_continuous
        scores = _score_rows(table_starts, hashes[x], hashes[y], UNIT_WEIGHTS)
        for measure_number, measure in enumerate(measures, len(keys)):
            score = scores[measure]
            adjusted, adjusted_lower = adjust_score(measure, score, table_rows, surprises[groups])
            pieces.append(
                {
                    "group": groups,
                    "x": np.full(len(groups), x),
                    "y": np.full(len(groups), y),
                    "measure": np.full(len(groups), measure_number),
                    "estimate": score.estimate,
                    "lower": score.lower,
                    "upper": score.upper,
                    "baseline": score.baseline,
                    "adjusted": adjusted,
                    "rows": table_rows,
                    "adjusted_lower": adjusted_lower,
                }
            )
    if not pieces:
        return ResultTable.from_groups(np.empty(0, np.int64), {}), is_empty.T
    results = _concat_pieces(pieces, Keys.from_column([*columns, *measures]))
    return results.leave_unanswered(is_refused), is_empty.T & ~is_refused[:, None]


def _concat_pieces(pieces: Sequence[Mapping[str, Array]], names: Keys) -> ResultTable:
    """Join pieces of results, and put `names` in place of the numbers that stand for them."""
    arrays = {name: np.concatenate([piece[name] for piece in pieces]) for name in pieces[0]}
    columns: dict[str, Array | Keys] = {name: arrays[name] for name in RankedScore._fields}
    for name in ("x", "y", "measure"):
        columns[name] = names.take(arrays[name])
    return ResultTable.from_groups(arrays["group"], columns)


def _score_rows(starts: Array, x: Array, y: Array, weights: Array) -> dict[str, Score]:
    """Score each run of rows, from the hashes of their x and y. No run may be empty."""
    # The distinct cells of each run.
    cells = DistinctKeys.from_runs(starts, hash_tuples([x, y]))
    rows = cells.first_rows
    return _score_cells(cells.starts, x[rows], y[rows], cells.sum_weights(weights))


def _score_cells(starts: Array, x: Array, y: Array, counts: Array) -> dict[str, Score]:
    """Score each run of cells, from their counts and the hashes of their x and y."""
    counts = counts.astype(np.float64)
    rows = _sum_per_table(starts, counts)
    x_margins = _sum_margins(starts, x, counts, rows)
    y_margins = _sum_margins(starts, y, counts, rows)
    table_rows = rows[label_entries(starts)]
    joint = counts / table_rows
    product = x_margins.count_by_cell * y_margins.count_by_cell / table_rows**2
    baselines = _compute_baselines(x_margins.distinct_counts, y_margins.distinct_counts, rows)
    l1_baseline, mi_baseline = np.maximum(baselines, 0)

    # The cells above their expected share hold half of L1, so empty cells need no terms.
    l1 = 2 * _sum_per_table(starts, np.maximum(joint - product, 0))

    # An empty cell adds its squared product to L2. The squared products of all cells add up to
    # the product of the columns' squares.
    squares = x_margins.squares, y_margins.squares
    has_empty_cells = np.diff(starts) != x_margins.value_count * y_margins.value_count
    in_empty_cells = math.prod(squares) - _sum_per_table(starts, np.square(product))
    in_empty_cells = np.where(has_empty_cells, np.maximum(in_empty_cells, 0), 0)
    l2 = np.sqrt(_sum_per_table(starts, np.square(joint - product)) + in_empty_cells)

    mi = np.maximum(_sum_per_table(starts, joint * np.log(joint / product)), 0)
    # The mean of the two columns' entropies. Adding 0.0 turns -0.0 into 0.0.
    entropy = -_sum_per_table(starts, joint * np.log(product)) / 2 + 0.0
    # Two constant columns have no entropy, and share no information.
    divisor = np.where(entropy == 0, np.inf, entropy)
    nmi = np.minimum(mi / divisor, 1)
    ones = np.ones(len(rows))
    return {
        "l1": Score(l1, l1, l1, l1_baseline, compute_max_l1(*squares)),
        "l2": Score(l2, l2, l2, compute_l2_baseline(*squares, rows), compute_max_l2(*squares)),
        "mi": Score(mi, mi, mi, mi_baseline, entropy, ones),
        "nmi": Score(nmi, nmi, nmi, np.minimum(mi_baseline / divisor, 1), ones, divisor),
    }


def _sum_per_table(starts: Array, terms: Array) -> Array:
    return np.asarray(np.add.reduceat(terms, starts[:-1]))


class _DistinctCounts(NamedTuple):
    """A run for each table, with the distinct counts that the values of one column have.

    Values with the same count fare alike by chance, so each count is worked out only once.
    """

    starts: Array
    counts: Array
    # The rows of all values that have each count.
    rows: Array


class _Margins(NamedTuple):
    """What the scores need of one column, in each of many tables."""

    # For each cell, the count of its value in this column.
    count_by_cell: Array
    # For each table.
    value_count: Array
    squares: Array
    distinct_counts: _DistinctCounts


def _sum_margins(starts: Array, hashes: Array, cell_counts: Array, rows: Array) -> _Margins:
    """Add up each table's cells by one column.

    `hashes` has each cell's value in that column, and `rows` the total of each table.
    """
    values = DistinctKeys.from_runs(starts, hashes)
    counts = values.sum_weights(cell_counts)
    shares = counts / rows[label_entries(values.starts)]
    distinct = DistinctKeys.from_runs(values.starts, hash_tuples([counts.view(np.uint64)]))
    return _Margins(
        count_by_cell=counts[values.codes],
        value_count=np.diff(values.starts),
        squares=_sum_per_table(values.starts, np.square(shares)),
        distinct_counts=_DistinctCounts(
            distinct.starts, counts[distinct.first_rows], distinct.sum_weights(counts)
        ),
    )


@kernel
def _compute_baselines(x: _DistinctCounts, y: _DistinctCounts, rows: Array) -> Array:
    """Return each table's mean L1 (line 0) and mutual information (line 1) after shuffling."""
    means = np.zeros((2, rows.size))
    for table in range(rows.size):
        y_start = y.starts[table]
        y_end = y.starts[table + 1]
        for i in range(x.starts[table], x.starts[table + 1]):
            terms = _compute_chance_terms(
                np.full(y_end - y_start, x.counts[i]), y.counts[y_start:y_end], rows[table]
            )
            for j in range(y_start, y_end):
                share = (x.rows[i] / rows[table]) * (y.rows[j] / rows[table])
                means[0, table] += share * terms[0, j - y_start]
                means[1, table] += share * terms[1, j - y_start]
    return means

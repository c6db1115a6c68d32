"""The measures of tables whose every cell is counted: of one, or of many at once."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from beam_sketch.core._hashing import hash_tuples
from beam_sketch.core._kernel import Array, frozen, kernel
from beam_sketch.core._keys import Keys
from beam_sketch.core._listing import GroupListing
from beam_sketch.core._runs import Distinct, owners_of, starts_among
from beam_sketch.core._weights import UNIT
from beam_sketch.sketches.independence._continuous import bin_tables, read_tables
from beam_sketch.sketches.independence._measures import (
    RankedScore,
    Score,
    adjusted_scores,
    chance_terms,
    l2_baseline,
    most_l1,
    most_l2,
)
from beam_sketch.sketches.inputs._gaps import gaps_of, rows_with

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
    sizes = Distinct.of(starts, hash_tuples([counts.view(np.uint64)]))
    return sizes.starts, counts[sizes.firsts], sizes.sums(counts)


def _scores(starts: Array, x: Array, y: Array, counts: Array) -> dict[str, Score]:
    """From the cells of tables that are not empty: their x and y as hashes, and their counts."""
    counts, owners = counts.astype(np.float64), owners_of(starts)

    def total(terms: Array, of: Array = starts) -> Array:
        return np.asarray(np.add.reduceat(terms, of[:-1]))

    rows, xs, ys = total(counts), Distinct.of(starts, x), Distinct.of(starts, y)
    x_counts, y_counts = xs.sums(counts), ys.sums(counts)
    joint = counts / rows[owners]
    product = x_counts[xs.codes] * y_counts[ys.codes] / rows[owners] ** 2
    squares = tuple(
        total(np.square(sums / rows[owners_of(own.starts)]), own.starts)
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
    cells = Distinct.of(starts, hash_tuples([x, y]))
    return _scores(cells.starts, x[cells.firsts], y[cells.firsts], cells.sums(weights))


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
    return _of_one(_scores_of_rows(np.array([0, len(x)]), x, y, frozen(weights)))


def scores_of_each(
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
    pairs, gaps = list(combinations(range(len(names)), 2)), gaps_of(values)
    kept = [np.arange(starts[-1])[rows_with(gaps, pair)] for pair in pairs]
    ends = np.stack([starts_among(starts, rows) for rows in kept])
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
        scores = _scores_of_rows(own, hashes[0], hashes[1], UNIT)
        for place, measure in enumerate(measures):
            adjusted, least = adjusted_scores(
                measure, scores[measure], np.diff(own), surprise[tables]
            )
            labels = (np.full(len(tables), code) for code in (x, y, len(names) + place))
            found.append([tables, *labels, *scores[measure][:4], adjusted, np.diff(own), least])
    if not found:
        return GroupListing(np.empty(0, np.int64), {}), absent.T
    owners, *listed = map(np.concatenate, zip(*found, strict=True))
    texts = Keys.of([*names, *measures])
    named: list[Array | Keys] = [*map(texts.take, listed[:3]), *listed[3:]]
    listing = GroupListing(owners, dict(zip(RankedScore._fields, named, strict=True)))
    return listing.without(refused), absent.T & ~refused[:, None]

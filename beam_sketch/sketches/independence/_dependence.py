"""Every measure of dependence in one pass: exact for small tables, and sampled for large ones.

L1 and mutual information of a table that has too many cells to keep.

Both are sums of a term for each cell. The frequent cells give the sum over what their counters have
seen. The other rows, whose number is known, add as much for each row as they do in a sample of
cells by hash. A term needs its cell's margins, which are taken at their lower bounds; what that
changes is estimated in the same way, from a sample of each column's values.
"""

import math
from collections.abc import Callable, Sequence
from itertools import combinations
from statistics import NormalDist
from typing import Any, NamedTuple, Self

import numpy as np
import pyarrow as pa

from beam_sketch.core._exports import public
from beam_sketch.core._format import read_array, read_total, require
from beam_sketch.core._kernel import Array
from beam_sketch.core._keys import Column, Keys
from beam_sketch.core._lookup import factorize, find_hashes
from beam_sketch.core._murmur import derive_words
from beam_sketch.core._parameters import (
    check_choice,
    check_fits,
    check_integer,
    check_names,
    check_seed,
    check_share,
)
from beam_sketch.core._results import ResultTable, Selection
from beam_sketch.core._sketch import MERGE_HINTS, Sketch, read_inner_sketch
from beam_sketch.core._weights import add_totals, sum_magnitudes
from beam_sketch.sketches.independence._cells import (
    Counts,
    Frequent,
    Sampled,
    cells_of_pairs,
    repeated_rows,
)
from beam_sketch.sketches.independence._continuous import ContinuityCheck
from beam_sketch.sketches.independence._measures import (
    JOINT,
    MEASURES,
    Measure,
    Measured,
    Score,
    chance_scores,
    exact_scores_of_rows,
    most_l1,
    ranked_scores,
    score_listing,
    score_table,
)
from beam_sketch.sketches.independence._one_pass import IndependenceSketch
from beam_sketch.sketches.independence._signed_tables import add_rows, l2_score, new_tables
from beam_sketch.sketches.shared._drawing import MAX_HASH

# Intervals are this much wider than the normal approximation says, for sums of skewed terms.
_CAUTION = 1.25


class _Sum(NamedTuple):
    value: float
    variance: float

    def plus(self, other: "_Sum", sign: int = 1) -> "_Sum":
        return _Sum(self.value + sign * other.value, self.variance + other.variance)

    def ends(self, deviations: float) -> Array:
        """The estimate, and the ends of its interval."""
        return np.asarray(self.value + deviations * math.sqrt(self.variance) * np.array([0, -1, 1]))


def _scaled(terms: Array, rows: Array, rest: int, chance: float, hidden: int, reach: float) -> _Sum:
    """The sum for `rest` rows, from sampled keys that have these terms and this many of them.

    A key that the sample missed may have `hidden` rows, each with a term `reach` from the usual.
    """
    if not rest:
        return _Sum(0.0, 0.0)
    seen = float(rows.sum())
    if not seen:
        return _Sum(0.0, (rest * reach) ** 2)
    usual = float(terms.sum()) / seen
    squares = float(np.square(terms - usual * rows).sum()) + (hidden * reach) ** 2
    return _Sum(usual * rest, (1 - chance) * squares * max(rest / seen, 1 / chance) ** 2)


class _Kept(NamedTuple):
    """Some of the values of a column, or of the cells of a table."""

    frequent: Frequent
    sample: Sampled

    @classmethod
    def of(cls, exact: Counts, sizes: tuple[int, int]) -> Self:
        return cls(Frequent.of(exact, sizes[0]), Sampled(exact, 0, MAX_HASH).within(sizes[1]))

    def plus(self, other: "_Kept", sizes: tuple[int, int]) -> "_Kept":
        frequent = self.frequent.plus(other.frequent, sizes[0])
        return _Kept(frequent, self.sample.plus(other.sample, sizes[1]))

    def in_order(self) -> "_Kept":
        return _Kept(self.frequent.in_order(), self.sample.in_order())

    def rest(self, rows: int) -> int:
        """The rows that no counter has seen."""
        return rows - int(self.frequent.held.counts.sum())

    def sum(self, term: Callable[[Array, Array], Array], rows: int, reach: float) -> _Sum:
        """Over all keys, of a term of their keys and counts that is 0 for a count of 0."""
        (keys, counts), held = self.sample.held, self.frequent.held
        seen = self.frequent.bounds(keys[0])[0]
        more = term(keys, counts.astype(float)) - term(keys, seen.astype(float))
        sampled = self.sample.chance, self.frequent.error, reach
        rest = _scaled(more, counts - seen, self.rest(rows), *sampled)
        return rest.plus(_Sum(float(term(held.keys, held.counts.astype(float)).sum()), 0))

    def sizes(self, rows: int) -> tuple[Array, Array]:
        """About how many keys have each count."""
        (keys, counts), unseen = self.frequent.held, self.frequent.unseen
        known = unseen <= counts // 16
        others = self.sample.held.counts[find_hashes(keys[0, known], self.sample.held.keys[0]) < 0]
        rest = rows - int(counts[known].sum())
        if rest and not others.size:
            others = np.array([min(max(self.frequent.error, 1), rest)])
        times = np.full(len(others), rest / max(int(others.sum()), 1))
        return np.append(counts[known], others).astype(float), np.append(
            np.ones(known.sum()), times
        )


def _times_log(counts: Array, ratios: Array) -> Array:
    return np.asarray(counts * np.log(np.where(counts > 0, ratios, 1)))


def _sizes(size: int) -> list[tuple[int, int]]:
    """How many frequent and how many sampled keys are kept: of cells, of x and of y."""
    return [(size // 4, size), (size // 2, size // 4), (size // 2, size // 4)]


class LargeTable(NamedTuple):
    # Of the cells, of x and of y, so that each is at its line of a cell's keys.
    kept: tuple[_Kept, ...]
    # Every cell of some values of x, and of y.
    lines: tuple[Sampled, ...]

    @classmethod
    def of(cls, cells: Counts, size: int) -> Self:
        kept = map(_Kept.of, (cells, cells.margin(1), cells.margin(2)), _sizes(size))
        return cls(
            tuple(kept), tuple(Sampled(cells, at, MAX_HASH).within(size // 8) for at in (1, 2))
        )

    def plus(self, other: "LargeTable", size: int) -> "LargeTable":
        lines = (a.plus(b, size // 8) for a, b in zip(self.lines, other.lines, strict=True))
        return LargeTable(tuple(map(_Kept.plus, self.kept, other.kept, _sizes(size))), tuple(lines))

    def stored(self) -> list[Any]:
        return [part.stored() for parts in (*self.kept, self.lines) for part in parts]

    @classmethod
    def restored(cls, state: Any, size: int) -> Self:
        kept = (
            _Kept(
                Frequent.restored(state[2 * at], at == 0, frequent),
                Sampled.restored(state[2 * at + 1], at == 0, 0, sampled),
            )
            for at, (frequent, sampled) in enumerate(_sizes(size))
        )
        lines = (Sampled.restored(state[5 + at], True, at, size // 8) for at in (1, 2))
        return cls(tuple(kept), tuple(lines))

    def scores(self, rows: int, risk: float) -> dict[str, Score]:
        # In one order, so that not even rounding depends on how the table was stored.
        own = LargeTable(
            tuple(map(_Kept.in_order, self.kept)), tuple(map(Sampled.in_order, self.lines))
        )
        deviations = _CAUTION * NormalDist().inv_cdf(1 - risk / 2)
        x, y = (column.sizes(rows) for column in own.kept[1:])
        by_chance = chance_scores(*x, *y, rows)
        most = float(most_l1(*(times @ np.square(sizes / rows) for sizes, times in (x, y))))
        l1 = np.clip(own._l1(rows, deviations) / rows, 0, 2).tolist()

        x_entropy, y_entropy = (
            column.sum(lambda _, n: -_times_log(n, n / rows), rows, own._reach(column))
            for column in own.kept[1:]
        )
        entropy = np.clip(x_entropy.plus(y_entropy).ends(deviations) / (2 * rows), 1e-300, None)
        mi = np.clip(own._information(rows).ends(deviations) / rows, 0, math.log(rows))
        nmi = np.minimum(np.append(mi, by_chance[1]) / entropy[[0, 2, 1, 0]], 1).tolist()
        return {
            "l1": Score(l1[0], l1[1], l1[2], by_chance[0], most),
            "mi": Score(mi[0], mi[1], mi[2], by_chance[1], entropy[0], 1.0),
            "nmi": Score(nmi[0], nmi[1], nmi[2], nmi[3], 1.0, entropy[0]),
        }

    @staticmethod
    def _reach(kept: _Kept) -> float:
        """How far the logarithm of a hidden key's count can be from the usual."""
        return 1 + math.log(max(kept.frequent.error, 1))

    def _margins(self, keys: Array) -> tuple[Array, Array]:
        """For the x and the y of some cells, the lower bound, and how much more there may be."""
        x, y = (self.kept[line].frequent.bounds(keys[line]) for line in (1, 2))
        return np.array([x[0], y[0]], float), np.array([x[1], y[1]], float)

    def _information(self, rows: int) -> _Sum:
        def term(keys: Array, counts: Array) -> Array:
            margins = np.maximum(self._margins(keys)[0], 1)
            return _times_log(counts, counts * rows / margins.prod(axis=0))

        total = self.kept[0].sum(term, rows, self._reach(self.kept[0]))
        for column in self.kept[1:]:

            def excess(keys: Array, counts: Array, column: _Kept = column) -> Array:
                lower = column.frequent.bounds(keys[0])[0]
                return _times_log(counts, counts / np.maximum(lower, 1))

            total = total.plus(column.sum(excess, rows, self._reach(column)), -1)
        return total

    def _l1(self, rows: int, deviations: float) -> Array:
        def at_margins(highest: bool) -> _Sum:
            def term(keys: Array, counts: Array) -> Array:
                lower, more = self._margins(keys)
                return _surplus(counts, lower + highest * more, rows)

            return self.kept[0].sum(term, rows, 2)

        most, least = at_margins(False), at_margins(True)
        (x, x_squares), (y, y_squares) = (self._l1_change(sample, rows) for sample in self.lines)

        def both_inexact(keys: Array, counts: Array) -> Array:
            lower, more = self._margins(keys)
            return np.asarray(np.minimum(counts, (lower * more[::-1]).min(axis=0) / rows))

        # The two changes add up, but for cells whose margins were both too low. Cauchy and
        # Schwarz bound the product of what the two lack.
        joint = self.kept[0].sum(both_inexact, rows, 0).ends(deviations)[2]
        ends = most.plus(x).plus(y).ends(deviations)
        rare = math.sqrt(x_squares * y_squares) / rows
        ends += 2 * np.array([0, -2 * rare, joint])
        # Whatever the samples of values say, each margin lies between its bounds.
        return np.asarray(np.clip(ends, least.ends(deviations), most.ends(deviations)))

    def _l1_change(self, sample: Sampled, rows: int) -> tuple[_Sum, float]:
        """What one column's true margins change, and the sum over cells of their squared excess."""
        (keys, counts), column = sample.held, self.kept[sample.line]
        codes, firsts = factorize(keys[sample.line])
        lower = self._margins(keys)[0]
        true, side = lower.copy(), sample.line - 1
        true[side] = np.bincount(codes, counts, len(firsts))[codes]
        excess = true[side] - lower[side]
        changes = _surplus(counts, true, rows) - _surplus(counts, lower, rows)
        rest, error, seen = column.rest(rows), column.frequent.error, excess[firsts]
        change = _scaled(
            np.bincount(codes, changes, len(firsts)), seen, rest, sample.chance, error, 1
        )
        squares = np.square(excess).sum() / seen.sum() if seen.sum() else float(error) ** 2
        return change, rest * float(squares)


def _surplus(counts: Array, margins: Array, rows: int) -> Array:
    """A cell's term of L1. The cells above their expected count hold half of that distance."""
    return np.asarray(2 * np.maximum(counts - margins.prod(axis=0) / rows, 0))


_STREAM = 0x43454C4C
# An adjusted score is given if its interval covers at most this share of its range.
_STEADY = 0.3
MERGE_HINTS["dependence", "independence_l2"] = (
    'one-pass "l1" with estimator "marginal" saves an IndependenceSketch'
)


class _Large(NamedTuple):
    """What stands for a pair's table once that has too many cells. It is never written to."""

    rows: int
    table: LargeTable
    # For "l2": the signed marginals and tables.
    signed: tuple[Array, ...]


@public()
class DependenceSketch(Sketch, kind="dependence"):
    """How strongly each pair of columns depend on each other, by any measure, in one pass.

    `update` takes a table or a list of dicts, whose columns are matched to `fields` by name, or
    tuples. A weight repeats a row, so must be a whole number. Each pair uses the rows where both
    its columns have a value, and its scores do not depend on the other fields.

    A pair is exact while it has at most `cells` distinct combinations of values. After that:

    - "l1", "mi" and "nmi" come from its most frequent combinations and values, and from samples by
      hash of the others, with their exact counts. That takes about 3 MB a pair when stored. Their
      intervals are measured, not proven, and can depend on how the input was split. Where one is
      wider than 0.3 of the range of the adjusted score, that score is None.
    - "l2" and "joint-l2" are estimated as in `IndependenceSketch`, with proven intervals.

    Args:
      fields: Two or more columns, whose values are categories. Cut continuous numbers into ranges
        first.
      measure: Any of "l1", "l2", "mi", "nmi" and "joint-l2", as a list or as text with commas.
      cells: How many combinations of values each pair keeps. The error falls with its square root.
      width: "l2" and "joint-l2" keep square tables of counters, this many on a side.
      depth: How many such tables they keep.
      seed: Picks the samples and the hash functions.

    Example:
      >>> monday = DependenceSketch(["x", "y"], measure="l1,nmi").update([(0, 0)] * 50)
      >>> tuesday = DependenceSketch(["x", "y"], measure="l1,nmi").update([(1, 1)] * 50)
      >>> monday.merge(tuesday).scores()["estimate"].to_pylist()  # y is a copy of x.
      [1.0, 1.0]
    """

    def __init__(
        self,
        fields: Sequence[str] = ("x", "y"),
        *,
        measure: str | Sequence[Measure] = "l1,l2,mi",
        cells: int = 65_536,
        width: int = 128,
        depth: int = 5,
        seed: int = 0,
    ) -> None:
        self._fields, self._seed = check_names("fields", fields, 2), check_seed(seed)
        self._measures = tuple(
            check_choice("measure", m, MEASURES) for m in check_names("measure", measure, 1)
        )
        self._size = check_integer("cells", cells, 64, 2**28)
        self._width, self._depth = (
            check_integer("width", width, 2, 2**15),
            check_integer("depth", depth, most=1024),
        )
        self._joint = [
            IndependenceSketch(fields, measure=JOINT, width=width, depth=depth, seed=seed)
            for _ in range(JOINT in self._measures)
        ]
        pairs = 0 if self._measures == (JOINT,) else math.comb(len(self._fields), 2)
        self._pairs: list[Counts | _Large] = [Counts.no_cells()] * pairs
        check_fits(2 * self.max_bytes, f"all pairs of {len(self._fields)} fields")
        self._total = 0
        self._continuity = ContinuityCheck()

    @property
    def parameters(self) -> dict[str, Any]:
        sizes = {"cells": self._size, "width": self._width, "depth": self._depth}
        return {"fields": self._fields, "measure": self._measures, **sizes, "seed": self._seed}

    @property
    def max_bytes(self) -> int:
        signed = 8 * self._depth * self._width * (self._width + 2) * ("l2" in self._measures)
        joint = sum(sketch.max_bytes for sketch in self._joint)
        return joint + len(self._pairs) * (70 * self._size + signed)

    @property
    def total(self) -> int:
        """The number of rows."""
        return self._total

    def update(self, items: Column, weights: Column | None = None) -> Self:
        columns, repeats = repeated_rows(items, weights, self._fields)
        total = add_totals(
            self._total, sum_magnitudes(repeats) if repeats.size else len(columns[0])
        )
        tables = cells_of_pairs(columns, repeats, [None] * len(self._pairs)) if self._pairs else ()
        pairs = list(map(self._plus, self._pairs, filter(None, tables)))
        for sketch in self._joint:
            sketch.update(Keys(columns), repeats if repeats.size else None)
        self._pairs, self._total = pairs, int(total)
        return self

    def scores(self, confidence: float = 0.95) -> pa.Table:
        """A table with a row for each pair and measure, and the columns of `independence`.

        Args:
          confidence: The chance that each interval holds the truth.
        """
        return score_table(self._list_results(Selection(confidence=confidence)))

    def _plus(self, one: Counts | _Large, other: Counts | _Large) -> Counts | _Large:
        if isinstance(one, Counts) and isinstance(other, Counts):
            both = one.plus(other)
            return both if both.size <= self._size else self._large(both)
        if isinstance(one, Counts) and not one.size:
            return other
        if isinstance(other, Counts) and not other.size:
            return one
        a, b = (self._large(own) if isinstance(own, Counts) else own for own in (one, other))
        signed = tuple(map(np.add, a.signed, b.signed))
        return _Large(a.rows + b.rows, a.table.plus(b.table, self._size), signed)

    def _large(self, cells: Counts) -> _Large:
        cells = cells.salted(derive_words(self._seed, 2, _STREAM))
        signed: tuple[Array, ...] = ()
        if "l2" in self._measures:
            signed = tables = new_tables(2, 1, self._depth, self._width)
            add_rows(tables, list(cells.keys[1:]), cells.counts, [(0, 1)], self._seed)
        return _Large(int(cells.counts.sum()), LargeTable.of(cells, self._size), signed)

    def _scores(self, pair: Counts | _Large, risk: float) -> tuple[int, dict[str, Score]]:
        if isinstance(pair, Counts):
            (_, x, y), counts = pair.in_order()
            return int(counts.sum()), exact_scores_of_rows(x, y, counts) if pair.size else {}
        scores = pair.table.scores(pair.rows, risk)
        if pair.signed:
            (x, y), (joint,) = pair.signed
            scores["l2"] = l2_score(x, y, joint, pair.rows, risk)
        return pair.rows, scores

    def _list_results(self, selection: Selection) -> ResultTable:
        risk, found = 1 - check_share("confidence", selection.confidence), []
        for (x, y), pair in zip(combinations(self._fields, 2), self._pairs, strict=False):
            rows, scores = self._scores(pair, risk)
            found += [
                Measured(x, y, name, scores[name], rows, math.inf if name == "l2" else _STEADY)
                for name in self._measures
                if name in scores
            ]
        found += [row for sketch in self._joint for row in sketch._measured(risk)]
        return score_listing(ranked_scores(found, risk))

    def _merge(self, other: Self) -> None:
        self._total = int(add_totals(self._total, other._total))
        self._pairs = list(map(self._plus, self._pairs, other._pairs))
        self._continuity.merge(other._continuity)
        for ours, theirs in zip(self._joint, other._joint, strict=True):
            ours.merge(theirs)

    def _dump_state(self) -> dict[str, Any]:
        pairs = [
            {"cells": pair.stored()}
            if isinstance(pair, Counts)
            else {"rows": pair.rows, "table": pair.table.stored(), "signed": pair.signed}
            for pair in self._pairs
        ]
        state = {"total": self._total, "pairs": pairs, "joint": self._joint}
        return state | ({"continuity": checked} if (checked := self._continuity.stored()) else {})

    def _load_state(self, state: dict[str, Any]) -> None:
        self._total = read_total(state["total"])
        require(type(self._total) is int, "a total is not whole")
        self._joint = [
            read_inner_sketch(*own) for own in zip(state["joint"], self._joint, strict=True)
        ]
        require(len(state["pairs"]) == len(self._pairs), "its fields and pairs disagree")
        self._pairs = list(map(self._restored, state["pairs"]))
        self._continuity = ContinuityCheck.restored(state.get("continuity", ()), self._fields)

    def _restored(self, state: dict[str, Any]) -> Counts | _Large:
        if "cells" in state:
            return Counts.restored(state["cells"], True, self._size)
        rows, table = read_total(state["rows"]), LargeTable.restored(state["table"], self._size)
        require(type(rows) is int and 0 < rows <= self._total, "bad counts")
        require(all(kept.rest(rows) >= 0 for kept in table.kept), "bad counts")
        empty = new_tables(2, 1, self._depth, self._width) if "l2" in self._measures else ()
        pairs = zip(state["signed"], empty, strict=True)
        return _Large(rows, table, tuple(read_array(a, np.int64, *like.shape) for a, like in pairs))

"""`DependenceSketch`: every measure of dependence in one pass, exact while a table is small.

Each pair of columns keeps its whole table of cells until that has too many. From then on it keeps a
`_LargeTable`, which estimates L1 and mutual information, and signed tables for L2.

L1 and mutual information are both sums of a term for each cell, and are estimated in two parts:

1. The counters of the frequent cells give the sum over the rows that they have seen.
2. The other rows, whose number is known, are taken to add as much per row as they do in a sample
   of cells by hash, whose counts are exact.

A cell's term also needs its two margins, which are taken at their lower bounds. What the true
margins would change is estimated in the same two parts, from a sample of each column's values.

From `_cells.py`: a *cell* is one value of x with one value of y, a *margin* is the count of a value
in its own column, and a *key* is the hash of a cell or of a value. A *line* of the table is all
cells of one value. An array of cells' `keys` has their hashes at `ID`, and their values' at `X` and
`Y`. A key's *unseen* rows are those that its counter of frequent keys, if it has one, has missed.

From `_measures.py`, with p for a share of the rows:
- L1 is the sum over cells of abs(p(x, y) - p(x) p(y)), and L2 is the root of the sum of their
  squares. "joint-l2" is L2 for all fields at once. *Signed tables* are their linear sketches.
- Mutual information, "mi", is the sum of p(x, y) ln(p(x, y) / (p(x) p(y))). "nmi" is that over the
  mean entropy of the two columns.
- An *adjusted* score is 0 at the *baseline*, which chance gives, and 1 at the most that is
  possible. `risk` is the chance that an interval misses the truth.
"""

import functools
import math
from collections.abc import Callable, Sequence
from itertools import combinations
from statistics import NormalDist
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np
import pyarrow as pa

from beam_sketch.core._exports import public
from beam_sketch.core._format import read_array, read_total, require
from beam_sketch.core._kernel import Array
from beam_sketch.core._keys import Column, Keys
from beam_sketch.core._lookup import factorize, find_hashes
from beam_sketch.core._murmur import derive_words
from beam_sketch.core._parameters import (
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
    ID,
    Counts,
    FrequentKeys,
    HashSample,
    X,
    Y,
    count_cells_per_pair,
    read_repeated_rows,
)
from beam_sketch.sketches.independence._continuous import ContinuityCheck
from beam_sketch.sketches.independence._measures import (
    JOINT,
    MarginSample,
    Measure,
    NamedScore,
    Score,
    adjust_scores,
    check_measures,
    compute_max_l1,
    estimate_baselines,
    list_scores,
    score_rows_exactly,
    to_score_table,
)
from beam_sketch.sketches.independence._one_pass import IndependenceSketch
from beam_sketch.sketches.independence._signed_tables import PairTables
from beam_sketch.sketches.shared._drawing import MAX_HASH

# Sets this sketch's salts apart from others that come from the same seed.
_SALT_STREAM = 0x43454C4C
# An adjusted score is given only if its interval covers at most this share of its range.
_MAX_WIDTH = 0.3
# Intervals are this much wider than the normal approximation says, for sums of skewed terms.
_CAUTION = 1.25
# For each of `cells`, what the parts in `_divide_capacity` store together: 32 for cells, 32 for
# values and 6 for lines. A cell takes 24 bytes and a value 16, and a frequent key 8 more.
_BYTES_PER_CELL = 70

# What the error adds when someone merges a sketch of this kind with an `IndependenceSketch`.
MERGE_HINTS["dependence", "independence_l2"] = (
    'one-pass "l1" with estimator "marginal" saves an IndependenceSketch'
)

# A pair's whole table of cells or, once that has too many, what stands for it.
_PairState: TypeAlias = "Counts | _LargePair"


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
        self._fields = check_names("fields", fields, least=2)
        self._seed = check_seed(seed)
        self._measures = check_measures(measure)
        self._max_cells = check_integer("cells", cells, 64, 2**28)
        self._width = check_integer("width", width, 2, 2**15)
        self._depth = check_integer("depth", depth, 1, 1024)
        # The sketch of "joint-l2", if that is asked for. It is stored as a list of one or none.
        self._joint: list[IndependenceSketch] = []
        if JOINT in self._measures:
            self._joint.append(
                IndependenceSketch(fields, measure=JOINT, width=width, depth=depth, seed=seed)
            )
        pair_count = 0 if self._measures == (JOINT,) else math.comb(len(self._fields), 2)
        # In the order of `combinations` of the fields. No state is written to, so all can start as
        # one object.
        self._pairs: list[_PairState] = [Counts.make_empty_table()] * pair_count
        # The 2 is a margin, as an update holds the old and the new state of every pair.
        check_fits(2 * self.max_bytes, f"all pairs of {len(self._fields)} fields")
        self._total = 0
        # Notices columns whose values are measurements or times and so make poor categories. The
        # question fills and checks it, through `record_continuity` and `require_categories` of
        # `_continuous.py`. This class only merges and stores it.
        self._continuity = ContinuityCheck()

    @property
    def parameters(self) -> dict[str, Any]:
        return {
            "fields": self._fields,
            "measure": self._measures,
            "cells": self._max_cells,
            "width": self._width,
            "depth": self._depth,
            "seed": self._seed,
        }

    @property
    def max_bytes(self) -> int:
        pair_bytes = _BYTES_PER_CELL * self._max_cells
        if "l2" in self._measures:
            # Each copy has a square table and two marginals.
            pair_bytes += 8 * self._depth * self._width * (self._width + 2)
        return len(self._pairs) * pair_bytes + sum(sketch.max_bytes for sketch in self._joint)

    @property
    def total(self) -> int:
        """The number of rows."""
        return self._total

    def update(self, items: Column, weights: Column | None = None) -> Self:
        columns, repeats = read_repeated_rows(items, weights, self._fields)
        new_rows = sum_magnitudes(repeats) if repeats.size else len(columns[0])
        total = add_totals(self._total, new_rows)
        pairs = []
        if self._pairs:
            tables = count_cells_per_pair(columns, repeats, limits=[None] * len(self._pairs))
            for pair, table in zip(self._pairs, tables, strict=True):
                assert table is not None
                pairs.append(self._merge_pair(pair, table))
        for sketch in self._joint:
            sketch.update(Keys(columns), repeats if repeats.size else None)
        self._pairs = pairs
        self._total = int(total)
        return self

    def scores(self, confidence: float = 0.95) -> pa.Table:
        """Return a table with a row for each pair and measure, and the columns of `independence`.

        Args:
          confidence: The chance that each interval holds the truth.
        """
        return to_score_table(self._list_results(Selection(confidence=confidence)))

    def _merge_pair(self, first: _PairState, second: _PairState) -> _PairState:
        """Return the state of one pair of columns over the rows of both."""
        if isinstance(first, Counts) and isinstance(second, Counts):
            cells = first.add(second)
            return cells if cells.size <= self._max_cells else self._to_large_pair(cells)
        if isinstance(first, Counts) and not first.size:
            return second
        if isinstance(second, Counts) and not second.size:
            return first
        return self._to_large_pair(first).add(self._to_large_pair(second), self._max_cells)

    def _to_large_pair(self, pair: _PairState) -> "_LargePair":
        if isinstance(pair, _LargePair):
            return pair
        # Samples go by hash, so the hashes get the seed here: one salt for x and one for y.
        cells = pair.rehash(derive_words(self._seed, 2, _SALT_STREAM))
        signed = self._make_signed_tables()
        if signed is not None:
            signed.add_rows(
                [cells.keys[X], cells.keys[Y]], cells.counts, pairs=[(0, 1)], seed=self._seed
            )
        table = _LargeTable.from_cells(cells, self._max_cells)
        return _LargePair(int(cells.counts.sum()), table, signed)

    def _make_signed_tables(self) -> PairTables | None:
        """Return the empty tables of one pair, or None if "l2" is not asked for."""
        if "l2" not in self._measures:
            return None
        return PairTables.make_empty(columns=2, pairs=1, depth=self._depth, width=self._width)

    def _list_results(self, selection: Selection) -> ResultTable:
        risk = 1 - check_share("confidence", selection.confidence)
        named_scores = []
        # Not strict, as `_pairs` is empty if "joint-l2" is the only measure.
        for (x, y), pair in zip(combinations(self._fields, 2), self._pairs, strict=False):
            rows, scores = _score_pair(pair, risk)
            for measure in self._measures:
                if measure in scores:
                    max_width = math.inf if measure == "l2" else _MAX_WIDTH
                    named_scores.append(NamedScore(x, y, measure, scores[measure], rows, max_width))
        for sketch in self._joint:
            named_scores += sketch._score_all(risk)
        return list_scores(adjust_scores(named_scores, risk))

    def _merge(self, other: Self) -> None:
        self._total = int(add_totals(self._total, other._total))
        self._pairs = list(map(self._merge_pair, self._pairs, other._pairs))
        self._continuity.merge(other._continuity)
        for sketch, other_sketch in zip(self._joint, other._joint, strict=True):
            sketch.merge(other_sketch)

    def _dump_state(self) -> dict[str, Any]:
        pairs = [
            {"cells": pair.to_state()} if isinstance(pair, Counts) else pair.to_state()
            for pair in self._pairs
        ]
        state = {"total": self._total, "pairs": pairs, "joint": self._joint}
        if continuity := self._continuity.to_state():
            state["continuity"] = continuity
        return state

    def _load_state(self, state: dict[str, Any]) -> None:
        self._total = read_total(state["total"])
        require(type(self._total) is int, "a total is not whole")
        self._joint = [
            read_inner_sketch(stored, empty)
            for stored, empty in zip(state["joint"], self._joint, strict=True)
        ]
        require(len(state["pairs"]) == len(self._pairs), "its fields and pairs disagree")
        self._pairs = [self._load_pair(pair) for pair in state["pairs"]]
        self._continuity = ContinuityCheck.from_state(state.get("continuity", ()), self._fields)

    def _load_pair(self, state: dict[str, Any]) -> _PairState:
        if "cells" in state:
            return Counts.from_state(state["cells"], holds_cells=True, max_size=self._max_cells)
        rows = read_total(state["rows"])
        table = _LargeTable.from_state(state["table"], self._max_cells)
        require(type(rows) is int and 0 < rows <= self._total, "bad counts")
        for keys in (table.cells, table.x, table.y):
            require(keys.count_unseen_rows(rows) >= 0, "bad counts")
        arrays = [
            read_array(stored, np.int64, *empty.shape)
            for stored, empty in zip(state["signed"], self._make_signed_tables() or (), strict=True)
        ]
        return _LargePair(rows, table, PairTables(*arrays) if arrays else None)


def _score_pair(pair: _PairState, risk: float) -> tuple[int, dict[str, Score]]:
    """Return a pair's number of rows, and its scores by measure. Without rows it has none."""
    if isinstance(pair, Counts):
        if not pair.size:
            return 0, {}
        # Sorted by each cell's hash, the sums round alike however the cells arrived.
        keys, counts = pair.sort_by_id()
        return int(counts.sum()), score_rows_exactly(keys[X], keys[Y], counts)
    # In one order, so that not even rounding depends on how the table was stored.
    scores = pair.table.sort_by_id().score(pair.rows, risk)
    if pair.signed is not None:
        scores["l2"] = pair.signed.score(pair=0, x=0, y=1, rows=pair.rows, risk=risk)
    return pair.rows, scores


class _LargePair(NamedTuple):
    """What stands for a pair's table once that has too many cells. It is never written to."""

    rows: int
    table: "_LargeTable"
    # Only for "l2".
    signed: PairTables | None

    def add(self, other: "_LargePair", max_cells: int) -> "_LargePair":
        signed = None
        if self.signed is not None and other.signed is not None:
            signed = PairTables(*map(np.add, self.signed, other.signed))
        return _LargePair(self.rows + other.rows, self.table.add(other.table, max_cells), signed)

    def to_state(self) -> dict[str, Any]:
        signed = () if self.signed is None else tuple(self.signed)
        return {"rows": self.rows, "table": self.table.to_state(), "signed": signed}


class _Interval(NamedTuple):
    estimate: float
    lower: float
    upper: float

    def divide(self, divisor: float) -> "_Interval":
        return _Interval(self.estimate / divisor, self.lower / divisor, self.upper / divisor)

    def clip(self, lowest: float, highest: float) -> "_Interval":
        return _Interval(*np.clip(self, lowest, highest).tolist())


class _Sum(NamedTuple):
    """An estimated sum. The errors of different sums are taken to be independent."""

    value: float
    variance: float

    def add(self, other: "_Sum") -> "_Sum":
        return _Sum(self.value + other.value, self.variance + other.variance)

    def subtract(self, other: "_Sum") -> "_Sum":
        return _Sum(self.value - other.value, self.variance + other.variance)

    def to_interval(self, deviations: float) -> _Interval:
        """Return the interval that reaches this many standard deviations to either side."""
        margin = deviations * math.sqrt(self.variance)
        return _Interval(self.value, self.value - margin, self.value + margin)


def _extrapolate(
    terms: Array, key_rows: Array, total_rows: int, chance: float, max_count: int, reach: float
) -> _Sum:
    """Estimate a sum over `total_rows` rows, from the keys that were sampled with this `chance`.

    Sampled key i has `key_rows[i]` of those rows, and together they add `terms[i]`. All rows are
    taken to add as much per row as these do.

    The variance also allows for one key that the sample missed. That key has `max_count` rows, and
    each of them adds `reach` more or less than the usual row. So this is a ratio estimator, and
    with r = sum(terms) / sum(key_rows) its variance is taken to be

        (1 - chance) * scale**2 * (sum((terms - r * key_rows)**2) + (max_count * reach)**2),

    where `scale` is how many rows a sampled row stands for.
    """
    if not total_rows:
        return _Sum(0.0, 0.0)
    sampled_rows = float(key_rows.sum())
    if not sampled_rows:
        return _Sum(0.0, (total_rows * reach) ** 2)
    per_row = float(terms.sum()) / sampled_rows
    squares = float(np.square(terms - per_row * key_rows).sum()) + (max_count * reach) ** 2
    scale = max(total_rows / sampled_rows, 1 / chance)
    return _Sum(per_row * total_rows, (1 - chance) * squares * scale**2)


class _Capacity(NamedTuple):
    """How many keys a `_KeySummary` keeps in each of its two ways."""

    frequent: int
    sampled: int


class _KeySummary(NamedTuple):
    """The frequent keys and a sample of all keys: of a table's cells, or of a column's values."""

    frequent: FrequentKeys
    sample: HashSample

    @classmethod
    def from_counts(cls, exact: Counts, capacity: _Capacity) -> Self:
        frequent = FrequentKeys.from_counts(exact, capacity.frequent)
        # The limit `MAX_HASH` takes in every key, and `shrink` lowers it.
        return cls(frequent, HashSample(exact, ID, MAX_HASH).shrink(capacity.sampled))

    @classmethod
    def from_state(cls, state: Sequence[Any], holds_cells: bool, capacity: _Capacity) -> Self:
        frequent, sample = state
        return cls(
            FrequentKeys.from_state(frequent, holds_cells, capacity.frequent),
            HashSample.from_state(sample, holds_cells, ID, capacity.sampled),
        )

    def add(self, other: "_KeySummary", capacity: _Capacity) -> "_KeySummary":
        frequent = self.frequent.add(other.frequent, capacity.frequent)
        return _KeySummary(frequent, self.sample.add(other.sample, capacity.sampled))

    def sort_by_id(self) -> "_KeySummary":
        return _KeySummary(self.frequent.sort_by_id(), self.sample.sort_by_id())

    @property
    def log_reach(self) -> float:
        """How far the logarithm of a missed key's count can be from the usual."""
        return 1 + math.log(max(self.frequent.error, 1))

    def count_unseen_rows(self, rows: int) -> int:
        """Return how many of all `rows` no counter of a frequent key has seen."""
        return rows - int(self.frequent.entries.counts.sum())

    def estimate_sum(
        self, compute_terms: Callable[[Array, Array], Array], rows: int, reach: float
    ) -> _Sum:
        """Estimate the sum of a term over all keys, in the two parts that the module describes.

        `compute_terms` takes keys and their counts, and must give 0 for a count of 0. `reach` is
        as for `_extrapolate`.
        """
        frequent = self.frequent.entries
        seen_sum = float(compute_terms(frequent.keys, frequent.counts.astype(float)).sum())

        sampled = self.sample.entries
        seen_counts, _ = self.frequent.find_bounds(sampled.ids)
        whole_terms = compute_terms(sampled.keys, sampled.counts.astype(float))
        seen_terms = compute_terms(sampled.keys, seen_counts.astype(float))
        unseen_sum = _extrapolate(
            terms=whole_terms - seen_terms,
            key_rows=sampled.counts - seen_counts,
            total_rows=self.count_unseen_rows(rows),
            chance=self.sample.chance,
            max_count=self.frequent.error,
            reach=reach,
        )
        return unseen_sum.add(_Sum(seen_sum, 0))

    def estimate_margin(self, rows: int) -> MarginSample:
        """Estimate how many keys have each count.

        A frequent key whose count is known to a sixteenth stands for itself. The sampled ones among
        the other keys stand for all remaining rows.
        """
        frequent = self.frequent.entries
        sampled = self.sample.entries
        is_known = self.frequent.unseen <= frequent.counts // 16
        known_counts = frequent.counts[is_known]
        other_counts = sampled.counts[find_hashes(frequent.ids[is_known], sampled.ids) < 0]
        other_rows = rows - int(known_counts.sum())
        if other_rows and not other_counts.size:
            # The sample has none of the other keys, so guess the largest count of a dropped key.
            other_counts = np.array([min(max(self.frequent.error, 1), other_rows)])
        scale = other_rows / max(int(other_counts.sum()), 1)
        return MarginSample(
            np.append(known_counts, other_counts).astype(float),
            np.append(np.ones(len(known_counts)), np.full(len(other_counts), scale)),
        )

    def estimate_entropy(self, rows: int) -> _Sum:
        """Estimate the entropy of the keys, times `rows`."""
        return self.estimate_sum(
            lambda _, counts: -_multiply_by_log(counts, counts / rows), rows, self.log_reach
        )

    def estimate_log_excess(self, rows: int) -> _Sum:
        """Estimate the sum over rows of ln(the count of the row's key / its lower bound)."""

        def compute_terms(keys: Array, counts: Array) -> Array:
            lower, _ = self.frequent.find_bounds(keys[ID])
            return _multiply_by_log(counts, counts / np.maximum(lower, 1))

        return self.estimate_sum(compute_terms, rows, self.log_reach)


def _divide_capacity(max_cells: int) -> tuple[_Capacity, _Capacity, int]:
    """Return the room for a table's cells, for each column's values, and for each set of lines.

    The shares are tuning choices.
    """
    cell_room = _Capacity(frequent=max_cells // 4, sampled=max_cells)
    value_room = _Capacity(frequent=max_cells // 2, sampled=max_cells // 4)
    return cell_room, value_room, max_cells // 8


class _LargeTable(NamedTuple):
    """What L1 and mutual information need of a table that has too many cells to keep."""

    cells: _KeySummary
    x: _KeySummary
    y: _KeySummary
    # Whole lines of the table: every cell of some values of x, and every cell of some values of y.
    x_lines: HashSample
    y_lines: HashSample

    @classmethod
    def from_cells(cls, cells: Counts, max_cells: int) -> Self:
        cell_room, value_room, line_room = _divide_capacity(max_cells)
        return cls(
            _KeySummary.from_counts(cells, cell_room),
            _KeySummary.from_counts(cells.sum_margin(X), value_room),
            _KeySummary.from_counts(cells.sum_margin(Y), value_room),
            HashSample(cells, X, MAX_HASH).shrink(line_room),
            HashSample(cells, Y, MAX_HASH).shrink(line_room),
        )

    def add(self, other: "_LargeTable", max_cells: int) -> "_LargeTable":
        cell_room, value_room, line_room = _divide_capacity(max_cells)
        return _LargeTable(
            self.cells.add(other.cells, cell_room),
            self.x.add(other.x, value_room),
            self.y.add(other.y, value_room),
            self.x_lines.add(other.x_lines, line_room),
            self.y_lines.add(other.y_lines, line_room),
        )

    def sort_by_id(self) -> "_LargeTable":
        return _LargeTable._make(part.sort_by_id() for part in self)

    def to_state(self) -> list[Any]:
        parts = (*self.cells, *self.x, *self.y, self.x_lines, self.y_lines)
        return [part.to_state() for part in parts]

    @classmethod
    def from_state(cls, state: Any, max_cells: int) -> Self:
        cell_room, value_room, line_room = _divide_capacity(max_cells)
        return cls(
            _KeySummary.from_state(state[0:2], holds_cells=True, capacity=cell_room),
            _KeySummary.from_state(state[2:4], holds_cells=False, capacity=value_room),
            _KeySummary.from_state(state[4:6], holds_cells=False, capacity=value_room),
            HashSample.from_state(state[6], holds_cells=True, line=X, size=line_room),
            HashSample.from_state(state[7], holds_cells=True, line=Y, size=line_room),
        )

    def score(self, rows: int, risk: float) -> dict[str, Score]:
        """Estimate "l1", "mi" and "nmi"."""
        deviations = _CAUTION * NormalDist().inv_cdf(1 - risk / 2)
        x = self.x.estimate_margin(rows)
        y = self.y.estimate_margin(rows)
        l1_baseline, mi_baseline = estimate_baselines(x, y, rows)
        max_l1 = float(compute_max_l1(x.sum_squared_shares(rows), y.sum_squared_shares(rows)))

        l1 = self._estimate_l1(rows, deviations).divide(rows).clip(0, 2)
        mi = self._estimate_information(rows).to_interval(deviations)
        mi = mi.divide(rows).clip(0, math.log(rows))
        entropies = self.x.estimate_entropy(rows).add(self.y.estimate_entropy(rows))
        entropy = entropies.to_interval(deviations).divide(2 * rows).clip(1e-300, math.inf)
        nmi = Score(
            estimate=min(mi.estimate / entropy.estimate, 1.0),
            lower=min(mi.lower / entropy.upper, 1.0),
            upper=min(mi.upper / entropy.lower, 1.0),
            baseline=min(mi_baseline / entropy.estimate, 1.0),
            maximum=1.0,
            nats=entropy.estimate,
        )
        return {
            "l1": Score(*l1, baseline=l1_baseline, maximum=max_l1),
            "mi": Score(*mi, baseline=mi_baseline, maximum=entropy.estimate, nats=1.0),
            "nmi": nmi,
        }

    def _bound_margins(self, cell_keys: Array) -> tuple[Array, Array]:
        """Return the lower bounds of some cells' margins, and how much more each may be.

        Both arrays have one line for x and one for y.
        """
        x_lower, x_unseen = self.x.frequent.find_bounds(cell_keys[X])
        y_lower, y_unseen = self.y.frequent.find_bounds(cell_keys[Y])
        return np.array([x_lower, y_lower], float), np.array([x_unseen, y_unseen], float)

    def _estimate_information(self, rows: int) -> _Sum:
        """Estimate the mutual information, times `rows`."""

        def compute_terms(keys: Array, counts: Array) -> Array:
            lower, _ = self._bound_margins(keys)
            return _multiply_by_log(counts, counts * rows / np.maximum(lower, 1).prod(axis=0))

        # A margin that is too low by a factor makes each of its rows add ln(factor) too much.
        at_lower_margins = self.cells.estimate_sum(compute_terms, rows, self.cells.log_reach)
        x_excess = self.x.estimate_log_excess(rows)
        y_excess = self.y.estimate_log_excess(rows)
        return at_lower_margins.subtract(x_excess).subtract(y_excess)

    def _estimate_l1(self, rows: int, deviations: float) -> _Interval:
        """Estimate L1, times `rows`. A row adds at most 2, and higher margins make it add less.

        The interval reaches `deviations` standard deviations to either side.
        """

        def compute_terms(keys: Array, counts: Array, at_upper_bounds: bool) -> Array:
            lower, unseen = self._bound_margins(keys)
            return _compute_l1_terms(counts, lower + unseen if at_upper_bounds else lower, rows)

        def bound_overlap(keys: Array, counts: Array) -> Array:
            """Bound, for each cell, the rows that both columns' changes may take away."""
            lower, unseen = self._bound_margins(keys)
            return np.asarray(np.minimum(counts, (lower * unseen[::-1]).min(axis=0) / rows))

        # L1 with every margin at its lower bound, and with every margin at its upper bound.
        highest, lowest = (
            self.cells.estimate_sum(
                functools.partial(compute_terms, at_upper_bounds=flag), rows, reach=2
            )
            for flag in (False, True)
        )
        x_change, x_squares = self._estimate_l1_change(self.x, self.x_lines, rows)
        y_change, y_squares = self._estimate_l1_change(self.y, self.y_lines, rows)
        estimate, lower, upper = highest.add(x_change).add(y_change).to_interval(deviations)

        # The two changes add up, but for cells whose margins were both too low. There they may
        # take the same rows away twice, or miss the product of what the two margins lack, which
        # Cauchy and Schwarz bound.
        upper += (
            2 * self.cells.estimate_sum(bound_overlap, rows, reach=0).to_interval(deviations).upper
        )
        lower -= 4 * (math.sqrt(x_squares * y_squares) / rows)

        # Whatever the samples of values say, each margin lies between its bounds.
        floor = lowest.to_interval(deviations)
        ceiling = highest.to_interval(deviations)
        return _Interval(*np.clip([estimate, lower, upper], floor, ceiling).tolist())

    def _estimate_l1_change(
        self, column: _KeySummary, lines: HashSample, rows: int
    ) -> tuple[_Sum, float]:
        """Estimate what one column's true margins change in L1, from whole lines of the table.

        Also return the sum over all cells of the squared excess of that margin over its bound.
        """
        keys, counts = lines.entries
        values, first_cells = factorize(keys[lines.line])
        side = 0 if lines.line == X else 1
        lower, _ = self._bound_margins(keys)
        # A sampled line has all cells of its value, so their sum is that value's true margin.
        corrected = lower.copy()
        corrected[side] = np.bincount(values, counts, len(first_cells))[values]
        changes = _compute_l1_terms(counts, corrected, rows) - _compute_l1_terms(
            counts, lower, rows
        )

        excess_by_cell = corrected[side] - lower[side]
        excess_by_value = excess_by_cell[first_cells]
        unseen_rows = column.count_unseen_rows(rows)
        change = _extrapolate(
            terms=np.bincount(values, changes, len(first_cells)),
            key_rows=excess_by_value,
            total_rows=unseen_rows,
            chance=lines.chance,
            max_count=column.frequent.error,
            reach=1,
        )
        if excess_by_value.sum():
            squares_per_row = float(np.square(excess_by_cell).sum() / excess_by_value.sum())
        else:
            squares_per_row = float(column.frequent.error) ** 2
        return change, unseen_rows * squares_per_row


def _compute_l1_terms(counts: Array, margins: Array, rows: int) -> Array:
    """Return each cell's term of L1. The cells above their expected count hold half of it.

    `margins` has one line for x and one for y. The terms are in rows, not shares.
    """
    return np.asarray(2 * np.maximum(counts - margins.prod(axis=0) / rows, 0))


def _multiply_by_log(counts: Array, ratios: Array) -> Array:
    """Return counts * ln(ratios), which is 0 where a count is."""
    return np.asarray(counts * np.log(np.where(counts > 0, ratios, 1)))

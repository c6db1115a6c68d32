"""`IndependenceSketch`: distances from independence in one pass, by linear sketches.

A *cell* of a pair of columns is one value of x with one value of y. Its *difference* is
p(x, y) - p(x) p(y), where p is a share of the rows. The measures, from `_measures.py`, are:

- "l1", the sum of the absolute differences, and "l2", the root of the sum of their squares;
- "joint-l2", which is "l2" for all fields at once, with p(x, y, z ...) - p(x) p(y) p(z) ...

An *adjusted* score is rescaled to be 0 at what chance gives and 1 at the most that is possible.
`risk` is the chance that an interval misses the truth.

A *linear table* is a sum of one term for each row, so two sketches merge by adding their tables.
For "l1", values are sampled by hash in *levels*, each with half the values of the one before.

A row is *complete* if it has every field. The sketch counts distinct complete rows exactly until
they take too much room, and then adds them to linear tables: those of `_signed_tables.py` for "l2"
and "joint-l2", and those of `_heavy_rows.py` for "l1". All pairs share those tables.

With more than two fields, each pair should score as it would in a sketch of its own. So it keeps:

- its own table of cells, for as long as such a sketch would be exact;
- a *partial* sketch of the rows that have both of its values but are not complete.

`repeats` and `weights` say how many times each row counts, and are integers.
"""

import math
from collections.abc import Iterable, Sequence
from itertools import combinations
from typing import Any, NamedTuple, Self

import numpy as np
import pyarrow as pa

from beam_sketch.core._errors import ParameterError, WeightOverflowError
from beam_sketch.core._exports import public
from beam_sketch.core._format import read_array, read_total, require
from beam_sketch.core._hashing import hash_tuples
from beam_sketch.core._kernel import Array
from beam_sketch.core._keys import Column, Keys
from beam_sketch.core._lookup import factorize_up_to, sum_by_code
from beam_sketch.core._parameters import (
    check_choice,
    check_fits,
    check_integer,
    check_names,
    check_seed,
    check_share,
)
from beam_sketch.core._results import ResultTable, Selection
from beam_sketch.core._sketch import Sketch, read_inner_sketch
from beam_sketch.core._weights import Number, add_totals, sum_magnitudes
from beam_sketch.sketches.independence._cells import (
    Counts,
    X,
    Y,
    count_cells_per_pair,
    read_repeated_rows,
)
from beam_sketch.sketches.independence._continuous import ContinuityCheck
from beam_sketch.sketches.independence._heavy_rows import (
    ESTIMATORS,
    LEVEL_COUNTS_BYTES,
    MAX_RECORDS,
    Estimator,
    HeavyRows,
    LevelCounts,
    Tables,
)
from beam_sketch.sketches.independence._measures import (
    JOINT,
    UNADJUSTED_COLUMN_COUNT,
    Measure,
    NamedScore,
    Score,
    adjust_scores,
    check_measures,
    list_scores,
    score_rows_exactly,
    to_score_table,
)
from beam_sketch.sketches.independence._signed_tables import (
    PairTables,
    add_joint_rows,
    get_joint_shape,
    score_joint,
    score_joint_exactly,
)
from beam_sketch.sketches.shared._inputs import Gaps, find_gaps, find_rows_with


class _L1Size(NamedTuple):
    buckets: int
    projections: int


# These keep a pair within 16 MB.
_DEFAULT_L1_SIZES = {
    "marginal": _L1Size(512, 176),
    "key-row": _L1Size(352, 128),
    "cauchy": _L1Size(1, 1024),
}
# An adjusted "l1" is given only if its interval covers at most this share of its range.
_MAX_L1_WIDTH = 0.6
_MAX_EXACT_ROWS = 2**15
# A stored cell is the hashes of its two values, and its count.
_BYTES_PER_CELL = 24


@public()
class IndependenceSketch(Sketch, kind="independence_l2"):
    """How far each pair of columns is from independent, by linear sketches, in one pass.

    `DependenceSketch` has a smaller and more accurate "l1", and mutual information.

    `update` takes a table or a list of dicts, whose columns are matched to `fields` by name, or
    tuples. A weight repeats a row, so must be a whole number. Each pair uses the rows where both
    its columns have a value; missing values can double the memory.

    A pair is exact while it has at most 32,768 distinct combinations of values, or fewer if its
    tables below would take less room: 27,733 for "l2" alone. "joint-l2" is exact while that few
    rows are distinct. After that:

    - "l2" takes `8 * depth * width**2` bytes a pair, 0.66 MB by default. Its proven interval is
      then about 20% either way, and the usual error under 5%.
    - "joint-l2", one distance for all fields together, takes as much for each field and one more.
    - "l1" takes `160 * buckets * projections` bytes a pair and 0.4 MB a field: 15.2 MB for two
      fields by default. Its interval is measured, not proven. It fails beyond `2**40` rows or about
      500 million distinct values.

    "l1" adds up what the values of x contribute, and `estimator` says how it finds those that
    contribute most:

    - "marginal" takes the most frequent, since a value contributes at most twice its share of the
      rows. Beyond about 2,000 values, which ones it keeps can depend on how the input was split.
    - "key-row" uses Vorsanger's Find-Key-Row. Each of 12 rounds splits a bucket in two, and the
      bucket has a dominant value if one half is 8 times the other in 9 rounds. This can pass over a
      frequent value, so the interval is that of "marginal", whose estimate also replaces one that
      falls outside it.
    - "cauchy" finds none, and gives Indyk and McGregor's small, coarse estimate of the whole. It
      can be off by a factor that grows with the number of values, so its bounds are 0 and 2.

    Args:
      fields: Two or more columns, whose values are categories. Cut continuous numbers into ranges
        first.
      measure: Any of "l1", "l2" and "joint-l2", as a list or as text with commas.
      width: "l2" and "joint-l2" keep square tables of counters, this many on a side. Wider ones are
        more accurate.
      depth: How many such tables they keep.
      estimator: For "l1": "marginal", the default, "key-row" or "cauchy".
      buckets: For "l1", how many buckets the values of x are hashed into. The default is 512, or
        352 with "key-row".
      projections: For "l1", how many random sums each bucket keeps. The error falls with its square
        root. The default is 176, 128 with "key-row" or 1,024 with "cauchy".
      seed: Picks the hash functions.

    Example:
      >>> sketch = IndependenceSketch(["x", "y"], measure="l1,l2").update([(0, 0), (1, 1)] * 50)
      >>> sketch.scores()["estimate"].to_pylist()  # Four cells, each off by 1/4: truly 1 and 0.5.
      [1.0, 0.5]
    """

    def __init__(
        self,
        fields: Sequence[str] = ("x", "y"),
        *,
        measure: str | Sequence[Measure] = "l2",
        width: int = 128,
        depth: int = 5,
        estimator: Estimator | None = None,
        buckets: int | None = None,
        projections: int | None = None,
        seed: int = 0,
    ) -> None:
        self._fields = check_names("fields", fields, least=2)
        self._seed = check_seed(seed)
        self._measures = check_measures(measure)
        for name in self._measures:
            if name in ("mi", "nmi"):
                raise ParameterError(
                    f"measure {name} needs a DependenceSketch, which is method one-pass without "
                    "estimator, buckets or projections"
                )
        self._width = check_integer("width", width, 2, 2**15)
        self._depth = check_integer("depth", depth, 1, 1024)
        # The layout of the tables of "l1", or None if that measure is not asked for.
        self._l1: HeavyRows | None = None
        if "l1" in self._measures:
            self._l1 = self._lay_out_l1(estimator, buckets, projections)
        elif (estimator, buckets, projections) != (None, None, None):
            raise ParameterError("estimator, buckets and projections are for one-pass measure l1")
        check_fits(self.max_bytes, f"{', '.join(self._measures)} of {len(self._fields)} fields")

        self._total = 0
        # The distinct complete rows, as a line of hashes for each field, and their counts. They are
        # emptied once the tables take over.
        self._rows: Array = np.empty((len(self._fields), 0), np.uint64)
        self._counts: Array = np.empty(0, np.int64)
        # The linear tables, by the names in `_shapes`. It is empty while the rows are exact.
        self._tables: Tables = {}
        # For "l1", the frequent values of each field among the rows in the tables.
        self._levels = [LevelCounts.make_empty() for _ in self._fields] if self._l1 else []
        # Each pair's partial sketch. The list is empty until some pair has such a row.
        self._partials: list[IndependenceSketch] = []
        # Each pair's cells, or None once it has too many. The list is empty once all pairs do.
        self._cells: list[Counts | None] = []
        if self._keeps_pairs_apart:
            self._cells = [Counts.make_empty_table() for _ in self._pairs]
        # In the sketch of one pair: the indices of its two columns among the fields of the whole,
        # which pick the same hash functions as there. None in any other sketch.
        self._column_numbers: tuple[int, ...] | None = None
        # False in a sketch that the first release stored. Its results end before "adjusted".
        self._lists_adjusted = True
        # Notices columns whose values are measurements or times and so make poor categories. The
        # question fills and checks it, through `record_continuity` and `require_categories` of
        # `_continuous.py`. This class only merges and stores it.
        self._continuity = ContinuityCheck()

    def _lay_out_l1(
        self, estimator: Estimator | None, buckets: int | None, projections: int | None
    ) -> HeavyRows:
        """Check the parameters of "l1", and fill in their defaults."""
        estimator = check_choice("estimator", estimator or ESTIMATORS[0], ESTIMATORS)
        default = _DEFAULT_L1_SIZES[estimator]
        buckets = default.buckets if buckets is None else buckets
        projections = default.projections if projections is None else projections
        return HeavyRows(
            len(self._fields),
            estimator,
            check_integer("buckets", buckets, 1, 2**20),
            check_integer("projections", projections, 8, 4096),
            self._seed,
        )

    @property
    def parameters(self) -> dict[str, Any]:
        l1 = self._l1
        return {
            "fields": self._fields,
            "measure": self._measures,
            "width": self._width,
            "depth": self._depth,
            "estimator": l1.estimator if l1 else None,
            "buckets": l1.buckets if l1 else None,
            "projections": l1.projections if l1 else None,
            "seed": self._seed,
        }

    @property
    def max_bytes(self) -> int:
        """About how large the sketch can grow if no value is missing.

        Rows with missing values can add a partial sketch for each pair, which this leaves out.
        """
        if not self._keeps_pairs_apart:
            return self._table_bytes
        return self._table_bytes + _BYTES_PER_CELL * self._max_pair_cells * len(self._pairs)

    @property
    def total(self) -> int:
        """The number of rows that have every field."""
        return self._total

    def update(self, items: Column, weights: Column | None = None) -> Self:
        columns, repeats = read_repeated_rows(items, weights, self._fields)
        # For each column, a mask of its missing values, or None if it has none.
        gaps = find_gaps(columns)
        # The indices of the complete rows or, if no column has gaps, a slice of all rows.
        complete_rows = find_rows_with(gaps, range(len(columns)))
        hashes = [column.hashes[complete_rows] for column in columns]
        complete_repeats = repeats[complete_rows] if repeats.size else repeats
        new_rows = sum_magnitudes(complete_repeats) if complete_repeats.size else len(hashes[0])
        total = self._compute_new_total(new_rows)

        # Nothing changes until all that can fail is done.
        partials = self._partials
        all_are_complete = isinstance(complete_rows, slice)
        if self._keeps_pairs_apart and not all_are_complete:
            partials = self._add_incomplete_rows(columns, gaps, repeats)
        cells = self._cells
        if cells:
            # A limit of 0 skips a pair that has too many cells already.
            limits = [0 if table is None else self._max_pair_cells for table in cells]
            cells = self._sum_cells(count_cells_per_pair(columns, repeats, limits))
        self._add_rows(hashes, complete_repeats, total)
        self._partials = partials
        self._cells = cells
        return self

    def scores(self, confidence: float = 0.95) -> pa.Table:
        """Return a table with a row for each pair and measure, and the columns of `independence`.

        Args:
          confidence: The chance, at least, that each interval holds the truth.
        """
        return to_score_table(self._list_results(Selection(confidence=confidence)))

    @property
    def _pairs(self) -> list[tuple[int, int]]:
        """The indices of each two fields. A `pair_number` is an index into this list."""
        return list(combinations(range(len(self._fields)), 2))

    @property
    def _pair_measures(self) -> list[str]:
        return [measure for measure in self._measures if measure != JOINT]

    @property
    def _keeps_pairs_apart(self) -> bool:
        """Whether each pair needs its own cells and partial sketch.

        With two fields the whole sketch is that of its one pair, and "joint-l2" scores no pairs.
        """
        return len(self._fields) > 2 and self._measures != (JOINT,)

    @property
    def _shapes(self) -> dict[str, tuple[int, ...]]:
        """The shape of each linear table, by the name under which it is stored.

        - "marginals", for "l2": by field, independent copy and bucket.
        - "joints", for "l2": by pair, copy, bucket of x and bucket of y.
        - "together", for "joint-l2": by copy, line and bucket. Each field has a line, and the last
          line is for whole rows.
        - The tables of "l1" are described in `HeavyRows.shapes`.
        """
        field_count = len(self._fields)
        shapes = self._l1.shapes if self._l1 else {}
        if "l2" in self._measures:
            shapes["marginals"] = field_count, self._depth, self._width
            shapes["joints"] = math.comb(field_count, 2), self._depth, self._width, self._width
        if JOINT in self._measures:
            shapes["together"] = get_joint_shape(field_count, self._depth, self._width)
        return shapes

    @property
    def _l2_tables(self) -> PairTables:
        return PairTables(self._tables["marginals"], self._tables["joints"])

    @property
    def _table_bytes(self) -> int:
        """The room that the linear tables and `_levels` take once they are in use."""
        level_bytes = len(self._fields) * LEVEL_COUNTS_BYTES if self._l1 else 0
        return level_bytes + 8 * sum(map(math.prod, self._shapes.values()))

    @property
    def _max_exact_rows(self) -> int:
        """How many distinct rows are counted exactly: no more than fit in the tables' room."""
        # An exact row takes 8 bytes for each field's hash, and 8 for its count.
        return min(self._table_bytes // (8 * len(self._fields) + 8), _MAX_EXACT_ROWS)

    @property
    def _max_pair_cells(self) -> int:
        """How many cells a sketch of one pair alone counts exactly."""
        return self._make_pair_sketch((0, 1))._max_exact_rows

    # Adding rows.

    def _compute_new_total(self, new_rows: Number) -> int:
        """Return what the total would be with more rows, or raise if that is too many."""
        total = int(add_totals(self._total, new_rows))
        if self._l1 and total > MAX_RECORDS:
            raise WeightOverflowError(f"one-pass l1 overflows beyond 2**40 rows, and got {total:,}")
        return total

    def _add_rows(self, columns: Sequence[Array], weights: Array, total: int) -> None:
        """Add complete rows, from each column's hashes. `total` is the new total."""
        # A row of weight 0 must not be kept as a distinct row. Empty weights skip this.
        if not weights.all():
            columns = [column[weights > 0] for column in columns]
            weights = weights[weights > 0]
        if self._tables or not self._try_to_add_exactly(columns, weights):
            self._make_dense()
            self._add_to_tables(columns, weights)
        self._total = total

    def _try_to_add_exactly(self, columns: Sequence[Array], weights: Array) -> bool:
        """Add rows to the exact counts, unless too many would be distinct. Say whether it did."""
        lines = [np.concatenate(parts) for parts in zip(self._rows, columns, strict=True)]
        row_hashes = hash_tuples(lines)
        numbered = factorize_up_to(row_hashes, self._max_exact_rows)
        if numbered is None:
            return False
        codes, first_rows = numbered
        if not weights.size:
            weights = np.ones(len(columns[0]), np.int64)
        counts = sum_by_code(codes, np.concatenate([self._counts, weights]), len(first_rows))
        # In the order of their hashes, the same rows are stored alike however they arrived.
        order = np.argsort(row_hashes[first_rows])
        self._rows = np.stack([line[first_rows[order]] for line in lines])
        self._counts = counts[order]
        return True

    def _make_dense(self) -> Self:
        """Move the exact counts into linear tables, unless that has been done."""
        if not self._tables:
            self._tables = {name: np.zeros(shape, np.int64) for name, shape in self._shapes.items()}
            self._add_to_tables(list(self._rows), self._counts)
            self._rows = self._rows[:, :0]
            self._counts = self._counts[:0]
        return self

    def _add_to_tables(self, columns: Sequence[Array], weights: Array) -> None:
        """Add complete rows, from each column's hashes, to the linear tables and to `_levels`."""
        if self._l1:
            self._l1.add(self._tables, columns, weights)
            self._levels = [
                # These are rows and not a summary, so their counts lack nothing.
                counts.add(column, weights, errors=0, seed=self._seed)
                for counts, column in zip(self._levels, columns, strict=True)
            ]
        if "l2" in self._measures:
            self._l2_tables.add_rows(
                columns, weights, self._pairs, self._seed, self._column_numbers
            )
        if JOINT in self._measures:
            add_joint_rows(self._tables["together"], columns, weights, self._seed)

    def _sum_cells(self, new_cells: Iterable[Counts | None]) -> list[Counts | None]:
        """Return what `_cells` becomes with more cells for each pair.

        None, in `new_cells` or in the result, is a pair with too many cells. If all pairs have too
        many, the result is an empty list.
        """
        max_cells = self._max_pair_cells
        sums: list[Counts | None] = []
        for table, new_table in zip(self._cells, new_cells, strict=True):
            summed = None if table is None or new_table is None else table.add(new_table)
            sums.append(summed if summed is not None and summed.size <= max_cells else None)
        return sums if any(table is not None for table in sums) else []

    def _add_incomplete_rows(
        self, columns: Sequence[Keys], gaps: Gaps, repeats: Array
    ) -> list["IndependenceSketch"]:
        """Return what `_partials` becomes with the rows of an update that are not complete."""
        if not repeats.size:
            repeats = np.ones(len(columns[0]), np.int64)
        rows_by_pair = [find_rows_with(gaps, pair, but_not_all=True) for pair in self._pairs]
        if not any(repeats[rows].any() for rows in rows_by_pair):
            return self._partials
        partials = self._copy_partials()
        for partial, pair, rows in zip(partials, self._pairs, rows_by_pair, strict=True):
            total = partial._compute_new_total(sum_magnitudes(repeats[rows]))
            partial._add_rows([columns[index].hashes[rows] for index in pair], repeats[rows], total)
        return partials

    def _copy_partials(self) -> list["IndependenceSketch"]:
        """Return a copy of each pair's partial sketch, or empty ones if there are none yet."""
        if self._partials:
            return [partial.copy() for partial in self._partials]
        return [self._make_pair_sketch(pair) for pair in self._pairs]

    def _make_pair_sketch(self, pair: tuple[int, int]) -> "IndependenceSketch":
        """Return an empty sketch of two of the fields, which hashes them as this one does."""
        parameters = self.parameters
        parameters["fields"] = [self._fields[index] for index in pair]
        parameters["measure"] = self._pair_measures
        sketch = IndependenceSketch(**parameters)
        sketch._column_numbers = pair
        return sketch

    # Scoring.

    def _list_results(self, selection: Selection) -> ResultTable:
        risk = 1 - check_share("confidence", selection.confidence)
        results = adjust_scores(self._score_all(risk), risk)
        if self._lists_adjusted:
            return list_scores(results)
        return list_scores([row[:UNADJUSTED_COLUMN_COUNT] for row in results])

    def _score_all(self, risk: float) -> list[NamedScore]:
        """Score each pair by each measure, and then all fields jointly."""
        scores = []
        for pair_number in range(len(self._pairs)):
            scores += self._score_pair(pair_number, risk)
        if JOINT in self._measures and self._total:
            if self._tables:
                joint = score_joint(self._tables["together"], self._total, risk)
            else:
                joint = score_joint_exactly(list(self._rows), self._counts)
            scores.append(NamedScore.from_joint(self._fields, joint, self._total))
        return scores

    def _score_pair(self, pair_number: int, risk: float) -> list[NamedScore]:
        """Score one pair by each measure, exactly if it can. A pair without rows has no scores."""
        x, y = self._pairs[pair_number]
        cells = self._cells[pair_number] if self._cells else None
        if cells is None and self._partials:
            # The shared state lacks the rows that are not complete. A sketch of this pair alone
            # gets them too.
            return self._extract_pair(pair_number)._score_pair(pair_number=0, risk=risk)
        rows = self._total if cells is None else int(cells.counts.sum())
        if not (rows and self._pair_measures):
            return []
        if cells is not None:
            # Sorted by each cell's hash, the sums round alike however the cells arrived. The lines
            # `X` and `Y` of `keys` hold the hashes of each cell's two values.
            keys, counts = cells.sort_by_id()
            scores = score_rows_exactly(keys[X], keys[Y], counts)
        elif self._tables:
            scores = self._estimate_pair(pair_number, risk)
        else:
            scores = score_rows_exactly(self._rows[x], self._rows[y], self._counts)
        return [
            NamedScore(
                self._fields[x],
                self._fields[y],
                measure,
                scores[measure],
                rows,
                max_width=_MAX_L1_WIDTH if measure == "l1" else math.inf,
            )
            for measure in self._pair_measures
        ]

    def _estimate_pair(self, pair_number: int, risk: float) -> dict[str, Score]:
        """Return one pair's scores from the linear tables."""
        x, y = self._pairs[pair_number]
        scores = {}
        if self._l1:
            scores["l1"] = self._l1.score(self._tables, x, y, self._levels, self._total, risk)
        if "l2" in self._measures:
            scores["l2"] = self._l2_tables.score(pair_number, x, y, self._total, risk)
        return scores

    def _extract_pair(self, pair_number: int) -> "IndependenceSketch":
        """Build the sketch of one pair alone, from the complete rows and its partial sketch."""
        x, y = self._pairs[pair_number]
        sketch = self._make_pair_sketch((x, y))
        if self._tables:
            # The first axis of these tables is the column. "marginals" is of "l2", and the others
            # are of "l1": "column_draws" has a line for each column, and the last two have one
            # only for a column that is an x. The first axis of every other table is the pair.
            # Indexing by a list copies, so the merge below leaves this sketch as it is.
            lines_by_table = {
                "marginals": [x, y],
                "column_draws": [x, y],
                "cell_rows": [x],
                "row_draws": [x],
            }
            sketch._tables = {
                name: self._tables[name][lines_by_table.get(name, [pair_number])]
                for name in sketch._shapes
            }
            sketch._levels = [self._levels[x], self._levels[y]] if self._l1 else []
            sketch._total = self._total
        else:
            sketch._add_rows([self._rows[x], self._rows[y]], self._counts, self._total)
        return sketch.merge(self._partials[pair_number])

    # Merging and storing.

    def _merge(self, other: Self) -> None:
        total = self._compute_new_total(other._total)
        if other._partials:
            self._partials = [
                partial.merge(other_partial)
                for partial, other_partial in zip(
                    self._copy_partials(), other._partials, strict=True
                )
            ]
        self._lists_adjusted |= other._lists_adjusted
        self._continuity.merge(other._continuity)
        self._cells = self._sum_cells(other._cells) if self._cells and other._cells else []
        if not other._tables:
            self._add_rows(list(other._rows), other._counts, total)
            return
        self._make_dense()
        for name, table in self._tables.items():
            table += other._tables[name]
        self._levels = [
            counts.add(added.hashes, added.counts, added.errors, self._seed)
            for counts, added in zip(self._levels, other._levels, strict=True)
        ]
        self._total = total

    def _dump_state(self) -> dict[str, Any]:
        state: dict[str, Any] = {"total": self._total}
        if self._tables:
            state |= {**self._tables, "levels": self._levels}
        else:
            state |= {"rows": self._rows, "counts": self._counts}
        if self._partials:
            state["partial"] = self._partials
        if self._lists_adjusted:
            state["ranked"] = True
        if self._cells and (self._total or self._partials):
            state["cells"] = [None if table is None else table.to_state() for table in self._cells]
        if continuity := self._continuity.to_state():
            state["continuity"] = continuity
        return state

    def _load_state(self, state: dict[str, Any]) -> None:
        self._total = int(read_total(state["total"]))
        self._lists_adjusted = state.get("ranked") is True
        self._continuity = ContinuityCheck.from_state(state.get("continuity", ()), self._fields)
        if "partial" in state:
            for stored, pair in zip(state["partial"], self._pairs, strict=True):
                partial = read_inner_sketch(stored, self._make_pair_sketch(pair))
                partial._column_numbers = pair
                self._partials.append(partial)
        # An empty sketch stores no cells, and keeps the empty tables that it was made with. In any
        # other, no stored cells means that no pair is counted by itself.
        if self._total or self._partials:
            stored_cells = state.get("cells", [])
            require(len(stored_cells) in (0, len(self._cells)), "its fields and pairs disagree")
            self._cells = [
                Counts.from_state(table, holds_cells=True, max_size=_MAX_EXACT_ROWS)
                if table
                else None
                for table in stored_cells
            ]
        # Only a sketch whose rows are still exact stores them.
        if "rows" in state:
            self._counts = read_array(state["counts"], np.int64, None)
            self._rows = read_array(state["rows"], np.uint64, len(self._fields), len(self._counts))
            require((self._counts > 0).all() and self._counts.sum() == self._total, "bad counts")
        else:
            self._load_tables(state)

    def _load_tables(self, state: dict[str, Any]) -> None:
        self._tables = {
            name: read_array(state[name], np.int64, *shape) for name, shape in self._shapes.items()
        }
        if self._l1:
            self._levels = [LevelCounts.from_state(counts) for counts in state["levels"]]
            require(len(self._levels) == len(self._fields), "its fields and counts disagree")
            for counts in self._levels:
                # Whatever was added to a level's error was taken off its counts, so the two
                # together cannot exceed the rows. Python's integers keep a damaged sum from
                # wrapping.
                counted_rows = sum(counts.counts.tolist()) + sum(counts.errors.tolist())
                require(counted_rows <= self._total <= MAX_RECORDS, "bad counts")

"""Independence in two passes: sample some rows, and then count exactly what they point to.

The first pass (`IndependenceSurvey`) keeps a uniform sample of the rows, and every value of the
columns that have few. The second pass counts, for each pair of columns:

- its whole table, if that is small, which makes every score exact;
- or else the cell, the x and the y of each sampled row. L1 and mutual information are then means
  over the sample, and L2 comes from signed tables.

If the sample holds every row, there is no second pass. `IndependenceResult` keeps the scores.
`PairwisePasses` runs these steps for the question, and adds missing values and bins to them.

The terms come from these modules:
- `_measures.py`. A pair's *table* counts its rows by *cell*: one value of x with one value of y.
  L1, L2 and mutual information measure how far the cells' shares are from the products of their
  values' shares. "joint-l2" is L2 for all columns at once. An *adjusted* score is 0 at what chance
  gives and 1 at the most that is possible. `risk` is the chance that an interval misses.
- `_signed_tables.py`. *Signed tables* are the linear sketch of L2, and the *joint sketch* is that
  of "joint-l2". Both have `depth` copies of `width**2` counters for each table.
- `_continuous.py`. A *continuous* column has numbers or times that seldom repeat, so it is cut into
  *bins*. A value's *position* is its place on the number line.
- `shared/_passes.py`. A `Tally` is arrays of counts that add up across workers, and a `Bundle` is a
  list of sketches that merge position by position. A `RowSample` keeps its `rows` as a line of
  hashes for each column, and `is_complete` while it has dropped none.
"""

import functools
from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import Any, NamedTuple, Self

import numpy as np
import pyarrow as pa

from beam_sketch.core._errors import MergeError
from beam_sketch.core._format import read_hashes, require
from beam_sketch.core._kernel import Array
from beam_sketch.core._keys import Column, Keys
from beam_sketch.core._lookup import factorize, factorize_up_to, find_hashes, sum_by_code
from beam_sketch.core._parameters import check_fits, check_integer, check_names
from beam_sketch.core._results import ResultTable, Selection
from beam_sketch.core._sketch import Sketch, Summary, read_inner_sketch
from beam_sketch.core._weights import UNIT_WEIGHTS
from beam_sketch.sketches.independence._cells import count_table
from beam_sketch.sketches.independence._continuous import (
    BIN_HASHES,
    ColumnBins,
    Cuts,
    SampledValues,
    may_need_bins,
    unreadable_times_error,
)
from beam_sketch.sketches.independence._measures import (
    DEFAULT_MEASURES,
    JOINT,
    UNADJUSTED_COLUMN_COUNT,
    NamedScore,
    RankedScore,
    Score,
    adjust_scores,
    check_measures,
    list_scores,
    score_rows_exactly,
    score_sample,
    score_table_exactly,
    to_score_table,
)
from beam_sketch.sketches.independence._signed_tables import (
    PairTables,
    add_joint_rows,
    get_joint_shape,
    score_joint,
    score_joint_exactly,
)
from beam_sketch.sketches.shared._inputs import find_gaps, find_rows_with, read_quantities
from beam_sketch.sketches.shared._passes import (
    Bundle,
    RowSample,
    Tally,
    make_row_ids,
    read_table_columns,
)

# A pair is counted exactly if its table has no more cells, and neither column more values.
_MAX_EXACT_CELLS = 2**16
_MAX_EXACT_VALUES = 2**13
# A batch of up to so many rows is always read for numbers and times.
_SMALL_BATCH_ROWS = 1024
_NO_HASHES = np.empty(0, np.uint64)
# The types of the columns of a stored `RankedScore`. Two passes always give an adjusted score.
_STORED_TYPES = [str, str, str, float, float, float, float, float, int, float]


class IndependenceSurvey(Sketch, kind="independence_survey"):
    """The first pass: a sample of the rows, and every value of the columns that have few."""

    def __init__(
        self,
        fields: Sequence[str] = ("x", "y"),
        measures: Sequence[str] = DEFAULT_MEASURES,
        sample_size: int = 20_000,
        width: int = 128,
        depth: int = 5,
        seed: int = 0,
    ) -> None:
        self._fields = check_names("fields", fields, least=2)
        self._measures = check_measures(measures)
        self._width = check_integer("width", width, 2, 2**15)
        self._depth = check_integer("depth", depth, 1, 1024)
        sample_size = check_integer("sample_size", sample_size, 2)
        self._sample = RowSample(len(self._fields), sample_size, seed)
        check_fits(self.max_bytes, f"all pairs of {len(self._fields)} fields")
        # The ascending hashes of each column's values, or None once it has too many.
        self._distinct: list[Array | None] = [_NO_HASHES for _ in self._fields]
        # For each column, the numbers and times among its sampled values, by which it is cut.
        self._values = [SampledValues.make_empty() for _ in self._fields]

    @property
    def parameters(self) -> dict[str, Any]:
        return {
            "fields": self._fields,
            "measures": self._measures,
            "sample_size": self._sample.parameters["size"],
            "width": self._width,
            "depth": self._depth,
            "seed": self._sample.parameters["seed"],
        }

    @property
    def max_bytes(self) -> int:
        """The room for both passes, of which the second is the larger."""
        field_count = len(self._fields)
        sample_size = int(self._sample.parameters["size"])
        signed_counters = self._depth * self._width**2
        pair_counters = sample_size + (signed_counters if "l2" in self._measures else 0)
        pair_count = 0 if self._measures == (JOINT,) else field_count * (field_count - 1) // 2
        counters = pair_count * max(_MAX_EXACT_CELLS, pair_counters)
        if JOINT in self._measures:
            counters += (field_count + 1) * signed_counters
        # A sampled value has a hash, a position and a scale, at up to 8 bytes each.
        value_bytes = 24 * field_count * sample_size
        return self._sample.max_bytes + value_bytes + 8 * counters

    @property
    def total(self) -> int:
        return self._sample.total

    @property
    def _pairs(self) -> list[tuple[int, int]]:
        """The pairs of columns that are scored."""
        return [] if self._measures == (JOINT,) else list(combinations(range(len(self._fields)), 2))

    def update(self, items: Column, weights: Column | None = None) -> Self:
        columns = read_table_columns(items, weights, self._fields)
        return self.add([column.hashes for column in columns], make_row_ids(columns, self.total))

    def _update_with_ids(self, keys: Keys, weights: Array | None, ids: Array) -> Self:
        return self.add([column.hashes for column in keys.split(len(self._fields))], ids)

    def add(self, columns: Sequence[Array], ids: Array) -> Self:
        """Add rows, from each column's hashes and the row ids that pick the sample."""
        self._sample.add(columns, ids)
        for index, hashes in enumerate(columns):
            numbered = factorize_up_to(hashes, _MAX_EXACT_VALUES)
            # `numbered` is None for too many values. Its second part is a row for each value.
            self._add_distinct(index, None if numbered is None else hashes[numbered[1]])
        return self

    def _add_distinct(self, index: int, new_hashes: Array | None) -> None:
        """Add to the distinct values of one column. None stands for too many."""
        hashes = self._distinct[index]
        if hashes is None or new_hashes is None:
            self._distinct[index] = None
            return
        union = np.union1d(hashes, new_hashes)
        self._distinct[index] = union if len(union) <= _MAX_EXACT_VALUES else None

    def record_values(self, index: int, column: Keys, mark: str | None) -> None:
        """Remember the numbers and times in one column's sampled rows.

        `column` must hold all rows that this survey has seen. `mark` is its decimal mark, if known.

        The sample keeps only hashes, so `cut_into_bins` needs these to know where to cut.
        """
        # A batch that shows only whole numbers may be of a column that has fractions elsewhere. So
        # a small one is read anyway, and only a large one speaks for its column.
        if len(column) > _SMALL_BATCH_ROWS and not may_need_bins(column, mark):
            return
        if not self._sample.is_complete:
            distinct = self._list_sampled_values(index)
            # Find a row for each sampled value. The spare last entry takes all other rows.
            rows = np.zeros(len(distinct) + 1, np.int64)
            rows[find_hashes(distinct, column.hashes)] = np.arange(len(column))
            column = column.take(rows[:-1])
        self._values[index] = SampledValues.from_column(column, mark)

    def _list_sampled_values(self, index: int) -> Array:
        """Return the distinct hashes that one column has in the sample."""
        sampled = self._sample.rows[index]
        return np.asarray(sampled[factorize(sampled)[1]])

    def cut_into_bins(self) -> tuple[Self, list[ColumnBins]]:
        """Return a copy with its continuous columns in bins, and how each column is cut."""
        survey = self.copy()
        bins = [ColumnBins.make_uncut() for _ in self._fields]
        for index, known_values in enumerate(self._values):
            if not known_values.hashes.size:
                continue
            sampled = self._sample.rows[index]
            distinct = self._list_sampled_values(index)
            values = known_values.look_up(distinct)
            cuts = Cuts.choose(
                starts=np.array([0, len(distinct)]),
                values=values,
                sampled_rows=np.array([len(sampled)]),
                total_rows=np.array([self._sample.total]),
            )
            if cuts.is_unreadable[0]:
                raise unreadable_times_error(self._fields[index])
            if cuts.is_continuous[0]:
                bins[index] = ColumnBins(cuts.edges[0], distinct[np.isnan(values.positions)])
                positions = known_values.look_up(sampled).positions
                survey._sample.rows[index] = bins[index].hash_bins(sampled, positions)
                survey._distinct[index] = np.sort(BIN_HASHES)
        return survey, bins

    def select_columns(self, indices: Sequence[int], empty: Self) -> Self:
        """Return what `empty`, a survey of only these columns, would hold after the same rows."""
        survey = empty.copy()
        # With the same priorities, the same rows stay in the sample after any merge.
        survey._sample._absorb(
            self._sample._priorities, self._sample.rows[list(indices)], self.total
        )
        survey._distinct = [self._distinct[index] for index in indices]
        survey._values = [self._values[index] for index in indices]
        return survey

    def find_candidates(self) -> list[Array] | None:
        """Return what the second pass counts, or None if the sample holds every row.

        The arrays hold the hashes of each column's values, and then those of each pair's sampled
        cells. A pair with no cells listed is counted whole.
        """
        if self._sample.is_complete:
            return None
        sample = self._sample.rows
        candidates = [
            np.unique(sampled) if distinct is None else distinct
            for sampled, distinct in zip(sample, self._distinct, strict=True)
        ]
        # A column with too many values gets a size that makes all its pairs large.
        sizes = [
            _MAX_EXACT_CELLS + 1 if hashes is None else len(hashes) for hashes in self._distinct
        ]
        for x, y in self._pairs:
            is_small = sizes[x] * sizes[y] <= _MAX_EXACT_CELLS
            candidates.append(
                _NO_HASHES if is_small else np.unique(_hash_cells(sample[x], sample[y]))
            )
        return candidates

    def recount(self, candidates: list[Array], columns: Sequence[Array]) -> Tally:
        """Run the second pass on some rows. It reads only this sketch's parameters, not its state.

        The tally has an array of counts for each array of candidates. Then follow the joint sketch
        if "joint-l2" is asked for, and the two arrays of `PairTables` if a large pair needs "l2".

        A small pair's array is its whole table, by x and y. `columns` holds each column's hashes.
        """
        values = candidates[: len(columns)]
        sampled_cells = candidates[len(columns) :]
        seed = self.parameters["seed"]
        codes = []
        counts = []
        for hashes, column in zip(values, columns, strict=True):
            codes.append(find_hashes(hashes, column))
            counts.append(sum_by_code(codes[-1], UNIT_WEIGHTS, len(hashes)))
        large_pairs = []
        for (x, y), cells in zip(self._pairs, sampled_cells, strict=True):
            if cells.size:
                large_pairs.append((x, y))
                cell_codes = find_hashes(cells, _hash_cells(columns[x], columns[y]))
                counts.append(sum_by_code(cell_codes, UNIT_WEIGHTS, len(cells)))
            else:
                shape = len(values[x]), len(values[y])
                counts.append(count_table(codes[x], codes[y], UNIT_WEIGHTS, *shape))
        if JOINT in self._measures:
            joint = np.zeros(get_joint_shape(len(columns), self._depth, self._width), np.int64)
            add_joint_rows(joint, columns, UNIT_WEIGHTS, seed)
            counts.append(joint)
        if large_pairs and "l2" in self._measures:
            signed = PairTables.make_empty(len(columns), len(large_pairs), self._depth, self._width)
            signed.add_rows(columns, UNIT_WEIGHTS, large_pairs, seed)
            counts.extend(signed)
        return Tally.from_arrays(len(columns[0]), counts)

    def build_result(self, tally: Tally | None, risk: float) -> "IndependenceResult":
        """Join both passes. `tally` is None if no second pass was needed."""
        return IndependenceResult.from_scores(self.score_all(tally, risk), risk)

    def score_all(self, tally: Tally | None, risk: float) -> list[NamedScore]:
        """Score each pair by each measure, and then all fields jointly.

        `tally` is None if the sample holds every row.
        """
        if not self.total:
            return []
        named_scores = [
            NamedScore(self._fields[x], self._fields[y], measure, scores[measure], self.total)
            for (x, y), scores in zip(self._pairs, self._score_pairs(tally, risk), strict=True)
            for measure in self._measures
            if measure != JOINT
        ]
        if JOINT in self._measures:
            if tally is None:
                joint = score_joint_exactly(list(self._sample.rows), UNIT_WEIGHTS)
            else:
                tables = tally.arrays[len(self._fields) + len(self._pairs)]
                joint = score_joint(tables, self.total, risk)
            named_scores.append(NamedScore.from_joint(self._fields, joint, self.total))
        return named_scores

    def _score_pairs(self, tally: Tally | None, risk: float) -> Iterator[dict[str, Score]]:
        """Yield each pair's scores by measure. `recount` says how the tally is laid out."""
        sample = self._sample.rows
        candidates = self.find_candidates()
        if tally is None or candidates is None:
            for x, y in self._pairs:
                yield score_rows_exactly(sample[x], sample[y], UNIT_WEIGHTS)
            return
        counts = tally.arrays
        # For each column, the count of each sampled row's value.
        margins = [counts[i][find_hashes(candidates[i], line)] for i, line in enumerate(sample)]
        # Only the large pairs have signed tables, so they are numbered among themselves.
        large_pair = 0
        for index, (x, y) in enumerate(self._pairs, len(self._fields)):
            if not candidates[index].size:
                yield score_table_exactly(counts[index])
                continue
            cells = find_hashes(candidates[index], _hash_cells(sample[x], sample[y]))
            scores = score_sample(margins[x], margins[y], counts[index][cells], self.total, risk)
            if "l2" in self._measures:
                scores["l2"] = PairTables(*counts[-2:]).score(large_pair, x, y, self.total, risk)
            large_pair += 1
            yield scores

    def _merge(self, other: Self) -> None:
        self._sample.merge(other._sample)
        for index, sampled in enumerate(self._sample.rows):
            self._add_distinct(index, other._distinct[index])
            self._values[index] = self._values[index].add(other._values[index], sampled)

    def _dump_state(self) -> dict[str, Any]:
        state = {"sample": self._sample, "distinct": self._distinct}
        if any(values.hashes.size for values in self._values):
            state["values"] = [values.to_state() for values in self._values]
        return state

    def _load_state(self, state: dict[str, Any]) -> None:
        self._sample = read_inner_sketch(state["sample"], self._sample)
        self._distinct = [
            None if hashes is None else read_hashes(hashes) for hashes in state["distinct"]
        ]
        if "values" in state:
            self._values = [SampledValues.from_state(values) for values in state["values"]]
        require(
            len(self._distinct) == len(self._values) == len(self._fields),
            "its fields and values disagree",
        )


def _hash_cells(x: Array, y: Array) -> Array:
    """Return a hash of each row's cell, from those of its two values."""
    # Hashes are uniform already, so an odd multiple of one keeps (a, b) and (b, a) apart.
    return x * np.uint64(0x9E3779B97F4A7C15) + (y >> np.uint64(1))


class IndependenceResult(Summary, kind="independence_result"):
    """What the two-pass `Independence` saves: its scores."""

    def __init__(self) -> None:
        # Each is a `RankedScore`, or only its first columns if the first release stored it.
        self._rows: Sequence[tuple[Any, ...]] = []

    @classmethod
    def from_scores(cls, scores: Sequence[NamedScore], risk: float) -> Self:
        result = cls()
        result._rows = adjust_scores(scores, risk)
        return result

    @property
    def parameters(self) -> dict[str, Any]:
        return {}

    @property
    def max_bytes(self) -> int:
        # A rough size for a row of ten short fields.
        return 128 * len(self._rows)

    def scores(self) -> pa.Table:
        """Return a row for each pair and measure, with the columns of `Independence`."""
        return to_score_table(self._list_results(Selection()))

    def _list_results(self, selection: Selection) -> ResultTable:
        return list_scores(self._rows)

    def _merge(self, other: Self) -> None:
        if self._rows and other._rows:
            raise MergeError(
                "two-pass independence results cannot be merged, as each counted only its own "
                "sample; run once over all the rows, or use the one-pass method"
            )
        self._rows = [*self._rows, *other._rows]

    def _dump_state(self) -> dict[str, Any]:
        return {"scores": self._rows}

    def _load_state(self, state: dict[str, Any]) -> None:
        rows = state["scores"]
        if rows and len(rows[0]) == UNADJUSTED_COLUMN_COUNT:
            self._rows = [tuple(row) for row in rows]
            types = _STORED_TYPES[:UNADJUSTED_COLUMN_COUNT]
        else:
            self._rows = [RankedScore(*row) for row in rows]
            types = _STORED_TYPES
        require(all(list(map(type, row)) == types for row in rows), "a score is amiss")


class _Subset(NamedTuple):
    """Some of the columns, by their indices, and a survey of the rows that have all of them."""

    indices: tuple[int, ...]
    survey: IndependenceSurvey


class PairwisePasses:
    """Both passes, in which each pair of columns has the rows where both have a value.

    Rows with every value share one survey, so input without gaps costs no more than that. If
    there are gaps, each pair has another survey for its other rows. The two are joined after the
    first pass, and the second pass then counts each pair *apart*.

    With `complete_rows`, only rows with every value count. `marks` has each column's decimal mark,
    where known. Without it, no column is cut into bins.
    """

    def __init__(
        self,
        empty: IndependenceSurvey,
        complete_rows: bool,
        marks: Sequence[str | None] | None = None,
    ) -> None:
        self._marks = marks
        indices = tuple(range(len(empty._fields)))
        self._all_columns = _Subset(indices, empty)
        # The empty surveys of what is counted apart: each pair, and all columns for "joint-l2".
        # `_pairs` stays empty where the shared survey has all rows that any pair counts.
        self._pairs: list[_Subset] = []
        self._joint: list[_Subset] = []
        pair_measures = [measure for measure in empty._measures if measure != JOINT]
        if pair_measures and len(indices) > 2 and not complete_rows:
            self._pairs = [
                self._make_subset(pair, pair_measures) for pair in combinations(indices, 2)
            ]
        if JOINT in empty._measures:
            self._joint = [self._make_subset(indices, [JOINT])]

    def _make_subset(self, indices: tuple[int, ...], measures: Sequence[str]) -> _Subset:
        parameters = self._all_columns.survey.parameters
        parameters["fields"] = [parameters["fields"][index] for index in indices]
        parameters["measures"] = measures
        return _Subset(indices, IndependenceSurvey(**parameters))

    def survey_rows(self, columns: Sequence[Keys], ids: Array) -> Bundle:
        """Run the first pass on some rows. Return the shared survey, and then any of each pair."""
        # For each column, a mask of its missing values, or None. `find_rows_with` turns those into
        # indices of rows, or into a slice for all rows or none.
        gaps = find_gaps(columns)

        def fill_survey(subset: _Subset, rows: Array | slice) -> IndependenceSurvey:
            hashes = [columns[index].hashes[rows] for index in subset.indices]
            survey = subset.survey.copy().add(hashes, ids[rows])
            if self._marks is not None and survey.total:
                for position, index in enumerate(subset.indices):
                    survey.record_values(position, columns[index].take(rows), self._marks[index])
            return survey

        surveys = [fill_survey(self._all_columns, find_rows_with(gaps, self._all_columns.indices))]
        if any(gap is not None for gap in gaps):
            for pair in self._pairs:
                surveys.append(
                    fill_survey(pair, find_rows_with(gaps, pair.indices, but_not_all=True))
                )
        return Bundle.from_parts(*surveys)

    def _join_surveys(self, first: Bundle) -> list[IndependenceSurvey]:
        """Return the survey of each subset that the second pass counts, over all of its rows.

        `first` is the merged result of `survey_rows`. If it has only the shared survey, there were
        no gaps to count apart.
        """
        shared, *pair_surveys = first.parts
        if not pair_surveys:
            return [shared]
        surveys = [
            shared.select_columns(subset.indices, subset.survey)
            for subset in [*self._pairs, *self._joint]
        ]
        # Not strict: the survey of "joint-l2", which comes last, has only complete rows.
        for survey, pair_survey in zip(surveys, pair_surveys, strict=False):
            survey.merge(pair_survey)
        return surveys

    def find_candidates(self, first: Bundle) -> list[Array] | None:
        """Return what the second pass needs, as a flat list, or None if none is needed.

        The list holds whether pairs are counted apart, how many arrays of candidates each survey
        has, and then those arrays. If any column is cut, the two arrays of `ColumnBins` follow for
        each column of each survey.
        """
        candidates: list[Array] = []
        array_counts = []
        bin_arrays: list[Array] = []
        for survey in self._join_surveys(first):
            binned_survey, bins = survey.cut_into_bins()
            arrays = binned_survey.find_candidates() or []
            candidates += arrays
            array_counts.append(len(arrays))
            for column_bins in bins:
                bin_arrays += column_bins
        if not candidates:
            return None
        if any(array.size for array in bin_arrays):
            candidates += bin_arrays
        return [np.array([len(first.parts) > 1]), np.array(array_counts), *candidates]

    def recount(self, candidates: list[Array], columns: Sequence[Keys]) -> Bundle:
        """Run the second pass on some rows, and return a tally for each survey."""
        (are_apart,), array_counts, *arrays = candidates
        subsets = [*self._pairs, *self._joint] if are_apart else [self._all_columns]
        bin_arrays = arrays[array_counts.sum() :]
        remaining_bins = map(ColumnBins, bin_arrays[::2], bin_arrays[1::2])
        gaps = find_gaps(columns)

        @functools.cache
        def read_positions(index: int) -> Array:
            mark = None if self._marks is None else self._marks[index]
            return read_quantities(columns[index], mark).positions

        def hash_column(index: int, bins: ColumnBins, rows: Array | slice) -> Array:
            hashes = columns[index].hashes[rows]
            return (
                bins.hash_bins(hashes, read_positions(index)[rows]) if bins.edges.size else hashes
            )

        tallies = []
        for subset, count, end in zip(subsets, array_counts, np.cumsum(array_counts), strict=True):
            bins = {
                index: next(remaining_bins, ColumnBins.make_uncut()) for index in subset.indices
            }
            if not count:  # Its sample holds all of its rows.
                tallies.append(Tally())
                continue
            rows = find_rows_with(gaps, subset.indices)
            hashes = [hash_column(index, bins[index], rows) for index in subset.indices]
            tallies.append(subset.survey.recount(arrays[end - count : end], hashes))
        return Bundle.from_parts(*tallies)

    def build_result(
        self, first: Bundle, second: Bundle | None, risk: float
    ) -> IndependenceResult | None:
        """Return the scores, or None if the passes cannot have seen the same rows.

        `first` and `second` are the merged results of the two passes. `second` is None if no second
        pass was needed.
        """
        surveys = [survey.cut_into_bins()[0] for survey in self._join_surveys(first)]
        tallies = [Tally()] * len(surveys) if second is None else second.parts
        scores = []
        for survey, tally in zip(surveys, tallies, strict=True):
            was_recounted = not survey._sample.is_complete
            if tally.rows != (survey.total if was_recounted else 0):
                return None
            scores += survey.score_all(tally if was_recounted else None, risk)
        return IndependenceResult.from_scores(scores, risk)

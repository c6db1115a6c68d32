"""Independence in two passes: sample rows, then count what the sample points to.

Two passes in which each pair of columns has the rows where both have a value.

Rows with every value share one survey, so a table without gaps costs no more than that. Each pair
has a survey of its own for its other rows, and the two are joined once the first pass is over.
"""

import functools
from collections.abc import Iterator, Sequence
from itertools import chain, combinations
from typing import Any, Self

import numpy as np
import pyarrow as pa

from beam_sketch.core._errors import MergeError
from beam_sketch.core._format import read_hashes, require
from beam_sketch.core._kernel import Array
from beam_sketch.core._keys import Column, Keys
from beam_sketch.core._lookup import factorize, factorize_up_to, find_hashes, sum_by_code
from beam_sketch.core._parameters import check_choice, check_fits, check_integer, check_names
from beam_sketch.core._results import ResultTable, Selection
from beam_sketch.core._sketch import Sketch, Summary, read_inner_sketch
from beam_sketch.core._weights import UNIT_WEIGHTS
from beam_sketch.sketches.independence._cells import contingency
from beam_sketch.sketches.independence._continuous import (
    BIN_HASHES,
    ColumnBins,
    Cuts,
    SampledValues,
    may_need_bins,
    unreadable_times,
)
from beam_sketch.sketches.independence._measures import (
    DEFAULT_MEASURES,
    JOINT,
    MEASURES,
    Measured,
    PairScore,
    RankedScore,
    Score,
    exact_scores,
    exact_scores_of_rows,
    joint_row,
    ranked_scores,
    score_listing,
    score_sample,
    score_table,
)
from beam_sketch.sketches.independence._signed_tables import (
    add_joint,
    add_rows,
    exact_joint_score,
    joint_score,
    joint_shape,
    l2_score,
    new_tables,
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
_EXACT_CELLS = 2**16
_EXACT_VALUES = 2**13
_ALWAYS_READ = 1024
_NONE = np.empty(0, np.uint64)


class IndependenceSurvey(Sketch, kind="independence_survey"):
    """Pass one: a row sample, and every value of the columns that have few."""

    def __init__(
        self,
        fields: Sequence[str] = ("x", "y"),
        measures: Sequence[str] = DEFAULT_MEASURES,
        sample_size: int = 20_000,
        width: int = 128,
        depth: int = 5,
        seed: int = 0,
    ) -> None:
        self._fields = check_names("fields", fields, 2)
        self._measures = tuple(
            check_choice("measure", m, MEASURES) for m in check_names("measure", measures, 1)
        )
        self._width, self._depth = (
            check_integer("width", width, 2, 2**15),
            check_integer("depth", depth, most=1024),
        )
        self._sample = RowSample(
            len(self._fields), check_integer("sample_size", sample_size, 2), seed
        )
        check_fits(self.max_bytes, f"all pairs of {len(self._fields)} fields")
        self._distinct: list[Array | None] = [_NONE for _ in self._fields]
        self._values = [SampledValues.empty() for _ in self._fields]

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
        """The larger pass is the second."""
        signed = self._depth * self._width**2 if "l2" in self._measures else 0
        cells = max(_EXACT_CELLS, int(self._sample.parameters["size"]) + signed)
        count = len(self._fields)
        pairs = 0 if self._measures == (JOINT,) else count * (count - 1) // 2
        joint = self._depth * (count + 1) * self._width**2 if JOINT in self._measures else 0
        values = 24 * count * int(self._sample.parameters["size"])
        return self._sample.max_bytes + values + 8 * (cells * pairs + joint)

    @property
    def total(self) -> int:
        return self._sample.total

    @property
    def _pairs(self) -> list[tuple[int, int]]:
        return [] if self._measures == (JOINT,) else list(combinations(range(len(self._fields)), 2))

    def update(self, items: Column, weights: Column | None = None) -> Self:
        columns = read_table_columns(items, weights, self._fields)
        return self.add([column.hashes for column in columns], make_row_ids(columns, self.total))

    def _update_with_ids(self, keys: Keys, weights: Array | None, ids: Array) -> Self:
        return self.add([column.hashes for column in keys.split(len(self._fields))], ids)

    def add(self, columns: Sequence[Array], ids: Array) -> Self:
        self._sample.add(columns, ids)
        for index, hashes in enumerate(columns):
            numbered = factorize_up_to(hashes, _EXACT_VALUES)
            self._add_distinct(index, None if numbered is None else hashes[numbered[1]])
        return self

    def note_values(self, place: int, column: Keys, mark: str | None) -> None:
        """Remember the numbers and times of a column's sampled rows, which were all just added."""
        # A batch that shows only whole numbers may be of a column that has fractions elsewhere. So
        # a small one is read anyway, and only a large one speaks for its column.
        if len(column) > _ALWAYS_READ and not may_need_bins(column, mark):
            return
        if not self._sample.is_complete:
            sampled = self._sample.rows[place]
            distinct = sampled[factorize(sampled)[1]]
            rows = np.zeros(len(distinct) + 1, np.int64)
            rows[find_hashes(distinct, column.hashes)] = np.arange(len(column))
            column = column.take(rows[:-1])
        self._values[place] = SampledValues.of(column, mark)

    def binned(self) -> tuple[Self, list[ColumnBins]]:
        """Return the survey with its continuous columns in bins, and how each column is cut."""
        survey, bins = self.copy(), [ColumnBins.none() for _ in self._fields]
        for place, (known, sampled) in enumerate(zip(self._values, self._sample.rows, strict=True)):
            if not known.hashes.size:
                continue
            distinct = sampled[factorize(sampled)[1]]
            values = known.look_up(distinct)
            rows, all_rows = np.array([len(sampled)]), np.array([self._sample.total])
            cuts = Cuts.of(np.array([0, len(distinct)]), values, rows, all_rows)
            if cuts.unreadable[0]:
                raise unreadable_times(self._fields[place])
            if cuts.continuous[0]:
                bins[place] = ColumnBins(cuts.edges[0], distinct[np.isnan(values.positions)])
                positions = known.look_up(sampled).positions
                survey._sample.rows[place] = bins[place].apply(sampled, positions)
                survey._distinct[place] = np.sort(BIN_HASHES)
        return survey, bins

    def narrowed(self, places: Sequence[int], empty: Self) -> Self:
        """What `empty`, a survey of the columns at these places, would hold after the same rows."""
        survey = empty.copy()
        survey._sample._absorb(
            self._sample._priorities, self._sample.rows[list(places)], self.total
        )
        survey._distinct = [self._distinct[place] for place in places]
        survey._values = [self._values[place] for place in places]
        return survey

    def _add_distinct(self, index: int, more: Array | None) -> None:
        held = self._distinct[index]
        union = None if held is None or more is None else np.union1d(held, more)
        self._distinct[index] = None if union is None or len(union) > _EXACT_VALUES else union

    def find_candidates(self) -> list[Array] | None:
        """What pass two counts: each column's values, then each pair's sampled cells.

        A pair with no cells listed is counted whole. None means that the sample holds every row.
        """
        if self._sample.is_complete:
            return None
        sample = self._sample.rows
        values = [np.unique(sample[i]) if d is None else d for i, d in enumerate(self._distinct)]
        sizes = [_EXACT_CELLS + 1 if d is None else len(d) for d in self._distinct]
        cells = [
            _NONE if sizes[x] * sizes[y] <= _EXACT_CELLS else np.unique(self._cells(sample, x, y))
            for x, y in self._pairs
        ]
        return values + cells

    def recount(self, candidates: list[Array], columns: Sequence[Array]) -> Tally:
        """Pass two on some rows. It reads only this sketch's parameters, not its state."""
        values, cells = candidates[: len(columns)], candidates[len(columns) :]
        codes = [find_hashes(*pair) for pair in zip(values, columns, strict=True)]
        counts = [
            sum_by_code(line, UNIT_WEIGHTS, len(v)) for line, v in zip(codes, values, strict=True)
        ]
        for (x, y), sampled in zip(self._pairs, cells, strict=True):
            if sampled.size:
                found = find_hashes(sampled, self._cells(columns, x, y))
                counts.append(sum_by_code(found, UNIT_WEIGHTS, len(sampled)))
            else:
                counts.append(
                    contingency(codes[x], codes[y], UNIT_WEIGHTS, len(values[x]), len(values[y]))
                )
        large = [pair for pair, sampled in zip(self._pairs, cells, strict=True) if sampled.size]
        if JOINT in self._measures:
            counts.append(np.zeros(joint_shape(len(columns), self._depth, self._width), np.int64))
            add_joint(counts[-1], columns, UNIT_WEIGHTS, self.parameters["seed"])
        if large and "l2" in self._measures:
            tables = new_tables(len(columns), len(large), self._depth, self._width)
            add_rows(tables, columns, UNIT_WEIGHTS, large, self.parameters["seed"])
            counts.extend(tables)
        return Tally.from_arrays(len(columns[0]), counts)

    def build_result(self, tally: Tally | None, risk: float) -> "IndependenceResult":
        """Join both passes."""
        return IndependenceResult.of(ranked_scores(self.measured(tally, risk), risk))

    def measured(self, tally: Tally | None, risk: float) -> list[Measured]:
        if not self.total:
            return []
        found = [
            Measured(self._fields[x], self._fields[y], measure, scores[measure], self.total)
            for (x, y), scores in zip(self._pairs, self._scores(tally, risk), strict=True)
            for measure in self._measures
            if measure != JOINT
        ]
        if JOINT in self._measures:
            if tally is None:
                score = exact_joint_score(list(self._sample.rows), UNIT_WEIGHTS)
            else:
                tables = tally.arrays[len(self._fields) + len(self._pairs)]
                score = joint_score(tables, self.total, risk)
            found.append(joint_row(self._fields, score, self.total))
        return found

    @staticmethod
    def _cells(columns: Sequence[Array] | Array, x: int, y: int) -> Array:
        # Hashes are uniform already, so an odd multiple of one keeps (a, b) and (b, a) apart.
        return columns[x] * np.uint64(0x9E3779B97F4A7C15) + (columns[y] >> np.uint64(1))

    def _scores(self, tally: Tally | None, risk: float) -> Iterator[dict[str, Score]]:
        sample, count, candidates = self._sample.rows, len(self._fields), self.find_candidates()
        if tally is None or candidates is None:
            for x, y in self._pairs:
                yield exact_scores_of_rows(sample[x], sample[y], UNIT_WEIGHTS)
            return
        counts = tally.arrays
        marginals = [counts[i][find_hashes(candidates[i], sample[i])] for i in range(count)]
        large = 0
        for index, (x, y) in enumerate(self._pairs, count):
            if not candidates[index].size:
                xs, ys = np.nonzero(counts[index])
                yield exact_scores(xs, ys, counts[index][xs, ys])
                continue
            joint = counts[index][find_hashes(candidates[index], self._cells(sample, x, y))]
            scores = score_sample(marginals[x], marginals[y], joint, self.total, risk)
            if "l2" in self._measures:
                signed, joints = counts[-2:]
                scores["l2"] = l2_score(signed[x], signed[y], joints[large], self.total, risk)
            large += 1
            yield scores

    def _merge(self, other: Self) -> None:
        self._sample.merge(other._sample)
        for index, more in enumerate(other._distinct):
            self._add_distinct(index, more)
        self._values = list(map(SampledValues.plus, self._values, other._values, self._sample.rows))

    def _dump_state(self) -> dict[str, Any]:
        state = {"sample": self._sample, "distinct": self._distinct}
        if any(known.hashes.size for known in self._values):
            state["values"] = [known.stored() for known in self._values]
        return state

    def _load_state(self, state: dict[str, Any]) -> None:
        self._sample = read_inner_sketch(state["sample"], self._sample)
        self._distinct = [None if d is None else read_hashes(d) for d in state["distinct"]]
        if "values" in state:
            self._values = list(map(SampledValues.restored, state["values"]))
        require(
            len(self._distinct) == len(self._values) == len(self._fields),
            "its fields and values disagree",
        )


class IndependenceResult(Summary, kind="independence_result"):
    """What the two-pass `Independence` saves: its scores."""

    def __init__(self) -> None:
        self._rows: Sequence[PairScore | RankedScore] = []

    @classmethod
    def of(cls, rows: Sequence[RankedScore]) -> Self:
        result = cls()
        result._rows = rows
        return result

    @property
    def parameters(self) -> dict[str, Any]:
        return {}

    @property
    def max_bytes(self) -> int:
        return 128 * len(self._rows)

    def scores(self) -> pa.Table:
        """A row for each pair and measure, with the columns of `Independence`."""
        return score_table(self._list_results(Selection()))

    def _list_results(self, selection: Selection) -> ResultTable:
        return score_listing(self._rows)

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
        kind = PairScore if rows and len(rows[0]) == len(PairScore._fields) else RankedScore
        self._rows = [kind(*row) for row in rows]
        types = [float if own == float | None else own for own in kind.__annotations__.values()]
        require(all(list(map(type, row)) == types for row in rows), "a score is amiss")


# Some columns by their places, and a survey of them.
_View = tuple[tuple[int, ...], IndependenceSurvey]


class PairwisePasses:
    """The steps from an empty survey to the scores. With `complete_rows` only full rows count.

    `marks` has each column's decimal mark, where known. Without it, no column is cut into bins.
    """

    def __init__(
        self,
        empty: IndependenceSurvey,
        complete_rows: bool,
        marks: Sequence[str | None] | None = None,
    ) -> None:
        self._marks = marks
        self._empty, self._every = empty, tuple(range(len(empty._fields)))
        measures = [name for name in empty._measures if name != JOINT]
        apart = measures and len(self._every) > 2 and not complete_rows
        self._pairs = [self._view(pair, measures) for pair in combinations(self._every, 2) if apart]
        self._joint = [self._view(self._every, [JOINT])] if JOINT in empty._measures else []

    def survey_rows(self, columns: Sequence[Keys], ids: Array) -> Bundle:
        """Pass one on some rows."""
        gaps = find_gaps(columns)

        def surveyed(view: _View, rows: Array | slice) -> IndependenceSurvey:
            places, empty = view
            survey = empty.copy().add([columns[at].hashes[rows] for at in places], ids[rows])
            if self._marks is not None and survey.total:
                for place, at in enumerate(places):
                    survey.note_values(place, columns[at].take(rows), self._marks[at])
            return survey

        parts = [surveyed((self._every, self._empty), find_rows_with(gaps, self._every))]
        if any(gap is not None for gap in gaps):
            parts += [
                surveyed(v, find_rows_with(gaps, v[0], but_not_all=True)) for v in self._pairs
            ]
        return Bundle.from_parts(*parts)

    def find_candidates(self, first: Bundle) -> list[Array] | None:
        """Whether pairs are counted apart, how many arrays each survey has, and then those.

        If any column is cut, the `ColumnBins` of every survey's columns follow.
        """
        binned = [survey.binned() for _, survey in self._surveys(first)]
        found = [survey.find_candidates() or [] for survey, _ in binned]
        if not any(found):
            return None
        heads = [np.array([len(first.parts) > 1]), np.array(list(map(len, found)))]
        bins = [array for _, columns in binned for column in columns for array in column]
        return [*heads, *chain(*found), *(bins if any(map(len, bins)) else [])]

    def recount(self, candidates: list[Array], columns: Sequence[Keys]) -> Bundle:
        """Pass two on some rows."""
        (apart,), sizes, *arrays = candidates
        views = [*self._pairs, *self._joint] if apart else [(self._every, self._empty)]
        gaps, tallies, cuts = find_gaps(columns), [], arrays[sizes.sum() :]
        all_bins = map(ColumnBins, cuts[::2], cuts[1::2])

        @functools.cache
        def positions(at: int) -> Array:
            mark = None if self._marks is None else self._marks[at]
            return read_quantities(columns[at], mark).positions

        def hashes(at: int, bins: ColumnBins, rows: Array | slice) -> Array:
            whole = columns[at].hashes[rows]
            return bins.apply(whole, positions(at)[rows]) if bins.edges.size else whole

        for (places, empty), size, end in zip(views, sizes, np.cumsum(sizes), strict=True):
            rows, bins = (
                find_rows_with(gaps, places),
                {at: next(all_bins, ColumnBins.none()) for at in places},
            )
            lines = [hashes(at, bins[at], rows) for at in places] if size else []
            tallies.append(empty.recount(arrays[end - size : end], lines) if size else Tally())
        return Bundle.from_parts(*tallies)

    def build_result(
        self, first: Bundle, second: Bundle | None, risk: float
    ) -> IndependenceResult | None:
        """The scores, or None if the passes cannot have seen the same rows."""
        surveys = [survey.binned()[0] for _, survey in self._surveys(first)]
        tallies = [Tally()] * len(surveys) if second is None else second.parts
        found = []
        for survey, tally in zip(surveys, tallies, strict=True):
            sampled = not survey._sample.is_complete
            if tally.rows != survey.total * sampled:
                return None
            found += survey.measured(tally if sampled else None, risk)
        return IndependenceResult.of(ranked_scores(found, risk))

    def _view(self, places: tuple[int, ...], measures: Sequence[str]) -> _View:
        own: Any = {"fields": [self._empty._fields[at] for at in places], "measures": measures}
        return places, IndependenceSurvey(**self._empty.parameters | own)

    def _surveys(self, first: Bundle) -> list[_View]:
        whole, *others = first.parts
        if not others:
            return [(self._every, whole)]
        views = [(at, whole.narrowed(at, empty)) for at, empty in [*self._pairs, *self._joint]]
        for (_, survey), more in zip(views, others, strict=False):
            survey.merge(more)
        return views

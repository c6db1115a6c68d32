"""The passes of the naive Bayes method, which make a `SubcubeModel`.

1. `SubcubeSurvey` finds the frequent values of each field and of each named subcube.
2. Its `recount` counts those exactly, the fields' values by class.
3. For a search, `recount_search` counts exactly what the model and the sample suggest.

A *subcube* is a set of fields, and a *value* of it is a tuple with a value for each. A field's
*axis* is its position among all the fields. A value is *heavy* from the share `gamma` on. A *class*
is a value of `class_field`, and the model takes the fields to be independent within each class.

A subcube is *named* if the user asked for it, and *sparse* if over `SPARSE_SHARE` of the rows may
lack one of its fields. A *search* covers all subcubes of up to `longest` fields. A *summary* here
is a `FrequentItems`, which holds values in `_items`, with their `_hashes` and the `_lower` bounds
of their counts. A `Tally` is a list of arrays that add up across workers. A *code* is the position
of a field's value among those that its summary holds.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from beam_sketch.core._errors import InputError
from beam_sketch.core._hashing import hash_tuples
from beam_sketch.core._kernel import Array
from beam_sketch.core._keys import Column, Keys
from beam_sketch.core._lookup import factorize, find_hashes, sum_by_code
from beam_sketch.core._parameters import (
    check_fits,
    check_integer,
    check_names,
    check_not_both,
    check_share,
)
from beam_sketch.core._sketch import Sketch, read_inner_sketch, restore_state
from beam_sketch.core._weights import UNIT_WEIGHTS
from beam_sketch.sketches.frequent._frequent_items import FrequentItems
from beam_sketch.sketches.shared._inputs import find_gaps, find_rows_with
from beam_sketch.sketches.shared._passes import RowSample, Tally, make_row_ids, read_table_columns
from beam_sketch.sketches.subcubes._common import (
    count_affordable,
    find_axes,
    iterate_subcubes,
    parse_memory,
    validate_threshold,
)
from beam_sketch.sketches.subcubes._estimates import (
    MISSING_HASH,
    SPARSE_SHARE,
    bound_dropped_count,
    encode_sample,
    hash_with_missing,
    size_check_sample,
)
from beam_sketch.sketches.subcubes._model import CountedCodes, SubcubeModel


class SubcubeSurvey(Sketch, kind="subcube_survey"):
    """The first pass, over rows of `columns`: the fields, then the class unless it is among them.

    A named subcube gets a Misra-Gries summary of its own. Unlike candidates from the model or
    the sample, that cannot miss a heavy value.
    """

    def __init__(
        self,
        fields: Sequence[str] = ("value",),
        class_field: str | None = None,
        gamma: float = 0.01,
        subcubes: Sequence[Sequence[str]] = (),
        sample_size: int | None = None,
        max_classes: int = 256,
        seed: int = 0,
        threshold: float | None = None,
        capacity: int | None = None,
        memory: int | str | None = None,
    ) -> None:
        self._fields = check_names("fields", fields, 1)
        self._class_field = class_field
        self._gamma = check_share("gamma", gamma, allow_one=True)
        self._subcubes = tuple(check_names("subcube", subcube, 1) for subcube in subcubes)
        self._threshold = validate_threshold(threshold)
        check_not_both(memory=memory, sample_size=sample_size)
        field_count = len(self._fields)
        budget = None if memory is None else parse_memory(memory)
        if sample_size is None:
            sample_size = size_check_sample(self._gamma, field_count, budget)
        self._sample = RowSample(field_count, sample_size, seed)
        # This must stay exact, which `_set_classes` checks. Without a class field it stays empty.
        self._classes = FrequentItems(check_integer("max_classes", max_classes))
        self._subcube_summaries = [self._make_subcube_summary() for _ in self._subcubes]
        if budget is not None:
            capacity = self._afford_capacity(budget, max_classes)
        elif capacity is None:
            # A value that is not kept then has under half the share from which estimates are
            # listed.
            capacity = math.ceil(2 / min(self._gamma / 2, self._threshold or 1))
        # The 256 bytes for a value are a round allowance, with a margin over what its counter
        # takes.
        peak_bytes = 256 * check_integer("capacity", capacity) * field_count
        check_fits(peak_bytes, f"{capacity:,} values a field")
        self._field_summaries = [FrequentItems(capacity) for _ in self._fields]

    def _make_subcube_summary(self) -> FrequentItems:
        """Make a summary that finds a subcube's candidates. No budget may shrink it."""
        # A summary of n counters drops no value with a share over `1 / n`, which here is half of
        # `gamma`, or of a lower threshold.
        return FrequentItems(math.ceil(2 / min(self._gamma, self._threshold or 1)))

    def _afford_capacity(self, budget: int, max_classes: int) -> int:
        """Return how many values of each field fit in a budget, beside the other parts."""
        fixed_bytes = sum(part.max_bytes for part in (self._sample, *self._subcube_summaries))
        class_count = 1
        if self._class_field:
            fixed_bytes += self._classes.max_bytes
            class_count = max_classes
        # In each field, a kept value takes 24 bytes for a hash and two counts, an allowance of 32
        # for itself, and 8 for its count in each class.
        value_bytes = len(self._fields) * (56 + 8 * class_count)
        hint = "; exact counts and each class that max_classes allows take their share"
        return count_affordable(budget, fixed_bytes, value_bytes, hint)

    @property
    def parameters(self) -> dict[str, Any]:
        return {
            "fields": self._fields,
            "class_field": self._class_field,
            "gamma": self._gamma,
            "subcubes": self._subcubes,
            "sample_size": self._sample.parameters["size"],
            "max_classes": self._classes.parameters["capacity"],
            "seed": self._sample.parameters["seed"],
            "threshold": self._threshold,
            "capacity": self._field_summaries[0].parameters["capacity"],
        }

    @property
    def max_bytes(self) -> int:
        """About how large the sketch can grow, with the counts of the second pass."""
        class_count = self.parameters["max_classes"] if self._class_field else 1
        count_bytes = 8 * class_count * self.parameters["capacity"] * len(self._fields)
        # The first part is the summary of the classes.
        parts = self._parts if self._class_field else self._parts[1:]
        return int(count_bytes) + sum(part.max_bytes for part in parts)

    @property
    def columns(self) -> tuple[str, ...]:
        class_fields = [] if self._class_field is None else [self._class_field]
        return tuple(dict.fromkeys([*self._fields, *class_fields]))

    @property
    def total(self) -> int:
        return self._sample.total

    @property
    def _parts(self) -> list[Sketch]:
        """The inner sketches, in their stored order."""
        return [self._classes, *self._field_summaries, *self._subcube_summaries, self._sample]

    def update(self, items: Column, weights: Column | None = None) -> Self:
        columns = read_table_columns(items, weights, self.columns)
        return self._update_with_ids(
            Keys(columns), weights=None, ids=make_row_ids(columns, self.total)
        )

    def _update_with_ids(self, keys: Keys, weights: Array | None, ids: Array) -> Self:
        return self.add(dict(zip(self.columns, keys.split(len(self.columns)), strict=True)), ids)

    def add(self, columns: dict[str, Keys], ids: Array) -> Self:
        """Make the first pass over some rows, whose `ids` decide which of them are sampled."""
        if self._class_field is not None:
            self._set_classes(self._classes.copy().update(columns[self._class_field]))
        for field, summary in zip(self._fields, self._field_summaries, strict=True):
            summary.update(columns[field])
        for subcube, summary in zip(self._subcubes, self._subcube_summaries, strict=True):
            summary.update(Keys(tuple(columns[field] for field in subcube)))
        self._sample.add([hash_with_missing(columns[field]) for field in self._fields], ids)
        return self

    def get_candidates(self) -> list[Array]:
        """Return the hashes to count: of the classes, each field, and then each named subcube."""
        class_hashes = self._classes._hashes
        if self._class_field is not None and self._classes.total < self.total:
            # The rows that lack a class are one more class.
            class_hashes = np.append(class_hashes, MISSING_HASH)
        summaries = [*self._field_summaries, *self._subcube_summaries]
        return [class_hashes, *(summary._hashes for summary in summaries)]

    def recount(self, candidates: list[Array], columns: dict[str, Keys]) -> Tally:
        """Make the second pass over some rows. This reads only the parameters, not the state.

        The tally has the rows of each class, the rows that lack each field by class, the counts of
        each field's values by class, and then the counts of each named subcube's values.
        """
        field_count = len(self._fields)
        class_hashes, *value_hashes = candidates
        class_count = max(len(class_hashes), 1)
        row_count = len(columns[self._fields[0]])
        hashes = {name: hash_with_missing(column) for name, column in columns.items()}
        if self._class_field is None:
            classes = np.zeros(row_count, np.int32)
        else:
            classes = find_hashes(class_hashes, hashes[self._class_field])

        missing_counts = np.zeros((field_count, class_count), np.int64)
        value_counts = []
        for axis, field in enumerate(self._fields):
            codes = find_hashes(value_hashes[axis], hashes[field])
            # Each row's index in the flattened shape (values, classes). A value that is not kept
            # has the code -1, and so gets the index -1, which is not counted.
            cells = np.maximum(codes * class_count + classes, -1)
            cell_counts = sum_by_code(cells, UNIT_WEIGHTS, len(value_hashes[axis]) * class_count)
            value_counts.append(cell_counts.reshape(-1, class_count))
            if (missing := columns[field].find_missing()) is not None:
                missing_counts[axis] = sum_by_code(classes[missing], UNIT_WEIGHTS, class_count)
        subcube_counts = [
            _count_candidates(subcube_hashes, [hashes[field] for field in subcube])
            for subcube, subcube_hashes in zip(
                self._subcubes, value_hashes[field_count:], strict=True
            )
        ]
        class_counts = sum_by_code(classes, UNIT_WEIGHTS, class_count)
        return Tally.from_arrays(
            row_count, [class_counts, missing_counts, *value_counts, *subcube_counts]
        )

    def find_sparse_subcubes(self, longest: int) -> list[tuple[int, ...]]:
        """Return the axes of a search's subcubes that too few rows have for the sample to serve."""
        missing_counts = [self.total - summary.total for summary in self._field_summaries]
        limit = SPARSE_SHARE * self.total
        if sum(missing_counts) <= limit:
            return []
        subcubes = iterate_subcubes(range(len(self._fields)), longest)
        return [axes for axes in subcubes if sum(missing_counts[axis] for axis in axes) > limit]

    def sketch_sparse_subcube(self, axes: Sequence[int], columns: dict[str, Keys]) -> FrequentItems:
        """Find the candidates of a sparse subcube in some rows, during the second pass."""
        values = Keys(tuple(columns[self._fields[axis]] for axis in axes))
        return self._make_subcube_summary().update(values)

    def build_model(
        self, tally: Tally, sparse: Sequence[tuple[Sequence[int], FrequentItems]] = ()
    ) -> SubcubeModel:
        """Make the model from this first pass, and from the `tally` of the second.

        `sparse` has the axes of each sparse subcube, with its summary from the second pass. Their
        counts are only lower bounds until `add_search_counts` replaces them. The keywords below are
        the stored keys that `SubcubeModel._load_state` reads.
        """
        field_count = len(self._fields)
        class_counts, missing_counts, *counts = tally.arrays
        kept_hashes = [summary._hashes for summary in self._field_summaries]
        named = zip(self._subcubes, self._subcube_summaries, counts[field_count:], strict=True)
        named_axes = [sorted(map(self._fields.index, subcube)) for subcube in self._subcubes]
        summaries = [*zip(named_axes, self._subcube_summaries, strict=True), *sparse]
        return restore_state(
            SubcubeModel(self._fields, self._class_field, self._gamma, self._threshold),
            classes=class_counts,
            absent=missing_counts,
            left_out=bound_dropped_count(self._field_summaries, self.total),
            values=[summary._items.tolist() for summary in self._field_summaries],
            hashes=kept_hashes,
            counts=counts[:field_count],
            sample=encode_sample(kept_hashes, self._sample.rows),
            named=[
                (subcube, summary._items.tolist(), exact_counts)
                for subcube, summary, exact_counts in named
            ],
            sparse=[
                ([self._fields[axis] for axis in axes], summary._items.tolist(), summary._lower)
                for axes, summary in sparse
            ],
            rows=[
                (axes, summary.total) for axes, summary in summaries if summary.total < self.total
            ],
        )

    def _set_classes(self, classes: FrequentItems) -> None:
        """Keep a new summary of the classes, unless they are too many for it to be exact."""
        if classes.max_error:
            raise InputError(
                f"the class column {self._class_field!r} has more than "
                f"{self.parameters['max_classes']} values; choose another or raise max_classes"
            )
        self._classes = classes

    def _merge(self, other: Self) -> None:
        self._set_classes(self._classes.copy().merge(other._classes))
        for part, other_part in zip(self._parts[1:], other._parts[1:], strict=True):
            part.merge(other_part)

    def _dump_state(self) -> dict[str, Any]:
        return {"parts": self._parts}

    def _load_state(self, state: dict[str, Any]) -> None:
        pairs = zip(state["parts"], self._parts, strict=True)
        parts = [read_inner_sketch(stored, empty) for stored, empty in pairs]
        self._classes, *summaries, self._sample = parts
        self._field_summaries = summaries[: len(self._fields)]
        self._subcube_summaries = summaries[len(self._fields) :]


def _count_candidates(candidate_hashes: Array, field_hashes: list[Array]) -> Array:
    """Count the rows that have each of a subcube's values, given the hashes of its fields."""
    positions = find_hashes(candidate_hashes, hash_tuples(field_hashes))
    return sum_by_code(positions, UNIT_WEIGHTS, len(candidate_hashes))


def find_search_candidates(model: SubcubeModel, longest: int) -> list[Array] | None:
    """Return the candidates of the third pass, or None if there are none.

    The list has two arrays for each subcube: its axes, and then the hashes of the values to count.
    The sparse subcubes come last.
    """
    arrays: list[Array] = []
    for candidates in _iterate_search_candidates(model, longest):
        arrays += [np.array(candidates.axes), candidates.hashes]
    for counted in model._sparse:
        axes = find_axes(counted.subcube, model._fields)
        arrays += [np.array(axes), Keys.from_column(counted.values.tolist()).hashes]
    return arrays or None


def recount_search(candidates: list[Array], columns: Sequence[Keys]) -> Tally:
    """Make the third pass over some rows: count all candidates, and the rows of each subcube.

    `columns` has a column for each field. The tally has two arrays: the counts of all subcubes'
    candidates, one after another, and for each subcube the rows that have all its fields.
    """
    hashes = [hash_with_missing(column) for column in columns]
    gaps = find_gaps(columns)
    counts = []
    subcube_rows = []
    for axes, candidate_hashes in zip(candidates[::2], candidates[1::2], strict=True):
        counts.append(_count_candidates(candidate_hashes, [hashes[axis] for axis in axes]))
        # `find_rows_with` may give a slice, which has no length until it is applied.
        subcube_rows.append(len(hashes[0][find_rows_with(gaps, axes)]))
    return Tally.from_arrays(len(hashes[0]), [np.concatenate(counts), np.array(subcube_rows)])


def add_search_counts(model: SubcubeModel, longest: int, tally: Tally) -> SubcubeModel:
    """Return a copy of the model with the exact counts that `recount_search` gave."""
    counts, subcube_rows = tally.arrays
    result = model.copy()
    start = 0
    # This yields the same candidates as it did for `find_search_candidates`, in the same order. The
    # tally goes on with the sparse subcubes, so it may be longer.
    searched = _iterate_search_candidates(model, longest)
    for (axes, codes, hashes), rows in zip(searched, subcube_rows.tolist(), strict=False):
        end = start + len(hashes)
        result._searched[axes] = CountedCodes(codes, counts[start:end])
        if rows < model.total:
            result._subcube_rows[axes] = rows
        start = end
    for index, counted in enumerate(model._sparse):
        end = start + len(counted.values)
        result._sparse[index] = counted._replace(counts=counts[start:end])
        start = end
    return result


class _SearchCandidates(NamedTuple):
    """The values of one subcube that a search is to count exactly."""

    axes: tuple[int, ...]
    codes: Array
    hashes: Array


def _iterate_search_candidates(model: SubcubeModel, longest: int) -> Iterator[_SearchCandidates]:
    """Yield the values that a search is to count, for each subcube that has any.

    Those are the values that the model puts at half of `gamma` or more, or the sample at a quarter.
    A threshold below `gamma` takes its place. The usual sample expects 40 rows of a heavy value,
    and has fewer than 10 once in 250 million times. Sparse subcubes are left out, as they have
    candidates of their own.
    """
    cut = model._min_counted_share
    for axes in model._iterate_promising_subcubes(longest, cut / 2):
        if model._is_sparse(axes):
            continue
        model_codes = model._find_heavy_in_model(list(axes), cut)
        sample_codes, _ = model._find_heavy_in_sample(list(axes), cut / 2)
        codes = np.concatenate([model_codes, sample_codes], axis=1).astype(np.int32)
        pairs = zip(axes, codes, strict=True)
        hashes = hash_tuples([model._hashes[axis][field_codes] for axis, field_codes in pairs])
        _, distinct = factorize(hashes)
        if len(distinct):
            yield _SearchCandidates(axes, codes[:, distinct], hashes[distinct])

"""Both passes of the naive Bayes method: find the heavy values, then count them by class.

Counting what a search finds exactly, in one more pass.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import Any, Self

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
from beam_sketch.core._sketch import Sketch, read_inner_sketch
from beam_sketch.core._weights import UNIT_WEIGHTS
from beam_sketch.sketches.frequent._frequent_items import FrequentItems
from beam_sketch.sketches.shared._inputs import find_gaps, find_rows_with
from beam_sketch.sketches.shared._passes import RowSample, Tally, make_row_ids, read_table_columns
from beam_sketch.sketches.subcubes import _sizes
from beam_sketch.sketches.subcubes._model import SubcubeModel
from beam_sketch.sketches.subcubes._search import (
    GAP,
    SPARSE,
    alive,
    bound_dropped_count,
    codes_of,
    hashes_of,
)


class SubcubeSurvey(Sketch, kind="subcube_survey"):
    """Pass one, over rows of `columns`: the fields, then the class unless it is among them.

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
        self._fields, self._class_field = check_names("fields", fields, 1), class_field
        self._gamma = check_share("gamma", gamma, allow_one=True)
        self._subcubes = tuple(check_names("subcube", subcube, 1) for subcube in subcubes)
        self._threshold = _sizes.validate_threshold(threshold)
        check_not_both(memory=memory, sample_size=sample_size)
        count, budget = len(self._fields), None if memory is None else _sizes.memory_of(memory)
        if sample_size is None:
            sample_size = _sizes.size_check_sample(self._gamma, count, budget)
        self._sample = RowSample(count, sample_size, seed)
        self._classes = FrequentItems(check_integer("max_classes", max_classes))
        # A budget never shrinks these, as their answers are promised to be exact.
        named = math.ceil(2 / min(self._gamma, self._threshold or 1))
        self._named = [FrequentItems(named) for _ in self._subcubes]
        if budget is not None:
            each = count * (56 + 8 * (max_classes if class_field else 1))
            fixed = sum(part.max_bytes for part in (self._sample, *self._named))
            fixed += self._classes.max_bytes if class_field else 0
            hint = "; exact counts and each class that max_classes allows take their share"
            capacity = _sizes.affordable(budget, fixed, each, hint)
        elif capacity is None:
            capacity = math.ceil(2 / min(self._gamma / 2, self._threshold or 1))
        check_fits(
            256 * check_integer("capacity", capacity) * count, f"{capacity:,} values a field"
        )
        self._values = [FrequentItems(capacity) for _ in self._fields]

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
            "capacity": self._values[0].parameters["capacity"],
        }

    @property
    def max_bytes(self) -> int:
        classes = self.parameters["max_classes"] if self._class_field else 1
        counts = 8 * classes * sum(values.parameters["capacity"] for values in self._values)
        parts = self._parts if self._class_field else self._parts[1:]
        return int(counts) + sum(part.max_bytes for part in parts)

    @property
    def columns(self) -> tuple[str, ...]:
        extra = [] if self._class_field is None else [self._class_field]
        return tuple(dict.fromkeys([*self._fields, *extra]))

    @property
    def total(self) -> int:
        return self._sample.total

    @property
    def _parts(self) -> list[Sketch]:
        return [self._classes, *self._values, *self._named, self._sample]

    def update(self, items: Column, weights: Column | None = None) -> Self:
        columns = read_table_columns(items, weights, self.columns)
        return self._update_with_ids(Keys(columns), None, make_row_ids(columns, self.total))

    def _update_with_ids(self, keys: Keys, weights: Array | None, ids: Array) -> Self:
        return self.add(dict(zip(self.columns, keys.split(len(self.columns)), strict=True)), ids)

    def add(self, columns: dict[str, Keys], ids: Array) -> Self:
        if self._class_field is not None:
            self._classes = self._few(self._classes.copy().update(columns[self._class_field]))
        for field, values in zip(self._fields, self._values, strict=True):
            values.update(columns[field])
        for subcube, named in zip(self._subcubes, self._named, strict=True):
            named.update(Keys(tuple(columns[field] for field in subcube)))
        self._sample.add([hashes_of(columns[field]) for field in self._fields], ids)
        return self

    def get_candidates(self) -> list[Array]:
        """All that pass two needs: the hashes of the classes, the values and the named values."""
        classes, *rest = (part._hashes for part in (self._classes, *self._values, *self._named))
        # The rows that lack a class are one more.
        unclassed = self._class_field is not None and self._classes.total < self.total
        return [np.append(classes, GAP) if unclassed else classes, *rest]

    def recount(self, candidates: list[Array], columns: dict[str, Keys]) -> Tally:
        """Pass two on some rows. It reads only this sketch's parameters, not its state."""
        classes, *rest = candidates
        hashes = {name: hashes_of(column) for name, column in columns.items()}
        rows, width = len(columns[self._fields[0]]), max(len(classes), 1)
        labels = np.zeros(rows, np.int32)
        if self._class_field is not None:
            labels = find_hashes(classes, hashes[self._class_field])
        counts = [
            sum_by_code(labels, UNIT_WEIGHTS, width),
            np.zeros((len(self._fields), width), np.int64),
        ]
        for field, values, absent in zip(self._fields, rest, counts[1], strict=False):
            cells = np.maximum(find_hashes(values, hashes[field]) * width + labels, -1)
            counts.append(sum_by_code(cells, UNIT_WEIGHTS, len(values) * width).reshape(-1, width))
            if (missing := columns[field].find_missing()) is not None:
                absent += sum_by_code(labels[missing], UNIT_WEIGHTS, width)
        for subcube, values in zip(self._subcubes, rest[len(self._fields) :], strict=True):
            joint = hash_tuples([hashes[field] for field in subcube])
            counts.append(sum_by_code(find_hashes(values, joint), UNIT_WEIGHTS, len(values)))
        return Tally.from_arrays(rows, counts)

    def find_sparse_subcubes(self, longest: int) -> list[tuple[int, ...]]:
        """The subcubes of a search that too few rows have for the sample to find their values."""
        absent = [self.total - values.total for values in self._values]
        lengths = range(1, longest + 1) if sum(absent) > SPARSE * self.total else ()
        every = (axes for length in lengths for axes in combinations(range(len(absent)), length))
        return [axes for axes in every if sum(absent[at] for at in axes) > SPARSE * self.total]

    def sketch_sparse_subcube(self, axes: Sequence[int], columns: dict[str, Keys]) -> FrequentItems:
        """In pass two, the candidates of one of those."""
        summary = FrequentItems(math.ceil(2 / min(self._gamma, self._threshold or 1)))
        return summary.update(Keys(tuple(columns[self._fields[axis]] for axis in axes)))

    def build_model(
        self, tally: Tally, sparse: Sequence[tuple[Sequence[int], FrequentItems]] = ()
    ) -> SubcubeModel:
        """Join both passes. The counts of the sparse subcubes are right only after a third."""
        classes, absent, *counts = tally.arrays
        named = zip(self._subcubes, self._named, counts[len(self._fields) :], strict=True)
        sample = zip(self._values, self._sample.rows, strict=True)
        places = [sorted(map(self._fields.index, subcube)) for subcube in self._subcubes]
        summaries = [*zip(places, self._named, strict=True), *sparse]
        model = SubcubeModel(self._fields, self._class_field, self._gamma, self._threshold)
        model._load_state(
            {
                "classes": classes,
                "absent": absent,
                "left_out": bound_dropped_count(self._values, self.total),
                "values": [values._items.tolist() for values in self._values],
                "hashes": [values._hashes for values in self._values],
                "counts": counts[: len(self._fields)],
                "sample": np.stack([codes_of(values._hashes, rows) for values, rows in sample]),
                "named": [(name, part._items.tolist(), exact) for name, part, exact in named],
                "sparse": [
                    ([self._fields[axis] for axis in axes], part._items.tolist(), part._lower)
                    for axes, part in sparse
                ],
                "rows": [(axes, part.total) for axes, part in summaries if part.total < self.total],
            }
        )
        return model

    def _few(self, classes: FrequentItems) -> FrequentItems:
        if classes.max_error:
            raise InputError(
                f"the class column {self._class_field!r} has more than "
                f"{self.parameters['max_classes']} values; choose another or raise max_classes"
            )
        return classes

    def _merge(self, other: Self) -> None:
        self._classes = self._few(self._classes.copy().merge(other._classes))
        for ours, theirs in zip(self._parts[1:], other._parts[1:], strict=True):
            ours.merge(theirs)

    def _dump_state(self) -> dict[str, Any]:
        return {"parts": self._parts}

    def _load_state(self, state: dict[str, Any]) -> None:
        parts = [read_inner_sketch(*pair) for pair in zip(state["parts"], self._parts, strict=True)]
        self._classes, *rest, self._sample = parts
        self._values, self._named = rest[: len(self._fields)], rest[len(self._fields) :]


def find_search_candidates(model: SubcubeModel, longest: int) -> list[Array] | None:
    """The axes and then the values' hashes of each subcube; None if there is none."""
    found: list[Array] = []
    for axes, _, hashes in _suspects(model, longest):
        found += [np.array(axes), hashes]
    for fields, keys, _ in model._sparse:
        found += [np.array(model._axes(fields)), Keys.from_column(keys.tolist()).hashes]
    return found or None


def recount_search(candidates: list[Array], columns: Sequence[Keys]) -> Tally:
    """The pass on some rows: the counts of all candidates, and the rows of each subcube."""
    lines, gaps = list(map(hashes_of, columns)), find_gaps(columns)
    counts = [
        sum_by_code(
            find_hashes(hashes, hash_tuples([lines[axis] for axis in axes])),
            UNIT_WEIGHTS,
            len(hashes),
        )
        for axes, hashes in zip(candidates[::2], candidates[1::2], strict=True)
    ]
    rows = [len(lines[0][find_rows_with(gaps, axes)]) for axes in candidates[::2]]
    return Tally.from_arrays(len(lines[0]), [np.concatenate(counts), np.array(rows)])


def add_search_counts(model: SubcubeModel, longest: int, tally: Tally) -> SubcubeModel:
    counted, start, (counts, rows) = model.copy(), 0, tally.arrays
    for (axes, codes, hashes), own in zip(_suspects(model, longest), rows.tolist(), strict=False):
        counted._searched[axes] = codes, counts[start : start + len(hashes)]
        counted._rows |= {axes: own} if own < model.total else {}
        start += len(hashes)
    for place, (fields, keys, _) in enumerate(model._sparse):
        counted._sparse[place] = fields, keys, counts[start : start + len(keys)]
        start += len(keys)
    return counted


def _suspects(model: SubcubeModel, longest: int) -> Iterator[tuple[tuple[int, ...], Array, Array]]:
    """What the sample puts at a quarter of the threshold or more, or the model at half.

    The usual sample expects 40 rows of a heavy value, and holds under 10 once in 250 million.
    """
    cut = model._counted_from
    for axes in (axes for axes in alive(model, longest, cut / 2) if not model._is_sparse(axes)):
        places = list(axes)
        found = [model._heavy_in_model(places, cut), model._heavy_in_sample(places, cut / 2)[0]]
        codes = np.concatenate(found, axis=1).astype(np.int32)
        hashes = hash_tuples([model._hashes[a][line] for a, line in zip(axes, codes, strict=True)])
        firsts = factorize(hashes)[1]
        if len(firsts):
            yield axes, codes[:, firsts], hashes[firsts]

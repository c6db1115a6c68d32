"""A sample of whole rows.

The samples of many groups at once, from each row's own random word.
"""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from beam_sketch.core._arrow import from_numbers
from beam_sketch.core._errors import InputError
from beam_sketch.core._format import require
from beam_sketch.core._hashing import hash_tuples
from beam_sketch.core._kernel import Array, as_readonly, kernel
from beam_sketch.core._keys import Keys
from beam_sketch.core._parameters import check_choice
from beam_sketch.core._results import ResultTable, Selection
from beam_sketch.core._runs import (
    filter_starts,
    rank_runs,
    sizes_to_starts,
    sum_runs,
    to_sortable_bits,
)
from beam_sketch.core._sketch import Summary
from beam_sketch.core._weights import Number
from beam_sketch.sketches.samples._samplers import (
    DRAW,
    CascadeSample,
    ItemBuilder,
    KeyedSampler,
    RandomKeySample,
    Sampler,
    SampleWithReplacement,
    draw,
    start_generator,
)

_SAMPLERS: dict[str, type[Sampler]] = {
    "keys": RandomKeySample,
    "cascade": CascadeSample,
    "replace": SampleWithReplacement,
}


class SampledRows(Summary, kind="sampled_rows"):
    """What `WeightedSample` saves: a sampler whose items are rows, as pairs of name and value."""

    def __init__(self, k: int = 10, method: str = "keys") -> None:
        self._method = check_choice("method", method, list(_SAMPLERS))
        self._sampler = _SAMPLERS[method](k)

    @classmethod
    def from_sampler(cls, sampler: Sampler) -> Self:
        rows = cls(sampler._k, next(n for n, kind in _SAMPLERS.items() if kind is type(sampler)))
        rows._sampler.merge(sampler)
        return rows

    @property
    def parameters(self) -> dict[str, Any]:
        return {"k": self._sampler._k, "method": self._method}

    @property
    def max_bytes(self) -> int:
        return 16 * self._sampler.max_bytes

    def items(self) -> list[dict[str, Any]]:
        """The rows, in draw order."""
        return [{name: _listed(value) for name, value in row} for row in self._sampler.items()]

    def _list_results(self, selection: Selection) -> ResultTable:
        rows = self.items()[: selection.k]
        names = dict.fromkeys(name for row in rows for name in row)
        return ResultTable({name: [row.get(name) for row in rows] for name in names})

    def _describe_contents(self) -> str:
        return f"{len(self._sampler.items()):,} rows"

    def _merge(self, other: Self) -> None:
        self._sampler.merge(other._sampler)

    def _dump_state(self) -> dict[str, Any]:
        return {"sampler": self._sampler}

    def _load_state(self, state: dict[str, Any]) -> None:
        self._sampler.merge(state["sampler"])
        require(all(type(n) is str for row in self.items() for n in row), "a column has no name")


def _listed(value: Any) -> Any:
    """Keys hold lists as tuples."""
    return [_listed(part) for part in value] if isinstance(value, tuple) else value


def build_row_items(columns: Mapping[str, Keys], drawn: Array) -> list[Any]:
    """Some rows, as the items of its sampler."""
    cells = zip(*(keys.values(drawn) for keys in columns.values()), strict=True)
    return [tuple(zip(columns, row, strict=True)) for row in cells]


def hash_row_contents(columns: Mapping[str, Keys]) -> Array:
    """Hashes that tell rows apart. Nested values, which hash slowly or not at all, add none."""
    return Keys(
        from_numbers(hash_tuples([_contents(keys.drop_hashes()) for keys in columns.values()]))
    ).hashes


def _contents(keys: Keys) -> Array:
    if keys.is_nested:
        return np.zeros(len(keys), np.uint64)
    try:
        hashes, missing = keys.hashes, keys.find_missing()
    except InputError:
        return np.zeros(len(keys), np.uint64)
    return hashes if missing is None else np.where(missing, np.uint64(0), hashes)


def draw_row_words(empty: Sampler, contents: Array, ids: Array) -> Array:
    """From a hash of each row, and its id."""
    return empty._stream.draw_words(contents, ids)


def find_contenders_per_group(
    empty: Sampler, starts: Array, weights: Array, words: Array
) -> tuple[Array, Array] | None:
    """The rows that no more rows could bring back if they were dropped; None if all could.

    Each group keeps at least one, though it may have no weight.
    """
    if not isinstance(empty, KeyedSampler):
        return None
    keys = empty._keys(weights, words)
    sizes = np.maximum(~(keys if keys is words else to_sortable_bits(keys)), np.uint64(1))
    return rank_runs(starts, empty._k, sizes, words)


@kernel
def _draw_each(starts: Array, weights: Array, states: Array, edges: Array, replace: bool) -> Array:
    drawn = np.empty(edges[-1], np.int64)
    for run in range(starts.size - 1):
        count = edges[run + 1] - edges[run]
        if count:
            own = draw(states[run], weights[starts[run] : starts[run + 1]], count, replace)[0]
            for at in range(count):
                drawn[edges[run] + at] = starts[run] + own[at]
    return drawn


def draw_rows_per_group(
    empty: Sampler, starts: Array, weights: Array, words: Array
) -> tuple[Array, Array]:
    """The rows that `build_sampler` draws from each group, in order, and their runs."""
    if (found := find_contenders_per_group(empty, starts, weights, words)) is not None:
        kept = np.flatnonzero(weights[found[0]])
        return found[0][kept], filter_starts(found[1], kept)
    rows = sum_runs(starts, weights > 0)
    edges = sizes_to_starts(
        empty._k * (rows > 0) if empty._replaces else np.minimum(rows, empty._k)
    )
    states = np.tile(start_generator(0, DRAW), (len(rows), 1))
    states[:, 0] = empty._stream.compute_next_words(sum_runs(starts, words))
    return _draw_each(
        as_readonly(starts), as_readonly(weights), states, edges, empty._replaces
    ), edges


def build_sampler(
    empty: Sampler, values: ItemBuilder, weights: Array, words: Array, rows: int, total: Number
) -> Sampler:
    """Of so many rows with this weight in all, of which only the contenders need be given."""
    sampler = empty.copy()
    if total:
        part = empty._part(empty._stream.advance_by_words(words), weights, words, values)
        part._rows, part._total = rows, total
        sampler._merge(part)
    return sampler

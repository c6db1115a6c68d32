"""Samples of whole rows: the summary `SampledRows`, and draws from many groups at once.

Here each row's random 64-bit *word* comes from its contents and its id, so that no split of the
input changes it. A *contender* is a row that may still end up in its group's sample. In the
functions below, `empty` is a sampler that gives the method, `k` and the seed.

The samplers are in `_samplers.py`. A `KeyedSampler` keeps the rows whose random *sort keys* are
least, and the others toss weighted coins. *Draw order* is the order in which rows were picked. An
*id* is a number that tells a row from the others of its input, such as its position in a file.
`weights` always has a weight for each row.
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
    DRAW_PURPOSE,
    CascadeSample,
    ItemBuilder,
    KeyedSampler,
    RandomKeySample,
    Sampler,
    SampleWithReplacement,
    draw_rows,
    start_generator,
)

_SAMPLERS: dict[str, type[Sampler]] = {
    "keys": RandomKeySample,
    "cascade": CascadeSample,
    "replace": SampleWithReplacement,
}
_METHODS = {sampler_class: method for method, sampler_class in _SAMPLERS.items()}


class SampledRows(Summary, kind="sampled_rows"):
    """What `WeightedSample` saves: a sampler whose items are rows, as pairs of name and value."""

    def __init__(self, k: int = 10, method: str = "keys") -> None:
        self._method = check_choice("method", method, list(_SAMPLERS))
        self._sampler = _SAMPLERS[method](k)

    @classmethod
    def from_sampler(cls, sampler: Sampler) -> Self:
        """Wrap a copy of a sampler whose items `build_row_items` made."""
        summary = cls(sampler._k, _METHODS[type(sampler)])
        summary._sampler.merge(sampler)
        return summary

    @property
    def parameters(self) -> dict[str, Any]:
        return {"k": self._sampler._k, "method": self._method}

    @property
    def max_bytes(self) -> int:
        # A whole row is taken to be 16 times as large as a plain item.
        return 16 * self._sampler.max_bytes

    def items(self) -> list[dict[str, Any]]:
        """Return the rows, in draw order."""
        return [
            {name: _tuples_to_lists(value) for name, value in row} for row in self._sampler.items()
        ]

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
        # Merging into the empty sampler also checks the stored one's class and `k`.
        self._sampler.merge(state["sampler"])
        names = (name for row in self.items() for name in row)
        require(all(type(name) is str for name in names), "a column has no name")


def _tuples_to_lists(value: Any) -> Any:
    """Return a value as the user gave it, since keys hold lists as tuples."""
    return [_tuples_to_lists(part) for part in value] if isinstance(value, tuple) else value


def build_row_items(columns: Mapping[str, Keys], rows: Array) -> list[Any]:
    """Return some rows as the items of a sampler, each a tuple of (name, value) pairs."""
    row_values = zip(*(keys.values(rows) for keys in columns.values()), strict=True)
    return [tuple(zip(columns, values, strict=True)) for values in row_values]


def hash_row_contents(columns: Mapping[str, Keys]) -> Array:
    """Return a hash of each row's values, which tells it from other rows with the same id."""
    # Each column is hashed afresh from its values, and does not keep those hashes in memory.
    column_hashes = [_hash_column(keys.drop_hashes()) for keys in columns.values()]
    return Keys(from_numbers(hash_tuples(column_hashes))).hashes


def _hash_column(keys: Keys) -> Array:
    """Hash a column, with zero for missing values and for nested ones, which are slow or fail."""
    if keys.is_nested:
        return np.zeros(len(keys), np.uint64)
    try:
        hashes = keys.hashes
        missing = keys.find_missing()
    except InputError:
        return np.zeros(len(keys), np.uint64)
    return hashes if missing is None else np.where(missing, np.uint64(0), hashes)


def draw_row_words(empty: Sampler, content_hashes: Array, ids: Array) -> Array:
    """Return each row's random word, from the hash of its contents and its id."""
    return empty._stream.draw_words(content_hashes, ids)


def build_sampler(
    empty: Sampler,
    build_items: ItemBuilder,
    weights: Array,
    words: Array,
    row_count: int,
    total: Number,
) -> Sampler:
    """Return a sampler of `row_count` rows that weigh `total`, given at least their contenders.

    `weights` and `words` are those of the rows given. `build_items` takes indices into them, and
    returns those rows' items.
    """
    sampler = empty.copy()
    if total:
        stream = empty._stream.advance_by_words(words)
        added = empty._sample_rows(stream, weights, words, build_items, total)
        added._row_count = row_count
        sampler._merge(added)
    return sampler


def find_contenders_per_group(
    empty: Sampler, starts: Array, weights: Array, words: Array
) -> tuple[Array, Array] | None:
    """Return each group's contenders in draw order, and their starts; or None if all rows are.

    Only a `KeyedSampler` can rule rows out early. Each group keeps at least one row, although that
    may have no weight.
    """
    if not isinstance(empty, KeyedSampler):
        return None
    sort_keys = empty._compute_sort_keys(weights, words)
    key_bits = sort_keys if sort_keys.dtype == np.uint64 else to_sortable_bits(sort_keys)
    # `rank_runs` takes the largest first, and leaves out zeros.
    priorities = np.maximum(~key_bits, np.uint64(1))
    return rank_runs(starts, empty._k, sizes=priorities, ties=words)


def draw_rows_per_group(
    empty: Sampler, starts: Array, weights: Array, words: Array
) -> tuple[Array, Array]:
    """Return the rows that `build_sampler` would draw from each group, and their starts."""
    contenders = find_contenders_per_group(empty, starts, weights, words)
    if contenders is not None:
        rows, contender_starts = contenders
        with_weight = np.flatnonzero(weights[rows])
        return rows[with_weight], filter_starts(contender_starts, with_weight)
    row_counts = sum_runs(starts, weights > 0)
    if empty._with_replacement:
        draw_starts = sizes_to_starts(np.where(row_counts > 0, empty._k, 0))
    else:
        draw_starts = sizes_to_starts(np.minimum(row_counts, empty._k))
    # Each group's generator is a row of (seed word, counter). Its seed word is the one that
    # `build_sampler` gets from the sum of the group's words.
    generators = np.tile(start_generator(word=0, purpose=DRAW_PURPOSE), (len(row_counts), 1))
    generators[:, 0] = empty._stream.compute_next_words(sum_runs(starts, words))
    drawn = _draw_from_runs(
        as_readonly(starts), as_readonly(weights), generators, draw_starts, empty._with_replacement
    )
    return drawn, draw_starts


@kernel
def _draw_from_runs(
    starts: Array, weights: Array, generators: Array, draw_starts: Array, replace: bool
) -> Array:
    """Draw from each run with its own row of `generators`, as many rows as `draw_starts` says."""
    drawn = np.empty(draw_starts[-1], np.int64)
    for run in range(starts.size - 1):
        count = draw_starts[run + 1] - draw_starts[run]
        if count:
            run_weights = weights[starts[run] : starts[run + 1]]
            offsets, _ = draw_rows(generators[run], run_weights, count, replace)
            for number in range(count):
                drawn[draw_starts[run] + number] = starts[run] + offsets[number]
    return drawn

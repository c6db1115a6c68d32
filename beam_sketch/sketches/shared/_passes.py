"""Several sketches that travel as one.

A uniform sample of rows, as key hashes, for the first of two passes.

The counters of a second pass.
"""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from beam_sketch.core._errors import InputError, MergeError
from beam_sketch.core._format import read_array, read_total, require
from beam_sketch.core._hashing import hash_tuples
from beam_sketch.core._kernel import Array, as_readonly
from beam_sketch.core._keys import Column, Keys
from beam_sketch.core._murmur import derive_words, hash_word
from beam_sketch.core._parameters import check_fits, check_integer, check_seed
from beam_sketch.core._sketch import Sketch, Summary
from beam_sketch.core._weights import read_weighted_rows
from beam_sketch.sketches.shared._inputs import select_fields


class Bundle(Summary, kind="bundle"):
    """Sketches that merge place by place. Empty ones at the end may be left off."""

    def __init__(self) -> None:
        self.parts: list[Any] = []

    @classmethod
    def from_parts(cls, *parts: Sketch) -> Self:
        bundle = cls()
        bundle.parts = list(parts)
        return bundle

    @property
    def parameters(self) -> dict[str, Any]:
        return {}

    @property
    def max_bytes(self) -> int:
        return sum(part.max_bytes for part in self.parts)

    def _merge(self, other: Self) -> None:
        for ours, theirs in zip(self.parts, other.parts, strict=False):
            ours.merge(theirs)
        self.parts += [part.copy() for part in other.parts[len(self.parts) :]]

    def _dump_state(self) -> dict[str, Any]:
        return {"parts": self.parts}

    def _load_state(self, state: dict[str, Any]) -> None:
        self.parts = list(state["parts"])
        require(all(isinstance(part, Sketch) for part in self.parts), "a part is no sketch")


def read_table_columns(
    items: Column, weights: Column | None, columns: int | Sequence[str]
) -> tuple[Keys, ...]:
    """The columns, so many or so named, of an update to a sketch that counts each row once."""
    if weights is not None:
        raise InputError("this sketch counts each row once and takes no weights")
    if isinstance(columns, int):
        return read_weighted_rows(items, None).keys.split(columns)
    return read_weighted_rows(select_fields(items, columns), None).keys.split(len(columns))


def make_row_ids(columns: Sequence[Keys], first: int) -> Array:
    """Identities for rows that come with none, from their number and their content."""
    numbers = np.arange(first, first + len(columns[0]), dtype=np.uint64)
    return hash_tuples([numbers, *(column.hashes for column in columns)])


class RowSample(Sketch, kind="row_sample"):
    """The rows whose ids hash lowest, which no split into bundles can change."""

    def __init__(self, columns: int = 1, size: int = 1024, seed: int = 0) -> None:
        self._columns, self._size = (
            check_integer("columns", columns),
            check_integer("sample_size", size),
        )
        self._seed = check_seed(seed)
        check_fits(2 * self.max_bytes, f"a sample of {size} rows and {columns} columns")
        self.total = 0
        self._priorities: Array = np.empty(0, np.uint64)
        self.rows: Array = np.empty((columns, 0), np.uint64)  # In random order, a column a line.

    @property
    def parameters(self) -> dict[str, Any]:
        return {"columns": self._columns, "size": self._size, "seed": self._seed}

    @property
    def max_bytes(self) -> int:
        return 8 * self._size * (self._columns + 1)

    @property
    def is_complete(self) -> bool:
        return self.total <= self._size

    def update(self, items: Column, weights: Column | None = None) -> Self:
        columns = read_table_columns(items, weights, self._columns)
        return self.add([column.hashes for column in columns], make_row_ids(columns, self.total))

    def add(self, columns: Sequence[Array], ids: Array) -> Self:
        """Add rows of 64-bit words, each with an id that no other row has."""
        priorities = hash_word(as_readonly(ids.view(np.uint64) ^ derive_words(self._seed, 1)[0]), 0)
        chosen = np.arange(len(ids))
        if len(ids) > self._size:
            # Priorities are uniform, so nearly always this share holds the lowest and few more.
            share = min((self._size + 4 * self._size**0.5) / len(ids), 1)
            lowest = np.flatnonzero(priorities <= np.uint64(int(share * (2**64 - 2**11))))
            chosen = lowest if len(lowest) >= self._size else chosen
        chosen = chosen[np.argsort(priorities[chosen])[: self._size]]
        rows = np.stack([column[chosen].view(np.uint64) for column in columns])
        self._absorb(priorities[chosen], rows, len(ids))
        return self

    def decorrelate(self, other: Self, *, surely: bool) -> Self:
        """This sample, made fit to merge with one whose rows may have had the same ids.

        Equal ids would be kept or dropped together, which biases the merged sample. So if that
        can `surely` happen, or is seen to, the rows get the lowest of `total` fresh priorities.
        """
        if not (self.total and other.total):
            return self
        if not surely and not np.isin(self._priorities, other._priorities).any():
            return self
        state = [np.array([part.total], np.uint64) for part in (self, other)]
        state += [part._priorities.sum(keepdims=True) for part in (self, other)]
        count = len(self._priorities)
        words = hash_word(
            as_readonly(hash_tuples(state) + np.arange(2 * count, dtype=np.uint64)), 0
        )
        gaps = -np.log1p(-(words[:count] >> np.uint64(11)).astype(np.float64) * 2.0**-53)
        lowest = -np.expm1(-np.cumsum(gaps / (self.total - np.arange(count))))
        twin = self.copy()
        twin._priorities = (np.minimum(lowest, 1 - 2.0**-53) * 2.0**64).astype(np.uint64)
        twin.rows = self.rows[:, np.argsort(words[count:])]
        return twin

    def _absorb(self, priorities: Array, rows: Array, total: int) -> None:
        if len(self._priorities) == self._size:
            better = priorities < self._priorities[-1]
            priorities, rows = priorities[better], rows[:, better]
        priorities = np.concatenate([self._priorities, priorities])
        kept = np.argsort(priorities, kind="stable")[: self._size]
        self._priorities = priorities[kept]
        self.rows = np.concatenate([self.rows, rows], axis=1).take(kept, axis=1)
        self.total += total

    def _merge(self, other: Self) -> None:
        self._absorb(other._priorities, other.rows, other.total)

    def _dump_state(self) -> dict[str, Any]:
        return {"total": self.total, "priorities": self._priorities, "rows": self.rows}

    def _load_state(self, state: dict[str, Any]) -> None:
        self.total = read_total(state["total"])
        self._priorities = read_array(state["priorities"], np.uint64, None)
        require(len(self._priorities) == min(self.total, self._size), "its sample is incomplete")
        require(type(self.total) is int, "a total is not whole")
        require((self._priorities[1:] >= self._priorities[:-1]).all(), "its sample is out of order")
        self.rows = read_array(state["rows"], np.uint64, self._columns, len(self._priorities))


class Tally(Summary, kind="tally"):
    """Arrays that add up across workers. What each cell counts is settled by the first pass."""

    def __init__(self) -> None:
        self.rows = 0
        self.arrays: list[Array] = []

    @classmethod
    def from_arrays(cls, rows: int, arrays: Sequence[Array]) -> Self:
        tally = cls()
        tally.rows, tally.arrays = rows, list(arrays)
        return tally

    @property
    def parameters(self) -> dict[str, Any]:
        return {}

    @property
    def max_bytes(self) -> int:
        return sum(array.nbytes for array in self.arrays)

    def _merge(self, other: Self) -> None:
        if not self.arrays:
            self.arrays = [array.copy() for array in other.arrays]
        elif other.arrays:
            if [array.shape for array in self.arrays] != [array.shape for array in other.arrays]:
                raise MergeError("cannot merge counts of different candidates")
            self.arrays = [a + b for a, b in zip(self.arrays, other.arrays, strict=True)]
        self.rows += other.rows

    def _dump_state(self) -> dict[str, Any]:
        return {"rows": self.rows, "arrays": self.arrays}

    def _load_state(self, state: dict[str, Any]) -> None:
        self.rows, self.arrays = read_total(state["rows"]), list(state["arrays"])
        require(all(isinstance(array, np.ndarray) for array in self.arrays), "a tally is no array")

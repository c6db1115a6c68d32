"""The contingency table of a pair of columns, and two bounded ways to keep a part of it.

A *cell* is one combination of a value of x and a value of y, and its count is the number of rows
that have both. Only cells with rows are kept. A *margin* holds the counts of one column's values.
Values and cells are both known only by their hashes, and both are called *keys* here.

`Counts` holds keys with their exact counts. Where there are too many, `HashSample` keeps a random
share of them, and `FrequentKeys` keeps the most frequent ones.

`weights` say how many times each row counts, and must be integers.
"""

import functools
from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import Any, NamedTuple, Self

import numpy as np

from beam_sketch.core._errors import InputError
from beam_sketch.core._format import read_array, read_total, require
from beam_sketch.core._kernel import Array, as_readonly, inline_kernel, kernel
from beam_sketch.core._keys import Column, Keys
from beam_sketch.core._lookup import factorize_up_to, find_hashes, gather
from beam_sketch.core._murmur import hash_word, scramble
from beam_sketch.sketches.frequent._misra_gries import select_survivors
from beam_sketch.sketches.shared._drawing import (
    find_hash_limit,
    read_hash_limit,
    to_sampling_chance,
)
from beam_sketch.sketches.shared._inputs import find_gaps, find_rows_with, read_columns_with_gaps

# The lines of `Counts.keys`. Only cells have the last two.
ID, X, Y = range(3)

# A column with at most this many values is numbered once for all of its pairs.
_MAX_NUMBERED_VALUES = 2**13
# Two such columns are counted in a dense table, unless it would be too large or too empty.
_MAX_DENSE_CELLS = 2**18
_MAX_DENSE_CELLS_PER_ROW = 16


class Counts(NamedTuple):
    """Distinct keys in no order, with their counts. These arrays are replaced, never written to.

    `keys` has a column for each key. For values it has one line, their hashes. For cells it has
    three: the hash of the whole cell (`ID`), that of its x (`X`) and that of its y (`Y`).
    """

    keys: Array
    counts: Array

    @classmethod
    def from_cells(cls, x: Array, y: Array, counts: Array) -> Self:
        """Build the counts of distinct cells from the hashes of their two values."""
        return cls(np.stack([_hash_cells(as_readonly(x), as_readonly(y)), x, y]), counts)

    @classmethod
    def make_empty_table(cls) -> Self:
        return cls(np.empty((3, 0), np.uint64), np.empty(0, np.int64))

    @property
    def size(self) -> int:
        return len(self.counts)

    @property
    def ids(self) -> Array:
        """The hash that identifies each key."""
        return np.asarray(self.keys[ID])

    def take(self, indices: Array) -> "Counts":
        return Counts(self.keys.take(indices, axis=1), self.counts[indices])

    def add(self, other: "Counts") -> "Counts":
        """Return the sum of both counts."""
        if not self.size:
            return other
        if not other.size:
            return self
        return self.add_and_locate(other)[0]

    def add_and_locate(self, other: "Counts") -> tuple["Counts", Array]:
        """Return the sum, and the index in it of each key of `other`. Our own keys come first."""
        indices = find_hashes(self.ids, other.ids)
        new_keys = np.flatnonzero(indices < 0)
        indices[new_keys] = np.arange(self.size, self.size + len(new_keys))
        counts = np.concatenate([self.counts, np.zeros(len(new_keys), np.int64)])
        counts[indices] += other.counts
        return Counts(np.hstack([self.keys, other.keys.take(new_keys, axis=1)]), counts), indices

    def rehash(self, salts: Array) -> "Counts":
        """Return the same cells with new hashes, from one salt for x and one for y."""
        keys = np.empty(self.keys.shape, np.uint64)
        _rehash_cells(as_readonly(self.keys), salts, keys)
        return Counts(keys, self.counts)

    def sum_margin(self, line: int) -> "Counts":
        """Add up cells into the counts of the values of one column, `X` or `Y`."""
        first_rows, counts = _count_distinct(self.keys[line], self.counts)
        return Counts(self.keys[line].take(first_rows)[None], counts)

    def sort_by_id(self) -> "Counts":
        """Return the keys by ascending id, an order that does not depend on how they arrived."""
        return self.take(np.argsort(self.ids))

    def to_state(self) -> list[Array]:
        """Return the keys and counts to store. The ids of cells follow from their x and y."""
        ordered = self.sort_by_id()
        # The last two lines are `X` and `Y` for cells, and the only line for values.
        return [ordered.keys[-2:], ordered.counts]

    @classmethod
    def from_state(cls, state: Any, holds_cells: bool, max_size: int) -> "Counts":
        """Read what `to_state` gave. `holds_cells` is false for the values of one column."""
        counts = read_array(state[1], np.int64, None)
        keys = read_array(state[0], np.uint64, 2 if holds_cells else 1, len(counts))
        loaded = cls.from_cells(keys[0], keys[1], counts) if holds_cells else cls(keys, counts)
        require((loaded.ids[1:] > loaded.ids[:-1]).all(), "its keys are out of order")
        require(len(counts) <= max_size and (counts > 0).all(), "bad counts")
        return loaded


def read_repeated_rows(
    items: Column, weights: Column | None, fields: Sequence[str]
) -> tuple[tuple[Keys, ...], Array]:
    """Return the columns of an update, missing values included, and how often each row counts.

    The second array is empty if each row counts once.
    """
    columns, repeats = read_columns_with_gaps(items, weights, fields)
    if repeats.dtype != np.int64:
        raise InputError("weights repeat rows here, so they must be whole numbers")
    return columns, repeats


class _NumberedColumn(NamedTuple):
    # For each row, the index of its value in `hashes`, or -1 where the value is missing.
    codes: Array
    hashes: Array


def count_cells_per_pair(
    columns: Sequence[Keys], weights: Array, limits: Sequence[int | None]
) -> Iterator[Counts | None]:
    """Yield the table of each pair of columns, over the rows that have both values.

    `limits` gives the most cells that each pair may have, or None for no limit. A pair with more
    yields None, and so does a pair whose limit is 0, which is not counted at all.
    """
    # For each column, a mask of its missing values, or None if it has none.
    gaps = find_gaps(columns)

    @functools.cache
    def number_column(index: int) -> _NumberedColumn | None:
        """Number a column's values, or return None if it has too many."""
        hashes = columns[index].hashes
        numbered = factorize_up_to(hashes, _MAX_NUMBERED_VALUES)
        if numbered is None:
            return None
        codes, first_rows = numbered
        is_missing = gaps[index]
        if is_missing is not None:
            codes = np.where(is_missing, np.int32(-1), codes)
        return _NumberedColumn(codes, hashes[first_rows])

    def count_pair(x: int, y: int, limit: int) -> Counts | None:
        x_column = number_column(x)
        y_column = number_column(y)
        if x_column is not None and y_column is not None:
            max_cells = min(_MAX_DENSE_CELLS, _MAX_DENSE_CELLS_PER_ROW * len(x_column.codes))
            if len(x_column.hashes) * len(y_column.hashes) <= max_cells:
                cells = _count_dense_cells(x_column, y_column, weights)
                return cells if cells.size <= limit else None
        rows = find_rows_with(gaps, (x, y))
        row_weights = weights[rows] if weights.size else weights
        return _count_sparse_cells(
            columns[x].hashes[rows], columns[y].hashes[rows], row_weights, limit
        )

    for (x, y), limit in zip(combinations(range(len(columns)), 2), limits, strict=True):
        if limit == 0:
            yield None
        else:
            yield count_pair(x, y, len(columns[0]) if limit is None else limit)


def _count_dense_cells(x: _NumberedColumn, y: _NumberedColumn, weights: Array) -> Counts:
    table = count_table(x.codes, y.codes, as_readonly(weights), len(x.hashes), len(y.hashes))
    x_codes, y_codes = np.nonzero(table)
    return Counts.from_cells(x.hashes[x_codes], y.hashes[y_codes], table[x_codes, y_codes])


def _count_sparse_cells(x: Array, y: Array, weights: Array, limit: int) -> Counts | None:
    """Count cells from each row's two hashes, or return None if there are over `limit` cells."""
    if not weights.all():
        has_weight = weights > 0
        x = x[has_weight]
        y = y[has_weight]
        weights = weights[has_weight]
    ids = _hash_cells(as_readonly(x), as_readonly(y))
    if limit < len(ids) and factorize_up_to(ids, limit) is None:
        return None
    first_rows, counts = _count_distinct(ids, weights)
    keys = np.empty((3, len(first_rows)), np.uint64)
    for line, hashes in zip(keys, (ids, x, y), strict=True):
        # No index needs clipping, but the default mode would copy `out` through a buffer.
        hashes.take(first_rows, out=line, mode="clip")
    return Counts(keys, counts)


class HashSample(NamedTuple):
    """The keys whose hashes are lowest, each with its exact count.

    A key is in the sample if its hash on `line` is at most `hash_limit`. So a sample of cells by
    `X` has every cell of some values of x. Parts of a stream agree on which keys to keep.
    """

    entries: Counts
    line: int
    hash_limit: int

    @property
    def chance(self) -> float:
        """The chance of any one key to be in the sample."""
        return to_sampling_chance(self.hash_limit)

    def shrink(self, size: int) -> "HashSample":
        """Return the sample with its limit lowered until at most `size` keys remain."""
        limit = find_hash_limit(self.entries.keys[self.line], size, self.hash_limit)
        return HashSample(self._take_up_to(limit), self.line, limit)

    def add(self, other: "HashSample", size: int) -> "HashSample":
        """Return a sample of the rows of both, with at most `size` keys."""
        limit = min(self.hash_limit, other.hash_limit)
        entries = self._take_up_to(limit).add(other._take_up_to(limit))
        return HashSample(entries, self.line, limit).shrink(size)

    def _take_up_to(self, limit: int) -> Counts:
        return self.entries.take(np.flatnonzero(self.entries.keys[self.line] <= np.uint64(limit)))

    def sort_by_id(self) -> "HashSample":
        return self._replace(entries=self.entries.sort_by_id())

    def to_state(self) -> list[Any]:
        return [*self.entries.to_state(), self.hash_limit]

    @classmethod
    def from_state(cls, state: Any, holds_cells: bool, line: int, size: int) -> Self:
        entries = Counts.from_state(state, holds_cells, size)
        return cls(entries, line, read_hash_limit(state[2], entries.keys[line]))


class FrequentKeys(NamedTuple):
    """The most frequent keys: a Misra-Gries summary that keeps hashes and no values."""

    # The counts are lower bounds.
    entries: Counts
    # For each kept key, how many more rows it may have.
    unseen: Array
    # The largest count that a key can have without being kept.
    error: int

    @classmethod
    def from_counts(cls, exact: Counts, size: int) -> "FrequentKeys":
        """Keep at most `size` keys: those that count more than any key that is dropped."""
        if exact.size <= size:
            return cls(exact, np.zeros(exact.size, np.int64), 0)
        # The error is the largest dropped count. Only counts above 1 need ranking to find it.
        error = 1
        repeated = exact.counts[exact.counts > 1]
        if len(repeated) > size:
            error = int(np.partition(repeated, -size - 1)[-size - 1])
        entries = exact.take(np.flatnonzero(exact.counts > error))
        return cls(entries, np.zeros(entries.size, np.int64), error)

    def add(self, other: "FrequentKeys", size: int) -> "FrequentKeys":
        """Return the summary of the rows of both, with at most `size` keys."""
        entries, other_indices = self.entries.add_and_locate(other.entries)
        # A side that does not keep a key may have missed as much of it as its `error`.
        unseen = np.full(entries.size, self.error + other.error)
        unseen[: self.entries.size] += self.unseen - self.error
        unseen[other_indices] += other.unseen - other.error
        return FrequentKeys(entries, unseen, self.error + other.error)._shrink(size)

    def _shrink(self, size: int) -> "FrequentKeys":
        if self.entries.size <= size:
            return self
        # Of equal counts the first survive. Stored keys ascend by the hash that picks the sample,
        # and the sample must be a fair one of what the counters drop, so another hash breaks ties.
        order = np.argsort(hash_word(as_readonly(self.entries.ids), 0))
        # Misra-Gries pruning: the counters that stay, and the new bound on any other key.
        indices, error = select_survivors(
            self.entries.counts[order], self.unseen[order], self.error, size
        )
        kept_keys = order[indices]
        return FrequentKeys(self.entries.take(kept_keys), self.unseen[kept_keys], int(error))

    def find_bounds(self, ids: Array) -> tuple[Array, Array]:
        """Return the lower bound of each key's count, and how much more it may count."""
        indices = find_hashes(self.entries.ids, ids)
        return gather(self.entries.counts, indices), gather(self.unseen, indices, absent=self.error)

    def sort_by_id(self) -> "FrequentKeys":
        order = np.argsort(self.entries.ids)
        return FrequentKeys(self.entries.take(order), self.unseen[order], self.error)

    def to_state(self) -> list[Any]:
        ordered = self.sort_by_id()
        return [*ordered.entries.to_state(), ordered.unseen, ordered.error]

    @classmethod
    def from_state(cls, state: Any, holds_cells: bool, size: int) -> Self:
        entries = Counts.from_state(state, holds_cells, size)
        error = read_total(state[3])
        unseen = read_array(state[2], np.int64, entries.size)
        require(type(error) is int and ((unseen >= 0) & (unseen <= error)).all(), "bad counts")
        return cls(entries, unseen, error)


@inline_kernel
def _hash_cell(x: Any, y: Any) -> Any:
    """Mix two hashes into one, which differs between (a, b) and (b, a)."""
    return scramble(x + scramble(y + np.uint64(0x9E3779B97F4A7C15)))


@kernel
def _hash_cells(x: Array, y: Array) -> Array:
    """Return the id of each cell, from the hashes of its x and its y."""
    ids = np.empty(x.size, np.uint64)
    for cell in range(x.size):
        ids[cell] = _hash_cell(x[cell], y[cell])
    return ids


@kernel
def _rehash_cells(keys: Array, salts: Array, new_keys: Array) -> None:
    """Fill `new_keys` with salted hashes. Both arrays are laid out as `Counts.keys`."""
    for cell in range(keys.shape[1]):
        x = scramble(keys[X, cell] ^ salts[0])
        y = scramble(keys[Y, cell] ^ salts[1])
        new_keys[ID, cell] = _hash_cell(x, y)
        new_keys[X, cell] = x
        new_keys[Y, cell] = y


@kernel
def count_table(x: Array, y: Array, weights: Array, height: int, width: int) -> Array:
    """Return the dense table of two columns of codes, without the rows where either is -1."""
    table = np.zeros((height, width), np.int64)
    for row in range(x.size):
        if x[row] >= 0 and y[row] >= 0:
            table[np.uint32(x[row]), np.uint32(y[row])] += weights[row] if weights.size else 1
    return table


# The fields of an entry of `_fill_count_table`. They lie side by side, to share a cache line.
_HASH, _FIRST_ROW, _COUNT = range(3)


def _count_distinct(hashes: Array, weights: Array) -> tuple[Array, Array]:
    """Return the first row and the count of each distinct hash.

    The hash table is sized for all rows being distinct, so it never has to grow. Its size is a
    power of two, of which they fill under a third.
    """
    slots = np.zeros(1 << (3 * len(hashes)).bit_length(), np.int32)
    entries = np.empty((len(hashes), 3), np.int64)
    size = _fill_count_table(as_readonly(hashes), as_readonly(weights), slots, entries)
    return entries[:size, _FIRST_ROW].copy(), entries[:size, _COUNT].copy()


@kernel
def _fill_count_table(hashes: Array, weights: Array, slots: Array, entries: Array) -> int:
    """Write a line of `entries` for each distinct hash, and return how many there are.

    `slots` is an open-addressing table. A slot holds 1 + the index of an entry, or 0 if it is free.
    """
    size = 0
    mask = np.uint64(slots.size - 1)
    for row in range(hashes.size):
        slot = hashes[row] & mask
        while slots[slot] and np.uint64(entries[slots[slot] - 1, _HASH]) != hashes[row]:
            slot = (slot + np.uint64(1)) & mask
        if not slots[slot]:
            entries[size, _HASH] = np.int64(hashes[row])
            entries[size, _FIRST_ROW] = row
            entries[size, _COUNT] = 0
            size += 1
            slots[slot] = size
        entries[slots[slot] - 1, _COUNT] += weights[row] if weights.size else 1
    return size

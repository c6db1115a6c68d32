"""The occupied cells of a pair's table, and the two bounded ways to keep some of them."""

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

# Columns with so few values are numbered once, and a table with so few cells is counted in place.
_FEW_VALUES, _FEW_CELLS = 2**13, 2**18


@inline_kernel
def _cell_id(x: Any, y: Any) -> Any:
    return scramble(x + scramble(y + np.uint64(0x9E3779B97F4A7C15)))


@kernel
def _cell_ids(x: Array, y: Array) -> Array:
    ids = np.empty(x.size, np.uint64)
    for cell in range(x.size):
        ids[cell] = _cell_id(x[cell], y[cell])
    return ids


@kernel
def _salt(keys: Array, salts: Array, mixed: Array) -> None:
    for cell in range(keys.shape[1]):
        x, y = scramble(keys[1, cell] ^ salts[0]), scramble(keys[2, cell] ^ salts[1])
        mixed[0, cell], mixed[1, cell], mixed[2, cell] = _cell_id(x, y), x, y


@kernel
def contingency(x: Array, y: Array, weights: Array, height: int, width: int) -> Array:
    """The table of two columns of codes, without the rows where one is -1."""
    table = np.zeros((height, width), np.int64)
    for row in range(x.size):
        if x[row] >= 0 and y[row] >= 0:
            table[np.uint32(x[row]), np.uint32(y[row])] += weights[row] if weights.size else 1
    return table


@kernel
def _add_up(keys: Array, weights: Array, slots: Array, found: Array) -> int:
    size, mask = 0, np.uint64(slots.size - 1)
    for row in range(keys.size):
        slot = keys[row] & mask
        while slots[slot] and np.uint64(found[slots[slot] - 1, 0]) != keys[row]:
            slot = (slot + np.uint64(1)) & mask
        if not slots[slot]:
            found[size, 0], found[size, 1], found[size, 2] = np.int64(keys[row]), row, 0
            slots[slot] = size = size + 1
        found[slots[slot] - 1, 2] += weights[row] if weights.size else 1
    return size


def _added_up(keys: Array, weights: Array) -> tuple[Array, Array]:
    """The first row and the count of each distinct key, in a table that never has to grow."""
    slots = np.zeros(1 << (3 * len(keys)).bit_length(), np.int32)
    found = np.empty((len(keys), 3), np.int64)
    size = _add_up(as_readonly(keys), as_readonly(weights), slots, found)
    return found[:size, 1].copy(), found[:size, 2].copy()


class Counts(NamedTuple):
    """Distinct keys in no order, with their counts. These arrays are replaced, never written to.

    `keys` has one line for values. For cells it has their ids, and then their x and their y.
    """

    keys: Array
    counts: Array

    @classmethod
    def of_cells(cls, x: Array, y: Array, counts: Array) -> Self:
        return cls(np.stack([_cell_ids(as_readonly(x), as_readonly(y)), x, y]), counts)

    @classmethod
    def no_cells(cls) -> Self:
        return cls(np.empty((3, 0), np.uint64), np.empty(0, np.int64))

    @property
    def size(self) -> int:
        return len(self.counts)

    def take(self, entries: Array) -> "Counts":
        return Counts(self.keys.take(entries, axis=1), self.counts[entries])

    def plus(self, other: "Counts") -> "Counts":
        return self.aligned(other)[0] if self.size and other.size else self if self.size else other

    def aligned(self, other: "Counts") -> tuple["Counts", Array]:
        """The sum, which starts with these keys, and the places in it of the other's."""
        places = find_hashes(self.keys[0], other.keys[0])
        new = np.flatnonzero(places < 0)
        places[new] = np.arange(self.size, self.size + len(new))
        counts = np.concatenate([self.counts, np.zeros(len(new), np.int64)])
        counts[places] += other.counts
        return Counts(np.hstack([self.keys, other.keys.take(new, axis=1)]), counts), places

    def salted(self, salts: Array) -> "Counts":
        """The same cells, with other hashes for their x and their y."""
        keys = np.empty(self.keys.shape, np.uint64)
        _salt(as_readonly(self.keys), salts, keys)
        return Counts(keys, self.counts)

    def margin(self, line: int) -> "Counts":
        """The counts of the values of x, which is line 1, or of y."""
        firsts, counts = _added_up(self.keys[line], self.counts)
        return Counts(self.keys[line].take(firsts)[None], counts)

    def in_order(self) -> "Counts":
        return self.take(np.argsort(self.keys[0]))

    def stored(self) -> list[Array]:
        own = self.in_order()
        return [own.keys[-2:], own.counts]

    @classmethod
    def restored(cls, state: Any, cells: bool, most: int) -> "Counts":
        counts = read_array(state[1], np.int64, None)
        keys = read_array(state[0], np.uint64, 1 + cells, len(counts))
        own = cls.of_cells(keys[0], keys[1], counts) if cells else cls(keys, counts)
        require((own.keys[0, 1:] > own.keys[0, :-1]).all(), "its keys are out of order")
        require(len(counts) <= most and (counts > 0).all(), "bad counts")
        return own


def repeated_rows(
    items: Column, weights: Column | None, fields: Sequence[str]
) -> tuple[tuple[Keys, ...], Array]:
    """The columns of an update with their missing values, and how often each row is repeated."""
    columns, repeats = read_columns_with_gaps(items, weights, fields)
    if repeats.dtype != np.int64:
        raise InputError("weights repeat rows here, so they must be whole numbers")
    return columns, repeats


def cells_of_pairs(
    columns: Sequence[Keys], weights: Array, limits: Sequence[int | None]
) -> Iterator[Counts | None]:
    """The table of each pair over the rows that have both, or None if it is over its limit."""
    gaps = find_gaps(columns)

    @functools.cache
    def numbered(place: int) -> tuple[Array, Array] | None:
        hashes, gap = columns[place].hashes, gaps[place]
        if (found := factorize_up_to(hashes, _FEW_VALUES)) is None:
            return None
        return found[0] if gap is None else np.where(gap, np.int32(-1), found[0]), hashes[found[1]]

    def cells(x: int, y: int, limit: int) -> Counts | None:
        down, across = numbered(x), numbered(y)
        if down and across and len(down[1]) * len(across[1]) <= min(_FEW_CELLS, 16 * len(down[0])):
            table = contingency(
                down[0], across[0], as_readonly(weights), len(down[1]), len(across[1])
            )
            xs, ys = np.nonzero(table)
            found = Counts.of_cells(down[1][xs], across[1][ys], table[xs, ys])
            return found if found.size <= limit else None
        rows = find_rows_with(gaps, (x, y))
        xs, ys, own = columns[x].hashes[rows], columns[y].hashes[rows], weights
        if own.size and not (own := own[rows]).all():
            xs, ys, own = xs[own > 0], ys[own > 0], own[own > 0]
        ids = _cell_ids(as_readonly(xs), as_readonly(ys))
        if limit < len(ids) and factorize_up_to(ids, limit) is None:
            return None
        firsts, counts = _added_up(ids, own)
        keys = np.empty((3, len(firsts)), np.uint64)
        for line, hashes in zip(keys, (ids, xs, ys), strict=True):
            hashes.take(firsts, out=line, mode="clip")
        return Counts(keys, counts)

    for (x, y), limit in zip(combinations(range(len(columns)), 2), limits, strict=True):
        yield None if limit == 0 else cells(x, y, limit or len(columns[0]))


class Sampled(NamedTuple):
    """The keys whose `line` is lowest, each with its exact count."""

    held: Counts
    line: int
    last: int

    @property
    def chance(self) -> float:
        return to_sampling_chance(self.last)

    def within(self, size: int) -> "Sampled":
        last = find_hash_limit(self.held.keys[self.line], size, self.last)
        return Sampled(self._up_to(last), self.line, last)

    def plus(self, other: "Sampled", size: int) -> "Sampled":
        last = min(self.last, other.last)
        return Sampled(self._up_to(last).plus(other._up_to(last)), self.line, last).within(size)

    def _up_to(self, last: int) -> Counts:
        return self.held.take(np.flatnonzero(self.held.keys[self.line] <= np.uint64(last)))

    def in_order(self) -> "Sampled":
        return self._replace(held=self.held.in_order())

    def stored(self) -> list[Any]:
        return [*self.held.stored(), self.last]

    @classmethod
    def restored(cls, state: Any, cells: bool, line: int, size: int) -> Self:
        held = Counts.restored(state, cells, size)
        return cls(held, line, read_hash_limit(state[2], held.keys[line]))


class Frequent(NamedTuple):
    """A Misra-Gries summary that keeps no values: lower bounds, and what each may have missed."""

    held: Counts
    unseen: Array
    # The largest count that a key can have without being kept.
    error: int

    @classmethod
    def of(cls, exact: Counts, size: int) -> "Frequent":
        if exact.size <= size:
            return cls(exact, np.zeros(exact.size, np.int64), 0)
        error = 1
        if len(repeated := exact.counts[exact.counts > 1]) > size:
            error = int(np.partition(repeated, -size - 1)[-size - 1])
        held = exact.take(np.flatnonzero(exact.counts > error))
        return cls(held, np.zeros(held.size, np.int64), error)

    def plus(self, other: "Frequent", size: int) -> "Frequent":
        both, places = self.held.aligned(other.held)
        unseen = np.full(both.size, self.error + other.error)
        unseen[: self.held.size] += self.unseen - self.error
        unseen[places] += other.unseen - other.error
        return Frequent(both, unseen, self.error + other.error)._within(size)

    def _within(self, size: int) -> "Frequent":
        if self.held.size <= size:
            return self
        # Of equal counts the first survive. Stored keys ascend by the hash that picks the sample,
        # and the sample must be a fair one of what the counters drop, so another hash breaks ties.
        order = np.argsort(hash_word(as_readonly(self.held.keys[0]), 0))
        places, error = select_survivors(
            self.held.counts[order], self.unseen[order], self.error, size
        )
        kept = order[places]
        return Frequent(self.held.take(kept), self.unseen[kept], int(error))

    def bounds(self, keys: Array) -> tuple[Array, Array]:
        """The lower bound of each key, and how much more it may count."""
        found = find_hashes(self.held.keys[0], keys)
        return gather(self.held.counts, found), gather(self.unseen, found, self.error)

    def in_order(self) -> "Frequent":
        order = np.argsort(self.held.keys[0])
        return Frequent(self.held.take(order), self.unseen[order], self.error)

    def stored(self) -> list[Any]:
        own = self.in_order()
        return [*own.held.stored(), own.unseen, own.error]

    @classmethod
    def restored(cls, state: Any, cells: bool, size: int) -> Self:
        held, error = Counts.restored(state, cells, size), read_total(state[3])
        unseen = read_array(state[2], np.int64, held.size)
        require(type(error) is int and ((unseen >= 0) & (unseen <= error)).all(), "bad counts")
        return cls(held, unseen, error)

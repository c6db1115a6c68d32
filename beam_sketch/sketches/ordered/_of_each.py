"""The exact count of every word, for many short streams at once."""

import math
from typing import NamedTuple

import numpy as np

from beam_sketch.core._kernel import Array, kernel
from beam_sketch.core._keys import Keys
from beam_sketch.core._listing import GroupListing, KeyLists
from beam_sketch.core._runs import (
    Distinct,
    best_of_each,
    order_within,
    owners_of,
    starts_among,
    starts_of,
    sums_of,
)
from beam_sketch.core._states import restore_state
from beam_sketch.core._weights import UNIT
from beam_sketch.core.stored._order import order_by_hash
from beam_sketch.sketches.ordered._few_events import _EXP, Streams, _count, _counting, _events
from beam_sketch.sketches.ordered._patterns import OrderedPatterns, Span
from beam_sketch.sketches.ordered._word_counts import WordCounts

_Patterns = OrderedPatterns | WordCounts


@kernel
def _count_all(
    events: tuple[Array, Array, Array],
    streams: tuple[Array, Array],
    shape: tuple[int, int],
    series: Array,
    counts: Array,
) -> None:
    (codes, weights, marks), (starts, sizes), (order, how) = events, streams, shape
    levels, written = np.zeros(order + 2, np.int64), 0
    for stream in range(sizes.size):
        size, rows = sizes[stream], slice(starts[stream], starts[stream + 1])
        for length in range(order + 1):
            levels[length + 1] = levels[length] + size**length
        _count((codes[rows], weights[rows], marks[rows]), how, levels, series)
        for length in range(1, order + 1):
            for cell in range(levels[length + 1] - levels[length]):
                # A series has the last letter as its most significant digit.
                word, rest = cell if how > _EXP else 0, np.uint32(cell)
                for _ in range(0 if how > _EXP else length):
                    word = word * size + np.int64(rest % np.uint32(size))
                    rest = np.uint32(rest // np.uint32(size))
                counts[written + word] = series[levels[length] + cell]
            written += levels[length + 1] - levels[length]


@kernel
def _append(joined: Array, size: int, counts: Array, codes: Array, order: int) -> None:
    """Add a later stream, whose letters have these `codes` among the `size` letters of `joined`."""
    levels, theirs = np.zeros(order + 2, np.int64), np.zeros(order + 2, np.int64)
    for length in range(1, order + 1):
        levels[length + 1] = levels[length] + size**length
        theirs[length + 1] = theirs[length] + codes.size**length
    # Longest words first, as they are made of the shorter ones that came before.
    for length in range(order, 0, -1):
        for tail in range(1, length + 1):
            head, span = length - tail, size**tail
            for cell in range(theirs[tail + 1] - theirs[tail]):
                count = counts[theirs[tail] + cell]
                if count == 0:
                    continue
                word, rest, digit = 0, cell, 1
                for _ in range(tail):
                    word += digit * codes[rest % codes.size]
                    rest, digit = rest // codes.size, digit * size
                for first in range(size**head):
                    before = joined[levels[head] + first] if head else 1.0
                    joined[levels[length] + first * span + word] += before * count


@kernel
def _join_all(
    parts: tuple[Array, Array, Array, Array],
    groups: tuple[Array, Array, Array, Array],
    order: int,
    joined: Array,
) -> None:
    (letters, codes, cells, counts), (members, edges, sizes, places) = parts, groups
    for group in range(sizes.size):
        for member in members[edges[group] : edges[group + 1] if sizes[group] else 0]:
            _append(
                joined[places[group] : places[group + 1]],
                sizes[group],
                counts[cells[member] : cells[member + 1]],
                codes[letters[member] : letters[member + 1]],
                order,
            )


def words_among(sizes: Array, order: int) -> Array:
    """How many words of up to this length each number of letters makes."""
    return np.asarray(sum(sizes**length for length in range(1, order + 1)))


class GroupWords(NamedTuple):
    """Each group's letters by ascending hash, and the count of every word that they make.

    Counts go by length, and then by word, whose first letter is the most significant digit. A
    group without letters stands for one whose sketch would leave some out, or round.
    """

    starts: Array
    letters: Keys
    # Of each letter, without signs.
    weights: Array
    counts: Array

    @classmethod
    def of(cls, empty: _Patterns, streams: Streams) -> "GroupWords":
        order, how = empty._order, _counting(empty)
        weights = UNIT if streams.weights is None else streams.weights
        alphabets = _alphabets(empty, streams.starts, streams.letters, np.abs(weights))
        sizes = np.diff(alphabets.starts)
        starts, events = _events(streams, weights.astype(np.float64), alphabets.codes, sizes, how)
        cells = words_among(sizes, order)
        series, counts = np.empty(int(cells.max()) + 1), np.empty(int(cells.sum()))
        _count_all(events, (starts, sizes), (order, how), series, counts)
        return cls(alphabets.starts, alphabets.letters, alphabets.weights, counts)

    def join(self, empty: _Patterns, edges: Array, times: Array) -> "GroupWords":
        """Join each run of groups into one stream, in the order of their `times`."""
        order = empty._order
        alphabets = _alphabets(empty, self.starts[edges], self.letters, self.weights)
        sizes, members = np.diff(alphabets.starts), order_within(edges, times)
        members = np.arange(len(times)) if members is None else members
        cells, places = (starts_of(words_among(n, order)) for n in (np.diff(self.starts), sizes))
        parts = self.starts, alphabets.codes, cells, self.counts.astype(np.float64)
        counts = np.zeros(places[-1])
        _join_all(parts, (members, edges, sizes, places), order, counts)
        return GroupWords(alphabets.starts, alphabets.letters, alphabets.weights, counts)

    def sketch(self, empty: _Patterns, span: Span) -> _Patterns:
        """Make the sketch of the one group that this holds."""
        hashes, total = self.letters.hashes, self.weights.sum().item()
        letters = restore_state(
            empty._letters,
            total=total,
            error=type(total)(),
            items=self.letters.values(),
            hashes=hashes,
            lower=self.weights,
            unseen=np.zeros_like(self.weights),
        )
        if isinstance(empty, WordCounts):
            return restore_state(empty, letters=letters, counts=self.counts.astype(np.float64))
        shapes = [(len(hashes),) * length for length in range(1, empty._order + 1)]
        levels = np.split(
            self.counts, np.cumsum([math.prod(shape) for shape in shapes[:-1]], dtype=int)
        )
        series = [
            level.reshape(shape).T.ravel() for level, shape in zip(levels, shapes, strict=True)
        ]
        cells = np.concatenate([[1], *series]).astype(empty._moments._cell_type(total))
        moments = restore_state(empty._moments, total=total, letters=hashes, cells=cells[None])
        return empty._filled(letters, moments, span)

    def listing(self, empty: _Patterns, k: int | None) -> GroupListing:
        """List each group's `k` commonest words of each length."""
        order, sizes = empty._order, np.diff(self.starts)
        levels = starts_of((sizes[:, None] ** np.arange(1, order + 1)).ravel())
        ties = np.arange(len(self.counts), dtype=np.uint64)
        best, edges = best_of_each(levels, k, np.abs(self.counts), ties)
        level = owners_of(edges)
        owners, words, ends = level // order, best - levels[level], starts_of(level % order + 1)
        word = owners_of(ends)
        size, after = sizes[owners][word], ends[word + 1] - np.arange(len(word)) - 1
        spelt = self.starts[owners][word] + words[word] // size**after % size
        columns: dict[str, Array | KeyLists] = {
            "word": KeyLists(ends, self.letters.unhashed().take(spelt))
        }
        counts = self.counts[best].astype(np.float64)
        return GroupListing(owners, columns | dict.fromkeys(("estimate", "lower", "upper"), counts))


class _Alphabets(NamedTuple):
    starts: Array
    letters: Keys
    weights: Array
    # For each of the given entries: its place among its group's letters, or -1.
    codes: Array


def _alphabets(empty: _Patterns, starts: Array, letters: Keys, weights: Array) -> _Alphabets:
    """The letters that have weight, for the groups whose every word a sketch counts exactly."""
    distinct = Distinct.of(starts, letters.hashes)
    ascending = order_by_hash(distinct.starts, letters.hashes[distinct.firsts])
    sums = distinct.sums(weights)[ascending]
    most = min(empty._most, empty.parameters.get("buckets", empty._most))
    totals = sums_of(distinct.starts, sums.astype(np.float64))
    is_exact = (sums_of(distinct.starts, sums > 0) <= most) & (totals < 2 ** (53 / empty._order))
    kept = np.flatnonzero((sums > 0) & np.repeat(is_exact, np.diff(distinct.starts)))
    edges, codes = starts_among(distinct.starts, kept), np.full(len(sums), -1, np.int32)
    codes[ascending[kept]] = np.arange(len(kept)) - edges[owners_of(edges)]
    chosen = letters.take(distinct.firsts[ascending[kept]])
    return _Alphabets(edges, chosen, sums[kept], codes[distinct.codes])

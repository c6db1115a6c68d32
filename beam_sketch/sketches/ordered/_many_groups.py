"""The words of many short streams at once.

The exact count of every word, for many short streams at once.
"""

import math
from typing import NamedTuple

import numpy as np

from beam_sketch.core._errors import WeightOverflowError
from beam_sketch.core._format import order_by_hash
from beam_sketch.core._kernel import Array, as_readonly, kernel
from beam_sketch.core._keys import Keys
from beam_sketch.core._murmur import hash_word
from beam_sketch.core._parameters import check_fits
from beam_sketch.core._results import GroupListing, KeyLists, Selection
from beam_sketch.core._runs import (
    DistinctKeys,
    argsort_runs,
    filter_starts,
    label_entries,
    rank_run,
    rank_runs,
    sizes_to_starts,
    sum_runs,
)
from beam_sketch.core._sketch import restore_state
from beam_sketch.core._weights import UNIT_WEIGHTS
from beam_sketch.sketches.ordered._features import FeatureSpace
from beam_sketch.sketches.ordered._patterns import OrderedPatterns, Span
from beam_sketch.sketches.ordered._series import (
    LATER,
    NEW_GROUP,
    TIED,
    advance_each,
    advance_exp,
    advance_subsequence,
    identity,
    level_starts,
)
from beam_sketch.sketches.ordered._word_counts import WordCounts, adjacent_words, cases_with_words
from beam_sketch.sketches.ordered._word_queries import MOST_WORDS


class Streams(NamedTuple):
    """Events in no order within their streams, which start at `starts`."""

    starts: Array
    letters: Keys
    weights: Array | None
    # As those of `Events`.
    places: Array
    # Whether the first line of those tells cases apart.
    has_cases: bool


# How words are counted.
_SUBSEQUENCE, _EXP, _ADJACENT, _ADJACENT_CASES, _CASES = range(5)


@kernel
def _count(events: tuple[Array, Array, Array], how: int, levels: Array, series: Array) -> None:
    """The first two ways have the last letter of a word as its most significant digit."""
    codes, weights, marks = events
    series[: levels[-1]], series[0] = 0, 1
    if how == _SUBSEQUENCE:
        advance_subsequence(series, levels, codes, weights, marks)
    elif how == _EXP:
        advance_exp(series, levels, codes, weights, marks)
    else:
        starts = levels[1:] - 1
        if how == _CASES:
            counts = cases_with_words(codes, marks, starts)
        else:
            counts = adjacent_words(codes, weights, marks, starts, how == _ADJACENT_CASES)
        for cell in range(counts.size):
            series[cell + 1] = counts[cell]


@kernel
def _heaviest_words(
    events: tuple[Array, Array, Array],
    streams: tuple[Array, Array, Array],
    shape: tuple[int, int, int],
    series: Array,
    found: tuple[Array, Array, Array, Array, Array],
) -> int:
    """Write the stream, length, number, count and level's norm of the best words; return how many.

    In a word's number its first letter is the most significant digit. Its count must pass the
    stream's floor, to the power of its length.
    """
    (codes, weights, marks), (starts, sizes, floors), (order, k, how) = events, streams, shape
    owners, lengths, words, counts, norms = found
    levels, best, written = np.zeros(order + 2, np.int64), np.empty(k, np.int64), 0
    seen, numbers = np.empty(series.size), np.empty(series.size, np.int64)
    values = np.empty(series.size)
    for stream in range(sizes.size):
        size, own = sizes[stream], slice(starts[stream], starts[stream + 1])
        for length in range(order + 1):
            levels[length + 1] = levels[length] + size**length
        _count((codes[own], weights[own], marks[own]), how, levels, series)
        for length in range(1, order + 1):
            present, norm, floor = 0, 0.0, floors[stream] ** float(length)
            for cell in range(levels[length + 1] - levels[length]):
                value = series[levels[length] + cell]
                if abs(value) > floor:
                    number, rest = cell if how > _EXP else 0, np.uint32(cell)
                    for _ in range(0 if how > _EXP else length):
                        number = number * size + np.int64(rest % np.uint32(size))
                        rest = np.uint32(rest // np.uint32(size))
                    seen[present], values[present], numbers[present] = abs(value), value, number
                    present, norm = present + 1, norm + abs(value)
            for rank in range(rank_run((seen, seen[:0], numbers), 0, present, best)):
                owners[written], lengths[written], norms[written] = stream, length, norm
                words[written], counts[written] = numbers[best[rank]], values[best[rank]]
                written += 1
    return written


def list_patterns_per_group(
    empty: OrderedPatterns | WordCounts,
    streams: Streams,
    selection: Selection,
    norms: bool,
    most: int,
) -> GroupListing:
    """What the two-pass method lists for each stream, with the `most` heaviest letters.

    A stream is left to its sketch if the others matter. Norms are not for a selection with shares.
    """
    order, how = empty._order, _counting(empty)
    weights = (UNIT_WEIGHTS if streams.weights is None else streams.weights).astype(np.float64)
    letters = DistinctKeys.from_runs(streams.starts, streams.letters.hashes)
    hashes, totals = (
        streams.letters.hashes[letters.first_rows],
        letters.sum_weights(np.abs(weights)),
    )
    sums, is_heavy = np.add.reduceat(totals, letters.starts[:-1]), np.zeros(len(hashes), np.int64)
    is_heavy[rank_runs(letters.starts, most, totals, hashes)[0]] = 1
    left_out = np.maximum.reduceat(totals * (1 - is_heavy), letters.starts[:-1])
    limits = np.array(selection.shares or [0.0]) * sums[:, None]
    is_heavy &= totals > np.repeat(limits[:, 0], np.diff(letters.starts))
    heavy, heavy_starts = rank_runs(letters.starts, None, is_heavy, hashes)
    numbers = np.full(len(hashes), -1, np.int32)
    numbers[heavy] = np.arange(len(heavy)) - heavy_starts[label_entries(heavy_starts)]

    # Counts that a float cannot hold exactly have bounds of their own.
    ways = 1 if weights.min(initial=0) < 0 else math.factorial(order)
    too_heavy = ~(sums < (2.0**53 * ways) ** (1 / order)) | (sums >= 2.0**53)
    unanswered = too_heavy | (left_out > limits[:, 0])
    sizes = np.where(unanswered, 0, np.diff(heavy_starts))
    starts, events = _events(streams, weights, numbers[letters.codes], sizes, how)

    k = min(selection.k or MOST_WORDS, int(sizes.max()) ** order)
    room = sum(int(np.minimum(sizes**length, k).sum()) for length in range(1, order + 1))
    (owners, lengths, words), (counts, levels) = np.empty((3, room), np.int64), np.empty((2, room))
    found: tuple[Array, Array, Array, Array, Array] = owners, lengths, words, counts, levels
    series = np.empty(level_starts(int(sizes.max()), order)[-1])
    floors = as_readonly(limits[:, 0])
    written = _heaviest_words(events, (starts, sizes, floors), (order, k, how), series, found)
    owners, lengths, words, counts, levels = (column[:written] for column in found)

    ends = sizes_to_starts(lengths)
    word = label_entries(ends)
    size, after = sizes[owners][word], ends[word + 1] - np.arange(len(word)) - 1
    spelt = heavy[heavy_starts[owners][word] + words[word] // size**after % size]
    listed = KeyLists(ends, streams.letters.drop_hashes().take(letters.first_rows[spelt]))
    columns: dict[str, Array | KeyLists] = {"word": listed}
    columns |= dict.fromkeys(("estimate", "lower", "upper"), counts)
    if selection.shares:
        lightest = np.minimum.reduceat(totals[spelt], ends[:-1])[:, None]
        own = limits[owners]
        passed = ((own < lightest) & (own ** lengths[:, None] < counts[:, None])).sum(axis=1)
        columns["threshold"] = np.array(selection.shares)[passed - 1]
    listing = GroupListing(owners, columns | ({"level_norm": levels} if norms else {}))
    return listing.leave_unanswered(unanswered)


def compute_features_per_group(space: FeatureSpace, streams: Streams) -> GroupListing:
    """A stream that overflows is left to its sketch, which says so."""
    weights = (UNIT_WEIGHTS if streams.weights is None else streams.weights).astype(np.float64)
    size, count = len(space.hashes), len(streams.starts) - 1
    how = _EXP if space.event_map == "exp" else _SUBSEQUENCE
    codes = space.encode(streams.letters.hashes)
    starts, events = _events(streams, weights, codes, np.full(count, size), how)
    check_fits(24 * count * space._starts[-1], f"features for {count:,} groups")
    series = identity(count, size, space.order, np.float64)
    advance_each(series, np.array(space._starts), events, starts[1:], how == _EXP)
    try:
        columns = np.ascontiguousarray(space._selected(series).T)
    except WeightOverflowError:
        return GroupListing.for_unanswered(count)
    return GroupListing(np.arange(count), dict(zip(space.names, columns, strict=True)))


def _counting(empty: OrderedPatterns | WordCounts) -> int:
    if isinstance(empty, OrderedPatterns):
        return _EXP if empty.parameters["event_map"] == "exp" else _SUBSEQUENCE
    return (_ADJACENT_CASES if empty._by_case else _ADJACENT) if empty._adjacent else _CASES


def _events(
    streams: Streams, weights: Array, codes: Array, sizes: Array, how: int
) -> tuple[Array, tuple[Array, Array, Array]]:
    """Those that count, in order, and their runs. A letter that enters no word has the code -1."""
    owners, adjacent = label_entries(streams.starts), how in (_ADJACENT, _ADJACENT_CASES)
    # Such a letter still parts the events on either side of it.
    kept = np.flatnonzero((adjacent | (codes >= 0)) & (sizes > 0)[owners])
    order, marks = _in_order(owners[kept], streams.places[:, kept], streams.has_cases)
    starts, rows = filter_starts(streams.starts, kept), kept[order]
    codes, weights = codes[rows], weights[rows] if weights.size else weights
    if adjacent:
        codes = np.where(codes < 0, sizes[owners[rows]], codes).astype(np.int32)
    if adjacent and not marks.all():
        # That kernel has room for each letter once in a step.
        steps = np.append(np.flatnonzero(marks != TIED), len(marks))
        once = DistinctKeys.from_runs(steps, hash_word(as_readonly(codes), 0))
        starts, weights = filter_starts(starts, once.first_rows), once.sum_weights(weights)
        codes, marks = codes[once.first_rows], marks[once.first_rows]
    return starts, (as_readonly(codes), as_readonly(weights), as_readonly(marks))


def _in_order(owners: Array, places: Array, grouped: bool) -> tuple[Array, Array]:
    """The order of the events, and their marks in it."""
    order, same = np.arange(len(owners)), owners[1:] == owners[:-1]
    if len(places) > 1 or (same & (places[0, 1:] < places[0, :-1])).any():
        order = np.lexsort((*places[::-1], owners))
        places = places[:, order]
    changed = places[:, 1:] != places[:, :-1]
    marks = np.full(len(owners), LATER, np.uint8)
    marks[1:][same & ~changed.any(axis=0)] = TIED
    if grouped:
        marks[1:][same & changed[0]] = NEW_GROUP
    return order, as_readonly(marks)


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


def count_possible_words(sizes: Array, order: int) -> Array:
    """How many words of up to this length each number of letters makes."""
    return np.asarray(sum(sizes**length for length in range(1, order + 1)))


class GroupedWords(NamedTuple):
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
    def from_streams(cls, empty: _Patterns, streams: Streams) -> "GroupedWords":
        order, how = empty._order, _counting(empty)
        weights = UNIT_WEIGHTS if streams.weights is None else streams.weights
        alphabets = _alphabets(empty, streams.starts, streams.letters, np.abs(weights))
        sizes = np.diff(alphabets.starts)
        starts, events = _events(streams, weights.astype(np.float64), alphabets.codes, sizes, how)
        cells = count_possible_words(sizes, order)
        series, counts = np.empty(int(cells.max()) + 1), np.empty(int(cells.sum()))
        _count_all(events, (starts, sizes), (order, how), series, counts)
        return cls(alphabets.starts, alphabets.letters, alphabets.weights, counts)

    def join(self, empty: _Patterns, edges: Array, times: Array) -> "GroupedWords":
        """Join each run of groups into one stream, in the order of their `times`."""
        order = empty._order
        alphabets = _alphabets(empty, self.starts[edges], self.letters, self.weights)
        sizes, members = np.diff(alphabets.starts), argsort_runs(edges, times)
        members = np.arange(len(times)) if members is None else members
        cells, places = (
            sizes_to_starts(count_possible_words(n, order)) for n in (np.diff(self.starts), sizes)
        )
        parts = self.starts, alphabets.codes, cells, self.counts.astype(np.float64)
        counts = np.zeros(places[-1])
        _join_all(parts, (members, edges, sizes, places), order, counts)
        return GroupedWords(alphabets.starts, alphabets.letters, alphabets.weights, counts)

    def build_sketch(self, empty: _Patterns, span: Span) -> _Patterns:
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
        return empty._with_contents(letters, moments, span)

    def list_words(self, empty: _Patterns, k: int | None) -> GroupListing:
        """List each group's `k` commonest words of each length."""
        order, sizes = empty._order, np.diff(self.starts)
        levels = sizes_to_starts((sizes[:, None] ** np.arange(1, order + 1)).ravel())
        ties = np.arange(len(self.counts), dtype=np.uint64)
        best, edges = rank_runs(levels, k, np.abs(self.counts), ties)
        level = label_entries(edges)
        owners, words, ends = (
            level // order,
            best - levels[level],
            sizes_to_starts(level % order + 1),
        )
        word = label_entries(ends)
        size, after = sizes[owners][word], ends[word + 1] - np.arange(len(word)) - 1
        spelt = self.starts[owners][word] + words[word] // size**after % size
        columns: dict[str, Array | KeyLists] = {
            "word": KeyLists(ends, self.letters.drop_hashes().take(spelt))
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
    distinct = DistinctKeys.from_runs(starts, letters.hashes)
    ascending = order_by_hash(distinct.starts, letters.hashes[distinct.first_rows])
    sums = distinct.sum_weights(weights)[ascending]
    most = min(empty._most, empty.parameters.get("buckets", empty._most))
    totals = sum_runs(distinct.starts, sums.astype(np.float64))
    is_exact = (sum_runs(distinct.starts, sums > 0) <= most) & (totals < 2 ** (53 / empty._order))
    kept = np.flatnonzero((sums > 0) & np.repeat(is_exact, np.diff(distinct.starts)))
    edges, codes = filter_starts(distinct.starts, kept), np.full(len(sums), -1, np.int32)
    codes[ascending[kept]] = np.arange(len(kept)) - edges[label_entries(edges)]
    chosen = letters.take(distinct.first_rows[ascending[kept]])
    return _Alphabets(edges, chosen, sums[kept], codes[distinct.codes])

"""The words of many short streams at once."""

import math
from typing import NamedTuple

import numpy as np

from beam_sketch.core._errors import WeightOverflowError
from beam_sketch.core._kernel import Array, frozen, kernel
from beam_sketch.core._keys import Keys
from beam_sketch.core._listing import GroupListing, KeyLists, Selection
from beam_sketch.core._murmur import hash_word
from beam_sketch.core._parameters import check_fits
from beam_sketch.core._runs import (
    Distinct,
    best_of_each,
    best_of_run,
    owners_of,
    starts_among,
    starts_of,
)
from beam_sketch.core._weights import UNIT
from beam_sketch.sketches.ordered._features import FeatureSpace
from beam_sketch.sketches.ordered._patterns import OrderedPatterns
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
from beam_sketch.sketches.ordered._word_counts import WordCounts
from beam_sketch.sketches.ordered._word_kernels import adjacent_words, cases_with_words
from beam_sketch.sketches.ordered._word_queries import MOST_WORDS


class Streams(NamedTuple):
    """Events in no order within their streams, which start at `starts`."""

    starts: Array
    letters: Keys
    weights: Array | None
    # As those of `Events`.
    places: Array
    # Whether the first line of those tells cases apart.
    within: bool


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
            for rank in range(best_of_run((seen, seen[:0], numbers), 0, present, best)):
                owners[written], lengths[written], norms[written] = stream, length, norm
                words[written], counts[written] = numbers[best[rank]], values[best[rank]]
                written += 1
    return written


def patterns_of_each(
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
    weights = (UNIT if streams.weights is None else streams.weights).astype(np.float64)
    letters = Distinct.of(streams.starts, streams.letters.hashes)
    hashes, totals = streams.letters.hashes[letters.firsts], letters.sums(np.abs(weights))
    sums, is_heavy = np.add.reduceat(totals, letters.starts[:-1]), np.zeros(len(hashes), np.int64)
    is_heavy[best_of_each(letters.starts, most, totals, hashes)[0]] = 1
    left_out = np.maximum.reduceat(totals * (1 - is_heavy), letters.starts[:-1])
    limits = np.array(selection.shares or [0.0]) * sums[:, None]
    is_heavy &= totals > np.repeat(limits[:, 0], np.diff(letters.starts))
    heavy, heavy_starts = best_of_each(letters.starts, None, is_heavy, hashes)
    numbers = np.full(len(hashes), -1, np.int32)
    numbers[heavy] = np.arange(len(heavy)) - heavy_starts[owners_of(heavy_starts)]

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
    floors = frozen(limits[:, 0])
    written = _heaviest_words(events, (starts, sizes, floors), (order, k, how), series, found)
    owners, lengths, words, counts, levels = (column[:written] for column in found)

    ends = starts_of(lengths)
    word = owners_of(ends)
    size, after = sizes[owners][word], ends[word + 1] - np.arange(len(word)) - 1
    spelt = heavy[heavy_starts[owners][word] + words[word] // size**after % size]
    listed = KeyLists(ends, streams.letters.unhashed().take(letters.firsts[spelt]))
    columns: dict[str, Array | KeyLists] = {"word": listed}
    columns |= dict.fromkeys(("estimate", "lower", "upper"), counts)
    if selection.shares:
        lightest = np.minimum.reduceat(totals[spelt], ends[:-1])[:, None]
        own = limits[owners]
        passed = ((own < lightest) & (own ** lengths[:, None] < counts[:, None])).sum(axis=1)
        columns["threshold"] = np.array(selection.shares)[passed - 1]
    listing = GroupListing(owners, columns | ({"level_norm": levels} if norms else {}))
    return listing.without(unanswered)


def features_of_each(space: FeatureSpace, streams: Streams) -> GroupListing:
    """A stream that overflows is left to its sketch, which says so."""
    weights = (UNIT if streams.weights is None else streams.weights).astype(np.float64)
    size, count = len(space.hashes), len(streams.starts) - 1
    how = _EXP if space.event_map == "exp" else _SUBSEQUENCE
    codes = space.codes(streams.letters.hashes)
    starts, events = _events(streams, weights, codes, np.full(count, size), how)
    check_fits(24 * count * space._starts[-1], f"features for {count:,} groups")
    series = identity(count, size, space.order, np.float64)
    advance_each(series, np.array(space._starts), events, starts[1:], how == _EXP)
    try:
        columns = np.ascontiguousarray(space._selected(series).T)
    except WeightOverflowError:
        return GroupListing.of_none(count)
    return GroupListing(np.arange(count), dict(zip(space.names, columns, strict=True)))


def _counting(empty: OrderedPatterns | WordCounts) -> int:
    if isinstance(empty, OrderedPatterns):
        return _EXP if empty.parameters["event_map"] == "exp" else _SUBSEQUENCE
    return (_ADJACENT_CASES if empty._by_case else _ADJACENT) if empty._adjacent else _CASES


def _events(
    streams: Streams, weights: Array, codes: Array, sizes: Array, how: int
) -> tuple[Array, tuple[Array, Array, Array]]:
    """Those that count, in order, and their runs. A letter that enters no word has the code -1."""
    owners, adjacent = owners_of(streams.starts), how in (_ADJACENT, _ADJACENT_CASES)
    # Such a letter still parts the events on either side of it.
    kept = np.flatnonzero((adjacent | (codes >= 0)) & (sizes > 0)[owners])
    order, marks = _in_order(owners[kept], streams.places[:, kept], streams.within)
    starts, rows = starts_among(streams.starts, kept), kept[order]
    codes, weights = codes[rows], weights[rows] if weights.size else weights
    if adjacent:
        codes = np.where(codes < 0, sizes[owners[rows]], codes).astype(np.int32)
    if adjacent and not marks.all():
        # That kernel has room for each letter once in a step.
        steps = np.append(np.flatnonzero(marks != TIED), len(marks))
        once = Distinct.of(steps, hash_word(frozen(codes), 0))
        starts, weights = starts_among(starts, once.firsts), once.sums(weights)
        codes, marks = codes[once.firsts], marks[once.firsts]
    return starts, (frozen(codes), frozen(weights), frozen(marks))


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
    return order, frozen(marks)

"""The exact words of many small groups at once, without a sketch for each.

A *letter* is the value of an event, and a *word* is a sequence of at most `order` letters. A
*level* is all words of one length, and a *cell* holds the count of one word. A *case* is the events
of one user, say, and no word leaves its case. An event's *place* orders it: by case, time and
sequence number. Its *link* says whether it ties with the event before, is later, or starts a case.
Events that tie form a *step*. A *series* (see `_series.py`) has the cells of all levels from 0.

Each group is a short stream with its own *alphabet*: the letters whose words are counted, in the
order of their hashes. A letter's code is its index there. A group whose answer would not be exact
gets an empty alphabet, and is left to a sketch of its own.

- `list_patterns_per_group` keeps only each group's best words, and so takes large alphabets.
- `GroupedWords` keeps the count of every word, which is what a file saves and merges.
- `compute_features_per_group` counts the words of one given alphabet.

A word's *number* has the codes of its letters as digits, with the first letter most significant.

`empty` is the empty sketch that a group would get, and says how to count. A `k` of None means no
limit. A *share* is a threshold: if it stands for the weight w, a word of n letters passes if it
counts above w**n and each letter weighs above w.
"""

import math
from typing import NamedTuple

import numpy as np

from beam_sketch.core._errors import WeightOverflowError
from beam_sketch.core._format import order_by_hash
from beam_sketch.core._kernel import Array, as_readonly, inline_kernel, kernel
from beam_sketch.core._keys import Keys
from beam_sketch.core._murmur import hash_word
from beam_sketch.core._results import KeyLists, ResultTable, Selection
from beam_sketch.core._runs import (
    DistinctKeys,
    RankKeys,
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
from beam_sketch.sketches.ordered._events import find_links
from beam_sketch.sketches.ordered._features import FeatureSpace
from beam_sketch.sketches.ordered._patterns import OrderedPatterns, TimeRange
from beam_sketch.sketches.ordered._series import (
    LATER,
    TIED,
    CodedEvents,
    add_exp_events,
    add_subsequence_events,
    find_level_starts,
    slice_events,
)
from beam_sketch.sketches.ordered._word_counts import (
    WordCounts,
    count_adjacent_words,
    count_cases_with_words,
)
from beam_sketch.sketches.ordered._word_queries import MAX_EXACT_COUNT, MAX_WORDS

_Patterns = OrderedPatterns | WordCounts

# The ways to count words:
# - `_SUBSEQUENCE` counts every occurrence, gaps allowed, as the product of its events' weights.
# - `_EXP` also lets one event stand for n equal letters in a row, at weight**n / n!.
# - `_ADJACENT` counts only occurrences in consecutive steps.
# - `_ADJACENT_CASES` and `_CASES` count the cases that have the word, without gaps and with them.
# The first two give a series, and the others the layout of `WordCounts`.
_SUBSEQUENCE, _EXP, _ADJACENT, _ADJACENT_CASES, _CASES = range(5)


class Streams(NamedTuple):
    """A run of events for each group, in no order within the run."""

    starts: Array
    letters: Keys
    # None if each event weighs 1.
    weights: Array | None
    # A line for each part of the place that is in use, and a column for each event.
    places: Array
    # Whether the first line of the places is the event's case.
    has_cases: bool

    def get_weights(self) -> Array:
        """Return the weights, which are empty if each event weighs 1."""
        return UNIT_WEIGHTS if self.weights is None else self.weights


class _Alphabets(NamedTuple):
    """A run of letters for each group, by ascending hash."""

    starts: Array
    # For each letter, a row of the input that has it, and its weight without signs.
    rows: Array
    weights: Array
    # For each row of the input, its letter's code, or -1 if that is not in the alphabet.
    codes: Array

    @classmethod
    def from_choice(
        cls, letters: DistinctKeys, weights: Array, chosen: Array, starts: Array
    ) -> "_Alphabets":
        """Build alphabets from `chosen`: a run of indices into `letters` and their `weights`."""
        codes = np.full(len(weights), -1, np.int32)
        codes[chosen] = np.arange(len(chosen)) - starts[label_entries(starts)]
        return cls(starts, letters.first_rows[chosen], weights[chosen], codes[letters.codes])


class _SortedStreams(NamedTuple):
    """What the kernels count: a run of sorted events for each group."""

    starts: Array
    events: CodedEvents
    alphabet_sizes: Array
    order: int
    # One of the ways to count words.
    counting: int


def _choose_counting(empty: _Patterns) -> int:
    if isinstance(empty, OrderedPatterns):
        return _EXP if empty.parameters["event_map"] == "exp" else _SUBSEQUENCE
    if not empty._adjacent:
        return _CASES
    return _ADJACENT_CASES if empty._by_case else _ADJACENT


def _sort_streams(
    streams: Streams, codes: Array, alphabet_sizes: Array, order: int, counting: int
) -> _SortedStreams:
    """Put each group's events in order, without those that cannot change its counts.

    `codes` has the code of each event's letter, or -1 for a letter that enters no word.
    """
    groups = label_entries(streams.starts)
    is_adjacent = counting in (_ADJACENT, _ADJACENT_CASES)
    # Where words must be adjacent, such a letter still parts the events on either side of it.
    kept_rows = np.flatnonzero((is_adjacent | (codes >= 0)) & (alphabet_sizes > 0)[groups])
    starts = filter_starts(streams.starts, kept_rows)
    permutation, links = _argsort_events(
        groups[kept_rows], streams.places[:, kept_rows], streams.has_cases
    )
    rows = kept_rows[permutation]
    codes = codes[rows]
    weights = streams.get_weights().astype(np.float64)
    weights = weights[rows] if weights.size else weights
    if is_adjacent:
        # The kernel takes any code beyond the alphabet for a letter that enters no word.
        codes = np.where(codes < 0, alphabet_sizes[groups[rows]], codes).astype(np.int32)
    if is_adjacent and (links == TIED).any():
        # `count_adjacent_words` has room for each letter only once in a step.
        step_starts = np.append(np.flatnonzero(links != TIED), len(links))
        distinct = DistinctKeys.from_runs(step_starts, hash_word(as_readonly(codes), 0))
        starts = filter_starts(starts, distinct.first_rows)
        weights = distinct.sum_weights(weights)
        codes = codes[distinct.first_rows]
        links = links[distinct.first_rows]
    events = CodedEvents(as_readonly(codes), as_readonly(weights), as_readonly(links))
    return _SortedStreams(starts, events, alphabet_sizes, order, counting)


def _argsort_events(groups: Array, places: Array, has_cases: bool) -> tuple[Array, Array]:
    """Return the permutation that sorts each group's events, and their links in that order."""
    permutation = np.arange(len(groups))
    is_same_group = groups[1:] == groups[:-1]
    if len(places) > 1 or (is_same_group & (places[0, 1:] < places[0, :-1])).any():
        permutation = np.lexsort((*places[::-1], groups))
        places = places[:, permutation]
    links = find_links(places, has_cases)
    # A group's first event must not tie with the last event of the group before.
    links[1:][~is_same_group] = LATER
    return permutation, links


def _spell_words(
    alphabet_starts: Array, groups: Array, lengths: Array, numbers: Array
) -> tuple[Array, Array]:
    """Turn words' numbers into a run of letters for each, as indices into all the alphabets.

    Return the starts of those runs, and the indices.
    """
    word_starts = sizes_to_starts(lengths)
    # For each letter of each word.
    words = label_entries(word_starts)
    letters_after = word_starts[words + 1] - np.arange(len(words)) - 1
    sizes = np.diff(alphabet_starts)[groups][words]
    codes = numbers[words] // sizes**letters_after % sizes
    return word_starts, alphabet_starts[groups][words] + codes


def _make_exact_columns(words: KeyLists, counts: Array) -> dict[str, Array | KeyLists]:
    return {"word": words, "estimate": counts, "lower": counts, "upper": counts}


def compute_features_per_group(space: FeatureSpace, streams: Streams) -> ResultTable:
    """Return a row of features for each group. If any overflows, all are left to their sketches."""
    group_count = len(streams.starts) - 1
    sorted_streams = _sort_streams(
        streams,
        codes=space.encode(streams.letters.hashes),
        alphabet_sizes=np.full(group_count, len(space.hashes)),
        order=space.order,
        counting=_EXP if space.event_map == "exp" else _SUBSEQUENCE,
    )
    space.check_features_fit(group_count, "groups")
    try:
        features = space.count_runs(sorted_streams.starts, sorted_streams.events)
    except WeightOverflowError:
        return ResultTable.for_unanswered(group_count)
    columns = dict(zip(space.names, np.ascontiguousarray(features.T), strict=True))
    return ResultTable.from_groups(np.arange(group_count), columns)


class _BestWords(NamedTuple):
    """The best words of all groups, by group and then by length."""

    groups: Array
    lengths: Array
    numbers: Array
    counts: Array
    # The sum of the absolute counts of all words of that group and length that pass the floor.
    level_norms: Array


def list_patterns_per_group(
    empty: _Patterns, streams: Streams, selection: Selection, norms: bool, max_letters: int
) -> ResultTable:
    """List each group's best words among its `max_letters` heaviest letters, with exact counts.

    These are the results that two passes would give. A group in which other letters matter is left
    unanswered.

    `norms` adds the column level_norm, the sum of the absolute counts of all words of that length.
    It is not for a selection with shares, as only the words that pass would be summed.
    """
    order = empty._order
    alphabets, limits, is_unanswered = _choose_heavy_alphabets(
        streams, order, selection.shares, max_letters
    )
    sizes = np.where(is_unanswered, 0, np.diff(alphabets.starts))
    sorted_streams = _sort_streams(streams, alphabets.codes, sizes, order, _choose_counting(empty))
    best = _find_best_words(sorted_streams, selection.k, floors=limits[:, 0])

    word_starts, letters = _spell_words(alphabets.starts, best.groups, best.lengths, best.numbers)
    words = KeyLists(word_starts, streams.letters.drop_hashes().take(alphabets.rows[letters]))
    columns = _make_exact_columns(words, best.counts)
    if selection.shares:
        lightest_letters = np.minimum.reduceat(alphabets.weights[letters], word_starts[:-1])
        word_limits = limits[best.groups]
        letters_pass = word_limits < lightest_letters[:, None]
        word_passes = word_limits ** best.lengths[:, None] < best.counts[:, None]
        # How many of the ascending shares each word passes. The last of those is its threshold.
        passed = (letters_pass & word_passes).sum(axis=1)
        columns["threshold"] = np.array(selection.shares)[passed - 1]
    if norms:
        columns["level_norm"] = best.level_norms
    return ResultTable.from_groups(best.groups, columns).leave_unanswered(is_unanswered)


def _choose_heavy_alphabets(
    streams: Streams, order: int, shares: tuple[float, ...], max_letters: int
) -> tuple[_Alphabets, Array, Array]:
    """Choose each group's heaviest letters, of those that pass the lowest of the `shares`.

    Return the alphabets, the limits, and a mask of the groups that these letters cannot answer
    exactly. The *limits* are the weight that each share stands for, by group and ascending share.
    Without shares, each group has the single limit 0. No group may be without events.
    """
    weights = streams.get_weights().astype(np.float64)
    letters = DistinctKeys.from_runs(streams.starts, streams.letters.hashes)
    hashes = streams.letters.hashes[letters.first_rows]
    letter_weights = letters.sum_weights(np.abs(weights))
    totals = np.add.reduceat(letter_weights, letters.starts[:-1])
    limits = np.array(shares or [0.0]) * totals[:, None]

    heaviest, _ = rank_runs(letters.starts, max_letters, letter_weights, hashes)
    is_heavy = np.zeros(len(hashes), np.int64)
    is_heavy[heaviest] = 1
    heaviest_left_out = np.maximum.reduceat(letter_weights * (1 - is_heavy), letters.starts[:-1])
    is_heavy &= letter_weights > np.repeat(limits[:, 0], np.diff(letters.starts))
    # This ranking drops the zeros, and puts the rest in the order of their hashes.
    chosen, starts = rank_runs(letters.starts, None, is_heavy, hashes)

    # Counts that a float cannot hold exactly need bounds, which only a sketch gives. A word counts
    # at most total**order / order!, or total**order while signed terms have yet to cancel.
    divisor = 1 if weights.min(initial=0) < 0 else math.factorial(order)
    max_total = min((float(MAX_EXACT_COUNT) * divisor) ** (1 / order), MAX_EXACT_COUNT)
    is_unanswered = ~(totals < max_total) | (heaviest_left_out > limits[:, 0])
    return _Alphabets.from_choice(letters, letter_weights, chosen, starts), limits, is_unanswered


def _find_best_words(streams: _SortedStreams, k: int | None, floors: Array) -> _BestWords:
    """Return each group's `k` best words of each length n, of those that count above floor**n."""
    sizes = streams.alphabet_sizes
    largest_size = int(sizes.max())
    k = min(k or MAX_WORDS, largest_size**streams.order)
    room = sum(int(np.minimum(sizes**length, k).sum()) for length in range(1, streams.order + 1))
    # Room for the three integer fields and the two float fields.
    best = _BestWords(*np.empty((3, room), np.int64), *np.empty((2, room)))
    cells = np.empty(find_level_starts(largest_size, streams.order)[-1])
    written = _write_best_words(streams, k, as_readonly(floors), cells, best)
    return _BestWords._make(column[:written] for column in best)


class GroupedWords(NamedTuple):
    """Each group's alphabet, and the count of every word that it makes.

    A group without letters stands for one whose sketch would leave some out, or would round.
    """

    # The runs of `letters` and `weights`.
    starts: Array
    letters: Keys
    # The weight of each letter, without signs.
    weights: Array
    # By group, then by length from 1, and then by the word's number.
    counts: Array

    @classmethod
    def from_streams(cls, empty: _Patterns, streams: Streams) -> "GroupedWords":
        """Count the words of each group as its sketch, a copy of `empty`, would."""
        weights = np.abs(streams.get_weights())
        alphabets = _choose_whole_alphabets(empty, streams.starts, streams.letters, weights)
        sizes = np.diff(alphabets.starts)
        sorted_streams = _sort_streams(
            streams, alphabets.codes, sizes, empty._order, _choose_counting(empty)
        )
        word_counts = count_possible_words(sizes, empty._order)
        counts = np.empty(int(word_counts.sum()))
        _write_all_words(sorted_streams, np.empty(int(word_counts.max()) + 1), counts)
        return cls(
            alphabets.starts, streams.letters.take(alphabets.rows), alphabets.weights, counts
        )

    def join(self, empty: _Patterns, member_starts: Array, times: Array) -> "GroupedWords":
        """Join each run of groups into the stream of one group, in the order of their `times`.

        Here each group is a part of a stream. Joined group i has the parts from `member_starts[i]`
        up to `member_starts[i + 1]`, and `times` has a time for each part. The parts must not
        overlap.
        """
        order = empty._order
        letter_starts = self.starts[member_starts]
        alphabets = _choose_whole_alphabets(empty, letter_starts, self.letters, self.weights)
        members = argsort_runs(member_starts, times)
        if members is None:
            members = np.arange(len(times))
        parts = _WordRuns(
            self.starts,
            sizes_to_starts(count_possible_words(np.diff(self.starts), order)),
            self.counts.astype(np.float64),
        )
        word_starts = sizes_to_starts(count_possible_words(np.diff(alphabets.starts), order))
        joined = _WordRuns(alphabets.starts, word_starts, np.zeros(word_starts[-1]))
        _join_streams(parts, alphabets.codes, members, member_starts, order, joined)
        letters = self.letters.take(alphabets.rows)
        return GroupedWords(alphabets.starts, letters, alphabets.weights, joined.counts)

    def build_sketch(self, empty: _Patterns, time_range: TimeRange) -> _Patterns:
        """Build the sketch of the only group that this holds.

        `time_range` is its first and last event time, or None if the events have no times.
        """
        hashes = self.letters.hashes
        total = self.weights.sum().item()
        # `restore_state` makes a sketch like the given one from stored fields. These are those of a
        # `FrequentItems` with exact counts, whose error is 0 in the type of its total.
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
        # A series begins with the empty word, and has the digits of each word the other way round.
        levels: list[Array] = [np.ones(1, np.int64)]
        start = 0
        for length in range(1, empty._order + 1):
            end = start + len(hashes) ** length
            levels.append(self.counts[start:end].reshape((len(hashes),) * length).T.ravel())
            start = end
        series = np.concatenate(levels).astype(empty._moments._choose_dtype(total))
        moments = restore_state(empty._moments, total=total, letters=hashes, cells=series[None])
        return empty._with_contents(letters, moments, time_range)

    def list_words(self, empty: _Patterns, k: int | None) -> ResultTable:
        """List each group's `k` commonest words of each length."""
        order = empty._order
        # The counts have a run for each level of each group.
        level_sizes = np.diff(self.starts)[:, None] ** np.arange(1, order + 1)
        level_starts = sizes_to_starts(level_sizes.ravel())
        # Of equal counts, the word with the lower number wins. Counts of 0 are not ranked.
        ties = np.arange(len(self.counts), dtype=np.uint64)
        best, best_starts = rank_runs(level_starts, k, np.abs(self.counts), ties)
        levels = label_entries(best_starts)
        groups = levels // order
        word_starts, letters = _spell_words(
            self.starts, groups, lengths=levels % order + 1, numbers=best - level_starts[levels]
        )
        words = KeyLists(word_starts, self.letters.drop_hashes().take(letters))
        counts = self.counts[best].astype(np.float64)
        return ResultTable.from_groups(groups, _make_exact_columns(words, counts))


def count_possible_words(alphabet_sizes: Array, order: int) -> Array:
    """Return how many words of 1 to `order` letters each alphabet makes."""
    return np.asarray(sum(alphabet_sizes**length for length in range(1, order + 1)))


def _choose_whole_alphabets(
    empty: _Patterns, starts: Array, keys: Keys, weights: Array
) -> _Alphabets:
    """Choose every letter that has weight, in the groups that a sketch would count exactly."""
    letters = DistinctKeys.from_runs(starts, keys.hashes)
    by_hash = order_by_hash(letters.starts, keys.hashes[letters.first_rows])
    letter_weights = letters.sum_weights(weights)
    has_weight = letter_weights[by_hash] > 0
    totals = sum_runs(letters.starts, letter_weights[by_hash].astype(np.float64))
    max_letters = min(empty._max_heavy, empty.parameters.get("buckets", empty._max_heavy))
    # No count is above total**order, and a float holds whole numbers of 53 bits.
    is_exact = totals < 2 ** (53 / empty._order)
    is_exact &= sum_runs(letters.starts, has_weight) <= max_letters
    kept_letters = np.flatnonzero(has_weight & np.repeat(is_exact, np.diff(letters.starts)))
    alphabet_starts = filter_starts(letters.starts, kept_letters)
    return _Alphabets.from_choice(letters, letter_weights, by_hash[kept_letters], alphabet_starts)


@kernel
def _count_group(streams: _SortedStreams, group: int, level_starts: Array, cells: Array) -> None:
    """Count one group's words into `cells`, and fill `level_starts` for its alphabet.

    The levels are those of a series. `_number_word` says which word a cell of a level holds.
    """
    for length in range(streams.order + 1):
        level_starts[length + 1] = level_starts[length] + streams.alphabet_sizes[group] ** length
    cells[: level_starts[-1]] = 0
    cells[0] = 1
    events = slice_events(streams.events, streams.starts[group], streams.starts[group + 1])
    if streams.counting == _SUBSEQUENCE:
        add_subsequence_events(cells, level_starts, events)
    elif streams.counting == _EXP:
        add_exp_events(cells, level_starts, events)
    else:
        # These two leave out the empty word.
        word_starts = level_starts[1:] - 1
        if streams.counting == _CASES:
            counts = count_cases_with_words(events, word_starts)
        else:
            counts = count_adjacent_words(events, word_starts, streams.counting == _ADJACENT_CASES)
        for cell in range(counts.size):
            cells[cell + 1] = counts[cell]


@inline_kernel
def _number_word(cell: int, length: int, alphabet_size: int, counting: int) -> int:
    """Return the number of the word in a cell of its level. A series has the digits reversed."""
    if counting > _EXP:
        return cell
    number = 0
    digits = np.uint32(cell)
    for _ in range(length):
        number = number * alphabet_size + int(np.int64(digits % np.uint32(alphabet_size)))
        digits = np.uint32(digits // np.uint32(alphabet_size))
    return number


@kernel
def _write_best_words(
    streams: _SortedStreams, k: int, floors: Array, cells: Array, best: _BestWords
) -> int:
    """Fill `best` for `_find_best_words`, and return how many words it has. `cells` is room."""
    level_starts = np.zeros(streams.order + 2, np.int64)
    # The words of one level that pass the floor, and then the indices of the best of them.
    counts = np.empty(cells.size)
    magnitudes = np.empty(cells.size)
    numbers = np.empty(cells.size, np.int64)
    ranked = np.empty(k, np.int64)
    # Rank by magnitude, with no second key, and then by the word's number.
    rank_keys = RankKeys(magnitudes, magnitudes[:0], numbers)
    written = 0
    for group in range(streams.alphabet_sizes.size):
        size = streams.alphabet_sizes[group]
        _count_group(streams, group, level_starts, cells)
        for length in range(1, streams.order + 1):
            floor = floors[group] ** float(length)
            passing = 0
            norm = 0.0
            for cell in range(level_starts[length + 1] - level_starts[length]):
                count = cells[level_starts[length] + cell]
                if abs(count) > floor:
                    counts[passing] = count
                    magnitudes[passing] = abs(count)
                    numbers[passing] = _number_word(cell, length, size, streams.counting)
                    norm += abs(count)
                    passing += 1
            for rank in range(rank_run(rank_keys, 0, passing, ranked)):
                best.groups[written] = group
                best.lengths[written] = length
                best.numbers[written] = numbers[ranked[rank]]
                best.counts[written] = counts[ranked[rank]]
                best.level_norms[written] = norm
                written += 1
    return written


@kernel
def _write_all_words(streams: _SortedStreams, cells: Array, counts: Array) -> None:
    """Fill the `counts` of a `GroupedWords`. `cells` is room for the words of any one group."""
    level_starts = np.zeros(streams.order + 2, np.int64)
    written = 0
    for group in range(streams.alphabet_sizes.size):
        size = streams.alphabet_sizes[group]
        _count_group(streams, group, level_starts, cells)
        for length in range(1, streams.order + 1):
            level_size = level_starts[length + 1] - level_starts[length]
            for cell in range(level_size):
                number = _number_word(cell, length, size, streams.counting)
                counts[written + number] = cells[level_starts[length] + cell]
            written += level_size


class _WordRuns(NamedTuple):
    """The counts of a `GroupedWords`, with where each group's letters and its counts start."""

    letter_starts: Array
    word_starts: Array
    counts: Array


@kernel
def _join_streams(
    parts: _WordRuns,
    codes: Array,
    members: Array,
    member_starts: Array,
    order: int,
    joined: _WordRuns,
) -> None:
    """Fill the zeroed counts of each joined group, from its run of `members`: parts, in order.

    `codes` gives each letter of each part its code in the joined alphabet.
    """
    for group in range(member_starts.size - 1):
        size = joined.letter_starts[group + 1] - joined.letter_starts[group]
        if not size:
            continue
        for part in members[member_starts[group] : member_starts[group + 1]]:
            _append_stream(
                joined.counts[joined.word_starts[group] : joined.word_starts[group + 1]],
                size,
                parts.counts[parts.word_starts[part] : parts.word_starts[part + 1]],
                codes[parts.letter_starts[part] : parts.letter_starts[part + 1]],
                order,
            )


@kernel
def _append_stream(counts: Array, size: int, later_counts: Array, codes: Array, order: int) -> None:
    """Multiply one group's counts, in place, by those of a later stream.

    The group has `size` letters, and the later stream's letters have these `codes` among them.
    """
    # By length from 1, where the words start in each array of counts.
    level_starts = np.zeros(order + 2, np.int64)
    later_starts = np.zeros(order + 2, np.int64)
    for length in range(1, order + 1):
        level_starts[length + 1] = level_starts[length] + size**length
        later_starts[length + 1] = later_starts[length] + codes.size**length
    # A word has a head from before and a tail from the later stream. The longest words come first,
    # as their heads are the shorter words as they were.
    for length in range(order, 0, -1):
        for tail_length in range(1, length + 1):
            head_length = length - tail_length
            tails_per_head = size**tail_length
            for cell in range(later_starts[tail_length + 1] - later_starts[tail_length]):
                tail_count = later_counts[later_starts[tail_length] + cell]
                if tail_count == 0:
                    continue
                # Write the tail's number in the joined alphabet, digit by digit.
                tail = 0
                digits = cell
                place_value = 1
                for _ in range(tail_length):
                    tail += place_value * codes[digits % codes.size]
                    digits //= codes.size
                    place_value *= size
                for head in range(size**head_length):
                    head_count = counts[level_starts[head_length] + head] if head_length else 1.0
                    counts[level_starts[length] + head * tails_per_head + tail] += (
                        head_count * tail_count
                    )

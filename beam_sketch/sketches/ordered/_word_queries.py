"""The queries that every sketch of words shares: estimates, bounds, rankings and thresholds.

A *letter* is the value of an event, and a *word* is a sequence of letters. A *level* is all words
of one length.

Such a sketch keeps its letters in a `FrequentItems`, and lists only the words that are made of the
heaviest of them, the *heavy* letters. Any other letter is *light*. A word with a light letter is
never listed, so a ranking is cut short where such a word could outrank the rest.

A letter's *weight* is the sum of its events' weights. An array of *answers* has a column for each
word, and the lines `ESTIMATE`, `LOWER` and `UPPER`. A threshold is a *share* of the total weight.
If it stands for the weight w, a word of n letters *passes* if it counts above w**n and each of its
letters weighs above w. Lists of shares ascend. A `k` of None means no limit.
"""

import abc
import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from beam_sketch.core._errors import ParameterError
from beam_sketch.core._kernel import Array
from beam_sketch.core._keys import to_arrow
from beam_sketch.core._parameters import check_integer, check_share
from beam_sketch.core._results import (
    ResultTable,
    Selection,
    UnsureRanking,
    can_be_listed,
    compute_min_magnitude,
    find_ranking_warnings,
)
from beam_sketch.core._sketch import Sketch, format_brief
from beam_sketch.sketches.frequent._frequent_items import FrequentItems
from beam_sketch.sketches.ordered._order_sketch import Words, hash_words_by_length

MAX_WORDS = 2**22
_WORDS_PER_BATCH = 2**18
# A float holds every whole number below this.
MAX_EXACT_COUNT = 2**53
# Sums of up to 10**9 positive floats are right to this share.
ROUNDING = 1e-7
# The lines of an array of *answers*, which has a column for each word.
ESTIMATE, LOWER, UPPER = range(3)

Thresholds = float | str | Sequence[float | str]


class _Level(NamedTuple):
    """The best words of one length."""

    # Each has a word, its three answers and, given thresholds, the largest one that it passes.
    rows: list[tuple[Any, ...]]
    # The least absolute count that each of those words can have.
    min_magnitudes: Array
    # The highest upper bound of any word of heavy letters, listed or not.
    max_upper: float


class WordQueries(Sketch):
    """The base of the sketches that list words. A subclass answers for any words in `_answer`."""

    # Each subclass sets the first three. `_order` is the length of the longest word.
    _order: int
    _letters: FrequentItems
    # How many letters are heavy.
    _max_heavy: int
    # By length from 1, the most that a word with a light letter can count. It is empty unless the
    # second pass bounded it.
    _light_bounds: Array = np.empty(0)

    def top(self, k: int = 10) -> pa.Table:
        """Return the most frequent words, as a table of word, estimate, lower and upper.

        They are made of the `letters` most frequent letters. Unlike `patterns`, it also lists those
        that a word with a lighter letter may outrank.

        Args:
          k: How many words of each length to list.
        """
        selection = Selection(k=check_integer("k", k), with_unsure=True)
        return _to_word_table(self._list_results(selection))

    def estimate(self, words: Words) -> Array:
        """Return the estimated count of each word, whether or not `top` lists it.

        Args:
          words: A list of words, each a sequence of at most `order` letters.
        """
        return np.asarray(self._answer_words(words)[ESTIMATE])

    def bounds(self, words: Words) -> tuple[Array, Array]:
        """Return the lowest and the highest count of each word, as sure as the class says.

        Args:
          words: A list of words, each a sequence of at most `order` letters.
        """
        answers = self._answer_words(words)
        return answers[LOWER], answers[UPPER]

    # What a subclass defines or may override.

    @abc.abstractmethod
    def _answer(self, words: Array) -> Array:
        """Return the answers for words of one length, given a line of letter hashes for each."""

    def _find_warnings(self) -> list[str]:
        """Return the warnings that are particular to this kind of sketch."""
        return []

    def _bound_light_words(self, length: int, shorter_bound: float) -> float:
        """Return the most that a word with a light letter can count.

        No word with one letter fewer counts more than `shorter_bound`. An occurrence of this word
        is an occurrence of such a word, and an event of the light letter.
        """
        return self._bound_light_letters() * shorter_bound

    def _suggest_remedy(self) -> str:
        """Say how to make a ranking surer."""
        if self._max_heavy < compute_max_letters(self._order):
            return f"raise letters (up to {compute_max_letters(self._order):,})"
        return "lower order, or merge or filter out the rare values with derive or where"

    def _has_whole_norms(self) -> bool:
        """Return whether the sum over a level takes in the words of every letter."""
        return not self._bound_light_letters()

    # Letters.

    def _rank_heavy_letters(self, letters: FrequentItems) -> Array:
        """Return the indices of the heavy ones among some counted letters, heaviest first."""
        return letters._rank_counters(self._max_heavy)

    def _bound_letters(self, hashes: Array) -> Array:
        """Return the upper bound of each letter's weight, in the shape of `hashes`."""
        _, upper = self._letters._find_bounds(hashes.ravel())
        return np.asarray(upper.reshape(hashes.shape))

    def _bound_light_letters(self) -> float:
        """Return the most that a light letter can weigh, which is 0 if there is none."""
        # The kept letters beyond the heavy ones. One that was dropped weighs at most `max_error`.
        light = self._letters._hashes[self._letters._rank_counters()[self._max_heavy :]]
        return float(self._bound_letters(light).max(initial=self._letters.max_error))

    def _bound_heaviest_letter(self) -> float:
        """Return the most that any kept letter can weigh."""
        return float(self._bound_letters(self._letters._hashes).max(initial=0))

    def _get_example_keys(self) -> Sequence[Any]:
        return self._letters._get_example_keys()

    # Words.

    def _answer_words(self, words: Words) -> Array:
        """Return the answers for a user's words, which may have any lengths."""
        count, batches = hash_words_by_length(words, self._order)
        answers = np.zeros((3, count))
        for batch in batches:
            answers[:, batch.indices] = self._answer(batch.hashes)
        return answers

    def _list_heavy_words(self, threshold: Thresholds) -> pa.Table:
        """Do the work of a subclass's `heavy`, for which too low a threshold is an error."""
        shares = parse_thresholds(threshold)
        if warnings := self._warn_of_low_threshold(shares[0]):
            raise ParameterError(warnings[0])
        return _to_word_table(self._list_results(Selection(shares=tuple(shares))))

    def _warn_of_low_threshold(self, share: float) -> list[str]:
        """Return a warning if a light letter may pass this share of the total weight."""
        light_share = self._bound_light_letters() / (self._letters.total or 1)
        if share >= light_share:
            return []
        warning = UnsureRanking(
            f"threshold {share:g} may take in more than the {self._max_heavy} letters kept, so "
            f"words may be missed; raise letters, or the threshold above {light_share:.3g}"
        )
        return [warning]

    def _list_results(self, selection: Selection) -> ResultTable:
        shares = selection.shares
        names = ["word", "estimate", "lower", "upper"]
        warnings = []
        if shares:
            names.append("threshold")
            warnings = self._warn_of_low_threshold(shares[0])
        levels = self._list_levels(selection.k, shares)
        # Only a list of the best `k` claims that nothing else outranks its words.
        is_ranking = not (shares or selection.with_unsure or selection.k is None)
        if is_ranking and self._bound_light_letters():
            rows, warnings = self._keep_sure_words(levels, selection.k)
        else:
            rows = [row for level in levels for row in level.rows]
        return ResultTable.from_rows(names, rows, warnings + self._find_warnings())

    def _keep_sure_words(
        self, levels: Iterator[_Level], k: int | None
    ) -> tuple[list[tuple[Any, ...]], list[str]]:
        """Return the words that none with a light letter can outrank, and any warning."""
        rows: list[tuple[Any, ...]] = []
        warnings: list[str] = []
        # The most that any word one letter shorter can count. The empty word counts 1.
        shorter_bound = 1.0
        for length, level in enumerate(levels, 1):
            light_bound = self._bound_light_words(length, shorter_bound)
            if self._light_bounds.size:
                light_bound = float(min(light_bound, self._light_bounds[length - 1]))
            shorter_bound = max(level.max_upper, light_bound)
            # A word is sure if the least that it can count is at least that bound.
            is_sure = can_be_listed(level.min_magnitudes, light_bound)
            rows += itertools.compress(level.rows, is_sure)
            claim = (
                f"words are listed among the {self._max_heavy:,} heaviest letters, and one of "
                f"length {length} with another letter may count up to {format_brief(light_bound)}"
            )
            level_warnings = find_ranking_warnings(
                level.min_magnitudes[is_sure], k, light_bound, claim, self._suggest_remedy()
            )
            # One warning is enough: that of the longest words which are unsure.
            warnings = level_warnings or warnings
        return rows, warnings

    def _list_levels(self, k: int | None, shares: Sequence[float]) -> Iterator[_Level]:
        """Yield the `k` best words of each length. Given `shares`, only those that may pass one."""
        heavy = np.sort(self._rank_heavy_letters(self._letters))
        hashes = self._letters._hashes[heavy]
        letters = self._letters._items[heavy]
        letter_weights = self._bound_letters(hashes)
        limits = np.array(shares) * float(self._letters.total)
        for length in range(1, self._order + 1):
            # Every word of this length, as a line of indices into the heavy letters.
            words = np.indices((len(heavy),) * length, np.int32).reshape(length, -1).T
            batches = np.array_split(words, len(words) // _WORDS_PER_BATCH + 1)
            answers = np.hstack([self._answer(hashes[batch]) for batch in batches])
            present = np.flatnonzero(answers[ESTIMATE])
            if shares:
                # How many of the ascending limits both the word and its lightest letter may pass.
                passed = np.minimum(
                    np.searchsorted(limits, letter_weights[words].min(axis=1)),
                    np.searchsorted(limits**length, answers[UPPER]),
                )
                # A fourth line has the largest share passed. Words that pass none are dropped next.
                answers = np.vstack([answers, np.array(shares)[passed - 1]])
                present = np.flatnonzero(passed)
            best = present[np.argsort(-np.abs(answers[ESTIMATE, present]), kind="stable")[:k]]
            yield _Level(
                rows=[(tuple(letters[words[i]]), *answers[:, i].tolist()) for i in best],
                min_magnitudes=compute_min_magnitude(answers[LOWER, best], answers[UPPER, best]),
                max_upper=float(answers[UPPER].max(initial=0)),
            )


def _to_word_table(results: ResultTable) -> pa.Table:
    words, *numbers = results.columns.values()
    arrays = [pa.array(column, pa.float64()) for column in numbers]
    return pa.table([to_arrow(list(words)), *arrays], list(results.columns))


def bound_rounding(counts: Array) -> Array:
    """Return how far each count may be off because it is too large for a float to hold exactly."""
    return np.where(counts >= MAX_EXACT_COUNT, counts * ROUNDING, 0)


def to_exact_answers(counts: Array) -> Array:
    """Return the answers for counts that are exact but for rounding."""
    slack = bound_rounding(counts)
    return np.stack([counts, counts - slack, counts + slack])


def parse_thresholds(thresholds: Thresholds) -> list[float]:
    """Return the ascending shares that a number, a list or a text with commas gives."""
    if isinstance(thresholds, str):
        values = thresholds.split(",")
    else:
        values = np.ravel(np.array(thresholds, object)).tolist()
    if not values:
        raise ParameterError("threshold needs at least one share")
    return sorted({check_share("threshold", value) for value in values})


def compute_max_letters(order: int) -> int:
    """Return how many letters the words of this order can be counted for."""
    # The small addition keeps a whole root from being rounded down to the number below.
    return min(int(MAX_WORDS ** (1 / order) + 1e-9), 2**16)


def compute_level_norms(sketch: Any) -> list[float] | None:
    """Return the total count of the words of each length from 0, unless some were not counted.

    The sketch is an `OrderedPatterns` or a `WordCounts`.
    """
    if not sketch._has_whole_norms():
        return None
    return [sketch.level_norm(length) for length in range(sketch.parameters["order"] + 1)]

"""The queries of every sketch that lists words among its heaviest letters."""

import abc
import itertools
from collections.abc import Iterator, Sequence
from typing import Any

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

MOST_WORDS = 2**22
_WORDS_AT_ONCE = 2**18
# Sums of up to 10**9 positive floats are right to this share.
ROUNDING = 1e-7

Thresholds = float | str | Sequence[float | str]
_Row = tuple[Any, ...]


def parse_thresholds(thresholds: Thresholds) -> list[float]:
    """One threshold or several, ascending."""
    listed = (
        thresholds.split(",")
        if isinstance(thresholds, str)
        else np.ravel(np.array(thresholds, object)).tolist()
    )
    if not listed:
        raise ParameterError("threshold needs at least one share")
    return sorted({check_share("threshold", value) for value in listed})


def word_table(listing: ResultTable) -> pa.Table:
    words, *numbers = listing.columns.values()
    arrays = [pa.array(column, pa.float64()) for column in numbers]
    return pa.table([to_arrow(list(words)), *arrays], list(listing.columns))


def compute_max_letters(order: int) -> int:
    """Return how many letters the words of this order can be counted for."""
    return min(int(MOST_WORDS ** (1 / order) + 1e-9), 2**16)


def too_low_warning(letters: int, threshold: float, least: float) -> str:
    return UnsureRanking(
        f"threshold {threshold:g} may take in more than the {letters} letters kept, so "
        f"words may be missed; raise letters, or the threshold above {least:.3g}"
    )


class WordQueries(Sketch):
    _order: int
    _letters: FrequentItems
    # How many letters the listed words are made of.
    _most: int
    # By length, the most that a word with another letter can count, if the second pass bounded it.
    _light_bounds: Array = np.empty(0)

    def top(self, k: int = 10) -> pa.Table:
        """The most frequent words, as a table of word, estimate, lower and upper.

        They are made of the `letters` most frequent letters. Unlike `patterns`, it also lists those
        that a word with a lighter letter may outrank.

        Args:
          k: How many words of each length to list.
        """
        return word_table(self._list_results(Selection(k=check_integer("k", k), with_unsure=True)))

    def estimate(self, words: Words) -> Array:
        """The estimated count of each word, whether or not `top` lists it.

        Args:
          words: A list of words, each a sequence of at most `order` letters.
        """
        return np.asarray(self._query(words)[0])

    def bounds(self, words: Words) -> tuple[Array, Array]:
        """The lowest and the highest count that each word can have, as sure as the class says.

        Args:
          words: A list of words, each a sequence of at most `order` letters.
        """
        _, lower, upper = self._query(words)
        return lower, upper

    @abc.abstractmethod
    def _answers(self, words: Array) -> Array:
        """Estimates, lower and upper bounds for a matrix of letter hashes."""

    def _doubts(self) -> list[str]:
        """Warnings of its own."""
        return []

    def _heavy(self, threshold: Thresholds) -> pa.Table:
        shares = parse_thresholds(threshold)
        for problem in self._too_low(shares):
            raise ParameterError(problem)
        return word_table(self._list_results(Selection(shares=tuple(shares))))

    def _too_low(self, shares: Sequence[float]) -> Iterator[str]:
        least = self._heaviest_left_out() / (self._letters.total or 1)
        if shares[0] < least:
            yield too_low_warning(self._most, shares[0], least)

    def _heavy_letters(self, letters: FrequentItems) -> Array:
        """Indices of the letters whose words are listed, heaviest first."""
        return letters._rank_counters(self._most)

    def _heaviest_left_out(self) -> float:
        """The most weight that a letter can have whose words are not listed."""
        rest = self._letters._hashes[self._letters._rank_counters()[self._most :]]
        return float(self._letters._find_bounds(rest)[1].max(initial=self._letters.max_error))

    def _heaviest_letter(self) -> float:
        return float(self._letters._find_bounds(self._letters._hashes)[1].max(initial=0))

    def _bound_light_words(self, length: int, shorter: float) -> float:
        """Return the most that a word with a letter that is not listed can count.

        No word with one letter fewer counts more than `shorter`. An occurrence of this one is an
        occurrence of such a word, and an event of the light letter.
        """
        return self._heaviest_left_out() * shorter

    def _remedy(self) -> str:
        """Say how to make a ranking surer."""
        if self._most < compute_max_letters(self._order):
            return f"raise letters (up to {compute_max_letters(self._order):,})"
        return "lower order, or merge or filter out the rare values with derive or where"

    def _has_whole_norms(self) -> bool:
        """Whether the sum over a level takes in the words of every letter."""
        return not self._heaviest_left_out()

    def _query(self, words: Words) -> Array:
        count, hashed = hash_words_by_length(words, self._order)
        answers = np.zeros((3, count))
        for places, letters in hashed.values():
            answers[:, places] = self._answers(letters)
        return answers

    def _list_results(self, selection: Selection) -> ResultTable:
        shares, rows = selection.shares, list[_Row]()
        warnings = list(self._too_low(shares)) if shares else []
        is_ranking = not (shares or selection.with_unsure or selection.k is None)
        largest = 1.0
        for length, (words, most) in enumerate(self._levels(selection.k, shares), 1):
            if not is_ranking or not self._heaviest_left_out():
                rows += words
                continue
            dropped = self._bound_light_words(length, largest)
            dropped = float(self._light_bounds[length - 1 : length].min(initial=dropped))
            sizes = compute_min_magnitude(*np.array([word[2:4] for word in words]).reshape(-1, 2).T)
            sure, largest = can_be_listed(sizes, dropped), max(most, dropped)
            rows += itertools.compress(words, sure)
            claim = (
                f"words are listed among the {self._most:,} heaviest letters, and one of "
                f"length {length} with another letter may count up to {format_brief(dropped)}"
            )
            # One warning is enough: that of the longest words which are unsure.
            doubts = find_ranking_warnings(sizes[sure], selection.k, dropped, claim, self._remedy())
            warnings = doubts or warnings
        names = ["word", "estimate", "lower", "upper", *["threshold"] * bool(shares)]
        return ResultTable.from_rows(names, rows, warnings + self._doubts())

    def _get_example_keys(self) -> Sequence[Any]:
        return self._letters._get_example_keys()

    def _levels(self, k: int | None, shares: Sequence[float]) -> Iterator[tuple[list[_Row], float]]:
        """For each length, the best words and the highest upper bound of any.

        A word has its answers and, if `shares` are given, the largest that it passes.
        """
        heavy = np.sort(self._heavy_letters(self._letters))
        hashes, names = self._letters._hashes[heavy], self._letters._items[heavy]
        letter_weights = self._letters._find_bounds(hashes)[1]
        limits = np.array(shares) * float(self._letters.total)
        for length in range(1, self._order + 1):
            words = np.indices((len(heavy),) * length, np.int32).reshape(length, -1).T
            pieces = np.array_split(words, len(words) // _WORDS_AT_ONCE + 1)
            answers = np.hstack([self._answers(hashes[piece]) for piece in pieces])
            present = np.flatnonzero(answers[0])
            if shares:
                passed = np.minimum(
                    np.searchsorted(limits, letter_weights[words].min(axis=1)),
                    np.searchsorted(limits**length, answers[2]),
                )
                answers = np.vstack([answers, np.array(shares)[passed - 1]])
                present = np.flatnonzero(passed)
            best = present[np.argsort(-np.abs(answers[0, present]), kind="stable")[:k]]
            rows = [(tuple(names[words[index]]), *answers[:, index].tolist()) for index in best]
            yield rows, float(answers[2].max(initial=0))


def compute_level_norms(sketch: Any) -> list[float] | None:
    """Return the total count of the words of each length from 0, unless some were not counted."""
    lengths = range(sketch.parameters["order"] + 1)
    return list(map(sketch.level_norm, lengths)) if sketch._has_whole_norms() else None

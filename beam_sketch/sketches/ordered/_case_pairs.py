"""`CasePairs`: in how many cases one letter comes before another, from a sample of the cases.

A *letter* is the value of an event, and a *word* is a sequence of letters. A *case* is the events
of one user, say. An array of *answers* has three lines: estimates, lower bounds and upper bounds.

For each letter of each sampled case, the sketch keeps one *span*, from that letter's first event to
its last. A case has the pair (a, b) if its span of a starts before its span of b ends.

An event's *place* is its time and then its sequence number. An array of *ends* has a column for
each span, and four lines: the first time and sequence number, and the last time and sequence
number.

The base class, `PairSketch` of `_ordered_pairs.py`, keeps the frequent letters in `_letters`. Only
words of the `_max_heavy` most frequent, *heavy* letters are listed, and the others are *light*. Its
`_bound_letters` gives the most events that each letter can have.
"""

import math
from typing import Any, Self

import numpy as np

from beam_sketch.core._errors import InputError
from beam_sketch.core._exports import public
from beam_sketch.core._format import read_array, read_hashes, require
from beam_sketch.core._hashing import hash_tuples
from beam_sketch.core._kernel import Array, as_readonly, kernel
from beam_sketch.core._keys import Keys
from beam_sketch.core._lookup import factorize, find_hashes
from beam_sketch.core._murmur import derive_words, hash_word
from beam_sketch.core._parameters import check_fits, check_seed
from beam_sketch.core._weights import UNIT_WEIGHTS
from beam_sketch.sketches.frequent._frequent_items import FrequentItems, count_exactly
from beam_sketch.sketches.ordered._ordered_pairs import (
    PairSketch,
    dump_ends,
    extend_span,
    get_first_place,
    get_last_place,
    load_ends,
    make_instant_ends,
)
from beam_sketch.sketches.shared._drawing import (
    MAX_HASH,
    find_hash_limit,
    read_hash_limit,
    to_sampling_chance,
)

# The chance that any listed word lies outside its bounds.
_RISK = 0.01
_BISECTIONS = 60


@public()
class CasePairs(PairSketch, kind="case_pairs"):
    """In how many cases each letter comes before each other one, from a sample of the cases.

    `update` takes rows of (letter, time, case) or (letter, time, case, sequence), in any order and
    without weights. A case may go on from one sketch to another, and still counts once.

    It keeps the cases whose hashes are lowest, each with the first and the last time of each of its
    letters, so no split of the input changes the sample. Up to `spans` distinct pairs of a case and
    a letter it is exact. Beyond that the bounds are Chernoff's for a sample of that share, wide
    enough that those of all the words of `letters` letters hold together 99 times in 100. As the
    share itself depends on the sample, that rate is measured, not proven.

    Args:
      order: The length of the longest word, 1 or 2.
      letters: How many of the most frequent letters the listed words are made of. The default is
        256 at order 2. At most `spans // 2` are known by name.
      spans: How many letters of cases to keep. Each takes 20 to 35 bytes when stored.
      seed: Picks the sample.

    Example:
      >>> monday = CasePairs().update([("home", 1, "ann"), ("home", 2, "bob"), ("home", 3, "ann")])
      >>> tuesday = CasePairs().update([("cart", 7, "ann")])
      >>> monday.merge(tuesday).estimate([["home"], ["home", "cart"]])  # Two cases, and then one.
      array([2., 1.])
    """

    _ROW_PARTS = ("letter", "time", "case")

    def __init__(
        self, order: int = 2, letters: int | None = None, spans: int = 100_000, seed: int = 0
    ) -> None:
        super().__init__(order, letters, spans)
        # The 4 is a margin for the copies that joining and sampling the spans make.
        check_fits(4 * self.max_bytes, f"spans {spans}")
        self._seed = check_seed(seed)
        # A case is in the sample if its seeded hash is at most this.
        self._hash_limit = MAX_HASH
        # For each span, in no order: that hash of its case, the hash of its letter, and its ends.
        self._span_cases: Array = np.empty(0, np.uint64)
        self._span_letters: Array = np.empty(0, np.uint64)
        self._ends: Array = np.empty((4, 0), np.int64)

    @property
    def parameters(self) -> dict[str, Any]:
        return {
            "order": self._order,
            "letters": self._max_heavy,
            "spans": self._max_spans,
            "seed": self._seed,
        }

    @property
    def max_bytes(self) -> int:
        # A span has 16 bytes for its two hashes, and 32 for its ends.
        return self._letters.max_bytes + 48 * self._max_spans

    @property
    def total(self) -> int:
        """The number of events."""
        return int(self._letters.total)

    def _fill(self, letters: Keys, weights: Array, places: Array) -> None:
        """Give this empty sketch its events. `weights` must be empty, which means 1 each.

        The lines of `places` are the hash of the case, the time and, if any, the sequence number.
        """
        if weights.size:
            raise InputError("CasePairs counts each case once and takes no weights")
        self._letters, _ = count_exactly(self._letters, letters, UNIT_WEIGHTS)
        salt = derive_words(self._seed, 1)[0]
        cases = hash_word(as_readonly(places[0].view(np.uint64) ^ salt), 0)
        self._keep_sample(cases, letters.hashes, make_instant_ends(places[1:]))

    def _merge_events(self, other: Self, merged_letters: FrequentItems) -> None:
        self._hash_limit = min(self._hash_limit, other._hash_limit)
        self._keep_sample(
            np.concatenate([self._span_cases, other._span_cases]),
            np.concatenate([self._span_letters, other._span_letters]),
            np.hstack([self._ends, other._ends]),
        )

    def _keep_sample(self, cases: Array, letters: Array, ends: Array) -> None:
        """Join the spans of each letter of each case, and keep as many cases as fit."""
        codes, first_rows = factorize(hash_tuples([cases, letters]))
        joined_cases = cases[first_rows]
        self._hash_limit = find_hash_limit(joined_cases, self._max_spans, self._hash_limit)
        sampled = np.flatnonzero(joined_cases <= np.uint64(self._hash_limit))
        self._span_cases = joined_cases[sampled]
        self._span_letters = letters[first_rows[sampled]]
        self._ends = _join_by_code(codes, first_rows, ends).take(sampled, axis=1)

    def _answer_letters(self, letters: Array) -> Array:
        codes, first_rows = factorize(letters)
        span_codes = find_hashes(letters[first_rows], self._span_letters)
        counts = np.bincount(span_codes[span_codes >= 0], minlength=len(first_rows))
        return self._scale_up(counts[codes], self._bound_letters(letters))

    def _answer_pairs(self, firsts: Array, seconds: Array) -> Array:
        lines = find_hashes(firsts, self._span_letters)
        columns = find_hashes(seconds, self._span_letters)
        spans = np.flatnonzero((lines >= 0) | (columns >= 0))
        spans = spans[np.argsort(self._span_cases[spans])]
        counts = np.zeros((len(firsts), len(seconds)), np.int64)
        ends = self._ends.take(spans, axis=1)
        _count_cases(self._span_cases[spans], ends, lines[spans], columns[spans], counts)
        # No pair is in more cases than either letter has events.
        max_cases = np.minimum.outer(self._bound_letters(firsts), self._bound_letters(seconds))
        return self._scale_up(counts, max_cases)

    def _scale_up(self, counts: Array, max_cases: Array) -> Array:
        """Turn counts of sampled cases into answers, none of which is above `max_cases`.

        The answers have a new first axis for the estimate and the two bounds. While the hash limit
        is `MAX_HASH`, every case is in the sample and the counts are exact.
        """
        if self._hash_limit == MAX_HASH:
            return np.stack([counts] * 3).astype(np.float64)
        chance = to_sampling_chance(self._hash_limit)
        # Both bounds of every word that can be listed share the risk.
        heavy = min(self._max_heavy, len(self._letters._hashes))
        surprise = math.log(2 * (heavy + heavy**self._order + 1) / _RISK)
        distinct_counts, codes = np.unique(counts, return_inverse=True)
        bounds = _bound_cases(distinct_counts.astype(np.float64), chance, surprise)
        lower, upper = np.minimum(bounds[:, codes.reshape(counts.shape)], max_cases)
        return np.stack([np.clip(np.round(counts / chance), lower, upper), lower, upper])

    def _bound_light_words(self, length: int, shorter_bound: float) -> float:
        """Bound the cases of any word with a light letter, by the events of that letter."""
        return self._bound_light_letters()

    def _find_warnings(self) -> list[str]:
        if self._hash_limit == MAX_HASH or len(self._span_cases) >= self._max_spans // 2:
            return []
        return ["a case has too many letters for the sample, which leaves it small; raise spans"]

    def _dump_state(self) -> dict[str, Any]:
        # The spans are stored by case and then by letter, with each hash only once.
        order = np.lexsort((self._span_letters, self._span_cases))
        cases, sizes = np.unique(self._span_cases, return_counts=True)
        letters, codes = np.unique(self._span_letters[order], return_inverse=True)
        return super()._dump_state() | {
            "last": self._hash_limit,
            "cases": cases,
            "sizes": sizes,
            "hashes": letters,
            "codes": codes,
            **dump_ends(self._ends.take(order, axis=1)),
        }

    def _load_state(self, state: dict[str, Any]) -> None:
        super()._load_state(state)
        cases = read_hashes(state["cases"])
        letters = read_hashes(state["hashes"])
        sizes = read_array(state["sizes"], np.int64, len(cases))
        codes = read_array(state["codes"], np.int64, None)
        require(((sizes > 0) & (sizes <= len(codes))).all(), "a case is amiss")
        require(sizes.sum() == len(codes) <= self._max_spans, "its cases and letters disagree")
        require(((codes >= 0) & (codes < len(letters))).all(), "a letter is amiss")
        self._span_cases = np.repeat(cases, sizes)
        self._span_letters = letters[codes]
        self._ends = load_ends(state, len(codes))
        self._hash_limit = read_hash_limit(state["last"], cases)


def _bound_cases(sampled: Array, chance: float, surprise: float) -> Array:
    """Return the fewest (line 0) and the most (line 1) cases behind each count of sampled ones.

    Beyond those, Chernoff's bound on the chance of such a count is below e**-surprise. For s
    sampled cases out of n, at the chance p, that bound is e to the power of minus

        s ln(s / (n p)) + (n - s) ln((n - s) / (n (1 - p))).
    """
    chance = min(chance, 1 - 1e-15)

    def is_plausible(cases: Array) -> Array:
        unsampled = cases - sampled
        # These add up to `cases` times the divergence of the sampled share from `chance`.
        inside = sampled * np.log(np.maximum(sampled, 1e-300) / (cases * chance))
        outside = unsampled * (np.log(np.maximum(unsampled, 1e-300) / cases) - math.log1p(-chance))
        return np.asarray(inside + outside <= surprise)

    # Bisect between the estimate and a number that is too far, on each side of it.
    near = np.stack([np.maximum(sampled / chance, 1e-9)] * 2)
    far = np.stack([np.maximum(sampled, 1e-9), (2 * sampled + 4 * surprise) / chance])
    for _ in range(_BISECTIONS):
        middle = (near + far) / 2
        is_near = is_plausible(middle)
        near = np.where(is_near, middle, near)
        far = np.where(is_near, far, middle)
    return np.stack([np.floor(far[0] + 1e-6), np.ceil(far[1])])


@kernel
def _join_by_code(codes: Array, first_rows: Array, ends: Array) -> Array:
    """Return the ends of one span for each code, which holds all spans that have that code."""
    joined_ends = np.empty((4, first_rows.size), np.int64)
    for span in range(codes.size):
        extend_span(joined_ends, codes[span], ends, span, first_rows[codes[span]] == span)
    return joined_ends


@kernel
def _count_cases(cases: Array, ends: Array, lines: Array, columns: Array, counts: Array) -> None:
    """Add to `counts` the cases in which a line's letter starts before a column's letter ends.

    The spans are sorted by `cases`. Each has its letter's line and column in `counts`, or -1.
    """
    start = 0
    for end in range(1, cases.size + 1):
        if end < cases.size and cases[end] == cases[start]:
            continue
        for i in range(start, end):
            if lines[i] < 0:
                continue
            for j in range(start, end):
                if columns[j] >= 0 and get_first_place(ends, i) < get_last_place(ends, j):
                    counts[lines[i], columns[j]] += 1
        start = end

"""In how many cases one letter comes before another, from a sample of the cases."""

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
from beam_sketch.sketches.ordered._ordered_pairs import PairSketch, restored_ends, stored_ends
from beam_sketch.sketches.shared._drawing import (
    MAX_HASH,
    find_hash_limit,
    read_hash_limit,
    to_sampling_chance,
)

# The chance that any listed word lies outside its bounds.
_RISK = 0.01


@kernel
def _widest(codes: Array, firsts: Array, ends: Array) -> Array:
    """For each code, the first and the last place of its entries."""
    widest = np.empty((4, firsts.size), np.int64)
    for entry in range(codes.size):
        at = codes[entry]
        new = firsts[at] == entry
        if new or (ends[0, entry], ends[1, entry]) < (widest[0, at], widest[1, at]):
            widest[0, at], widest[1, at] = ends[0, entry], ends[1, entry]
        if new or (ends[2, entry], ends[3, entry]) > (widest[2, at], widest[3, at]):
            widest[2, at], widest[3, at] = ends[2, entry], ends[3, entry]
    return widest


@kernel
def _cases_with(cases: Array, ends: Array, lines: Array, columns: Array, counts: Array) -> None:
    """Count the cases in which a line's letter starts before a column's ends. `cases` ascend."""
    start = 0
    for end in range(1, cases.size + 1):
        if end == cases.size or cases[end] != cases[start]:
            for a in range(start, end):
                for b in range(start, end if lines[a] >= 0 else start):
                    if columns[b] >= 0 and (ends[0, a], ends[1, a]) < (ends[2, b], ends[3, b]):
                        counts[lines[a], columns[b]] += 1
            start = end


@public()
class CasePairs(PairSketch, kind="case_pairs"):
    """In how many cases each letter comes before each other one, from a sample of the cases.

    `update` takes rows of (letter, time, case) or (letter, time, case, sequence), in any order and
    without weights. A case may go on from one sketch to another, and still counts once.

    It keeps the cases whose hashes are lowest, each with the first and the last time of each of its
    letters, so no split of the input changes the sample. Up to `spans` distinct cases and letters
    it is exact. Beyond that the bounds are Chernoff's for a sample of that share, wide enough that
    those of all the words of `letters` letters hold together 99 times in 100. As the share itself
    depends on the sample, that rate is measured, not proven.

    Args:
      order: The length of the longest word, 1 or 2.
      letters: How many of the most frequent letters the listed words are made of. The default is
        256 at order 2.
      spans: How many letters of cases to keep. Each takes 20 to 35 bytes when stored.
      seed: Picks the sample.

    Example:
      >>> monday = CasePairs().update([("home", 1, "ann"), ("home", 2, "bob"), ("home", 3, "ann")])
      >>> tuesday = CasePairs().update([("cart", 7, "ann")])
      >>> monday.merge(tuesday).estimate([["home"], ["home", "cart"]])  # Two cases, and then one.
      array([2., 1.])
    """

    _ROW = ("letter", "time", "case")

    def __init__(
        self, order: int = 2, letters: int | None = None, spans: int = 100_000, seed: int = 0
    ) -> None:
        super().__init__(order, letters, spans)
        check_fits(4 * self.max_bytes, f"spans {spans}")
        self._seed, self._last = check_seed(seed), MAX_HASH
        # The hashes of each entry's case and letter, and its ends as `Spans` has them.
        self._keys: Array = np.empty((2, 0), np.uint64)
        self._ends: Array = np.empty((4, 0), np.int64)

    @property
    def parameters(self) -> dict[str, Any]:
        return {
            "order": self._order,
            "letters": self._most,
            "spans": self._size,
            "seed": self._seed,
        }

    @property
    def max_bytes(self) -> int:
        return self._letters.max_bytes + 48 * self._size

    @property
    def total(self) -> int:
        """The number of events."""
        return int(self._letters.total)

    def _fill(self, letters: Keys, weights: Array, places: Array) -> None:
        if weights.size:
            raise InputError("CasePairs counts each case once and takes no weights")
        self._letters = count_exactly(self._letters, letters, UNIT_WEIGHTS)[0]
        cases = hash_word(
            as_readonly(places[0].view(np.uint64) ^ derive_words(self._seed, 1)[0]), 0
        )
        ends = np.zeros((4, len(cases)), np.int64)
        ends[: len(places) - 1] = ends[2 : len(places) + 1] = places[1:]
        self._keep(np.stack([cases, letters.hashes]), ends)

    def _absorb(self, other: Self, letters: FrequentItems) -> None:
        self._last = min(self._last, other._last)
        self._keep(np.hstack([self._keys, other._keys]), np.hstack([self._ends, other._ends]))

    def _keep(self, keys: Array, ends: Array) -> None:
        codes, firsts = factorize(hash_tuples(list(keys)))
        cases = keys[0, firsts]
        self._last = find_hash_limit(cases, self._size, self._last)
        kept = np.flatnonzero(cases <= np.uint64(self._last))
        self._keys = keys.take(firsts[kept], axis=1)
        self._ends = _widest(codes, firsts, ends).take(kept, axis=1)

    def _singles(self, letters: Array) -> Array:
        codes, firsts = factorize(letters)
        found = find_hashes(letters[firsts], self._keys[1])
        counts = np.bincount(found + 1, minlength=len(firsts) + 1)[1:][codes]
        return self._scaled(counts, self._letters._find_bounds(letters)[1])

    def _pairs(self, firsts: Array, seconds: Array) -> Array:
        lines, columns = find_hashes(firsts, self._keys[1]), find_hashes(seconds, self._keys[1])
        asked = np.flatnonzero((lines >= 0) | (columns >= 0))
        asked = asked[np.argsort(self._keys[0, asked])]
        counts = np.zeros((len(firsts), len(seconds)), np.int64)
        ends = self._ends.take(asked, axis=1)
        _cases_with(self._keys[0, asked], ends, lines[asked], columns[asked], counts)
        events = (self._letters._find_bounds(letters)[1] for letters in (firsts, seconds))
        return self._scaled(counts, np.minimum.outer(*events))

    def _scaled(self, counts: Array, most: Array) -> Array:
        """From counts in the sample, where no word is in more cases than `most`."""
        if self._last == MAX_HASH:
            return np.stack([counts] * 3).astype(np.float64)
        chance, listed = to_sampling_chance(self._last), min(self._most, len(self._letters._hashes))
        surprise = math.log(2 * (listed + listed**self._order + 1) / _RISK)
        seen, places = np.unique(counts, return_inverse=True)
        ends = _plausible(seen.astype(np.float64), chance, surprise)
        lower, upper = np.minimum(ends[:, places.reshape(counts.shape)], most)
        return np.stack([np.clip(np.round(counts / chance), lower, upper), lower, upper])

    def _bound_light_words(self, length: int, shorter: float) -> float:
        return self._heaviest_left_out()

    def _doubts(self) -> list[str]:
        if self._last == MAX_HASH or len(self._keys[0]) >= self._size // 2:
            return []
        return ["a case has too many letters for the sample, which leaves it small; raise spans"]

    def _dump_state(self) -> dict[str, Any]:
        order = np.lexsort(self._keys[::-1])
        cases, sizes = np.unique(self._keys[0], return_counts=True)
        letters, codes = np.unique(self._keys[1, order], return_inverse=True)
        sample = {"cases": cases, "sizes": sizes, "hashes": letters, "codes": codes}
        ends = stored_ends(self._ends.take(order, axis=1))
        return super()._dump_state() | {"last": self._last} | sample | ends

    def _load_state(self, state: dict[str, Any]) -> None:
        super()._load_state(state)
        cases, letters = read_hashes(state["cases"]), read_hashes(state["hashes"])
        sizes = read_array(state["sizes"], np.int64, len(cases))
        codes = read_array(state["codes"], np.int64, None)
        require(((sizes > 0) & (sizes <= len(codes))).all(), "a case is amiss")
        require(sizes.sum() == len(codes) <= self._size, "its cases and letters disagree")
        require(((codes >= 0) & (codes < len(letters))).all(), "a letter is amiss")
        self._keys = np.stack([np.repeat(cases, sizes), letters[codes]])
        self._ends, self._last = (
            restored_ends(state, len(codes)),
            read_hash_limit(state["last"], cases),
        )


def _plausible(seen: Array, chance: float, surprise: float) -> Array:
    """The fewest and the most cases of which a sample would hold so many, once in e**surprise."""

    def likely(cases: Array) -> Array:
        rest = cases - seen
        inside = seen * np.log(np.maximum(seen, 1e-300) / (cases * chance))
        outside = rest * (np.log(np.maximum(rest, 1e-300) / cases) - math.log1p(-chance))
        return np.asarray(inside + outside <= surprise)

    chance = min(chance, 1 - 1e-15)
    near = np.stack([np.maximum(seen / chance, 1e-9)] * 2)
    far = np.stack([np.maximum(seen, 1e-9), (2 * seen + 4 * surprise) / chance])
    for _ in range(60):
        middle = (near + far) / 2
        holds = likely(middle)
        near, far = np.where(holds, middle, near), np.where(holds, far, middle)
    return np.stack([np.floor(far[0] + 1e-6), np.ceil(far[1])])

"""The sketch of ordered moments.

Products of words, which turn a product of two counts into a sum of counts.
"""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any, Literal, Self, get_args

import numpy as np

from beam_sketch.core._errors import InputError, ParameterError, WeightOverflowError
from beam_sketch.core._exports import public
from beam_sketch.core._format import read_array, read_hashes, read_total, require
from beam_sketch.core._hashing import canonicalize
from beam_sketch.core._kernel import Array, as_readonly
from beam_sketch.core._keys import Column, Keys
from beam_sketch.core._lookup import factorize_up_to, find_hashes
from beam_sketch.core._murmur import assign_buckets, derive_multipliers
from beam_sketch.core._parameters import (
    check_choice,
    check_fits,
    check_flag,
    check_integer,
    check_not_both,
    check_seed,
    check_share,
)
from beam_sketch.core._sketch import Sketch
from beam_sketch.core._weights import Number, add_totals, read_weighted_rows
from beam_sketch.sketches.ordered import _series

EventMap = Literal["subsequence", "exp"]
EVENT_MAPS: tuple[EventMap, ...] = get_args(EventMap)
MAX_ORDER = 12
_NO_MARKS = np.empty(0, np.uint8)

Words = Iterable[Sequence[Any]]


def hash_words_by_length(words: Words, order: int) -> tuple[int, dict[int, tuple[Array, Array]]]:
    """The number of words and, for each length, their places and their letters' hashes."""
    if isinstance(words, str):
        raise InputError("expected a list of words, each a list of letters")
    listed = words.to_pylist() if hasattr(words, "to_pylist") else list(words)
    places: dict[int, list[int]] = {}
    for place, word in enumerate(listed):
        if not hasattr(word, "__len__"):
            raise InputError(f"a word is a list of letters, not {word!r}")
        if len(word) > order:
            raise ParameterError(f"the word {word!r} has {len(word)} letters, and order is {order}")
        places.setdefault(len(word), []).append(place)
    hashed = {}
    for length, rows in places.items():
        letters = Keys.from_column([letter for row in rows for letter in listed[row]])
        if letters.find_missing() is not None:
            raise InputError("a word cannot hold a missing letter")
        hashed[length] = np.array(rows), letters.hashes.reshape(len(rows), length)
    return len(listed), hashed


@public()
class OrderSketch(Sketch, kind="order_sketch"):
    """How often each word of up to `order` letters occurs in a stream, in order, gaps allowed.

    A letter is a value of the stream, and a word is a sequence of letters. An occurrence counts as
    the product of its events' weights. Updates follow call order, and `a.merge(b)` means a, then b.
    The sketch answers for any word you name; to list words, use `HeavyPatterns`.

    Up to `buckets` distinct letters the sketch is exact. Beyond that no estimate is too low, and
    one is more than epsilon * `level_norm(len(word))` too high with probability at most delta,
    where buckets = 2 / epsilon and hashes = log2(1 / delta). Lyons and Oberhauser, Sketching the
    Order of Events, call the order, buckets and hashes M, |B| and r.

    It takes about `8 * hashes * buckets**order` bytes, and an event costs `hashes * buckets**(order
    - 1)` additions. At order 3, updates of 65,536 events or more can use a faster kernel, above all
    if they have no weights.

    Args:
      order: The length of the longest word, up to 12.
      buckets: How many buckets the letters are hashed into. The default is 256 at order 2, 40 at
        order 3 and 16 at order 4.
      hashes: The number of hash functions. The default is 4, or 5 with signed.
      event_map: "subsequence" uses an event at most once in a word; "exp" gives the path signature.
      epsilon: In place of buckets: the error to allow, as a share of `level_norm`.
      delta: In place of hashes: the chance to allow of a larger error.
      signed: Allow negative weights. An estimate is then the median over the hashes and can err
        either way, and the same bound needs buckets = 8 / epsilon and hashes = 2.4 * ln(1 / delta).
      seed: Picks the hash functions.

    Example:
      >>> sketch = OrderSketch(order=2).update(list("abba"), [1, 1.5, 1, 2])
      >>> sketch.estimate([["a", "b"], ["b", "a"]])  # The truth is 2.5 and 5.
      array([2.5, 5. ])
    """

    _commutes = False

    def __init__(
        self,
        order: int = 2,
        buckets: int | None = None,
        hashes: int | None = None,
        event_map: EventMap = "subsequence",
        *,
        epsilon: float | None = None,
        delta: float | None = None,
        signed: bool = False,
        seed: int = 0,
    ) -> None:
        check_not_both(buckets=buckets, epsilon=epsilon)
        check_not_both(hashes=hashes, delta=delta)
        self._order = check_integer("order", order, most=MAX_ORDER)
        self._signed = check_flag("signed", signed)
        if epsilon is not None:
            buckets = math.ceil((8 if signed else 2) / check_share("epsilon", epsilon))
        if hashes is None:
            # What each further hash multiplies the risk by: for a median, 2 * sqrt(1/8 * 7/8).
            factor = math.sqrt(7) / 4 if signed else 0.5
            risk = None if delta is None else check_share("delta", delta)
            hashes = 4 + signed if risk is None else math.ceil(math.log2(risk) / math.log2(factor))
        buckets = default_alphabet(self._order) if buckets is None else buckets
        self._buckets = check_integer("buckets", buckets, most=2**31 - 1)
        self._hashes = check_integer("hashes", hashes, most=1024)
        self._event_map = check_choice("event_map", event_map, EVENT_MAPS)
        self._seed = check_seed(seed)
        check_fits(2 * self.max_bytes, f"order {order} with {buckets} buckets and {hashes} hashes")
        self._total: Number = 0
        # The ascending hashes of the letters while each has a cell of its own; then None.
        self._letters: Array | None = np.empty(0, np.uint64)
        self._cells = _series.identity(1, 0, self._order, self._cell_type(0))

    @property
    def parameters(self) -> dict[str, Any]:
        return {
            "order": self._order,
            "buckets": self._buckets,
            "hashes": self._hashes,
            "event_map": self._event_map,
            "signed": self._signed,
            "seed": self._seed,
        }

    @property
    def max_bytes(self) -> int:
        return 8 * self._hashes * _series.level_starts(self._buckets, self._order)[-1]

    @property
    def total(self) -> Number:
        """The sum of all weights, without their signs."""
        return self._total

    @property
    def is_exact(self) -> bool:
        """Whether the counts are exact, as no more than `buckets` letters have been seen."""
        return self._letters is not None

    def update(self, items: Column, weights: Column | None = None) -> Self:
        rows = read_weighted_rows(items, weights, signed=self._signed)
        return self._advance(rows.keys.hashes, rows.weights, rows.total, _NO_MARKS)

    def estimate(self, words: Words) -> Array:
        """The estimated count of each word.

        Counts are integers if the weights are, the map is "subsequence" and they are sure to fit 64
        bits. Otherwise they are floats.

        Args:
          words: A list of words, each a sequence of at most `order` letters.
        """
        count, hashed = hash_words_by_length(words, self._order)
        estimates = np.zeros(count, self._cells.dtype)
        for places, letters in hashed.values():
            estimates[places] = self._estimate(letters)
        return estimates

    def level_norm(self, length: int) -> Number:
        """The exact sum of the absolute counts of all words of one length.

        With `signed`, counts cancel within a bucket, so this is only an upper bound once the sketch
        is no longer exact.

        Args:
          length: The number of letters, from 0 to `order`.
        """
        starts = _series.level_starts(self._size, self._order)
        length = check_integer("length", length, 0, self._order)
        if self._signed and not self.is_exact:
            return float(self._total) ** length / math.factorial(length)
        norm: Number = np.abs(self._cells[0, starts[length] : starts[length + 1]]).sum().item()
        return norm

    def _error(self, length: int, risk: float) -> float:
        """How far off the estimate of a word can be, but for this risk."""
        if self.is_exact or not length:
            return 0.0
        # By Markov, one hash errs by over norm / (buckets * chance) with at most this chance.
        chance = risk ** (1 / self._hashes)
        if self._signed:
            needed = (self._hashes + 1) // 2  # So many must err for the median to.
            chance = math.exp((math.log(risk) - math.log(math.comb(self._hashes, needed))) / needed)
        return self.level_norm(length) * min(1 / (self._buckets * chance), 1)

    @property
    def _size(self) -> int:
        return self._buckets if self._letters is None else len(self._letters)

    def _codes(self, hashes: Array, letters: Array | None) -> Array:
        if letters is None:
            return assign_buckets(
                as_readonly(hashes), derive_multipliers(self._seed, self._hashes), self._buckets
            )
        return find_hashes(letters, hashes)[None]

    def _estimate(self, words: Array) -> Array:
        """Estimates for a matrix of letter hashes, one word a row."""
        count, length = words.shape
        codes = self._codes(words.ravel(), self._letters).reshape(len(self._cells), count, length)
        seen = (codes >= 0).all(axis=(0, 2))
        cells = (
            codes @ self._size ** np.arange(length) + _series.level_starts(self._size, length)[-2]
        )
        found = np.take_along_axis(self._cells, cells * seen, axis=1)
        if not self._signed:
            return np.where(seen, found.min(axis=0), 0)
        # Of two middle values, the one nearer zero, so that whole numbers stay whole.
        found.sort(axis=0)
        return np.where(seen, np.clip(0, found[(len(found) - 1) // 2], found[len(found) // 2]), 0)

    def _cell_type(self, total: Number) -> Any:
        largest = max(int(total) ** n // math.factorial(n) for n in range(self._order + 1))
        if largest > 1e300:
            raise WeightOverflowError(f"weights that add up to {total:g} overflow at this order")
        exact = isinstance(total, int) and self._event_map == "subsequence" and largest < 2**63
        return np.int64 if exact else np.float64

    def _joint_letters(self, more: Array | None) -> Array | None:
        if self._letters is None or more is None:
            return None
        letters = np.union1d(self._letters, more)
        return letters if len(letters) <= self._buckets else None

    def _coded(self, hashes: Array) -> tuple[Array | None, Array]:
        """The alphabet that takes in these events, and their codes under it."""
        # The first events mostly show every letter, and then one look-up an event is enough.
        letters, unknown = self._letters, hashes[:4096]
        while True:
            if letters is not None:
                numbered = factorize_up_to(unknown, self._buckets)
                more = None if numbered is None else np.union1d(letters, unknown[numbered[1]])
                letters = self._joint_letters(more)
            codes = self._codes(hashes, letters)
            if letters is None or codes.min(initial=0) >= 0:
                return letters, codes
            unknown = hashes[codes[0] < 0]

    def _cells_over(self, letters: Array | None, dtype: Any) -> Array:
        """This sketch's series over a larger alphabet, or over buckets; perhaps not a copy."""
        cells = self._cells.astype(dtype, copy=False)
        if self._letters is None or (letters is not None and len(letters) == len(self._letters)):
            return cells
        size = self._buckets if letters is None else len(letters)
        return _series.rename(cells[0], self._codes(self._letters, letters), size, self._order)

    def _advance(self, hashes: Array, weights: Array, weight: Number, marks: Array) -> Self:
        """Add events. With NEW_GROUP among the marks, the result is a sum over the groups."""
        total = add_totals(self._total, weight)
        dtype = self._cell_type(total)
        letters, codes = self._coded(hashes)
        self._cells, self._letters, self._total = self._cells_over(letters, dtype), letters, total
        exp, size, order = self._event_map == "exp", self._size, self._order
        weights = as_readonly(weights.astype(dtype, copy=False))
        plain = (marks == _series.LATER).all()
        if plain and _series.suits(order, size, len(hashes), bool(weights.size), exp):
            more = [_series.series_of(line, weights, size, exp, dtype) for line in codes]
            self._cells = _series.multiply(self._cells, np.stack(more), size, order)
            return self
        starts = np.array(_series.level_starts(size, order))
        advance = _series.advance_exp if exp else _series.advance_subsequence
        for series, line in zip(self._cells, codes, strict=True):
            advance(series, starts, line, weights, as_readonly(marks))
        return self

    def _merge(self, other: Self) -> None:
        ours, theirs = self._align(other)
        self._cells = _series.multiply(ours, theirs, self._size, self._order)

    def _add_group(self, other: Self) -> Self:
        """Add the counts of a stream that has no order in common with this one."""
        ours, theirs = self._align(other)
        self._cells = ours + theirs
        self._cells[:, 0] = 1
        return self

    def _align(self, other: Self) -> tuple[Array, Array]:
        """Take on the total and alphabet of both sketches, and return both series over it."""
        total = add_totals(self._total, other._total)
        dtype, letters = self._cell_type(total), self._joint_letters(other._letters)
        both = self._cells_over(letters, dtype), other._cells_over(letters, dtype)
        self._total, self._letters = total, letters
        return both

    def _dump_state(self) -> dict[str, Any]:
        return {"total": self._total, "letters": self._letters, "cells": self._cells}

    def _load_state(self, state: dict[str, Any]) -> None:
        self._total = read_total(state["total"])
        self._letters = None if state["letters"] is None else read_hashes(state["letters"])
        require(self._size <= self._buckets, "it has more letters than buckets")
        shape = (
            1 if self.is_exact else self._hashes,
            _series.level_starts(self._size, self._order)[-1],
        )
        self._cells = read_array(state["cells"], self._cell_type(self._total), *shape)
        require(np.isfinite(self._cells).all(), "a count is not a number")
        require(self._signed or (self._cells >= 0).all(), "a count is negative")


def default_alphabet(order: int) -> int:
    """The most letters whose longest words number about 65,536, and at most 1,024."""
    return min(1024, max(2, int(2 ** (16 / order))))


Terms = dict[tuple[Any, ...], int]


@public()
def shuffle_product(first: Sequence[Any], second: Sequence[Any]) -> Terms:
    """Every interleaving of two words, with the number of ways to make it.

    Under the "exp" event map, the product of the two words' counts equals the sum of these words'
    counts, each times its number. That does not hold for counts added up `within` cases.
    `beam-sketch query --word A --word B,C --product` lists the terms with their saved counts.

    Args:
      first: A word, as a sequence of letters.
      second: Another. The two may have up to 12 letters together.

    Example:
      >>> {"".join(word): ways for word, ways in shuffle_product("ab", "ba").items()}
      {'abba': 2, 'abab': 1, 'baba': 1, 'baab': 2}
    """
    return _product(first, second, overlap=False)


@public()
def infiltration_product(first: Sequence[Any], second: Sequence[Any]) -> Terms:
    """As `shuffle_product`, but a letter that both words have may also be shared by them.

    It gives the product of two words' counts under the "subsequence" event map, provided that all
    events have weight one and none tie.

    Args:
      first: A word, as a sequence of letters.
      second: Another. The two may have up to 12 letters together.

    Example:
      >>> infiltration_product("a", "a")  # n * n = 2 * (n choose 2) + n
      {('a', 'a'): 2, ('a',): 1}
    """
    return _product(first, second, overlap=True)


def _product(first: Sequence[Any], second: Sequence[Any], overlap: bool) -> Terms:
    first, second = ([canonicalize(letter) for letter in word] for word in (first, second))
    if len(first) + len(second) > MAX_ORDER:
        raise ParameterError(f"two words can have {MAX_ORDER} letters together, the highest order")
    # The product of what is left of each word from these places on.
    rest: dict[tuple[int, int], Counter[tuple[Any, ...]]] = {}
    for i in reversed(range(len(first) + 1)):
        for j in reversed(range(len(second) + 1)):
            steps = [(a, (i + 1, j)) for a in first[i : i + 1]]
            steps += [(b, (i, j + 1)) for b in second[j : j + 1]]
            if overlap and len(steps) == 2 and first[i] == second[j]:
                steps.append((first[i], (i + 1, j + 1)))
            terms = rest[i, j] = Counter() if steps else Counter({(): 1})
            for letter, after in steps:
                terms.update({(letter, *word): ways for word, ways in rest[after].items()})
    return dict(rest[0, 0])

"""`OrderSketch`, the sketch of ordered moments, and the products of two words.

A *letter* is the value of an event, and a *word* is a sequence of letters. A word counts once for
each way in which its letters occur in order, gaps allowed.

The sketch holds series (see `_series.py`), which count every word of a small alphabet. At first
that alphabet is the letters seen so far, and one series is exact. Once there are more letters than
`buckets`, each hash function maps the letters to buckets, and has its own series over those. A
word's cell then also counts the words that collide with it, so, as in a Count-Min sketch, the
smallest of its cells is the estimate.

`shuffle_product` and `infiltration_product` turn a product of two words' counts into a sum of
counts of longer words.

A *series* is a flat array of *cells*, one for each word of up to `order` letters. It has a *level*
for each length of word, from the empty word, which counts 1. A letter's *code* is its index in the
alphabet, or its bucket. The series of one stream followed by another is the product of their
series.

The *event map* says what one event adds. Under "subsequence" it is used at most once in a word.
Under "exp" it may also stand for n equal letters in a row, and then counts weight**n / n!.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from typing import Any, Literal, NamedTuple, Self, get_args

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
from beam_sketch.sketches.ordered._series import (
    LATER,
    NO_LINKS,
    CodedEvents,
    add_exp_events,
    add_subsequence_events,
    can_compute_fast,
    compute_series_fast,
    find_level_starts,
    make_identity,
    multiply,
    rename_letters,
)

EventMap = Literal["subsequence", "exp"]
EVENT_MAPS: tuple[EventMap, ...] = get_args(EventMap)
MAX_ORDER = 12
# So many of an update's first events are searched for new letters before the others.
_FIRST_EVENTS = 4096

Words = Iterable[Sequence[Any]]
# Words, each with its coefficient in a sum.
Terms = dict[tuple[Any, ...], int]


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

    # `a.merge(b)` differs from `b.merge(a)`.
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
        self._order = check_integer("order", order, 1, MAX_ORDER)
        self._signed = check_flag("signed", signed)
        if epsilon is not None:
            # By Markov, one hash then errs by over epsilon with a chance of at most 1/2, which
            # suits a minimum, or 1/8, which suits a median.
            buckets = math.ceil((8 if signed else 2) / check_share("epsilon", epsilon))
        if buckets is None:
            buckets = choose_alphabet_size(self._order)
        if hashes is None:
            hashes = _choose_hash_count(delta, signed)
        self._buckets = check_integer("buckets", buckets, 1, 2**31 - 1)
        self._hash_count = check_integer("hashes", hashes, 1, 1024)
        self._event_map = check_choice("event_map", event_map, EVENT_MAPS)
        self._seed = check_seed(seed)
        # The 2 is a margin for the second series that a product or a conversion makes.
        check_fits(2 * self.max_bytes, f"order {order} with {buckets} buckets and {hashes} hashes")
        self._total: Number = 0
        # The ascending hashes of the letters while each has a code of its own; then None.
        self._letters: Array | None = np.empty(0, np.uint64)
        # One line while the sketch is exact, and then a line for each hash function.
        self._series = make_identity(
            lines=1, letters=0, order=self._order, dtype=self._choose_dtype(total=0)
        )

    @property
    def parameters(self) -> dict[str, Any]:
        return {
            "order": self._order,
            "buckets": self._buckets,
            "hashes": self._hash_count,
            "event_map": self._event_map,
            "signed": self._signed,
            "seed": self._seed,
        }

    @property
    def max_bytes(self) -> int:
        return 8 * self._hash_count * find_level_starts(self._buckets, self._order)[-1]

    @property
    def total(self) -> Number:
        """The sum of all weights, without their signs."""
        return self._total

    @property
    def is_exact(self) -> bool:
        """Whether the counts are exact, as no more than `buckets` letters have been seen."""
        return self._letters is not None

    @property
    def _alphabet_size(self) -> int:
        return self._buckets if self._letters is None else len(self._letters)

    def update(self, items: Column, weights: Column | None = None) -> Self:
        rows = read_weighted_rows(items, weights, signed=self._signed)
        return self._add_events(rows.keys.hashes, rows.weights, rows.total, NO_LINKS)

    def estimate(self, words: Words) -> Array:
        """Return the estimated count of each word.

        Counts are integers if the weights are, the map is "subsequence" and they are sure to fit 64
        bits. Otherwise they are floats.

        Args:
          words: A list of words, each a sequence of at most `order` letters.
        """
        count, batches = hash_words_by_length(words, self._order)
        estimates = np.zeros(count, self._series.dtype)
        for batch in batches:
            estimates[batch.indices] = self._estimate(batch.hashes)
        return estimates

    def level_norm(self, length: int) -> Number:
        """Return the exact sum of the absolute counts of all words of one length.

        With `signed`, counts cancel within a bucket, so this is only an upper bound once the sketch
        is no longer exact.

        Args:
          length: The number of letters, from 0 to `order`.
        """
        starts = find_level_starts(self._alphabet_size, self._order)
        length = check_integer("length", length, 0, self._order)
        if self._signed and not self.is_exact:
            return float(self._total) ** length / math.factorial(length)
        norm: Number = np.abs(self._series[0, starts[length] : starts[length + 1]]).sum().item()
        return norm

    def _estimate(self, words: Array) -> Array:
        """Estimate words of one length, given a line of letter hashes for each."""
        count, length = words.shape
        size = self._alphabet_size
        # By series, word and position. A word with a letter that was never seen counts 0.
        codes = self._encode(words.ravel(), self._letters).reshape(len(self._series), count, length)
        is_seen = (codes >= 0).all(axis=(0, 2))
        level_start = find_level_starts(size, length)[length]
        # The codes are the digits of a word's index in its level, the last most significant.
        cells = np.where(is_seen, codes @ size ** np.arange(length) + level_start, 0)
        counts = np.take_along_axis(self._series, cells, axis=1)
        if not self._signed:
            return np.where(is_seen, counts.min(axis=0), 0)
        # The median. Of two middle values it is the one nearer zero, so whole numbers stay whole.
        counts.sort(axis=0)
        median = np.clip(0, counts[(len(counts) - 1) // 2], counts[len(counts) // 2])
        return np.where(is_seen, median, 0)

    def _bound_error(self, length: int, risk: float) -> float:
        """Return an error that the estimate of a word exceeds with a chance of at most `risk`."""
        if self.is_exact or not length:
            return 0.0
        # By Markov, one hash errs by over norm / (buckets * chance) with at most this chance.
        chance = risk ** (1 / self._hash_count)
        if self._signed:
            needed = (self._hash_count + 1) // 2  # So many must err for the median to.
            ways = math.comb(self._hash_count, needed)
            chance = math.exp((math.log(risk) - math.log(ways)) / needed)
        return self.level_norm(length) * min(1 / (self._buckets * chance), 1)

    def _choose_dtype(self, total: Number) -> Any:
        """Return the type of the cells at this total weight: integers, if all counts fit them."""
        # All words of n letters together count at most total**n / n!.
        largest = max(int(total) ** n // math.factorial(n) for n in range(self._order + 1))
        if largest > 1e300:
            raise WeightOverflowError(f"weights that add up to {total:g} overflow at this order")
        is_whole = isinstance(total, int) and self._event_map == "subsequence"
        return np.int64 if is_whole and largest < 2**63 else np.float64

    # In the next methods, an alphabet is like `_letters`: ascending hashes, or None for buckets.

    def _encode(self, hashes: Array, alphabet: Array | None) -> Array:
        """Return each letter's code, in a line for each series. One not in the alphabet gets -1."""
        if alphabet is None:
            multipliers = derive_multipliers(self._seed, self._hash_count)
            return assign_buckets(as_readonly(hashes), multipliers, self._buckets)
        return find_hashes(alphabet, hashes)[None]

    def _join_alphabets(self, first: Array | None, second: Array | None) -> Array | None:
        """Return the letters of both, or None if they need buckets."""
        if first is None or second is None:
            return None
        letters = np.union1d(first, second)
        return letters if len(letters) <= self._buckets else None

    def _extend_and_encode(self, hashes: Array) -> tuple[Array | None, Array]:
        """Return the alphabet that also takes in these events, and their codes under it."""
        alphabet = self._letters
        # The first events mostly show every letter, and then one look-up an event is enough.
        unknown = hashes[:_FIRST_EVENTS]
        while True:
            if alphabet is not None:
                numbered = factorize_up_to(unknown, self._buckets)
                new_letters = None if numbered is None else unknown[numbered[1]]
                alphabet = self._join_alphabets(alphabet, new_letters)
            codes = self._encode(hashes, alphabet)
            if alphabet is None or codes.min(initial=0) >= 0:
                return alphabet, codes
            unknown = hashes[codes[0] < 0]

    def _convert_series(self, alphabet: Array | None, dtype: Any) -> Array:
        """Return this sketch's series over a larger alphabet. The result may not be a copy."""
        series = self._series.astype(dtype, copy=False)
        if self._letters is None or (alphabet is not None and len(alphabet) == len(self._letters)):
            return series
        size = self._buckets if alphabet is None else len(alphabet)
        return rename_letters(series[0], self._encode(self._letters, alphabet), size, self._order)

    def _add_events(
        self, hashes: Array, weights: Array, total_weight: Number, links: Array
    ) -> Self:
        """Append events in order, from the hashes of their letters.

        `weights` is empty if each weighs 1, and `total_weight` is their sum without signs. `links`
        says whether each event ties with the one before, is later, or starts a new *case*, such as
        another user's events. It is empty if each is later. No word leaves its case, so with
        several cases the counts are sums over them.
        """
        total = add_totals(self._total, total_weight)
        dtype = self._choose_dtype(total)
        alphabet, codes = self._extend_and_encode(hashes)
        self._series = self._convert_series(alphabet, dtype)
        self._letters = alphabet
        self._total = total

        is_exp = self._event_map == "exp"
        size = self._alphabet_size
        weights = as_readonly(weights.astype(dtype, copy=False))
        is_fast = can_compute_fast(self._order, size, len(hashes), bool(weights.size), is_exp)
        if is_fast and (links == LATER).all():
            appended = [compute_series_fast(line, weights, size, is_exp, dtype) for line in codes]
            self._series = multiply(self._series, np.stack(appended), size, self._order)
            return self
        levels = np.array(find_level_starts(size, self._order))
        add_events = add_exp_events if is_exp else add_subsequence_events
        for series, line in zip(self._series, codes, strict=True):
            add_events(series, levels, CodedEvents(as_readonly(line), weights, as_readonly(links)))
        return self

    def _merge(self, other: Self) -> None:
        earlier, later = self._align_with(other)
        self._series = multiply(earlier, later, self._alphabet_size, self._order)

    def _add_cases(self, other: Self) -> Self:
        """Add the counts of other cases, whose events form no words with those of this sketch."""
        series, other_series = self._align_with(other)
        self._series = series + other_series
        # The empty word counts 1, and the sum has made it 2.
        self._series[:, 0] = 1
        return self

    def _align_with(self, other: Self) -> tuple[Array, Array]:
        """Take on the total and the alphabet of both sketches, and return both series over it."""
        total = add_totals(self._total, other._total)
        dtype = self._choose_dtype(total)
        alphabet = self._join_alphabets(self._letters, other._letters)
        series = self._convert_series(alphabet, dtype)
        other_series = other._convert_series(alphabet, dtype)
        self._total = total
        self._letters = alphabet
        return series, other_series

    def _dump_state(self) -> dict[str, Any]:
        return {"total": self._total, "letters": self._letters, "cells": self._series}

    def _load_state(self, state: dict[str, Any]) -> None:
        self._total = read_total(state["total"])
        self._letters = None if state["letters"] is None else read_hashes(state["letters"])
        require(self._alphabet_size <= self._buckets, "it has more letters than buckets")
        lines = 1 if self.is_exact else self._hash_count
        cells = find_level_starts(self._alphabet_size, self._order)[-1]
        self._series = read_array(state["cells"], self._choose_dtype(self._total), lines, cells)
        require(np.isfinite(self._series).all(), "a count is not a number")
        require(self._signed or (self._series >= 0).all(), "a count is negative")


def choose_alphabet_size(order: int) -> int:
    """Return the most letters whose longest words number about 65,536, but at most 1,024."""
    return min(1024, max(2, int(2 ** (16 / order))))


def _choose_hash_count(delta: float | None, signed: bool) -> int:
    if delta is None:
        return 5 if signed else 4
    # What each further hash multiplies the risk by: for a median, 2 * sqrt(1/8 * 7/8).
    factor = math.sqrt(7) / 4 if signed else 0.5
    return math.ceil(math.log2(check_share("delta", delta)) / math.log2(factor))


class HashedWords(NamedTuple):
    """The words of one length, out of those that a user asked about."""

    # The index of each among all words.
    indices: Array
    # A line for each word, with the hashes of its letters.
    hashes: Array


def hash_words_by_length(words: Words, order: int) -> tuple[int, list[HashedWords]]:
    """Validate some words. Return how many there are, and the hashed words of each length."""
    if isinstance(words, str):
        raise InputError("expected a list of words, each a list of letters")
    word_list = words.to_pylist() if hasattr(words, "to_pylist") else list(words)
    indices_by_length: dict[int, list[int]] = defaultdict(list)
    for index, word in enumerate(word_list):
        if not hasattr(word, "__len__"):
            raise InputError(f"a word is a list of letters, not {word!r}")
        if len(word) > order:
            raise ParameterError(f"the word {word!r} has {len(word)} letters, and order is {order}")
        indices_by_length[len(word)].append(index)
    batches = []
    for length, indices in indices_by_length.items():
        letters = Keys.from_column([letter for index in indices for letter in word_list[index]])
        if letters.find_missing() is not None:
            raise InputError("a word cannot hold a missing letter")
        batches.append(HashedWords(np.array(indices), letters.hashes.reshape(len(indices), length)))
    return len(word_list), batches


@public()
def shuffle_product(first: Sequence[Any], second: Sequence[Any]) -> Terms:
    """Return every interleaving of two words, with the number of ways to make it.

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
    return _multiply_words(first, second, may_share=False)


@public()
def infiltration_product(first: Sequence[Any], second: Sequence[Any]) -> Terms:
    """Return every interleaving of two words, in which they may also share equal letters.

    It gives the product of two words' counts under the "subsequence" event map, provided that all
    events have weight one and none tie.

    Args:
      first: A word, as a sequence of letters.
      second: Another. The two may have up to 12 letters together.

    Example:
      >>> infiltration_product("a", "a")  # n * n = 2 * (n choose 2) + n
      {('a', 'a'): 2, ('a',): 1}
    """
    return _multiply_words(first, second, may_share=True)


def _multiply_words(first: Sequence[Any], second: Sequence[Any], may_share: bool) -> Terms:
    """Count the interleavings of two words, working back from their ends.

    With `may_share`, one letter of the result may stand for an equal letter of both words.
    """
    first = [canonicalize(letter) for letter in first]
    second = [canonicalize(letter) for letter in second]
    if len(first) + len(second) > MAX_ORDER:
        raise ParameterError(f"two words can have {MAX_ORDER} letters together, the highest order")
    # At (i, j) is the product of first[i:] and second[j:].
    products: dict[tuple[int, int], Counter[tuple[Any, ...]]] = {}
    for i in reversed(range(len(first) + 1)):
        for j in reversed(range(len(second) + 1)):
            # Each letter that can come next, with the product of what is then left.
            choices = []
            if i < len(first):
                choices.append((first[i], products[i + 1, j]))
            if j < len(second):
                choices.append((second[j], products[i, j + 1]))
            if may_share and len(choices) == 2 and first[i] == second[j]:
                choices.append((first[i], products[i + 1, j + 1]))
            products[i, j] = Counter() if choices else Counter({(): 1})
            for letter, endings in choices:
                products[i, j].update({(letter, *word): ways for word, ways in endings.items()})
    return dict(products[0, 0])

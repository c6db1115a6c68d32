"""Pointwise mutual information as the weights of a classifier of true and made-up word pairs.

The word pairs of highest PMI, counted exactly by workers that each hold only some pairs.

Words are hashed into `side` buckets, and a pair belongs to the cell of its two buckets. A cell also
gets the counts of the words in both buckets, so it alone can give the PMI of its pairs.
"""

import dataclasses
import math
from collections.abc import Iterable, Iterator
from typing import Any, Self, overload

import numpy as np
import pyarrow as pa

from beam_sketch.core._errors import InputError
from beam_sketch.core._exports import public
from beam_sketch.core._format import read_array, read_key_values, read_total, require
from beam_sketch.core._hashing import hash_tuples
from beam_sketch.core._kernel import Array, as_readonly
from beam_sketch.core._keys import Column, Keys, to_object_array
from beam_sketch.core._lookup import factorize, find_hashes, gather, split_rows_by_code, sum_by_code
from beam_sketch.core._murmur import derive_words, hash_word
from beam_sketch.core._parameters import check_fits, check_integer, check_seed
from beam_sketch.core._results import ResultTable, Selection
from beam_sketch.core._sketch import Sketch, Summary, read_inner_sketch
from beam_sketch.core._weights import UNIT_WEIGHTS
from beam_sketch.sketches.learned._features import Features
from beam_sketch.sketches.learned._model import Model, Rule
from beam_sketch.sketches.learned._weight_median import rates
from beam_sketch.sketches.shared._passes import RowSample, make_row_ids
from beam_sketch.sketches.shared._words import Words, as_texts, split_words

# The hashes, texts and counts of some words; then the two hashes and the counts of some pairs.
Piece = list[Any]
_PIECE_PAIRS = 2**20


def split_into_cells(words: Words, span: int, side: int) -> Iterator[tuple[int, Piece]]:
    """The counts in some texts, for each of the side**2 cells that needs any."""
    hashes = words.keys.hashes
    codes, firsts = factorize(hashes)
    known, texts = hashes[firsts], words.keys.take(firsts).to_arrow()
    counts, buckets = sum_by_code(codes, UNIT_WEIGHTS, len(firsts)), _buckets(known, side)
    following = np.repeat(words.starts[1:], np.diff(words.starts)) - np.arange(len(hashes)) - 1
    members = list(split_rows_by_code(buckets, side))
    none = [known[:0], texts[:0], counts[:0]]
    for gap in range(1, span + 1):
        lefts = np.flatnonzero(following >= gap)
        pairs, own = factorize(hash_tuples([hashes[lefts], hashes[lefts + gap]]))
        left, right = codes[lefts[own]], codes[lefts[own] + gap]
        times = sum_by_code(pairs, UNIT_WEIGHTS, len(own))
        for cell, rows in enumerate(
            split_rows_by_code(buckets[left] * side + buckets[right], side**2)
        ):
            needed = np.concatenate([members[bucket] for bucket in {*divmod(cell, side)}])
            named = [known[needed], texts.take(needed), counts[needed]] if gap == 1 else none
            for start in range(0, max(len(rows), len(named[0]) > 0), _PIECE_PAIRS):
                some = rows[start : start + _PIECE_PAIRS]
                yield cell, [*named, known[left[some]], known[right[some]], times[some]]
                named = none


def _buckets(hashes: Array, side: int) -> Array:
    return (((hashes >> np.uint64(32)) * np.uint64(side)) >> np.uint64(32)).astype(np.int32)


class TopPairs(Summary, kind="top_pairs"):
    """The best pairs of some cells. Those of different cells merge in any order."""

    def __init__(self, capacity: int = 1024) -> None:
        self._capacity = check_integer("capacity", capacity)
        # All the pairs of the cells; and all the words of the texts, once every cell is in.
        self.pairs = self.words = 0
        self._hashes: Array = np.empty(0, np.uint64)
        self._names: Array = np.empty(0, object)
        # The count of each pair, of its left word and of its right.
        self._counts: Array = np.empty((3, 0), np.int64)

    def count_cell(self, pieces: Iterable[Piece], min_count: int) -> Self:
        known, texts, counts, lefts, rights, times = zip(*pieces, strict=True)
        words, left, right = map(np.concatenate, (known, lefts, rights))
        codes, named = factorize(words)
        word_counts = sum_by_code(codes, np.concatenate(counts), len(named))
        hashes = hash_tuples([left, right])
        codes, firsts = factorize(hashes)
        pair_counts = sum_by_code(codes, np.concatenate(times), len(firsts))
        often = pair_counts >= min_count
        rows = firsts[often]
        sides = [find_hashes(words[named], side[rows]) for side in (left, right)]
        found = self.copy()
        found.pairs = int(pair_counts.sum())
        table = np.stack([pair_counts[often], *(word_counts[side] for side in sides)])
        best = found._keep(hashes[rows], table)
        spelt = pa.concat_arrays(texts)
        names = (spelt.take(named[side[best]]).to_pylist() for side in sides)
        found._names = to_object_array(list(zip(*names, strict=True)))
        return found

    @property
    def parameters(self) -> dict[str, Any]:
        return {"capacity": self._capacity}

    @property
    def max_bytes(self) -> int:
        return 96 * self._capacity

    def known(self, left: Array, right: Array) -> tuple[Array, Array]:
        """The count and PMI of pairs, by their words' hashes; 0 for one that is not kept."""
        found = find_hashes(self._hashes, hash_tuples([left, right]))
        return gather(self._counts[0], found), gather(self._pmi(), found)

    def _pmi(self) -> Array:
        return np.log(_ratios(self._counts) * (max(self.words, 1) ** 2 / max(self.pairs, 1)))

    def _keep(self, hashes: Array, counts: Array) -> Array:
        best = np.lexsort((hashes, -counts[0], -_ratios(counts)))[: self._capacity]
        self._hashes, self._counts = hashes[best], counts[:, best]
        return best

    def _list_results(self, selection: Selection) -> ResultTable:
        sizes = self._pmi()[: selection.k].tolist(), self._counts[0].tolist()
        rows = [(*name, *own) for name, *own in zip(self._names, *sizes, strict=False)]
        rows.sort(key=lambda row: (-row[2], row))
        return ResultTable.from_rows(("left", "right", "pmi", "count"), rows)

    def _merge(self, other: Self) -> None:
        hashes = np.concatenate([self._hashes, other._hashes])
        best = self._keep(hashes, np.concatenate([self._counts, other._counts], axis=1))
        self._names = np.concatenate([self._names, other._names])[best]
        self.pairs, self.words = self.pairs + other.pairs, max(self.words, other.words)

    def _dump_state(self) -> dict[str, Any]:
        kept = {"hashes": self._hashes, "names": self._names, "counts": self._counts}
        return {"pairs": self.pairs, "words": self.words, **kept}

    def _load_state(self, state: dict[str, Any]) -> None:
        self.pairs, self.words = read_total(state["pairs"]), read_total(state["words"])
        self._hashes = read_array(state["hashes"], np.uint64, None)
        self._names = read_key_values(state["names"], len(self._hashes))
        self._counts = read_array(state["counts"], np.int64, 3, len(self._hashes))
        shapes = {isinstance(n, tuple) and tuple(map(type, n)) for n in self._names}
        require(shapes <= {(str, str)} and (self._counts > 0).all(), "a pair is amiss")


def _ratios(counts: Array) -> Array:
    return np.asarray(counts[0] / (counts[1].astype(np.float64) * counts[2]))


# Examples made at a time, which bounds the memory that a long text needs.
_EXAMPLES = 2**18


@public()
class PmiSketch(Sketch, kind="pmi"):
    """Learns how much more often than chance two words occur together, without counting pairs.

    That is their pointwise mutual information (PMI), in nats. The sketch is a Weight-Median
    classifier that learns to tell the pairs in the texts from pairs of random words. Its bias is
    fixed at `-ln(negatives)`, which makes a pair's weight tend to its PMI.

    The estimates have no error bounds. A weight starts at 0 and grows only with the logarithm of
    the pair's count. So the sketch finds common phrases, and misses the rare pairs whose PMI is
    highest; the question `pmi` finds those. A sketch saved by `pmi` also holds the exact counts of
    its best pairs, until it is updated. A merge averages the weights, but one with such counts
    raises `MergeError`, as each sketch counted only its own best pairs.

    Args:
      budget: Bytes for the weights, which take 4 each.
      span: How many following words of the same text each word is paired with.
      negatives: How many random pairs to learn from for each true one.
      capacity: How many pairs to keep by name, for `top`.
      reservoir: How many words to sample for the random pairs, at 16 bytes each.
      learning_rate: The size of each step of gradient descent.
      seed: Picks the hash functions, the random pairs and the order of training.

    >>> texts = [f"a{n % 7} new york b{n % 11} c{n % 13}" for n in range(500)]
    >>> round(PmiSketch().update(texts).estimate(("new", "york")))  # The truth is 1.8.
    2
    """

    _trained_by = "PointwiseMutualInformation"

    def __init__(
        self,
        budget: int = 2**20,
        *,
        span: int = 1,
        negatives: int = 5,
        capacity: int = 1024,
        reservoir: int = 65_536,
        learning_rate: float = 0.25,
        seed: int = 0,
    ) -> None:
        width = check_integer("budget", budget, 64, 2**33) // 4
        self._span = check_integer("span", span, most=100)
        self._negatives = check_integer("negatives", negatives, most=100)
        capacity, self._seed = check_integer("capacity", capacity, most=2**26), check_seed(seed)
        check_fits(16 * width + 200 * capacity, "a model of this size")
        rule = Rule(*rates(learning_rate, 0), learns_bias=False, one_sided=True)
        empty = Model.empty(rule, capacity, as_readonly(np.ones(1, np.uint64)), width)
        self._model = dataclasses.replace(empty, bias=-math.log(self._negatives))
        self._words = RowSample(1, check_integer("reservoir", reservoir), self._seed)
        self._pairs = 0
        # The true best pairs of all that was learnt from, if a later pass counted them.
        self._counted: TopPairs | None = None

    @property
    def parameters(self) -> dict[str, Any]:
        return {
            "budget": self._model.cells.nbytes,
            "span": self._span,
            "negatives": self._negatives,
            "capacity": self._model.capacity,
            "reservoir": self._words.parameters["size"],
            "learning_rate": self._model.rule.rate,
            "seed": self._seed,
        }

    @property
    def max_bytes(self) -> int:
        return self._model.cells.nbytes + 76 * self._model.capacity + self._words.max_bytes

    @property
    def total(self) -> int:
        """How many pairs of words the texts have held, counting repeats."""
        return self._pairs

    def update(self, items: Column, weights: Column | None = None) -> Self:
        """Learn from some texts, and return this sketch.

        Args:
          items: A column of texts. A pair never crosses from one text to the next.
          weights: Must be None, as each text counts once.
        """
        if weights is not None:
            raise InputError("this sketch counts each text once and takes no weights")
        self._learn(split_words(as_texts(items)), [(1.0, 1.0)])
        return self

    def _learn(self, words: Words, tapers: list[tuple[float, float]]) -> None:
        """One round over the pairs for each taper."""
        hashes = words.keys.hashes
        if not len(hashes):
            return
        sample = self._words.copy().add([hashes], make_row_ids([words.keys], self._words.total))
        random = np.random.default_rng([self._seed, sample.total, int(hashes[0])])
        following = self._following(words)
        model, step = self._model, max(_EXAMPLES // (self._span * (self._negatives + 1)), 1)
        for first, last in tapers:
            order = random.permutation(len(hashes))
            for start in range(0, len(order), step):
                chosen = order[start : start + step]
                places, gaps = np.nonzero(following[chosen, None] > np.arange(self._span))
                done = np.array([start, start + len(chosen)]) / len(order)
                taper = tuple((first + (last - first) * done).tolist())
                pairs = chosen[places], chosen[places] + gaps + 1
                made_up = random.choice(sample.rows[0], (2, len(places), self._negatives))
                model = _contrasted(model, words.keys, pairs, made_up, taper, self._seed)
        self._model, self._words, self._pairs = model, sample, self._pairs + int(following.sum())
        self._counted = None

    def _following(self, words: Words) -> Array:
        """How many pairs each word starts."""
        ends = np.repeat(words.starts[1:], np.diff(words.starts))
        return np.asarray(np.minimum(ends - np.arange(len(ends)) - 1, self._span))

    def _recount(self, words: Words, min_count: int) -> None:
        """Give each kept pair its exact PMI in `words`, which must be all that was learnt from.

        Descent cannot tell a PMI from a higher one once no made-up pair is the same pair. A pair
        rarer than `min_count` may only fall, as its exact PMI would be an accident.
        """
        model, hashes, following = self._model, words.keys.hashes, self._following(words)
        if not len(model.hashes):
            return
        counts = np.zeros(len(model.hashes), np.int64)
        for gap in range(1, self._span + 1):
            lefts = np.flatnonzero(following >= gap)
            pairs = _pair_keys([hashes[lefts], hashes[lefts + gap]], self._seed)
            counts += sum_by_code(find_hashes(model.hashes, pairs), UNIT_WEIGHTS, len(counts))
        sides = [side.hashes for side in Keys.from_column(model.names.tolist()).split(2)]
        known, places = np.unique(sides, return_inverse=True)
        shares = sum_by_code(find_hashes(known, hashes), UNIT_WEIGHTS, len(known))[places] / len(
            hashes
        )
        exact = np.log(counts / self._pairs / shares.reshape(2, -1).prod(axis=0))
        held = np.where(counts >= min_count, exact, np.minimum(exact, model.held))
        self._model = dataclasses.replace(model, held=held.astype(np.float32))

    def top(self, k: int | None = None) -> pa.Table:
        """The pairs of highest PMI, as a table of left, right and pmi; and count, if it is known.

        Args:
          k: How many pairs to list. The default is all that are kept by name.
        """
        if self._counted is not None:
            found = self._counted._list_results(Selection(k=k and check_integer("k", k)))
            types = [pa.string(), pa.string(), pa.float64(), pa.int64()]
            return pa.table(dict(found.columns), pa.schema(zip(found.columns, types, strict=True)))
        pairs, weights = self._model.top(None if k is None else check_integer("k", k, least=0))
        left, right = (pa.array([pair[at] for pair in pairs], pa.string()) for at in (0, 1))
        return pa.table({"left": left, "right": right, "pmi": weights})

    @overload
    def estimate(self, items: tuple[str, str]) -> float: ...
    @overload
    def estimate(self, items: Column) -> Array: ...
    def estimate(self, items: Column) -> Array | float:
        """The estimated PMI of any pairs of words. It is near 0 for a pair that never occurred.

        Args:
          items: A list of (left, right) tuples of lower-case words, for an array; or one such
            tuple, for one number.
        """
        if isinstance(items, tuple) and list(map(type, items)) == [str, str]:
            return float(self.estimate([items])[0])
        keys = Keys.from_column(items)
        if not len(keys):
            return np.empty(0)
        sides = [side.hashes for side in keys.split(2)]
        learnt = self._model.weights(_pair_keys(sides, self._seed))
        if self._counted is None:
            return learnt
        counts, exact = self._counted.known(*sides)
        return np.where(counts > 0, exact, learnt)

    def _list_results(self, selection: Selection) -> ResultTable:
        return ResultTable(self.top(selection.k).to_pydict())

    def _explain_lossy_merge(self, other: Self) -> str | None:
        if self._pairs and other._pairs and (self._counted or other._counted):
            return (
                "merged results of pmi would not list the best pairs of all their texts, as each "
                "counted only its own; run once over all the texts"
            )
        return None

    def _merge(self, other: Self) -> None:
        if not self._pairs:
            self._model, self._counted = other._model, other._counted and other._counted.copy()
        elif other._pairs:
            share = other._pairs / (self._pairs + other._pairs)
            self._model, self._counted = self._model.averaged(other._model, share), None
        self._words.merge(other._words)
        self._pairs += other._pairs

    def _dump_state(self) -> dict[str, Any]:
        later = {} if self._counted is None else {"counted": self._counted}
        return {"pairs": self._pairs, "words": self._words, "model": self._model.state(), **later}

    def _load_state(self, state: dict[str, Any]) -> None:
        self._pairs = read_total(state["pairs"])
        self._words = read_inner_sketch(state["words"], self._words)
        self._model = self._model.restored(state["model"])
        shapes = {isinstance(n, tuple) and tuple(map(type, n)) for n in self._model.names}
        require(shapes <= {(str, str)}, "a pair is not two words")
        if "counted" in state:
            self._counted = read_inner_sketch(state["counted"], TopPairs(self._model.capacity))


def _pair_keys(sides: list[Array], seed: int) -> Array:
    """Seeded hashes that all have the sign +1 under the multiplier 1.

    A pair such as "the the" has a large negative weight, and stays in the sketch. With random
    signs it would lend a large positive one to half of the pairs that share its cell.
    """
    hashes = hash_word(as_readonly(hash_tuples(sides) ^ derive_words(seed, 1)[0]), 0)
    return hashes & ~np.uint64(1 << 31)


def _contrasted(
    model: Model, words: Keys, pairs: tuple[Array, Array], made_up: Array, taper: Any, seed: int
) -> Model:
    """The model after each true pair and its made-up ones. Only a true pair can be promoted."""
    each = 1 + made_up.shape[2]
    sides = [np.column_stack([words.hashes[pairs[at]], made_up[at]]).ravel() for at in (0, 1)]
    hashes = _pair_keys(sides, seed)
    count = len(hashes)
    nameless = Keys(pa.nulls(count), hashes)
    features = Features(
        np.arange(count + 1), np.arange(count, dtype=np.uint32), np.ones(count), nameless
    )
    targets = np.tile([1.0] + [-1.0] * (each - 1), count // each)

    def name_of(codes: Array) -> list[Any]:
        return list(zip(*(words.values(side[codes // each]) for side in pairs), strict=True))

    return model.trained(features, targets, taper, name_of)[0]

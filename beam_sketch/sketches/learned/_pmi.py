"""Pointwise mutual information (PMI): how much more often than chance two words occur together.

A *pair* is a left word and a right word that follows it within `span` words of one text. Its PMI is
ln(p(left, right) / (p(left) p(right))). This module has two ways to it:

- `PmiSketch` learns it, as the weights of a classifier (see `_model.py`) that tells true pairs from
  made-up ones.
- `TopPairs` counts it exactly, on workers that each hold only some pairs. Words are hashed into
  `side` buckets, and a pair belongs to the *cell* of its two buckets. A cell also gets the counts
  of the words in both buckets, so it alone can give the PMI of its pairs.

The classifier is a `Model`. It keeps its largest weights by name in an *active set*, to which a
pair is *promoted*, and all others share the counters of a hashed table. Training goes in *rounds*
over the same texts. A round's *taper* is two factors on the learning rate, at its start and at its
end. `Words` holds a run of words for each text.
"""

import dataclasses
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple, Self, overload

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
from beam_sketch.sketches.learned._model import NO_TAPER, Model, Rule, Taper
from beam_sketch.sketches.learned._weight_median import check_rates
from beam_sketch.sketches.shared._passes import RowSample, make_row_ids
from beam_sketch.sketches.shared._words import Words, as_texts, split_words

# About how many examples are made at a time, which bounds the memory that a long text needs.
_BATCH_EXAMPLES = 2**18
_PAIRS_PER_PIECE = 2**20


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

    # Small or sorted bundles would ruin the model, so in Beam this transform must train it.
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
        self._span = check_integer("span", span, 1, 100)
        self._negatives = check_integer("negatives", negatives, 1, 100)
        capacity = check_integer("capacity", capacity, 1, 2**26)
        self._seed = check_seed(seed)
        # Rough sizes during an update, with its copies and look-up tables, in bytes for each weight
        # and each kept pair.
        check_fits(16 * width + 200 * capacity, "a model of this size")
        rule = Rule(*check_rates(learning_rate, l2=0), learns_bias=False, one_sided=True)
        # The table has one line. Its multiplier is 1, since `_hash_pairs` applies the seed.
        empty = Model.make_empty(rule, capacity, as_readonly(np.ones(1, np.uint64)), width)
        self._model = dataclasses.replace(empty, bias=-math.log(self._negatives))
        # The words from which pairs are made up.
        # The sample has one column, their hashes, and its total is the number of all words.
        self._word_sample = RowSample(1, check_integer("reservoir", reservoir), self._seed)
        self._pair_count = 0
        # The true best pairs of all that was learnt from, if a later pass counted them.
        # `with_top_pairs` of `_training.py` sets them, and any more learning drops them.
        self._top_pairs: TopPairs | None = None

    @property
    def parameters(self) -> dict[str, Any]:
        return {
            "budget": self._model.cells.nbytes,
            "span": self._span,
            "negatives": self._negatives,
            "capacity": self._model.capacity,
            "reservoir": self._word_sample.parameters["size"],
            "learning_rate": self._model.rule.rate,
            "seed": self._seed,
        }

    @property
    def max_bytes(self) -> int:
        # A kept pair has 12 bytes for its hash and weight, and a rough 32 for each word.
        return self._model.cells.nbytes + 76 * self._model.capacity + self._word_sample.max_bytes

    @property
    def total(self) -> int:
        """How many pairs of words the texts have held, counting repeats."""
        return self._pair_count

    def update(self, items: Column, weights: Column | None = None) -> Self:
        """Learn from some texts, and return this sketch.

        Args:
          items: A column of texts. A pair never crosses from one text to the next.
          weights: Must be None, as each text counts once.
        """
        if weights is not None:
            raise InputError("this sketch counts each text once and takes no weights")
        self._learn(split_words(as_texts(items)), [NO_TAPER])
        return self

    def _learn(self, words: Words, tapers: Sequence[Taper]) -> None:
        """Train in one round for each taper. A round takes the left words in a new random order."""
        hashes = words.keys.hashes
        if not len(hashes):
            return
        ids = make_row_ids([words.keys], self._word_sample.total)
        sample = self._word_sample.copy().add([hashes], ids)
        random = np.random.default_rng([self._seed, sample.total, int(hashes[0])])
        partners = _count_partners(words, self._span)
        batch_words = max(_BATCH_EXAMPLES // (self._span * (self._negatives + 1)), 1)
        model = self._model
        for first_factor, last_factor in tapers:
            order = random.permutation(len(hashes))
            for start in range(0, len(order), batch_words):
                batch = order[start : start + batch_words]
                # For each true pair: its left word in the batch, and the words between its two.
                indices, skipped = np.nonzero(partners[batch, None] > np.arange(self._span))
                lefts = batch[indices]
                made_up = random.choice(sample.rows[0], (2, len(lefts), self._negatives))
                # The batch gets its own stretch of the round's taper.
                progress = np.array([start, start + len(batch)]) / len(order)
                taper = tuple((first_factor + (last_factor - first_factor) * progress).tolist())
                model = self._train(model, words.keys, lefts, lefts + skipped + 1, made_up, taper)
        self._model = model
        self._word_sample = sample
        self._pair_count += int(partners.sum())
        self._top_pairs = None

    def _train(
        self, model: Model, words: Keys, lefts: Array, rights: Array, made_up: Array, taper: Taper
    ) -> Model:
        """Return the model after each true pair, and the made-up pairs that follow it.

        `lefts` and `rights` are indices into `words`. `made_up` holds hashes of words, by side
        (left, then right), true pair and made-up pair. Each example has one feature, its pair.
        """
        hashes = self._hash_pairs(
            np.column_stack([words.hashes[lefts], made_up[0]]).ravel(),
            np.column_stack([words.hashes[rights], made_up[1]]).ravel(),
        )
        count = len(hashes)
        features = Features(
            starts=np.arange(count + 1),
            codes=np.arange(count, dtype=np.uint32),
            values=np.ones(count),
            # Only hashes are needed, as `find_names` names the few pairs that are promoted.
            keys=Keys(pa.nulls(count), hashes),
        )
        targets = np.tile([1.0] + [-1.0] * self._negatives, len(lefts))

        def find_names(codes: Array) -> list[Any]:
            # The rule is one-sided, so only a true pair can be promoted, and needs a name.
            pairs = codes // (1 + self._negatives)
            return list(zip(words.values(lefts[pairs]), words.values(rights[pairs]), strict=True))

        trained, _ = model.train(features, targets, taper, find_names)
        return trained

    def _hash_pairs(self, left: Array, right: Array) -> Array:
        """Return seeded hashes of pairs, which all have the sign +1 in the model's table.

        A pair such as "the the" has a large negative weight, and stays in the table. With random
        signs it would lend a large positive one to half of the pairs that share its cell.
        """
        # With the multiplier 1, the model reads the sign from bit 31, so that bit is cleared.
        salted = hash_tuples([left, right]) ^ derive_words(self._seed, 1)[0]
        return hash_word(as_readonly(salted), 0) & ~np.uint64(1 << 31)

    def _correct_active_weights(self, words: Words, min_count: int) -> None:
        """Give each kept pair its exact PMI in `words`, which must be all that was learnt from.

        Descent cannot tell a PMI from a higher one once no made-up pair is the same pair. A pair
        rarer than `min_count` may only fall, as its exact PMI would be an accident.

        The model's scale is always 1, as it has no decay, so stored weights are true weights.
        """
        model = self._model
        if not len(model.hashes):
            return
        hashes = words.keys.hashes
        partners = _count_partners(words, self._span)
        counts = np.zeros(len(model.hashes), np.int64)
        for distance in range(1, self._span + 1):
            lefts = np.flatnonzero(partners >= distance)
            pairs = self._hash_pairs(hashes[lefts], hashes[lefts + distance])
            counts += sum_by_code(find_hashes(model.hashes, pairs), UNIT_WEIGHTS, len(counts))
        left, right = Keys.from_column(model.names.tolist()).split(2)
        pair_words, codes = np.unique([left.hashes, right.hashes], return_inverse=True)
        word_counts = sum_by_code(find_hashes(pair_words, hashes), UNIT_WEIGHTS, len(pair_words))
        left_shares, right_shares = word_counts[codes].reshape(2, -1) / len(hashes)
        exact = np.log(counts / self._pair_count / (left_shares * right_shares))
        weights = np.where(counts >= min_count, exact, np.minimum(exact, model.active_weights))
        self._model = dataclasses.replace(model, active_weights=weights.astype(np.float32))

    def top(self, k: int | None = None) -> pa.Table:
        """List the pairs of highest PMI, as a table of left, right, pmi and, if it is known, count.

        Args:
          k: How many pairs to list. The default is all that are kept by name.
        """
        if self._top_pairs is not None:
            selection = Selection(k=check_integer("k", k) if k else k)
            columns = self._top_pairs._list_results(selection).columns
            types = [pa.string(), pa.string(), pa.float64(), pa.int64()]
            return pa.table(dict(columns), pa.schema(zip(columns, types, strict=True)))
        pairs, weights = self._model.list_top(None if k is None else check_integer("k", k, 0))
        return pa.table(
            {
                "left": pa.array([left for left, _ in pairs], pa.string()),
                "right": pa.array([right for _, right in pairs], pa.string()),
                "pmi": weights,
            }
        )

    @overload
    def estimate(self, items: tuple[str, str]) -> float: ...
    @overload
    def estimate(self, items: Column) -> Array: ...
    def estimate(self, items: Column) -> Array | float:
        """Return the estimated PMI of any pairs of words. It is near 0 for one that never occurred.

        Args:
          items: A list of (left, right) tuples of lower-case words, for an array; or one such
            tuple, for one number.
        """
        if _is_word_pair(items):
            return float(self.estimate([items])[0])
        keys = Keys.from_column(items)
        if not len(keys):
            return np.empty(0)
        left, right = keys.split(2)
        learnt = self._model.estimate_weights(self._hash_pairs(left.hashes, right.hashes))
        if self._top_pairs is None:
            return learnt
        counts, exact = self._top_pairs.look_up(left.hashes, right.hashes)
        return np.where(counts > 0, exact, learnt)

    def _list_results(self, selection: Selection) -> ResultTable:
        return ResultTable(self.top(selection.k).to_pydict())

    def _explain_lossy_merge(self, other: Self) -> str | None:
        has_counts = self._top_pairs is not None or other._top_pairs is not None
        if self._pair_count and other._pair_count and has_counts:
            return (
                "merged results of pmi would not list the best pairs of all their texts, as each "
                "counted only its own; run once over all the texts"
            )
        return None

    def _merge(self, other: Self) -> None:
        if not self._pair_count:
            self._model = other._model
            self._top_pairs = None if other._top_pairs is None else other._top_pairs.copy()
        elif other._pair_count:
            other_share = other._pair_count / (self._pair_count + other._pair_count)
            self._model = self._model.average(other._model, other_share)
            self._top_pairs = None
        self._word_sample.merge(other._word_sample)
        self._pair_count += other._pair_count

    def _dump_state(self) -> dict[str, Any]:
        state = {
            "pairs": self._pair_count,
            "words": self._word_sample,
            "model": self._model.to_state(),
        }
        if self._top_pairs is not None:
            state["counted"] = self._top_pairs
        return state

    def _load_state(self, state: dict[str, Any]) -> None:
        self._pair_count = read_total(state["pairs"])
        self._word_sample = read_inner_sketch(state["words"], self._word_sample)
        self._model = self._model.with_state(state["model"])
        require(all(map(_is_word_pair, self._model.names)), "a pair is not two words")
        if "counted" in state:
            self._top_pairs = read_inner_sketch(state["counted"], TopPairs(self._model.capacity))


def _is_word_pair(value: Any) -> bool:
    return isinstance(value, tuple) and list(map(type, value)) == [str, str]


def _count_partners(words: Words, span: int) -> Array:
    """Return, for each word, how many pairs it is the left word of."""
    text_ends = np.repeat(words.starts[1:], np.diff(words.starts))
    return np.asarray(np.minimum(text_ends - np.arange(len(text_ends)) - 1, span))


class _Piece(NamedTuple):
    """Counts that one batch of texts sends to one cell. It is shuffled as a plain list."""

    word_hashes: Array
    word_texts: pa.Array
    word_counts: Array
    # The hashes of each pair's two words.
    lefts: Array
    rights: Array
    pair_counts: Array


def split_into_cells(words: Words, span: int, side: int) -> Iterator[tuple[int, list[Any]]]:
    """Count the words and pairs of some texts, and yield each piece with the number of its cell.

    Cell `left_bucket * side + right_bucket` gets the pairs with those buckets. A piece is a
    `_Piece` as a list.
    """
    hashes = words.keys.hashes
    codes, first_rows = factorize(hashes)
    word_hashes = hashes[first_rows]
    word_texts = words.keys.take(first_rows).to_arrow()
    word_counts = sum_by_code(codes, UNIT_WEIGHTS, len(first_rows))
    buckets = (((word_hashes >> np.uint64(32)) * np.uint64(side)) >> np.uint64(32)).astype(np.int32)
    words_by_bucket = list(split_rows_by_code(buckets, side))
    no_words = word_hashes[:0], word_texts[:0], word_counts[:0]
    partners = _count_partners(words, span)
    for distance in range(1, span + 1):
        rows = np.flatnonzero(partners >= distance)
        pair_codes, first_pairs = factorize(hash_tuples([hashes[rows], hashes[rows + distance]]))
        pair_counts = sum_by_code(pair_codes, UNIT_WEIGHTS, len(first_pairs))
        lefts = codes[rows[first_pairs]]
        rights = codes[rows[first_pairs] + distance]
        cells = buckets[lefts] * side + buckets[rights]
        for cell, cell_pairs in enumerate(split_rows_by_code(cells, side**2)):
            # A cell gets the words of its buckets only once, in its first piece. It needs them even
            # if these texts have none of its pairs.
            unsent = no_words
            if distance == 1:
                needed = np.concatenate(
                    [words_by_bucket[bucket] for bucket in {*divmod(cell, side)}]
                )
                unsent = word_hashes[needed], word_texts.take(needed), word_counts[needed]
            if not (len(cell_pairs) or len(unsent[0])):
                continue
            for start in range(0, max(len(cell_pairs), 1), _PAIRS_PER_PIECE):
                pairs = cell_pairs[start : start + _PAIRS_PER_PIECE]
                piece = _Piece(
                    *unsent,
                    word_hashes[lefts[pairs]],
                    word_hashes[rights[pairs]],
                    pair_counts[pairs],
                )
                yield cell, list(piece)
                unsent = no_words


class TopPairs(Summary, kind="top_pairs"):
    """The pairs of highest PMI in some cells. Those of different cells merge in any order."""

    def __init__(self, capacity: int = 1024) -> None:
        self._capacity = check_integer("capacity", capacity)
        # How many pairs the cells have, counting repeats.
        self.pairs = 0
        # How many words all the texts have. `with_top_pairs` of `_training.py` sets it, once every
        # cell is in. Until then the pairs have their order, but not their true PMI.
        self.words = 0
        # The kept pairs, best first.
        self._hashes: Array = np.empty(0, np.uint64)
        self._names: Array = np.empty(0, object)
        # Three lines: the count of each pair, that of its left word and that of its right.
        self._counts: Array = np.empty((3, 0), np.int64)

    @property
    def parameters(self) -> dict[str, Any]:
        return {"capacity": self._capacity}

    @property
    def max_bytes(self) -> int:
        # A pair has 32 bytes for its hash and three counts, and a rough 32 for each word.
        return 96 * self._capacity

    def count_cell(self, pieces: Iterable[list[Any]], min_count: int) -> Self:
        """Return a copy with the best pairs of one cell, in place of any that this one has.

        `pieces` must be all that `split_into_cells` gave for that cell, over all texts. A pair that
        occurs fewer than `min_count` times is left out.
        """
        cell = _concat_pieces([_Piece(*piece) for piece in pieces])
        word_codes, first_words = factorize(cell.word_hashes)
        word_counts = sum_by_code(word_codes, cell.word_counts, len(first_words))
        hashes = hash_tuples([cell.lefts, cell.rights])
        pair_codes, first_pairs = factorize(hashes)
        pair_counts = sum_by_code(pair_codes, cell.pair_counts, len(first_pairs))

        is_common = pair_counts >= min_count
        common = first_pairs[is_common]
        lefts = find_hashes(cell.word_hashes[first_words], cell.lefts[common])
        rights = find_hashes(cell.word_hashes[first_words], cell.rights[common])
        counts = np.stack([pair_counts[is_common], word_counts[lefts], word_counts[rights]])

        top = self.copy()
        top.pairs = int(pair_counts.sum())
        best = top._keep_best(hashes[common], counts)
        left_names = cell.word_texts.take(first_words[lefts[best]]).to_pylist()
        right_names = cell.word_texts.take(first_words[rights[best]]).to_pylist()
        top._names = to_object_array(list(zip(left_names, right_names, strict=True)))
        return top

    def look_up(self, left: Array, right: Array) -> tuple[Array, Array]:
        """Return the count and the PMI of pairs, by their words' hashes. One not kept gets 0."""
        indices = find_hashes(self._hashes, hash_tuples([left, right]))
        return gather(self._counts[0], indices), gather(self._compute_pmi(), indices)

    def _compute_pmi(self) -> Array:
        """Return ln((count / pairs) / ((left count / words) * (right count / words)))."""
        scale = max(self.words, 1) ** 2 / max(self.pairs, 1)
        return np.log(_divide_by_word_counts(self._counts) * scale)

    def _keep_best(self, hashes: Array, counts: Array) -> Array:
        """Keep the best of these pairs, and return their indices, for the caller to name them.

        Among equal PMI the commoner pair wins, and then the lower hash.
        """
        best = np.lexsort((hashes, -counts[0], -_divide_by_word_counts(counts)))[: self._capacity]
        self._hashes = hashes[best]
        self._counts = counts[:, best]
        return best

    def _list_results(self, selection: Selection) -> ResultTable:
        pmis = self._compute_pmi()[: selection.k].tolist()
        rows = [
            (left, right, pmi, count)
            for (left, right), pmi, count in zip(
                self._names, pmis, self._counts[0].tolist(), strict=False
            )
        ]
        rows.sort(key=lambda row: (-row[2], row))  # Equal PMI is listed by the words.
        return ResultTable.from_rows(("left", "right", "pmi", "count"), rows)

    def _merge(self, other: Self) -> None:
        hashes = np.concatenate([self._hashes, other._hashes])
        best = self._keep_best(hashes, np.concatenate([self._counts, other._counts], axis=1))
        self._names = np.concatenate([self._names, other._names])[best]
        self.pairs += other.pairs
        self.words = max(self.words, other.words)

    def _dump_state(self) -> dict[str, Any]:
        return {
            "pairs": self.pairs,
            "words": self.words,
            "hashes": self._hashes,
            "names": self._names,
            "counts": self._counts,
        }

    def _load_state(self, state: dict[str, Any]) -> None:
        self.pairs = read_total(state["pairs"])
        self.words = read_total(state["words"])
        self._hashes = read_array(state["hashes"], np.uint64, None)
        self._names = read_key_values(state["names"], len(self._hashes))
        self._counts = read_array(state["counts"], np.int64, 3, len(self._hashes))
        are_pairs = all(map(_is_word_pair, self._names))
        require(are_pairs and (self._counts > 0).all(), "a pair is amiss")


def _concat_pieces(pieces: Sequence[_Piece]) -> _Piece:
    return _Piece(
        np.concatenate([piece.word_hashes for piece in pieces]),
        pa.concat_arrays([piece.word_texts for piece in pieces]),
        np.concatenate([piece.word_counts for piece in pieces]),
        np.concatenate([piece.lefts for piece in pieces]),
        np.concatenate([piece.rights for piece in pieces]),
        np.concatenate([piece.pair_counts for piece in pieces]),
    )


def _divide_by_word_counts(counts: Array) -> Array:
    """Return each pair's count over the product of its words' counts, which ranks as PMI does."""
    pair_counts, left_counts, right_counts = counts
    return np.asarray(pair_counts / (left_counts.astype(np.float64) * right_counts))

"""`DistinctCounts`: items ranked by how many distinct values they have.

The sketch is a sample of the distinct (item, value) *pairs*: those whose hash is at most a limit.
An item's count is the number of its pairs in the sample, scaled up. Of a pair, only the hash and
the item are kept. The *hash limit* starts at MAX_HASH, where every pair is kept and counts are
exact. It falls so that at most `capacity` pairs remain. A pair's *chance* to be in the sample is
`(limit + 1) / 2**64`.

To keep updates cheap, new pairs are only collected, as *pieces*. To *prune* the pieces is to drop
the pairs that repeat or lie past the limit. To *consolidate* them, as every query does first, is
to prune them and sort them into one piece, which is the sample.
"""

from collections.abc import Sequence
from statistics import NormalDist
from typing import Any, NamedTuple, Self

import numpy as np
import pyarrow as pa

from beam_sketch.core._exports import public
from beam_sketch.core._format import (
    decode_column,
    encode_column,
    read_array,
    read_hashes,
    require,
)
from beam_sketch.core._kernel import Array, as_readonly, kernel
from beam_sketch.core._keys import Column, Keys
from beam_sketch.core._lookup import factorize, find_hashes, gather
from beam_sketch.core._murmur import derive_words, hash_word
from beam_sketch.core._parameters import check_fits, check_integer, check_seed, check_share
from beam_sketch.core._results import ResultTable, Selection, can_be_listed, require_complete
from beam_sketch.core._runs import rank_runs
from beam_sketch.core._sketch import Sketch, restore_state
from beam_sketch.core._weights import reaches_share, read_weighted_rows
from beam_sketch.sketches.distinct._hash_sketch import CountEstimates, scale_up_sample
from beam_sketch.sketches.frequent._frequent_items import warn_of_unlisted
from beam_sketch.sketches.shared._answers import Estimate, bounds_query, estimate_query
from beam_sketch.sketches.shared._counting import MAX_EXAMPLE_KEYS
from beam_sketch.sketches.shared._drawing import (
    MAX_HASH,
    find_hash_limit,
    read_hash_limit,
    to_sampling_chance,
)

# A *risk* is the probability that a bound fails. This is the risk that any item's lower bound
# does, and also the risk that any upper one does.
_RISK = 0.005
# Pieces are pruned once they hold this many times the capacity, and joined once they are this many.
_MAX_OVERFILL = 1.25
_MAX_PIECES = 256
# The stream of `derive_words` that salts the hashes of pairs. It spells "PAIR".
_PAIR_STREAM = 0x50414952
_LOW_32_BITS = np.uint64(2**32 - 1)


class _Pairs(NamedTuple):
    """The hash of each of some pairs, and its item. They are never changed in place."""

    hashes: Array
    items: Keys

    def take(self, rows: Array) -> "_Pairs":
        """Return a copy of these rows, which keeps no other rows alive."""
        return _Pairs(self.hashes[rows], _copy_values(self.items.take(rows)))


@public()
class DistinctCounts(Sketch, kind="distinct_counts"):
    """The items that have the most distinct values, such as pages by their visitors.

    A row is a pair of an item and a value. The sketch keeps the `capacity` distinct pairs of lowest
    hash, so a pair that repeats counts once, and no split or merge changes it. Up to so many pairs
    it is exact. Past that, an item with the share `s` of all distinct pairs has bounds about
    `4 / sqrt(s * capacity)` of its count to either side. With probability 99% the bounds of all
    items hold at once, so also those of the items that were picked for being highest.

    Args:
      capacity: How many pairs to keep, each in 8 bytes and its item. The default is 131,072.
      seed: Picks the hash function. Only sketches with the same seed merge.

    >>> visits = [("/home", "ann"), ("/home", "bob"), ("/cart", "ann"), ("/cart", "ann")]
    >>> DistinctCounts().update(visits).top(1).to_pylist()
    [{'item': '/home', 'estimate': 2, 'lower': 2, 'upper': 2}]
    """

    def __init__(self, capacity: int = 2**17, *, seed: int = 0) -> None:
        self._capacity = check_integer("capacity", capacity, most=2**28)
        self._seed = check_seed(seed)
        # Doubling is a margin, for pieces that overfill and for the copies that a prune makes.
        check_fits(2 * self.max_bytes, f"capacity {capacity}")
        # Updates and merges only collect pieces, in which a pair may repeat or lie past the limit.
        self._pieces: tuple[_Pairs, ...] = ()
        self._hash_limit = MAX_HASH
        # Whether the pieces are just the sample: at most one piece, by ascending hash.
        self._is_consolidated = True

    @property
    def parameters(self) -> dict[str, Any]:
        return {"capacity": self._capacity, "seed": self._seed}

    @property
    def max_bytes(self) -> int:
        return 40 * self._capacity  # 8 bytes for a pair's hash, and 32 for its item.

    def update(self, items: Column, weights: Column | None = None) -> Self:
        """Add some rows, leaving out those that lack an item or a value, and return this sketch.

        Args:
          items: Pairs of an item and a value, as a list of tuples or a table of two columns.
          weights: A row of weight zero does not count, and all others count alike.
        """
        rows = read_weighted_rows(items, weights)
        keys = rows.keys.take(np.flatnonzero(rows.weights > 0)) if rows.weights.size else rows.keys
        if not len(keys):
            return self
        pair_items, pair_values = keys.split(2)
        hashes = hash_pairs(self, pair_items, pair_values)
        is_large_batch = 4 * len(keys) > self._capacity  # A quarter is a tuning choice.
        if self._hash_limit == MAX_HASH and is_large_batch and _can_keep_uncopied(pair_items):
            # Pruning and copying it now would be wasted. Most of such a batch is soon dropped, by
            # the sketch that it is merged into.
            self._add_piece(_Pairs(hashes, pair_items.drop_hashes()))
        else:
            (sampled,) = self._prune([_Pairs(hashes, pair_items)], always_copy=True)
            self._add_piece(sampled)
        return self

    def distinct(self) -> Estimate:
        """Return the number of distinct pairs, with bounds that hold at 99%."""
        sample_size = np.array([len(self._consolidate().hashes)])
        chance = to_sampling_chance(self._hash_limit)
        return scale_up_sample(sample_size, chance).to_single_estimate()

    def top(self, k: int | None = None, *, threshold: float | None = None) -> pa.Table:
        """Return the items with the most distinct values: item, estimate, lower and upper.

        An item that has no pair in the sample is never listed, but may outrank items that are. The
        question `top` leaves out the items that may be outranked so, and this method lists them.
        A `threshold` without `k` asks for a complete list. So it is an error if an item with no
        pair in the sample may reach the threshold.

        Args:
          k: How many items to list. The default is all that are kept.
          threshold: List only the items whose upper bound reaches this share of the distinct pairs.
        """
        results = self._list_results(Selection(k=k, threshold=threshold, with_unsure=True))
        # `require_complete` raises that error, if the results warn of an unsure ranking.
        return require_complete(results, k, threshold).to_arrow()

    @estimate_query
    def estimate(self, items: Column) -> Array:
        """Return the estimated number of distinct values of each item.

        Args:
          items: One key, or a column of keys. A tuple is read as a column, so put a tuple key in a
            list.
        """
        return self._scale_up(self._count_sampled_pairs(items)).estimate

    @bounds_query
    def bounds(self, items: Column) -> tuple[Array, Array]:
        """Return the fewest and the most distinct values that each item can have.

        Args:
          items: One key or a column of keys, as for `estimate`.
        """
        counts = self._scale_up(self._count_sampled_pairs(items))
        return counts.lower, counts.upper

    def copy(self) -> Self:
        # No piece is ever written to, so the copy can share them.
        clone = object.__new__(type(self))
        vars(clone).update(vars(self))
        return clone

    def _add_piece(self, pairs: _Pairs) -> None:
        """Collect a piece, and prune or join the pieces if they have grown too much."""
        self._pieces = (*self._pieces, pairs)
        self._is_consolidated = False
        if sum(len(piece.hashes) for piece in self._pieces) > _MAX_OVERFILL * self._capacity:
            self._pieces = self._prune(self._pieces)
        if len(self._pieces) > _MAX_PIECES:
            self._pieces = (self._join_pieces(),)

    def _prune(self, pieces: Sequence[_Pairs], always_copy: bool = False) -> tuple[_Pairs, ...]:
        """Return the pieces without repeated pairs, and without those past the hash limit.

        If more than `capacity` pairs would remain, this lowers the limit. A piece that loses no
        pair is returned as it is, unless `always_copy` is true.
        """
        # One hash table for all pieces, which they fill to at most two thirds. The `+ 2` leaves an
        # empty slot, at which a search ends, however few the pairs are.
        seen = np.zeros(3 * sum(len(piece.hashes) for piece in pieces) // 2 + 2, np.uint64)
        kept_rows = [
            _find_new_hashes(as_readonly(piece.hashes), np.uint64(self._hash_limit), seen)
            for piece in pieces
        ]
        del seen  # Large arrays are freed early, to lower the peak of memory.
        if sum(map(len, kept_rows)) > self._capacity:
            candidates = list(zip(pieces, kept_rows, strict=True))
            hashes = np.concatenate([piece.hashes[rows] for piece, rows in candidates])
            self._hash_limit = find_hash_limit(hashes, self._capacity, self._hash_limit)
            del hashes
            kept_rows = [rows[piece.hashes[rows] <= self._hash_limit] for piece, rows in candidates]
        return tuple(
            piece.take(rows) if always_copy or len(rows) < len(piece.hashes) else piece
            for piece, rows in zip(pieces, kept_rows, strict=True)
        )

    def _join_pieces(self) -> _Pairs:
        """Return the pruned pieces as one, unsorted. This may lower the hash limit."""
        hashes, items = zip(*self._prune(self._pieces), strict=True)
        return _Pairs(np.concatenate(hashes), Keys.concat(items))

    def _consolidate(self) -> _Pairs:
        """Make the pieces into the sample, by ascending hash, and return it."""
        if not self._pieces:
            return _Pairs(np.empty(0, np.uint64), Keys.from_column([]))
        if not self._is_consolidated:
            pairs = self._join_pieces()
            self._pieces = (pairs.take(np.argsort(pairs.hashes)),)
            self._is_consolidated = True
        return self._pieces[0]

    def _factorize_items(self) -> tuple[Keys, Array]:
        """Return the distinct items of the sample, and for each pair the number of its item."""
        items = self._consolidate().items
        codes, first_rows = factorize(items.hashes)
        return items.take(first_rows), codes

    def _count_sampled_pairs(self, items: Column) -> Array:
        """Return how many pairs each of these items has in the sample."""
        sampled_items, codes = self._factorize_items()
        indices = find_hashes(sampled_items.hashes, Keys.from_column(items).hashes)
        return gather(np.bincount(codes), indices)

    def _scale_up(self, sampled_counts: Array) -> CountEstimates:
        """Estimate the counts of items that have so many pairs in the sample, as integers.

        So that all bounds hold at once, `_RISK` is shared among the items in proportion to their
        true counts. Those are unknown, so each bound takes its share from an *assumed* count.
        `scale_up_sample` gives the bounds, at the standard deviations that such a risk allows.
        """
        if self._hash_limit == MAX_HASH:
            exact_counts = sampled_counts.astype(np.int64)
            return CountEstimates(exact_counts, exact_counts, exact_counts)
        chance = to_sampling_chance(self._hash_limit)
        # Items with equally many pairs have equal bounds, which are computed once. `sizes` has the
        # distinct numbers of sampled pairs, and `size_by_item` each item's index in `sizes`.
        sizes, size_by_item = np.unique(sampled_counts, return_inverse=True)
        max_pairs = self.distinct().upper

        def scale_up(assumed_counts: Array) -> CountEstimates:
            """Bound the counts, each with the share of the risk that its assumed count gets."""
            risks = _RISK * assumed_counts.clip(1, max_pairs) / max_pairs
            deviations = -np.array(list(map(NormalDist().inv_cdf, risks.tolist())))
            return scale_up_sample(sizes, chance, deviations)

        # A lower bound assumes too low a count, which is safe. The first assumption is the number
        # of sampled pairs. The lower bound from that is a better one, and gives a tighter result.
        estimate, lower, _ = scale_up(scale_up(sizes).lower)
        # An upper bound fails only if the true count is above the bound, and so above the estimate
        # `sizes / chance`. To assume about the estimate is then too low as well. With the `+ 1`, an
        # item with no sampled pair assumes the count that one sampled pair stands for, and not 0.
        upper = scale_up((sizes + 1) / chance).upper
        # A bound may be a float beyond int64, so it is clipped before the cast.
        columns = (column.clip(max=2**62).astype(np.int64) for column in (estimate, lower, upper))
        return CountEstimates(*(column[size_by_item] for column in columns))

    def _list_results(self, selection: Selection) -> ResultTable:
        """Take out the items under the threshold, then the unsure ones, and rank the rest.

        Three upper bounds tell whether the ranking is sure:

        - `max_dropped` is that of an item with no pair in the sample.
        - `unlisted_upper` has that of each sampled item that may reach the threshold and is not
          listed. It is filled before the unsure items are taken out, as those still compete.
        - `max_unlisted` is the highest of all these.
        """
        items, codes = self._factorize_items()
        # Items are ranked by their pairs in the sample. A score of zero takes one out.
        scores = np.bincount(codes)
        # The extra last count is that of an item that has no pair in the sample.
        estimate, lower, upper = self._scale_up(np.append(scores, 0))
        # The most that such an item can count. It becomes 0 if that cannot reach the threshold.
        max_dropped = int(upper[-1])
        if selection.threshold is not None:
            threshold = check_share("threshold", selection.threshold, allow_one=True)
            can_reach = reaches_share(upper, int(self.distinct().lower), threshold)
            scores = scores * can_reach[:-1]
            if not can_reach[-1]:
                max_dropped = 0
        unlisted_upper = np.where(scores > 0, upper[:-1], 0)
        if not selection.with_unsure:
            # Keep only the items whose lower bound is at least `max_dropped`.
            scores = scores * can_be_listed(lower[:-1], max_dropped)

        k = None if selection.k is None else check_integer("k", selection.k, least=0)
        ranked, _ = rank_runs(np.array([0, len(scores)]), k, scores, ties=items.hashes)
        unlisted_upper[ranked] = 0
        max_unlisted = int(unlisted_upper.max(initial=max_dropped))
        columns = {
            "item": items.values(ranked),
            "estimate": estimate[ranked],
            "lower": lower[ranked],
            "upper": upper[ranked],
        }
        # This warns if an unlisted item may outrank a listed one, or belong in a place left empty.
        return ResultTable(columns, warn_of_unlisted(lower[ranked], k, max_unlisted))

    def _get_example_keys(self) -> Sequence[Any]:
        """Return a few sampled items, which show what type an item on the command line must get."""
        items = self._consolidate().items
        return items.values(np.arange(min(len(items), MAX_EXAMPLE_KEYS)))

    def _merge(self, other: Self) -> None:
        self._hash_limit = min(self._hash_limit, other._hash_limit)
        for piece in other._pieces:
            rows = np.flatnonzero(piece.hashes <= self._hash_limit)
            self._add_piece(piece if len(rows) == len(piece.hashes) else piece.take(rows))

    def _dump_state(self) -> dict[str, Any]:
        # Each item is stored once, and `codes` has the item of each pair. "last" is the hash limit.
        items, codes = self._factorize_items()
        return {
            "hashes": self._consolidate().hashes,
            "last": self._hash_limit,
            "items": encode_column(items),
            "codes": codes.astype(np.int64),
        }

    def _load_state(self, state: dict[str, Any]) -> None:
        hashes = read_hashes(state["hashes"])
        codes = read_array(state["codes"], np.int64, len(hashes))
        require(len(hashes) <= self._capacity, "it holds more pairs than its capacity")
        require(((codes >= 0) & (codes < len(codes))).all(), "a pair has no item")
        self._hash_limit = read_hash_limit(state["last"], hashes)
        require(self._hash_limit == MAX_HASH or len(hashes) == self._capacity, "its sample is cut")
        items = decode_column(state["items"], int(codes.max(initial=-1)) + 1)
        require(items.find_missing() is None, "an item is missing")
        if len(hashes):
            # The items are hashed before they are repeated, so that each is hashed once.
            self._pieces = (_Pairs(hashes, items.replace_hashes(items.hashes).take(codes)),)


def hash_pairs(sketch: DistinctCounts, items: Keys, values: Keys) -> Array:
    """Return the hash by which the sketch knows each pair."""
    salt = derive_words(sketch._seed, 1, _PAIR_STREAM)[0]  # One random word for this seed.
    return hash_word(Keys.from_parts([items, values]).hashes ^ salt, seed=0)


def sketch_pairs(empty: DistinctCounts, items: Keys, hashes: Array) -> DistinctCounts:
    """Make the exact sketch of one small group, with the parameters of `empty`.

    `hashes` has the ascending `hash_pairs` of all its distinct pairs, and `items` the item of each.
    """
    codes = np.arange(len(hashes))
    return restore_state(
        empty, hashes=hashes, last=MAX_HASH, items=encode_column(items), codes=codes
    )


def _copy_values(keys: Keys) -> Keys:
    """Copy the values of keys, as a selection or a dictionary keeps a whole batch alive."""
    column = keys.to_arrow_or_parts()
    if isinstance(column, tuple):
        return Keys(tuple(map(_copy_values, column)))
    return keys.compact() if column is None else Keys(column)


def _can_keep_uncopied(keys: Keys) -> bool:
    """Return whether keys can be held without a copy.

    They must be Arrow texts, which the caller cannot change later, and must fill over half of their
    buffers, so that they keep little else alive.
    """
    column = keys._values
    if keys._rows is not None or not isinstance(column, pa.StringArray):
        return False
    return bool(column.get_total_buffer_size() < 2 * column.nbytes)


@kernel
def _find_new_hashes(hashes: Array, limit: Any, seen: Array) -> Array:
    """Return the rows whose hashes are at most `limit` and not yet in `seen`, and add them to it.

    `seen` is an open-addressing table of any size. It holds each hash plus one, and 0 where empty.
    """
    new_rows = np.empty(hashes.size, np.int32)
    count = 0
    size = np.uint64(seen.size)
    for row in range(hashes.size):
        if hashes[row] <= limit:
            key = hashes[row] + np.uint64(1)
            # The low bits pick the slot, as the high bits of a sample's hashes are mostly zero.
            slot = (hashes[row] & _LOW_32_BITS) * size >> np.uint64(32)
            while seen[slot] and seen[slot] != key:
                slot = slot + np.uint64(1) if slot + np.uint64(1) < size else np.uint64(0)
            # The row is always written, and is kept only if its hash is new. That saves a branch.
            new_rows[count] = row
            count += seen[slot] != key
            seen[slot] = key
    return new_rows[:count]

"""Items ranked by their distinct values, from a sample of the distinct pairs by hash.

The samples of distinct pairs of many small groups at once, while they hold every pair.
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
from beam_sketch.sketches.distinct._marks import scale_up_sample
from beam_sketch.sketches.frequent._frequent_items import warn_of_unlisted
from beam_sketch.sketches.shared._answers import Estimate, bounds_query, estimate_query
from beam_sketch.sketches.shared._drawing import (
    MAX_HASH,
    find_hash_limit,
    read_hash_limit,
    to_sampling_chance,
)

# The chance that any lower bound fails, and again that any upper one does.
_RISK = 0.005
_MOST_PIECES = 256
_LOW = np.uint64(2**32 - 1)


class _Pairs(NamedTuple):
    """The hash of each pair, and its item. They are never changed in place."""

    hashes: Array
    items: Keys

    def take(self, rows: Array) -> "_Pairs":
        return _Pairs(self.hashes[rows], _plain(self.items.take(rows)))


def _plain(keys: Keys) -> Keys:
    """With values of its own, as a selection or a dictionary would keep a whole batch alive."""
    column = keys.to_arrow_or_parts()
    if isinstance(column, tuple):
        return Keys(tuple(map(_plain, column)))
    return keys.compact() if column is None else Keys(column)


def _is_whole_text(keys: Keys) -> bool:
    """Whether it can be kept as it is: nobody can change it, and it holds nothing else alive."""
    column = keys._values
    if keys._rows is not None or not isinstance(column, pa.StringArray):
        return False
    return bool(column.get_total_buffer_size() < 2 * column.nbytes)


@kernel
def _firsts(hashes: Array, last: Any, seen: Array) -> Array:
    """The rows up to `last` whose hashes are new to a table, which holds each plus one."""
    rows, count, size = np.empty(hashes.size, np.int32), 0, np.uint64(seen.size)
    for row in range(hashes.size):
        if hashes[row] <= last:
            key, slot = hashes[row] + np.uint64(1), (hashes[row] & _LOW) * size >> np.uint64(32)
            while seen[slot] and seen[slot] != key:
                slot = slot + np.uint64(1) if slot + np.uint64(1) < size else np.uint64(0)
            rows[count] = row
            count += seen[slot] != key
            seen[slot] = key
    return rows[:count]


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
        self._capacity, self._seed = (
            check_integer("capacity", capacity, most=2**28),
            check_seed(seed),
        )
        check_fits(2 * self.max_bytes, f"capacity {capacity}")
        # Merging only collects pieces, in which pairs may repeat or lie past the end of the sample.
        self._pieces: tuple[_Pairs, ...] = ()
        self._last, self._is_tidy = MAX_HASH, True

    @property
    def parameters(self) -> dict[str, Any]:
        return {"capacity": self._capacity, "seed": self._seed}

    @property
    def max_bytes(self) -> int:
        return 40 * self._capacity

    def update(self, items: Column, weights: Column | None = None) -> Self:
        """Add some rows, leaving out those that lack an item or a value, and return this sketch.

        Args:
          items: Pairs of an item and a value, as a list of tuples or a table of two columns.
          weights: A row of weight zero does not count, and all others count alike.
        """
        keys, values, _ = read_weighted_rows(items, weights)
        if values.size:
            keys = keys.take(np.flatnonzero(values > 0))
        if len(keys):
            item, value = keys.split(2)
            hashes = hash_word(Keys.from_parts([item, value]).hashes ^ self._salt(), 0)
            if self._last == MAX_HASH and 4 * len(item) > self._capacity and _is_whole_text(item):
                # Most of such a batch is soon dropped, by the sketch that it is merged into.
                self._collect(_Pairs(hashes, item.drop_hashes()))
            else:
                self._collect(*self._lowest([_Pairs(hashes, item)], copied=True))
        return self

    def distinct(self) -> Estimate:
        """The number of distinct pairs, with bounds that hold at 99%."""
        found = scale_up_sample(
            np.array([len(self._tidy().hashes)]), to_sampling_chance(self._last)
        )
        return Estimate(*(float(own[0]) for own in found))

    def top(self, k: int | None = None, *, threshold: float | None = None) -> pa.Table:
        """The items with the most distinct values, as a table of item, estimate, lower and upper.

        Unlike the question `top`, it also lists those that a key which is not held may outrank.
        Without `k`, a threshold that such a key may reach is an error.

        Args:
          k: How many items to list. The default is all that are kept.
          threshold: List only the items whose upper bound reaches this share of the distinct pairs.
        """
        listing = self._list_results(Selection(k=k, threshold=threshold, with_unsure=True))
        return require_complete(listing, k, threshold).to_arrow()

    @estimate_query
    def estimate(self, items: Column) -> Array:
        """The estimated number of distinct values of each item.

        Args:
          items: One key, or a column of keys. A tuple is read as a column, so put a tuple key in a
            list.
        """
        return self._scaled(self._kept_of(items))[0]

    @bounds_query
    def bounds(self, items: Column) -> tuple[Array, Array]:
        """The fewest and the most distinct values that each item can have.

        Args:
          items: One key or a column of keys, as for `estimate`.
        """
        _, lower, upper = self._scaled(self._kept_of(items))
        return lower, upper

    def copy(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def _salt(self) -> Any:
        return derive_words(self._seed, 1, 0x50414952)[0]

    def _lowest(self, pieces: Sequence[_Pairs], copied: bool = False) -> tuple[_Pairs, ...]:
        """Those that belong in the sample, which ends earlier if they are too many."""
        seen = np.zeros(3 * sum(len(piece.hashes) for piece in pieces) // 2 + 2, np.uint64)
        firsts = [
            _firsts(as_readonly(piece.hashes), np.uint64(self._last), seen) for piece in pieces
        ]
        del seen
        if sum(map(len, firsts)) > self._capacity:
            each = [(piece.hashes, rows) for piece, rows in zip(pieces, firsts, strict=True)]
            kept = np.concatenate([hashes[rows] for hashes, rows in each])
            self._last = find_hash_limit(kept, self._capacity, self._last)
            del kept
            firsts = [rows[hashes[rows] <= self._last] for hashes, rows in each]
        return tuple(
            piece.take(rows) if copied or len(rows) < len(piece.hashes) else piece
            for piece, rows in zip(pieces, firsts, strict=True)
        )

    def _collect(self, pairs: _Pairs) -> None:
        self._pieces, self._is_tidy = (*self._pieces, pairs), False
        if sum(len(piece.hashes) for piece in self._pieces) > 1.25 * self._capacity:
            self._pieces = self._lowest(self._pieces)
        if len(self._pieces) > _MOST_PIECES:
            self._pieces = (self._joined(),)

    def _joined(self) -> _Pairs:
        hashes, items = zip(*self._lowest(self._pieces), strict=True)
        return _Pairs(np.concatenate(hashes), Keys.concat(items))

    def _tidy(self) -> _Pairs:
        """The sample, by ascending hash."""
        if not self._pieces:
            return _Pairs(np.empty(0, np.uint64), Keys.from_column([]))
        if not self._is_tidy:
            pairs = self._joined()
            self._pieces, self._is_tidy = (pairs.take(np.argsort(pairs.hashes)),), True
        return self._pieces[0]

    def _items(self) -> tuple[Keys, Array]:
        """Each item once, and which of them each pair has."""
        items = self._tidy().items
        codes, firsts = factorize(items.hashes)
        return items.take(firsts), codes

    def _kept_of(self, items: Column) -> Array:
        held, codes = self._items()
        return gather(np.bincount(codes), find_hashes(held.hashes, Keys.from_column(items).hashes))

    def _scaled(self, kept: Array) -> list[Array]:
        """The risk is shared among the items in proportion to their true counts."""
        if self._last == MAX_HASH:
            return [kept.astype(np.int64)] * 3
        chance, (sizes, places) = (
            to_sampling_chance(self._last),
            np.unique(kept, return_inverse=True),
        )
        pairs = self.distinct().upper

        def deviations(counts: Array) -> Array:
            risks = _RISK * counts.clip(1, pairs) / pairs
            return -np.array(list(map(NormalDist().inv_cdf, risks.tolist())))

        # A count is at least what was kept, and so then at least the lower bound from that.
        least = scale_up_sample(sizes, chance, deviations(sizes))[1]
        estimate, lower, _ = scale_up_sample(sizes, chance, deviations(least))
        upper = scale_up_sample(sizes, chance, deviations((sizes + 1) / chance))[2]
        return [own.clip(max=2**62).astype(np.int64)[places] for own in (estimate, lower, upper)]

    def _list_results(self, selection: Selection) -> ResultTable:
        items, codes = self._items()
        kept = np.bincount(codes)
        estimate, lower, upper = self._scaled(np.append(kept, 0))
        # The last bounds are those of an item that has no pair in the sample.
        dropped = int(upper[-1])
        if selection.threshold is not None:
            least = check_share("threshold", selection.threshold, allow_one=True)
            can_reach = reaches_share(upper, int(self.distinct().lower), least)
            kept, dropped = kept * can_reach[:-1], dropped * bool(can_reach[-1])
        k = len(kept) if selection.k is None else check_integer("k", selection.k, least=0)
        sure = kept if selection.with_unsure else kept * can_be_listed(lower[:-1], dropped)
        ranked = rank_runs(np.array([0, len(kept)]), k + 1, sure, items.hashes)[0][:k]
        rivals = upper[:-1] * (kept > 0)
        rivals[ranked] = 0
        counts = {"estimate": estimate[ranked], "lower": lower[ranked], "upper": upper[ranked]}
        warnings = warn_of_unlisted(lower[ranked], selection.k, int(rivals.max(initial=dropped)))
        return ResultTable({"item": items.values(ranked), **counts}, warnings)

    def _get_example_keys(self) -> Sequence[Any]:
        items = self._tidy().items
        return items.values(np.arange(min(len(items), 1000)))

    def _merge(self, other: Self) -> None:
        self._last = min(self._last, other._last)
        for pairs in other._pieces:
            rows = np.flatnonzero(pairs.hashes <= self._last)
            self._collect(pairs if len(rows) == len(pairs.hashes) else pairs.take(rows))

    def _dump_state(self) -> dict[str, Any]:
        items, codes = self._items()
        own = {"items": encode_column(items), "codes": codes.astype(np.int64)}
        return {"hashes": self._tidy().hashes, "last": self._last, **own}

    def _load_state(self, state: dict[str, Any]) -> None:
        hashes = read_hashes(state["hashes"])
        codes = read_array(state["codes"], np.int64, len(hashes))
        require(len(hashes) <= self._capacity, "it holds more pairs than its capacity")
        require(((codes >= 0) & (codes < len(codes))).all(), "a pair has no item")
        self._last = read_hash_limit(state["last"], hashes)
        require(self._last == MAX_HASH or len(hashes) == self._capacity, "its sample is cut")
        items = decode_column(state["items"], int(codes.max(initial=-1)) + 1)
        require(items.find_missing() is None, "an item is missing")
        if len(hashes):
            self._pieces = (_Pairs(hashes, items.replace_hashes(items.hashes).take(codes)),)


def hash_pairs(empty: DistinctCounts, items: Keys, values: Keys) -> Array:
    """Return the hash by which the sketch knows each pair."""
    return hash_word(Keys.from_parts([items, values]).hashes ^ empty._salt(), 0)


def sketch_pairs(empty: DistinctCounts, items: Keys, hashes: Array) -> DistinctCounts:
    """Make the sketch of one group from the ascending hashes of all its pairs."""
    codes = np.arange(len(hashes))
    return restore_state(
        empty, hashes=hashes, last=MAX_HASH, items=encode_column(items), codes=codes
    )

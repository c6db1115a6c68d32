"""The sparse, exact start that linear sketches share.

The exact count of each key in each of many small groups.

Arithmetic modulo the prime 2**61 - 1, for kernels.

Recursive Sum (Braverman and Ostrovsky): a sum over all keys, from each level's heavy ones.

Level 0 holds every key, and each further level a random half of the one before. Doubling a level's
sum estimates the sum of the level before it, badly only because of a few heavy keys. Those are
known, so each is taken out of the doubled sum, if it is in there, and put back once.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from beam_sketch.core._format import read_array, read_hashes
from beam_sketch.core._kernel import Array, as_readonly, inline_kernel, kernel, leading_zeros
from beam_sketch.core._keys import Keys
from beam_sketch.core._lookup import factorize, factorize_up_to, find_hashes, gather, sum_by_code
from beam_sketch.core._murmur import derive_words, scramble
from beam_sketch.core._results import ResultTable, Selection
from beam_sketch.core._runs import DistinctKeys, filter_starts, label_entries, sum_runs
from beam_sketch.core._weights import UNIT_WEIGHTS


def union_sorted(first: Array, second: Array) -> Array:
    """As `np.union1d`, whose hash table is several times slower than sorting."""
    values = np.sort(np.concatenate([first, second]))
    return np.asarray(values[np.append(True, values[1:] != values[:-1])[: len(values)]])


class ExactCounts(NamedTuple):
    """The total weight of each key hash, by ascending hash. It is never changed in place."""

    hashes: Array
    counts: Array

    @classmethod
    def empty(cls) -> "ExactCounts":
        return cls(np.empty(0, np.uint64), np.empty(0, np.int64))

    @classmethod
    def from_state(cls, state: dict[str, Any], dtype: Any) -> "ExactCounts":
        """From a stored `_asdict()`."""
        hashes = read_hashes(state["hashes"])
        return cls(hashes, read_array(state["counts"], dtype, len(hashes)))

    def add_rows(self, hashes: Array, weights: Array, limit: int) -> "ExactCounts | None":
        """These counts and more rows, or None if that makes more than `limit` distinct keys."""
        numbered = factorize_up_to(hashes, limit)
        if numbered is None:
            return None
        codes, firsts = numbered
        union = union_sorted(self.hashes, hashes[firsts])
        if len(union) > limit:
            return None
        counts = np.zeros(len(union), np.result_type(self.counts, weights))
        counts[np.searchsorted(union, self.hashes)] = self.counts
        counts[find_hashes(union, hashes[firsts])] += sum_by_code(codes, weights, len(firsts))
        return ExactCounts(union, counts)

    def look_up(self, hashes: Array) -> Array:
        return gather(self.counts, find_hashes(self.hashes, hashes))


# So many of the keys that are held tell the type of one that a user types.
_TELLING = 1000


class GroupedCounts(NamedTuple):
    """Group `i` has the keys from `starts[i]` up to `starts[i + 1]`."""

    starts: Array
    keys: Keys
    counts: Array

    @classmethod
    def from_runs(cls, starts: Array, keys: Keys, weights: Array | None = None) -> Self:
        """From each group's rows."""
        distinct = DistinctKeys.from_runs(starts, keys.hashes)
        counts = distinct.sum_weights(UNIT_WEIGHTS if weights is None else weights)
        return cls(distinct.starts, keys.take(distinct.first_rows), counts)

    @property
    def sizes(self) -> Array:
        return np.diff(self.starts)

    def keep_positive(self) -> "GroupedCounts":
        kept = np.flatnonzero(self.counts > 0)
        if len(kept) == len(self.counts):
            return self
        return GroupedCounts(
            filter_starts(self.starts, kept), self.keys.take(kept), self.counts[kept]
        )

    def compute_moment(self, power: float) -> Array:
        with np.errstate(over="ignore"):
            return sum_runs(self.starts, self.counts.astype(float) ** power)

    def compute_entropy(self) -> Array:
        """Of positive counts."""
        totals = np.repeat(self.compute_moment(1), self.sizes)
        return sum_runs(self.starts, self.counts / totals * np.log(totals / self.counts))

    def list_items(self, selection: Selection) -> ResultTable:
        """The counts of its items."""
        items, owners, places = look_up_items(selection, self.starts, self.keys, self.keys.hashes)
        counts = dict.fromkeys(("estimate", "lower", "upper"), gather(self.counts, places))
        return ResultTable.from_groups(owners, {"item": items, **counts})


def look_up_items(
    selection: Selection, starts: Array, held: Keys, hashes: Array
) -> tuple[Keys, Array, Array]:
    """The items asked for, once for each group; that group; and their places in `held`, or -1."""
    assert selection.items is not None
    telling = np.arange(0, len(held), len(held) // _TELLING + 1)
    items, groups = Keys.from_column(selection.items(held.values(telling))), len(starts) - 1
    codes, firsts = factorize(items.hashes)
    found = find_hashes(items.hashes[firsts], hashes)
    entries, places = np.flatnonzero(found >= 0), np.full((groups, len(firsts)), -1)
    places[label_entries(starts)[entries], found[entries]] = entries
    owners, asked = np.divmod(np.arange(groups * len(items)), len(items))
    return items.take(asked), owners, places[:, codes].ravel()


PRIME = 2**61 - 1
_PRIME = np.uint64(PRIME)
_BITS = np.uint64(61)


def _define_product(context: Any, first: Any, second: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        wide, word = ir.IntType(128), ir.IntType(64)
        whole = builder.mul(*(builder.zext(argument, wide) for argument in arguments))
        low = builder.and_(builder.trunc(whole, word), word(PRIME))
        return builder.add(low, builder.trunc(builder.lshr(whole, wide(61)), word))

    return types.uint64(types.uint64, types.uint64), generate


# Of two residues: a number below 2**62 that is congruent to their product.
multiply_mod_prime = intrinsic(_define_product)


@inline_kernel
def reduce_mod_prime(word: Any) -> Any:
    """Any 64-bit word modulo the prime."""
    folded = (word & _PRIME) + (word >> _BITS)
    return folded - _PRIME if folded >= _PRIME else folded


_LEVEL_STREAM = 0x4C45564C


def derive_level_salt(seed: int) -> Any:
    """The word that `find_level` takes for this seed."""
    return derive_words(seed, 1, _LEVEL_STREAM)[0]


@inline_kernel
def find_level(key: Any, salt: Any, levels: int) -> int:
    """The last of `levels` that a key hash is in: level j or later with probability 2**-j."""
    return min(int(np.int64(leading_zeros(scramble(key ^ salt)))), levels - 1)


@kernel
def _key_levels(hashes: Array, salt: Any, levels: int) -> Array:
    found = np.empty(hashes.size, np.int32)
    for row in range(hashes.size):
        found[row] = find_level(hashes[row], salt, levels)
    return found


def find_levels(hashes: Array, seed: int, levels: int) -> Array:
    """`find_level` each key hash. A key is in every level from 0 to its own."""
    return _key_levels(as_readonly(hashes), derive_level_salt(seed), levels)


def estimate_recursive_sum(covers: Sequence[tuple[Array, Array]]) -> float:
    """Estimate the sum of all keys' weights from a (weights, survives) pair for each level.

    A pair gives the weight of each heavy key of that level, level 0 first, and whether the key is
    in the next level too. The last pair must list all its level's keys; its `survives` is unread.

    >>> heavy, everything = (np.array([100.0]), np.array([True])), (np.array([100.0, 1, 2]), None)
    >>> estimate_recursive_sum([heavy, everything])  # The heavy key once, the light ones doubled.
    106.0
    """
    if not covers:
        return 0.0
    total = float(np.sum(covers[-1][0], dtype=np.float64))
    for weights, survives in reversed(covers[:-1]):
        total = 2 * total + float(np.where(survives, -1.0, 1.0) @ weights)
    return total

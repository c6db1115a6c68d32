"""Ways of counting that several families of sketches share.

- `ExactCounts` is how a linear sketch, such as Count-Min, counts while it has seen few keys.
- `GroupedCounts` has the exact count of each key in each of many small groups.
- `multiply_mod_prime` and `reduce_mod_prime` let kernels compute modulo the prime 2**61 - 1.
- `find_levels` and `estimate_recursive_sum` are the Recursive Sum of Braverman and Ostrovsky. It
  estimates a sum over all keys from the heavy keys of some *levels*. Level 0 holds every key, and
  each further level a random half of the one before.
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
    """Return the distinct values of two arrays, ascending. `np.union1d` is several times slower."""
    values = np.sort(np.concatenate([first, second]))
    # If there are no values this has one flag too many, which is cut off below.
    is_first = np.append(True, values[1:] != values[:-1])
    return np.asarray(values[is_first[: len(values)]])


class ExactCounts(NamedTuple):
    """The total weight of each key, by ascending hash. It is never changed in place.

    The names of its fields are part of the stored format.
    """

    hashes: Array
    counts: Array

    @classmethod
    def make_empty(cls) -> "ExactCounts":
        return cls(np.empty(0, np.uint64), np.empty(0, np.int64))

    @classmethod
    def from_state(cls, state: dict[str, Any], dtype: Any) -> "ExactCounts":
        """Check and load a stored `_asdict()`, whose counts have this type."""
        hashes = read_hashes(state["hashes"])
        return cls(hashes, read_array(state["counts"], dtype, len(hashes)))

    def add_rows(self, hashes: Array, weights: Array, limit: int) -> "ExactCounts | None":
        """Return the counts with these rows added, or None if they have over `limit` keys."""
        factorized = factorize_up_to(hashes, limit)
        if factorized is None:
            return None
        codes, first_rows = factorized
        added_hashes = hashes[first_rows]
        all_hashes = union_sorted(self.hashes, added_hashes)
        if len(all_hashes) > limit:
            return None
        counts = np.zeros(len(all_hashes), np.result_type(self.counts, weights))
        counts[np.searchsorted(all_hashes, self.hashes)] = self.counts
        counts[find_hashes(all_hashes, added_hashes)] += sum_by_code(
            codes, weights, len(first_rows)
        )
        return ExactCounts(all_hashes, counts)

    def look_up(self, hashes: Array) -> Array:
        """Return the count of each of these keys, which is 0 for one that was never seen."""
        return gather(self.counts, find_hashes(self.hashes, hashes))


class GroupedCounts(NamedTuple):
    """The distinct keys of many groups and their exact counts, in a run for each group."""

    starts: Array
    keys: Keys
    counts: Array

    @classmethod
    def from_runs(cls, starts: Array, keys: Keys, weights: Array | None = None) -> Self:
        """Count rows that lie in a run for each group. Without `weights`, each row weighs 1."""
        # This gives each run's distinct keys, by their first rows, in a run for each group.
        distinct = DistinctKeys.from_runs(starts, keys.hashes)
        counts = distinct.sum_weights(UNIT_WEIGHTS if weights is None else weights)
        return cls(distinct.starts, keys.take(distinct.first_rows), counts)

    @property
    def sizes(self) -> Array:
        """The number of keys in each group."""
        return np.diff(self.starts)

    def keep_positive(self) -> "GroupedCounts":
        """Return the same groups with only the keys whose count is above zero."""
        positive = np.flatnonzero(self.counts > 0)
        if len(positive) == len(self.counts):
            return self
        starts = filter_starts(self.starts, positive)
        return GroupedCounts(starts, self.keys.take(positive), self.counts[positive])

    def compute_moment(self, power: float) -> Array:
        """Return each group's sum of its counts to this power."""
        with np.errstate(over="ignore"):
            return sum_runs(self.starts, self.counts.astype(float) ** power)

    def compute_entropy(self) -> Array:
        """Return each group's entropy, in nats. All counts must be above zero."""
        totals = np.repeat(self.compute_moment(1), self.sizes)
        return sum_runs(self.starts, self.counts / totals * np.log(totals / self.counts))

    def list_items(self, selection: Selection) -> ResultTable:
        """Return each group's counts of the items that `selection.items` asks for."""
        items, groups, indices = look_up_items(selection, self.starts, self.keys, self.keys.hashes)
        counts = gather(self.counts, indices)
        columns = {"item": items, "estimate": counts, "lower": counts, "upper": counts}
        return ResultTable.from_groups(groups, columns)


# About this many of the kept keys are enough to infer the type of one that a user types.
MAX_EXAMPLE_KEYS = 1000


def look_up_items(
    selection: Selection, starts: Array, keys: Keys, hashes: Array
) -> tuple[Keys, Array, Array]:
    """Find the items that `selection.items` asks for among the distinct `keys` of each run.

    `hashes` are those of `keys`. `selection.items` is a function, which is shown some of the keys
    so that it can give its items the same type.

    Return three columns with a row for each group and item: the item, the group, and the index of
    the item in `keys`, or -1 if that group lacks it.
    """
    assert selection.items is not None
    example_rows = np.arange(0, len(keys), len(keys) // MAX_EXAMPLE_KEYS + 1)
    items = Keys.from_column(selection.items(keys.values(example_rows)))
    group_count = len(starts) - 1
    # An item may be asked for twice, so the distinct ones are looked up.
    item_codes, first_items = factorize(items.hashes)
    key_codes = find_hashes(items.hashes[first_items], hashes)
    matches = np.flatnonzero(key_codes >= 0)
    index_by_group_and_code = np.full((group_count, len(first_items)), -1)
    index_by_group_and_code[label_entries(starts)[matches], key_codes[matches]] = matches
    groups, item_numbers = np.divmod(np.arange(group_count * len(items)), len(items))
    return items.take(item_numbers), groups, index_by_group_and_code[:, item_codes].ravel()


# Since 2**61 is 1 modulo this prime, a number is reduced by adding its high bits to its low 61.
PRIME = 2**61 - 1
_PRIME_WORD = np.uint64(PRIME)
_PRIME_BITS = np.uint64(61)


def _define_multiply(context: Any, first: Any, second: Any) -> Any:
    """Define `multiply_mod_prime` in LLVM's own code, as Numba has no 128-bit integers.

    Numba passes the types of the arguments, and gets the signature and what writes the code.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        int128 = ir.IntType(128)
        int64 = ir.IntType(64)
        product = builder.mul(*(builder.zext(argument, int128) for argument in arguments))
        low_bits = builder.and_(builder.trunc(product, int64), int64(PRIME))
        high_bits = builder.trunc(builder.lshr(product, int128(61)), int64)
        return builder.add(low_bits, high_bits)

    return types.uint64(types.uint64, types.uint64), generate


# Takes two numbers below the prime, and returns one below 2**62 that is congruent to their product.
multiply_mod_prime = intrinsic(_define_multiply)


@inline_kernel
def reduce_mod_prime(word: Any) -> Any:
    """Return any 64-bit word modulo the prime."""
    folded = (word & _PRIME_WORD) + (word >> _PRIME_BITS)
    return folded - _PRIME_WORD if folded >= _PRIME_WORD else folded


# The stream of `derive_words` that picks levels. It spells "LEVL".
_LEVEL_STREAM = 0x4C45564C


def find_levels(hashes: Array, seed: int, level_count: int) -> Array:
    """Return the last level that each key is in, which is below `level_count`.

    It is the number of leading zeros in a seeded hash, so a key reaches level j with chance 2**-j.
    """
    salt = derive_words(seed, 1, _LEVEL_STREAM)[0]
    return _find_levels(as_readonly(hashes), salt, level_count)


@kernel
def _find_levels(hashes: Array, salt: Any, level_count: int) -> Array:
    levels = np.empty(hashes.size, np.int32)
    for row in range(hashes.size):
        zero_count = np.int64(leading_zeros(scramble(hashes[row] ^ salt)))
        levels[row] = min(int(zero_count), level_count - 1)
    return levels


def estimate_recursive_sum(levels: Sequence[tuple[Array, Array]]) -> float:
    """Estimate the sum of all keys' weights from a (weights, survives) pair for each level.

    A pair gives the weight of each heavy key of that level, level 0 first, and whether the key is
    in the next level too. The last pair must list all its level's keys; its `survives` is unread.

    Twice a level's sum estimates the sum of the level before it. Most of the error comes from the
    few heavy keys, which count either twice or not at all. Those are known, so each is corrected to
    count once: its weight is subtracted if it survives, and added if it does not.

    >>> heavy, everything = (np.array([100.0]), np.array([True])), (np.array([100.0, 1, 2]), None)
    >>> estimate_recursive_sum([heavy, everything])  # The heavy key once, the light ones doubled.
    106.0
    """
    if not levels:
        return 0.0
    last_weights, _ = levels[-1]
    total = float(np.sum(last_weights, dtype=np.float64))
    for weights, survives in reversed(levels[:-1]):
        total = 2 * total + float(np.where(survives, -1.0, 1.0) @ weights)
    return total

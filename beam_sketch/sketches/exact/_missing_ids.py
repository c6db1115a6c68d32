"""`MissingIds`: the ids that never came, found from sums of powers modulo a prime.

An id's *offset* is its position in the expected range, counted from 1. The sums of the powers of
all offsets, less the sums of those that came, are the power sums of the missing ones. Those give a
polynomial whose roots are the missing offsets.

All sums are modulo `PRIME`, which is 2**61 - 1. A repeated id can make the sums fit the wrong
offsets, so a sum of the offsets' hashes is kept too, and must agree with the roots.
"""

from collections.abc import Iterator
from typing import Any, Self

import numpy as np

from beam_sketch.core._errors import InputError
from beam_sketch.core._exports import public
from beam_sketch.core._format import read_array, read_total, require
from beam_sketch.core._kernel import Array, as_readonly, kernel
from beam_sketch.core._keys import Column
from beam_sketch.core._murmur import scramble
from beam_sketch.core._parameters import check_integer
from beam_sketch.core._results import ResultTable
from beam_sketch.core._runs import sum_runs
from beam_sketch.core._sketch import Sketch
from beam_sketch.sketches.shared._counting import PRIME, multiply_mod_prime, reduce_mod_prime
from beam_sketch.sketches.shared._inputs import read_present_numbers, refuse_weights

# The kernel takes so many offsets at a time, so that their powers stay in the cache.
_KERNEL_BATCH = 256
# The whole range of ids is gone through in arrays of this length, which bounds the memory.
_SCAN_BATCH = 2**20


@public()
class MissingIds(Sketch, kind="missing_ids"):
    """Finds the few ids that are absent from a stream which should have each id of a range once.

    The answer is exact, in any order of rows and merges. The sketch keeps sums of powers of the ids
    in `8 * (k + 1)` bytes, at a cost of `k` multiplications for each id. A hash of the ids checks
    the answer, so `missing` raises `InputError` if an id came twice.

    Args:
      first: The lowest id that is expected.
      last: The highest id that is expected.
      k: The most absent ids that it can find. If more are absent, `missing` raises `InputError`.

    >>> MissingIds(1, 1000, k=3).update([n for n in range(1, 1001) if n % 400]).missing()
    [400, 800]
    """

    def __init__(self, first: int, last: int, k: int = 16) -> None:
        self._first = check_integer("first", first, -(2**63))
        # The last offset is `last - first + 1`. It must be below the prime, as larger offsets would
        # wrap around to the powers of smaller ones.
        max_last = min(self._first + PRIME - 2, 2**63 - 1)
        self._last = check_integer("last", last, self._first, max_last)
        self._k = check_integer("k", k, 1, 4096)
        self._count = 0
        # The sum of the offsets' hashes, and then the sums of their powers from 1 to k.
        self._sums: Array = np.zeros(self._k + 1, np.uint64)

    @property
    def parameters(self) -> dict[str, Any]:
        return {"first": self._first, "last": self._last, "k": self._k}

    @property
    def max_bytes(self) -> int:
        return self._sums.nbytes

    def update(self, items: Column, weights: Column | None = None) -> Self:
        """Add a column of ids, and return this sketch.

        Args:
          items: Whole numbers from `first` to `last`. Any other number raises `InputError`.
          weights: Must be None, as each id counts once.
        """
        refuse_weights(self, weights)
        ids = read_present_numbers(items)
        is_invalid = self._flag_invalid_ids(ids)
        if is_invalid.any():
            raise InputError(
                f"{ids[is_invalid][0]} is not an id from {self._first} to {self._last}"
            )
        offsets = (ids.astype(np.int64) - self._first + 1).view(np.uint64)
        _add_powers(self._sums, as_readonly(offsets))
        self._count += len(ids)
        return self

    def missing(self) -> list[int]:
        """Return the absent ids, ascending. This takes about as long as reading the ids did."""
        # This is how many are missing if none came twice. It is negative only if some did.
        count = self._expected_count - self._count
        if count > self._k:
            raise InputError(f"at least {count:,} ids are missing, more than k ({self._k})")
        offsets = self._solve_for_offsets(count) if count >= 0 else None
        if offsets is None:
            raise InputError("an id came more than once, so the missing ones cannot be told")
        return [self._first + offset - 1 for offset in offsets.tolist()]

    @property
    def _expected_count(self) -> int:
        return self._last - self._first + 1

    def _flag_invalid_ids(self, ids: Array) -> Array:
        """Flag the numbers that are out of range, or are floats that name no one integer."""
        is_invalid: Array = (ids < self._first) | (ids > self._last)
        if ids.dtype.kind == "f":
            is_invalid |= (ids != np.floor(ids)) | (np.abs(ids) > 2**53)
        return is_invalid

    def _solve_for_offsets(self, count: int) -> Array | None:
        """Return the `count` missing offsets, or None if the sums fit no such set."""
        full_sums = np.zeros(count + 1, np.uint64)
        for offsets in self._scan_offsets():
            _add_powers(full_sums, offsets)
        # Finding `count` roots takes only the first `count` of the `k` power sums.
        pairs = zip(full_sums.tolist(), self._sums.tolist(), strict=False)
        missing_hash_sum, *power_sums = [(full - seen) % PRIME for full, seen in pairs]
        polynomial = _build_polynomial(power_sums)
        roots = np.concatenate(
            [offsets[_flag_roots(polynomial, offsets)] for offsets in self._scan_offsets()]
        )
        # Given one sum, `_add_powers` adds only the hashes.
        root_hash_sum = np.zeros(1, np.uint64)
        _add_powers(root_hash_sum, as_readonly(roots))
        is_solution = len(roots) == count and int(root_hash_sum[0]) == missing_hash_sum
        return roots if is_solution else None

    def _scan_offsets(self) -> Iterator[Array]:
        """Yield the offsets of all expected ids, a batch at a time."""
        end = self._expected_count + 1
        for start in range(1, end, _SCAN_BATCH):
            yield as_readonly(np.arange(start, min(start + _SCAN_BATCH, end), dtype=np.uint64))

    def _describe_contents(self) -> str:
        return f"{self._count:,} ids seen"

    def _merge(self, other: Self) -> None:
        self._sums = (self._sums + other._sums) % np.uint64(PRIME)
        self._count += other._count

    def _dump_state(self) -> dict[str, Any]:
        return {"count": self._count, "sums": self._sums}

    def _load_state(self, state: dict[str, Any]) -> None:
        self._count = read_total(state["count"])
        self._sums = read_array(state["sums"], np.uint64, self._k + 1)
        require(type(self._count) is int and self._sums.max() < PRIME, "a power sum is impossible")


def list_missing_ids_per_group(empty: MissingIds, starts: Array, ids: Array) -> ResultTable:
    """List the missing ids of many small groups, by ticking off those that came.

    A group is left unanswered if its sketch would raise an error: for an invalid or repeated id,
    or for more than `k` missing ones.

    `empty` is a sketch that gives the range and `k`.
    """
    expected = empty._expected_count
    counts = np.diff(starts)
    is_answered = sum_runs(starts, empty._flag_invalid_ids(ids)) == 0
    is_answered &= (counts <= expected) & (counts >= expected - empty._k)
    groups = np.flatnonzero(is_answered)
    if not len(groups):
        return ResultTable.for_unanswered(len(counts))
    # The matrix has a row for each of `groups`, and a column for each expected id.
    is_absent = np.ones((len(groups), expected), bool)
    matrix_rows = np.repeat(np.arange(len(groups)), counts[groups])
    matrix_columns = ids[np.repeat(is_answered, counts)].astype(np.int64) - empty._first
    is_absent[matrix_rows, matrix_columns] = False
    # A repeated id leaves more ids absent than the group's count implies.
    is_answered[groups] = is_absent.sum(axis=1) == expected - counts[groups]
    absent_rows, absent_columns = np.nonzero(is_absent)
    results = ResultTable.from_groups(groups[absent_rows], {"id": absent_columns + empty._first})
    return results.leave_unanswered(~is_answered)


def _build_polynomial(power_sums: list[int]) -> Array:
    """Return the coefficients, highest first, of the polynomial whose roots have these power sums.

    They follow from Newton's identities, modulo the prime. If p[j] is the sum of the j-th powers:

        c[0] = 1,  c[d] = -(c[d - 1] * p[1] + c[d - 2] * p[2] + ... + c[0] * p[d]) / d

    The roots 2 and 3 have the power sums 5 and 13, which give `x**2 - 5 * x + 6`.
    """
    coefficients = [1]
    for degree in range(1, len(power_sums) + 1):
        pairs = zip(reversed(coefficients), power_sums, strict=False)
        total = sum(coefficient * power_sum for coefficient, power_sum in pairs)
        # `pow(degree, -1, PRIME)` is the inverse, so this divides by the degree.
        coefficients.append(-total * pow(degree, -1, PRIME) % PRIME)
    return np.array(coefficients, np.uint64)


@kernel
def _add_powers(sums: Array, offsets: Array) -> None:
    """Add each offset's j-th power to `sums[j]`, and its hash to `sums[0]`, modulo the prime."""
    for start in range(0, offsets.size, _KERNEL_BATCH):
        batch = offsets[start : start + _KERNEL_BATCH]
        powers = np.ones(batch.size, np.uint64)
        for offset in batch:
            sums[0] = reduce_mod_prime(sums[0] + reduce_mod_prime(scramble(offset)))
        for degree in range(1, sums.size):
            total = sums[degree]
            for row in range(batch.size):
                powers[row] = reduce_mod_prime(multiply_mod_prime(powers[row], batch[row]))
                total = reduce_mod_prime(total + powers[row])
            sums[degree] = total


@kernel
def _flag_roots(coefficients: Array, offsets: Array) -> Array:
    """Flag the offsets at which a polynomial is zero modulo the prime, by Horner's rule."""
    values = np.zeros(offsets.size, np.uint64)
    for coefficient in coefficients:
        for row in range(offsets.size):
            product = multiply_mod_prime(values[row], offsets[row])
            values[row] = reduce_mod_prime(product + coefficient)
    is_root: Array = values == 0
    return is_root

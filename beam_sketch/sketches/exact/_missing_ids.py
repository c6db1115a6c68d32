"""The ids that never came, from power sums modulo a prime."""

from typing import Any, Self

import numpy as np

from beam_sketch.core._errors import InputError
from beam_sketch.core._exports import public
from beam_sketch.core._format import read_array, read_total, require
from beam_sketch.core._kernel import Array, as_readonly, kernel
from beam_sketch.core._keys import Column
from beam_sketch.core._murmur import scramble
from beam_sketch.core._parameters import check_integer
from beam_sketch.core._sketch import Sketch
from beam_sketch.sketches.shared._counting import PRIME, multiply_mod_prime, reduce_mod_prime
from beam_sketch.sketches.shared._inputs import read_present_numbers, refuse_weights

_BLOCK = 256
_SCAN = 2**20


@kernel
def _add_powers(sums: Array, places: Array) -> None:
    """Add each place's j-th power to `sums[j]`, and its hash to `sums[0]`."""
    for start in range(0, places.size, _BLOCK):
        block = places[start : start + _BLOCK]
        powers = np.ones(block.size, np.uint64)
        for place in block:
            sums[0] = reduce_mod_prime(sums[0] + reduce_mod_prime(scramble(place)))
        for degree in range(1, sums.size):
            total = sums[degree]
            for row in range(block.size):
                powers[row] = reduce_mod_prime(multiply_mod_prime(powers[row], block[row]))
                total = reduce_mod_prime(total + powers[row])
            sums[degree] = total


@kernel
def _is_root(coefficients: Array, places: Array) -> Array:
    values = np.zeros(places.size, np.uint64)
    for coefficient in coefficients:
        for row in range(places.size):
            values[row] = reduce_mod_prime(
                multiply_mod_prime(values[row], places[row]) + coefficient
            )
    found: Array = values == 0
    return found


def _polynomial(sums: list[int]) -> Array:
    """By Newton's identities, the polynomial whose roots have these first power sums."""
    coefficients = [1]
    for degree in range(1, len(sums) + 1):
        total = sum(c * s for c, s in zip(reversed(coefficients), sums, strict=False))
        coefficients.append(-total * pow(degree, -1, PRIME) % PRIME)
    return np.array(coefficients, np.uint64)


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
        self._last = check_integer(
            "last", last, self._first, min(self._first + PRIME - 2, 2**63 - 1)
        )
        self._k = check_integer("k", k, most=4096)
        self._count = 0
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
        wrong = (ids < self._first) | (ids > self._last)
        if ids.dtype.kind == "f":
            wrong |= (ids != np.floor(ids)) | (np.abs(ids) > 2**53)
        if wrong.any():
            raise InputError(f"{ids[wrong][0]} is not an id from {self._first} to {self._last}")
        _add_powers(
            self._sums, as_readonly((ids.astype(np.int64) - self._first + 1).view(np.uint64))
        )
        self._count += len(ids)
        return self

    def missing(self) -> list[int]:
        """The absent ids, ascending. This takes about as long as reading the ids did."""
        size = self._last - self._first + 1
        count = size - self._count
        if count > self._k:
            raise InputError(f"at least {count:,} ids are missing, more than k ({self._k})")
        if count >= 0:
            every = np.zeros(count + 1, np.uint64)
            for places in self._scan(size):
                _add_powers(every, places)
            absent = [
                (a - b) % PRIME for a, b in zip(every.tolist(), self._sums.tolist(), strict=False)
            ]
            polynomial, found = _polynomial(absent[1:]), np.zeros(1, np.uint64)
            roots = np.concatenate([p[_is_root(polynomial, p)] for p in self._scan(size)])
            _add_powers(found, as_readonly(roots))
            if len(roots) == count and int(found[0]) == absent[0]:
                return [self._first + root - 1 for root in roots.tolist()]
        raise InputError("an id came more than once, so the missing ones cannot be told")

    @staticmethod
    def _scan(size: int) -> Any:
        for start in range(1, size + 1, _SCAN):
            yield as_readonly(np.arange(start, min(start + _SCAN, size + 1), dtype=np.uint64))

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

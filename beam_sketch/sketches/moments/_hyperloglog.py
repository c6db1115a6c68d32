"""`HyperLogLog` (Flajolet and others), with Ertl's estimator, which needs no table of biases.

The first bits of a key's hash pick a *register*. The key's *rank* is one more than the number of
zeros that follow those bits, and each register keeps the highest rank that it has seen.

The *precision* is the number of those first bits. The estimate is
`registers**2 / (2 * ln(2) * harmonic_sum)`, where the *harmonic sum* adds `2**-rank` for each
register that is not zero, and a correction for those that are.

With a precision of 3, a hash that starts with 101 001 raises register 5 to the rank 3.
"""

import math
from typing import Any, Self

import numpy as np

from beam_sketch.core._exports import public
from beam_sketch.core._format import read_array, read_hashes, require
from beam_sketch.core._kernel import Array, as_readonly, kernel, leading_zeros
from beam_sketch.core._keys import Column
from beam_sketch.core._lookup import factorize_up_to
from beam_sketch.core._murmur import derive_words, scramble
from beam_sketch.core._parameters import check_integer, check_not_both, check_seed, check_share
from beam_sketch.core._sketch import Sketch
from beam_sketch.core._weights import read_weighted_rows
from beam_sketch.sketches.shared._answers import DEVIATIONS, Estimate, make_exact_estimate
from beam_sketch.sketches.shared._counting import union_sorted

# The relative standard error is this, over the square root of the number of registers.
_ERROR_FACTOR = 1.04
_MIN_PRECISION = 7
_DEFAULT_PRECISION = 14
_MAX_PRECISION = 24
# This keeps the salt, which makes the hash depend on the seed, apart from other uses of that seed.
_SALT_STREAM = 0x484C4C


@public()
class HyperLogLog(Sketch, kind="hyperloglog"):
    """Estimates how many distinct keys there are (Flajolet and others, with Ertl's estimator).

    The bounds hold with probability 99%. They lie about `2.7 / sqrt(2**precision)` of the estimate
    to either side of it, which is 2.1% by default. Up to `2**precision / 8` keys, 2,048 by default,
    the count is exact. A row of weight zero does not count.

    Args:
      precision: The sketch takes `2**precision` bytes. It is from 7 to 24, and 14 by default.
      epsilon: In place of precision: the relative error allowed, such as 0.01.
      seed: Picks the hash function. Only sketches with the same seed merge.

    >>> HyperLogLog().update(list(range(50_000)) * 2).distinct()  # The truth is 50,000.
    Estimate(49966.0, lower=48928.0, upper=51035.0)
    """

    def __init__(
        self, precision: int | None = None, *, epsilon: float | None = None, seed: int = 0
    ) -> None:
        check_not_both(precision=precision, epsilon=epsilon)
        if epsilon is not None:
            # This solves `DEVIATIONS * _ERROR_FACTOR / sqrt(2**precision) = epsilon`.
            needed = 2 * math.log2(DEVIATIONS * _ERROR_FACTOR / check_share("epsilon", epsilon))
            precision = max(math.ceil(needed), _MIN_PRECISION)
        elif precision is None:
            precision = _DEFAULT_PRECISION
        self._precision = check_integer("precision", precision, _MIN_PRECISION, _MAX_PRECISION)
        self._seed = check_seed(seed)
        # It keeps the keys' sorted hashes until they would take more room than the registers. Until
        # then `_registers` is None, and from then on `_hashes` is empty.
        self._hashes: Array = np.empty(0, np.uint64)
        self._registers: Array | None = None

    @property
    def parameters(self) -> dict[str, Any]:
        return {"precision": self._precision, "seed": self._seed}

    @property
    def max_bytes(self) -> int:
        return 1 << self._precision

    def update(self, items: Column, weights: Column | None = None) -> Self:
        rows = read_weighted_rows(items, weights)
        hashes = rows.keys.hashes
        self._add_hashes(hashes[rows.weights > 0] if rows.weights.size else hashes)
        return self

    def distinct(self) -> Estimate:
        """Return the number of distinct keys, with bounds that hold at 99%."""
        if self._registers is None:
            return make_exact_estimate(len(self._hashes))
        return estimate_from_registers(self._registers, min_count=get_exact_key_limit(self) + 1)

    def _describe_contents(self) -> str:
        prefix = "" if self._registers is None else "about "
        return f"{prefix}{self.distinct():,.0f} distinct"

    def _add_hashes(self, hashes: Array) -> None:
        """Add keys to the exact list while they fit, and otherwise to the registers."""
        limit = get_exact_key_limit(self)
        # `factorize_up_to` gives None as soon as it has seen more than `limit` distinct hashes.
        if self._registers is None and (numbered := factorize_up_to(hashes, limit)) is not None:
            _, first_rows = numbered
            hashes = union_sorted(self._hashes, hashes[first_rows])
            if len(hashes) <= limit:
                self._hashes = hashes
                return
        self._add_to_registers(self._switch_to_registers(), hashes)

    def _switch_to_registers(self) -> Array:
        """Stop counting exactly, unless that has already happened, and return the registers."""
        if self._registers is None:
            self._registers = np.zeros(self.max_bytes, np.uint8)
            self._add_to_registers(self._registers, self._hashes)
            self._hashes = np.empty(0, np.uint64)
        return self._registers

    def _add_to_registers(self, registers: Array, hashes: Array) -> None:
        salt = derive_words(self._seed, count=1, stream=_SALT_STREAM)[0]
        _raise_registers(registers, as_readonly(hashes), salt, self._precision)

    def _merge(self, other: Self) -> None:
        if other._registers is None:
            self._add_hashes(other._hashes)
        else:
            self._registers = np.maximum(self._switch_to_registers(), other._registers)

    def _dump_state(self) -> dict[str, Any]:
        return {"hashes": self._hashes, "registers": self._registers}

    def _load_state(self, state: dict[str, Any]) -> None:
        if state["registers"] is None:
            self._hashes = read_hashes(state["hashes"])
            require(len(self._hashes) <= get_exact_key_limit(self), "it holds too many keys")
        else:
            self._registers = read_array(state["registers"], np.uint8, self.max_bytes)
            # The highest rank is one more than the `64 - precision` bits that can be zero.
            require(0 < self._registers.max() <= 65 - self._precision, "a register is impossible")


def get_exact_key_limit(sketch: HyperLogLog) -> int:
    """Return the most distinct keys that a sketch counts exactly, at 8 bytes for each hash."""
    return sketch.max_bytes // 8


def estimate_from_registers(registers: Array, min_count: int) -> Estimate:
    """Estimate the number of distinct keys, which is known to be at least `min_count`."""
    size = len(registers)
    rank_counts = np.bincount(registers)
    harmonic_sum = float(rank_counts[1:] @ 0.5 ** np.arange(1, len(rank_counts)))
    harmonic_sum += size * _compute_sigma(float(rank_counts[0]) / size)
    count = size**2 / (2 * math.log(2) * harmonic_sum)
    error = DEVIATIONS * _ERROR_FACTOR / size**0.5
    # With more keys than registers the error is at its full size and near log-normal, so an
    # estimate is too high more often than too low, and few registers add a bias upwards.
    max_ratio = math.exp(error + 1 / size) if count > size else 1 + error
    lower = max(math.floor(count / max_ratio), min_count)
    return Estimate(round(count), lower, math.ceil(count / (1 - error)))


def _compute_sigma(empty_share: float) -> float:
    """Return Ertl's sigma: what the registers that are still zero add to the harmonic sum.

    It is `x + sum(x**(2**k) * 2**(k - 1))` over all k from 1, where x is the share of the registers
    that are zero. As x is below 1, the terms vanish long before the last one that is added here.
    """
    terms = (empty_share ** (2.0**step) * 2.0 ** (step - 1) for step in range(1, 64))
    return empty_share + float(sum(terms))


@kernel
def _raise_registers(registers: Array, hashes: Array, salt: np.uint64, precision: int) -> None:
    """Raise the register of each key hash to that key's rank."""
    bits = np.uint64(precision)
    # This bit ends the count of zeros where the hash runs out.
    stop_bit = np.uint64(1) << (bits - np.uint64(1))
    for key_hash in hashes:
        word = scramble(key_hash ^ salt)
        index = word >> (np.uint64(64) - bits)
        rank = np.uint8(leading_zeros((word << bits) | stop_bit) + 1)
        registers[index] = max(registers[index], rank)

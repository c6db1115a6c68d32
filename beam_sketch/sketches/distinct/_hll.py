"""The HLL sketch of Apache DataSketches.

While it has seen few keys, it keeps a *coupon* for each, and the count is all but exact. After that
it keeps HyperLogLog's *registers*. A coupon names a register by its address, and gives the value
that the register must at least have. It is `value << ADDRESS_BITS | address`, and the lowest
`precision` bits of the address pick the register. The coupons are what `HashSketch` calls hashes,
and 0 stands for a row that does not count.
"""

from typing import Any, Self

import numpy as np
import pyarrow as pa

from beam_sketch.core._exports import public
from beam_sketch.core._format import read_array, read_hashes, require
from beam_sketch.core._kernel import Array, as_readonly, kernel
from beam_sketch.core._keys import Keys
from beam_sketch.core._lookup import factorize_up_to
from beam_sketch.core._parameters import check_integer
from beam_sketch.sketches.distinct._hash_sketch import CountEstimates, HashSketch, compute_coupons
from beam_sketch.sketches.interchange import _hll
from beam_sketch.sketches.interchange._bytes import get_only_value
from beam_sketch.sketches.interchange._hll import (
    ADDRESS_BITS,
    MAX_PRECISION,
    MAX_REGISTER,
    MIN_PRECISION,
)
from beam_sketch.sketches.moments._hyperloglog import estimate_from_registers
from beam_sketch.sketches.shared._answers import DEVIATIONS, Estimate
from beam_sketch.sketches.shared._counting import union_sorted

# Two keys have the same coupon once in so many times. Their addresses must agree, and so must their
# values. A value is `v` with probability 2**-v, so two agree once in three.
_COUPON_COLLISION_ODDS = 3 << ADDRESS_BITS
# The chance that an upper bound fails.
_RISK = 0.005


@public()
class HllSketch(HashSketch, kind="hll"):
    """Counts distinct keys as the HLL sketch of Apache DataSketches does, so that the two merge.

    The bounds hold with probability 99%. They lie about `2.7 / sqrt(2**precision)` of the estimate
    to either side of it, which is 4.2% by default. Up to `3 * 2**precision / 32` keys the count is
    all but exact. An empty text and a row of weight zero do not count. Sketches of different
    precision merge, at the lower one.

    Args:
      precision: The sketch takes `2**precision` bytes. It is from 4 to 21, and 12 by default.

    >>> HllSketch(14).update(["ann", "bob"]).merge(HllSketch(12).update(["bob", "eve"]))
    <HllSketch(precision=12): 3 distinct>
    """

    def __init__(self, precision: int = 12) -> None:
        self._precision = check_integer("precision", precision, MIN_PRECISION, MAX_PRECISION)
        # The distinct coupons, ascending. It is empty once there are registers.
        self._coupons: Array = np.empty(0, np.uint64)
        self._registers: Array | None = None

    @property
    def parameters(self) -> dict[str, Any]:
        return {"precision": self._precision}

    @property
    def max_bytes(self) -> int:
        return 1 << self._precision

    def distinct(self) -> Estimate:
        """Return the number of distinct keys, with bounds that hold at 99%."""
        if self._registers is not None:
            # Each register that is not zero has seen a key of its own.
            return estimate_from_registers(
                self._registers, min_count=int(np.count_nonzero(self._registers))
            )
        return self._estimate_per_group(np.array([len(self._coupons)])).to_single_estimate()

    def to_datasketches(self) -> bytes:
        """Return the bytes of an HLL_8 sketch of DataSketches, whose `lg_k` is the precision."""
        if self._registers is not None:
            return _hll.write_registers(self._registers, self._precision)
        starts = np.array([0, len(self._coupons)])
        return get_only_value(self._serialize_per_group(starts, self._coupons))

    def _hash_keys(self, keys: Keys) -> Array:
        return compute_coupons(keys)

    def _add_hashes(self, hashes: Array) -> None:
        """Keep the coupons while they all fit, and from then on raise the registers."""
        limit = self._get_max_hashes()
        # This gives None if too many are distinct. One more is allowed, as 0 may be among them.
        factorized = factorize_up_to(hashes, limit + 1) if self._registers is None else None
        if factorized is not None:
            _, first_rows = factorized
            hashes = union_sorted(self._coupons, hashes[first_rows])
            hashes = hashes[hashes > 0]
            if len(hashes) <= limit:
                self._coupons = hashes
                return
        _raise_registers(self._ensure_registers(), as_readonly(hashes))

    def _ensure_registers(self) -> Array:
        """Return the registers, after making them from the coupons if there are none yet."""
        if self._registers is None:
            self._registers = np.zeros(self.max_bytes, np.uint8)
            _raise_registers(self._registers, as_readonly(self._coupons))
            self._coupons = np.empty(0, np.uint64)
        return self._registers

    def _get_max_hashes(self) -> int:
        return _hll.get_max_coupons(self._precision)

    def _estimate_per_group(self, sizes: Array) -> CountEstimates:
        # The keys that hide behind another's coupon are about a Poisson number. Its mean, and so
        # its variance, is the n (n - 1) / 2 pairs of keys times the chance that a pair collides.
        hidden = sizes * (sizes - 1.0) / (2 * _COUPON_COLLISION_ODDS)
        spread = DEVIATIONS * np.sqrt(hidden)
        min_hidden = np.floor(hidden - spread).clip(0)
        # The chance that any key hides is at most the mean. Up to `_RISK`, the bound allows none.
        # Beyond that, the `+ 1` is a margin, as a Poisson's upper tail is longer than a normal's.
        max_hidden = np.where(hidden > _RISK, np.ceil(hidden + spread + 1), 0)
        return CountEstimates(sizes + np.round(hidden), sizes + min_hidden, sizes + max_hidden)

    def _serialize_per_group(self, starts: Array, hashes: Array) -> pa.Array:
        return _hll.write_coupons(starts, hashes, self._precision)

    def _merge(self, other: Self) -> None:
        self._precision = min(self._precision, other._precision)
        if self._registers is not None:
            self._registers = self._fold(self._registers)
        if other._registers is None:
            self._add_hashes(other._coupons)
        else:
            self._registers = np.maximum(self._ensure_registers(), self._fold(other._registers))

    def _fold(self, registers: Array) -> Array:
        """Return registers of this or a higher precision at this sketch's precision.

        Registers whose addresses agree in the remaining low bits become one, with their maximum. A
        key's value does not depend on its address, so the result is what the keys would have given.
        """
        return np.asarray(registers.reshape(-1, self.max_bytes).max(axis=0))

    def _dump_state(self) -> dict[str, Any]:
        return {"coupons": self._coupons, "registers": self._registers}

    def _load_state(self, state: dict[str, Any]) -> None:
        if state["registers"] is None:
            self._coupons = read_hashes(state["coupons"])
            values = self._coupons >> np.uint64(ADDRESS_BITS)
            require(len(values) <= self._get_max_hashes(), "it holds too many keys")
            require(((values > 0) & (values <= MAX_REGISTER)).all(), "a coupon is impossible")
        else:
            self._registers = read_array(state["registers"], np.uint8, self.max_bytes)
            require(0 < self._registers.max() <= MAX_REGISTER, "a register is impossible")


@kernel
def _raise_registers(registers: Array, coupons: Array) -> None:
    """Raise the register that each coupon names to at least the coupon's value."""
    address_mask = np.uint64(registers.size - 1)
    for coupon in coupons:
        value = np.uint8((coupon >> np.uint64(ADDRESS_BITS)) & np.uint64(MAX_REGISTER))
        registers[coupon & address_mask] = max(registers[coupon & address_mask], value)


def read_hll(data: bytes) -> HllSketch:
    """Read an HLL sketch that DataSketches wrote."""
    contents = _hll.read(data)
    sketch = HllSketch(contents.precision)
    sketch._registers = contents.registers
    sketch._add_hashes(contents.coupons)
    return sketch

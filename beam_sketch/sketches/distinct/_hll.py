"""The HLL sketch of Apache DataSketches."""

from typing import Any, Self

import numpy as np
import pyarrow as pa

from beam_sketch.core._exports import public
from beam_sketch.core._format import read_array, read_hashes, require
from beam_sketch.core._kernel import Array, as_readonly, kernel
from beam_sketch.core._keys import Keys
from beam_sketch.core._lookup import factorize_up_to
from beam_sketch.core._parameters import check_integer
from beam_sketch.sketches.distinct._marks import HashSketch, compute_coupons
from beam_sketch.sketches.interchange import _hll
from beam_sketch.sketches.interchange._bytes import get_only_value
from beam_sketch.sketches.interchange._hll import ADDRESS_BITS, MAX_PRECISION, MIN_PRECISION
from beam_sketch.sketches.moments._hyperloglog import estimate_from_registers
from beam_sketch.sketches.shared._answers import DEVIATIONS, Estimate
from beam_sketch.sketches.shared._counting import union_sorted

# Two keys have the same coupon once in so many times: their values agree once in three.
_COUPONS = 3 << ADDRESS_BITS


@kernel
def _raise_registers(registers: Array, marks: Array) -> None:
    address = np.uint64(registers.size - 1)
    for mark in marks:
        value = np.uint8((mark >> np.uint64(ADDRESS_BITS)) & np.uint64(63))
        registers[mark & address] = max(registers[mark & address], value)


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
        self._coupons: Array = np.empty(0, np.uint64)
        self._registers: Array | None = None

    @property
    def parameters(self) -> dict[str, Any]:
        return {"precision": self._precision}

    @property
    def max_bytes(self) -> int:
        return 1 << self._precision

    def distinct(self) -> Estimate:
        """The number of distinct keys, with bounds that hold at 99%."""
        if self._registers is not None:
            return estimate_from_registers(self._registers, int(np.count_nonzero(self._registers)))
        return Estimate(*(float(own[0]) for own in self._estimate_per_group(self._starts()[1:])))

    def to_datasketches(self) -> bytes:
        """An HLL sketch of Apache DataSketches, of type HLL_8, whose `lg_k` is the precision."""
        if self._registers is not None:
            return _hll.write_registers(self._registers, self._precision)
        return get_only_value(self._serialize_per_group(self._starts(), self._coupons))

    def _starts(self) -> Array:
        return np.array([0, len(self._coupons)])

    def _hash_keys(self, keys: Keys) -> Array:
        return compute_coupons(keys)

    def _add_hashes(self, marks: Array) -> None:
        limit = self._get_max_hashes()
        if self._registers is None and (numbered := factorize_up_to(marks, limit + 1)) is not None:
            marks = union_sorted(self._coupons, marks[numbered[1]])
            if len(marks := marks[marks > 0]) <= limit:
                self._coupons = marks
                return
        _raise_registers(self._dense(), as_readonly(marks))

    def _dense(self) -> Array:
        if self._registers is None:
            self._registers = np.zeros(self.max_bytes, np.uint8)
            _raise_registers(self._registers, as_readonly(self._coupons))
            self._coupons = np.empty(0, np.uint64)
        return self._registers

    def _get_max_hashes(self) -> int:
        return _hll.get_max_coupons(self._precision)

    def _estimate_per_group(self, sizes: Array) -> tuple[Array, Array, Array]:
        # The keys that hide behind another's coupon are a Poisson number.
        hidden = sizes * (sizes - 1.0) / (2 * _COUPONS)
        spread = DEVIATIONS * np.sqrt(hidden)
        most = np.ceil(hidden + spread + 1) * (hidden > 0.005)
        return sizes + np.round(hidden), sizes + np.floor(hidden - spread).clip(0), sizes + most

    def _serialize_per_group(self, starts: Array, marks: Array) -> pa.Array:
        return _hll.write_coupons(starts, marks, self._precision)

    def _merge(self, other: Self) -> None:
        self._precision = min(self._precision, other._precision)
        if self._registers is not None:
            self._registers = self._folded(self._registers)
        if other._registers is None:
            self._add_hashes(other._coupons)
        else:
            self._registers = np.maximum(self._dense(), self._folded(other._registers))

    def _folded(self, registers: Array) -> Array:
        """A key's value does not depend on its address, so nothing but precision is lost."""
        return np.asarray(registers.reshape(-1, self.max_bytes).max(axis=0))

    def _dump_state(self) -> dict[str, Any]:
        return {"coupons": self._coupons, "registers": self._registers}

    def _load_state(self, state: dict[str, Any]) -> None:
        if state["registers"] is None:
            self._coupons = read_hashes(state["coupons"])
            values = self._coupons >> np.uint64(ADDRESS_BITS)
            require(len(values) <= self._get_max_hashes(), "it holds too many keys")
            require(((values > 0) & (values < 64)).all(), "a coupon is impossible")
        else:
            self._registers = read_array(state["registers"], np.uint8, self.max_bytes)
            require(0 < self._registers.max() < 64, "a register is impossible")


def read_hll(data: bytes) -> HllSketch:
    precision, found, registers = _hll.read(data)
    sketch = HllSketch(precision)
    sketch._registers = registers
    sketch._add_hashes(found)
    return sketch

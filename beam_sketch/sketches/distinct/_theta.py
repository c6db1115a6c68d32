"""The Theta sketch of Apache DataSketches (Dasgupta, Lang, Rhodes and Thaler).

A sketch keeps every hash below a threshold, *theta*, which it lowers when it has too many. So it is
a sample in which each key has the chance `theta / MAX_THETA`. Two sketches sample the same keys,
which is why they can be intersected and subtracted. While theta is still MAX_THETA, nothing has
been dropped and the count is exact. A hash has 63 bits, and 0 stands for a row that does not count
(see `_hash_sketch.py`).

A sketch may also know a *ceiling*: the most keys that its set can have, because it is part of a set
that was counted exactly. `GroupedTheta` holds many sketches in columns, and has the estimates and
the operations on sets. One sketch uses them as the case of one group.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import pyarrow as pa

from beam_sketch.core._errors import MergeError
from beam_sketch.core._exports import public
from beam_sketch.core._format import read_hashes, require
from beam_sketch.core._kernel import Array, as_readonly, kernel
from beam_sketch.core._keys import Keys
from beam_sketch.core._parameters import check_integer
from beam_sketch.core._runs import filter_starts, select_runs, sizes_to_starts
from beam_sketch.sketches.distinct._hash_sketch import (
    CountEstimates,
    HashSketch,
    compute_theta_hashes,
    scale_up_sample,
)
from beam_sketch.sketches.interchange import _theta
from beam_sketch.sketches.interchange._bytes import get_only_value
from beam_sketch.sketches.interchange._theta import MAX_PRECISION, MAX_THETA
from beam_sketch.sketches.shared._answers import Estimate
from beam_sketch.sketches.shared._counting import union_sorted

_DEFAULT_PRECISION = 12


@public()
class ThetaSketch(HashSketch, kind="theta"):
    """Counts distinct keys, and those that two sets share, as Apache DataSketches does.

    It keeps the `2**precision` lowest hashes, and up to so many keys it is exact. Past that the
    bounds hold with probability 99%, and lie about `2.6 / sqrt(2**precision)` of the estimate to
    either side of it, which is 4% by default. The error of an intersection or a difference is that
    of the larger set's sample, so a small overlap has wide bounds. An empty text and a row of
    weight zero do not count. Sketches of different precision merge, and keep the higher.

    Args:
      precision: The sketch takes `8 * 2**precision` bytes. It is from 4 to 26, and 12 by default.

    >>> monday, tuesday = ThetaSketch().update(["ann", "bob"]), ThetaSketch().update(["bob", "eve"])
    >>> monday.intersection(tuesday).distinct()  # The truth is 1.
    Estimate(1.0, lower=1.0, upper=1.0)
    """

    def __init__(self, precision: int = _DEFAULT_PRECISION) -> None:
        self._precision = check_integer("precision", precision, 4, MAX_PRECISION)
        # The distinct hashes below theta, ascending.
        self._hashes: Array = np.empty(0, np.uint64)
        self._theta = MAX_THETA
        # None if no ceiling is known. An exact sketch needs none, as its count is its ceiling.
        self._ceiling: int | None = None

    @property
    def parameters(self) -> dict[str, Any]:
        return {"precision": self._precision}

    @property
    def max_bytes(self) -> int:
        return 8 << self._precision  # 8 bytes for each hash.

    def distinct(self) -> Estimate:
        """Return the number of distinct keys, with bounds that hold at 99%."""
        return as_grouped_theta(self).estimate_counts().to_single_estimate()

    def intersection(self, other: "ThetaSketch") -> "ThetaSketch":
        """Return a new sketch of the keys that are in both.

        Args:
          other: Another Theta sketch, of any precision. Neither is changed.
        """
        return self._from_group(as_grouped_theta(self).intersect(as_grouped_theta(other)))

    def difference(self, other: "ThetaSketch") -> "ThetaSketch":
        """Return a new sketch of the keys that are in this one, and not in the other.

        Args:
          other: Another Theta sketch, of any precision. Neither is changed.
        """
        return self._from_group(as_grouped_theta(self).subtract(as_grouped_theta(other)))

    def to_datasketches(self) -> bytes:
        """Return the bytes of a compact Theta sketch of DataSketches, with its default seed."""
        return get_only_value(as_grouped_theta(self).to_datasketches())

    def _from_group(self, group: "GroupedTheta") -> "ThetaSketch":
        """Return the only sketch of a `GroupedTheta`, with this sketch's precision."""
        sketch = ThetaSketch(self._precision)
        sketch._hashes = group.hashes
        sketch._theta = int(group.thetas[0])
        if sketch._theta < MAX_THETA and group.ceilings[0] < math.inf:
            sketch._ceiling = int(group.ceilings[0])
        return sketch

    def _hash_keys(self, keys: Keys) -> Array:
        return compute_theta_hashes(keys)

    def _add_hashes(self, hashes: Array) -> None:
        if hashes.any():
            self._ceiling = None  # The new keys may lie outside the set that was counted exactly.
        # The hashes are added in stretches that grow fourfold. Each lowers theta, so most of the
        # next stretch is filtered out and never sorted.
        start = 0
        while start < len(hashes):
            end = 4 * (start + self._get_max_hashes())
            stretch = hashes[start:end]
            union = union_sorted(self._hashes, stretch[stretch < self._theta])
            has_zero = len(union) > 0 and union[0] == 0
            self._keep_lowest(union[1:] if has_zero else union)
            start = end

    def _keep_lowest(self, hashes: Array) -> None:
        """Keep the ascending hashes that fit, and lower theta to the first that does not."""
        size = self._get_max_hashes()
        if len(hashes) > size:
            self._theta = int(hashes[size])
            hashes = hashes[:size].copy()
        self._hashes = hashes

    def _get_max_hashes(self) -> int:
        return 1 << self._precision

    def _estimate_per_group(self, sizes: Array) -> CountEstimates:
        return CountEstimates(sizes, sizes, sizes)

    def _serialize_per_group(self, starts: Array, hashes: Array) -> pa.Array:
        return GroupedTheta.from_exact_runs(starts, hashes).to_datasketches()

    def _merge(self, other: Self) -> None:
        self._precision = max(self._precision, other._precision)
        merge_theta(self, other)

    def _dump_state(self) -> dict[str, Any]:
        return {"hashes": self._hashes, "theta": self._theta, "ceiling": self._ceiling}

    def _load_state(self, state: dict[str, Any]) -> None:
        hashes = read_hashes(state["hashes"])
        theta = state["theta"]
        ceiling = state["ceiling"]
        require(type(theta) is int and 0 < theta <= MAX_THETA, "its theta is impossible")
        require(len(hashes) <= self._get_max_hashes(), "it holds too many keys")
        require(not len(hashes) or 0 < hashes[0] <= hashes[-1] < theta, "a hash is past theta")
        # Ceilings are used as floats, which are exact below 2**53.
        is_possible = ceiling is None or (type(ceiling) is int and len(hashes) <= ceiling < 2**53)
        require(is_possible, "its greatest size is impossible")
        self._hashes = hashes
        self._theta = theta
        self._ceiling = ceiling


def merge_theta(sketch: ThetaSketch, other: ThetaSketch) -> None:
    """Merge `other` into `sketch`, which keeps its precision."""
    # A union has at most the keys of both sets. The sum is infinite if either has no ceiling.
    ceiling = float(as_grouped_theta(sketch).ceilings[0] + as_grouped_theta(other).ceilings[0])
    has_ceiling = sketch._ceiling is not None or other._ceiling is not None
    sketch._ceiling = int(ceiling) if has_ceiling and ceiling < math.inf else None
    sketch._theta = min(sketch._theta, other._theta)
    hashes = union_sorted(sketch._hashes, other._hashes)
    sketch._keep_lowest(hashes[hashes < sketch._theta])


def read_theta(data: bytes) -> ThetaSketch:
    """Read a Theta sketch that DataSketches wrote.

    The bytes do not say how large it could grow, so it gets room for what it holds.
    """
    hashes, theta = _theta.read(data)
    needed_precision = (len(hashes) - 1).bit_length()
    sketch = ThetaSketch(min(max(needed_precision, _DEFAULT_PRECISION), MAX_PRECISION))
    sketch._theta = theta
    sketch._keep_lowest(hashes)
    return sketch


class GroupedTheta(NamedTuple):
    """Many Theta sketches, each of which is a run of ascending hashes."""

    starts: Array
    hashes: Array
    # These have an entry for each sketch. A ceiling is a float, and infinite if none is known.
    thetas: Array
    ceilings: Array

    @classmethod
    def from_exact_runs(cls, starts: Array, hashes: Array) -> Self:
        """Return sketches that have dropped nothing."""
        sizes = np.diff(starts)
        return cls(starts, hashes, np.full(len(sizes), MAX_THETA, np.uint64), sizes.astype(float))

    @classmethod
    def concat(cls, pieces: Sequence["GroupedTheta"]) -> Self:
        """Return the sketches of all pieces, one piece after another."""
        return cls(
            starts=sizes_to_starts(np.concatenate([np.diff(piece.starts) for piece in pieces])),
            hashes=np.concatenate([piece.hashes for piece in pieces]),
            thetas=np.concatenate([piece.thetas for piece in pieces]),
            ceilings=np.concatenate([piece.ceilings for piece in pieces]),
        )

    def take(self, runs: Array) -> "GroupedTheta":
        """Return the sketches that have these numbers."""
        entries, starts = select_runs(self.starts, runs)
        return GroupedTheta(starts, self.hashes[entries], self.thetas[runs], self.ceilings[runs])

    def intersect(self, other: "GroupedTheta") -> "GroupedTheta":
        """Intersect each sketch with the one that has the same number in `other`."""
        return self._filter(other, np.minimum(self.ceilings, other.ceilings), keep_shared=True)

    def subtract(self, other: "GroupedTheta") -> "GroupedTheta":
        """Remove from each sketch the keys of the one that has the same number in `other`."""
        return self._filter(other, self.ceilings, keep_shared=False)

    def estimate_counts(self) -> CountEstimates:
        """Return the number of distinct keys of each sketch."""
        counts = scale_up_sample(np.diff(self.starts), chance=self.thetas / MAX_THETA)
        return CountEstimates(*(np.minimum(column, self.ceilings) for column in counts))

    def to_datasketches(self) -> pa.Array:
        return _theta.write(self.starts, self.hashes, self.thetas)

    def _filter(self, other: "GroupedTheta", ceilings: Array, keep_shared: bool) -> "GroupedTheta":
        """Keep the hashes that `other` has too if `keep_shared`, and otherwise those that it lacks.

        Only hashes below both thetas can be compared, so only those are kept. `ceilings` are those
        of the results.
        """
        # A result whose ceiling is 0 is exactly empty, however little of the other set was sampled.
        thetas = np.where(ceilings > 0, np.minimum(self.thetas, other.thetas), np.uint64(MAX_THETA))
        is_shared = _find_shared(
            *map(as_readonly, (self.starts, self.hashes, other.starts, other.hashes))
        )
        is_sampled = self.hashes < np.repeat(thetas, np.diff(self.starts))
        kept_entries = np.flatnonzero((is_shared == keep_shared) & is_sampled)
        starts = filter_starts(self.starts, kept_entries)
        ceilings = np.where(thetas == MAX_THETA, np.diff(starts), ceilings)
        return GroupedTheta(starts, self.hashes[kept_entries], thetas, ceilings)


@kernel
def _find_shared(starts: Array, hashes: Array, other_starts: Array, other_hashes: Array) -> Array:
    """Return a mask of the hashes that are in the other side's run too. All runs ascend."""
    is_shared = np.zeros(hashes.size, np.bool_)
    for run in range(starts.size - 1):
        other_entry = other_starts[run]
        other_end = other_starts[run + 1]
        for entry in range(starts[run], starts[run + 1]):
            while other_entry < other_end and other_hashes[other_entry] < hashes[entry]:
                other_entry += 1
            is_shared[entry] = (
                other_entry < other_end and other_hashes[other_entry] == hashes[entry]
            )
    return is_shared


def as_grouped_theta(sketch: object) -> GroupedTheta:
    """Return a `ThetaSketch` as one group, and refuse anything else."""
    if not isinstance(sketch, ThetaSketch):
        name = type(sketch).__name__
        raise MergeError(f"an intersection or a difference takes a ThetaSketch, not a {name}")
    count = len(sketch._hashes)
    ceiling = count if sketch._theta == MAX_THETA else sketch._ceiling
    return GroupedTheta(
        starts=np.array([0, count]),
        hashes=sketch._hashes,
        thetas=np.array([sketch._theta], np.uint64),
        ceilings=np.array([math.inf if ceiling is None else ceiling], float),
    )

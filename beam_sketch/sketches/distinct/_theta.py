"""The Theta sketch of Apache DataSketches (Dasgupta, Lang, Rhodes and Thaler).

Many Theta sketches in columns, and the operations on sets. One sketch is one run.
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
from beam_sketch.sketches.distinct._marks import HashSketch, compute_theta_hashes, scale_up_sample
from beam_sketch.sketches.interchange import _theta
from beam_sketch.sketches.interchange._bytes import get_only_value
from beam_sketch.sketches.interchange._theta import MAX_PRECISION, MAX_THETA
from beam_sketch.sketches.shared._answers import Estimate
from beam_sketch.sketches.shared._counting import union_sorted


@kernel
def _are_among(starts: Array, hashes: Array, other_starts: Array, others: Array) -> Array:
    found = np.zeros(hashes.size, np.bool_)
    for run in range(starts.size - 1):
        at, end = other_starts[run], other_starts[run + 1]
        for entry in range(starts[run], starts[run + 1]):
            while at < end and others[at] < hashes[entry]:
                at += 1
            found[entry] = at < end and others[at] == hashes[entry]
    return found


class GroupedTheta(NamedTuple):
    """Sketch `i` has the ascending hashes from `starts[i]` up to `starts[i + 1]`."""

    starts: Array
    hashes: Array
    thetas: Array
    # The most keys that each can have, or infinity. A part of a set is no larger than the set.
    ceilings: Array

    @classmethod
    def from_exact_runs(cls, starts: Array, hashes: Array) -> Self:
        """Sketches that have dropped nothing."""
        sizes = np.diff(starts)
        return cls(starts, hashes, np.full(len(sizes), MAX_THETA, np.uint64), sizes.astype(float))

    @classmethod
    def concat(cls, pieces: Sequence["GroupedTheta"]) -> Self:
        sizes = np.concatenate([np.diff(piece.starts) for piece in pieces])
        return cls(
            sizes_to_starts(sizes), *map(np.concatenate, list(zip(*pieces, strict=True))[1:])
        )

    def take(self, runs: Array) -> "GroupedTheta":
        entries, starts = select_runs(self.starts, runs)
        return GroupedTheta(starts, self.hashes[entries], self.thetas[runs], self.ceilings[runs])

    def intersect(self, other: "GroupedTheta") -> "GroupedTheta":
        return self._filtered(other, True, np.minimum(self.ceilings, other.ceilings))

    def subtract(self, other: "GroupedTheta") -> "GroupedTheta":
        return self._filtered(other, False, self.ceilings)

    def estimate_counts(self) -> tuple[Array, ...]:
        found = scale_up_sample(np.diff(self.starts), self.thetas / MAX_THETA)
        return tuple(np.minimum(own, self.ceilings) for own in found)

    def to_datasketches(self) -> pa.Array:
        return _theta.write(self.starts, self.hashes, self.thetas)

    def _filtered(self, other: "GroupedTheta", shared: bool, ceilings: Array) -> "GroupedTheta":
        # A part of nothing is nothing, however little of the other set was sampled.
        thetas = np.where(ceilings > 0, np.minimum(self.thetas, other.thetas), np.uint64(MAX_THETA))
        found = _are_among(
            *map(as_readonly, (self.starts, self.hashes, other.starts, other.hashes))
        )
        below = self.hashes < np.repeat(thetas, np.diff(self.starts))
        kept = np.flatnonzero((found == shared) & below)
        starts = filter_starts(self.starts, kept)
        ceilings = np.where(thetas == MAX_THETA, np.diff(starts), ceilings)
        return GroupedTheta(starts, self.hashes[kept], thetas, ceilings)


_USUAL = 12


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

    def __init__(self, precision: int = _USUAL) -> None:
        self._precision = check_integer("precision", precision, 4, MAX_PRECISION)
        self._hashes: Array = np.empty(0, np.uint64)
        self._theta = MAX_THETA
        # Of a part of a set that was counted exactly: the size of that set.
        self._ceiling: int | None = None

    @property
    def parameters(self) -> dict[str, Any]:
        return {"precision": self._precision}

    @property
    def max_bytes(self) -> int:
        return 8 << self._precision

    def distinct(self) -> Estimate:
        """The number of distinct keys, with bounds that hold at 99%."""
        return Estimate(*(float(own[0]) for own in as_grouped_theta(self).estimate_counts()))

    def intersection(self, other: "ThetaSketch") -> "ThetaSketch":
        """A new sketch of the keys that are in both.

        Args:
          other: Another Theta sketch, of any precision. Neither is changed.
        """
        return self._part(as_grouped_theta(self).intersect(as_grouped_theta(other)))

    def difference(self, other: "ThetaSketch") -> "ThetaSketch":
        """A new sketch of the keys that are in this one, and not in the other.

        Args:
          other: Another Theta sketch, of any precision. Neither is changed.
        """
        return self._part(as_grouped_theta(self).subtract(as_grouped_theta(other)))

    def to_datasketches(self) -> bytes:
        """A compact Theta sketch of Apache DataSketches, with its default seed."""
        return get_only_value(as_grouped_theta(self).to_datasketches())

    def _part(self, runs: GroupedTheta) -> "ThetaSketch":
        part = ThetaSketch(self._precision)
        part._hashes, part._theta, ceiling = runs.hashes, int(runs.thetas[0]), runs.ceilings[0]
        part._ceiling = int(ceiling) if part._theta < MAX_THETA and ceiling < math.inf else None
        return part

    def _hash_keys(self, keys: Keys) -> Array:
        return compute_theta_hashes(keys)

    def _add_hashes(self, marks: Array) -> None:
        size, at = self._get_max_hashes(), 0
        self._ceiling = None if marks.any() else self._ceiling
        # Each stretch lowers theta, so that most of the next, which is longer, is never sorted.
        while at < len(marks):
            some = marks[at : (at := 4 * at + 4 * size)]
            hashes = union_sorted(self._hashes, some[some < self._theta])
            self._keep(hashes[1:] if len(hashes) and not hashes[0] else hashes)

    def _keep(self, hashes: Array) -> None:
        if len(hashes) > (size := self._get_max_hashes()):
            self._theta, hashes = int(hashes[size]), hashes[:size].copy()
        self._hashes = hashes

    def _get_max_hashes(self) -> int:
        return 1 << self._precision

    def _estimate_per_group(self, sizes: Array) -> tuple[Array, Array, Array]:
        return sizes, sizes, sizes

    def _serialize_per_group(self, starts: Array, marks: Array) -> pa.Array:
        return GroupedTheta.from_exact_runs(starts, marks).to_datasketches()

    def _merge(self, other: Self) -> None:
        self._precision = max(self._precision, other._precision)
        merge_theta(self, other)

    def _dump_state(self) -> dict[str, Any]:
        return {"hashes": self._hashes, "theta": self._theta, "ceiling": self._ceiling}

    def _load_state(self, state: dict[str, Any]) -> None:
        hashes, theta, ceiling = read_hashes(state["hashes"]), state["theta"], state["ceiling"]
        require(type(theta) is int and 0 < theta <= MAX_THETA, "its theta is impossible")
        require(len(hashes) <= self._get_max_hashes(), "it holds too many keys")
        require(not len(hashes) or 0 < hashes[0] <= hashes[-1] < theta, "a hash is past theta")
        possible = ceiling is None or (type(ceiling) is int and len(hashes) <= ceiling < 2**53)
        require(possible, "its greatest size is impossible")
        self._hashes, self._theta, self._ceiling = hashes, theta, ceiling


def as_grouped_theta(sketch: object) -> GroupedTheta:
    if not isinstance(sketch, ThetaSketch):
        name = type(sketch).__name__
        raise MergeError(f"an intersection or a difference takes a ThetaSketch, not a {name}")
    count = len(sketch._hashes)
    ceiling = count if sketch._theta == MAX_THETA else sketch._ceiling
    ceilings = np.array([math.inf if ceiling is None else ceiling], float)
    thetas = np.array([sketch._theta], np.uint64)
    return GroupedTheta(np.array([0, count]), sketch._hashes, thetas, ceilings)


def merge_theta(sketch: ThetaSketch, other: ThetaSketch) -> None:
    """Merge at the first one's precision."""
    most = float(as_grouped_theta(sketch).ceilings[0] + as_grouped_theta(other).ceilings[0])
    is_part = sketch._ceiling is not None or other._ceiling is not None
    sketch._ceiling = int(most) if is_part and most < math.inf else None
    sketch._theta = min(sketch._theta, other._theta)
    hashes = union_sorted(sketch._hashes, other._hashes)
    sketch._keep(hashes[hashes < sketch._theta])


def read_theta(data: bytes) -> ThetaSketch:
    """The bytes do not say how large it could grow, so it gets room for what it holds."""
    hashes, theta = _theta.read(data)
    sketch = ThetaSketch(min(max((len(hashes) - 1).bit_length(), _USUAL), MAX_PRECISION))
    sketch._theta = theta
    sketch._keep(hashes)
    return sketch

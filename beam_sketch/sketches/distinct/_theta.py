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
from beam_sketch.core._format import require, stored_hashes
from beam_sketch.core._kernel import Array, frozen, kernel
from beam_sketch.core._keys import Keys
from beam_sketch.core._parameters import whole
from beam_sketch.core._runs import entries_of, starts_among, starts_of
from beam_sketch.sketches.distinct._marks import MarkSketch, scaled_up, theta_hashes
from beam_sketch.sketches.interchange import _theta
from beam_sketch.sketches.interchange._bytes import only_one
from beam_sketch.sketches.interchange._theta import MOST_PRECISION, WHOLE
from beam_sketch.sketches.shared._answers import Estimate
from beam_sketch.sketches.shared._counting import sorted_union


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


class ThetaRuns(NamedTuple):
    """Sketch `i` has the ascending hashes from `starts[i]` up to `starts[i + 1]`."""

    starts: Array
    hashes: Array
    thetas: Array
    # The most keys that each can have, or infinity. A part of a set is no larger than the set.
    ceilings: Array

    @classmethod
    def whole(cls, starts: Array, hashes: Array) -> Self:
        """Sketches that have dropped nothing."""
        sizes = np.diff(starts)
        return cls(starts, hashes, np.full(len(sizes), WHOLE, np.uint64), sizes.astype(float))

    @classmethod
    def concat(cls, pieces: Sequence["ThetaRuns"]) -> Self:
        sizes = np.concatenate([np.diff(piece.starts) for piece in pieces])
        return cls(starts_of(sizes), *map(np.concatenate, list(zip(*pieces, strict=True))[1:]))

    def take(self, runs: Array) -> "ThetaRuns":
        entries, starts = entries_of(self.starts, runs)
        return ThetaRuns(starts, self.hashes[entries], self.thetas[runs], self.ceilings[runs])

    def intersection(self, other: "ThetaRuns") -> "ThetaRuns":
        return self._filtered(other, True, np.minimum(self.ceilings, other.ceilings))

    def difference(self, other: "ThetaRuns") -> "ThetaRuns":
        return self._filtered(other, False, self.ceilings)

    def counts(self) -> tuple[Array, ...]:
        found = scaled_up(np.diff(self.starts), self.thetas / WHOLE)
        return tuple(np.minimum(own, self.ceilings) for own in found)

    def to_datasketches(self) -> pa.Array:
        return _theta.written(self.starts, self.hashes, self.thetas)

    def _filtered(self, other: "ThetaRuns", shared: bool, ceilings: Array) -> "ThetaRuns":
        # A part of nothing is nothing, however little of the other set was sampled.
        thetas = np.where(ceilings > 0, np.minimum(self.thetas, other.thetas), np.uint64(WHOLE))
        found = _are_among(*map(frozen, (self.starts, self.hashes, other.starts, other.hashes)))
        below = self.hashes < np.repeat(thetas, np.diff(self.starts))
        kept = np.flatnonzero((found == shared) & below)
        starts = starts_among(self.starts, kept)
        ceilings = np.where(thetas == WHOLE, np.diff(starts), ceilings)
        return ThetaRuns(starts, self.hashes[kept], thetas, ceilings)


_USUAL = 12


@public()
class ThetaSketch(MarkSketch, kind="theta"):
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
        self._precision = whole("precision", precision, 4, MOST_PRECISION)
        self._hashes: Array = np.empty(0, np.uint64)
        self._theta = WHOLE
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
        return Estimate(*(float(own[0]) for own in as_runs(self).counts()))

    def intersection(self, other: "ThetaSketch") -> "ThetaSketch":
        """A new sketch of the keys that are in both.

        Args:
          other: Another Theta sketch, of any precision. Neither is changed.
        """
        return self._part(as_runs(self).intersection(as_runs(other)))

    def difference(self, other: "ThetaSketch") -> "ThetaSketch":
        """A new sketch of the keys that are in this one, and not in the other.

        Args:
          other: Another Theta sketch, of any precision. Neither is changed.
        """
        return self._part(as_runs(self).difference(as_runs(other)))

    def to_datasketches(self) -> bytes:
        """A compact Theta sketch of Apache DataSketches, with its default seed."""
        return only_one(as_runs(self).to_datasketches())

    def _part(self, runs: ThetaRuns) -> "ThetaSketch":
        part = ThetaSketch(self._precision)
        part._hashes, part._theta, ceiling = runs.hashes, int(runs.thetas[0]), runs.ceilings[0]
        part._ceiling = int(ceiling) if part._theta < WHOLE and ceiling < math.inf else None
        return part

    def _marks(self, keys: Keys) -> Array:
        return theta_hashes(keys)

    def _add(self, marks: Array) -> None:
        size, at = self._most_marks(), 0
        self._ceiling = None if marks.any() else self._ceiling
        # Each stretch lowers theta, so that most of the next, which is longer, is never sorted.
        while at < len(marks):
            some = marks[at : (at := 4 * at + 4 * size)]
            hashes = sorted_union(self._hashes, some[some < self._theta])
            self._keep(hashes[1:] if len(hashes) and not hashes[0] else hashes)

    def _keep(self, hashes: Array) -> None:
        if len(hashes) > (size := self._most_marks()):
            self._theta, hashes = int(hashes[size]), hashes[:size].copy()
        self._hashes = hashes

    def _most_marks(self) -> int:
        return 1 << self._precision

    def _counts_of_each(self, sizes: Array) -> tuple[Array, Array, Array]:
        return sizes, sizes, sizes

    def _bytes_of_each(self, starts: Array, marks: Array) -> pa.Array:
        return ThetaRuns.whole(starts, marks).to_datasketches()

    def _merge(self, other: Self) -> None:
        self._precision = max(self._precision, other._precision)
        take_in_theta(self, other)

    def _state(self) -> dict[str, Any]:
        return {"hashes": self._hashes, "theta": self._theta, "ceiling": self._ceiling}

    def _restore(self, state: dict[str, Any]) -> None:
        hashes, theta, ceiling = stored_hashes(state["hashes"]), state["theta"], state["ceiling"]
        require(type(theta) is int and 0 < theta <= WHOLE, "its theta is impossible")
        require(len(hashes) <= self._most_marks(), "it holds too many keys")
        require(not len(hashes) or 0 < hashes[0] <= hashes[-1] < theta, "a hash is past theta")
        possible = ceiling is None or (type(ceiling) is int and len(hashes) <= ceiling < 2**53)
        require(possible, "its greatest size is impossible")
        self._hashes, self._theta, self._ceiling = hashes, theta, ceiling


def as_runs(sketch: object) -> ThetaRuns:
    if not isinstance(sketch, ThetaSketch):
        name = type(sketch).__name__
        raise MergeError(f"an intersection or a difference takes a ThetaSketch, not a {name}")
    count = len(sketch._hashes)
    ceiling = count if sketch._theta == WHOLE else sketch._ceiling
    ceilings = np.array([math.inf if ceiling is None else ceiling], float)
    thetas = np.array([sketch._theta], np.uint64)
    return ThetaRuns(np.array([0, count]), sketch._hashes, thetas, ceilings)


def take_in_theta(sketch: ThetaSketch, other: ThetaSketch) -> None:
    """Merge at the first one's precision."""
    most = float(as_runs(sketch).ceilings[0] + as_runs(other).ceilings[0])
    is_part = sketch._ceiling is not None or other._ceiling is not None
    sketch._ceiling = int(most) if is_part and most < math.inf else None
    sketch._theta = min(sketch._theta, other._theta)
    hashes = sorted_union(sketch._hashes, other._hashes)
    sketch._keep(hashes[hashes < sketch._theta])


def read_theta(data: bytes) -> ThetaSketch:
    """The bytes do not say how large it could grow, so it gets room for what it holds."""
    hashes, theta = _theta.read(data)
    sketch = ThetaSketch(min(max((len(hashes) - 1).bit_length(), _USUAL), MOST_PRECISION))
    sketch._theta = theta
    sketch._keep(hashes)
    return sketch

"""The shares of values by the naive Bayes model, and by the sample.

A value is a code: its index among its field's heavy values.

Whether counts contradict a model.
"""

import math
from collections.abc import Sequence

import numpy as np

from beam_sketch.core._hashing import hash_tuples
from beam_sketch.core._kernel import Array
from beam_sketch.core._lookup import factorize, find
from beam_sketch.sketches.subcubes._search import ABSENT, SPARSE

_BLOCK_CELLS = 2**22


class Estimates:
    """The part of `SubcubeModel` that works on codes alone."""

    _classes: Array
    _counts: list[Array]
    _sample: Array
    _absent: Array
    _rows: dict[tuple[int, ...], int]

    @property
    def total(self) -> int:
        """The number of rows."""
        return int(self._classes.sum())

    def _given_class(self, axis: int) -> Array:
        """P(value | class), with a last row of zeros for the code -1."""
        present = np.maximum(self._classes - self._absent[axis], 1)
        return np.vstack([self._counts[axis] / present, 0 * self._classes])

    def _of_classes(self, axes: list[int]) -> Array:
        """P(class), among the rows that have these fields."""
        rows = self._classes * (1 - self._absent[axes] / np.maximum(self._classes, 1)).prod(axis=0)
        return np.asarray(rows / (rows.sum() or 1))

    def _rows_with(self, axes: Sequence[int]) -> int:
        """Of a counted subcube, or 1 if it has none."""
        return max(self._rows.get(tuple(sorted(axes)), self.total), 1)

    def _is_sparse(self, axes: Sequence[int]) -> bool:
        return bool(self._absent[list(axes)].sum() > SPARSE * self.total)

    def _sample_of(self, axes: list[int]) -> Array:
        rows = self._sample[axes]
        return rows[:, (rows != ABSENT).all(axis=0)] if self._absent[axes].any() else rows

    def _modelled(self, axes: list[int], codes: Array) -> Array:
        shares = self._of_classes(axes)
        for axis, line in zip(axes, codes, strict=True):
            shares = shares * self._given_class(axis)[line]
        return np.asarray(shares.sum(axis=1))

    def _heavy_in_model(self, axes: list[int], threshold: float) -> Array:
        """AllQuery, a field at a time: no part of a heavy value is light (Lemma 4.1)."""
        shares = self._of_classes(axes)[None]
        codes = np.empty((0, 1), np.int32)
        for axis in axes:
            given = self._given_class(axis)
            step = max(_BLOCK_CELLS // len(given), 1)
            blocks = [
                np.argwhere(shares[start : start + step] @ given.T >= threshold)
                + np.array([start, 0])
                for start in range(0, max(len(shares), 1), step)
            ]
            prefixes, values = np.concatenate(blocks).T
            shares = shares[prefixes] * given[values]
            codes = np.vstack([codes[:, prefixes], values.astype(np.int32)])
        return codes

    def _heavy_in_sample(self, axes: list[int], threshold: float) -> tuple[Array, Array]:
        rows = self._sample_of(axes)
        groups, firsts = factorize(row_hashes(rows))
        codes, shares = rows[:, firsts], np.bincount(groups) / max(len(groups), 1)
        heavy = (shares >= threshold) & (codes >= 0).all(axis=0)
        return codes[:, heavy], shares[heavy]

    def _heavy_by(
        self, sources: Sequence[str], axes: list[int], threshold: float
    ) -> tuple[Array, Array]:
        """The heavy values by any of these sources, with their shares by the first such."""
        estimates = []
        if "model" in sources:
            modelled = self._heavy_in_model(axes, threshold)
            estimates.append((modelled, self._modelled(axes, modelled)))
            threshold = self._overruling_share(axes, threshold)
        if "sample" in sources:
            estimates.append(self._heavy_in_sample(axes, threshold))
        codes, shares = (np.concatenate(parts, axis=-1) for parts in zip(*estimates, strict=True))
        firsts = factorize(row_hashes(codes))[1]
        return codes[:, firsts], shares[firsts]

    def _overruling_share(self, axes: list[int], threshold: float) -> float:
        """The share of the sample from which a value is listed although the model calls it light.

        That is three standard deviations below a heavy value's, which is twice the threshold.
        """
        deviation = math.sqrt(2 * threshold / max(self._sample_of(axes).shape[1], 1))
        return max(2 * threshold - 3 * deviation, threshold)

    def _sampled(self, axes: list[int], codes: Array) -> Array:
        """How many sampled rows have each of these distinct values."""
        found = find(row_hashes(codes), row_hashes(self._sample[axes]))
        counts = np.bincount(found + 1, minlength=codes.shape[1] + 1)[1:]
        return np.asarray(counts * (codes >= 0).all(axis=0))


def row_hashes(codes: Array) -> Array:
    return hash_tuples(list(codes.astype(np.int64).view(np.uint64)))


# Within this factor, the model says YES from gamma / 2 to every value at gamma or above, and NO to
# every value under gamma / 4.
_TOLERANCE = 2
_FALSE_ALARMS = 0.001


def contradicted(modelled: Array, counts: Array, rows: int) -> bool:
    """Whether some value's count among `rows` is surely more than a factor of 2 from the model."""
    return bool(
        len(counts) and (surprise(modelled, counts, rows) > most_surprise(len(counts))).any()
    )


def surprise(modelled: Array, counts: Array, rows: Array | int) -> Array:
    """By Chernoff's bound, minus the logarithm of the chance of each count if the model fits."""
    seen = counts / rows
    nearest = np.clip(
        np.clip(seen, modelled / _TOLERANCE, modelled * _TOLERANCE), 1e-300, 1 - 1e-15
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        terms = [seen * np.log(seen / nearest), (1 - seen) * np.log((1 - seen) / (1 - nearest))]
    return np.asarray(rows * np.nansum(terms, axis=0))


def most_surprise(values: Array | int) -> Array:
    """The risk of a false alarm is shared out over the values."""
    return np.asarray(np.log(np.maximum(values, 1) / _FALSE_ALARMS))

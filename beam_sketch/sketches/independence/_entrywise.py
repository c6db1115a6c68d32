"""The function g in the sum of g(entry) over a matrix, and the sketch that measures it on a row."""

import math
from typing import Protocol

import numpy as np

from beam_sketch.core._kernel import Array, frozen, kernel
from beam_sketch.core._murmur import scramble

# Draws are whole numbers, so that their sums do not depend on the order of adding.
_UNIT = 256
# With these, v * polynomial(v**2) / (1 - v**2) is tan(pi * v / 2) to within 0.01%.
_TANGENT = (math.pi / 2, -0.278394, -0.019163)


class Entrywise(Protocol):
    """An even, subadditive g with g(0) = 0, as a linear sketch of vectors (Black Box 1)."""

    def draws(self, hashes: Array, salts: Array) -> Array:
        """What a unit of each key adds to each projection: int64, a row a key, a column a salt."""

    def total(self, projections: Array) -> Array:
        """The sum of g over a vector's entries, from its projections along the last axis."""


@kernel
def _cauchy(hashes: Array, salts: Array, unit: float) -> Array:
    draws = np.empty((hashes.size, salts.size), np.int64)
    for key in range(hashes.size):
        for index in range(salts.size):
            uniform = ((np.int64(scramble(hashes[key] ^ salts[index])) >> 24) + 0.5) * 2.0**-39
            square = uniform * uniform
            # A library's tangent may round differently from one machine to the next.
            curve = _TANGENT[0] + square * (_TANGENT[1] + square * _TANGENT[2])
            draws[key, index] = np.int64(np.rint(unit * uniform * curve / (1 - square)))
    return draws


def cauchy_draws(hashes: Array, salts: Array, unit: int) -> Array:
    """A standard Cauchy variable for each key and salt, times `unit` and rounded."""
    return _cauchy(frozen(hashes), frozen(salts), float(unit))


class AbsoluteValue:
    """g(x) = |x|. A sum of Cauchy variables is Cauchy, at the scale of its weights' L1 norm."""

    def draws(self, hashes: Array, salts: Array) -> Array:
        return cauchy_draws(hashes, salts, _UNIT)

    def total(self, projections: Array) -> Array:
        squares = np.square(projections / _UNIT)
        scale = np.median(squares, axis=-1, keepdims=True)
        # From the median to the likeliest scale, whose variance is a fifth less.
        for _ in range(2):
            inside = (scale / np.maximum(scale + squares, 1e-300)).mean(axis=-1, keepdims=True)
            scale = scale * np.exp(8 * (0.5 - inside))
        return np.asarray(np.sqrt(scale[..., 0]))

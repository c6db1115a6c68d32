"""A Johnson-Lindenstrauss projection by random signs (Achlioptas)."""

import math
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from beam_sketch.core._errors import InputError
from beam_sketch.core._exports import public
from beam_sketch.core._kernel import Array, as_readonly, kernel
from beam_sketch.core._keys import Keys
from beam_sketch.core._lookup import factorize, sum_by_code
from beam_sketch.core._murmur import derive_words, scramble
from beam_sketch.core._parameters import check_integer, check_not_both, check_share
from beam_sketch.sketches.linear._linear_sketch import LinearSketch, require_alike
from beam_sketch.sketches.shared._answers import Estimate, make_exact_estimate

_BLOCK_SIGNS = 2**20
_DELTA = 0.01


@kernel
def _signs(hashes: Array, salts: Array) -> Array:
    signs = np.empty((hashes.size, 64 * salts.size), np.int8)
    for row in range(hashes.size):
        for part in range(salts.size):
            word = scramble(hashes[row] ^ salts[part])
            for bit in range(64):
                low = np.int8((word >> np.uint64(bit)) & np.uint64(1))
                signs[row, 64 * part + bit] = 1 - 2 * low
    return signs


def _dimensions(epsilon: float, delta: float) -> float:
    return math.log(2 / delta) / (epsilon**2 / 4 - epsilon**3 / 6)


@public()
class RandomProjection(LinearSketch, kind="random_projection"):
    """Maps long vectors to short ones that lie about as far apart (Johnson and Lindenstrauss).

    `project` maps whole vectors. You can also build one vector from a stream with `update`: each
    key is a coordinate, and its count is the value there.

    With probability `1 - delta`, the squared distance between two vectors is kept within a factor
    `1 ± epsilon`. To keep it for all pairs of `n` vectors, divide `delta` by `n**2 / 2`. The sketch
    takes 8 bytes for each dimension.

    Args:
      dimensions: The length of the short vectors. The default is `ln(2 / delta) / (epsilon**2 / 4 -
        epsilon**3 / 6)`, which is 612.
      epsilon: With delta, in place of dimensions: the relative error allowed; 0.2 by default.
      delta: The chance of a larger error; 0.01 by default.
      seed: Picks the projection. Only vectors projected with the same seed can be compared.

    >>> a, b = RandomProjection(400).project([[1.0] * 900, [2.0] * 900])
    >>> len(a), round(float(np.linalg.norm(a - b)), 1)  # The true distance is 30.
    (400, 31.3)
    """

    def __init__(
        self,
        dimensions: int | None = None,
        *,
        epsilon: float | None = None,
        delta: float | None = None,
        seed: int = 0,
    ) -> None:
        check_not_both(dimensions=dimensions, epsilon=epsilon)
        check_not_both(dimensions=dimensions, delta=delta)
        if dimensions is None:
            epsilon = max(check_share("epsilon", 0.2 if epsilon is None else epsilon), 1e-9)
            delta = check_share("delta", _DELTA if delta is None else delta)
            dimensions = math.ceil(_dimensions(epsilon, delta))
        super().__init__(check_integer("dimensions", dimensions, most=2**24), 1, seed)

    @property
    def parameters(self) -> dict[str, Any]:
        return {"dimensions": self._width, "seed": self._seed}

    def vector(self) -> Array:
        """The short vector that stands for the counts of all rows added so far."""
        return np.asarray(self._table(np.float64)[0] / math.sqrt(self._width))

    def project(self, vectors: ArrayLike) -> Array:
        """The short form of some vectors. The sketch itself is not changed.

        Args:
          vectors: One vector of finite numbers, or a matrix with one in each row. Coordinate `i` is
            projected as `update` projects the key `i`.
        """
        try:
            matrix = np.asarray(vectors)
            matrix = (np.stack(list(matrix)) if matrix.dtype == object else matrix).astype(float)
        except (TypeError, ValueError):
            raise InputError("vectors must be equally long lists of numbers") from None
        if matrix.ndim not in (1, 2) or not np.isfinite(matrix).all():
            raise InputError("vectors must be one vector or a matrix, of finite numbers")
        hashes = Keys.from_column(np.arange(matrix.shape[-1])).hashes
        return np.asarray(self._times_signs(matrix, hashes) / math.sqrt(self._width))

    def distance(self, other: Self) -> Estimate:
        """The Euclidean (L2) distance between two streams' counts, with bounds that hold at 99%.

        Args:
          other: A `RandomProjection` of the other stream, with equal `parameters`.
        """
        require_alike(self, other, "compare")
        difference = self.copy().subtract(other)
        if (exact := difference._exact_product(difference)) is not None:
            return make_exact_estimate(math.sqrt(exact))
        length, most = float(np.linalg.norm(difference.vector())), float(difference._magnitude)
        steps = np.geomspace(1e-4, 0.999, 2000).tolist()
        error = next((e for e in steps if _dimensions(e, _DELTA) <= self._width), None)
        if error is None:
            return Estimate(length, 0, most)
        return Estimate(length, length / math.sqrt(1 + error), length / math.sqrt(1 - error))

    @property
    def _salts(self) -> Array:
        return derive_words(self._seed, -(-self._width // 64), 0x4A4C)

    def _times_signs(self, matrix: Array, hashes: Array) -> Array:
        result = np.zeros((*matrix.shape[:-1], self._width), matrix.dtype)
        step = max(_BLOCK_SIGNS // self._width, 1)
        for start in range(0, len(hashes), step):
            signs = _signs(as_readonly(hashes[start : start + step]), self._salts)[:, : self._width]
            part = matrix[..., start : start + step]
            # Only floats have a fast matrix product.
            result += part @ signs if part.dtype.kind == "f" else np.einsum("i,ij", part, signs)
        return result

    def _scatter(self, table: Array, hashes: Array, weights: Array) -> None:
        codes, firsts = factorize(hashes)
        table[0] += self._times_signs(sum_by_code(codes, weights, len(firsts)), hashes[firsts])

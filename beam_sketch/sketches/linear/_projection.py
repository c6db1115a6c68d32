"""`RandomProjection`: a Johnson-Lindenstrauss projection by random signs (Achlioptas).

Each key has a random sign for each dimension, and its weight is added to every dimension with that
sign. The signs are the bits of the key's hash, scrambled with one *salt* for every 64 dimensions.

The sketch is a `LinearSketch` whose table has one row, so its `_width` is the number of dimensions.
The sums are divided by the root of that number when they are read, which keeps a vector's squared
length the same on average.
"""

import math
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from beam_sketch.core._arrow import from_numbers
from beam_sketch.core._errors import InputError
from beam_sketch.core._exports import public
from beam_sketch.core._kernel import Array, as_readonly, kernel
from beam_sketch.core._keys import Keys
from beam_sketch.core._lookup import factorize, sum_by_code
from beam_sketch.core._murmur import derive_words, scramble
from beam_sketch.core._parameters import check_fits, check_integer, check_not_both, check_share
from beam_sketch.core._results import KeyLists, ResultTable
from beam_sketch.sketches.linear._linear_sketch import LinearSketch, require_alike
from beam_sketch.sketches.shared._answers import Estimate, make_exact_estimate
from beam_sketch.sketches.shared._counting import GroupedCounts

# The most signs that are held in memory at a time.
_MAX_SIGNS = 2**20
_DEFAULT_DELTA = 0.01
# This keeps the salts apart from whatever else is derived from the same seed.
_SALT_STREAM = 0x4A4C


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
            delta = check_share("delta", _DEFAULT_DELTA if delta is None else delta)
            dimensions = math.ceil(_compute_dimensions(epsilon, delta))
        super().__init__(
            width=check_integer("dimensions", dimensions, 1, 2**24), depth=1, seed=seed
        )

    @property
    def parameters(self) -> dict[str, Any]:
        return {"dimensions": self._width, "seed": self._seed}

    def vector(self) -> Array:
        """Return the short vector that stands for the counts of all rows added so far."""
        return np.asarray(self._as_table(np.float64)[0] / math.sqrt(self._width))

    def project(self, vectors: ArrayLike) -> Array:
        """Return the short form of some vectors. The sketch itself is not changed.

        Args:
          vectors: One vector of finite numbers, or a matrix with one in each row. Coordinate `i` is
            projected as `update` projects the key `i`.
        """
        try:
            matrix = np.asarray(vectors)
            if matrix.dtype == object:
                matrix = np.stack(list(matrix))
            matrix = matrix.astype(float)
        except (TypeError, ValueError):
            raise InputError("vectors must be equally long lists of numbers") from None
        if matrix.ndim not in (1, 2) or not np.isfinite(matrix).all():
            raise InputError("vectors must be one vector or a matrix, of finite numbers")
        hashes = Keys.from_column(np.arange(matrix.shape[-1])).hashes
        return np.asarray(self._multiply_by_signs(matrix, hashes) / math.sqrt(self._width))

    def distance(self, other: Self) -> Estimate:
        """Return the Euclidean (L2) distance between two streams' counts, with bounds at 99%.

        Args:
          other: A `RandomProjection` of the other stream, with equal `parameters`.
        """
        require_alike(self, other, "compare")
        difference = self.copy().subtract(other)
        # While the counts are exact, their product with themselves is the squared distance.
        if (exact := difference._multiply_exactly(difference)) is not None:
            return make_exact_estimate(math.sqrt(exact))
        length = float(np.linalg.norm(difference.vector()))
        error = _find_epsilon(self._width)
        if error is None:
            # There are too few dimensions for a guarantee. No distance exceeds the sum of all
            # weights without their signs.
            return Estimate(length, 0, float(difference._magnitude))
        return Estimate(length, length / math.sqrt(1 + error), length / math.sqrt(1 - error))

    def _derive_salts(self) -> Array:
        return derive_words(self._seed, math.ceil(self._width / 64), _SALT_STREAM)

    def _multiply_by_signs(self, matrix: Array, hashes: Array) -> Array:
        """Project a vector, or each row of a matrix, whose coordinates have these key hashes.

        The result is not yet divided by the root of the dimensions. Integers must come as one
        vector.
        """
        projected = np.zeros((*matrix.shape[:-1], self._width), matrix.dtype)
        salts = self._derive_salts()
        step = max(_MAX_SIGNS // self._width, 1)
        for start in range(0, len(hashes), step):
            signs = _draw_signs(as_readonly(hashes[start : start + step]), salts)[:, : self._width]
            part = matrix[..., start : start + step]
            # Only floats have a fast matrix product.
            projected += part @ signs if part.dtype.kind == "f" else np.einsum("i,ij", part, signs)
        return projected

    def _scatter(self, table: Array, hashes: Array, weights: Array) -> None:
        # A key costs a step for every dimension, so its rows are added up first.
        codes, first_rows = factorize(hashes)
        counts = sum_by_code(codes, weights, len(first_rows))
        table[0] += self._multiply_by_signs(counts, hashes[first_rows])


def list_vectors_per_group(empty: RandomProjection, counts: GroupedCounts) -> ResultTable:
    """List what `RandomProjection.vector` would return for each of many small groups.

    `empty` gives the dimensions and the seed.
    """
    group_count = len(counts.sizes)
    width = empty._width
    # A coordinate takes 8 bytes, and this allows for four copies on the way to the result.
    check_fits(32 * group_count * width, f"vectors for {group_count:,} groups")
    salts = empty._derive_salts()
    vectors = np.zeros((group_count, 64 * len(salts)))
    weights = as_readonly(counts.counts.astype(float))
    _project_runs(as_readonly(counts.starts), counts.keys.hashes, weights, salts, vectors)
    coordinates = Keys(from_numbers((vectors[:, :width] / math.sqrt(width)).ravel()))
    lists = KeyLists(np.arange(group_count + 1) * width, coordinates)
    return ResultTable.from_groups(np.arange(group_count), {"vector": lists})


def _compute_dimensions(epsilon: float, delta: float) -> float:
    """Return the dimensions that keep a squared distance within `1 ± epsilon`, but for `delta`.

    By Achlioptas, each side fails with a chance of at most
    `exp(-dimensions * (epsilon**2 / 4 - epsilon**3 / 6))`. This sets that to `delta / 2`.
    """
    return math.log(2 / delta) / (epsilon**2 / 4 - epsilon**3 / 6)


def _find_epsilon(dimensions: int) -> float | None:
    """Return about the least error that these dimensions guarantee at 99%, or None if over 1."""
    # This inverts `_compute_dimensions` by trying values that are about 0.5% apart.
    epsilons: list[float] = np.geomspace(1e-4, 0.999, 2000).tolist()
    for epsilon in epsilons:
        if _compute_dimensions(epsilon, _DEFAULT_DELTA) <= dimensions:
            return epsilon
    return None


@kernel
def _draw_signs(hashes: Array, salts: Array) -> Array:
    """Return a row for each key, with 64 signs for each salt."""
    signs = np.empty((hashes.size, 64 * salts.size), np.int8)
    for key in range(hashes.size):
        for part in range(salts.size):
            word = scramble(hashes[key] ^ salts[part])
            for bit in range(64):
                is_negative = np.int8((word >> np.uint64(bit)) & np.uint64(1))
                signs[key, 64 * part + bit] = 1 - 2 * is_negative
    return signs


@kernel
def _project_runs(
    starts: Array, hashes: Array, counts: Array, salts: Array, vectors: Array
) -> None:
    """Add each key's count to its run's row of `vectors`, with the signs of `_draw_signs`."""
    for run in range(starts.size - 1):
        for key in range(starts[run], starts[run + 1]):
            for part in range(salts.size):
                word = scramble(hashes[key] ^ salts[part])
                sums = vectors[run, 64 * part :]
                for bit in range(64):
                    sums[bit] += -counts[key] if (word >> np.uint64(bit)) & 1 else counts[key]

"""Find-Key-Row (Vorsanger, Algorithm 3) over Indyk and McGregor's coarse estimate of L1.

That estimate is the median of |sum of a(x) * b(y) * entry(x, y)|, where b is Cauchy and a is Cauchy
cut off at a limit. It is linear, so it can be kept for any set of rows.
"""

import numpy as np

from beam_sketch.core._kernel import Array, kernel
from beam_sketch.core._murmur import hash_word
from beam_sketch.sketches.independence._entrywise import cauchy_draws

ROUNDS, REPEATS = 12, 5
# A bucket keeps its repeats for all its rows, and then for one half of them in each round.
SPLIT_SIZE = (1 + ROUNDS) * REPEATS
ROW_UNIT = 16
_LIMIT = 64
# A half wins its round if it weighs this many times the other: the thesis's tau.
_DOMINANCE = 8


def row_draws(hashes: Array, salts: Array) -> Array:
    """a(x) for each key and salt, times ROW_UNIT."""
    return cauchy_draws(hashes, salts, ROW_UNIT).clip(-_LIMIT * ROW_UNIT, _LIMIT * ROW_UNIT)


def split_draws(hashes: Array, salts: Array) -> Array:
    """`row_draws`, and then for each round the same again, or 0 for keys in its other half."""
    bits = hash_word(hashes ^ salts[0], 0)[:, None] >> np.arange(1 + ROUNDS, dtype=np.uint64)
    inside = (bits & np.uint64(1)).astype(np.int64)
    inside[:, 0] = 1
    return (inside[:, :, None] * row_draws(hashes, salts)[:, None, :]).reshape(-1, SPLIT_SIZE)


@kernel
def add_products(
    table: Array, cells: Array, x: tuple[Array, Array], y: tuple[Array, Array], weights: Array
) -> None:
    """Add each row's a(x) * b(y) to the cell of its x. Each of `x` and `y` is (codes, draws)."""
    (x_codes, x_draws), (y_codes, y_draws) = x, y
    for row in range(x_codes.size):
        target = table[cells[x_codes[row]]]
        first, second = x_draws[x_codes[row]], y_draws[y_codes[row]]
        weight = weights[row] if weights.size else 1
        for index in range(target.size):
            target[index] += weight * first[index] * second[index]


def coarse(joint: Array, x_sums: Array, y_sums: Array, rows: int) -> Array:
    """The coarse estimate, in the units of the draws, with the repeats along the last axis."""
    return np.asarray(np.median(np.abs(joint / rows - x_sums / rows * (y_sums / rows)), axis=-1))


def has_key_row(joint: Array, x_sums: Array, y_sums: Array, rows: int) -> Array:
    """For each bucket, whether one row has nearly all its weight, and so wins most rounds.

    Of a key row, Recursive Sum needs only the level, so no search over all rows for its name
    follows. Asking for 3/4 of the rounds also rules out 2/5 of them being undecided.
    """
    joint, x_sums = (sums.reshape(-1, 1 + ROUNDS, REPEATS) for sums in (joint, x_sums))
    ones = coarse(joint[:, 1:], x_sums[:, 1:], y_sums, rows)
    zeros = coarse(joint[:, :1] - joint[:, 1:], x_sums[:, :1] - x_sums[:, 1:], y_sums, rows)
    decided = np.maximum(ones, zeros) >= _DOMINANCE * np.minimum(ones, zeros)
    return np.asarray(decided.mean(axis=1) >= 0.75)

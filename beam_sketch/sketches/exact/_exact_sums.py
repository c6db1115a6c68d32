"""Sums and sums of squares without rounding, for each run of some numbers.

Every float is an integer times a power of two. Integers are cut into limbs, whose products add up
in 64 bits, and only each run's few sums of those become Python's integers.
"""

from typing import NamedTuple

import numpy as np

from beam_sketch.core._kernel import Array, frozen, kernel
from beam_sketch.core._runs import owners_of, starts_among, starts_of, sums_of

_LIMB = 21
# The products of a longer run could overflow.
LONGEST_RUN = 2**18


class ExactSums(NamedTuple):
    """Python's integers. The unit of a sum is 2**exponent, and that of its squares the square."""

    sums: Array
    squares: Array
    exponents: Array


@kernel
def _add_limbs(
    starts: Array, integers: Array, shifts: Array, edges: Array, tables: tuple[Array, Array]
) -> None:
    mask = (1 << _LIMB) - 1
    for run in range(starts.size - 1):
        for row in range(starts[run], starts[run + 1]):
            value, shift = integers[row], shifts[row] if shifts.size else 0
            place, bits = edges[run] + shift // _LIMB, shift % _LIMB
            # Only the last has a sign.
            a, rest = (value << bits) & mask, value >> (_LIMB - bits)
            b, c, d = rest & mask, (rest >> _LIMB) & mask, rest >> 2 * _LIMB
            sums, squares = tables[0][place:], tables[1][2 * place :]
            sums[0] += a
            sums[1] += b
            sums[2] += c
            sums[3] += d
            squares[0] += a * a
            squares[1] += 2 * a * b
            squares[2] += 2 * a * c + b * b
            squares[3] += 2 * (a * d + b * c)
            squares[4] += 2 * b * d + c * c
            squares[5] += 2 * c * d
            squares[6] += d * d


def exact_sums(starts: Array, values: Array) -> ExactSums:
    """No run may be empty."""
    shifts = np.empty(0, np.int32)
    least = most = np.zeros(len(starts) - 1, np.int64)
    if values.dtype.kind == "f":
        mantissas, exponents = np.frexp(values)
        values, least = (
            (mantissas * 2.0**53).astype(np.int64),
            np.minimum.reduceat(exponents, starts[:-1]),
        )
        shifts = exponents - np.repeat(least, np.diff(starts))
        most, least = np.maximum.reduceat(shifts, starts[:-1]), least.astype(np.int64) - 53
    edges = starts_of(most // _LIMB + 4)
    tables = np.zeros(edges[-1], np.int64), np.zeros(2 * edges[-1], np.int64)
    _add_limbs(frozen(starts), frozen(values), frozen(shifts), edges, tables)
    return ExactSums(_joined(tables[0], edges), _joined(tables[1], 2 * edges), least)


def _joined(limbs: Array, edges: Array) -> Array:
    used = np.flatnonzero(limbs)
    starts = starts_among(edges, used)
    bits = _LIMB * (used - edges[owners_of(starts)])
    return sums_of(starts, limbs[used].astype(object) << bits.astype(object))

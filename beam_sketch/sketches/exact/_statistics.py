"""Count, sum, mean and variance, with no rounding before the answer.

Sums and sums of squares are kept as exact fractions. Then nothing cancels in the variance, and no
order of rows or merges changes a digit.

Sums and sums of squares without rounding, for each run of some numbers.

Every float is an integer times a power of two. Integers are cut into limbs, whose products add up
in 64 bits, and only each run's few sums of those become Python's integers.
"""

import math
from fractions import Fraction
from typing import Any, NamedTuple, Self

import numpy as np

from beam_sketch.core._exports import public
from beam_sketch.core._format import read_total, require
from beam_sketch.core._kernel import Array, as_readonly, kernel
from beam_sketch.core._keys import Column
from beam_sketch.core._runs import filter_starts, label_entries, sizes_to_starts, sum_runs
from beam_sketch.core._sketch import Sketch, format_brief
from beam_sketch.core._weights import Number
from beam_sketch.sketches.shared._inputs import read_present_numbers, refuse_weights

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
    edges = sizes_to_starts(most // _LIMB + 4)
    tables = np.zeros(edges[-1], np.int64), np.zeros(2 * edges[-1], np.int64)
    _add_limbs(as_readonly(starts), as_readonly(values), as_readonly(shifts), edges, tables)
    return ExactSums(_joined(tables[0], edges), _joined(tables[1], 2 * edges), least)


def _joined(limbs: Array, edges: Array) -> Array:
    used = np.flatnonzero(limbs)
    starts = filter_starts(edges, used)
    bits = _LIMB * (used - edges[label_entries(starts)])
    return sum_runs(starts, limbs[used].astype(object) << bits.astype(object))


_MOST_BITS = 4400


def _rounded(value: Fraction) -> float:
    try:
        return float(value)
    except OverflowError:
        return math.inf if value > 0 else -math.inf


@public()
class Statistics(Sketch, kind="statistics"):
    """Keeps the count, sum, mean, variance, minimum and maximum of some numbers, exactly.

    Sums are held as exact fractions and rounded only when you ask, so no order of rows or merges
    changes a digit. It takes no arguments, and never more than 2 kB.

    >>> numbers = Statistics().update([1e9 + 1, 1e9 + 2, 1e9 + 3])
    >>> numbers.mean, numbers.variance
    (1000000002.0, 1.0)
    """

    def __init__(self) -> None:
        self._count = 0
        self._sum = self._squares = Fraction()
        self._extremes: tuple[Number, ...] = ()

    @property
    def parameters(self) -> dict[str, Any]:
        return {}

    @property
    def max_bytes(self) -> int:
        return 2048

    @property
    def count(self) -> int:
        """How many numbers there were."""
        return self._count

    @property
    def sum(self) -> Number:
        """Their sum, which is an integer if they all were."""
        return _rounded(self._sum) if isinstance(self.min, float) else int(self._sum)

    @property
    def mean(self) -> float | None:
        """Their mean, or None if there were none."""
        return _rounded(self._sum / self._count) if self._count else None

    @property
    def variance(self) -> float | None:
        """Their sample variance, which divides by `count - 1`; or None if there were under two."""
        if self._count < 2:
            return None
        return _rounded((self._squares - self._sum**2 / self._count) / (self._count - 1))

    @property
    def min(self) -> Number | None:
        """The least number, or None if there were none."""
        return self._extremes[0] if self._count else None

    @property
    def max(self) -> Number | None:
        """The greatest number, or None if there were none."""
        return self._extremes[1] if self._count else None

    def update(self, items: Column, weights: Column | None = None) -> Self:
        """Add a column of numbers, leaving out missing ones, and return this sketch.

        Args:
          items: A list, or a NumPy, pandas or Arrow column.
          weights: Must be None, as each number counts once.
        """
        refuse_weights(self, weights)
        values = read_present_numbers(items)
        for start in range(0, len(values), LONGEST_RUN):
            block = values[start : start + LONGEST_RUN]
            (total,), (squares,), (exponent,) = exact_sums(np.array([0, len(block)]), block)
            unit, ends = Fraction(2) ** int(exponent), (block.min().item(), block.max().item())
            self._add(len(block), total * unit, squares * unit**2, ends)
        return self

    def _describe_contents(self) -> str:
        shown = ("count", "mean", "min", "max") if self.count else ("count",)
        return "; ".join(f"{name} {format_brief(getattr(self, name))}" for name in shown)

    def _add(self, count: int, total: Fraction, squares: Fraction, ends: tuple[Any, ...]) -> None:
        ends += self._extremes
        if ends:
            kind = float if float in map(type, ends) else int
            # Adding zero turns -0.0 into 0.0, so that the order of the two does not show.
            self._extremes = kind(min(ends)) + 0, kind(max(ends)) + 0
        self._count += count
        self._sum, self._squares = self._sum + total, self._squares + squares

    def _merge(self, other: Self) -> None:
        self._add(other._count, other._sum, other._squares, other._extremes)

    def _dump_state(self) -> dict[str, Any]:
        sums = [value.as_integer_ratio() for value in (self._sum, self._squares)]
        return {"count": self._count, "sums": sums, "extremes": self._extremes}

    def _load_state(self, state: dict[str, Any]) -> None:
        self._count, ends = read_total(state["count"]), tuple(state["extremes"])
        parts = [self._count, *(part for ratio in state["sums"] for part in ratio)]
        require(
            all(type(n) is int and n.bit_length() < _MOST_BITS for n in parts), "a sum is wrong"
        )
        self._sum, self._squares = (Fraction(*ratio) for ratio in state["sums"])
        require(self._count * self._squares >= self._sum**2, "its variance is negative")
        require(
            len(ends) == (2 if self._count else 0)
            and all(type(end) in (int, float) and math.isfinite(end) for end in ends),
            "its extremes are no numbers",
        )
        self._extremes = ends

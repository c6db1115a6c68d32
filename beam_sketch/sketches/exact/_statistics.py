"""`Statistics`: count, sum, mean and variance, with no rounding before the answer.

Sums and sums of squares are kept exactly. Then nothing cancels in the variance, and no order of
rows or merges changes a digit. `GroupedSums` adds up many groups at once, and a single sketch uses
it with one group.

Every float is an integer times a power of two. A kernel cuts those integers into *limbs*, which are
digits of 21 bits whose products can be added up in 64. Only each group's few sums of limbs become
Python's integers.
"""

import math
from fractions import Fraction
from typing import Any, NamedTuple, Self

import numpy as np

from beam_sketch.core._arrow import from_nullable_numbers
from beam_sketch.core._exports import public
from beam_sketch.core._format import read_total, require
from beam_sketch.core._kernel import Array, as_readonly, kernel
from beam_sketch.core._keys import Column, Keys
from beam_sketch.core._results import ResultTable
from beam_sketch.core._runs import filter_starts, label_entries, sizes_to_starts, sum_runs
from beam_sketch.core._sketch import Sketch, format_brief
from beam_sketch.core._weights import Number
from beam_sketch.sketches.shared._inputs import read_present_numbers, refuse_weights

_LIMB_BITS = 21
# An integer of 64 bits, shifted by less than a limb, has this many limbs.
_LIMBS_PER_NUMBER = 4
_MANTISSA_BITS = 53
# A number adds up to four products of 42 bits to a limb of the squares, which is under 2**44. So
# many numbers keep that limb under 2**62.
_MAX_RUN = 2**18
# A stored numerator or denominator must have fewer bits than this. Floats span about 2,100 powers
# of two, and their squares twice as many.
_MAX_STORED_BITS = 4400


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
        self._sum = Fraction()
        self._squares = Fraction()
        self._extremes: tuple[Number, ...] = ()  # The minimum and maximum, once there are any.

    @property
    def parameters(self) -> dict[str, Any]:
        return {}

    @property
    def max_bytes(self) -> int:
        # A round allowance for the four integers of the two fractions, and the extremes.
        return 2048

    @property
    def count(self) -> int:
        """How many numbers there were."""
        return self._count

    @property
    def sum(self) -> Number:
        """The sum of the numbers, which is an integer if they all were."""
        # `_add` makes the extremes floats once any number was one, so their type tells.
        return _round_to_float(self._sum) if isinstance(self.min, float) else int(self._sum)

    @property
    def mean(self) -> float | None:
        """The mean of the numbers, or None if there were none."""
        return _round_to_float(self._sum / self._count) if self._count else None

    @property
    def variance(self) -> float | None:
        """The sample variance, which divides by `count - 1`; or None for under two numbers."""
        if self._count < 2:
            return None
        return _round_to_float((self._squares - self._sum**2 / self._count) / (self._count - 1))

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
        for start in range(0, len(values), _MAX_RUN):
            run = values[start : start + _MAX_RUN]
            added = GroupedSums.from_values(np.array([0, len(run)]), run)
            scale = 2 ** added.shifts.item()
            total = Fraction(added.sums.item(), scale)
            squares = Fraction(added.squares.item(), scale**2)
            self._add(len(run), total, squares, (added.least.item(), added.most.item()))
        return self

    def _describe_contents(self) -> str:
        parts = {"count": self.count, "mean": self.mean, "min": self.min, "max": self.max}
        return "; ".join(
            f"{name} {format_brief(value)}" for name, value in parts.items() if value is not None
        )

    def _add(
        self, count: int, total: Fraction, squares: Fraction, extremes: tuple[Number, ...]
    ) -> None:
        """Add the state of more numbers. `extremes` is (minimum, maximum), or empty for none."""
        extremes += self._extremes
        if extremes:
            number_type = float if float in map(type, extremes) else int
            # Adding zero turns -0.0 into 0.0, so that the order of the two does not show.
            self._extremes = (number_type(min(extremes)) + 0, number_type(max(extremes)) + 0)
        self._count += count
        self._sum += total
        self._squares += squares

    def _merge(self, other: Self) -> None:
        self._add(other._count, other._sum, other._squares, other._extremes)

    def _dump_state(self) -> dict[str, Any]:
        sums = [self._sum.as_integer_ratio(), self._squares.as_integer_ratio()]
        return {"count": self._count, "sums": sums, "extremes": self._extremes}

    def _load_state(self, state: dict[str, Any]) -> None:
        self._count = read_total(state["count"])
        extremes = tuple(state["extremes"])
        integers = [self._count, *(part for ratio in state["sums"] for part in ratio)]
        require(
            all(type(part) is int and part.bit_length() < _MAX_STORED_BITS for part in integers),
            "a sum is wrong",
        )
        self._sum, self._squares = (Fraction(*ratio) for ratio in state["sums"])
        require(self._count * self._squares >= self._sum**2, "its variance is negative")
        require(
            len(extremes) == (2 if self._count else 0)
            and all(type(end) in (int, float) and math.isfinite(end) for end in extremes),
            "its extremes are no numbers",
        )
        self._extremes = extremes


def _round_to_float(value: Fraction) -> float:
    try:
        return float(value)
    except OverflowError:
        return math.inf if value > 0 else -math.inf


def list_statistics_per_group(starts: Array, values: Array) -> ResultTable:
    """List a row of statistics for each group, of which none may be empty.

    A group that is too long, or whose answers might overflow, is left unanswered.
    """
    sizes = np.diff(starts)
    is_too_long = sizes > _MAX_RUN
    if is_too_long.any():
        # Their numbers become zeros, which cannot overflow and leave every run in its place.
        values = values * ~np.repeat(is_too_long, sizes)
    return GroupedSums.from_values(starts, values).list_statistics().leave_unanswered(is_too_long)


class GroupedSums(NamedTuple):
    """The state of a `Statistics` for each group. The field names are stored."""

    counts: Array
    # The minima and maxima. Their type tells whether the numbers were integers or floats.
    least: Array
    most: Array
    # These two hold Python's integers. The true sum is `sums / 2**shifts`, and the true sum of
    # squares is `squares / 4**shifts`.
    sums: Array
    squares: Array
    shifts: Array

    @classmethod
    def from_values(cls, starts: Array, values: Array) -> "GroupedSums":
        """Add up runs of 1 to 2**18 numbers."""
        minima = np.minimum.reduceat(values, starts[:-1]) + 0  # Adding zero turns -0.0 into 0.0.
        maxima = np.maximum.reduceat(values, starts[:-1]) + 0
        if values.dtype.kind == "f":
            integers, row_shifts, exponents = _split_floats(starts, values)
        else:
            integers = values
            row_shifts = np.empty(0, np.int32)  # Empty stands for no shifts.
            exponents = np.zeros(len(starts) - 1, np.int64)
        sums, squares = _sum_exactly(starts, integers, row_shifts)
        # `shifts` can only divide, so a positive exponent is multiplied into the sums.
        if exponents.max() > 0:
            bits = np.maximum(exponents, 0).astype(object)
            sums = sums << bits
            squares = squares << (2 * bits)
        return cls(np.diff(starts), minima, maxima, sums, squares, np.maximum(-exponents, 0))

    def combine(self, starts: Array) -> "GroupedSums":
        """Merge each run of states into one state."""
        firsts = starts[:-1]
        shifts = np.maximum.reduceat(self.shifts, firsts)
        # Bring each state to the largest denominator of its run before adding.
        bits = (np.repeat(shifts, np.diff(starts)) - self.shifts).astype(object)
        return GroupedSums(
            sum_runs(starts, self.counts),
            np.minimum.reduceat(self.least, firsts),
            np.maximum.reduceat(self.most, firsts),
            sum_runs(starts, self.sums << bits),
            sum_runs(starts, self.squares << (2 * bits)),
            shifts,
        )

    def to_lowest_terms(self) -> "GroupedSums":
        """Cancel the powers of two that the sums share with their denominators.

        A shift comes from the group's number that is nearest to zero. Saving it uncancelled would
        reveal that number's size, which a saved `Statistics` does not.
        """
        if not self.shifts.any():
            return self
        # Setting the bit of the denominator keeps a shift from falling below zero.
        denominators = 1 << self.shifts.astype(object)
        sum_zeros = _count_trailing_zeros(self.sums | denominators)
        square_zeros = _count_trailing_zeros(self.squares | (denominators * denominators))
        cancelled = np.minimum(sum_zeros, square_zeros // 2)
        bits = cancelled.astype(object)
        return self._replace(
            sums=self.sums >> bits,
            squares=self.squares >> (2 * bits),
            shifts=self.shifts - cancelled,
        )

    def list_statistics(self) -> ResultTable:
        """List a row for each group. One whose answers might overflow is left unanswered."""
        is_float = self.least.dtype.kind == "f"
        largest = np.maximum(-self.least.astype(float), self.most)
        # The variance of floats must fit a float, and the sum of integers must fit 64 bits.
        may_overflow = largest > (1e150 if is_float else 2.0**62 / self.counts)
        sums = self.sums
        squares = self.squares
        if may_overflow.any():
            sums = np.where(may_overflow, 0, sums)
            squares = np.where(may_overflow, 0, squares)
        # Each answer is one division of Python's integers, and so is rounded only once.
        counts = self.counts.astype(object)
        totals = sums
        mean_divisors = counts
        variance_divisors = np.maximum(counts * (counts - 1), 1)
        if is_float:
            bits = self.shifts.astype(object)
            totals = sums / (1 << bits)
            mean_divisors = counts << bits
            variance_divisors = variance_divisors << (2 * bits)
        # The sample variance of n numbers is `(n * squares - sum**2) / (n * (n - 1))`.
        variances = ((counts * squares - sums * sums) / variance_divisors).astype(float)
        columns: dict[str, Array | Keys] = {
            "count": self.counts,
            "sum": totals.astype(self.least.dtype),
            "mean": (sums / mean_divisors).astype(float),
            "variance": Keys(from_nullable_numbers(variances, self.counts == 1)),
            "min": self.least,
            "max": self.most,
        }
        results = ResultTable.from_groups(np.arange(len(counts)), columns)
        return results.leave_unanswered(may_overflow)


def _count_trailing_zeros(integers: Array) -> Array:
    """Return how many zero bits end each of some Python integers, of which none may be zero."""
    lowest_bits = integers & -integers
    return np.fromiter(map(int.bit_length, lowest_bits), np.int64, len(integers)) - 1


def _split_floats(starts: Array, values: Array) -> tuple[Array, Array, Array]:
    """Write each float as `(integer << shift) * 2**exponent`, with one exponent for each run.

    Return the integers, the shifts, which are never negative, and the runs' exponents.

    For the run [0.5, 2.0], both integers are 2**52, the shifts are 0 and 2, and the exponent is
    -53.
    """
    # A mantissa is below 1 and has 53 bits, so scaling it by 2**53 gives an exact integer.
    mantissas, exponents = np.frexp(values)
    integers = (mantissas * 2.0**_MANTISSA_BITS).astype(np.int64)
    run_exponents = np.minimum.reduceat(exponents, starts[:-1])
    shifts = exponents - np.repeat(run_exponents, np.diff(starts))
    return integers, shifts, run_exponents.astype(np.int64) - _MANTISSA_BITS


def _sum_exactly(starts: Array, integers: Array, shifts: Array) -> tuple[Array, Array]:
    """Return each run's sum of `integers << shifts`, and of their squares, as Python's integers.

    `shifts` is empty if all of them are zero.
    """
    max_shifts = np.zeros(len(starts) - 1, np.int64)
    if shifts.size:
        max_shifts = np.maximum.reduceat(shifts, starts[:-1])
    limb_starts = sizes_to_starts(max_shifts // _LIMB_BITS + _LIMBS_PER_NUMBER)
    sum_limbs = np.zeros(limb_starts[-1], np.int64)
    square_limbs = np.zeros(2 * limb_starts[-1], np.int64)
    _add_limbs(
        as_readonly(starts),
        as_readonly(integers),
        as_readonly(shifts),
        limb_starts,
        sum_limbs,
        square_limbs,
    )
    return _join_limbs(limb_starts, sum_limbs), _join_limbs(2 * limb_starts, square_limbs)


@kernel
def _add_limbs(
    starts: Array,
    integers: Array,
    shifts: Array,
    limb_starts: Array,
    sum_limbs: Array,
    square_limbs: Array,
) -> None:
    """Add each shifted integer to its run's `sum_limbs`, and its square to `square_limbs`.

    A run's limbs begin at `limb_starts[run]`, lowest first, and those of its squares at twice that.
    Nothing is carried from one limb to the next.
    """
    mask = (1 << _LIMB_BITS) - 1
    for run in range(starts.size - 1):
        for row in range(starts[run], starts[run + 1]):
            value = integers[row]
            shift = shifts[row] if shifts.size else 0
            # A shift moves the number up by whole limbs, and then by the bits that remain.
            lowest = limb_starts[run] + shift // _LIMB_BITS
            bits = shift % _LIMB_BITS
            upper_part = value >> (_LIMB_BITS - bits)
            limb0 = (value << bits) & mask
            limb1 = upper_part & mask
            limb2 = (upper_part >> _LIMB_BITS) & mask
            limb3 = upper_part >> (2 * _LIMB_BITS)  # Only this one has a sign.
            sums = sum_limbs[lowest:]
            sums[0] += limb0
            sums[1] += limb1
            sums[2] += limb2
            sums[3] += limb3
            # Long multiplication: limb i times limb j goes to limb i + j of the square.
            squares = square_limbs[2 * lowest :]
            squares[0] += limb0 * limb0
            squares[1] += 2 * limb0 * limb1
            squares[2] += 2 * limb0 * limb2 + limb1 * limb1
            squares[3] += 2 * (limb0 * limb3 + limb1 * limb2)
            squares[4] += 2 * limb1 * limb3 + limb2 * limb2
            squares[5] += 2 * limb2 * limb3
            squares[6] += limb3 * limb3


def _join_limbs(limb_starts: Array, limbs: Array) -> Array:
    """Return the Python integer that each run of limbs stands for."""
    nonzero = np.flatnonzero(limbs)
    starts = filter_starts(limb_starts, nonzero)
    bits = _LIMB_BITS * (nonzero - limb_starts[label_entries(starts)])
    return sum_runs(starts, limbs[nonzero].astype(object) << bits.astype(object))

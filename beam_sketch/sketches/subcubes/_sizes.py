"""How large each method's parts are, from its guarantee or from a budget of memory."""

import math
import re
from typing import Any

from beam_sketch.core._errors import ParameterError
from beam_sketch.core._parameters import check_integer, check_share

_UNITS = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "ki": 2**10, "mi": 2**20, "gi": 2**30}
_RISK = 0.01
# The part of a budget that goes to the sample that checks a model.
_CHECK_SHARE = 0.2
# A sample must expect this many rows of a value at the threshold. A heavy value has twice that
# share, and then falls short of the threshold once in 200 times.
_ROWS_AT_THRESHOLD = 10


def validate_threshold(value: Any) -> float | None:
    return None if value is None else check_share("threshold", value, allow_one=True)


def memory_of(value: Any) -> int:
    """Bytes, given as a number or as text such as 200kB or 2MiB."""
    if not isinstance(value, str):
        return check_integer("memory", value)
    match = re.fullmatch(r"(\d{1,18}(?:\.\d+)?) ?([kmg]i?|)b?", value.strip().lower())
    if match is None:
        raise ParameterError(f"memory must be a size such as 200kB or 2MB, not {value!r}")
    return check_integer("memory", int(float(match[1]) * _UNITS[match[2]]))


def size_proven_sample(gamma: float, subcubes: int) -> int:
    """The sample of Theorem 2.3: YES from gamma and NO under gamma / 4, for all values at once.

    Light values pack into at most 8 / gamma + 1 groups of share gamma / 4 or less, so the union
    bound needs no count of distinct values. By Chernoff, such a group reaches gamma / 2 in m rows
    with probability exp(-m * gamma * (2 ln 2 - 1) / 4), and a heavy value falls to it more rarely.
    """
    events = math.log(subcubes) + math.log((8 / gamma + 1) / _RISK)
    return math.ceil(4 * events / ((2 * math.log(2) - 1) * gamma))


def size_minimum_sample(threshold: float) -> int:
    """The smallest sample that can tell which values reach `threshold`."""
    return round(_ROWS_AT_THRESHOLD / threshold)


def count_subcubes(fields: int, longest: int) -> int:
    return sum(math.comb(fields, length) for length in range(1, longest + 1))


def size_check_sample(gamma: float, fields: int, budget: int | None) -> int:
    """The rows that check a model."""
    usual = min(max(math.ceil(40 / gamma), 10_000), 200_000)
    if budget is None:
        return usual
    return max(min(usual, int(_CHECK_SHARE * budget) // (8 * fields + 8)), 1)


def affordable(budget: int, fixed: int, each: int, hint: str = "") -> int:
    """How many parts of `each` bytes fit beside the `fixed` ones."""
    if budget < fixed + 8 * each:
        raise ParameterError(
            f"memory of {budget:,} bytes is too little: this needs over {fixed + 8 * each:,}{hint}"
        )
    return (budget - fixed) // each

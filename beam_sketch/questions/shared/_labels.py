"""Deciding from a column of labels which rows are the positive ones, such as the late flights.

A value's *spellings* are the keys that a column may hold for it, such as 1 and "1".
"""

import contextlib
import dataclasses
import math
from typing import Any, Self

import numpy as np

from beam_sketch.core._errors import ParameterError
from beam_sketch.core._kernel import Array
from beam_sketch.core._keys import Keys
from beam_sketch.core._parameters import check_share
from beam_sketch.parsing._text_keys import list_possible_keys
from beam_sketch.plan.rows._rows import Rows

_TRUE_SPELLINGS = (True, "true", "True", "TRUE")
_FALSE_SPELLINGS = (False, "false", "False", "FALSE")
_DEFAULT_POSITIVE_VALUES = (*_TRUE_SPELLINGS, 1, "1", "+1", "1.0")


@dataclasses.dataclass(frozen=True)
class Labels:
    """The rule by which a row's label makes it positive. Exactly one of the three ways is set."""

    column: str
    # The label is one of these values.
    values: tuple[Any, ...] = ()
    # The label is a number above this.
    above: float | None = None
    # The label is among this share of the highest in its group. That is so if it lies above a
    # number, the *cut*, which `find_cut` works out from a sample of the group.
    top_share: float | None = None

    @classmethod
    def from_arguments(
        cls, column: str, positive: Any, above: Any = None, top_share: Any = None
    ) -> Self:
        """Check a user's arguments. If none is given, the labels true and 1 are positive."""
        if sum(argument is not None for argument in (positive, above, top_share)) > 1:
            raise ParameterError("give only one of positive, above and top_share")
        if top_share is not None:
            return cls(column, top_share=check_share("top_share", top_share))
        if above is not None:
            return cls(column, above=_check_above(above))
        if positive is not None:
            return cls(column, list_spellings(positive))
        return cls(column, _DEFAULT_POSITIVE_VALUES)

    @property
    def description(self) -> str:
        """The rule as text, which is the same however a value was written. Saved files hold it."""
        if self.values:
            return " or ".join(sorted(set(map(str, self.values))))
        if self.top_share is not None:
            return f"top {self.top_share!r}"
        return f"above {self.above!r}"

    def flag_positive(self, rows: Rows, cut: float = 0.0) -> Array:
        """Return a mask of the positive rows. Only `top_share` uses `cut`, from `find_cut`.

        The column is among the rows' keys if `values` is set, and otherwise among their numbers.
        """
        if self.values:
            positive_hashes = Keys.from_column(list(self.values)).hashes
            return np.isin(rows.columns[self.column].hashes, positive_hashes)
        limit = cut if self.above is None else self.above
        return np.asarray(rows.numbers[self.column] > limit)

    def find_cut(self, sample: Array) -> float:
        """Return the sampled label that has, as nearly as can be, `top_share` of all above it.

        The sample must not be empty.
        """
        assert self.top_share is not None
        values, counts = np.unique(sample, return_counts=True)
        shares_above = 1 - np.cumsum(counts) / len(sample)
        if len(values) > 1:
            shares_above = shares_above[:-1]  # A cut at the greatest would leave no row positive.
        return float(values[np.abs(shares_above - self.top_share).argmin()])


def _check_above(above: Any) -> float:
    """Return `above` as a float. It must be a finite number, or the text of one."""
    with contextlib.suppress(TypeError, ValueError):
        if not isinstance(above, bool) and math.isfinite(float(above)):
            return float(above)
    raise ParameterError(f"above must be a number, not {above!r}")


def list_spellings(value: Any) -> tuple[Any, ...]:
    """List the keys that a column may hold for a value that the user named.

    A text file holds 1 as "1", and a command line gives "1" even for a column of numbers.
    """
    is_nan = isinstance(value, float) and math.isnan(value)
    if not isinstance(value, str | int | float) or is_nan:
        raise ParameterError(f"a label is text, a number, or true or false; not {value!r:.60}")
    for spellings in (_TRUE_SPELLINGS, _FALSE_SPELLINGS):
        boolean, *texts = spellings
        # `==` would take the numbers 1 and 0 for True and False.
        if value is boolean or value in texts:
            return spellings
    if not isinstance(value, str):
        return value, str(value)
    # This is the text itself, and whatever else it can be read as, such as a number.
    return list_possible_keys(value)

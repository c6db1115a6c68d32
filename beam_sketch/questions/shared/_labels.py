"""Which rows are the positive ones."""

import contextlib
import dataclasses
import math
from typing import Any

import numpy as np

from beam_sketch.core._errors import ParameterError
from beam_sketch.core._kernel import Array
from beam_sketch.core._keys import Keys
from beam_sketch.core._parameters import check_share
from beam_sketch.parsing._text_keys import list_possible_keys
from beam_sketch.plan.rows._rows import Rows

_TRUE = (True, "true", "True", "TRUE")
_FALSE = (False, "false", "False", "FALSE")


@dataclasses.dataclass(frozen=True)
class Labels:
    """Positive rows have one of some `values`, or a number `above` a cut or in the `top_share`."""

    column: str
    values: tuple[Any, ...] = ()
    above: float | None = None
    top_share: float | None = None

    @classmethod
    def of(cls, column: str, positive: Any, above: Any = None, top_share: Any = None) -> "Labels":
        if sum(given is not None for given in (positive, above, top_share)) > 1:
            raise ParameterError("give only one of positive, above and top_share")
        if top_share is not None:
            return cls(column, top_share=check_share("top_share", top_share))
        if above is None:
            default = (*_TRUE, 1, "1", "+1", "1.0")
            return cls(column, default if positive is None else spellings_of(positive))
        with contextlib.suppress(TypeError, ValueError):
            if not isinstance(above, bool) and math.isfinite(float(above)):
                return cls(column, above=float(above))
        raise ParameterError(f"above must be a number, not {above!r}")

    @property
    def rule(self) -> str:
        """Which rows are positive, in the same words however a value was spelt."""
        if self.values:
            return " or ".join(sorted(set(map(str, self.values))))
        return f"above {self.above!r}" if self.top_share is None else f"top {self.top_share!r}"

    def positive(self, rows: Rows, cut: float) -> Array:
        if self.values:
            return np.isin(
                rows.columns[self.column].hashes, Keys.from_column(list(self.values)).hashes
            )
        return np.asarray(rows.numbers[self.column] > (cut if self.above is None else self.above))

    def cut(self, sample: Array) -> float:
        """The value with nearest to `top_share` of a sample above it, which ties never split."""
        assert self.top_share is not None
        values, counts = np.unique(sample, return_counts=True)
        above = 1 - np.cumsum(counts) / len(sample)
        return float(values[np.abs(above[: max(len(above) - 1, 1)] - self.top_share).argmin()])


def spellings_of(value: Any) -> tuple[Any, ...]:
    """A text file holds 1 as "1", and a command line gives "1" for a column of numbers."""
    if not isinstance(value, str | int | float) or value != value:
        raise ParameterError(f"a label is text, a number, or true or false; not {value!r:.60}")
    for spellings in (_TRUE, _FALSE):
        if value is spellings[0] or value in spellings[1:]:
            return spellings
    if not isinstance(value, str):
        return value, str(value)
    return list_possible_keys(value)

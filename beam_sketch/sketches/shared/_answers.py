"""What queries give back: `Estimate`, a number with bounds, and one answer for one key.

A query such as `estimate` is written for a column of keys. The decorators `estimate_query` and
`bounds_query` let it take a single key too, and then answer with plain numbers.
"""

import functools
from collections.abc import Callable
from typing import Any, Concatenate, ParamSpec, Protocol, Self, cast, overload

import numpy as np

from beam_sketch.core._exports import public
from beam_sketch.core._kernel import Array
from beam_sketch.core._keys import Column, Key

# Bounds that rest on a normal approximation lie this many standard errors out, for 99%.
DEVIATIONS = 2.576


@public()
class Estimate(float):
    """An estimated number: a float that also has a lower and an upper bound on the true value.

    The query that returned it says how likely the bounds are to hold. Where the answer is exact,
    they are equal. Arithmetic on an estimate gives a plain float, without bounds.

    Args:
      value: The estimate. If it lies outside the bounds, it is moved to the nearer one.
      lower: The least that the true value is taken to be, kept as the attribute `lower`.
      upper: The most that the true value is taken to be, kept as the attribute `upper`.

    >>> size = Estimate(100, 90, 115)
    >>> size / 2, size.lower, size.upper
    (50.0, 90.0, 115.0)
    """

    __slots__ = ("lower", "upper")
    lower: float
    upper: float

    def __new__(cls, value: float, lower: float, upper: float) -> Self:
        # The truth is taken to lie within the bounds, so moving there only brings a value closer.
        estimate = super().__new__(cls, min(max(value, lower), upper))
        estimate.lower = float(min(lower, upper))
        estimate.upper = float(upper)
        return estimate

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (float(self), self.lower, self.upper)

    def __str__(self) -> str:
        return str(float(self))

    def __repr__(self) -> str:
        return f"Estimate({float(self)}, lower={self.lower}, upper={self.upper})"


def make_exact_estimate(value: float) -> Estimate:
    """Return an estimate whose bounds both equal its value."""
    return Estimate(value, value, value)


_Options = ParamSpec("_Options")


class _EstimateQuery(Protocol[_Options]):
    """What type checkers see of a method that `estimate_query` decorates."""

    @overload
    def __call__(self, items: Key, *args: _Options.args, **kwargs: _Options.kwargs) -> float: ...
    @overload
    def __call__(self, items: Column, *args: _Options.args, **kwargs: _Options.kwargs) -> Array: ...


class _BoundsQuery(Protocol):
    """What type checkers see of a method that `bounds_query` decorates."""

    @overload
    def __call__(self, items: Key) -> tuple[float, float]: ...
    @overload
    def __call__(self, items: Column) -> tuple[Array, Array]: ...


def estimate_query(
    method: Callable[Concatenate[Any, Column, _Options], Array],
) -> _EstimateQuery[_Options]:
    """Let a method that returns an array for a column of keys return a number for one key."""
    query = _accept_single_key(method, lambda estimates: estimates.item())
    return cast(_EstimateQuery[_Options], query)


def bounds_query(method: Callable[[Any, Column], tuple[Array, Array]]) -> _BoundsQuery:
    """Let a method that returns two arrays for a column of keys return two numbers for one key."""
    query = _accept_single_key(method, lambda bounds: tuple(bound.item() for bound in bounds))
    return cast(_BoundsQuery, query)


def _accept_single_key(
    method: Callable[..., Any], unwrap: Callable[[Any], Any]
) -> Callable[..., Any]:
    """Wrap a method so that one key is passed as a column, and its answer goes through `unwrap`."""

    @functools.wraps(method)
    def query(self: Any, items: Any, **options: Any) -> Any:
        # A tuple stays a column of keys, so one tuple key goes in a list.
        if isinstance(items, Key | np.generic):
            return unwrap(method(self, [items], **options))
        return method(self, items, **options)

    return query

"""The one way kernels are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
_Function = TypeVar("_Function", bound=Callable[..., Any])


def kernel(function: _Function) -> _Function:
    """Compile on first use, release the GIL, and cache on disk where a folder is writable."""
    try:
        compiled = numba.njit(function, nogil=True, cache=True, error_model="numpy")
    except RuntimeError:  # Numba found no writable cache folder.
        compiled = numba.njit(function, nogil=True, error_model="numpy")
    return cast(_Function, compiled)


def inlined(function: _Function) -> _Function:
    """A step that is compiled into the kernels that call it."""
    return cast(_Function, numba.njit(function, inline="always", error_model="numpy"))


def frozen(array: Array) -> Array:
    """A contiguous read-only view.

    Numba compiles a kernel again for each mix of writable and read-only arguments, and Arrow
    hands out both.
    """
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view

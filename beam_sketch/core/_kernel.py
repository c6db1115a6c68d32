"""The decorators that compile kernels, and a safer disk cache for them.

This is the only module that uses Numba's internals. It re-exports those that others need.
"""

import contextlib
import hashlib
import inspect
import pickle
import zlib
from collections.abc import Callable, Iterator
from types import CodeType, FunctionType
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import caching, serialize
from numba.core import cgutils as cgutils
from numba.core.runtime import rtsys
from numba.cpython.unsafe.numbers import leading_zeros as leading_zeros
from numpy.typing import NDArray

Array = NDArray[Any]
_Function = TypeVar("_Function", bound=Callable[..., Any])


def kernel(function: _Function) -> _Function:
    """Compile on first use, release the GIL, and cache on disk where a folder is writable.

    In a kernel, a division by zero raises nothing, as in NumPy. When you write one:

    - Copy arrays with a loop. Assigning one to a slice adds seconds to the first compilation.
    - Import its helpers and constants by name. The cache sees no change to `module.name`.
    """
    compiled = numba.njit(function, nogil=True, error_model="numpy")
    with contextlib.suppress(RuntimeError):  # Numba found no writable cache folder.
        compiled._cache = _KernelCache(function, compiled)
    return cast(_Function, compiled)


def inline_kernel(function: _Function) -> _Function:
    """Compile a small function into each kernel that calls it."""
    return cast(_Function, numba.njit(function, inline="always", error_model="numpy"))


def as_readonly(array: Array) -> Array:
    """Return a contiguous read-only view, which is how arrays are passed to kernels.

    Numba compiles a kernel again for each mix of writable and read-only arguments, and Arrow
    hands out both.
    """
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view


def get_struct_value(structure: Any) -> Any:
    """Return the LLVM value that a Numba intrinsic must return for an array that it has built."""
    return structure._getvalue()


class _KernelCache(caching.FunctionCache):
    """Numba's disk cache, changed so that trouble with it costs a compilation and nothing else.

    Numba's own notices only a change to the kernel's file, so after an upgrade it would run the old
    code of a helper. It also raises when its files are damaged or the disk is full.

    Numba calls `load_overload` before it compiles a kernel for some argument types, which are the
    `signature`, and `save_overload` after. `_impl`, `_py_func` and `_cache_path` are inherited.
    """

    def __init__(self, function: Callable[..., Any], compiled: Any) -> None:
        super().__init__(function)
        self._compiled = compiled

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Return the compiled kernel, or None if no sound copy is cached."""
        # Numba would first import its compiler, which outlasts most short jobs. A cached kernel
        # needs only the runtime that allocates arrays.
        rtsys.initialize(context)
        key, entry = self._find_entry(signature, context.codegen())
        with contextlib.suppress(Exception):  # Damaged pickles raise errors of every kind.
            checksum, payload = entry.load(key)
            if zlib.crc32(payload) == checksum:
                return self._impl.rebuild(context, pickle.loads(payload))
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        """Store a compiled kernel with its checksum, unless it cannot be written."""
        if not self._impl.check_cachable(result):
            return
        key, entry = self._find_entry(signature, result.codegen)
        payload = serialize.dumps(self._impl.reduce(result))
        with contextlib.suppress(OSError):
            self._impl.locator.ensure_cache_path()
            entry.flush()  # Saving reads the index, which may be damaged.
            entry.save(key, (zlib.crc32(payload), payload))

    def _find_entry(self, signature: Any, codegen: Any) -> tuple[str, Any]:
        """Return a digest of all that decides the machine code, and the files named after it.

        With files of its own, an entry is never confused with one that another process, processor
        or release is writing to the same folder.
        """
        parts = [signature, codegen.magic_tuple(), *_describe(self._compiled, set())]
        key = hashlib.blake2b(repr(parts).encode(), digest_size=12).hexdigest()
        name = f"{self._py_func.__name__}-{key}"
        return key, caching.IndexDataCacheFile(self._cache_path, name, key)


def _describe(value: Any, visited: set[FunctionType]) -> Iterator[Any]:
    """Yield plain facts about a value, which change if the code compiled from it would.

    For a function, those are its bytecode and, in turn, the facts of all that it refers to.
    `visited` holds the functions that are described already, which stops endless recursion.
    """
    # A kernel wraps a Python function, and has Numba's options in this attribute.
    yield getattr(value, "targetoptions", None)
    value = inspect.unwrap(value) if callable(value) else value
    if isinstance(value, FunctionType) and not value.__module__.startswith(("numba", "numpy")):
        yield value.__qualname__
        if value not in visited:
            visited.add(value)
            names = [name for name in _walk_names(value.__code__) if name in value.__globals__]
            global_values = [value.__globals__[name] for name in names]
            closure_values = [cell.cell_contents for cell in value.__closure__ or ()]
            parts = value.__code__, value.__defaults__, global_values, closure_values
            yield from _describe(parts, visited)
    elif isinstance(value, CodeType):
        yield from _describe((value.co_code, value.co_names, value.co_consts), visited)
    elif isinstance(value, tuple | list):
        yield len(value)
        for member in value:
            yield from _describe(member, visited)
    elif isinstance(value, np.ndarray):
        yield value.dtype, value.shape, value.tobytes()
    elif hasattr(value, "__name__"):  # A module, a class or another library's function.
        yield value.__name__, getattr(value, "_fields", None)
    else:
        yield str(value), type(value)


def _walk_names(code: CodeType) -> Iterator[str]:
    """Yield the globals and attributes that some code names, also in its inner functions."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _walk_names(constant)

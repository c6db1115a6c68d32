"""Lazy re-exports, so that `--help` never waits for Numba and a query never waits for Beam.

Marking what users import, so that `help` and tracebacks name the module they import it from.
"""

import ast
import importlib
import inspect
import sys
from collections.abc import Callable, Mapping
from typing import Any, TypeVar


def find_exports(package: str) -> dict[str, str]:
    """The module of each name that a package's `__init__` re-exports to type checkers.

    Those are written as `from module import Name as Name`, so each name is listed once.
    """
    return {
        alias.name: node.module
        for node in ast.walk(ast.parse(inspect.getsource(sys.modules[package])))
        if isinstance(node, ast.ImportFrom) and node.module
        for alias in node.names
        if alias.asname == alias.name
    }


def export_lazily(
    package: str, made: Mapping[str, Callable[[], Any]] | None = None
) -> tuple[list[str], Callable[[str], Any], Callable[[], list[str]]]:
    """Return `__all__`, `__getattr__` and `__dir__` for a package's exports, and for `made`."""
    module, homes, made = sys.modules[package], find_exports(package), made or {}
    listed = sorted([*homes, *made])

    def load(name: str) -> Any:
        if name not in listed:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        try:
            value = made[name]() if name in made else _imported(homes[name], name)
        except AttributeError as error:
            # Python would take this for a missing name, and drop the cause.
            raise ImportError(f"{package}.{name} failed to load: {error}") from error
        # If two threads make one at once, both get the first.
        return vars(module).setdefault(name, value)

    return listed, load, listed.copy


def _imported(module: str, name: str) -> Any:
    return getattr(importlib.import_module(module), name)


_Named = TypeVar("_Named", bound=Callable[..., Any])


def public(module: str = "beam_sketch") -> Callable[[_Named], _Named]:
    def mark(value: _Named) -> _Named:
        value.__module__ = module
        return value

    return mark

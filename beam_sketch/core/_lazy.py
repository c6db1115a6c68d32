"""Lazy re-exports, so that `--help` never waits for Numba and a query never waits for Beam."""

import ast
import importlib
import inspect
import sys
from collections.abc import Callable
from typing import Any


def export_lazily(
    package: str,
) -> tuple[list[str], Callable[[str], Any], Callable[[], list[str]]]:
    """Return `__all__`, `__getattr__` and `__dir__` for a package.

    The names are those that its `__init__` re-exports to type checkers, written as
    `from module import Name as Name`, so the public surface is listed once.
    """
    module = sys.modules[package]
    homes = {
        alias.name: node.module
        for node in ast.walk(ast.parse(inspect.getsource(module)))
        if isinstance(node, ast.ImportFrom) and node.module
        for alias in node.names
        if alias.asname == alias.name
    }

    def load(name: str) -> Any:
        if name not in homes:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        value = getattr(importlib.import_module(homes[name]), name)
        setattr(module, name, value)
        return value

    return sorted(homes), load, lambda: sorted(homes)

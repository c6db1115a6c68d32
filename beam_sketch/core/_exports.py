"""How packages export their names.

`export_lazily` imports a name's module only when the name is first used, so that `--help` never
waits for Numba and a query never waits for Beam. `public` marks what users import.
"""

import ast
import importlib
import inspect
import sys
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

_Definition = TypeVar("_Definition", bound=Callable[..., Any])


def export_lazily(
    package: str, factories: Mapping[str, Callable[[], Any]] | None = None
) -> tuple[list[str], Callable[[str], Any], Callable[[], list[str]]]:
    """Return `__all__`, `__getattr__` and `__dir__` for a package's `__init__`.

    The package exports the names that `find_exports` finds, and those in `factories`, whose values
    are made by calling them.
    """
    package_module = sys.modules[package]
    source_modules = find_exports(package)
    factories = factories or {}
    names = sorted([*source_modules, *factories])

    def load(name: str) -> Any:
        """Load a name, and set it on the package, so that Python does not ask for it again."""
        if name not in names:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        try:
            if name in factories:
                value = factories[name]()
            else:
                value = getattr(importlib.import_module(source_modules[name]), name)
        except AttributeError as error:
            # Python would take this for a missing name, and drop the cause.
            raise ImportError(f"{package}.{name} failed to load: {error}") from error
        # If two threads make a value at once, both get the first.
        return vars(package_module).setdefault(name, value)

    return names, load, names.copy


def find_exports(package: str) -> dict[str, str]:
    """Return the module of each name that a package's `__init__` re-exports to type checkers.

    Those names are written as `from module import Name as Name`, under `if TYPE_CHECKING`. They
    are read from the source, so that the package need not list them a second time.
    """
    return {
        alias.name: node.module
        for node in ast.walk(ast.parse(inspect.getsource(sys.modules[package])))
        if isinstance(node, ast.ImportFrom) and node.module
        for alias in node.names
        if alias.asname == alias.name
    }


def public(module: str = "beam_sketch") -> Callable[[_Definition], _Definition]:
    """Return a decorator for a class or function that users import from `module`.

    Tracebacks, pickles and `help` then name that module, and not the private one that defines it.
    """

    def set_module(definition: _Definition) -> _Definition:
        definition.__module__ = module
        return definition

    return set_module

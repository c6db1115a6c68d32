"""`from_bytes`, and how it finds the class of a stored sketch.

A *kind* is a class's name in stored bytes. A class enters its kind in `KINDS` as its module is
imported. No table lists those modules, so that adding a sketch needs nothing but its module.
"""

import functools
import importlib
import importlib.resources
import pkgutil
import sys

from beam_sketch.core._exports import public
from beam_sketch.core._sketch import KINDS, Sketch, load_sketch

_PACKAGE = "beam_sketch.sketches"


@public()
def from_bytes(data: bytes) -> Sketch:
    """Read back a sketch of any class from its stored form.

    Bytes that were cut short or altered raise `SketchFormatError`.

    Args:
      data: What a sketch's `to_bytes` returned, in this release or an earlier one.

    >>> from beam_sketch import CountMin
    >>> from_bytes(CountMin(width=64, depth=2).update(["a", "a"]).to_bytes()).estimate(["a"])
    array([2])
    """
    return load_sketch(data, _find_class)


def _find_class(kind: str) -> type[Sketch] | None:
    """Return the class that has this stored name, or None. It imports as few modules as it can."""
    if kind not in KINDS:
        _import_declaring_module(kind)
    # The search of the source can miss, as where a module is installed only as bytecode.
    return KINDS.get(kind) or import_all_kinds().get(kind)


def _import_declaring_module(kind: str) -> None:
    """Import the module whose source declares this kind, if there is one.

    To search the source is much quicker than to import every family, and a worker that unpickles
    a sketch often needs no other.
    """
    declaration = f'kind="{kind}"'
    for family in importlib.resources.files(_PACKAGE).iterdir():
        if not family.is_dir():
            continue
        for file in family.iterdir():
            if file.name.endswith(".py") and declaration in file.read_text("utf-8"):
                importlib.import_module(f"{_PACKAGE}.{family.name}.{file.name.removesuffix('.py')}")


@functools.cache
def import_all_kinds() -> dict[str, type[Sketch]]:
    """Import every family, and return every class of sketch by its stored name."""
    for module in pkgutil.walk_packages(sys.modules[_PACKAGE].__path__, f"{_PACKAGE}."):
        importlib.import_module(module.name)
    return KINDS

"""Finds every kind of sketch, so that adding one needs only its module."""

import functools
import importlib
import pkgutil

from beam_sketch import sketches
from beam_sketch.core._exports import public
from beam_sketch.core._sketch import KINDS, Sketch, load_sketch


@functools.cache
def import_all_kinds() -> dict[str, type[Sketch]]:
    """Every sketch class by its stored name."""
    for module in pkgutil.walk_packages(sketches.__path__, f"{sketches.__name__}."):
        importlib.import_module(module.name)
    return KINDS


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
    return load_sketch(data, lambda kind: KINDS.get(kind) or import_all_kinds().get(kind))

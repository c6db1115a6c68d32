"""Stand-ins for modules that have moved, so that old pickles still load.

A pickle of an early release names the module of its class, and unpickling imports that module. A
stand-in answers to the old name, and fetches the class from where it is now.

A sketch that is pickled now names only `beam_sketch.from_bytes`. So a module that moves needs a
line here only if a pickle in `tests/frozen/pickles` names it.
"""

import importlib
import sys
import types
from typing import Any

# For each of today's modules, the earlier names of the modules whose classes it has.
_EARLIER_NAMES = {
    "sketches.distributions._histogram": ["sketches.distributions._buckets"],
    "sketches.frequent._changes": ["sketches._changes"],
    "sketches.frequent._frequent_items": ["sketches._frequent_items"],
    "sketches.independence._independence_survey": ["sketches.independence._survey"],
    "sketches.learned._pmi": ["sketches.learned._top_pairs"],
    "sketches.linear._count_min": ["sketches._count_min"],
    "sketches.ordered._features": ["sketches.ordered._feature_row"],
    "sketches.ordered._patterns": ["sketches.ordered._heavy_patterns"],
    "sketches.ordered._segments": ["sketches.ordered._order_survey", "sketches.ordered._survey"],
    "sketches.profile._table": ["sketches.profile._column"],
    "sketches.samples._sampled_rows": ["sketches.samples._rows"],
    "sketches.samples._samplers": ["sketches.samples._cascade", "sketches.samples._random_keys"],
    "sketches.shared._answers": ["sketches._estimate"],
    "sketches.shared._passes": [
        "sketches._row_sample",
        "sketches._tally",
        "sketches.parts",
        "sketches.parts._bundle",
        "sketches.parts._row_sample",
        "sketches.parts._tally",
        "sketches.passes",
        "sketches.passes._bundle",
        "sketches.passes._row_sample",
        "sketches.passes._tally",
    ],
    "sketches.subcubes._subcube_survey": ["sketches.subcubes._survey"],
    "writers._sketch_file": ["io._sketch_file"],
}


class _MovedModule(types.ModuleType):
    """A module that forwards to another, which it imports when a class is first asked for."""

    def __init__(self, earlier_name: str, current_name: str) -> None:
        super().__init__(earlier_name)
        self._current_name = current_name

    def __getattr__(self, name: str) -> Any:
        # Only the names of classes, which begin with a capital, are forwarded. A tool that asks
        # all of `sys.modules` for a name such as `__file__` must not set off imports.
        if not name[0].isupper():
            raise AttributeError(name)
        return getattr(importlib.import_module(self._current_name), name)


def register_moved_modules() -> None:
    """Make the earlier names importable, without importing the modules that they stand for."""
    for current_name, earlier_names in _EARLIER_NAMES.items():
        for earlier_name in earlier_names:
            stand_in = _MovedModule(f"beam_sketch.{earlier_name}", f"beam_sketch.{current_name}")
            sys.modules[stand_in.__name__] = stand_in

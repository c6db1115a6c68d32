"""How the shared laws exercise each kind of sketch.

A new sketch gets the default `Case`. If that does not suit it, its family in `cases/` gives one,
in a dict named `CASES`.
"""

import dataclasses
import importlib
import pkgutil
from collections.abc import Callable

import numpy as np

from beam_sketch.sketches._catalog import import_all_kinds
from tests.sketches.laws import cases


def skewed_keys(rng, size):
    return [f"key{number}" for number in (rng.pareto(0.3, size) % 10**6).astype(int)]


def small_weights(rng, size):
    return rng.integers(1, 10, size)


def same_bytes(merged, whole, items, weights):
    assert merged.to_bytes() == whole.to_bytes()


@dataclasses.dataclass(frozen=True)
class Case:
    # Small enough that a few hundred rows fill the sketch.
    parameters: dict = dataclasses.field(default_factory=dict)
    # Other values for some parameters, each of which must prevent a merge.
    unlike: dict = dataclasses.field(default_factory=dict)
    items: Callable = skewed_keys
    weights: Callable | None = small_weights
    # Asserts that a sketch merged from parts is as good as `whole`, which saw all in one update.
    agrees: Callable = same_bytes
    # Runs the queries, returning something that compares with ==.
    query: Callable = lambda sketch: sketch.parameters
    # For a Summary, which takes no rows: makes a well-filled one from a random generator.
    build: Callable | None = None

    def stream(self, rng, size):
        return self.items(rng, size), None if self.weights is None else self.weights(rng, size)


def discover():
    declared = {}
    for module in pkgutil.iter_modules(cases.__path__, f"{cases.__name__}."):
        declared |= importlib.import_module(module.name).CASES
    return {kind: declared.get(kind, Case()) for kind in sorted(import_all_kinds())}


def empty(kind, case):
    return import_all_kinds()[kind](**case.parameters)


def filled(kind, case, seed, size=1500):
    rng = np.random.default_rng(seed)
    if case.build is not None:
        return case.build(rng)
    return empty(kind, case).update(*case.stream(rng, size))

"""Whether labels belong to rows, or to cases of several rows."""

from typing import Any

import numpy as np

from beam_sketch.core._kernel import Array
from beam_sketch.core._runs import sums_of

IN_RUNS = (
    "the labels come in runs, so rows are not independent and the bounds may be too narrow; if a "
    "label belongs to a case of several rows, such as an order, name its column as within"
)
MIXED = (
    "many cases have rows of both kinds, and count in each with only those rows' features, which "
    "favours the commoner kind; within is for a label that belongs to the whole case"
)
# Fewer changes than this are an input that was sorted by its label, or joined from a few such.
_FEW_CHANGES = 20


def label_changes(positive: Array) -> Array:
    """How often neighbours differ, and would in random order. Those of batches add up."""
    return np.asarray(_changes(np.array([0, len(positive)]), positive)[:, 0])


def come_in_runs(changes: Array) -> Any:
    seen, expected = changes
    return (seen >= _FEW_CHANGES) & (
        seen < np.minimum(0.6 * expected, expected - 5 * expected**0.5)
    )


def runs_of_each(starts: Array, positive: Array) -> list[tuple[int, str]]:
    """The warnings of many groups."""
    return [(n, IN_RUNS) for n in np.flatnonzero(come_in_runs(_changes(starts, positive))).tolist()]


def _changes(starts: Array, positive: Array) -> Array:
    sizes, changed = np.diff(starts), np.zeros(len(positive), bool)
    changed[1:] = positive[1:] != positive[:-1]
    changed[starts[:-1][sizes > 0]] = False
    positives = sums_of(starts, positive)
    expected = 2 * positives * (sizes - positives) // np.maximum(sizes, 1)
    return np.asarray(np.stack([sums_of(starts, changed), expected]).clip(1) - 1)

"""Cutting batches so that windows which are assigned later find each row where it belongs.

WindowInto places a whole batch by its one timestamp. Our questions look at each row's own, but a
CombineFn is never told its window, so its batches must be cut before they get one.
"""

import collections
import math
from collections.abc import Sequence
from typing import Any

import apache_beam as beam
import numpy as np
from apache_beam.transforms import window

from beam_sketch.core._kernel import Array
from beam_sketch.engines.beam._internals import all_steps, is_reshuffled
from beam_sketch.engines.beam._rows import is_slicing

# In microseconds, the length and the offset of stretches that no window begins or ends within.
Grid = tuple[int, int]


class LaterWindows:
    """The grids of the windows that other steps than our questions will see some batches in.

    Those steps are added after the one that cuts. So the pipeline is searched only when the grids
    are used or pickled, which is once it runs.
    """

    def __init__(self, batches: Any = None, grids: Sequence[Grid] = ()) -> None:
        self._batches, self._grids = batches, grids

    def __reduce__(self) -> tuple[Any, ...]:
        return LaterWindows, (None, self.grids())

    def grids(self) -> Sequence[Grid]:
        return self._grids if self._batches is None else _find_grids(self._batches)


def split_rows(micros: Array, grids: Sequence[Grid]) -> list[Array]:
    """Return the numbers of the rows in each stretch of all the grids."""
    starts = np.max([micros - (micros - offset) % length for length, offset in grids], axis=0)
    order = np.argsort(starts, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(starts[order])) + 1)


def _find_grids(batches: Any) -> list[Grid]:
    consumers = collections.defaultdict(list)
    for step in all_steps(batches.pipeline):
        for pcoll in () if step.parts else step.inputs:
            consumers[id(pcoll)].append(step)
    grids, waiting, seen = set(), [batches], {id(batches)}
    while waiting:
        pcoll = waiting.pop()
        windows = pcoll.windowing.windowfn
        is_new = windows != batches.windowing.windowfn
        for step in consumers[id(pcoll)]:
            if is_slicing(getattr(step.transform, "fn", None)):
                continue
            passes_on = isinstance(step.transform, beam.WindowInto | beam.Flatten)
            passes_on |= any(map(is_reshuffled, step.outputs.values()))
            if is_new and not passes_on and not isinstance(windows, window.GlobalWindows):
                grids.add(_grid_of(windows))
            outputs = [output for output in step.outputs.values() if id(output) not in seen]
            seen.update(map(id, outputs))
            waiting += outputs
    return sorted(grids)


def _grid_of(windows: Any) -> Grid:
    """Under sessions, or windows of the user's own, any two instants may differ."""
    if type(windows) not in (window.FixedWindows, window.SlidingWindows):
        return 1, 0
    period = getattr(windows, "period", windows.size)
    return math.gcd(windows.size.micros, period.micros), windows.offset.micros

"""How many cases get through each of some steps, in order and in time."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from beam_sketch.core._errors import MergeError
from beam_sketch.core._format import read_array, require
from beam_sketch.core._kernel import Array, as_readonly, kernel
from beam_sketch.core._lookup import factorize
from beam_sketch.core._results import ResultTable, Selection
from beam_sketch.core._runs import DistinctKeys, argsort_runs, label_entries
from beam_sketch.core._sketch import Summary


@kernel
def _by_case(cases: Array, count: int, order: Array) -> tuple[Array, Array]:
    """A counting sort, so that each case's events stay in the order given."""
    ends = np.zeros(count + 1, np.int64)
    for case in cases:
        ends[case + 1] += 1
    ends = np.cumsum(ends)
    rows = np.empty(order.size, np.int64)
    for row in order:
        rows[ends[cases[row]]] = row
        ends[cases[row]] += 1
    return rows, ends[:count]


@kernel
def _reached(
    ends: Array, times: Array, ties: Array, codes: Array, steps: Array, span: int
) -> Array:
    """How many steps each case passes.

    A chain that began later has more time left, so each step keeps only its latest start.
    """
    depths = np.empty(ends.size, np.int64)
    starts = np.empty(steps.size, np.int64)
    seen = np.zeros(steps.size, np.bool_)
    at = 0
    for case, end in enumerate(ends):
        depth = 0
        while at < end:
            now, first = times[at], at
            while at < end and times[at] == now and (not ties.size or ties[at] == ties[first]):
                seen[codes[at]] = True
                at += 1
            # Last step first, so that simultaneous events never extend one another's chains.
            for step in range(min(depth, steps.size - 1), -1, -1):
                start = starts[step - 1] if step else now
                # Unsigned, as two times can lie more than 2**63 nanoseconds apart.
                if seen[steps[step]] and (span < 0 or np.uint64(now - start) <= np.uint64(span)):
                    starts[step], depth = start, max(depth, step + 1)
            for row in range(first, at):
                seen[codes[row]] = False
        depths[case] = depth
    return depths


def count_funnel(
    steps: Array, span: int | None, cases: Array, codes: Array, times: Array, *sequence: Array
) -> Array:
    """For each step, how many cases reach it. Every event of these cases must be here.

    `steps` and `codes` number the kinds of event, below len(steps). `cases` are hashes.
    """
    return np.asarray(count_funnel_per_group(steps, span, None, cases, codes, times, *sequence)[0])


def count_funnel_per_group(
    steps: Array,
    span: int | None,
    starts: Array | None,
    cases: Array,
    codes: Array,
    times: Array,
    *sequence: Array,
) -> Array:
    """A row of those for each group. Their events begin at `starts`, unless there is only one."""
    if starts is None:
        numbers, firsts = factorize(cases)
        owners = np.zeros(len(firsts), np.int64)
    else:
        numbers, firsts, edges = DistinctKeys.from_runs(starts, cases)
        owners = label_entries(edges)
    if sequence:
        order = np.lexsort((*sequence, times))
    elif starts is None:
        # Logs come in a few sorted runs, which the stable sort merges and the other ignores.
        runs = np.count_nonzero(times[1:] < times[:-1])
        order = np.argsort(times, kind="stable" if runs < 64 else None)
    else:
        order = np.arange(len(times)) if (own := argsort_runs(starts, times)) is None else own
    rows, ends = _by_case(numbers, len(firsts), order)
    ties = sequence[0][rows] if sequence else times[:0].copy()
    limit = -1 if span is None else span
    depths = _reached(ends, times[rows], ties, codes[rows], as_readonly(steps), limit)
    shape = 1 if starts is None else len(starts) - 1, len(steps) + 1
    ended = np.bincount(owners * shape[1] + depths, minlength=shape[0] * shape[1]).reshape(shape)
    return np.asarray(np.cumsum(ended[:, :0:-1], axis=1)[:, ::-1])


class FunnelCounts(Summary, kind="funnel_counts"):
    """What `Funnel` saves. It also knows how often the event of each step occurred."""

    def __init__(self, steps: Sequence[Any] = ("step",), span: int | None = None) -> None:
        self._steps, self._span = list(steps), span
        self._cases: Array = np.zeros(len(self._steps), np.int64)
        self._events: Array = np.zeros(len(self._steps), np.int64)

    def with_counts(self, cases: Array, events: Array) -> Self:
        filled = self.copy()
        filled._cases, filled._events = cases, events
        return filled

    @property
    def absent_steps(self) -> list[Any]:
        """The steps that no row has."""
        pairs = zip(self._steps, self._events, strict=True)
        return list(dict.fromkeys(step for step, events in pairs if not events))

    @property
    def parameters(self) -> dict[str, Any]:
        return {"steps": list(self._steps), "span": self._span}

    @property
    def max_bytes(self) -> int:
        return 48 * len(self._steps)

    def _list_results(self, selection: Selection) -> ResultTable:
        numbers = np.arange(1, len(self._steps) + 1)
        return ResultTable({"step": numbers, "event": self._steps, "cases": self._cases})

    def _merge(self, other: Self) -> None:
        if self._events.any() and other._events.any():
            raise MergeError(
                "funnels cannot be merged, as a case may span both results; "
                "run once over all the events"
            )
        self._cases, self._events = self._cases + other._cases, self._events + other._events

    def _dump_state(self) -> dict[str, Any]:
        return {"cases": self._cases, "events": self._events}

    def _load_state(self, state: dict[str, Any]) -> None:
        self._cases = read_array(state["cases"], np.int64, len(self._steps))
        self._events = read_array(state["events"], np.int64, len(self._steps))
        require(((self._cases >= 0) & (self._cases <= self._events)).all(), "bad counts")

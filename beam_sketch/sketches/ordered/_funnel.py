"""Funnels: how many cases get through each of some steps, in order and in time.

Here a *step* is one stage of the funnel, which a kind of event passes. A *chain* is one event for
each of the first few steps, each strictly later than the one before, and all within `span` of the
first. A case's *depth* is the length of its longest chain.

A *case* is the events of one user, say. `span` is in the unit of the times, and None means no
limit. Events with equal times are ordered by their *sequence* numbers, if they have any, and are
otherwise simultaneous.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from beam_sketch.core._errors import MergeError
from beam_sketch.core._format import read_array, require
from beam_sketch.core._kernel import Array, as_readonly, kernel
from beam_sketch.core._lookup import factorize
from beam_sketch.core._results import ResultTable, Selection
from beam_sketch.core._runs import DistinctKeys, argsort_runs, label_entries
from beam_sketch.core._sketch import Summary

_NO_SPAN = -1
# Times in fewer ascending stretches than this are sorted faster by merging those.
_FEW_SORTED_STRETCHES = 64


class _CaseEvents(NamedTuple):
    """A run of events for each case, in order."""

    starts: Array
    codes: Array
    times: Array
    # Empty if the events have no sequence numbers.
    sequence: Array


def count_funnel(
    steps: Array, span: int | None, cases: Array, codes: Array, times: Array, *sequence: Array
) -> Array:
    """Return, for each step, how many cases reach it. Every event of these cases must be here.

    Kinds of event are numbered below len(steps). `steps` has the kind that passes each step. The
    other arrays have an entry for each event: the hash of its case, its kind and its time.
    `sequence` is no array, or one with each event's sequence number.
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
    """Return how many cases reach each step, by group and step.

    Each group is a run of events at `starts`, or all events are one group if that is None. The
    other arguments are those of `count_funnel`.
    """
    if starts is None:
        group_count = 1
        case_numbers, first_rows = factorize(cases)
        case_groups = np.zeros(len(first_rows), np.int64)
    else:
        group_count = len(starts) - 1
        distinct = DistinctKeys.from_runs(starts, cases)
        case_numbers = distinct.codes
        case_groups = label_entries(distinct.starts)
    by_time = np.lexsort((*sequence, times)) if sequence else _argsort_times(starts, times)
    rows, case_starts = _sort_by_case(case_numbers, len(case_groups), by_time)
    sequence_numbers = sequence[0][rows] if sequence else times[:0].copy()
    events = _CaseEvents(case_starts, codes[rows], times[rows], sequence_numbers)
    depths = _find_depths(events, as_readonly(steps), _NO_SPAN if span is None else span)

    width = len(steps) + 1
    cases_by_depth = np.bincount(case_groups * width + depths, minlength=group_count * width)
    # The depths from the last step down to 1, without the cases of depth 0.
    deepest_first = cases_by_depth.reshape(group_count, width)[:, :0:-1]
    # A case reaches every step up to its depth.
    return np.asarray(np.cumsum(deepest_first, axis=1)[:, ::-1])


def _argsort_times(starts: Array | None, times: Array) -> Array:
    """Return the rows in an order in which the times of each run ascend."""
    if starts is None:
        # Logs come in a few sorted stretches, which the stable sort merges and the other ignores.
        descents = np.count_nonzero(times[1:] < times[:-1])
        return np.argsort(times, kind="stable" if descents < _FEW_SORTED_STRETCHES else None)
    # The order is None if every run is in order already.
    order = argsort_runs(starts, times)
    return np.arange(len(times)) if order is None else order


@kernel
def _sort_by_case(case_numbers: Array, case_count: int, order: Array) -> tuple[Array, Array]:
    """Return the rows by case, and where each case starts. A counting sort keeps their `order`."""
    starts = np.zeros(case_count + 1, np.int64)
    for case in case_numbers:
        starts[case + 1] += 1
    starts = np.cumsum(starts)
    next_slots = starts.copy()
    rows = np.empty(order.size, np.int64)
    for row in order:
        rows[next_slots[case_numbers[row]]] = row
        next_slots[case_numbers[row]] += 1
    return rows, starts


@kernel
def _find_depths(events: _CaseEvents, steps: Array, span: int) -> Array:
    """Return how many steps each case passes.

    `span` is `_NO_SPAN` if there is no limit.
    """
    starts, codes, times, sequence = events
    depths = np.empty(starts.size - 1, np.int64)
    # For each step, when the latest chain that reaches it began. That one has the most time left.
    chain_starts = np.empty(steps.size, np.int64)
    # For each kind of event, whether it is among the simultaneous events at hand.
    occurs_now = np.zeros(steps.size, np.bool_)
    event = 0
    for case, end in enumerate(starts[1:]):
        depth = 0
        while event < end:
            first = event
            now = times[first]
            while (
                event < end
                and times[event] == now
                and (not sequence.size or sequence[event] == sequence[first])
            ):
                occurs_now[codes[event]] = True
                event += 1
            # Last step first, so that simultaneous events never extend one another's chains.
            for step in range(min(depth, steps.size - 1), -1, -1):
                start = chain_starts[step - 1] if step else now
                # Unsigned, as two times can lie more than 2**63 nanoseconds apart.
                is_in_time = span == _NO_SPAN or np.uint64(now - start) <= np.uint64(span)
                if occurs_now[steps[step]] and is_in_time:
                    chain_starts[step] = start
                    depth = max(depth, step + 1)
            for row in range(first, event):
                occurs_now[codes[row]] = False
        depths[case] = depth
    return depths


class FunnelCounts(Summary, kind="funnel_counts"):
    """What `Funnel` saves: the cases that reach each step, and how often its event occurred."""

    def __init__(self, steps: Sequence[Any] = ("step",), span: int | None = None) -> None:
        self._steps = list(steps)
        self._span = span
        self._cases: Array = np.zeros(len(self._steps), np.int64)
        self._events: Array = np.zeros(len(self._steps), np.int64)

    def with_counts(self, cases: Array, events: Array) -> Self:
        """Return a copy that has these numbers of cases and of events for each step."""
        counts = self.copy()
        counts._cases = cases
        counts._events = events
        return counts

    @property
    def absent_steps(self) -> list[Any]:
        """The steps whose event no row has, each listed once."""
        pairs = zip(self._steps, self._events, strict=True)
        return list(dict.fromkeys(step for step, events in pairs if not events))

    @property
    def parameters(self) -> dict[str, Any]:
        return {"steps": list(self._steps), "span": self._span}

    @property
    def max_bytes(self) -> int:
        # Two counts of 8 bytes for each step, and a rough 32 for its event.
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
        self._cases = self._cases + other._cases
        self._events = self._events + other._events

    def _dump_state(self) -> dict[str, Any]:
        return {"cases": self._cases, "events": self._events}

    def _load_state(self, state: dict[str, Any]) -> None:
        self._cases = read_array(state["cases"], np.int64, len(self._steps))
        self._events = read_array(state["events"], np.int64, len(self._steps))
        require(((self._cases >= 0) & (self._cases <= self._events)).all(), "bad counts")

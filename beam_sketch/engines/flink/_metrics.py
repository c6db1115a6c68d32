"""Flink counters, in the metric group `beam_sketch`."""

import logging
from collections.abc import Callable
from typing import Any

from beam_sketch.plan._job import MAX_WARNINGS

_LOG = logging.getLogger("beam_sketch")

# The method of a function's context that returns its metric group, or None to count nothing.
GetMetrics = Callable[[], Any] | None


class FlinkCounters:
    """Some named counters, which do nothing where metrics are turned off."""

    def __init__(self, get_metrics: GetMetrics, *names: str) -> None:
        self._counters: list[Any] = []
        if get_metrics is None:
            return
        try:
            group = get_metrics().add_group("beam_sketch")
        except (AttributeError, RuntimeError):  # python.metric.enabled is false.
            return
        self._counters = [group.counter(name) for name in names]

    def add(self, *counts: int) -> None:
        """Add a number to each counter, in the order of their names."""
        if self._counters:
            for counter, count in zip(self._counters, counts, strict=True):
                counter.inc(count)


class RejectionLog:
    """Counts the values that a function with no error output cannot use, and logs the first few.

    Call it with the cause for each such value.
    """

    def __init__(self, get_metrics: GetMetrics = None, counter: str = "rows_rejected") -> None:
        self._counter = FlinkCounters(get_metrics, counter)
        self._rejected_count = 0

    def __call__(self, cause: str) -> None:
        self._counter.add(1)
        self._rejected_count += 1
        if self._rejected_count <= MAX_WARNINGS:
            _LOG.warning("could not use a value: %s", cause)

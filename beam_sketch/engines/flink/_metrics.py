"""Flink counters in the group `beam_sketch`."""

import logging
from collections.abc import Callable
from typing import Any

from beam_sketch.plan._job import MAX_WARNINGS

_LOG = logging.getLogger("beam_sketch")


def counting(metrics: Callable[[], Any], *names: str) -> Callable[..., None]:
    """A function that adds a number to each of these counters. `metrics` gives their parent."""
    try:
        group = metrics().add_group("beam_sketch")
    except (AttributeError, RuntimeError):  # python.metric.enabled is false.
        return lambda *counts: None
    counters = list(map(group.counter, names))

    def count(*counts: int) -> None:
        for counter, more in zip(counters, counts, strict=True):
            counter.inc(more)

    return count


class Rejections:
    """Counts the values that a function with no table of errors cannot use, and logs the first."""

    def __init__(self, metrics: Callable[[], Any] = object, counter: str = "rows_rejected") -> None:
        self._count, self._seen = counting(metrics, counter), 0

    def __call__(self, cause: str) -> None:
        self._count(1)
        self._seen += 1
        if self._seen <= MAX_WARNINGS:
            _LOG.warning("could not use a value: %s", cause)

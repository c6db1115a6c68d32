"""Work on several threads, with results in the order of the work, so that runs agree."""

import collections
import concurrent.futures
import contextvars
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from typing import Self, TypeVar

from beam_sketch.plan._finishing import STOPPING

_Task = TypeVar("_Task")
_Done = TypeVar("_Done")
# Each holds a batch of rows and its sketches, and Python's lock limits what more could gain.
_MOST_THREADS = 8


def count_threads() -> int:
    found = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(found or 1, _MOST_THREADS)


class Threads:
    def __init__(self) -> None:
        self._count = count_threads()
        self._pool = concurrent.futures.ThreadPoolExecutor(self._count, "beam-sketch")
        self._stopping = threading.Event()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._stopping.set()
        self._pool.shutdown(cancel_futures=True)

    def map(self, work: Callable[[_Task], _Done], tasks: Iterable[_Task]) -> Iterator[_Done]:
        """Only a few tasks are taken ahead, so that memory does not follow their number."""
        running: collections.deque[concurrent.futures.Future[_Done]] = collections.deque()
        for task in tasks:
            context = contextvars.copy_context()
            context.run(STOPPING.set, self._stopping)
            running.append(self._pool.submit(context.run, work, task))
            if len(running) > self._count:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()

    def iterate_until_stopped(self, steps: Iterable[_Task]) -> Iterator[_Task]:
        """For a long task, which is to end soon after an error or an interrupt elsewhere."""
        for step in steps:
            if self._stopping.is_set():
                raise concurrent.futures.CancelledError
            yield step

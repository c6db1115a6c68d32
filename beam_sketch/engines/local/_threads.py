"""A pool of threads that gives results in the order of the tasks, so that every run agrees."""

import collections
import concurrent.futures
import contextvars
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from typing import Self, TypeVar

from beam_sketch.plan._finishing import STOPPING

_Task = TypeVar("_Task")
_Result = TypeVar("_Result")
# Each thread holds a batch of rows and its sketches, and Python's lock limits what more could gain.
_MAX_THREADS = 8


def count_threads() -> int:
    """Return how many threads to use: one for each usable core, up to `_MAX_THREADS`."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MAX_THREADS)


class Threads:
    """A pool to be used in a `with` block. Leaving that asks the tasks that still run to stop."""

    def __init__(self) -> None:
        self._thread_count = count_threads()
        self._pool = concurrent.futures.ThreadPoolExecutor(self._thread_count, "beam-sketch")
        self._stopping = threading.Event()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._stopping.set()
        self._pool.shutdown(cancel_futures=True)

    def map(
        self, function: Callable[[_Task], _Result], tasks: Iterable[_Task]
    ) -> Iterator[_Result]:
        """Yield the result of each task, in order.

        One task more than there are threads is submitted at a time. So a thread that finishes finds
        work waiting, and memory does not grow with the number of tasks.
        """
        running: collections.deque[concurrent.futures.Future[_Result]] = collections.deque()
        for task in tasks:
            # A thread does not inherit context variables, such as the job's collected warnings.
            # `STOPPING` lets the plan's long loops over groups see that they should end.
            context = contextvars.copy_context()
            context.run(STOPPING.set, self._stopping)
            running.append(self._pool.submit(context.run, function, task))
            if len(running) > self._thread_count:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()

    def iterate_until_stopped(self, steps: Iterable[_Task]) -> Iterator[_Task]:
        """Yield the steps of a long task, and end it soon after an error or interrupt elsewhere."""
        for step in steps:
            if self._stopping.is_set():
                raise concurrent.futures.CancelledError
            yield step

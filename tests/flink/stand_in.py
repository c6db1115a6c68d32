"""A job's Python operators, run in this process with dicts for Flink's state.

Unlike a cluster it lets a test choose each watermark, and look at the state between them.
"""

import collections
import copy
import dataclasses
import functools
import struct
import zlib
from types import SimpleNamespace

import pyarrow as pa
from pyflink.common import Row

from beam_sketch.engines.flink import _passes
from beam_sketch.engines.flink._answers import BlockAnswerer
from beam_sketch.engines.flink._java import LAST
from beam_sketch.engines.flink._messages import decode_payload, table_from_bytes, table_to_bytes
from beam_sketch.engines.flink._rows import BatchChecker, TableJob
from beam_sketch.plan.rows._schema import InputSchema

NO_WATERMARK = -(2**63)


class _State:
    """A value or a map, of the key that a task is at."""

    def __init__(self, task, descriptor):
        self._task, self._name = task, descriptor.name

    def get(self, entry=None):
        return self._task.state.get((self._name, self._task.key, entry))

    def put(self, entry, value):
        self._task.state[self._name, self._task.key, entry] = value

    def remove(self, entry=None):
        self._task.state.pop((self._name, self._task.key, entry), None)

    value, clear, update = get, remove, functools.partialmethod(put, None)


class _Task:
    """It is also each context that Flink hands to a function."""

    def __init__(self, function, counters):
        self._unopened, self._counters = function, counters
        self.state, self.timers, self.clock_timers = {}, set(), set()
        self.key, self.watermark = None, NO_WATERMARK
        self.restart()

    def restart(self):
        self.function = copy.deepcopy(self._unopened)
        self.function.open(self)

    def fire(self, timers, until):
        while timers and min(timers)[0] <= until:
            timers.remove(timer := min(timers))
            self.key = timer[1]
            yield from self.function.on_timer(timer[0], self)

    def get_state(self, descriptor):
        return _State(self, descriptor)

    get_map_state = get_state

    def timer_service(self, *_):
        return self

    get_metrics_group = add_group = timer_service

    def counter(self, name):
        return SimpleNamespace(inc=lambda more: self._counters.update({name: more}))

    def get_current_key(self):
        return self.key

    def current_watermark(self):
        return self.watermark

    def current_processing_time(self):
        return 0

    def register_event_time_timer(self, time):
        self.timers.add((time, self.key))

    def register_processing_time_timer(self, time):
        self.clock_timers.add((time, self.key))


@dataclasses.dataclass
class _Step:
    tasks: list
    feeds: list
    broadcast: list


class StandIn:
    """It takes the place of `StepBuilder`. Times are in milliseconds."""

    def __init__(self, job, types, streaming=True, parallelism=2):
        self.parallelism, self._streaming = parallelism, streaming
        self.counters, self._steps, self._arrived = collections.Counter(), [], []
        schema, windowed = InputSchema(types, timed=False), job.windows is not None
        job = job.bind(schema)
        checker = BatchChecker(
            job.build_validator(schema, windowed), job.windows, streaming and windowed
        )
        inputs = SimpleNamespace(columns=[SimpleNamespace(name=name) for name in types])
        table_job = TableJob(job, None, streaming, inputs, checker, None)
        answerer = BlockAnswerer(job, job.build_result_layout(schema, windowed), streaming)
        outputs = _passes.add_question_steps(table_job, answerer, self, None, None)
        self._outputs = [feed for feeds in outputs.values() for feed in feeds]

    def add_rows_step(self, function, *_):
        return self._step(function, 1, [], [])

    def add_shuffled_step(self, name, function, source, broadcast=None, **_):
        return self._step(function, self.parallelism, source, broadcast or [])

    def select_messages(self, feeds):
        return list(feeds)

    def send(self, rows, met=NO_WATERMARK):
        """One batch, whose rows had met that watermark when Java packed them."""
        packed = struct.pack("<qqq", 2, 0, met) + table_to_bytes(pa.Table.from_pylist(rows))
        (task,) = self._steps[0].tasks
        self._pass_on(self._steps[0], task.function.process_element(Row("", packed), task))

    def advance(self, watermark, idle=False, steps=None):
        """Only the first `steps` hear of it. With `idle`, the one that reads the rows does not."""
        for step, task in self._tasks(first=idle, stop=steps):
            task.watermark = watermark
            self._pass_on(step, task.fire(task.timers, watermark))

    def tick(self):
        for step, task in self._tasks():
            self._pass_on(step, task.fire(task.clock_timers, 2**63))

    def end_batch(self, turns=0):
        for step, task in self._tasks(first=1):
            for address in [*[""] * turns, LAST]:
                self._pass_on(step, task.function.process_element(Row(address, b""), task))
            task.function.close()

    def restart(self):
        """All that is not in the state is lost."""
        for _, task in self._tasks():
            task.restart()

    def snapshot(self):
        """What a savepoint would hold of each step and task."""
        kept = "state", "timers", "clock_timers"
        return [[{n: getattr(task, n) for n in kept} for task in s.tasks] for s in self._steps]

    def restore(self, snapshot):
        for step, tasks in zip(self._steps, copy.deepcopy(snapshot), strict=True):
            for task, kept in zip(step.tasks, tasks, strict=True):
                vars(task).update(kept)

    @property
    def steps(self):
        return len(self._steps)

    @property
    def state(self):
        return [value for _, task in self._tasks() for value in task.state.values()]

    def received(self, kind, keep=False):
        """The rows of one table since it was last asked, each with the number of its `RowKind`."""
        messages = [(to, message.data) for to, message in self._arrived if message.kind == kind]
        self._arrived = [pair for pair in self._arrived if keep or pair[1].kind != kind]
        return [
            row | {"kind": int(kinds[place]) if kinds else 0}
            for kinds, data in messages
            for place, row in enumerate(table_from_bytes(data).to_pylist())
        ]

    def _step(self, function, count, feeds, broadcast):
        tasks = [_Task(function, self.counters) for _ in range(count)]
        self._steps.append(_Step(tasks, feeds, broadcast))
        return self._steps[-1]

    def _tasks(self, first=0, stop=None):
        return [(step, task) for step in self._steps[first:stop] for task in step.tasks]

    def _pass_on(self, source, rows):
        def takes(feeds, kind):
            return any(feed.flow is source and kind in feed.kinds for feed in feeds)

        for row in rows:
            address, message = row[0], decode_payload(row[1])
            if takes(self._outputs, message.kind):
                self._arrived.append((address, message))
            for step in self._steps:
                one = [step.tasks[zlib.crc32(address.encode()) % len(step.tasks)]]
                everyone = step.tasks * takes(step.broadcast, message.kind)
                for task in everyone or one * takes(step.feeds, message.kind):
                    task.key, value = address, row[1] if self._streaming else row
                    self._pass_on(step, task.function.process_element(value, task))

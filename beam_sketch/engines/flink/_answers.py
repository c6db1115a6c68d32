"""What a finished block gives: its results, its sketches, its problems and its saved file."""

import dataclasses
import logging
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import pyarrow as pa

from beam_sketch.core._errors import SketchError
from beam_sketch.core._hashing import hash_value
from beam_sketch.core._times import to_local_time
from beam_sketch.engines.flink._messages import FAULTS, RESULTS, SKETCHES
from beam_sketch.engines.flink._metrics import counting
from beam_sketch.engines.flink._outputs import ERRORS, INSTANT, Output, errors_of
from beam_sketch.plan._finishing import (
    Failures,
    ResultLayout,
    format_window,
    iter_group_keys,
    iter_sketches,
)
from beam_sketch.plan._job import MAX_WARNINGS, Job
from beam_sketch.plan._results import ResultColumn
from beam_sketch.plan.rows._groups import encode_shard_key, parse_group_values
from beam_sketch.plan.rows._windows import Window
from beam_sketch.plan.state._blocks import Block, FallibleBlock, drop_failures
from beam_sketch.saved._files import encode_block
from beam_sketch.writers._sketch_file import write_encoded
from beam_sketch.writers._targets import delete_if_exists

_LOG = logging.getLogger("beam_sketch")
# The default of plan 1, whose files a job that is run again must replace.
OLD_SHARDS = 4


@dataclasses.dataclass
class Answering:
    job: Job
    layout: ResultLayout
    streaming: bool
    window_time: bool
    # Whether the column of times is a TIMESTAMP_LTZ.
    instants: bool
    # Whether groups are in another number of shards than plan 1 would choose.
    resharded: bool
    # Whether plan 1 would give each group a key of its own, and this plan does not.
    were_apart: bool
    # For a source that never ends, what this job adds to the files of windows that a drain cuts.
    drained: str = ""

    def __post_init__(self) -> None:
        job, updates = self.job, self.streaming and self.job.windows is None
        outputs = {RESULTS: Output.of(self.layout, updates, job.question.result_key)}
        if job.sketches:
            stored = dataclasses.replace(
                self.layout, answer_columns=[("sketch", bytes)], has_panes=False
            )
            outputs[SKETCHES] = Output.of(stored, updates, ())
        if self.window_time:
            time = "TIMESTAMP(3)" + INSTANT * self.instants
            outputs = {kind: output.with_time(time) for kind, output in outputs.items()}
        # The tables of the job, by the kind of their messages.
        self.outputs = outputs | ({} if job.error_output is None else {FAULTS: ERRORS})

    def open(self, metrics: Callable[[], Any]) -> None:
        self._count, self._warned = counting(metrics, "groups_failed"), 0

    def tables(
        self, key: str, window: Window, block: Block, at_the_end: bool = False
    ) -> Mapping[int, pa.Table]:
        """The rows for each of `outputs`. `key` is the block's shuffle key."""
        results, problems = self._results(key, window, block)
        for problem in problems:
            self._count(1)
            _LOG.error("%s", problem)
        tables = {RESULTS: results}
        failures: Failures = [] if self.streaming else None
        if self.job.save is not None:
            entries = encode_block(self.job, self.layout, window, drop_failures(block), failures)
            self._save(key, window, entries, at_the_end, drop_failures(block))
        if self.job.sketches:
            sketches = iter_sketches(self.job.question, drop_failures(block), failures, window)
            stored = [(self.layout.make_labels(window, g), own.to_bytes()) for g, own in sketches]
            labels = ([row[name] for row, _ in stored] for name, _ in self.layout.label_columns)
            tables[SKETCHES] = self._table(SKETCHES, window, *labels, [d for _, d in stored])
        if FAULTS in self.outputs:
            tables[FAULTS] = errors_of([(None, problem) for problem in problems])
        return tables

    def _results(self, key: str, window: Window, block: Block) -> tuple[pa.Table, list[str]]:
        """With what only rows together can cause, such as an overflow."""
        problems = block.list_problems(key) if isinstance(block, FallibleBlock) else []
        failures = problems if self.streaming else None
        try:
            found, warnings = self.layout.results(window, drop_failures(block), failures=failures)
            table = self._table(RESULTS, window, *found.columns.values())
        except SketchError as error:
            # A stream would restart, and meet it again.
            if not self.streaming:
                raise
            table, warnings = (
                self._table(RESULTS, window, *self.layout.empty().columns.values()),
                [],
            )
            problems.append((parse_group_values(key), f"no result: {error}"))
        for warning in warnings[: max(MAX_WARNINGS - self._warned, 0)]:
            self._warned += 1
            _LOG.warning("%s", warning)
        return table, [
            self.layout.add_location(problem, window, group) for group, problem in problems
        ]

    def _table(self, kind: int, window: Window, *columns: ResultColumn) -> pa.Table:
        if self.window_time and window is not None:
            # As in Flink's own windows, it is the last millisecond.
            last, zone = window[1] - 1000, None if self.instants else self.job.timezone
            time = pa.scalar(to_local_time(last, zone) // 1000, pa.timestamp("ms"))
            columns = (*columns, pa.repeat(time, len(columns[0])))
        return self.outputs[kind].table(columns)

    def _save(
        self, key: str, window: Window, entries: Iterable[bytes], at_the_end: bool, block: Block
    ) -> None:
        """After a restart the same file is written again, so no sketch is there twice.

        A drain's file has a name of its own, as the next job saves the rest of that window.
        """

        def path(key: str, last: str = "") -> str:
            name = "_".join([*format_window(window), f"{hash_value(key):016x}"]).replace(":", "")
            return f"{str(self.job.save).rstrip('/')}/{name}{last}.sketch"

        key = f"{key}'" if self.resharded else key
        write_encoded(path(key, self.drained * at_the_end), entries)
        if self.drained and not at_the_end:
            # A drain may have failed, and the job gone on.
            delete_if_exists(path(key, self.drained))
        for shard in range(OLD_SHARDS * self.resharded):
            delete_if_exists(path(encode_shard_key(shard)))
        # Where plan 1 had a file for each group, the first tells whether they are there.
        for place, group in enumerate(
            iter_group_keys(self.job.question, block) if self.were_apart else ()
        ):
            if not delete_if_exists(path(group)) and not place:
                break

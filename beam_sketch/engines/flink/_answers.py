"""What a finished block gives: its results, its sketches, its errors and its saved file.

*Plan 1* is the job graph of earlier releases, which `_plan_1.py` still builds for their savepoints.
A *drain* stops a stream after moving its watermark to the end of time, so every open window closes
with the rows that it has. A `window` is a start and an end in microseconds, or None without
windows. `RESULTS`, `SKETCHES` and `ERRORS` are the *kinds* of output table.
"""

import dataclasses
import logging
from collections.abc import Iterable, Mapping, Sequence

import pyarrow as pa

from beam_sketch.core._errors import SketchError
from beam_sketch.core._hashing import hash_value
from beam_sketch.core._results import ResultColumn
from beam_sketch.core._times import to_local_time
from beam_sketch.engines.flink._messages import ERRORS, RESULTS, SKETCHES
from beam_sketch.engines.flink._metrics import FlinkCounters, GetMetrics
from beam_sketch.engines.flink._outputs import (
    ERROR_TABLE,
    LTZ_SUFFIX,
    OutputTable,
    build_error_rows,
)
from beam_sketch.plan._finishing import (
    Failures,
    ResultLayout,
    format_window,
    iter_group_keys,
    iter_sketches,
)
from beam_sketch.plan._job import MAX_WARNINGS, Job
from beam_sketch.plan.rows._groups import encode_shard_key, parse_group_values
from beam_sketch.plan.rows._windows import Window
from beam_sketch.plan.state._blocks import Block, FallibleBlock, drop_failures
from beam_sketch.saved._files import encode_block
from beam_sketch.writers._sketch_file import write_encoded
from beam_sketch.writers._targets import delete_if_exists

_LOG = logging.getLogger("beam_sketch")
# The default number of shards in plan 1, the job graph of earlier releases.
PLAN_1_SHARDS = 4


@dataclasses.dataclass
class BlockAnswerer:
    """Turns each finished block into rows of the job's output tables, and saves its sketches.

    A saved file is named for its window and shuffle key. A job that is run again must replace the
    files that it wrote under plan 1, even where its shuffle keys are now different.
    """

    job: Job
    layout: ResultLayout
    streaming: bool
    # Whether each table gets a last column with the time of the row's window.
    adds_window_time: bool = False
    # Whether the input's column of times is a TIMESTAMP_LTZ.
    times_are_instants: bool = False
    # Whether groups are in another number of shards than plan 1 would choose.
    replaces_shard_files: bool = False
    # Whether plan 1 would give each group a shuffle key of its own, and this plan does not.
    replaces_group_files: bool = False
    # For a source that never ends, what this job adds to the file names of windows that a drain
    # cuts short. The next job saves the rest of such a window under the plain name.
    drain_suffix: str = ""

    def __post_init__(self) -> None:
        # The job's tables, by the kind of the messages that carry their rows.
        # The code that builds the job's graph reads this too.
        self.outputs = self._describe_outputs()

    def _describe_outputs(self) -> dict[int, OutputTable]:
        has_updates = self.streaming and self.job.windows is None
        result_key = self.job.question.result_key
        outputs = {RESULTS: OutputTable.from_layout(self.layout, has_updates, result_key)}
        if self.job.sketches:
            sketch_layout = dataclasses.replace(
                self.layout, answer_columns=[("sketch", bytes)], has_panes=False
            )
            # A group has one sketch, so its labels alone are the key.
            outputs[SKETCHES] = OutputTable.from_layout(sketch_layout, has_updates, result_key=())
        if self.adds_window_time:
            time_type = f"TIMESTAMP(3){LTZ_SUFFIX}" if self.times_are_instants else "TIMESTAMP(3)"
            outputs = {kind: output.with_window_time(time_type) for kind, output in outputs.items()}
        if self.job.error_output is not None:
            outputs[ERRORS] = ERROR_TABLE
        return outputs

    def open(self, get_metrics: GetMetrics) -> None:
        """Get ready on a worker. Call this before `answer`."""
        self._failed_groups = FlinkCounters(get_metrics, "groups_failed")
        self._warnings_left = MAX_WARNINGS

    def answer(
        self, key: str, window: Window, block: Block, input_ended: bool = False
    ) -> Mapping[int, pa.Table]:
        """Return the rows for each of `outputs`. `key` is the block's shuffle key.

        This also writes the block's file, if the job saves. `input_ended` says that the end of a
        stream or a drain closed the window, which may therefore lack rows.
        """
        results, problems = self._build_results(key, window, block)
        for problem in problems:
            self._failed_groups.add(1)
            _LOG.error("%s", problem)
        tables = {RESULTS: results}
        # Given a list, a group that fails is noted there and skipped. With None, it raises.
        failures: Failures = [] if self.streaming else None
        if self.job.save is not None:
            entries = encode_block(self.job, self.layout, window, drop_failures(block), failures)
            self._save(key, window, entries, input_ended)
            self._delete_plan_1_files(window, drop_failures(block))
        if self.job.sketches:
            tables[SKETCHES] = self._build_sketch_rows(window, drop_failures(block), failures)
        if ERRORS in self.outputs:
            tables[ERRORS] = build_error_rows([(None, problem) for problem in problems])
        return tables

    def _build_results(self, key: str, window: Window, block: Block) -> tuple[pa.Table, list[str]]:
        """Return the results, and the problems that no single row caused, such as an overflow."""
        # Each problem is a pair of a group's `by` values and a message. A `FallibleBlock` records
        # what failed in place of raising it, and `drop_failures` gives its other groups.
        problems = block.list_problems(key) if isinstance(block, FallibleBlock) else []
        failures = problems if self.streaming else None
        try:
            results = self.layout.answer(window, drop_failures(block), failures=failures)
            table = self._to_arrow(RESULTS, window, list(results.columns.values()))
        except SketchError as error:
            # A stream that raised would restart, and meet the same error again.
            if not self.streaming:
                raise
            results = self.layout.make_empty_table()
            table = self._to_arrow(RESULTS, window, list(results.columns.values()))
            problems.append((parse_group_values(key), f"no result: {error}"))
        for warning in results.warnings[: self._warnings_left]:
            self._warnings_left -= 1
            _LOG.warning("%s", warning)
        located = [self.layout.add_location(problem, window, group) for group, problem in problems]
        return table, located

    def _build_sketch_rows(self, window: Window, block: Block, failures: Failures) -> pa.Table:
        """Return a row for each group, with its labels and its serialized sketch."""
        label_rows = []
        stored_sketches = []
        for group, sketch in iter_sketches(self.job.question, block, failures, window):
            label_rows.append(self.layout.make_labels(window, group))
            stored_sketches.append(sketch.to_bytes())
        labels = [[row[name] for row in label_rows] for name, _ in self.layout.label_columns]
        return self._to_arrow(SKETCHES, window, [*labels, stored_sketches])

    def _to_arrow(self, kind: int, window: Window, columns: Sequence[ResultColumn]) -> pa.Table:
        """Convert columns to the types of one output, and add the window's time if it is wanted."""
        if self.adds_window_time and window is not None:
            # As in Flink's own windows, the time is the window's last millisecond.
            zone = None if self.times_are_instants else self.job.timezone
            last_millis = to_local_time(window[1] - 1000, zone) // 1000
            time = pa.scalar(last_millis, pa.timestamp("ms"))
            columns = [*columns, pa.repeat(time, len(columns[0]))]
        return self.outputs[kind].to_arrow(columns)

    def _save(self, key: str, window: Window, entries: Iterable[bytes], input_ended: bool) -> None:
        """Write a block's file. A restart writes the same file again, so nothing is there twice."""
        if self.replaces_shard_files:
            # The name must differ from those of plan 1's shards, which are then deleted.
            key = f"{key}'"
        suffix = self.drain_suffix if input_ended else ""
        write_encoded(self._build_path(key, window, suffix), entries)
        if self.drain_suffix and not input_ended:
            # A drain may have failed, and the job gone on to finish the window.
            delete_if_exists(self._build_path(key, window, self.drain_suffix))

    def _delete_plan_1_files(self, window: Window, block: Block) -> None:
        """Delete the files in which plan 1 would have saved the same groups and window."""
        if self.replaces_shard_files:
            for shard in range(PLAN_1_SHARDS):
                delete_if_exists(self._build_path(encode_shard_key(shard), window))
        if self.replaces_group_files:
            for index, group_key in enumerate(iter_group_keys(self.job.question, block)):
                existed = delete_if_exists(self._build_path(group_key, window))
                # If the first group has no file, plan 1 never saved this window.
                if index == 0 and not existed:
                    break

    def _build_path(self, key: str, window: Window, suffix: str = "") -> str:
        """Return the path of a saved file: the window's bounds, a hash of the key, and `suffix`."""
        name = "_".join([*format_window(window), f"{hash_value(key):016x}"]).replace(":", "")
        return f"{str(self.job.save).rstrip('/')}/{name}{suffix}.sketch"

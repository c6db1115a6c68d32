"""Lays out a question's passes as Flink operators, with each pass spread over the tasks.

This decides which operators there are and which messages each one gets. `_wiring.py` turns that
into Flink's Java transformations, which are called *steps* here and annotated as `Any`.

A `Feed` is a step with the kinds of message to take from it. The *fanout* is the number of
destination keys over which a window's rows are spread. A *running total* is a stream without
windows. A step's *uid* is the name by which a savepoint finds its state.
"""

import dataclasses
import functools
import math
import secrets
from collections.abc import Mapping, Sequence
from typing import Any

from pyflink.table import Table

from beam_sketch.engines.flink._answers import BlockAnswerer
from beam_sketch.engines.flink._messages import ERRORS, SKIP_WINDOW, WINDOW_HAS_ROWS
from beam_sketch.engines.flink._operators import (
    BatchStageOperator,
    CoverageOperator,
    StreamStageOperator,
)
from beam_sketch.engines.flink._rows import KeyCounts, RowsOperator, TableJob
from beam_sketch.engines.flink._running_total import RunningTotalOperator
from beam_sketch.engines.flink._savepoints import hash_identity
from beam_sketch.engines.flink._session import describe_table, get_environment
from beam_sketch.engines.flink._windows import Timeline
from beam_sketch.engines.flink._wiring import QuestionGraph, StepBuilder, attach_graph
from beam_sketch.plan._question import WindowComparison
from beam_sketch.plan._relay import Collect, Feed, FirstStage, Kind, Merge, Relay, Stage

# Keys are hashed to tasks, so it takes several for each task to make the loads about even.
_KEYS_PER_TASK = 4
_MAX_SHARDS = 256
# Rows weigh more than blocks, so a few tasks get more keys for them. The number is limited because
# each key sends a block to the one task that merges.
_ROW_KEYS_PER_TASK = 16
_MAX_EXTRA_ROW_KEYS = 64
# Only blocks up to this size get several keys a task, and larger ones get one key for several
# tasks. More of them would swell checkpoints, and they take far less time to merge than to make.
_SMALL_BLOCK_BYTES = 2**16
_TASKS_PER_LARGE_BLOCK = 4
# For jobs whose shards must not follow the parallelism: a running total never redistributes its
# groups, and a saved file is replaced only by one of the same shard.
_FIXED_SHARDS = 32


def build_tables(table_job: TableJob, answerer: BlockAnswerer, call_text: str) -> dict[int, Table]:
    """Return a table for each of the answerer's outputs.

    `call_text` is the question with its arguments. It goes into the uids of the steps, along with
    the input's types and a running total's shards, as the stored state depends on all three.
    """
    columns = table_job.inputs.columns
    column_types = [(column.name, str(column.arrow_type)) for column in columns]
    # A running total's shards do not depend on the parallelism.
    fixed_shards = _choose_shards(table_job, parallelism=1) if table_job.is_running_total else None
    selection = (column.expression.alias(f"a{index}") for index, column in enumerate(columns))
    graph = QuestionGraph(
        title=type(table_job.job.question).__name__,
        identity=hash_identity(call_text, column_types, fixed_shards),
        input_description=describe_table(table_job.table),
        input_table=table_job.table.select(*selection),
        add_steps=functools.partial(add_question_steps, table_job, answerer),
    )
    return attach_graph(get_environment(table_job.table), graph, answerer.outputs)


def add_question_steps(
    table_job: TableJob,
    answerer: BlockAnswerer,
    builder: StepBuilder,
    input_step: Any,
    row_type: Any,
) -> Mapping[int, Sequence[Feed[Any]]]:
    """Add all of a question's steps after `input_step`, and return the feeds of each output.

    `row_type` is the Java type of the rows that `input_step` gives.
    """
    job = table_job.job
    shards = _choose_shards(table_job, builder.parallelism)
    key_counts = KeyCounts(shards, _choose_fanout(table_job, builder.parallelism))
    if table_job.streaming and job.save is not None and builder.is_unbounded(input_step):
        # Each job gets its own suffix, so that two drains in one window keep both their files.
        answerer = dataclasses.replace(answerer, drain_suffix=f"_{secrets.token_hex(4)}")
    # To list each late row, the step must see the watermark of all the source's readers.
    lists_late_rows = table_job.time_attribute is not None and job.error_output is not None
    rows_step = builder.add_rows_step(
        RowsOperator(table_job, key_counts), input_step, row_type, lists_late_rows
    )
    error_steps = [rows_step]
    if table_job.is_running_total:
        # A stream must not raise for its data, so its stages run as if it had an error output.
        total = RunningTotalOperator(Collect(job.question, has_error_output=True), answerer)
        messages = builder.select_messages([Feed(rows_step, [Kind.ROWS, Kind.BLOCK])])
        last_step = builder.add_shuffled_step("Total", total, messages)
    else:
        stages = _StageAdder(table_job, answerer, builder, shards)
        # The second argument is `has_error_output`, for the same reason.
        relay = Relay(job.question, table_job.streaming, stages.add_stage, rows_step, shards)
        last_step = relay.build_stages()
        if table_job.streaming:
            # The first stage reports late rows too.
            error_steps += stages.first_steps
    # Every table waits for the last step, so that whichever is read, that step saves its sketches.
    feeds = {}
    for kind in answerer.outputs:
        steps = [*error_steps, last_step] if kind == ERRORS else [last_step]
        feeds[kind] = [Feed(step, [kind]) for step in steps]
    return feeds


@dataclasses.dataclass
class _StageAdder:
    """Adds an operator for each stage that the relay asks for."""

    table_job: TableJob
    answerer: BlockAnswerer
    builder: StepBuilder
    shards: int | None
    # The steps that run a first stage, once they have been added.
    first_steps: list[Any] = dataclasses.field(default_factory=list)

    def add_stage(self, name: str, stage: Stage, feeds: Sequence[Feed[Any]]) -> Any:
        """Add the step that shuffles the messages of `feeds` and runs a stage on them."""
        job = self.table_job.job
        windows = self.table_job.checker.windows
        is_first = isinstance(stage, FirstStage)
        is_merge = isinstance(stage, Merge)
        compares = is_first and job.question.compares_windows
        timeline = Timeline(windows, by_tile=is_first, compares=compares)
        if self.table_job.streaming:
            operator = StreamStageOperator(stage, timeline, self.answerer, self.shards)
        else:
            operator = BatchStageOperator(stage, timeline, self.answerer)

        broadcast = None
        if is_merge and isinstance(job.question, WindowComparison):
            # The merge must know which windows to skip. On a stream one operator works that out.
            # In batch mode each task does, from the news of every window that has rows.
            news = self.builder.select_messages(
                [Feed(step, [WINDOW_HAS_ROWS]) for step in self.first_steps]
            )
            if self.table_job.streaming and windows is not None:
                keys = job.question.list_shuffle_keys(bool(job.by), self.shards or 1)
                skips = self.builder.add_shuffled_step(
                    "Ends", CoverageOperator(windows, keys), news
                )
                feeds = [*feeds, Feed(skips, [SKIP_WINDOW])]
            else:
                broadcast = news
        step = self.builder.add_shuffled_step(
            name,
            operator,
            self.builder.select_messages(feeds),
            is_light=is_merge,
            is_first=is_first,
            broadcast=broadcast,
        )
        if is_first:
            self.first_steps.append(step)
        return step


def _choose_shards(table_job: TableJob, parallelism: int) -> int | None:
    """Return how many shuffle keys the groups share, or None if each group has its own.

    Groups share keys if the question keeps them together in arrays (`has_columnar_state`).
    """
    job = table_job.job
    if not (job.by and job.question.has_columnar_state):
        return None
    if job.shards:
        return job.shards
    if table_job.is_running_total or job.save is not None:
        return _FIXED_SHARDS
    return 1 if parallelism == 1 else min(_KEYS_PER_TASK * parallelism, _MAX_SHARDS)


def _choose_fanout(table_job: TableJob, parallelism: int) -> int | None:
    """Return over how many keys a window's rows are spread, or None for a running total."""
    job = table_job.job
    if table_job.is_running_total:
        return None
    if job.fanout > 1:
        return job.fanout
    even_keys = _KEYS_PER_TASK * parallelism
    if job.question.later_passes:
        return max(even_keys, min(_ROW_KEYS_PER_TASK * parallelism, _MAX_EXTRA_ROW_KEYS))
    # Each key stores a block, and groups already share the tasks.
    if job.by or parallelism == 1:
        return 1
    if job.question.max_bytes <= _SMALL_BLOCK_BYTES:
        return even_keys
    return math.ceil(parallelism / _TASKS_PER_LARGE_BLOCK)

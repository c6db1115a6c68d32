"""The step that sees every row: it validates an Arrow batch, and sends it to the first stage.

A row is *missing* if it lacks a value that the question needs, *rejected* if a value is unusable,
and *late* if the watermark had passed all its windows when it arrived. The destination keys and the
kinds of message are those of `plan/_relay.py`.
"""

import dataclasses
import logging
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from pyflink.common import Row
from pyflink.datastream import ProcessFunction, RuntimeContext
from pyflink.table import Table

from beam_sketch.core._errors import InputError
from beam_sketch.core._kernel import Array
from beam_sketch.core._text import to_json
from beam_sketch.engines.flink._inputs import TableInputs
from beam_sketch.engines.flink._messages import (
    ERRORS,
    decode_input_batch,
    encode_payload,
    table_to_messages,
)
from beam_sketch.engines.flink._metrics import FlinkCounters, GetMetrics
from beam_sketch.engines.flink._outputs import build_error_rows
from beam_sketch.plan._comparing import Coverage
from beam_sketch.plan._job import MAX_WARNINGS, Job
from beam_sketch.plan._relay import Kind, spread_rows
from beam_sketch.plan.rows._groups import split_by_tile
from beam_sketch.plan.rows._rows import ROW_BATCH_BYTES, Rows, cut_rows, rows_to_bytes
from beam_sketch.plan.rows._validator import RowValidator
from beam_sketch.plan.rows._windows import Deadline, EventWindows
from beam_sketch.plan.state._blocks import build_first_block

_LOG = logging.getLogger("beam_sketch")
_COUNTERS = ("rows_read", "rows_missing", "rows_rejected", "rows_late")
# Watermarks are clipped to this, which is beyond any time but still fits 64 bits as microseconds.
_MAX_WATERMARK_MILLIS = 2**53


@dataclasses.dataclass
class CheckedBatch:
    """A batch, divided into its usable rows and those that are left out."""

    batch: pa.RecordBatch
    rows: Rows
    # The index of each usable row in the batch.
    row_indices: Array
    missing_count: int
    # Each unusable row, with its cause.
    rejected: Sequence[tuple[Any, str]]
    late_indices: Array

    def list_errors(self) -> list[tuple[str, str]]:
        """Return each unusable or late row as text, with its cause."""
        late_rows = map(to_json, self.batch.take(self.late_indices).to_pylist())
        cause = "it came after the watermark passed its windows"
        return [*self.rejected, *((text, f"row {text:.200}: {cause}") for text in late_rows)]


@dataclasses.dataclass(frozen=True)
class BatchChecker:
    """Finds the usable rows of a batch, and puts each in its tile."""

    validator: RowValidator
    windows: EventWindows | None
    # Whether rows can be late, as on a stream with windows.
    has_watermark: bool

    def check(self, batch: pa.RecordBatch, watermarks: Array) -> CheckedBatch:
        """Check a batch. `watermarks` has the watermark as each row arrived, in milliseconds."""
        # Each row carries its index in place of its tile, to show which rows the validator keeps.
        rows, missing_count, rejected = self.validator.validate_batch(
            batch, tiles=np.arange(len(batch))
        )
        row_indices = rows.tiles
        assert row_indices is not None
        late_indices = np.empty(0, np.int64)
        rows.tiles = np.zeros(len(rows), np.int64)
        if self.windows is not None:
            assert rows.times is not None
            rows.tiles = self.windows.tiles.find_numbers(rows.times)
            # `times` are nanoseconds, and `timestamps` microseconds.
            rows.timestamps = rows.times // 1000
            if self.has_watermark:
                is_late = _find_late_rows(self.windows, rows.times, watermarks[row_indices])
                if is_late.any():
                    on_time = np.flatnonzero(~is_late)
                    rows = rows.take(on_time)
                    late_indices = row_indices[is_late]
                    row_indices = row_indices[on_time]
        # Only a question about the order of events needs the times from here on.
        if not self.validator.required_columns.ordered:
            rows.times = None
        return CheckedBatch(batch, rows, row_indices, missing_count, rejected, late_indices)


def _find_late_rows(windows: EventWindows, nanos: Array, watermarks: Array) -> Array:
    """Return a mask of the rows that arrived after the watermark had passed their last window."""
    deadline = Deadline(windows.find_last_ends)

    def is_late(row_nanos: Array, watermark_millis: Array) -> Array:
        clipped = np.clip(watermark_millis, -_MAX_WATERMARK_MILLIS, _MAX_WATERMARK_MILLIS)
        # Flink's watermark is the last millisecond that is over. Ours is the microsecond after it.
        return deadline.is_late(row_nanos, (clipped + 1) * 1000)

    # Usually even the earliest row is in time for the latest watermark.
    if len(nanos) and is_late(nanos.min(keepdims=True), watermarks.max(keepdims=True)).any():
        return is_late(nanos, watermarks)
    return np.zeros(len(nanos), bool)


class TableJob(NamedTuple):
    """A job, with the table that it reads and how it reads it."""

    job: Job
    table: Table
    streaming: bool
    inputs: TableInputs
    checker: BatchChecker
    # On a stream with windows, the name of the event-time attribute.
    time_attribute: str | None

    @property
    def is_running_total(self) -> bool:
        """Whether it is a stream without windows, whose one answer is updated as rows come."""
        return self.streaming and self.job.windows is None


class ReportingChecker:
    """Checks each batch, and reports the rows that are left out: it counts, warns or raises."""

    def __init__(self, table_job: TableJob) -> None:
        has_error_output = table_job.job.error_output is not None
        self._checker = table_job.checker
        self._raises = not (table_job.streaming or has_error_output)
        self._warnings_left = 0 if has_error_output else MAX_WARNINGS

    def open(self, get_metrics: GetMetrics) -> None:
        self._counters = FlinkCounters(get_metrics, *_COUNTERS)

    def check(self, batch: pa.RecordBatch, watermarks: Array) -> CheckedBatch:
        checked = self._checker.check(batch, watermarks)
        # Only the first cause of each batch is raised or logged.
        causes = [cause for _, cause in checked.rejected[:1]]
        if causes and self._raises:
            raise InputError(causes[0])
        late_count = len(checked.late_indices)
        self._counters.add(len(batch), checked.missing_count, len(checked.rejected), late_count)
        if late_count:
            causes.append(f"{late_count:,} rows came after their windows")
        for cause in causes[: self._warnings_left]:
            self._warnings_left -= 1
            _LOG.warning("left out: %s; error_handling gives a table of such rows", cause)
        return checked


class KeyCounts(NamedTuple):
    """Among how many keys a job's rows are divided."""

    # How many shuffle keys the groups share, if they are stored in columns.
    shards: int | None
    # Over how many destination keys a window's rows are spread. None for a running total.
    fanout: int | None


class RowsOperator(ProcessFunction):
    """Turns the batches that Java has packed into the messages of the first stage.

    A question with one pass sends blocks. One with later passes sends the rows themselves.
    """

    def __init__(self, table_job: TableJob, key_counts: KeyCounts) -> None:
        self._job = table_job.job
        self._streaming = table_job.streaming
        self._column_names = [column.name for column in table_job.inputs.columns]
        self._checker = ReportingChecker(table_job)
        self._key_counts = key_counts

    def open(self, context: RuntimeContext) -> None:
        self._checker.open(context.get_metrics_group)

    def process_element(self, value: Row, context: Any) -> Iterator[Row]:
        payload = value[1]  # A message is a destination key and a payload.
        if not payload:  # Java sends empty messages to fill a bundle.
            return
        batch, watermarks = decode_input_batch(payload)
        # A reader that was idle or restored may be behind the watermark that this step has seen.
        watermarks = np.maximum(watermarks, context.timer_service().current_watermark())
        batch = pa.record_batch(batch.columns, self._column_names)
        checked = self._checker.check(batch, watermarks)
        if len(checked.rows):
            for tile, rows in split_by_tile(checked.rows):
                yield from self._send_tile(tile, rows)
        if self._job.error_output is not None:
            yield from table_to_messages(ERRORS, build_error_rows(checked.list_errors()))

    def _send_tile(self, tile: int, rows: Rows) -> Iterator[Row]:
        """Yield the messages for the rows of one tile."""
        question = self._job.question
        destination = ""
        # A stream must not raise for its data, so its blocks record their failures.
        for destination, row_batch in self._split_by_destination(rows):
            if question.later_passes:
                kind = Kind.ROWS
                data = rows_to_bytes(row_batch)
            else:
                kind = Kind.BLOCK
                data = build_first_block(
                    question, row_batch, has_error_output=self._streaming
                ).to_bytes()
            yield Row(destination, encode_payload(kind, tile, data, len(row_batch)))
        if question.compares_windows:
            # The coverage says when the tile's rows fell, to tell a window that the data covers
            # only in part. It goes to the destination of the tile's last block.
            assert self._job.windows is not None and rows.timestamps is not None
            coverage = Coverage.from_times(self._job.windows, rows.timestamps)
            yield Row(destination, encode_payload(Kind.COVERAGE, tile, coverage.to_bytes()))

    def _split_by_destination(self, rows: Rows) -> Iterator[tuple[str, Rows]]:
        """Yield batches of rows that fit in a message, each with its destination key."""
        shards, fanout = self._key_counts
        for key, key_rows in self._job.question.split_by_shuffle_key(rows, shards or 1):
            if fanout is None:
                for row_batch in cut_rows(key_rows, max_bytes=ROW_BATCH_BYTES):
                    yield key, row_batch
            else:
                # The suffix lets the first stage notice a job that resumed with other shards.
                for destination, row_batch in spread_rows(key, key_rows, len(rows), fanout):
                    yield f"{destination}/{shards}", row_batch

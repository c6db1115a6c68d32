"""The step that sees every row, an Arrow batch at a time."""

import dataclasses
import logging
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from pyflink.common import Row
from pyflink.datastream import ProcessFunction
from pyflink.table import Table

from beam_sketch.core._errors import InputError
from beam_sketch.core._kernel import Array
from beam_sketch.core._text import to_json
from beam_sketch.engines.flink._inputs import Inputs
from beam_sketch.engines.flink._messages import FAULTS, payload, table_messages, unpacked
from beam_sketch.engines.flink._metrics import counting
from beam_sketch.engines.flink._outputs import errors_of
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
# In milliseconds, beyond any time, and far enough from the ends of 64 bits to become microseconds.
_FARTHEST = 2**53


@dataclasses.dataclass(frozen=True)
class Checking:
    """From a batch to usable rows. With `watermarked`, some can be late."""

    intake: RowValidator
    windows: EventWindows | None
    watermarked: bool

    def __call__(self, batch: pa.RecordBatch, watermarks: Array) -> "CheckedBatch":
        """`watermarks` has the one that each row met, in milliseconds."""
        # In place of tiles each row carries its number, so that those that are left can be told.
        rows, missing, rejected = self.intake.validate_batch(batch, tiles=np.arange(len(batch)))
        numbers, late = rows.tiles, np.empty(0, np.int64)
        assert numbers is not None
        rows.tiles = np.zeros(len(rows), np.int64)
        if self.windows is not None:
            assert rows.times is not None
            rows.tiles, rows.timestamps = (
                self.windows.tiles.find_numbers(rows.times),
                rows.times // 1000,
            )
            if self.watermarked and (closed := self._closed(rows.times, watermarks[numbers])).any():
                kept = np.flatnonzero(~closed)
                rows, late, numbers = rows.take(kept), numbers[closed], numbers[kept]
        if not self.intake.required_columns.ordered:
            rows.times = None
        return CheckedBatch(batch, rows, numbers, missing, rejected, late)

    def _closed(self, nanos: Array, watermarks: Array) -> Array:
        """Whether the watermark that each row met had passed the last of its windows."""
        assert self.windows is not None
        deadline = Deadline(self.windows.find_last_ends)

        def missed(nanos: Array, millis: Array) -> Array:
            return deadline.is_late(nanos, (np.clip(millis, -_FARTHEST, _FARTHEST) + 1) * 1000)

        # Mostly even the earliest row is in time for the latest watermark.
        if len(nanos) and missed(nanos.min(keepdims=True), watermarks.max(keepdims=True)).any():
            return missed(nanos, watermarks)
        return np.zeros(len(nanos), bool)


@dataclasses.dataclass
class CheckedBatch:
    batch: Any
    rows: Rows
    # The place of each usable row in the batch.
    numbers: Array
    missing: int
    rejected: Sequence[tuple[Any, str]]
    late: Array

    def faults(self) -> list[tuple[str, str]]:
        """Each unusable or late row as text, with its cause."""
        late = map(to_json, self.batch.take(self.late).to_pylist())
        cause = "it came after the watermark passed its windows"
        return [*self.rejected, *((text, f"row {text:.200}: {cause}") for text in late)]


class Asking(NamedTuple):
    """A job, with how it reads its table."""

    job: Job
    table: Table
    streaming: bool
    inputs: Inputs
    checking: Checking
    # On a stream with windows, the name of the event-time attribute.
    time: str | None


class Spreading(NamedTuple):
    # How many shuffle keys the groups are dealt among, if they are held in columns.
    shards: int | None
    # Over how many addresses a window is spread; None for a running total.
    width: int | None


class Reading:
    """Checks each batch, and counts and tells of the rows that are left out."""

    def __init__(self, asking: Asking) -> None:
        self._checking, self._streaming = asking.checking, asking.streaming
        self._handled = asking.job.error_output is not None
        self._warned = MAX_WARNINGS * self._handled

    def open(self, metrics: Callable[[], Any]) -> None:
        self._count = counting(metrics, *_COUNTERS)

    def __call__(self, batch: pa.RecordBatch, watermarks: Array) -> CheckedBatch:
        checked = self._checking(batch, watermarks)
        if checked.rejected and not (self._streaming or self._handled):
            raise InputError(checked.rejected[0][1])
        self._count(len(checked.batch), checked.missing, len(checked.rejected), len(checked.late))
        causes = [cause for _, cause in checked.rejected[:1]]
        causes += [f"{len(checked.late):,} rows came after their windows"] * bool(len(checked.late))
        for cause in causes[: max(MAX_WARNINGS - self._warned, 0)]:
            self._warned += 1
            _LOG.warning("left out: %s; error_handling gives a table of such rows", cause)
        return checked


class Inlet(ProcessFunction):
    """From the batches that Java has packed to the messages of the first stage."""

    def __init__(self, asking: Asking, spreading: Spreading) -> None:
        self._job, self._streaming = asking.job, asking.streaming
        self._names = [column.name for column in asking.inputs.columns]
        self._reading, self._spreading = Reading(asking), spreading

    def open(self, context: Any) -> None:
        self._reading.open(context.get_metrics_group)

    def process_element(self, value: Row, context: Any) -> Iterator[Row]:
        if not value[1]:
            return
        batch, watermarks = unpacked(value[1])
        watermarks = np.maximum(watermarks, context.timer_service().current_watermark())
        checked = self._reading(pa.record_batch(batch.columns, self._names), watermarks)
        question = self._job.question
        for tile, rows in split_by_tile(checked.rows) if len(checked.rows) else ():
            address = ""
            for address, own in self._parcels(rows):
                if question.later_passes:
                    kind, data = Kind.ROWS, rows_to_bytes(own)
                else:
                    kind, data = (
                        Kind.BLOCK,
                        build_first_block(question, own, self._streaming).to_bytes(),
                    )
                yield Row(address, payload(kind, tile, data, len(own)))
            if question.compares_windows:
                assert self._job.windows is not None and rows.timestamps is not None
                coverage = Coverage.from_times(self._job.windows, rows.timestamps)
                yield Row(address, payload(Kind.COVERAGE, tile, coverage.to_bytes()))
        if self._job.error_output is not None:
            yield from table_messages(FAULTS, errors_of(checked.faults()))

    def _parcels(self, rows: Rows) -> Iterator[tuple[str, Rows]]:
        shards, width = self._spreading
        for key, own in self._job.question.split_by_shuffle_key(rows, shards or 1):
            if width is None:
                yield from ((key, parcel) for parcel in cut_rows(own, most_bytes=ROW_BATCH_BYTES))
                continue
            for address, parcel in spread_rows(key, own, len(rows), width):
                yield f"{address}/{shards}", parcel

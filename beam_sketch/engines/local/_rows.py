"""One part of the input, as checked rows by tile."""

import dataclasses
from collections.abc import Iterable, Iterator
from typing import Any

import pyarrow as pa

from beam_sketch.core._errors import InputError
from beam_sketch.engines._reporting import Progress, RowCounts
from beam_sketch.plan._comparing import Coverage, merge_coverage
from beam_sketch.plan._job import Job
from beam_sketch.plan._question import WindowComparison
from beam_sketch.plan._results import Record
from beam_sketch.plan.rows._groups import RowBuffer
from beam_sketch.plan.rows._rows import Rows
from beam_sketch.plan.rows._schema import infer_key_kind
from beam_sketch.plan.rows._validator import RowValidator
from beam_sketch.readers._input import BadRow, InputBatch, PythonRows

_BYTES_A_PYTHON_ROW = 64


@dataclasses.dataclass
class LeftOut:
    counts: RowCounts = dataclasses.field(default_factory=RowCounts)
    # The skipped rows, if they are kept, as a transform's error output has them.
    errors: list[Record] = dataclasses.field(default_factory=list)
    # The kind of value in the columns of Python rows, which only the rows tell.
    kinds: dict[str, str] = dataclasses.field(default_factory=dict)

    def add(self, other: "LeftOut") -> None:
        self.counts.missing += other.counts.missing
        self.counts.skipped += other.counts.skipped
        self.errors += other.errors
        self.kinds = other.kinds | self.kinds


class PartReader:
    def __init__(
        self, job: Job, intake: RowValidator, keep_errors: bool, progress: Progress
    ) -> None:
        self._job, self._intake, self._progress = job, intake, progress
        self._tolerant, self._keep_errors = job.error_output is not None, keep_errors
        tiles = None if job.windows is None else job.windows.tiles
        self.batcher = RowBuffer(
            intake.required_columns, job.question.choose_batch_rows(bool(job.by)), tiles
        )
        self.left_out = LeftOut()
        # Where windows are compared, when the rows so far fall.
        self.coverage: Coverage | None = None

    def tiles(self, chunks: Iterable[InputBatch]) -> Iterator[tuple[int, Rows]]:
        for chunk in chunks:
            if isinstance(chunk, BadRow):
                self._skip(*chunk)
                continue
            if isinstance(chunk, PythonRows):
                checked = self._intake.validate_rows(chunk.rows, positions=chunk.positions)
                size = _BYTES_A_PYTHON_ROW * len(chunk.rows)
                self._note_kinds(checked.rows)
            else:
                checked, size = self._intake.validate_batch(chunk), chunk.nbytes
            for element, cause in checked.rejected:
                self._skip(element, cause)
            self.left_out.counts.missing += checked.missing_count
            self._progress.rows += len(checked.rows)
            self._note_times(checked.rows)
            yield from self.batcher.add(checked.rows, size)
        yield from self.batcher.flush()

    def _note_times(self, rows: Rows) -> None:
        windows, compares = self._job.windows, isinstance(self._job.question, WindowComparison)
        if compares and windows is not None and rows.times is not None and len(rows):
            latest = Coverage.from_times(windows, rows.times // 1000)
            self.coverage = merge_coverage([self.coverage, latest])

    def _note_kinds(self, rows: Rows) -> None:
        columns = rows.columns | dict(zip(self._job.by, rows.by, strict=True))
        for name in self._job.list_key_columns(rows.columns) if len(rows) else ():
            column = columns[name].take(slice(1)).to_arrow_or_parts()
            if isinstance(column, pa.Array) and (kind := infer_key_kind(column.type)):
                self.left_out.kinds.setdefault(name.lower(), kind)

    def _skip(self, element: Any, cause: str) -> None:
        if not self._tolerant:
            raise InputError(cause)
        self.left_out.counts.skipped += 1
        if self._keep_errors:
            self.left_out.errors.append({"element": element, "msg": cause, "stack": ""})

"""Running a question's transform on some files, and bringing its results back."""

import functools
import tempfile
import uuid
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import apache_beam as beam
import numpy as np
from apache_beam.io.filesystems import FileSystems
from apache_beam.options.pipeline_options import GoogleCloudOptions, PipelineOptions

from beam_sketch.cli._launch import finish, new_pipeline
from beam_sketch.core._errors import ParameterError
from beam_sketch.core._format import pack, unpack
from beam_sketch.core._source import POSITION
from beam_sketch.core._times import WINDOW_COLUMNS
from beam_sketch.engines.beam._filtering import filtered
from beam_sketch.engines.beam._read import ReadBatches
from beam_sketch.engines.beam._run import answered
from beam_sketch.engines.beam._runners import runs_here
from beam_sketch.engines.beam._sinks import WriteResults, consume_bytes
from beam_sketch.engines.local._threads import Threads, cores
from beam_sketch.plan._job import Job
from beam_sketch.plan._question import RowFilter
from beam_sketch.plan._results import ResultTable
from beam_sketch.plan._sorting import in_reading_order, view_among
from beam_sketch.plan._views import View
from beam_sketch.writers._targets import checked_target, replacing

_THREADED_BYTES = 64 * 2**20
_MOST_THREADS = 4


def ask_beam(
    asked: Job | RowFilter,
    inputs: Sequence[str],
    reading: Mapping[str, Any],
    flags: list[str],
    bad_rows: str | None,
) -> tuple[ResultTable, View]:
    job = asked if isinstance(asked, Job) else None
    skip, question = (
        job is not None and job.error_output is not None,
        job.question if job else asked,
    )
    reader = ReadBatches(
        inputs,
        columns=None if job is None else job.input_columns,
        error_handling={"output": "errors"} if skip else None,
        **reading,
        **({} if job is None else job.clocks),
    )
    options = PipelineOptions(flags or _local_workers(reader, job))

    with tempfile.TemporaryDirectory() as scratch:
        pipeline, path = new_pipeline(options, scratch), _results_file(options, scratch)
        read, name = pipeline | "Read" >> reader, type(question).__name__
        step = beam.ptransform_fn(lambda rows: _tables(rows, asked))
        outputs = (read["output"] if skip else read) | name >> step()
        _ = (outputs["output"] if skip else outputs) | "Results" >> _Collect(path)
        if bad_rows is not None:
            errors = (read["errors"], outputs["errors"]) | beam.Flatten()
            _ = errors | "Bad rows" >> WriteResults(bad_rows, format="jsonl")
        finish(pipeline)
        with FileSystems.open(path) as file:
            tables = [ResultTable.from_bytes(held.data) for held in unpack(file.read())]
        FileSystems.delete([path])
    table = ResultTable.concat(tables)
    if job is None:
        columns = {name: column for name, column in table.columns.items() if name != POSITION}
        positions = table.values(POSITION) if len(table) else []
        return ResultTable(columns).take(np.argsort(positions)), View()
    view = view_among(job.question.views, table.columns)
    with Threads() as threads:
        labels = len(job.by) + len(WINDOW_COLUMNS) * bool(job.windows)
        return in_reading_order(table, view, threads.map, labels), view


def _tables(batches: Any, asked: Job | RowFilter) -> Any:
    if isinstance(asked, Job):
        return answered(batches, asked, as_tables=True)
    return filtered(batches, asked) | "Pack" >> beam.Map(_packed).with_output_types(bytes)


def _packed(batch: Any) -> bytes:
    return ResultTable(dict(zip(batch.schema.names, batch.columns, strict=True))).to_bytes()


class _Collect(beam.PTransform):
    """Results come back through a file, which works wherever the workers are."""

    def __init__(self, path: str) -> None:
        super().__init__()
        self._path = path

    def expand(self, rows: Any) -> Any:
        consume_bytes(rows, functools.partial(_store, self._path))
        return beam.pvalue.PDone(rows.pipeline)


def _store(path: str, tables: Iterable[bytes]) -> None:
    with replacing(path) as file:
        file.write(pack([np.frombuffer(table, np.uint8) for table in tables]))


def _local_workers(reader: ReadBatches, job: Job | None) -> list[str]:
    """Threads, where they pay: kernels release the GIL, but groups and shuffles do not."""
    workers = min(cores(), _MOST_THREADS)
    large = sum(file.size for file in reader.source.files) >= _THREADED_BYTES
    if workers == 1 or not large or job is None or job.by or job.question.needs.ordered:
        return []
    return [f"--direct_num_workers={workers}", "--direct_running_mode=multi_threading"]


def _results_file(options: Any, scratch: str) -> str:
    folder = scratch if runs_here(options) else options.view_as(GoogleCloudOptions).temp_location
    if not folder:
        raise ParameterError(
            "give --temp_location, a folder that the workers and this machine share"
        )
    return checked_target(f"{folder.rstrip('/')}/beam-sketch-{uuid.uuid4().hex}")

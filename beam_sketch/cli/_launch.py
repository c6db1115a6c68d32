"""Running a Beam pipeline from the command line.

This module tells Beam's options from inputs, chooses the runner, ships this package to workers that
lack it, and brings a question's results back. Importing it imports Beam.

A question's results come back through a file. The workers serialize result tables, one of them
writes them all to that file, and this process reads and sorts them. A `RowFilter` stands in for a
job if the answer is the input itself, with some rows flagged or dropped.
"""

import base64
import contextlib
import functools
import hashlib
import importlib.metadata
import itertools
import tempfile
import uuid
import zipfile
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import apache_beam as beam
import click
import numpy as np
import pyarrow as pa
from apache_beam.io.filesystems import FileSystems
from apache_beam.metrics import MetricsFilter
from apache_beam.options.pipeline_options import (
    DirectOptions,
    GoogleCloudOptions,
    PipelineOptions,
    SetupOptions,
    StandardOptions,
)
from apache_beam.runners.runner import PipelineResult, PipelineState

import beam_sketch
from beam_sketch.cli._logs import get_user_stream, say, silence_workers
from beam_sketch.core._errors import ParameterError, unknown_name_error
from beam_sketch.core._format import pack, unpack
from beam_sketch.core._results import ResultTable
from beam_sketch.core._source import POSITION
from beam_sketch.core._times import WINDOW_COLUMNS
from beam_sketch.core._views import choose_view
from beam_sketch.engines._reporting import RowCounts, show_progress
from beam_sketch.engines.beam._internals import build_option_parser, create_runner
from beam_sketch.engines.beam._read import ReadBatches
from beam_sketch.engines.beam._rows import PROGRESS
from beam_sketch.engines.beam._run import run_filter, run_job
from beam_sketch.engines.beam._runners import has_local_workers, needs_wheel
from beam_sketch.engines.beam._sinks import WriteResults, consume_bytes
from beam_sketch.engines.local._threads import Threads, count_threads
from beam_sketch.plan._job import Job
from beam_sketch.plan._question import RowFilter
from beam_sketch.plan._sorting import sort_results
from beam_sketch.writers._targets import open_replacement, validate_target

# Beam's local runner gets several threads for an input of at least so many bytes. Both numbers
# are tuning choices.
_THREADED_BYTES = 64 * 2**20
_MAX_THREADS = 4
_WHEEL_METADATA = (
    "Wheel-Version: 1.0\nGenerator: beam-sketch\nRoot-Is-Purelib: true\nTag: py3-none-any\n"
)


# Asking a question.


def ask_on_beam(
    job: Job | RowFilter,
    inputs: Sequence[str],
    reader_arguments: Mapping[str, Any],
    beam_flags: list[str],
    bad_rows_path: str | None,
) -> ResultTable:
    """Run a question's transform on some files, and return its results in reading order."""
    skips_bad_rows = isinstance(job, Job) and job.error_output is not None
    reader = ReadBatches(
        inputs,
        columns=job.input_columns if isinstance(job, Job) else None,
        error_handling={"output": "errors"} if skips_bad_rows else None,
        **reader_arguments,
        **(job.time_arguments if isinstance(job, Job) else {}),
    )
    options = PipelineOptions(beam_flags or _choose_thread_flags(reader, job))
    label = type(job.question if isinstance(job, Job) else job).__name__
    # This puts the question's steps under one label, which is the name of its class.
    ask = beam.ptransform_fn(lambda batches: _add_question_steps(batches, job))

    with tempfile.TemporaryDirectory() as scratch_folder:
        pipeline = create_pipeline(options, scratch_folder)
        results_path = _choose_results_path(options, scratch_folder)
        # If bad rows are skipped, each transform gives two outputs by name.
        read = pipeline | "Read" >> reader
        answers = (read["output"] if skips_bad_rows else read) | label >> ask()
        tables = answers["output"] if skips_bad_rows else answers
        _ = tables | "Results" >> _WriteTables(results_path)
        if bad_rows_path is not None:
            bad_rows = (read["errors"], answers["errors"]) | beam.Flatten()
            _ = bad_rows | "Bad rows" >> WriteResults(bad_rows_path, format="jsonl")
        run_pipeline(pipeline)
        table = _read_tables(results_path)
        FileSystems.delete([results_path])
    return _sort_answers(table, job) if isinstance(job, Job) else _restore_input_order(table)


def _choose_thread_flags(reader: ReadBatches, job: Job | RowFilter) -> list[str]:
    """Return Beam's flags for several threads, or none where threads would not pay.

    They pay for a large input of one group, where the time goes to kernels, which release the GIL.
    The work on many groups, and the shuffles of an ordered question, hold it.
    """
    if not isinstance(job, Job) or job.by or job.question.required_columns.ordered:
        return []
    thread_count = min(count_threads(), _MAX_THREADS)
    if thread_count == 1 or sum(file.size for file in reader.source.files) < _THREADED_BYTES:
        return []
    return [f"--direct_num_workers={thread_count}", "--direct_running_mode=multi_threading"]


def _choose_results_path(options: PipelineOptions, scratch_folder: str) -> str:
    """Return a new path that the workers can write and this process can read."""
    shared_folder = options.view_as(GoogleCloudOptions).temp_location
    folder = scratch_folder if has_local_workers(options) else shared_folder
    if not folder:
        raise ParameterError(
            "give --temp_location, a folder that the workers and this machine share"
        )
    return validate_target(f"{folder.rstrip('/')}/beam-sketch-{uuid.uuid4().hex}")


def _add_question_steps(batches: Any, job: Job | RowFilter) -> Any:
    """Apply a job to a PCollection of batches, so that it gives serialized result tables."""
    if isinstance(job, Job):
        return run_job(batches, job, as_tables=True)
    return run_filter(batches, job) | "Pack" >> beam.Map(_serialize_batch).with_output_types(bytes)


def _serialize_batch(batch: pa.RecordBatch) -> bytes:
    return ResultTable(dict(zip(batch.schema.names, batch.columns, strict=True))).to_bytes()


class _WriteTables(beam.PTransform):
    """Writes serialized tables to one file, the way back that works wherever the workers are."""

    def __init__(self, path: str) -> None:
        super().__init__()
        self._path = path

    def expand(self, tables: Any) -> Any:
        # One worker calls the function once with all the tables, even if there are none.
        consume_bytes(tables, functools.partial(_write_tables, self._path))
        return beam.pvalue.PDone(tables.pipeline)


def _write_tables(path: str, tables: Iterable[bytes]) -> None:
    with open_replacement(path) as file:
        file.write(pack([np.frombuffer(table, np.uint8) for table in tables]))


def _read_tables(path: str) -> ResultTable:
    with FileSystems.open(path) as file:
        byte_arrays = unpack(file.read())
    return ResultTable.concat([ResultTable.from_bytes(array.data) for array in byte_arrays])


def _sort_answers(table: ResultTable, job: Job) -> ResultTable:
    """Sort results that came back. Their labels and view were not serialized, so restore them."""
    label_count = len(job.by) + (len(WINDOW_COLUMNS) if job.windows else 0)
    table = ResultTable(
        table.columns,
        labels=list(table.columns)[:label_count],
        view=choose_view(job.question.views, table.columns),
    )
    with Threads() as threads:
        return sort_results(table, threads.map)


def _restore_input_order(table: ResultTable) -> ResultTable:
    """Put the rows that a filter kept in the order of their positions, and drop that column.

    The reader gave each row its position, a number that orders the rows of all the files.
    """
    positions = table.to_list(POSITION) if len(table) else []
    columns = {name: column for name, column in table.columns.items() if name != POSITION}
    return ResultTable(columns).take(np.argsort(positions))


# Any pipeline.


def split_arguments(arguments: Sequence[str]) -> tuple[list[str], list[str]]:
    """Return the inputs and Beam's options. Refuse an unknown option, which Beam would ignore."""
    # `beam_actions` has the argparse action of each of Beam's flags. A switch has `nargs` 0.
    parser, beam_actions = build_option_parser()
    inputs = []
    beam_flags = []
    remaining = iter(arguments)
    for argument in remaining:
        flag, equals_sign, _ = argument.partition("=")
        if not argument.startswith("-") or argument == "-":
            inputs.append(argument)
        elif flag in beam_actions:
            beam_flags.append(argument)
            if not equals_sign and beam_actions[flag].nargs != 0:
                # The next argument, if there is one, is this option's value.
                beam_flags += itertools.islice(remaining, 1)
        else:
            raise unknown_name_error("option", flag, [*_list_command_flags(), *beam_actions])
    # This is only to refuse a value that its option does not take.
    parser.parse_args(beam_flags)
    return inputs, beam_flags


def _list_command_flags() -> list[str]:
    """Return the running command's own flags, which may be suggested for a misspelt one."""
    parameters = click.get_current_context().command.params
    return [flag for parameter in parameters for flag in parameter.opts if flag.startswith("-")]


def configure_filesystems(beam_flags: Sequence[str]) -> None:
    """Pass the options to Beam's filesystems, as we open files before there is a pipeline."""
    FileSystems.set_options(PipelineOptions(list(beam_flags)))


def create_pipeline(options: PipelineOptions, scratch_folder: str) -> beam.Pipeline:
    """Create a pipeline on the chosen runner, with this package staged for workers elsewhere."""
    # Workers need a wheel if they start from Beam's own image, which lacks this package.
    if needs_wheel(options):
        setup = options.view_as(SetupOptions)
        setup.extra_packages = [*(setup.extra_packages or ()), build_wheel(scratch_folder)]
    standard = options.view_as(StandardOptions)
    # DirectRunner would first try to download Prism, so it is never the default.
    default_name = "BundleBasedDirectRunner" if standard.streaming else "FnApiRunner"
    name = standard.runner or default_name
    if "dask" in name.lower():
        raise ParameterError(
            "DaskRunner computes only a pipeline's last output; use it from Python"
        )
    try:
        runner = create_runner(name)
    except (ValueError, ImportError) as error:
        raise ParameterError(f"cannot use the runner {name}: {error}") from None
    return beam.Pipeline(runner, options=options)


def run_pipeline(pipeline: beam.Pipeline) -> None:
    """Run a pipeline to its end, and say how many rows were left out."""
    has_workers = pipeline.options.view_as(DirectOptions).direct_running_mode != "in_memory"
    with contextlib.ExitStack() as stack:
        if has_workers:
            stack.enter_context(silence_workers())
        # The Beam engine counts in `PROGRESS` the rows that workers in this process take in.
        stack.enter_context(show_progress(PROGRESS, get_user_stream()))
        result = pipeline.run()
        result.wait_until_finish()
    if result.state != PipelineState.DONE:
        raise RuntimeError(f"the job ended as {result.state}")
    for note in _count_rows_left_out(result).describe():
        say(note)


def _count_rows_left_out(result: PipelineResult) -> RowCounts:
    """Sum the engine's counters over all steps. Rejected and malformed rows count as skipped."""
    totals: Counter[str] = Counter()
    metrics = result.metrics().query(MetricsFilter().with_namespace("beam_sketch"))
    for counter in metrics["counters"]:
        totals[counter.key.metric.name] += counter.result or 0
    return RowCounts(
        missing=totals["rows_missing"], skipped=totals["rows_rejected"] + totals["rows_malformed"]
    )


def build_wheel(folder: str) -> str:
    """Write this package, as it is installed, into a wheel in `folder`, and return its path.

    A worker's pip fetches the dependencies that the wheel lists.
    """
    installed = importlib.metadata.distribution("beam-sketch")
    stem = f"beam_sketch-{installed.version}"
    package_folder = Path(beam_sketch.__file__).parent
    files = {
        path.relative_to(package_folder.parent).as_posix(): path.read_bytes()
        for path in sorted(package_folder.rglob("*"))
        if path.is_file() and "__pycache__" not in path.parts
    }
    metadata = installed.read_text("METADATA") or installed.read_text("PKG-INFO") or ""
    files[f"{stem}.dist-info/METADATA"] = metadata.encode()
    files[f"{stem}.dist-info/WHEEL"] = _WHEEL_METADATA.encode()
    record_name = f"{stem}.dist-info/RECORD"
    lines = [f"{name},sha256={_hash_file(data)},{len(data)}\n" for name, data in files.items()]
    files[record_name] = "".join([*lines, f"{record_name},,\n"]).encode()
    wheel = Path(folder, f"{stem}-py3-none-any.whl")
    with zipfile.ZipFile(wheel, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in files.items():
            archive.writestr(name, data)
    return str(wheel)


def _hash_file(data: bytes) -> str:
    """Return a file's digest in the form that a wheel's RECORD has."""
    return base64.urlsafe_b64encode(hashlib.sha256(data).digest()).rstrip(b"=").decode()

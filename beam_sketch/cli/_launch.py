"""Choosing the runner, and seeing a pipeline through.

This package as a wheel, made from what is installed, for workers that do not have it.

Telling Beam's options from inputs and from misspelt options, which Beam would ignore.

Running a question's transform on some files, and bringing its results back.
"""

import base64
import contextlib
import functools
import hashlib
import importlib.metadata
import tempfile
import uuid
import zipfile
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import apache_beam as beam
import click
import numpy as np
from apache_beam.io.filesystems import FileSystems
from apache_beam.metrics import MetricsFilter
from apache_beam.options import pipeline_options
from apache_beam.options.pipeline_options import (
    DirectOptions,
    GoogleCloudOptions,
    PipelineOptions,
    SetupOptions,
    StandardOptions,
)
from apache_beam.runners.runner import PipelineState

import beam_sketch
from beam_sketch.cli._logs import say, user_stream, without_worker_noise
from beam_sketch.core._errors import ParameterError, unknown_name_error
from beam_sketch.core._format import pack, unpack
from beam_sketch.core._results import ResultTable
from beam_sketch.core._source import POSITION
from beam_sketch.core._times import WINDOW_COLUMNS
from beam_sketch.core._views import choose_view
from beam_sketch.engines._reporting import RowCounts, show_progress
from beam_sketch.engines.beam._internals import option_parser, runner_named
from beam_sketch.engines.beam._read import ReadBatches
from beam_sketch.engines.beam._rows import PROGRESS
from beam_sketch.engines.beam._run import answered, filtered
from beam_sketch.engines.beam._runners import needs_wheel, runs_here
from beam_sketch.engines.beam._sinks import WriteResults, consume_bytes
from beam_sketch.engines.local._threads import Threads, count_threads
from beam_sketch.plan._job import Job
from beam_sketch.plan._question import RowFilter
from beam_sketch.plan._sorting import sort_results
from beam_sketch.writers._targets import open_replacement, validate_target

_WHEEL = "Wheel-Version: 1.0\nGenerator: beam-sketch\nRoot-Is-Purelib: true\nTag: py3-none-any\n"


def build_wheel(folder: str) -> str:
    """Write the wheel into `folder`. A worker's pip fetches the dependencies it lists."""
    installed = importlib.metadata.distribution("beam-sketch")
    stem, root = f"beam_sketch-{installed.version}", Path(beam_sketch.__file__).parent
    files = {
        path.relative_to(root.parent).as_posix(): path.read_bytes()
        for path in sorted(root.rglob("*"))
        if path.is_file() and "__pycache__" not in path.parts
    }
    metadata = installed.read_text("METADATA") or installed.read_text("PKG-INFO") or ""
    files[f"{stem}.dist-info/METADATA"] = metadata.encode()
    files[f"{stem}.dist-info/WHEEL"] = _WHEEL.encode()
    record = f"{stem}.dist-info/RECORD"
    lines = [f"{name},sha256={_digest(data)},{len(data)}\n" for name, data in files.items()]
    files[record] = "".join([*lines, f"{record},,\n"]).encode()
    wheel = Path(folder, f"{stem}-py3-none-any.whl")
    with zipfile.ZipFile(wheel, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in files.items():
            archive.writestr(name, data)
    return str(wheel)


def _digest(data: bytes) -> str:
    return base64.urlsafe_b64encode(hashlib.sha256(data).digest()).rstrip(b"=").decode()


def create_pipeline(options: Any, scratch: str) -> Any:
    """A pipeline on the chosen runner, with this package staged for workers elsewhere."""
    standard, setup = options.view_as(StandardOptions), options.view_as(SetupOptions)
    if needs_wheel(options):
        setup.extra_packages = [*(setup.extra_packages or ()), build_wheel(scratch)]
    # DirectRunner would first try to download Prism, so it is never the default.
    name = standard.runner or ("BundleBasedDirectRunner" if standard.streaming else "FnApiRunner")
    if "dask" in name.lower():
        raise ParameterError(
            "DaskRunner computes only a pipeline's last output; use it from Python"
        )
    try:
        runner = runner_named(name)
    except (ValueError, ImportError) as error:
        raise ParameterError(f"cannot use the runner {name}: {error}") from None
    return beam.Pipeline(runner, options=options)


def finish(pipeline: Any) -> None:
    """Run to the end, and say how many rows were left out."""
    in_process = pipeline.options.view_as(DirectOptions).direct_running_mode == "in_memory"
    with contextlib.ExitStack() as stack:
        if not in_process:
            stack.enter_context(without_worker_noise())
        stack.enter_context(show_progress(PROGRESS, user_stream()))
        result = pipeline.run()
        result.wait_until_finish()
    if result.state != PipelineState.DONE:
        raise RuntimeError(f"the job ended as {result.state}")
    counts: dict[str, int] = {}
    for counter in result.metrics().query(MetricsFilter().with_namespace("beam_sketch"))[
        "counters"
    ]:
        name = counter.key.metric.name
        counts[name] = counts.get(name, 0) + (counter.result or 0)
    skipped = counts.get("rows_rejected", 0) + counts.get("rows_malformed", 0)
    for note in RowCounts(counts.get("rows_missing", 0), skipped).describe():
        say(note)


def configure_filesystems(flags: Sequence[str]) -> None:
    """Beam does this when a pipeline is made, and files are opened before that."""
    FileSystems.set_options(pipeline_options.PipelineOptions(list(flags)))


def split_arguments(arguments: Sequence[str]) -> tuple[list[str], list[str]]:
    """The inputs, and the options for Beam."""
    (parser, actions), rest = option_parser(), iter(arguments)
    inputs, flags = [], []
    for argument in rest:
        name = argument.partition("=")[0]
        if not argument.startswith("-") or argument == "-":
            inputs.append(argument)
        elif name in actions:
            flags.append(argument)
            if name == argument and actions[name].nargs != 0:
                flags.extend([value] if (value := next(rest, None)) is not None else [])
        else:
            own = [flag for p in click.get_current_context().command.params for flag in p.opts]
            raise unknown_name_error(
                "option", name, [flag for flag in own if flag[0] == "-"] + [*actions]
            )
    parser.parse_args(flags)
    return inputs, flags


_THREADED_BYTES = 64 * 2**20
_MOST_THREADS = 4


def ask_on_beam(
    asked: Job | RowFilter,
    inputs: Sequence[str],
    reading: Mapping[str, Any],
    flags: list[str],
    bad_rows: str | None,
) -> ResultTable:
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
        **({} if job is None else job.time_arguments),
    )
    options = PipelineOptions(flags or _local_workers(reader, job))

    with tempfile.TemporaryDirectory() as scratch:
        pipeline, path = create_pipeline(options, scratch), _results_file(options, scratch)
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
        positions = table.to_list(POSITION) if len(table) else []
        return ResultTable(columns).take(np.argsort(positions))
    view = choose_view(job.question.views, table.columns)
    with Threads() as threads:
        labels = len(job.by) + len(WINDOW_COLUMNS) * bool(job.windows)
        return sort_results(
            ResultTable(table.columns, view=view, labels=list(table.columns)[:labels]), threads.map
        )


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
    with open_replacement(path) as file:
        file.write(pack([np.frombuffer(table, np.uint8) for table in tables]))


def _local_workers(reader: ReadBatches, job: Job | None) -> list[str]:
    """Threads, where they pay: kernels release the GIL, but groups and shuffles do not."""
    workers = min(count_threads(), _MOST_THREADS)
    large = sum(file.size for file in reader.source.files) >= _THREADED_BYTES
    if workers == 1 or not large or job is None or job.by or job.question.required_columns.ordered:
        return []
    return [f"--direct_num_workers={workers}", "--direct_running_mode=multi_threading"]


def _results_file(options: Any, scratch: str) -> str:
    folder = scratch if runs_here(options) else options.view_as(GoogleCloudOptions).temp_location
    if not folder:
        raise ParameterError(
            "give --temp_location, a folder that the workers and this machine share"
        )
    return validate_target(f"{folder.rstrip('/')}/beam-sketch-{uuid.uuid4().hex}")

"""Running one transform on some files, and showing its answer."""

import functools
import os
import tempfile
import uuid
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import apache_beam as beam
from apache_beam.io.filesystems import FileSystems
from apache_beam.options.pipeline_options import GoogleCloudOptions, PipelineOptions

from beam_sketch.cli._beam_options import split_arguments
from beam_sketch.cli._input_options import READER_ARGUMENTS
from beam_sketch.cli._launch import finish, new_pipeline, runs_here
from beam_sketch.cli._output import show
from beam_sketch.core._errors import ParameterError
from beam_sketch.core._packing import pack, unpack
from beam_sketch.io._atomic import checked_target, replacing
from beam_sketch.io._gather import Record, consume_all
from beam_sketch.io._read import ReadBatches
from beam_sketch.io._result_transforms import WriteResults
from beam_sketch.io._results import in_reading_order

_THREADED_BYTES = 64 * 2**20
_MOST_THREADS = 4


def ask(build: Callable[..., Any], arguments: Sequence[str], given: dict[str, Any]) -> None:
    inputs, flags = split_arguments(arguments)
    if not inputs:
        raise ParameterError("name an input: a file, a folder, a glob, or - for standard input")
    format, skip, bad_rows = (
        given.pop("format"),
        given.pop("on_error") == "skip",
        given.pop("bad_rows", None),
    )
    if bad_rows is not None and not skip:
        raise ParameterError("--bad-rows needs --on-error skip")
    reading = {name: given.pop(name) for name in READER_ARGUMENTS if name in given}
    if skip:
        reading["error_handling"] = given["error_handling"] = {"output": "errors"}
    transform = build(**given)
    reader = ReadBatches(inputs, columns=transform._input_columns(), **reading)
    _spare_inputs(reader, [given.get("save"), bad_rows])
    options = PipelineOptions(flags or _local_workers(reader, transform))

    with tempfile.TemporaryDirectory() as scratch:
        pipeline, path = new_pipeline(options, scratch), _results_file(options, scratch)
        read = pipeline | "Read" >> reader
        answered = (read["output"] if skip else read) | transform
        _ = (answered["output"] if skip else answered) | "Results" >> _Collect(path)
        if bad_rows is not None:
            errors = (read["errors"], answered["errors"]) | beam.Flatten()
            _ = errors | "Bad rows" >> WriteResults(bad_rows, format="jsonl")
        finish(pipeline)
        with FileSystems.open(path) as file:
            rows = [dict(row) for row in unpack(file.read())]
        FileSystems.delete([path])
    show(in_reading_order(rows), format)


class _Collect(beam.PTransform):
    """Results come back through a file, which works wherever the workers are."""

    def __init__(self, path: str) -> None:
        super().__init__()
        self._path = path

    def expand(self, rows: Any) -> Any:
        consume_all(rows, functools.partial(_store, self._path))
        return beam.pvalue.PDone(rows.pipeline)


def _store(path: str, records: Iterator[Record]) -> None:
    with replacing(path) as file:
        file.write(pack([list(record.items()) for record in records]))


def _local_workers(reader: ReadBatches, transform: Any) -> list[str]:
    """Threads, where they pay: kernels release the GIL, but groups and shuffles do not."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    large = sum(file.size for file in reader._source.files) >= _THREADED_BYTES
    if (cores or 1) == 1 or not large or transform._by or transform._analysis.needs.ordered:
        return []
    workers = min(cores or 1, _MOST_THREADS)
    return [f"--direct_num_workers={workers}", "--direct_running_mode=multi_threading"]


def _results_file(options: Any, scratch: str) -> str:
    folder = scratch if runs_here(options) else options.view_as(GoogleCloudOptions).temp_location
    if not folder:
        raise ParameterError(
            "give --temp_location, a folder that the workers and this machine share"
        )
    return str(FileSystems.join(folder, f"beam-sketch-{uuid.uuid4().hex}"))


def _spare_inputs(reader: ReadBatches, outputs: Sequence[str | None]) -> None:
    inputs = {os.path.realpath(file.path) for file in reader._source.files}
    for path in outputs:
        if path is not None and checked_target(path) in inputs:
            raise ParameterError(f"{path} is an input, and would be overwritten")

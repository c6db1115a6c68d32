"""Files as a PCollection of Arrow batches.

The files that a PCollection names, as Arrow batches.
"""

import os
import pickle
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import apache_beam as beam
import pyarrow as pa
from apache_beam.metrics import Metrics

from beam_sketch.core._errors import InputError, SketchError
from beam_sketch.core._exports import public
from beam_sketch.core._parameters import parse_error_output
from beam_sketch.engines.beam._coders import register_batch_coder
from beam_sketch.engines.beam._files import files_of
from beam_sketch.engines.beam._internals import label_of, schema_hint
from beam_sketch.engines.beam._runners import prepare
from beam_sketch.engines.beam._upstream import Reader, signed
from beam_sketch.plan.rows._rows import cut_batch
from beam_sketch.readers._files import FileSource, Layout, Task
from beam_sketch.readers._input import BadRow
from beam_sketch.readers._options import (
    DecimalMark,
    InputFormat,
    Paths,
    ReadOptions,
    to_name_list,
    to_path_list,
)
from beam_sketch.readers._paths import InputFile, describe_file, find_files, summarize_error
from beam_sketch.readers.shaping._inputs import OpenedFile, ShapedFiles, ShapingSteps, open_files
from beam_sketch.readers.shaping._shaping import (
    Conditions,
    Derived,
    Shaping,
    validate_reader_arguments,
)
from beam_sketch.writers._targets import JobFiles

MAIN, _ERRORS = "output", "errors"
_SOURCE = "_beam_sketch_source"
ERROR_ROW = schema_hint([("element", str), ("msg", str), ("stack", str)])


@public("beam_sketch.io")
class ReadBatches(beam.PTransform):
    """Read files as Arrow batches, each row with its position in its file.

    The format, encoding and layout are told from each file; every guess has an argument that
    overrides it. Columns of text files are text, and JSON, Parquet and Arrow keep their types.

    Args:
      path: A file, folder or glob on any Beam filesystem, `package://name/file` for a file of
        an installed package, or `-` for standard input; or a list of these.
      columns: The columns to read, in any case. By default, those of all the files.
      input_format: csv, tsv, jsonl, parquet, arrow, lines, words, sequences, libsvm or
        access-log.
      missing: Spellings of a missing value, besides the empty cell.
      error_handling: `{"output": name}` sends malformed rows to that output, where otherwise
        the first one fails the job.
      encoding: The text encoding, such as cp1252.
      delimiter: The character between the cells of a table or the items of a sequence.
      quote: The character around cells, or `none`.
      escape: The character before a quote inside a quoted cell, or `none`.
      trim: Whether to drop the spaces around unquoted cells.
      header: Whether the first row of a table names its columns.
      skip_rows: How many lines to pass over at the top of each file.
      column_names: Names for the columns of a table, in place of any header.
      decimal: The decimal mark of numbers that are written as text: `.` or `,`.
      where: Keep the rows that meet this condition in DuckDB's SQL, such as `status >= 500`.
      derive: New columns, each as NAME=SQL or in a mapping, such as `kb=bytes / 1000`.
      unnest: A column of lists, each of whose elements becomes a row; or several.
      time_format: How the times that `where` and `derive` read are written. Give this and the next
        two as you give them to the question.
      timezone: The zone in which those expressions are evaluated, and of times that name none.
      year: For times written without a year, the year of the first one.
      optional_columns: Columns that some files may lack. Their rows are then missing that value.
      keep_totals: Read a table's row of totals as data, where otherwise it is left out.

    Example:
      >>> import apache_beam as beam
      >>> from pathlib import Path
      >>> from beam_sketch.io import ReadBatches
      >>> _ = Path("orders.csv").write_text("drink;cups\\ntea;2\\nmilk;1\\n")
      >>> with beam.Pipeline("FnApiRunner") as pipeline:
      ...     batches = pipeline | ReadBatches("orders.csv")
      ...     _ = batches | beam.Map(lambda batch: print(batch["drink"].to_pylist()))
      ['tea', 'milk']
    """

    _yaml_requires_inputs = False

    def __init__(
        self,
        path: Paths,
        *,
        columns: Sequence[str] | None = None,
        input_format: InputFormat | None = None,
        missing: Sequence[str] = (),
        error_handling: Mapping[str, str] | None = None,
        encoding: str | None = None,
        delimiter: str | None = None,
        quote: str | None = None,
        escape: str | None = None,
        trim: bool | None = None,
        header: bool | None = None,
        skip_rows: int | None = None,
        column_names: Sequence[str] | None = None,
        decimal: DecimalMark | None = None,
        where: Conditions = (),
        derive: Derived = (),
        unnest: str | Sequence[str] = (),
        time_format: str | None = None,
        timezone: str | None = None,
        year: str | int | None = None,
        optional_columns: Sequence[str] | None = None,
        keep_totals: bool = False,
    ) -> None:
        super().__init__()
        options, shaping = validate_reader_arguments(locals())
        self._error_output = parse_error_output(error_handling)
        self._source = open_files(
            to_path_list(path), to_name_list("columns", columns), options, shaping
        )

    @property
    def source(self) -> FileSource:
        """The files, to look at before a pipeline is built."""
        return self._source

    def expand(self, begin: Any) -> Any:
        files_of(begin.pipeline).add_inputs(file.path for file in self._source.files)
        files = [file.name for file in self._source.files]
        batches, errors = read_tasks(_plan(begin, self._source), files, bool(self._error_output))
        setattr(batches, _SOURCE, self._source)
        return batches if errors is None else {MAIN: batches, self._error_output: errors}


class Reread(beam.PTransform):
    """A later pass over a source, whose malformed rows the first pass has dealt with."""

    def __init__(self, source: FileSource) -> None:
        super().__init__()
        self._source = source

    def expand(self, begin: Any) -> Any:
        read = beam.FlatMap(_good_batches).with_output_types(pa.RecordBatch)
        batches = _plan(begin, self._source) | "Read" >> read
        setattr(batches, _SOURCE, self._source)
        return batches


def source_of(pcoll: Any) -> FileSource | None:
    """The files behind a PCollection that comes straight from a reader."""
    return getattr(pcoll, _SOURCE, None)


def _plan(begin: Any, source: FileSource) -> Any:
    """The splits of all files, spread over the workers."""
    files = [(rank, *file) for rank, file in enumerate(source.files)]
    split = beam.FlatMap(_tasks, layout=source.layout, steps=steps_of(source))
    return (
        begin
        | "Files" >> beam.Create(files, reshuffle=len(files) > 1)
        | "Split" >> split.with_output_types(bytes)
        | "Spread" >> beam.Reshuffle()
    )


def read_tasks(tasks: Any, files: Sequence[str] | None, divert: bool) -> tuple[Any, Any]:
    """The batches and, if they are diverted, the malformed rows. `files` are known or None."""
    prepare(tasks.pipeline)
    register_batch_coder()
    reader = Reader(label_of(tasks).encode(), files)
    # Files that turn up while a job runs had no chance to be refused before it started.
    read = beam.ParDo(_Read(reader.name, divert, divert_files=divert and files is None))
    if divert:
        batches, errors = split_errors(tasks, "Read", read, pa.RecordBatch)
    else:
        batches, errors = tasks | "Read" >> read.with_output_types(pa.RecordBatch), None
    reader.mark(batches)
    return batches, errors


def split_errors(pcoll: Any, label: str, step: Any, kind: Any) -> tuple[Any, Any]:
    outputs = pcoll | label >> step.with_outputs(_ERRORS, main=MAIN)
    main, errors = outputs[MAIN], outputs[_ERRORS]
    main.element_type, errors.element_type = kind, ERROR_ROW
    main.is_bounded = errors.is_bounded = pcoll.is_bounded
    return main, errors


def error_row(element: str, message: str) -> Any:
    return beam.pvalue.TaggedOutput(_ERRORS, beam.Row(element=element, msg=message, stack=""))


def steps_of(source: FileSource) -> ShapingSteps | None:
    return source.steps if isinstance(source, ShapedFiles) else None


def tasks_of(
    file: InputFile, rank: int, layout: Layout, steps: ShapingSteps | None
) -> Iterator[bytes]:
    if task := layout.plan_task(rank, file):
        for split in task.reader.find_splits():
            yield pickle.dumps((task._replace(split=split), steps))


def _tasks(file: tuple[Any, ...], layout: Layout, steps: ShapingSteps | None) -> Iterator[bytes]:
    return tasks_of(InputFile(*file[1:]), file[0], layout, steps)


def _run(task: Task, steps: ShapingSteps | None) -> Iterator[pa.RecordBatch | BadRow]:
    return task.run() if steps is None else steps.run(task.run())


def _good_batches(task: bytes) -> Iterator[pa.RecordBatch]:
    for found in _run(*pickle.loads(task)):
        yield from () if isinstance(found, BadRow) else cut_batch(found)


class _Read(beam.DoFn):
    def __init__(self, reader: bytes, divert: bool, divert_files: bool) -> None:
        self._reader, self._divert, self._divert_files = reader, divert, divert_files
        self._malformed = Metrics.counter("beam_sketch", "rows_malformed")

    def process(self, pickled: bytes) -> Iterator[Any]:
        task, steps = pickle.loads(pickled)
        try:
            for found in _run(task, steps):
                if not isinstance(found, BadRow):
                    yield from cut_batch(signed(found, self._reader))
                elif self._divert:
                    self._malformed.inc()
                    yield error_row(found.text, found.message)
                else:
                    raise InputError(found.message)
        except InputError as error:
            if not self._divert_files:
                raise
            yield error_row(task.name, str(error))


@public("beam_sketch.io")
class ReadAllBatches(beam.PTransform):
    """Read the files that a PCollection names as Arrow batches, opening them only on the workers.

    An element is a path, folder or glob; a match from `MatchFiles` or `MatchContinuously`; or a
    row with the field `path`. Its batches keep its timestamp and window. Each file's format and
    layout are told from that file alone, and the files have no order.

    Args:
      columns: The columns to read, in any case. By default, all of each file.
      input_format: csv, tsv, jsonl, parquet, arrow, lines, words, sequences, libsvm or
        access-log.
      missing: Spellings of a missing value, besides the empty cell.
      error_handling: `{"output": name}` sends malformed rows, and the names of files that cannot
        be read, to that output. Otherwise the first one fails the job.
      encoding: The text encoding, such as cp1252.
      delimiter: The character between the cells of a table or the items of a sequence.
      quote: The character around cells, or `none`.
      escape: The character before a quote inside a quoted cell, or `none`.
      trim: Whether to drop the spaces around unquoted cells.
      header: Whether the first row of a table names its columns.
      skip_rows: How many lines to pass over at the top of each file.
      column_names: Names for the columns of a table, in place of any header.
      decimal: The decimal mark of numbers that are written as text: `.` or `,`.
      where: Keep the rows that meet this condition in DuckDB's SQL, such as `status >= 500`.
      derive: New columns, each as NAME=SQL or in a mapping, such as `kb=bytes / 1000`.
      unnest: A column of lists, each of whose elements becomes a row; or several.
      time_format: How the times that `where` and `derive` read are written. Give this and the next
        two as you give them to the question.
      timezone: The zone in which those expressions are evaluated, and of times that name none.
      year: For times written without a year, the year of the first one.
      optional_columns: Columns that some files may lack. Their rows are then missing that value.
      keep_totals: Read a table's row of totals as data, where otherwise it is left out.

    Example:
      >>> import apache_beam as beam
      >>> from pathlib import Path
      >>> from beam_sketch.io import ReadAllBatches
      >>> _ = Path("orders.csv").write_text("drink,cups\\ntea,2\\nmilk,1\\n")
      >>> with beam.Pipeline("FnApiRunner") as pipeline:
      ...     batches = pipeline | beam.Create(["orders*.csv"]) | ReadAllBatches()
      ...     _ = batches | beam.Map(lambda batch: print(batch["drink"].to_pylist()))
      ['tea', 'milk']
    """

    def __init__(
        self,
        *,
        columns: Sequence[str] | None = None,
        input_format: InputFormat | None = None,
        missing: Sequence[str] = (),
        error_handling: Mapping[str, str] | None = None,
        encoding: str | None = None,
        delimiter: str | None = None,
        quote: str | None = None,
        escape: str | None = None,
        trim: bool | None = None,
        header: bool | None = None,
        skip_rows: int | None = None,
        column_names: Sequence[str] | None = None,
        decimal: DecimalMark | None = None,
        where: Conditions = (),
        derive: Derived = (),
        unnest: str | Sequence[str] = (),
        time_format: str | None = None,
        timezone: str | None = None,
        year: str | int | None = None,
        optional_columns: Sequence[str] | None = None,
        keep_totals: bool = False,
    ) -> None:
        super().__init__()
        self._options, self._shaping = validate_reader_arguments(locals())
        self._error_output = parse_error_output(error_handling)
        self._columns = to_name_list("columns", columns)

    def expand(self, paths: Any) -> Any:
        divert = self._error_output is not None
        split = beam.ParDo(_Split(self._columns, self._options, self._shaping, divert))
        # ParDo has copied its DoFn. It is pickled again when the pipeline runs, with all outputs.
        split.fn.job_files = files_of(paths.pipeline)
        tasks, unopened = split_errors(paths, "Split", split, bytes)
        batches, malformed = read_tasks(tasks | "Spread" >> beam.Reshuffle(), None, divert)
        if not divert:
            return batches
        errors = (unopened, malformed) | "Errors" >> beam.Flatten()
        errors.element_type = malformed.element_type
        return {MAIN: batches, self._error_output: errors}


class _Split(beam.DoFn):
    def __init__(
        self,
        columns: Sequence[str] | None,
        options: ReadOptions,
        shaping: Shaping | None,
        divert: bool,
    ) -> None:
        self.job_files = JobFiles()
        self._shaping = shaping
        self._columns, self._options, self._divert = columns, options, divert

    def process(self, element: Any) -> Iterator[Any]:
        # `ReadMatches` wraps each match.
        match = getattr(element, "metadata", element)
        path = match.get("path") if isinstance(match, Mapping) else getattr(match, "path", match)
        try:
            files = _files(path, is_match=hasattr(match, "size_in_bytes"))
        except SketchError as error:
            yield self._failed(str(path), error)
            return
        self.job_files.check_inputs(file.path for file in files)
        for file in files:
            try:
                yield from list(self._tasks(file))
            except SketchError as error:
                yield self._failed(file.name, error)

    def _tasks(self, file: InputFile) -> Iterator[bytes]:
        shaping, columns = self._shaping, self._columns
        stored = columns if shaping is None else shaping.find_input_columns(columns)
        if layout := Layout.from_file(file, 0, stored, self._options):
            steps = (
                None
                if shaping is None
                else ShapingSteps.plan(shaping, OpenedFile(file, layout), columns)
            )
            yield from tasks_of(file, 0, layout, steps)

    def _failed(self, name: str, error: SketchError) -> Any:
        message = str(error) if name in str(error) else f"{name}: {error}"
        if not self._divert:
            raise InputError(message) from None
        return error_row(name, message)


def _files(path: Any, is_match: bool) -> list[InputFile]:
    if not isinstance(path, str | os.PathLike) or path == "-":
        given = "standard input" if isinstance(path, str) else f"a {type(path).__name__}"
        raise InputError(f"expected a path, a match or a row with the field path, not {given}")
    name = os.fspath(path)
    if not is_match:
        return find_files([name])
    # A match is one file, whose name is no pattern. It may have grown since it was matched.
    try:
        return [describe_file(name, name)]
    except OSError as error:
        raise InputError(f"cannot read {name}: {summarize_error(error)}") from None

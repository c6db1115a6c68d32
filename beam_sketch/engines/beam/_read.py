"""Reads files as a PCollection of Arrow batches.

Each file is first cut into *tasks*: splits that one worker reads, pickled together with the steps
that shape their rows. `ReadBatches` knows its files as the pipeline is built, and `ReadAllBatches`
gets their names from a PCollection.

A file's *rank* is its place in the order of the reader's files, and goes into its rows' positions.
Its *layout* says how it is parsed. To *shape* rows is to apply `where`, `derive` and `unnest`, and
`steps` is None if there are none of those.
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
from beam_sketch.engines.beam._files import get_pipeline_files
from beam_sketch.engines.beam._internals import get_producer_label
from beam_sketch.engines.beam._runners import prepare_pipeline
from beam_sketch.engines.beam._schemas import ERROR_ROW_HINT, MAIN_OUTPUT, build_error_row
from beam_sketch.engines.beam._upstream import (
    Reader,
    note_file_source,
    note_reader,
    tag_with_reader,
)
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

_ERRORS_TAG = "errors"


@public("beam_sketch.io")
class ReadBatches(beam.PTransform):
    """Read files as Arrow batches, each row with its position in its file.

    The format, encoding and layout are inferred from each file; every guess has an argument that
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

    # Tells Beam YAML that this transform is a source.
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
        # It picks the arguments that it knows out of all of them, by name.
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
        files = self._source.files
        get_pipeline_files(begin.pipeline).add_inputs(file.path for file in files)
        tasks = _list_tasks(begin, self._source)
        file_names = [file.name for file in files]
        batches, errors = _read_tasks(tasks, file_names, bool(self._error_output))
        note_file_source(batches, self._source)
        return batches if errors is None else {MAIN_OUTPUT: batches, self._error_output: errors}


class Reread(beam.PTransform):
    """Reads files for a later pass. It skips malformed rows, which the first has dealt with."""

    def __init__(self, source: FileSource) -> None:
        super().__init__()
        self._source = source

    def expand(self, begin: Any) -> Any:
        read = beam.FlatMap(_read_well_formed_rows).with_output_types(pa.RecordBatch)
        batches = _list_tasks(begin, self._source) | "Read" >> read
        note_file_source(batches, self._source)
        return batches


@public("beam_sketch.io")
class ReadAllBatches(beam.PTransform):
    """Read the files that a PCollection names as Arrow batches, opening them only on the workers.

    An element is a path, folder or glob; a match from `MatchFiles` or `MatchContinuously`; or a
    row with the field `path`. Its batches keep its timestamp and window. Each file's format and
    layout are inferred from that file alone, and the files have no order.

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
        has_error_output = self._error_output is not None
        split = beam.ParDo(_Split(self._columns, self._options, self._shaping, has_error_output))
        # The DoFn is pickled again when the pipeline runs, and by then this list has all outputs.
        split.fn.job_files = get_pipeline_files(paths.pipeline)
        tasks, unopened_files = _apply_with_errors(paths, "Split", split, bytes)
        tasks |= "Spread" >> beam.Reshuffle()
        batches, malformed_rows = _read_tasks(
            tasks, file_names=None, has_error_output=has_error_output
        )
        if malformed_rows is None:
            return batches
        errors = (unopened_files, malformed_rows) | "Errors" >> beam.Flatten()
        errors.element_type = malformed_rows.element_type
        return {MAIN_OUTPUT: batches, self._error_output: errors}


def _list_tasks(begin: Any, source: FileSource) -> beam.PCollection:
    """Return the tasks of all of a source's files, spread over the workers."""
    # Plain tuples, of the rank and then the fields of an `InputFile`.
    ranked_files = [(rank, *file) for rank, file in enumerate(source.files)]
    steps = source.steps if isinstance(source, ShapedFiles) else None
    split = beam.FlatMap(_split_ranked_file, layout=source.layout, steps=steps)
    return (
        begin
        | "Files" >> beam.Create(ranked_files, reshuffle=len(ranked_files) > 1)
        | "Split" >> split.with_output_types(bytes)
        | "Spread" >> beam.Reshuffle()
    )


def _split_ranked_file(
    ranked_file: tuple[Any, ...], layout: Layout, steps: ShapingSteps | None
) -> Iterator[bytes]:
    rank, *fields = ranked_file
    return _split_file(InputFile(*fields), rank, layout, steps)


def _split_file(
    file: InputFile, rank: int, layout: Layout, steps: ShapingSteps | None
) -> Iterator[bytes]:
    """Yield a pickled task for each split of a file."""
    if task := layout.plan_task(rank, file):
        for split in task.reader.find_splits():
            yield pickle.dumps((task._replace(split=split), steps))


# The name of this class is part of a step's label, so it must not change.
class _Split(beam.DoFn):
    """Finds the files that an element names, infers each one's layout, and gives its tasks."""

    def __init__(
        self,
        columns: Sequence[str] | None,
        options: ReadOptions,
        shaping: Shaping | None,
        has_error_output: bool,
    ) -> None:
        self._columns = columns
        self._options = options
        self._shaping = shaping
        self._has_error_output = has_error_output
        # The pipeline's outputs, none of which may be read.
        self.job_files = JobFiles()

    def process(self, element: Any) -> Iterator[Any]:
        # `ReadMatches` wraps each match.
        match = getattr(element, "metadata", element)
        path = match.get("path") if isinstance(match, Mapping) else getattr(match, "path", match)
        try:
            files = _find_named_files(path, is_match=hasattr(match, "size_in_bytes"))
        except SketchError as error:
            yield self._report_failure(str(path), error)
            return
        self.job_files.check_inputs(file.path for file in files)
        for file in files:
            try:
                yield from self._list_file_tasks(file)
            except SketchError as error:
                yield self._report_failure(file.name, error)

    def _list_file_tasks(self, file: InputFile) -> list[bytes]:
        """Return all of a file's tasks at once, so that none is sent if a later one fails."""
        stored_columns = self._columns
        if self._shaping is not None:
            stored_columns = self._shaping.find_input_columns(self._columns)
        # These files have no order, so each has the rank 0. An empty file has no layout.
        layout = Layout.from_file(file, 0, stored_columns, self._options)
        if not layout:
            return []
        steps = None
        if self._shaping is not None:
            steps = ShapingSteps.plan(self._shaping, OpenedFile(file, layout), self._columns)
        return list(_split_file(file, 0, layout, steps))

    def _report_failure(self, name: str, error: SketchError) -> beam.pvalue.TaggedOutput:
        """Return the error row for a file that cannot be opened, or raise if there is no output."""
        message = str(error) if name in str(error) else f"{name}: {error}"
        if not self._has_error_output:
            raise InputError(message) from None
        return _tag_error(name, message)


def _find_named_files(path: Any, is_match: bool) -> list[InputFile]:
    """Return the files that a path names. `is_match` says that it came from Beam's matching."""
    if not isinstance(path, str | os.PathLike) or path == "-":
        description = "standard input" if isinstance(path, str) else f"a {type(path).__name__}"
        raise InputError(
            f"expected a path, a match or a row with the field path, not {description}"
        )
    name = os.fspath(path)
    if not is_match:
        return find_files([name])
    # A match is one file, whose name is no pattern. It may have grown since it was matched.
    try:
        return [describe_file(name, name)]
    except OSError as error:
        raise InputError(f"cannot read {name}: {summarize_error(error)}") from None


def _read_tasks(
    tasks: beam.PCollection, file_names: Sequence[str] | None, has_error_output: bool
) -> tuple[beam.PCollection, beam.PCollection | None]:
    """Return the batches of some tasks and, with an error output, their malformed rows.

    `file_names` is None if only the running job will learn them.
    """
    prepare_pipeline(tasks.pipeline)
    register_batch_coder()
    # A step's full label is unique in its pipeline, so it serves as the reader's name.
    reader = Reader(get_producer_label(tasks).encode(), file_names)
    # Files that turn up while a job runs had no chance to be refused before it started.
    reports_files = has_error_output and file_names is None
    read = beam.ParDo(_Read(reader.name, has_error_output, reports_files))
    if has_error_output:
        batches, errors = _apply_with_errors(tasks, "Read", read, pa.RecordBatch)
    else:
        batches = tasks | "Read" >> read.with_output_types(pa.RecordBatch)
        errors = None
    note_reader(batches, reader)
    return batches, errors


# The name of this class is part of a step's label, so it must not change.
class _Read(beam.DoFn):
    """Reads one task. Malformed rows, and unreadable files, are either reported or fail the job."""

    def __init__(self, reader_name: bytes, reports_rows: bool, reports_files: bool) -> None:
        self._reader_name = reader_name
        self._reports_rows = reports_rows
        self._reports_files = reports_files
        self._malformed_rows = Metrics.counter("beam_sketch", "rows_malformed")

    def process(self, pickled: bytes) -> Iterator[Any]:
        task, steps = pickle.loads(pickled)
        try:
            for item in _run_task(task, steps):
                if not isinstance(item, BadRow):
                    # `cut_batch` halves a batch until each piece is small enough for an element.
                    yield from cut_batch(tag_with_reader(item, self._reader_name))
                elif self._reports_rows:
                    self._malformed_rows.inc()
                    yield _tag_error(item.text, item.message)
                else:
                    raise InputError(item.message)
        except InputError as error:
            if not self._reports_files:
                raise
            yield _tag_error(task.name, str(error))


def _read_well_formed_rows(pickled: bytes) -> Iterator[pa.RecordBatch]:
    task, steps = pickle.loads(pickled)
    for item in _run_task(task, steps):
        if not isinstance(item, BadRow):
            yield from cut_batch(item)


def _run_task(task: Task, steps: ShapingSteps | None) -> Iterator[pa.RecordBatch | BadRow]:
    return task.run() if steps is None else steps.run(task.run())


def _apply_with_errors(
    pcoll: beam.PCollection, label: str, step: beam.ParDo, main_type: Any
) -> tuple[beam.PCollection, beam.PCollection]:
    """Apply a step that may yield `_tag_error`, and return its main output and its errors."""
    outputs = pcoll | label >> step.with_outputs(_ERRORS_TAG, main=MAIN_OUTPUT)
    main = outputs[MAIN_OUTPUT]
    errors = outputs[_ERRORS_TAG]
    main.element_type = main_type
    errors.element_type = ERROR_ROW_HINT
    main.is_bounded = pcoll.is_bounded
    errors.is_bounded = pcoll.is_bounded
    return main, errors


def _tag_error(element: str, message: str) -> beam.pvalue.TaggedOutput:
    return beam.pvalue.TaggedOutput(_ERRORS_TAG, build_error_row(element, message))

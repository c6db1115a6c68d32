"""The files that a PCollection names, as Arrow batches."""

import os
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import apache_beam as beam

from beam_sketch.core._errors import InputError, SketchError
from beam_sketch.core._parameters import error_output
from beam_sketch.core._public import public
from beam_sketch.engines.beam._files import files_of
from beam_sketch.engines.beam._read import MAIN, error_row, read_tasks, split_errors, tasks_of
from beam_sketch.io._file_source import Layout
from beam_sketch.io._options import (
    DecimalMark,
    InputFormat,
    ReadOptions,
    name_list,
)
from beam_sketch.io._paths import InputFile, describe_file, find_files, first_line
from beam_sketch.io.output._targets import JobFiles
from beam_sketch.io.shaping._inputs import OneFile
from beam_sketch.io.shaping._shaping import Conditions, Derived, Shaping, checked_reading
from beam_sketch.io.shaping._steps import Steps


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
        self._options, self._shaping = checked_reading(locals())
        self._error_output = error_output(error_handling)
        self._columns = name_list("columns", columns)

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
        stored = columns if shaping is None else shaping.reads(columns)
        if layout := Layout.of(file, 0, stored, self._options):
            steps = None if shaping is None else Steps.of(shaping, OneFile(file, layout), columns)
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
        raise InputError(f"cannot read {name}: {first_line(error)}") from None

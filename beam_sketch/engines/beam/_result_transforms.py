"""Results out of a pipeline, in reading order."""

import functools
import os
import sys
from collections.abc import Collection, Iterator
from typing import IO, Any

import apache_beam as beam

from beam_sketch.core._errors import ParameterError
from beam_sketch.core._parameters import choice
from beam_sketch.core._public import public
from beam_sketch.core._text import json_text
from beam_sketch.engines.beam._files import add_output
from beam_sketch.engines.beam._gather import as_record, consume_all
from beam_sketch.engines.beam._internals import named_fields
from beam_sketch.io._atomic import checked_target
from beam_sketch.io.output._kinds import ERROR_COLUMNS, FileKind, read_columns
from beam_sketch.io.output._render import FORMATS, Format, Record, prepare_stdout, render
from beam_sketch.io.output._targets import writing
from beam_sketch.plan.results._views import BOUNDED
from beam_sketch.questions.catalog._any_results import records_in_order, view_of

_ANY_TEXT = FileKind("a file of results", lambda file: b"\0" not in file.read(512))


@public("beam_sketch.io")
class WriteResults(beam.PTransform):
    """Write result rows to one file, or print them, heaviest first within each window and group.

    All rows pass through one worker, so this suits answers and not bulk data. A stream's rows are
    printed as JSON Lines as they come.

    Args:
      path: The file to write. Without one, rows go to the standard output of the worker. An
        earlier file of results is replaced, and any other file is refused.
      format: "table", "jsonl" or "csv". The default follows the file's name, or is "table".
      title: A line above a table.

    Example:
      >>> import apache_beam as beam
      >>> from beam_sketch.io import WriteResults
      >>> from beam_sketch.transforms import HeavyHitters
      >>> with beam.Pipeline("FnApiRunner") as pipeline:
      ...     orders = pipeline | beam.Create([{"drink": "tea"}, {"drink": "tea"}])
      ...     _ = orders | HeavyHitters("drink") | WriteResults(format="jsonl")
      {"item": "tea", "estimate": 2, "lower": 2, "upper": 2}
    """

    def __init__(
        self,
        path: str | os.PathLike[str] | None = None,
        *,
        format: Format | None = None,
        title: str | None = None,
    ) -> None:
        super().__init__()
        self._path = None if path is None else checked_target(path)
        usual = "table"
        if self._path is not None:
            usual = {".csv": "csv", ".txt": "table"}.get(os.path.splitext(self._path)[1], "jsonl")
        self._format, self._title = choice("format", format or usual, FORMATS), title

    def expand(self, rows: Any) -> Any:
        if rows.is_bounded:
            if self._path is not None:
                names = frozenset(name for name, _ in named_fields(rows.element_type))
                # Without a schema, only the rows will tell which file is an earlier one of theirs.
                add_output(rows.pipeline, self._path, _file_of([names]) if names else _ANY_TEXT)
            consume_all(rows, functools.partial(_write, self._path, self._format, self._title))
        elif self._path is None:
            _ = rows | "Print" >> beam.Map(lambda row: print(json_text(as_record(row)), flush=True))
        else:
            raise ParameterError(
                "a stream never ends, so its results cannot make one file; use one of Beam's "
                "sinks, such as WriteToPubSub or WriteToBigQuery"
            )
        return beam.pvalue.PDone(rows.pipeline)


def _write(path: str | None, format: str, title: str | None, records: Iterator[Record]) -> None:
    terminal = path is None and sys.stdout.isatty()
    rows, view = records_in_order(records)
    text = "".join(render(rows, format, view, terminal=terminal))
    if title is not None and format == "table":
        text = f"{title}\n\n{text or '(no rows)' + os.linesep}\n"
    if path is None:
        prepare_stdout(format)
        sys.stdout.write(text)
        sys.stdout.flush()
    else:
        shapes = set(map(frozenset, rows))
        shapes |= {frozenset().union(*shapes)} if rows else set()
        with writing(path, _file_of(shapes)) as file:
            file.write(text.encode())


def _file_of(shapes: Collection[frozenset[str]]) -> FileKind:
    """Return the kind of file that rows with these sets of columns may replace.

    That is one with the same columns or, for a question's results, those of any question.
    """

    def matches(file: IO[bytes]) -> bool:
        columns = read_columns(file)
        if columns is None or columns in shapes:
            return True
        if not shapes and columns == ERROR_COLUMNS:
            return True
        return _are_results(columns) and all(map(_are_results, shapes))

    return FileKind("an earlier file of these results", matches)


def _are_results(columns: frozenset[str]) -> bool:
    return columns.issuperset(BOUNDED) or bool(view_of(columns).columns)

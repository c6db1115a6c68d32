"""Writes results and saved sketches out of a pipeline, and reads saved sketches back into one.

Each file is written whole by one worker, so these steps suit small PCollections.

A `FileKind` tests whether an existing file may be replaced. An *entry* is one encoded record of a
file of sketches. A *digest* is a checksum of some rows, from `_rows.py`, whose sum over a window
does not depend on how they were bundled.
"""

import functools
import itertools
import os
import sys
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from typing import IO, Any

import apache_beam as beam
from apache_beam.transforms import trigger
from apache_beam.transforms.window import GlobalWindows

from beam_sketch.core._errors import InputError, ParameterError
from beam_sketch.core._exports import public
from beam_sketch.core._format import pack, unpack
from beam_sketch.core._parameters import check_choice
from beam_sketch.core._results import Record, ResultTable
from beam_sketch.core._text import to_json
from beam_sketch.core._times import WINDOW_COLUMNS
from beam_sketch.core._views import BOUNDED_COLUMNS
from beam_sketch.engines.beam._files import add_output, get_pipeline_files
from beam_sketch.engines.beam._internals import list_schema_fields
from beam_sketch.engines.beam._runners import prepare_pipeline
from beam_sketch.engines.beam._schemas import build_row_hint
from beam_sketch.engines.beam._windows import get_window_bounds
from beam_sketch.plan._finishing import Failures, ResultLayout, format_window
from beam_sketch.plan._job import Job
from beam_sketch.plan._sorting import sort_results
from beam_sketch.plan.state._blocks import Block, FallibleBlock, drop_failures
from beam_sketch.questions.catalog._any_results import detect_view
from beam_sketch.readers._paths import InputFile, find_files
from beam_sketch.saved._files import encode_block, read_sketch_file
from beam_sketch.writers._results import FORMATS, Format, format_results, prepare_stdout
from beam_sketch.writers._sketch_file import write_encoded
from beam_sketch.writers._targets import (
    ERROR_COLUMNS,
    SKETCH_FILE,
    FileKind,
    open_output,
    read_columns,
    validate_target,
)

_FORMAT_BY_EXTENSION = {".csv": "csv", ".txt": "table"}
# A file is taken for text if its first bytes have no NUL.
_ANY_TEXT_FILE = FileKind("a file of results", lambda file: b"\0" not in file.read(512))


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
        self._path = None if path is None else validate_target(path)
        default_format = "table"
        if self._path is not None:
            default_format = _FORMAT_BY_EXTENSION.get(os.path.splitext(self._path)[1], "jsonl")
        self._format = check_choice("format", format or default_format, FORMATS)
        self._title = title

    def expand(self, rows: Any) -> Any:
        if rows.is_bounded:
            if self._path is not None:
                names = frozenset(name for name, _ in list_schema_fields(rows.element_type))
                # Without a schema, only the rows will show which file is an earlier one of theirs.
                kind = _describe_replaceable_file([names]) if names else _ANY_TEXT_FILE
                add_output(rows.pipeline, self._path, kind)
            packed_rows = rows | "Pack" >> beam.Map(_pack_row).with_output_types(bytes)
            write = functools.partial(_write_results, self._path, self._format, self._title)
            consume_bytes(packed_rows, write)
        elif self._path is None:
            _ = rows | "Print" >> beam.Map(lambda row: print(to_json(_to_record(row)), flush=True))
        else:
            raise ParameterError(
                "a stream never ends, so its results cannot make one file; use one of Beam's "
                "sinks, such as WriteToPubSub or WriteToBigQuery"
            )
        return beam.pvalue.PDone(rows.pipeline)


def consume_bytes(elements: beam.PCollection, consume: Callable[[Iterable[bytes]], None]) -> None:
    """Call `consume` once with all elements of a bounded PCollection, even if there are none."""
    one_window = beam.WindowInto(GlobalWindows(), trigger.DefaultTrigger())
    side_input = beam.pvalue.AsIter(elements | "One window" >> one_window)
    _ = (
        elements.pipeline
        | "Once" >> beam.Impulse()
        | "Write" >> beam.Map(lambda _, all_elements: consume(all_elements), side_input)
    )


def _to_record(row: Any) -> Record:
    if isinstance(row, Mapping):
        return dict(row)
    if not hasattr(row, "_asdict"):
        raise InputError(f"expected result rows, not a {type(row).__name__}")
    return dict(row._asdict())


def _pack_row(row: Any) -> bytes:
    return pack([(name, _to_plain_value(value)) for name, value in _to_record(row).items()])


def _to_plain_value(value: Any) -> Any:
    """Convert Beam's timestamps to datetimes and its rows to dicts, at any depth."""
    if hasattr(value, "to_utc_datetime"):
        return value.to_utc_datetime(has_tz=True)
    if hasattr(value, "_asdict"):
        return {name: _to_plain_value(field) for name, field in value._asdict().items()}
    return list(map(_to_plain_value, value)) if isinstance(value, list | tuple) else value


def _write_results(
    path: str | None, format: str, title: str | None, packed_rows: Iterable[bytes]
) -> None:
    """Sort the rows of any question into reading order, and print them or write their file."""
    records: list[Record] = [dict(unpack(row)) for row in packed_rows]
    # The rows may differ in their columns. Those that all have show which question gave them, and
    # so which order to sort them in.
    first_record = records[0] if records else {}
    in_every_record = set(first_record).intersection(*records)
    common_columns = [name for name in first_record if name in in_every_record]
    results = ResultTable.from_records(records, ragged=True)
    results = sort_results(results.with_view(detect_view(common_columns, wholly=False)))
    text = format_results(results, format, terminal=path is None and sys.stdout.isatty())
    if title is not None and format == "table":
        text = f"{title}\n\n{text or '(no rows)' + os.linesep}\n"
    if path is None:
        prepare_stdout(format)
        sys.stdout.write(text)
        sys.stdout.flush()
        return
    column_sets = set(map(frozenset, records))
    if records:
        # The header of a table or CSV file has the columns of all rows.
        column_sets.add(frozenset().union(*column_sets))
    with open_output(path, _describe_replaceable_file(column_sets)) as file:
        file.write(text.encode())


def _describe_replaceable_file(column_sets: Collection[frozenset[str]]) -> FileKind:
    """Return the kind of file that rows with these sets of columns may replace.

    That is a file with the same columns or, for a question's results, those of any question.
    """

    def matches(file: IO[bytes]) -> bool:
        columns = read_columns(file)
        # None stands for an aligned table with no rows, which does not show its columns.
        if columns is None or columns in column_sets:
            return True
        # With no rows, these may be the errors of a job that had some last time.
        if not column_sets and columns == ERROR_COLUMNS:
            return True
        return _are_result_columns(columns) and all(map(_are_result_columns, column_sets))

    return FileKind("an earlier file of these results", matches)


def _are_result_columns(columns: frozenset[str]) -> bool:
    return columns.issuperset(BOUNDED_COLUMNS) or bool(detect_view(columns).columns)


class WriteSketches(beam.PTransform):
    """Saves blocks: in one file for bounded input, and in a file for each window for a stream.

    Its input is a tuple of the blocks and, for a stream, the digests of their rows. A window's file
    is named by the sum of those too. So a job that reads the same rows again replaces it, and one
    that takes over after a drain puts the window's other rows beside it.
    """

    def __init__(self, job: Job, layout: ResultLayout) -> None:
        super().__init__()
        self._job = job
        self._layout = layout

    def expand(self, inputs: tuple[Any, ...]) -> Any:
        blocks = inputs[0]
        job = self._job
        layout = self._layout
        assert job.save is not None
        if blocks.is_bounded:
            path = add_output(blocks.pipeline, job.save, SKETCH_FILE)
        else:
            path = get_pipeline_files(blocks.pipeline).add_folder(job.save)

        def encode(element: tuple[str, Block], window: Any = beam.DoFn.WindowParam) -> Any:
            _, block = element
            # Given a list, a group that fails is noted there and skipped. With None, it raises.
            failures: Failures = [] if isinstance(block, FallibleBlock) else None
            bounds = get_window_bounds(window)
            return encode_block(job, layout, bounds, drop_failures(block), failures)

        entries = blocks | "Entries" >> beam.FlatMap(encode).with_output_types(bytes)
        if blocks.is_bounded:
            consume_bytes(entries, functools.partial(write_encoded, path))
        else:
            _write_each_window(entries, inputs[1], path)
        return beam.pvalue.PDone(blocks.pipeline)


def _write_each_window(entries: beam.PCollection, digests: beam.PCollection, folder: str) -> None:
    """Bring each window's entries and digests to one worker as it closes, and write its file.

    Both travel under the key 0, in one type: an entry as `(0, entry)`, a digest as `(digest, b"")`.
    """

    def write(element: tuple[int, Any], window: Any = beam.DoFn.WindowParam) -> None:
        _, pairs = element
        total_digest = sum(digest for digest, _ in pairs) % 2**63
        window_entries = (entry for _, entry in pairs if entry)
        first_entry = next(window_entries, None)
        if first_entry is None:
            return
        parts = [*format_window(get_window_bounds(window)), f"{total_digest:016x}"]
        name = "_".join(parts).replace(":", "")
        path = f"{folder.rstrip('/')}/{name}.sketch"
        write_encoded(path, itertools.chain([first_entry], window_entries))

    pair_hint = tuple[int, tuple[int, bytes]]
    pair_entry = beam.Map(lambda entry: (0, (0, entry))).with_output_types(pair_hint)
    pair_digest = beam.Map(lambda digest: (0, (digest, b""))).with_output_types(pair_hint)
    _ = (
        (entries | "Key" >> pair_entry, digests | "Marks" >> pair_digest)
        | beam.Flatten()
        | "One key" >> beam.GroupByKey()
        | "Write" >> beam.Map(write)
    )


@public("beam_sketch.io")
class ReadSketches(beam.PTransform):
    """Read saved sketches as rows: any window and `by` columns, and `sketch`, in stored form.

    Args:
      path: A file, folder or glob of files written by `save` or `beam-sketch merge`.

    Example:
      >>> import apache_beam as beam
      >>> import beam_sketch
      >>> from beam_sketch.io import ReadSketches
      >>> _ = beam_sketch.top([{"drink": "tea"}] * 2, "drink", save="drinks.sketch")
      >>> with beam.Pipeline("FnApiRunner") as pipeline:
      ...     rows = pipeline | ReadSketches("drinks.sketch")
      ...     sketches = rows | beam.Map(lambda row: beam_sketch.from_bytes(row.sketch))
      ...     _ = sketches | beam.Map(lambda sketch: print(sketch.estimate("tea")))
      2
    """

    # Tells Beam YAML that this transform is a source.
    _yaml_requires_inputs = False

    def __init__(self, path: str | os.PathLike[str]) -> None:
        super().__init__()
        self._files = find_files([os.fspath(path)])
        saved_sketches = (saved for file in self._files for saved in read_sketch_file(file))
        # The first sketch gives the columns of the schema, and all others must have the same.
        first_saved = next(saved_sketches, None)
        self._label_names = [] if first_saved is None else list(first_saved.labels)

    def expand(self, begin: Any) -> Any:
        label_names = self._label_names
        prepare_pipeline(begin.pipeline)
        get_pipeline_files(begin.pipeline).add_inputs(file.path for file in self._files)

        def read(fields: tuple[Any, ...]) -> Iterator[Any]:
            file = InputFile(*fields)
            for saved in read_sketch_file(file):
                if list(saved.labels) != label_names:
                    raise InputError(
                        f"{file.name} is labelled by {list(saved.labels)}, not {label_names}"
                    )
                yield beam.Row(**saved.labels, sketch=saved.sketch.to_bytes())

        columns = [(name, str if name in WINDOW_COLUMNS else Any) for name in label_names]
        hint = build_row_hint([*columns, ("sketch", bytes)])
        return (
            begin
            | "Files" >> beam.Create([tuple(file) for file in self._files])
            | "Read" >> beam.FlatMap(read).with_output_types(hint)
        )

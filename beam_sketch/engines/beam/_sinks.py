"""Results out of a pipeline, in reading order.

Saved sketches, out of a pipeline and back into one.

Bringing a small PCollection to one worker, to be written as one file.
"""

import functools
import itertools
import os
import sys
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from typing import IO, Any

import apache_beam as beam
from apache_beam.transforms import trigger, window

from beam_sketch.core._errors import InputError, ParameterError
from beam_sketch.core._exports import public
from beam_sketch.core._format import pack, unpack
from beam_sketch.core._parameters import check_choice
from beam_sketch.core._text import to_json
from beam_sketch.core._times import WINDOW_COLUMNS
from beam_sketch.core._views import BOUNDED_COLUMNS
from beam_sketch.engines.beam._answers import row_hint
from beam_sketch.engines.beam._files import add_output, files_of
from beam_sketch.engines.beam._internals import named_fields
from beam_sketch.engines.beam._runners import prepare
from beam_sketch.engines.beam._windows import bounds_of
from beam_sketch.plan._finishing import Failures, ResultLayout, format_window
from beam_sketch.plan._job import Job
from beam_sketch.plan.state._blocks import Block, FallibleBlock, drop_failures
from beam_sketch.questions.catalog._any_results import detect_view, sort_any_records
from beam_sketch.readers._paths import InputFile, find_files
from beam_sketch.saved._files import encode_block, read_sketch_file
from beam_sketch.writers._results import FORMATS, Format, Record, prepare_stdout, render
from beam_sketch.writers._sketch_file import write_encoded
from beam_sketch.writers._targets import (
    ERROR_COLUMNS,
    SKETCH_FILE,
    FileKind,
    open_output,
    read_columns,
    validate_target,
)


def as_record(row: Any) -> Record:
    if isinstance(row, Mapping):
        return dict(row)
    if not hasattr(row, "_asdict"):
        raise InputError(f"expected result rows, not a {type(row).__name__}")
    return dict(row._asdict())


def _packed(row: Any) -> bytes:
    def plain(value: Any) -> Any:
        if hasattr(value, "to_utc_datetime"):
            return value.to_utc_datetime(has_tz=True)
        if hasattr(value, "_asdict"):
            return {name: plain(field) for name, field in value._asdict().items()}
        return list(map(plain, value)) if isinstance(value, list | tuple) else value

    return pack([(name, plain(value)) for name, value in as_record(row).items()])


def _records(packed: Iterable[bytes]) -> Iterator[Record]:
    return (dict(unpack(row)) for row in packed)


def consume_all(rows: Any, consume: Callable[[Iterator[Record]], None]) -> None:
    """Call `consume` once with every row of a bounded PCollection, even if there are none."""
    packed = rows | "Pack" >> beam.Map(_packed).with_output_types(bytes)
    consume_bytes(packed, lambda everything: consume(_records(everything)))


def consume_bytes(packed: Any, consume: Callable[[Iterable[bytes]], None]) -> None:
    """As `consume_all`, for elements that are bytes."""
    one_window = beam.WindowInto(window.GlobalWindows(), trigger.DefaultTrigger())
    everything = beam.pvalue.AsIter(packed | "One window" >> one_window)
    _ = (
        packed.pipeline
        | "Once" >> beam.Impulse()
        | "Write" >> beam.Map(lambda _, elements: consume(elements), everything)
    )


def consume_windows(
    entries: Any, marks: Any, consume: Callable[[Any, int, Iterator[bytes]], None]
) -> None:
    """As each window closes, call `consume` with it, the sum of its marks and its entries."""

    def write(element: tuple[int, Any], window: Any = beam.DoFn.WindowParam) -> None:
        held = element[1]
        consume(window, sum(mark for mark, _ in held) % 2**63, (own for _, own in held if own))

    keyed = tuple[int, tuple[int, bytes]]
    packed = entries | "Key" >> beam.Map(lambda entry: (0, (0, entry))).with_output_types(keyed)
    marked = marks | "Marks" >> beam.Map(lambda mark: (0, (mark, b""))).with_output_types(keyed)
    _ = (
        (packed, marked)
        | beam.Flatten()
        | "One key" >> beam.GroupByKey()
        | "Write" >> beam.Map(write)
    )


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
        self._path = None if path is None else validate_target(path)
        usual = "table"
        if self._path is not None:
            usual = {".csv": "csv", ".txt": "table"}.get(os.path.splitext(self._path)[1], "jsonl")
        self._format, self._title = check_choice("format", format or usual, FORMATS), title

    def expand(self, rows: Any) -> Any:
        if rows.is_bounded:
            if self._path is not None:
                names = frozenset(name for name, _ in named_fields(rows.element_type))
                # Without a schema, only the rows will tell which file is an earlier one of theirs.
                add_output(rows.pipeline, self._path, _file_of([names]) if names else _ANY_TEXT)
            consume_all(rows, functools.partial(_write, self._path, self._format, self._title))
        elif self._path is None:
            _ = rows | "Print" >> beam.Map(lambda row: print(to_json(as_record(row)), flush=True))
        else:
            raise ParameterError(
                "a stream never ends, so its results cannot make one file; use one of Beam's "
                "sinks, such as WriteToPubSub or WriteToBigQuery"
            )
        return beam.pvalue.PDone(rows.pipeline)


def _write(path: str | None, format: str, title: str | None, records: Iterator[Record]) -> None:
    terminal = path is None and sys.stdout.isatty()
    rows, view = sort_any_records(records)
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
        with open_output(path, _file_of(shapes)) as file:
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
    return columns.issuperset(BOUNDED_COLUMNS) or bool(detect_view(columns).columns)


class WriteSketches(beam.PTransform):
    """Blocks into one file for bounded input; for a stream, a folder with a file for each window.

    That is also named by the `marks` of its rows. So a job that reads the same rows again replaces
    it, and one that takes over after a drain puts the window's other rows beside it.
    """

    def __init__(self, job: Job, layout: ResultLayout) -> None:
        super().__init__()
        self._job, self._layout = job, layout

    def expand(self, given: tuple[Any, ...]) -> Any:
        (blocks, *marks), job, layout = given, self._job, self._layout
        assert job.save is not None
        if blocks.is_bounded:
            path = add_output(blocks.pipeline, job.save, SKETCH_FILE)
        else:
            path = files_of(blocks.pipeline).add_folder(job.save)

        def encode(element: tuple[str, Block], window: Any = beam.DoFn.WindowParam) -> Any:
            failures: Failures = [] if isinstance(element[1], FallibleBlock) else None
            return encode_block(job, layout, bounds_of(window), drop_failures(element[1]), failures)

        entries = blocks | "Entries" >> beam.FlatMap(encode).with_output_types(bytes)
        if blocks.is_bounded:
            consume_bytes(entries, functools.partial(write_encoded, path))
        else:
            consume_windows(entries, marks[0], functools.partial(_write_window, path))
        return beam.pvalue.PDone(blocks.pipeline)


def _write_window(folder: str, window: Any, mark: int, entries: Iterator[bytes]) -> None:
    if (first := next(entries, None)) is not None:
        name = "_".join([*format_window(bounds_of(window)), f"{mark:016x}"]).replace(":", "")
        write_encoded(f"{folder.rstrip('/')}/{name}.sketch", itertools.chain([first], entries))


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

    _yaml_requires_inputs = False

    def __init__(self, path: str | os.PathLike[str]) -> None:
        super().__init__()
        self._files = find_files([os.fspath(path)])
        entries = (entry for file in self._files for entry in read_sketch_file(file))
        first = next(entries, None)
        self._labels = [] if first is None else list(first.labels)

    def expand(self, begin: Any) -> Any:
        labels = self._labels
        prepare(begin.pipeline)
        files_of(begin.pipeline).add_inputs(file.path for file in self._files)

        def read(file: tuple[Any, ...]) -> Iterator[Any]:
            for entry in read_sketch_file(InputFile(*file)):
                if list(entry.labels) != labels:
                    raise InputError(f"{file[0]} is labelled by {list(entry.labels)}, not {labels}")
                yield beam.Row(**entry.labels, sketch=entry.sketch.to_bytes())

        columns = [(name, str if name in WINDOW_COLUMNS else Any) for name in labels]
        return (
            begin
            | "Files" >> beam.Create([tuple(file) for file in self._files])
            | "Read"
            >> beam.FlatMap(read).with_output_types(row_hint([*columns, ("sketch", bytes)]))
        )
